"""The values and probabilities of a discrete distribution."""

import numpy as np

from qsim.core import limits
from qsim.core.arrays import Floats
from qsim.model.distribution import Distribution

_TAIL = 1e-15


def atoms(law: Distribution) -> tuple[Floats, Floats]:
    """Increasing values and their probabilities. Both are empty if the law has a density."""
    if law.name in ("deterministic", "empirical"):
        values, repeats = np.unique(law.parameters.get("values", [law.mean]), return_counts=True)
        return values.astype(float), repeats / repeats.sum()
    if not law.is_count:
        return np.zeros(0), np.zeros(0)
    least, most = law.ppf([_TAIL, 1 - _TAIL])
    limits.check("states", most - least, "values of a count", "use a continuous distribution")
    values = np.arange(least, most + 1)
    masses = np.diff(law.cdf(values), prepend=0)
    return values[masses > 0], masses[masses > 0] / masses.sum()
