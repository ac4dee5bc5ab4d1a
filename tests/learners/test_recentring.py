"""Recentring, against closed forms and in every container."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import sklearn
import xarray as xr
from geomstats.geometry.hpd_matrices import HPDMatrices
from geomstats.geometry.spd_matrices import SPDMatrices
from numpy.testing import assert_allclose
from scipy import linalg
from scipy.spatial.transform import Rotation
from sklearn.model_selection import LeaveOneGroupOut, cross_val_score
from sklearn.pipeline import make_pipeline

import geomstats_prodmed as pm
from tests.cases import case, covariances

SPACE = pm.table_space(heading=pm.Angle("to"), speed="speed", when="when")


@pytest.fixture
def wind(rng):
    mast = np.arange(60) % 3
    columns = {
        "to": rng.normal(340 + 30 * mast, 10) % 360,
        "speed": rng.gamma(9, size=60) + 5 * mast,
    }
    when = pd.Timestamp("2020") + pd.to_timedelta(rng.integers(99, size=60) + 50 * mast, "h")
    return pd.DataFrame(columns | {"when": when, "mast": mast}, index=np.arange(60)[::-1])


@pytest.mark.parametrize("names", ["S2 R1", "AI3 SO3", "HPD-AI disk R1", "planes SE3", "H2 BW2"])
def test_medians_meet_and_rows_keep_their_distances(names):
    (space, parts), by = case(names, n=45), np.arange(45) % 3
    moved = pm.recenter(space, parts, by)
    pooled, before = pm.CalibratedMedian(space).fit(parts), pm.GroupMedians(space).fit(parts, by)
    after = pm.GroupMedians(space, before.factor_weights_).fit(moved, by)
    assert isinstance(moved, tuple) and pooled.dist(before.estimates_).min() > 0.01
    assert_allclose(pooled.dist(after.estimates_), 0, atol=1e-5)
    assert_allclose(
        *[g.transform(X)[np.arange(45), by] for g, X in [(before, parts), (after, moved)]],
        rtol=1e-4,
    )


def test_covariances_are_whitened_at_the_identity(rng):
    X, space = covariances(3)(20, rng), SPDMatrices(3)
    root = linalg.inv(linalg.sqrtm(pm.ProductMedian(space).fit(X).estimate_))
    assert_allclose(pm.recenter(space, X, [0] * 20, target=np.eye(3)), root @ X @ root, atol=1e-6)


def test_tables_come_back_as_they_came(wind):
    kept, moved = wind.copy(), pm.recenter(SPACE, wind, "mast")
    pd.testing.assert_frame_equal(wind, kept)
    assert moved.index.equals(wind.index) and moved.mast.equals(wind.mast)
    shifts = (moved[["speed", "when"]] - wind[["speed", "when"]]).groupby(wind.mast)
    assert shifts.speed.std().max() < 1e-9 and shifts.when.std().max() < pd.Timedelta("1ms")
    assert np.ptp(shifts.speed.mean()) > 8 and moved.to.between(0, 360).all()
    forms = [pl.from_pandas(wind), pa.Table.from_pandas(wind), wind.to_xarray(), dict(wind)]
    for form in *forms, wind.to_records():
        found = pm.recenter(SPACE, form, "mast")
        assert type(found) is type(form)
        assert_allclose(np.asarray(found["to"]), moved.to)
        assert (np.asarray(found["when"]) == moved.when.to_numpy()).all()
    indexed = pm.recenter(SPACE, wind.set_index(["mast", "when"]), "mast")
    assert (indexed.index.get_level_values("when") == moved.when.to_numpy()).all()


def test_arrays_come_back_as_they_came(rng):
    by, turns, places = (
        np.arange(20) % 2,
        Rotation.from_rotvec(rng.normal(0, 0.2, (20, 3))),
        rng.normal(size=(20, 3)),
    )
    found = pm.recenter(pm.pose_space(), (turns, pd.DataFrame(places, columns=[*"xyz"])), by)
    plain = pm.recenter(pm.pose_space(), [turns.as_matrix(), places], by)
    assert_allclose(found[0].as_matrix(), plain[0], atol=1e-12)
    assert_allclose(found[1][[*"xyz"]], plain[1])
    space = pm.ScaledProductManifold({"a": pm.euclidean_space(1), "b": pm.euclidean_space(3)})
    named = pm.recenter(space, {"a": places[:, 0], "b": xr.DataArray(places)}, by)
    assert named["a"].shape == (20,) and named["b"].dims == ("dim_0", "dim_1")


def test_gaps(wind):
    wind.loc[wind.mast == 1, "to"], wind.loc[0, "speed"] = np.nan, np.nan
    with pytest.raises(ValueError, match="missing"):
        pm.recenter(SPACE, wind, "mast")
    assert pm.recenter(SPACE, wind, "mast", nan_policy="partial").isna().equals(wind.isna())
    assert pm.recenter(SPACE, wind, "mast", nan_policy="omit").when.isna().sum() == 21


def test_a_target_without_room(rng):
    with pytest.raises(ValueError, match="group 0 do not fit about the target"):
        pm.recenter(
            pm.bures_wasserstein_space(2), covariances(2)(9, rng), [0] * 9, target=np.eye(2) / 1e6
        )


@pytest.mark.parametrize("container", [pl.from_pandas, pa.table, dict, xr.Dataset.from_dataframe])
def test_dates_keep_their_zone(container):
    times = pd.DataFrame(
        {"t": pd.date_range("2020-01-01 12:00", periods=3, freq="h", tz="Asia/Tokyo")}
    )
    moved = pm.recenter(pm.table_space(t="t"), container(times), [1] * 3)
    moved = pd.DataFrame(moved) if container is dict else moved.to_pandas()
    assert [*map(str, moved.t)] == [*map(str, times.t)]
    clock = pm.recenter(pm.table_space(t=pm.Angle("t", period="day")), container(times), [1] * 3)
    assert str(np.asarray(clock["t"])[0]) == "12:00:00"


def test_a_level_of_the_index_beside_an_unnamed_one():
    rows = pd.DataFrame({"v": [1.0, 2, 4], "g": 1}).set_index("v", append=True)
    moved = pm.recenter(pm.table_space(v="v"), rows, "g", target={"v": 0})
    assert moved.index.names == [None, "v"] and [*moved.index] == [(0, -1), (1, 0), (2, 2)]


def test_containers_of_points_with_a_gap():
    by, plane = ["a", "a", "a", None], pm.euclidean_space(2)
    rows = np.array([[0.0, 0], [1, 1], [2, 2], [3, 3]])
    moved = pm.recenter(plane, np.ma.array(rows), by, nan_policy="omit")
    assert moved.mask[:, 0].tolist() == [False] * 3 + [True]
    assert pm.recenter(plane, pl.DataFrame(rows, ["x", "y"]), [1] * 4).columns == ["x", "y"]
    with pytest.raises(ValueError, match="row 3 is left out, and a Rotation"):
        pm.recenter(pm.rotation_space(), Rotation.random(4, 0), by, nan_policy="omit")


LINE = pm.euclidean_space(1)


def test_known_groups_come_one_row_at_a_time(wind):
    step = pickle.loads(pickle.dumps(pm.Recenter(SPACE, "mast").fit(wind)))
    singly = pd.concat([step.transform(wind.iloc[[k]]) for k in range(6)])
    pd.testing.assert_frame_equal(singly, pm.recenter(SPACE, wind, "mast")[:6])


def test_new_groups_are_centred_on_their_rows_until_they_are_stored():
    step = pm.Recenter(LINE, target=[0]).fit([[1], [2], [6]], groups=["a"] * 3)
    rows, groups = np.array([[5.0], [10], [11], [30]]), ["a", "b", "b", "b"]
    assert_allclose(step.transform(rows, groups).ravel(), [3, -1, 0, 19], atol=1e-9)
    step.partial_fit([[7], [8], [9]], groups=["b"] * 3)
    assert_allclose(step.transform(rows, groups).ravel(), [3, 2, 3, 22], atol=1e-9)
    step.partial_fit([[3], [4], [5]], groups=["a"] * 3)
    assert_allclose(step.transform(rows, groups).ravel(), [1, 2, 3, 22], atol=1e-9)


def test_rows_without_groups_are_one_group():
    step = pm.Recenter(LINE, target=[0]).fit([[1], [2], [6]])
    assert_allclose(step.transform([[5.0]]), [[3]])


def test_dates_as_groups_are_known_in_any_unit():
    days = np.array(["2020-01-01"] * 3, "M8[D]")
    step = pm.Recenter(LINE, target=[0]).fit([[1], [2], [6]], groups=days)
    assert_allclose(step.transform([[5.0]], days[:1].astype("M8[ns]")), [[3]])


def test_a_pipeline_routes_the_groups(rng):
    subjects, signs = np.arange(120) // 30, np.arange(120) % 2
    X = (rng.normal(0, 0.3, 120) + 3 * signs + 10 * subjects)[:, None]
    pipeline = make_pipeline(pm.Recenter(LINE), pm.NearestMedian(LINE))
    with sklearn.config_context(enable_metadata_routing=True):
        params = {"groups": subjects}
        assert cross_val_score(pipeline, X, signs, cv=LeaveOneGroupOut(), params=params).min() == 1
        pipeline.fit(X, signs, groups=subjects)
        assert [pipeline.predict(X[[k]], groups=subjects[[k]])[0] for k in (0, 119)] == [0, 1]


def test_weights_cure_unlike_mixes_of_classes(rng):
    subjects = np.arange(200) // 100
    signs = np.r_[np.arange(100) < 50, np.arange(100) < 80]
    X = rng.normal(3 * signs, 1)[:, None]
    cells = 2 * subjects + signs
    plain, weighted = (
        np.ptp(pm.Recenter(LINE).fit(X, None, subjects, weights).estimates_)
        for weights in (None, 1 / np.bincount(cells)[cells])
    )
    assert weighted < plain / 2


def test_a_group_of_one_row_gets_a_warning():
    with pytest.warns(UserWarning, match="Group 2 has only one row"):
        pm.recenter(LINE, [[1.0], [2], [3]], [1, 1, 2])
    step = pm.Recenter(LINE).fit([[1.0], [2], [3]], groups=[1] * 3)
    with pytest.warns(UserWarning, match="Group 7 has only one row"):
        step.transform([[1.0]], [7])


def test_a_target_is_projected_onto_the_shared_range():
    projector, sizes = np.eye(3) - 1 / 3, np.array([1, 2, 4])[:, None, None]
    moved = pm.recenter(SPDMatrices(3), sizes * projector, [0] * 3, target=np.eye(3))
    assert_allclose(moved, sizes / 2 * projector, atol=1e-7)


def test_errors_give_advice_that_works(rng):
    with pytest.raises(ValueError, match="recenter needs by"):
        pm.recenter(LINE, [[1.0], [2]], None)
    with pytest.raises(ValueError, match="Both groups and by"):
        pm.Recenter(LINE, "g").fit([[1.0], [2]], groups=[1, 1])

    vectors = rng.normal(size=(6, 3, 1)) + 1j * rng.normal(size=(6, 3, 1))
    low_rank = vectors @ vectors.conj().swapaxes(1, 2)
    with pytest.raises(ValueError, match="multiple of the identity"):
        pm.recenter(HPDMatrices(3), low_rank, [0] * 6)
    assert np.isfinite(pm.recenter(HPDMatrices(3), low_rank + np.eye(3) / 10, [0] * 6)).all()

    X = covariances(2)(9, rng)
    target = np.linalg.eigvalsh(X).max() * np.eye(2)
    assert np.isfinite(pm.recenter(pm.bures_wasserstein_space(2), X, [0] * 9, target=target)).all()


def test_a_stored_median_that_lacks_a_factor(wind):
    gappy = wind.assign(to=wind.to.where(wind.mast != 1))
    step = pm.Recenter(SPACE, "mast", nan_policy="partial").fit(gappy)
    with pytest.raises(ValueError, match="group 1 have no stored median"):
        step.transform(wind)
    assert step.partial_fit(wind[wind.mast == 1]).transform(wind).notna().all().all()


def test_a_row_of_lone_values_and_a_label_of_another_type():
    rows = {"v": [1.0, 2, 6], "k": [1, 1, 1]}
    step = pm.Recenter(pm.table_space(v="v"), "k", target={"v": 0}).fit(rows)
    assert_allclose(step.transform({"v": 5, "k": 1})["v"], 3)
    with pytest.warns(UserWarning, match="Group 1 has another type"):
        step.transform(rows | {"k": ["1"] * 3})
