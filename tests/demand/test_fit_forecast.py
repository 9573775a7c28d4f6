"""Weekdays, trend, holidays and forecasts, on demand whose true mean is known."""

import tomllib

import numpy as np
import pandas as pd
import pytest

import qsim

HOURS = np.arange(8, 18)
SHAPE = np.array([4, 8, 12, 14, 13, 12, 12, 11, 8, 6]) / 100
NEXT_WEEK = "2024-05-20:2024-05-26"


def history(means, *, between=0.0, within=0.0, weeks=20, seed=0, start="2024-01-01"):
    """Hourly counts from a Monday. `means(days)` gives the true mean of each day and hour."""
    rng = np.random.default_rng(seed)
    days = pd.date_range(start, periods=7 * weeks)
    mean = means(days) * np.ones((len(days), len(HOURS)))
    mean *= rng.normal(1, between, (len(days), 1)) * rng.normal(1, within, mean.shape)
    times = days.to_numpy()[:, None] + HOURS * np.timedelta64(1, "h")
    return pd.DataFrame({"time": times.ravel(), "calls": rng.poisson(mean).ravel()})


def flat(days):
    return 5000 * SHAPE


def by_weekday(days):
    weekday = days.day_of_week.to_numpy()[:, None]
    return 5000 * np.where(weekday == 0, 1.3, 1) * np.where(weekday >= 5, 0.5 * SHAPE[::-1], SHAPE)


def growing(days):
    return (5000 + 20 * (days - pd.Timestamp("2024-01-01")).days.to_numpy()[:, None]) * SHAPE


def fit(table, **options):
    return qsim.fit(table, service_time="3 min", **options)


def test_like_days_seldom_show_a_pattern():
    topics = {"weekday levels", "weekday shapes", "trend", "holidays"}
    fits = [fit(history(flat, between=0.08, within=0.05, weeks=8, seed=s)) for s in range(20)]
    assert sum(len(topics & set(fitted.figures)) for fitted in fits) <= 3  # 80 tests at 1%


def test_weekdays_that_differ_are_named_and_forecast():
    fitted = fit(history(by_weekday, between=0.04), for_days=NEXT_WEEK)
    assert "Mondays have" in fitted.figures["weekday levels"]
    assert fitted.figures["weekday shapes"].startswith("differ: S")
    truth = by_weekday(fitted.forecast.index)
    assert fitted.forecast.to_numpy() == pytest.approx(truth, rel=0.08)
    assert fitted.level_scv**0.5 == pytest.approx(0.04, rel=0.3)
    assert fitted.study.name == "demand: forecast for Mon 2024-05-20 to Sun 2024-05-26"
    assert (fitted.study.starts_at, fitted.study.horizon) == ("Monday 08:00", 6 * 1440 + 600)


def test_a_trend_is_named_and_followed():
    table = history(growing, between=0.03)
    plain, ahead = fit(table), fit(table, for_days="2024-06-17")
    assert plain.trend == pytest.approx(140 / 6390, rel=0.1)
    assert "--for" in plain.hints[-1]
    assert ahead.forecast.to_numpy() == pytest.approx(growing(ahead.forecast.index), rel=0.03)
    assert ahead.level_scv < plain.level_scv / 5


def test_a_change_of_level_is_followed():
    def stepped(days):
        return np.where(days >= "2024-03-11", 7000, 5000)[:, None] * SHAPE

    fitted = fit(history(stepped, between=0.03, weeks=30), for_days="2024-07-29")
    assert fitted.forecast.sum().sum() == pytest.approx(7000, rel=0.04)


@pytest.mark.parametrize("weeks", [2, 8])
def test_a_holiday_does_not_inflate_the_demand_level(weeks):
    table = history(flat, between=0.04, weeks=weeks)
    holiday = table.time.dt.normalize() == "2024-01-10"
    table["calls"] = table.calls.mask(holiday, table.calls // 3)
    fitted = fit(table)
    assert fitted.holidays == ("2024-01-10",)
    assert fitted.study == fit(table, skip_days="2024-01-10").study
    assert fitted.arrivals == table.calls.sum()
    assert fit(table, keep_holidays=True).level_scv > 3 * fitted.level_scv


def test_a_yearly_holiday_and_season_are_forecast():
    def seasons(days):
        season = 1 + 0.3 * np.cos(2 * np.pi * days.day_of_year.to_numpy() / 365)
        return 5000 * (season * np.where(days.strftime("%m%d") == "1225", 0.4, 1))[:, None] * SHAPE

    table = history(seasons, between=0.02, weeks=195, start="2021-01-04")
    fitted = fit(table, for_days="2024-12-23:2024-12-27")
    assert fitted.forecast.to_numpy() == pytest.approx(seasons(fitted.forecast.index), rel=0.06)
    assert "2024-12-25" in fitted.warnings[0]


def test_the_errors_within_and_between_days_reach_the_model():
    table = history(by_weekday, between=0.06, within=0.08, weeks=60)
    fitted = fit(table, days=280, for_days="2024-10-07:2024-10-13")
    later = table.calls[2800:].to_numpy().reshape(-1, 7, len(HOURS))
    mean = fitted.forecast.to_numpy()
    held_out = ((later - mean) ** 2 - later).sum() / (len(later) * (mean**2).sum())
    level = tomllib.loads(fitted.text)["demand_level"]["scv"]
    assert level == pytest.approx(0.06**2 + 0.08**2, rel=0.2)
    assert level == pytest.approx(held_out, rel=0.25)


def test_days_within_the_data_are_forecast_from_those_before():
    table = history(growing)
    inside = fit(table, for_days="2024-03-04")
    assert inside.forecast.equals(fit(table, days=63, for_days="2024-03-04").forecast)


def test_the_planners_own_figure():
    table = history(by_weekday, weeks=4)
    plain = fit(table, for_days="2024-01-29:2024-01-30").forecast
    grown = fit(table, for_days="2024-01-29:2024-01-30", growth="-5%").forecast
    assert grown.to_numpy() == pytest.approx(0.95 * plain.to_numpy())
    rates = tomllib.loads(fit(table, volume=1200).text)["stations"]["desk"]["arrival_rate"]
    assert 60 * sum(rates["values"]) == pytest.approx(1200, rel=1e-5)


def test_a_forecast_round_the_clock_repeats():
    times = pd.date_range("2024-01-01", periods=24 * 14, freq="h")
    table = pd.DataFrame({"time": times, "calls": 20 + times.hour})
    fitted = fit(table, for_days="2024-01-17:2024-01-19")
    desk = tomllib.loads(fitted.text)["stations"]["desk"]
    assert desk["arrival_rate"]["period"] == fitted.study.horizon == 3 * 1440
    assert fitted.study.starts_at == "Wednesday 00:00"
    assert "too short" in fitted.warnings[0]


def test_a_forecast_of_admissions():
    admissions = np.random.default_rng(7).negative_binomial(10, 0.5, 364)
    table = pd.DataFrame({"date": pd.date_range("2024-01-01", periods=364), "n": admissions})
    fitted = qsim.fit(table, service_time="5 days", for_days="2025-01-06:2025-01-12")
    days = tomllib.loads(fitted.text)["stations"]["ward"]["arrivals"]
    assert len(days) == fitted.study.horizon == 7
    assert (days[0]["mean"], days[0]["variance"]) == pytest.approx((10, 20), rel=0.25)


@pytest.mark.parametrize(
    ("options", "fix"),
    [
        ({"for_days": "next week"}, "such as 2024-03-04"),
        ({"for_days": "2024-05-03:2024-05-01"}, "first and last"),
        ({"for_days": "2024-05-04"}, "no arrivals on such weekdays"),
        ({"growth": "5"}, "percentage"),
        ({"growth": "5%", "volume": 10}, "one of them"),
        ({"volume": 0}, "above 0"),
    ],
)
def test_bad_forecasts_name_the_fix(counts, options, fix):
    with pytest.raises(qsim.InputError, match=fix):
        fit(counts, **options)
