"""Lloyd's (1982) alternation of assigning rows to centres and moving those to their medians.

A row is measured again only when the centres have moved far enough to change its nearest one,
by the triangle inequality (Hamerly, 2010). Its *lead* is how much nearer that centre is than
the next.

The first centres, the *seeds*, come from k-means++ (Arthur and Vassilvitskii, 2007), with three
changes. Each seed is the best of several draws. Distances take the place of their squares. And
isolated rows are discounted, so that outliers attract no seed.
"""

import functools
import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from geomstats_prodmed._arrays import Array, check_memory
from geomstats_prodmed._quantiles import TIE
from geomstats_prodmed.batch.segments import Groups
from geomstats_prodmed.factors.validation import LARGEST, filled
from geomstats_prodmed.inputs.sample import MemorySample, take
from geomstats_prodmed.learners.base import distances_of, first_least
from geomstats_prodmed.solver.fit import Note
from geomstats_prodmed.weighting.rule import Fixed, Rule

#: The initial centres are drawn from a subsample of this many rows for each cluster.
_ROWS_EACH = 24
#: The subsample from which initial centres are drawn has at least this many rows.
_LEAST_ROWS = 160

#: The subsample from which initial centres are drawn has at most about this many rows, since the
#: memory for their pairwise distances grows with the square of that number.
_MOST_ROWS = 3072

#: A row's isolation is the radius of the ball about it that holds this share of an average
#: cluster's weight. Isolated rows are seldom drawn as initial centres. So a distant group with less
#: weight than such a ball is treated as outliers.
_NEIGHBOURHOOD = 1 / 8

#: When initial centres are drawn, a row is downweighted if the radius that holds its nearest
#: neighbours exceeds this multiple of the median such radius. Its weight then falls with the square
#: of the radius. A multiple well above 1 lets the rows of a diffuse cluster keep their full weight.
_ORDINARY = 3

#: If a row's distances to its two nearest centres differ by less than this share, they may tie.
#: Lloyd's algorithm then recomputes them in every iteration. For other rows it skips that work
#: while the triangle inequality shows that the nearest centre is unchanged.
_CLOSE = 1e-3
#: The expected number of iterations of Lloyd's algorithm, which is used to decide whether compiling
#: with numba will pay.
_ROUNDS = 30


class Candidates:
    """The rows from which seeds are chosen, with weights that discount the isolated ones.

    Attributes
    ----------
    points : array, shape=[m, *shape]
    sample : MemorySample
        The same rows, with their plain weights.
    between : array, shape=[m, m]
        The distances between the rows.
    weights : array, shape=[m]
    usable : array of bool, shape=[m]
        Whether a row can be a centre, which a singular matrix cannot.
    """

    def __init__(self, sample: MemorySample, factor_weights: Array, count: int) -> None:
        product = sample.product
        self.count = count
        size = min(max(_ROWS_EACH * count, _LEAST_ROWS), max(_MOST_ROWS, 2 * count))
        check_memory("The distances between the starts", size**2, "Ask for fewer clusters.")
        parts, weights = sample.subsample(size)
        # An initial centre needs every factor, so a row's missing factors are filled in from a
        # central point of the sample.
        centre = product.layout.join(sample.start(size)) if product.is_partial else 0.0
        points, weights = _distinct(filled(product.layout.join(parts), centre), weights)
        if len(points) < count:
            points, weights = _distinct(
                filled(product.layout.join(sample.parts), centre), sample.weights
            )
            kept = np.argsort(-weights, kind="stable")[:size]
            points = points[kept]
            weights = weights[kept]
        pairs = list(zip(product.adapters, product.layout.split(points), strict=True))
        self.usable = ~np.any([adapter.on_edge(part) for adapter, part in pairs], axis=0)
        if self.usable.sum() < count:
            singular = "" if self.usable.all() else " that are not singular"
            raise ValueError(
                f"n_clusters={count}, but X has only {self.usable.sum()} distinct rows{singular} "
                f"(n_samples={sample.n}). Ask for fewer clusters."
            )
        squares = np.array([adapter.distances(part, part) for adapter, part in pairs]) ** 2
        # The computed d(x, y) and d(y, x) need not be exactly equal, so the smaller is used.
        squares = np.minimum(squares, squares.swapaxes(1, 2))
        between = np.sqrt(np.tensordot(factor_weights, squares, 1))
        np.fill_diagonal(between, 0)
        self.points = points
        self.between = np.minimum(between, LARGEST)
        self.sample = MemorySample.of(product, product.layout.split(points), weights)
        self.weights = weights * _isolation_discounts(
            self.between, weights / weights.sum(), _NEIGHBOURHOOD / count
        )

    def draw(self, rng: np.random.RandomState) -> Array:
        """Return the indices of seeds, by k-means++ with the best of a few draws at each step."""
        seeds = list[int]()
        nearest = np.full(len(self.points), np.inf)
        for _ in range(self.count):
            chances = self.weights * self.usable * (nearest if seeds else 1)
            if not chances.any():
                chances = self.usable * ~np.isin(np.arange(len(chances)), seeds)
            n_trials = 2 + int(2 * math.log(self.count))
            trials = rng.choice(len(chances), n_trials, p=chances / chances.sum())
            costs = np.minimum(self.between[trials], nearest) @ self.weights
            seeds.append(int(trials[first_least(costs)]))
            nearest = np.minimum(nearest, self.between[seeds[-1]])
        return np.array(seeds)

    def draw_at_random(self, rng: np.random.RandomState) -> Array:
        """Return the places of seeds that are drawn by weight alone."""
        chances = self.sample.weights * self.usable
        return rng.choice(len(chances), self.count, replace=False, p=chances / chances.sum())


def _distinct(points: Array, weights: Array) -> tuple[Array, Array]:
    """Merge equal points and add up their weights. The points keep their order."""
    first, places = np.unique(
        points.reshape(len(points), -1), axis=0, return_index=True, return_inverse=True
    )[1:]
    order = np.argsort(first)
    return points[first[order]], np.bincount(places.ravel(), weights)[order]


def _isolation_discounts(between: Array, weights: Array, share: float) -> Array:
    """Return a multiplier of at most 1 for each row's weight, small for isolated rows.

    A row's isolation is the radius of the ball about it that holds a `share` of the `weights`.
    `between` is the matrix of distances between the rows.
    """
    order = np.argsort(between, axis=1)
    reached = (np.cumsum(weights[order], axis=1) < share - TIE).sum(axis=1)
    radii = between[np.arange(len(order)), order[np.arange(len(order)), reached]]
    if not radii.any():
        return np.ones(len(radii))
    ordinary = _ORDINARY * np.median(radii[radii > 0])
    return (ordinary / np.maximum(radii, ordinary)) ** 2


class Run(NamedTuple):
    """The result of Lloyd's algorithm from one start. `labels` cover the rows that have weight."""

    centres: Array
    labels: Array
    n_iter: int
    notes: list[Note]


def nearest(sample: MemorySample, centres: Array, factor_weights: Array) -> tuple[Array, Array]:
    """Return each row's nearest centre, and its distance."""
    distances = distances_of(sample, centres, factor_weights)
    return first_least(distances.T), distances.min(axis=0)


@dataclass(frozen=True)
class Lloyd:
    """Lloyd's algorithm on one sample. A centre that loses all rows moves to a candidate row."""

    sample: MemorySample
    factor_weights: Array
    candidates: Candidates
    max_iter: int
    rule: Rule | None = None

    @functools.cached_property
    def _parts(self) -> list[Array]:
        """The sample's rows as one array per factor, cached for all iterations."""
        return self.sample.parts

    def _assign(self, centres: Array, rows: Array) -> tuple[Array, Array]:
        """Return the nearest centre of each row indexed by `rows`, and the margin to the next.

        The margin is the distance to the second nearest centre less that to the nearest. It is
        reduced slightly, so that it is negative for a near tie.
        """
        sample = self.sample
        parts = [take(part, rows) for part in self._parts]
        some = MemorySample.of(sample.product, parts, sample.weights[rows], sample.index[rows])
        distances = distances_of(some, centres, self.factor_weights)
        labels = first_least(distances.T)
        places = np.arange(len(rows))
        least = distances[labels, places]
        distances[labels, places] = np.inf
        return labels, distances.min(axis=0) - (1 + _CLOSE) * least

    def _filled(self, centres: Array) -> tuple[Array, Array]:
        """Assign every row to its nearest centre, and leave no cluster empty.

        The centre of an empty cluster is moved, in place, to the row with the largest weighted
        distance to its nearest centre, among the candidates for initial centres. Return the rows'
        clusters, and by how much each row is nearer to its own centre than to the second nearest.
        """
        candidates = self.candidates
        for _ in range(len(centres) + 1):
            labels, leads = self._assign(centres, np.arange(self.sample.n))
            sizes = np.bincount(labels, minlength=len(centres))
            if sizes.all():
                return labels, leads
            needs = nearest(candidates.sample, centres, self.factor_weights)[1] * candidates.weights
            with np.errstate(divide="ignore"):
                worst = first_least(1 / (needs * candidates.usable))
            centres[sizes.argmin()] = candidates.points[worst]
        raise ValueError(
            f"n_clusters={len(centres)}, but X has fewer distinct points. Ask for fewer clusters."
        )

    def _moves(self, before: Array, after: Array) -> Array:
        """Return the distance from each centre in `before` to the same one in `after`.

        The result has shape [n_clusters].
        """
        product = self.sample.product
        distances = product.dists(product.layout.split(before), product.layout.split(after))
        moves = np.sqrt(self.factor_weights @ distances**2)
        # If a centre lacks a factor, the distance that it moved is NaN. That counts as huge, so
        # that every row's nearest centre is sought again.
        return np.nan_to_num(moves, nan=LARGEST)

    def run(self, centres: Array, changes: int = 0) -> Run:
        """Alternate from some centres, until at most `changes` rows change their cluster."""
        centres = centres.copy()
        weights = self.factor_weights
        fixed = self.rule.fixed_at(weights) if self.rule else Fixed(factor_weights=weights)
        labels, leads = self._filled(centres)
        for n_iter in range(1, self.max_iter + 1):
            groups = Groups(self.sample, labels)
            before = centres
            groups.effort *= _ROUNDS
            centres, notes = groups.medians(fixed, before)
            moves = self._moves(before, centres)
            labels = labels.copy()
            leads -= moves[labels] + moves.max()
            rows = np.flatnonzero(~(leads > 0))
            if len(rows):
                labels[rows], leads[rows] = self._assign(centres, rows)
            if not np.bincount(labels, minlength=len(centres)).all():
                labels, leads = self._filled(centres)
            if np.count_nonzero(labels != groups.codes) <= changes:
                return Run(centres, labels, n_iter, notes)
        text = f"Rows still changed clusters after {self.max_iter} rounds. Raise max_iter."
        return Run(centres, labels, self.max_iter, [*notes, Note(ConvergenceWarning, text)])
