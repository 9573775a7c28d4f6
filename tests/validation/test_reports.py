import subprocess
import sys

import pytest
from matplotlib.figure import Figure

import qsim
import validation
from truth import model

pytest_plugins = ["browser"]


def test_a_comparison_draws_each_closure_over_the_reference(open_report):
    found = validation.compare(qsim.example("network"), ["gva", "fluid"], replications=200, seed=1)
    found.to_html("report.html")
    report = open_report("report.html")
    assert found.advice in report.text
    assert report.legend() == ["reference", "gva", "fluid"]
    assert report.options("queue")[0] == found.ranking.worst_queue[0]
    report.choose("metric", "mean number waiting")
    report.choose("queue", "desk")
    wanted = found.results["gva"].values("waiting", "desk")
    assert report.values("gva")[1] == pytest.approx(wanted, rel=1e-5, abs=1e-9)
    report.check()


def test_every_queue_of_a_large_network_can_be_chosen_and_names_stay_text(open_report, desk):
    names = ['<b>&"<!--<script>', r"$\nope{$ 窓口", *(f"s{i}" for i in range(28))]
    stations = dict.fromkeys(names, desk.stations["desk"])
    study = qsim.Study(name="<img src=x>", stations=stations, horizon=1, step=0.25)
    found = validation.compare(study, "gva", replications=20, seed=1)
    found.to_html("report.html")
    report = open_report("report.html")
    assert sorted(report.options("queue")) == sorted(names)
    report.choose("queue", names[0])
    assert report.titles()[0] == f"{names[0]}: mean number present"
    assert "<img src=x>" in report.text
    assert not report.page.locator("img, table b").count()
    report.check()
    assert "<b>" not in found._repr_html_()
    with pytest.warns(UserWarning, match="Glyph"):
        found.plot(queue=names[1], ax=Figure().subplots()).figure.savefig("plot.png")


def test_a_scoreboard_opens_each_kind_of_case(open_report, desk):
    cases = {
        "time": desk,
        "steady": model("ward"),
        "customers": model("gi_g_1").replace(customers=6),
    }
    board = validation.validate(
        ["gva", "fluid", "stein", "glassey-seshadri"], cases, replications=20
    )
    board.to_html("board.html")
    report = open_report("board.html")
    for case in cases:
        report.page.get_by_role("link", name=case, exact=True).click()
        report.page.locator(f"#of-own\\/{case} .chart").first.wait_for()
    assert report.page.locator(".chart").count() >= 6
    report.check()


def test_a_report_needs_neither_pandas_nor_matplotlib():
    code = (
        "import sys, qsim, validation\n"
        "validation.compare(qsim.example('erlang-a'), 'gva', replications=50).to_html('r.html')\n"
        "sys.exit(' '.join({'pandas', 'matplotlib', 'plotly'} & set(sys.modules)) or 0)"
    )
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stderr
