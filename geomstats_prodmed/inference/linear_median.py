"""The intervals of a linearised median: by the profile score test, or by Wald's method."""

import functools
import math
from collections.abc import Iterable

import numpy as np

from geomstats_prodmed._arrays import Array, Summary
from geomstats_prodmed.factors.frames import COINCIDENT
from geomstats_prodmed.inference import allowances, sign_test, summaries
from geomstats_prodmed.inference.dependence import Dependence
from geomstats_prodmed.inference.linearization import NEAR_CUT, Linearization
from geomstats_prodmed.inference.profile import Inflation, Profile
from geomstats_prodmed.inference.reweighting import JointFit, reweighted_limits
from geomstats_prodmed.inference.uncertainty import KINK, Effect, Remark, Sandwich, around, student
from geomstats_prodmed.solver.objective import coordinates

#: A confidence limit on a circle goes at most this share of the way to the antipode. At the
#: antipode itself, the upper and the lower limit would be the same point.
_INSIDE = 1 - 1e-12


class LinearMedian(Sandwich):
    """A median whose intervals invert the profile score test. Lazy rows get Wald's intervals.

    Attributes
    ----------
    support : float
        The effective number of rows that the Jacobian rests on.
    inflation : callable or None
        As in `Profile`.
    joint : (Dependence, JointFit) or None
        Set if the factor weights are balanced. It holds the dependence of the rows that set those
        weights, and this median as a fit that can be repeated on them.
    """

    def __init__(
        self, dependence: Dependence, linear: Linearization, covariance: Array, support: float
    ) -> None:
        super().__init__(dependence, linear.chart, covariance)
        self.linear = linear
        self.sample = dependence.sample
        self.support = support
        self.inflation: Inflation | None = None
        self.joint: tuple[Dependence, JointFit] | None = None

    @functools.cached_property
    def influence(self) -> Array:
        sample = self.sample.in_memory()
        return sample.values(self.linear.location) * sample.weights

    @functools.cached_property
    def _profile(self) -> Profile:
        """The profile score test of this median, which gives limits in two or more dimensions."""
        if self.joint is not None:
            return Profile(self.dependence, self.linear, self.covariance, weights_are_given=True)
        return Profile(self.dependence, self.linear, self.covariance, self.inflation)

    def under_pooled_weights(self, inflation: Inflation) -> "LinearMedian":
        """Return a group's median with limits that allow for weights estimated from all groups."""
        median = LinearMedian(self.dependence, self.linear, self.covariance, self.support)
        median.inflation = inflation
        return median

    def accepted(self, function: Summary, slopes: Array, level: float) -> tuple[float, float]:
        """Return the least and greatest value of a function that the score test accepts.

        `slopes`, shape=[dim], is the function's gradient at the estimate.
        """
        if self.product.dim == 1:
            return self._accepted_on_line(function, slopes, level)
        low, high = self._profile.limits(function, slopes, level)
        if self.joint is None:
            return low, high
        # Balanced factor weights are estimates too. So the interval is the hull of two: the score
        # interval with the factor weights held fixed, and the function's range over refits of the
        # median and the factor weights to reweighted rows. That range alone can be too narrow: the
        # refits hardly move a median off tied rows, and no row's weight can become negative.
        least, greatest = reweighted_limits(*self.joint, self.covariance, function, slopes, level)
        return min(low, least), max(high, greatest)

    def _accepted_on_line(
        self, function: Summary, slopes: Array, level: float
    ) -> tuple[float, float]:
        """Return a function's confidence limits in one dimension, by inverting the sign test.

        `slopes` is the function's derivative at the estimate, whose sign orients an infinite limit.
        """
        rounding = COINCIDENT * self.chart.resolution[0]
        offsets = sign_test.accepted_range(
            self.dependence, self._logs, self._half_turn, rounding, level
        )
        return self._range_on_line(function, slopes, offsets)

    @functools.cached_property
    def _logs(self) -> Array:
        """In one dimension, the rows' offsets from the estimate, shape=[n]."""
        return self.sample.in_memory().values(functools.partial(coordinates, self.chart))[0]

    @property
    def _half_turn(self) -> float:
        """In one dimension, the distance to the antipode, which is infinite on a line."""
        return self.product.adapters[0].injectivity_radius or math.inf

    def _range_on_line(
        self, function: Summary, slopes: Array, offsets: Iterable[float]
    ) -> tuple[float, float]:
        """Return a function's least and greatest value over some points in one dimension.

        The points are the estimate, and those at the signed distances `offsets` from it. At an
        infinite offset, the function is extrapolated by `slopes`, its derivative at the estimate.
        """
        value = self.value(function)
        values = [value]
        for offset in offsets:
            if math.isinf(offset):
                values.append(offset * slopes[0] if slopes[0] else value)
                continue
            inside = np.clip([offset], -_INSIDE * self._half_turn, _INSIDE * self._half_turn)
            point = self.chart.step(inside)
            values.append(summaries.continued(function, self.chart, value, point)[0])
        return min(values), max(values)

    def _standard_error(self, slopes: Array) -> float:
        """Return the delta-method standard error of a function whose gradient is `slopes`."""
        return math.sqrt(abs(slopes @ self.covariance @ slopes))

    def _score_errors(self, function: Summary, slopes: Array, level: float) -> Array:
        """Return a lower and an upper standard error from a function's score interval.

        Each is the distance from the estimate to one limit, over Student's quantile, shape=[2].
        `slopes` is the function's gradient. Dask arrays allow no score interval, so on them both
        are the delta method's standard error.
        """
        if self.sample.is_lazy:
            return np.full(2, self._standard_error(slopes))
        if self.product.dim == 1 and np.abs(self._logs).max() <= NEAR_CUT * self._half_turn:
            levels = sign_test.median_levels(self.dependence, np.sign(self._logs) / 2, level)
            offsets = sign_test.interpolated(self._logs, self.sample.in_memory().weights, levels)
            ends = self._range_on_line(function, slopes, offsets)
        else:
            ends = self.accepted(function, slopes, level)
        return np.abs(np.subtract(ends, self.value(function))) / student(self.df, level)

    def band(self, function: Summary, slopes: Array, critical: float, wald: bool) -> Effect:
        """Return a function's limits at the `critical` value of a path's simultaneous band."""
        value = self.value(function)
        if wald:
            margin = critical * self._standard_error(slopes)
            return Effect(value, value - margin, value + margin)
        return Effect(value, *self.accepted(function, slopes, self.dependence.level(critical)))

    def _wald_limits(self, function: Summary, slopes: Array, level: float) -> tuple[float, float]:
        """Return Wald's limits: a function's estimate ± a multiple of its standard error.

        `slopes` is the function's gradient at the estimate.
        """
        critical = self.dependence.critical(level)
        if self.support < min(allowances.FEW_JACOBIAN_ROWS, self.dependence.df):
            critical = student(max(self.support, 2), level)
        margin = critical * self._standard_error(slopes)
        value = self.value(function)
        return value - margin, value + margin

    def interval(self, function: Summary, level: float, wald: bool = False) -> Effect:
        wald = wald or self.sample.is_lazy
        is_wide = self._wide_entry(function) is not None
        slopes = self.slopes(function)
        if is_wide and not wald:
            margins = self.errors(function, level) * student(self.df, level)
            inflation = 1.0 if self.inflation is None else self.inflation(slopes)
            return around(self.value(function), *inflation * margins)
        find_limits = self._wald_limits if wald else self.accepted
        low, high = find_limits(function, slopes, level)
        is_kinked = not is_wide and summaries.has_kink_at(function, self.chart, self.covariance)
        return Effect(self.value(function), low, high, caution=Remark(KINK) if is_kinked else None)
