"""The compiled loop over problems, which are read where they lie, in their own type."""

import numpy as np

from geomstats_prodmed._arrays import Array
from geomstats_prodmed.factors.validation import LARGEST
from geomstats_prodmed.solver.batched.compiled.descent import (
    FLOORS,
    HAS,
    is_global,
    solve_one,
    sum_squares,
    weighted_median,
)
from geomstats_prodmed.solver.batched.compiled.geometry import FLAT, helper
from geomstats_prodmed.solver.batched.flat import UNCERTIFIED

#: Rows are filled up to a multiple of this with copies of weight 0, so that loops need no tail.
_LANES = 4
#: A run that begins within this share of its length after the last one has a similar median.
_OVERLAP = 0.1


@helper
def _mark_absent(
    points: Array, n: int, layout: Array, floors: Array, rows: Array, counts: Array
) -> None:
    """Flag the factors that each row has, and fill the others in. One that all lack is constant."""
    for i in range(n):
        rows[FLOORS, i] = 0.0
    for j in range(len(layout)):
        first = layout[j, 0]
        has = rows[HAS + j]
        donor = -1
        last = first + layout[j, 2] + (layout[j, 3] != FLAT)
        for i in range(n):
            has[i] = 1.0
        for k in range(first, last):
            for i in range(n):
                has[i] = has[i] if points[k, i] == points[k, i] else 0.0
        counts[1 + j] = 0
        for i in range(n):
            donor = i if has[i] else donor
            counts[1 + j] += has[i] * rows[0, i] > 0
        for k in range(first, last):
            entry = points[k, donor] if donor >= 0 else 1.0 * (k == first)
            for i in range(n):
                points[k, i] = points[k, i] if has[i] else entry
        for i in range(n):
            has[i] = has[i] if donor >= 0 else 1.0
            rows[FLOORS, i] += 0.0 if has[i] else floors[j]


@helper
def _spread(offsets: Array, rows: Array, n: int, factor: Array, work: Array) -> tuple[float, float]:
    """Return the lower and upper median of one factor's squared distances."""
    sum_squares(offsets, n, factor[1], factor[1] + factor[2], work[0])
    if len(rows) == FLOORS:
        return weighted_median(work[0], rows[0], n)
    has = rows[HAS + factor[4]]
    shares = work[1]
    total = 0.0
    for i in range(n):
        total += rows[0, i] * has[i]
    for i in range(n):
        shares[i] = rows[0, i] * has[i] / total
        work[0, i] = work[0, i] if has[i] else np.inf
    return weighted_median(work[0], shares, n)


def solve_all(
    data: Array,
    mask: Array,
    weights: Array,
    starts: Array,
    sizes: Array,
    omit: bool,
    layout: Array,
    roots: Array,
    floors: Array,
    tol: float,
    medians: Array,
    warm: bool,
    spreads: Array,
    verdicts: Array,
    doubts: Array,
    counts: Array,
) -> None:
    """Solve the problems `data[b, starts[b] : starts[b] + sizes[b]]`, whose rows may be invalid.

    Unless `floors`, shape=[B, K], is empty, it holds the squared distances of absent factors.
    Writes `medians`, shape=[B, width]; `spreads`, shape=[2, B, K], unless that is empty; the
    verdicts; whether a compact factor leaves doubt; and the rows in all and with each factor.
    It returns nothing, since making Python objects would turn Ctrl-C into a `SystemError`.
    """
    width = data.shape[2]
    count = len(layout)
    partial = floors.size > 0
    dim = layout[-1, 1] + layout[-1, 2]
    room = sizes.max() + _LANES
    points = np.empty((width, room))
    offsets = np.empty((dim, room))
    rows = np.empty((HAS + count if partial else FLOORS, room))
    work = np.empty((4 + count, room))
    vectors = np.empty((5, dim))
    row = np.empty(width)
    matrix = np.empty((dim, dim))
    own = rows[0]
    masked = mask.size > 0
    places = np.empty(room, np.int64)
    for b in range(len(starts)):
        n = 0
        heaviest = 0.0
        valid = True
        for i in range(starts[b], starts[b] + sizes[b]):
            weight = float(weights[b, i])
            gap = False
            fits = 0 <= weight < np.inf
            for k in range(width):
                value = float(data[b, i, k])
                points[k, n] = value
                gap |= value != value
                fits &= abs(value) < LARGEST
            for k in range(width if masked else 0):
                gap |= mask[b, i, k]
                points[k, n] = np.nan if mask[b, i, k] else points[k, n]
            if gap and partial:
                fits = 0 <= weight < np.inf
                for j in range(count):
                    absent = False
                    bounded = True
                    for k in range(layout[j, 0], layout[j + 1, 0] if j + 1 < count else width):
                        absent |= points[k, n] != points[k, n]
                        bounded &= abs(points[k, n]) < LARGEST
                    gap = gap and absent
                    fits = fits and (bounded or absent)
            gap |= weight != weight
            counted = weight != 0 and not (gap and omit)
            valid &= (fits and not gap) or not counted
            own[n], places[n] = weight, i - starts[b]
            heaviest = max(heaviest, weight if counted else 0.0)
            n += counted
        for j in range(1 + count):
            counts[b, j] = n
        if not (n and valid):
            continue
        total = 0.0
        for i in range(n):
            own[i] /= heaviest
            total += own[i]
        for i in range(n):
            own[i] /= total
        while n % _LANES:
            for k in range(width):
                points[k, n] = points[k, 0]
            own[n], places[n] = 0.0, places[0]
            n += 1
        # A window starts at the last one's median, unless a coordinate may be constant.
        follows = b > 0 and not warm and 0 < starts[b] - starts[b - 1] <= sizes[b] * _OVERLAP
        if partial:
            _mark_absent(points, n, layout, floors[b], rows, counts[b])
            for j in range(count if follows else 0):
                follows &= counts[b - 1, 1 + j] > 0
        for k in range(width if follows else 0):
            follows &= verdicts[b - 1] != UNCERTIFIED and points[k, 0] != points[k, 1]
            medians[b, k] = medians[b - 1, k]
        verdict = solve_one(
            points,
            n,
            medians[b],
            warm or follows,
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
        verdicts[b] = places[verdict] if verdict >= 0 else verdict
        for j in range(0 if verdict == UNCERTIFIED else count):
            if layout[j, 3] != FLAT:
                doubts[b] |= not is_global(offsets, rows, n, layout, j, roots[b, j], work)
            if spreads.size:
                lower, upper = _spread(offsets, rows, n, layout[j], work)
                spreads[0, b, j] = np.sqrt(lower) / roots[b, j]
                spreads[1, b, j] = np.sqrt(upper) / roots[b, j]
