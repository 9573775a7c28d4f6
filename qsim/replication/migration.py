"""Using the blocks of a format 1 checkpoint together with newer ones.

Format 1 blocks lack the later metrics, and hold some that have since been corrected. Those rows
of the table rest on the newer blocks alone.
"""

import copy
import math
from collections.abc import Callable

import numpy as np

from qsim.core.arrays import Floats
from qsim.model.study import Study
from qsim.replication.tally import Tally
from qsim.results.estimates import Estimates, Key
from qsim.results.storage import corrected_since_format_1, format_1_warnings


def merged(tally: Tally, study: Study, recentre: Callable[[Tally], None]) -> Tally:
    """One tally for the newer blocks and for what still holds in `tally.earlier`."""
    if (old := tally.earlier) is None or not tally.size:
        return tally if old is None else _recentred(old, recentre)
    old, new, corrected = (
        _recentred(old, recentre),
        copy.deepcopy(tally),
        corrected_since_format_1(study),
    )
    for name in new.arrays:
        group = name.partition(".")[0]
        if name in new.keys:
            sizes = new.sizes[name] = np.full(len(new.keys[name]), tally.size)
            places = {key: place for place, key in enumerate(old.keys.get(name, []))}
            for row, key in enumerate(new.keys[name]):
                if key in places and key not in corrected:
                    new.arrays[name][row] += old.arrays[name][places[key]]
                    sizes[row] += old.size
        elif name in old.arrays and old.keys.get(group) == new.keys.get(group):
            new.add_array(name, old)
    new.add_record(old)
    new.earlier = None
    return new


def annotate(tally: Tally, estimates: Estimates) -> None:
    """Say which numbers the format 1 blocks could not contribute to."""
    if tally.earlier is None:
        return
    start = f"{tally.earlier.size:,} replications come from a checkpoint of an earlier qsim"
    if tally.size:
        estimates.notes.append(
            f"{start}; metrics that were added or corrected since then rest on the other "
            f"{tally.size:,} alone"
        )
        return
    estimates.notes.append(f"{start}; for the metrics added since then, ask for more replications")
    for message in format_1_warnings(estimates.study, [*estimates.series, *estimates.totals]):
        estimates.warn(message)


def move_centre(old: Tally, study: Study, centre: Floats) -> None:
    """Move a steady-state tally's sums to `centre`, from the one that its own pilot run gave.

    That centre was not stored, but the mean number present is also `waiting` plus `busy`.
    """
    if not study.queues:
        return
    means = dict(zip(old.keys["means"], old.arrays["means"][:, 0, 0] / old.size, strict=True))
    mean = [means[Key(name, "waiting")] + means[Key(name, "busy")] for name in study.queue_names]
    first, second, pairs = (old.arrays[name] for name in ("first", "second", "pairs"))
    shift = mean - first[:, 0, 0] / old.size - centre
    n, one, two = float(old.size), first[:, 0, 0].copy(), second[:, 0, 0, 0].copy()
    for pair, (i, j) in enumerate(zip(*np.triu_indices(len(shift), 1), strict=True)):
        (p, ab, ap, bp, pp), a, b, u, v = pairs[:, pair, 0], one[i], one[j], shift[i], shift[j]
        products = [[n, a, b, p], [a, two[i], ab, ap], [b, ab, two[j], bp], [p, ap, bp, pp]]
        move = np.array([[1, 0, 0, 0], [u, 1, 0, 0], [v, 0, 1, 0], [u * v, v, u, 1]])
        pairs[:, pair, 0] = (move @ products @ move.T)[[0, 1, 1, 2, 3], [3, 2, 3, 3, 3]]
    for queue, u in enumerate(shift):
        move = np.array([[math.comb(k, j) * u ** abs(k - j) for j in range(5)] for k in range(5)])
        powers = np.block([[n, first[queue]], [first[queue].T, second[queue, 0]]])
        moved = move @ powers @ move.T
        first[queue, 0], second[queue, 0] = moved[0, 1:], moved[1:, 1:]


def _recentred(old: Tally, recentre: Callable[[Tally], None]) -> Tally:
    recentre(old := copy.deepcopy(old))
    return old
