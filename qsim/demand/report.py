"""A page that shows a fit over its data, so that a misreading can be seen at a glance."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from qsim.core.arrays import Floats
from qsim.demand import vocabulary
from qsim.demand.columns.grid import Demand, Grid, weekday_of
from qsim.demand.estimates.parts import ModelParts, Queue
from qsim.demand.estimates.patience import kaplan_meier
from qsim.demand.estimates.patterns import day_volumes
from qsim.demand.estimates.profile import mean_rates
from qsim.demand.files.dates import DAY, FIRST_MONDAY
from qsim.demand.notes import format_duration, listing
from qsim.model.distribution import Distribution
from qsim.reports import Axis, Chart, Page, Trace

if TYPE_CHECKING:
    from qsim.demand.result import Fit

_CLOCK = Axis(starts_at="00:00", time_unit="minute")
_MOST_DAYS = 400  # drawn behind a profile
_BARS = 40


def fit_page(fit: Fit, demand: Demand, parts: ModelParts) -> Page:
    """Build the report."""
    grid, whole = demand.grid, parts.whole
    page = Page(fit.study.name, f"Read as {fit.used['layout'].split(' (--')[0]}")
    figures = {"rows": f"{fit.rows:,}", "arrivals": f"{fit.arrivals:,.0f}", "days": f"{fit.days:,}"}
    figures["arrivals a day"] = f"{fit.arrivals / fit.days:,.1f}"
    if grid.interval < DAY:
        figures["busiest at"] = fit.busiest
    figures["mean service"] = format_duration(fit.service_mean, digits=3)
    if whole.patience is not None:
        figures["mean patience"] = format_duration(whole.patience.mean, digits=3)
    figures["rows dropped"] = f"{len({row for group in fit.dropped for row in group.rows}):,}"
    page.figures(figures)
    page.warnings(fit.warnings)

    page.heading("Arrivals")
    if grid.interval < DAY:
        page.choice(["days"], {(name,): chart for name, chart in _profiles(grid, parts).items()})
    if len(grid.days) > 1:
        page.charts(_day_totals(grid, parts))
    if parts.forecast is not None or parts.classes or whole.profile.weekly or parts.scale != 1:
        page.charts(_model_rates(parts, str(fit.study.starts_at or "Monday 00:00")))

    pairs = zip((whole, *parts.classes), (demand, *demand.classes.values()), strict=True)
    charts = {queue.name: _durations(queue, part, parts) for queue, part in pairs}
    if any(charts.values()):
        page.heading("Service and patience")
        page.choice(["class"], {(name or "everyone",): own for name, own in charts.items() if own})

    page.heading("Dropped")
    if fit.dropped:
        rows = ((f"{group.count:,}", group.reason, listing(group.rows, 8)) for group in fit.dropped)
        page.table(["rows", "why", "row numbers"], rows)
    else:
        page.text("No rows were dropped.")
    page.heading("How the file was read")
    page.terms(fit.used)
    page.heading("Found")
    page.terms(fit.figures)
    for line in (*(f"Outlier, kept: {outlier}." for outlier in fit.outliers), *fit.hints):
        page.text(line, "quiet")
    with page.folded("The model file"):
        page.code(fit.text)
    return page


def _profiles(grid: Grid, parts: ModelParts) -> dict[str, Chart]:
    """Return the mean day over the days behind it: for all days, and for each weekday."""
    slot = format_duration(grid.interval)
    edges = np.unique(np.r_[grid.starts, grid.ends])
    at = np.searchsorted(edges, grid.starts)

    def spread(rates: Floats) -> Floats:
        """Return counts per whole slot, with a gap where the slots do not meet."""
        counts = np.full((*rates.shape[:-1], len(edges) - 1), np.nan)
        counts[..., at] = rates * grid.interval
        return counts

    def chart(title: str, days: Grid, mean: Floats) -> Chart:
        each = days.counts / np.where(days.observed > 0, days.observed, np.nan)
        each = each[np.unique(np.linspace(0, len(each) - 1, _MOST_DAYS).astype(int))]
        middles = (edges[:-1] + edges[1:]) / 120
        traces = [
            Trace("each day", middles, spread(each), style="faint"),
            Trace("mean", edges / 60, spread(mean), "steps"),
        ]
        return Chart(title, traces, _CLOCK, Axis(f"arrivals in {slot}", from_zero=True))

    charts = {
        "all days": chart("Arrivals through the day", grid, mean_rates(parts.history, False)[0])
    }
    weekdays = weekday_of(grid.days)
    if grid.calendar in ("dates", "weekdays") and len(set(weekdays)) > 1:
        for day in np.unique(weekdays).astype(int):
            name, mean = f"{vocabulary.WEEKDAYS[day]}s", mean_rates(parts.history, True)[day]
            charts[name] = chart(f"Arrivals on {name}", grid.only_days(weekdays == day), mean)
    return charts


def _day_totals(grid: Grid, parts: ModelParts) -> Chart:
    def dates(days: Floats) -> np.typing.NDArray[np.generic]:
        if grid.calendar == "dates":
            return days.astype(np.int64).astype("datetime64[D]")
        if grid.calendar == "weekdays":
            return np.array(vocabulary.WEEKDAYS)[weekday_of(days).astype(int)]
        return days - FIRST_MONDAY + 1

    totals, left_out = grid.counts.sum(axis=1), np.isin(grid.days, list(parts.holidays))
    partial = ~np.isclose(day_volumes(grid), totals, rtol=0.05) & ~left_out
    groups = {
        "arrivals": ~(left_out | partial),
        "holiday, left out": left_out,
        "partly observed": partial,
    }
    traces = [
        Trace(name, dates(grid.days[days]), totals[days], "bars" if len(totals) < 45 else "dots")
        for name, days in groups.items()
        if days.any()
    ]
    if parts.forecast is not None and grid.calendar == "dates":
        means = np.nansum(parts.forecast.rates * grid.widths, axis=1)
        errors, days = parts.forecast.errors, means > 0
        width = 1.96 * np.sqrt(means + (errors.between_days if errors else 0) * means**2)
        low, high = np.maximum(means - width, 0)[days], (means + width)[days]
        x = dates(parts.forecast.days[days])
        traces.append(Trace("forecast, 95% range", x, means[days], "dots", low=low, high=high))
    return Chart("Arrivals on each day", traces, "", Axis("arrivals", from_zero=True), stacked=True)


def _model_rates(parts: ModelParts, starts_at: str) -> Chart:
    unit, name = (DAY, "day") if parts.history.interval == DAY else (3600, "hour")
    edges = np.append(parts.whole.profile.at, parts.whole.profile.length) / 60
    traces = [
        Trace(queue.name or "model", edges, unit * queue.profile.rates, "steps")
        for queue in parts.queues
    ]
    clock = Axis(starts_at=starts_at, time_unit="minute")
    return Chart(
        "The model's arrival rate", traces, clock, Axis(f"arrivals per {name}", from_zero=True)
    )


def _unit(seconds: float) -> tuple[float, str]:
    units = ((DAY, "days"), (3600, "hours"), (60, "minutes"))
    return next((unit for unit in units if seconds >= 3 * unit[0]), (1, "seconds"))


def _durations(queue: Queue, demand: Demand, parts: ModelParts) -> list[Chart]:
    charts = []
    if demand.services is not None and queue.service.measured_scv is not None:
        charts.append(_service(queue, demand, discrete=parts.discrete))
    if queue.patience is not None and demand.waits.seconds is not None:
        charts.append(_patience(queue.patience, demand))
    if demand.services is not None and demand.grid.interval < DAY:
        charts.append(_service_by_time(queue, demand))
    return charts


def _service(queue: Queue, demand: Demand, *, discrete: bool) -> Chart:
    assert demand.services is not None
    seconds, law = demand.services.seconds, queue.service.distribution
    top = max(float(np.quantile(seconds, 0.99)), law.mean) * 1.05
    step = float(np.gcd.reduce(np.round(seconds[:5000]).astype(np.int64))) or 1e-3
    if (seconds[:5000] % 1).any():
        step = top / _BARS
    width = step * np.ceil(top / _BARS / step)  # so that each bar holds as many rounded values
    edges = np.maximum(np.arange(-step / 2, top + width, width), 0)
    shares = np.histogram(seconds, edges)[0] / len(seconds)
    scales, weights = np.ones(1), np.ones(1)
    if queue.service.means is not None:
        scales, groups = np.unique(queue.service.means / law.mean, return_inverse=True)
        weights = np.bincount(groups, demand.grid.counts.sum(axis=0)) / demand.grid.counts.sum()
    below = weights @ np.array([law.cdf(edges / scale) for scale in scales])
    if discrete:
        below = 1 - (1 - DAY / law.mean) ** (edges // DAY)
    unit, name = _unit(top / 3)
    traces = [
        Trace("data", edges / unit, shares, "bars", colour="#9db8cc"),
        Trace(
            "geometric" if discrete else law.name,
            (edges[:-1] + edges[1:]) / 2 / unit,
            np.diff(below),
        ),
    ]
    return Chart("Service times", traces, name, Axis("share of the served", percent=True))


def _patience(law: Distribution, demand: Demand) -> Chart:
    times, surviving = kaplan_meier(demand.waits)
    assert demand.waits.seconds is not None
    top = float(np.quantile(demand.waits.seconds, 0.995))
    points = np.linspace(0, top, 200)
    estimated = np.append(1.0, surviving)[np.searchsorted(times, points, side="right")]
    unit, name = _unit(top / 3)
    traces = [
        Trace("data (Kaplan-Meier)", points / unit, estimated, "steps", style="reference"),
        Trace(law.name, points / unit, law.sf(points)),
    ]
    still = Axis("share willing to wait longer", percent=True, from_zero=True)
    return Chart("Patience", traces, f"wait in {name}", still)


def _service_by_time(queue: Queue, demand: Demand) -> Chart:
    grid, services = demand.grid, demand.services
    assert services is not None
    slots = grid.slots_at(services.clock)
    weights = np.ones(len(slots)) if services.customers is None else services.customers
    served = np.bincount(slots, weights, len(grid.starts))
    means = np.bincount(slots, weights * services.seconds, len(served)) / np.where(
        served > 0, served, np.nan
    )
    mean = queue.service.distribution.mean
    model = np.full(len(served), mean) if queue.service.means is None else queue.service.means
    unit, name = _unit(mean)
    notes = [f"{count:,.0f} served" for count in served]
    traces = [
        Trace(
            "mean in the data", (grid.starts + grid.ends) / 120, means / unit, "dots", notes=notes
        ),
        Trace("model", np.append(grid.starts, grid.ends[-1]) / 60, model / unit, "steps"),
    ]
    return Chart("Mean service through the day", traces, _CLOCK, Axis(name, from_zero=True))
