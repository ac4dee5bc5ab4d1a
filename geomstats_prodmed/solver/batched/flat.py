"""Euclidean medians of a block of problems, in NumPy.

A few of Weiszfeld's steps from the mean are followed by Newton's. A row is the median if the
other rows' score there is shorter than its weight (Vardi and Zhang, 2000).

Each problem gets a *status*. That is the number of the row which is its median, or `BETWEEN` if
the median is no row, or `UNCERTIFIED` if the kernel could not establish a median.

The public functions take points of shape [B, d, n], and weights of shape [B, n] that sum to 1
in each problem. The private ones have the problems last, with the shapes [d, n, B] and [n, B],
so that every operation runs along one long axis.

`compiled` is the same method, one problem at a time, with curved factors too.
"""

from typing import NamedTuple

import numpy as np

from geomstats_prodmed._arrays import EPS, Array
from geomstats_prodmed._quantiles import row_bounds

#: The status code of a problem whose median is not one of its data rows. If the median is a data
#: row, the status is that row's number.
BETWEEN = -1

#: The status code of a problem whose median the kernel could not show to be unique and accurate.
#: The general solver takes such a problem.
UNCERTIFIED = -2

#: A descent from the mean starts with this many Weiszfeld steps. Newton's steps cost more, and pay
#: only nearer to the median.
WARM_STEPS = 2

#: A descent gives up after this many steps. A huge outlier puts the starting mean far off, and each
#: step from there gains about one digit. Other problems need only a handful of steps.
MOST_STEPS = 80

#: If one row holds at least this share of the Weiszfeld weights (weight over distance), the iterate
#: counts as near a row. The nearest row is then tested as the median, and the distance to it caps
#: Newton's step.
DOMINANT = 0.25

#: After this many steps, the distance to the nearest row always caps Newton's step. That stops a
#: descent from zigzagging.
BOLD_STEPS = 8

#: Newton's step is capped at this share of the harmonic mean distance to the rows. Near a row, the
#: cap is this share of the distance to that row.
STEP_SHARE = 0.8

#: Steps are tiny near a row that is not the median. So the descent also computes Weiszfeld's step
#: from that row itself. It jumps to the end of that step if the step is longer than this many times
#: the iterate's distance to the row.
RESTART = 2.0

#: A median is accepted only if it is unique by this margin. If it is a data row, the length of the
#: other rows' summed gradient must fall short of the row's weight by this share. Otherwise the
#: least eigenvalue of the Hessian, divided by the sum of the Weiszfeld weights, must exceed this.
MARGIN = 1e-7

#: The error after Newton's step is estimated from the Hessian's rate of change, and is multiplied
#: by this to be safe.
SAFETY = 2.0

#: A median that is not a row is accepted only if it lies more than this many rounding errors from
#: the nearest row. Beside rows that differ only by rounding, steps are tiny even where the
#: objective still falls.
CLEAR_ROUNDINGS = 1024

#: Above this dimension, Newton's linear systems are solved by LAPACK, one problem at a time. Up to
#: it, a Cholesky factorisation by array operations on all problems at once is faster.
_UNROLLED = 10

#: Finished problems stay in the arrays until the unfinished ones are less than this share, since
#: removing them copies the arrays.
_WORTH_PACKING = 0.7

#: This is added to the squared distance of a row of weight 0, so that it is never the nearest row.
#: It exceeds the squared distance of any valid input.
_FAR_AWAY = 1e300


class Absences(NamedTuple):
    """The factors that rows lack.

    Attributes
    ----------
    present : array, shape=[d, n, B]
        1 where a row has a coordinate, and 0 where it lacks it.
    absent_squares : array, shape=[n, B]
        What the absent factors add to each row's squared distance.
    """

    present: Array
    absent_squares: Array

    def of(self, chosen: Array) -> "Absences":
        """Return the absences of the problems whose numbers are `chosen`."""
        return Absences(*[array.take(chosen, axis=-1) for array in self])


def on_line(values: Array, weights: Array) -> tuple[Array, Array]:
    """Return the weighted medians of values, shape=[B, n], as shape=[B, 1], and their statuses.

    Where a whole interval ties, its midpoint is taken.
    """
    lower, upper = row_bounds(values, weights)
    both = np.take_along_axis(values, np.column_stack([lower, upper]), axis=1)
    return both.mean(axis=1, keepdims=True), np.where(both[:, 0] == both[:, 1], lower, BETWEEN)


def _residuals(
    points: Array, weights: Array, centres: Array, absences: Absences | None
) -> tuple[Array, Array, Array]:
    """Return the rows' offsets from the iterates `centres`, their distances r, and w / r.

    w is a row's weight. `absences`, if given, says which factors each row lacks. A missing
    coordinate then has the offset 0, and r includes an assumed distance for each missing factor.
    """
    offsets = points - centres[:, None]
    added_squares = _FAR_AWAY * (weights == 0)
    if absences is not None:
        offsets *= absences.present
        added_squares += absences.absent_squares
    radii = np.sqrt(np.einsum("dnb,dnb->nb", offsets, offsets) + added_squares)
    return offsets, radii, weights / radii


def _lengths(vectors: Array) -> Array:
    """Return the Euclidean length of each column of `vectors`, shape=[d, B]."""
    return np.sqrt(np.einsum("db,db->b", vectors, vectors))


def _at_row(
    points: Array, weights: Array, rows: Array, absences: Absences | None
) -> tuple[Array, Array, Array]:
    """Test whether one given row of each problem is that problem's median.

    `rows`, shape=[B], holds the numbers of the tested rows among `points`. `absences`, if given,
    says which factors each row lacks.

    Returns
    -------
    excess : array, shape=[B]
        |g| / m - 1. m is the weight of the tested row and its duplicates, and g the weighted sum
        of the unit vectors from it towards the other rows. A negative value shows a median.
    centres : array, shape=[d, B]
        The coordinates of the tested rows.
    steps : array, shape=[d, B]
        Vardi and Zhang's step away from each tested row, to be taken if it is not the median.
    """
    centres = points[:, rows, np.arange(len(rows))]
    offsets, radii, weiszfeld_weights = _residuals(points, weights, centres, absences)
    copies = radii == 0
    weiszfeld_weights[copies] = 0
    score = np.einsum("dnb,nb->db", offsets, weiszfeld_weights)
    excess = _lengths(score) / np.einsum("nb,nb->b", weights, copies) - 1
    # A distinct row whose squared distance underflows would pass for a copy of the tested row. NaN
    # leaves such a problem to the general solver.
    excess[(offsets * copies).any(axis=(0, 1))] = np.nan
    return excess, centres, score * (excess / (1 + excess) / weiszfeld_weights.sum(axis=0))


def _newton(directions: Array, weiszfeld_steps: Array) -> tuple[Array, Array, Array]:
    """Return Newton's steps, which solve (I - V Vᵀ) step = Weiszfeld's step.

    I - V Vᵀ is each problem's Hessian divided by the sum of its Weiszfeld weights w / r.

    Parameters
    ----------
    directions : array, shape=[d, n, B]
        V: the unit vector towards each row, times the square root of that row's share of the
        Weiszfeld weights.
    weiszfeld_steps : array, shape=[d, B]

    Returns
    -------
    steps : array, shape=[d, B]
    least_eigenvalues : array, shape=[B]
        Lower bounds on the least eigenvalue of I - V Vᵀ, from the Frobenius norm of V Vᵀ.
    shares : array, shape=[d, B]
        The diagonal of V Vᵀ: each coordinate's mean share of the squared distances.
    """
    dim = len(weiszfeld_steps)
    if dim > _UNROLLED:
        by_problem = np.ascontiguousarray(directions.transpose(2, 0, 1))
        return _newton_by_lapack(by_problem, weiszfeld_steps)
    # Cholesky's method on all problems at once, with the right-hand side as one more column.
    matrix = np.zeros((dim, dim + 1, weiszfeld_steps.shape[1]))
    for k in range(dim):
        np.einsum("jnb,nb->jb", directions[k:], directions[k], out=matrix[k, k:dim])
    shares = matrix[range(dim), range(dim)]
    squares = 2 * np.einsum("ijb,ijb->b", matrix, matrix) - np.einsum("ib,ib->b", shares, shares)
    matrix *= -1
    matrix[range(dim), range(dim)] += 1 + MARGIN / 100
    matrix[:, dim] = weiszfeld_steps
    for k in range(dim):
        matrix[k, k:] -= np.einsum("mjb,mb->jb", matrix[:k, k:], matrix[:k, k])
        matrix[k, k:] /= np.sqrt(matrix[k, k])
    step = matrix[:, dim]
    for k in reversed(range(dim)):
        step[k] -= np.einsum("jb,jb->b", matrix[k, k + 1 : dim], step[k + 1 :])
        step[k] /= matrix[k, k]
    return step, 1 - np.sqrt(squares), shares


def _newton_by_lapack(directions: Array, weiszfeld_steps: Array) -> tuple[Array, Array, Array]:
    """Solve (I - V Vᵀ) step = Weiszfeld's step by LAPACK, for Newton's steps.

    V is `directions`, shape=[B, d, n]: the unit vector towards each row, times the square root of
    that row's share of the Weiszfeld weights. The system is solved through the smaller of V Vᵀ and
    Vᵀ V. Also return a lower bound on the least eigenvalue of I - V Vᵀ, and the diagonal of V Vᵀ.
    """
    transposed = directions.swapaxes(1, 2)
    is_wide = directions.shape[1] > directions.shape[2]
    gram = transposed @ directions if is_wide else directions @ transposed
    target = weiszfeld_steps.T[:, :, None]
    least_eigenvalues = 1 - np.sqrt(np.einsum("bij,bij->b", gram, gram))
    gram[~np.isfinite(least_eigenvalues)] = 0
    matrix = (1 + MARGIN / 100) * np.eye(gram.shape[1]) - gram
    if is_wide:
        # With fewer rows than dimensions, Woodbury's identity reduces the system to size n × n.
        step = target + directions @ np.linalg.solve(matrix, transposed @ target)
    else:
        step = np.linalg.solve(matrix, target)
    return step[:, :, 0].T, least_eigenvalues, np.einsum("bdn,bdn->db", directions, directions)


def _partial_newton(
    directions: Array, weiszfeld_steps: Array, diagonals: Array
) -> tuple[Array, Array, Array]:
    """Return Newton's steps for problems in which some rows lack coordinates.

    They solve (D - V Vᵀ) step = Weiszfeld's step, where V is `directions`: each row's offset over
    its distance, times the square root of its share of the Weiszfeld weights. D is diagonal, with
    the entries `diagonals`, shape=[d, B]: for each coordinate, the share of the Weiszfeld weights
    on the rows that have it. Also return a lower bound on the least eigenvalue of D - V Vᵀ, and the
    diagonal of V Vᵀ.
    """
    roots = np.sqrt(diagonals)
    steps, least_eigenvalues, shares = _newton(directions / roots[:, None], weiszfeld_steps / roots)
    return steps / roots, least_eigenvalues * diagonals.min(axis=0), shares * diagonals


def solve(
    points: Array,
    weights: Array,
    tol: float,
    start: Array | None = None,
    absences: Absences | None = None,
) -> tuple[Array, Array]:
    """Return the medians, shape=[B, d], and their statuses, shape=[B].

    A certified median is right to `tol` of each coordinate's spread. `start` has shape [B, d].
    """
    if points.shape[1] == 1:
        return on_line(points[:, 0], weights)
    points = np.ascontiguousarray(points.transpose(1, 2, 0))
    weights = np.ascontiguousarray(weights.T)
    if start is not None:
        start = start.T
    with np.errstate(all="ignore"):
        medians, statuses = _solve(points, weights, tol, start, absences)
    return medians.T, statuses


def _solve(
    points: Array, weights: Array, tol: float, start: Array | None, absences: Absences | None
) -> tuple[Array, Array]:
    """Return the Euclidean medians, shape=[d, B], and their statuses, shape=[B].

    The B problems are on the last axis: `points` has shape [d, n, B], and `weights` shape [n, B].
    If given, `start` holds the first iterates, and `absences` says which factors each row lacks.

    A status is the number of the data row that is the median, or a negative code: `BETWEEN` if the
    median is not a data row, and `UNCERTIFIED` on failure.
    """
    active = np.arange(weights.shape[1])
    # If a problem is two rows of equal weight, every point between them is a median. By convention,
    # the midpoint is returned.
    statuses = np.where(np.count_nonzero(weights == 0.5, axis=0) == 2, BETWEEN, UNCERTIFIED)
    if absences is not None:
        statuses[(absences.absent_squares * weights).any(axis=0)] = UNCERTIFIED
    # The mean is summed as an offset from a row, so that a constant coordinate stays exact.
    medians = points[:, weights.argmax(axis=0), active]
    if start is None or (statuses == BETWEEN).any():
        medians += np.einsum("dnb,nb->db", points - medians[:, None], weights)
    centres = np.array(medians if start is None else start, order="C")
    pending = statuses == UNCERTIFIED
    first_step = 0 if start is None else WARM_STEPS
    for count in range(first_step, MOST_STEPS):
        if not pending.any():
            break
        if pending.mean() < _WORTH_PACKING:
            if absences is not None:
                absences = absences.of(np.flatnonzero(pending))
            active = active[pending]
            points = points.compress(pending, axis=-1)
            weights = weights.compress(pending, axis=-1)
            centres = centres.compress(pending, axis=-1)
            pending = pending[pending]
        centres, found = _step(points, weights, centres, count, tol, absences)
        has_failed = ~np.isfinite(centres.sum(axis=0))
        finished = pending & ((found != UNCERTIFIED) | has_failed)
        medians[:, active[finished]] = centres[:, finished]
        statuses[active[finished]] = found[finished]
        pending &= ~finished
    return medians, statuses


def _step(
    points: Array, weights: Array, centres: Array, count: int, tol: float, absences: Absences | None
) -> tuple[Array, Array]:
    """Take one Weiszfeld or Newton step. Return the new iterates and their statuses.

    `centres` holds the current iterates. `count` is the step's number in the descent: the first few
    steps are Weiszfeld's. `absences`, if given, says which factors each row lacks.

    A converged problem's status is the number of the data row that is its median, or the code
    `BETWEEN` if no row is. The other problems have the code `UNCERTIFIED`. An iterate is NaN if its
    problem is to be left to the general solver.
    """
    offsets, radii, weiszfeld_weights = _residuals(points, weights, centres, absences)
    to_nearest = radii.min(axis=0)
    weiszfeld_sum = weiszfeld_weights.sum(axis=0)
    weiszfeld_weights /= weiszfeld_sum
    step = np.einsum("dnb,nb->db", offsets, weiszfeld_weights)
    statuses = np.full(len(weiszfeld_sum), UNCERTIFIED)
    needs_row_test = to_nearest == 0
    if count >= WARM_STEPS:
        is_near_row = (weiszfeld_weights.max(axis=0) >= DOMINANT) | (count >= BOLD_STEPS)
        inverses = 1 / radii
        offsets *= np.sqrt(weiszfeld_weights) * inverses
        if absences is None:
            newton, least_eigenvalues, shares = _newton(offsets, step)
        else:
            diagonals = np.einsum("dnb,nb->db", absences.present, weiszfeld_weights)
            newton, least_eigenvalues, shares = _partial_newton(offsets, step, diagonals)
        length = _lengths(newton)

        # Estimate the distance to the median that remains after Newton's step, as a share of the
        # step's length. That is the Hessian's change over the step, divided by its least
        # eigenvalue.
        change_rate = np.einsum("nb,nb->b", weiszfeld_weights, inverses)
        error_share = np.minimum((SAFETY * length * change_rate + MARGIN) / least_eigenvalues, 1)
        rounding = EPS * np.abs(centres)
        allowed = np.sqrt(shares) * (tol / weiszfeld_sum) + rounding
        is_last = (np.abs(newton) * error_share <= allowed).all(axis=0)
        is_last &= length * error_share <= tol / weiszfeld_sum + rounding.max(axis=0)
        is_last &= to_nearest > CLEAR_ROUNDINGS * rounding.max(axis=0)
        is_last &= (least_eigenvalues > MARGIN) & (length < STEP_SHARE * to_nearest)
        statuses[is_last] = BETWEEN

        longest = STEP_SHARE * np.where(is_near_row, to_nearest, 1 / weiszfeld_sum)
        takes_newton = (length <= longest) | (longest > _lengths(step))
        step = np.where(takes_newton, newton * np.minimum(longest / length, 1), step)
        needs_row_test |= is_near_row & ~is_last
    moved = centres + step

    tested = np.flatnonzero(needs_row_test)
    nearest = radii[:, tested].argmin(axis=0)
    if absences is not None:
        has_kink = absences.absent_squares[nearest, tested] == 0
        tested = tested[has_kink]
        nearest = nearest[has_kink]
        absences = absences.of(tested)
    if len(tested):
        tested_points = points.take(tested, axis=2)
        excess, rows, away = _at_row(tested_points, weights[:, tested], nearest, absences)
        is_median = excess < -MARGIN
        statuses[tested[is_median]] = nearest[is_median]
        jumps = is_median | (_lengths(away) > RESTART * to_nearest[tested])
        moved[:, tested[jumps]] = (rows + np.where(is_median, 0, away))[:, jumps]
        # If the norm of the other rows' summed gradient about equals the tested row's weight, the
        # median may not be unique. NaN leaves the problem to the general solver.
        moved[:, tested[~(np.abs(excess) >= MARGIN)]] = np.nan
    return moved, statuses
