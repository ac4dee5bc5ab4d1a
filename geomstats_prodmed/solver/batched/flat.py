"""Euclidean medians of a block of problems, in NumPy.

A few of Weiszfeld's steps from the mean are followed by Newton's. A row is the median if the
others' score there is shorter than its weight (Vardi and Zhang, 2000). Each problem gets a
*verdict*: the row that is its median, a median between rows, or none that is certified.

Points have shape [B, d, n] and weights [B, n], which sum to 1 in each problem. `Gaps` have
the problems last: shapes [d, n, B] and [n, B].
`compiled` is the same method, one problem at a time, with curved factors too.
"""

from typing import NamedTuple

import numpy as np

from geomstats_prodmed._arrays import EPS, Array
from geomstats_prodmed._quantiles import row_bounds

#: A kernel's verdict is the number of the row that is the median, or this if the median is no row.
BETWEEN = -1
#: The verdict if the kernel could not certify a median.
UNCERTIFIED = -2

#: Weiszfeld steps from the mean, before Newton's are worth their cost.
WARM_STEPS = 2

#: Each step from a wild outlier's mean gains a digit or so, and the rest need a handful.
MOST_STEPS = 80

#: A row with this share of the Weiszfeld weights is tested as the median, and limits the step.
DOMINANT = 0.25

#: After this many steps every row limits the step, which ends any zigzag.
BOLD_STEPS = 8

#: A step goes this share of the way to the nearest row, at most.
REACH = 0.8

#: Steps creep near a row that is not the median. So they start again where Weiszfeld's step from
#: that row ends, if that is this many times as far from it.
RESTART = 2.0

#: A row holds the median, and a Hessian is definite, by at least this share, or there may be a tie.
MARGIN = 1e-7

#: Newton's next step is within this many times the estimate from the Hessian's rate of change.
SAFETY = 2.0

#: A median between rows must lie this many roundings from the nearest. Beside rows that differ
#: only by rounding, steps are tiny even where the objective still falls.
CLEAR_ROUNDINGS = 1024

#: Above this dimension, LAPACK one problem at a time beats array operations on all.
_UNROLLED = 10

#: Settled problems are carried along until less than this share is left, since packing copies.
_WORTH_PACKING = 0.7

#: A squared distance beyond any that the parser lets in.
_ABSENT = 1e300


class Gaps(NamedTuple):
    """For rows that lack factors: 1 or 0 for each coordinate, and the constant under the root."""

    present: Array
    floors: Array

    def of(self, chosen: Array) -> "Gaps":
        """Return those of some problems, which lie along the last axis."""
        return Gaps(*[array.take(chosen, axis=-1) for array in self])


def on_line(values: Array, weights: Array) -> tuple[Array, Array]:
    """Return weighted medians of values, shape=[B, n], midway where an interval ties."""
    lower, upper = row_bounds(values, weights)
    both = np.take_along_axis(values, np.column_stack([lower, upper]), axis=1)
    return both.mean(axis=1, keepdims=True), np.where(both[:, 0] == both[:, 1], lower, BETWEEN)


def _residuals(
    points: Array, weights: Array, centres: Array, gaps: Gaps | None
) -> tuple[Array, Array, Array]:
    # Rows of weight 0 are as good as infinitely far.
    offsets = points - centres[:, None]
    floors = _ABSENT * (weights == 0)
    if gaps is not None:
        offsets *= gaps.present
        floors += gaps.floors
    radii = np.sqrt(np.einsum("dnb,dnb->nb", offsets, offsets) + floors)
    return offsets, radii, weights / radii


def _lengths(vectors: Array) -> Array:
    return np.sqrt(np.einsum("db,db->b", vectors, vectors))


def _at_row(
    points: Array, weights: Array, rows: Array, gaps: Gaps | None
) -> tuple[Array, Array, Array]:
    """Return by what share the score at a row exceeds its weight, the row, and the step from it."""
    centres = points[:, rows, np.arange(len(rows))]
    offsets, radii, weiszfeld_weights = _residuals(points, weights, centres, gaps)
    copies = radii == 0
    weiszfeld_weights[copies] = 0
    score = np.einsum("dnb,nb->db", offsets, weiszfeld_weights)
    excess = _lengths(score) / np.einsum("nb,nb->b", weights, copies) - 1
    # Where squares underflow, distinct rows would pass for copies.
    excess[(offsets * copies).any(axis=(0, 1))] = np.nan
    return excess, centres, score * (excess / (1 + excess) / weiszfeld_weights.sum(axis=0))


def _newton(directed: Array, plain: Array) -> tuple[Array, Array, Array]:
    """Solve (I - V Vᵀ) step = plain. Also bound the least eigenvalue, and return diag(V Vᵀ)."""
    dim = len(plain)
    if dim > _UNROLLED:
        return _newton_by_lapack(np.ascontiguousarray(directed.transpose(2, 0, 1)), plain)
    # Cholesky's method on all problems at once, with the right-hand side as one more column.
    matrix = np.zeros((dim, dim + 1, plain.shape[1]))
    for k in range(dim):
        np.einsum("jnb,nb->jb", directed[k:], directed[k], out=matrix[k, k:dim])
    shares = matrix[range(dim), range(dim)]
    squares = 2 * np.einsum("ijb,ijb->b", matrix, matrix) - np.einsum("ib,ib->b", shares, shares)
    matrix *= -1
    matrix[range(dim), range(dim)] += 1 + MARGIN / 100
    matrix[:, dim] = plain
    for k in range(dim):
        matrix[k, k:] -= np.einsum("mjb,mb->jb", matrix[:k, k:], matrix[:k, k])
        matrix[k, k:] /= np.sqrt(matrix[k, k])
    step = matrix[:, dim]
    for k in reversed(range(dim)):
        step[k] -= np.einsum("jb,jb->b", matrix[k, k + 1 : dim], step[k + 1 :])
        step[k] /= matrix[k, k]
    return step, 1 - np.sqrt(squares), shares


def _newton_by_lapack(directed: Array, plain: Array) -> tuple[Array, Array, Array]:
    """Do the same for V of shape [B, d, n], through the smaller of its two Gram matrices."""
    transposed = directed.swapaxes(1, 2)
    wide = directed.shape[1] > directed.shape[2]
    gram = transposed @ directed if wide else directed @ transposed
    target = plain.T[:, :, None]
    softest = 1 - np.sqrt(np.einsum("bij,bij->b", gram, gram))
    gram[~np.isfinite(softest)] = 0
    matrix = (1 + MARGIN / 100) * np.eye(gram.shape[1]) - gram
    step = (
        target + directed @ np.linalg.solve(matrix, transposed @ target)
        if wide
        else np.linalg.solve(matrix, target)
    )
    return step[:, :, 0].T, softest, np.einsum("bdn,bdn->db", directed, directed)


def solve(
    points: Array, weights: Array, tol: float, start: Array | None = None, gaps: Gaps | None = None
) -> tuple[Array, Array]:
    """Return medians, shape=[B, d], right to `tol` of each coordinate's spread, and verdicts."""
    if points.shape[1] == 1:
        return on_line(points[:, 0], weights)
    # With the problems last, every operation runs along one long axis.
    points, weights = map(np.ascontiguousarray, (points.transpose(1, 2, 0), weights.T))
    with np.errstate(all="ignore"):
        medians, verdicts = _solve(points, weights, tol, None if start is None else start.T, gaps)
    return medians.T, verdicts


def _solve(
    points: Array, weights: Array, tol: float, start: Array | None, gaps: Gaps | None
) -> tuple[Array, Array]:
    active = np.arange(weights.shape[1])
    # Two equal weights tie along their segment, and the convention is its midpoint.
    verdicts = np.where(np.count_nonzero(weights == 0.5, axis=0) == 2, BETWEEN, UNCERTIFIED)
    if gaps is not None:
        verdicts[(gaps.floors * weights).any(axis=0)] = UNCERTIFIED
    # From a row, so that a constant coordinate stays exact.
    medians = points[:, weights.argmax(axis=0), active]
    if start is None or (verdicts == BETWEEN).any():
        medians += np.einsum("dnb,nb->db", points - medians[:, None], weights)
    centres = np.array(medians if start is None else start, order="C")
    pending = verdicts == UNCERTIFIED
    for count in range(WARM_STEPS * (start is not None), MOST_STEPS):
        if not pending.any():
            break
        if pending.mean() < _WORTH_PACKING:
            gaps = gaps and gaps.of(np.flatnonzero(pending))
            arrays = (active, points, weights, centres, pending)
            active, points, weights, centres, pending = (
                a.compress(pending, axis=-1) for a in arrays
            )
        centres, found = _step(points, weights, centres, count, tol, gaps)
        settled = pending & ((found != UNCERTIFIED) | ~np.isfinite(centres.sum(axis=0)))
        medians[:, active[settled]], verdicts[active[settled]] = centres[:, settled], found[settled]
        pending &= ~settled
    return medians, verdicts


def _step(
    points: Array, weights: Array, centres: Array, count: int, tol: float, gaps: Gaps | None
) -> tuple[Array, Array]:
    """Return the next centres, and the verdicts on them."""
    offsets, radii, weiszfeld_weights = _residuals(points, weights, centres, gaps)
    gap = radii.min(axis=0)
    weiszfeld_sum = weiszfeld_weights.sum(axis=0)
    weiszfeld_weights /= weiszfeld_sum
    step = np.einsum("dnb,nb->db", offsets, weiszfeld_weights)
    verdicts = np.full(len(weiszfeld_sum), UNCERTIFIED)
    doubtful = gap == 0
    if count >= WARM_STEPS:
        crowded = (weiszfeld_weights.max(axis=0) >= DOMINANT) | (count >= BOLD_STEPS)
        inverses = 1 / radii
        offsets *= np.sqrt(weiszfeld_weights) * inverses
        if gaps is None:
            newton, softest, shares = _newton(offsets, step)
        else:
            # The diagonal holds only the rows that have each coordinate. Scaling restores I.
            kept = np.einsum("dnb,nb->db", gaps.present, weiszfeld_weights)
            newton, softest, shares = _newton(
                offsets / np.sqrt(kept)[:, None], step / np.sqrt(kept)
            )
            newton = newton / np.sqrt(kept)
            softest = softest * kept.min(axis=0)
            shares = shares * kept
        length = _lengths(newton)
        change = np.einsum("nb,nb->b", weiszfeld_weights, inverses)
        # What is left after the step, as a share of it: the Hessian's change over its least value.
        left = np.minimum((SAFETY * length * change + MARGIN) / softest, 1)
        rounding = EPS * np.abs(centres)
        short = (np.abs(newton) * left <= np.sqrt(shares) * (tol / weiszfeld_sum) + rounding).all(
            axis=0
        )
        short &= length * left <= tol / weiszfeld_sum + rounding.max(axis=0)
        short &= gap > CLEAR_ROUNDINGS * rounding.max(axis=0)
        verdicts[short & (softest > MARGIN) & (length < REACH * gap)] = BETWEEN
        limit = REACH * np.where(crowded, gap, 1 / weiszfeld_sum)
        bold = (length <= limit) | (limit > _lengths(step))
        step = np.where(bold, newton * np.minimum(limit / length, 1), step)
        doubtful |= crowded & (verdicts == UNCERTIFIED)
    moved = centres + step
    tested = np.flatnonzero(doubtful)
    nearest = radii[:, tested].argmin(axis=0)
    if gaps is not None:
        kinked = gaps.floors[nearest, tested] == 0
        tested, nearest, gaps = tested[kinked], nearest[kinked], gaps.of(tested[kinked])
    if len(tested):
        excess, rows, away = _at_row(points.take(tested, axis=2), weights[:, tested], nearest, gaps)
        held = excess < -MARGIN
        verdicts[tested[held]] = nearest[held]
        restart = held | (_lengths(away) > RESTART * gap[tested])
        moved[:, tested[restart]] = (rows + np.where(held, 0, away))[:, restart]
        moved[:, tested[~(np.abs(excess) >= MARGIN)]] = np.nan
    return moved, verdicts
