"""What `infer` and `bootstrap` return for a regression."""

from __future__ import annotations

import functools
import itertools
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
from geomstats_prodmed.inference.results.effects import Effects, Row, Table, short_table
from geomstats_prodmed.inference.uncertainty import (
    GIMBAL_LOCK,
    Effect,
    Remark,
    around,
    checked_alone,
    or_reason,
    percentiles,
    require_defined,
)
from geomstats_prodmed.inputs.progress import each_with_progress
from geomstats_prodmed.inputs.tables.columns import Angle
from geomstats_prodmed.inputs.tables.output import Unit, possible
from geomstats_prodmed.regression import summary
from geomstats_prodmed.regression.equation import CurveEquation
from geomstats_prodmed.regression.inputs.terms import linked
from geomstats_prodmed.regression.solver.curve import Curve, is_linear
from geomstats_prodmed.regression.solver.norms import lengths

if TYPE_CHECKING:
    import pandas as pd

#: A confidence band's margins are computed exactly at no more than this many rows, since each costs
#: several fits. Each other row takes the margins of the nearest of those, scaled by the ratio of
#: their standard errors.
_MOST_SOLVED = 40

#: The label in `to_frame` of the rows that give the curve at the covariates' means.
_INTERCEPT = "intercept"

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
        """Return the margins of error below and above a linear function of the coefficients.

        `gradient` is the function's gradient. By Scheffé's rule, the margins hold at once for all
        functions in a space of dimension `rank`.
        """
        return self.source.margins(gradient, level, rank)

    @functools.cached_property
    def _pvalues(self) -> dict[str, float]:
        """The p-value of no effect for each covariate, or for each term of a formula."""
        names = [name for name, _ in self.source.fitted.terms.groups]
        return dict(zip(names, each_with_progress(self.test, names, "tests"), strict=True))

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
        """Return how fast each output entry of factor j changes with each term of the design.

        `curve` is a curve in that factor alone, and the rates are taken at its intercept. The
        result has shape [n_terms, n_entries].
        """
        (frame,) = curve.chart.frames
        source = self.source
        size = source.problem.difference_step(source.curve, j)
        moves = size * np.eye(curve.slopes.shape[1])
        home = np.repeat(source.curve.chart.point[j][None], len(moves), axis=0)
        ahead = source.readout.differences(j, frame.exp(moves), home)
        behind = source.readout.differences(j, frame.exp(-moves), home)
        rates = source.whitening @ curve.slopes @ (ahead - behind).T / (2 * size)
        if not is_linear(source.sample.product.adapters[j]):
            # On a curved factor, the effect of a 0/1 column differs from the curve's derivative at
            # the covariates' mean. So it is computed as a difference of the fitted points at 1 and
            # at 0.
            for term, (ends, signs) in self._contrasts.items():
                (points,) = curve.at(ends)
                references = np.repeat(points[:1], len(signs), axis=0)
                rates[term] = source.readout.differences(j, points[1:], references) @ signs
        return rates

    @functools.cached_property
    def _contrasts(self) -> dict[int, tuple[Array, Array]]:
        """For each 0/1 column of the design, how to compute its effect from fitted points.

        A column's index maps to covariates x₀, …, xₘ, as rows of the whitened design, and to signs
        s₁, …, sₘ. With the fitted curve f, the effect is Σ sₖ (f(xₖ) − f(x₀)). So a main effect is
        one difference, and an interaction is a difference of differences.
        """
        source = self.source
        reads = self.source.fitted.terms.reads
        found = {}
        flags = np.asarray(np.isin(source.design, (0, 1)).all(axis=0))
        for term in np.flatnonzero(flags):
            near = np.flatnonzero(linked(reads, linked(reads, np.array([term]))))
            if not flags[near].all():
                continue
            # Find the indicator columns that are 1 wherever this one is, such as an interaction's
            # main effects. `implies[a, b]` says that column b is 1 wherever column a is.
            own = near[source.design[source.design[:, term] == 1][:, near].all(axis=0)]
            columns = source.design[:, own]
            implies = columns.T @ columns == columns.sum(axis=0)[:, None]
            ends = np.tile(source.fitted.centre, (1 + len(own), 1))
            ends[:, near] = 0
            ends[1:, own] = implies
            signs = np.linalg.solve(implies.T.astype(float), own == term)
            found[int(term)] = source.white(ends), signs
        return found

    def _radii(self, entry: int, white: Array, level: float) -> tuple[Array, Array]:
        """Return fitted points, with the radii of their confidence regions.

        The points lie in the factor of the output column `entry`, and `white` holds their
        covariates, centred and whitened. The radii serve only to find Euler angles near gimbal
        lock, so they are 0 for all other columns.
        """
        source = self.source
        j = self.source.readout.owner(entry)
        parts = source.curve.factor(j).at(white)[0]
        adapter = source.sample.product.adapters[j]
        if not source.readout.undefined(entry, parts, adapter.diameter).any():
            return parts, np.zeros(len(white))
        linear = source.linear.linear
        root = np.sqrt(source.fitted.factor_weights[j])
        axes = np.eye(len(linear.owners))[linear.variables[j]][: adapter.dim] / root
        # The confidence radius is computed only at the covariates' mean. At whitened covariates x,
        # it is taken to be √(1 + |x|²) times as large.
        radius = np.linalg.norm([self._margins(axis, level).max() for axis in axes])
        return parts, radius * np.hypot(1, lengths(white.T))

    @functools.cached_property
    def _rates_and_gradients(self) -> dict[int, tuple[Array, Array]]:
        """A cache, by factor, of its entries' slopes and their gradients in the coefficients."""
        return {}

    def _slope(self, term: int, entry: int) -> tuple[float, Array]:
        """Return how fast an output entry changes with one column of the design, `term`.

        The second result is that slope's gradient in the regression's coefficients.
        """
        source = self.source
        j = source.readout.owner(entry)
        if j not in self._rates_and_gradients:
            function = functools.partial(self._rates, j)
            found = function(source.curve.factor(j)), source.gradients(j, function)
            self._rates_and_gradients[j] = found
        rates, gradients = self._rates_and_gradients[j]
        place = source.readout.place(entry)
        return rates[term, place], gradients[term, place]

    def _slope_pvalues(
        self, effects: Effects, entries: Sequence[int], floor: float = 0.0
    ) -> list[float]:
        """Return the p-value of each slope in `effects` being 0, or NaN if it has no limits.

        `effects` lists the slopes of the output `entries` on the first term, then on the second,
        and so on. P-values below `floor` are not computed exactly.
        """
        pairs = itertools.product(range(len(self.source.fitted.terms.names)), entries)
        pvalues = []
        for (term, entry), effect in zip(pairs, effects.found, strict=False):
            value, gradient = self._slope(term, entry)
            if effect.why_missing:
                pvalues.append(math.nan)
                continue
            nearby = self.source.pvalue_of_zero(gradient, value, floor)
            far_away = self.source.pvalue_far_away(term, self.source.readout.owner(entry))
            pvalues.append(max(nearby, far_away))
        return pvalues

    def _centre_rows(self, entries: Sequence[int], level: float) -> list[Row]:
        """Return a table line for each fitted value at the covariates' mean.

        `entries` are the indices of the response's output columns to report.
        """
        fitted = self.source.fitted
        readout = self.source.readout
        centre = fitted.centre[None]
        point = readout.product.layout.join(fitted.at(centre))
        (values,) = readout.numbers(point)

        def find(entry: int) -> Effect:
            def limits() -> Effect:
                radii = self._radii(entry, np.zeros_like(centre), level)
                require_defined(readout, entry, *radii)
                ends = self._band_limits(entry, centre, level, False)[:, 0]
                return Effect(values[entry], *possible(readout.function(entry, point[0]), ends))

            return or_reason(values[entry], limits)

        return [
            Row(
                (_INTERCEPT, readout.names[k]),
                readout.titles[k],
                readout.value_unit(k),
                functools.partial(find, k),
            )
            for k in entries
        ]

    def _rows(self, entries: Sequence[int], level: float) -> list[Row]:
        """Return a table line for the slope of each output entry on each term, term by term.

        `entries` are the indices of the response's output columns. A term is a column of the
        design.
        """
        source = self.source
        readout = self.source.readout
        terms = self.source.fitted.terms.names

        @functools.cache
        def own_rates(j: int) -> Array:
            return self._rates(j, source.alone(j))

        def alone(term: int, k: int) -> float:
            return own_rates(readout.owner(k))[term, readout.place(k)]

        def find(term: int, k: int) -> Effect:
            value, gradient = self._slope(term, k)

            def limits() -> Effect:
                require_defined(readout, k, *self._radii(k, np.zeros((1, len(terms))), level))
                below, above = self._margins(gradient, level)
                effect = around(value, below, above, source.linear.noise(gradient, value))
                j = readout.owner(k)
                if effect.excludes_zero and source.pvalue_far_away(term, j) > 1 - level:
                    effect = effect.with_zero()
                subject = f"{readout.titles[k]} by {terms[term]}"
                if not source.is_joint:
                    return effect
                remark = Remark(_BORROWED.format(subject), subject)
                return checked_alone(effect, functools.partial(alone, term, k), remark)

            return or_reason(value, limits)

        def unit(k: int) -> Unit:
            own = readout.value_unit(k)
            return Unit("seconds") if own.style else own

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

    def to_frame(
        self, confidence_level: float = 0.95, *, pvalues: bool = False, intercept: bool = False
    ) -> pd.DataFrame:
        """Return each column's rate of change with each covariate, at `center_`.

        For a category or a flag, that is the difference from its reference in `predict_frame`.
        A term that is also in an interaction is read where the other variable is 0.

        Parameters
        ----------
        confidence_level : float, default=0.95
            Of each interval alone.
        pvalues : bool, default=False
            Whether to add the column `pvalue`. It is that of the slope 0, under the test that the
            limits of `infer` invert, and is not adjusted for the number of slopes.
        intercept : bool, default=False
            Whether to start with the curve at `center_`, as the covariate "intercept". Those rows
            have the p-value NaN.

        Returns
        -------
        frame : pandas.DataFrame
            `estimate`, `low` and `high`, indexed by `covariate` and `column`. They are in the
            column's unit, or seconds for a time, for each unit or day of the covariate.
        """
        check_flag(pvalues, "pvalues")
        check_flag(intercept, "intercept")
        level = check_level(confidence_level)
        entries = range(len(self.source.readout.names))
        centres = Effects(self._centre_rows(entries, level) if intercept else [], level)
        slopes = Effects(self._rows(entries, level), level)
        effects = centres + slopes
        self.warn(effects.remarks)
        frame = effects.to_frame(["covariate", "column"])
        if pvalues:
            untested = [math.nan] * len(centres.rows)
            frame["pvalue"] = np.array(untested + self._slope_pvalues(slopes, entries))
        return frame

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
        entry = self.source.readout.find(column)
        design = self.source.fitted.terms.read_new(X)
        return self.band_at(entry, design, confidence_level, simultaneous)

    def band_at(self, entry: int, design: Array, level: float, simultaneous: bool) -> Interval:
        """Return the `band` of an entry at rows of a design, shape=[n, n_terms]."""
        source = self.source
        readout = self.source.readout
        level = check_level(level)
        ends = self._band_limits(entry, design, level, simultaneous)
        white = source.white(design)
        locked = readout.undefined(entry, *self._radii(entry, white, level))
        if locked.any():
            ends[:, locked] = np.nan
            self.warn([GIMBAL_LOCK])
        function = readout.function(entry, readout.product.layout.join(source.curve.chart.point))
        return Interval(*map(frozen, possible(function, ends)))

    def _median_limits(self, entry: int, level: float) -> Array | None:
        """Return an entry's confidence limits as for a plain median, if there is no covariate.

        `entry` is the index of an output column of the response. The result is None if there are
        covariates, or if `infer` would refuse that median.
        """
        median = self.source.as_median
        if median is None:
            return None
        readout = self.source.readout
        function = readout.function(entry, readout.product.layout.join(median.chart.point))
        return np.array(median.bounded(function, median.interval(function, level), level)[1:3])

    def _band_limits(self, entry: int, design: Array, level: float, simultaneous: bool) -> Array:
        """Return an output entry's confidence limits at rows of a design, shape=[2, n].

        If `simultaneous`, the limits hold at all covariates at once.
        """
        limits = self._median_limits(entry, level)
        if limits is not None:
            return np.repeat(limits[:, None], len(design), axis=1)
        source = self.source
        readout = source.readout
        j = readout.owner(entry)
        white = source.white(design)
        (fitted_points,) = source.curve.factor(j).at(white)

        def changes(curve: Curve) -> Array:
            return readout.differences(j, curve.at(white)[0], fitted_points)[readout.place(entry)]

        gradients = source.gradients(j, changes)
        rank = 1 + white.shape[1] if simultaneous else 1
        solved = _spread_out(white, _MOST_SOLVED)
        margins_of = functools.partial(self._margins, level=level, rank=rank)
        margins = np.array(each_with_progress(margins_of, [*gradients[solved]], "intervals"))
        errors = source.linear.relative_errors(gradients)
        nearest = cdist(white, white[solved]).argmin(axis=1)
        known = errors[solved][nearest]
        ratios = np.divide(errors, known, out=np.ones_like(errors), where=known > 0)
        values = readout.numbers(readout.product.layout.join(source.fitted.at(design)))[:, entry]
        ends = values + (margins[nearest] * [-1, 1]).T * ratios
        # On tied rows a limit can be exactly 0, which the solver finds only up to its own error.
        noises = np.array([*map(source.linear.noise, gradients, values)])
        return np.where(np.abs(ends) <= noises, 0, ends)

    def _on_joint_effects(self, effects: Effects, level: float) -> str:
        """Return a sentence on the terms that are significant, though no single slope is.

        Those are the terms for which every interval in `effects` includes 0. Without any, return
        "".
        """
        holds_zero = {}
        for row, effect in zip(effects.rows, effects.found, strict=True):
            holds_zero[row.key] = effect.low <= 0 <= effect.high
        columns = self.source.readout.names
        puzzling = [
            name
            for name, terms in self.source.fitted.terms.groups
            if self._pvalues[name] <= 1 - level
            and all(holds_zero.get((term, column), False) for term in terms for column in columns)
        ]
        return _JOINT_EFFECT.format(", ".join(puzzling)) if puzzling else ""

    def _slope_table(self, slopes: Effects, entries: Sequence[int], n_omitted: int) -> Table:
        """Return the summary's table of slopes, with confidence limits and p-values.

        `slopes` are those of the output `entries`. `n_omitted` more were left out to save space.
        """
        table = slopes.table("slope")
        pvalues = self._slope_pvalues(slopes, entries, summary.LEAST_PRINTED)
        rows = [
            [*cells[:-1], summary.slope_pvalue_text(pvalue), cells[-1]]
            for cells, pvalue in zip(table.rows, pvalues, strict=True)
        ]
        header = [*table.header[:-1], "p", table.header[-1]]
        return Table(header, rows, table.omitted + n_omitted)

    def _page(self, level: float) -> Page:
        """Return the title, tables and notes of the summary, at this confidence level."""
        source = self.source
        readout = source.readout
        fitted = source.fitted
        n_terms = len(fitted.terms.names)
        shown = readout.shown()
        # If the table of slopes would be too long, some of the response's columns are left out, so
        # that every term is still shown.
        entries = shown[: max(summary.SCREENFUL // (1 + n_terms), 1)]
        n_left_out = len(shown) - len(entries)
        centres = Effects(self._centre_rows(entries, level), level)
        slopes = Effects(self._rows(entries, level), level, summary.MOST_SLOPES)
        centre_table = centres.table("centre" if n_terms else "median")
        tested = [[name, f"{p:.2g}" if p else "< 1e-300"] for name, p in self._pvalues.items()]
        tables = [
            centre_table._replace(omitted=n_left_out, see="to_frame(intercept=True)"),
            summary.centre_in_words(fitted, readout),
            self._slope_table(slopes, entries, n_left_out * n_terms),
            summary.seasons(fitted, readout, entries, lambda *pair: self._slope(*pair)[0]),
            summary.speeds(fitted, readout),
            short_table(["", "p, no effect"], tested, "pvalues", summary.MOST_SLOPES),
        ]
        effects = centres + slopes
        sentences = [
            source.dependence.assumption,
            self._on_joint_effects(slopes, level),
            ROUNDED if source.is_tied else "",
            *summary.notes_on_terms(fitted, readout),
            slopes.legend,
            UNITS if any(not (row.unit.name or row.unit.style) for row in effects.rows) else "",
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
        """Return the bootstrap's percentile margins below and above a linear function.

        `gradient` is the function's gradient in the regression's coefficients. The margins hold at
        once for all functions in a space of dimension `rank`.
        """
        ends = percentiles(self.source.dependence, self._stored["steps"] @ gradient, 0.0, level)
        # Scheffé's multiplier makes the limits hold at once for all linear functions in a space of
        # dimension `rank`.
        scheffe = math.sqrt(special.chdtri(rank, 1 - level) / special.chdtri(1, 1 - level))
        return scheffe * np.maximum(ends * [-1, 1], 0)

    def _median_limits(self, entry: int, level: float) -> None:
        """Return None, so that a fit without covariates also takes limits from the bootstrap.

        The base class would return the large-sample limits of a plain median.
        """
        return None

    def _page(self, level: float) -> Page:
        """Return the summary, with the number of resamples added to its title."""
        page = super()._page(level)
        return page._replace(title=page.title + resamples_text(self.n_resamples, self.n_failed))


def _spread_out(points: Array, count: int) -> list[int]:
    """Return the indices of up to `count` distinct points, by farthest-point sampling."""
    chosen = [0]
    distances = lengths((points - points[0]).T)
    for _ in range(count - 1):
        if not distances.any():
            break
        chosen.append(int(distances.argmax()))
        distances = np.minimum(distances, lengths((points - points[chosen[-1]]).T))
    return chosen
