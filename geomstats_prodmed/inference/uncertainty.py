"""The uncertainty of one estimated point: intervals for its entries, and a radius for each factor.

A factor's radius is a quantile of the distance from the estimate to the truth: Fisher's (1953)
α95 on a sphere. In large-sample theory it comes from the factor's covariance, whose main axes are
rescaled to their score intervals, and from an F law with the squared distance's first two moments.
"""

import functools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from geomstats_prodmed._arrays import Array, BackendArray, Summary, real_entries, to_numpy
from geomstats_prodmed.exceptions import InferenceError
from geomstats_prodmed.geometry.product import NormalChart
from geomstats_prodmed.inference import allowances, summaries
from geomstats_prodmed.inference.dependence import Dependence
from geomstats_prodmed.inputs.tables.output import Entry, Readout, possible
from geomstats_prodmed.solver.ties import heaviest_ties

#: Each axis of a factor costs a score interval, so only this many get one. The other axes take the
#: mean rescaling of these.
_SCALED_AXES = 3
#: The entries of a factor with more dimensions than this take their errors from its rescaled
#: covariance. There the objective is nearly quadratic, and refits for each entry would add little.
_WIDE = 64
#: So do the entries of a matrix with more dimensions than this. Its refits cost more, and its
#: entries have none of the ties of a table's columns, for which the refits matter most.
_WIDE_MATRIX = 10
#: A function has an extremum at the estimate if this share of the replicates lie on one side of it,
#: and none on the other. Ties would leave more of them on the estimate.
_ONE_SIDED = 0.75
#: That finding takes at least this many replicates on the one side.
_ENOUGH = 20

#: Only within so many standard errors of a pole is it worth asking whether the radius holds it.
_NEAR_POLE = 6
#: A limit is 0 if its margin cancels the estimate to this share, as on rounded rows it does.
_CANCELLED = 1e-9

#: A joint effect is due to other factors if its own factor alone shows less than this share of it.
_OWN_SHARE = 0.5

GIMBAL_LOCK = (
    "The rotation is within its uncertainty of gimbal lock, where the first and last Euler angle "
    "can be anything, so they get no interval. Use radii, Quaternion columns, or another sequence "
    "of axes."
)
KINK = (
    "function has a kink or an extremum at the estimate, as the distance to it has, so this "
    "interval does not cover. For how far the true median may lie, use radii."
)


class Remark(NamedTuple):
    """A sentence for the user. Remarks of one kind are shown once, with a list of `subject`s."""

    text: str
    subject: str = ""


class NoIntervalError(InferenceError):
    """A group, or a difference of groups, has too few rows for an interval."""

    def __init__(self, subject: str, reason: object) -> None:
        super().__init__(subject, reason)
        text = f"{subject} has no interval".replace(subject[0], subject[0].upper(), 1)
        self.remark = Remark(f"{text}: {str(reason)[0].lower()}{str(reason)[1:].strip()}", subject)

    def __str__(self) -> str:
        return self.remark.text


class UnboundedError(InferenceError):
    """The score test accepts points at any distance, so there is no error to compute with."""

    def __str__(self) -> str:
        return (
            f"The rows are too few, or their clusters too unequal, to bound {self.args[0]} at this "
            "confidence level. Lower confidence_level, or collect more."
        )


class Effect(NamedTuple):
    """An estimate and its limits, which are NaN if there is a reason for a `gap`.

    A `caution` says that the numbers are easily misread.
    """

    estimate: float
    low: float = math.nan
    high: float = math.nan
    gap: Remark | None = None
    caution: Remark | None = None


def around(estimate: float, below: float, above: float, noise: float = 0.0) -> Effect:
    """Return an estimate with limits at two margins. What is only `noise` or rounding becomes 0."""
    numbers = estimate + np.array([0, -below, above])
    numbers[np.abs(numbers) <= noise + _CANCELLED * abs(estimate)] = 0
    return Effect(*numbers.tolist())


def or_gap(estimate: float, find: Callable[[], Effect]) -> Effect:
    """Return what `find` does, or the bare estimate with the reason why it has no interval."""
    try:
        return find()
    except InferenceError as error:
        return Effect(estimate, gap=getattr(error, "remark", Remark(str(error))))


def checked_alone(effect: Effect, alone: Callable[[], float], remark: Remark) -> Effect:
    """Add a caution to a clear joint effect that its factor, taken `alone`, lacks."""
    nearer = min(abs(effect.low), abs(effect.high), _OWN_SHARE * abs(effect.estimate))
    if not (effect.low > 0 or effect.high < 0) or alone() * np.sign(effect.estimate) >= nearer:
        return effect
    return effect._replace(caution=remark)


def require_defined(readout: Readout, entry: int, parts: Array, radius: Array | float) -> None:
    """Refuse an Euler angle that is undefined within `radius` of some points of its factor."""
    if readout.undefined(entry, parts, radius).any():
        raise InferenceError(GIMBAL_LOCK)


class Uncertainty(ABC):
    """How far an estimated point may lie from the true one.

    Attributes
    ----------
    chart : NormalChart
        At the estimate.
    covariance : array, shape=[dim, dim]
        In that chart.
    df : float
        The degrees of freedom of a variance, finite for independent rows too.
    """

    covariance: Array

    def __init__(self, dependence: Dependence, chart: NormalChart) -> None:
        self.dependence = dependence
        self.chart = chart
        self.product = chart.product
        self.df = min(dependence.df, dependence.sample.n - 1)

    @abstractmethod
    def interval(self, function: Summary, level: float) -> Effect:
        """Return a function of the point, with its limits."""

    @abstractmethod
    def radius(self, j: int, level: float) -> float:
        """Return the distance in factor j within which the true point lies."""

    @property
    def variances(self) -> Array:
        """The diagonal of the covariance."""
        return np.diag(self.covariance)

    def _factor_error(self, j: int) -> float:
        """Return the root of the trace of factor j's block of the covariance."""
        return math.sqrt(abs(self.variances[self.product.blocks[j]].sum()))

    def value(self, function: Summary) -> float:
        """Return a function at the estimate."""
        return summaries.evaluate(function, self.product.layout.join(self.chart.point))

    def require_defined(self, readout: Readout, entry: int, level: float) -> None:
        """Refuse an Euler angle near gimbal lock."""
        j = readout.owner(entry)
        error = self._factor_error(j)
        require_defined(readout, entry, self.chart.point[j][None], student(self.df, level) * error)

    def entry(self, readout: Readout, entry: int, function: Summary, level: float) -> Effect:
        """Return the entry that `function` reads, with limits that it can take."""

        def find() -> Effect:
            self.require_defined(readout, entry, level)
            return self.bounded(function, self.interval(function, level), level)

        return or_gap(self.value(function), find)

    def shared_covariance(self, j: int, level: float) -> Array | None:
        """Return the covariance from which all entries of factor j take their limits, if any."""
        return None

    def bounded(self, function: Summary, effect: Effect, level: float) -> Effect:
        """Cut the limits to the values that an entry can take, and let them reach a pole."""
        estimate, low, high = effect[:3]
        if isinstance(function, Entry) and (j := function.globe) is not None:
            point = self.chart.point[j]
            is_axis = point.ndim > 1
            *across, up = np.sqrt(np.abs(point.diagonal())) if is_axis else point
            # The factor's diameter is a right angle between axes, and twice that between places.
            widest_angle = math.pi / 2 if is_axis else math.pi
            diameter = self.chart.product.adapters[j].diameter
            to_pole = math.atan2(math.hypot(*across), abs(up)) * diameter / widest_angle
            if to_pole < _NEAR_POLE * self._factor_error(j) and to_pole <= self.radius(j, level):
                # At the pole a latitude is at its bound, a dip is 0, and a bearing can be anything.
                if function.period:
                    low = estimate - 180
                    high = estimate + 180
                else:
                    pole = 0.0 if function.least == 0 else math.copysign(90, estimate)
                    low = min(low, pole)
                    high = max(high, pole)
                    if effect.caution:
                        # The entry has a kink at the pole. The radius bounds it all the same.
                        angle = math.degrees(self.radius(j, level) * widest_angle / diameter)
                        low = min(low, estimate - angle)
                        high = max(high, estimate + angle)
                effect = effect._replace(caution=None)
        if isinstance(function, Entry) and function.period and math.isinf(high - low):
            low = max(low, estimate - function.period / 2)
            high = min(high, estimate + function.period / 2)
        low, high = possible(function, [low, high]).tolist()
        return effect._replace(low=low, high=high)


class Sandwich(Uncertainty):
    """An uncertainty from large-sample theory."""

    def __init__(self, dependence: Dependence, chart: NormalChart, covariance: Array) -> None:
        super().__init__(dependence, chart)
        self.covariance = covariance
        self._blocks = dict[tuple[int, float], Array]()

    @abstractmethod
    def _score_errors(self, function: Summary, slopes: Array, level: float) -> Array:
        """Do `errors` by inverting the score test, given the function's gradient."""

    @property
    @abstractmethod
    def influence(self) -> Array:
        """Each row's influence on the point times its weight, shape=[dim, n]."""

    def _wide_entry(self, function: Summary) -> tuple[int, int] | None:
        """Return the factor and the place of an entry, if that factor has many dimensions."""
        raw = function.raw if isinstance(function, Entry) else None
        return raw if raw and self._is_wide(raw[0]) else None

    def _is_wide(self, j: int) -> bool:
        adapter = self.product.adapters[j]
        return adapter.dim > (_WIDE_MATRIX if len(adapter.shape) > 1 else _WIDE)

    def shared_covariance(self, j: int, level: float) -> Array | None:
        return self.factor_covariance(j, level) if self._is_wide(j) else None

    @functools.cached_property
    def _basis(self) -> list[Array]:
        axes = self.chart.to_tangent(np.eye(self.product.dim))
        pairs = zip(self.product.layout.split(axes), self.product.adapters, strict=True)
        return [real_entries(part, adapter.is_complex) for part, adapter in pairs]

    def slopes(self, function: Summary) -> Array:
        """Return a function's gradient in the chart."""
        if raw := self._wide_entry(function):
            return self._basis[raw[0]][:, raw[1]]
        return summaries.gradient(function, self.chart, self.covariance)

    def errors(self, function: Summary, level: float) -> Array:
        """Return a function's margins of error over their t quantile: below, and above."""
        slopes = self.slopes(function)
        if not (raw := self._wide_entry(function)):
            return self._score_errors(function, slopes, level)
        own = slopes[self.product.blocks[raw[0]]]
        return np.full(2, math.sqrt(abs(own @ self.factor_covariance(raw[0], level) @ own)))

    def interval(self, function: Summary, level: float) -> Effect:
        return around(self.value(function), *self.errors(function, level) * student(self.df, level))

    def errors_along(self, j: int, axis: Array, level: float) -> Array:
        """Do `errors` for the position along a unit vector of factor j."""
        slopes = np.zeros(self.product.dim)
        slopes[self.product.blocks[j]] = axis
        errors = self._score_errors(functools.partial(self._along, j, axis), slopes, level)
        errors = np.minimum(errors, self.product.adapters[j].diameter / student(self.df, level))
        if np.isinf(errors).any():
            raise UnboundedError(self.product.names[j])
        return errors

    def factor_covariance(self, j: int, level: float) -> Array:
        """Return factor j's block of the covariance, rescaled to agree with score intervals."""
        return self._rescaled(j, level)[0]

    def _rescaled(self, j: int, level: float) -> Array:
        """Return `factor_covariance`, and the same with the longer side of each lopsided axis."""
        if (j, level) not in self._blocks:
            block = self.product.blocks[j]
            variances, axes = np.linalg.eigh(self.covariance[block, block])
            variances, ratios = np.maximum(variances, 0), np.ones((2, 1, len(variances)))
            for k in np.flatnonzero(variances)[-_SCALED_AXES:]:
                ratios[:, 0, k] = self._variances_along(j, axes[:, k], level) / variances[k]
            ratios[..., :-_SCALED_AXES] = ratios[..., -_SCALED_AXES:].mean(axis=2, keepdims=True)
            self._blocks[j, level] = (axes * variances * ratios) @ axes.T
        return self._blocks[j, level]

    def _variances_along(self, j: int, axis: Array, level: float) -> Array:
        """Return the variance that a score interval implies: for a covariance, and for a radius."""
        squares = self.errors_along(j, axis, level) ** 2
        if len(axis) == 1:
            is_coarse = heaviest_ties(self.dependence.sample)[j] > allowances.COARSE_COLUMN
            return np.full(2, squares.max() if is_coarse else squares.mean())
        is_lopsided = squares.max() > allowances.LOPSIDED_MARGINS**2 * squares.min()
        return np.array([squares.mean(), squares.max() if is_lopsided else squares.mean()])

    def _along(self, j: int, axis: Array, point: BackendArray) -> float:
        part = self.product.layout.split(to_numpy(point))[j]
        return (axis @ self.product.adapters[j].coords(self.chart.frames[j], part[None])).item()

    def radius(self, j: int, level: float) -> float:
        try:
            radius = ball_radius([self._rescaled(j, level)[1]], [self.df], level)
        except UnboundedError:
            radius = math.inf
        return min(radius, self.product.adapters[j].diameter)


class ResampledMedian(Uncertainty):
    """A median with its bootstrap replicates, shape=[n_replicates, *shape]."""

    def __init__(self, dependence: Dependence, chart: NormalChart, replicates: Array) -> None:
        super().__init__(dependence, chart)
        self.replicates = replicates
        self.coords = chart.logs(self.product.layout.split(replicates))[0]
        #: The factor on the replicates' variances in what is shown.
        self.inflation = dependence.reported(1.0, dependence.shortfall)

    @property
    def variances(self) -> Array:
        return self.coords.var(axis=1, ddof=1) * self.inflation

    @functools.cached_property
    def covariance(self) -> Array:  # type: ignore[override]
        return np.atleast_2d(np.cov(self.coords)) * self.inflation

    def interval(self, function: Summary, level: float) -> Effect:
        value, values = summaries.around(function, self.chart, self.replicates)
        fewer, more = sorted(np.count_nonzero([values < value, values > value], axis=1))
        kinked = not fewer and more >= max(_ONE_SIDED * len(values), _ENOUGH)
        low, high = percentiles(self.dependence, values, value, level).tolist()
        return Effect(value, low, high, caution=Remark(KINK) if kinked else None)

    def radius(self, j: int, level: float) -> float:
        radius = np.quantile(self.product.norms(self.coords)[j], level, method="weibull")
        return min(
            float(radius) * self.dependence.widening(level), self.product.adapters[j].diameter
        )


def percentiles(
    dependence: Dependence, values: Array, centre: Array | float, level: float
) -> Array:
    """Return percentile limits, shape=[2, ...], moved outward where resamples vary too little."""
    ends = np.quantile(values, [(1 - level) / 2, (1 + level) / 2], axis=0, method="weibull")
    return ends + (dependence.widening(level) - 1) * (ends - centre)


def student(df: float, level: float) -> float:
    """Return the two-sided quantile of Student's law."""
    return float(special.stdtrit(df, (1 + level) / 2))


def pooled_df(variances: Sequence[float], dfs: Sequence[float]) -> float:
    """Return the degrees of freedom of a sum of estimated variances, by its two moments."""
    if not sum(variances):
        return min(dfs)
    return float(1 / np.sum((np.array(variances) / sum(variances)) ** 2 / dfs))


def ball_radius(covariances: Sequence[Array], dfs: Sequence[float], level: float) -> float:
    """Return a quantile of the length of a sum of independent errors."""
    traces = [float(np.trace(covariance)) for covariance in covariances]
    if not (total := sum(traces)):
        return 0.0
    # The effective dimension is the mean of the errors' own, weighted by their sizes.
    dims = [1 / np.sum((c / t) ** 2) if t else 0 for c, t in zip(covariances, traces, strict=True)]
    dim = float(np.dot(dims, traces)) / total
    return math.sqrt(total * special.fdtri(dim, dim * pooled_df(traces, dfs), level))
