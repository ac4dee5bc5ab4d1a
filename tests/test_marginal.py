"""Each factor's own median, against pandas and against fits of one factor."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_frame_equal
from sklearn.linear_model import QuantileRegressor

import geomstats_prodmed as pm
from tests.cases import CORE, case

AB = pm.table_space(a="a", b="b")


def correlated(rng, n, correlation=0.95):
    a, b = rng.normal(size=(2, n))
    return pd.DataFrame({"a": a, "b": correlation * a + np.sqrt(1 - correlation**2) * b})


@pytest.mark.parametrize("numba", "01")
@pytest.mark.parametrize("policy", ["omit", "partial"])
def test_plain_columns_equal_pandas(rng, policy, numba, monkeypatch):
    monkeypatch.setenv("PRODMED_NUMBA", numba)
    rows = correlated(rng, 400).round({"a": 0}).mask(rng.random((400, 2)) < 0.1)
    seen = rows if policy == "partial" else rows.mask(rows.isna().any(axis=1), axis=0)
    groups, options = np.arange(400) % 20, {"nan_policy": policy}
    assert_allclose(pm.MarginalMedian(AB, **options).fit(rows).estimate_.ravel(), seen.median())
    expected = seen.groupby(groups).median()
    assert_allclose(
        pm.GroupMedians(AB, "marginal", **options).fit(rows, groups).to_frame(),
        expected,
        atol=1e-14,
    )
    stack = {name: rows[name].to_numpy().reshape(20, 20) for name in "ab"}
    assert_allclose(pm.batch_median(AB, stack, "marginal", **options).to_frame(), expected)
    for window, least in [(6, None), (31, 3)]:
        found = pm.rolling_median(AB, rows, window, "marginal", min_periods=least, **options)
        assert_frame_equal(found.to_frame(), seen.rolling(window, least).median())


@pytest.mark.parametrize("names", CORE)
def test_it_is_each_factor_alone_and_the_end_of_the_path(names):
    space, parts = case(names, 41)
    fitted, calibrated = pm.MarginalMedian(space).fit(parts), pm.CalibratedMedian(space).fit(parts)
    for own, factor, part in zip(fitted.factor_estimates_, space.factors, parts, strict=True):
        assert_allclose(own, pm.ProductMedian(factor).fit(part).estimate_, atol=1e-7)
    assert_array_equal(fitted.factor_weights_, calibrated.factor_weights_)
    assert fitted.objective_ == pytest.approx(fitted.dist(parts).mean())
    end = pm.MedianPath(space, [2 - 1e-10], relative_to="calibrated").fit(parts)
    assert_allclose(end.factor_estimates_[0][0], fitted.factor_estimates_[0], atol=1e-4)


def test_zero_heavy_and_constant_columns_earn_no_warning(rng):
    rows = {"a": rng.exponential(size=90) * (rng.random(90) < 0.3), "b": np.ones(90)}
    fitted = pm.MarginalMedian(AB).fit(rows)
    assert pm.infer(fitted, rows).to_frame().to_numpy().tolist() == [[0, 0, 0], [1, 1, 1]]


@pytest.mark.parametrize("options", [{}, {"clusters": "site"}, {"serial": True}, {"weights": "w"}])
def test_intervals_are_those_of_the_factor_alone(rng, options):
    rows = pd.DataFrame(rng.normal(10, 8, (120, 3)), columns=["lat", "lon", "depth"])
    rows = rows.assign(site=np.arange(120) // 6, w=rng.uniform(1, 2, 120))
    kinds, weights = {"place": pm.LatLon("lat", "lon"), "depth": "depth"}, options.get("weights")

    def inferred(Estimator, **own):
        return pm.infer(
            Estimator(pm.table_space(**own)).fit(rows, weights=weights), rows, **options
        )

    both = pickle.loads(pickle.dumps(inferred(pm.MarginalMedian, **kinds)))
    alone = [inferred(pm.ProductMedian, **{name: kind}) for name, kind in kinds.items()]
    # A series' memory is estimated on all factors together.
    close = {"atol": 0.15 if "serial" in options else 1e-5}
    assert_allclose(both.to_frame(), pd.concat([one.to_frame() for one in alone]), **close)
    assert_allclose([*both.radii().values()], [max(one.radii().values()) for one in alone], **close)


def test_regions_and_functions_allow_for_the_correlation(rng):
    rows = correlated(rng, 4000)
    fitted = pm.MarginalMedian(AB).fit(rows)
    found, variance, signs = pm.infer(fitted, rows), np.pi / 2 / 4000, 2 / np.pi * np.arcsin(0.95)
    assert_allclose(found.covariance, variance * np.array([[1, signs], [signs, 1]]), rtol=0.3)
    width = np.ptp(found.interval(lambda point: point[0, 0] - point[1, 0]))
    assert width == pytest.approx(2 * 1.96 * np.sqrt(2 * variance * (1 - signs)), rel=0.3)
    step = 1.5 * np.sqrt(variance)
    for result in found, pm.bootstrap(fitted, rows, n_resamples=50, rng=0):
        assert result.contains(fitted.estimate_ + step)
        assert not result.contains(fitted.estimate_ + np.array([[step], [-step]]))


def test_tests_allow_for_the_correlation(rng):
    rows, x = correlated(rng, 400, 0.99), np.arange(400) % 2
    rows = rows.assign(x=x, a=rows.a + 0.18 * x, b=rows.b - 0.18 * x)
    found = pm.compare(pm.MarginalMedian(AB), rows, "x", rng=0)
    assert found.pvalue < 0.01 < found.factor_pvalues.min()
    assert_allclose(found.to_frame(), rows.groupby("x").median())
    assert pm.infer(pm.MedianRegression(AB, ["x"], "marginal").fit(rows), rows).pvalues["x"] < 0.002


def test_regression_is_each_columns_own_line(rng):
    rows = correlated(rng, 101).assign(t=rng.normal(size=101), u=rng.normal(size=101))
    fitted = pm.MedianRegression(AB, ["t", "u"], "marginal").fit(rows)
    found, new = pm.infer(fitted, rows), {"t": [1.0], "u": [0.0]}
    for k, name in enumerate("ab"):
        peer = QuantileRegressor(alpha=0).fit(rows[["t", "u"]], rows[name])
        assert_allclose(fitted.coef_[:, k, 0], peer.coef_, atol=1e-7)
        alone = pm.infer(pm.MedianRegression(pm.table_space(v=name), ["t", "u"]).fit(rows), rows)
        assert_allclose(found.to_frame().xs(name, level=1), alone.to_frame(), rtol=1e-4)
        assert_allclose(found.band(name, new), alone.band(name, new), rtol=1e-4)
    resampled = pm.bootstrap(fitted, rows, n_resamples=100, rng=0)
    assert_allclose(resampled.to_frame(), found.to_frame(), atol=0.15)


def leaking(rng, n):
    x = np.arange(n) % 2
    return pd.DataFrame({"x": x, "a": rng.normal(0, 1 + 3 * x), "b": rng.lognormal(size=n)})


def test_a_leak_is_shown_and_named(rng):
    rows = leaking(rng, 10_000)
    own = np.diff(rows.groupby("x").b.median()).item()
    joint = pm.infer(pm.MedianRegression(AB, ["x"]).fit(rows), rows, serial=False)
    with pytest.warns(pm.InferenceWarning, match='b by x.*alpha="marginal"'):
        assert joint.to_frame().low["x", "b"] > 0
    compared = pm.compare(pm.CalibratedMedian(AB), rows, "x", serial=False, n_resamples=99, rng=0)
    with pytest.warns(pm.InferenceWarning, match='In b.*"marginal"'):
        compared.differences()
    for result, title in [(joint, "b by x"), (compared, "b, 1 - 0")]:
        (line,) = [line for line in str(result).splitlines() if line.startswith(title)]
        assert float(line.split()[-1]) == pytest.approx(own, abs=1e-3)
    marginal = pm.infer(pm.MedianRegression(AB, ["x"], "marginal").fit(rows), rows, serial=False)
    _, low, high = marginal.to_frame().loc["x", "b"]
    assert low < 0 < high and "marginal" not in str(marginal)


@pytest.mark.slow
def test_the_warning_of_a_leak_is_rare_on_symmetric_noise(rng):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for _ in range(40):
            rows = correlated(rng, 60, 0.5).assign(x=(x := rng.normal(size=60)))
            rows.a += 0.4 * x
            pm.infer(pm.MedianRegression(AB, ["x"]).fit(rows), rows).to_frame()
    assert len(caught) <= 1


@pytest.mark.parametrize("Estimator", [pm.ProductMedian, pm.CalibratedMedian, pm.BalancedMedian])
def test_a_summary_shows_each_columns_own_median(rng, Estimator):
    rows = leaking(rng, 201)
    lines = str(pm.infer(Estimator(AB).fit(rows), rows, serial=False)).splitlines()
    assert lines[2].split()[-2:] == ["marginal", "spread"]
    assert_allclose(
        [float(line.split()[-2]) for line in lines[4:6]], rows[["a", "b"]].median(), rtol=1e-4
    )


def test_walds_methods_warn_where_a_step_of_rounding_passes_the_error(rng):
    rows = {"a": np.arange(40) // 5, "b": rng.normal(size=40)}
    rows["a"][-1] = 0
    found = pm.infer(pm.MarginalMedian(pm.table_space(a="a", b="b")).fit(rows), rows, serial=False)
    assert found.interval("a") == (2, 5)
    with pytest.warns(pm.InferenceWarning, match="12% of the weight ties"):
        found.interval("a", method="wald")
