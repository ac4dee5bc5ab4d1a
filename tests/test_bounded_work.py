"""Calls that once took very long. The tests count work, and never time it."""

import warnings
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import geomstats_prodmed as pm
from geomstats_prodmed.geometry.product import Product
from geomstats_prodmed.regression.solver.curve import Regression
from geomstats_prodmed.solver.batched import compiling

V = pm.table_space(v="v")


def test_a_trend_and_a_season_on_a_year_of_wide_bearings(rng):
    times = pd.date_range("2021", periods=8760, freq="h")
    truth = 200 + 30 * np.cos(2 * np.pi * np.arange(8760) / 8760)
    rows = pd.DataFrame({"t": times, "to": rng.normal(truth, 45) % 360})
    model = pm.MedianRegression(
        pm.table_space(to=pm.Angle("to")), ["t", pm.Angle("t", period="year")]
    )
    assert_allclose(model.fit(rows).predict_frame(rows).to, truth, atol=8)


def test_too_many_groups_for_covariates(rng):
    rows = {"v": rng.normal(size=7500), "x": rng.normal(size=7500)}
    with pytest.raises(ValueError, match="'by' has 2,499"):
        pm.compare(pm.ProductMedian(V), rows, np.arange(7500) % 2500, covariates=["x"])


def test_a_category_for_each_row(rng):
    times = pd.date_range("2021", periods=1500, freq="h").astype(str)
    with pytest.raises(ValueError, match="'when' is text with another value in each"):
        pm.MedianRegression(V, ["when"]).fit({"v": rng.normal(size=1500), "when": times})


@pytest.mark.parametrize("kind", [pm.ProductMedian, pm.CalibratedMedian])
def test_a_stack_with_half_of_its_cells_missing_is_a_loop_of_fits(kernel, rng, kind):
    space = pm.ScaledProductManifold([pm.euclidean_space(1)] * 3, point_ndim=1)
    X = np.where(rng.random((6, 40, 3)) < 0.5, np.nan, rng.normal(size=(6, 40, 3)))
    X[0] = rng.normal(size=(40, 3))
    assert ((~np.isnan(X)).sum(axis=0) == 1).any()
    alpha = "calibrated" if kind is pm.CalibratedMedian else None
    with warnings.catch_warnings(record=True) as of_stack:
        warnings.simplefilter("always")
        stack = pm.batch_median(space, X, alpha=alpha, nan_policy="partial")
    with warnings.catch_warnings(record=True) as of_loop:
        warnings.simplefilter("always")
        singles = [kind(space, nan_policy="partial").fit(X[:, k]) for k in range(40)]
    assert_allclose(stack.estimates, [one.estimate_ for one in singles], atol=1e-5)
    assert_allclose(stack.factor_weights, [one.factor_weights_ for one in singles], rtol=1e-5)
    assert {one.category for one in of_stack} == {one.category for one in of_loop}


@pytest.mark.parametrize(
    ("is_loaded", "is_on_disk", "n_rows", "expected"),
    [
        (False, False, 3e5, False),
        (False, False, 3e6, False),
        (False, False, 3e8, True),
        (False, True, 3e5, False),
        (False, True, 3e6, True),
        (True, True, 3e5, True),
        (True, True, 10, False),
    ],
)
def test_numba_starts_when_it_pays(monkeypatch, is_loaded, is_on_disk, n_rows, expected):
    states = {"is_loaded": lambda _: is_loaded, "is_on_disk": lambda _: is_on_disk}
    monkeypatch.delenv("PRODMED_NUMBA", raising=False)
    monkeypatch.setattr(compiling, "_numbers_in_numpy", 0)
    monkeypatch.setattr(compiling, "_is_imported", lambda: is_loaded)
    monkeypatch.setattr(compiling, "kernels", lambda: SimpleNamespace(name_of_solver=str, **states))
    product = Product.of(pm.euclidean_space(6))
    assert compiling.worth_compiling(product, n_rows) is expected
    # Small jobs add up.
    compiling.count_numpy_work(10**9, 6)
    assert compiling.worth_compiling(product, 3e5)
    monkeypatch.setenv("PRODMED_NUMBA", "0")
    assert not compiling.worth_compiling(product, n_rows)


def test_wide_rows_that_one_curve_fits_cost_few_more_descents_than_tight_ones(rng, monkeypatch):
    calls = []
    descend = Regression.descend
    monkeypatch.setattr(Regression, "descend", lambda *given: calls.append(0) or descend(*given))
    model = pm.MedianRegression(pm.table_space(to=pm.Angle("to")), ["x", "z"])
    rows = {"x": rng.random(500), "z": rng.random(500)}
    model.fit(rows | {"to": rng.normal(0, 10, 500)})
    on_tight_rows = len(calls)
    model.fit(rows | {"to": rng.normal(0, 45, 500)})
    assert len(calls) - on_tight_rows <= 4 * on_tight_rows
