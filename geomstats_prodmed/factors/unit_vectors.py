"""Factors that are isometric to a sphere or to projective space, as rotations and axes are.

Their points have images that are unit vectors, in projective space up to sign.
"""

import functools
import math
from collections.abc import Callable

import numpy as np
from geomstats.geometry.hypersphere import Hypersphere
from geomstats.geometry.riemannian_metric import RiemannianMetric

from geomstats_prodmed._arrays import EPS, Array
from geomstats_prodmed.factors.frames import Frame
from geomstats_prodmed.factors.isometric import STEP, IsometricAdapter
from geomstats_prodmed.factors.space_forms import Circle, ProjectiveSpace, SpaceForm, Sphere
from geomstats_prodmed.factors.sphere import SphereAdapter, SphereFrame, SphereMaps, lattice

#: A matrix that is off its manifold by less than this is not projected onto it. The limit is well
#: above EPS, since measuring the error multiplies entries, which adds a few rounding errors.
EXACT = 32 * EPS

#: A unit vector v is normally recovered from the matrix v vᵀ as v vᵀ p, for a nearby unit vector p.
#: If (v · p)² is below this, that loses a digit, and v is read from the largest column instead.
OBLIQUE = 0.1

#: In the search for other minima, candidate starting points take this many Weiszfeld steps. That
#: brings them near enough to their local minima for their objectives to be compared.
_SETTLING_STEPS = 12


@functools.lru_cache(maxsize=16)
def _sphere_metric(dim: int) -> RiemannianMetric:
    """Return geomstats' metric on the unit sphere of dimension `dim`."""
    return Hypersphere(dim).metric


def unit(vectors: Array) -> Array:
    """Scale vectors, shape=[n, d], to length 1."""
    return vectors / np.sqrt(np.einsum("ni,ni->n", vectors, vectors))[:, None]


def top_vectors(outers: Array) -> Array:
    """Return v, up to sign, from positive multiples of v vᵀ, shape=[n, d, d]."""
    largest = np.einsum("nii->ni", outers).real.argmax(axis=1)
    return unit(outers[np.arange(len(outers)), largest])


class UnitVectorAdapter(IsometricAdapter):
    """A sphere, or if `projective` a sphere with v and -v identified.

    In a projective space, `forward` picks the sign that is nearer to the image of `near`.

    Attributes
    ----------
    anchor : array, shape=[*shape]
        Any valid point. It serves as `near` when no nearer one is known.
    """

    n_candidates = SphereAdapter.n_candidates
    projective = True

    def __init__(self, dim: int, anchor: Array) -> None:
        self.dim = dim
        self.shape = anchor.shape
        self.anchor = anchor

    @property
    def injectivity_radius(self) -> float:
        return self.stretch * math.pi / (2 if self.projective else 1)

    @property
    def diameter(self) -> float:
        return self.injectivity_radius

    @property
    def space_form(self) -> SpaceForm:
        if self.dim == 1:
            # In one dimension the factor is a circle, which is half as long if v and -v are
            # identified. In both cases the injectivity radius is half the circumference, or π times
            # the circle's radius.
            return Circle(self.injectivity_radius / math.pi)
        form = ProjectiveSpace if self.projective else Sphere
        return form(self.dim, self.stretch)

    def image_frame(self, image: Array) -> Frame:
        return SphereFrame(_sphere_metric(self.dim), image)

    def rounding(self, point: Array) -> float:
        return EPS

    def distances(self, points: Array, rows: Array) -> Array:
        cosines = self.forward(points, self.anchor) @ self.forward(rows, self.anchor).T
        return self.stretch * np.arccos(
            np.clip(np.abs(cosines) if self.projective else cosines, -1, 1)
        )

    def downhill(
        self, points: Array, rows: Array, weiszfeld_weights: Callable[[Array], Array]
    ) -> Array:
        # In a projective space, each row's cut locus is a whole equator, along which the objective
        # has a ridge. So there are many local minima, and the objective at a starting point says
        # little about the minimum below it. Candidate starting points therefore take Weiszfeld
        # steps before their objectives are compared.
        if not self.projective:
            return points
        images = self.forward(points, self.anchor)
        targets = self.forward(rows, self.anchor)
        for _ in range(_SETTLING_STEPS):
            cosines = images @ targets.T
            angles = np.arccos(np.minimum(np.abs(cosines), 1))
            weights = weiszfeld_weights((self.stretch * angles) ** 2) / np.sinc(angles / np.pi)
            images = unit(np.copysign(weights, cosines) @ targets)
        return self.backward(images, self.anchor)

    def lattice(self, size: int) -> Array:
        return self.backward(lattice(self.dim, size), self.anchor)


class UnitVectorMaps(SphereMaps):
    """Embeds the points by their isometry."""

    def __init__(self, adapter: UnitVectorAdapter) -> None:
        super().__init__(adapter, adapter.stretch, adapter.projective)
        self.adapter = adapter

    def embed(self, rows: Array) -> Array:
        return self.adapter.forward(rows, self.adapter.anchor)

    def restore(self, embedded: Array) -> Array:
        return self.adapter.backward(embedded, self.adapter.anchor)


class MatrixAdapter(UnitVectorAdapter):
    """A `UnitVectorAdapter` whose points are matrices.

    A tangent vector's Frobenius norm is `frobenius` times the length of its image. So the
    differential of `forward` is the adjoint of that of `backward`, which is a polynomial, over
    `frobenius` squared.
    """

    frobenius: float

    def push_forward(self, point: Array, vectors: Array, near: Array) -> Array:
        there = self.image_frame(self.forward(point[None], near)[0])
        axes = there.to_tangent(np.eye(self.dim))
        lifted = self.lift(there.point, axes, near)
        return np.einsum("mij,kij->mk", vectors, lifted) @ axes / self.frobenius**2

    def pull_back(self, rows: Array, gradients: Array, near: Array) -> Array:
        images = self.forward(rows, near) + 1j * STEP * gradients
        return self.backward(images, near).imag / (STEP * self.frobenius**2)
