"""The closed equations: a forward equation for each group, and covariances between groups."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from closures._marginal import instructions as do
from closures._marginal.groups import GroupStates
from closures._marginal.program import Program, Scalar, Term, Vector
from closures._marginal.queues import Finding, Moves, Queue, Route, value_of
from closures._marginal.regression import Distribution, inner
from closures._marginal.structure import Structure
from closures._marginal.totals import RunningTotals

_ENDINGS = "served", "abandoned"


class Equations:
    """Writes the derivative of the distributions, of their covariances and of the totals.

    Row q of the drift gathers the covariances of that queue's drift with every count. Between
    groups, the covariances change by the drift plus its transpose.
    """

    def __init__(self, structure: Structure) -> None:
        self.program = program = Program(structure.curves)
        program.fill(program.slope, 0.0)
        self.marginals = [Distribution(program, structure, g) for g in range(len(structure.groups))]
        homes = {axis[0]: m for m in self.marginals for axis in m.axes if len(axis) == 1}
        self.queues = [Queue(q, form, homes[q]) for q, form in enumerate(structure.queues)]
        count = len(self.queues)
        self.row = program.length(lambda _: count)
        self.totals = RunningTotals(program, count)
        self.count = self.totals.count
        self.routes = []
        for source, target, abandons, share in structure.routes:
            rate, table = self.queues[source].departures[abandons]
            if (rate := rate * value_of(program, share)) != 0:
                self.routes.append(Route(source, target, _ENDINGS[abandons], rate, table))
        self.moves: dict[Distribution, list[Moves]] = {home: [] for home in self.marginals}
        """Every kind of jump of each group."""
        self.steps: dict[tuple[Distribution, int], Moves] = {}
        """Those that change one axis by one."""
        self.others: dict[tuple[Distribution, int], tuple[list[Term], list[Term]]] = {}
        """The rates at which an axis rises by batches, and falls by moves to another axis."""
        self._batched: dict[Queue, list[Moves]] = {}

        self.crossing = [r for r in self.routes if homes[r.source] is not homes[r.target]]
        self.coupled = {homes[end] for route in self.crossing for end in route[:2]}
        for home in self.marginals:
            if len(home.axes[0]) > 1:
                self.coupled |= {home, homes[home.axes[0][0]]}
        square = program.length(lambda _: count * count * bool(self.coupled))
        self.between, self.change = program.unknown(square)
        self._drift = program.vector(square)
        if self.coupled:
            program.fill(self._drift, 0.0)
        self.constants: list[tuple[Vector, Any]] = []
        """Vectors that never change, with their values."""

    def drift(self, q: int, rate: Scalar, table: Vector | None, home: Distribution) -> None:
        """Note that a queue gains customers at `rate` times a table of some group."""
        if table and rate != 0 and home in self.coupled:
            row = self._drift.part(q * len(self.queues), self.row)
            self.program.add(row, rate, home.link(table))

    def jumps(self, home: Distribution, axis: int) -> Moves:
        """The rates at which the count on an axis rises and falls by itself."""
        if (home, axis) not in self.steps:
            self._add_steps(home, axis, home.zeros(), home.zeros())
        return self.steps[home, axis]

    def _add_steps(self, home: Distribution, axis: int, up: Vector, down: Vector) -> None:
        self.steps[home, axis] = Moves(up, down, home.mask(None, axis), home.shift(axis))
        self.moves[home].append(self.steps[home, axis])

    def open(self) -> None:
        """Write the rates of every event, but for moves between the classes of a split station."""
        self._regress()
        inflows: dict[int, list[Route]] = {}
        for route in self.crossing:
            self._cross(route)
            if len({self.queues[end].form.station for end in route[:2]}) > 1:
                inflows.setdefault(route.target, []).append(route)
        for q in range(len(self.queues)):
            self._own_events(q, inflows.get(q, []))
        for route in self.routes:
            source, target = self.queues[route.source], self.queues[route.target]
            self.count(
                route.source,
                f"left_{route.ending}",
                route.rate,
                source.home.mean(route.table),
                -1.0,
            )
            if source.home is target.home:
                self._within(route)
            elif target.form.stays:
                self._hold_back(route)

    def _regress(self) -> None:
        """Give each coupled group its regressors.

        A queue forgets its state in a time of about its variance over its outflow. A line says
        little about other groups beyond their memory, averaged by their squared correlations.
        """
        program, count = self.program, len(self.queues)
        precision, weighted = program.vector(self.row), program.vector(self.row)
        coupled = [home for home in self.marginals if home in self.coupled]
        outflow: dict[int, Scalar] = {}
        for q, queue in enumerate(self.queues):
            if queue.home in self.coupled:
                rates, tables = zip(*queue.departures, strict=True)
                outflow[q] = inner(rates, [queue.home.mean(table) for table in tables])
                program.divide(1.0, queue.home.variance(queue.axis), 1e-10, precision.part(q))
                program.divide(1.0, outflow[q], 1e-20, weighted.part(q))
        for home in coupled:
            for number, axis in enumerate(home.axes):
                rows = [self.between.part(q * count, self.row) for q in axis]
                row = rows[0] if len(rows) == 1 else self._aggregate_row(axis, rows)
                home.rows.append(row)
                if self.queues[axis[-1]].form.infinite:
                    home.scores.append(home.counts[number])
                    continue
                flow = sum((outflow[q] for q in axis), 0.0)
                memory = program.divide(home.variance(number), flow, 1e-20)
                theirs = program.moment(weighted, row, row) + 1e-30
                ours = (program.moment(precision, row, row) + 1e-30) * memory
                home.add_score(number, program.divide(theirs, ours, theirs))

    def _aggregate_row(self, members: Sequence[int], rows: Sequence[Vector]) -> Vector:
        row = self.program.combine([(1.0, row) for row in rows], self.row)
        for q in members:
            for queue in (self.queues[other] for other in members):
                if queue.home is self.queues[q].home:
                    own = queue.home.covariance(queue.count, self.queues[q].count)
                    self.program.add(row.part(q), 1.0, own)
        return row

    def _cross(self, route: Route) -> None:
        """What a route between groups adds to the covariances, with each product linearised."""
        source, target = self.queues[route.source].home, self.queues[route.target].home
        queue, mean = self.queues[route.target], source.mean(route.table)
        found, moved = queue.finding, mean
        self.drift(route.target, route.rate * target.mean(found.admitted), route.table, source)
        if found.admitted:
            self.drift(route.target, route.rate * mean, found.admitted, target)
            links = target.entries(source.link(route.table))
            moved = mean * target.mean(found.admitted) + inner(target.slopes(found.admitted), links)
        noise = self._drift.part(route.source * len(self.queues) + route.target)
        self.program.add(noise, -route.rate, moved)
        if found.full and queue.form.stays:
            self.drift(route.source, route.rate * target.mean(found.full), route.table, source)
            self.drift(route.source, route.rate * mean, found.full, target)

    def _own_events(self, q: int, inflows: Sequence[Route]) -> None:
        """Arrivals from outside the group, and every departure as if it left the network."""
        program, queue = self.program, self.queues[q]
        home, found = queue.home, queue.finding
        single = 0.0 if queue.form.batch else queue.arrival
        self.offer(q, single, None, found, outside=True)
        self.drift(q, single, found.admitted, home)
        routed = []
        if inflows:
            rates, sources = (
                [r.rate for r in inflows],
                [self.queues[r.source].home for r in inflows],
            )
            pairs = list(zip(sources, inflows, strict=True))
            mean = inner(rates, [source.mean(route.table) for source, route in pairs])
            links = [home.entries(source.link(route.table)) for source, route in pairs]
            wanted = [inner(rates, column) for column in zip(*links, strict=True)]
            routed.append(home.predict(mean, wanted))
            queue.inflow = routed[0], wanted[queue.axis]
            self.offer(q, *routed[0], found)
            if found.full and queue.form.stays:
                self.count(
                    q, "held", routed[0][0], program.moment(home.p, routed[0][1], found.full)
                )
        up = program.product(program.combine(routed, home.length, single), found.admitted)
        self._add_steps(home, queue.axis, up, program.combine(queue.departures, home.length))
        self.admit(q, 1.0, up)
        if queue.form.batch:
            self._batches(queue)
        if queue.form.served_waits and not queue.form.infinite:
            self.count(q, "served_waiting", 1.0, home.mean(home.staffed(queue.to_be_served)))
        for name, (rate, table) in zip(_ENDINGS, queue.departures, strict=True):
            self.count(q, "busy" if name == "served" else "waiting", 1.0, home.mean(table))
            self.count(q, name, rate, home.mean(table))
            self.count(q, f"left_{name}", rate, home.mean(table))
            self.drift(q, -rate, table, home)

    def offer(
        self, q: int, rate: Scalar, table: Vector | None, found: Finding, *, outside: bool = False
    ) -> None:
        """Count the customers who come to a queue at `rate` times a table of its group."""
        home = self.queues[q].home
        for name, fate in ("offered", None), ("delayed", found.delayed), ("refused", found.refused):
            if rate == 0 or (name == "refused" and not fate):
                continue
            both = self.program.moment(home.p, table, fate) if table and fate else None
            mean = both or home.mean(table or fate)
            self.count(q, name, rate, mean)
            if outside and name != "delayed":
                self.count(q, "lost_on_entry" if fate else "entered", rate, mean)

    def admit(self, q: int, rate: Scalar, table: Vector) -> None:
        """Note that customers are admitted at `rate` times a table, and find the count ahead."""
        queue = self.queues[q]
        if queue.found:
            self.program.add(queue.found, rate, table, queue.home.p)

    def _batches(self, queue: Queue) -> None:
        """Outside arrivals in batches: a jump for each number that may be admitted."""
        program, home, q, arrival = self.program, queue.home, queue.number, queue.arrival
        sizes, limited = queue.form.batch, queue.form.fills or queue.form.balks

        def members(fate: Callable[[Any], Any]) -> Vector:
            return home.staffed(lambda at: sum(n * fate(found) for n, found in at.batch(q)[1]))

        def chance(size: int, at: GroupStates) -> Any:
            return at.batch(q)[0][size] * at.group.inside(None, queue.axis, size)

        for name in "offered", "entered":
            self.count(q, name, arrival, float(np.arange(len(sizes)) @ sizes))
        self.count(q, "delayed", arrival, home.mean(members(lambda found: found.delayed)))
        if limited:
            refused = home.mean(members(lambda found: 1 - found.admitted))
            for name in "refused", "lost_on_entry":
                self.count(q, name, arrival, refused)
        admitted = members(lambda found: found.admitted)
        self.drift(q, arrival, admitted, home)
        up, jumps = program.fill(program.vector(home.length), arrival), []
        for size in (size for size in range(1, len(sizes)) if limited or sizes[size]):
            mask = home.staffed(functools.partial(chance, size))
            jumps.append(Moves(up, home.none, mask, home.shift(queue.axis, jump=size)))
        self._batched[queue] = jumps
        self.others.setdefault((home, queue.axis), ([], []))[0].append((arrival, admitted))

    def _within(self, route: Route) -> None:
        """A route within a group, which is exact."""
        program, source, target = self.program, self.queues[route.source], self.queues[route.target]
        home, rate = source.home, route.rate
        local = source.form.station == target.form.station
        found = target.finding_after(route.source) if local else target.finding
        moved = program.product(route.table, found.admitted)
        self.offer(route.target, rate, route.table, found)
        self.drift(route.target, rate, moved, home)
        self.transfer(home, source.axis, target.axis, rate, moved)
        if source is not target:
            self.admit(route.target, rate, moved)
        elif target.found:  # the customer finds one fewer than were there
            falls = self.jumps(home, target.axis)._replace(up=home.none, down=moved)
            self._admit_crossings(target, self.exchange(home, [falls], home.zeros()), -rate)
        if found.full and target.form.stays and not local:
            held = program.product(route.table, found.full)
            program.add(self.jumps(home, source.axis).down, -rate, held)
            self.drift(route.source, rate, held, home)
            self.count(route.source, route.ending, rate, home.mean(held), -1.0)
            self.count(route.target, "held", rate, home.mean(held))

    def transfer(
        self, home: Distribution, source: int, target: int, rate: Scalar, x: Vector
    ) -> None:
        """Turn departures from one axis, at `rate` times x, into moves to another."""
        self.program.add(self.jumps(home, source).down, -rate, x)
        if source != target:
            both = self.program.affine(x, rate), home.none
            first, last = sorted((source, target))
            up, down = both if target == first else both[::-1]
            self.moves[home].append(
                Moves(up, down, home.mask(last, first), home.shift(first, last))
            )
            self.others.setdefault((home, source), ([], []))[1].append((rate, x))

    def _hold_back(self, route: Route) -> None:
        """Cancel the departures along a route to another group while that station is full."""
        program, source, target = self.program, self.queues[route.source], self.queues[route.target]
        home, full = source.home, target.finding.full
        assert full is not None
        links = [-link for link in home.entries(target.home.link(full))]
        factor, room = home.predict(1.0 - target.home.mean(full), links)
        held = program.product(route.table, program.affine(room, -factor, 1.0))
        program.add(self.jumps(home, source.axis).down, -route.rate, held)
        self.count(route.source, route.ending, route.rate, home.mean(held), -1.0)

    def exchange(self, home: Distribution, jumps: Sequence[Moves], out: Vector) -> Vector:
        """Add to `out` the change that some jumps make to a group's distribution."""
        program, number = self.program, home.number
        for moves in jumps:
            padded = program.vector(program.length(lambda groups: 2 * groups[number].states))
            operands = home.p, moves.up, moves.down, moves.mask, padded
            program.emit(do.EXCHANGE, home.length, out, *operands, shift=moves.shift)
        return out

    def _admit_crossings(self, queue: Queue, change: Vector, rate: Scalar) -> None:
        """Admit, as finding n, `rate` times the net flow from n to n + 1 that makes a change."""
        if queue.found:
            home, steps = queue.home, self.jumps(queue.home, queue.axis)
            operands = steps.mask, home.none, 1.0, home.ones
            self.program.emit(do.SWEEP, home.length, change, *operands, shift=steps.shift)
            self.program.add(queue.found, -rate, change)  # the sweep has left its running sum

    def close(self) -> None:
        """Write the slopes, now that the rates are known."""
        program, count = self.program, len(self.queues)
        for home, jumps in self.moves.items():
            self.exchange(home, jumps, home.slope)
        for queue, jumps in self._batched.items():
            self.moves[queue.home] += jumps
            change = self.exchange(queue.home, jumps, queue.home.zeros())
            program.add(queue.home.slope, 1.0, change)
            self._admit_crossings(queue, change, 1.0)
        if self.coupled:
            index, apart = (program.vector(self.between.length) for _ in range(2))
            groups = np.array([queue.home.number for queue in self.queues])
            self.constants.append((index, np.arange(count * count).reshape(count, -1).T.ravel()))
            self.constants.append((apart, (groups[:, None] != groups).ravel()))
            both = program.gather(self._drift, index)
            program.add(both, 1.0, self._drift)
            program.product(both, apart, self.change)
