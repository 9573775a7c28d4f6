"""Adding blocks until a study has its replications or its precision."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, Protocol

from qsim.core import limits
from qsim.core.errors import InputError
from qsim.model.study import Study
from qsim.replication import parallel
from qsim.replication.checkpoint import Checkpoint, DamagedBlockError
from qsim.replication.experiment import Experiment
from qsim.replication.long_run import long_runs
from qsim.replication.plan import FIRST_ROUND
from qsim.replication.plan import Plan as Plan
from qsim.replication.simulator import Replicator, Simulator
from qsim.replication.tally import Tally
from qsim.results.estimates import Estimates

_PRECISION_CAP = 1000  # times the default number of replications
_LONG_RUN_SHARE = 25  # a long run counts for this many ordinary replications


class Blocks(Protocol):
    """One experiment, or several that share their random numbers."""

    study: Study
    block_size: int
    events: float

    def run_block(self, seed: int, index: int, size: int) -> Tally: ...


def make_experiments(
    studies: Sequence[Study], simulator: Simulator, seed: int, log: bool = False
) -> list[Experiment]:
    steady = [study for study in studies if study.over == "steady-state"]
    settled = iter(long_runs(steady, simulator, seed, log))
    return [
        next(settled)
        if study.over == "steady-state"
        else Experiment(study, simulator.prepare(study, log=log))
        for study in studies
    ]


def most_replications(study: Study, simulator: Replicator, plan: Plan) -> int:
    usual = simulator.default_replications // (
        _LONG_RUN_SHARE if study.over == "steady-state" else 1
    )
    return int(plan.replications or usual * (_PRECISION_CAP if plan.precision else 1))


def check_effort(events: float, simulator: Replicator) -> None:
    """Refuse a run over the limit on events. An event counts for more on a slower engine."""
    cost = max(1.0, Simulator.events_per_second / simulator.events_per_second)
    what = "expected events" + f" (each counted {cost:.0f} times on {simulator.name})" * (cost > 1)
    limits.check("events", events * cost, what, "ask for fewer replications or a shorter study")


class Runner:
    """Runs the blocks of one plan, and reads or fills its checkpoint.

    A checkpoint must agree on `model`, which is a hash of it, and on all that is in `identity`.
    """

    def __init__(
        self,
        blocks: Blocks,
        simulator: Replicator,
        plan: Plan,
        seed: int,
        model: str,
        identity: Mapping[str, Any] | None = None,
    ) -> None:
        self.blocks, self.simulator, self.plan, self.seed = blocks, simulator, plan, seed
        self.tally, self.resumed, self.damaged = Tally(), 0, list[str]()
        self.checkpoint = None
        if plan.checkpoint is not None:
            whole = {"model": model, "method": simulator.name, "seed": seed, **(identity or {})}
            self.checkpoint = Checkpoint(
                plan.checkpoint, whole, simulator.options, blocks.block_size
            )
            blocks.block_size = self.checkpoint.block_size

    def run(self, most: int, estimate: Callable[[Tally], list[Estimates]]) -> list[Estimates]:
        """The estimates, with notes on how the run ended. The rounds never depend on `jobs`."""
        precision = self.plan.precision
        wanted = FIRST_ROUND if precision else most
        with (
            parallel.cluster(self.plan.scheduler),
            parallel.progress_bar(self.simulator.name, self.plan.progress) as report,
        ):
            while True:
                size = self.blocks.block_size
                wanted = min(size * math.ceil(wanted / size), most)
                check_effort(wanted * self.blocks.events, self.simulator)
                report(self.tally.count, wanted)
                for block in self._blocks_until(wanted):
                    self.tally.add(block)
                    report(self.tally.count, wanted)
                found = estimate(self.tally)
                achieved = self._achieved(found, wanted == most)
                if precision is None or achieved <= precision.target or wanted == most:
                    break
                wanted = precision.next_round(wanted, achieved)
        for estimates in found:
            estimates.audit()
            self._annotate(estimates, achieved)
        return found

    def _achieved(self, found: Sequence[Estimates], last: bool) -> float:
        """The precision so far. Blocks of a format 1 checkpoint may lack the metrics it is for."""
        try:
            return max(map(self.plan.precision.achieved, found)) if self.plan.precision else 0.0
        except InputError:
            if self.tally.size or last:
                raise
            return math.inf

    def _blocks_until(self, wanted: int) -> Iterator[Tally]:
        full, store = self.blocks.block_size, self.checkpoint
        indices = range(self.tally.count // full, math.ceil(wanted / full))

        def size(index: int) -> int:
            return min(full, wanted - index * full)

        saved = {index for index in indices if store.has(index, size(index))} if store else set()
        missing = ((self.seed, index, size(index)) for index in indices if index not in saved)
        threads = self.simulator.releases_gil and not self.blocks.study.process
        fresh = parallel.in_order(self.blocks.run_block, missing, self.plan.jobs, threads)
        for index in indices:
            if store and index in saved:
                try:
                    yield store.load(index, size(index))
                    self.resumed += size(index)
                    continue
                except DamagedBlockError as error:
                    self.damaged.append(str(error))
                    block = self.blocks.run_block(self.seed, index, size(index))
            else:
                block = next(fresh)
            if store:
                store.save(index, block)
            yield block
        next(fresh, None)  # lets joblib shut down cleanly

    def _annotate(self, estimates: Estimates, achieved: float) -> None:
        if self.resumed:
            estimates.notes.append(f"{self.resumed:,} replications came from the checkpoint")
        for path in self.damaged:
            estimates.warn(f"{path} was damaged, and its block was computed again")
        if precision := self.plan.precision:
            estimates.details["precision"] = achieved
            if achieved <= precision.target:
                estimates.notes.append(f"reached a precision of {achieved:.2%}")
            else:
                needed = self.tally.count * (achieved / precision.target) ** 2
                estimates.warn(
                    f"the cap of {self.tally.count:,} replications stopped the run at a precision "
                    f"of {achieved:.2%}, not {precision.target:.2%}; raise the cap (replications) "
                    f"to about {needed:,.0f}"
                )
