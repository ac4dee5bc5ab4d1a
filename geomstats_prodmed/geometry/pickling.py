"""Pickle spaces that hold geomstats' `ScalarProductMetric`, which plain pickle cannot."""

import io
import pickle
from types import SimpleNamespace
from typing import Any

from geomstats.geometry.scalar_product_metric import ScalarProductMetric


def portable(value: Any, space: Any) -> Any:
    """Return `value`, which refers to `space`, or a stand-in that unpickles as a copy of it."""
    return _StandIn(value) if _has_scalar_metric(space) else value


def _has_scalar_metric(space: Any) -> bool:
    return isinstance(getattr(space, "metric", None), ScalarProductMetric) or any(
        _has_scalar_metric(factor) for factor in getattr(space, "factors", ())
    )


def _rewrap(metric: Any, state: tuple[Any, Any, Any]) -> None:
    """Rebuild the closures of a scalar metric. Stored pickles call this by name."""
    space, underlying, scale = state
    ScalarProductMetric.__init__(metric, SimpleNamespace(metric=underlying), scale)
    metric._space = space


class _Pickler(pickle.Pickler):
    def reducer_override(self, obj: Any) -> Any:
        if not isinstance(obj, ScalarProductMetric):
            return NotImplemented
        state = (obj._space, obj.underlying_metric, obj.scale)
        return object.__new__, (type(obj),), state, None, None, _rewrap


class _StandIn:
    def __init__(self, value: Any) -> None:
        self.value = value

    def __reduce__(self) -> tuple[Any, ...]:
        stream = io.BytesIO()
        _Pickler(stream).dump(self.value)
        return pickle.loads, (stream.getvalue(),)
