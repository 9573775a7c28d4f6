"""How the time and memory of planning a roster grow from a day to a week."""

import json
import subprocess
import sys
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np

import qsim
from benchmarks.measure import Figure

FULL = {
    "length": "8 h",
    "every": "30 min",
    "breaks": [{"length": "30 min", "earliest": "3.5 h", "latest": "4.5 h"}],
}
HALF = {"length": "4 h", "every": "30 min"}
_WEEKDAYS = (1.1, 1.0, 0.97, 0.96, 0.98, 0.6, 0.45)


def call_centre(days: int) -> qsim.Study:
    """Open round the clock, with about 300 agents on duty at Monday's peak."""
    hours = np.arange(48) / 2 + 0.25
    day = 6 + 76 * np.exp(-(((hours - 11) / 3) ** 2)) + 55 * np.exp(-(((hours - 16) / 3) ** 2))
    rates = np.outer(_WEEKDAYS[:days], day).ravel()
    desk = {
        "servers": 300,
        "arrival_rate": {"at": 30 * np.arange(48 * days), "values": rates, "period": 1440 * days},
        "service": {"dist": "exponential", "mean": "3 min"},
        "patience": {"dist": "exponential", "mean": "5 min"},
    }
    return qsim.Study(
        stations={"desk": desk},
        demand_level={"dist": "gamma", "mean": 1, "scv": 0.005},
        time_unit="minute",
        starts_at="Mon 00:00",
        horizon=1440 * days,
        answer_within="20 s",
    )


def plan(days: int) -> qsim.Schedule:
    targets = {"service_level": 0.8, "overall": True, "floor": 0.6}
    shifts = {"full": FULL, "half": HALF | {"cost": 4.5}}
    return qsim.staff(call_centre(days), shifts=shifts, time_limit=1800, seed=1, **targets)


def week_against_day() -> Iterator[Figure]:
    """A week's roster for 300 agents: its time against one day's, and its memory."""
    command = [sys.executable, "-m", "benchmarks.speed.rosters"]
    day, week = json.loads(subprocess.run(command, capture_output=True, check=True).stdout)
    agrees = day["holds"] and week["holds"]
    basis = f"{week['seconds']:.3g} s against {day['seconds']:.3g} s; gap {week['gap']:.2%}"
    ratio = week["seconds"] / day["seconds"]
    yield Figure("A week's roster against a day's, time", ratio, basis, agrees, at_most=10)
    basis = f"up to {week['peak']} agents on duty"
    yield Figure("A week's roster, peak memory in MB", week["memory"], basis, agrees, at_most=1000)


def _peak_bytes() -> int:
    import resource

    if sys.platform == "linux":  # where ru_maxrss starts from the parent's
        return 1024 * int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def _measured(days: int) -> dict:
    start = time.process_time()
    schedule = plan(days)
    return {
        "seconds": time.process_time() - start,
        "memory": _peak_bytes() / 1e6,
        "holds": bool(schedule.summary["holds"][0]),
        "gap": schedule.gap,
        "peak": int(schedule.table["servers"].max()),
    }


if __name__ == "__main__":
    qsim.staff(call_centre(1), service_level=0.8, interval="24 h", replications=2)  # loads kernels
    print(json.dumps([_measured(1), _measured(7)]))
