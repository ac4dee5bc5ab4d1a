"""The entry to large-sample inference, and the cases in which it declines."""

import functools
import warnings
from typing import Any

import numpy as np

from geomstats_prodmed._arrays import Array, check_memory, to_numpy
from geomstats_prodmed.data.chunk import Chunk
from geomstats_prodmed.data.sample import MemorySample, Sample
from geomstats_prodmed.estimators.balanced import BalancedMedian
from geomstats_prodmed.exceptions import InferenceError, InferenceWarning
from geomstats_prodmed.geometry.product import Chart
from geomstats_prodmed.inference.fitted import Fitted, check_estimator
from geomstats_prodmed.inference.linearization import Linearization, Reliability, sandwich
from geomstats_prodmed.inference.median_inference import MedianInference
from geomstats_prodmed.inference.path_inference import PathInference
from geomstats_prodmed.inference.report import factor_errors
from geomstats_prodmed.inference.scales import ScaleInfluence
from geomstats_prodmed.inference.score import rise_statistic
from geomstats_prodmed.solver.median import other_minima
from geomstats_prodmed.solver.sums import factor_distances

#: A Jacobian that rests on fewer rows than this is mostly noise.
_LEAST_SUPPORT = 4


def infer(estimator: Any, X: Any, weights: Any = None) -> MedianInference | PathInference:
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
    check_estimator(estimator)
    n_medians, dim = np.size(to_numpy(estimator.converged_)), estimator.space.dim
    check_memory(
        f"Inference in {dim} dimensions",
        (5 + 3 * n_medians) * dim**2,
        "Use bootstrap, whose standard errors need no dense covariance.",
    )
    fitted = Fitted.of(estimator, X, weights)
    sample, balanced = fitted.sample, isinstance(estimator, BalancedMedian)
    divisors = (
        estimator._divisors(sample.product) if balanced else np.ones(sample.product.n_factors)
    )
    linears, covariances, scales, reliable, notes = [], [], None, True, []
    for index in range(n_medians):
        model = fitted.model(index, True, divisors)
        if not index:
            notes += _check_size(sample)
            if balanced:
                _check_varying(sample, model.sums.spreads)
            elif fitted.centres is not None and sample.product.n_factors > 1:
                scales = _scale_influence(fitted)
                notes += scales.notes
        try:
            linears.append(Linearization(sample, model, scales, balanced))
            joint, reliability = sandwich(sample, model, linears[-1])
            reliable &= _check_jacobian(reliability, estimated=balanced or scales is not None)
        except InferenceError as error:
            where = f"At α = {float(estimator.alphas_[index]):g}: " if fitted.is_path else ""
            raise InferenceError(f"{where}{error}") from None
        covariances.append(joint[:dim, :dim])
    if not reliable:
        notes.append(
            "The Jacobian rests on a few rows near the median, or changes quickly around it, so "
            "standard errors and Wald intervals are unreliable. Use the score methods or bootstrap."
        )
    notes += _check_local(fitted, linears[fitted.reference], np.array(covariances))
    for note in notes:
        warnings.warn(note, InferenceWarning, stacklevel=2)
    if fitted.is_path:
        return PathInference(fitted, linears, np.array(covariances), notes)
    return MedianInference(fitted, linears[0], joint, notes)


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


def _check_varying(sample: Sample, spreads: Array) -> None:
    if sample.product.n_factors > 1 and not spreads.all():
        raise InferenceError(
            f"The rows of {sample.product.names[spreads.argmin()]} are constant, so its "
            "weight is not estimated. Drop the factor, or use ProductMedian or bootstrap."
        )


def _mass_on_centres(chart: Chart, chunk: Chunk) -> Array:
    return (factor_distances(chart, chunk) == 0) @ chunk.weights


def _scale_influence(fitted: Fitted) -> ScaleInfluence:
    sample, estimator, centres = fitted.sample, fitted.estimator, fitted.centres
    assert centres is not None
    scales, rms = to_numpy(estimator.scales_), getattr(estimator, "scale", None) == "rms"
    _check_varying(sample, scales)
    clip = getattr(estimator, "clip", None)
    if clip is not None and fitted.factor_weights.min() <= clip:
        raise InferenceError(
            "clip set the weights, so they have no normal limit. Use clip=None, or "
            "ProductMedian with these weights, or bootstrap."
        )
    mass = sample.reduce(functools.partial(_mass_on_centres, sample.product.chart(centres)))
    if not rms and mass.max() >= 0.5 - 1e-12:
        raise InferenceError(
            f"The radial scale of {sample.product.names[mass.argmax()]} is 0, and the scale "
            "that stands in for it has no theory. Use bootstrap."
        )
    return ScaleInfluence.of(sample, centres, scales, rms)
