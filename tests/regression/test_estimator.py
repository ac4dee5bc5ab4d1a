"""Median regression, against linear programming, a general optimiser and known curves."""

import pickle

import dask.array as da
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.optimize import linprog
from scipy.spatial.transform import Rotation
from sklearn.linear_model import QuantileRegressor
from sklearn.metrics import d2_absolute_error_score
from sklearn.model_selection import cross_val_score

import geomstats_prodmed as pm
from tests.cases import TUNED, case, untuned

LINE = pm.euclidean_space(1)
WIND = pm.table_space(heading=pm.Angle("bearing"), speed="speed")


def wind(n=90, seed=0):
    rng = np.random.default_rng(seed)
    days, site = rng.uniform(0, 400, n), np.array(["coast", "hill", "bay"])[np.arange(n) % 3]
    return pd.DataFrame(
        {
            "date": pd.Timestamp("2020", tz="UTC") + pd.to_timedelta(days, "D"),
            "site": site,
            "bearing": (340 + 0.1 * days + 30 * (site == "hill") + rng.normal(0, 3, n)) % 360,
            "speed": 5 + 0.01 * days + rng.normal(0, 0.3, n),
        },
        index=100 + np.arange(n),
    )


@pytest.mark.parametrize(("n", "count"), [(7, 1), (41, 2), (300, 5)])
def test_one_column_is_the_least_absolute_deviation_line(n, count, rng):
    X, weights = rng.normal(size=(n, count)), rng.uniform(1, 2, n)
    y = X @ np.arange(count) + rng.standard_t(2, n)
    peer = QuantileRegressor(alpha=0).fit(X, y, sample_weight=weights)
    fitted = pm.MedianRegression(LINE).fit(X, y, weights)
    assert_allclose(fitted.coef_[:, 0], peer.coef_, atol=1e-8)
    assert_allclose(fitted.predict(X)[:, 0], peer.predict(X), atol=1e-8)
    assert_allclose(fitted.center_, np.average(X, axis=0, weights=weights))
    assert fitted.score(X, y) == pytest.approx(d2_absolute_error_score(y, peer.predict(X)))


@pytest.mark.filterwarnings("ignore:Row . has so much leverage")
@given(
    st.lists(st.tuples(st.integers(0, 4), st.sampled_from([0, 1, 2, 3, 50])), max_size=12),
    st.sampled_from([1, 1e-40, 1e40]),
)
def test_tied_rows_reach_the_least_objective(rows, unit):
    x, y = np.array([(0, 1), (1, 1), *rows], dtype=float).T
    dual = linprog(-y, A_eq=[np.ones(len(x)), x], b_eq=[0, 0], bounds=(-1, 1))
    fitted = pm.MedianRegression(LINE).fit(x / unit, y * unit)
    assert_allclose(fitted.objective_ / unit, -dual.fun / len(x), atol=1e-8)


def test_wild_points_do_not_blind_it(rng):
    x, y = rng.normal(size=(2, 51))
    fits = [pm.MedianRegression(LINE).fit(x, np.r_[[far] * 5, y[5:]]) for far in (1e3, 1e60)]
    assert_allclose(*[fit.predict(x) for fit in fits], atol=1e-8)


@pytest.mark.parametrize("name", [*sorted(TUNED.keys() - {"BW14", "SO2-vectors"}), "SE2-vectors"])
def test_no_nearby_curve_is_better(name, rng):
    """By geomstats' own exp and distance."""
    (space, parts), x = case(f"{name} R1", n=16), np.linspace(-1, 1, 16)
    fitted = pm.MedianRegression(space, tol=1e-6).fit(x, parts)
    metric, (home, _) = space.factors[0].metric, space.project_from_product(fitted.intercept_)
    slope = space.project_from_product(fitted.coef_[0])[0]
    flat = fitted.factor_weights_[1] * fitted.factor_dists(x, parts)[:, 1] ** 2

    def objective(point, vector):
        points = metric.exp(np.multiply.outer(x, vector), point)
        squares = metric.squared_norm(metric.log(parts[0], points), points)
        return np.sqrt(fitted.factor_weights_[0] * squares + flat).mean()

    assert objective(home, slope) == pytest.approx(fitted.objective_, rel=1e-6)
    for nudge in 1e-3 * metric.log(parts[0][:4], home):
        for sign in (-1, 1):
            point = metric.exp(sign * nudge, home)
            carried = 10 * metric.log(metric.exp(slope / 10 + sign * nudge, home), point)
            assert objective(home, slope + sign * nudge) > fitted.objective_ * (1 - 1e-7)
            assert objective(point, carried) > fitted.objective_ * (1 - 1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["S2", "SO3", "axes3"])
def test_the_closed_form_agrees_with_geomstats_alone(name, rng):
    (space, (rows,)), X = case(name, n=14), rng.normal(size=(14, 2))
    tuned = pm.MedianRegression(space.factors[0]).fit(X, rows)
    generic = pm.MedianRegression(untuned(space.factors[0]), tol=1e-6).fit(X, rows)
    assert_allclose(generic.coef_, tuned.coef_, atol=1e-5)


@pytest.mark.parametrize("alpha", ["calibrated", "balanced"])
def test_no_covariate_gives_the_median(alpha):
    rows = wind()
    median = (pm.CalibratedMedian if alpha == "calibrated" else pm.BalancedMedian)(WIND).fit(rows)
    fitted = pm.MedianRegression(WIND, [], alpha).fit(rows)
    assert_allclose(fitted.predict(rows[:2]), [median.estimate_] * 2)


def test_dates_and_categories():
    fitted = pm.MedianRegression(WIND).fit(rows := wind())
    assert fitted.terms_ == ["date", "site=coast", "site=hill"]
    assert_allclose(fitted.coef_[0, 2], 0.01, rtol=0.1)
    new = pd.DataFrame(
        {"date": [pd.Timestamp("2020-04-10", tz="UTC")] * 2, "site": ["bay", "hill"]}
    )
    found = pickle.loads(pickle.dumps(fitted)).predict_frame(new.set_axis([7, 9]))
    assert_allclose(found.loc[[7, 9]], [[350, 6], [20, 6]], atol=2)
    assert_allclose(fitted.predict(rows.iloc[3]), fitted.predict(rows)[[3]])
    assert cross_val_score(pm.MedianRegression(WIND), rows, cv=3).min() > 0.7


def test_units_change_no_prediction():
    rows = wind().assign(t=lambda rows: (rows.date - rows.date.min()).dt.days)
    other = rows.assign(t=1e9 + 1e-2 * rows.t, speed=1e12 * rows.speed)
    found = [pm.MedianRegression(WIND, ["t"]).fit(r).predict_frame(r) for r in (rows, other)]
    assert_allclose(found[1] / [1, 1e12], found[0], rtol=1e-5)


def test_gaps_and_weights():
    rows, counts = wind(30), np.arange(30) % 3
    model = pm.MedianRegression(WIND, ["date"], nan_policy="omit")
    expected = model.fit(rows.iloc[np.arange(30).repeat(counts)]).predict(rows)
    spoilt = rows.assign(w=np.maximum(counts, 1), date=rows.date.where(counts > 0))
    assert_allclose(model.fit(spoilt, weights="w").predict(rows), expected, atol=1e-6)
    assert model.n_dropped_ == 10


@pytest.mark.parametrize("kind", ["angle", "rotation", "two campaigns"])
def test_several_turns_are_followed(kind, rng):
    x = rng.uniform(0, 5, 200)
    x += 2 * (x > 2.5) * (kind == "two campaigns")
    turns = Rotation.from_rotvec(np.outer(360 * x, [0, 0.6, 0.8]), degrees=True)
    noise = rng.normal(0, np.where(rng.random((200, 1)) < 0.2, 120, 8), (200, 3))
    if kind == "rotation":
        rows = turns * Rotation.from_rotvec(noise, degrees=True)
        slope = pm.MedianRegression(pm.pose_space().factors[0]).fit(x, rows).coef_ / np.sqrt(2)
    else:
        rows = {"x": x, "a": (360 * x + noise[:, 0]) % 360}
        slope = pm.MedianRegression(pm.table_space(a=pm.Angle("a"))).fit(rows).coef_
    assert np.linalg.norm(slope) == pytest.approx(2 * np.pi, rel=0.01)


@pytest.mark.parametrize("seed", range(4))
def test_a_category_gains_no_whole_turns(seed):
    rng = np.random.default_rng(seed)
    x, site = rng.integers(0, 40, 200) / 8, rng.integers(0, 3, 200)
    noise = rng.normal(0, np.where(rng.random(200) < 0.2, 120, 8))
    rows = {"x": x, "site": np.array([*"abc"])[site], "a": (360 * x + 30 * site + noise) % 360}
    slopes = pm.MedianRegression(pm.table_space(a=pm.Angle("a"))).fit(rows).coef_
    assert_allclose(np.degrees(np.linalg.norm(slopes, axis=-1)).ravel(), [360, 30, 60], atol=8)


def test_spread_angles_are_not_fitted_by_turns(rng):
    rows = {"x": (x := rng.normal(size=20_000)), "a": rng.normal(10 * x, 70) % 360}
    slope = pm.MedianRegression(pm.table_space(a=pm.Angle("a"))).fit(rows).coef_
    assert np.degrees(np.linalg.norm(slope)) == pytest.approx(10, abs=3)


def test_a_row_of_high_leverage_is_named(rng):
    x, y = rng.normal(size=(2, 40))
    x[17] = 999
    with pytest.warns(pm.DegenerateDataWarning, match="Row 17 has so much leverage"):
        pm.MedianRegression(LINE).fit(x, y)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda rows: rows.assign(z=4.2), "'z' is constant"),
        (lambda rows: rows.assign(z=rows.site == "hill"), "'z' is collinear with 'site=hill'"),
        (lambda rows: rows[:3], "Too few rows.*3 categories"),
        (lambda rows: rows.assign(z=np.r_[1, np.nan, range(88)]), "'z', row 1 is missing"),
        (lambda rows: rows.assign(z=np.r_[1, np.inf, range(88)]), "'z', row 1 is infinite"),
    ],
)
def test_bad_covariates(change, words):
    with pytest.raises(ValueError, match=words):
        pm.MedianRegression(WIND).fit(change(wind()))


def test_other_refusals():
    fitted = pm.MedianRegression(WIND).fit(rows := wind())
    with pytest.raises(ValueError, match="row 0 holds 'moor', which the fit has not seen"):
        fitted.predict(rows.assign(site="moor"))
    with pytest.raises(TypeError, match=r"holds numbers, but dates"):
        fitted.predict(rows.assign(date=1.0))
    with pytest.raises(TypeError, match="compute"):
        pm.MedianRegression(LINE).fit(da.ones((9, 1)), np.ones(9))
    x = np.arange(1.0, 6)
    sizes = pm.MedianRegression(pm.bures_wasserstein_space(2))
    sizes.fit(x, np.multiply.outer(x**2, np.eye(2)))
    assert_allclose(sizes.predict([9])[0], 81 * np.eye(2), atol=1e-6)
    with pytest.raises(ValueError, match="row 1 leads out of the manifold"):
        sizes.predict([1, -3])


def test_a_curve_that_reaches_singular_matrices(rng):
    x = np.arange(9.0)
    rows = np.array([np.diag([1 + k, max(5 - k, 0) ** 2]) for k in x])
    with pytest.raises(ValueError, match="edge of the manifold"):
        pm.MedianRegression(pm.bures_wasserstein_space(2)).fit(x, rows)
