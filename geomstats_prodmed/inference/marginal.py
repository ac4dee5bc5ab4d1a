"""Inference on marginal medians: each factor's own, with the correlation between the factors.

An interval within one factor is that of its own fit. For a function of several, the factors'
margins are joined by the method of variance estimates recovery (Zou and Donner, 2008).
"""

import functools
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from geomstats_prodmed._arrays import Array, BackendArray, Summary, to_backend, to_numpy
from geomstats_prodmed.factors.validation import absent_rows
from geomstats_prodmed.geometry.product import NormalChart
from geomstats_prodmed.inference import score
from geomstats_prodmed.inference.assumptions import require_enough_sums
from geomstats_prodmed.inference.dependence import Dependence
from geomstats_prodmed.inference.linear_median import LinearMedian
from geomstats_prodmed.inference.linearization import Linearization, linearised_at
from geomstats_prodmed.inference.uncertainty import student
from geomstats_prodmed.inputs.sample import Chunk, RowFunction, Sample
from geomstats_prodmed.solver.objective import residuals_at, unit_scores
from geomstats_prodmed.weighting.rule import MarginalInfluence, WeightInfluence

#: The factor weights of a product that has a single factor.
_ONE = np.ones(1)


def _stacked(functions: list[RowFunction], dims: Array, chunk: Chunk) -> Array:
    """Stack the values of one function for each factor on a chunk, shape=[sum(dims), n].

    Function j sees only factor j, and gives `dims[j]` entries for each row. A row in which that
    factor is missing gets 0 there.
    """
    values = [np.zeros((dim, len(chunk.weights))) for dim in dims]
    for j, function in enumerate(functions):
        is_present = ~absent_rows(chunk.parts[j])
        if is_present.any():
            alone = chunk.factor(j).reweighted(chunk.weights * is_present)
            values[j][:, is_present] = function(alone)
    return np.vstack(values)


def _shares_present(chunk: Chunk) -> Array:
    """Return for each factor the summed weight of the rows that have it, shape=[K]."""
    return ~chunk.absent @ chunk.weights


class MarginalLinearization(Linearization):
    """The factors' own linearisations, side by side.

    Attributes
    ----------
    parts : list of Linearization
    supports : list of float
        The effective number of rows that each Jacobian rests on.
    """

    def __init__(
        self, sample: Sample, chart: NormalChart, weight_influence: WeightInfluence
    ) -> None:
        found = [
            linearised_at(sample.factor(j), _ONE, chart.factor(j), WeightInfluence(), strict=False)
            for j in range(sample.product.n_factors)
        ]
        self.parts, self.supports = map(list, zip(*found, strict=True))
        self.chart = chart
        self.weight_influence = weight_influence
        self.tied_weight = max(part.tied_weight for part in self.parts)
        self.is_tied = any(part.is_tied for part in self.parts)
        self._present = sample.reduce(_shares_present)[chart.product.owners, None]

    def location(self, chunk: Chunk) -> Array:
        functions = [part.location for part in self.parts]
        return _stacked(functions, self.chart.product.dims, chunk) / self._present

    def __call__(self, chunk: Chunk) -> Array:
        own = self.weight_influence
        zeros = np.zeros((len(self.parts), len(chunk.weights)))
        return np.vstack(
            [self.location(chunk), own(chunk) if isinstance(own, MarginalInfluence) else zeros]
        )


class MarginalUncertainty(LinearMedian):
    """Linearised marginal medians."""

    linear: MarginalLinearization

    @functools.cached_property
    def parts(self) -> list[LinearMedian]:
        """The uncertainty of each factor alone."""
        found = []
        for j, linear in enumerate(self.linear.parts):
            dependence = self.dependence.on(self.sample.factor(j))
            covariance = dependence.covariance(linear.location)
            found.append(LinearMedian(dependence, linear, covariance, self.linear.supports[j]))
        return found

    def _bounded_part(self, j: int) -> LinearMedian:
        """Return the `LinearMedian` that computes the intervals of factor j alone.

        Raises `InferenceError` if the rows that have this factor lie in too few clusters, or blocks
        of a series.
        """
        part = self.parts[j]
        require_enough_sums(part.dependence)
        return part

    def _within(self, function: Summary, j: int, part: BackendArray) -> ArrayLike:
        """Evaluate a function at the estimate, with factor j moved to the point `part`."""
        point = [*self.chart.point[:j], to_numpy(part), *self.chart.point[j + 1 :]]
        return function(to_backend(self.product.layout.join(point)))

    def _joined(
        self,
        function: Summary,
        slopes: Array,
        margins: Callable[[LinearMedian, Summary, Array], Array],
    ) -> Array:
        """Return the distances from a function's value down and up to its limits, shape=[2].

        They combine the distances for each factor that the function depends on, by the method of
        variance estimates recovery (MOVER). `slopes` is the function's gradient. `margins` returns
        the two distances for one factor, given that factor's `LinearMedian`, the function with the
        other factors held fixed, and that factor's block of the gradient.
        """
        moving = np.unique(self.product.owners[slopes != 0])
        parts_margins = np.zeros((len(moving), 2))
        for k, j in enumerate(moving):
            within = functools.partial(self._within, function, j)
            parts_margins[k] = margins(
                self._bounded_part(j), within, slopes[self.product.blocks[j]]
            )
        by_factor = slopes * (self.product.owners == moving[:, None])
        products = by_factor @ self.covariance @ by_factor.T
        errors = np.where(np.diag(products) > 0, np.sqrt(np.abs(np.diag(products))), np.inf)
        correlations = np.where(np.eye(len(moving)), 1, products / errors / errors[:, None])
        if len(parts_margins) == 1:
            return parts_margins[0]
        is_unbounded = np.isinf(parts_margins).any(axis=0)
        parts_margins[:, is_unbounded] = 0
        joined = np.sqrt(
            np.abs(np.einsum("js,jk,ks->s", parts_margins, correlations, parts_margins))
        )
        return np.where(is_unbounded, np.inf, joined)

    def accepted(self, function: Summary, slopes: Array, level: float) -> tuple[float, float]:
        value = self.value(function)

        def margins(part: LinearMedian, within: Summary, own: Array) -> Array:
            low, high = part.accepted(within, own, level)
            return np.array([value - low, high - value])

        below, above = self._joined(function, slopes, margins)
        return value - below, value + above

    def _score_errors(self, function: Summary, slopes: Array, level: float) -> Array:
        """Return a lower and an upper standard error from a function's score interval.

        Each is the distance from the estimate to one limit, over Student's quantile. The limits
        combine the intervals of the factors that the function depends on. `slopes` is the
        function's gradient at the estimate.
        """

        def margins(part: LinearMedian, within: Summary, own: Array) -> Array:
            return part._score_errors(within, own, level) * student(part.df, level)

        return self._joined(function, slopes, margins) / student(self.df, level)

    def _wald_limits(self, function: Summary, slopes: Array, level: float) -> tuple[float, float]:
        """Return Wald's confidence limits of a function whose gradient is `slopes`.

        Raises `InferenceError` if the function depends on a factor whose rows lie in too few
        clusters, or blocks of a series.
        """
        for j in np.unique(self.product.owners[slopes != 0]):
            self._bounded_part(j)
        return super()._wald_limits(function, slopes, level)

    def radius(self, j: int, level: float) -> float:
        return self._bounded_part(j).radius(0, level)


def uncertainty_of(
    dependence: Dependence, linear: Linearization, covariance: Array, support: float
) -> LinearMedian:
    """Return the uncertainty of a joint or a marginal median."""
    kind = MarginalUncertainty if isinstance(linear, MarginalLinearization) else LinearMedian
    return kind(dependence, linear, covariance, support)


def _unit_scores(scores: Callable[..., Array], chart: NormalChart, chunk: Chunk) -> Array:
    """Return each row's unit direction from the chart's point, in a single factor.

    `scores` computes those directions from the rows' residuals (log maps and distances).
    """
    return scores(residuals_at(chart, _ONE, chunk))


def marginal_pvalue(dependence: Dependence, home: NormalChart, chart: NormalChart) -> float:
    """Test that every factor's own score has mean 0 at a point, and that no objective is higher."""
    product = chart.product
    functions = list[RowFunction]()
    rises = []
    for j in range(product.n_factors):
        alone = dependence.sample.factor(j)
        own = chart.factor(j)
        require_enough_sums(dependence.on(alone))
        functions.append(functools.partial(_unit_scores, unit_scores(alone, own, _ONE), own))
        rises.append(score.rise_pvalue(dependence.on(alone), _ONE, home.factor(j), own))
    scores = functools.partial(_stacked, functions, product.dims)
    return min(dependence.pvalue(scores, product.owners), len(rises) * min(rises))
