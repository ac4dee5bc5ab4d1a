"""What every comparison has: rows in groups, their medians, and how the rows depend."""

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

from geomstats_prodmed._arrays import Array, Summary, check_memory
from geomstats_prodmed._format import State
from geomstats_prodmed.batch.segments import Groups
from geomstats_prodmed.comparisons.pooled import Member, PooledWeights
from geomstats_prodmed.exceptions import InferenceError
from geomstats_prodmed.factors.validation import absent_rows
from geomstats_prodmed.geometry.pickling import arrived, portable
from geomstats_prodmed.geometry.product import NormalChart, Point, Product, flat_product
from geomstats_prodmed.inference.assumptions import clustered, common_blocks, series
from geomstats_prodmed.inference.dependence import Clusters, Dependence, Independent
from geomstats_prodmed.inference.linear_median import LinearMedian
from geomstats_prodmed.inference.linearization import Linearization, linearised_at
from geomstats_prodmed.inference.marginal import MarginalLinearization, uncertainty_of
from geomstats_prodmed.inference.reweighting import DependentFit
from geomstats_prodmed.inference.summaries import evaluate
from geomstats_prodmed.inference.tests import SignFlips, adjusted_pvalues, combined_pvalue
from geomstats_prodmed.inference.uncertainty import (
    Effect,
    NoIntervalError,
    Remark,
    Sandwich,
    around,
    or_reason,
)
from geomstats_prodmed.inputs import parser
from geomstats_prodmed.inputs.labels import Labels
from geomstats_prodmed.inputs.sample import Chunk, MemorySample, Origin, take
from geomstats_prodmed.inputs.tables.output import Readout, label_index
from geomstats_prodmed.solver.fit import MedianFit, Note, notes_on
from geomstats_prodmed.solver.marginals import own_median
from geomstats_prodmed.solver.objective import factor_directions, residuals_at, unit_scores
from geomstats_prodmed.weighting.rule import Fixed, HasRule, Rule, WeightInfluence

#: A group and its reference, by their numbers.
Pair = tuple[int, int]

#: A test's statistic, as observed and then under each pattern of signs, and the p-value of the
#: test of separation that goes with it.
Tested = tuple[Array, float]

#: In one dimension, a median of fewer effective rows than this has no interval.
_LEAST_ON_LINE = 6
#: In more dimensions, a median of fewer effective rows than this has no interval.
_LEAST_SIZE = 8

#: The test of separation counts at this share of the level. It is cautious: at 5%, it rejected
#: at most 0.5% of the null samples that were tried.
SEPARATION_SHARE = 0.5

#: In the joint test, the factors' own tests count this share as much as that of all factors.
_FACTOR_SHARE = 0.1

#: A block of a series spans this many times its memory. That is less than `infer` takes, since
#: a test has no power on a handful of blocks.
_MEMORIES = 6

#: A group of fewer independent units shows too little of its own spread for an exact level.
_FEW_UNITS = 4

#: This many units have too few patterns of signs for a p-value below 0.05.
_TOO_FEW_PATTERNS = 5
#: One small group limits the p-value so too, if the others hold this many times its units.
_OUTNUMBERED = 2

#: An error lists at most this many groups.
_MOST_LISTED = 12


class Design(ABC):
    """Groups of rows under common factor weights. Arrays by row cover the rows that count.

    Attributes
    ----------
    clusters, subjects : arrays of int, shape=[n], or None
    serial : bool
        Whether the clusters are the blocks of a series.
    separate : bool
        Whether each of several factors has its own medians.
    estimates : array, shape=[n_groups, *shape]
        NaN in a factor that a group lacks.
    factor_weights : array, shape=[K]
    estimator : estimator or None
        A copy of the one whose rule weighed the pooled rows. Release 0.4.0 did not store it.
    seed : int
        Of the random signs behind the tests that are made on demand.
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
        return {name: getattr(self, name) for name in names}

    def state(self) -> State:
        """Return plain values, for `restored`."""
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
        """Undo `state`."""
        space = arrived(state["space"])
        product = Product.of(space).within(state["ranges"])
        product.absent_scales = state.get("absent_scales")
        sample = parser.restore(product, state["parts"], state["weights"]).in_memory()
        sample.origin = Origin(styles=state["styles"], dropped=state["dropped"])
        design = Design.kinds[state["kind"]](
            space, sample, Labels(*state["labels"]), *state["given"]
        )
        vars(design).update(state["found"])
        # Release 0.4.0 and earlier stored each group's shape as it happened to lie.
        design.estimates = product.aligned(design.estimates, design.estimates[design.labels.order])
        return design

    # The groups' medians.

    def fit(self, rule: Rule) -> list[Note]:
        """Weigh the pooled rows, and find each group's median. Return the fits' warnings."""
        pooled = self._pooled_fit = rule.solve(self.sample)
        self.pooled = pooled.point
        self.factor_weights = pooled.factor_weights
        self.separate = (fixed := rule.fixed_at(pooled.factor_weights)).separate
        estimates, notes = self.groups.medians(fixed)
        self._keep(self.product.layout.split(estimates))
        return notes_on(pooled) + notes

    def _keep(self, parts: list[Array]) -> None:
        # Under a symmetry, differences need all groups in one variant.
        order = self.labels.order
        near = [part[order[absent_rows(part[order]).argmin()]] for part in parts]
        self.estimates = self.product.layout.join(self.product.variant(parts, near))

    @property
    def is_joint(self) -> bool:
        """Whether a factor's medians also follow the other factors."""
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
        """Return a group's median by factor, with another group's where it lacks a factor."""
        pairs = zip(self.product.layout.split(self.estimates), self.lacking.T, strict=True)
        return [part[lacks.argmin() if lacks[g] else g] for part, lacks in pairs]

    def or_absent(self, groups: Sequence[int], j: int, find: Callable[[], Effect]) -> Effect:
        """Return what `find` does, unless one of some groups lacks factor j."""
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
        """The units whose signs the tests of location change."""
        return self.units

    @property
    def unit_name(self) -> str:
        """What messages call a unit."""
        if self.clusters is not None:
            return "block" if self.serial else "cluster"
        return "row" if self.subjects is None else "subject"

    @property
    def assumption(self) -> str:
        """What summaries say was assumed."""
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
        """Return the units of some rows, unless each row is its own."""
        return None if self.clusters is None and len(np.unique(units)) == len(units) else units

    def rows(self, g: int) -> MemorySample:
        """Return a group's rows, numbered from 0. A factor that it lacks is a constant."""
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
        """Take each group for a series at the rows' `times`, and make clusters of its blocks."""
        (scores, owners) = self.scores()
        members = self.groups.members
        spans = [
            (f"group {self.labels.name(g)}", times[k], scores[:, k]) for g, k in enumerate(members)
        ]
        blocks, notes = blocks_of(spans, owners, times.max() + 1)
        self.clusters = np.unique(blocks[times], return_inverse=True)[1]
        self.serial = True
        return notes

    def count_units(self) -> Array:
        """Return how many independent units each group has, if every group has several."""
        cells = np.unique(self.units * self.count + self.groups.codes)
        if (counts := np.bincount(cells % self.count)).min() < 2:
            raise InferenceError(
                f"Group {self.labels.name(int(counts.argmin()))} has only one {self.unit_name}, "
                "which cannot show how the group varies. Drop the group, or merge it with another."
            )
        return counts

    # Tests.

    def flips(self, units: Array, rng: np.random.Generator | None = None) -> SignFlips:
        """Draw random signs. They are not kept, since they can take more memory than the rows."""
        rng = rng or np.random.default_rng(self.seed)
        return SignFlips.drawn(units, self.n_resamples, rng, normal=self.serial)

    @abstractmethod
    def _test_factor(self, j: int, pair: Pair | None, flips: SignFlips) -> Tested:
        """Test factor j alone, on two groups or on all."""

    @abstractmethod
    def _test_whole(self, flips: SignFlips) -> Array:
        """Return the statistic of all factors together, as observed and then for each flip."""

    def test(self, rng: np.random.Generator) -> Array:
        """Return the p-value of the whole, and then the adjusted ones of the factors."""
        flips = self.flips(self.tested_units, rng)
        own = [self._test_factor(j, None, flips) for j in range(self.product.n_factors)]
        factors = self._adjusted(own)
        if len(own) == 1:
            return np.r_[factors, factors]
        # A factor of many dimensions can hide a plain difference in a single number.
        by_factor = [statistics for statistics, _ in own]
        whole = combined_pvalue(self._test_whole(flips), by_factor, _FACTOR_SHARE)
        apart = len(own) * min(pvalue for _, pvalue in own) / SEPARATION_SHARE
        return np.r_[self._lowered(np.array([whole]), apart), factors]

    def test_pairs(self) -> Array:
        """Return the p-values of `all_pairs`, shape=[n_pairs, K], adjusted over all of them."""
        flips = self.flips(self.tested_units)
        factors = range(self.product.n_factors)
        tests = (
            self._test_factor(j, pair, flips) for pair in all_pairs(self.count) for j in factors
        )
        return self._adjusted(tests).reshape(-1, len(factors))

    def _adjusted(self, tests: Iterable[Tested]) -> Array:
        apart: list[float] = []

        def statistics() -> Iterator[Array]:
            # One test at a time, since those of many pairs would fill the memory.
            for own, pvalue in tests:
                apart.append(pvalue)
                yield own

        pvalues = adjusted_pvalues(statistics())
        return self._lowered(pvalues, len(apart) * np.array(apart) / SEPARATION_SHARE)

    def _lowered(self, pvalues: Array, others: Array | float) -> Array:
        """Lower p-values to those of a supporting test, but not below what the signs resolve."""
        return np.minimum(pvalues, np.maximum(others, 1 / (self.n_resamples + 1)))

    def _fewest_units(self, counts: Array) -> tuple[int, str]:
        """Return how many units limit the patterns of signs, and a sentence that says so."""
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

    # Estimates with their limits. Each method may raise `InferenceError` for a gap.

    def dependence(self, g: int) -> Dependence:
        """Return what is assumed of a group's rows."""
        units = self.shared(self.units[self.groups.members[g]])
        return dependence_of(self.rows(g), units, f"group {self.labels.name(g)}")

    def _linearised(self, g: int) -> Sandwich:
        subject = f"group {self.labels.name(g)}"
        dependence = self.dependence(g)
        if (fewest := dependence.sample.counts.min()) < min(_LEAST_ON_LINE, dependence.sample.n):
            name = self.product.names[dependence.sample.counts.argmin()]
            raise NoIntervalError(subject, f"Only {fewest} of its rows have {name}. Collect more.")
        alone = self.separate or self.lacking[g].sum() == self.product.n_factors - 1 > 0
        return linearised(
            dependence, None if alone else self.factor_weights, self.point(g), subject
        )

    def median(self, g: int) -> Sandwich:
        """Return the uncertainty of a group's median, if the factor weights were given."""
        if g not in self._medians:
            self._medians[g] = self._linearised(g)
        return self._medians[g]

    @functools.cached_property
    def pooled_dependence(self) -> Dependence:
        """What is assumed of all rows together."""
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
        # A rule that found no root, a clipped weight and a constant factor were all warned of.
        with contextlib.suppress(InferenceError):
            return None if fit.failure else PooledWeights(self.pooled_dependence, rule, fit)
        return None

    def _member(self, g: int) -> Member | None:
        """Return a group as `PooledWeights` takes it, unless its median needs no weights."""
        median = self.median(g)
        if not isinstance(median, LinearMedian) or isinstance(median.linear, MarginalLinearization):
            return None
        if g not in self._members:
            rows = self.groups.members[g]
            self._members[g] = Member(rows, median.sample.in_memory(), median.linear)
        return self._members[g]

    def inflation(self, slopes: Mapping[int, Array]) -> float:
        """Return the factor by which estimated weights multiply a standard error.

        It is that of a sum of linear functions of medians, whose gradients are given by group.
        """
        members = [member for g in slopes if (member := self._member(g)) is not None]
        if len(members) < len(slopes) or self.pooled_weights is None:
            return 1.0
        return self.pooled_weights.inflation(members, [*slopes.values()])

    def whole_uncertainty(self, g: int) -> Sandwich:
        """Return the uncertainty of a group's median, with that of the factor weights."""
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
        """Return an entry of a group's median."""
        function = self.function(g, entry)
        value = evaluate(function, self.estimates[g])

        def find() -> Effect:
            return self.whole_uncertainty(g).entry(self.readout, entry, function, level)

        return or_reason(value, find)

    @abstractmethod
    def difference(self, pair: Pair, entry: int, level: float) -> Effect:
        """Return a group less its reference, in one entry."""

    @abstractmethod
    def distance(self, pair: Pair, j: int, level: float) -> Effect:
        """Return how far apart two groups are in factor j."""

    def pairs(self, reference: object = None) -> list[Pair]:
        """Return every group with the one that has this label, or else every pair, as shown."""
        order = self.labels.order.tolist()
        if reference is None:
            return [(order[a], order[b]) for a, b in all_pairs(self.count)]
        known = label_index(self.labels, "group")
        if reference not in known or not isinstance(
            base := known.get_loc(reference), int | np.integer
        ):
            names = [
                *map(self.labels.name, order[:_MOST_LISTED]),
                *["..."] * (self.count > _MOST_LISTED),
            ]
            raise ValueError(
                f"reference must be one of the groups {', '.join(names)}, not {reference!r}."
            )
        return [(g, int(base)) for g in order if g != base]


def all_pairs(count: int) -> list[Pair]:
    """Return each (group, reference), with the later one as the group."""
    return [(g, reference) for reference, g in itertools.combinations(range(count), 2)]


def blocks_of(
    spans: Sequence[tuple[str, Array, Array]], owners: Array, n_times: int
) -> tuple[Array, list[str]]:
    """Return the block of each time, and cautions, for series of a name, times and scores."""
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
    return factor_directions(chart, chunk)[1] / math.sqrt(chart.product.n_factors)


def directions(sample: MemorySample, chart: NormalChart, factor_weights: Array) -> Array:
    """Return the rows' unit scores in the weighted metric, shape=[dim, n]."""
    scores = unit_scores(sample, chart, factor_weights)
    roots = np.sqrt(factor_weights)[sample.product.owners, None]
    return roots * sample.values(lambda chunk: scores(residuals_at(chart, factor_weights, chunk)))


def dependence_of(sample: MemorySample, units: Array | None, subject: str) -> Dependence:
    """Return what is assumed of some rows, or raise `NoIntervalError` if they are too few."""
    least = _LEAST_ON_LINE if sample.product.dim == 1 else _LEAST_SIZE
    size = sample.n_effective
    if round(size, 6) < least:
        reason = f"An effective size of {size:.3g} is below {least}. Collect more rows."
        raise NoIntervalError(subject, reason)
    if units is None:
        return Independent(sample)
    try:
        return clustered(sample, np.unique(units, return_inverse=True)[1])
    except InferenceError as error:
        raise NoIntervalError(subject, error) from None


def linearised(
    dependence: Dependence, factor_weights: Array | None, point: Point, subject: str
) -> LinearMedian:
    """Linearise a median under fixed weights, or with None a marginal one.

    Raises `NoIntervalError` if that cannot be done.
    """
    sample = dependence.sample.in_memory()
    product = dependence.sample.product
    try:
        check_memory(f"An interval in {product.dim} dimensions", 8 * product.dim**2, "")
        chart = product.chart(point)
        linear: Linearization
        if factor_weights is None:
            linear, support = MarginalLinearization(sample, chart, WeightInfluence()), math.inf
        else:
            linear, support = linearised_at(sample, factor_weights, chart, WeightInfluence())
    except ValueError as error:
        raise NoIntervalError(subject, error) from None
    return uncertainty_of(dependence, linear, dependence.covariance(linear.location), support)


def as_sample(values: Array, weights: Array) -> MemorySample:
    """Return numbers as a sample."""
    return MemorySample.of(flat_product([1]), [values[:, None]], weights)


def error_along(direction: Array, covariance: Array) -> Array:
    """Return the standard error along a direction, or the largest if that is 0, shape=[1]."""
    if not (length := np.linalg.norm(direction)):
        return np.sqrt(np.abs(np.linalg.eigvalsh(covariance)[-1:]))
    return np.sqrt(np.abs([(direction / length) @ covariance @ (direction / length)]))


def distance_limits(distance: float, margin: float, radius: float, diameter: float) -> Effect:
    """Return the limits of a distance, from the margin along it and the radius of all errors.

    Errors across the distance only lengthen it, so the lower limit is 0 while the ball holds 0.
    """
    low = math.sqrt(max(max(distance - margin, 0) ** 2 - max(radius - margin, 0) ** 2, 0))
    return Effect(distance, low, max(min(distance + margin, diameter), distance))


def line_limits(distance: float, margins: Array, diameter: float) -> Effect:
    """Return the limits of a distance on a line, from the margins that lead apart and together."""
    _, low, high, *_ = around(distance, margins[1], margins[0])
    return Effect(distance, max(low, 0), max(min(max(high, -low), diameter), distance))
