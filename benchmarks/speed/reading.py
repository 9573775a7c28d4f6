"""How long `qsim.fit` takes on a large log and a large workbook, beside reading them alone."""

import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
from python_calamine import CalamineWorkbook

import qsim
from benchmarks.measure import Figure, race

_TIMES = ["arrival", "answered", "ended"]
# On Linux ru_maxrss starts from the parent's peak, and VmHWM does not.
_PEAK = """
import re, resource, sys, qsim
qsim.fit(sys.argv[1])
if sys.platform == "linux":
    print(1024 * int(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1]))
else:
    print(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)
"""


def call_log(size: int, days: int) -> pd.DataFrame:
    """A row a call, with an identifier, three times to the second, two labels and an outcome."""
    rng = np.random.default_rng(1)
    clock = rng.triangular(7, 11, 21, size) * 3600
    arrival = np.sort(86400 * rng.integers(0, days, size) + clock.astype(int))
    offered = np.where(rng.random(size) < 0.4, 0, np.ceil(rng.exponential(60, size)))
    patience = np.ceil(300 * rng.weibull(1.3, size))
    left, wait = patience < offered, np.minimum(offered, patience)
    service = np.where(left, 0, np.ceil(180 * rng.lognormal(-0.32, 0.8, size)))

    def stamps(seconds: np.ndarray) -> pd.Series:
        return pd.Series(pd.Timestamp("2024-01-01") + pd.to_timedelta(seconds, unit="s"))

    return pd.DataFrame(
        {
            "call_id": 1_000_000 + np.arange(size),
            "arrival": stamps(arrival),
            "answered": stamps(arrival + wait).mask(left),
            "ended": stamps(arrival + wait + service),
            "queue": rng.choice(["sales", "support", "billing"], size),
            "agent": np.where(left, "", rng.choice([f"A{n}" for n in range(200)], size)),
            "outcome": np.where(left, "abandoned", "answered"),
        }
    )


def _agrees(fitted: qsim.Fit, log: pd.DataFrame) -> bool:
    service = (log["ended"] - log["answered"]).dt.total_seconds().mean()
    return fitted.arrivals == len(log) and bool(np.isclose(fitted.service_mean, service))


def reading(rows: int = 1_000_000, workbook_rows: int = 50_000) -> Iterator[Figure]:
    with tempfile.TemporaryDirectory() as folder:
        text, book = Path(folder, "log.csv"), Path(folder, "log.xlsx")
        (log := call_log(rows, 364)).to_csv(text, index=False)
        ours, theirs = race(
            lambda: qsim.fit(text), lambda: len(pd.read_csv(text, parse_dates=_TIMES)), rounds=3
        )
        agrees = _agrees(ours.answer, log)
        yield Figure(
            f"fit on a log of {rows:,} rows, over pandas.read_csv with its dates parsed",
            ours.seconds / theirs.seconds,
            f"{ours} against {theirs}",
            agrees,
            at_most=4,
        )
        peak = subprocess.run([sys.executable, "-c", _PEAK, text], capture_output=True, check=True)
        basis = f"a file of {text.stat().st_size / 1e6:.0f} MB, in a new process"
        yield Figure("its peak memory, in MB", int(peak.stdout) / 1e6, basis, agrees, at_most=1000)

        (log := call_log(workbook_rows, 91)).to_excel(book, index=False)
        ours, theirs = race(
            lambda: qsim.fit(book),
            lambda: len(CalamineWorkbook.from_path(book).get_sheet_by_index(0).to_python()),
        )
        yield Figure(
            f"fit on a workbook of {workbook_rows:,} rows, over python-calamine's reading it",
            ours.seconds / theirs.seconds,
            f"{ours} against {theirs}",
            _agrees(ours.answer, log),
            at_most=2,
        )
