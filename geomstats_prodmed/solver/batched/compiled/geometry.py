"""The compiled log, exp and start of flat, spherical and projective factors.

Each factor is one line of the integer array `layout`, with the entries `COLUMN` to `NUMBER`
below. The other arrays are described in `descent`.
"""

import math

import numba
import numpy as np

from geomstats_prodmed._arrays import EPS, Array

#: `layout[j, COLUMN]` is the index at which factor j starts in a point of the product.
COLUMN = 0
#: `layout[j, FIRST]` is the index at which factor j starts in a tangent vector.
FIRST = 1
#: `layout[j, DIM]` is the dimension of factor j.
DIM = 2
#: `layout[j, KIND]` is the geometry of factor j: `FLAT`, `SPHERE` or `PROJECTIVE`.
KIND = 3
#: `layout[j, NUMBER]` is the factor's number j itself, for functions that are given only
#: `layout[j]`.
NUMBER = 4

FLAT = 0
SPHERE = 1
PROJECTIVE = 2
KINDS = {"flat": FLAT, "sphere": SPHERE, "projective": PROJECTIVE}

#: `work[CURVATURES + j]` holds the Hessian's curvature term 1 - θ cot θ for each data row, where θ
#: is the row's angle from the current iterate in factor j.
CURVATURES = 4

#: This many terms of arctan's Taylor series give full double precision for arguments up to
#: tan(π / 8).
_TERMS = 20

#: The coefficients of arctan(x) / x as a series in x², from the last term to the first.
_ARCTAN = np.array([(-1.0) ** k / (2 * k + 1) for k in range(_TERMS - 1, -1, -1)])

#: Arguments of arctan above this are brought into the range of its Taylor series by
#: arctan(x) = π / 4 + arctan((x - 1) / (x + 1)).
_EIGHTH = math.tan(math.pi / 8)

#: numba's options. Sums may be reordered, so that they vectorise, but NaN and infinity keep their
#: meaning.
OPTIONS = {"nogil": True, "error_model": "numpy", "fastmath": {"reassoc", "contract"}}

#: The numba decorator that inlines tiny functions. A real call would update the reference count of
#: each array argument, which costs as much as such a function's work.
inlined = numba.njit(inline="always", **OPTIONS)

#: The numba decorator for functions that allocate no arrays. It turns off reference counting, which
#: they do not need.
helper = numba.njit(_nrt=False, **OPTIONS)


@inlined
def _angle(sine: float, cosine: float) -> float:
    """Return arctan2(sine, cosine) for sine ≥ 0. Unlike `math.atan2`, this vectorises."""
    size = abs(cosine)
    low = min(sine, size)
    high = max(sine, size)
    middle = low > _EIGHTH * high
    x = (low - high if middle else low) / (low + high if middle else high)
    # The odd and even terms of arctan's Taylor series are summed separately, so that the processor
    # can work on both at once.
    square = x * x
    odd = 0.0
    even = 0.0
    fourth = square * square
    for k in range(_TERMS // 2):
        odd = odd * fourth + _ARCTAN[2 * k]
        even = even * fourth + _ARCTAN[2 * k + 1]
    angle = x * (even + square * odd) + (math.pi / 4 if middle else 0.0)
    angle = math.pi / 2 - angle if sine > size else angle
    return math.pi - angle if cosine < 0 else angle


@helper
def sphere_logs(
    points: Array, n: int, centre: Array, factor: Array, root: float, offsets: Array, work: Array
) -> None:
    """Write a sphere's logs, times `root`, to `offsets`, and its `CURVATURES` to `work`.

    The coordinates are those of `SphereFrame`, whose axes come from a Householder reflection.
    """
    column = factor[COLUMN]
    first = factor[FIRST]
    dim = factor[DIM]
    signs = work[0]
    # `along` will hold cos θ - 1, for each row's angle θ from `centre`. It is summed from the
    # differences row - centre, so that small angles keep their precision.
    along = work[1]
    heights = work[2]
    sines = work[3]
    pole = math.copysign(1.0, centre[column])
    for i in range(n):
        signs[i] = 1.0
        along[i] = 0.0
        sines[i] = 0.0
    if factor[KIND] == PROJECTIVE:
        # In a projective space, a row v and -v are one point. Take the sign that is nearer to
        # `centre`.
        for k in range(column, column + dim + 1):
            entry = centre[k]
            for i in range(n):
                along[i] += entry * points[k, i]
        for i in range(n):
            signs[i] = math.copysign(1.0, along[i])
            along[i] = 0.0
    for k in range(column, column + dim + 1):
        entry = centre[k]
        for i in range(n):
            along[i] += entry * (signs[i] * points[k, i] - entry)
    entry = centre[column]
    inverse = 1 / (1 + abs(centre[column]))
    for i in range(n):
        heights[i] = (along[i] + pole * (signs[i] * points[column, i] - entry)) * inverse
    for k in range(dim):
        entry = centre[column + 1 + k]
        for i in range(n):
            offset = (signs[i] * points[column + 1 + k, i] - entry) - entry * heights[i]
            offsets[first + k, i] = offset
            sines[i] += offset * offset
    curvatures = work[CURVATURES + factor[NUMBER]]
    for i in range(n):
        sine = math.sqrt(sines[i])
        cosine = 1 + along[i]
        # At the antipode of `centre` the log is undefined. The ratio θ / sin θ is then not finite,
        # which leaves the problem to the general solver.
        ratio = 1.0 if sine == 0 and cosine > 0 else _angle(sine, cosine) / sine
        # From here on, `sines` holds θ / sin θ times the square root of the factor weight. That
        # scales a row's projection on the tangent space to its log in the weighted metric.
        sines[i] = root * ratio
        curvatures[i] = 1 - ratio * cosine
    for k in range(first, first + dim):
        for i in range(n):
            offsets[k, i] *= sines[i]


@helper
def move(centre: Array, step: Array, layout: Array, roots: Array) -> None:
    """Move `centre` in place by exp, along a step in weighted coordinates."""
    for j in range(len(layout)):
        column = layout[j, COLUMN]
        first = layout[j, FIRST]
        dim = layout[j, DIM]
        inverse = 1 / roots[j]
        if layout[j, KIND] == FLAT:
            for k in range(dim):
                centre[column + k] += step[first + k] * inverse
            continue
        square = 0.0
        height = 0.0
        for k in range(dim):
            square += (step[first + k] * inverse) ** 2
            height += step[first + k] * inverse * centre[column + 1 + k]
        if square == 0:
            continue
        angle = math.sqrt(square)
        if square * square < EPS:
            # The new point is cos θ · centre + (sin θ / θ) · step, for a step of length θ. If θ is
            # tiny, avoid sin and cos: divide both coefficients by cos θ, which gives 1 and
            # tan θ / θ ≈ 1 + θ² / 3. Normalising the new point undoes that division.
            ratio = 1 + square / 3
            cosine = 1.0
        else:
            ratio = math.sin(angle) / angle
            cosine = math.cos(angle)
        pole = math.copysign(1.0, centre[column])
        shrunk = cosine - ratio * height / (1 + abs(centre[column]))
        centre[column] = cosine * centre[column] - ratio * height * pole
        size = centre[column] ** 2
        for k in range(dim):
            entry = shrunk * centre[column + 1 + k] + ratio * step[first + k] * inverse
            centre[column + 1 + k] = entry
            size += entry * entry
        size = 1 / math.sqrt(size)
        for k in range(column, column + dim + 1):
            centre[k] *= size


@helper
def first_guess(
    points: Array, weights: Array, n: int, layout: Array, centre: Array, work: Array
) -> None:
    """Write a start to `centre`: the weighted mean of each flat factor.

    On a sphere, the most central of three rows is found first. The start is a mean in which the
    rows near that one count most.
    """
    cosines = work[0]
    signed = work[1]
    for j in range(len(layout)):
        column = layout[j, COLUMN]
        dim = layout[j, DIM]
        kind = layout[j, KIND]
        anchor = 0
        if kind == FLAT:
            # The mean is summed as an offset from a row, so that a constant coordinate stays exact.
            for k in range(column, column + dim):
                total = 0.0
                entry = points[k, 0]
                for i in range(n):
                    total += weights[i] * (points[k, i] - entry)
                centre[k] = entry + total
            continue
        best = -np.inf
        for row in (0, n // 3, 2 * n // 3):
            for i in range(n):
                cosines[i] = 0.0
            for k in range(column, column + dim + 1):
                entry = points[k, row]
                for i in range(n):
                    cosines[i] += entry * points[k, i]
            total = 0.0
            for i in range(n):
                total += weights[i] * (abs(cosines[i]) if kind == PROJECTIVE else cosines[i])
            if total > best:
                best = total
                anchor = row
                for i in range(n):
                    signed[i] = cosines[i]
        mass = 0.0
        size = 0.0
        moved = 0.0
        # The descent starts at a weighted mean of the rows. Two arrays are reused for that mean:
        # `cosines` for the rows' weights, and `signed` for the sign, 1 or -1, that each row is
        # multiplied by.
        for i in range(n):
            near = abs(signed[i]) if kind == PROJECTIVE else (1 + signed[i]) / 2
            cosines[i] = weights[i] * (near * near) ** 2
            signed[i] = math.copysign(1.0, signed[i]) if kind == PROJECTIVE else 1.0
            mass += cosines[i]
        for k in range(column, column + dim + 1):
            total = 0.0
            entry = points[k, anchor]
            for i in range(n):
                total += cosines[i] * (signed[i] * points[k, i] - entry)
            centre[k] = entry + total / mass
            size = size + centre[k] ** 2
            moved = moved + abs(total)
        for k in range(column, column + dim + 1):
            centre[k] /= math.sqrt(size) if moved else 1.0


@inlined
def rounding_errors(centre: Array, layout: Array, roots: Array, out: Array) -> float:
    """Write the centre's rounding error in each weighted coordinate. Return the largest."""
    largest = 0.0
    for j in range(len(layout)):
        for k in range(layout[j, DIM]):
            size = abs(centre[layout[j, COLUMN] + k]) if layout[j, KIND] == FLAT else 1.0
            out[layout[j, FIRST] + k] = EPS * size * roots[j]
            largest = max(largest, EPS * size * roots[j])
    return largest
