"""`Stack`: many samples of the same size, such as the time series of an image's pixels.

Each sample is one *problem*, and gets one median.
"""

import itertools
import math
from dataclasses import dataclass

import numpy as np

from geomstats_prodmed._arrays import Array, check_number, is_lazy, to_numpy
from geomstats_prodmed.factors.layout import Shape


@dataclass(frozen=True)
class Stack:
    """Samples that are not validated yet, as views of the user's arrays in their own type.

    The arrays are copied only if a problem's rows lie along several axes.

    Attributes
    ----------
    parts : list of arrays, shape=[*shape, n, *factor_shape]
    weights : array, shape=[*shape, n], or None
    shape : tuple of int
        The shape of the grid of problems.
    """

    parts: list[Array]
    weights: Array | None
    shape: tuple[int, ...]

    @classmethod
    def along(
        cls, axes: tuple[int, ...], parts: list[Array], weights: Array | None, leading: Shape
    ) -> "Stack":
        """Build a stack whose problems have their rows along some `axes` of the `leading` shape."""
        count = len(leading)
        axes = check_axes(axes, len(leading))
        shape = tuple(size for k, size in enumerate(leading) if k not in axes)
        n_rows = math.prod(leading[k] for k in axes)
        if not n_rows:
            raise ValueError(
                f"X has no rows along axis {', '.join(map(str, axes))}. Pass at least one."
            )

        def by_problem(array: Array) -> Array:
            order = [k for k in range(count) if k not in axes] + [*axes, *range(count, array.ndim)]
            return array.transpose(order).reshape((*shape, n_rows, *array.shape[count:]))

        if weights is not None:
            weights = by_problem(_broadcast(weights, leading, axes))
        return cls([*map(by_problem, parts)], weights, shape)

    @property
    def n_rows(self) -> int:
        """The number of rows in each problem."""
        return self.parts[0].shape[len(self.shape)]

    @property
    def is_lazy(self) -> bool:
        """Whether any array is Dask's."""
        return any(map(is_lazy, [*self.parts, self.weights]))

    def in_line(self) -> "Stack":
        """Flatten the grid of problems to one axis, or return the stack as it is if that copies."""
        arrays = self.parts if self.weights is None else [*self.parts, self.weights]
        count = len(self.shape)
        for array in arrays:
            steps = [
                (size, stride)
                for size, stride in zip(self.shape, array.strides, strict=False)
                if size > 1
            ]
            if any(
                outer != size * inner for (_, outer), (size, inner) in itertools.pairwise(steps)
            ):
                return self
        size = math.prod(self.shape)
        parts = [part.reshape(size, *part.shape[count:]) for part in self.parts]
        weights = None if self.weights is None else self.weights.reshape(size, self.n_rows)
        return Stack(parts, weights, (size,))

    def section(self, start: int, stop: int) -> "Stack":
        """Return the problems from `start` to `stop` in C order. A flat stack gives views."""
        index = (
            slice(start, stop)
            if len(self.shape) == 1
            else np.unravel_index(np.arange(start, stop), self.shape)
        )
        weights = None if self.weights is None else self.weights[index]
        return Stack([part[index] for part in self.parts], weights, (stop - start,))

    def copies(self) -> tuple[list[Array], Array]:
        """Copy a flat stack's parts and weights as doubles, shape=[B, n, ...], with masks as NaN.

        The copies are laid out in memory as the batched solvers need them.
        """
        shape = (*self.shape, self.n_rows)
        weights = np.ones(shape, order="F") if self.weights is None else _copied(self.weights)
        return [*map(_copied, self.parts)], weights


def _copied(block: Array) -> Array:
    """Copy `block`, shape=[B, n, ...], as doubles for the batched solvers.

    It holds the weights, or one factor's points, of B samples of n rows. Weights and vectors are
    stored in Fortran order. Matrices are stored in C order with the axis of length n outermost in
    memory. The shape stays the same, and masked entries become NaN.
    """
    block = to_numpy(block) if np.ma.isMaskedArray(block) else block
    kind = np.result_type(block.dtype, float)
    if block.ndim <= 3:
        return np.array(block, dtype=kind, order="F")
    return np.array(block.swapaxes(0, 1), dtype=kind, order="C").swapaxes(0, 1)


def check_axes(axes: tuple[int, ...], count: int) -> tuple[int, ...]:
    """Validate distinct axes among `count` leading ones, and return them as indices from 0."""
    for axis in axes:
        check_number(axis, "axis", -count - 1, count, integer=True)
    places = tuple(int(axis) % count for axis in axes)
    if not 0 < len(places) == len({*places}):
        raise ValueError(f"axis must name one or more axes, each once, not {axes}.")
    return places


def _broadcast(weights: Array, leading: Shape, axes: tuple[int, ...]) -> Array:
    """Broadcast weights to `leading`, the shape of the data without a point's own axes.

    `axes` are the axes of `leading` that index each sample's rows. Weights that have only those
    axes are shared by all samples.
    """
    shared = tuple(leading[axis] for axis in axes)
    if weights.shape == shared and len(axes) < len(leading):
        weights = weights.transpose(np.argsort(axes).tolist()).reshape(
            [size if k in axes else 1 for k, size in enumerate(leading)]
        )
    if weights.ndim != len(leading) or any(
        a not in (1, b) for a, b in zip(weights.shape, leading, strict=False)
    ):
        raise ValueError(
            f"weights has shape {weights.shape}. Pass shape {shared} for all problems, "
            f"or {leading} for each its own."
        )
    return np.broadcast_to(to_numpy(weights) if np.ma.isMaskedArray(weights) else weights, leading)
