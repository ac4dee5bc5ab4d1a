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
from geomstats_prodmed.solver.batched import circle, compiling, flat, rivals
from geomstats_prodmed.solver.batched.rounds import Minima, Rounds

#: If both the rows and the coordinates are more than this, one fit has little overhead to save.
_LARGEST = 128

#: Windows of one column are slid if each row is in this many, on average.
WORTH_SLIDING = 8

#: Distances within this many rounding errors are 0.
_ROUNDINGS = 4


def fastest(points: Array, weights: Array, tol: float, start: Array | None) -> tuple[Array, Array]:
    """Do as `flat.solve` does, with numba."""
    maps = [FlatMaps(EuclideanAdapter(points.shape[1]))]
    problems = Problems(maps, [points.swapaxes(1, 2)], weights, tol, compiled=True)
    found = problems._by_numba(
        np.ones((len(points), 1)), None if start is None else [start], False
    )[0]
    return found.points[0], found.verdicts


def factors_for(product: Product, n_rows: int) -> list[BatchedMaps] | None:
    """Return the vectorised factors, or None if a loop is the only way or as good."""
    factors = [maps for adapter in product.adapters if (maps := adapter.batched())]
    return (
        factors
        if len(factors) == product.n_factors and min(product.dim, n_rows) <= _LARGEST
        else None
    )


class Proposal(NamedTuple):
    """Embedded medians, one array per factor, with the verdicts of `flat`.

    Attributes
    ----------
    spreads : array, shape=[2, B, K]
        If asked for, the lower and upper median of the rows' distances in each factor.
    counts : array of int, shape=[B, 1 + K]
        The rows that counted: in all, and in each factor. A factor without any has no real median.
    """

    points: list[Array]
    verdicts: Array
    spreads: Array
    counts: Array

    @property
    def certified(self) -> Array:
        """Whether each is the median."""
        return self.verdicts != flat.UNCERTIFIED


class Unchecked(NamedTuple):
    """Says that Euclidean rows and their weights are as the user gave them, gaps and all."""

    masks: list[Array] | None
    omit: bool


@dataclass(frozen=True)
class Problems:
    """B weighted samples. Arrays that all of them share are broadcast.

    Attributes
    ----------
    embedded : list of arrays, shape=[B, n, ...]
        With `absent_scales`, NaN where a row lacks a factor.
    weights : array, shape=[B, n]
        Of any sum. Rows of weight 0 must still be points.
    runs : pair of arrays of int, shape=[B], optional
        Each problem's first row and its number of rows, if it has only some of the n.
    joined : array, shape=[B, n, width], optional
        The factors side by side, if they are stored so.
    unchecked : Unchecked, optional
        Only if `compiled`.
    absent_scales : array, shape=[B, K], optional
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
        raw = self.unchecked
        scales = self.absent_scales
        return replace(
            self,
            factors=[self.factors[j]],
            embedded=[self.embedded[j]],
            weights=self._usable,
            joined=None,
            unchecked=raw and Unchecked(raw.masks and [raw.masks[j]], raw.omit),
            absent_scales=None if scales is None else scales[:, [j]],
        )

    def alone(self, j: int, start: Sequence[Array] | Array | None, spreads: bool) -> Proposal:
        """Propose the medians of factor j alone, from a start for all factors."""
        ones = np.ones((len(self.weights), 1))
        return self.factor(j).medians(ones, None if start is None else [start[j]], spreads)

    def radial_scales(self, start: Sequence[Array] | Array | None, least_rows: int = 1) -> Array:
        """Return them, shape=[B, K]: 0 for a factor with too few rows, and NaN if uncertified."""
        found = [self.alone(j, start, True) for j in range(len(self.factors))]
        scales = np.array([np.where(one.certified, one.spreads[0, :, 0], np.nan) for one in found])
        # A scale of 0 needs a stand-in, and a note.
        scales[scales == 0] = np.nan
        return np.where([one.counts[:, 0] < least_rows for one in found], 0, scales).T

    @functools.cached_property
    def _usable(self) -> Array:
        """The weights, with 0 for unchecked rows that are dropped."""
        if self.unchecked is None or not self.unchecked.omit or len(self.factors) == 1:
            return self.weights
        gaps = [np.isnan(rows).any(axis=2) for rows in self.embedded]
        for own, mask in zip(gaps, self.unchecked.masks or (), strict=False):
            own |= mask.any(axis=2)
        return np.where(
            (np.any if self.absent_scales is None else np.all)(gaps, axis=0), 0, self.weights
        )

    @property
    def sizes(self) -> Array:
        """The rows that count in each problem of several factors, shape=[B]."""
        return self.runs[1] if self.runs else np.count_nonzero(self._usable > 0, axis=1)

    def medians(
        self, factor_weights: Array, start: Sequence[Array] | None = None, spreads: bool = False
    ) -> Proposal:
        """Propose medians under weights, shape=[B, K], from one start for all or one for each."""
        roots = np.sqrt(factor_weights)
        points = None
        if start is not None:
            pairs = zip(self.factors, start, strict=True)
            points = [factor.embed(part.reshape(-1, *factor.shape)) for factor, part in pairs]
            points = [part.repeat(len(roots) // len(part), axis=0) for part in points]
        with np.errstate(all="ignore"):
            if len(self.factors) == self.factors[0].dim == 1 and not self.factors[0].flat:
                return self._on_circle(spreads)
            if self.compiled and (slid := self._by_sliding(spreads)) is not None:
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
            rivals.settle(rounds, minima, Rounds.descend)
            return self._proposal(rounds, minima, spreads, counts)

    def _rounds(self, roots: Array, chosen: Array | None = None) -> tuple[Rounds, Array]:
        """Return some problems, or all, as arrays of their own. Also return `Proposal.counts`."""
        embedded = self.embedded
        weights = self.weights
        if self.runs is not None:
            starts, sizes = self.runs if chosen is None else (a[chosen] for a in self.runs)
            # The problems run fastest, as the kernels want them.
            places = np.arange(sizes.max())[:, None]
            index = starts + places % sizes
            weights = (weights[0].take(index) * (places < sizes)).T
            embedded = [
                rows[0].T.take(index, axis=1).T if rows.ndim == 3 else rows[0][index.T]
                for rows in embedded
            ]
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
            # A factor that no row has is now a constant.
            absent &= counts[:, 1:, None] > 0
            absent = absent if len(embedded) > 1 and absent.any() else None
        shares = weights / weights.max(axis=1, keepdims=True)
        shares /= shares.sum(axis=1, keepdims=True)
        kernel = fastest if self.compiled else flat.solve
        return Rounds(
            self.factors, embedded, shares, roots, self.tol, kernel, absent, scales
        ), counts

    def _proposal(self, rounds: Rounds, minima: Minima, spreads: bool, counts: Array) -> Proposal:
        bounds = np.empty((2, len(rounds.weights), len(self.factors) * spreads))
        for j in range(bounds.shape[2]):
            squares = minima.squares[j]
            problems = np.arange(len(rounds.weights))
            shares = rounds.counted(j)
            shares = shares if rounds.absent is None else shares / shares.sum(axis=1, keepdims=True)
            bounds[:, :, j] = np.sqrt(squares[problems, np.array(row_bounds(squares, shares))])
            if self.factors[j].model is None:
                errors = self.factors[j].logs(minima.points[j], rounds.embedded[j][:, :1])[1]
                bounds[:, :, j] *= bounds[:, :, j] > _ROUNDINGS * errors
        return Proposal(minima.points, minima.verdicts, bounds, counts)

    def _by_sliding(self, spreads: bool) -> Proposal | None:
        """Solve windows of one plain column of equal weights, if they overlap and move forward."""
        if self.runs is None or not are_columns(self.factors) or len(self.factors) > 1:
            return None
        (starts, sizes) = self.runs
        kernel = compiling.kernels()
        span = self.weights[0, starts[0] : starts[-1] + sizes[-1]]
        forward = (np.diff(starts) >= 0).all() and (np.diff(starts + sizes) >= 0).all()
        if not (kernel and forward and sizes.sum() > WORTH_SLIDING * len(span)) or np.ptp(span):
            return None
        found = kernel.slide(self.embedded[0][0, :, 0], starts, sizes)
        counts = found[[0, 0]].T.astype(int)
        verdicts = np.full(len(starts), flat.BETWEEN)
        return Proposal(
            [found[1, :, None]], verdicts, found[2:, :, None][:, :, : int(spreads)], counts
        )

    def _on_circle(self, spreads: bool) -> Proposal:
        (rounds, counts) = self._rounds(np.ones((len(self.weights), 1)))
        factor = self.factors[0]
        rows = rounds.embedded[0]
        size = len(self.weights)
        rows = rows if rows.strides[0] else rows[:1]
        anchors = rows[:, 0]
        scale = factor.injectivity_radius / np.pi
        angles = np.ascontiguousarray(factor.logs(anchors, rows)[0][:, 0]) / scale
        medians, verdicts, *_ = circle.solve(angles, rounds.weights)
        points = factor.exp(np.broadcast_to(anchors, (size, 2)), scale * medians[:, None])
        squares = np.empty(0)
        if spreads:
            gaps = np.abs(angles - medians[:, None])
            squares = (scale * np.minimum(gaps, 2 * np.pi - gaps))[None] ** 2
        return self._proposal(rounds, Minima([points], verdicts, squares), spreads, counts)

    def _by_numba(
        self, roots: Array, start: list[Array] | None, spreads: bool
    ) -> tuple[Proposal, Array]:
        """Return local minima, and the problems in which those may not be global."""
        kernel = compiling.kernels()
        (size, n_rows) = self.weights.shape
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
        floors = np.empty((0, 0))
        if self.absent_scales is not None and len(dims) > 1:
            floors = np.ascontiguousarray((roots * self.absent_scales) ** 2)
        verdicts = np.full(size, flat.UNCERTIFIED, np.int64)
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
            floors,
            self.tol,
            medians,
            start is not None,
            bounds,
            verdicts,
            doubts,
            counts,
        )
        if spreads:
            bounds *= stretches
        points = np.split(medians, columns[1:-1], axis=1)
        return Proposal(points, verdicts, bounds, counts), np.flatnonzero(doubts)

    def _measured(self, rounds: Rounds, points: list[Array], verdicts: Array) -> Minima:
        coords = rounds.logs(points)[0]
        return Minima(points, verdicts, rounds.squares(coords, rounds.origins(points), verdicts))

    def _resolve(self, found: Proposal, roots: Array, doubtful: Array) -> None:
        """Weigh some of the compiled kernel's minima against their rivals."""

        def descend(trials: Rounds, start: list[Array]) -> Minima:
            own = Problems(self.factors, trials.embedded, trials.weights, self.tol, compiled=True)
            if trials.absent is not None:
                pairs = zip(trials.absent.swapaxes(0, 1), trials.embedded, strict=True)
                embedded = [np.where(gaps[:, :, None], np.nan, rows) for gaps, rows in pairs]
                own = replace(own, embedded=embedded, absent_scales=trials.scales)
            return self._measured(trials, *own._by_numba(trials.roots, start, False)[0][:2])

        rounds, counts = self._rounds(roots[doubtful], doubtful)
        minima = self._measured(
            rounds, [part[doubtful] for part in found.points], found.verdicts[doubtful]
        )
        rivals.settle(rounds, minima, descend)
        better = self._proposal(rounds, minima, bool(found.spreads.size), counts)
        for whole, part in zip(found.points, better.points, strict=True):
            whole[doubtful] = part
        found.verdicts[doubtful], found.spreads[:, doubtful] = better.verdicts, better.spreads


def are_columns(factors: Sequence[BatchedMaps]) -> bool:
    """Tell whether all factors are plain columns."""
    return bool(factors) and all(type(one) is FlatMaps and one.dim == 1 for one in factors)


def _filled(factor: BatchedMaps, rows: Array, whole: Array, present: Array) -> Array:
    """Put in each gap a row of the same problem, or if it has none, the compiled kernel's point."""
    if not (gaps := np.isnan(rows)).any():
        return rows
    donors = rows[np.arange(len(rows)), present.argmax(axis=1)]
    if (lacking := ~present.any(axis=1)).any():
        pool = whole if whole.strides[0] else whole[:1]
        donors[lacking] = (
            np.eye(1, rows.shape[2]) if factor.model else pool[~absent_rows(pool, 2)][0]
        )
    return np.where(gaps, donors[:, None], rows)


def _side_by_side(arrays: list[Array]) -> Array:
    if len(arrays) == 1:
        return arrays[0]
    if any(array.strides[0] for array in arrays):
        return np.concatenate(arrays, axis=2)
    shared = np.hstack([array[0] for array in arrays])
    return np.broadcast_to(shared, (len(arrays[0]), *shared.shape))
