"""Converters for matrices: packed triangles, homogeneous poses, and the covariances of groups."""

from __future__ import annotations

import math
import numbers
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.spatial.transform import Rotation

from geomstats_prodmed._arrays import Array, BackendArray, Values, to_backend, to_reals
from geomstats_prodmed.factors.spd.covariances import symmetrize
from geomstats_prodmed.factors.validation import ROUNDING
from geomstats_prodmed.inputs.containers import check_indexes
from geomstats_prodmed.inputs.converters._common import (
    checked,
    detached,
    finite,
    keeps_graph,
    require,
)
from geomstats_prodmed.inputs.labels import LabelColumn

_LETTERS = "xyz"


def _places(order: str | Sequence[str], size: int) -> tuple[Array, Array]:
    """Return the row and column indices of a symmetric matrix's packed entries.

    The matrix is `size` × `size`. `order` is "lower" or "upper" for that triangle row by row, or
    names the entries, as in "xx yy xy".
    """
    if isinstance(order, str) and order in ("lower", "upper"):
        return np.tril_indices(size) if order == "lower" else np.triu_indices(size)
    names = order.replace(",", " ").split() if isinstance(order, str) else list(order)
    pairs = [[_LETTERS.find(letter) for letter in str(name).lower()[-2:]] for name in names]
    if sorted(map(sorted, pairs)) != np.transpose(np.triu_indices(size)).tolist():
        raise ValueError(
            f"order must be 'lower', 'upper', or name each entry of a {size} × {size} triangle "
            f"once, as 'xx yy zz xy yz xz' does for 3 × 3. It is {order!r}."
        )
    first, second = np.transpose(pairs)
    return first, second


def from_packed(values: Values, order: str | Sequence[str]) -> BackendArray:
    """Return symmetric matrices from their triangles.

    Parameters
    ----------
    values : array-like, shape=[..., d (d + 1) / 2]
        The entries themselves, with no factor on those off the diagonal.
    order : str or sequence of str
        "lower" or "upper" for that triangle row by row, or up to d = 3 the entries'
        names, such as "xx yy zz xy yz xz". Programs differ, so there is no default.

    Returns
    -------
    matrices : array, shape=[..., d, d]
        A missing entry stays NaN, for `nan_policy` to deal with.

    Examples
    --------
    >>> import geomstats_prodmed as pm
    >>> print(pm.from_packed([1, 2, 3, 0.1, 0.2, 0.3], "xx yy zz xy yz xz"))
    [[1.  0.1 0.3]
     [0.1 2.  0.2]
     [0.3 0.2 3. ]]
    """
    array: Any = values if keeps_graph(values) else detached(values, "values")
    count = array.shape[-1] if array.ndim else 0
    size = (math.isqrt(8 * count + 1) - 1) // 2
    if not 0 < count == size * (size + 1) // 2:
        raise ValueError(
            f"values has shape {array.shape}. Its last axis must hold a triangle: 3 entries "
            "for 2 × 2 matrices, 6 for 3 × 3, and so on."
        )
    first, second = _places(order, size)
    places = np.empty((size, size), dtype=int)
    places[first, second] = places[second, first] = np.arange(count)
    return array[..., places] if keeps_graph(values) else to_backend(array[..., places])


def to_packed(matrices: Values, order: str | Sequence[str]) -> BackendArray:
    """Undo `from_packed`.

    Parameters
    ----------
    matrices : array-like, shape=[..., d, d]
    order : str or sequence of str

    Returns
    -------
    values : array, shape=[..., d (d + 1) / 2]
    """
    array = detached(matrices, "matrices")
    if array.ndim < 2 or array.shape[-1] != array.shape[-2]:
        raise ValueError(f"matrices has shape {array.shape}. Pass shape (n, d, d).")
    checked(symmetrize, np.nan_to_num(array), 2, "matrices")
    first, second = _places(order, array.shape[-1])
    return to_backend(array[..., first, second])


def _matrix(value: Any) -> Any:
    """Return a SciPy `Rotation` or `RigidTransform` as matrices, and other values as given."""
    return value.as_matrix() if hasattr(value, "as_matrix") else value


def from_poses(poses: Values) -> tuple[BackendArray, BackendArray]:
    """Split poses into the two factors of `pose_space`.

    Parameters
    ----------
    poses : array-like, shape=[..., 4, 4] or [..., 3, 4], or SciPy `RigidTransform`
        In the plane, shape=[..., 3, 3] or [..., 2, 3].

    Returns
    -------
    rotations : array, shape=[..., dim, dim]
    translations : array, shape=[..., dim]
        A missing entry stays NaN, for `nan_policy` to deal with.

    Examples
    --------
    >>> import numpy as np
    >>> import geomstats_prodmed as pm
    >>> rotations, translations = pm.from_poses(np.tile(np.eye(4), (5, 1, 1)))
    >>> print(rotations.shape, translations.shape)
    (5, 3, 3) (5, 3)
    """
    if isinstance(poses, Rotation):
        raise TypeError(
            "poses is a Rotation alone. Pass the tuple (rotations, translations) to fit."
        )
    given: Any = [*map(_matrix, poses)] if isinstance(poses, list | tuple) else _matrix(poses)
    array = to_reals(given) if keeps_graph(given) else detached(given, "poses")
    if array.shape[-2:] not in ((4, 4), (3, 4), (3, 3), (2, 3)):
        raise ValueError(
            f"poses has shape {array.shape}. Pass homogeneous matrices of shape (n, 4, 4) or "
            "(n, 3, 4), reshaping them first if they are flat."
        )
    dim = array.shape[-1] - 1
    require(
        ~(np.abs(array[..., dim:, :] - np.eye(dim + 1)[dim]) > ROUNDING).any(axis=(-2, -1)),
        "poses",
        f"does not end in the row ({'0, ' * dim}1). If its translation stands there, transpose it",
    )
    if keeps_graph(given):
        return given[..., :dim, :dim], given[..., :dim, dim]
    return to_backend(array[..., :dim, :dim]), to_backend(array[..., :dim, dim])


def to_poses(parts: Sequence[Values | Rotation]) -> BackendArray:
    """Undo `from_poses`.

    Parameters
    ----------
    parts : pair of arrays, shape=[..., dim, dim] and [..., dim]
        Rotations and translations, such as a median's `factor_estimates_`.

    Returns
    -------
    poses : array, shape=[..., dim + 1, dim + 1]
    """
    if not isinstance(parts, tuple | list) or len(parts) != 2:
        raise TypeError(
            "parts must be a pair (rotations, translations), such as factor_estimates_."
        )
    rotations = detached(_matrix(parts[0]), "rotations")
    translations = detached(parts[1], "translations")
    if not translations.ndim or rotations.shape != (*translations.shape, translations.shape[-1]):
        raise ValueError(
            f"The rotations have shape {rotations.shape} and the translations "
            f"{translations.shape}. Pass shapes (n, dim, dim) and (n, dim)."
        )
    size = translations.shape[-1] + 1
    poses = np.zeros((*translations.shape[:-1], size, size))
    poses[..., :-1, :-1] = rotations
    poses[..., :-1, -1] = translations
    poses[..., -1, -1] = 1
    return to_backend(poses)


def gaussians_from_groups(
    values: Values, groups: Values, *, shrinkage: float | None = None
) -> tuple[Array, BackendArray, BackendArray]:
    """Summarise each group of observations by its mean and covariance.

    Parameters
    ----------
    values : array-like, shape=[n, d]
    groups : array-like, shape=[n] or [n, n_keys]
        The label of each row; several columns make one label together.
    shrinkage : float in [0, 1], optional
        Replace each covariance C by (1 - shrinkage) C + shrinkage D. D is
        diagonal, with each variable's median variance over the groups in which
        it varies, so the result respects each variable's units. Any positive
        value makes singular covariances positive definite.

    Returns
    -------
    labels : ndarray, shape=[n_groups] or [n_groups, n_keys]
        Sorted.
    means : array, shape=[n_groups, d]
    covariances : array, shape=[n_groups, d, d]
        With the divisor n - 1.

    Examples
    --------
    >>> import geomstats_prodmed as pm
    >>> labels, means, covariances = pm.gaussians_from_groups(
    ...     [1, 3, 10, 20], [*"aabb"]
    ... )
    >>> print(labels, means.ravel(), covariances.ravel())
    ['a' 'b'] [ 2. 15.] [ 2. 50.]
    """
    if shrinkage is not None:
        if isinstance(shrinkage, bool) or not isinstance(shrinkage, numbers.Real):
            raise TypeError(f"shrinkage must be None or a number, not {shrinkage!r}.")
        if not 0 <= shrinkage <= 1:
            raise ValueError(f"shrinkage must lie between 0 and 1, not {shrinkage}.")
    check_indexes({"values": values, "groups": groups})
    values = finite(values, "values")
    if values.ndim not in (1, 2) or not values.size:
        raise ValueError(f"values has shape {values.shape}. Pass observations of shape (n, d).")
    values = values.reshape(len(values), -1)
    labels, places, _ = LabelColumn(groups, "groups", len(values)).numbered(np.arange(len(values)))
    counts = np.bincount(places)
    if counts.min() < 2:
        row = np.argmax(counts[places] < 2)
        raise ValueError(
            f"Group {labels[places[row]]} has only row {row}, and a covariance needs two. "
            "Drop the group, or merge it with another."
        )
    means = []
    covariances = []
    for block in np.split(values[np.argsort(places, kind="stable")], np.cumsum(counts)[:-1]):
        # Shift each group of observations by its first row, so that a variable that is constant in
        # the group gets a variance of exactly 0, with no rounding error.
        shifted = block - block[0]
        means.append(block[0] + shifted.mean(axis=0))
        covariances.append(np.atleast_2d(np.cov(shifted, rowvar=False)))
    stacked = np.array(covariances)
    if shrinkage:
        stacked = (1 - shrinkage) * stacked + shrinkage * np.diag(_typical_variances(stacked))
    return labels, to_backend(means), to_backend(stacked)


def _typical_variances(covariances: Array) -> list[float]:
    """Return for each variable the median of its nonzero variances in `covariances`.

    `covariances`, shape=[n_groups, d, d], has one matrix for each group of observations.
    """
    typical = []
    for column, variances in enumerate(np.einsum("nii->in", covariances)):
        if not variances.any():
            raise ValueError(
                f"Column {column} of values is constant within every group, so shrinkage "
                "has no variance to give it. Drop the column."
            )
        typical.append(np.median(variances[variances > 0]))
    return typical
