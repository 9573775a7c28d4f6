"""Rosters planned on the first days of a file of counts, and replayed on the other days.

Run `python -m benchmarks.roster_replay FILE`, where FILE holds the five-minute bank calls of
Weinberg, Brown and Stroud (2007). It prints the table in docs/background/staffing.md.
"""

import sys

import numpy as np
import pandas as pd

import qsim
from benchmarks.speed.rosters import FULL, HALF

PLANNED_DAYS, REPLAYS, SLOT = 120, 3, 5
CALLS = {"service_time": "3 min", "patience": "5 min", "answer_within": "20 s"}
SHIFTS = {"8 h": {"full": FULL}, "8 h and 4 h": {"full": FULL, "half": HALF}}


def replay(study, counts, seed):
    """The calls answered in time, on average, when each slot's count is spread at random in it."""
    starts = SLOT * np.repeat(np.arange(len(counts)), counts.astype(int))
    times = np.sort(starts + SLOT * np.random.default_rng(seed).random(len(starts)))
    day = study.replace(arrival_rate=None, demand_level=None, arrival_times=times, step=study.end)
    totals = qsim.run(day, "events", replications=REPLAYS, seed=seed).totals
    return len(times) * totals.query("metric == 'service_level'")["value"].iloc[0]


def main(path):
    held_out = qsim.fit(path, days=f"{PLANNED_DAYS + 1}:", **CALLS).counts
    rows = []
    for _, days in held_out.groupby(held_out.index.weekday):
        forecast = qsim.fit(path, days=PLANNED_DAYS, for_days=f"{days.index[0]:%F}", **CALLS).study
        for name, shifts in SHIFTS.items():
            targets = {"service_level": 0.8, "overall": True, "floor": 0.6}
            plan = qsim.staff(forecast, shifts=shifts, replications=500, seed=1, **targets)
            steps = {"at": plan.table["start"], "values": plan.table["erlang_c_servers"]}
            studies = plan.study, plan.study.replace(servers=steps)
            for study, summary in zip(studies, plan.summary.itertuples(), strict=True):
                for day, counts in days.iterrows():
                    answered = replay(study, counts.to_numpy(), day.dayofyear)
                    rows.append(
                        (name, summary.schedule, summary.paid_hours, answered, counts.sum())
                    )
    table = pd.DataFrame(rows, columns=["shifts", "roster", "hours", "answered", "calls"])
    print("| shifts | roster | paid hours a day | answered in time |\n|---|---|---|---|")
    for (name, roster), days in table.groupby(["shifts", "roster"], sort=False):
        level = days["answered"].sum() / days["calls"].sum()
        stderr = np.linalg.norm(days["answered"] - level * days["calls"]) / days["calls"].sum()
        print(f"| {name} | {roster} | {days['hours'].mean():,.0f} | {level:.1%} ± {stderr:.1%} |")


if __name__ == "__main__":
    main(sys.argv[1])
