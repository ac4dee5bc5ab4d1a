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

#: A finished search proves that no point is lower than the minimum it returns by more than a
#: margin. The margin is this share of the part of the objective that comes from the factors that
#: the search divides into cells.
PROOF_TOLERANCE = 1e-10

#: The factors that the search divides into cells have at most this many dimensions in all. The
#: number of cells grows exponentially with the dimension, and is unaffordable beyond.
MOST_DIM = 3

#: On one circle, or for axes in 3-D (directions without sign), the manual promises a proved global
#: minimum. There the search computes lower bounds on at most this many cells. Uniformly spread axes
#: need a tenth of that.
_PROOF_CELLS = 2**17

#: Where the manual promises no proved global minimum, the search stops trying to prove one after
#: computing this many distances from cells to rows. They take about a tenth of a second.
_AFFORDABLE_DISTANCES = 2**23

#: The search's budget of cells shrinks as the number of rows grows. It never falls below this
#: multiple of the number of cells that the search aims to start with.
_AFFORDABLE_ROUNDS = 4

#: Each iteration of the search reads all rows once, to bound the objective on the remaining cells.
#: An iteration with fewer cell-to-row distances than this is mostly overhead, so the cells are
#: first split further.
_WORTH_A_ROUND = 2**12

#: To save iterations, the search splits cells several times before it computes their lower bounds,
#: but only until there are about this many. More cells would cost more in bookkeeping than in
#: distances to the rows.
_MOST_AHEAD = 128

#: On Dask each iteration of the search loads all rows again, which costs about as much as the lower
#: bounds on this many cells. So cells are split until an iteration has about this many.
_WORTH_A_LAZY_ROUND = 32

#: A cell's lower bound tightens as the factors that the cells do not divide approach their optimum.
#: Those factors get at most this many Newton steps, which normally converge to rounding error.
#: After that the cell is split.
_MOST_ATTEMPTS = 4

#: The most rounds of bounding and splitting. They suffice to halve the largest cell down to the
#: smallest angle that a cosine resolves. That allows, at each size, for a round after each Newton
#: step in the factors that the cells do not divide.
_MOST_ROUNDS = (_MOST_ATTEMPTS + 1) * math.ceil(math.log2(math.pi / SMALLEST_ANGLE))

#: A descent is slow where it must cross many rows' cut loci, at which the objective has kinks. So
#: the descent from the cell of least objective waits until that cell is small enough to meet only
#: about this many cut loci.
_FEW_KINKS = 16

#: A cell whose objective is as low as the best minimum's may hold a second, tied minimum. It is
#: checked only if it lies beyond this angle from the best one. Nearer cells belong to the same
#: minimum.
_DISTINCT_ANGLE = 1e-3


class _Start(NamedTuple):
    """A search cell's centre, from which a local descent may start.

    `centres` holds its unit vector in each factor that the cells divide. `others` holds its tangent
    coordinates in the remaining factors, in the chart `anchor`, times the square roots of the
    factor weights. `rise` is its objective, less that of the local minimum from which the search
    began.
    """

    centres: list[Array]
    others: Array
    anchor: NormalChart
    rise: float


class _Found(NamedTuple):
    """A local minimum that the search has found.

    `centres` holds its unit vector in each factor that the search divides into cells. `rise` is its
    objective, less that of the minimum from which the search began. `shells` tells at which
    distances from it no lower point can lie.
    """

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
        # The search's tolerance cannot be finer than the accuracy of its local descents. A descent
        # that stops `tol` short of its minimum has an objective that is too high by about the share
        # tol².
        self.tolerance = max(PROOF_TOLERANCE, limits.tol**2) * float(share_of_objective)
        #: The rounding error of the search's value of the objective at a point that coincides with
        #: a row. The search takes angles from cosines, which cannot resolve an angle near 0.
        self.row_error = SMALLEST_ANGLE * float(share_of_objective)

    @property
    def least_rise(self) -> float:
        """The objective at the lowest known point, less that at the base."""
        return min(known.rise for known in [*self.found, self.pending] if known is not None)

    def run(self) -> SearchResult:
        """Search until no cell is left."""
        cells = Cells.covering(self.forms, len(self.coordinates.other_places))
        # The initial cells are split up to about two times before any lower bound is computed,
        # because the bounds on larger cells are too weak to exclude anything.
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
        """Tell whether a point ties with the lowest known one, to the search's accuracy.

        `rise` is the point's objective, less that of the minimum from which the search began.
        """
        return rise <= self.least_rise + self.tolerance + self.row_error

    # Limits on the number of cells that the search bounds.

    def _distances_per_cell(self) -> int:
        """Return how many distances one cell's lower bound needs, as a measure of its cost.

        In a quotient each row counts once for each of its equivalent unit vectors, such as v and
        -v.
        """
        return self.n_distinct * sum(form.n_variants for form in self.forms)

    def _allowance(self, least: int) -> int:
        """Return the search's budget: on how many cells in all it may compute lower bounds.

        Past the budget, the search no longer proves its minimum global. Unless the manual promises
        that proof, the budget shrinks as the rows grow in number, but not below `least`.
        """
        if is_promised(self.parts):
            return _PROOF_CELLS
        affordable = _AFFORDABLE_DISTANCES // self._distances_per_cell()
        return min(max(affordable, least), _PROOF_CELLS)

    def _worthwhile_cells(self) -> int:
        """Return about how many cells make it worth reading all rows for their lower bounds."""
        if self.sample.is_lazy:
            return _WORTH_A_LAZY_ROUND
        return min(_WORTH_A_ROUND // self._distances_per_cell(), _MOST_AHEAD)

    # Branching: splitting the cells, and dropping those that are ruled out without reading the
    # rows.

    def _refined(self, cells: Cells, wanted: int) -> tuple[Cells, list[Balls]]:
        """Split cells until there are about `wanted`, and return them with enclosing balls.

        Cells are dropped if a known minimum shows that they hold no lower point, or if they repeat
        others under a symmetry. A cell is not split if it is tiny, or if its lower bound is first
        to be recomputed after a Newton step in the factors that the cells do not divide.
        """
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
        """Flag the cells that a known minimum rules out, or that repeat others under a symmetry.

        `balls` holds the cells' enclosing balls, in each factor that the cells divide.
        """
        radii = np.array([own.radii for own in balls])
        excluded = np.zeros(radii.shape[1], dtype=bool)
        for found in self.found:
            excluded |= found.shells.exclude(self._angles_to(found.centres, balls), radii)
        for form, own in zip(self.forms, balls, strict=True):
            if form.n_variants > 1:
                # Under a symmetry each point has several equivalent unit vectors. It is enough to
                # search the one nearest to (1, 0, ..., 0), so drop cells that hold none of those.
                own_angles = np.arccos(np.minimum(np.abs(own.centres[:, 0]), 1))
                least_angles = _angles(form, own.centres, np.eye(form.dim + 1)[0])
                excluded |= own_angles - least_angles > 2 * own.radii
        return excluded

    def _angles_to(self, point: Sequence[Array], balls: Sequence[Balls]) -> Array:
        """Return the angles from a point to m cells' centres, shape=[n_searched_factors, m].

        For each factor that the cells divide, `point` holds one unit vector, and `balls` the cells'
        centres.
        """
        terms = zip(self.forms, balls, point, strict=True)
        return np.array([_angles(form, own.centres, vector) for form, own, vector in terms])

    # Bounding: lower bounds on the objective in each cell, and what follows from them.

    def _bounded(self, cells: Cells, balls: Sequence[Balls]) -> tuple[Cells, Bounds]:
        """Return the cells, and the lower bounds of the objective on them.

        In the factors that the cells do not divide, the rows are replaced by their logs in one of
        several tangent spaces. Each cell uses the nearest tangent space, which gives the most
        accurate bound. The returned cells record that choice. `balls` holds the cells' enclosing
        balls.
        """
        if len(self.anchors) == 1:
            return cells, self.anchors[0][1].bounds(balls, cells.others)
        distances = [self._angles_to(centres, balls).sum(axis=0) for centres, _ in self.anchors]
        nearest = np.argmin(distances, axis=0)
        # Each cell has a position in the factors that the cells do not divide, as coordinates in
        # one tangent space. A cell that switches to another tangent space restarts at that space's
        # origin, because the old coordinates mean nothing there.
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
        """Decide from its lower bound whether each cell is dropped, split or bounded again.

        Some cells may have an objective as low as the lowest known point's. The one farthest from
        that point is saved as a start, so that a later descent can look for a tied minimum. `balls`
        holds the cells' enclosing balls.

        Returns
        -------
        is_open : array of bool, shape=[m]
            Whether the cell may still hold a lower point.
        needs_step : array of bool, shape=[m]
            Whether a Newton step in the factors that the cells do not divide tightens the cell's
            bound more than a split.
        """
        ceiling = self.least_rise + self.tolerance
        is_tiny = _is_tiny(balls)
        is_resolved = is_tiny | (bounds.rises - bounds.lower_bounds <= self.tolerance)
        is_open = (bounds.lower_bounds <= ceiling) & ~is_resolved

        needs_step = bounds.rises - bounds.cell_falls > ceiling
        needs_step |= bounds.cell_falls <= self.tolerance / 2
        needs_step &= cells.attempts < _MOST_ATTEMPTS

        # Look for cells whose objective ties with the least one known. Around a minimum on a row
        # the objective rises like a cone, so even a tiny cell's centre is too high to tie. Tiny
        # cells are therefore compared by their lower bounds, and the others by the value at their
        # centres.
        least_possible = np.where(is_tiny, bounds.lower_bounds - self.row_error, bounds.rises)
        if (least_possible <= ceiling).any():
            lowest = self.pending or min(self.found, key=lambda found: found.rise)
            distances = self._angles_to(lowest.centres, balls).max(axis=0)
            k = int(np.argmax(np.where(least_possible <= ceiling, distances, -1)))
            self.level_starts.append(self._start(cells, balls, k, least_possible[k]))
        return is_open, needs_step

    # Local descents from the cell centres at which the objective is low.

    def _start(self, cells: Cells, balls: Sequence[Balls], k: int, rise: float) -> _Start:
        """Return the centre of cell k as the start of a descent.

        `rise` is its objective, less that of the minimum from which the search began. `balls` holds
        the cells' enclosing balls.
        """
        anchor = self.anchors[cells.anchors[k]][1].anchor
        return _Start([own.centres[k] for own in balls], cells.others[k], anchor, rise)

    def _take_lowest(self, cells: Cells, balls: Sequence[Balls], bounds: Bounds) -> None:
        """Save the cell centre of least objective as a start, if it beats all known points.

        The local descent from the saved start is put off until the cell of least objective is
        small, which makes it fast. It runs at once if a factor that the cells do not divide is
        curved. `balls` holds the cells' enclosing balls, and `bounds` the objective at their
        centres.
        """
        k = int(bounds.rises.argmin())
        if bounds.rises[k] < self.least_rise - self.tolerance:
            self.pending = self._start(cells, balls, k, bounds.rises[k])
        # Estimate the share of the rows whose cut loci meet the cell, since those slow a descent
        # down. A cut locus is a point on a circle or sphere, and a hypersurface on a quotient of a
        # sphere.
        share_crossing = max(
            own.radii[k] ** (1 if form.signless else form.dim)
            for form, own in zip(self.forms, balls, strict=True)
        )
        # If a factor that the cells do not divide is curved, the objective computed at a cell's
        # centre is only a lower bound. A descent then runs at once, to find the true value.
        if self.n_distinct * share_crossing <= _FEW_KINKS or not self.others_are_flat:
            self._descend_from_pending()

    def _descend_from_pending(self) -> None:
        """Run the local descent that was put off, if any, from the best cell centre so far."""
        start = self.pending
        self.pending = None
        if start is not None:
            self._descend_from(start)

    def _descend_from(self, start: _Start) -> None:
        """Find the local minimum below a start, and keep it if it may be the lowest."""
        # The start is given in tangent coordinates, and may lie outside the manifold. Skip it then.
        with contextlib.suppress(OutsideError):
            point = self.coordinates.point(start.anchor, start.centres, start.others)
            minimum = descend(self.sample, self.request, point, self.limits)
            centres, others = self.coordinates.split(minimum.point)
            if not self.others_are_flat:
                # In curved factors that the cells do not divide, the search measures distances in a
                # tangent space, which understates them far from its base point. So the start may
                # only have seemed low. Tangent spaces at the start and at the minimum make later
                # lower bounds more accurate there.
                self._add_anchor(point, start.centres)
                self._add_anchor(minimum.point, centres)
                others = np.zeros_like(others)
            at_minimum = [Balls(centre[None], np.full(1, TINY)) for centre in centres]
            rise = float(self.anchors[-1][1].bounds(at_minimum, others[None]).rises[0])
            if self._may_be_least(rise):
                shells = ExcludedShells(self.sample, minimum, self.parts, near=True)
                self.found.append(_Found(minimum, centres, rise, shells))

    def _add_anchor(self, point: Point, centres: list[Array]) -> None:
        """Add a tangent space at `point`, which tightens the lower bounds of nearby cells.

        The bounds measure distances in such a space for the factors that the cells do not divide.
        `centres` holds the point's unit vectors in the divided factors, by which each cell finds
        its nearest tangent space.
        """
        chart = self.coordinates.anchor_for(point)
        self.anchors.append((centres, AnchoredRows(self.sample, self.coordinates, chart)))

    def _look_for_tie(self) -> None:
        """Look for a second minimum that ties with the best one, by one more local descent.

        It starts from the farthest cell centre whose objective is as low as the best minimum's.
        """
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
    """Flag the cells whose radii are below the accuracy of angles that come from cosines.

    `balls` holds the cells' enclosing balls, in each factor that the cells divide.
    """
    return np.all([own.radii < SMALLEST_ANGLE for own in balls], axis=0)


def _angles(form: SpaceForm, centres: Array, vector: Array) -> Array:
    """Return the angles in `form` from `vector` to m `centres`, all unit vectors.

    `form` is a circle, a sphere or a quotient of a sphere. `centres` has shape=[m, dim + 1], and
    the result shape=[m].
    """
    row = np.arctan2(vector[1:], vector[:1]) if form.dim == 1 else vector
    return form.view(centres, row[:, None]).angles[:, 0]
