"""The influence of each row on a median and on its log weights θ."""

import functools
import math
from typing import NamedTuple

import numpy as np

from geomstats_prodmed._arrays import Array
from geomstats_prodmed.data.chunk import Chunk
from geomstats_prodmed.data.sample import Sample
from geomstats_prodmed.exceptions import InferenceError
from geomstats_prodmed.inference.scales import ScaleInfluence, heavy_mass, line_inverse
from geomstats_prodmed.solver.balance import contrasts
from geomstats_prodmed.solver.model import IndefiniteError, Model
from geomstats_prodmed.solver.sums import Rows, look, shares_of

_SINGULAR = (
    "The Jacobian of the median is singular: the rows lie on one geodesic, or one "
    "factor's weight hides the others. Use CalibratedMedian, drop constant factors, or "
    "use bootstrap."
)


def share_gaps(rows: Rows, coefficients: Array) -> Array:
    """Return h, each factor's share less 1 / K, shape=[K, n]; 0 on the point itself."""
    shares, inverses = shares_of(rows.squares, coefficients)
    return shares - (inverses > 0) / len(coefficients)


class Linearization:
    """Gives the influence of a chunk's rows, shape=[dim + K, n]: location, then θ.

    The location's influence is -A⁻¹(ψ + Bφ), where φ is that on θ: 0 for fixed
    weights, `scales` for calibrated ones, and from the balance equation if
    `balanced`.

    Parameters
    ----------
    model : Model
        Dense, and with slopes.
    strict : bool
        Refuse a fit that the theory does not describe, rather than approximate.

    Attributes
    ----------
    inverse : array, shape=[dim, dim]
        -A⁻¹.
    response : array, shape=[dim, K]
        -A⁻¹B.
    profiled : array, shape=[K, K]
        The derivative of the shares in θ, with the median following.
    """

    def __init__(
        self,
        sample: Sample,
        model: Model,
        scales: ScaleInfluence | None = None,
        balanced: bool = False,
        strict: bool = True,
    ) -> None:
        self.chart, self.request, self.scales = model.chart, model.request, scales
        self.inverse = _checked_inverse(sample, model) if strict else _lenient_inverse(model)
        slopes = model.slopes
        self.response = self.inverse @ slopes.score_by_weights
        self.shares_by_point = slopes.shares_by_point
        self.profiled = slopes.profiled(self.response)
        self.correction = None
        if balanced and len(self.profiled) > 1:
            basis = contrasts(np.ones(len(self.profiled), dtype=bool))
            reduced = basis.T @ self.profiled @ basis
            if np.linalg.svd(reduced, compute_uv=False).min() < 1e-10:
                raise InferenceError(
                    "The balance equation does not determine the weights: its Jacobian is "
                    "singular. Use CalibratedMedian."
                )
            self.correction = -basis @ np.linalg.solve(reduced, basis.T)

    def direct(self, chunk: Chunk) -> tuple[Rows, Array]:
        """Return the rows as seen from the median, and -A⁻¹ψ, shape=[dim, n]."""
        rows = look(self.chart, self.request.factor_weights, chunk)
        return rows, self.inverse @ (rows.coords * rows.inverses)

    def imbalance(self, rows: Rows, direct: Array) -> Array:
        """Return the influence on the shares at fixed weights, shape=[K, n]."""
        coefficients = self.request.factor_weights / self.request.divisors
        return share_gaps(rows, coefficients) + self.shares_by_point @ direct

    def influence(self, chunk: Chunk, rows: Rows, direct: Array) -> Array:
        """Complete the influence from what `direct` returned."""
        if self.correction is not None:
            on_weights = self.correction @ self.imbalance(rows, direct)
        elif self.scales is not None:
            on_weights = self.scales(chunk)
        else:
            on_weights = np.zeros_like(rows.squares)
        return np.vstack([direct + self.response @ on_weights, on_weights])

    def __call__(self, chunk: Chunk) -> Array:
        """Return the influence of the chunk's rows."""
        return self.influence(chunk, *self.direct(chunk))

    def location(self, chunk: Chunk) -> Array:
        """Return the influence on the location alone, shape=[dim, n]."""
        return self(chunk)[: len(self.inverse)]


def _checked_inverse(sample: Sample, model: Model) -> Array:
    mass = model.sums.nearest.weight
    if model.on_sample and mass > heavy_mass(sample):
        raise InferenceError(
            f"{mass:.0%} of the weight lies exactly on the median, so the estimate has no "
            "normal limit: small changes to the data do not move it. Use bootstrap."
        )
    try:
        if sample.product.dim == 1:
            return np.array([[line_inverse(sample, model.chart)]])
        # A negative ridge fails unless the Hessian is safely positive.
        model.invert(np.ones((sample.product.dim, 1)), ridge=-1e-10)
        return model.invert(np.eye(sample.product.dim))
    except IndefiniteError:
        raise InferenceError(_SINGULAR) from None


def _lenient_inverse(model: Model) -> Array:
    try:
        return model.respond(np.eye(model.product.dim), ridge=-1e-10)
    except IndefiniteError:
        return np.zeros((model.product.dim,) * 2)


class Reliability(NamedTuple):
    """Checks of the Jacobian in its softest direction.

    Attributes
    ----------
    support : float
        The effective number of rows that it rests on.
    predicted, observed : float
        The change of the score, at most 1, over two standard errors of the estimate.
    """

    support: float = math.inf
    predicted: float = 0.0
    observed: float = 0.0


def _moments(linear: Linearization, softest: Array, chunk: Chunk) -> tuple[Array, Array]:
    rows, direct = linear.direct(chunk)
    weighted = linear.influence(chunk, rows, direct) * chunk.weights
    cosines = softest @ rows.coords * rows.inverses
    stiffness, scores = chunk.weights * rows.inverses * (1 - cosines**2), chunk.weights * cosines
    return weighted @ weighted.T, np.array(
        [stiffness.sum(), stiffness @ stiffness, scores @ scores]
    )


def _secant(linear: Linearization, softest: Array, reach: float, chunk: Chunk) -> float:
    """Return half the fall of the score from -reach to +reach, in the tangent space."""
    rows = look(linear.chart, linear.request.factor_weights, chunk)
    along = softest @ rows.coords
    across = np.sqrt(np.maximum(rows.radii**2 - along**2, 0))
    behind, ahead = (np.cos(np.arctan2(across, along + shift)) for shift in (reach, -reach))
    return float(chunk.weights @ (behind - ahead)) / 2


def sandwich(sample: Sample, model: Model, linear: Linearization) -> tuple[Array, Reliability]:
    """Return the covariance of the location and θ, and how far to trust it."""
    assert model.sums.softening is not None
    values, vectors = np.linalg.eigh(model.sums.softening)
    softest = model.roots * vectors[:, -1]
    covariance, (total, squares, variance) = sample.reduce(
        functools.partial(_moments, linear, softest)
    )
    if sample.product.dim == 1 or not squares:
        return covariance, Reliability()
    predicted = 2 * math.sqrt(variance)
    reach = predicted / (model.pull - values[-1])
    observed = sample.reduce(functools.partial(_secant, linear, softest, reach))
    return covariance, Reliability(total**2 / squares, predicted, observed)
