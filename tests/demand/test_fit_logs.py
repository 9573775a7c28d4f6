"""Logs with a row per customer."""

import numpy as np
import pandas as pd
import pytest

import qsim


def after(log, *columns):
    return log.arrival + pd.to_timedelta(sum(log[column] for column in columns), unit="s")


def clock(seconds):
    return seconds.map(lambda s: f"{s // 3600}:{s // 60 % 60:02d}:{s % 60:02d}")


def outcome(log, left="Abandoned", served="Answered"):
    return np.where(log.left, left, served)


EXPORTS = {
    "units in names": lambda g: {
        "Ticket number": g.index + 1000,
        "CreatedAt": g.arrival,
        "Wait (s)": g.wait,
        "Handle time (min)": g.service / 60,
        "Status": outcome(g),
    },
    "clock durations": lambda g: {
        "Date": g.arrival.dt.strftime("%m/%d/%Y"),
        "Queue Time": clock(g.wait),
        "Talk Time": clock(g.service),
        "Time": g.arrival.dt.strftime("%I:%M:%S %p"),
        "Answered (Y/N)": outcome(g, "N", "Y"),
    },
    "times only": lambda g: {
        "departure": after(g, "wait", "service"),
        "service_start": after(g, "wait").mask(g.left),
        "arrival": g.arrival,
    },
    "times of day": lambda g: {
        "date": g.arrival.dt.strftime("%Y%m%d"),
        "call_started": g.arrival.dt.time,
        "call_answered": after(g, "wait").dt.time.mask(g.left, "0:00:00"),
        "call_ended": after(g, "wait", "service").dt.time,
        "abandoned": g.left.astype(int),
    },
    "unit from the times": lambda g: {
        "in": g.arrival,
        "seen": after(g, "wait").mask(g.left),
        "out": after(g, "wait", "service"),
        "waiting": g.wait / 60,
        "treatment": g.service / 60,
        "disposition": outcome(g, "Left without being seen", "Discharged"),
    },
    "duration includes the wait": lambda g: {
        "timestamp": g.arrival,
        "wait_ms": 1000 * g.wait,
        "duration": (g.wait + g.service).map("{} s".format),
        "result": outcome(g, "NO ANSWER", "ANSWERED"),
    },
    "separate time to abandon": lambda g: {
        "start": g.arrival,
        "time to answer (s)": g.wait.mask(g.left),
        "time to abandon (s)": g.wait.where(g.left),
        "talk (s)": g.service.mask(g.left),
        "outcome": outcome(g),
    },
    "elapsed": lambda g: {
        "arrival (min)": (g.arrival - g.arrival.min().normalize()) / pd.Timedelta("1min"),
        "wait (min)": g.wait / 60,
        "service (min)": g.service / 60,
    },
}


@pytest.fixture
def log(customers):
    return pd.DataFrame(EXPORTS["units in names"](customers))


@pytest.mark.parametrize("export", EXPORTS)
def test_exports_give_the_same_figures(customers, write, export):
    fitted = qsim.fit(write(pd.DataFrame(EXPORTS[export](customers))))
    assert (fitted.arrivals, fitted.days) == (len(customers), 10)
    assert fitted.counts["09:00"].sum() == (customers.arrival.dt.hour == 9).sum()
    assert fitted.service_mean == pytest.approx(customers.service[~customers.left].mean())
    assert fitted.patience_mean == pytest.approx(customers.wait.sum() / customers.left.sum())
    assert fitted.warnings == ()


def test_patience_allows_for_censoring(customers, log):
    fitted = qsim.fit(log)
    assert abs(fitted.patience_mean - 300) < 3 * 300 / np.sqrt(fitted.abandonments)
    assert customers.wait[customers.left].mean() < 100


def test_rows_that_are_not_arrivals(log):
    never_queued = log[:30].assign(**{"Status": "Abandoned", "Wait (s)": 0})
    tests = log[:20].assign(Status="TEST")
    fitted, clean = qsim.fit(pd.concat([log, never_queued, tests])), qsim.fit(log)
    assert [dropped.count for dropped in fitted.dropped] == [20, 30]
    assert fitted.study == clean.study


def test_other_columns_do_not_disturb(log):
    extra = log.assign(rating="average", direction=np.where(log.index < 40, "Outbound", "Inbound"))
    fitted = qsim.fit(extra)
    assert fitted.arrivals == len(log)
    assert "--where" in fitted.warnings[0]
    assert qsim.fit(extra, where="direction=inbound").arrivals == len(log) - 40


@pytest.mark.parametrize("extra", [{"Calls": 1}, {"Total": 5}, {"queue_length": 3}])
def test_a_log_timed_to_the_minute_is_not_counts(log, extra):
    fitted = qsim.fit(log.assign(CreatedAt=log.CreatedAt.dt.floor("min"), **extra))
    assert fitted.study == qsim.fit(log).study


def test_unknown_outcomes_are_asked_for(customers, log):
    coded = log.assign(Status=outcome(customers, "X", "A"))
    with pytest.raises(qsim.InputError, match="--abandoned"):
        qsim.fit(coded)
    assert qsim.fit(coded, served="a", abandoned="x").study == qsim.fit(log).study


def test_bare_durations_need_a_unit(customers):
    bare = customers[["arrival", "wait", "service"]]
    with pytest.raises(qsim.InputError, match="--duration-unit"):
        qsim.fit(bare)
    mean = customers.service[~customers.left].mean()
    assert qsim.fit(bare, duration_unit="min").service_mean == pytest.approx(60 * mean)
    guessed = qsim.fit(bare.rename(columns={"service": "talk"}))
    assert guessed.service_mean == pytest.approx(mean)
    assert "--duration-unit" in guessed.warnings[0]


def test_wrap_up_is_mentioned_and_can_be_added(customers):
    table = customers.rename(columns={"service": "talk"}).assign(
        wrap=np.where(customers.left, 0, 30)
    )
    alone = qsim.fit(table, duration_unit="s")
    assert '"wrap"' in alone.warnings[0]
    both = qsim.fit(table, duration_unit="s", service_column="talk+wrap")
    assert both.service_mean == pytest.approx(alone.service_mean + 30)


@pytest.mark.parametrize(
    ("family", "shape"),
    [
        ("exponential", {}),
        ("lognormal", {"scv": 1.0}),
        ("gamma", {"scv": 0.4}),
        ("weibull", {"scv": 0.15}),
        ("deterministic", {}),
    ],
)
def test_the_service_family_is_recovered(customers, family, shape):
    times = qsim.Distribution(family, mean=200, **shape).sample(np.random.default_rng(4), 3000)
    fitted = qsim.fit(pd.DataFrame({"arrival": customers.arrival, "service (s)": times}))
    assert f'service = {{ dist = "{family}"' in fitted.text
    assert any("--service-distribution" in hint for hint in fitted.hints) == (
        family != "exponential"
    )


@pytest.mark.parametrize("family", ["exponential", "hyperexponential", "empirical"])
def test_a_forced_family_keeps_the_mean(log, family):
    fitted = qsim.fit(log, service_distribution=family)
    assert f'service = {{ dist = "{family}"' in fitted.text
    assert fitted.service_mean == pytest.approx(qsim.fit(log).service_mean)


def test_a_log_that_starts_at_noon_has_no_empty_morning(customers, log):
    fitted = qsim.fit(log[customers.arrival > "2024-03-11 12:30"])
    assert fitted.slots["days"].tolist() == [9] * 5 + [10] * 5


def test_a_burst_of_hang_ups_is_named(log):
    times = pd.Timestamp("2024-03-13 13:00") + pd.to_timedelta(np.arange(200) * 7, unit="s")
    burst = log[:200].assign(**{"CreatedAt": times, "Status": "Abandoned", "Wait (s)": 0})
    burst["Ticket number"] += len(log)
    assert qsim.fit(log).outliers == ()
    (named,) = qsim.fit(pd.concat([log, burst])).outliers
    assert named.startswith("2024-03-13 13:00: 20")


def test_admissions_give_a_discrete_model():
    rng = np.random.default_rng(5)
    day = np.arange(200).repeat(rng.poisson(2, 200))
    admitted = pd.Timestamp("2023-01-01") + pd.to_timedelta(day, unit="D")
    stay = rng.geometric(0.2, len(day))
    table = pd.DataFrame({"discharge_date": admitted + pd.to_timedelta(stay, unit="D")})
    fitted = qsim.fit(table.assign(age=rng.integers(20, 90, len(day)), admission_date=admitted))
    assert fitted.days == np.ptp(day) + 1
    assert f"departure_probability = {1 / stay.mean():.6g}" in fitted.text
    assert f"arrival_rate = {len(day) / fitted.days:.6g}" in fitted.text
