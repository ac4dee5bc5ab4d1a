"""Intervals, regions and bands from bootstrap replicates."""

from __future__ import annotations

import contextlib
import functools
import math
import warnings
from collections.abc import Callable, Sequence

import numpy as np
from scipy import special

from geomstats_prodmed._arrays import Array, BackendArray, Seed, Summary, check_memory, to_numpy
from geomstats_prodmed.exceptions import InferenceError, InferenceWarning
from geomstats_prodmed.geometry.product import NormalChart
from geomstats_prodmed.geometry.weights import log_odds
from geomstats_prodmed.inference import score, summaries
from geomstats_prodmed.inference.dependence import Dependence
from geomstats_prodmed.inference.mean_tests import PER_DIMENSION, mahalanobis
from geomstats_prodmed.inference.printing import Table, check_level, frozen
from geomstats_prodmed.inference.region import Region
from geomstats_prodmed.inference.result import (
    Interval,
    Result,
    check_method,
    factor_errors,
    path_table,
)
from geomstats_prodmed.inference.source import Source
from geomstats_prodmed.inputs.tables.output import possible
from geomstats_prodmed.solver.quadratic import prefers_dense
from geomstats_prodmed.weighting.rule import WeightInfluence

#: If this share of the replicates, and this many, lie on one side of the estimate and none on the
#: other, the function turns there. Ties leave more of them on the estimate.
_ONE_SIDED, _ENOUGH = 0.75, 20


class _Replicates(Result):
    """Replicates of one or more medians. Private arrays always have a grid axis."""

    estimates: BackendArray
    factor_weights: BackendArray
    factor_standard_errors: BackendArray
    n_resamples: int
    n_failed: int
    _estimates: Array
    _weights: Array
    #: The replicates in each chart, shape=[n_medians, dim, n_replicates].
    _coords: Array

    def __init__(
        self,
        source: Source,
        dependence: Dependence,
        notes: Sequence[str],
        estimates: Array,
        weights: Array,
        n_failed: int,
    ) -> None:
        super().__init__(
            source, dependence, notes, estimates=estimates, weights=weights, n_failed=n_failed
        )
        product, is_path, charts = source.sample.product, self._is_path, self._charts
        coords = np.array(
            [c.logs(product.layout.split(estimates[:, k]))[0] for k, c in enumerate(charts)]
        )
        self._set(_estimates=estimates, _weights=weights, _coords=coords)
        self._set(
            estimates=frozen(estimates if is_path else estimates[:, 0]),
            factor_weights=frozen(weights if is_path else weights[:, 0]),
            factor_standard_errors=self._public(
                factor_errors(product, coords.var(axis=2, ddof=1) * self._inflation)
            ),
            n_resamples=len(estimates) + n_failed,
            n_failed=n_failed,
        )

    @property
    def _inflation(self) -> float:
        """The factor on the replicates' variances in what is shown."""
        return self._dependence.reported(1.0, self._dependence.shortfall)

    def _percentiles(self, values: Array, centre: Array, confidence_level: float) -> Array:
        """Return the ends, shape=[2, ...], moved outward where the resamples vary too little."""
        level = check_level(confidence_level)
        ends = np.quantile(values, [(1 - level) / 2, (1 + level) / 2], axis=0, method="weibull")
        return ends + (self._dependence.widening(level) - 1) * (ends - centre)

    @functools.cached_property
    def covariance(self) -> BackendArray:
        """The covariance of the replicates in `basis`, shape=[..., dim, dim]."""
        size, dim, count = self._coords.shape
        check_memory(
            f"A covariance in {dim} dimensions",
            2 * size * dim**2,
            "Use factor_standard_errors or interval.",
        )
        centred = self._coords - self._coords.mean(axis=2, keepdims=True)
        return self._public(centred @ centred.transpose(0, 2, 1) / (count - 1) * self._inflation)

    def _values(self, function: Summary | str) -> tuple[Array, Array]:
        """Return the function at the estimates, and at the replicates."""
        function = self._source.summary(function)
        pairs = zip(self._charts, self._estimates.swapaxes(0, 1), strict=True)
        own, others = zip(*[summaries.around(function, *pair) for pair in pairs], strict=True)
        shifts = self._source.shifts(function)
        return np.array(own) + shifts, np.transpose(others) + shifts

    def interval(self, function: Summary | str, confidence_level: float = 0.95) -> Interval:
        """Return the percentile interval of a scalar function of the median.

        Parameters
        ----------
        function : callable, or the name of a column or entry
            Maps a point, shape=[*space.shape], to a number.
        confidence_level : float, default=0.95

        Returns
        -------
        interval : Interval
            For a path, arrays that hold at each grid value alone.
        """
        own, replicates = self._values(function)
        ends = self._percentiles(replicates, own, confidence_level)
        sides = np.count_nonzero([replicates < own, replicates > own], axis=1)
        if (
            (sides.min(axis=0) == 0)
            & (sides.max(axis=0) >= max(_ONE_SIDED * len(replicates), _ENOUGH))
        ).any():
            warnings.warn(summaries.TURNS, InferenceWarning, stacklevel=2)
        ends = possible(self._summary(function, confidence_level), ends)
        return Interval(*(map(frozen, ends) if self._is_path else ends[:, 0].tolist()))

    def _method(self) -> str:
        return f"Bootstrap of {self.n_resamples} resamples, {self.n_failed} failed"


class MedianBootstrap(_Replicates, Region):
    """What `bootstrap` returns for one median.

    Attributes
    ----------
    estimates : array, shape=[n_resamples - n_failed, *space.shape]
    factor_weights : array, shape=[n_resamples - n_failed, n_factors]
    n_resamples, n_failed : int
    covariance, basis, factor_standard_errors, notes
        As in `MedianInference`, like `weight_standard_errors` and
        `alpha_standard_error`.
    """

    @property
    def weight_standard_errors(self) -> BackendArray:
        """The standard deviation of each weight's replicates, shape=[n_factors]."""
        variances = (self._weights[:, 0] - self._weights[0, 0]).var(axis=0, ddof=1)
        return frozen(np.sqrt(variances * self._inflation))

    @property
    def alpha_standard_error(self) -> float:
        """The standard deviation of the first weight's replicates."""
        return float(self.weight_standard_errors[0])

    def weight_intervals(
        self, confidence_level: float = 0.95, method: str = "percentile"
    ) -> Interval:
        """Return percentile intervals of the factor weights, shape=[n_factors] each."""
        check_method(method, ["percentile"])
        return Interval(*map(frozen, self._weight_ends(confidence_level)))

    def _weight_ends(self, confidence_level: float) -> Array:
        own, replicates = self._source.estimates.factor_weights[0], self._weights[:, 0]
        if self._dependence.df == math.inf or not np.ptp(replicates, axis=0).any():
            return self._percentiles(replicates, own, confidence_level)
        # Moved outward in the log odds, which keeps them within (0, K).
        odds = np.array([[log_odds(row, j) for j in range(len(own))] for row in [own, *replicates]])
        return len(own) * special.expit(self._percentiles(odds[1:], odds[0], confidence_level))

    def alpha_interval(
        self, confidence_level: float = 0.95, method: str = "percentile"
    ) -> Interval:
        """Return the percentile interval of `alpha_`."""
        return Interval(*[float(end[0]) for end in self.weight_intervals(confidence_level, method)])

    def _radius(self, j: int, level: float) -> float:
        product = self._source.sample.product
        distances = product.norms(self._coords[0])[j]
        radius = np.quantile(distances, level, method="weibull") * self._dependence.widening(level)
        return min(float(radius), product.adapters[j].diameter)

    @functools.cached_property
    def _test(self) -> Callable[[NormalChart], float]:
        """The p-value of a point's score, with estimated weights allowed for where a theory is."""
        source, weight_influence = self._source, WeightInfluence()
        model = source.model(0, dense := prefers_dense(source.sample))
        with contextlib.suppress(InferenceError):
            weight_influence = (
                source.estimates.rule.weight_influence(
                    source.sample, model, source.estimates.learnt
                )
                if dense
                else weight_influence
            )
        return functools.partial(
            score.location_pvalue, self._dependence, model.request, weight_influence
        )

    @functools.cached_property
    def _pvalues(self) -> Array:
        product = self._source.sample.product
        points = map(product.layout.split, self._estimates[:, 0])
        return np.array([self._test(product.chart(point)) for point in points])

    @property
    def _region_methods(self) -> Sequence[str]:
        return self._source.conventions.bootstrap_regions

    def _score_pvalue(self, chart: NormalChart) -> float:
        pvalue, sample = self._test(chart), self._source.sample
        # Resamples of few clusters misjudge the tail, where flipping their signs is exact.
        if self._dependence.df < math.inf or sample.n < PER_DIMENSION * sample.product.dim:
            return pvalue
        as_low, count = np.count_nonzero(self._pvalues <= pvalue), len(self._pvalues)
        return (as_low + 1) / (count + 1) if as_low else min(pvalue, 1 / (count + 1))

    def _ellipsoid_pvalue(self, coords: Array, rounding_error: Array) -> float:
        replicates, df = self._coords[0], self._dependence.df
        dim, count = replicates.shape
        if min(count, self._source.sample.n_effective) <= 2 * dim:
            raise InferenceError(
                f"An ellipsoid in {dim} dimensions needs more than {2 * dim} samples and as many "
                'resamples. Raise n_resamples, or use method="score".'
            )
        covariance = to_numpy(self.covariance)
        if df < math.inf:
            return score.wald_pvalue(coords, covariance, df, rounding_error)
        distances = mahalanobis(np.vstack([coords, replicates.T]), covariance, rounding_error)[0]
        return min(float(np.sum(distances[1:] >= distances[0])) / (count - 1), 1.0)

    def _contents(self, confidence_level: float) -> tuple[str, list[Table]]:
        intervals = None
        if np.ptp(self._weights, axis=0).any():
            intervals = Interval(*self._weight_ends(confidence_level))
        tables = self._tables(
            intervals,
            confidence_level,
            lambda function, j: math.sqrt(self._values(function)[1].var(ddof=1) * self._inflation),
        )
        return self._method() + ("; percentile intervals." if intervals else "."), tables


class PathBootstrap(_Replicates):
    """What `bootstrap` returns for a `MedianPath`.

    Attributes
    ----------
    estimates : array, shape=[n_resamples - n_failed, n_alphas, *space.shape]
    factor_weights : array, shape=[n_resamples - n_failed, n_alphas, n_factors]
    n_resamples, n_failed : int
    covariance, basis, factor_standard_errors, notes
        As in `PathInference`.
    """

    def band(
        self, function: Summary | str, confidence_level: float = 0.95, rng: Seed = None
    ) -> Interval:
        """Return a band that holds this share of the replicated paths whole.

        Parameters
        ----------
        function : callable, or the name of a column or entry
            Maps a point, shape=[*space.shape], to a number.
        confidence_level : float, default=0.95
        rng : None
            Unused: the replicates are already drawn.

        Returns
        -------
        band : Interval of arrays, shape=[n_alphas]
        """
        level = check_level(confidence_level)
        values, replicates = self._values(function)
        errors = np.sqrt(np.mean((replicates - values) ** 2, axis=0))
        largest = (np.abs(replicates - values) / np.where(errors > 0, errors, 1)).max(axis=1)
        half = (
            np.quantile(largest, level, method="weibull")
            * errors
            * self._dependence.widening(level)
        )
        ends = possible(self._summary(function, confidence_level), [values - half, values + half])
        return Interval(*map(frozen, ends))

    def _contents(self, confidence_level: float) -> tuple[str, list[Table]]:
        line = (
            f"{self._method()}. Each factor's distance from the median at alpha = 1, and its s.e."
        )
        return line, [path_table(self._source, to_numpy(self.factor_standard_errors))]
