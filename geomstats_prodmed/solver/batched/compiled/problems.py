"""The compiled loop over problems. It reads the caller's array in place, whatever its type.

The arrays that are handed down are described in `descent`. A value is NaN exactly if it differs
from itself, and that test is used here because it vectorises.
"""

import numpy as np

from geomstats_prodmed._arrays import Array
from geomstats_prodmed.factors.validation import LARGEST
from geomstats_prodmed.solver.batched.compiled.descent import (
    ABSENT_SQUARES,
    PRESENT,
    WEIGHTS,
    is_global,
    is_partial,
    solve_one,
    sum_squares,
    weighted_median,
)
from geomstats_prodmed.solver.batched.compiled.geometry import (
    COLUMN,
    CURVATURES,
    DIM,
    FIRST,
    FLAT,
    KIND,
    NUMBER,
    helper,
)
from geomstats_prodmed.solver.batched.flat import UNCERTIFIED

#: A problem is padded with rows of weight 0 up to a multiple of this, so that the vectorised loops
#: have no remainder.
_LANES = 4

#: A window starts its descent at the previous window's median if the two windows are offset by at
#: most this share of the window's length.
_OVERLAP = 0.1


@helper
def _mark_absent(
    points: Array, n: int, layout: Array, absent_squares: Array, rows: Array, counts: Array
) -> None:
    """Flag the factors that each row lacks, and overwrite their NaN by a valid point.

    `layout` is a table of each factor's position, dimension and geometry. `points` holds the n data
    rows. `rows[PRESENT + j]` receives 1 for those that have factor j, and `counts[1 + j]` their
    number. `absent_squares`, shape=[K], is what each missing factor adds to a row's squared
    distance, and `rows[ABSENT_SQUARES]` receives each row's total. A factor that all rows lack is
    set to one fixed point and marked as present, so that it adds no distance.
    """
    for i in range(n):
        rows[ABSENT_SQUARES, i] = 0.0
    for j in range(len(layout)):
        first = layout[j, COLUMN]
        last = first + layout[j, DIM] + (layout[j, KIND] != FLAT)
        present = rows[PRESENT + j]
        for i in range(n):
            present[i] = 1.0
        for k in range(first, last):
            for i in range(n):
                present[i] = present[i] if points[k, i] == points[k, i] else 0.0
        # The donor is a row that has the factor, and lends its value to those that lack it.
        donor = -1
        counts[1 + j] = 0
        for i in range(n):
            donor = i if present[i] else donor
            counts[1 + j] += present[i] * rows[WEIGHTS, i] > 0
        for k in range(first, last):
            entry = points[k, donor] if donor >= 0 else 1.0 * (k == first)
            for i in range(n):
                points[k, i] = points[k, i] if present[i] else entry
        for i in range(n):
            present[i] = present[i] if donor >= 0 else 1.0
            rows[ABSENT_SQUARES, i] += 0.0 if present[i] else absent_squares[j]


@helper
def _spread(offsets: Array, rows: Array, n: int, factor: Array, work: Array) -> tuple[float, float]:
    """Return the lower and upper median of the rows' squared distances in one factor.

    `offsets` holds the n rows' logs at the problem's median, and `factor` says which of their
    coordinates belong to the factor. `rows` holds the row weights, which the medians use, and flags
    the rows that lack the factor, which are left out. `work` is scratch space.
    """
    squares = work[0]
    sum_squares(offsets, n, factor[FIRST], factor[FIRST] + factor[DIM], squares)
    if not is_partial(rows):
        return weighted_median(squares, rows[WEIGHTS], n)
    present = rows[PRESENT + factor[NUMBER]]
    shares = work[1]
    total = 0.0
    for i in range(n):
        total += rows[WEIGHTS, i] * present[i]
    for i in range(n):
        shares[i] = rows[WEIGHTS, i] * present[i] / total
        squares[i] = squares[i] if present[i] else np.inf
    return weighted_median(squares, shares, n)


def solve_all(
    data: Array,
    mask: Array,
    weights: Array,
    starts: Array,
    sizes: Array,
    omit: bool,
    layout: Array,
    roots: Array,
    absent_squares: Array,
    tol: float,
    medians: Array,
    has_starts: bool,
    spreads: Array,
    statuses: Array,
    doubts: Array,
    counts: Array,
) -> None:
    """Solve the B problems `data[b, starts[b] : starts[b] + sizes[b]]`.

    The results are written to the last arguments. Nothing is returned, since making Python objects
    would turn Ctrl-C into a `SystemError`. A problem with an invalid row keeps the status that it
    came with.

    Parameters
    ----------
    data : array, shape=[B, n, width]
    mask : array of bool, shape=[B, n, width], or empty
        Flags further missing values, beside NaN.
    weights : array, shape=[B, n]
    starts, sizes : arrays of int, shape=[B]
    omit : bool
        Whether missing rows are dropped. Otherwise they make their problem invalid.
    layout : array of int, shape=[K, 5]
    roots : array, shape=[B, K]
    absent_squares : array, shape=[B, K], or empty
        What each absent factor adds to a row's r². If this is empty, a row with a gap is missing.
    tol : float
    medians : array, shape=[B, width]
        Receives the medians. If `has_starts`, it holds the starts.
    has_starts : bool
    spreads : array, shape=[2, B, K], or empty
        Receives the lower and upper median of each factor's distances.
    statuses : array of int, shape=[B]
    doubts : array of bool, shape=[B]
        Set where a compact factor could hold a lower minimum.
    counts : array of int, shape=[B, 1 + K]
        Receives the number of rows that counted: in all, and in each factor.
    """
    width = data.shape[2]
    n_factors = len(layout)
    keeps_partial_rows = absent_squares.size > 0
    dim = layout[-1, FIRST] + layout[-1, DIM]
    room = sizes.max() + _LANES
    points = np.empty((width, room))
    offsets = np.empty((dim, room))
    rows = np.empty((PRESENT + n_factors if keeps_partial_rows else ABSENT_SQUARES, room))
    work = np.empty((CURVATURES + n_factors, room))
    vectors = np.empty((5, dim))
    row = np.empty(width)
    matrix = np.empty((dim, dim))
    row_weights = rows[WEIGHTS]
    is_masked = mask.size > 0
    row_numbers = np.empty(room, np.int64)
    for b in range(len(starts)):
        # Copy the problem's rows to `points`. A row of weight 0, or one that is dropped for missing
        # values, does not advance the row count `n`, so the next row overwrites it.
        n = 0
        heaviest = 0.0
        is_valid = True
        for i in range(starts[b], starts[b] + sizes[b]):
            weight = float(weights[b, i])
            is_missing = False
            is_in_range = 0 <= weight < np.inf
            for k in range(width):
                value = float(data[b, i, k])
                points[k, n] = value
                is_missing |= value != value
                is_in_range &= abs(value) < LARGEST
            if is_masked:
                for k in range(width):
                    is_missing |= mask[b, i, k]
                    points[k, n] = np.nan if mask[b, i, k] else points[k, n]
            if is_missing and keeps_partial_rows:
                # Where rows may lack factors, a row with NaN counts as missing only if it lacks
                # every factor.
                is_in_range = 0 <= weight < np.inf
                for j in range(n_factors):
                    is_absent = False
                    is_bounded = True
                    end = layout[j + 1, COLUMN] if j + 1 < n_factors else width
                    for k in range(layout[j, COLUMN], end):
                        is_absent |= points[k, n] != points[k, n]
                        is_bounded &= abs(points[k, n]) < LARGEST
                    is_missing = is_missing and is_absent
                    is_in_range = is_in_range and (is_bounded or is_absent)
            is_missing |= weight != weight
            is_counted = weight != 0 and not (is_missing and omit)
            is_valid &= (is_in_range and not is_missing) or not is_counted
            row_weights[n] = weight
            row_numbers[n] = i - starts[b]
            heaviest = max(heaviest, weight if is_counted else 0.0)
            n += is_counted
        for j in range(1 + n_factors):
            counts[b, j] = n
        if not (n and is_valid):
            continue

        # Dividing by the heaviest weight first keeps the sum from overflowing.
        total = 0.0
        for i in range(n):
            row_weights[i] /= heaviest
            total += row_weights[i]
        for i in range(n):
            row_weights[i] /= total
        for _ in range(-n % _LANES):
            for k in range(width):
                points[k, n] = points[k, 0]
            row_weights[n] = 0.0
            row_numbers[n] = row_numbers[0]
            n += 1

        # Start from the previous window's median if the two windows nearly coincide. The exception
        # is a window whose first two rows agree in a coordinate. That coordinate may be constant,
        # and only a start computed from the window's own rows keeps it exact.
        follows = b > 0 and not has_starts and 0 < starts[b] - starts[b - 1] <= sizes[b] * _OVERLAP
        if keeps_partial_rows:
            _mark_absent(points, n, layout, absent_squares[b], rows, counts[b])
            if follows:
                for j in range(n_factors):
                    follows &= counts[b - 1, 1 + j] > 0
        if follows:
            for k in range(width):
                follows &= statuses[b - 1] != UNCERTIFIED and points[k, 0] != points[k, 1]
                medians[b, k] = medians[b - 1, k]
        status = solve_one(
            points,
            n,
            medians[b],
            has_starts or follows,
            tol,
            layout,
            roots[b],
            offsets,
            rows,
            work,
            vectors,
            row,
            matrix,
        )
        statuses[b] = row_numbers[status] if status >= 0 else status
        if status == UNCERTIFIED:
            continue
        for j in range(n_factors):
            if layout[j, KIND] != FLAT:
                doubts[b] |= not is_global(offsets, rows, n, layout, j, roots[b, j], work)
            if spreads.size:
                lower, upper = _spread(offsets, rows, n, layout[j], work)
                spreads[0, b, j] = np.sqrt(lower) / roots[b, j]
                spreads[1, b, j] = np.sqrt(upper) / roots[b, j]
