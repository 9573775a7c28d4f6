"""Functions for the tests of CustomModel. The file is also given to the command line."""

import qsim


def desk(run, rate=2.0, servers=3, patience=None):
    """An M/M/c queue with a mean service time of 1, perhaps with abandonment."""
    env, services, patiences = run.env, run.random("services"), run.random("patience")
    counter = run.resource("desk", servers)

    def customer(service):
        with counter.request() as turn:
            if patience is None:
                yield turn
            elif turn not in (yield turn | env.timeout(patiences.exponential(patience))):
                return
            yield env.timeout(service)

    def door():
        for gap in run.arrivals(rate):
            yield env.timeout(gap)
            env.process(customer(services.exponential()))

    env.process(door())
    env.run(run.horizon)
    return {"cost": 40 * servers} if isinstance(servers, int) else None


def noisy(run, mean=0.0):
    return {"x": mean + run.random("common").normal() + run.random(mean).normal()}


def fails_at_times(run):
    def customer():
        yield run.env.timeout(1)
        return 1 / (run.seed % 7)

    run.env.process(customer())
    run.env.run()
    return run.seed


model = qsim.CustomModel(desk, horizon=30, step=5, warm_up=10, answer_within=0.5)
