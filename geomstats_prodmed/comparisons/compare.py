"""`compare`: validates its arguments, chooses the design, and runs the tests."""

from __future__ import annotations

import copy
from typing import Any

import numpy as np

from geomstats_prodmed._arrays import Array, Data, Seed, Values, check_memory, check_number
from geomstats_prodmed.comparisons.adjusted import Adjusted
from geomstats_prodmed.comparisons.design import Design
from geomstats_prodmed.comparisons.paired import Paired
from geomstats_prodmed.comparisons.result import Comparison
from geomstats_prodmed.comparisons.unpaired import Unpaired
from geomstats_prodmed.inference.assumptions import check_arguments, clustered
from geomstats_prodmed.inputs import parser
from geomstats_prodmed.inputs.containers import collected
from geomstats_prodmed.inputs.labels import Labels
from geomstats_prodmed.inputs.tables.columns import Angle
from geomstats_prodmed.inputs.tables.frames import header
from geomstats_prodmed.regression.inputs.design import Rows, Wanted, rows_of, wanted_columns
from geomstats_prodmed.solver.fit import remark_on, warn_of
from geomstats_prodmed.weighting.rule import HasRule

#: The fewest independent rows or clusters that a comparison can have: two groups of two. Each needs
#: one random sign per resample. That gives a lower bound on the memory, by which too large an
#: `n_resamples` is refused before any row is read.
_LEAST_UNITS = 4


def compare(
    estimator: HasRule,
    X: Data,
    by: Values,
    weights: Values | None = None,
    *,
    clusters: Values | None = None,
    paired: Values | None = None,
    serial: bool | None = None,
    covariates: Wanted | Data | None = None,
    n_resamples: int = 1999,
    rng: Seed = None,
) -> Comparison:
    """Test whether groups share one median, and say where and by how much they differ.

    Groups may differ in size and in spread, and may have fewer rows than the space
    has dimensions. The rows' directions from the pooled median are summed by group, and
    compared with such sums under random signs. Each factor is also tested alone.

    Parameters
    ----------
    estimator : ProductMedian, CalibratedMedian, BalancedMedian or MarginalMedian
        Fitted or not: it gives the space and the rule, which weighs the pooled rows.
    X : array-like, shape=[n, *space.shape], one array per factor, or a table
        In memory.
    by : array-like, shape=[n]
        Each row's group. With a table, this and the next three arguments may be columns' names.
    weights : array-like, shape=[n], optional
        Sampling weights.
    clusters : array-like, shape=[n], optional
        As in `infer`. A cluster may span groups, so labels that start again in each group
        must be made distinct.
    paired : array-like, shape=[n], optional
        Rows with one label are one subject under different conditions. Tests and differences
        are then within subjects, who may lack some conditions. `clusters` may group subjects.
    serial : bool, optional
        As in `infer`. If True, each group is a stationary series, and the rows are in the order of
        time. Series that run side by side must be interleaved, or `paired` by their time.
    covariates : list of str or Angle, a formula, a table or an array, optional
        As in `MedianRegression`. Medians, tests and differences are then those at the covariates'
        mean, and spreads those of the residuals. The tests draw no random signs.
    n_resamples : int, default=1999
        The least p-value is 1 / (n_resamples + 1).
    rng : int or numpy.random.Generator, optional
        For the random signs. By default they are the same at each call.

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
    bearing      48.8  37.2  65.4
    speed         1.3  -0.6   3.6
    """
    if not isinstance(estimator, HasRule):
        raise TypeError(
            "Pass a ProductMedian, CalibratedMedian or BalancedMedian, fitted or not, rather "
            f"than {type(estimator).__name__}."
        )
    check_number(n_resamples, "n_resamples", 0, np.inf, integer=True)
    check_memory("The random signs", n_resamples * _LEAST_UNITS, "Lower n_resamples.")
    check_arguments(clusters, serial)
    if paired is not None and covariates is not None:
        raise ValueError(
            "Pass paired or covariates, not both. Pairing already allows for whatever is constant "
            "within a subject. For covariates that vary there, pass the subjects as clusters."
        )
    given = {"by": by, "paired": paired, "clusters": clusters}
    rows = _read(estimator, collected(X), weights, given, covariates)
    sample = rows.sample.detached()
    rng = np.random.default_rng(0 if rng is None else rng)
    labels = sample.origin.labels["by"].numbered(sample.index)
    if len(labels.values) < 2:
        raise ValueError(f"by has only the group {labels.name(0)}. It takes two to compare.")
    codes = None
    cluster_labels = sample.labels("clusters")
    if cluster_labels is not None:
        codes = clustered(sample, cluster_labels.codes).codes[sample.index]
    subjects = None
    subject_labels = sample.labels("paired")
    if subject_labels is not None:
        subjects = _check_subjects(subject_labels, labels, codes, sample.index)

    kind: type[Design] = Unpaired if subjects is None else Paired
    if rows.terms.covariates:
        kind = Adjusted
    design = kind(estimator.space, sample, labels, n_resamples, codes, subjects)
    design.count_units()
    design.ranks_rows = True
    design.estimator = copy.copy(estimator)
    rule = estimator.weighting_rule(sample.product)
    warn_of(design.fit_with(rows, rule) if isinstance(design, Adjusted) else design.fit(rule))
    # Warn if the rows form two opposite clumps, but look only at the largest group. Among all rows
    # together, two clumps may simply be different groups.
    remark_on(design.groups[int(design.groups.sizes.argmax())])
    notes = design.cut_into_blocks(_times(sample.n, subjects)) if serial else []
    pvalues = design.test(rng)
    design.seed = int(rng.integers(2**63))
    return Comparison.of(design, notes + design.cautions(pvalues, serial is None), pvalues=pvalues)


def _read(
    estimator: HasRule,
    X: Data,
    weights: Values | None,
    labels: dict[str, Values | None],
    covariates: Wanted | Data | None,
) -> Rows:
    """Parse the points with their weights, labels and covariates, and build the design.

    `labels` holds the arguments `by`, `paired` and `clusters` of `compare`. `covariates` either
    names columns of `X`, or holds the values themselves. `estimator` supplies only the space and
    the policy for missing values.
    """
    product = parser.product_of(estimator.space, estimator.nan_policy)
    omit = parser.check_policy(estimator.nan_policy)
    data = parser.split(product, X, weights, labels=labels, omit=omit, lazy=False)
    given: Any = [] if covariates is None else covariates
    listed = isinstance(given, list | tuple) and all(isinstance(one, str | Angle) for one in given)
    if not (listed or isinstance(given, str | Angle)):
        return rows_of(product, data, wanted_columns(collected(given), None), omit, None)
    if given and header(X) is None:
        raise TypeError("covariates names columns, but X is no table. Pass the covariates' values.")
    return rows_of(product, data, wanted_columns(X, given), omit, given)


def _times(n_rows: int, subjects: Array | None) -> Array:
    """Return each row's position in time, taken from the order of the rows.

    If `subjects` numbers each row's subject, all rows of a subject share one position, and the
    subjects are ordered by their first rows.
    """
    if subjects is None:
        return np.arange(n_rows)
    return np.argsort(np.argsort(np.unique(subjects, return_index=True)[1]))[subjects]


def _check_subjects(
    subjects: Labels, groups: Labels, clusters: Array | None, index: Array
) -> Array:
    """Check the labels of `paired`, and return the subject's number for each row used.

    `index` lists the input rows that are used. Some subject must appear in several groups, and no
    subject may appear in several clusters.
    """
    codes = subjects.codes[index]
    count = len(subjects.values)
    if len(np.unique(codes * len(groups.values) + groups.codes[index])) == count:
        raise ValueError(
            "In paired, no subject is in more than one group, so there is nothing to pair. Give a "
            "subject the same label under every condition, or pass these labels as clusters."
        )
    if clusters is not None:
        own = np.empty(count, dtype=int)
        own[codes] = clusters
        split = own[codes] != clusters
        if split.any():
            raise ValueError(
                f"Subject {subjects.name(codes[split.argmax()])} of row {index[split.argmax()]} "
                "lies in several clusters. Give all of a subject's rows one cluster."
            )
    return codes
