"""Cut a stack into blocks, in memory or in Dask, and gather their outcomes and warnings."""

import contextlib
import functools
import itertools
import math
import uuid
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from joblib import effective_n_jobs

from geomstats_prodmed._arrays import Array, is_lazy, to_numpy
from geomstats_prodmed.batch import driver
from geomstats_prodmed.exceptions import warn
from geomstats_prodmed.factors.batched import BatchedMaps
from geomstats_prodmed.factors.euclidean import FlatMaps
from geomstats_prodmed.factors.frames import OutsideError
from geomstats_prodmed.factors.validation import BadRowError
from geomstats_prodmed.geometry.product import Product
from geomstats_prodmed.inputs import parser
from geomstats_prodmed.inputs.sample import Origin, Sample, gaps_in
from geomstats_prodmed.inputs.stack import Stack
from geomstats_prodmed.inputs.threads import in_parallel, progress_bar
from geomstats_prodmed.solver.batched.compiling import worth_compiling
from geomstats_prodmed.solver.batched.problems import Problems, Unchecked, factors_for
from geomstats_prodmed.solver.fit import MedianFit, Note
from geomstats_prodmed.weighting.rule import Rule

#: Threads hand the interpreter's lock over at every array operation, so theirs must be longer.
_THREADED_FLOATS = 2**20

#: With this many blocks for each thread, none waits long for the last.
_BLOCKS_EACH = 4


Index = tuple[int, ...]

#: For each kind of warning: how many problems earned it, and the first with its note.
Complaints = dict[type[Warning], tuple[int, Index, str]]


@dataclass(frozen=True)
class Job:
    """What is to be done to every problem of a stack."""

    product: Product
    rule: Rule
    omit: bool
    spreads: bool = False
    compiled: bool = False

    def run(
        self, stack: Stack, corner: Sequence[int], n_jobs: int | None = None, progress: bool = False
    ) -> driver.Medians:
        """Return the medians, under the leading axes of a stack that begins at `corner`."""
        count = math.prod(stack.shape)
        factors = factors_for(self.product, stack.n_rows)
        # A worker may lack the numba that the caller has.
        compiled = self.compiled and worth_compiling(self.product, math.inf)
        each = stack.n_rows * math.prod(self.product.layout.shape)
        jobs = effective_n_jobs(n_jobs)
        shared = min(_THREADED_FLOATS // each, count // (_BLOCKS_EACH * jobs)) if jobs > 1 else 0
        size = max(driver.BLOCK_FLOATS // each, shared, 1)
        size = size if factors else min(size, driver.LOOPED)
        found = driver.Medians.unsolved(self.product, count, self.spreads)
        complaints = Complaints()
        starts = range(0, count, size)

        def name(place: int) -> Index:
            return tuple(map(int, np.add(np.unravel_index(place, stack.shape), corner)))

        work = functools.partial(
            self._block,
            stack.in_line(),
            driver.Driver(self.product, self.rule, factors, compiled, spreads=self.spreads),
            name,
            size,
        )
        with progress_bar(count, progress) as advance:
            for start, (block, notes) in zip(
                starts, in_parallel(work, starts, n_jobs, threads=True), strict=True
            ):
                found.put(slice(start, start + size), block)
                for index, note in notes:
                    earned, first, text = complaints.get(note.category, (0, index, note.message))
                    complaints[note.category] = (earned + 1, first, text)
                advance(len(block.counts))
        for category, (earned, first, text) in complaints.items():
            warn(f"In {earned} of {count} problems, first in {first}: {text}", category)
        return driver.Medians(*[field.reshape((*stack.shape, *field.shape[1:])) for field in found])

    def _block(
        self,
        stack: Stack,
        solver: driver.Driver,
        name: Callable[[int], Index],
        size: int,
        start: int,
    ) -> tuple[driver.Medians, list[tuple[Index, Note]]]:
        own = stack.section(start, min(start + size, math.prod(stack.shape)))
        block = _StackBlock(self, own, lambda k: name(start + k))
        found = solver.solve(block)
        firsts = {(k, note.category): note for k, note in found.notes[::-1]}
        notes = [(block.name(k), note) for (k, _), note in reversed(firsts.items())]
        return found.medians, notes


class _StackBlock(driver.Block):
    """Some problems of a stack, unchecked and along one axis."""

    def __init__(self, job: Job, stack: Stack, name: Callable[[int], Index]) -> None:
        self.job = job
        self.stack = stack
        self.name = name
        self.size = stack.shape[0]
        self.may_be_empty = job.omit
        self._checked = stack.parts

    def _copies(self, stack: Stack) -> tuple[list[Array], Array]:
        parts, weights = stack.copies()
        if self.job.omit:
            np.putmask(weights.T, parser.unusable(self.job.product, parts, weights, 2).T, 0)
        return parts, weights

    def _in_place(self, maps: Sequence[BatchedMaps], tol: float) -> Problems:
        parts = self.stack.parts
        weights = self.stack.weights
        masks = [*map(np.ma.getmaskarray, parts)] if any(map(np.ma.is_masked, parts)) else None
        weights = np.broadcast_to(1.0, parts[0].shape[:2]) if weights is None else weights
        raw = Unchecked(masks, self.job.omit)
        return Problems(maps, [*map(np.ma.getdata, parts)], weights, tol, True, unchecked=raw)

    def problems(self, maps: Sequence[BatchedMaps], tol: float, compiled: bool) -> Problems | None:
        is_real = not any(map(np.iscomplexobj, self.stack.parts))
        if compiled and is_real and all(type(own) is FlatMaps for own in maps):
            return self._in_place(maps, tol)
        parts, weights = self._copies(self.stack)
        if not (weights.min() >= 0 and 0 < weights.max() < np.inf):
            return None
        # Rows that do not count are overwritten by one that does, of the same problem if possible.
        size = len(weights)
        checked = []
        embedded = []
        try:
            for adapter, own, part in zip(self.job.product.adapters, maps, parts, strict=True):
                absent = gaps_in(part, 2) if self.job.product.is_partial else np.False_
                if not (counted := weights * ~absent).any():
                    if own.model is None:
                        return None
                    checked.append(np.full(part.shape, np.nan))
                    embedded.append(np.full((*weights.shape, own.dim + (not own.flat)), np.nan))
                    continue
                unread, empty = np.flatnonzero(counted.T == 0), ~counted.any(axis=1)
                donors = counted.argmax(axis=1) * size + np.arange(size)
                donors[empty] = donors[empty.argmin()]
                rows = part.swapaxes(0, 1).reshape(-1, *adapter.shape)
                for entries in rows.T if rows.ndim == 2 else [rows]:
                    entries[unread] = entries.take(donors[unread % size], axis=0)
                checked.append(driver.by_problem(rows := adapter.checked(rows), size))
                embedded.append(driver.by_problem(own.embed(rows), size))
                embedded[-1][absent] = np.nan
        except (BadRowError, OutsideError):
            # The general solver names the row, or finds the range that singular rows share.
            return None
        self._checked = checked
        return Problems(maps, embedded, weights, tol, compiled)

    def rows_at(self, j: int, problems: Array, rows: Array) -> Array:
        return to_numpy(self._checked[j][problems, rows])

    @contextlib.contextmanager
    def _named(self, k: int) -> Iterator[None]:
        try:
            yield
        except ValueError as error:
            raise ValueError(f"Problem {self.name(k)}: {error}") from None

    def sample(self, k: int) -> Sample | None:
        parts, (weights,) = self._copies(self.stack.section(k, k + 1))
        if self.job.omit and not weights.any():
            return None
        rows = parser.Input([part[0] for part in parts], weights, Origin())
        with self._named(k):
            # Each problem learns its own scales for absent factors.
            product = self.job.product.partial(self.job.product.is_partial)
            return parser.sample_of(product, rows, narrow=True)

    def fit_alone(self, k: int, sample: Sample, factors: Array) -> list[MedianFit]:
        with self._named(k):
            return [self.job.rule.among(factors).solve(sample)]


def _on_block(job: Job, *arrays: Array, block_info: Any) -> Array:
    """Solve one block. Its arrays hold the factors' points flat, and then any weights.

    A Dask task gives one array, so the fields of the medians come back side by side.
    """
    corner = [start for start, _ in block_info[None]["array-location"][:-1]]
    shapes = job.product.layout.factor_shapes
    leading = arrays[0].shape[:-1]
    parts = [part.reshape(*leading, *shape) for part, shape in zip(arrays, shapes, strict=False)]
    weights = arrays[-1][..., 0] if len(arrays) > len(shapes) else None
    found = job.run(Stack(parts, weights, leading[:-1]), corner)
    count = len(corner)
    flat = [field.reshape((*leading[:-1], math.prod(field.shape[count:]))) for field in found]
    return np.concatenate(flat, axis=-1, dtype=job.product.layout.dtype)


def run_lazily(job: Job, stack: Stack) -> driver.Medians:
    """Return what `Job.run` would, as Dask arrays with a task for each block of problems."""
    fields = driver.Medians.unsolved(job.product, 1, job.spreads)
    edges = [0, *itertools.accumulate(field.size for field in fields)]
    packed = _packed_lazily(job, stack, edges[-1])
    return driver.Medians._make(
        (packed if field.dtype == packed.dtype else packed.real)[..., start:stop]
        .reshape((*stack.shape, *field.shape[1:]))
        .astype(field.dtype)
        if field.size
        else field.reshape(0)
        for field, (start, stop) in zip(fields, itertools.pairwise(edges), strict=True)
    )


def _packed_lazily(job: Job, stack: Stack, width: int) -> Array:
    import dask.array as da

    if 0 in stack.shape:
        return da.zeros((*stack.shape, width), chunks=-1)
    count = len(stack.shape)
    arrays = []
    lead: Any = next(array for array in [*stack.parts, stack.weights] if is_lazy(array))
    # Gathering each problem's rows must not make the blocks larger than they were.
    others = lead.chunks[:count] if lead.numblocks[count] == 1 else ["auto"] * count
    limit = int(np.prod(lead.chunksize)) * lead.dtype.itemsize
    chunks = lead.rechunk((*others, *[-1] * (lead.ndim - count)), block_size_limit=limit).chunks[
        :count
    ]
    given: list[Any] = [*stack.parts, *[stack.weights] * (stack.weights is not None)]
    for array in given:
        whole = (*chunks, *[-1] * (array.ndim - count))
        lazy = (
            array.rechunk(whole)
            if is_lazy(array)
            else da.from_array(array, whole, name=False, asarray=False)
        )
        arrays.append(lazy.reshape((*stack.shape, stack.n_rows, -1)))
    work = functools.partial(_on_block, job)
    shapes = {
        "chunks": (*chunks, (width,)),
        "drop_axis": count,
        "meta": np.empty((0,) * (count + 1), job.product.layout.dtype),
    }
    return da.map_blocks(work, *arrays, name=f"medians-{uuid.uuid4().hex}", **shapes)
