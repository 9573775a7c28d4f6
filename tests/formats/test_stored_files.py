"""Files written by each format version. They are never regenerated, and must always open."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import qsim

VERSIONS = sorted(Path(__file__).parent.glob("[0-9]*"))
pytestmark = pytest.mark.parametrize("folder", VERSIONS, ids=lambda folder: folder.name)
NUMBERS = ["value", "stderr", "ci_low", "ci_high"]


def assert_holds_the_stored_table(result, folder):
    for name in (path.stem for path in folder.glob("*.csv")):
        stored = pd.read_csv(folder / f"{name}.csv").fillna({"other": ""})
        table = result.distribution() if name == "distribution" else getattr(result, name)
        numbers = [column for column in stored if column in (*NUMBERS, "probability")]
        found = stored.drop(columns=numbers).merge(table, how="left")
        np.testing.assert_allclose(found[numbers], stored[numbers], rtol=1e-9, atol=1e-12)


def test_a_stored_result_opens_with_its_model(folder):
    result = qsim.load_result(folder / "result.json")
    assert (result.study, result.seed) == (qsim.load(folder / "model.toml"), 1)
    assert_holds_the_stored_table(result, folder)


def test_a_stored_checkpoint_resumes(folder, tmp_path):
    blocks = shutil.copytree(folder / "checkpoint", tmp_path / "checkpoint")
    result = qsim.run(qsim.load(folder / "model.toml"), replications=200, checkpoint=blocks)
    assert "200 replications came from the checkpoint" in result.notes
    assert_holds_the_stored_table(result, folder)
