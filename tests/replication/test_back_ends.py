import threading
import time
import tracemalloc

import joblib
import pytest

import qsim
import truth

STUDY = truth.model("jackson_feedback")


@pytest.mark.parametrize(
    ("method", "replications"), [("uniformization", 5000), ("events", 5000), ("simpy", 95)]
)
def test_one_seed_gives_one_table_for_any_jobs(method, replications):
    one, two = (qsim.run(STUDY, method, replications=replications, seed=3, jobs=j) for j in (1, 2))
    assert one.table.equals(two.table)
    assert one.totals.equals(two.totals)


def test_a_seed_is_drawn_and_recorded():
    first, second = (qsim.run(STUDY, replications=50) for _ in range(2))
    assert first.seed != second.seed
    assert qsim.run(STUDY, replications=50, seed=first.seed).table.equals(first.table)


def test_a_dask_cluster_gives_the_same_table_even_when_a_worker_is_killed(tmp_path):
    distributed = pytest.importorskip("distributed")
    psutil = pytest.importorskip("psutil")
    plan = {"replications": 120_000, "seed": 3}
    local = qsim.run(STUDY, **plan)
    settings = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": 50}
    with distributed.LocalCluster(n_workers=2, threads_per_worker=1, **settings) as cluster:
        victim = psutil.Process(next(iter(cluster.workers.values())).pid)
        done_when_killed = []

        def kill_midway():
            while len(list(tmp_path.glob("block-*"))) < 2:
                time.sleep(0.005)
            victim.kill()
            done_when_killed.append(len(list(tmp_path.glob("block-*"))))

        threading.Thread(target=kill_midway, daemon=True).start()
        remote = qsim.run(STUDY, **plan, scheduler=cluster.scheduler_address, checkpoint=tmp_path)
        assert done_when_killed[0] < len(list(tmp_path.glob("block-*")))
        assert remote.table.equals(local.table)
        with distributed.Client(cluster), joblib.parallel_config(backend="dask"):
            own = qsim.run(STUDY, replications=5000, seed=3)
    assert own.table.equals(qsim.run(STUDY, replications=5000, seed=3).table)


@pytest.mark.parametrize("method", ["uniformization", "events"])
def test_memory_does_not_grow_with_replications(method):
    study = truth.model("erlang_a_two_servers").replace(horizon=4, step=1)
    qsim.run(study, method, replications=5000, seed=1)
    peaks = []
    for replications in (20_000, 100_000):
        tracemalloc.start()
        qsim.run(study, method, replications=replications, seed=1)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 1.2 * peaks[0]
