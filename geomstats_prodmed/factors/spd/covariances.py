"""Checks and square roots of stacks of covariance matrices, shape=[n, d, d].

Tolerances are on the scale of correlations, so that no variable's units matter.
"""

import numpy as np
from scipy import special

from geomstats_prodmed._arrays import EPS, Array, adjoint
from geomstats_prodmed.factors.frames import OutsideError
from geomstats_prodmed.factors.spd.symmetric import eigh, symmetric_part
from geomstats_prodmed.factors.validation import ROUNDING, check_finite, reject

#: If a matrix's condition number is below this, `eigh` gives its log eigenvalues to 1e-11. Any
#: other matrix is decomposed again, by an SVD of its Cholesky factor.
WELL_CONDITIONED = 1e5

#: A covariance's summary in words lists up to this many standard deviations or correlations. If
#: there are more, it gives only their range.
_MOST_LISTED = 3


def _deviations(matrices: Array) -> Array:
    """Return the square roots of each matrix's diagonal, shape=[n, d], safe to divide by.

    Each is at least 1e-15 times the largest of its matrix. A diagonal of zeros gives ones.
    """
    variances = np.abs(np.einsum("nii->ni", matrices))
    floor = 1e-30 * variances.max(axis=1, keepdims=True)
    return np.sqrt(np.where(floor > 0, np.maximum(variances, floor), 1))


def correlations(matrices: Array) -> tuple[Array, Array]:
    """Return the correlation matrices, and the standard deviations."""
    deviations = _deviations(matrices)
    return matrices / (deviations[:, :, None] * deviations[:, None, :]), deviations


def in_words(matrix: Array) -> str:
    """Describe one covariance by its standard deviations and correlations, or by their ranges."""

    def listed(values: Array, form: str) -> str:
        if len(values) > _MOST_LISTED:
            return f"{values.min():{form}} to {values.max():{form}}"
        return ", ".join(format(value, form) for value in values)

    (scaled,), (deviations,) = correlations(matrix[None])
    pairs = scaled[np.triu_indices(len(matrix), 1)]
    name = "correlation"
    if np.iscomplexobj(pairs):
        name = "coherence"
        pairs = np.abs(pairs)
    text = f"s.d. {listed(deviations, '.3g')}"
    return f"{text}; {name} {listed(pairs, '.2f')}" if len(pairs) else text


def symmetrize(matrices: Array) -> Array:
    """Check that the matrices are finite and nearly symmetric; make them exactly so."""
    check_finite(matrices)
    flipped = adjoint(matrices)
    if np.array_equal(matrices, flipped):
        return np.ascontiguousarray(matrices)
    scaled = correlations(matrices)[0]
    reject(
        (np.abs(scaled - adjoint(scaled)) > ROUNDING).any(axis=(1, 2)),
        "is not a Hermitian matrix. Pass covariances, or replace it by (C + C.conj().T) / 2"
        if np.iscomplexobj(matrices)
        else "is not a symmetric matrix. Pass covariances, or symmetrise with (C + C.T) / 2",
    )
    return np.ascontiguousarray((matrices + flipped) / 2)


def relative_errors(found: Array, matrices: Array) -> Array:
    """Return each pair's largest difference of entries, over their standard deviations."""
    deviations = np.maximum(_deviations(matrices), _deviations(found))
    # The error in entry ij is divided by the standard deviations of variables i and j. A variable
    # of variance 0 has no scale of its own, so it takes the matrix's largest standard deviation.
    deviations = np.where(
        np.einsum("nii->ni", matrices).real > 0, deviations, deviations.max(axis=1)[:, None]
    )
    errors = np.abs((found - matrices) / deviations[:, :, None] / deviations[:, None, :])
    return errors.max(axis=(1, 2))


def lowest_values(matrices: Array) -> Array:
    """Return the least eigenvalue of each matrix's correlations."""
    return np.linalg.eigvalsh(correlations(matrices)[0])[:, 0]


def project(matrices: Array) -> Array:
    """Return the matrices, symmetric and positive semi-definite, or reject a row."""
    matrices = symmetrize(matrices)
    try:
        np.linalg.cholesky(matrices)
    except np.linalg.LinAlgError:
        lowest = lowest_values(matrices)
        reject(
            (lowest < -ROUNDING) | (np.einsum("nii->n", matrices).real < 0),
            "has a negative eigenvalue, so it is not a covariance matrix. If that is noise, as "
            "from a least-squares tensor fit, clip the eigenvalues at a small positive value, or "
            "drop the row",
        )
        negative = lowest < -4 * EPS * matrices.shape[1]
        if negative.any():
            matrices = matrices.copy()
            matrices[negative] = gram(roots(matrices[negative]))
    return matrices


def definite(matrices: Array) -> Array:
    """Return the matrices, symmetric and positive definite, or reject a row."""
    matrices = symmetrize(matrices)
    size = matrices.shape[1]
    try:
        # Test whether all matrices are positive definite by more than rounding: lower their
        # diagonals by a few rounding errors, and see whether Cholesky's factorisation still
        # succeeds.
        np.linalg.cholesky(matrices * (1 - 4 * EPS * size * np.eye(size)))
    except np.linalg.LinAlgError:
        singular = is_singular(project(matrices))
        reject(
            ~singular & (singular.mean() > 0.5),
            "has full rank, but most rows are singular, which this metric allows only if all "
            "share their null space. Give it their reference or projection, or drop the row",
        )
        remedy = (
            "or add a small multiple of the identity to every row"
            if np.iscomplexobj(matrices)
            else "add shrinkage as in gaussians_from_groups, or use bures_wasserstein_space"
        )
        reject(
            singular,
            "is singular, which this metric allows only if all rows share their null space. "
            "Clip the eigenvalues at a small positive value, drop the row, " + remedy,
        )
    return matrices


def packing_hint(shape: tuple[int, ...], size: int) -> str:
    """Return advice to use `from_packed` if rows have as many entries as a triangle, or else ""."""
    if size > 1 and shape[-1:] == (size * (size + 1) // 2,):
        return " If those are the triangles of symmetric matrices, unpack them with from_packed."
    return ""


def definite_root(point: Array) -> Array:
    """Return the Cholesky factor of one matrix, or raise `OutsideError`."""
    try:
        return np.linalg.cholesky(point)
    except np.linalg.LinAlgError:
        raise OutsideError from None


def log_spectra(matrices: Array, sources: Array, left: Array | None = None) -> tuple[Array, Array]:
    """Return the logarithms of the eigenvalues, and the eigenvectors.

    The matrices are `left @ sources @ left.T`. Ill-conditioned ones are decomposed again
    from the roots of `sources`, which squares nothing.
    """
    values, vectors = eigh(matrices)
    coarse = np.flatnonzero(~(values.min(axis=1) * WELL_CONDITIONED > values.max(axis=1)))
    if len(coarse):
        try:
            factors = np.linalg.cholesky(sources[coarse])
        except np.linalg.LinAlgError:
            raise OutsideError from None
        vectors[coarse], singular, _ = np.linalg.svd(factors if left is None else left @ factors)
        values[coarse] = singular**2
    if not values.min() > 0:
        raise OutsideError
    return np.log(values), vectors


def exp_slopes(values: Array) -> Array:
    """Return the divided differences of exp between all pairs of values, shape=[n, d, d]."""
    higher = np.maximum(values[:, :, None], values[:, None, :])
    differences = values[:, :, None] - values[:, None, :]
    return np.exp(higher) * special.exprel(-np.abs(differences))


def gram(factors: Array) -> Array:
    """Return F Fᵀ, exactly symmetric."""
    return symmetric_part(factors @ adjoint(factors))


def roots(matrices: Array) -> Array:
    """Return F with F Fᵀ equal to each matrix, singular ones included."""
    try:
        factors = np.linalg.cholesky(matrices)
        pivots = np.einsum("nii->ni", factors).real / _deviations(matrices)
        if pivots.min() ** 2 > 16 * EPS * matrices.shape[1]:
            return factors
    except np.linalg.LinAlgError:
        pass
    scaled, deviations = correlations(matrices)
    values, vectors = np.linalg.eigh(scaled)
    # Eigenvalues at rounding level are set to 0. Their square roots would be about 1e-8, and would
    # pass for real standard deviations.
    values[values <= 4 * EPS * matrices.shape[1]] = 0
    return deviations[:, :, None] * vectors * np.sqrt(values)[:, None, :]


def is_singular(matrices: Array) -> Array:
    """Flag the matrices that are singular to working precision."""
    return lowest_values(matrices) <= 4 * EPS * matrices.shape[1]
