"""Results and checkpoints of format 1, made when `auto` chose simpy for a general service time.

The second station's customers come by routing, so what they meet has since been corrected.
"""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import qsim
import truth

FOLDER = Path(__file__).parent / "simpy-1"
STUDY = qsim.load(FOLDER / "model.toml")
CORRECTED = r"an earlier qsim computed .*delay_probability.* of second,"


@pytest.fixture
def stored(tmp_path):
    return shutil.copytree(FOLDER, tmp_path / "copy")


def test_a_result_opens_whole_and_names_what_was_corrected(tmp_path):
    result, content = qsim.load_result(FOLDER / "result.json"), (FOLDER / "result.json").read_text()
    for name in ("series", "total_series"):
        for row in json.loads(content)[name]:
            found = getattr(result, name)[row["queue"], row["metric"], row["other"]]
            assert found.value[-1] == row["value"][-1]
    (warning,) = result.warnings
    assert "wait_mean, delay_probability of second," in warning
    result.save(tmp_path / "again.json")
    assert qsim.load_result(tmp_path / "again.json").warnings == result.warnings


def test_auto_resumes_on_simpy_and_warns_while_old_blocks_are_all_there_is(stored):
    before = qsim.load_result(FOLDER / "result.json")
    with pytest.warns(qsim.QsimWarning, match=CORRECTED):
        result = qsim.run(STUDY, replications=888, checkpoint=stored / "time")
    assert (result.method, result.seed, result.replications) == ("simpy", 1, 888)
    pd.testing.assert_frame_equal(result.table, before.table)
    pd.testing.assert_frame_equal(result.totals, before.totals)


def test_old_blocks_count_only_towards_what_has_kept_its_meaning(stored):
    plan = {"replications": 888 + 100, "checkpoint": stored / "time"}
    result, old = qsim.run(STUDY, **plan), qsim.load_result(FOLDER / "result.json")
    assert not result.warnings
    assert any("rest on the other 100 alone" in note for note in result.notes)
    for metric, count in (("mean", 988), ("busy", 988), ("delay_probability", 100)):
        values = result.values(metric, "second")
        if metric != "delay_probability":
            assert values * count == pytest.approx(np.round(values * count))
        now, then = (r.series["second", metric, ""].stderr[-1] for r in (result, old))
        assert (now < 1.05 * then) == (count == 988)
    assert ("second", "wait_p90", "") in result.total_series
    assert qsim.run(STUDY, **plan).table.equals(result.table)


def test_a_precision_on_a_newer_total_runs_past_the_old_blocks(stored):
    plan = {"precision": 0.01, "precision_metrics": ["wait_p90"], "replications": 920}
    with pytest.warns(qsim.QsimWarning, match="cap of 920"):
        result = qsim.run(STUDY, **plan, checkpoint=stored / "time")
    assert ("first", "wait_p90", "") in result.total_series


def test_a_steady_state_keeps_its_moments_though_the_pilot_run_has_changed(stored):
    study = STUDY.replace(over="steady-state")
    with pytest.warns(qsim.QsimWarning, match=CORRECTED):
        result = qsim.run(study, replications=40, checkpoint=stored / "steady")
    numbers = ["value", "stderr"]
    before = pd.read_csv(FOLDER / "steady.csv")[numbers]
    np.testing.assert_allclose(result.table[numbers], before, rtol=1e-6)
    longer = qsim.run(study, replications=34, checkpoint=stored / "steady")
    pollaczek_khinchine = 0.7 + 0.7**2 * 1.5 / (2 * 0.3)
    truth.assert_within_noise(longer.series["first", "mean", ""], pollaczek_khinchine)


def test_a_sweep_resumes_with_paired_differences(stored):
    vary = {"second.service_rate": [2, 3]}
    swept = qsim.sweep(STUDY, vary, replications=444 + 50, checkpoint=stored / "sweep")
    assert "444 replications came from the checkpoint" in swept.results[0].notes
    gaps = swept.scenarios[1].differences
    assert gaps["first", "mean", ""].stderr[-1] == 0
    assert gaps["second", "mean", ""].ci_high[-1] < 0
    assert swept.best("mean", "second")["scenario"].tolist() == [2]


def test_another_model_leaves_an_old_checkpoint_as_it_is(stored):
    with pytest.raises(qsim.InputError, match="another model"):
        qsim.run(STUDY.replace(horizon=9), checkpoint=stored / "time")
    manifests = (folder / "time/checkpoint.json" for folder in (stored, FOLDER))
    assert len({path.read_bytes() for path in manifests}) == 1
