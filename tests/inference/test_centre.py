import functools

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import geomstats_prodmed as pm
from benchmarks import comparisons as study
from tests.cases import case, first

both = pytest.mark.parametrize("method", [pm.infer, functools.partial(pm.bootstrap, rng=0)])
LINE = pm.ProductMedian(pm.euclidean_space(1))


@pytest.mark.filterwarnings("ignore::geomstats_prodmed.InferenceWarning")
@pytest.mark.parametrize("n", [*range(8, 31), 41, 43, 200])
def test_one_column_gets_the_sign_tests_interval(n):
    ranks = np.arange(1.0, n + 1)
    result = pm.infer(LINE.fit(ranks), ranks)
    low, high = result.interval(first)
    assert [result.contains(x) for x in (low - 0.1, low, high, high + 0.1)] == [0, 1, 1, 0]
    assert study.one_column(n) >= 0.93
    if n <= 30:
        assert_allclose([low, high], stats.quantile_test(ranks).confidence_interval())


@pytest.mark.slow
@both
def test_radii_in_large_samples(method, rng):
    table = dict(zip(["lat", "lon", "hour"], rng.normal(size=(3, 3000)), strict=True))
    space = pm.table_space(place=pm.LatLon("lat", "lon"), time=pm.Angle("hour", period=24))
    radii = method(pm.CalibratedMedian(space).fit(table), table).radii(0.9)
    # The spatial median of three normal coordinates has the variance 3π / 8 in each.
    error = np.sqrt(3 * np.pi / 8 / 3000)
    assert_allclose([radii["place"], radii["time"]], error * stats.chi.ppf(0.9, [2, 1]), rtol=0.12)


def test_an_axis_has_its_true_angle(rng):
    table = dict(zip("xyz", (np.eye(3)[0] + 0.1 * rng.normal(size=(90, 3))).T, strict=True))
    spaces = (pm.table_space(a=pm.Direction(*"xyz", axial=axial)) for axial in (False, True))
    directed, axial = (pm.infer(pm.ProductMedian(s).fit(table), table).radii() for s in spaces)
    assert_allclose(axial["a"], directed["a"], rtol=1e-3)


@both
def test_the_distance_to_the_estimate_has_no_interval(method):
    space, parts = case("S2 R1", n=100)
    fitted = pm.CalibratedMedian(space).fit(parts)
    with pytest.warns(pm.InferenceWarning, match="kink.*use radii"):
        method(fitted, parts).interval(fitted.dist)


def test_counts_as_weights_are_told_to_be_repeated():
    bins, counts = (
        pm.from_angles(np.arange(0, 360, 18)),
        np.round(700 * stats.binom.pmf(range(20), 19, 0.4)),
    )
    with pytest.raises(pm.InferenceError, match="counts, repeat the rows"):
        pm.infer(pm.ProductMedian(case("S1")[0].factors[0]).fit(bins, weights=counts), bins, counts)


def test_an_interval_of_rounded_rows_says_what_it_is_for(rng):
    rows = rng.normal(size=200).round()
    result = pm.infer(LINE.fit(rows), rows)
    assert result.interval(first) == (0, 0)
    assert "of the rounded values" in " ".join(str(result).split())
