"""The second-order model of the objective at a point, and its linear algebra.

A vector is *whitened* when it is multiplied by Λ^½, so that the weighted metric is the plain
one.

On a row, the gradient is only that part of the other rows' score which exceeds the row's weight
(Vardi and Zhang, 2000). A Hessian that is too large to form is solved by GMRES (Saad and
Schultz, 1986), whose iterates come from generalised conjugate residuals (Eisenstat, Elman and
Schultz, 1983).
"""

import copy
import functools
import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.linalg import lapack

from geomstats_prodmed._arrays import EPS, Array
from geomstats_prodmed.geometry.product import NormalChart
from geomstats_prodmed.inputs.sample import Sample, check_lazy_dim
from geomstats_prodmed.solver.objective import Request, Sums, WeightDerivatives, chunk_sums

#: Above this dimension, products of the Hessian with vectors cost less than forming the Hessian.
_DENSE_DIM = 128

#: Convergence is judged by a step's length over the rows' spread in each factor. That spread is
#: capped at this many times the point's distance to the manifold's boundary, so that a nearly
#: singular covariance converges in its small eigenvalues too.
_CLEARANCES = 1e3

#: The spread given to a factor whose rows are all equal: as good as 0, but safe to divide by.
_NO_SCALE = 1e-290

#: The relative rounding error of the summed objective.
_SUM_ERROR = 8 * EPS

#: An iterative solve that misses its tolerance still gives a usable step if its relative residual
#: is below this.
_USABLE_RESIDUAL = 1e-5

#: GMRES restarts after it has stored this many search directions.
_MEMORY = 40

#: GMRES runs at most this many cycles, with a restart between them. A Newton system that needs more
#: is better served by more damping.
_RESTARTS = 3


class IndefiniteError(ArithmeticError):
    """The damped Hessian is not positive definite."""


def prefers_dense(sample: Sample) -> bool:
    """Tell whether passes over this sample should form the Hessian."""
    product = sample.product
    if not sample.is_lazy:
        return product.dim <= _DENSE_DIM and all(a.cheap_hessian for a in product.adapters)
    check_lazy_dim(product.dim)
    return True


class QuadraticModel:
    """The objective around a point, from one pass over the data.

    Vectors are in the chart's unweighted coordinates. The Hessian is that of the weighted metric, M
    = -Λ^½ A Λ^-½, with A the Jacobian of the score.

    Attributes
    ----------
    sums : Sums
    roots : array, shape=[dim]
        The diagonal of Λ^½.
    on_row : bool
        Whether some rows coincide with the point.
    gradient : array, shape=[dim]
        The direction of steepest descent, which is 0 at a minimum. It is the score, shortened by
        the weight of any rows on the point.
    gradient_norm : float
        The length of `gradient` in the weighted metric, at most 1.
    scales : array, shape=[K]
        Each factor's spread as seen from the point, √(Σ w d_j² / r²) / Σ (w / r). Outliers cannot
        inflate it.
    moves : array, shape=[K]
        The length of Weiszfeld's step in each factor.
    relative_gradient : float
        The largest ratio of `moves` to `scales`.
    """

    def __init__(self, sample: Sample, request: Request, chart: NormalChart) -> None:
        sums: Sums = sample.reduce(functools.partial(chunk_sums, request, chart))
        self.sums = sums
        self.request = request
        self.chart = chart
        self.product = chart.product
        self.roots = np.sqrt(request.factor_weights)[self.product.owners]
        self.on_row = sums.nearest.radius == 0 and not request.squared
        self.weiszfeld_sum = sums.weiszfeld_sum or 1.0
        self.scales = self.scales_of(sums.spreads, self.weiszfeld_sum)
        self._read_score()

    def _read_score(self) -> None:
        """Set the gradient, its norm and Weiszfeld's step size from the score Σ w u / r.

        If rows lie on the point, the objective has a kink there. The score is then shortened by
        those rows' total weight, down to 0, which gives the shortest subgradient.
        """
        score = self.sums.score
        self.gradient_norm = self.length(score)
        self.gradient = score
        if self.on_row:
            excess = max(self.gradient_norm - self.sums.nearest.weight, 0)
            self.gradient = score * (excess / self.gradient_norm if excess else 0)
            self.gradient_norm = excess
        self.moves = self.product.norms(self.gradient / self.weiszfeld_sum)
        self.relative_gradient = float((self.moves / self.scales).max())

    def with_force(self, force: Array) -> "QuadraticModel":
        """Return the model of the objective less a linear term, which adds `force` to the score."""
        model = copy.copy(self)
        model.sums = replace(self.sums, score=self.sums.score + force)
        model._read_score()
        return model

    @property
    def derivatives(self) -> WeightDerivatives:
        """The `WeightDerivatives` of the pass. Its request must have had `divisors`."""
        assert self.sums.derivatives is not None
        return self.sums.derivatives

    def scales_of(self, spreads: Array, weiszfeld_sum: float) -> Array:
        """Return the factors' `scales`, shape=[K], from the two sums that `Sums` describes."""
        scales = np.minimum(np.sqrt(spreads) / weiszfeld_sum, _CLEARANCES * self.chart.clearance)
        return np.maximum(scales, _NO_SCALE)

    def length(self, vector: Array) -> float:
        """Return the norm of a vector in the weighted metric."""
        whitened = self.roots * vector
        return math.sqrt(whitened @ whitened)

    def relative(self, vector: Array, scales: Array | None = None) -> float:
        """Return a vector's length in spreads: the largest of its factor norms over `scales`."""
        if scales is None:
            scales = self.scales
        return float((self.product.norms(vector) / scales).max())

    @property
    def rounding_error(self) -> float:
        """The weighted length of one rounding error in every factor of the point."""
        return math.sqrt(self.request.factor_weights @ self.chart.resolution**2)

    @property
    def noise(self) -> float:
        """The change in the objective that rounding can cause."""
        rounding_error = self.rounding_error
        if self.request.squared:
            rounding_error *= math.sqrt(2 * self.sums.objective)
        return _SUM_ERROR * self.sums.objective + rounding_error

    def is_above(self, other: "QuadraticModel") -> bool:
        """Tell whether the objective is lower at `other` by more than rounding."""
        return other.sums.objective < self.sums.objective - self.noise

    def apply_deficit(self, whitened: Array) -> Array:
        """Apply `Sums.hessian_deficit` to a vector in whitened coordinates."""
        if self.sums.hessian_deficit is not None:
            return self.sums.hessian_deficit @ whitened
        result = np.zeros_like(whitened)
        for scaled_logs, all_logs, weiszfeld_weights in self.sums.deficit_terms:
            result += self.roots * (scaled_logs @ ((self.roots * whitened) @ scaled_logs))
            for logs, block in zip(all_logs, self.product.blocks, strict=True):
                if not logs.flat:
                    result[block] += logs.curvature_product(weiszfeld_weights, whitened[block])
        return result

    def solve(
        self,
        target: Array,
        diagonal: float,
        share: float = 1.0,
        removed: Array | None = None,
        rtol: float = 0.0,
    ) -> Array:
        """Solve (diagonal · I - share · (hessian_deficit - removed removedᵀ)) x = target.

        Parameters
        ----------
        target : array, shape=[dim], or [dim, m] if the Hessian is dense
            Whitened, as is the solution.
        diagonal : float
            The Weiszfeld sum, times any damping above 1.
        share : float
            1 for Newton's step, and 0 for Weiszfeld's.
        removed : array, shape=[dim], optional
            The term of one row that is to be left out of the Hessian.
        rtol : float
            The tolerance of GMRES. A dense solve is exact.

        Raises
        ------
        IndefiniteError
            If the matrix is not positive definite.
        """
        if share == 0:
            return target / diagonal
        hessian_deficit = self.sums.hessian_deficit
        if hessian_deficit is None:
            return self._solve_by_products(target, diagonal, share, removed, rtol)
        if removed is not None:
            hessian_deficit = hessian_deficit - np.outer(removed, removed)
        matrix = -share * hessian_deficit
        matrix.flat[:: len(matrix) + 1] += diagonal
        # Solve by Cholesky's method, which is accurate in each entry of the solution. So the
        # coordinates of a manifold factor with a tiny weight are not lost in rounding.
        _, solution, failed = lapack.dposv(matrix, target, overwrite_a=True)
        if failed:
            raise IndefiniteError
        return solution

    def _solve_by_products(
        self, target: Array, diagonal: float, share: float, removed: Array | None, rtol: float
    ) -> Array:
        """Solve the damped Newton system by GMRES, using only Hessian-vector products.

        The system is (`diagonal` · I - `share` · D) x = `target`, where the undamped Hessian is
        Σ w / r times I, less D. If `removed` is given, its outer product, which is one row's term,
        is taken out of D. `rtol` is the relative residual at which GMRES stops. Raise
        `IndefiniteError` if GMRES does not converge, or if x is no descent direction.
        """
        # Each factor's coordinates are divided by its spread, so that a factor in small units still
        # counts in the residual. The matrix is then not symmetric, which rules out conjugate
        # gradients.
        units = self.roots * self.scales[self.product.owners]
        units = np.where(self.scales[self.product.owners] > _NO_SCALE, units, units.max())
        size = np.abs(target / units).max()
        if not size:
            return np.zeros_like(target)

        def apply(vector: Array) -> Array:
            whitened = units * vector
            deficit = self.apply_deficit(whitened)
            if removed is not None:
                deficit -= removed * (removed @ whitened)
            return vector - share / diagonal * deficit / units

        rtol = max(rtol, *[adapter.hessian_accuracy for adapter in self.product.adapters])
        found, residual = least_residual(apply, target / units / size, rtol)
        solution = units * found * (size / diagonal)
        if not (residual <= max(rtol, _USABLE_RESIDUAL) and solution @ target > 0):
            raise IndefiniteError
        return solution

    def response_to(self, forces: Array, ridge: float = 0.0) -> Array:
        """Return how the median moves when each column of `forces` is added to the score.

        That is -A⁻¹ forces, shape=[dim, m], or 0 if the median sticks to a row. `ridge` is as in
        `invert`.
        """
        if self.on_row and not self.gradient_norm:
            return np.zeros_like(forces)
        return self.invert(forces, ridge)

    def invert(self, forces: Array, ridge: float = 0.0) -> Array:
        """Return -A⁻¹ forces, shape=[dim, m], where A sums the rows that are off the point.

        `ridge` times the Weiszfeld sum is added to the Hessian's diagonal. A negative ridge tests
        that the Hessian is positive by that margin, and raises `IndefiniteError` if it is not.
        """
        whitened = self.roots[:, None] * forces
        diagonal = self.weiszfeld_sum * (1 + ridge)
        if self.sums.hessian_deficit is not None:
            return self.solve(whitened, diagonal) / self.roots[:, None]
        columns = [self.solve(column, diagonal) for column in whitened.T]
        return np.array(columns).T / self.roots[:, None]


def least_residual(
    apply: Callable[[Array], Array], target: Array, rtol: float
) -> tuple[Array, float]:
    """Solve apply(x) = target by GMRES. Return x, and its residual as a share of the target.

    The iteration ends at `rtol`, or after its last restart. It uses conjugate residuals. SciPy's
    `gmres` spends one more product on each solve and allocates all its vectors first, which matters
    because most solves here take two or three products.
    """
    solution = np.zeros_like(target)
    residual = target.copy()
    target_norm = math.sqrt(target @ target)
    residual_norm = target_norm
    known: list[tuple[Array, Array]] = []
    for _ in range(_MEMORY * _RESTARTS):
        if residual_norm <= rtol * target_norm:
            break
        direction = residual.copy()
        image = apply(residual)
        for old_direction, old_image in known:
            overlap = old_image @ image
            direction -= overlap * old_direction
            image -= overlap * old_image
        length = math.sqrt(image @ image)
        if not length > 0:
            break
        direction /= length
        image /= length
        step = image @ residual
        solution += step * direction
        residual -= step * image
        residual_norm = math.sqrt(residual @ residual)
        if len(known) < _MEMORY:
            known.append((direction, image))
        else:
            known = []
    return solution, residual_norm / (target_norm or 1)
