"""The results of a grid of scenarios, as one tidy table and a plot."""

import numbers
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from qsim.core import files
from qsim.core.errors import brief
from qsim.results import plotting, tables
from qsim.results.estimates import END_TO_END, Key, Series
from qsim.results.metrics import METRICS
from qsim.results.result import Result

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

_DIFFERENCES = {
    "value": "difference",
    "stderr": "difference_stderr",
    "ci_low": "difference_ci_low",
    "ci_high": "difference_ci_high",
}


class Scenario(NamedTuple):
    changes: Mapping[str, Any]
    result: Result
    differences: Mapping[Key, Series]
    """This scenario's values minus those of the first scenario."""
    total_differences: Mapping[Key, Series]


def label(changes: Mapping[str, Any]) -> str:
    return ", ".join(f"{key}={_cell(value)}" for key, value in changes.items())


@dataclass(frozen=True, eq=False)
class Sweep:
    """Scenarios in grid order. The first is the baseline."""

    scenarios: tuple[Scenario, ...]

    @property
    def results(self) -> list[Result]:
        return [scenario.result for scenario in self.scenarios]

    @property
    def warnings(self) -> list[str]:
        return [f"{label(s.changes)}: {text}" for s in self.scenarios for text in s.result.warnings]

    @cached_property
    def table(self) -> "pd.DataFrame":
        """`scenario`, each varied key, the result's columns, and the `difference` from the
        baseline with its own `difference_stderr`, `difference_ci_low` and `difference_ci_high`."""
        return self._joined(totals=False)

    @cached_property
    def totals(self) -> "pd.DataFrame":
        """The same for totals over the horizon."""
        return self._joined(totals=True)

    def to_csv(self, path: files.PathLike) -> None:
        files.write_csv(path, self.table)

    def plot(
        self,
        metric: str | None = None,
        queue: str | None = None,
        *,
        difference: bool = False,
        ax: "Axes | None" = None,
    ) -> "Axes":
        """Draw one queue's metric in each scenario, or its difference from the baseline."""
        baseline = self.results[0]
        keys = baseline.select(metric, queue)
        key = next((key for key in keys if key.queue == END_TO_END), keys[0])
        ax = plotting.axes(ax)
        for changes, result, differences, _ in self.scenarios:
            if series := (differences if difference else result.series).get(key):
                plotting.draw(result.study, key.metric, {label(changes): series}, ax)
        what = "difference from the baseline" if difference else METRICS[key.metric].label
        plotting.name_values(baseline.study, ax, f"{plotting.label(key)}: {what}")
        return ax

    def _joined(self, totals: bool) -> "pd.DataFrame":
        import pandas as pd

        frames = []
        for number, (changes, result, *differences) in enumerate(self.scenarios, 1):
            points = np.array([np.nan]) if totals else result.study.points
            gaps = tables.frame(result.method, result.study, differences[totals], points)
            own = result.totals if totals else result.table
            frame = own.merge(gaps.rename(columns=_DIFFERENCES), how="left")
            for place, (key, value) in enumerate({"scenario": number, **changes}.items()):
                frame.insert(place, key, _cell(value))
            frames.append(frame)
        return pd.concat(frames, ignore_index=True)

    def __repr__(self) -> str:
        keys, method = ", ".join(self.scenarios[0].changes), self.results[0].method
        return f"Sweep({len(self.scenarios)} scenarios of {keys}, by {method})"

    def _repr_html_(self) -> str:
        return tables.html([repr(self), *self.warnings], self.table)


def _cell(value: object) -> object:
    return value if isinstance(value, numbers.Real | str) else brief(value)
