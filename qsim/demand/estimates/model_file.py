"""Write a fit as a commented model file."""

from __future__ import annotations

import json
import math
import re
import textwrap
from collections.abc import Iterable

import numpy as np

from qsim.core.arrays import Floats
from qsim.demand import vocabulary
from qsim.demand.estimates.parts import ModelParts, Queue
from qsim.demand.estimates.profile import Profile
from qsim.demand.files.dates import DAY
from qsim.demand.notes import format_clock, format_duration, printable
from qsim.demand.options import Options
from qsim.model.distribution import Distribution

_OUTPUT_STEPS = (60, 120, 300, 600, 900, 1800, 3600)
_MOST_POINTS = 400
_CERTAIN = 1e-6  # a variance of the demand level too small to write
_WEEKS = 8  # long enough for the initial state to have no effect


def model_text(parts: ModelParts, name: str, preface: list[str], options: Options) -> str:
    """Return the model file, with `preface` as its opening comments."""
    lines = [line for text in preface for line in _comment(text)]
    lines += ["", "format = 1", f"name = {_string(name)}"]
    lines += (_discrete if parts.discrete else _continuous)(parts, options)
    return "\n".join(lines) + "\n"


def _continuous(parts: ModelParts, options: Options) -> list[str]:
    """Write the model of a day or of several, in minutes."""
    profile = parts.whole.profile
    lines = ['time_unit = "minute"']
    if options.demand_level and parts.level_scv > _CERTAIN:
        cause = "The forecast is uncertain" if parts.forecast else "Counts vary more than Poisson's"
        lines += [
            *_comment(
                f"{cause}, so each replication multiplies the arrival rate by a random level."
            ),
            f'demand_level = {{ dist = "gamma", mean = 1, scv = {parts.level_scv:.4g} }}',
        ]
    lines += [
        "",
        "[study]",
        'over = "time"',
        f'starts_at = "{_when(profile, 0)}"  # and ends at {_when(profile, profile.length)}',
        f"horizon = {profile.length / 60:.12g}",
        f"step = {_output_step(profile.length) / 60:.12g}",
    ]
    if (within := options.seconds("answer_within")) is not None:
        lines.append(f'answer_within = "{format_duration(within)}"')
    lines += ["", "[stations.desk]"]
    if options.servers is not None:
        lines.append(f"servers = {int(options.servers)}")
    for queue in parts.queues:
        key = "stations.desk"
        if queue.name:
            bare = re.fullmatch(r"[\w-]+", queue.name, re.ASCII)
            key += f".classes.{queue.name if bare else _string(queue.name)}"
            lines += ["", f"[{key}]"]
        lines += _queue(key, queue)
    if options.servers is None:
        load = np.sum([queue.load for queue in parts.queues], axis=0)
        lines += ["", "# The square-root rule: the offered load plus its square root, rounded up."]
        servers = _square_root_rule(np.maximum(load[:-1], load[1:]))
        lines += _steps("stations.desk.servers", profile, servers, 60)
    return lines


def _queue(key: str, queue: Queue) -> list[str]:
    profile, service = queue.profile, queue.service.distribution
    lines = [] if queue.service.means is not None else [f"service = {_distribution(service)}"]
    if queue.patience is not None:
        lines.append(f"patience = {_distribution(queue.patience)}")
    if profile.repeats and (present := round(queue.load[0])) > 0:
        lines += ["# The mean number still in service from before.", f"initial = {present}"]
    lines += ["", "# Arrivals a minute. Each value holds from its time until the next."]
    lines += _steps(f"{key}.arrival_rate", profile, 60 * profile.rates, 60)
    if queue.service.means is None:
        return lines
    if service.is_exponential and queue.brief_service:
        lines += ["", "# Services a minute by one server: one over the mean service time."]
        return lines + _steps(f"{key}.service_rate", profile, 60 / queue.service_means, 60)
    lines += ["", f"[{key}.service]", f'dist = "{service.name}"', *_shape(service)]
    lines += ["", "# The mean, in minutes, of a service that starts at each time."]
    return lines + _steps(f"{key}.service.mean", profile, queue.service_means / 60, 60)


def _discrete(parts: ModelParts, options: Options) -> list[str]:
    """Write the model of daily admissions and geometric stays."""
    profile, stay = parts.whole.profile.padded(), parts.whole.service.distribution.mean / DAY
    daily = (DAY * profile.rates).repeat((profile.widths // DAY).astype(int))
    mean = float(daily.mean())
    lines = ['clock = "discrete"', 'time_unit = "day"', "", "[study]"]
    if profile.weekly:
        lines += [f"# t = 0 is a {_when(profile, 0).split()[0]}.", 'over = "time"']
        lines += [f"horizon = {len(daily) * (1 if parts.forecast else _WEEKS)}", "step = 1"]
    else:
        lines.append('over = "steady-state"')
    lines += ["", "[stations.ward]"]
    if options.servers is None:
        lines.append("# The square-root rule: the offered load plus its square root, rounded up.")
    servers = options.servers or _square_root_rule(np.array([mean * stay]))[0]
    lines += [
        f"servers = {int(servers)}",
        f"# One over the mean stay of {stay:.4g} days.",
        f"departure_probability = {1 / stay:.6g}",
    ]
    if profile.weekly:
        usual = parts.scale * parts.history.counts.mean() if parts.forecast else mean
        lines += [f"initial = {round(usual * stay)}", "", "# Admissions a day."]
    uncertain = options.demand_level and parts.level_scv > _CERTAIN
    if uncertain and parts.forecast:
        lines += ["arrivals = [", *(f"  {_admissions(m, parts.level_scv)}," for m in daily), "]"]
    elif profile.weekly:
        lines += _steps("stations.ward.arrival_rate", profile, DAY * profile.rates, DAY)
    elif uncertain:
        lines += [
            f"# Daily counts vary {1 + parts.level_scv * mean:.3g} times as much as Poisson's.",
            f"arrivals = {_admissions(mean, parts.level_scv)}",
        ]
    else:
        lines.append(f"arrival_rate = {mean:.6g}")
    return lines


def _admissions(mean: float, level_scv: float) -> str:
    if level_scv * mean < 1e-3:
        return f'{{ dist = "poisson", mean = {max(mean, 1e-9):.6g} }}'
    variance = mean + level_scv * mean**2
    return f'{{ dist = "negative-binomial", mean = {mean:.6g}, variance = {variance:.6g} }}'


def _square_root_rule(load: Floats) -> Floats:
    return np.maximum(np.ceil(load + np.sqrt(load) - 1e-9), 1)


def _string(text: str) -> str:
    return json.dumps(printable(text), ensure_ascii=False)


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
    mean = [f'mean = "{format_duration(distribution.mean)}"'] * (distribution.name != "empirical")
    return "{ " + ", ".join([f'dist = "{distribution.name}"', *mean, *_shape(distribution)]) + " }"


def _shape(distribution: Distribution) -> list[str]:
    """Write the keys of a distribution other than its name and mean."""
    if distribution.name == "empirical":
        values = (f"{value / 60:.6g}" for value in distribution.parameters["values"])
        return ["\n".join(["values = [", *_wrapped(values), "]"])]
    return [f"scv = {distribution.scv:.4g}"] if "scv" in distribution.parameters else []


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
