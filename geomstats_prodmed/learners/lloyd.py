"""Lloyd's (1982) alternation of assigning rows to centres and moving those to their medians.

A row is measured again only when the centres have moved far enough to change its nearest one,
by the triangle inequality (Hamerly, 2010).

Starts come from k-means++ (Arthur and Vassilvitskii, 2007), with the best of several draws at each
step, with distances for their squares, and with isolated rows discounted so that outliers attract
none.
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

#: Seeds are chosen among this many rows for each cluster.
_ROWS_EACH = 24
#: Seeds are chosen among at least this many rows in all.
_LEAST_ROWS = 160

#: The table of their distances grows as the square, so very many clusters get fewer rows each.
_MOST_ROWS = 3072

#: A row's isolation is the radius that holds this share of an average cluster. So a far group
#: that is smaller counts as outliers.
_NEIGHBOURHOOD = 1 / 8

#: Up to this many times the typical isolation a row counts fully, as in a diffuse cluster.
#: Beyond, its weight falls faster than its distance grows.
_ORDINARY = 3

#: Rows whose lead is within this share of their distance are measured anyway, since they may tie.
_CLOSE = 1e-3
#: About so many rounds are to come, which may repay numba's start.
_ROUNDS = 30


class Candidates:
    """Some rows, the distances between them, and weights that discount the isolated ones.

    Attributes
    ----------
    points : array, shape=[m, *shape]
    sample : MemorySample
        The same rows.
    between : array, shape=[m, m]
    weights : array, shape=[m]
    """

    def __init__(self, sample: MemorySample, factor_weights: Array, count: int) -> None:
        product = sample.product
        self.count = count
        size = min(max(_ROWS_EACH * count, _LEAST_ROWS), max(_MOST_ROWS, 2 * count))
        check_memory("The distances between the starts", size**2, "Ask for fewer clusters.")
        parts, weights = sample.subsample(size)
        # A seed needs every factor.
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
        between = np.sqrt(
            np.tensordot(factor_weights, np.minimum(squares, squares.swapaxes(1, 2)), 1)
        )
        np.fill_diagonal(between, 0)
        self.points = points
        self.between = np.minimum(between, LARGEST)
        self.sample = MemorySample.of(product, product.layout.split(points), weights)
        self.weights = weights * _trust(
            self.between, weights / weights.sum(), _NEIGHBOURHOOD / count
        )

    def draw(self, rng: np.random.RandomState) -> Array:
        """Return the seeds' places. Each is the best of a few, drawn by weight and distance."""
        seeds = list[int]()
        nearest = np.full(len(self.points), np.inf)
        for _ in range(self.count):
            chances = self.weights * self.usable * (nearest if seeds else 1)
            chances = (
                chances if chances.any() else self.usable * ~np.isin(np.arange(len(chances)), seeds)
            )
            trials = rng.choice(
                len(chances), 2 + int(2 * math.log(self.count)), p=chances / chances.sum()
            )
            costs = np.minimum(self.between[trials], nearest) @ self.weights
            seeds.append(int(trials[first_least(costs)]))
            nearest = np.minimum(nearest, self.between[seeds[-1]])
        return np.array(seeds)

    def draw_at_random(self, rng: np.random.RandomState) -> Array:
        """Return the places of seeds that are drawn by weight alone."""
        chances = self.sample.weights * self.usable
        return rng.choice(len(chances), self.count, replace=False, p=chances / chances.sum())


def _distinct(points: Array, weights: Array) -> tuple[Array, Array]:
    """Merge copies, keeping the order of the rows."""
    first, places = np.unique(
        points.reshape(len(points), -1), axis=0, return_index=True, return_inverse=True
    )[1:]
    order = np.argsort(first)
    return points[first[order]], np.bincount(places.ravel(), weights)[order]


def _trust(between: Array, weights: Array, share: float) -> Array:
    """Return a factor of at most 1 for each row, which is small where it is isolated."""
    order = np.argsort(between, axis=1)
    reached = (np.cumsum(weights[order], axis=1) < share - TIE).sum(axis=1)
    radii = between[np.arange(len(order)), order[np.arange(len(order)), reached]]
    if not radii.any():
        return np.ones(len(radii))
    ordinary = _ORDINARY * np.median(radii[radii > 0])
    return (ordinary / np.maximum(radii, ordinary)) ** 2


class Run(NamedTuple):
    """Where one start ends. `labels`, shape=[n], are for the rows of positive weight."""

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
    """The alternation on one sample. Centres that run empty move to `candidates`."""

    sample: MemorySample
    factor_weights: Array
    candidates: Candidates
    max_iter: int
    rule: Rule | None = None

    @functools.cached_property
    def _parts(self) -> list[Array]:
        return self.sample.parts

    def _assign(self, centres: Array, rows: Array) -> tuple[Array, Array]:
        """Return some rows' nearest centres, and by how much those lead."""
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
        """Assign all rows. A centre that gets none moves, in place, to the row served worst."""
        candidates = self.candidates
        for _ in range(len(centres) + 1):
            labels, leads = self._assign(centres, np.arange(self.sample.n))
            if (sizes := np.bincount(labels, minlength=len(centres))).all():
                return labels, leads
            needs = nearest(candidates.sample, centres, self.factor_weights)[1] * candidates.weights
            with np.errstate(divide="ignore"):
                worst = first_least(1 / (needs * candidates.usable))
            centres[sizes.argmin()] = candidates.points[worst]
        raise ValueError(
            f"n_clusters={len(centres)}, but X has fewer distinct points. Ask for fewer clusters."
        )

    def _moves(self, before: Array, after: Array) -> Array:
        product = self.sample.product
        moves = np.sqrt(
            self.factor_weights @ product.dists(*map(product.layout.split, (before, after))) ** 2
        )
        # A centre that lacks a factor has no bound on its move.
        return np.nan_to_num(moves, nan=LARGEST)

    def run(self, centres: Array, changes: int = 0) -> Run:
        """Alternate from some centres, until at most so many rows change their cluster."""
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
            if len(rows := np.flatnonzero(~(leads > 0))):
                labels[rows], leads[rows] = self._assign(centres, rows)
            if not np.bincount(labels, minlength=len(centres)).all():
                labels, leads = self._filled(centres)
            if np.count_nonzero(labels != groups.codes) <= changes:
                return Run(centres, labels, n_iter, notes)
        text = f"Rows still changed clusters after {self.max_iter} rounds. Raise max_iter."
        return Run(centres, labels, self.max_iter, [*notes, Note(ConvergenceWarning, text)])
