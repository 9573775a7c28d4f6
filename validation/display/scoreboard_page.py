"""What a scoreboard shows in a terminal, a notebook and its page."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from validation.display import comparison_page, formats, html
from validation.display.formats import Cell, Grid, error_cell, words
from validation.scoring import families

if TYPE_CHECKING:
    from validation.comparison import Comparison
    from validation.scoreboard import Scoreboard

Cases = Mapping[str, "Comparison"]

_POINTS_IN_A_PLOT = 130


def family_grid(name: str, records: Sequence[families.Record]) -> Grid:
    """A family's ranking. The closures' column is headed by the family's name."""
    headings = ["rank", name, "cases", "wins", "median error", "worst", "agrees"]
    ranks = Counter(record.rank for record in records)
    rows = []
    for record in records:
        remarks = {
            f"failed on {record.failed}": record.failed,
            f"no {record.omits}": record.omits,
            f"simulation wins {record.simulation_wins}": record.simulation_wins,
        }
        worst = record.worst_case
        rows.append(
            [
                Cell(f"{record.rank}{'=' if ranks[record.rank] > 1 else ' '}"),
                words(record.closure),
                Cell(str(record.cases)),
                Cell(f"{record.duels_won:.0%}" if len(records) > 1 else ""),
                error_cell(record.error),
                error_cell(record.worst_error, hint=worst, link=worst and _anchor(worst)),
                Cell(str(record.agrees)),
                Cell(formats.amount(record.seconds)),
                Cell(formats.amount(record.speed_up, unit="x")),
                words("; ".join(text for text, applies in remarks.items() if applies)),
            ]
        )
    return Grid([*headings, "seconds", "speed-up", "remarks"], rows)


def page(board: Scoreboard) -> dict[str, Any]:
    """The content of the scoreboard's page."""
    return {
        "title": "Scoreboard",
        "board": board,
        "palette": board.colours,
        "overview": _overview(board),
        "families": [_family(name, cases, board) for name, cases in board.families.items()],
    }


def _anchor(name: str) -> str:
    return "#" + "-".join(name.split())


def _overview(board: Scoreboard) -> Grid:
    """Each closure's median error in each family."""
    rows = []
    for label in board.colours:
        own = {
            name: r for name in board.families for r in board.records[name] if r.closure == label
        }
        cells = [words(label + " *" * any(record.omits for record in own.values()))]
        for name in board.families:
            if record := own.get(name):
                hint = f"rank {record.rank}, on {record.cases} cases"
                cell = error_cell(record.error, hint=hint, link=_anchor(name))
                cells.append(cell._replace(style=cell.style + " best" * (record.rank == 1)))
            else:
                cells.append(Cell(""))
        rows.append(cells)
    return Grid(["closure", *board.families], rows)


def _family(name: str, cases: Cases, board: Scoreboard) -> dict[str, Any]:
    labels = [record.closure for record in board.records[name]]
    dots = comparison_page.dots(cases.values())
    return {
        "name": name,
        "anchor": _anchor(name)[1:],
        "ranking": family_grid(name, board.records[name]),
        "frontier": html.frontier_picture(dots, board.colours) if dots else None,
        "map": _failure_map(cases, labels),
        "factors": _factor_map(cases, labels),
        "cases": [_case(case, comparison, board) for case, comparison in cases.items()],
    }


def _failure_map(cases: Cases, labels: list[str]) -> Grid:
    rows = []
    for case, comparison in cases.items():
        cells = {
            label: Cell(failure.verdict, "broken", failure.message)
            for label, failure in comparison.failures.items()
        }
        for standing in comparison.standings:
            hint = "; ".join([standing.verdict, *standing.warnings[:2]])
            cell = error_cell(standing.error, agrees=standing.agrees, hint=hint)
            cells[standing.closure] = cell._replace(text="⚠ " * bool(standing.warnings) + cell.text)
        name = words(case.rpartition("/")[2], _anchor(case))
        method = words(comparison.reference.method)
        rows.append([name, method, *(cells.get(label, Cell("")) for label in labels)])
    return Grid(["case", "reference", *labels], rows)


def _factor_map(cases: Cases, labels: list[str]) -> Grid | None:
    """Median errors by the level of each factor, where cases are named like `load-1_size-20`."""
    levels = {case: case.rpartition("/")[2].split("_") for case in cases}
    factors = {tuple(level.partition("-")[0] for level in each) for each in levels.values()}
    if len(factors) > 1 or len(cases) < 4 or len(next(iter(factors))) < 2:
        return None
    rows = []
    for column in zip(*levels.values(), strict=True):
        for level in dict.fromkeys(column):
            dots = comparison_page.dots(cases[case] for case in cases if level in levels[case])
            medians = (
                families.median(dot.error for dot in dots.get(label, ())) for label in labels
            )
            rows.append([words(level.replace("-", " ", 1)), *map(error_cell, medians)])
    return Grid(["cases with", *labels], rows)


def _case(case: str, comparison: Comparison, board: Scoreboard) -> dict[str, Any]:
    queues = comparison_page.hardest_queues(comparison)[:1]
    keys = [(queue, metric, "") for queue in queues for metric in comparison.metrics]
    return {
        "name": case.rpartition("/")[2],
        "anchor": _anchor(case)[1:],
        "comparison": comparison,
        "reference": formats.provenance(comparison.reference),
        "ranking": comparison_page.ranking_grid(comparison),
        "plots": comparison_page.plots(comparison, keys, board.colours, _POINTS_IN_A_PLOT),
    }
