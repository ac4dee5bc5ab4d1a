"""A supporting test that a group's rows lie far from a point, where the sign test is blind.

The sign test sees only directions. Those cancel at the antipode of a median too, and a small
group has too few patterns of signs to stand out among many groups. So this test asks, by
Student's t, whether the rows are nearer to a centre of their own than to the point. The centre
is cross-fitted: each row is measured against one that was fitted without its fold.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special, stats

from geomstats_prodmed._arrays import EPS, TINY, Array
from geomstats_prodmed.batch.segments import Groups
from geomstats_prodmed.comparisons.design import SEPARATION_SHARE
from geomstats_prodmed.factors.base import Adapter
from geomstats_prodmed.factors.frames import OutsideError

#: The number of cross-fitting folds. A row's distance is measured to a centre of its group that was
#: fitted without the row's fold. More folds would cost more fits, and gain little.
_FOLDS = 4
#: The test that a group lies far from a point is first run cheaply, with the group's centre fitted
#: to all its rows. If that p-value exceeds this, the cross-fitted test is skipped, since its
#: p-value could only be larger.
_PROMISING = 0.02
#: The Mann–Whitney test uses its exact law if neither sample has more independent units than this,
#: since that law is then quick to compute.
_EXACT_RANKS = 50


class Separation(NamedTuple):
    """Rows of one factor, with the number of each one's independent unit."""

    adapter: Adapter
    rows: Array
    weights: Array
    units: Array

    def of(self, chosen: Array) -> "Separation":
        """Return some of the rows."""
        return Separation(self.adapter, self.rows[chosen], self.weights[chosen], self.units[chosen])

    def _distances(self, point: Array) -> Array:
        """Return each row's distance from a point, shape=[n]."""
        return np.linalg.norm(self.adapter.offsets(self.adapter.frame(point), self.rows), axis=0)

    def _by_unit(self, values: Array) -> tuple[Array, Array]:
        """Return the weighted mean of the rows' values in each independent unit, or cluster.

        The second result is each unit's share of the weight.
        """
        codes = np.unique(self.units, return_inverse=True)[1]
        masses = np.bincount(codes, self.weights)
        return np.bincount(codes, self.weights * values) / masses, masses / masses.sum()

    def _student(self, gains: Array) -> float:
        """Return the one-sided p-value of Student's test that the mean of `gains` is positive.

        A row's gain is its distance to the hypothesised median, less its distance to its own
        group's centre. Gains are first averaged within each independent unit, such as a cluster.
        """
        means, shares = self._by_unit(gains)
        mean = shares @ means
        df = 1 / (shares @ shares) - 1
        if not (mean > 0 and df >= 1):
            return 1.0
        error = np.linalg.norm(shares * (means / mean - 1)) * math.sqrt(1 + 1 / df)
        return float(special.stdtr(df, -1 / max(error, EPS)))

    def pvalue(
        self, point: Array, own: Array, others: Callable[[], "Separation"] | None = None
    ) -> float:
        """Return the p-value for the rows' median being `point`, against its being near `own`.

        A few rows from two tight clusters can all fall in one, which fools Student's test. So if
        `others` gives the other groups' rows, these rows must also differ from those by the
        Mann–Whitney test, which holds for any law.
        """
        try:
            there = self._distances(point)
            if self._student(there - self._distances(own)) > _PROMISING:
                return 1.0
            folds = np.unique(self.units, return_inverse=True)[1] % _FOLDS
            gains = there.copy()
            for fold in np.unique(folds):
                centre = self.adapter.start(self.rows[folds != fold], self.weights[folds != fold])
                gains[folds == fold] -= self.of(folds == fold)._distances(centre)
            pvalue = self._student(gains)
            if pvalue > _PROMISING or others is None:
                return pvalue
            rest = others()
            theirs = rest._by_unit(rest._distances(point) - rest._distances(own))[0]
        except OutsideError:
            return 1.0
        ours = self._by_unit(gains)[0]
        method = "exact" if max(len(ours), len(theirs)) <= _EXACT_RANKS else "asymptotic"
        ranks = stats.mannwhitneyu(ours, theirs, alternative="greater", method=method)
        return max(pvalue, ranks.pvalue)


def any_separated(groups: Groups, units: Array, point: Array, centres: Array) -> float:
    """Return one p-value for any group lying apart from the pooled median `point`.

    The groups are those of one factor, and `centres` are their own medians.
    """
    sample = groups.sample
    count = len(centres)
    whole = Separation(sample.product.adapters[0], groups.parts[0], sample.weights, units)
    pvalues = np.ones(count)
    for g, rows in enumerate(groups.members):
        others = functools.partial(_others, whole, groups.codes, g)
        pvalues[g] = whole.of(rows).pvalue(point, centres[g], others)
    # Even without a true difference, each of m independent clusters may have its own random
    # difference between the groups, and all m have the same sign with probability 2^(1 − m). No
    # p-value may be smaller. The bound is multiplied by `SEPARATION_SHARE`, by which the caller
    # divides the p-value.
    least = SEPARATION_SHARE * 2.0 ** (1 - len(np.unique(units)))
    if count == 2:
        return min(max(2 * pvalues.min(), least), 1)
    # The groups' p-values are combined in two ways. Bonferroni's rule is powerful if one group lies
    # far away, and Fisher's method if several do. Each gets half of the level, so the smaller
    # result is doubled.
    bonferroni = count * pvalues.min()
    fisher = special.chdtrc(2 * count, -2 * np.log(np.maximum(pvalues, TINY)).sum())
    return float(np.clip(2 * min(bonferroni, fisher), least, 1))


def _others(whole: Separation, codes: Array, g: int) -> Separation:
    """Return the rows of `whole` outside group g. `codes` holds each row's group."""
    return whole.of(codes != g)
