"""Branch and bound for a block of problems on a sphere, axes or rotations, beside flat factors.

This is the method of `solver.search`, on the same cells and with the same bound on a cell. There
one problem has many rows. Here many problems have few rows each, as windows and pixels do, and the
cells of all problems are bounded together. The compact factor must have 2 or 3 dimensions.

Write the objective as F(x, y) = Σ wᵢ √(dᵢ(x)² + |yᵢ - y|²), for x in the compact factor and y in
the flat ones. Take any vectors (aᵢ, bᵢ) of length at most 1, with aᵢ ≥ 0 and Σ wᵢ bᵢ = 0. By the
inequality of Cauchy and Schwarz,

    F(x, y) ≥ Σ wᵢ aᵢ dᵢ(x) + Σ wᵢ bᵢ·yᵢ    for every y.

`SpaceForm.greatest_fall` bounds the first sum on a cell. The bound is tight if (aᵢ, bᵢ) points to
row i from the cell's centre and the best y for that centre.

A cell is dropped if its bound exceeds the lowest minimum found, or if it lies in a ball about that
minimum in which the objective cannot fall. The other cells are split. A problem whose cells have
all been dropped is solved, with a proof. The others, such as those with tied minima, are left to
the general solver.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from geomstats_prodmed._arrays import TINY, Array
from geomstats_prodmed.factors.batched import BatchedMaps
from geomstats_prodmed.factors.space_forms import ProjectiveSpace, SpaceForm, Sphere
from geomstats_prodmed.solver.batched import flat
from geomstats_prodmed.solver.batched.rounds import CONVEX, Minima, Rounds, objectives
from geomstats_prodmed.solver.search.cells import Balls, Cells

#: A minimum counts as proved if no point's objective is lower by more than this share.
_GAP = 1e-8

#: A cell is dropped only if its bound exceeds the lowest minimum by this share, so that a tied
#: minimum is noticed. This must be far below `_GAP`, or cells just outside the ball about a shallow
#: minimum would never be dropped.
_TIED = 1e-11

#: The cells are halved at most this often. Their radius is then a few times 1e-6, well below the
#: angle √`_GAP` within which a smooth objective changes by less than that gap.
_MOST_SPLITS = 18

#: Cells of a large radius are hardly ever dropped, so the search starts after this many splits.
_FIRST_SPLITS = 1

#: A problem that keeps more cells than this has a long, level valley. It is left to the general
#: solver, which also bounds the memory.
_MOST_CELLS = 128

#: A problem with more rows than this is left to the general solver, which is then faster: it
#: excludes most cells without reading every row for each.
_MOST_ROWS = 128

#: Problems are searched in batches of about this many rows in all, which bounds the memory.
_BATCH_ROWS = 2**11

#: Cells are bounded a few at a time, so that an array with one entry for each cell and row has
#: about this many numbers, and stays in cache.
_TABLE_FLOATS = 2**14

#: Each cell takes this many steps towards its best position in the flat factors. It starts from
#: its parent's, so few are needed. A poor position loosens the cell's bound, which remains valid.
_FLAT_STEPS = 2

#: This share of Σ w / r is added to the diagonal of the Hessian in the flat factors, since rows on
#: one line make it singular.
_RIDGE = 1e-12


class _Rows(NamedTuple):
    """The rows of m problems, or a copy of its problem's rows for each of m cells.

    Attributes
    ----------
    weights : array, shape=[m, n]
    vectors : array, shape=[m, dim + 1, n]
        The rows in the compact factor, as unit vectors.
    scales : array, shape=[m, 1]
        In the weighted metric, the compact factor's distances are this multiple of the angles.
    others : array, shape=[m, n_others, n]
        The rows in the flat factors, times the square roots of the factor weights, and less the
        problem's heaviest row.
    """

    weights: Array
    vectors: Array
    scales: Array
    others: Array

    def of(self, chosen: Array) -> "_Rows":
        """Return the rows of the problems whose numbers are `chosen`."""
        return _Rows(*[array[chosen] for array in self])


def covers(factors: Sequence[BatchedMaps]) -> bool:
    """Tell whether the factors are flat, but for one small sphere, with or without signs."""
    curved = [factor for factor in factors if not factor.flat]
    if len(curved) != 1:
        return False
    return curved[0].dim in (2, 3) and curved[0].model in ("sphere", "projective")


def prove(rounds: Rounds, minima: Minima) -> None:
    """Search the problems that `minima` marks as unsolved, and put the proved minima there.

    Problems with partial rows, or with many rows, stay unsolved. So do those whose rows are tight:
    they have failed for another reason than a second minimum, such as a tie.
    """
    n_rows = rounds.weights.shape[1]
    chosen = np.flatnonzero(minima.statuses == flat.UNCERTIFIED)
    if not (len(chosen) and n_rows <= _MOST_ROWS and covers(rounds.factors)):
        return
    if rounds.absent is not None:
        return
    batch_size = _BATCH_ROWS // n_rows
    chosen = chosen[_are_wide(rounds.of(chosen))]
    for start in range(0, len(chosen), batch_size):
        batch = chosen[start : start + batch_size]
        search = _Search(rounds.of(batch))
        is_proved = search.run()
        minima.put(batch[is_proved], search.lowest, is_proved)


class _Search:
    """The state of the branch and bound on B problems.

    Attributes
    ----------
    lowest : Minima
        The lowest local minimum of each problem so far.
    objectives : array, shape=[B]
        The objectives there, or infinity before a problem's first descent has converged.
    safe_angles : array, shape=[B]
        Within this angle of each lowest minimum, no objective is lower by more than `_GAP`.
    """

    def __init__(self, rounds: Rounds) -> None:
        self.rounds = rounds
        self.compact = _compact_number(rounds)
        self.form = _form_of(rounds.factors[self.compact])
        self.rows = _rows_of(rounds, self.compact)
        size = len(rounds.weights)
        self.lowest = Minima(
            points=[rows[:, 0].copy() for rows in rounds.embedded],
            statuses=np.full(size, flat.UNCERTIFIED),
            squares=np.zeros((len(rounds.factors), *rounds.weights.shape)),
        )
        self.objectives = np.full(size, np.inf)
        self.safe_angles = np.zeros(size)

    def run(self) -> Array:
        """Search, and flag the problems whose `lowest` minimum is proved, shape=[B]."""
        size = len(self.objectives)
        cells = Cells.covering([self.form], self.rows.others.shape[1])
        for _ in range(_FIRST_SPLITS):
            cells = cells.split(np.ones(len(cells), dtype=bool))
        owners = np.arange(size).repeat(len(cells))
        cells = cells[np.tile(np.arange(len(cells)), size)]
        is_abandoned = np.zeros(size, dtype=bool)
        for _ in range(_MOST_SPLITS):
            (balls,) = cells.balls([self.form])
            at_centres, bounds = self._bounds(owners, balls, cells.others)
            self._improve(owners, balls.centres, cells.others, at_centres)
            # A NaN fails both comparisons, so that its cell is kept.
            is_higher = bounds > (1 + _TIED) * self.objectives[owners]
            is_safe = self._angles_to_lowest(owners, balls) + balls.radii < self.safe_angles[owners]
            is_kept = ~(is_higher | is_safe)
            is_abandoned |= np.bincount(owners[is_kept], minlength=size) > _MOST_CELLS
            is_kept &= ~is_abandoned[owners]
            owners = owners[is_kept].repeat(cells.n_children)
            if not len(owners):
                break
            cells = cells[is_kept].split(np.ones(is_kept.sum(), dtype=bool))
        is_abandoned[owners] = True
        return ~is_abandoned

    def _bounds(self, owners: Array, balls: Balls, others: Array) -> tuple[Array, Array]:
        """Apply `_bound` to all cells, a few at a time. `owners` holds their problems' numbers."""
        at_centres = np.empty(len(owners))
        bounds = np.empty(len(owners))
        step = _TABLE_FLOATS // self.rows.weights.shape[1]
        for start in range(0, len(owners), step):
            some = slice(start, start + step)
            rows = self.rows.of(owners[some])
            at_centres[some], bounds[some] = _bound(self.form, balls[some], others[some], rows)
        return at_centres, bounds

    def _improve(self, owners: Array, centres: Array, others: Array, at_centres: Array) -> None:
        """Descend from each problem's best cell, if that is below the problem's lowest minimum.

        Each of the m cells has its problem's number in `owners`, its unit vector in `centres`, its
        position in the flat factors in `others`, and the objective at that point in `at_centres`.
        """
        order = np.lexsort((at_centres, owners))
        best = order[np.unique(owners[order], return_index=True)[1]]
        best = best[at_centres[best] < (1 - _GAP) * self.objectives[owners[best]]]
        if not len(best):
            return
        problems = owners[best]
        trials = self.rounds.of(problems)
        found = trials.descend(_points(trials, self.compact, centres[best], others[best]))
        found_objectives = objectives(found.squares, trials.roots, trials.weights)
        is_lower = found_objectives < self.objectives[problems]
        is_lower &= found.statuses != flat.UNCERTIFIED
        improved = problems[is_lower]
        self.lowest.put(improved, found, is_lower)
        self.objectives[improved] = found_objectives[is_lower]
        self.safe_angles[improved] = self._safe_angles(improved)

    def _safe_angles(self, problems: Array) -> Array:
        """Return the radii of balls about the lowest minima in which the objective cannot fall.

        At a local minimum the gradient is 0. So within a ball about it, the objective can fall only
        by the terms for curvature and cut loci in `SpaceForm.greatest_fall`. The result is the
        largest of the angles 1/2, 1/4, ... at which those terms are within `_GAP`, or else 0.
        """
        rows = self.rows.of(problems)
        view = self.form.view(self.lowest.points[self.compact][problems], rows.vectors)
        slopes = rows.scales * rows.weights
        allowed = _GAP * self.objectives[problems]
        angles = np.zeros(len(problems))
        for angle in 0.5 ** np.arange(_MOST_SPLITS, 0, -1):
            falls = self.form.greatest_fall(view, slopes, np.full(len(problems), angle))[1]
            angles[falls <= allowed] = angle
        return angles

    def _angles_to_lowest(self, owners: Array, balls: Balls) -> Array:
        """Return the angle from each ball's centre to the lowest minimum of its problem."""
        lowest = self.lowest.points[self.compact][owners]
        return self.form.view(balls.centres, lowest[:, :, None]).angles[:, 0]


def _compact_number(rounds: Rounds) -> int:
    """Return the number of the only factor that is not flat."""
    return [factor.flat for factor in rounds.factors].index(False)


def _are_wide(rounds: Rounds) -> Array:
    """Flag the problems whose rows may be spread widely enough for a second minimum."""
    compact = _compact_number(rounds)
    form = _form_of(rounds.factors[compact])
    view = form.view(_heaviest_rows(rounds)[compact], rounds.embedded[compact].swapaxes(1, 2))
    return (view.angles * (rounds.weights > 0)).max(axis=1) > CONVEX * form.cut_angle


def _form_of(factor: BatchedMaps) -> SpaceForm:
    """Return the sphere, or the sphere without signs, on which a compact factor's points lie."""
    form = ProjectiveSpace if factor.model == "projective" else Sphere
    return form(factor.dim, factor.stretch)


def _heaviest_rows(rounds: Rounds) -> list[Array]:
    """Return each problem's row of largest weight, by factor."""
    heaviest = rounds.weights.argmax(axis=1)
    return [rows[np.arange(len(rows)), heaviest] for rows in rounds.embedded]


def _rows_of(rounds: Rounds, compact: int) -> _Rows:
    """Arrange the problems' rows for the search. `compact` is the compact factor's number."""
    size, n = rounds.weights.shape
    others = [np.zeros((size, n, 0))]
    for j, origin in enumerate(_heaviest_rows(rounds)):
        if j != compact:
            others.append((rounds.embedded[j] - origin[:, None]) * rounds.roots[:, j, None, None])
    return _Rows(
        weights=np.ascontiguousarray(rounds.weights),
        vectors=np.ascontiguousarray(rounds.embedded[compact].swapaxes(1, 2)),
        scales=rounds.roots[:, [compact]] * rounds.factors[compact].stretch,
        others=np.concatenate(others, axis=2).swapaxes(1, 2).copy(),
    )


def _points(rounds: Rounds, compact: int, centres: Array, others: Array) -> list[Array]:
    """Return one point of the product for each problem, by factor.

    `centres` holds its part in the factor whose number is `compact`, and `others` its part in the
    flat factors, in the coordinates of `_Rows.others`.
    """
    points = []
    for j, origin in enumerate(_heaviest_rows(rounds)):
        if j == compact:
            points.append(centres)
        else:
            own, others = np.split(others, [origin.shape[1]], axis=1)
            points.append(origin + own / rounds.roots[:, [j]])
    return points


def _bound(form: SpaceForm, balls: Balls, others: Array, rows: _Rows) -> tuple[Array, Array]:
    """Return the objective at the centres of m cells, and its lower bound on each cell.

    `balls` encloses the cells, and `rows` holds the rows of each cell's problem. `others`,
    shape=[m, n_others], is each cell's position in the flat factors, and is improved in place.
    """
    view = form.view(balls.centres, rows.vectors)
    distances = rows.scales * view.angles
    if others.size:
        at_centres, sines, flat_terms = _flat_part(distances**2, others, rows)
    else:
        at_centres = np.einsum("mn,mn->m", rows.weights, distances)
        sines = np.ones(1)
        flat_terms = np.zeros(1)
    slopes = rows.scales * rows.weights * sines
    gradients, remainders = form.greatest_fall(view, slopes, balls.radii)
    falls = np.linalg.norm(gradients, axis=1) + remainders
    return at_centres, np.einsum("mn,mn->m", slopes, view.angles) + flat_terms - falls


class _FlatModel:
    """The objective of m cells as a function of y, to second order about the positions `others`.

    `squares`, shape=[m, n], holds the rows' squared distances in the compact factor.

    Attributes
    ----------
    offsets : array, shape=[m, n_others, n]
        yᵢ - y.
    radii : array, shape=[m, n]
        The distances rᵢ in the product.
    """

    def __init__(self, squares: Array, others: Array, rows: _Rows) -> None:
        self.weights = rows.weights
        self.offsets = rows.others - others[:, :, None]
        self.radii = np.sqrt(squares + np.einsum("mdn,mdn->mn", self.offsets, self.offsets)) + TINY
        self.objectives = np.einsum("mn,mn->m", self.weights, self.radii)

    def steps(self) -> tuple[Array, Array]:
        """Return Newton's and Weiszfeld's steps in y, shape=[m, n_others] each."""
        cosines = self.offsets / self.radii[:, None]
        scores = np.einsum("mdn,mn->md", cosines, self.weights)
        inverses = self.weights / self.radii
        totals = inverses.sum(axis=1)
        hessians = (1 + _RIDGE) * totals[:, None, None] * np.eye(scores.shape[1])
        hessians -= np.einsum("mdn,men->mde", cosines * inverses[:, None], cosines)
        return np.linalg.solve(hessians, scores[:, :, None])[:, :, 0], scores / totals[:, None]


def _flat_part(squares: Array, others: Array, rows: _Rows) -> tuple[Array, Array, Array]:
    """Improve the cells' positions `others` in place, and choose the vectors (aᵢ, bᵢ) there.

    `squares`, shape=[m, n], holds the rows' squared distances in the compact factor. The module's
    docstring defines the vectors.

    Returns
    -------
    objectives : array, shape=[m]
    sines : array, shape=[m, n]
        The aᵢ.
    flat_terms : array, shape=[m]
        Σ wᵢ bᵢ·yᵢ, less an allowance for what rounding leaves of Σ wᵢ bᵢ.
    """
    model = _FlatModel(squares, others, rows)
    for _ in range(_FLAT_STEPS):
        # Newton's step can overshoot. Weiszfeld's is slower, but never raises the objective.
        newton, weiszfeld = model.steps()
        is_downhill = _FlatModel(squares, others + newton, rows).objectives <= model.objectives
        others += np.where(is_downhill[:, None], newton, weiszfeld)
        model = _FlatModel(squares, others, rows)

    # The bᵢ = (yᵢ - y) / rᵢ sum to 0 only at the best y. Subtract their first-order change under
    # one more Newton step, after which they sum to 0 by the definition of that step. Then shrink
    # them all alike, so that none is longer than 1.
    step = model.steps()[0]
    cosines = model.offsets / model.radii[:, None]
    along = np.einsum("mdn,md->mn", cosines, step)
    cosines -= (step[:, :, None] - cosines * along[:, None]) / model.radii[:, None]
    squared_cosines = np.einsum("mdn,mdn->mn", cosines, cosines)
    shrinkage = np.maximum(squared_cosines.max(axis=1), 1)
    sines = np.sqrt(1 - squared_cosines / shrinkage[:, None])
    weighted = cosines * (rows.weights / np.sqrt(shrinkage)[:, None])[:, None]

    # The best y is a weighted mean of the rows, so it is no farther away than the farthest row.
    allowances = np.linalg.norm(weighted.sum(axis=2), axis=1) * model.radii.max(axis=1)
    flat_terms = np.einsum("mdn,mdn->m", weighted, model.offsets) - allowances
    return model.objectives, sines, flat_terms
