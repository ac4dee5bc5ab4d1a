"""The compiled descent of one problem, and the first test that its minimum is global.

The method is that of `batched.flat`. Logs are taken anew at every step, so Newton's steps see the
curvature. No function here allocates memory: the caller hands down the arrays below, and only
their first n columns are in use.

points : array, shape=[width, n]
    The problem's rows, with the factors side by side.
centre : array, shape=[width]
    The current point.
layout : array of int, shape=[K, 5]
    The factors, as `geometry` describes them.
roots : array, shape=[K]
    The square roots of the factor weights.
offsets : array, shape=[dim, n]
    The rows' logs at the centre, in the weighted metric.
rows : array, shape=[3, n], or [4 + K, n] if rows may lack factors
    One number for each row, under the indices `WEIGHTS` to `PRESENT` below.
work : array, shape=[4 + K, n]
    Four lines of scratch space, and then each factor's `CURVATURES`.
vectors : array, shape=[5, dim]
row : array, shape=[width]
matrix : array, shape=[dim, dim]
    More scratch space.
"""

import math

import numpy as np

from geomstats_prodmed._arrays import Array
from geomstats_prodmed._quantiles import TIE
from geomstats_prodmed.solver.batched.compiled.geometry import (
    COLUMN,
    CURVATURES,
    DIM,
    FIRST,
    FLAT,
    KIND,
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
    RESTART,
    SAFETY,
    STEP_SHARE,
    UNCERTIFIED,
    WARM_STEPS,
)
from geomstats_prodmed.solver.batched.global_minima import CONVEX_TO_CUT, SPHERE_MARGIN
from geomstats_prodmed.solver.batched.rounds import CONVEX

#: `rows[WEIGHTS]` holds each data row's weight w. The weights sum to 1.
WEIGHTS = 0
#: `rows[RADII]` holds each data row's distance r from the current iterate.
RADII = 1
#: `rows[WEISZFELD]` holds each data row's Weiszfeld weight: its weight over its distance, w / r.
WEISZFELD = 2
#: `rows[ABSENT_SQUARES]` holds what a data row's missing factors add to its squared distance. The
#: index exists only if rows may lack factors.
ABSENT_SQUARES = 3
#: `rows[PRESENT + j]` holds 1 for each data row that has factor j, and 0 for each that lacks it.
PRESENT = 4


@inlined
def is_partial(rows: Array) -> bool:
    """Tell whether the rows may lack factors."""
    return len(rows) > ABSENT_SQUARES


@helper
def _leave_out_absent(n: int, layout: Array, offsets: Array, rows: Array, work: Array) -> None:
    """Zero each row's logs and curvature terms in the factors that the row lacks.

    `layout` is a table of each factor's position, dimension and geometry. The logs are in
    `offsets`, and the Hessian's curvature terms in `work`. `rows` holds numbers for each of the n
    data rows, among them which factors it has. Also write each row's squared distance from the
    iterate to `rows[RADII]`, including an assumed distance for each missing factor.
    """
    squares = rows[RADII]
    for i in range(n):
        squares[i] = rows[ABSENT_SQUARES, i]
    for j in range(len(layout)):
        present = rows[PRESENT + j]
        for k in range(layout[j, FIRST], layout[j, FIRST] + layout[j, DIM]):
            coordinate = offsets[k]
            for i in range(n):
                coordinate[i] *= present[i]
                squares[i] += coordinate[i] * coordinate[i]
        if layout[j, KIND] != FLAT:
            curvatures = work[CURVATURES + j]
            for i in range(n):
                curvatures[i] *= present[i]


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
    """Compute the rows' logs and distances r at the point `centre`. Return Σ w / r.

    `points` holds the n data rows, and w is a row's weight. `layout` is a table of each factor's
    position, dimension and geometry. `roots` holds the square roots of the factor weights, which
    scale the logs.

    The logs go to `offsets`, r to `rows[RADII]`, and w / r to `rows[WEISZFELD]`. `score` receives
    Σ (w / r) log, the objective's negative gradient. A row on `centre` is left out of both sums.
    `work` receives the Hessian's curvature terms.
    """
    weights = rows[WEIGHTS]
    radii = rows[RADII]
    weiszfeld_weights = rows[WEISZFELD]
    for i in range(n):
        radii[i] = 0.0
    for j in range(len(layout)):
        column = layout[j, COLUMN]
        first = layout[j, FIRST]
        dim = layout[j, DIM]
        root = roots[j]
        if layout[j, KIND] != FLAT:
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
    if is_partial(rows):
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
    """Return the Euclidean length of a vector."""
    total = 0.0
    for k in range(len(vector)):
        total += vector[k] * vector[k]
    return math.sqrt(total)


@inlined
def _add_outer_products(
    offsets: Array, scales: Array, n: int, first: int, last: int, spare: Array, matrix: Array
) -> None:
    """Add Σᵢ scales[i] uᵢ uᵢᵀ to the lower triangle of `matrix`, over i < n.

    uᵢ is `offsets[first:last, i]`, and only the block `first:last` of `matrix` changes. `spare` is
    scratch space for n numbers.
    """
    for k in range(first, last):
        for i in range(n):
            spare[i] = offsets[k, i] * scales[i]
        for j in range(first, k + 1):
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
    inflations: Array,
) -> tuple[float, float]:
    """Write I - H to the lower triangle of `matrix`, for the normalised Hessian H.

    H is the objective's Hessian divided by `weiszfeld_sum`, which is Σ w / r over the rows' weights
    w and distances r. `offsets` holds the rows' logs at the iterate, `rows` their r and w / r, and
    `work` their curvature terms. `layout` is a table of each factor's position, dimension and
    geometry. `shares`, shape=[dim], receives each coordinate's share of r², averaged over the rows
    with the weights w / r. `inflations` is scratch space of that shape.

    Returns
    -------
    least_eigenvalue : float
        A lower bound on the least eigenvalue of H.
    change_rate : float
        Σ (w / r²) / Σ (w / r), which bounds how fast H changes as the iterate moves.
    """
    radii = rows[RADII]
    weiszfeld_weights = rows[WEISZFELD]
    scales = work[0]
    spare = work[1]
    inverse_squares = 0.0
    inverse_sum = 1 / weiszfeld_sum
    dim = len(shares)
    for i in range(n):
        inverse = 1 / radii[i]
        inverse_squares += weiszfeld_weights[i] * inverse
        scales[i] = weiszfeld_weights[i] * inverse_sum * inverse * inverse
    for k in range(dim):
        for j in range(k + 1):
            matrix[k, j] = 0.0
    _add_outer_products(offsets, scales, n, 0, dim, spare, matrix)
    for k in range(dim):
        shares[k] = matrix[k, k]

    # Add the curvature of spheres to I - H, where H is the Hessian divided by the sum of the
    # Weiszfeld weights. A row at the angle θ from the iterate adds 1 - θ cot θ, times its share of
    # that sum, in the directions orthogonal to its log.
    for j in range(len(layout)):
        if layout[j, KIND] == FLAT or layout[j, DIM] == 1:
            continue
        first = layout[j, FIRST]
        last = first + layout[j, DIM]
        curvatures = work[CURVATURES + j]
        total = 0.0
        sum_squares(offsets, n, first, last, scales)
        for i in range(n):
            term = weiszfeld_weights[i] * inverse_sum * curvatures[i]
            total += term
            scales[i] = -term / scales[i] if scales[i] > 0 else 0.0
        _add_outer_products(offsets, scales, n, first, last, spare, matrix)
        for k in range(first, last):
            matrix[k, k] += total

    # The normalised Hessian is the identity minus a sum over the rows. If rows lack factors, the
    # identity's 1 becomes, in each factor, the share of the Weiszfeld weights on the rows that have
    # the factor. To bound the least eigenvalue, rescale the coordinates so that those entries are 1
    # again.
    least_diagonal = 1.0
    for k in range(dim):
        inflations[k] = 1.0
    if is_partial(rows):
        for j in range(len(layout)):
            total = 0.0
            for i in range(n):
                total += weiszfeld_weights[i] * rows[PRESENT + j, i]
            least_diagonal = min(least_diagonal, total * inverse_sum)
            for k in range(layout[j, FIRST], layout[j, FIRST] + layout[j, DIM]):
                inflations[k] = weiszfeld_sum / total
    # The Frobenius norm of I - H bounds its largest eigenvalue, and so gives a lower bound on the
    # least eigenvalue of the Hessian H.
    squares = 0.0
    for k in range(dim):
        for j in range(k + 1):
            squares += matrix[k, j] ** 2 * (1 + (j < k)) * inflations[k] * inflations[j]
    if is_partial(rows):
        for k in range(dim):
            matrix[k, k] += 1 - 1 / inflations[k]
    return least_diagonal * (1 - math.sqrt(squares)), inverse_squares * inverse_sum


@inlined
def sum_squares(offsets: Array, n: int, first: int, last: int, out: Array) -> None:
    """Write to `out` each row's sum of squares over the coordinates `first:last`."""
    for i in range(n):
        out[i] = 0.0
    for k in range(first, last):
        for i in range(n):
            out[i] += offsets[k, i] * offsets[k, i]


@inlined
def _newton(matrix: Array, weiszfeld_step: Array, step: Array, pivots: Array) -> None:
    """Solve (I - matrix) step = weiszfeld_step by Cholesky's method.

    `matrix` is read from its lower triangle. The Cholesky factor overwrites its upper triangle, and
    `pivots` receives the inverses of that factor's diagonal. The solution is written to `step`.
    """
    dim = len(step)
    for k in range(dim):
        pivot = 1 + MARGIN / 100 - matrix[k, k]
        value = weiszfeld_step[k]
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
    """Return |score| / m - 1 at a point. A negative value shows that it is a minimum.

    `offsets` and `radii` hold the rows' logs and distances at the point. m is the weight of the
    rows at the distance 0, and `score` the weighted sum of the unit vectors towards the other rows.
    The result is NaN if a row only seems to lie on the point because its squared distance
    underflows.
    """
    mass = 0.0
    for i in range(n):
        if radii[i] == 0:
            mass += weights[i]
            for k in range(len(score)):
                if offsets[k, i]:
                    mass = math.nan
    return _norm(score) / mass - 1


@helper
def weighted_median(values: Array, weights: Array, n: int) -> tuple[float, float]:
    """Return the lower and upper weighted median, by Hoare's selection without moving anything."""
    low = -np.inf
    high = np.inf
    weight_to_high = 1.0
    # The pivots, or candidates for the median, are taken by stepping through the indices modulo a
    # power of 2, where an odd stride visits each index once. A stride at the golden ratio scatters
    # the pivots, so that sorted values cost no more than others.
    period = 1
    while period < n:
        period *= 2
    stride = int(0.618 * period) | 1
    index = 0
    for _ in range(period):
        index = (index + stride) & (period - 1)
        if index < n and low < values[index] < high:
            pivot = values[index]
            below = 0.0
            for i in range(n):
                below += weights[i] if values[i] <= pivot else 0.0
            if below >= 0.5 - TIE:
                high = pivot
                weight_to_high = below
            else:
                low = pivot
    upper = high
    if weight_to_high <= 0.5 + TIE:
        upper = np.inf
        for i in range(n):
            upper = min(upper, values[i] if values[i] > high else np.inf)
    return high, upper


@helper
def _descend(
    points: Array,
    n: int,
    centre: Array,
    first_step: int,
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
    """Move `centre` to a local minimum by Weiszfeld's steps, and then by Newton's.

    Return the number of the data row that is the minimum, or a negative code: `BETWEEN` if the
    minimum is not a data row, and `UNCERTIFIED` on failure. On success, `offsets` holds the rows'
    logs at the minimum. Steps are counted from `first_step`, so a good start can skip the initial
    Weiszfeld steps.

    `points` holds the n data rows, and `rows[WEIGHTS]` their weights. `layout` is a table of each
    factor's position, dimension and geometry. `roots` holds the square roots of the factor weights.
    `work`, `vectors`, `row` and `matrix` are scratch space.
    """
    weights = rows[WEIGHTS]
    radii = rows[RADII]
    weiszfeld_weights = rows[WEISZFELD]
    dim = len(matrix)
    score = vectors[0]
    step = vectors[1]
    pivots = vectors[2]
    shares = vectors[3]
    rounding = vectors[4]
    for count in range(first_step, MOST_STEPS):
        weiszfeld_sum = _residuals(points, n, centre, layout, roots, offsets, rows, work, score)
        if not weiszfeld_sum < np.inf:
            return UNCERTIFIED
        nearest = 0
        to_nearest = radii[0]
        for i in range(n):
            if radii[i] < to_nearest:
                nearest = i
                to_nearest = radii[i]
        is_dominant = not weiszfeld_weights[nearest] < DOMINANT * weiszfeld_sum
        is_near_row = count >= BOLD_STEPS or is_dominant
        spread = 1 / weiszfeld_sum
        # Dividing the negative gradient by the sum of the Weiszfeld weights gives Weiszfeld's step.
        # `score` holds that step from here on.
        for k in range(dim):
            score[k] *= spread

        # The share of Newton's step that is taken. If it stays 0, Weiszfeld's step is taken.
        newton_share = 0.0
        if count >= WARM_STEPS and to_nearest > 0:
            least_eigenvalue, change_rate = _hessian(
                offsets, rows, work, n, layout, weiszfeld_sum, matrix, shares, pivots
            )
            _newton(matrix, score, step, pivots)
            length = _norm(step)
            # Estimate the error that remains after Newton's step, as a share of the step's length.
            error_share = min((SAFETY * length * change_rate + MARGIN) / least_eigenvalue, 1.0)
            is_last = least_eigenvalue > MARGIN and length < STEP_SHARE * to_nearest
            if is_last:
                largest_rounding = rounding_errors(centre, layout, roots, rounding)
                is_last = length * error_share <= tol * spread + largest_rounding
                is_last &= to_nearest > CLEAR_ROUNDINGS * largest_rounding
            if is_last:
                for k in range(dim):
                    allowed = tol * math.sqrt(shares[k]) * spread + rounding[k]
                    is_last &= abs(step[k]) * error_share <= allowed
            if is_last:
                move(centre, step, layout, roots)
                for k in range(dim):
                    for i in range(n):
                        offsets[k, i] -= step[k]
                if is_partial(rows):
                    _leave_out_absent(n, layout, offsets, rows, work)
                return BETWEEN
            longest = STEP_SHARE * (to_nearest if is_near_row else spread)
            if length <= longest or (longest > _norm(score) and length < np.inf):
                newton_share = min(longest / length, 1.0)
        for k in range(dim):
            step[k] = newton_share * step[k] if newton_share else score[k]
        if to_nearest > 0:
            move(centre, step, layout, roots)

        # Test whether the nearest row is itself the median (Vardi and Zhang, 2000).
        has_kink = not is_partial(rows) or rows[ABSENT_SQUARES, nearest] == 0
        if to_nearest == 0 or (is_near_row and has_kink and count >= WARM_STEPS):
            for k in range(len(row)):
                row[k] = points[k, nearest]
            weiszfeld_sum = _residuals(points, n, row, layout, roots, offsets, rows, work, score)
            excess = _excess(offsets, radii, weights, n, score)
            may_be_median = not excess >= MARGIN
            step_per_score = excess / (1 + excess) / weiszfeld_sum
            if may_be_median or step_per_score * _norm(score) > RESTART * to_nearest:
                for k in range(len(row)):
                    centre[k] = row[k]
                if may_be_median:
                    return nearest if excess < -MARGIN else UNCERTIFIED
                for k in range(dim):
                    step[k] = step_per_score * score[k]
                move(centre, step, layout, roots)
    return UNCERTIFIED


@helper
def is_global(
    offsets: Array, rows: Array, n: int, layout: Array, j: int, root: float, work: Array
) -> bool:
    """Tell whether the rows are tight enough in factor j to rule out a lower minimum there.

    This is the first test of `global_minima`, which settles nearly all problems: the triangle
    inequality must exclude all points beyond a radius within which the objective is convex.
    """
    weights = rows[WEIGHTS]
    factor = layout[j]
    first = factor[FIRST]
    last = first + factor[DIM]
    squares = work[0]
    injectivity_radius = root * math.pi / (2 if factor[KIND] == PROJECTIVE else 1)
    sum_squares(offsets, n, first, last, squares)
    farthest = 0.0
    for i in range(n):
        farthest = max(farthest, squares[i])
    farthest = math.sqrt(farthest)
    if farthest <= CONVEX * injectivity_radius:
        return True
    to_cut = injectivity_radius - farthest
    if factor[KIND] == PROJECTIVE or factor[DIM] == 1:
        convex_radius = min(to_cut, CONVEX_TO_CUT * injectivity_radius)
    else:
        convex_radius = min(to_cut / SPHERE_MARGIN, CONVEX * injectivity_radius)

    # To save an array, `weiszfeld_weights` first holds each row's squared distance from the
    # minimum. The loop overwrites that by the row's weight over its distance.
    weiszfeld_weights = work[1]
    sum_squares(offsets, n, 0, len(offsets), weiszfeld_weights)
    rise = 0.0
    mass = 0.0
    for i in range(n):
        squared_radius = weiszfeld_weights[i]
        if is_partial(rows):
            squared_radius += rows[ABSENT_SQUARES, i]
        mass += weights[i] if squared_radius == 0 else 0.0
        weiszfeld_weights[i] = weights[i] / math.sqrt(squared_radius) if squared_radius > 0 else 0.0
        length = math.sqrt(squares[i])
        rise += weiszfeld_weights[i] * length * (abs(convex_radius - length) - length)

    # Rows that coincide with the minimum add their total weight m to the objective's slope in every
    # direction. A lower minimum is ruled out factor by factor, so m² is split among the factors.
    # Each gets the squared norm of the other rows' gradient in that factor, plus an equal share of
    # what remains. The square root of a factor's part is the slope that those rows add there.
    squared_score_here = 0.0
    squared_score = 0.0
    if mass:
        for k in range(len(offsets)):
            score = 0.0
            for i in range(n):
                score += weiszfeld_weights[i] * offsets[k, i]
            squared_score += score * score
            if first <= k < last:
                squared_score_here += score * score
    cone = math.sqrt(squared_score_here + max(mass * mass - squared_score, 0.0) / len(layout))
    return convex_radius > 0 and rise + cone * convex_radius > 0


@helper
def solve_one(
    points: Array,
    n: int,
    centre: Array,
    has_start: bool,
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
    """Write a local minimum to `centre`, and return its status, as `batched.flat` defines it.

    If `has_start`, the descent begins at the point that `centre` holds.
    """
    weights = rows[WEIGHTS]
    is_on_line = len(centre) == 1
    # If a problem is two rows of equal weight, every point between them is a median. By convention,
    # the midpoint is returned.
    is_pair = weights[0] == weights[1] == 0.5
    if is_partial(rows):
        is_pair &= rows[ABSENT_SQUARES, 0] + rows[ABSENT_SQUARES, 1] == 0
    if not (is_on_line or is_pair):
        if not has_start:
            first_guess(points, weights, n, layout, centre, work)
        first = WARM_STEPS if has_start else 0
        return _descend(
            points, n, centre, first, tol, layout, roots, offsets, rows, work, vectors, row, matrix
        )
    status = BETWEEN
    if is_on_line:
        lower, upper = weighted_median(points[0], weights, n)
        centre[0] = (lower + upper) / 2
        for i in range(n - 1, -1, -1):
            if lower == upper == points[0, i]:
                status = i
    else:
        for k in range(len(centre)):
            centre[k] = points[k, 0]
        _residuals(points, n, centre, layout, roots, offsets, rows, work, vectors[0])
        for k in range(len(matrix)):
            vectors[0, k] = offsets[k, 1] / 2
        move(centre, vectors[0], layout, roots)
    weiszfeld_sum = _residuals(points, n, centre, layout, roots, offsets, rows, work, vectors[0])
    # If the problem is two distinct rows whose squared distance underflows to 0, leave it to the
    # general solver, which refuses it.
    is_resolved = is_on_line or rows[RADII, 0] > 0 or rows[RADII, 1] == 0
    if math.isnan(weiszfeld_sum) or not is_resolved:
        return UNCERTIFIED
    return status
