import dataclasses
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
        qsim.DoesNotFitError, match=r"over customers.*Methods that fit: recursion, simpy"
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
