"""Samples that are held in Dask arrays, and their exact weighted quantiles.

A quantile is found in passes over the data. Each pass makes a histogram of the values within a
*bracket*, and the bin that holds the quantile becomes the next bracket. Once a bracket holds
few enough values, they are collected and sorted. The first bracket comes from the pilot
subsample, which usually makes two passes enough.
"""

import functools
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, NoReturn

import dask
import dask.array as da
import numpy as np

from geomstats_prodmed._arrays import Array, is_lazy, to_numpy, to_reals
from geomstats_prodmed._quantiles import TIE, quantile_bounds
from geomstats_prodmed.geometry.product import Product
from geomstats_prodmed.inputs.sample import (
    NO_ROWS,
    NOT_LAZY,
    Chunk,
    MemorySample,
    RowFunction,
    Sample,
    check_weights,
    gaps_in,
    make_chunk,
    merge,
    pilot_size,
    row_ranges,
    spread_rows,
    stack_rows,
)

#: Each node of a tree reduction adds up this many results.
_FAN_IN = 8

#: The pilot of a Dask sample, a subsample that is kept in memory to give starting values, has at
#: most this many rows.
_PILOT_ROWS = 2**15

#: A quantile is found by repeated histograms. Each pass over the data cuts the interval that is
#: being searched into this many bins.
_BINS = 2048

#: Once the interval that is searched for a quantile holds at most this many values, they are
#: collected in memory and sorted.
_MOST_COLLECTED = 8192

#: The search for the quantile at level p starts between the quantiles of an in-memory subsample at
#: p ± this number / √n, where n is the subsample's effective size. That margin is at least five
#: standard errors.
_PILOT_MARGIN = 2.5

#: The search for a quantile ends within this many passes over the data. Each pass narrows the
#: searched interval to one of 2,048 histogram bins, which gains 11 bits, and doubles span about
#: 2,100 bits.
_MOST_PASSES = 200


@dataclass(frozen=True)
class _Task:
    """The work for one Dask block: cut its rows into chunks, and call `function` on each.

    The rows are first validated as points of `product`, and their weights are divided by
    `total_weight`. This is a class, since Dask would search a tuple or a list for nested tasks.
    """

    product: Product
    function: Callable[[Chunk], Any]
    total_weight: float

    def _chunks(self, offset: int, weights: Any, parts: tuple[Array, ...]) -> Iterator[Chunk]:
        """Validate a Dask block's rows, and yield them in chunks that fit the CPU's cache.

        `offset` is the number of the block's first row in the whole sample. `weights` are the rows'
        weights, or None, and `parts` holds the rows as one array per factor.
        """
        weights = np.ones(len(parts[0])) if weights is None else to_reals(weights, "weights")
        check_weights(weights, offset)
        for start, stop in row_ranges(self.product, len(weights)):
            rows = [part[start:stop] for part in parts]
            share = weights[start:stop] / self.total_weight
            yield make_chunk(self.product, rows, share, offset + start)

    def reduce(self, offset: int, weights: Any, *parts: Array) -> Any:
        chunks = self._chunks(offset, weights, parts)
        return merge(self.function(chunk) for chunk in chunks if len(chunk.weights))

    def map(self, offset: int, weights: Any, *parts: Array) -> Array:
        return np.vstack([self.function(c) for c in self._chunks(offset, weights, parts)])


@dataclass(frozen=True)
class _Survey:
    """What the first pass over a Dask sample finds.

    `n` counts the rows of positive weight, and `total_weight` sums their weights. `pilot` is a
    small subsample in memory, which gives starting values.
    """

    n: int
    total_weight: float
    pilot: MemorySample


def _survey_chunk(fraction: float, chunk: Chunk) -> tuple[Any, ...]:
    """Count a chunk's rows, sum their weights, and draw a `fraction` of the rows.

    Return the count, the sum, a list with the drawn rows (empty if their number rounds to 0), and
    one fallback row. The rows drawn from all chunks form the in-memory subsample that gives
    starting values. If no chunk draws any, a fallback row is the whole subsample.
    """
    # Draw ⌈fraction · stop⌉ − ⌈fraction · start⌉ rows, where the chunk covers the sample's rows
    # start:stop. If each chunk drew ⌈fraction · its size⌉, many small chunks would make the
    # subsample too large.
    quota = int(np.ceil((chunk.offset + chunk.size) * fraction) - np.ceil(chunk.offset * fraction))
    drawn = [chunk.subsample(quota)] if quota else []
    return len(chunk.weights), chunk.weights.sum(), drawn, _Spare(chunk.subsample(1))


@dataclass(frozen=True)
class _Spare:
    """A fallback row for when the subsample drawn from Dask data would be empty.

    If the chunks of rows are small, only some of them are drawn from. The subsample is empty if all
    rows of those chunks have weight 0. Adding two of these objects returns the first, so summing
    the results of all chunks leaves one row.
    """

    piece: tuple[list[Array], Array]

    def __add__(self, other: "_Spare") -> "_Spare":
        return self


class LazySample(Sample):
    """A sample whose every pass is a tree reduction over Dask blocks."""

    is_lazy = True

    def __init__(
        self, product: Product, blocks: list[list[Any]], weights: list[Any], sizes: tuple[int, ...]
    ) -> None:
        self.product = product
        self._blocks = blocks
        self._weights = weights
        self._sizes = sizes
        self.n_rows = sum(sizes)

    @classmethod
    def of(cls, product: Product, parts: list[Any], weights: Any) -> "LazySample":
        """Cut all factors and the weights into blocks at the same rows. Nothing is computed."""
        arrays = parts if weights is None else [*parts, weights]
        # The arrays of all factors, and the weights, are rechunked like the factor that has the
        # most blocks, since merging blocks costs memory.
        lazy = [part for part in parts if is_lazy(part)] or [weights]
        sizes = tuple(filter(None, max((array.chunks[0] for array in lazy), key=len)))
        if np.isnan(sizes).any():
            # Blocks of unknown length come from a Dask data frame. Its columns already share their
            # partitions, so they need no rechunking.
            partitions = [list(part.to_delayed().ravel()) for part in parts]
            return cls(product, partitions, [None] * len(sizes), sizes)
        blocks = []
        for array in arrays:
            chunks = (sizes, *array.shape[1:])
            array = array.rechunk(chunks) if is_lazy(array) else da.from_array(array, chunks)
            blocks.append(list(array.to_delayed().ravel()))
        block_weights = [None] * len(sizes) if weights is None else blocks.pop()
        return cls(product, blocks, block_weights, sizes)

    def _tasks(self, work: Callable[..., Any]) -> list[Any]:
        """Return a delayed call of `work(offset, weights, *parts)` for each Dask block.

        `offset` is the number of the block's first row, and `parts` holds its rows by factor.
        """
        offsets = np.nan_to_num(np.cumsum((0, *self._sizes[:-1]))).astype(int).tolist()
        delayed = dask.delayed(work, name="prodmed", pure=False, traverse=False)
        return [
            delayed(*block) for block in zip(offsets, self._weights, *self._blocks, strict=True)
        ]

    def _reduce(self, function: Callable[[Chunk], Any], total_weight: float) -> Any:
        """Sum `function` over all chunks of rows, by a tree reduction in Dask.

        The rows' weights are first divided by `total_weight`.
        """
        nodes = self._tasks(_Task(self.product, function, total_weight).reduce)
        for _ in range(len(nodes)):
            if len(nodes) == 1:
                break
            groups = range(0, len(nodes), _FAN_IN)
            nodes = [dask.delayed(merge)(nodes[k : k + _FAN_IN]) for k in groups]
        return nodes[0].compute()

    @functools.cached_property
    def _survey(self) -> _Survey:
        """Validate and count the rows, total their weights and draw an in-memory subsample.

        All of that takes one pass over the data.
        """
        size = pilot_size(self.product, min(_PILOT_ROWS, max(64, self.n_rows // 16)))
        found = self._reduce(functools.partial(_survey_chunk, size / self.n_rows), 1.0)
        if found is None:
            raise ValueError(NO_ROWS)
        n, total, pieces, spare = found
        if not np.isfinite(total):
            raise ValueError("The sum of the weights overflows. Scale them down.")
        pilot = MemorySample.of(self.product, *stack_rows(pieces or [spare.piece]))
        return _Survey(n, total, pilot)

    @property
    def n(self) -> int:  # type: ignore[override]
        """Rows of positive weight."""
        return self._survey.n

    @property
    def pilot(self) -> MemorySample:
        return self._survey.pilot

    @functools.cached_property
    def index(self) -> Array:
        return np.arange(self.n) if self.n == self.n_rows else super().index

    def reduce(self, function: Callable[[Chunk], Any]) -> Any:
        return self._reduce(function, self._survey.total_weight)

    def map(self, function: RowFunction, width: int) -> Any:
        # The rows' weights are normally divided by their sum, which takes a pass over the data to
        # find. A function that is mapped over the rows does not read the weights, so they are
        # divided by 1 instead.
        task = _Task(self.product, functools.partial(spread_rows, function, width), 1.0)
        blocks = zip(self._tasks(task.map), self._sizes, strict=True)
        return da.concatenate([da.from_delayed(b, (size, width), float) for b, size in blocks])

    def quantiles(self, function: RowFunction, level: float = 0.5) -> Array:
        return _quantiles(self, self.pilot, function, level)

    def subsample(self, size: int) -> tuple[list[Array], Array]:
        return self.pilot.subsample(size)

    def in_memory(self) -> NoReturn:
        raise TypeError(NOT_LAZY)

    def arrays(self) -> tuple[list[Array], Array | None]:
        def joined(blocks: list[Any], shape: tuple[int, ...]) -> Array:
            pairs = zip(blocks, self._sizes, strict=True)
            return da.concatenate([da.from_delayed(b, (size, *shape), float) for b, size in pairs])

        parts = list(map(joined, self._blocks, self.product.layout.factor_shapes))
        return parts, None if self._weights[0] is None else joined(self._weights, ())

    def factor(self, j: int) -> "LazySample":
        sample = LazySample(self.product.factor(j), [self._blocks[j]], self._weights, self._sizes)
        if self.counts[j] == self.n:
            sample._survey = replace(self._survey, pilot=self.pilot.factor(j))
        else:
            sample._weights = [*map(dask.delayed(_where_present), self._weights, self._blocks[j])]
        return sample


def _where_present(weights: Array | None, part: Array) -> Array:
    """Return a block's weights, with 0 where `part`, the rows of one factor, has a NaN."""
    return ~gaps_in(to_numpy(part)) * (1.0 if weights is None else to_numpy(weights))


@dataclass(frozen=True)
class _Tally:
    """A histogram for finding a quantile: each bin's weight, least and greatest value.

    Bins of equal width divide the interval that is being searched. One more bin before them holds
    all values below that interval, and one after them all values above it.
    """

    mass: Array
    least: Array
    greatest: Array
    #: The values in the interval that is searched for a quantile, and their weights, shape=[2, m],
    #: or None once they are too many to keep in memory.
    inside: Array | None

    def __add__(self, other: "_Tally") -> "_Tally":
        inside = None
        if self.inside is not None and other.inside is not None:
            inside = _if_few(np.hstack([self.inside, other.inside]))
        return _Tally(
            self.mass + other.mass,
            np.minimum(self.least, other.least),
            np.maximum(self.greatest, other.greatest),
            inside,
        )


def _if_few(inside: Array) -> Array | None:
    """Return `inside` if it is small enough to keep in memory, or else None.

    `inside`, shape=[2, m], holds the values in the interval that is searched for a quantile, and
    their weights.
    """
    return inside if inside.shape[1] <= _MOST_COLLECTED else None


def _tally(function: RowFunction, brackets: Array, chunk: Chunk) -> tuple[Any, ...]:
    """Return a weighted histogram over one chunk for each quantity that `function` gives.

    `function(chunk)` has shape=[n_quantities, n_rows]. `brackets`, shape=[n_quantities, 2], holds
    for each quantity the interval that is divided into bins. NaN is left out.
    """
    tallies = []
    for values, (low, high) in zip(function(chunk), brackets, strict=True):
        is_present = ~np.isnan(values)
        weights = chunk.weights[is_present]
        values = values[is_present]
        within = (values >= low) & (values <= high)
        bins = np.where(values > high, _BINS + 1, 0)
        fractions = (values[within] - low) / (high - low or 1)
        bins[within] = 1 + np.minimum(fractions * _BINS, _BINS - 1).astype(int)
        least = np.full(_BINS + 2, np.inf)
        greatest = np.full(_BINS + 2, -np.inf)
        np.minimum.at(least, bins, values)
        np.maximum.at(greatest, bins, values)
        inside = _if_few(np.array([values[within], weights[within]]))
        mass = np.bincount(bins, weights, _BINS + 2)
        tallies.append(_Tally(mass, least, greatest, inside))
    return tuple(tallies)


def _narrow(tally: _Tally, level: float) -> tuple[bool, Array]:
    """Read the quantile at `level` off the histogram `tally`, or narrow the search for it.

    Return (True, [lower quantile, upper quantile]) if the histogram determines both. They differ
    only if the cumulative weight equals `level` exactly. Otherwise return (False, [low, high]), the
    least and greatest value in the bin that holds the quantile.
    """
    mass = tally.mass
    least = tally.least
    greatest = tally.greatest
    if tally.inside is not None:
        # If all values in the searched interval are in memory, give each a histogram bin of its
        # own, so that a quantile among them is found exactly.
        values, weights = tally.inside[:, np.argsort(tally.inside[0])]
        mass = np.r_[mass[0], weights, mass[-1]]
        least = np.r_[least[0], values, least[-1]]
        greatest = np.r_[greatest[0], values, greatest[-1]]
    filled = np.flatnonzero(mass)
    reached = np.cumsum(mass[filled]) / mass.sum()
    places = [(reached < level - TIE).sum(), (reached <= level + TIE).sum()]
    lower, upper = filled[np.minimum(places, len(filled) - 1)]
    if lower != upper:
        return True, np.array([greatest[lower], least[upper]])
    return least[lower] == greatest[lower], np.array([least[lower], greatest[lower]])


def _quantiles(sample: Sample, pilot: MemorySample, function: RowFunction, level: float) -> Array:
    """Return the exact lower and upper weighted quantiles at `level`, shape=[2, width].

    `function` gives `width` numbers for each row of `sample`. `pilot` is a subsample in memory,
    whose quantiles set the first interval to search.
    """
    values = pilot.values(function)
    margin = _PILOT_MARGIN / np.sqrt(pilot.n_effective)
    lows = quantile_bounds(values, pilot.weights, max(level - margin, 0))[0]
    highs = quantile_bounds(values, pilot.weights, min(level + margin, 1))[1]
    brackets = np.column_stack([lows, highs])
    # A factor that most rows lack may be missing from the whole in-memory subsample, whose
    # quantiles are then NaN. The first interval to search is then [0, 0].
    brackets = np.nan_to_num(brackets)
    for _ in range(_MOST_PASSES):
        tallies = sample.reduce(functools.partial(_tally, function, brackets))
        done, narrowed = zip(*[_narrow(tally, level) for tally in tallies], strict=True)
        brackets = np.array(narrowed)
        if all(done):
            return brackets.T
    raise ValueError(
        "A quantile of the Dask data was not found, since the data changed between passes. Call "
        "persist() or compute() on it."
    )
