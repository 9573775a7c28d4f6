"""Patience, a service that changes through the day, abandonments in counts, and classes."""

import tomllib

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import qsim


def waiting_log(patience, seed=0, size=8000, rounding=1):
    rng = np.random.default_rng(seed)
    offered = np.where(rng.random(size) < 0.3, 0, rng.exponential(150, size))
    limit = patience.sample(rng, size)
    seconds = 86400 * rng.integers(0, 10, size) + rng.integers(8 * 3600, 18 * 3600, size)
    return pd.DataFrame(
        {
            "arrival": pd.Timestamp("2024-03-11") + pd.to_timedelta(seconds, unit="s"),
            "wait (s)": rounding * np.round(np.minimum(offered, limit) / rounding),
            "service (s)": np.where(limit < offered, 0, np.ceil(rng.exponential(200, size))),
            "outcome": np.where(limit < offered, "abandoned", "answered"),
        }
    )


@pytest.mark.parametrize(
    ("family", "scv"), [("weibull", 0.25), ("weibull", 2.5), ("lognormal", 1.5)]
)
def test_the_distribution_of_patience_is_recovered(family, scv):
    truth = qsim.Distribution(family, mean=240, scv=scv)
    fitted = qsim.fit(waiting_log(truth))
    waits = np.linspace(0, 400, 50)
    assert fitted.patience.sf(waits) == pytest.approx(truth.sf(waits), abs=0.03)
    assert f'patience = {{ dist = "{fitted.patience.name}"' in fitted.text


def test_patience_agrees_with_scipys_censored_fit():
    log = waiting_log(qsim.Distribution("weibull", mean=240, scv=0.5))
    waited = log[log["wait (s)"] > 0]
    data = stats.CensoredData.right_censored(waited["wait (s)"], waited.outcome == "answered")
    peer = stats.weibull_min(*stats.weibull_min.fit(data, floc=0))
    fitted = qsim.fit(log, patience_distribution="weibull").patience
    assert (fitted.mean, fitted.variance) == pytest.approx((peer.mean(), peer.var()), rel=0.02)


@pytest.mark.parametrize("rounding", [1, 60])
@pytest.mark.parametrize("seed", range(3))
def test_exponential_patience_and_constant_service_stay_so(seed, rounding):
    fitted = qsim.fit(
        waiting_log(qsim.Distribution("exponential", mean=300), seed, rounding=rounding)
    )
    assert fitted.patience.is_exponential
    assert "service through the day" not in fitted.figures


def test_exponential_service_keeps_the_model_markovian():
    log = waiting_log(qsim.Distribution("weibull", mean=240, scv=0.25))
    log["service (s)"] *= np.where(log.arrival.dt.hour < 12, 1, 2)
    study = qsim.fit(log, service_distribution="exponential").study
    assert qsim.run(study, method="exact").table.value.notna().any()


def test_a_logs_service_that_changes_through_the_day(customers):
    service = np.random.default_rng(3).gamma(4, 45, len(customers))
    service *= np.where(customers.arrival.dt.hour < 13, 1, 2)
    fitted = qsim.fit(customers[["arrival"]].assign(**{"service (s)": service}))
    written = tomllib.loads(fitted.text)["stations"]["desk"]["service"]
    assert (written["dist"], written["scv"]) == ("gamma", pytest.approx(0.25, rel=0.1))
    assert written["mean"]["at"] == [0, 300]
    assert written["mean"]["values"] == pytest.approx([3, 6], rel=0.05)


@pytest.mark.parametrize(
    "columns",
    [
        lambda t: {"offered": t.n, "abandoned": t.left, "AHT (s)": t.work / t.served},
        lambda t: {"answered": t.served, "abandoned": t.left, "total handle time (s)": t.work},
        lambda t: {"offered": t.n, "abandon %": 100 * t.left / t.n, "handle time (s)": t.work},
        lambda t: {"offered": t.n, "handled": t.served, "avg talk (min)": t.work / t.served / 60},
    ],
)
def test_counts_with_abandonments_give_what_the_log_gives(customers, columns):
    log = customers.assign(n=1, served=~customers.left, work=customers.service)
    log = log.assign(own=log.wait * log.left, wait=log.wait * log.served)
    sums = log.drop(columns="arrival").groupby(log.arrival.dt.floor("h")).sum()
    waits = {"ASA (s)": sums.wait / sums.served, "avg abandon time (s)": sums.own / sums.left}
    fitted = qsim.fit(pd.DataFrame(columns(sums) | waits))
    assert fitted.arrivals == len(customers)
    assert fitted.service_mean == pytest.approx(customers.service[~customers.left].mean())
    assert fitted.patience_mean == pytest.approx(customers.wait.sum() / customers.left.sum())


@pytest.mark.parametrize("totals", [False, True])
def test_totals_are_told_from_averages(counts, totals):
    seconds = np.random.default_rng(1).normal(200, 10, len(counts))
    table = counts.assign(**{"handle time (s)": seconds * (counts.calls if totals else 1)})
    assert qsim.fit(table).service_mean == pytest.approx(np.average(seconds, weights=counts.calls))
    with pytest.raises(qsim.InputError, match="--durations totals"):
        qsim.fit(table.assign(calls=500))


@pytest.mark.parametrize("forecast", [{}, {"for_days": "2024-03-25", "volume": 500}])
def test_a_class_for_each_value_in_a_log(customers, forecast):
    sales = (customers.index % 3 == 0) & (customers.arrival.dt.hour < 14)
    log = customers[["arrival"]].assign(queue=np.where(sales, "sales/new", 'help "desk"'))
    log["service (s)"] = np.random.default_rng(8).exponential(np.where(sales, 400, 100))
    fitted = qsim.fit(log, by="queue", **forecast)
    assert fitted.study.queue_names == ('desk/help "desk"', "desk/sales new")
    classes = tomllib.loads(fitted.text)["stations"]["desk"]["classes"]
    alone = qsim.fit(log[sales], name="sales")
    assert (
        classes["sales new"]["service"] == tomllib.loads(alone.text)["stations"]["desk"]["service"]
    )
    totals = [
        np.diff(c["arrival_rate"]["at"], append=600) @ c["arrival_rate"]["values"]
        for c in classes.values()
    ]
    assert sum(totals) == pytest.approx(forecast.get("volume", 300), rel=1e-5)
    assert totals[1] / sum(totals) == pytest.approx(sales.mean(), rel=0.1 if forecast else 1e-5)


def test_a_class_for_each_value_in_counts(counts):
    table = pd.concat(
        [counts.assign(skill="a", aht_s=100), counts.assign(skill="b", calls=60, aht_s=300)]
    )
    classes = tomllib.loads(qsim.fit(table, by="skill", interval="1 h").text)["stations"]["desk"][
        "classes"
    ]
    assert classes["b"]["arrival_rate"]["values"] == [2]
    assert [c["service"]["mean"] for c in classes.values()] == ["100 s", "5 min"]
    with pytest.raises(qsim.InputError, match="at most 50"):
        qsim.fit(table, by="time")
