"""cimba (a C engine under compiled Python) on the E2/E4/3 queue.

Servers are standing processes that take from a store, which is faster in cimba than a process for
each customer.
"""

import cimba
import numpy as np

SERVERS, MEAN_GAP, MEAN_SERVICE = 3, 1.0, 2.7


class Shop(cimba.Model):
    customers: cimba.Param[int] = 1
    line: cimba.Store[float]
    total_flow_time: cimba.Output[float]

    @cimba.on_start
    def open(self):
        self.total_flow_time = 0.0

    @cimba.process
    def arrivals(self):
        for _ in range(self.customers):
            cimba.hold(cimba.random.erlang(2, MEAN_GAP / 2))
            self.line.put(cimba.now())

    @cimba.process(copies=SERVERS)
    def server(self):
        while True:
            arrived = self.line.get()
            cimba.hold(cimba.random.erlang(4, MEAN_SERVICE / 4))
            self.total_flow_time += cimba.now() - arrived


def mean_flow_times(customers: int, replications: int) -> np.ndarray:
    """Each replication's flow time, averaged over its customers."""
    shop = Shop()
    shop.customers = customers
    results = cimba.Experiment(shop, replications=replications, seed=1).run(workers=1)
    return np.ravel(results[shop].total_flow_time.values) / customers
