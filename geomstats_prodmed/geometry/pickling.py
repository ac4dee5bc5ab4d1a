"""Pickle the spaces in which geomstats keeps closures: scaled metrics, and families of laws."""

import io
import pickle
from types import SimpleNamespace
from typing import Any, TypeVar

from geomstats.geometry.complex_manifold import ComplexManifold
from geomstats.geometry.manifold import Manifold
from geomstats.geometry.riemannian_metric import RiemannianMetric
from geomstats.geometry.scalar_product_metric import ScalarProductMetric
from geomstats.information_geometry.base import ScipyRandomVariable

from geomstats_prodmed._foreign import manifold_of, set_manifold

T = TypeVar("T")


class StandIn:
    """A wrapper that pickles `value` with our own rules for closures, and unpickles as `value`."""

    def __init__(self, value: object) -> None:
        self.value = value

    def __reduce__(self) -> tuple[Any, ...]:
        stream = io.BytesIO()
        _Pickler(stream).dump(self.value)
        return pickle.loads, (stream.getvalue(),)


def portable(value: T, space: Manifold) -> T | StandIn:
    """Return `value`, which refers to `space`, or a stand-in if pickle needs one."""
    return StandIn(value) if has_closures(space) else value


def arrived(value: T | StandIn) -> T:
    """Undo `portable` for a value that was passed on without being pickled."""
    return value.value if isinstance(value, StandIn) else value  # type: ignore[return-value]


def has_closures(space: object) -> bool:
    """Tell whether a space holds any geomstats object that plain pickle cannot store.

    The search goes through factors and through metrics, since that of the normal laws holds one.
    Each object is visited once.
    """
    pending = [space]
    seen = set()
    while pending:
        item = pending.pop()
        if isinstance(item, ScalarProductMetric | ScipyRandomVariable):
            return True
        is_geometry = isinstance(item, Manifold | ComplexManifold | RiemannianMetric)
        if isinstance(item, tuple | list):
            pending += item
        elif is_geometry and id(item) not in seen:
            seen.add(id(item))
            pending += vars(item).values()
    return False


def _rewrap(metric: ScalarProductMetric, state: tuple[Manifold, RiemannianMetric, float]) -> None:
    """Initialise an unpickled `ScalarProductMetric`, which rebuilds its closures.

    `state` is its space, its underlying metric and its scale. Stored pickles refer to this function
    by name, so it must not be renamed or moved.
    """
    space, underlying, scale = state
    ScalarProductMetric.__init__(metric, SimpleNamespace(metric=underlying), scale)
    set_manifold(metric, space)


class _Pickler(pickle.Pickler):
    """A pickler that stores geomstats' closures as the arguments that rebuild them."""

    def reducer_override(self, obj: Any) -> Any:
        if isinstance(obj, ScalarProductMetric):
            state = (manifold_of(obj), obj.underlying_metric, obj.scale)
            return object.__new__, (type(obj),), state, None, None, _rewrap
        if isinstance(obj, ScipyRandomVariable):
            return type(obj), (obj.space,)
        if isinstance(obj, Manifold):
            # `ScaledProductManifold.__reduce_ex__` would start this pickler again, without end. So
            # `object.__reduce_ex__` is used.
            return object.__reduce_ex__(obj, pickle.DEFAULT_PROTOCOL)
        return NotImplemented
