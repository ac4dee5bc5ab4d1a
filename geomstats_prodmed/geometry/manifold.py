"""Product manifolds equipped with the scaled metric, and ready-made spaces."""

from __future__ import annotations

import contextlib
import functools
import pickle
import re
from collections.abc import Mapping, Sequence
from types import SimpleNamespace
from typing import Any, SupportsIndex

import geomstats.backend as gs
import numpy as np
from geomstats.geometry.complex_manifold import ComplexManifold
from geomstats.geometry.euclidean import Euclidean
from geomstats.geometry.manifold import Manifold
from geomstats.geometry.nfold_manifold import NFoldManifold
from geomstats.geometry.product_manifold import ProductManifold
from geomstats.geometry.spd_matrices import (
    SPDAffineMetric,
    SPDBuresWassersteinMetric,
    SPDLogEuclideanMetric,
    SPDMatrices,
)
from geomstats.geometry.special_orthogonal import SpecialOrthogonal
from scipy.spatial.transform import Rotation

from geomstats_prodmed._arrays import Alpha, BackendArray, check_flag, check_number
from geomstats_prodmed._format import Stamped
from geomstats_prodmed.factors.euclidean import LeanEuclideanMetric
from geomstats_prodmed.factors.layout import Layout, unwrap
from geomstats_prodmed.factors.rotations import rotation_points
from geomstats_prodmed.factors.symmetric_rotations import Symmetry, rotations_with
from geomstats_prodmed.geometry.metric import ScaledProductMetric
from geomstats_prodmed.geometry.pickling import StandIn, has_closures
from geomstats_prodmed.geometry.weights import keys_of

_COVARIANCE_METRICS = {
    "bures-wasserstein": SPDBuresWassersteinMetric,
    "affine-invariant": SPDAffineMetric,
    "log-euclidean": SPDLogEuclideanMetric,
}


class ScaledProductManifold(Stamped, ProductManifold):
    """A product of any factors, in any order, with a `ScaledProductMetric`.

    Parameters
    ----------
    factors : sequence of Manifold, or dict of them
        Each with its metric. A factor may itself be a product. With a dict the factors
        have names: data and `alpha` may then be dicts too, and results use the names.
    alpha : float or array-like, shape=[n_factors], optional
        Weights of the squared factor distances. A number in (0, 2) means
        (alpha, 2 - alpha). Default: all ones.
    point_ndim : int, optional
        1 stores points flat. By default factors of one shape give points of
        shape [n_factors, *factor_shape], and other factors give flat points.
    maps : {"tuned", "geomstats"}, default="tuned"
        Whose exp, log and parallel transport the estimators compute with. "tuned" takes this
        package's formulas for the factors that it knows, which are faster, and stay exact for
        very close or opposite points. "geomstats" takes the factors' own methods throughout.
    equip : bool, default=True
        As in geomstats: if False, the space has no metric until `equip_with_metric` gives it one.

    Attributes
    ----------
    names : tuple of str, or None

    Examples
    --------
    >>> import geomstats_prodmed as pm
    >>> factors = {
    ...     "cov": pm.bures_wasserstein_space(2),
    ...     "height": pm.euclidean_space(1),
    ... }
    >>> space = pm.ScaledProductManifold(factors, alpha={"cov": 1, "height": 4})
    >>> print(space.dim, space.shape, space.names)
    4 (5,) ('cov', 'height')
    """

    maps: str = "tuned"
    _factor_names: tuple[str, ...] | None = None
    #: For a ready-made space such as `pose_space`: what printed summaries call its factors, as in
    #: ("rotation", "position"). Unlike `names`, these words are not keys, so results are still
    #: indexed by the factor's number.
    _nouns: tuple[str, ...] | None = None

    def __init__(
        self,
        factors: Sequence[Manifold] | Mapping[str, Manifold],
        alpha: Alpha = None,
        point_ndim: int | None = None,
        *,
        maps: str = "tuned",
        equip: bool = True,
    ) -> None:
        self.maps = check_maps(maps)
        check_flag(equip, "equip")
        if alpha is not None and not equip:
            raise ValueError(
                "alpha belongs to the metric, which equip=False leaves out. Pass it later, as in "
                "space.equip_with_metric(ScaledProductMetric, alpha=alpha)."
            )
        if isinstance(factors, Mapping):
            if not all(isinstance(name, str) for name in factors):
                raise TypeError(f"The names of factors must be text, not {list(factors)}.")
            self._factor_names = tuple(factors)
            factors = list(factors.values())
        factors = tuple(factors)
        if not factors:
            raise ValueError("A product needs at least one factor.")
        for j, factor in enumerate(factors):
            name = f"Factor {self.names[j] if self.names else j}"
            check_space(factor, name)
            if equip and not hasattr(factor, "metric"):
                raise TypeError(
                    f"{name} must be a geomstats manifold with a metric, such as "
                    f"Euclidean(2), not {factor!r}."
                )
        if all(map(_has_embedding, factors)):
            super().__init__(factors, point_ndim=point_ndim, equip=False)
        else:
            # geomstats' constructor looks for a space that the product is embedded in, and recurses
            # without end if a factor has no such embedding. So the constructor is given placeholder
            # factors that have only a dimension and a shape.
            sizes = [SimpleNamespace(dim=f.dim, shape=f.shape, intrinsic=True) for f in factors]
            super().__init__(sizes, point_ndim=point_ndim, equip=False)
            self.factors = factors
            self.intrinsic = False
        if equip:
            self.equip_with_metric(alpha=alpha)

    @functools.cached_property
    def names(self) -> tuple[str, ...] | None:
        """The names of the factors. Users may set an attribute of their own in its place."""
        return self._factor_names

    @staticmethod
    def default_metric() -> type:
        """Return the class of the metric."""
        return ScaledProductMetric

    def project_from_product(self, point: BackendArray) -> list[BackendArray]:
        """Split points, shape=[..., *shape], into one array per factor."""
        return Layout.of(self).split(point)

    def embed_to_product(self, points: Sequence[BackendArray]) -> BackendArray:
        """Join one array per factor into points, shape=[..., *shape]."""
        shapes = [factor.shape for factor in self.factors]
        points = [
            gs.from_numpy(rotation_points(p, shape)) if isinstance(p, Rotation) else p
            for p, shape in zip(points, shapes, strict=True)
        ]
        for j, (point, shape) in enumerate(zip(points, shapes, strict=True)):
            if tuple(point.shape[-len(shape) :]) != shape:
                raise ValueError(
                    f"Points of factor {j} have shape {shape}, but the array has "
                    f"shape {tuple(point.shape)}."
                )
        return Layout.of(self).join(points, gs)

    def __reduce_ex__(self, protocol: SupportsIndex) -> str | tuple[Any, ...]:
        if has_closures(self):
            # Some geomstats objects hold closures, which plain pickle cannot store, so this
            # package's pickler is tried first. If that fails too, as on a locally defined class,
            # the inherited `__reduce_ex__` is used, with which `copy` and cloudpickle still work.
            with contextlib.suppress(pickle.PicklingError, AttributeError):
                return StandIn(self).__reduce__()
        return super().__reduce_ex__(protocol)

    def __repr__(self) -> str:
        descriptions = [*map(describe, self.factors)]
        names = keys_of(self)
        if names is None:
            arguments = [f"[{', '.join(descriptions)}]"]
        else:
            entries = map("{!r}: {}".format, names, descriptions)
            arguments = [f"{{{', '.join(entries)}}}"]
        metric = getattr(self, "metric", None)
        if getattr(metric, "alpha", None) is not None:
            arguments.append(f"alpha={self.metric.alpha}")
        if self.maps != "tuned":
            arguments.append(f"maps={self.maps!r}")
        if metric is None:
            arguments.append("equip=False")
        return f"ScaledProductManifold({', '.join(arguments)})"


def check_maps(maps: str) -> str:
    """Return `maps` if it is "tuned" or "geomstats", and otherwise raise an error."""
    if maps not in ("tuned", "geomstats"):
        raise ValueError(f"maps must be 'tuned' or 'geomstats', not {maps!r}.")
    return maps


def check_space(space: object, name: str) -> None:
    """Require a manifold, and say why geomstats' other kinds of space have no median here."""
    if not isinstance(space, Manifold | ComplexManifold):
        message = (
            f"{name} must be a geomstats manifold with a metric, such as Euclidean(2) or "
            f"gaussian_space(3), not {space!r}."
        )
        if "stratified" in type(space).__module__:
            message += " That space is stratified, so it has no tangent spaces to work in."
        raise TypeError(message)


def _has_embedding(space: Manifold) -> bool:
    """Tell whether following `embedding_space` leads to a space in intrinsic coordinates.

    geomstats' `ProductManifold` can be built only from factors for which it does.
    """
    return space.intrinsic or (
        hasattr(space, "embedding_space") and _has_embedding(space.embedding_space)
    )


def describe(space: Manifold) -> str:
    """Name a geomstats space briefly, for messages and summaries."""
    is_manifold = isinstance(space, Manifold | ComplexManifold)
    if isinstance(space, ScaledProductManifold) or not is_manifold:
        return repr(space)
    if isinstance(space, NFoldManifold):
        return f"{space.n_copies} × {describe(space.base_manifold)}"
    if isinstance(space, ProductManifold):
        return " × ".join(describe(factor) for factor in space.factors)
    if type(unwrap(getattr(space, "metric", None))[0]) is SPDBuresWassersteinMetric:
        return f"BuresWasserstein({space.n})"
    if hasattr(space, "k_landmarks") and len(space.shape) == 2:
        return f"{space.k_landmarks} landmarks in {space.shape[1]}-D"
    # Show a private class of geomstats by its public name: _SpecialOrthogonal3Vectors becomes
    # SpecialOrthogonal.
    name = re.sub(r"^_(\D+?)\d?(Matrices|Vectors)$", r"\1", type(space).__name__)
    sizes = [getattr(space, size) for size in ("m", "n", "p", "k") if hasattr(space, size)]
    arguments = [str(size) for size in sizes or [space.dim]]
    qualifier = getattr(getattr(space, "metric", None), "qualifier", None)
    if qualifier:
        arguments.append(qualifier)
    return f"{name}({', '.join(arguments)})"


def euclidean_space(dim: int) -> Euclidean:
    """Return R^dim, without the dim × dim identity that geomstats' `Euclidean` allocates.

    Parameters
    ----------
    dim : int
        Points have shape [dim].

    Examples
    --------
    >>> import geomstats_prodmed as pm
    >>> print(pm.euclidean_space(10**6).dim)
    1000000
    """
    check_number(dim, "dim", 0, np.inf, integer=True)
    return Euclidean(int(dim), equip=False).equip_with_metric(LeanEuclideanMetric)


def bures_wasserstein_space(n: int) -> SPDMatrices:
    """Return SPD(n) with the Bures-Wasserstein metric.

    Parameters
    ----------
    n : int
        Points are covariance matrices, shape=[n, n].

    Examples
    --------
    >>> import numpy as np
    >>> import geomstats_prodmed as pm
    >>> X = np.multiply.outer([1, 4, 100], np.eye(2))
    >>> print(pm.ProductMedian(pm.bures_wasserstein_space(2)).fit(X).estimate_)
    [[4. 0.]
     [0. 4.]]
    """
    return SPDMatrices(n, equip=False).equip_with_metric(SPDBuresWassersteinMetric)


def gaussian_space(dim: int, *, metric: str = "bures-wasserstein") -> ScaledProductManifold:
    """Return R^dim × SPD(dim), the space of a mean and a covariance.

    Parameters
    ----------
    dim : int
        Means have shape [dim] and covariances [dim, dim].
    metric : {"bures-wasserstein", "affine-invariant", "log-euclidean"}
        Of the covariances. The default makes the distance the 2-Wasserstein one of
        Gaussians. The others compare variances by their ratios.

    Examples
    --------
    >>> import geomstats_prodmed as pm
    >>> X = pm.datasets.make_gaussian_mixture(100, dim=3, rng=0)
    >>> space = pm.gaussian_space(3, metric="affine-invariant")
    >>> mean, covariance = pm.CalibratedMedian(space).fit(X).factor_estimates_
    >>> print(mean.shape, covariance.shape)
    (3,) (3, 3)
    """
    if metric not in _COVARIANCE_METRICS:
        names = ", ".join(map(repr, _COVARIANCE_METRICS))
        raise ValueError(f"metric must be one of {names}, not {metric!r}.")
    covariances = SPDMatrices(dim, equip=False).equip_with_metric(_COVARIANCE_METRICS[metric])
    return _with_nouns(mean=Euclidean(dim), covariance=covariances)


def rotation_space(*, symmetry: Symmetry = None) -> Manifold:
    """Return SO(3) as matrices, or the orientations of a symmetric object.

    The distance is the least angle, in radians, between any variants R·g of two rotations.
    A result is its variant that is nearest to the identity.

    Parameters
    ----------
    symmetry : str or scipy.spatial.transform.Rotation, optional
        A name for `Rotation.create_group`, such as "O" for a cube or "D6" for a hexagonal
        prism, or all rotations of a finite group, in the body's frame.

    Examples
    --------
    >>> from scipy.spatial.transform import Rotation as R
    >>> import geomstats_prodmed as pm
    >>> turns = R.from_euler("z", [[9], [100], [191]], degrees=True)
    >>> cube = pm.ProductMedian(pm.rotation_space(symmetry="O"))
    >>> median = R.from_matrix(cube.fit(turns).estimate_)
    >>> print(median.as_rotvec(degrees=True)[2].round())
    10.0
    """
    return rotations_with(symmetry)


def pose_space(dim: int = 3, *, symmetry: Symmetry = None) -> ScaledProductManifold:
    """Return SO(dim) × R^dim, the space of an orientation and a position.

    The distance between rotations is the angle of the turn from one to the other, in
    radians. That has no common unit with a position, so calibrate.

    Parameters
    ----------
    dim : int, default=3
        Rotations have shape [dim, dim], or in three dimensions are a SciPy `Rotation`.
        Positions have shape [dim].
    symmetry : str or scipy.spatial.transform.Rotation, optional
        As in `rotation_space`.

    Examples
    --------
    >>> from scipy.spatial.transform import Rotation
    >>> import geomstats_prodmed as pm
    >>> turns = Rotation.from_euler("z", [[10], [20], [90]], degrees=True)
    >>> places = [[1, 0, 0], [2, 0, 0], [9, 0, 0]]
    >>> turn, place = (
    ...     pm.ProductMedian(pm.pose_space()).fit((turns, places)).factor_estimates_
    ... )
    >>> print(Rotation.from_matrix(turn).as_rotvec(degrees=True)[2].round(), place)
    20.0 [2. 0. 0.]
    """
    check_number(dim, "dim", 1, np.inf, integer=True)
    if symmetry is not None and dim != 3:
        raise ValueError(
            "symmetry is for three dimensions. In the plane, use Angle with a shorter period."
        )
    rotations = rotation_space(symmetry=symmetry) if dim == 3 else SpecialOrthogonal(dim)
    return _with_nouns(rotation=rotations, position=Euclidean(dim))


def _with_nouns(**factors: Manifold) -> ScaledProductManifold:
    """Return the product of the manifolds that are passed as keyword arguments.

    Printed summaries call each factor by its keyword, such as "rotation". The keywords do not
    become the factors' `names`, so results are still indexed by the factor's number.
    """
    space = ScaledProductManifold([*factors.values()])
    space._nouns = tuple(factors)
    return space
