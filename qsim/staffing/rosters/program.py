"""A mixed-integer linear program, built from blocks of columns and rows and solved by HiGHS."""

from typing import Any, NamedTuple

import highspy
import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from qsim.core.arrays import Floats, Ints

# These cost more than they save on rosters. A HiGHS that lacks one ignores it.
_QUICKER = {"mip_allow_restart": False, "mip_heuristic_run_feasibility_jump": False}


class Solution(NamedTuple):
    values: Floats
    bound: float
    """No solution has a lower objective."""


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
        nodes: int = 2**31 - 1,
        start: tuple[Ints, Floats] | None = None,
        relaxed: bool = False,
    ) -> Solution | None:
        """The least objective found, or None if no solution was.

        Args:
            gap, nodes: stop at this relative gap, or after this many branches.
            start: some variables and their values in a known solution.
            relaxed: let whole variables take fractions.
        """
        low, high, cost, whole = np.hstack(self._columns).astype(float)
        rows, columns, values = map(np.concatenate, zip(*self._entries, strict=True))
        matrix = sparse.csc_array((values, (rows, columns)), (self.height, self.width), dtype=float)
        model = highspy.HighsLp()
        model.num_row_, model.num_col_ = matrix.shape
        model.col_lower_, model.col_upper_, model.col_cost_ = low, high, cost
        model.row_lower_, model.row_upper_ = np.hstack(self._rows).astype(float)
        entries = model.a_matrix_
        entries.start_, entries.index_, entries.value_ = matrix.indptr, matrix.indices, matrix.data
        if integer := whole.any() and not relaxed:
            model.integrality_ = [highspy.HighsVarType(int(kind)) for kind in whole]
        solver: Any = highspy.Highs()  # type: ignore[no-untyped-call]
        options = {"output_flag": False, "time_limit": float(seconds), "mip_max_nodes": nodes}
        for name, value in (options | {"mip_rel_gap": gap} | _QUICKER).items():
            solver.setOptionValue(name, value)
        solver.passModel(model)
        if start is not None and integer:
            solver.setSolution(len(start[0]), start[0].astype(np.int32), start[1].astype(float))
        solver.run()
        info = solver.getInfo()
        if info.primal_solution_status != highspy.kSolutionStatusFeasible:
            return None
        bound = info.mip_dual_bound if integer else info.objective_function_value
        return Solution(np.array(solver.getSolution().col_value), bound)
