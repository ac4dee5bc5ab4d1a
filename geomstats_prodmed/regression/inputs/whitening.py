"""Whitens a design matrix, and refuses one that cannot determine all of its slopes."""

import re

import numpy as np

from geomstats_prodmed._arrays import EPS, Array
from geomstats_prodmed.regression.inputs.design import Rows
from geomstats_prodmed.regression.inputs.terms import Terms

#: A column of the design is collinear if the earlier columns leave less than this share of it
#: unexplained.
_COLLINEAR = 1e-7

#: A column of the design is constant if it varies by at most this many rounding errors.
_ROUNDINGS = 4


def _remedy(term: str, default: str) -> str:
    """Return the advice in the error for the constant or collinear design column `term`.

    `default` advises leaving the column out. A column of an angle or of a spline is only a part of
    its covariate and cannot be left out, so it gets advice of its own.
    """
    if re.match(r"(cos|sin)\(", term):
        return "Use an Angle only on three directions or more, and else a category"
    return 'Give the spline constraints="center"' if re.match(r"c[rc]\(", term) else default


def whitening(weights: Array, terms: Terms, design: Array) -> tuple[Array, Array]:
    """Return the design's weighted mean, and the triangular matrix that whitens it about that.

    `(design - mean) @ matrix` has uncorrelated columns of variance 1. An error names any column
    that is constant or collinear.
    """
    names = terms.names
    if len(design) <= len(names):
        many = [
            f" {c.name!r} has {len(c.levels)} categories." for c in terms.covariates if c.levels
        ]
        raise ValueError(
            f"Too few rows: n_samples={len(design)} cannot fix an intercept and {len(names)} "
            f"slopes.{''.join(many)} Use more rows or fewer covariates, and convert any "
            "dates or numbers that are text."
        )
    constant = np.ptp(design, axis=0) <= _ROUNDINGS * EPS * np.abs(design).max(axis=0)
    useless = [name for name, own in terms.groups if not own] + [*np.compress(constant, names)]
    if useless:
        name = useless[0]
        remedy = _remedy(name, "Leave it out: an intercept is fitted anyway")
        raise ValueError(f"The covariate {str(name)!r} is constant. {remedy}.")
    centre = design[0] + weights @ (design - design[0])
    centred = (design - centre) * np.sqrt(weights)[:, None]
    sizes = np.linalg.norm(centred, axis=0)
    triangle = np.asarray(np.linalg.qr(centred / sizes, mode="r"))
    collinear = np.flatnonzero(np.abs(np.diag(triangle)) < _COLLINEAR)
    if len(collinear):
        k = collinear[0]
        shares = np.abs(np.linalg.solve(triangle[:k, :k], triangle[:k, k]))
        others = ", ".join(repr(names[m]) for m in np.flatnonzero(shares > np.sqrt(_COLLINEAR)))
        remedy = _remedy(names[k], "Leave one out")
        raise ValueError(f"The covariate {names[k]!r} is collinear with {others}. {remedy}.")
    return centre, np.linalg.inv(triangle) / sizes[:, None]


def check_factors(rows: Rows) -> None:
    """Check that for each factor, the rows in which it is present can determine all its slopes."""
    sample = rows.sample
    sample.require_factors()
    for j in np.flatnonzero(sample.counts < sample.n):
        try:
            whitening(sample.factor(j).weights, rows.terms, rows.design[sample.having(j)])
        except ValueError as error:
            name = sample.product.names[j]
            cause = re.sub(r" (Leave|Use) .*", "", str(error))
            raise ValueError(
                f"Among the rows that have {name}: {cause} So a group or a category may lack "
                f"{name} wholly. Drop its rows, or fit {name} in a space of its own."
            ) from None
