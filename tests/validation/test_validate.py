import re
from pathlib import Path

import pandas as pd
import pytest
from matplotlib.figure import Figure

import qsim
import validation
from qsim import kit
from truth import model
from validation.running import references


@pytest.fixture
def folder(desk):
    Path("mine").mkdir()
    desk.save("mine/five.toml")
    odd = {'<b>&"': desk.stations["desk"].to_dict() | {"servers": 6}}
    qsim.Study(stations=odd, horizon=5).save("mine/six.toml")
    return "mine"


def test_the_suite_loads_and_holds_the_reference_models():
    suite = validation.load_suite()
    assert {case.partition("/")[0] for case in suite} >= {
        *("pender-2014", "pender-2017", "pender-massey-2017", "feng-shi-2018"),
        *("glassey-seshadri", "grid", "stress"),
    }
    for case, name in {
        "pender-2014/critical": "erlang_a",
        "pender-2017/priority": "priority",
        "pender-massey-2017/two-nodes": "jackson",
        "feng-shi-2018/beds-18-load-96": "ward",
    }.items():
        assert suite[case].replace(name="") == model(name).replace(name="")


def test_parts_are_families_cases_patterns_or_paths(folder):
    assert len(validation.load_suite("pender-2014")) == 4
    assert len(validation.load_suite("grid/*servers-20_*")) == 12
    found = validation.load_suite(["stress/surge", folder, "mine/six.toml"])
    assert list(found) == ["stress/surge", "mine/five", "mine/six"]
    with pytest.raises(qsim.InputError, match="did you mean 'grid'"):
        validation.load_suite("gird")
    Path("empty").mkdir()
    with pytest.raises(qsim.InputError, match="no model files"):
        validation.load_suite("empty")


def test_exact_is_the_reference_only_where_it_is_cheap(desk):
    large = qsim.Study(stations=dict.fromkeys("abcdefgh", desk.stations["desk"]), horizon=2)
    cases = {"small": desk, "large": large}

    def used(reference):
        board = validation.validate("fluid", cases, reference, replications=50, cache=False)
        return [each.reference.method for each in board.comparisons.values()], list(board.skipped)

    assert used(None) == (["exact", "uniformization"], [])
    assert used("simulation") == (["uniformization"] * 2, [])
    assert used("exact") == (["exact"], ["own/large"])


def test_references_are_cached_by_content(desk, monkeypatch):
    def errors(study):
        return validation.validate("fluid", {"a": study}, "simulation", replications=50).table.error

    first = errors(desk)
    (entry,) = Path("cache").iterdir()
    with monkeypatch.context() as patch:
        patch.setattr(references.ReferenceMaker, "_run", None)
        assert errors(desk.replace(name="Renamed")).equals(first)
    whole = entry.read_text()
    for damaged in (whole[:100], re.sub(r'("value": \[0.0, )\d', r"\g<1>99", whole, count=1)):
        entry.write_text(damaged)
        with pytest.warns(qsim.QsimWarning, match="damaged"):
            assert errors(desk).equals(first)
    assert not errors(desk.replace(servers=6)).equals(first)
    assert len(list(Path("cache").iterdir())) == 2


def test_a_cache_that_cannot_be_written_only_warns(desk):
    Path("file").touch()
    with pytest.warns(qsim.QsimWarning, match="not being cached"):
        board = validation.validate("fluid", {"a": desk}, replications=50, cache="file/cache")
    assert len(board.table)


def test_a_failure_on_one_case_loses_that_case_only(folder):
    class Fragile(type(kit.get_method("gva"))):
        name = "fragile"

        def solve(self, study):
            assert study.end == 5
            return super().solve(study)

    board = validation.validate([Fragile, "gva", "fluid"], folder, replications=50)
    ranking = board.ranking.set_index("closure")
    assert list(ranking.index) == ["gva", "fragile", "fluid"]
    assert list(ranking.duels_won) == [3.5 / 4, 1.5 / 4, 1 / 4]
    assert list(ranking.failed) == [0, 1, 0]
    (breach,) = board.breaches(10)
    assert breach.startswith("mine/five: fragile failed")
    assert board.plot(ax=Figure().subplots()).get_xscale() == "log"


def test_the_command_writes_the_scoreboard_and_gates(command, folder):
    arguments = ("validate", folder, "--closure", "gva", "--replications", 50, "--fail-above")
    status, out, err = command(*arguments, 0.9, "--out", "board.csv", "--report", "board.html")
    assert status == 0
    assert "gva" in out
    assert "references" in err
    table = pd.read_csv("board.csv")
    assert set(table.case) == {"mine/five", "mine/six"}
    assert set(table.reference) == {"exact"}
    page = Path("board.html").read_text(encoding="utf-8")
    page = page[: page.index("<script")]
    assert "&lt;b&gt;&amp;&#34;" in page
    assert "<b>" not in page
    assert set(re.findall(r'<a href="#([^"]*)"', page)) <= set(re.findall(r' id="([^"]*)"', page))
    assert command(*arguments, 0.001)[0] == 1
    assert command("validate", folder, "--closure", "stein")[0] == 2
