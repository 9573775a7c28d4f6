"""Plots with matplotlib: closures over a reference, their errors, and error against time."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

import qsim
from qsim import kit
from qsim.kit import Floats
from qsim.reports.charts import PALETTE
from validation.display import formats
from validation.scoring.band import Band, Key

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_INK, _BAND = "#1c2430", "#c9ced6"
_LABEL_PLACES = [
    (side * (0.022 + abs(up) / 2), up)
    for up in (0, -0.06, 0.06, -0.12, 0.12, -0.18, 0.18)
    for side in (1, -1)
]


class Panel(NamedTuple):
    """One series of a comparison."""

    key: Key
    reference: qsim.Result
    band: Band
    results: Mapping[str, qsim.Result]
    """The best first."""
    colours: Mapping[str, str]

    @property
    def title(self) -> str:
        return formats.subject(self.key, self.reference.study)

    @property
    def label(self) -> str:
        return self.reference.metric(self.key[1]).label

    @property
    def truth(self) -> Floats:
        return self.values(self.reference)

    def values(self, result: qsim.Result) -> Floats:
        value = result.series[self.key].value  # type: ignore[index]
        return np.where(np.isfinite(value), value, np.nan)

    def lines(self) -> dict[str, Floats]:
        return {name: self.values(r) for name, r in self.results.items() if self.key in r.series}


class Dot(NamedTuple):
    seconds: float
    error: float
    partial: bool
    """Whether the error leaves out a ranking metric. Such a dot is drawn hollow."""
    case: str


def colours(labels: Iterable[str]) -> dict[str, str]:
    return {label: PALETTE[place % len(PALETTE)] for place, label in enumerate(labels)}


def draw_values(panel: Panel, ax: "Axes") -> None:
    """Each closure over the reference and its band."""
    _draw(panel, ax, np.zeros_like(panel.truth))
    low, high = (edge[np.isfinite(edge)] for edge in panel.band)
    if panel.reference.study.over != "steady-state" and len(low) and high.max() > low.min():
        # A closure that diverges is cut off, so that the others can still be read.
        room, (bottom, top) = (high.max() - low.min()) / 2, ax.get_ylim()
        ax.set_ylim(max(bottom, low.min() - room), min(top, high.max() + room))


def draw_errors(panel: Panel, ax: "Axes") -> None:
    """Each closure minus the reference, on a scale that is logarithmic away from zero."""
    _draw(panel, ax, panel.truth)
    if panel.reference.study.over == "steady-state":
        return
    noise = np.nan_to_num(panel.band.high - panel.band.low) / 2
    gaps = [np.nan_to_num(np.abs(line - panel.truth)).max() for line in panel.lines().values()]
    largest = max(*gaps, float(np.quantile(noise, 0.9)), 1e-9)
    linear = max(float(np.median(noise)), min(gaps, default=0), largest / 300)
    if largest > 8 * linear:
        top = math.floor(math.log10(largest))
        ticks = 10.0 ** np.arange(min(math.ceil(math.log10(linear)), top), top + 1)
        ax.set_yscale("asinh", linear_width=linear)
        ax.set_yticks([*-ticks, 0, *ticks])
        ax.set_yticks([], minor=True)
    else:
        ax.locator_params(axis="y", nbins=4)
    ax.yaxis.set_major_formatter(lambda y, _: f"{y:+g}".replace("-", "−") if y else "0")
    ax.set_ylim(-1.2 * largest, 1.2 * largest)


def standalone(draw: Callable[[Panel, "Axes"], None], panel: Panel, ax: "Axes | None") -> "Axes":
    """A drawing with its title, labels and legend, on the axes given or on new ones."""
    ax = kit.axes(ax)
    draw(panel, ax)
    study, label = panel.reference.study, panel.label
    label = f"error in the {label}" if draw is draw_errors else label
    if study.over == "steady-state":
        ax.set_xlabel(label)
    else:
        ax.set(xlabel=kit.axis_label(study), ylabel=label)
        ax.legend(frameon=False, fontsize="small", loc="upper left", bbox_to_anchor=(1, 1))
    ax.set_title(kit.literal(panel.title), loc="left")
    return ax


def draw_frontier(
    points: Mapping[str, Sequence[Dot]], palette: Mapping[str, str], ax: "Axes"
) -> None:
    """Error against seconds: each closure's cases, and their median."""
    middles = {}
    for name, pairs in points.items():
        seconds, errors, partial = np.transpose([dot[:3] for dot in pairs])
        errors = 100 * np.clip(errors, 1e-5, 1e3)
        style: dict[str, Any] = {"color": palette[name]}
        style |= {"mfc": "none"} if partial.any() else {"mew": 0}
        if len(pairs) > 1:
            ax.plot(seconds, errors, "o", ms=4, alpha=0.4, **style)
        middles[name] = float(np.median(seconds)), float(np.median(errors))
        ax.plot(*middles[name], "o", ms=10, zorder=3, **style)
    ax.set(xscale="log", yscale="log", xlabel="time taken", ylabel="error")
    ax.xaxis.set_major_formatter(lambda value, _: formats.duration(value))
    ax.yaxis.set_major_formatter(lambda value, _: f"{value:g}%")
    for limits, limit in ((ax.get_xlim(), ax.set_xlim), (ax.get_ylim(), ax.set_ylim)):
        limit(limits[0] / 2, max(3 * limits[1], 15 * limits[0]))
    ax.minorticks_off()
    _name_dots(middles, palette, ax)


def _name_dots(
    dots: Mapping[str, tuple[float, float]], palette: Mapping[str, str], ax: "Axes"
) -> None:
    """Write each name beside its dot, or where that is taken, in the nearest free place."""
    to_frame = ax.transData + ax.transAxes.inverted()
    spots = {name: to_frame.transform(dot) for name, dot in dots.items()}
    taken = [(spot, 0.0) for spot in spots.values()]  # the left end of each thing, and its width
    for name, spot in spots.items():
        width = 0.017 * len(name)
        for across, up in _LABEL_PLACES:
            corner = spot + np.array([across if across > 0 else across - width, up])
            if ((corner > 0.01) & (corner < (1.02 - width, 0.98))).all() and not any(
                abs(corner[1] - y) < 0.045 and -width - 0.015 < corner[0] - x < span + 0.015
                for (x, y), span in taken
            ):
                break
        taken.append((corner, width))
        leader = {"arrowstyle": "-", "color": palette[name], "lw": 0.6} if up else None
        ax.annotate(
            kit.literal(name),
            dots[name],
            (corner[0] + width * (across < 0), corner[1]),
            textcoords="axes fraction",
            ha="left" if across > 0 else "right",
            va="center",
            color=palette[name],
            arrowprops=leader,
        )


def _draw(panel: Panel, ax: "Axes", origin: Floats) -> None:
    low, high, truth = (values - origin for values in (*panel.band, panel.truth))
    lines = {name: values - origin for name, values in panel.lines().items()}
    reference = f"{panel.reference.method} (reference)"
    if panel.reference.study.over == "steady-state":
        ax.axvspan(low[0], high[0], color=_BAND, lw=0)
        ax.axvline(truth[0], color=_INK, lw=1, ls="--", label=reference)
        for row, (name, value) in enumerate(lines.items()):
            style: Any = {"color": panel.colours[name]}
            ax.plot([truth[0], value[0]], [row, row], "o-", markevery=[1], lw=1.5, **style)
            off = formats.percent(abs(value[0] - truth[0]) / (abs(panel.truth[0]) or math.nan))
            ax.annotate(off, (value[0], row), (0, 7), textcoords="offset points", ha="center")
        ax.set_yticks(range(len(lines)), [kit.literal(name) for name in lines])
        ax.set_ylim(len(lines) - 0.5, -0.8)
        ax.use_sticky_edges = False
        ax.margins(x=0.15)
        ax.locator_params(axis="x", nbins=4)
        ax.ticklabel_format(axis="x", useOffset=False)
        return
    at, marker = panel.reference.study.points, "o" if len(truth) < 15 else None
    if panel.reference.replications:
        ax.fill_between(at, low, high, color=_BAND, lw=0, label="its noise band")
    ax.plot(at, truth, color=_INK, lw=0.9, ls=(0, (4, 2)), label=reference, zorder=4)
    drawn = np.nan_to_num(list(lines.values()))
    for place, (name, value) in enumerate(lines.items()):
        hidden = (np.abs(drawn[:place] - drawn[place]).max(axis=1) < 0.01 * np.ptp(drawn)).any()
        ax.plot(
            at,
            value,
            color=panel.colours[name],
            lw=1.4,
            ls=(2 * place, (2.5, 4.5)) if hidden else "-",  # dashed, over a line that it would hide
            marker=marker,
            ms=3,
            label=kit.literal(name),
            zorder=3.5 if hidden else 3 - place / len(lines),
        )
    ax.margins(x=0)
