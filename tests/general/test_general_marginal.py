"""`marginal` with general service and patience, against formulas, `exact` and simulation."""

import math
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

import qsim
from closures._phases.report import estimate
from qsim.kit import erlang

REFERENCES = sorted((Path(__file__).parents[1] / "reference" / "general").glob("*.toml"))
SHIFTS = {"at": [0, 2, 4], "values": [5, 9, 3], "period": 6}


def law(name, mean, scv=None):
    return {"dist": name, "mean": mean} | ({} if scv is None else {"scv": scv})


def desk(study=None, **keys):
    study = {"horizon": 8, "step": 0.5, "answer_within": 0.2} | (study or {})
    return qsim.Study(stations={"desk": keys}, **study)


def steady(**stations):
    return qsim.Study(stations=stations, over="steady-state", answer_within=0.2)


def total(result, metric, queue="desk"):
    return result.total_series[queue, metric, ""].value[0]


def error(values, truth):
    return np.abs(values - truth).sum() / np.abs(truth).sum()


@pytest.mark.parametrize("path", REFERENCES, ids=lambda path: path.stem)
def test_the_reference_models(path):
    result = qsim.run(qsim.load(path), "marginal")
    limits = {"mean": 0.01, "variance": 0.04, "all_busy_probability": 0.02}
    for (queue, metric), rows in pd.read_csv(path.with_suffix(".csv")).groupby(["queue", "metric"]):
        assert error(result.values(metric, queue), rows.value.to_numpy()) < limits[metric]
    totals = pd.read_csv(path.with_suffix(".totals.csv"))
    for row in totals[(totals.queue != "all") & (totals.metric != "wait_p90")].itertuples():
        allowed = 0.02 * row.value if row.metric.startswith("wait") else 0.005
        assert total(result, row.metric, row.queue) == pytest.approx(row.value, abs=allowed)
    assert not result.warnings
    assert "phases; the mean is exact" in result.notes[0]


@pytest.mark.parametrize(
    "keys",
    [
        {"servers": SHIFTS, "abandon_rate": 0.5, "initial": 12},
        {"servers": SHIFTS, "waiting_room": 2, "service_rate": "1 + 0.5*cos(t)"},
        {"servers": 6, "abandon_rate": "0.6 + 0.5*sin(t)", "balk": [0.1, 0.4]},
        {"servers": 9, "abandon_rate": 1, "after_service": {"desk": 0.3}},
        {"servers": 4, "abandon_rate": 2, "after_abandon": {"desk": 0.5}},
    ],
    ids=str,
)
def test_with_exponential_times_the_equations_are_exact(keys):
    study = desk({"warm_up": 1.3}, **{"arrival_rate": "5 + 3*sin(t)", "service_rate": 1} | keys)
    ours, exact = estimate(study, 1e-7), qsim.run(study, "exact")
    # Waits after an interruption are approximate.
    after_drops = ("wait_mean", "abandon_probability") if keys["servers"] is SHIFTS else ()
    for key, series in exact.series.items():
        allowed = 0.03 if key.metric in after_drops else 0.002
        known = np.isfinite(series.value)
        size = np.abs(series.value[known]).sum() + known.sum() * (key.metric == "kurtosis")
        assert np.abs(ours.series[key].value - series.value)[known].sum() <= allowed * size, key
    for key, series in exact.total_series.items():
        if key in ours.totals:
            allowed = 0.02 if key.metric in ("wait_served_mean", "flow_time_mean") else 0.003
            assert ours.totals[key].value == pytest.approx(series.value, rel=allowed, abs=1e-9), key


@pytest.mark.parametrize("mean", [1.5, {"at": [0, 3], "values": [0.5, 2]}, "1 + 0.5*sin(t)"])
def test_with_infinitely_many_servers_the_count_is_poisson(mean):
    study = desk(servers=math.inf, arrival_rate="20 + 10*sin(t)", service=law("gamma", mean, 0.5))
    result, queue = qsim.run(study, "marginal"), study.queues[0]
    starts = np.arange(0.0005, 8, 0.001)
    ages = np.maximum(study.points[:, None] - starts, 0)
    alive = stats.gamma(2).sf(2 * ages * queue.service_rate(starts)) * (ages > 0)
    load = alive @ queue.arrival_rate(starts) * 0.001
    assert error(result.values("mean"), load) < 0.003
    assert error(result.values("variance"), load) < 0.005
    last = result.distribution("desk").query("at == 8")
    assert np.abs(last.probability - stats.poisson(load[-1]).pmf(last["count"])).sum() < 0.02


@pytest.mark.parametrize("scv", [0.2, 0.7, 2.5])
@pytest.mark.parametrize("load", [0.3, 0.97])
def test_one_server_follows_pollaczek_and_khinchine(load, scv):
    study = steady(desk={"servers": 1, "arrival_rate": load, "service": law("lognormal", 1, scv)})
    result, wait = qsim.run(study, "marginal"), load * (1 + scv) / (2 * (1 - load))
    assert result.values("wait_mean")[0] == pytest.approx(wait, rel=0.003)
    assert result.values("mean")[0] == pytest.approx(load * (wait + 1), rel=0.003)
    assert total(result, "utilisation") == pytest.approx(load, rel=1e-4)


def test_losses_do_not_depend_on_the_shape_of_the_service_time():
    keys = {"servers": 8, "waiting_room": 0, "arrival_rate": 7, "service": law("weibull", 1, 2.5)}
    lost = qsim.run(steady(desk=keys), "marginal").values("blocking_probability")[0]
    assert lost == pytest.approx(erlang(7, 1, 8, 0, 0)["blocking_probability"], rel=1e-4)


@pytest.mark.parametrize(
    "patience", [law("weibull", 1, 3), law("gamma", 1, 0.2), law("uniform", 1)]
)
@pytest.mark.parametrize(("servers", "rate"), [(2, 1.5), (30, 36)])
def test_general_patience_follows_the_formulas_of_m_m_c_g(servers, rate, patience):
    """The offered wait has the density exp(λH(x) − cμx), where H integrates the survival."""
    keys = {"servers": servers, "arrival_rate": rate, "service_rate": 1, "patience": patience}
    study = steady(desk=keys)
    x = np.linspace(0, 20, 40_001)
    alive = study.queues[0].patience.sf(x)
    area = integrate.cumulative_trapezoid(alive, x, initial=0)
    density = rate * np.exp(rate * area - servers * x)
    free = stats.poisson(rate).cdf(servers - 1) / stats.poisson(rate).pmf(servers - 1)
    density /= free + np.trapezoid(density, x)
    result = qsim.run(study, "marginal")
    expected = {
        "delay_probability": np.trapezoid(density, x),
        "abandon_probability": np.trapezoid(density * (1 - alive), x),
        "wait_mean": np.trapezoid(density * area, x),
        "service_level": 1 - np.trapezoid(density * (1 - alive * (x <= 0.2)), x),
    }
    for metric, value in expected.items():
        assert result.values(metric)[0] == pytest.approx(value, rel=0.02, abs=0.002), metric
        assert total(result, metric) == pytest.approx(value, rel=0.02, abs=0.002), metric


@pytest.mark.parametrize("rule", ["resume", "restart", "finish"])
def test_waits_under_a_schedule_agree_with_simulation(rule):
    hours = {"at": [0, 1, 3, 5], "values": [0, 16, 9, 13], "period": 7}
    times = {"service": law("lognormal", 1, 0.5), "patience": law("weibull", 2, 0.6)}
    study = desk(servers=hours, when_servers_drop=rule, arrival_rate=9, **times)
    ours, truth = qsim.run(study, "marginal"), qsim.run(study, "events", replications=6000, seed=1)
    for metric, bias in {"mean": 0.01, "wait_mean": 0.03, "service_level": 0.03}.items():
        series = truth.series["desk", metric, ""]
        noise = np.nansum(series.stderr) / series.value.sum()
        assert error(ours.values(metric), series.value) < bias + 2 * noise, metric
    for metric in ("utilisation", "served", "wait_mean", "abandon_probability", "service_level"):
        series = truth.total_series["desk", metric, ""]
        allowed = 0.025 * series.value[0] + 4 * series.stderr[0]
        assert total(ours, metric) == pytest.approx(series.value[0], abs=allowed), metric


@pytest.mark.parametrize("seed", range(12))
def test_customers_are_conserved_in_random_networks(seed):
    random, stations = np.random.default_rng(seed), {}
    for name in "ab":
        stations[name] = {
            "servers": {"at": [0, 2, 5], "values": random.integers(0, 6, 3).tolist(), "period": 7},
            "when_servers_drop": str(random.choice(["resume", "restart", "finish"])),
            "waiting_room": float(random.choice([0, 3, math.inf])),
            "initial": int(random.choice([0, 9])),
            "arrival_rate": f"{random.uniform(0, 3):.2f} * (t % 4 < 3)",
            "service": law("gamma", 1, random.uniform(0.2, 3)),
            "patience": law("lognormal", 2, random.uniform(0.2, 3)),
            "after_service": dict(zip("ab", random.uniform(0, 0.4, 2), strict=True)),
            "after_abandon": dict(zip("ab", random.uniform(0, 0.4, 2), strict=True)),
        }
    study = qsim.Study(stations=stations, horizon=10, step=1, answer_within=0.5)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", qsim.QsimWarning)
        result = qsim.run(study, "marginal")
    assert not [warning for warning in result.warnings if "outside" in warning]
    for name, keys in stations.items():
        gone = sum(total(result, way, name) for way in ("served", "abandoned", "lost", "present"))
        assert gone == pytest.approx(keys["initial"] + total(result, "arrived", name), rel=1e-4)
        assert result.values("mean", name)[-1] == pytest.approx(total(result, "present", name))
    gone = sum(total(result, way, "all") for way in ("served", "abandoned", "lost", "present"))
    came = total(result, "arrived", "all") + sum(keys["initial"] for keys in stations.values())
    assert gone == pytest.approx(came, rel=0.005)


@pytest.mark.parametrize(
    "keys",
    [
        {"service_rate": 1, "abandon_rate": 1000, "arrival_rate": 30},
        {"service_rate": {"at": [0, 3, 5], "values": [1, 0, 1]}, "abandon_rate": 0.5},
        {"service_rate": 1, "abandon_rate": 0.01, "initial": 300},
    ],
    ids=["impatient", "stopped", "long line"],
)
def test_waits_are_right_when_time_scales_differ(keys):
    study = desk(**{"servers": 4, "arrival_rate": 3} | keys)
    ours, exact = estimate(study, 5e-6), qsim.run(study, "exact")
    for metric in ("wait_mean", "abandon_probability", "service_level"):
        found = ours.series["desk", metric, ""].value
        assert found == pytest.approx(exact.values(metric), rel=0.02, abs=0.002), metric


def test_the_time_unit_does_not_matter():
    def solved(unit):
        times = {"service": law("gamma", unit, 2), "patience": law("weibull", unit, 0.5)}
        servers = {"at": [0, 4 * unit], "values": [5, 3]}
        question = {"horizon": 8 * unit, "step": unit, "answer_within": 0.2 * unit}
        return qsim.run(desk(question, servers=servers, arrival_rate=4 / unit, **times), "marginal")

    for unit in (1e-4, 3600):
        scaled, plain = solved(unit), solved(1)
        assert scaled.values("service_level") == pytest.approx(plain.values("service_level"), 1e-3)
        assert total(scaled, "wait_mean") == pytest.approx(unit * total(plain, "wait_mean"), 1e-3)


def test_totals_do_not_depend_on_the_output_times():
    study = qsim.load(next(path for path in REFERENCES if path.stem == "scheduled"))
    fine, coarse = (qsim.run(s, "marginal") for s in (study, study.replace(times=[24])))
    for metric in ("service_level", "wait_mean", "wait_served_mean", "abandon_probability"):
        assert total(coarse, metric) == pytest.approx(total(fine, metric), rel=0.01)


def test_a_line_that_stops_for_ever_has_an_infinite_wait():
    servers = {"at": [0, 4], "values": [3, 0]}
    with pytest.warns(qsim.QsimWarning, match="never leave"):
        result = qsim.run(
            desk(servers=servers, arrival_rate=2, service=law("gamma", 1, 0.5)), "marginal"
        )
    assert result.values("wait_mean")[-1] == math.inf
    assert result.values("service_level")[-1] == pytest.approx(0)
    assert np.diff(result.values("mean")[-4:]) == pytest.approx(1, rel=1e-4)


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"service": law("deterministic", 1)}, "no phase-type law is close"),
        ({"service": law("lognormal", 1, 8)}, "very variable"),
        ({"service_rate": 1, "patience": law("deterministic", 1)}, "nearly constant"),
    ],
)
def test_it_warns_where_it_is_less_accurate(keys, cause):
    with pytest.warns(qsim.QsimWarning, match=cause):
        qsim.run(desk(servers=4, arrival_rate=4, **keys), "marginal")


def test_it_names_tightly_coupled_stations():
    machines = {"servers": 5, "initial": 5, "service": law("gamma", 4, 0.5)}
    repair = {"servers": 1, "service": law("gamma", 1, 0.5), "after_service": {"machines": 1}}
    study = steady(machines=machines | {"after_service": {"repair": 1}}, repair=repair)
    with pytest.warns(qsim.QsimWarning):
        result = qsim.run(study, "marginal")
    assert "machines, repair are tightly coupled" in result.warnings[-1]
    assert total(result, "mean", "all") == pytest.approx(5, rel=0.01)


def test_it_warns_of_a_regular_flow_into_a_small_station():
    first = {"servers": 1, "arrival_rate": 0.9, "service": law("gamma", 1, 0.1)}
    study = steady(a=first | {"after_service": {"b": 1}}, b={"servers": 1, "service_rate": 1.3})
    with pytest.warns(
        qsim.QsimWarning, match="flow into b from other stations is far from Poisson"
    ):
        qsim.run(study, "marginal")


def test_it_refuses_balking_on_a_return_to_the_same_queue():
    keys = {"service": law("gamma", 1, 2), "balk": [0.5], "after_service": {"desk": 0.2}}
    with pytest.raises(qsim.DoesNotFitError, match="balking on a return"):
        qsim.run(desk(servers=2, arrival_rate=1, **keys), "marginal")


def test_it_refuses_classes_with_general_service():
    low = {"priority": 2, "arrival_rate": 1, "service": law("gamma", 1, 2)}
    study = desk(
        servers=3, discipline="preemptive-priority", classes={"a": low | {"priority": 1}, "b": low}
    )
    with pytest.raises(qsim.DoesNotFitError, match="pre-emptive priority together with service"):
        qsim.run(study, "marginal")
