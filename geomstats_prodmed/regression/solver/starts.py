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

#: The solver's tolerance and most iterations for a fit that only gives a starting curve, which a
#: later fit improves.
_ROUGH = Limits(tol=1e-2, max_iter=8)
#: One starting curve is fitted to a few neighbouring rows, and refitted each time that their number
#: is doubled. This is the solver's tolerance and most iterations for each refit.
_STAGE = Limits(tol=1e-2, max_iter=2)
#: In a fit that only gives a starting curve, each Gauss–Newton iteration takes at most this many
#: Newton steps. Only a curve that is far from the rows needs more.
_ROUGH_STEPS = 20
#: The solver's tolerance for the best constant curve, which other starting curves are compared
#: with.
_CONSTANT = Limits(tol=1e-6)
#: A starting curve that is fitted to ever larger neighbourhoods of one row begins with this many
#: rows per coefficient.
_FIRST_ROWS = 2
#: When a starting curve is fitted to ever larger neighbourhoods of one row, each is subsampled to
#: at most this many rows per coefficient.
_MOST_ROWS = 64
#: Rows count as having the same covariates along a direction if they differ by less than this. The
#: tolerance is absolute, since the design's columns are of unit size.
_VARIES = 1e-9
#: A row is close to a curve if it lies within this share of the injectivity radius. If half of the
#: rows are close to a starting curve, no other is tried.
CLOSE = 1 / 8
#: If the covariates are given by a formula, a curve is flexible enough to fit half of the rows and
#: still miss a full revolution of the response among the others. So the search for a starting curve
#: then ends early only if this share of the rows lie close to the curve, rather than half.
_FLEXIBLE = 0.98
#: A row counts as far from a curve beyond this share of the injectivity radius. If the response
#: makes a full revolution that the curve does not follow, half of the rows in that revolution are
#: this far away, whatever the noise.
_FAR = 1 / 2
#: The search for a starting curve ends once less than this share of the rows lie farther than half
#: the injectivity radius from the best curve. At most twice this share can then lie in revolutions
#: of the response that the curve does not follow.
_MOST_FAR = 0.1
#: With a formula, the search for a starting curve ends once less than this share of the rows lie
#: farther than half the injectivity radius from the best curve. The share is small, since a formula
#: can let the response rotate at its own rate in a small category.
_MOST_FAR_UNDER_FORMULA = 0.01
#: A starting curve can be fitted to ever larger neighbourhoods of one row. That row is taken at
#: each of these quantiles of the distance from the covariates' mean, in order, until a curve fits
#: well. Outliers or a gap in the covariates can spoil any one attempt.
_ANCHORS = (0, 0.3, 0.6, 0.15, 0.45, 0.75, 0.9)
#: A curve that goes round a circle, sphere or rotation group can fit noise. So it is chosen only if
#: its log likelihood exceeds that of the curve fitted from a constant start by
#: (this + log(number of revolutions)) · √dim.
_LIKELIER = 3.0
#: A curve that goes round a compact factor can fit noise. On factors other than circles, spheres
#: and rotation groups, such a curve is chosen only if its mean residual is this many standard
#: errors below that of the curve fitted from a constant start.
_BETTER = 3.5
#: A curve that makes more than this many turns round a circle, sphere or rotation group could be
#: fitting noise, and is penalised.
_WINDS = 0.75
#: A curve that goes round a circle, sphere or rotation group can fit noise. So it is chosen only if
#: its log likelihood ratio against a uniform response exceeds this · (1 + dim) +
#: log(number of revolutions). A uniform response passes that bound in about 2% of samples.
_CHANCE = 4.0
#: Periodograms, which find a response that rotates at a constant rate, are taken along at most this
#: many covariates.
_MOST_SCANNED = 8
#: Of the starting curves from the periodograms' peaks, this many of the best are refined by
#: Gauss–Newton iterations.
_REFINED = 3
#: Under a formula, each combination of categories gets a periodogram of its own, if there are at
#: most this many combinations.
_MOST_CELLS = 32
#: The fit tries up to this many whole turns of a circular response, either way, per period of a
#: periodic covariate.
_MOST_WINDINGS = 2


def _level(problem: Regression) -> Curve:
    """Return the constant curve at a cheap, robust centre of a regression's responses."""
    sample = MemorySample.of(problem.product, problem.parts, problem.weights)
    point = problem.product.start(*sample.subsample(_MOST_ROWS**2))
    return Curve.level(problem.product, point, problem.design.shape[1])


def _refitted(problem: Regression, curve: Curve) -> Curve:
    """Improve a curve by a few Gauss–Newton iterations on the problem's rows.

    Slopes are fitted only in the directions in which these rows' covariates vary, and are 0 in the
    others.
    """
    _, sizes, axes = np.linalg.svd(problem.design - problem.design[0], full_matrices=False)
    axes = axes[sizes > _VARIES]
    spanned = replace(problem, design=problem.design @ axes.T)
    found = spanned.descend(Curve(curve.chart, axes @ curve.slopes), _STAGE, _ROUGH_STEPS).curve
    return Curve(found.chart, axes.T @ found.slopes)


def _grown(problem: Regression, anchor: Array, unmixing: Array) -> Curve:
    """Fit the rows with covariates nearest to `anchor`, then twice as many, up to all.

    `anchor` is a row of the whitened design, and the returned curve has its intercept there.
    Multiplying the whitened design by `unmixing` restores the covariates' own columns, at about
    unit size.
    """
    # The whitening is undone, so that each category has a column of its own. A category's slope
    # then stays 0 until the growing neighbourhood includes one of its rows.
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

    The intercept moves in short steps, since parallel transport follows the shortest geodesic. A
    curve through a few nearly tied rows can make millions of revolutions, which would take too many
    steps. On circles, spheres and rotations, whole revolutions are skipped. Elsewhere, a move of
    over half a revolution per row raises `OutsideError`, since no data could show so fast a
    rotation.
    """
    (adapter,) = problem.product.adapters
    radius = adapter.injectivity_radius
    length = float(np.linalg.norm(origin @ curve.slopes))
    if not length:
        return curve
    if is_round(adapter):
        # Two full revolutions bring a point and its tangent vectors back to where they were, even
        # if v and −v are the same point. So the distance that the intercept moves along the curve
        # is shortened by multiples of two revolutions.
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
    """Return the share of a regression's rows that lie within `distance` of a curve.

    `distance` is in units of the injectivity radius.
    """
    (adapter,) = problem.product.adapters
    try:
        (fitted,) = curve.at(problem.design)
    except OutsideError:
        return 0.0
    # Only the compact part of a distance counts, such as the rotation of a pose. The pose's
    # translation cannot go round in turns, however widely it scatters.
    distances = adapter.compact_dist(fitted, problem.parts[0])
    return float(problem.weights @ (distances < distance * adapter.injectivity_radius))


def _merit(problem: Regression, curve: Curve, radii: Array, plain: Array) -> float:
    """Return how much better `curve` fits than a baseline curve, less a penalty.

    The baseline is the curve fitted from a constant start. `radii` are the rows' distances from
    `curve`, and `plain` those from the baseline. The penalty applies if `curve` goes round a
    compact factor, since it can then fit noise. A positive result prefers `curve`.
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
    """Return the best few curves that rotate at a constant rate along one covariate.

    They come from the peaks of periodograms, and are sorted by their mean distance from `some`, a
    random subset of the rows of the regression `problem`. Multiplying the whitened design by
    `unmixing` restores the covariates' own columns. Under a formula, `raw` holds a number for each
    row's combination of categories, and then the untransformed numeric variables, which are scanned
    too.
    """
    found = [curve for mixture in unmixing.T[:_MOST_SCANNED] for curve in peaks(problem, mixture)]
    if raw is not None:
        cells = raw[:, 0] * (raw[:, 0].max() < _MOST_CELLS)
        for x, split in itertools.product(raw.T[1 : 1 + _MOST_SCANNED], {0, cells.any()}):
            with contextlib.suppress(OutsideError):
                found.append(piecewise(problem, x, cells * split))
    return sorted(found, key=lambda curve: some.weights @ some.radii(curve))[:_REFINED]


def _anchored_start(problem: Regression, some: Regression, unmixing: Array, level: float) -> Curve:
    """Return a starting curve that is fitted to ever larger neighbourhoods of one row.

    That row lies at the quantile `level` of the distance from the covariates' mean. The curve is
    then refined on `some`, a random subset of the rows of the regression `problem`. Multiplying the
    whitened design by `unmixing` restores the covariates' own columns.
    """
    order = np.argsort(lengths(problem.design.T), kind="stable")
    anchor = problem.design[order[int(level * len(order))]]
    local = replace(some, design=some.design - anchor)
    curve = local.descend(_grown(problem, anchor, unmixing), _ROUGH, _ROUGH_STEPS).curve
    return _rebased(some, curve, -anchor)


class _Contest:
    """Keeps the best of several starting curves, each after a rough fit to `rows`.

    `plain` is the curve fitted from a constant start. It stays the best until another curve beats
    it, after a penalty for going round the factor.
    """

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
    # Starting curves are compared on a random subset of the rows. Evenly spaced rows could all fall
    # at the same phase of a rotating response.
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
        # With one covariate, the periodogram has already scanned every rate of rotation, so no
        # other start is needed.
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
