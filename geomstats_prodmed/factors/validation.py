"""Checks that rows are points of a factor."""

import numpy as np

from geomstats_prodmed._arrays import EPS, Array, real_entries

#: A row that is off its manifold by less than this share of its size is taken to have been rounded,
#: as in a text file, and is projected. A row that is farther off is an error.
ROUNDING = 1e-3

#: The remedy that an error message gives for a missing value.
GAP = (
    'Drop the row or fill in the value. Under nan_policy="omit" a fit drops such rows itself, and '
    'under "partial" fits, distances and predictions use the factors that a row has'
)

#: Values must be smaller than this, so that sums of their squares cannot overflow.
LARGEST = 1e140


class BadRowError(ValueError):
    """A row is not a point of the factor. The parser adds the factor's name and the row's label."""

    def __init__(self, row: int | np.integer, problem: str) -> None:
        super().__init__(row, problem)
        self.row = int(row)
        self.problem = problem


def reject(bad: Array | np.bool_, problem: str) -> None:
    """Raise `BadRowError` for the first row that is flagged."""
    if bad.any():
        raise BadRowError(bad.argmax(), problem)


def check_finite(rows: Array) -> None:
    """Reject missing values, and values whose squares overflow."""
    if rows.dtype.kind == "c":
        rows = real_entries(rows, True)
    if rows.size and not (rows.min() > -LARGEST and rows.max() < LARGEST):
        flat = rows.reshape(len(rows), -1)
        bad = ~np.isfinite(flat).all(axis=1)
        is_gap = np.isnan(flat[bad.argmax()]).any()
        remedy = f"(NaN). {GAP}" if is_gap else "(inf). Drop the row, or set the value to NaN"
        reject(bad, f"has a missing or infinite value {remedy}")
        reject(
            (np.abs(flat) >= LARGEST).any(axis=1),
            f"has a value beyond {LARGEST:g}. Use larger units, or drop the row",
        )


def real_rows(rows: Array) -> Array:
    """Return the real parts of rows whose imaginary parts are only rounding, or reject a row."""
    check_finite(rows)
    flat = rows.reshape(len(rows), -1)
    reject(
        np.abs(flat.imag).max(axis=1) > 4 * EPS * np.abs(flat.real).max(axis=1),
        "has an imaginary part. Complex data not supported on a real factor: use geomstats' "
        "HPDMatrices for covariances, or else Hermitian or ComplexMatrices",
    )
    return rows.real


def absent_rows(rows: Array, n_leading: int = 1) -> Array:
    """Flag the checked rows that lack this factor. The result has the first `n_leading` axes.

    All entries of such a row are NaN, so only its first entry is looked at.
    """
    for _ in range(rows.ndim - n_leading):
        rows = rows[..., 0]
    return np.isnan(rows)


def filled(rows: Array, point: Array | float) -> Array:
    """Return checked rows with a point, or one for each, in the place of those that are absent."""
    return np.where(np.isnan(rows), point, rows)
