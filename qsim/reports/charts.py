"""What a chart shows. The script in the page (page.js) decides how it is drawn."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import TYPE_CHECKING, Literal

from numpy.typing import ArrayLike

from qsim.results.plotting import axis_label

if TYPE_CHECKING:
    from qsim.model.study import Study

PALETTE = (
    *("#0072b2", "#d55e00", "#009e73", "#b04fa6", "#e6a100", "#56b4e9"),
    *("#8c564b", "#7f7f1e", "#e7298a", "#5e4fc2", "#00a0a8", "#6b7280"),
)


@dataclass(frozen=True)
class Axis:
    """The label and scale of an axis.

    With `starts_at` ("07:00" or "Mon 07:00") and `time_unit`, its numbers are times since then,
    and are shown by the clock. With `percent`, they are fractions shown as percentages.
    """

    label: str = ""
    _: KW_ONLY
    log: bool = False
    percent: bool = False
    from_zero: bool = False
    starts_at: str | None = None
    time_unit: str | None = None


@dataclass(frozen=True)
class Trace:
    """One series of a chart. Traces with the same name share a colour and a legend entry.

    Attributes:
        x, y: numbers, dates (datetime64) or category names. NaN and infinity leave a gap. Names
            in `y` make bars and dots horizontal. For steps and bars, `x` may hold the edges of
            the intervals, one more than `y`. For lines and steps, `y[curve, point]` is a bundle
            of curves.
        kind: "spans" are horizontal bars from `x` to `high`, in the rows named by `y`.
        low, high: an interval, drawn as a band round lines and steps, and else as whiskers.
        style: "reference" is dark and dashed, and "faint" is a grey background.
        notes: a line of text for each point, shown on hover.
        colour: a CSS colour. By default each name keeps one colour throughout the page.
    """

    name: str
    x: ArrayLike
    y: ArrayLike
    kind: Literal["line", "steps", "bars", "dots", "spans"] = "line"
    _: KW_ONLY
    low: ArrayLike | None = None
    high: ArrayLike | None = None
    style: Literal["plain", "dashed", "reference", "faint"] = "plain"
    notes: Sequence[str] | None = None
    colour: str | None = None


@dataclass(frozen=True)
class Chart:
    """Traces on common axes, each axis given by its label or as an `Axis`.

    Attributes:
        stacked: whether bars stand on each other, and not side by side.
        differences: the label of a second panel, which shows each line minus the first. The
            lines must have the same `x`.
    """

    title: str
    traces: Sequence[Trace]
    x: Axis | str = ""
    y: Axis | str = ""
    _: KW_ONLY
    stacked: bool = False
    differences: str = ""


def time_axis(study: "Study") -> Axis:
    """The axis of `study.points`: the clock if the study has `starts_at`, else time or customer."""
    if study.starts_at:
        return Axis(starts_at=study.starts_at, time_unit=study.time_unit)
    return Axis(axis_label(study))
