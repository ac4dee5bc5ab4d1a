"""`product_median`: finds the arguments that record a gradient, and gives each its own."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from geomstats.geometry.manifold import Manifold

from geomstats_prodmed._arrays import (
    Array,
    BackendArray,
    Data,
    Values,
    is_box,
    is_lazy,
    is_tensor,
    is_traced,
    to_backend,
    to_numpy,
)
from geomstats_prodmed._foreign import unboxed
from geomstats_prodmed.batch.median import batch_median
from geomstats_prodmed.functional.backends import attached
from geomstats_prodmed.functional.pooling import SingleMedian, StackedMedians
from geomstats_prodmed.geometry.product import Product
from geomstats_prodmed.geometry.weights import by_keys, keys_of
from geomstats_prodmed.inputs import parser
from geomstats_prodmed.inputs.arrays import Leading, split_input
from geomstats_prodmed.inputs.xarray import Axis
from geomstats_prodmed.solver.newton import Limits
from geomstats_prodmed.weighting.rule import Fixed, HasRule, Weighting, rule_of

#: The solver's stopping criteria. The tolerance is tighter than the estimators' default, since
#: users take finite differences of `product_median`.
_LIMITS = Limits(tol=1e-10)

#: The index of each differentiable argument of `product_median` in the list [X, alpha, weights].
_X, _ALPHA, _WEIGHTS = range(3)


def product_median(
    space: Manifold,
    X: Data,
    alpha: Weighting = None,
    weights: Values | None = None,
    *,
    axis: Axis | None = None,
) -> BackendArray:
    """Return the median, or one for each of many sets, as a function with a gradient.

    Under autograd and PyTorch it is differentiable once, in reverse mode, in `X`,
    `alpha` and `weights`. The gradient comes from the implicit function theorem,
    so its cost does not depend on the number of iterations.

    Parameters
    ----------
    space : Manifold
    X : array-like, shape=[n, *space.shape], or one array per factor
        With `axis`, any number of leading axes may stand in the place of n.
    alpha : weights, {"calibrated", "balanced", "marginal"} or estimator, optional
        Fixed weights as in `ProductMedian`, or a rule by which each set gets its own. The gradient
        passes through a rule's weights too: under calibration, through the radial scales.
    weights : array-like, shape=[n], optional
        With `axis`, as in `batch_median`. Rows of weight 0 are absent, and have gradient 0. So sets
        of unequal sizes can be padded.
    axis : int or tuple of int, optional
        The leading axes that hold each set's rows, as in `batch_median`.

    Returns
    -------
    median : array, shape=[..., *space.shape]
        It keeps the leading axes that are not in `axis`. A tensor has the device of `X`, and the
        widest of its floating types.

    Examples
    --------
    >>> import autograd
    >>> import numpy as np
    >>> import geomstats_prodmed as pm
    >>> space, X = pm.euclidean_space(2), np.array([[0.0, 0], [2, 0], [1, 3]])
    >>> height = autograd.grad(lambda X: pm.product_median(space, X)[1])
    >>> print(height(X)[0].round(3))
    [-0.289  0.5  ]
    >>> print(pm.product_median(space, np.array([X, 2 * X]), axis=1).round(3))
    [[1.    0.577]
     [2.    1.155]]
    """
    product = Product.of(space)
    if is_traced(X) and isinstance(X, Mapping) and product.kinds:
        raise TypeError(
            "product_median has no gradient in a table's columns. Pass the factors' points."
        )
    arguments = [_by_entry(a, keys_of(space)) for a in (X, _traced_alpha(space, alpha), weights)]
    X, alpha, weights = arguments
    every_leaf = _leaves(arguments)
    leaves = [(path, leaf) for path, leaf in every_leaf if is_box(leaf) or is_tensor(leaf)]
    has_lazy_leaf = any(is_lazy(leaf) for _, leaf in every_leaf)
    rule = rule_of(product, alpha, _LIMITS)

    medians: SingleMedian | StackedMedians
    if axis is None:
        medians = SingleMedian(parser.read(product, X, weights, narrow=True), rule, weights)
        if medians.is_lazy:
            _refuse_gradient_of_dask(arguments)
        if not leaves or medians.is_lazy:
            return to_backend(medians.value)
    elif has_lazy_leaf or not leaves or isinstance(axis, str):
        _refuse_gradient_of_dask(arguments)
        return batch_median(space, X, alpha, weights, axis=axis, tol=_LIMITS.tol).estimates
    else:
        axes: Any = axis if isinstance(axis, tuple) else (axis,)
        medians = StackedMedians(product, rule, _detached(X), _detached(weights), axes)

    def backward(gradient: Array) -> list[Array]:
        found = medians.gradients(gradient)
        gradients: list[Any] = [None, None, found.weights]
        if leaves[0][0][0] == _X:
            leading = Leading.ROWS if axis is None else Leading.STACK
            is_by_factor = split_input(product, _detached(X), "X", leading)[1]
            gradients[_X] = found.parts if is_by_factor else product.layout.join(found.parts)
        if isinstance(rule, Fixed) and not (alpha is None or isinstance(alpha, HasRule)):
            slopes = found.log_factor_weights / rule.factor_weights
            gradients[_ALPHA] = slopes if to_numpy(alpha).ndim else slopes[0] - slopes[1]
        return [_fitted_to(_pick(gradients, path), to_numpy(leaf)) for path, leaf in leaves]

    data = [leaf for path, leaf in every_leaf if path[0] == _X]
    return attached(medians.value, backward, [leaf for _, leaf in leaves], data)


def _refuse_gradient_of_dask(arguments: list[Any]) -> None:
    """Raise `TypeError` if autograd or PyTorch tracks any of the `arguments`.

    It is called when the data are Dask or xarray objects, for which there is no gradient.
    """
    if is_traced(arguments):
        raise TypeError(
            "product_median has no gradient on Dask or xarray objects. Pass plain arrays, or "
            "detach the arguments that record one."
        )


def _detached(value: Any) -> Any:
    """Replace autograd's traced arrays and PyTorch's tensors by NumPy arrays, recursively."""
    if isinstance(value, Mapping):
        return {key: _detached(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        entries = [*map(_detached, value)]
        return entries if isinstance(value, list) else tuple(entries)
    return to_numpy(value) if is_box(value) or is_tensor(value) else value


def _traced_alpha(space: Manifold, alpha: Weighting) -> Weighting:
    """Return the `alpha` that `product_median` should use.

    If `alpha` is None and autograd or PyTorch tracks `space.metric.alpha`, the latter is returned,
    so that it gets a gradient. Raise `TypeError` if a tracked weight can get no gradient: a
    metric's scale, or the `alpha` of a nested product or of an estimator.
    """
    own = getattr(getattr(space, "metric", None), "alpha", None)
    if _hides_trace(space):
        raise TypeError(
            "product_median has no gradient in the weights of a nested product, or in the scale "
            "of a metric. Make the product flat and pass the weights as alpha, or detach them."
        )
    if isinstance(alpha, HasRule) and is_traced(getattr(alpha, "alpha", None)):
        raise TypeError("product_median has no gradient in an estimator's alpha. Pass that itself.")
    return own if alpha is None and is_traced(own) else alpha


def _hides_trace(space: Manifold, nested: bool = False) -> bool:
    """Tell whether autograd or PyTorch tracks a metric's scale or a nested `alpha`.

    A nested `alpha` gives the factor weights of a product inside another product. `product_median`
    has no gradient with respect to either. `nested` says that `space` is itself a factor.
    """
    metric = getattr(space, "metric", None)
    names = ["scale", "scales", "alpha"] if nested else ["scale", "scales"]
    own = is_traced([getattr(metric, name, None) for name in names])
    return own or any(_hides_trace(factor, True) for factor in getattr(space, "factors", ()))


def _by_entry(value: Any, keys: Sequence[str] | None) -> Any:
    """Turn a dict or tuple that is tracked for gradients into a list of its entries.

    A dict's entries are put in the order of `keys`, the factors' names. Any other value is returned
    as it is.
    """
    if isinstance(unboxed(value) if is_box(value) else value, dict) and is_traced(value):
        return by_keys({key: value[key] for key in value}, keys, "The dict")
    # autograd wraps a whole tuple in one traced object. Indexing it gives entries that are traced
    # one by one, so that each can get its own gradient.
    return list(value) if _is_sequence(value) and is_box(value) else value


def _is_sequence(value: Any) -> bool:
    """Tell whether a value is a list or a tuple, even if autograd has wrapped it."""
    return _is_sequence(unboxed(value)) if is_box(value) else isinstance(value, list | tuple)


def _leaves(value: Any, path: tuple[int, ...] = ()) -> list[tuple[tuple[int, ...], Any]]:
    """List the arrays and numbers inside nested sequences, each with its path of indices.

    `path` holds the indices that lead to `value` itself, and starts every listed path.
    """
    if _is_sequence(value):
        return [leaf for k in range(len(value)) for leaf in _leaves(value[k], (*path, k))]
    return [(path, value)]


def _fitted_to(gradient: Array, leaf: Array) -> Array:
    """Give `gradient` the shape of the input array `leaf`, and make it real if `leaf` is."""
    return (gradient if np.iscomplexobj(leaf) else gradient.real).reshape(leaf.shape)


def _pick(nested: Any, path: Sequence[int]) -> Array:
    """Return the entry of nested sequences at a path of indices."""
    for index in path:
        nested = nested[index]
    return np.asarray(nested)
