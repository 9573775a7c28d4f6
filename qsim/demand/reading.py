"""Read the demand in a file, trying each answer wherever the data leaves a question open."""

from __future__ import annotations

import copy
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from qsim.core.errors import InputError, LimitError
from qsim.demand.columns.arrival_times import find_arrival_times, temporal_columns
from qsim.demand.columns.counts import read_counts
from qsim.demand.columns.customer_log import read_log
from qsim.demand.columns.grid import Demand
from qsim.demand.columns.row_meaning import count_columns, without_jitter
from qsim.demand.columns.wide import wide_to_long
from qsim.demand.files.dates import format_day
from qsim.demand.files.formats import open_sheet
from qsim.demand.files.header import find_table
from qsim.demand.files.sheet import Sheet
from qsim.demand.files.table import read_table
from qsim.demand.notes import Notes, format_duration
from qsim.demand.options import Options
from qsim.demand.questions import Choice, Question, QuestionsError, Undecided

_MOST_QUESTIONS = 12
_MOST_TRIALS = 40


@dataclass(frozen=True)
class Reading:
    """The demand under some options, with the notes that were made on the way."""

    demand: Demand
    options: Options
    notes: Notes

    @property
    def outcome(self) -> tuple[str, str, str]:
        """The arrivals, service and patience in a few words each, to set beside other readings."""
        grid, services, waits = self.demand.grid, self.demand.services, self.demand.waits
        days = f"{len(grid.days):,} day" + "s" * (len(grid.days) > 1)
        if grid.calendar == "dates":
            days += f" from {format_day(grid.days[0])}"
        service = patience = ""
        if services is not None and not self.options.service_time:
            mean = float(np.average(services.seconds, weights=services.customers))
            service = f"mean service {format_duration(mean, digits=3)}"
        if waits.abandonments:
            patience = (
                f"mean patience {format_duration(waits.total / waits.abandonments, digits=3)}"
            )
        return f"{grid.counts.sum():,.0f} arrivals on {days}", service, patience

    def agrees(self, other: Reading) -> bool:
        """Say whether two readings give the same model."""
        first, second = self.demand.grid, other.demand.grid
        same = (np.array_equal(getattr(first, n), getattr(second, n)) for n in ("counts", "starts"))
        return self.outcome == other.outcome and all(same)


def read_demand(data: Path | pd.DataFrame, given: Mapping[str, Any]) -> Reading:
    """Return the one reading that the data and the options allow, or raise `QuestionsError`.

    The answers to a question are each tried on the whole file. The question is dropped if they all
    give the same demand. Otherwise the first that works is assumed, to find the next question.
    """
    notes, options = Notes(), Options(**given)
    cells = open_sheet(data, options, notes)
    try:
        sheet, title = find_table(cells, options.header_row, notes)
        reading, questions = _Reader(sheet, title, notes).settle(given)
    except InputError as error:
        if isinstance(error, LimitError) or not (cause := cells.explain_blanks()):
            raise
        raise InputError(f"{error}. {cause}") from None
    troubled = questions or reading.notes.dropped or any(c.empty.all() for c in sheet.columns)
    if troubled and (cause := cells.explain_blanks()):
        reading.notes.warnings.append(cause)
        if questions:
            questions[0] = replace(
                questions[0], problem=f"{cause} As it is, {questions[0].problem}"
            )
    if questions:
        raise QuestionsError(questions, str(data) if isinstance(data, Path) else None, given)
    return reading


@dataclass
class _Reader:
    """A file's cells, to be read under several options. `notes` are those made in opening it."""

    sheet: Sheet
    title: list[str]
    notes: Notes
    trials: int = 0

    def settle(self, given: Mapping[str, Any]) -> tuple[Reading, list[Question]]:
        """Return the questions that matter, and the reading under the first answer to each."""
        questions: list[Question] = []
        for _ in range(_MOST_QUESTIONS):
            try:
                return self.read(given), questions
            except Undecided as undecided:
                question, matters = self.weigh(undecided.question, given)
                questions += [question] * matters
                given = question.choices[0].applied(given)
        raise InputError(f"the file leaves too much open, such as that {question.problem}")

    def read(self, given: Mapping[str, Any]) -> Reading:
        """Find the times and the layout, and read the table accordingly."""
        options, notes = Options(**given), copy.deepcopy(self.notes)
        table = read_table(self.sheet, self.title, options, notes)
        wide = wide_to_long(table)
        table = wide or table
        temporal = temporal_columns(table)
        arrivals = without_jitter(find_arrival_times(table, temporal), table)
        counted = table.columns[-1:] if wide else count_columns(table, arrivals, temporal)
        if counted is None:
            demand = read_log(table, arrivals, temporal)
        else:
            demand = read_counts(table, arrivals, counted)
        if not demand.grid.counts.any():
            raise InputError(
                "the data has no arrivals; check --count-column and the days asked for"
            )
        if options.service_time:
            notes.used["service"] = "as --service-time says"
        elif demand.services is None:
            columns = (
                "--start-event and --end-event" if "events" in notes.used else "--service-column"
            )
            raise Undecided(
                f"the data does not say how long service takes (unless {columns} can name it)",
                Choice("an example; give your own mean", service_time="3 min"),
                value="service_time",
            )
        return Reading(replace(demand, rows=len(self.sheet.rows)), options, notes)

    def weigh(self, question: Question, given: Mapping[str, Any]) -> tuple[Question, bool]:
        """Return the question with the choices that work first, and whether the answer matters."""
        results = [self._attempt(choice.applied(given)) for choice in question.choices]
        readings = [result for result in results if isinstance(result, Reading)]
        if not readings:
            raise InputError(f"{question.problem}. With {question.choices[0]}, {results[0]}")
        parts = list(zip(*(reading.outcome for reading in readings), strict=True))
        shown = [at for at, texts in enumerate(parts) if len(set(texts)) > 1] or [0]
        for choice, result in zip(question.choices, results, strict=True):
            if not isinstance(result, Reading):
                choice.outcome = f"but then {str(result).split(';')[0]}"
            elif question.value is None:
                choice.outcome = ", ".join(filter(None, (result.outcome[at] for at in shown)))
        order = sorted(range(len(results)), key=lambda at: not isinstance(results[at], Reading))
        same = 1 < len(readings) == len(results) and all(map(readings[0].agrees, readings[1:]))
        choices = tuple(question.choices[at] for at in order)
        return replace(question, choices=choices), not same or question.value is not None

    def _attempt(self, given: Mapping[str, Any], depth: int = 0) -> Reading | InputError:
        """Read with the first answer that works for any further question."""
        self.trials += 1
        try:
            return self.read(given)
        except Undecided as undecided:
            choices = undecided.question.choices[: None if self.trials < _MOST_TRIALS else 1]
            result: Reading | InputError = undecided
            for choice in choices if depth < _MOST_QUESTIONS else ():
                if isinstance(result := self._attempt(choice.applied(given), depth + 1), Reading):
                    break
            return result
        except InputError as error:
            return error
