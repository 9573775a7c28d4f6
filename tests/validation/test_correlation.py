import math

import numpy as np
import pytest

import qsim
from qsim.studies.correlation import error_correlation

MEAN = ("desk", "mean", "")


def test_the_correlation_of_an_infinite_server_queue():
    """Started empty, Cov(N(s), N(t)) = E N(s) exp(s − t) for s ≤ t."""
    desk = {"servers": math.inf, "arrival_rate": 20, "service_rate": 1}
    study = qsim.Study(stations={"desk": desk}, horizon=6, step=0.25)
    s, t = np.meshgrid(study.points, study.points)
    covariances = 20 * (1 - np.exp(-np.minimum(s, t))) * np.exp(-np.abs(s - t))
    wanted = math.sqrt(covariances.sum()) / np.sqrt(np.diag(covariances)).sum()
    found = error_correlation(qsim.run(study, replications=1000, seed=1), [MEAN])
    assert found == {MEAN: pytest.approx(wanted, rel=4 / math.sqrt(2 * 1000))}


def test_it_is_not_measured_without_enough_replications(desk):
    assert error_correlation(qsim.run(desk, replications=100, seed=1), [MEAN]) == {}
    assert error_correlation(qsim.run(desk, "gva"), [MEAN]) == {}
