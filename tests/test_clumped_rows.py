"""Tests and intervals on rows that tie or lie in clumps, where a median can jump by chance."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import geomstats_prodmed as pm

COLUMN = pm.table_space(v="v")
ANGLE = pm.table_space(v=pm.Angle("v"))

expects_clumps = pytest.mark.filterwarnings(
    "ignore::geomstats_prodmed.DegenerateDataWarning", "ignore::geomstats_prodmed.InferenceWarning"
)


def two_groups(first, second):
    return pd.DataFrame({"g": ["a"] * len(first) + ["b"] * len(second), "v": [*first, *second]})


def valley_wind(n_up, n_down):
    """Return bearings in two opposite clumps, each spaced as a normal law's quantiles."""
    spreads = [stats.norm.ppf((np.arange(n) + 0.5) / n, scale=25) for n in (n_up, n_down)]
    return np.r_[40 + spreads[0], 220 + spreads[1]]


def test_a_chance_step_between_ratings_is_no_clearer_in_many_clusters(rng):
    ratings = [np.repeat([1, 2, 3, 4], counts) for counts in ([38, 49, 31, 32], [30, 28, 41, 51])]
    rows = two_groups(*ratings).iloc[rng.permutation(300)]
    model = pm.MedianRegression(COLUMN, ["g"]).fit(rows)
    independent = pm.infer(model, rows, serial=False).pvalues["g"]
    assert pm.infer(model, rows, clusters=np.arange(300)).pvalues["g"] == pytest.approx(independent)
    for options in {"clusters": np.arange(300) // 6}, {"serial": True}:
        assert pm.infer(model, rows, **options).pvalues["g"] > independent / 100


def test_a_clear_effect_in_few_clusters_is_not_held_at_the_floor_of_their_signs(rng):
    clusters = np.arange(120) // 20
    x = rng.normal(size=120) * (1 + clusters)
    rows = {"x": x, "v": 10 * x + rng.normal(size=120)}
    result = pm.infer(pm.MedianRegression(COLUMN, ["x"]).fit(rows), rows, clusters=clusters)
    ((_, low, high, pvalue),) = result.to_frame(0.99, pvalues=True).to_numpy()
    assert max(result.pvalues["x"], pvalue) < 2**-5 / 10
    assert 8 < low < 10 < high < 12


def test_a_limit_on_tied_rows_is_exactly_zero():
    rows = two_groups(np.repeat([0, 1.0], [24, 26]), np.repeat([0, 1.0], [36, 14]))
    result = pm.infer(pm.MedianRegression(COLUMN, ["g"]).fit(rows), rows, serial=False)
    centre, slope = result.to_frame(pvalues=True, intercept=True).itertuples()
    assert centre.low == 0 and slope.high == 0 and slope.pvalue > 0.5


@expects_clumps
def test_groups_whose_medians_fall_in_opposite_clumps_by_chance_do_not_differ():
    rng = np.random.default_rng(21)
    bearings = 180 * (rng.random(200) < 0.45) + rng.normal(40, 25, 200)
    rows = {"v": bearings, "g": np.tile(["a", "b"], 100), "x": rng.normal(size=200)}
    result = pm.infer(pm.MedianRegression(ANGLE, ["g"]).fit(rows), rows, serial=False)
    adjusted = pm.compare(pm.ProductMedian(ANGLE), rows, "g", covariates=["x"], serial=False)
    assert min(result.pvalues["g"], adjusted.pvalue, *result.to_frame(pvalues=True).pvalue) > 0.05
    for frame in result.to_frame(), adjusted.differences():
        ((estimate, low, high),) = frame.to_numpy()
        assert abs(estimate) > 120 and low <= 0 <= high


@expects_clumps
def test_groups_in_opposite_clumps_differ():
    rows = two_groups(valley_wind(45, 5), valley_wind(5, 45))
    result = pm.infer(pm.MedianRegression(ANGLE, ["g"]).fit(rows), rows, serial=False)
    ((_, low, high),) = result.to_frame().abs().to_numpy()
    assert result.pvalues["g"] < 1e-4 and min(low, high) > 120


@pytest.mark.parametrize(("n", "clusters"), [(15, None), (240, np.arange(240) // 30)])
def test_a_clean_trend_that_goes_round_the_circle_is_found_on_few_sums(n, clusters, rng):
    x = np.linspace(0, 1, n)
    rows = {"x": x, "v": 600 * x + rng.normal(0, 3, n)}
    options = {"serial": False} if clusters is None else {"clusters": clusters}
    result = pm.infer(pm.MedianRegression(ANGLE, ["x"]).fit(rows), rows, **options)
    ((_, low, high),) = result.to_frame().to_numpy()
    assert result.pvalues["x"] < 0.02 and 580 < low < high < 620


@expects_clumps
def test_a_denser_clump_at_the_antipode_does_not_prevent_an_interval():
    rows = {"v": np.r_[valley_wind(65, 0), 220 + np.linspace(-9, 9, 36)]}
    low, high = pm.infer(pm.ProductMedian(ANGLE).fit(rows), rows, serial=False).interval("v")
    assert low < 40 < high


def test_an_estimate_between_rounded_angles_is_accepted():
    rows = {"v": np.round(np.degrees(np.random.default_rng(30).vonmises(2, 4, 100)), -1)}
    result = pm.infer(pm.ProductMedian(ANGLE).fit(rows), rows, serial=False)
    assert min(result.pvalue({"v": value}) for value in (111, 115, 119)) > 0.9


@pytest.mark.filterwarnings("ignore::geomstats_prodmed.DegenerateDataWarning")
def test_a_group_without_rain_has_the_interval_of_its_temperatures(rng):
    rows = two_groups(rng.normal(size=30), rng.normal(size=30))
    rows["rain"] = np.r_[np.zeros(30), rng.gamma(2, size=30)]
    median = pm.CalibratedMedian(pm.table_space(v="v", rain="rain"))
    frame = pm.compare(median, rows, "g", serial=False).intervals()
    alone = pm.infer(pm.ProductMedian(COLUMN).fit(rows[:30]), rows[:30], serial=False)
    assert_allclose(frame.loc[("a", "v"), ["low", "high"]], alone.interval("v"))
    assert not frame.loc[("a", "rain")].any()


def test_a_comparisons_pvalues_depend_on_no_order_of_rounded_rows(rng):
    rows = two_groups(rng.integers(5, size=40), rng.integers(5, size=40))
    rows = rows.assign(w=rng.integers(5, size=80), site=np.arange(80) % 20)
    median = pm.CalibratedMedian(pm.table_space(v="v", w="w"))
    for options in {"serial": False}, {"clusters": "site"}, {"paired": "site"}:
        orders = rows, rows.iloc[rng.permutation(80)]
        first, second = (pm.compare(median, ordered, "g", **options) for ordered in orders)
        assert 0.01 < first.pvalue == second.pvalue


def test_noise_on_a_large_offset_is_no_exact_fit(rng):
    x, noise = rng.normal(size=(2, 100))
    rows = {"x": x, "v": 1.7e9 + 1e-4 * (x + noise)}
    frame = pm.infer(pm.MedianRegression(COLUMN, ["x"]).fit(rows), rows, serial=False).to_frame()
    textbook_width = 2 * 1.96 * np.sqrt(np.pi / 2 / 100) * 1e-4
    assert_allclose(frame.high - frame.low, textbook_width, rtol=0.5)


def test_a_series_has_one_interval_with_or_without_a_formula():
    rng = np.random.default_rng(2)
    rows = {"v": rng.lognormal(size=120), "w": rng.gamma(2, size=120)}
    space = pm.table_space(v="v", w="w")
    median = pm.infer(pm.CalibratedMedian(space).fit(rows), rows, serial=True)
    curve = pm.infer(pm.MedianRegression(space, "~ 1").fit(rows), rows, serial=True)
    assert_allclose(
        curve.to_frame(intercept=True), median.to_frame()[["estimate", "low", "high"]], 0.01
    )


@pytest.mark.filterwarnings("ignore::geomstats_prodmed.DegenerateDataWarning")
def test_a_calibrated_regression_has_limits_although_one_factor_is_mostly_zero():
    rng = np.random.default_rng(0)
    x, v = rng.normal(size=(2, 3000))
    rows = {"x": x, "v": v, "w": rng.choice([-1.0, 0.0, 1.0], 3000, p=[0.1, 0.8, 0.1])}
    model = pm.MedianRegression(pm.table_space(v="v", w="w"), ["x"]).fit(rows)
    frame = pm.infer(model, rows, serial=False).to_frame(0.999)
    assert (frame.low < 0).all() and (frame.high > 0).all()
    assert (frame.high - frame.low).max() < 0.2
