"""The product metric with one weight per factor: g = Σ_j λ_j g_j, so that d² = Σ_j λ_j d_j².

With two factors, λ = (α, 2 − α) gives equations (2) and (3) of You (2026). The weights change
lengths, but no geodesic, exp, log or parallel transport.
"""

from __future__ import annotations

import copy
import functools
import operator
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any, NoReturn

import geomstats.backend as gs
import numpy as np
from geomstats.geometry.manifold import Manifold
from geomstats.geometry.product_manifold import ProductManifold, ProductRiemannianMetric
from geomstats.geometry.riemannian_metric import RiemannianMetric

from geomstats_prodmed._arrays import Alpha, Array, BackendArray, is_traced, to_numpy
from geomstats_prodmed._foreign import manifold_of
from geomstats_prodmed._format import Stamped, State
from geomstats_prodmed.factors import registry
from geomstats_prodmed.factors.layout import Layout, unwrap
from geomstats_prodmed.geometry.weights import by_keys, keys_of, weights_from_alpha


def _total(terms: Iterable[BackendArray]) -> BackendArray:
    """Add up backend arrays, without the integer 0 that `sum` would start from."""
    return functools.reduce(operator.add, terms)


class ScaledProductMetric(Stamped, ProductRiemannianMetric):
    r"""The metric of a product in which each factor has a weight λ.

    .. math:: g = \sum_j \lambda_j g_j, \qquad d^2 = \sum_j \lambda_j d_j^2

    Geodesics, exp, log and parallel transport are those of the factors. Points
    and tangent vectors have shape [..., *space.shape], as in geomstats. The
    Christoffel symbols and the tensors built from them are not available.

    Parameters
    ----------
    space : ProductManifold
        Its factors must have metrics.
    alpha : float or array-like, shape=[n_factors], optional
        A number in (0, 2) means the weights (alpha, 2 - alpha). Weights are used
        as given. Default: all ones.

    Attributes
    ----------
    alpha : float, array-like or None
        It is read at each use, so a new value, or an optimiser's step on a tensor, takes effect.

    Examples
    --------
    >>> import numpy as np
    >>> import geomstats_prodmed as pm
    >>> space = pm.ScaledProductManifold([pm.euclidean_space(1)] * 2, alpha=[9, 16])
    >>> print(
    ...     type(space.metric).__name__,
    ...     space.metric.dist(np.zeros((2, 1)), np.ones((2, 1))),
    ... )
    ScaledProductMetric 5.0
    """

    def __init__(self, space: Manifold, alpha: Alpha = None) -> None:
        if not isinstance(space, ProductManifold):
            raise TypeError(
                f"ScaledProductMetric needs a ProductManifold, not {type(space).__name__}."
            )
        super().__init__(space)
        weights_from_alpha(alpha, len(space.factors), keys_of(space))
        # If `alpha` is a tensor, it is kept by reference, so that an optimiser's updates to it
        # change the metric. A NumPy array, list or dict is copied, since the caller may change it
        # later.
        self.alpha = copy.copy(alpha) if isinstance(alpha, np.ndarray | list | dict) else alpha

    @property
    def factor_weights(self) -> Array:
        """The weights λ that `alpha` stands for, shape=[n_factors]. Setting them sets `alpha`."""
        return weights_from_alpha(self.alpha, len(self.factors), keys_of(self._space))

    @factor_weights.setter
    def factor_weights(self, weights: Array) -> None:
        self.alpha = weights_from_alpha(weights, len(self.factors), keys_of(self._space))

    def __getstate__(self) -> State:
        return {name: value for name, value in super().__getstate__().items() if name != "_layout"}

    @functools.cached_property
    def _layout(self) -> Layout:
        """The shapes by which a point is split into its factors, and joined again."""
        return Layout.of(self._space)

    def _weights(self) -> Sequence[Any] | Array:
        """Return the factors' weights, shape=[n_factors].

        If a gradient with respect to `alpha` is being recorded, they are not converted to NumPy,
        which would lose that gradient.
        """
        alpha: Any = self.alpha
        if not is_traced(alpha):
            return self.factor_weights
        if isinstance(alpha, Mapping):
            alpha = by_keys(alpha, keys_of(self._space), "alpha")
        return alpha if to_numpy(alpha).ndim else [alpha, 2 - alpha]

    def project_from_product(self, point: BackendArray) -> list[BackendArray]:
        """Split points or tangent vectors into one array per factor."""
        return self._layout.split(point)

    def embed_to_product(self, points: list[BackendArray]) -> BackendArray:
        """Join one array per factor into points or tangent vectors."""
        return self._layout.join(points, gs)

    def _each(
        self, *arrays: BackendArray | None
    ) -> Iterator[tuple[RiemannianMetric, float, list[Any]]]:
        """Yield (metric, weight, its part of each of `arrays`) for each factor.

        The arrays are points or tangent vectors of the product, or None. If a factor has a
        `ScalarProductMetric`, the underlying metric is yielded, and the scale is multiplied into
        the weight.
        """
        parts = [None if array is None else self._layout.split(array) for array in arrays]
        weights = self._weights()
        for j, factor in enumerate(self.factors):
            metric, scale = unwrap(factor)
            weight = scale * (weights[j] if is_traced(weights[j]) else float(weights[j]))
            yield metric, weight, [part and part[j] for part in parts]

    def _joined(self, method: str, *arrays: BackendArray | None) -> BackendArray:
        """Call the method named `method` on each factor's metric, and join the results.

        `arrays` are points or tangent vectors of the product. Each metric gets its own factor's
        part of them.
        """
        results = []
        for metric, _, parts in self._each(*arrays):
            results.append(getattr(registry.mended(metric), method)(*parts))
        return self.embed_to_product(results)

    def metric_matrix(self, base_point: BackendArray | None = None) -> BackendArray:
        """Return the matrix that acts on flattened vectors, shape=[..., size, size]."""
        if any(len(shape) > 1 for shape in self._layout.factor_shapes):
            self._unavailable("The metric matrix of a matrix-valued factor")
        blocks = [w * m.metric_matrix(*parts) for m, w, parts in self._each(base_point)]
        edges = np.cumsum([0] + [block.shape[-1] for block in blocks])
        identity = gs.eye(int(edges[-1]))
        places = [identity[edges[j] : edges[j + 1]] for j in range(len(blocks))]
        return _total(
            gs.einsum("ik,...ij,jl->...kl", place, block, place)
            for place, block in zip(places, blocks, strict=True)
        )

    def inner_product(
        self,
        tangent_vec_a: BackendArray,
        tangent_vec_b: BackendArray,
        base_point: BackendArray | None = None,
    ) -> BackendArray:
        """Return Σ_j λ_j g_j(a_j, b_j), shape=[...]."""
        terms = self._each(tangent_vec_a, tangent_vec_b, base_point)
        total = _total(w * metric.inner_product(*parts) for metric, w, parts in terms)
        return total if self._layout.dtype is float else gs.real(total)

    def inner_coproduct(
        self,
        cotangent_vec_a: BackendArray,
        cotangent_vec_b: BackendArray,
        base_point: BackendArray | None = None,
    ) -> BackendArray:
        """Return the inner product of covectors, shape=[...]."""
        terms = self._each(cotangent_vec_a, cotangent_vec_b, base_point)
        return _total(metric.inner_coproduct(*parts) / w for metric, w, parts in terms)

    def squared_norm(
        self, vector: BackendArray, base_point: BackendArray | None = None
    ) -> BackendArray:
        """Return the squared norm, shape=[...]."""
        return self.inner_product(vector, vector, base_point)

    def normalize(
        self, vector: BackendArray, base_point: BackendArray | None = None
    ) -> BackendArray:
        """Scale tangent vectors to norm 1, leaving zero vectors as they are."""
        norm = self.norm(vector, base_point)
        norm = gs.where(norm == 0, gs.ones_like(norm), norm)
        return vector / gs.reshape(norm, tuple(norm.shape) + (1,) * self.point_ndim)

    def normal_basis(
        self, basis: BackendArray, base_point: BackendArray | None = None
    ) -> BackendArray:
        """Normalise each vector of `basis`. As in geomstats, angles are kept."""
        return self.normalize(basis, base_point)

    def random_unit_tangent_vec(
        self, base_point: BackendArray | None = None, n_vectors: int = 1
    ) -> BackendArray:
        """Draw tangent vectors of norm 1 at `base_point`."""
        parts = [
            manifold_of(metric).random_tangent_vec(base_point=part, n_samples=n_vectors)
            for metric, _, (part,) in self._each(base_point)
        ]
        return self.normalize(self.embed_to_product(parts), base_point)

    def squared_dist(self, point_a: BackendArray, point_b: BackendArray) -> BackendArray:
        """Return Σ_j λ_j d_j², shape=[...]."""
        return _total(
            weight * registry.squared_dist(metric, *parts)
            for metric, weight, parts in self._each(point_a, point_b)
        )

    def dist(self, point_a: BackendArray, point_b: BackendArray) -> BackendArray:
        """Return the distance, shape=[...]."""
        return gs.sqrt(self.squared_dist(point_a, point_b))

    def dist_pairwise(
        self, points: BackendArray, n_jobs: int = 1, **joblib_kwargs: Any
    ) -> BackendArray:
        """Return all distances, shape=[n, n]. Rows are vectorised, so `n_jobs` is ignored."""
        upper = gs.triu(gs.stack([self.dist(point, points) for point in points]), 1)
        return upper + gs.einsum("ij->ji", upper)

    def exp(self, tangent_vec: BackendArray, base_point: BackendArray) -> BackendArray:
        """Apply each factor's exponential map."""
        return self._joined("exp", tangent_vec, base_point)

    def log(self, point: BackendArray, base_point: BackendArray) -> BackendArray:
        """Apply each factor's logarithm."""
        return self._joined("log", point, base_point)

    def geodesic(
        self,
        initial_point: BackendArray,
        end_point: BackendArray | None = None,
        initial_tangent_vec: BackendArray | None = None,
    ) -> Callable[[BackendArray], BackendArray]:
        """Return the geodesic as a function of times, shape=[..., n_times, *shape]."""
        if (end_point is None) == (initial_tangent_vec is None):
            raise ValueError("Give exactly one of end_point and initial_tangent_vec.")
        if initial_tangent_vec is None:
            assert end_point is not None
            initial_tangent_vec = self.log(end_point, initial_point)
        axis = -self.point_ndim - 1

        def path(times: BackendArray) -> BackendArray:
            times = gs.reshape(gs.array(times), (-1,))
            points = [self.exp(t * initial_tangent_vec, initial_point) for t in times]
            return gs.stack(points, axis=axis)

        return path

    def parallel_transport(
        self,
        tangent_vec: BackendArray,
        base_point: BackendArray,
        direction: BackendArray | None = None,
        end_point: BackendArray | None = None,
    ) -> BackendArray:
        """Transport each factor's part along `direction`, or to `end_point`."""
        if direction is None and end_point is None:
            raise ValueError("Give a direction or an end_point to transport along.")
        return self._joined("parallel_transport", tangent_vec, base_point, direction, end_point)

    def injectivity_radius(self, base_point: BackendArray | None = None) -> BackendArray:
        """Return min_j √λ_j inj_j, shape=[...]."""
        radii = [
            weight**0.5 * metric.injectivity_radius(*parts)
            for metric, weight, parts in self._each(base_point)
        ]
        return functools.reduce(gs.minimum, radii)

    def curvature(
        self,
        tangent_vec_a: BackendArray,
        tangent_vec_b: BackendArray,
        tangent_vec_c: BackendArray,
        base_point: BackendArray | None = None,
    ) -> BackendArray:
        """Return R(a, b)c, which the weights do not change."""
        terms = self._each(tangent_vec_a, tangent_vec_b, tangent_vec_c, base_point)
        return self.embed_to_product(
            [
                0 * _total(parts[:3]) if registry.is_flat(metric) else metric.curvature(*parts)
                for metric, _, parts in terms
            ]
        )

    def curvature_bound(self, base_point: BackendArray | None = None) -> float:
        """Return max(0, max_j κ_j / λ_j), a bound on the sectional curvature.

        Parameters
        ----------
        base_point : array-like, shape=[..., *space.shape], optional
            Where the bound must hold. Default: everywhere, which is infinite
            with a Bures-Wasserstein factor.
        """
        return max(
            registry.curvature_bound(metric, *parts) / weight
            for metric, weight, parts in self._each(base_point)
        )

    def christoffels(self, base_point: BackendArray | None = None) -> NoReturn:
        """Raise `NotImplementedError`: factors need not be stored in charts."""
        self._unavailable("The array of Christoffel symbols")

    def riemann_tensor(self, base_point: BackendArray | None = None) -> NoReturn:
        """Raise `NotImplementedError`: use `curvature`."""
        self._unavailable("The Riemann tensor in coordinates")

    def inner_product_derivative_matrix(self, base_point: BackendArray | None = None) -> NoReturn:
        """Raise `NotImplementedError`: factors need not be stored in charts."""
        self._unavailable("The derivative of the metric matrix")

    @staticmethod
    def _unavailable(what: str) -> NoReturn:
        """Raise `NotImplementedError` for the quantity that `what` names."""
        raise NotImplementedError(
            f"{what} is not available on a scaled product. Ask the factors' metrics, "
            "or use inner_product and curvature."
        )
