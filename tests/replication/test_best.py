"""Paired differences of totals, and the scenarios that cannot be told from the best."""

import numpy as np
import pytest

import qsim
import truth
from own_models import noisy

DESK = {"servers": 3, "arrival_rate": 2, "service_rate": 1}
STEADY = qsim.Study(stations={"desk": DESK}, over="steady-state", answer_within=0.5)


def test_the_best_is_kept_95_times_in_100_even_when_all_are_alike():
    seeds, kept = 200, 0
    for seed in range(seeds):
        swept = qsim.sweep(noisy, {"mean": [0, 1e-9, 2e-9, 3e-9]}, replications=10, seed=seed)
        kept += 1 in swept.best("x")["scenario"].tolist()
    assert 0.95 - 3 * np.sqrt(0.95 * 0.05 / seeds) < kept / seeds < 1


def test_clear_losers_are_dropped_and_a_minus_sign_asks_for_the_highest():
    swept = qsim.sweep(noisy, {"mean": [1, 0, 0.001, 2]}, replications=100, seed=1)
    assert set(swept.best("x")["mean"]) == {0, 0.001}
    assert swept.best("-x")["scenario"].tolist() == [4]


def test_steady_state_differences_of_totals_and_percentiles_agree_with_erlang_c():
    swept = qsim.sweep(STEADY, {"servers": [3, 4]}, replications=64, seed=1, totals=["wait_p90"])
    exact = {"wait_mean": 2 / 23 - 4 / 9, "wait_p90": np.log(40 / 23) / 2 - np.log(40 / 9)}
    for metric, gap in (exact | {"utilisation": -1 / 6, "mean": 4 / 23 - 8 / 9}).items():
        truth.assert_within_noise(swept.scenarios[1].total_differences["desk", metric, ""], gap, 4)
    assert swept.totals.query("metric == 'arrived'")["difference_stderr"].max() == 0
    assert swept.best("wait_p90")["servers"].tolist() == [4]
    assert swept.best("-utilisation")["servers"].tolist() == [3]


def test_a_method_without_sampling_error_names_the_ties():
    swept = qsim.sweep(STEADY, {"servers": [3, 4], "answer_within": [1, 2]}, "exact")
    assert swept.best("wait_mean")["scenario"].tolist() == [3, 4]


def test_a_metric_that_each_queue_has_needs_a_queue():
    swept = qsim.sweep(truth.model("jackson"), {"first.servers": [1, 30]}, replications=50, seed=1)
    with pytest.raises(qsim.InputError, match="name one"):
        swept.best("variance")
    assert swept.best("all_busy_probability", "first")["scenario"].tolist() == [2]


def test_a_metric_that_does_not_exist_costs_no_file(command, tmp_path):
    words = ["--vary", "servers=9,10", "-m", "fluid", "--out", "table.csv"]
    done = command("sweep", "erlang-a", *words, "--best", "wait_max")
    assert (done.returncode, (tmp_path / "table.csv").exists()) == (2, True)
    assert "events" in done.stderr
