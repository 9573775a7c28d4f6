"""The marginal closure against the reference figures and the exact solver."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import qsim
from truth import ERLANG_A, error, figures, model

WAVE = "*(1 + 0.5*sin(t))"
APART = "marginal:states=1"

pytestmark = pytest.mark.filterwarnings("ignore:.*too many states:qsim.QsimWarning")


def queue(arrival_rate=0, service_rate=1, **keys):
    return {"arrival_rate": arrival_rate, "service_rate": service_rate, **keys}


def classes(servers, *queues, **keys):
    ranked = {f"c{k}": {"priority": k + 1, **own} for k, own in enumerate(queues)}
    return {"servers": servers, "discipline": "preemptive-priority", "classes": ranked, **keys}


def study(**stations):
    return qsim.Study(stations=stations, horizon=6, step=0.5, answer_within=0.2)


def errors(model, metric, method="marginal"):
    ours, exact = qsim.run(model, method), qsim.run(model, "exact")
    return [error(ours.values(metric, q), exact.values(metric, q)) for q in model.queue_names]


@pytest.mark.parametrize(
    ("name", "on_means", "on_variances"),
    [
        *((name, 1e-5, 1e-5) for name in [*ERLANG_A, "priority"]),
        ("jackson", 2e-4, 4e-3),
        ("jackson_feedback", 2e-4, 4e-3),
        ("loss_network", 5e-3, 2e-2),
    ],
)
def test_reference_models(name, on_means, on_variances):
    result = qsim.run(model(name), "marginal")
    limits = {"mean": on_means, "variance": on_variances, "covariance": 10 * on_variances}
    for (own, metric, other), truth in figures(name).items():
        assert error(result.values(metric, own, other), truth) < limits.get(metric, on_variances)
    assert result.details["truncation_error"] < 1e-6
    assert not result.warnings


ONE_STATION = {
    "shifts and a closed spell": queue(
        "6" + WAVE, abandon_rate=0.4, servers={"at": [0, 2, 3], "values": [8, 0, 5]}
    ),
    "a backlog above a shrinking room": queue(
        4, servers=3, initial=15, waiting_room={"at": [0, 2, 4], "values": [6, 0, 9]}
    ),
    "self-routing": queue(
        2, servers=3, abandon_rate=1, after_service={"a": "0.3" + WAVE}, after_abandon={"a": 0.5}
    ),
    "balking": queue("5" + WAVE, servers=3, balk=[0.1, 0.4, 0.9], after_service={"a": 0.2}),
    "batches of one size": queue("0.4" + WAVE, servers=3, abandon_rate=0.5, batch=60),
    "batches that balk in a finite room": queue(
        "1.5" + WAVE,
        servers={"at": [0, 2.5], "values": [2, 4]},
        batch={"dist": "poisson", "mean": 3},
        balk=[0, 0.5],
        waiting_room=6,
    ),
    "classes with batches and balking": classes(
        2, queue(0.4, 2, batch=2), queue("1" + WAVE, batch=3, balk=[0.2, 0.6], abandon_rate=1)
    ),
    "three classes that change places in a finite room": classes(
        2,
        queue("0.5" + WAVE, 2, after_service={"a/c2": 0.4}),
        queue(1, abandon_rate=1, after_abandon={"a/c0": 0.5}, initial=3),
        queue(1, 0.5, abandon_rate=0.3, after_abandon={"a/c0": 0.2, "a/c1": 0.7}),
        waiting_room=4,
    ),
}


@pytest.mark.parametrize("warm_up", [0, 1.3])
@pytest.mark.parametrize("name", ONE_STATION)
def test_one_station_is_exact_in_every_metric_and_total(name, warm_up):
    one = study(a=ONE_STATION[name]).replace(warm_up=warm_up)
    ours, exact = qsim.run(one, "marginal"), qsim.run(one, "exact")
    assert ours.series.keys() == exact.series.keys()
    for key, series in ours.series.items():
        slack = 1e-3 if key.metric in ("skewness", "kurtosis") else 2e-5
        np.testing.assert_allclose(series.value, exact.series[key].value, slack, slack, err_msg=key)
    assert ours.total_series.keys() == exact.total_series.keys()
    scheduled = one.queues[0].servers.constant is None
    for key, series in ours.total_series.items():
        slack = 1e-3 if scheduled and key.metric == "service_level" else 2e-5
        assert series.value == pytest.approx(exact.total_series[key].value, slack, slack), key
    for own in one.queue_names:
        tables = [r.distribution(own).set_index(["at", "count"]).probability for r in (ours, exact)]
        assert tables[0].sub(tables[1], fill_value=0).abs().max() < 1e-5


@pytest.mark.parametrize("when_full", ["leave", "stay"])
def test_a_full_station_in_a_loop(when_full):
    loop = study(
        a=queue("4" + WAVE, servers=5, abandon_rate=0.3, after_service={"b": 0.9}),
        b=queue(1, servers=3, waiting_room=2, when_full=when_full, after_service={"a": 0.3}),
    )
    assert max(errors(loop, "mean", APART)) < 0.005
    assert max(errors(loop, "variance", APART)) < 0.03


def test_priorities_blocking_and_changing_routes_together():
    mixed = study(
        ed=classes(
            3,
            queue("1" + WAVE, after_service={"ward": {"at": [0, 3], "values": [0.9, 0.2]}}),
            queue(1.5, abandon_rate=0.5, after_abandon={"ed/c0": 0.3}, after_service={"ward": 0.4}),
        ),
        ward=queue(0.3, 0.5, servers=3, waiting_room=1, when_full="stay"),
    )
    assert max(errors(mixed, "mean", APART)) < 0.01
    assert max(errors(mixed, "variance", APART)) < 0.04


def test_splitting_is_exact_for_classes_that_differ_only_in_rank():
    alike = study(a=classes(2, *(queue(f"{rate}{WAVE}", abandon_rate=1) for rate in (0.5, 1, 0.7))))
    assert "total of those ahead" in qsim.run(alike, APART).notes[0]
    assert not qsim.run(alike, "marginal").notes
    for metric in ("mean", "variance", "delay_probability"):
        assert max(errors(alike, metric, "marginal:states=1")) < 1e-5


def test_a_split_station_whose_lowest_class_is_promoted_only_when_served():
    promoted = queue(0.5, 2, abandon_rate=0.3, after_service={"a/c0": 0.5, "a/c1": 0.3})
    split = study(a=classes(1, queue(0.1, 0.5), queue("0.2" + WAVE, 2), promoted))
    assert max(errors(split, "mean", "marginal:states=1")) < 0.01


def test_a_split_station_with_every_kind_of_route():
    split = study(
        a=classes(
            3,
            queue("0.4" + WAVE, 0.7, abandon_rate=2, after_service={"a/c3": 0.3, "b": 0.5}),
            queue(0.6, 2, abandon_rate=2, after_abandon={"a/c0": 0.3}, after_service={"a/c2": 0.3}),
            queue(0.5, 1, abandon_rate=2, after_abandon={"a/c1": 0.4}, initial=2),
            queue(0.5, 1.5, abandon_rate=2, after_abandon={"a/c0": 0.2, "a/c3": 0.2}),
        ),
        b=queue(0, 2, servers=1, waiting_room=0, when_full="stay", after_service={"a/c1": 0.5}),
    )
    ours = qsim.run(split, "marginal:states=1")
    truth = qsim.run(split, "uniformization", replications=100_000, seed=1)
    for name in split.queue_names:
        assert error(ours.values("mean", name), truth.values("mean", name)) < 0.01
        assert error(ours.values("variance", name), truth.values("variance", name)) < 0.03


@st.composite
def pairs_of_stations(draw):
    stations = {}
    for name, other in ("ab", "ba"):
        servers = draw(st.integers(1, 4))
        stations[name] = queue(
            f"{servers * draw(st.floats(0.1, 0.9)):.3f}{WAVE}",
            draw(st.sampled_from([1, 2])),
            servers=servers,
            abandon_rate=draw(st.sampled_from([0, 0.5, 2])),
            initial=draw(st.integers(0, 5)),
            after_service={other: draw(st.sampled_from([0, 0.3, 0.7]))},
            after_abandon={other: draw(st.sampled_from([0, 0.5]))},
        )
        if rule := draw(st.sampled_from(["", "leave", "stay"])):
            stations[name] |= {"waiting_room": draw(st.integers(1, 5)), "when_full": rule}
    return study(**stations)


@settings(max_examples=20, deadline=None, derandomize=True, database=None)
@given(pairs_of_stations())
def test_random_pairs_are_close_and_lose_nobody(pair):
    ours, exact = qsim.run(pair, APART), qsim.run(pair, "exact")
    for own in pair.queues:
        assert error(ours.values("mean", own.name), exact.values("mean", own.name)) < 0.02
        assert error(ours.values("variance", own.name), exact.values("variance", own.name)) < 0.1
        total = ours.totals.query("queue == @own.name").set_index("metric")["value"]
        gone = total[["served", "abandoned", "lost", "present"]].sum()
        assert own.initial + total["arrived"] == pytest.approx(gone, rel=2e-3)
