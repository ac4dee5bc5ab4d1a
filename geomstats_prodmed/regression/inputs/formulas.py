"""The design of a formula, which formulaic builds. What it learns is kept as plain values."""

import copy
import math
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from geomstats_prodmed._arrays import Array
from geomstats_prodmed._format import State
from geomstats_prodmed.inputs.tables.output import frame_of, require_pandas
from geomstats_prodmed.inputs.tables.values import DAY
from geomstats_prodmed.regression.inputs.covariates import Covariate
from geomstats_prodmed.regression.inputs.formula_text import (
    TYPED,
    Factor,
    FormulaText,
    require_formulaic,
)

#: A formula must give a row the same values whether it is evaluated alone or among the other rows.
#: The two may differ by this share of each design column's largest absolute value.
_SAME = 1e-9

#: A column is a linear combination of others if its least-squares residual on them is at most this
#: share of its norm.
_COMBINED = 1e-7

#: Matches the size arguments of a spline or a polynomial in a formula, such as df=5. The largest of
#: them is about the term's number of columns.
_BASIS_SIZES = re.compile(r"(?:^(?:bs|cr|cc|cs|poly)\([^,]*, |\bdf=|\bdegree=)(\d+)")

_SCOPE = (
    "\nA formula sees NumPy as np, formulaic's functions, and flags and dates as numbers. A term "
    "that gives text needs C(...). For anything else, add a column to the table."
)


def is_formula(covariates: object) -> bool:
    """Tell a formula from a column's name."""
    return isinstance(covariates, str) and covariates.lstrip().startswith("~")


def variables_of(text: str, columns: Sequence[object]) -> list[str]:
    """Return the names that a formula reads from a table with these columns."""
    parsed = FormulaText(text)
    factors = [factor for term in parsed.terms for factor in term]
    names = [*dict.fromkeys(name for one in factors for name in parsed.variables(one, columns))]
    for name in names:
        if name not in columns and name.partition(".")[0] in columns:
            raise parsed.failure(f"X has no column {name!r}. If that is code, write I({name}).")
    return names


def _title(term: list[Factor]) -> str:
    """Return the name of a term. As in formulaic, a column's name with a colon in it is quoted."""
    names = []
    for factor in term:
        is_ambiguous = factor.tree is None and ":" in factor.shown
        names.append(f"`{factor.shown}`" if is_ambiguous else factor.shown)
    return ":".join(names)


def least_widths(text: str, counts: Mapping[str, int], categories: Sequence[str]) -> dict[str, int]:
    """Estimate the number of columns of each term of a formula, before its design is built.

    `counts` has the number of distinct values of each variable, and `categories` names the
    variables that are categorical.
    """
    parsed = FormulaText(text)

    def width(factor: Factor) -> int:
        variables = parsed.variables(factor, counts)
        is_category = factor.tree is None and bool({*variables} & {*categories})
        if is_category or re.fullmatch(r"C\(\w+(,.*)?\)", factor.code):
            return counts[variables[0]]
        return max(map(int, _BASIS_SIZES.findall(factor.code)), default=1)

    return {_title(term): math.prod(map(width, term)) for term in parsed.terms}


def _in_own_type(covariate: Covariate, values: Array) -> Any:
    """Convert a covariate's floats back to dates, durations, booleans or integers.

    Values that are none of those stay floats.
    """
    if covariate.style:
        return frame_of({"": values * DAY}, {"": covariate.style}, None)[""]
    if np.isin(values, (0, 1)).all():
        return values.astype(bool)
    return values.astype(np.int64) if (values == values.round()).all() else values


def _table(parsed: FormulaText, covariates: Sequence[Covariate], values: Array) -> Any:
    """Return the covariates as a pandas frame, under the names that the formula's code uses.

    `parsed` is the parsed formula, and `values` holds the covariates as floats, one column each.
    """
    pandas = require_pandas()
    codes = [factor.code for term in parsed.terms for factor in term]
    columns = {}
    for covariate, floats in zip(covariates, values.T, strict=False):
        for key in parsed.keys_of(covariate.name):
            column: Any = floats
            is_in_c = any(re.search(rf"C\(`?{re.escape(key)}`?[,)]", code) for code in codes)
            if covariate.levels:
                labels = [*map(parsed.label, covariate.levels)]
                places = np.nan_to_num(floats, nan=-1).astype(np.int64)
                column = pandas.Categorical.from_codes(places, labels, ordered=True)
            elif is_in_c and (floats == floats.round()).all():
                # Pass whole numbers to C() as integers, so that its categories are named 1 and not
                # 1.0.
                column = floats.astype(np.int64)
            columns[key] = column
            if any(key + TYPED in code for code in codes):
                typed = column if covariate.levels else _in_own_type(covariate, floats)
                columns[key + TYPED] = typed
    return pandas.DataFrame(columns, range(len(values)))


def _matrix(parsed: FormulaText, formula: Any, table: Any, context: State, **states: Any) -> Any:
    """Evaluate a formula on a table with formulaic, and return the model matrix.

    The formula's code sees only the table's columns, NumPy, formulaic's functions and the names in
    `context`. `states` pass on what an earlier fit learnt, such as knots and categories. `formula`
    is formulaic's object. `parsed`, the user's formula, serves only for error messages.
    """
    formulaic = require_formulaic()
    spec = formulaic.ModelSpec(formula, na_action="ignore", output="numpy", **states)
    try:
        with np.errstate(all="ignore"):
            return spec.get_model_matrix(table, context=context)
    except (formulaic.errors.FormulaicError, TypeError) as error:
        raise parsed.failure(error, _SCOPE) from None


def learnt(text: str, covariates: Sequence[Covariate], values: Array) -> State:
    """Fit a formula to the covariates' values, and return what predictions will need.

    The result holds the splines' knots, the categories and the columns' names as plain values, so
    that a stored estimator does not depend on formulaic's classes.
    """
    parsed = FormulaText(text)
    table = _table(parsed, covariates, values)
    matrix = _matrix(parsed, parsed.formula(), table, {})
    spec = matrix.model_spec
    design = np.asarray(matrix, dtype=float)
    categories = {
        code: [*state["categories"]]
        for code, (_, state) in spec.encoder_state.items()
        if "categories" in state
    }
    places = [indices for term, indices in spec.term_indices.items() if str(term) != "1"]
    names = [one.name for one in covariates]
    formula: State = {
        "text": text,
        "is_rewritten": True,
        "n_variables": len(covariates),
        "transforms": dict(spec.transform_state),
        "categories": categories,
        "filled": parsed.filled_columns(),
        "groups": {},
        "variables": {},
        "redundant": {},
    }
    seen = _categories_in(parsed, formula, table)
    for term, indices in zip(parsed.terms, places, strict=True):
        cells = [seen[factor.code] for factor in term if factor.code in seen]
        if len(cells) > 1 and _has_empty_cell(cells):
            formula["redundant"] |= _combinations(design, indices, formula["redundant"])
        kept = [k for k in indices if k not in formula["redundant"]]
        if indices and not kept:
            continue
        title = _title(term)
        formula["groups"][title] = [parsed.column_name(spec.column_names[k], term) for k in kept]
        formula["variables"][title] = [n for one in term for n in parsed.variables(one, names)]
    formula["categorical"] = [
        name
        for term in parsed.terms
        if len(term) == 1 and term[0].code in categories
        for name in parsed.variables(term[0], names)
    ]
    _check_by_row(formula, covariates, values, _without_redundant(formula, design))
    return formula


def _categories_in(parsed: FormulaText, formula: State, table: Any) -> dict[str, list[Any]]:
    """Return each row's category in each categorical variable of a formula.

    `parsed` is the parsed formula, and `formula` holds its fitted categories and transforms. The
    result's keys are the variables' expressions, such as "C(x)". A category that the fit has not
    seen is refused. formulaic would only warn of it, and take it for the reference category.
    """
    types = require_formulaic().parser.types
    found = {}
    for code, known in formula["categories"].items():
        labels: list[Any] = []

        def record(column: Any, labels: list[Any] = labels) -> Array:
            labels += require_pandas().Series(np.ravel(column)).tolist()
            return np.zeros(len(labels))

        if code in table:
            record(table[code])
        else:
            term = types.Term([types.Factor(f"recorded_({code})", eval_method="python")])
            probe = require_formulaic().SimpleFormula([term])
            transforms = copy.deepcopy(formula["transforms"])
            _matrix(parsed, probe, table, {"recorded_": record}, transform_state=transforms)
        unknown = set(labels) - set(known)
        if unknown:
            raise parsed.failure(
                f"{code} has categories outside of the fitted ones, such as {unknown.pop()!r}. "
                "Drop those rows, or fit again with them."
            )
        found[code] = labels
    return found


def _has_empty_cell(factors: list[list[Any]]) -> bool:
    """Tell whether some combination of categories has no row.

    `factors` holds, for each categorical variable, every row's category.
    """
    n_cells = math.prod(len(set(labels)) for labels in factors)
    return len(set(zip(*factors, strict=True))) < n_cells


def _combinations(design: Array, places: list[int], known: dict[int, Array]) -> dict[int, Array]:
    """Find the design's columns that are linear combinations of earlier columns.

    Only the columns at the indices `places` are examined. The result maps each redundant column's
    index to its coefficients on the earlier columns. `known` is the same mapping for redundant
    columns that were already found, which the combinations do not use.
    """
    found: dict[int, Array] = {}
    for k in places:
        earlier = [m for m in range(k) if m not in known and m not in found]
        sizes = np.linalg.norm(design[:, earlier], axis=0)
        sizes[sizes == 0] = 1
        coefficients = np.zeros(k)
        scaled = np.linalg.lstsq(design[:, earlier] / sizes, design[:, k], rcond=None)[0]
        coefficients[earlier] = scaled / sizes
        rest = design[:, k] - design[:, :k] @ coefficients
        if np.linalg.norm(rest) <= _COMBINED * np.linalg.norm(design[:, k]):
            found[k] = coefficients
    return found


def _without_redundant(formula: State, design: Array) -> Array:
    """Drop the design's intercept, and the columns that were redundant in the fit.

    An interaction's column is a linear combination of others if some combination of categories had
    no fitted row. A new row with such a combination breaks that linear relation. It cannot be
    predicted, and is refused. `formula` is the formula's fitted state, which records those
    relations.
    """
    redundant = formula.get("redundant", {})
    for k, coefficients in redundant.items():
        rest = design[:, k] - design[:, :k] @ coefficients
        size = np.abs(design[:, :k] * coefficients).sum(axis=1) + np.abs(design[:, k])
        is_unseen = np.abs(rest) > math.sqrt(_COMBINED) * (size + np.abs(coefficients).max())
        if is_unseen.any():
            raise ValueError(
                f"In X, row {is_unseen.argmax()} has a combination of categories that no fitted "
                f"row has, so {formula['text']!r} cannot predict it. Drop the row, or fit without "
                "the interaction."
            )
    return np.delete(design, [0, *redundant], axis=1)


def _check_by_row(
    formula: State, covariates: Sequence[Covariate], values: Array, design: Array
) -> None:
    """Refuse a term, such as x - x.min(), whose value in a row depends on the other rows.

    A prediction would then depend on which rows are predicted with it. To find such terms, the rows
    with extreme covariates are evaluated alone and compared with `design`. `formula` is the
    formula's fitted state, such as its knots and categories.
    """
    numbers = values[:, [one.levels is None for one in covariates]]
    sizes = np.abs(np.nan_to_num(design, posinf=0, neginf=0)).max(axis=0)
    for row in {*numbers.argmin(axis=0), *numbers.argmax(axis=0)}:
        (alone,) = design_of(formula, covariates, values[[row]])
        differs = ~np.isclose(alone, design[row], 0, _SAME * sizes, equal_nan=True)
        if differs.any():
            name = [name for names in formula["groups"].values() for name in names][
                differs.argmax()
            ]
            raise ValueError(
                f"The term {name} depends on the other rows, so a prediction would too. Use "
                "center() or scale(), which remember the fitted rows, or write out the number."
            )


def design_of(formula: State, covariates: Sequence[Covariate], values: Array) -> Array:
    """Return the columns of a `learnt` formula without its intercept, shape=[n, n_terms]."""
    parsed = FormulaText(formula["text"], is_verbatim="is_rewritten" not in formula)
    table = _table(parsed, covariates[: formula["n_variables"]], values)
    _categories_in(parsed, formula, table)
    kind = require_formulaic().parser.types.Factor.Kind.CATEGORICAL
    encoders = {key: (kind, {"categories": [*own]}) for key, own in formula["categories"].items()}
    transforms = copy.deepcopy(formula["transforms"])
    matrix = _matrix(
        parsed, parsed.formula(), table, {}, transform_state=transforms, encoder_state=encoders
    )
    n_columns = sum(map(len, formula["groups"].values())) + len(formula.get("redundant", {}))
    if matrix.shape[1] != 1 + n_columns:
        raise ValueError(
            f"This formulaic gives other columns for {parsed.text!r} than were fitted. Fit again."
        )
    return _without_redundant(formula, np.asarray(matrix, dtype=float))
