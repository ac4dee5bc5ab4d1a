"""The uncertainty of one median: intervals, one-sided errors, and a radius for each factor.

A factor's radius is the quantile of the distance from the estimate to the truth: Fisher's (1953)
α95 on a sphere. It comes from the factor's covariance, whose main axes are rescaled to their score
intervals, and from an F law with the same first two moments as the squared distance.
"""

import functools
import math
from collections.abc import Sequence

import numpy as np
from scipy import special

from geomstats_prodmed._arrays import Array, BackendArray, Summary, to_numpy
from geomstats_prodmed.estimators.state import Conventions
from geomstats_prodmed.inference import summaries, tilting
from geomstats_prodmed.inference.dependence import Dependence, FewSums
from geomstats_prodmed.inference.linearization import Linearization
from geomstats_prodmed.inference.quantiles import interpolated, order_limits
from geomstats_prodmed.solver.objective import coordinates

#: Each axis costs a score interval. The remaining ones take the mean rescaling of these.
_SCALED_AXES = 3
#: Rows beyond this share of the way to the antipode may change sides within an interval.
_NEAR_CUT = 0.75


class Centre:
    """A linearised median, and what is assumed of its rows.

    Parameters
    ----------
    covariance : array, shape=[dim, dim]
        Of the estimate, in the chart of `linear`.

    Attributes
    ----------
    df : float
        The degrees of freedom of a variance, finite for independent rows too.
    """

    def __init__(
        self,
        dependence: Dependence,
        linear: Linearization,
        covariance: Array,
        conventions: Conventions,
    ) -> None:
        self.dependence, self.linear, self.covariance = dependence, linear, covariance
        self.conventions, self.sample, self.chart = conventions, dependence.sample, linear.chart
        self.df = min(dependence.df, self.sample.n - 1)
        #: Whether the sign test applies, which needs one number and equal, independent rows.
        self.by_signs = (
            self.sample.product.dim == 1
            and dependence.df == math.inf
            and conventions.allows_for_few_rows
        )
        self._blocks: dict[tuple[int, float], Array] = {}

    def value(self, function: Summary) -> float:
        """Return a function at the estimate."""
        return summaries.evaluate(function, self.sample.product.layout.join(self.chart.point))

    @functools.cached_property
    def _logs(self) -> Array:
        return self.sample.in_memory().values(functools.partial(coordinates, self.chart))[0]

    def _along_line(self, function: Summary, logs: Array) -> list[float]:
        value, points = self.value(function), (self.chart.step(log[None]) for log in logs)
        return [value, *[summaries.continued(function, self.chart, value, p)[0] for p in points]]

    def _wraps(self) -> bool:
        radius = self.sample.product.adapters[0].injectivity_radius
        return bool(0 < _NEAR_CUT * radius < np.abs(self._logs).max())

    def interval(self, function: Summary, level: float) -> tuple[float, float]:
        """Return the range of a function over what the score test accepts."""
        ends = []
        if self.by_signs:
            ends += self._along_line(function, order_limits(self._logs, level))
        if not self.by_signs or self._wraps():
            critical = self.dependence.critical(level)
            ends += tilting.score_range(
                self.conventions, self.dependence, self.linear, self.covariance, function, critical
            )
        return min(ends), max(ends)

    def wald_error(self, function: Summary) -> float:
        """Return a function's standard error by the delta method."""
        slopes = summaries.gradient(function, self.chart, self.covariance)
        return math.sqrt(abs(slopes @ self.covariance @ slopes))

    def errors(self, function: Summary, level: float) -> Array:
        """Return the arms of a function's interval over their t quantile: below, and above."""
        if self.sample.is_lazy:
            return np.full(2, self.wald_error(function))
        if self.sample.product.dim == 1 and not self._wraps():
            levels = median_levels(self.dependence, np.sign(self._logs) / 2, level)
            logs = interpolated(self._logs, self.sample.in_memory().weights, levels)
            ends = self._along_line(function, logs)
        else:
            ends = list(self.interval(function, level))
        return np.abs([min(ends), max(ends)] - np.array(self.value(function))) / student(
            self.df, level
        )

    def cluster_effects(self, slopes: Array) -> Array:
        """Return each cluster's influence on a linear function. The rows must be in clusters."""
        assert isinstance(self.dependence, FewSums)
        return self.dependence.cluster_sums(lambda c: slopes[None] @ self.linear.location(c))[1][0]

    def factor_covariance(self, j: int, level: float) -> Array:
        """Return factor j's block of the covariance, rescaled to agree with score intervals."""
        if (j, level) not in self._blocks:
            product = self.sample.product
            variances, axes = np.linalg.eigh(self.covariance[product.blocks[j], product.blocks[j]])
            variances, ratios = np.maximum(variances, 0), np.ones(len(variances))
            for k in np.flatnonzero(variances)[-_SCALED_AXES:]:
                along = functools.partial(self._coordinate, j, axes[:, k])
                ratios[k] = np.mean(self.errors(along, level) ** 2) / variances[k]
            ratios[:-_SCALED_AXES] = ratios[-_SCALED_AXES:].mean()
            self._blocks[j, level] = (axes * variances * ratios) @ axes.T
        return self._blocks[j, level]

    def _coordinate(self, j: int, axis: Array, point: BackendArray) -> float:
        product = self.sample.product
        part = product.layout.split(to_numpy(point))[j]
        return (axis @ product.adapters[j].coords(self.chart.frames[j], part[None])).item()

    def radius(self, j: int, level: float) -> float:
        """Return the distance in factor j within which the true median lies."""
        radius = ball_radius([self.factor_covariance(j, level)], [self.df], level)
        return min(radius, self.sample.product.adapters[j].diameter)


def student(df: float, level: float) -> float:
    """Return the two-sided quantile of Student's law."""
    return float(special.stdtrit(df, (1 + level) / 2))


def pooled_df(variances: Sequence[float], dfs: Sequence[float]) -> float:
    """Return the degrees of freedom of a sum of estimated variances, by its two moments."""
    if not sum(variances):
        return min(dfs)
    return float(1 / np.sum((np.array(variances) / sum(variances)) ** 2 / dfs))


def ball_radius(covariances: Sequence[Array], dfs: Sequence[float], level: float) -> float:
    """Return a quantile of the length of a sum of independent errors."""
    traces = [float(np.trace(covariance)) for covariance in covariances]
    if not (total := sum(traces)):
        return 0.0
    # Each error's number of effective dimensions, averaged by size.
    dims = [1 / np.sum((c / t) ** 2) if t else 0 for c, t in zip(covariances, traces, strict=True)]
    dim = float(np.dot(dims, traces)) / total
    return math.sqrt(total * special.fdtri(dim, dim * pooled_df(traces, dfs), level))


def median_levels(dependence: Dependence, scores: Array, level: float) -> Array:
    """Return the levels of the quantiles that bound a median, given the rows' half signs."""
    sample = dependence.sample
    by_row = np.zeros((1, sample.n_rows))
    by_row[0, sample.index] = scores
    variance = dependence.covariance(lambda chunk: by_row[:, chunk.index]).item()
    # Rows that tie have no sign, but would get one if the rounding were undone.
    signed = sample.in_memory().weights @ (scores != 0)
    variance = variance / signed if signed else 0.25 / sample.n_effective
    # Equal, independent signs have a known variance.
    return 0.5 + np.array([-1, 1]) * dependence.critical(level) * math.sqrt(variance)
