"""Values survive the way from a netCDF file to a netCDF file, as netCDF4 reads both."""

import dask.dataframe as dd
import netCDF4
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import xarray as xr
from geomstats.geometry.hermitian import Hermitian
from numpy.testing import assert_allclose

import geomstats_prodmed as pm

pytestmark = pytest.mark.filterwarnings("ignore:numpy.ndarray size changed")

V, A = pm.table_space(v="v"), pm.table_space(v=pm.Angle("v"))


@pytest.fixture
def saved(tmp_path):
    def read_back(dataset):
        dataset.to_netcdf(tmp_path / "saved.nc")
        with netCDF4.Dataset(tmp_path / "saved.nc") as file:
            return np.ma.filled(file["v"][:].astype(float), np.nan)

    return read_back


@pytest.mark.parametrize("fill", [-999, None])
def test_unwritten_cells_are_gaps(fill, tmp_path):
    with netCDF4.Dataset(path := tmp_path / "short.nc", "w") as file:
        file.createDimension("t", 7)
        file.createVariable("v", "f4", "t", fill_value=fill)[:3] = [1, 2, 3]
    with netCDF4.Dataset(path) as file:
        for X in file.variables, xr.load_dataset(path):
            assert pm.ProductMedian(V, nan_policy="omit").fit(X).to_dict() == {"v": 2}
        assert pm.batch_median(pm.euclidean_space(1), file["v"], nan_policy="omit").estimates == 2


@pytest.mark.parametrize(
    ("space", "values", "attrs", "median"),
    [
        (A, np.int16([359, 1, 358, 2]), {"valid_range": np.int16([1, 360])}, 0),
        (A, np.uint16([350, 10]), {"_FillValue": np.uint16(0)}, 0),
        (V, np.uint8([100, 130, 150, 251, 252]), {"valid_range": np.int8([0, -6])}, 130),
    ],
)
def test_no_attribute_hides_a_saved_median(space, values, attrs, median, saved):
    stack = xr.Dataset({"v": (("time", "x"), values[:, None], attrs)})
    found = pm.batch_median(space, stack, axis="time", nan_policy="omit").to_xarray()
    assert_allclose(saved(found) % 360, [median], atol=1e-9)


@pytest.mark.parametrize("decode", [False, True])
def test_recentred_rows_lose_their_packing_and_range(decode, saved):
    attrs = {"scale_factor": 10.0, "valid_range": np.int16([0, 200]), "units": "m"}
    rows = xr.Dataset({"v": ("t", np.int16([100, 120, 190]), attrs)})
    moved = pm.recenter(V, xr.decode_cf(rows) if decode else rows, [1] * 3, target={"v": 0})
    assert_allclose(saved(moved), [-200, 0, 700])
    assert moved.v.attrs == {"units": "m"}


@pytest.mark.parametrize("whole", [True, False])
def test_a_track_keeps_its_coordinates(whole):
    times = xr.Variable("obs", pd.date_range("2020", periods=9), {"long_name": "launch"})
    coords = {"time": times, "lat": ("obs", np.arange(9.0)), "station": 4}
    track = xr.Dataset({"v": ("obs", np.arange(9.0), {"units": "m"})}, coords)
    found = pm.despike(V, track if whole else track.v, 5).to_xarray().drop_vars("obs")
    xr.testing.assert_identical(found, track)


def test_a_track_whose_columns_are_all_coordinates():
    track = xr.Dataset(coords={"v": ("obs", np.arange(9.0))})
    assert_allclose(pm.despike(V, track, 5).to_xarray().v, np.arange(9))


def test_complex_rows_in_every_container():
    rows, median = np.array([1 + 1j, 2 + 2j, 3 + 3j]), pm.ProductMedian(Hermitian(1))
    lazy = dd.from_pandas(pd.DataFrame({"z": rows}), 1)
    for X in lazy, rows.astype(object), np.array([*rows], object):
        assert_allclose(median.fit(X).estimate_, [2 + 2j])
    with pytest.raises(ValueError, match="imaginary"):
        pm.ProductMedian(pm.euclidean_space(1)).fit(lazy)
    stack = xr.DataArray(np.r_[rows, [0] * 4][:, None], dims=["time", "x"], attrs={"nodata": 0})
    found = pm.batch_median(Hermitian(1), stack, axis="time", nan_policy="omit")
    assert_allclose(found.estimates, [2 + 2j])


def test_a_batch_of_records_is_a_table():
    rows = pa.record_batch({"g": [*"aabbb"], "v": [1.0, 2, 9, 0, 10]})
    assert pm.ProductMedian(V).fit(rows).to_dict() == {"v": 2}
    assert pm.recenter(V, rows, "g")["v"].to_pylist() == [1.5, 2.5, 2, -7, 3]


def test_dates_of_cftime_are_named():
    dates = xr.date_range("2020", periods=9, calendar="noleap", use_cftime=True)
    with pytest.raises(ValueError, match="a date of cftime"):
        pm.MedianRegression(V, ["time"]).fit(xr.Dataset({"v": ("time", range(9))}, {"time": dates}))
