"""The log: a row for each visit."""

import math
from collections.abc import Sequence

import numpy as np

from qsim.core.arrays import Bools
from qsim.measures.records import HELD_BACK, LOST, TIE, UNFINISHED, Records
from qsim.replication.simulator import Numbers

_OUTCOMES = np.array(["served", "abandoned", "unfinished", "lost", "lost"], dtype=object)


def log_columns(
    records: Records, kept: Bools, first: int, names: Sequence[str], stop: float = math.inf
) -> dict[str, Numbers]:
    """The kept visits in order of arrival, with NaN for what had not happened by `stop`.

    `first` replications came before these.
    """
    kept = kept & (records.visits["outcome"] != HELD_BACK)
    visits, replication = records.visits[kept], records.replications()[kept]
    order = np.lexsort([visits["order"], replication])
    visits = visits[order]
    start, departure = (
        np.where((visits[name] <= stop * (1 + TIE)) & (visits[name] < np.inf), visits[name], np.nan)
        for name in ("service_start", "departure")
    )
    wait, outcome = visits["wait"], np.where(np.isnan(departure), UNFINISHED, visits["outcome"])
    if stop < math.inf:
        wait = np.where(outcome == UNFINISHED, np.fmin(start, stop) - visits["arrival"], wait)
    return {
        "replication": first + 1 + replication[order],
        "customer": visits["customer"].astype(np.int64),
        "queue": np.array(names, dtype=object)[visits["queue"]],
        "arrival": np.array(visits["arrival"]),
        "service_start": start,
        "departure": departure,
        "wait": np.where(outcome == LOST, np.nan, wait),
        "outcome": _OUTCOMES[outcome],
    }


def joined(logs: Sequence[dict[str, Numbers]]) -> dict[str, Numbers] | None:
    return {name: np.concatenate([log[name] for log in logs]) for name in logs[0]} if logs else None
