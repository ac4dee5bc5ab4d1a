"""The distances from a local minimum at which no lower point can lie.

At a minimum m, split the factors into *blocks*: each sphere or quotient alone, and the circles
together with the factors that have no cut locus. Let dᵢ be row i's distance in one block, and
aᵢ = wᵢ dᵢ(m) / rᵢ. By the inequality of Cauchy and Schwarz, the objective rises by at least the
sum over the blocks of Σ aᵢ (dᵢ(x) - dᵢ(m)), and m is a critical point of each block's sum. So m is
the global minimum if no block's sum is lower anywhere. At the distance t from m, a block's sum has
risen by at least each of two bounds:

- Far from m, the triangle inequality gives Σ aᵢ (|t - dᵢ| - dᵢ). That is positive beyond twice the
  mean of the dᵢ under the weights aᵢ.
- Near m, integrate the second derivative of dᵢ along a geodesic, using Clairaut's relation. For
  t ≤ T that gives μ t² / 2 - 2 Σ aᵢ max(t - gᵢ, 0). Here gᵢ is the distance to row i's cut locus,
  and μ is the least eigenvalue of Σ aᵢ κᵢ (I - uᵢuᵢᵀ), for the unit logs uᵢ. In a flat block
  κᵢ = 1 / (dᵢ + T), and on a sphere κᵢ = (T - sin dᵢ sin T / sin(dᵢ + T)) / T².

`doubtful_parts` needs no pass over the rows, and settles tight ones. `ExcludedShells` needs one
pass, and also settles most samples whose far rows are a minority.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from geomstats_prodmed._arrays import TINY, Array
from geomstats_prodmed.factors.space_forms import SpaceForm
from geomstats_prodmed.geometry.product import CompactPart, NormalChart
from geomstats_prodmed.inputs.sample import Chunk, Sample
from geomstats_prodmed.solver.newton import LocalMinimum
from geomstats_prodmed.solver.objective import Request, residuals_at

#: Points of lower objective are ruled out on concentric shells about a local minimum. The radius
#: doubles every this many shells. A bound that must hold on a whole shell is then less than 10%
#: weaker than one for a single radius.
_SHELLS_PER_OCTAVE = 16

#: The number of concentric shells about a local minimum. The innermost is a ball with an angular
#: radius of about 2^-30 π, which is finer than the global search resolves.
_N_SHELLS = 30 * _SHELLS_PER_OCTAVE

#: The outer radius of each concentric shell about a local minimum, as a share of the largest
#: possible distance in the sphere, quotient or group of circles that the shells cover.
_RADII = 2.0 ** (np.arange(1 - _N_SHELLS, 1) / _SHELLS_PER_OCTAVE)

#: A lower bound on the objective's rise from a local minimum has negative terms. They are enlarged
#: by this share, so that a distant point that ties with the minimum is never ruled out.
_TIE_MARGIN = 1e-6

#: The relative rounding error allowed for when a lower bound on the objective's rise from a minimum
#: is compared with 0. This is also the floor for divisors in that bound.
_ROUNDING = 1e-12

#: Within a radius T of a local minimum, the objective is bounded below by a quadratic in the
#: distance. That bound is computed for several T: these shares of the largest useful T. A smaller T
#: gives a steeper quadratic, which is better at ruling out lower points close to the minimum.
_NESTED_BALLS = 4.0 ** -np.arange(6)

#: The largest angular radius T of a ball on which the quadratic bound is computed. The bound on the
#: second derivative of a row's distance is infinite where the row's angle plus T is π. With T below
#: π / 2, that cannot happen to a row of a quotient, or in the nearer half of a sphere.
_LARGEST_BALL = 0.45 * math.pi

#: The lower bound about a minimum covers a group of factors of at most this many dimensions, and a
#: larger sphere gets no bound. The bound's matrix of second derivatives would cost more than the
#: fit.
_LARGEST_BLOCK = 128


def doubtful_parts(minimum: LocalMinimum) -> list[CompactPart]:
    """Return the compact parts whose rows are not tight enough to rule out a lower point."""
    model = minimum.model
    extents = model.sums.extents
    assert extents is not None
    doubtful = []
    for k, part in enumerate(model.product.compact_parts):
        # The rows' distances were measured from the point before the solver's last step. Adding
        # that step's length bounds their distances from the minimum.
        step = minimum.last_step[part.block]
        farthest = extents.farthest[k] + math.sqrt(step @ step)
        # Rows within a quarter of the injectivity radius have one minimum. This is Afsari's (2011)
        # bound for the median, where the curvature is as on a sphere.
        if farthest <= part.injectivity_radius / 4:
            continue
        # By the triangle inequality, no lower point lies outside the ball about the minimum whose
        # radius is twice the rows' weighted mean distance. None lies inside either, if every row's
        # distance is convex on that whole ball. That holds if no row is farther from any point of
        # the ball than the angle up to which this factor's distance is convex.
        ball = 2 * extents.second_moments[k] / (extents.first_moments[k] + TINY)
        if part.form is None or farthest + ball >= part.radius * part.form.convex_angle:
            doubtful.append(part)
    return doubtful


class _Block(NamedTuple):
    """A group of factors for which one lower bound on the objective is computed.

    Attributes
    ----------
    parts : list of CompactPart
        The group's compact factors: one sphere or quotient of a sphere, or any number of circles.
    places : array of int
        The indices of the group's coordinates among those of the product.
    roots : array
        The square roots of those coordinates' factor weights.
    scales : list of float
        For each compact factor, the distance per radian, including the factor weight.
    ball_radii : array
        The radii of balls about the local minimum, including the factor weights. On each ball, the
        objective is bounded from below by a quadratic in the distance from the minimum.
    """

    parts: list[CompactPart]
    places: Array
    roots: Array
    scales: list[float]
    ball_radii: Array

    @property
    def forms(self) -> list[SpaceForm]:
        """The parts' space forms."""
        return [part.form for part in self.parts if part.form is not None]

    @property
    def is_flat(self) -> bool:
        """Whether the parts are circles."""
        return self.forms[0].dim == 1

    @property
    def is_sphere(self) -> bool:
        """Whether distances turn concave before the cut locus."""
        return self.forms[0].convex_angle < self.forms[0].cut_angle

    @property
    def diameter(self) -> float:
        """A bound on the distances within the parts."""
        return math.pi * math.hypot(*self.scales)


def _blocks(minimum: LocalMinimum, parts: Sequence[CompactPart], shares: Array) -> list[_Block]:
    """Split the factors into groups, each with its own lower bound on the objective.

    `parts` holds the compact factors in which a point lower than `minimum` may lie. Each sphere or
    quotient among them is a group of its own. All circles form one group, with the factors that
    have no cut locus. A group's bound is quadratic within a radius T of `minimum`. It is computed
    for several T: `shares` times the largest useful T.
    """
    model = minimum.model
    product = model.product
    extents = model.sums.extents
    assert extents is not None
    blocks = []

    def add(members: list[CompactPart], places: Array, ball_radius: float) -> None:
        scales = [model.roots[part.block.start] * part.radius for part in members]
        blocks.append(_Block(members, places, model.roots[places], scales, ball_radius * shares))

    places = np.arange(product.dim)
    circles = [part for part in parts if part.form is not None and part.form.dim == 1]
    for part in parts:
        if part.form is not None and 1 < part.form.dim <= _LARGEST_BLOCK:
            k = product.compact_parts.index(part)
            mean_distance = extents.second_moments[k] / (extents.first_moments[k] + TINY)
            # The triangle inequality rules out points below the minimum beyond twice the rows' mean
            # distance from it, and a quadratic bound covers the ball of that radius. Both bounds
            # are checked on concentric shells, so the ball reaches one shell farther to leave no
            # gap.
            ball = 2 * mean_distance / _RADII[-3]
            ball = min(ball, part.radius * _LARGEST_BALL)
            add([part], places[part.block], model.roots[part.block.start] * ball)
    if circles:
        is_member = np.ones(product.dim, dtype=bool)
        for part in product.compact_parts:
            is_member[part.block] = part in circles
        if np.count_nonzero(is_member) > _LARGEST_BLOCK:
            is_member[:] = False
            for part in circles:
                is_member[part.block] = True
        # For circles, the objective is bounded by a quadratic on a ball about the minimum. Its
        # radius is the harmonic mean of the rows' distances, which outliers do not inflate.
        add(circles, places[is_member], 1 / model.weiszfeld_sum)
    return blocks


@dataclass(frozen=True)
class _BlockSums:
    """The sums over rows that bound the objective near a minimum, in a group of factors.

    Seen from the minimum, in that group, row i has the distance dᵢ and the unit direction uᵢ, and
    its cut locus lies at the distance gᵢ. The objective's derivative in dᵢ is aᵢ.

    Attributes
    ----------
    total : float
        Σ aᵢ.
    passed_rows, passed_cuts : arrays, shape=[n_shells]
        Σ aᵢ max(t - dᵢ, 0) and Σ aᵢ max(t - gᵢ, 0), for t at the outer radius of each concentric
        shell about the minimum.
    curvatures : array, shape=[n_balls, dim, dim]
        Σ aᵢ κᵢ (I - uᵢuᵢᵀ), the matrix of a quadratic lower bound, for each of several balls about
        the minimum. Within the ball, κᵢ bounds the mean second derivative of dᵢ from below.
    """

    total: float
    passed_rows: Array
    passed_cuts: Array
    curvatures: Array

    def __add__(self, other: _BlockSums) -> _BlockSums:
        return _BlockSums(
            self.total + other.total,
            self.passed_rows + other.passed_rows,
            self.passed_cuts + other.passed_cuts,
            self.curvatures + other.curvatures,
        )


def _shells_of(shares: Array) -> Array:
    """Return the index of the shell about the minimum that holds each distance.

    `shares` holds the distances, divided by the largest possible one. A distance beyond the last
    shell gets the index `_N_SHELLS`.
    """
    octaves = np.log2(np.clip(shares, _RADII[0], 2))
    shells = np.ceil(_SHELLS_PER_OCTAVE * octaves).astype(np.intp) + (_N_SHELLS - 1)
    return np.clip(shells, 0, _N_SHELLS)


def _hinge_sums(values: Array, weights: Array, diameter: float) -> Array:
    """Return Σ weights · max(t - values, 0) for t at the outer radius of each shell.

    The shells' radii grow geometrically up to `diameter`.
    """
    shells = _shells_of(values / diameter)
    masses = np.bincount(shells, weights, _N_SHELLS + 1)[:-1].cumsum()
    moments = np.bincount(shells, weights * values, _N_SHELLS + 1)[:-1].cumsum()
    return diameter * _RADII * masses - moments


def _curvature_matrix(
    block: _Block, units: Array, distances: Array, slopes: Array, present: Array, ball: float
) -> Array:
    """Return Σ aᵢ κᵢ (I - uᵢuᵢᵀ), which gives a quadratic lower bound about a minimum.

    The bound holds within the radius `ball`. Take the second derivative of row i's distance, at
    right angles to the row's direction uᵢ, and average it along a geodesic from the minimum. κᵢ is
    a lower bound on that average. The module's docstring has its formula.

    Parameters
    ----------
    block : _Block
    units : array, shape=[block_dim, n]
        The unit logs uᵢ.
    distances, slopes : arrays, shape=[n]
        The rows' distances in the block's factors, and the objective's derivatives aᵢ in those.
    present : array of bool, shape=[block_dim, n] or [block_dim, 1]
        Whether each row has each coordinate.
    ball : float
    """
    isotropic = 0.0
    if block.is_flat:
        kappas = 1 / (distances + ball)
    else:
        scale = block.scales[0]
        angles = distances / scale
        ball_angle = ball / scale
        # The lower bound κ on the second derivative of a row's distance needs
        # sin d sin T / sin(d + T), for the row's angle d from the minimum and the ball's angular
        # radius T. That equals 1 / (cot d + cot T), and is valid while d + T is below π.
        cotangents = 1 / np.tan(angles + TINY) + 1 / math.tan(ball_angle)
        kappas = (ball_angle - 1 / np.maximum(cotangents, _ROUNDING)) / (ball_angle * ball)
        if block.is_sphere:
            # Near the minimum's antipode, a better lower bound on the second derivative of a row's
            # distance is -1 over the row's distance to that antipode, as in `Sphere.concavity`. It
            # holds however large the ball about the minimum is.
            concavities = 1 / (scale * np.maximum(math.pi - angles, _ROUNDING))
            is_far = kappas < -concavities
            isotropic = -(slopes * concavities) @ is_far
            kappas *= ~is_far
    coefficients = slopes * kappas
    diagonal = (present * coefficients).sum(axis=1) + isotropic
    return np.diag(diagonal) - (units * coefficients) @ units.T


def _block_sums(block: _Block, logs: Array, weiszfeld_weights: Array, present: Array) -> _BlockSums:
    """Return a chunk's sums for the lower bounds about a minimum, in one group of factors.

    `block` is that group. `logs` holds the rows' logs at the minimum, and `weiszfeld_weights` their
    weights over their distances. `present` flags the coordinates that each row has. These three
    arrays refer to the whole product.
    """
    offsets = logs[block.places] * block.roots[:, None]
    distances = np.sqrt(np.einsum("in,in->n", offsets, offsets))
    units = offsets / (distances + TINY)
    slopes = weiszfeld_weights * distances
    present = present[block.places]
    curvatures = [
        _curvature_matrix(block, units, distances, slopes, present, ball)
        for ball in block.ball_radii
    ]
    passed_cuts = np.zeros(_N_SHELLS)
    for part, form, scale in zip(block.parts, block.forms, block.scales, strict=True):
        if not block.is_sphere:
            pole = np.eye(1, form.dim + 1)
            view = form.view(pole, form.embed(logs[part.block] / part.radius))
            passed_cuts += _hinge_sums(scale * view.cut_distances[0], slopes, block.diameter)
    # The triangle inequality bounds a row's distance by |t - d|, at the distance t from the
    # minimum, for a row at the distance d. That bound's slope jumps by 2 at t = d. If the row lacks
    # some of the group's factors, the bound is only max(d - t, 0). Its slope jumps by 1, so the row
    # counts half.
    shares = np.where(present.all(axis=0), 1, 0.5)
    passed_rows = _hinge_sums(distances, slopes * shares, block.diameter)
    return _BlockSums(float(slopes.sum()), passed_rows, passed_cuts, np.array(curvatures))


def _chunk_sums(
    blocks: Sequence[_Block], request: Request, chart: NormalChart, chunk: Chunk
) -> tuple[Array | float | _BlockSums, ...]:
    """Return a chunk's sums for ruling out points lower than the chart's point.

    They are the score Σ w u / r, the total weight of the rows that lie on that point, and then the
    sums that bound the objective from below in each group of factors in `blocks`. `request` gives
    the factor weights, and whether distances are squared, as for a mean.
    """
    product = chart.product
    rows = residuals_at(chart, request.factor_weights, chunk)
    weiszfeld_weights = chunk.weights if request.squared else chunk.weights * rows.inverses
    mass = 0.0 if request.squared else float(chunk.weights @ (rows.radii == 0))
    present = np.ones((product.dim, 1), dtype=bool)
    if product.is_partial:
        present = ~chunk.absent[product.owners]
    by_block = [_block_sums(block, rows.coords, weiszfeld_weights, present) for block in blocks]
    return rows.coords @ weiszfeld_weights, mass, *by_block


def _excluded(block: _Block, sums: _BlockSums, cone: float, surplus: float) -> Array:
    """Flag the shells about a minimum on which one group of factors allows no lower point.

    `block` is the group, and `sums` holds the sums over rows for its lower bounds. Rows that lie
    exactly on the minimum make the objective rise linearly away from it, and `cone` is this group's
    part of that slope. `surplus` is the least slope that remains in any direction once the other
    rows' gradient is added.
    """
    outer = block.diameter * _RADII
    inner = np.r_[0, outer[:-1]]
    # The triangle inequality gives a lower bound on how much the objective exceeds the minimum.
    # That bound is convex in the distance from the minimum, and starts at 0. So if it is positive
    # at a shell's inner radius, it is positive on the whole shell.
    far_bound = 2 * sums.passed_rows + (cone - (1 + _TIE_MARGIN) * sums.total) * outer
    is_far = np.r_[False, far_bound[:-1] > 0]

    is_near = np.zeros(_N_SHELLS, dtype=bool)
    kinks = 2 * (1 + _TIE_MARGIN) * sums.passed_cuts
    least_eigenvalues = np.linalg.eigvalsh(sums.curvatures)[:, 0]
    for ball, least in zip(block.ball_radii, least_eigenvalues, strict=True):
        if block.is_sphere:
            # The quadratic lower bound is increasing or concave in the radius t. So its least value
            # on a shell is at the inner or the outer radius.
            at_ends = [surplus * t + least * t**2 / 2 for t in (inner, outer)]
            rises = np.where(outer <= ball, np.minimum(*at_ends), -np.inf)
        elif block.is_flat:
            # The quadratic lower bound holds only within a ball about the minimum. Distances in
            # flat factors are convex, so outside that ball the bound continues linearly.
            rises = surplus * inner + max(least, 0) * inner * np.minimum(inner, ball) / 2
        else:
            rises = surplus * inner + max(least, 0) * inner**2 / 2 * (outer <= ball)
        is_near |= rises - kinks >= -_ROUNDING * sums.total * outer
    is_near[0] = True
    return is_far | is_near


class ExcludedShells:
    """For each block, the shells about a local minimum on which its sum is no lower.

    Parameters
    ----------
    sample : Sample
    minimum : LocalMinimum
    parts : list of CompactPart
        Those that are no space forms, or have very many dimensions, stay doubtful.
    near : bool
        Whether the shells are for a search. Smaller balls are then tried too, and a descent that
        did not converge excludes nothing.
    """

    def __init__(
        self,
        sample: Sample,
        minimum: LocalMinimum,
        parts: Sequence[CompactPart],
        near: bool = False,
    ) -> None:
        self.parts = parts
        shares = _NESTED_BALLS if near else _NESTED_BALLS[:1]
        self.blocks = _blocks(minimum, parts, shares) if minimum.converged or not near else []
        #: For each group of factors, entry k counts how many of the k innermost shells about the
        #: minimum may hold a lower point. A range of shells is ruled out if the counts at its two
        #: ends are equal.
        self.n_open: list[Array] = []
        if not self.blocks:
            return
        model = minimum.model
        chart = sample.product.chart(minimum.point)
        score, mass, *by_block = sample.reduce(
            functools.partial(_chunk_sums, self.blocks, model.request, chart)
        )
        # Rows that lie on the minimum make the objective rise away from it, with a slope equal to
        # their total weight. That slope is split among the groups of factors, so that the squares
        # of the parts sum to its square. Each group gets enough to cancel the other rows' gradient
        # in its coordinates, and an equal part of the rest.
        score = model.roots * score
        spare = max(mass**2 - score @ score, 0) / len(self.blocks)
        for block, sums in zip(self.blocks, by_block, strict=True):
            balanced = min(float(np.linalg.norm(score[block.places])), mass)
            cone = math.sqrt(balanced**2 + spare)
            is_open = ~_excluded(block, sums, cone, cone - balanced)
            self.n_open.append(np.r_[0, is_open.cumsum()])

    @property
    def doubtful(self) -> list[CompactPart]:
        """The parts in which a lower point may still lie."""
        pairs = zip(self.blocks, self.n_open, strict=True)
        settled = [part for block, n_open in pairs if not n_open[-1] for part in block.parts]
        return [part for part in self.parts if part not in settled]

    def exclude(self, angles: Array, radii: Array) -> Array:
        """Flag the cells that hold no point lower than the minimum.

        Parameters
        ----------
        angles, radii : arrays, shape=[n_parts, m]
            The cells' distances from the minimum, and their radii, as angles.
        """
        excluded = np.full(angles.shape[1], bool(self.blocks))
        for block, n_open in zip(self.blocks, self.n_open, strict=True):
            own = [self.parts.index(part) for part in block.parts]
            scales = np.array(block.scales)[:, None] / block.diameter
            nearest = np.linalg.norm(scales * np.maximum(angles[own] - radii[own], 0), axis=0)
            farthest = np.linalg.norm(scales * (angles[own] + radii[own]), axis=0)
            first, last = np.minimum(_shells_of(np.array([nearest, farthest])), _N_SHELLS - 1)
            excluded &= n_open[last + 1] == n_open[first]
        return excluded
