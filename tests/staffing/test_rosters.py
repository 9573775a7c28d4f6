import itertools

import numpy as np
import pytest
from scipy import optimize

import qsim
from qsim.theory.erlang import erlang

pytestmark = pytest.mark.filterwarnings("ignore:staff")
QUICK = {"replications": 200, "seed": 1}
LUNCH = {"length": "30 min", "earliest": "3.5 h", "latest": "4.5 h"}
FULL = {"length": "8 h", "every": "30 min", "breaks": [LUNCH]}


def centre(rates, starts_at="08:00", step=60, period=False, **keys):
    """Calls a minute in each step, with 4 minutes of service."""
    end = step * len(rates)
    curve = (
        {"at": step * np.arange(len(rates)), "values": rates} | {"period": end}
        if period
        else {"at": step * np.arange(len(rates)), "values": rates}
    )
    desk = {"servers": 1, "arrival_rate": curve, "service_rate": 0.25, "abandon_rate": 0.2} | keys
    clock = {"time_unit": "min", "starts_at": starts_at, "answer_within": "20 s"}
    return qsim.Study(stations={"desk": desk}, horizon=end, **clock)


DAY = centre([1, 3, 4, 4, 3, 3, 4, 3, 2, 2, 1, 1])


def breaks_of(row):
    return [tuple(map(float, part.split(" to "))) for part in row.breaks.split("; ") if part]


def at_work(roster, times, period=np.inf):
    """The people at work, counted from the roster's rows alone."""
    count = np.zeros(len(times), dtype=int)
    for row, t in itertools.product(roster.itertuples(), (times, times + period)):
        away = np.any([(a <= t) & (t < b) for a, b in breaks_of(row)], axis=0)
        count += row.people * ((row.start <= t) & (t < row.end) & ~away)
    return count


def small_case(seed):
    """A model of a few intervals, its shifts, and its targets."""
    rng = np.random.default_rng(seed)
    count, patience = int(rng.integers(4, 6)), rng.choice([0, 0.5, 2])
    service = rng.choice([1, 4])
    rates = (service * rng.uniform(0.2, 1.8, count)).round(2)
    desk = {"servers": 1, "service_rate": service, "abandon_rate": patience}
    desk["arrival_rate"] = {"at": np.arange(count), "values": rates}
    study = qsim.Study(
        stations={"desk": desk}, horizon=count, answer_within=rng.choice([0.05, 0.3])
    )
    shifts = {
        "long": {"length": 4, "breaks": [{"length": 1, "earliest": 1, "latest": 2}], "cost": 3.5},
        "short": {"length": int(rng.integers(2, 4)), "cost": rng.choice([2.5, 3])},
    }
    metric, target, floor = [
        ("service_level", 0.8, 0.6),
        ("service_level", 0.7, None),
        ("delay_probability", 0.35, 0.6),
        ("wait_mean", 0.15 / service, None),
    ][seed % 4]
    overall = bool(seed % 3)
    return study, shifts, metric, target, overall, floor if overall else None


def cheaper_roster(study, shifts, metric, target, overall, floor, cost):
    """By exhaustive search, servers that cost less than this and clearly meet the targets."""
    count, patterns, goal = round(study.end), [], (metric, target, overall, floor)
    for shift in shifts.values():
        for start in range(count - shift["length"] + 1):
            for away in (1, 2) if "breaks" in shift else (-1,):
                on = [
                    start <= t < start + shift["length"] and t != start + away for t in range(count)
                ]
                patterns.append((np.array(on, dtype=int), shift["cost"]))
    cheapest = {(0,) * count: 0}
    for on, price in patterns:
        for servers, spent in list(cheapest.items()):
            for people in range(1, int((cost - 1e-9 - spent) // price) + 1):
                key = tuple(servers + people * on)
                cheapest[key] = min(cheapest.get(key, np.inf), spent + people * price)
    every = np.array(list(cheapest))
    # More servers never do worse. So a schedule need not be run if another exceeds it, or if it
    # would fail even with ample servers before and after each interval.
    alone = np.eye(count, dtype=bool)
    hopes = np.array(
        [
            [exact_values(study, np.where(one, n, 12), metric)[one][0] for one in alone]
            for n in (0, 1, 2, 3, 12)
        ]
    )
    for servers in every:
        hope = hopes[np.minimum(servers, 4), np.arange(count)]
        if slack(study, hope, *goal) < 0 or (every >= servers).all(axis=1).sum() > 1:
            continue
        if slack(study, exact_values(study, servers, metric), *goal) > 0.002:
            return servers
    return None


def exact_values(study, servers, metric):
    count = len(servers)
    times = (np.arange(20 * count) + 0.5) / 20
    staffed = study.replace(servers={"at": np.arange(count), "values": servers}, times=times)
    return qsim.run(staffed, "exact").values(metric).reshape(count, -1).mean(axis=1)


def slack(study, values, metric, target, overall, floor):
    """By what share of the target the intervals' values beat the tightest of their bounds."""
    mean = np.average(values, weights=study.queues[0].arrival_rate(np.arange(len(values))))
    gaps = [mean - target, *(values - floor if floor else [])] if overall else values - target
    return np.min(np.array(gaps) * (1 if metric == "service_level" else -1)) / target


def check_against_exhaustive_search(seed):
    study, shifts, metric, target, overall, floor = small_case(seed)
    wanted = {metric: target, "overall": overall, "floor": floor}
    schedule = qsim.staff(study, shifts=shifts, interval=1, method="exact", **wanted, **QUICK)
    servers, cost = schedule.table["servers"].to_numpy(), schedule.shifts["cost"].sum()
    assert (
        slack(study, exact_values(study, servers, metric), metric, target, overall, floor) > -0.002
    )
    assert cheaper_roster(study, shifts, metric, target, overall, floor, cost) is None


@pytest.mark.filterwarnings("ignore:exact")
@pytest.mark.parametrize("seed", range(4))
def test_a_small_roster_costs_what_exhaustive_search_finds(seed):
    check_against_exhaustive_search(seed)


@pytest.fixture(scope="module")
def planned():
    shifts = {"full": FULL, "half": {"length": "4 h", "cost": 5, "most": 6}}
    return qsim.staff(DAY, service_level=0.8, overall=True, floor=0.6, shifts=shifts, **QUICK)


def test_the_roster_follows_its_rules_and_gives_the_servers(planned):
    roster = planned.shifts
    assert list(roster) == ["queue", "shift", "start", "end", "breaks", "people", "cost"]
    assert (at_work(roster, planned.table["start"].to_numpy()) == planned.table["servers"]).all()
    assert roster["start"].min() >= 0 and roster["end"].max() <= 720
    assert roster.query("shift == 'half'")["people"].sum() <= 6
    for row in roster.query("shift == 'full'").itertuples():
        ((leaves, returns),) = breaks_of(row)
        assert (row.end - row.start, returns - leaves, row.cost) == (480, 30, 8 * row.people)
        assert 210 <= leaves - row.start <= 270


def test_an_overall_target_holds_with_its_floor_and_beats_the_cover(planned):
    rows, (ours, theirs) = planned.table, planned.summary.itertuples()
    assert np.average(rows["predicted"], weights=rows["arrivals"]) >= 0.8
    assert 0.6 <= rows["predicted"].min() < 0.8
    assert ours.holds and not planned.warnings
    assert ours.cost == planned.shifts["cost"].sum() < theirs.cost
    assert 0 <= planned.gap < 0.02


def test_the_cover_is_the_cheapest_that_has_erlang_c_s_servers():
    schedule = qsim.staff(DAY, service_level=0.8, shifts={"full": FULL}, **QUICK)
    times, counts = 30.0 * np.arange(24), np.arange(1, 60)[:, None]
    levels = erlang(DAY.queues[0].arrival_rate(times), 0.25, counts, answer_within=1 / 3)
    needed = 1 + (levels["service_level"] < 0.8).sum(axis=0)
    patterns = [
        (start <= times) & (times < start + 480) & (times != start + away)
        for start in range(0, 241, 30)
        for away in (210, 240, 270)
    ]
    rule = optimize.LinearConstraint(np.transpose(patterns), lb=needed)
    people = optimize.milp(np.ones(len(patterns)), constraints=rule, integrality=1).fun
    assert (schedule.table["erlang_c_required"] == needed).all()
    assert schedule.erlang_c_shifts["people"].sum() == round(people)
    assert (at_work(schedule.erlang_c_shifts, times) >= needed).all()
    assert schedule.table["predicted"].min() >= 0.8


def test_a_night_shift_runs_across_the_end_of_the_week():
    week = centre([0.5, 2, 1] * 5 + [0.5, 0.5, 0.5] * 2, "Mon 00:00", step=480, period=True)
    shifts = {
        "night": {"length": "8 h", "earliest": "22:00", "latest": "22:00"},
        "day": {"length": "8 h", "every": "8 h", "earliest": "06:00", "latest": "14:00"},
        "office": {"length": "8 h", "earliest": "08:00", "latest": "08:00", "days": ["Tue"]},
    }
    schedule = qsim.staff(week, service_level=0.8, shifts=shifts, interval="1 h", **QUICK)
    roster, times = schedule.shifts, schedule.table["start"].to_numpy()
    assert schedule.repeats and not schedule.unmet
    assert schedule.shifts["cost"].sum() <= schedule.erlang_c_shifts["cost"].sum()
    assert roster["end"].max() == 7 * 1440 + 360
    assert set(roster.query("shift == 'office'")["start"]) <= {1440 + 480}
    assert (at_work(roster, times, period=7 * 1440) == schedule.table["servers"]).all()


def test_intervals_that_no_shift_covers_are_named_and_the_rest_are_staffed():
    shifts = {"late": {"length": "4 h", "earliest": "09:00", "latest": "15:00"}}
    schedule = qsim.staff(DAY, service_level=0.8, shifts=shifts, interval="1 h", **QUICK)
    assert schedule.unmet == (
        "no shift can cover desk in 2 of 12 intervals: 08:00 to 09:00, 19:00 to 20:00",
    )
    assert schedule.table["holds"].tolist() == [False, *[True] * 10, False]
    assert schedule.table["servers"].max() < 30


def test_too_few_people_are_all_used_and_the_miss_is_named():
    schedule = qsim.staff(DAY, service_level=0.8, shifts={"full": FULL | {"most": 15}}, **QUICK)
    assert schedule.shifts["people"].sum() == 15
    assert "cannot be met with these shifts" in schedule.unmet[0]
    assert schedule.gap is None


def test_short_breaks_shorten_the_intervals_and_never_overlap():
    tea = {"length": "15 min", "earliest": "1 h", "latest": "2 h"}
    shifts = {"morning": {"length": "4 h", "breaks": [tea, tea | {"length": "30 min"}]}}
    schedule = qsim.staff(centre([2, 1, 2, 2]), service_level=0.8, shifts=shifts, **QUICK)
    assert schedule.table["end"][0] == 15
    for (_, back), (away, _) in map(breaks_of, schedule.shifts.itertuples()):
        assert back <= away
    assert schedule.table["holds"].all()


def test_shrinkage_by_time_is_taken_from_those_at_work():
    shrinkage = {"08:00": 0.1, "12:00": 0.4, "14:00": 0.2}
    shifts = {"half": {"length": "4 h", "every": "1 h"}}
    wanted = {"service_level": 0.8, "shrinkage": shrinkage, "interval": "1 h", "maximum": 22}
    rows = (schedule := qsim.staff(DAY, shifts=shifts, **wanted, **QUICK)).table
    present = np.repeat([0.9, 0.6, 0.8], [4, 2, 6])
    assert (at_work(schedule.shifts, rows["start"].to_numpy()) == rows["rostered"]).all()
    assert (rows["servers"] == np.floor(rows["rostered"] * present + 1e-9)).all()
    assert rows["holds"].all() and rows["servers"].max() <= 22


def test_no_demand_needs_nobody(tmp_path):
    schedule = qsim.staff(
        centre([0] * 4), service_level=0.8, shifts={"a": {"length": 120}}, **QUICK
    )
    schedule.to_excel(tmp_path / "plan.xlsx")
    assert schedule.shifts.empty and not schedule.warnings


def test_the_time_limit_leaves_a_roster_that_holds():
    wanted = {"service_level": 0.8, "overall": True, "time_limit": 1e-6}
    schedule = qsim.staff(DAY, shifts={"full": FULL}, **wanted, **QUICK)
    assert "--time-limit" in schedule.warnings[-1]
    assert schedule.summary["holds"][0] and schedule.gap > 0


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"length": None}, "shifts.a.length: this key is missing"),
        ({"lenght": 1}, "did you mean 'length'"),
        ({"length": "-1"}, "above 0"),
        ({"length": "7 h 0.01 s"}, "round their times"),
        ({"earliest": 9}, 'such as "09:00"'),
        ({"earliest": "25:00"}, "not a time of day"),
        ({"earliest": "21:00", "latest": "22:00", "length": 420}, "no shift can start"),
        ({"days": ["Mon"]}, "names no weekday"),
        ({"cost": 0}, "above 0"),
        ({"most": 2.5}, "whole number"),
        ({"queues": ["dsk"]}, "did you mean 'desk'"),
        ({"breaks": [{"length": 30}]}, "add earliest and latest"),
        ({"breaks": [LUNCH | {"latest": "1 h"}]}, "swap them"),
        ({"breaks": [LUNCH | {"length": "5 h"}]}, "past the shift's end"),
    ],
)
def test_bad_shifts_are_refused(keys, words):
    shift = {key: value for key, value in (FULL | keys).items() if value is not None}
    with pytest.raises(qsim.InputError, match=words):
        qsim.staff(DAY, service_level=0.8, shifts={"a": shift})
