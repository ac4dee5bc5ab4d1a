"""Clustering about medians."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING, cast

import numpy as np
from geomstats.geometry.manifold import Manifold
from sklearn.base import ClusterMixin
from sklearn.utils import check_random_state
from sklearn.utils.validation import check_is_fitted

from geomstats_prodmed._arrays import (
    Array,
    BackendArray,
    Data,
    Values,
    check_number,
    to_backend,
    to_numpy,
)
from geomstats_prodmed.estimators.base import learnt_attributes
from geomstats_prodmed.inputs import parser
from geomstats_prodmed.inputs.labels import Labels
from geomstats_prodmed.inputs.progress import each_with_progress
from geomstats_prodmed.inputs.sample import MemorySample
from geomstats_prodmed.learners.base import Centres, first_least
from geomstats_prodmed.learners.lloyd import Candidates, Lloyd, Run, nearest
from geomstats_prodmed.solver.fit import warn_of
from geomstats_prodmed.weighting.rule import Weighting

if TYPE_CHECKING:
    import pandas as pd

#: A later run of Lloyd's algorithm replaces the best so far only if its cost is lower by this
#: share. Otherwise rounding errors, which depend on the units, would choose between equal runs.
_BETTER = 1e-6
#: On a large sample, the sets of initial centres are compared on a pilot subsample of this many
#: rows for each cluster.
_PILOT_EACH = 256
#: The pilot subsample, on which sets of initial centres are compared, has at least this many rows.
_PILOT_LEAST = 2048
#: On the pilot subsample that compares initial centres, Lloyd's algorithm stops once at most this
#: share of the rows change their cluster.
_PILOT_CHANGES = 0.005


def _best_run(lloyd: Lloyd, starts: list[Array]) -> Run:
    """Run Lloyd's algorithm from each set of initial centres, and return the best run.

    `lloyd` holds the rows and the algorithm's settings, and `starts` the sets of centres. Runs are
    compared by the weighted sum of the rows' distances to their nearest centre. The sum covers only
    the rows that were candidates for initial centres, with outliers downweighted. On a large sample
    every run uses a subsample, and only the best is continued on all rows.
    """
    sample = lloyd.sample
    candidates = lloyd.candidates
    trials = lloyd
    changes = 0
    size = max(_PILOT_EACH * candidates.count, _PILOT_LEAST)
    if len(starts) > 1 and sample.n > 2 * size:
        pilot = MemorySample.of(sample.product, *sample.subsample(size))
        if len(np.unique(sample.product.layout.join(pilot.parts), axis=0)) > size / 2:
            trials = replace(lloyd, sample=pilot)
            changes = int(_PILOT_CHANGES * size)
    best = None
    least = np.inf
    for run in each_with_progress(lambda start: trials.run(start, changes), starts, "starts"):
        cost = nearest(candidates.sample, run.centres, lloyd.factor_weights)[1] @ candidates.weights
        if cost < (1 - _BETTER) * least:
            best = run
            least = cost
    assert best is not None
    return best if trials is lloyd else lloyd.run(best.centres)


class KMedians(ClusterMixin, Centres):
    """Split rows into clusters, so that they lie near their own cluster's median.

    The factor weights are chosen once, on all rows. Isolated rows count for little when
    starts are drawn and compared, so outliers get no cluster of their own. That goes for
    any far group of less than an eighth of an average cluster.

    Parameters
    ----------
    space : Manifold
    n_clusters : int, default=8
    alpha : {"calibrated", "balanced"}, estimator or weights, default="calibrated"
    init : {"k-means++", "random"}, points or callable, default="k-means++"
        How starts are drawn. Points, shape=[n_clusters, *space.shape] or a table, are the only
        start, and keep their order. `init(X, n_clusters, random_state)` returns such points.
    n_init : int, default=5
        Starts, of which the best is kept. Many rows try them on a subsample first.
    max_iter : int, default=100
        The most rounds from one start.
    random_state : int or numpy.random.RandomState, optional
    nan_policy : {"raise", "omit", "partial"}, default="raise"
        As in `GroupMedians`.

    Attributes
    ----------
    labels_ : ndarray of int, shape=[n]
        -1 for rows that were left out, as incomplete or of weight 0.
    cluster_centers_ : array, shape=[n_clusters, *space.shape]
    factor_weights_ : array, shape=[n_factors]
    objective_ : float
        The weighted mean distance to the nearest centre.
    n_iter_ : int

    Examples
    --------
    >>> import geomstats_prodmed as pm
    >>> wind = {
    ...     "bearing": [350, 5, 15, 110, 125, 140],
    ...     "speed": [4, 7, 5, 12, 9, 14],
    ... }
    >>> space = pm.table_space(heading=pm.Angle("bearing"), speed="speed")
    >>> print(pm.KMedians(space, 2, random_state=0).fit(wind).labels_)
    [0 0 0 1 1 1]
    """

    init: str | Data | Callable[..., Data] = "k-means++"

    def __init__(
        self,
        space: Manifold,
        n_clusters: int = 8,
        alpha: Weighting = "calibrated",
        *,
        init: str | Data | Callable[..., Data] = "k-means++",
        n_init: int = 5,
        max_iter: int = 100,
        random_state: int | np.random.RandomState | None = None,
        nan_policy: str = "raise",
    ) -> None:
        self.space = space
        self.n_clusters = n_clusters
        self.alpha = alpha
        self.init = init
        self.n_init = n_init
        self.max_iter = max_iter
        self.random_state = random_state
        self.nan_policy = nan_policy

    def _starts(self, X: Data, candidates: Candidates, rng: np.random.RandomState) -> list[Array]:
        """Return the sets of initial centres that `init` and `n_init` ask for.

        For "k-means++" and "random" they are drawn from the rows in `candidates`, and repeated sets
        are dropped. `X` is only passed on to a callable `init`.
        """
        if isinstance(self.init, str):
            draws = {"k-means++": candidates.draw, "random": candidates.draw_at_random}
            if self.init not in draws:
                raise ValueError(
                    f'init must be "k-means++", "random" or points, not {self.init!r}.'
                )
            seeds = dict.fromkeys(tuple(np.sort(draws[self.init](rng))) for _ in range(self.n_init))
            return [candidates.points[list(own)] for own in seeds]
        product = candidates.sample.product
        given = [self.init]
        if callable(self.init):
            given = [self.init(X, self.n_clusters, random_state=rng) for _ in range(self.n_init)]
        starts = [
            parser.read_points(product, cast(Data, one), "init", self.n_clusters) for one in given
        ]
        return [*map(product.layout.join, starts)]

    def fit(
        self,
        X: Data,
        y: object = None,
        weights: Values | None = None,
        *,
        sample_weight: Values | None = None,
    ) -> KMedians:
        """Find the clusters.

        Parameters
        ----------
        X : array-like, shape=[n, *space.shape], one array per factor, or a table
        y : None
            Ignored.
        weights, sample_weight : array-like, shape=[n], or a column's name, optional
            Either of them.

        Returns
        -------
        self
        """
        for name in ("n_clusters", "n_init", "max_iter"):
            check_number(getattr(self, name), name, 0, np.inf, integer=True)
        sample = self._read(X, weights, sample_weight).in_memory()
        rng = check_random_state(self.random_state)
        rule = self.weighting_rule(sample.product)
        weighing = rule.choose(sample)
        factor_weights = weighing.factor_weights
        candidates = Candidates(sample, factor_weights, self.n_clusters)
        lloyd = Lloyd(sample, factor_weights, candidates, self.max_iter, rule)
        best = _best_run(lloyd, self._starts(X, candidates, rng))

        self._begin(sample.product, sample.origin, sample.n, sample.counts)
        self.labels_ = np.full(sample.n_rows, -1)
        self.labels_[sample.index] = best.labels
        self.cluster_centers_ = to_backend(sample.product.aligned(best.centres, best.centres))
        self.factor_weights_ = to_backend(factor_weights)
        self.objective_ = float(nearest(sample, best.centres, factor_weights)[1] @ sample.weights)
        self.n_iter_ = best.n_iter
        self._set_attributes(learnt_attributes(weighing.learnt))
        warn_of(weighing.notes + best.notes)
        return self

    def _centres(self) -> tuple[BackendArray, list[str]]:
        """Return the cluster centres, and their numbers as text."""
        return self.cluster_centers_, [*map(str, range(len(self.cluster_centers_)))]

    def predict(self, X: Data) -> Array:
        """Return the number of the nearest centre, shape=[n]."""
        return first_least(to_numpy(self._distances(X)))

    def score(self, X: Data, y: object = None, sample_weight: Values | None = None) -> float:
        """Return minus the weighted mean distance to the nearest centre. `y` is ignored."""
        check_is_fitted(self)
        omit = parser.check_policy(self.nan_policy)
        sample = parser.read(
            self.fitted_product(), X, sample_weight, omit=omit, lazy=False
        ).in_memory()
        self._fit_state.check(sample.origin)
        radii = nearest(sample, to_numpy(self.cluster_centers_), to_numpy(self.factor_weights_))[1]
        return -float(radii @ sample.weights)

    def to_frame(self) -> pd.DataFrame:
        """Return the centres as a pandas frame: a row for each cluster, a column for each entry."""
        check_is_fitted(self)
        centres = to_numpy(self.cluster_centers_)
        return self.readout().to_frame(
            centres, Labels(np.arange(len(centres)), self.labels_), "cluster"
        )
