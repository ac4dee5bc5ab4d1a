"""Product manifolds equipped with the scaled metric."""

import contextlib
import pickle
from collections.abc import Sequence
from typing import Any, SupportsIndex

import geomstats.backend as gs
from geomstats.geometry.euclidean import Euclidean
from geomstats.geometry.manifold import Manifold
from geomstats.geometry.product_manifold import ProductManifold
from geomstats.geometry.spd_matrices import SPDBuresWassersteinMetric, SPDMatrices

from geomstats_prodmed._format import State, stamped, unstamped
from geomstats_prodmed._typing import Alpha, BackendArray
from geomstats_prodmed.geometry.layout import Layout, unwrap
from geomstats_prodmed.geometry.metric import ScaledProductMetric
from geomstats_prodmed.geometry.pickling import StandIn, has_scalar_metric


class ScaledProductManifold(ProductManifold):
    """A product of any factors, in any order, with a `ScaledProductMetric`.

    Parameters
    ----------
    factors : sequence of Manifold
        Each with its metric. A factor may itself be a product.
    alpha : float or array-like, shape=[n_factors], optional
        Weights of the squared factor distances. A number in (0, 2) means
        (alpha, 2 - alpha). Default: all ones.
    point_ndim : int, optional
        1 stores points flat. By default factors of one shape give points of
        shape [n_factors, *factor_shape], and other factors give flat points.
    """

    def __init__(
        self, factors: Sequence[Manifold], alpha: Alpha = None, point_ndim: int | None = None
    ) -> None:
        factors = tuple(factors)
        if not factors:
            raise ValueError("A product needs at least one factor.")
        for j, factor in enumerate(factors):
            if not isinstance(factor, Manifold) or not hasattr(factor, "metric"):
                raise TypeError(
                    f"Factor {j} must be a geomstats manifold with a metric, such as "
                    f"Euclidean(2), not {factor!r}."
                )
        super().__init__(factors, point_ndim=point_ndim, equip=False)
        self.equip_with_metric(alpha=alpha)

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
        for j, (point, shape) in enumerate(zip(points, shapes, strict=True)):
            if tuple(point.shape[-len(shape) :]) != shape:
                raise ValueError(
                    f"Points of factor {j} have shape {shape}, but the array has "
                    f"shape {tuple(point.shape)}."
                )
        return Layout.of(self).join(points, gs)

    def __getstate__(self) -> State:
        return stamped(self.__dict__)

    def __setstate__(self, state: State) -> None:
        self.__dict__.update(unstamped(state, self)[0])

    def __reduce_ex__(self, protocol: SupportsIndex) -> str | tuple[Any, ...]:
        if has_scalar_metric(self):
            # If that fails too, as on a local class, copy and cloudpickle manage without it.
            with contextlib.suppress(pickle.PicklingError, AttributeError):
                return StandIn(self).__reduce__()
        return super().__reduce_ex__(protocol)

    def __repr__(self) -> str:
        alpha = getattr(self.metric, "alpha", None)
        weights = "" if alpha is None else f", alpha={alpha}"
        factors = ", ".join(describe(factor) for factor in self.factors)
        return f"ScaledProductManifold([{factors}]{weights})"


def describe(space: Manifold) -> str:
    """Name a geomstats space briefly, for messages and summaries."""
    if isinstance(space, ScaledProductManifold) or not isinstance(space, Manifold):
        return repr(space)
    if isinstance(space, ProductManifold):
        return " × ".join(describe(factor) for factor in space.factors)
    if type(unwrap(getattr(space, "metric", None))[0]) is SPDBuresWassersteinMetric:
        return f"BuresWasserstein({space.n})"
    return f"{type(space).__name__.lstrip('_')}({getattr(space, 'n', space.dim)})"


def bures_wasserstein_space(n: int) -> SPDMatrices:
    """Return SPD(n) with the Bures-Wasserstein metric.

    Parameters
    ----------
    n : int
        Points are covariance matrices, shape=[n, n].
    """
    return SPDMatrices(n, equip=False).equip_with_metric(SPDBuresWassersteinMetric)


def gaussian_space(dim: int) -> ScaledProductManifold:
    """Return R^dim × SPD(dim), whose distance is the 2-Wasserstein one of Gaussians.

    Parameters
    ----------
    dim : int
        Means have shape [dim] and covariances [dim, dim].
    """
    return ScaledProductManifold([Euclidean(dim), bures_wasserstein_space(dim)])
