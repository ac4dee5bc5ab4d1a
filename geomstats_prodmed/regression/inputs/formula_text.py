"""A formula's text, rewritten so that no name or label can change what formulaic makes of it.

formulaic turns the punctuation of quoted names into underscores, so that `CD4+` and `CD4-` become
one variable. It also skips the categories that start with two underscores. So each quoted name gets
a plain alias, and each such category a prefix. Users see neither.
"""

import ast
import builtins
import re
from collections.abc import Collection
from types import ModuleType
from typing import Any, NamedTuple

#: Matches a column's name that a formula quotes, in backticks or in Q(). It also matches string
#: literals, so that nothing inside one is taken for a name.
_TOKEN = re.compile(
    r"""`(?P<ticked>[^`]*)`|\bQ\((?P<quote>["'])(?P<called>.*?)(?P=quote)\)"""
    r"""|"(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*'"""
)

#: An invisible character. It is put before a category that starts with two underscores, since
#: formulaic would skip such a category.
_PREFIX = "\u2063"

#: Boolean and date columns are passed to a formula as floats. Where the formula needs the original
#: type, the column is passed a second time, under its name with this suffix.
TYPED = "_typed_"

_COLOURS = re.compile(r"\x1b\[[0-9;]*m")
_BITWISE = (ast.BitAnd, ast.BitOr, ast.BitXor)

#: The pandas methods whose result has no missing values. A column that a formula uses only through
#: these may have missing values.
_FILLING = {"fillna", "isna", "isnull", "notna", "notnull"}


def require_formulaic() -> ModuleType:
    """Import formulaic, which only formulas need."""
    try:
        import formulaic
    except ImportError:
        raise ImportError(
            "A formula needs formulaic. Install it with pip install 'geomstats_prodmed[formula]', "
            "or pass a list of columns."
        ) from None
    return formulaic


class Factor(NamedTuple):
    """One factor of a term.

    Attributes
    ----------
    code : str
        What formulaic evaluates.
    shown : str
        The same as the user wrote it.
    tree : ast.AST or None
        The parsed code, or None if the factor is only a name.
    """

    code: str
    shown: str
    tree: ast.AST | None


class FormulaText:
    """A parsed formula.

    Parameters
    ----------
    text : str
    is_verbatim : bool, default=False
        Whether to rewrite nothing. Formulas that an earlier release stored were fitted so.

    Attributes
    ----------
    terms : list of lists of Factor
        Without the intercept.
    """

    def __init__(self, text: str, is_verbatim: bool = False) -> None:
        self.text = text
        self.is_verbatim = is_verbatim
        #: Each quoted column gets a plain identifier as its alias. This maps the alias to the
        #: column's name, and to the quoted text in the formula.
        self._quoted: dict[str, tuple[str, str]] = {}
        formulaic = require_formulaic()
        try:
            formula = formulaic.Formula(text if is_verbatim else _TOKEN.sub(self._alias, text))
        except (formulaic.errors.FormulaicError, SyntaxError) as error:
            raise self.failure(error) from None
        if not isinstance(formula, formulaic.SimpleFormula) or "1" not in map(str, formula):
            raise ValueError(
                f"The formula {text!r} must be one sum of terms, and keep its intercept: a curve "
                "always has one. Leave out any 0, -1 or |."
            )
        self._formula = formula
        self.terms = [[*map(self._factor, term.factors)] for term in formula if str(term) != "1"]

    def _alias(self, match: re.Match[str]) -> str:
        """Return a plain identifier to replace a quoted column name in the formula.

        formulaic would turn the name's punctuation into underscores. If the match is a string
        literal and not a name, it is returned unchanged.
        """
        name = match["called"] if match["ticked"] is None else match["ticked"]
        if name is None:
            return match[0]
        known = {quoted: alias for alias, (quoted, _) in self._quoted.items()}
        alias = known.get(name, f"quoted_column_{len(known)}_")
        self._quoted.setdefault(alias, (name, match[0]))
        # If the formula also uses this name without quotes, it gets no alias, so that both uses
        # stay the same variable.
        return name if name.isidentifier() and self._stands_bare(name) else alias

    def _stands_bare(self, name: str) -> bool:
        """Tell whether the formula also uses a name without quotes."""
        return bool(re.search(rf"(?<![\w.]){re.escape(name)}(?![\w(])", _TOKEN.sub(" ", self.text)))

    def _factor(self, parsed: Any) -> Factor:
        """Convert one operand of a formula's term, such as log(x) in log(x):z, to a `Factor`.

        `parsed` is the operand as formulaic parsed it. The result holds the code to evaluate, and
        the text that the user wrote.
        """
        if parsed.eval_method.value != "python":
            name, written = self._quoted.get(parsed.expr, (parsed.expr, ""))
            return Factor(parsed.expr, written if written.startswith("Q(") else name, None)
        if self.is_verbatim:
            return Factor(parsed.expr, parsed.expr, ast.Module([], []))
        tree = ast.parse(parsed.expr.strip())
        changed = _rewritten(ast.parse(parsed.expr.strip()))
        code = parsed.expr if ast.dump(changed) == ast.dump(tree) else ast.unparse(changed)
        return Factor(code, self._with_quotes(parsed.expr), tree)

    def _with_quotes(self, code: str) -> str:
        """Restore the quoted column names that the user wrote, in rewritten formula code."""

        def written(match: re.Match[str]) -> str:
            return self._quoted[match[0]][1] if match[0] in self._quoted else match[0]

        return re.sub(r"quoted_column_\d+_", written, code.replace(TYPED, "").replace(_PREFIX, ""))

    def failure(self, error: Exception | str, hint: str = "") -> ValueError:
        """Return an error that quotes the formula, with formulaic's reason in the user's names."""
        reason = self._with_quotes(_COLOURS.sub("", str(error)))
        return ValueError(f"The formula {self.text!r} cannot be used. {reason}{hint}")

    def formula(self) -> Any:
        """Return what formulaic is to evaluate."""
        formulaic = require_formulaic()
        types = formulaic.parser.types
        terms = [term for term in self._formula if str(term) == "1"]
        originals = [term for term in self._formula if str(term) != "1"]
        for original, factors in zip(originals, self.terms, strict=True):
            pairs = zip(original.factors, factors, strict=True)
            terms.append(
                types.Term(
                    [types.Factor(new.code, eval_method=old.eval_method) for old, new in pairs]
                )
            )
        return formulaic.SimpleFormula(terms)

    def keys_of(self, column: str) -> list[str]:
        """Return the names under which the code may look a column up."""
        aliases = [alias for alias, (name, _) in self._quoted.items() if name == column]
        return [*aliases, column] if not aliases or self._stands_bare(column) else aliases

    def label(self, category: Any) -> Any:
        """Return a category as formulaic is to get it."""
        return category if self.is_verbatim else _prefixed(category)

    def column_name(self, name: str, factors: list[Factor]) -> str:
        """Return formulaic's name for a column of a term with these factors, as users know it."""
        shown = {factor.code: factor.shown for factor in factors}
        codes = "|".join(map(re.escape, sorted(shown, key=len, reverse=True)))
        pattern = rf"(?:^|(?<=:))(?:{codes})(?=$|[\[:])"
        return re.sub(pattern, lambda match: shown[match[0]], name).replace(_PREFIX + "__", "__")

    def variables(self, factor: Factor, columns: Collection[object]) -> list[str]:
        """Return the names that a factor reads, whether or not they are among the table's."""
        if factor.tree is None:
            return [] if _is_number(factor.code) else [self._column(factor.code)]
        nodes = [*ast.walk(factor.tree)]
        called = [node.func for node in nodes if isinstance(node, ast.Call)]
        names = [node for node in nodes if isinstance(node, ast.Name) and node not in called]
        # The variables of a comprehension or a lambda are local, and are not columns.
        own = {node.id for node in names if isinstance(node.ctx, ast.Store)}
        own |= {node.arg for node in nodes if isinstance(node, ast.arg)}
        # A name before a dot can be a module, such as np, even if a column has that name too.
        owners = [node.value for node in nodes if isinstance(node, ast.Attribute)]
        functions = require_formulaic().transforms.TRANSFORMS
        found = set()
        for node in names:
            is_function = node.id in functions or hasattr(builtins, node.id)
            is_unknown = node.id not in columns and node.id not in self._quoted
            is_module = node in owners and (is_unknown or node.id in ("np", "contr"))
            if node.id not in own and not is_module and (node.id in columns or not is_function):
                found.add(self._column(node.id))
        return sorted(found)

    def _column(self, key: str) -> str:
        """Return the column's name behind an identifier that replaced a quoted name.

        Any other `key` is returned unchanged.
        """
        return self._quoted[key][0] if key in self._quoted else key

    def filled_columns(self) -> list[str]:
        """Return the columns whose gaps do no harm, as in `a.fillna(0)`, wherever they stand."""
        filled: set[str] = set()
        bare: set[str] = set()
        for factor in (factor for term in self.terms for factor in term):
            if factor.tree is None:
                bare.add(factor.code)
                continue
            nodes = [*ast.walk(factor.tree)]
            safe = [n.value for n in nodes if isinstance(n, ast.Attribute) and n.attr in _FILLING]
            for node in nodes:
                if isinstance(node, ast.Name):
                    (filled if node in safe else bare).add(node.id)
        return sorted(map(self._column, filled - bare))


def _is_number(text: str) -> bool:
    return bool(re.fullmatch(r"[\d.]+", text))


def _prefixed(label: Any) -> Any:
    """Put an invisible character before a label that starts with two underscores.

    formulaic would otherwise skip that category. Any other label is returned unchanged.
    """
    return _PREFIX + label if isinstance(label, str) and label.startswith("__") else label


def _is_text(node: ast.AST) -> bool:
    return isinstance(node, ast.Constant) and isinstance(node.value, str)


def _rewritten(tree: ast.AST) -> ast.AST:
    """Rewrite the syntax tree of a formula's code in place, to match formulaic's table.

    A string that starts with two underscores gets the invisible prefix that such categories have.
    Booleans and dates are passed as floats, but need their real types under a logical operator,
    before `.dt`, and in a comparison with a string. There, a column's name gets the suffix
    "_typed_", which selects a copy of the column in its real type.
    """
    for node in ast.walk(tree):
        operands: list[ast.expr] = []
        if isinstance(node, ast.Constant):
            node.value = _prefixed(node.value)
        elif isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.Invert):
            operands = [node.operand]
        elif isinstance(node, ast.BinOp) and isinstance(node.op, _BITWISE):
            operands = [node.left, node.right]
        elif isinstance(node, ast.Attribute) and node.attr == "dt":
            operands = [node.value]
        elif isinstance(node, ast.Compare) and any(map(_is_text, [node.left, *node.comparators])):
            operands = [node.left, *node.comparators]
        for operand in operands:
            if isinstance(operand, ast.Name):
                operand.id += TYPED
    return tree
