"""A geomstats space as the solver sees it: a list of adapters."""

from __future__ import annotations

import contextlib
import copy
import functools
import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, Literal, NamedTuple

import numpy as np
from geomstats.geometry.landmarks import L2LandmarksMetric
from geomstats.geometry.manifold import Manifold
from geomstats.geometry.nfold_manifold import NFoldMetric
from geomstats.geometry.poincare_polydisk import PoincarePolydiskMetric
from geomstats.geometry.product_hpd_and_siegel_disks import ProductHPDMatricesAndSiegelDisksMetric
from geomstats.geometry.product_manifold import ProductManifold, ProductRiemannianMetric
from geomstats.geometry.product_positive_reals_and_poincare_disks import (
    ProductPositiveRealsAndComplexPoincareDisksMetric,
)

from geomstats_prodmed._arrays import Alpha, Array, check_number, to_numpy
from geomstats_prodmed._foreign import manifold_of
from geomstats_prodmed.factors.base import Adapter
from geomstats_prodmed.factors.composite import CompositeAdapter, RotatedFrame, coordinate_blocks
from geomstats_prodmed.factors.euclidean import WIDE, EuclideanAdapter
from geomstats_prodmed.factors.frames import Frame, LogError, Logs, OutsideError, PartialLogs
from geomstats_prodmed.factors.layout import Layout, unwrap
from geomstats_prodmed.factors.registry import choose
from geomstats_prodmed.factors.space_forms import SpaceForm
from geomstats_prodmed.factors.spd.shared_range import within_ranges
from geomstats_prodmed.factors.validation import absent_rows, filled
from geomstats_prodmed.factors.vector_spaces import EntriesAdapter
from geomstats_prodmed.geometry.manifold import (
    ScaledProductManifold,
    check_maps,
    check_space,
    describe,
)
from geomstats_prodmed.geometry.metric import ScaledProductMetric
from geomstats_prodmed.geometry.weights import keys_of, weights_from_alpha

#: A point of a product: one array per factor.
Point = Sequence[Array]

#: A change of tangent basis in each factor: the orthogonal matrix that takes the factor's tangent
#: coordinates to those in the new basis, or None to keep the basis.
AxisRotations = Sequence[Array | None]

#: The metrics under which a `ProductManifold` is a Riemannian product of its factors.
_PRODUCTS = (
    ProductRiemannianMetric,
    ScaledProductMetric,
    ProductHPDMatricesAndSiegelDisksMetric,
    ProductPositiveRealsAndComplexPoincareDisksMetric,
)

#: The metrics under which an `NFoldManifold` is a Riemannian product of copies of its base.
_FOLDS = (NFoldMetric, L2LandmarksMetric, PoincarePolydiskMetric)

#: Values are summed over each factor's coordinates by multiplying by a matrix of ones and zeros, if
#: that matrix has at most this many entries. Otherwise a loop over the factors is faster.
_SELECTOR_FLOATS = 2**14


def is_product(space: Manifold) -> bool:
    """Tell whether the space has factors and a metric that respects them."""
    metric = unwrap(getattr(space, "metric", None))[0]
    return isinstance(space, ProductManifold) and (metric is None or type(metric) in _PRODUCTS)


def adapt(space: Manifold, scale: float = 1.0, maps: str = "tuned") -> Adapter:
    """Return the adapter of a manifold whose metric is multiplied by `scale`."""
    check_space(space, "space")
    if is_product(space):
        product = Product.of(space, maps)
        return CompositeAdapter(product.adapters, scale * product.weights, product.layout)
    if not hasattr(space, "metric"):
        raise TypeError(f"{describe(space)} has no metric. Call equip_with_metric first.")
    metric, own_scale = unwrap(space.metric)
    adapter = _copies(metric, maps) if type(metric) in _FOLDS else choose(metric, maps)
    if scale * own_scale == 1:
        return adapter
    layout = Layout(space.shape, (space.shape,))
    return CompositeAdapter([adapter], np.array([scale * own_scale]), layout)


def _copies(metric: NFoldMetric, maps: str) -> Adapter:
    """Return the `Adapter`, the solver's view of a factor, for an `NFoldManifold`.

    The manifold is treated as a product of copies of its base. `maps` says whose exp and log are
    used: this package's ("tuned") or geomstats'.
    """
    space = manifold_of(metric)
    base = adapt(space.base_manifold, maps=maps)
    if metric.scales is None and isinstance(base, EuclideanAdapter):
        return EntriesAdapter(space.shape)
    weights = np.ones(space.n_copies) if metric.scales is None else to_numpy(metric.scales)
    layout = Layout(space.shape, (base.shape,) * space.n_copies)
    return CompositeAdapter([base] * space.n_copies, weights, layout)


class CompactPart(NamedTuple):
    """A factor that has a cut locus, or may have one. It may lie inside a nested product.

    Attributes
    ----------
    factor : int
        The number of the product's factor that is this part, or that holds it.
    block : slice
        The part's place among the product's coordinates.
    injectivity_radius : float
        In those coordinates, and 0 if it is unknown.
    form : SpaceForm or None
        The circle, sphere or quotient of a sphere that the part is isometric to, if any.
    radius : float
        In those coordinates, the part's distances are this multiple of the angles of `form`.
    """

    factor: int
    block: slice
    injectivity_radius: float
    form: SpaceForm | None
    radius: float


class Product:
    """The factors of a space, with their names and the layout of their points and coordinates.

    Attributes
    ----------
    adapters : list of Adapter
    names : list of str
        How messages refer to each factor, as in "wind (bearing, speed)".
    labels : list of str
        The same without the brackets: the user's name, or "factor 0".
    titles : list of str
        What summaries call each factor: the user's name, or else a noun such as "rotation".
    keys : tuple of str, or None
        The names that the user gave the factors.
    kinds : tuple of Kind, or None
        For a table space, how each factor is read from its columns.
    layout : Layout
    weights : array, shape=[K]
        The space's own factor weights.
    blocks : list of slice
        Each factor's place among the `dim` coordinates.
    owners : array of int, shape=[dim]
        The factor of each coordinate.
    exact : bool
        Whether all factors have formulas of our own, with exact logs and Hessians.
    wide : bool
        Whether some factor has so many dimensions that each row's coordinates are stored together.
    ranges : list of (array or None), or None
        For each stack of covariances whose rows share a null space, a basis of their common range.
    absent_scales : array, shape=[K], or None
        If rows may lack factors, the distance that stands in for each. NaN until it is learnt.
    """

    absent_scales: Array | None = None

    def __init__(
        self, adapters: list[Adapter], names: list[str], layout: Layout, weights: Array
    ) -> None:
        self.adapters = adapters
        self.names = names
        self.layout = replace(layout, complexes=tuple(adapter.is_complex for adapter in adapters))
        self.weights = weights
        self.keys: tuple[str, ...] | None = None
        self.kinds: tuple[Any, ...] | None = None
        self.labels = names
        self.titles = names
        self.ranges: list[Array | None] | None = None
        self.blocks = coordinate_blocks(adapters)
        self.n_factors = len(adapters)
        self.dim = self.blocks[-1].stop
        self.dims = np.array([adapter.dim for adapter in adapters])
        self.owners = np.arange(self.n_factors).repeat(self.dims)
        self.exact = all(adapter.exact for adapter in adapters)
        self.wide = any(adapter.dim > WIDE for adapter in adapters)
        self._selector = None
        if self.n_factors * self.dim <= _SELECTOR_FLOATS:
            self._selector = np.eye(self.n_factors).repeat(self.dims, axis=1)

    @classmethod
    def of(cls, space: Manifold, maps: str = "tuned") -> Product:
        """Read a product manifold, or any other manifold as a single factor.

        If the space is nested in another product, `maps` is that product's setting.
        """
        if isinstance(space, ScaledProductManifold) and space.maps != "tuned":
            maps = check_maps(space.maps)
        if is_product(space):
            metric, scale = unwrap(getattr(space, "metric", None))
            factors = space.factors
            layout = Layout.of(space)
            adapters = [adapt(factor, scale, maps) for factor in factors]
            weights = getattr(metric, "factor_weights", np.ones(len(factors)))
        else:
            adapters = [adapt(space)]
            factors = [space]
            layout = Layout(space.shape, (space.shape,))
            weights = np.ones(1)
        keys = keys_of(space)
        kinds = getattr(space, "_column_kinds", None)
        labels = list(keys or [f"factor {j}" for j in range(len(factors))])
        if kinds:
            details = [", ".join(kind.columns) for kind in kinds]
        else:
            details = [describe(factor) for factor in factors]
        names = []
        for label, detail in zip(labels, details, strict=True):
            names.append(label if label == detail else f"{label} ({detail})")
        product = cls(adapters, names, layout, weights)
        product.keys = keys
        product.kinds = kinds
        product.labels = labels
        nouns = keys or getattr(space, "_nouns", None) or [adapter.noun for adapter in adapters]
        # Summaries call a factor by a word such as "rotation" only if no other factor has the same
        # word. Otherwise they use its number, as in "factor 0".
        product.titles = [
            noun if noun and nouns.count(noun) == 1 else label
            for noun, label in zip(nouns, labels, strict=True)
        ]
        return product

    @functools.cached_property
    def is_numerical(self) -> bool:
        """Whether any factor's maps come from a differential equation's solver."""
        return any(adapter.is_numerical for adapter in self.adapters)

    @property
    def innermost(self) -> list[Adapter]:
        """The adapters of all factors, with each nested product replaced by its own factors."""
        return [inner.adapter for adapter in self.adapters for inner in adapter.components()]

    @functools.cached_property
    def compact_parts(self) -> list[CompactPart]:
        """The innermost factors on which the objective can have several local minima."""
        parts = []
        for j, (whole, block) in enumerate(zip(self.adapters, self.blocks, strict=True)):
            for adapter, offset, stretch in whole.components():
                if adapter.injectivity_radius == math.inf:
                    continue
                start = block.start + offset
                own_block = slice(start, start + adapter.dim)
                form = adapter.space_form
                radius = stretch * form.radius if form else math.nan
                parts.append(
                    CompactPart(j, own_block, stretch * adapter.injectivity_radius, form, radius)
                )
        return parts

    def index(self, factor: int | str) -> int:
        """Return the number of the factor that a user's number, name or column name refers to."""
        if factor in self.titles:
            return self.titles.index(str(factor))
        if isinstance(factor, str) and self.keys is not None:
            owners = [j for j, kind in enumerate(self.kinds or ()) if factor in kind.columns]
            if owners and factor not in self.keys:
                return owners[0]
            if factor not in self.keys:
                raise ValueError(
                    f"factor must be one of {', '.join(map(repr, self.keys))}, not {factor!r}."
                )
            return self.keys.index(factor)
        check_number(factor, "factor", -1, self.n_factors, integer=True)
        return int(factor)

    def within(self, ranges: list[Array | None] | None) -> Product:
        """Return the product in which singular covariances are fitted within their `ranges`."""
        if ranges is None or all(basis is None for basis in ranges):
            return self
        remaining = iter(ranges)
        adapters = [within_ranges(adapter, remaining) for adapter in self.adapters]
        product = Product(adapters, self.names, self.layout, self.weights)
        product.keys = self.keys
        product.kinds = self.kinds
        product.labels = self.labels
        product.titles = self.titles
        product.ranges = ranges
        product.absent_scales = self.absent_scales
        return product

    def factor(self, j: int) -> Product:
        """Return factor `j` alone, under its name in the whole product."""
        shape = self.adapters[j].shape
        return Product([self.adapters[j]], [self.names[j]], Layout(shape, (shape,)), np.ones(1))

    def factors(self, chosen: Array) -> Product:
        """Return the product of some factors, by their numbers."""
        shapes = tuple(self.adapters[j].shape for j in chosen)
        layout = Layout((sum(map(math.prod, shapes)),), shapes)
        names = [self.names[j] for j in chosen]
        product = Product([self.adapters[j] for j in chosen], names, layout, self.weights[chosen])
        product.absent_scales = None if self.absent_scales is None else self.absent_scales[chosen]
        return product

    # Methods for rows in which some factors are missing, as nan_policy="partial" allows.

    def partial(self, allowed: bool = True) -> Product:
        """Return a copy whose rows may lack factors if `allowed`. Its scales are not yet learnt."""
        product = copy.copy(self)
        product.absent_scales = np.full(self.n_factors, np.nan) if allowed else None
        return product

    @property
    def is_partial(self) -> bool:
        """Whether rows may lack factors."""
        return self.absent_scales is not None

    @property
    def lacks_scales(self) -> bool:
        """Whether `absent_scales` are yet to be learnt."""
        return self.absent_scales is not None and bool(np.isnan(self.absent_scales).any())

    def learn_scales(self, scales: Array) -> None:
        """Set `absent_scales`, unless they are known or not needed."""
        if self.lacks_scales:
            self.absent_scales = scales

    def completed(self, distances: Array) -> Array:
        """Return distances, shape=[K, n], with each NaN replaced by its factor's absent scale."""
        scales = self.absent_scales
        return distances if scales is None else filled(distances, scales[:, None])

    def dists(self, points: Point, parts: Point) -> Array:
        """Return the distance of each row of `parts` from that of `points`, shape=[K, n].

        The distance in a factor is NaN if either row lacks it.
        """
        distances = np.full((self.n_factors, len(parts[0])), np.nan)
        for j, (adapter, bases, rows) in enumerate(zip(self.adapters, points, parts, strict=True)):
            has_both = ~(absent_rows(bases) | absent_rows(rows))
            if has_both.all():
                distances[j] = adapter.dist(bases, rows)
            elif has_both.any():
                distances[j, has_both] = adapter.dist(bases[has_both], rows[has_both])
        return distances

    # Methods that work on points of the product and on their tangent coordinates.

    def start(self, parts: Point, weights: Array) -> list[Array]:
        """Return a robust first guess at the median of some complete rows."""
        point = []
        for adapter, rows, name in zip(self.adapters, parts, self.names, strict=True):
            try:
                point.append(adapter.start(rows, weights))
            except LogError as error:
                raise error.of(name) from None
        return point

    def variant(self, parts: Point, near: Point | None = None) -> list[Array]:
        """Write rows in their standard variants, or nearest to `near`. See `Adapter.variant`."""
        nears: Sequence[Array | None] = [None] * self.n_factors
        terms = zip(self.adapters, parts, near or nears, strict=True)
        return [adapter.variant(part, own) for adapter, part, own in terms]

    @property
    def is_aligned(self) -> bool:
        """Whether some factor, such as a shape, is rotated to match a reference when shown."""
        return any(adapter.is_aligned for adapter in self.adapters)

    def aligned(self, points: Array, references: Array) -> Array:
        """Rotate points, shape=[..., *shape], to match references. See `Adapter.aligned`."""
        if not self.is_aligned:
            return points
        parts = self.layout.split(points.reshape(-1, *self.layout.shape))
        reference_parts = self.layout.split(references.reshape(-1, *self.layout.shape))
        terms = zip(self.adapters, parts, reference_parts, strict=True)
        found = self.layout.join([adapter.aligned(own, others) for adapter, own, others in terms])
        return found.reshape(points.shape)

    def rewritten(self, point: Point, near: Point | None = None) -> Point | None:
        """Return the `variant` of one point, or None if the point is already written so."""
        found = [part[0] for part in self.variant([part[None] for part in point], near)]
        return None if all(map(np.array_equal, found, point)) else found

    def chart(self, point: Point) -> NormalChart:
        """Return the coordinates at a point. May raise `OutsideError`."""
        frames = []
        for adapter, part, name in zip(self.adapters, point, self.names, strict=True):
            try:
                frames.append(adapter.frame(part))
            except LogError as error:
                raise error.of(name) from None
        return NormalChart(self, frames)

    def given_weights(self, alpha: Alpha) -> Array:
        """Return the weights that `alpha` stands for, or else the space's own, of any sum."""
        if alpha is None:
            return self.weights
        return weights_from_alpha(alpha, self.n_factors, self.keys)

    def by_factor(self, values: Array) -> Array:
        """Sum over each factor's coordinates, shape=[dim, ...] to [K, ...]."""
        if self._selector is not None:
            return self._selector @ values
        if self.dim == self.n_factors:
            return values
        return np.array([values[block].sum(axis=0) for block in self.blocks])

    def squares(self, coords: Array) -> Array:
        """Return each factor's squared norm of coordinates, shape=[dim, ...] to [K, ...]."""
        if self.wide:
            # Unlike squaring and then summing, `einsum` needs no temporary array as large as the
            # data.
            return np.array([np.einsum("i...,i...", coords[b], coords[b]) for b in self.blocks])
        return self.by_factor(coords * coords)

    def norms(self, coords: Array) -> Array:
        """Return each factor's norm of coordinates, shape=[dim, ...] to [K, ...]."""
        return np.sqrt(self.squares(coords))


class NormalChart:
    """Normal coordinates at a point, orthonormal for the unweighted product metric.

    Attributes
    ----------
    product : Product
    frames : list of Frame
    point : list of arrays
    resolution : array, shape=[K]
        In each factor, the distance that one rounding error of the point amounts to.
    clearance : array, shape=[K]
        In each factor, the distance to the manifold's edge. It is infinite if there is no edge.
    """

    def __init__(self, product: Product, frames: list[Frame]) -> None:
        self.product = product
        self.frames = frames
        self.point = [frame.point for frame in frames]
        self.resolution = np.array([frame.resolution for frame in frames])
        self.clearance = np.array([frame.clearance for frame in frames])

    def _each(self, *more: Sequence[Any]) -> Iterator[Any]:
        """Yield a tuple (frame, slice, *entries) for each factor.

        The frame gives orthonormal coordinates on the factor's tangent space, and the slice locates
        them among the product's coordinates. Each argument is a sequence with one item per factor,
        and `entries` are this factor's items.
        """
        return zip(self.frames, self.product.blocks, *more, strict=True)

    def logs(self, parts: Point) -> tuple[Array, list[Logs]]:
        """Return the rows' logs as coordinates, shape=[dim, n], and as each factor's `Logs`.

        The coordinates of a factor that a row lacks are 0.
        """
        order: Literal["C", "F"] = "F" if self.product.wide else "C"
        coords = np.empty((self.product.dim, len(parts[0])), order=order)
        logs = list[Logs]()
        for frame, block, rows, name in self._each(parts, self.product.names):
            absent = absent_rows(rows) if self.product.is_partial else None
            try:
                if absent is not None and absent.any():
                    filled_logs = frame.logs(filled(rows, frame.point), coords[block])
                    logs.append(PartialLogs(filled_logs, absent))
                    coords[block] *= ~absent
                else:
                    logs.append(frame.logs(rows, coords[block]))
            except LogError as error:
                raise error.of(name) from None
        return coords, logs

    def factor(self, j: int) -> NormalChart:
        """Return the chart of factor j alone."""
        return NormalChart(self.product.factor(j), [self.frames[j]])

    def rotated(self, rotations: AxisRotations | None) -> NormalChart:
        """Return the chart with some factors' axes rotated."""
        if rotations is None:
            return self
        pairs = zip(self.frames, rotations, strict=True)
        frames = [
            frame if rotation is None else RotatedFrame(frame, rotation)
            for frame, rotation in pairs
        ]
        return NormalChart(self.product, frames)

    def verify(self, parts: Point, tol: float) -> None:
        """Raise `LogError` if a factor's logs of these rows cannot be trusted."""
        product = self.product
        if product.exact:
            return
        for frame, _, adapter, rows, name in self._each(product.adapters, parts, product.names):
            try:
                adapter.verify(frame, filled(rows, frame.point), tol)
            except LogError as error:
                raise error.of(name) from None

    def log(self, point: Point) -> Array:
        """Return the coordinates of one point, shape=[dim]."""
        return self.logs([part[None] for part in point])[0][:, 0]

    def exp(self, coords: Array) -> list[Array]:
        """Map coordinates, shape=[m, dim], to one array of points per factor."""
        return [frame.exp(coords[:, block]) for frame, block in self._each()]

    def step(self, coords: Array) -> list[Array]:
        """Map coordinates, shape=[dim], to a point. A factor that does not move stays exact."""
        return [
            frame.exp(coords[None, block])[0] if coords[block].any() else frame.point
            for frame, block in self._each()
        ]

    def to_tangent(self, coords: Array) -> Array:
        """Map coordinates, shape=[m, dim], to tangent vectors of the product."""
        parts = [frame.to_tangent(coords[:, block]) for frame, block in self._each()]
        return self.product.layout.join(parts)

    def to_coords(self, vectors: Array) -> Array:
        """Map tangent vectors of the product, shape=[m, *shape], to coordinates, shape=[m, dim]."""
        parts = self.product.layout.split(vectors)
        return np.hstack([frame.to_coords(part) for frame, _, part in self._each(parts)])

    def transport(self, coords: Array, end: NormalChart) -> Array:
        """Parallel transport coordinates, shape=[m, dim], to the point of another chart."""
        moved = np.zeros_like(coords)
        for frame, block, target in self._each(end.frames):
            rows = coords[:, block].any(axis=1)
            if rows.any():
                moved[rows, block] = frame.transport(coords[rows, block], target)
        return moved


def reweighted_space(space: Manifold, factor_weights: Array) -> Manifold:
    """Return a new space like this one, whose factors have the given weights, shape=[K]."""
    if not is_product(space):
        return space
    scale = unwrap(getattr(space, "metric", None))[1]
    if isinstance(space, ScaledProductManifold):
        weighted = copy.copy(space)
    else:
        weighted = ScaledProductManifold(space.factors, point_ndim=space.point_ndim, equip=False)
    return weighted.equip_with_metric(ScaledProductMetric, alpha=scale * factor_weights)


def flat_product(dims: Sequence[int]) -> Product:
    """Return a product of Euclidean spaces, as for vectors in the factors' tangent spaces."""
    layout = Layout((sum(dims),), tuple((dim,) for dim in dims))
    names = [f"factor {j}" for j in range(len(dims))]
    return Product([*map(EuclideanAdapter, dims)], names, layout, np.ones(len(dims)))


def exp_rows(chart: NormalChart, coords: Array, remedy: str) -> list[Array]:
    """Return `chart.exp(coords)` for a user's rows, or raise an error that names the bad row.

    `remedy` ends the message if a row leads out of the manifold.
    """
    parts = []
    product = chart.product
    for name, frame, block in zip(product.names, chart.frames, product.blocks, strict=True):
        finite = np.isfinite(coords[:, block]).all(axis=1)
        if not finite.all():
            raise ValueError(f"In X, {name}, row {finite.argmin()} is not finite. Drop the row.")
        try:
            parts.append(frame.exp(coords[:, block]))
        except OutsideError:
            row = 0
            with contextlib.suppress(OutsideError):
                for row in range(len(coords)):
                    frame.exp(coords[row : row + 1, block])
            raise ValueError(
                f"In X, {name}, row {row} leads out of the manifold. {remedy}."
            ) from None
    return parts
