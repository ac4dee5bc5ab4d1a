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

#: Coinciding rows count as a tie in the data only if there are more than this many. Even in
#: continuous data, two rows can lie exactly on medians, as when each of two groups has a row as its
#: median.
_FORCED_ROWS = 2

#: Ties are counted on a subsample of this size, which shows any value that holds much weight.
_EXAMINED_ROWS = 512


def heavy_mass(sample: Sample) -> float:
    """Return the share of the weight above which a tie is heavy: 0.5 / √n."""
    return 0.5 / math.sqrt(sample.n_effective)


def is_heavy(sample: Sample, mass: float, n_rows: int) -> bool:
    """Tell whether `n_rows` tied rows, with the share `mass` of the weight, are a heavy tie."""
    return bool(n_rows > _FORCED_ROWS and mass > heavy_mass(sample))


def are_heavy(sample: Sample, tied: Array, n_forced: int = 0) -> bool:
    """Tell whether the rows that `tied` flags, shape=[n], are a heavy tie.

    A regression passes exactly through `n_forced` rows whatever the data are, so those do not
    count.
    """
    n_rows = int(tied.sum())
    if n_rows <= n_forced:
        return False
    mass = sample.in_memory().weights @ tied
    return is_heavy(sample, mass * (1 - n_forced / n_rows), n_rows - n_forced)


def _fingerprints(rows: Array) -> Array:
    """Return one number for each row, which in practice only copies of that row share.

    The number mixes the row's entries with irrational coefficients. Sorting by it brings copies
    together.
    """
    return rows @ np.sqrt(2 + np.arange(rows.shape[1]))


def has_copies(parts: Sequence[Array]) -> bool:
    """Tell whether some point occurs in more than `_FORCED_ROWS` rows."""
    rows = np.hstack([part.reshape(len(part), -1) for part in parts])
    ordered = np.sort(_fingerprints(rows))
    return bool((ordered[_FORCED_ROWS:] == ordered[:-_FORCED_ROWS]).any())


def heaviest_ties(sample: Sample) -> Array:
    """Return for each factor the largest share of the weight that copies of one row have.

    A constant factor gets 0, because its estimate has no sampling error that ties could distort.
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
