"""The circle's one-sort median, against the objective at every row."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from geomstats_prodmed.solver.batched import circle, flat


def objective(angles, weights, points):
    return np.abs(np.angle(np.exp(1j * np.subtract.outer(points, angles)))) @ weights


@given(st.lists(st.tuples(st.integers(-18, 17), st.integers(1, 3)), min_size=1, max_size=12))
def test_a_certified_median_is_the_least(rows):
    angles, weights = np.array(rows, float).T
    angles, weights = angles * np.pi / 18, weights / weights.sum()
    (median,), (status,), *_ = circle.solve(angles[None], weights[None])
    values = objective(angles, weights, angles)
    if status == flat.UNCERTIFIED:
        assert len({*angles[values < values.min() + 1e-9]}) > 1
    else:
        assert objective(angles, weights, median) == pytest.approx(values.min())


def test_spread_rows_are_all_certified(rng):
    angles, weights = rng.uniform(-np.pi, np.pi, (50, 31)), rng.dirichlet(np.ones(31), 50)
    medians, statuses, *_ = circle.solve(angles, weights)
    best = [objective(a, w, a).argmin() for a, w in zip(angles, weights, strict=True)]
    assert_array_equal(statuses, best)
    assert_array_equal(medians, angles[range(50), best])
