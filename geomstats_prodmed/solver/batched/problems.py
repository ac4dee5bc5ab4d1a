"""A block of problems on one product, and the choice of a kernel for it."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from geomstats_prodmed._arrays import Array
from geomstats_prodmed._quantiles import row_bounds
from geomstats_prodmed.factors.batched import BatchedMaps
from geomstats_prodmed.factors.euclidean import EuclideanAdapter, FlatMaps
from geomstats_prodmed.factors.validation import absent_rows
from geomstats_prodmed.geometry.product import Product
from geomstats_prodmed.solver.batched import cell_search, circle, compiling, flat, global_minima
from geomstats_prodmed.solver.batched.rounds import Minima, Rounds

#: If both the number of rows and the dimension exceed this, problems go to the general solver. Its
#: overhead no longer matters there, so it is as fast as a batched kernel.
_LARGEST = 128

#: Moving windows over one column are solved by updating one sorted buffer if, on average, each row
#: lies in more than this many windows.
WORTH_SLIDING = 8

#: The median distance of a factor's rows from their median is set to 0 if it is at most this many
#: times the rounding error of their logs. The rows then differ only by rounding.
_ROUNDINGS = 4


def _compiled_flat_solve(
    points: Array, weights: Array, tol: float, start: Array | None
) -> tuple[Array, Array]:
    """Return the Euclidean medians of a block and their statuses, from numba's kernel.

    This can stand in for `flat.solve`. `start`, shape=[B, d], holds any starting points. A status
    is the number of the data row that is the median, or a negative code if the median is not a data
    row or was not found.
    """
    maps = [FlatMaps(EuclideanAdapter(points.shape[1]))]
    problems = Problems(maps, [points.swapaxes(1, 2)], weights, tol, compiled=True)
    roots = np.ones((len(points), 1))
    starts = None if start is None else [start]
    found, _ = problems._by_numba(roots, starts, spreads=False)
    return found.points[0], found.statuses


def factors_for(product: Product, n_rows: int) -> list[BatchedMaps] | None:
    """Return each factor's vectorised maps, or None if the general solver is to loop instead.

    That is so if some factor has no such maps, or if problems of `n_rows` rows are too large to
    gain from them.
    """
    factors = []
    for adapter in product.adapters:
        maps = adapter.batched()
        if maps is None:
            return None
        factors.append(maps)
    if min(product.dim, n_rows) > _LARGEST:
        return None
    return factors


class Proposal(NamedTuple):
    """What a kernel has found for B problems.

    Attributes
    ----------
    points : list of arrays, shape=[B, ...]
        The medians by factor, in the embedding of its `BatchedMaps`.
    statuses : array of int, shape=[B]
        As `flat` defines them.
    spreads : array, shape=[2, B, K]
        If asked for, the lower and upper median of the rows' distances in each factor.
    counts : array of int, shape=[B, 1 + K]
        The rows that counted: in all, and in each factor. The median of a factor without rows is
        meaningless.
    """

    points: list[Array]
    statuses: Array
    spreads: Array
    counts: Array

    @property
    def certified(self) -> Array:
        """Whether the kernel has established each problem's median, shape=[B]."""
        return self.statuses != flat.UNCERTIFIED


class Unchecked(NamedTuple):
    """Marks Euclidean rows that the compiled kernel reads straight from the user's array.

    Attributes
    ----------
    masks : list of arrays of bool, or None
        By factor, the masks of a masked array.
    omit : bool
        Whether rows with missing values are dropped.
    """

    masks: list[Array] | None
    omit: bool


@dataclass(frozen=True)
class Problems:
    """B weighted samples. Arrays that all of them share are broadcast.

    Attributes
    ----------
    factors : sequence of BatchedMaps
    embedded : list of arrays, shape=[B, n, ...]
        The rows by factor. With `absent_scales`, they are NaN where a row lacks a factor.
    weights : array, shape=[B, n]
        Of any sum. Rows of weight 0 must still be valid points.
    tol : float
    compiled : bool
        Whether numba's kernels are used.
    runs : pair of arrays of int, shape=[B], optional
        Each problem's first row and its number of rows, if it has only some of the n.
    joined : array, shape=[B, n, width], optional
        The factors side by side, if they are stored so.
    unchecked : Unchecked, optional
        Only if `compiled`.
    absent_scales : array, shape=[B, K], optional
        The distances that stand in for absent factors.
    """

    factors: Sequence[BatchedMaps]
    embedded: list[Array]
    weights: Array
    tol: float
    compiled: bool = False
    runs: tuple[Array, Array] | None = None
    joined: Array | None = None
    unchecked: Unchecked | None = None
    absent_scales: Array | None = None

    def factor(self, j: int) -> "Problems":
        """Return the problems of factor j alone, on the rows that count for it."""
        unchecked = self.unchecked
        if unchecked is not None and unchecked.masks:
            unchecked = Unchecked([unchecked.masks[j]], unchecked.omit)
        scales = self.absent_scales
        return replace(
            self,
            factors=[self.factors[j]],
            embedded=[self.embedded[j]],
            weights=self._usable,
            joined=None,
            unchecked=unchecked,
            absent_scales=None if scales is None else scales[:, [j]],
        )

    def alone(self, j: int, start: Sequence[Array] | Array | None, spreads: bool) -> Proposal:
        """Propose the medians of factor j alone. `start` has an entry for every factor."""
        ones = np.ones((len(self.weights), 1))
        return self.factor(j).medians(ones, None if start is None else [start[j]], spreads)

    def radial_scales(self, start: Sequence[Array] | Array | None, least_rows: int = 1) -> Array:
        """Return each factor's median distance from its own median, shape=[B, K].

        The scale is 0 if fewer than `least_rows` rows have the factor, and NaN if the problem is
        left to the general solver.
        """
        found = [self.alone(j, start, True) for j in range(len(self.factors))]
        scales = np.array([np.where(one.certified, one.spreads[0, :, 0], np.nan) for one in found])
        # A median distance of 0 cannot serve as a factor's scale. NaN sends such a problem to the
        # general solver, which substitutes another scale and warns.
        scales[scales == 0] = np.nan
        return np.where([one.counts[:, 0] < least_rows for one in found], 0, scales).T

    @functools.cached_property
    def _usable(self) -> Array:
        """The row weights, shape=[B, n], with 0 for rows that are dropped for missing values."""
        if self.unchecked is None or not self.unchecked.omit or len(self.factors) == 1:
            return self.weights
        absent = [np.isnan(rows).any(axis=2) for rows in self.embedded]
        for is_absent, mask in zip(absent, self.unchecked.masks or (), strict=False):
            is_absent |= mask.any(axis=2)
        if self.absent_scales is None:
            is_dropped = np.any(absent, axis=0)
        else:
            is_dropped = np.all(absent, axis=0)
        return np.where(is_dropped, 0, self.weights)

    @property
    def sizes(self) -> Array:
        """The rows that count in each problem of several factors, shape=[B]."""
        return self.runs[1] if self.runs else np.count_nonzero(self._usable > 0, axis=1)

    def medians(
        self, factor_weights: Array, start: Sequence[Array] | None = None, spreads: bool = False
    ) -> Proposal:
        """Propose the medians, by the fastest kernel that suits the factors.

        Parameters
        ----------
        factor_weights : array, shape=[B, K]
        start : list of arrays, optional
            By factor, one point for all problems or one for each.
        spreads : bool
            Whether to measure the spreads too.
        """
        roots = np.sqrt(factor_weights)
        points = None
        if start is not None:
            pairs = zip(self.factors, start, strict=True)
            points = [factor.embed(part.reshape(-1, *factor.shape)) for factor, part in pairs]
            points = [part.repeat(len(roots) // len(part), axis=0) for part in points]
        with np.errstate(all="ignore"):
            if len(self.factors) == self.factors[0].dim == 1 and not self.factors[0].flat:
                return self._on_circle(spreads)
            slid = self._by_sliding(spreads) if self.compiled else None
            if slid is not None:
                return slid
            if self.compiled and all(factor.model for factor in self.factors):
                found, doubtful = self._by_numba(roots, points, spreads)
                if len(doubtful):
                    self._resolve(found, roots, doubtful)
                return found
            rounds, counts = self._rounds(roots)
            if not self.compiled:
                dim = sum(factor.dim for factor in self.factors)
                compiling.count_numpy_work(rounds.weights.size, dim)
            minima = rounds.descend(points, spreads)
            global_minima.settle(rounds, minima, Rounds.descend)
            return self._proposal(rounds, minima, spreads, counts)

    def _rounds(self, roots: Array, chosen: Array | None = None) -> tuple[Rounds, Array]:
        """Return the problems as arrays of equal size, for the NumPy descent `Rounds.descend`.

        `chosen` holds the numbers of the problems to take, or is None for all. `roots` holds the
        square roots of their factor weights. Row weights are scaled to sum to 1, and missing
        factors are filled with valid points. Also return each problem's number of usable rows, in
        all and in each factor, shape=[B, 1 + K].
        """
        embedded = self.embedded
        weights = self.weights
        if self.runs is not None:
            starts, sizes = self.runs
            if chosen is not None:
                starts = starts[chosen]
                sizes = sizes[chosen]
            # Pad shorter problems to the longest by repeating their rows with weight 0. The axis of
            # the problems is contiguous in memory, as NumPy's kernels want it.
            places = np.arange(sizes.max())[:, None]
            index = starts + places % sizes
            weights = (weights[0].take(index) * (places < sizes)).T
            embedded = [_rows_of_runs(rows[0], index) for rows in embedded]
        elif chosen is not None:
            embedded = [rows[chosen] for rows in embedded]
            weights = weights[chosen]
        counts = np.count_nonzero(weights > 0, axis=1)[:, None].repeat(1 + len(embedded), axis=1)
        absent = None
        scales = self.absent_scales
        if scales is not None:
            scales = scales if chosen is None else scales[chosen]
            absent = np.stack([absent_rows(rows, 2) for rows in embedded], axis=1)
            present = ~absent & (weights > 0)[:, None]
            counts = np.column_stack([present.any(axis=1).sum(axis=1), present.sum(axis=2)])
            terms = zip(self.factors, embedded, self.embedded, present.swapaxes(0, 1), strict=True)
            embedded = [_filled(*term) for term in terms]
            weights = weights * (present.any(axis=1) | (counts[:, :1] == 0))
            # If all rows of a problem lack a factor, they hold one and the same placeholder there.
            # Mark that factor as present, so that it adds 0 to every distance.
            absent &= counts[:, 1:, None] > 0
            if len(embedded) == 1 or not absent.any():
                absent = None
        shares = weights / weights.max(axis=1, keepdims=True)
        shares /= shares.sum(axis=1, keepdims=True)
        kernel = _compiled_flat_solve if self.compiled else flat.solve
        rounds = Rounds(self.factors, embedded, shares, roots, self.tol, kernel, absent, scales)
        return rounds, counts

    def _proposal(self, rounds: Rounds, minima: Minima, spreads: bool, counts: Array) -> Proposal:
        """Return the `minima` with their spreads and row counts, as a kernel's result.

        `rounds` holds the problems' rows and weights. `counts` holds each problem's number of
        usable rows, in all and in each factor. If `spreads`, also compute the lower and upper
        median of the rows' distances to the minimum in each factor.
        """
        n_measured = len(self.factors) if spreads else 0
        bounds = np.empty((2, len(rounds.weights), n_measured))
        for j in range(n_measured):
            squares = minima.squares[j]
            problems = np.arange(len(rounds.weights))
            shares = rounds.counted(j)
            if rounds.absent is not None:
                shares = shares / shares.sum(axis=1, keepdims=True)
            bounds[:, :, j] = np.sqrt(squares[problems, np.array(row_bounds(squares, shares))])
            if self.factors[j].model is None:
                errors = self.factors[j].logs(minima.points[j], rounds.embedded[j][:, :1])[1]
                bounds[:, :, j] *= bounds[:, :, j] > _ROUNDINGS * errors
        return Proposal(minima.points, minima.statuses, bounds, counts)

    def _by_sliding(self, spreads: bool) -> Proposal | None:
        """Return the medians of moving windows over one column, from one sorted buffer.

        The buffer is updated from each window to the next. Return None unless the problems are such
        windows, overlap much and move forward, and the rows have equal weights. If `spreads`, also
        give each window's median absolute deviation.
        """
        if self.runs is None or not are_columns(self.factors) or len(self.factors) > 1:
            return None
        starts, sizes = self.runs
        kernel = compiling.kernels()
        weights = self.weights[0, starts[0] : starts[-1] + sizes[-1]]
        moves_forward = (np.diff(starts) >= 0).all() and (np.diff(starts + sizes) >= 0).all()
        overlaps = sizes.sum() > WORTH_SLIDING * len(weights)
        if not (kernel and moves_forward and overlaps) or np.ptp(weights):
            return None
        found = kernel.slide(self.embedded[0][0, :, 0], starts, sizes)
        return Proposal(
            points=[found[1, :, None]],
            statuses=np.full(len(starts), flat.BETWEEN),
            spreads=found[2:, :, None][:, :, : int(spreads)],
            counts=found[[0, 0]].T.astype(int),
        )

    def _on_circle(self, spreads: bool) -> Proposal:
        """Solve problems on one circle exactly, by sorting their angles.

        If `spreads`, also give the median of the rows' distances to each problem's median.
        """
        rounds, counts = self._rounds(np.ones((len(self.weights), 1)))
        factor = self.factors[0]
        rows = rounds.embedded[0]
        size = len(self.weights)
        if not rows.strides[0]:
            # If all problems share their rows, as resamples do, one sort serves them all.
            rows = rows[:1]
        anchors = rows[:, 0]
        scale = factor.injectivity_radius / np.pi
        angles = np.ascontiguousarray(factor.logs(anchors, rows)[0][:, 0]) / scale
        medians, statuses, *_ = circle.solve(angles, rounds.weights)
        points = factor.exp(np.broadcast_to(anchors, (size, 2)), scale * medians[:, None])
        squares = np.empty(0)
        if spreads:
            differences = np.abs(angles - medians[:, None])
            squares = (scale * np.minimum(differences, 2 * np.pi - differences))[None] ** 2
        return self._proposal(rounds, Minima([points], statuses, squares), spreads, counts)

    def _by_numba(
        self, roots: Array, start: list[Array] | None, spreads: bool
    ) -> tuple[Proposal, Array]:
        """Find each problem's local minimum by numba's kernel.

        Also return the numbers of the problems whose minimum may not be global. `roots` holds the
        square roots of the factor weights, and `start` any starting points, by factor. If
        `spreads`, also give the median of the rows' distances to the minimum in each factor.
        """
        kernel = compiling.kernels()
        size, n_rows = self.weights.shape
        assert kernel is not None
        widths = [rows.shape[2] for rows in self.embedded]
        dims = [f.dim for f in self.factors]
        columns = np.cumsum([0, *widths])
        kinds = [kernel.KINDS[f.model] for f in self.factors]
        layout = np.column_stack(
            [columns[:-1], np.cumsum([0, *dims[:-1]]), dims, kinds, range(len(dims))]
        )
        stretches = np.array([factor.stretch for factor in self.factors])
        masks, omit = self.unchecked or (None, self.absent_scales is not None)
        absent_squares = np.empty((0, 0))
        if self.absent_scales is not None and len(dims) > 1:
            absent_squares = np.ascontiguousarray((roots * self.absent_scales) ** 2)
        statuses = np.full(size, flat.UNCERTIFIED, np.int64)
        doubts = np.zeros(size, dtype=bool)
        counts = np.zeros((size, 1 + len(dims)), np.int64)
        medians = np.empty((size, columns[-1])) if start is None else np.hstack(start).copy("C")
        bounds = np.empty((2, size, len(dims) * spreads))
        kernel.solve(
            _side_by_side(self.embedded) if self.joined is None else self.joined,
            np.zeros((0, 2, 2), bool) if masks is None else _side_by_side(masks),
            self.weights,
            *(self.runs or (np.zeros(size, np.int64), np.full(size, n_rows, np.int64))),
            omit,
            layout,
            np.ascontiguousarray(roots * stretches),
            absent_squares,
            self.tol,
            medians,
            start is not None,
            bounds,
            statuses,
            doubts,
            counts,
        )
        if spreads:
            bounds *= stretches
        if cell_search.covers(self.factors):
            # The search can also solve the problems on which the descent failed.
            doubts |= (statuses == flat.UNCERTIFIED) & (counts[:, 0] > 0)
        points = np.split(medians, columns[1:-1], axis=1)
        return Proposal(points, statuses, bounds, counts), np.flatnonzero(doubts)

    def _measured(self, rounds: Rounds, points: list[Array], statuses: Array) -> Minima:
        """Return `points` as `Minima`, with their squared distances to the data rows.

        `rounds` holds the problems' rows, and `points` one local minimum for each problem, by
        factor. A minimum's entry in `statuses` is the number of the row that it equals, or else
        negative.
        """
        coords = rounds.logs(points)[0]
        return Minima(points, statuses, rounds.squares(coords, rounds.origins(points), statuses))

    def _resolve(self, found: Proposal, roots: Array, doubtful: Array) -> None:
        """Replace local minima by the global ones, or else mark their problems as unsolved.

        `doubtful` holds the numbers of the problems whose minimum in `found` may be only local.
        `found` is changed in place. `roots` holds the square roots of the factor weights.
        """

        def descend(trials: Rounds, start: list[Array]) -> Minima:
            problems = Problems(
                self.factors, trials.embedded, trials.weights, self.tol, compiled=True
            )
            if trials.absent is not None:
                pairs = zip(trials.absent.swapaxes(0, 1), trials.embedded, strict=True)
                embedded = [np.where(absent[:, :, None], np.nan, rows) for absent, rows in pairs]
                problems = replace(problems, embedded=embedded, absent_scales=trials.scales)
            reached, _ = problems._by_numba(trials.roots, start, spreads=False)
            return self._measured(trials, reached.points, reached.statuses)

        rounds, counts = self._rounds(roots[doubtful], doubtful)
        points = [part[doubtful] for part in found.points]
        minima = self._measured(rounds, points, found.statuses[doubtful])
        global_minima.settle(rounds, minima, descend)
        better = self._proposal(rounds, minima, bool(found.spreads.size), counts)
        for whole, part in zip(found.points, better.points, strict=True):
            whole[doubtful] = part
        found.statuses[doubtful] = better.statuses
        found.spreads[:, doubtful] = better.spreads


def are_columns(factors: Sequence[BatchedMaps]) -> bool:
    """Tell whether all factors are one-dimensional Euclidean spaces."""
    return bool(factors) and all(type(one) is FlatMaps and one.dim == 1 for one in factors)


def _rows_of_runs(rows: Array, index: Array) -> Array:
    """Gather B problems of n rows each, shape=[B, n, ...], from one array of `rows`.

    `index[i, b]` is the position in `rows` of problem b's row i.
    """
    if rows.ndim == 2:
        return rows.T.take(index, axis=1).T
    return rows[index.T]


def _filled(factor: BatchedMaps, rows: Array, all_rows: Array, present: Array) -> Array:
    """Return one factor's `rows` with NaN replaced by valid points, so logs can be taken.

    `present`, shape=[B, n], flags the rows that have the factor. Each problem fills its gaps with
    one of its own flagged rows. A problem with none uses (1, 0, ..., 0), as the compiled kernel
    does, if that kernel supports the factor. Otherwise it uses a valid row of `all_rows`, the
    factor's rows in all problems.
    """
    is_nan = np.isnan(rows)
    if not is_nan.any():
        return rows
    donors = rows[np.arange(len(rows)), present.argmax(axis=1)]
    lacks_factor = ~present.any(axis=1)
    if lacks_factor.any() and factor.model:
        donors[lacks_factor] = np.eye(1, rows.shape[2])
    elif lacks_factor.any():
        pool = all_rows if all_rows.strides[0] else all_rows[:1]
        donors[lacks_factor] = pool[~absent_rows(pool, 2)][0]
    return np.where(is_nan, donors[:, None], rows)


def _side_by_side(arrays: list[Array]) -> Array:
    """Join arrays, shape=[B, n, width], along their last axis. Broadcast ones stay broadcast."""
    if len(arrays) == 1:
        return arrays[0]
    if any(array.strides[0] for array in arrays):
        return np.concatenate(arrays, axis=2)
    shared = np.hstack([array[0] for array in arrays])
    return np.broadcast_to(shared, (len(arrays[0]), *shared.shape))
