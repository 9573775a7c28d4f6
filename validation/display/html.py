"""Self-contained HTML: templates with autoescape, and figures as compact inline SVG."""

import functools
import re
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import jinja2
from markupsafe import Markup

import qsim
from qsim import kit
from validation.display import plots as charts

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Text stays text, so that the browser's fonts draw it, in any script.
_STYLE: Any = {
    "svg.fonttype": "none",
    "svg.hashsalt": "qsim",
    "font.size": 9,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.edgecolor": "#8a93a0",
    "axes.grid": True,
    "axes.axisbelow": True,
    "grid.color": "#e9ebef",
    "xtick.major.size": 0,
    "ytick.major.size": 0,
    "path.simplify_threshold": 0.2,
}
_TRIMS = (
    (r"(?s)^.*?<svg [^>]*?(viewBox=\"[^\"]*\")[^>]*>", r'<svg role="img" \1>'),
    (r"(?s)<metadata>.*?</metadata>|<style.*?</style>", ""),
    (r"<g id=\"(closure-\d+)\"", r'<g class="\1"'),
    (r"<g id=\"[^\"]*\"", "<g"),
    (r"; font-family: [^;\"]*| transform=\"rotate\(-0 [^\"]*\"", ""),
    (r"\s*\n\s*", " "),
)


def render(template: str, **content: Any) -> str:
    return _environment().get_template(template).render(version=qsim.__version__, **content)


def panel_picture(panel: charts.Panel) -> Markup:
    """The closures over the reference, with their errors beneath."""
    study = panel.reference.study
    with _styled():
        if study.over == "steady-state":
            height = 0.5 + 0.4 * len(panel.lines())
            figure = _figure(5.2, height)
            figure.subplots_adjust(left=0.27, right=0.97, top=1, bottom=0.3 / height)
            charts.draw_values(panel, figure.subplots())
            return _inline(figure)
        figure = _figure(5.2, 3.7)
        frame = {"left": 0.125, "right": 0.975, "top": 0.96, "bottom": 0.11, "hspace": 0.08}
        above, below = figure.subplots(2, sharex=True, height_ratios=[3, 2], gridspec_kw=frame)
        charts.draw_values(panel, above)
        charts.draw_errors(panel, below)
        above.locator_params(nbins=5)
        below.set(xlabel=kit.axis_label(study), ylabel="error")
        return _inline(figure)


def frontier_picture(
    points: Mapping[str, Sequence[charts.Dot]],
    palette: Mapping[str, str],
    simulation: Sequence[tuple[float, float]] = (),
) -> Markup:
    with _styled():
        figure = _figure(5.2, 3.2)
        figure.subplots_adjust(left=0.14, right=0.97, top=0.97, bottom=0.14)
        charts.draw_frontier(points, palette, simulation, figure.subplots())
        return _inline(figure)


@functools.cache
def _environment() -> jinja2.Environment:
    return jinja2.Environment(
        loader=jinja2.PackageLoader("validation"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )


def _styled() -> Any:
    from matplotlib import style

    return style.context(["default", _STYLE])


def _figure(width: float, height: float) -> "Figure":
    from matplotlib.figure import Figure

    return Figure((width, height))


def _inline(figure: "Figure") -> Markup:
    svg = kit.picture(figure, "svg").decode()
    for pattern, replacement in _TRIMS:
        svg = re.sub(pattern, replacement, svg)
    return Markup(re.sub(r' (?:d|x|y)="[^"]*"', _shortened, svg))


def _shortened(coordinates: re.Match[str]) -> str:
    """To a tenth of a point."""
    return re.sub(r"(\.\d)\d+", r"\1", coordinates[0]).replace(" L ", " ")
