"""Writing visits and spells. If there is no room the count still rises, and the run is repeated."""

import math

from qsim.compiled.lanes import inlined
from qsim.engines.events.state import WAITING, State, rule
from qsim.measures.records import DOWN


@inlined
def record(s: State, j: int, departure: float, outcome: int, last: bool) -> None:
    job, visit = s.jobs[j], s.visits[min(s.run.visits, s.run.most_visits)]
    s.run.visits += 1
    visit.queue, visit.arrival, visit.service_start = job.queue, job.arrival, job.service_start
    visit.departure, visit.wait, visit.outcome = departure, job.wait, outcome
    visit.customer, visit.order, visit.entry = job.customer, job.order, job.entry
    visit.entered, visit.first, visit.last, visit.held = job.entered, job.first, last, job.held
    visit.waiting = departure == math.inf and job.doing == WAITING


@rule
def set_level(s: State, link: int, kind: int, amount: float, now: float) -> None:
    level = s.levels[3 * link + kind - DOWN]
    if amount != level.amount:
        if level.amount:
            add_spell(s, link, level.since, now, kind, False, level.amount, 0)
        level.amount, level.since = amount, now


@inlined
def add_spell(
    s: State,
    link: int,
    since: float,
    end: float,
    kind: int,
    completed: bool,
    amount: float,
    awaits: int,
) -> None:
    spell = s.spells[min(s.run.spells, s.run.most_spells)]
    s.run.spells += 1
    spell.link, spell.start, spell.end, spell.kind = link, since, end, kind
    spell.completed, spell.amount, spell.awaits = completed, amount, awaits
