"""Linear algebra on stacks of symmetric or Hermitian matrices: vectors, eigenbases and Hessians.

Real 3 × 3 matrices are decomposed in closed form. The most isolated eigenvalue comes from the
trigonometric solution of the cubic (Smith, 1961), and one Jacobi rotation splits the other two.
"""

import functools

import numpy as np

from geomstats_prodmed._arrays import TINY, Array, adjoint

#: A dense Hessian is summed in blocks whose temporary arrays hold about this many numbers, so that
#: they stay in cache.
_BLOCK_FLOATS = 2**16

#: For d × d covariances with d up to this, forming the whole Hessian costs less than a few
#: Hessian-vector products.
DENSE_SIZE = 12

#: The closed-form eigendecomposition of 3 × 3 matrices takes some 150 array operations. So LAPACK
#: is faster, and is used, for a stack of fewer matrices than this.
_MANY = 128


@functools.lru_cache(maxsize=16)
def triangle(size: int) -> tuple[Array, Array, Array]:
    """Return the upper triangle's indices, and each entry's place among them."""
    first, second = np.triu_indices(size)
    places = np.empty((size, size), dtype=np.intp)
    places[first, second] = places[second, first] = np.arange(len(first))
    return first, second, places


@functools.lru_cache(maxsize=16)
def entry_norms(size: int) -> Array:
    """Return the Frobenius norm of a unit in each entry of the triangle."""
    first, second, _ = triangle(size)
    return np.where(first == second, 1, np.sqrt(2))


@functools.lru_cache(maxsize=16)
def _imaginary(size: int) -> tuple[Array, Array]:
    """Return the indices above the diagonal of a `size` × `size` matrix.

    Those entries determine a Hermitian matrix's imaginary part.
    """
    return np.triu_indices(size, 1)


def to_vectors(matrices: Array) -> Array:
    """Return orthonormal coordinates of matrices, shape=[..., d, d], with imaginary parts last."""
    size = matrices.shape[-1]
    first, second, _ = triangle(size)
    vectors = matrices.real[..., first, second] * entry_norms(size)
    if matrices.dtype.kind != "c":
        return vectors
    return np.concatenate([vectors, np.sqrt(2) * matrices.imag[(..., *_imaginary(size))]], axis=-1)


def to_matrices(vectors: Array, size: int) -> Array:
    """Undo `to_vectors`."""
    norms = entry_norms(size)
    count = len(norms)
    matrices = (vectors[..., :count] / norms)[..., triangle(size)[2]]
    if vectors.shape[-1] == count:
        return matrices
    upper = np.zeros_like(matrices)
    upper[(..., *_imaginary(size))] = vectors[..., count:] / np.sqrt(2)
    return matrices + 1j * (upper - upper.swapaxes(-1, -2))


def symmetric_part(matrices: Array) -> Array:
    """Return (M + Mᴴ) / 2."""
    return (matrices + adjoint(matrices)) / 2


def with_values(vectors: Array, values: Array) -> Array:
    """Return U diag(values) Uᴴ."""
    return (vectors * values[..., None, :]) @ adjoint(vectors)


def filtered(vectors: Array, kernel: Array, matrices: Array) -> Array:
    """Multiply matrices entry by entry with `kernel`, in the eigenbases U: U (kernel ∘ UᴴMU) Uᴴ."""
    inverse = adjoint(vectors)
    return vectors @ (kernel * (inverse @ matrices @ vectors)) @ inverse


def summed_filter(vectors: Array, kernel: Array, matrix: Array) -> Array:
    """Return the sum over the rows of `filtered`, for one matrix."""
    # The result is Σ U (kernel ∘ UᴴMU) Uᴴ, for M = `matrix` and all eigenbases U in `vectors`. All
    # Uᴴ are stacked into one tall matrix for speed. One large product then gives every UᴴM, and
    # another multiplies by U on the left and sums.
    rows = np.ascontiguousarray(adjoint(vectors))
    stacked = rows.reshape(-1, len(matrix))
    rotated = (stacked @ matrix).reshape(rows.shape) @ vectors
    rotated *= kernel
    return adjoint(stacked) @ (rotated @ rows).reshape(stacked.shape)


def _fourth_moments(vectors: Array, kernel: Array) -> Array:
    """Return Σ_i Σ_ab kernel_iab U_ka U_ma U_lb U_nb, where U is `vectors[i]`.

    `vectors` holds eigenbases, and `kernel[i]` the factors that scale a matrix's entries in basis
    i. The result has a row for each pair k ≤ m, and a column for each pair l ≤ n. These sums make
    up the matrix of the linear map M ↦ Σ_i U (kernel_i ∘ UᵀMU) Uᵀ, which is a part of a Hessian.
    """
    count, size, _ = vectors.shape
    entries = np.ascontiguousarray(vectors.transpose(1, 0, 2))
    pairs = np.empty((size * (size + 1) // 2, count, size))
    stop = 0
    for k in range(size):
        start = stop
        stop = stop + size - k
        np.multiply(entries[k], entries[k:], out=pairs[start:stop])
    mixed = np.empty_like(pairs)
    np.matmul(pairs.transpose(1, 0, 2), kernel, out=mixed.transpose(1, 0, 2))
    return pairs.reshape(stop, -1) @ mixed.reshape(stop, -1).T


def filter_matrix(vectors: Array, kernel: Array) -> Array:
    """Return the matrix of `summed_filter` in the coordinates of `to_vectors`."""
    size = vectors.shape[1]
    first, second, places = triangle(size)
    rows = max(_BLOCK_FLOATS // len(first), len(first)) // size + 1
    if vectors.dtype.kind == "c":
        return _complex_filter_matrix(vectors, kernel, rows)
    moments = np.zeros((len(first),) * 2)
    for start in range(0, len(vectors), rows):
        moments += _fourth_moments(vectors[start : start + rows], kernel[start : start + rows])
    matrix = moments[places[first][:, first], places[second][:, second]]
    matrix += moments[places[first][:, second], places[second][:, first]]
    return matrix * np.outer(entry_norms(size), entry_norms(size) / 2)


def _complex_filter_matrix(vectors: Array, kernel: Array, rows: int) -> Array:
    """Return the real matrix of the map M ↦ Σ_i U_i (kernel_i ∘ U_iᴴ M U_i) U_iᴴ.

    M is Hermitian, and is written as a real vector by `to_vectors`. `vectors` holds the unitary
    U_i, and `kernel` the factors that scale M's entries in each basis U_i. The sum is taken in
    blocks of `rows` terms. To keep the sum real, each column u of a U_i enters as Re P + Im P,
    where P = u uᴴ.
    """
    size = vectors.shape[1]
    sums = np.zeros((size**2,) * 2)
    for start in range(0, len(vectors), rows):
        some = vectors[start : start + rows].swapaxes(1, 2)
        first = np.stack([some.real + some.imag, some.imag - some.real], axis=3)
        pairs = (first @ np.stack([some.real, some.imag], axis=2)).reshape(len(some), size, -1)
        mixed = kernel[start : start + rows] @ pairs
        sums += pairs.reshape(-1, size**2).T @ mixed.reshape(-1, size**2)
    moments = sums.reshape((size,) * 4)
    moments = (1 + 1j) * moments + (1 - 1j) * moments.swapaxes(0, 1)
    moments = (1 - 1j) * moments + (1 + 1j) * moments.swapaxes(2, 3)
    axes = to_matrices(np.eye(size**2), size)
    return to_vectors(np.tensordot(axes, moments / 4, ([1, 2], [1, 3])))


def eigh(matrices: Array) -> tuple[Array, Array]:
    """Return eigenvalues, shape=[n, d], in no order, and eigenvectors in columns, shape=[n, d, d].

    Errors are a few roundings of the largest entry, as LAPACK's are.
    """
    if matrices.shape[1] != 3 or len(matrices) < _MANY or matrices.dtype.kind == "c":
        return np.linalg.eigh(matrices)
    a, b, c, d, e, f = matrices.reshape(-1, 9).T[[0, 4, 8, 3, 6, 7]]
    # Shift each matrix to the trace 0, which the formula for the roots of its characteristic cubic
    # needs. Then scale its entries to about 1, so that their powers cannot overflow or underflow.
    mean = (a + b + c) / 3
    a = a - mean
    b = b - mean
    size = np.maximum(np.abs([a, b, d, e, f]).max(axis=0), TINY)
    a, b, d, e, f = (entry / size for entry in (a, b, d, e, f))
    c = -a - b
    first, lone = _lone_axis(a, b, c, d, e, f)
    second, third = _complement(*first)
    # The eigenvector of the most isolated eigenvalue is known. A Jacobi rotation in the plane
    # orthogonal to it gives the other two, however close their eigenvalues are.
    image = (
        a * second[0] + d * second[1] + e * second[2],
        d * second[0] + b * second[1] + f * second[2],
        e * second[0] + f * second[1] + c * second[2],
    )
    half = _dot(second, image) + lone / 2
    across = _dot(third, image)
    radius = np.copysign(np.sqrt(half * half + across * across) + TINY, half)
    tangent = across / (half + radius)
    cosine = 1 / np.sqrt(1 + tangent * tangent)
    sine = tangent * cosine
    vectors = np.empty((3, 3, len(mean)))
    for k in range(3):
        vectors[k] = (
            first[k],
            cosine * second[k] + sine * third[k],
            cosine * third[k] - sine * second[k],
        )
    values = np.array([lone, radius - lone / 2, -radius - lone / 2]) * size + mean
    return values.T, np.ascontiguousarray(vectors.transpose(2, 0, 1))


Vector = tuple[Array, Array, Array]


def _dot(one: Vector, other: Vector) -> Array:
    """Return the inner products of 3-vectors, each given as a tuple of three arrays."""
    return one[0] * other[0] + one[1] * other[1] + one[2] * other[2]


def _lone_axis(a: Array, b: Array, c: Array, d: Array, e: Array, f: Array) -> tuple[Vector, Array]:
    """Return the eigenvector and the value of each matrix's most isolated eigenvalue.

    The matrices are [[a, d, e], [d, b, f], [e, f, c]], and must have the trace 0. The eigenvalue
    comes from Viète's formula for the cubic.
    """
    dd = d * d
    ee = e * e
    ff = f * f
    spread = np.sqrt(((a * a + b * b + c * c) / 2 + dd + ee + ff) / 3)
    determinant = a * (b * c - ff) - b * ee - c * dd + 2 * d * e * f
    cosine = np.minimum(np.abs(determinant) / (2 * spread * spread * spread + TINY), 1)
    lone = np.copysign(2 * spread * np.cos(np.arccos(cosine) / 3), determinant)
    a = a - lone
    b = b - lone
    c = c - lone
    # For the eigenvalue λ with eigenvector v, the adjugate of M - λI is a positive multiple of
    # v vᵀ. So v is a sum of its columns, with signs chosen so that they cannot cancel.
    xx = b * c - ff
    yy = a * c - ee
    zz = a * b - dd
    xy = e * f - d * c
    xz = d * f - e * b
    yz = d * e - a * f
    sign = np.copysign(1, xy)
    x = xx + sign * xy
    y = xy + sign * yy
    z = xz + sign * yz
    sign = np.copysign(1, x * xz + y * yz + z * zz)
    x = x + sign * xz
    y = y + sign * yz
    z = z + sign * zz + (spread == 0)
    scale = 1 / np.sqrt(x * x + y * y + z * z)
    return (x * scale, y * scale, z * scale), lone


def _complement(x: Array, y: Array, z: Array) -> tuple[Vector, Vector]:
    """Return two orthonormal vectors that are orthogonal to the unit vector (x, y, z).

    They are columns of the Householder reflection that takes it to the last axis.
    """
    sign = np.copysign(1, z)
    scale = -1 / (1 + np.abs(z))
    mixed = x * y * scale
    return (1 + x * x * scale, mixed, -sign * x), (mixed, 1 + y * y * scale, -sign * y)
