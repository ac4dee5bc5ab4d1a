"""Each group's spread in a factor: the median distance to its own median there.

Spreads are compared by testing the medians of those distances, in the manner of Brown and Forsythe
(1974). Two corrections allow for the estimated centre. It lies nearer to the rows than the true one
does. And where the rows are skewed, its error moves the spread.
"""

import contextlib
import functools
import math

import numpy as np

from geomstats_prodmed._arrays import TINY, Array
from geomstats_prodmed._quantiles import midpoint_median
from geomstats_prodmed.batch.segments import Groups
from geomstats_prodmed.exceptions import InferenceError
from geomstats_prodmed.geometry.product import NormalChart
from geomstats_prodmed.inference.groups.design import Design, as_sample
from geomstats_prodmed.inference.groups.location import statistics
from geomstats_prodmed.inference.score import interpolated, median_levels
from geomstats_prodmed.inference.tests import SignFlips
from geomstats_prodmed.inference.uncertainty import Effect, or_gap
from geomstats_prodmed.inputs.sample import Chunk, MemorySample
from geomstats_prodmed.solver.implicit import density_window
from geomstats_prodmed.solver.objective import factor_directions
from geomstats_prodmed.weighting.calibrated import centre_inverse

#: Distances within this share of the pooled spread are equal, as those of rounded rows are.
_SAME = 1e-9
#: A centre is taken to leave at least this share of the squared distances, as two rows' does.
_LEAST_LEFT = 0.5


class Spreads:
    """The distances of one factor's rows to their groups' medians.

    Attributes
    ----------
    distances : array, shape=[n]
    merged : array, shape=[n]
        The same, with ties made exact.
    corrections : array, shape=[n]
        What the estimated centres add to the signs of the distances about their median.
    trusted : array, shape=[n_groups]
        Shrinks `corrections`. Intervals apply it; tests use the full correction.
    offsets : array, shape=[n]
        What `stretches` adds to the mean of those signs.
    stretches : array, shape=[n_groups]
        What distances to the true centres would be, over those to the estimated ones.
    """

    def __init__(self, design: Design, j: int) -> None:
        self.design, groups = design, design.factors[j]
        self.distances, self.corrections = np.zeros((2, design.sample.n))
        self.stretches, self.offsets = np.ones(design.count), np.zeros(design.sample.n)
        self.trusted, self.dim = np.zeros(design.count), groups.sample.product.dim
        for g, rows in enumerate(groups.members):
            sample = groups[g]
            chart = sample.product.chart(design.factor_median(g, j))
            found = sample.values(functools.partial(_polar, chart))
            self.distances[rows] = found[0]
            self._correct(g, sample, chart, found[0], found[1:])
        typical = np.median(self.distances[self.distances > 0]) if self.distances.any() else 1.0
        self.merged = _merged(self.distances, _SAME * typical)

    def _correct(
        self, g: int, sample: MemorySample, chart: NormalChart, distances: Array, units: Array
    ) -> None:
        rows, weights = self.design.groups.members[g], sample.weights
        codes = np.unique(self.design.units[rows], return_inverse=True)[1]
        sums = np.array([np.bincount(codes, weights * entries) for entries in units])
        self.stretches[g] = 1 / math.sqrt(max(1 - np.sum(sums**2), _LEAST_LEFT))
        low, high = interpolated(distances, weights, np.array(density_window(sample)))
        near = weights * ((distances >= low) & (distances <= high))
        if not (high - low > _SAME * high and near.any()):
            return
        density, shares = near.sum() / (high - low), near / near.sum()
        spread = midpoint_median(distances[None], weights)[0]
        self.offsets[rows] = 2 * density * spread * (self.stretches[g] - 1)
        # The mean direction of the rows near the spread, and its square under symmetry.
        lean, noise = units @ shares, np.sum(np.bincount(codes, shares) ** 2)
        with contextlib.suppress(InferenceError):
            self.corrections[rows] = -2 * density * centre_inverse(sample, chart, lean) @ units
        self.trusted[g] = math.sqrt(max(1 - noise / max(lean @ lean, TINY), 0))

    def effect(self, g: int, level: float) -> Effect:
        """Return a group's spread, with its limits."""
        return or_gap(self.estimate(g), functools.partial(self._effect, g, level))

    def _effect(self, g: int, level: float) -> Effect:
        rows, spread = self.design.groups.members[g], self.estimate(g)
        dependence = self.design.dependence(g, self.distances[rows])
        sample = dependence.sample.in_memory()
        middle = midpoint_median(self.merged[None, rows], sample.weights)[0]
        signs = np.sign(self.merged[rows] - middle) + self.trusted[g] * self.corrections[rows]
        levels = median_levels(dependence, signs / 2, level)
        low, high = self.stretches[g] * interpolated(self.distances[rows], sample.weights, levels)
        if np.ptp(interpolated(self.merged[rows], sample.weights, levels)) == 0:
            return Effect(spread, spread, spread)
        return Effect(spread, min(low, spread), max(high, spread))

    def estimate(self, g: int) -> float:
        """Return a group's spread."""
        rows = self.design.groups.members[g]
        return float(
            midpoint_median(self.distances[None, rows], self.design.sample.weights[rows])[0]
        )

    def statistics(self, flips: SignFlips) -> Array:
        """Return the statistic for equal spreads: as observed, and for each flip."""
        sample, members = (
            as_sample(self.merged, self.design.sample.weights),
            self.design.groups.members,
        )
        if not np.ptp(
            [midpoint_median(self.merged[None, rows], sample.weights[rows]) for rows in members]
        ):
            # Tied distances can fall differently about one spread, which is not the question.
            return np.zeros(len(flips.signs) + 1)
        pooled = [midpoint_median(self.merged[None], sample.weights)]
        extra = (self.corrections + self.offsets)[None]
        # Off a line, a centre's error splits tied distances, and differently in each group.
        error = pooled[0][0] * math.sqrt(1 - self.stretches.max() ** -2) if self.dim > 1 else 0.0
        groups = Groups(sample, self.design.groups.codes)
        found = statistics(groups, pooled, np.ones(1), flips, extra, error)[0]
        # The corrections are of first order, which is too little for a small, skewed group.
        found[0] *= 1 - 1 / self.design.groups.sizes.min()
        return found


def _polar(chart: NormalChart, chunk: Chunk) -> Array:
    return np.vstack(factor_directions(chart, chunk))


def _merged(values: Array, tolerance: float) -> Array:
    """Give each run of values that differ by rounding its least one."""
    order = np.argsort(values)
    firsts = np.diff(values[order], prepend=-np.inf) > tolerance
    merged = np.empty_like(values)
    merged[order] = values[order][firsts][np.cumsum(firsts) - 1]
    return merged
