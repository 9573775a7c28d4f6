"""What is read from the unknowns at each recorded time, and the answers that are kept."""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from closures._marginal import time_loop
from closures._marginal.equations import Equations
from closures._marginal.groups import Group
from closures._marginal.program import READINGS, STATE, Memory, Scalar, Vector
from closures._marginal.queues import Queue
from qsim.kit import CountTable, Floats

IMAGINED = 1e-40
"""The rate of an imagined outside arrival, which decides a metric only where nobody can come."""


@dataclass(frozen=True)
class Record:
    """The answers at some times. The first axis of each array is the time."""

    times: Floats
    seen: Floats
    """`[time, queue, kind]`: the mean, and the third and fourth central moments; the chances that
    all servers are busy and that the station is full; and those of delay and refusal there."""
    covariance: Floats
    totals: Floats
    """`[time, queue, kind]`, with the kinds in `totals.SUMS`."""
    rates: Floats
    """The slopes of the totals."""
    coupling: Floats
    """`[time, number]`: what `coupling.write` asked for."""
    probabilities: dict[int, CountTable]
    found: dict[int, CountTable]
    """Where waits follow from the count, the rate of admission by the count found."""
    spans: Floats
    admitted: dict[int, CountTable]
    """Where the totals need it, that rate integrated from each of `spans` to the next."""


class Readings:
    """Adds the integrals by count to the derivative, and later writes the readings."""

    def __init__(self, equations: Equations) -> None:
        self.equations, program = equations, equations.program
        self.tables = {("probabilities", queue): queue.home.p for queue in equations.queues}
        self.every_stop = False
        """Whether a total depends on when customers came, and not only on what they found."""
        for queue in equations.queues:
            if queue.found and queue.form.integrated:
                self.tables["admitted", queue], slope = program.unknown(queue.home.length)
                program.affine(queue.found, out=slope)
                varying = (isinstance(rate, Vector) for rate, _ in queue.departures)
                self.every_stop |= queue.form.scheduled or any(varying)

    def write(self, further: Callable[[], Sequence[Scalar]]) -> None:
        """Write the section that takes the readings, with any `further` ones."""
        equations, program = self.equations, self.equations.program
        program.write(time_loop.READ)
        self.rates = program.vector(equations.totals.rates.length, READINGS)
        program.affine(equations.totals.rates, out=self.rates)
        values: list[Scalar] = [program.clock.part(time_loop.TIME)]
        for queue in equations.queues:
            values += self._observe(queue)
        ends, pairs = [1, len(values)], []
        for home in equations.marginals:
            own = [equations.queues[axis[0]] for axis in home.axes if len(axis) == 1]
            for first, second in itertools.combinations_with_replacement(own, 2):
                values.append(home.covariance(first.count, second.count))
                pairs.append((first.number, second.number))
        self.ends, self.pairs = [*ends, len(values)], np.array(pairs).T
        values += further()
        self.numbers = program.vector(program.length(lambda _: len(values)), READINGS)
        for place, value in enumerate(values):
            if value != 0:
                program.fill(self.numbers.part(place), value)

    def _observe(self, queue: Queue) -> list[Scalar]:
        program, home, found = self.equations.program, queue.home, queue.finding
        if queue.found:
            self.tables["found", queue] = shown = program.vector(home.length, READINGS)
            program.affine(queue.found, out=shown)
            program.add(shown, IMAGINED, home.p, found.admitted)
        all_busy = found.delayed
        if queue.form.fills:
            all_busy = home.staffed(lambda at: at.finding(queue.number).all_busy)
        chances = (
            home.mean(x) if x else 0.0 for x in (all_busy, found.full, found.delayed, found.refused)
        )
        offset = program.affine(queue.count, 1.0, -home.mean(queue.count))
        square = program.product(offset, offset)
        higher = (program.moment(home.p, square, x) for x in (offset, square))
        return [home.mean(queue.count), *higher, *chances]


class Recorder:
    """Gathers the records that the compiled loop leaves."""

    def __init__(self, readings: Readings) -> None:
        self.readings = readings
        self._arrays: list[list[Floats]] = []
        self._tables: list[list[tuple[int, Floats]]] = []

    def take(self, groups: Sequence[Group], memory: Memory, rows: Floats) -> int:
        """Keep some records, and restart the integrals by count. Returns the bytes kept."""
        readings, equations, tables = self.readings, self.readings.equations, []
        for (kind, queue), vector in readings.tables.items():
            group = groups[queue.home.number]
            values = group.project(rows[:, memory.span(vector, STATE)], queue.axis)
            if kind == "admitted":
                steps = np.empty((len(values) + 1, values.shape[1]))
                steps[:-1], steps[-1] = values, group.project(memory[vector], queue.axis)
                steps[1:] -= values
                memory[vector][:] = 0.0
            tables.append((group.axes[queue.axis].low, steps if kind == "admitted" else values))
        vectors = readings.numbers, readings.rates, equations.totals.integrals, equations.between
        arrays = [rows[:, memory.span(vector, STATE)].copy() for vector in vectors]
        self._arrays.append([*arrays, np.append(arrays[0][:, 0], memory.m[time_loop.TIME])])
        self._tables.append(tables)
        return arrays[-1].nbytes + sum(values.nbytes for _, values in tables)

    def record(self) -> Record:
        """Everything taken since the last call."""
        readings, totals = self.readings, self.readings.equations.totals
        numbers, rates, integrals, between, spans = map(
            np.concatenate, zip(*self._arrays, strict=True)
        )
        tables: dict[str, dict[int, CountTable]] = {
            "probabilities": {},
            "found": {},
            "admitted": {},
        }
        for (kind, queue), *parts in zip(readings.tables, *self._tables, strict=True):
            tables[kind][queue.number] = _stack(parts, signed=kind == "admitted")
        self._arrays, self._tables = [], []
        (_, observed, paired), count = readings.ends, len(readings.equations.queues)
        shape, (first, second) = (len(numbers), count, count), readings.pairs
        covariance = between.reshape(shape) if between.size else np.zeros(shape)
        covariance[:, first, second] = covariance[:, second, first] = numbers[:, observed:paired]
        return Record(
            times=numbers[:, 0],
            seen=numbers[:, 1:observed].reshape(len(numbers), count, -1),
            covariance=covariance,
            totals=totals.combine(integrals),
            rates=totals.combine(rates),
            coupling=numbers[:, paired:],
            spans=np.append(0.0, spans),
            **tables,
        )


def _stack(parts: Sequence[tuple[int, Floats]], *, signed: bool) -> CountTable:
    """Rows from windows of different places and sizes, as one table."""
    values = np.zeros(
        (sum(len(rows) for _, rows in parts), max(rows.shape[1] for _, rows in parts))
    )
    first, end = np.empty(len(values), np.int64), 0
    for low, rows in parts:
        start, end = end, end + len(rows)
        first[start:end] = low
        np.maximum(rows, -np.inf if signed else 0.0, out=values[start:end, : rows.shape[1]])
    return CountTable(first, values)
