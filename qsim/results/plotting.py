"""Plots of series, with their intervals."""

import io
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from qsim.core import files
from qsim.core.errors import InputError, brief, suggest
from qsim.model.study import Study
from qsim.model.units import unit_name
from qsim.results.estimates import END_TO_END, Key, Series
from qsim.results.metrics import METRICS

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_PICTURES = (".png", ".svg", ".pdf")
_MOST_IN_A_LEGEND = 12


def literal(text: str) -> str:
    """Users' text in a form that matplotlib shows as it is, in legends too."""
    text = text.replace("$", r"\$")
    return f"\N{ZERO WIDTH SPACE}{text}" if text.startswith("_") else text


def label(key: Key) -> str:
    if key.queue == END_TO_END and key.metric.startswith("flow_time"):
        return "end to end"
    return f"{key.queue} × {key.other}" if key.other else key.queue


def axis_label(study: Study) -> str:
    """The label for the axis of the column `at`: time, period or customer."""
    if study.over == "customers":
        return "customer"
    plain = "period" if study.clock == "discrete" else "time"
    origin = f" from {study.starts_at}" if study.starts_at else ""
    return f"time ({unit_name(study.time_unit)}s{origin})" if study.time_unit else plain


def axes(ax: "Axes | None") -> "Axes":
    """The axes given, or new ones in qsim's style."""
    if ax is not None:
        return ax
    from matplotlib import pyplot

    return styled(pyplot.subplots(figsize=(8, 4.2), layout="constrained")[1])


def styled(ax: "Axes") -> "Axes":
    ax.spines[["top", "right"]].set_visible(False)
    ax.grid(alpha=0.25)
    ax.set_axisbelow(True)
    return ax


def draw(study: Study, metric: str, lines: Mapping[str, Series], ax: "Axes | None") -> "Axes":
    """A line and a band for each series; in steady state, a bar and a whisker."""
    ax = axes(ax)
    for name, (value, _, low, high) in lines.items():
        if study.over == "steady-state":
            whisker = None if low is None or high is None else [abs(value - low), abs(high - value)]
            bars = ax.barh([literal(name)], value, xerr=whisker, height=0.5, capsize=4)
            ax.bar_label(bars, fmt="%.4g", padding=4)
            continue
        (line,) = ax.plot(study.points, value, label=literal(name))
        if low is not None and high is not None:
            ax.fill_between(study.points, low, high, color=line.get_color(), alpha=0.25, lw=0)
    if study.over == "steady-state":
        ax.set_ylim(len(ax.get_yticks()), -1)
        ax.margins(x=0.12)
    else:
        ax.set_xlabel(axis_label(study))
        if len(ax.lines) <= _MOST_IN_A_LEGEND:
            ax.legend(frameon=False)
    name_values(study, ax, METRICS[metric].label)
    ax.set_title(literal(study.name), loc="left")
    return ax


def name_values(study: Study, ax: "Axes", text: str) -> None:
    """Label the axis of the values. In steady state that is the horizontal one."""
    (ax.set_xlabel if study.over == "steady-state" else ax.set_ylabel)(literal(text))


def check_picture(path: files.PathLike | None, metric: str | None = None) -> None:
    """Fail now if the metric is unknown, or `save_figure` would not know this kind of file."""
    if metric is not None and metric not in METRICS:
        raise InputError(f"unknown metric {brief(metric)}; {suggest(metric, METRICS)}")
    if path is not None and Path(path).suffix.lower() not in _PICTURES:
        raise InputError(f"cannot draw {path}; end the name with one of {', '.join(_PICTURES)}")


def picture(figure: Any, kind: str) -> bytes:
    """A figure as the content of a "png", "svg" or "pdf" file."""
    content = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from")
        figure.savefig(content, format=kind, dpi=130)
    return content.getvalue()


def save_figure(figure: Any, path: files.PathLike) -> None:
    """Write a figure whole, in the format that its name implies."""
    check_picture(path)
    with files.writing(path) as file:
        file.write(picture(figure, Path(path).suffix[1:].lower()))
