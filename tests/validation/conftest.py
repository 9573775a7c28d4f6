import sys

import pytest

import qsim
from qsim.cli import app
from qsim.methods import registry


@pytest.fixture(autouse=True)
def private_state(tmp_path, monkeypatch):
    """Each test has its own registry, cache and working folder."""
    monkeypatch.setattr(registry, "_registered", {})
    monkeypatch.setenv("QSIM_CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def desk():
    keys = {"servers": 5, "arrival_rate": "5 + 2*sin(t)", "service_rate": 1, "abandon_rate": 0.1}
    return qsim.Study(name="A desk", stations={"desk": keys}, horizon=10, step=0.5)


@pytest.fixture
def command(monkeypatch, capfd):
    """Runs `qsim ...`, and returns its exit status, output and messages."""

    def run(*arguments):
        monkeypatch.setattr(sys, "argv", ["qsim", *map(str, arguments)])
        with pytest.raises(SystemExit) as stop:
            app.main()
        return stop.value.code, *capfd.readouterr()

    return run
