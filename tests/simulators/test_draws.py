"""The general engines' draws, against each distribution's own quantile function."""

import numpy as np
import pytest
from scipy import stats

import qsim
from qsim.engines.general.draws import quantile
from qsim.engines.general.setup import Setup

LAWS = [
    qsim.Distribution("erlang", mean=2, k=3),
    *(
        qsim.Distribution(name, mean=2, scv=scv)
        for name in ("hyperexponential", "gamma", "lognormal", "weibull")
        for scv in (1.5, 9)
    ),
    qsim.Distribution("weibull", mean=2, scv=0.01),
    qsim.Distribution("uniform", low=1, high=4),
    qsim.Distribution("triangular", low=1, mode=2, high=7),
    qsim.Distribution("normal", mean=1, sd=2),
    qsim.Distribution("lognormal", mean=2, sd=3, shift=1, high=20),
    qsim.Distribution("empirical", values=[0, 1, 1, 7]),
    qsim.Distribution("poisson", mean=2),
    qsim.Distribution(
        "mixture",
        parts=[{"dist": "deterministic", "mean": 1}, {"dist": "gamma", "mean": 3, "scv": 0.5}],
        weights=[0.3, 0.7],
    ),
    qsim.Distribution(stats.pareto(2.5)),
    qsim.Distribution(stats.fisk(3)),
]


@pytest.mark.parametrize("law", LAWS, ids=repr)
def test_draws_are_exact_in_the_middle_and_in_both_tails(law):
    queue = {"servers": 1, "arrival_rate": 1, "service": law}
    study = qsim.Study(stations={"q": queue}, horizon=1)
    setup = Setup(study, study.run_out)
    rng = np.random.default_rng(0)
    steps = np.append(rng.integers(0, 2**52, 100), 2 ** rng.uniform(8, 52, 100)).astype(np.int64)
    tails = (steps + 0.5) * 2.0**-53
    for sign, truth in ((0, law.ppf(tails)), (-(2**63), law.isf(tails))):
        drawn = [quantile(setup.tables, setup.timings[0].service, sign + (n << 11)) for n in steps]
        np.testing.assert_allclose(drawn, truth, rtol=1e-6, atol=1e-10 * law.mean)
