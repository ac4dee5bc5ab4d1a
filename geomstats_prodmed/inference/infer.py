"""`infer`: standard errors, intervals and regions from large-sample theory."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, Generic, Protocol, TypeVar, runtime_checkable

from geomstats.geometry.manifold import Manifold

from geomstats_prodmed._arrays import Data, Values
from geomstats_prodmed.estimators.records import SupportsInference
from geomstats_prodmed.inference.assumptions import check_arguments
from geomstats_prodmed.inference.equations.base import Equation
from geomstats_prodmed.inference.equations.median import MedianEquation
from geomstats_prodmed.inference.results.base import Result
from geomstats_prodmed.inference.results.median import MedianBootstrap, MedianInference
from geomstats_prodmed.inference.results.path import PathBootstrap, PathInference

Inferred_co = TypeVar("Inferred_co", bound=Result, covariant=True)
Resampled_co = TypeVar("Resampled_co", bound=Result, covariant=True)


@dataclass(frozen=True)
class PosedEquation(Generic[Inferred_co, Resampled_co]):
    """A fit's estimating equation, with the classes that `infer` and `bootstrap` return for it."""

    equation: Equation
    inferred: type[Inferred_co]
    resampled: type[Resampled_co]


@runtime_checkable
class Model(Protocol[Inferred_co, Resampled_co]):
    """A fitted estimator outside the core, such as a regression, that states its own equation."""

    space: Manifold

    def posed_equation(
        self, X: Data, y: Data | None, weights: Values | None, clusters: Values | None
    ) -> PosedEquation[Inferred_co, Resampled_co]:
        """Read the rows of the fit, and return the equation that it solved on them."""


def infer(
    estimator: SupportsInference | Model[Inferred_co, Result],
    X: Data,
    weights: Values | None = None,
    *,
    y: Data | None = None,
    clusters: Values | None = None,
    serial: bool | None = None,
) -> MedianInference | PathInference | Inferred_co:
    """Return standard errors, intervals and regions from large-sample theory.

    Parameters
    ----------
    estimator : a median, MedianPath or MedianRegression
        Fitted, and no stream.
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
    0.13 to 0.63
    """
    check_arguments(clusters, serial)
    posed = posed_equation(estimator, X, y, weights, clusters, lazy=True)
    notes, kept = posed.equation.large_sample(serial)
    return posed.inferred.of(posed.equation, notes, **kept)


def posed_equation(
    estimator: object,
    X: Data,
    y: Data | None,
    weights: Values | None,
    clusters: Values | None,
    lazy: bool,
) -> PosedEquation[Any, Any]:
    """Return the equation that an estimator has solved, with its rows read again."""
    if isinstance(estimator, Model):
        return estimator.posed_equation(X, y, weights, clusters)
    if y is not None:
        raise TypeError("y is only for a MedianRegression. Pass a median's points as X.")
    if not isinstance(estimator, SupportsInference):
        raise TypeError(
            "Pass a fitted ProductMedian, CalibratedMedian, BalancedMedian, MedianPath or "
            f"MedianRegression, not {type(estimator).__name__}."
        )
    equation = MedianEquation.of(estimator, X, weights, clusters, lazy)
    if equation.kind == "path":
        return PosedEquation(equation, PathInference, PathBootstrap)
    return PosedEquation(equation, MedianInference, MedianBootstrap)
