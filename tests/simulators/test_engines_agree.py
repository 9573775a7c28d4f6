"""Random Markov models, on which `events`, `uniformization` and `exact` must agree."""

import numpy as np
import pytest

import qsim
from truth import assert_within_noise

REPLICATIONS = {"events": 20_000, "uniformization": 4000}
SHAPES = [(1,), (2,), (1, 1), (2, 1), (3,), (1, 1, 1)]
"""The number of classes at each station."""
COUNTED = ("mean", "waiting", "busy", "delay_probability", "blocking_probability")
MET = ("abandon_probability", "wait_mean", "service_level")


def random_study(seed):
    rng = np.random.default_rng(seed)

    def pick(*choices):
        return choices[rng.integers(len(choices))]

    def curve(size):
        size = round(size * rng.uniform(0.5, 1), 2)
        stepped = {"at": [0, 1, 2.5], "values": [size, pick(0, size / 2), size], "period": 4}
        return pick(size, stepped, f"{size} * (0.6 + 0.4 * sin({pick(1, 3)} * t))")

    def schedule(least, most):
        values = [*rng.integers(least, most + 1, 2).tolist(), most]
        return pick(most, {"at": [0, 1.5, 3], "values": values})

    shape = SHAPES[seed % len(SHAPES)]
    names = [f"s{s}/c{c}" for s, classes in enumerate(shape) for c in range(classes)]

    def queue(rank):
        return {
            "priority": rank + 1,
            "arrival_rate": curve(2),
            "service_rate": curve(2),
            "abandon_rate": pick(0, curve(1), curve(1)),
            "after_service": pick({}, {pick(*names): curve(0.6)}),
            "after_abandon": pick({}, {pick(*names): curve(0.9)}),
            "initial": pick(0, 0, 3),
        }

    stations = {
        f"s{s}": {
            "servers": schedule(0, pick(2, 3)),
            "waiting_room": pick(schedule(0, 2), 1 if len(names) > 2 else np.inf),
            "discipline": "preemptive-priority",
            "when_full": pick("leave", "stay"),
            "when_servers_drop": pick("resume", "restart"),
            "classes": {f"c{rank}": queue(rank) for rank in range(classes)},
        }
        for s, classes in enumerate(shape)
    }
    level = pick({}, {}, {"demand_level": {"dist": "empirical", "values": [0.5, 1.5]}})
    return qsim.Study(stations=stations, horizon=4, step=0.5, answer_within=0.3, **level)


def assert_conserved(result):
    for queue in result.study.queues:
        came, *ends = (
            result.total_series[queue.name, total, ""].value[0]
            for total in ("arrived", "served", "abandoned", "lost", "present")
        )
        assert queue.initial + came == pytest.approx(sum(ends), rel=1e-5)
        assert ends[-1] == pytest.approx(result.values("mean", queue.name)[-1], rel=1e-5)


def assert_agrees(result, exact):
    # A mean that rests on a few rare events has too small a standard error: allow for five more.
    slack = 5 / min(REPLICATIONS.values())
    for found, truth in ((result.series, exact.series), (result.total_series, exact.total_series)):
        for key, series in truth.items():
            if result.method == "uniformization" and key.queue == "all" and key not in found:
                continue  # counts alone do not say who leaves the network
            if key.metric in (*COUNTED, *MET) or found is result.total_series:
                known = np.isfinite(series.value)
                if key.metric == "wait_mean":  # no interval where hardly anyone was admitted
                    known &= ~np.isnan(found[key].stderr)
                part = type(series)(*(column[known] for column in found[key]))
                if known.any():
                    assert_within_noise(part, series.value[known], slack=slack)


@pytest.mark.parametrize("seed", range(12))
def test_random_markov_models(seed):
    study = random_study(seed)
    exact = qsim.run(study, "exact")
    assert_conserved(exact)
    for method, replications in REPLICATIONS.items():
        result = qsim.run(study, method, replications=replications, seed=seed)
        assert_conserved(result)
        assert_agrees(result, exact)


@pytest.mark.parametrize(
    "servers", [{"at": [0, 1], "values": [0, 2], "period": 2}, "2 if t % 2 >= 1 else 0"]
)
def test_a_station_that_will_reopen_strands_nobody(servers):
    desk = qsim.Station(servers=servers, waiting_room=1, arrival_rate=2, service_rate=1)
    study = qsim.Study(stations={"desk": desk}, horizon=4, step=0.5)
    waits = qsim.run(study, "exact").values("wait_mean")
    open_from_nine = study.replace(servers={"at": list(range(10)), "values": [0, 2] * 5}, horizon=9)
    expected = qsim.run(open_from_nine, "exact").values("wait_mean")[: len(waits)]
    np.testing.assert_allclose(waits, expected, rtol=1e-6)
    for method, replications in REPLICATIONS.items():
        found = qsim.run(study, method, replications=replications, seed=1).table
        found = found[found.metric == "wait_mean"]
        assert (abs(found.value - waits) < 4.5 * found.stderr + 1e-4).all()
