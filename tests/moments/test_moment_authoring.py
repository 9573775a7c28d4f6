"""Writing a closure: the base class, the generator and the list."""

import os
import runpy
import tomllib
from pathlib import Path

import numpy as np
import pytest
from scipy import special, stats

import qsim
import validation
from closures.gck import GramCharlierKurtosis
from qsim import kit
from qsim.methods import registry
from truth import error, figures, model


class Normal(qsim.MomentClosure):
    def expectations(self, level, mean, variance):
        s = np.sqrt(variance)
        chi = (level - mean) / s
        density, above = np.exp(-chi * chi / 2) / np.sqrt(2 * np.pi), special.ndtr(-chi)
        return kit.Tail(s * (density - chi * above), above, above, density / s)


class Poisson(qsim.MomentClosure):
    def probabilities(self, counts, mean, variance):
        return 7 * stats.poisson.pmf(counts, mean)


@pytest.mark.parametrize("name", ["jackson_feedback", "loss_network", "priority"])
def test_normal_expectations_in_numpy_give_gva(name):
    study = model(name).replace(horizon=8)
    mine, built_in = qsim.run(study, Normal), qsim.run(study, "gva")
    assert mine.series.keys() == built_in.series.keys()
    for key, series in built_in.series.items():
        assert mine.series[key].value == pytest.approx(series.value, abs=1e-9)


def test_probabilities_are_summed_into_a_tail():
    level, mean = np.tile([[1.0, 9, 520], [0.01, 8, 500]], 100)  # more than one batch
    tail = np.array(Poisson().expectations(level, mean, mean))[:, -3:]
    for case in range(3):
        counts = np.arange(900)
        p, gap = stats.poisson.pmf(counts, mean[case]), counts - mean[case]
        excess, above = np.maximum(counts - level[case], 0), counts >= level[case]
        slopes = [p @ (gap * f) / mean[case] for f in (excess, above)]
        powers = [p @ ((gap**k - mean[case]) * excess) for k in (2, 3)]
        truth = p @ excess, slopes[0], p @ above, slopes[1], *powers
        assert tail[:, case] == pytest.approx(truth, rel=1e-7)


def test_higher_cumulants_reach_a_numpy_surrogate():
    class Fourth(qsim.MomentClosure):
        order = 4

        def expectations(self, *moments):
            return GramCharlierKurtosis().expectations(*moments)

    study = model("erlang_a_staffed").replace(horizon=6)
    mine, built_in = (qsim.run(study, method).values("kurtosis")[1:] for method in (Fourth, "gck"))
    assert mine == pytest.approx(built_in)
    with pytest.raises(qsim.DoesNotFitError, match="only for one queue"):
        qsim.run(model("jackson"), Fourth)


@pytest.mark.parametrize(
    ("members", "message"),
    [
        ({}, "must define `probabilities` or `expectations`"),
        ({"probabilities": lambda self, counts, mean, variance: mean}, "shape"),
        ({"probabilities": lambda self, counts, mean, variance: 0 * counts}, "excess.*nan"),
        ({"expectations": lambda self, *moments: (0, 0, 0)}, "must return a qsim.kit.Tail"),
        ({"expectations": lambda self, *moments: kit.Tail(0, 0, 0)}, "probability_slope"),
        ({"compiled": print}, "qsim.kit.kernel"),
        ({"order": 0}, "must be 1, 2, 3 or 4"),
    ],
)
def test_an_authors_slip_is_named(members, message):
    with pytest.raises(qsim.QsimError, match=message):
        qsim.run(model("loss_network"), type("Mine", (qsim.MomentClosure,), members))


def test_a_generated_package_holds_a_closure_that_conforms(command):
    done = command("closures", "new", "my-nb")
    assert done.returncode == 0
    assert [path.name for path in Path().iterdir()] == ["my-nb"]
    project = tomllib.loads(Path("my-nb/pyproject.toml").read_text())["project"]
    assert not any("qsim" in need for need in project["dependencies"])
    assert "qsim check my-nb" in Path("my-nb", project["readme"]).read_text()
    module, title = project["entry-points"]["qsim.closures"]["my-nb"].split(":")
    assert f"from {module} import {title}" in Path(f"my-nb/tests/test_{module}.py").read_text()
    closure = runpy.run_path(f"my-nb/src/{module}/__init__.py")[title]()
    validation.check(closure)
    variance = qsim.run(model("jackson"), closure).values("variance")
    assert error(variance, figures("jackson")["first", "variance", ""]) < 0.03  # gva: 0.104


@pytest.mark.parametrize(
    ("name", "message"),
    [
        *((bad, "cannot name") for bad in ("../up", "a b", "9lives", "a--b", "", "x" * 51, "é")),
        *((taken, "in use") for taken in ("gva", "GVA", "exact", "auto", "glassey_seshadri")),
        ("here", "already exists"),
    ],
)
def test_a_bad_name_writes_nothing(command, name, message):
    Path("here").mkdir()
    done = command("closures", "new", name)
    assert (done.returncode, message in done.stderr) == (2, True)
    assert [path.name for path in Path().rglob("*")] == ["here"]


def test_a_failed_write_leaves_nothing(command, monkeypatch):
    def full_disk(path, text, encoding):
        raise OSError(28, os.strerror(28))

    monkeypatch.setattr(Path, "write_text", full_disk)
    done = command("closures", "new", "mine")
    assert (done.returncode, "cannot write the folder mine" in done.stderr) == (2, True)
    assert not list(Path().iterdir())


def test_the_list_shows_options_and_what_each_closure_fits(command, monkeypatch):
    monkeypatch.setattr(registry, "_registered", {})
    Path("mine.py").write_text(
        "import qsim\n"
        "class Mine(qsim.MomentClosure):\n"
        "    name, fits = 'mine', qsim.kit.ERLANG_A | {'waiting-room'}\n"
        "    def __init__(self, width=3): self.width = width\n"
    )
    text = " ".join(command("closures", "list", "--plugin", "mine.py").stdout.split())
    assert "surrogate=gaussian (or poisson, gamma, negative-binomial)" in text
    assert "fits one Erlang-A station over time; also waiting-room options width=3" in text


@pytest.mark.parametrize("servers", [9, {"at": [0, 3, 6], "values": [12, 7, 10]}])
def test_waits_are_exact_where_the_surrogate_is(servers):
    """With equal service and abandonment rates the count is Poisson."""
    desk = qsim.Station(servers=servers, arrival_rate="9+4*sin(t)", service_rate=1, abandon_rate=1)
    study = qsim.Study(stations={"desk": desk}, horizon=8, step=0.5, answer_within=0.1)
    mine, exact = qsim.run(study, Poisson), qsim.run(study, "exact")
    for metric in ("wait_mean", "abandon_probability", "service_level"):
        assert error(mine.values(metric), exact.values(metric)) < 1e-4


@pytest.mark.parametrize("name", ["erlang_a_large", "erlang_a_staffed"])
def test_a_compiled_surrogate_gives_waits(name):
    mine, exact = (qsim.run(model(name), method) for method in ("gck", "exact"))
    for metric in ("wait_mean", "abandon_probability"):
        assert error(mine.values(metric), exact.values(metric)) < 0.05


def test_waits_agree_with_the_reported_delay_and_blocking():
    result = qsim.run(model("loss_network").replace(answer_within=1e-9), "gva")
    assert result.values("service_level") == pytest.approx(
        1 - result.values("delay_probability"), abs=1e-4
    )
    assert (result.values("full_probability") == result.values("blocking_probability")).all()
