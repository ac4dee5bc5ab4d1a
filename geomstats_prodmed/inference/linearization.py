"""The influence of each row on a median and on its log weights θ, and the sandwich covariance.

Both solve estimating equations, so their covariance is Σ w² φφᵀ for the influence values φ
(Huber, 1967; Stefanski and Boos, 2002).
"""

import functools
import math
from typing import NamedTuple

import numpy as np

from geomstats_prodmed._arrays import Array
from geomstats_prodmed.inputs.sample import Chunk, Sample
from geomstats_prodmed.solver.implicit import Jacobian
from geomstats_prodmed.solver.objective import Residuals, residuals_at
from geomstats_prodmed.solver.quadratic import QuadraticModel
from geomstats_prodmed.weighting.rule import WeightInfluence


class Linearization(Jacobian):
    """Gives the influence of a chunk's rows, shape=[dim + K, n]: location, then θ.

    The location's influence is -A⁻¹(ψ + Bφ), where φ is that on θ, from `weight_influence`.
    """

    def __init__(
        self,
        sample: Sample,
        model: QuadraticModel,
        weight_influence: WeightInfluence,
        strict: bool = True,
    ) -> None:
        super().__init__(sample, model, strict)
        self.weight_influence, self.on_weights = weight_influence, weight_influence.on_weights(self)
        #: The weight of the rows that lie exactly on the median.
        self.tied_weight = model.on_sample * model.sums.nearest.weight
        assert model.sums.softening is not None
        values, vectors = np.linalg.eigh(model.sums.softening)
        #: The direction in which the rows hold the median least, and the Hessian along it.
        self.softest = model.roots * vectors[:, -1]
        self.least_stiffness = model.weiszfeld_sum - values[-1]

    def influence(self, chunk: Chunk, rows: Residuals, direct: Array) -> Array:
        """Complete the influence from what `direct` returned."""
        on_weights = self.on_weights(chunk, rows, direct)
        return np.vstack([direct + self.response @ on_weights, on_weights])

    def __call__(self, chunk: Chunk) -> Array:
        """Return the influence of the chunk's rows."""
        return self.influence(chunk, *self.direct(chunk))

    def location(self, chunk: Chunk) -> Array:
        """Return the influence on the location alone, shape=[dim, n]."""
        return self(chunk)[: len(self.inverse)]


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


def _moments(linear: Linearization, chunk: Chunk) -> tuple[Array, Array]:
    rows, direct = linear.direct(chunk)
    weighted = linear.influence(chunk, rows, direct) * chunk.weights
    cosines = linear.softest @ rows.coords * rows.inverses
    stiffness, scores = chunk.weights * rows.inverses * (1 - cosines**2), chunk.weights * cosines
    sums = [stiffness.sum(), stiffness @ stiffness, scores @ scores]
    return weighted @ weighted.T, np.array(sums)


def _secant(linear: Linearization, shift: float, chunk: Chunk) -> float:
    """Return half the fall of the score from -shift to +shift, in the tangent space."""
    rows = residuals_at(linear.chart, linear.request.factor_weights, chunk)
    along = linear.softest @ rows.coords
    across = np.sqrt(np.maximum(rows.radii**2 - along**2, 0))
    behind, ahead = (np.cos(np.arctan2(across, along + shift)) for shift in (shift, -shift))
    return float(chunk.weights @ (behind - ahead)) / 2


def sandwich(sample: Sample, linear: Linearization) -> tuple[Array, Reliability]:
    """Return the covariance of the location and θ for independent rows, and how far to trust it."""
    covariance, (total, squares, variance) = sample.reduce(functools.partial(_moments, linear))
    if sample.product.dim == 1 or not squares:
        return covariance, Reliability()
    predicted = 2 * math.sqrt(variance)
    observed = sample.reduce(functools.partial(_secant, linear, predicted / linear.least_stiffness))
    return covariance, Reliability(total**2 / squares, predicted, observed)
