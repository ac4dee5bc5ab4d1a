"""Reads points together with their covariates, and builds their design matrix."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from geomstats_prodmed._arrays import Array, Data, Values
from geomstats_prodmed.geometry.product import Product
from geomstats_prodmed.inputs import parser
from geomstats_prodmed.inputs.containers import check_indexes, collected
from geomstats_prodmed.inputs.sample import MemorySample
from geomstats_prodmed.inputs.tables.columns import Angle
from geomstats_prodmed.inputs.tables.frames import as_table, flat_name, header, labels_of, select
from geomstats_prodmed.regression.inputs import formulas
from geomstats_prodmed.regression.inputs.covariates import (
    columns_of,
    described,
    gaps_of,
    own_columns,
)
from geomstats_prodmed.regression.inputs.formula_text import FormulaText
from geomstats_prodmed.regression.inputs.terms import (
    Terms,
    count_rows,
    covariate_columns,
    wrapped_name,
)

#: The type of the argument `covariates`: a list of columns' names and `Angle` objects, a single
#: name or `Angle`, or a formula.
Wanted = Sequence[str | Angle] | str | Angle


#: A design has at most this many columns.
MOST_TERMS = 2000
#: A design has at most this many entries, which take 1 GiB.
MOST_ENTRIES = 2**27


class Rows(NamedTuple):
    """Points with their covariates. `design` and `values` are for the rows that count."""

    sample: MemorySample
    terms: Terms
    design: Array
    values: Array

    def filled_values(self) -> Array:
        """Return a copy of `values`, with a median in each gap that a formula fills by itself."""
        values = self.values.copy()
        for column in values.T:
            is_gap = np.isnan(column)
            if is_gap.any() and not is_gap.all():
                column[is_gap] = np.quantile(column[~is_gap], 0.5, method="lower")
        return np.nan_to_num(values)


def wanted_columns(X: Data, wanted: Wanted | Terms | None) -> dict[str, Any]:
    """Return by name the columns that some covariates read, or by default all."""
    if isinstance(wanted, Terms):
        names = [one.name for one in wanted.covariates]
    elif formulas.is_formula(wanted):
        found = header(as_table(X, [])) or [*columns_of(X, None)]
        names = formulas.variables_of(str(wanted), found)
    elif wanted is None:
        return columns_of(X, None)
    else:
        names = [*_listed(wanted)]
        if isinstance(wanted, str) and "~" in wanted and wanted not in (header(X) or ()):
            raise ValueError(
                f"covariates is {wanted!r}. Start a formula with ~, since the space already says "
                "which columns are fitted."
            )
    has_formula = formulas.is_formula(wanted) or getattr(wanted, "formula", None)
    # A formula on an array picks from all of its columns, which are called x0, x1 and so on.
    is_bare = header(as_table(X, names)) is None and has_formula
    if not names:
        return {}
    return covariate_columns(columns_of(X, None) if is_bare else X, names)


def _listed(wanted: Wanted | None) -> dict[str, Angle | None]:
    """Map the name of each listed covariate to its `Angle`, or to None if not periodic.

    `wanted` is the user's argument `covariates`.
    """
    if wanted is None:
        return {}
    given = [wanted] if isinstance(wanted, str | Angle) else [*wanted]
    columns = [one.column if isinstance(one, Angle) else flat_name(one) for one in given]
    named: dict[str, Angle | None] = {}
    for one, column in zip(given, columns, strict=True):
        angle = one if isinstance(one, Angle) else None
        is_shared = columns.count(column) > 1
        named[wrapped_name(angle) if angle and is_shared else column] = angle
    if len(named) < len(given):
        raise ValueError(f"covariates names a column twice, in {given}. Leave one out.")
    return named


def read_rows(
    product: Product,
    X: Data,
    y: Data | None,
    weights: Values | None,
    wanted: Wanted | Terms | None,
    omit: bool,
    clusters: Values | None = None,
) -> Rows:
    """Read covariates from `X`, and points from `y` or else from `X` too.

    `wanted` is the estimator's `covariates`, or the `Terms` of an earlier fit, if the rows are to
    be read as that fit read its own. If `omit`, rows with missing values are dropped.
    """
    X = collected(X)
    if y is None:
        taken = [c for kind in product.kinds or () for c in kind.columns] or [*(product.keys or ())]
        if header(X) is None or not taken:
            raise ValueError(
                "The regression requires y to be passed, but the target y is None. Pass the points "
                "by name, as y=..., since infer and bootstrap take weights in that place. Or use a "
                "table_space and one table for both."
            )
        if wanted is None:
            others = [*taken, weights] if isinstance(weights, str) else taken
            wanted = [str(name) for name in own_columns(X) if name not in others]
        if weights is not None and not {*taken} <= {*(header(X) or ())}:
            raise ValueError(
                f"X lacks the points' columns {taken}. Pass the points by name, as y=...."
            )
        y = X if product.kinds else select(X, taken)
    columns = wanted_columns(X, wanted)
    if y is not X:
        # If `weights` or `clusters` is a column's name, look it up in X here, since the parser
        # below sees only y.
        weights = labels_of(X, weights, "weights") if isinstance(weights, str) else weights
        clusters = labels_of(X, clusters, "clusters")
        check_indexes({"X": X, "y": y})
    labels = {"clusters": clusters}
    name = "X" if y is X else "y"
    data = parser.split(product, y, weights, labels=labels, name=name, omit=omit, lazy=False)
    return rows_of(product, data, columns, omit, wanted)


def rows_of(
    product: Product,
    data: parser.Input,
    columns: dict[str, Any],
    omit: bool,
    wanted: Wanted | Terms | None,
) -> Rows:
    """Validate split points and their covariates' columns, and build the design."""
    count_rows(columns, len(data.parts[0]))
    if isinstance(wanted, Terms):
        angles = {one.name: one.angle for one in wanted.covariates}
    else:
        angles = _listed(wanted)
    text = str(wanted) if formulas.is_formula(wanted) else None
    filled = FormulaText(text).filled_columns() if text else []
    if isinstance(wanted, Terms) and wanted.formula:
        filled = wanted.formula.get("filled", [])
    for name, column in columns.items():
        if omit and name not in filled:
            data = data.without(gaps_of(name, column, angles.get(name)))
    sample = parser.sample_of(product, data, narrow=not isinstance(wanted, Terms)).in_memory()
    used = sample.index
    if isinstance(wanted, Terms):
        terms = wanted
        values = wanted.values(columns, used)
    else:
        covariates = [
            described(name, column, used, angles.get(name), as_declared=bool(text))
            for name, column in columns.items()
        ]
        terms = Terms(covariates)
        values = terms.values(columns, used, filled=filled)
        _check_size(terms, text, values)
        if text:
            terms = terms._replace(formula=formulas.learnt(text, terms.covariates, values))
    return Rows(sample, terms, terms.design(values, used), values)


def _check_size(terms: Terms, text: str | None, values: Array) -> None:
    """Refuse a design matrix that would be too large, before it is built.

    `terms` says which columns each covariate gives. `text` is the formula, if there is one.
    `values` are the covariates, shape=[n, n_covariates].
    """
    widths = {name: len(names) for name, names in terms.groups}
    if text:
        counts = {
            c.name: len(np.unique(v)) for c, v in zip(terms.covariates, values.T, strict=True)
        }
        widths = formulas.least_widths(text, counts, [c.name for c in terms.covariates if c.levels])
    check_widths(widths, len(values))


def check_widths(widths: dict[str, int], n_rows: int) -> None:
    """Refuse a design whose terms, with these numbers of columns, are too many together."""
    total = sum(widths.values())
    if total > MOST_TERMS or total * n_rows > MOST_ENTRIES:
        widest = max(widths, key=widths.__getitem__)
        raise ValueError(
            f"The design would have {total:,} columns of {n_rows:,} rows, and the limits are "
            f"{MOST_TERMS:,} columns and {MOST_ENTRIES:,} entries. The covariate {widest!r} has "
            f"{widths[widest]:,}. Text has one for each category, so convert dates with "
            "pandas.to_datetime and numbers with pandas.to_numeric, or use smaller terms."
        )
