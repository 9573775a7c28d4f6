"""Closed networks and product forms, against mean value analysis and the balance equations."""

import functools
import math

import numpy as np
import pytest
from scipy import stats

import qsim

SHARING = "processor-sharing"


def solve(stations, **keys):
    return qsim.run(qsim.Study(stations=stations, over="steady-state", **keys), "exact")


def total(result, queue, metric, other=""):
    return result.total_series[queue, metric, other].value[0]


def ring(rates, population, **keys):
    stations = {
        f"s{n}": {"servers": 1, "service_rate": rate, **keys}
        | {"after_service": {f"s{(n + 1) % len(rates)}": 1}}
        for n, rate in enumerate(rates)
    }
    stations["s0"]["initial"] = population
    return stations


def cycles(demands, population, kinds, law=None):
    """Each class goes round the stations in order, and needs `demands[station][class]`."""
    stations = {}
    for s, (row, kind) in enumerate(zip(demands, kinds, strict=True)):
        classes = {
            f"c{c}": {
                "service": {"mean": float(mean), **(law or {"dist": "exponential"})},
                "after_service": {f"s{(s + 1) % len(demands)}/c{c}": 1},
                "initial": population[c] * (s == 0),
            }
            for c, mean in enumerate(row)
        }
        stations[f"s{s}"] = kind | {"classes": classes}
    return stations


def mean_value_analysis(demands, population, queueing):
    @functools.cache
    def lengths(present):
        found = np.zeros(demands.shape)
        for c in np.flatnonzero(present):
            seen = lengths(tuple(np.array(present) - np.eye(len(present), dtype=int)[c])).sum(
                axis=1
            )
            times = demands[:, c] * (1 + queueing * seen)
            found[:, c] = present[c] * times / times.sum()
        return found

    return lengths(tuple(population))


def test_two_classes_of_lazowska_and_others():
    result = solve(cycles([[1, 2], [3, 4]], [1, 1], [{"servers": 1, "discipline": SHARING}] * 2))
    means = [result.values("mean", name)[0] for name in result.study.queue_names]
    assert means == pytest.approx(np.array([4, 5, 15, 14]) / 19)
    assert total(result, "s0/c0", "throughput") == pytest.approx(3 / 19)
    assert total(result, "s1/c1", "throughput") == pytest.approx(2 / 19)
    assert total(result, "s1", "utilisation") == pytest.approx(17 / 19)
    assert total(result, "s1", "wait_mean") == 0
    assert total(result, "s0/c0", "flow_time_mean") == pytest.approx(4 / 3)


@pytest.mark.parametrize("seed", range(4))
def test_several_classes_match_mean_value_analysis(seed):
    rng = np.random.default_rng(seed)
    demands, population = rng.lognormal(0, 2, (4, 3)), rng.integers(1, 12, 3).tolist()
    kinds = [{"servers": math.inf}] + [{"servers": 1, "discipline": SHARING}] * 3
    result = solve(cycles(demands, population, kinds, {"dist": "lognormal", "scv": 3}))
    means = [result.values("mean", name)[0] for name in result.study.queue_names]
    expected = mean_value_analysis(demands, population, np.array([0, 1, 1, 1]))
    assert means == pytest.approx(expected.ravel(), rel=1e-8)
    for name in result.study.queue_names:  # a class's number is fixed, so nothing varies with it
        row = (s for key, s in result.series.items() if key.metric == "covariance" and name in key)
        variance = result.values("variance", name)[0]
        assert variance + sum(series.value[0] for series in row) == pytest.approx(0, abs=1e-8)


def test_thousands_of_machines_and_many_repairers():
    machines, crew = 5000, 480
    up = {"servers": math.inf, "service_rate": 0.1, "initial": machines}
    fix = {"servers": crew, "service_rate": 1, "after_service": {"up": 1}}
    result = solve({"up": up | {"after_service": {"fix": 1}}, "fix": fix})
    down = np.arange(machines + 1)
    logs = np.append(0, np.log(0.1 * (machines - down[:-1]) / np.minimum(down[1:], crew)).cumsum())
    p = np.exp(logs - logs.max()) / np.exp(logs - logs.max()).sum()
    assert result.distributions["fix"].probabilities[0] == pytest.approx(p, abs=1e-11)
    delay = np.average(down >= crew, weights=p * (machines - down))
    assert result.values("delay_probability", "fix") == pytest.approx([delay], rel=1e-9)


def test_product_form_agrees_with_the_forward_equations():
    stations = ring([1, 2, 0.7], 5, servers=2)
    stations["s1"]["after_service"] = {"s0": 0.3, "s1": 0.2, "s2": 0.5}
    stations["start"] = {"servers": 1, "service_rate": 1, "initial": 2, "after_service": {"s1": 1}}
    result = solve(stations, answer_within=0.4)
    assert "closed network" in result.notes[0]
    late = qsim.run(
        result.study.replace(over="time", horizon=200, times=[200], warm_up=199), "exact"
    )
    for found, expected in ((result.series, late.series), (result.total_series, late.total_series)):
        for key in found.keys() & expected.keys():
            if key.queue != "start":
                assert found[key].value == pytest.approx(expected[key].value, abs=1e-5), key


def test_classes_that_share_a_line_count_like_one_class():
    kinds = [{"servers": 2}, {"servers": 1}]
    classes = solve(cycles([[1.5, 1.5], [1, 1]], [2, 3], kinds), answer_within=1)
    plain = solve(cycles([[1.5], [1]], [5], kinds), answer_within=1)
    for metric in ("mean", "wait_mean", "service_level", "wait_p90", "throughput"):
        assert total(classes, "s0", metric) == pytest.approx(total(plain, "s0", metric))
    with pytest.raises(qsim.DoesNotFitError, match="share one"):
        solve(cycles([[1.5, 1], [1, 1]], [2, 3], kinds))


def test_a_customer_who_changes_class_at_one_station():
    classes = {
        "a": {"service_rate": 1, "initial": 4, "after_service": {"cpu/b": 1}},
        "b": {"service_rate": 3, "after_service": {"cpu/a": 1}},
    }
    result = solve({"cpu": {"servers": 1, "discipline": SHARING, "classes": classes}})
    law = stats.binom(4, 0.75)
    assert result.distributions["cpu/a"].probabilities[0] == pytest.approx(law.pmf(range(5)))
    found = [result.values(m, "cpu/a")[0] for m in ("mean", "variance", "skewness", "kurtosis")]
    assert found == pytest.approx(law.stats("mvsk"))
    assert result.series["cpu/a", "covariance", "cpu/b"].value == pytest.approx([-law.var()])


def test_an_open_station_shared_by_two_classes():
    classes = {
        "long": {"arrival_rate": 0.1, "service": {"dist": "deterministic", "mean": 5}},
        "short": {"arrival_rate": 0.6, "service": {"dist": "lognormal", "mean": 0.5, "scv": 4}},
    }
    result = solve({"cpu": {"servers": 1, "discipline": SHARING, "classes": classes}})
    assert total(result, "cpu/long", "flow_time_mean") == pytest.approx(5 / 0.2)
    assert total(result, "all", "flow_time_mean", "cpu/short") == pytest.approx(0.5 / 0.2)
    law = stats.geom(0.2 / 0.5, loc=-1)
    found = [result.values(m, "cpu/short")[0] for m in ("mean", "variance", "skewness", "kurtosis")]
    assert found == pytest.approx(law.stats("mvsk"))
    assert result.distributions["cpu/short"].probabilities[0, :9] == pytest.approx(
        law.pmf(range(9))
    )


def test_a_few_customers_among_many_stations_over_time():
    study = qsim.Study(stations=ring([1] * 30, 2, servers=2), horizon=6, step=2)
    result = qsim.run(study, "exact")
    assert result.details["states"] == math.comb(31, 2)
    for place in (0, 4):  # they move independently, each by a Poisson number of stations
        chance = stats.poisson(study.points[1:]).pmf(place)
        assert result.values("mean", f"s{place}")[1:] == pytest.approx(2 * chance, abs=1e-9)
    assert total(result, "s0", "served") == pytest.approx(2 * (1 - math.exp(-6)), abs=1e-9)


@pytest.mark.parametrize("over", ["time", "steady-state"])
@pytest.mark.parametrize("when_full", ["leave", "stay"])
def test_a_list_of_states_gives_what_a_box_does(over, when_full):
    from qsim.engines.exact import steady, transient

    stations = ring([1, "2 + sin(t)" if over == "time" else 2, 0.5], 5)
    stations["s2"] |= {"waiting_room": 1, "when_full": when_full, "abandon_rate": 1}
    stations["s2"]["after_abandon"] = {"s0": 1}
    stations["apart"] = {"servers": 1, "service_rate": 1, "initial": 2}
    keys = {"horizon": 4, "step": 1} if over == "time" else {}
    study = qsim.Study(stations=stations, over=over, answer_within=0.5, **keys)
    box, listed = ((transient if keys else steady).solve(study, 1e-9, x) for x in (False, True))
    for found, expected in ((listed.series, box.series), (listed.totals, box.totals)):
        assert found.keys() == expected.keys()
        for key, series in expected.items():
            assert found[key].value == pytest.approx(series.value, abs=1e-6, nan_ok=True), key


def test_a_long_ring_with_blocking_is_sized_by_its_population():
    stations = ring([1] * 14, 1, waiting_room=0, when_full="stay")
    for name in ("s1", "s2", "s3"):
        stations[name]["initial"] = 1
    result = solve(stations)  # the exclusion process, in which every placing is as likely
    assert result.details["states"] == math.comb(14, 4)
    assert total(result, "s5", "throughput") == pytest.approx(4 / 14 * 10 / 13)
    assert result.values("blocking_probability", "s5") == pytest.approx([3 / 13])


def test_a_list_too_wide_to_factorise_is_solved_iteratively():
    stations = ring([1, 2, 1, 2, 3, 1.5, 2, 1], 10)
    # With equal rates of service and abandonment, the first station serves everyone at once.
    stations["s0"] |= {"abandon_rate": 1, "after_abandon": {"s1": 1}}
    result = solve(stations)
    expected = solve(stations | {"s0": stations["s0"] | {"servers": 10}})
    assert "iterative" in result.notes[0]
    for name in stations:
        assert result.values("mean", name) == pytest.approx(expected.values("mean", name), abs=1e-5)
