"""How many servers are free for a queue, and who is ahead of an arrival."""

from qsim.compiled.lanes import inlined
from qsim.engines.events.state import NONE, PRE_EMPTIVE, State, rule


@inlined
def free(s: State, pool: int) -> float:
    """How many more customers can start. After a drop in servers it may be negative."""
    return s.pools[pool].places - s.pools[pool].in_use  # type: ignore[no-any-return]


@rule
def spare(s: State, q: int) -> float:
    """The free servers that this queue's station will get, after other stations' claims."""
    queue, total = s.queues[q], 0.0
    for own in range(queue.links, queue.links_end):
        left, link = free(s, s.links[own].pool), s.pools[s.links[own].pool].links
        while link != NONE:
            other = s.queues[s.links[link].queue]
            if other.station != queue.station and other.priority <= queue.priority:
                left -= other.waiting
            link = s.links[link].next_in_pool
        total += max(left, 0.0)
    return total


@rule
def waiting_at(s: State, station: int, priority: float) -> int:
    """How many wait at a station with this priority or a better one."""
    count, q = 0, s.stations[station].queues
    while q != NONE:
        count += s.queues[q].waiting * (s.queues[q].priority <= priority)
        q = s.queues[q].next_class
    return count


@inlined
def can_start(s: State, q: int) -> bool:
    """Whether someone who joins the queue now will start at once."""
    queue, servers = s.queues[q], spare(s, q)
    if queue.discipline == PRE_EMPTIVE and free(s, queue.pool) >= 0:
        servers += serving_below(s, q)
    return waiting_at(s, queue.station, float(queue.priority)) < servers


@rule
def serving_below(s: State, q: int) -> int:
    """How many of lower classes are in service at the queue's station."""
    count, other = 0, s.stations[s.queues[q].station].queues
    while other != NONE:
        if s.queues[other].priority > s.queues[q].priority:
            count += s.links[s.queues[other].links].serving
        other = s.queues[other].next_class
    return count
