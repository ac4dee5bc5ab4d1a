"""Lower bounds on the objective over a cell, whatever the position of the other factors.

Write the objective as F(x, y) = Σ wᵢ rᵢ, where x lies in the *searched* space forms and y in the
*other* factors. The distance rᵢ is the Euclidean norm of the weighted factor distances, so it is
convex in them. At a cell's centre c and at any y, its tangent plane gives

    F(x, y') ≥ F(c, y) + Σⱼ Σᵢ aᵢⱼ (dᵢⱼ(x) - dᵢⱼ(c)) - G·(y' - y),    with aᵢⱼ = wᵢ λⱼ dᵢⱼ(c) / rᵢ.

`SpaceForm.greatest_fall` bounds the middle term on the cell. G is the score in y. The best y' is a
weighted mean of the rows, so it is no farther from y than the farthest row, which bounds the last
term. Newton's steps in y make G, and so that term, as small as is needed.

The other factors are replaced by their logs at one point, the *anchor*. In a flat factor that
changes nothing. In a Hadamard manifold the log never lengthens a distance (Cartan and Hadamard), so
the result is still a lower bound, and it is exact at the anchor.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from geomstats_prodmed._arrays import EPS, TINY, Array
from geomstats_prodmed.factors.generic.maps import pattern
from geomstats_prodmed.factors.space_forms import SpaceForm, log_at_pole, unit_vectors
from geomstats_prodmed.geometry.product import CompactPart, NormalChart
from geomstats_prodmed.inputs.sample import Chunk, Sample
from geomstats_prodmed.solver.objective import Request
from geomstats_prodmed.solver.search.cells import Balls

#: The objective's lower bounds are computed for a batch of search cells at a time. A batch is sized
#: so that an array with one entry per cell and row has about this many numbers, and a dozen such
#: arrays stay in cache.
_TABLE_FLOATS = 2**14

#: Branch and bound divides circles and spheres into cells, and minimises over the other factors in
#: each cell. It uses Newton's method if those have at most this many dimensions in all. Above that
#: it takes Weiszfeld's steps, which then converge about as fast.
_NEWTON_DIM = 32

#: The score is a weighted mean of unit vectors, so its length has about this rounding error. The
#: search's lower bounds subtract this from that length.
_ZERO_SCORE = 16 * EPS

#: This share of Σ w / r is added to the Hessian's diagonal, since rows on one line make it
#: singular.
_RIDGE = 1e-12


class Coordinates:
    """How a point of the product is split into the searched forms and the other factors.

    Attributes
    ----------
    base : NormalChart
        Its point is the pole of every searched form. Objectives are given as rises above it.
    parts : list of CompactPart
    forms : list of SpaceForm
    scales : list of float
        In the weighted metric, each form's distances are this multiple of its angles.
    other_places : array of int, shape=[n_others]
        The coordinates that are not searched.
    other_roots : array, shape=[n_others]
        The square roots of their weights.
    """

    def __init__(self, base: NormalChart, request: Request, parts: Sequence[CompactPart]) -> None:
        self.base = base
        self.request = request
        self.parts = parts
        self.forms: list[SpaceForm] = [part.form for part in parts if part.form is not None]
        roots = np.sqrt(request.factor_weights)
        self.scales = [float(roots[part.factor] * part.radius) for part in parts]
        is_other = np.ones(base.product.dim, dtype=bool)
        for part in parts:
            is_other[part.block] = False
        self.other_places = np.flatnonzero(is_other)
        self.other_roots = roots[base.product.owners[is_other]]

    def point(self, anchor: NormalChart, centres: Sequence[Array], others: Array) -> list[Array]:
        """Return the point of the product that a cell's centre stands for.

        `centres` holds its unit vector in each searched form. `others`, shape=[n_others], holds its
        weighted coordinates in the other factors, in the chart `anchor`.
        """
        step = np.zeros(self.base.product.dim)
        step[self.other_places] = others / self.other_roots
        for part, centre in zip(self.parts, centres, strict=True):
            step[part.block] = part.radius * log_at_pole(centre)
        return anchor.step(step)

    def split(self, point: Sequence[Array]) -> tuple[list[Array], Array]:
        """Return a point's `centres` and `others`, with the base as the anchor. See `point`."""
        log = self.base.log(point)
        centres = [unit_vectors(log[part.block, None] / part.radius)[:, 0] for part in self.parts]
        return centres, log[self.other_places] * self.other_roots

    def anchor_for(self, point: Sequence[Array]) -> NormalChart:
        """Return the chart that has the point's other factors, and the base's searched ones."""
        poles = [np.eye(form.dim + 1)[0] for form in self.forms]
        return self.base.product.chart(self.point(self.base, poles, self.split(point)[1]))


class _Rows(NamedTuple):
    """A chunk's distinct rows, prepared for bounding the objective from below on cells.

    The *searched* factors are the circles, spheres and quotients that branch and bound divides into
    cells. The *base* is the local minimum from which the search began. Lengths include the factor
    weights.

    Attributes
    ----------
    weights : array, shape=[n]
        The row weights.
    embedded : list of arrays, shape=[width, n]
        The rows in each searched factor, as unit vectors, or as angles on a circle.
    in_forms : list of arrays, shape=[n] or [1]
        For each searched factor, 1 where a row has it, and 0 where the row lacks it.
    others : array, shape=[n_others, n]
        The logs in the factors that are not searched, and 0 where a row lacks the factor.
    in_others : array, shape=[n_others, n] or [n_others, 1]
        For each coordinate of those logs, 1 where a row has it.
    base_radii : array, shape=[n]
        The rows' distances from the base.
    constants : array, shape=[n]
        Take a row's squared distance from a cell's centre, less its squared distance from the base.
        This is the part of that difference that is the same for all cells.
    """

    weights: Array
    embedded: list[Array]
    in_forms: list[Array]
    others: Array
    in_others: Array
    base_radii: Array
    constants: Array


def _distinct(table: Array, weights: Array) -> tuple[Array, Array]:
    """Merge a table's equal columns, and add up their `weights`.

    Return the index of one column from each set of equal ones, and each set's total weight.
    """
    # Sorting by one fixed linear combination of the entries brings equal columns together.
    order = np.argsort(pattern(len(table)) @ table)
    ordered = table[:, order]
    is_new = np.r_[True, (ordered[:, 1:] != ordered[:, :-1]).any(axis=0)]
    firsts = np.flatnonzero(is_new)
    return order[firsts], np.add.reduceat(weights[order], firsts)


def _rows_of(coordinates: Coordinates, anchor: NormalChart, chunk: Chunk) -> _Rows:
    """Return a chunk's rows in the form that the lower bounds on search cells need.

    `coordinates` says which factors the cells divide. In the remaining factors, the rows are
    replaced by their logs at the point of the chart `anchor`. Equal rows are merged, which makes
    rounded data cheap.
    """
    product = anchor.product
    factor_weights = coordinates.request.factor_weights
    logs = coordinates.base.logs(chunk.parts)[0]
    absent = chunk.absent if product.is_partial else np.zeros((product.n_factors, 1), dtype=bool)
    lacks_factors = absent.any()
    kept, weights = _distinct(np.vstack([logs, absent]) if lacks_factors else logs, chunk.weights)
    logs = logs.take(kept, axis=1)
    absent = absent.take(kept, axis=1) if lacks_factors else absent[:, :1]

    squared_radii = factor_weights @ product.squares(logs)
    if product.absent_scales is not None:
        squared_radii += (factor_weights * product.absent_scales**2) @ absent

    embedded = []
    constants = np.zeros(len(kept))
    for part, form, scale in zip(
        coordinates.parts, coordinates.forms, coordinates.scales, strict=True
    ):
        angles = logs[part.block] / part.radius
        embedded.append(form.embed(angles))
        constants -= scale**2 * np.einsum("in,in->n", angles, angles)

    places = coordinates.other_places
    others = logs[places] * coordinates.other_roots[:, None]
    if anchor is not coordinates.base:
        at_base = others
        others = anchor.logs(chunk.parts)[0][places][:, kept] * coordinates.other_roots[:, None]
        constants += np.einsum("in,in->n", others - at_base, others + at_base)

    present = 1.0 - absent
    return _Rows(
        weights=weights,
        embedded=embedded,
        in_forms=[present[part.factor] for part in coordinates.parts],
        others=others,
        in_others=present[product.owners[places]],
        base_radii=np.sqrt(squared_radii),
        constants=constants,
    )


@dataclass(frozen=True)
class _CellSums:
    """The sums over rows from which the lower bounds on m search cells follow.

    The cells divide only some factors, the *searched* ones. Each sum is taken at the point (c, y),
    where c is a cell's centre and y the best position so far of the other factors for that cell. A
    row has the weight w, and the distance r from that point.

    Attributes
    ----------
    rises : array, shape=[m]
        The objective, less that of the minimum from which the search began.
    gradients : list of arrays, shape=[m, width]
        For each searched factor, a vector whose norm bounds how much the objective can decrease, to
        first order, between c and any point of the cell.
    remainders : array, shape=[m]
        A bound on any further decrease due to curvature and cut loci, summed over those factors.
    scores : array, shape=[m, n_others]
        Minus the objective's gradient in y.
    diagonals : array, shape=[m, n_others]
        Σ w / r over the rows that have each coordinate.
    outer_products : array, shape=[m, n_others, n_others]
        Σ w o oᵀ / r³, for the offsets o of the rows from y. The Hessian in y is diag(`diagonals`)
        less this. The last two axes are empty if Weiszfeld's steps are to be taken.
    inverse_squares : array, shape=[m]
        Σ w / r².
    farthest : float
        The largest distance of a row from y = 0, in the other factors.
    """

    rises: Array
    gradients: list[Array]
    remainders: Array
    scores: Array
    diagonals: Array
    outer_products: Array
    inverse_squares: Array
    farthest: float

    def __add__(self, other: _CellSums) -> _CellSums:
        return _CellSums(
            self.rises + other.rises,
            [mine + theirs for mine, theirs in zip(self.gradients, other.gradients, strict=True)],
            self.remainders + other.remainders,
            self.scores + other.scores,
            self.diagonals + other.diagonals,
            self.outer_products + other.outer_products,
            self.inverse_squares + other.inverse_squares,
            max(self.farthest, other.farthest),
        )


def _cell_sums(
    coordinates: Coordinates, balls: Sequence[Balls], others: Array, rows: _Rows
) -> _CellSums:
    """Return the sums over `rows` that bound the objective from below on m search cells.

    `balls` holds the cells' enclosing balls in each factor that the cells divide. `others`,
    shape=[m, n_others], holds for each cell the point in the remaining factors at which to sum.
    `coordinates` says which factors the cells divide, and gives the factor weights.
    """
    n_cells, n_others = others.shape
    newton_dim = n_others if n_others <= _NEWTON_DIM else 0
    sums = _CellSums(
        rises=np.zeros(n_cells),
        gradients=[np.zeros((n_cells, len(own))) for own in rows.embedded],
        remainders=np.zeros(n_cells),
        scores=np.zeros((n_cells, n_others)),
        diagonals=np.zeros((n_cells, n_others)),
        outer_products=np.zeros((n_cells, newton_dim, newton_dim)),
        inverse_squares=np.zeros(n_cells),
        farthest=math.sqrt(np.einsum("in,in->n", rows.others, rows.others).max()),
    )
    depth = max(newton_dim, *[form.n_variants for form in coordinates.forms])
    step = max(_TABLE_FLOATS // (len(rows.weights) * math.isqrt(depth)), 1)
    is_alone = len(balls) == 1 and not n_others and not coordinates.request.squared
    for start in range(0, n_cells, step):
        some = slice(start, start + step)
        own_balls = [own[some] for own in balls]
        if is_alone:
            _sum_alone(coordinates, own_balls[0], rows, sums, some)
        else:
            _sum_jointly(coordinates, own_balls, others[some], rows, sums, some)
    return sums


def _sum_alone(
    coordinates: Coordinates, balls: Balls, rows: _Rows, sums: _CellSums, some: slice
) -> None:
    """Fill in `sums` for the slice `some` of the search cells, on a single factor.

    The objective is then a weighted sum of that factor's distances, with the same coefficients for
    all cells, which is cheaper to bound. `balls` encloses the cells of the slice. `coordinates`
    gives the factor's geometry and weight.
    """
    form = coordinates.forms[0]
    slopes = coordinates.scales[0] * rows.weights * rows.in_forms[0]
    view = form.view(balls.centres, rows.embedded[0])
    sums.rises[some] = view.angles @ slopes - rows.base_radii @ (rows.weights * rows.in_forms[0])
    sums.gradients[0][some], sums.remainders[some] = form.greatest_fall(
        view, slopes[None], balls.radii
    )


def _sum_jointly(
    coordinates: Coordinates,
    balls: Sequence[Balls],
    others: Array,
    rows: _Rows,
    sums: _CellSums,
    some: slice,
) -> None:
    """Fill in `sums` for the slice `some` of the search cells, on any product of factors.

    The sums over `rows` give each cell's lower bound on the objective. `balls` encloses the cells
    of the slice in each factor that the cells divide. `others` holds for each of those cells the
    point in the remaining factors at which to sum. `coordinates` says which factors the cells
    divide, and gives the factor weights.
    """
    # Take each row's squared distance from a cell's centre, less that from the local minimum where
    # the search began. The objective's change is built from these differences. Subtracting two
    # objectives would round away a factor of tiny weight, and beside a huge outlier it would round
    # away all other rows.
    changes = rows.constants + others**2 @ rows.in_others - 2 * others @ rows.others
    views = []
    derivatives = []
    for form, scale, own, embedded, present in zip(
        coordinates.forms, coordinates.scales, balls, rows.embedded, rows.in_forms, strict=True
    ):
        views.append(form.view(own.centres, embedded))
        derivatives.append(views[-1].angles * (scale**2 * present))
        changes += derivatives[-1] * views[-1].angles

    if coordinates.request.squared:
        sums.rises[some] = changes @ rows.weights / 2
        inverses = np.ones_like(changes)
    else:
        # If a cell's centre is next to a row, their squared distance is a difference of larger
        # numbers, and is known only to those numbers' rounding error. So it is kept at or above
        # that error.
        base_squares = rows.base_radii**2
        radii = np.sqrt(np.maximum(base_squares + changes, EPS * base_squares + TINY))
        sums.rises[some] = (changes / (radii + rows.base_radii)) @ rows.weights
        inverses = 1 / radii
    weiszfeld_weights = inverses * rows.weights

    for k, form in enumerate(coordinates.forms):
        slopes = derivatives[k] * weiszfeld_weights
        sums.gradients[k][some], remainders = form.greatest_fall(views[k], slopes, balls[k].radii)
        sums.remainders[some] += remainders
    if not others.size:
        return

    if rows.in_others.shape[1] == 1:
        sums.diagonals[some] = weiszfeld_weights.sum(axis=1, keepdims=True) * rows.in_others.T
    else:
        sums.diagonals[some] = weiszfeld_weights @ rows.in_others.T
    sums.scores[some] = weiszfeld_weights @ rows.others.T - sums.diagonals[some] * others
    over_squares = weiszfeld_weights * inverses
    sums.inverse_squares[some] = over_squares.sum(axis=1)
    if sums.outer_products.size and not coordinates.request.squared:
        directions = (rows.others - others[:, :, None] * rows.in_others) * inverses[:, None]
        weighted = directions * weiszfeld_weights[:, None]
        sums.outer_products[some] = weighted @ directions.swapaxes(1, 2)


class Bounds(NamedTuple):
    """The terms of the lower bounds on m cells.

    On a cell, the objective exceeds that at the base by at least `rises - cell_falls -
    other_falls`.

    Attributes
    ----------
    rises : array, shape=[m]
        The objective at the cell's centre, less that at the base.
    cell_falls : array, shape=[m]
        The most that a move within the cell can lower the objective. Splitting the cell shrinks
        this.
    other_falls : array, shape=[m]
        The most that a move of the other factors can lower the objective. Taking `steps` shrinks
        this.
    steps : array, shape=[m, n_others]
        Steps of the other factors towards their best position.
    """

    rises: Array
    cell_falls: Array
    other_falls: Array
    steps: Array

    @property
    def lower_bounds(self) -> Array:
        """The lower bounds on the objective, less its value at the base, shape=[m]."""
        return self.rises - self.cell_falls - self.other_falls


class AnchoredRows:
    """A sample whose other factors are replaced by their logs at one anchor.

    Rows in memory are prepared once. Lazy rows are prepared again in each pass.
    """

    def __init__(self, sample: Sample, coordinates: Coordinates, anchor: NormalChart) -> None:
        self.sample = sample
        self.coordinates = coordinates
        self.anchor = anchor
        self.prepared: list[_Rows] = []
        #: The number of distinct rows, which is the cost of bounding one cell.
        self.n_distinct = sample.n
        if not sample.is_lazy:
            self.prepared = sample.reduce(lambda chunk: [_rows_of(coordinates, anchor, chunk)])
            self.n_distinct = sum(len(rows.weights) for rows in self.prepared)

    def bounds(self, balls: Sequence[Balls], others: Array) -> Bounds:
        """Return the bounds on m cells.

        `balls` holds the cells in each searched form, and `others`, shape=[m, n_others], the
        position of the other factors at each cell's centre.
        """
        summed = functools.partial(_cell_sums, self.coordinates, balls, others)
        if self.prepared:
            sums = functools.reduce(_CellSums.__add__, map(summed, self.prepared))
        else:
            prepare = functools.partial(_rows_of, self.coordinates, self.anchor)
            sums = self.sample.reduce(lambda chunk: summed(prepare(chunk)))
        cell_falls = sums.remainders + sum(np.linalg.norm(own, axis=1) for own in sums.gradients)
        score_norms = np.maximum(np.linalg.norm(sums.scores, axis=1) - _ZERO_SCORE, 0)
        other_falls = score_norms * (sums.farthest + np.linalg.norm(others, axis=1))
        return Bounds(sums.rises, cell_falls, other_falls, _steps(sums))


def _steps(sums: _CellSums) -> Array:
    """Return each cell's step towards the optimum in the factors that cells do not divide.

    The divided factors stay at the cell's centre. The step is Newton's, of limited length, or
    Weiszfeld's if `sums` holds no Hessians.
    """
    weiszfeld_steps = sums.scores / (sums.diagonals + TINY)
    if not sums.outer_products.size:
        return weiszfeld_steps
    diagonals = sums.diagonals * (1 + _RIDGE) + TINY
    hessians = diagonals[:, :, None] * np.eye(diagonals.shape[1]) - sums.outer_products
    newton_steps = np.linalg.solve(hessians, sums.scores[:, :, None])[:, :, 0]
    # The Hessian is valid only over about the distance to the nearby rows that dominate it,
    # (Σ w / r) / (Σ w / r²). So Newton's step is shortened to that distance, or to the length of
    # Weiszfeld's step if that is longer, since Weiszfeld's step always descends.
    trusted = np.maximum(
        sums.diagonals.max(axis=1) / sums.inverse_squares, np.linalg.norm(weiszfeld_steps, axis=1)
    )
    lengths = np.linalg.norm(newton_steps, axis=1)
    return newton_steps * (np.minimum(lengths, trusted) / (lengths + TINY))[:, None]
