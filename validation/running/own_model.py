"""The result of a user's own simulation (`qsim.CustomModel`), matched to a study."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

import qsim
from qsim import kit
from qsim.kit import Ints
from validation.display.formats import listed


def is_own_model(result: qsim.Result) -> bool:
    return result.method == "custom" and not result.study.queues


def align(
    result: qsim.Result, study: qsim.Study, metrics: Sequence[str]
) -> tuple[qsim.Result, tuple[str, ...]]:
    """The result as one of `study`, with NaN at the times that it lacks; and warnings.

    Queues are matched by name, unless each side has only one. A steady state is compared with the
    totals, which are averages from the warm-up to the horizon.
    """
    if study.over == "customers":
        raise qsim.InputError(
            "a CustomModel gives no flow times by customer; compare a study over time or in "
            "steady state"
        )
    units = result.study.time_unit, study.time_unit
    if all(units) and len({str(unit).removesuffix("s") for unit in units}) > 1:
        raise qsim.InputError(
            f"the reference's time unit is {units[0]} and the study's is {units[1]}; use one unit"
        )
    warnings = []
    if study.over == "steady-state":
        given, index = result.total_series, np.zeros(1, dtype=np.int64)
        if not result.study.warm_up:
            warnings.append("the reference's averages include its start; give it a warm_up")
    else:
        given, index = result.series, _shared_points(result, study)
        if (index < 0).any():
            warnings.append(
                f"the reference has {(index >= 0).sum()} of the study's {len(index)} times, and "
                "only those are scored"
            )
        if averaged := [m for m in metrics if m in kit.METRICS and kit.METRICS[m].seen_by_arrivals]:
            warnings.append(
                f"the reference averages {listed(averaged)} over the arrivals nearest to each "
                "time, so a long step blurs it"
            )
    names = _queue_names(result, study)
    series: dict[Any, Any] = {}
    for key, columns in given.items():
        if key.queue in names and (not key.other or key.other in names):
            pair = [names[name] for name in (key.queue, key.other) if name]
            queue, other, *_ = *sorted(pair, key=study.queue_names.index), ""
            unknown = index < 0
            if study.over == "time" and result.metric(key.metric).seen_by_arrivals:
                # At the two ends the nearest arrivals lie on one side, so their average is biased.
                unknown = unknown | (index == 0) | (index == len(columns.value) - 1)
            picked: Any = (c if c is None else np.where(unknown, np.nan, c[index]) for c in columns)
            series.setdefault(key._replace(queue=queue, other=other), type(columns)(*picked))
    if not series:
        raise qsim.InputError(
            f"the reference has no values for the study's queues ({listed(study.queue_names)}); "
            f"it has {listed(result.study.queue_names) or 'no resources'}. Give `run.resource` the "
            "same names"
        )
    if absent := [name for name in study.queue_names if all(k.queue != name for k in series)]:
        warnings.append(
            f"the reference has no resource named {listed(absent)}, so that is not scored"
        )
    return dataclasses.replace(result, study=study, series=series), tuple(warnings)


def _queue_names(result: qsim.Result, study: qsim.Study) -> dict[str, str]:
    """The study's name for each of the reference's queues."""
    own = [name for name in result.study.queue_names if name != "all"]
    if len(study.queue_names) == 1 and len(own) <= 1:
        returned = ["all"] * (study.over == "time" or not own)
        return dict.fromkeys([*own, *returned], study.queue_names[0])
    return {name: name for name in study.queue_names}


def _shared_points(result: qsim.Result, study: qsim.Study) -> Ints:
    """For each of the study's times, its index among the reference's, or -1."""
    theirs = result.study.points if result.series else np.zeros(0)
    slack = 1e-9 * study.points.max()
    index = np.searchsorted(theirs, study.points - slack)
    index[np.append(theirs, np.inf)[index] > study.points + slack] = -1
    if not (study.points[index >= 0] > 0).any():
        raise qsim.InputError(
            "the reference has no values at the study's times; give the CustomModel the study's "
            "horizon and step"
        )
    return index
