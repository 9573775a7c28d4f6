"""Where a chain settles, by inverse iteration."""

from collections.abc import Callable

import numpy as np

from qsim.core.arrays import Floats
from qsim.core.errors import MethodError

SHIFT = 1e-11
"""The ε of the resolvent, as a part of the fastest rate."""
_SETTLED = 1e-12
_MOST_ROUNDS = 200


def settle(resolvent: Callable[[Floats], Floats], start: Floats) -> Floats:
    """The long-run distribution from `start`, given the map from p to (ε − Qᵀ)⁻¹p.

    Each round runs the chain for an exponential time of mean 1/ε. Unlike the balance equations
    alone, this also serves a chain with absorbing states or several closed classes.
    """
    masses = start
    for _ in range(_MOST_ROUNDS):
        before, masses = masses, np.maximum(resolvent(masses), 0)
        masses /= masses.sum()
        if np.abs(masses - before).sum() < _SETTLED:
            return masses
    raise MethodError('it settles too slowly to find a steady state; use over = "time"')
