"""The compiled descent of one problem, and the first test that its minimum is global.

Logs are taken anew at every step, so Newton's steps see the curvature. `rows` holds the weights,
distances and Weiszfeld weights. If rows may lack factors, it goes on with the constant under each
root, and for each factor 1 or 0 for whether the row has it.
"""

import math
from typing import Any

import numpy as np

from geomstats_prodmed._arrays import Array
from geomstats_prodmed._quantiles import TIE
from geomstats_prodmed.solver.batched.compiled.geometry import (
    FLAT,
    PROJECTIVE,
    first_guess,
    helper,
    inlined,
    move,
    rounding_errors,
    sphere_logs,
)
from geomstats_prodmed.solver.batched.flat import (
    BETWEEN,
    BOLD_STEPS,
    CLEAR_ROUNDINGS,
    DOMINANT,
    MARGIN,
    MOST_STEPS,
    REACH,
    RESTART,
    SAFETY,
    UNCERTIFIED,
    WARM_STEPS,
)
from geomstats_prodmed.solver.batched.rivals import CONVEX, CREASED, SPHERE_MARGIN

#: The place in `rows` of the constants that stand in for absent factors.
FLOORS = 3
#: The place in `rows` of the flags that say which rows have the first factor.
HAS = 4


@helper
def _leave_out_absent(n: int, layout: Array, offsets: Array, rows: Array, work: Array) -> None:
    """Zero the logs of absent factors, and sum the squared distances anew."""
    radii = rows[1]
    for i in range(n):
        radii[i] = rows[FLOORS, i]
    for j in range(len(layout)):
        has = rows[HAS + j]
        across = work[4 + j]
        for k in range(layout[j, 1], layout[j, 1] + layout[j, 2]):
            own = offsets[k]
            for i in range(n):
                own[i] *= has[i]
                radii[i] += own[i] * own[i]
        for i in range(0 if layout[j, 3] == FLAT else n):
            across[i] *= has[i]


@helper
def _residuals(
    points: Array,
    n: int,
    centre: Array,
    layout: Array,
    roots: Array,
    offsets: Array,
    rows: Array,
    work: Array,
    score: Array,
) -> float:
    """Fill in the offsets, distances, Weiszfeld weights and score. Return the weights' sum."""
    weights = rows[0]
    radii = rows[1]
    weiszfeld_weights = rows[2]
    for i in range(n):
        radii[i] = 0.0
    for j in range(len(layout)):
        column = layout[j, 0]
        first = layout[j, 1]
        dim = layout[j, 2]
        root = roots[j]
        if layout[j, 3] != FLAT:
            sphere_logs(points, n, centre, layout[j], root, offsets, work)
            for k in range(first, first + dim):
                for i in range(n):
                    radii[i] += offsets[k, i] * offsets[k, i]
            continue
        for k in range(dim):
            entry = centre[column + k]
            source = points[column + k]
            target = offsets[first + k]
            for i in range(n):
                offset = (source[i] - entry) * root
                target[i] = offset
                radii[i] += offset * offset
    if len(rows) > FLOORS:
        _leave_out_absent(n, layout, offsets, rows, work)
    weiszfeld_sum = 0.0
    for i in range(n):
        radii[i] = math.sqrt(radii[i])
        weiszfeld_weights[i] = 0.0 if radii[i] == 0 else weights[i] / radii[i]
        weiszfeld_sum += weiszfeld_weights[i]
    for k in range(len(score)):
        total = 0.0
        for i in range(n):
            total += offsets[k, i] * weiszfeld_weights[i]
        score[k] = total
    return weiszfeld_sum


@inlined
def _norm(vector: Array) -> float:
    total = 0.0
    for k in range(len(vector)):
        total += vector[k] * vector[k]
    return math.sqrt(total)


@inlined
def _add_outers(
    offsets: Array, scales: Array, n: int, block: Any, spare: Array, matrix: Array
) -> None:
    for k in range(block[0], block[1]):
        for i in range(n):
            spare[i] = offsets[k, i] * scales[i]
        for j in range(block[0], k + 1):
            total = 0.0
            for i in range(n):
                total += spare[i] * offsets[j, i]
            matrix[k, j] += total


@helper
def _hessian(
    offsets: Array,
    rows: Array,
    work: Array,
    n: int,
    layout: Array,
    weiszfeld_sum: float,
    matrix: Array,
    shares: Array,
    kept: Array,
) -> tuple[float, float]:
    """Fill in what the Hessian lacks of I. Bound its least value, and its rate of change."""
    radii = rows[1]
    weiszfeld_weights = rows[2]
    scales = work[0]
    spare = work[1]
    inverse_squares = 0.0
    share = 1 / weiszfeld_sum
    dim = len(shares)
    for i in range(n):
        inverse = 1 / radii[i]
        inverse_squares += weiszfeld_weights[i] * inverse
        scales[i] = weiszfeld_weights[i] * share * inverse * inverse
    for k in range(dim):
        for j in range(k + 1):
            matrix[k, j] = 0.0
    _add_outers(offsets, scales, n, (0, dim), spare, matrix)
    for k in range(dim):
        shares[k] = matrix[k, k]
    for j in range(len(layout)):
        if layout[j, 3] == FLAT or layout[j, 2] == 1:
            continue
        first = layout[j, 1]
        last = layout[j, 1] + layout[j, 2]
        across = work[4 + j]
        total = 0.0
        sum_squares(offsets, n, first, last, scales)
        for i in range(n):
            term = weiszfeld_weights[i] * share * across[i]
            total += term
            scales[i] = -term / scales[i] if scales[i] > 0 else 0.0
        _add_outers(offsets, scales, n, (first, last), spare, matrix)
        for k in range(first, last):
            matrix[k, k] += total
    # Rows that lack a factor take from its diagonal. The bound is scaled by what is left.
    least = 1.0
    squares = 0.0
    for k in range(dim):
        kept[k] = 1.0
    for j in range(len(layout) if len(rows) > FLOORS else 0):
        total = 0.0
        for i in range(n):
            total += weiszfeld_weights[i] * rows[HAS + j, i]
        least = min(least, total * share)
        for k in range(layout[j, 1], layout[j, 1] + layout[j, 2]):
            kept[k] = weiszfeld_sum / total
    for k in range(dim):
        for j in range(k + 1):
            squares += matrix[k, j] ** 2 * (1 + (j < k)) * kept[k] * kept[j]
    for k in range(dim if len(rows) > FLOORS else 0):
        matrix[k, k] += 1 - 1 / kept[k]
    return least * (1 - math.sqrt(squares)), inverse_squares * share


@inlined
def sum_squares(offsets: Array, n: int, first: int, last: int, out: Array) -> None:
    """Write each row's squared length in some coordinates."""
    for i in range(n):
        out[i] = 0.0
    for k in range(first, last):
        for i in range(n):
            out[i] += offsets[k, i] * offsets[k, i]


@inlined
def _newton(matrix: Array, plain: Array, step: Array, pivots: Array) -> None:
    """Solve (I - matrix) step = plain by Cholesky's method, in the upper triangle."""
    dim = len(step)
    for k in range(dim):
        pivot = 1 + MARGIN / 100 - matrix[k, k]
        value = plain[k]
        for j in range(k):
            total = -matrix[k, j]
            for m in range(j):
                total -= matrix[m, k] * matrix[m, j]
            matrix[j, k] = total * pivots[j]
            pivot -= matrix[j, k] ** 2
            value -= matrix[j, k] * step[j]
        pivots[k] = 1 / math.sqrt(pivot)
        step[k] = value * pivots[k]
    for k in range(dim - 1, -1, -1):
        for j in range(k + 1, dim):
            step[k] -= matrix[k, j] * step[j]
        step[k] *= pivots[k]


@inlined
def _excess(offsets: Array, radii: Array, weights: Array, n: int, score: Array) -> float:
    """Return by what share the score at a row exceeds the weight of its copies."""
    mass = 0.0
    for i in range(n):
        if radii[i] == 0:
            mass += weights[i]
            for k in range(len(score)):
                mass = math.nan if offsets[k, i] else mass
    return _norm(score) / mass - 1


@helper
def weighted_median(values: Array, weights: Array, n: int) -> tuple[float, float]:
    """Return the lower and upper weighted median, by Hoare's selection without moving anything."""
    low = -np.inf
    high = np.inf
    reached = 1.0
    # Pivots come in a scattered order, so that sorted values cost no more.
    mask = 1
    while mask < n:
        mask *= 2
    stride = int(0.618 * mask) | 1
    place = 0
    for _ in range(mask):
        place = (place + stride) & (mask - 1)
        if place < n and low < values[place] < high:
            pivot = values[place]
            below = 0.0
            for i in range(n):
                below += weights[i] if values[i] <= pivot else 0.0
            if below >= 0.5 - TIE:
                high = pivot
                reached = below
            else:
                low = pivot
    upper = high
    if reached <= 0.5 + TIE:
        upper = np.inf
        for i in range(n):
            upper = min(upper, values[i] if values[i] > high else np.inf)
    return high, upper


@helper
def _descend(
    points: Array,
    n: int,
    centre: Array,
    first: int,
    tol: float,
    layout: Array,
    roots: Array,
    offsets: Array,
    rows: Array,
    work: Array,
    vectors: Array,
    row: Array,
    matrix: Array,
) -> int:
    """Move `centre` to a minimum, and return the verdict. `offsets` are then the logs there."""
    weights = rows[0]
    radii = rows[1]
    weiszfeld_weights = rows[2]
    dim = len(matrix)
    score = vectors[0]
    step = vectors[1]
    pivots = vectors[2]
    shares = vectors[3]
    rounding = vectors[4]
    for count in range(first, MOST_STEPS):
        weiszfeld_sum = _residuals(points, n, centre, layout, roots, offsets, rows, work, score)
        if not weiszfeld_sum < np.inf:
            return UNCERTIFIED
        nearest = 0
        gap = radii[0]
        for i in range(n):
            nearest, gap = (i, radii[i]) if radii[i] < gap else (nearest, gap)
        crowded = count >= BOLD_STEPS or not weiszfeld_weights[nearest] < DOMINANT * weiszfeld_sum
        spread = 1 / weiszfeld_sum
        scale = 0.0
        for k in range(dim):
            score[k] *= spread
        if count >= WARM_STEPS and gap > 0:
            softest, change = _hessian(
                offsets, rows, work, n, layout, weiszfeld_sum, matrix, shares, pivots
            )
            _newton(matrix, score, step, pivots)
            length = _norm(step)
            left = min((SAFETY * length * change + MARGIN) / softest, 1.0)
            short = softest > MARGIN and length < REACH * gap
            if short:
                largest = rounding_errors(centre, layout, roots, rounding)
                short = length * left <= tol * spread + largest
                short &= gap > CLEAR_ROUNDINGS * largest
            for k in range(dim if short else 0):
                short &= abs(step[k]) * left <= tol * math.sqrt(shares[k]) * spread + rounding[k]
            if short:
                move(centre, step, layout, roots)
                for k in range(dim):
                    for i in range(n):
                        offsets[k, i] -= step[k]
                if len(rows) > FLOORS:
                    _leave_out_absent(n, layout, offsets, rows, work)
                return BETWEEN
            limit = REACH * (gap if crowded else spread)
            if length <= limit or (limit > _norm(score) and length < np.inf):
                scale = min(limit / length, 1.0)
        for k in range(dim):
            step[k] = scale * step[k] if scale else score[k]
        if gap > 0:
            move(centre, step, layout, roots)
        is_kink = len(rows) == FLOORS or rows[FLOORS, nearest] == 0
        if gap == 0 or (crowded and is_kink and count >= WARM_STEPS):
            for k in range(len(row)):
                row[k] = points[k, nearest]
            weiszfeld_sum = _residuals(points, n, row, layout, roots, offsets, rows, work, score)
            excess = _excess(offsets, radii, weights, n, score)
            held = not excess >= MARGIN
            scale = excess / (1 + excess) / weiszfeld_sum
            if held or scale * _norm(score) > RESTART * gap:
                for k in range(len(row)):
                    centre[k] = row[k]
                if held:
                    return nearest if excess < -MARGIN else UNCERTIFIED
                for k in range(dim):
                    step[k] = scale * score[k]
                move(centre, step, layout, roots)
    return UNCERTIFIED


@helper
def is_global(
    offsets: Array, rows: Array, n: int, layout: Array, j: int, root: float, work: Array
) -> bool:
    """Make the first test of `rivals` in factor j, which settles nearly all problems."""
    weights = rows[0]
    factor = layout[j]
    squares = work[0]
    totals = work[1]
    radius = root * math.pi / (2 if factor[3] == PROJECTIVE else 1)
    sum_squares(offsets, n, factor[1], factor[1] + factor[2], squares)
    farthest = 0.0
    for i in range(n):
        farthest = max(farthest, squares[i])
    farthest = math.sqrt(farthest)
    if farthest <= CONVEX * radius:
        return True
    if factor[3] == PROJECTIVE or factor[2] == 1:
        reach = min(radius - farthest, CREASED * radius)
    else:
        reach = min((radius - farthest) / SPHERE_MARGIN, CONVEX * radius)
    sum_squares(offsets, n, 0, len(offsets), totals)
    rise = mass = 0.0
    for i in range(n):
        totals[i] += rows[FLOORS, i] if len(rows) > FLOORS else 0.0
        mass += weights[i] if totals[i] == 0 else 0.0
        # From here on, the Weiszfeld weights.
        totals[i] = weights[i] / math.sqrt(totals[i]) if totals[i] > 0 else 0.0
        length = math.sqrt(squares[i])
        rise += totals[i] * length * (abs(reach - length) - length)
    own = whole = 0.0
    for k in range(len(offsets) if mass else 0):
        score = 0.0
        for i in range(n):
            score += totals[i] * offsets[k, i]
        whole += score * score
        own += score * score if factor[1] <= k < factor[1] + factor[2] else 0.0
    held = math.sqrt(own + max(mass * mass - whole, 0.0) / len(layout))
    return reach > 0 and rise + held * reach > 0


@helper
def solve_one(
    points: Array,
    n: int,
    centre: Array,
    warm: bool,
    tol: float,
    layout: Array,
    roots: Array,
    offsets: Array,
    rows: Array,
    work: Array,
    vectors: Array,
    row: Array,
    matrix: Array,
) -> int:
    """Solve the problem of the first n points, whose weights sum to 1."""
    weights = rows[0]
    on_line = len(centre) == 1
    # Two equal weights tie along their segment, and the convention is its midpoint.
    pair = weights[0] == weights[1] == 0.5
    pair &= len(rows) == FLOORS or rows[FLOORS, 0] + rows[FLOORS, 1] == 0
    if not (on_line or pair):
        if not warm:
            first_guess(points, weights, n, layout, centre, work)
        first = WARM_STEPS * warm
        return _descend(
            points, n, centre, first, tol, layout, roots, offsets, rows, work, vectors, row, matrix
        )
    verdict = BETWEEN
    if on_line:
        lower, upper = weighted_median(points[0], weights, n)
        centre[0] = (lower + upper) / 2
        for i in range(n - 1, -1, -1):
            verdict = i if lower == upper == points[0, i] else verdict
    else:
        for k in range(len(centre)):
            centre[k] = points[k, 0]
        _residuals(points, n, centre, layout, roots, offsets, rows, work, vectors[0])
        for k in range(len(matrix)):
            vectors[0, k] = offsets[k, 1] / 2
        move(centre, vectors[0], layout, roots)
    found = _residuals(points, n, centre, layout, roots, offsets, rows, work, vectors[0])
    # The general solver refuses rows that are too close for their squares.
    resolved = on_line or rows[1, 0] > 0 or rows[1, 1] == 0
    return verdict if found == found and resolved else UNCERTIFIED
