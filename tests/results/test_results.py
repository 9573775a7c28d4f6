import csv
import json
import math

import numpy as np
import pytest
from scipy import stats

import qsim
import truth

COLUMNS = ["method", "queue", "other", "metric", "at", "value", "stderr", "ci_low", "ci_high"]


def desk(name="desk", **keys):
    keys = {"servers": 2, "arrival_rate": 1, **keys}
    rate = {} if "service" in keys else {"service_rate": 1}
    return qsim.Study(stations={name: keys | rate}, horizon=2, step=1)


def test_every_method_gives_the_same_columns():
    study = truth.model("jackson")
    simulated, closed = (
        qsim.run(study, m, replications=100, seed=1).table for m in ("auto", "gva")
    )
    assert list(simulated.columns) == list(closed.columns) == COLUMNS
    assert simulated[COLUMNS[5:]].notna().all().all()
    assert closed[COLUMNS[6:]].isna().all().all()
    covariance = simulated.query("metric == 'covariance'")
    assert set(zip(covariance["queue"], covariance["other"], strict=True)) == {("first", "second")}


BIRTHS = qsim.JumpProcess({"n": 1}, [qsim.Jump({"n": 1}, lambda t, x: 1 + t)])


@pytest.mark.parametrize(
    ("study", "arguments"),
    [
        (truth.model("priority"), {}),
        (truth.model("gi_g_1"), {}),
        (truth.model("ward"), {"method": "exact"}),
        (desk(servers=math.inf), {"method": "sampled:surrogate=gamma"}),
        (desk(arrival_rate=lambda t: 1 + math.sin(t), servers=lambda t: 1 + (t > 1)), {}),
        (desk(service=stats.gamma(2, scale=0.5)), {"log": True}),
        (qsim.Study(process=BIRTHS, horizon=1), {}),
    ],
)
def test_a_saved_result_comes_back_whole(tmp_path, study, arguments):
    result = qsim.run(study, replications=20, seed=5, **arguments)
    result.save(tmp_path / "result.json")
    json.loads((tmp_path / "result.json").read_text(), parse_constant=pytest.fail)
    loaded = qsim.load_result(tmp_path / "result.json")
    for field in ("method", "options", "seed", "replications", "seconds", "version", "notes"):
        assert getattr(loaded, field) == getattr(result, field)
    assert loaded.table.equals(result.table)
    assert loaded.totals.equals(result.totals)
    if result.distributions:
        assert loaded.distribution().equals(result.distribution())
    assert loaded.study.features == study.features
    assert (result.log is None) or loaded.log.astype(result.log.dtypes).equals(result.log)


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("{", "damaged"),
        ("[]", "not a qsim result"),
        ('{"kind": "qsim result", "format": 9}', "upgrade"),
    ],
)
def test_other_files_are_refused(tmp_path, content, words):
    (tmp_path / "other.json").write_text(content)
    with pytest.raises(qsim.InputError, match=words):
        qsim.load_result(tmp_path / "other.json")


@pytest.mark.parametrize("wrong", [None, "x", [], {}, [[1]], -1, [{"queue": "desk"}]], ids=repr)
def test_a_damaged_part_of_a_result_gives_a_message_and_no_traceback(tmp_path, wrong):
    qsim.run(desk(), "exact").save(path := tmp_path / "result.json")
    whole = json.loads(path.read_text())
    damaged = [whole | {key: wrong} for key in ("series", "distributions", "definitions", "study")]
    row = whole["distributions"][0]
    damaged += [whole | {"distributions": [row | {k: wrong}]} for k in ("first", "probabilities")]
    refused = 0
    for content in damaged:
        path.write_text(json.dumps(content))
        try:
            qsim.load_result(path)
        except qsim.InputError:
            refused += 1
    assert refused >= 3


@pytest.mark.parametrize("name", ["=1+1", "+A1", "-2", "@SUM(A1)"])
def test_a_name_that_looks_like_a_formula_stays_text(tmp_path, name):
    result = qsim.run(desk(name), "fluid")
    result.to_csv(tmp_path / "table.csv")
    with (tmp_path / "table.csv").open() as file:
        assert {row["queue"] for row in csv.DictReader(file)} == {f"'{name}"}
    assert set(result.table["queue"]) == {name}


def test_notebooks_get_a_short_repr_a_table_and_axes():
    from matplotlib import pyplot

    name = r'_<b>&"$\nope$'
    result = qsim.run(desk(name), replications=50, seed=1)
    assert len(repr(result)) < 160
    assert "<table" in result._repr_html_()
    assert "<b>" not in result._repr_html_()
    figure, ax = pyplot.subplots()
    assert result.plot("variance", ax=ax) is ax
    figure.canvas.draw()
    assert np.array_equal(ax.lines[0].get_ydata(), result.values("variance"))
    assert len(ax.get_legend().get_texts()) == 1


@pytest.mark.parametrize("method", ["auto", "exact", "fluid"])
def test_a_saved_process_says_that_it_cannot_run_again(tmp_path, method):
    jumps = [qsim.Jump({"x": 1}, lambda t, x: 1.0), qsim.Jump({"x": -1}, lambda t, x: x["x"])]
    study = qsim.Study(process=qsim.JumpProcess({"x": 0}, jumps), horizon=1, step=1)
    qsim.run(study, "fluid").save(tmp_path / "result.json")
    with pytest.raises(qsim.InputError, match="build it again"):
        qsim.run(qsim.load_result(tmp_path / "result.json").study, method)
