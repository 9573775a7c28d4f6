"""A report, built from the top down and written as one HTML file."""

import contextlib
import functools
import importlib.util
import json
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, Literal, NamedTuple

import numpy as np

from qsim.core import files
from qsim.core.errors import QsimError
from qsim.core.version import __version__
from qsim.reports import encoding
from qsim.reports.charts import Chart

_NUMERIC = re.compile(r"[⚠ ]*[-+−<>≤≥±]? ?\d|–$")


class Cell(NamedTuple):
    """A cell of a table, with a style, a text to show on hover, or the anchor that it links to."""

    text: str
    style: str = ""
    """Any of: strong, quiet, bad, good, and shade-0 (pale blue) to shade-4 (red)."""
    hint: str = ""
    link: str = ""


class Page:
    """A report. Each method adds a block at the end. All text is shown as text, never as HTML."""

    def __init__(self, title: str = "", subtitle: str = "") -> None:
        self.title, self.subtitle = title, subtitle
        self._blocks: list[dict[str, Any]] = []
        self._charts: list[Chart] = []

    def heading(self, text: str, level: Literal[2, 3] = 2, anchor: str = "") -> None:
        """A heading. Those of level 2 are listed at the top of a long page."""
        self._add("heading", text=text, level=level, anchor=anchor or f"part-{len(self._blocks)}")

    def text(
        self, text: str, tone: Literal["plain", "quiet", "lead", "good", "bad"] = "plain"
    ) -> None:
        """A paragraph. The last three tones set it in a coloured box."""
        self._add("text", text=text, tone=tone)

    def warnings(self, lines: Iterable[str]) -> None:
        """A box of warnings, or nothing if there are none."""
        if lines := list(lines):
            self._add("warnings", lines=lines)

    def figures(self, figures: Mapping[str, object]) -> None:
        """A row of headline figures, by their labels."""
        self._add("figures", pairs=[(label, _cell(v).text) for label, v in figures.items()])

    def terms(self, terms: Mapping[str, object]) -> None:
        """A list of terms, each with its meaning or value."""
        self._add("terms", pairs=[(term, _cell(value).text) for term, value in terms.items()])

    def code(self, text: str) -> None:
        """Text in a fixed-width font, such as a model file."""
        self._add("code", text=text)

    def table(self, headings: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
        """A table of text, numbers or `Cell`s. Floats get four digits; NaN and None are blank."""
        cells = [[_cell(value) for value in row] for row in rows]
        columns = [[cell.text for cell in col if cell.text] for col in zip(*cells, strict=True)]
        numeric = [
            2 * sum(bool(_NUMERIC.match(t)) for t in texts) > len(texts) for texts in columns
        ]
        self._add("table", headings=headings, rows=cells, numeric=numeric or [0] * len(headings))

    def charts(self, *charts: Chart) -> None:
        """Charts side by side, two to a row."""
        self.choice([], {(): charts})

    def choice(
        self, menus: Sequence[str], options: Mapping[tuple[str, ...], Chart | Sequence[Chart]]
    ) -> None:
        """Charts to choose among with drop-down menus. The first option is shown at the start.

        A key of `options` has one text for each of `menus`, as in `("mean wait", "desk")` for
        `["metric", "queue"]`. A menu offers what exists for the menus before it, and is left out
        if it never has more than one entry.
        """
        listed = []
        for key, shown in options.items():
            first = len(self._charts)
            self._charts += [shown] if isinstance(shown, Chart) else shown
            listed.append([list(map(str, key)), list(range(first, len(self._charts)))])
        if any(charts for _, charts in listed):
            self._add("charts", menus=list(menus), options=listed)

    @contextlib.contextmanager
    def folded(self, summary: str, anchor: str = "") -> Iterator[None]:
        """Blocks added within this are hidden until the reader clicks on `summary`."""
        self._add("fold", text=summary, anchor=anchor)
        yield
        self._add("end fold")

    def fragment(self) -> str:
        """The text and tables alone, as HTML for a notebook."""
        return str(_templates().get_template("blocks.html").render(blocks=self._blocks))

    def html(self) -> str:
        """The whole page. It holds the chart library, and so needs no network."""
        groups = [block for block in self._blocks if block["kind"] == "charts"]
        data = json.dumps(encoding.encode(self._charts) | {"groups": groups}, separators=(",", ":"))
        page = _templates().get_template("page.html")
        return str(
            page.render(
                page=self,
                blocks=self._blocks,
                version=__version__,
                data=data.replace("<", "\\u003c"),
                library=_library() if self._charts else "",
            )
        )

    def save(self, path: files.PathLike) -> None:
        """Write the page, whole or not at all."""
        files.write_text(path, self.html())

    def _add(self, kind: str, **content: Any) -> None:
        self._blocks.append({"kind": kind, **content})


def _cell(value: object) -> Cell:
    if isinstance(value, Cell):
        return value
    if isinstance(value, float | np.floating):
        if np.isnan(value := float(value)):
            return Cell("")
        return Cell(f"{value:,.0f}" if 1e4 <= abs(value) < 1e12 else f"{value:.4g}")
    return Cell("" if value is None else str(value))


def _library() -> str:
    """The source of plotly.js, read from the Python package plotly without importing it."""
    spec = importlib.util.find_spec("plotly")
    if spec and spec.origin:
        with contextlib.suppress(OSError):
            return (Path(spec.origin).parent / "package_data/plotly.min.js").read_text("utf-8")
    raise QsimError("a report needs the package plotly; install it with `pip install plotly`")


@functools.cache
def _templates() -> Any:
    import jinja2

    return jinja2.Environment(
        loader=jinja2.PackageLoader("qsim.reports"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
