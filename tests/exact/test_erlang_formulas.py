import math
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import qsim
from qsim import kit


def erlang_b(load, servers):
    blocking = 1.0
    for count in range(1, servers + 1):
        blocking = load * blocking / (count + load * blocking)
    return blocking


def test_the_textbook_call_centre():
    level = kit.erlang(100 / 30, 1 / 3, [13, 14], answer_within=1 / 3)["service_level"]
    assert level == pytest.approx([0.7956, 0.8884], abs=5e-5)


@pytest.mark.parametrize(("load", "servers"), [(2, 3), (9_900, 10_000), (999_999.5, 1_000_000)])
def test_b_and_c_match_the_recursion(load, servers):
    b = erlang_b(load, servers)
    c = b / (1 - load / servers * (1 - b))
    assert kit.erlang(load, 1, servers, waiting_room=0)["blocking_probability"] == pytest.approx(b)
    metrics = kit.erlang(load, 1, servers)
    assert metrics["delay_probability"] == pytest.approx(c, rel=1e-8)
    assert metrics["wait_mean"] == pytest.approx(c / (servers - load), rel=1e-8)


def test_patience_equal_to_service_gives_a_poisson_count():
    metrics = kit.erlang(12_000, 1, 10_000, abandon_rate=1)
    found = [metrics[name] for name in ("mean", "variance", "skewness", "kurtosis")]
    assert found == pytest.approx([12_000, 12_000, 12_000**-0.5, 1 / 12_000], rel=1e-6)


@settings(derandomize=True, max_examples=40, deadline=None)
@given(
    st.integers(1, 12),
    st.integers(0, 6),
    st.sampled_from([0, 0.5, 3]),
    st.sampled_from([0, 1, 7, math.inf]),
)
def test_every_metric_matches_the_balance_equations(arrivals, servers, abandon, room):
    if room == math.inf and not abandon and arrivals >= 2 * servers:
        return
    masses = [Fraction(1)]
    for count in range(1, int(min(servers + room, 400)) + 1):
        leaving = 2 * min(count, servers) + Fraction(abandon) * max(count - servers, 0)
        masses.append(masses[-1] * arrivals / (leaving or Fraction(1, 10**30)))
    total = sum(masses)
    keys = {"servers": servers, "abandon_rate": abandon, "waiting_room": room}
    keys |= {"arrival_rate": arrivals, "service_rate": 2}
    study = qsim.Study(stations={"desk": keys}, over="steady-state", answer_within=0.3)
    expected = kit.station_metrics(study, 0, np.array([[float(m / total) for m in masses]]))
    found = kit.erlang(**keys, answer_within=0.3)
    for metric, (value,) in expected.items():
        if metric != "wait_mean" or servers or abandon:
            assert found[metric] == pytest.approx(value, rel=1e-7, abs=1e-10, nan_ok=True), metric


def test_overload_and_idleness_have_their_limits():
    metrics = kit.erlang([15.91, 0, 0, 5], 1, [14, 1, 0, math.inf], answer_within=1)
    assert metrics["mean"] == pytest.approx([math.inf, 0, 0, 5])
    assert metrics["wait_mean"].tolist() == [math.inf, 0, math.inf, 0]
    assert metrics["service_level"] == pytest.approx([0, 1, 0, 1])


@pytest.mark.parametrize("arguments", [(-1, 1, 1), (1, math.nan, 1), (1, 1, 1.5)])
def test_bad_arguments_are_refused(arguments):
    with pytest.raises(qsim.InputError, match="whole numbers of servers"):
        kit.erlang(*arguments)
