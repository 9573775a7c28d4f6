"""The moment equations under a compiled surrogate.

The surrogate is called by its address, so that one cached copy of the solver serves them all.
"""

import functools
from typing import Any

import numpy as np
from llvmlite import ir
from numba import config, extending, types

from qsim.core.arrays import Floats, Ints
from qsim.core.compile import kernel
from qsim.core.errors import MethodError
from qsim.methods.moments import system as at
from qsim.methods.moments.equations import assemble
from qsim.methods.moments.runge_kutta import Integration, advance
from qsim.methods.moments.system import System
from qsim.methods.moments.thresholds import prepare

_TAIL = types.UniTuple(types.float64, 6)
_SIGNATURE = _TAIL(*[types.float64] * 5)
_UNCOMPILED: dict[int, Any] = {}  # surrogates by their id, under NUMBA_DISABLE_JIT=1


@functools.cache
def address_of(surrogate: Any) -> int:
    """Where the machine code of a `kernel` is, after compiling it or reading it from the cache."""
    if config.DISABLE_JIT:
        _UNCOMPILED[id(surrogate)] = surrogate
        return id(surrogate)
    if not extending.is_jitted(surrogate):
        raise MethodError("`compiled` must be a function decorated with qsim.kit.kernel")
    surrogate.compile(_SIGNATURE.args)
    result = surrogate.overloads[_SIGNATURE.args]
    if result.signature != _SIGNATURE:
        raise MethodError("`compiled` must return six floats, in the order of qsim.kit.Tail")
    return int(types.CompileResultWAP(result).address)


def _call_compiled(_: Any, address: Any, given: Any) -> Any:
    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        function = ir.FunctionType(context.get_value_type(_TAIL), [ir.DoubleType()] * 5)
        values = [builder.extract_value(arguments[1], k) for k in range(5)]
        return builder.call(builder.inttoptr(arguments[0], function.as_pointer()), values)

    return _TAIL(address, given), generate


def _call_uncompiled(address: int, given: Any) -> Any:
    return _UNCOMPILED[address](*given)


_call = _call_uncompiled if config.DISABLE_JIT else extending.intrinsic(_call_compiled)


@kernel(inner=True, _nrt=False, forceinline=True)
def fill_tails(surrogate: int, tails: Floats) -> None:
    """Fill in each tail that is marked as needing the surrogate."""
    for k in range(tails.shape[1]):
        if tails[at.NEEDED, k]:
            given = tails[0, k], tails[1, k], tails[2, k], tails[3, k], tails[4, k]
            tail = _call(surrogate, given)
            for row in range(6):
                tails[at.EXCESS + row, k] = tail[row]


@kernel(inner=True, _nrt=False)
def derivative(system: System, cell: int, offset: float, state: Floats, out: Floats) -> None:
    prepare(system, cell, offset, state)
    fill_tails(system.surrogate, system.tails)
    assemble(system, state, out)


def advance_system(system: System, run: Integration, budget: int) -> int:
    """`runge_kutta.advance` for these equations."""
    return _advance_and_read(system, run, budget, np.empty(0, np.int64), np.empty((0, 0, 0)))


def read_tails(system: System, run: Integration, cells: Ints, out: Floats) -> None:
    """`system.tails` at each point of a finished run, as `out[row, point, threshold]`."""
    _advance_and_read(system, run, 0, cells, out)


@kernel(_nrt=False)
def _advance_and_read(
    system: System, run: Integration, budget: int, cells: Ints, out: Floats
) -> int:
    """Both jobs are in one kernel, so that the derivative is compiled once."""
    for point in range(len(cells)):
        offset = run.points[point] - run.breaks[cells[point]]
        derivative(system, cells[point], offset, run.states[point], run.rows[0])
        for row in range(out.shape[0]):
            for k in range(out.shape[2]):
                out[row, point, k] = system.tails[row, k]
    return advance(derivative, system, run, budget)
