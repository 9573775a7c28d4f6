"""Series laid out as the result table, and tables as a notebook shows them."""

from collections.abc import Iterable, Mapping
from html import escape
from typing import TYPE_CHECKING

import numpy as np

from qsim.core.arrays import Floats
from qsim.model.study import Study
from qsim.results.estimates import Key, Series
from qsim.results.metrics import METRICS, TOTALS

if TYPE_CHECKING:
    import pandas as pd


def ordered(study: Study, keys: Iterable[Key]) -> list[Key]:
    """Keys by queue in file order, then by metric."""
    queue = {name: place for place, name in enumerate(study.queue_names)}
    metric = {name: place for place, name in enumerate(TOTALS | METRICS)}
    metric |= {name: len(metric) + place for place, name in enumerate(METRICS)}
    return sorted(
        keys, key=lambda k: (queue.get(k.queue, len(queue)), metric[k.metric], queue.get(k.other))
    )


def frame(
    method: str, study: Study, series: Mapping[Key, Series], points: Floats
) -> "pd.DataFrame":
    """The table. A point at which a metric is undefined has no row."""
    import pandas as pd

    keys = ordered(study, series)
    numbers = np.full((4, len(keys), len(points)), np.nan)
    for place, key in enumerate(keys):
        for column, values in enumerate(series[key]):
            if values is not None:
                numbers[column, place] = values
    row, point = np.nonzero(~np.isnan(numbers[0]))
    text = {
        name: np.array([getattr(key, name) for key in keys], dtype=object)[row]
        for name in ("queue", "other", "metric")
    }
    at = points.astype(np.int64) if study.over == "customers" and points[0] == 1 else points
    columns = dict(zip(Series._fields, numbers[:, row, point], strict=True))
    methods = np.full(len(row), method, dtype=object)
    return pd.DataFrame({"method": methods, **text, "at": at[point], **columns}, copy=False)


def html(lines: Iterable[str], table: "pd.DataFrame") -> str:
    """Some lines of text above the head and tail of a table."""
    paragraphs = "".join(f"<p>{escape(line)}</p>" for line in lines)
    return paragraphs + str(table.to_html(max_rows=12, index=False, na_rep=""))
