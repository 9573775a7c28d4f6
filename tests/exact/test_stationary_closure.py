import math

import numpy as np
import pytest

import qsim
from qsim import kit


def study(**stations):
    stations = {name: {"service_rate": 1} | keys for name, keys in stations.items()}
    return qsim.Study(stations=stations, horizon=4, step=0.5, answer_within=0.2)


@pytest.mark.parametrize("keys", [{}, {"abandon_rate": 0.5}, {"waiting_room": 0}])
def test_each_instant_is_a_steady_state_reached_by_the_forward_equations(keys):
    servers = {"at": [0, 2], "values": [7, 9]}
    varying = study(desk={"arrival_rate": "3 + t/2", "servers": servers, **keys})
    frozen = varying.replace(arrival_rate=4, servers=9, horizon=100, times=[100])
    result, settled = qsim.run(varying, "stationary"), qsim.run(frozen, "exact")
    assert set(result.series) == set(settled.series)
    for key, series in settled.series.items():
        assert result.series[key].value[4] == pytest.approx(series.value[0], rel=1e-6), key


def test_flows_balance_in_a_network_with_abandonment_and_blocking():
    a = {"arrival_rate": "6 + 5*sin(t)", "servers": 4, "abandon_rate": 0.5}
    a |= {"after_service": {"b": 0.9}, "after_abandon": {"a": 0.6}}
    b = {"servers": 3, "waiting_room": 1, "after_service": {"a": 0.8}}
    result = qsim.run(study(a=a, b=b), "stationary")
    served_a, served_b = result.values("busy", "a"), result.values("busy", "b")
    abandoned = 0.5 * result.values("waiting", "a")
    inflow = 6 + 5 * np.sin(result.study.points) + 0.6 * abandoned + 0.8 * served_b
    assert served_a + abandoned == pytest.approx(inflow)
    expected = kit.erlang(0.9 * served_a, 1, 3, waiting_room=1)["blocking_probability"]
    assert result.values("blocking_probability", "b") == pytest.approx(expected)


def test_overload_is_flagged_and_passes_on_only_what_is_served():
    surge = {"at": [0, 1, 3], "values": [1, 6, 1]}
    first = {"arrival_rate": surge, "servers": 2, "after_service": {"b": 1}}
    with pytest.warns(
        qsim.QsimWarning, match=r"a is overloaded at 4 of 9 times \(first at t = 1\)"
    ):
        result = qsim.run(study(a=first, b={"servers": math.inf}), "stationary")
    assert result.values("waiting", "a")[2:7] == pytest.approx([1, 3, 5, 7, 1 / 3])
    assert result.values("delay_probability", "a")[2:6].tolist() == [1] * 4
    assert np.isnan(result.values("wait_mean", "a")[2:6]).all()
    assert result.values("mean", "b") == pytest.approx([1, 1, 2, 2, 2, 2, 1, 1, 1])


def test_a_load_equal_to_the_servers_through_feedback_is_overload():
    keys = {"arrival_rate": 0.03, "servers": 3, "after_service": {"a": 0.99}}
    with pytest.warns(qsim.QsimWarning, match="overloaded at 9 of 9"):
        assert qsim.run(study(a=keys), "stationary").values("mean") == pytest.approx([3] * 9)


def test_no_servers_with_and_without_arrivals():
    result = qsim.run(study(a={"arrival_rate": 2, "servers": 0, "abandon_rate": 0.5}), "stationary")
    assert result.values("mean") == pytest.approx(np.full(9, 4))
    assert not qsim.run(study(a={"servers": 0}), "stationary").values("mean").any()


def test_endless_retrials_are_flagged():
    keys = {"arrival_rate": 3, "servers": 2, "abandon_rate": 1, "after_abandon": {"a": 1}}
    with pytest.warns(qsim.QsimWarning, match="traffic equations have no solution"):
        qsim.run(study(a=keys), "stationary")


def test_a_backlog_alone_is_refused():
    with pytest.raises(qsim.DoesNotFitError, match="present at the start"):
        qsim.run(study(a={"servers": 1, "initial": 9}), "stationary")
