import errno
import os
import signal
import subprocess
import sys
import time

import pytest

import qsim
import truth

STUDY = truth.model("jackson_feedback")
posix = pytest.mark.skipif(os.name != "posix", reason="it sends POSIX signals")


def run(folder=None, study=STUDY, **arguments):
    return qsim.run(study, **{"replications": 3000, "seed": 1, "checkpoint": folder} | arguments)


def start(folder, *arguments):
    """Start `qsim run` in its own process group, and wait for it to finish two blocks."""
    words = [sys.executable, "-m", "qsim", "run", *map(str, arguments), "--checkpoint", folder]
    process = subprocess.Popen(
        words,
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
        # A test run started in the background would pass on its own deafness to Ctrl-C.
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )
    while len(list(folder.glob("block-*"))) < 2:
        assert process.poll() is None, process.stderr.read()
        time.sleep(0.01)
    return process


def test_a_rerun_resumes_and_more_replications_extend_the_study(tmp_path):
    assert run(tmp_path).table.equals(run().table)
    longer = run(tmp_path, replications=7000, seed=None, jobs=2)
    assert longer.seed == 1
    assert any("came from the checkpoint" in note for note in longer.notes)
    assert longer.table.equals(run(replications=7000).table)
    assert longer.totals.equals(run(replications=7000).totals)


@pytest.mark.parametrize(
    ("change", "word"),
    [
        ({"seed": 2}, "seed"),
        ({"method": "simpy"}, "method"),
        ({"study": STUDY.replace({"first.servers": 9})}, "model"),
    ],
)
def test_another_study_is_refused(tmp_path, change, word):
    run(tmp_path, replications=10)
    with pytest.raises(qsim.InputError, match=f"another {word}"):
        run(tmp_path, replications=10, **change)


@pytest.mark.parametrize(
    "damage",
    [
        lambda own, _: own[:100],
        lambda own, _: own[:999] + b"!" + own[1000:],
        lambda _, other: other,
    ],
)
def test_a_damaged_block_is_computed_again(tmp_path, damage):
    whole = run(tmp_path, replications=9000)
    first, second, *_ = sorted(tmp_path.glob("block-*"))
    first.write_bytes(damage(first.read_bytes(), second.read_bytes()))
    with pytest.warns(qsim.QsimWarning, match="damaged"):
        assert run(tmp_path, replications=9000).table.equals(whole.table)
    assert not run(tmp_path, replications=9000).warnings


def test_a_full_disk_leaves_earlier_files_whole(tmp_path, monkeypatch):
    result = run(tmp_path)
    result.to_csv(tmp_path / "table.csv")
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}

    def full(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    for write in (
        lambda: result.to_csv(tmp_path / "table.csv"),
        lambda: run(tmp_path, replications=9000),
    ):
        with pytest.raises(qsim.InputError, match="No space left"):
            write()
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


@posix
def test_a_killed_study_resumes_to_the_same_bytes(tmp_path):
    model = truth.FOLDER / "jackson_feedback.toml"
    process = start(tmp_path, model, "-n", 10**8, "--seed", 1)
    process.kill()
    process.communicate()
    size = int(next(tmp_path.glob("block-*")).stem.split("-")[-1])
    wanted = size * (len(list(tmp_path.glob("block-*"))) + 2)
    run(tmp_path, replications=wanted).to_csv(tmp_path / "resumed.csv")
    run(replications=wanted).to_csv(tmp_path / "unbroken.csv")
    assert (tmp_path / "resumed.csv").read_bytes() == (tmp_path / "unbroken.csv").read_bytes()


@posix
@pytest.mark.parametrize("method", ["uniformization", "simpy"])
def test_ctrl_c_stops_without_a_traceback_and_keeps_finished_blocks(tmp_path, method):
    process = start(tmp_path, "erlang-a", "-m", method, "-n", 10**6, "--jobs", 2)
    os.killpg(process.pid, signal.SIGINT)
    try:
        complaint = process.communicate(timeout=60)[1]
    except subprocess.TimeoutExpired:
        os.killpg(process.pid, signal.SIGKILL)
        raise
    assert process.returncode == 130
    assert "Traceback" not in complaint, complaint
    assert len(list(tmp_path.glob("block-*"))) >= 2
    assert not list(tmp_path.glob("*.part"))
