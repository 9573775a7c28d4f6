import multiprocessing.connection
import os
import signal
import sys
import threading
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numba.core import compiler_lock

import qsim
import validation
from qsim.methods import registry
from qsim.results.estimates import Key, Series
from validation.running import candidates, isolation


def closure(label, act):
    """A class that cannot be imported, like one in a notebook."""

    class Mine(qsim.Closure):
        name = label

        def solve(self, study):
            estimates = qsim.Estimates(study)
            act(estimates, np.ones(len(study.points)))
            return estimates

    return Mine


def hang(*_):
    Path("pid").write_text(str(os.getpid()))
    signal.signal(signal.SIGTERM, signal.SIG_IGN)
    time.sleep(600)


def smuggle(estimates, ones):
    estimates.series[Key("desk", "mean")] = Series(ones[:2])


FAULTS = {
    "raises": (lambda *_: 1 / 0, "ZeroDivisionError"),
    "exits": (lambda *_: sys.exit(3), "exit(3)"),
    "dies": (lambda *_: os._exit(4), "status 4"),
    "killed": (lambda *_: os.kill(os.getpid(), signal.SIGKILL), "crashed"),
    "nan": (lambda e, ones: e.add("mean", ones * np.nan, "desk"), "is nan at t = 0"),
    "all-undefined": (lambda e, ones: e.add("skewness", ones * np.nan, "desk"), "only NaN"),
    "shape": (lambda e, ones: e.add("mean", ones[1:], "desk"), "shape"),
    "smuggles": (smuggle, "shape"),
    "empty": (lambda *_: None, "no values"),
}


def test_each_fault_costs_one_row_and_the_rest_are_scored(desk):
    faulty = [closure(name, act) for name, (act, _) in FAULTS.items()]
    with pytest.warns(qsim.QsimWarning):
        found = validation.compare(desk, [*faulty, "stein", "gva"], replications=50, seed=1)
    assert list(found.results) == ["gva"]
    for name, (_, message) in FAULTS.items():
        (row,) = found.table[found.table.closure == name].itertuples()
        assert row.verdict == "failed"
        assert message in row.message
    assert found.failures["stein"].verdict == "does not fit"
    assert len(found.breaches(100)) == len(FAULTS)


def test_a_closure_past_its_time_limit_is_really_stopped(desk):
    with pytest.warns(qsim.QsimWarning, match="time limit of 1 s"):
        found = validation.compare(desk, closure("slow", hang), replications=50, time_limit=1)
    assert list(found.table.verdict) == ["timed out"]
    with pytest.raises(ProcessLookupError):
        os.kill(int(Path("pid").read_text()), 0)


def test_compiling_does_not_count_against_the_time_limit():
    def compile_slowly():
        with compiler_lock.global_compiler_lock:
            time.sleep(1.2)
        return "compiled"

    assert list(isolation.run_isolated([compile_slowly], time_limit=1)) == ["compiled"]


def forty_two():
    """pytest imports this module under a name that a new interpreter may not find."""
    return 42


def test_without_fork_tasks_travel_by_value(monkeypatch):
    monkeypatch.setattr(multiprocessing, "get_start_method", lambda **_: "spawn")
    lock = threading.Lock()
    tasks = [lambda: forty_two(), lock.locked, lambda: sys.exit(2), lambda: os._exit(5)]
    answer, unsent, exited, died = isolation.run_isolated(tasks, 60)
    assert (answer, exited.verdict) == (42, "failed")
    assert "cannot be sent" in unsent.message
    assert "status 5" in died.message


def test_without_fork_all_closures_share_one_interpreter(desk, monkeypatch):
    def tell(estimates, ones):
        estimates.add("mean", ones, "desk")
        estimates.details["process"] = os.getpid()

    monkeypatch.setattr(multiprocessing, "get_start_method", lambda **_: "spawn")
    closures = [closure("one", tell), "fluid", closure("two", tell)]
    found = validation.compare(desk, closures, replications=50, seed=1)
    one, two = (found.results[name].details["process"] for name in ("one", "two"))
    assert one == two != os.getpid()


def test_a_broken_pipe_is_one_failed_row(desk, monkeypatch):
    """Windows raises BrokenPipeError from `poll` once the child has died."""
    poll, errors = multiprocessing.connection._ConnectionBase.poll, [BrokenPipeError(109, "ended")]

    def poll_as_on_windows(pipe, timeout):
        if errors:
            raise errors.pop()
        return poll(pipe, timeout)

    monkeypatch.setattr(multiprocessing.connection._ConnectionBase, "poll", poll_as_on_windows)
    dies = closure("dies", FAULTS["dies"][0])
    with pytest.warns(qsim.QsimWarning, match="dies failed"):
        found = validation.compare(desk, [dies, "gva"], replications=50, seed=1)
    assert (list(found.failures), list(found.results)) == (["dies"], ["gva"])


def test_a_plug_in_is_timed_warm_however_slow_its_first_call(desk, monkeypatch):
    calls = []

    def slow_at_first(estimates, ones):
        time.sleep(0 if calls else 1)
        calls.append(1)
        estimates.add("mean", ones, "desk")

    monkeypatch.setattr(candidates, "_COLD_WITHIN", 0.1)
    found = validation.compare(desk, closure("cold", slow_at_first), replications=50, seed=1)
    assert found.results["cold"].seconds < 1


def test_an_answer_stands_if_the_run_that_times_it_fails():
    def answer_then_die():
        yield "answer"
        os._exit(3)

    assert list(isolation.run_isolated([answer_then_die], 60)) == ["answer"]


def test_a_plug_in_with_a_kernel_works_every_time(command, desk):
    desk.save("desk.toml")
    kernel = "@qsim.kit.kernel\ndef double(x):\n    return 2 * x\n"
    Path("mine.py").write_text(
        PLUGIN.format("mine").replace("study.points", "double(study.points)") + kernel
    )
    for _ in range(2):
        registry._registered.clear()
        status, out, _ = command(
            "compare", "desk.toml", "-n", 50, "-c", "mine", "--plugin", "mine.py"
        )
        assert status == 0
        assert "failed" not in out


def test_warnings_reach_the_table_and_the_report(desk):
    negative = closure("gva", lambda e, ones: e.add("mean", -ones, "desk"))
    found = validation.compare(desk, negative, replications=50, seed=1)
    (row,) = found.table.itertuples()
    assert row.closure == "gva (Mine)"
    assert "outside [0, inf]" in row.message
    found.to_html("report.html")
    assert "outside [0, inf]" in Path("report.html").read_text(encoding="utf-8")


PLUGIN = """
import qsim
class Mine(qsim.Closure):
    name = "{}"
    def solve(self, study):
        print("chatter")
        estimates = qsim.Estimates(study)
        estimates.add("mean", study.points, "desk")
        return estimates
"""


def test_plugin_files_that_do_not_load(command, desk):
    desk.save("desk.toml")
    files = {
        "syntax.py": ("def (", "SyntaxError"),
        "missing.py": ("import no_such_module", "no_such_module"),
        "quits.py": ("import os; os._exit(7)", "status 7"),
        "taken.py": (PLUGIN.format("gva"), "already in use"),
    }
    arguments = ["compare", "desk.toml", "-n", 50, "-c", "gva", "-c", "mine", "--out", "out.csv"]
    for name, (text, _) in {**files, "good.py": (PLUGIN.format("mine"), "")}.items():
        Path(name).write_text(text)
        arguments += ["--plugin", name]
    status, out, err = command(*arguments)
    assert status == 0
    assert "chatter" not in out
    assert "Traceback" not in err
    table = pd.read_csv("out.csv").set_index("closure")
    assert set(table.dropna(subset="error").index) == {"gva", "mine"}
    for name, (_, message) in files.items():
        assert message in table.message[name]
    assert command(*arguments, "--fail-above", 100)[0] == 1
