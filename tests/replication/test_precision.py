import numpy as np
import pytest

import qsim
import truth

STUDY = truth.model("erlang_a_two_servers")


def test_the_precision_is_met_and_intervals_still_cover():
    exact, hits = truth.figures("erlang_a_two_servers")["desk", "mean", ""], []
    for seed in range(100):
        result = qsim.run(STUDY, precision=0.05, seed=seed)
        value, _, low, high = result.series["desk", "mean", ""]
        assert (high - value <= 0.05 * np.maximum(value, value.max() / 10)).all()
        hits.append(((low <= exact) & (exact <= high))[1:].mean())
    assert np.mean(hits) >= 0.92


def test_a_harder_metric_takes_more_replications_whatever_the_jobs():
    means = qsim.run(STUDY, precision=0.04, seed=1)
    runs = [
        qsim.run(STUDY, precision=0.04, precision_metrics=["waiting"], seed=1, jobs=j)
        for j in (1, 2)
    ]
    assert runs[0].replications > means.replications
    assert runs[0].table.equals(runs[1].table)


def test_the_cap_is_reported():
    with pytest.warns(qsim.QsimWarning, match="cap of 3,000 replications"):
        result = qsim.run(STUDY, precision=1e-4, replications=3000, seed=1)
    assert result.replications == 3000


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"precision": 5}, "0.01 for 1%"),
        ({"precision": 0.1, "precision_metrics": ["varience"]}, "'variance'"),
        ({"replications": 0}, "1 or more"),
        ({"seed": -1}, "0 or more"),
        ({"jobs": 0}, "every core"),
        ({"replications": 10**13}, "QSIM_MAX_EVENTS"),
    ],
)
def test_bad_plans_are_refused(arguments, words):
    with pytest.raises(qsim.InputError, match=words):
        qsim.run(STUDY, **arguments)
