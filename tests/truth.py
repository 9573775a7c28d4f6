"""The reference models and their figures. `reference/README.md` says how those were computed."""

from pathlib import Path

import numpy as np
import pandas as pd

import qsim

FOLDER = Path(__file__).parent / "reference"
ERLANG_A = ["erlang_a", "erlang_a_large", "erlang_a_staffed", "erlang_a_two_servers"]
JACKSON = ["jackson", "jackson_feedback"]
MARKOVIAN = [*ERLANG_A, *JACKSON, "loss_network", "priority"]
FLOW_TIMES = ["gi_g_1", "gi_g_3", "tandem"]
DISCRETE = ["ward", "hospital"]


def model(name):
    return qsim.load(FOLDER / f"{name}.toml")


def figures(name):
    """The reference values at each point, by (queue, metric, other) as in `Result.series`."""
    table = pd.read_csv(FOLDER / f"{name}.csv", keep_default_na=False)
    groups = table.groupby(["queue", "metric", "other"], sort=False)
    return {key: rows["value"].to_numpy() for key, rows in groups}


def error(values, truth):
    """The relative error, summed over points."""
    return np.abs(values - truth).sum() / np.abs(truth).sum()


def assert_within_noise(series, truth, limit=4.5, slack=0.0):
    """Every point of a simulated series is within `limit` standard errors of the truth.

    The standard error is read from the interval, on the side that faces the truth, so that it
    is not zero for an event that was never seen. 4.5 allows for a few thousand points.
    """
    reach = np.where(
        truth > series.value, series.ci_high - series.value, series.value - series.ci_low
    )
    allowed = limit * np.maximum(reach / 1.96, series.stderr) + slack + 1e-9
    gap = np.abs(series.value - truth)
    worst = np.argmax(gap - allowed)
    assert (gap <= allowed).all(), f"point {worst}: off by {gap[worst]}, allowed {allowed[worst]}"
