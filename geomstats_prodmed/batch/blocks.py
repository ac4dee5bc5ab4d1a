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
from geomstats_prodmed.inputs.progress import Advance, progress_bar
from geomstats_prodmed.inputs.sample import Origin, Sample, gaps_in
from geomstats_prodmed.inputs.stack import Stack
from geomstats_prodmed.inputs.threads import in_parallel
from geomstats_prodmed.solver.batched.compiling import worth_compiling
from geomstats_prodmed.solver.batched.problems import Problems, Unchecked, factors_for
from geomstats_prodmed.solver.fit import MedianFit, Note
from geomstats_prodmed.weighting.rule import Rule

#: With several threads, a block of problems is enlarged up to this many floats. Threads hand over
#: the GIL at every array operation, which costs less when those operations are long.
_THREADED_FLOATS = 2**20

#: Blocks of problems are enlarged for threads only while each thread still gets this many blocks,
#: so that no thread waits long for the others at the end.
_BLOCKS_EACH = 4


#: A problem's position along the leading axes of a stack.
Index = tuple[int, ...]

#: For each category of warning: the number of problems that raised it, and the first one's position
#: and message.
Complaints = dict[type[Warning], tuple[int, Index, str]]


@dataclass(frozen=True)
class Job:
    """The settings with which every problem of a stack is solved.

    Attributes
    ----------
    product : Product
    rule : Rule
    omit : bool
        Whether rows with missing values are dropped.
    spreads : bool
        Whether each problem's spreads are measured.
    compiled : bool
        Whether numba's kernels are used.
    """

    product: Product
    rule: Rule
    omit: bool
    spreads: bool = False
    compiled: bool = False

    def run(
        self, stack: Stack, corner: Sequence[int], n_jobs: int | None = None, progress: bool = False
    ) -> driver.Medians:
        """Return the medians of a stack, in arrays that have its leading axes.

        The stack may be one Dask block of a larger one. `corner` is its position there, for
        messages.
        """
        count = math.prod(stack.shape)
        factors = factors_for(self.product, stack.n_rows)
        # Check for numba again, since a Dask worker may lack it although the caller has it.
        compiled = self.compiled and worth_compiling(self.product, math.inf)
        floats_per_problem = stack.n_rows * math.prod(self.product.layout.shape)
        size = max(driver.BLOCK_FLOATS // floats_per_problem, 1)
        n_threads = effective_n_jobs(n_jobs)
        if n_threads > 1:
            fair_share = count // (_BLOCKS_EACH * n_threads)
            size = max(size, min(_THREADED_FLOATS // floats_per_problem, fair_share))
        if not factors:
            size = min(size, driver.LOOPED)
        found = driver.Medians.unsolved(self.product, count, self.spreads)
        complaints = Complaints()
        starts = range(0, count, size)

        def name(place: int) -> Index:
            return tuple(map(int, np.add(np.unravel_index(place, stack.shape), corner)))

        solver = driver.Driver(self.product, self.rule, factors, compiled, spreads=self.spreads)
        with progress_bar(count, "medians", progress) as advance:
            work = functools.partial(self._block, stack.in_line(), solver, name, advance, size)
            for start, (block, notes) in zip(
                starts, in_parallel(work, starts, n_jobs, threads=True), strict=True
            ):
                found.put(slice(start, start + size), block)
                for index, note in notes:
                    n_warned, first, text = complaints.get(note.category, (0, index, note.message))
                    complaints[note.category] = (n_warned + 1, first, text)
        for category, (n_warned, first, text) in complaints.items():
            warn(f"In {n_warned} of {count} problems, first in {first}: {text}", category)
        return driver.Medians(*[field.reshape((*stack.shape, *field.shape[1:])) for field in found])

    def _block(
        self,
        stack: Stack,
        solver: driver.Driver,
        name: Callable[[int], Index],
        advance: Advance,
        size: int,
        start: int,
    ) -> tuple[driver.Medians, list[tuple[Index, Note]]]:
        """Solve `size` consecutive problems of `stack`, from the number `start` on.

        Return their medians, and their warnings paired with the positions of the problems that
        raised them. `solver` holds the settings and solves the problems. `name` maps a problem's
        number to its index along the stack's leading axes, and `advance` moves the progress bar.
        """
        section = stack.section(start, min(start + size, math.prod(stack.shape)))
        block = _StackBlock(self, section, lambda k: name(start + k))
        found = solver.solve(block, advance)
        # Later entries overwrite earlier ones in a dict, so the reversed order keeps each problem's
        # first warning of each category.
        firsts = {(k, note.category): note for k, note in found.notes[::-1]}
        notes = [(block.name(k), note) for (k, _), note in reversed(firsts.items())]
        return found.medians, notes


class _StackBlock(driver.Block):
    """Consecutive problems of a stack, whose leading axes are flattened into one.

    Their rows have not been validated yet.
    """

    def __init__(self, job: Job, stack: Stack, name: Callable[[int], Index]) -> None:
        self.job = job
        self.stack = stack
        self.name = name
        self.size = stack.shape[0]
        self.may_be_empty = job.omit
        self._checked = stack.parts

    def _copies(self, stack: Stack) -> tuple[list[Array], Array]:
        """Return copies of the stack's rows, by factor, and of its row weights.

        Rows that are to be omitted for missing values get the weight 0.
        """
        parts, weights = stack.copies()
        if self.job.omit:
            np.putmask(weights.T, parser.unusable(self.job.product, parts, weights, 2).T, 0)
        return parts, weights

    def _in_place(self, maps: Sequence[BatchedMaps], tol: float) -> Problems:
        """Return the block as `Problems` that refer to the user's arrays, without a copy.

        `maps` holds each factor's vectorised log and exp, and `tol` is the solver's tolerance. The
        rows are not validated here, since the compiled kernel does that as it reads them.
        """
        parts = self.stack.parts
        weights = self.stack.weights
        if weights is None:
            weights = np.broadcast_to(1.0, parts[0].shape[:2])
        masks = None
        if any(np.ma.is_masked(part) for part in parts):
            masks = [np.ma.getmaskarray(part) for part in parts]
        rows = [np.ma.getdata(part) for part in parts]
        unchecked = Unchecked(masks, self.job.omit)
        return Problems(maps, rows, weights, tol, compiled=True, unchecked=unchecked)

    def problems(self, maps: Sequence[BatchedMaps], tol: float, compiled: bool) -> Problems | None:
        is_real = not any(map(np.iscomplexobj, self.stack.parts))
        if compiled and is_real and all(type(factor) is FlatMaps for factor in maps):
            return self._in_place(maps, tol)
        parts, weights = self._copies(self.stack)
        if not (weights.min() >= 0 and 0 < weights.max() < np.inf):
            return None
        size = len(weights)
        checked = []
        embedded = []
        try:
            for adapter, factor, part in zip(self.job.product.adapters, maps, parts, strict=True):
                absent = gaps_in(part, 2) if self.job.product.is_partial else np.False_
                counted = weights * ~absent
                if not counted.any():
                    if factor.model is None:
                        return None
                    width = factor.dim if factor.flat else factor.dim + 1
                    checked.append(np.full(part.shape, np.nan))
                    embedded.append(np.full((*weights.shape, width), np.nan))
                    continue
                rows = part.swapaxes(0, 1).reshape(-1, *adapter.shape)
                _overwrite_uncounted(rows, counted)
                rows = adapter.checked(rows)
                checked.append(driver.by_problem(rows, size))
                embedded.append(driver.by_problem(factor.embed(rows), size))
                embedded[-1][absent] = np.nan
        except (BadRowError, OutsideError):
            # A row is invalid or a singular matrix, so leave the block to the general solver. That
            # solver names an invalid row in its error. For singular matrices, it can solve within
            # the column space that they share.
            return None
        self._checked = checked
        return Problems(maps, embedded, weights, tol, compiled)

    def rows_at(self, j: int, problems: Array, rows: Array) -> Array:
        return to_numpy(self._checked[j][problems, rows])

    @contextlib.contextmanager
    def _named(self, k: int) -> Iterator[None]:
        """Put the position of problem k at the start of any `ValueError`'s message."""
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
            # A factor that a row lacks counts as being at a fixed distance, which the product
            # stores. Copy the product, so that each problem estimates these distances from its own
            # rows.
            product = self.job.product.partial(self.job.product.is_partial)
            return parser.sample_of(product, rows, narrow=True)

    def fit_alone(self, k: int, sample: Sample, factors: Array) -> list[MedianFit]:
        with self._named(k):
            return [self.job.rule.among(factors).solve(sample)]


def _overwrite_uncounted(rows: Array, weights: Array) -> None:
    """Overwrite each row of weight 0 by one of positive weight, so it passes validation.

    The copied row is from the same problem, if that has any. `weights` has shape [B, n], and `rows`
    shape [n * B, ...], with row i of problem b at the index i * B + b.
    """
    size = len(weights)
    uncounted = np.flatnonzero(weights.T == 0)
    is_empty = ~weights.any(axis=1)
    donors = weights.argmax(axis=1) * size + np.arange(size)
    donors[is_empty] = donors[is_empty.argmin()]
    # Vectors are stored by coordinate, and are copied fastest one coordinate at a time.
    for entries in rows.T if rows.ndim == 2 else [rows]:
        entries[uncounted] = entries.take(donors[uncounted % size], axis=0)


def _on_block(job: Job, *arrays: Array, block_info: Any) -> Array:
    """Return the medians of the problems in one Dask block, packed into one array.

    `job` holds the solver's settings. `arrays` holds each factor's flattened points, and then any
    row weights. Dask's `block_info` gives the block's position in the stack, for messages. A Dask
    task returns one array, so the fields of `Medians` are concatenated along the last axis.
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
    unpacked: list[Array] = []
    for field, (start, stop) in zip(fields, itertools.pairwise(edges), strict=True):
        if not field.size:
            unpacked.append(field.reshape(0))
            continue
        # Complex medians make the whole packed array complex, so real fields take its real part.
        values = packed if field.dtype == packed.dtype else packed.real
        shape = (*stack.shape, *field.shape[1:])
        unpacked.append(values[..., start:stop].reshape(shape).astype(field.dtype))
    return driver.Medians(*unpacked)


def _packed_lazily(job: Job, stack: Stack, width: int) -> Array:
    """Return the stack's medians as one Dask array, with a task for each block.

    `job` holds the solver's settings. The result has shape [*stack.shape, width]. Its last axis
    holds all fields of a problem's `Medians`, flattened and concatenated.
    """
    import dask.array as da

    if 0 in stack.shape:
        return da.zeros((*stack.shape, width), chunks=-1)
    count = len(stack.shape)
    given: list[Any] = list(stack.parts)
    if stack.weights is not None:
        given.append(stack.weights)

    # Rechunk so that each Dask block holds all rows of its problems, and takes no more memory than
    # the input's largest block.
    lead = next(array for array in given if is_lazy(array))
    wanted = lead.chunks[:count] if lead.numblocks[count] == 1 else ["auto"] * count
    limit = int(np.prod(lead.chunksize)) * lead.dtype.itemsize
    unsplit = [-1] * (lead.ndim - count)
    chunks = lead.rechunk((*wanted, *unsplit), block_size_limit=limit).chunks[:count]

    arrays = []
    for array in given:
        whole = (*chunks, *[-1] * (array.ndim - count))
        if is_lazy(array):
            lazy = array.rechunk(whole)
        else:
            lazy = da.from_array(array, whole, name=False, asarray=False)
        arrays.append(lazy.reshape((*stack.shape, stack.n_rows, -1)))
    work = functools.partial(_on_block, job)
    shapes = {
        "chunks": (*chunks, (width,)),
        "drop_axis": count,
        "meta": np.empty((0,) * (count + 1), job.product.layout.dtype),
    }
    return da.map_blocks(work, *arrays, name=f"medians-{uuid.uuid4().hex}", **shapes)
