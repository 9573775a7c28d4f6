"""The models that the benchmarks time."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

import qsim

REFERENCE = Path(__file__).parents[1] / "tests" / "reference"


@dataclass(frozen=True)
class ErlangA:
    """`erlang_a_large` as the peers take it: arrivals at base + swing × sin t, service rate 1."""

    servers: int = 100
    base: float = 100.0
    swing: float = 50.0
    abandon_rate: float = 0.25
    horizon: float = 20.0

    @property
    def times(self) -> np.ndarray:
        return np.linspace(0, self.horizon, 201)


def reference(name: str) -> qsim.Study:
    """A reference model, newly loaded."""
    return qsim.load(REFERENCE / f"{name}.toml")


def tenfold(name: str) -> qsim.Study:
    """A reference model with ten times the arrivals and servers."""
    tables = reference(name).to_dict()
    for station in tables["stations"].values():
        station["servers"] *= 10
        for queue in station.get("classes", {"": station}).values():
            queue["arrival_rate"] = f"10 * ({queue['arrival_rate']})"
    return qsim.Study.from_dict(tables)


def ring(size: int) -> qsim.Study:
    """Critically loaded stations in a ring, each sending customers to two of the others."""
    stations = {
        f"s{i}": {
            "servers": 25,
            "arrival_rate": "10 + 5*sin(t)",
            "service_rate": 1,
            "abandon_rate": 0.25,
            "after_service": {f"s{(i + 1) % size}": 0.4, f"s{(i + 3) % size}": 0.2},
        }
        for i in range(size)
    }
    return qsim.Study(stations=stations, horizon=20, step=0.5)
