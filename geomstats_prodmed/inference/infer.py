"""The entry to large-sample inference, and the cases in which it declines."""

from __future__ import annotations

import math
import warnings

import numpy as np

from geomstats_prodmed._arrays import Array, Data, Values, check_memory
from geomstats_prodmed.estimators.protocols import HasCurve, SupportsInference
from geomstats_prodmed.exceptions import InferenceError, InferenceWarning
from geomstats_prodmed.geometry.product import NormalChart
from geomstats_prodmed.inference.assumptions import assume, check_arguments, counts_hint
from geomstats_prodmed.inference.dependence import Dependence
from geomstats_prodmed.inference.linearization import Linearization, Reliability, sandwich
from geomstats_prodmed.inference.median_inference import MedianInference, odds_slopes
from geomstats_prodmed.inference.path_inference import PathInference
from geomstats_prodmed.inference.regression_result import RegressionInference, infer_curve
from geomstats_prodmed.inference.result import factor_errors
from geomstats_prodmed.inference.score import rise_statistic
from geomstats_prodmed.inference.source import Source
from geomstats_prodmed.inputs import parser
from geomstats_prodmed.inputs.containers import collected
from geomstats_prodmed.inputs.sample import Sample
from geomstats_prodmed.solver.multistart import other_minima

#: A Jacobian that rests on fewer rows than this is mostly noise.
_LEAST_SUPPORT = 4

#: So is one that the score outruns by this factor. A score of this size is at its limit of 1.
_OUTRUN, _SATURATED = 2.5, 0.99

#: Below the first effective size there is no covariance to speak of, and below the second it
#: is rough.
_LEAST_SIZE, _SMALL_SIZE = 8, 20

#: A rival this many standard errors away is distant, and within the second of the objective
#: it is as good.
_DISTANT, _AS_GOOD = 3, 2

#: So much weight on the far side of a compact factor could win another sample.
_FAR_WEIGHT = 0.2


def infer(
    estimator: SupportsInference | HasCurve,
    X: Data,
    weights: Values | None = None,
    *,
    y: Data | None = None,
    clusters: Values | None = None,
    serial: bool | None = None,
) -> MedianInference | PathInference | RegressionInference:
    """Return standard errors, intervals and regions from large-sample theory.

    Parameters
    ----------
    estimator : ProductMedian, CalibratedMedian, BalancedMedian, MedianPath or MedianRegression
        Fitted.
    X : array-like, shape=[n, *space.shape], one array per factor, or a table
        The data that it was fitted to.
    weights : array-like, shape=[n], or a column's name, optional
        The weights that it was fitted with, read as sampling weights: their
        scale does not matter, and they do not count as repeats.
    y : array-like or a table, optional
        For a regression, the points, if they were passed to `fit` as `y`.
    clusters : array-like, shape=[n], or a column's name, optional
        A label for each row, such as its site, subject or run. Rows with different
        labels are independent, and those with one label may depend in any way.
    serial : bool, optional
        True if the rows are a stationary series, in order. False if they are
        independent. By default they are taken to be, with a warning if neighbours
        are alike.

    Returns
    -------
    result : MedianInference, PathInference or RegressionInference

    Raises
    ------
    InferenceError
        Where the theory does not apply. The message names the remedy.

    Examples
    --------
    >>> import geomstats_prodmed as pm
    >>> space = pm.datasets.euclidean_mixture_space()
    >>> X = pm.datasets.make_euclidean_mixture(300, rng=0)
    >>> result = pm.infer(pm.CalibratedMedian(space).fit(X), X)
    >>> low, high = result.interval(lambda point: point[0, 0])
    >>> print(f"{low:.2f} to {high:.2f}")
    0.14 to 0.64
    """
    check_arguments(clusters, serial)
    if isinstance(estimator, HasCurve):
        return infer_curve(estimator, X, y, weights, clusters, serial)
    if y is not None:
        raise TypeError("y is only for a MedianRegression. Pass a median's points as X.")
    X = X if clusters is None else collected(X)
    source = Source.of(estimator, X, weights)
    sample, solved, dim = source.sample, source.estimates, source.sample.product.dim
    check_memory(
        f"Inference in {dim} dimensions",
        (5 + 3 * len(solved.points)) * dim**2,
        "Use bootstrap, whose standard errors need no dense covariance.",
    )
    linears, plain, reliable, tied = [], [], True, 0.0
    for index in range(len(solved.points)):
        model = source.check(index, source.model(index))
        if not index:
            notes = _check_size(sample)
            weight_influence = solved.rule.weight_influence(sample, model, solved.learnt)
            notes += weight_influence.notes
        try:
            linears.append(Linearization(sample, model, weight_influence))
            joint, reliability = sandwich(sample, model, linears[-1])
            reliable &= _check_jacobian(reliability, weight_influence.estimated)
        except InferenceError as error:
            where = "" if solved.grid is None else f"At α = {solved.grid.alphas[index]:g}: "
            raise InferenceError(f"{where}{error}") from None
        plain.append(joint if solved.grid is None else joint[:dim, :dim])
        tied = max(tied, model.on_sample * model.sums.nearest.weight)
    # No single row can hold more weight than this.
    if tied > 1 / math.sqrt(sample.n_effective):
        notes.append(_TIED.format(tied))
    elif not reliable:
        notes.append(_UNRELIABLE)
    home = linears[solved.reference]
    owners = np.r_[
        sample.product.owners, sample.product.n_factors + np.arange(sample.product.n_factors)
    ]
    labels = None if clusters is None else parser.labels(X, clusters, "clusters", sample)
    dependence, alike = assume(sample, labels, serial, home, owners)
    adjusted = plain
    if dependence.df < math.inf:
        adjusted = [
            dependence.covariance(one if solved.grid is None else one.location) for one in linears
        ]
    shown = np.array([*map(dependence.reported, plain, adjusted)])
    notes += alike + _check_local(dependence, home, shown[:, :dim, :dim])
    for note in notes:
        warnings.warn(note, InferenceWarning, stacklevel=2)
    if solved.grid is not None:
        return PathInference(source, dependence, notes, shown, linears)._noting_gimbal_lock()
    odds = odds_slopes(solved.factor_weights[0])
    errors = [
        np.sqrt(np.abs(np.diag(odds @ c[dim:, dim:] @ odds.T))) for c in (shown[0], adjusted[0])
    ]
    covariances = [c[:dim, :dim] for c in (shown[0], adjusted[0])]
    return MedianInference(
        source, dependence, notes, covariances, errors, linears
    )._noting_gimbal_lock()


_UNRELIABLE = (
    "The Jacobian rests on a few rows near the median, or changes quickly around it, so "
    "standard errors and Wald intervals are unreliable. Use the score methods or bootstrap."
)
_TIED = (
    "{:.0%} of the weight ties exactly on the median, as on rounded data, so standard errors and "
    "Wald intervals are only rough. Score and bootstrap intervals are for the median of the "
    "rounded values: they can have width 0, and say nothing finer than the rounding."
)


def _check_jacobian(reliability: Reliability, estimated: bool) -> bool:
    """Tell whether standard errors can be trusted; refuse ones that exceed the data."""
    support, predicted, observed = reliability
    # With estimated weights the score intervals are worth having even then.
    if observed > _SATURATED and not estimated:
        raise InferenceError(
            "The Jacobian of the median is nearly singular, because one coordinate outweighs "
            "the others: standard errors would exceed the range of the data. Use "
            "CalibratedMedian, or bootstrap."
        )
    return support >= _LEAST_SUPPORT and observed <= min(_OUTRUN * predicted, _SATURATED)


def _check_size(sample: Sample) -> list[str]:
    size, dim = round(sample.n_effective, 6), sample.product.dim
    needed = max(dim + sample.product.n_factors + 1, _LEAST_SIZE)
    if size < needed:
        raise InferenceError(
            f"Too few samples: an effective size of {size:.3g} cannot give a covariance in "
            f"{dim} dimensions, which needs {needed}.{counts_hint(sample)} Use bootstrap for "
            "standard errors, or reduce the dimension."
        )
    if size < _SMALL_SIZE:
        return [
            f"An effective size of {size:.3g} is small for {dim} dimensions: intervals are "
            f"rough, and Wald regions too small.{counts_hint(sample)} Compare with bootstrap."
        ]
    return []


def _check_local(dependence: Dependence, linear: Linearization, covariances: Array) -> list[str]:
    """Warn if the estimate could have been far away, where no local theory reaches."""
    sample, weights = dependence.sample, linear.request.factor_weights
    product, remedy = sample.product, "Standard errors say little: use contains, or bootstrap."
    errors = factor_errors(product, np.einsum("gii->gi", covariances)).max(axis=0)
    for name, adapter, error in zip(product.names, product.adapters, errors, strict=True):
        if error > adapter.convex_radius > 0:
            return [f"The median of {name} is uncertain over much of the manifold. {remedy}"]
    minima = [one.point for one in other_minima(sample, linear.request, linear.chart.point)]
    for rival in minima + _far_clusters(sample, linear.chart):
        distant = (product.norms(linear.chart.log(rival)) > _DISTANT * errors).any()
        if (
            distant
            and rise_statistic(dependence, weights, linear.chart, product.chart(rival)) < _AS_GOOD
        ):
            return [f"A distant point is as good, within sampling error. {remedy}"]
    return []


def _far_clusters(sample: Sample, chart: NormalChart) -> list[list[Array]]:
    """Move each compact factor to its far side's rows, which another sample may favour."""
    small, points = sample.pilot or sample, []
    for j, adapter in enumerate(sample.product.adapters):
        if 0 < adapter.injectivity_radius < np.inf:
            parts, weights = small.factor(j).subsample(adapter.n_screened)
            far = (
                adapter.distances(chart.point[j][None], parts[0])[0]
                > adapter.injectivity_radius / 2
            )
            if weights @ far > _FAR_WEIGHT:
                centre = adapter.start(parts[0][far], weights[far])
                points.append([*chart.point[:j], centre, *chart.point[j + 1 :]])
    return points
