"""Formulas, which formulaic reads. What it learns from the rows is kept as plain values."""

import ast
import copy
import math
import re
import warnings
from collections.abc import Mapping, Sequence
from types import ModuleType
from typing import Any

import numpy as np

from geomstats_prodmed._arrays import Array
from geomstats_prodmed._format import State
from geomstats_prodmed.inputs.tables.output import require_pandas
from geomstats_prodmed.regression.inputs.covariates import Covariate

_QUOTED = re.compile(r"`([^`]*)`")
#: A row's terms are the same alone as among the others, to this share of their column's size.
_SAME = 1e-9
#: A spline or a polynomial has about as many columns as the largest of these arguments.
_BASIS_SIZES = re.compile(r"(?:^(?:bs|cr|cc|cs|poly)\([^,]*, |\bdf=|\bdegree=)(\d+)")
_COLOURS = re.compile(r"\x1b\[[0-9;]*m")
_SCOPE = (
    "\nA formula sees NumPy as np, formulaic's functions, and flags and dates as numbers. A term "
    "that gives text needs C(...). For anything else, add a column to the table."
)


def is_formula(covariates: object) -> bool:
    """Tell a formula from a column's name."""
    return isinstance(covariates, str) and covariates.lstrip().startswith("~")


def _formulaic() -> ModuleType:
    try:
        import formulaic
    except ImportError:
        raise ImportError(
            "A formula needs formulaic. Install it with pip install 'geomstats_prodmed[formula]', "
            "or pass a list of columns."
        ) from None
    return formulaic


def _failure(text: str, error: Exception, hint: str = "") -> ValueError:
    return ValueError(f"The formula {text!r} cannot be used. {_COLOURS.sub('', str(error))}{hint}")


def _parsed(text: str) -> Any:
    formulaic = _formulaic()
    try:
        formula = formulaic.Formula(text)
    except (formulaic.errors.FormulaicError, SyntaxError) as error:
        raise _failure(text, error) from None
    if not isinstance(formula, formulaic.SimpleFormula) or "1" not in map(str, formula):
        raise ValueError(
            f"The formula {text!r} must be one sum of terms, and keep its intercept: a curve "
            "always has one. Leave out any 0, -1 or |."
        )
    return formula


def _variables(factor: Any, columns: Sequence[object]) -> list[str]:
    """Return the columns that a factor reads. formulaic's own list lacks those inside splines."""
    names = [*map(str, factor.required_variables)]
    if factor.eval_method.value == "python":
        nodes = [*ast.walk(ast.parse(_QUOTED.sub("_", factor.expr)))]
        called = [node.func for node in nodes if isinstance(node, ast.Call)]
        found = [node.id for node in nodes if isinstance(node, ast.Name) and node not in called]
        # formulaic takes a function that it does not know, such as abs, for a column.
        functions = {ast.unparse(node).partition(".")[0] for node in called}
        names = [name for name in names if name in columns or name.split(".")[0] not in functions]
        names += [name for name in found + _QUOTED.findall(factor.expr) if name in columns]
    return sorted({*names})


def variables_of(text: str, columns: Sequence[object]) -> list[str]:
    """Return the names that a formula reads from a table with these columns."""
    factors = [factor for term in _parsed(text) for factor in term.factors]
    return [*dict.fromkeys(name for factor in factors for name in _variables(factor, columns))]


def least_widths(text: str, counts: Mapping[str, int], categories: Sequence[str]) -> dict[str, int]:
    """Return about how many columns each term makes, from its variables' `counts` of values."""

    def width(factor: Any) -> int:
        own = _variables(factor, [*counts])
        is_category = len(own) == 1 and factor.expr in categories
        if is_category or re.fullmatch(r"C\((\w+|`.*`)(,.*)?\)", factor.expr):
            return counts[own[0]]
        return max(map(int, _BASIS_SIZES.findall(factor.expr)), default=1)

    return {str(term): math.prod(map(width, term.factors)) for term in _parsed(text)}


def _matrix(spec: Any, text: str, covariates: Sequence[Covariate], values: Array) -> Any:
    pandas, formulaic, columns = require_pandas(), _formulaic(), {}
    for one, own in zip(covariates, values.T, strict=False):
        # Whole numbers name the categories of C() as they were written.
        is_whole = (
            re.search(rf"C\(`?{re.escape(one.name)}`?[,)]", text) and (own == own.round()).all()
        )
        own = own.astype(np.int64) if is_whole or one.levels else own
        columns[one.name] = pandas.Categorical.from_codes(own, one.levels) if one.levels else own
    try:
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("error", formulaic.errors.DataMismatchWarning)
            # Without a context, a formula sees its columns, NumPy and formulaic's own functions.
            return spec.get_model_matrix(pandas.DataFrame(columns, range(len(values))), context={})
    except formulaic.errors.DataMismatchWarning as error:
        raise _failure(text, error) from None
    except (formulaic.errors.FormulaicError, TypeError) as error:
        raise _failure(text, error, _SCOPE) from None


def _spec(text: str, **states: Any) -> Any:
    return _formulaic().ModelSpec(_parsed(text), na_action="ignore", output="numpy", **states)


def learnt(text: str, covariates: Sequence[Covariate], values: Array) -> State:
    """Return the formula with its knots, categories and columns, from the covariates' values."""
    matrix = _matrix(_spec(text), text, covariates, values)
    spec, names = matrix.model_spec, [c.name for c in covariates]
    terms = [term for term in spec.term_indices if str(term) != "1"]
    encoders = spec.encoder_state.items()
    formula = {
        "text": text,
        "n_variables": len(covariates),
        "transforms": dict(spec.transform_state),
        "categories": {
            key: [*own["categories"]] for key, (_, own) in encoders if "categories" in own
        },
        "groups": {str(t): [spec.column_names[k] for k in spec.term_indices[t]] for t in terms},
        "variables": {str(t): [n for f in t.factors for n in _variables(f, names)] for t in terms},
    }
    _check_by_row(formula, covariates, values, np.asarray(matrix, dtype=float)[:, 1:])
    return formula


def _check_by_row(
    formula: State, covariates: Sequence[Covariate], values: Array, design: Array
) -> None:
    """Refuse a term such as x - x.min(), which new rows would compute from themselves."""
    numbers = values[:, [one.levels is None for one in covariates]]
    sizes = np.abs(np.nan_to_num(design, posinf=0, neginf=0)).max(axis=0)
    for row in {*numbers.argmin(axis=0), *numbers.argmax(axis=0)}:
        (alone,) = design_of(formula, covariates, values[[row]])
        for k in np.flatnonzero(~np.isclose(alone, design[row], 0, _SAME * sizes, equal_nan=True)):
            name = [name for names in formula["groups"].values() for name in names][k]
            raise ValueError(
                f"The term {name} depends on the other rows, so a prediction would too. Use "
                "center() or scale(), which remember the fitted rows, or write out the number."
            )


def design_of(formula: State, covariates: Sequence[Covariate], values: Array) -> Array:
    """Return the columns of a `learnt` formula without its intercept, shape=[n, n_terms]."""
    kind = _formulaic().parser.types.Factor.Kind.CATEGORICAL
    encoders = {key: (kind, {"categories": [*own]}) for key, own in formula["categories"].items()}
    text, transforms = formula["text"], copy.deepcopy(formula["transforms"])
    spec = _spec(text, transform_state=transforms, encoder_state=encoders)
    matrix = _matrix(spec, text, covariates[: formula["n_variables"]], values)
    if matrix.shape[1] != 1 + sum(map(len, formula["groups"].values())):
        raise ValueError(
            f"This formulaic gives other columns for {text!r} than were fitted. Fit again."
        )
    return np.asarray(matrix, dtype=float)[:, 1:]
