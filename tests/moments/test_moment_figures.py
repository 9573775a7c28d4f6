"""The moment closures against the forward equations, and against their own definitions."""

import numpy as np
import pytest
from scipy import integrate, special, stats

import qsim
from closures.gck import GramCharlierKurtosis
from truth import error, figures, model

pytestmark = pytest.mark.filterwarnings("ignore::qsim.QsimWarning")

# Errors in %, measured with independent prototypes: mean and variance of each queue in turn.
MEASURED = {
    ("erlang_a", "diffusion"): "19.0 29.4",
    ("erlang_a", "gva"): "0.705 25.4",
    ("erlang_a", "gcs"): "0.695 4.88",
    ("erlang_a", "gck"): "0.505 2.44",
    ("erlang_a_staffed", "diffusion"): "3.69 15.5",
    ("erlang_a_staffed", "gva"): "0.321 5.66",
    ("erlang_a_staffed", "gcs"): "0.054 0.80",
    ("erlang_a_staffed", "gck"): "0.024 0.17",
    ("erlang_a_two_servers", "diffusion"): "22.6 26.1",
    ("erlang_a_two_servers", "gva"): "0.642 15.5",
    ("erlang_a_two_servers", "gcs"): "0.954 1.89",
    ("erlang_a_two_servers", "gck"): "0.303 1.26",
    ("erlang_a_large", "diffusion"): "0.843 3.64",
    ("erlang_a_large", "gva"): "0.041 2.22",
    ("erlang_a_large", "gcs"): "0.009 0.31",
    ("erlang_a_large", "gck"): "0.004 0.09",
    ("jackson", "diffusion"): "8.02 17.8 2.59 16.8",
    ("jackson", "gva"): "0.410 10.4 0.197 3.65",
    ("jackson_feedback", "diffusion"): "6.04 27.5 4.82 26.7",
    ("jackson_feedback", "gva"): "0.399 11.6 0.267 7.61",
    ("priority", "sampled"): "0.05 1.8 0.22 6.6",
}


def errors(name, method, metrics=("mean", "variance")):
    study, truth = model(name), figures(name)
    result = qsim.run(study, method)
    return [
        100 * error(result.values(metric, queue), truth[queue, metric, ""])
        for queue in study.queue_names
        for metric in metrics
    ]


@pytest.mark.parametrize(("name", "method"), MEASURED)
def test_errors_match_the_prototypes_to_their_last_digit(name, method):
    for found, figure in zip(errors(name, method), MEASURED[name, method].split(), strict=True):
        assert found == pytest.approx(float(figure), abs=10.0 ** -len(figure.partition(".")[2]))


@pytest.mark.parametrize("name", ["erlang_a", "jackson_feedback", "priority"])
def test_the_diffusion_has_the_fluid_mean(name):
    fluid, diffusion = (errors(name, method, ["mean"]) for method in ("fluid", "diffusion"))
    assert diffusion == pytest.approx(fluid, abs=0.002)


@pytest.mark.parametrize("name", ["erlang_a_large", "erlang_a_staffed", "erlang_a_two_servers"])
def test_the_continuity_correction_cuts_the_delay_error(name):
    plain, corrected = (
        errors(name, method, ["delay_probability", "mean"])
        for method in ("gck", "gck:continuity_correction=true")
    )
    assert corrected[0] < plain[0] / 2
    assert corrected[1] == plain[1]


@pytest.mark.parametrize("metric", ["skewness", "kurtosis", "waiting", "busy"])
def test_gck_gives_the_other_metrics_of_a_large_station(metric):
    study = model("erlang_a_large")
    found, exact = (qsim.run(study, method).values(metric)[1:] for method in ("gck", "exact"))
    assert error(found, exact) < {"skewness": 0.03, "kurtosis": 0.2}.get(metric, 0.002)


@pytest.mark.parametrize(("level", "k3", "k4"), [(10, 6, 0), (7, 11, 25), (15, -4, 30), (2, 9, -8)])
def test_gram_charlier_terms_match_quadrature(level, k3, k4):
    mean, variance = 9.0, 7.0
    s = np.sqrt(variance)

    def expect(function, low=mean - 14 * s):
        def weighted(q):
            z = (q - mean) / s
            series = np.polynomial.hermite_e.hermeval(z, [1, 0, 0, k3 / s**3 / 6, k4 / s**4 / 24])
            return function(q) * series * np.exp(-z * z / 2) / (s * np.sqrt(2 * np.pi))

        return integrate.quad(weighted, low, mean + 14 * s, epsabs=1e-11)[0]

    def with_power(k):
        joint = expect(lambda q: (q - mean) ** k * (q - level), level)
        return joint - excess * expect(lambda q: (q - mean) ** k)

    excess = expect(lambda q: q - level, level)
    above, lean = expect(lambda q: 1, level), expect(lambda q: q - mean, level)
    truth = excess, with_power(1) / variance, above, lean / variance, with_power(2), with_power(3)
    tail = GramCharlierKurtosis().expectations(*np.array([[level, mean, variance, k3, k4]]).T)
    assert np.ravel(tail) == pytest.approx(truth, rel=1e-7, abs=1e-9)


@pytest.mark.parametrize("when_full", ["leave", "stay"])
def test_gva_on_a_loss_network_follows_the_two_moment_equations(when_full):
    """For normal counts Cov(r, X) is C times the gradient of E[r] in the mean (Stein's lemma)."""
    study = model("loss_network").replace(
        {"second.when_full": when_full, "first.after_abandon": {"second": 0.5}}, horizon=6
    )
    changes = np.array([[1, 0], [0, 1], [-1, 0], [0, -1], [-1, 1]])

    def rates(t, mean, s):
        chi, admits = ([10, 12] - mean) / s, special.ndtr((15 - mean) / s)
        waiting = s * (np.exp(-chi * chi / 2) / np.sqrt(2 * np.pi) - chi * special.ndtr(-chi))
        served, abandoned = mean - waiting, [0.25, 0.5] * waiting
        sent = 0.75 * served[0] + 0.5 * abandoned[0]
        kept = sent if when_full == "stay" else sent * admits[1]
        arrivals = np.array([12 + 5 * np.sin(t), 5 + 2 * np.sin(t)]) * admits
        return np.concatenate([arrivals, served + abandoned - [kept, 0], [sent * admits[1]]])

    def derivative(t, y):
        mean, covariance = y[:2], y[2:].reshape(2, 2)
        s = np.sqrt(np.diag(covariance) + 1e-12)
        slopes = [(rates(t, mean + h, s) - rates(t, mean - h, s)) / 2e-5 for h in 1e-5 * np.eye(2)]
        drift, expected = covariance @ slopes @ changes, rates(t, mean, s)
        return np.append(expected @ changes, drift + drift.T + changes.T * expected @ changes)

    path = integrate.odeint(derivative, np.zeros(6), study.points, tfirst=True)
    result = qsim.run(study, "gva")
    assert result.values("mean", "first") == pytest.approx(path[:, 0], abs=1e-4)
    assert result.values("variance", "second") == pytest.approx(path[:, 5], abs=1e-4)
    assert result.values("covariance") == pytest.approx(path[:, 3], abs=1e-4)
    blocked = stats.norm.sf(15, path[1:, 1], np.sqrt(path[1:, 5]))
    assert result.values("blocking_probability", "second")[1:] == pytest.approx(blocked, abs=1e-4)


def three_classes():
    keys = {"arrival_rate": "5 + 2*sin(t)", "abandon_rate": 0.5}
    classes = {
        "low": qsim.CustomerClass(
            priority=3, service_rate=2, after_abandon={"ed/top": 0.4}, **keys
        ),
        "top": qsim.CustomerClass(priority=1, service_rate=1, initial=4, **keys),
        "mid": qsim.CustomerClass(priority=2, service_rate=0.8, **keys),
    }
    station = qsim.Station(servers=12, discipline="preemptive-priority", classes=classes)
    return qsim.Study(stations={"ed": station}, horizon=8)


def test_the_closed_form_for_priorities_is_what_gaussian_draws_average_to():
    closed, drawn = (qsim.run(three_classes(), m) for m in ("gva", "sampled:samples=4096"))
    waits = {key for key in closed.series if key.metric in ("wait_mean", "abandon_probability")}
    assert closed.series.keys() - waits == drawn.series.keys()
    for key, series in drawn.series.items():
        assert closed.series[key].value == pytest.approx(series.value, abs=0.02), key


def test_the_diffusion_of_priority_classes_is_their_large_scale_limit():
    rates = {f"ed.{label}.arrival_rate": "5e4 + 2e4*sin(t)" for label in ("low", "top", "mid")}
    study = three_classes().replace(rates | {"ed.servers": 120_000})
    limit, closed = (qsim.run(study, method) for method in ("diffusion", "gva"))
    for queue in study.queue_names:
        assert error(limit.values("variance", queue), closed.values("variance", queue)) < 0.002
