"""Pickles of release 0.1: their private names, their state, and their tangent axes.

That release pickled results whole, solver objects and all. Those objects are
read here as bags of attributes, so the classes behind their names may change or go.
"""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from geomstats.geometry.euclidean import CanonicalEuclideanMetric
from geomstats.geometry.hypersphere import HypersphereMetric
from geomstats.geometry.manifold import Manifold
from geomstats.geometry.riemannian_metric import RiemannianMetric
from geomstats.geometry.spd_matrices import SPDBuresWassersteinMetric
from scipy.linalg import block_diag

from geomstats_prodmed._arrays import Array
from geomstats_prodmed._foreign import manifold_of
from geomstats_prodmed._format import State
from geomstats_prodmed.factors.frames import call
from geomstats_prodmed.factors.layout import Layout, unwrap
from geomstats_prodmed.factors.registry import mended
from geomstats_prodmed.geometry.product import AxisRotations, Point, adapt, is_product
from geomstats_prodmed.inference.dependence import Independent
from geomstats_prodmed.inference.tests import hotelling_tail, mahalanobis

#: The metrics whose orthonormal tangent bases have not changed since pickle format 1 (release 0.1).
#: For all other metrics, that release computed a basis numerically, by an SVD.
_SAME_AXES = (CanonicalEuclideanMetric, HypersphereMetric, SPDBuresWassersteinMetric)


def estimator_state(state: State) -> State:
    """Migrate an estimator's state from format 1 to 2. A fitted one is marked to keep its axes."""
    state = {"nan_policy": "raise", **state}
    if state.get("_estimates") == {} and not _keeps_axes(state["space"]):
        # This `StreamingMedian` was pickled before its median was computed. The tangent basis that
        # release 0.1 would have used depends on that median's last digits, and cannot be
        # reproduced. So the estimator is flagged, and `transform` will warn.
        state["_axes_lost"] = True
    return {**state, "_axes_format": 1, "n_dropped_": 0} if "n_samples_" in state else state


def _keeps_axes(space: Manifold) -> bool:
    """Tell whether all factors of a space have the same tangent axes today as in format 1."""
    if is_product(space):
        return all(map(_keeps_axes, space.factors))
    return type(unwrap(space.metric)[0]) in _SAME_AXES


def result_state(old: State) -> State:
    """Return the state, in format 2, of what `infer` or `bootstrap` returned."""
    fitted = vars(old["_fitted"])
    if "_charts" in old:
        charts = old["_charts"]
        own = {"estimates": old["_estimates"], "weights": old["_weights"]}
        own["n_failed"] = old["n_failed"]
    elif "_linears" in old:
        charts = [vars(linear)["chart"] for linear in old["_linears"]]
        own = {"covariances": old["_covariances"]}
    else:
        charts = [vars(old["_linear"])["chart"]]
        own = {"covariances": [old["_covariance"]] * 2, "odds_errors": [old["_odds_errors"]] * 2}
    parts, weights = _rows(vars(fitted["sample"]))
    axes = [list(_stored_bases(vars(chart))) for chart in charts]
    source = {"estimator": fitted["estimator"], "parts": parts, "weights": weights, "axes": axes}
    dependence = {"kind": "Independent", "adjusted": False}
    return {"source": source, "dependence": dependence, "notes": old["notes"], **own}


def _rows(sample: State) -> tuple[list[Array], Array | None]:
    """Extract the rows, as one array per factor, and their weights from a pickled sample.

    `sample` holds the attributes of release 0.1's internal sample object, in memory or in Dask.
    """
    shapes = vars(vars(sample["product"])["layout"])["factor_shapes"]
    if "_blocks" in sample:
        parts = [
            _lazy(b, sample["_sizes"], s) for b, s in zip(sample["_blocks"], shapes, strict=True)
        ]
        weighted = sample["_weights"][0] is not None
        return parts, _lazy(sample["_weights"], sample["_sizes"], ()) if weighted else None
    parts = [np.zeros((sample["n_rows"], *shape)) for shape in shapes]
    weights = np.zeros(sample["n_rows"])
    for chunk in map(vars, sample["chunks"]):
        kept = np.arange(chunk["size"]) if chunk["kept"] is None else chunk["kept"]
        rows = chunk["offset"] + kept
        pieces = [chunk["weights"], *chunk["parts"]]
        for whole, piece in zip([weights, *parts], pieces, strict=True):
            whole[rows] = piece
    return parts, weights


def _lazy(blocks: list[Any], sizes: tuple[int, ...], shape: tuple[int, ...]) -> Array:
    """Join the delayed blocks of a pickled Dask sample into one Dask array.

    `sizes` are the blocks' numbers of rows, and `shape` is the shape of one row.
    """
    import dask.array as da

    pairs = zip(blocks, sizes, strict=True)
    return da.concatenate([da.from_delayed(block, (size, *shape), float) for block, size in pairs])


def _stored_bases(node: State) -> Iterator[Array]:
    """Yield the tangent bases stored in a normal chart that release 0.1 pickled.

    `node` holds the attributes of the chart, or of one factor's tangent frame inside it. The bases
    come in the order of the factors. Factors whose basis has a closed form stored none.
    """
    if "basis" in node:
        yield node["basis"]
    for frame in node.get("frames", ()):
        yield from _stored_bases(vars(frame))


class Axes:
    """Marks, in formats 2 and 3, an estimator whose `transform` has the axes of format 1."""


class LostAxes(Axes):
    """Marks a stream that was stored unread, and so has no median at which to repeat its axes."""


class ResultConventions:
    """Holds, in format 3, the bases that a result of format 1 had at each median."""

    def __init__(self, bases: list[list[Array]]) -> None:
        self.bases = bases


class LargeSample(Independent):
    """Independent rows under the normal and χ² laws, whatever their number and weights."""

    df = math.inf

    def needs_sums(self, width: int, effective: float | None = None) -> bool:
        return False

    def pvalue_of_moments(self, total: Array, squares: Array) -> float:
        (statistic,), rank = mahalanobis(total[None], squares)
        return hotelling_tail(statistic, rank, math.inf)


def turns_to(space: Manifold, point: Point, bases: list[Array] | None = None) -> AxisRotations:
    """Return each factor's rotation from today's tangent axes to those of format 1.

    Those are the `bases` that a result stored, or by default the ones that release 0.1 would
    compute.
    """
    stored = None if bases is None else iter(bases)
    return [
        None
        if type(unwrap(getattr(factor, "metric", None))[0]) in _SAME_AXES
        else _rotation(factor, part, stored)
        for factor, part in zip(space.factors if is_product(space) else [space], point, strict=True)
    ]


def _rotation(space: Manifold, point: Array, stored: Iterator[Array] | None) -> Array:
    """Return the matrix that takes current tangent coordinates to those of release 0.1.

    The coordinates are at `point`. `stored` yields the pickled bases of the factors whose axes have
    changed since. If it is None, those bases are computed as release 0.1 did.
    """
    if is_product(space):
        pairs = zip(space.factors, Layout.of(space).split(point), strict=True)
        return block_diag(*[_rotation(factor, part, stored) for factor, part in pairs])
    metric, scale = unwrap(space.metric)
    if type(metric) in _SAME_AXES:
        return np.eye(space.dim)
    basis = _generic_basis(mended(metric), point) if stored is None else next(stored)
    return adapt(space).frame(point).to_coords(basis) / np.sqrt(scale)


def _generic_basis(metric: RiemannianMetric, point: Array) -> Array:
    """Return the tangent basis that release 0.1 computed for a generic metric.

    Its arithmetic is repeated step for step, since the choice among tied singular vectors depends
    on rounding.
    """
    space = manifold_of(metric)
    rows = (-1, *point.shape)
    spanning = call(space.to_tangent, np.eye(point.size).reshape(rows), point).reshape(rows)
    basis = np.linalg.svd(spanning.reshape(point.size, -1))[2][: space.dim]
    for _ in range(5):
        products = [call(metric.inner_product, spanning, b, point) for b in basis.reshape(rows)]
        gram = np.reshape(products, basis.shape) @ basis.T
        values, vectors = np.linalg.eigh((gram + gram.T) / 2)
        basis = (vectors / np.sqrt(np.maximum(values, 1e-10 * values[-1]))) @ vectors.T @ basis
        if values[0] > 1e-3 * values[-1] > 0:
            break
    return basis.reshape(rows)
