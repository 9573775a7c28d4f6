import math
import pickle
import tomllib

import numpy as np
import pytest
from scipy import integrate, stats

import qsim
from qsim import Distribution
from qsim.kit import atoms

EXPONENTIAL = {"dist": "exponential", "mean": 1}
ZERO = {"dist": "deterministic", "mean": 0}
NEW_SCIPY = pytest.mark.skipif(not hasattr(stats, "Binomial"), reason="needs a later SciPy")
THIRDS = stats.rv_discrete(values=([0.5, 1.25, 2.4], [0.3, 0.4, 0.3]))

CASES = [
    (Distribution("exponential", mean=2), 1),
    (Distribution("erlang", mean=2, k=4), 0.25),
    (Distribution("hyperexponential", mean=2, scv=4), 4),
    (Distribution("gamma", mean=2, scv=1.5), 1.5),
    (Distribution("lognormal", mean=2, scv=0.7), 0.7),
    (Distribution("weibull", mean=2, scv=0.3), 0.3),
    (Distribution("uniform", mean=2), 1 / 3),
    (Distribution("uniform", low=1, high=3), 1 / 12),
    (Distribution("deterministic", mean=2), 0),
    (Distribution("empirical", values=[1, 1, 4]), 0.5),
    (Distribution("poisson", mean=2), 0.5),
    (Distribution("negative-binomial", mean=2, variance=6), 1.5),
    (Distribution(stats.gamma(2)), 0.5),
    (Distribution("lognormal", mean=2, sd=1), 0.25),
    (Distribution("gamma", mean=2, variance=3), 0.75),
    (Distribution("negative-binomial", mean=2, sd=2), 1),
    (Distribution("normal", mean=2, sd=0.2), 0.01),
    (Distribution("triangular", low=0, mode=1, high=5), 21 / 18 / 4),
    (Distribution("empirical", values=[4, 1, 9], weights=[1, 2, 0]), 0.5),
    (Distribution("exponential", mean=0.5, shift=1.5), 1 / 16),
    (Distribution("exponential", mean=0.5, low=1.5), 1 / 16),
    (Distribution("exponential", mean=2, shift=-3, low=0), 1),
    (Distribution("hyperexponential", mean=1, scv=4, shift=1), 1),
    (Distribution("uniform", mean=1, shift=1), 1 / 12),
    (Distribution("poisson", mean=1, shift=1), 0.25),
    (Distribution("empirical", values=[0, 1, 3, 7], low=1, high=3), 0.25),
    (Distribution("mixture", parts=[EXPONENTIAL, stats.expon(scale=5)], weights=[3, 1]), 2.5),
    (Distribution("mixture", parts=[ZERO, {"dist": "exponential", "mean": 4}]), 3),
    (Distribution("mixture", parts=[ZERO, EXPONENTIAL], low=1), 0.25),
    (
        Distribution("mixture", parts=[stats.uniform(0, 1), stats.uniform(3, 1)]),
        (2.25 + 1 / 12) / 4,
    ),
    (Distribution(stats.poisson(1.5, loc=0.5)), 1.5 / 4),
    (Distribution(stats.uniform(-5, 9), low=0), 1 / 3),
]


def check_views(law, mean, scv):
    second, cut = mean**2 * (1 + scv), 1.01 * mean
    assert (law.mean, law.scv, law.moment(2)) == pytest.approx((mean, scv, second))
    nodes, weights = law.quadrature(6)
    accuracy = 1e-4 if law.name == "triangular" else 1e-6  # its density has a corner
    assert (weights @ nodes, weights @ nodes**2) == pytest.approx((mean, second), rel=accuracy)
    assert law.cdf([0, cut]) + law.sf([0, cut]) == pytest.approx(1)
    rng = np.random.default_rng(1)
    for draws in (law.sample(rng, 5000), law.ppf(rng.random(5000)), law.isf(rng.random(5000))):
        for values, truth in ((draws, mean), (draws**2, second), (draws <= cut, law.cdf(cut))):
            assert abs(values.mean() - truth) <= 4 * values.std() / 5000**0.5 + 1e-12


@pytest.mark.parametrize(("law", "scv"), CASES, ids=repr)
def test_every_view_of_a_distribution_has_its_mean_and_variance(law, scv):
    check_views(law, 2, scv)
    assert law.ppf(0.3).shape == law.isf(0.3).shape == law.sf(0.3).shape == ()
    assert pickle.loads(pickle.dumps(law)).ppf(0.3) == law.ppf(0.3)
    table = law.to_dict()
    assert law == (Distribution(**table) if isinstance(table, dict) else Distribution(table))


@pytest.mark.parametrize(
    ("law", "reference"),
    [
        (Distribution("normal", mean=1, sd=2), stats.truncnorm(-0.5, np.inf, 1, 2)),
        (Distribution("normal", mean=1, sd=1, low=6, high=8), stats.truncnorm(5, 7, 1, 1)),
        (Distribution("normal", mean=9, sd=1, high=4), stats.truncnorm(-9, -5, 9, 1)),
        (Distribution("exponential", mean=2, shift=1, high=4), stats.truncexpon(1.5, 1, 2)),
        (Distribution(stats.pareto(0.8), high=50), stats.truncpareto(0.8, 50)),
    ],
)
def test_truncation_agrees_with_scipys_truncated_families(law, reference):
    check_views(law, reference.mean(), reference.var() / reference.mean() ** 2)
    levels = np.array([1e-6, 0.2, 0.7, 0.999])
    assert law.ppf(levels) == pytest.approx(reference.ppf(levels), rel=1e-7)
    assert law.sf(reference.isf(levels)) == pytest.approx(levels, rel=1e-6)


def test_a_truncated_heavy_tail_has_its_moments():
    law, whole = (Distribution("lognormal", mean=1, scv=100, **keys) for keys in ({"low": 1}, {}))
    removed = integrate.quad(lambda x: 2 * x * (whole.sf(x) - whole.sf(1)), 0, 1)[0]
    assert law.moment(2) == pytest.approx((101 - removed) / whole.sf(1), rel=1e-8)


@pytest.mark.parametrize("law", [law for law, _ in CASES if law.isf(0) == math.inf], ids=repr)
def test_the_upper_tail_is_accurate(law):
    if not len(atoms(law)[0]):
        levels = np.array([1e-3, 1e-9, 1e-17, 1e-40])
        assert law.sf(law.isf(levels)) == pytest.approx(levels, rel=1e-8, abs=0)


def test_a_mixture_gives_its_single_values_exactly():
    law = Distribution("mixture", parts=[{"dist": "deterministic", "mean": 0.7}, EXPONENTIAL])
    assert law.ppf([0.26, 0.5, 0.75]).tolist() == [0.7] * 3
    assert (law.has_atoms, law.is_count, len(atoms(law)[0])) == (True, False, 0)


def test_counts_stay_counts():
    law = Distribution("poisson", mean=3, low=1)
    assert law.is_count
    assert law.mean == pytest.approx(3 / (1 - math.exp(-3)))
    assert Distribution("mixture", parts=[law, ZERO]).is_count
    assert not Distribution("poisson", mean=3, shift=0.5).is_count


def test_a_count_with_too_many_values_to_list_is_refused_at_once():
    with pytest.raises(qsim.LimitError, match="values of a count"):
        Distribution("negative-binomial", mean=7.5, variance=1e15, high=100)


def test_a_name_is_a_plain_family_only_if_the_law_is():
    assert Distribution("exponential", mean=1, shift=0, low=0, high=math.inf).is_exponential
    assert Distribution("gamma", mean=2, sd=1) == Distribution("gamma", mean=2, scv=0.25)
    law = Distribution("gamma", mean=1, scv=1, shift=1, high=9)
    assert (law.name, law.is_exponential) == ("truncated shifted gamma", False)


def test_an_exponential_is_known_under_any_name():
    assert Distribution("erlang", mean=1, k=1).is_exponential
    assert Distribution(stats.expon(scale=3)).is_exponential
    assert not Distribution(stats.expon(loc=1)).is_exponential
    assert not Distribution("lognormal", mean=1, scv=1).is_exponential


def served(service, **keys):
    if isinstance(service, str):
        service = tomllib.loads(f"x = {service}")["x"]
    station = {"servers": 1, "arrival_rate": 0.5, "service": service}
    return qsim.Study(stations={"s": station}, time_unit="minute", **keys or {"horizon": 10})


@pytest.mark.parametrize("law", [THIRDS, THIRDS()])
def test_a_discrete_scipy_law_keeps_values_that_are_not_whole(law):
    result = qsim.run(served(law, customers=20), "exact")
    assert result.values("flow_time_mean", "s")[-1] == pytest.approx(3.131, abs=5e-4)


@NEW_SCIPY
def test_scipys_newer_random_variables_are_taken(tmp_path):
    check_views(Distribution(stats.Uniform(a=1, b=3)), 2, 1 / 12)
    check_views(count := Distribution(stats.Binomial(n=4, p=0.5)), 2, 0.25)
    assert count.is_count
    study = served(stats.make_distribution(stats.gamma)(a=2.0), customers=5)
    assert study == study.replace(customers=5)
    result = qsim.run(study, "exact")
    same = qsim.run(served(stats.gamma(2), customers=5), "exact")
    assert result.values("flow_time_mean", "s") == pytest.approx(same.values("flow_time_mean", "s"))
    result.save(tmp_path / "result.json")
    stored = qsim.load_result(tmp_path / "result.json").study
    assert stored.queues[0].service.mean == pytest.approx(2, rel=1e-3)


def test_a_stored_result_keeps_a_scipy_law_inside_another(tmp_path):
    parts = [{"dist": stats.norm(1, 1), "low": 0}, stats.gamma(2), THIRDS]
    result = qsim.run(served({"dist": "mixture", "parts": parts}, customers=3), replications=10)
    result.save(tmp_path / "result.json")
    stored = qsim.load_result(tmp_path / "result.json").study
    assert stored.queues[0].service.mean == pytest.approx(result.study.queues[0].service.mean)


@pytest.mark.parametrize("law", [stats.pareto(1.5), stats.fisk(1.5), stats.invweibull(1.5)])
def test_an_infinite_variance_is_infinite(law):
    assert Distribution(law).scv == Distribution(law, low=2).scv == math.inf
    assert Distribution(law, high=9).scv < math.inf


@pytest.mark.parametrize(
    ("service", "words"),
    [
        (stats.gamma, r"service: .*no parameters yet; write gamma\(a\)"),
        (stats.gamma(-1), "service: SciPy rejects"),
        (stats.gamma([1, 2]), "service: .*arrays"),
        (stats.norm(5, 1), "service: .*below 0; truncate"),
        (stats.pareto(0.5), "service: the mean is infinite"),
        (stats.multivariate_normal([1, 2]), "service: .*univariate"),
        ('"3 min"', 'service: .*mean = "3 min" }, or "deterministic"'),
        ('{ dist = "pert", low = 1, mode = 2, high = 3 }', "dist: .*exponential, .*triangular"),
        ('{ dist = "gaussian", mean = 1, sd = "x" }', "dist: .*did you mean 'normal'.*weibull"),
        ('{ dist = "exponential", mean = 1, sd = 1 }', "sd: exponential does not take"),
        ('{ dist = "normal", mean = 1 }', "scv: .*missing.* sd"),
        ('{ dist = "normal", mean = 1, sd = 0 }', "sd: .*deterministic"),
        ('{ dist = "normal", mean = 1, sd = -1 }', "sd: .*positive"),
        ('{ dist = "gamma", mean = 1, scv = 1, sd = 1 }', "sd: scv is given too"),
        ('{ dist = "hyperexponential", mean = 2, sd = 1 }', "sd: it must be 2 or more"),
        ('{ dist = "triangular", low = 1, mode = 4, high = 3 }', "mode: .*between low and high"),
        ('{ dist = "triangular", low = 1, mode = 2, high = 3, mean = 4 }', "mean: .*mean of 2"),
        ('{ dist = "empirical", values = [1, 2], weights = [1] }', "weights: 1 weights for 2"),
        ('{ dist = "empirical", values = [1, 2], weights = [0, 0] }', "weights: .*all 0"),
        ('{ dist = "empirical", values = [1, 2], weights = [2, -1] }', "weights: is -1"),
        ('{ dist = "mixture", parts = [] }', "parts: expected a list of distributions"),
        ('{ dist = "mixture", parts = [{ dist = "gamma", mean = 1 }] }', r"parts\[0\].scv"),
        ('{ dist = "exponential", mean = 1, shift = -1 }', "shift: .*low = 0"),
        ('{ dist = "exponential", mean = 1, low = 3, high = 2 }', "high: .*above low"),
        ('{ dist = "exponential", mean = 1, low = 300 }', "low: .*almost no values"),
        ('{ dist = "deterministic", mean = 5, high = 2 }', "high: .*almost no values"),
        ('{ dist = "lognormal", mean = "1 + t", sd = 1 }', "sd: .*give scv"),
    ],
)
def test_a_bad_distribution_is_refused_for_its_true_cause(service, words):
    with pytest.raises(qsim.ModelError, match=words):
        served(service)


def test_every_duration_of_a_distribution_may_have_a_unit():
    part = (
        '{ dist = "normal", mean = "1 h", sd = "60 s", shift = "30 s", low = "1 s", high = "1 d" }'
    )
    peaked = '{ dist = "triangular", low = 0, mode = "30 s", high = "1 min" }'
    study = served(f'{{ dist = "mixture", parts = [{part}, {peaked}] }}')
    assert study.queues[0].service.mean == pytest.approx(30.5)
    assert qsim.Study.from_dict(tomllib.loads(study.to_toml())) == study


@pytest.mark.parametrize(
    ("keys", "at_start"),
    [
        ('dist = "lognormal", scv = 0.5', 2),
        ('dist = "empirical", values = [1, 5]', 2),
        ('dist = "triangular", low = 1, mode = 2, high = 9', 2),
        ('dist = "normal", scv = 1', Distribution("normal", mean=2, sd=2).mean),
    ],
)
def test_a_mean_that_varies_scales_a_shape_of_mean_one(keys, at_start):
    (queue,) = served(f"{{ {keys}, mean = {{ at = [0, 5], values = [2, 6] }} }}").queues
    assert queue.service.mean == pytest.approx(1)
    assert queue.service_mean([0, 5]) == pytest.approx([at_start, 3 * at_start])
    assert queue.service_rate(5) == pytest.approx(1 / (3 * at_start))
