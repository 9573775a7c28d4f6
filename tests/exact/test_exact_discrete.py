import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, stats

import qsim
import truth

# Servers, load, departure probability, and the mean line: stein, constant-diffusion, exact.
FENG_AND_SHI = [
    (18, 16.2, 1 / 5.3, 4.623, 4.909, 4.654),
    (18, 16.2, 0.5, 3.758, 4.909, 3.883),
    (18, 17.28, 1 / 5.3, 17.544, 19.190, 17.637),
    (66, 63.36, 1 / 5.3, 14.135, 15.451, 14.235),
    (995, 963.97, 1 / 5.3, 6.712, 6.946, 6.435),
    (977, 964, 1 / 5.3, 38.233, 42.162, 38.443),
    (3919, 3856.93, 1 / 5.3, 13.314, 13.893, 12.743),
    (3869, 3856, 1 / 5.3, 203.907, 225.963, 204.996),
]
DENSITIES = ["stein", "constant-diffusion"]
BURSTY = {"dist": "negative-binomial", "mean": 3, "variance": 7}


def ward(**keys):
    keys = {"servers": 18, "departure_probability": 0.2} | keys
    return qsim.Study(stations={"ward": keys}, clock="discrete", over="steady-state")


def cyclic(values):
    return {"at": list(range(len(values))), "values": values, "period": len(values)}


def dense_period(queue, period, size):
    """One period's transition matrix, straight from the rules."""
    n, servers = np.arange(size), queue.servers(period)
    stay = stats.binom.pmf(n[:, None] - n, np.minimum(n, servers)[:, None], queue.service_rate(0))
    law = queue.arrivals[0] if queue.arrivals else stats.poisson(queue.arrival_rate(period))
    top = np.maximum(n, min(servers + queue.waiting_room(period), size - 1))[:, None]
    return stay @ np.diff(np.where(n >= top, 1, law.cdf(n - n[:, None])), prepend=0)


@pytest.mark.parametrize("name", truth.DISCRETE)
def test_reference_models(name):
    result = qsim.run(truth.model(name), "exact")
    for key, values in truth.figures(name).items():
        assert truth.error(result.series[key].value, values) < 1e-7, key


@pytest.mark.parametrize("row", FENG_AND_SHI)
def test_the_mean_lines_of_feng_and_shi(row):
    servers, load, departure, *lines = row
    study = ward(servers=servers, arrival_rate=load * departure, departure_probability=departure)
    for method, line in zip([*DENSITIES, "exact"], lines, strict=True):
        result = qsim.run(study, method)
        assert result.values("waiting") == pytest.approx([line], abs=6e-4), method
        assert result.values("busy") == pytest.approx([load], rel=1e-7), method


@settings(derandomize=True, max_examples=25, deadline=None)
@given(
    st.sampled_from(
        [{"arrival_rate": 2}, {"arrival_rate": cyclic([5, 0, 1])}, {"arrivals": BURSTY}]
    ),
    st.sampled_from([9, math.inf, cyclic([12, 0, 15])]),
    st.sampled_from([0, 3, math.inf, cyclic([math.inf, 1, 0])]),
    st.sampled_from([0.6, 1]),
)
def test_a_dense_matrix_agrees_over_time_and_in_steady_state(arrivals, servers, room, departure):
    keys = {"servers": servers, "waiting_room": room, "departure_probability": departure}
    study, n = ward(**arrivals, **keys, initial=14), np.arange(120)
    matrices = [dense_period(study.queues[0], period, len(n)) for period in range(3)]
    path = [n == 14]
    for period in range(302):
        path.append(path[-1] @ matrices[period % 3])
    over_time = qsim.run(study.replace(over="time", horizon=7), "exact")
    assert over_time.values("mean") == pytest.approx(np.array(path[:8]) @ n, abs=1e-8)
    totals = {key.metric: series.value[0] for key, series in over_time.total_series.items()}
    gone = totals["served"] + totals["lost"] + totals["present"]
    assert gone == pytest.approx(14 + totals["arrived"])
    result, last = qsim.run(study, "exact"), np.array(path[-3:])
    mean = last.mean(axis=0) @ n
    assert result.values("mean") == pytest.approx([mean], rel=1e-7)
    assert result.values("variance") == pytest.approx([last.mean(axis=0) @ (n - mean) ** 2])
    delayed = (last * (n >= study.queues[0].servers(np.arange(3))[:, None])).sum() / 3
    assert result.values("delay_probability") == pytest.approx([delayed], abs=1e-8)


@pytest.mark.parametrize(
    ("keys", "mean"),
    [
        ({"arrival_rate": 0, "initial": 40}, 0),
        ({"arrival_rate": 2, "servers": 0, "waiting_room": 7}, 7),
        ({"arrival_rate": 500, "waiting_room": 10}, 28),
        ({"arrivals": {"dist": "deterministic", "mean": 18}, "departure_probability": 1}, 18),
    ],
)
def test_degenerate_wards(keys, mean):
    assert qsim.run(ward(**keys), "exact").values("mean") == pytest.approx([mean])


def test_stability_is_judged_over_the_week():
    assert qsim.run(ward(arrival_rate=cyclic([7, 0])), "exact").values("busy") == pytest.approx(
        17.5
    )
    with pytest.raises(qsim.ModelError, match=r"stations\.ward.* load is 18\.5 on 18 servers"):
        qsim.run(ward(arrival_rate=cyclic([7, 0.4])), "exact")


@pytest.mark.parametrize("servers", [16, 25])
@pytest.mark.parametrize("correction", [False, True])
def test_the_stein_density_by_brute_force_for_general_arrivals(servers, correction):
    x = (np.arange(-100_000, 900_000) + 0.5) / 1000
    z = x.clip(0, servers)
    a = 7 + 0.2 * 0.8 * z + (3 - 0.2 * z) ** 2
    drift = 3 - 0.2 * np.minimum(x, servers)
    exponent = integrate.cumulative_trapezoid(2 * drift / a, x, initial=0)
    p = np.exp(exponent - exponent.max()) / a
    p /= p.sum()
    options = {"continuity_correction": correction}
    result = qsim.run(ward(servers=servers, arrivals=BURSTY), "stein", options=options)
    expected = {
        "mean": p @ x,
        "variance": p @ (x - p @ x) ** 2,
        "waiting": p @ (x - servers).clip(0),
        "delay_probability": p @ (x >= servers - correction / 2),
    }
    for metric, value in expected.items():
        assert result.values(metric) == pytest.approx([value], rel=1e-5), metric


@pytest.mark.parametrize("method", DENSITIES)
def test_densities_at_the_extremes(method):
    assert qsim.run(ward(arrival_rate=0), method).values("mean").tolist() == [0]
    unlimited = qsim.run(ward(arrival_rate=200, servers=math.inf, initial=5), method)
    assert unlimited.values("mean") == pytest.approx([1000])
    assert unlimited.values("variance") == pytest.approx([1000], rel=1e-4)
    assert unlimited.values("delay_probability").tolist() == [0]
    for keys, reason in [
        ({"arrival_rate": 0, "servers": 0}, "serves nobody"),
        ({"arrival_rate": cyclic([1, 2])}, "vary in time"),
        ({"arrival_rate": 1, "waiting_room": 3}, "finite waiting room"),
        ({"arrivals": [BURSTY, {"dist": "deterministic", "mean": 3}]}, "it does not handle"),
    ]:
        with pytest.raises(qsim.DoesNotFitError, match=reason):
            qsim.run(ward(**keys), method)


def test_the_heavily_loaded_ward_by_a_dense_matrix_power():
    n = np.arange(700)
    step = dense_period(truth.model("ward").queues[0], 0, len(n))
    settled = np.linalg.matrix_power(step, 2**16)[0]
    assert settled @ (n - 18).clip(0) == pytest.approx(17.637255, abs=1e-5)
