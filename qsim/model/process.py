"""Jump processes: any Markov model on counts, as jump vectors and their rates."""

import contextlib
import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from qsim.core.arrays import Floats, Ints
from qsim.core.errors import ModelError, QsimError, brief, suggest
from qsim.model.curve import make_curve
from qsim.model.expressions.functions import Elementwise
from qsim.model.keys import dotted, located
from qsim.model.markov import States
from qsim.model.network import Network
from qsim.model.timeline import Timeline

_TRIED = 128


@dataclass(frozen=True)
class Jump:
    """One kind of event: it adds `change` to the counts, at `rate(t, x)`.

    `x` maps each name to its count; closures pass counts that are not whole. Write `rate` for one
    state. If it gives the same values on arrays of states, it is called so, which is much faster.
    """

    change: Mapping[str, int]
    rate: Callable[[Any, Mapping[str, Any]], Any]


class JumpProcess:
    """A Markov process on named counts, which take the place of queues in a study.

    >>> JumpProcess({"ill": 1}, [Jump({"ill": -1}, lambda t, x: 0.2 * x["ill"])])
    JumpProcess(ill; 1 jumps)
    """

    names: tuple[str, ...]
    initial: Ints
    changes: Ints
    """The jump vectors, `[jump, name]`."""

    def __init__(self, initial: Mapping[str, int], jumps: Sequence[Jump]) -> None:
        if not isinstance(initial, Mapping) or not initial:
            raise ModelError('give each count its start, as in {"well": 99, "ill": 1}', "initial")
        if not jumps or not all(isinstance(j, Jump) and callable(j.rate) for j in jumps):
            raise ModelError("give a list of Jump(change, rate), each rate a function", "jumps")
        self.names = tuple(map(str, initial))
        self._rates = [Elementwise(functools.partial(_call, j.rate, self.names)) for j in jumps]
        with located("initial"):
            self.initial = self._vector(initial)
            if (self.initial < 0).any():
                raise ModelError("a count cannot start below zero")
        changes = []
        for number, jump in enumerate(jumps):
            with located(f"jumps[{number}].change"):
                changes.append(self._vector(jump.change))
        self.changes = np.array(changes)

    def rates(self, t: Any, counts: Any) -> Floats:
        """The rates `[jump, ...]` at `counts[name, ...]`, and a time or matching array of times.

        They are as the user's functions give them: a method that visits whole states must check
        that none is negative or NaN, and that none leads below zero.
        """
        counts = np.asarray(counts, dtype=float)
        return np.array([self._rate(number, t, counts) for number in range(len(self._rates))])

    def timeline(self, end: float) -> Timeline:
        """Cells on [0, `end`] within which the rates are smooth in time, and their jumps.

        They are found by tracing every rate at the initial counts and at two states beside them.
        """
        self._try_varied_states(end)
        parts = []
        for counts in (self.initial, self.initial + 1, self.initial // 2 + 1):
            for number in range(len(self._rates)):
                rate = functools.partial(self._size_over_time, number, counts)
                rate(np.array([0.0, end]))  # a function that fails names itself
                with located(f"jumps[{number}].rate"):
                    parts.append(make_curve(rate, "rate").timeline(end))
        return Timeline.stack(parts)

    def _size_over_time(self, number: int, counts: Ints, t: Any) -> Floats:
        states = np.multiply.outer(counts, np.ones(np.shape(t)))
        return np.abs(np.nan_to_num(self._rate(number, t, states), posinf=0.0, neginf=0.0))

    def _rate(self, number: int, t: Any, counts: Floats) -> Floats:
        try:
            times = np.broadcast_to(t, counts.shape[1:]) if getattr(t, "ndim", 0) else t
            return self._rates[number](times, *counts)
        except QsimError:
            raise
        except Exception as error:
            raise ModelError(
                f"the function failed with {brief(error)}; rate(t, x) must return a number, "
                f"and x has the keys {', '.join(self.names)}",
                f"jumps[{number}].rate",
            ) from error

    def _try_varied_states(self, end: float) -> None:
        """Find out, before any method runs, which rates mean another thing on arrays."""
        rng = np.random.default_rng(0)
        sizes = np.geomspace(2, 4 * self.initial.max() + 200, _TRIED)
        counts = np.floor(rng.random((len(self.names), _TRIED)) * sizes)
        counts[:, 0] = self.initial
        for rate in self._rates:
            with contextlib.suppress(Exception):  # these states may be impossible
                rate(end * rng.random(_TRIED), *counts, checks=_TRIED)

    def _vector(self, counts: Mapping[str, int]) -> Ints:
        for name, count in counts.items():
            if name not in self.names:
                raise ModelError(f"unknown count; {suggest(name, self.names)}", dotted(name))
            if not isinstance(count, int | np.integer):
                raise ModelError(f"expected a whole number, not {brief(count)}", dotted(name))
        return np.array([counts.get(name, 0) for name in self.names], dtype=np.int64)

    def __repr__(self) -> str:
        return f"JumpProcess({', '.join(self.names)}; {len(self.changes)} jumps)"


def _call(rate: Callable[..., Any], names: Sequence[str], t: Any, *counts: Any) -> Any:
    return rate(t, dict(zip(names, counts, strict=True)))


class NetworkProcess(JumpProcess):
    """A Markovian network as a jump process.

    The jumps are an arrival at each queue, a departure from each, and a move along each route.
    The rates are defined between whole counts too: a station admits in proportion to how much
    of its last place is free.
    """

    def __init__(self, network: Network) -> None:
        self.network, self.names, self.initial = network, network.names, network.initial
        unit = np.eye(len(self.names), dtype=np.int64)
        moves = unit[network.route_target] - unit[network.route_source]
        self.changes = np.concatenate([unit, -unit, moves])

    def timeline(self, end: float) -> Timeline:
        return self.network.timeline

    def rates(self, t: Any, counts: Any) -> Floats:
        net, counts = self.network, np.maximum(counts, 0.0)
        times = np.reshape(t, np.shape(t) or (1,) * (counts.ndim - 1))
        arrival, service, abandon, servers, capacity, probability = (
            np.moveaxis(values, -1, 0) for values in net.at(times)
        )
        states, queues = States(net, counts, servers, capacity), range(len(self.names))
        busy = net.in_service(counts, servers)
        admits = np.array([np.broadcast_to(states.finding(q).room, busy.shape[1:]) for q in queues])
        ends = np.stack([service * busy, abandon * (counts - busy)])
        source, target = net.route_source, net.route_target
        routed = ends[net.route_after_abandon.astype(int), source] * probability
        moves, kept = routed.copy(), routed.copy()
        crossing = net.station[source] != net.station[target]
        moves[crossing] *= admits[target[crossing]]
        kept[~net.stays[target]] = moves[~net.stays[target]]
        leaves = ends.sum(axis=0)
        np.subtract.at(leaves, source, kept)
        return np.concatenate([arrival * admits, np.maximum(leaves, 0.0), moves])
