import itertools
import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pytest

import qsim
import validation
from qsim import kit
from validation.conformance import contrasts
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


KINDS = {"time", "continuous", "steady-state", "customers", "discrete", "jump-process"}
NEEDS = {
    "general-patience": {"abandonment"},
    "finish": {"time-varying"},
    "stay": {"network", "routing", "waiting-room"},
    "block": {"network", "routing", "waiting-room"},
    "push-out": {"priority", "waiting-room"},
    "keeps-server": {"network", "routing"},
    "lifo": {"abandonment", "general-patience"},
    "processor-sharing": {"general-service"},
    "pools": {"network"},
    "changing-mean": {"time-varying"},
    "zero-duration": {"abandonment", "general-patience"},
}


@pytest.mark.parametrize("feature", [name for name in kit.FEATURES if name not in KINDS])
def test_ignoring_any_declared_feature_fails(feature):
    class Ignores(Sound):
        fits = Sound.fits | {feature} | NEEDS.get(feature, set())

        def solve(self, study):
            estimates = qsim.Estimates(study)
            for queue in study.queue_names:
                estimates.add("mean", self.mean(study), queue)
            return estimates

    with pytest.raises(validation.CheckError, match=rf"declares.* {feature}[, ]"):
        checks_for(Ignores())["features_matter"](Ignores())


@pytest.mark.parametrize("feature", [name for name in kit.FEATURES if name not in KINDS])
def test_the_two_studies_of_a_pair_truly_differ(feature):
    pair = next(contrasts.pairs(feature, kit.FEATURES))
    if feature == "lifo":  # the counts differ little, so this needs the longer queue
        pair = next(p for p in contrasts.pairs(feature, kit.FEATURES) if "overload" in p.name)
    runs = [
        qsim.run(s, replications=4000, seed=n) for n, s in enumerate((pair.without, pair.having))
    ]
    one, other = (
        run.table.query("metric == 'mean' and stderr > 0").set_index(["queue", "at"])
        for run in runs
    )
    distance = (one.value - other.value).abs() / np.hypot(one.stderr, other.stderr)
    assert (distance[pair.queue] if pair.queue else distance).max() > 4


def test_reading_only_the_mean_of_a_general_service_time_fails_unless_it_warns():
    class Blind(type(kit.get_method("gva"))):
        name = "blind"
        fits = kit.ERLANG_A | {"general-service"}

    class Frank(Blind):
        def solve(self, study):
            estimates = super().solve(study)
            if "general-service" in study.features:
                estimates.warn("it takes service times to be exponential")
            return estimates

    (problem,) = validation.check(Blind, on_fail="return").failed.values()
    assert problem.startswith("it declares general-service, but")
    assert validation.check(Frank).passed


class OfferedLoad(Sound):
    """The mean of an M/M/1 queue at each station's load, which is infinite under overload."""

    fits = Sound.fits | {"time-varying"}

    def mean(self, study):
        rates = study.network.at(study.points)
        load = (rates.arrival_rate / rates.service_rate / rates.servers)[:, 0]
        return np.where(load < 1, load / np.abs(1 - load), np.inf)


class Refuses(Sound):
    fits = frozenset({"time"})


@pytest.mark.parametrize(
    ("closure", "name", "advice"),
    [
        (OfferedLoad, "table_shape", "only where the load reaches the servers.*refusal"),
        (Refuses, "table_shape", "needs a kind of study and a clock"),
        (Short, "table_shape", "shape"),
        (Stateful, "determinism", "keep no state"),
        (Meddling, "untouched_model", "work on copies"),
        (Eager, "honest_refusal", "super"),
        (Boastful, "table_shape", "no mean for second"),
    ],
)
def test_one_cause_is_one_failure(closure, name, advice):
    found = validation.check(closure, on_fail="return")
    assert list(found.failed) == [name]
    assert re.search(advice, found.failed[name])
    assert {*found.problems, *found.skipped} == set(checks_for(closure()))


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
    assert out.count("FAILED") == 1
    assert "status 9" in out
    assert command("check", "fluid")[0] == 0
    assert command("check", "nameless")[0] == 2
