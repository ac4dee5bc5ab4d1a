"""Finds the subspace in which a sample's singular covariances all lie.

Average-referenced EEG channels are an example: their covariances share the null vector (1, …,
1). All eigenvalues here are those of correlation matrices, so that no variable's unit matters.
"""

import itertools
import math

import numpy as np

from geomstats_prodmed._arrays import EPS, Array, is_lazy, to_numpy
from geomstats_prodmed.factors.spd import covariances
from geomstats_prodmed.factors.spd.shared_range import covariance_rows
from geomstats_prodmed.factors.spd.symmetric import symmetric_part
from geomstats_prodmed.factors.validation import LARGEST
from geomstats_prodmed.geometry.product import Product

#: An eigenvalue of a correlation matrix above this is never taken for 0, however coarsely the
#: covariances were rounded.
_CLEARLY_POSITIVE = 1e-4

#: The rounding error of a sample's covariance matrices is estimated from this many of the first
#: ones. It is also the number of matrices in a batch when all of them are summed.
_HEAD = 256

#: In float64, rounding moves a correlation matrix's eigenvalue of 0 by up to this much times the
#: number of variables. That allows for the errors of several matrix multiplications.
_DOUBLE = 64 * EPS
#: In float32, rounding moves a correlation matrix's eigenvalue of 0 by up to this much times the
#: square root of the number of variables.
_SINGLE = 4 * float(np.finfo(np.float32).eps)

#: A covariance has negative eigenvalues only through numerical noise. To estimate that noise, take
#: the least eigenvalue of each of the sample's correlation matrices. The estimate is the quantile
#: of those eigenvalues at this level, with its sign reversed.
_NOISY_SHARE = 0.25
#: An eigenvalue of the sample's mean covariance, scaled to a correlation matrix, counts as 0 if it
#: is within this multiple of the numerical noise. The noise is estimated from the negative
#: eigenvalues of the individual matrices.
_NOISE_MULTIPLE = 4

#: Pivoted elimination chooses one pivot variable for each null vector that the covariances share.
#: It takes the first variable whose axis, projected onto the null space, is at least this share as
#: long as the longest such projection. Taking the longest would let rounding break ties, as in the
#: null vector (1, …, 1) of average-referenced EEG.
_AS_LARGE = 0.9


def common_ranges(
    product: Product, parts: list[Array], weights: Array | None
) -> list[Array | None]:
    """Return an orthonormal basis of the common range for each factor of covariances.

    The rows are not validated yet. The entry is None for covariances of full rank.
    """
    pairs = zip(product.adapters, parts, strict=True)
    stacks = [stack for adapter, part in pairs for stack in covariance_rows(adapter, part)]
    return [_common_range(stack, weights) for stack in stacks]


def _usable(rows: Array, weights: Array | None) -> Array:
    """Return the finite matrices that have a positive trace and a positive weight.

    Invalid matrices raise no error here. They are reported later, when the rows are validated.
    """
    rows = to_numpy(rows)
    kept = np.asarray((np.abs(rows) < LARGEST).all(axis=(1, 2)))
    kept[kept] = np.einsum("nii->n", rows[kept]).real > 0
    return rows[kept if weights is None else kept & (to_numpy(weights) > 0)]


def _shape_sum(rows: Array, weights: Array | None = None) -> Array:
    """Sum the matrices, each scaled to a trace of 1.

    A matrix is left out unless it is finite and has a positive trace and a positive weight. The
    weights have no other effect.
    """
    rows = _usable(rows, weights)
    return symmetric_part(np.tensordot(1 / np.einsum("nii->n", rows).real, rows, axes=1))


def _total(stack: Array, weights: Array | None) -> Array:
    """Sum all valid matrices of positive weight, each scaled to a trace of 1.

    `stack`, shape=[n, d, d], is summed block by block, and may be a Dask array.
    """

    def weights_of(start: int, stop: int) -> Array | None:
        return None if weights is None else weights[start:stop]

    if is_lazy(stack):
        import dask

        edges = [0, *itertools.accumulate(stack.chunks[0])]  # type: ignore[attr-defined]
        blocks = [(stack[a:b], weights_of(a, b)) for a, b in itertools.pairwise(edges)]
        return dask.delayed(sum)([dask.delayed(_shape_sum)(*block) for block in blocks]).compute()
    weights = None if weights is None else to_numpy(weights)
    starts = range(0, len(stack), _HEAD)
    return np.sum(
        [_shape_sum(stack[k : k + _HEAD], weights_of(k, k + _HEAD)) for k in starts], axis=0
    )


def _tolerance(head: Array) -> float:
    """Return the size below which an eigenvalue of a correlation matrix counts as 0.

    It is estimated from `head`, the sample's first covariances: from their floating-point
    precision, and from the size of their negative eigenvalues.
    """
    size = head.shape[1]
    if not len(head):
        return _DOUBLE * size
    with np.errstate(over="ignore"):
        single = (head.real == head.real.astype(np.float32)).all() and (head != head.round()).any()
    noise = -_NOISE_MULTIPLE * np.quantile(covariances.lowest_values(head), _NOISY_SHARE)
    rounding = _SINGLE * math.sqrt(size) if single else _DOUBLE * size
    return min(max(rounding, noise), _CLEARLY_POSITIVE)


def _common_range(stack: Array, weights: Array | None) -> Array | None:
    """Return an orthonormal basis of the subspace that the covariances' columns span.

    `stack`, shape=[n, d, d], holds the covariances. Those of weight 0 are ignored. Return None if
    the subspace is the whole space. Most samples are of full rank, and the first matrix or the
    first few show so without a pass over all of them.
    """
    head = to_numpy(stack[:_HEAD])
    head_weights = None if weights is None else to_numpy(weights[:_HEAD])
    first = _usable(head[:1], None if head_weights is None else head_weights[:1])
    if (covariances.lowest_values(first) > _CLEARLY_POSITIVE).any():
        return None
    head = _usable(head, head_weights)
    tolerance = _tolerance(head)
    if len(head) and covariances.lowest_values(head.mean(axis=0)[None])[0] > tolerance:
        return None
    (scaled,), (deviations,) = covariances.correlations(_total(stack, weights)[None])
    values, vectors = np.linalg.eigh(scaled)
    null = vectors[:, np.abs(values) <= tolerance] / deviations[:, None]
    if not 0 < null.shape[1] < len(null):
        return None
    return _complement(null)


def _complement(null: Array) -> Array:
    """Return an orthonormal basis of the orthogonal complement of the columns of `null`.

    The columns are the null vectors that the covariances share. The basis depends only on their
    span, so that the same data always get the same axes.
    """
    left = np.linalg.qr(null)[0]
    pivots = []
    for _ in range(null.shape[1]):
        sizes = np.linalg.norm(left, axis=1)
        pivot = int(np.argmax(sizes >= _AS_LARGE * sizes.max()))
        pivots.append(pivot)
        left = left - np.outer(left @ left[pivot].conj(), left[pivot]) / sizes[pivot] ** 2
    # Put first the pivot variables, of which elimination chose one per null vector. Then the
    # Householder reflections of the QR factorisation mix only variables that occur in the null
    # vectors. Every other variable keeps its own axis in the basis.
    order = np.r_[pivots, np.setdiff1d(np.arange(len(null)), pivots)]
    reflected = np.linalg.qr(null[order] @ np.linalg.inv(null[pivots]), mode="complete")[0]
    return reflected[np.argsort(order), len(pivots) :]


def has_covariances(product: Product, parts: list[Array]) -> bool:
    """Tell whether any factor holds covariances, which could share a null space."""
    pairs = zip(product.adapters, parts, strict=True)
    return any(len([*covariance_rows(adapter, part)]) for adapter, part in pairs)
