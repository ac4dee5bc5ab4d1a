"""The compiled log, exp and start of flat, spherical and projective factors.

A factor is a row of `layout`: its first column and coordinate, its dimension, kind and number.
"""

import math

import numba
import numpy as np

from geomstats_prodmed._arrays import EPS, Array

KINDS = {"flat": 0, "sphere": 1, "projective": 2}
FLAT, SPHERE, PROJECTIVE = KINDS.values()

#: The series of arctan(x) / x in x², last term first, to rounding for |x| ≤ tan(π/8).
_TERMS = 20
_ARCTAN = np.array([(-1.0) ** k / (2 * k + 1) for k in range(_TERMS - 1, -1, -1)])
_EIGHTH = math.tan(math.pi / 8)

# Sums may be reordered, so that they vectorise. NaN and infinity keep their meaning.
OPTIONS = {"nogil": True, "error_model": "numpy", "fastmath": {"reassoc", "contract"}}

# Inlined, since a call counts references to each of its arrays, which costs as much as the work.
inlined = numba.njit(inline="always", **OPTIONS)

# These allocate nothing, so they need not count references at all.
helper = numba.njit(_nrt=False, **OPTIONS)


@inlined
def _angle(sine: float, cosine: float) -> float:
    """Return arctan2 for sine ≥ 0. Unlike the library's, this vectorises."""
    size = abs(cosine)
    low = min(sine, size)
    high = max(sine, size)
    middle = low > _EIGHTH * high
    x = (low - high if middle else low) / (low + high if middle else high)
    # Odd and even terms apart, so that neither waits for the other.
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
    """Write the logs in the axes of `SphereFrame`, and 1 - θ cot θ to a row of `work`."""
    column = factor[0]
    first = factor[1]
    dim = factor[2]
    kind = factor[3]
    signs = work[0]
    along = work[1]
    heights = work[2]
    sines = work[3]
    pole = math.copysign(1.0, centre[column])
    for i in range(n):
        signs[i], along[i], sines[i] = 1.0, 0.0, 0.0
    if kind == PROJECTIVE:
        for k in range(column, column + dim + 1):
            entry = centre[k]
            for i in range(n):
                along[i] += entry * points[k, i]
        for i in range(n):
            signs[i], along[i] = math.copysign(1.0, along[i]), 0.0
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
    across = work[4 + factor[4]]
    for i in range(n):
        sine = math.sqrt(sines[i])
        cosine = 1 + along[i]
        # NaN at the antipode, which leaves the problem to the general solver.
        ratio = 1.0 if sine == 0 and cosine > 0 else _angle(sine, cosine) / sine
        sines[i], across[i] = root * ratio, 1 - ratio * cosine
    for k in range(first, first + dim):
        for i in range(n):
            offsets[k, i] *= sines[i]


@helper
def move(centre: Array, step: Array, layout: Array, roots: Array) -> None:
    """Apply exp to a step in weighted coordinates."""
    for j in range(len(layout)):
        column = layout[j, 0]
        first = layout[j, 1]
        dim = layout[j, 2]
        inverse = 1 / roots[j]
        if layout[j, 3] == FLAT:
            for k in range(dim):
                centre[column + k] += step[first + k] * inverse
            continue
        square = height = 0.0
        for k in range(dim):
            square += (step[first + k] * inverse) ** 2
            height += step[first + k] * inverse * centre[column + 1 + k]
        if square == 0:
            continue
        angle = math.sqrt(square)
        # The tangent, since the end is scaled to length 1 anyway.
        ratio = 1 + square / 3 if square * square < EPS else math.sin(angle) / angle
        cosine = 1.0 if square * square < EPS else math.cos(angle)
        shrunk = cosine - ratio * height / (1 + abs(centre[column]))
        centre[column] = cosine * centre[column] - ratio * height * math.copysign(
            1.0, centre[column]
        )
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
    """Take the mean. On a sphere, take that of the rows near the most central of three."""
    cosines = work[0]
    signed = work[1]
    for j in range(len(layout)):
        column = layout[j, 0]
        dim = layout[j, 2]
        kind = layout[j, 3]
        anchor = 0
        if kind == FLAT:
            # From a row, so that a constant coordinate stays exact.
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
        mass = size = moved = 0.0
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
    """Write what rounding the centre amounts to in each coordinate, and return the most."""
    largest = 0.0
    for j in range(len(layout)):
        for k in range(layout[j, 2]):
            size = abs(centre[layout[j, 0] + k]) if layout[j, 3] == FLAT else 1.0
            out[layout[j, 1] + k] = EPS * size * roots[j]
            largest = max(largest, EPS * size * roots[j])
    return largest
