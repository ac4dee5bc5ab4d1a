"""`Sample`: validated, weighted rows, which the solver reads only by sums and maps.

The rows are cut into *chunks*, and each pass over the data visits one chunk at a time. So the
same solver runs on arrays in memory and on Dask arrays.

A *pilot* is a small subsample in memory, from which work on a large sample starts. The
effective size is Kish's (1965), 1 / Σ w² for weights that sum to 1.
"""

import functools
import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar

import numpy as np

from geomstats_prodmed._arrays import Array, to_numpy
from geomstats_prodmed._format import State
from geomstats_prodmed._quantiles import quantile_bounds
from geomstats_prodmed.factors.frames import LogError
from geomstats_prodmed.factors.validation import BadRowError, absent_rows
from geomstats_prodmed.geometry.product import Product
from geomstats_prodmed.inputs.labels import LabelColumn, Labels
from geomstats_prodmed.inputs.threads import map_chunks

#: A chunk, the run of rows that is processed at one time, holds about this many numbers. The arrays
#: computed from it then stay in the processor's cache.
_CHUNK_FLOATS = 2**16

#: A chunk has at least this many rows, since batched linear algebra is slow on fewer.
_LEAST_ROWS = 32
#: For very large points, a chunk's least number of rows is lowered so that it holds about this many
#: numbers, which bounds its memory.
_MOST_FLOATS = 2**20

NO_ROWS = (
    "All weights are 0, or all rows are incomplete. Give at least one complete row a weight "
    "above zero."
)

#: The median of up to this many rows is found directly. For a larger sample, the solver starts from
#: the median of a subsample, the pilot.
SMALL = 4096

#: A pilot, the in-memory subsample that gives starting values for a large sample, holds at most
#: about this many numbers.
_PILOT_FLOATS = 2**21

#: The largest dimension of a fit on Dask arrays. Such a fit always forms the whole Hessian, since a
#: pass over the data for each Hessian-vector product would cost too much.
LAZY_DIM = 2048

NOT_LAZY = (
    "This needs the data in memory. Call compute() on the Dask collection. The medians and infer "
    "take lazy data."
)


@dataclass(frozen=True)
class Chunk:
    """A run of `size` rows of the input from row `offset` on, without those of weight 0.

    Attributes
    ----------
    parts : list of arrays, shape=[n, *factor_shape]
        NaN where a row lacks a factor, if the product allows that.
    weights : array, shape=[n]
        Over a whole sample they sum to 1.
    kept : array of int, shape=[n], or None
        The rows' positions within the run, or None if no row was dropped.
    """

    parts: list[Array]
    weights: Array
    offset: int
    size: int
    kept: Array | None = None

    @property
    def index(self) -> Array:
        """The rows' positions in the whole input, shape=[n]."""
        return self.offset + (np.arange(self.size) if self.kept is None else self.kept)

    @property
    def absent(self) -> Array:
        """Flags for the factors that each row lacks, shape=[K, n]."""
        return np.array([*map(absent_rows, self.parts)])

    def factor(self, j: int) -> "Chunk":
        """Return the same rows of one factor."""
        return Chunk([self.parts[j]], self.weights, self.offset, self.size, self.kept)

    def reweighted(self, weights: Array) -> "Chunk":
        """Return the rows with other weights, without those of weight 0."""
        if weights.all():
            return replace(self, weights=weights)
        rows = np.flatnonzero(weights)
        kept = rows if self.kept is None else self.kept[rows]
        parts = [take(part, rows) for part in self.parts]
        return Chunk(parts, weights[rows], self.offset, self.size, kept)

    def subsample(self, size: int) -> tuple[list[Array], Array]:
        """Return at most `size` rows with their weights: all rows, or else those of `drawn`."""
        return (self.parts, self.weights) if size >= len(self.weights) else self.drawn(size)

    def drawn(self, size: int) -> tuple[list[Array], Array]:
        """Draw `size` rows in proportion to their weights, by a rule that has no randomness."""
        # The rows are cut into `size` consecutive strata of equal total weight, and one row is
        # drawn from each. The position of draw k within its stratum is 1/2 + k times the golden
        # ratio, modulo 1. With the same position in all strata, periodic data could be sampled at
        # one phase only.
        steps = np.arange(size)
        marks = (steps + (steps * (5**0.5 - 1) / 2 + 0.5) % 1) / size
        total = self.weights.sum()
        if self.weights.min() == self.weights.max():
            rows = (marks * len(self.weights)).astype(np.intp)
        else:
            rows = np.searchsorted(np.cumsum(self.weights)[:-1], marks * total)
        return [take(part, rows) for part in self.parts], np.full(size, total / size)


#: A function that computes the same `width` quantities, such as distances, for each of a chunk's n
#: rows, shape=[width, n].
RowFunction = Callable[[Chunk], Array]


def take(part: Array, rows: Array) -> Array:
    """Select rows. Vectors keep their layout in memory, with each coordinate contiguous."""
    # Rows that are matrices are selected by indexing, since NumPy's `take` would first copy all of
    # them if they are not in C order.
    return part.T.take(rows, axis=1).T if part.ndim == 2 else part[rows]


def stack_rows(pieces: Sequence[tuple[list[Array], Array]]) -> tuple[list[Array], Array]:
    """Concatenate the rows of several pairs (parts, weights) into one such pair."""
    columns = zip(*[parts for parts, _ in pieces], strict=True)
    weights = np.concatenate([weights for _, weights in pieces])
    return [np.concatenate(column) for column in columns], weights


def merge(results: Iterable[Any]) -> Any:
    """Add up the chunks' results. Tuples are added entry by entry, and None is skipped."""
    total = None
    for result in results:
        if total is None:
            total = result
        elif isinstance(result, tuple):
            total = tuple(a + b for a, b in zip(total, result, strict=True))
        elif result is not None:
            total = total + result
    return total


def row_ranges(product: Product, n_rows: int) -> list[tuple[int, int]]:
    """Return the start and the stop of each chunk, for rows cut into nearly equal chunks."""
    size = math.prod(product.layout.shape)
    # Processing a chunk has an overhead that grows with the number of factors. To spread that cost,
    # a product of many factors gets more rows in each chunk.
    least = min(max(_LEAST_ROWS, product.n_factors), math.ceil(_MOST_FLOATS / size))
    target = max(least, _CHUNK_FLOATS // size)
    count = max(1, round(n_rows / target))
    return list(itertools.pairwise(n_rows * k // count for k in range(count + 1)))


def check_weights(weights: Array, offset: int = 0) -> None:
    """Reject sample weights that are negative or not finite."""
    if len(weights) and not (weights.min() >= 0 and weights.max() < math.inf):
        row = np.argmin((weights >= 0) & (weights < math.inf))
        raise ValueError(
            f"The weight of row {offset + row} is {weights[row]}. Weights must be "
            "finite and not negative; a weight of 0 leaves a row out, as NaN does under "
            'nan_policy="omit".'
        )


def make_chunk(
    product: Product, parts: Sequence[Any], weights: Array, offset: int, name: str = "X"
) -> Chunk:
    """Validate raw rows, project them onto the manifold, and return them as a chunk.

    Rows of weight 0 are dropped without being checked. `offset` is the first row's number.
    """
    raw = [to_numpy(part, name) for part in parts]
    chunk = Chunk(raw, weights, offset, len(weights))
    if not weights.all():
        chunk = chunk.reweighted(weights)
    if not len(chunk.weights):
        return chunk
    prepared = []
    for adapter, label, rows in zip(product.adapters, product.names, chunk.parts, strict=True):
        kept = np.arange(len(rows))
        try:
            if product.is_partial:
                kept = np.flatnonzero(~gaps_in(rows))
            if len(kept) < len(rows):
                dtype = complex if adapter.is_complex else float
                whole = np.full(rows.shape, np.nan, dtype, order="F" if rows.ndim == 2 else "C")
                if len(kept):
                    whole[kept] = adapter.checked(take(rows, kept))
                prepared.append(whole)
            else:
                prepared.append(adapter.checked(rows))
        except BadRowError as error:
            raise ValueError(
                f"In {name}, {label}, row {chunk.index[kept[error.row]]} {error.problem}."
            ) from None
    return Chunk(prepared, chunk.weights, offset, chunk.size, chunk.kept)


def gaps_in(part: Array, n_leading: int = 1) -> Array:
    """Flag the raw rows that have a NaN. The first `n_leading` axes index the rows."""
    # A row's maximum is NaN if any of its entries is, so only the maxima need testing.
    return np.isnan(part.max(axis=tuple(range(n_leading, part.ndim))))


def check_lazy_dim(dim: int, slack: int = 1) -> None:
    """Refuse a fit on Dask arrays in more than `slack` times `LAZY_DIM` dimensions."""
    if dim > slack * LAZY_DIM:
        raise ValueError(
            f"On Dask arrays the limit is {LAZY_DIM} dimensions, and this space has {dim}: each "
            "task's Hessian would take too much memory. Fit in memory, where there is no limit, "
            "or reduce the dimension."
        )


def pilot_size(product: Product, wanted: int) -> int:
    """Return the number of rows for a pilot: those `wanted`, unless they take too much memory."""
    return min(wanted, max(64, _PILOT_FLOATS // math.prod(product.layout.shape)))


def spread_rows(function: RowFunction, width: int, chunk: Chunk) -> Array:
    """Return the function's values, shape=[size, width], 0 on rows of weight 0."""
    if chunk.kept is None and chunk.size:
        return function(chunk).T
    values = np.zeros((chunk.size, width))
    if chunk.kept is not None and len(chunk.kept):
        values[chunk.kept] = function(chunk).T
    return values


@dataclass(frozen=True)
class Origin:
    """What is known of the user's input besides its numbers.

    Attributes
    ----------
    columns : list of str, or None
        The names of its columns.
    styles : dict
        By column, the range of an angle or the type of a date.
    dropped : int
        The number of incomplete rows that were left out. It is lazy for lazy data.
    inspected : bool
        Whether `styles` comes from the columns' values. A lazy table may still be unread.
    labels : dict
        The rows' groups, subjects or clusters, by the name of the argument that gave them.
    valid_ranges : str
        The names of xarray's attributes by which values may count as missing.
    """

    columns: list[str] | None = None
    styles: dict[str, State] = field(default_factory=dict)
    dropped: int = 0
    inspected: bool = False
    labels: dict[str, LabelColumn] = field(default_factory=dict)
    valid_ranges: str = ""


class Sample(ABC):
    """Weighted rows of a product.

    Attributes
    ----------
    product : Product
    n_rows : int
        Rows of the input, those of weight 0 included.
    n : int
        Rows of positive weight.
    is_lazy : bool
        Whether each pass computes a Dask graph.
    threaded : bool
        Whether passes run on a pool of threads in this process.
    """

    product: Product
    n_rows: int
    n: int
    is_lazy: ClassVar[bool]
    threaded: bool = False
    origin = Origin()

    @abstractmethod
    def reduce(self, function: Callable[[Chunk], Any]) -> Any:
        """Add up `function` over the chunks: one pass over the data."""

    @abstractmethod
    def map(self, function: RowFunction, width: int) -> Any:
        """Return `function` on every row, shape=[n_rows, width]."""

    @abstractmethod
    def quantiles(self, function: RowFunction, level: float = 0.5) -> Array:
        """Return exact lower and upper weighted quantiles, shape=[2, width]."""

    @abstractmethod
    def factor(self, j: int) -> "Sample":
        """Return the sample of factor j alone, without the rows that lack it. Some must have it."""

    @abstractmethod
    def arrays(self) -> tuple[list[Array], Array | None]:
        """Return one array per factor and the weights, from which `parser.restore` remakes it."""

    @abstractmethod
    def subsample(self, size: int) -> tuple[list[Array], Array]:
        """Return about `size` rows and their weights, in memory; all rows if they are no more."""

    @abstractmethod
    def in_memory(self) -> "MemorySample":
        """Return the sample if it is in memory, as sorts and draws need, or else refuse it."""

    def detached(self) -> "Sample":
        """Return the sample with its own copy of any array that the caller could still change."""
        return self

    @property
    @abstractmethod
    def pilot(self) -> "MemorySample | None":
        """A subsample to start from, or None if this one is small and in memory."""

    def labels(self, name: str) -> Labels | None:
        """Return the labels that were read for an argument, numbered over the rows that count."""
        column = self.origin.labels.get(name)
        return None if column is None else column.numbered(self.index)

    def located(self, error: LogError) -> LogError:
        """Return a failed log's error with the number of its row in the input.

        The error may have come from a subsample, so the row is found by its values.
        """
        if error.row is None or error.factor not in self.product.names:
            return error
        j = self.product.names.index(error.factor)
        found = self.reduce(functools.partial(_copies, j, error.row))
        return LogError(error.problem, None, f"{error.factor}, row {found[0]}") if found else error

    @functools.cached_property
    def index(self) -> Array:
        """The places in the input of the rows of positive weight, shape=[n]."""
        return np.concatenate(self.reduce(_index))

    @functools.cached_property
    def counts(self) -> Array:
        """How many rows have each factor, shape=[K]."""
        whole = np.full(self.product.n_factors, self.n)
        return whole - self.reduce(_absent_counts) if self.product.is_partial else whole

    def require_factors(self) -> None:
        """Refuse a sample in which no row has some factor."""
        if not self.counts.all():
            raise ValueError(
                f"No row has {self.product.names[self.counts.argmin()]}: it is missing in all that "
                "count. Leave that factor out of the space."
            )

    def start(self, size: int) -> list[Array]:
        """Return a robust first guess at the median, from about `size` rows."""
        if self.counts.min() == self.n:
            return self.product.start(*self.subsample(size))
        return [self.factor(j).start(size)[0] for j in range(self.product.n_factors)]

    @functools.cached_property
    def n_effective(self) -> float:
        """Kish's effective sample size."""
        return float(1 / self.reduce(_sum_of_squares))


def _absent_counts(chunk: Chunk) -> Array:
    """Count for each factor the chunk's rows in which it is missing, shape=[n_factors]."""
    return np.array([np.count_nonzero(absent_rows(part)) for part in chunk.parts])


def _index(chunk: Chunk) -> list[Array]:
    """Return the positions of a chunk's rows in the input, as one array in a list.

    Adding up such lists over the chunks concatenates them.
    """
    return [chunk.index]


def _copies(j: int, row: Array, chunk: Chunk) -> list[int]:
    """Find the chunk's first row whose factor j holds the values `row`.

    `row` is a point at which the log map failed, and is looked up to number it in the error.

    Return a list with that row's position in the input, or an empty list if there is none.
    """
    # If factor j is itself a product, `row` holds the values of only one of its inner factors. So
    # `row` is compared with every run of consecutive entries of its length.
    flat = chunk.parts[j].reshape(len(chunk.weights), -1)
    runs = np.lib.stride_tricks.sliding_window_view(flat, row.size, axis=1)
    return chunk.index[(runs == row.ravel()).all(axis=2).any(axis=1)][:1].tolist()


def _sum_of_squares(chunk: Chunk) -> float:
    """Return the sum of a chunk's squared weights, for Kish's effective sample size."""
    return float(chunk.weights @ chunk.weights)


class MemorySample(Sample):
    """A sample whose chunks are in memory."""

    is_lazy = False

    def __init__(self, product: Product, chunks: Sequence[Chunk]) -> None:
        self.product = product
        self.all_chunks = chunks
        self.chunks = [chunk for chunk in chunks if len(chunk.weights)]
        self.n_rows = sum(chunk.size for chunk in chunks)
        self.n = sum(len(chunk.weights) for chunk in chunks)
        self.threaded = len(self.chunks) > 1 and any(a.threaded for a in product.adapters)

    @classmethod
    def of(
        cls, product: Product, parts: Sequence[Array], weights: Array, index: Array | None = None
    ) -> "MemorySample":
        """Wrap rows that are already checked, with positive weights of any sum.

        `index` gives their places in the input, by which errors name them.
        """
        weights = weights / weights.sum()
        chunks = []
        for start, stop in row_ranges(product, len(weights)):
            rows = [part[start:stop] for part in parts]
            if index is None:
                chunks.append(Chunk(rows, weights[start:stop], start, stop - start))
            else:
                chunks.append(Chunk(rows, weights[start:stop], 0, stop - start, index[start:stop]))
        return cls(product, chunks)

    @property
    def parts(self) -> list[Array]:
        """The rows of positive weight, one array per factor."""
        return [
            np.concatenate(pieces) for pieces in zip(*[c.parts for c in self.chunks], strict=True)
        ]

    @functools.cached_property
    def weights(self) -> Array:
        """The positive weights, shape=[n]."""
        return np.concatenate([chunk.weights for chunk in self.chunks])

    def reduce(self, function: Callable[[Chunk], Any]) -> Any:
        return merge(map_chunks(function, self.chunks, self.threaded))

    def values(self, function: RowFunction) -> Array:
        """Return `function` on the rows of positive weight, shape=[width, n]."""
        return np.hstack(list(map_chunks(function, self.chunks, self.threaded)))

    def lookup(self, values: Array) -> RowFunction:
        """Return the row function that has these values, shape=[width, n]. It undoes `values`."""
        by_row = np.zeros((len(values), self.index.max() + 1))
        by_row[:, self.index] = values
        return lambda chunk: by_row[:, chunk.index]

    def map(self, function: RowFunction, width: int) -> Array:
        spread = functools.partial(spread_rows, function, width)
        return np.vstack(list(map_chunks(spread, self.all_chunks, self.threaded)))

    def quantiles(self, function: RowFunction, level: float = 0.5) -> Array:
        return quantile_bounds(self.values(function), self.weights, level)

    def having(self, j: int) -> Array:
        """Return the indices, among the rows of positive weight, of those that have factor j."""
        return np.flatnonzero(~np.concatenate([absent_rows(c.parts[j]) for c in self.chunks]))

    def factor(self, j: int) -> "MemorySample":
        alone = MemorySample(self.product.factor(j), [c.factor(j) for c in self.all_chunks])
        if self.counts[j] == self.n:
            return alone
        absent = np.concatenate([absent_rows(chunk.parts[j]) for chunk in self.chunks])
        return alone.reweighted(self.weights * ~absent)

    def arrays(self) -> tuple[list[Array], Array]:
        parts = [np.zeros((self.n_rows, *own.shape[1:]), own.dtype) for own in self.chunks[0].parts]
        weights = np.zeros(self.n_rows)
        for chunk in self.chunks:
            for whole, piece in zip([weights, *parts], [chunk.weights, *chunk.parts], strict=True):
                whole[chunk.index] = piece
        return parts, weights

    def reweighted(self, weights: Array) -> "MemorySample":
        """Return the rows with other weights, shape=[n], of any sum."""
        weights = weights / weights.sum()
        chunks = []
        stop = 0
        for chunk in self.all_chunks:
            start = stop
            stop = stop + len(chunk.weights)
            chunks.append(chunk.reweighted(weights[start:stop]))
        return MemorySample(self.product, chunks)

    def in_memory(self) -> "MemorySample":
        return self

    def detached(self) -> "MemorySample":
        chunks = [
            replace(chunk, parts=[np.copy(p) if p.base is not None else p for p in chunk.parts])
            for chunk in self.all_chunks
        ]
        sample = MemorySample(self.product, chunks)
        sample.origin = self.origin
        return sample

    def subsample(self, size: int) -> tuple[list[Array], Array]:
        pieces = [c.subsample(math.ceil(size * len(c.weights) / self.n)) for c in self.chunks]
        return pieces[0] if len(pieces) == 1 else stack_rows(pieces)

    @functools.cached_property
    def pilot(self) -> "MemorySample | None":
        if self.n <= SMALL:
            return None
        size = pilot_size(self.product, max(1024, self.n // 32))
        return MemorySample.of(self.product, *self.subsample(size))
