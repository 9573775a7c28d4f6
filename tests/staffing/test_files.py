"""What `staff` writes, and reading schedules and rosters back to evaluate them."""

import datetime

import numpy as np
import openpyxl
import pandas as pd
import pytest

import qsim

pytest_plugins = ["browser"]
pytestmark = pytest.mark.filterwarnings("ignore:staff")
QUICK = {"replications": 200, "seed": 1}
NAME, SHIFT = '=1+1<b>&"', "@late</script>"
SHIFTS = f"""format = 1
[shifts."{SHIFT}"]
length = "2 h"
every = "1 h"
breaks = [{{ length = "30 min", earliest = "30 min", latest = "1 h" }}]
"""


def evening(name="desk", **keys):
    desk = {"servers": 1, "arrival_rate": "2 + sin(t/60)", "service_rate": 0.5, "abandon_rate": 0.2}
    keys = {"horizon": 240, "starts_at": "Sun 22:00", "answer_within": "20 s"} | keys
    return qsim.Study(name=name, stations={name: desk}, time_unit="min", **keys)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("roster")
    (folder / "shifts.toml").write_text(SHIFTS)
    return folder


@pytest.fixture(scope="module")
def planned(folder):
    wanted = {"service_level": 0.8, "overall": True, "floor": 0.6, "shrinkage": 0.2}
    return qsim.staff(evening(NAME), shifts=folder / "shifts.toml", **wanted, **QUICK)


def evaluated(tmp_path, text, study=None, **keys):
    (tmp_path / "given.csv").write_text(text)
    return qsim.staff(study or evening(), evaluate=tmp_path / "given.csv", **keys, **QUICK)


def test_the_report_states_its_assumptions_and_draws_the_roster(planned, folder, open_report):
    planned.to_html(folder / "report.html")
    report = open_report(folder / "report.html")
    assert report.titles() == ["Servers on duty", "Simulated service level", "People on each shift"]
    for text in (NAME, SHIFT, "80% within 20 s overall", "2 min on average", "5 min on average"):
        assert text in report.text
    assert report.legend(2) == [SHIFT, "break"]
    assert report.values("This plan")[1][:8] == planned.table["servers"].tolist()
    report.check()


def test_the_workbook_is_rounded_and_keeps_text_as_text(planned, folder):
    planned.to_csv(folder / "plan.xlsx")
    book = openpyxl.load_workbook(folder / "plan.xlsx")
    assert book.sheetnames == ["Summary", "Intervals", "Shifts"]
    headings, first, *_ = book["Intervals"].values
    assert headings[:5] == ("Day", "Time", "Arrivals", "Servers", "Service level")
    assert headings[5:8] == ("Abandoned", "Mean wait (s)", "Occupancy")
    assert first[:2] == ("Sun", datetime.time(22))
    assert first[4] == round(planned.table["achieved"][0], 3)
    cells = [cell for sheet in book for row in sheet for cell in row]
    assert {NAME, SHIFT} <= {cell.value for cell in cells}
    assert not any(cell.data_type == "f" for cell in cells)


@pytest.mark.parametrize("name", ["table.csv", "roster.csv", "book.xlsx"])
def test_every_output_is_read_back(planned, folder, name):
    (planned.shifts_to_csv if name == "roster.csv" else planned.to_csv)(folder / name)
    again = qsim.staff(evening(NAME), evaluate=folder / name, shrinkage=0.2, **QUICK)
    for column in ("start", "servers", "achieved"):
        assert again.table[column].tolist() == planned.table[column].tolist()


@pytest.mark.parametrize(
    "text",
    [
        "start,end,servers\n0,60,6\n60,180,8\n180,240,3\n",
        "Next week\n\nTime;Agents\n22:00;6,0\n23:00;8\n01:00;3\nTotal;17\n",
        "day\ttime\tdesk\nMon\t1:00 AM\t3\nSun\t10 pm\t6\nSun\t11:00 PM\t8\n",
        "interval,staff\n22:00-23:00,6\n23:00 – 01:00,8\n01:00-02:00,3\n",
        "time,servers\n2024-03-03 22:00,6\n2024-03-03 23:00,8\n2024-03-04T01:00:00,3\n",
        "start,end,breaks,people\n22:00,02:00,,3\n22:00,01:00,,3\n21:00,01:00,22:00 to 23:00,2\n",
    ],
)
def test_a_schedule_is_read_as_people_write_it(tmp_path, text):
    servers = evaluated(tmp_path, text).study.queues[0].servers
    assert servers(30.0 * np.arange(8)).tolist() == [6, 6, 8, 8, 8, 8, 3, 3]


def test_a_given_schedule_performs_as_exact_says_and_its_misses_are_named():
    given = pd.DataFrame({"start": [0, 120], "servers": [9, 3]})
    wanted = {"service_level": 0.8, "replications": 2000, "seed": 1}
    schedule = qsim.staff(evening(), evaluate=given, **wanted)
    totals = (
        qsim.run(schedule.study, "exact")
        .totals.query("queue == 'desk'")
        .set_index("metric")["value"]
    )
    found = schedule.summary.iloc[0]
    assert found["service_level"] == pytest.approx(totals["service_level"], abs=0.006)
    assert found["occupancy"] == pytest.approx(totals["utilisation"], abs=0.006)
    assert found["wait_mean"] == pytest.approx(totals["wait_mean"], rel=0.05)
    assert schedule.table["holds"].tolist() == [True, False]
    assert "in 1 of 2 intervals: Mon 00:00 to Mon 02:00" in schedule.warnings[0]


def test_a_day_s_schedule_is_repeated_over_several_days(tmp_path):
    days = evening(horizon=2880, starts_at="Mon 00:00").replace(arrival_rate=0.1)
    schedule = evaluated(tmp_path, "time,servers\n06:00,2\n18:00,1\n", days)
    assert schedule.table["servers"].tolist() == [1, 2, 1, 2, 1]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("a,b\n1,2\n", "headings start and servers"),
        ("start,servers\n0,many\n", "row 2: the number of servers is 'many'"),
        ("start,servers\n0,2.5\n", "whole number"),
        ("start,servers\n0,2\n0,3\n", "rows 2 and 3"),
        ("start,end,servers\n0,90,2\n60,120,3\n", "rows 2 and 3"),
        ("start,servers\n25:61,2\n", "is not a time"),
        ("start,servers\n900,2\n", "after the horizon"),
        ("queue,start,servers\ndsk,0,2\n", "did you mean 'desk'"),
        ("start,people\n0,2\n", "no column end"),
        ("start,end,breaks,people\n0,60,70 to 80,2\n", "not within its shift"),
    ],
)
def test_bad_schedules_are_refused(tmp_path, text, words):
    with pytest.raises(qsim.InputError, match=words):
        evaluated(tmp_path, text)


def test_the_command_plans_a_roster_and_evaluates_it(command, tmp_path):
    evening().save(tmp_path / "m.toml")
    (tmp_path / "shifts.toml").write_text(SHIFTS)
    common = ["--shrinkage", "10%", "--shrinkage", "23:00=30%", "-n", 200, "--seed", 1]
    targets = ["--wait-mean", "20 s", "--max-occupancy", "80%", "--overall", "--floor", "1 min"]
    outputs = ["--shifts-out", "roster.csv", "-o", "first.csv"]
    done = command("staff", "m.toml", "--shifts", "shifts.toml", *targets, *common, *outputs)
    assert done.returncode == 0, done.stderr
    assert "gap to the best bound" in done.stdout
    assert max(map(len, done.stdout.split("\n\n")[1].splitlines())) <= 100
    again = command("staff", "m.toml", "--evaluate", "roster.csv", *common, "-o", "second.csv")
    assert again.returncode == 0, again.stderr
    first, second = (pd.read_csv(tmp_path / name) for name in ("first.csv", "second.csv"))
    assert second["servers"].tolist() == first["servers"][:8].tolist()
    refused = command("staff", "m.toml", "--evaluate", "roster.csv", "-o", "roster.csv")
    assert "is the input" in refused.stderr
