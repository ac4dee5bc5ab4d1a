"""A test of whether groups share one median."""

import warnings
from dataclasses import dataclass

import numpy as np

from geomstats_prodmed._arrays import TINY, Array
from geomstats_prodmed._checks import check_number
from geomstats_prodmed._labels import Labels
from geomstats_prodmed._quantiles import quantile_bounds
from geomstats_prodmed._typing import Data, Seed, Values
from geomstats_prodmed.batch.groups import Groups
from geomstats_prodmed.data import door
from geomstats_prodmed.data.chunk import Chunk
from geomstats_prodmed.data.sample import MemorySample
from geomstats_prodmed.estimators.base import remark_on, warn_about
from geomstats_prodmed.estimators.solved import HasRule
from geomstats_prodmed.exceptions import InferenceError, InferenceWarning
from geomstats_prodmed.geometry.product import Chart, Product
from geomstats_prodmed.inference.assumptions import clustered, likeness
from geomstats_prodmed.inference.comparison import Comparison
from geomstats_prodmed.inference.mean_tests import TIE, random_signs
from geomstats_prodmed.solver.fit import Fit
from geomstats_prodmed.solver.jacobian import density_window
from geomstats_prodmed.solver.median import median
from geomstats_prodmed.solver.sums import look, unit_scores

#: Above this dimension all directions are nearly orthogonal, and a Jacobian is its pull times I.
_DENSE_DIM = 256

#: This share of a group's rows, the nearest, count as spread over a ball. Else one row that
#: happens to lie near the median would be the whole Jacobian.
_SMOOTHED = 0.1

#: More units than this are flipped in random bundles, which keeps the law and bounds the cost.
_MOST_UNITS = 2048

#: With this many units for each dimension, the scores are whitened by their covariance.
_PER_DIMENSION = 10

#: Numbers in one temporary of flipped sums.
_BLOCK_FLOATS = 2**22

#: A group of fewer independent units shows too little of its own spread for an exact level.
_FEW_UNITS = 4

#: Standardised statistics this close tie, as the observed one does with its mirror image.
_SAME_SCORE = 1e-6


def compare(
    estimator: HasRule,
    X: Data,
    by: Values,
    weights: Values | None = None,
    *,
    clusters: Values | None = None,
    n_resamples: int = 1999,
    rng: Seed = None,
) -> Comparison:
    """Test whether groups share one median, and tell in which factors they differ.

    Groups may differ in size and in spread, and may have fewer rows than the space
    has dimensions. The rows' directions from the pooled median are summed by group, and
    compared with such sums under random signs.

    Parameters
    ----------
    estimator : ProductMedian, CalibratedMedian or BalancedMedian
        Fitted or not: it gives the space and the rule, which weighs the pooled rows.
    X : array-like, shape=[n, *space.shape], one array per factor, or a table
        In memory.
    by : array-like, shape=[n]
        Each row's group. With a table, this and the next two may be columns' names.
    weights : array-like, shape=[n], optional
        Sampling weights.
    clusters : array-like, shape=[n], optional
        As in `infer`. A cluster may span groups, as a subject does in a paired design, so
        labels that start again in each group must be made distinct.
    n_resamples : int, default=1999
        The least p-value is 1 / (n_resamples + 1).
    rng : int or numpy.random.Generator, optional

    Returns
    -------
    result : Comparison

    Examples
    --------
    >>> import numpy as np
    >>> import geomstats_prodmed as pm
    >>> rng, site = np.random.default_rng(0), np.arange(60) % 2
    >>> wind = {"bearing": rng.normal(40 * site, 20), "speed": rng.gamma(4, 2, 60)}
    >>> space = pm.table_space(heading=pm.Angle("bearing"), speed="speed")
    >>> result = pm.compare(pm.CalibratedMedian(space), wind, by=site, rng=0)
    >>> print(result.pvalue, result.factor_pvalues < 0.05)
    0.0005 [ True False]
    """
    if not isinstance(estimator, HasRule):
        raise TypeError(
            "Pass a ProductMedian, CalibratedMedian or BalancedMedian, fitted or not, rather "
            f"than {type(estimator).__name__}."
        )
    check_number(n_resamples, "n_resamples", 0, np.inf, integer=True)
    omit = door.check_policy(estimator.nan_policy)
    sample, labels = door.read_labelled(Product.of(estimator.space), X, by, "by", weights, omit)
    units = None
    if clusters is not None:
        units = clustered(sample, door.labels(X, clusters, "clusters", sample)).codes
    notes = _check_groups(labels, sample.index, units)

    rule = estimator.weighting_rule(sample.product)
    pooled = rule.solve(sample)
    warn_about(pooled)
    codes = labels.codes[sample.index]
    groups = [*map(Groups(sample, codes).__getitem__, range(len(labels.values)))]
    fits = [Fit.of(median(group, pooled.factor_weights, rule.limits)) for group in groups]
    remark_on(max(groups, key=lambda group: group.n))
    for fit in fits:
        warn_about(fit)

    test = _Test.of(sample, groups, codes, pooled)
    drawn = np.arange(sample.n) if units is None else units[sample.index]
    statistics = test.statistics(drawn, n_resamples, np.random.default_rng(rng))
    if units is None:
        notes += _check_independent(sample, groups, fits)
    for note in notes:
        warnings.warn(note, InferenceWarning, stacklevel=2)
    points = [sample.product.layout.join(fit.point) for fit in fits]
    return Comparison.of(
        estimator.space,
        sample,
        labels,
        units,
        np.array(points),
        pooled.factor_weights,
        _pvalues(statistics),
        n_resamples,
        notes,
    )


def _check_groups(labels: Labels, index: Array, units: Array | None) -> list[str]:
    if len(labels.values) < 2:
        raise ValueError(f"by has only the group {labels.name(0)}. It takes two to compare.")
    pairs = np.column_stack([labels.codes[index], index if units is None else units[index]])
    counts = np.bincount(np.unique(pairs, axis=0)[:, 0])
    unit = "row" if units is None else "cluster"
    name = labels.name(int(counts.argmin()))
    if counts.min() < 2:
        raise InferenceError(
            f"Group {name} has only one {unit}, which cannot show how the group varies. Drop "
            "the group, or merge it with another."
        )
    if counts.min() < _FEW_UNITS:
        return [f"Group {name} has only {counts.min()} {unit}s, so the p-value is rough."]
    return []


def _check_independent(
    sample: MemorySample, groups: list[MemorySample], fits: list[Fit]
) -> list[str]:
    """Look at each row from its own group's median, or groups in runs would seem dependent."""
    scores = np.zeros((sample.product.dim, sample.n_rows))
    for group, fit in zip(groups, fits, strict=True):
        chart = sample.product.chart(fit.point)
        scores[:, group.index] = _directions(group, chart, fit.factor_weights)
    harm = "the p-value is too small"
    note = likeness(sample, lambda chunk: scores[:, chunk.index], sample.product.owners, harm)
    return (
        [] if note is None else [f"{note}If they are merely sorted, give each row its own label."]
    )


def _directions(sample: MemorySample, chart: Chart, factor_weights: Array) -> Array:
    """Return the rows' unit scores in the weighted metric, shape=[dim, n]."""
    scores = unit_scores(sample, chart, factor_weights)
    roots = np.sqrt(factor_weights)[sample.product.owners, None]
    return roots * sample.values(lambda chunk: scores(look(chart, factor_weights, chunk)))


def _stiffness(group: MemorySample, chart: Chart, factor_weights: Array) -> Array:
    """Return the smoothed Hessian of a group's mean distance, or in many dimensions its size."""
    product = group.product
    radii = group.values(lambda chunk: look(chart, factor_weights, chunk).radii[None])
    low, high = density_window(group)
    level = _SMOOTHED if product.dim > 1 else high - low
    tied = group.weights @ (radii[0] == 0)
    ball = max(quantile_bounds(radii, group.weights, tied + (1 - tied) * level)[1, 0], TINY**0.5)

    def hessian(chunk: Chunk) -> Array:
        rows = look(chart, factor_weights, chunk)
        pulls = chunk.weights / np.maximum(rows.radii, ball)
        if product.dim > _DENSE_DIM:
            return np.array([[pulls.sum()]])
        units = np.sqrt(factor_weights)[product.owners, None] * rows.coords * rows.inverses
        matrix = pulls.sum() * np.eye(product.dim) - units * (pulls * (rows.radii > ball)) @ units.T
        for logs, block in zip(rows.logs, product.blocks, strict=True):
            if not logs.flat:
                matrix[block, block] -= logs.bend_matrix(pulls)
        return matrix

    return group.reduce(hessian)


@dataclass(frozen=True)
class _Test:
    """The weighted scores at the pooled median, and how refitting would share out their sum.

    Attributes
    ----------
    scores : array, shape=[n, dim]
    masses : array, shape=[n_groups]
    takes : array, shape=[n_groups, dim, dim] or [n_groups, 1, 1]
        A_g (Σ A)⁻¹.
    """

    product: Product
    scores: Array
    codes: Array
    masses: Array
    takes: Array

    @classmethod
    def of(
        cls, sample: MemorySample, groups: list[MemorySample], codes: Array, pooled: Fit
    ) -> "_Test":
        """Take one pass for the scores, and two over each group."""
        chart, masses = sample.product.chart(pooled.point), np.bincount(codes, sample.weights)
        hessians = np.array([_stiffness(group, chart, pooled.factor_weights) for group in groups])
        hessians *= masses[:, None, None]
        takes = hessians @ np.linalg.pinv(hessians.sum(axis=0), hermitian=True)
        scores = (_directions(sample, chart, pooled.factor_weights) * sample.weights).T
        return cls(sample.product, scores, codes, masses, takes)

    def _by_factor(self, sums: Array, precision: Array | None) -> Array:
        """Map the groups' sums, shape=[n_groups, m, dim], to statistics, shape=[m, 1 + K]."""
        total = sums.sum(axis=0)
        taken = (
            self.takes * total if self.takes.shape[1] == 1 else total @ self.takes.swapaxes(1, 2)
        )
        gaps = (sums - taken) / np.sqrt(self.masses)[:, None, None]
        by_factor = self.product.by_factor((gaps**2).sum(axis=0).T).T
        whole = (
            by_factor.sum(axis=1)
            if precision is None
            else (gaps @ precision * gaps).sum(axis=(0, 2))
        )
        return np.column_stack([whole, by_factor])

    def statistics(self, units: Array, n_resamples: int, rng: np.random.Generator) -> Array:
        """Return the statistics of the whole and of each factor, the observed ones first."""
        members, scores = [self.codes == g for g in range(len(self.masses))], self.scores
        observed = np.array([scores[rows].sum(axis=0)[None] for rows in members])
        count = units.max() + 1
        if count > _MOST_UNITS:
            scores = scores * random_signs(rng, 1, count)[0, units, None]
            units, count = rng.integers(_MOST_UNITS, size=count)[units], _MOST_UNITS
        totals, precision = [_totals(scores[rows], units[rows]) for rows in members], None
        if count >= _PER_DIMENSION * self.product.dim:
            # No change of signs moves this, so it adds power and costs no validity.
            squares = np.sum([sums.T @ sums for _, sums in totals], axis=0)
            precision = np.linalg.pinv(squares, TIE, hermitian=True)
        signs, found = random_signs(rng, n_resamples, count), [self._by_factor(observed, precision)]
        step = max(_BLOCK_FLOATS // (len(members) * self.product.dim), 1)
        for start in range(0, n_resamples, step):
            flipped = [signs[start : start + step, own] @ sums for own, sums in totals]
            found.append(self._by_factor(np.array(flipped), precision))
        return np.vstack(found)


def _totals(scores: Array, units: Array) -> tuple[Array, Array]:
    """Return the units that occur, and their summed scores."""
    order = np.argsort(units, kind="stable")
    own, starts = np.unique(units[order], return_index=True)
    return own, np.add.reduceat(scores[order], starts)


def _pvalues(statistics: Array) -> Array:
    """Return the p-value of the whole, and then each factor's against the largest of all."""
    whole, statistics = statistics[:, 0], statistics[:, 1:]
    # Cube roots of sums of squares are near normal in any dimension. Raw ones would let the
    # long tail of a single number hide a difference in a factor of many.
    roots, means = np.cbrt(statistics), statistics.mean(axis=0)
    varies = (means > TIE**2 * means.max()) & (roots.std(axis=0) > TIE * roots.mean(axis=0))
    scores = np.full_like(roots, -np.inf)
    scores[:, varies] = (roots - roots.mean(axis=0))[:, varies] / roots.std(axis=0)[varies]
    largest = scores.max(axis=1)[:, None]
    reached = np.column_stack([whole >= (1 - TIE) * whole[0], largest >= scores[0] - _SAME_SCORE])
    return reached.mean(axis=0)
