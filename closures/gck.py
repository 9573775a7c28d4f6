"""The Gram-Charlier closure of the first four cumulants."""

from closures._moments.gram_charlier import GramCharlier


class GramCharlierKurtosis(GramCharlier):
    """Gram-Charlier kurtosis: a normal law corrected for the third and fourth cumulants."""

    name = "gck"
    order = 4
