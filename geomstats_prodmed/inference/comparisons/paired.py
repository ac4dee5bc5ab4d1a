"""Differences within subjects, and the test that their median is 0.

A subject's difference is the log of one row at the other, carried to a common point. The test adds
up the differences' directions, and flips their signs by subject. For two conditions that is the
spatial sign test (Möttönen and Oja, 1995). For more, each row scores its mean direction from the
subject's other rows, as ranks do in Friedman's test.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from geomstats_prodmed._arrays import TINY, Array
from geomstats_prodmed.batch.segments import Groups
from geomstats_prodmed.exceptions import InferenceError
from geomstats_prodmed.geometry.manifold import euclidean_space
from geomstats_prodmed.geometry.product import Product
from geomstats_prodmed.inference.comparisons.design import Design
from geomstats_prodmed.inference.comparisons.location import own_median, whitening
from geomstats_prodmed.inference.comparisons.multiple import SEPARATION_SHARE
from geomstats_prodmed.inference.comparisons.separation import Separation
from geomstats_prodmed.inference.sign_flips import SignFlips
from geomstats_prodmed.inputs.sample import MemorySample
from geomstats_prodmed.solver.newton import Limits

#: The common point need only lie among the rows.
_START_ROWS = 256


class Differences(NamedTuple):
    """The subjects that have both of two conditions.

    Attributes
    ----------
    cells, references : arrays of int, shape=[m]
        Their rows in `Subjects`.
    vectors : list of arrays, shape=[m, dim of the factor]
    weights : array, shape=[m]
    units : array of int, shape=[m]
    """

    cells: Array
    references: Array
    vectors: list[Array]
    weights: Array
    units: Array


class Subjects:
    """One row for each subject and condition: the median, where there were several."""

    def __init__(self, design: Design) -> None:
        assert design.subjects is not None
        self.design, product, sample = design, design.product, design.sample
        keys = design.subjects * design.count + design.groups.codes
        keys, first, cells = np.unique(keys, return_index=True, return_inverse=True)
        self.first_rows, self.parts = first, [part[first] for part in design.groups.parts]
        if len(keys) < sample.n:
            points = Groups(sample, cells).medians(design.factor_weights, Limits())[0]
            self.parts = product.layout.split(points)
        self.weights = np.bincount(cells, sample.weights) / np.bincount(cells)
        self.units, (self.subjects, self.conditions) = (
            design.units[first],
            np.divmod(keys, design.count),
        )
        self.members = [np.flatnonzero(self.conditions == g) for g in range(design.count)]
        centre = product.start(*sample.subsample(_START_ROWS))
        # Under a symmetry, the body's frame is that of the variant in which results are written.
        near = product.layout.split(design.estimates[0])
        self.parts = product.variant(self.parts, near)
        pairs = zip(product.adapters, centre, strict=True)
        self.origins = [adapter.origin_of_differences(part) for adapter, part in pairs]
        self._found: dict[tuple[int, int], Differences] = {}

    @property
    def n_linked(self) -> int:
        """The number of independent units that show a difference within a subject."""
        return len(np.unique(self.units[np.bincount(self.subjects)[self.subjects] > 1]))

    def differences(self, g: int, reference: int) -> Differences:
        """Return condition g less another."""
        if (g, reference) not in self._found:
            own, others = self.members[g], self.members[reference]
            _, a, b = np.intersect1d(self.subjects[own], self.subjects[others], return_indices=True)
            own, others = own[a], others[b]
            vectors = [self._vectors(j, own, others) for j in range(len(self.parts))]
            weights = (self.weights[own] + self.weights[others]) / 2
            self._found[g, reference] = Differences(own, others, vectors, weights, self.units[own])
        return self._found[g, reference]

    def _vectors(self, j: int, own: Array, others: Array) -> Array:
        adapter, origin, part = self.design.product.adapters[j], self.origins[j], self.parts[j]
        vectors = np.zeros((len(own), adapter.dim))
        moved = (part[own] != part[others]).any(axis=tuple(range(1, part.ndim)))
        if not moved.any():
            return vectors
        rows, bases = part[own[moved]], part[others[moved]]
        if (singular := adapter.on_edge(rows) | adapter.on_edge(bases)).any():
            raise InferenceError(
                f"In {self.design.product.names[j]}, {singular.sum()} pairs hold a singular "
                "matrix, at which there is no difference to take. Add shrinkage, or drop them."
            )
        there, back = (
            adapter.carried_logs(*ends, origin) for ends in [(bases, rows), (rows, bases)]
        )
        # From both ends, so that swapping the conditions changes only the sign. On the cut locus
        # the two need not be opposite, and either will do.
        mean, lengths = there - back, np.linalg.norm(there, axis=1, keepdims=True)
        sizes = np.linalg.norm(mean, axis=1, keepdims=True)
        vectors[moved] = np.where(
            sizes > lengths, mean * (lengths / np.maximum(sizes, TINY)), there
        )
        return vectors

    def as_points(self, j: int, found: Differences) -> tuple[MemorySample, Array]:
        """Return factor j's differences as a sample, and the point that stands for none.

        On a compact factor they are points of it, so that a half turn either way is the same.
        """
        product, origin = self.design.product.factor(j), self.origins[j]
        if 0 < product.adapters[0].injectivity_radius < math.inf:
            return MemorySample.of(
                product, [origin.exp(found.vectors[j])], found.weights
            ), origin.point
        flat = Product.of(euclidean_space(product.dim))
        return MemorySample.of(flat, [found.vectors[j]], found.weights), np.zeros(product.dim)

    def statistics(
        self, pairs: Sequence[tuple[int, int]], factors: Sequence[int], flips: SignFlips
    ) -> Array:
        """Return the statistic of some conditions and factors: as observed, and for each flip."""
        found = [self.differences(*pair) for pair in pairs]
        vectors = np.hstack(
            [_in_own_scale(np.vstack([one.vectors[j] for one in found])) for j in factors]
        )
        lengths = np.linalg.norm(vectors, axis=1, keepdims=True)
        signs = vectors / np.where(lengths > 0, lengths, 1)
        signs *= np.concatenate([one.weights for one in found])[:, None]
        scores = np.zeros((len(self.weights), signs.shape[1]))
        np.add.at(scores, np.concatenate([one.cells for one in found]), signs)
        np.subtract.at(scores, np.concatenate([one.references for one in found]), signs)
        counted = np.isin(self.conditions, pairs)
        scores /= np.maximum(np.bincount(self.subjects, counted), 1)[self.subjects, None]
        conditions = [self.members[g] for g in np.unique(pairs)]
        terms = [flips.terms(scores, rows) for rows in conditions]
        precision = whitening([sums for _, sums in terms], len(np.unique(flips.bundles[counted])))
        total = np.zeros(len(flips.signs) + 1)
        for rows, (bundles, sums) in zip(conditions, terms, strict=True):
            gaps = np.vstack([scores[rows].sum(axis=0), flips.signs[:, bundles] @ sums])
            squares = ((gaps if precision is None else gaps @ precision) * gaps).sum(axis=1)
            total += squares / max(self.weights[rows] @ scores[rows].any(axis=1), TINY)
        return total

    def separation(self, j: int, g: int, reference: int) -> float:
        """Test for a difference near the cut locus, where directions cancel."""
        found, radius = (
            self.differences(g, reference),
            self.design.product.adapters[j].injectivity_radius,
        )
        far = np.linalg.norm(found.vectors[j], axis=1) > radius / 2
        if not (0 < radius < math.inf and found.weights @ far > found.weights.sum() / 2):
            return 1.0
        sample, origin = self.as_points(j, found)
        rows = Separation(sample.product.adapters[0], sample.parts[0], sample.weights, found.units)
        # With half of the subjects there and half unmoved, this is the chance of seeing no other.
        least = 0.5 ** len(np.unique(found.units)) * SEPARATION_SHARE
        return max(rows.pvalue(origin, own_median(sample, Limits())[0]), least)

    def mostly_unmoved(self, j: int, g: int, reference: int) -> bool:
        """Tell whether so many subjects tie in factor j that the median difference is 0."""
        found = self.differences(g, reference)
        lengths = np.linalg.norm(found.vectors[j], axis=1)
        score = (found.weights / np.where(lengths > 0, lengths, np.inf)) @ found.vectors[j]
        return bool(np.linalg.norm(score) <= found.weights @ (lengths == 0))


def _in_own_scale(vectors: Array) -> Array:
    """Divide by the typical length. The subjects' own spread would play a factor down."""
    lengths = np.linalg.norm(vectors, axis=1)
    return vectors / np.median(lengths[lengths > 0]) if lengths.any() else vectors
