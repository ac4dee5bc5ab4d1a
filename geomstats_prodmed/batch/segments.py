"""Problems that are runs of one sample's rows, as groups and windows are."""

import functools
import itertools
from collections.abc import Callable, Sequence

import numpy as np

from geomstats_prodmed._arrays import Array
from geomstats_prodmed.batch import driver
from geomstats_prodmed.factors.batched import BatchedMaps
from geomstats_prodmed.factors.frames import OutsideError
from geomstats_prodmed.inputs.progress import Advance, progress_bar
from geomstats_prodmed.inputs.sample import MemorySample, Sample, row_ranges, take
from geomstats_prodmed.inputs.threads import in_parallel
from geomstats_prodmed.solver.batched.compiling import worth_compiling
from geomstats_prodmed.solver.batched.problems import (
    WORTH_SLIDING,
    Problems,
    are_columns,
    factors_for,
)
from geomstats_prodmed.solver.fit import MedianFit, Note
from geomstats_prodmed.solver.newton import Limits
from geomstats_prodmed.solver.objective import factor_distances
from geomstats_prodmed.weighting.rule import Fixed, Rule

#: Problems of similar size are solved together. Without numba, fewer than this many go one by one
#: to the general solver, since a batched kernel would cost more to set up.
_WORTH_A_BLOCK = 16

#: Moving windows over single columns are solved in blocks of at least this many windows. The kernel
#: updates one sorted buffer from window to window, so a window's cost hardly depends on its length.
_SLID = 2**16


class Segments:
    """Problems that are runs of one sample's rows. None of them is empty.

    Runs may overlap, and differ in length. The compiled kernel reads them in place, while NumPy's
    kernel copies one block of them at a time.

    Parameters
    ----------
    sample : MemorySample
    order, starts, stops : arrays of int
        Problem k holds the rows `order[starts[k]:stops[k]]`.
    name : callable
        Maps a problem's number to its name in messages.
    """

    def __init__(
        self,
        sample: MemorySample,
        order: Array,
        starts: Array,
        stops: Array,
        name: Callable[[int], str],
    ) -> None:
        self.sample = sample
        self.order = order
        self.starts = starts
        self.stops = stops
        self.name = name
        self.sizes = stops - starts
        self.parts = sample.parts
        #: The total number of rows in all problems of the job, which decides whether compiling with
        #: numba pays. A caller that will solve the problems repeatedly increases this number.
        self.effort = int(self.sizes.sum())
        self._embedded: tuple[list[Array], Array | None, Array] | None = None

    def __getitem__(self, k: int) -> MemorySample:
        rows = self.order[self.starts[k] : self.stops[k]]
        sample = self.sample
        parts = [take(part, rows) for part in self.parts]
        return MemorySample.of(sample.product, parts, sample.weights[rows], sample.index[rows])

    def by_size(self, octaves: int) -> list[tuple[Array, int]]:
        """Sort the problems into classes whose sizes differ by at most the factor 2^octaves.

        Return each class's problems, with its largest size. NumPy's kernel pads the problems of a
        block to that size with rows of weight 0.
        """
        classes = np.ceil(np.log2(self.sizes) / octaves).astype(int)
        found = [np.flatnonzero(classes == one) for one in np.flatnonzero(np.bincount(classes))]
        return [(alike, int(self.sizes[alike].max())) for alike in found]

    def solve(
        self,
        rule: Fixed,
        *,
        start: Array | None = None,
        spreads: bool = False,
        n_jobs: int | None = None,
        progress: bool = False,
    ) -> tuple[driver.Medians, list[Note]]:
        """Return the medians of all problems, and the first warning of each kind.

        `start`, shape=[n_problems, *shape], holds points near the medians.
        """
        product = self.sample.product
        overlap = self.sizes.sum() > WORTH_SLIDING * self.sample.n
        is_column = rule.separate or product.dim == 1
        slides = overlap and is_column and are_columns(factors_for(product, 1) or ())
        compiled = worth_compiling(product, self.effort, slides=bool(slides))
        if start is not None and np.isnan(start).any():
            start = None
        blocks = []
        # NumPy's kernel pads the problems of a block to one size. The compiled kernel does not, so
        # its blocks can mix a wider range of sizes.
        for alike, longest in self.by_size(octaves=3 if compiled else 1):
            is_worthwhile = compiled or len(alike) >= _WORTH_A_BLOCK
            maps = factors_for(product, longest) if is_worthwhile else None
            is_in_place = bool(maps and compiled and all(factor.model for factor in maps))
            # If the compiled kernel reads the rows without copying them, a block takes no memory
            # for its rows, and can be larger.
            n_floats = 8 * driver.BLOCK_FLOATS if is_in_place else driver.BLOCK_FLOATS
            size = max(n_floats // (longest * (product.dim + 1)), 1)
            if not maps:
                size = min(size, driver.LOOPED)
            elif is_in_place and is_column and are_columns(maps):
                size = max(size, _SLID)
            blocks += [(maps, chosen) for chosen in np.split(alike, range(size, len(alike), size))]

        def solved(
            advance: Advance, block: tuple[list[BatchedMaps] | None, Array]
        ) -> driver.Outcomes:
            maps, chosen = block
            near = None if start is None else product.layout.split(start[chosen])
            solver = driver.Driver(product, rule, maps, compiled, starts=[near], spreads=spreads)
            return solver.solve(_SegmentBlock(self, chosen, rule, near), advance)

        medians = driver.Medians.unsolved(product, len(self.sizes), spreads)
        notes = list[tuple[int, Note]]()
        with progress_bar(len(self.sizes), "medians", progress) as advance:
            work = functools.partial(solved, advance)
            outcomes = (
                in_parallel(work, blocks, n_jobs, threads=True) if n_jobs else map(work, blocks)
            )
            for (_, chosen), found in zip(blocks, outcomes, strict=True):
                medians.put(chosen, found.medians)
                notes += [(chosen[k], note) for k, note in found.notes]
        firsts = {note.category: f"{self.name(k)}: {note.message}" for k, note in notes[::-1]}
        return medians, [Note(*pair) for pair in firsts.items()]

    def embedded(self, maps: Sequence[BatchedMaps]) -> tuple[list[Array], Array | None, Array]:
        """Return the embedded rows in `order`, computed once for all blocks.

        Returns
        -------
        rows : list of arrays, shape=[n, ...]
            By factor.
        joined : array, shape=[n, width], or None
            The same memory with the factors side by side, if all of them are vectors.
        weights : array, shape=[n]
        """
        if self._embedded is None:
            pairs = zip(maps, self.parts, strict=True)
            rows = [take(own.embed_present(part), self.order) for own, part in pairs]
            joined = None
            if all(part.ndim == 2 for part in rows):
                joined = np.vstack([part.T for part in rows]).T
                rows = np.split(
                    joined, np.cumsum([part.shape[1] for part in rows[:-1]], dtype=int), axis=1
                )
            self._embedded = rows, joined, self.sample.weights[self.order]
        return self._embedded


class _SegmentBlock(driver.Block):
    """Some groups or windows of one sample, which are solved together.

    `segments` holds all groups or windows, and `chosen` the numbers of those in this block. `rule`
    is the weighting rule, which gives the factor weights and fits a single problem. `near` holds,
    by factor, a starting point for each chosen problem, or is None.
    """

    def __init__(
        self, segments: Segments, chosen: Array, rule: Rule, near: list[Array] | None
    ) -> None:
        self.segments = segments
        self.chosen = chosen
        self.rule = rule
        self.near = near
        self.size = len(chosen)
        self.starts = segments.starts[chosen].astype(np.int64)

    def problems(self, maps: Sequence[BatchedMaps], tol: float, compiled: bool) -> Problems | None:
        def shared(array: Array) -> Array:
            return np.broadcast_to(array, (self.size, *array.shape))

        try:
            rows, joined, weights = self.segments.embedded(maps)
        except OutsideError:
            return None
        runs = self.starts, self.segments.sizes[self.chosen].astype(np.int64)
        whole = None if joined is None else shared(joined)
        return Problems(maps, [*map(shared, rows)], shared(weights), tol, compiled, runs, whole)

    def rows_at(self, j: int, problems: Array, rows: Array) -> Array:
        return self.segments.parts[j][self.segments.order[self.starts[problems] + rows]]

    def sample(self, k: int) -> Sample:
        return self.segments[self.chosen[k]]

    def fit_alone(self, k: int, sample: Sample, factors: Array) -> list[MedianFit]:
        try:
            start = self.near and [self.near[j][k] for j in factors]
            return [self.rule.among(factors).solve(sample, start)]
        except ValueError as error:
            raise ValueError(f"{self.segments.name(self.chosen[k])}: {error}") from None


class Groups(Segments):
    """A sample whose rows are sorted into groups, none of them empty.

    Parameters
    ----------
    sample : MemorySample
    codes : array of int, shape=[n]
        The group of each row of positive weight.
    label : callable
        Maps a group's number to its label, for messages.
    order : array of int, shape=[n], optional
        The permutation that sorts the codes, if it is known.
    """

    def __init__(
        self,
        sample: MemorySample,
        codes: Array,
        label: Callable[[int], str] = str,
        order: Array | None = None,
    ) -> None:
        stops = np.cumsum(np.bincount(codes))
        if order is None:
            # NumPy sorts 16-bit integers by radix sort, which is several times faster than its sort
            # of wider ones. So sort the rows' group numbers by their digits in base 2¹⁶.
            shifts = range(0, len(stops).bit_length(), 16)
            order = np.lexsort([(codes >> shift).astype(np.uint16) for shift in shifts])
        super().__init__(sample, order, np.r_[0, stops[:-1]], stops, lambda g: f"Group {label(g)}")
        self.codes = codes
        self.label = label
        #: `kept` holds each group's number in the full sample, and `rows` each row's. Both are
        #: 0, 1, 2, ... unless the groups and rows that lack a factor were dropped to study that
        #: factor alone.
        self.kept = np.arange(len(stops))
        self.rows = np.arange(sample.n)
        # Cache the groups' medians by factor weights and solver limits. With one factor, the
        # medians that serve to estimate the factor weight are then reused as the final ones.
        self._found: dict[tuple[bytes, Limits], tuple[Array, list[Note]]] = {}

    def place(self, g: int) -> int:
        """Return the present number of the group whose number was g before `alone`."""
        return int(np.searchsorted(self.kept, g))

    def alone(self, j: int) -> "Groups":
        """Return the groups in factor j by itself, without the rows and groups that lack it."""
        if self.sample.counts[j] == self.sample.n:
            return Groups(self.sample.factor(j), self.codes, self.label, self.order)
        rows = self.sample.having(j)
        kept, codes = np.unique(self.codes[rows], return_inverse=True)
        own = Groups(self.sample.factor(j), codes, lambda g: self.label(kept[g]))
        own.kept = kept
        own.rows = rows
        return own

    @functools.cached_property
    def members(self) -> list[Array]:
        """The rows of each group."""
        return np.split(self.order, self.stops[:-1])

    @property
    def varied(self) -> Array:
        """Whether each group holds more than one distinct point."""
        if self.sample.counts.min() < self.sample.n:
            alone = map(self.alone, range(self.sample.product.n_factors))
            return np.isin(self.kept, np.concatenate([own.kept[own.varied] for own in alone]))
        firsts = self.order[self.starts][self.codes]
        differs = [
            (part != take(part, firsts)).reshape(len(part), -1).any(axis=1) for part in self.parts
        ]
        return np.bincount(self.codes, np.any(differs, axis=0)) > 0

    def medians(self, rule: Fixed, start: Array | None = None) -> tuple[Array, list[Note]]:
        """Return the medians, shape=[n_groups, *shape], and the first warning of each kind."""
        key = rule.factor_weights.tobytes(), rule.limits
        if key not in self._found:
            found, notes = self.solve(rule, start=start)
            self._found[key] = found.points, notes
        return self._found[key]

    def radial_distances(self, j: int, limits: Limits) -> Array:
        """Return each row's distance in factor j to its group's median there, or else NaN."""
        alone = self if self.sample.product.n_factors == 1 else self.alone(j)
        alone.effort = self.effort * self.sample.product.n_factors
        product = alone.sample.product
        centres = alone.medians(Fixed(factor_weights=np.ones(1), limits=limits))[0]
        distances = np.full(self.sample.n, np.nan)
        (adapter,) = product.adapters
        maps = adapter.batched()
        if maps is not None and maps.model:
            points = product.layout.split(centres)[0]
            for rows in itertools.starmap(slice, row_ranges(product, alone.sample.n)):
                bases = take(points, alone.codes[rows])
                distances[alone.rows[rows]] = adapter.dist(bases, alone.parts[0][rows])
            return distances
        for g, centre in enumerate(centres):
            function = functools.partial(
                factor_distances, product.chart(product.layout.split(centre))
            )
            distances[alone.rows[alone.members[g]]] = alone[g].values(function)[0]
        return distances
