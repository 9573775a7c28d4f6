"""What goes wrong in a user's function is named, with the way to put it right."""

import re
import threading

import numpy as np
import pandas as pd
import pytest
import simpy

import own_models
import qsim

SOURCE = """
LIMIT = 5

def helper(x):
    return min(x, LIMIT)

def simulate(run, scale=1):
    return {"x": helper(scale * run.random().random())}
"""


@pytest.mark.parametrize("jobs", [1, 2])
def test_an_exception_shows_the_line_the_replication_and_the_seed(jobs):
    model = qsim.CustomModel(own_models.fails_at_times)
    with pytest.raises(qsim.MethodError) as caught:
        qsim.run(model, seed=1, jobs=jobs)
    message = str(caught.value)
    assert "return 1 / (run.seed % 7)" in message
    assert "simpy" not in message
    number, seed = re.search(r"replication (\d+) \(run.seed = (\d+)\): ZeroDiv", message).groups()
    with pytest.raises(ZeroDivisionError):
        model.replicate(seed=int(seed))
    assert int(number) > 1


@pytest.mark.parametrize(
    ("function", "words"),
    [
        (lambda run: {"a": 1, "bc"[run.seed % 2]: 2}, "has the number '[bc]' and lacks the number"),
        (lambda run: run.resource("ab"[run.seed % 2]) and None, "has the resource '[ab]'"),
        (lambda run: {"wait": "long"}, "'wait' is 'long', which is not a number"),
        (lambda run: {"waits": [1, 2]}, "'waits' is .* not a number"),
        (lambda run: {"wait": 1 if run.seed % 5 else None}, r"replication \d+ .*'wait' is None"),
        (lambda run: {"wait": np.inf}, "'wait' is inf"),
        (lambda run: {"n": pd.Series([1], index=["a"])}, "'n' must be indexed by time"),
        (lambda run: [1, 2], "return numbers by name"),
        (lambda run: None, "nothing to measure"),
        (lambda run, nurses: 1, "needs a value for nurses"),
        (lambda: 1, "takes no arguments"),
        (lambda run: (yield), "is a generator"),
        (lambda run: run.resource("desk", 1.5), "desk.servers: is 1.5"),
        (lambda run: run.resource("desk", 1, "preemptive"), "'preemptive-priority'"),
        (lambda run: [run.resource("desk") for _ in "12"], "two resources"),
        (lambda run: list(run.arrivals("3 - t")), "cannot be negative"),
    ],
)
def test_a_mistake_is_named(function, words):
    with pytest.raises(qsim.QsimError, match=words):
        qsim.run(qsim.CustomModel(function, horizon=5), seed=1)


def test_a_missing_horizon_does_not_run_for_ever():
    with pytest.raises(qsim.QsimError, match="has no horizon"):
        qsim.run(own_models.desk)


def test_a_function_that_cannot_be_sent_to_workers_is_explained():
    lock = threading.Lock()
    with pytest.raises(qsim.InputError, match=r"cannot be sent .*_thread\.lock"):
        qsim.run(lambda run: run.seed + lock.locked(), jobs=2)


def has_its_own_clock(run):
    run.resource("desk").request()
    simpy.Environment().run(5)
    return run.seed


def changes_capacity(run):
    run.resource("desk")._capacity = 2
    return run.seed


def stops_early(run):
    run.resource("desk")
    run.env.timeout(3)
    run.env.run(2)
    return run.seed


def fails_after_the_horizon(run):
    def clock():
        with run.resource("desk").request():
            for hour in range(99):
                yield run.env.timeout([1, 1, 1, 1, 1, 1][hour])

    run.env.process(clock())
    run.env.run(run.horizon)
    return run.seed


@pytest.mark.parametrize(
    ("function", "words"),
    [
        (lambda run: np.random.default_rng(42).random(), "same numbers, since .* ignores its seed"),
        (lambda run: np.random.default_rng().random(), "other numbers for the same seed"),
        (lambda run: {"a": run.seed, "b": np.random.default_rng().random()}, r"seed \('b'\)"),
        (lambda run: {"a": np.nan if run.seed % 2 else run.seed}, "'a' is not a number"),
        (changes_capacity, "measures of desk are wrong"),
        (has_its_own_clock, "an Environment of your own"),
        (stops_early, "stopped before the horizon"),
        (fails_after_the_horizon, "could not be followed .*IndexError"),
    ],
)
def test_a_doubtful_function_draws_a_warning(function, words):
    with pytest.warns(qsim.QsimWarning) as issued:
        qsim.run(qsim.CustomModel(function, horizon=5), replications=20, seed=1)
    assert any(re.search(words, str(warning.message)) for warning in issued)


@pytest.mark.parametrize(
    ("old", "new", "flags"),
    [
        ("scale * run", "2 * scale * run", []),
        ("LIMIT = 5", "LIMIT = 6", []),
        ("min(x, LIMIT)", "min(abs(x), LIMIT)", []),
        ("", "", ["--set", "scale=2"]),
    ],
)
def test_a_checkpoint_is_refused_after_a_change(command, tmp_path, old, new, flags):
    words = ["run", "own.py:simulate", "-n", 10, "--checkpoint", "blocks"]
    (tmp_path / "own.py").write_text(SOURCE)
    assert command(*words).returncode == 0
    (tmp_path / "own.py").write_text(f"UNUSED = 1\n{SOURCE}")
    assert "came from the checkpoint" in command(*words).stdout
    (tmp_path / "own.py").write_text(SOURCE.replace(old, new))
    done = command(*words, *flags)
    assert (done.returncode, "another model" in done.stderr) == (2, True)


def test_a_checkpoint_notices_changed_data_but_not_working_state(tmp_path):
    rates, calls = [1.0], []

    class Patient:
        count = 0

        def __init__(self):
            Patient.count += 1

    def draw(run):
        Patient()
        calls.append(run.seed)
        return run.random().exponential(rates[0])

    qsim.run(draw, replications=20, checkpoint=tmp_path)
    calls.clear()
    qsim.run(draw, replications=20, checkpoint=tmp_path)
    assert len(set(calls)) == 1
    rates[0] = 2.0
    with pytest.raises(qsim.InputError, match="code or data"):
        qsim.run(draw, replications=20, checkpoint=tmp_path)


@pytest.mark.parametrize("model", ["own.toml", "own.toml:simulate", "own:simulate", "own"])
def test_only_a_python_file_is_run(command, tmp_path, model):
    for name in ("own.toml", "own", "own.py"):
        (tmp_path / name).write_text("open('ran', 'w').close()\n")
    assert command("run", model).returncode == 2
    assert not (tmp_path / "ran").exists()


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["own.py:simulat"], "did you mean 'simulate'"),
        (["own.py"], "own.py:NAME; choose from helper, simulate"),
        (["own.py:LIMIT"], "not a CustomModel or a function"),
        (["own.py:simulate", "--set", "scal=2"], "did you mean 'scale'"),
        (["own.py:simulate", "-m", "gva"], "no method"),
        (["own.py:simulate", "--out", "own.py"], "is the input"),
        (["none.py:simulate"], "no Python file"),
    ],
)
def test_the_command_refuses_bad_input(command, tmp_path, words, message):
    (tmp_path / "own.py").write_text(SOURCE)
    done = command("run", *words)
    assert done.returncode == 2
    assert message in done.stderr
