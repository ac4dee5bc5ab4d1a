"""The matrices of the paper's limit theorems (You, 2026), at a sample's median.

With the score ψ = log_m(x) / r of its equation (7), and G for the rows' mean score:

    A = ∂G/∂m,      Σ = Var ψ,      B = ∂G/∂α,      J = ∂(G, H)/∂(m, α),

where H is the mean imbalance of its equation (34). All are in the median's chart.
"""

import functools
from typing import NamedTuple

import numpy as np
from scipy import linalg

from geomstats_prodmed._arrays import Array
from geomstats_prodmed.inference.dependence import Independent
from geomstats_prodmed.inputs.sample import Chunk, RowFunction, Sample
from geomstats_prodmed.solver.implicit import line_inverse
from geomstats_prodmed.solver.objective import Request
from geomstats_prodmed.solver.quadratic import QuadraticModel


class ScoreDerivatives(NamedTuple):
    """The derivatives of the mean score.

    Attributes
    ----------
    by_point : array, shape=[dim, dim]
        A.
    by_weights : array, shape=[dim, K]
        In each factor weight λ.
    """

    by_point: Array
    by_weights: Array


def score_derivatives(sample: Sample, model: QuadraticModel) -> ScoreDerivatives:
    """Return A and the derivatives in λ, from a dense model with its `WeightDerivatives`."""
    by_weights = model.derivatives.score_by_weights / model.request.factor_weights
    return ScoreDerivatives(_by_point(sample, model), by_weights)


def marginal_derivatives(sample: Sample, model: QuadraticModel) -> ScoreDerivatives:
    """Return the derivatives for marginal medians: a block-diagonal A, and 0 in the weights."""
    product = sample.product
    present = sample.reduce(_weight_present)
    blocks = []
    for j in range(product.n_factors):
        alone = sample.factor(j)
        own_model = QuadraticModel(alone, Request(np.ones(1), dense=True), model.chart.factor(j))
        blocks.append(present[j] * _by_point(alone, own_model))
    return ScoreDerivatives(linalg.block_diag(*blocks), np.zeros((product.dim, product.n_factors)))


def _weight_present(chunk: Chunk) -> Array:
    """Return for each factor the summed weight of the rows that have it, shape=[K]."""
    return ~chunk.absent @ chunk.weights


def _by_point(sample: Sample, model: QuadraticModel) -> Array:
    """Return A, the Jacobian of the mean score with respect to the median.

    `model` is the objective's quadratic expansion at the median. In one dimension the sample's A is
    0, so the population's is estimated instead: minus twice the density of the rows at the median.
    """
    if sample.product.dim == 1:
        inverse = line_inverse(sample, model.chart)
        return np.array([[-1 / inverse if inverse else -np.inf]])
    assert model.sums.hessian_deficit is not None
    hessian = model.sums.weiszfeld_sum * np.eye(sample.product.dim) - model.sums.hessian_deficit
    # The objective's Hessian in orthonormal axes is -Λ^½ A Λ^-½, for the score's Jacobian A and the
    # diagonal matrix Λ of factor weights. This solves for A.
    return -hessian * model.roots / model.roots[:, None]


def score_covariance(sample: Sample, scores: RowFunction) -> Array:
    """Return Σ, the covariance of one row's score under the rows' weights, shape=[dim, dim]."""
    mean = Independent(sample).moments(scores)[0]
    return sample.reduce(functools.partial(_centred_squares, scores, mean))


def _centred_squares(scores: RowFunction, mean: Array, chunk: Chunk) -> Array:
    """Return a chunk's Σ w (ψ - mean)(ψ - mean)ᵀ, over its scores ψ and row weights w."""
    centred = scores(chunk) - mean[:, None]
    return (centred * chunk.weights) @ centred.T


def balance_jacobian(derivatives: ScoreDerivatives, model: QuadraticModel) -> Array:
    """Return J, shape=[dim + K - 1, dim + K - 1].

    The last factor takes what the other weights leave of their sum K, and has no equation. Each
    other factor has the imbalance (K p - 1) / (K - 1) for its mean share p. With two factors that
    is the paper's H.
    """
    factor_weights = model.request.factor_weights
    n_factors = len(factor_weights)
    weights_by_free = np.vstack([np.eye(n_factors - 1), -np.ones(n_factors - 1)])
    shares_by_weights = model.derivatives.shares_by_weights / factor_weights
    shares = np.hstack([model.derivatives.shares_by_point, shares_by_weights @ weights_by_free])
    imbalances = shares[:-1] * n_factors / max(n_factors - 1, 1)
    scores = np.hstack([derivatives.by_point, derivatives.by_weights @ weights_by_free])
    return np.vstack([scores, imbalances])
