import dataclasses
import subprocess
import sys
from typing import Literal

import numpy as np
import pytest

import qsim
import truth
from qsim.methods import registry

STUDY = truth.model("erlang_a")


@pytest.fixture(autouse=True)
def _own_registry(monkeypatch):
    monkeypatch.setattr(registry, "_registered", {})


def giving(metric, values):
    class Fixed(qsim.Closure):
        name = "fixed"

        def solve(self, study):
            estimates = qsim.Estimates(study)
            estimates.add(metric, values)
            return estimates

    return Fixed


@pytest.mark.parametrize(
    ("metric", "value"), [("variance", -1), ("mean", -0.1), ("delay_probability", 1.2)]
)
def test_a_value_outside_its_domain_is_flagged(metric, value):
    with pytest.warns(qsim.QsimWarning, match=f"{metric} of desk is outside"):
        assert qsim.run(STUDY, giving(metric, np.full(201, value))).warnings


@pytest.mark.parametrize(
    ("metric", "values", "words"),
    [
        ("mean", np.full(201, np.nan), "is nan"),
        ("mean", np.ones(7), "shape"),
        ("meen", 1, "'mean'"),
    ],
)
def test_a_broken_answer_is_an_error(metric, values, words):
    with pytest.raises(qsim.MethodError, match=f"fixed failed: .*{words}"):
        qsim.run(STUDY, giving(metric, values))


def test_a_method_that_does_not_fit_says_why_and_names_those_that_do():
    with pytest.raises(
        qsim.DoesNotFitError, match=r"over customers.*Methods that fit: recursion, events, simpy"
    ):
        qsim.run(truth.model("gi_g_1"), "gva")


def test_options_are_converted_and_checked():
    @qsim.register("flat")
    @dataclasses.dataclass
    class Flat(qsim.Closure):
        height: float = 1
        shape: Literal["flat", "level"] = "flat"

        def solve(self, study):
            return giving("mean", np.full(201, self.height))().solve(study)

    result = qsim.run(STUDY, "flat:height=2.5", options={"shape": "level"})
    assert (result.values()[0], result.options) == (2.5, {"height": 2.5, "shape": "level"})
    for spec, words in (
        ("flat:hight=2", "'height'"),
        ("flat:height=x", "number"),
        ("flatt", "'flat'"),
    ):
        with pytest.raises(qsim.InputError, match=words):
            qsim.run(STUDY, spec)


def test_a_name_can_be_defined_again_but_not_taken_over():
    for value in (1.0, 2.0):
        qsim.register(giving("mean", np.full(201, value)))
    assert qsim.run(STUDY, "fixed").values()[0] == 2
    for name in ("gva", "exact", "auto"):
        with pytest.raises(qsim.InputError, match="already in use"):
            qsim.register(name)(giving("mean", 0))


def test_ctrl_c_inside_a_kernel_is_not_called_a_failure():
    class Interrupted(qsim.Closure):
        def solve(self, study):
            raise SystemError("returned a result with an exception set") from KeyboardInterrupt()

    with pytest.raises(KeyboardInterrupt):
        qsim.run(STUDY, Interrupted)


def test_a_closures_own_metric_and_distribution_are_mixed_over_the_demand_level():
    class Costed(qsim.Closure):
        def solve(self, study):
            rate = study.network.at(0.0).arrival_rate[0]
            estimates = qsim.Estimates(study)
            estimates.define("cost", qsim.Metric("cost"))
            estimates.add("cost", np.full(len(study.points), rate**2))
            estimates.add_total("cost", rate, "desk")
            estimates.add_total("wait_p90", rate, "desk")
            estimates.add_distribution("desk", np.ones((len(study.points), 1)), round(rate))
            return estimates

    level = {"dist": "empirical", "values": [0.5, 1.5]}
    desk = qsim.Station(servers=9, arrival_rate=4, service_rate=1)
    result = qsim.run(qsim.Study(stations={"desk": desk}, horizon=1, demand_level=level), Costed)
    assert result.values("cost") == pytest.approx((2**2 + 6**2) / 2)
    assert result.totals.set_index("metric")["value"].to_dict() == pytest.approx({"cost": 4})
    last = result.distribution().query("at == 1").set_index("count")["probability"]
    assert last.to_dict() == pytest.approx({2: 0.5, 6: 0.5})


@pytest.mark.parametrize("own", ["closures.py", "closures/__init__.py"])
@pytest.mark.usefixtures("imports_beside_it")
def test_a_users_file_that_hides_the_closures_is_named_and_not_run(tmp_path, own):
    (tmp_path / own).parent.mkdir(exist_ok=True)
    (tmp_path / own).write_text("print('it ran')")
    (tmp_path / "go.py").write_text("import qsim; qsim.run(qsim.example('erlang-a'), 'gva')")
    done = subprocess.run([sys.executable, "go.py"], cwd=tmp_path, capture_output=True, text=True)
    assert f"{tmp_path / own.partition('/')[0]} hides the installed package" in done.stderr
    assert not done.stdout
