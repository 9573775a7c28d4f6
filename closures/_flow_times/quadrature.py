"""Composite Gauss rules for expectations of functions with kinks, such as (W + S - T)⁺.

One Gauss rule over a whole distribution spends its nodes far out in the tail, and misses kinks
in the bulk. These rules cut the distribution into bins and keep three moments in each.
"""

from typing import NamedTuple

import numpy as np

from qsim import Distribution
from qsim.kit import Floats, atoms


class Rule(NamedTuple):
    """Point masses: `weights[i]` at `nodes[i]`."""

    nodes: Floats
    weights: Floats


def _probability_rule() -> Rule:
    """Gauss-Legendre panels on (0, 1) that narrow towards both ends, where quantiles are steep."""
    halvings = np.concatenate([np.arange(1.5, 9, 0.375), np.arange(9, 48, 1.5)])
    low, middle = 2.0 ** -np.arange(12, 3, -2), np.arange(1, 5) / 8
    edges = np.concatenate([[0], low, middle, 1 - 2.0**-halvings])
    nodes, weights = np.polynomial.legendre.leggauss(4)
    half = np.diff(edges)[:, None] / 2
    return Rule((edges[:-1, None] + half * (nodes + 1)).ravel(), (half * weights).ravel())


_PROBABILITIES = _probability_rule()
_COARSE_CUTS = np.array([0.2, 0.45, 0.7, 0.88, 0.975])
_FINE_CUTS = np.concatenate([[0.01], np.arange(1, 16) / 16, 1 - 0.4 ** np.arange(4, 12)])


def coarse_rule(distribution: Distribution) -> Rule:
    """At most 12 nodes, for products of several rules."""
    return _binned(distribution, _COARSE_CUTS)


def difference_rule(service: Distribution, interarrival: Distribution) -> Rule:
    """A rule for S - T, in bins that widen away from zero and never straddle it."""
    plus, minus = _binned(service, _FINE_CUTS), _binned(interarrival, _FINE_CUTS)
    nodes = np.subtract.outer(plus.nodes, minus.nodes).ravel()
    weights = np.outer(plus.weights, minus.weights).ravel()
    spread = np.sqrt(weights @ (nodes - weights @ nodes) ** 2)
    unit = 0.05 * min(service.mean, interarrival.mean, spread or np.inf)
    return _two_nodes_a_bin(Rule(nodes, weights), np.floor(2 * np.arcsinh(nodes / unit)))


def missed_second_moment(distribution: Distribution) -> float:
    """The share of E[X²] that the rules leave out, because it lies too far in the tail."""
    nodes, weights = _detailed(distribution)
    second = distribution.moment(2)
    return abs(1 - float(weights @ nodes**2) / second)


def _detailed(distribution: Distribution) -> Rule:
    """A rule fine enough to replace the distribution, in increasing order."""
    if len((discrete := Rule(*atoms(distribution))).nodes):
        return discrete
    nodes, weights = distribution.ppf(_PROBABILITIES.nodes), _PROBABILITIES.weights
    # Near full load the wait magnifies any error in a mean, so that one is made exact.
    return Rule(nodes * distribution.mean / (weights @ nodes), weights)


def _binned(distribution: Distribution, cuts: Floats) -> Rule:
    rule = _detailed(distribution)
    if len(rule.nodes) > 2 * len(cuts) + 2:
        levels = np.cumsum(rule.weights) - rule.weights / 2
        rule = _two_nodes_a_bin(rule, np.searchsorted(cuts, levels).astype(float))
    nodes, which = np.unique(rule.nodes, return_inverse=True)
    return Rule(nodes, np.bincount(which, rule.weights).astype(float))


def _two_nodes_a_bin(rule: Rule, labels: Floats) -> Rule:
    """Replace the nodes that share a label by the two-point Gauss rule for their three moments."""
    _, first, bins = np.unique(labels, return_index=True, return_inverse=True)
    mass = np.bincount(bins, rule.weights)
    share = rule.weights / mass[bins]
    origin = rule.nodes[first]  # measuring from a node keeps a bin of equal nodes exact
    mean = origin + np.bincount(bins, share * (rule.nodes - origin[bins]))
    offset = rule.nodes - mean[bins]
    variance = np.bincount(bins, share * offset**2)
    varies = variance > 0
    lean = np.bincount(bins, share * offset**3) / np.where(varies, 2 * variance, 1)
    radius = np.sqrt(lean**2 + variance)
    lower = np.where(varies, 0.5 + 0.5 * lean / np.where(varies, radius, 1), 1)
    nodes = np.concatenate([mean + lean - radius, mean + lean + radius])
    weights = np.concatenate([mass * lower, mass * (1 - lower)])
    return Rule(nodes[weights > 0], weights[weights > 0] / mass.sum())
