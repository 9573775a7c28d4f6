"""Finding stations whose servers are all held by customers who wait for one another."""

from typing import NamedTuple

from qsim.measures.records import STALLED, Rows
from qsim.measures.system import System


class Deadlock(NamedTuple):
    time: float
    stations: list[str]


def find_deadlock(system: System, spells: Rows, end: float) -> Deadlock | None:
    """The deadlock in a replication that was stopped at `end`, if it has one.

    A pool is stuck if every server that it will ever have is held by someone who waits for a
    station whose pools are all stuck.
    """
    stalled = [
        (system.links[link], system.lines[awaits], start)
        for link, awaits, start in spells[spells["kind"] == STALLED][
            ["link", "awaits", "start"]
        ].tolist()
    ]
    while stalled:
        holders = dict.fromkeys(system.pools, 0)
        for (_, pool), _, _ in stalled:
            holders[pool] += 1
        stuck = {pool for pool, n in holders.items() if n >= system.pools[pool].most_from(end)}
        awaited = {pool for _, line, _ in stalled for pool in line.pools}
        # Those who only queue behind a deadlock are not part of it.
        left = [
            (link, line, start)
            for link, line, start in stalled
            if link[1] in stuck & awaited and stuck.issuperset(line.pools)
        ]
        if len(left) == len(stalled):
            stations = {system.lines[queue].station for (queue, _), _, _ in stalled}
            return Deadlock(max(start for _, _, start in stalled), sorted(stations))
        stalled = left
    return None
