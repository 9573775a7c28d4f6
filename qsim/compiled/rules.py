"""The rules of a Markovian station, for compiled code. `qsim.model.markov` has them for arrays."""

from qsim.compiled.lanes import Lanes, inlined, minimum


@inlined
def in_service(count: Lanes, free: Lanes) -> Lanes:
    """How many of a class are in service, given the servers that higher classes leave `free`."""
    return minimum(count, free)


@inlined
def departure_rate(count: Lanes, free: Lanes, service: Lanes, abandon: Lanes) -> Lanes:
    """The rate at which a class's customers finish service or abandon."""
    busy = in_service(count, free)
    return service * busy + abandon * (count - busy)


@inlined
def is_full(present: Lanes, capacity: Lanes) -> Lanes:
    """Whether a station refuses a customer from outside it. It never refuses a move within it."""
    return present >= capacity
