"""Formulas, covariates that wrap, wild covariates, turns, and covariates from any container."""

import datetime
import pickle
import pickletools
import sys

import astropy.units as u
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.exceptions import UndefinedMetricWarning
from sklearn.feature_selection import RFE
from sklearn.linear_model import QuantileRegressor

import geomstats_prodmed as pm
from benchmarks import trends

V, A = pm.table_space(v="v"), pm.table_space(v=pm.Angle("v"))


@pytest.fixture
def rows(rng):
    rows = trends.survey(150, rng)
    return rows.assign(v=rows.v + np.sin(rows.x) + rows.x * (rows.site == "b"))


def gaps(angles, others):
    return np.abs((np.ravel(angles) - others + 180) % 360 - 180)


def test_a_formula_equals_its_columns_built_by_hand(rows):
    fitted = pm.MedianRegression(V, "~ np.log(x) + x * site").fit(rows)
    b, c = (1.0 * (rows.site == name) for name in "bc")
    design = np.column_stack([np.log(rows.x), rows.x, b, c, b * rows.x, c * rows.x])
    peer = QuantileRegressor(alpha=0).fit(design, rows.v)
    assert fitted.terms_ == [
        "np.log(x)",
        "x",
        "site[T.b]",
        "site[T.c]",
        "x:site[T.b]",
        "x:site[T.c]",
    ]
    assert fitted.objective_ == pytest.approx(np.abs(peer.predict(design) - rows.v).mean())
    assert [*fitted.feature_names_in_] == ["x", "site"]
    found, by_hand = (
        pm.infer(fitted, rows),
        pm.infer(pm.MedianRegression(V).fit(design, rows), design, y=rows),
    )
    assert [*found.pvalues] == ["np.log(x)", "x", "site", "x:site"]
    assert found.pvalues["x:site"] == found.test(fitted.terms_[-2:]) < 1e-3
    assert found.test(["site", "np.log(x)"]) == pytest.approx(
        by_hand.test(["x0", "x2", "x3"]), rel=1e-2
    )
    assert_allclose(found.band("v", rows[:3]), by_hand.band("v", design[:3]), rtol=1e-3)
    assert "columns of ~ np.log(x) + x * site" in str(found)


@pytest.mark.parametrize(
    "formula",
    [
        "~ bs(x, df=5) + C(month, contr.sum)",
        "~ poly(x, 3) * C(site, Treatment('b'))",
        "~ scale(date) + I(x > 3) + center(`x y`)",
    ],
)
def test_new_rows_keep_the_fitted_knots_and_categories(rows, formula):
    rows["x y"], rows["df"] = rows.x**2, np.nan
    fitted = clone(pm.MedianRegression(V, formula)).fit(rows)
    stored = pickle.dumps(pm.infer(fitted, rows))
    assert not any("formulaic" in str(argument) for _, argument, _ in pickletools.genops(stored))
    again, whole = pickle.loads(pickle.dumps(fitted)), fitted.predict(rows)
    for some in rows[5:8], pl.from_pandas(rows[5:8]), rows.iloc[5]:
        assert_allclose(again.predict(some), whole[5 : 5 + len(again.predict(some))])
    assert fitted.objective_ == pytest.approx(np.abs(whole.ravel() - rows.v).mean())
    assert all(0 <= p <= 1 for p in pickle.loads(stored).pvalues.values())


def test_a_plot_follows_a_spline_in_the_tables_own_column(rows):
    fitted = pm.MedianRegression(V, "~ bs(x, df=6) + site").fit(rows)
    (line,) = pm.plot.regression(fitted, rows, pm.infer(fitted, rows)).lines
    assert_allclose(
        line.get_ydata(),
        fitted.predict({"x": line.get_xdata(), "site": ["b"] * len(line.get_xdata())}).ravel(),
    )
    fitted = pm.MedianRegression(V, "~ C(month) + x").fit(rows)
    assert_array_equal(pm.plot.regression(fitted, rows).lines[0].get_xdata(), np.arange(1, 13))


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("~ 0 + site", "keep its intercept"),
        ("~ x +", "cannot be used"),
        ("~ Site", "It has 'site'"),
        ("~ np.log(month - 1)", "-inf in row"),
        ("~ x + I(2 * x)", "collinear"),
        ("~ C(x) * C(date)", "limits are 2,000 columns"),
        ("~ bs(z, df=4)", "z"),
    ],
)
def test_bad_formulas(rows, formula, message):
    with pytest.raises(ValueError, match=message):
        pm.MedianRegression(V, formula).fit(rows)


def test_new_rows_that_a_formula_cannot_take(rows):
    fitted = pm.MedianRegression(V, "~ bs(x, df=4) + C(month)").fit(rows)
    for new in {"x": [99.0], "month": [1]}, {"x": [5.0], "month": [13]}:
        with pytest.raises(ValueError, match="cannot be used"):
            fitted.predict(new)


def test_only_a_formula_is_evaluated(rows, monkeypatch):
    rows["1 / 0"], rows["site"] = rows.x, rows.site.map({"a": "1 / 0", "b": "~ x", "c": "`"})
    assert len(pm.MedianRegression(V, "~ `1 / 0` + site").fit(rows).terms_) == 3
    monkeypatch.setitem(sys.modules, "formulaic", None)
    assert pm.MedianRegression(V, ["1 / 0", pm.Angle("month", period=12)]).fit(rows).converged_
    with pytest.raises(ImportError, match=r"geomstats_prodmed\[formula\]"):
        pm.MedianRegression(V, "~ x").fit(rows)


def test_the_reference_category(rows):
    rows["arm"] = pd.Categorical(np.where(rows.site == "a", "placebo", "drug"), ["placebo", "drug"])
    listed, formula = (pm.MedianRegression(V, own).fit(rows) for own in (["arm"], "~ arm"))
    assert (listed.terms_, formula.terms_) == (["arm=placebo"], ["arm[T.drug]"])
    assert "against arm=drug" in " ".join(str(pm.infer(listed, rows)).split())


def test_groups_are_compared_under_a_formula(rows):
    rows["v"], rows["square"] = rows.v - rows.x * (rows.site == "b") + rows.x**2, rows.x**2
    one, other = (
        pm.compare(pm.ProductMedian(V), rows, "site", covariates=own)
        for own in ("~ x + I(x**2)", ["x", "square"])
    )
    assert_allclose(one.differences(), other.differences(), rtol=1e-4)


@pytest.mark.parametrize("x", [np.r_[340:360:5, 5:21:5], np.arange(0, 360, 15)])
@pytest.mark.parametrize("turns", [1, -1, 2])
def test_one_compass_against_another(x, turns):
    rows = {"x": x, "v": (turns * x + 8) % 360}
    fitted = pm.MedianRegression(A, [pm.Angle("x")]).fit(rows)
    assert gaps(fitted.predict_frame(rows), rows["v"]).max() < 1e-4
    assert gaps(fitted.predict_frame({"x": [0, 360]}), 8).max() < 1e-4


def test_a_compass_with_a_deviation(rng):
    x = rng.uniform(0, 360, 200)
    truth = x + 8 + 5 * np.sin(np.radians(x))
    rows = {"x": x, "v": (truth + rng.normal(0, 2, 200)) % 360, "speed": rng.normal(size=200)}
    space = pm.table_space(v=pm.Angle("v"), speed="speed")
    fitted = pm.MedianRegression(space, [pm.Angle("x")]).fit(rows)
    assert fitted.windings_.tolist() == [[1, 0]] and fitted.terms_ == ["cos(x)", "sin(x)"]
    assert gaps(fitted.predict_frame(rows).v, truth).max() < 1.5
    found = pickle.loads(pickle.dumps(pm.infer(fitted, rows)))
    assert (
        max(found.pvalues["x"], found.test("x", factor="v"))
        < 1e-10
        < 0.01
        < found.test("x", factor="speed")
    )
    assert "v makes +1 turn" in " ".join(str(found).split())
    assert (np.ptp(found.band("v", {"x": [0, 90, 180, 270]}), axis=0) < 2).all()
    assert np.abs(np.diff(pm.plot.regression(fitted, rows, found).lines[0].get_ydata())).max() < 10


def test_a_season_and_a_time_of_day(rng):
    when = pd.Timestamp("2019", tz="Asia/Tokyo") + pd.to_timedelta(rng.uniform(0, 1461, 400), "D")
    phase = 2 * np.pi * (when.day_of_year - 1 + when.hour / 24) / (365 + when.is_leap_year)
    rows = pd.DataFrame(
        {
            "when": when,
            "clock": when.time,
            "v": 3 * np.sin(phase) + np.cos(when.hour / 12 * np.pi + 0.13),
        }
    )
    covariates = [pm.Angle("when", period="year"), pm.Angle("clock", period="day")]
    fitted = pm.MedianRegression(V, covariates).fit(rows)
    assert_allclose(fitted.coef_.ravel(), [0, 3, 1, 0], atol=0.03)
    assert [*pm.infer(fitted, rows).pvalues] == ["when", "clock"]
    days = {"when": pd.to_datetime(["2020-12-30", "2023-01-02", "2021-01-05"])}
    assert pm.ProductMedian(pm.table_space(day=covariates[0])).fit(days).to_dict()[
        "when"
    ] == pytest.approx(1, abs=0.01)


def test_a_factor_is_tested_alone(rng):
    x = np.arange(4000) % 2
    rows = {"x": x, "a": rng.normal(0, 1 + 5 * x), "b": rng.lognormal(size=4000)}
    found = pm.infer(
        pm.MedianRegression(pm.table_space(a="a", b="b"), ["x"]).fit(rows), rows, serial=False
    )
    alone = pm.infer(
        pm.MedianRegression(pm.table_space(b="b"), ["x"]).fit(rows), rows, serial=False
    )
    assert found.test("x", factor="b") == pytest.approx(alone.pvalues["x"], rel=0.05)
    with pytest.raises(ValueError, match="no term 'z'"):
        found.test(["x", "z"])


@pytest.mark.slow
@pytest.mark.parametrize("even", [True, False])
@pytest.mark.parametrize("name", trends.SPACES)
def test_turns_are_found(name, even):
    assert sum(trends.finds_turns(name, even, np.random.default_rng(k)) for k in range(12)) >= 11


def test_a_fast_phase_and_no_trend(rng):
    x = np.arange(101)
    fitted = pm.MedianRegression(A, ["x"]).fit({"x": x, "v": 108 * x % 360})
    assert gaps(fitted.predict_frame({"x": [0.5]}), 54) < 1e-4
    with pytest.warns(pm.DegenerateDataWarning, match="look uniform"):
        pm.MedianRegression(A, ["x"]).fit({"x": x, "v": rng.uniform(0, 360, 101)})


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::geomstats_prodmed.DegenerateDataWarning")
@pytest.mark.parametrize("space", [A, pm.table_space(v=pm.Angle("v"), s="s")])
def test_never_worse_than_a_constant_and_seldom_winding(rng, space):
    winding = 0
    for _ in range(40):
        rows = {"x": rng.random(21), "v": rng.normal(0, 75, 21), "s": rng.normal(size=21)}
        fitted = pm.MedianRegression(space, ["x"], None).fit(rows)
        assert fitted.objective_ <= pm.ProductMedian(space).fit(rows).objective_ * (1 + 1e-9)
        winding += np.abs(fitted.fitted_curve().curve.slopes[0, 0]) > 3 * np.pi
    assert winding <= 2


def test_a_summary_gives_the_rate_of_turning(rng):
    x = rng.uniform(0, 10, 80)
    rows = dict(
        zip("abc", trends.turning("sphere", np.radians(13) * x, 0.1, 0, rng)[0].T, strict=True)
    ) | {"x": x}
    text = str(
        pm.infer(pm.MedianRegression(pm.table_space(d=pm.Direction(*"abc")), ["x"]).fit(rows), rows)
    )
    (line,) = [line for line in text.splitlines() if line.startswith("d by x")]
    assert "rate of turning" in text and float(line.split()[-1][:-1]) == pytest.approx(13, abs=0.05)


def test_wild_covariates(rng):
    plain, robust, held = np.mean([trends.wild_covariates(0.2, rng) for _ in range(8)], axis=0)
    assert plain < 0.1 and abs(robust - 1) < 0.15 and held >= 0.5
    x, z = rng.normal(size=(2, 100))
    rows = pd.DataFrame(
        {"x": np.r_[1e9, x[1:]], "z": z, "v": x + z, "flag": x > 0, "rain": np.maximum(z - 1, 0)}
    )
    with pytest.warns(pm.DegenerateDataWarning, match="robust_covariates=True"):
        pm.MedianRegression(V).fit(rows)
    rows.v += rng.normal(0, 0.1, 100)
    fitted = pm.MedianRegression(V, robust_covariates=True).fit(rows)
    assert_allclose(fitted.coef_.ravel(), [1, 1, 0, 0], atol=0.2)
    scaled = rows.assign(x=1e6 * rows.x - 5)
    assert_allclose(
        clone(fitted).fit(scaled).predict(scaled)[1:], fitted.predict(rows)[1:], atol=1e-6
    )
    assert np.isfinite(pm.bootstrap(fitted, rows, n_resamples=20, rng=0).to_frame()).all(axis=None)


def test_text_that_is_no_category(rng):
    dates = pd.date_range("2020", periods=10_000, freq="h").astype(str)
    with pytest.raises(ValueError, match=r"'when' is text with another value.*to_datetime"):
        pm.MedianRegression(V).fit({"when": dates, "v": rng.normal(size=10_000)})
    years = [*map(str, 2000 + np.arange(60) % 20)]
    with pytest.raises(ValueError, match=r"'year'.*row 7 has '-'.*to_numeric"):
        pm.MedianRegression(V).fit(
            {"year": [*years[:7], "-", *years[8:]], "v": rng.normal(size=60)}
        )
    assert len(pm.MedianRegression(V).fit({"year": years, "v": rng.normal(size=60)}).terms_) == 19


def test_containers_do_not_change_a_covariate(rows):
    table = pd.DataFrame({"v": rows.v, "k": pd.Categorical(rows.month % 3)}).rename_axis("row")
    arrow = pa.Table.from_pandas(table, preserve_index=False)
    for X in table, arrow, table.to_xarray(), arrow.to_pandas(types_mapper=pd.ArrowDtype):
        assert pm.MedianRegression(V).fit(X).terms_ == ["k=1", "k=2"]
    fitted = pm.MedianRegression(V, ["x"]).fit({"x": rows.x.to_numpy() * u.km, "v": rows.v})
    for new in [2000] * u.m, 2000 * u.m:
        assert_allclose(fitted.predict({"x": new}), fitted.predict({"x": [2]}))
    with pytest.raises(ValueError, match="is in s, but was fitted in km"):
        fitted.predict({"x": [1] * u.s})
    labelled = rows[["x", "v"]].to_xarray()
    labelled.x.attrs["units"] = "km"
    fitted = pm.MedianRegression(V).fit(labelled)
    labelled.x.attrs["units"] = "m"
    with pytest.raises(ValueError, match="is in m, but was fitted in km"):
        fitted.predict(labelled)


@pytest.mark.parametrize("unit", ["s", "us", "ns"])
def test_dates_as_categories_and_periods(rows, unit):
    years = rows.date.dt.to_period("Y")
    days = years.dt.to_timestamp().astype(f"M8[{unit}]")
    fitted = pm.MedianRegression(V).fit({"day": pd.Categorical(days), "v": rows.v})
    forms = [np.array(["2021"], f"M8[{own}]") for own in ("D", "ns")] + [
        [datetime.date(2021, 1, 1)],
        [pd.Timestamp("2021")],
    ]
    assert_allclose(
        [fitted.predict({"day": form}).item() for form in forms],
        rows.v[years == "2021"].median(),
        atol=0.2,
    )
    assert_allclose(
        *[pm.MedianRegression(V).fit({"t": t, "v": rows.v}).coef_ for t in (years, days)]
    )


def test_scikit_learns_selection_and_scores(rng):
    X = rng.normal(size=(80, 3)) * [1e-3, 1e3, 1]
    y = X[:, 1] / 1e3 + rng.normal(0, 0.1, 80)
    model = pm.MedianRegression(pm.euclidean_space(1))
    assert RFE(model, n_features_to_select=1, importance_getter="feature_importances_").fit(
        X, y
    ).support_.tolist() == [0, 1, 0]
    assert model.fit(X, y).feature_importances_[1] == pytest.approx(
        X[:, 1].std() * model.coef_[1, 0]
    )
    with pytest.warns(UndefinedMetricWarning):
        assert np.isnan(model.score(X[:1], y[:1]))
    with pytest.raises(ValueError, match="y="):
        pm.infer(model, X, y)
    table = pd.DataFrame({"x": X[:, 0]})
    with pytest.raises(ValueError, match="y="):
        pm.infer(pm.MedianRegression(V).fit(table, {"v": y}), table, {"v": y})


@pytest.mark.parametrize("term", ["I(x - x.min())", "I(x / x.max())", "I(x - np.mean(x)):g"])
def test_a_term_that_depends_on_other_rows_is_refused(term, rng):
    rows = {"x": np.arange(1.0, 21), "g": [*"ab"] * 10, "v": rng.normal(size=20)}
    with pytest.raises(ValueError, match=r"depends on the other rows.*center\(\)"):
        pm.MedianRegression(V, f"~ g + {term}").fit(rows)


@pytest.mark.parametrize("formula", ["~ bs(x, df=4) * g", "~ x * g"])
@pytest.mark.parametrize("turns", [1, 3])
def test_splines_and_interactions_follow_whole_turns(formula, turns, rng):
    x, second = np.linspace(0, 1, 200), np.arange(200) % 2
    noise = rng.normal(0, 5, 200)
    rows = {
        "x": x,
        "g": np.array([*"ab"])[second],
        "v": (360 * turns * x / (1 + second) + noise) % 360,
    }
    fitted = pm.MedianRegression(A, formula).fit(rows)
    assert np.degrees(fitted.objective_) <= np.abs(noise).mean()


def test_a_trend_and_a_season_from_one_date(rng):
    days = np.arange(0, 1461, 3)
    rows = pd.DataFrame({"date": np.datetime64("2012-01-01") + days})
    rows["v"] = days / 100 + 5 * np.cos(2 * np.pi * days / 365.25) + rng.normal(0, 0.1, len(days))
    model = pm.MedianRegression(V, ["date", season := pm.Angle("date", period="year")]).fit(rows)
    model = pickle.loads(pickle.dumps(model))
    assert_allclose(model.coef_.ravel() * [100, 1, 1], [1, 5, 0], atol=0.1)
    assert model.predict({"date": [np.datetime64("2016-01-01")]}) == pytest.approx(19.61, abs=0.1)
    found = pm.infer(model, rows)
    assert found.test(season) == found.pvalues["Angle(date, year)"] < 0.001


def test_wild_covariates_as_the_curve_sees_them(rng):
    x = np.exp(rng.normal(0, 2, 200))
    rain = rng.exponential(size=200) * (rng.random(200) < 0.4)
    rows = {"x": x, "rain": rain, "k": np.tile([1, 2, 3, 100], 50)}
    rows["v"] = np.log(x) + rain + (rows["k"] == 100) + rng.normal(0, 0.3, 200)
    x[:10], rain[10] = 1e-30, 99999
    model = pm.MedianRegression(V, "~ np.log(x) + rain + C(k)", robust_covariates=True).fit(rows)
    assert_allclose(model.coef_.ravel(), [1, 1, 0, 0, 1], atol=0.2)
    assert model.center_[-1] == pytest.approx(0.25, abs=0.03)


def test_an_interaction_on_the_sphere_is_a_difference_of_differences(rng):
    cells = pd.DataFrame(
        {"s": [*"abab"], "k": [*"uuww"], "lat": [20, 40, 35, 55], "lon": [10, 40, -10, 60]}
    )
    rows = pd.concat([cells] * 30)
    rows[["lat", "lon"]] += rng.normal(0, 0.3, (120, 2))
    model = pm.MedianRegression(pm.table_space(p=pm.LatLon("lat", "lon")), "~ s * k").fit(rows)
    found = pm.infer(model, rows, serial=False)
    contrasts = [[-1, 1, 0, 0], [-1, 0, 1, 0], [1, -1, -1, 1]] @ model.predict_frame(cells).values
    assert_allclose(found.to_frame().estimate, contrasts.ravel(), atol=1e-8)
    assert "also in an interaction" in " ".join(str(found).split())


def test_importances_count_windings_and_ignore_an_origin(rng):
    x, z, g = rng.uniform(0, 360, 200), rng.normal(size=200), np.array([*"ab"] * 100)
    rows = {"x": x, "z": z, "g": g, "v": (x + 5 * z + rng.normal(size=200)) % 360}
    found = pm.MedianRegression(A, [pm.Angle("x"), "z"]).fit(rows).feature_importances_
    assert_allclose(np.degrees(found), [360 / np.sqrt(12), 5], rtol=0.15)
    near, far = (pm.MedianRegression(V, "~ z * g").fit(rows | {"z": z + k}) for k in (0, 2000))
    assert_allclose(near.feature_importances_, far.feature_importances_, rtol=1e-3)


def test_slips_in_a_formula_are_named(rng):
    rows = {"x": np.arange(30.0), "month": np.arange(30) % 12 + 1, "v": rng.normal(size=30)}
    for text, words in [("v ~ x", "Start a formula with ~"), ("~ cr(x, df=4)", "constraints=")]:
        with pytest.raises(ValueError, match=words):
            pm.MedianRegression(V, text).fit(rows)
    with pytest.warns(UserWarning, match="period=12"):
        pm.MedianRegression(V, [pm.Angle("month", period="year")]).fit(rows)
    turns = {"x": rng.uniform(0, 2 * np.pi, 200), "v": rng.normal(size=200)}
    with pytest.warns(UserWarning, match="radians"):
        pm.MedianRegression(V, [pm.Angle("x")]).fit(turns)
    found = pm.infer(pm.MedianRegression(V, "~ I(x**2)").fit(rows), rows)
    assert [found.test("I(x**2)")] == [*found.pvalues.values()]


def test_a_column_that_serves_three_times_is_one_feature(rng):
    hours = np.arange(0, 20_000, 97)
    rows = pd.DataFrame(
        {"t": np.datetime64("2020-01-01T00") + hours, "z": rng.normal(size=len(hours))}
    )
    v = 3 * np.cos(2 * np.pi * hours / 24) + rng.normal(0, 0.1, len(hours))
    angles = [pm.Angle("t", period=period) for period in ("day", "year")]
    model = pm.MedianRegression(V, ["t", *angles, "z"]).fit(rows, {"v": v})
    assert [*model.feature_names_in_] == ["t", "z"] and model.n_features_in_ == 2
    assert_allclose(model.feature_importances_, [3 / np.sqrt(2), 0], atol=0.1)


def test_a_null_interaction_leaves_importances(rng):
    x, z = rng.multivariate_normal([5, 9], [[1, 0.8], [0.8, 1]], 500).T
    rows = {"x": x, "z": z, "v": x + z + rng.normal(0, 0.1, 500)}
    found = [
        pm.MedianRegression(V, f).fit(rows).feature_importances_ for f in ("~ x + z", "~ x * z")
    ]
    assert_allclose(*found, rtol=0.02)


@pytest.mark.parametrize(
    "formula", ["~ I(x > 0) * x", "~ x + C(x > 0)", "~ np.minimum(x, 0) + np.maximum(x, 0)"]
)
def test_a_bend_hides_no_wild_covariate(formula, rng):
    x = rng.normal(size=200)
    rows = {
        "v": np.r_[[0] * 10, 2 * x[10:]] + rng.normal(0, 0.2, 200),
        "x": np.r_[[60] * 10, x[10:]],
    }
    model = pm.MedianRegression(V, formula, robust_covariates=True).fit(rows)
    assert_allclose(model.predict({"x": [0.5, 1.5]}).ravel(), [1, 3], atol=0.2)


def test_repeated_dates_as_text_warn(rng):
    days = pd.date_range("2020", periods=40).astype(str).repeat(3)
    rows = pd.DataFrame({"day": days, "v": rng.normal(size=120)})
    with pytest.warns(UserWarning, match="'day' holds dates as text.*40 categories"):
        pm.MedianRegression(V).fit(rows)
    assert len(pm.MedianRegression(V).fit(rows.astype({"day": "category"})).terms_) == 39


@pytest.mark.parametrize("term", ["bs(x, df=3000)", "poly(x,3000)", "bs(x, 1500):site"])
def test_a_large_basis_is_refused_before_it_is_built(rows, term):
    with pytest.raises(ValueError, match="limits are 2,000 columns"):
        pm.MedianRegression(V, f"~ {term}").fit(rows)


def test_what_a_formula_sees(rows):
    found = [pm.MedianRegression(V, f"~ {f}(x - 4)").fit(rows).coef_ for f in ("abs", "np.abs")]
    assert_array_equal(*found)
    for term in "pd.cut(x, 3)", "np.where(x > 5, 'high', 'low')":
        with pytest.raises(ValueError, match=r"sees NumPy as np.*needs C"):
            pm.MedianRegression(V, f"~ {term}").fit(rows)


@pytest.mark.parametrize("directions", [[0, 180], [90, 270]])
def test_an_angle_of_two_directions(directions, rng):
    rows = {"a": directions * 10, "v": rng.normal(size=20)}
    with pytest.raises(ValueError, match="and else a category"):
        pm.MedianRegression(V, [pm.Angle("a")]).fit(rows)


def test_the_ordinary_range_follows_the_weights_and_not_the_order(rng):
    x, model = np.r_[-2:3, 30:40], pm.MedianRegression(V, ["x"], robust_covariates=True)
    model.fit({"x": x, "v": 2 * x * (x < 9)}, sample_weight=np.where(x < 9, 20, 1))
    assert model.coef_.item() == pytest.approx(2)
    rows = pd.DataFrame({"x": rng.lognormal(size=1500)})
    rows["v"] = rng.normal(rows.x**0.5, 0.1)
    assert_allclose(model.fit(rows).coef_, model.fit(rows.sort_values("x")).coef_, rtol=1e-6)


def test_axes_have_a_rate_of_turning(rng):
    x = np.arange(30)
    rows = {"x": x, "dec": rng.normal(4 * x, 0.1), "inc": rng.normal(0, 0.1, 30)}
    space = pm.table_space(d=pm.DecInc("dec", "inc", axial=True))
    text = str(pm.infer(pm.MedianRegression(space, ["x"]).fit(rows), rows, serial=False))
    (line,) = [line for line in text.splitlines() if line.startswith("d by x")]
    assert "rate of turning" in text and float(line.split()[-1][:-1]) == pytest.approx(4, abs=0.05)
