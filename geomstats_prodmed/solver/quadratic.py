"""The second-order model of the objective at a point, and its linear algebra.

On a row, the score counts only by as much as it exceeds that row's weight (Vardi and Zhang, 2000).
A Hessian that is too large to form is solved by GMRES (Saad and Schultz, 1986), whose iterates
come from generalised conjugate residuals (Eisenstat, Elman and Schultz, 1983).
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
from geomstats_prodmed.solver.objective import Request, Slopes, Sums, chunk_sums

#: Above this dimension, Hessian-vector products beat forming the Hessian.
_DENSE_DIM = 128


#: Near the edge of the SPD cone small eigenvalues must converge too, so no scale exceeds
#: this many clearances.
_CLEARANCES = 1e3

#: The scale of a constant factor: as good as 0, but safe to divide by.
_NO_SCALE = 1e-290

#: The relative error of the summed objective.
_SUM_ERROR = 8 * EPS

#: A solve that misses its tolerance is still good for a step with this residual.
_USABLE_RESIDUAL = 1e-5

#: The iterative solver keeps this many directions at once.
_MEMORY = 40
#: It may drop them and start afresh this often. A system that needs more is better served by more
#: damping.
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

    Vectors are in the chart's unweighted coordinates. The Hessian is that of the
    weighted metric, M = -Λ^½ A Λ^-½, with A the Jacobian of the score.

    Attributes
    ----------
    roots : array, shape=[dim]
        The diagonal of Λ^½.
    on_sample : bool
        Whether rows coincide with the point.
    gradient : array, shape=[dim]
        The score, less what coincident rows can hold back: 0 at a minimum.
    scales : array, shape=[K]
        Each factor's spread as seen from here, which outliers cannot inflate.
    moves : array, shape=[K]
        The length of a Weiszfeld step in each factor.
    imbalance : float
        The longest of them in units of `scales`.
    """

    def __init__(self, sample: Sample, request: Request, chart: NormalChart) -> None:
        sums: Sums = sample.reduce(functools.partial(chunk_sums, request, chart))
        self.sums = sums
        self.request = request
        self.chart = chart
        self.product = product = chart.product
        self.roots = np.sqrt(request.factor_weights)[product.owners]
        self.on_sample = sums.nearest.radius == 0 and not request.squared
        self.weiszfeld_sum = sums.weiszfeld_sum or 1.0
        self.scales = self.scales_of(sums.spreads, self.weiszfeld_sum)
        self._read_score()

    def _read_score(self) -> None:
        """Set the attributes that follow from the score."""
        score = self.sums.score
        self.slope = self.length(score)
        self.gradient = score
        if self.on_sample:
            excess = max(self.slope - self.sums.nearest.weight, 0)
            self.gradient = score * (excess and excess / self.slope)
            self.slope = excess
        self.moves = self.product.norms(self.gradient / self.weiszfeld_sum)
        self.imbalance = float((self.moves / self.scales).max())

    def with_force(self, force: Array) -> "QuadraticModel":
        """Return the model in which a constant force, shape=[dim], is added to the score."""
        model = copy.copy(self)
        model.sums = replace(self.sums, score=self.sums.score + force)
        model._read_score()
        return model

    @property
    def slopes(self) -> Slopes:
        """The slopes, which the request must have asked for."""
        assert self.sums.slopes is not None
        return self.sums.slopes

    def scales_of(self, spreads: Array, weiszfeld_sum: float) -> Array:
        """Return the lengths against which each factor's steps are measured."""
        scales = np.minimum(np.sqrt(spreads) / weiszfeld_sum, _CLEARANCES * self.chart.clearance)
        return np.maximum(scales, _NO_SCALE)

    def length(self, vector: Array) -> float:
        """Return the norm of a vector in the weighted metric."""
        whitened = self.roots * vector
        return math.sqrt(whitened @ whitened)

    def relative(self, vector: Array, scales: Array | None = None) -> float:
        """Return the largest factor norm of a vector, in units of the scales."""
        scales = self.scales if scales is None else scales
        return float((self.product.norms(vector) / scales).max())

    @property
    def rounding_error(self) -> float:
        """The distance, in the weighted metric, that rounding the point amounts to."""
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

    def soften(self, whitened: Array) -> Array:
        """Apply `Sums.hessian_deficit` to a vector in whitened coordinates."""
        if self.sums.hessian_deficit is not None:
            return self.sums.hessian_deficit @ whitened
        result = np.zeros_like(whitened)
        for directed, all_logs, weiszfeld_weights in self.sums.kept:
            result += self.roots * (directed @ ((self.roots * whitened) @ directed))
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

        All vectors are whitened. With a dense Hessian `target` may be a matrix.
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
        # Cholesky is accurate entry by entry, so a very light factor loses nothing.
        _, solution, failed = lapack.dposv(matrix, target, overwrite_a=True)
        if failed:
            raise IndefiniteError
        return solution

    def _solve_by_products(
        self, target: Array, diagonal: float, share: float, removed: Array | None, rtol: float
    ) -> Array:
        # In units of each factor's spread, where no block is negligible. That
        # breaks the symmetry that conjugate gradients would need.
        units = self.roots * self.scales[self.product.owners]
        units = np.where(self.scales[self.product.owners] > _NO_SCALE, units, units.max())
        size = np.abs(target / units).max()
        if not size:
            return np.zeros_like(target)

        def apply(vector: Array) -> Array:
            whitened = units * vector
            softened = self.soften(whitened)
            if removed is not None:
                softened -= removed * (removed @ whitened)
            return vector - share / diagonal * softened / units

        rtol = max(rtol, *[adapter.hessian_accuracy for adapter in self.product.adapters])
        found, left = least_residual(apply, target / units / size, rtol)
        solution = units * found * (size / diagonal)
        if not (left <= max(rtol, _USABLE_RESIDUAL) and solution @ target > 0):
            raise IndefiniteError
        return solution

    def respond(self, forces: Array, ridge: float = 0.0) -> Array:
        """Return -A⁻¹ forces, shape=[dim, m]: how the median answers a change of score."""
        if self.on_sample and not self.slope:
            return np.zeros_like(forces)
        return self.invert(forces, ridge)

    def invert(self, forces: Array, ridge: float = 0.0) -> Array:
        """Return -A⁻¹ forces, shape=[dim, m], for the rows off the point."""
        whitened = self.roots[:, None] * forces
        diagonal = self.weiszfeld_sum * (1 + ridge)
        if self.sums.hessian_deficit is not None:
            return self.solve(whitened, diagonal) / self.roots[:, None]
        columns = [self.solve(column, diagonal) for column in whitened.T]
        return np.array(columns).T / self.roots[:, None]


def least_residual(
    apply: Callable[[Array], Array], target: Array, rtol: float
) -> tuple[Array, float]:
    """Return the iterate of GMRES that reaches `rtol`, or the last, with its relative residual.

    It is found by conjugate residuals. SciPy's `gmres` spends one more product on each solve
    and allocates all its vectors first, and most solves here take two or three.
    """
    solution = np.zeros_like(target)
    residual = target.copy()
    size = left = math.sqrt(target @ target)
    known: list[tuple[Array, Array]] = []
    for _ in range(_MEMORY * _RESTARTS):
        if left <= rtol * size:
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
        left = math.sqrt(residual @ residual)
        known = [*known, (direction, image)] if len(known) < _MEMORY else []
    return solution, left / (size or 1)
