"""Differences within subjects, and the test that their median is 0.

A subject's difference is the log of one row at the other, carried to a common point. The test adds
up the differences' directions, and flips their signs by subject. For two conditions that is the
spatial sign test (Möttönen and Oja, 1995). For more, each row scores its mean direction from the
subject's other rows, as ranks do in Friedman's test.
"""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from geomstats_prodmed._arrays import TINY, Array, BackendArray, Summary, to_numpy
from geomstats_prodmed._format import State
from geomstats_prodmed._quantiles import midpoint_median
from geomstats_prodmed.batch.segments import Groups
from geomstats_prodmed.comparisons.design import (
    SEPARATION_SHARE,
    Design,
    Pair,
    Tested,
    all_pairs,
    as_sample,
    blocks_of,
    dependence_of,
    distance_limits,
    error_along,
    line_limits,
    linearised,
)
from geomstats_prodmed.comparisons.location import whitening
from geomstats_prodmed.comparisons.separation import Separation
from geomstats_prodmed.exceptions import InferenceError
from geomstats_prodmed.factors.frames import is_rounding, same_points
from geomstats_prodmed.factors.validation import absent_rows
from geomstats_prodmed.geometry.product import Point, Product, flat_product
from geomstats_prodmed.inference.assumptions import IN_ORDER, autocorrelation_note
from geomstats_prodmed.inference.linear_median import LinearMedian
from geomstats_prodmed.inference.linearization import NEAR_CUT
from geomstats_prodmed.inference.score import location_pvalue
from geomstats_prodmed.inference.summaries import evaluate
from geomstats_prodmed.inference.tests import SMALL_PVALUE, SignFlips
from geomstats_prodmed.inference.uncertainty import Effect, NoIntervalError, or_reason, student
from geomstats_prodmed.inputs.sample import MemorySample
from geomstats_prodmed.inputs.tables.columns import Angle
from geomstats_prodmed.solver.marginals import own_median
from geomstats_prodmed.weighting.rule import Fixed, Separate

#: The point to which differences are carried need only lie among the rows, so this many find it.
_START_ROWS = 256


class Differences(NamedTuple):
    """The subjects that have both of two conditions.

    Attributes
    ----------
    cells, references : arrays of int, shape=[m]
        Their rows in `Subjects`.
    vectors : list of arrays, shape=[m, dim of the factor]
    weights : array, shape=[m]
    rows : array of int, shape=[m]
        A row of each subject in the sample.
    present : array of bool, shape=[K, m]
        Where both rows have the factor. Other differences are 0.
    """

    cells: Array
    references: Array
    vectors: list[Array]
    weights: Array
    rows: Array
    present: Array

    @property
    def scores(self) -> Array:
        """The directions from the differences' centre, shape=[dim, m]. An absent factor's are 0."""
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
    """One row for each subject and condition: the median, where there were several."""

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
        centre = sample.start(_START_ROWS)
        # Under a symmetry, the body's frame is that of the variant in which results are written.
        self.parts = product.variant(self.parts, design.point(0))
        pairs = zip(product.adapters, centre, strict=True)
        self.origins = [adapter.origin_of_differences(part) for adapter, part in pairs]
        self._found: dict[tuple[int, int], Differences] = {}

    def differences(self, g: int, reference: int) -> Differences:
        """Return condition g less another."""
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
        adapter = self.design.product.adapters[j]
        origin = self.origins[j]
        part = self.parts[j]
        vectors = np.zeros((len(own), adapter.dim))
        moved = present & ~same_points(part[own], part[others])
        if not moved.any():
            return vectors
        rows = part[own[moved]]
        bases = part[others[moved]]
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
        mean = there - back
        lengths = np.linalg.norm(there, axis=1, keepdims=True)
        sizes = np.linalg.norm(mean, axis=1, keepdims=True)
        vectors[moved] = np.where(
            sizes > lengths, mean * (lengths / np.maximum(sizes, TINY)), there
        )
        if adapter.in_body_frame:
            # Under a symmetry, two spellings of a rotation differ in their entries too.
            vectors[is_rounding(np.linalg.norm(vectors, axis=1), origin.resolution)] = 0
        return vectors

    def as_points(self, j: int, found: Differences) -> tuple[MemorySample, Array]:
        """Return factor j's differences as a sample, and the point that stands for none.

        On a compact factor they are points of it, so that a half turn either way is the same.
        """
        product = self.design.product.factor(j)
        origin = self.origins[j]
        if 0 < product.adapters[0].injectivity_radius < math.inf:
            return MemorySample.of(
                product, [origin.exp(found.vectors[j])], found.weights
            ), origin.point
        flat = flat_product([product.dim])
        return MemorySample.of(flat, [found.vectors[j]], found.weights), np.zeros(product.dim)

    def statistics(
        self, pairs: Sequence[tuple[int, int]], factors: Sequence[int], flips: SignFlips
    ) -> Array:
        """Return the statistic of some conditions and factors: as observed, and for each flip."""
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
            gaps = np.vstack([scores[rows].sum(axis=0), flips.signs[:, bundles] @ sums])
            squares = ((gaps if precision is None else gaps @ precision) * gaps).sum(axis=1)
            total += squares / max(self.weights[rows] @ scores[rows].any(axis=1), TINY)
        return total

    def separation(self, j: int, g: int, reference: int) -> float:
        """Test for a difference near the cut locus, where directions cancel."""
        found = self.differences(g, reference).having(j)
        radius = self.design.product.adapters[j].injectivity_radius
        far = np.linalg.norm(found.vectors[j], axis=1) > radius / 2
        if not (0 < radius < math.inf and found.weights @ far > found.weights.sum() / 2):
            return 1.0
        (sample, origin) = self.as_points(j, found)
        units = self.design.tested_units[found.rows]
        rows = Separation(sample.product.adapters[0], sample.parts[0], sample.weights, units)
        # With half of the subjects there and half unmoved, this is the chance of seeing no other.
        least = 0.5 ** len(np.unique(units)) * SEPARATION_SHARE
        return max(rows.pvalue(origin, own_median(sample)[0]), least)

    def mostly_unmoved(self, j: int, g: int, reference: int) -> bool:
        """Tell whether so many subjects tie in factor j that the median difference is 0."""
        found = self.differences(g, reference)
        lengths = np.linalg.norm(found.vectors[j], axis=1)
        score = (found.weights / np.where(lengths > 0, lengths, np.inf)) @ found.vectors[j]
        return bool(np.linalg.norm(score) <= found.weights @ (lengths == 0))


def _in_own_scale(vectors: Array) -> Array:
    """Divide by the typical length, since the spread between subjects would play a factor down."""
    lengths = np.linalg.norm(vectors, axis=1)
    return vectors / np.median(lengths[lengths > 0]) if lengths.any() else vectors


class Paired(Design):
    """Subjects under several conditions. Each difference is a sample of its own.

    Attributes
    ----------
    blocks : array of int, shape=[n], or None
        In a series, the blocks of the differences, whose memory is often shorter than the rows'.
    """

    blocks: Array | None = None

    def _found(self) -> State:
        return super()._found() | {"blocks": self.blocks}

    @functools.cached_property
    def cells(self) -> Subjects:
        """One row for each subject and condition."""
        return Subjects(self)

    @property
    def tested_units(self) -> Array:
        return self.units if self.blocks is None else self.blocks

    @property
    def assumption(self) -> str:
        return f"Differences are taken within subjects. {super().assumption}"

    def cut_into_blocks(self, times: Array) -> list[str]:
        super().cut_into_blocks(times)
        spans = []
        for pair in all_pairs(self.count):
            if len((found := self.cells.differences(*pair)).rows):
                spans.append((self._name(pair), times[found.rows], found.scores))
        blocks, notes = blocks_of(spans, self.product.owners, times.max() + 1)
        self.blocks = np.unique(blocks[times], return_inverse=True)[1]
        return notes

    def _test_whole(self, flips: SignFlips) -> Array:
        factors = range(self.product.n_factors)
        flips = flips.of(self.cells.first_rows)
        return self.cells.statistics(all_pairs(self.count), factors, flips)

    def _test_factor(self, j: int, pair: Pair | None, flips: SignFlips) -> Tested:
        cells = self.cells
        pairs = [pair] if pair else all_pairs(self.count)
        apart = len(pairs) * min(cells.separation(j, *one) for one in pairs)
        return cells.statistics(pairs, [j], flips.of(cells.first_rows)), apart

    def _fewest_units(self, counts: Array) -> tuple[int, str]:
        subjects = self.cells.subjects
        (fewest, text) = super()._fewest_units(counts)
        linked = self.cells.first_rows[np.bincount(subjects)[subjects] > 1]
        if (count := len(np.unique(self.units[linked]))) < fewest:
            return count, f"Only {count} {self.unit_name}s have several conditions, so a difference"
        return fewest, text

    def cautions(self, pvalues: Array, checked: bool) -> list[str]:
        alike = self._check_independent() if checked and self.clusters is None else []
        unmoved = [
            f"The median difference in {name} is 0, since many subjects do not change. Its p-value "
            "is small because more of the others change one way than the other."
            for j, name in enumerate(self.product.names)
            if pvalues[1 + j] <= SMALL_PVALUE
            and all(self.cells.mostly_unmoved(j, *pair) for pair in all_pairs(self.count))
        ]
        return super().cautions(pvalues, checked) + alike + unmoved

    def _check_independent(self) -> list[str]:
        """Look for likeness between the differences of neighbouring subjects, as of days."""
        for pair in self.pairs()[: self.count - 1]:
            if len(order := np.argsort((found := self.cells.differences(*pair)).rows)) > 1:
                parts = [part[found.cells[order]] for part in self.cells.parts]
                sample = MemorySample.of(self.product, parts, found.weights[order])
                scores = sample.lookup(found.scores[:, order])
                harm = "the p-value is too small"
                if note := autocorrelation_note(sample, scores, self.product.owners, harm):
                    return [f"In {self._name(pair)}: {note}{IN_ORDER}"]
        return []

    def _name(self, pair: Pair) -> str:
        return f"the difference of {' and '.join(map(self.labels.name, pair))}"

    def _shared(self, pair: Pair, j: int) -> Differences:
        if not len((found := self.cells.differences(*pair).having(j)).rows):
            raise NoIntervalError(self._name(pair), "No subject has both.")
        return found

    def _uncertainty(self, pair: Pair, j: int, sample: MemorySample, point: Point) -> LinearMedian:
        units = None if self.clusters is None else self.tested_units[self._shared(pair, j).rows]
        dependence = dependence_of(sample, units, self._name(pair))
        return linearised(dependence, np.ones(1), point, self._name(pair))

    def distance(self, pair: Pair, j: int, level: float) -> Effect:
        return or_reason(math.nan, functools.partial(self._distance, pair, j, level))

    def _distance(self, pair: Pair, j: int, level: float) -> Effect:
        sample, origin = self.cells.as_points(j, self._shared(pair, j))
        adapter = sample.product.adapters[0]
        point = own_median(sample)
        towards = adapter.offsets(adapter.frame(point[0]), origin[None])[:, 0]
        distance = float(np.linalg.norm(towards))

        def find() -> Effect:
            median = self._uncertainty(pair, j, sample, point)
            if adapter.dim == 1:
                errors = median.errors_along(0, np.copysign(1, towards), level)
                return line_limits(distance, errors * student(median.df, level), adapter.diameter)
            error = error_along(towards, median.factor_covariance(0, level))[0]
            margin = error * student(median.df, level)
            radius = median.radius(0, level)
            effect = distance_limits(distance, margin, radius, adapter.diameter)
            reach = NEAR_CUT * (adapter.injectivity_radius or math.inf)
            if not effect.low or adapter.distances(origin[None], sample.parts[0]).max() <= reach:
                return effect
            # Differences that reach the cut locus have a rough ball, but a test that holds.
            linear = median.linear
            chart = sample.product.chart([origin])
            pvalue = location_pvalue(
                median.dependence, linear.request, linear.weight_influence, chart
            )
            return effect._replace(low=effect.low * (pvalue <= 1 - level))

        return or_reason(distance, find)

    def difference(self, pair: Pair, entry: int, level: float) -> Effect:
        return or_reason(math.nan, functools.partial(self._difference, pair, entry, level))

    def _difference(self, pair: Pair, entry: int, level: float) -> Effect:
        j = self.readout.owner(entry)
        sample, point, function = self._differences_in(
            entry, self._shared(pair, j), self.point(pair[1])[j]
        )
        value = evaluate(function, point[0])

        def find() -> Effect:
            median = self._uncertainty(pair, j, sample, point)
            effect = median.interval(function, level)._replace(caution=None)
            if sample.product.dim == 1 or effect.low * effect.high <= 0:
                return effect
            # A quaternion's w peaks at the identity, which its limits reach if the region does.
            signs = {
                *np.sign([evaluate(function, row) for row in sample.parts[0][:_START_ROWS]])
            } - {0}
            if len(signs) > 1 or self._distance(pair, j, level).low > 0:
                return effect
            return effect._replace(low=min(effect.low, 0), high=max(effect.high, 0))

        return or_reason(value, find)

    def _differences_in(
        self, entry: int, found: Differences, near: Array
    ) -> tuple[MemorySample, Point, Summary]:
        """Return the subjects' differences, their median, and what reads an entry off that."""
        readout = self.readout
        j = self.readout.owner(entry)
        place = self.readout.place(entry)
        # Euler angles are compared one by one, as their columns' names promise.
        if self.product.adapters[j].in_body_frame and readout.period(entry) is None:
            sample, identity = self.cells.as_points(j, found)

            def less_identity(turn: BackendArray) -> float:
                return readout.differences(j, to_numpy(turn)[None], identity[None])[place, 0]

            return sample, own_median(sample), less_identity
        part = self.cells.parts[j]
        values = readout.differences(j, part[found.cells], part[found.references], near)[place]
        if (period := readout.period(entry)) is not None:
            kind = Angle("difference", period=period)
            points = [kind.points(values[None])]
            circle = MemorySample.of(Product.of(kind.factor()), points, found.weights)
            return (
                circle,
                own_median(circle),
                lambda point: kind.values(to_numpy(point)[None]).item(),
            )
        point = [midpoint_median(values[None], found.weights)]
        return as_sample(values, found.weights), point, np.squeeze


def _signs(vectors: Sequence[Array]) -> Array:
    """Join the factors' differences, and scale each subject's to length 1 or 0."""
    joined = np.hstack(vectors)
    lengths = np.linalg.norm(joined, axis=1, keepdims=True)
    return joined / np.where(lengths > 0, lengths, 1)
