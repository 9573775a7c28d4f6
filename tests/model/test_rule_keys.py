"""The keys for pools, blocking, balking and the like: features, refusals and notes."""

import copy
import math
import tomllib

import numpy as np
import pytest

import qsim
from qsim import kit, terminal

MODEL = tomllib.loads("""
[study]
horizon = 10

[pools.staff]
servers = 2

[stations.a]
servers = 2
arrival_rate = 1
service_rate = 1
after_service = { b = 0.5 }

[stations.b]
servers = 1
waiting_room = 1
service_rate = 1

[stations.c]
served_by = ["staff"]
service_rate = 1
""")
EXP = '{ dist = "exponential", mean = 1 }'
ZERO = '{ dist = "deterministic", mean = 0 }'
BREAKS = f"{{ up = {EXP}, down = {EXP} }}"


def changed(settings, **keys):
    pairs = (setting.split("=", 1) for setting in settings.split("; "))
    changes = {key: terminal.parse_value(text) for key, text in pairs}
    return qsim.Study.from_dict(copy.deepcopy(MODEL)).replace(changes, **keys)


@pytest.mark.parametrize(
    ("settings", "feature"),
    [
        ("b.when_full=block", "block"),
        ("a.balk=[0, 1]", "balking"),
        ("a.batch=2", "batches"),
        (f"a.turnaround={EXP}", "turnaround"),
        ("a.keeps_server=true", "keeps-server"),
        (f"a.breakdowns={BREAKS}", "breakdowns"),
        ("a.discipline=lifo", "lifo"),
        ("a.discipline=processor-sharing", "processor-sharing"),
        (
            'a.service_rate=none; a.service={ dist = "exponential", mean = "1 + t" }',
            "changing-mean",
        ),
        (f"a.patience={ZERO}", "zero-duration"),
    ],
)
def test_each_rule_is_a_feature_that_older_methods_refuse(settings, feature):
    study = changed(settings, **{"stations.c": None, "pools": None})
    assert feature in study.features - kit.MARKOVIAN
    assert qsim.Study.from_dict(tomllib.loads(study.to_toml())) == study
    with pytest.raises(qsim.DoesNotFitError):
        qsim.run(study, "uniformization")


@pytest.mark.parametrize(
    "settings", ["a.batch=1", "a.balk=[0]", f"a.turnaround={ZERO}", "b.keeps_server=true"]
)
def test_a_key_without_effect_adds_no_feature(settings):
    assert changed(settings).features == qsim.Study.from_dict(MODEL).features


@pytest.mark.parametrize(
    ("settings", "key", "words"),
    [
        ("warm_up=10", "study.warm_up", "shorter than the horizon"),
        ("warm_up=soon", "study.warm_up", "not a duration"),
        ("percentiles=90", "study.percentiles", "list"),
        ("percentiles=[100]", "study.percentiles", "between 0 and 100"),
        ('percentiles=["p90"]', "study.percentiles", "number"),
        ("at_horizon=halt", "study.at_horizon", "follow, stop"),
        ("b.when_full=blocked", "stations.b.when_full", "'block'"),
        ("b.when_full=push-out", "stations.b.when_full", "different priorities"),
        ("a.discipline=lcfs", "stations.a.discipline", "'lifo'"),
        ("a.balk=0.5", "stations.a.balk", "list"),
        ("a.balk=[]", "stations.a.balk", "list"),
        ("a.balk=[0, 50]", "stations.a.balk", "probability"),
        ("a.balk=[nan]", "stations.a.balk", "finite"),
        ("a.batch=0", "stations.a.batch", "1 or more"),
        ("a.batch=2.5", "stations.a.batch", "whole"),
        ("a.batch=true", "stations.a.batch", "whole"),
        (f"a.batch={EXP}", "stations.a.batch", "whole"),
        ("b.batch=2", "stations.b.batch", "outside arrivals"),
        ("a.turnaround=5", "stations.a.turnaround", "deterministic"),
        (
            'a.turnaround={ dist = "exponential", mean = -1 }',
            "stations.a.turnaround.mean",
            "positive",
        ),
        (
            'a.turnaround={ dist = "exponential", mean = "t" }',
            "stations.a.turnaround.mean",
            "curve",
        ),
        ("a.keeps_server=yes", "stations.a.keeps_server", "true or false"),
        ("a.keeps_server=true; b.after_service={ a = 0.5 }", "stations.a.keeps_server", "releases"),
        ("b.releases=a", "stations.b.releases", "list"),
        ('b.releases=["x"]', "stations.b.releases", "no station 'x'"),
        ("a.breakdowns=5", "stations.a.breakdowns", "table"),
        (f"a.breakdowns={{ up = {EXP} }}", "stations.a.breakdowns.down", "missing"),
        (f"a.breakdowns={{ up = {ZERO}, down = {EXP} }}", "stations.a.breakdowns.up", "above 0"),
        (f"a.breakdowns={BREAKS}; a.servers=inf", "stations.a.breakdowns", "infinitely"),
        (f"c.breakdowns={BREAKS}", "stations.c.breakdowns", "belongs to each pool"),
        ("c.served_by=staff", "stations.c.served_by", "list"),
        ("c.served_by=[]", "stations.c.served_by", "at least one"),
        ('c.served_by=["stuff"]', "stations.c.served_by", "'staff'"),
        ("c.servers=1", "stations.c.served_by", "only one"),
        ("c.discipline=lifo", "stations.c.discipline", "served_by"),
        ("c.priority=0", "stations.c.priority", "1"),
        ("a.priority=1", "stations.a.priority", "classes or served_by"),
        ("staff.servers=-1", "pools.staff.servers", "negative"),
        ("staff.servers=none", "pools.staff.servers", "missing"),
        ("staff.when_servers_drop=stop", "pools.staff.when_servers_drop", "finish"),
        ("pools.a={ servers = 1 }", "pools.a", "rename"),
        ("a.discipline=processor-sharing; a.balk=[1]", "stations.a.discipline", "balk"),
        ("b.when_full=block; a.after_abandon={ b = 1 }", "stations.a.after_abandon.b", "no server"),
        (
            f"b.service_rate=none; b.service={ZERO}; b.after_service={{ b = 1 }}",
            "stations.b.service",
            "for ever",
        ),
    ],
)
def test_a_bad_value_gets_one_message_that_names_its_key(settings, key, words):
    with pytest.raises(qsim.ModelError, match=words) as caught:
        changed(settings)
    assert caught.value.key == key


def test_a_full_station_that_can_never_pre_empt_says_so(command, tmp_path):
    stay = {"dist": "deterministic", "mean": 10}
    classes = {
        "urgent": {"priority": 1, "arrival_times": [1], "service": stay},
        "routine": {"priority": 2, "arrival_times": [0, 2], "service": stay},
    }
    bed = {"servers": 1, "waiting_room": 0, "discipline": "preemptive-priority", "classes": classes}
    study = qsim.Study(stations={"bed": bed}, horizon=30)
    study.save(tmp_path / "bed.toml")
    done = command("run", "bed.toml", "-n", 2)
    assert 'when_full = "push-out"' in done.stdout + done.stderr
    pushing = qsim.run(study.replace(when_full="push-out"), replications=2)
    assert not any("push-out" in note for note in pushing.notes)
    lost = pushing.totals.query("metric == 'lost'").set_index("queue")["value"]
    assert (lost["bed/urgent"], lost["bed/routine"]) == (0, 2)


def test_staying_with_a_choice_of_destinations_points_to_blocking():
    assert '"block"' in changed("b.when_full=stay").notes[0]
    assert not changed("b.when_full=stay; a.after_service.b=1").notes


def test_an_infinite_variance_is_a_warning_in_the_result():
    from scipy import stats

    study = changed("a.service_rate=none; a.service=" + EXP).replace(
        {"a.service": stats.pareto(1.5)}
    )
    with pytest.warns(qsim.QsimWarning, match=r"stations\.a\.service has an infinite variance"):
        qsim.run(study.replace({"a.servers": math.inf}), replications=2, seed=1)


@pytest.mark.parametrize(("method", "right"), [("exact", 5.2358), ("fluid", 5 + 35 * math.exp(-5))])
def test_a_short_window_that_only_matters_at_large_counts_is_not_stepped_over(method, right):
    def leave(t, x):
        return 20 * np.maximum(x["n"] - 5, 0) * ((t >= 9.25) & (t < 9.5))

    jumps = [qsim.Jump({"n": 1}, lambda t, x: 10.0 * (t < 4)), qsim.Jump({"n": -1}, leave)]
    study = qsim.Study(process=qsim.JumpProcess({"n": 0}, jumps), horizon=24, step=1)
    assert qsim.run(study, method).values("mean")[-1] == pytest.approx(right, abs=1e-3)
