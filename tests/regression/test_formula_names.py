"""A formula's result follows its columns' values and types, and never their names or labels."""

import pickle

import formulaic
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import geomstats_prodmed as pm

V = pm.table_space(v="v")
FORMULA = "~ scale(`{}`) + scale(`{}`) * `{}`"


def table(n=48):
    rng = np.random.default_rng(0)
    rows = pd.DataFrame({"x": rng.gamma(4, size=n), "z": rng.normal(50, 9, n)})
    rows["g"] = np.array([*"abc"])[np.arange(n) % 3]
    rows["o"] = pd.Categorical(rows.g, [*"cab"], ordered=True)
    rows["flag"] = rng.random(n) < 0.5
    rows["t"] = pd.date_range("2020-01-01", periods=n, freq="2D")
    rows["gappy"] = rows.z.where(np.arange(n) % 5 > 0)
    rows["PM2.5"] = rows.x
    return rows.assign(v=rows.x + rows.z / 9 + 5 * (rows.g == "b") + rng.normal(size=n))


def predictions(formula, rows):
    return pm.MedianRegression(V, formula).fit(rows).predict_frame(rows).v


ROWS = table()
EXPECTED = predictions(FORMULA.format("x", "z", "g"), ROWS)
CHARACTERS = st.sampled_from("_+-.:'\" ()[]\\") | st.characters(
    codec="utf-8", exclude_characters="`\0"
)
TEXTS = st.text(CHARACTERS, min_size=1, max_size=4).filter(lambda text: text != "v")
THREE = st.lists(
    TEXTS, min_size=3, max_size=3, unique_by=lambda text: "".join(text.casefold().split())
)


@settings(max_examples=25, derandomize=True, deadline=None)
@given(THREE, THREE)
def test_renaming_changes_no_prediction(names, labels):
    rows = ROWS[[*"xzgv"]].replace({"g": dict(zip("abc", labels, strict=True))})
    rows.columns = [*names, "v"]
    assert_allclose(predictions(FORMULA.format(*names), rows), EXPECTED, atol=1e-3)


def test_a_quoted_column_may_have_a_functions_name():
    rows = ROWS.rename(columns={"x": "scale", "z": "C"})
    assert_allclose(predictions("~ scale(`scale`) + scale(`C`) * C(g)", rows), EXPECTED, atol=1e-3)


def test_names_that_differ_in_punctuation_keep_their_own_slopes():
    rows = ROWS.rename(columns={"x": "CD4+", "z": "CD4-"})
    model = pm.MedianRegression(V, "~ scale(`CD4+`) + scale(`CD4-`)")
    plain = pm.MedianRegression(V, "~ scale(x) + scale(z)").fit(ROWS)
    assert model.fit(rows).terms_ == ["scale(`CD4+`)", "scale(`CD4-`)"]
    assert_allclose(model.coef_, plain.coef_, rtol=1e-6)


@pytest.mark.parametrize("formula", ["~ g", "~ C(g)", "~ I(g == 'B') + I(g == '__other__')"])
def test_a_category_that_starts_with_underscores(formula):
    rows = {"g": ["A", "B", "__other__"] * 3, "v": [0, 10, 50] * 3}
    assert_allclose(predictions(formula, pd.DataFrame(rows))[:3], [0, 10, 50], atol=1e-6)


@pytest.mark.parametrize(
    "term",
    [
        "log(`PM2.5`)",
        "I((x > 4).astype(int))",
        "I(~flag)",
        "I(flag & (x > 4))",
        "I(o > 'a')",
        "gappy.fillna(0)",
        "C(t.dt.month)",
        "I(t > '2020-02-01')",
        "np.sqrt(x.clip(upper=5))",
        "Q('PM2.5')",
    ],
)
def test_terms_are_what_formulaic_makes_of_the_table(term):
    design = formulaic.model_matrix(term, ROWS, context={}).iloc[:, 1:].astype(float)
    expected = pm.MedianRegression(V).fit(design.to_numpy(), ROWS)
    model = pickle.loads(pickle.dumps(pm.MedianRegression(V, f"~ {term}").fit(ROWS)))
    assert model.terms_ == [*design.columns]
    assert_allclose(model.predict(ROWS), expected.predict(design.to_numpy()), atol=1e-5)
    assert_allclose(model.predict(ROWS[5:6]), model.predict(ROWS)[5:6])


@pytest.mark.parametrize("empty", [("a", "p"), ("c", "q"), ("a", "q")])
def test_an_empty_cell_only_stops_its_own_predictions(empty):
    rows = table(66).assign(h=np.array([*"pq"])[np.arange(66) % 2])
    is_empty = (rows.g == empty[0]) & (rows.h == empty[1])
    kept = rows[~is_empty]
    model = pm.MedianRegression(V, "~ g * h").fit(kept)
    medians = kept.groupby(["g", "h"]).v.transform("median")
    assert_allclose(model.predict_frame(kept).v, medians, atol=1e-5)
    with pytest.raises(ValueError, match="row 0 has a combination of categories"):
        model.predict(rows[is_empty])
    result = pm.infer(model, kept, serial=False)
    assert 0 < result.pvalues["g:h"] <= 1 and "g:h" in str(result)
    ax = pm.plot.regression(model, kept, result, ax=Figure().subplots())
    assert sorted(len(line.get_xdata()) for line in ax.lines) == [2, 3]


def test_natural_splines_extrapolate_and_center_ignores_weights():
    model = pm.MedianRegression(V, "~ cr(x, df=3, constraints='center')").fit(ROWS)
    far = model.predict({"x": [100, 200, 300]}).ravel()
    assert_allclose(far[2] - far[1], far[1] - far[0])
    weighted = pm.MedianRegression(V, "~ center(x)").fit(ROWS, sample_weight=ROWS.x)
    assert_allclose(weighted.center_, np.average(ROWS.x, weights=ROWS.x) - ROWS.x.mean())


def test_a_plot_along_a_negated_flag():
    model = pm.MedianRegression(V, "~ I(~flag) + x").fit(ROWS)
    assert [*pm.plot.regression(model, ROWS, ax=Figure().subplots()).lines[0].get_xdata()] == [0, 1]


def test_an_attribute_outside_of_a_call_gets_a_hint():
    with pytest.raises(ValueError, match=r"write I\(t.dt.month\)"):
        pm.MedianRegression(V, "~ t.dt.month").fit(ROWS)
