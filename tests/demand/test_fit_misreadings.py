"""Files that were once misread or refused, each with its right reading."""

import datetime
import tomllib
from pathlib import Path

import openpyxl
import pandas as pd
import pytest

import qsim

FILES = Path(__file__).parent / "files"
GIVEN = {"service_time": "4 min"}


def fit(name, **options):
    return qsim.fit(FILES / name, **options)


@pytest.mark.parametrize(
    ("name", "options", "arrivals", "days"),
    [
        ("inexact_total.csv", GIVEN, 7000, 7),
        ("repeated_count.csv", GIVEN, 800, 2),
        ("event_log.csv", GIVEN, 20, 1),
        ("queue_log.csv", GIVEN, 20, 1),
        ("queue_log.csv", {"time_column": "1", **GIVEN}, 20, 1),
        ("text_thousands.xlsx", GIVEN, 4764, 1),
        ("ends_at_24.xlsx", {"stamps": "end", **GIVEN}, 50_255, 28),
        ("missing_end_time.csv", {}, 30, 1),
        ("call_records.csv", {}, 20, 1),
        ("stray_cell.xlsx", GIVEN, 80, 1),
        ("ward_outcomes.csv", {"layout": "log"}, 30, 10),
        ("ward_outcomes.csv", {}, 30, 10),
        ("long_gaps.csv", {"gaps": "unknown", **GIVEN}, 11_015, 5),
        ("no_time_column.csv", {"period": "1 day"}, 1796, 8),
    ],
)
def test_arrivals(name, options, arrivals, days):
    fitted = fit(name, **options)
    assert (fitted.arrivals, fitted.days) == (arrivals, days)


@pytest.mark.parametrize(
    ("name", "options", "minutes"),
    [
        ("four_timestamps.csv", {}, 6.36),
        (
            "four_timestamps.csv",
            {"start_column": "start of service", "end_column": "departure"},
            11.36,
        ),
        ("two_stay_columns.csv", {"layout": "log", "duration_unit": "day"}, 6 * 1440),
        ("missing_end_time.csv", {}, 50),
        ("ward_outcomes.csv", {}, 6 * 1440),
        ("queue_log.csv", {}, 2),
        ("event_log.csv", {"start_event": "2", "end_event": "3"}, None),
    ],
)
def test_service(name, options, minutes):
    if minutes is None:
        times = pd.read_csv(FILES / name, parse_dates=[2]).pivot(
            index="CaseID", columns="ActivityID"
        )
        minutes = (times["Timestamp"][3] - times["Timestamp"][2]).mean().total_seconds() / 60
    assert fit(name, **options).service_mean / 60 == pytest.approx(minutes, abs=0.005)


def test_waits_from_events_and_call_records():
    assert fit("queue_log.csv").patience_mean == (16 * 10 + 4 * 40) / 4
    records = pd.read_csv(FILES / "call_records.csv", header=None)
    fitted = fit("call_records.csv")
    assert fitted.time_waited == (records[12] - records[13]).sum()
    assert fitted.abandonments == (records[14] == "NO ANSWER").sum()
    assert fitted.service_mean == pytest.approx(records[13][records[13] > 0].mean())


def test_a_duration_is_not_the_clock():
    with pytest.raises(qsim.InputError, match='--period "1 day"'):
        fit("no_time_column.csv")


@pytest.mark.parametrize("options", [{}, {"count_column": "ACD Calls+Aban Calls"}])
def test_pm_only_at_the_end_of_a_range(options, write):
    slots = [f"{10 + half // 2}:{half % 2 * 3}0" for half in range(12)]
    fitted = fit("twelve_hour_ranges.csv", **options, **GIVEN)
    assert (list(fitted.slots.index), fitted.arrivals) == (slots, 1212)
    text = (FILES / "twelve_hour_ranges.csv").read_text()
    one_cell = (
        text.replace(",-,", " - ").replace("Time,,,", "Time,").replace("Totals,,,", "Totals,")
    )
    assert list(qsim.fit(write(one_cell), **options, **GIVEN).slots.index) == slots


def test_an_unreadable_handling_time_is_named():
    assert 'row 2 has "about 900"' in fit("unreadable_handle_time.csv").warnings[0]


def test_a_handling_time_that_changes_through_the_day():
    fitted = fit("handle_time_by_hour.csv")
    rate = tomllib.loads(fitted.text)["stations"]["desk"]["service_rate"]
    assert (rate["at"], rate["values"]) == ([0, 180], pytest.approx([1 / 3, 1 / 7], rel=1e-5))
    assert "5.0% of the arrivals abandoned" in fitted.warnings[0]
    assert 'mean = "5 min"' in fit("handle_time_by_hour.csv", constant_service=True).text


def test_stays_that_outlast_the_day_repeat():
    log = pd.read_csv(FILES / "long_stays.csv")
    for table in (log, log[log.arrival.str[11:13].between("08", "15")]):
        desk = tomllib.loads(qsim.fit(table, gaps="unknown").text)["stations"]["desk"]
        assert desk["arrival_rate"]["period"] == 1440
        assert desk["initial"] == pytest.approx(table.los_hours.sum() / 24 / 20, rel=0.25)


def workbook(path, rows, formats=None, epoch=None):
    book = openpyxl.Workbook()
    book.epoch = epoch or book.epoch
    for row in rows:
        book.active.append(row)
    for letter, form in (formats or {}).items():
        for cell in book.active[letter][1:]:
            cell.number_format = form
    book.save(path / "book.xlsx")
    return path / "book.xlsx"


@pytest.mark.parametrize("form", ["h:mm", "[h]:mm:ss"])
@pytest.mark.parametrize("year", [1900, 1904])
def test_durations_over_a_day_in_a_workbook(tmp_path, form, year):
    stays = [0.25, 1.0, 1.5, 3.25, 70.5]
    rows = [[datetime.datetime(2025, 3, 3, 9, 7 * n**2 % 60), stay] for n, stay in enumerate(stays)]
    epoch = datetime.datetime(1904, 1, 1) if year == 1904 else None
    fitted = qsim.fit(workbook(tmp_path, [["arrival", "stay"], *rows], {"B": form}, epoch))
    assert fitted.service_mean == 86400 * sum(stays) / 5


def test_serial_numbers_in_a_workbook_that_counts_from_1904(tmp_path):
    rows = [["date", "calls"], *([44257 + day, 50 + day % 3] for day in range(5))]
    fitted = qsim.fit(workbook(tmp_path, rows, epoch=datetime.datetime(1904, 1, 1)), **GIVEN)
    assert fitted.counts.index[0] == pd.Timestamp("1904-01-01") + pd.Timedelta(days=44257)


@pytest.mark.parametrize("formulas", [1, 8])
def test_formulas_with_no_value_are_explained(tmp_path, formulas):
    rows = [
        [datetime.datetime(2025, 3, 3, 8 + n), "=5+5" if n < formulas else 10] for n in range(8)
    ]
    try:
        said = qsim.fit(workbook(tmp_path, [["time", "calls"], *rows]), **GIVEN).summary()
    except qsim.InputError as error:
        said = str(error)
    assert "formulas with no stored value" in said


@pytest.mark.filterwarnings("error")
def test_a_date_out_of_range_is_a_bad_cell(tmp_path):
    rows = [[45719 + hour / 24, 10 + hour % 4] for hour in range(24)]
    path = workbook(tmp_path, [["time", "calls"], *rows, [1e9, 5]], {"A": "yyyy-mm-dd h:mm"})
    assert qsim.fit(path, **GIVEN).dropped[0].rows == (26,)


@pytest.mark.parametrize("form", ["%Y-%m", "%b %Y", "%b-%y", "%Y-%m-%d", "%d/%m/%Y", "%YM%m", "%B"])
def test_monthly_data_is_refused_as_such(form):
    months = pd.date_range("2023-01-01", periods=24, freq="MS").strftime(form)
    table = pd.DataFrame({"month": months, "attendances": [900 + n**2 % 37 for n in range(24)]})
    with pytest.raises(qsim.InputError, match="monthly"):
        qsim.fit(table, **GIVEN)


def test_the_order_of_dates_is_doubted_once():
    times = pd.Timestamp("2025-03-03 09:00") + pd.to_timedelta(
        [n**2 for n in range(80)], unit="min"
    )
    ends = times + pd.Timedelta("5min")
    table = pd.DataFrame({"arrival": times, "start": times, "end": ends})
    fitted = qsim.fit(table.apply(lambda column: column.dt.strftime("%d/%m/%Y %H:%M")))
    assert sum("--date-order" in warning for warning in fitted.warnings) == 1
