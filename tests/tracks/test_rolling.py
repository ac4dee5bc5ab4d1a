"""Rolling medians, against pandas and against a single fit for each window."""

import tracemalloc

import dask.array as da
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import geomstats_prodmed as pm
from geomstats_prodmed.geometry.product import Product
from tests.cases import case, gap

COLUMN = pm.table_space(x="x")
OMIT = {"nan_policy": "omit"}


@given(
    st.lists(st.one_of(st.none(), st.integers(-5, 5)), min_size=1, max_size=40),
    st.one_of(st.integers(1, 9), st.sampled_from(["1s", "3s", "8s"])),
    st.booleans(),
    st.sampled_from([None, 0, 1, 3]),
    st.sampled_from(["index", "column", "groups"]),
)
def test_it_is_pandas_on_one_column(kernel, values, window, center, min_periods, how):
    rng, n = np.random.default_rng(len(values)), len(values)
    times = pd.to_datetime(np.cumsum(rng.integers(0, 4, n)), unit="s").rename("t")
    frame = pd.DataFrame({"x": np.array(values, float), "g": rng.integers(2, size=n)}, times)
    if isinstance(window, int):
        min_periods = min_periods and min(min_periods, window)
    options = {"center": center, "min_periods": min_periods}
    column = frame.groupby("g" if how == "groups" else np.zeros(n)).x
    expected = column.transform(lambda x: x.rolling(window, **options).median())
    if how == "column":
        frame, options["on"] = frame.reset_index(), "t"
    by = "g" if how == "groups" else None
    found = pm.rolling_median(COLUMN, frame, window, by=by, **options, **OMIT).to_frame()
    assert_allclose(found.x, expected)
    assert found.index.equals(frame.index)


@pytest.mark.parametrize("names", ["S2 R1", "SO3 R3", "S1 R2", "axes3", "R2 BW2", "H2 R1"])
def test_every_window_is_a_single_fit(kernel, names, rng):
    (space, parts), weights = case(names, n=26), rng.uniform(1, 2, 26)
    result = pm.rolling_median(space, parts, 7, weights=weights, center=True)
    assert np.isnan(result.estimates[[2, -3]]).all() and result.converged[3:-3].all()
    assert not np.ptp(result.factor_weights[3:-3], axis=0).any()
    for row in range(3, 23):
        own, counts = [part[row - 3 : row + 4] for part in parts], weights[row - 3 : row + 4]
        fit = pm.ProductMedian(space, result.factor_weights[row]).fit(own, weights=counts)
        assert gap(fit, own, result.estimates[row]) < 1e-6
        distances = fit.factor_dists(own)
        assert_allclose(result.factor_dists[row], distances[3], atol=1e-6)
        order = distances.argsort(axis=0)
        middle = (counts[order].cumsum(axis=0) < counts.sum() / 2).sum(axis=0)
        spreads = np.sort(distances, axis=0)[middle, range(len(parts))]
        assert_allclose(result.spreads[row], spreads, atol=1e-6)


def test_scales_come_from_within_the_windows(rng):
    space, noise = pm.table_space(a="a", b="b"), rng.normal(size=(2, 2000))
    rows = {"a": noise[0] + np.linspace(0, 60, 2000), "b": noise[1]}
    result = pm.rolling_median(space, rows, 11)
    assert_allclose(result.factor_weights[-1], 1, atol=0.1)
    other = pm.rolling_median(space, rows | {"b": 1e9 * rows["b"]}, 11, n_jobs=2)
    assert_allclose(other.estimates / [[1], [1e9]], result.estimates, atol=1e-6)


@pytest.mark.parametrize("factor", ["SO3", "S2", "S1", "axes3"])
def test_glitches_are_certified_and_flagged(kernel, searched, factor, rng):
    space, (rows, places) = case(f"{factor} R3", n=400)
    adapter, wild = Product.of(space).adapters[0], np.arange(10, 400, 37)
    frame = adapter.frame(rows[0])
    coords = 0.02 * rng.normal(size=(400, adapter.dim))
    far = rng.normal(size=(len(wild), adapter.dim))
    lengths = adapter.injectivity_radius * np.linspace(0.3, 0.999, len(wild))
    coords[wild] = far * (lengths / np.linalg.norm(far, axis=1))[:, None]
    parts = frame.exp(coords), places
    result = pm.rolling_median(space, parts, 7, center=True)
    # On these two, the windows of the two rows nearest to the cut locus need the general search.
    assert len(searched) <= (14 if factor in ("S2", "axes3") else 0)
    assert_array_equal(np.flatnonzero(result.factor_dists[:, 0] > 0.2), wild)
    for row in wild[-3:]:
        own = [part[row - 3 : row + 4] for part in parts]
        fit = pm.ProductMedian(space, result.factor_weights[row]).fit(own)
        assert gap(fit, own, result.estimates[row]) < 1e-6


@pytest.mark.filterwarnings("ignore::geomstats_prodmed.DegenerateDataWarning")
@pytest.mark.parametrize("factor", ["SO3", "S2", "S1", "axes3"])
def test_no_window_of_scattered_rows_gets_a_local_minimum(kernel, factor, rng):
    space, (rows, places) = case(f"{factor} R1", n=46)
    adapter = Product.of(space).adapters[0]
    sizes = rng.choice([0.05, 0.5], (46, 1), p=[0.6, 0.4]) * adapter.injectivity_radius
    parts = adapter.frame(rows[0]).exp(sizes * rng.normal(size=(46, adapter.dim))), places / 10
    result = pm.rolling_median(space, parts, 7, alpha=1)
    for row in range(6, 46):
        own = [part[row - 6 : row + 1] for part in parts]
        there = pm.ProductMedian(space).fit(result.estimates[row][None])
        assert there.dist(own).mean() <= pm.ProductMedian(space).fit(own).objective_ * (1 + 1e-9)


def test_memory_does_not_grow_with_the_window(kernel, rng):
    rows, peaks = rng.normal(size=(6000, 2)), []
    pm.rolling_median(pm.euclidean_space(2), rows[:50], 3)
    for window in (50, 500):
        tracemalloc.start()
        pm.rolling_median(pm.euclidean_space(2), rows, window)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 1.5 * peaks[0]


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"window": "2s", "on": pd.to_datetime([0, 2, 1, 3], unit="s")}, ValueError, "row 2 is at"),
        ({"window": "2s"}, TypeError, "needs a date"),
        ({"window": "MS", "on": pd.date_range("2020", periods=4)}, ValueError, "fixed span"),
        ({"window": 0}, ValueError, "window must be"),
        ({"window": 2, "min_periods": 3}, ValueError, "min_periods must be"),
        ({"window": 2, "X": da.ones((4, 1))}, TypeError, "compute"),
        ({"window": 2, "X": {"x": [1, None, 2, 3]}}, ValueError, "row 1 is missing"),
    ],
)
def test_errors(options, error, words):
    with pytest.raises(error, match=words):
        pm.rolling_median(COLUMN, **{"X": {"x": [1, 2, 3, 4]}, **options})


def test_a_result_prints_briefly_and_labels_its_spreads_in_reading_units(rng):
    wind = pd.DataFrame({"bearing": rng.normal(size=2500) * 20, "speed": rng.gamma(4, 2, 2500)})
    space = pm.table_space(heading=pm.Angle("bearing"), speed="speed")
    result = pm.rolling_median(space, wind, 21)
    text, frame = str(result), result.to_frame(spreads=True)
    assert len(text.splitlines()) < 10 and "2,500" in text and "too few rows: 20" in text
    expected = (wind[-21:] - frame[["bearing", "speed"]].iloc[-1]).abs().median()
    assert_allclose(frame[["heading_spread", "speed_spread"]].iloc[-1], expected)
    assert f"heading {frame.heading_spread.median():.3g}°" in text
    assert_allclose(result.to_xarray(spreads=True).heading_spread, frame.heading_spread)
    with pytest.raises(ValueError, match="spreads=True"):
        pm.batch_median(space, (np.ones((5, 3, 2)) / 2**0.5, np.ones((5, 3, 1)))).to_frame(
            spreads=True
        )


def test_no_row_has_a_label():
    rows = pd.DataFrame({"a": [1.0, 2, 3], "site": [None] * 3})
    result = pm.rolling_median(pm.table_space(a="a"), rows, 2, by="site", nan_policy="omit")
    assert result.to_frame().a.isna().all() and "all are NaN" in str(result)
