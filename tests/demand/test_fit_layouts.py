"""One known demand, written in many layouts, gives the same model or a question."""

import random

import numpy as np
import pandas as pd
import pytest

import qsim
from qsim.demand.questions import QuestionsError

GIVEN = {"service_time": "3 min", "interval": "1 h", "name": "known"}
FORMS = ["%Y-%m-%d %H:%M:%S", "%d/%m/%Y %H:%M:%S", "%m/%d/%Y %I:%M:%S %p", "%Y-%m-%dT%H:%M:%S"]


def known_demand(rng):
    """Arrivals from 08:00 to 14:00 on some days, in three regions."""
    days = pd.date_range("2024-03-11", periods=int(rng.integers(4, 12)))
    hours = (days.to_numpy()[:, None] + np.arange(8, 14) * np.timedelta64(1, "h")).ravel()
    sizes = 3 + rng.poisson(np.tile(rng.uniform(10, 40, 6), len(days)))
    times = hours.repeat(sizes) + rng.integers(0, 3600, sizes.sum()) * np.timedelta64(1, "s")
    regions = rng.choice(["North", "South", "East"], len(times), p=[0.55, 0.3, 0.15])
    return pd.DataFrame({"when": np.sort(times), "region": regions})


def hourly(log, *labels):
    keys = [log.when.dt.floor("h"), *labels]
    return log.groupby(keys).size().rename("n").reset_index()


def plain_counts(log, rng, pick):
    return hourly(log)


def counts_with_a_total(log, rng, pick):
    total = hourly(log).assign(region=pick(["Total", "All", "Trust", "England"]))
    total["n"] += rng.random(len(total)) < pick([0, 0.2])
    return pd.concat([hourly(log, "region"), total])


def counts_with_subtotals(log, rng, pick):
    upper = hourly(log[log.region != "North"]).assign(region="Coast")
    return pd.concat([hourly(log, "region"), upper, hourly(log).assign(region="Nation")])


def counts_repeated_under_labels(log, rng, pick):
    counts = hourly(log).assign(weather=lambda c: rng.choice(["Clear", "Rain"], len(c)))
    return pd.concat([counts, counts.sample(frac=0.2, random_state=rng).assign(weather="Mist")])


def counts_with_copies(log, rng, pick):
    return pd.concat([hourly(log), hourly(log).sample(frac=0.3, random_state=rng)])


def groups_across(log, rng, pick):
    table = pd.crosstab(log.when.dt.floor("h"), log.region)
    return table.assign(**{pick(["n", "Total", "everyone"]): table.sum(axis=1)}).reset_index()


def running_total(log, rng, pick):
    counts = hourly(log)
    return counts.assign(n=counts.groupby(counts.when.dt.date).n.cumsum())


def customers(log, rng, pick):
    extras = {"age": rng.integers(18, 90, len(log)), "agent id": rng.integers(1, 9, len(log))}
    return log.assign(**extras, **{"customer id": rng.integers(0, 5 * len(log), len(log))})


def events(log, rng, pick):
    names = pick([("arrived", "seen", "left"), (1, 2, 3), ("New", "Assigned", "Closed")])
    case, activity = pick(
        [("CaseID", "Activity"), ("ticket", "status"), ("ref", "step"), ("a", "b")]
    )
    later = np.cumsum(rng.integers(1, 600, (3, len(log))) * [[0], [1], [1]], axis=0)
    steps = [
        log.assign(
            **{case: log.index + 100, activity: name},
            when=log.when + pd.to_timedelta(after, unit="s"),
        )
        for name, after in zip(names, later, strict=True)
    ]
    return pd.concat(steps).sort_values("when")


def items_of_an_order(log, rng, pick):
    rows = log.loc[log.index.repeat(rng.integers(1, 4, len(log)))]
    items = rng.choice(["tea", "bun", "jam"], len(rows))
    return rows.assign(**{pick(["order id", "Invoice No", "id"]): rows.index + 7000}, item=items)


LAYOUTS = [
    *(plain_counts, counts_with_a_total, counts_with_subtotals, counts_repeated_under_labels),
    *(counts_with_copies, groups_across, running_total, customers, events, items_of_an_order),
]


def as_text(table, pick):
    """Write a table with its names, spelling, order and surroundings drawn at random."""
    table = table.rename(columns={"n": pick(["calls", "volume", "Arrivals", "y", "footfall_xq"])})
    when = table.pop("when")
    if pick([False, True]):
        table.insert(0, "Time", when.dt.strftime("%H:%M:%S"))
        table.insert(0, "Date", when.dt.strftime(pick(["%Y-%m-%d", "%d.%m.%Y", "%d %b %Y"])))
    else:
        table.insert(0, pick(["time", "Timestamp", "ts", "x"]), when.dt.strftime(pick(FORMS)))
    if pick([False, True]):
        table = table.sample(frac=1, random_state=0)
    mark = pick(",;\t")
    lines = table.to_csv(index=False, sep=mark).splitlines()
    if pick([False, True]):
        lines[3] += f"{mark * 2}check this"
    above = pick([[], ["Demand report", ""], [f"Exported{mark}2024-05-01"]])
    return "\n".join([*above, *lines, *pick([[], ["", "Total"]])]) + "\n"


def answers(path, options):
    """Return the fit, or the fits under each answer to the questions."""
    try:
        return [qsim.fit(path, **options)]
    except QuestionsError as error:
        working = [c for c in error.questions[0].choices if not c.outcome.startswith("but then")]
        return [fitted for choice in working for fitted in answers(path, choice.applied(options))]


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("layout", LAYOUTS)
def test_the_same_model_or_a_question_that_offers_it(layout, seed, write):
    rng, pick = np.random.default_rng(seed), random.Random(f"{layout.__name__}{seed}").choice
    log = known_demand(rng)
    truth = qsim.fit(hourly(log), **GIVEN)
    assert truth.arrivals == len(log)
    fits = answers(write(as_text(layout(log, rng, pick), pick)), GIVEN)
    assert any(fitted.study == truth.study for fitted in fits)


@pytest.mark.parametrize("seed", range(5))
def test_a_group_that_is_half_the_demand_by_chance_is_kept(seed):
    rng = np.random.default_rng(seed)
    times = pd.date_range("2024-03-11", periods=200, freq="h")
    parts = [
        pd.DataFrame({"time": times, "site": site, "calls": rng.poisson(mean, len(times))})
        for site, mean in {"a": 1, "b": 9, "c": 10, "d": 20}.items()
    ]
    table = pd.concat(parts)
    assert qsim.fit(table, **GIVEN).arrivals == table.calls.sum()


def test_a_total_that_includes_other_groups_is_asked_about(counts):
    sites = [
        counts.assign(site=site, calls=counts.calls // share)
        for site, share in (("a", 2), ("b", 3), ("c", 9))
    ]
    with pytest.raises(QuestionsError, match='"Board" in "site" is close to the sum') as raised:
        qsim.fit(pd.concat([*sites, counts.assign(site="Board")]), **GIVEN)
    assert f"{counts.calls.sum():,} arrivals" in str(raised.value.questions[0].choices[1])


def test_counts_under_an_unusual_name_are_not_a_log(counts):
    table = pd.concat([counts, counts[::3]]).rename(columns={"calls": "xq"})
    with pytest.raises(QuestionsError, match="--layout counts") as raised:
        qsim.fit(table, **GIVEN)
    assert f"{counts.calls.sum():,} arrivals" in str(raised.value)


def test_a_twelve_hour_clock_without_am_or_pm():
    times = [f"{hour}:00" for hour in (9, 10, 11, 12, 1, 2, 3)]
    fitted = qsim.fit(pd.DataFrame({"time": times, "calls": 50}), **GIVEN)
    assert (fitted.origin, fitted.study.horizon) == (540, 420)
    assert "--clock 24" in fitted.warnings[0]


def test_days_that_cannot_be_told_apart_are_not_merged(counts):
    parts = {"month": "March", "day": counts.time.dt.day % 7, "time": counts.time.dt.time}
    table = pd.DataFrame(parts | {"month": np.where(counts.index < 56, "Mar", "Apr")})
    with pytest.raises(qsim.InputError, match="would be merged"):
        qsim.fit(table.assign(calls=counts.calls), **GIVEN)


def test_a_stray_date_is_dropped(customers):
    log = customers[["arrival"]].copy()
    log.loc[5, "arrival"] = pd.Timestamp("1970-01-02 09:00")
    fitted = qsim.fit(log, **GIVEN)
    assert (fitted.days, fitted.dropped[0].rows) == (10, (6,))
