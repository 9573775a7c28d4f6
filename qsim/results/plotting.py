"""Plots of series, with their intervals."""

import contextlib
import importlib.util
import io
import os
import sys
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from qsim.core import files
from qsim.core.errors import InputError, brief, suggest
from qsim.model.study import Study
from qsim.model.units import unit_name
from qsim.results.estimates import END_TO_END, Key, Series
from qsim.results.metrics import METRICS, TOTALS, Metric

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
        return f"end to end from {key.other}" if key.other else "end to end"
    return f"{key.queue} × {key.other}" if key.other else key.queue


def axis_label(study: Study) -> str:
    """The label for the axis of the column `at`: time, period or customer."""
    if study.over == "customers":
        return "customer"
    plain = "period" if study.clock == "discrete" else "time"
    origin = f" from {study.starts_at}" if study.starts_at else ""
    return f"time ({unit_name(study.time_unit)}s{origin})" if study.time_unit else plain


def quantity(study: Study, metric: Metric, text: str = "") -> str:
    """The label for an axis of a metric's values, with the unit if it is a duration."""
    timed = metric.is_duration and study.time_unit
    return (text or metric.label) + (f" ({unit_name(timed)}s)" if timed else "")


def axes(ax: "Axes | None") -> "Axes":
    """The axes given, or new ones in qsim's style."""
    if ax is not None:
        return ax
    if "inline" in os.environ.get("MPLBACKEND", "") and not importlib.util.find_spec(
        "matplotlib_inline"
    ):
        os.environ["MPLBACKEND"] = "agg"  # inherited from a notebook in another environment
    from matplotlib import pyplot

    return styled(pyplot.subplots(figsize=(8, 4.2), layout="constrained")[1])


def styled(ax: "Axes") -> "Axes":
    ax.spines[["top", "right"]].set_visible(False)
    ax.grid(alpha=0.25)
    ax.set_axisbelow(True)
    return ax


def draw(
    study: Study, what: str, lines: Mapping[str, Series], ax: "Axes | None", bars: bool = False
) -> "Axes":
    """A line and a band for each series; for totals and in steady state, a bar and a whisker."""
    ax, bars = axes(ax), bars or study.over == "steady-state"
    for name, (value, _, low, high) in lines.items():
        if bars:
            value = np.where(np.isfinite(value), value, np.nan)
            whisker = None if low is None or high is None else [abs(value - low), abs(high - value)]
            bar = ax.barh([literal(name)], value, xerr=whisker, height=0.5, capsize=4)
            ax.bar_label(bar, fmt="%.4g", padding=4)
            continue
        (line,) = ax.plot(study.points, value, label=literal(name))
        if low is not None and high is not None:
            ax.fill_between(study.points, low, high, color=line.get_color(), alpha=0.25, lw=0)
    if bars:
        ax.set_ylim(len(ax.get_yticks()), -1)
        ax.margins(x=0.12)
    else:
        ax.set_xlabel(axis_label(study))
        if len(ax.lines) <= _MOST_IN_A_LEGEND:
            ax.legend(frameon=False)
    (ax.set_xlabel if bars else ax.set_ylabel)(literal(what))
    ax.set_title(literal(study.name), loc="left")
    return ax


def check_picture(path: files.PathLike | None, metric: str | None = None) -> None:
    """Fail now if the metric is unknown, or `save_figure` would not know this kind of file."""
    if metric is not None and metric not in METRICS and metric not in TOTALS:
        raise InputError(f"unknown metric {brief(metric)}; {suggest(metric, METRICS | TOTALS)}")
    if path is not None and Path(path).suffix.lower() not in _PICTURES:
        raise InputError(f"cannot draw {path}; end the name with one of {', '.join(_PICTURES)}")


def save_figure(figure: Any, path: files.PathLike) -> None:
    """Write a command's figure whole, in the format that its name implies."""
    check_picture(path)
    with files.writing(path) as file:
        file.write(picture(figure, Path(path).suffix[1:].lower()))


def picture(figure: Any, kind: str) -> bytes:
    """A figure as the content of a "png", "svg" or "pdf" file.

    Characters that no installed font has are left to the viewer of an SVG, and else reported.
    """
    from matplotlib import rc_context

    content = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from|Matplotlib currently does not")
        missing = _add_fonts(figure)
        with rc_context({"svg.fonttype": "none"} if missing else {}):
            figure.savefig(content, format=kind, dpi=130)
    if missing and kind != "svg":
        print(
            f"warning: no installed font has {brief(''.join(sorted(missing)))}, so the picture "
            "shows boxes; install a font that does, or draw it as .svg",
            file=sys.stderr,
        )
    return content.getvalue()


def _add_fonts(figure: Any) -> set[str]:
    """Give a figure's text further fonts if it needs them. Returns the characters still missing."""
    from matplotlib import font_manager, text

    def lacking(characters: set[str], path: str) -> set[str]:
        font = font_manager.get_font(path)
        return {character for character in characters if not font.get_char_index(ord(character))}

    for ax in figure.axes:  # the text of a tick is set only when it is asked for
        ax.get_xticklabels(), ax.get_yticklabels()
    texts = figure.findobj(text.Text)
    missing = {c for each in texts for c in each.get_text() if c > "~" and c.isprintable()}
    missing = lacking(missing, font_manager.findfont(font_manager.FontProperties()))
    for font in font_manager.fontManager.ttflist:
        if not missing:
            break
        if font.style == "normal" and font.weight == 400 and "Last Resort" not in font.name:
            with contextlib.suppress(OSError, RuntimeError):
                if (left := lacking(missing, font.fname)) != missing:
                    missing = left
                    for each in texts:
                        each.set_fontfamily([*each.get_fontfamily(), font.name])
    return missing
