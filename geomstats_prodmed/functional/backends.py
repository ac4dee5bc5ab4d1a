"""Attach a gradient that NumPy computes to a value, for autograd and for PyTorch."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, NoReturn

import numpy as np

from geomstats_prodmed._arrays import Array, BackendArray, is_box, is_tensor, to_numpy

if TYPE_CHECKING:
    from torch import Tensor

#: A backward pass: it maps a loss's gradient with respect to a function's value to its gradients
#: with respect to each of the function's inputs.
Backward = Callable[[Array], list[Array]]

_FIRST_ONLY = "product_median has first derivatives in reverse mode only."


def attached(value: Array, backward: Backward, inputs: list[Any], data: list[Any]) -> BackendArray:
    """Return the value as a function of the inputs, which are autograd's boxes or tensors.

    A tensor result takes its device and type from the arrays in `data`.
    """
    if any(map(is_box, inputs)):
        return _autograd_primitive()(value, backward, *inputs)
    return _like_data(_torch_function().apply(value, backward, *inputs), data)


def _like_data(result: Tensor, data: list[Any]) -> Tensor:
    """Give `result` the device of the tensors in `data`, and their widest float dtype."""
    import torch

    tensors = [a for a in data if is_tensor(a) and (a.is_floating_point() or a.is_complex())]
    if not tensors:
        return result
    types = [tensor.dtype for tensor in tensors]
    types += [torch.float64 for a in data if isinstance(a, np.ndarray) and a.real.dtype == float]
    if result.is_complex():
        types.append(torch.complex64)
    return result.to(tensors[0].device, functools.reduce(torch.promote_types, types))


@functools.cache
def _autograd_primitive() -> Any:
    """Return an autograd primitive that attaches a custom gradient to a computed value.

    `attach(value, backward, *inputs)` returns `value`, and autograd calls `backward` for the
    gradients with respect to the `inputs`.
    """
    from autograd.extend import defvjp_argnums, primitive

    @primitive
    def attach(value: Array, backward: Backward, *inputs: Any) -> Array:
        return value

    def make_vjp(argnums: Sequence[int], answer: Any, args: Any, kwargs: Any) -> Any:
        def vjp(gradient: Any) -> Any:
            if is_box(gradient) or any(is_box(arg) for arg in args[2:]):
                raise NotImplementedError(_FIRST_ONLY)
            # autograd's complex gradients are the conjugates of this package's and PyTorch's, so
            # they are conjugated on the way in and out.
            gradients = args[1](to_numpy(gradient).conj())
            return tuple(gradients[number - 2].conj() for number in argnums)

        return vjp

    defvjp_argnums(attach, make_vjp)
    return attach


@functools.cache
def _torch_function() -> Any:
    """Return a `torch.autograd.Function` that attaches a custom gradient to a value.

    `apply(value, backward, *inputs)` returns `value` as a tensor, and PyTorch calls `backward` for
    the gradients with respect to the `inputs`.
    """
    import torch

    class Attach(torch.autograd.Function):
        @staticmethod
        def forward(context: Any, value: Array, backward: Backward, *inputs: Any) -> Any:
            context.pull_back = backward
            # The inputs are saved so that PyTorch notices if they are changed in place before the
            # backward pass.
            context.save_for_backward(*inputs)
            return torch.from_numpy(value)

        @staticmethod
        def backward(context: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
            return None, None, *Last.apply(context.pull_back, gradient, *context.saved_tensors)

    class Last(torch.autograd.Function):
        """The backward pass, as a function of its own whose derivative raises an error.

        Without it, PyTorch would silently take second derivatives to be 0.
        """

        @staticmethod
        def forward(
            context: Any, backward: Backward, gradient: Tensor, *inputs: Tensor
        ) -> tuple[Tensor, ...]:
            pairs = zip(backward(to_numpy(gradient)), inputs, strict=True)
            return tuple(torch.tensor(found).to(leaf) for found, leaf in pairs)

        @staticmethod
        def backward(context: Any, *gradients: Tensor) -> NoReturn:
            raise NotImplementedError(_FIRST_ONLY)

    return Attach
