import functools

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.model_selection import GridSearchCV, cross_val_score
from sklearn.pipeline import make_pipeline

import geomstats_prodmed as pm
from tests.cases import case


@pytest.fixture
def table(rng):
    sign = np.arange(150) % 3
    columns = {
        "bearing": rng.normal(120 * sign, 20) % 360,
        "speed": rng.gamma(4, 2, 150),
        "x": rng.normal(size=150),
    }
    return pd.DataFrame(columns | {"sign": np.array(["n", "e", "w"])[sign]})


WIND = pm.table_space(heading=pm.Angle("bearing"), speed="speed")


def test_tables_in_model_selection(table):
    search = GridSearchCV(
        make_pipeline(pm.NearestMedian(WIND)),
        {"nearestmedian__alpha": ["calibrated", (1e-6, 1)]},
        cv=3,
    )
    assert search.fit(table, table.sign).best_params_ == {"nearestmedian__alpha": "calibrated"}
    assert search.best_score_ > 0.95
    few, more = (
        cross_val_score(pm.KMedians(WIND, k, random_state=0), table, cv=2).mean() for k in (1, 3)
    )
    assert few < more < 0
    frame = pm.GroupMedians(WIND).set_output(transform="pandas").fit_transform(table, "sign")
    assert list(frame) == ["distance_e", "distance_n", "distance_w"]
    assert_allclose(
        pm.GroupMedians(WIND).fit(table, "sign").to_frame().bearing[["e", "w"]], [120, 240], atol=8
    )


def test_gaps(table):
    complete = table[2:]
    table.loc[0, "speed"], table.loc[1, "sign"] = np.nan, None
    with pytest.raises(ValueError, match="row 0 has no label"):
        pm.NearestMedian(WIND).fit(table[1:], "sign")
    fitted = pm.NearestMedian(WIND, nan_policy="omit").fit(table, "sign")
    expected = pm.NearestMedian(WIND).fit(complete, "sign")
    assert_allclose(fitted.estimates_, expected.estimates_)
    assert fitted.score(table, "sign") == pytest.approx(
        np.mean(expected.predict(complete) == complete.sign)
    )
    assert (
        pm.KMedians(WIND, 3, nan_policy="omit", random_state=0).fit_predict(table) < 0
    ).tolist() == [True] + [False] * 149
    assert pm.MedianEnvelope(WIND, nan_policy="omit").fit_predict(table)[0] == 0
    with pytest.raises(ValueError, match="column 'speed', row 0 is missing"):
        fitted.predict(table)


@pytest.mark.parametrize("name", ["R1", "S2", "BW2"])
def test_a_product_of_one_factor_is_that_factor(name):
    space, parts = case(name)
    y = np.arange(40) % 2
    for learner in (pm.GroupMedians, functools.partial(pm.KMedians, n_clusters=2, random_state=0)):
        assert_allclose(
            learner(space).fit_transform(parts, y),
            learner(space.factors[0]).fit_transform(parts[0], y),
        )
