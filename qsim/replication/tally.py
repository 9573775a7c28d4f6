"""Running sums over replications, whose size does not grow with their number."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeVar

import numpy as np

from qsim.core.arrays import Floats, Ints
from qsim.core.errors import MethodError
from qsim.replication import sums
from qsim.replication.histograms import CountHistogram, DurationHistogram
from qsim.replication.simulator import Numbers
from qsim.results.estimates import Key

Item = TypeVar("Item")

_HISTOGRAMS: dict[str, Any] = {"low": CountHistogram, "grid": DurationHistogram}


@dataclass
class Tally:
    """Named arrays of sums. Adding blocks in a fixed order always gives the same bits.

    A group of power sums, such as "counts", is held as `counts.centre[queue, point]` and
    `counts.powers`, and perhaps `counts.pairs`. A histogram is held as one array for each of its
    fields, named in the same way. Every other array is a plain sum.
    """

    size: int = 0
    arrays: dict[str, Numbers] = field(default_factory=dict)
    keys: dict[str, list[Key]] = field(default_factory=dict)
    """For each array that has a row for each metric, the keys of its rows."""
    counters: dict[str, float] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    logs: list[dict[str, Numbers]] = field(default_factory=list)
    earlier: "Tally | None" = None
    """The blocks of a format 1 checkpoint, which `size` leaves out."""
    sizes: dict[str, Ints] = field(default_factory=dict)
    """The replications behind each row of an array, where that is not `size`."""

    @property
    def count(self) -> int:
        """All the replications, those of `earlier` included."""
        return self.size + (self.earlier.size if self.earlier else 0)

    @classmethod
    def bundle(cls, parts: Sequence["Tally"]) -> "Tally":
        """One tally that holds several of the same size, each under its number."""
        whole = cls(parts[0].size)
        for number, part in enumerate(parts):
            whole.arrays |= {f"{number}:{name}": item for name, item in part.arrays.items()}
            whole.keys |= {f"{number}:{name}": item for name, item in part.keys.items()}
            whole.counters |= {f"{number}:{name}": item for name, item in part.counters.items()}
            whole.warnings += [f"{number}:{text}" for text in part.warnings]
        return whole

    def part(self, number: int) -> "Tally":
        """One of the tallies in a bundle."""
        prefix = f"{number}:"

        def own(table: Mapping[str, Item]) -> dict[str, Item]:
            return {k.removeprefix(prefix): v for k, v in table.items() if k.startswith(prefix)}

        warnings = list(own(dict.fromkeys(self.warnings)))
        part = Tally(self.size, own(self.arrays), own(self.keys), own(self.counters), warnings)
        part.earlier = self.earlier and self.earlier.part(number)
        return part

    def replications(self, name: str) -> Ints:
        """The number of replications behind each row of an array."""
        return self.sizes.get(name, np.full(len(self.keys.get(name, [])), self.size))

    def record_powers(self, group: str, values: Floats) -> None:
        """Hold the power sums of `values[series, point, replication]`."""
        centres, powers = sums.power_sums(values.reshape(-1, values.shape[-1]))
        self.arrays[f"{group}.centre"] = centres.reshape(values.shape[:2])
        self.arrays[f"{group}.powers"] = powers.reshape(*values.shape[:2], 9)

    def record_rows(self, name: str, rows: dict[Key, Floats]) -> None:
        if rows:
            self.keys[name], self.arrays[name] = list(rows), np.stack(list(rows.values()))

    def record_histogram(self, group: str, histogram: CountHistogram | DurationHistogram) -> None:
        self.arrays |= {f"{group}.{name}": array for name, array in histogram._asdict().items()}

    def histogram(self, group: str, kind: type[Item]) -> Item:
        return kind(*(self.arrays[f"{group}.{name}"] for name in kind._fields))  # type: ignore

    def add(self, block: "Tally") -> None:
        """Add a further block, which must not be used afterwards."""
        if block.earlier:
            self.earlier = self.earlier or Tally()
            self.logs += block.earlier.logs
            block.earlier.logs = []
            self.earlier.add(block.earlier)
            return
        if self.size == 0:
            self.arrays, self.keys = block.arrays, block.keys
        elif self.keys != block.keys:
            raise MethodError("two blocks of replications hold different metrics")
        else:
            for name in self.arrays:
                self.add_array(name, block)
        self.add_record(block)

    def add_array(self, name: str, block: "Tally") -> None:
        """Add one array of a block. One field of a group of arrays stands for the whole group."""
        group, dot, part = name.partition(".")
        if not dot:
            self.arrays[name] += block.arrays[name]
        elif part == "centre":
            self._add_group(group, block)
        elif kind := _HISTOGRAMS.get(part):
            mine, theirs = self.histogram(group, kind), block.histogram(group, kind)
            self.record_histogram(group, mine.plus(theirs))

    def add_record(self, block: "Tally") -> None:
        """Add all of a block but its arrays."""
        self.size += block.size
        for name, count in block.counters.items():
            self.counters[name] = self.counters.get(name, 0) + count
        for text in block.warnings:
            if all(text.partition(" (")[0] != known.partition(" (")[0] for known in self.warnings):
                self.warnings.append(text)
        self.logs += block.logs

    def _add_group(self, group: str, block: "Tally") -> None:
        centre, powers, pairs = (f"{group}.{part}" for part in ("centre", "powers", "pairs"))
        mine, theirs = self.arrays, block.arrays
        mine[centre] = np.where(mine[powers][..., 0] > 0, mine[centre], theirs[centre])
        shift = theirs[centre] - mine[centre]
        sums.add_powers(mine[powers].reshape(-1, 9), theirs[powers].reshape(-1, 9), shift.ravel())
        if pairs in mine:
            sums.add_pairs(mine[pairs], theirs[pairs], theirs[powers], shift)
