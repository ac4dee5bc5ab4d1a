"""`Design`: what every comparison has. That is rows in groups, their medians, and their units.

A *unit* is a set of rows that is independent of all others: a cluster, a subject, a block of a
series, or a single row. The tests flip the signs of whole units. `Unpaired`, `Paired` and
`Adjusted` supply the test statistics and the differences.
"""

from __future__ import annotations

import contextlib
import functools
import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import ClassVar

import numpy as np
from geomstats.geometry.manifold import Manifold

from geomstats_prodmed._arrays import Array, Summary
from geomstats_prodmed._format import State
from geomstats_prodmed.batch.segments import Groups
from geomstats_prodmed.comparisons.limits import LEAST_ON_LINE, as_sample, dependence_of, linearised
from geomstats_prodmed.comparisons.pooled import Member, PooledWeights
from geomstats_prodmed.exceptions import InferenceError
from geomstats_prodmed.factors.validation import absent_rows
from geomstats_prodmed.geometry.pickling import arrived, portable
from geomstats_prodmed.geometry.product import NormalChart, Point, Product
from geomstats_prodmed.inference.assumptions import common_blocks, series
from geomstats_prodmed.inference.dependence import Clusters, Dependence, Independent
from geomstats_prodmed.inference.linear_median import LinearMedian
from geomstats_prodmed.inference.marginal import MarginalLinearization
from geomstats_prodmed.inference.reweighting import DependentFit
from geomstats_prodmed.inference.summaries import evaluate
from geomstats_prodmed.inference.tests import SignFlips, adjusted_pvalues, combined_pvalue
from geomstats_prodmed.inference.uncertainty import (
    Effect,
    NoIntervalError,
    Remark,
    Sandwich,
    or_reason,
)
from geomstats_prodmed.inputs import parser
from geomstats_prodmed.inputs.labels import Labels
from geomstats_prodmed.inputs.progress import Advance, progress_bar
from geomstats_prodmed.inputs.sample import Chunk, MemorySample, Origin, take
from geomstats_prodmed.inputs.tables.output import Readout, label_index
from geomstats_prodmed.solver.fit import MedianFit, Note, notes_on
from geomstats_prodmed.solver.marginals import own_median
from geomstats_prodmed.solver.objective import (
    factor_directions,
    factor_distances,
    residuals_at,
    unit_scores,
)
from geomstats_prodmed.weighting.rule import Fixed, HasRule, Rule

#: The indices of a group and of the reference group that it is compared with.
Pair = tuple[int, int]

#: The result of testing that groups share a median. The array holds the sign-flip statistic: as
#: observed, and then under each random flip of the rows' signs. The float is the p-value of a
#: supporting test on distances, which finds distant groups that the sign-flip test misses.
Tested = tuple[Array, float]


#: The sign-flip test of equal medians is supported by a test on distances, which finds distant
#: groups. The supporting test's p-value is divided by this number before the smaller p-value of the
#: two is taken. The supporting test is conservative: at the 5% level, it rejected at most 0.5% of
#: the null samples that were tried.
SEPARATION_SHARE = 0.5

#: The overall test of equal medians uses the smaller of two p-values: that of all factors jointly,
#: and that of the most extreme single factor divided by this number.
_FACTOR_SHARE = 0.1

#: A time series is cut into blocks that count as independent, each this many times as long as the
#: autocorrelation time. `infer` uses longer blocks, but a test would have no power on so few of
#: them.
_MEMORIES = 6

#: A group with fewer independent rows, clusters or subjects than this gets a warning. It shows too
#: little of its spread for the test to hold its significance level exactly.
_FEW_UNITS = 4

#: With at most this many independent rows, clusters or subjects, a sign-flip test has too few
#: patterns of signs to give a p-value below 0.05.
_TOO_FEW_PATTERNS = 5
#: A sign-flip test on m independent rows, clusters or subjects gives no p-value much below
#: 2^(1 − m), and a warning says so if m is small. If the other groups together are at least this
#: many times as large as the smallest, m counts only the smallest. Otherwise it counts all.
_OUTNUMBERED = 2

#: Rows are ranked by their distances in spreads, rounded to this many decimals. The medians' own
#: errors are far smaller, so they do not decide between rows at equal distances.
_RANKED_DIGITS = 4

#: The error for an unknown `reference` names at most this many of the groups.
_MOST_LISTED = 12


class Design(ABC):
    """Groups of rows, whose medians are all fitted under the same factor weights.

    Arrays with an entry for each row cover only the rows of positive weight.

    Attributes
    ----------
    count : int
        The number of groups.
    clusters, subjects : arrays of int, shape=[n], or None
    serial : bool
        Whether the clusters are the blocks of a series.
    separate : bool
        Whether each of several factors has its own medians.
    estimates : array, shape=[n_groups, *shape]
        NaN in a factor that a group lacks.
    pooled : list of arrays
        The median of all rows together.
    factor_weights : array, shape=[K]
    estimator : estimator or None
        A copy of the one whose rule weighed the pooled rows. Release 0.4.0 did not store it.
    seed : int
        The seed of the random signs for the tests that are run on demand.
    ranks_rows : bool
        Whether independent rows get their random signs by rank. Release 0.4.0 dealt them out by
        position, and its stored results keep their p-values.
    """

    kinds: ClassVar[dict[str, type[Design]]] = {}
    estimates: Array
    factor_weights: Array
    pooled: Point
    estimator: HasRule | None = None
    _pooled_fit: MedianFit | None = None
    serial = False
    separate = False
    seed = 0
    ranks_rows = False

    def __init__(
        self,
        space: Manifold,
        sample: MemorySample,
        labels: Labels,
        n_resamples: int,
        clusters: Array | None,
        subjects: Array | None,
    ) -> None:
        self.space = space
        self.sample = sample
        self.product = sample.product
        self.labels = labels
        self.n_resamples = n_resamples
        self.count = len(labels.values)
        self.clusters = clusters
        self.subjects = subjects
        self.groups = Groups(sample, labels.codes[sample.index], labels.name)
        self.readout = Readout(self.product, sample.origin.styles)
        self.n_dropped = sample.origin.dropped
        self._medians: dict[int, Sandwich] = {}
        self._members: dict[int, Member] = {}
        self._factor_medians: dict[tuple[int, int], list[Array]] = {}

    def __init_subclass__(cls) -> None:
        Design.kinds[cls.__name__] = cls

    def _found(self) -> State:
        """Return the attributes that were computed from the rows, for a pickle."""
        names = "estimates", "factor_weights", "serial", "separate", "estimator", "seed"
        return {name: getattr(self, name) for name in (*names, "ranks_rows")}

    def state(self) -> State:
        """Return the design as plain values for a pickle. `restored` rebuilds it from those."""
        parts, weights = self.sample.arrays()
        return {
            "kind": type(self).__name__,
            "space": portable(self.space, self.space),
            "ranges": self.product.ranges,
            "absent_scales": self.product.absent_scales,
            "styles": self.readout.styles,
            "dropped": int(self.n_dropped),
            "parts": parts,
            "weights": weights,
            "labels": tuple(self.labels),
            "given": (self.n_resamples, self.clusters, self.subjects),
            "found": self._found(),
        }

    @staticmethod
    def restored(state: State) -> Design:
        """Rebuild a design from the result of `state`."""
        space = arrived(state["space"])
        product = Product.of(space).within(state["ranges"])
        product.absent_scales = state.get("absent_scales")
        sample = parser.restore(product, state["parts"], state["weights"]).in_memory()
        sample.origin = Origin(styles=state["styles"], dropped=state["dropped"])
        design = Design.kinds[state["kind"]](
            space, sample, Labels(*state["labels"]), *state["given"]
        )
        vars(design).update(state["found"])
        # Pickles of release 0.4.0 and earlier hold median shapes that are not aligned between the
        # groups, so they are aligned here.
        design.estimates = product.aligned(design.estimates, design.estimates[design.labels.order])
        return design

    # The groups' medians.

    def fit(self, rule: Rule) -> list[Note]:
        """Find the factor weights on the pooled rows, then each group's median. Return warnings."""
        pooled = rule.solve(self.sample)
        self._pooled_fit = pooled
        self.pooled = pooled.point
        self.factor_weights = pooled.factor_weights
        fixed = rule.fixed_at(pooled.factor_weights)
        self.separate = fixed.separate
        estimates, notes = self.groups.medians(fixed)
        self._keep(self.product.layout.split(estimates))
        return notes_on(pooled) + notes

    def _keep(self, parts: list[Array]) -> None:
        """Store the groups' medians, given as one array per factor, in `estimates`.

        A point may have several representations, such as q and −q for a quaternion, and differences
        need matching ones. So each median takes the representation nearest to the median of the
        first group, in display order, that has the factor.
        """
        order = self.labels.order
        near = [part[order[absent_rows(part[order]).argmin()]] for part in parts]
        self.estimates = self.product.layout.join(self.product.variant(parts, near))

    @property
    def is_joint(self) -> bool:
        """Whether the medians are joint ones, in which each factor depends on the others too."""
        return self.product.n_factors > 1 and not self.separate

    @functools.cached_property
    def lacking(self) -> Array:
        """Flags for the factors that no row of a group has, shape=[n_groups, K]."""
        return np.array([*map(absent_rows, self.product.layout.split(self.estimates))]).T

    @property
    def is_tested(self) -> Array:
        """Flags for the factors that at least two groups have."""
        return (~self.lacking).sum(axis=0) > 1

    def point(self, g: int) -> list[Array]:
        """Return a group's median by factor. A factor that it lacks comes from another group."""
        pairs = zip(self.product.layout.split(self.estimates), self.lacking.T, strict=True)
        return [part[lacks.argmin() if lacks[g] else g] for part, lacks in pairs]

    def or_absent(self, groups: Sequence[int], j: int, find: Callable[[], Effect]) -> Effect:
        """Return the result of `find`, or NaN with the reason if one of `groups` lacks factor j."""
        for g in groups:
            if self.lacking[g, j]:
                text = f"No row of group {self.labels.name(g)} has {self.product.names[j]}."
                return Effect(math.nan, why_missing=Remark(f"{text} Its numbers there are NaN."))
        return find()

    @functools.cached_property
    def factors(self) -> list[Groups]:
        """The groups in each factor alone."""
        return [*map(self.groups.alone, range(self.product.n_factors))]

    def factor_median(self, g: int, j: int) -> list[Array]:
        """Return a group's median in factor j alone, as a point of that one factor."""
        if (g, j) not in self._factor_medians:
            rows = self.factors[j][self.factors[j].place(g)]
            self._factor_medians[g, j] = own_median(rows, [self.point(g)[j]])
        return self._factor_medians[g, j]

    # How the rows depend on each other.

    @property
    def units(self) -> Array:
        """Each row's independent unit: its cluster, or else its subject, or else itself."""
        units = self.subjects if self.clusters is None else self.clusters
        return np.arange(self.sample.n) if units is None else units

    @property
    def tested_units(self) -> Array:
        """Each row's unit in the tests of location, which flip the signs of whole units."""
        return self.units

    @property
    def unit_name(self) -> str:
        """What messages call a unit."""
        if self.clusters is not None:
            return "block" if self.serial else "cluster"
        return "row" if self.subjects is None else "subject"

    @property
    def assumption(self) -> str:
        """The sentence of a summary that says which rows are taken to be independent."""
        count = len(np.unique(self.tested_units))
        if self.serial:
            return (
                "Rows are taken to be stationary series, which have no trend. They count as "
                f"{count} independent blocks."
            )
        if self.unit_name == "row":
            return Independent.assumption
        return f"The {count} {self.unit_name}s are taken to be independent."

    def shared(self, units: Array) -> Array | None:
        """Return the rows' units as they are, or None if every row is a unit by itself."""
        return None if self.clusters is None and len(np.unique(units)) == len(units) else units

    def rows(self, g: int) -> MemorySample:
        """Return a group's rows as a sample. A factor that the group lacks is made constant."""
        rows = self.groups.members[g]
        parts = [take(part, rows) for part in self.groups.parts]
        for j in np.flatnonzero(self.lacking[g]):
            parts[j][:] = self.point(g)[j]
        return MemorySample.of(self.product, parts, self.sample.weights[rows])

    def scores(self) -> tuple[Array, Array]:
        """Return each row's direction from its group's median, and the factor of each entry."""
        scores = np.zeros((self.product.dim, self.sample.n))
        for g, rows in enumerate(self.groups.members):
            chart = self.product.chart(self.point(g))
            if self.separate:
                scores[:, rows] = self.rows(g).values(functools.partial(_own_directions, chart))
            else:
                scores[:, rows] = directions(self.rows(g), chart, self.factor_weights)
        return scores, self.product.owners

    def cut_into_blocks(self, times: Array) -> list[str]:
        """Treat each group as a series, cut time into blocks, and make those the clusters.

        `times`, shape=[n], are the rows' ranks in time. The result is a list of cautions.
        """
        scores, owners = self.scores()
        members = self.groups.members
        spans = [
            (f"group {self.labels.name(g)}", times[k], scores[:, k]) for g, k in enumerate(members)
        ]
        blocks, notes = blocks_of(spans, owners, times.max() + 1)
        self.clusters = np.unique(blocks[times], return_inverse=True)[1]
        self.serial = True
        return notes

    def count_units(self) -> Array:
        """Return each group's number of independent units, and refuse a group with only one."""
        cells = np.unique(self.units * self.count + self.groups.codes)
        counts = np.bincount(cells % self.count)
        if counts.min() < 2:
            raise InferenceError(
                f"Group {self.labels.name(int(counts.argmin()))} has only one {self.unit_name}, "
                "which cannot show how the group varies. Drop the group, or merge it with another."
            )
        return counts

    # Tests.

    def flips(self, units: Array, rng: np.random.Generator | None = None) -> SignFlips:
        """Draw random signs for the units. They are not stored, since they can outgrow the rows."""
        rng = rng or np.random.default_rng(self.seed)
        if self.ranks_rows and self.unit_name == "row":
            units = self._row_ranks
        return SignFlips.drawn(units, self.n_resamples, rng, normal=self.serial)

    @functools.cached_property
    def _row_ranks(self) -> Array:
        """A number for each row that does not depend on the rows' order, shape=[n].

        The random signs are dealt out by these numbers, so shuffling the rows changes no p-value.
        Rows are ranked by their distances from their group's median, in units of each factor's
        spread, since those depend on no units or axes either. Ties are broken by the rows' values.
        """
        distances = np.zeros((self.product.n_factors, self.sample.n))
        for g, rows in enumerate(self.groups.members):
            chart = self.product.chart(self.point(g))
            distances[:, rows] = self.rows(g).values(functools.partial(factor_distances, chart))
        remoteness = np.zeros(self.sample.n)
        for own in np.nan_to_num(distances):
            if own.any():
                remoteness += own / np.quantile(own[own > 0], 0.75)
        values = np.hstack([part.reshape(len(part), -1).real for part in self.groups.parts])
        group_ranks = np.argsort(self.labels.order)[self.groups.codes]
        keys = [*values.T, self.sample.weights, group_ranks, remoteness.round(_RANKED_DIGITS)]
        return np.argsort(np.lexsort(keys))

    @abstractmethod
    def _test_factor(self, j: int, pair: Pair | None, flips: SignFlips) -> Tested:
        """Test that groups have the same median in factor j.

        `pair` holds the two groups to compare, or is None for all. Return the statistic, as
        observed and then under each pattern of signs in `flips`. The second result is the p-value
        of a supporting test on distances, which finds distant groups that the signs miss.
        """

    @abstractmethod
    def _test_whole(self, flips: SignFlips) -> Array:
        """Return the statistic that tests equal medians in all factors together.

        It is given as observed, and then under each random pattern of signs in `flips`.
        """

    def test(self, rng: np.random.Generator) -> Array:
        """Return the overall p-value, followed by each factor's adjusted one, shape=[1 + K]."""
        flips = self.flips(self.tested_units, rng)
        own = [self._test_factor(j, None, flips) for j in range(self.product.n_factors)]
        factors = self._adjusted(own)
        if len(own) == 1:
            return np.r_[factors, factors]
        # The tests of single factors enter the overall p-value. In the joint test alone, a factor
        # of many dimensions could hide a clear difference in a factor of one dimension.
        by_factor = [statistics for statistics, _ in own]
        whole = combined_pvalue(self._test_whole(flips), by_factor, _FACTOR_SHARE)
        apart = len(own) * min(pvalue for _, pvalue in own) / SEPARATION_SHARE
        return np.r_[self._lowered(np.array([whole]), apart), factors]

    def test_pairs(self) -> Array:
        """Return the p-values of `all_pairs`, shape=[n_pairs, K], adjusted over all of them."""
        flips = self.flips(self.tested_units)
        factors = range(self.product.n_factors)
        pairs = all_pairs(self.count)

        def tests(advance: Advance) -> Iterator[Tested]:
            for pair in pairs:
                yield from (self._test_factor(j, pair, flips) for j in factors)
                advance(1)

        with progress_bar(len(pairs), "pairs") as advance:
            return self._adjusted(tests(advance)).reshape(-1, len(factors))

    def _adjusted(self, tests: Iterable[Tested]) -> Array:
        """Return one p-value for each of several tests, adjusted for multiple testing.

        Each of `tests` holds sign-flip statistics, observed and resampled, and the p-value of a
        supporting test on distances. Across `tests`, the former are adjusted by max-T and the
        latter by Bonferroni's rule. Each test gets the smaller of its two adjusted p-values.
        """
        apart: list[float] = []

        def statistics() -> Iterator[Array]:
            # The tests are run one at a time, since the statistics of many pairs would fill the
            # memory.
            for own, pvalue in tests:
                apart.append(pvalue)
                yield own

        pvalues = adjusted_pvalues(statistics())
        return self._lowered(pvalues, len(apart) * np.array(apart) / SEPARATION_SHARE)

    def _lowered(self, pvalues: Array, others: Array | float) -> Array:
        """Return the smaller of the sign-flip `pvalues` and the distance test's, `others`.

        No result falls below 1 / (n_resamples + 1), the least p-value that resampling can give.
        """
        return np.minimum(pvalues, np.maximum(others, 1 / (self.n_resamples + 1)))

    def _fewest_units(self, counts: Array) -> tuple[int, str]:
        """Return the sample size that limits how small a sign-flip p-value can be.

        `counts` holds each group's number of independent rows, clusters or subjects. The size is
        the smallest group's if the others far outnumber it, and otherwise the total. The second
        result is the opening words of a warning that this size is too small.
        """
        total = len(np.unique(self.units))
        name = self.labels.name(int(counts.argmin()))
        fewest = counts.min() if total - counts.min() >= _OUTNUMBERED * counts.min() else total
        return fewest, f"Group {name} has only {counts.min()} {self.unit_name}s, so its difference"

    def cautions(self, pvalues: Array, checked: bool) -> list[str]:
        """Return reasons to distrust the p-values. If `checked`, look for unstated dependence."""
        counts = self.count_units()
        unit = self.unit_name
        if counts.min() < _FEW_UNITS:
            name = self.labels.name(int(counts.argmin()))
            return [f"Group {name} has only {counts.min()} {unit}s, so the p-value is rough."]
        fewest, text = self._fewest_units(counts)
        if fewest > _TOO_FEW_PATTERNS or pvalues[0] < 0.5**fewest or self.serial:
            return []
        return [
            f"{text}, however large, may not give a p-value much below {2.0 ** (1 - fewest):.2g}. "
            f"Collect more {unit}s."
        ]

    # Estimates with confidence limits. These methods can raise `InferenceError` if the data allow
    # no limits.

    def dependence(self, g: int) -> Dependence:
        """Return the dependence that is assumed among a group's rows."""
        units = self.shared(self.units[self.groups.members[g]])
        return dependence_of(self.rows(g), units, f"group {self.labels.name(g)}")

    def _linearised(self, g: int) -> Sandwich:
        """Return the large-sample uncertainty of group g's median, at fixed factor weights.

        Raise `NoIntervalError` if the group allows no interval, as when it has too few rows.
        """
        subject = f"group {self.labels.name(g)}"
        dependence = self.dependence(g)
        fewest = dependence.sample.counts.min()
        if fewest < min(LEAST_ON_LINE, dependence.sample.n):
            name = self.product.names[dependence.sample.counts.argmin()]
            raise NoIntervalError(subject, f"Only {fewest} of its rows have {name}. Collect more.")
        # If all factors but one are absent or constant in a group, its median is the median of that
        # factor alone, and the factor weights play no part.
        n_varying = sum((part != part[0]).any() for part in dependence.sample.in_memory().parts)
        has_one_factor = self.product.n_factors > 1 and n_varying == 1
        factor_weights = None if self.separate or has_one_factor else self.factor_weights
        return linearised(dependence, factor_weights, self.point(g), subject)

    def median(self, g: int) -> Sandwich:
        """Return the uncertainty of a group's median, with the factor weights taken as known."""
        if g not in self._medians:
            self._medians[g] = self._linearised(g)
        return self._medians[g]

    @functools.cached_property
    def pooled_dependence(self) -> Dependence:
        """The dependence that is assumed among all rows together."""
        if self.shared(self.units) is None:
            return Independent(self.sample)
        return Clusters(self.sample, self.unit_codes)

    @property
    def unit_codes(self) -> Array:
        """The number of each input row's unit, or -1 for a row that does not count."""
        codes = np.full(self.sample.n_rows, -1)
        codes[self.sample.index] = np.unique(self.units, return_inverse=True)[1]
        return codes

    @functools.cached_property
    def pooled_weights(self) -> PooledWeights | None:
        """The factor weights with their influence values, or None if they count as given."""
        if self.estimator is None or not self.is_joint:
            return None
        rule = self.estimator.weighting_rule(self.product)
        if isinstance(rule, Fixed):
            return None
        fit = self._pooled_fit or rule.solve(self.sample)
        # The factor weights count as known if they have no influence function: if their estimating
        # equation had no root, if a weight was clipped, or if a factor is constant. The fit has
        # already warned of each case.
        with contextlib.suppress(InferenceError):
            return None if fit.failure else PooledWeights(self.pooled_dependence, rule, fit)
        return None

    def _member(self, g: int) -> Member | None:
        """Return group g's rows, with the linear approximation of its median's error.

        They serve to widen the group's intervals for the sampling error of the factor weights. The
        result is None if no such widening applies, as when each factor's median is fitted
        separately, without factor weights.
        """
        median = self.median(g)
        if not isinstance(median, LinearMedian) or isinstance(median.linear, MarginalLinearization):
            return None
        if g not in self._members:
            rows = self.groups.members[g]
            self._members[g] = Member(rows, median.sample.in_memory(), median.linear)
        return self._members[g]

    def inflation(self, slopes: Mapping[int, Array]) -> float:
        """Return how many times larger a standard error is because the weights were estimated.

        The error is that of a sum of linear functions of medians. `slopes` has their gradients by
        group.
        """
        members = [member for member in map(self._member, slopes) if member is not None]
        if len(members) < len(slopes) or self.pooled_weights is None:
            return 1.0
        return self.pooled_weights.inflation(members, [*slopes.values()])

    def whole_uncertainty(self, g: int) -> Sandwich:
        """Return the uncertainty of a group's median, allowing for estimated factor weights."""
        median = self.median(g)
        member = self._member(g)
        if member is None or self.pooled_weights is None:
            return median
        assert isinstance(median, LinearMedian)
        whole = median.under_pooled_weights(lambda slopes: self.inflation({g: slopes}))
        pooled = self.pooled_weights.fit
        if pooled.rule.joint:
            fit = DependentFit(pooled, median.chart, member.rows, member.sample)
            whole.joint = self.pooled_dependence, fit
        return whole

    def function(self, g: int, entry: int) -> Summary:
        """Return an entry as a function of points near a group's median."""
        return self.readout.function(entry, self.estimates[g])

    def entry(self, g: int, entry: int, level: float) -> Effect:
        """Return one entry of a group's median, with its confidence limits."""
        function = self.function(g, entry)
        value = evaluate(function, self.estimates[g])

        def find() -> Effect:
            return self.whole_uncertainty(g).entry(self.readout, entry, function, level)

        return or_reason(value, find)

    @abstractmethod
    def difference(self, pair: Pair, entry: int, level: float) -> Effect:
        """Return one entry of a group less that of its reference, with confidence limits."""

    @abstractmethod
    def distance(self, pair: Pair, j: int, level: float) -> Effect:
        """Return the distance between two groups in factor j, with confidence limits."""

    def pairs(self, reference: object = None) -> list[Pair]:
        """Return the pairs of each group with the labelled `reference`, or by default all pairs."""
        order = self.labels.order.tolist()
        if reference is None:
            return [(order[a], order[b]) for a, b in all_pairs(self.count)]
        known = label_index(self.labels, "group")
        base = known.get_loc(reference) if reference in known else None
        if not isinstance(base, int | np.integer):
            names = [*map(self.labels.name, order[:_MOST_LISTED])]
            if self.count > _MOST_LISTED:
                names.append("...")
            raise ValueError(
                f"reference must be one of the groups {', '.join(names)}, not {reference!r}."
            )
        return [(g, int(base)) for g in order if g != base]


def all_pairs(count: int) -> list[Pair]:
    """Return every pair of groups as (group, reference), with the earlier as the reference."""
    return [(g, reference) for reference, g in itertools.combinations(range(count), 2)]


def blocks_of(
    spans: Sequence[tuple[str, Array, Array]], owners: Array, n_times: int
) -> tuple[Array, list[str]]:
    """Cut time into blocks that are long enough for each of several series.

    Each span holds a series' name, its times and its scores, shape=[dim, m]. The result is the
    block of each time, shape=[n_times], and a list of cautions.
    """
    counted = []
    notes = []
    for name, times, scores in spans:
        sample = as_sample(np.zeros(len(times)), np.ones(len(times)))
        order = np.argsort(times)
        try:
            dependence, own = series(sample, sample.lookup(scores[:, order]), owners, _MEMORIES)
        except InferenceError as error:
            raise InferenceError(f"In {name}: {error}") from None
        counted.append((times, dependence.count))
        notes += own
    return common_blocks(counted, n_times), notes


def _own_directions(chart: NormalChart, chunk: Chunk) -> Array:
    """Return the unit vectors from the chart's origin to a chunk's rows, per factor.

    The K factors' vectors are stacked and divided by √K, so that each row's stack has length 1.
    """
    return factor_directions(chart, chunk)[1] / math.sqrt(chart.product.n_factors)


def directions(sample: MemorySample, chart: NormalChart, factor_weights: Array) -> Array:
    """Return the unit vectors from a point towards the rows, in the weighted metric: [dim, n]."""
    scores = unit_scores(sample, chart, factor_weights)
    roots = np.sqrt(factor_weights)[sample.product.owners, None]
    return roots * sample.values(lambda chunk: scores(residuals_at(chart, factor_weights, chunk)))
