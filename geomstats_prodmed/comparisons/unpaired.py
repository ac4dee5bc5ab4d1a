"""Groups of different rows: their tests, and the differences of their medians.

Two groups' limits are joined by the method of variance estimates recovery, MOVER (Zou and Donner,
2008), which keeps their skewness.
"""

import functools
from collections.abc import Callable, Sequence

import numpy as np

from geomstats_prodmed._arrays import Array
from geomstats_prodmed.batch.segments import Groups
from geomstats_prodmed.comparisons.design import Design, Pair, Tested
from geomstats_prodmed.comparisons.limits import distance_limits, error_along, line_limits
from geomstats_prodmed.comparisons.location import marginal_statistics, statistics
from geomstats_prodmed.comparisons.separation import any_separated
from geomstats_prodmed.inference.assumptions import IN_ORDER, autocorrelation_note
from geomstats_prodmed.inference.tests import SMALL_PVALUE, SignFlips
from geomstats_prodmed.inference.uncertainty import (
    Effect,
    Remark,
    UnboundedError,
    around,
    ball_radius,
    checked_alone,
    or_reason,
    pooled_df,
    student,
)
from geomstats_prodmed.inputs.sample import MemorySample
from geomstats_prodmed.solver.marginals import own_median

#: A warning advises `paired` if clusters have rows in several groups, and a cluster's rows are
#: alike: the directions to two of them, each from its group's median, have at least this mean
#: cosine. Two thirds of the rows' variance is then between clusters.
_ALIKE = 0.5


class Unpaired(Design):
    """Groups whose rows may share clusters, but are not matched."""

    @functools.cached_property
    def _tied(self) -> set[int]:
        """The indices of the factors in which many rows equal the median of all groups.

        The set is filled while the groups are tested, and is read for a warning about ties.
        """
        return set()

    def _test_whole(self, flips: SignFlips) -> Array:
        """Return the statistic that tests equal medians in all factors together.

        It is given as observed, and then under each random pattern of signs in `flips`.
        """
        if self.separate:
            return marginal_statistics(self.groups, self.factors, self.pooled, flips)
        return statistics(self.groups, self.pooled, self.factor_weights, flips)[0]

    def _test_factor(self, j: int, pair: Pair | None, flips: SignFlips) -> Tested:
        """Test that groups have the same median in factor j.

        `pair` holds the two groups to compare, or is None for all. Return the statistic, as
        observed and then under each pattern of signs in `flips`. The second result is the p-value
        of a supporting test on distances, which finds groups far from the pooled median.
        """
        # The test uses the rows' directions from the median in factor j alone. Directions in the
        # whole product would not do, since a shift in another factor also changes their part in
        # factor j.
        groups = self.factors[j]
        flips = flips.of(groups.rows)
        units = self.units[groups.rows]
        centres = self.product.layout.split(self.estimates)[j][groups.kept]
        if len(groups.kept) < 2 or self.lacking[list(pair or ()), j].any():
            return np.zeros(len(flips.signs) + 1), 1.0
        if pair is not None:
            pair = groups.place(pair[0]), groups.place(pair[1])
            rows = np.concatenate([groups.members[g] for g in pair])
            whole = groups.sample
            sample = MemorySample.of(whole.product, [groups.parts[0][rows]], whole.weights[rows])
            groups = Groups(sample, (groups.codes[rows] == pair[0]).astype(int))
            flips = flips.of(rows)
            units = units[rows]
            centres = centres[list(pair[::-1])]
        point = own_median(groups.sample, None if pair else [self.pooled[j]])
        found, tied = statistics(groups, point, np.ones(1), flips)
        if pair is not None:
            # The n rows' directions from their pooled median must sum to 0, so they vary
            # n / (n − 1) times as much between groups as they do under random signs. The observed
            # statistic is divided by that ratio, which would otherwise distort the smallest
            # p-values.
            found[0] *= 1 - 1 / len(units)
        elif tied:
            self._tied.add(j)
        return found, any_separated(groups, units, point[0], centres)

    def cautions(self, pvalues: Array, checked: bool) -> list[str]:
        parts = self.product.layout.split(self.estimates)
        notes = super().cautions(pvalues, checked) + [
            f"The groups have one median in {self.product.names[j]}, on which many rows tie. Its "
            "p-value is small because their other rows fall differently on its two sides."
            for j in sorted(self._tied)
            if pvalues[1 + j] <= SMALL_PVALUE and (parts[j] == parts[j][0]).all()
        ]
        if self.clusters is None:
            return notes + (self._check_independent() if checked else [])
        return notes + ([] if self.serial else self._check_unpaired())

    def _check_independent(self) -> list[str]:
        """Return a caution if neighbouring rows are autocorrelated, in the table or in a group."""
        scores, owners = self.scores()
        for order in (slice(None), self.groups.order):
            function = self.sample.lookup(scores[:, order])
            note = autocorrelation_note(self.sample, function, owners, "the p-value is too small")
            if note:
                paired = (
                    "If they are one subject under several conditions, pass its label as paired. "
                )
                return [note + paired + IN_ORDER]
        return []

    def _check_unpaired(self) -> list[str]:
        """Advise `paired` if clusters span groups, and differ enough to hide a group's effect."""
        units = self.units
        sizes = np.bincount(self.units)
        cells = np.bincount(np.unique(units * self.count + self.groups.codes) // self.count)
        spanning = cells > 1
        if not spanning.any():
            return []
        sums = np.array([np.bincount(units, entries) for entries in self.scores()[0]])
        squares = (sums**2).sum(axis=0) - sizes
        pairs = sizes * (sizes - 1)
        if spanning.mean() < 0.5 or squares[spanning].sum() < _ALIKE * pairs[spanning].sum():
            return []
        return [
            "The clusters span groups, and differ much more from each other than within, which "
            "hides a difference between the groups. If each is one subject under several "
            "conditions, pass the labels as paired."
        ]

    @functools.cached_property
    def _errors(self) -> Callable[[int, int, float], Array]:
        """A cached function that gives the lower and upper standard error of a median's entry.

        Its arguments are the group, the output column and the confidence level.
        """
        return functools.cache(
            lambda g, k, level: self.median(g).errors(self.function(g, k), level)
        )

    def difference_alone(self, pair: Pair, entry: int) -> float:
        """Return a difference in one entry between the groups' medians of that factor alone.

        An angle's difference goes the same way round as that of the joint medians.
        """
        readout = self.readout
        j = self.readout.owner(entry)
        place = self.readout.place(entry)
        own = readout.differences(j, *[self._alone(g, j) for g in pair])[place, 0]
        period = readout.period(entry)
        if period is None:
            return own
        joint = readout.differences(j, *[self.point(g)[j][None] for g in pair])[place, 0]
        return own + period * round((joint - own) / period)

    def difference(self, pair: Pair, entry: int, level: float) -> Effect:
        readout = self.readout
        j = self.readout.owner(entry)
        place = self.readout.place(entry)
        value = readout.differences(j, *[self.point(g)[j][None] for g in pair])[place, 0]
        period = readout.period(entry)

        alone = functools.partial(self.difference_alone, pair, entry)

        def find() -> Effect:
            for g in pair:
                self.median(g).require_defined(readout, entry, level)
            # If v and −v are the same point, as for an axis, the group's median may have been
            # negated to point the same way as the reference's. Its lower and upper margins of error
            # then swap.
            own, other = readout.numbers(self.estimates[list(pair)])[:, entry]
            is_reversed = period is None and abs(value + other + own) < abs(value + other - own)
            sign = -1 if is_reversed else 1
            below, above = self._difference_margins(pair, entry, sign, level)
            return self._checked(around(value, below, above), alone, pair, j)

        return or_reason(value, find)

    def _difference_margins(self, pair: Pair, entry: int, sign: int, level: float) -> Array:
        """Return the margins of error below and above a difference of two groups' medians.

        The difference is sign × group − reference in the output column `entry`, for `pair` =
        (group, reference). `sign` is −1 if the group's vector was negated to point the same way as
        the reference's, as an axis may be, and otherwise 1.
        """
        group, reference = pair
        group_errors = self._errors(group, entry, level)[::sign]
        reference_errors = self._errors(reference, entry, level)[::-1]
        if np.isinf([group_errors, reference_errors]).any():
            raise UnboundedError(self.product.names[self.readout.owner(entry)])
        slopes = {g: self.median(g).slopes(self.function(g, entry)) for g in pair}
        correlation = sign * self._correlation(pair, slopes.__getitem__)
        margins = _joined(group_errors, reference_errors, correlation, self._dfs(pair), level)
        inflation = self.inflation({group: sign * slopes[group], reference: -slopes[reference]})
        return inflation * margins

    def distance(self, pair: Pair, j: int, level: float) -> Effect:
        product = self.product
        adapter = self.product.adapters[j]
        towards = {g: np.zeros(product.dim) for g in pair}
        for g, other in (pair, pair[::-1]):
            frame = adapter.frame(self.point(g)[j])
            end = self.point(other)[j]
            towards[g][product.blocks[j]] = adapter.offsets(frame, end[None])[:, 0]
        distance = float(np.linalg.norm(towards[pair[0]]))

        def alone() -> float:
            return float(adapter.dist(*[self._alone(g, j) for g in pair])[0])

        def find() -> Effect:
            # Each median's error is measured along its vector towards the other median. Those two
            # vectors are opposite, so the correlation is negated to refer to one common direction.
            correlation = -self._correlation(pair, towards.__getitem__)
            inflation = self.inflation(towards)
            if adapter.dim == 1:
                # Each median gets a lower and an upper standard error. On rounded data its error
                # can lie all on one side, and a symmetric confidence ball would then show only half
                # of it.
                signs = [1.0, -1.0] if towards[pair[0]].sum() >= 0 else [-1.0, 1.0]
                one, other = (
                    self.median(g).errors_along(j, np.array([sign]), level)
                    for g, sign in zip(pair, signs, strict=True)
                )
                margins = inflation * _joined(one, other, correlation, self._dfs(pair), level)
                return self._checked(
                    line_limits(distance, margins, adapter.diameter), alone, pair, j
                )
            covariances = [self.median(g).factor_covariance(j, level) for g in pair]
            dfs = self._dfs(pair)
            one, other = (
                error_along(towards[g][product.blocks[j]], covariance)
                for g, covariance in zip(pair, covariances, strict=True)
            )
            margin = _joined(one, other, correlation, dfs, level)[0]
            independent_margin = _joined(one, other, 0.0, dfs, level)[0]
            radius = ball_radius(covariances, dfs, level) * (
                margin / independent_margin if independent_margin else 1
            )
            effect = distance_limits(
                distance, inflation * margin, inflation * radius, adapter.diameter
            )
            return self._checked(effect, alone, pair, j)

        return or_reason(distance, find)

    def _dfs(self, pair: Pair) -> list[float]:
        """Return the degrees of freedom of each median's estimated covariance, for Welch's t."""
        return [self.median(g).df for g in pair]

    def _units_of(self, g: int) -> Array:
        """Return the independent unit, such as the cluster, of each row of group g."""
        return self.units[self.groups.members[g]]

    def _correlation(self, pair: Pair, slopes: Callable[[int], Array]) -> float:
        """Return the correlation between linear functions of two groups' medians.

        `slopes` maps a group to its function's gradient. The correlation comes from clusters that
        have rows in both groups, and is 0 without any.
        """
        units = [*map(self._units_of, pair)]
        count = self.units.max() + 1
        if not (np.bincount(units[0], minlength=count) @ np.bincount(units[1], minlength=count)):
            return 0.0
        one, other = (
            np.bincount(own, slopes(g) @ self.median(g).influence, count)
            for g, own in zip(pair, units, strict=True)
        )
        size = np.linalg.norm(one) * np.linalg.norm(other)
        return float(one @ other / size) if size else 0.0

    def _alone(self, g: int, j: int) -> Array:
        """Return group g's median fitted in factor j alone, shape=[1, *factor_shape]."""
        joint = self.point(g)[j]
        point = self.factor_median(g, j)[0] if self.is_joint else joint
        return self.product.adapters[j].variant(point[None], joint)

    def _checked(self, effect: Effect, alone: Callable[[], float], pair: Pair, j: int) -> Effect:
        """Warn in `effect` if two groups differ in factor j only through the other factors.

        `effect` is a difference or distance between the medians of the groups in `pair`, fitted in
        all factors jointly. `alone` computes the same between their medians of factor j alone. The
        warning is added if the interval of `effect` excludes 0, and the result of `alone` is much
        smaller.
        """
        name = self.product.names[j]
        groups = " and ".join(map(self.labels.name, pair))
        text = (
            f"In {name}, the joint medians of {groups} differ much more than that factor's own "
            "medians do, since they also follow the other factors. For the factor by itself, "
            'pass a MarginalMedian, which is what alpha="marginal" gives elsewhere.'
        )
        return checked_alone(effect, alone, Remark(text, f"{groups} in {name}"))


def _joined(
    one: Array, other: Array, correlation: float, dfs: Sequence[float], level: float
) -> Array:
    """Combine two estimates' standard errors into the margins of their difference.

    This is the method of variance estimates recovery (MOVER): t √(a² + b² − 2ρab) on each side,
    with Student's quantile t and the `correlation` ρ. For each side, `one` and `other` hold the
    estimates' standard errors a and b in the directions that move the difference to that side.
    `dfs` are their degrees of freedom.
    """
    df = pooled_df([float(one @ one), float(other @ other)], dfs)
    # If the estimates are correlated, they share clusters. Their variances then come from one
    # sample, so the degrees of freedom do not add up, and the least is taken.
    df = min(df, *dfs) if correlation else df
    variances = one**2 + other**2 - 2 * correlation * one * other
    margins = student(df, level) * np.sqrt(np.maximum(variances, 0))
    # For independent estimates, the difference's margin is at least each estimate's own margin. On
    # rounded data, the smaller t quantile of the pooled degrees of freedom could otherwise shrink
    # it below one step of the rounding.
    alone = np.maximum(student(dfs[0], level) * one, student(dfs[1], level) * other)
    return margins if correlation else np.maximum(margins, alone)
