"""Write a fit as a commented model file."""

from __future__ import annotations

import json
import math
import textwrap
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from qsim.core.arrays import Floats
from qsim.demand import vocabulary
from qsim.demand.estimates.profile import Dispersion, Profile
from qsim.demand.files.dates import DAY
from qsim.demand.notes import format_clock, format_duration, printable
from qsim.model.distribution import Distribution

_OUTPUT_STEPS = (60, 120, 300, 600, 900, 1800, 3600)
_MOST_POINTS = 400
_WEEKS = 8  # long enough for the initial state to have no effect


@dataclass(frozen=True)
class ModelParts:
    """What goes into the model. Durations are in seconds; None leaves a part out."""

    name: str
    profile: Profile
    discrete: bool
    dispersion: Dispersion | None
    service: Distribution
    patience: float | None
    servers: int | None
    answer_within: float | None


def continuous_model(parts: ModelParts, preface: list[str]) -> str:
    """Return the model of a day or a week, in minutes."""
    profile, service = parts.profile, parts.service
    load = profile.offered_load(service.mean)
    lines = [*_opening(parts.name, preface), 'time_unit = "minute"']
    if parts.dispersion is not None and parts.dispersion.level_scv > 0:
        lines += [
            *_comment(
                f"Counts vary {parts.dispersion.ratio:.3g} times as much as Poisson counts, so "
                "each replication multiplies the arrival rate by a random level."
            ),
            'demand_level = { dist = "gamma", mean = 1, '
            f"scv = {parts.dispersion.level_scv:.4g} }}",
        ]
    lines += [
        "",
        "[study]",
        'over = "time"',
        f'starts_at = "{_when(profile, 0)}"  # and ends at {_when(profile, profile.length)}',
        f"horizon = {profile.length / 60:.12g}",
        f"step = {_output_step(profile.length) / 60:.12g}",
    ]
    if parts.answer_within is not None:
        lines.append(f'answer_within = "{format_duration(parts.answer_within)}"')
    lines += ["", "[stations.desk]", f"service = {_distribution(service)}"]
    if parts.patience is not None:
        lines.append(
            f"patience = {_distribution(Distribution('exponential', mean=parts.patience))}"
        )
    if profile.repeats and round(load[0]) > 0:
        lines += ["# The mean number still in service from before.", f"initial = {round(load[0])}"]
    if parts.servers is not None:
        lines.append(f"servers = {int(parts.servers)}")
    lines += ["", "# Arrivals a minute. Each value holds from its time until the next."]
    lines += _steps("stations.desk.arrival_rate", profile, 60 * profile.rates, 60)
    if parts.servers is None:
        lines += ["", "# The square-root rule: the offered load plus its square root, rounded up."]
        servers = _square_root_rule(np.maximum(load[:-1], load[1:]))
        lines += _steps("stations.desk.servers", profile, servers, 60)
    return "\n".join(lines) + "\n"


def discrete_model(parts: ModelParts, preface: list[str]) -> str:
    """Return the model of daily admissions and geometric stays."""
    profile, stay = parts.profile.padded(), parts.service.mean / DAY
    daily = DAY * profile.rates
    mean = float(np.average(daily, weights=profile.widths))
    lines = [
        *_opening(parts.name, preface),
        'clock = "discrete"',
        'time_unit = "day"',
        "",
        "[study]",
    ]
    if profile.weekly:
        lines += [f"# t = 0 is a {_when(profile, 0).split()[0]}.", 'over = "time"']
        lines += [f"horizon = {7 * _WEEKS}", "step = 1"]
    else:
        lines.append('over = "steady-state"')
    lines += ["", "[stations.ward]"]
    spread = 1.0
    if parts.dispersion is not None and parts.dispersion.level_scv > 0 and not profile.weekly:
        spread = parts.dispersion.ratio
    if parts.servers is None:
        lines.append("# The square-root rule: the offered load plus its square root, rounded up.")
    servers = parts.servers or _square_root_rule(np.array([mean * stay]))[0]
    lines += [
        f"servers = {int(servers)}",
        f"# One over the mean stay of {stay:.4g} days.",
        f"departure_probability = {1 / stay:.6g}",
    ]
    if profile.weekly:
        lines += [f"initial = {round(mean * stay)}", "", "# Admissions a day."]
        lines += _steps("stations.ward.arrival_rate", profile, daily, DAY)
    elif spread > 1:
        lines += [
            f"# Daily counts vary {spread:.3g} times as much as Poisson counts.",
            f'arrivals = {{ dist = "negative-binomial", mean = {mean:.6g}, '
            f"variance = {spread * mean:.6g} }}",
        ]
    else:
        lines.append(f"arrival_rate = {mean:.6g}")
    return "\n".join(lines) + "\n"


def _square_root_rule(load: Floats) -> Floats:
    return np.maximum(np.ceil(load + np.sqrt(load) - 1e-9), 1)


def _opening(name: str, preface: list[str]) -> list[str]:
    comments = [line for text in preface for line in _comment(text)]
    return [
        *comments,
        "",
        "format = 1",
        f"name = {json.dumps(printable(name), ensure_ascii=False)}",
    ]


def _comment(text: str) -> list[str]:
    return textwrap.wrap(
        printable(text), 100, initial_indent="# ", subsequent_indent="#   ", break_on_hyphens=False
    )


def _when(profile: Profile, seconds: float) -> str:
    moment = profile.origin + seconds
    day = vocabulary.WEEKDAYS[int(moment // DAY) % 7] + " " if profile.weekly else ""
    return day + format_clock(moment)


def _output_step(length: float) -> float:
    fitting = [step for step in _OUTPUT_STEPS if length % step == 0]
    enough = (step for step in fitting if length <= _MOST_POINTS * step)
    return next(enough, length / min(math.ceil(length / 60), _MOST_POINTS))


def _distribution(distribution: Distribution) -> str:
    if distribution.name == "empirical":
        values = (f"{value / 60:.6g}" for value in distribution.parameters["values"])
        return '{ dist = "empirical", values = [\n' + "\n".join(_wrapped(values)) + "\n] }"
    scv = f", scv = {distribution.scv:.4g}" if "scv" in distribution.parameters else ""
    return f'{{ dist = "{distribution.name}", mean = "{format_duration(distribution.mean)}"{scv} }}'


def _wrapped(items: Iterable[str]) -> list[str]:
    return textwrap.wrap(", ".join(items) + ",", 96, initial_indent="  ", subsequent_indent="  ")


def _steps(key: str, profile: Profile, values: Floats, unit: float) -> list[str]:
    """Write a curve of steps, with the time of day at the end of each line."""
    changes = np.flatnonzero(np.diff(values, prepend=np.nan) != 0)
    rows = [changes[first : first + 6] for first in range(0, len(changes), 6)]
    lines = [f"[{key}]"]
    if profile.repeats:
        lines.append(f"period = {profile.length / unit:.12g}")
    for name, numbers, form in (("at", profile.at / unit, ".12g"), ("values", values, ".6g")):
        lines.append(f"{name} = [")
        for row in rows:
            cells = " ".join(f"{numbers[step]:{form}}," for step in row)
            lines.append(f"  {cells:<66}  # {_when(profile, profile.at[row[0]])}")
        lines.append("]")
    return lines
