"""The test that groups share a median, by how far their scores are from cancelling.

A row's score ψ is the unit vector towards it from the pooled median. With a sign ε for each
independent unit, group g has

    T_g = Σ_{i in g} εᵢ wᵢ ψᵢ − A_g A⁻¹ Σᵢ εᵢ wᵢ ψᵢ,

where A_g is the Hessian of the group's part of the objective, and A is the sum of those. The
second term is what a refit of the pooled median would absorb. The statistic is Σ_g |T_g|² /
W_g, for the groups' weights W_g, and its null law comes from random signs (Hemerik, Goeman and
Finos, 2020). On a line this is Mood's (1950) test, made to allow for unequal spreads.
"""

import functools
import math
from collections.abc import Sequence

import numpy as np

from geomstats_prodmed._arrays import TINY, Array
from geomstats_prodmed._quantiles import quantile_bounds
from geomstats_prodmed.batch.segments import Groups
from geomstats_prodmed.comparisons.design import directions
from geomstats_prodmed.geometry.product import NormalChart, Point
from geomstats_prodmed.inference import allowances
from geomstats_prodmed.inference.sign_flips import TIE
from geomstats_prodmed.inference.tests import SignFlips
from geomstats_prodmed.inputs.sample import Chunk, MemorySample
from geomstats_prodmed.solver.implicit import density_window
from geomstats_prodmed.solver.objective import residuals_at
from geomstats_prodmed.solver.ties import are_heavy

#: Above this dimension, the rows' directions are nearly orthogonal, and a group's Hessian is taken
#: to be a multiple of the identity.
_DENSE_DIM = 256

#: The Hessian of a group's mean distance from a point weights each row by 1 / distance, so one very
#: near row could dominate it. This share of the rows, the nearest, are therefore treated as if they
#: lay at the distance of the farthest of them, in no particular direction.
_SMOOTHED = 0.1

#: The test of equal medians whitens the rows' scores, their directions from the pooled median, only
#: if there are at least this many independent rows, clusters or subjects per dimension. With fewer,
#: the scores' covariance is poorly estimated.
_PER_DIMENSION = 10

#: The groups' sums of scores under random signs are computed in batches of at most this many
#: numbers, to bound the memory.
_BLOCK_FLOATS = 2**22


def _group_jacobian(group: MemorySample, chart: NormalChart, factor_weights: Array) -> Array:
    """Return the smoothed Hessian of a group's mean distance from the chart's point.

    Its shape is [dim, dim]. In very many dimensions it is taken to be a multiple of the identity,
    and only that multiple is returned, shape=[1, 1].
    """
    product = group.product
    radii = group.values(lambda chunk: residuals_at(chart, factor_weights, chunk).radii[None])
    low, high = density_window(group)
    level = _SMOOTHED if product.dim > 1 else high - low
    tied = group.weights @ (radii[0] == 0)
    ball = max(quantile_bounds(radii, group.weights, tied + (1 - tied) * level)[1, 0], TINY**0.5)

    def hessian(chunk: Chunk) -> Array:
        rows = residuals_at(chart, factor_weights, chunk)
        weiszfeld_weights = chunk.weights / np.maximum(rows.radii, ball)
        if product.dim > _DENSE_DIM:
            return np.array([[weiszfeld_weights.sum()]])
        units = np.sqrt(factor_weights)[product.owners, None] * rows.coords * rows.inverses
        matrix = (
            weiszfeld_weights.sum() * np.eye(product.dim)
            - units * (weiszfeld_weights * (rows.radii > ball)) @ units.T
        )
        for logs, block in zip(rows.logs, product.blocks, strict=True):
            if not logs.flat:
                matrix[block, block] -= logs.curvature_matrix(weiszfeld_weights)
        return matrix

    return group.reduce(hessian)


def statistics(
    groups: Groups, point: Point, factor_weights: Array, flips: SignFlips
) -> tuple[Array, bool]:
    """Return the test statistic, as observed and then for each flip, and whether ties are heavy.

    `point` is the pooled median.
    """
    scores, absorbed = _scored(groups, point, factor_weights)
    return flipped(groups, scores, flips, absorbed), absorbed is None


def marginal_statistics(
    groups: Groups, factors: list[Groups], point: Point, flips: SignFlips
) -> Array:
    """Return the test statistic under "marginal", from each factor's own scores side by side."""
    product = groups.sample.product
    count = len(groups.sizes)
    scores = np.zeros((product.dim, groups.sample.n))
    absorbed = np.zeros((count, product.dim, product.dim))
    for own, part, block in zip(factors, point, product.blocks, strict=True):
        scores[block, own.rows], shares = _scored(own, [part], np.ones(1))
        if shares is None:
            shares = np.bincount(own.codes, own.sample.weights)[:, None, None]
        identity = np.eye(own.sample.product.dim)
        absorbed[own.kept, block, block] = shares * identity if shares.shape[1] == 1 else shares
    return flipped(groups, scores, flips, absorbed)


def _scored(groups: Groups, point: Point, factor_weights: Array) -> tuple[Array, Array | None]:
    """Return the rows' scores, shape=[dim, n], and each group's share of the Hessian.

    A score is the unit vector towards a row from the pooled median `point`. A group's share is
    A_g A⁻¹, where A_g is the Hessian of its part of the objective and A is the sum of those. The
    shares are None if many rows tie on `point`.
    """
    sample = groups.sample
    masses = np.bincount(groups.codes, groups.sample.weights)
    chart = sample.product.chart(point)
    dim = sample.product.dim
    scores = directions(sample, chart, factor_weights)
    radii = sample.values(lambda chunk: residuals_at(chart, factor_weights, chunk).radii[None])[0]
    if are_heavy(sample, radii == 0):
        # Many rows equal the pooled median. As in a test with mid-ranks, they get the score 0, and
        # all scores are then centred. The ties hold that median in place, so no Hessians are needed
        # to allow for its estimation.
        scores *= radii > 0
        scores -= (scores @ sample.weights)[:, None]
        absorbed = None
    else:
        if dim == 1 and groups.sizes.min() < allowances.RAMPED_GROUP_ROWS:
            scores = scores * np.minimum(radii / _ramp_width(radii), 1)
        hessians = np.array(
            [_group_jacobian(groups[g], chart, factor_weights) for g in range(len(masses))]
        )
        hessians *= masses[:, None, None]
        absorbed = hessians @ np.linalg.pinv(hessians.sum(axis=0), hermitian=True)
    return scores, absorbed


def flipped(
    groups: Groups, scores: Array, flips: SignFlips, absorbed: Array | None = None
) -> Array:
    """Return the statistic of scores, shape=[dim, n], as observed and then for each flip.

    `absorbed` is A_g A⁻¹ for each group. By default that is the group's share of the weight.
    """
    masses = np.bincount(groups.codes, groups.sample.weights)
    dim = len(scores)
    absorbed = masses[:, None, None] if absorbed is None else absorbed
    scores = (scores * groups.sample.weights).T
    terms = [flips.terms(scores, rows) for rows in groups.members]
    precision = whitening([sums for _, sums in terms], len(np.unique(flips.bundles)))
    measure = functools.partial(
        _squared_imbalances, masses, absorbed, precision, TIE * np.abs(scores).max(axis=0)
    )
    found = [measure(np.array([scores[rows].sum(axis=0)[None] for rows in groups.members]))]
    step = max(_BLOCK_FLOATS // (len(masses) * dim), 1)
    for start in range(0, len(flips.signs), step):
        signs = flips.signs[start : start + step]
        found.append(measure(np.array([signs[:, own] @ sums for own, sums in terms])))
    return np.concatenate(found)


def _ramp_width(radii: Array) -> float:
    """Return the distance from the pooled median within which scores grow linearly.

    In one dimension a row's score is ±1, by its side of the median. For the √n nearest rows it is
    instead proportional to the distance, and `radii` are all rows' distances. With only ±1, a
    group's observed sum of scores would move in steps twice as long as its sums under random signs.
    In small groups, some p-values would then be far too small and others too large.
    """
    count = min(math.isqrt(len(radii)) + 1, len(radii) - 1)
    return float(max(np.partition(radii, count)[count], TINY))


def whitening(terms: Sequence[Array], n_units: int) -> Array | None:
    """Return the inverse covariance of the units' scores, or None if the units are too few.

    `terms` holds each group's sums by unit, shape=[m, dim].
    """
    if n_units < _PER_DIMENSION * terms[0].shape[1]:
        return None
    # Flipping signs does not change the scores' covariance about 0. So whitening by it keeps the
    # test valid, and gains power.
    return np.linalg.pinv(np.sum([sums.T @ sums for sums in terms], axis=0), TIE, hermitian=True)


def _squared_imbalances(
    masses: Array, absorbed: Array, precision: Array | None, noise: Array, sums: Array
) -> Array:
    """Return the test statistic Σ_g |T_g|² / W_g for each of m patterns of signs.

    `sums` holds each group's sum of scores, shape=[G, m, dim], and `masses` the groups' weights
    W_g. T_g is a group's sum less the part of all groups' total that refitting the pooled median
    would remove. The matrices `absorbed` give that part: they are the groups' shares A_g A⁻¹ of the
    objective's Hessian A. Entries of T_g within `noise` are rounding, and count as 0. Lengths are
    measured by the inverse covariance `precision`, unless it is None.
    """
    total = sums.sum(axis=0)
    taken = absorbed * total if absorbed.shape[1] == 1 else total @ absorbed.swapaxes(1, 2)
    remainders = sums - taken
    remainders *= (np.abs(remainders) > noise) / np.sqrt(masses)[:, None, None]
    return ((remainders if precision is None else remainders @ precision) * remainders).sum(
        axis=(0, 2)
    )
