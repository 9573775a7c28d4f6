import itertools
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pytest

import qsim
import validation
from qsim import kit
from validation.conformance.checks import checks_for


class Sound(qsim.Closure):
    """Crude, but it keeps every rule."""

    name = "sound"
    fits = frozenset({"time", "continuous"})

    def mean(self, study):
        return 7 * (1 - np.exp(-study.points))

    def solve(self, study):
        estimates = qsim.Estimates(study)
        estimates.add("mean", self.mean(study), study.queue_names[0])
        return estimates


class Misspelt(Sound):
    exact_for = frozenset({"one-staton"})


@dataclass
class Forgetful(Sound):
    order: int = 1

    def __post_init__(self):
        self.order += 1


class Short(Sound):
    def mean(self, study):
        return np.ones(3)


class OneQueue(Sound):
    fits = Sound.fits | {"network", "routing"}


class Stateful(Sound):
    calls = itertools.count()

    def mean(self, study):
        return study.points + next(self.calls)


class Negative(Sound):
    def mean(self, study):
        return study.points - 1


class Meddling(Sound):
    def mean(self, study):
        coefficients = study.timeline.coefficients
        coefficients.flags.writeable = True
        coefficients *= 2
        return study.points


class Eager(Sound):
    def refusal(self, study):
        return None


class Deaf(Sound):
    fits = Sound.fits | {"abandonment"}


class Boastful(Sound):
    fits = kit.JACKSON
    exact_for = frozenset({"infinite-servers", "one-station", "product-form"})

    def mean(self, study):
        return study.points


@validation.parametrize_with_checks(
    [Sound, *(e.name for e in kit.list_closures() if e.origin == "qsim-queues")]
)
def test_built_in_closures_conform(closure, check):
    check(closure)


@pytest.mark.parametrize(
    ("closure", "name", "message"),
    [
        (Misspelt, "declaration", "did you mean 'one-station'"),
        (Forgetful, "declaration", "changes its options"),
        (Short, "table_shape", "shape"),
        (OneQueue, "table_shape", "no mean for second"),
        (Stateful, "determinism", "differ"),
        (Negative, "ranges", "outside"),
        (Meddling, "untouched_model", "changed the study"),
        (Eager, "honest_refusal", "though `fits` lacks"),
        (Deaf, "features_matter", "abandonment"),
        (Boastful, "exact_for_infinite_servers", "off by"),
        (Boastful, "exact_for_one_station", "off by"),
        (Boastful, "exact_for_product_form", "off by"),
    ],
)
def test_each_check_catches_its_fault(closure, name, message):
    with pytest.raises(validation.CheckError, match=message):
        checks_for(closure())[name](closure())


def test_the_function_raises_or_returns():
    assert validation.check(Sound).passed
    assert list(validation.check(Deaf, on_fail="return").failed) == ["features_matter"]
    with pytest.raises(AssertionError, match="ranges: on a plain station"):
        validation.check(Negative())


def test_the_command_exits_with_1_on_a_failure(command):
    Path("bad.py").write_text(
        "import os, qsim\n"
        "class Bad(qsim.Closure):\n"
        "    name = 'bad'\n"
        "    def solve(self, study): os._exit(9)\n"
    )
    status, out, _ = command("check", "bad", "--plugin", "bad.py")
    assert status == 1
    assert "FAILED" in out
    assert "status 9" in out
    assert command("check", "fluid")[0] == 0
    assert command("check", "nameless")[0] == 2
