"""The model file: its nested layout, its version, edits by key, and TOML text."""

import re
import sys
import tomllib
from collections.abc import Mapping
from typing import Any

import tomli_w

from qsim.core.errors import InputError, ModelError, brief, suggest
from qsim.model.keys import check_keys, dotted, located

FORMAT = 1
TOP_KEYS = ("name", "clock", "time_unit", "demand_level", "pools", "stations", "process")
STUDY_KEYS = (
    *("over", "horizon", "step", "times", "starts_at", "customers", "answer_within"),
    *("warm_up", "percentiles", "at_horizon"),
)

_KEY_PART = re.compile(r"""\s*(?:("(?:[^"\\]|\\["\\])*")|'([^']*)'|([^."']+?))\s*(?:\.|$)""")
_LONG_KEY = re.compile(r"""(?:\.[ \t]*(?:[\w-]++|"(?:[^"\\\n]|\\.)*+"|'[^'\n]*+')[ \t]*){24}""")

_TEXT_OR_SPACE = re.compile(
    r"""(#.*|"{3}(?:[^\\]|\\[\s\S]?)*?(?:"{3,5}|\Z)|'{3}[\s\S]*?(?:'{3,5}|\Z)"""
    r"""|"(?:[^"\\\n]|\\.)*+"?|'[^'\n]*+'?)"""
    r"|[\xa0\u2000-\u200b\u202f\u205f\u2060\u3000\ufeff]"
)
_SYNTAX_ADVICE = (
    (r"^```", "remove the lines of backticks"),
    (r"[=,\[{]\s*[“”„‘’«]", 'use straight quotes, as in "text"'),
    (r"=\s*(\w+ )?\d\d?:\d\d\s*(#|$)", 'put the time in quotes, as in "08:00"'),
    (r"^[^\[{]*=\s*\d+,\d", "write decimals with a point, and no separator for thousands"),
    (r"\{[^}]*$", "a table in braces must end on the line where it starts"),
    (r"", "correct that (text needs straight quotes)"),
)


def flatten(document: Mapping[str, Any]) -> dict[str, Any]:
    """The keyword arguments of Study, from a document laid out like the file."""
    version = document.get("format", FORMAT)
    if version == str(FORMAT):
        raise ModelError("it must be a number; remove the quotes", "format")
    if version != FORMAT or isinstance(version, bool):
        raise ModelError(
            f"this qsim reads format {FORMAT}, not {brief(version)}; "
            "correct it, or upgrade qsim if a newer one wrote the file",
            "format",
        )
    for key in STUDY_KEYS:
        if key in document:
            raise ModelError("this key belongs under [study]; move it there", key)
    check_keys(document, required=["study"], optional=["format", *TOP_KEYS])
    with located("study"):
        if not isinstance(study := document["study"], Mapping):
            raise ModelError(f"expected a table of keys, not {brief(study)}")
        for key in TOP_KEYS:
            if key in study:
                raise ModelError("this key belongs at the top of the file; move it there", key)
        check_keys(study, optional=STUDY_KEYS)
    return {key: document[key] for key in TOP_KEYS if key in document} | dict(study)


def nest(keys: Mapping[str, Any]) -> dict[str, Any]:
    """The inverse of `flatten`."""
    top = {key: keys[key] for key in TOP_KEYS if key in keys}
    last: tuple[str, ...] = ("pools", "stations", "process")
    model = {key: top.pop(key) for key in last if key in top}
    study = {key: keys[key] for key in STUDY_KEYS if key in keys}
    return {"format": FORMAT, **top, "study": study, **model}


def edit(document: dict[str, Any], key: str, value: Any) -> None:
    """Set a dotted key, or remove it if `value` is None.

    `study.`, `pools.`, `stations.` and `classes.` may be left out, as may a lone station's name.
    """
    if _KEY_PART.sub("", key) or not key.strip():
        raise ModelError(f"{brief(key)} is not a key; write one like stations.desk.servers")
    parts = [
        re.sub(r"\\(.)", r"\1", quoted[1:-1]) + literal + bare
        for quoted, literal, bare in _KEY_PART.findall(key)
    ]
    stations, pools = document.get("stations", {}), document.get("pools", {})
    like_a_key = parts[0] in STUDY_KEYS or (parts[0] == "pools" and not pools)
    if len(parts) > 1 and parts[0] in stations and like_a_key:
        parts.insert(0, "stations")
    elif len(parts) > 1 and parts[0] in pools and parts[0] not in ("study", *TOP_KEYS):
        parts.insert(0, "pools")
    elif parts[0] in STUDY_KEYS:
        parts.insert(0, "study")
    elif parts[0] not in ("format", "study", *TOP_KEYS):
        if not stations:
            advice = suggest(parts[0], [*STUDY_KEYS, "process"])
            raise ModelError(f"a JumpProcess has no such key; {advice}", dotted(*parts))
        lone = len(stations) == 1 and parts[0].partition("/")[0] not in stations
        parts = ["stations", *(stations if lone else ()), *parts]
    if parts[0] == "stations" and len(parts) > 2:
        parts[1:2] = parts[1].split("/")
        if parts[1] not in stations:
            advice = suggest(parts[1], stations)
            raise ModelError(f"there is no station {brief(parts[1])}; {advice}", dotted(*parts))
        if parts[2] in stations[parts[1]].get("classes", ()):
            parts.insert(2, "classes")
    if parts[0] == "pools" and len(parts) > 2 and parts[1] not in pools:
        advice = suggest(parts[1], pools)
        raise ModelError(f"there is no pool {brief(parts[1])}; {advice}", dotted(*parts))
    table = document
    for depth, part in enumerate(parts[:-1], 1):
        if not isinstance(table := table.setdefault(part, {}), dict):
            raise ModelError("this is not a table; set it as a whole", dotted(*parts[:depth]))
    if value is not None:
        table[parts[-1]] = value
    elif table.pop(parts[-1], None) is None:
        advice = suggest(parts[-1], table)
        raise ModelError(f"there is no such key to remove; {advice}", dotted(*parts))


def parse(text: str) -> dict[str, Any]:
    if _LONG_KEY.search(text):  # tomllib takes time in the square of a key's parts
        raise ModelError("a dotted key has more parts than any model needs; shorten it")
    try:
        return tomllib.loads(text if text.isascii() else _TEXT_OR_SPACE.sub(_plain_space, text))
    except RecursionError:
        raise ModelError("this is not valid TOML: it is nested too deeply; flatten it") from None
    except ValueError as error:
        place = re.search(r"at line (\d+)", str(error))
        line = text.split("\n")[int(place[1]) - 1 if place else -1].strip()[:300]
        advice = next(advice for sign, advice in _SYNTAX_ADVICE if re.search(sign, line))
        quoted = f" in {brief(line)}" * bool(line)
        raise ModelError(f"this is not valid TOML: {error}{quoted}; {advice}") from None


def _plain_space(match: re.Match[str]) -> str:
    """Text copied from a web page has spaces that TOML allows only in strings and comments."""
    return match[1] or " " * match[0].isspace()


def render(document: Mapping[str, Any]) -> str:
    """TOML in the style that people write: curves and distributions inline, long lists wrapped."""

    def section(path: tuple[str, ...], table: Mapping[str, Any], *children: str) -> list[str]:
        heading = [f"\n[{'.'.join(map(_toml_key, path))}]"] if path else []
        keys = [key for key in table if key not in children]
        return heading + [f"{key} = {_toml(table[key], dotted(*path, key))}" for key in keys]

    if "process" in document:
        raise InputError("a JumpProcess is Python code, which a model file cannot hold")
    lines = section((), document, "study", "pools", "stations")
    lines += section(("study",), document["study"])
    for name, pool in document.get("pools", {}).items():
        lines += section(("pools", name), pool)
    for name, station in document["stations"].items():
        lines += section(("stations", name), station, "classes")
        for label, keys in station.get("classes", {}).items():
            lines += section(("stations", name, "classes", label), keys)
    return "\n".join(lines) + "\n"


def _toml_key(key: str) -> str:
    return tomli_w.dumps({key: 0}).removesuffix(" = 0\n")


def _toml(value: Any, key: str) -> str:
    if isinstance(value, Mapping):
        pairs = ", ".join(f"{_toml_key(k)} = {_toml(v, key)}" for k, v in value.items())
        return f"{{ {pairs} }}"
    if isinstance(value, list):
        items = [_toml(item, key) for item in value]
        if sum(map(len, items)) < 60:
            return f"[{', '.join(items)}]"
        count = max(1, 94 // (max(map(len, items)) + 2))
        rows = (", ".join(items[start : start + count]) for start in range(0, len(items), count))
        return "[\n" + "".join(f"    {row},\n" for row in rows) + "]"
    if isinstance(value, float) and value.is_integer() and abs(value) < sys.maxsize:
        value = int(value)
    if not isinstance(value, str | int | float):
        raise InputError(
            f"{key} is a Python object, which a model file cannot hold; "
            "write it as an expression, as steps or as a named distribution"
        )
    return tomli_w.dumps({"x": value}).removeprefix("x = ").rstrip("\n")
