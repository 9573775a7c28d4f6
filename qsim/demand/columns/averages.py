"""Read the handling times, waits and abandonments that come with a table of counts."""

from __future__ import annotations

import re
from dataclasses import dataclass

import numpy as np

from qsim.core.arrays import Bools, Floats
from qsim.demand import vocabulary
from qsim.demand.columns.grid import Services, Waits
from qsim.demand.files.column import Column
from qsim.demand.files.numbers import durations, holds_durations, numbers
from qsim.demand.files.table import Table
from qsim.demand.notes import listing
from qsim.demand.questions import Choice, Undecided


@dataclass(frozen=True)
class Averages:
    """Each row's number `served`, mean `service`, number `abandoned` and total time `waited`."""

    served: Floats
    service: Floats
    abandoned: Floats
    waited: Floats

    def services(self, rows: Bools, clock: Floats) -> Services | None:
        """Return the handling times of some rows, if they have any."""
        rows = rows & (self.service > 0) & (self.served > 0)
        return Services(self.service[rows], clock[rows], self.served[rows]) if rows.any() else None

    def waits(self, rows: Bools) -> Waits:
        """Return the time waited and the abandonments, in those of the rows that give both."""
        rows = rows & (self.waited >= 0) & (self.abandoned >= 0)
        return Waits(float(self.waited[rows].sum()), round(self.abandoned[rows].sum()))


def read_averages(table: Table, counted: list[Column], arrivals: Floats) -> Averages:
    """Find the columns that describe each interval's service and waiting."""
    options, unknown = table.options, np.full(len(arrivals), np.nan)
    lengths = [
        column
        for column in table.columns
        if column not in counted
        and (column.named(vocabulary.LENGTH) or column.named(vocabulary.TIME))
        and not column.named(vocabulary.NOT_DURATION)
        and holds_durations(column)
    ]
    abandoned = _abandoned(table, lengths, arrivals)
    served = arrivals if abandoned is None else arrivals - np.nan_to_num(abandoned)
    service = unknown if options.service_time else _service(table, lengths, served)
    if abandoned is None or options.patience is not None or not abandoned[table.kept].any():
        return Averages(served, service, unknown, unknown)
    waited = _waited(table, lengths, served, abandoned)
    if waited is None or not (waited[table.kept] > 0).any():
        share = np.nansum(abandoned[table.kept]) / arrivals[table.kept].sum()
        table.notes.warnings.append(
            f"{share:.1%} of the arrivals abandoned, but patience cannot be estimated without the "
            "average wait, so nobody abandons in the model. Give --wait-column or --patience."
        )
    return Averages(served, service, abandoned, unknown if waited is None else waited)


def _abandoned(table: Table, lengths: list[Column], arrivals: Floats) -> Floats | None:
    """Read a count of abandonments, or their share, or else the arrivals less those answered."""

    def is_share(column: Column) -> bool:
        return column.named(vocabulary.RATE) or "percent" in column.words or "pct" in column.words

    def read(column: Column) -> Floats:
        bare = Column(column.name, [text.rstrip("% ") for text in column.texts], column.codes)
        values = numbers(bare, table)
        if not is_share(column) and not any("%" in text for text in column.sample):
            return values
        percent = (values > 1).any() or any("%" in text for text in column.sample)
        return arrivals * values / (100 if percent else 1)

    def named(words: re.Pattern[str]) -> list[Column]:
        return [
            column
            for column in table.columns
            if column.named(words)
            and column not in lengths
            and not (column.named(vocabulary.AVERAGE) or column.named(vocabulary.LENGTH))
            and column.sample
            and re.fullmatch(r"[\d.,' ]+%?", column.sample[0])
        ]

    columns = table.summed("abandoned_column")
    if not columns and (found := named(vocabulary.GAVE_UP)):
        columns = [max(found, key=lambda c: (not is_share(c), np.nansum(read(c))))]
    if columns:
        values = np.sum([read(column) for column in columns], axis=0)
        unread = ~((values >= 0) & (values <= arrivals)) & ~columns[0].empty
        if table.options.abandoned_column or unread[table.kept].mean() <= 0.05:
            table.check_cells(
                unread, columns[0], "a number up to the arrivals", "give --abandoned-column"
            )
            table.notes.used["abandoned"] = " + ".join(map(str, columns)) + " (--abandoned-column)"
            return np.where(unread, np.nan, values)
        table.notes.warnings.append(f"Not used: {columns[0]}, which often exceeds the arrivals.")
    answered = [c for c in named(vocabulary.ANSWERED) if not is_share(c)]
    if len(answered) == 1 and not re.search(r"\b(within|in|sla?)\b", answered[0].words):
        values = arrivals - read(answered[0])
        if np.nansum(values[table.kept]) > 0:
            table.notes.used["abandoned"] = f"the arrivals less {answered[0]} (--abandoned-column)"
            return np.maximum(values, 0)
    return None


def _per_customer(table: Table, role: str, columns: list[Column], customers: Floats) -> Floats:
    """Read the sum of some columns of averages, or of totals, as the mean for each customer."""
    means = np.zeros(len(customers))
    for column in columns:
        seconds, unit = durations(column, table, [])
        unread = ~(seconds >= 0) & ~column.empty
        table.check_cells(unread, column, "a duration", f"give --{role.split()[0]}-column")
        shared = seconds / np.where(customers > 0, customers, np.nan)
        usable = table.kept & (shared > 0)
        total = _holds_totals(table, column, seconds[usable], customers[usable])
        means += shared if total else seconds
        table.notes.used[role] = (
            f"{' + '.join(map(str, columns))}, {unit}, as {'totals' if total else 'averages'} "
            f"(--{role.split()[0]}-column)"
        )
    return means


def _holds_totals(table: Table, column: Column, seconds: Floats, customers: Floats) -> bool:
    """Tell totals from averages by the name, or by whether they grow in step with the customers."""
    if column.named(vocabulary.AVERAGE) or not len(seconds):
        return False
    if table.options.durations is not None or column.named(vocabulary.TOTAL):
        return table.options.durations != "averages"
    x, y = np.log(customers) - np.log(customers).mean(), np.log(seconds) - np.log(seconds).mean()
    if len(x) > 5 and x @ x > 1e-9:
        slope = x @ y / (x @ x)
        stderr = np.sqrt(((y - slope * x) ** 2).sum() / (len(x) - 2) / (x @ x))
        if abs(slope - 0.5) > max(2 * stderr, 0.2):
            return bool(slope > 0.5)
    if column in (*table.summed("service_column"), *table.summed("wait_column")):
        table.notes.warnings.append(f"{column} was taken to hold averages; see --durations.")
        return False
    raise Undecided(
        f"{column} could be each interval's average or its total",
        *(Choice(f"they are {kind}", durations=kind) for kind in ("averages", "totals")),
    )


def _summaries(columns: list[Column], words: re.Pattern[str]) -> list[Column]:
    """Return the columns with such a name that are averages, and then those that are totals."""
    named = [column for column in columns if column.named(words)]
    return [c for kind in (vocabulary.AVERAGE, vocabulary.TOTAL) for c in named if c.named(kind)]


def _service(table: Table, lengths: list[Column], served: Floats) -> Floats:
    work = [column for column in lengths if not column.named(vocabulary.WAIT)]
    handling = _summaries(work, vocabulary.HANDLING) or [
        c for c in work if c.named(vocabulary.HANDLING)
    ]
    found = (
        handling or _summaries(work, vocabulary.SERVICE) or _summaries(work, vocabulary.DURATION)
    )
    extra = [column for column in work if column.named(vocabulary.EXTRA_WORK)]
    if not (columns := table.summed("service_column") or [c for c in found if c not in extra][:1]):
        return np.full(len(served), np.nan)
    if extra and not handling and table.options.service_column is None:
        table.notes.warnings.append(
            f"The service leaves out {listing(extra)}. If servers are busy for that time too, "
            "add it with --service-column A+B."
        )
    return _per_customer(table, "service", columns, served)


def _waited(
    table: Table, lengths: list[Column], served: Floats, abandoned: Floats
) -> Floats | None:
    """Return all time waited. Those who abandon wait as long as the rest, unless a column says."""
    to_abandon = [column for column in lengths if column.named(vocabulary.GAVE_UP)]
    found = [column for column in _summaries(lengths, vocabulary.WAIT) if column not in to_abandon]
    if not (columns := table.summed("wait_column") or found[:1]):
        return None
    wait = own = _per_customer(table, "wait", columns, served)
    if to_abandon:
        own = _per_customer(table, "wait to abandon", to_abandon[:1], abandoned)
    return np.where(served > 0, served * wait, 0) + np.where(abandoned > 0, abandoned * own, 0)
