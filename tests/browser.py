"""Opening a report in headless Chromium, offline.

A test module gets the fixture `open_report` with the line `pytest_plugins = ["browser"]`.
"""

import shutil
from pathlib import Path

import pytest

_PROGRAMS = ("chromium", "chromium-browser", "google-chrome", "chrome")
_DRAWN = ".scatterlayer .trace, .barlayer .trace"


class Report:
    """An open report. `page` is Playwright's, for anything that the methods here lack."""

    def __init__(self, context, path):
        self.page, self.errors = context.new_page(), []
        address = Path(path).resolve().as_uri()
        self.page.on("pageerror", lambda error: self.errors.append(str(error)))
        self.page.on("console", lambda m: m.type == "error" and self.errors.append(m.text))
        self.page.on("request", lambda r: r.url != address and self.errors.append(r.url))
        self.page.goto(address)

    @property
    def text(self):
        return self.page.locator("body").inner_text()

    def chart(self, index=0):
        return self.page.locator(".chart").nth(index)

    def titles(self):
        return self.page.locator("figcaption").all_text_contents()

    def legend(self, index=0):
        return self.chart(index).locator(".legendtext").all_text_contents()

    def drawn(self, index=0):
        """How many lines, bands and sets of bars or dots a chart shows."""
        return self.chart(index).locator(_DRAWN).count()

    def values(self, name, index=0):
        """The x and y values with which a chart draws the series of this name."""
        script = """(chart, name) => {
            const { x, y } = chart.data.find((part) => part.legendgroup === name && !part.fill);
            return [x, y];
        }"""
        return self.chart(index).evaluate(script, name)

    def options(self, menu):
        return self.page.locator(f'select[name="{menu}"]').first.locator("option").all_inner_texts()

    def choose(self, menu, option):
        self.page.locator(f'select[name="{menu}"]').first.select_option(option)

    def click_legend(self, entry=0, index=0):
        before = self.drawn(index)
        self.chart(index).locator(".legendtoggle").nth(entry).click()
        changed = "([chart, drawn, count]) => chart.querySelectorAll(drawn).length !== count"
        for _ in range(100):
            if self.page.evaluate(changed, [self.chart(index).element_handle(), _DRAWN, before]):
                return
            self.page.wait_for_timeout(100)

    def check(self):
        """Every chart is drawn, a click hides a series, and the console has no error."""
        count = self.page.locator(".chart").count()
        assert count
        assert all(self.drawn(index) for index in range(count)), self.errors
        before = self.drawn()
        self.click_legend()
        assert self.drawn() < before
        assert not self.errors

    def screenshot(self, path):
        self.page.screenshot(path=path, full_page=True)


@pytest.fixture(scope="module")
def open_report():
    """A function that opens a file as a `Report`. The test is skipped without a browser."""
    api = pytest.importorskip("playwright.sync_api")
    with api.sync_playwright() as playwright:
        program = next(filter(None, map(shutil.which, _PROGRAMS)), None)
        if not (program or Path(playwright.chromium.executable_path).exists()):
            pytest.skip("Chromium is not installed")
        browser = playwright.chromium.launch(executable_path=program)
        context = browser.new_context(offline=True, viewport={"width": 1200, "height": 900})
        context.set_default_timeout(120_000)
        yield lambda path: Report(context, path)
        browser.close()
