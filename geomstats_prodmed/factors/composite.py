"""Factors and frames that are made of others: nested products, scaled metrics, rotated axes."""

import functools
import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.spatial.transform import Rotation

from geomstats_prodmed._arrays import Array
from geomstats_prodmed.factors.base import Adapter, Component
from geomstats_prodmed.factors.batched import BatchedMaps
from geomstats_prodmed.factors.frames import Frame, Logs
from geomstats_prodmed.factors.layout import Layout
from geomstats_prodmed.factors.sphere import SphereMaps


def coordinate_blocks(adapters: Sequence[Adapter]) -> list[slice]:
    """Return where each adapter's coordinates stand among all."""
    edges = [0, *itertools.accumulate(adapter.dim for adapter in adapters)]
    return [slice(start, stop) for start, stop in itertools.pairwise(edges)]


class CompositeLogs(Logs):
    """The logs of a nested product's parts. Scaling a part's metric leaves its Hessian the same."""

    def __init__(self, coords: Array, parts: list[Logs], blocks: list[slice]) -> None:
        super().__init__(coords)
        self.parts = parts
        self.blocks = blocks
        self.flat = all(part.flat for part in parts)

    def curvature_product(self, weights: Array, vector: Array) -> Array:
        pairs = zip(self.parts, self.blocks, strict=True)
        return np.concatenate(
            [part.curvature_product(weights, vector[block]) for part, block in pairs]
        )

    def curvature_matrix(self, weights: Array) -> Array:
        matrix = np.zeros((len(self.coords),) * 2)
        for part, block in zip(self.parts, self.blocks, strict=True):
            matrix[block, block] = part.curvature_matrix(weights)
        return matrix


class CompositeFrame(Frame):
    """The frames of a nested product's parts, with each one's coordinates times its stretch."""

    def __init__(self, adapter: "CompositeAdapter", point: Array) -> None:
        self.adapter = adapter
        self.point = point
        self.split = adapter.layout.split
        self.join = adapter.layout.join
        pairs = zip(adapter.parts, self.split(point), strict=True)
        self.frames = [part.frame(piece) for part, piece in pairs]
        self.resolution = max(stretch * frame.resolution for frame, _, stretch in self._each())
        self.clearance = min(stretch * frame.clearance for frame, _, stretch in self._each())

    def _each(self, *more: Sequence[Any]) -> Iterator[Any]:
        """Yield one tuple for each factor of this nested product.

        The tuple holds the factor's `Frame`, its slice of the product's coordinates, and the number
        that multiplies its distances. Each sequence in `more` has one entry for each factor, and
        that entry is appended to the tuple.
        """
        adapter = self.adapter
        return zip(self.frames, adapter.blocks, adapter.stretches, *more, strict=True)

    def logs(self, rows: Array, out: Array) -> Logs:
        parts = []
        for frame, block, stretch, piece in self._each(self.split(rows)):
            parts.append(frame.logs(piece, np.empty_like(out[block])))
            np.multiply(parts[-1].coords, stretch, out=out[block])
        return CompositeLogs(out, parts, self.adapter.blocks)

    def exp(self, coords: Array) -> Array:
        return self.join(
            [frame.exp(coords[:, block] / stretch) for frame, block, stretch in self._each()]
        )

    def to_tangent(self, coords: Array) -> Array:
        return self.join(
            [frame.to_tangent(coords[:, block] / stretch) for frame, block, stretch in self._each()]
        )

    def to_coords(self, vectors: Array) -> Array:
        terms = self._each(self.split(vectors))
        return np.hstack([stretch * frame.to_coords(piece) for frame, _, stretch, piece in terms])

    def transport(self, coords: Array, end: Frame) -> Array:
        assert isinstance(end, CompositeFrame)
        terms = self._each(end.frames)
        return np.hstack(
            [frame.transport(coords[:, block], target) for frame, block, _, target in terms]
        )

    def tangent_adjoint(self, gradient: Array) -> Array:
        terms = self._each(self.split(gradient))
        return np.hstack(
            [frame.tangent_adjoint(piece) / stretch for frame, _, stretch, piece in terms]
        )

    def log_adjoint(self, rows: Array, gradients: Array) -> Array:
        terms = self._each(self.split(rows))
        return self.join(
            [
                frame.log_adjoint(piece, stretch * gradients[block])
                for frame, block, stretch, piece in terms
            ]
        )


class StretchedMaps(BatchedMaps):
    """The maps of a factor without a cut locus, whose distances are multiplied by a number."""

    def __init__(self, inner: BatchedMaps, times: float) -> None:
        super().__init__(inner.dim, inner.shape, inner.width)
        self.inner = inner
        self.flat = inner.flat
        self.model = inner.model
        # A scaled metric multiplies all distances by `times`. For a flat factor the points
        # themselves serve as tangent coordinates, so the points are scaled. For a curved factor the
        # logs are scaled.
        self.embedding = times if inner.flat else 1.0
        self.times = times / self.embedding

    def embed(self, rows: Array) -> Array:
        return self.inner.embed(rows) * self.embedding

    def restore(self, embedded: Array) -> Array:
        return self.inner.restore(embedded / self.embedding)

    def start(self, rows: Array, weights: Array) -> Array:
        return self.inner.start(rows, weights)

    def logs(self, points: Array, rows: Array) -> tuple[Array, Array]:
        coords, errors = self.inner.logs(points, rows)
        return coords * self.times, errors * self.times

    def exp(self, points: Array, steps: Array) -> Array:
        return self.inner.exp(points, steps / self.times)


class CompositeAdapter(Adapter):
    """The product of `parts` with the metric Σ_j weights_j g_j, used as one factor of another.

    With a single part, it is that factor under a scaled metric. The `stretches` are the square
    roots of the weights.
    """

    def __init__(self, parts: list[Adapter], weights: Array, layout: Layout) -> None:
        self.parts = parts
        self.weights = weights
        self.layout = replace(layout, complexes=tuple(part.is_complex for part in parts))
        self.is_complex = self.layout.dtype is complex
        self.stretches = np.sqrt(weights)
        self.blocks = coordinate_blocks(parts)
        self.dim = self.blocks[-1].stop
        self.shape = layout.shape
        self.cheap_hessian = all(part.cheap_hessian for part in parts)
        self.hessian_accuracy = max(part.hessian_accuracy for part in parts)
        self.threaded = all(part.threaded for part in parts)
        self.exact = all(part.exact for part in parts)
        self.is_numerical = any(part.is_numerical for part in parts)
        self.noun = parts[0].noun if len(parts) == 1 else None
        self.is_aligned = any(part.is_aligned for part in parts)
        self.has_remarks = any(part.has_remarks for part in parts)
        self.n_candidates = min(part.n_candidates for part in parts)
        self.n_screened = min(part.n_screened for part in parts)

    @functools.cached_property
    def injectivity_radius(self) -> float:
        return float((self.stretches * [part.injectivity_radius for part in self.parts]).min())

    def components(self) -> list[Component]:
        return [
            Component(inner.adapter, block.start + inner.start, stretch * inner.stretch)
            for part, block, stretch in zip(self.parts, self.blocks, self.stretches, strict=True)
            for inner in part.components()
        ]

    @property
    def diameter(self) -> float:
        return math.hypot(*(self.stretches * [part.diameter for part in self.parts]))

    def _pieces(self, rows: Array) -> Iterator[tuple[Adapter, Array]]:
        """Yield each factor of this nested product, paired with its part of `rows`."""
        return zip(self.parts, self.layout.split(rows), strict=True)

    def prepare(self, rows: Array) -> Array:
        pairs = zip(self.parts, self.layout.pieces(rows), strict=True)
        return self.layout.join([part.checked(piece) for part, piece in pairs])

    def frame(self, point: Array) -> Frame:
        return CompositeFrame(self, point)

    def batched(self) -> BatchedMaps | None:
        is_rescaled_factor = len(self.parts) == 1 and self.shape == self.parts[0].shape
        maps = self.parts[0].batched() if is_rescaled_factor else None
        if isinstance(maps, SphereMaps):
            return maps.stretched(self.stretches[0])
        return None if maps is None else StretchedMaps(maps, self.stretches[0])

    @property
    def width(self) -> int:
        return sum(part.width for part in self.parts)

    def logs(self, points: Array, stacks: Sequence[Array]) -> Array:
        pieces = zip(*map(self.layout.split, stacks), strict=True)
        terms = zip(self._pieces(points), pieces, self.stretches, strict=True)
        return np.concatenate(
            [stretch * part.logs(bases, rows) for (part, bases), rows, stretch in terms], axis=2
        )

    def compact_dist(self, points: Array, rows: Array) -> Array:
        squares = np.zeros(len(rows))
        terms = zip(self._pieces(points), self.layout.split(rows), self.weights, strict=True)
        for (part, own_points), own_rows, weight in terms:
            if part.injectivity_radius < math.inf:
                squares += weight * part.compact_dist(own_points, own_rows) ** 2
        return np.sqrt(squares)

    def exp(self, points: Array, coords: Array) -> Array:
        moves = np.split(coords, np.cumsum([part.width for part in self.parts])[:-1], axis=1)
        terms = zip(self._pieces(points), moves, self.stretches, strict=True)
        return self.layout.join(
            [part.exp(bases, move / stretch) for (part, bases), move, stretch in terms]
        )

    def origin_of_differences(self, centre: Array) -> Frame:
        points = [part.origin_of_differences(own).point for part, own in self._pieces(centre)]
        return self.frame(self.layout.join(points))

    def carried_logs(self, points: Array, rows: Array, origin: Frame) -> Array:
        assert isinstance(origin, CompositeFrame)
        terms = zip(self._pieces(points), self.layout.split(rows), origin.frames, strict=True)
        logs = [part.carried_logs(bases, piece, frame) for (part, bases), piece, frame in terms]
        return np.hstack([stretch * log for stretch, log in zip(self.stretches, logs, strict=True)])

    def start(self, rows: Array, weights: Array) -> Array:
        return self.layout.join([part.start(piece, weights) for part, piece in self._pieces(rows)])

    def distances(self, points: Array, rows: Array) -> Array:
        terms = zip(self._pieces(points), self.layout.split(rows), self.stretches, strict=True)
        squares = [
            (stretch * part.distances(bases, piece)) ** 2 for (part, bases), piece, stretch in terms
        ]
        return np.sqrt(np.sum(squares, axis=0))

    def map_error(self, rows: Array, weights: Array) -> float:
        return max(part.map_error(own, weights) for part, own in self._pieces(rows))

    def verify(self, frame: Frame, rows: Array, tol: float) -> None:
        for (part, piece), point in zip(
            self._pieces(rows), self.layout.split(frame.point), strict=True
        ):
            if not part.exact:
                part.verify(part.frame(point), piece, tol)

    def like(self, rows: Array, point: Array) -> Array:
        terms = zip(self._pieces(rows), self.layout.split(point), strict=True)
        return self.layout.join([part.like(piece, near) for (part, piece), near in terms])

    def variant(self, points: Array, near: Array | None = None) -> Array:
        nears = [None] * len(self.parts) if near is None else self.layout.split(near)
        terms = zip(self._pieces(points), nears, strict=True)
        return self.layout.join([part.variant(piece, target) for (part, piece), target in terms])

    def aligned(self, points: Array, references: Array) -> Array:
        if not self.is_aligned:
            return points
        terms = zip(self._pieces(points), self.layout.split(references), strict=True)
        return self.layout.join([part.aligned(own, others) for (part, own), others in terms])

    def unreachable(self, rows: Array) -> Array:
        return np.any([part.unreachable(piece) for part, piece in self._pieces(rows)], axis=0)

    def in_words(self, point: Array) -> str | None:
        texts = [part.in_words(piece) for part, piece in self._pieces(point)]
        return "; ".join(text for text in texts if text) or None

    def hint(self, shape: tuple[int, ...]) -> str:
        return self.parts[0].hint(shape) if len(self.parts) == 1 else ""

    def remark(self, rows: Array, weights: Array) -> str | None:
        for part, piece in self._pieces(rows):
            text = part.remark(piece, weights)
            if text:
                return text
        return None

    def from_rotation(self, rotation: Rotation) -> Array | None:
        return self.parts[0].from_rotation(rotation) if len(self.parts) == 1 else None

    def lattice(self, size: int) -> Array:
        if len(self.parts) > 1:
            return super().lattice(size)
        return self.layout.join([self.parts[0].lattice(size)])

    def on_edge(self, rows: Array) -> Array:
        return np.any([part.on_edge(piece) for part, piece in self._pieces(rows)], axis=0)


class RotatedLogs(Logs):
    """Logs in rotated coordinates."""

    def __init__(self, coords: Array, inner: Logs, rotation: Array) -> None:
        super().__init__(coords)
        self.inner = inner
        self.rotation = rotation
        self.flat = inner.flat

    def curvature_product(self, weights: Array, vector: Array) -> Array:
        return self.rotation @ self.inner.curvature_product(weights, vector @ self.rotation)

    def curvature_matrix(self, weights: Array) -> Array:
        return self.rotation @ self.inner.curvature_matrix(weights) @ self.rotation.T


class RotatedFrame(Frame):
    """A frame whose coordinates are those of `inner`, multiplied by an orthogonal matrix."""

    def __init__(self, inner: Frame, rotation: Array) -> None:
        self.inner = inner
        self.rotation = rotation
        self.point = inner.point
        self.resolution = inner.resolution
        self.clearance = inner.clearance

    def logs(self, rows: Array, out: Array) -> Logs:
        logs = self.inner.logs(rows, np.empty_like(out))
        return RotatedLogs(np.matmul(self.rotation, logs.coords, out=out), logs, self.rotation)

    def exp(self, coords: Array) -> Array:
        return self.inner.exp(coords @ self.rotation)

    def to_tangent(self, coords: Array) -> Array:
        return self.inner.to_tangent(coords @ self.rotation)

    def to_coords(self, vectors: Array) -> Array:
        return self.inner.to_coords(vectors) @ self.rotation.T

    def transport(self, coords: Array, end: Frame) -> Array:
        if not isinstance(end, RotatedFrame):
            return self.inner.transport(coords @ self.rotation, end)
        return self.inner.transport(coords @ self.rotation, end.inner) @ end.rotation.T

    def tangent_adjoint(self, gradient: Array) -> Array:
        return self.rotation @ self.inner.tangent_adjoint(gradient)

    def log_adjoint(self, rows: Array, gradients: Array) -> Array:
        return self.inner.log_adjoint(rows, self.rotation.T @ gradients)
