"""Rows with their design matrix: its terms, its size, and its whitening."""

import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from geomstats_prodmed._arrays import EPS, Array, Data, Values
from geomstats_prodmed._format import State
from geomstats_prodmed.factors.validation import GAP
from geomstats_prodmed.geometry.product import Product
from geomstats_prodmed.inputs import parser
from geomstats_prodmed.inputs.containers import (
    bare,
    check_indexes,
    collected,
    is_row,
    unit_of_quantity,
)
from geomstats_prodmed.inputs.sample import MemorySample
from geomstats_prodmed.inputs.tables.columns import Angle
from geomstats_prodmed.inputs.tables.frames import (
    as_table,
    column_of,
    flat_name,
    header,
    labels_of,
    select,
)
from geomstats_prodmed.regression.inputs import formulas
from geomstats_prodmed.regression.inputs.covariates import (
    Covariate,
    columns_of,
    described,
    gaps_of,
    own_columns,
)
from geomstats_prodmed.regression.inputs.formula_text import FormulaText

#: What `covariates` may be: names and angles, one of those, or a formula.
Wanted = Sequence[str | Angle] | str | Angle

#: The name of an `Angle` whose column serves twice, as a date does for a trend and a season.
_WRAPPED = re.compile(r"Angle\((.*), [^,]*\)")

#: A covariate of which the earlier ones leave less than this share unexplained is collinear.
_COLLINEAR = 1e-7
#: One that varies by fewer roundings than this is constant.
_ROUNDINGS = 4
#: A design has at most this many columns.
MOST_TERMS = 2000
#: A design has at most this many entries, which take 1 GiB.
MOST_ENTRIES = 2**27


class Terms(NamedTuple):
    """How covariates become the columns of a design.

    Attributes
    ----------
    formula : dict or None
        As `formulas.learnt` gives it. It reads the first covariates, and any others stand alone.
    """

    covariates: list[Covariate]
    formula: State | None = None

    @property
    def _plain(self) -> list[tuple[int, Covariate]]:
        return [*enumerate(self.covariates)][self.formula["n_variables"] if self.formula else 0 :]

    @property
    def groups(self) -> list[tuple[str, list[str]]]:
        """Each term that has one p-value, with the names of its columns."""
        own = [*self.formula["groups"].items()] if self.formula else []
        return own + [(one.name, one.terms) for _, one in self._plain]

    @property
    def names(self) -> list[str]:
        """The names of the design's columns."""
        return [name for _, names in self.groups for name in names]

    @property
    def owners(self) -> Array:
        """The group of each column."""
        return np.arange(len(self.groups)).repeat([len(names) for _, names in self.groups])

    @property
    def cosines(self) -> Array:
        """The place of each angle's cosine, which its sine follows."""
        first = len(self.groups) - len(self._plain)
        wrapping = [first + k for k, (_, one) in enumerate(self._plain) if one.angle]
        return np.searchsorted(self.owners, wrapping)

    def phases(self, design: Array, centre: Array) -> Array:
        """Return the angles of rows of a design from its centre's, shape=[n, n_angles]."""
        first = self.cosines
        return np.arctan2(design[:, first + 1], design[:, first]) - np.arctan2(
            centre[first + 1], centre[first]
        )

    @property
    def reads(self) -> Array:
        """Flags for the columns that depend on each covariate, shape=[n_covariates, n_terms]."""
        names = [one.name for one in self.covariates]
        variables = self.formula["variables"].values() if self.formula else ()
        groups = [[*map(names.index, own)] for own in variables] + [[k] for k, _ in self._plain]
        flags = np.zeros((len(names), len(groups)), dtype=bool)
        for group, places in enumerate(groups):
            flags[places, group] = True
        return flags[:, self.owners]

    def using(self, covariate: str) -> Array:
        """Return the columns that depend on a covariate."""
        named = np.array([one.name == covariate for one in self.covariates], dtype=bool)
        return np.flatnonzero(self.reads[named].any(axis=0))

    def is_category(self, covariate: Covariate) -> bool:
        """Tell whether a covariate has categories, which a formula may also make of numbers."""
        formula = self.formula or {"categories": ()}
        made = (formula["variables"].get(key, ()) for key in formula["categories"])
        is_made = any(covariate.name in names for names in [*made, formula.get("categorical", ())])
        return covariate.levels is not None or is_made

    def places(self, term: str | Angle) -> Array:
        """Return the columns of a term, or else those that use a covariate, or else one column."""
        titles = [title for title, _ in self.groups]
        name = term if isinstance(term, str) else term.column
        name = own if isinstance(term, Angle) and (own := _wrapped(term)) in titles else name
        # formulaic respaces what the user wrote.
        spaceless = [title.replace(" ", "") for title in titles]
        if name in titles or name.replace(" ", "") in spaceless:
            place = titles.index(name) if name in titles else spaceless.index(name.replace(" ", ""))
            return np.flatnonzero(self.owners == place)
        if not len(found := self.using(name)) and name not in self.names:
            raise ValueError(f"The model has no term {name!r}. Its terms are {titles}.")
        return found if len(found) else np.array([self.names.index(name)])

    def values(
        self, columns: dict[str, Any], used: Array, remedy: str = GAP, filled: Sequence[str] = ()
    ) -> Array:
        """Return the covariates of the rows `used`, shape=[n, n_covariates].

        Gaps are errors, except in the columns `filled`, and in those that the formula fills.
        """
        filled = [*filled, *(self.formula or {}).get("filled", ())]
        values = np.empty((len(used), len(self.covariates)), order="F")
        for own, one in zip(values.T, self.covariates, strict=True):
            own[:] = one.read(columns[one.name], used)[used]
            for row in used[np.isnan(own) & (one.name not in filled)]:
                raise ValueError(
                    f"In X, covariate {one.name!r}, row {row} is missing (NaN). {remedy}."
                )
        return values

    def design(self, values: Array, rows: Array | None = None) -> Array:
        """Turn `values` into a design, shape=[n, n_terms]. Errors give the numbers `rows`."""
        first = (
            formulas.design_of(self.formula, self.covariates, values)
            if self.formula
            else values[:, :0]
        )
        for row, k in np.argwhere(~np.isfinite(first))[:1]:
            raise ValueError(
                f"In X, the term {self.names[k]} is {first[row, k]} in row "
                f"{row if rows is None else rows[row]}. Drop the row, or change the formula."
            )
        return np.hstack([first, *[one.columns(values[:, k]) for k, one in self._plain]])

    def read_new(self, X: Data) -> Array:
        """Return the design of rows to predict at."""
        X = collected(X)
        if not self.covariates:
            names = header(X)
            return np.empty((np.size(column_of(X, str(names[0]))) if names else len(X), 0))
        columns = _columns(dict(X) if is_row(X) else X, [c.name for c in self.covariates])
        columns = {name: v if np.ndim(bare(v)) else _one_row(v) for name, v in columns.items()}
        remedy = "A prediction needs every covariate, so drop the row or fill the gap"
        return self.design(self.values(columns, np.arange(_count(columns)), remedy))


def linked(reads: Array, columns: Array) -> Array:
    """Flag the columns that share a covariate with some, as an interaction's parts do."""
    return np.asarray(reads[reads[:, columns].any(axis=1)].any(axis=0))


def _one_row(value: Any) -> Any:
    """Return a lone value as a column. A quantity keeps its unit."""
    return value * np.ones(1) if unit_of_quantity(value) is not None else [value]


def _count(columns: dict[str, Any], n_rows: int | None = None) -> int:
    for name, values in columns.items():
        n_rows = len(values) if n_rows is None else n_rows
        if len(values) != n_rows:
            raise ValueError(
                f"In X, covariate {name!r} has {len(values)} rows, where there are {n_rows} "
                "samples: the numbers are inconsistent. Pass one value per row."
            )
    if not n_rows:
        raise ValueError("X has no rows. Pass at least one sample.")
    return n_rows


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
    is_bare = header(as_table(X, names)) is None and (
        formulas.is_formula(wanted) or getattr(wanted, "formula", None)
    )
    return _columns(columns_of(X, None) if is_bare else X, names) if names else {}


def _wrapped(angle: Angle) -> str:
    return f"Angle({angle.column}, {angle.period})"


def sources_of(names: Sequence[str]) -> list[str]:
    """Return the column that each covariate reads."""
    stems = [found[1] if (found := _WRAPPED.fullmatch(name)) else name for name in names]
    return [
        stem if stems.count(stem) > 1 else name for name, stem in zip(names, stems, strict=True)
    ]


def _columns(X: Data, names: Sequence[str]) -> dict[str, Any]:
    """Do `columns_of` for covariates, of which several may read one column."""
    sources = sources_of(names)
    found = columns_of(X, [*dict.fromkeys(sources)])
    return {name: found[source] for name, source in zip(names, sources, strict=True)}


def _listed(wanted: Wanted | None) -> dict[str, Angle | None]:
    """Return by name the covariates of a list, each with its `Angle` if it wraps."""
    given = [wanted] if isinstance(wanted, str | Angle) else () if wanted is None else [*wanted]
    columns = [one.column if isinstance(one, Angle) else flat_name(one) for one in given]
    named: dict[str, Angle | None] = {}
    for one, column in zip(given, columns, strict=True):
        angle = one if isinstance(one, Angle) else None
        named[_wrapped(angle) if angle and columns.count(column) > 1 else column] = angle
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
    """Read covariates from `X`, and points from `y` or from the same table.

    `Terms` are those of an earlier fit, if the rows are to be measured against that.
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
            others = [*taken, *[weights] * isinstance(weights, str)]
            wanted = [str(name) for name in own_columns(X) if name not in others]
        if weights is not None and not {*taken} <= {*(header(X) or ())}:
            raise ValueError(
                f"X lacks the points' columns {taken}. Pass the points by name, as y=...."
            )
        y = X if product.kinds else select(X, taken)
    columns = wanted_columns(X, wanted)
    if y is not X:
        # Names are those of columns of X, in which the points do not stand.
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
    """Check points together with the columns of their covariates."""
    _count(columns, len(data.parts[0]))
    angles = (
        {one.name: one.angle for one in wanted.covariates}
        if isinstance(wanted, Terms)
        else _listed(wanted)
    )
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
        terms = Terms(
            [
                described(name, own, used, angles.get(name), bool(text))
                for name, own in columns.items()
            ]
        )
        values = terms.values(columns, used, filled=filled)
        _check_size(terms, text, values)
        terms = terms._replace(
            formula=formulas.learnt(text, terms.covariates, values) if text else None
        )
    return Rows(sample, terms, terms.design(values, used), values)


def _check_size(terms: Terms, text: str | None, values: Array) -> None:
    """Refuse a design that is too large, before it is built."""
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


def _remedy(term: str, default: str) -> str:
    """Say how to drop a column that adds nothing, which may be only a part of its covariate."""
    if re.match(r"(cos|sin)\(", term):
        return "Use an Angle only on three directions or more, and else a category"
    return 'Give the spline constraints="center"' if re.match(r"c[rc]\(", term) else default


def whitening(weights: Array, terms: Terms, design: Array) -> tuple[Array, Array]:
    """Return the design's mean, and a triangular matrix that makes it white about that."""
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
    for name in [name for name, own in terms.groups if not own] + [*np.compress(constant, names)]:
        remedy = _remedy(name, "Leave it out: an intercept is fitted anyway")
        raise ValueError(f"The covariate {str(name)!r} is constant. {remedy}.")
    centre = design[0] + weights @ (design - design[0])
    centred = (design - centre) * np.sqrt(weights)[:, None]
    sizes = np.linalg.norm(centred, axis=0)
    triangle = np.asarray(np.linalg.qr(centred / sizes, mode="r"))
    for k in np.flatnonzero(np.abs(np.diag(triangle)) < _COLLINEAR):
        shares = np.abs(np.linalg.solve(triangle[:k, :k], triangle[:k, k]))
        others = ", ".join(repr(names[m]) for m in np.flatnonzero(shares > np.sqrt(_COLLINEAR)))
        remedy = _remedy(names[k], "Leave one out")
        raise ValueError(f"The covariate {names[k]!r} is collinear with {others}. {remedy}.")
    return centre, np.linalg.inv(triangle) / sizes[:, None]


def check_factors(rows: Rows) -> None:
    """Require the rows that have each factor to fix all of its slopes."""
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
