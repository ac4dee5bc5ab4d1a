"""From each stored format to the next. A pickle of format 2 or 3 may hold objects of format 1."""

import functools
from collections.abc import Callable, Mapping

import numpy as np
from scipy.linalg import block_diag

from geomstats_prodmed._arrays import Array, to_numpy
from geomstats_prodmed._compat import format1
from geomstats_prodmed._format import MIGRATIONS, State
from geomstats_prodmed.comparisons.result import Comparison
from geomstats_prodmed.estimators.base import SpaceEstimator
from geomstats_prodmed.factors.base import Adapter
from geomstats_prodmed.factors.composite import CompositeAdapter
from geomstats_prodmed.factors.generic.adapter import GenericAdapter
from geomstats_prodmed.factors.motions import MotionAdapter
from geomstats_prodmed.factors.planes import PlaneAdapter
from geomstats_prodmed.geometry.metric import ScaledProductMetric
from geomstats_prodmed.geometry.product import AxisRotations, Point, Product
from geomstats_prodmed.geometry.weights import weights_from_alpha
from geomstats_prodmed.inference.dependence import Independent
from geomstats_prodmed.inference.results.points import PointsResult
from geomstats_prodmed.inputs.sample import MemorySample, stack_rows
from geomstats_prodmed.regression.results import RegressionInference
from geomstats_prodmed.solver.newton import Limits
from geomstats_prodmed.weighting.rule import rule_of

_LOST_AXES = (
    "Release 0.1 stored this stream before computing its median, so the axes of transform may "
    "differ from that release's. Refit later pipeline steps, or read estimate_ under 0.1 and store "
    "the stream again."
)


class Format2Conventions:
    """Marks, in format 3, a result of format 2."""


class ManyRows(Independent):
    """Marks the independent rows of a result of format 2, in format 4."""


def _estimator_from_2(state: State) -> State:
    """Migrate an estimator's pickled state from format 2 to 3.

    The private attributes of its fit are gathered into the dict `_fit_state`, and those of a stream
    into the dict `_summary`.
    """
    if "n_samples_" not in state:
        return state
    kept = {
        key: state.pop(f"_{key}") for key in ("columns", "styles", "ranges") if f"_{key}" in state
    }
    lost = state.pop("_axes_lost", False)
    if state.pop("_axes_format", None):
        kept["conventions"] = format1.LostAxes() if lost else format1.Axes()
    if "_pieces" in state:
        fields = {"pieces": "_pieces", "n_reductions": "_n_thinnings", "attributes": "_estimates"}
        state["_summary"] = {field: state.pop(old) for field, old in fields.items()}
    return state | {"_fit_state": kept}


def _result_from_2(state: State) -> State:
    """Migrate the pickled state of a result of `infer` or `bootstrap` from format 2 to 3.

    An old result must keep its tangent bases and its reference distributions. Format 2 records
    these in the entries "axes" (the bases of release 0.1, if any) and "adjusted" (false for plain
    normal and χ² laws). Format 3 records them by marker classes, which tell what earlier format the
    result came from.
    """
    source = dict(state["source"])
    dependence = dict(state["dependence"])
    bases = source.pop("axes")
    source["conventions"] = (
        Format2Conventions() if bases is None else format1.ResultConventions(bases)
    )
    if not dependence.pop("adjusted", True):
        dependence["kind"] = format1.LargeSample.__name__
    return state | {"source": source, "dependence": dependence}


def _were_generic(adapters: list[Adapter]) -> bool:
    """Tell whether any factor's tangent axes differ from those of pickle formats 2 and 3.

    `adapters` implement the factors' geometries. The axes differ for subspaces and rigid motions,
    also inside a nested product. Formats 2 and 3 computed those factors' bases numerically, as for
    any metric without formulas of its own.
    """
    return any(
        isinstance(one, PlaneAdapter | MotionAdapter) or _were_generic(getattr(one, "parts", []))
        for one in adapters
    )


def _generic_rotations(product: Product, point: Point) -> AxisRotations:
    """Return by factor the rotation from current tangent axes to those of formats 2 and 3.

    The axes are those at `point`. The entry is None for a factor whose axes have not changed.
    """
    pairs = zip(product.adapters, point, strict=True)
    return [
        _rotation(adapter, part) if _were_generic([adapter]) else None for adapter, part in pairs
    ]


def _rotation(adapter: Adapter, point: Array) -> Array:
    """Return one factor's rotation from current tangent axes to those of formats 2 and 3.

    `adapter` implements the factor's geometry, and the axes are those at `point`.
    """
    if isinstance(adapter, PlaneAdapter | MotionAdapter):
        return adapter.frame(point).to_coords(GenericAdapter(adapter.metric).frame(point).basis)
    if isinstance(adapter, CompositeAdapter):
        return block_diag(*map(_rotation, adapter.parts, adapter.layout.split(point)))
    return np.eye(adapter.dim)


def _estimator_from_3(state: State) -> State:
    """Migrate an estimator's pickled state from format 3 to 4, keeping its tangent axes.

    If `transform` had other axes than the current ones, the rotations to those old axes are stored.
    """
    if "_fit_state" not in state:
        return state
    kept = dict(state["_fit_state"])
    product = Product.of(state["space"])
    mark = kept.pop("conventions", None)
    if mark is not None:
        turns_to = functools.partial(format1.turns_to, state["space"])
    elif _were_generic(product.adapters):
        product = product.within(kept.get("ranges"))
        turns_to = functools.partial(_generic_rotations, product)
    else:
        return state
    summary = state.get("_summary")
    attributes = state if summary is None else summary["attributes"]
    if "estimate_" in attributes:
        kept["turns"] = turns_to(product.layout.split(to_numpy(attributes["estimate_"])))
    elif summary is not None:
        rows = MemorySample.of(product, *stack_rows(summary["pieces"]))
        kept["turns"] = turns_to(rule_of(product, state["alpha"], Limits()).solve(rows).point)
    kept["turns_warning"] = _LOST_AXES if isinstance(mark, format1.LostAxes) else None
    return state | {"_fit_state": kept}


def _result_from_3(state: State) -> State:
    """Migrate the pickled state of a result of `infer` or `bootstrap` from format 3 to 4.

    If the result had other tangent axes than the current ones, the rotations to those old axes are
    stored.
    """
    source = state["source"] | {"dependence": dict(state.pop("dependence"))}
    estimator = source["estimator"]
    mark = source.pop("conventions")
    if isinstance(mark, format1.ResultConventions):
        pairs = zip(estimator.solved().points, mark.bases, strict=True)
        source["turns"] = [format1.turns_to(estimator.space, *pair) for pair in pairs]
        if "n_failed" in state:
            state["default_region"] = "percentile"
    else:
        product = estimator.fitted_product()
        if _were_generic(product.adapters):
            source["turns"] = [_generic_rotations(product, p) for p in estimator.solved().points]
    if "covariances" in state:
        # Format 3 stored two covariance matrices for a single estimated median, one for the public
        # attributes and one for intervals, but only one for each median of a `MedianPath`. Format 4
        # has two for every median, so a path's matrices are duplicated.
        own = np.asarray(state["covariances"])
        lone = "odds_errors" in state
        state |= {"covariances": own[:, None] if lone else np.array([own, own]), "error_notes": ()}
    return state | {"source": source}


def _regression_from_3(state: State) -> State:
    """Migrate the pickled state of a regression's result from format 3 to 4.

    The rows and the fitted estimator are gathered under the key "source".
    """
    notes = state.pop("notes")
    estimator = state.pop("model")
    return {"source": state | {"estimator": estimator}, "notes": notes}


def _comparison_from_3(state: State) -> State:
    """Migrate the pickled state of a result of `compare` from format 3 to 4.

    The rows, their group labels and the fitted medians are gathered under "source". Formats 2 and 3
    stored a cluster label and a subject label for every row. The labels of rows of weight 0 are
    dropped.
    """
    counted = state["weights"] > 0
    clusters, subjects = (
        None if state.get(key) is None else state[key][counted] for key in ("units", "subjects")
    )
    source = {
        key: state[key] for key in ("space", "ranges", "styles", "dropped", "parts", "weights")
    }
    source |= {
        "kind": "Unpaired" if subjects is None else "Paired",
        "labels": (state["labels"], state["codes"], state.get("categories")),
        "given": (state["n_resamples"], clusters, subjects),
        "found": {
            key: state[key] for key in ("estimates", "factor_weights", "seed") if key in state
        },
    }
    return {"source": source, "notes": state["notes"], "pvalues": state["pvalues"]}


def _metric_from_4(state: State) -> State:
    """Migrate a `ScaledProductMetric` from format 4, by dropping its `factor_weights`.

    Format 4 stored both the parameter `alpha` and the `factor_weights` that the metric really used.
    If the two disagree, those weights become the new `alpha`.
    """
    weights = state.pop("factor_weights")
    alpha = state["alpha"]
    if isinstance(alpha, Mapping):
        # The keys of the dict `alpha` may be in another order than the stored factor weights. The
        # space, which gives the factors' order, is not unpickled yet. So both sets of values are
        # sorted before they are compared.
        agrees = np.array_equal(np.sort(to_numpy([*alpha.values()])), np.sort(weights))
    else:
        agrees = np.array_equal(weights_from_alpha(alpha, len(weights)), weights)
    return state if agrees else state | {"alpha": weights}


def install() -> None:
    """Register the migrations."""
    migrations: dict[tuple[int, type], Callable[[State], State]] = {
        (1, SpaceEstimator): format1.estimator_state,
        (1, PointsResult): format1.result_state,
        (2, SpaceEstimator): _estimator_from_2,
        (2, PointsResult): _result_from_2,
        (3, SpaceEstimator): _estimator_from_3,
        (3, PointsResult): _result_from_3,
        (3, RegressionInference): _regression_from_3,
        (3, Comparison): _comparison_from_3,
        (4, ScaledProductMetric): _metric_from_4,
    }

    MIGRATIONS.update(migrations)
