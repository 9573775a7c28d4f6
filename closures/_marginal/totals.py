"""The running totals: integrals over time that are solved along with the distributions."""

import functools

import numpy as np

from closures._marginal.program import Program, Scalar, Vector
from qsim.kit import Floats, Ints

SUMS = (
    *("offered", "delayed", "refused", "held", "entered", "lost_on_entry"),
    *("served", "abandoned", "left_served", "left_abandoned", "busy", "waiting"),
    "served_waiting",
)
"""The totals of each queue. "held" counts the attempts that its station holds back."""


class RunningTotals:
    """Each total is a fixed combination of a few integrals, and only those are unknowns."""

    def __init__(self, program: Program, queues: int) -> None:
        self.program = program
        self._places: dict[tuple[Scalar, Scalar], int] = {}
        self._terms = [(total, 0, 0.0) for total in range(queues * len(SUMS))]
        self.integrals, self.rates = program.unknown(program.length(lambda _: len(self._places)))

    def count(self, queue: int, name: str, rate: Scalar, mean: Scalar, sign: float = 1.0) -> None:
        """Add `rate` times `mean` to the rate of one of a queue's totals."""
        if not isinstance(rate, Vector):
            sign, rate = sign * rate, 1.0
        if sign and (rate, mean) not in self._places:
            slope = self.rates.part(len(self._places))
            self._places[rate, mean] = len(self._places)
            self.program.affine(self.program.number(mean), rate, out=slope)
        if sign:
            self._terms.append(
                (queue * len(SUMS) + SUMS.index(name), self._places[rate, mean], sign)
            )

    @functools.cached_property
    def _combination(self) -> tuple[Ints, Ints, Floats]:
        totals, places, factors = (np.array(x) for x in zip(*sorted(self._terms), strict=True))
        return np.flatnonzero(np.diff(totals, prepend=-1)), places, factors

    def combine(self, integrals: Floats) -> Floats:
        """The totals `[row, queue, kind]` from rows of the integrals, or their rates likewise."""
        starts, places, factors = self._combination
        totals = np.add.reduceat(integrals[:, places] * factors, starts, axis=1)
        return totals.reshape(len(totals), -1, len(SUMS))
