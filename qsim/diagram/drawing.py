"""The picture itself, drawn with matplotlib."""

import functools
import itertools
import math
import textwrap
import unicodedata
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, cast

from qsim.core.errors import InputError, brief
from qsim.diagram import loads
from qsim.diagram.boxes import Box, Describer, Line
from qsim.diagram.placing import PADDING, ROW, Arrow, Node, middle, place
from qsim.model.study import Study
from qsim.results import plotting

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_SIZE, _MARGIN, _STUB, _HEAD = 8.5, 44.0, 24.0, 6.0  # in points
_LONGEST_SIDE, _LARGEST_AREA = 100 * 72, 2500 * 72**2
_COLOURS = {
    "arrivals": "#1b7a43",
    "load": "#1f5fa8",
    "overload": "#c0281c",
    "exit": "#6b7280",
    "route": "#374151",
    "abandon": "#b45f06",
    "pool": "#7b4aa8",
}
_BOLD = ("title", "class", "load", "overload")
_ON_THE_RIGHT = ("exit", "route", "abandon", "pool")
_ON_POOLS = "For a pool, it is given from the work that only it can do to all that it may do. "
_ON_STUBS = "Of a long arrow only the two ends are drawn."
_ON_LOADS = (
    "Offered load: the mean number of servers that would be in use if nobody waited or was lost, "
    "and that as a share of the servers. It is red from 100%. "
)
Point = tuple[float, float]


def show(study: Study) -> "Figure":
    """A picture of the study's stations, pools, routes and offered loads.

    A notebook displays the figure; elsewhere use its `savefig`.
    """
    check_drawable(study)
    return draw(study, Describer(study, loads.offered(study)).boxes())


def check_drawable(study: object) -> None:
    if not isinstance(study, Study) or not study.queues:
        raise InputError(f"{brief(study)} has no stations to draw; give a study with stations")


def draw(study: Study, boxes: Sequence[Box]) -> "Figure":
    nodes = [Node(box, max(map(_width, box.lines)) + 2 * PADDING) for box in boxes]
    arrows = place(nodes)
    placed = [*nodes, *(lane for arrow in arrows for lane in arrow.lanes or ())]
    width = max(max(node.x + node.width for node in placed), 300)
    bottom = max(node.y + node.height for node in placed)
    title = textwrap.wrap(study.name, int(width / 9), max_lines=2, placeholder=" …")
    has_loads = any(line.text.startswith("offered") for box in boxes for line in box.lines)
    has_stubs = any(arrow.lanes is None for arrow in arrows)
    shares = has_loads and any(len(queue.pools) > 1 for queue in study.queues)
    remarks = _ON_LOADS * has_loads + _ON_POOLS * shares + _ON_STUBS * has_stubs
    caption = textwrap.wrap(remarks, int(width / 4.2))
    canvas = _Canvas(
        (-_MARGIN, width + _MARGIN), (-24 - 17 * len(title), bottom + 28 + 10 * len(caption))
    )
    canvas.text(0, -12, "\n".join(title), size=13, va="bottom")
    canvas.text(0, bottom + 18, "\n".join(caption), size=7.5, va="top", color=_COLOURS["exit"])
    for arrow in arrows:
        _draw_arrow(canvas, arrow)
    for node, box in zip(nodes, boxes, strict=True):
        _draw_box(canvas, node, box)
    return canvas.figure


class _Canvas:
    """Axes in points, with y running down. A very large picture is drawn smaller."""

    def __init__(self, across: Point, down: Point) -> None:
        width, height = across[1] - across[0], down[1] - down[0]
        fits = _LONGEST_SIDE / max(width, height), math.sqrt(_LARGEST_AREA / width / height)
        self.scale = min(1.0, *fits)
        self.ax = plotting.axes(None)
        self.figure = cast("Figure", self.ax.figure)
        self.figure.set_layout_engine("none")
        self.figure.set_size_inches(width * self.scale / 72, height * self.scale / 72)
        self.ax.set(position=(0, 0, 1, 1), xlim=across, ylim=down[::-1])
        self.ax.set_axis_off()

    def text(self, x: float, y: float, text: str, size: float = _SIZE, **style: Any) -> None:
        self.ax.text(x, y, text, size=size * self.scale, parse_math=False, **style)

    def shape(
        self, points: Sequence[Point], curved: bool = False, lw: float = 1, **style: Any
    ) -> None:
        """A polygon, or with `curved` a chain of cubic Bézier curves."""
        from matplotlib.patches import PathPatch
        from matplotlib.path import Path

        codes = [Path.MOVETO, *[Path.CURVE4] * (len(points) - 1)]
        path = Path(points, codes) if curved else Path([*points, points[0]], closed=True)
        self.ax.add_artist(PathPatch(path, lw=lw * self.scale, **style))

    def rectangle(self, x: float, y: float, width: float, height: float, **style: Any) -> None:
        self.shape([(x, y), (x + width, y), (x + width, y + height), (x, y + height)], **style)

    def arrow(self, stops: Sequence[tuple[float, float, int]], kind: str) -> None:
        """A smooth line that passes each x and y level: rightwards for 1, leftwards for -1."""
        x, y, _ = stops[-1]
        stops = [*stops[:-1], (x - _HEAD, y, 1)]
        points = [stops[0][:2]]
        for (x0, y0, way0), (x1, y1, way1) in itertools.pairwise(stops):
            turn = min(8 + abs(y1 - y0) / 4, 40)
            reach = abs(x1 - x0) / 2 if way0 == way1 else turn
            points += [(x0 + way0 * reach, y0), (x1 - way1 * reach, y1), (x1, y1)]
        colour, dashes = _COLOURS[kind], {"abandon": "--", "pool": ":"}.get(kind, "-")
        self.shape(points, curved=True, fill=False, ec=colour, ls=dashes, lw=1.1)
        self.shape([(x, y), (x - _HEAD, y - 3), (x - _HEAD, y + 3)], fc=colour, lw=0)


def _draw_box(canvas: _Canvas, node: Node, box: Box) -> None:
    edge, heading = ("#7b4aa8", "#eee5f6") if box.is_pool else ("#4b5563", "#e3ebf5")
    titles = sum(line.style == "title" for line in box.lines)
    canvas.rectangle(node.x, node.y, node.width, PADDING + titles * ROW, fc=heading, lw=0)
    for number, line in enumerate(box.lines):
        y, right = node.y + middle(number), line.style in _ON_THE_RIGHT
        if line.style == "class":
            canvas.rectangle(node.x, y - ROW / 2, node.width, ROW, fc="#f0f2f5", lw=0)
        if line.style == "arrivals" and box.lines[number - 1].style != "arrivals":
            canvas.arrow([(node.x - _STUB, y, 1), (node.x, y, 1)], "arrivals")
        canvas.text(
            node.x + (node.width - PADDING if right else PADDING),
            y + _SIZE / 3 - 2 * (line.style == "title"),
            line.text,
            ha="right" if right else "left",
            color=_COLOURS.get(line.style, "#111827"),
            weight="bold" if line.style in _BOLD else "normal",
        )
    canvas.rectangle(node.x, node.y, node.width, node.height, fill=False, ec=edge)


def _draw_arrow(canvas: _Canvas, arrow: Arrow) -> None:
    source, target = arrow.source, arrow.target
    assert source.box is not None
    kind = source.box.lines[arrow.line].style
    start = source.x + source.width, source.y + middle(arrow.line), 1
    end = target.x, target.y + middle(arrow.inlet), 1
    if arrow.lanes is None:
        canvas.arrow([start, (start[0] + _STUB, start[1], 1)], kind)
        canvas.arrow([(end[0] - _STUB, end[1], 1), end], kind)
        return
    way = 1 if arrow.is_forward else -1
    lanes = [(x, n.y, way) for n in arrow.lanes for x in (n.x - _HEAD, n.x + n.width)[::way]]
    canvas.arrow([start, *lanes, end], kind)


def _width(line: Line) -> float:
    return _SIZE * sum(_advance(character, line.style in _BOLD) for character in line.text)


@functools.cache
def _advance(character: str, bold: bool) -> float:
    """A character's width in ems; a guess for one that another font will have to supply."""
    from matplotlib import font_manager

    wanted = font_manager.FontProperties(weight="bold" if bold else "normal")
    font = font_manager.get_font(font_manager.findfont(wanted))
    if not font.get_char_index(ord(character)):
        return 1.15 if unicodedata.east_asian_width(character) in "WF" else 0.9
    font.set_size(100, 72)
    return 1.03 * font.load_char(ord(character)).linearHoriAdvance / 65536 / 100
