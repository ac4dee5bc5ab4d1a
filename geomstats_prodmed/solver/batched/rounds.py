"""Local minima of a block of problems on any product, in rounds.

Each round takes the rows' logs at the current points, finds the Euclidean medians of those
logs, and moves there by exp. A fixed point of that map is a local minimum on the manifold.
"""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from geomstats_prodmed._arrays import TINY, Array
from geomstats_prodmed.factors.batched import BatchedMaps
from geomstats_prodmed.solver.batched import flat

#: If all rows lie within this share of the injectivity radius from a local minimum, that is the
#: only minimum (Afsari, 2011).
CONVEX = 0.25

#: The most iterations of a descent, each of which moves to the Euclidean median of the rows' logs.
#: A problem that needs more is strongly curved. It is left to the general solver, whose Newton
#: steps allow for curvature.
_MOST_ROUNDS = 30

#: A descent has converged once its move in each factor is at most this share of `tol`, in units of
#: the rows' spread in that factor. The distance left to the minimum is at most a few such moves.
_LAST_MOVE = 0.2

#: A descent also stops if its next move is predicted to be within the tolerance. The predicted
#: length is the last move's, times the ratio of the last move to the one before, times this safety
#: factor.
_SPARE = 4

#: The first iteration takes its logs far from the median, so the Euclidean median of those logs
#: needs no finer tolerance than this.
_FIRST_TOL = 1e-3

#: The bounds of the relaxation factor by which each move of a descent is multiplied. The factor is
#: estimated from the last two moves, and makes up for the curvature that a tangent space ignores.
_RELAXATION = (0.25, 2.0)

#: A function that finds the Euclidean medians of a block of problems, as `flat.solve` does.
Kernel = Callable[[Array, Array, float, Array | None], tuple[Array, Array]]


@dataclass(frozen=True)
class Minima:
    """The local minima of B problems.

    Attributes
    ----------
    points : list of arrays, shape=[B, ...]
        By factor, in the embedding of its `BatchedMaps`.
    statuses : array of int, shape=[B]
        As `flat` defines them.
    squares : array, shape=[K, B, n]
        The squared distances to the rows, without factor weights.
    """

    points: list[Array]
    statuses: Array
    squares: Array

    def put(self, places: Array, other: "Minima", chosen: Array | slice = slice(None)) -> None:
        """Overwrite the minima at `places` by the `chosen` ones of `other`."""
        for whole, part in zip(self.points, other.points, strict=True):
            whole[places] = part[chosen]
        self.statuses[places] = other.statuses[chosen]
        self.squares[:, places] = other.squares[:, chosen]


def chosen_of(array: Array, chosen: Array) -> Array:
    """Return `array[chosen]`, in Fortran's memory order if the array has that order."""
    if array.flags.f_contiguous:
        return array.T.take(chosen, axis=-1).T
    return array[chosen]


@dataclass(frozen=True)
class Rounds:
    """B weighted samples of n rows each, under factor weights of their own.

    Attributes
    ----------
    factors : sequence of BatchedMaps
    embedded : list of arrays, shape=[B, n, ...]
        The rows, by factor.
    weights : array, shape=[B, n]
        They sum to 1 in each problem. Rows of weight 0 must still be valid points.
    roots : array, shape=[B, K]
        The square roots of the factor weights.
    tol : float
    kernel : callable
        Solves the Euclidean problems in the tangent spaces.
    absent : array of bool, shape=[B, K, n], optional
        The factors that rows lack. `embedded` must hold valid points there too.
    scales : array, shape=[B, K], optional
        The distances that stand in for absent factors.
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
        """Return the problems whose numbers are `chosen`."""
        return replace(
            self,
            embedded=[chosen_of(rows, chosen) for rows in self.embedded],
            weights=chosen_of(self.weights, chosen),
            roots=self.roots[chosen],
            absent=None if self.absent is None else self.absent[chosen],
            scales=None if self.scales is None else self.scales[chosen],
        )

    def counted(self, j: int) -> Array:
        """Return the weights, with 0 for the rows that lack factor j."""
        return self.weights if self.absent is None else self.weights * ~self.absent[:, j]

    @property
    def absent_squares(self) -> Array | float:
        """What the absent factors add to each row's squared distance, shape=[B, n]."""
        if self.absent is None or self.scales is None:
            return 0.0
        return np.einsum("bkn,bk->bn", self.absent, (self.roots * self.scales) ** 2)

    def squares(self, coords: list[Array], found: list[Array], statuses: Array) -> Array:
        """Return the squared distances, shape=[K, B, n], from the logs to their medians.

        `coords` holds the logs by factor, and `found` and `statuses` are the results of
        `tangent_medians`.
        """
        on_row = np.flatnonzero(statuses >= 0)
        squares = []
        for part, centres in zip(coords, found, strict=True):
            centres = centres.T.copy()
            centres[:, on_row] = part[on_row, :, statuses[on_row]].T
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
        """Return each point's coordinates in its own `logs`: 0, or in a flat factor the point."""
        pairs = zip(self.factors, points, strict=True)
        return [p if factor.flat else np.zeros((len(p), factor.width)) for factor, p in pairs]

    def tangent_medians(
        self, coords: list[Array], start: list[Array] | None, tol: float
    ) -> tuple[list[Array], Array]:
        """Solve in the tangent spaces. Return the medians by factor, and the statuses."""
        if len(coords) == 1:
            found, statuses = self.kernel(coords[0], self.weights, tol, start[0] if start else None)
            return [found], statuses
        widths = [part.shape[1] for part in coords]
        scales = self.roots.repeat(widths, axis=1)
        joined = np.concatenate([part.transpose(1, 2, 0) for part in coords])
        anchors = joined[:, self.weights.argmax(axis=1), np.arange(len(scales))].T
        joined *= np.ascontiguousarray(scales.T)[:, None]
        kernel = self.kernel
        if self.absent is not None:
            present = (~self.absent).repeat(widths, axis=1).transpose(1, 2, 0)
            absent_squares = np.transpose(self.absent_squares).copy()
            absences = flat.Absences(present.astype(float, order="C"), absent_squares)
            kernel = functools.partial(flat.solve, absences=absences)
        first = np.hstack(start) * scales if start else None
        found, statuses = kernel(joined.transpose(2, 0, 1), self.weights, tol, first)
        # Undo the scaling of the coordinates by the square roots of the factor weights. Where a
        # median's coordinate equals that of the row of largest weight, copy it from that row, so
        # that scaling and unscaling leave no rounding error.
        found = np.where(found == anchors * scales, anchors, found / scales)
        return np.split(found, np.cumsum(widths)[:-1], axis=1), statuses

    def descend(self, start: list[Array] | None, measured: bool = True) -> Minima:
        """Return the minima below a start, or below a default one.

        On a flat product, `Minima.squares` is computed only if `measured`.
        """
        if all(factor.flat for factor in self.factors):
            coords = [rows.swapaxes(1, 2) for rows in self.embedded]
            found, statuses = self.tangent_medians(coords, start, self.tol)
            squares = self.squares(coords, found, statuses) if measured else np.empty(0)
            return Minima(found, statuses, squares)
        pairs = enumerate(zip(self.factors, self.embedded, strict=True))
        points = start or [factor.start(rows, self.counted(j)) for j, (factor, rows) in pairs]
        size = len(self.roots)
        squares = np.zeros((len(points), *self.weights.T.shape)).swapaxes(1, 2)
        result = Minima([part.copy() for part in points], np.full(size, flat.UNCERTIFIED), squares)
        unfinished = self
        active = np.arange(size)
        relaxation = np.ones((size, 1))
        previous = None
        for count in range(_MOST_ROUNDS):
            is_rough = count == 0 and start is None
            reached, is_final, moves = unfinished._advance(points, relaxation, previous, is_rough)
            result.put(active[is_final], reached, is_final)
            if is_final.all():
                break
            if previous is not None:
                # Moves that shrink by the ratio q add up to 1 / (1 - q) times the first one. So
                # scale the next move by that factor, to go the whole way at once.
                overlaps = np.einsum("bd,bd->b", moves, previous)
                ratios = np.nan_to_num(overlaps / np.einsum("bd,bd->b", previous, previous))
                relaxation = np.clip(relaxation / (1 - ratios[:, None]), *_RELAXATION)
            points = reached.points
            previous = moves
            if is_final.any():
                rest = np.flatnonzero(~is_final)
                active = active[rest]
                relaxation = relaxation[rest]
                previous = moves[rest]
                points = [part[rest] for part in points]
                unfinished = unfinished.of(rest)
        return result

    def _advance(
        self, points: list[Array], relaxation: Array, previous: Array | None, is_rough: bool
    ) -> tuple[Minima, Array, Array]:
        """Do one iteration: move each point to the Euclidean median of the rows' logs there.

        Parameters
        ----------
        points : list of arrays, shape=[B, ...]
            The current iterates, by factor.
        relaxation : array, shape=[B, 1]
            Multiplies the moves in curved factors, to speed up convergence.
        previous : array, shape=[B, n_curved], or None
            The `moves` that the last iteration returned. They serve to predict convergence.
        is_rough : bool
            Whether this is the first iteration from a default start. It is solved to a coarse
            tolerance, so no problem can converge in it.

        Returns
        -------
        reached : Minima
            The new iterates.
        is_final : array of bool, shape=[B]
            Whether each problem has converged or failed.
        moves : array, shape=[B, n_curved]
            The steps in the n_curved coordinates of the curved factors, before relaxation, times
            the square roots of the factor weights.
        """
        coords, errors = self.logs(points)
        here = self.origins(points)
        if is_rough:
            found, statuses = self.tangent_medians(coords, None, max(self.tol, _FIRST_TOL))
        else:
            found, statuses = self.tangent_medians(coords, here, self.tol)
        moves = [end - origin for end, origin in zip(found, here, strict=True)]
        curved = [j for j, factor in enumerate(self.factors) if not factor.flat]
        weighted = np.hstack([self.roots[:, j, None] * moves[j] for j in curved])
        # A move onto a row is not multiplied by the relaxation factor, so that it ends exactly on
        # the row.
        multiples = np.where((statuses >= 0)[:, None], 1, relaxation)
        ends = []
        for factor, point, end in zip(self.factors, points, found, strict=True):
            ends.append(factor.exp(point, end if factor.flat else multiples * end))
        has_failed = statuses == flat.UNCERTIFIED
        if is_rough:
            unmeasured = np.zeros((len(ends), *self.weights.shape))
            return Minima(ends, statuses, unmeasured), has_failed, weighted

        squares = self.squares(coords, found, statuses)
        allowed = _LAST_MOVE * self.tol * _spreads(squares, self.roots, self.weights)
        lengths = np.array([np.linalg.norm(move, axis=1) for move in moves])
        if previous is not None:
            rate = np.linalg.norm(weighted, axis=1) / np.linalg.norm(previous, axis=1)
            lengths *= np.fmin(_SPARE * np.maximum(rate, _least_rate(squares, self, curved)), 1)
        # Leave a problem to the general solver if the rounding error of its logs exceeds the move
        # length that counts as converged. A factor whose rows are all the same is exempt, since
        # that length is 0 there.
        is_constant = (allowed == 0) & (lengths == 0)
        has_failed |= ~((errors <= allowed) | is_constant).all(axis=0)
        statuses = np.where(has_failed, flat.UNCERTIFIED, statuses)
        is_final = (lengths <= allowed).all(axis=0) | has_failed
        return Minima(ends, statuses, squares), is_final, weighted


def objectives(squares: Array, roots: Array, weights: Array) -> Array:
    """Return each problem's objective, the weighted sum of its distances to the rows.

    `squares`, shape=[K, B, n], holds the squared distances in each factor, and `roots` the square
    roots of the factor weights.
    """
    radii = np.sqrt(np.einsum("kbn,bk->bn", squares, roots**2))
    return np.einsum("bn,bn->b", radii, weights)


def _least_rate(squares: Array, rounds: Rounds, curved: list[int]) -> Array:
    """Return a floor for the ratio of a move's length to the previous move's, shape=[B].

    Curvature makes that ratio about θ² / 8, where θ is the mean angle from the iterate to the rows.
    A smaller observed ratio may be luck, and is not trusted to predict convergence.

    `squares` holds the rows' squared distances by factor, `rounds` the problems, and `curved` the
    numbers of the curved factors. The floor is 1 unless all of those are spheres or projective
    spaces.
    """
    if any(rounds.factors[j].model is None for j in curved):
        return np.ones(1)
    # A sphere whose metric is scaled down has a smaller radius, and so more curvature.
    radii = np.minimum([rounds.factors[j].stretch for j in curved], 1)
    return np.einsum("k,kbn,bn->b", 1 / radii, np.sqrt(squares[curved]), rounds.weights) ** 2 / 8


def _spreads(squares: Array, roots: Array, weights: Array) -> Array:
    """Return the rows' spread in each factor, which is the tolerance's unit, shape=[K, B].

    That is √(Σ w d² / r²) / Σ (w / r), as in `QuadraticModel.scales`. A row has the weight w. Its
    distance from the median is r in the product, and d in the factor, and `squares` holds d². Rows
    on the median are left out. `roots` holds the square roots of the factor weights.
    """
    radii = np.sqrt(np.einsum("kbn,kb->bn", squares, np.ascontiguousarray(roots.T**2)))
    inverses = (radii > 0) / (radii + TINY)
    weiszfeld_weights = weights * inverses
    total = weiszfeld_weights.sum(axis=1)
    spreads = np.sqrt(np.einsum("kbn,bn->kb", squares, weiszfeld_weights * inverses)) / total
    # A problem whose rows all lie on the median is solved exactly, so any move is short enough.
    return np.where(total > 0, spreads, np.inf)
