"""What a simulator records: each customer's visits, and the spells for which servers are in use."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numba
import numpy as np
from numpy.typing import NDArray

from qsim.core.arrays import Ints

Rows = NDArray[Any]
"""An array whose elements have named fields."""

TIE = 1e-11
"""Times that differ by less than this fraction of their size are the same instant."""

SERVED, ABANDONED, UNFINISHED, PUSHED_OUT, LOST, HELD_BACK = range(6)
"""How a visit ends. From LOST on, the customer was never admitted.

HELD_BACK is an attempt to enter a full station by a customer who then stays where it is.
"""

SERVING, BLOCKED, AWAY, DOWN, OVERTIME, SHARING, STALLED = range(7)
"""What a spell describes.

- SERVING: a customer is in service.
- BLOCKED: a customer who has been served holds its server until the next station has room.
- AWAY: a server is kept by a customer who has moved on, or is in turnaround.
- DOWN: servers on duty are broken.
- OVERTIME: more servers are in use than are on duty.
- SHARING: under processor sharing, the customers in service less the servers that they use.
- STALLED: when the run ended, a server's holder had been waiting since `start` to enter, or to be
  served at, the queue `awaits`. It is read only to find deadlocks.
"""


class Visit(NamedTuple):
    """One customer's stay in one queue. A time that never came is infinite."""

    queue: int
    arrival: float
    service_start: float
    departure: float
    wait: float
    """All the time spent waiting, interruptions included."""
    outcome: int
    customer: int = 1
    """Outside arrivals count up from 1, and those present at the start down from −1."""
    order: int = 0
    """The visit's place among all those of its replication, by arrival and from 0."""
    entry: int = 0
    """The queue at which the customer entered the network."""
    entered: float = 0.0
    """When it did so."""
    first: bool = True
    last: bool = True
    """Whether the customer left the network after this visit."""
    held: bool = False
    """Whether the station was full at first, so that the customer was blocked elsewhere."""
    waiting: bool = False
    """Whether the customer was waiting when the run ended."""


class Spell(NamedTuple):
    """A stretch of time for which `amount` servers are in one state."""

    link: int
    """The queue and the pool of servers, as a place in `System.links`."""
    start: float
    end: float
    kind: int = SERVING
    completed: bool = True
    """Whether a spell of service ended because the service did, and not by an interruption."""
    amount: float = 1.0
    awaits: int = 0


def _dtype(row: Any) -> np.dtype[Any]:
    """The fields of a named tuple, in order of size so that they pack closely."""
    codes = {float: "f8", int: "i4", bool: "?"}
    fields = [(name, codes[kind]) for name, kind in row.__annotations__.items()]
    return np.dtype(sorted(fields, key=lambda field: -np.dtype(field[1]).itemsize), align=True)


VISIT, SPELL = _dtype(Visit), _dtype(Spell)


def row_type(reals: str = "", integers: str = "", flags: str = "") -> np.dtype[Any]:
    """A row with fields of these names."""
    kinds = zip((reals, integers, flags), ("f8", "i8", "?"), strict=True)
    return np.dtype([(name, code) for names, code in kinds for name in names.split()], align=True)


def blank(shape: int | tuple[int, ...], dtype: np.dtype[Any]) -> Any:
    """Rows of zeros."""
    return readable(np.zeros(shape, dtype))


def readable(rows: Rows) -> Any:
    """The rows, with fields that a kernel can read as attributes even if it runs as Python."""
    return rows.view(np.recarray) if numba.config.DISABLE_JIT else rows


def as_rows(rows: Sequence[tuple[Any, ...]], kind: type[Visit] | type[Spell]) -> Rows:
    """Visits or spells as an array. Plain tuples that hold all their fields will do too."""
    dtype = VISIT if kind is Visit else SPELL
    in_order = [(name, dtype[name]) for name in kind._fields]
    array = blank(len(rows), dtype)
    array[list(kind._fields)] = np.array(rows, in_order)
    return array


class Records(NamedTuple):
    """The visits and the spells of some replications, one replication after another."""

    visits: Rows
    spells: Rows
    visit_ends: Ints
    """For each replication, the index after its last visit."""
    spell_ends: Ints

    @classmethod
    def of(cls, visits: Sequence[tuple[Any, ...]], spells: Sequence[tuple[Any, ...]]) -> "Records":
        """The records of one replication."""
        ends = np.array([len(visits)]), np.array([len(spells)])
        return cls(as_rows(visits, Visit), as_rows(spells, Spell), *ends)

    def replications(self) -> Ints:
        """The replication of each visit, counted from 0."""
        return np.repeat(np.arange(len(self.visit_ends)), np.diff(self.visit_ends, prepend=0))
