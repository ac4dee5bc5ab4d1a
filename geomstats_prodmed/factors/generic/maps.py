"""A geomstats metric's maps on NumPy rows, with its failures made visible."""

import numpy as np
from geomstats.geometry.invariant_metric import BiInvariantMetric
from geomstats.geometry.lie_group import MatrixLieGroup
from geomstats.geometry.manifold import Manifold
from geomstats.geometry.positive_lower_triangular_matrices import UnitNormedRowsPLTMatrices
from geomstats.geometry.quotient_metric import QuotientMetric
from geomstats.geometry.rank_k_psd_matrices import RankKPSDMatrices
from geomstats.geometry.riemannian_metric import RiemannianMetric
from geomstats.geometry.spd_matrices import SPDMatrices
from geomstats.geometry.symmetric_matrices import SymmetricHollowMatrices

from geomstats_prodmed._arrays import Array
from geomstats_prodmed._foreign import manifold_of, total_space_of
from geomstats_prodmed.factors.frames import LogError, OutsideError, call
from geomstats_prodmed.factors.spd.symmetric import symmetric_part

#: The exceptions that a call of geomstats can raise at points where its formula does not hold.
FAILURES = (ValueError, TypeError, ArithmeticError, RuntimeError)

#: A row on the cut locus is moved by about this share of its largest entry, so that geomstats can
#: take its log.
_NUDGE = 1e-4

#: Some of geomstats' logs wrongly return 0 on the cut locus. A row x is suspected of that if its
#: log at p is below this share of x - p, both measured by their largest entry.
_VANISHED = 1e-6

#: A row x with a log near 0 is suspected of lying on the cut locus of p only if x - p is above this
#: share of p, both measured by their largest entry.
_OFFSET = 0.01

#: A row x with a log near 0 is taken to lie on the cut locus of p if, after x is moved slightly,
#: its log is above this share of x - p, both measured by their largest entry.
_RESTORED = 0.1

#: The manifold's dimension can be found as the rank of the projection onto a tangent space. Its
#: singular values are 0 or about 1, and those above this threshold are counted.
_RANK_THRESHOLD = 1e-6


def pattern(*shape: int) -> Array:
    """Return fixed numbers in general position. Unlike seeded random ones, they never change."""
    return np.cos(np.arange(1.0, np.prod(shape) + 1) ** 2).reshape(shape)


def orthonormal_span(spanning: Array, dim: int) -> Array:
    """Return `dim` orthonormal flat vectors that span the same space as `spanning`.

    The basis is the one nearest to the fixed vectors of `pattern`. Singular vectors would not do:
    where singular values tie, rounding chooses them.
    """
    span = np.linalg.svd(spanning.reshape(len(spanning), -1), full_matrices=False)[2][:dim]
    left, _, right = np.linalg.svd(pattern(*span.shape) @ span.T)
    return left @ right @ span


def sizes(rows: Array) -> Array:
    """Return each row's largest entry in absolute value."""
    return np.abs(rows).reshape(len(rows), -1).max(axis=1)


class _Unsupported(NotImplementedError, TypeError):
    """Geomstats lacks a map that the median needs."""


class GeomstatsMaps:
    """The maps of one geomstats metric, on NumPy rows.

    Attributes
    ----------
    total : Manifold or None
        For a quotient, the space that is divided by a group.
    dim : int
        The true dimension. geomstats reports that of a quotient's total space, infinity for
        functions on a grid, and a wrong one for two spaces of matrices.
    """

    def __init__(self, metric: RiemannianMetric) -> None:
        self.metric = metric
        self.space = manifold_of(metric)
        self.shape = manifold_of(metric).shape
        total = total_space_of(metric) if isinstance(metric, QuotientMetric) else None
        self.total = total if type(total) is type(self.space) else None
        self.dim = self.space.dim
        if isinstance(self.space, RankKPSDMatrices):
            self.dim = self.space.rank * (2 * self.space.n - self.space.rank + 1) // 2
        elif isinstance(self.space, UnitNormedRowsPLTMatrices):
            self.dim = self.space.n * (self.space.n - 1) // 2
        if self.total is not None or self.dim == np.inf:
            try:
                point = call(self.level_set.projection, pattern(*self.shape))
                spanning = self.tangent_axes(point).reshape(point.size, -1)
            except NotImplementedError as error:
                raise self.unsupported(error) from None
            self.dim = int(np.linalg.matrix_rank(spanning, _RANK_THRESHOLD))

    def rows(self, array: Array) -> Array:
        """Give an array the shape [n, *shape]: geomstats drops a leading axis of length 1."""
        return array.reshape(-1, *self.shape)

    @property
    def level_set(self) -> Manifold:
        """The manifold that projects points and vectors.

        A quotient's own projections fail under a scaled metric, so its total space stands in.
        """
        return self.space if self.total is None else self.total

    def tangent_axes(self, point: Array) -> Array:
        """Return the ambient axes projected to the tangent space, shape=[size, *shape]."""
        vectors = self.rows(np.eye(point.size))
        if isinstance(self.space, RankKPSDMatrices | SymmetricHollowMatrices):
            # For low-rank PSD matrices and symmetric hollow matrices, geomstats' projection onto
            # the tangent space does not symmetrise, or gets the point's null space wrong. So the
            # vectors are symmetrised here, and for low rank they are also projected here.
            vectors = symmetric_part(vectors)
        if isinstance(self.space, RankKPSDMatrices):
            null = np.linalg.eigh(point)[1][:, : -self.space.rank]
            return vectors - null @ (null.T @ vectors @ null) @ null.T
        vectors = call(self.level_set.to_tangent, vectors, point)
        if self.total is not None:
            vectors = call(self.total.fiber_bundle.horizontal_projection, vectors, point)
        return self.rows(vectors)

    def inner_products(self, vectors: Array, other: Array, point: Array) -> Array:
        """Return the products of tangent vectors, horizontal ones in a quotient, with another."""
        metric = self.metric if self.total is None else self.total.metric
        return call(metric.inner_product, vectors, other, point).reshape(-1)

    def like(self, rows: Array, others: Array) -> Array:
        """Return each row in its equivalent form that is nearest to its match in `others`."""
        aligner = self.metric if self.total is None else self.total.fiber_bundle
        if hasattr(aligner, "align"):
            return self.rows(call(aligner.align, rows, others))
        return self.rows(call(self.space.regularize, rows))

    def exp(self, vectors: Array, point: Array) -> Array:
        """Return geomstats' exp, or raise `OutsideError`."""
        try:
            points = self.rows(call(self.metric.exp, vectors, point))
        except (NotImplementedError, AttributeError) as error:
            raise self.unsupported(error) from None
        except FAILURES:
            raise OutsideError from None
        if not np.isfinite(points).all():
            raise OutsideError
        if isinstance(self.space, SPDMatrices):
            return symmetric_part(points)
        return points

    def _log(self, rows: Array, point: Array) -> Array:
        """Return geomstats' Riemannian logs of the rows at `point`.

        For rotation matrices that are all near `point`, the Lie group's logarithm is used instead.
        It has the same value, and does not fail at nearly equal rotations.
        """
        is_group = type(self.metric) is BiInvariantMetric and isinstance(self.space, MatrixLieGroup)
        if not (is_group and np.abs(rows - point).max() < 1 / len(point)):
            return call(self.metric.log, rows, point)
        # geomstats' Riemannian log on SO(n) mistakes nearly equal rotations for opposite ones, and
        # refuses them. So the Lie group's logarithm is used for rows near the base point.
        logs = call(MatrixLieGroup.log, rows, point)
        return call(self.space.to_tangent, logs, point)

    def raw_log(self, rows: Array, point: Array) -> Array | None:
        """Return geomstats' logs, or None if any of them fails."""
        try:
            logs = self.rows(self._log(rows, point))
        except (NotImplementedError, AttributeError) as error:
            raise self.unsupported(error) from None
        except FAILURES:
            return None
        return logs if np.isfinite(logs).all() else None

    def _neighbours_log(self, row: Array, point: Array) -> Array | None:
        """Return the log at `point` of a slightly moved copy of `row`, or None if that fails.

        This replaces the log of a row on the cut locus, where any of its several shortest geodesics
        will do.
        """
        nudge = _NUDGE * np.abs(row).max() * pattern(*row.shape)
        try:
            moved = self.exp(call(self.level_set.to_tangent, nudge, row), row)
        except FAILURES:
            return None
        return self.raw_log(moved, point)

    def log(self, rows: Array, point: Array) -> tuple[Array, Array]:
        """Return the logs of the rows at a point, never NaN, and which are on its cut locus."""
        logs = self.raw_log(rows, point)
        on_cut = np.zeros(len(rows), dtype=bool)
        if logs is None and len(rows) > 1:
            # geomstats' log has failed for at least one row. Bisect the rows to find out which.
            halves = [self.log(half, point) for half in np.array_split(rows, 2)]
            return np.concatenate([h[0] for h in halves]), np.concatenate([h[1] for h in halves])
        if logs is None:
            logs = self._neighbours_log(rows[0], point)
            if logs is None:
                raise self.inaccurate(rows[0])
            return logs, ~on_cut
        # Some metrics wrongly give the log 0 on the cut locus. In a quotient space, the log 0 is
        # right for a row that is another representative of `point`. To tell these cases apart, the
        # row is moved slightly: its log then becomes long only if it was on the cut locus.
        offsets = sizes(rows - point)
        suspect = (sizes(logs) < _VANISHED * offsets) & (offsets > _OFFSET * np.abs(point).max())
        for k in np.flatnonzero(suspect):
            other = self._neighbours_log(rows[k], point)
            if other is not None and np.abs(other).max() > _RESTORED * offsets[k]:
                logs[k] = other[0]
                on_cut[k] = True
        return logs, on_cut

    def unsupported(self, error: Exception) -> NotImplementedError:
        """Return the error for a space that lacks one of the maps."""
        if isinstance(error, _Unsupported):
            return error
        return _Unsupported(
            f"There is no median on {type(self.space).__name__} under "
            f"{type(self.metric).__name__}: it needs exp, log, inner_product and to_tangent, and "
            f"under this backend geomstats lacks one ({error!r}). Choose another metric or backend."
        )

    def inaccurate(self, row: Array) -> LogError:
        """Return the error for a row that geomstats' maps cannot reach."""
        return LogError(
            f"geomstats' {type(self.metric).__name__} gives no accurate log: its exp does not undo "
            "its log. The rows may be too far apart, too close together, or too small or "
            "ill-conditioned for its formulas. Drop extreme rows, bring the data nearer to unit "
            "size, or choose another metric.",
            row,
        )
