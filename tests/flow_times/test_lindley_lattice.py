"""`exact` over customers against closed forms, Spitzer's identity and simulation."""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import qsim
from qsim.engines.exact import lindley
from truth import assert_within_noise, error, figures, model

MEAN, VARIANCE = ("all", "flow_time_mean", ""), ("all", "flow_time_variance", "")


def single(interarrival, service, customers=60, **keys):
    station = {"servers": 1, "interarrival": interarrival, "service": service} | keys
    return qsim.Study(stations={"machine": station}, customers=customers)


def law(name, mean, **keys):
    return {"dist": name, "mean": mean} | keys


def test_matches_the_reference_within_its_noise():
    found = qsim.run(model("gi_g_1"), "exact").series
    truth = figures("gi_g_1")
    stderr = np.sqrt(truth[VARIANCE] / 2_000_000)
    assert (np.abs(found[MEAN].value - truth[MEAN]) < 4.5 * stderr).all()
    assert error(found[VARIANCE].value, truth[VARIANCE]) < 0.003


@pytest.mark.parametrize("service_mean", [0.3, 0.95, 2.0])
def test_markovian_queue_matches_its_embedded_chain(service_mean):
    ahead, counts, means, variances = np.eye(60)[0], np.arange(60), [], []
    goes_first = 1 / (1 + service_mean)  # a departure, rather than the next arrival
    served = counts[:, None] + 1 - counts
    step = np.where(served >= 0, goes_first ** np.abs(served) * (1 - goes_first), 0)
    step[:, 0] = goes_first ** (counts + 1)
    for _ in range(60):
        phases = ahead @ (counts + 1)
        means.append(phases * service_mean)
        variances.append((phases + ahead @ (counts + 1 - phases) ** 2) * service_mean**2)
        ahead = ahead @ step
    result = qsim.run(single(law("exponential", 1), law("exponential", service_mean)), "exact")
    found = max(error(result.series[k].value, v) for k, v in ((MEAN, means), (VARIANCE, variances)))
    assert found < 1e-6
    assert found < 2 * result.details["discretisation_error"] + 1e-9
    assert result.details["truncation_error"] < 1e-9


@pytest.mark.parametrize("scv", [0.3, 2.5])
def test_matches_spitzers_identity(scv):
    # E[wait of n] = Σ E[(S₁ + ... + S_k - k)⁺] / k over k < n, and the sums are gamma.
    k, scale = np.arange(1, 60), 0.9 * scv
    excess = 0.9 * k * stats.gamma.sf(k, k / scv + 1, scale=scale)
    excess -= k * stats.gamma.sf(k, k / scv, scale=scale)
    found = qsim.run(single(law("deterministic", 1), law("gamma", 0.9, scv=scv)), "exact")
    assert error(found.series[MEAN].value, 0.9 + np.append(0, np.cumsum(excess / k))) < 2e-6


def test_many_customers_reach_pollaczek_and_khinchine():
    study = single(law("exponential", 1), law("deterministic", 0.5), 20_000)
    found = qsim.run(study, "exact").series
    assert found[MEAN].value[-1] == pytest.approx(0.75, rel=1e-6)
    assert found[VARIANCE].value[-1] == pytest.approx(0.25**2 + 0.5**3 / 1.5, rel=1e-5)


def test_durations_on_a_lattice_leave_no_discretisation_error():
    study = single(law("deterministic", 0.3), {"dist": "empirical", "values": [0.1, 0.7]}, 3)
    result = qsim.run(study, "exact")
    np.testing.assert_allclose(result.series[MEAN].value, [0.4, 0.6, 0.75])
    assert result.details["discretisation_error"] == 0


def test_constant_durations_with_a_backlog():
    study = single(law("deterministic", 2), law("deterministic", math.sqrt(2)), 5, initial=3)
    waits = np.maximum((3 + np.arange(5)) * math.sqrt(2) - 2 * np.arange(1, 6), 0)
    np.testing.assert_allclose(qsim.run(study, "exact").series[MEAN].value, waits + math.sqrt(2))


LAWS = st.sampled_from(
    [
        {"dist": "erlang", "k": 3},
        {"dist": "hyperexponential", "scv": 2},
        {"dist": "weibull", "scv": 0.5},
        {"dist": "lognormal", "scv": 0.3},
        {"dist": "uniform"},
        {"dist": "poisson"},
    ]
)


@settings(max_examples=10, deadline=None, derandomize=True)
@given(LAWS, LAWS, st.sampled_from([0.5, 1.5, 2, 3]), st.sampled_from([0, 1, 6]))
def test_agrees_with_recursion(gaps, service, mean, initial):
    study = single(gaps | {"mean": 2}, service | {"mean": mean}, 20, initial=initial)
    exact = qsim.run(study, "exact").series
    simulated = qsim.run(study, "recursion", replications=100_000, seed=1).series
    for key, series in simulated.items():
        assert_within_noise(series, exact[key].value)


def test_warns_when_the_lattice_cannot_be_refined_enough(monkeypatch):
    monkeypatch.setattr(lindley, "_EFFORT", 0)
    study = single(law("exponential", 1), law("lognormal", 0.8, scv=100), 4)
    with pytest.warns(qsim.QsimWarning) as caught:
        qsim.run(study, "exact")
    assert any("finest affordable lattice" in str(warning.message) for warning in caught)


def test_refuses_several_servers_and_hopeless_work():
    with pytest.raises(qsim.InputError, match="one station with one server"):
        qsim.run(model("gi_g_3"), "exact")
    with pytest.raises(qsim.InputError, match="QSIM_MAX_"):
        qsim.run(single(law("exponential", 1), law("exponential", 100), 100_000), "exact")
