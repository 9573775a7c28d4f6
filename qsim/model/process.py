"""Jump processes: any Markov model on counts, as jump vectors and their rates."""

import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from qsim.core.arrays import Floats, Ints
from qsim.core.errors import ModelError, QsimError, brief, suggest
from qsim.model.curve import make_curve
from qsim.model.keys import Table, dotted, located
from qsim.model.network import Network
from qsim.model.timeline import Timeline


@dataclass(frozen=True)
class Jump:
    """One kind of event: it adds `change` to the counts, at `rate(t, x)`.

    `x` maps each name to its count. Methods call `rate` with arrays of counts and times where it
    can take them, which is much faster; closures call it with counts that are not whole.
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
        self._jumps = tuple(Jump(Table(jump.change), jump.rate) for jump in jumps)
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
        return np.stack([self._rate(number, t, counts) for number in range(len(self._jumps))])

    def timeline(self, end: float) -> Timeline:
        """Cells on [0, `end`] within which the rates are smooth in time, and their jumps.

        They are found by tracing every rate at the initial counts and at two states beside them.
        """
        parts = []
        for counts in (self.initial, self.initial + 1, self.initial // 2 + 1):
            for number in range(len(self._jumps)):
                rate = functools.partial(self._size_over_time, number, counts)
                rate(np.array([0.0, end]))  # a function that fails names itself
                with located(f"jumps[{number}].rate"):
                    parts.append(make_curve(rate, "rate").timeline(end))
        return Timeline.stack(parts)

    def _size_over_time(self, number: int, counts: Ints, t: Any) -> Floats:
        states = np.multiply.outer(counts, np.ones(np.shape(t)))
        return np.abs(np.nan_to_num(self._rate(number, t, states), posinf=0.0, neginf=0.0))

    def _rate(self, number: int, t: Any, counts: Floats) -> Floats:
        rate, shape = self._jumps[number].rate, counts.shape[1:]
        with np.errstate(all="ignore"):
            try:
                values = rate(t, dict(zip(self.names, counts.copy(), strict=True)))
                return np.broadcast_to(np.asarray(values, dtype=float), shape)
            except Exception:  # it may only take one state at a time
                pass
            times = np.broadcast_to(t, shape).ravel().tolist()
            states = counts.reshape(len(counts), -1).T
            try:
                values = [
                    float(rate(time, dict(zip(self.names, state, strict=True))))
                    for time, state in zip(times, states, strict=True)
                ]
            except QsimError:
                raise
            except Exception as error:
                raise ModelError(
                    f"the function failed with {brief(error)}; rate(t, x) must return a number, "
                    f"and x has the keys {', '.join(self.names)}",
                    f"jumps[{number}].rate",
                ) from error
        return np.reshape(values, shape)

    def _vector(self, counts: Mapping[str, int]) -> Ints:
        for name, count in counts.items():
            if name not in self.names:
                raise ModelError(f"unknown count; {suggest(name, self.names)}", dotted(name))
            if not isinstance(count, int | np.integer):
                raise ModelError(f"expected a whole number, not {brief(count)}", dotted(name))
        return np.array([counts.get(name, 0) for name in self.names], dtype=np.int64)

    def __repr__(self) -> str:
        return f"JumpProcess({', '.join(self.names)}; {len(self.changes)} jumps)"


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
        busy = net.in_service(counts, servers)
        present = np.zeros_like(counts)
        np.add.at(present, net.station, counts)
        admits = np.clip(capacity - present[net.station], 0.0, 1.0)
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
