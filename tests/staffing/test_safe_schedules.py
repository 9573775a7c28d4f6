"""Schedules hold for the customers who really come, and other harm is stated."""

import numpy as np
import pytest

import qsim
from qsim.theory.erlang import erlang

QUICK = {"replications": 200, "seed": 1}
pytestmark = pytest.mark.filterwarnings("ignore:staff")


def steady(answer_within=0.1, **keys):
    desk = {"servers": 1, "arrival_rate": 10, "service_rate": 1} | keys
    return qsim.Study(stations={"desk": desk}, over="steady-state", answer_within=answer_within)


def from_log(schedule, replications):
    """Each row's metric among simulated customers, with its standard error."""
    log = qsim.run(schedule.study, log=True, replications=replications, seed=99).log
    for row in schedule.table.dropna(subset="target").itertuples():
        came = log[(log["queue"] == row.queue) & log["arrival"].between(row.start, row.end)]
        counted = came["outcome"] != "lost" if row.metric == "abandon_probability" else 1
        hit = {
            "abandon_probability": came["outcome"] == "abandoned",
            "delay_probability": came["service_start"] != came["arrival"],
            "service_level": came["service_start"] - came["arrival"]
            <= schedule.study.answer_within,
        }[row.metric]
        sums = (
            came.assign(hit=hit, counted=counted).groupby("replication")[["hit", "counted"]].sum()
        )
        value = sums["hit"].sum() / sums["counted"].sum()
        yield (
            row,
            value,
            np.linalg.norm(sums["hit"] - value * sums["counted"]) / sums["counted"].sum(),
        )


def random_network(seed):
    """Two or three Markov stations with overflow, feedback and redials."""
    rng = np.random.default_rng(seed)
    names = ["a", "b", "c"][: rng.integers(2, 4)]
    stations = {}
    for name in names:
        keys = {
            "servers": 3,
            "service_rate": rng.uniform(0.7, 2),
            "abandon_rate": rng.choice([1, 5]),
        }
        if name == "a" or rng.random() < 0.3:
            keys["arrival_rate"] = f"{rng.uniform(2, 8):.2f} * (1 + 0.5*sin(t))"
        following = names[(names.index(name) + 1) % len(names)]
        keys["after_abandon"] = {following: rng.uniform(0.5, 0.9)}
        keys["after_service"] = {str(rng.choice(names)): rng.uniform(0.1, 0.4)}
        stations[name] = keys | ({"waiting_room": rng.integers(1, 4)} if rng.random() < 0.3 else {})
    target = [{"service_level": 0.7}, {"abandon_probability": 0.2}, {"delay_probability": 0.4}]
    return qsim.Study(stations=stations, horizon=6, answer_within=0.05), target[seed % 3]


@pytest.mark.parametrize("seed", range(3))
def test_on_a_network_what_is_said_to_hold_does_hold_in_the_log(seed):
    study, target = random_network(seed)
    schedule = qsim.staff(study, interval=3, replications=4000, seed=1, **target)
    assert schedule.table["holds"].all()
    for row, value, stderr in from_log(schedule, 3000):
        sign = -1 if row.metric == "service_level" else 1
        assert sign * (value - row.target) < 3.5 * stderr
        assert value == pytest.approx(row.achieved, abs=5 * stderr)


def test_redials_come_when_the_desk_is_busy():
    desk = {"servers": 5, "arrival_rate": 4.5, "service_rate": 1, "abandon_rate": 5}
    orbit = {"servers": np.inf, "service_rate": 2, "after_service": {"desk": 1}}
    stations = {"desk": desk | {"after_abandon": {"orbit": 0.9}}, "orbit": orbit}
    study, target = qsim.Study(stations=stations, horizon=100), {"desk": 0.2}
    schedule = qsim.staff(study, abandon_probability=target, interval=50, replications=1000, seed=1)
    assert schedule.table["servers"].tolist() == [7, 7]
    assert schedule.table["holds"].all()


def test_overflow_comes_in_bursts_and_no_unstable_schedule_is_tried():
    main = {"servers": 20, "arrival_rate": 20, "service_rate": 1, "abandon_rate": 10}
    backup = {"servers": 1, "service_rate": 1}
    stations = {"main": main | {"after_abandon": {"backup": 1}}, "backup": backup}
    study = qsim.Study(stations=stations, over="steady-state", answer_within=0.1)
    (row,) = qsim.staff(study, service_level={"backup": 0.8}, **QUICK).table.itertuples()
    assert row.servers == 8
    assert row.predicted == pytest.approx(0.86281, abs=1e-5)  # from the two-dimensional chain
    assert abs(row.achieved - 0.86281) < row.achieved_ci_high - row.achieved_ci_low


def test_a_planning_error_that_simulation_shows_is_corrected(monkeypatch):
    from qsim.staffing import trials

    def hopeful(horizon, goals, servers, run, approximate, predict=trials.predict):
        return predict(horizon, goals, servers + 2, run, approximate)

    monkeypatch.setattr(trials, "predict", hopeful)
    study = steady(abandon_rate=1).replace(over="time", horizon=20)
    schedule = qsim.staff(study, service_level=0.8, interval=10, replications=2000, seed=1)
    assert schedule.table["achieved"].min() > 0.8


def test_work_left_at_the_horizon_is_stated():
    emails = steady(4, service_rate=2).replace(over="time", horizon=8, time_unit="hour")
    schedule = qsim.staff(emails, service_level=0.9, interval=1, replications=2000, seed=1)
    hours, occupancy, left = schedule.summary.loc[0, ["server_hours", "occupancy", "work_left"]]
    in_service = schedule.table["servers"].iloc[-1] / 2
    assert hours * occupancy + left + in_service == pytest.approx(40, abs=0.7)
    assert f"{left:.3g} server-hours of work left" in schedule.warnings[0]


def test_losses_that_a_target_does_not_count_are_stated():
    schedule = qsim.staff(steady(abandon_rate=1, waiting_room=0), abandon_probability=0.1, **QUICK)
    assert "91% of arrivals at desk are lost" in schedule.warnings[0]


def test_a_hopeless_interval_keeps_its_maximum():
    study = steady(arrival_rate=200).replace(over="time", horizon=2, initial=100)
    schedule = qsim.staff(study, service_level=0.8, interval=1, maximum=9, **QUICK)
    assert schedule.table["servers"].tolist() == [9, 9]
    with pytest.raises(qsim.InputError, match="9 servers are below the load"):
        qsim.staff(steady(), service_level=0.8, maximum=9)


def ward(**keys):
    """An offered load of 42 beds, in stays of two days."""
    beds = {"servers": 1, "arrival_rate": 42 / 48, "service_rate": 1 / 48, "initial": 42} | keys
    return qsim.Study(stations={"ward": beds}, horizon=24, time_unit="hour", starts_at="00:00")


def test_stays_that_outlast_the_day_are_planned_in_the_repeating_state():
    counts = np.arange(43, 70)
    needed = counts[erlang(42, 1, counts)["delay_probability"] <= 0.1][0]
    wanted = {"delay_probability": 0.1, "interval": 24, "replications": 2000, "seed": 1}
    schedule, once = qsim.staff(ward(), **wanted), qsim.staff(ward(), repeat=False, **wanted)
    assert schedule.repeats and schedule.table["holds"].all()
    assert once.table["servers"][0] < schedule.table["servers"][0] == needed
    true = erlang(42, 1, needed)["delay_probability"]
    assert schedule.table["predicted"][0] == pytest.approx(true, abs=0.002)


def test_a_repeating_schedule_does_not_depend_on_where_the_day_is_cut():
    def servers(rates):
        rate = {"at": [0, 8, 16], "values": rates, "period": 24}
        study = ward(arrival_rate=rate, service_rate=1 / 6, initial=0)
        return (
            qsim.staff(study, delay_probability=0.2, interval=8, **QUICK).table["servers"].tolist()
        )

    assert servers([0.2, 1, 3]) == np.roll(servers([3, 0.2, 1]), -1).tolist()


@pytest.mark.parametrize("abandon_rate", [0, 1])
def test_a_mean_wait_gets_the_fewest_servers(abandon_rate):
    counts = np.arange(1, 30)
    waits = erlang(10, 1, counts, abandon_rate)["wait_mean"]
    schedule = qsim.staff(steady(abandon_rate=abandon_rate), wait_mean=0.05, **QUICK)
    assert schedule.table["servers"][0] == counts[waits <= 0.05][0]


@pytest.mark.parametrize("abandon_rate", [0, 2])
def test_a_percentile_of_the_wait_holds_in_the_log(abandon_rate):
    study = steady(abandon_rate=abandon_rate).replace(over="time", horizon=10)
    schedule = qsim.staff(study, wait_percentile=(90, 0.2), interval=10, replications=1000, seed=1)
    (row,) = schedule.table.itertuples()
    shares = []
    for servers in (row.servers - 1, row.servers):
        log = qsim.run(study.replace(servers=servers), log=True, replications=1000, seed=2).log
        shares.append((log["wait"] <= 0.2).mean())
    noise = row.achieved_ci_high - row.achieved_ci_low
    assert shares[0] - noise < 0.9 < shares[1] + noise
    assert [row.achieved, row.predicted] == pytest.approx([shares[1]] * 2, abs=1.5 * noise)


def test_an_occupancy_cap_adds_servers_where_it_binds():
    schedule = qsim.staff(steady(arrival_rate=100), service_level=0.8, max_occupancy=0.85, **QUICK)
    assert schedule.table["servers"].tolist() == [118, 118]
    assert schedule.table["predicted"][1] == pytest.approx(100 / 118)


def test_an_overall_target_needs_fewer_servers_and_respects_its_floor():
    study = steady(abandon_rate=1).replace(over="time", horizon=13, arrival_rate="20 + 15*sin(t)")
    wanted = {"service_level": 0.8, "interval": 0.5, **QUICK}
    each, overall = (
        qsim.staff(study, **wanted),
        qsim.staff(study, overall=True, floor=0.7, **wanted),
    )
    rows = overall.table
    assert rows["servers"].sum() < each.table["servers"].sum()
    assert 0.8 <= np.average(rows["predicted"], weights=rows["arrivals"]) < 0.805
    assert rows["predicted"].min() >= 0.7


def skills(**study):
    keys = {"arrival_rate": 4, "service_rate": 1}
    stations = {
        "sales": keys | {"served_by": ["sellers", "both"]},
        "help": keys | {"served_by": ["both"]},
    }
    pools = {"sellers": {"servers": 2}, "both": {"servers": 2}}
    return qsim.Study(stations=stations, pools=pools, answer_within=0.1, **study)


def test_one_pool_for_two_stations_is_one_erlang_c_queue():
    study = skills(over="steady-state").replace(
        {"sales.served_by": ["both"], "pools.sellers": None}
    )
    counts = np.arange(9, 20)
    needed = counts[erlang(8, 1, counts, answer_within=0.1)["service_level"] >= 0.8][0]
    schedule = qsim.staff(study, service_level=0.8, **QUICK)
    assert schedule.study.server_pools[0].servers.constant == needed
    assert schedule.table["occupancy"].iloc[-1] == pytest.approx(8 / needed, abs=0.005)


def test_the_cheaper_pool_takes_the_work_that_it_can():
    def staffed(cost):
        wanted = {"pools": {"sellers": 1, "both": cost}, "interval": 10, "replications": 600}
        schedule = qsim.staff(skills(horizon=10), service_level=0.8, seed=1, **wanted)
        assert schedule.table["holds"].all()
        return schedule.table.set_index("queue")["servers"]

    dear, cheap = staffed(3), staffed(0.5)
    assert dear["sellers"] >= 4 > cheap["sellers"]
    assert dear["sales"] == dear["sellers"] + dear["both"]


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"floor": 0.6}, "goes with --overall"),
        ({"overall": True, "floor": 0.9}, "stricter"),
        ({"max_occupancy": 85}, "0.8 for 80%"),
        ({"wait_mean": "-1"}, "above 0"),
        ({"wait_percentile": (0.9, 1)}, "from 1 to below 100"),
        ({"pools": ["boht"]}, "did you mean 'both'"),
        ({"pools": ["sellers"]}, "none of the chosen pools serves help"),
        ({"shrinkage": {"noon": 0.3}}, '"12:00"'),
        ({"shrinkage": "t"}, "above 1"),
        ({"time_limit": 0}, "above 0"),
    ],
)
def test_bad_requests_are_refused(arguments, words):
    with pytest.raises(qsim.InputError, match=words):
        qsim.staff(skills(horizon=10), service_level=0.8, **arguments)
