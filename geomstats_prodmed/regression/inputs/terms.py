"""`Terms`: how a table's covariates become the columns of a design matrix."""

import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from geomstats_prodmed._arrays import Array, Data
from geomstats_prodmed._format import State
from geomstats_prodmed.factors.validation import GAP
from geomstats_prodmed.inputs.containers import bare, collected, is_row, unit_of_quantity
from geomstats_prodmed.inputs.tables.columns import Angle
from geomstats_prodmed.inputs.tables.frames import column_of, header
from geomstats_prodmed.regression.inputs import formulas
from geomstats_prodmed.regression.inputs.covariates import Covariate, columns_of

#: Matches a covariate's name of the form "Angle(column, period)". A periodic covariate gets that
#: name if its column is also another covariate, as when one date gives both a trend and a season.
_WRAPPED = re.compile(r"Angle\((.*), [^,]*\)")


class Terms(NamedTuple):
    """How covariates become the columns of a design.

    A *group* is a set of columns that are tested together: the indicators of one category, the
    cosine and sine of one angle, or the columns of one term of a formula.

    Attributes
    ----------
    covariates : list of Covariate
    formula : dict or None
        The result of `formulas.learnt`. The formula reads the first covariates. Any later ones
        enter the design directly.
    """

    covariates: list[Covariate]
    formula: State | None = None

    @property
    def _plain(self) -> list[tuple[int, Covariate]]:
        """The covariates that no formula transforms, each with its index among all."""
        first = self.formula["n_variables"] if self.formula else 0
        return [*enumerate(self.covariates)][first:]

    @property
    def groups(self) -> list[tuple[str, list[str]]]:
        """The name of each group of columns, with the names of those columns."""
        own = [*self.formula["groups"].items()] if self.formula else []
        return own + [(one.name, one.terms) for _, one in self._plain]

    @property
    def names(self) -> list[str]:
        """The names of the design's columns."""
        return [name for _, names in self.groups for name in names]

    @property
    def owners(self) -> Array:
        """The index of the group that each column belongs to, shape=[n_terms]."""
        return np.arange(len(self.groups)).repeat([len(names) for _, names in self.groups])

    @property
    def cosines(self) -> Array:
        """The index of each periodic covariate's cosine column. Its sine is the next column."""
        first = len(self.groups) - len(self._plain)
        wrapping = [first + k for k, (_, one) in enumerate(self._plain) if one.angle]
        return np.searchsorted(self.owners, wrapping)

    def phases(self, design: Array, centre: Array) -> Array:
        """Return each periodic covariate's angle, less that at `centre`, shape=[n, n_angles]."""
        first = self.cosines
        angles = np.arctan2(design[:, first + 1], design[:, first])
        return angles - np.arctan2(centre[first + 1], centre[first])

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
        """Return the indices of the design's columns that depend on a covariate."""
        named = np.array([one.name == covariate for one in self.covariates], dtype=bool)
        return np.flatnonzero(self.reads[named].any(axis=0))

    def is_category(self, covariate: Covariate) -> bool:
        """Tell whether a covariate has categories, which a formula may also make of numbers."""
        formula = self.formula or {"categories": ()}
        made = (formula["variables"].get(key, ()) for key in formula["categories"])
        is_made = any(covariate.name in names for names in [*made, formula.get("categorical", ())])
        return covariate.levels is not None or is_made

    def places(self, term: str | Angle) -> Array:
        """Return the indices of the design's columns that a name stands for.

        The name is looked up among the groups first, then the covariates, then the single columns.
        """
        titles = [title for title, _ in self.groups]
        name = term if isinstance(term, str) else term.column
        if isinstance(term, Angle) and wrapped_name(term) in titles:
            name = wrapped_name(term)
        # formulaic changes the spaces in a term's name, so names are also compared without spaces.
        spaceless = [title.replace(" ", "") for title in titles]
        if name in titles or name.replace(" ", "") in spaceless:
            place = titles.index(name) if name in titles else spaceless.index(name.replace(" ", ""))
            return np.flatnonzero(self.owners == place)
        found = self.using(name)
        if not len(found) and name not in self.names:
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
            missing = used[np.isnan(own)]
            if len(missing) and one.name not in filled:
                row = missing[0]
                raise ValueError(
                    f"In X, covariate {one.name!r}, row {row} is missing (NaN). {remedy}."
                )
        return values

    def design(self, values: Array, rows: Array | None = None) -> Array:
        """Turn the result of `values` into a design, shape=[n, n_terms].

        An error numbers the rows as `rows` does, or by default from 0.
        """
        first = values[:, :0]
        if self.formula:
            first = formulas.design_of(self.formula, self.covariates, values)
        if not np.isfinite(first).all():
            row, k = np.argwhere(~np.isfinite(first))[0]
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
        columns = covariate_columns(dict(X) if is_row(X) else X, [c.name for c in self.covariates])
        columns = {name: v if np.ndim(bare(v)) else _one_row(v) for name, v in columns.items()}
        remedy = "A prediction needs every covariate, so drop the row or fill the gap"
        return self.design(self.values(columns, np.arange(count_rows(columns)), remedy))


def linked(reads: Array, columns: Array) -> Array:
    """Flag the design's columns that depend on any covariate that the given `columns` depend on.

    So an interaction is linked to its main effects. `reads` is `Terms.reads`.
    """
    return np.asarray(reads[reads[:, columns].any(axis=1)].any(axis=0))


def _one_row(value: Any) -> Any:
    """Return a scalar as a column of one row. An astropy or pint quantity keeps its unit."""
    return value * np.ones(1) if unit_of_quantity(value) is not None else [value]


def count_rows(columns: dict[str, Any], n_rows: int | None = None) -> int:
    """Return the number of rows, after checking that all columns have as many, and at least one."""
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


def wrapped_name(angle: Angle) -> str:
    """Return the name that tells an `Angle` from another covariate on the same column."""
    return f"Angle({angle.column}, {angle.period})"


def sources_of(names: Sequence[str]) -> list[str]:
    """Return the name of the table's column that each of these covariates reads."""
    matches = map(_WRAPPED.fullmatch, names)
    stems = [match[1] if match else name for match, name in zip(matches, names, strict=True)]
    return [
        stem if stems.count(stem) > 1 else name for name, stem in zip(names, stems, strict=True)
    ]


def covariate_columns(X: Data, names: Sequence[str]) -> dict[str, Any]:
    """Return each covariate's column by the covariate's name. Several may read the same column."""
    sources = sources_of(names)
    found = columns_of(X, [*dict.fromkeys(sources)])
    return {name: found[source] for name, source in zip(names, sources, strict=True)}
