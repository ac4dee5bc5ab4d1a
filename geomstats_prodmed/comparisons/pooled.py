"""How factor weights that were estimated on the pooled rows move the groups' medians.

Stack the weights' equations with each group's (Stefanski and Boos, 2002). Row i then has the
influence

    -A⁻¹ψᵢ / W · 1{i is in the group}  -  A⁻¹B φᵢ

on a group's median, where W is the group's share of the weight, A and B are the derivatives of its
mean score, and φᵢ is the row's influence on the log factor weights. So every row bears on every
group.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from geomstats_prodmed._arrays import Array
from geomstats_prodmed.inference.dependence import Dependence
from geomstats_prodmed.inference.linearization import Linearization
from geomstats_prodmed.inference.reweighting import JointFit
from geomstats_prodmed.inputs.sample import MemorySample
from geomstats_prodmed.solver.fit import MedianFit
from geomstats_prodmed.solver.objective import Request
from geomstats_prodmed.solver.quadratic import QuadraticModel
from geomstats_prodmed.weighting.rule import Rule


@dataclass
class Member:
    """One group, with its median linearised under the fitted weights.

    Attributes
    ----------
    rows : array of int, shape=[m]
        Its places among the pooled rows.
    sample : MemorySample
    linear : Linearization
    """

    rows: Array
    sample: MemorySample
    linear: Linearization

    @functools.cached_property
    def _influence(self) -> Array:
        """The influence of each of the group's rows on its median, at fixed factor weights."""
        return self.sample.values(self.linear.location)

    def direct_influence(self, slopes: Array, pooled_weights: Array) -> Array:
        """Return all rows' influence on a linear function of the median, at fixed weights."""
        influence = np.zeros(len(pooled_weights))
        share = pooled_weights[self.rows].sum()
        influence[self.rows] = slopes @ self._influence / share
        return influence


class PooledWeights:
    """The estimated factor weights of a comparison.

    Parameters
    ----------
    dependence : Dependence
        Of the pooled rows.
    rule : Rule
    fit : MedianFit
        The rule's fit to the pooled rows.

    Raises
    ------
    InferenceError
        If the weights have no influence function, as when `clip` set them.
    """

    def __init__(self, dependence: Dependence, rule: Rule, fit: MedianFit) -> None:
        self.dependence = dependence
        sample = dependence.sample.in_memory()
        self.sample = sample
        chart = sample.product.chart(fit.point)
        request = Request(fit.factor_weights, True, rule.divisors(sample.product))
        on_weights = rule.weight_influence(
            sample, QuadraticModel(sample, request, chart), fit.learnt
        )
        self.fit = JointFit(sample, rule, on_weights, fit.factor_weights, chart)
        #: Each row's influence on the log factor weights, shape=[K, n].
        self.influence = self.fit.weight_influence

    def inflation(self, members: Sequence[Member], slopes: Sequence[Array]) -> float:
        """Return how many times larger a standard error is because the weights were estimated.

        The error is that of Σ slopesₖᵀ mₖ, for the medians mₖ of some groups.
        """
        direct = np.zeros(self.sample.n)
        by_weights = np.zeros(len(self.influence))
        for member, own_slopes in zip(members, slopes, strict=True):
            direct += member.direct_influence(own_slopes, self.sample.weights)
            by_weights += own_slopes @ member.linear.response
        both = np.array([direct, direct + by_weights @ self.influence])
        fixed, stacked = np.diag(self.dependence.covariance(self.sample.lookup(both)))
        return math.sqrt(stacked / fixed) if fixed > 0 else 1.0
