"""The `recursion` simulator against references, closed forms, hand work and SimPy."""

import heapq
import math
from importlib import resources

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import qsim
from qsim.engines.recursion import stations, variates
from truth import FLOW_TIMES, assert_within_noise, figures, model

SUITE = resources.files("validation") / "suite" / "glassey-seshadri"
MEAN, VARIANCE = "flow_time_mean", "flow_time_variance"


def line(customers, *specs):
    """A study of stations s0, s1, ... in series."""
    names = [f"s{place}" for place in range(len(specs))]
    onward = [{"after_service": {name: 1}} for name in names[1:]] + [{}]
    keys = {name: spec | route for name, spec, route in zip(names, specs, onward, strict=True)}
    return qsim.Study(stations=dict(reversed(keys.items())), customers=customers)


def fixed(time):
    return {"dist": "deterministic", "mean": time}


def simulate(study, replications=20_000, **keys):
    return qsim.run(study, "recursion", replications=replications, seed=1, **keys).series


@pytest.mark.parametrize("name", FLOW_TIMES)
def test_matches_the_reference(name):
    found = simulate(model(name), 50_000)
    for key, truth in figures(name).items():
        # The reference has noise of its own, from 40 times as many replications.
        assert_within_noise(found[key], truth, limit=4.5 * math.sqrt(1 + 1 / 40))


def test_matches_the_simulated_means_of_glassey_and_seshadri():
    printed = pd.read_csv(SUITE / "published.csv").query(
        "table != 2 and source == 'simulation' and metric == 'flow_time_mean'"
    )
    assert len(printed) == 20
    for case, value in zip(printed.case, printed.value, strict=True):
        found = simulate(qsim.load(str(SUITE / f"{case}.toml")), 40_000)
        variance = found["all", VARIANCE, ""].value[-10:].mean()
        stderr = math.sqrt(variance / 10_000 + variance / 40_000)
        assert abs(found["all", MEAN, ""].value[-10:].mean() - value) < 3.5 * stderr + 0.005, case


def test_markovian_stations_settle_to_the_product_form():
    study = line(
        300, {"servers": 2, "arrival_rate": 1, "service_rate": 1}, {"servers": 1, "service_rate": 2}
    )
    found = simulate(study, 40_000)
    for queue, truth in (("s0", 4 / 3), ("s1", 1), ("all", 7 / 3)):
        series = found[queue, MEAN, ""]
        assert abs(series.value[-1] - truth) < 4 * series.stderr[-1]


def test_a_later_arrival_can_overtake_and_delay_the_last_customer():
    # Two arrivals at once. Whoever is second out of s0 waits 1 for the other, less the gap.
    first = {"servers": 2, "arrival_times": [0, 0], "service_rate": 1}
    found = simulate(line(1, first, {"servers": 1, "service": fixed(1)}))
    assert_within_noise(found["s1", MEAN, ""], np.array([1 + math.exp(-1) / 2]))


@pytest.mark.parametrize("servers", [3, math.inf])
def test_flow_times_do_not_depend_on_how_many_customers_are_asked_for(servers):
    specs = (
        {"servers": servers, "arrival_rate": 1, "service": stats.lomax(2.2, scale=3)},
        {"servers": 2, "service": {"dist": "hyperexponential", "mean": 9, "scv": 20}},
        {"servers": 4, "service_rate": 0.02},
        {"servers": 1, "service_rate": 1},
    )
    few, many = (simulate(line(customers, *specs), 16) for customers in (40, 2000))
    for key, series in few.items():
        np.testing.assert_allclose(series.value, many[key].value[:40], rtol=1e-9)


def test_a_backlog_is_served_first_and_has_no_number():
    first = {"servers": 1, "arrival_times": [1, 20], "service": fixed(2), "initial": 2}
    second = {"servers": 1, "service": fixed(3), "initial": 1}
    found = simulate(line(2, first, second), 3)
    assert found["s0", MEAN, ""].value.tolist() == [5, 2]
    assert found["s1", MEAN, ""].value.tolist() == [6, 3]
    assert found["all", MEAN, ""].value.tolist() == [11, 5]
    assert found["all", VARIANCE, ""].value.tolist() == [0, 0]


def test_agrees_with_events_under_overtaking_and_backlogs():
    study = line(
        6,
        {"servers": math.inf, "arrival_rate": 1, "service_rate": 0.4, "initial": 2},
        {"servers": 2, "service": {"dist": "lognormal", "mean": 1.6, "scv": 0.5}, "initial": 3},
        {"servers": 1, "service": {"dist": "uniform", "mean": 0.8}},
    )
    peer = qsim.run(study, "events", replications=20_000, seed=2).series
    for key, series in simulate(study, 200_000).items():
        assert_within_noise(peer[key], series.value)


@pytest.mark.parametrize(
    "spec",
    [
        {"dist": "exponential", "mean": 2},
        {"dist": "erlang", "mean": 2, "k": 16},
        {"dist": "erlang", "mean": 2, "k": 17},
        {"dist": "gamma", "mean": 2, "scv": 0.25},
        {"dist": "gamma", "mean": 2, "scv": 3},
        {"dist": "hyperexponential", "mean": 2, "scv": 4},
        {"dist": "uniform", "low": 1, "high": 4},
        {"dist": "weibull", "mean": 2, "scv": 1},
        {"dist": "lognormal", "mean": 2, "scv": 2},
    ],
    ids=str,
)
def test_variates_are_independent_draws_of_their_distribution(spec):
    law, table = qsim.Distribution(**spec), np.empty((500, 160))
    variates.filler(law)(table, np.random.SeedSequence(1))
    levels = law.cdf(table)
    assert stats.kstest(levels.ravel(), "uniform").pvalue > 1e-3
    for one, other in ((levels[1:], levels[:-1]), (levels[:, 1:], levels[:, :-1])):
        assert abs(np.corrcoef(one.ravel(), other.ravel())[0, 1]) < 4 / math.sqrt(one.size)


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.integers(0, 2**32), st.sampled_from([1, 2, 7, 400, 401, 450, 900]), st.floats(0.3, 3))
def test_a_station_matches_a_plain_priority_queue(seed, servers, load):
    rng = np.random.default_rng(seed)
    arrivals = rng.poisson(1, (900, 16)).cumsum(axis=0).astype(float)
    services = rng.exponential(load * servers, arrivals.shape).round()
    times, stays = arrivals.copy(), services.copy()
    stations.serve(times, stays, servers)
    for lane in (0, 15):
        free = [0.0] * servers
        for row in range(900):
            departure = max(free[0], arrivals[row, lane]) + services[row, lane]
            heapq.heapreplace(free, departure)
            assert (times[row, lane], stays[row, lane]) == (
                departure,
                departure - arrivals[row, lane],
            )
    order = np.argsort(times, axis=0, kind="stable")
    numbers = np.indices(times.shape, float)[0]
    stations.reorder(times, numbers)
    assert (numbers == order).all()


def test_a_change_downstream_leaves_the_stations_before_it_alone():
    study = model("tandem")
    base, changed = (simulate(s, 100) for s in (study, study.replace({"second.servers": 3})))
    assert (base["first", MEAN, ""].value == changed["first", MEAN, ""].value).all()
    assert (base["second", MEAN, ""].value >= changed["second", MEAN, ""].value - 1e-12).all()


def test_jobs_do_not_change_the_numbers():
    one, two = (simulate(model("gi_g_3"), 3001, jobs=jobs) for jobs in (1, 2))
    assert all(np.array_equal(one[key], two[key]) for key in one)


@pytest.mark.parametrize(
    ("changes", "reason"),
    [
        ({"second.arrival_rate": 1}, "exactly one station"),
        ({"first.after_service": {"second": 0.5}}, "part ways after first"),
        ({"second.after_service": {"first": 1}}, "go back from second"),
        ({"first.after_service": {}}, "no arrival reaches second"),
        ({"second.servers": 0}, "second has no servers"),
        ({"second.abandon_rate": 1}, "abandonment"),
        ({"second.waiting_room": 3}, "waiting room"),
        ({"first.interarrival": None, "first.arrival_times": [1]}, "only 1 arrival times"),
    ],
)
def test_refuses_what_is_not_a_line(changes, reason):
    with pytest.raises(qsim.InputError, match=reason):
        simulate(model("tandem").replace(changes))


def test_refuses_a_crowd_of_overtakers_before_allocating_it():
    first = {"servers": math.inf, "arrival_rate": 1, "service_rate": 1e-6}
    with pytest.raises(qsim.InputError, match="QSIM_MAX_ROWS"):
        simulate(line(5, first, {"servers": 1, "service_rate": 2}), 100)
