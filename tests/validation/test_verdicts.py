import dataclasses
import math
import re

import numpy as np
import pytest
from rich.cells import cell_len

import qsim
import validation
from qsim.results.estimates import Key, Series
from truth import model
from validation.running.references import Reference

WARD_AND_SCANNER = qsim.Study(
    stations={
        "ward": {
            "servers": 1200,
            "arrival_rate": "1000 + 100*sin(t/4)",
            "service_rate": 1,
            "initial": 1000,
            "after_service": {"scanner": 0.001},
        },
        "scanner": {"servers": 1, "service_rate": 1.3},
    },
    horizon=24,
    step=0.5,
)


def scaled(result, factor, metric=None, queue=None):
    """A closure whose true error is |factor − 1|, in one metric or queue or in all."""
    series = {
        key: Series(
            each.value
            * (factor if metric in (None, key.metric) and queue in (None, key.queue) else 1)
        )
        for key, each in result.series.items()
        if key.metric in ("mean", "variance")
    }
    return dataclasses.replace(result, series=series)


def judged(study, answers, replications, seed, **options):
    simulated = qsim.run(study, replications=replications, seed=seed)
    return validation.Comparison(Reference(simulated, simulated), answers, **options)


@pytest.mark.parametrize("replications", [100, 300, 1000, 10_000])
def test_trust_needs_evidence(desk, replications):
    exact = qsim.run(desk, "exact")
    wrong = {f"{m} × {f}": scaled(exact, f, m) for m in ("mean", "variance") for f in (0.9, 1.1)}
    trusted = [
        judged(desk, {"exact": scaled(exact, 1), **wrong}, replications, seed).trusted
        for seed in range(40)
    ]
    assert not any(name in names for name in wrong for names in trusted)
    if replications == 10_000:
        assert sum("exact" in names for names in trusted) >= 36


def test_an_exact_flow_time_variance_is_trusted_once_the_correlation_is_known():
    """Its standard error is near 3%, so a bound for perfect correlation would rarely trust it."""
    (study,) = validation.load_suite("glassey-seshadri/table1-m-e2-1-50").values()
    exact = qsim.run(study, "exact")
    series = {k: s._replace(value=1.1 * s.value) for k, s in exact.series.items()}
    answers = {"exact": exact, "wrong": dataclasses.replace(exact, series=series)}
    trusted = [judged(study, answers, 10_000, seed).trusted for seed in range(10)]
    assert trusted.count(["exact"]) >= 8
    assert not any("wrong" in names for names in trusted)


def test_the_bound_holds_where_the_noise_is_perfectly_correlated():
    study = qsim.Study(stations={"desk": {"servers": 1, "service_rate": 1}}, horizon=3, step=1)
    key, rng, ones = Key("desk", "mean"), np.random.default_rng(1), np.ones(4)
    mine = {"mine": qsim.Result(study, "mine", {key: Series(108 * ones)}, seconds=1)}
    bounds = []
    for noise in rng.normal(0, 2, 400):
        series = {key: Series((100 + noise) * ones, 2 * ones)}
        simulated = qsim.Result(study, "simulator", series, replications=10_000, seconds=1)
        found = validation.Comparison(Reference(simulated, simulated), mine)
        bounds.append(found.standings[0].trust.bound)
    assert np.mean(np.array(bounds) >= 0.08) == pytest.approx(0.9, abs=3 * math.sqrt(0.09 / 400))


def test_a_short_simulation_never_trusts_gva_and_its_bounds_are_true():
    study = model("erlang_a")
    gva = {"gva": qsim.run(study, "gva")}
    (truth,) = validation.compare(study, "gva", "exact", replications=5000, seed=1).standings
    bounds = 0
    for seed in range(1, 31):
        found = judged(study, gva, 300, seed)
        (standing,) = found.standings
        assert not found.trusted
        assert "Trust gva" not in found.advice
        if standing.saving_is_bound:
            bounds += 1
            assert standing.saving.equal_replications <= truth.saving.equal_replications
    assert bounds


@pytest.mark.parametrize(("factor", "decision"), [(1, "trusted"), (1.15, "not trusted")])
def test_the_replications_that_it_asks_for_decide(desk, factor, decision):
    mine, decided = {"mine": scaled(qsim.run(desk, "exact"), factor, "variance")}, []
    for seed in range(12):
        found = judged(desk, mine, 200, seed)
        (row,) = found.ranking.itertuples()
        if row.decision == "undecided":
            assert f"About {row.replications_needed:,.0f} replications" in found.advice
            again = judged(desk, mine, int(row.replications_needed), 100 + seed)
            decided.append(again.ranking.decision[0] == decision)
    assert len(decided) >= 8
    assert np.mean(decided) >= 0.8


def test_the_worst_queue_decides_and_is_named(command):
    WARD_AND_SCANNER.save("ward.toml")
    status, out, _ = command("compare", "ward.toml", "-c", "gva,diffusion", "-n", 500, "--seed", 1)
    assert status == 0
    assert re.search(r"1 +gva +scanner .* not trusted\n +2 +diffusion +scanner ", out)
    advice = " ".join(out.split())
    assert (
        float(re.search(r"Trust none.* off by ([\d.]+)% on the variance at scanner", advice)[1])
        > 45
    )


def test_a_small_queue_counts_in_the_ranking():
    desk = {"servers": math.inf, "service_rate": 1}
    stations = {"large": desk | {"arrival_rate": 50}, "small": desk | {"arrival_rate": 0.1}}
    exact = qsim.run(qsim.Study(stations=stations, horizon=2, step=1), "gva")
    answers = {"uneven": scaled(exact, 1.9, queue="small"), "even": scaled(exact, 1.03)}
    found = validation.Comparison(Reference(exact, None), answers)
    assert found.trusted == ["even"]
    assert list(found.ranking.closure) == ["even", "uneven"]
    assert tuple(found.ranking.loc[1, ["worst_queue", "error_bound"]]) == (
        "small",
        pytest.approx(0.9),
    )
    assert validation.Comparison(Reference(exact, None), answers, tolerance=0.02).trusted == []


def test_the_tolerance_is_a_flag(command):
    arguments = ("compare", "erlang-a", "-c", "gva", "--reference", "exact", "-n", 100)
    assert "Trust none" in command(*arguments)[1]
    assert "Trust gva" in command(*arguments, "--tolerance", "30%")[1]


def test_an_exact_closure_matches_and_has_no_equal_in_replications(desk):
    found = validation.compare(desk, "marginal", "exact", replications=100)
    assert found.trusted == ["marginal"]
    assert re.match(r"Trust marginal: it matches .*, in [\d.]+ m?s\.", found.advice)
    assert "replications" not in found.advice
    assert found.ranking[["equal_replications", "speed_up"]].isna().all(axis=None)
    assert found.table.query("verdict == 'matches'").equal_replications.isna().all()


def test_an_event_that_was_never_seen_earns_no_trust():
    keys = {"servers": 12, "arrival_rate": 3, "service_rate": 1}
    study = qsim.Study(stations={"desk": keys}, horizon=4, step=1)
    exact, key = qsim.run(study, "exact"), Key("desk", "delay_probability")
    zero = dataclasses.replace(exact, series={key: Series(np.zeros(5))})
    found = judged(study, {"exact": exact, "zero": zero}, 200, 1, metrics=["delay_probability"])
    assert list(found.ranking.decision) == ["undecided"] * 2
    assert "was 0 in every one" in found.advice


def test_a_queue_that_nobody_visits_does_not_prevent_trust(desk):
    stations = {"desk": desk.stations["desk"], "unused": {"servers": 1, "service_rate": 1}}
    study = qsim.Study(stations=stations, horizon=10, step=0.5)
    found = judged(study, {"exact": qsim.run(study, "exact")}, 30_000, 1)
    assert found.trusted == ["exact"]
    assert "mean at unused" in found.advice


def test_the_table_fits_in_100_columns_whatever_the_names(command, desk):
    keys = desk.stations["desk"]
    qsim.Study(stations={"受付" * 20 + " east": keys}, horizon=2, name="long " * 40).save(
        "long.toml"
    )
    metrics = ("mean", "variance", "delay_probability", "waiting", "busy", "skewness")
    arguments = [word for metric in metrics for word in ("--metric", metric)]
    closures = ("-c", "gck:continuity_correction=true", "-c", "gck", "-c", "stein")
    for extra in ([], arguments):
        out = command("compare", "long.toml", "-n", 300, "--seed", 1, *closures, *extra)[1]
        title, table, _ = out.split("\n\n")
        assert max(map(cell_len, (title + "\n" + table).splitlines())) <= 100
        assert "east" in table.splitlines()[1]


class Costed(type(qsim.kit.get_method("gva"))):
    name = "costed"

    def solve(self, study):
        estimates = super().solve(study)
        estimates.define("cost", qsim.Metric("cost of waiting"))
        estimates.add("cost", 3 * estimates.series[Key("desk", "waiting")].value, "desk")
        return estimates


def test_a_closure_s_own_metric_is_scored_where_the_reference_has_it(desk):
    found = validation.compare(desk, Costed, replications=100, seed=1)
    assert "cost" not in set(found.table.metric)
    found.to_html("report.html")
    with pytest.raises(qsim.InputError, match="needs a reference that gives it"):
        validation.compare(desk, Costed, metrics=["cost"])
    exact = qsim.run(desk, "exact")
    series = {**exact.series, Key("desk", "cost"): Series(3 * exact.values("waiting"))}
    costed = dataclasses.replace(
        exact, series=series, definitions=found.results["costed"].definitions
    )
    found = validation.compare(desk, Costed, costed, metrics=["cost"], replications=100)
    errors = found.table.set_index("metric").error
    assert errors["cost"] == pytest.approx(errors["waiting"])
    assert found.plot().get_ylabel() == "cost of waiting"


def test_an_observer_s_value_given_for_routed_customers_is_scored_as_theirs():
    machines = {
        "servers": math.inf,
        "service_rate": 0.1,
        "initial": 2,
        "after_service": {"shop": 1},
    }
    shop = {"servers": 1, "service_rate": 0.125, "after_service": {"machines": 1}}
    study = qsim.Study(stations={"machines": machines, "shop": shop}, horizon=100, step=10)
    exact = qsim.run(study, "exact")
    seen = exact.series[Key("shop", "all_busy_probability")]
    observer = dataclasses.replace(
        exact, series={**exact.series, Key("shop", "delay_probability"): seen}
    )
    found = validation.Comparison(Reference(exact, None), {"observer": observer})
    table = found.table.set_index(["queue", "metric"]).sort_index()
    assert table.verdict["shop", "all_busy_probability"] == "matches"
    assert found.trusted == ["observer"]
    assert "beyond the tolerance on delay_probability" in found.advice


def test_an_output_that_cannot_be_written_loses_nothing_else(command, monkeypatch, tmp_path):
    def full_disk(*_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(validation.Comparison, "to_csv", full_disk)
    files = ("--out", "scores.csv", "--report", "report.html")
    status, out, err = command("compare", "erlang-a", "-c", "gva", "-n", 100, "--seed", 7, *files)
    assert (status, "seed 7" in out, "Wrote report.html" in out) == (2, True, True)
    assert "scores.csv: No space left" in err
    assert (tmp_path / "report.html").exists()
