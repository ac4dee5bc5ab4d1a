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

#: The pilot subsample of a lazy sample has at most this many rows.
_PILOT_ROWS = 2**15

#: Each pass of a quantile's search cuts its bracket into this many bins.
_BINS = 2048

#: A bracket that holds at most this many values is collected and sorted.
_MOST_COLLECTED = 8192

#: The first bracket spans the pilot's quantiles at the level ± this number over √n. That is at
#: least five standard errors.
_PILOT_MARGIN = 2.5

#: Each pass narrows a bracket `_BINS`-fold, by 11 bits. Doubles span about 2,100 bits, so a search
#: ends within this many passes.
_MOST_PASSES = 200


@dataclass(frozen=True)
class _Task:
    """A function to be run on Dask blocks, with what a worker needs to check their rows.

    It is a class, so that Dask does not search its fields for other tasks.
    """

    product: Product
    function: Callable[[Chunk], Any]
    total_weight: float

    def _chunks(self, offset: int, weights: Any, parts: tuple[Array, ...]) -> Iterator[Chunk]:
        """Check a block's rows, and yield them in chunks. `offset` is its first row's number."""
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
    """What the first pass over lazy data finds: its size, its total weight and a pilot."""

    n: int
    total_weight: float
    pilot: MemorySample


def _survey_chunk(fraction: float, chunk: Chunk) -> tuple[Any, ...]:
    """Return a chunk's number of rows, its weight, and its share of the pilot's rows."""
    # The quota is a difference of two rounded running totals. If each chunk rounded its own quota
    # up, many small chunks would make the pilot too large.
    quota = int(np.ceil((chunk.offset + chunk.size) * fraction) - np.ceil(chunk.offset * fraction))
    drawn = [chunk.subsample(quota)] if quota else []
    return len(chunk.weights), chunk.weights.sum(), drawn, _Spare(chunk.subsample(1))


@dataclass(frozen=True)
class _Spare:
    """One row to serve as the pilot, in case every quota falls on rows of weight 0."""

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
        # The factor with the most blocks sets the cuts, since merging blocks costs memory.
        lazy = [part for part in parts if is_lazy(part)] or [weights]
        sizes = tuple(filter(None, max((array.chunks[0] for array in lazy), key=len)))
        if np.isnan(sizes).any():
            # Unknown sizes come from a frame, whose columns already share their partitions.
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
        """Return a delayed call of `work(offset, weights, *parts)` for each block."""
        offsets = np.nan_to_num(np.cumsum((0, *self._sizes[:-1]))).astype(int).tolist()
        delayed = dask.delayed(work, name="prodmed", pure=False, traverse=False)
        return [
            delayed(*block) for block in zip(offsets, self._weights, *self._blocks, strict=True)
        ]

    def _reduce(self, function: Callable[[Chunk], Any], total_weight: float) -> Any:
        nodes = self._tasks(_Task(self.product, function, total_weight).reduce)
        for _ in range(len(nodes)):
            if len(nodes) == 1:
                break
            groups = range(0, len(nodes), _FAN_IN)
            nodes = [dask.delayed(merge)(nodes[k : k + _FAN_IN]) for k in groups]
        return nodes[0].compute()

    @functools.cached_property
    def _survey(self) -> _Survey:
        """Check every row, total the weights and draw the pilot, in one pass."""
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
        # Row functions do not read the weights, so no survey is needed.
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
    """Return a block's weights, with 0 for the rows in which this factor is missing."""
    return ~gaps_in(to_numpy(part)) * (1.0 if weights is None else to_numpy(weights))


@dataclass(frozen=True)
class _Tally:
    """A histogram: each bin's weight, its least value and its greatest value.

    The first bin lies below the bracket, `_BINS` bins lie inside it, and the last lies above it.
    """

    mass: Array
    least: Array
    greatest: Array
    #: Values and weights inside the bracket, or None once they are too many.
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
    """Return collected values and weights, shape=[2, m], or None if they are too many."""
    return inside if inside.shape[1] <= _MOST_COLLECTED else None


def _tally(function: RowFunction, brackets: Array, chunk: Chunk) -> tuple[Any, ...]:
    """Return one chunk's `_Tally` for each entry of a row function, within its bracket."""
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
    """Return (True, the lower and upper quantile) if they are found, else (False, a bracket)."""
    mass = tally.mass
    least = tally.least
    greatest = tally.greatest
    if tally.inside is not None:
        # Each collected value becomes a bin of its own.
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
    """Return the lower and upper quantiles of `function`, shape=[2, width]."""
    values = pilot.values(function)
    margin = _PILOT_MARGIN / np.sqrt(pilot.n_effective)
    lows = quantile_bounds(values, pilot.weights, max(level - margin, 0))[0]
    highs = quantile_bounds(values, pilot.weights, min(level + margin, 1))[1]
    brackets = np.column_stack([lows, highs])
    # A rare factor may be absent from the pilot.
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
