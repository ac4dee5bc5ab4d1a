"""The bootstrap (Efron, 1979): refits of an estimator to resampled rows."""

from __future__ import annotations

import functools
import warnings
from collections import Counter

import numpy as np
from tqdm import tqdm

from geomstats_prodmed._arrays import (
    Array,
    Data,
    Seed,
    Values,
    check_flag,
    check_memory,
    check_number,
)
from geomstats_prodmed.estimators.protocols import SupportsInference
from geomstats_prodmed.exceptions import InferenceError, InferenceWarning
from geomstats_prodmed.geometry.pickling import portable
from geomstats_prodmed.inference.assumptions import assume, check_arguments, counts_hint
from geomstats_prodmed.inference.bootstrap_results import MedianBootstrap, PathBootstrap
from geomstats_prodmed.inference.resampling import Resampler, predictor_of, run
from geomstats_prodmed.inference.source import Source
from geomstats_prodmed.inputs import parser
from geomstats_prodmed.inputs.containers import collected
from geomstats_prodmed.inputs.sample import Chunk
from geomstats_prodmed.inputs.threads import in_parallel
from geomstats_prodmed.solver.objective import residuals_at
from geomstats_prodmed.solver.quadratic import QuadraticModel, prefers_dense

#: Enough tasks to share out evenly, and few enough that sending the data to each is cheap.
_MOST_BATCHES = 64

#: Resamples of fewer rows than this vary so little that no interval covers.
_LEAST_SIZE = 10


def _scores(model: QuadraticModel, chunk: Chunk) -> Array:
    rows = residuals_at(model.chart, model.request.factor_weights, chunk)
    return rows.coords * rows.inverses


def bootstrap(
    estimator: SupportsInference,
    X: Data,
    weights: Values | None = None,
    *,
    clusters: Values | None = None,
    serial: bool | None = None,
    n_resamples: int = 999,
    rng: Seed = None,
    n_jobs: int | None = None,
    progress: bool = False,
) -> MedianBootstrap | PathBootstrap:
    """Refit an estimator, its weights included, to rows drawn with replacement.

    Parameters
    ----------
    estimator : ProductMedian, CalibratedMedian, BalancedMedian or MedianPath
        Fitted.
    X : array-like, shape=[n, *space.shape], one array per factor, or a table
        The data that it was fitted to, in memory.
    weights : array-like, shape=[n], or a column's name, optional
        The weights that it was fitted with. Rows are drawn uniformly, and keep
        their weights.
    clusters, serial
        As in `infer`. Whole clusters are drawn, or blocks of a series whose length
        follows its memory. Few of those vary too little, so intervals are widened.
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
    X = collected(X)
    source = Source.of(estimator, X, weights, lazy=False)
    sample = source.sample.in_memory()
    shape = (len(source.estimates.points), *sample.product.layout.shape)
    check_memory("The replicates", n_resamples * int(np.prod(shape)), "Lower n_resamples.")
    solved = source.estimates
    model = source.check(solved.reference, source.model(solved.reference, prefers_dense(sample)))
    if sample.n < 2:
        raise InferenceError("One row cannot be resampled. Pass more samples.")
    scores = functools.partial(_scores, model)
    labels = None if clusters is None else parser.labels(X, clusters, "clusters", sample)
    dependence, notes = assume(sample, labels, serial, scores, sample.product.owners)
    entropy = np.random.default_rng(rng).integers(2**32, size=4).tolist()
    resampler = Resampler(
        solved, sample, dependence, entropy, predictor_of(solved, sample, model), n_resamples
    )
    work = functools.partial(run, portable(resampler, estimator.space))
    size = max(-(-n_resamples // _MOST_BATCHES), resampler.block_size)
    batches = [range(k, min(k + size, n_resamples)) for k in range(0, n_resamples, size)]
    outcomes = []
    with tqdm(total=n_resamples, desc="bootstrap", disable=not progress) as bar:
        for batch in in_parallel(work, batches, n_jobs):
            outcomes += batch
            bar.update(len(batch))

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
    for note in notes:
        warnings.warn(note, InferenceWarning, stacklevel=2)
    estimates, factor_weights = map(np.array, zip(*replicates, strict=True))
    result = MedianBootstrap if source.estimates.grid is None else PathBootstrap
    return result(
        source, dependence, notes, estimates, factor_weights, reasons.total()
    )._noting_gimbal_lock()
