"""A whole median regression: where each factor starts, the factor weights, and the joint fit.

On a compact factor a curve may turn several times. Its rivals come from the peaks of a periodogram
along each covariate. For trends in several at once, and under a symmetry, they also come from
fitting the rows about one anchor, and then twice as many again and again.
"""

import contextlib
import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from geomstats_prodmed._arrays import Array
from geomstats_prodmed.factors.frames import OutsideError
from geomstats_prodmed.inputs.sample import MemorySample
from geomstats_prodmed.regression.solver.curve import Curve, CurveFit, Regression
from geomstats_prodmed.regression.solver.norms import lengths
from geomstats_prodmed.regression.solver.turning import evidence, is_round, peaks, piecewise, turned
from geomstats_prodmed.solver.fit import Weighing
from geomstats_prodmed.solver.median import median
from geomstats_prodmed.solver.newton import Limits

#: The limits of a fit that only gives a start, which a later fit improves.
_ROUGH = Limits(tol=1e-2, max_iter=8)
#: The limits of each stage in which a trend is followed outwards from an anchor.
_STAGE = Limits(tol=1e-2, max_iter=2)
#: Each of those rounds takes at most so many Newton steps. More are needed only far from the rows.
_ROUGH_STEPS = 20
_CONSTANT = Limits(tol=1e-6)
#: The first of those stages has this many rows for each coefficient.
_FIRST_ROWS = 2
#: No stage has more rows for each coefficient than this.
_MOST_ROWS = 64
#: The design is of unit size, so covariates that differ by less than this are tied.
_VARIES = 1e-9
#: A curve that keeps half of the rows within this share of the injectivity radius needs no rival.
_CLOSE = 1 / 8
#: A formula can fit half of the rows and miss a turn in the others, so it must keep this share.
_FLEXIBLE = 0.98
#: Anchors lie at these quantiles of the distance from the centre. The next is tried only if
#: outliers or a gap spoilt the last.
_ANCHORS = (0, 0.3, 0.6, 0.15, 0.45, 0.75, 0.9)
#: Turns can fit noise. So for each dimension, a curve that winds must gain this much log
#: likelihood, plus the log of its number of turns.
_LIKELIER = 3.0
#: On a factor without such a likelihood, it must lower the objective by this many standard errors.
_BETTER = 3.5
#: A curve counts as winding if it makes more turns than this.
_WINDS = 0.75
#: On uniform rows, the best winding curve gains more log likelihood than this times 1 + dim, plus
#: the log of its turns, in about 2% of samples.
_CHANCE = 4.0
#: The periodogram is taken along at most this many covariates.
_MOST_SCANNED = 8
#: The curves of this many of its best peaks are refined.
_REFINED = 3
#: Up to so many combinations of categories each get a periodogram of their own.
_MOST_CELLS = 32
#: A circle may follow a covariate that wraps by up to so many turns for each of its own.
_MOST_WINDINGS = 2


def _level(problem: Regression) -> Curve:
    sample = MemorySample.of(problem.product, problem.parts, problem.weights)
    point = problem.product.start(*sample.subsample(_MOST_ROWS**2))
    return Curve.level(problem.product, point, problem.design.shape[1])


def _refitted(problem: Regression, curve: Curve) -> Curve:
    """Improve a curve, but only along the covariates that vary among these rows."""
    _, sizes, axes = np.linalg.svd(problem.design - problem.design[0], full_matrices=False)
    axes = axes[sizes > _VARIES]
    spanned = replace(problem, design=problem.design @ axes.T)
    found = spanned.descend(Curve(curve.chart, axes @ curve.slopes), _STAGE, _ROUGH_STEPS).curve
    return Curve(found.chart, axes.T @ found.slopes)


def _grown(problem: Regression, anchor: Array, unmixing: Array) -> Curve:
    """Follow the trend outwards from an anchor, and return it as seen from there."""
    # In the covariates' own columns, a category that is not yet met starts with no effect.
    problem = replace(problem, design=(problem.design - anchor) @ unmixing)
    count = 1 + len(anchor)
    order = np.argsort(lengths(problem.design.T), kind="stable")
    size = _FIRST_ROWS * count + 1
    curve = _level(problem.of(order[:size]))
    while size < 2 * len(order):
        rows = order[:size]
        curve = _refitted(problem.of(rows[:: -(-len(rows) // (_MOST_ROWS * count))]), curve)
        size *= 2
    return Curve(curve.chart, unmixing @ curve.slopes)


def _rebased(problem: Regression, curve: Curve, origin: Array) -> Curve:
    """Move the intercept to other covariates, in stages, since transport takes the shortest way.

    A curve through a few nearly tied rows can make millions of turns. Rows cannot tell more than
    half a turn between neighbours, so a curve that needs more stages raises `OutsideError`.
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


def _is_close(problem: Regression, curve: Curve, share: float) -> bool:
    """Tell whether a curve leaves so little of most rows that it cannot have missed a turn."""
    (adapter,) = problem.product.adapters
    try:
        (fitted,) = curve.at(problem.design)
    except OutsideError:
        return False
    # The shift of a rigid motion cannot turn, however widely it scatters.
    distances = adapter.compact_dist(fitted, problem.parts[0])
    return bool(problem.weights @ (distances < _CLOSE * adapter.injectivity_radius) > share)


def _merit(problem: Regression, curve: Curve, radii: Array, plain: Array) -> float:
    """Return how much better a curve is than one with the `plain` radii, less what turns cost."""
    (adapter,) = problem.product.adapters
    weights = problem.weights
    moves = problem.design @ curve.slopes
    turns = lengths((moves - moves.mean(axis=0)).T).max() / adapter.injectivity_radius
    if not is_round(adapter):
        gain = weights @ (plain - radii)
        return gain - (turns > 1) * _BETTER * np.linalg.norm(weights * (plain - radii - gain))
    own = evidence(adapter, weights, radii)
    rest = evidence(adapter, weights, plain)
    if turns <= _WINDS:
        return own - rest
    search = math.log(max(turns, 1))
    bar = rest + (_LIKELIER + search) * math.sqrt(adapter.dim)
    return own - max(bar, _CHANCE * (1 + adapter.dim) + search)


def _constant(problem: Regression) -> Curve:
    """Return the level curve at the global median."""
    sample = MemorySample.of(problem.product, problem.parts, problem.weights)
    point = median(sample, problem.factor_weights, _CONSTANT).point
    return Curve.level(problem.product, point, problem.design.shape[1])


def _rivals(
    problem: Regression, some: Regression, unmixing: Array, raw: Array | None
) -> Iterator[Curve]:
    """Yield other starts, the likeliest first."""
    (adapter,) = problem.product.adapters
    order = np.argsort(lengths(problem.design.T), kind="stable")
    if is_round(adapter):
        found = [
            curve for mixture in unmixing.T[:_MOST_SCANNED] for curve in peaks(problem, mixture)
        ]
        if raw is not None:
            cells = raw[:, 0] * (raw[:, 0].max() < _MOST_CELLS)
            for x, split in itertools.product(raw.T[1 : 1 + _MOST_SCANNED], {0, cells.any()}):
                with contextlib.suppress(OutsideError):
                    found.append(piecewise(problem, x, cells * split))
        yield from sorted(found, key=lambda curve: some.weights @ some.radii(curve))[:_REFINED]
    for share in _ANCHORS if len(unmixing) > 1 or not is_round(adapter) else ():
        anchor = problem.design[order[int(share * len(order))]]
        with contextlib.suppress(OutsideError):
            local = replace(some, design=some.design - anchor)
            rival = local.descend(_grown(problem, anchor, unmixing), _ROUGH, _ROUGH_STEPS).curve
            yield _rebased(some, rival, -anchor)


def start_of(problem: Regression, unmixing: Array, raw: Array | None = None) -> Curve:
    """Return a curve near the best one, for a problem of one factor. `raw` is as in `fit_curve`."""
    curve = _level(problem)
    radius = problem.product.adapters[0].injectivity_radius
    if not 0 < radius < math.inf:
        return curve
    # At random, since a stride could keep step with the turns.
    count = 4 * _MOST_ROWS * (1 + problem.design.shape[1])
    some = problem.of(np.random.default_rng(0).permutation(len(problem.design))[:count])
    curve = some.descend(curve, _ROUGH, _ROUGH_STEPS).curve if problem.design.size else curve
    share = 0.5 if raw is None else _FLEXIBLE
    if _is_close(some, curve, share):
        return curve
    if not problem.design.size:
        return _constant(problem)
    curve = some.descend(_constant(problem), _ROUGH, _ROUGH_STEPS).curve
    plain = some.radii(curve)
    best = 0.0
    for rival in _rivals(problem, some, unmixing, raw):
        with contextlib.suppress(OutsideError):
            rival = some.descend(rival, _ROUGH, _ROUGH_STEPS).curve
            if (merit := _merit(some, rival, some.radii(rival), plain)) > best:
                curve, best = rival, merit
                if _is_close(some, rival, share):
                    break
    return curve


def windings_of(problem: Regression, phases: Array, unmixing: Array) -> Array:
    """Return how often each circle turns with each covariate that wraps, shape=[n_angles, K].

    No sum of a cosine and a sine can follow a covariate all the way round.
    """
    found = np.zeros((phases.shape[1], problem.product.n_factors), dtype=int)
    counts = np.arange(-_MOST_WINDINGS, _MOST_WINDINGS + 1)
    for k, j in np.ndindex(found.shape):
        if (adapter := problem.product.adapters[j]).dim > 1 or not is_round(adapter):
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
            wound, plain = (evidence(adapter, alone.weights, radii) for radii in fits)
            found[k, j] = counts[best] * (wound - plain > _LIKELIER + math.log(len(counts)))
    return found


def _is_worse_than_constant(problem: Regression, fit: CurveFit) -> bool:
    """Check a fit that leaves the rows of a compact factor scattered, where minima are many."""
    terms = zip(problem.product.adapters, fit.distances, strict=True)
    if all(
        problem.weights @ (own > _CLOSE * (adapter.injectivity_radius or math.inf)) < 0.5
        for adapter, own in terms
    ):
        return False
    return bool(
        problem.weights @ (problem.radii(fit.curve) - problem.radii(_constant(problem))) > 0
    )


def fit_curve(
    problem: Regression,
    unmixing: Array,
    weigh: Callable[[Callable[[int], Array]], Weighing],
    limits: Limits,
    separate: bool,
    raw: Array | None = None,
) -> tuple[CurveFit, Weighing]:
    """Choose the factor weights of a problem, and fit it.

    Its `design @ unmixing` has the covariates' own columns, at about unit size.
    `weigh` chooses the factor weights, given a function for each factor's own residuals. If
    `separate`, those own fits are the result. Under a formula, `raw` has a number for each row's
    categories, and then its numeric variables, centred and at unit size.
    """
    product = problem.product
    raws = [None if raw is None else raw[rows] for rows in problem.having]
    curves = [start_of(problem.factor(j), unmixing, own) for j, own in enumerate(raws)]
    fits = {}

    def distances(j: int) -> Array:
        fits[j] = problem.factor(j).descend(curves[j], limits)
        curves[j] = fits[j].curve
        return problem.scattered(j, fits[j].distances, np.nan)[0]

    weighing = weigh(distances)
    if (separate or product.n_factors == 1) and fits:
        fit = problem.joined([*fits.values()])
    else:
        problem = replace(problem, factor_weights=weighing.factor_weights)
        fit = problem.descend(Curve.joined(product, curves), limits)
    if not separate and _is_worse_than_constant(problem, fit):
        fit = problem.descend(_constant(problem), limits)
    curve = fit.curve
    converged = all(own.converged for own in [fit, *fits.values()])
    if (variant := product.rewritten(curve.chart.point)) is not None:
        chart = product.chart(variant)
        curve = Curve(chart, curve.chart.transport(curve.slopes, chart))
    return fit._replace(curve=curve, converged=converged), weighing
