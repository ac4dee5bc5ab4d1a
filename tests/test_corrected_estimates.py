"""Inputs on which an estimate once broke a law. `tests/laws` tries the laws on random inputs."""

import dask.array as da
import numpy as np
import pytest
import xarray as xr
from geomstats.geometry.euclidean import Euclidean
from geomstats.geometry.siegel import Siegel
from numpy.testing import assert_allclose
from scipy.spatial.transform import Rotation

import geomstats_prodmed as pm
from tests.cases import contractions, kendall_space, shapes

PAIR = pm.table_space(x="x", y="y")


@pytest.fixture
def turned_shapes(rng):
    """Return 12 triangles, followed by their negatives, which are the same shapes."""
    space = kendall_space(3)
    triangles = space.projection([[0, 0], [2, 0], [1, 3]] + 0.2 * rng.normal(size=(12, 3, 2)))
    return space, np.concatenate([triangles, -triangles]), np.arange(24) // 12


def test_shapes_that_are_only_turned_do_not_differ(turned_shapes):
    space, rows, by = turned_shapes
    result = pm.compare(pm.ProductMedian(space), rows, by, serial=False, n_resamples=19, rng=0)
    differences = result.differences()
    assert_allclose(differences.estimate, 0, atol=1e-6)
    assert (differences.low < 0).all() and (differences.high > 0).all()
    for frame in result.to_frame(), pm.GroupMedians(space).fit(rows, by).to_frame():
        assert_allclose(frame.iloc[0], frame.iloc[1], atol=1e-6)


@pytest.mark.parametrize("lazy", [False, True])
def test_a_stack_of_shapes_is_aligned(turned_shapes, lazy):
    space, rows, _ = turned_shapes
    stack = rows.reshape(2, 12, 3, 2)
    found = pm.batch_median(space, da.from_array(stack, (1, 12, 3, 2)) if lazy else stack, axis=1)
    assert_allclose(*np.asarray(found.estimates), atol=1e-6)


def test_a_comparison_of_shapes_shows_which_landmark_moved(rng):
    space, by = kendall_space(4), np.arange(60) % 2
    corners = np.array([[0, 0], [2, 0], [2, 1], [0, 2]]) + 0.02 * rng.normal(size=(60, 4, 2))
    corners[by == 1, 2, 1] += 0.4
    turns = np.linalg.qr(shapes(60, rng)[:, :2])[0]
    rows = space.projection(corners) @ (turns * np.linalg.det(turns)[:, None, None] ** [1, 0])
    medians = pm.GroupMedians(space).fit(rows, by).estimates_
    assert np.linalg.norm(medians[1] - medians[0], axis=1).argmax() == 2


@pytest.mark.parametrize("numba", "01")
@pytest.mark.parametrize("window", [4, 5, 6, 11])
def test_moving_windows_follow_a_turn_of_the_axes(window, numba, rng, monkeypatch):
    monkeypatch.setenv("PRODMED_NUMBA", numba)
    rows, turn = rng.normal(size=(3000, 2)), np.array([[1, 1], [-1, 1]]) / np.sqrt(2)
    plain, turned = (
        pm.rolling_median(Euclidean(2), own, window, degree=1).estimates
        for own in (rows, rows @ turn)
    )
    assert_allclose(turned, plain @ turn, atol=1e-6)


@pytest.mark.parametrize("window", [5, 6])
@pytest.mark.parametrize("rate", [1, 0.1, 1e-7 / 3])
def test_a_factor_that_moves_exactly_does_not_move_the_other(rate, window, rng):
    rows = {"x": rng.normal(size=300), "y": rate * np.arange(300)}
    with pytest.warns(pm.DegenerateDataWarning, match="lie on the curve"):
        found = pm.rolling_median(PAIR, rows, window, degree=1).to_frame()
    alone = pm.rolling_median(pm.table_space(x="x"), rows, window, degree=1).to_frame()
    assert_allclose(found.x, alone.x, atol=1e-7)
    assert_allclose(found.y[window:], rows["y"][window:])


def gappy(rng, n=300):
    rows = {"x": rng.exponential(size=n), "y": rng.normal(size=n), "g": np.arange(n) % 3}
    rows["x"] += 5 * rows["g"] ** 2
    rows["y"] += rows["x"] / 10
    rows["x"][rng.random(n) < 0.3] = rows["y"][::7] = np.nan
    return rows


def test_the_default_target_is_the_pooled_median(rng):
    rows = gappy(rng)
    pooled = pm.CalibratedMedian(PAIR, nan_policy="partial").fit(rows).to_dict()
    found, expected = (
        pm.recenter(PAIR, rows, "g", target=own, nan_policy="partial") for own in (None, pooled)
    )
    assert_allclose(found["x"], expected["x"], atol=1e-7)


def test_the_automatic_cutoff_ignores_a_columns_sign(rng):
    rows = {"x": rng.normal(size=300), "y": rng.normal(size=300)}
    rows["y"] += 3 * rows["x"]
    rows["x"][::3] = rows["y"][1::7] = np.nan
    envelope = pm.MedianEnvelope(PAIR, contamination="auto", nan_policy="partial")
    offsets = [envelope.fit(rows | {"y": sign * rows["y"]}).offset_ for sign in (1, -1)]
    assert offsets[0] == pytest.approx(offsets[1])


def test_a_dataset_of_quaternions_alone(rng):
    quaternions = Rotation.from_rotvec(0.1 * rng.normal(size=(35, 3))).as_quat().reshape(7, 5, 4)
    data = xr.Dataset({k: (("time", "y"), quaternions[..., i]) for i, k in enumerate("abcd")})
    space = pm.table_space(turn=pm.Quaternion(x="a", y="b", z="c", w="d"))
    found = pm.batch_median(space, data.rename(y="row"), axis="time").to_xarray()
    expected = pm.ProductMedian(space).fit(dict(zip("abcd", quaternions[:, 3].T, strict=True)))
    assert found.a[3] == pytest.approx(expected.to_dict()["a"])


@pytest.mark.parametrize(
    "call",
    [
        lambda rows, **options: pm.GroupMedians(PAIR, **options).fit(rows, "g"),
        lambda rows, **options: pm.NearestMedian(PAIR, 1.0, **options).fit(rows, "g"),
        lambda rows, **options: pm.recenter(PAIR, rows, "g", **options),
    ],
)
def test_a_factor_that_no_row_has(call, rng):
    with pytest.raises(ValueError, match="No row has y"):
        call(gappy(rng) | {"y": np.full(300, np.nan)}, nan_policy="partial")


def test_a_symmetric_siegel_disk(rng):
    space, rows = Siegel(2, symmetric=True), contractions(2, 2)(9, rng)
    with pytest.raises(ValueError, match="row 0 is not a symmetric matrix"):
        pm.ProductMedian(space).fit(rows)
    assert space.belongs(pm.ProductMedian(space).fit((rows + rows.swapaxes(1, 2)) / 2).estimate_)
