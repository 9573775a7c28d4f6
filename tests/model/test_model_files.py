import copy
import pickle
import tomllib

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import qsim
import truth

CLEAN = """format = 1
name = "Ärzte 急诊"
time_unit = "minute"

[study]
over = "time"
horizon = "1 h"
step = 5

[stations."受付"]
servers = { at = [0, "30 min"], values = [2, 3] }
arrival_rate = "1 + 0.5*sin(t)"
service = { dist = "exponential", mean = "90 s" }
after_service = { back = 0.5 }

[stations.back]
servers = inf
service_rate = 1
"""


def changed(old, new):
    assert old in CLEAN
    return CLEAN.replace(old, new)


def load(tmp_path, content):
    path = tmp_path / "model.toml"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return qsim.load(path)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
def test_a_file_reads_the_same_however_it_was_saved(tmp_path, encoding, line_end):
    assert load(tmp_path, CLEAN.replace("\n", line_end).encode(encoding)) == load(tmp_path, CLEAN)


@pytest.mark.parametrize("space", ["\xa0", "\u202f", "\u3000", " \u200b"])
def test_spaces_from_a_web_page_are_spaces_but_text_keeps_them(tmp_path, space):
    pasted = changed(" = ", f"{space}={space}").replace("Ärzte ", f"it's #1{space}")
    assert load(tmp_path, pasted) == load(tmp_path, CLEAN).replace(name=f"it's #1{space}急诊")


@pytest.mark.parametrize(
    ("written", "meant"),
    [("08:00:00", "08:00"), ("08:00:30", "08:00:30"), ("2024-01-02T07:30:00", "Tue 07:30")],
)
def test_the_clock_may_start_at_a_toml_time(tmp_path, written, meant):
    assert load(tmp_path, changed("step = 5", f"starts_at = {written}")).starts_at == meant


def test_python_builds_the_same_study_as_the_file():
    desk = qsim.Station(servers=10, arrival_rate="10 + 5*sin(t)", service_rate=1, abandon_rate=0.05)
    from_file = truth.model("erlang_a")
    assert (
        qsim.Study(name=from_file.name, stations={"desk": desk}, horizon=20, step=0.1) == from_file
    )


def test_durations_are_converted_to_the_time_unit(tmp_path):
    study = load(tmp_path, CLEAN)
    assert (study.horizon, study.queues[0].service.mean) == (60, 1.5)
    assert study.queues[0].servers([29.9, 30]).tolist() == [2, 3]


@pytest.mark.parametrize("name", [*truth.MARKOVIAN, *truth.FLOW_TIMES, *truth.DISCRETE])
def test_a_study_survives_its_file_and_a_pickle(tmp_path, name):
    study = truth.model(name)
    study.save(tmp_path / "again.toml")
    assert qsim.load(tmp_path / "again.toml") == pickle.loads(pickle.dumps(study)) == study


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("arrival_rate", "arival_rate", ["arival_rate", "did you mean 'arrival_rate'"]),
        ("horizon", "Horizon", ["study.Horizon", "'horizon'"]),
        ("[stations.back]", "[station.back]", ["station:", "'stations'"]),
        ("service_rate = 1", "service_rate = -1", ["stations.back.service_rate", "negative"]),
        ("1 + 0.5*sin(t)", "1 + 2*sin(t)", ["arrival_rate", "negative", "at t ="]),
        ("1 + 0.5*sin(t)", "1 + sine(t)", ["arrival_rate", "'sin'"]),
        ("servers = inf", "servers = 2.5", ["stations.back.servers", "whole"]),
        ("servers = inf", 'servers = "2 + sin(t)"', ["stations.back.servers", "ceil"]),
        ("servers = inf", "servers = true", ["stations.back.servers", "number"]),
        ("servers = inf\n", "", ["stations.back.servers", "missing"]),
        ("back = 0.5", "bak = 0.5", ["after_service.bak", "'back'"]),
        ("back = 0.5", "back = 1.5", ["after_service.back", "above 1"]),
        ("back = 0.5", 'back = 0.5, "受付" = "0.4 + t/100"', ["after_service", "add up to 1.5"]),
        ('"exponential"', '"exponental"', ["service.dist", "'exponential'"]),
        ('"exponential"', '"erlang"', ["service.k", "missing"]),
        ('time_unit = "minute"\n', "", ["study.horizon", "time_unit"]),
        ("format = 1", "format = 2", ["format", "upgrade"]),
        ("[2, 3]", "[2]", ["servers.values", "one for each"]),
        ("service_rate = 1", 'service_rate = 1\ndiscipline = "fifo"', ["discipline", "fcfs"]),
        ("service_rate = 1", "service_rate = 1\ninitial = -1", ["stations.back.initial"]),
        ("service_rate = 1", "service_rate = 1\ndeparture_probability = 1", ["discrete"]),
        ('"time"', '"steady-state"', ["study.horizon", "remove"]),
        ("step = 5", "step = = 5", ["TOML", "line 8"]),
        ("step = 5", "step = 2,5", ["'step = 2,5'", "decimals with a point"]),
        ("step = 5", "starts_at = 08:00", ["line 8", "in quotes"]),
        ("step = 5", "step = 00:05:00", ["study.step", "time of day or a duration"]),
        ('"minute"', "“minute”", ["line 3", "straight quotes"]),
        ("step = 5", "step = 1e-8", ["output times", "QSIM_MAX_POINTS"]),
    ],
)
def test_bad_input_gets_one_message_with_the_file_and_the_key(command, tmp_path, old, new, words):
    (tmp_path / "bad.toml").write_text(changed(old, new), encoding="utf-8")
    done = command("run", "bad.toml", "--out", "out.csv")
    assert (done.returncode, done.stderr.count("\n")) == (2, 1)
    assert all(word in done.stderr for word in ["bad.toml", *words]), done.stderr
    assert not (tmp_path / "out.csv").exists()


def test_probabilities_that_add_up_to_one_with_rounding_are_accepted():
    stations = {name: {"servers": 1, "service_rate": 1} for name in "abcd"}
    stations["a"]["after_service"] = {"a": 0.2, "b": 0.4, "c": 0.3, "d": 0.1}
    assert qsim.Study(stations=stations, horizon=1).network.routing(0)[0].sum() == pytest.approx(1)


def test_a_study_cannot_be_changed_but_can_be_replaced():
    routes = {"s": 0.5}
    station = qsim.Station(servers=1, service_rate=1, after_service=routes)
    study = qsim.Study(stations={"s": station}, horizon=1)
    routes["s"] = 2
    assert study.stations["s"].after_service == {"s": 0.5}
    with pytest.raises(TypeError):
        study.stations["s"].after_service["s"] = 1
    for key in ("servers", "s.servers", "stations.s.servers"):
        assert study.replace({key: 7}).queues[0].servers.constant == 7
    assert study.replace(over="steady-state").horizon is None
    assert truth.model("priority").replace({"ed/routine.initial": 5}).network.initial[1] == 5


def test_a_limit_is_raised_through_the_environment(tmp_path, monkeypatch):
    padded = CLEAN + "#" * 11_000_000
    with pytest.raises(qsim.LimitError, match="QSIM_MAX_MODEL_BYTES"):
        load(tmp_path, padded)
    monkeypatch.setenv("QSIM_MAX_MODEL_BYTES", "2e7")
    assert load(tmp_path, padded) == load(tmp_path, CLEAN)


def test_a_network_is_a_jump_process_with_the_right_rates():
    process = truth.model("loss_network").jump_process
    # The first station is full, with 10 in service and 5 waiting; the second holds 3.
    rates = process.rates(0.0, np.array([15, 3]))
    by_change = dict(zip(map(tuple, process.changes.tolist()), rates, strict=True))
    expected = {(1, 0): 0, (0, 1): 5, (-1, 0): 2.5 + 1.25, (0, -1): 3, (-1, 1): 7.5}
    assert by_change == pytest.approx(expected)


def places(table, path=()):
    for key, value in table.items():
        yield (*path, key)
        if isinstance(value, dict):
            yield from places(value, (*path, key))


DOCUMENTS = [
    tomllib.loads(CLEAN),
    *(truth.model(n).to_dict() for n in ("priority", "ward", "tandem")),
    *(qsim.example(n).to_dict() for n in ("two-skills", "stroke-pathway", "treatment-centre")),
]
KEYS = sorted(
    {*qsim.Station.model_fields, *qsim.Study.model_fields, "at", "period", "dist", "mean", "scv"}
    | {"sd", "shift", "low", "high", "mode", "parts", "weights", "values", "up", "down"}
)
junk = st.recursive(
    st.one_of(
        st.booleans(),
        st.integers(-3, 30),
        st.sampled_from([10**400, 10**15, 1e-300, 1e300]),
        st.floats(),
        st.dates(),
        st.times(),
        st.sampled_from(["normal", "mixture", "block", {"dist": "deterministic", "mean": 0}]),
        st.text(max_size=4),
        st.sampled_from(["t", "3 min", "inf", "discrete", "steady-state", "weibull", "empirical"]),
    ),
    lambda inner: (
        st.lists(inner, max_size=3) | st.dictionaries(st.sampled_from(KEYS), inner, max_size=3)
    ),
    max_leaves=4,
)


@given(st.data())
@settings(max_examples=600)
def test_any_damage_to_a_model_gives_a_study_or_our_own_error(data):
    tables = copy.deepcopy(data.draw(st.sampled_from(DOCUMENTS)))
    *path, key = data.draw(st.sampled_from(list(places(tables))))
    table = tables
    for part in path:
        table = table[part]
    table[data.draw(st.just(key) | st.sampled_from(KEYS))] = data.draw(junk)
    try:
        study = qsim.Study.from_dict(tables)
    except qsim.InputError as error:
        assert str(error)
    else:
        assert qsim.Study.from_dict(tomllib.loads(study.to_toml())).features == study.features


@given(st.integers(0, len(CLEAN)), st.integers(0, 8), st.binary(max_size=6))
@settings(max_examples=300)
def test_any_damage_to_a_file_gives_a_study_or_our_own_error(tmp_path_factory, start, cut, noise):
    content = CLEAN.encode()
    try:
        study = load(
            tmp_path_factory.getbasetemp(), content[:start] + noise + content[start + cut :]
        )
    except qsim.InputError as error:
        assert "model.toml" in str(error)
    else:
        assert study.queue_names


ONE = "[stations.a]\nservers = 1\nservice_rate = 1\n"
OVERSIZED = {
    "dotted key": "a." * 500_000 + "a = 1",
    "nested too deeply": "x = " + "[" * 100_000,
    "QSIM_MAX_STATIONS": "[stations.a]\nservers = 1\n"
    + "".join(f"[stations.a.classes.c{n}]\nservice_rate = 1\n" for n in range(2000)),
    "QSIM_MAX_CURVE_PIECES": ONE
    + "arrival_rate = { at = [0, 1e-9], values = [1, 2], period = 2e-9 }",
    "QSIM_MAX_CURVE_VALUES": "".join(
        f'[stations.s{n}]\nservers = 1\nservice_rate = "2 + sin({500 + n}*t)"\n' for n in range(900)
    ),
    "QSIM_MAX_EVENTS": ONE + "arrival_rate = 1e14",
    "QSIM_MAX_ROWS": "".join(ONE.replace(".a", f".s{n}") for n in range(1000)),
}


@pytest.mark.parametrize("words", OVERSIZED)
def test_oversized_models_are_refused_before_the_work_starts(tmp_path, words):
    with pytest.raises(qsim.InputError, match=words):
        qsim.run(load(tmp_path, "[study]\nhorizon = 20\n" + OVERSIZED[words]))


def test_a_jump_process_says_that_it_has_no_file_and_no_stations():
    process = qsim.JumpProcess({"n": 1}, [qsim.Jump({"n": 1}, lambda t, x: 1)])
    study = qsim.Study(process=process, horizon=1)
    for attempt in (study.to_toml, lambda: study.replace(servers=2)):
        with pytest.raises(qsim.InputError, match="JumpProcess"):
            attempt()
