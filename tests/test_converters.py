import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from geomstats_prodmed import (
    datasets,
    from_angles,
    from_axes,
    from_latlon,
    gaussians_from_groups,
    to_angles,
    to_axes,
    to_latlon,
)


def test_latitude_and_longitude():
    assert_allclose(from_latlon([0, 0, 90], [0, 90, 10]), np.eye(3), atol=1e-15)
    assert_allclose(from_latlon([[0, np.pi]], degrees=False), [[-1, 0, 0]], atol=1e-15)
    assert_allclose(to_latlon(from_latlon(-89.999999, 279)), (-89.999999, -81), rtol=1e-12)


def test_angles():
    assert_allclose(from_angles([0, 90]), np.eye(2), atol=1e-15)
    assert_allclose(to_angles(from_angles([10, 350])), [10, -10])
    assert_allclose(to_angles([0, 1], degrees=False), np.pi / 2)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: from_latlon([10, 120], [0, 0]), "row 1 lies beyond the poles"),
        (lambda: from_latlon([10, 20], [0, np.nan]), "longitude, row 1"),
        (lambda: from_latlon([1, 2, 3], [1, 2]), "one of each"),
        (lambda: to_latlon([[1, 1, 1]]), "unit vector"),
        (lambda: to_angles([1, 0, 0]), "length 2"),
        (lambda: gaussians_from_groups(np.eye(3), [0, 0, 1]), "only row 2"),
        (lambda: gaussians_from_groups(np.eye(3), [0, 0]), "one label per row"),
        (lambda: gaussians_from_groups(np.eye(3), [0, 0, np.nan]), "row 2 has no label"),
        (lambda: gaussians_from_groups(np.eye(2), [0, 0], shrinkage=2), "between 0 and 1"),
        (lambda: gaussians_from_groups([[1, 0], [2, 0]], [0, 0], shrinkage=0.1), "Column 1"),
    ],
)
def test_bad_values(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_groups_agree_with_pandas(rng):
    frame = pd.DataFrame(rng.normal(size=(60, 2)), columns=["x", "y"])
    frame["city"], frame["month"] = rng.choice(["b", "a"], 60), rng.integers(0, 3, 60)
    for keys in ("city", ["city", "month"]):
        labels, means, covariances = gaussians_from_groups(frame[["x", "y"]], frame[keys])
        grouped = frame.groupby(keys)[["x", "y"]]
        assert labels.tolist() == [list(k) if isinstance(k, tuple) else k for k in grouped.groups]
        assert_allclose(means, grouped.mean())
        assert_allclose(covariances.reshape(-1, 2), grouped.cov())


def test_shrinkage_mends_singular_groups_in_any_units(rng):
    values, groups = rng.normal(size=(12, 3)), np.arange(12) // 2
    values[:2] = 1
    shrunk = gaussians_from_groups(values, groups, shrinkage=0.1)[2]
    assert np.linalg.eigvalsh(shrunk).min() > 1e-3
    units = np.array([1e-6, 1, 1e6])
    rescaled = gaussians_from_groups(values * units, groups, shrinkage=0.1)[2]
    assert_allclose(rescaled, shrunk * np.outer(units, units))


def test_simulation_designs_have_the_stated_moments():
    first, second = datasets.make_euclidean_mixture(100_000, rng=0)
    assert_allclose(np.hstack([first, second]).mean(axis=0), [1.2, 0, 0.75, 0], atol=0.02)
    assert_allclose(first[:, 1].std(), 0.1, rtol=0.02)
    assert (
        datasets.make_euclidean_mixture(300, contamination=0.1, rng=0)[0][:, 0] > 10
    ).sum() == 30
    means, covariances = datasets.make_gaussian_mixture(50_000, 2, rng=0)
    assert_allclose(means.mean(axis=0), [0.75, 0], atol=0.02)
    assert_allclose(covariances.mean(axis=0), [[1, 0.175], [0.175, 1]], atol=0.02)


def test_a_gap_passes_through_the_axes():
    found = to_axes(from_axes([[0, -2], [np.nan, 1]]))
    assert_allclose(found, [[0, 1], [np.nan, np.nan]])
