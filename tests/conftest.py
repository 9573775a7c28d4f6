import multiprocessing
import os
import subprocess
import sys

import pytest
from hypothesis import settings
from hypothesis.internal.conjecture import providers

os.environ["MPLBACKEND"] = "agg"
for threads in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
    os.environ.setdefault(threads, "1")

if start_method := os.environ.get("QSIM_TEST_START_METHOD"):  # "spawn", as on Windows and macOS
    multiprocessing.set_start_method(start_method, force=True)

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")
# Hypothesis also draws on constants from whichever local modules are imported so far, which would
# make its examples depend on the order of the tests.
if hasattr(providers, "_get_local_constants"):
    providers._get_local_constants = lambda: providers._local_constants


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    """Run `qsim ARGUMENTS` in this process, in an empty folder."""
    from qsim.cli.app import main

    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        monkeypatch.setattr(sys, "argv", ["qsim", *map(str, arguments)])
        with pytest.raises(SystemExit) as stop:
            main()
        return subprocess.CompletedProcess(arguments, stop.value.code, *capsys.readouterr())

    return run


@pytest.fixture
def imports_beside_it(monkeypatch):
    """Let a new interpreter import from its own folder, as it does for users. CI turns that off."""
    monkeypatch.delenv("PYTHONSAFEPATH", raising=False)


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")
