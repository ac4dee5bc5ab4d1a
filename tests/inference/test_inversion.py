"""An interval holds the values that its test accepts, whichever route gives it."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from geomstats.geometry.euclidean import Euclidean
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, stats

import geomstats_prodmed as pm
from benchmarks import agreement
from geomstats_prodmed.inference.inversion import Candidate, farthest_accepted
from tests.cases import first, unit

LINE = pm.table_space(v="v")
CIRCLE = pm.table_space(v=pm.Angle("v"))
PLANE = pm.table_space(v="v", w="w")


@pytest.mark.parametrize("dependence", agreement.DEPENDENCES)
@pytest.mark.parametrize("law", agreement.LAWS)
def test_a_median_in_one_dimension_has_the_hull_of_its_test(law, dependence):
    assert [agreement.median_agrees(law, dependence, seed) for seed in range(2)] == [True, True]


@pytest.mark.parametrize("n", [8, 9, 21, 40])
@pytest.mark.filterwarnings("ignore:An effective size")
def test_few_independent_rows_get_the_binomial_order_statistics(n, rng):
    rows = {"v": rng.lognormal(size=n)}
    outside = int(stats.binom.ppf(0.025, n, 0.5)) - 1
    found = pm.infer(pm.ProductMedian(LINE).fit(rows), rows, serial=False).interval("v")
    assert_allclose(found, np.sort(rows["v"])[[outside, n - 1 - outside]])


def test_a_limit_is_infinite_if_the_test_can_reject_nothing(rng):
    rows = {"v": rng.normal(size=8)}
    with pytest.warns(pm.InferenceWarning, match="effective size"):
        result = pm.infer(pm.ProductMedian(LINE).fit(rows), rows, serial=False)
    assert result.pvalue({"v": 1e9}) == 2 / 256
    assert result.interval("v", 0.999) == (-np.inf, np.inf)


def test_a_survey_with_two_clumps(rng):
    values = np.r_[rng.lognormal(3, 0.5, 2550), rng.normal(400, 130, 2450)]
    rows = {"v": values, "site": rng.integers(30, size=5000)}
    result = pm.infer(pm.ProductMedian(LINE).fit(rows), rows, clusters="site")
    low = result.interval("v").low
    assert 40 < low < 48
    assert result.pvalue({"v": low + 1e-6}) > 0.05 > result.pvalue({"v": low - 1e-6})


def test_wide_angles_hold_a_point_that_the_test_accepts():
    angles = [-130, -128, -123, -102, -97, -83, -65, -65, -64, -54, -38, -32, -27, -11, -10]
    rows = {"v": [*angles, 10, 40, 60, 73, 77, 135]}
    result = pm.infer(pm.ProductMedian(CIRCLE).fit(rows), rows, serial=False)
    low, high = result.interval("v")
    assert result.pvalue({"v": 0}) > 0.05 and low < 0 < high


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("stretch", [1, 30])
@pytest.mark.filterwarnings("ignore:The Jacobian rests")
def test_a_limit_in_three_dimensions_is_where_a_general_optimiser_finds_the_test_critical(
    stretch, seed
):
    rng = np.random.default_rng(seed)
    turn = np.linalg.qr(rng.normal(size=(3, 3)))[0]
    rows = rng.lognormal(size=(60, 3)) * [stretch, 1, 1] @ turn
    fitted = pm.ProductMedian(Euclidean(3)).fit(rows)
    for limit in pm.infer(fitted, rows, serial=False).interval(first):

        def objective(others, limit=limit):
            return np.linalg.norm(rows - [limit, *others], axis=1).mean()

        others = optimize.minimize(objective, fitted.estimate_[1:], method="Nelder-Mead", tol=1e-9)
        point = np.array([limit, *others.x])
        slopes = unit(rows - point) @ (point - fitted.estimate_)
        assert_allclose(stats.ttest_1samp(slopes, 0).pvalue, 0.05, atol=0.003)


def test_limits_on_tied_rows_are_their_values(rng):
    rows = pd.DataFrame(rng.normal(3.1, 0.8, (400, 2)).round(), columns=["v", "w"])
    frame = pm.infer(pm.ProductMedian(PLANE).fit(rows), rows, serial=False).to_frame()
    assert_array_equal(frame, 3)


@pytest.mark.parametrize("step", [0, 1])
@pytest.mark.parametrize("space", [LINE, PLANE], ids=["line", "plane"])
def test_one_question_by_every_route(space, step, rng):
    values = rng.normal(3.4, 1.1, (120, 2))
    table = pd.DataFrame(values.round() if step else values, columns=["v", "w"])
    rows = table[:60].assign(row=np.arange(60))
    median = pm.ProductMedian(space).fit(rows)
    expected = pm.infer(median, rows, serial=False).interval("v")
    assert_allclose(pm.infer(median, rows, clusters="row").interval("v"), expected, rtol=1e-3)
    level = pm.MedianRegression(space, "~ 1", alpha=None).fit(rows)
    band = pm.infer(level, rows, serial=False).band("v", rows[:1])
    assert_allclose(np.ravel(band), expected, rtol=1e-3)
    groups = pm.compare(median, table, np.arange(120) // 60, serial=False, n_resamples=1)
    assert_allclose(groups.intervals().loc[0, "v"][1:], expected, rtol=1e-3)


@pytest.mark.parametrize("law", ["skewed", "rounded"])
@pytest.mark.parametrize("dependence", ["independent", "weighted", "clustered"])
def test_a_slope_agrees_with_its_test_and_with_compare(law, dependence):
    outcomes = [agreement.slope_agrees(law, dependence, seed) for seed in range(4)]
    assert_array_equal(outcomes, True)


@pytest.mark.slow
def test_a_group_allows_for_balanced_weights():
    space = pm.datasets.euclidean_mixture_space()
    held = []
    for seed in range(25):
        parts = pm.datasets.make_euclidean_mixture(600, rng=seed)
        by = np.arange(600) % 2
        groups = pm.compare(pm.BalancedMedian(space), parts, by, serial=False, n_resamples=1)
        low, high = groups.source.entry(0, 0, 0.95)[1:3]
        held.append(low < 0.4102 < high)
    # With the weights taken as given, 14 of 25 would hold.
    assert sum(held) >= 21
    again = pickle.loads(pickle.dumps(groups))
    assert_allclose(again.source.entry(0, 0, 0.95)[1:3], [low, high], rtol=1e-5)


def test_the_inflation_by_calibrated_weights_is_the_jackknifes(rng):
    # One column follows the other's skewness, so the joint median depends much on the weights.
    first_column = rng.lognormal(0, 1.2, 4000)
    rows = np.column_stack([first_column, np.log(first_column) + rng.exponential(size=4000)])
    by = np.arange(4000) % 2

    def group_median(kept, weights=None):
        table = dict(zip("vw", rows[kept].T, strict=True))
        if weights is None:
            weights = pm.CalibratedMedian(PLANE).fit(table).factor_weights_
        own = {name: column[by[kept] == 0] for name, column in table.items()}
        return pm.ProductMedian(PLANE, weights).fit(own).to_dict()["v"]

    table = dict(zip("vw", rows.T, strict=True))
    groups = pm.compare(pm.CalibratedMedian(PLANE), table, by, serial=False, n_resamples=1)
    halves = [rng.random(4000) < 0.5 for _ in range(150)]
    refitted = np.std([group_median(kept) for kept in halves])
    given = np.std([group_median(kept, groups.factor_weights) for kept in halves])
    assert_allclose(groups.source.inflation({0: np.array([1.0, 0])}), refitted / given, atol=0.03)
    assert abs(refitted / given - 1) > 0.05


@pytest.mark.parametrize("formula", ["~ age + age:g", "~ age * g", "~ age * C(g)"])
def test_groups_in_a_formula_are_compared_at_the_mean(formula, rng):
    g = np.arange(400) % 2
    age = rng.normal(50, 10, 400)
    table = pd.DataFrame({"g": g, "age": age, "v": g * (age - 50) + rng.normal(size=400)})
    found = pm.compare(pm.ProductMedian(LINE), table, "g", covariates=formula, serial=False)
    estimate, low, high = found.differences().to_numpy()[0]
    at_mean = pd.DataFrame({"g": [0, 1], "age": age.mean()})
    regression = pm.MedianRegression(LINE, "~ age * g").fit(table)
    assert_allclose(estimate, np.diff(regression.predict_frame(at_mean).v), atol=1e-6)
    assert low < age.mean() - 50 < high < low + 0.8
    assert (found.pvalue > 0.05) == (low < 0 < high)
    assert "as the formula says" in str(pickle.loads(pickle.dumps(found))).replace("\n", " ")


@pytest.mark.filterwarnings("ignore::geomstats_prodmed.DegenerateDataWarning")
@pytest.mark.parametrize("alpha", ["calibrated", "marginal", None])
def test_a_factor_that_is_fitted_exactly(alpha, rng):
    table = pd.DataFrame({"u": rng.normal(size=50), "w": rng.normal(size=50)})
    table["v"] = 2 * table.u + 1
    fitted = pm.MedianRegression(PLANE, ["u"], alpha).fit(table)
    frame = pm.infer(fitted, table, serial=False).to_frame()
    assert_allclose(frame.loc["u", "v"], 2, rtol=1e-9)
    alone = pm.MedianRegression(pm.table_space(w="w"), ["u"]).fit(table)
    expected = pm.infer(alone, table, serial=False).to_frame()
    assert_allclose(frame.loc["u", "w"], expected.loc["u", "w"], atol=1e-3)


@pytest.mark.filterwarnings("ignore::geomstats_prodmed.DegenerateDataWarning")
def test_a_constant_covariance_beside_covariates(rng):
    space = pm.ScaledProductManifold([pm.bures_wasserstein_space(2), Euclidean(1)])
    parts = np.tile([[2, 0.3], [0.3, 1]], (50, 1, 1)), rng.normal(size=(50, 1))
    by, covariates = np.arange(50) % 2, rng.normal(size=(50, 1))
    found = pm.compare(pm.CalibratedMedian(space), parts, by, covariates=covariates)
    assert_allclose(found.differences()[:4], 0, atol=1e-12)
    assert found.factor_pvalues[0] == 1 and "2 groups" in str(found)


def test_a_joint_effect_that_no_slope_shows_is_explained(rng):
    shared, u = rng.normal(size=(2, 300))
    columns = shared[:, None] + 0.1 * rng.normal(size=(300, 2)) + np.outer(u, [0.03, -0.03])
    table = pd.DataFrame(columns, columns=["v", "w"]).assign(u=u)
    result = pm.infer(pm.MedianRegression(PLANE, ["u"]).fit(table), table, serial=False)
    frame = result.to_frame()
    assert result.pvalues["u"] < 0.01 and (frame.low < 0).all() and (frame.high > 0).all()
    assert "No single slope of u" in str(result).replace("\n", " ")


def test_a_rare_factor_costs_a_marginal_median_only_its_own_limits(rng):
    noise = rng.normal(size=(340, 2))
    series = np.array([noise[k : k + 40].mean(axis=0) for k in range(300)])
    table = pd.DataFrame(series + 0.02 * noise[:300], columns=["v", "w"])
    table.loc[60:, "w"] = np.nan
    fitted = pm.MarginalMedian(PLANE, nan_policy="partial").fit(table)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The series has a trend")
        result = pm.infer(fitted, table, serial=True)
    with pytest.warns(pm.InferenceWarning, match="Too few stretches of the series have w"):
        frame = result.to_frame()
    assert frame.low["v"] < frame.estimate["v"] < frame.high["v"] < np.inf
    assert np.isnan([frame.low["w"], frame.high["w"], result.radii()["w"]]).all()
    assert "completely at random" in str(result).replace("\n", " ")
    with pytest.raises(pm.InferenceError, match="Too few stretches"):
        pm.infer(pm.CalibratedMedian(PLANE, nan_policy="partial").fit(table), table, serial=True)


def test_robust_covariates_warn_of_a_clump_and_not_of_a_tail(rng):
    model = pm.MedianRegression(LINE, ["u"], robust_covariates=True)
    noise = rng.normal(size=100)
    model.fit({"u": rng.lognormal(size=100), "v": noise})
    with pytest.warns(pm.DegenerateDataWarning, match="whole clump: 40% of the rows"):
        model.fit({"u": rng.random(100) + 10 * (np.arange(100) >= 60), "v": noise})


@pytest.mark.parametrize("first_tilt", [1e-3, 0.2, 0.9])
@pytest.mark.parametrize(
    ("normal_score", "expected"),
    [
        (lambda tilt: 10 * tilt, 0.196),
        (lambda tilt: 30 * tilt**2, 0.2556),
        (lambda tilt: 1.0 if tilt < 0.3 else 3.0, 0.3),
        (lambda tilt: min(10 * tilt, 1.9), None),
    ],
)
def test_the_search_finds_the_critical_tilt(normal_score, expected, first_tilt):
    def candidate_at(tilt):
        return Candidate(tilt, tilt, 2 * stats.norm.sf(normal_score(tilt)))

    found = farthest_accepted(candidate_at, first_tilt, 0.95, steepest=1.0)
    assert found is None if expected is None else found == pytest.approx(expected, rel=0.01)


@pytest.mark.parametrize("lacking", [0, 2])
@pytest.mark.parametrize("estimator", [pm.MarginalMedian, pm.CalibratedMedian])
def test_a_factor_that_one_group_lacks_beside_covariates(estimator, lacking, rng):
    g = np.arange(180) % 3
    u = rng.normal(size=180)
    table = pd.DataFrame(rng.normal(size=(180, 2)) + (u + 2 * g)[:, None], columns=["v", "w"])
    table = table.assign(g=g, u=u, w=table.w.where(g != lacking))
    options = {"covariates": ["u"], "serial": False}
    found = pm.compare(estimator(PLANE, nan_policy="partial"), table, "g", **options)
    with pytest.warns(pm.InferenceWarning, match=f"No row of group {lacking} has w"):
        frame = pickle.loads(pickle.dumps(found)).differences()
    assert np.isfinite(frame.xs("v", level="column")).all(axis=None)
    in_w = frame.xs("w", level="column").dropna()
    alone = pm.compare(pm.ProductMedian(pm.table_space(w="w")), table.dropna(), "g", **options)
    assert_allclose(in_w, alone.differences(), atol=0.02 if estimator is pm.MarginalMedian else 0.2)
    assert found.pvalue < 1e-6 and found.factor_pvalues.max() < 1e-6
    assert "nan" in str(found).lower()
