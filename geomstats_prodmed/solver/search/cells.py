"""Cells that cover a product of spherical space forms, and that can be split again and again.

A sphere of dimension d is covered by the 2(d + 1) faces of the cube around it, and a sphere without
signs by half of them. A cell is a box within one face of each sphere, in the equiangular
coordinates s ∈ [-1, 1]^d: the point of a face is tan(πs / 4). The cell's edges are great circles,
so its farthest point from its centre is a corner.
"""

from __future__ import annotations

import functools
import itertools
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace

import numpy as np

from geomstats_prodmed._arrays import Array
from geomstats_prodmed.factors.generic.maps import pattern
from geomstats_prodmed.factors.space_forms import SpaceForm


@dataclass(frozen=True)
class Cells:
    """Some cells. Every array has one entry for each along its first axis.

    Attributes
    ----------
    faces : array of int, shape=[m, n_forms]
    middles : array, shape=[m, dim]
        The centres, in the equiangular coordinates of their faces.
    half_widths : array, shape=[m]
    others : array, shape=[m, n_others]
        The best known position of the remaining factors at each centre.
    last_steps : array, shape=[m, n_others]
        The step that led to `others`.
    anchors : array of int, shape=[m]
        The number of the tangent space in which `others` is written.
    attempts : array of int, shape=[m]
        How often the cell was bounded again, at better `others`, instead of being split.
    """

    faces: Array
    middles: Array
    half_widths: Array
    others: Array
    last_steps: Array
    anchors: Array
    attempts: Array

    @classmethod
    def covering(cls, forms: Sequence[SpaceForm], n_others: int) -> Cells:
        """Return the whole faces."""
        counts = [(form.dim + 1) * (1 if form.signless else 2) for form in forms]
        faces = np.array([*itertools.product(*map(range, counts))])
        size = len(faces)
        return cls(
            faces=faces,
            middles=np.zeros((size, sum(form.dim for form in forms))),
            half_widths=np.ones(size),
            others=np.zeros((size, n_others)),
            last_steps=np.zeros((size, n_others)),
            anchors=np.zeros(size, dtype=int),
            attempts=np.zeros(size, dtype=int),
        )

    def __len__(self) -> int:
        return len(self.faces)

    def __getitem__(self, chosen: Array) -> Cells:
        return Cells(*[getattr(self, field.name)[chosen] for field in fields(self)])

    @property
    def n_children(self) -> int:
        """The number of pieces into which a cell is split."""
        return 2 ** self.middles.shape[1]

    def stepped(self, steps: Array) -> Cells:
        """Move the other factors by steps, shape=[m, n_others], and count that as an attempt.

        Between two rows, Newton's steps can go back and forth for ever. So a step that reverses the
        last one is cut to half of that one's length, as in a bisection.
        """
        is_reversal = np.einsum("mi,mi->m", steps, self.last_steps) < 0
        lengths = np.linalg.norm(steps, axis=1)
        longest = np.linalg.norm(self.last_steps, axis=1) / 2
        shares = np.ones(len(self))
        np.divide(longest, lengths, out=shares, where=is_reversal & (lengths > longest))
        steps = steps * shares[:, None]
        return replace(
            self, others=self.others + steps, last_steps=steps, attempts=self.attempts + 1
        )

    def split(self, chosen: Array) -> Cells:
        """Halve the flagged cells along every coordinate, and keep the others as they are."""
        counts = np.where(chosen, self.n_children, 1)
        result = self[np.arange(len(self)).repeat(counts)]
        is_child = chosen.repeat(counts)
        half_widths = np.where(is_child, result.half_widths / 2, result.half_widths)
        directions = np.tile(_corners(self.middles.shape[1]), (int(chosen.sum()), 1))
        result.middles[is_child] += directions * half_widths[is_child, None]
        return replace(result, half_widths=half_widths, attempts=result.attempts * ~is_child)

    def balls(self, forms: Sequence[SpaceForm]) -> list[Balls]:
        """Return, in each form, the balls that hold the cells."""
        balls = []
        stop = 0
        for form, faces in zip(forms, self.faces.T, strict=True):
            start = stop
            stop = stop + form.dim
            middles = self.middles[:, start:stop]
            centres = _on_first_face(middles)
            offsets = _corners(form.dim)[:, None] * self.half_widths[:, None]
            chords = np.linalg.norm(_on_first_face(middles + offsets) - centres, axis=2)
            on_own_faces = np.einsum("mij,mj->mi", _face_isometries(form.dim)[faces], centres)
            balls.append(Balls(on_own_faces, 2 * np.arcsin(chords.max(axis=0) / 2)))
        return balls


@dataclass(frozen=True)
class Balls:
    """Geodesic balls on a unit sphere: `centres`, shape=[m, dim + 1], and `radii`, shape=[m]."""

    centres: Array
    radii: Array

    def __getitem__(self, chosen: Array | slice) -> Balls:
        return Balls(self.centres[chosen], self.radii[chosen])


@functools.cache
def _corners(dim: int) -> Array:
    """Return the corners of the cube [-1, 1]^dim, shape=[2^dim, dim]."""
    return np.array([*itertools.product([-1.0, 1.0], repeat=dim)])


def _on_first_face(coordinates: Array) -> Array:
    """Map coordinates s on one face of a cube to unit vectors on the sphere inside it.

    The result, shape=[..., dim + 1], is (1, tan(πs / 4)) normalised, for s in [-1, 1]^dim.
    """
    vectors = np.ones((*coordinates.shape[:-1], coordinates.shape[-1] + 1))
    vectors[..., 1:] = np.tan(np.pi / 4 * coordinates)
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)


@functools.cache
def _face_isometries(dim: int) -> Array:
    """Return the orthogonal matrices that take a cube's face x₀ = 1 to each of its faces.

    The cube surrounds the sphere of dimension `dim`. The second half of the matrices gives the
    faces opposite to those of the first half. All matrices include one fixed generic rotation, so
    that no search cell's centre falls exactly on a row of rounded data.
    """
    rotation = np.linalg.qr(pattern(dim + 1, dim + 1))[0]
    shifts = np.array([np.roll(np.eye(dim + 1), k, axis=0) for k in range(dim + 1)])
    return rotation @ np.concatenate([shifts, -shifts])
