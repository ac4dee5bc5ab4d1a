"""Checks and square roots of stacks of covariance matrices, shape=[n, d, d].

Tolerances are on the scale of correlations, so that no variable's units matter.
"""

import numpy as np

from geomstats_prodmed._arrays import EPS, Array
from geomstats_prodmed.geometry.adapters.base import ROUNDING, check_finite, reject


def _deviations(matrices: Array) -> Array:
    """Return the standard deviations, with those lost in rounding raised to it."""
    variances = np.abs(np.einsum("nii->ni", matrices))
    floor = 1e-30 * variances.max(axis=1, keepdims=True)
    return np.sqrt(np.where(floor > 0, np.maximum(variances, floor), 1))


def _correlations(matrices: Array) -> tuple[Array, Array]:
    deviations = _deviations(matrices)
    return matrices / (deviations[:, :, None] * deviations[:, None, :]), deviations


def symmetrize(matrices: Array) -> Array:
    """Check that the matrices are finite and nearly symmetric; make them exactly so."""
    check_finite(matrices)
    flipped = matrices.transpose(0, 2, 1)
    if np.array_equal(matrices, flipped):
        return np.ascontiguousarray(matrices)
    scaled = _correlations(matrices)[0]
    reject(
        (np.abs(scaled - scaled.transpose(0, 2, 1)) > ROUNDING).any(axis=(1, 2)),
        "is not a symmetric matrix. Pass covariances, or symmetrise with (C + C.T) / 2",
    )
    return np.ascontiguousarray((matrices + flipped) / 2)


def project(matrices: Array) -> Array:
    """Return the matrices, symmetric and positive semi-definite, or reject a row."""
    matrices = symmetrize(matrices)
    try:
        np.linalg.cholesky(matrices)
    except np.linalg.LinAlgError:
        lowest = np.linalg.eigvalsh(_correlations(matrices)[0])[:, 0]
        reject(
            (lowest < -ROUNDING) | (np.einsum("nii->n", matrices) < 0),
            "has a negative eigenvalue, so it is not a covariance matrix. Estimate "
            "it from complete observations, as gaussians_from_groups does",
        )
        negative = lowest < -4 * EPS * matrices.shape[1]
        if negative.any():
            matrices = matrices.copy()
            matrices[negative] = gram(roots(matrices[negative]))
    return matrices


def gram(factors: Array) -> Array:
    """Return F Fᵀ, exactly symmetric."""
    product = factors @ factors.transpose(0, 2, 1)
    return (product + product.transpose(0, 2, 1)) / 2


def roots(matrices: Array) -> Array:
    """Return F with F Fᵀ equal to each matrix, singular ones included."""
    try:
        factors = np.linalg.cholesky(matrices)
        pivots = np.einsum("nii->ni", factors) / _deviations(matrices)
        if pivots.min() ** 2 > 16 * EPS * matrices.shape[1]:
            return factors
    except np.linalg.LinAlgError:
        pass
    scaled, deviations = _correlations(matrices)
    values, vectors = np.linalg.eigh(scaled)
    # The root of a rounding error is 1e-8, which would pass for a real variance.
    values[values <= 4 * EPS * matrices.shape[1]] = 0
    return deviations[:, :, None] * vectors * np.sqrt(values)[:, None, :]


def is_singular(matrices: Array) -> Array:
    """Flag the matrices that are singular to working precision."""
    lowest = np.linalg.eigvalsh(_correlations(matrices)[0])[:, 0]
    return lowest <= 4 * EPS * matrices.shape[1]
