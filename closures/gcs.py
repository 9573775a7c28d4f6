"""The Gram-Charlier closure of the first three cumulants."""

from closures._moments.gram_charlier import GramCharlier


class GramCharlierSkewness(GramCharlier):
    """Gram-Charlier skewness: a normal law corrected for the third cumulant."""

    name = "gcs"
    order = 3
