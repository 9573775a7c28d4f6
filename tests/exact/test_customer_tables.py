import math

import numpy as np
import pytest
from scipy import integrate, stats

import qsim
from qsim.theory.customers import customer_tables, has_customer_tables


def desk(answer_within=0.4, **keys):
    keys = {"arrival_rate": 3, "service_rate": 1, "servers": 3} | keys
    return qsim.Study(stations={"desk": keys}, horizon=4, step=0.25, answer_within=answer_within)


def follow(study, start, ahead):
    """One customer's fate, from forward equations over the number ahead of it."""
    network, k = study.run_out, np.arange(ahead + 1)

    def slope(t, y, servers, counting):
        rates = network.at(t)
        service, abandon = rates.service_rate[0], rates.abandon_rate[0]
        waits = k >= servers
        down = service * np.minimum(k, servers) + abandon * np.maximum(k - servers, 0)
        change = []
        for p, own in ((y[: len(k)], service), (y[len(k) : -2], 0.0)):
            flow = p * down * (1 if own else waits)
            change.append(np.append(flow[1:], 0) - flow - p * np.where(waits, abandon, own))
        waiting = y[: len(k)] @ waits
        return np.concatenate([change[0], change[1] * counting, [abandon * waiting, waiting]])

    deadline = start + study.answer_within
    edges = np.unique([start, deadline, 70, *network.timeline.breaks[network.timeline.jumps]])
    y, level = np.concatenate([k == ahead, k == ahead, [0.0, 0.0]]), 0.0
    for begin, end in zip(edges[edges >= start], edges[edges > start], strict=False):
        servers, unanswered = network.at(begin).servers[0], slice(len(k), -2)
        span = begin, end - 1e-12
        args = servers, begin < deadline
        y = integrate.solve_ivp(slope, span, y, "DOP853", args=args, rtol=1e-9, atol=1e-11).y[:, -1]
        if begin <= deadline:
            level += y[unanswered][k < servers].sum()
            y[unanswered] *= k >= servers
    return y[-2], y[-1], level


@pytest.mark.parametrize(
    "keys",
    [
        {"abandon_rate": 0.7},
        {"servers": {"at": [0, 1, 1.65, 2.2, 4.5], "values": [4, 1, 0, math.inf, 2]}},
        {"servers": {"at": [0, 1], "values": [4, 1], "period": 1.5}, "abandon_rate": 0.5},
        {"service_rate": "1.5 + sin(3*t)", "abandon_rate": "0.6 + 0.5*cos(t)"},
    ],
)
def test_tables_match_a_customer_followed_forwards(keys):
    study = desk(**keys)
    tables = customer_tables(study, 0, 9)
    for point, ahead in [(0, 8), (3, 2), (5, 4), (16, 5)]:
        found = [table[point, ahead] for table in tables.by_metric().values()]
        assert found == pytest.approx(follow(study, study.points[point], ahead), abs=2e-7)


def test_steps_can_replace_the_servers():
    steps = [0, 1, 2.5], [4, 1, 3]
    for keys in ({}, {"abandon_rate": "1 + t"}):
        study = desk(servers={"at": steps[0], "values": steps[1]}, waiting_room=2, **keys)
        written = customer_tables(study, 0, 12).by_metric()
        passed = customer_tables(desk(waiting_room=2, **keys), 0, 12, servers=steps)
        for metric, table in passed.by_metric().items():
            assert table == pytest.approx(written[metric], abs=1e-9)


def test_a_line_that_stops_for_ever():
    study = desk(servers={"at": [0, 3], "values": [1, 0]}, service_rate=20)
    tables = customer_tables(study, 0, 3)
    assert tables.stranded[11] == pytest.approx(stats.poisson.cdf([0, 1, 2], 5))
    assert np.isinf(tables.wait_mean[11:]).all()
    assert tables.wait_mean[0] == pytest.approx([0, 0.05, 0.1])


def test_a_long_stiff_cell_settles_at_once():
    study = desk(servers={"at": [0, 3.9], "values": [2, 3]}, service_rate=1e9)
    wait = customer_tables(study, 0, 5).wait_mean[0]
    assert wait * 2e9 == pytest.approx([0, 0, 1, 2, 3], abs=1e-6)


def test_which_queues_have_tables():
    classes = {name: {"priority": n, "service_rate": 1} for n, name in enumerate("ab", 1)}
    stations = {
        "held": {"servers": 1, "service_rate": 1, "after_service": {"full": 1}},
        "full": {"servers": 1, "service_rate": 1, "waiting_room": 0, "when_full": "stay"},
        "ranked": {"servers": 1, "discipline": "preemptive-priority", "classes": classes},
        "general": {"servers": 1, "service": {"dist": "deterministic", "mean": 1}},
    }
    study = qsim.Study(stations=stations, horizon=1)
    assert [has_customer_tables(study, q) for q in range(5)] == [0, 1, 1, 0, 0]
