import numpy as np
from numpy.testing import assert_allclose

import geomstats_prodmed as pm
from tests.regression.test_estimator import WIND, wind


def test_rows_curve_and_band(ax):
    rows = wind()
    fitted = pm.MedianRegression(WIND, ["date"]).fit(rows)
    pm.plot.regression(fitted, rows, pm.infer(fitted, rows), ax=ax)
    seconds, bearings = ax.collections[0].get_offsets().T
    assert_allclose(seconds, [date.timestamp() for date in rows.date])
    assert_allclose(bearings % 360, rows.bearing, atol=1e-6)
    curve = ax.lines[0].get_xydata()
    assert np.abs(np.diff(curve[:, 1])).max() < 1
    assert ax.collections[1].get_paths()[0].contains_points(curve[1:-1]).all()


def test_a_category_allows_for_the_other_covariates(ax):
    fitted = pm.MedianRegression(WIND).fit(rows := wind())
    pm.plot.regression(fitted, rows, covariate="site", ax=ax)
    places, bearings = ax.collections[0].get_offsets().T
    assert [text.get_text() for text in ax.get_xticklabels()] == ["bay", "coast", "hill"]
    assert np.std(bearings - 30 * (places > 1.5)) < 4
