"""The measures of `run.resource`, against exact answers and against runs worked out by hand."""

import runpy
from pathlib import Path

import numpy as np
import pytest
import simpy
from scipy import stats

import qsim
import truth
from own_models import desk

ERLANG_C = {"delay_probability": 4 / 9, "wait_mean": 4 / 9, "mean": 26 / 9, "utilisation": 2 / 3}
ERLANG_C |= {"wait_p90": np.log(40 / 9), "flow_time_mean": 13 / 9, "throughput": 2}


def totals(script, servers=1, discipline="fcfs", again=True, until=None, **keys):
    """The totals for customers who come as `script` says: (arrival, service, priority)."""

    def scripted(run):
        env, counter = run.env, run.resource("desk", servers, discipline)

        def customer(arrival, left, *priority):
            yield env.timeout(arrival)
            while left:
                with counter.request(*priority) as turn:
                    yield turn
                    try:
                        yield env.timeout(left)
                        left = 0
                    except simpy.Interrupt as interrupt:
                        left = again * (left - (env.now - interrupt.cause.usage_since))

        for row in script:
            env.process(customer(*row))
        env.run(until)

    with pytest.warns(qsim.QsimWarning, match="one replication|followed|never leave"):
        result = qsim.run(qsim.CustomModel(scripted, **keys), replications=1)
    found = {k.metric: s.value[0] for k, s in result.total_series.items() if k.queue == "desk"}
    return found | {"warnings": " ".join(result.warnings)}


def assert_has(found, **expected):
    assert {name: found[name] for name in expected} == pytest.approx(expected)


def test_m_m_3_agrees_with_erlang_c():
    model = qsim.CustomModel(desk, horizon=150, warm_up=30, step=50)
    result = qsim.run(model, replications=300, seed=1)
    for metric, exact in ERLANG_C.items():
        truth.assert_within_noise(result.total_series["desk", metric, ""], exact, limit=3.5)
    assert result.total_series["all", "cost", ""].value == 120


def test_changing_demand_and_abandonment_agree_with_exact():
    rate, servers = "3 + 2 * sin(t)", {"at": [0, 2], "values": [2, 4]}
    keys = {"horizon": 5, "step": 1, "warm_up": 1, "answer_within": 0.2}
    parameters = {"rate": rate, "servers": servers, "patience": 2}
    own = qsim.run(
        qsim.CustomModel(desk, parameters=parameters, block_size=100, **keys),
        replications=1500,
        seed=1,
    )
    station = {"arrival_rate": rate, "servers": servers, "service_rate": 1, "abandon_rate": 0.5}
    exact = qsim.run(qsim.Study(stations={"desk": station}, **keys), "exact")
    for metric in ("mean", "variance", "waiting", "busy", "all_busy_probability"):
        truth.assert_within_noise(own.series["desk", metric, ""], exact.values(metric))
    shared = own.total_series.keys() & exact.total_series.keys()
    assert len(shared) > 25
    for key in shared:
        truth.assert_within_noise(own.total_series[key], exact.total_series[key].value)
    empty = [r.distribution().query("at == 3 and count == 2")["probability"] for r in (own, exact)]
    assert empty[0].item() == pytest.approx(empty[1].item(), abs=4 * np.sqrt(0.25 / 1500))


def test_a_shift_starts_everyone_who_can_start_and_overtime_is_staffed_time():
    servers = {"at": [0, 2, 4], "values": [0, 3, 1], "period": 10}
    found = totals([(0, 3), (0, 4), (1, 1), (5, 1)], servers, horizon=10)
    assert_has(found, wait_mean=(2 + 2 + 1 + 1) / 4, served=4, utilisation=9 / (6 + 6 + 1))


def test_a_repeating_schedule_goes_on_past_the_horizon_and_lets_the_run_end():
    servers = {"at": [0, 1], "values": [1, 0], "period": 7}
    assert_has(totals([(2, 3), (2, 1)], servers, horizon=3), wait_mean=(5 + 12) / 2, present=2)


def test_priorities_are_kept():
    found = totals([(0, 2, 5), (0.5, 4, 5), (1, 1, 1)], discipline="priority", horizon=10)
    assert_has(found, wait_mean=(0 + 2.5 + 1) / 3, wait_max=2.5)


@pytest.mark.parametrize(
    ("again", "expected"),
    [
        (True, {"served": 3, "lost": 0, "wait_mean": 1, "flow_time_mean": 10 / 3, "busy": 0.7}),
        (False, {"served": 2, "lost": 1, "wait_mean": 0, "busy": 0.4}),
    ],
)
def test_a_pre_empted_customer_goes_on_with_its_visit_or_is_lost(again, expected):
    script = [(0, 4, 2), (1, 2, 1), (4, 1, 1)]
    found = totals(script, discipline="preemptive-priority", again=again, horizon=10)
    assert_has(found, arrived=3, delay_probability=0, **expected)


@pytest.mark.parametrize(
    ("discipline", "kind"),
    [
        ("fcfs", simpy.Resource),
        ("priority", simpy.PriorityResource),
        ("preemptive-priority", simpy.PreemptiveResource),
    ],
)
def test_events_come_in_the_same_order_as_with_simpys_own_resources(discipline, kind):
    def trace(run, recorded):
        env, seen = run.env, []
        counter = run.resource("desk", 2, discipline) if recorded else kind(env, 2)
        assert isinstance(counter, kind)

        def customer(number, arrival, service, patience, priority, polite):
            yield env.timeout(arrival)
            with counter.request(*(() if discipline == "fcfs" else (priority, polite % 2))) as turn:
                try:
                    if turn in (yield turn | env.timeout(patience)):
                        seen.append((number, env.now, counter.count, len(counter.queue)))
                        yield env.timeout(service)
                except simpy.Interrupt as interrupt:
                    seen.append((number, env.now, interrupt.cause.usage_since))
            seen.append((number, env.now))

        for number, row in enumerate(run.random().integers(0, [20, 4, 4, 3, 3], (40, 5)).tolist()):
            env.process(customer(number, *row))
        env.run()
        return seen

    models = [qsim.CustomModel(trace, parameters={"recorded": flag}) for flag in (True, False)]
    for seed in range(50):
        assert models[0].replicate(seed) == models[1].replicate(seed)


def test_those_present_at_the_horizon_are_followed_unless_it_says_stop():
    script = [(0, 4), (1, 4), (2, 4)]
    assert_has(totals(script, until=5, horizon=5), wait_mean=3, flow_time_mean=7, present=2)
    stopped = totals(script, until=5, horizon=5, at_horizon="stop")
    assert_has(stopped, wait_mean=1.5, flow_time_mean=4, present=2)


def test_without_a_horizon_the_totals_end_where_the_function_stopped():
    assert_has(totals([(0, 4), (1, 4), (10, 6)], warm_up=6), utilisation=0.8, arrived=1, served=2)


def test_a_wait_that_never_ends_is_reported():
    found = totals([(0, 1), (3, 1)], {"at": [0, 2], "values": [1, 0]}, horizon=5)
    assert found["wait_mean"] == np.inf
    assert "some visits to desk could not be followed" in found["warnings"]


def test_each_replication_may_have_its_own_servers_and_its_own_end():
    def day(run):
        counter = run.resource("desk", servers := run.random().choice([1, 4]))
        counter.request()
        run.env.run(end := run.random().uniform(1, 2))
        return {"server time": servers * end, "end": end}

    result = qsim.run(qsim.CustomModel(day, at_horizon="stop"), replications=25, seed=1)
    found = {key.metric: series.value[0] for key, series in result.total_series.items()}
    assert_has(found, busy=1, utilisation=found["end"] / found["server time"])


@pytest.mark.parametrize("horizon", [None, 40])
@pytest.mark.parametrize(
    ("rate", "integral"),
    [
        (50, lambda t: 50 * t),
        ("50 + 50 * sin(t)", lambda t: 50 * (t + 1 - np.cos(t))),
        (lambda t: 3 * t, lambda t: 1.5 * t**2),
        (
            {"at": [0, 1], "values": [0, 100], "period": 2},
            lambda t: 100 * (t // 2 + np.maximum(t % 2 - 1, 0)),
        ),
    ],
)
def test_arrivals_are_poisson_at_the_rate_given(rate, integral, horizon):
    def arrive(run):
        times = [0.0]
        for gap in run.arrivals(rate):
            if times[-1] + gap > 40:
                break
            times.append(times[-1] + gap)
        return np.array(times)

    times = qsim.CustomModel(arrive, horizon).replicate(seed=1)
    assert stats.kstest(np.diff(integral(times)), "expon").pvalue > 0.001
    assert abs(len(times) - integral(40)) < 4 * np.sqrt(integral(40))


def test_arrivals_invert_the_integral_exactly():
    def arrive(run, rate):
        return np.cumsum(list(run.arrivals(rate)))

    model = qsim.CustomModel(arrive, horizon=30)
    even, wavy = (model.replace(rate=rate).replicate(5) for rate in (1, "1 + cos(t)"))
    count = min(len(even), len(wavy))
    assert (wavy + np.sin(wavy))[:count] == pytest.approx(even[:count], abs=1e-5)


def test_a_rate_that_is_drawn_in_each_replication_is_not_taken_from_another():
    def arrive(run):
        level = 1000 * (1 + run.seed % 2)
        return {"share": len(list(run.arrivals(lambda t: level * t))) / (level / 2)}

    share = qsim.run(qsim.CustomModel(arrive, 1), replications=20, seed=1).total_series
    assert share["all", "share", ""].value == pytest.approx(1, abs=4 / np.sqrt(500 * 20))


def test_the_bank_with_jockeying_gives_the_figures_of_a_separate_simulator():
    example = runpy.run_path(Path(__file__).parents[2] / "examples/bank_with_jockeying.py")
    result = qsim.run(example["model"], replications=100, seed=1)
    for metric, value, error in (("mean_wait", 1.22, 0.06), ("longest_wait", 18.8, 0.6)):
        found = result.total_series["all", metric, ""]
        assert abs(found.value - value) < 3 * np.hypot(found.stderr, error)
    assert ("all", "served", "") not in result.total_series
