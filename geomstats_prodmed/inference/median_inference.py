"""Large-sample inference for one median."""

from __future__ import annotations

import functools
import warnings
from collections.abc import Sequence

import numpy as np
from scipy import special

from geomstats_prodmed._arrays import Array, BackendArray, Summary, to_numpy
from geomstats_prodmed.exceptions import InferenceWarning
from geomstats_prodmed.factors.frames import COINCIDENT
from geomstats_prodmed.geometry.product import NormalChart
from geomstats_prodmed.geometry.weights import log_odds
from geomstats_prodmed.inference import score, summaries, tilting
from geomstats_prodmed.inference.centre import Centre
from geomstats_prodmed.inference.dependence import Dependence
from geomstats_prodmed.inference.linearization import Linearization, linearize
from geomstats_prodmed.inference.printing import Table, check_level, frozen
from geomstats_prodmed.inference.quantiles import sign_pvalue
from geomstats_prodmed.inference.region import Region
from geomstats_prodmed.inference.result import Interval, check_method, factor_errors
from geomstats_prodmed.inference.source import Source
from geomstats_prodmed.inference.summaries import TURNS
from geomstats_prodmed.inputs.sample import Chunk
from geomstats_prodmed.inputs.tables.output import possible
from geomstats_prodmed.solver.objective import coordinates


def odds_slopes(weights: Array) -> Array:
    """Return the gradient in θ of each weight's log odds, exact for extreme weights too."""
    others = 1 - np.eye(len(weights))
    rest = others @ weights
    return np.eye(len(weights)) - others * weights / np.where(rest, rest, 1)[:, None]


def _sides(chart: NormalChart, chunk: Chunk) -> Array:
    logs, rounding_error = coordinates(chart, chunk)[0], COINCIDENT * chart.resolution[0]
    return np.array([np.sum(logs < -rounding_error), np.sum(logs > rounding_error)])


class MedianInference(Region):
    """What `infer` returns for a `ProductMedian`, `CalibratedMedian` or `BalancedMedian`.

    Attributes
    ----------
    covariance : array, shape=[dim, dim]
        Of the estimate, in `basis`, with the effect of estimated weights.
    basis : array, shape=[dim, *space.shape]
        Tangent vectors, orthonormal for the unweighted product metric.
    influence : array, shape=[n, dim]
        For independent rows with weights w that sum to 1, `covariance` is Σ w_i²
        influence_i influence_iᵀ. Rows of weight 0 have influence 0. Lazy for Dask input.
    weight_influence : array, shape=[n, n_factors]
        The same for `factor_weights_`.
    factor_standard_errors : array, shape=[n_factors]
        The root of the trace of each factor's block.
    weight_standard_errors : array, shape=[n_factors]
    alpha_standard_error : float
        The first of them; 0 for fixed weights.
    degrees_of_freedom : float
    notes : tuple of str
    """

    covariance: BackendArray
    factor_standard_errors: BackendArray
    weight_standard_errors: BackendArray
    alpha_standard_error: float
    _covariance: Array
    _odds_errors: Array
    _weight_errors: Array
    _weight_slopes: Array
    _inverted: dict[tuple[int, float], tuple[float, float]]

    def __init__(
        self,
        source: Source,
        dependence: Dependence,
        notes: Sequence[str],
        covariances: Sequence[Array],
        odds_errors: Sequence[Array],
        linears: list[Linearization] | None = None,
    ) -> None:
        super().__init__(
            source, dependence, notes, covariances=covariances, odds_errors=odds_errors
        )
        # Each pair holds what is shown, and what intervals use.
        covariance, shown_errors = covariances[0], odds_errors[0]
        product, weights = source.sample.product, source.estimates.factor_weights[0]
        stretch = weights * ((1 - np.eye(len(weights))) @ weights) / len(weights)
        self._set(
            _covariance=covariances[1],
            _odds_errors=odds_errors[1],
            _weight_errors=stretch * odds_errors[1],
            _weight_slopes=stretch[:, None] * odds_slopes(weights),
            _inverted={},
            covariance=frozen(covariance),
            factor_standard_errors=frozen(factor_errors(product, np.diag(covariance))),
            weight_standard_errors=frozen(stretch * shown_errors),
            alpha_standard_error=float(stretch[0] * shown_errors[0]),
        )
        if linears is not None:
            self._set(_linear=linears[0])

    @functools.cached_property
    def _linear(self) -> Linearization:
        return linearize(self._source)[0]

    @functools.cached_property
    def _centre(self) -> Centre:
        return Centre(self._dependence, self._linear, self._covariance, self._source.conventions)

    def _radius(self, j: int, level: float) -> float:
        return self._centre.radius(j, level)

    @functools.cached_property
    def influence(self) -> BackendArray:
        """Each row's influence on the estimate, shape=[n, dim]."""
        sample = self._source.sample
        return frozen(sample.map(self._linear.location, sample.product.dim))

    @functools.cached_property
    def weight_influence(self) -> BackendArray:
        """Each row's influence on the factor weights, shape=[n, n_factors]."""
        linear, slopes = self._linear, self._weight_slopes
        width = len(slopes)
        return frozen(self._source.sample.map(lambda chunk: slopes @ linear(chunk)[-width:], width))

    def _weight_interval(
        self, j: int, confidence_level: float, method: str | None
    ) -> tuple[float, float]:
        critical = self._critical(confidence_level)
        weights = self._source.estimates.factor_weights[0]
        method = check_method(method, self._linear.weight_influence.methods)
        if method == "wald" or not self._weight_errors[j]:
            half = critical * self._weight_errors[j]
            return weights[j] - half, weights[j] + half
        if method == "log":
            centre, half = log_odds(weights, j), critical * self._odds_errors[j]
            odds = centre - half, centre + half
        else:
            odds = self._score_odds(j, critical)
        low, high = len(weights) * special.expit(odds)
        return low, high

    def _score_odds(self, j: int, critical: float) -> tuple[float, float]:
        """Return the score interval of a weight's log odds, inverted once and kept."""
        source = self._source
        if source.sample.product.n_factors == 2 and j == 1:
            low, high = self._score_odds(0, critical)
            return -high, -low
        if (j, critical) not in self._inverted:
            error = self._odds_errors[j]
            self._inverted[j, critical] = score.odds_interval(
                self._dependence, self._linear, j, critical, error
            )
        return self._inverted[j, critical]

    def alpha_interval(self, confidence_level: float = 0.95, method: str | None = None) -> Interval:
        """Return an interval for `alpha_`.

        Parameters
        ----------
        confidence_level : float, default=0.95
        method : {"score", "log", "wald"}, optional
            "score", the default for balanced weights, inverts the score test and
            can reach 0 or n_factors. "log", the default for calibrated weights,
            is Wald on the log weight ratio. "wald" is the plain one, which covers
            far too little for balanced weights.

        Returns
        -------
        interval : Interval
            A single value for fixed weights.
        """
        return Interval(*map(float, self._weight_interval(0, confidence_level, method)))

    def weight_intervals(
        self, confidence_level: float = 0.95, method: str | None = None
    ) -> Interval:
        """Return `alpha_interval` for each factor's weight, shape=[n_factors] each."""
        factors = range(self._source.sample.product.n_factors)
        ends = np.array([self._weight_interval(j, confidence_level, method) for j in factors])
        return Interval(frozen(ends[:, 0]), frozen(ends[:, 1]))

    @property
    def _region_methods(self) -> Sequence[str]:
        return "score", "wald"

    def _score_pvalue(self, chart: NormalChart) -> float:
        linear, sample = self._linear, self._source.sample
        if self._centre.by_signs:
            beyond = sample.reduce(functools.partial(_sides, chart)).max()
            return float(sign_pvalue(beyond, sample.n))
        return score.location_pvalue(
            self._dependence, linear.request, linear.weight_influence, chart
        )

    def _ellipsoid_pvalue(self, coords: Array, rounding_error: Array) -> float:
        return score.wald_pvalue(coords, self._covariance, self._dependence.df, rounding_error)

    def interval(
        self, function: Summary | str, confidence_level: float = 0.95, method: str | None = None
    ) -> Interval:
        """Return an interval for a smooth scalar function of the median.

        Parameters
        ----------
        function : callable, or the name of a column or entry
            Maps a point, shape=[*space.shape], to a number. An angle's interval
            runs on across its cut, as from 173° to 185°.
        confidence_level : float, default=0.95
        method : {"score", "wald"}, optional
            "score", the default, is the function's range over the fits to all
            reweightings of the data that the score test accepts; for one column, between two
            order statistics. "wald" is the delta method, and the only one on Dask arrays.

        Returns
        -------
        interval : Interval
        """
        function = self._summary(function, confidence_level)
        level, centre = check_level(confidence_level), self._centre
        method = check_method(method, tilting.methods(self._source))
        if summaries.turns_at(function, centre.chart, self._covariance):
            warnings.warn(TURNS, InferenceWarning, stacklevel=2)
        if method == "score":
            ends = centre.interval(function, level)
        else:
            value, half = (
                centre.value(function),
                self._critical(level) * centre.wald_error(function),
            )
            ends = value - half, value + half
        return Interval(*possible(function, ends).tolist())

    def _contents(self, confidence_level: float) -> tuple[str, list[Table]]:
        product = self._source.sample.product
        intervals = None
        covariance = to_numpy(self.covariance)
        line = "Sandwich standard errors; the weights are fixed."
        if self._weight_errors.any():
            # Printing should not start dozens of fits on a cluster.
            method = (
                "log" if self._source.sample.is_lazy else self._linear.weight_influence.methods[0]
            )
            ends = [
                self._weight_interval(j, confidence_level, method) for j in range(product.n_factors)
            ]
            intervals = Interval(*np.transpose(ends))
            how = "score inversion" if method == "score" else "Wald on the log ratio"
            line = f"Sandwich standard errors with estimated weights; intervals by {how}."

        def entry_error(function: Summary, j: int) -> float:
            own = np.diag(np.diag(covariance) * (product.owners == j))
            slopes = summaries.gradient(function, self._linear.chart, own)
            return float(np.sqrt(abs(slopes @ covariance @ slopes)))

        return line, self._tables(intervals, confidence_level, entry_error)
