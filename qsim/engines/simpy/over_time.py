"""A study over time: counts at the output times, what arrivals meet, and totals."""

import math

import numpy as np

from qsim.core.arrays import Bools, Floats
from qsim.engines.simpy import following, windows
from qsim.engines.simpy.agenda import TIE, instants
from qsim.engines.simpy.layout import Layout
from qsim.engines.simpy.probes import Fates, Probes, is_faithful
from qsim.engines.simpy.replication import KEYS, Replication
from qsim.engines.simpy.state import ABANDONED, LOST, SERVED, UNFINISHED, Visits
from qsim.model.study import Study
from qsim.replication.simulator import Block, Ratio, Sample
from qsim.results.estimates import Key

# Sums over arrivals, in the order in which `_experience` gives them.
_CAME, _ADMITTED, _GAVE_UP, _WAITED, _ANSWERED, _DELAYED = range(_SUMS := 6)
_TOTALS = ("arrived", "served", "abandoned", "lost", "present")
_CUT_SHORT = (
    "some customers were still waiting long after the horizon and may never leave, so wait_mean "
    "and abandon_probability are too low; check for a class that the others keep from service"
)
_STUCK = (
    "some customers wait for ever, so wait_mean is infinite; keep a server on duty after the "
    "horizon, or let them abandon"
)


class OverTime:
    """Runs one block, and measures each replication from its visits."""

    def __init__(self, study: Study, *, log: bool, long_run: bool) -> None:
        self.study, self.log, self.long_run = study, log, long_run
        self.layout = layout = Layout(study.queues, study.run_out)
        self.points, self.horizon = instants(study.points), float(instants(study.end)[0])
        self.irregular = windows.irregular(study, layout)
        timetabled = windows.timetabled(study, layout)
        routed = set(layout.network.route_target.tolist())
        self.probes: dict[int, Probes] = {}
        self.windows: dict[int, windows.Windows] = {}
        for number, queue in enumerate(layout.queues):
            sees_time_averages = queue.arrival.happens and number not in routed
            probed = number not in self.irregular and is_faithful(layout, number)
            if probed and not (long_run and sees_time_averages):
                self.probes[number] = Probes(layout, number, self.points)
            elif long_run:
                self.windows[number] = windows.since_previous(self.points)
            elif number in timetabled:
                self.windows[number] = windows.nearest(self.points, self.horizon)
            else:
                self.windows[number] = windows.narrow(layout, number, self.points, self.horizon)
        self.last_arrival = max([self.horizon, *(w.high[-1] for w in self.windows.values())])
        self.displaceable = np.array([layout.displaceable(queue) for queue in layout.queues])

    def sample(self, block: Block) -> Sample:
        points, queues = len(self.points), len(self.layout.queues)
        counts, busy = np.empty((2, points, queues, block.size))
        met = np.empty((queues, _SUMS, points, block.size))
        totals = np.empty((len(_TOTALS) + 1 + _SUMS, queues, block.size))
        allowance, logs, events = following.Allowance(), [], 0
        for place, keys in enumerate(following.random_keys(block, queues)):
            level = float(block.levels[place])
            run = Replication(self.layout, [own[:KEYS] for own in keys], level)
            visits, fates = self._run(run, [own[KEYS] for own in keys], allowance)
            spells, came = run.spells(), visits.order >= run.backlog
            counts[..., place] = self._open(visits.queue, visits.arrival, visits.departure)
            busy[..., place] = self._open(*spells)
            sums = self._experience(
                visits.arrival, visits.outcome, visits.service_start, visits.wait
            )
            for number, window in self.windows.items():
                own = came & (visits.queue == number)
                met[number, ..., place] = window.sums(visits.arrival[own], sums[:, own])
            for number, fate in fates.items():  # more customers come on a busy day
                met[number, ..., place] = level and level * self._experience(self.points, *fate)
            totals[..., place] = self._totals(visits, came, sums, spells)
            within = visits.arrival <= self.horizon
            events += (came & within).sum() + (visits.departure <= self.horizon).sum()
            if self.log:
                number = block.first + place + 1
                logs.append(following.log_columns(number, visits, within, self.study.queue_names))
        sample = Sample(counts, counters={"events": float(events)}, log=following.joined(logs))
        sample.warnings += [_CUT_SHORT] * allowance.exceeded
        sample.warnings += [_STUCK] * bool(np.isinf(met).any() or np.isinf(totals).any())
        for number in range(queues):
            self._report(sample, number, busy[:, number], met[number], totals[:, number])
        return sample

    def _run(
        self, run: Replication, probe_keys: list[int], allowance: following.Allowance
    ) -> tuple[Visits, dict[int, Fates]]:
        """Run to the horizon, and on until the fate of everyone who came by then is known."""
        run.advance(self.last_arrival)
        last_event = allowance.last_event(run)
        if self.layout.latecomers_matter:
            following.see_out(run, lambda visit: visit.arrival <= self.last_arrival, last_event)
        else:
            run.admitting = False
            run.advance()
        draws = {number: probes.draw(probe_keys[number]) for number, probes in self.probes.items()}
        events = run.events // 8 + 16
        while True:
            visits, known = run.visits(), run.agenda.peek() * (1 - TIE)
            fates = {
                n: probes.follow(visits, known, *draws[n]) for n, probes in self.probes.items()
            }
            undecided = any((fate.outcome == UNFINISHED).any() for fate in fates.values())
            if not undecided or run.events >= last_event:
                break
            run.advance(events=events)
            events *= 2
        allowance.exceeded |= undecided or any(
            visit.arrival <= self.last_arrival
            and (not visit.in_service or self.displaceable[visit.queue.number])
            and not run.is_stuck(visit)
            for visit in run.present()
        )
        return visits, fates

    def _open(self, queue: Floats, start: Floats, end: Floats) -> Floats:
        """How many of these stretches cover each output time, `[point, queue]`."""
        shape = len(self.points) + 1, len(self.layout.queues)
        begun, ended = (
            np.bincount(
                self.points.searchsorted(times) * shape[1] + queue.astype(np.intp),
                minlength=math.prod(shape),
            )
            for times in (start, end)
        )
        return (begun - ended).reshape(shape)[:-1].cumsum(axis=0, dtype=float)

    def _experience(self, arrival: Floats, outcome: Floats, start: Floats, wait: Floats) -> Floats:
        """Each arrival's part in the sums from which its metrics are estimated."""
        deadline = (arrival + (self.study.answer_within or 0.0)) * (1 + TIE)
        parts = outcome != LOST, outcome == ABANDONED, wait, start <= deadline, start > arrival
        return np.array([np.ones(len(arrival)), *parts])

    def _totals(self, visits: Visits, came: Bools, sums: Floats, spells: Floats) -> Floats:
        """By queue: each of `_TOTALS`, the busy time, and the sums over all arrivals."""
        queues, horizon = len(self.layout.queues), self.horizon
        within, ended = visits.arrival <= horizon, visits.departure <= horizon
        ends = [ended & (visits.outcome == outcome) for outcome in (SERVED, ABANDONED, LOST)]
        rows = [came & within, *ends, within & ~ended, *np.where(came & within, sums, 0.0)]
        queue = visits.queue.astype(np.intp)
        totals = [np.bincount(queue, row, queues) for row in rows]
        served_for = np.minimum(spells[2], horizon) - np.minimum(spells[1], horizon)
        totals.insert(len(_TOTALS), np.bincount(spells[0].astype(np.intp), served_for, queues))
        return np.array(totals, dtype=float)

    def _report(
        self, sample: Sample, number: int, busy: Floats, met: Floats, totals: Floats
    ) -> None:
        """Put one queue's means and totals into the sample."""
        assert sample.counts is not None
        name = self.study.queue_names[number]
        station = self.layout.stations[self.layout.queues[number].station]
        means = {"waiting": Ratio(sample.counts[:, number] - busy), "busy": Ratio(busy)}
        means |= self._customer_metrics(met)
        if self.long_run and number in self.irregular:
            means["delay_probability"] = Ratio(met[_DELAYED], met[_CAME])
            if self.study.queues[number].waiting_room.constant != math.inf:
                means["blocking_probability"] = Ratio(met[_CAME] - met[_ADMITTED], met[_CAME])
        sums = dict(zip(_TOTALS, map(Ratio, totals), strict=False))
        if 0 < (staffed := station.staffed_time(self.horizon)) < math.inf:
            sums["utilisation"] = Ratio(totals[len(_TOTALS)] / staffed)
        sums |= self._customer_metrics(totals[-_SUMS:])
        sample.means |= {Key(name, metric): ratio for metric, ratio in means.items()}
        if not self.long_run:
            sample.totals |= {Key(name, metric): ratio for metric, ratio in sums.items()}

    def _customer_metrics(self, sums: Floats) -> dict[str, Ratio]:
        metrics = {
            "abandon_probability": Ratio(sums[_GAVE_UP], sums[_CAME]),
            "wait_mean": Ratio(sums[_WAITED], sums[_ADMITTED]),
        }
        if self.study.answer_within is not None:
            metrics["service_level"] = Ratio(sums[_ANSWERED], sums[_CAME])
        return metrics
