"""What is assumed of the rows: how their values add up to a few independent sums.

- Clusters: each cluster's sum, with the jackknife variance CR3 (MacKinnon, Nielsen and Webb, 2023).
- A series: its slowest cosine projections, the equal-weighted cosine variance (Lazarus, Lewis,
  Stock and Watson, 2018). It is resampled in circular blocks (Politis and Romano, 1992).
"""

import functools
import math
from abc import ABC, abstractmethod
from typing import ClassVar, TypeVar

import numpy as np
from scipy import fft, special

from geomstats_prodmed._arrays import TINY, Array
from geomstats_prodmed._format import State
from geomstats_prodmed.inference import mean_tests
from geomstats_prodmed.inputs.sample import Chunk, RowFunction, Sample

T = TypeVar("T")

#: Weights whose effective size is within this share of their number count as equal.
_EQUAL = 1e-9

#: No cluster is taken to hold more of the weight than this, or its correction would explode.
_LARGEST_SHARE = 0.5


class Dependence(ABC):
    """A way to turn a value per row into independent sums, and to draw resamples.

    Attributes
    ----------
    df : float
        The degrees of freedom of a variance.
    assumption : str
        What summaries say was assumed.
    """

    kinds: ClassVar[dict[str, type["Dependence"]]] = {}
    df: float
    assumption: str

    def __init__(self, sample: Sample, **stored: object) -> None:
        self.sample, self.stored = sample, stored

    def __init_subclass__(cls) -> None:
        Dependence.kinds[cls.__name__] = cls

    def state(self) -> State:
        """Return plain values, for `restored`."""
        return {"kind": type(self).__name__, **self.stored}

    @staticmethod
    def restored(sample: Sample, state: State) -> "Dependence":
        """Undo `state`."""
        arguments = dict(state)
        return Dependence.kinds[arguments.pop("kind")](sample, **arguments)

    @abstractmethod
    def covariance(self, function: RowFunction) -> Array:
        """Estimate the covariance of the weighted sum of `function`, whose mean is about 0."""

    @abstractmethod
    def pvalue(self, function: RowFunction, owners: Array) -> float:
        """Test that `function` has mean 0. `owners` numbers the factor of each entry."""

    @abstractmethod
    def counts(self, rng: np.random.Generator) -> Array:
        """Return how often a resample draws each row of positive weight, shape=[n]."""

    @abstractmethod
    def sums(self, values: Array) -> Array:
        """Add up values in memory, shape=[m, n], with their weights, into independent sums."""

    def projected(self, levers: Array, directions: Array) -> tuple[float, float]:
        """Return the variance and degrees of freedom of Σ wᵢ bᵢ · uᵢ, which a fit has made 0.

        The levers b and the residuals' directions u have shape [width, n].
        """
        sums, leverage = self.sums(
            np.array([np.einsum("wn,wn->n", levers, other) for other in (directions, levers)])
        )
        shares = np.abs(leverage) / np.abs(leverage).sum()
        sums = sums / (1 - np.minimum(shares, _LARGEST_SHARE))
        return float(sums @ sums) * (1 - 1 / len(sums)), max(1 / (shares @ shares) - 1, 1)

    @property
    @abstractmethod
    def shortfall(self) -> float:
        """The ratio of an estimate's true variance to that of its resamples."""

    def reported(self, plain: T, adjusted: T) -> T:
        """Choose what results show: the plain sandwich of independent rows, or this one's own."""
        return adjusted

    def reported_covariance(self, function: RowFunction) -> Array:
        """Return the covariance that results show."""
        return self.covariance(function)

    def critical(self, confidence_level: float) -> float:
        """Return how many standard errors reach each end of an interval."""
        tail = (1 + confidence_level) / 2
        return float(special.ndtri(tail) if self.df == math.inf else special.stdtrit(self.df, tail))

    def widening(self, confidence_level: float) -> float:
        """Return what resamples' deviations must be multiplied by to cover."""
        normal = special.ndtri((1 + confidence_level) / 2)
        return float(math.sqrt(self.shortfall) * self.critical(confidence_level) / normal)


def _residual_shortfall(shares: Array) -> float:
    """Return the variance of a weighted mean over the expected sum of its squared residuals."""
    squares = shares**2
    return float(squares.sum() / (squares @ (1 - 2 * shares + squares.sum())))


class Independent(Dependence):
    """Each row is its own cluster. At equal weights the theory is the plain large-sample one.

    Unequal weights leave fewer degrees of freedom, and heavy rows pull the estimate
    towards themselves.
    """

    assumption = "Rows are taken to be independent"

    @functools.cached_property
    def df(self) -> float:  # type: ignore[override]
        """Those that the weights cost beyond what equal ones would."""
        n, effective = self.sample.n, self.sample.n_effective
        if effective > (1 - _EQUAL) * n:
            return math.inf
        return 1 / (1 / max(effective - 1, 1) - 1 / max(n - 1, 2))

    def covariance(self, function: RowFunction) -> Array:
        equal = None if self.df == math.inf else 1 / self.sample.n
        return self.sample.reduce(functools.partial(_row_moment, function, equal))

    def reported(self, plain: T, adjusted: T) -> T:
        return plain

    def reported_covariance(self, function: RowFunction) -> Array:
        return sum_and_squares(self.sample, function)[1]

    def pvalue(self, function: RowFunction, owners: Array) -> float:
        sample = self.sample
        if mean_tests.needs_flips(sample.n, sample.n_effective, len(owners)):
            cluster_sums = sample.reduce(functools.partial(_weighted_rows, function))
            return mean_tests.by_flips(np.hstack(cluster_sums), owners, sample.n_effective)
        return mean_tests.by_hotelling(*sum_and_squares(sample, function), sample.n)

    def counts(self, rng: np.random.Generator) -> Array:
        return np.bincount(rng.integers(self.sample.n, size=self.sample.n), minlength=self.sample.n)

    def sums(self, values: Array) -> Array:
        return values * self.sample.in_memory().weights

    def projected(self, levers: Array, directions: Array) -> tuple[float, float]:
        # A row on the curve has lost its direction, but would have one about the true curve.
        sizes = self.sums(np.einsum("wn,wn->n", levers, levers)) * self.sample.in_memory().weights
        seen = self.sums(np.einsum("wn,wn->n", levers, directions)) ** 2
        known = np.einsum("wn,wn->n", directions, directions)
        cosines = np.divide(seen, sizes * known, out=np.zeros_like(seen), where=sizes * known > 0)
        typical = np.average(cosines, weights=known * (sizes > 0) + TINY)
        variance = seen.sum() + typical * sizes @ (1 - known)
        noise = np.average((cosines - typical) ** 2, weights=known * (sizes > 0) + TINY)
        return float(variance), 2 * variance**2 / max(noise * (sizes @ sizes), TINY)

    @property
    def shortfall(self) -> float:
        if self.df == math.inf:
            return 1.0
        return _residual_shortfall(self.sample.in_memory().weights) * (1 - 1 / self.sample.n)


def _weighted_rows(function: RowFunction, chunk: Chunk) -> list[Array]:
    return [function(chunk) * chunk.weights]


def sum_and_squares(sample: Sample, function: RowFunction) -> tuple[Array, Array]:
    """Return the sum of the weighted rows of `function`, and that of their outer squares."""
    return sample.reduce(functools.partial(_sum_and_squares, function))


def _sum_and_squares(function: RowFunction, chunk: Chunk) -> tuple[Array, Array]:
    (cluster_sums,) = _weighted_rows(function, chunk)
    return cluster_sums.sum(axis=1), cluster_sums @ cluster_sums.T


def _row_moment(function: RowFunction, equal: float | None, chunk: Chunk) -> Array:
    (cluster_sums,) = _weighted_rows(function, chunk)
    if equal is not None:
        cluster_sums *= (1 - equal) / (1 - np.minimum(chunk.weights, _LARGEST_SHARE))
    return cluster_sums @ cluster_sums.T


class _Summer(ABC):
    """Sums a chunk into sums. It goes to workers, so it holds no sample."""

    @abstractmethod
    def add_up(self, values: Array, index: Array) -> Array:
        """Sum values, shape=[m, n], of the rows `index` into sums, shape=[m, count]."""

    def __call__(self, function: RowFunction, chunk: Chunk) -> Array:
        """Return the sums of the weights, and below them those of the weighted function."""
        return self.add_up(np.vstack([chunk.weights, function(chunk) * chunk.weights]), chunk.index)


def _nothing(chunk: Chunk) -> Array:
    return np.empty((0, len(chunk.weights)))


class FewSums(Dependence):
    """Rows that add up to `count` independent sums."""

    count: int
    summer: _Summer

    def cluster_sums(self, function: RowFunction) -> tuple[Array, Array]:
        """Return each sum's share of the weight, and the sums, shape=[m, count]."""
        found = self.sample.reduce(functools.partial(self.summer, function))
        return found[0], found[1:]

    def sums(self, values: Array) -> Array:
        return self.summer.add_up(values * self.sample.in_memory().weights, self.sample.index)

    @functools.cached_property
    def shares(self) -> Array:
        """Each sum's share of the weight."""
        return self.cluster_sums(_nothing)[0]

    @functools.cached_property
    def df(self) -> float:  # type: ignore[override]
        """One less than the effective number of sums."""
        return max(float(1 / (self.shares @ self.shares)) - 1, 1)

    def covariance(self, function: RowFunction) -> Array:
        shares, cluster_sums = self.cluster_sums(function)
        # The jackknife: a cluster pulls the estimate towards itself by its share.
        residuals = cluster_sums - np.outer(cluster_sums.sum(axis=1), shares)
        residuals /= 1 - np.minimum(shares, _LARGEST_SHARE)
        return residuals @ residuals.T * (1 - 1 / self.count)

    def pvalue(self, function: RowFunction, owners: Array) -> float:
        shares, cluster_sums = self.cluster_sums(function)
        effective = float(1 / (shares @ shares))
        if mean_tests.needs_flips(self.count, effective, len(owners)):
            return mean_tests.by_flips(cluster_sums, owners, effective)
        return mean_tests.by_hotelling(
            cluster_sums.sum(axis=1), cluster_sums @ cluster_sums.T, self.count
        )

    @property
    def shortfall(self) -> float:
        return _residual_shortfall(self.shares)


class _ByCluster(_Summer):
    def __init__(self, codes: Array, count: int) -> None:
        self.codes, self.count = codes, count

    def add_up(self, values: Array, index: Array) -> Array:
        codes = self.codes[index]
        return np.array([np.bincount(codes, row, self.count) for row in values])


class Clusters(FewSums):
    """Rows with different codes are independent."""

    def __init__(self, sample: Sample, codes: Array) -> None:
        super().__init__(sample, codes=codes)
        self.codes, self.count = codes, int(codes.max()) + 1
        self.summer = _ByCluster(codes, self.count)
        self.assumption = f"Rows are taken to lie in {self.count} independent clusters"

    def counts(self, rng: np.random.Generator) -> Array:
        drawn = np.bincount(rng.integers(self.count, size=self.count), minlength=self.count)
        return drawn[self.codes[self.codes >= 0]]


def cosine_sums(values: Array, places: Array, count: int) -> Array:
    """Project values, shape=[m, n], at places in (0, 1) on the first `count` cosines."""
    # Chebyshev's recurrence, since cos(kθ) = T_k(cos θ).
    return values @ np.polynomial.chebyshev.chebvander(np.cos(np.pi * places), count - 1)


class _ByCosines(_Summer):
    def __init__(self, span: tuple[int, int], count: int, memory: float) -> None:
        self.span, self.count = span, count
        # A short series needs cosines over which its spectrum already falls, as an AR(1)'s would.
        frequencies = np.pi * np.arange(count) / (span[1] - span[0])
        self.gains = 2 * np.hypot(1, np.minimum(frequencies * memory / 2, 1))

    def add_up(self, values: Array, index: Array) -> Array:
        places = (index - self.span[0] + 0.5) / (self.span[1] - self.span[0])
        return fft.idct(self.gains * cosine_sums(values, places, self.count), axis=1)


class Serial(FewSums):
    """A stationary series over the rows `span`, in which `memory` rows count for one.

    Its first `count` cosine projections are nearly independent, with one variance. Turned
    back, they are the sums of as many blocks with soft edges.
    """

    assumption = "Rows are taken to be a stationary series"

    def __init__(self, sample: Sample, span: tuple[int, int], count: int, memory: float) -> None:
        super().__init__(sample, span=span, count=count, memory=memory)
        self.count, self.summer = count, _ByCosines(span, count, memory)

    def counts(self, rng: np.random.Generator) -> Array:
        # Blocks that wrap around, so that every row is as likely.
        n = self.sample.n
        lengths = np.diff(np.arange(self.count + 1) * n // self.count)
        rows = np.repeat(rng.integers(n, size=self.count), lengths) + np.arange(n)
        return np.bincount(rows % n, minlength=n)
