"""The moment equations under a compiled surrogate.

The surrogate is called by its address, so that one cached copy of the solver serves them all.
"""

import functools
from typing import Any

from llvmlite import ir
from numba import extending, types

from qsim.core.arrays import Floats
from qsim.core.compile import kernel
from qsim.core.errors import MethodError
from qsim.methods.moments import layout as at
from qsim.methods.moments.equations import assemble
from qsim.methods.moments.layout import System
from qsim.methods.moments.probes import prepare
from qsim.methods.moments.runge_kutta import Walk, march

_ANSWER = types.UniTuple(types.float64, 6)
_SIGNATURE = _ANSWER(*[types.float64] * 5)


@functools.cache
def address_of(surrogate: Any) -> int:
    """Where the machine code of a `kernel` is, after compiling it or reading it from the cache."""
    if not extending.is_jitted(surrogate):
        raise MethodError("`compiled` must be a function decorated with qsim.kit.kernel")
    surrogate.compile(_SIGNATURE.args)
    result = surrogate.overloads[_SIGNATURE.args]
    if result.signature != _SIGNATURE:
        raise MethodError("`compiled` must return six floats, in the order of qsim.kit.Tail")
    return int(types.CompileResultWAP(result).address)


@extending.intrinsic  # type: ignore[untyped-decorator]
def _call(_: Any, address: Any, given: Any) -> Any:
    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        function = ir.FunctionType(context.get_value_type(_ANSWER), [ir.DoubleType()] * 5)
        values = [builder.extract_value(arguments[1], k) for k in range(5)]
        return builder.call(builder.inttoptr(arguments[0], function.as_pointer()), values)

    return _ANSWER(address, given), generate


@kernel(inner=True, _nrt=False, forceinline=True)
def answer(surrogate: int, probes: Floats) -> None:
    """Let the surrogate answer each probe that is asked."""
    for k in range(probes.shape[1]):
        if probes[at.ASKED, k]:
            given = probes[0, k], probes[1, k], probes[2, k], probes[3, k], probes[4, k]
            tail = _call(surrogate, given)
            for row in range(6):
                probes[at.EXCESS + row, k] = tail[row]


@kernel(inner=True, _nrt=False, forceinline=True)
def derivative(system: System, cell: int, offset: float, state: Floats, out: Floats) -> None:
    prepare(system, cell, offset, state)
    answer(system.surrogate, system.probes)
    assemble(system, state, out)


@kernel(_nrt=False)
def march_system(system: System, walk: Walk, budget: int) -> int:
    return march(derivative, system, walk, budget)
