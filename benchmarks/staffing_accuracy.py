"""How well schedules hold their targets on the example of Pender and Massey (2017).

Prints the table in docs/background/staffing.md. It takes several minutes.
"""

import itertools
import warnings

import numpy as np

import qsim

INTERVAL, PARTS, HORIZON = 0.05, 4, 20
CASES = [
    *(("delay_probability", target, ("gva", "marginal")) for target in (0.1, 0.5, 0.9)),
    *(("abandon_probability", target, ("marginal",)) for target in (0.01, 0.05, 0.1)),
]


def model(abandon_rate, tandem):
    keys = {"servers": 100, "service_rate": 1, "abandon_rate": abandon_rate}
    stations = {"first": keys | {"arrival_rate": "100 + 20*sin(t)"}}
    if tandem:
        onward = {"after_service": {"second": 1}, "after_abandon": {"second": 1}}
        stations = {"first": stations["first"] | onward, "second": keys}
    return qsim.Study(stations=stations, horizon=HORIZON)


def judge(study, table, column, metric):
    """The exact metric of each station, averaged over the arrivals of each interval."""
    times = (np.arange(HORIZON / INTERVAL * PARTS) + 0.5) * INTERVAL / PARTS
    servers = {
        f"{name}.servers": {"at": rows["start"], "values": rows[column]}
        for name, rows in table.groupby("queue")
    }
    result = qsim.run(study.replace(servers, times=times), "exact")
    first = study.queues[0]
    onward = result.values("busy") + first.abandon_rate.constant * result.values("waiting")
    for name, arrivals in zip(study.queue_names, (first.arrival_rate(times), onward), strict=False):
        weights = arrivals.reshape(-1, PARTS)
        yield (weights * result.values(metric, name).reshape(-1, PARTS)).sum(1) / weights.sum(1)


def span(series, start=3):
    late = np.concatenate([values[round(start / INTERVAL) :] for values in series])
    return f"{late.min():.4f} to {late.max():.4f}"


def main():
    warnings.simplefilter("ignore", qsim.QsimWarning)
    print("| target | Erlang per interval (one station) | `gva` | `marginal` |\n|---|---|---|---|")
    for metric, target, methods in CASES:
        found = {"erlang": [], "gva": [], "marginal": []}
        for method, rate, tandem in itertools.product(methods, (0.5, 2), (False, True)):
            study = model(rate, tandem)
            arguments = {metric: target, "interval": INTERVAL, "replications": 100, "seed": 1}
            table = qsim.staff(study, method=method, **arguments).table
            found[method] += judge(study, table, "servers", metric)
            if method == "marginal" and not tandem:
                found["erlang"] += judge(study, table, "erlang_c_servers", metric)
        cells = " | ".join(span(series) if series else "" for series in found.values())
        print(f"| {metric.replace('_', ' ')} {target} | {cells} |", flush=True)


if __name__ == "__main__":
    main()
