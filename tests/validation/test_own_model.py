import pytest

import qsim
import validation


def line(run, names=("desk",), rate="2 + sin(t)", mean=1.0):
    desks, stays = [run.resource(name, servers=3) for name in names], run.random("stays")

    def customer():
        for desk in desks:
            with desk.request() as turn:
                yield turn
                yield run.env.timeout(stays.exponential(mean))

    def door():
        for gap in run.arrivals(rate):
            yield run.env.timeout(gap)
            run.env.process(customer())

    run.env.process(door())
    run.env.run(run.horizon)
    return {"cost": 3}


def simulate(replications=50, parameters=None, **keys):
    model = qsim.CustomModel(line, parameters=parameters or {}, **{"horizon": 6, "step": 1} | keys)
    return qsim.run(model, replications=replications, seed=1)


DESK = {"servers": 3, "arrival_rate": "2 + sin(t)", "service_rate": 1}
ONE = qsim.Study(stations={"counter": DESK}, horizon=6, step=0.5)
TWO = qsim.Study(
    stations={"a": DESK | {"after_service": {"b": 1}}, "b": {"servers": 3, "service_rate": 1}},
    horizon=6,
    step=1,
)


def test_a_closure_is_scored_against_a_user_s_simulation():
    simulated = simulate(1500)
    found = validation.compare(ONE, ["exact", "fluid"], simulated, metrics=["mean"], tolerance=0.1)
    assert found.reference is simulated
    assert found.trusted == ["exact"]
    assert set(found.table.query("closure == 'exact'").verdict) == {"within noise"}
    fluid, wanted = found.results["fluid"].values()[::2], simulated.values("mean")
    error = found.table.set_index(["closure", "metric"]).error["fluid", "mean"]
    assert error == pytest.approx(abs(fluid - wanted).sum() / wanted.sum())
    assert "7 of the study's 13 times" in found.warnings[0]
    assert found.plot().get_title(loc="left") == "counter"
    found.to_html("report.html")


def test_a_simulation_of_another_system_is_told_apart():
    found = validation.compare(ONE, "exact", simulate(300, {"mean": 1.6}))
    assert list(found.ranking.decision) == ["not trusted"]


def test_queues_are_matched_by_name_and_the_others_are_named():
    found = validation.compare(TWO, "gva", simulate(parameters={"names": ("a", "z")}))
    assert set(found.table.queue) == {"a"}
    assert "no resource named b" in found.warnings[0]


def test_judging_on_what_arrivals_meet_warns_of_the_averaging():
    found = validation.compare(ONE, "gva", simulate(), metrics=["delay_probability"])
    assert any("averages delay_probability" in line for line in found.warnings)


def test_a_steady_state_is_compared_with_the_totals():
    study = qsim.Study(stations={"desk": DESK | {"arrival_rate": 1.5}}, over="steady-state")
    simulated = simulate(40, {"rate": 1.5}, horizon=220, step=220, warm_up=20)
    found = validation.compare(study, "stationary", simulated)
    assert found.metrics == ("mean",)
    assert {"mean", "wait_mean", "delay_probability"} <= set(found.table.metric)
    assert set(found.table.verdict) == {"within noise"}


@pytest.mark.filterwarnings("ignore::qsim.QsimWarning")
@pytest.mark.parametrize(
    ("study", "keys", "message"),
    [
        (TWO, {"parameters": {"names": ("x", "y")}}, "same names"),
        (ONE, {"horizon": 0.3, "step": 0.1}, "horizon and step"),
        (ONE, {"replications": 1}, "2 or more"),
        (ONE.replace(time_unit="hour"), {"time_unit": "minute"}, "use one unit"),
    ],
)
def test_a_result_that_shares_nothing_is_refused(study, keys, message):
    simulated = simulate(**{"replications": 3} | keys)
    with pytest.raises(qsim.InputError, match=message):
        validation.compare(study, "gva", simulated)
