"""What is assumed of the rows: how their values add up to a few independent sums.

- Clusters: each cluster's sum, with the jackknife variance CR3 (MacKinnon, Nielsen and Webb, 2023).
- A series: its slowest cosine projections, the equal-weighted cosine variance (Lazarus, Lewis,
  Stock and Watson, 2018). It is resampled in circular blocks (Politis and Romano, 1992).
"""

import functools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import ClassVar, TypeVar

import numpy as np
from scipy import fft, special

from geomstats_prodmed._arrays import TINY, Array
from geomstats_prodmed._format import State
from geomstats_prodmed.inference import tests
from geomstats_prodmed.inputs.sample import Chunk, RowFunction, Sample

T = TypeVar("T")

#: A test that the rows' vectors have the mean 0 takes an argument `owners`: the index of the factor
#: that each coordinate belongs to. This is that argument if each row has just one number.
ONE_ENTRY = np.zeros(1, dtype=int)

#: Row weights count as equal if Kish's effective sample size is within this share of the number of
#: rows.
_EQUAL = 1e-9

#: The jackknife divides a cluster's sum by 1 - s, for the cluster's share s of the total weight.
#: The share s is capped at this, so that the correction stays bounded.
_LARGEST_SHARE = 0.5


class Dependence(ABC):
    """A way to turn a value per row into independent sums, and to draw resamples.

    Attributes
    ----------
    count : int
        The number of independent sums.
    effective : float
        The number of equal sums that would vary as much as these do.
    df : float
        The degrees of freedom of a variance.
    assumption : str
        What summaries say was assumed.
    """

    kinds: ClassVar[dict[str, type["Dependence"]]] = {}
    count: int
    effective: float
    df: float
    assumption: str

    def __init__(self, sample: Sample, **stored: object) -> None:
        self.sample = sample
        self.stored = stored

    def __init_subclass__(cls) -> None:
        Dependence.kinds[cls.__name__] = cls

    def state(self) -> State:
        """Return plain values, for `restored`."""
        return {"kind": type(self).__name__, **self.stored}

    @staticmethod
    def restored(sample: Sample, state: State) -> "Dependence":
        """Rebuild a dependence on the sample from what its `state` returned."""
        arguments = dict(state)
        return Dependence.kinds[arguments.pop("kind")](sample, **arguments)

    def on(self, sample: Sample) -> "Dependence":
        """Return the same assumption for some of the rows, or some of their factors."""
        return type(self)(sample, **self.stored)

    @abstractmethod
    def sums(self, function: RowFunction) -> Array:
        """Add up the rows' weighted values of `function` into independent sums.

        The result has the shape [width, count].
        """

    @abstractmethod
    def covariance(self, function: RowFunction) -> Array:
        """Estimate the covariance of the weighted sum of `function`, whose mean is about 0."""

    @abstractmethod
    def counts(self, rng: np.random.Generator) -> Array:
        """Return how often a resample draws each row of positive weight, shape=[n]."""

    def moments(self, function: RowFunction) -> tuple[Array, Array]:
        """Return Σ s and Σ s sᵀ over the independent sums s of `function`."""
        return _moments(self.sums(function))

    def pvalue(self, function: RowFunction, owners: Array, effective: float | None = None) -> float:
        """Return the p-value of the test that `function` has the mean 0.

        `owners`, shape=[width], holds the factor of each of its entries. `effective` replaces the
        attribute of that name. A regression sets it, since its design makes some rows' terms larger
        than others.
        """
        if self.needs_sums(len(owners), effective):
            return self.pvalue_of_sums(self.sums(function), owners, effective)
        return self.pvalue_of_moments(*self.moments(function))

    def needs_sums(self, width: int, effective: float | None = None) -> bool:
        """Tell whether a test of `width` entries needs the single sums besides their `moments`."""
        is_few = self.count <= tests.MOST_BINOMIAL
        return is_few or tests.needs_flips(self.count, effective or self.effective, width)

    def pvalue_of_moments(self, total: Array, squares: Array) -> float:
        """Return `pvalue` from a function's `moments`. That is valid unless it `needs_sums`."""
        return tests.by_hotelling(total, squares, self.count)

    def pvalue_of_sums(self, sums: Array, owners: Array, effective: float | None = None) -> float:
        """Return `pvalue` from a function's `sums`, shape=[width, count]."""
        effective = effective or self.effective
        if self.count == self.sample.n and tests.are_plain_signs(sums):
            return tests.by_binomial(sums)
        if tests.needs_flips(self.count, effective, len(owners)):
            return tests.by_flips(sums, owners, effective)
        return self.pvalue_of_moments(*_moments(sums))

    def projected(self, loadings: Array, directions: Array) -> tuple[float, float]:
        """Return the variance of Σ wᵢ bᵢ · uᵢ, and that variance's degrees of freedom.

        This is a regression's score for one contrast. The `loadings` b and the residuals' unit
        `directions` u have the shape [width, n]. The fit has made the sum 0, so the terms are
        enlarged for their leverage.
        """
        products = [np.einsum("wn,wn->n", loadings, other) for other in (directions, loadings)]
        sums, leverage = self.sums(self.sample.in_memory().lookup(np.array(products)))
        shares = np.abs(leverage) / np.abs(leverage).sum()
        sums = sums / (1 - np.minimum(shares, _LARGEST_SHARE))
        return float(sums @ sums) * (1 - 1 / len(sums)), max(1 / (shares @ shares) - 1, 1)

    @property
    @abstractmethod
    def shortfall(self) -> float:
        """The ratio of an estimate's true variance to that of its resamples."""

    def reported(self, plain: T, adjusted: T) -> T:
        """Choose which of two covariances a result's public attributes show.

        `plain` is the textbook sandwich, and `adjusted` has this dependence's corrections.
        """
        return adjusted

    def critical(self, confidence_level: float) -> float:
        """Return the two-sided critical value of Student's law, or of the normal one."""
        tail = (1 + confidence_level) / 2
        return float(special.ndtri(tail) if self.df == math.inf else special.stdtrit(self.df, tail))

    def level(self, critical: float) -> float:
        """Return the confidence level whose `critical` value this is."""
        tail = special.ndtr(-critical) if self.df == math.inf else special.stdtr(self.df, -critical)
        return float(1 - 2 * tail)

    def widening(self, confidence_level: float) -> float:
        """Return the factor by which a bootstrap's deviations are stretched, for few sums."""
        normal = special.ndtri((1 + confidence_level) / 2)
        return float(math.sqrt(self.shortfall) * self.critical(confidence_level) / normal)


def _residual_shortfall(shares: Array) -> float:
    """Return by what factor squared residuals understate the variance of a weighted mean.

    `shares`, shape=[count], are the weights of its independent terms, and sum to 1.
    """
    squares = shares**2
    return float(squares.sum() / (squares @ (1 - 2 * shares + squares.sum())))


class Independent(Dependence):
    """Each row is its own cluster. At equal weights the theory is the plain large-sample one.

    Unequal weights leave fewer degrees of freedom. Heavy rows also draw the estimate towards
    themselves, for which the variance gets the jackknife's correction.
    """

    assumption = "Rows are taken to be independent."

    @property
    def count(self) -> int:  # type: ignore[override]
        return self.sample.n

    @property
    def effective(self) -> float:  # type: ignore[override]
        return self.sample.n_effective

    @functools.cached_property
    def df(self) -> float:  # type: ignore[override]
        """The degrees of freedom: infinite for equal weights, and fewer the less equal they are."""
        if self.effective > (1 - _EQUAL) * self.count:
            return math.inf
        return 1 / (1 / max(self.effective - 1, 1) - 1 / max(self.count - 1, 2))

    def sums(self, function: RowFunction) -> Array:
        return np.hstack(self.sample.reduce(lambda chunk: [function(chunk) * chunk.weights]))

    def moments(self, function: RowFunction) -> tuple[Array, Array]:
        # The moments are summed chunk by chunk, since there may be more rows than memory holds.
        return self.sample.reduce(lambda chunk: _moments(function(chunk) * chunk.weights))

    def covariance(self, function: RowFunction) -> Array:
        if self.df == math.inf:
            return self.moments(function)[1]
        kept = 1 - 1 / self.count
        return self.moments(
            lambda chunk: function(chunk) * (kept / (1 - np.minimum(chunk.weights, _LARGEST_SHARE)))
        )[1]

    def reported(self, plain: T, adjusted: T) -> T:
        return plain

    def counts(self, rng: np.random.Generator) -> Array:
        return np.bincount(rng.integers(self.count, size=self.count), minlength=self.count)

    def projected(self, loadings: Array, directions: Array) -> tuple[float, float]:
        # A regression's score for one contrast is Σ wᵢ bᵢ · uᵢ, for row i's weight wᵢ, its vector
        # of loadings bᵢ and its residual's direction uᵢ. Row i adds wᵢ² (bᵢ · uᵢ)² to that score's
        # variance. A row on the fitted curve has no residual, but would have one from the true
        # curve. So the squared cosine between its bᵢ and uᵢ is imputed as the mean over the other
        # rows.
        weights = self.sample.in_memory().weights
        sizes = np.einsum("wn,wn->n", loadings, loadings) * weights**2
        seen = (np.einsum("wn,wn->n", loadings, directions) * weights) ** 2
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


def _moments(sums: Array) -> tuple[Array, Array]:
    """Return Σ s and Σ s sᵀ over the columns s of `sums`, shape=[width, count]."""
    return sums.sum(axis=1), sums @ sums.T


#: A function that adds rows up into `count` independent sums, such as one for each cluster. It
#: takes some rows' weighted values, shape=[m, n], and their positions in the input, and returns
#: their contribution to each sum, shape=[m, count]. It is sent to Dask's workers, so it must hold
#: no reference to the whole sample.
AddUp = Callable[[Array, Array], Array]


class FewSums(Dependence):
    """A dependence under which the rows add up to far fewer independent sums, by `add_up`."""

    add_up: AddUp

    def sums(self, function: RowFunction) -> Array:
        add_up = self.add_up
        return self.sample.reduce(lambda c: add_up(function(c) * c.weights, c.index))

    @functools.cached_property
    def shares(self) -> Array:
        """Each sum's share of the weight."""
        return self.sums(lambda chunk: np.ones((1, len(chunk.weights))))[0]

    @functools.cached_property
    def by_factor(self) -> Array:
        """The effective number of sums among the rows that have each factor."""
        has_gaps = (self.sample.counts < self.sample.n).any()
        shares = self.sums(_present) if has_gaps else self.shares[None]
        return shares.sum(axis=1) ** 2 / np.maximum((shares**2).sum(axis=1), TINY)

    @property
    def effective(self) -> float:  # type: ignore[override]
        return float(self.by_factor.min())

    @property
    def df(self) -> float:  # type: ignore[override]
        return max(self.effective - 1, 1)

    def covariance(self, function: RowFunction) -> Array:
        sums = self.sums(function)
        # A cluster pulls the estimate towards itself by its share s of the weight, which shrinks
        # its residual. The jackknife undoes that by dividing the residual by 1 - s.
        residuals = sums - np.outer(sums.sum(axis=1), self.shares)
        residuals /= 1 - np.minimum(self.shares, _LARGEST_SHARE)
        return residuals @ residuals.T * (1 - 1 / self.count)

    @property
    def shortfall(self) -> float:
        return _residual_shortfall(self.shares)


def _present(chunk: Chunk) -> Array:
    """Return 1 where a row has a value for a factor, and 0 where not, shape=[K, n]."""
    return 1.0 * ~chunk.absent


def _by_cluster(codes: Array, count: int, values: Array, index: Array) -> Array:
    """Sum some rows' `values`, shape=[m, n], within each of `count` clusters.

    `index` holds those rows' positions in the input, and `codes` the cluster number of every input
    row. The result has the shape [m, count].
    """
    own = codes[index]
    return np.array([np.bincount(own, row, count) for row in values])


class Clusters(FewSums):
    """Rows with different codes are independent."""

    def __init__(self, sample: Sample, codes: Array) -> None:
        super().__init__(sample, codes=codes)
        self.codes = codes
        self.count = int(codes.max()) + 1
        self.add_up = functools.partial(_by_cluster, codes, self.count)
        self.assumption = f"Rows are taken to lie in {self.count} independent clusters."

    def on(self, sample: Sample) -> "Clusters":
        codes = np.full_like(self.codes, -1)
        codes[sample.index] = np.unique(self.codes[sample.index], return_inverse=True)[1]
        return Clusters(sample, codes)

    def counts(self, rng: np.random.Generator) -> Array:
        drawn = np.bincount(rng.integers(self.count, size=self.count), minlength=self.count)
        return drawn[self.codes[self.codes >= 0]]


def cosine_sums(span: tuple[int, int], count: int, values: Array, index: Array) -> Array:
    """Project values, shape=[m, n], of the rows `index` on the first `count` cosines of a span."""
    places = (index - span[0] + 0.5) / (span[1] - span[0])
    # cos(kθ) is the k-th Chebyshev polynomial of cos θ, so their recurrence gives all frequencies
    # from one cosine for each row.
    return values @ np.polynomial.chebyshev.chebvander(np.cos(np.pi * places), count - 1)


def _by_cosines(span: tuple[int, int], gains: Array, values: Array, index: Array) -> Array:
    """Return what some rows add to the sum of each block of a series, shape=[m, count].

    The blocks have soft edges, and come from a cosine transform. The `values`, shape=[m, n], of the
    rows at the positions `index` are projected on the `count` cosines of lowest frequency. The
    coefficients are multiplied by `gains`, shape=[count], and transformed back into `count` sums.
    `span` holds the series' first position and the one after its last.
    """
    return fft.idct(gains * cosine_sums(span, len(gains), values, index), axis=1)


class Serial(FewSums):
    """A stationary series, of which `memory` consecutive rows are worth one independent row.

    The series' projections on its first `count` cosines are nearly independent, with a common
    variance. Their inverse transform gives the sums of as many blocks with soft edges. `span` holds
    the positions of the series' first row and of the one after its last.
    """

    def __init__(self, sample: Sample, span: tuple[int, int], count: int, memory: float) -> None:
        super().__init__(sample, span=span, count=count, memory=memory)
        # The variance of a sum is set by the spectrum at the frequency 0. A short series must
        # estimate that from higher frequencies too, where the spectrum is lower. So each cosine's
        # coefficient is scaled up, to make up for the fall of an AR(1) spectrum with the same
        # memory (the number of rows that are worth one independent row).
        frequencies = np.pi * np.arange(count) / (span[1] - span[0])
        gains = 2 * np.hypot(1, np.minimum(frequencies * memory / 2, 1))
        self.count = count
        self.add_up = functools.partial(_by_cosines, span, gains)
        self.assumption = (
            "Rows are taken to be a stationary series, which has no trend. It counts as "
            f"{count} independent stretches."
        )

    def counts(self, rng: np.random.Generator) -> Array:
        # Blocks wrap around from the end to the start, so that every row is as likely to be drawn.
        n = self.sample.n
        lengths = np.diff(np.arange(self.count + 1) * n // self.count)
        rows = np.repeat(rng.integers(n, size=self.count), lengths) + np.arange(n)
        return np.bincount(rows % n, minlength=n)
