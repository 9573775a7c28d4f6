import subprocess
import sys

import pandas as pd
import pytest
from matplotlib.figure import Figure

import qsim
import validation
from truth import FOLDER, model


def test_errors_against_exact_match_the_independent_figures():
    found = validation.compare(model("erlang_a"), ["diffusion", "gva"], "exact", replications=100)
    errors = found.table.set_index(["closure", "metric"]).error
    wanted = {"diffusion": (0.190, 0.294), "gva": (0.00705, 0.254)}
    for name, figures in wanted.items():
        assert (errors[name, "mean"], errors[name, "variance"]) == pytest.approx(figures, rel=0.01)
    assert not found.table.noise_floor.any()
    assert (found.ranking.speed_up > 0).all()
    assert repr(found) == "Comparison(2 scored against exact; best: gva)"


def test_by_default_every_closure_that_fits_meets_replications():
    found = validation.compare(model("ward"), replications=20, seed=1)
    assert set(found.results) >= {"stein", "constant-diffusion"}
    assert not found.failures
    assert found.reference.replications == 20
    assert found.table.worst_at.isna().all()


def test_a_study_over_customers():
    study = model("gi_g_1").replace(customers=15)
    found = validation.compare(study, ["glassey-seshadri", "exact"], replications=2000, seed=1)
    assert found.metrics == ("flow_time_mean", "flow_time_variance")
    assert found.ranking.set_index("closure").verdict["exact"] == "within noise"
    assert found.plot().get_xlabel() == "customer"


def test_variants_stand_side_by_side_and_a_seed_fixes_the_scores(desk):
    closures = ["gck", "gck", qsim.kit.get_method("gck:continuity_correction=true")]
    one, two = (
        validation.compare(desk, closures, replications=300, seed=4, jobs=j) for j in (1, 2)
    )
    assert set(one.results) == {"gck", "gck:continuity_correction=True"}
    assert one.table.error.equals(two.table.error)
    assert one.table[one.table.metric == "delay_probability"].error.nunique() == 2


def test_a_result_serves_as_the_reference_of_its_own_study_only(desk):
    simulated = qsim.run(desk, replications=100, seed=1)
    found = validation.compare(desk, "gva", simulated)
    assert found.reference is simulated
    ax = Figure().subplots()
    assert found.plot("variance", ax=ax) is ax
    assert list(ax.lines[-1].get_ydata()) == list(found.results["gva"].values("variance"))
    assert found.plot_errors(ax=Figure().subplots()).lines[0].get_ydata().max() == 0
    assert "gva" in found._repr_html_()
    with pytest.raises(qsim.InputError, match="another study"):
        validation.compare(desk.replace(servers=6), "gva", simulated)


def test_the_command_prints_ranks_writes_and_gates(command):
    arguments = ("compare", FOLDER / "erlang_a.toml", "-c", "fluid,gva", "-n", 1000, "--seed", 1)
    status, out, _ = command(*arguments, "--out", "scores.csv", "--fail-above", "50%")
    assert status == 0
    assert out.index("gva") < out.index("fluid")
    assert all(word in out for word in ("noise floor", "seconds", "speed-up", "Trust none"))
    assert set(pd.read_csv("scores.csv").closure) == {"fluid", "gva"}
    status, _, err = command(*arguments, "--metric", "mean", "--fail-above", 0.1)
    assert status == 1
    assert "fluid is off by" in err
    assert "gva" not in err


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--closure", "gvaa"], "did you mean 'gva'"),
        (["--closure", "gva:order=2"], "no option 'order'"),
        (["--closure", "stein"], "Closures that fit: "),
        (["--closure", "uniformization"], "can only be the reference"),
        (["--reference", "exactt"], "did you mean 'exact'"),
        (["--metric", "varience"], "did you mean 'variance'"),
        (["--replications", 1], "2 or more"),
        (["--seed", -1], "seed"),
        (["--time-limit", 0], "positive"),
        (["--fail-above", "lots"], "0.05 or 5%"),
        (["--tolerance", "some"], "--tolerance is 'some'"),
        (["--tolerance", 5], "did you mean 5%"),
        (["--tolerance", 0], "such as 0.05"),
        (["--reference", "absent.json"], "absent.json"),
        (["--plugin", "absent.py"], "no plug-in file"),
        (["--report", "absent/report.html"], "folder does not exist"),
    ],
)
def test_bad_input_gets_one_message(command, arguments, message):
    status, out, err = command("compare", "erlang-a", *arguments)
    assert (status, out) == (2, "")
    assert message in err


def test_the_commands_import_nothing_heavy():
    heavy = "{'numpy', 'numba', 'pandas', 'matplotlib'}"
    code = f"import sys, validation.commands; sys.exit(len({heavy} & set(sys.modules)))"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0


@pytest.mark.parametrize(
    ("example", "changes", "remedy"),
    [
        ("ward", {"over": "time", "horizon": 7}, "run --method exact"),
        (
            "triage",
            {"urgent.service": {"dist": "deterministic", "mean": 1}},
            "make service exponential",
        ),
    ],
)
def test_a_study_that_no_closure_fits_is_told_what_to_do(example, changes, remedy):
    with pytest.raises(qsim.DoesNotFitError, match=remedy):
        validation.compare(qsim.example(example).replace(**changes))


def test_the_nearest_closure_says_why_it_does_not_fit():
    desk = qsim.Station(servers=float("inf"), arrival_rate=1, service_rate=1)
    study = qsim.Study(stations={"desk": desk}, over="customers", customers=5)
    with pytest.raises(qsim.DoesNotFitError, match=r"nearest is glassey-seshadri, but .* servers"):
        validation.compare(study)
