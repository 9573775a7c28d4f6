"""A bank with a line for each teller, where customers change lines: a model of your own in SimPy.

After the multi-teller bank in Law's "Simulation Modeling and Analysis". Times are in minutes.
Run this file, or: qsim sweep examples/bank_with_jockeying.py:model --vary tellers=5..7
"""

import simpy

import qsim


def bank(run, tellers=6):
    env, waits = run.env, []
    desks = [run.resource(f"teller {number + 1}") for number in range(tellers)]
    lines = [[] for _ in desks]  # who is at each teller, the one in service first

    def customer(service):
        came = env.now
        teller = min(range(tellers), key=lambda k: len(lines[k]))
        while True:
            lines[teller].append(env.active_process)
            with desks[teller].request() as turn:
                try:
                    yield turn
                except simpy.Interrupt as move:  # the old teller records this as abandoning
                    teller = move.cause
                    continue
                waits.append(env.now - came)
                yield env.timeout(service)
            break
        lines[teller].pop(0)
        if longer := [k for k in range(tellers) if len(lines[k]) >= len(lines[teller]) + 2]:
            nearest = min(longer, key=lambda k: abs(k - teller))
            lines[nearest].pop().interrupt(teller)

    def door():
        services = run.random("services")
        for gap in run.arrivals(1):
            yield env.timeout(gap)
            env.process(customer(services.exponential(4.5)))

    env.process(door())
    env.run()  # arrivals end at the horizon, and everyone inside is then served
    return {"mean_wait": sum(waits) / len(waits), "longest_wait": max(waits)}


model = qsim.CustomModel(bank, horizon=480, step=10, time_unit="minute", starts_at="09:00")

if __name__ == "__main__":
    swept = qsim.sweep(model, {"tellers": [5, 6, 7]}, replications=30, seed=1)
    waits = swept.totals.query("metric in ('mean_wait', 'longest_wait')")
    print(
        waits[["tellers", "metric", "value", "ci_low", "ci_high"]].round(2).to_string(index=False)
    )
