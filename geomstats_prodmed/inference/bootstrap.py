"""Refits of an estimator to resampled rows."""

import warnings
from collections import Counter
from dataclasses import dataclass
from typing import Any

import joblib
import numpy as np
from tqdm import tqdm

from geomstats_prodmed._arrays import Array, check_memory
from geomstats_prodmed._checks import check_flag, check_number
from geomstats_prodmed.data.sample import MemorySample
from geomstats_prodmed.estimators.balanced import BalancedMedian
from geomstats_prodmed.exceptions import InferenceError, InferenceWarning
from geomstats_prodmed.geometry.product import Point
from geomstats_prodmed.inference.bootstrap_results import MedianBootstrap, PathBootstrap
from geomstats_prodmed.inference.fitted import Fitted, check_estimator
from geomstats_prodmed.inference.linearization import Linearization
from geomstats_prodmed.solver.median import SingularMedianError
from geomstats_prodmed.solver.model import Model, prefers_dense
from geomstats_prodmed.solver.response import predicted

_MOST_BATCHES = 64


@dataclass(frozen=True)
class _Resampler:
    """All that a worker needs. Resample k depends on `entropy` and k alone."""

    fitted: Fitted
    entropy: list[int]
    start: Point
    centres: Point | None
    #: The model at the estimate and the rows' influence, which predict each refit.
    predictor: tuple[Model, Array] | None

    def one(self, number: int) -> tuple[Array, Array] | str:
        """Return the estimates and factor weights of a resample, or why it failed."""
        sample, estimator, start = self.fitted.sample, self.fitted.estimator, self.start
        assert isinstance(sample, MemorySample)
        rng = np.random.default_rng([*self.entropy, number])
        weights = sample.weights * np.bincount(
            rng.integers(sample.n, size=sample.n), minlength=sample.n
        )
        if self.predictor is not None:
            model, influence = self.predictor
            start = predicted(model, influence @ weights / weights.sum(), start)
        resample = sample.reweighted(weights)
        try:
            if self.fitted.is_path:
                fits = [s.fit for s in estimator._trace(resample, start, self.centres)[0]]
            else:
                fits = [estimator._solve(resample, start, self.centres)]
        except SingularMedianError:
            return "The median is a singular matrix"
        for fit in fits:
            if not fit.converged:
                return fit.notes[-1].message.split(":")[0] if fit.notes else "It did not converge"
        points = [sample.product.layout.join(fit.point) for fit in fits]
        return np.array(points), np.array([fit.factor_weights for fit in fits])

    def batch(self, numbers: range) -> list[tuple[Array, Array] | str]:
        """Run several resamples."""
        return [self.one(number) for number in numbers]


def _resampler(fitted: Fitted, rng: Any) -> _Resampler:
    sample, estimator = fitted.sample, fitted.estimator
    assert isinstance(sample, MemorySample)
    index = fitted.reference
    dense = prefers_dense(sample)
    model = fitted.model(index, dense, np.ones(sample.product.n_factors) if dense else None)
    predictor = None
    # Balanced weights move too far between resamples for a linear guess.
    if dense and not isinstance(estimator, BalancedMedian):
        predictor = (model, sample.values(Linearization(sample, model, strict=False).location))
    entropy = np.random.default_rng(rng).integers(2**32, size=4).tolist()
    return _Resampler(fitted, entropy, fitted.points[index], fitted.centres, predictor)


def bootstrap(
    estimator: Any,
    X: Any,
    weights: Any = None,
    *,
    n_resamples: int = 999,
    rng: Any = None,
    n_jobs: int | None = None,
    progress: bool = False,
) -> MedianBootstrap | PathBootstrap:
    """Refit an estimator, its weights included, to rows drawn with replacement.

    Parameters
    ----------
    estimator : ProductMedian, CalibratedMedian, BalancedMedian or MedianPath
        Fitted.
    X : array-like, shape=[n, *space.shape], or one array per factor
        The data that it was fitted to, in memory.
    weights : array-like, shape=[n], optional
        The weights that it was fitted with. Rows are drawn uniformly, and keep
        their weights.
    n_resamples : int, default=999
    rng : int or numpy.random.Generator, optional
        Fixes the result, whatever `n_jobs` is.
    n_jobs : int, optional
        As in joblib, whose `parallel_config` chooses the backend.
    progress : bool, default=False
        Show a progress bar.

    Returns
    -------
    result : MedianBootstrap or PathBootstrap
        Resamples that fail are left out, counted, and reported in a warning.
    """
    check_estimator(estimator)
    check_number(n_resamples, "n_resamples", 1, np.inf, integer=True)
    check_flag(progress, "progress")
    fitted = Fitted.of(estimator, X, weights)
    sample = fitted.sample
    if not isinstance(sample, MemorySample):
        raise TypeError(
            "bootstrap needs the data in memory. Call compute() on the Dask arrays, or use infer."
        )
    shape = (len(fitted.points), *sample.product.layout.shape)
    check_memory("The replicates", n_resamples * int(np.prod(shape)), "Lower n_resamples.")
    resampler = _resampler(fitted, rng)
    if sample.n < 2:
        raise InferenceError("One row cannot be resampled. Pass more samples.")

    size = -(-n_resamples // _MOST_BATCHES)
    batches = [range(k, min(k + size, n_resamples)) for k in range(0, n_resamples, size)]
    parallel = joblib.Parallel(n_jobs=n_jobs, return_as="generator")
    outcomes = []
    with tqdm(total=n_resamples, desc="bootstrap", disable=not progress) as bar:
        for batch in parallel(joblib.delayed(resampler.batch)(numbers) for numbers in batches):
            outcomes += batch
            bar.update(len(batch))

    replicates = [outcome for outcome in outcomes if not isinstance(outcome, str)]
    reasons = Counter(outcome for outcome in outcomes if isinstance(outcome, str))
    notes = []
    if reasons:
        text = (
            f"{reasons.total()} of {n_resamples} resamples failed ({reasons.most_common(1)[0][0]})"
        )
        if len(replicates) < 2:
            raise InferenceError(f"{text}. Use more data, or an estimator with fixed weights.")
        notes.append(f"{text} and are left out, which can make intervals too narrow.")
    if sample.n_effective < 10 - 1e-6:
        notes.append(
            f"An effective size of {sample.n_effective:.3g} is too small for intervals to cover."
        )
    for note in notes:
        warnings.warn(note, InferenceWarning, stacklevel=2)
    estimates, factor_weights = map(np.array, zip(*replicates, strict=True))
    result = PathBootstrap if fitted.is_path else MedianBootstrap
    return result(fitted, estimates, factor_weights, reasons.total(), notes)
