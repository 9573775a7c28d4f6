"""What customers meet and the totals, with routing, balking and batches."""

import math

import numpy as np
import pytest
from scipy import linalg, sparse, stats
from scipy.sparse.linalg import spsolve

import qsim
from truth import assert_within_noise

METHODS = ["exact", "uniformization"]


def run(stations, method="exact", **keys):
    keys.setdefault("over", "time" if "horizon" in keys else "steady-state")
    return qsim.run(qsim.Study(stations=stations, **keys), method, replications=200, seed=1)


def check(series, value, slack=1e-9):
    if series.stderr is None:
        assert series.value == pytest.approx(value, abs=slack)
    else:
        assert_within_noise(series, np.array(value), slack=slack)


def station(servers=1, service_rate=1, **keys):
    return {"servers": servers, "service_rate": service_rate, **keys}


@pytest.mark.parametrize("method", METHODS)
def test_a_machine_that_fails_finds_only_the_other_one_ahead(method):
    up = station(math.inf, 1 / 10, initial=2, after_service={"fix": 1})
    result = run({"up": up, "fix": station(1, 1 / 8, after_service={"up": 1})}, method)
    check(result.series["fix", "wait_mean", ""], 32 / 9)
    check(result.series["fix", "delay_probability", ""], 4 / 9)
    check(result.series["fix", "all_busy_probability", ""], 72 / 97)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("keys", [{}, {"horizon": 3}])
def test_a_lone_customer_in_a_loop_never_waits(method, keys):
    stations = {
        "a": station(initial=1, after_service={"b": 1}),
        "b": station(after_service={"a": 1}),
    }
    result = run(stations, method, **keys)
    for metric in ("wait_mean", "delay_probability"):
        assert result.values(metric, "b") == pytest.approx(0, abs=1e-12)


def test_where_nobody_can_come_the_customer_is_an_imagined_one():
    result = run({"a": station(after_service={"b": 1}), "b": station(initial=2)}, horizon=1)
    assert result.values("wait_mean", "b")[0] == pytest.approx(2)
    assert result.values("delay_probability", "b") == pytest.approx(
        result.values("all_busy_probability", "b")
    )


def test_redials_come_when_the_desk_is_busy():
    desk = station(6, arrival_rate=4.5, abandon_rate=5, after_abandon={"orbit": 0.9})
    orbit = station(math.inf, 2, after_service={"desk": 1})
    result = run({"desk": desk, "orbit": orbit}, horizon=100, step=50)
    check(result.total_series["desk", "abandon_probability", ""], 0.246, 5e-4)


def test_an_overflow_comes_in_bursts():
    main, backup = (grid.ravel() for grid in np.indices((40, 90)))
    overflow, states = 10.0 * np.maximum(main - 20, 0), np.arange(len(main))
    jumps = {90: 20.0 * (main < 39), -90: np.minimum(main, 20), -1: np.minimum(backup, 6)}
    jumps[-89] = overflow * (backup < 89)
    rates = sum(sparse.dia_array((r, -k), shape=(len(main),) * 2) for k, r in jumps.items())
    balance = (rates - sparse.diags_array(sum(jumps.values()))).tolil()
    balance[0] = 1
    p = spsolve(balance.tocsc(), states == 0)
    in_time = np.where(backup < 6, 1, stats.gamma.cdf(0.6, np.maximum(backup - 5, 1)))

    desk = station(20, arrival_rate=20, abandon_rate=10, after_abandon={"backup": 1})
    result = run({"main": desk, "backup": station(6)}, answer_within=0.1)
    level = np.average(in_time, weights=p * overflow)
    assert level == pytest.approx(0.677, abs=1e-3)  # an observer would see 0.85
    check(result.series["backup", "service_level", ""], level, 1e-6)


@pytest.mark.parametrize("method", METHODS)
def test_a_self_routed_queue_that_stays_empty(method):
    desk = station(arrival_rate={"at": [0, 8], "values": [0, 1]}, after_service={"desk": 0.3})
    result = run({"desk": desk}, method, horizon=6, answer_within=0.5)
    assert not result.values("mean").any()
    for metric in ("arrived", "served", "abandoned", "lost", "present"):
        assert result.total_series["desk", metric, ""].value == 0


def test_totals_of_a_queue_with_feedback():
    desk = station(2, 1, arrival_rate=1.2, after_service={"desk": 0.25})
    totals = run({"desk": desk}, percentiles=[10, 90]).total_series
    delay = 2 * 0.8**2 / 1.8
    expected = {
        ("desk", "throughput", ""): 1.6,
        ("desk", "utilisation", ""): 0.8,
        ("desk", "wait_p10", ""): 0,
        ("desk", "wait_p90", ""): math.log(delay / 0.1) / 0.4,
        ("all", "arrived", ""): 1.2,
        ("all", "throughput", ""): 1.2,
        ("all", "flow_time_mean", "desk"): (1 + delay / 0.4) / 0.75,
    }
    for key, value in expected.items():
        check(totals[key], value)


def test_waits_in_a_finite_line_with_abandonment():
    desk = station(2, 1, arrival_rate=3, abandon_rate=0.7, waiting_room=3)
    closed_form = run({"desk": desk}).total_series
    chain = run({"desk": desk | {"waiting_room": math.inf, "balk": [0, 0, 0, 1]}}).total_series
    p = np.cumprod([1, *(3 / np.array([1, 2, 2.7, 3.4, 4.1]))])
    joins = p[2:5] / p[:5].sum()
    line = np.diag(-2 - 0.7 * np.arange(1, 4)) + np.diag(2 + 0.7 * np.arange(1, 3), -1)
    served, served_wait = (joins @ np.linalg.matrix_power(-line, -k) @ [2, 0, 0] for k in (1, 2))
    for totals in (closed_form, chain):
        check(totals["desk", "wait_served_mean", ""], served_wait / (1 - joins.sum() + served))
        (wait,) = totals["desk", "wait_p90", ""].value
        assert (joins @ linalg.expm(line * wait)).sum() == pytest.approx(0.1)


@pytest.mark.parametrize("method", METHODS)
def test_a_warm_up_is_left_out_of_the_totals(method):
    desk = station(2, arrival_rate="2 + sin(t)", abandon_rate=0.5, waiting_room=4, initial=5)
    found = run({"desk": desk}, method, horizon=6, step=2, warm_up=2.5, answer_within=0.3)
    whole, early = (run({"desk": desk}, horizon=end, answer_within=0.3) for end in (6, 2.5))

    def gained(metric, per=None):
        values = [r.total_series["desk", metric, ""].value for r in (whole, early)]
        return values[0] * (per or (1, 1))[0] - values[1] * (per or (1, 1))[1]

    arrived = [r.total_series["desk", "arrived", ""].value for r in (whole, early)]
    for metric in ("arrived", "served", "abandoned", "lost"):
        check(found.total_series["desk", metric, ""], gained(metric), 1e-5)
    for metric in ("mean", "waiting", "utilisation", "throughput"):
        check(found.total_series["desk", metric, ""], gained(metric, (6, 2.5)) / 3.5, 1e-5)
    for metric in ("abandon_probability", "delay_probability", "service_level"):
        expected = gained(metric, arrived) / gained("arrived")
        check(found.total_series["desk", metric, ""], expected, 1e-5)


def test_batches_at_one_server_have_the_textbook_wait():
    batch = {"dist": "empirical", "values": [0, 1, 2, 5]}
    result = run({"desk": station(arrival_rate=0.3, batch=batch)})
    load, ahead_in_batch = 0.6, (30 / 4 / 2 - 1) / 2
    check(result.series["desk", "wait_mean", ""], (load + ahead_in_batch) / (1 - load), 1e-6)
    check(result.series["desk", "delay_probability", ""], 1 - (1 - load) * 0.75 / 2, 1e-6)
    check(result.total_series["desk", "arrived", ""], 0.6, 1e-6)


def test_large_batches_at_infinite_servers():
    desk = station(math.inf, arrival_rate=3, batch={"dist": "poisson", "mean": 40})
    result = run({"desk": desk}, horizon=2, times=[2])
    mean = 120 * (1 - math.exp(-2))
    assert result.values("mean") == pytest.approx([mean], rel=1e-5)
    assert result.values("variance") == pytest.approx([mean + 2400 * (1 - math.exp(-4))], rel=1e-5)


def test_members_of_a_batch_balk_and_are_refused_one_by_one():
    balk, sizes = [0.2, 0.5], {1: 0.5, 4: 0.5}
    joins = np.array([1, 1, 0.8, 0.5, 0.5, 0])
    one = np.diag(1 - joins) + np.diag(joins[:-1], 1)
    members = sum(p * np.linalg.matrix_power(one, k) for n, p in sizes.items() for k in range(n))
    rates = sum(p * np.linalg.matrix_power(one, n) for n, p in sizes.items())
    rates += np.diag([1, 2, 2, 2, 2], -1)
    p = linalg.expm(3 * (rates - np.diag(rates.sum(axis=1))))[0]
    finds = p @ members / 2.5

    batch = {"dist": "empirical", "values": list(sizes)}
    desk = station(2, arrival_rate=1, waiting_room=3, balk=balk, batch=batch)
    result = run({"desk": desk}, horizon=3, times=[3], answer_within=0.5)
    in_time = np.append([1, 1], stats.gamma.cdf(1, [1, 2, 3, 4]))
    expected = {
        "mean": p @ np.arange(6),
        "full_probability": p[5],
        "delay_probability": finds[2:].sum(),
        "blocking_probability": 1 - finds @ joins,
        "wait_mean": np.average([0, 0, 0.5, 1, 1.5, 2], weights=finds * joins),
        "service_level": finds @ (joins * in_time),
    }
    for metric, value in expected.items():
        check(result.series["desk", metric, ""], value, 1e-8)
    assert result.distributions["desk"].probabilities[0] == pytest.approx(p)


def test_balking_keeps_an_overloaded_station_stable():
    result = run({"desk": station(arrival_rate=3, balk=[0.5, 0.75])})
    p = np.append([1, 3], 4.5 * 0.75 ** np.arange(200))
    check(result.series["desk", "mean", ""], np.average(np.arange(202), weights=p), 1e-6)


def test_under_a_demand_level_the_served_wait_as_long_as_all_if_nobody_abandons():
    level = {"dist": "empirical", "values": [0.5, 1.5]}
    desk = station(arrival_rate=1, waiting_room=3, initial=3)
    totals = run({"desk": desk}, horizon=3, demand_level=level).total_series
    check(totals["desk", "wait_served_mean", ""], totals["desk", "wait_mean", ""].value)
