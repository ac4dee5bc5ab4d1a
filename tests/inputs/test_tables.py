"""Named factors, tables, gaps, and what other libraries' containers say."""

import datetime
import pickle

import dask
import dask.array as da
import dask.dataframe as dd
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xarray as xr
from geomstats.geometry.euclidean import Euclidean
from geomstats.geometry.hypersphere import Hypersphere
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.transform import Rotation
from sklearn.base import clone
from sklearn.exceptions import DataConversionWarning

import geomstats_prodmed as pm
from tests.cases import ESTIMATORS, FERMAT, TRIANGLE, case

SPACE = pm.table_space(place=pm.LatLon("latitude", "longitude"), depth="depth", size="mag")
COLUMNS = ["latitude", "longitude", "depth", "mag"]
TABLES = {
    "pandas": lambda frame: frame.set_axis(frame.index[::-1]),
    "nullable": lambda frame: frame.convert_dtypes(),
    "polars": pl.from_pandas,
    "lazy polars": lambda frame: pl.from_pandas(frame).lazy(),
    "arrow": lambda frame: pa.Table.from_pandas(frame),
    "dict": lambda frame: frame.to_dict("list"),
    "records": lambda frame: frame.to_records(),
    "dask": lambda frame: dd.from_pandas(frame, npartitions=3),
}
every_table = pytest.mark.parametrize("make", TABLES.values(), ids=TABLES)


@pytest.fixture
def quakes(rng):
    n = 120
    columns = {
        "mag": rng.gamma(9, 0.5, n),
        "net": rng.choice(["us", "ak", "jp"], n),
        "w": rng.uniform(1, 2, n),
    }
    columns |= {
        "longitude": rng.normal(180.3, 8, n),
        "depth": rng.gamma(2, 30, n),
        "latitude": rng.normal(-20, 5, n),
    }
    return pd.DataFrame(columns | {"sequence": np.arange(n) % 20})


def by_hand(frame):
    return pm.from_latlon(frame.latitude, frame.longitude), frame.depth, frame.mag


@every_table
def test_every_table_with_gaps_weights_and_clusters(make, quakes):
    quakes.loc[3, "depth"] = quakes.loc[50, "longitude"] = quakes.loc[70, "w"] = np.nan
    quakes.loc[9, "net"], complete, table = None, quakes.drop([3, 50, 70]), make(quakes)
    with pytest.raises(ValueError, match=r"column '(depth|longitude)', row (3|50)\b.*nan_policy"):
        pm.CalibratedMedian(SPACE).fit(table)
    fitted = pm.CalibratedMedian(SPACE, nan_policy="omit").fit(table, weights="w")
    plain = pm.CalibratedMedian(case("S2 R1 R1")[0]).fit(by_hand(complete), weights=complete.w)
    north, east = pm.to_latlon(plain.factor_estimates_[0])
    assert list(fitted.to_dict()) == list(fitted.feature_names_in_) == COLUMNS
    assert_allclose(
        list(fitted.to_dict().values()), [north, east % 360, *plain.estimate_[3:]], rtol=1e-7
    )
    result = pm.infer(fitted, table, "w", clusters="sequence")
    expected = pm.infer(plain, by_hand(complete), complete.w, clusters=complete.sequence)
    assert_allclose(result.factor_standard_errors, expected.factor_standard_errors, rtol=1e-5)
    assert "3 incomplete rows dropped" in str(result) and "factor 0" not in str(result)
    assert_allclose(
        np.asarray(fitted.dist(make(complete))), plain.dist(by_hand(complete)), rtol=1e-5
    )
    assert result.contains(fitted.to_dict())


@pytest.mark.parametrize("Estimator", [*ESTIMATORS, pm.MedianPath, pm.StreamingMedian])
def test_every_estimator_clones_and_pickles(Estimator, quakes):
    gappy = pd.concat([quakes, quakes[:2].assign(mag=np.nan)], ignore_index=True)
    fitted = pickle.loads(pickle.dumps(clone(Estimator(SPACE, nan_policy="omit")).fit(gappy)))
    plain, name = Estimator(case("S2 R1 R1")[0]).fit(by_hand(quakes)), "estimate_"
    name = "estimates_" if Estimator is pm.MedianPath else name
    assert_allclose(getattr(fitted, name), getattr(plain, name), atol=1e-6)
    assert (fitted.n_samples_, fitted.n_dropped_, fitted.n_features_in_) == (120, 2, 4)
    assert "place=LatLon(latitude='latitude'" in repr(fitted.space)


@pytest.mark.parametrize("method", [pm.infer, lambda *a: pm.bootstrap(*a, n_resamples=199, rng=0)])
def test_frames_of_intervals_are_in_the_tables_units(method, quakes):
    signed = quakes.assign(longitude=(quakes.longitude + 180) % 360 - 180)
    frames = [
        method(pm.CalibratedMedian(SPACE).fit(rows), rows).to_frame(0.9)
        for rows in (quakes, signed)
    ]
    assert list(frames[0].index) == COLUMNS and list(frames[0]) == ["estimate", "low", "high"]
    assert frames[0].loc["longitude", "low"] < 180 < frames[0].loc["longitude", "high"] < 185
    assert abs(frames[1].loc["longitude", "estimate"]) <= 180
    assert_allclose(np.cos(np.radians(frames[1])), np.cos(np.radians(frames[0])), atol=1e-6)
    result = method(pm.CalibratedMedian(SPACE).fit(quakes), quakes)
    assert_allclose(frames[0].loc["depth"][1:], result.interval(lambda point: point[3], 0.9))
    line = next(line for line in result.summary(0.9).splitlines() if line.startswith("latitude"))
    printed = [float(cell.removesuffix("°")) for cell in line.split()[1:4]]
    assert_allclose(printed, frames[0].loc["latitude"], rtol=1e-4)


def test_names_reach_paths_comparisons_and_plots(quakes):
    path = pm.MedianPath(SPACE, [0.5, 1], relative_to="calibrated", factor="depth").fit(quakes)
    assert_array_equal(path.estimates_, clone(path).set_params(factor=1).fit(quakes).estimates_)
    result, median = pm.infer(path, quakes), pm.CalibratedMedian(SPACE).fit(quakes)
    assert "the weight of depth" in str(result)
    assert_allclose(result.to_frame().loc["mag", "estimate"], path.to_frame()["mag"])
    ax = pm.plot.band(path, result, "depth", [median], rng=0)
    assert ax.get_ylabel() == "depth" and "weight of depth" in ax.get_xlabel()
    labels = pm.plot.distances(median, quakes, labels="net").get_legend_handles_labels()[1]
    assert labels[1].startswith("place (latitude, longitude), in units of ")
    assert labels[1].endswith("°")
    assert "place" in pm.plot.region(median, quakes, factor="place").get_title()
    quakes.loc[0, "net"] = None
    found = pm.compare(
        median.set_params(nan_policy="omit"), quakes, by="net", clusters="sequence", rng=0
    )
    assert "1 incomplete row dropped" in str(found) and "\nsize " in str(found)
    assert list(found.to_frame().index) == ["ak", "jp", "us"]
    assert pm.plot.groups(found, factor="size").get_xlabel() == "mag"
    with pytest.warns(pm.DegenerateDataWarning, match=r"size \(mag\) are constant"):
        median.fit(quakes.assign(mag=4))
    plt.close("all")


def test_named_factors():
    plain, (place, depth) = case("S2 R1")
    space = pm.ScaledProductManifold({"place": Hypersphere(2), "depth": Euclidean(1)})
    fitted = pm.ProductMedian(space, {"depth": 3, "place": 1}).fit({"depth": depth, "place": place})
    assert_array_equal(
        fitted.to_dict()["depth"], pm.ProductMedian(plain, (1, 3)).fit((place, depth)).to_dict()[1]
    )
    assert list(fitted.get_feature_names_out()) == ["place_0", "place_1", "depth"]
    with pytest.raises(ValueError, match=r"place \(Hypersphere\(2\)\), row 0"):
        fitted.fit({"depth": depth, "place": 2 * place})
    with pytest.raises(ValueError, match="keys 'place', 'dept', but the factors are"):
        fitted.fit({"place": place, "dept": depth})


def test_the_other_kinds_of_column(rng):
    turns = Rotation.from_rotvec(np.pi * np.eye(3)[0] + 0.1 * rng.normal(size=(61, 3)))
    signs, vectors = rng.choice([-1, 1], (61, 1)), [1, -3, 1] + 0.2 * rng.normal(size=(61, 3))
    table = dict(
        zip("xyzwabc", np.hstack([signs * turns.as_quat(), signs * vectors]).T, strict=True)
    )
    table |= {
        "hour": (23.5 + rng.normal(size=61)) % 24,
        "u": 5 * vectors[:, 0],
        "v": 5 * vectors[:, 1],
    }
    kinds = {
        pm.Quaternion(x="x", y="y", z="z", w="w"): pm.ProductMedian(case("SO3")[0]).fit((turns,)),
        pm.Direction("a", "b", "c", axial=True): pm.ProductMedian(case("axes3")[0]).fit(
            (pm.from_axes(vectors),)
        ),
        pm.Direction("u", "v"): pm.ProductMedian(case("S1")[0]).fit(
            (pm.from_angles(np.arctan2(*vectors.T[1::-1]), degrees=False),)
        ),
        pm.Angle("hour", period=24): pm.ProductMedian(case("S1")[0]).fit(
            (pm.from_angles(table["hour"], period=24),)
        ),
    }
    for kind, expected in kinds.items():
        fitted = pm.ProductMedian(pm.table_space(part=kind)).fit(table)
        assert_allclose(fitted.estimate_, expected.estimate_, atol=1e-8)
        assert fitted.dist(fitted.to_dict()) < 1e-12
        frame = pm.bootstrap(fitted, table, n_resamples=50, rng=0).to_frame()
        assert (
            (frame.low <= frame.estimate)
            & (frame.estimate <= frame.high)
            & (frame.high - frame.low < 1)
        ).all()
    assert_allclose(fitted.to_dict()["hour"], np.median((table["hour"] - 12) % 24) + 12)
    assert_allclose(pm.to_angles(fitted.estimate_, period=24), fitted.to_dict()["hour"])


@pytest.mark.parametrize(
    "make", [TABLES[name] for name in ("pandas", "polars", "arrow", "dict", "dask")]
)
def test_dates_and_durations(make):
    spans = pd.to_timedelta([1, 2, 5], unit="D") + pd.Timedelta(7, "us")
    frame = pd.DataFrame(
        {"span": spans, "when": pd.Timestamp("2017-09-08", tz="Asia/Tokyo") + spans}
    )
    found = pm.CalibratedMedian(pm.table_space(span="span", when="when")).fit(make(frame)).to_dict()
    assert found == frame.iloc[1].to_dict() and found["when"].utcoffset() == datetime.timedelta(
        hours=9
    )


def test_intervals_of_dates(rng):
    table = {"when": np.datetime64("2020-01-01") + rng.permutation(99).astype("m8[D]")}
    result = pm.infer(pm.ProductMedian(pm.table_space(when="when")).fit(table), table)
    estimate, low, high = result.to_frame().iloc[0]
    assert estimate == np.datetime64("2020-02-19") and high - low == np.timedelta64(20, "D")
    assert "2020-02-19" in str(result) and "days" in str(result)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (
            lambda f: f.rename(columns={"depth": " Depth"}),
            "no column 'depth'. It has ' Depth'.*case or spaces",
        ),
        (lambda f: f.rename(columns={"depth": "detph"}), "no column 'depth'. Did you mean 'detph'"),
        (lambda f: pd.DataFrame({";".join(f): ["1;2"]}), "no column 'latitude'.*sep=';'"),
        (
            lambda f: f.assign(depth=["7"] + ["10,5"] * 119),
            "column 'depth', row 1 holds '10,5'.*decimal comma",
        ),
        (lambda f: f.assign(depth=[*f.depth[:-1], "n/a"]), "column 'depth', row 119 .*na_values"),
        (lambda f: pd.concat([f, f.depth], axis=1), "column 'depth' twice"),
        (lambda f: f.assign(latitude=f.longitude), "'latitude'.*row 0 .*beyond 90°.*swapped"),
        (lambda f: f.assign(mag=np.inf), "column 'mag', row 0 is infinite"),
        (lambda f: f.assign(mag=np.nan), "all rows are incomplete"),
        (lambda f: f[COLUMNS].to_numpy(), "finds its columns by name"),
    ],
)
def test_a_bad_table_is_told_its_likely_cause(spoil, message, quakes):
    with pytest.raises(ValueError, match=message):
        pm.CalibratedMedian(SPACE, nan_policy="omit").fit(spoil(quakes))


def test_other_columns_may_be_anything(quakes):
    expected = pm.CalibratedMedian(SPACE).fit(quakes).to_dict()
    assert (
        pm.CalibratedMedian(SPACE).fit(pd.concat([quakes, quakes.net], axis=1)).to_dict()
        == expected
    )


def test_lazy_input_stays_lazy(quakes):
    fitted = pm.CalibratedMedian(SPACE).fit(quakes)
    plane = pm.ProductMedian(Euclidean(2)).fit(TRIANGLE)
    with dask.config.set(scheduler=lambda *args, **kwargs: pytest.fail("It was computed.")):
        coords = fitted.transform(dd.from_pandas(quakes, npartitions=4).query("depth > 90"))
        distances = plane.dist(xr.DataArray(da.from_array(TRIANGLE, (2, 2))))
    assert_allclose(coords.compute(), fitted.transform(quakes.query("depth > 90")))
    assert_allclose(distances.compute(), plane.dist(TRIANGLE))


def test_gaps_in_arrays():
    rows = np.vstack([TRIANGLE, [np.nan, 9], [9, 9]])
    for X in (rows, da.from_array(rows, (2, 2)), np.ma.masked_invalid(rows)):
        fitted = pm.ProductMedian(Euclidean(2), nan_policy="omit").fit(
            X, weights=[1, 1, 1, 1, np.nan]
        )
        assert_allclose(fitted.estimate_, FERMAT)
        assert fitted.n_dropped_ == 2


@pytest.mark.parametrize(
    "X",
    [
        pd.Index([1.0, 2, 5]),
        pd.array([1, 2, 5]),
        dd.from_pandas(pd.DataFrame({"a": [1.0, 2, 5]}), 2),
        pl.Series([1, 2, 5]),
    ],
)
def test_other_containers(X):
    assert_array_equal(pm.ProductMedian(Euclidean(1)).fit(X).estimate_, [2])


def test_orders_that_look_wrong_are_reported():
    frame, space = pd.DataFrame(TRIANGLE, columns=["x", "y"]), case("R1 R1")[0]
    with pytest.warns(DataConversionWarning, match="index") as caught:
        fitted = pm.ProductMedian(space).fit((frame.x, frame.y[::-1]))
    assert caught[0].filename == __file__
    assert_array_equal(
        fitted.estimate_, pm.ProductMedian(space).fit((TRIANGLE[:, 0], TRIANGLE[::-1, 1])).estimate_
    )
    with pytest.warns(DataConversionWarning, match=r"columns \['y', 'x'\]"):
        pm.ProductMedian(space).fit(frame).dist(frame[["y", "x"]])
    with pytest.warns(DataConversionWarning, match="'lon' is read as the latitude"):
        pm.from_latlon(pd.DataFrame({"lon": [10], "lat": [50]}))


def test_an_interval_for_a_latitude_stops_at_the_pole(rng):
    table = {"lat": rng.uniform(80, 90, 30), "lon": rng.normal(0, 90, 30)}
    median = pm.ProductMedian(pm.table_space(place=pm.LatLon("lat", "lon"))).fit(table)
    result = pm.infer(median, table, clusters=np.arange(30) % 5)
    low, high = result.interval(lambda point: pm.to_latlon(point.ravel())[0], 0.999)
    assert 89.9 < high <= 90 and result.interval("lat", 0.999) == pytest.approx((low, 90))


def test_a_row_of_a_frame_is_a_point_and_a_factor_names_its_column(rng):
    table = pd.DataFrame({"bearing": rng.normal(0, 20, 60), "speed": rng.gamma(4, 2, 60)})
    median = pm.CalibratedMedian(pm.table_space(heading=pm.Angle("bearing"), v="speed")).fit(table)
    result = pm.infer(median, table)
    assert result.contains(result.to_frame().estimate)
    assert_allclose(median.dist(table.iloc[3][::-1]), median.dist(table)[3])
    assert result.interval("heading") == result.interval("bearing")


WHEN = pm.table_space(when="when")
DAYS = pd.Series(pd.to_datetime(["2020-01-01", None, "2020-01-03", "2020-07-09"]))
PACIFIC = datetime.timezone(datetime.timedelta(hours=-8), "PST")


@pytest.mark.parametrize(
    "column",
    [
        DAYS.dt.date,
        DAYS.dt.date.where(DAYS.notna(), np.nan),
        list(DAYS.dt.tz_localize("Asia/Tokyo")),
        np.ma.masked_array(DAYS.bfill().to_numpy(), DAYS.isna()),
    ],
)
def test_gaps_among_dates(column):
    fitted = pm.ProductMedian(WHEN, nan_policy="omit").fit({"when": column})
    assert fitted.n_dropped_ == 1
    assert str(fitted.to_dict()["when"]).startswith("2020-01-03")


@pytest.mark.parametrize("container", [pd.Series, lambda dates: [d.to_pydatetime() for d in dates]])
@pytest.mark.parametrize(
    "zone", ["Europe/Berlin", "dateutil/Europe/Berlin", "dateutil/UTC", "+02:00", "UTC", PACIFIC]
)
def test_any_kind_of_zone_comes_back(zone, container):
    if zone == "dateutil/Europe/Berlin" and int(pd.__version__.split(".")[0]) < 3:
        pytest.skip("pandas 2 can fail to build dates in this zone.")
    # The median is in summer, and the first row is not.
    dates = pd.Series(pd.to_datetime(["2020-01-01", "2020-07-03", "2020-07-09"]).tz_localize(zone))
    found = pm.ProductMedian(WHEN).fit({"when": container(dates)}).to_dict()["when"]
    assert found.isoformat() == dates[1].isoformat()


def test_new_rows_must_hold_the_fitted_kind_of_time():
    naive = DAYS.dropna()
    zoned = naive.dt.tz_localize("Asia/Tokyo")
    stream = pm.StreamingMedian(WHEN, nan_policy="omit").fit({"when": zoned})
    for column, kind in [(naive, "dates without"), (naive - naive[0], "dur"), ([1], "numbers")]:
        for method in (stream.dist, stream.partial_fit):
            with pytest.raises(TypeError, match=f"'when' holds {kind}.* with a time zone were"):
                method({"when": column})
    assert stream.partial_fit({"when": [None]}).n_dropped_ == 1
    elsewhere = pd.DataFrame({"when": zoned.dt.tz_convert("UTC")})
    assert_allclose(stream.dist(dd.from_pandas(elsewhere, 1)).compute()[0], 2 * 86400)


def test_groups_keep_their_time_zone():
    days = DAYS.dropna().dt.tz_localize("Asia/Tokyo")
    fitted = pm.GroupMedians(pm.table_space(x="x"), None).fit({"x": [1, 2, 3], "day": days}, "day")
    assert list(fitted.to_frame().index) == list(days)


@pytest.mark.parametrize(("months", "expected"), [([11, 12, 12, 1], 12), ([11, 0, 0, 1], 0)])
def test_an_angle_that_counts_from_one(months, expected):
    space = pm.table_space(month=pm.Angle("month", period=12))
    assert pm.ProductMedian(space).fit({"month": months}).to_dict() == {"month": expected}


BEARINGS = pm.table_space(bearing=pm.Angle("bearing"))


@pytest.mark.parametrize(("stray", "median"), [(990, 95), (-9999, 90)])
def test_a_stray_angle_does_not_move_the_range(stray, median):
    frame = pd.DataFrame({"bearing": [*range(80, 110, 5), stray]})
    with pytest.warns(UserWarning, match=f"{stray} in row 6"):
        assert_allclose(pm.ProductMedian(BEARINGS).fit(frame).to_dict()["bearing"], median)
    stream = pm.StreamingMedian(BEARINGS).partial_fit(frame[6:]).partial_fit(frame[:6])
    assert_allclose(stream.to_dict()["bearing"], median)


def test_one_angle_just_below_the_range():
    found = pm.ProductMedian(BEARINGS).fit({"bearing": [-1, 320, 330, 340, 355]})
    assert_allclose(found.to_dict()["bearing"], 340)


CLOCK = pm.table_space(at=pm.Angle("at", period="day"))
TEXT = ["23:00", "23:30:00", "01:00", None]
TIMES = [text and datetime.time.fromisoformat(text) for text in TEXT]
STAMPS = pd.to_datetime([text and f"2020-0{k + 1}-01 {text[:5]}" for k, text in enumerate(TEXT)])


@pytest.mark.parametrize(
    "values",
    [
        *[TEXT, TIMES, pd.Series(TEXT), pl.Series(TIMES), pa.array(TIMES), STAMPS.to_numpy()],
        *[STAMPS.tz_localize("America/New_York"), STAMPS.to_series().dt.tz_localize("Asia/Tokyo")],
        STAMPS - pd.Timestamp("2020-01-01"),
    ],
)
def test_times_of_day(values):
    found = pm.ProductMedian(CLOCK, nan_policy="omit").fit({"at": values})
    assert found.to_dict() == {"at": datetime.time(23, 30)}
    hours = pm.table_space(at=pm.Angle("at", period=24))
    with pytest.raises((TypeError, ValueError), match='period="day"'):
        pm.ProductMedian(hours, nan_policy="omit").fit({"at": values})


def test_intervals_and_differences_of_times_of_day(rng):
    by = np.arange(120) % 2
    table = {"at": pd.to_timedelta(rng.normal(23.5 + by, 0.5), "h")}
    median = pm.ProductMedian(CLOCK).fit(table)
    _, low, high = pm.infer(median, table, serial=False).to_frame().iloc[0]
    assert low > datetime.time(23, 30) and high < datetime.time(0, 30)
    found = pm.compare(median, table, by, rng=0)
    _, low, high = found.differences().iloc[0]
    assert low < datetime.timedelta(hours=1) < high and " 23:" in str(found)
    with pytest.raises(ValueError, match=r"row 0 holds 3, .* such as 24"):
        median.fit({"at": [3, 4]})


def test_geometries_are_refused_with_the_conversion():
    class Point:
        geom_type = "Point"

        def __str__(self):
            return "POINT (1 2)"

    frame = pd.DataFrame({"geometry": [Point()] * 3})
    places = pm.table_space(place=pm.LatLon("lat", "lon"))
    for space in (places, pm.table_space(g="geometry"), pm.euclidean_space(2)):
        with pytest.raises((TypeError, ValueError), match=r"geometry\.y"):
            pm.ProductMedian(space).fit(frame)


def test_zones_in_dask_frames():
    dd = pytest.importorskip("dask.dataframe")
    frame = pd.DataFrame({"t": pd.date_range("2020", periods=6, tz="Asia/Tokyo")})
    lazy = dd.from_pandas(frame, npartitions=2)
    median = pm.ProductMedian(pm.table_space(t="t")).fit(lazy[lazy.t > frame.t[2]])
    assert str(median.to_dict()["t"]) == "2020-01-05 00:00:00+09:00"
    with pytest.raises(TypeError, match="without a time zone"):
        median.dist(lazy.assign(t=lazy.t.dt.tz_localize(None)))


@pytest.mark.parametrize("period", [24, 2400])
def test_digital_clock_numbers_get_a_warning(period):
    median = pm.ProductMedian(pm.table_space(clock=pm.Angle("t", period=period)))
    with pytest.warns(DataConversionWarning, match="15:44"):
        median.fit({"t": [517, 533, 542, 1544, 2354]})
    assert median.fit({"t": [97, 98, 123, 266, 363]}).n_samples_ == 5


def test_a_column_names_its_factor(quakes):
    by_column, by_factor = (pm.MedianPath(SPACE, [0.5], factor=name) for name in ("mag", "size"))
    assert_array_equal(by_column.fit(quakes).estimates_, by_factor.fit(quakes).estimates_)
