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
from geomstats_prodmed.comparisons.design import SEPARATION_SHARE, Design
from geomstats_prodmed.comparisons.location import whitening
from geomstats_prodmed.comparisons.separation import Separation
from geomstats_prodmed.exceptions import InferenceError
from geomstats_prodmed.factors.frames import is_rounding, same_points
from geomstats_prodmed.factors.validation import absent_rows
from geomstats_prodmed.geometry.product import flat_product
from geomstats_prodmed.inference.tests import SignFlips
from geomstats_prodmed.inputs.sample import MemorySample
from geomstats_prodmed.solver.marginals import own_median
from geomstats_prodmed.weighting.rule import Fixed, Separate

#: Differences within subjects are tangent vectors, which are transported to one common point to be
#: compared. Any point amid the data will do, so it is found from only this many rows.
START_ROWS = 256


class Differences(NamedTuple):
    """The differences between two conditions, for the m subjects that have both.

    Attributes
    ----------
    cells, references : arrays of int, shape=[m]
        The subjects' rows in `Subjects`, under the one condition and under the other.
    vectors : list of arrays, shape=[m, dim of the factor]
    weights : array, shape=[m]
    rows : array of int, shape=[m]
        One row of each subject in the sample.
    present : array of bool, shape=[K, m]
        Whether both of a subject's rows have the factor. If not, its difference there is 0.
    """

    cells: Array
    references: Array
    vectors: list[Array]
    weights: Array
    rows: Array
    present: Array

    @property
    def scores(self) -> Array:
        """Each difference's direction from their centre, shape=[dim, m]. Absent factors have 0."""
        centred = [
            (own - np.median(own[has], axis=0)) * has[:, None] if has.any() else own
            for own, has in zip(self.vectors, self.present, strict=True)
        ]
        return _signs([*map(_in_own_scale, centred)]).T

    def having(self, j: int) -> "Differences":
        """Return the subjects that have factor j under both conditions."""
        own = self.present[j]
        vectors = [vector[own] for vector in self.vectors]
        return Differences(
            self.cells[own],
            self.references[own],
            vectors,
            self.weights[own],
            self.rows[own],
            self.present[:, own],
        )


class Subjects:
    """Paired rows, reduced to one *cell* for each subject and condition.

    If a subject has several rows under one condition, the cell is their median.
    """

    def __init__(self, design: Design) -> None:
        assert design.subjects is not None
        self.design = design
        product = design.product
        sample = design.sample
        keys = design.subjects * design.count + design.groups.codes
        keys, first, cells = np.unique(keys, return_index=True, return_inverse=True)
        self.first_rows = first
        self.parts = [part[first] for part in design.groups.parts]
        if len(keys) < sample.n:
            rule = (Separate if design.separate else Fixed)(factor_weights=design.factor_weights)
            points = Groups(sample, cells).medians(rule)[0]
            self.parts = product.layout.split(points)
        self.weights = np.bincount(cells, sample.weights) / np.bincount(cells)
        self.subjects, self.conditions = np.divmod(keys, design.count)
        self.members = [np.flatnonzero(self.conditions == g) for g in range(design.count)]
        centre = sample.start(START_ROWS)
        # Several rotations describe the same orientation of a symmetric body, and the relative
        # rotation R₁⁻¹R₂ depends on which are used. So every row is written as the one nearest to
        # the first group's median.
        self.parts = product.variant(self.parts, design.point(0))
        pairs = zip(product.adapters, centre, strict=True)
        self.origins = [adapter.origin_of_differences(part) for adapter, part in pairs]
        self._found: dict[tuple[int, int], Differences] = {}

    def differences(self, g: int, reference: int) -> Differences:
        """Return the subjects' differences, condition g less the reference condition."""
        if (g, reference) not in self._found:
            own = self.members[g]
            others = self.members[reference]
            _, a, b = np.intersect1d(self.subjects[own], self.subjects[others], return_indices=True)
            own = own[a]
            others = others[b]
            present = ~np.array([absent_rows(p[own]) | absent_rows(p[others]) for p in self.parts])
            vectors = [self._vectors(j, own, others, has) for j, has in enumerate(present)]
            weights = (self.weights[own] + self.weights[others]) / 2
            self._found[g, reference] = Differences(
                own, others, vectors, weights, self.first_rows[own], present
            )
        return self._found[g, reference]

    def _vectors(self, j: int, own: Array, others: Array, present: Array) -> Array:
        """Return each subject's difference between two conditions in factor j, shape=[m, dim].

        `own` and `others` index the subjects' points under the condition and under the reference.
        Each difference is a log, transported to one common point. It is 0 where `present` is False,
        which means that one of the two points lacks the factor.
        """
        adapter = self.design.product.adapters[j]
        origin = self.origins[j]
        part = self.parts[j]
        vectors = np.zeros((len(own), adapter.dim))
        moved = present & ~same_points(part[own], part[others])
        if not moved.any():
            return vectors
        rows = part[own[moved]]
        bases = part[others[moved]]
        singular = adapter.on_edge(rows) | adapter.on_edge(bases)
        if singular.any():
            raise InferenceError(
                f"In {self.design.product.names[j]}, {singular.sum()} pairs hold a singular "
                "matrix, at which there is no difference to take. Add shrinkage, or drop them."
            )
        there = adapter.carried_logs(bases, rows, origin)
        back = adapter.carried_logs(rows, bases, origin)
        # A subject's difference is the mean of two vectors: the log from its reference point to its
        # other point, and the negated log in the other direction. So swapping the conditions
        # changes only the sign. On the cut locus the two logs need not be opposite, and then only
        # the first is used.
        mean = there - back
        lengths = np.linalg.norm(there, axis=1, keepdims=True)
        sizes = np.linalg.norm(mean, axis=1, keepdims=True)
        vectors[moved] = np.where(
            sizes > lengths, mean * (lengths / np.maximum(sizes, TINY)), there
        )
        if adapter.in_body_frame:
            # Two different arrays can describe the same orientation of a symmetric body. The log
            # between them is only rounding error, so it is set to 0.
            vectors[is_rounding(np.linalg.norm(vectors, axis=1), origin.resolution)] = 0
        return vectors

    def as_points(self, j: int, found: Differences) -> tuple[MemorySample, Array]:
        """Return factor j's differences as a sample, and the point that stands for no difference.

        On a compact factor the differences are points of it, so that a half turn either way is the
        same.
        """
        product = self.design.product.factor(j)
        origin = self.origins[j]
        if 0 < product.adapters[0].injectivity_radius < math.inf:
            points = origin.exp(found.vectors[j])
            return MemorySample.of(product, [points], found.weights), origin.point
        flat = flat_product([product.dim])
        return MemorySample.of(flat, [found.vectors[j]], found.weights), np.zeros(product.dim)

    def statistics(
        self, pairs: Sequence[tuple[int, int]], factors: Sequence[int], flips: SignFlips
    ) -> Array:
        """Return the sign test's statistic, as observed and then for each flip.

        It compares these pairs of conditions in these factors.
        """
        found = [self.differences(*pair) for pair in pairs]
        signs = _signs(
            [_in_own_scale(np.vstack([one.vectors[j] for one in found])) for j in factors]
        )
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
            totals = np.vstack([scores[rows].sum(axis=0), flips.signs[:, bundles] @ sums])
            squares = ((totals if precision is None else totals @ precision) * totals).sum(axis=1)
            total += squares / max(self.weights[rows] @ scores[rows].any(axis=1), TINY)
        return total

    def separation(self, j: int, g: int, reference: int) -> float:
        """Return a p-value for a difference near the cut locus, where the sign test is blind.

        Differences of about half a turn point both ways, and their directions cancel.
        """
        found = self.differences(g, reference).having(j)
        radius = self.design.product.adapters[j].injectivity_radius
        far = np.linalg.norm(found.vectors[j], axis=1) > radius / 2
        if not (0 < radius < math.inf and found.weights @ far > found.weights.sum() / 2):
            return 1.0
        sample, origin = self.as_points(j, found)
        units = self.design.tested_units[found.rows]
        rows = Separation(sample.product.adapters[0], sample.parts[0], sample.weights, units)
        # Even if the median difference is 0, a subject's difference can lie near the cut locus with
        # a probability of up to 1/2. For m independent subjects or clusters, all lie there with a
        # probability of up to 2^(−m), so the p-value is kept at or above that. The bound is
        # multiplied by `SEPARATION_SHARE`, by which the p-value is later divided.
        least = 0.5 ** len(np.unique(units)) * SEPARATION_SHARE
        return max(rows.pvalue(origin, own_median(sample)[0]), least)

    def mostly_unmoved(self, j: int, g: int, reference: int) -> bool:
        """Tell whether so many subjects have no difference in factor j that the median one is 0."""
        found = self.differences(g, reference)
        lengths = np.linalg.norm(found.vectors[j], axis=1)
        score = (found.weights / np.where(lengths > 0, lengths, np.inf)) @ found.vectors[j]
        return bool(np.linalg.norm(score) <= found.weights @ (lengths == 0))


def _in_own_scale(vectors: Array) -> Array:
    """Divide one factor's differences by their median length, so that factors count alike.

    The fitted factor weights are not used for this. They reflect the variation between subjects,
    which pairing removes.
    """
    lengths = np.linalg.norm(vectors, axis=1)
    return vectors / np.median(lengths[lengths > 0]) if lengths.any() else vectors


def _signs(vectors: Sequence[Array]) -> Array:
    """Return the spatial sign of each subject's difference: its unit vector, or else 0.

    `vectors` holds one array of differences per factor. They are concatenated first.
    """
    joined = np.hstack(vectors)
    lengths = np.linalg.norm(joined, axis=1, keepdims=True)
    return joined / np.where(lengths > 0, lengths, 1)
