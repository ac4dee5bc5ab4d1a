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

#: A factor's covariance is rescaled so that along each principal axis it gives the width of the
#: score interval. Score intervals cost refits, so they are computed only for this many axes, those
#: of largest variance. The other axes' variances are multiplied by the mean of those axes'
#: multipliers.
_SCALED_AXES = 3

#: In a factor with more dimensions than this, the entries of the median get no score intervals of
#: their own. They get Wald intervals from the factor's covariance, rescaled to match the score
#: intervals along a few axes. In so many dimensions the objective is nearly quadratic, so the two
#: kinds of interval differ little.
_WIDE = 64

#: In a factor of matrices with more dimensions than this, the entries of the median get Wald
#: intervals from one covariance, and no score intervals of their own. The threshold is lower than
#: for vectors, because the refits for a score interval cost more on matrices. Score intervals also
#: matter most on tied values, which a table's columns have and matrix entries lack.
_WIDE_MATRIX = 10

#: A bootstrap interval gets a warning that the function has a kink or an extremum at the estimate
#: if at least this share of the replicates lie on one side of the estimate's value, and none on the
#: other. Mere ties would leave more replicates equal to that value.
_ONE_SIDED = 0.75

#: The bootstrap's warning about a kink or an extremum also needs at least this many replicates on
#: one side of the estimate's value.
_ENOUGH = 20

#: An angle's interval is widened if its factor's confidence ball contains a pole. That ball's
#: radius is computed only if the estimate lies within this many standard errors of the pole.
_NEAR_POLE = 6

#: A confidence limit is set to exactly 0 if it is below this share of the estimate. On rounded data
#: a limit can truly be 0, and subtracting a margin from the estimate leaves rounding error.
_CANCELLED = 1e-9

#: A joint median can move in one factor only because another factor has moved. A significant effect
#: gets a warning about that only if its estimate from its own factor alone is less than this share
#: of its estimate from the joint median.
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
    """A sentence for the user. Like remarks on several `subject`s are shown as one."""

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
    """An estimate with its limits.

    Attributes
    ----------
    estimate, low, high : float
    why_missing : Remark or None
        The reason why the limits are NaN, if they are.
    caution : Remark or None
        A warning that the numbers are easily misread.
    """

    estimate: float
    low: float = math.nan
    high: float = math.nan
    why_missing: Remark | None = None
    caution: Remark | None = None

    @property
    def excludes_zero(self) -> bool:
        """Whether both limits lie on one side of 0. That is not so if they are NaN."""
        return self.low > 0 or self.high < 0

    def with_zero(self) -> "Effect":
        """Return the effect with its limits widened to hold 0, where a distant fit is as good."""
        caution = Remark(
            "A distant fit without this effect is as good, within sampling error, so its limits "
            "are widened to hold 0."
        )
        return self._replace(low=min(self.low, 0.0), high=max(self.high, 0.0), caution=caution)


def around(estimate: float, below: float, above: float, noise: float = 0.0) -> Effect:
    """Return an estimate with limits at the margins `below` and `above` it.

    A number that is smaller than `noise`, or only rounding error, is set to 0.
    """
    numbers = estimate + np.array([0, -below, above])
    numbers[np.abs(numbers) <= noise + _CANCELLED * abs(estimate)] = 0
    return Effect(*numbers.tolist())


def or_reason(estimate: float, find: Callable[[], Effect]) -> Effect:
    """Return the result of `find`, or if that fails, the estimate with the reason why."""
    try:
        return find()
    except InferenceError as error:
        return Effect(estimate, why_missing=getattr(error, "remark", Remark(str(error))))


def checked_alone(effect: Effect, alone: Callable[[], float], remark: Remark) -> Effect:
    """Add a caution to an effect of the joint median that its own factor does not show.

    The joint median can move in one factor because another has moved. `alone` computes the effect
    from its own factor only, and is called only if the joint effect's interval excludes 0.
    """
    if not effect.excludes_zero:
        return effect
    least_expected = min(abs(effect.low), abs(effect.high), _OWN_SHARE * abs(effect.estimate))
    if alone() * np.sign(effect.estimate) >= least_expected:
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
        """Return one entry of the estimate, which `function` reads, with its `bounded` limits."""

        def find() -> Effect:
            self.require_defined(readout, entry, level)
            return self.bounded(function, self.interval(function, level), level)

        return or_reason(self.value(function), find)

    def shared_covariance(self, j: int, level: float) -> Array | None:
        """Return the covariance from which all entries of factor j take their limits, if any."""
        return None

    def bounded(self, function: Summary, effect: Effect, level: float) -> Effect:
        """Cut an effect's limits to the values that its entry can take."""
        if isinstance(function, Entry):
            if function.globe is not None:
                effect = self._around_pole(function, function.globe, effect, level)
            if function.period and math.isinf(effect.high - effect.low):
                low = max(effect.low, effect.estimate - function.period / 2)
                high = min(effect.high, effect.estimate + function.period / 2)
                effect = effect._replace(low=low, high=high)
        low, high = possible(function, [effect.low, effect.high]).tolist()
        return effect._replace(low=low, high=high)

    def _around_pole(self, entry: Entry, j: int, effect: Effect, level: float) -> Effect:
        """Widen the limits in `effect` if the confidence ball of factor j contains a pole.

        That factor is a sphere or a space of undirected axes. `entry` reads one of its angles, and
        `effect` is that angle's estimate with its limits. At the pole a latitude is ±90°, a dip is
        0, and a longitude or bearing can be anything.
        """
        point = self.chart.point[j]
        is_axis = point.ndim > 1
        *across, up = np.sqrt(np.abs(point.diagonal())) if is_axis else point
        # The factor's diameter is the distance at the largest possible angle: 90° between
        # undirected axes, and 180° between points of a sphere. Their ratio converts angles to
        # distances.
        widest_angle = math.pi / 2 if is_axis else math.pi
        diameter = self.product.adapters[j].diameter
        to_pole = math.atan2(math.hypot(*across), abs(up)) * diameter / widest_angle
        if not (to_pole < _NEAR_POLE * self._factor_error(j) and to_pole <= self.radius(j, level)):
            return effect

        estimate = effect.estimate
        if entry.period:
            return effect._replace(low=estimate - 180, high=estimate + 180, caution=None)
        pole = 0.0 if entry.least == 0 else math.copysign(90, estimate)
        low = min(effect.low, pole)
        high = max(effect.high, pole)
        if effect.caution:
            # As a function of the point, a latitude or dip has a kink at the pole. If the estimate
            # is on that kink, the angle's interval is too narrow. So the interval is widened to at
            # least the estimate ± the factor's confidence radius, in degrees, which bounds the
            # angle's error even at a kink.
            angle = math.degrees(self.radius(j, level) * widest_angle / diameter)
            low = min(low, estimate - angle)
            high = max(high, estimate + angle)
        return effect._replace(low=low, high=high, caution=None)


class Sandwich(Uncertainty):
    """An uncertainty from large-sample theory."""

    def __init__(self, dependence: Dependence, chart: NormalChart, covariance: Array) -> None:
        super().__init__(dependence, chart)
        self.covariance = covariance
        self._blocks = dict[tuple[int, float], Array]()

    @abstractmethod
    def _score_errors(self, function: Summary, slopes: Array, level: float) -> Array:
        """Return a lower and an upper standard error from a function's score interval.

        Each is the distance from the estimate to one limit, over Student's quantile, shape=[2].
        `slopes` is the function's gradient.
        """

    @property
    @abstractmethod
    def influence(self) -> Array:
        """Each row's influence on the point times its weight, shape=[dim, n]."""

    def _wide_entry(self, function: Summary) -> tuple[int, int] | None:
        """Return (factor, index) if a function just reads one array entry of a large factor.

        A factor is large if it has so many dimensions that its entries take their intervals from
        one covariance. For any other function, return None.
        """
        raw = function.raw if isinstance(function, Entry) else None
        return raw if raw and self._is_wide(raw[0]) else None

    def _is_wide(self, j: int) -> bool:
        """Tell whether factor j is too high-dimensional for a score interval for each entry.

        Its entries then take their intervals from one covariance.
        """
        adapter = self.product.adapters[j]
        return adapter.dim > (_WIDE_MATRIX if len(adapter.shape) > 1 else _WIDE)

    def shared_covariance(self, j: int, level: float) -> Array | None:
        return self.factor_covariance(j, level) if self._is_wide(j) else None

    @functools.cached_property
    def _basis(self) -> list[Array]:
        """For each factor, its part of the chart's basis vectors, shape=[dim, n_entries].

        A point of the factor is an array, flattened here to `n_entries` real numbers. Column k is
        the gradient of the k-th of those numbers in the chart's coordinates.
        """
        axes = self.chart.to_tangent(np.eye(self.product.dim))
        pairs = zip(self.product.layout.split(axes), self.product.adapters, strict=True)
        return [real_entries(part, adapter.is_complex) for part, adapter in pairs]

    def slopes(self, function: Summary) -> Array:
        """Return a function's gradient in the chart."""
        raw = self._wide_entry(function)
        if raw:
            return self._basis[raw[0]][:, raw[1]]
        return summaries.gradient(function, self.chart, self.covariance)

    def errors(self, function: Summary, level: float) -> Array:
        """Return a function's lower and upper margin, each divided by Student's quantile.

        These act as standard errors that differ on the two sides. Their shape is [2].
        """
        slopes = self.slopes(function)
        raw = self._wide_entry(function)
        if not raw:
            return self._score_errors(function, slopes, level)
        own = slopes[self.product.blocks[raw[0]]]
        return np.full(2, math.sqrt(abs(own @ self.factor_covariance(raw[0], level) @ own)))

    def interval(self, function: Summary, level: float) -> Effect:
        return around(self.value(function), *self.errors(function, level) * student(self.df, level))

    def errors_along(self, j: int, axis: Array, level: float) -> Array:
        """Return `errors` for the coordinate along a unit vector `axis` of factor j."""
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
        """Return factor j's covariance, rescaled to match score intervals along its main axes.

        There are two versions, shape=[2, dim_j, dim_j], since an interval's two limits can lie at
        different distances from the estimate. The first version, for the intervals of the median's
        entries, uses the mean of both squared distances. The second, for the confidence radius,
        uses the longer distance along any axis where they are very unequal.
        """
        if (j, level) not in self._blocks:
            block = self.product.blocks[j]
            variances, axes = np.linalg.eigh(self.covariance[block, block])
            variances = np.maximum(variances, 0)
            ratios = np.ones((2, 1, len(variances)))
            for k in np.flatnonzero(variances)[-_SCALED_AXES:]:
                ratios[:, 0, k] = self._variances_along(j, axes[:, k], level) / variances[k]
            ratios[..., :-_SCALED_AXES] = ratios[..., -_SCALED_AXES:].mean(axis=2, keepdims=True)
            self._blocks[j, level] = (axes * variances * ratios) @ axes.T
        return self._blocks[j, level]

    def _variances_along(self, j: int, axis: Array, level: float) -> Array:
        """Return two variances that the score interval along `axis` of factor j implies.

        Each of the interval's limits implies a variance, by its distance from the estimate. The
        first result is the mean of both variances. The second, for the confidence radius, is the
        larger variance if they are very unequal, and else the mean. In a one-dimensional factor,
        both results are the larger variance if many rows tie, and else the mean.
        """
        squares = self.errors_along(j, axis, level) ** 2
        if len(axis) == 1:
            is_coarse = heaviest_ties(self.dependence.sample)[j] > allowances.COARSE_COLUMN
            return np.full(2, squares.max() if is_coarse else squares.mean())
        is_lopsided = squares.max() > allowances.LOPSIDED_MARGINS**2 * squares.min()
        return np.array([squares.mean(), squares.max() if is_lopsided else squares.mean()])

    def _along(self, j: int, axis: Array, point: BackendArray) -> float:
        """Return the component along `axis` of a point's log map at the estimate, in factor j."""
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
        #: The replicates' variances are multiplied by this in reported covariances and standard
        #: errors. It makes up for resamples of few clusters or blocks varying too little.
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
    """Return the bootstrap's percentile limits, shape=[2, ...], widened for few sums."""
    ends = np.quantile(values, [(1 - level) / 2, (1 + level) / 2], axis=0, method="weibull")
    return ends + (dependence.widening(level) - 1) * (ends - centre)


def student(df: float, level: float) -> float:
    """Return the two-sided quantile of Student's law."""
    return float(special.stdtrit(df, (1 + level) / 2))


def pooled_df(variances: Sequence[float], dfs: Sequence[float]) -> float:
    """Return Satterthwaite's degrees of freedom for a sum of estimated variances."""
    if not sum(variances):
        return min(dfs)
    return float(1 / np.sum((np.array(variances) / sum(variances)) ** 2 / dfs))


def ball_radius(covariances: Sequence[Array], dfs: Sequence[float], level: float) -> float:
    """Return a quantile of the length of a sum of independent errors with these covariances.

    The squared length is taken to follow the F law that has its first two moments.
    """
    traces = [float(np.trace(covariance)) for covariance in covariances]
    total = sum(traces)
    if not total:
        return 0.0
    # The F law needs one dimension for the summed error. It is taken as the mean of the
    # covariances' effective dimensions (tr C)² / tr C², each weighted by its tr C.
    dims = [1 / np.sum((c / t) ** 2) if t else 0 for c, t in zip(covariances, traces, strict=True)]
    dim = float(np.dot(dims, traces)) / total
    return math.sqrt(total * special.fdtri(dim, dim * pooled_df(traces, dfs), level))
