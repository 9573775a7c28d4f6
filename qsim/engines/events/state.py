"""The arrays that hold a model and the state of one replication.

Rows refer to one another by number, and NONE is no row. In each kind of row the fields that are
fixed by the model come first.
"""

from typing import Any, NamedTuple

from qsim.core.compile import kernel
from qsim.engines.general.draws import Tables
from qsim.measures.records import row_type

rule = kernel(inner=True, compact=True, _nrt=False)
"""The decorator for the engine's functions, apart from those marked `inlined`."""

NONE = -1

WAITING, IN_SERVICE, BLOCKED, GONE, HOLD, STAFF, ROOM, MACHINE, UNUSED = range(9)
"""What a job is. The first four are a customer's states. A HOLD is a server that is kept or in
turnaround. The next three are the clocks of a pool's schedule, of a station's waiting room, and of
a server that can break down."""

FCFS, PRE_EMPTIVE, LIFO = range(3)
LEAVE, STAY, BLOCK, PUSH_OUT = range(4)
RESUME, RESTART, FINISH = range(3)


JOB = row_type(
    "arrival since service_start wait work patience stretch entered",
    "doing next previous place queue order key redraws link pool server target customer entry kept",
    "watched held first joined up",
)
"""A customer on its current visit, a hold, a clock, or the head of a list.

- `next` and `previous` are its neighbours in a circular list: a line, those in service in a pool,
  or those blocked by a station.
- `place` is its place in a heap of timers, or 0. Within an instant, timers go by `order`.
- `work` and `patience` are NaN until they are drawn, and `stretch` is a varying mean service time.
- `server` is the row of its machine; while it is blocked, it is its turn among the blocked.
- `up` says that a machine works, or that a customer who shares a processor has been given a timer.
- A machine is `held` if someone in service has it.
- `kept` is its first hold, and a hold's `kept` is the next.

The job with a queue's number heads its line, and is the timer of its outside arrivals.
"""

QUEUE = row_type(
    "total lost_digits attained counted",
    "station pool group priority discipline when_full next_class next_rival links links_end routes "
    "abandon_routes routes_end balk balk_end releases releases_end listed listed_end initial "
    "arrival service patience batch turnaround service_mean sharers "
    "waiting stream batches cell",
    "contested keeps_server direct quiet timed changed",
)
"""- `group` is the first of the queues that compete with it for servers, and holds their `changed`.
- `pool` is the first of its pools, and `timed` says that a service is simply a duration.
- `contested` says that an arrival may be refused or may balk.
- `direct` says that nothing else in an instant can affect who gets a free server.
- `quiet` says that a departure matters to nobody else unless someone waits in this queue.
- `total`, `lost_digits`, `stream`, `batches` and `cell` say how far its arrivals have got.
- `sharers` heads those in service under processor sharing, who had `attained` at time `counted`.
"""

POOL = row_type(
    "on_duty working places in_use share",
    "job links next_in_group drop schedule machines machines_end up down holds serving change",
    "shared by_all pre_emptive reviewed",
)
"""`places` is how many can be in service at once, and `by_all` means processor sharing. Its job
heads those in service and is the clock of its schedule, which has reached the row `change`."""

STATION = row_type("room", "job queues schedule present change")
"""Its job heads those who are blocked until it has room, and is the clock of its waiting room."""

LINK = row_type(integers="queue pool next_in_pool serving")
ROUTE = row_type("probability", "target curve")
CHANGE = row_type("time value")
"""A step of a schedule. Each schedule ends with one at an infinite time."""

LEVEL = row_type("amount since")
"""A number of servers that is recorded as spells: each link has one for DOWN, OVERTIME and
SHARING, in that order."""

COMING = row_type("time work")
"""An outside arrival that has been drawn, and its service. Each queue has AHEAD of them."""
AHEAD = 16

TIMER = row_type("time", "job")

RUN = row_type(
    "until followed customers at_least at_most factor extra now end_of_instant level",
    "queues pools stations links clocks most_jobs most_visits most_spells visits spells "
    "jobs unused begun watched arrived blocked turns changed joined moving",
    "latecomers thrifty rounds crowded",
)
"""The limits, the lengths of the arrays and of the lists in them, and counters.

`jobs` rows have been used so far, and `unused` is the first that is free again.
`crowded` says that fewer than half are left, though an instant can add a hold for each job.
"""


class State(NamedTuple):
    """Everything that the engine reads and writes."""

    run: Any
    jobs: Any
    queues: Any
    pools: Any
    stations: Any
    links: Any
    levels: Any
    routes: Any
    changes: Any
    numbers: Any
    """The queues' chances of balking, the stations that they release, and their arrival times."""
    coming: Any
    timers: Any
    arrivals: Any
    ties: Any
    """Heaps: of all timers but the outside arrivals, of those, and of what is due this instant."""
    changed: Any
    joined: Any
    moving: Any
    """Lists for this instant: groups whose servers must be given out, customers whose patience
    may have to run, and customers who need a place at another station."""
    visits: Any
    spells: Any
    tables: Tables
