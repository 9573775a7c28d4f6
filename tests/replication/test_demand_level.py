import math

import numpy as np
import pytest

import qsim
import truth

LEVEL = {"dist": "gamma", "mean": 1, "scv": 0.05}


@pytest.mark.parametrize("method", ["exact", "gva", "marginal"])
def test_infinite_servers_give_a_negative_binomial_count(method):
    desk = qsim.Station(servers=math.inf, arrival_rate=20, service_rate=1)
    study = qsim.Study(stations={"desk": desk}, horizon=3, step=1, demand_level=LEVEL)
    result, mean = qsim.run(study, method), 20 * (1 - np.exp(-study.points))
    assert result.values("mean") == pytest.approx(mean, rel=1e-4)
    assert result.values("variance") == pytest.approx(mean + 0.05 * mean**2, rel=1e-4)


def test_drawing_the_level_agrees_with_integrating_over_it():
    study = truth.model("loss_network").replace(
        demand_level=LEVEL, horizon=4, step=1, answer_within=0.1
    )
    exact, simulated = qsim.run(study, "exact"), qsim.run(study, replications=40_000, seed=1)
    assert set(exact.series) == set(simulated.series)
    for key, series in simulated.series.items():
        later = series._make(column[1:] for column in series)
        truth.assert_within_noise(later, exact.series[key].value[1:])
    for key in set(exact.total_series) & set(simulated.total_series):
        truth.assert_within_noise(simulated.total_series[key], exact.total_series[key].value)
