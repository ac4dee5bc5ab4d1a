"""What `infer` and `bootstrap` return for a regression."""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from scipy import special
from scipy.spatial.distance import cdist

from geomstats_prodmed._arrays import Array, Data, check_flag
from geomstats_prodmed.inference.results.base import (
    ROUNDED,
    UNITS,
    Interval,
    Page,
    Result,
    check_level,
    frozen,
    resamples_text,
)
from geomstats_prodmed.inference.results.effects import (
    MOST_EFFECTS,
    MOST_ROWS,
    Effects,
    Row,
    short_table,
)
from geomstats_prodmed.inference.uncertainty import (
    GIMBAL_LOCK,
    Effect,
    Remark,
    around,
    checked_alone,
    or_gap,
    percentiles,
    require_defined,
)
from geomstats_prodmed.inputs.tables.columns import Angle
from geomstats_prodmed.inputs.tables.output import Unit, possible
from geomstats_prodmed.regression.equation import CurveEquation
from geomstats_prodmed.regression.inputs.design import linked
from geomstats_prodmed.regression.solver.curve import Curve, is_linear
from geomstats_prodmed.regression.solver.norms import lengths

if TYPE_CHECKING:
    import pandas as pd

#: A band is solved at so many rows at most. Other rows scale the margins of the nearest of those.
_MOST_SOLVED = 40

_INTERACTING = (
    "A term that is also in an interaction is read, and tested, where the other variable is 0 or "
    "at its reference. To read it at the mean, use center()."
)
_JOINT_EFFECT = (
    "No single slope of {} is clearly different from 0. The p-value tests them all together: it "
    "adds up small slopes, and also follows how the columns vary together."
)
_BORROWED = (
    "The joint slope of {} is much larger than that factor's own slope, since it also follows "
    'the other factors. For each factor by itself, fit with alpha="marginal".'
)


class RegressionInference(Result):
    """What `infer` returns for a `MedianRegression`.

    Limits are infinite where too few rows bear on a coefficient to bound it, and NaN with a
    warning for Euler angles near gimbal lock. All limits allow for calibrated factor weights.
    On one column, a slope's limits hold the values that its test accepts.

    Attributes
    ----------
    pvalues : dict
        By covariate, or by term of a formula, the chance of an effect this large if it has none on
        any factor. On few rows or clusters its law is that of flipping their signs.
    notes : tuple of str
    """

    source: CurveEquation
    _source_type = CurveEquation

    def _margins(self, gradient: Array, level: float, rank: int = 1) -> Array:
        """Do `RankScores.margins`."""
        return self.source.margins(gradient, level, rank)

    @functools.cached_property
    def _pvalues(self) -> dict[str, float]:
        return {name: self.test(name) for name, _ in self.source.fitted.terms.groups}

    def test(
        self, covariates: str | Angle | Sequence[str | Angle], *, factor: int | str | None = None
    ) -> float:
        """Test that some terms together have no effect, when the others are allowed for.

        Parameters
        ----------
        covariates : str or list of str
            Keys of `pvalues`, or names in `terms_`. A covariate that is no term by itself stands
            for all the terms of a formula that use it.
        factor : int or str, optional
            Test on this factor taken alone, so that no other can lend it an effect. Default: all.

        Returns
        -------
        pvalue : float
        """
        source = self.source
        given = [covariates] if isinstance(covariates, str | Angle) else covariates
        if not len(given):
            raise ValueError("covariates is empty. Pass the terms that are to be tested.")
        places = np.unique(np.concatenate([*map(source.fitted.terms.places, given)]))
        j = None if factor is None else source.sample.product.index(factor)
        return source.pvalue(source.design, places, j)

    @property
    def pvalues(self) -> dict[str, float]:
        """By covariate, the chance of an effect this large if it has none."""
        return dict(self._pvalues)

    def _rates(self, j: int, curve: Curve) -> Array:
        """Return the rates of change of factor j's entries, shape=[n_terms, n_entries]."""
        (frame,), source = curve.chart.frames, self.source
        size = source.problem.difference_step(source.curve, j)
        moves = size * np.eye(curve.slopes.shape[1])
        home = np.repeat(source.curve.chart.point[j][None], len(moves), axis=0)
        ahead, behind = (source.readout.differences(j, frame.exp(m), home) for m in (moves, -moves))
        rates = source.whitening @ curve.slopes @ (ahead - behind).T / (2 * size)
        if not is_linear(source.sample.product.adapters[j]):
            # On a curved factor, a whole step to another category is not the rate at its middle.
            for term, (ends, signs) in self._contrasts.items():
                (points,) = curve.at(ends)
                references = np.repeat(points[:1], len(signs), axis=0)
                rates[term] = source.readout.differences(j, points[1:], references) @ signs
        return rates

    @functools.cached_property
    def _contrasts(self) -> dict[int, tuple[Array, Array]]:
        """For each term that is only 0 or 1, white designs and the signs with which they add up.

        The first design is the reference. An interaction is a difference of differences.
        """
        source, reads, found = self.source, self.source.fitted.terms.reads, {}
        flags = np.asarray(np.isin(source.design, (0, 1)).all(axis=0))
        for term in np.flatnonzero(flags):
            near = np.flatnonzero(linked(reads, linked(reads, np.array([term]))))
            if not flags[near].all():
                continue
            # The columns that are 1 wherever this one is, and which of those imply which.
            own = near[source.design[source.design[:, term] == 1][:, near].all(axis=0)]
            columns = source.design[:, own]
            implies = columns.T @ columns == columns.sum(axis=0)[:, None]
            ends = np.tile(source.fitted.centre, (1 + len(own), 1))
            ends[:, near], ends[1:, own] = 0, implies
            found[int(term)] = source.white(ends), np.linalg.solve(1.0 * implies.T, own == term)
        return found

    def _radii(self, entry: int, white: Array, level: float) -> tuple[Array, Array]:
        """Return an entry's factor at rows of a white design, and how far off each point may be.

        Only gimbal lock needs these radii, so they are 0 for entries that cannot suffer from it.
        """
        source, j = self.source, self.source.readout.owner(entry)
        parts, adapter = source.curve.factor(j).at(white)[0], source.sample.product.adapters[j]
        if not source.readout.undefined(entry, parts, adapter.diameter).any():
            return parts, np.zeros(len(white))
        linear, root = source.linear.linear, np.sqrt(source.fitted.factor_weights[j])
        axes = np.eye(len(linear.owners))[linear.variables[j]][: adapter.dim] / root
        # This is the intercept's radius, which grows with the distance from the centre.
        radius = np.linalg.norm([self._margins(axis, level).max() for axis in axes])
        return parts, radius * np.hypot(1, lengths(white.T))

    def _rows(self, entries: Sequence[int], level: float) -> list[Row]:
        """Return the slopes of some entries on each term."""
        source, readout, terms = self.source, self.source.readout, self.source.fitted.terms.names

        @functools.cache
        def rates(j: int) -> tuple[Array, Array]:
            function = functools.partial(self._rates, j)
            return function(source.curve.factor(j)), source.gradients(j, function)

        @functools.cache
        def own_rates(j: int) -> Array:
            return self._rates(j, source.alone(j))

        def alone(term: int, k: int) -> float:
            return own_rates(readout.owner(k))[term, readout.place(k)]

        def find(term: int, k: int) -> Effect:
            value, gradient = (own[term, readout.place(k)] for own in rates(readout.owner(k)))

            def limits() -> Effect:
                require_defined(readout, k, *self._radii(k, np.zeros((1, len(terms))), level))
                below, above = self._margins(gradient, level)
                effect = around(value, below, above, source.linear.noise(gradient))
                subject = f"{readout.titles[k]} by {terms[term]}"
                if not source.is_joint:
                    return effect
                remark = Remark(_BORROWED.format(subject), subject)
                return checked_alone(effect, functools.partial(alone, term, k), remark)

            return or_gap(value, limits)

        def unit(k: int) -> Unit:
            return Unit("seconds") if (own := readout.value_unit(k)).style else own

        return [
            Row(
                (name, readout.names[k]),
                f"{readout.titles[k]} by {name}",
                unit(k),
                functools.partial(find, term, k),
                functools.partial(alone, term, k) if source.is_joint else None,
            )
            for term, name in enumerate(terms)
            for k in entries
        ]

    def to_frame(self, confidence_level: float = 0.95) -> pd.DataFrame:
        """Return each column's rate of change with each covariate, at `center_`.

        For a category or a flag, that is the difference from its reference in `predict_frame`.
        A term that is also in an interaction is read where the other variable is 0.

        Parameters
        ----------
        confidence_level : float, default=0.95
            Of each interval alone.

        Returns
        -------
        frame : pandas.DataFrame
            `estimate`, `low` and `high`, indexed by `covariate` and `column`. They are in the
            column's unit, or seconds for a time, for each unit or day of the covariate.
        """
        level, entries = check_level(confidence_level), range(len(self.source.readout.names))
        return self._frame(self._rows(entries, level), level, ["covariate", "column"])

    def band(
        self, column: str, X: Data, confidence_level: float = 0.95, *, simultaneous: bool = False
    ) -> Interval:
        """Return limits for one column of the fitted curve.

        Parameters
        ----------
        column : str
            A column's name, or an entry's as `to_frame` gives it.
        X : table, or array-like of shape [n, n_covariates]
        confidence_level : float, default=0.95
        simultaneous : bool, default=False
            Whether the limits hold at all covariates at once, and not at each row alone.

        Returns
        -------
        band : Interval
            Arrays of shape [n]. An angle's limits run on across its cut. Times are in seconds.
        """
        check_flag(simultaneous, "simultaneous")
        entry, design = self.source.readout.find(column), self.source.fitted.terms.read_new(X)
        return self.band_at(entry, design, confidence_level, simultaneous)

    def band_at(self, entry: int, design: Array, level: float, simultaneous: bool) -> Interval:
        """Do `band` for rows of a design, shape=[n, n_terms]."""
        source, readout, level = self.source, self.source.readout, check_level(level)
        ends = self._band_limits(entry, design, level, simultaneous)
        white = source.white(design)
        if (locked := readout.undefined(entry, *self._radii(entry, white, level))).any():
            ends[:, locked] = np.nan
            self.warn([GIMBAL_LOCK])
        function = readout.function(entry, readout.product.layout.join(source.curve.chart.point))
        return Interval(*map(frozen, possible(function, ends)))

    def _median_limits(self, entry: int, level: float) -> Array | None:
        """Return an entry's limits as `infer` gives them for a median, if there is no covariate."""
        median = self.source.as_median
        if median is None:
            return None
        readout = self.source.readout
        function = readout.function(entry, readout.product.layout.join(median.chart.point))
        return np.array(median.bounded(function, median.interval(function, level), level)[1:3])

    def _band_limits(self, entry: int, design: Array, level: float, simultaneous: bool) -> Array:
        """Return the limits of an entry at rows of a design, shape=[2, n]."""
        if (limits := self._median_limits(entry, level)) is not None:
            return np.repeat(limits[:, None], len(design), axis=1)
        source = self.source
        readout = source.readout
        j = readout.owner(entry)
        white = source.white(design)
        (fitted_points,) = source.curve.factor(j).at(white)

        def changes(curve: Curve) -> Array:
            return readout.differences(j, curve.at(white)[0], fitted_points)[readout.place(entry)]

        gradients = source.gradients(j, changes)
        rank = 1 + simultaneous * white.shape[1]
        solved = _spread_out(white, _MOST_SOLVED)
        margins = np.array([self._margins(gradient, level, rank) for gradient in gradients[solved]])
        errors = source.linear.relative_errors(gradients)
        nearest = cdist(white, white[solved]).argmin(axis=1)
        known = errors[solved][nearest]
        ratios = np.divide(errors, known, out=np.ones_like(errors), where=known > 0)
        values = readout.numbers(readout.product.layout.join(source.fitted.at(design)))[:, entry]
        return values + (margins[nearest] * [-1, 1]).T * ratios

    def _steps(self) -> list[str]:
        """Say what the slopes are taken against, and which circles wind."""
        fitted, titles = self.source.fitted, self.source.sample.product.titles
        covariates, formula = fitted.terms.covariates, fitted.terms.formula
        steps = [
            f"against {one.name}={one.levels[0]}"
            if one.levels
            else f"for each {'day' if one.style else 'unit'} of {one.name}"
            for one in covariates[:MOST_ROWS]
            if not one.angle
        ]
        sentences = [f"Slopes are {', '.join(steps)}." * bool(steps)]
        if formula:
            days = [f", in which {one.name} is in days" for one in covariates if one.style]
            sentences = [f"Slopes are for the columns of {formula['text']}{''.join(days[:1])}."]
            if any(len({*names}) > 1 and ":" in t for t, names in formula["variables"].items()):
                sentences.append(_INTERACTING)
        elif any(one.levels for one in covariates):
            sentences.append("Categories are sorted, unless they are ordered.")
        angles = [one.name for one in covariates if one.angle]
        return sentences + [
            f"On top of the slopes, {titles[j]} makes {fitted.windings[k, j]:+d} turn for each "
            f"of {angles[k]}."
            for k, j in np.argwhere(fitted.windings)
        ]

    def _on_joint_effects(self, effects: Effects, level: float) -> str:
        """Explain the terms that have a clear effect, although all of their slopes may be 0."""
        shown = {}
        for row, effect in zip(effects.rows, effects.found, strict=True):
            shown[row.key] = effect.low <= 0 <= effect.high
        columns = self.source.readout.names
        puzzling = [
            name
            for name, terms in self.source.fitted.terms.groups
            if self._pvalues[name] <= 1 - level
            and all(shown.get((term, column), False) for term in terms for column in columns)
        ]
        return _JOINT_EFFECT.format(", ".join(puzzling)) if puzzling else ""

    def _page(self, level: float) -> Page:
        source, readout, fitted = self.source, self.source.readout, self.source.fitted
        product, shown = readout.product, readout.shown()
        effects = Effects(self._rows(shown, level), level, MOST_EFFECTS)
        speeds, units = product.norms(fitted.curve.slopes.T), readout.distance_units
        angular = [unit.name in ("degrees", "radians") for unit in units]
        turning = [*np.flatnonzero(np.array(angular) & (product.dims > 1))]
        hidden = {*range(product.n_factors)} - {*map(readout.owner, shown)}
        moves = [
            [
                f"{product.titles[j]} by {term}",
                *[units[j].text(speed) * ((j in turning) == side) for side in (False, True)],
            ]
            for j in sorted({*hidden, *turning})
            for term, speed in zip(fitted.terms.names, speeds[j], strict=True)
        ]
        tested = [[name, f"{p:.2g}" if p else "< 1e-300"] for name, p in self._pvalues.items()]
        tables = [
            effects.table("slope"),
            short_table(["", "distance moved", "rate of turning"], moves, "coef_"),
            short_table(["", "p, no effect"], tested, "pvalues"),
        ]
        sentences = [
            source.dependence.assumption,
            self._on_joint_effects(effects, level),
            ROUNDED * source.is_tied,
            *self._steps(),
            effects.legend,
            UNITS,
        ]
        return Page(f"Median regression, {self._size()}", tables, sentences, effects.remarks)


class RegressionBootstrap(RegressionInference):
    """What `bootstrap` returns for a `MedianRegression`.

    Its limits are percentiles of the resamples' curves. Its `pvalues` are those of `infer`.

    Attributes
    ----------
    n_resamples, n_failed : int
    pvalues, notes
        As in `RegressionInference`.
    """

    n_resamples: int
    n_failed: int

    def __init__(
        self, source: CurveEquation, notes: Sequence[str], steps: Array, n_failed: int
    ) -> None:
        super().__init__(source, notes, steps=steps, n_failed=n_failed)
        self._set(n_resamples=len(steps) + n_failed, n_failed=n_failed)

    def _margins(self, gradient: Array, level: float, rank: int = 1) -> Array:
        ends = percentiles(self.source.dependence, self._stored["steps"] @ gradient, 0.0, level)
        # Scheffé's factor makes the limits hold for all functions in a space of that rank.
        scheffe = math.sqrt(special.chdtri(rank, 1 - level) / special.chdtri(1, 1 - level))
        return scheffe * np.maximum(ends * [-1, 1], 0)

    def _median_limits(self, entry: int, level: float) -> None:
        return None

    def _page(self, level: float) -> Page:
        page = super()._page(level)
        return page._replace(title=page.title + resamples_text(self.n_resamples, self.n_failed))


def _spread_out(points: Array, count: int) -> list[int]:
    """Choose up to so many distinct rows, each the farthest from those before it."""
    chosen, gaps = [0], lengths((points - points[0]).T)
    while len(chosen) < count and gaps.any():
        chosen.append(int(gaps.argmax()))
        gaps = np.minimum(gaps, lengths((points - points[chosen[-1]]).T))
    return chosen
