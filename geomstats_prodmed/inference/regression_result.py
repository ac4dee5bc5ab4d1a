"""What `infer` returns for a regression."""

from __future__ import annotations

import copy
import functools
import warnings
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

import numpy as np
from scipy.spatial.distance import cdist

from geomstats_prodmed._arrays import Array, Data, Values, check_flag
from geomstats_prodmed._format import State, stamped, unstamped
from geomstats_prodmed.estimators.protocols import FittedCurve, HasCurve
from geomstats_prodmed.exceptions import InferenceError, InferenceWarning
from geomstats_prodmed.inference.assumptions import LEAST_CLUSTERS, assume, counts_hint
from geomstats_prodmed.inference.dependence import Dependence, Independent
from geomstats_prodmed.inference.printing import Printed, Table, check_level, dropped_text, frozen
from geomstats_prodmed.inference.rank_scores import RankScores
from geomstats_prodmed.inference.result import Interval
from geomstats_prodmed.inputs import parser
from geomstats_prodmed.inputs.containers import collected
from geomstats_prodmed.inputs.covariates import Rows, read_new, whitening
from geomstats_prodmed.inputs.tables.output import GIMBAL_LOCK, Readout, possible, require_pandas
from geomstats_prodmed.solver.regression.curve import Curve, Regression
from geomstats_prodmed.solver.regression.norms import lengths

if TYPE_CHECKING:
    import pandas as pd

#: A band is solved at so many rows at most. Others scale the nearest ones' arms.
_MOST_SOLVED = 40
#: The rows must give the fitted objective within this share, and so many roundings.
_SAME, _ROUNDINGS = 1e-6, 16
#: It takes so many rows beyond the coefficients to see how the residuals vary.
_LEAST_SPARE = 7
#: More than this share of the rows on the curve are ties.
_TIED = 0.1


class RegressionInference(Printed):
    """What `infer` returns for a `MedianRegression`.

    Limits are infinite where too few rows bear on a coefficient to bound it, and NaN with a
    warning for Euler angles near gimbal lock. The factor weights are taken as given.

    Attributes
    ----------
    pvalues : dict
        By covariate, the chance of an effect this large if it has none on any factor.
    notes : tuple of str
    """

    _model: HasCurve
    _rows: Rows
    _dependence: Dependence

    def __init__(
        self, model: HasCurve, rows: Rows, dependence: Dependence, notes: Sequence[str]
    ) -> None:
        self._set(_model=model, _rows=rows, _dependence=dependence, notes=tuple(notes))

    def __getstate__(self) -> State:
        parts, weights = self._rows.sample.arrays()
        rows = {"parts": parts, "weights": weights, "design": self._rows.design}
        dependence = self._dependence.state()
        return stamped(
            {"model": self._model, **rows, "dependence": dependence, "notes": self.notes}
        )

    def __setstate__(self, state: State) -> None:
        state = unstamped(state, self)
        fitted = state["model"].fitted_curve()
        sample = parser.restore(fitted.curve.chart.product, state["parts"], state["weights"])
        rows = Rows(sample.in_memory(), fitted.covariates, state["design"])
        dependence = Dependence.restored(sample, state["dependence"])
        type(self).__init__(self, state["model"], rows, dependence, state["notes"])

    @functools.cached_property
    def _fitted(self) -> FittedCurve:
        return self._model.fitted_curve()

    @functools.cached_property
    def _readout(self) -> Readout:
        return self._model.readout()

    @functools.cached_property
    def _whitening(self) -> Array:
        return whitening(self._rows)[1]

    @functools.cached_property
    def _scores(self) -> RankScores:
        fitted, sample = self._fitted, self._rows.sample
        design = (self._rows.design - fitted.centre) @ self._whitening
        problem = Regression(
            sample.product, sample.parts, sample.weights, design, fitted.factor_weights
        )
        slopes = np.linalg.solve(self._whitening, fitted.curve.slopes)
        return RankScores(problem, Curve(fitted.curve.chart, slopes))

    @functools.cached_property
    def _pvalues(self) -> dict[str, float]:
        covariates, design = self._rows.covariates, self._rows.design - self._fitted.centre
        owners = np.repeat(range(len(covariates)), [len(c.terms) for c in covariates])
        return {
            c.name: self._scores.pvalue(self._dependence, design, np.flatnonzero(owners == k))
            for k, c in enumerate(covariates)
        }

    @property
    def pvalues(self) -> dict[str, float]:
        """By covariate, the chance of an effect this large if it has none."""
        return dict(self._pvalues)

    def _gradients(self, j: int, function: Callable[[Curve], Array]) -> Array:
        """Differentiate a function of factor j's curve, from shape=[...] to [..., n_variables]."""
        scores = self._scores
        curve, size = scores.curve.factor(j), scores.problem.difference_step(scores.curve, j)
        shape = 1 + len(curve.slopes), curve.slopes.shape[1]
        nudges = size * np.eye(shape[0] * shape[1]).reshape(-1, *shape)
        slopes = np.stack(
            [function(curve.moved(n)) - function(curve.moved(-n)) for n in nudges], -1
        )
        gradients = np.zeros((*slopes.shape[:-1], len(scores.linear.owners)))
        root = np.sqrt(self._fitted.factor_weights[j])
        gradients[..., scores.linear.variables[j]] = slopes / (2 * size * root)
        return gradients

    def _rates(self, j: int, curve: Curve) -> Array:
        """Return the rates of change of factor j's entries, shape=[n_terms, n_entries]."""
        (frame,), scores = curve.chart.frames, self._scores
        size = scores.problem.difference_step(scores.curve, j)
        moves = size * np.eye(curve.slopes.shape[1])
        home = np.repeat(scores.curve.chart.point[j][None], len(moves), axis=0)
        ahead, behind = (self._readout.differences(j, frame.exp(m), home) for m in (moves, -moves))
        return self._whitening @ curve.slopes @ (ahead - behind).T / (2 * size)

    def _locked(self, entry: int, white: Array, level: float) -> Array:
        """Flag the rows of a white design at which an Euler angle is undefined, and warn."""
        readout, scores, j = self._readout, self._scores, self._readout.owner(entry)
        parts, adapter = scores.curve.factor(j).at(white)[0], readout.product.adapters[j]
        if not readout.undefined(entry, parts, adapter.diameter).any():
            return np.zeros(len(white), dtype=bool)
        # The intercept's reach, which grows with the distance from the centre.
        first, root = scores.linear.variables[j].start, np.sqrt(self._fitted.factor_weights[j])
        axes = np.eye(len(scores.linear.owners))[first : first + adapter.dim] / root
        reach = np.linalg.norm([scores.arms(self._dependence, axis, level).max() for axis in axes])
        locked = readout.undefined(entry, parts, reach * np.hypot(1, lengths(white.T)))
        if locked.any():
            text = GIMBAL_LOCK.replace("radii, or", "Quaternion columns, a median's radii, or")
            warnings.warn(text, InferenceWarning, stacklevel=4)
        return locked

    def _slopes(self, level: float, entries: Sequence[int]) -> Array:
        """Return the estimates and limits, shape=[n_terms, n_entries, 3]."""
        readout, scores = self._readout, self._scores
        table = np.zeros((len(self._whitening), len(readout.names), 3))
        for j in {readout.owner(k) for k in entries}:
            rates = self._rates(j, scores.curve.factor(j))
            gradients = self._gradients(j, functools.partial(self._rates, j))
            for term, place in np.ndindex(rates.shape):
                if (k := readout.entries_of(j)[place]) in entries:
                    below, above = scores.arms(self._dependence, gradients[term, place], level)
                    table[term, k] = rates[term, place] + np.array([0, -below, above])
        for k in entries:
            if self._locked(k, np.zeros((1, len(table))), level)[0]:
                table[:, k, 1:] = np.nan
        return table[:, entries]

    @property
    def _terms(self) -> list[str]:
        return [term for covariate in self._rows.covariates for term in covariate.terms]

    def to_frame(self, confidence_level: float = 0.95) -> pd.DataFrame:
        """Return each column's rate of change with each covariate, at `center_`.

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
        pandas, names = require_pandas(), self._readout.names
        table = self._slopes(check_level(confidence_level), range(len(names)))
        index = pandas.MultiIndex.from_product([self._terms, names], names=["covariate", "column"])
        return pandas.DataFrame(table.reshape(-1, 3), index, ["estimate", "low", "high"])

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
        design = read_new(self._fitted.covariates, X)
        return self._band(self._readout.find(column), design, confidence_level, simultaneous)

    def _band(self, entry: int, design: Array, level: float, simultaneous: bool) -> Interval:
        readout, scores, level = self._readout, self._scores, check_level(level)
        j, parts = readout.owner(entry), self._fitted.at(design)
        white, place = (
            (design - self._fitted.centre) @ self._whitening,
            readout.entries_of(j).index(entry),
        )
        gradients = self._gradients(
            j, lambda curve: readout.differences(j, curve.at(white)[0], parts[j])[place]
        )
        rank, solved = 1 + simultaneous * white.shape[1], _spread_out(white, _MOST_SOLVED)
        arms = np.array([scores.arms(self._dependence, g, level, rank) for g in gradients[solved]])
        errors, nearest = scores.errors(gradients), cdist(white, white[solved]).argmin(axis=1)
        ratios = np.divide(
            errors,
            errors[solved][nearest],
            out=np.ones_like(errors),
            where=errors[solved][nearest] > 0,
        )
        values = readout.numbers(readout.product.layout.join(parts))[:, entry]
        ends = values + (arms[nearest] * [-1, 1]).T * ratios
        ends[:, self._locked(entry, white, level)] = np.nan
        function = readout.function(entry, readout.product.layout.join(scores.curve.chart.point))
        return Interval(*map(frozen, possible(function, ends)))

    def _page(self, confidence_level: float) -> tuple[list[str], list[Table]]:
        readout, percent, sample = self._readout, f"{100 * confidence_level:g}%", self._rows.sample
        dropped = dropped_text(getattr(self._model, "n_dropped_", 0))
        lines = [
            f"Median regression, n = {sample.n}{dropped}, dimension {sample.product.dim}",
            f"Intervals by score inversion. {self._dependence.assumption}.",
        ]
        shown = readout.shown()
        rows = [
            [f"{readout.names[k]}{', seconds,' * readout.is_time(k)} by {term}", *limits]
            for term, own in zip(self._terms, self._slopes(confidence_level, shown), strict=True)
            for k, limits in zip(shown, own, strict=True)
        ]
        slopes = Table(["", "slope", f"{percent} low", f"{percent} high"], rows)
        names = {c.name: c.name + " (by day)" * bool(c.style) for c in self._rows.covariates}
        tested = [[names[name], f"{p:.2g}"] for name, p in self._pvalues.items()]
        return lines, [table for table in (slopes, Table(["", "p"], tested)) if table.rows]


def _spread_out(points: Array, count: int) -> list[int]:
    """Choose up to so many distinct rows, each the farthest from those before it."""
    chosen, gaps = [0], lengths((points - points[0]).T)
    while len(chosen) < count and gaps.any():
        chosen.append(int(gaps.argmax()))
        gaps = np.minimum(gaps, lengths((points - points[chosen[-1]]).T))
    return chosen


def infer_curve(
    model: HasCurve,
    X: Data,
    y: Data | None,
    weights: Values | None,
    clusters: Values | None,
    serial: bool | None,
) -> RegressionInference:
    """Do `infer` for a regression."""
    fitted, X = model.fitted_curve(), collected(X)
    if not fitted.converged:
        raise InferenceError("The fit did not converge. Follow its warning, and fit again.")
    rows = fitted.read(X, y, weights)
    sample = (rows := rows._replace(sample=rows.sample.detached())).sample
    if round(sample.n_effective, 6) < (needed := len(fitted.centre) + _LEAST_SPARE + 1):
        raise InferenceError(
            f"Too few samples: an effective size of {sample.n_effective:.3g} cannot give intervals "
            f"for this model, which needs {needed}.{counts_hint(sample)} Use fewer covariates."
        )
    result = RegressionInference(copy.copy(model), rows, Independent(sample), [])
    scores = result._scores
    slack = _SAME * fitted.objective + _ROUNDINGS * scores.linear.rounding.sum()
    if abs(sample.weights @ scores.radii - fitted.objective) > slack:
        raise InferenceError(
            "X, y and weights are not what the model was fitted to. Pass the same as to fit."
        )
    if scores.is_outweighed:
        raise InferenceError(
            "One coordinate's residuals outweigh the others', whose slopes then rest on a few "
            'rows. Use alpha="calibrated", with a factor for each unit.'
        )
    by_row = np.zeros((len(scores.scores), sample.n_rows))
    by_row[:, sample.index] = scores.scores
    labels = None if clusters is None else parser.labels(X, clusters, "clusters", sample)
    dependence, notes = assume(
        sample, labels, serial, lambda chunk: by_row[:, chunk.index], scores.linear.owners
    )
    if serial and not notes and dependence.sums(scores.scores[:1]).size <= LEAST_CLUSTERS:
        notes.append(
            "The residuals are a series that is hardly longer than its memory, as when the curve "
            "has the wrong shape, so intervals are rough. Add covariates, or use a longer series."
        )
    tied = np.count_nonzero(scores.radii <= slack) - len(scores.linear.owners)
    if tied > _TIED * sample.n:
        notes.append(
            "Many rows lie exactly on the curve, as rounded data do. Intervals are for the median "
            "of the rounded values, and can have width 0."
        )
    result._set(_dependence=dependence, notes=tuple(notes))
    for note in notes:
        warnings.warn(note, InferenceWarning, stacklevel=3)
    return result
