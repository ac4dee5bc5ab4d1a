"""A regression's whole table: the centre, each slope's p-value, and seasons."""

import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import geomstats_prodmed as pm

SPACE = pm.table_space(y="y", to=pm.Angle("to"))


@pytest.fixture
def rows(rng):
    x = rng.normal(size=80)
    columns = {"y": 0.3 * x + rng.normal(size=80), "to": rng.normal(350 + 9 * x, 20) % 360}
    return pd.DataFrame(columns | {"x": x, "site": np.arange(80) % 10})


@pytest.mark.parametrize("alpha", ["calibrated", "marginal"])
@pytest.mark.parametrize("clusters", [None, "site"])
def test_a_limit_crosses_zero_at_the_level_of_the_pvalue(rows, alpha, clusters):
    model = pm.MedianRegression(SPACE, ["x"], alpha=alpha).fit(rows)
    result = pm.infer(model, rows, clusters=clusters)
    for key, pvalue in result.to_frame(pvalues=True).pvalue.items():
        assert 0 < pvalue < 0.6
        wide, narrow = (result.to_frame(1 - pvalue * ratio).loc[key] for ratio in (0.7, 1.4))
        assert wide.low <= 0 <= wide.high and narrow.low * narrow.high > 0


def test_on_one_column_a_slopes_pvalue_is_its_terms(rows):
    result = pm.infer(pm.MedianRegression(pm.table_space(y="y"), ["x"]).fit(rows), rows)
    (pvalue,) = result.to_frame(pvalues=True).pvalue
    assert_allclose(np.log(pvalue), np.log(result.pvalues["x"]), rtol=0.15)


def test_the_intercept_is_the_curve_at_the_centre(rows):
    model = pm.MedianRegression(SPACE, ["x"]).fit(rows)
    result, centre = pm.infer(model, rows), {"x": [rows.x.mean()]}
    frame = result.to_frame(pvalues=True, intercept=True)
    assert_allclose(frame.loc["intercept"].estimate, model.predict_frame(centre).iloc[0])
    assert_allclose(frame.loc["intercept", "to"][1:3], np.ravel(result.band("to", centre)))
    assert frame.loc["intercept"].pvalue.isna().all()
    assert result.to_frame().equals(frame.loc[["x"]].drop(columns="pvalue"))


def test_a_model_without_terms_prints_its_median_and_no_notes_on_slopes(rows):
    text = str(pm.infer(pm.MedianRegression(SPACE, "~ 1").fit(rows), rows))
    assert f"{pm.CalibratedMedian(SPACE).fit(rows).to_dict()['to']:.5g}°" in text
    assert "lope" not in text


def test_every_term_is_printed(rng):
    rows = pd.DataFrame(rng.normal(size=(40, 8)), columns=[*"abcdexyz"])
    model = pm.MedianRegression(pm.table_space(all=[*"abcde"]), [*"xyz"]).fit(rows)
    text = str(pm.infer(model, rows, serial=False))
    assert all(f"{column} by {term}" in text for column in "abcde" for term in "xyz")
    assert "interaction" not in text and "more:" not in text


def test_a_season_has_an_amplitude_and_a_peak(rng):
    times = pd.date_range("2024", periods=240, freq="h")
    y = 3 * np.cos(2 * np.pi * (times.hour - 15.5) / 24) + rng.normal(0, 0.05, 240)
    rows = pd.DataFrame({"t": times, "y": y})
    model = pm.MedianRegression(pm.table_space(y="y"), pm.Angle("t", period="day")).fit(rows)
    text = str(pm.infer(model, rows, serial=False))
    amplitude, minutes = re.search(r"y by t +([\d.]+) +15:(\d\d)", text).groups()
    assert abs(float(amplitude) - 3) < 0.03 and abs(int(minutes) - 30) < 3
