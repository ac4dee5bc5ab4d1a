"""Intervals, regions and bands from bootstrap replicates."""

import functools
from collections.abc import Sequence

import numpy as np

from geomstats_prodmed._arrays import Array, check_memory, to_numpy
from geomstats_prodmed._typing import BackendArray, Data, Seed, Summary
from geomstats_prodmed.data import door
from geomstats_prodmed.exceptions import InferenceError
from geomstats_prodmed.geometry.adapters.base import COINCIDENT
from geomstats_prodmed.geometry.product import Chart
from geomstats_prodmed.inference import report, summaries
from geomstats_prodmed.inference.fitted import Fitted
from geomstats_prodmed.inference.report import Interval, Result, Table, frozen
from geomstats_prodmed.inference.score import mahalanobis


def _percentiles(values: Array, confidence_level: float) -> Array:
    tail = (1 - report.check_level(confidence_level)) / 2
    return np.quantile(values, [tail, 1 - tail], axis=0, method="weibull")


class _Replicates(Result):
    """Replicates of one or more medians. Private arrays always have a grid axis."""

    estimates: BackendArray
    factor_weights: BackendArray
    factor_standard_errors: BackendArray
    n_resamples: int
    n_failed: int
    _is_path: bool
    _charts: list[Chart]
    _estimates: Array
    _weights: Array
    #: The replicates in each chart, shape=[n_medians, dim, n_replicates].
    _coords: Array

    def __init__(
        self, fitted: Fitted, notes: Sequence[str], estimates: Array, weights: Array, n_failed: int
    ) -> None:
        super().__init__(fitted, notes, estimates=estimates, weights=weights, n_failed=n_failed)
        product, is_path = fitted.sample.product, fitted.solved.grid is not None
        charts = [fitted.chart(index) for index in range(estimates.shape[1])]
        coords = np.array(
            [c.logs(product.layout.split(estimates[:, k]))[0] for k, c in enumerate(charts)]
        )
        self._set(
            _is_path=is_path, _charts=charts, _estimates=estimates, _weights=weights, _coords=coords
        )
        self._set(
            estimates=frozen(estimates if is_path else estimates[:, 0]),
            factor_weights=frozen(weights if is_path else weights[:, 0]),
            factor_standard_errors=self._public(
                report.factor_errors(product, coords.var(axis=2, ddof=1))
            ),
            n_resamples=len(estimates) + n_failed,
            n_failed=n_failed,
        )

    def _public(self, array: Array) -> BackendArray:
        return frozen(array if self._is_path else array[0])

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
        return self._public(centred @ centred.transpose(0, 2, 1) / (count - 1))

    @functools.cached_property
    def basis(self) -> BackendArray:
        """A tangent basis, orthonormal without weights, shape=[..., dim, *space.shape]."""
        return self._public(report.basis_of(self._charts))

    def _values(self, function: Summary) -> tuple[Array, Array]:
        """Return the function at the estimates, and at the replicates."""
        join = self._fitted.sample.product.layout.join
        own = [summaries.evaluate(function, join(point)) for point in self._fitted.solved.points]
        others = [[summaries.evaluate(function, point) for point in row] for row in self._estimates]
        return np.array(own), np.array(others)

    def interval(self, function: Summary, confidence_level: float = 0.95) -> Interval:
        """Return the percentile interval of a scalar function of the median.

        Parameters
        ----------
        function : callable
            Maps a point, shape=[*space.shape], to a number.
        confidence_level : float, default=0.95

        Returns
        -------
        interval : Interval
            For a path, arrays that hold at each grid value alone.
        """
        ends = _percentiles(self._values(function)[1], confidence_level)
        return Interval(*(map(frozen, ends) if self._is_path else ends[:, 0].tolist()))

    def _method(self) -> str:
        return f"Bootstrap of {self.n_resamples} resamples, {self.n_failed} failed"


class MedianBootstrap(_Replicates):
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
        return frozen((self._weights[:, 0] - self._weights[0, 0]).std(axis=0, ddof=1))

    @property
    def alpha_standard_error(self) -> float:
        """The standard deviation of the first weight's replicates."""
        return float(self.weight_standard_errors[0])

    def weight_intervals(
        self, confidence_level: float = 0.95, method: str = "percentile"
    ) -> Interval:
        """Return percentile intervals of the factor weights, shape=[n_factors] each."""
        report.check_method(method, ["percentile"])
        return Interval(*map(frozen, _percentiles(self._weights[:, 0], confidence_level)))

    def alpha_interval(
        self, confidence_level: float = 0.95, method: str = "percentile"
    ) -> Interval:
        """Return the percentile interval of `alpha_`."""
        return Interval(*[float(end[0]) for end in self.weight_intervals(confidence_level, method)])

    def contains(
        self, point: Data, confidence_level: float = 0.95, method: str = "percentile"
    ) -> bool:
        """Tell whether a point is in the ellipsoid that holds this share of the replicates.

        Parameters
        ----------
        point : array-like, shape=[*space.shape], or one array per factor
        confidence_level : float, default=0.95
        method : {"percentile"}
        """
        level, chart, coords = (
            report.check_level(confidence_level),
            self._charts[0],
            self._coords[0],
        )
        report.check_method(method, ["percentile"])
        dim, count = coords.shape
        if min(count, self._fitted.sample.n_effective) <= 2 * dim:
            raise InferenceError(
                f"A region in {dim} dimensions needs more than {2 * dim} samples and as many "
                "resamples. Raise n_resamples, or use interval on a summary."
            )
        vectors = np.vstack([chart.log(door.read_point(chart.product, point, "point")), coords.T])
        blur = COINCIDENT * chart.resolution[chart.product.owners]
        distances = mahalanobis(vectors, to_numpy(self.covariance), blur)[0]
        return bool(distances[0] <= np.quantile(distances[1:], level, method="higher"))

    def _contents(self, confidence_level: float) -> tuple[str, list[Table]]:
        intervals = None
        if np.ptp(self._weights, axis=0).any():
            intervals = Interval(*_percentiles(self._weights[:, 0], confidence_level))
        parts = self._fitted.sample.product.layout.split(self._estimates[:, 0])
        tables = report.median_tables(
            self._fitted,
            to_numpy(self.factor_standard_errors),
            intervals,
            confidence_level,
            lambda j: parts[j].std(axis=0, ddof=1),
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

    def band(self, function: Summary, confidence_level: float = 0.95, rng: Seed = None) -> Interval:
        """Return a band that holds this share of the replicated paths whole.

        Parameters
        ----------
        function : callable
            Maps a point, shape=[*space.shape], to a number.
        confidence_level : float, default=0.95
        rng : None
            Unused: the replicates are already drawn.

        Returns
        -------
        band : Interval of arrays, shape=[n_alphas]
        """
        level = report.check_level(confidence_level)
        values, replicates = self._values(function)
        errors = np.sqrt(np.mean((replicates - values) ** 2, axis=0))
        largest = (np.abs(replicates - values) / np.where(errors > 0, errors, 1)).max(axis=1)
        half = np.quantile(largest, level, method="weibull") * errors
        return Interval(frozen(values - half), frozen(values + half))

    def _contents(self, confidence_level: float) -> tuple[str, list[Table]]:
        line = (
            f"{self._method()}. Each factor's distance from the median at alpha = 1, and its s.e."
        )
        return line, [report.path_table(self._fitted, to_numpy(self.factor_standard_errors))]
