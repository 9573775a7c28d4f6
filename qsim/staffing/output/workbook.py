"""The staffing workbook, with sheets for the summary, the intervals and the shifts."""

import datetime
import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from openpyxl import Workbook
from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE
from openpyxl.styles import Alignment, Font, PatternFill
from openpyxl.utils import get_column_letter

from qsim.core import files
from qsim.staffing.output import columns

if TYPE_CHECKING:
    from qsim.staffing.schedule import Schedule

_FORMATS = {
    ",.0f": ("#,##0", 0),
    ",.1f": ("#,##0.0", 1),
    ",.2f": ("#,##0.00", 2),
    ".3f": ("0.000", 3),
    ".1%": ("0.0%", 3),
}
_BOLD, _BAD = Font("Calibri", 11, b=True), Font("Calibri", 11, b=True, color="B3261E")
_HEADING = PatternFill("solid", fgColor="E4EAF1")
_WIDEST, _LINE = 45, 15  # characters; points


def write(schedule: "Schedule", path: files.PathLike) -> None:
    book = Workbook()
    _summary(book.active, schedule)
    tables = {"Intervals": columns.interval_columns(schedule)}
    if schedule.shifts is not None:
        tables["Shifts"] = columns.shift_columns(schedule, schedule.shifts)
    for name, shown in tables.items():
        sheet = book.create_sheet(name)
        _table(sheet, shown, 1)
        sheet.freeze_panes, sheet.auto_filter.ref = "A2", sheet.dimensions
        sheet.print_title_rows = "1:1"
    for sheet in book:
        sheet.sheet_properties.pageSetUpPr.fitToPage, sheet.page_setup.fitToHeight = True, 0
    with files.writing(path) as file:
        book.save(file)


def _summary(sheet: Any, schedule: "Schedule") -> None:
    sheet.title, shown = "Summary", columns.summary_columns(schedule)
    _put(sheet.cell(1, 1), schedule.study.name or "Staffing").font = Font("Calibri", 14, b=True)
    _table(sheet, shown, 3)
    sheet.column_dimensions["A"].width = max(sheet.column_dimensions["A"].width, 18)
    width = sum(
        sheet.column_dimensions[get_column_letter(n + 1)].width for n in range(1, len(shown))
    )
    result = " ".join([*columns.target_lines(schedule), columns.verdict_line(schedule)]).strip()
    lines = [("Result", result)] * bool(result) + [("Warning", text) for text in schedule.warnings]
    lines += [*schedule.assumptions.items(), ("Method", columns.method_line(schedule))]
    for row, (term, text) in enumerate(lines, sheet.max_row + 2):
        label = _put(sheet.cell(row, 1), term)
        label.font = _BAD if term == "Warning" else _BOLD
        for cell in (label, _put(sheet.cell(row, 2), text)):
            cell.alignment = Alignment(wrap_text=True, vertical="top")
        sheet.merge_cells(start_row=row, end_row=row, start_column=2, end_column=len(shown))
        sheet.row_dimensions[row].height = _LINE * math.ceil(len(text) / width)


def _table(sheet: Any, shown: Sequence[columns.Column], top: int) -> None:
    for number, column in enumerate(shown, 1):
        side = Alignment(
            horizontal="right" if column.form else "left",
            indent=int(number > 1 and not column.form),
        )
        heading = _put(sheet.cell(top, number), column.heading)
        heading.font, heading.fill, heading.alignment = _BOLD, _HEADING, side
        for row, value in enumerate(column.values):
            cell = _put(sheet.cell(top + 1 + row, number), value, column.form)
            cell.alignment = side
            if column.bad and column.bad[row]:
                cell.font = _BAD
        width = max([len(column.heading) + 2, *map(len, column.texts())]) + 3
        sheet.column_dimensions[get_column_letter(number)].width = min(width, _WIDEST)


def _put(cell: Any, value: Any, form: str = "") -> Any:
    """Numbers are rounded as they are shown. Text stays text, even if it looks like a formula."""
    if form == "clock":
        cell.value = datetime.time.fromisoformat(value)
        cell.number_format = "hh:mm:ss" if cell.value.second else "hh:mm"
    elif form and math.isfinite(value):
        cell.number_format, digits = _FORMATS.get(form, ("General", 12))
        cell.value = round(float(value), digits)
    elif value == value and value != "":
        cell.value = ILLEGAL_CHARACTERS_RE.sub("\ufffd", str(value))
        cell.data_type, cell.quotePrefix = "s", cell.value.startswith(("=", "+", "-", "@"))
    return cell
