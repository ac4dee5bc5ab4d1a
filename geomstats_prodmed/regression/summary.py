"""The parts of a regression's summary that need no interval: tables of estimates, and notes."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from geomstats_prodmed.inference.results.effects import MOST_ROWS, Table, short_table
from geomstats_prodmed.inputs.tables.columns import Angle, LatLon
from geomstats_prodmed.inputs.tables.output import Readout
from geomstats_prodmed.regression.fitted import FittedCurve

#: A summary shows as many of the response's columns as fit into this many lines. Each column takes
#: one line for its fitted value at the covariates' mean, and one for each slope.
SCREENFUL = 32

#: A summary prints at most this many slopes, since each costs several fits.
MOST_SLOPES = 100

#: A summary prints a slope's p-value down to this size, since smaller ones cost further fits.
LEAST_PRINTED = 1e-4

_MINUTES_IN_A_DAY = 24 * 60

_INTERACTING = (
    "A term that is also in an interaction is read, and tested, where the other variable is 0 or "
    "at its reference."
)


def slope_pvalue_text(pvalue: float) -> str:
    """Return a slope's p-value as the summary prints it."""
    if math.isnan(pvalue):
        return "none"
    return f"< {LEAST_PRINTED:g}" if pvalue < LEAST_PRINTED else f"{pvalue:.2g}"


def _unshown_factors(readout: Readout) -> set[int]:
    """Return the factors whose entries a summary does not print, such as matrices.

    `readout` describes the response's output columns, and says which of them are printed.
    """
    return {*range(readout.product.n_factors)} - {*map(readout.owner, readout.shown())}


def centre_in_words(fitted: FittedCurve, readout: Readout) -> Table:
    """Describe the curve at `center_`, in the factors whose entries are not printed."""
    product = readout.product
    (point,) = product.layout.join(fitted.at(fitted.centre[None]))
    words = readout.in_words(point)
    rows = [
        [product.titles[j], words[j] or "see to_frame(intercept=True)"]
        for j in sorted(_unshown_factors(readout))
    ]
    return Table(["", "centre" if fitted.terms.names else "median"], rows)


def speeds(fitted: FittedCurve, readout: Readout) -> Table:
    """Return how far each term moves the factors whose entries are angles, or are not printed."""
    product = readout.product
    units = readout.distance_units
    distances = product.norms(fitted.curve.slopes.T)
    turning = {
        j
        for j, unit in enumerate(units)
        if unit.name in ("degrees", "radians") and product.dims[j] > 1
    }
    places = {j for j, kind in enumerate(product.kinds or ()) if isinstance(kind, LatLon)}
    rows = []
    for j in sorted(_unshown_factors(readout) | turning | places):
        for term, distance in zip(fitted.terms.names, distances[j], strict=True):
            text = units[j].text(distance)
            cells = ["", text] if j in turning else [text, ""]
            rows.append([f"{product.titles[j]} by {term}", *cells])
    return short_table(["", "distance moved", "rate of turning"], rows, "coef_", MOST_SLOPES)


def seasons(
    fitted: FittedCurve,
    readout: Readout,
    entries: Sequence[int],
    slope: Callable[[int, int], float],
) -> Table:
    """Write each pair of slopes a cos t + b sin t as A cos(t − φ): an amplitude and a peak.

    `slope` maps the numbers of a term and of an entry to that slope.
    """
    wrapping = [(one.name, one.angle) for one in fitted.terms.covariates if one.angle]
    rows = []
    for k, (name, angle) in enumerate(wrapping):
        cosine = fitted.terms.cosines[k]
        for entry in entries:
            # A circular response that goes all the way round in each period of the covariate has no
            # peak, so it gets no line in the table.
            if fitted.windings[k, readout.owner(entry)]:
                continue
            pair = np.array([slope(cosine, entry), slope(cosine + 1, entry)])
            amplitude = math.hypot(*pair)
            peak = _peak_text(angle, pair / amplitude) if amplitude else "none"
            size = readout.change_unit(entry).text(amplitude)
            rows.append([f"{readout.titles[entry]} by {name}", size, peak])
    return short_table(["", "amplitude", "peak at"], rows, "to_frame()", MOST_SLOPES)


def _peak_text(angle: Angle, direction: np.ndarray) -> str:
    """Format the value of a periodic covariate at which its effect peaks, such as 14:30.

    `angle` describes the covariate and its period. `direction`, shape=[2], holds the cosine and the
    sine of that value's phase.
    """
    value = float(np.ravel(angle.values(direction[None]))[0]) % angle.turn
    if angle.period == "day":
        minutes = round(value / angle.turn * _MINUTES_IN_A_DAY) % _MINUTES_IN_A_DAY
        return f"{minutes // 60:02}:{minutes % 60:02}"
    return f"day {value:.1f} of the year" if angle.period == "year" else f"{value:.4g}"


def notes_on_terms(fitted: FittedCurve, readout: Readout) -> list[str]:
    """Return sentences on the units and references of the slopes, and on any whole turns."""
    terms = fitted.terms
    if not terms.names:
        return []
    notes = ["The centre is where each term has its mean."]
    notes += _notes_on_formula(fitted) if terms.formula else _notes_on_covariates(fitted)
    angles = [one.name for one in terms.covariates if one.angle]
    for k, j in np.argwhere(fitted.windings):
        notes.append(
            f"On top of the slopes, {readout.product.titles[j]} makes {fitted.windings[k, j]:+d} "
            f"turn for each of {angles[k]}."
        )
    return notes


def _notes_on_covariates(fitted: FittedCurve) -> list[str]:
    """Return a sentence that gives each slope's unit or reference category.

    It is for a model whose covariates were listed, and not given by a formula.
    """
    covariates = fitted.terms.covariates
    steps = []
    for one in covariates[:MOST_ROWS]:
        if one.levels:
            steps.append(f"against {one.name}={one.levels[0]}")
        elif not one.angle:
            steps.append(f"for each {'day' if one.style else 'unit'} of {one.name}")
    return [f"Slopes are {', '.join(steps)}."] if steps else []


def _notes_on_formula(fitted: FittedCurve) -> list[str]:
    """Return the sentences that say how the slopes of a formula are to be read."""
    formula = fitted.terms.formula or {}
    times = [one.name for one in fitted.terms.covariates if one.style]
    in_days = f", in which {times[0]} is in days" if times else ""
    notes = [f"Slopes are for the columns of {formula['text']}{in_days}."]

    variables = formula["variables"]
    # Find the main effects that also enter an interaction. Their slopes hold only where the other
    # variable is 0 or at its reference, which needs a note.
    parts = {
        part
        for term, names in variables.items()
        if len({*names}) > 1 and ":" in term
        for part in term.split(":")
        if part in variables
    }
    if parts:
        notes.append(_INTERACTING)
    numbers = {one.name for one in fitted.terms.covariates if one.levels is None}
    if parts & numbers:
        notes.append("To read it at the mean of a number, put that number in center().")
    return notes
