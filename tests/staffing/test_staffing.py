import dataclasses
import math

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import qsim

pytestmark = pytest.mark.filterwarnings("ignore:staff. in simulation")
QUICK = {"replications": 200, "seed": 1}


def sinusoid(abandon_rate, tandem=False, horizon=8):
    """The example of Pender and Massey (2017)."""
    keys = {"servers": 100, "service_rate": 1, "abandon_rate": abandon_rate}
    stations = {"a": keys | {"arrival_rate": "100 + 20*sin(t)"}}
    if tandem:
        stations["a"] |= {"after_service": {"b": 1}, "after_abandon": {"b": 1}}
        stations["b"] = keys
    return qsim.Study(stations=stations, horizon=horizon)


def desk(horizon=4, **keys):
    keys = {"servers": 1, "arrival_rate": 10, "service_rate": 1} | keys
    return qsim.Study(stations={"desk": keys}, horizon=horizon, answer_within=0.1)


def true_values(study, queue, metric, edges):
    """The exact metric averaged over each interval's outside arrivals, on a fine grid."""
    parts = round(edges[1] / 0.01)
    times = edges[:-1, None] + np.diff(edges)[:, None] * (np.arange(parts) + 0.5) / parts
    values = qsim.run(study.replace(times=times.ravel()), "exact").values(metric, queue)
    weights = study.queues[0].arrival_rate(times)
    return (weights * values.reshape(times.shape)).sum(axis=1) / weights.sum(axis=1)


def judged(schedule):
    rows = schedule.table
    edges = np.append(rows["start"], rows["end"].iloc[-1])
    return true_values(schedule.study, rows["queue"][0], rows["metric"][0], edges)


@pytest.mark.parametrize("abandon_rate", [0.5, 2])
@pytest.mark.parametrize("target", [0.1, 0.5, 0.9])
@pytest.mark.parametrize(("method", "above"), [("gva", 0.06), ("marginal", 0.005)])
def test_delay_stays_at_its_target(abandon_rate, target, method, above):
    study = sinusoid(abandon_rate)
    schedule = qsim.staff(study, delay_probability=target, interval=0.05, method=method, **QUICK)
    gaps = judged(schedule)[schedule.table["start"] >= 3] - target
    assert gaps.min() >= -0.06
    assert gaps.max() <= above


def test_both_stations_of_a_tandem_hold_their_targets():
    targets = {"a": 0.5, "b": 0.1}
    study = sinusoid(0.5, tandem=True, horizon=5)
    schedule = qsim.staff(
        study, delay_probability=targets, interval=0.05, replications=3000, seed=1
    )
    late = schedule.table.query("start >= 3")
    noise = 4 * (late["achieved_ci_high"] - late["achieved_ci_low"]) / 3.92
    assert set(late["queue"]) == {"a", "b"}
    assert (late["achieved"] <= late["target"] + 0.005 + noise).all()
    assert (late["achieved"] >= late["target"] - 0.06 - noise).all()


@pytest.mark.parametrize(("abandon_rate", "target"), [(0.5, 0.01), (2, 0.05), (0.5, 0.1)])
def test_abandonment_targets_hold_on_the_true_probability(abandon_rate, target):
    schedule = qsim.staff(
        sinusoid(abandon_rate, horizon=5), abandon_probability=target, interval=0.05, **QUICK
    )
    true = judged(schedule)
    assert true.max() <= target
    assert true[schedule.table["start"] >= 3].mean() > 0.8 * target


def test_erlang_c_swings_where_the_schedule_holds():
    schedule = qsim.staff(sinusoid(0.5, horizon=13), delay_probability=0.1, interval=0.05, seed=1)
    late = schedule.table.query("start >= 3")
    assert late["erlang_c_achieved"].min() < 0.01
    assert late["erlang_c_achieved"].max() > 0.5
    assert schedule.table["holds"].all()
    assert not schedule.warnings


@given(
    st.integers(1, 40),
    st.sampled_from([0, 0.3, 2]),
    st.sampled_from([0.5, 2]),
    st.floats(0.5, 0.95),
)
@settings(max_examples=8)
def test_a_service_level_holds_and_no_server_can_be_spared(rate, abandon_rate, interval, target):
    study = desk(arrival_rate=f"{rate}*(1 + 0.5*sin(t))", abandon_rate=abandon_rate)
    schedule = qsim.staff(study, service_level=target, interval=interval, **QUICK)
    assert judged(schedule).min() >= target - 0.001
    starts, servers = schedule.table["start"].tolist(), schedule.table["servers"].to_numpy()
    for fewer in servers - np.eye(len(servers), dtype=int):
        thinner = schedule.study.replace(servers={"at": starts, "values": fewer})
        assert judged(dataclasses.replace(schedule, study=thinner)).min() < target + 0.001


def test_rounding_does_not_inflate_staffing():
    calls = {"servers": 1, "arrival_rate": 100 / 30, "service": {"dist": "exponential", "mean": 3}}
    study = qsim.Study(
        stations={"desk": calls}, over="steady-state", time_unit="min", answer_within="20 s"
    )
    (row,) = qsim.staff(study, service_level=0.8, shrinkage=0.3, seed=1).table.itertuples()
    assert (row.servers, row.rostered, row.erlang_c_servers) == (14, 20, 14)
    assert row.predicted == pytest.approx(0.8884, abs=1e-4)
    assert abs(row.achieved - 0.8884) < row.achieved_ci_high - row.achieved_ci_low
    thirteen = qsim.run(study.replace(servers=13), "exact").values("service_level")
    assert thirteen == pytest.approx(0.7956, abs=1e-4)


@pytest.mark.parametrize("method", ["marginal", "gva", "uniformization"])
def test_an_empty_interval_needs_no_servers_but_a_backlog_does(method):
    study = desk(horizon=60, arrival_rate={"at": [0, 15, 30], "values": [0, 8, 0]})
    table = qsim.staff(study, delay_probability=0.2, interval=15, method=method, **QUICK).table
    assert (table["servers"] > 0).tolist() == [False, True, True, False]
    assert table["achieved"].notna().tolist() == [False, True, False, False]


def test_a_model_without_any_demand_needs_no_servers():
    assert (
        not qsim.staff(desk(arrival_rate=0), delay_probability=0.2, interval=1, **QUICK)
        .table["servers"]
        .any()
    )


def test_a_ward_gets_the_fewest_beds():
    ward = qsim.example("ward")
    (beds,) = qsim.staff(ward, delay_probability=0.1, **QUICK).table["servers"]
    delay = [
        qsim.run(ward.replace(servers=n), "exact").values("delay_probability")
        for n in (beds, beds - 1)
    ]
    assert delay[0] <= 0.1 < delay[1]


@pytest.mark.parametrize("method", ["fluid", "diffusion", "gcs", "gck", "sampled", "exact"])
@pytest.mark.parametrize("target", [{"delay_probability": 0.3}, {"abandon_probability": 0.05}])
def test_every_suitable_method_lands_near_the_best_schedule(method, target):
    study = desk(arrival_rate="40 + 10*sin(t)", abandon_rate=1, initial=40)
    best, found = (
        qsim.staff(study, **target, interval=0.5, method=m, **QUICK) for m in ("marginal", method)
    )
    assert (best.table["servers"] - found.table["servers"]).abs().max() <= 4


def test_a_plug_in_that_gives_only_two_moments_can_staff():
    class InfiniteServers(qsim.Closure):
        def solve(self, study):
            estimates = qsim.Estimates(study)
            for metric in ("mean", "variance"):
                estimates.add(metric, np.full(len(study.points), 100))
            return estimates

    study = desk(arrival_rate=100)
    schedule = qsim.staff(study, delay_probability=0.1, interval=1, method=InfiniteServers, **QUICK)
    assert set(schedule.table["servers"]) == {math.ceil(100 + 1.2816 * 10)}


@pytest.mark.parametrize(("method", "used"), [(None, "marginal"), ("auto", "events")])
def test_lognormal_service_is_staffed_by_a_closure_or_by_simulation(method, used):
    study = desk(service_rate=None, service={"dist": "lognormal", "mean": 1, "scv": 2})
    schedule = qsim.staff(
        study, service_level=0.8, interval=1, method=method, replications=1000, seed=1
    )
    assert (schedule.method, schedule.simulator) == (used, "events")
    assert schedule.table["holds"].all()
    assert schedule.table["achieved"].max() < 0.95


def test_classes_share_their_station_s_target():
    study = qsim.example("triage").replace(horizon=12)
    schedule = qsim.staff(study, delay_probability=0.2, interval=4, replications=4000, seed=1)
    assert set(schedule.table["queue"]) == {"ed"}
    assert schedule.table["achieved"].to_numpy() == pytest.approx(
        schedule.table["predicted"], abs=0.02
    )
    assert schedule.table["holds"].all()


def test_a_random_demand_level_takes_more_servers():
    plain = desk(arrival_rate=50, abandon_rate=1, initial=50)
    varied = plain.replace(demand_level={"dist": "gamma", "mean": 1, "scv": 0.03})
    few, many = (
        qsim.staff(s, service_level=0.9, interval=2, replications=4000, seed=1)
        for s in (plain, varied)
    )
    assert (many.table["servers"] > few.table["servers"]).all()
    assert many.table["holds"].all()


def test_a_target_that_cannot_be_met_is_named_with_its_interval(command, tmp_path):
    desk(arrival_rate={"at": [0, 3], "values": [2, 30]}).save(tmp_path / "m.toml")
    bounds = ["--minimum", 6, "--maximum", 12]
    done = command(
        "staff", "m.toml", "--delay-probability", "20%", "--interval", 1, *bounds, "-o", "s.csv"
    )
    assert done.returncode == 1
    assert "cannot be met with the maximum of 12 servers in 1 of 4 intervals: 3 to 4" in done.stderr
    assert pd.read_csv(tmp_path / "s.csv")["servers"].tolist() == [6, 6, 6, 12]


def test_the_command_writes_a_table_a_model_a_plot_and_a_report(command, tmp_path):
    name = '<b>&"'
    keys = {"servers": 1, "arrival_rate": 3, "service_rate": 0.5}
    qsim.Study(stations={name: keys}, horizon=120, time_unit="minute", starts_at="Sun 23:00").save(
        tmp_path / "m.toml"
    )
    outputs = ["-o", "s.csv", "--model-out", "s.toml", "--plot", "s.png", "--report", "s.html"]
    target = ["--service-level", f"{name}=0.8", "--answer-within", "20 s", "--shrinkage", 0.25]
    done = command("staff", "m.toml", *target, "-n", 500, "--seed", 1, *outputs)
    assert done.returncode == 0, done.stderr
    table = pd.read_csv(tmp_path / "s.csv")
    assert list(table.columns[:5]) == ["queue", "start", "end", "servers", "achieved"]
    assert table["clock"].tolist() == ["Sun 23:00", "Sun 23:30", "Mon 00:00", "Mon 00:30"]
    assert table["rostered"].tolist() == [math.ceil(n * 4 / 3) for n in table["servers"]]
    staffed = qsim.load(tmp_path / "s.toml").queues[0].servers
    assert staffed(table["start"]).tolist() == table["servers"].tolist()
    page = (tmp_path / "s.html").read_text(encoding="utf-8")
    assert name not in page
    assert "&lt;b&gt;&amp;" in page


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({}, "give a target"),
        ({"delay_probability": 80}, "0.8 for 80%"),
        ({"delay_probability": {"dsk": 0.1}}, "'desk'"),
        ({"abandon_probability": 0.1}, "nobody abandons"),
        ({"delay_probability": 0.1, "interval": 0}, "above 0"),
        ({"delay_probability": 0.1, "interval": "30 min"}, "time_unit"),
        ({"delay_probability": 0.1, "shrinkage": 30}, "0.3 for 30%"),
        ({"delay_probability": 0.1, "minimum": 5, "maximum": 2}, "below the minimum"),
        ({"service_level": 0.8, "method": "fluid"}, "no service level"),
    ],
)
def test_bad_requests_are_refused(arguments, words):
    with pytest.raises(qsim.InputError, match=words):
        qsim.staff(desk(), **arguments)


def test_a_wait_among_priority_classes_is_staffed_by_simulation():
    study = qsim.example("triage").replace(horizon=4)
    schedule = qsim.staff(study, service_level=0.8, interval=2, replications=400, seed=1)
    assert (schedule.method, schedule.simulator) == ("events", "events")
    assert schedule.table["holds"].all()


@pytest.mark.parametrize("target", [{"service_level": {"a": 0.8}}, {"abandon_probability": 0.1}])
def test_waits_behind_a_full_station_are_staffed_by_following_customers(target):
    first = {"servers": 1, "arrival_rate": 3, "service_rate": 1, "abandon_rate": 1}
    second = {"servers": 2, "service_rate": 1, "waiting_room": 0, "when_full": "stay"}
    stations = {"a": first | {"after_service": {"b": 1}}, "b": second}
    study = qsim.Study(stations=stations, horizon=2, answer_within=0.1)
    schedule = qsim.staff(study, interval=2, **target, **QUICK)
    assert (schedule.method, schedule.simulator) == ("events", "events")
    assert schedule.table["holds"].all()
