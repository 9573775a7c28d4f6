"""What a scoreboard shows in a terminal, a notebook and its report."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

from qsim.reports import Cell, Page
from validation.display import comparison_page, formats
from validation.display.formats import Grid, error_cell
from validation.scoring import families

if TYPE_CHECKING:
    from validation.comparison import Comparison
    from validation.scoreboard import Scoreboard

Cases = Mapping[str, "Comparison"]

_TERMS = {
    "wins": "The share of comparisons with one other closure on one case in which it ranks higher. "
    "A tie counts half. Families are ranked on this, since closures fit different cases.",
    "agrees": "The cases on which it is within the noise of the reference, or matches it.",
    "⚠": "The closure gave a warning on this case.",
}


def print_family(name: str, records: Sequence[families.Record]) -> None:
    """Print a family's ranking, without what a terminal has no room for."""
    brief = [record._replace(simulation_wins=0) for record in records]
    family_grid(name, brief).print(names=(1, 10), optional=("agrees", "speed-up", "seconds"))


def family_grid(name: str, records: Sequence[families.Record]) -> Grid:
    """A family's ranking. The closures' column is headed by the family's name."""
    headings = ["rank", name, "cases", "trusted", "wins", "median error", "worst", "agrees"]
    ranks = Counter(record.rank for record in records)
    rows: list[list[Cell | str]] = []
    for record in records:
        remarks = {
            f"failed on {record.failed}": record.failed,
            f"no {record.omits}": record.omits,
            f"simulation wins {record.simulation_wins}": record.simulation_wins,
        }
        worst = record.worst_case
        rows.append(
            [
                f"{record.rank}{'=' if ranks[record.rank] > 1 else ' '}",
                record.closure,
                str(record.cases),
                str(record.trusted),
                f"{record.duels_won:.0%}" if len(records) > 1 else "",
                error_cell(record.error),
                error_cell(record.worst_error, hint=worst, link=worst and _anchor(worst)),
                str(record.agrees),
                formats.amount(record.seconds),
                formats.amount(record.speed_up, unit="x"),
                "; ".join(text for text, applies in remarks.items() if applies),
            ]
        )
    return Grid([*headings, "seconds", "speed-up", "remarks"], rows)


def report(board: Scoreboard) -> Page:
    """The whole report."""
    page = Page("Scoreboard", f"Closures: {len(board.colours)}. Cases: {len(board.comparisons)}.")
    page.text(
        "Each figure is a median error over the cases of a family that the closure fits. The first "
        "of each family is in bold, and * marks a closure that leaves out a metric."
    )
    page.table(*_overview(board))
    page.warnings(board.warnings)
    for name, cases in board.families.items():
        labels = [record.closure for record in board.records[name]]
        page.heading(name, anchor=_anchor(name))
        page.table(*family_grid(name, board.records[name]))
        if dots := comparison_page.dots(cases):
            page.heading("Error against time", 3)
            page.charts(comparison_page.frontier(dots, board.colours))
        if factors := _factor_grid(cases, labels):
            page.heading("Median error by factor", 3)
            page.table(*factors)
        page.heading("Error by case", 3)
        page.table(*_case_grid(cases, labels))
        for case, comparison in cases.items():
            title = ": ".join(filter(None, (case.rpartition("/")[2], comparison.study.name)))
            with page.folded(title, _anchor(case)):
                comparison_page.summary(comparison, page)
                comparison_page.add_charts(comparison, page, board.colours, every_metric=False)
    page.heading("How to read this page")
    page.terms(comparison_page.TERMS | _TERMS)
    return page


def _anchor(name: str) -> str:
    return "of-" + "-".join(name.replace("%", "-").split())


def _overview(board: Scoreboard) -> Grid:
    """Each closure's median error in each family."""
    rows = []
    for label in board.colours:
        own = {
            name: r for name in board.families for r in board.records[name] if r.closure == label
        }
        cells = [Cell(label + " *" * any(record.omits for record in own.values()))]
        for name in board.families:
            if record := own.get(name):
                hint = f"rank {record.rank}; trusted on {record.trusted} of {record.cases} cases"
                cell = error_cell(record.error, hint=hint, link=_anchor(name))
                cells.append(cell._replace(style=cell.style + " strong" * (record.rank == 1)))
            else:
                cells.append(Cell(""))
        rows.append(cells)
    return Grid(["closure", *board.families], rows)


def _case_grid(cases: Cases, labels: list[str]) -> Grid:
    rows = []
    for case, comparison in cases.items():
        cells = {
            label: Cell(failure.verdict, "bad", failure.message)
            for label, failure in comparison.failures.items()
        }
        for standing in comparison.standings:
            hint = "; ".join([standing.trust.decision, *standing.warnings[:2]])
            cell = error_cell(standing.error, agrees=standing.agrees, hint=hint)
            cells[standing.closure] = cell._replace(text="⚠ " * bool(standing.warnings) + cell.text)
        name = Cell(case.rpartition("/")[2], link=_anchor(case))
        method = Cell(comparison.reference.method)
        rows.append([name, method, *(cells.get(label, Cell("")) for label in labels)])
    return Grid(["case", "reference", *labels], rows)


def _factor_grid(cases: Cases, labels: list[str]) -> Grid | None:
    """Median errors by the level of each factor, where cases are named like `load-1_size-20`."""
    levels = {case: case.rpartition("/")[2].split("_") for case in cases}
    factors = {tuple(level.partition("-")[0] for level in each) for each in levels.values()}
    if len(factors) > 1 or len(cases) < 4 or len(next(iter(factors))) < 2:
        return None
    rows = []
    for column in zip(*levels.values(), strict=True):
        for level in dict.fromkeys(column):
            dots = comparison_page.dots({c: cases[c] for c in cases if level in levels[c]})
            medians = (
                families.median(dot.error for dot in dots.get(label, ())) for label in labels
            )
            rows.append([Cell(level.replace("-", " ", 1)), *map(error_cell, medians)])
    return Grid(["cases with", *labels], rows)
