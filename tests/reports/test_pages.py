import base64

import numpy as np
import pytest

from qsim.reports import Axis, Cell, Chart, Page, Trace, encoding

pytest_plugins = ["browser"]

AWKWARD = '</script><b>&amp;"<a href="x">$1$ %{y} 窓口<!--'
HOURS = np.arange(0, 12.5, 0.5)
WAVE = 10 + 5 * np.sin(HOURS / 2)


def every_kind():
    clock = Axis(starts_at="Tue 19:00", time_unit="hour")
    gappy = np.where(np.abs(HOURS - 6) < 1, np.nan, WAVE)
    days = np.random.default_rng(0).poisson(WAVE[:-1], (10, 24))
    dates = np.datetime64("2025-03-01") + np.arange(5)
    page = Page(AWKWARD, AWKWARD)
    page.text(AWKWARD, "lead")
    page.warnings([AWKWARD])
    page.figures({"cost": 12345.6, AWKWARD: "80%"})
    page.heading(AWKWARD)
    page.table([AWKWARD, "value"], [[Cell(AWKWARD, hint=AWKWARD), 0.123456], ["b", np.nan]])
    reference = Trace("truth", HOURS, gappy, low=gappy - 1, high=gappy + 1, style="reference")
    profile = [
        Trace("each day", HOURS, days, "steps", style="faint"),
        Trace("fit", HOURS, WAVE[:-1], "steps", low=WAVE[:-1] - 1, high=WAVE[:-1] + 1),
    ]
    histogram = [Trace("seen", HOURS, WAVE[:-1], "bars", style="faint"), Trace("law", HOURS, WAVE)]
    roster = [
        Trace("work", [0, 2], ["early", "late"], "spans", high=[8, 10]),
        Trace("break", [4], ["early"], "spans", high=[4.5], notes=[AWKWARD]),
    ]
    shares = Trace("share", [0.2, 0.5], [AWKWARD, "7"], "bars", low=[0.1, 0.4], high=[0.3, 0.6])
    page.charts(
        Chart(AWKWARD, [reference, Trace(AWKWARD, HOURS, 1.1 * WAVE)], clock, differences="error"),
        Chart("steps", profile, Axis(starts_at="07:00", time_unit="hour"), AWKWARD),
        Chart("histogram", histogram),
        Chart("roster", roster, clock),
        Chart("bars", [shares], Axis("share", percent=True)),
        Chart("dates", [Trace("calls", dates, [3, 4, np.inf, 2, 5], "dots")]),
    )
    page.choice(
        ["metric", "queue"],
        {
            (metric, queue): Chart(f"{metric} {queue}", [Trace("a", [0, 1], [size, 2]), reference])
            for size, (metric, queue) in enumerate([("m", "p"), ("m", AWKWARD), ("v", AWKWARD)])
        },
    )
    with page.folded("More"):
        page.charts(Chart("folded", histogram))
    return page


@pytest.fixture(scope="module")
def report(open_report, tmp_path_factory):
    path = tmp_path_factory.mktemp("report") / "page.html"
    every_kind().save(path)
    return open_report(path)


def test_every_kind_of_trace_is_drawn_and_can_be_hidden(report):
    report.check()
    report.click_legend()
    assert [report.drawn(index) for index in range(6)] == [6, 3, 2, 2, 1, 1]


def test_text_stays_text(report):
    assert report.page.title() == report.titles()[0] == report.legend()[1] == AWKWARD
    assert report.page.locator("a[href=x], body b").count() == 0
    assert AWKWARD in report.chart(4).locator(".ytick").all_text_contents()
    assert report.page.locator("td").all_text_contents() == [AWKWARD, "0.1235", "b", ""]


def test_hover_shows_the_clock_and_the_values(report):
    report.chart(1).locator(".nsewdrag").hover(force=True)
    shown = report.chart(1).locator(".hoverlayer .legend").text_content()
    assert "13:00" in shown
    assert "fit: 10.71 (9.706 to 11.71)" in shown
    times, values = report.values(AWKWARD)
    assert (times[0][11:16], times[-1][11:16]) == ("19:00", "07:00")
    assert values == pytest.approx(1.1 * WAVE, rel=1e-6)


def test_menus_offer_what_exists_and_keep_a_series_hidden(report):
    assert report.options("queue") == ["p", AWKWARD]
    report.click_legend(1, index=6)
    report.choose("metric", "v")
    assert report.options("queue") == [AWKWARD]
    assert (report.titles()[6], report.values("a", 6)[1]) == (f"v {AWKWARD}", [2, 2])
    assert report.drawn(6) == 1


def test_a_folded_chart_is_drawn_when_opened(report):
    assert "folded" not in report.titles()
    report.page.get_by_text("More").click()
    report.chart(7).wait_for()
    assert report.drawn(7) == 2
    assert not report.errors


def test_a_page_without_charts_has_no_script():
    page = Page("Plain")
    page.table(["a"], [])
    page.charts()
    assert "<script" not in page.html()


def test_long_lines_are_thinned_and_keep_their_peaks(monkeypatch):
    monkeypatch.setattr(encoding, "_MOST_NUMBERS", 500)
    y = np.zeros(10_001)
    y[[1234, 7777]] = 9, -4
    data = encoding.encode([Chart("", [Trace("a", np.arange(len(y)), y)])])
    (chart,) = data["charts"]
    kept = np.frombuffer(base64.b64decode(data["arrays"][chart["traces"][0]["y"]][1:]), "<f4")
    assert chart["thinned"]
    assert len(kept) <= 502
    assert (kept.max(), kept.min()) == (9, -4)
