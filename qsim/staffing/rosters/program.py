"""A mixed-integer linear program, built from blocks of columns and rows and solved by HiGHS."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import highspy
import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.sparse import csgraph

from qsim.core.arrays import Bools, Floats, Ints

# These cost more than they save on rosters. A HiGHS that lacks one ignores it.
_QUICKER = {"mip_allow_restart": False, "mip_heuristic_run_feasibility_jump": False}
_FEWEST_IN_A_PART = 8  # whole variables
_FEW = 10  # one in so many fractions is rounded at a time, and so many are left to branching


class Solution(NamedTuple):
    values: Floats
    objective: float
    bound: float
    """No solution has a lower objective."""


class _Problem(NamedTuple):
    matrix: sparse.csc_array
    limits: Floats
    """The rows' lower and upper bounds."""
    low: Floats
    high: Floats
    cost: Floats
    whole: Bools
    known: Floats
    """A solution to start from; NaN where a value is not known."""


class Program:
    def __init__(self) -> None:
        self.width = self.height = 0
        self._columns: list[Floats] = []
        self._rows: list[Floats] = []
        self._entries: list[tuple[Ints, Ints, Floats]] = []

    def columns(
        self,
        count: int,
        low: ArrayLike = 0.0,
        high: ArrayLike = np.inf,
        cost: ArrayLike = 0.0,
        whole: bool = False,
    ) -> Ints:
        """Add variables, and return their numbers."""
        self._columns.append(
            np.array([np.broadcast_to(x, count) for x in (low, high, cost, whole)])
        )
        self.width += int(count)
        return np.arange(self.width - count, self.width)

    def rows(
        self, *terms: tuple[Any, Ints], low: ArrayLike = -np.inf, high: ArrayLike = np.inf
    ) -> None:
        """Add `low <= sum of coefficients @ variables <= high`.

        Coefficients are a matrix, or else a number or a vector that stands for a diagonal one.
        """
        for coefficients, variables in terms:
            if sparse.issparse(coefficients) or np.ndim(coefficients) == 2:
                matrix = sparse.coo_array(coefficients)
                count, rows, columns, values = matrix.shape[0], matrix.row, matrix.col, matrix.data
            else:
                count, values = len(variables), np.broadcast_to(coefficients, len(variables))
                rows = columns = np.arange(count)
            self._entries.append((self.height + rows, variables[columns], values))
        self._rows.append(np.array([np.broadcast_to(x, count) for x in (low, high)]))
        self.height += count

    def solve(
        self,
        seconds: float,
        gap: float = 0.0,
        nodes: int = 1,
        start: tuple[Ints, Floats] | None = None,
        relaxed: bool = False,
        groups: Sequence[Ints] = (),
    ) -> Solution | None:
        """The least objective found, or None if no solution was.

        Args:
            gap, nodes: stop at this relative gap, or after this many branches.
            start: some variables and their values in a known solution.
            relaxed: let whole variables take fractions.
            groups: variables that belong together. If given, the relaxed solution is rounded and
                then improved one group at a time. That takes time in proportion to their number,
                and is nearly as good as branching where the values are large.
        """
        low, high, cost, whole = np.hstack(self._columns).astype(float)
        rows, columns, values = map(np.concatenate, zip(*self._entries, strict=True))
        matrix = sparse.csc_array((values, (rows, columns)), (self.height, self.width), dtype=float)
        known = np.full(self.width, np.nan)
        if start is not None:
            known[start[0]] = start[1]
        problem = _Problem(matrix, np.hstack(self._rows), low, high, cost, whole > 0, known)
        options = {"time_limit": float(seconds), "mip_max_nodes": nodes, "mip_rel_gap": gap}
        if relaxed:
            return _solve(problem._replace(whole=whole < 0), options)
        return _in_groups(problem, groups, options) if groups else _solve_in_parts(problem, options)


def _in_groups(
    problem: _Problem, groups: Sequence[Ints], options: dict[str, float]
) -> Solution | None:
    """Start from the known or the rounded solution, and improve one group at a time."""
    relaxed = _solver(problem._replace(whole=problem.whole & False), options)
    if (loose := _run(relaxed, False)) is None:
        return None
    gap, every, values = options["mip_rel_gap"], np.concatenate(groups), problem.known
    options = {
        name: x if name == "mip_max_nodes" else x / len(groups) for name, x in options.items()
    }
    best = None
    if np.isnan(values[every]).any():
        if (best := _rounded(problem, relaxed, loose, options)) is None:
            return None
        values = best.values
    for group in groups:
        if best and best.objective - loose.bound <= gap * abs(loose.bound):
            break
        fixed, low, high = np.setdiff1d(every, group), problem.low.copy(), problem.high.copy()
        low[fixed] = high[fixed] = np.round(values[fixed])
        best = _solve(problem._replace(low=low, high=high, known=values), options) or best
        values = best.values if best else values
    return best and best._replace(bound=loose.bound)


def _rounded(
    problem: _Problem, relaxed: Any, found: Solution, options: dict[str, float]
) -> Solution | None:
    """Round up the variables that are nearest to it, a few at a time, while the others make up
    for it. The last few are left to branching."""
    while len(split := np.flatnonzero(problem.whole & ((found.values + 1e-6) % 1 > 2e-6))) > _FEW:
        chosen = split[np.argsort(-(found.values[split] % 1), kind="stable")[: len(split) // _FEW]]
        bounds = np.ceil(found.values[chosen]), problem.high[chosen]
        relaxed.changeColsBounds(len(chosen), chosen.astype(np.int32), *bounds)
        if (after := _run(relaxed, False)) is None:
            break
        found = after
    low = np.where(problem.whole, np.floor(found.values + 1e-6), problem.low)
    high = np.where(problem.whole, np.ceil(found.values - 1e-6), problem.high)
    return _solve(problem._replace(low=low, high=high), options)


def _solve_in_parts(problem: _Problem, options: dict[str, float]) -> Solution | None:
    """Solve independent parts alone, such as the days of a week with closed nights.

    Branching on them together takes far longer to prove the optimum.
    """
    free = problem.low < problem.high
    links = abs(problem.matrix) @ sparse.diags_array(free.astype(float))
    links.eliminate_zeros()
    labels = csgraph.connected_components(sparse.block_array([[None, links.T], [links, None]]))[1]
    columns, rows = labels[: len(free)], labels[len(free) :]
    large = np.flatnonzero(np.bincount(columns, problem.whole) >= _FEWEST_IN_A_PART)
    if len(large) < 2:
        return _solve(problem, options)
    values, bound = (
        np.where(free, 0.0, problem.low),
        float(problem.cost[~free] @ problem.low[~free]),
    )
    limits = problem.limits - problem.matrix @ values
    options = options | {"time_limit": options["time_limit"] / len(large)}
    for label in large:  # the first takes the small parts too
        own, its = (
            (x == label) | (~np.isin(x, large) & (label == large[0])) for x in (columns, rows)
        )
        own &= free
        part = _Problem(problem.matrix[:, own][its], limits[:, its], *(x[own] for x in problem[2:]))
        if (found := _solve(part, options)) is None:
            return None
        values[own], bound = found.values, bound + found.bound
    return Solution(values, float(problem.cost @ values), bound)


def _solve(problem: _Problem, options: dict[str, float]) -> Solution | None:
    return _run(_solver(problem, options), bool(problem.whole.any()))


def _solver(problem: _Problem, options: dict[str, float]) -> Any:
    model, matrix = highspy.HighsLp(), sparse.csc_array(problem.matrix)
    model.num_row_, model.num_col_ = matrix.shape
    model.col_lower_, model.col_upper_, model.col_cost_ = problem.low, problem.high, problem.cost
    model.row_lower_, model.row_upper_ = np.array(problem.limits, dtype=float, order="C")
    entries = model.a_matrix_
    entries.start_, entries.index_, entries.value_ = matrix.indptr, matrix.indices, matrix.data
    if integer := problem.whole.any():
        model.integrality_ = [highspy.HighsVarType(int(kind)) for kind in problem.whole]
    solver: Any = highspy.Highs()  # type: ignore[no-untyped-call]
    for name, value in ({"output_flag": False} | options | _QUICKER).items():
        solver.setOptionValue(name, value)
    solver.passModel(model)
    if len(known := np.flatnonzero(~np.isnan(problem.known))) and integer:
        solver.setSolution(len(known), known.astype(np.int32), problem.known[known])
    return solver


def _run(solver: Any, integer: bool) -> Solution | None:
    solver.run()
    info = solver.getInfo()
    solved = integer or solver.getModelStatus() == highspy.HighsModelStatus.kOptimal
    if not solved or info.primal_solution_status != highspy.kSolutionStatusFeasible:
        return None
    bound = info.mip_dual_bound if integer else info.objective_function_value
    return Solution(np.array(solver.getSolution().col_value), info.objective_function_value, bound)
