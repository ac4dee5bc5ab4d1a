"""The range that covariances share, as average-referenced EEG channels give them.

Eigenvalues are those of correlations, so that no variable's units matter.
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

#: No eigenvalue above this is rounding, however the rows were stored.
_CLEARLY_POSITIVE = 1e-4

#: These first rows show how the matrices were stored. The rest are summed so many at a time.
_HEAD = 256

#: In float64, rounding moves a null eigenvalue by this much for each variable. That allows for
#: matrices that have been through several products.
_DOUBLE = 64 * EPS
#: In float32, rounding moves it by this much times the root of the number of variables.
_SINGLE = 4 * float(np.finfo(np.float32).eps)

#: Negative eigenvalues show the noise. Its size is read at this quantile of the rows' least
#: eigenvalues.
_NOISY_SHARE = 0.25
#: An eigenvalue of the rows' mean counts as 0 within this multiple of that noise.
_NOISE_MULTIPLE = 4

#: The first entry within this share of the largest is the pivot: an average reference ties all.
_AS_LARGE = 0.9


def common_ranges(
    product: Product, parts: list[Array], weights: Array | None
) -> list[Array | None]:
    """Return orthonormal columns for each stack of unchecked covariances; None at full rank."""
    pairs = zip(product.adapters, parts, strict=True)
    stacks = [stack for adapter, part in pairs for stack in covariance_rows(adapter, part)]
    return [_common_range(stack, weights) for stack in stacks]


def _usable(rows: Array, weights: Array | None) -> Array:
    """Return the rows that say something about the range. The parser reports bad ones later."""
    rows = to_numpy(rows)
    kept = np.asarray((np.abs(rows) < LARGEST).all(axis=(1, 2)))
    kept[kept] = np.einsum("nii->n", rows[kept]).real > 0
    return rows[kept if weights is None else kept & (to_numpy(weights) > 0)]


def _shape_sum(rows: Array, weights: Array | None = None) -> Array:
    rows = _usable(rows, weights)
    return symmetric_part(np.tensordot(1 / np.einsum("nii->n", rows).real, rows, axes=1))


def _total(stack: Array, weights: Array | None) -> Array:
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
    size = head.shape[1]
    if not len(head):
        return _DOUBLE * size
    with np.errstate(over="ignore"):
        single = (head.real == head.real.astype(np.float32)).all() and (head != head.round()).any()
    noise = -_NOISE_MULTIPLE * np.quantile(covariances.lowest_values(head), _NOISY_SHARE)
    return min(
        max(_SINGLE * math.sqrt(size) if single else _DOUBLE * size, noise), _CLEARLY_POSITIVE
    )


def _common_range(stack: Array, weights: Array | None) -> Array | None:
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
    """Return orthonormal columns square to these, which depend on their span alone."""
    left = np.linalg.qr(null)[0]
    pivots = []
    for _ in range(null.shape[1]):
        sizes = np.linalg.norm(left, axis=1)
        pivots.append(pivot := int(np.argmax(sizes >= _AS_LARGE * sizes.max())))
        left = left - np.outer(left @ left[pivot].conj(), left[pivot]) / sizes[pivot] ** 2
    # Reflections that pivot on the null vectors' large entries leave other variables unmixed.
    order = np.r_[pivots, np.setdiff1d(np.arange(len(null)), pivots)]
    reflected = np.linalg.qr(null[order] @ np.linalg.inv(null[pivots]), mode="complete")[0]
    return reflected[np.argsort(order), len(pivots) :]


def has_covariances(product: Product, parts: list[Array]) -> bool:
    """Tell whether any factor could be held to a range."""
    pairs = zip(product.adapters, parts, strict=True)
    return any(len([*covariance_rows(adapter, part)]) for adapter, part in pairs)
