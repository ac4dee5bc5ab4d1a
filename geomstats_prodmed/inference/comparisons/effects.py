"""How large the differences between groups are, with intervals.

Two groups' limits are joined by the method of variance estimates recovery, MOVER (Zou and Donner,
2008), which keeps their skewness. Paired differences are a sample of their own.
"""

import functools
import math
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from geomstats_prodmed._arrays import Array, BackendArray, Summary, to_numpy
from geomstats_prodmed._quantiles import midpoint_median
from geomstats_prodmed.geometry.product import Point, Product
from geomstats_prodmed.inference.centre import Centre, ball_radius, pooled_df, student
from geomstats_prodmed.inference.comparisons.design import Design, as_sample, centre_of
from geomstats_prodmed.inference.comparisons.location import own_median
from geomstats_prodmed.inference.comparisons.paired import Subjects
from geomstats_prodmed.inference.summaries import evaluate, gradient
from geomstats_prodmed.inputs.sample import MemorySample
from geomstats_prodmed.inputs.tables.columns import Angle
from geomstats_prodmed.inputs.tables.output import GIMBAL_LOCK, Entry, Readout, possible
from geomstats_prodmed.solver.newton import Limits

#: A difference of joint medians is due to other factors if the factor alone shows less than this.
_OWN_SHARE = 0.5


class Effect(NamedTuple):
    """An estimate and its limits, which are NaN if there is a reason for a `gap`.

    `caution` says that the estimate is easily misread.
    """

    estimate: float
    low: float = math.nan
    high: float = math.nan
    gap: str | None = None
    caution: str | None = None


class Effects:
    """The effects of one design, by entry of the readout or by factor."""

    def __init__(self, design: Design, subjects: Subjects | None, readout: Readout) -> None:
        self.design, self.subjects, self.readout = design, subjects, readout
        self._errors: dict[tuple[int, int, float], Array] = {}

    def _gap(self, *groups: int) -> str | None:
        for g in groups:
            if isinstance(reason := self.design.centre(g), str):
                return no_interval(f"Group {self.design.groups.label(g)}", reason)
        return None

    def _centre(self, g: int) -> Centre:
        centre = self.design.centre(g)
        assert isinstance(centre, Centre)
        return centre

    def _lock(self, entry: int, centres: Iterable[Centre], level: float) -> str | None:
        """Return the note on gimbal lock, if an entry is undefined near any of some medians."""
        for centre in centres:
            # A paired difference is a sample of that factor alone.
            product = centre.sample.product
            j = self.readout.owner(entry) if product.n_factors > 1 else 0
            error = math.sqrt(
                abs(np.trace(centre.covariance[product.blocks[j], product.blocks[j]]))
            )
            reach = student(centre.df, level) * error
            if self.readout.undefined(entry, centre.chart.point[j][None], reach).any():
                return GIMBAL_LOCK
        return None

    def _function(self, g: int, entry: int) -> Entry:
        return self.readout.function(entry, self.design.estimates[g])

    def centre(self, g: int, entry: int, level: float) -> Effect:
        """Return an entry of a group's median."""
        function = self._function(g, entry)
        value = evaluate(function, self.design.estimates[g])
        if gap := self._gap(g) or self._lock(entry, [self._centre(g)], level):
            return Effect(value, gap=gap)
        return Effect(value, *possible(function, self._centre(g).interval(function, level)))

    def radius(self, g: int, j: int, level: float) -> float:
        """Return the radius of a group's median in factor j, or NaN."""
        return math.nan if self._gap(g) else self._centre(g).radius(j, level)

    def differences(self, g: int, reference: int, entries: list[int], level: float) -> list[Effect]:
        """Return a group less its reference, in some entries of one factor."""
        j = self.readout.owner(entries[0])
        places = np.subtract(entries, self.readout.entries_of(j)[0])
        if self.subjects is not None:
            return self._paired_differences(g, reference, entries, places, level)
        parts = self.design.product.layout.split(self.design.estimates)[j]
        values = self.readout.differences(j, parts[[g]], parts[[reference]])[places, 0]
        if (gap := self._gap(g, reference)) is not None:
            return [Effect(value, gap=gap) for value in values]
        own, others = self.readout.numbers(self.design.estimates[[g, reference]])
        alone = self.readout.differences(j, self._alone(g, j), self._alone(reference, j))[places, 0]
        effects = []
        for entry, value, by_itself in zip(entries, values, alone, strict=True):
            if gap := self._lock(entry, map(self._centre, (g, reference)), level):
                effects.append(Effect(value, gap=gap))
                continue
            ahead, behind = (self._entry_errors(one, entry, level) for one in (g, reference))
            # A vector without a sign may have been turned round to face its reference.
            mirrored = abs(value + others[entry] + own[entry]) < abs(
                value + others[entry] - own[entry]
            )
            sign = -1 if mirrored and self.readout.period(entry) is None else 1
            correlation = sign * self._correlation(
                (g, reference), functools.partial(self._slopes, entry)
            )
            arms = _joined(ahead[::sign], behind[::-1], correlation, self._dfs(g, reference), level)
            effect = Effect(value, value - arms[0], value + arms[1])
            if (period := self.readout.period(entry)) is not None:
                by_itself += period * round((value - by_itself) / period)
            effects.append(self._checked(effect, by_itself, (g, reference), j))
        return effects

    def _alone(self, g: int, j: int) -> Array:
        """Return a group's median in factor j by itself, shape=[1, *factor_shape]."""
        product = self.design.product
        joint = product.layout.split(self.design.estimates[g])[j]
        point = self.design.factor_median(g, j)[0] if product.n_factors > 1 else joint
        return product.adapters[j].variant(point[None], joint)

    def _checked(self, effect: Effect, alone: float, pair: tuple[int, int], j: int) -> Effect:
        """Add a caution to a clear difference of joint medians that the factor `alone` lacks."""
        nearer = min(abs(effect.low), abs(effect.high), _OWN_SHARE * abs(effect.estimate))
        if not (effect.low > 0 or effect.high < 0) or alone * np.sign(effect.estimate) >= nearer:
            return effect
        one, other = map(self.design.groups.label, pair)
        return effect._replace(
            caution=f"In {self.design.product.names[j]}, the joint medians of {one} and {other} "
            "differ much more than that factor's own medians do, since they also follow the other "
            "factors. For the factor by itself, compare on a space that has no other."
        )

    def _dfs(self, *groups: int) -> list[float]:
        return [self._centre(g).df for g in groups]

    def _entry_errors(self, g: int, entry: int, level: float) -> Array:
        if (g, entry, level) not in self._errors:
            self._errors[g, entry, level] = self._centre(g).errors(self._function(g, entry), level)
        return self._errors[g, entry, level]

    def _slopes(self, entry: int, g: int) -> Array:
        return gradient(self._function(g, entry), self._centre(g).chart, self._centre(g).covariance)

    def _correlation(self, groups: tuple[int, int], slopes: Callable[[int], Array]) -> float:
        """Return that of linear functions of two medians, through the clusters that they share."""
        units = [np.unique(self.design.units[self.design.groups.members[g]]) for g in groups]
        shared, *places = np.intersect1d(units[0], units[1], return_indices=True)
        if not len(shared):
            return 0.0
        one, other = (self._centre(g).cluster_effects(slopes(g)) for g in groups)
        size = np.linalg.norm(one) * np.linalg.norm(other)
        return float(one[places[0]] @ other[places[1]] / size) if size else 0.0

    def distance(self, g: int, reference: int, j: int, level: float) -> Effect:
        """Return how far apart two groups are in factor j."""
        if self.subjects is not None:
            return self._paired_distance(g, reference, j, level)
        product, pair = self.design.product, (g, reference)
        adapter, parts = product.adapters[j], product.layout.split(self.design.estimates)[j]
        towards = {
            a: adapter.coords(adapter.frame(parts[a]), parts[[b]])[:, 0]
            for a, b in (pair, pair[::-1])
        }
        distance = float(np.linalg.norm(towards[g]))
        if (gap := self._gap(*pair)) is not None:
            return Effect(distance, gap=gap)
        covariances = [self._centre(one).factor_covariance(j, level) for one in pair]
        errors = [_along(towards[one], own) for one, own in zip(pair, covariances, strict=True)]

        def slopes(one: int) -> Array:
            whole = np.zeros(product.dim)
            whole[product.blocks[j]] = towards[one]
            return whole

        # Each looks at the other, so errors that go together point opposite ways.
        correlation, dfs = -self._correlation(pair, slopes), self._dfs(*pair)
        arm, alone = (
            _joined(errors[0], errors[1], own, dfs, level)[0] for own in (correlation, 0.0)
        )
        radius = ball_radius(covariances, dfs, level) * (arm / alone if alone else 1)
        by_itself = float(adapter.dist(self._alone(g, j), self._alone(reference, j))[0])
        effect = _distance_limits(distance, arm, radius, adapter.diameter)
        return self._checked(effect, by_itself, pair, j)

    def _paired_centre(
        self, g: int, reference: int, sample: MemorySample, point: Point
    ) -> Centre | str:
        assert self.subjects is not None
        units = (
            None if self.design.clusters is None else self.subjects.differences(g, reference).units
        )
        centre = centre_of(sample, units, np.ones(1), point)
        return self._paired_gap(g, reference, centre) if isinstance(centre, str) else centre

    def _paired_gap(self, g: int, reference: int, reason: str) -> str:
        label = self.design.groups.label
        return no_interval(f"The difference of {label(g)} and {label(reference)}", reason)

    def _paired_distance(self, g: int, reference: int, j: int, level: float) -> Effect:
        assert self.subjects is not None
        if not len((found := self.subjects.differences(g, reference)).cells):
            return Effect(math.nan, gap=self._paired_gap(g, reference, _NO_SUBJECT))
        sample, origin = self.subjects.as_points(j, found)
        adapter, point = sample.product.adapters[0], own_median(sample, Limits())
        towards = adapter.coords(adapter.frame(point[0]), origin[None])[:, 0]
        distance = float(np.linalg.norm(towards))
        if isinstance(centre := self._paired_centre(g, reference, sample, point), str):
            return Effect(distance, gap=centre)
        arm = _along(towards, centre.factor_covariance(0, level))[0] * student(centre.df, level)
        return _distance_limits(distance, arm, centre.radius(0, level), adapter.diameter)

    def _paired_differences(
        self, g: int, reference: int, entries: list[int], places: Array, level: float
    ) -> list[Effect]:
        assert self.subjects is not None
        found, readout = self.subjects.differences(g, reference), self.readout
        part = self.subjects.parts[j := readout.owner(entries[0])]
        if not len(found.cells):
            gap = self._paired_gap(g, reference, _NO_SUBJECT)
            return [Effect(math.nan, gap=gap)] * len(entries)
        if self.design.product.adapters[j].in_body_frame:
            sample, identity = self.subjects.as_points(j, found)
            point = own_median(sample, Limits())

            def entry(k: int, turn: BackendArray) -> float:
                # A difference is in no range of the data's.
                plain = Readout(readout.product, {})
                return plain.differences(j, to_numpy(turn)[None], identity[None])[k, 0]

            functions = {
                own: functools.partial(entry, k) for k, own in zip(places, entries, strict=True)
            }
            return self._paired_effects(g, reference, sample, point, functions, level)
        effects = []
        gaps = readout.differences(j, part[found.cells], part[found.references])[places]
        for k, values in zip(entries, gaps, strict=True):
            if (period := readout.period(k)) is not None:
                values = _unwrapped(values, found.weights, period)
            sample = as_sample(values, found.weights)
            point = [midpoint_median(values[None], found.weights)]
            effects += self._paired_effects(g, reference, sample, point, {k: np.squeeze}, level)
        return effects

    def _paired_effects(
        self,
        g: int,
        reference: int,
        sample: MemorySample,
        point: Point,
        functions: Mapping[int, Summary],
        level: float,
    ) -> list[Effect]:
        centre, effects = self._paired_centre(g, reference, sample, point), []
        for entry, function in functions.items():
            value = evaluate(function, point[0])
            if isinstance(centre, str):
                effects.append(Effect(value, gap=centre))
            elif gap := self._lock(entry, [centre], level):
                effects.append(Effect(value, gap=gap))
            else:
                below, above = centre.errors(function, level) * student(centre.df, level)
                effects.append(Effect(value, value - below, value + above))
        return effects


_NO_SUBJECT = "No subject has both."


def no_interval(what: str, reason: str) -> str:
    """Return the note on limits that are NaN."""
    return f"{what} has no interval. {reason}"


def notes_of(effects: Collection[Effect]) -> list[str]:
    """Return one note for the effects' gaps, and one for their cautions."""
    return condensed(e.gap for e in effects) + condensed(e.caution for e in effects)


def condensed(gaps: Iterable[str | None]) -> list[str]:
    """Return one note for any number of gaps."""
    notes = [*dict.fromkeys(filter(None, gaps))]
    return [
        note + f" So it is with {len(notes) - 1} more." * (len(notes) > 1) for note in notes[:1]
    ]


def _along(direction: Array, covariance: Array) -> Array:
    """Return the standard error along a direction, or the largest if that is 0, shape=[1]."""
    if not (length := np.linalg.norm(direction)):
        return np.sqrt(np.abs(np.linalg.eigvalsh(covariance)[-1:]))
    return np.sqrt(np.abs([(direction / length) @ covariance @ (direction / length)]))


def _joined(
    one: Array, other: Array, correlation: float, dfs: Sequence[float], level: float
) -> Array:
    """Return the arms of a difference, from the errors of its terms that lead each way."""
    df = pooled_df([float(one @ one), float(other @ other)], dfs)
    # Shared clusters are one sample, and where the errors cancel, their own noise does not.
    df = min(df, *dfs) if correlation else df
    return student(df, level) * np.sqrt(
        np.maximum(one**2 + other**2 - 2 * correlation * one * other, 0)
    )


def _distance_limits(distance: float, arm: float, radius: float, diameter: float) -> Effect:
    """Allow for errors across the way, which only lengthen it: 0 is in while the ball holds it."""
    low = math.sqrt(max(max(distance - arm, 0) ** 2 - max(radius - arm, 0) ** 2, 0))
    return Effect(distance, low, max(min(distance + arm, diameter), distance))


def _unwrapped(angles: Array, weights: Array, period: float) -> Array:
    """Write angles within half a turn of their median on the circle, and that within one of 0."""
    kind = Angle("difference", period=period)
    circle = MemorySample.of(Product.of(kind.factor()), [kind.points(angles[None])], weights)
    centre = kind.values(own_median(circle, Limits())[0][None]).item()
    return angles - period * np.round((angles - centre) / period)
