"""The factors' names and weights, as users give them and as fits use them."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, TypeVar

import numpy as np
from geomstats.geometry.manifold import Manifold

from geomstats_prodmed._arrays import Array, to_reals

T = TypeVar("T")


def keys_of(space: Manifold) -> tuple[str, ...] | None:
    """Return the names of a product's factors, or None if it has none.

    The public attribute `names` is not read, because users may have overwritten it.
    """
    return getattr(space, "_factor_names", None)


def by_keys(values: Mapping[str, T], keys: Sequence[str] | None, name: str) -> list[T]:
    """Return a dict's values in the order of the factors, which it must name exactly."""
    if keys is None:
        raise TypeError(
            f"{name} is a dict, but the factors have no names. Pass a sequence, or build the "
            "space from a dict or with table_space."
        )
    if set(values) != set(keys):
        raise ValueError(
            f"{name} has the keys {', '.join(map(repr, values))}, but the factors are "
            f"{', '.join(map(repr, keys))}. Give each factor exactly one entry."
        )
    return [values[key] for key in keys]


def weights_from_alpha(alpha: Any, n_factors: int, keys: Sequence[str] | None = None) -> Array:
    """Turn the public `alpha` into one positive weight per factor, not normalised."""
    if alpha is None:
        return np.ones(n_factors)
    if isinstance(alpha, Mapping):
        alpha = by_keys(alpha, keys, "alpha")
    if isinstance(alpha, type) or hasattr(alpha, "fit"):
        raise TypeError(
            f"alpha must be a number or {n_factors} positive weights here, not {alpha!r}. To have "
            "the weights chosen, fit that estimator itself. Where alpha takes a rule, pass an "
            "instance, such as CalibratedMedian(space)."
        )
    if isinstance(alpha, str | bool):
        raise TypeError(f"alpha must be a number or {n_factors} positive weights, not {alpha!r}.")
    weights = np.array(to_reals(alpha, "alpha"))
    if weights.ndim == 0:
        if n_factors != 2:
            raise ValueError(
                f"A single alpha weights two factors, but the space has {n_factors}. "
                "Pass one positive weight per factor."
            )
        if not 0 < weights < 2:
            raise ValueError(
                f"alpha must lie strictly between 0 and 2, not {weights}. For an "
                "extreme ratio pass both weights, such as alpha=(1, 1e-20)."
            )
        return np.array([weights, 2 - weights])
    if weights.shape != (n_factors,):
        raise ValueError(
            f"alpha has shape {weights.shape}. Pass {n_factors} weights, one per factor."
        )
    for j, weight in enumerate(weights):
        if not 0 < weight < math.inf:
            raise ValueError(
                f"alpha gives {keys[j] if keys else f'factor {j}'} the weight {weight}. Use a "
                "positive, finite weight, or drop the factor from the space."
            )
    return weights


def normalize_weights(weights: Array, names: Sequence[str] = ()) -> Array:
    """Scale factor weights so that they sum to their number."""
    weights = weights / weights.max()
    if not weights.min() > 1e-290:
        name = names[weights.argmin()] if names else f"factor {weights.argmin()}"
        raise ValueError(
            f"The weight of {name} is below 1e-290 of the largest, "
            "which floating point cannot carry. Bring the factors' units closer."
        )
    return weights * (len(weights) / weights.sum())


def log_odds(weights: Array, j: int) -> float:
    """Return the log of factor `j`'s weight over the sum of the others."""
    return math.log(weights[j] / np.delete(weights, j).sum())


def odds_slopes(weights: Array) -> Array:
    """Return the derivative of each weight's `log_odds` in the log weights, shape=[K, K].

    The other weights are summed directly, so the result is exact even if one weight dominates.
    """
    others = 1 - np.eye(len(weights))
    rest = others @ weights
    return np.eye(len(weights)) - others * weights / np.where(rest, rest, 1)[:, None]
