"""Stacks of samples, as views whose last leading axis holds each problem's rows."""

import itertools
import math
from dataclasses import dataclass

import numpy as np

from geomstats_prodmed._arrays import Array, check_number, is_lazy, to_numpy
from geomstats_prodmed.factors.layout import Shape


@dataclass(frozen=True)
class Stack:
    """Unchecked problems, in their own type. Only rows along several axes may be copied.

    Attributes
    ----------
    parts : list of arrays, shape=[*shape, n, *factor_shape]
    weights : array, shape=[*shape, n], or None
    shape : tuple of int
    """

    parts: list[Array]
    weights: Array | None
    shape: tuple[int, ...]

    @classmethod
    def along(
        cls, axes: tuple[int, ...], parts: list[Array], weights: Array | None, leading: Shape
    ) -> "Stack":
        """Take the rows of each problem from some of the `leading` axes."""
        count = len(leading)
        axes = check_axes(axes, len(leading))
        shape = tuple(size for k, size in enumerate(leading) if k not in axes)
        if not (n_rows := math.prod(leading[k] for k in axes)):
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
        """The rows of each problem."""
        return self.parts[0].shape[len(self.shape)]

    @property
    def is_lazy(self) -> bool:
        """Whether any array is Dask's."""
        return any(map(is_lazy, [*self.parts, self.weights]))

    def in_line(self) -> "Stack":
        """Return the problems along one axis, if that takes no copy."""
        arrays = [*self.parts, *[self.weights] * (self.weights is not None)]
        count = len(self.shape)
        for array in arrays:
            assert array is not None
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
        return Stack(
            parts,
            None if self.weights is None else self.weights.reshape(size, self.n_rows),
            (size,),
        )

    def section(self, start: int, stop: int) -> "Stack":
        """Return some problems along one axis: views, if they are already in line."""
        index = (
            slice(start, stop)
            if len(self.shape) == 1
            else np.unravel_index(np.arange(start, stop), self.shape)
        )
        weights = None if self.weights is None else self.weights[index]
        return Stack([part[index] for part in self.parts], weights, (stop - start,))

    def copies(self) -> tuple[list[Array], Array]:
        """Return problems in line as doubles, shape=[B, n, ...], with masked entries as NaN.

        In memory the problems run fastest, and then the rows, as the kernels want them.
        """
        shape = (*self.shape, self.n_rows)
        weights = np.ones(shape, order="F") if self.weights is None else _copied(self.weights)
        return [*map(_copied, self.parts)], weights


def _copied(block: Array) -> Array:
    block = to_numpy(block) if np.ma.isMaskedArray(block) else block
    kind = np.result_type(block.dtype, float)
    if block.ndim <= 3:
        return np.array(block, dtype=kind, order="F")
    return np.array(block.swapaxes(0, 1), dtype=kind, order="C").swapaxes(0, 1)


def check_axes(axes: tuple[int, ...], count: int) -> tuple[int, ...]:
    """Return distinct places among `count` leading axes, counted from 0."""
    for axis in axes:
        check_number(axis, "axis", -count - 1, count, integer=True)
    places = tuple(int(axis) % count for axis in axes)
    if not 0 < len(places) == len({*places}):
        raise ValueError(f"axis must name one or more axes, each once, not {axes}.")
    return places


def _broadcast(weights: Array, leading: Shape, axes: tuple[int, ...]) -> Array:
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
