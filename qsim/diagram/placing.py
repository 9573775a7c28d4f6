"""Where boxes and arrows go: a layered drawing from left to right (Sugiyama and others, 1981).

An arrow that passes a column gets a lane of its own there, so it never crosses a box. Many columns
are folded into bands, one below the other. Lengths are in points, and y runs down.
"""

import graphlib
import itertools
import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from qsim.diagram.boxes import Box

ROW, PADDING = 13.0, 6.0
_COLUMN_GAP, _BOX_GAP, _LANE_GAP, _BAND_GAP = 64.0, 22.0, 7.0, 44.0
_MOST_LANES = 120


@dataclass(eq=False)
class Node:
    """A box, or without one a lane."""

    box: Box | None = None
    width: float = 0.0
    column: int = 0
    x: float = 0.0
    y: float = 0.0
    pulls: list[tuple["Node", float]] = field(default_factory=list)
    """Its neighbours, each with the difference in y that suits their arrow best."""

    @property
    def height(self) -> float:
        return len(self.box.lines) * ROW + 2 * PADDING if self.box else 0.0


@dataclass(eq=False)
class Arrow:
    source: Node
    line: int
    target: Node
    inlet: int
    lanes: list[Node] | None = None
    """From the source to the target; None if only the arrow's two ends are drawn."""

    @property
    def is_forward(self) -> bool:
        return self.target.column > self.source.column


def middle(line: int) -> float:
    """From the top of a box to the middle of one of its lines."""
    return PADDING + (line + 0.5) * ROW


def place(nodes: Sequence[Node]) -> list[Arrow]:
    """Give each node its position, and return the arrows."""
    lines = [(node, *each) for node in nodes if node.box for each in enumerate(node.box.lines)]
    inlets = {line.inlet: (node, number) for node, number, line in lines}
    arrows = [Arrow(node, number, *inlets[line.to]) for node, number, line in lines if line.to]
    _choose_columns(nodes, arrows)
    count = max(node.column for node in nodes) + 1
    across = math.ceil(count / math.ceil(count / max(7, 1.2 * math.sqrt(len(nodes)))))
    columns: list[list[Node]] = [[] for _ in range(count)]
    for node in nodes:
        columns[node.column].append(node)
    spare = _MOST_LANES
    for arrow in sorted(arrows, key=lambda arrow: abs(arrow.target.column - arrow.source.column)):
        first, last = arrow.source.column, arrow.target.column
        passed = range(first + 1, last) if arrow.is_forward else range(first, last - 1, -1)
        if first // across == last // across and (spare := spare - len(passed)) >= 0:
            arrow.lanes = [Node(column=column) for column in passed]
            _link(arrow, arrow.lanes, columns)
    top = 0.0
    for start in range(0, count, across):
        top = _place_band(columns[start : start + across], top) + _BAND_GAP
    return arrows


def _choose_columns(nodes: Sequence[Node], arrows: Sequence[Arrow]) -> None:
    """Each station after those that lead to it, but for loops; each pool before its stations."""
    pools = [node for node in nodes if node.box and node.box.is_pool]
    stations = [node for node in nodes if node not in pools]
    before = _leading_to(stations, [arrow for arrow in arrows if arrow.source not in pools])
    counts: Counter[int] = Counter()
    most = max(6, math.ceil(1.3 * math.sqrt(len(nodes))))
    for node in graphlib.TopologicalSorter(before).static_order():
        node.column = max((source.column + 1 for source in before[node]), default=0)
        while counts[node.column] >= most:
            node.column += 1
        counts[node.column] += 1
    for pool in pools:
        served = (arrow.target.column for arrow in arrows if arrow.source is pool)
        pool.column = min(served, default=1) - 1
    least = min(node.column for node in nodes)
    for node in nodes:
        node.column -= least


def _leading_to(stations: Sequence[Node], routes: Sequence[Arrow]) -> dict[Node, list[Node]]:
    """The sources of each station's routes; within a loop, only those nearer to an entrance."""
    from scipy.sparse import csgraph

    number = {node: k for k, node in enumerate(stations)}
    links = np.zeros((len(stations),) * 2)
    for route in routes:
        links[number[route.source], number[route.target]] = 1
    loop = csgraph.connected_components(links, connection="strong")[1]
    entrances = [k for node, k in number.items() if node.box and node.box.is_entry] or [0]
    depth = csgraph.dijkstra(links, indices=entrances, min_only=True)
    onward = (links > 0) & ((loop[:, None] != loop) | (depth[:, None] < depth))
    return {node: list(itertools.compress(stations, onward[:, k])) for node, k in number.items()}


def _link(arrow: Arrow, lanes: list[Node], columns: list[list[Node]]) -> None:
    for lane in lanes:
        columns[lane.column].append(lane)
    # Level arrows would make a staircase of a line of stations, so their boxes are aligned instead.
    ends = [
        _off_centre(arrow.source, arrow.line, "to"),
        _off_centre(arrow.target, arrow.inlet, "inlet"),
    ]
    if not arrow.is_forward:  # it runs back below its two boxes
        ends = [node.height + 2 * _LANE_GAP for node in (arrow.source, arrow.target)]
    stops = [(arrow.source, ends[0]), *((lane, 0.0) for lane in lanes), (arrow.target, ends[1])]
    for (a, on_a), (b, on_b) in itertools.pairwise(stops):
        for node, other, gap in ((a, b, on_b - on_a), (b, a, on_a - on_b)):
            if arrow.is_forward or not node.box:
                node.pulls.append((other, gap))


def _off_centre(node: Node, line: int, end: str) -> float:
    """The box's centre, moved by how far a line is from the mean of those with such an end."""
    assert node.box is not None
    alike = [number for number, each in enumerate(node.box.lines) if getattr(each, end)]
    return node.height / 2 + ROW * (line - sum(alike) / len(alike))


def _place_band(columns: list[list[Node]], top: float) -> float:
    """Move nodes towards their neighbours, column by column. Returns the band's lowest y."""
    for column in columns:
        _stack(column, [-node.height / 2 for node in column])
    for sweep in range(12):
        way = -1 if sweep % 2 else 1
        for column in columns[::way]:
            wanted = {node: _wanted(node, way if sweep < 5 else 0) for node in column}
            column.sort(key=lambda node: wanted[node] + node.height / 2)
            _stack(column, [wanted[node] for node in column])
    nodes, x = [node for column in columns for node in column], 0.0
    shift = top - min((node.y for node in nodes), default=top)
    for column in columns:
        width = max((node.width for node in column), default=0.0)
        for node in column:
            node.x, node.y, node.width = x, node.y + shift, width
        x += width + _COLUMN_GAP + min(3.0 * sum(len(node.pulls) for node in column) ** 0.8, 150)
    return max((node.y + node.height for node in nodes), default=top)


def _wanted(node: Node, way: int) -> float:
    """Level with its neighbours: those of the columns that a sweep has passed, or all for 0."""
    levels = [other.y + gap for other, gap in node.pulls if (other.column - node.column) * way <= 0]
    return sum(levels) / len(levels) if levels else node.y


def _stack(column: Sequence[Node], wanted: Sequence[float]) -> None:
    """Put nodes as near to the heights wanted as they can be, in order and without overlap."""
    from scipy.optimize import isotonic_regression

    if column:
        pairs = itertools.pairwise(column)
        steps = [
            a.height + (_BOX_GAP if a.box and b.box else _LANE_GAP * (1 + bool(a.box or b.box)))
            for a, b in pairs
        ]
        packed = np.append(0.0, np.cumsum(steps))
        heights = isotonic_regression(np.subtract(wanted, packed)).x + packed
        for node, y in zip(column, heights.tolist(), strict=True):
            node.y = y
