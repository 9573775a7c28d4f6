"""The bundled examples that others published, against their figures. Each file names its source.

A figure is a pair of its value and its standard error. "Rerun" figures come from the authors' own
code with more runs, and "port" figures from a separate simulator written to their description.
"""

import math

import numpy as np
import pytest
from scipy import stats

import qsim


def totals(name, replications=None, changes=None, **options):
    study = qsim.example(name).replace(changes)
    result = qsim.run(study, replications=replications, seed=1, **options)
    rows = result.totals[result.totals["other"].fillna("") == ""]
    return {(row.queue, row.metric): (row.value, row.stderr) for row in rows.itertuples()}


def agrees(ours, theirs):
    return abs(ours[0] - theirs[0]) <= 3 * math.hypot(ours[1], theirs[1])


def test_a_call_centre_with_two_skills():
    day = totals("two-skills", 1000)
    assert agrees(day["all", "served"], (4297, 14))
    assert agrees(day["all", "abandoned"], (910, 17))
    assert day["all", "present"][0] == 0


@pytest.mark.parametrize(("low", "high", "rerun"), [(3, 5, (6.6, 0.4)), (3.5, 4.5, (0.85, 0.25))])
def test_a_line_with_blocking(low, high, rerun):
    service = {"dist": "uniform", "low": low, "high": high}
    changes = {f"{name}.service": service for name in ("first", "second", "third")}
    assert agrees(totals("blocking-line", 400, changes)["all", "lost"], rerun)


def test_a_stroke_pathway_with_bed_blocking():
    year = totals("stroke-pathway", 300)
    port = {"HASU": (23.3, 0.9), "ASU": (26.5, 0.7), "SA1": (19.27, 0.12), "SA2": (12.24, 0.17)}
    for unit, beds in port.items():
        in_use = np.add(year[unit, "busy"], year[unit, "blocked"])  # errors add, at the worst
        assert agrees(in_use, beds), unit
    assert agrees(year["ASU", "blocked"], (9.0, 0.7))


@pytest.mark.parametrize(
    ("unit", "mean", "delays"),
    [
        ("acute", 8.1455, {9: 0.181, 10: 0.128, 12: 0.056, 14: 0.019}),
        ("rehab", 9.7182, {10: 0.202, 12: 0.109, 14: 0.050, 16: 0.019}),
    ],
)
def test_stroke_capacity(unit, mean, delays):
    ours = totals("stroke-capacity")[unit, "mean"]
    assert agrees(ours, (mean, 0))
    count = stats.poisson(ours[0])  # as for any network of infinite-server queues
    assert {n: count.pmf(n) / count.cdf(n) for n in delays} == pytest.approx(delays, abs=0.01)


def test_a_treatment_centre():
    day = totals("treatment-centre", 1000)
    assert agrees(day["all", "served"], (163.5, 1.3))
    assert agrees(np.multiply(60, day["cubicle", "wait_mean"]), (138, 5))


def test_a_bank_day():
    days = [totals("bank-day", 2000, {"servers.values": [0, tellers]}) for tellers in (3, 2, 1)]
    served, waiting = (
        np.array([0.8, 0.15, 0.05]) @ [day["all", metric] for day in days]
        for metric in ("served", "waiting")
    )
    assert agrees(served, (240.6, 1.9))
    assert agrees(served, (239.2, 0.6))  # the port
    assert agrees(6.25 * waiting, (5.94, 0.16))  # hours of waiting, in the port


def test_a_closed_network_of_two_classes():
    nineteenths = {
        "processor/A": (4, 3),
        "disk/A": (15, 3),
        "processor/B": (5, 2),
        "disk/B": (14, 2),
    }
    exact, simulated = totals("closed-network", method="exact"), totals("closed-network")
    for queue, figures in nineteenths.items():
        for metric, figure in zip(("mean", "throughput"), figures, strict=True):
            assert exact[queue, metric][0] == pytest.approx(figure / 19)
            assert agrees(simulated[queue, metric], (figure / 19, 0))
