"""The rows of a track that cannot be reached at a known highest speed.

One row *reaches* another if their distance is at most the speed times the time between them. The
good rows are a longest sequence in which each reaches the next. By the triangle inequality, each
then reaches all others. The sequence is found by dynamic programming: a row's count is one more
than the highest count of an earlier row that reaches it. Of equal counts, the shorter way wins.
"""

import numpy as np

from geomstats_prodmed._arrays import EPS, Array
from geomstats_prodmed.tracks.series import Series

#: In the search for the longest sequence of rows that obeys the speed limit, a row's predecessor is
#: sought among this many rows before it. The last row of the longest sequence so far is tried too,
#: which bridges a run of glitches of any length.
_LOOK_BACK = 64

#: The user's speed limit is raised by this share, so that rounding errors cannot reject a step at
#: exactly that speed.
_ROUNDING = 1e3 * EPS


def unreachable(series: Series, speed: float) -> Array:
    """Flag the rows that the good rows cannot reach, shape=[n]."""
    speed *= 1 + _ROUNDING
    is_glitch = np.zeros(len(series.rows), dtype=bool)
    is_too_fast = series.is_step & (series.speeds > speed)
    for group in series.groups:
        if is_too_fast[group].any():
            is_glitch[group] = ~_longest_sequence(series, group, speed, is_too_fast[group])
    _readmit(series, is_glitch, speed)
    return is_glitch


def _longest_sequence(series: Series, group: slice, speed: float, is_too_fast: Array) -> Array:
    """Flag the longest subsequence of a group's rows that never moves faster than `speed`.

    `series` holds one factor's points and their times. `group` is the slice of it to search.
    `is_too_fast` flags the group's steps between consecutive rows that exceed `speed`.
    """
    size = group.stop - group.start
    counts = np.ones(size, dtype=int)
    lengths = np.zeros(size)
    predecessors = np.full(size, -1)
    breaks = np.r_[np.flatnonzero(is_too_fast) + 1, size]
    best = 0
    is_best_alone = True
    row = 1
    # Each iteration handles at least one more row, so as many iterations as rows are enough.
    for _ in range(size):
        if row >= size:
            break
        if is_best_alone and best == row - 1 and not is_too_fast[best]:
            # Of the sequences found so far that obey the speed limit, the longest ends at the
            # previous row. All rows up to the next step that is too fast are appended to it at
            # once, since no other predecessor would give them a longer sequence.
            stop = breaks[np.searchsorted(breaks, row)]
            steps = series.step_lengths[group][best : stop - 1]
            counts[row:stop] = counts[best] + np.arange(1, len(steps) + 1)
            lengths[row:stop] = lengths[best] + np.cumsum(steps)
            predecessors[row:stop] = np.arange(best, stop - 1)
            best = stop - 1
            row = stop
            continue
        earlier = np.r_[best, max(row - _LOOK_BACK, 0) : row]
        pairs = group.start + earlier, np.full(len(earlier), group.start + row)
        distances = series.distances(*pairs)
        reaching = np.flatnonzero(distances <= speed * series.durations(*pairs))
        if len(reaching):
            ways = (lengths[earlier] + distances)[reaching]
            chosen = np.lexsort((ways, -counts[earlier[reaching]]))[0]
            predecessors[row] = earlier[reaching[chosen]]
            counts[row] = counts[predecessors[row]] + 1
            lengths[row] = ways[chosen]
        if counts[row] >= counts[best]:
            is_best_alone = counts[row] > counts[best]
            best = row if is_best_alone or lengths[row] < lengths[best] else best
        row += 1

    is_good = np.zeros(size, dtype=bool)
    links = predecessors.tolist()
    for _ in range(counts[best]):
        is_good[best] = True
        best = links[best]
    return is_good


def _readmit(series: Series, is_glitch: Array, speed: float) -> None:
    """Unflag, in place, the glitches within reach of the good rows before and after them.

    `series` holds one factor's points and their times. `is_glitch` flags its glitches, and is
    updated. Within reach means without exceeding `speed`. The search that flagged the glitches
    links each row only to a limited number of earlier rows, so it can flag a good row. Each
    iteration unflags at most one row in each run of consecutive glitches.
    """
    for _ in range(np.count_nonzero(is_glitch)):
        rows = np.flatnonzero(is_glitch)
        neighbours = series.neighbours(is_glitch)
        is_reached = np.ones(len(rows), dtype=bool)
        for others in neighbours:
            others = np.where(others >= 0, others, rows)
            is_reached &= series.distances(others, rows) <= speed * series.durations(others, rows)
        if not is_reached.any():
            return
        runs = np.maximum(*neighbours)[is_reached]
        is_glitch[rows[is_reached][np.unique(runs, return_index=True)[1]]] = False
