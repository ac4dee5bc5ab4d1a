"""Factors that are isometric to a sphere, a flat space or the hyperboloid.

A subclass gives the isometry, `forward`, and its inverse, `backward`. A point's *image* is its
value under `forward`. Both maps may depend on a nearby point, `near`, which lets them choose
signs and keep digits.

Their differentials are complex-step derivatives (Squire and Trapp, 1998). So the maps must be
written with analytic functions, and may branch on real parts only.
"""

from abc import abstractmethod

import numpy as np

from geomstats_prodmed._arrays import Array
from geomstats_prodmed.factors.base import Adapter
from geomstats_prodmed.factors.composite import CompositeLogs
from geomstats_prodmed.factors.frames import COINCIDENT, Frame, Logs, OutsideError

#: The imaginary step of a complex-step derivative. Its square is lost in rounding, so the
#: derivative is exact.
STEP = 1e-30


class IsometricAdapter(Adapter):
    """A factor whose distances are `stretch` times those between the images of its points."""

    stretch: float = 1.0

    @abstractmethod
    def forward(self, rows: Array, near: Array) -> Array:
        """Map rows to their images."""

    @abstractmethod
    def backward(self, images: Array, near: Array) -> Array:
        """Undo `forward`."""

    @abstractmethod
    def image_frame(self, image: Array) -> Frame:
        """Return the frame at an image."""

    def origin(self, point: Array) -> Frame:
        """Return the frame at the image of a point, when that point is also `near`."""
        return self.image_frame(self.forward(point[None], point)[0])

    def rounding(self, point: Array) -> float:
        """Return the distance between images that rounding the point amounts to."""
        return 0.0

    def push_forward(self, point: Array, vectors: Array, near: Array) -> Array:
        """Apply the differential of `forward` at a point to vectors."""
        return self.forward(point + 1j * STEP * vectors, near).imag / STEP

    def lift(self, image: Array, vectors: Array, near: Array) -> Array:
        """Apply the differential of `backward` at the image of `near` to vectors."""
        return self.backward(image + 1j * STEP * vectors, near).imag / STEP

    def lift_adjoint(self, frame: "IsometricFrame", gradient: Array) -> Array:
        """Turn a gradient in a tangent vector into one in the frame's coordinates."""
        return np.tensordot(frame.to_tangent(np.eye(self.dim)), gradient, gradient.ndim)

    def pull_back(self, rows: Array, gradients: Array, near: Array) -> Array:
        """Turn gradients in the rows' images into gradients in the rows."""
        step = STEP * (np.abs(near).max() or 1)
        axes = np.eye(near.size).reshape(-1, *self.shape)
        slopes = [(self.forward(rows + 1j * step * axis, near).imag * gradients) for axis in axes]
        return np.sum(slopes, axis=2).T.reshape(rows.shape) / step

    def frame(self, point: Array) -> Frame:
        return IsometricFrame(self, point)


class IsometricFrame(Frame):
    """A frame at a point, which works through the frame `inner` at that point's image."""

    def __init__(self, adapter: IsometricAdapter, point: Array) -> None:
        self.adapter = adapter
        self.point = point
        self.stretch = adapter.stretch
        self.resolution = self.stretch * adapter.rounding(point)
        self.inner = adapter.origin(point)
        self.resolution += self.stretch * self.inner.resolution
        self.clearance = self.stretch * self.inner.clearance

    def logs(self, rows: Array, out: Array) -> Logs:
        images = self.adapter.forward(rows, self.point)
        logs = self.inner.logs(images, out if self.stretch == 1 else np.empty_like(out))
        if self.stretch != 1:
            logs = CompositeLogs(
                np.multiply(logs.coords, self.stretch, out=out), [logs], [slice(None)]
            )
        # Mapping the rows by the isometry adds rounding errors, but a row that equals the base
        # point must have a log of exactly 0. So logs no longer than a few rounding errors are set
        # to 0.
        rounding_error = COINCIDENT * self.resolution
        suspects = np.flatnonzero(np.abs(out[0]) <= rounding_error)
        if len(suspects):
            out[:, suspects[np.linalg.norm(out[:, suspects], axis=0) <= rounding_error]] = 0
        return logs

    def exp(self, coords: Array) -> Array:
        with np.errstate(all="ignore"):
            points = self.adapter.backward(self.inner.exp(coords / self.stretch), self.point)
        if not np.isfinite(points).all():
            raise OutsideError
        return points

    def to_tangent(self, coords: Array) -> Array:
        vectors = self.inner.to_tangent(coords / self.stretch)
        return self.adapter.lift(self.inner.point, vectors, self.point)

    def to_coords(self, vectors: Array) -> Array:
        pushed = self.adapter.push_forward(self.point, vectors, self.point)
        return self.stretch * self.inner.to_coords(pushed)

    def transport(self, coords: Array, end: Frame) -> Array:
        adapter = self.adapter
        there = adapter.image_frame(adapter.forward(end.point[None], self.point)[0])
        # Vectors are transported in the space that the isometry maps to, such as a sphere. But the
        # isometry depends on the base point, and so differs at the destination `end`. So the
        # tangent basis at `end` is mapped by the isometry of this base point, and the transported
        # vectors are written in that mapped basis.
        axes = adapter.push_forward(end.point, end.to_tangent(np.eye(adapter.dim)), self.point)
        moved = self.inner.transport(coords / self.stretch, there)
        return np.linalg.solve(there.to_coords(axes).T, moved.T).T

    def tangent_adjoint(self, gradient: Array) -> Array:
        return self.adapter.lift_adjoint(self, gradient)

    def log_adjoint(self, rows: Array, gradients: Array) -> Array:
        images = self.adapter.forward(rows, self.point)
        on_images = self.inner.log_adjoint(images, self.stretch * gradients)
        return self.adapter.pull_back(rows, on_images, self.point)
