"""The global minimum over circles, spheres and their quotients, by branch and bound.

Cells cover the searched factors, and each round makes one pass over the rows. A round drops the
cells whose lower bound, from `bounds`, is above the lowest point so far, and those that `exclusion`
rules out about a known minimum. It splits the rest. When no cell is left, no point is lower than
the best minimum by more than `PROOF_TOLERANCE` of the objective.

If the cells become too many, the search goes on as a beam search: each round keeps only the lowest
cells, and half as many as the round before. That proves nothing, but all rows still decide.
"""

from __future__ import annotations

import contextlib
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from geomstats_prodmed._arrays import TINY, Array
from geomstats_prodmed.factors.frames import OutsideError
from geomstats_prodmed.factors.space_forms import SMALLEST_ANGLE, SpaceForm
from geomstats_prodmed.geometry.product import CompactPart, NormalChart, Point
from geomstats_prodmed.inputs.sample import Sample
from geomstats_prodmed.solver.newton import Limits, LocalMinimum, descend
from geomstats_prodmed.solver.search.bounds import AnchoredRows, Bounds, Coordinates
from geomstats_prodmed.solver.search.cells import Balls, Cells
from geomstats_prodmed.solver.search.exclusion import ExcludedShells

#: The proof is accurate to this share of what the searched factors add to the objective.
PROOF_TOLERANCE = 1e-10

#: The searched factors may have this many dimensions in all. The number of cells grows
#: exponentially with the dimension, and is unaffordable beyond.
MOST_DIM = 3

#: Where the manual promises a proof, up to this many cells are bounded. Uniform axes need a tenth.
_PROOF_CELLS = 2**17

#: Where no proof is promised, up to this many distances between cells and rows are computed, which
#: takes about a tenth of a second.
_AFFORDABLE_DISTANCES = 2**23

#: However many rows there are, a search may bound this many times the cells of its first round.
_AFFORDABLE_ROUNDS = 4

#: A round with fewer distances than this is mostly overhead, so its cells are first split further.
_WORTH_A_ROUND = 2**12

#: Such early splitting stops at this many cells, which cost more to handle than their distances.
_MOST_AHEAD = 128

#: On Dask each round reads all rows again, which costs about as much as bounding this many cells.
_WORTH_A_LAZY_ROUND = 32

#: A cell may take this many Newton steps in the other factors, which normally reach rounding. After
#: that it is split.
_MOST_ATTEMPTS = 4

#: This many rounds can halve a whole face down to `SMALLEST_ANGLE`, with all attempts at each size.
_MOST_ROUNDS = (_MOST_ATTEMPTS + 1) * math.ceil(math.log2(math.pi / SMALLEST_ANGLE))

#: A descent is slow where it must cross many rows' cut loci. So the descent from the lowest cell is
#: put off until the cell is small enough to meet only about this many.
_FEW_KINKS = 16

#: A cell that is as low as the minimum is checked for a tie only if it lies beyond this angle from
#: it. Nearer cells belong to the same minimum.
_DISTINCT_ANGLE = 1e-3


class _Start(NamedTuple):
    """A cell's centre, from which a descent may start.

    `centres` and `others` are as in `Coordinates.point`. `rise` is the objective less that at the
    base.
    """

    centres: list[Array]
    others: Array
    anchor: NormalChart
    rise: float


class _Found(NamedTuple):
    """A local minimum, with its unit vector in each searched form and its rise above the base."""

    minimum: LocalMinimum
    centres: list[Array]
    rise: float
    shells: ExcludedShells


class SearchResult(NamedTuple):
    """The lowest local minimum, with any that may tie with it.

    Attributes
    ----------
    minima : list of LocalMinimum
    open_fall : float
        If the search was cut short, by how much the objective could still be lower. Otherwise 0.
    """

    minima: list[LocalMinimum]
    open_fall: float


def is_promised(parts: Sequence[CompactPart]) -> bool:
    """Tell whether the manual promises a proof on these parts: one circle, or axes in 3-D."""
    form = parts[0].form
    if len(parts) > 1 or form is None:
        return False
    return form.dim == 1 or (form.dim == 2 and form.signless)


class BranchAndBound:
    """A search over some space forms, in which all other factors take their best position.

    Parameters
    ----------
    sample : Sample
    limits : Limits
    first : LocalMinimum
        Its point is the base, above which all objectives are given as rises.
    parts : list of CompactPart
        The forms to search, of at most `MOST_DIM` dimensions in all.

    Attributes
    ----------
    found : list of _Found
        Each was as low as any point that was known when it was found.
    pending : _Start or None
        The lowest cell so far, if it is below all of `found` and still awaits its descent.
    level_starts : list of _Start
        Cells that may hold a tie.
    anchors : list of (unit vectors, AnchoredRows)
        The tangent spaces of the other factors, with the place in the forms that each belongs to.
    """

    def __init__(
        self, sample: Sample, limits: Limits, first: LocalMinimum, parts: Sequence[CompactPart]
    ) -> None:
        product = sample.product
        self.sample = sample
        self.limits = limits
        self.request = first.model.request
        self.parts = parts
        self.coordinates = Coordinates(product.chart(first.point), self.request, parts)
        self.forms = self.coordinates.forms
        self.others_are_flat = sum(not own.is_flat for own in product.innermost) == len(parts)

        poles = [np.eye(form.dim + 1)[0] for form in self.forms]
        self.found = [_Found(first, poles, 0.0, ExcludedShells(sample, first, parts, near=True))]
        self.pending: _Start | None = None
        self.level_starts: list[_Start] = []
        rows = AnchoredRows(sample, self.coordinates, self.coordinates.base)
        self.anchors = [(poles, rows)]
        self.n_distinct = rows.n_distinct

        extents = first.model.sums.extents
        assert extents is not None
        moments = extents.second_moments[[product.compact_parts.index(part) for part in parts]]
        share_of_objective = self.request.factor_weights[[part.factor for part in parts]] @ moments
        # A descent that stops `tol` short of its minimum is higher by about the square of that.
        self.tolerance = max(PROOF_TOLERANCE, limits.tol**2) * float(share_of_objective)
        #: The error of the bounds' objective at a row, which arises because angles come from
        #: cosines.
        self.row_error = SMALLEST_ANGLE * float(share_of_objective)

    @property
    def least_rise(self) -> float:
        """The objective at the lowest known point, less that at the base."""
        return min(known.rise for known in [*self.found, self.pending] if known is not None)

    def run(self) -> SearchResult:
        """Search until no cell is left."""
        cells = Cells.covering(self.forms, len(self.coordinates.other_places))
        # The first round starts from cells that are split twice, since coarser ones exclude
        # nothing.
        first_round = 2 * cells.n_children**2
        cells, balls = self._refined(cells, first_round)
        allowance = self._allowance(_AFFORDABLE_ROUNDS * first_round)
        beam_width = allowance // (2 * cells.n_children)
        unproved_bound = math.inf
        for n_rounds in range(1, _MOST_ROUNDS + 1):
            if not len(cells):
                break
            cells, bounds = self._bounded(cells, balls)
            allowance -= len(cells)
            self._take_lowest(cells, balls, bounds)
            is_open, needs_step = self._judge(cells, balls, bounds)

            n_children = np.where(needs_step, 1, cells.n_children) @ is_open
            is_cut_short = n_children > allowance or n_rounds == _MOST_ROUNDS
            if is_open.any() and (is_cut_short or unproved_bound < math.inf):
                unproved_bound = min(unproved_bound, bounds.lower_bounds[is_open].min())
                ranks = np.argsort(np.where(is_open, bounds.rises, np.inf), kind="stable")
                is_open[ranks[beam_width:]] = False
                needs_step[:] = False
                beam_width = min(beam_width, int(is_open.sum())) // 2

            cells = cells.stepped(bounds.steps)
            children = cells[is_open].split(~needs_step[is_open])
            cells, balls = self._refined(children, self._worthwhile_cells())
        self._descend_from_pending()
        self._look_for_tie()
        minima = [found.minimum for found in self.found if self._may_be_least(found.rise)]
        return SearchResult(minima, max(self.least_rise - unproved_bound, 0))

    def _may_be_least(self, rise: float) -> bool:
        """Tell whether a point of this rise ties with the lowest, to the search's accuracy."""
        return rise <= self.least_rise + self.tolerance + self.row_error

    # The work that is allowed.

    def _distances_per_cell(self) -> int:
        return self.n_distinct * sum(form.n_variants for form in self.forms)

    def _allowance(self, least: int) -> int:
        """Return how many cells may be bounded before the search gives up its proof."""
        if is_promised(self.parts):
            return _PROOF_CELLS
        affordable = _AFFORDABLE_DISTANCES // self._distances_per_cell()
        return min(max(affordable, least), _PROOF_CELLS)

    def _worthwhile_cells(self) -> int:
        """Return about how many cells repay the overhead of a round."""
        if self.sample.is_lazy:
            return _WORTH_A_LAZY_ROUND
        return min(_WORTH_A_ROUND // self._distances_per_cell(), _MOST_AHEAD)

    # Branching.

    def _refined(self, cells: Cells, wanted: int) -> tuple[Cells, list[Balls]]:
        """Split new cells until there are about `wanted`, and drop the excluded ones."""
        for _ in range(_MOST_ROUNDS):
            balls = cells.balls(self.forms)
            kept = np.flatnonzero(~self._is_excluded(balls))
            cells = cells[kept]
            balls = [own[kept] for own in balls]
            may_split = (cells.attempts == 0) & ~_is_tiny(balls)
            if len(cells) * cells.n_children > 2 * wanted or not may_split.any():
                break
            cells = cells.split(may_split)
        return cells, balls

    def _is_excluded(self, balls: Sequence[Balls]) -> Array:
        """Flag the cells that a known minimum rules out, or that repeat others under a symmetry."""
        radii = np.array([own.radii for own in balls])
        excluded = np.zeros(radii.shape[1], dtype=bool)
        for found in self.found:
            excluded |= found.shells.exclude(self._angles_to(found.centres, balls), radii)
        for form, own in zip(self.forms, balls, strict=True):
            if form.n_variants > 1:
                # It is enough to search each point's variant that is nearest to the pole.
                own_angles = np.arccos(np.minimum(np.abs(own.centres[:, 0]), 1))
                least_angles = _angles(form, own.centres, np.eye(form.dim + 1)[0])
                excluded |= own_angles - least_angles > 2 * own.radii
        return excluded

    def _angles_to(self, point: Sequence[Array], balls: Sequence[Balls]) -> Array:
        """Return the angles from a point's unit vectors to the cells, shape=[n_forms, m]."""
        terms = zip(self.forms, balls, point, strict=True)
        return np.array([_angles(form, own.centres, vector) for form, own, vector in terms])

    # Bounding.

    def _bounded(self, cells: Cells, balls: Sequence[Balls]) -> tuple[Cells, Bounds]:
        """Bound each cell at the anchor nearest to it, where the bound is the most accurate.

        The cells are returned too, with their new anchors.
        """
        if len(self.anchors) == 1:
            return cells, self.anchors[0][1].bounds(balls, cells.others)
        distances = [self._angles_to(centres, balls).sum(axis=0) for centres, _ in self.anchors]
        nearest = np.argmin(distances, axis=0)
        # A cell that changes its anchor starts at the new one.
        others = cells.others * (nearest == cells.anchors)[:, None]
        rises, cell_falls, other_falls = np.empty((3, len(cells)))
        bounds = Bounds(rises, cell_falls, other_falls, np.empty_like(others))
        for k in np.unique(nearest):
            chosen = np.flatnonzero(nearest == k)
            some = self.anchors[k][1].bounds([own[chosen] for own in balls], others[chosen])
            for whole, part in zip(bounds, some, strict=True):
                whole[chosen] = part
        return replace(cells, others=others, anchors=nearest), bounds

    def _judge(self, cells: Cells, balls: Sequence[Balls], bounds: Bounds) -> tuple[Array, Array]:
        """Decide what becomes of each cell after its bound.

        The farthest cell that is as low as the lowest point is also noted in `level_starts`.

        Returns
        -------
        is_open : array of bool, shape=[m]
            Whether the cell may still hold a lower point.
        needs_step : array of bool, shape=[m]
            Whether a step of the other factors would tighten its bound more than a split.
        """
        ceiling = self.least_rise + self.tolerance
        is_tiny = _is_tiny(balls)
        is_resolved = is_tiny | (bounds.rises - bounds.lower_bounds <= self.tolerance)
        is_open = (bounds.lower_bounds <= ceiling) & ~is_resolved

        needs_step = bounds.rises - bounds.cell_falls > ceiling
        needs_step |= bounds.cell_falls <= self.tolerance / 2
        needs_step &= cells.attempts < _MOST_ATTEMPTS

        # A minimum on a row is the tip of a cone, and every cell's centre lies above it. So a tiny
        # cell is judged by its lower bound.
        least_possible = np.where(is_tiny, bounds.lower_bounds - self.row_error, bounds.rises)
        if (least_possible <= ceiling).any():
            lowest = self.pending or min(self.found, key=lambda found: found.rise)
            distances = self._angles_to(lowest.centres, balls).max(axis=0)
            k = int(np.argmax(np.where(least_possible <= ceiling, distances, -1)))
            self.level_starts.append(self._start(cells, balls, k, least_possible[k]))
        return is_open, needs_step

    # Descents.

    def _start(self, cells: Cells, balls: Sequence[Balls], k: int, rise: float) -> _Start:
        anchor = self.anchors[cells.anchors[k]][1].anchor
        return _Start([own.centres[k] for own in balls], cells.others[k], anchor, rise)

    def _take_lowest(self, cells: Cells, balls: Sequence[Balls], bounds: Bounds) -> None:
        """Record the lowest cell if it beats all known points. Once it is small, descend."""
        k = int(bounds.rises.argmin())
        if bounds.rises[k] < self.least_rise - self.tolerance:
            self.pending = self._start(cells, balls, k, bounds.rises[k])
        # Estimate the share of the rows whose cut loci meet the cell. A cut locus is a point on a
        # sphere, and a hypersurface on the other forms.
        share_crossing = max(
            own.radii[k] ** (1 if form.signless else form.dim)
            for form, own in zip(self.forms, balls, strict=True)
        )
        # Beside a curved factor a cell's objective is only a lower bound, which a descent checks.
        if self.n_distinct * share_crossing <= _FEW_KINKS or not self.others_are_flat:
            self._descend_from_pending()

    def _descend_from_pending(self) -> None:
        start = self.pending
        self.pending = None
        if start is not None:
            self._descend_from(start)

    def _descend_from(self, start: _Start) -> None:
        """Find the local minimum below a start, and keep it if it may be the lowest."""
        # A tangent space can hold points that the manifold does not.
        with contextlib.suppress(OutsideError):
            point = self.coordinates.point(start.anchor, start.centres, start.others)
            minimum = descend(self.sample, self.request, point, self.limits)
            centres, others = self.coordinates.split(minimum.point)
            if not self.others_are_flat:
                # The start may only have seemed low, since a far anchor understates distances.
                self._add_anchor(point, start.centres)
                self._add_anchor(minimum.point, centres)
                others = np.zeros_like(others)
            at_minimum = [Balls(centre[None], np.full(1, TINY)) for centre in centres]
            rise = float(self.anchors[-1][1].bounds(at_minimum, others[None]).rises[0])
            if self._may_be_least(rise):
                shells = ExcludedShells(self.sample, minimum, self.parts, near=True)
                self.found.append(_Found(minimum, centres, rise, shells))

    def _add_anchor(self, point: Point, centres: list[Array]) -> None:
        chart = self.coordinates.anchor_for(point)
        self.anchors.append((centres, AnchoredRows(self.sample, self.coordinates, chart)))

    def _look_for_tie(self) -> None:
        """Descend from the cell that is as low as the lowest minimum and lies farthest from it."""
        lowest = min(self.found, key=lambda found: found.rise)
        starts = [own for own in self.level_starts if own.rise <= lowest.rise + self.tolerance]
        if not starts:
            return
        by_form = zip(*[start.centres for start in starts], strict=True)
        balls = [Balls(np.array(centres), np.zeros(len(starts))) for centres in by_form]
        distances = self._angles_to(lowest.centres, balls).max(axis=0)
        if distances.max() > _DISTINCT_ANGLE:
            self._descend_from(starts[distances.argmax()])


def _is_tiny(balls: Sequence[Balls]) -> Array:
    """Flag the cells whose radii are below the accuracy of angles that come from cosines."""
    return np.all([own.radii < SMALLEST_ANGLE for own in balls], axis=0)


def _angles(form: SpaceForm, centres: Array, vector: Array) -> Array:
    """Return the angles from unit vectors, shape=[m, dim + 1], to one more, shape=[m]."""
    row = np.arctan2(vector[1:], vector[:1]) if form.dim == 1 else vector
    return form.view(centres, row[:, None]).angles[:, 0]
