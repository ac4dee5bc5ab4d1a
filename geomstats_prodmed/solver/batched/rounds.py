"""Local minima of a block of problems on any product: take logs, solve there, step, and repeat."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from geomstats_prodmed._arrays import TINY, Array
from geomstats_prodmed.factors.batched import BatchedMaps
from geomstats_prodmed.solver.batched import flat

#: Curvature slows the rounds, and problems that need more than this are better left to Newton.
_MOST_ROUNDS = 30

#: A round that moves less than this share of `tol` is the last: its error is at most a few moves.
_LAST_MOVE = 0.2

#: So is one whose move is that short after it has shrunk as the last did, with this to spare.
_SPARE = 4

#: The first round's logs are taken far from the median, so it need not be more exact than this.
_FIRST_TOL = 1e-3

#: The bounds of the factor on a step, which learns the mean curvature from the steps before.
_RELAXATION = (0.25, 2.0)

Kernel = Callable[[Array, Array, float, Array | None], tuple[Array, Array]]


@dataclass(frozen=True)
class Minima:
    """Embedded points by factor, with the verdicts of `flat`.

    Attributes
    ----------
    squares : array, shape=[K, B, n]
        The squared distances to the rows, without factor weights.
    """

    points: list[Array]
    verdicts: Array
    squares: Array

    def put(self, places: Array, other: "Minima", chosen: Array | slice = slice(None)) -> None:
        """Overwrite some problems' minima."""
        for whole, part in zip(self.points, other.points, strict=True):
            whole[places] = part[chosen]
        self.verdicts[places], self.squares[:, places] = (
            other.verdicts[chosen],
            other.squares[:, chosen],
        )


def chosen_of(array: Array, chosen: Array) -> Array:
    """Select along the first axis, and keep it the fastest if it was."""
    return array.T.take(chosen, axis=-1).T if array.flags.f_contiguous else array[chosen]


@dataclass(frozen=True)
class Rounds:
    """B weighted samples of n rows each, under factor weights of their own.

    Attributes
    ----------
    embedded : list of arrays, shape=[B, n, ...]
    weights : array, shape=[B, n]
        Each problem's sum to 1. Rows of weight 0 must still be points.
    roots : array, shape=[B, K]
        Of the factor weights.
    absent : array of bool, shape=[B, K, n], optional
        The factors that rows lack, which must still hold points.
    scales : array, shape=[B, K], optional
        The distances that stand in for those.
    """

    factors: Sequence[BatchedMaps]
    embedded: list[Array]
    weights: Array
    roots: Array
    tol: float
    kernel: Kernel = flat.solve
    absent: Array | None = None
    scales: Array | None = None

    def of(self, chosen: Array) -> "Rounds":
        """Return some of the problems, by their places."""
        weights, *embedded = (chosen_of(a, chosen) for a in (self.weights, *self.embedded))
        absent, scales = (a if a is None else a[chosen] for a in (self.absent, self.scales))
        roots = self.roots[chosen]
        return replace(
            self, embedded=embedded, weights=weights, roots=roots, absent=absent, scales=scales
        )

    def counted(self, j: int) -> Array:
        """Return the weights, with 0 for the rows that lack factor j."""
        return self.weights if self.absent is None else self.weights * ~self.absent[:, j]

    @property
    def floors(self) -> Array | float:
        """The constant under each row's root, shape=[B, n]."""
        if self.absent is None or self.scales is None:
            return 0.0
        return np.einsum("bkn,bk->bn", self.absent, (self.roots * self.scales) ** 2)

    def squares(self, coords: list[Array], found: list[Array], verdicts: Array) -> Array:
        """Return the squared distances, shape=[K, B, n], to medians in the tangent spaces."""
        on_row = np.flatnonzero(verdicts >= 0)
        squares = []
        for part, centres in zip(coords, found, strict=True):
            centres = centres.T.copy()
            centres[:, on_row] = part[on_row, :, verdicts[on_row]].T
            offsets = part.transpose(1, 2, 0) - centres[:, None]
            squares.append(np.einsum("dnb,dnb->nb", offsets, offsets))
        found_squares = np.array(squares).swapaxes(1, 2)
        if self.absent is None or self.scales is None:
            return found_squares
        return np.where(self.absent.swapaxes(0, 1), self.scales.T[:, :, None] ** 2, found_squares)

    def logs(self, points: list[Array]) -> tuple[list[Array], Array]:
        """Return the rows' coordinates by factor, and their rounding errors, shape=[K, B]."""
        terms = zip(self.factors, points, self.embedded, strict=True)
        coords, errors = zip(
            *[factor.logs(point, rows) for factor, point, rows in terms], strict=True
        )
        return list(coords), np.array(errors)

    def origins(self, points: list[Array]) -> list[Array]:
        """Return the points' own coordinates."""
        pairs = zip(self.factors, points, strict=True)
        return [p if factor.flat else np.zeros((len(p), factor.width)) for factor, p in pairs]

    def tangent_medians(
        self, coords: list[Array], start: list[Array] | None, tol: float
    ) -> tuple[list[Array], Array]:
        """Solve in the tangent spaces. Return the medians by factor, and the verdicts."""
        if len(coords) == 1:
            found, verdicts = self.kernel(coords[0], self.weights, tol, start[0] if start else None)
            return [found], verdicts
        widths = [part.shape[1] for part in coords]
        scales = self.roots.repeat(widths, axis=1)
        joined = np.concatenate([part.transpose(1, 2, 0) for part in coords])
        anchors = joined[:, self.weights.argmax(axis=1), np.arange(len(scales))].T
        joined *= np.ascontiguousarray(scales.T)[:, None]
        kernel = self.kernel
        if self.absent is not None:
            present = (
                (~self.absent).repeat(widths, axis=1).transpose(1, 2, 0).astype(float, order="C")
            )
            kernel = functools.partial(
                flat.solve, gaps=flat.Gaps(present, np.transpose(self.floors).copy())
            )
        first = np.hstack(start) * scales if start else None
        found, verdicts = kernel(joined.transpose(2, 0, 1), self.weights, tol, first)
        # A constant coordinate comes back exactly.
        found = np.where(found == anchors * scales, anchors, found / scales)
        return np.split(found, np.cumsum(widths)[:-1], axis=1), verdicts

    def descend(self, start: list[Array] | None, measured: bool = True) -> Minima:
        """Return the minima below a start. On flat products `squares` comes only if `measured`."""
        if all(factor.flat for factor in self.factors):
            coords = [rows.swapaxes(1, 2) for rows in self.embedded]
            found, verdicts = self.tangent_medians(coords, start, self.tol)
            return Minima(
                found, verdicts, self.squares(coords, found, verdicts) if measured else np.empty(0)
            )
        pairs = enumerate(zip(self.factors, self.embedded, strict=True))
        points = start or [factor.start(rows, self.counted(j)) for j, (factor, rows) in pairs]
        size = len(self.roots)
        squares = np.zeros((len(points), *self.weights.T.shape)).swapaxes(1, 2)
        result = Minima([part.copy() for part in points], np.full(size, flat.UNCERTIFIED), squares)
        left = self
        active = np.arange(size)
        relaxation = np.ones((size, 1))
        previous = None
        for count in range(_MOST_ROUNDS):
            rough = not count and start is None
            reached, settled, moves = left._advance(points, relaxation, previous, rough)
            result.put(active[settled], reached, settled)
            if settled.all():
                break
            if previous is not None:
                ratio = np.einsum("bd,bd->b", moves, previous) / np.einsum(
                    "bd,bd->b", previous, previous
                )
                relaxation = np.clip(relaxation / (1 - np.nan_to_num(ratio)[:, None]), *_RELAXATION)
            points = reached.points
            previous = moves
            if settled.any():
                rest = np.flatnonzero(~settled)
                active, relaxation, previous, *points = (
                    a[rest] for a in (active, relaxation, moves, *points)
                )
                left = left.of(rest)
        return result

    def _advance(
        self, points: list[Array], relaxation: Array, previous: Array | None, rough: bool
    ) -> tuple[Minima, Array, Array]:
        """Return the next points, where those are final, and the weighted moves."""
        (coords, errors) = self.logs(points)
        here = self.origins(points)
        found, verdicts = self.tangent_medians(
            coords, None if rough else here, max(self.tol, rough * _FIRST_TOL)
        )
        moves = [end - origin for end, origin in zip(found, here, strict=True)]
        curved = [j for j, factor in enumerate(self.factors) if not factor.flat]
        weighted = np.hstack([self.roots[:, j, None] * moves[j] for j in curved])
        whole = np.where((verdicts >= 0)[:, None], 1, relaxation)
        terms = zip(self.factors, points, found, strict=True)
        ends = [
            factor.exp(point, end if factor.flat else whole * end) for factor, point, end in terms
        ]
        failed = verdicts == flat.UNCERTIFIED
        if rough:
            return (
                Minima(ends, verdicts, np.zeros((len(ends), *self.weights.shape))),
                failed,
                weighted,
            )
        squares = self.squares(coords, found, verdicts)
        allowed = _LAST_MOVE * self.tol * _spreads(squares, self.roots, self.weights)
        lengths = np.array([np.linalg.norm(move, axis=1) for move in moves])
        if previous is not None:
            rate = np.linalg.norm(weighted, axis=1) / np.linalg.norm(previous, axis=1)
            lengths *= np.fmin(_SPARE * np.maximum(rate, _curvature(squares, self, curved)), 1)
        # A factor whose rows are all the same is exact, whatever its rounding.
        failed |= ~((errors <= allowed) | ((allowed == 0) & (lengths == 0))).all(axis=0)
        verdicts = np.where(failed, flat.UNCERTIFIED, verdicts)
        return Minima(ends, verdicts, squares), (lengths <= allowed).all(axis=0) | failed, weighted


def _curvature(squares: Array, rounds: Rounds, curved: list[int]) -> Array:
    """Return the least rate at which moves are believed to shrink: 1 if no bound is known."""
    if any(rounds.factors[j].model is None for j in curved):
        return np.ones(1)
    # A metric that is scaled down curves more.
    radii = np.minimum([rounds.factors[j].stretch for j in curved], 1)
    return np.einsum("k,kbn,bn->b", 1 / radii, np.sqrt(squares[curved]), rounds.weights) ** 2 / 8


def _spreads(squares: Array, roots: Array, weights: Array) -> Array:
    """Return `QuadraticModel.scales`, shape=[K, B], without the rows on the median."""
    radii = np.sqrt(np.einsum("kbn,kb->bn", squares, np.ascontiguousarray(roots.T**2)))
    inverses = (radii > 0) / (radii + TINY)
    weiszfeld_weights = weights * inverses
    total = weiszfeld_weights.sum(axis=1)
    spreads = np.sqrt(np.einsum("kbn,bn->kb", squares, weiszfeld_weights * inverses)) / total
    # A problem of one row has no spread, and no doubt.
    return np.where(total > 0, spreads, np.inf)
