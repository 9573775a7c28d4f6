"""Running sums over replications, whose size does not grow with their number."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import TypeVar

import numpy as np

from qsim.core.arrays import Floats
from qsim.replication import sums
from qsim.replication.simulator import Numbers
from qsim.results.estimates import Key

Item = TypeVar("Item")


@dataclass
class Tally:
    """Named arrays of sums. Adding blocks in a fixed order always gives the same bits.

    A group of power sums, such as "counts", is held as `counts.centre[queue, point]` and
    `counts.powers`, and perhaps `counts.pairs`. Every other array is a plain sum.
    """

    size: int = 0
    arrays: dict[str, Floats] = field(default_factory=dict)
    keys: dict[str, list[Key]] = field(default_factory=dict)
    """For each array that has a row for each metric, the keys of its rows."""
    counters: dict[str, float] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    logs: list[dict[str, Numbers]] = field(default_factory=list)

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
        return Tally(self.size, own(self.arrays), own(self.keys), own(self.counters), warnings)

    def record_powers(self, group: str, values: Floats) -> None:
        """Hold the power sums of `values[series, point, replication]`."""
        centres, powers = sums.power_sums(values.reshape(-1, values.shape[-1]))
        self.arrays[f"{group}.centre"] = centres.reshape(values.shape[:2])
        self.arrays[f"{group}.powers"] = powers.reshape(*values.shape[:2], 9)

    def record_rows(self, name: str, rows: dict[Key, Floats]) -> None:
        if rows:
            self.keys[name], self.arrays[name] = list(rows), np.stack(list(rows.values()))

    def add(self, block: "Tally") -> None:
        """Add a further block, which must not be used afterwards."""
        if self.size == 0:
            self.arrays, self.keys = block.arrays, block.keys
        else:
            for name in self.arrays:
                if name.endswith(".centre"):
                    self._add_group(name.removesuffix(".centre"), block)
                elif "." not in name:
                    self.arrays[name] += block.arrays[name]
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
