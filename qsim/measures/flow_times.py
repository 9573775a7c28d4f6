"""The flow time of each numbered customer, in each queue and in all of them."""

import math

import numpy as np

from qsim.core.arrays import Floats
from qsim.core.compile import kernel
from qsim.measures.records import LOST, Records


@kernel(_nrt=False)
def add_flow_times(records: Records, first: int, times: Floats) -> int:
    """Fill `times[replication, queue, customer]` from the replication `first` on.

    It must hold NaN, which stays where a customer was never admitted. The last queue stands for
    all, and a visit that never ended gives infinity. Returns the number of visits.
    """
    end = count = 0
    for number in range(len(records.visit_ends)):
        start, end = end, records.visit_ends[number]
        for row in range(start, end):
            visit = records.visits[np.uint64(row)]
            if visit.outcome < LOST and 1 <= visit.customer <= times.shape[2]:
                count += 1
                for queue in (np.int64(visit.queue), times.shape[1] - 1):
                    place = (
                        np.uint64(first + number),
                        np.uint64(queue),
                        np.uint64(visit.customer - 1),
                    )
                    so_far = 0.0 if math.isnan(times[place]) else times[place]
                    times[place] = so_far + (visit.departure - visit.arrival)
    return count
