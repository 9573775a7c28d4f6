"""The result file: JSON with a format version, holding the study and all its estimates."""

import hashlib
import json
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from qsim.core import files
from qsim.core.errors import InputError, brief
from qsim.model.curve import Constant, make_curve
from qsim.model.process import Jump, JumpProcess
from qsim.model.study import Study
from qsim.model.timeline import Timeline
from qsim.results.estimates import Key, Series

FORMAT = 1
_KIND = "qsim result"
_PLAIN = ("method", "version", "seed", "replications", "seconds", "options", "details")
_LISTS = ("warnings", "notes")
_SERIES = ("series", "total_series")


def save(fields: Mapping[str, Any], path: files.PathLike) -> None:
    content = {
        "kind": _KIND,
        "format": FORMAT,
        **{key: fields[key] for key in (*_PLAIN, *_LISTS)},
        "study": _describe(fields["study"]),
        **{
            name: [key._asdict() | series._asdict() for key, series in fields[name].items()]
            for name in _SERIES
        },
        "log": None if fields["log"] is None else fields["log"].to_dict("list"),
    }
    files.write_text(path, json.dumps(_encoded(content), ensure_ascii=False) + "\n")


def load(path: files.PathLike) -> dict[str, Any]:
    """The fields of a Result."""
    text = files.read_text(path, "result_bytes")
    try:
        content = json.loads(text, object_hook=_decoded)
        if content["kind"] != _KIND:
            raise KeyError("kind")
        if content["format"] == FORMAT:
            return _fields(content)
    except (ValueError, KeyError, TypeError, AttributeError, RecursionError) as error:
        raise InputError(
            f"{path} is not a qsim result, or is damaged ({brief(error)}); "
            "give a file written by Result.save or --save"
        ) from None
    raise InputError(
        f"{path} has result format {brief(content['format'])}, and this qsim reads format "
        f"{FORMAT}; upgrade qsim"
    )


def fingerprint(study: Study) -> str:
    """A hash of the study that ignores its name and how its numbers are written (1 or 1.0)."""
    tables = _describe(study)
    tables.pop("name", None)
    tables["study"].pop("starts_at", None)
    if study.process:
        tables["process"]["rates"] = study.timeline.coefficients
    plain = json.loads(json.dumps(_encoded(tables)), parse_int=float)
    return hashlib.sha256(json.dumps(plain).encode()).hexdigest()


def _describe(study: Study) -> dict[str, Any]:
    """The study as plain data. Python functions are recorded by their values, not their code."""
    tables = study.to_dict()
    if process := tables.pop("process", None):
        tables["process"] = {
            "initial": dict(zip(process.names, process.initial.tolist(), strict=True)),
            "changes": process.changes.tolist(),
        }
    return {key: _recorded(value, study) for key, value in tables.items()}


def _recorded(value: Any, study: Study) -> Any:
    if isinstance(value, Mapping):
        return {key: _recorded(item, study) for key, item in value.items()}
    if isinstance(value, list):
        return [_recorded(item, study) for item in value]
    if hasattr(value, "rvs"):
        return _recorded_law(value)
    if callable(value):
        traced = make_curve(value, "rate").timeline(study.end)
        return {
            "curve/breaks": traced.breaks.tolist(),
            "cubics": traced.coefficients[:, 0].tolist(),
        }
    return value


def _recorded_law(law: Any) -> dict[str, Any]:
    """A SciPy distribution by its name, or by 1,000 quantiles if it is the user's own."""
    from scipy import stats

    name = str(law.dist.name)
    if type(getattr(stats, name, None)) is type(law.dist):
        return {"scipy/name": name, "args": list(law.args), "keywords": law.kwds}
    return {"dist": "empirical", "values": law.ppf((np.arange(1000) + 0.5) / 1000).tolist()}


def _fields(content: dict[str, Any]) -> dict[str, Any]:
    tables = content["study"]
    if process := tables.get("process"):
        changes = [dict(zip(process["initial"], row, strict=True)) for row in process["changes"]]
        tables["process"] = _RecordedProcess(
            process["initial"], [Jump(c, _absent) for c in changes]
        )
    fields: dict[str, Any] = {key: content[key] for key in _PLAIN}
    fields |= {key: tuple(content[key]) for key in _LISTS}
    fields["study"] = Study.from_dict(tables)
    for name in _SERIES:
        fields[name] = {
            Key(*(row[key] for key in Key._fields)): Series(
                np.array(row["value"], dtype=float),
                *(None if row[k] is None else np.array(row[k], float) for k in Series._fields[1:]),
            )
            for row in content[name]
        }
    if any(len(s.value) != len(fields["study"].points) for s in fields["series"].values()):
        raise ValueError("a series has the wrong length")
    if content["log"] is not None:
        import pandas as pd

        fields["log"] = pd.DataFrame(content["log"])
    return fields


class _RecordedProcess(JumpProcess):
    """The names, start and jumps of a saved process. Its rates were code, which is never saved."""

    def timeline(self, end: float) -> Timeline:
        return Timeline.stack([Constant("rate", 0.0).timeline(end)] * len(self.changes))


def _absent(t: object, x: object) -> float:
    raise InputError("a saved result does not hold the rates of a JumpProcess; build it again")


def _encoded(value: Any) -> Any:
    """Strict JSON, in which a float that is not finite becomes a small table."""
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist() if np.isfinite(value).all() else _encoded(value.tolist())
    if isinstance(value, Mapping):
        return {str(key): _encoded(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_encoded(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return {"float/": str(value)}
    return value if value is None or isinstance(value, str | int | float) else repr(value)


def _decoded(table: dict[str, Any]) -> Any:
    """The objects that `_encoded` and `_recorded` wrote."""
    if list(table) == ["float/"]:
        return float(table["float/"])
    if list(table) == ["curve/breaks", "cubics"]:
        breaks, cubics = np.array(table["curve/breaks"]), np.array(table["cubics"])
        timeline = Timeline(breaks, cubics[:, None], np.zeros(len(breaks), dtype=bool))
        return lambda t: timeline.at(t)[..., 0]
    if list(table) == ["scipy/name", "args", "keywords"]:
        from scipy import stats

        family = getattr(stats, table["scipy/name"], None)
        if isinstance(family, stats.rv_continuous | stats.rv_discrete):
            return family(*table["args"], **table["keywords"])
    return table
