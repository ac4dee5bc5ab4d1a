"""Medians of many small sets of tangent vectors, which moving windows need.

Such vectors are computed, so they are often degenerate. Rows that are equal in exact arithmetic
differ by their rounding, and a track that keeps its course puts all rows on one line. The
batched solvers cannot certify a median in either case. Each remedy here gives the same result
if the axes are rotated, as a median must.
"""

from dataclasses import dataclass

import numpy as np

from geomstats_prodmed._arrays import EPS, TINY, Array
from geomstats_prodmed.factors.euclidean import EuclideanAdapter, FlatMaps
from geomstats_prodmed.factors.validation import absent_rows
from geomstats_prodmed.geometry.product import flat_product
from geomstats_prodmed.inputs.sample import MemorySample
from geomstats_prodmed.solver.batched.flat import on_line
from geomstats_prodmed.solver.batched.problems import Problems, Proposal
from geomstats_prodmed.solver.median import median
from geomstats_prodmed.solver.newton import Limits

#: Rows that differ only by rounding errors are made equal by snapping them to a grid whose spacing
#: is this many rounding errors. Two rows that are one rounding error apart stay distinct with a
#: probability of only 1 / this.
_GRID_ROUNDINGS = 64


def weighted_middle(values: Array, weights: Array) -> Array:
    """Return the weighted medians of numbers, shape=[B, n] to [B], midway where they tie."""
    shares = weights / (weights.sum(axis=1, keepdims=True) + TINY)
    return on_line(values, shares)[0][:, 0]


@dataclass(frozen=True)
class VectorMedians:
    """Finds the medians of B sets of n vectors each.

    Attributes
    ----------
    factor_weights : array, shape=[K]
    absent_scales : array, shape=[K], or None
        The distance that stands in for each factor in a row that lacks it.
    tol : float
    compiled : bool
        Whether numba's kernel is used.
    """

    factor_weights: Array
    absent_scales: Array | None
    tol: float
    compiled: bool

    def solve(
        self, parts: list[Array], weights: Array, rounding_errors: Array, spreads: bool = True
    ) -> Proposal:
        """Return the medians by factor, and if asked for, their spreads.

        Parameters
        ----------
        parts : list of arrays, shape=[B, n, width]
            NaN where a row lacks a factor.
        weights : array, shape=[B, n]
        rounding_errors : array, shape=[K, B]
            The distance within which rows may differ only by their arithmetic.
        spreads : bool
        """
        found = self._by_kernel(parts, weights, spreads)
        left = np.flatnonzero(~found.certified)
        if not len(left):
            return found
        parts = [part[left] for part in parts]
        weights = weights[left]
        points = self._degenerate(parts, weights, rounding_errors[:, left])
        for j, (part, point) in enumerate(zip(parts, points, strict=True)):
            found.points[j][left] = point
            if spreads:
                lengths = np.linalg.norm(np.nan_to_num(part) - point[:, None], axis=2)
                found.spreads[:, left, j] = weighted_middle(lengths, _counted(part, weights))
        return found

    def _by_kernel(self, parts: list[Array], weights: Array, spreads: bool) -> Proposal:
        """Solve for the medians of many sets of vectors at once, with NumPy or numba.

        `parts` holds the vectors by factor, shape=[n_sets, n, width], and `weights` are the rows'.
        `spreads` asks also for the rows' median distances from each median. The result's
        `certified` flags the sets whose median the solver could verify.
        """
        maps = [FlatMaps(EuclideanAdapter(part.shape[2])) for part in parts]
        size = len(weights)
        scales = None if self.absent_scales is None else np.tile(self.absent_scales, (size, 1))
        problems = Problems(maps, parts, weights, self.tol, self.compiled, absent_scales=scales)
        return problems.medians(np.tile(self.factor_weights, (size, 1)), None, spreads)

    def _degenerate(self, parts: list[Array], weights: Array, errors: Array) -> list[Array]:
        """Return the medians of the sets of vectors on which the vectorised solver failed.

        Such sets typically lie on a line, or have rows that are equal up to rounding. `parts` holds
        the vectors by factor, shape=[B, n, width], for B sets. `errors`, shape=[K, B], bounds the
        rounding error in each factor of each set.
        """
        # If a set's rows lie on one line, their coordinate-wise median is their geometric median.
        points = [_coordinate_medians(part, weights) for part in parts]
        left = np.flatnonzero(~self._is_collinear(parts, points, weights, errors))
        if not len(left):
            return points

        # Snapping the rows to a fine grid turns those that differ only by rounding errors into
        # exact copies, which the vectorised solver can handle.
        snapped = []
        for part, point, error in zip(parts, points, errors, strict=True):
            centres = point[left, None]
            steps = _GRID_ROUNDINGS * error[left, None, None] + TINY
            snapped.append(centres + steps * np.round((part[left] - centres) / steps))
        second_try = self._by_kernel(snapped, weights[left], False)
        for point, found in zip(points, second_try.points, strict=True):
            point[left[second_try.certified]] = found[second_try.certified]

        for k in left[~second_try.certified]:
            self._by_general_solver([part[k] for part in parts], weights[k], [p[k] for p in points])
        return points

    def _is_collinear(
        self, parts: list[Array], points: list[Array], weights: Array, errors: Array
    ) -> Array:
        """Flag the sets whose rows all lie on one line through that set's entry of `points`.

        `parts` holds the rows as vectors by factor, shape=[B, n, width], for B sets. `errors`,
        shape=[K, B], are the rounding errors that are allowed for. A set is not flagged if only
        some of its rows lack a factor.
        """
        is_collinear = np.ones(len(weights), dtype=bool)
        offsets = []
        for part, point, root in zip(parts, points, np.sqrt(self.factor_weights), strict=True):
            counts = _counted(part, weights) > 0
            # A missing factor adds a constant to a row's squared distance. Rows on a line count as
            # collinear only if that constant is the same for all: either every row has the factor
            # or none does.
            is_collinear &= (counts == (weights > 0)).all(axis=1) | ~counts.any(axis=1)
            offsets.append(root * np.where(counts[:, :, None], part - point[:, None], 0))
        joined = np.concatenate(offsets, axis=2)
        lengths = np.linalg.norm(joined, axis=2)
        problems = np.arange(len(joined))
        longest = lengths.argmax(axis=1)
        axes = joined[problems, longest] / (lengths[problems, longest, None] + TINY)
        across = joined - np.einsum("bnd,bd->bn", joined, axes)[:, :, None] * axes[:, None]
        allowed = (
            np.sqrt(self.factor_weights @ errors**2)[:, None] + _GRID_ROUNDINGS * EPS * lengths
        )
        return is_collinear & (np.linalg.norm(across, axis=2) <= allowed).all(axis=1)

    def _by_general_solver(self, parts: list[Array], weights: Array, point: list[Array]) -> None:
        """Solve for the median of one set of vectors with the single-sample solver.

        This is the slow last resort when the vectorised solver fails. `parts` holds the vectors by
        factor. `point` holds the starting point by factor, and is overwritten with the median.
        """
        factors = [j for j, part in enumerate(parts) if weights @ ~absent_rows(part) > 0]
        product = flat_product([parts[j].shape[1] for j in factors])
        if self.absent_scales is not None:
            product.absent_scales = self.absent_scales[factors]
        rows = weights > 0
        sample = MemorySample.of(product, [parts[j][rows] for j in factors], weights[rows])
        start = [point[j].copy() for j in factors]
        found = median(sample, self.factor_weights[factors], Limits(self.tol), start)
        for j, part in zip(factors, found.point, strict=True):
            point[j][:] = part


def _counted(part: Array, weights: Array) -> Array:
    """Return the row weights, set to 0 where the factor's vectors in `part` are missing."""
    return weights * ~absent_rows(part, 2)


def _coordinate_medians(part: Array, weights: Array) -> Array:
    """Return the median of each coordinate of one factor, shape=[B, width].

    `part`, shape=[B, n, width], holds the factor's vectors in B sets of n rows.
    """
    counted = _counted(part, weights)
    columns = np.moveaxis(np.nan_to_num(part), 2, 0)
    return np.column_stack([weighted_middle(column, counted) for column in columns])
