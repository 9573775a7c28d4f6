import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import qsim
from qsim.model.curve import make_curve
from qsim.model.expressions.formula import Formula


def traced(spec, end=20.0, kind="rate"):
    return make_curve(spec, kind).timeline(end)


@pytest.mark.parametrize(
    ("spec", "end", "integral"),
    [
        ("10 + 5*sin(t)", 20, 205 - 5 * math.cos(20)),
        ("abs(sin(t))", 2 * math.pi, 4),
        ("sqrt(t)", 9, 18),
        ("2·π − 3×t^2", 1, 2 * math.pi - 1),
        ("5*(t % 4 < 1)", 8, 10),
        ("1e6*exp(-((t - 5.123)/1e-6)^2)", 20, math.sqrt(math.pi)),
        ("1 + 1e7*(7.3 < t < 7.300001)", 20, 30),
        ("1e6*max(0, 1 - abs(t - 3.3333)*1e6)", 20, 1),
        ("1e6 if t >= 2 and t < 2.000001 else 0", 20, 1),
        ({"at": [0, 1], "values": [5, 0], "period": 4}, 8, 10),
        ({"at": [6, 22], "values": [3, 1], "period": 24}, 24, 56),
        (lambda t: 1000 if 5 <= t < 5.001 else 0, 20, 1),
        (lambda t: 2 + np.cos(t), 20, 40 + math.sin(20)),
    ],
)
def test_no_surge_or_jump_is_lost(spec, end, integral):
    assert traced(spec, float(end)).integral(float(end))[0] == pytest.approx(integral, rel=2e-5)


def test_jumps_are_located_and_right_continuous():
    timeline = traced("ceil(1.5*(10 + 5*sin(t)))", kind="count")
    first_rise = math.asin((16 / 1.5 - 10) / 5)
    assert timeline.breaks[timeline.jumps][0] == pytest.approx(first_rise, abs=1e-10)
    assert traced("2 + (t > 0.3)").at(np.array([0.2999, 0.3]))[:, 0].tolist() == [2, 3]


def test_output_times_fall_on_steps_that_are_spelt_differently():
    servers = {"at": [0, 0.1], "values": [1, 2], "period": 0.2}
    study = qsim.Study(stations={"s": {"servers": servers, "service_rate": 1}}, horizon=3, step=0.1)
    assert study.network.at(study.points).servers[:, 0].tolist() == [1, 2] * 15 + [1]


def test_a_count_may_be_infinite_for_a_while():
    timeline = traced("inf if t < 5 else 3", kind="count")
    assert timeline.at(np.array([4.9, 5]))[:, 0].tolist() == [math.inf, 3]


def test_curves_go_on_past_the_horizon_where_they_can():
    station = {"servers": {"at": [0, 12], "values": [1, 4]}, "service_rate": "10 - t"}
    rates = qsim.Study(stations={"s": station}, horizon=8).run_out.at(15.0)
    assert (rates.servers[0], rates.service_rate[0]) == (4, 2)


leaves = st.sampled_from(["t", "t", "0.5", "2", "3", "pi"])
expressions = st.recursive(
    leaves,
    lambda inner: st.one_of(
        st.tuples(inner, st.sampled_from(["+", "-", "*", "/", "%", "//", "<", ">="]), inner).map(
            lambda parts: f"({' '.join(parts)})"
        ),
        st.tuples(st.sampled_from(["sin", "cos", "abs", "tanh", "floor", "-"]), inner).map(
            lambda parts: f"{parts[0]}({parts[1]})"
        ),
        st.tuples(inner, st.sampled_from(["2", "3", "(-1)"])).map(lambda p: f"({p[0]})**{p[1]}"),
        st.tuples(inner, inner, inner).map(lambda p: f"where({p[0]} < 1, {p[1]}, {p[2]})"),
    ),
    max_leaves=6,
)


@given(expressions, st.floats(0, 10), st.floats(1e-3, 5))
@settings(max_examples=300)
def test_interval_bounds_hold_every_value(text, start, width):
    formula = Formula(text)
    values = formula(np.linspace(start, start + width, 101))
    low, high = formula.bounds(np.array([start]), np.array([start + width]))
    values = values[np.isfinite(values)]
    slack = 1e-9 * (1 + np.abs(values))
    assert not (values < low - slack).any()
    assert not (values > high + slack).any()


@given(st.floats(0, 1), st.floats(0.1, 8), st.floats(0, 6), st.floats(0.5, 50))
@settings(max_examples=25)
def test_a_timeline_is_within_a_millionth_of_the_peak(depth, speed, phase, end):
    text = f"max(0, 0.8 + {depth}*sin({speed}*t + {phase}))"
    times = np.random.default_rng(0).uniform(0, end, 2000)
    assert np.abs(traced(text, end).at(times)[:, 0] - Formula(text)(times)).max() < 1.8e-6


@pytest.mark.parametrize(
    "text",
    [
        "__import__('os').mkdir('made')",
        "open('made', 'w')",
        "t.real",
        "(lambda: 1)()",
        "[t for t in (1, 2)]",
        "9**9**9**9",
        "'text'",
        "1j",
        "sin(x=t)",
        "1/(t - 5)**2",
        "-" * 5000 + "1",
        "(" * 3000 + "t" + ")" * 3000,
        "t+" * 100_000 + "t",
        "1 + sin(1e9*t)",
        "t\0",
    ],
    ids=lambda text: text[:20].replace("\0", ""),
)
def test_what_is_not_a_curve_is_refused_and_never_run(text, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(qsim.InputError):
        traced(text)
    assert not list(tmp_path.iterdir())


@given(st.text("t0123456789.+-*/^%()<>=, eifnsocaxmlg_[]'\\\n", max_size=25) | st.text(max_size=12))
@settings(max_examples=500)
def test_any_text_gives_a_curve_or_our_own_error(text):
    try:
        timeline = traced(text, 2.0)
    except qsim.InputError as error:
        assert str(error)
    else:
        assert np.isfinite(timeline.coefficients).all()
