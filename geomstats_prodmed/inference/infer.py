"""The entry to large-sample inference, and the cases in which it declines."""

import warnings

import numpy as np

from geomstats_prodmed._arrays import Array, check_memory
from geomstats_prodmed._typing import Data, Values
from geomstats_prodmed.data.sample import MemorySample, Sample
from geomstats_prodmed.estimators.solved import Solvable
from geomstats_prodmed.exceptions import InferenceError, InferenceWarning
from geomstats_prodmed.geometry.product import Chart
from geomstats_prodmed.inference.fitted import Fitted
from geomstats_prodmed.inference.linearization import Linearization, Reliability, sandwich
from geomstats_prodmed.inference.median_inference import MedianInference, odds_slopes
from geomstats_prodmed.inference.path_inference import PathInference
from geomstats_prodmed.inference.report import factor_errors
from geomstats_prodmed.inference.score import rise_statistic
from geomstats_prodmed.solver.median import other_minima

#: A Jacobian that rests on fewer rows than this is mostly noise.
_LEAST_SUPPORT = 4


def infer(
    estimator: Solvable, X: Data, weights: Values | None = None
) -> MedianInference | PathInference:
    """Return standard errors, intervals and regions from large-sample theory.

    Parameters
    ----------
    estimator : ProductMedian, CalibratedMedian, BalancedMedian or MedianPath
        Fitted.
    X : array-like, shape=[n, *space.shape], or one array per factor
        The data that it was fitted to. Rows must be independent.
    weights : array-like, shape=[n], optional
        The weights that it was fitted with, read as sampling weights: their
        scale does not matter, and they do not count as repeats.

    Returns
    -------
    result : MedianInference or PathInference

    Raises
    ------
    InferenceError
        Where the theory does not apply. The message names the remedy.
    """
    fitted = Fitted.of(estimator, X, weights)
    sample, solved, dim = fitted.sample, fitted.solved, fitted.sample.product.dim
    check_memory(
        f"Inference in {dim} dimensions",
        (5 + 3 * len(solved.points)) * dim**2,
        "Use bootstrap, whose standard errors need no dense covariance.",
    )
    linears, covariances, reliable = [], [], True
    for index in range(len(solved.points)):
        model = fitted.check(index, fitted.model(index))
        if not index:
            notes = _check_size(sample)
            drift = solved.rule.drift(sample, model, solved.learnt)
            notes += drift.notes
        try:
            linears.append(Linearization(sample, model, drift))
            joint, reliability = sandwich(sample, model, linears[-1])
            reliable &= _check_jacobian(reliability, drift.estimated)
        except InferenceError as error:
            where = "" if solved.grid is None else f"At α = {solved.grid.alphas[index]:g}: "
            raise InferenceError(f"{where}{error}") from None
        covariances.append(joint[:dim, :dim])
    if not reliable:
        notes.append(
            "The Jacobian rests on a few rows near the median, or changes quickly around it, so "
            "standard errors and Wald intervals are unreliable. Use the score methods or bootstrap."
        )
    notes += _check_local(fitted, linears[solved.reference], np.array(covariances))
    for note in notes:
        warnings.warn(note, InferenceWarning, stacklevel=2)
    if solved.grid is not None:
        return PathInference(fitted, notes, np.array(covariances), linears)
    odds = odds_slopes(solved.factor_weights[0])
    odds_errors = np.sqrt(np.abs(np.diag(odds @ joint[dim:, dim:] @ odds.T)))
    return MedianInference(fitted, notes, covariances[0], odds_errors, linears)


def _check_jacobian(reliability: Reliability, estimated: bool) -> bool:
    """Tell whether standard errors can be trusted; refuse ones that exceed the data."""
    support, predicted, observed = reliability
    # With estimated weights the score intervals are worth having even then.
    if observed > 0.99 and not estimated:
        raise InferenceError(
            "The Jacobian of the median is nearly singular, because one coordinate outweighs "
            "the others: standard errors would exceed the range of the data. Use "
            "CalibratedMedian, or bootstrap."
        )
    return support >= _LEAST_SUPPORT and observed <= min(2.5 * predicted, 0.99)


def _check_size(sample: Sample) -> list[str]:
    size, dim = sample.n_effective, sample.product.dim
    needed = max(dim + sample.product.n_factors + 1, 8)
    if size < needed - 1e-6:
        raise InferenceError(
            f"Too few samples: an effective size of {size:.3g} cannot give a covariance in "
            f"{dim} dimensions, which needs {needed}. Use bootstrap for standard errors, or "
            "reduce the dimension."
        )
    if size < max(3 * dim, 20) - 1e-6:
        return [
            f"An effective size of {size:.3g} is small for {dim} dimensions: Wald regions will "
            "be too small, and score regions too large. Compare with bootstrap."
        ]
    return []


def _check_local(fitted: Fitted, linear: Linearization, covariances: Array) -> list[str]:
    """Warn if the estimate could have been far away, where no local theory reaches."""
    sample, weights = fitted.sample, linear.request.factor_weights
    product, remedy = sample.product, "Standard errors say little: use contains, or bootstrap."
    errors = factor_errors(product, np.einsum("gii->gi", covariances)).max(axis=0)
    for name, adapter, error in zip(product.names, product.adapters, errors, strict=True):
        if error > adapter.convex_radius > 0:
            return [f"The median of {name} is uncertain over much of the manifold. {remedy}"]
    minima = [one.point for one in other_minima(sample, linear.request, linear.chart.point)]
    for rival in minima + _far_clusters(sample, linear.chart):
        distant = (product.norms(linear.chart.log(rival)) > 3 * errors).any()
        if distant and rise_statistic(sample, weights, linear.chart, product.chart(rival)) < 2:
            return [f"A distant point is as good, within sampling error. {remedy}"]
    return []


def _far_clusters(sample: Sample, chart: Chart) -> list[list[Array]]:
    """Move each compact factor to its far side's rows, which another sample may favour."""
    small, points = sample.pilot or sample, []
    assert isinstance(small, MemorySample)
    for j, adapter in enumerate(sample.product.adapters):
        if 0 < adapter.convex_radius < np.inf:
            parts, weights = small.factor(j).thinned(512)
            far = adapter.distances(chart.point[j][None], parts[0])[0] > 2 * adapter.convex_radius
            if weights @ far > 0.2:
                centre = adapter.start(parts[0][far], weights[far])
                points.append([*chart.point[:j], centre, *chart.point[j + 1 :]])
    return points
