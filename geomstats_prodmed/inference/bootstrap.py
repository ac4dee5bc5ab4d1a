"""The bootstrap (Efron, 1979): an estimating equation, solved again on resampled rows."""

from __future__ import annotations

import functools
import math
from collections import Counter
from typing import NamedTuple

import numpy as np

from geomstats_prodmed._arrays import Data, Seed, Values, check_flag, check_number
from geomstats_prodmed.estimators.records import SupportsInference
from geomstats_prodmed.exceptions import InferenceError
from geomstats_prodmed.geometry.pickling import StandIn, arrived, portable
from geomstats_prodmed.inference.assumptions import (
    check_arguments,
    counts_hint,
    require_enough_sums,
)
from geomstats_prodmed.inference.dependence import Dependence
from geomstats_prodmed.inference.equations.base import Outcome, Refits
from geomstats_prodmed.inference.infer import Model, Resampled_co, posed_equation
from geomstats_prodmed.inference.results.base import Result
from geomstats_prodmed.inference.results.median import MedianBootstrap
from geomstats_prodmed.inference.results.path import PathBootstrap
from geomstats_prodmed.inputs.progress import progress_bar
from geomstats_prodmed.inputs.threads import in_parallel

#: The resamples are split into at most this many tasks: enough to share out evenly among workers,
#: and few enough that sending the data with each is cheap.
_MOST_BATCHES = 64

#: A sample of fewer effective rows than this gets a warning. Its resamples vary too little for any
#: interval to reach its confidence level.
_LEAST_SIZE = 10


class _Resampler(NamedTuple):
    """The data that a parallel worker needs to draw bootstrap resamples and refit them.

    `dependence` draws the rows, clusters or blocks, and `refits` fits the estimator to them.
    Resample k is seeded only by k and the random integers `entropy`, so it is the same on any
    worker.
    """

    refits: Refits
    dependence: Dependence
    entropy: list[int]


def _run(resampler: _Resampler | StandIn, numbers: range) -> list[Outcome]:
    """Draw the resamples whose indices are `numbers`, and refit the estimator to each."""
    refits, dependence, entropy = arrived(resampler)
    outcomes = []
    for start in range(0, len(numbers), refits.block_size):
        chosen = numbers[start : start + refits.block_size]
        counts = [dependence.counts(np.random.default_rng([*entropy, k])) for k in chosen]
        outcomes += refits(dependence.sample.in_memory().weights * np.array(counts))
    return outcomes


def bootstrap(
    estimator: SupportsInference | Model[Result, Resampled_co],
    X: Data,
    weights: Values | None = None,
    *,
    y: Data | None = None,
    clusters: Values | None = None,
    serial: bool | None = None,
    n_resamples: int = 999,
    rng: Seed = None,
    n_jobs: int | None = None,
    progress: bool = False,
) -> MedianBootstrap | PathBootstrap | Resampled_co:
    """Refit an estimator, its weights included, to rows drawn with replacement.

    Parameters
    ----------
    estimator : a median, MedianPath or MedianRegression
        Fitted, and no stream. A regression keeps its factor weights in every resample.
    X : array-like, shape=[n, *space.shape], one array per factor, or a table
        The data that it was fitted to, in memory.
    weights : array-like, shape=[n], or a column's name, optional
        The weights that it was fitted with. Rows are drawn uniformly, and keep
        their weights.
    y : array-like or a table, optional
        For a regression, the points, if they were passed to `fit` as `y`.
    clusters, serial
        As in `infer`. Whole clusters are drawn, or blocks of a series whose length
        follows its memory. Few of those vary too little, so intervals are widened.
    n_resamples : int, default=999
    rng : int or numpy.random.Generator, optional
        Fixes the result, whatever `n_jobs` is.
    n_jobs : int, optional
        As in joblib, whose `parallel_config` chooses the backend.
    progress : bool, default=False
        Whether to show a progress bar from the start. Otherwise one appears after 3 s.

    Returns
    -------
    result : MedianBootstrap, PathBootstrap or RegressionBootstrap
        Resamples that fail are left out, counted, and reported in a warning.

    Examples
    --------
    >>> import geomstats_prodmed as pm
    >>> space = pm.datasets.euclidean_mixture_space()
    >>> X = pm.datasets.make_euclidean_mixture(300, rng=0)
    >>> result = pm.bootstrap(pm.CalibratedMedian(space).fit(X), X, rng=0)
    >>> low, high = result.interval(lambda point: point[0, 0])
    >>> print(f"{low:.2f} to {high:.2f}")
    0.14 to 0.63
    """
    check_number(n_resamples, "n_resamples", 1, np.inf, integer=True)
    check_flag(progress, "progress")
    check_arguments(clusters, serial)
    posed = posed_equation(estimator, X, y, weights, clusters, lazy=False)
    equation = posed.equation
    sample = equation.sample
    scores = equation.scores()
    refits = equation.refits(n_resamples)
    if sample.n < 2:
        raise InferenceError("One row cannot be resampled. Pass more samples.")
    notes = equation.assume(serial, *scores)
    require_enough_sums(equation.dependence)
    entropy = np.random.default_rng(rng).integers(2**32, size=4).tolist()
    resampler = portable(_Resampler(refits, equation.dependence, entropy), estimator.space)
    size = max(math.ceil(n_resamples / _MOST_BATCHES), refits.block_size)
    batches = [range(k, min(k + size, n_resamples)) for k in range(0, n_resamples, size)]
    outcomes = []
    with progress_bar(n_resamples, "bootstrap", progress) as advance:
        for batch in in_parallel(functools.partial(_run, resampler), batches, n_jobs):
            outcomes += batch
            advance(len(batch))

    replicates = [outcome for outcome in outcomes if not isinstance(outcome, str)]
    reasons = Counter(outcome for outcome in outcomes if isinstance(outcome, str))
    if reasons:
        text = (
            f"{reasons.total()} of {n_resamples} resamples failed ({reasons.most_common(1)[0][0]})"
        )
        if len(replicates) < 2:
            raise InferenceError(f"{text}. Use more data, or an estimator with fixed weights.")
        notes.append(f"{text} and are left out, which can make intervals too narrow.")
    if round(sample.n_effective, 6) < _LEAST_SIZE:
        notes.append(
            f"An effective size of {sample.n_effective:.3g} is too small for intervals to cover."
            + counts_hint(sample)
        )
    kept = {name: np.array([one[name] for one in replicates]) for name in replicates[0]}
    return posed.resampled.of(equation, notes, **kept, n_failed=reasons.total())
