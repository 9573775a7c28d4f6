"""What both kinds of study share: starting replications, following customers out, and the log."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from qsim.core.arrays import Bools
from qsim.engines.simpy.replication import KEYS, Replication
from qsim.engines.simpy.state import LOST, OUTCOMES, Visit, Visits
from qsim.replication.simulator import Block, Numbers

_FEWEST_EVENTS = 32


def random_keys(block: Block, queues: int) -> list[list[list[int]]]:
    """Keys `[replication][queue]`: those of a Replication, and then one for the probes."""
    words = [
        block.stream(queue).generate_state(block.size * (KEYS + 1), np.uint64)
        for queue in range(queues)
    ]
    keys = np.stack(words).view(np.int64).reshape(queues, block.size, KEYS + 1)
    return keys.transpose(1, 0, 2).tolist()


class Allowance:
    """How many events a block's replications may spend on seeing their last customers out.

    Once one has run out the result carries a warning anyway, so the rest get less.
    """

    def __init__(self) -> None:
        self.exceeded = False

    def last_event(self, run: Replication) -> int:
        """The count of events at which to give up, if the run-out starts now."""
        work = run.events + run.backlog
        return 2 * work + 200 if self.exceeded else 30 * work + 20_000


def see_out(
    run: Replication, watched: Callable[[Visit], bool], last_event: float, until: float = math.inf
) -> None:
    """Run until every watched visit has ended or is stuck, or up to that event or time."""
    while run.events < last_event and run.agenda.peek() <= until and not run.exhausted:
        present = run.present()
        if not any(watched(visit) and not run.is_stuck(visit) for visit in present):
            return
        run.advance(until, max(len(present), _FEWEST_EVENTS))


def log_columns(
    replication: int, visits: Visits, kept: Bools, names: Sequence[str]
) -> dict[str, Numbers]:
    """The kept visits as rows of the log, with NaN for what never happened."""
    rows = Visits(*(column[kept] for column in visits))
    start, departure = (
        np.where(t < np.inf, t, np.nan) for t in (rows.service_start, rows.departure)
    )
    return {
        "replication": np.full(len(start), replication),
        "customer": rows.customer.astype(np.int64),
        "queue": np.array(names, dtype=object)[rows.queue.astype(np.intp)],
        "arrival": rows.arrival,
        "service_start": start,
        "departure": departure,
        "wait": np.where(rows.outcome == LOST, np.nan, rows.wait),
        "outcome": np.array(OUTCOMES, dtype=object)[rows.outcome.astype(np.intp)],
    }


def joined(logs: Sequence[dict[str, Numbers]]) -> dict[str, Numbers] | None:
    return {name: np.concatenate([log[name] for log in logs]) for name in logs[0]} if logs else None
