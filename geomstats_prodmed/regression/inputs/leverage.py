"""Mallows' weights, which discount the rows whose covariates lie far from the others'.

A row's weight is multiplied by min(1, c / D²). D is the robust Mahalanobis distance of its
numeric covariates, and c is a high quantile of the χ² law.
"""

import numpy as np
from scipy import special

from geomstats_prodmed._arrays import EPS, Array
from geomstats_prodmed._format import State
from geomstats_prodmed.exceptions import DegenerateDataWarning
from geomstats_prodmed.inputs.sample import Chunk
from geomstats_prodmed.regression.inputs.design import Rows
from geomstats_prodmed.regression.inputs.scatter import minimum_covariance_determinant
from geomstats_prodmed.solver.fit import Note

#: Rows with outlying covariates get less weight. The cutoff is set so that this share of normally
#: distributed rows lie beyond it.
_TAIL = 0.025
#: The covariates' robust centre and scatter are estimated from at most this many rows.
_MOST_ROWS = 1000
#: A row counts as nearly dropped if the discount for outlying covariates leaves it less than this
#: share of its weight. It then lies over seven standard deviations out.
_NEARLY_DROPPED = 0.1
#: A warning is given if more than this share of the rows lose nearly all their weight for outlying
#: covariates. Even with log-normal covariates, only a tenth do.
_CLUMP_SHARE = 0.25


def _positions(rows: Rows) -> tuple[Array, list[bool]]:
    """Return the covariates' values that are searched for outliers, shape=[n, p].

    If a formula turns a covariate into one column, such as log(x), that column is used. The second
    result flags the covariates to search: the numeric ones that are neither periodic nor
    categorical.
    """
    terms = rows.terms
    values = rows.filled_values()
    titles = [title for title, _ in terms.groups]
    numeric = [
        not one.angle and one.levels is None and (one.name in titles or not terms.is_category(one))
        for one in terms.covariates
    ]
    reads = terms.reads
    for k, own in enumerate(map(np.flatnonzero, reads & (reads.sum(axis=0) == 1))):
        # A covariate with several columns, such as a spline, is judged by its own values: a wild
        # value need not show in any single one of those columns.
        if numeric[k] and len(own) == 1 and len(np.unique(rows.design[:, own])) > 2:
            values[:, k] = rows.design[:, own[0]]
    return values, numeric


def ordinary_range(rows: Rows) -> State:
    """Return the robust centre and whitening of the numeric covariates, for `against_leverage`.

    They are the minimum covariance determinant's (Rousseeuw and Van Driessen, 1999).
    """
    values, numeric = _positions(rows)
    # The rows are sorted, so that neither the random subsample nor the search for the minimum
    # covariance determinant depends on their order.
    order = np.lexsort([rows.sample.weights, *values.T])
    values = values[order]
    weights = rows.sample.weights[order]
    if len(values) > _MOST_ROWS or np.ptp(weights):
        (values,), _ = Chunk([values], weights, 0, len(values)).drawn(_MOST_ROWS)
    centre = np.median(values, axis=0)
    deviations = np.abs(values - centre)
    # A covariate with only two values has no outliers, and is left out. One that is mostly a single
    # value has a median deviation of 0, so its scale comes from the rows that differ from that
    # value.
    is_flag = np.array([len({*own}) <= 2 for own in values.T], dtype=bool)
    chosen = np.flatnonzero(~is_flag & np.array(numeric, bool))
    scales = np.median(deviations, axis=0)
    mostly_tied = chosen[scales[chosen] == 0]
    for k in mostly_tied:
        scales[k] = np.median(deviations[deviations[:, k] > 0, k])
    centre = centre[chosen]
    scales = scales[chosen]
    whitening = np.diag(special.ndtri(0.75) / scales)
    smooth = np.flatnonzero(~np.isin(chosen, mostly_tied))
    found = minimum_covariance_determinant(((values[:, chosen] - centre) / scales)[:, smooth])
    # If most rows lie in a hyperplane, the minimum covariance determinant does not exist. Each
    # covariate is then only divided by its own robust scale.
    if found is not None:
        root = np.linalg.cholesky(found.covariance)
        whitening[np.ix_(smooth, smooth)] = np.linalg.inv(root).T / scales[smooth, None]
        centre[smooth] += scales[smooth] * found.location
    return {"chosen": chosen, "centre": centre, "whitening": whitening}


def _discounts(rows: Rows, ordinary: State) -> Array:
    """Return the multiplier min(1, χ² / D²) of each row's weight, for outlying covariates.

    D is the Mahalanobis distance of the row's covariates, and χ² is a high quantile of the χ² law.
    `ordinary` holds the covariates' robust centre and whitening matrix, which define D.
    """
    chosen = ordinary["chosen"]
    offsets = _positions(rows)[0][:, chosen] - ordinary["centre"]
    squares = ((offsets @ ordinary["whitening"]) ** 2).sum(axis=1)
    return 1 / np.maximum(squares / special.chdtri(len(chosen), _TAIL), 1)


def against_leverage(rows: Rows, ordinary: State | None) -> Rows:
    """Multiply each row's weight by its discount for wild covariates."""
    if ordinary is None or not len(ordinary["chosen"]):
        return rows
    discounts = np.maximum(_discounts(rows, ordinary), EPS**4)
    sample = rows.sample.reweighted(rows.sample.weights * discounts)
    sample.origin = rows.sample.origin
    return rows._replace(sample=sample)


def clump_notes(rows: Rows, ordinary: State | None) -> list[Note]:
    """Warn if so many rows are discounted that they more likely form a second group than errors."""
    if ordinary is None or not len(ordinary["chosen"]):
        return []
    share = rows.sample.weights @ (_discounts(rows, ordinary) < _NEARLY_DROPPED)
    if share <= _CLUMP_SHARE:
        return []
    names = ", ".join(repr(rows.terms.covariates[k].name) for k in ordinary["chosen"])
    text = (
        f"robust_covariates discounts a whole clump: {share:.0%} of the rows lie so far from the "
        f"others in {names} that they hardly count. If they are no errors, the slopes lose most of "
        "their precision. Then pass robust_covariates=False."
    )
    return [Note(DegenerateDataWarning, text)]
