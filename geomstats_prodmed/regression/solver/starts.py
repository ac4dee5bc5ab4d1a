"""Where the regression of one factor starts.

On a flat factor the objective is convex, and any start will do. On a compact factor the true
curve may go round several times, and a descent from a constant would not find it. So other
starts are tried:

- the peaks of a periodogram along each covariate, from `turning`;
- curves that are fitted to the rows near one *anchor* row, and then to twice as many rows again
  and again. These find trends in several covariates at once, and trends under a symmetry.

A curve that turns often can also fit noise, so it must beat the plain curve by a penalty.
"""

import contextlib
import itertools
import math
from dataclasses import replace

import numpy as np

from geomstats_prodmed._arrays import Array
from geomstats_prodmed.factors.frames import OutsideError
from geomstats_prodmed.inputs.sample import MemorySample
from geomstats_prodmed.regression.solver.curve import Curve, Regression
from geomstats_prodmed.regression.solver.norms import lengths
from geomstats_prodmed.regression.solver.turning import (
    is_round,
    log_likelihood_ratio,
    peaks,
    piecewise,
    turned,
)
from geomstats_prodmed.solver.median import median
from geomstats_prodmed.solver.newton import Limits

#: The limits of a fit that only gives a start, which a later fit improves.
_ROUGH = Limits(tol=1e-2, max_iter=8)
#: The solver's limits for each stage in which a trend is followed outwards from an anchor row.
_STAGE = Limits(tol=1e-2, max_iter=2)
#: In a fit that only gives a start, each round takes at most this many Newton steps. More are
#: needed only far from the rows.
_ROUGH_STEPS = 20
#: The solver's limits for the best constant curve, which other starts are compared with.
_CONSTANT = Limits(tol=1e-6)
#: When a trend is followed outwards from an anchor, the first stage has this many rows per
#: coefficient.
_FIRST_ROWS = 2
#: When a trend is followed outwards, each stage is thinned to this many rows per coefficient.
_MOST_ROWS = 64
#: The design is of unit size, so covariates that differ by less than this are tied.
_VARIES = 1e-9
#: A row is close to a curve if it lies within this share of the injectivity radius. If half of the
#: rows are close, no other start is tried.
CLOSE = 1 / 8
#: A formula can fit half of the rows and still miss a turn in the others. So under a formula, this
#: share of the rows must be close.
_FLEXIBLE = 0.98
#: A row is far from a curve beyond this share of the injectivity radius. Wherever a curve has
#: missed a turn, half of the rows are that far from it, however noisy they are.
_FAR = 1 / 2
#: No further anchor is tried once less than this share of the rows are far from the best curve. It
#: can then have missed a turn in at most twice that share.
_MOST_FAR = 0.1
#: The value of `_MOST_FAR` under a formula, which can give a small category a turning of its own.
_MOST_FAR_UNDER_FORMULA = 0.01
#: The anchor rows lie at these quantiles of the distance from the covariates' mean. Each is tried
#: only if outliers or a gap in the covariates spoilt those before.
_ANCHORS = (0, 0.3, 0.6, 0.15, 0.45, 0.75, 0.9)
#: A curve that winds can fit noise. So it must gain this much log likelihood over the plain curve,
#: plus the log of its number of turns, times √dim.
_LIKELIER = 3.0
#: On a factor without a likelihood for its residuals, a curve that winds must lower the objective
#: by this many standard errors.
_BETTER = 3.5
#: A curve counts as winding if it makes more turns than this.
_WINDS = 0.75
#: On uniform rows, the best winding curve gains more log likelihood than this times 1 + dim, plus
#: the log of its turns, in about 2% of samples.
_CHANCE = 4.0
#: The periodogram is taken along at most this many covariates.
_MOST_SCANNED = 8
#: Of the curves that the periodograms suggest, this many of the best are refined by a descent.
_REFINED = 3
#: Up to so many combinations of categories each get a periodogram of their own.
_MOST_CELLS = 32
#: A circle may make up to this many whole turns, either way, per turn of a periodic covariate.
_MOST_WINDINGS = 2


def _level(problem: Regression) -> Curve:
    """Return the constant curve at a cheap, robust centre of the rows."""
    sample = MemorySample.of(problem.product, problem.parts, problem.weights)
    point = problem.product.start(*sample.subsample(_MOST_ROWS**2))
    return Curve.level(problem.product, point, problem.design.shape[1])


def _refitted(problem: Regression, curve: Curve) -> Curve:
    """Improve a curve by one stage, but only along the covariates that vary among these rows."""
    _, sizes, axes = np.linalg.svd(problem.design - problem.design[0], full_matrices=False)
    axes = axes[sizes > _VARIES]
    spanned = replace(problem, design=problem.design @ axes.T)
    found = spanned.descend(Curve(curve.chart, axes @ curve.slopes), _STAGE, _ROUGH_STEPS).curve
    return Curve(found.chart, axes.T @ found.slopes)


def _grown(problem: Regression, anchor: Array, unmixing: Array) -> Curve:
    """Fit the rows nearest to an anchor, then twice as many, and so on until all are fitted.

    `anchor` is a row of the design, and the returned curve has its intercept there. `unmixing` is
    as in `fit_curve`.
    """
    # The design is taken back to the covariates' own columns, so that a category that no row so far
    # has keeps a slope of 0.
    problem = replace(problem, design=(problem.design - anchor) @ unmixing)
    count = 1 + len(anchor)
    order = np.argsort(lengths(problem.design.T), kind="stable")
    first_size = _FIRST_ROWS * count + 1
    curve = _level(problem.of(order[:first_size]))
    for n_doublings in range(len(order).bit_length() + 1):
        size = first_size * 2**n_doublings
        if size >= 2 * len(order):
            break
        rows = order[:size]
        stride = math.ceil(len(rows) / (_MOST_ROWS * count))
        curve = _refitted(problem.of(rows[::stride]), curve)
    return Curve(curve.chart, unmixing @ curve.slopes)


def _rebased(problem: Regression, curve: Curve, origin: Array) -> Curve:
    """Return the same curve with its intercept moved to the covariates `origin`.

    The intercept moves in stages, since parallel transport takes the shortest way. A curve through
    a few nearly tied rows can make millions of turns. Rows cannot show more than half a turn
    between neighbours, so a curve that needs more stages than that raises `OutsideError`.
    """
    (adapter,) = problem.product.adapters
    radius = adapter.injectivity_radius
    length = float(np.linalg.norm(origin @ curve.slopes))
    if not length:
        return curve
    if is_round(adapter):
        # After two whole turns, a point and its tangent vectors are back, even without a sign.
        way = math.fmod(length, 4 * radius)
    elif length <= len(problem.design) * radius:
        way = length
    else:
        raise OutsideError
    n_stages = math.ceil(2 * way / radius)
    for _ in range(n_stages):
        step = np.zeros((1 + len(origin), adapter.dim))
        step[0] = origin @ curve.slopes * (way / length / n_stages)
        curve = curve.moved(step)
    return curve


def _share_within(problem: Regression, curve: Curve, distance: float) -> float:
    """Return the share of the rows within a distance of a curve, in injectivity radii."""
    (adapter,) = problem.product.adapters
    try:
        (fitted,) = curve.at(problem.design)
    except OutsideError:
        return 0.0
    # Only the compact part of a distance counts. The translation of a pose cannot wind, however
    # widely it scatters.
    distances = adapter.compact_dist(fitted, problem.parts[0])
    return float(problem.weights @ (distances < distance * adapter.injectivity_radius))


def _merit(problem: Regression, curve: Curve, radii: Array, plain: Array) -> float:
    """Return how much better a curve fits than the plain curve, less a penalty for its turns.

    `radii` are the rows' distances from this curve, and `plain` those from the curve that a descent
    from a constant has found. A positive result prefers this curve.
    """
    (adapter,) = problem.product.adapters
    weights = problem.weights
    moves = problem.design @ curve.slopes
    turns = lengths((moves - moves.mean(axis=0)).T).max() / adapter.injectivity_radius
    if not is_round(adapter):
        gain = weights @ (plain - radii)
        if turns <= 1:
            return gain
        standard_error = np.linalg.norm(weights * (plain - radii - gain))
        return gain - _BETTER * standard_error
    own = log_likelihood_ratio(adapter, weights, radii)
    rest = log_likelihood_ratio(adapter, weights, plain)
    if turns <= _WINDS:
        return own - rest
    search = math.log(max(turns, 1))
    bar = rest + (_LIKELIER + search) * math.sqrt(adapter.dim)
    return own - max(bar, _CHANCE * (1 + adapter.dim) + search)


def best_constant(problem: Regression) -> Curve:
    """Return the constant curve at the rows' median."""
    sample = MemorySample.of(problem.product, problem.parts, problem.weights)
    point = median(sample, problem.factor_weights, _CONSTANT).point
    return Curve.level(problem.product, point, problem.design.shape[1])


def _periodogram_starts(
    problem: Regression, some: Regression, unmixing: Array, raw: Array | None
) -> list[Curve]:
    """Return the best few curves that turn steadily along one covariate, the likeliest first.

    `some` is a random subset of the problem's rows. The other arguments are those of `fit_curve`.
    """
    found = [curve for mixture in unmixing.T[:_MOST_SCANNED] for curve in peaks(problem, mixture)]
    if raw is not None:
        cells = raw[:, 0] * (raw[:, 0].max() < _MOST_CELLS)
        for x, split in itertools.product(raw.T[1 : 1 + _MOST_SCANNED], {0, cells.any()}):
            with contextlib.suppress(OutsideError):
                found.append(piecewise(problem, x, cells * split))
    return sorted(found, key=lambda curve: some.weights @ some.radii(curve))[:_REFINED]


def _anchored_start(problem: Regression, some: Regression, unmixing: Array, level: float) -> Curve:
    """Follow the trend outwards from the row at this quantile of the distance from the centre."""
    order = np.argsort(lengths(problem.design.T), kind="stable")
    anchor = problem.design[order[int(level * len(order))]]
    local = replace(some, design=some.design - anchor)
    curve = local.descend(_grown(problem, anchor, unmixing), _ROUGH, _ROUGH_STEPS).curve
    return _rebased(some, curve, -anchor)


class _Contest:
    """Keeps the best of the starts that are entered, each after a rough descent on `rows`."""

    def __init__(self, rows: Regression, plain: Curve) -> None:
        self.rows = rows
        self.best = plain
        self.merit = 0.0
        self.plain_radii = rows.radii(plain)

    def enter(self, start: Curve) -> bool:
        """Descend from a start, and tell whether the result is the new best."""
        try:
            curve = self.rows.descend(start, _ROUGH, _ROUGH_STEPS).curve
        except OutsideError:
            return False
        merit = _merit(self.rows, curve, self.rows.radii(curve), self.plain_radii)
        if not merit > self.merit:
            return False
        self.best = curve
        self.merit = merit
        return True


def start_of(problem: Regression, unmixing: Array, raw: Array | None = None) -> Curve:
    """Return a curve from which a descent finds the best one, for a problem of one factor.

    `unmixing` and `raw` are as in `fit_curve`.
    """
    curve = _level(problem)
    (adapter,) = problem.product.adapters
    if not 0 < adapter.injectivity_radius < math.inf:
        return curve
    # The subset is drawn at random, since evenly spaced rows could keep step with the turns.
    count = 4 * _MOST_ROWS * (1 + problem.design.shape[1])
    some = problem.of(np.random.default_rng(0).permutation(len(problem.design))[:count])
    if problem.design.size:
        curve = some.descend(curve, _ROUGH, _ROUGH_STEPS).curve
    enough_close = 0.5 if raw is None else _FLEXIBLE
    if _share_within(some, curve, CLOSE) > enough_close:
        return curve
    if not problem.design.size:
        return best_constant(problem)

    contest = _Contest(some, some.descend(best_constant(problem), _ROUGH, _ROUGH_STEPS).curve)
    for start in _periodogram_starts(problem, some, unmixing, raw) if is_round(adapter) else ():
        if contest.enter(start) and _share_within(some, contest.best, CLOSE) > enough_close:
            return contest.best
    if len(unmixing) <= 1 and is_round(adapter):
        # With one covariate, the periodogram has already scanned every rate.
        return contest.best

    most_far = _MOST_FAR if raw is None else _MOST_FAR_UNDER_FORMULA
    for level in _ANCHORS:
        if 1 - _share_within(some, contest.best, _FAR) < most_far:
            break
        try:
            start = _anchored_start(problem, some, unmixing, level)
        except OutsideError:
            continue
        if contest.enter(start) and _share_within(some, contest.best, CLOSE) > enough_close:
            break
    return contest.best


def windings_of(problem: Regression, phases: Array, unmixing: Array) -> Array:
    """Return each circle's whole turns per turn of each periodic covariate, shape=[n_angles, K].

    A wind that goes round once a day cannot be fitted by a sum of a cosine and a sine of the hour,
    so such turns are counted first. `phases`, shape=[n, n_angles], are the covariates' angles.
    """
    found = np.zeros((phases.shape[1], problem.product.n_factors), dtype=int)
    counts = np.arange(-_MOST_WINDINGS, _MOST_WINDINGS + 1)
    for k, j in np.ndindex(found.shape):
        adapter = problem.product.adapters[j]
        if adapter.dim > 1 or not is_round(adapter):
            continue
        alone = problem.factor(j)
        own = phases[problem.having[j]]
        angles = [own @ found[:, [j]] + count * own[:, [k]] for count in counts]
        trials = [replace(alone, parts=turned(alone.product, alone.parts, -a)) for a in angles]
        best = int(np.argmin([one.weights @ one.radii(_level(one)) for one in trials]))
        if counts[best]:
            pair = trials[best], trials[_MOST_WINDINGS]
            fits = (
                one.radii(one.descend(start_of(one, unmixing), _ROUGH, _ROUGH_STEPS).curve)
                for one in pair
            )
            wound, plain = (log_likelihood_ratio(adapter, alone.weights, radii) for radii in fits)
            if wound - plain > _LIKELIER + math.log(len(counts)):
                found[k, j] = counts[best]
    return found
