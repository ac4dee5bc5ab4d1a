"""Circles, spheres and their quotients, as the search for the global minimum sees them.

A *spherical space form* is the unit sphere, or its quotient by a finite group of isometries. Axes
are the quotient by ±1. Rotations are unit quaternions up to sign, and a crystal's symmetry enlarges
that group. Here a point is a unit vector, and the *pole* (1, 0, ..., 0) is the origin of the normal
coordinates that the factor's own `Frame` gives. So no class here needs to know how a factor stores
its points.

Each class bounds how far a weighted sum of distances, Σ aᵢ dᵢ(x), can fall within a ball of radius
ρ about a centre. Let uᵢ be the unit vector from the centre towards row i, and gᵢ the distance from
the centre to that row's cut locus. A step v with |v| ≤ ρ changes dᵢ by at least

    -θᵢ uᵢ·v - (1 - θᵢ) ρ - θᵢ kᵢ ρ² / 2,    with θᵢ = min(1, gᵢ / ρ).

Where the ball misses the cut locus, θᵢ is 1, and that is Taylor's formula with the bound -kᵢ on the
second derivative. Where the cut locus crosses the ball, dᵢ has a concave kink, and the formula is
the chord below that kink. Distances on a circle and on a quotient are convex up to the cut locus,
so kᵢ is 0 there.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from geomstats_prodmed._arrays import EPS, TINY, Array

#: An angle that is computed from its cosine has no correct digits left below this size. So the
#: search for the global minimum resolves no smaller angle.
SMALLEST_ANGLE = 1e-7


class View(NamedTuple):
    """Some rows, as seen from each of some centres.

    Attributes
    ----------
    angles : array, shape=[n_centres, n]
        The distances, on the unit sphere's scale.
    cut_distances : array, shape=[n_centres, n]
        Lower bounds on the angle from each centre to each row's cut locus.
    summed_directions : callable
        Maps coefficients, shape=[n_centres, n], to the sums of the unit vectors towards the rows
        under those coefficients, shape=[n_centres, width].
    """

    angles: Array
    cut_distances: Array
    summed_directions: Callable[[Array], Array]


class SpaceForm(ABC):
    """A sphere, or its quotient by a finite group.

    Attributes
    ----------
    dim : int
    radius : float
        The factor's distances are this multiple of the angles.
    cut_angle : float
        The injectivity radius, as an angle.
    convex_angle : float
        The distance from a point is convex up to this angle.
    signless : bool
        Whether v and -v are the same point.
    n_variants : int
        How many cosines the distance between two points takes.
    """

    cut_angle: float
    convex_angle: float
    signless = False
    n_variants = 1

    def __init__(self, dim: int, radius: float) -> None:
        self.dim = dim
        self.radius = radius

    def embed(self, logs: Array) -> Array:
        """Turn logs at the pole, as angles of shape=[dim, n], into the rows that `view` takes."""
        return unit_vectors(logs)

    @abstractmethod
    def view(self, centres: Array, rows: Array) -> View:
        """See embedded rows, shape=[width, n], from unit vectors, shape=[n_centres, dim + 1].

        `Sphere` and `ProjectiveSpace` also take rows for each centre, shape=[n_centres, width, n].
        """

    def concavity(self, view: View, ball_radii: Array) -> Array | None:
        """Return θᵢkᵢ of the module's formula, shape=[n_centres, n], or None if it is 0."""
        return None

    def greatest_fall(self, view: View, slopes: Array, ball_radii: Array) -> tuple[Array, Array]:
        """Return the two sums that bound the fall of Σ aᵢ dᵢ within each ball.

        Parameters
        ----------
        view : View
        slopes : array, shape=[n_centres, n] or [1, n]
            The coefficients aᵢ, which are not negative.
        ball_radii : array, shape=[n_centres]

        Returns
        -------
        gradients : array, shape=[n_centres, width]
            ρ Σ θᵢaᵢuᵢ. Add these up over all rows, and then take their norms.
        remainders : array, shape=[n_centres]
            The terms that do not depend on the step's direction.
        """
        radii = ball_radii[:, None]
        smooth_slopes = np.minimum(view.cut_distances, radii)
        smooth_slopes *= slopes
        remainders = ball_radii * slopes.sum(axis=1) - smooth_slopes.sum(axis=1)
        concavity = self.concavity(view, radii)
        if concavity is not None:
            remainders += ball_radii**2 / 2 * (concavity * slopes).sum(axis=1)
        return view.summed_directions(smooth_slopes), remainders


class Circle(SpaceForm):
    """The circle. Rows are embedded as signed angles, which keeps all of their digits."""

    cut_angle = math.pi
    convex_angle = math.pi

    def __init__(self, radius: float) -> None:
        super().__init__(1, radius)

    def embed(self, logs: Array) -> Array:
        return logs

    def view(self, centres: Array, rows: Array) -> View:
        offsets = rows - np.arctan2(centres[:, 1:], centres[:, :1])
        # Find the angle from each point in `centres` to each row's antipode. It is given a negative
        # sign if the row's angle differs from the point's by more than π. The direction to the row
        # is then reversed, since the arc the other way round the circle is shorter.
        to_antipodes = math.pi - np.abs(offsets)
        cut_distances = np.abs(to_antipodes)

        def summed_directions(coefficients: Array) -> Array:
            signed = np.copysign(coefficients, offsets * to_antipodes)
            return signed.sum(axis=1, keepdims=True)

        return View(math.pi - cut_distances, cut_distances, summed_directions)


class Sphere(SpaceForm):
    """A sphere of two or more dimensions. A row's cut locus is its antipode."""

    cut_angle = math.pi
    convex_angle = math.pi / 2

    def view(self, centres: Array, rows: Array) -> View:
        cosines = np.clip(_cosines(centres, rows), -1, 1)
        angles = np.arccos(cosines)

        def summed_directions(coefficients: Array) -> Array:
            return _tangent_part(_summed(coefficients / _sines(cosines), rows), centres)

        return View(angles, math.pi - angles, summed_directions)

    def concavity(self, view: View, ball_radii: Array) -> Array:
        # The result bounds how concave the distance to a row can be within a ball of radius ρ. That
        # distance is π - g, where g is the distance to the row's antipode. By Toponogov's
        # comparison with the plane, g exceeds its linear approximation by at most ρ² / (2g) in the
        # ball.
        is_concave = view.angles > self.convex_angle - ball_radii
        return is_concave / np.maximum(view.cut_distances, ball_radii)


class ProjectiveSpace(SpaceForm):
    """Unit vectors up to sign. A row's cut locus is its equator."""

    cut_angle = math.pi / 2
    convex_angle = math.pi / 2
    signless = True

    def view(self, centres: Array, rows: Array) -> View:
        signed_cosines = _cosines(centres, rows)
        cosines = np.minimum(np.abs(signed_cosines), 1)
        cut_distances = np.arcsin(cosines)

        def summed_directions(coefficients: Array) -> Array:
            signed = np.copysign(coefficients / _sines(cosines), signed_cosines)
            return _tangent_part(_summed(signed, rows), centres)

        return View(math.pi / 2 - cut_distances, cut_distances, summed_directions)


class ProjectiveQuotient(SpaceForm):
    """Unit vectors up to sign and up to a finite group, as the orientations of a crystal are.

    Parameters
    ----------
    group : array, shape=[n_variants, dim + 1, dim + 1]
        The orthogonal matrices that take a point to each of its variants.
    """

    signless = True

    def __init__(self, group: Array, radius: float, cut_angle: float) -> None:
        super().__init__(group.shape[1] - 1, radius)
        self.group = group
        self.n_variants = len(group)
        self.cut_angle = cut_angle
        self.convex_angle = cut_angle

    def view(self, centres: Array, rows: Array) -> View:
        # A distance is the least over the symmetry group. So take the cosines between each row and
        # every symmetric copy of each point in `centres`, shape=[group size, n_centres, n].
        signed_cosines = centres @ self.group @ rows
        all_cosines = np.abs(signed_cosines)
        nearest, second_nearest = _two_largest(all_cosines)
        cosines = np.minimum(nearest, 1)
        angles = np.arccos(cosines)
        # A point is on a row's cut locus if the two nearest copies of the row under the symmetry
        # group are equally far from it. Moving the point by t changes the gap between those two
        # distances by at most 2t. So the cut locus is at least half the gap away.
        cut_distances = (np.arccos(second_nearest) - angles) / 2

        def summed_directions(coefficients: Array) -> Array:
            by_variant = (all_cosines == nearest) * (coefficients / _sines(cosines))
            sums = np.copysign(by_variant, signed_cosines) @ rows.T
            return _tangent_part(np.einsum("gij,gmj->mi", self.group, sums), centres)

        return View(angles, cut_distances, summed_directions)


def unit_vectors(logs: Array) -> Array:
    """Map logs at the pole, shape=[dim, n], to unit vectors, shape=[dim + 1, n]."""
    angles = np.sqrt(np.einsum("in,in->n", logs, logs))
    return np.vstack([np.cos(angles), logs * (np.sin(angles) / (angles + TINY))])


def log_at_pole(vector: Array) -> Array:
    """Undo `unit_vectors` for one vector, shape=[dim + 1], that is not the pole's antipode."""
    sine = np.linalg.norm(vector[1:])
    return vector[1:] * (math.atan2(sine, vector[0]) / (sine + TINY))


def _cosines(centres: Array, rows: Array) -> Array:
    """Return the cosines, shape=[n_centres, n], to shared rows or to each centre's own rows."""
    return centres @ rows if rows.ndim == 2 else np.einsum("mi,min->mn", centres, rows)


def _summed(coefficients: Array, rows: Array) -> Array:
    """Return one linear combination of the rows, or of its own rows, for each centre."""
    return coefficients @ rows.T if rows.ndim == 2 else np.einsum("mn,min->mi", coefficients, rows)


def _sines(cosines: Array) -> Array:
    """Return √(1 - cos²), but at least √EPS, so that it is safe to divide by."""
    return np.sqrt(np.maximum(1 - cosines * cosines, EPS))


def _tangent_part(vectors: Array, centres: Array) -> Array:
    """Project each vector onto the unit sphere's tangent space at its point in `centres`."""
    return vectors - centres * np.einsum("mi,mi->m", vectors, centres)[:, None]


def _two_largest(values: Array) -> tuple[Array, Array]:
    """Return the largest and the second largest along the first axis, of values ≥ 0."""
    largest = values[0].copy()
    second = np.zeros_like(largest)
    for layer in values[1:]:
        np.maximum(second, np.minimum(largest, layer), out=second)
        np.maximum(largest, layer, out=largest)
    return largest, second
