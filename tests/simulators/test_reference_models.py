"""`events` against the reference figures, closed forms and Ciw."""

import math

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import qsim
from truth import FLOW_TIMES, FOLDER, MARKOVIAN, assert_within_noise, figures, model

GENERAL = FOLDER / "general"


def simulate(replications, horizon, step=None, **queue):
    study = qsim.Study(stations={"q": queue}, horizon=horizon, step=step or horizon)
    return qsim.run(study, "events", replications=replications, seed=0, log=True)


def assert_mean(values, truth, truth_error=0.0):
    error = math.hypot(np.std(values, ddof=1) / math.sqrt(len(values)), truth_error)
    assert abs(np.mean(values) - truth) <= 4 * error


@pytest.mark.parametrize("name", MARKOVIAN + FLOW_TIMES)
def test_reference_models(name):
    result = qsim.run(model(name), "events", replications=3000, seed=0)
    for key, truth in figures(name).items():
        if key[1] not in ("skewness", "kurtosis"):
            assert_within_noise(result.series[key], truth, limit=5)


@pytest.mark.parametrize("name", sorted(path.stem for path in GENERAL.glob("*.toml")))
def test_general_reference_models(name):
    """The figures come from a simulator written apart from qsim, and have noise of their own."""
    result = qsim.run(qsim.load(GENERAL / f"{name}.toml"), replications=10_000, seed=0)
    assert result.method == "events"
    for suffix, found in (("csv", result.series), ("totals.csv", result.total_series)):
        table = pd.read_csv(GENERAL / f"{name}.{suffix}", keep_default_na=False)
        for key, rows in table.groupby(["queue", "metric", "other"]):
            truth, noise = (
                pd.to_numeric(rows[column]).to_numpy() for column in ("value", "stderr")
            )
            series = found[key]._replace(stderr=np.hypot(found[key].stderr, np.nan_to_num(noise)))
            assert_within_noise(series, truth, slack=1e-5 * np.abs(truth))


def test_rare_arrivals_do_not_lag_a_rate_change():
    rate = {"at": [0, 420], "values": [0.0015, 0.005]}
    arrival = simulate(2000, 480, servers=1, arrival_rate=rate, service_rate=1).log.arrival
    expected = 2000 * np.array([0.09, 0.30])
    assert (abs(np.histogram(arrival, [360, 420, 480])[0] - expected) < 4 * expected**0.5).all()


@pytest.mark.parametrize(
    ("rate", "horizon", "mean", "is_open"),
    [
        ("abs(sin(t))", 2 * math.pi, 4, lambda t: t >= 0),
        ({"at": [0, 1], "values": [5, 0], "period": 4}, 8, 10, lambda t: t % 4 < 1),
        ("3000 * exp(-(1000 * (t - 5))**2)", 8, 3 * math.pi**0.5, lambda t: abs(t - 5) < 0.01),
    ],
)
def test_zero_rates_and_surges_give_poisson_counts(rate, horizon, mean, is_open):
    log = simulate(600, horizon, servers=1, arrival_rate=rate, service_rate=9).log
    counts = np.bincount(log.replication - 1, minlength=600)
    assert is_open(log.arrival).all()
    assert_mean(counts, mean)
    assert_mean((counts - mean) ** 2, mean)


@pytest.mark.parametrize(
    ("key", "servers", "others"),
    [("service_rate", math.inf, {}), ("abandon_rate", 0, {"service_rate": 1})],
)
def test_a_changing_rate_applies_to_everyone_present(key, servers, others):
    queue = {key: "max(0, sin(t))", "servers": servers, "initial": 1500, **others}
    departure = simulate(2, 100, **queue).log.departure
    used = 2 * (departure // (2 * np.pi)) + 1 - np.cos(np.minimum(departure % (2 * np.pi), np.pi))
    assert stats.kstest(used, "expon").pvalue > 1e-3


@pytest.mark.parametrize(("method", "count"), [("events", 500), ("simpy", 6)])
def test_replications_differ_and_do_not_depend_on_the_workers(method, count):
    study = model("erlang_a_large").replace(horizon=40, step=1)
    one, two = (
        qsim.run(study, method, replications=count, seed=0, jobs=jobs, log=True) for jobs in (1, 2)
    )
    assert one.log.groupby("replication").arrival.first().nunique() == count
    assert one.log.equals(two.log)
    assert one.table.equals(two.table)


def test_a_customer_draws_the_same_numbers_in_every_scenario():
    law = {"dist": "lognormal", "mean": 1, "scv": 2}

    def services(servers):
        first = {"servers": servers, "arrival_rate": 2, "service": law, "after_service": {"b": 0.5}}
        stations = {"a": first, "b": {"servers": 1, "service": law, "after_service": {"a": 0.3}}}
        log = qsim.run(qsim.Study(stations=stations, customers=40), "events", seed=3, log=True).log
        log = log.sort_values(["customer", "arrival"])
        return log.queue.tolist(), log.departure - log.service_start

    with pytest.warns(qsim.QsimWarning, match="one replication"):
        (route, times), (other_route, other_times) = services(2), services(4)
    assert route == other_route
    np.testing.assert_allclose(times, other_times, atol=1e-8)


def ciw_records(network, horizon, replications):
    """Each replication's records of those who arrived by the horizon, followed well past it."""
    ciw = pytest.importorskip("ciw")
    for seed in range(replications):
        ciw.seed(seed)
        simulation = ciw.Simulation(ciw.create_network(**network(ciw.dists)))
        simulation.simulate_until_max_time(horizon + 25)
        yield [record for record in simulation.get_all_records() if record.arrival_date <= horizon]


def assert_agree(ours, theirs):
    assert_mean(ours, np.mean(theirs), stats.sem(theirs))


def test_agrees_with_ciw_on_general_service_with_abandonment():
    def network(dists):
        return {
            "arrival_distributions": [dists.Exponential(3.2)],
            "service_distributions": [dists.Gamma(0.5, 2)],
            "reneging_time_distributions": [dists.Uniform(0, 4)],
            "number_of_servers": [3],
        }

    theirs = list(ciw_records(network, 200, 16))
    service, patience = {"dist": "gamma", "mean": 1, "scv": 2}, {"dist": "uniform", "mean": 2}
    log = simulate(400, 200, servers=3, arrival_rate=3.2, service=service, patience=patience).log
    ours = log.assign(left=log.outcome == "abandoned").groupby("replication")
    assert_agree(ours.wait.mean(), [np.mean([r.waiting_time for r in rs]) for rs in theirs])
    assert_agree(
        ours.left.mean(), [np.mean([r.record_type == "renege" for r in rs]) for rs in theirs]
    )


@pytest.mark.parametrize("discipline", ["priority", "preemptive-priority"])
def test_agrees_with_ciw_on_a_priority_network(discipline):
    ranks = {"high": 0, "low": 1}

    def network(dists):
        pre_empts = discipline == "preemptive-priority"
        return {
            "arrival_distributions": {name: [dists.Exponential(0.7), None] for name in ranks},
            "service_distributions": {
                n: [dists.Uniform(0, 2), dists.Deterministic(0.6)] for n in ranks
            },
            "routing": {name: [[0.0, 0.8], [0.0, 0.0]] for name in ranks},
            "priority_classes": (ranks, ["resume"] * 2) if pre_empts else ranks,
            "number_of_servers": [2, 1],
        }

    first = {"arrival_rate": 0.7, "service": {"dist": "uniform", "mean": 1}}
    second = {"service": {"dist": "deterministic", "mean": 0.6}}
    classes = {
        "a": {
            n: dict(priority=r + 1, after_service={f"b/{n}": 0.8}, **first)
            for n, r in ranks.items()
        },
        "b": {n: dict(priority=r + 1, **second) for n, r in ranks.items()},
    }
    stations = {
        name: {"servers": servers, "discipline": discipline, "classes": classes[name]}
        for name, servers in (("a", 2), ("b", 1))
    }
    study = qsim.Study(stations=stations, horizon=200, step=200)
    log = qsim.run(study, "events", replications=400, seed=0, log=True).log
    stays = (log.departure - log.arrival).groupby([log.queue, log.replication]).mean()
    theirs = list(ciw_records(network, 200, 16))
    for node, station in enumerate("ab", start=1):
        for name in ranks:
            kind = node, name, "service"
            means = [
                np.mean([r.exit_date - r.arrival_date for r in records
                         if (r.node, r.customer_class, r.record_type) == kind])
                for records in theirs
            ]  # fmt: skip
            assert_agree(stays[f"{station}/{name}"], means)
