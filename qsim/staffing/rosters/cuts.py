"""Linear bounds on how well a schedule can perform, learned from trial schedules.

A goal's score in one interval is nearly linear in the servers, and concave where it is not, so
the plane that touches it at one schedule bounds it at the others (Atlason, Epelman and Henderson
2004). A plane that a later trial shows to be too low is raised.
"""

import math
from collections.abc import Iterator

import numpy as np
from scipy import sparse

from qsim.core.arrays import Bools, Floats, Ints
from qsim.staffing.trials import Trials

_MOST_BEHIND, _MOST_AHEAD = 3, 12  # effects from farther away are ascribed to these intervals
_FEW_INTERVALS = 8
_NEGLIGIBLE = 0.01  # of all the effects on a score
_FAR = 0.5  # in units of √servers: slopes are measured again after a move of this size
_HOPELESS = 2.5  # a score this far below its target says nothing about the scores near it


class Cuts:
    """Planes `score[goal, interval] <= offset + slopes @ servers`, with both sides flattened."""

    def __init__(self, trials: Trials, most: int) -> None:
        self.trials, self.most = trials, most
        self.planes: list[tuple[sparse.csr_array, Floats]] = []
        self._targets = np.repeat([g.score(g.target) for g in trials.goals], trials.horizon.count)
        self._measured_at: Ints | None = None
        self._slopes = sparse.csr_array((0, 0))
        self._points: list[tuple[Ints, Floats]] = []

    def add(self, servers: Ints, quickly: bool = False) -> None:
        """Add the planes at a schedule. `quickly` keeps the slopes that were measured last."""
        scores = self._scores(servers)
        if self._measured_at is None or (not quickly and self._has_moved(servers)):
            self._slopes, self._measured_at = self._measure(servers), servers
        self._points.append((servers, np.where(scores > self._targets - _HOPELESS, scores, np.nan)))
        self.planes = [self._raised(plane, self._points[-1:]) for plane in self.planes]
        self.planes.append((self._slopes, scores - self._slopes @ servers.ravel()))
        if len(self.planes) > self.most:
            del self.planes[1]  # the first was taken near every target

    def rows(self, hopeful: bool = False) -> tuple[Ints, sparse.csr_array, Floats]:
        """Each plane's score, slopes and offset. `hopeful` raises all of them over every trial."""
        planes = [self._raised(plane, self._points * hopeful) for plane in self.planes]
        offsets = np.concatenate([offsets for _, offsets in planes])
        known = np.flatnonzero(~np.isnan(offsets))
        slopes = sparse.vstack([slopes for slopes, _ in planes], format="csr")
        return known % len(self._targets), slopes[known], offsets[known]

    def _raised(
        self, plane: tuple[sparse.csr_array, Floats], points: list[tuple[Ints, Floats]]
    ) -> tuple[sparse.csr_array, Floats]:
        slopes, offsets = plane
        for servers, scores in points:
            through = scores - slopes @ servers.ravel()
            offsets = np.where(through > offsets, through, offsets)
        return slopes, offsets

    def _scores(self, servers: Ints) -> Floats:
        found = self.trials.scores(servers)
        scores = [
            goal.score(row[:-1]) for goal, row in zip(self.trials.goals, found.values, strict=True)
        ]
        return np.where(found.arrives[:, :-1], scores, np.nan).ravel()

    def _has_moved(self, servers: Ints) -> bool:
        assert self._measured_at is not None
        moved = np.abs(servers - self._measured_at) / np.sqrt(np.maximum(servers, 1))
        return bool((moved**2).sum() > _FAR**2 * np.count_nonzero(servers))

    def _measure(self, servers: Ints) -> sparse.csr_array:
        """Add a server to intervals that lie apart, and ascribe each change to the nearest."""
        trials, count = self.trials, self.trials.horizon.count
        base, own = self._scores(servers), np.arange(len(self._targets))
        steps = np.maximum(np.round(np.sqrt(servers) / 3 * trials.simulated), 1).astype(np.int64)
        changes, columns = [], []
        for pool in range(len(servers)):
            for chosen, nearest in self._groups(pool):
                more = servers.copy()
                more[pool, chosen] += steps[pool, chosen]
                cause = nearest[own % count]
                changes.append(np.nan_to_num(self._scores(more) - base) / steps[pool, cause])
                columns.append(pool * count + cause)
        slopes, cells = np.array(changes), np.array(columns)
        serves = np.zeros((len(trials.goals), len(servers)), dtype=bool)
        for number, goal in enumerate(trials.goals):
            serves[number, trials.horizon.serving(goal)] = True
        slopes[serves[own // count, cells // count] & (slopes < 0)] = 0
        slopes[np.abs(slopes) < _NEGLIGIBLE * np.abs(slopes).sum(axis=0) + 1e-6] = 0
        rows, shape = np.broadcast_to(own, slopes.shape).ravel(), (len(own), servers.size)
        measured = sparse.csr_array((slopes.ravel(), (rows, cells.ravel())), shape)
        # Far below its target a score is flat, though more servers are what it needs.
        usual = np.concatenate(
            [goal.slope(serves[n] @ servers) for n, goal in enumerate(trials.goals)]
        )
        flat = (base < self._targets) & (slopes.sum(axis=0) < 0.1 * usual)
        direct = sparse.kron(serves.astype(float), sparse.eye_array(count))
        measured = sparse.csr_array(measured + sparse.diags_array(usual * flat) @ direct)
        measured.eliminate_zeros()
        return measured

    def _groups(self, pool: int) -> Iterator[tuple[Bools, Ints]]:
        """Sets of intervals to change together, with the member that most affects each interval."""
        horizon, intervals = self.trials.horizon, np.arange(self.trials.horizon.count)
        behind = min(max(math.ceil(2 * horizon.longest_stay() / horizon.step), 1), _MOST_BEHIND)
        ahead = min(math.ceil(self.trials.reach()[pool]), _MOST_AHEAD)
        runs = 1 if horizon.count <= _FEW_INTERVALS else horizon.count // (behind + ahead + 1)
        labels = np.concatenate([np.arange(len(x)) for x in np.array_split(intervals, runs or 1)])
        for label in range(labels.max() + 1):
            members = intervals[labels == label]
            distance = np.abs(members - intervals[:, None] - (ahead - behind) / 2)
            if horizon.repeats:
                distance = np.minimum(distance, np.abs(horizon.count - distance))
            yield labels == label, members[distance.argmin(axis=1)]
