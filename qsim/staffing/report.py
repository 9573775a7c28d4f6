"""The staffing report: one HTML page that needs no network."""

import base64
import math
from pathlib import Path
from typing import Any

import jinja2

from qsim.core.version import __version__
from qsim.results import plotting
from qsim.results.metrics import METRICS


def render(schedule: Any, figure: Any) -> str:
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined)
    environment.filters["figure"] = lambda x, form: "" if math.isnan(x) else format(x, form)
    text = Path(__file__).with_name("report.html").read_text(encoding="utf-8")
    groups = schedule.table.groupby(["queue", "metric"], sort=False)
    return environment.from_string(text).render(
        schedule=schedule,
        steady=schedule.study.over == "steady-state",
        cost="Server-hours" if schedule.study.time_unit else "Server time",
        summary=schedule.summary.to_dict("records"),
        groups=[rows.to_dict("records") for _, rows in groups],
        labels={name: metric.label for name, metric in METRICS.items()},
        picture=base64.b64encode(plotting.picture(figure, "png")).decode(),
        version=__version__,
    )
