"""The p-values of a comparison: of the whole, of each factor, of each pair and of the spreads."""

import functools
import itertools
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from geomstats_prodmed._arrays import Array
from geomstats_prodmed.batch.segments import Groups
from geomstats_prodmed.geometry.product import Point
from geomstats_prodmed.inference.comparisons.design import Design
from geomstats_prodmed.inference.comparisons.location import own_median, statistics
from geomstats_prodmed.inference.comparisons.multiple import (
    FACTOR_SHARE,
    SEPARATION_SHARE,
    adjusted_pvalues,
    supported,
)
from geomstats_prodmed.inference.comparisons.paired import Subjects
from geomstats_prodmed.inference.comparisons.separation import any_separated
from geomstats_prodmed.inference.sign_flips import SignFlips
from geomstats_prodmed.inputs.sample import MemorySample
from geomstats_prodmed.solver.newton import Limits


class GroupTests:
    """The tests of one design, under random signs that they all share.

    Attributes
    ----------
    subjects : Subjects, or None
        In a paired design.
    tied : set of int
        The factors in which `overall` found many rows on the median.
    """

    def __init__(self, design: Design, n_resamples: int, rng: np.random.Generator) -> None:
        self.design, self.n_resamples, self.tied = design, n_resamples, set[int]()
        self.flips = SignFlips.drawn(design.units, n_resamples, rng)
        self.subjects = None if design.subjects is None else Subjects(design)
        self.factors = range(design.product.n_factors)

    def overall(self, pooled: Point) -> Array:
        """Return the p-value of the whole, and then those of the factors."""
        design = self.design
        if self.subjects is not None:
            pairs = all_pairs(design.count)
            whole = self.subjects.statistics(pairs, self.factors, self._subjects_flips)
            own = [self._paired(j, pairs) for j in self.factors]
        else:
            own = [self._unpaired(j, None, [pooled[j]]) for j in self.factors]
            whole = own[0][0]
            if len(own) > 1:
                whole = statistics(design.groups, pooled, design.factor_weights, self.flips)[0]
        factors = self._adjusted(own)
        # A factor of many dimensions can hide a plain difference in a single number.
        apart = len(own) * min(pvalue for _, pvalue in own) / SEPARATION_SHARE
        least = min(apart, factors.min() / FACTOR_SHARE)
        return np.r_[supported(adjusted_pvalues([whole]), least, self.n_resamples), factors]

    def of_pairs(self) -> Array:
        """Return p-values, shape=[n_pairs, K], adjusted over all of them."""
        pairs = all_pairs(self.design.count)
        tests = (
            self._unpaired(j, pair, None) if self.subjects is None else self._paired(j, [pair])
            for pair in pairs
            for j in self.factors
        )
        return self._adjusted(tests).reshape(len(pairs), -1)

    def _adjusted(self, tests: Iterable[tuple[Array, float]]) -> Array:
        apart: list[float] = []

        def each() -> Iterator[Array]:
            for own, pvalue in tests:
                apart.append(pvalue)
                yield own

        pvalues = adjusted_pvalues(each())
        return supported(pvalues, len(apart) * np.array(apart) / SEPARATION_SHARE, self.n_resamples)

    def _unpaired(
        self, j: int, pair: tuple[int, int] | None, start: Point | None
    ) -> tuple[Array, float]:
        """Test factor j alone, since a shift in one factor moves the joint scores of the others."""
        design = self.design
        groups, flips, units = design.factors[j], self.flips, design.units
        centres = design.product.layout.split(design.estimates)[j]
        if pair is not None:
            rows = np.concatenate([groups.members[g] for g in pair])
            sample = MemorySample.of(
                groups.sample.product, [groups.parts[0][rows]], groups.sample.weights[rows]
            )
            groups = Groups(sample, (groups.codes[rows] == pair[0]).astype(int))
            flips, units, centres = flips.of(rows), units[rows], centres[list(pair[::-1])]
        point = own_median(groups.sample, Limits(), start)
        found, tied = statistics(groups, point, np.ones(1), flips)
        if pair is not None:
            # Scores that must add up to 0 vary more than flipped ones, which shows far in the tail.
            found[0] *= 1 - 1 / len(units)
        elif tied:
            self.tied.add(j)
        return found, any_separated(groups, units, point[0], centres)

    @functools.cached_property
    def _subjects_flips(self) -> SignFlips:
        assert self.subjects is not None
        return self.flips.of(self.subjects.first_rows)

    def _paired(self, j: int, pairs: Sequence[tuple[int, int]]) -> tuple[Array, float]:
        assert self.subjects is not None
        apart = len(pairs) * min(self.subjects.separation(j, *pair) for pair in pairs)
        return self.subjects.statistics(pairs, [j], self._subjects_flips), apart


def all_pairs(count: int) -> list[tuple[int, int]]:
    """Return each (group, reference), with the later one as the group."""
    return [(g, reference) for reference, g in itertools.combinations(range(count), 2)]
