"""A CustomModel gets what a model file gets: jobs, checkpoints, sweeps, files and commands."""

import subprocess
import sys
import time

import numpy as np
import pandas as pd
import pytest

import own_models
import qsim
import truth
from own_models import model, noisy

FILE = own_models.__file__


def assert_same(first, second):
    assert first.table.equals(second.table)
    assert first.totals.equals(second.totals)


def test_one_job_two_jobs_and_dask_give_the_same_tables():
    distributed = pytest.importorskip("distributed")
    local = qsim.CustomModel(lambda run: own_models.desk(run), horizon=20, step=5)
    one = qsim.run(local, replications=35, seed=1)
    assert_same(one, qsim.run(local, replications=35, seed=1, jobs=2))
    settings = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": 50}
    with distributed.LocalCluster(n_workers=1, threads_per_worker=1, **settings) as cluster:
        remote = qsim.run(local, replications=35, seed=1, scheduler=cluster.scheduler_address)
    assert_same(one, remote)


def test_a_killed_command_resumes_to_the_same_bytes(command, tmp_path):
    words = ["run", f"{FILE}:model", "--seed", "1", "--set", "servers=4"]
    running = [sys.executable, "-m", "qsim", *words, "-n", "1000000", "--checkpoint", "blocks"]
    with subprocess.Popen(running, cwd=tmp_path) as process:
        while len(list(tmp_path.glob("blocks/block-*"))) < 2:
            assert process.poll() is None
            time.sleep(0.01)
        process.kill()
    words += ["-n", 10 * len(list(tmp_path.glob("blocks/block-*"))) + 15]
    resumed = command(*words, "--checkpoint", "blocks", "-o", "a.csv", "--totals", "at.csv")
    assert "came from the checkpoint" in resumed.stdout, resumed.stderr
    assert command(*words, "-o", "b.csv", "--totals", "bt.csv").returncode == 0
    for first, second in (("a.csv", "b.csv"), ("at.csv", "bt.csv")):
        assert (tmp_path / first).read_bytes() == (tmp_path / second).read_bytes()


def test_seeds_differ_and_streams_are_independent_and_named():
    seen = []

    def draw(run):
        seen.append((run.seed, run.random("a").random(), run.random("b").random()))
        return run.seed

    qsim.run(draw, replications=2000, seed=0)
    seeds, a, b = np.array(seen[1:]).T
    assert len(set(seeds)) == 2000
    assert 0 <= seeds.min() <= seeds.max() < 2**31
    assert abs(np.corrcoef([a[1:], b[1:], a[:-1]])[0, 1:]).max() < 4 / np.sqrt(2000)
    assert qsim.CustomModel(lambda run: run.random("b").random()).replicate(int(seeds[7])) == b[7]


def test_returned_numbers_keep_their_sign_and_range_and_get_student_intervals():
    seen = []

    def draw(run):
        seen.append(run.random().normal(-3))
        return pd.DataFrame([{"profit": seen[-1], "service_level": 90 + seen[-1]}])

    totals = qsim.run(draw, replications=25, seed=1).totals.set_index("metric")
    mean, error = np.mean(seen[1:]), np.std(seen[1:], ddof=1) / 5
    assert totals["value"].to_dict() == pytest.approx({"profit": mean, "service_level": 90 + mean})
    assert (totals["ci_high"] - totals["value"]).tolist() == pytest.approx(
        [2.0639 * error] * 2, 1e-4
    )
    assert set(totals["queue"]) == {"all"}


@pytest.mark.parametrize("keys", [{}, {"horizon": 4, "step": 0.5}])
def test_a_returned_series_is_in_the_table_and_is_saved_and_drawn(tmp_path, keys):
    def walk(run):
        return {"level": pd.Series(run.random().normal(-1, 1, 4).cumsum(), index=[1, 2, 3, 4])}

    result = qsim.run(qsim.CustomModel(walk, **keys), replications=200, seed=1)
    table = result.table
    assert table["at"].tolist() == (np.arange(1, 4.1, 0.5).tolist() if keys else [1, 2, 3, 4])
    assert (abs(table["value"] + table["at"] // 1) < 4 * table["stderr"]).all()
    result.save(tmp_path / "result.json")
    loaded = qsim.load_result(tmp_path / "result.json")
    assert_same(result, loaded)
    assert loaded.plot().get_ylabel() == "level"
    with pytest.raises(qsim.InputError, match="holds no code"):
        qsim.run(loaded.study)


def test_a_precision_applies_to_the_returned_numbers():
    result = qsim.run(qsim.CustomModel(noisy, parameters={"mean": 5}), precision=0.02, seed=1)
    value, _, _, high = result.total_series["all", "x", ""]
    assert 0.01 * value < high - value <= 0.02 * value


def test_scenarios_share_their_random_numbers():
    base, more = qsim.sweep(model, {"servers": [3, 4]}, replications=60, seed=1).scenarios
    gaps = more.total_differences
    assert gaps["desk", "arrived", ""].stderr == 0
    assert gaps["all", "cost", ""].value == 40
    for key in (("desk", "flow_time_mean", ""), ("desk", "flow_time_p50", "")):
        apart = np.hypot(*(each.result.total_series[key].stderr for each in (base, more)))
        assert gaps[key].stderr < 0.7 * apart
        assert gaps[key].ci_high < 0


def test_a_ciw_model_runs_unchanged_and_agrees_with_erlang_c():
    ciw = pytest.importorskip("ciw")

    def shop(run, servers=3):
        ciw.seed(run.seed)
        network = ciw.create_network(
            arrival_distributions=[ciw.dists.Exponential(2)],
            service_distributions=[ciw.dists.Exponential(1)],
            number_of_servers=[servers],
        )
        simulation = ciw.Simulation(network)
        simulation.simulate_until_max_time(150)
        records = [r for r in simulation.get_all_records() if 30 < r.arrival_date < 130]
        return {"waiting": sum(record.waiting_time for record in records) / 100}

    swept = qsim.sweep(shop, {"servers": [3, 4]}, replications=40, seed=1)
    for result, exact in zip(swept.results, (8 / 9, 4 / 23), strict=True):
        truth.assert_within_noise(result.total_series["all", "waiting", ""], exact, limit=3.5)


def test_treat_sim_runs_unchanged_and_gives_its_own_figures():
    treat = pytest.importorskip("treat_sim.model")
    seeds = []

    def centre(run, **resources):
        seeds.append(run.seed)
        return treat.single_run(treat.Scenario(**resources), random_no_set=run.seed)

    swept = qsim.sweep(centre, {"n_cubicles_1": [1, 2]}, replications=10, seed=1)
    for cubicles, result in zip((1, 2), swept.results, strict=True):
        scenario = treat.Scenario(n_cubicles_1=cubicles)
        own = pd.concat(treat.single_run(scenario, random_no_set=seed) for seed in set(seeds))
        found = result.totals.set_index("metric")["value"]
        assert found.to_dict() == pytest.approx(own.mean().to_dict())
    discharged = swept.results[0].total_series["all", "09_throughput", ""]
    assert abs(discharged.value - 163.5) < 3 * np.hypot(discharged.stderr, 1.3)


def test_the_commands_take_a_model_or_a_function(command, tmp_path):
    outputs = ["--plot", "p.png", "--distribution", "d.csv", "--save", "r.json"]
    done = command("run", f"{FILE}:desk", "--set", "horizon=20", "--set", "servers=5", *outputs)
    assert done.returncode == 0, done.stderr
    assert "custom, 100 replications" in done.stdout
    assert qsim.load_result(tmp_path / "r.json").total_series["all", "cost", ""].value == 200
    words = ["--vary", "mean=0,9,-9", "--best", "-x", "--plot", "s.png", "--seed", 1]
    done = command("sweep", f"{FILE}:noisy", *words)
    assert done.returncode == 0, done.stderr
    assert "The highest x is with mean=9." in done.stdout
