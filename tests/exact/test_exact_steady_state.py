import math

import pytest

import qsim
from qsim import kit
from qsim.theory.stability import check_stable


def steady(**stations):
    stations = {name: {"service_rate": 1, "servers": 1} | keys for name, keys in stations.items()}
    stations = {n: {k: v for k, v in s.items() if v is not None} for n, s in stations.items()}
    return qsim.Study(stations=stations, over="steady-state", answer_within=0.5)


def general(dist, mean, **keys):
    return {"service_rate": None, "service": {"dist": dist, "mean": mean, **keys}}


def ranked(high, low, discipline="preemptive-priority"):
    classes = {"high": high | {"priority": 1}, "low": low | {"priority": 2}}
    classes = {name: {"service_rate": 1} | keys for name, keys in classes.items()}
    return {"service_rate": None, "discipline": discipline, "classes": classes}


def assert_matches_a_long_run(study, how):
    result = qsim.run(study, "exact")
    assert how in result.notes[0]
    settled = qsim.run(study.replace(over="time", horizon=150, times=[150]), "exact")
    assert set(result.series) == set(settled.series)
    for key, series in result.series.items():
        assert series.value == pytest.approx(settled.series[key].value, rel=2e-5, abs=2e-6), key


def test_ten_thousand_servers_are_solved_in_closed_form():
    result = qsim.run(steady(desk={"arrival_rate": 9_990, "servers": 10_000}), "exact")
    assert result.values("busy") == pytest.approx([9_990])
    assert result.values("delay_probability") == pytest.approx([0.8805], abs=1e-4)


def test_a_loss_system_needs_only_the_mean_service_time():
    keys = {"arrival_rate": 1, "servers": 2, "waiting_room": 0, **general("lognormal", 2, scv=4)}
    assert qsim.run(steady(a=keys), "exact").values("blocking_probability") == pytest.approx([0.4])
    with pytest.raises(qsim.DoesNotFitError, match="not exponential"):
        qsim.run(steady(a=keys | {"waiting_room": 1}), "exact")


def test_product_form_with_feedback_abandonment_and_a_loss_station():
    onward = {"a": 0.2, "b": 0.5}
    first = {"arrival_rate": 2, "servers": 2, "abandon_rate": 0.5}
    first |= {"after_service": onward, "after_abandon": onward}
    assert_matches_a_long_run(steady(a=first, b={"waiting_room": 2}), "closed form")


@pytest.mark.parametrize(
    "first",
    [{"abandon_rate": 0.5}, {"waiting_room": 1}, {"after_abandon": {"a": 0.5}, "abandon_rate": 1}],
)
def test_networks_without_product_form_are_solved_sparsely(first):
    first |= {"arrival_rate": 2, "servers": 2, "after_service": {"b": 0.7}}
    assert_matches_a_long_run(steady(a=first, b={"servers": 3}), "sparse solve")


def test_preemptive_priority_matches_its_formula():
    result = qsim.run(steady(s=ranked({"arrival_rate": 0.4}, {"arrival_rate": 0.5})), "exact")
    assert result.values("mean", "s/high") == pytest.approx([0.4 / 0.6])
    assert result.values("mean", "s/low") == pytest.approx([9 - 0.4 / 0.6])


def test_a_closed_network_shares_its_customers_evenly():
    study = steady(a={"initial": 30, "after_service": {"b": 1}}, b={"after_service": {"a": 1}})
    result = qsim.run(study, "exact")
    assert result.values("mean", "b") == pytest.approx([15])
    assert result.values("variance", "b") == pytest.approx([(31**2 - 1) / 12])


def test_a_network_too_wide_to_factorise_is_run_until_it_settles():
    keys = {"arrival_rate": 4, "servers": 3, "waiting_room": 3}
    rare = {"after_service": {"b": 1e-10}}  # spoils the product form, and changes nothing else
    result = qsim.run(steady(a=keys | rare, **dict.fromkeys("bcde", keys)), "exact")
    assert "until they settled" in result.notes[0]
    alone = kit.erlang(4, 1, 3, waiting_room=3)
    for metric in ("mean", "variance", "blocking_probability", "wait_mean"):
        assert result.values(metric, "c") == pytest.approx([alone[metric]], rel=2e-6)


STAY = {"waiting_room": 0, "when_full": "stay"}
TO_B = {"after_service": {"b": 1}}
IMPATIENT = {"abandon_rate": 1}
CLOCKWORK = general("deterministic", 1) | {"interarrival": {"dist": "deterministic", "mean": 1}}
ORBIT = {"servers": math.inf, "after_service": {"a": 1}}


@pytest.mark.parametrize(
    ("stations", "message"),
    [
        ({"a": {"arrival_rate": 15.91, "servers": 14}}, r"stations\.a.* 15\.91 on 14 servers"),
        ({"a": {"arrival_rate": 0.3, "service_rate": 0.1, "servers": 3}}, "3 on 3 servers"),
        ({"a": {"arrival_rate": 1, "servers": 0}}, "1 on 0 servers"),
        ({"a": {"arrival_rate": 1, "service_rate": 0}}, "never leave"),
        ({"a": {"arrival_rate": 0.6, "after_service": {"a": 0.5}}}, r"1\.2 on 1 server,"),
        ({"a": {"arrival_rate": 0.6, **general("lognormal", 2, scv=3)}}, r"1\.2 on 1 server"),
        ({"a": {"arrival_rate": 3, "servers": 4, **TO_B}, "b": {}}, r"stations\.b.* 3 on 1"),
        ({"a": {"arrival_rate": 0.1, **TO_B}, "b": ORBIT}, "never leave"),
        ({"a": ranked({"arrival_rate": 0.6}, {"arrival_rate": 0.6}, "priority")}, r"1\.2 on 1"),
        ({"a": ranked({"arrival_rate": 1, **IMPATIENT}, {"arrival_rate": 0.4})}, r"1\.03212 on"),
        ({"a": {"arrival_rate": 2, **IMPATIENT, "after_abandon": {"a": 1}}}, "2 on 1 server"),
        (
            {"a": {"arrival_rate": 2, "abandon_rate": 1, "after_abandon": {"b": 1}}, "b": ORBIT},
            "2 on",
        ),
        ({"a": {"arrival_rate": 1.9, **IMPATIENT, "after_abandon": {"b": 1}}, "b": {}}, r"1\.0495"),
        ({"a": {"arrival_rate": 3, "servers": 2, "waiting_room": 0, **TO_B}, "b": {}}, r"1\.41176"),
        ({"a": {"arrival_rate": 0.51, **TO_B}, "b": STAY}, r"0\.51 on 0\.5 servers.*held up"),
    ],
)
def test_unstable_models_are_refused_with_their_load(stations, message):
    with pytest.raises(qsim.ModelError, match=message) as refusal:
        qsim.run(steady(**stations), "simpy")
    assert "unstable" in str(refusal.value)


@pytest.mark.parametrize(
    "stations",
    [
        {"a": {"arrival_rate": 0.9999999}},
        {"a": {"servers": 0}},
        {"a": CLOCKWORK},
        {"a": {"arrival_rate": 50, "abandon_rate": 0.01}},
        {"a": {"arrival_rate": 50, "waiting_room": 5}},
        {"a": {"arrival_rate": 50, "servers": math.inf}},
        {"a": {"arrival_rate": 50, "servers": 0, **IMPATIENT, **TO_B}, "b": {}},
        {"a": {"arrival_rate": 50, **IMPATIENT, **TO_B}, "b": {"service_rate": 1.01}},
        {"a": {"arrival_rate": 1.8, **IMPATIENT, "after_abandon": {"b": 1}}, "b": {}},
        {"a": {"arrival_rate": 0.99, **IMPATIENT, "after_abandon": {"a": 1}}},
        {"a": ranked({"arrival_rate": 0.9}, {"arrival_rate": 9, **IMPATIENT})},
        {"a": ranked({"arrival_rate": 1, **IMPATIENT}, {"arrival_rate": 0.36})},
        {"a": ranked({"arrival_rate": 0.9}, {"arrival_rate": 9, **IMPATIENT}, "fcfs")},
        {"a": {"arrival_rate": 0.49, **TO_B}, "b": STAY},
        {"a": {"arrival_rate": 9, "waiting_room": 3, **TO_B}, "b": STAY},
        {"a": {"initial": 9, **TO_B}, "b": ORBIT},
    ],
)
def test_stable_models_pass(stations):
    assert check_stable(steady(**stations)) is None
