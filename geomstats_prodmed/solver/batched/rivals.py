"""Whether a local minimum on a compact factor is the global one, for a block of problems.

By Cauchy and Schwarz, the objective is at least a sum over the factors of Σ pᵢ dⱼ(x, xᵢ), with
equality at the minimum in hand. The *pull* pᵢ is row i's weight times the cosine of its direction
with factor j. So it is enough to rule out lower points of each factor's own sum.

A point at distance t is at least |t - aᵢ| from a row at distance aᵢ, which bounds that sum by a
convex function of t. Where the bound has risen, no lower point lies beyond. Within that *reach*
the sum is convex, unless it crosses the cut locus of a *wild* row. Such rows are then taken by
their second shortest geodesics, and the minima are compared. On a circle the sum is piecewise
linear, and shows exactly which rows need that.

For a circle beside flat factors, each such choice of geodesics is a convex problem, so the
comparison is a proof. On axes, and beside curved factors, it is not. The manual promises a proof
there, so a problem that has wild rows is left to the general solver's branch and bound.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from geomstats_prodmed._arrays import TINY, Array
from geomstats_prodmed.factors.batched import BatchedMaps
from geomstats_prodmed.solver.batched import flat
from geomstats_prodmed.solver.batched.rounds import Minima, Rounds

#: Rows within this share of the injectivity radius leave one minimum (Afsari, 2011).
CONVEX = 0.25
#: So do rows within this share, if the objective is higher on the equator.
_HEMISPHERE = 0.45

#: Where distances are convex up to the cut locus, as on rotations, the reach may be this share.
CREASED = 0.45

#: On a sphere they are concave well before it, so a row must clear it by this many reaches.
SPHERE_MARGIN = 1.5

#: A tight majority pulls every point back that lies within this share of the injectivity radius.
_PULLED = 0.85

#: The reach is placed by so many halvings.
_HALVINGS = 7

#: Each wild row doubles the number of other minima to try, so at most this many are taken.
_MOST_WILD = 3
#: More are taken if their cut loci are parallel to this cosine, as those of one grain are. They are
#: then crossed in turn.
_PARALLEL = 0.9

#: A problem with more rivals than this is cheaper for the general solver.
_MOST_RIVALS = 64

#: Problems are settled in pieces of about so many rows, which bounds the memory of their rivals.
_PIECE_ROWS = 2**15

#: A rival is worth a descent if its first step goes this share of the way to the cut locus.
_CROSSING = 0.5

#: Two minima are the same one if their distance is below this share of the objective.
_SAME = 1e-5
#: Two minima tie if their objectives differ by less than this share.
_TIED = 1e-10

Descent = Callable[[Rounds, list[Array]], Minima]


class _Cuts(NamedTuple):
    """The cut loci of one factor's rows, as seen from the minima.

    Attributes
    ----------
    detours, normals : arrays, shape=[B, width, n]
        The logs from across each cut locus, and the unit vectors towards it.
    gaps : array, shape=[B, n]
        It is at least so far.
    bounded : array of bool, shape=[B]
        Whether any lower point differs only by the `wild` rows, shape=[B, n].
    """

    detours: Array
    normals: Array
    gaps: Array
    bounded: Array
    wild: Array


def _pulls(rounds: Rounds, offsets: list[Array], squares: Array) -> Array:
    """Return the rows' pulls, shape=[K, B, n]. Rows on the minimum share what holds it there."""
    radii = np.sqrt(np.einsum("kbn,bk->bn", squares, rounds.roots**2))
    inverses = np.divide(1, radii, out=np.zeros_like(radii), where=radii > 0)
    terms = [rounds.counted(j) * inverses * root[:, None] for j, root in enumerate(rounds.roots.T)]
    pulls = np.array(terms) * np.sqrt(squares)
    if (held := rounds.weights * (radii == 0)).any():
        pairs = zip(offsets, terms, strict=True)
        mass = held.sum(axis=1)
        scores = np.array([(np.einsum("bdn,bn->bd", *pair) ** 2).sum(axis=1) for pair in pairs])
        spare = np.maximum(mass**2 - scores.sum(axis=0), 0) / len(scores)
        pulls += held * (np.sqrt(scores + spare) / (mass + TINY))[:, :, None]
    return pulls


def _cuts(j: int, rounds: Rounds, point: Array, coords: Array, pulls: Array) -> _Cuts:
    factor = rounds.factors[j]
    counted = rounds.counted(j) > 0
    radius = factor.injectivity_radius
    angles = np.linalg.norm(coords, axis=1) * counted
    detours, third = factor.detours(point, rounds.embedded[j], coords)
    gaps = np.where(counted & (angles > 0), (np.linalg.norm(detours, axis=1) - angles) / 2, np.inf)
    normals = (detours - coords) / (np.linalg.norm(detours - coords, axis=1, keepdims=True) + TINY)

    def is_higher(t: Array | float) -> Array:
        changes = np.abs(np.reshape(t, (-1, 1)) - angles) - angles
        return np.einsum("bn,bn->b", pulls, changes) > 0

    sines = np.sin(angles * np.pi / (2 * radius))
    pulled = factor.creased & is_higher(_PULLED * radius)

    def is_beyond_reach(t: Array, by_slope: bool) -> Array:
        """Test the bound, or else that the rows within t pull back harder than all others."""
        inner = angles < np.minimum(t, (1 - _PULLED) * radius)[:, None]
        ratios = sines / np.sin(t * np.pi / (2 * radius))[:, None]
        slopes = np.einsum("bn,bn->b", pulls, np.where(inner, np.sqrt(1 - ratios**2), -1))
        return (t > 0) & (is_higher(t) | (by_slope & pulled & (slopes > 0)))

    margin_factor, limit = (
        (1, CREASED * radius) if factor.creased else (SPHERE_MARGIN, CONVEX * radius)
    )
    low = np.minimum(gaps.min(axis=1) / margin_factor, limit)
    reach = np.full(len(gaps), limit)
    farthest = angles.max(axis=1)
    safe = (farthest <= CONVEX * radius) | is_beyond_reach(low, True)
    safe |= (farthest < _HEMISPHERE * radius) & is_higher(radius / 2)
    # Beside other factors the sum is only a bound, whose own minima say nothing of the rivals.
    alone = len(rounds.factors) == 1
    bounded = is_beyond_reach(reach, alone)
    for _ in range(_HALVINGS if (bounded & ~safe).any() else 0):
        beyond = is_beyond_reach(middle := (low + reach) / 2, alone)
        low = np.where(beyond, low, middle)
        reach = np.where(beyond, middle, reach)
    bounded &= ~(counted & (third - angles < 2 * reach[:, None])).any(axis=1)
    return _Cuts(
        detours,
        normals,
        gaps,
        safe | bounded,
        (gaps < margin_factor * reach[:, None]) & ~safe[:, None],
    )


def _around_circle(angles: Array, pulls: Array, radius: float) -> Array:
    """Flag the rows beyond whose antipodes the pulls' sum is no higher, shape=[B, n]."""
    leaders = np.zeros(angles.shape, dtype=bool)
    level = np.einsum("bn,bn->b", pulls, np.abs(angles))
    for ahead in (angles, -angles):
        # Over half a turn, the slope rises at each row ahead and falls at each other's antipode.
        places = np.where(ahead < 0, radius + ahead, ahead)
        kinks = np.where(ahead < 0, -pulls, pulls)
        order = np.argsort(places, axis=1)
        places, kinks = (np.take_along_axis(a, order, axis=1) for a in (places, kinks))
        first = -kinks.sum(axis=1, keepdims=True)
        changes = np.diff(places, append=radius) * (first + 2 * np.cumsum(kinks, axis=1))
        ends = first * places[:, :1] + np.cumsum(changes, axis=1)
        low = np.minimum(ends, ends - changes) <= _SAME**2 * level[:, None]
        last = np.maximum.accumulate(np.where(kinks < 0, np.arange(places.shape[1]), -1), axis=1)
        problems, arcs = np.nonzero(low & (last >= 0) & (np.diff(places, append=radius) > 0))
        leaders[problems, order[problems, last[problems, arcs]]] = True
    return leaders


def _trials(
    rounds: Rounds, cuts: dict[int, _Cuts], coords: list[Array], pulls: Array
) -> tuple[Array, Array, Array]:
    """Return each trial's problem and the rows that it turns, shape=[n_trials, n_compact, n].

    Also flag the problems whose rivals these trials cover.
    """
    wild = np.stack([own.wild for own in cuts.values()], axis=1)
    bounded = np.array([own.bounded for own in cuts.values()])
    doubtful = ~bounded | wild.any(axis=2).T
    counts = wild.sum(axis=(1, 2))
    covered = by_subsets = bounded.all(axis=0) & (counts <= _MOST_WILD)
    places = []
    turned = []
    for k, (j, own) in enumerate(cuts.items()):
        chosen = np.flatnonzero(doubtful[k] & (doubtful.sum(axis=0) == 1) & ~by_subsets)
        if rounds.factors[j].dim == 1:
            radius = rounds.factors[j].injectivity_radius
            leaders = _around_circle(coords[j][chosen, 0], pulls[j][chosen], radius)
            rows = own.gaps < np.inf
            taken = np.ones(len(chosen), dtype=bool)
        else:
            leaders = own.wild[chosen]
            rows = own.wild
            axes = own.normals[chosen, :, leaders.argmax(axis=1)]
            parallel = np.abs(np.einsum("bd,bdn->bn", axes, own.normals[chosen])) > _PARALLEL
            taken = (
                own.bounded[chosen] & rounds.factors[j].creased & (parallel | ~leaders).all(axis=1)
            )
        taken &= leaders.sum(axis=1) <= _MOST_RIVALS
        covered = covered | np.isin(np.arange(len(covered)), chosen[taken])
        # A leader is turned together with the rows whose cut loci come before its own.
        some, leader = np.nonzero(leaders & taken[:, None])
        places.append(some := chosen[some])
        alike = np.einsum("td,tdn->tn", own.normals[some, :, leader], own.normals[some]) > 0
        turned.append(np.zeros((len(some), *wild.shape[1:]), dtype=bool))
        turned[-1][:, k] = rows[some] & alike & (own.gaps[some] <= own.gaps[some, leader][:, None])
    # One trial for each choice of a few wild rows, by the bits of its number.
    some, bits = np.nonzero(np.arange(1, 2**_MOST_WILD) < 2 ** (counts * by_subsets)[:, None])
    ranks = np.cumsum(wild[some].reshape(len(some), wild[0].size), axis=1) - 1
    picked = (
        ((bits[:, None] + 1) >> np.maximum(ranks, 0) & 1).astype(bool).reshape(wild[some].shape)
    )
    return np.concatenate([*places, some]), np.concatenate([*turned, wild[some] & picked]), covered


def _needs_branch_and_bound(factors: Sequence[BatchedMaps]) -> bool:
    """Tell whether a proof is promised on these factors, and comparing rivals gives none."""
    compact = [factor for factor in factors if factor.injectivity_radius < np.inf]
    if len(compact) != 1:
        return False
    if compact[0].dim == 1:
        return sum(not factor.flat for factor in factors) > 1
    return compact[0].dim == 2 and compact[0].model == "projective"


def settle(rounds: Rounds, minima: Minima, descend: Descent) -> None:
    """Replace local minima by the global ones, or withdraw their verdicts."""
    radii = {
        j: f.injectivity_radius
        for j, f in enumerate(rounds.factors)
        if f.injectivity_radius < np.inf
    }
    far = [
        (minima.squares[j] * (rounds.counted(j) > 0)).max(axis=1) > (CONVEX * r) ** 2
        for j, r in radii.items()
    ]
    doubtful = np.flatnonzero(np.any(far, axis=0) & (minima.verdicts != flat.UNCERTIFIED))
    step = max(_PIECE_ROWS // rounds.weights.shape[1], 1)
    for start in range(0, len(doubtful), step):
        own = rounds.of(chosen := doubtful[start : start + step])
        points = [part[chosen] for part in minima.points]
        coords = own.logs(points)[0]
        origins = own.origins(points)
        offsets = [logs - origin[:, :, None] for logs, origin in zip(coords, origins, strict=True)]
        pulls = _pulls(own, offsets, minima.squares[:, chosen])
        cuts = {j: _cuts(j, own, points[j], coords[j], pulls[j]) for j in radii}
        if _needs_branch_and_bound(own.factors):
            (cut,) = cuts.values()
            minima.verdicts[chosen[~cut.bounded | cut.wild.any(axis=1)]] = flat.UNCERTIFIED
            continue
        places, turned, covered = _trials(own, cuts, coords, pulls)
        minima.verdicts[chosen[~covered]] = flat.UNCERTIFIED
        if not len(places):
            continue
        trials = own.of(places)
        logs = [part[places] for part in coords]
        for rows, (j, cut) in zip(turned.swapaxes(0, 1), cuts.items(), strict=True):
            logs[j] = np.where(rows[:, None], cut.detours[places], logs[j])
        found, verdicts = trials.tangent_medians(
            logs, [part[places] for part in origins], own.tol**0.5
        )
        crossed = np.ones(len(places), dtype=bool)
        for rows, (j, cut) in zip(turned.swapaxes(0, 1), cuts.items(), strict=True):
            advances = np.einsum("td,tdn->tn", found[j], cut.normals[places])
            crossed &= ~(rows & (advances < _CROSSING * cut.gaps[places])).any(axis=1)
        if len(kept := np.flatnonzero(crossed | (verdicts == flat.UNCERTIFIED))):
            terms = zip(own.factors, points, found, strict=True)
            starts = [factor.exp(part[places[kept]], move[kept]) for factor, part, move in terms]
            trials = trials.of(kept)
            _keep_lowest(trials, chosen[places[kept]], minima, descend(trials, starts))


def _keep_lowest(trials: Rounds, places: Array, minima: Minima, rivals: Minima) -> None:
    left = np.arange(len(places))
    while len(left):
        # One rival of each problem at a time.
        now = left[np.unique(places[left], return_index=True)[1]]
        left = np.setdiff1d(left, now)
        own = places[now]
        here = minima.squares[:, own]
        there = rivals.squares[:, now]
        radii = [np.sqrt(np.einsum("kbn,bk->bn", s, trials.roots[now] ** 2)) for s in (here, there)]
        level, other = (np.einsum("bn,bn->b", r, trials.weights[now]) for r in radii)
        gaps = np.abs(np.sqrt(there) - np.sqrt(here)).max(axis=2)
        sizes = np.sqrt(here).mean(axis=2)
        tied = np.abs(other - level) <= _TIED * level
        lost = tied & (gaps > _SAME * sizes).any(axis=0)
        lost |= (rivals.verdicts[now] == flat.UNCERTIFIED) | (
            minima.verdicts[own] == flat.UNCERTIFIED
        )
        lower = (other < level) & ~tied
        minima.put(own[lower], rivals, now[lower])
        minima.verdicts[own[lost]] = flat.UNCERTIFIED
