"""Each small correction against an independent answer, which the uncorrected method misses."""

import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose

import geomstats_prodmed as pm
from geomstats_prodmed.comparisons import design
from tests.cases import unit

LINE = pm.ProductMedian(pm.table_space(a="a"))


@pytest.mark.filterwarnings("ignore:The clusters span groups")
def test_a_difference_allows_for_clusters_that_both_groups_share(rng):
    sites, by = np.divmod(np.arange(1200), 20)
    by = by % 2
    values = rng.normal(size=60)[sites] + 0.7 * rng.normal(size=1200)
    found = pm.compare(LINE, {"a": values}, by, clusters=sites, n_resamples=9).differences()
    resampled = values.reshape(60, 10, 2)[rng.integers(60, size=(400, 60))]
    error = np.diff(np.median(resampled, axis=(1, 2))).std()
    # Taken as independent, the groups would give an interval 2.5 times as wide.
    assert_allclose(np.ptp(found), 2 * 1.96 * error, rtol=0.3)


def test_a_pair_of_small_groups_has_the_mean_statistic_of_its_permutations(monkeypatch):
    seen, adjusted = [], design.adjusted_pvalues
    monkeypatch.setattr(
        design, "adjusted_pvalues", lambda s: adjusted(seen.append(x) or x for x in s)
    )
    table, ratios = {"a": np.r_[-4:0, 1:5, 20:24]}, []
    for chosen in itertools.combinations(range(8), 4):
        by = np.r_[np.isin(range(8), chosen), [2] * 4]
        result = pm.compare(LINE, table, by, clusters=np.arange(12), n_resamples=999, rng=0)
        seen.clear()
        assert len(result._pair_pvalues) == 3
        ratios.append([seen[0][0], seen[0][1:].mean()])
    observed, flipped = np.mean(ratios, axis=0)
    # Scores that sum to 0 vary 8 / 7 times as much under permutations as under random signs.
    assert_allclose(observed / flipped, 1, atol=0.05)


def test_a_regressions_band_allows_for_the_spheres_curvature(rng):
    directions, x = unit(rng.normal(size=(3000, 3)) + np.array([0, 0, 1.3])), rng.normal(size=3000)
    table = dict(zip("abc", directions.T, strict=True)) | {"x": x}
    trend = pm.MedianRegression(pm.table_space(way=pm.Direction(*"abc")), ["x"]).fit(table)
    low, high = pm.infer(trend, table).band("a", {"x": [0.0]})
    # On the sphere the Hessian of a distance d is cot d across the geodesic, and not 1 / d.
    error = np.sqrt(0.5 / 3000) / (np.mean(1 / np.tan(np.arccos(directions[:, 2]))) / 2)
    assert_allclose(high - low, 2 * 1.96 * error, rtol=0.1)
