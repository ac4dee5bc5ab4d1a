"""The fixed-weight median as a differentiable function."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from geomstats_prodmed._arrays import Array, is_box, is_tensor, to_backend, to_numpy
from geomstats_prodmed.data import door
from geomstats_prodmed.data.sample import MemorySample
from geomstats_prodmed.estimators.base import warn_about
from geomstats_prodmed.estimators.fixed import given_weights
from geomstats_prodmed.geometry.layout import normalize_weights
from geomstats_prodmed.geometry.product import Product
from geomstats_prodmed.solver.adjoint import pull_back
from geomstats_prodmed.solver.fit import Fit
from geomstats_prodmed.solver.median import median
from geomstats_prodmed.solver.stopping import Limits

#: Maps a gradient in the median to the gradients in X, alpha and weights.
Backward = Callable[[Array], list[Any]]


def product_median(space: Any, X: Any, alpha: Any = None, weights: Any = None) -> Any:
    """Return the minimiser of Σ_i w_i (Σ_j λ_j d_j(m, x_i)²)^½.

    Under autograd and PyTorch it is differentiable once, in reverse mode, in `X`,
    `alpha` and `weights`. The gradient comes from the implicit function theorem,
    so its cost does not depend on the number of iterations.

    Parameters
    ----------
    space : Manifold
    X : array-like, shape=[n, *space.shape], or one array per factor
    alpha : float or array-like, shape=[n_factors], optional
        As in `ProductMedian`.
    weights : array-like, shape=[n], optional
        Rows of weight 0 are absent, and have gradient 0.

    Returns
    -------
    median : array, shape=[*space.shape]
        A tensor keeps the floating type and the device of `X`.
    """
    # autograd traces a tuple as a whole; indexing it traces the entries.
    X, alpha, weights = (
        list(a) if _is_sequence(a) and is_box(a) else a for a in (X, alpha, weights)
    )
    product = Product.of(space)
    sample = door.read(product, X, weights)
    factor_weights = normalize_weights(given_weights(product, alpha))
    fit = Fit.of(median(sample, factor_weights, Limits(tol=1e-10)))
    warn_about(fit)
    value = product.layout.join(fit.point)
    arguments = [X, alpha, weights]
    leaves = [(path, leaf) for path, leaf in _leaves(arguments) if is_box(leaf) or is_tensor(leaf)]
    if not leaves or not isinstance(sample, MemorySample):
        return to_backend(value)

    def backward(gradient: Array) -> list[Any]:
        found = pull_back(sample, factor_weights, fit.point, product.layout.split(gradient))
        by_factor = door.split_input(product, X)[1]
        gradients: list[Any] = [
            found.parts if by_factor else product.layout.join(found.parts),
            None,
            None,
        ]
        if alpha is not None:
            slopes = found.log_factor_weights / given_weights(product, alpha)
            gradients[1] = slopes if to_numpy(alpha).ndim else slopes[0] - slopes[1]
        if weights is not None:
            gradients[2] = found.weights / to_numpy(weights).sum()
        return [_pick(gradients, path).reshape(np.shape(to_numpy(leaf))) for path, leaf in leaves]

    inputs = [leaf for _, leaf in leaves]
    if any(is_box(leaf) for leaf in inputs):
        return _autograd_primitive()(value, backward, *inputs)
    result = _torch_function().apply(value, backward, *inputs)
    in_data = leaves[0][0][0] == 0 and inputs[0].is_floating_point()
    return result.to(inputs[0]) if in_data else result


def _is_sequence(value: Any) -> bool:
    return _is_sequence(value._value) if is_box(value) else isinstance(value, list | tuple)


def _leaves(value: Any, path: tuple[int, ...] = ()) -> list[tuple[tuple[int, ...], Any]]:
    """List the arrays and numbers inside nested sequences, with the way to each."""
    if _is_sequence(value):
        return [leaf for k in range(len(value)) for leaf in _leaves(value[k], (*path, k))]
    return [(path, value)]


def _pick(nested: Any, path: Sequence[int]) -> Array:
    for index in path:
        nested = nested[index]
    return np.asarray(nested)


@functools.cache
def _autograd_primitive() -> Any:
    from autograd.extend import defvjp_argnums, primitive

    @primitive
    def attach(value: Array, backward: Backward, *inputs: Any) -> Array:
        return value

    def make_vjp(argnums: Sequence[int], answer: Any, args: Any, kwargs: Any) -> Any:
        def vjp(gradient: Any) -> Any:
            if is_box(gradient) or any(is_box(arg) for arg in args[2:]):
                raise NotImplementedError(
                    "product_median has first derivatives in reverse mode only."
                )
            gradients = args[1](to_numpy(gradient))
            return tuple(gradients[number - 2] for number in argnums)

        return vjp

    defvjp_argnums(attach, make_vjp)
    return attach


@functools.cache
def _torch_function() -> Any:
    import torch

    class Attach(torch.autograd.Function):
        @staticmethod
        def forward(context: Any, value: Array, backward: Backward, *inputs: Any) -> Any:
            context.pull_back = backward
            # Saved so that PyTorch notices if they are changed in place meanwhile.
            context.save_for_backward(*inputs)
            return torch.from_numpy(value)

        @staticmethod
        @torch.autograd.function.once_differentiable
        def backward(context: Any, gradient: Any) -> Any:
            pairs = zip(context.pull_back(to_numpy(gradient)), context.saved_tensors, strict=True)
            return None, None, *[torch.tensor(found).to(leaf) for found, leaf in pairs]

    return Attach
