"""Closures drawn over a reference, their errors, and error against time."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

import qsim
from qsim import kit
from qsim.kit import Floats, Ints
from validation.display import formats
from validation.scoring.band import Band, Key

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_INK, _BAND = "#1c2430", "#c9ced6"
_PALETTE = (
    *("#d55e00", "#0072b2", "#009e73", "#b04fa6", "#e6a100", "#56b4e9"),
    *("#8c564b", "#7f7f1e", "#e7298a", "#5e4fc2", "#00a0a8", "#6b7280"),
)
_MOST_POINTS = 400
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
    most_points: int = _MOST_POINTS

    @property
    def title(self) -> str:
        return formats.subject(self.key, self.reference.study)

    @property
    def truth(self) -> Floats:
        return self.values(self.reference)

    def values(self, result: qsim.Result) -> Floats:
        value = result.series[self.key].value  # type: ignore[index]
        return np.where(np.isfinite(value), value, np.nan)

    def lines(self) -> dict[str, Floats]:
        return {name: self.values(r) for name, r in self.results.items() if self.key in r.series}

    def thinned(self) -> Ints:
        """The points to draw: of each run of them, the one where the reference is most extreme."""
        stride = math.ceil(len(self.truth) / self.most_points)
        runs = np.pad(np.nan_to_num(self.truth), (0, -len(self.truth) % stride), "edge")
        runs = runs.reshape(-1, stride)
        extremes = np.abs(runs - runs.mean()).argmax(axis=1)
        return np.minimum(stride * np.arange(len(runs)) + extremes, len(self.truth) - 1)


class Dot(NamedTuple):
    seconds: float
    error: float
    partial: bool
    """Whether the error leaves out a ranking metric. Such a dot is drawn hollow."""


def colours(labels: Iterable[str]) -> dict[str, str]:
    return {label: _PALETTE[place % len(_PALETTE)] for place, label in enumerate(labels)}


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
    study, label = panel.reference.study, kit.METRICS[panel.key[1]].label
    label = f"error in the {label}" if draw is draw_errors else label
    if study.over == "steady-state":
        ax.set_xlabel(label)
    else:
        ax.set(xlabel=kit.axis_label(study), ylabel=label)
        ax.legend(frameon=False, fontsize="small", loc="upper left", bbox_to_anchor=(1, 1))
    ax.set_title(kit.literal(panel.title), loc="left")
    return ax


def draw_frontier(
    points: Mapping[str, Sequence[Dot]],
    palette: Mapping[str, str],
    simulation: Sequence[tuple[float, float]],
    ax: "Axes",
) -> None:
    """Error against seconds: each closure's cases and their median, and simulation as a line."""
    if simulation:
        seconds, errors = np.transpose(simulation)
        ax.plot(seconds, 100 * errors, color=_INK, lw=1.2, ls="--", label="simulation")
    middles = {}
    for name, pairs in points.items():
        seconds, errors, partial = np.transpose(pairs)
        errors = 100 * np.clip(errors, 1e-5, 1e3)
        style: dict[str, Any] = {"color": palette[name], "gid": _handle(name, palette)}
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
            gid=_handle(name, palette),
        )


def _draw(panel: Panel, ax: "Axes", origin: Floats) -> None:
    low, high, truth = (values - origin for values in (*panel.band, panel.truth))
    lines = {name: values - origin for name, values in panel.lines().items()}
    reference = f"{panel.reference.method} (reference)"
    if panel.reference.study.over == "steady-state":
        ax.axvspan(low[0], high[0], color=_BAND, lw=0)
        ax.axvline(truth[0], color=_INK, lw=1, ls="--", label=reference)
        for row, (name, value) in enumerate(lines.items()):
            style: Any = {"color": panel.colours[name], "gid": _handle(name, panel.colours)}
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
    shown = panel.thinned()
    at, marker = panel.reference.study.points[shown], "o" if len(shown) < 15 else None
    if panel.reference.replications:
        ax.fill_between(at, low[shown], high[shown], color=_BAND, lw=0, label="its noise band")
    ax.plot(at, truth[shown], color=_INK, lw=0.9, ls=(0, (4, 2)), label=reference, zorder=4)
    drawn = np.nan_to_num(list(lines.values()))
    for place, (name, value) in enumerate(lines.items()):
        hidden = (np.abs(drawn[:place] - drawn[place]).max(axis=1) < 0.01 * np.ptp(drawn)).any()
        ax.plot(
            at,
            value[shown],
            color=panel.colours[name],
            lw=1.4,
            ls=(2 * place, (2.5, 4.5)) if hidden else "-",  # dashed, over a line that it would hide
            marker=marker,
            ms=3,
            label=kit.literal(name),
            gid=_handle(name, panel.colours),
            zorder=3.5 if hidden else 3 - place / len(lines),
        )
    ax.margins(x=0)


def _handle(name: str, palette: Mapping[str, str]) -> str:
    """The class by which a page shows or hides a closure."""
    return f"closure-{list(palette).index(name)}"
