"""The result file: JSON with a format version, holding the study and all its estimates."""

import hashlib
import json
import math
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from qsim.core import files, limits
from qsim.core.errors import InputError, brief
from qsim.model.curve import Constant, make_curve
from qsim.model.process import Jump, JumpProcess
from qsim.model.study import Study
from qsim.model.timeline import Timeline
from qsim.results.custom_study import CustomStudy
from qsim.results.estimates import CountDistribution, Key, Series
from qsim.results.metrics import Metric

FORMAT = 2
_KIND = "qsim result"
_PLAIN = ("method", "version", "seed", "replications", "seconds", "options", "details")
_LISTS = ("warnings", "notes")
_SERIES = ("series", "total_series")
_MET_BY_ARRIVALS = (
    *("delay_probability", "blocking_probability", "abandon_probability"),
    *("wait_mean", "service_level"),
)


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
        "distributions": [_trimmed(*pair) for pair in fields["distributions"].items()],
        "definitions": [{"name": k} | m._asdict() for k, m in fields["definitions"].items()],
    }
    files.write_text(path, json.dumps(_encoded(content), ensure_ascii=False) + "\n")


def load(path: files.PathLike) -> dict[str, Any]:
    """The fields of a Result."""
    text = files.read_text(path, "result_bytes")
    try:
        content = json.loads(text, object_hook=_decoded)
        if content["kind"] != _KIND:
            raise KeyError("kind")
        if content["format"] == 1:
            return _from_format_1(content)
        if content["format"] == FORMAT:
            return _fields(content)
    except (ValueError, LookupError, TypeError, AttributeError, RecursionError) as error:
        raise InputError(
            f"{path} is not a qsim result, or is damaged ({brief(error)}); "
            "give a file written by Result.save or --save"
        ) from None
    raise InputError(
        f"{path} has result format {brief(content['format'])}, and this qsim reads formats "
        f"up to {FORMAT}; upgrade qsim"
    )


def corrected_since_format_1(study: Study) -> set[Key]:
    """The metrics that format 1 files hold with another meaning.

    What customers meet was then measured as if they came at random moments, which is right only
    for single Poisson arrivals from outside. Utilisation left overtime out of the staffed time.
    """
    routed = {
        name
        for queue in study.queues
        for name in (*queue.targets("after_service"), *queue.targets("after_abandon"))
    }
    corrected = set()
    for queue in study.queues:
        never_queues = queue.servers.constant == math.inf
        if (queue.name in routed or not queue.poisson_arrivals) and not never_queues:
            corrected |= {Key(queue.name, metric) for metric in _MET_BY_ARRIVALS}
        if study.clock == "discrete":
            corrected -= {Key(queue.name, "delay_probability")}
            corrected.add(Key(queue.name, "blocking_probability"))
        if queue.when_servers_drop == "finish" and "finish" in study.features:
            corrected.add(Key(queue.name, "utilisation"))
    return corrected


def format_1_warnings(study: Study, keys: Iterable[Key]) -> list[str]:
    """A warning for each kind of corrected metric among these, which an earlier qsim computed."""
    corrected = corrected_since_format_1(study)
    found, warnings = [key for key in keys if key in corrected], []
    for metrics, fault in (
        (
            _MET_BY_ARRIVALS,
            "may describe a customer who comes at a random moment, not those who do",
        ),
        (("utilisation",), "leaves overtime out of the staffed time"),
    ):
        if own := [key for key in found if key.metric in metrics]:
            names, queues = (list(dict.fromkeys(key[part] for key in own)) for part in (1, 0))
            warnings.append(
                f"an earlier qsim computed {', '.join(names)} of {', '.join(queues[:5])}"
                f"{' and others' * (len(queues) > 5)}, which {fault}; run the study afresh"
            )
    return warnings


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
    fields["study"] = (CustomStudy if "custom" in tables else Study).from_dict(tables)
    fields["definitions"] = {row.pop("name"): Metric(**row) for row in content["definitions"]}
    fields["distributions"] = {row["queue"]: _padded(row) for row in content["distributions"]}
    for name in _SERIES:
        fields[name] = {
            Key(*(row[key] for key in Key._fields)): Series(
                np.array(row["value"], dtype=float),
                *(None if row[k] is None else np.array(row[k], float) for k in Series._fields[1:]),
            )
            for row in content[name]
        }
    tabled = *fields["series"].values(), *fields["distributions"].values()
    if any(len(values) != len(fields["study"].points) for values, *_ in tabled):
        raise ValueError("a series has the wrong length")
    if content["log"] is not None:
        import pandas as pd

        fields["log"] = pd.DataFrame(content["log"])
    return fields


def _from_format_1(content: dict[str, Any]) -> dict[str, Any]:
    fields = _fields(content | {"definitions": [], "distributions": []})
    keys = [*fields["series"], *fields["total_series"]]
    fields["warnings"] += tuple(format_1_warnings(fields["study"], keys))
    return fields


def _trimmed(queue: str, distribution: CountDistribution) -> dict[str, Any]:
    """Each point's probabilities without the zeros at either end, and the count of the first."""
    table = distribution.probabilities
    starts, ends = (table > 0).argmax(axis=1), table.shape[1] - (table > 0)[:, ::-1].argmax(axis=1)
    rows = [row[start:end] for row, start, end in zip(table, starts, ends, strict=True)]
    return {"queue": queue, "first": distribution.first + starts, "probabilities": rows}


def _padded(stored: Mapping[str, Any]) -> CountDistribution:
    rows, first = (
        list(zip(stored["first"], stored["probabilities"], strict=True)),
        min(stored["first"]),
    )
    width = max(start + len(row) for start, row in rows) - first
    limits.check("result_bytes", 8 * len(rows) * width, "bytes in a distribution")
    table = np.zeros((len(rows), width))
    for point, (start, row) in enumerate(rows):
        table[point, start - first : start - first + len(row)] = row
    return CountDistribution(table, first)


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
