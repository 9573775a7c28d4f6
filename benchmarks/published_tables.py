"""Rebuild docs/background/published-tables.md: `python -m benchmarks.published_tables`.

The page's prose stays. Each table between `<!-- table: NAME -->` and `<!-- end -->` is computed
again, from the printed figures in benchmarks/published/ and in the suite.
"""

import functools
import math
import re
import sys
import warnings
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

import numpy as np
import pandas as pd

import qsim
import validation
from validation import cases

PAGE = Path(__file__).parents[1] / "docs" / "background" / "published-tables.md"
PRINTED = Path(__file__).parent / "published"

REPLICATIONS = 200_000
SEEDS = 10
Rows = Iterator[Sequence[object]]


def beside(printed: float, ours: float, within: float = math.inf, digits: int = 2) -> str:
    """The printed figure and ours, which is bold if it differs by more than the share `within`."""
    text = f"{ours:.{digits}f}"
    if math.isnan(printed):
        return f"– / {text}"
    apart = abs(ours - printed) > within * abs(ours) + 10.0**-digits
    return f"{printed:.{digits}f} / " + (f"**{text}**" if apart else text)


def percent_error(values: np.ndarray, truth: np.ndarray) -> float:
    return float(100 * np.abs(values - truth).sum() / np.abs(truth).sum())


def ward(servers: object, load: float, stay: float, **question: object) -> qsim.Study:
    keys = {"servers": servers, "arrival_rate": load / stay, "departure_probability": 1 / stay}
    return qsim.Study(stations={"ward": keys}, clock="discrete", **question)


def discrete_rows(tables: Sequence[str]) -> Iterable[dict[str, float]]:
    printed = pd.read_csv(PRINTED / "feng-shi-2018.csv")
    return printed[printed["table"].isin(map(int, tables))].to_dict("records")


def queue_lengths(*tables: str) -> Rows:
    rows = discrete_rows(tables)
    methods = [m for m in ("exact", "stein", "constant-diffusion") if not math.isnan(rows[0][m])]
    yield "table", "servers", "load", "mean stay", *(f"`{method}`" for method in methods)
    for row in rows:
        study = ward(row["servers"], row["load"], row["stay"], over="steady-state")
        cells = (beside(row[m], qsim.run(study, m).values("waiting")[0], 0.005) for m in methods)
        yield row["table"], row["servers"], f"{row['load']:g}", f"{row['stay']:.3g}", *cells


def excess_over_load(*tables: str) -> Rows:
    """E(X − R)⁺ is the number waiting if, once the ward has settled, the beds are cut to R."""
    yield "table", "servers", "load", "mean stay", "`exact`", "Stein, as printed"
    for row in discrete_rows(tables):
        beds, load, stay = row["servers"], row["load"], row["stay"]
        settled = round(stay * (10 + 20 * load / (beds - load) ** 2))
        counts = math.floor(load), math.floor(load) + 1
        waiting = []
        for count in counts:
            cut = {"at": [0, settled], "values": [beds, count]}
            study = ward(cut, load, stay, horizon=settled, times=[settled])
            waiting += [qsim.run(study.replace(initial=count), "exact").values("waiting")[0]]
        ours = beside(row["exact"], float(np.interp(load, counts, waiting)), 0.005)
        yield row["table"], beds, f"{load:g}", f"{stay:.3g}", ours, f"{row['stein']:.2f}"


def flow_times(table: str) -> Rows:
    printed = pd.read_csv(cases.FOLDER / "glassey-seshadri" / "published.csv")
    figure = printed.set_index(["case", "source", "queue", "metric"])["value"]
    moments = "flow_time_mean", "flow_time_variance"
    yield (
        "system",
        *("simulated mean", "simulated variance", "recursion's mean"),
        *("error in the mean, %", "error in the variance, %"),
    )
    for case in printed[printed["table"] == int(table)]["case"].unique():
        (study,) = validation.load_suite(case).values()
        simulated = qsim.run(study, "recursion", replications=REPLICATIONS, seed=1)
        closure = qsim.run(study, "glassey-seshadri")
        cells = []
        for source, result, metric, within in (
            ("simulation", simulated, moments[0], 0.04),
            ("simulation", simulated, moments[1], 0.15),
            ("glassey-seshadri", closure, moments[0], math.inf),
        ):
            last_ten = result.values(metric, "all")[-10:].mean()
            cells.append(beside(figure[case, source, "all", metric], last_ten, within))
        for metric in moments:
            ratios = closure.values(metric, "all") / simulated.values(metric, "all")
            key = case, "glassey-seshadri", "all", f"{metric}_error_percent"
            cells.append(beside(figure.get(key, math.nan), 100 * np.abs(ratios - 1).mean()))
        yield study.name.partition(" (")[0].replace(" at ", ", ").removesuffix(" load"), *cells


def sampling() -> Rows:
    yield "servers", "samples", "mean, × 10⁻³", "variance, × 10⁻²"
    for row in pd.read_csv(PRINTED / "pender-2017.csv").itertuples():
        (study,) = validation.load_suite(f"pender-2017/erlang-a-{row.servers}").values()
        limit, method = qsim.run(study, "gva"), f"sampled:draws=fresh,samples={row.samples}"
        runs = [qsim.run(study, method, options={"step": 0.002}, seed=s) for s in range(SEEDS)]
        mean, variance = (
            np.mean([percent_error(run.values(metric), limit.values(metric)) for run in runs])
            for metric in ("mean", "variance")
        )
        yield row.servers, row.samples, beside(row.mean, 10 * mean), beside(row.variance, variance)


TABLES = {
    table.__name__: table for table in (queue_lengths, excess_over_load, flow_times, sampling)
}


def rebuilt(wanted: Sequence[str], block: re.Match[str]) -> str:
    name, *arguments = block[1].split()
    if wanted and name not in wanted:
        return block[0]
    print(block[1], file=sys.stderr)
    headings, *rows = TABLES[name](*arguments)
    lines = [headings, ["---"] * len(headings), *rows]
    table = "\n".join(f"| {' | '.join(map(str, line))} |" for line in lines)
    return f"<!-- table: {block[1]} -->\n{table}\n<!-- end -->"


def main(*wanted: str) -> None:
    """Rebuild the kinds of table that are named, or all."""
    warnings.simplefilter("ignore", qsim.QsimWarning)
    pattern, page = r"(?s)<!-- table: (.*?) -->.*?<!-- end -->", PAGE.read_text(encoding="utf-8")
    qsim.kit.write_text(PAGE, re.sub(pattern, functools.partial(rebuilt, wanted), page))


if __name__ == "__main__":
    main(*sys.argv[1:])
