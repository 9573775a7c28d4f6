"""Counts and rate profiles, however they are laid out and written."""

import numpy as np
import pandas as pd
import pytest

import qsim


def fit(data, **options):
    return qsim.fit(data, **{"service_time": "3 min", **options})


def assert_same(fitted, counts):
    assert fitted.counts.to_numpy().ravel().tolist() == counts["calls"].tolist()
    assert list(fitted.counts.index) == list(counts["time"].dt.normalize().unique())
    assert list(fitted.counts.columns[[0, -1]]) == ["08:00", "11:30"]


def written(counts, form):
    return counts["time"].dt.strftime(form)


@pytest.mark.parametrize(
    "form",
    [
        "%Y-%m-%dT%H:%M:%SZ",
        "%Y-%m-%d %H:%M:%S.000+05:30",
        "%d/%m/%Y %H:%M",
        "%m/%d/%Y %I:%M %p",
        "%m/%d/%y %I:%M:%S%p",
        "%d.%m.%Y, %H:%M",
        "%d.%m.%Y %H.%M",
        "%a %d %b %Y %H:%M",
        "%B %d, %Y %H:%M EST",
        "%d-%b-%y %H:%M",
        "%H:%M %d/%m/%Y",
        "%Y%m%d %H:%M",
        "%Y%m%d%H%M",
        "%Y%m%dT%H%M%S",
    ],
)
def test_spellings_of_a_time(counts, write, form):
    assert_same(fit(write(counts.assign(time=written(counts, form)))), counts)


LAYOUTS = {
    "row numbers": lambda c: c.reset_index().set_axis(["x", "when", "y"], axis=1),
    "date and time": lambda c: pd.DataFrame(
        {"Anrufe": c.calls, "Uhrzeit": written(c, "%H:%M"), "Datum": written(c, "%d.%m.%Y")}
    ),
    "packed": lambda c: pd.DataFrame(
        {"date": written(c, "%y%m%d"), "interval": written(c, "%H%M").astype(int), "n": c.calls}
    ),
    "parts": lambda c: pd.DataFrame(
        {part: getattr(c.time.dt, part) for part in ("year", "month", "day", "hour", "minute")}
    ).assign(volume=c.calls),
    "ranges": lambda c: pd.DataFrame(
        {
            "Weekday": written(c, "%a"),
            "Date": written(c, "%Y-%m-%d"),
            "Interval": written(c, "%H:%M-")
            + (c.time + pd.Timedelta("30min")).dt.strftime("%H:%M"),
            "Calls Answered": c.calls - 5,
            "Calls Offered": c.calls,
            "Service Level %": 81.5,
            "Agents": 40,
        }
    ),
    "start and end": lambda c: pd.DataFrame(
        {"to": c.time + pd.Timedelta("30min"), "from": c.time, "No. of calls": c.calls}
    ),
    "ends": lambda c: pd.DataFrame({"Period ending": c.time + pd.Timedelta("30min"), "n": c.calls}),
    "epoch": lambda c: c.assign(time=(c.time - pd.Timestamp(0)) // pd.Timedelta("1ms")),
    "serial": lambda c: c.assign(time=(c.time - pd.Timestamp("1899-12-30")) / pd.Timedelta("1D")),
    "shuffled": lambda c: c.sample(frac=1, random_state=0),
    "overlapping exports": lambda c: pd.concat([c, c.tail(20)]),
    "two queues": lambda c: pd.concat(
        [c.assign(skill="sales", calls=100), c.assign(skill="help", calls=c.calls - 100)]
    ),
    "queues and their sum": lambda c: pd.concat(
        [
            c.assign(skill="a", calls=100),
            c.assign(skill="b", calls=c.calls - 100),
            c.assign(skill="a+b"),
        ]
    ),
    "service requests": lambda c: c.rename(columns={"calls": "service_requests"}),
    "jitter": lambda c: c.assign(time=c.time + pd.to_timedelta(c.index % 7, unit="s")),
    "merged dates": lambda c: pd.DataFrame(
        {
            "date": written(c, "%Y-%m-%d").where(c.index % 8 == 0, ""),
            "time": written(c, "%H:%M"),
            "calls": c.calls,
        }
    ),
    "thousands": lambda c: c.assign(calls=c.calls.map("{:,}".format)),
    "dotted thousands": lambda c: c.assign(calls=c.calls.map("{:,}".format).str.replace(",", ".")),
    "per hour": lambda c: pd.DataFrame({"time": c.time, "calls per hour": 2 * c.calls}),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_long_layouts(counts, write, layout):
    assert_same(fit(write(LAYOUTS[layout](counts))), counts)


@pytest.mark.parametrize("turned", [False, True])
@pytest.mark.parametrize("totals", [False, True])
def test_wide_tables(counts, write, turned, totals):
    wide = counts.assign(a=written(counts, "%H:%M"), b=written(counts, "%d/%m/%Y")).pivot_table(
        "calls", "a", "b", aggfunc="sum", margins=totals, margins_name="Total"
    )
    wide = (wide.T if turned else wide).rename_axis(index=None, columns=None)
    assert_same(fit(write("Calls by interval\n\n" + wide.to_csv(sep="\t"))), counts)
    assert_same(fit(wide), counts)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-32", "cp1252"])
def test_a_report_as_a_spreadsheet_saves_it(counts, write, encoding):
    rows = [f"{row.time:%d.%m.%Y %H:%M}; {row.calls},0;" for row in counts.itertuples()]
    lines = ["Übersicht;;", "Stand;01.04.2024;", "", "ZEIT;ANRUFE;", *rows[:9], ";;", *rows[9:]]
    fitted = fit(write("\r\n".join([*lines, "Summe;99999;"]), encoding=encoding))
    assert_same(fitted, counts)
    assert [(dropped.reason, dropped.rows) for dropped in fitted.dropped] == [("of totals", (126,))]


def test_other_containers(counts, write, tmp_path):
    with pd.ExcelWriter(tmp_path / "book.xlsx") as book:
        pd.DataFrame({"notes": ["Read me"]}).to_excel(book, sheet_name="About", index=False)
        counts.to_excel(book, sheet_name="Data", index=False, startrow=2, startcol=1)
    assert_same(fit(tmp_path / "book.xlsx"), counts)
    assert_same(fit(counts.set_index("time")), counts)
    assert_same(fit(write(counts.to_csv(index=False, header=False))), counts)


def test_choosing_rows(counts):
    assert_same(fit(counts, days=10), counts[:80])
    assert_same(fit(counts, days="11:"), counts[80:])
    assert_same(fit(counts, days="2024-03-05:2024-03-08", skip_days="2024-03-08"), counts[8:32])
    assert_same(fit(counts, weekdays="fri-mon"), counts[counts.time.dt.day_of_week.isin([0, 4])])
    both = pd.concat([counts.assign(site="Leeds"), counts.assign(site="York", calls=7)])
    assert_same(fit(both, where="site=leeds"), counts)


def test_a_missing_count_is_unknown_unless_told(counts):
    holed = counts.drop(index=[4, 12])
    assert fit(holed).slots["mean"]["10:00"] == pytest.approx(counts.calls[20::8].mean())
    assert fit(holed, gaps="zero").slots["mean"]["10:00"] == pytest.approx(
        counts.calls[20::8].sum() / 15
    )


def test_a_report_that_omits_empty_intervals():
    times = pd.date_range("2024-01-01", periods=24 * 30, freq="h")
    table = pd.DataFrame({"time": times, "n": np.random.default_rng(0).poisson(1, len(times))})
    fitted = fit(table[table.n > 0])
    assert fitted.slots["mean"].mean() == pytest.approx(table.n.mean())
    assert "--gaps" in fitted.warnings[0]


def test_one_bad_cell_is_named(counts, write):
    calls = counts.calls.astype(str).where(counts.index != 0, "ca. 800")
    fitted = fit(write(counts.assign(calls=calls)))
    assert fitted.dropped[0].rows == (2,)
    assert '"ca. 800"' in fitted.warnings[0]


def test_dates_that_read_both_ways(counts, write):
    week = counts[:40]
    for form in ("%d/%m/%Y %H:%M", "%m/%d/%Y %H:%M"):
        fitted = fit(week.assign(time=written(week, form)))
        assert_same(fitted, week)
        assert "--date-order" in fitted.warnings[0]
    path = write("day,time,n\n1/2/2024,8:00,5\n1/2/2024,9:00,7\n2/1/2024,8:00,6\n3/2/2024,9:00,4")
    with pytest.raises(qsim.InputError, match="--date-order"):
        fit(path)
    assert fit(path, date_order="mdy").counts.index[-1] == pd.Timestamp("2024-03-02")


@pytest.mark.parametrize(
    ("change", "fix"),
    [
        (lambda c: c.assign(emails=c.calls * 2).rename(columns={"calls": "x"}), "--count-column"),
        (lambda c: c.assign(calls=c.calls.astype(str) + " calls"), "--count-column"),
        (lambda c: c.assign(calls=-c.calls), "not a count"),
        (lambda c: c.rename(columns={"calls": "rate"}), "--rate-per"),
        (lambda c: pd.concat([c, c.tail(1).assign(calls=1)]), "second, different count"),
        (lambda c: c.drop(columns="time"), "--time-column"),
        (lambda c: c[:0], "no rows"),
        (lambda c: c.assign(time=c.time.dt.time, date=written(c, "%d %B")), "not a date"),
        (lambda c: pd.concat([c.assign(kind="offered"), c.assign(kind="answered")]), "--where"),
        (lambda c: c.assign(calls=0), "no arrivals"),
        (lambda c: c.assign(time=pd.date_range("2024", periods=120, freq="7D")), "divide a day"),
        (lambda c: c.assign(calls="1,234").to_csv(sep=";", index=False), "--decimal"),
        (lambda c: c.to_csv(index=False) + "2024-04-01 08:00,1,234\n", "more cells"),
        (lambda c: c.to_csv(index=False).replace("2024-03-21", '"2024-03-21', 1), "unclosed quote"),
        (lambda c: "", "empty"),
    ],
)
def test_doubtful_files_name_the_fix(counts, write, change, fix):
    with pytest.raises(qsim.InputError, match=fix):
        fit(write(change(counts)))


def test_a_change_of_interval_is_refused():
    fine = pd.date_range("2024-01-01", "2024-01-05", freq="15min", inclusive="left")
    times = fine.union(pd.date_range("2024-01-05", periods=48, freq="30min"))
    with pytest.raises(qsim.InputError, match="30 min apart"):
        fit(pd.DataFrame({"time": times, "calls": 50}))


def test_average_handling_time_is_weighted(write):
    path = write("time,offered,AHT (sec)\n08:00,10,100\n08:30,30,200\n")
    assert qsim.fit(path).service_mean == 175


def hourly(zone, *, mislabelled=False):
    local = pd.date_range("2023-01-01", "2024-01-01", freq="h", tz=zone, inclusive="left")
    means = 20 + 15 * np.cos(2 * np.pi * (local.hour - 13) / 24) + 10 * (local.hour == 11)
    stamps = local if mislabelled else local.tz_convert("UTC")
    table = pd.DataFrame({"time": stamps.strftime("%Y-%m-%dT%H:%M:%SZ")})
    return table.assign(n=np.random.default_rng(3).poisson(means)), local


@pytest.mark.parametrize("zone", ["Europe/Berlin", "America/Chicago", "Australia/Sydney"])
def test_true_utc_is_put_on_the_local_clock(zone):
    table, local = hourly(zone)
    fitted = fit(table)
    assert zone in fitted.used["time zone"]
    assert (fitted.days, fitted.busiest, fitted.arrivals) == (365, "11:00", table.n.sum())
    assert np.allclose(fitted.slots["mean"], table.n.groupby(local.hour).mean())
    assert fit(table, time_zone="as-written").busiest != "11:00"


def test_a_false_z_is_ignored():
    fitted = fit(hourly("Europe/Berlin", mislabelled=True)[0])
    assert (fitted.days, fitted.busiest) == (365, "11:00")
    assert "local times" in fitted.used["time zone"]


def test_a_zone_without_clock_changes_must_be_given():
    table = hourly("Asia/Tokyo")[0]
    assert "--time-zone" in fit(table).used["time zone"]
    assert fit(table, time_zone="Asia/Tokyo").busiest == "11:00"
