"""Replications of a `CustomModel` as an experiment, with checks for the usual mistakes."""

import hashlib
import math
from collections.abc import Sequence

import numpy as np

from qsim.core import limits
from qsim.core.errors import ModelError
from qsim.custom.model import CustomModel
from qsim.custom.replicating import Replication, replicate, seeds
from qsim.custom.returned import Path, shown
from qsim.measures.records import UNFINISHED
from qsim.model.study import Study
from qsim.replication.experiment import Experiment
from qsim.replication.simulator import Block, Ratio, Replicator, Sample, Sampler
from qsim.replication.tally import Tally
from qsim.results.estimates import END_TO_END, Estimates, Key
from qsim.results.metrics import Metric, built_in

_ANY_NUMBER = Metric("", low=-math.inf, may_be_undefined=True)
_DRAW = "take every random number from run.random, run.arrivals or run.seed"


class Custom(Replicator):
    """A user's own simulation."""

    name = "custom"
    default_replications = 100
    events_per_second = 1.5e5
    releases_gil = False


class CustomExperiment(Experiment):
    """The first replication is tried beforehand, to learn the resources and the returned keys."""

    sampler: "FunctionSampler"

    def __init__(self, model: CustomModel, seed: int, has_checkpoint: bool) -> None:
        model.check_parameters()
        (first,) = seeds(seed, 0, 1)
        sampler = FunctionSampler(model, replicate(model, 1, first))
        super().__init__(sampler.study, sampler)
        self.counted = self.counted and self.study.horizon is not None
        self._unsteady = sampler.differences(replicate(model, 1, first)) if has_checkpoint else []

    @property
    def identity(self) -> dict[str, str]:
        """The first replication's numbers, which show a change that the source does not."""
        figures = [
            (name, [f"{figure:.6g}" for figure in figures])
            for name, figures in sorted(self.sampler.figures.items())
            if name not in self._unsteady
        ]
        digest = hashlib.sha256(repr(figures).encode()).hexdigest()
        return {"version of the model's code or data": digest}

    def estimates(self, tally: Tally) -> Estimates:
        found = super().estimates(tally)
        errors = [s.stderr for s in (*found.series.values(), *found.totals.values())]
        varies = any((error > 0).any() for error in errors if error is not None)
        if tally.size > 1 and not varies:
            cause = "" if self.sampler.is_seeded else ", since the function ignores its seed"
            found.warn(f"every replication gave the same numbers{cause}; {_DRAW}")
        elif varies and not found.details.get("seeded"):
            found.warn(f"the function ignores its seed, so the study cannot be repeated; {_DRAW}")
        found.details.pop("seeded", None)
        for key in self.sampler.is_path:
            if self.study.queue_names and built_in(key.metric) and key.queue == END_TO_END:
                found.notes.append(f"the {key.metric} of all is the one that the function returned")
        return found

    def _expected_events(self) -> float:
        return self.sampler.events

    def _blank_estimates(self) -> Estimates:
        found = Estimates(self.study)
        for key in self.sampler.is_path:
            found.definitions[key.metric] = _ANY_NUMBER._replace(label=key.metric)
        return found

    def _metric(self, key: Key, found: Estimates) -> Metric:
        """A returned number may have the name of a built-in metric, and not keep to its range."""
        if key in self.sampler.is_path:
            return _ANY_NUMBER
        return built_in(key.metric) or _ANY_NUMBER


class FunctionSampler(Sampler):
    """Runs replications, and holds each to the resources and the keys of the first."""

    def __init__(self, model: CustomModel, first: Replication) -> None:
        self.model, self.block_size, self.is_seeded = model, model.block_size, first.is_seeded
        self.is_path = {key: isinstance(value, Path) for key, value in first.values.items()}
        self.study = _study_of(model, first)
        self.figures, self.names = _figures(first), _names(first)
        self.pre_empting = {name for name, each in first.resources.items() if each.pre_empts}
        visits = np.concatenate([np.empty((0, 5)), *(h.visits for h in first.resources.values())])
        stays = np.diff(visits[visits[:, 4] != UNFINISHED][:, [0, 2]])
        self.events, self.scale = 2.0 * len(visits), float(stays.mean()) if stays.any() else 1.0

    def sample(self, block: Block) -> Sample:
        assert isinstance(block.seed.entropy, int)
        done = []
        for number, seed in enumerate(seeds(block.seed.entropy, block.first, block.size), 1):
            done.append(replicate(self.model, block.first + number, seed))
            self._check(done[-1], f"replication {block.first + number:,} (run.seed = {seed})")
        sample = Sample()
        if self.study.queue_names:
            from qsim.custom.measuring import measure

            sample = measure(self.study, done, self.pre_empting, self.scale)
        sample.warnings += dict.fromkeys(text for each in done for text in each.warnings)
        sample.counters["seeded"] = sum(each.is_seeded for each in done)
        if block.first == 0 and (names := self.differences(done[0])):
            sample.warnings.append(
                f"the function gave other numbers for the same seed ({', '.join(names[:5])}), so "
                f"the study cannot be repeated; {_DRAW}, and keep nothing between calls"
            )
        self._add_returned(sample, done)
        return sample

    def differences(self, again: Replication) -> list[str]:
        """What differs between the first replication and a repeat of it."""
        figures = _figures(again)
        return [
            name
            for name, own in self.figures.items()
            if name not in figures or not np.allclose(own, figures[name], 1e-9, 0, equal_nan=True)
        ]

    def _check(self, replication: Replication, where: str) -> None:
        if (names := _names(replication)) != self.names:
            parts = ("has", names - self.names), ("lacks", self.names - names)
            changes = " and ".join(f"{verb} {', '.join(sorted(n))}" for verb, n in parts if n)
            raise ModelError(
                f"{where} {changes}, unlike the first; make the same resources and return the "
                "same keys every time, with NaN for a missing number"
            )
        for key, value in replication.values.items() if self.study.horizon is None else ():
            if isinstance(value, Path) and not np.isin(value.times, self.study.points).all():
                raise ModelError(
                    f"in {where}, the series {shown(key)} has other times than in the first; give "
                    "the model a horizon and a step, at which to read it"
                )

    def _add_returned(self, sample: Sample, done: Sequence[Replication]) -> None:
        for key, is_path in self.is_path.items():
            given = (each.values[key] for each in done)
            values = np.array(
                [v.at(self.study.points) if isinstance(v, Path) else v for v in given]
            )
            known = ~np.isnan(values.T)
            table = sample.means if is_path else sample.totals
            table[key] = Ratio(np.where(known, values.T, 0.0), 1.0 * known)  # type: ignore[index]
            if not is_path and not known.all():
                sample.warnings.append(
                    f"{shown(key)} is not a number (NaN) in some replications, which its estimate "
                    "leaves out"
                )


def _study_of(model: CustomModel, first: Replication) -> Study:
    """The study, with the resources of the first replication, and perhaps its times."""
    if not first.values and not first.resources:
        raise ModelError(
            f"{model.study.function} gave nothing to measure; make its resources with "
            'run.resource, or return numbers by name, as in {"cost": 80}'
        )
    for key in first.values:
        if key.queue in first.resources and built_in(key.metric):
            raise ModelError(f"the resource gives {shown(key)} itself; return it by another name")
    found: dict[str, object] = {"resources": list(first.resources)}
    paths = [value.times for value in first.values.values() if isinstance(value, Path)]
    if model.study.horizon is None and paths:
        found["times"] = times = np.unique(np.concatenate(paths)).tolist()
        limits.check("points", len(times), "times in a series", "give a horizon and a step")
    study = model.describe(**found)
    queues = len(first.resources)
    rows = len(study.points) * (queues * (12 + (queues - 1) / 2) + len(paths))
    limits.check("rows", rows, "rows in the result table", "ask for fewer output points")
    return study


def _names(replication: Replication) -> set[str]:
    """All that must be the same in every replication, as a message would name it."""
    kinds = {True: "the series", False: "the number"}
    return {f"the resource {name!r}" for name in replication.resources} | {
        f"{kinds[isinstance(value, Path)]} {shown(key)}"
        for key, value in replication.values.items()
    }


def _figures(replication: Replication) -> dict[str, list[float]]:
    """A few numbers for each resource and each returned key, which differ if those do."""
    figures = {}
    for name, history in replication.resources.items():
        visits = np.nan_to_num(history.visits, posinf=0)
        figures[f"the visits to {name}"] = [len(visits), *visits.sum(axis=0).tolist()]
    for key, value in replication.values.items():
        values = np.nan_to_num(value.values if isinstance(value, Path) else [value])
        figures[shown(key)] = [float(values.sum()), float(values.cumsum().sum())]
    return figures
