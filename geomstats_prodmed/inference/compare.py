"""The entry to comparisons of groups, and its checks of the design."""

from __future__ import annotations

import warnings

import numpy as np

from geomstats_prodmed._arrays import Array, Data, Seed, Values, check_memory, check_number
from geomstats_prodmed.batch.segments import Groups
from geomstats_prodmed.estimators.protocols import HasRule
from geomstats_prodmed.exceptions import InferenceError, InferenceWarning
from geomstats_prodmed.geometry.product import Product
from geomstats_prodmed.inference.assumptions import autocorrelation_note, clustered
from geomstats_prodmed.inference.comparison_result import Comparison
from geomstats_prodmed.inference.comparisons.design import Design, dependence_of
from geomstats_prodmed.inference.comparisons.effects import condensed, no_interval
from geomstats_prodmed.inference.comparisons.location import directions
from geomstats_prodmed.inference.comparisons.multiple import SMALL_PVALUE
from geomstats_prodmed.inference.comparisons.tests import GroupTests, all_pairs
from geomstats_prodmed.inputs import parser
from geomstats_prodmed.inputs.containers import collected
from geomstats_prodmed.inputs.labels import Labels
from geomstats_prodmed.solver.fit import remark_on, warn_about, warn_of

#: A group of fewer independent units shows too little of its own spread for an exact level.
_FEW_UNITS = 4

#: So few units have too few patterns of signs for a p-value below 0.05. That limits a group
#: too, if the others hold this many times as many.
_TOO_FEW_PATTERNS, _OUTNUMBERED = 5, 2

#: If the directions of a cluster's rows have this mean cosine, two thirds of their variance is the
#: cluster's.
_ALIKE = 0.5


def compare(
    estimator: HasRule,
    X: Data,
    by: Values,
    weights: Values | None = None,
    *,
    clusters: Values | None = None,
    paired: Values | None = None,
    n_resamples: int = 1999,
    rng: Seed = None,
) -> Comparison:
    """Test whether groups share one median, and say where and by how much they differ.

    Groups may differ in size and in spread, and may have fewer rows than the space
    has dimensions. The rows' directions from the pooled median are summed by group, and
    compared with such sums under random signs. Each factor is also tested alone.

    Parameters
    ----------
    estimator : ProductMedian, CalibratedMedian or BalancedMedian
        Fitted or not: it gives the space and the rule, which weighs the pooled rows.
    X : array-like, shape=[n, *space.shape], one array per factor, or a table
        In memory.
    by : array-like, shape=[n]
        Each row's group. With a table, this and the next three may be columns' names.
    weights : array-like, shape=[n], optional
        Sampling weights.
    clusters : array-like, shape=[n], optional
        As in `infer`. A cluster may span groups, so labels that start again in each group
        must be made distinct.
    paired : array-like, shape=[n], optional
        Rows with one label are one subject under different conditions. Tests and differences
        are then within subjects, who may lack some conditions. `clusters` may group subjects.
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
    >>> print(result.differences().loc[1, 0].round(1))
             estimate   low  high
    column
    bearing      48.8  34.6  65.1
    speed         1.3  -0.9   4.0
    """
    if not isinstance(estimator, HasRule):
        raise TypeError(
            "Pass a ProductMedian, CalibratedMedian or BalancedMedian, fitted or not, rather "
            f"than {type(estimator).__name__}."
        )
    check_number(n_resamples, "n_resamples", 0, np.inf, integer=True)
    check_memory("The random signs", n_resamples * _FEW_UNITS, "Lower n_resamples.")
    X, omit = collected(X), parser.check_policy(estimator.nan_policy)
    product, rng = Product.of(estimator.space), np.random.default_rng(rng)
    sample, labels = parser.read_labelled(product, X, by, "by", weights, omit, subjects=paired)
    codes = subjects = None
    if clusters is not None:
        codes = clustered(sample, parser.labels(X, clusters, "clusters", sample)).codes
    if paired is not None:
        subjects = _check_subjects(parser.labels(X, paired, "paired", sample), labels, codes)
    counts = _count_units(
        labels, sample.index, subjects if codes is None else codes, _unit(codes, subjects)
    )
    rule = estimator.weighting_rule(sample.product)
    pooled = rule.solve(sample)
    warn_about(pooled)
    groups = Groups(sample, labels.codes[sample.index], labels.name)
    estimates, fit_notes = groups.medians(pooled.factor_weights, rule.limits)
    # Under a symmetry, differences need all groups in one variant.
    layout = sample.product.layout
    near = layout.split(estimates[labels.order[0]])
    estimates = layout.join(sample.product.variant(layout.split(estimates), near))
    remark_on(groups[int(groups.sizes.argmax())])
    warn_of(fit_notes)

    design = Design.of(groups, estimates, pooled.factor_weights, codes, subjects)
    tests = GroupTests(design, n_resamples, rng)
    pvalues = tests.overall(pooled.point)
    notes = _check_patterns(design, tests, counts, pvalues[0]) + _check_ties(design, tests, pvalues)
    if subjects is None:
        notes += _check_independent(design) if codes is None else _check_unpaired(design)
    for note in notes:
        warnings.warn(note, InferenceWarning, stacklevel=2)
    return Comparison.of(
        estimator.space,
        sample,
        labels,
        codes,
        estimates,
        pooled.factor_weights,
        pvalues,
        n_resamples,
        notes + _too_small(design),
        subjects=subjects,
        seed=int(rng.integers(2**63)),
    )


def _unit(clusters: Array | None, subjects: Array | None) -> str:
    return "cluster" if clusters is not None else "row" if subjects is None else "subject"


def _check_subjects(subjects: Labels, groups: Labels, clusters: Array | None) -> Array:
    """Return each row's subject, if some are in several groups and each is in one cluster."""
    used = subjects.codes >= 0
    codes, count = subjects.codes[used], len(subjects.values)
    if len(np.unique(codes * len(groups.values) + groups.codes[used])) == count:
        raise ValueError(
            "In paired, no subject is in more than one group, so there is nothing to pair. Give a "
            "subject the same label under every condition, or pass these labels as clusters."
        )
    if clusters is not None:
        own = np.empty(count, dtype=int)
        own[codes] = clusters[used]
        if (split := own[codes] != clusters[used]).any():
            raise ValueError(
                f"Subject {subjects.name(codes[split.argmax()])} of row "
                f"{np.flatnonzero(used)[split.argmax()]} lies in several clusters. Give all of a "
                "subject's rows one cluster."
            )
    return subjects.codes


def _count_units(labels: Labels, index: Array, units: Array | None, unit: str) -> Array:
    """Return how many independent units each group has, if there is something to compare."""
    if len(labels.values) < 2:
        raise ValueError(f"by has only the group {labels.name(0)}. It takes two to compare.")
    pairs = np.column_stack([labels.codes[index], index if units is None else units[index]])
    counts = np.bincount(np.unique(pairs, axis=0)[:, 0])
    if counts.min() < 2:
        raise InferenceError(
            f"Group {labels.name(int(counts.argmin()))} has only one {unit}, which cannot show how "
            "the group varies. Drop the group, or merge it with another."
        )
    return counts


def _check_patterns(design: Design, tests: GroupTests, counts: Array, pvalue: float) -> list[str]:
    """Say so if there are too few patterns of signs to show even a large difference."""
    unit, name = _unit(design.clusters, design.subjects), design.groups.label(int(counts.argmin()))
    if counts.min() < _FEW_UNITS:
        return [f"Group {name} has only {counts.min()} {unit}s, so the p-value is rough."]
    total = len(np.unique(design.units))
    fewest = counts.min() if total - counts.min() >= _OUTNUMBERED * counts.min() else total
    text = f"Group {name} has only {counts.min()} {unit}s, so its difference"
    if tests.subjects is not None and (linked := tests.subjects.n_linked) < fewest:
        fewest, text = linked, f"Only {linked} {unit}s have several conditions, so a difference"
    if fewest > _TOO_FEW_PATTERNS or pvalue < 0.5**fewest:
        return []
    return [
        f"{text}, however large, may not give a p-value much below {2.0 ** (1 - fewest):.2g}. "
        f"Collect more {unit}s."
    ]


def _check_ties(design: Design, tests: GroupTests, pvalues: Array) -> list[str]:
    if (subjects := tests.subjects) is not None:
        return [
            f"The median difference in {name} is 0, since many subjects do not change. Its p-value "
            "is small because more of the others change one way than the other."
            for j, name in enumerate(design.product.names)
            if pvalues[1 + j] <= SMALL_PVALUE
            and all(subjects.mostly_unmoved(j, *pair) for pair in all_pairs(design.count))
        ]
    parts = design.product.layout.split(design.estimates)
    return [
        f"The groups have one median in {design.product.names[j]}, on which many rows tie. Its "
        "p-value is small because their other rows fall differently on its two sides."
        for j in sorted(tests.tied)
        if pvalues[1 + j] <= SMALL_PVALUE and (parts[j] == parts[j][0]).all()
    ]


def _scores(design: Design) -> Array:
    """Return each row's direction from its own group's median, shape=[dim, n]."""
    scores, product = np.zeros((design.product.dim, design.sample.n)), design.product
    for g, rows in enumerate(design.groups.members):
        chart = product.chart(product.layout.split(design.estimates[g]))
        scores[:, rows] = directions(design.groups[g], chart, design.factor_weights)
    return scores


def _check_independent(design: Design) -> list[str]:
    """Look at each row from its own group's median, or groups in runs would seem dependent."""
    sample, harm = design.sample, "the p-value is too small"
    scores = np.zeros((sample.product.dim, sample.n_rows))
    scores[:, sample.index] = _scores(design)
    note = autocorrelation_note(
        sample, lambda chunk: scores[:, chunk.index], sample.product.owners, harm
    )
    remedy = (
        "If they are one subject under several conditions, pass its label as paired. If they are "
        "merely sorted, pass clusters=numpy.arange(n)."
    )
    return [] if note is None else [note + remedy]


def _check_unpaired(design: Design) -> list[str]:
    """Point to `paired` if clusters span groups, and hide the differences within them."""
    units, sizes = design.units, np.bincount(design.units)
    cells = np.bincount(np.unique(units * design.count + design.groups.codes) // design.count)
    if not (spanning := cells > 1).any():
        return []
    sums = np.array([np.bincount(units, entries) for entries in _scores(design)])
    squares, pairs = (sums**2).sum(axis=0) - sizes, sizes * (sizes - 1)
    if spanning.mean() < 0.5 or squares[spanning].sum() < _ALIKE * pairs[spanning].sum():
        return []
    return [
        "The clusters span groups, and differ much more from each other than within, which hides "
        "a difference between the groups. If each is one subject under several conditions, pass "
        "the labels as paired."
    ]


def _too_small(design: Design) -> list[str]:
    """Return a note on the groups that are too small for intervals."""
    gaps = []
    for g in range(design.count):
        try:
            dependence_of(*design.rows(g))
        except InferenceError as error:
            gaps.append(no_interval(f"Group {design.groups.label(g)}", str(error)))
    return condensed(gaps)
