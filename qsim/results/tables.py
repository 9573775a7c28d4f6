"""Series laid out as the result table, and tables as a notebook shows them."""

from collections.abc import Iterable, Mapping
from html import escape
from typing import TYPE_CHECKING

import numpy as np

from qsim.core.arrays import Floats
from qsim.model.study import Study
from qsim.results.estimates import END_TO_END, CountDistribution, Key, Series
from qsim.results.metrics import rank

if TYPE_CHECKING:
    import pandas as pd


def ordered(study: Study, keys: Iterable[Key]) -> list[Key]:
    """Keys by row (queues in file order, then stations, pools and "all"), then by metric."""
    keys = list(keys)
    pools = (key.queue for key in keys if key.queue != END_TO_END)
    names = dict.fromkeys(["", *study.queue_names, *study.stations, *pools, END_TO_END])
    row = {name: place for place, name in enumerate(names)}
    metric = {name: rank(name) for name in {key.metric for key in keys}}

    def place(key: Key) -> tuple[object, ...]:
        other = row.get(key.other, len(row))
        return row[key.queue], other * (key.metric != "covariance"), metric[key.metric], other

    return sorted(keys, key=place)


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


def distribution(study: Study, distributions: Mapping[str, CountDistribution]) -> "pd.DataFrame":
    """A row for each queue, point and count whose probability is above 0."""
    import pandas as pd

    frames = []
    for queue, (probabilities, first) in distributions.items():
        point, count = np.nonzero(probabilities)
        columns = {"queue": queue, "at": study.points[point], "count": first + count}
        frames.append(pd.DataFrame(columns | {"probability": probabilities[point, count]}))
    return pd.concat(frames, ignore_index=True)


def html(lines: Iterable[str], table: "pd.DataFrame") -> str:
    """Some lines of text above the head and tail of a table."""
    paragraphs = "".join(f"<p>{escape(line)}</p>" for line in lines)
    return paragraphs + str(table.to_html(max_rows=12, index=False, na_rep=""))
