"""Generated demand data whose true figures are known."""

import numpy as np
import pandas as pd
import pytest


@pytest.fixture(scope="session")
def counts():
    """Half-hourly counts, 08:00 to 12:00, on 15 working days from Monday 4 March 2024."""
    days = pd.bdate_range("2024-03-04", periods=15)
    times = [day + pd.Timedelta(minutes=480 + 30 * slot) for day in days for slot in range(8)]
    means = np.tile([300, 600, 900, 1200, 1500, 1100, 800, 500], len(days))
    return pd.DataFrame({"time": times, "calls": np.random.default_rng(1).poisson(means)})


@pytest.fixture(scope="session")
def customers():
    """A log: lognormal service of mean 180 s, and exponential patience of mean 300 s."""
    rng = np.random.default_rng(2)
    size = 3000
    seconds = 86400 * rng.integers(0, 10, size) + rng.integers(8 * 3600, 18 * 3600, size)
    offered = np.where(rng.random(size) < 0.3, 0, np.ceil(rng.exponential(90, size)))
    patience = np.ceil(rng.exponential(300, size))
    left = patience < offered
    service = np.ceil(180 * rng.lognormal(-0.5, 1, size))
    return pd.DataFrame(
        {
            "arrival": pd.Timestamp("2024-03-11") + pd.to_timedelta(seconds, unit="s"),
            "wait": np.minimum(offered, patience).astype(int),
            "service": np.where(left, 0, service).astype(int),
            "left": left,
        }
    )


@pytest.fixture
def write(tmp_path):
    def write(content, name="data.csv", encoding="utf-8"):
        if isinstance(content, pd.DataFrame):
            content = content.to_csv(index=False)
        path = tmp_path / name
        path.write_bytes(content if isinstance(content, bytes) else content.encode(encoding))
        return path

    return write
