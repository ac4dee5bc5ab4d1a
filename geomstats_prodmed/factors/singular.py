"""The Hessians of planes and of Siegel's disk, which are each other's duals (Helgason, 1978).

In both, a log is a matrix W diag(θ) Vᴴ. In those bases, the curvature acts on the Hermitian part
of a matrix through the differences of the θ, on its skew part through their sums, and on what lies
outside the span of W through the θ themselves.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from geomstats_prodmed._arrays import EPS, Array, adjoint, real_entries
from geomstats_prodmed.factors.frames import Logs


class Spectra(NamedTuple):
    """The logs of some rows: W, shape=[n, m, p] with m ≥ p; θ, shape=[n, p]; and Vᴴ."""

    left: Array
    angles: Array
    right: Array

    def matrices(self, values: Array) -> Array:
        """Return W diag(values) Vᴴ."""
        return (self.left * values[..., None, :]) @ self.right

    def coords(self, matrices: Array) -> Array:
        """Flatten matrices of the logs' shape."""
        return real_entries(matrices, np.iscomplexobj(self.left))

    def shaped(self, coords: Array) -> Array:
        """Undo `coords`."""
        return np.ascontiguousarray(coords).view(self.left.dtype).reshape(-1, *self.left.shape[1:])

    def filter(self, function: Callable[[Array], Array]) -> Callable[[Array], Array]:
        """Return the linear operator that applies `function` to the curvature's eigenvalues.

        Those are the differences and the sums of the θ, and the θ themselves. The function must be
        even, and 0 at 0.
        """
        first = self.angles[:, :, None]
        second = self.angles[:, None]
        apart, summed, outer = (
            function(np.maximum(np.abs(t), EPS)) for t in (first - second, first + second, second)
        )
        same = (apart + summed) / 2 - outer
        mirrored = (apart - summed) / 2
        left = adjoint(self.left)
        right = adjoint(self.right)

        def apply(matrices: Array) -> Array:
            rotated = matrices @ right
            inner = left @ rotated
            inner = same * inner + mirrored * adjoint(inner)
            return (self.left @ inner + rotated * outer) @ self.right

        return apply


class SingularLogs(Logs):
    """Logs whose Hessians have the eigenvalues t / tangent(t), for tan or tanh."""

    flat = False

    def __init__(self, coords: Array, spectra: Spectra, tangent: np.ufunc) -> None:
        super().__init__(coords)
        self.spectra = spectra
        self.tangent = tangent
        self._curvature: Callable[[Array], Array] | None = None

    def curvature_product(self, weights: Array, vector: Array) -> Array:
        if self._curvature is None:
            self._curvature = self.spectra.filter(lambda t: 1 - t / self.tangent(t))
        return weights @ self.spectra.coords(self._curvature(self.spectra.shaped(vector)))
