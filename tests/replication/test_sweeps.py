import numpy as np
import pandas as pd
import pytest

import qsim
import truth

STUDY = truth.model("erlang_a")
MEAN = ("desk", "mean", "")


def test_pairing_cuts_the_variance_of_a_difference_to_a_third():
    ten, eleven = qsim.sweep(STUDY, {"servers": [10, 11]}, replications=4000, seed=1).scenarios
    independent = ten.result.series[MEAN].stderr ** 2 + eleven.result.series[MEAN].stderr ** 2
    assert (eleven.differences[MEAN].stderr[1:] ** 2 <= independent[1:] / 3).all()


def test_paired_intervals_cover_the_exact_difference():
    study = truth.model("erlang_a_two_servers").replace(step=2)
    exact = qsim.sweep(study, {"servers": [2, 3]}, "exact").scenarios[1].differences
    hits = {metric: [] for metric in ("mean", "variance", "delay_probability", "wait_mean")}
    for seed in range(100):
        found = qsim.sweep(study, {"servers": [2, 3]}, replications=1000, seed=seed).scenarios[1]
        for metric, covered in hits.items():
            gap, value = found.differences["desk", metric, ""], exact["desk", metric, ""].value
            covered.extend(((gap.ci_low <= value) & (value <= gap.ci_high))[1:])
    for covered in hits.values():
        assert abs(np.mean(covered) - 0.95) < 4 * np.sqrt(0.95 * 0.05 / len(covered))


def test_scenarios_with_different_points_are_compared_where_both_have_one():
    table = qsim.sweep(STUDY, {"horizon": [1, 2]}, replications=200, seed=1).table
    longer = table.query("horizon == 2 and metric == 'mean'")
    assert (longer["difference"].notna() == (longer["at"] <= 1)).all()


def test_one_engine_runs_every_scenario():
    vary = {"service.scv": [1, 0.5]}
    study = STUDY.replace(
        horizon=1, service_rate=None, service={"dist": "gamma", "mean": 1, "scv": 1}
    )
    swept = qsim.sweep(study, vary, replications=20, seed=1)
    assert {result.method for result in swept.results} == {"events"}


def test_the_command_writes_one_tidy_table_and_a_plot(command, tmp_path):
    vary = ["--vary", "servers=10..11", "--vary", "arrival_rate=8,max(5, t)"]
    done = command("sweep", "erlang-a", *vary, "-m", "gva", "-o", "s.csv", "--plot", "s.png")
    assert done.returncode == 0, done.stderr
    table = pd.read_csv(tmp_path / "s.csv")
    assert table.groupby(["scenario", "servers", "arrival_rate"]).ngroups == 4
    direct = qsim.run(STUDY.replace(servers=11, arrival_rate="max(5, t)"), "gva").values("mean")
    assert table.query("scenario == 4 and metric == 'mean'")["value"].to_numpy() == pytest.approx(
        direct
    )
    assert (tmp_path / "s.png").read_bytes().startswith(b"\x89PNG")


def test_a_bad_scenario_is_named_before_any_is_run():
    with pytest.raises(qsim.ModelError, match=r"scenario servers=2\.5: stations\.desk\.servers"):
        qsim.sweep(STUDY, {"servers": [2, 2.5]})


def test_steady_scenarios_are_flat_bars_whose_names_do_not_overlap():
    study = STUDY.replace(over="steady-state", arrival_rate=9)
    swept = qsim.sweep(study, {"servers": [9, 10, 11], "abandon_rate": [0.1, 0.2, 0.5]}, "exact")
    ax = swept.plot()
    ax.figure.canvas.draw()
    assert [bar.get_width() for bar in ax.patches] == [r.values("mean")[0] for r in swept.results]
    names = [name.get_window_extent() for name in ax.get_yticklabels()]
    assert all(name.count_overlaps(names) == 1 for name in names)
    assert "mean" in ax.get_xlabel()
