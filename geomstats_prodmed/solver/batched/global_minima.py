"""Whether a local minimum on a compact factor is the global one, for a block of problems.

By the inequality of Cauchy and Schwarz, the objective is at least Σⱼ Σᵢ aᵢⱼ dⱼ(x, xᵢ), with
equality at the minimum in hand. The *coefficient* aᵢⱼ is row i's weight times the cosine between
its direction and factor j. So it is enough to rule out lower points of each factor's own sum.

A point at the distance t from the minimum is at least |t - dᵢ| from a row at the distance dᵢ. That
bounds the factor's sum from below by a convex function of t. No lower point lies beyond the
distance at which this bound has risen, the *search radius*.

Within the search radius the sum is convex, unless that ball meets the cut locus of some rows, the
*far rows*. Across its cut locus, a row is reached by its second shortest geodesic. So each *trial*
takes some far rows by those geodesics and descends again, and the minima are compared. On a circle
the sum is piecewise linear, and shows exactly which rows need a trial.

For a circle beside flat factors, each choice of geodesics is a convex problem, so the comparison is
a proof. On axes, and beside curved factors, it is not. The manual promises a proof there, so a
problem that has far rows is left to a branch and bound: that of `cell_search` where it applies, and
otherwise the general solver's.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from geomstats_prodmed._arrays import TINY, Array
from geomstats_prodmed.factors.batched import BatchedMaps
from geomstats_prodmed.solver.batched import cell_search, flat
from geomstats_prodmed.solver.batched.rounds import CONVEX, Minima, Rounds, objectives

#: A local minimum is global if all rows lie within this share of the injectivity radius from it,
#: and the triangle inequality rules out a smaller objective beyond half of the injectivity radius.
_HEMISPHERE = 0.45

#: On rotations and projective spaces, the distance to a row is convex up to the row's cut locus.
#: The search for a smaller objective than a local minimum's can therefore cover a larger ball about
#: that minimum than on a sphere. The ball's radius is at most this share of the injectivity radius.
CONVEX_TO_CUT = 0.45

#: On a sphere, the distance to a row is concave well before the row's cut locus. Suppose that no
#: point beyond the distance R from a local minimum has a smaller objective. A row still counts as a
#: possible cause of another minimum if its cut locus comes within this multiple of R from the local
#: minimum.
SPHERE_MARGIN = 1.5

#: To show that a local minimum is global, one test checks that the sum of distances slopes upwards,
#: away from that minimum. The test covers points within this share of the injectivity radius. The
#: triangle inequality must rule out the points beyond.
_SLOPE_TEST_RANGE = 0.85

#: This many steps of bisection find the least distance from a local minimum beyond which a smaller
#: objective can be ruled out.
_HALVINGS = 7

#: If at most this many rows have their cut loci near a local minimum, a lower minimum is sought by
#: restarting the descent on the far side of every subset of those cut loci. Each further row
#: doubles the number of restarts.
_MOST_FAR_ROWS = 3

#: Nearby cut loci count as parallel if the cosine between their normals exceeds this, as for the
#: rows of one cluster. A point crosses parallel cut loci in a known order, so they need one restart
#: of the descent each, and not one for every subset.
_PARALLEL = 0.9

#: A problem whose search for the global minimum needs more restarts of the descent than this is
#: left to the general solver, which is then cheaper.
_MOST_TRIALS = 64

#: The check that local minima are global runs on batches of problems with about this many rows in
#: all. That bounds the memory of the restarted descents, each of which copies its problem's rows.
_PIECE_ROWS = 2**15

#: Each restart of the descent looks for a lower minimum across the cut loci of certain rows. It is
#: run to the end only if its first step goes at least this share of the way from the known local
#: minimum to each of those cut loci.
_CROSSING = 0.5

#: Two minima are the same point if their distances to the rows differ by less than this share of
#: the mean distance.
_SAME = 1e-5

#: Two minima tie if their objectives differ by less than this share.
_TIED = 1e-10

#: A function that takes some problems and a starting point for each, and returns their local
#: minima.
Descent = Callable[[Rounds, list[Array]], Minima]


class _CutLoci(NamedTuple):
    """The cut loci of one factor's rows, as seen from each problem's local minimum.

    Attributes
    ----------
    detours : array, shape=[B, width, n]
        The rows' logs along their second shortest geodesics.
    normals : array, shape=[B, width, n]
        The unit vectors from the minimum towards each row's cut locus.
    distances : array, shape=[B, n]
        Lower bounds on the distances from the minimum to the cut loci.
    is_bounded : array of bool, shape=[B]
        Whether a lower minimum is ruled out everywhere except across those nearby cut loci that
        `is_far` flags.
    is_far : array of bool, shape=[B, n]
        The rows so far from the minimum that their cut loci are near it. A lower minimum may lie
        across those cut loci.
    """

    detours: Array
    normals: Array
    distances: Array
    is_bounded: Array
    is_far: Array


def _coefficients(rounds: Rounds, offsets: list[Array], squares: Array) -> Array:
    """Return the coefficients aᵢⱼ of a lower bound on the objective, shape=[K, B, n].

    The bound at x is Σⱼ Σᵢ aᵢⱼ dⱼ(x, xᵢ), where xᵢ is row i and dⱼ the distance in factor j, in the
    weighted metric. It equals the objective at the local minimum. aᵢⱼ is row i's weight times the
    cosine of the angle between the row's log and factor j's tangent space.

    `rounds` holds the problems. `offsets` holds each factor's logs at the minima,
    shape=[B, width, n], and `squares` their squared lengths, shape=[K, B, n].
    """
    radii = np.sqrt(np.einsum("kbn,bk->bn", squares, rounds.roots**2))
    inverses = np.divide(1, radii, out=np.zeros_like(radii), where=radii > 0)
    terms = [rounds.counted(j) * inverses * root[:, None] for j, root in enumerate(rounds.roots.T)]
    coefficients = np.array(terms) * np.sqrt(squares)
    weights_on_minimum = rounds.weights * (radii == 0)
    if weights_on_minimum.any():
        # A row that coincides with the minimum has no direction, so any cosines with the factors
        # give a valid bound if their squares sum to 1. Let m be the weight of such rows, and gⱼ the
        # other rows' summed gradient in factor j. That factor gets the squared cosine |gⱼ|² / m²,
        # which cancels gⱼ, plus an equal share of what remains of 1.
        mass = weights_on_minimum.sum(axis=1)
        scores = [np.einsum("bdn,bn->bd", *pair) for pair in zip(offsets, terms, strict=True)]
        squared_scores = np.array([(score**2).sum(axis=1) for score in scores])
        spare = np.maximum(mass**2 - squared_scores.sum(axis=0), 0) / len(scores)
        cosines = np.sqrt(squared_scores + spare) / (mass + TINY)
        coefficients += weights_on_minimum * cosines[:, :, None]
    return coefficients


def _cut_loci(j: int, rounds: Rounds, point: Array, coords: Array, coefficients: Array) -> _CutLoci:
    """Locate the rows' cut loci in factor j, and flag those that may hide a lower point.

    A lower point has a smaller objective than the local minimum `point`. Such points are first
    confined to a ball about `point`, and a row is flagged if its cut locus is near that ball.

    `rounds` holds the problems. `coords`, shape=[B, width, n], holds the rows' logs at `point`.
    `coefficients`, shape=[B, n], multiply the rows' distances in this factor. Summed over rows and
    factors, in the weighted metric, those products are a lower bound on the objective.
    """
    factor = rounds.factors[j]
    is_counted = rounds.counted(j) > 0
    radius = factor.injectivity_radius
    angles = np.linalg.norm(coords, axis=1) * is_counted
    detours, third_lengths = factor.detours(point, rounds.embedded[j], coords)
    half_excesses = (np.linalg.norm(detours, axis=1) - angles) / 2
    to_cuts = np.where(is_counted & (angles > 0), half_excesses, np.inf)
    normals = (detours - coords) / (np.linalg.norm(detours - coords, axis=1, keepdims=True) + TINY)

    def bound_has_risen(t: Array | float) -> Array:
        changes = np.abs(np.reshape(t, (-1, 1)) - angles) - angles
        return np.einsum("bn,bn->b", coefficients, changes) > 0

    sines = np.sin(angles * np.pi / (2 * radius))
    allows_slope_test = factor.is_convex_to_cut & bound_has_risen(_SLOPE_TEST_RANGE * radius)

    def excludes_beyond(t: Array, by_slope: bool) -> Array:
        """Flag the problems that have no lower point beyond the distance t.

        That is so if the triangle inequality shows that the factor's sum of distances is higher at
        t than at the local minimum. With `by_slope`, it is also so if that sum slopes upwards at t,
        because the distances of the rows within t grow faster than all others fall.
        """
        is_inner = angles < np.minimum(t, (1 - _SLOPE_TEST_RANGE) * radius)[:, None]
        ratios = sines / np.sin(t * np.pi / (2 * radius))[:, None]
        least_slopes = np.where(is_inner, np.sqrt(1 - ratios**2), -1)
        slopes = np.einsum("bn,bn->b", coefficients, least_slopes)
        return (t > 0) & (bound_has_risen(t) | (by_slope & allows_slope_test & (slopes > 0)))

    if factor.is_convex_to_cut:
        margin = 1.0
        largest_radius = CONVEX_TO_CUT * radius
    else:
        margin = SPHERE_MARGIN
        largest_radius = CONVEX * radius
    convex_radii = np.minimum(to_cuts.min(axis=1) / margin, largest_radius)
    farthest = angles.max(axis=1)
    is_global = (farthest <= CONVEX * radius) | excludes_beyond(convex_radii, by_slope=True)
    is_global |= (farthest < _HEMISPHERE * radius) & bound_has_risen(radius / 2)

    # Find a search radius, beyond which no point is below the local minimum. With one factor, an
    # upward slope of the sum of distances can establish it. With several, this factor's sum is only
    # part of a lower bound on the objective, and its slope says nothing about other minima.
    is_alone = len(rounds.factors) == 1
    search_radii = np.full(len(to_cuts), largest_radius)
    is_bounded = excludes_beyond(search_radii, is_alone)
    if (is_bounded & ~is_global).any():
        too_small = convex_radii
        for _ in range(_HALVINGS):
            middle = (too_small + search_radii) / 2
            suffices = excludes_beyond(middle, is_alone)
            too_small = np.where(suffices, too_small, middle)
            search_radii = np.where(suffices, middle, search_radii)
    # Restarted descents try only the two shortest geodesics to each row. So the search is
    # incomplete if a third could become the shortest within the search radius.
    has_third = is_counted & (third_lengths - angles < 2 * search_radii[:, None])
    is_bounded &= ~has_third.any(axis=1)
    is_far = (to_cuts < margin * search_radii[:, None]) & ~is_global[:, None]
    return _CutLoci(detours, normals, to_cuts, is_global | is_bounded, is_far)


def _rows_before_low_arcs(angles: Array, coefficients: Array, radius: float) -> Array:
    """On a circle, flag the rows beyond whose antipodes an equal or lower minimum may lie.

    Let f be the sum of the distances to the rows, weighted by `coefficients`. Walk from the local
    minimum in each direction. For each arc on which f gets as low as at the minimum, flag the row
    whose antipode was passed last.

    `angles` are the rows' logs at the minimum. They, the `coefficients` and the flags have shape
    [B, n]. `radius` is half of the circumference.
    """
    flags = np.zeros(angles.shape, dtype=bool)
    at_minimum = np.einsum("bn,bn->b", coefficients, np.abs(angles))
    for ahead in (angles, -angles):
        # Follow the sum of distances half way round the circle from the minimum, to find where it
        # gets as low again. Its slope rises at each row that is passed, and falls at each antipode
        # of a row.
        places = np.where(ahead < 0, radius + ahead, ahead)
        kinks = np.where(ahead < 0, -coefficients, coefficients)
        order = np.argsort(places, axis=1)
        places = np.take_along_axis(places, order, axis=1)
        kinks = np.take_along_axis(kinks, order, axis=1)
        first_slope = -kinks.sum(axis=1, keepdims=True)
        arc_lengths = np.diff(places, append=radius)
        changes = arc_lengths * (first_slope + 2 * np.cumsum(kinks, axis=1))
        rises_at_ends = first_slope * places[:, :1] + np.cumsum(changes, axis=1)
        least_rises = np.minimum(rises_at_ends, rises_at_ends - changes)
        is_low = least_rises <= _SAME**2 * at_minimum[:, None]
        antipodes = np.where(kinks < 0, np.arange(places.shape[1]), -1)
        last_antipodes = np.maximum.accumulate(antipodes, axis=1)
        problems, arcs = np.nonzero(is_low & (last_antipodes >= 0) & (arc_lengths > 0))
        flags[problems, order[problems, last_antipodes[problems, arcs]]] = True
    return flags


def _trials(
    rounds: Rounds, cuts: dict[int, _CutLoci], coords: list[Array], coefficients: Array
) -> tuple[Array, Array, Array]:
    """List the trials, or restarts of the descent, that look for lower minima.

    Each trial assumes that a minimum lies across the cut loci of certain rows. `rounds` holds the
    problems, and `cuts` the rows' cut loci in each compact factor, by the factor's number. `coords`
    holds the rows' logs at the local minima, by factor. `coefficients`, shape=[K, B, n], multiply
    the rows' distances in each factor to give a lower bound on the objective.

    Returns
    -------
    problems : array of int, shape=[n_trials]
        The problem that each trial belongs to.
    crossed : array of bool, shape=[n_trials, n_compact, n]
        The rows whose cut loci each trial crosses, so that their second shortest geodesics count.
    is_covered : array of bool, shape=[B]
        Whether a problem's trials cover all places where a lower minimum could lie. The other
        problems need the general solver.
    """
    is_far = np.stack([cut.is_far for cut in cuts.values()], axis=1)
    is_bounded = np.array([cut.is_bounded for cut in cuts.values()])
    is_doubtful = ~is_bounded | is_far.any(axis=2).T
    n_far = is_far.sum(axis=(1, 2))
    by_subsets = is_bounded.all(axis=0) & (n_far <= _MOST_FAR_ROWS)
    is_covered = by_subsets.copy()
    problems = []
    crossed = []

    # First handle problems whose nearby cut loci all lie in one factor, but are too many to restart
    # the descent across every subset. On a circle, or if the cut loci are parallel, a point that
    # leaves the minimum crosses them in a known order. Each restart then crosses the cut loci in
    # that order, up to that of one row (its leader).
    for k, (j, cut) in enumerate(cuts.items()):
        factor = rounds.factors[j]
        chosen = np.flatnonzero(is_doubtful[k] & (is_doubtful.sum(axis=0) == 1) & ~by_subsets)
        if factor.dim == 1:
            leaders = _rows_before_low_arcs(
                coords[j][chosen, 0], coefficients[j][chosen], factor.injectivity_radius
            )
            may_cross = cut.distances < np.inf
            is_ordered = np.ones(len(chosen), dtype=bool)
        else:
            leaders = cut.is_far[chosen]
            may_cross = cut.is_far
            axes = cut.normals[chosen, :, leaders.argmax(axis=1)]
            is_parallel = np.abs(np.einsum("bd,bdn->bn", axes, cut.normals[chosen])) > _PARALLEL
            is_ordered = cut.is_bounded[chosen] & factor.is_convex_to_cut
            is_ordered &= (is_parallel | ~leaders).all(axis=1)
        is_ordered &= leaders.sum(axis=1) <= _MOST_TRIALS
        is_covered[chosen[is_ordered]] = True
        some, leader = np.nonzero(leaders & is_ordered[:, None])
        some = chosen[some]
        is_same_side = np.einsum("td,tdn->tn", cut.normals[some, :, leader], cut.normals[some]) > 0
        comes_first = cut.distances[some] <= cut.distances[some, leader][:, None]
        rows = np.zeros((len(some), *is_far.shape[1:]), dtype=bool)
        rows[:, k] = may_cross[some] & is_same_side & comes_first
        problems.append(some)
        crossed.append(rows)

    # If few rows have their cut loci near the minimum, each non-empty subset of those rows gets a
    # restart of the descent, across their cut loci. The bits of the subset's number say which rows
    # are in it.
    n_subsets = 2 ** (n_far * by_subsets)
    some, numbers = np.nonzero(np.arange(1, 2**_MOST_FAR_ROWS) < n_subsets[:, None])
    ranks = np.cumsum(is_far[some].reshape(len(some), is_far[0].size), axis=1) - 1
    bits = ((numbers[:, None] + 1) >> np.maximum(ranks, 0)) & 1
    problems.append(some)
    crossed.append(is_far[some] & bits.astype(bool).reshape(is_far[some].shape))
    return np.concatenate(problems), np.concatenate(crossed), is_covered


def _needs_branch_and_bound(factors: Sequence[BatchedMaps]) -> bool:
    """Tell whether a global minimum on these factors must be proved by branch and bound.

    That is so if the only compact factor is a projective plane, or a circle beside another curved
    factor. The documentation promises a proof there, and restarting the descent cannot give one.
    """
    compact = [factor for factor in factors if factor.injectivity_radius < np.inf]
    if len(compact) != 1:
        return False
    if compact[0].dim == 1:
        return sum(not factor.flat for factor in factors) > 1
    return compact[0].dim == 2 and compact[0].model == "projective"


def settle(rounds: Rounds, minima: Minima, descend: Descent) -> None:
    """Replace local minima by the global ones in place, or else mark them `UNCERTIFIED`."""
    compact = [j for j, factor in enumerate(rounds.factors) if factor.injectivity_radius < np.inf]
    is_wide = np.zeros(len(rounds.weights), dtype=bool)
    for j in compact:
        largest_squares = (minima.squares[j] * (rounds.counted(j) > 0)).max(axis=1)
        is_wide |= largest_squares > (CONVEX * rounds.factors[j].injectivity_radius) ** 2
    doubtful = np.flatnonzero(is_wide & (minima.statuses != flat.UNCERTIFIED))
    piece_size = max(_PIECE_ROWS // rounds.weights.shape[1], 1)
    for start in range(0, len(doubtful), piece_size):
        chosen = doubtful[start : start + piece_size]
        _settle_piece(rounds.of(chosen), chosen, compact, minima, descend)
    cell_search.prove(rounds, minima)


def _settle_piece(
    piece: Rounds, chosen: Array, compact: list[int], minima: Minima, descend: Descent
) -> None:
    """Replace some local `minima` by the global ones, or else mark them as unsolved.

    `piece` holds the problems to check, and `chosen` their numbers in `minima`, which is changed in
    place. `compact` lists the numbers of the compact factors. `descend` finds local minima from
    given starting points.
    """
    points = [part[chosen] for part in minima.points]
    coords = piece.logs(points)[0]
    origins = piece.origins(points)
    offsets = [logs - origin[:, :, None] for logs, origin in zip(coords, origins, strict=True)]
    coefficients = _coefficients(piece, offsets, minima.squares[:, chosen])
    cuts = {j: _cut_loci(j, piece, points[j], coords[j], coefficients[j]) for j in compact}
    if _needs_branch_and_bound(piece.factors):
        (cut,) = cuts.values()
        minima.statuses[chosen[~cut.is_bounded | cut.is_far.any(axis=1)]] = flat.UNCERTIFIED
        return
    problems, crossed, is_covered = _trials(piece, cuts, coords, coefficients)
    minima.statuses[chosen[~is_covered]] = flat.UNCERTIFIED
    if not len(problems):
        return

    # Find the starting point of each restarted descent as a rough median in the tangent space. A
    # row whose cut locus the restart crosses is placed at its log along the second shortest
    # geodesic.
    trials = piece.of(problems)
    logs = [part[problems] for part in coords]
    for rows, (j, cut) in zip(crossed.swapaxes(0, 1), cuts.items(), strict=True):
        logs[j] = np.where(rows[:, None], cut.detours[problems], logs[j])
    trial_origins = [part[problems] for part in origins]
    moves, statuses = trials.tangent_medians(logs, trial_origins, piece.tol**0.5)

    # Each restarted descent assumes that certain cut loci are crossed. Drop it if its starting
    # point stays well short of one of those cut loci, since that point is then no minimum of the
    # true objective.
    is_plausible = np.ones(len(problems), dtype=bool)
    for rows, (j, cut) in zip(crossed.swapaxes(0, 1), cuts.items(), strict=True):
        advances = np.einsum("td,tdn->tn", moves[j], cut.normals[problems])
        is_plausible &= ~(rows & (advances < _CROSSING * cut.distances[problems])).any(axis=1)
    kept = np.flatnonzero(is_plausible | (statuses == flat.UNCERTIFIED))
    if len(kept):
        terms = zip(piece.factors, points, moves, strict=True)
        starts = [factor.exp(part[problems[kept]], move[kept]) for factor, part, move in terms]
        trials = trials.of(kept)
        _keep_lowest(trials, chosen[problems[kept]], minima, descend(trials, starts))


def _keep_lowest(trials: Rounds, problems: Array, minima: Minima, found: Minima) -> None:
    """Replace each of `minima` by any lower one that a restarted descent has `found`.

    `trials` holds a copy of the problem for each restart, and `problems`, shape=[n_trials], that
    problem's number in `minima`. A problem is marked as unsolved (`UNCERTIFIED`) if a distinct
    point ties with its minimum, or if one of its restarts failed.
    """
    waiting = np.arange(len(problems))
    for _ in range(np.bincount(problems).max()):
        # Take one restarted descent of each problem at a time, so that each is compared with the
        # lowest minimum so far.
        now = waiting[np.unique(problems[waiting], return_index=True)[1]]
        waiting = np.setdiff1d(waiting, now)
        places = problems[now]
        old_squares = minima.squares[:, places]
        new_squares = found.squares[:, now]
        old_objectives = objectives(old_squares, trials.roots[now], trials.weights[now])
        new_objectives = objectives(new_squares, trials.roots[now], trials.weights[now])
        changes = np.abs(np.sqrt(new_squares) - np.sqrt(old_squares)).max(axis=2)
        is_distinct = (changes > _SAME * np.sqrt(old_squares).mean(axis=2)).any(axis=0)
        is_tied = np.abs(new_objectives - old_objectives) <= _TIED * old_objectives
        is_unsettled = is_tied & is_distinct
        is_unsettled |= found.statuses[now] == flat.UNCERTIFIED
        is_unsettled |= minima.statuses[places] == flat.UNCERTIFIED
        is_lower = (new_objectives < old_objectives) & ~is_tied
        minima.put(places[is_lower], found, now[is_lower])
        minima.statuses[places[is_unsettled]] = flat.UNCERTIFIED
