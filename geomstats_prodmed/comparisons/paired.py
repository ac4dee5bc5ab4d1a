"""`Paired`: the design in which subjects are compared with themselves under several conditions."""

import functools
import math

import numpy as np

from geomstats_prodmed._arrays import Array, BackendArray, Summary, to_numpy
from geomstats_prodmed._format import State
from geomstats_prodmed._quantiles import midpoint_median
from geomstats_prodmed.comparisons.design import Design, Pair, Tested, all_pairs, blocks_of
from geomstats_prodmed.comparisons.limits import (
    as_sample,
    dependence_of,
    distance_limits,
    error_along,
    line_limits,
    linearised,
)
from geomstats_prodmed.comparisons.subjects import START_ROWS, Differences, Subjects
from geomstats_prodmed.geometry.product import Point, Product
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


class Paired(Design):
    """Subjects under several conditions. Each difference is a sample of its own.

    Attributes
    ----------
    blocks : array of int, shape=[n], or None
        In a series, the blocks of the differences, whose memory is often shorter than the rows'.
    """

    blocks: Array | None = None

    def _found(self) -> State:
        """Return the fitted attributes for a pickle.

        For a time series, they include the block of consecutive times that each row lies in.
        """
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
            found = self.cells.differences(*pair)
            if len(found.rows):
                spans.append((self._name(pair), times[found.rows], found.scores))
        blocks, notes = blocks_of(spans, self.product.owners, times.max() + 1)
        self.blocks = np.unique(blocks[times], return_inverse=True)[1]
        return notes

    def _test_whole(self, flips: SignFlips) -> Array:
        """Return the statistic that tests no change within subjects, in all factors together.

        It is given as observed, and then under each random pattern of signs in `flips`.
        """
        factors = range(self.product.n_factors)
        flips = flips.of(self.cells.first_rows)
        return self.cells.statistics(all_pairs(self.count), factors, flips)

    def _test_factor(self, j: int, pair: Pair | None, flips: SignFlips) -> Tested:
        """Test that the median difference within subjects is 0 in factor j.

        `pair` holds the two conditions to compare, or is None for all. Return the statistic, as
        observed and then under each pattern of signs in `flips`. The second result is the p-value
        of a supporting test, which finds differences near the cut locus, whose directions cancel.
        """
        cells = self.cells
        pairs = [pair] if pair else all_pairs(self.count)
        apart = len(pairs) * min(cells.separation(j, *one) for one in pairs)
        return cells.statistics(pairs, [j], flips.of(cells.first_rows)), apart

    def _fewest_units(self, counts: Array) -> tuple[int, str]:
        """Return the sample size that limits how small a sign-flip p-value can be.

        `counts` holds each condition's number of independent subjects or clusters. The size is at
        most the number of those in which a subject has several conditions. The second result is the
        opening words of a warning that this size is too small.
        """
        subjects = self.cells.subjects
        fewest, text = super()._fewest_units(counts)
        linked = self.cells.first_rows[np.bincount(subjects)[subjects] > 1]
        count = len(np.unique(self.units[linked]))
        if count < fewest:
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
        """Return a caution if the differences of neighbouring subjects are autocorrelated."""
        for pair in self.pairs()[: self.count - 1]:
            found = self.cells.differences(*pair)
            order = np.argsort(found.rows)
            if len(order) > 1:
                parts = [part[found.cells[order]] for part in self.cells.parts]
                sample = MemorySample.of(self.product, parts, found.weights[order])
                scores = sample.lookup(found.scores[:, order])
                harm = "the p-value is too small"
                note = autocorrelation_note(sample, scores, self.product.owners, harm)
                if note:
                    return [f"In {self._name(pair)}: {note}{IN_ORDER}"]
        return []

    def _name(self, pair: Pair) -> str:
        """Return what messages call the difference between two conditions."""
        return f"the difference of {' and '.join(map(self.labels.name, pair))}"

    def _shared(self, pair: Pair, j: int) -> Differences:
        """Return the differences of the subjects that have factor j under both conditions.

        `pair` holds the two conditions. If no subject has both, raise `NoIntervalError`.
        """
        found = self.cells.differences(*pair).having(j)
        if not len(found.rows):
            raise NoIntervalError(self._name(pair), "No subject has both.")
        return found

    def _uncertainty(self, pair: Pair, j: int, sample: MemorySample, point: Point) -> LinearMedian:
        """Return the uncertainty of the median difference between two conditions in factor j.

        `pair` holds the two conditions. `sample` holds the subjects' differences, and `point` is
        their median.
        """
        units = None if self.clusters is None else self.tested_units[self._shared(pair, j).rows]
        dependence = dependence_of(sample, units, self._name(pair))
        return linearised(dependence, np.ones(1), point, self._name(pair))

    def distance(self, pair: Pair, j: int, level: float) -> Effect:
        return or_reason(math.nan, functools.partial(self._distance, pair, j, level))

    def _distance(self, pair: Pair, j: int, level: float) -> Effect:
        """Return the length of the subjects' median difference in factor j, with its limits.

        `pair` holds the two conditions that are compared.
        """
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
            near_cut = NEAR_CUT * (adapter.injectivity_radius or math.inf)
            if not effect.low or adapter.distances(origin[None], sample.parts[0]).max() <= near_cut:
                return effect
            # If some subjects' differences come near the cut locus, the confidence ball of the
            # median difference is only rough, but the score test stays valid. So the distance's
            # lower limit is set to 0 unless the score test rejects a median difference of 0.
            linear = median.linear
            chart = sample.product.chart([origin])
            pvalue = location_pvalue(
                median.dependence, linear.request, linear.weight_influence, chart
            )
            return effect if pvalue <= 1 - level else effect._replace(low=0.0)

        return or_reason(distance, find)

    def difference(self, pair: Pair, entry: int, level: float) -> Effect:
        return or_reason(math.nan, functools.partial(self._difference, pair, entry, level))

    def _difference(self, pair: Pair, entry: int, level: float) -> Effect:
        """Return the subjects' median difference in the output column `entry`, with limits.

        `pair` holds the condition and the reference condition, which is subtracted.
        """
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
            # Some entries can change in only one direction: a relative rotation's quaternion has
            # w = 1 for no difference, and w < 1 otherwise. Their intervals would exclude 0 even
            # without an effect. So such an interval is widened to include 0 if the interval for the
            # distance between the conditions does.
            values = [evaluate(function, row) for row in sample.parts[0][:START_ROWS]]
            signs = {*np.sign(values)} - {0}
            if len(signs) > 1 or self._distance(pair, j, level).low > 0:
                return effect
            return effect._replace(low=min(effect.low, 0), high=max(effect.high, 0))

        return or_reason(value, find)

    def _differences_in(
        self, entry: int, found: Differences, near: Array
    ) -> tuple[MemorySample, Point, Summary]:
        """Return the subjects' differences that determine one output column, `entry`.

        The results are the differences as a sample, their median, and a function from that median
        to the column's difference. `found` lists each subject's points under the two conditions.
        Where v and −v are the same point, the sign nearer to `near` is used, which is the reference
        condition's median.
        """
        readout = self.readout
        j = self.readout.owner(entry)
        place = self.readout.place(entry)
        # Two rotations are compared by their relative rotation R₁⁻¹R₂. Euler angles are the
        # exception: each angle is subtracted modulo its period, since a column that is named after
        # an angle should hold the change of that angle.
        if self.product.adapters[j].in_body_frame and readout.period(entry) is None:
            sample, identity = self.cells.as_points(j, found)

            def less_identity(turn: BackendArray) -> float:
                return readout.differences(j, to_numpy(turn)[None], identity[None])[place, 0]

            return sample, own_median(sample), less_identity
        part = self.cells.parts[j]
        values = readout.differences(j, part[found.cells], part[found.references], near)[place]
        period = readout.period(entry)
        if period is not None:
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
