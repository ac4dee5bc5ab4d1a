"""When rows tie so heavily that the normal theory of a median fails.

A share of the weight near ½ has the standard error 0.5 / √n. A median leaves tied rows only when
sampling moves the balance of the other rows by more than the tied weight. So a tie is *heavy* if
its weight exceeds that standard error: the estimate then sticks to it in many samples.
"""

import math
from collections.abc import Sequence

import numpy as np

from geomstats_prodmed._arrays import Array
from geomstats_prodmed.factors.frames import same_points
from geomstats_prodmed.factors.validation import absent_rows
from geomstats_prodmed.inputs.sample import Sample

#: One row in each of two groups, or each half of a pair, can lie on a median by construction.
_FORCED_ROWS = 2

#: So many rows are enough to show a value that holds a large share of the weight.
_EXAMINED_ROWS = 512


def heavy_mass(sample: Sample) -> float:
    """Return the weight on one value that sampling noise cannot hide."""
    return 0.5 / math.sqrt(sample.n_effective)


def is_heavy(sample: Sample, mass: float, n_rows: int) -> bool:
    """Tell whether so many rows, with this share of the weight, are a heavy tie."""
    return bool(n_rows > _FORCED_ROWS and mass > heavy_mass(sample))


def are_heavy(sample: Sample, tied: Array, n_forced: int = 0) -> bool:
    """Do `is_heavy` for flagged rows, shape=[n], of which a fit has forced `n_forced` to tie."""
    n_rows = int(tied.sum())
    if n_rows <= n_forced:
        return False
    mass = sample.in_memory().weights @ tied
    return is_heavy(sample, mass * (1 - n_forced / n_rows), n_rows - n_forced)


def _fingerprints(rows: Array) -> Array:
    """Return an irrational mixture of each row's entries, which only copies have in common."""
    return rows @ np.sqrt(2 + np.arange(rows.shape[1]))


def has_copies(parts: Sequence[Array]) -> bool:
    """Tell whether more rows repeat one point than a fit can pass through by construction."""
    rows = np.hstack([part.reshape(len(part), -1) for part in parts])
    ordered = np.sort(_fingerprints(rows))
    return bool((ordered[_FORCED_ROWS:] == ordered[:-_FORCED_ROWS]).any())


def heaviest_ties(sample: Sample) -> Array:
    """Return for each factor the largest share of the weight that copies of one row have.

    That is 0 for a constant factor, which has no estimate that could stick.
    """
    parts, weights = (sample.pilot or sample).subsample(_EXAMINED_ROWS)
    shares = np.zeros(len(parts))
    for j, part in enumerate(parts):
        rows = part.reshape(len(weights), -1)
        order = np.argsort(_fingerprints(rows))
        is_new = ~same_points(rows[order[1:]], rows[order[:-1]])
        codes = np.concatenate([[0], np.cumsum(is_new)])
        masses = np.bincount(codes, weights[order]) * (np.bincount(codes) > _FORCED_ROWS)
        is_present = ~absent_rows(part)
        if codes[is_present[order]].any():
            shares[j] = masses.max() / (weights @ is_present)
    return shares
