"""Stale attributes, awkward headers and labels, and the settings of the user's own process."""

import itertools
import warnings
from concurrent.futures import ThreadPoolExecutor

import joblib
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy.spatial.transform import Rotation
from sklearn.covariance import MinCovDet
from sklearn.exceptions import DataConversionWarning
from sklearn.utils import get_tags

import geomstats_prodmed as pm
from geomstats_prodmed.regression.inputs.scatter import minimum_covariance_determinant

V = pm.table_space(v="v")


def variable(values, **attrs):
    return xr.DataArray(values, dims="time", name="v", attrs=attrs)


def test_a_range_that_drops_much_of_the_data_is_named():
    speeds = variable(3.6 * np.arange(1, 22), valid_range=[0, 40])
    with pytest.warns(DataConversionWarning, match="48% .* valid_range of 'v'"):
        pm.ProductMedian(V, nan_policy="omit").fit(speeds)


def test_errors_and_counts_of_dropped_rows_name_the_range():
    speeds = variable(np.arange(42.0), valid_max=40)
    for space, call in itertools.product([V, pm.euclidean_space(1)], ["fit", "stack"]):
        with pytest.raises(ValueError, match=r"row 41.*valid_max"):
            pm.ProductMedian(space).fit(speeds) if call == "fit" else pm.batch_median(space, speeds)
    median = pm.ProductMedian(V, nan_policy="omit").fit(speeds)
    assert "valid_max" in str(pm.infer(median, speeds, serial=False))


def test_a_packed_variable_after_where():
    packed = variable(
        np.int16([1000, 1010, 1023]), scale_factor=0.1, valid_range=np.int16([900, 1100])
    )
    decoded = xr.decode_cf(packed.to_dataset()).v
    result = pm.batch_median(V, decoded.where(decoded > 0).to_dataset(), axis="time").to_xarray()
    assert_allclose(result.v, 101)
    assert "valid_range" not in result.v.attrs


def test_unwritten_cells_of_uint64():
    counts = variable(np.uint64([1, 2, 3] + [2**64 - 2] * 4))
    counts.encoding = {"dtype": np.dtype("u8"), "original_shape": (7,)}
    assert pm.ProductMedian(V, nan_policy="omit").fit(counts).to_dict()["v"] == 2


def test_attributes_of_the_rows_are_not_written():
    stale = {"actual_range": [1, 3], "cell_measures": "area: a", "ancillary_variables": "flags"}
    rows = variable([1.0, 2, 3], units="K", **stale).to_dataset()
    assert pm.batch_median(V, rows, axis="time").to_xarray().v.attrs == {"units": "K"}


def test_bands_first(rng):
    scene = xr.DataArray(rng.normal(size=(5, 3, 4, 2)), dims=("time", "band", "y", "x"), name="s")
    result = pm.batch_median(pm.euclidean_space(3), scene, axis="time")
    assert result.to_xarray().s.dims == ("y", "x", "band")
    assert result.to_xarray(bands_first=True).s.equals(result.estimates.transpose("band", ...))


def test_a_dimension_named_space_holds_the_coordinates(rng):
    tracks = xr.DataArray(rng.normal(size=(7, 2, 2)), dims=("time", "space", "individuals"))
    found = pm.batch_median(pm.euclidean_space(2), tracks, axis="time").estimates
    first = pm.ProductMedian(pm.euclidean_space(2)).fit(tracks.values[:, :, 0]).estimate_
    assert_allclose(found.isel(individuals=0), first, atol=1e-6)


def test_headers_of_two_levels(rng):
    columns = pd.MultiIndex.from_tuples([("nose", "x"), ("nose", "y"), ("frame", "")])
    rows = pd.DataFrame(rng.normal(size=(20, 3)), columns=columns)
    space = pm.table_space(nose=[("nose", "x"), ("nose", "y")])
    plain = pm.ProductMedian(pm.euclidean_space(2)).fit(rows.nose).estimate_
    assert_allclose(pm.ProductMedian(space).fit(rows).to_dict()["nose.y"], plain[1])
    moved = pm.recenter(space, rows, [0] * 20, target={"nose.x": 0, "nose.y": 0})
    assert moved.columns.equals(columns)
    assert_allclose(moved.nose, rows.nose - plain, atol=1e-6)
    assert pm.MedianRegression(space).fit(rows).terms_ == ["frame"]
    assert pm.MedianRegression(space, [("frame", "")]).fit(rows).terms_ == ["frame"]


@pytest.mark.parametrize("other", ["Hill ", "hill"])
def test_labels_that_differ_in_case_or_spaces(other):
    with pytest.warns(UserWarning, match=f"'Hill' and '{other}'"):
        pm.GroupMedians(V).fit({"v": np.arange(6.0)}, ["Hill", other, "Coast"] * 2)


def test_threads_leave_the_warning_filters_alone(rng):
    rows = pd.DataFrame(rng.normal(size=(100, 3)), columns=[*"abv"])
    model = pm.MedianRegression(V, "~ a + b", robust_covariates=True).fit(rows)
    before = list(warnings.filters)
    with ThreadPoolExecutor(4) as pool:
        copies = [pm.MedianRegression(V, "~ a + b", robust_covariates=True) for _ in range(8)]
        fits = list(pool.map(lambda one: one.fit(rows), copies))
    assert warnings.filters == before
    assert all(np.array_equal(fit.coef_, model.coef_) for fit in fits)


def test_the_minimum_covariance_determinant_is_scikit_learns(rng):
    rows = rng.normal(size=(600, 3)) @ rng.normal(size=(3, 3))
    rows[:120] += 40
    ours, theirs = minimum_covariance_determinant(rows), MinCovDet(random_state=0).fit(rows)
    assert_allclose(ours.location, theirs.location_, atol=0.05)
    ratios = np.linalg.eigvals(np.linalg.solve(theirs.covariance_, ours.covariance))
    assert_allclose(ratios, 1, atol=0.15)
    rows[150:, 2] = rows[150:, 0]
    assert minimum_covariance_determinant(rows) is None


@pytest.mark.parametrize("seq", ["xyz", "ZYX", "XZY", "zxz", "YXY"])
def test_euler_angles_at_gimbal_lock_are_scipys(seq):
    space = pm.table_space(r=pm.Euler(seq, *"abc"))
    for middle in (0, 180) if seq[0] == seq[2] else (90, -90):
        with pytest.warns(UserWarning, match="Gimbal lock"):
            expected = Rotation.from_euler(seq, [50, middle, 20], True).as_euler(seq, True)
        median = pm.ProductMedian(space).fit({"a": [50], "b": [middle], "c": [20]})
        gaps = np.subtract([*median.to_dict().values()], expected)
        assert_allclose((gaps + 180) % 360, 180)


@pytest.mark.parametrize("settings", [{"prefer": "processes"}, {"backend": "loky", "n_jobs": 2}])
def test_joblibs_settings(rng, settings):
    X = rng.normal(size=(5, 4, 1))
    with joblib.parallel_config(**settings):
        assert_allclose(pm.batch_median(pm.euclidean_space(1), X).estimates, np.median(X, axis=0))


def test_tags_say_whether_gaps_are_allowed():
    policies = ["raise", "omit", "partial"]
    for kind in pm.ProductMedian, pm.NearestMedian, pm.MedianRegression, pm.Recenter:
        tags = [get_tags(kind(V, nan_policy=policy)).input_tags.allow_nan for policy in policies]
        assert tags == [False, True, True]
