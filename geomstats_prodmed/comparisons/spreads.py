"""Each group's spread in a factor: the median distance to its own median there.

The test of equal spreads compares the mean distances, as Brown and Forsythe's (1974) does, but caps
them so that outliers cannot sway it. Both the test and the intervals allow for the estimated
centre. That lies nearer to the rows than the true one does, and where the rows are skewed, its
error moves their distances.
"""

import contextlib
import functools
import math
from typing import NamedTuple

import numpy as np

from geomstats_prodmed._arrays import TINY, Array
from geomstats_prodmed._quantiles import midpoint_median, quantile_bounds
from geomstats_prodmed.comparisons.design import Design
from geomstats_prodmed.comparisons.limits import as_sample, dependence_of, linearised
from geomstats_prodmed.comparisons.location import flipped
from geomstats_prodmed.exceptions import InferenceError
from geomstats_prodmed.geometry.product import NormalChart
from geomstats_prodmed.inference import allowances
from geomstats_prodmed.inference.sign_test import interpolated, median_levels
from geomstats_prodmed.inference.tests import SignFlips
from geomstats_prodmed.inference.uncertainty import Effect, or_reason, student
from geomstats_prodmed.inputs.sample import Chunk, MemorySample
from geomstats_prodmed.solver.objective import factor_directions, factor_distances
from geomstats_prodmed.solver.ties import are_heavy
from geomstats_prodmed.weighting.calibrated import centre_inverse

#: Distances that differ by at most this share count as equal, so that the ties among rounded rows
#: survive floating-point error.
_SAME = 1e-9
#: Rows lie nearer to their estimated median than to the true one, so their distances are divided by
#: the square root of r, the estimated ratio of the squared distances. This is the least r that is
#: used, which is its value for two rows.
_LEAST_LEFT = 0.5
#: The test that groups are equally dispersed caps the rows' distances from their medians, so that
#: outliers cannot sway it. The cap is this multiple of a high quantile of the distances. For one
#: normal variable, that is about four times the median distance.
_CAP = 2
#: The test that groups are equally dispersed caps the rows' distances from their medians at a
#: multiple of this quantile. Only positive distances count, so that many zeros cannot bring the cap
#: to 0.
_CAPPED_LEVEL = 0.8


class _Group(NamedTuple):
    """One group's rows in one factor, as distances and directions from their median.

    Attributes
    ----------
    directions : array, shape=[dim, n]
        The unit vectors from the median towards the rows.
    units : array of int, shape=[n]
        The number of each row's independent unit: its cluster, its subject or itself.
    """

    sample: MemorySample
    chart: NormalChart
    distances: Array
    directions: Array
    units: Array

    @property
    def stretch(self) -> float:
        """The ratio of the distances from the true centre to those from the estimated one."""
        # If many rows equal the median, it has no sampling error, so the distances need no
        # correction. Scaling them would also separate distances that are equal across groups, which
        # would bias the test of equal dispersion towards rejection.
        if are_heavy(self.sample, self.distances == 0):
            return 1.0
        sums = [np.bincount(self.units, self.sample.weights * own) for own in self.directions]
        return 1 / math.sqrt(max(1 - np.sum(np.square(sums)), _LEAST_LEFT))

    def centre_error(self, mean_direction: Array) -> Array:
        """Return each row's influence on the centre's position along a vector, shape=[n]."""
        with contextlib.suppress(InferenceError):
            return centre_inverse(self.sample, self.chart, mean_direction) @ self.directions
        return np.zeros(self.sample.n)

    def _between(self, low: float, high: float) -> Array:
        """Flag the rows whose distances from the median lie in [low, high], up to rounding."""
        return (self.distances >= low * (1 - _SAME)) & (self.distances <= high * (1 + _SAME))

    def has_copies(self, low: float, high: float) -> bool:
        """Tell whether three or more of the rows with distances in a range are the same point."""
        logs = (self.directions * self.distances)[:, self._between(low, high)]
        return np.unique(logs, axis=1, return_counts=True)[1].max(initial=0) > 2

    def mean_direction(self, low: float, high: float) -> tuple[Array, float]:
        """Return the direction in which the rows in a range of distances lie on average.

        It is a unit vector, and arbitrary if their mean is 0. The second result is the share of
        that mean's length that is more than sampling noise, if the range holds half of the rows.
        """
        near = self.sample.weights * self._between(low, high)
        shares = near / max(near.sum(), TINY)
        mean_direction = self.directions @ shares
        noise = np.sum(np.bincount(self.units, shares) ** 2) / 2
        hidden = 0.0
        if len(mean_direction) == 1:
            hidden = min(allowances.HIDDEN_SKEWNESS * math.sqrt(noise), 1)
        square = mean_direction @ mean_direction
        if not square:
            return np.eye(len(mean_direction))[0], hidden
        return mean_direction / math.sqrt(square), math.sqrt(max(1 - noise / square, hidden**2))

    def quantiles(self, move: Array, levels: Array) -> Array:
        """Return quantiles of the distances from a point that lies `move` away from the centre."""
        chart = self.sample.product.chart(self.chart.step(move))
        distances = self.sample.values(functools.partial(factor_distances, chart))[0]
        return interpolated(distances, self.sample.weights, levels)


class Spreads:
    """The distances of one factor's rows to their groups' medians."""

    def __init__(self, design: Design, j: int) -> None:
        self.design = design
        self.own = design.factors[j]
        self.groups = dict[int, _Group]()
        for k, (g, rows) in enumerate(zip(self.own.kept.tolist(), self.own.members, strict=True)):
            chart = self.own.sample.product.chart(design.factor_median(g, j))
            found = self.own[k].values(functools.partial(_polar, chart))
            units = np.unique(design.units[self.own.rows[rows]], return_inverse=True)[1]
            self.groups[g] = _Group(self.own[k], chart, found[0], found[1:], units)

    def effect(self, g: int, level: float) -> Effect:
        """Return a group's spread, with its limits."""
        group = self.groups[g]
        spread = float(midpoint_median(group.distances[None], group.sample.weights)[0])
        return or_reason(spread, functools.partial(self._effect, g, spread, level))

    def _effect(self, g: int, spread: float, level: float) -> Effect:
        """Return `spread`, the median distance of group g's rows, with confidence limits.

        The distances are measured from the group's estimated median. The limits are those of the
        sign test, widened for that median's sampling error.
        """
        group = self.groups[g]
        subject = f"group {self.design.labels.name(g)}"
        distances = group.distances
        weights = group.sample.weights
        dependence = dependence_of(
            as_sample(distances, weights), self.design.shared(group.units), subject
        )
        signs = np.sign(distances - spread) * (np.abs(distances - spread) > _SAME * spread)
        levels = median_levels(dependence, signs / 2, level)
        low, high = interpolated(distances, weights, levels)
        # Distances are measured from the group's estimated median. Its error changes the median
        # distance if the rows lie mostly to one side of it, or if many are copies of one point. So
        # the limits are also computed from centres that are shifted both ways along the rows' mean
        # direction, and the widest are kept.
        if group.has_copies(low, high):
            ends = [low, high]
            axis = group.mean_direction(low, high)[0]
            share = 1.0
        else:
            ends = [group.stretch * low, group.stretch * high]
            axis, share = group.mean_direction(0, spread)
        for margin in self._centre_margins(g, axis, level) if share else ():
            ends += [*group.quantiles(share * margin * axis, levels)]
        return Effect(spread, min(spread, *ends), max(spread, *ends))

    def _centre_margins(self, g: int, axis: Array, level: float) -> Array:
        """Return the two margins of error of group g's median along the unit vector `axis`.

        The first is negative or 0. The result is empty if the median cannot be linearised.
        """
        group = self.groups[g]
        sample = MemorySample.of(group.sample.product, group.sample.parts, group.sample.weights)
        dependence = dependence_of(sample, self.design.shared(group.units), "a group")
        try:
            centre = linearised(dependence, np.ones(1), group.chart.point, "a group")
        except InferenceError:
            # The group's median cannot be linearised, as when many rows tie on it. Sampling does
            # not move such a tied median, so it gets no margin of error.
            return np.zeros(0)
        return centre.errors_along(0, axis, level) * student(centre.df, level) * [-1, 1]

    def statistics(self, flips: SignFlips) -> Array:
        """Return the statistic for equal spreads: as observed, and for each flip."""
        groups = self.own
        weights = self.own.sample.weights
        values = np.empty(len(weights))
        for rows, group in zip(groups.members, self.groups.values(), strict=True):
            values[rows] = group.distances * group.stretch
        away = values > 0
        if not away.any():
            return np.zeros(len(flips.signs) + 1)
        shares = weights[away] / weights[away].sum()
        cap = _CAP * quantile_bounds(values[None, away], shares, _CAPPED_LEVEL).mean()
        for rows, group in zip(groups.members, self.groups.values(), strict=True):
            # The group's median is estimated, so each row also affects the mean capped distance by
            # moving that median. This influence is added to the row's value. The gradient in the
            # median is minus the weighted sum of the directions to the rows within the cap. All
            # directions sum to 0, so that equals the sum beyond the cap.
            mean_direction = group.directions @ (group.sample.weights * (values[rows] > cap))
            errors = group.centre_error(mean_direction)
            values[rows] = np.minimum(values[rows], cap) + errors - group.sample.weights @ errors
        scores = (values - weights @ values) / cap
        return flipped(groups, scores[None] * (np.ptp(scores) > _SAME), flips.of(groups.rows))


def _polar(chart: NormalChart, chunk: Chunk) -> Array:
    """Return each row's distance from the chart's origin, and its direction from there.

    The distance is stacked on the unit vector, shape=[1 + dim, n].
    """
    return np.vstack(factor_directions(chart, chunk))
