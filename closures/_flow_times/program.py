"""Replace many point masses (a `Cloud`) by a few grid points, with a linear program on HiGHS.

The program finds weights y ≥ 0 with Σ y f(x) = E f(X) for each fitted function f, and minimises
the slack on both sides. Its columns are generated: the grid is never listed, and only the grid
points next to the cloud are priced. Each round restarts the simplex method from the last basis.
"""

from typing import NamedTuple

import highspy
import numpy as np

from qsim.kit import Floats, Ints

_FITTED = 1e-6
_MOST_ROUNDS = 200
_SEEDS_A_ROW = 3
_GOLDEN_RATIO = (5**0.5 - 1) / 2
_OPTIONS = {
    "output_flag": False,
    "presolve": "off",
    "simplex_strategy": 4,  # primal, since a basis stays feasible when columns are added
    "simplex_scale_strategy": 0,
}


class Cloud(NamedTuple):
    """Point masses: `weights[j]` at the column `points[:, j]`."""

    points: Floats
    weights: Floats


class Settings(NamedTuple):
    """What every fit of one study shares. Spreads below `least_scale` are not magnified."""

    grid_points: int
    extra_constraints: bool
    arrival_rate: float
    least_scale: float

    @property
    def rows_a_coordinate(self) -> int:
        return 5 if self.extra_constraints else 3

    def rows(self, coordinates: int) -> int:
        """The number of constraints, which also bounds the number of points in a fit."""
        return 1 + self.rows_a_coordinate * coordinates + coordinates * (coordinates + 1) // 2


class _Functions:
    """The functions whose expectations are kept, centred and scaled to suit one cloud.

    The paper's are each coordinate's three moments and its transform at 1/mean, and every cross
    moment. The extra ones are each coordinate's transform at the arrival rate, which sets the idle
    time, and the product of the paper's transform with the total work, which ties the idle time to
    the variance.
    """

    def __init__(self, cloud: Cloud, settings: Settings) -> None:
        self.settings = settings
        self.mean = (cloud.points @ cloud.weights)[:, None]
        distance = np.abs(cloud.points - self.mean)
        spread = np.cbrt((distance * distance * distance) @ cloud.weights)[:, None]
        self.scale = np.maximum(spread, settings.least_scale)
        self.rate = 1 / np.maximum(self.mean, settings.least_scale)

    def __call__(self, points: Floats) -> Floats:
        """A row for each function and a column for each point."""
        size, each = len(points), self.settings.rows_a_coordinate
        values = np.empty((self.settings.rows(size), points.shape[1]))
        z, cube, transform, *extra = values[: each * size].reshape(each, size, -1)
        np.divide(points - self.mean, self.scale, out=z)
        np.multiply(z * z, z, out=cube)
        np.exp(-self.rate * points, out=transform)
        if extra:
            np.exp(-self.settings.arrival_rate * points, out=extra[0])
            np.multiply(transform, z.mean(axis=0), out=extra[1])
        start = each * size
        for axis in range(size):
            np.multiply(z[axis], z[axis:], out=values[start : start + size - axis])
            start += size - axis
        values[-1] = 1
        return values


class Refitter:
    """Refits one cloud after another, and remembers the largest slack left in any fit."""

    def __init__(self, settings: Settings) -> None:
        self.worst_slack = 0.0
        self._settings = settings
        self._seeds_drawn = 0
        self._highs = highspy.Highs()
        for option, value in _OPTIONS.items():
            self._highs.setOptionValue(option, value)

    def refit(self, cloud: Cloud) -> Cloud:
        """Few points with the same expectations; `worst_slack` is infinite if HiGHS fails.

        Where the grid is too coarse to fit, as for nearly constant work, the cloud's own points
        are priced as well. They always hold a solution.
        """
        rows = self._settings.rows(len(cloud.points))
        if len(cloud.weights) <= rows:
            return cloud
        functions = _Functions(cloud, self._settings)
        exact = functions(cloud.points)
        grid = self._nearest_grid_points(cloud.points)
        self._start(exact @ cloud.weights)
        seeds = grid[:, self._seeds(cloud.weights, _SEEDS_A_ROW * rows)]
        columns, lengths = [seeds], [self._add(functions(seeds))]
        slack, solution, duals = self._solve(rows)
        for points in (grid, cloud.points):
            if not _FITTED < slack < np.inf:
                break
            values = functions(points) if points is grid else exact
            norms = np.sqrt(np.einsum("ij,ij->j", values, values))
            for _ in range(_MOST_ROUNDS):
                entering = _best_of_each_block(duals @ values / norms, rows)
                if not len(entering):
                    break
                columns.append(points[:, entering])
                lengths.append(self._add(values[:, entering]))
                slack, solution, duals = self._solve(rows)
                if not _FITTED < slack < np.inf:
                    break
        self.worst_slack = max(self.worst_slack, slack)
        if slack == np.inf:
            return cloud
        weights = solution / np.concatenate(lengths)
        used = solution > 1e-12
        return Cloud(np.hstack(columns)[:, used], weights[used] / weights[used].sum())

    def _nearest_grid_points(self, points: Floats) -> Floats:
        """Round to a grid over each axis's range, spaced quadratically: finest near no work."""
        low = points.min(axis=1, keepdims=True)
        unit = np.maximum(points.max(axis=1, keepdims=True) - low, 1e-300)
        unit /= (self._settings.grid_points - 1) ** 2
        return np.asarray(low + unit * np.rint(np.sqrt((points - low) / unit)) ** 2)

    def _seeds(self, weights: Floats, count: int) -> Ints:
        """An even sample of points, different in each fit and the same in each run.

        Starting from the previous fit instead would leave its points in place for many customers,
        and the errors of that one fit would add up.
        """
        levels = (self._seeds_drawn + np.arange(count)) * _GOLDEN_RATIO % 1
        self._seeds_drawn += count
        return np.searchsorted(np.cumsum(weights)[:-1], levels)

    def _start(self, targets: Floats) -> None:
        """A new program with these right-hand sides and two slacks for each."""
        rows = len(targets)
        index = np.arange(2 * rows, dtype=np.int32)
        self._highs.clearModel()
        self._highs.addRows(rows, targets, targets, 0, index[:0], index[:0], targets[:0])
        ones, signs = np.ones(2 * rows), np.repeat([1.0, -1.0], rows)
        self._highs.addCols(
            2 * rows, ones, 0 * ones, np.inf * ones, 2 * rows, index, index % rows, signs
        )

    def _add(self, values: Floats) -> Floats:
        """Add columns, scaled to unit length, and return their lengths."""
        rows, count = values.shape
        lengths = np.sqrt(np.einsum("ij,ij->j", values, values))
        index = np.arange(rows * count, dtype=np.int32)
        zeros, entries = np.zeros(count), (values / lengths).T.ravel()
        starts, upper = index[::rows].copy(), zeros + np.inf
        self._highs.addCols(count, zeros, zeros, upper, len(index), starts, index % rows, entries)
        return np.asarray(lengths)

    def _solve(self, rows: int) -> tuple[float, Floats, Floats]:
        """The total slack, the values of the added columns, and the duals."""
        self._highs.run()
        if self._highs.getModelStatus() != highspy.HighsModelStatus.kOptimal:
            return np.inf, np.empty(0), np.empty(0)
        solution = self._highs.getSolution()
        values = np.array(solution.col_value)
        return float(values[: 2 * rows].sum()), values[2 * rows :], np.array(solution.row_dual)


def _best_of_each_block(gains: Floats, stretches: int) -> Ints:
    """The best improving column of each block of points, so that those that enter differ."""
    width = -(-len(gains) // stretches)
    padded = np.zeros(stretches * width)
    padded[: len(gains)] = gains
    best = padded.reshape(stretches, width).argmax(axis=1) + width * np.arange(stretches)
    return np.asarray(best[padded[best] > 1e-7])
