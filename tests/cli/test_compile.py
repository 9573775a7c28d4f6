"""`qsim compile`, and compiling on spare cores."""

import os
import subprocess
import sys

import joblib
import pandas as pd
import pytest

MODULE = """
import pathlib
from qsim import kit

@kit.kernel
def first(x):
    return x + 1

@kit.kernel
def second(x):
    return x + 2

def run_second():
    second(1)
    pathlib.Path("done").touch()
"""
SCRIPT = """
import pathlib, time, kernels
from qsim import kit

with kit.compiling_ahead([kernels.run_second]):
    kernels.first(1)
    while kernels.first.stats.cache_misses and not pathlib.Path("done").exists():
        time.sleep(0.1)
    print(kernels.second(1), len(kernels.second.stats.cache_misses))
"""


def python(*arguments, folder, **variables):
    environment = os.environ | variables
    done = subprocess.run(
        [sys.executable, *arguments],
        cwd=folder,
        env=environment,
        capture_output=True,
        text=True,
        timeout=600,
    )
    assert done.returncode == 0, done.stderr
    return done


def test_nothing_compiles_after_the_command(tmp_path):
    done = python("-m", "qsim", "compile", "discrete", "stein", folder=tmp_path)
    assert "discrete is ready" in done.stdout
    assert "2/2" in done.stdout
    for method in (["-m", "stein"], ["-n", "8"]):
        assert (
            "compiling" not in python("-m", "qsim", "run", "ward", *method, folder=tmp_path).stderr
        )


def test_an_unknown_method_is_refused(command):
    done = command("compile", "event")
    assert done.returncode == 2
    assert "events" in done.stderr


@pytest.mark.skipif(joblib.cpu_count() < 2, reason="it needs a spare core")
def test_a_spare_core_compiles_what_comes_next(tmp_path):
    (tmp_path / "kernels.py").write_text(MODULE)
    path = os.pathsep.join([str(tmp_path), *sys.path])
    first = python("-c", SCRIPT, folder=tmp_path, PYTHONPATH=path)
    assert first.stdout.split() == ["3", "0"]
    assert first.stderr.count("compiling kernels") == 1
    (tmp_path / "done").unlink()
    assert python("-c", SCRIPT, folder=tmp_path, PYTHONPATH=path).stderr == ""
    assert not (tmp_path / "done").exists()


def test_events_runs_as_plain_python_when_compiling_is_off(tmp_path):
    command = "-m", "qsim", "run", "triage", "-m", "events", "-n", "2", "--seed", "1"
    command += "--set", "horizon=3", "--set", "step=1", "--totals"
    python(*command, "compiled.csv", folder=tmp_path)
    python(*command, "plain.csv", folder=tmp_path, NUMBA_DISABLE_JIT="1")
    compiled, plain = (pd.read_csv(tmp_path / name) for name in ("compiled.csv", "plain.csv"))
    pd.testing.assert_frame_equal(compiled, plain)
