"""The search for the fewest servers in each interval. Any method can evaluate its trials.

All intervals move at once, as in the iterative algorithm of Feldman, Mandelbaum, Massey and Whitt
(2008), in three stages: approach the targets with damped Newton steps, add servers until every
interval meets its target, and take away those that turn out not to be needed.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from qsim.core.arrays import Bools, Floats, Ints

_FIRST_GAIN = 0.7
_MOST_REPAIRS = 60
_FEW_INTERVALS = 12


class Effort(NamedTuple):
    approaches: int
    trims: int


THOROUGH = Effort(approaches=20, trims=6)
MODERATE = Effort(approaches=10, trims=2)
FRUGAL = Effort(approaches=6, trims=1)


class Search:
    """Arrays are `[pool, interval]`.

    `shortfall(servers)` is positive where a target is missed, in standard normal units, and NaN
    where there is nobody to serve. `reach[pool]` is how many later intervals affect an
    interval's customers, and the first interval follows the last if the schedule `repeats`.
    """

    def __init__(
        self, shortfall: Callable[[Ints], Floats], reach: Ints, low: int, high: int, repeats: bool
    ) -> None:
        self.repeats = repeats
        self._shortfall, self.reach, self.low, self.high = shortfall, reach, low, high
        self._seen: dict[bytes, Floats] = {}

    def run(self, start: Ints, effort: Effort) -> Ints:
        servers = self._repair(self._approach(start, effort.approaches))
        return self._trim(servers, effort.trims)

    def need(self, servers: Ints) -> Floats:
        """About how many more servers each interval needs: a count varies by √servers."""
        if (key := servers.tobytes()) not in self._seen:
            self._seen[key] = self._shortfall(servers) * np.sqrt(np.maximum(servers, 1))
        return self._seen[key]

    def _approach(self, start: Ints, rounds: int) -> Ints:
        level = np.clip(start, self.low, self.high).astype(float)
        gain, last = np.full(level.shape, _FIRST_GAIN), np.zeros(level.shape)
        for _ in range(rounds):
            need = self.need(np.round(level).astype(np.int64))
            idle = np.isnan(need)
            # Whole servers leave a surplus of half a server on average.
            push = self._spread(np.where(idle, 0.0, need + 0.5 / (self.reach[:, None] + 1)))
            gain = np.where(push * last < 0, gain / 2, np.minimum(gain * 1.2, 2))
            floor = np.where(idle, self.low, min(max(self.low, 1), self.high))
            moved = np.where(idle, self.low, np.clip(level + gain * push, floor, self.high))
            settled = np.abs(moved - level) < np.minimum(0.35, 1.5 * gain)
            level, last = moved, push
            if settled.all():
                break
        return np.round(level).astype(np.int64)

    def _repair(self, servers: Ints) -> Ints:
        for attempt in range(_MOST_REPAIRS):
            need = self.need(servers)
            short = (need > 0) & (servers < self.high)
            if not short.any():
                break
            step = np.maximum(np.nan_to_num(need) * attempt / 10, 1).astype(np.int64)
            helping = self._spread(short.astype(float)) > (0 if attempt % 3 == 2 else 0.49)
            servers = np.minimum(servers + step * (short | helping), self.high)
        return servers

    def _trim(self, servers: Ints, passes: int) -> Ints:
        """Take a server from intervals that lie apart, wherever no target is then missed."""
        if servers.size <= _FEW_INTERVALS:
            return self._trim_singly(servers)
        count = servers.shape[1]
        spacing = min(int(self.reach.max()) + 3, count)
        cost = np.zeros(servers.shape)  # what taking a server away was seen to add to the need
        for _ in range(passes):
            total = servers.sum()
            for offset in range(spacing):
                need = self.need(servers)
                chosen = (np.arange(count) % spacing == offset) & self._spare(servers)
                chosen &= ~(need + 0.7 * cost > 0)
                if not chosen.any():
                    continue
                trial = self.need(servers - chosen)
                cost = np.where(chosen, np.nan_to_num(trial - need), cost)
                harmed = self._harmed(servers, servers - chosen)
                kept = chosen & (self._spread(harmed.astype(float)) == 0)
                repaired = self._repair(servers - kept)
                missed = (self.need(repaired) > 0).sum() > (need > 0).sum()
                if repaired.sum() <= servers.sum() and not missed:
                    servers = repaired
            if servers.sum() == total:
                break
        return servers

    def _trim_singly(self, servers: Ints) -> Ints:
        """With few intervals each can have trials of its own, until no server can be spared."""
        while True:
            before = servers
            for one in np.eye(servers.size, dtype=bool).reshape(-1, *servers.shape):
                while self._spare(servers)[one] and not self._harmed(servers, servers - one).any():
                    servers = servers - one
            if servers is before:
                return servers

    def _spare(self, servers: Ints) -> Bools:
        """Where the target is met and the bounds allow one server fewer.

        An interval with customers keeps one.
        """
        need = self.need(servers)
        return ~(need > 0) & (servers > np.where(np.isnan(need), self.low, max(self.low, 1)))

    def _harmed(self, servers: Ints, fewer: Ints) -> Bools:
        """Where a target is missed with fewer servers, and by more than before."""
        return self.need(fewer) > np.fmax(self.need(servers), 0)

    def _spread(self, values: Floats) -> Floats:
        """Each interval's mean of the values of the intervals whose customers it serves."""
        rows = []
        for row, reach in zip(values, self.reach, strict=True):
            padded = (
                np.pad(x, (reach, 0), "wrap" if self.repeats else "constant")
                for x in (row, np.ones(len(row)))
            )
            sums, terms = (np.convolve(x, np.ones(reach + 1), "valid") for x in padded)
            rows.append(sums / terms)
        return np.array(rows)
