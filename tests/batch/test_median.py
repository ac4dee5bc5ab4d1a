"""Many medians at once, against the loop over single fits, with and without numba."""

import pickle
import sys
import warnings

import dask
import dask.array as da
import joblib
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from distributed import Client, LocalCluster
from geomstats.geometry.euclidean import Euclidean
from geomstats.geometry.special_orthogonal import SpecialOrthogonal
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.transform import Rotation

import geomstats_prodmed as pm
from geomstats_prodmed.geometry.product import Product
from geomstats_prodmed.solver.batched import compiling
from tests.cases import FERMAT, TRIANGLE, case, gap, unit
from tests.solver.test_median import SPACE, awkward_rows
from tests.test_hard_cases import ONE_FACTOR

PLANE = Euclidean(2)
ESTIMATORS = {
    None: pm.ProductMedian,
    "calibrated": pm.CalibratedMedian,
    "balanced": pm.BalancedMedian,
}
VECTORISED = [
    "R3",
    "R1",
    "R2 R1",
    "S2 R1",
    "S1",
    "S1 R2",
    "SO3 R3",
    "SO3-vectors",
    "SO2",
    "cube R1",
    "axes3",
    "BW3",
    "R2 BW2",
    "AI3 R1",
    "LE3",
    "skew R1",
]


def stack(names, n, size, seed=0):
    space, parts = case(names, n=n * size, seed=seed)
    return space, tuple(part.reshape(n, size, *part.shape[1:]) for part in parts)


@pytest.mark.filterwarnings("ignore::geomstats_prodmed.DegenerateDataWarning")
@given(
    st.lists(awkward_rows(), min_size=1, max_size=4),
    st.sampled_from([1, 1e-30, 1e60]),
    st.sampled_from([0.3, (1, 1e-12), "calibrated"]),
)
def test_it_is_the_loop_on_awkward_rows(kernel, problems_, scale, alpha):
    rows, weights = np.full((25, len(problems_), 3), np.nan), np.ones((25, len(problems_)))
    for k, (own, counts) in enumerate(problems_):
        rows[: len(own), k], weights[: len(own), k] = scale * own, counts
    result = pm.batch_median(SPACE, rows, alpha, weights, nan_policy="omit")
    for k, (own, counts) in enumerate(problems_):
        median = (
            pm.CalibratedMedian(SPACE) if alpha == "calibrated" else pm.ProductMedian(SPACE, alpha)
        )
        expected = median.set_params(tol=1e-12).fit(scale * own, weights=counts)
        assert result.converged[k] and result.n_samples[k] == len(own)
        # Where minimisers nearly tie, both ways stop within rounding of the least objective.
        found = np.average(expected.dist(scale * own), weights=counts), result.estimates[k]
        lengths = np.sqrt((scale * own - found[1]) ** 2 @ expected.factor_weights_[[0, 0, 1]])
        assert_allclose(
            np.average(lengths, weights=counts), found[0], rtol=1e-11, atol=1e-15 * scale
        )
        assert_allclose(result.factor_weights[k], expected.factor_weights_, rtol=1e-5)


@pytest.mark.parametrize("name", ONE_FACTOR)
def test_known_medians(kernel, name):
    space, rows, weights, expected, tolerance = ONE_FACTOR[name]
    found = pm.batch_median(
        space, np.array([rows] * 2, dtype=float), weights=weights, axis=1
    ).estimates
    assert_allclose(found, [expected] * 2, rtol=0, atol=tolerance * np.abs(expected).max())


@pytest.mark.parametrize("alpha", [None, "calibrated"])
@pytest.mark.parametrize("names", VECTORISED)
def test_vectorised_factors(kernel, looped, names, alpha, rng):
    (space, parts), weights = stack(names, 12, 16), rng.integers(0, 4, (12, 16))
    weights[0, :3] = 40
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pm.DegenerateDataWarning)
        result = pm.batch_median(space, parts, alpha, weights)
        fits = [
            ESTIMATORS[alpha](space, tol=1e-12).fit([p[:, k] for p in parts], weights=weights[:, k])
            for k in range(16)
        ]
    # Three problems have a radial scale of 0. On a compact factor, five more have a row so far
    # away that only the general solver's search can rule out another minimum.
    compact = any(a.convex_radius < np.inf for a in Product.of(space).adapters)
    assert len(looped) <= 3 + 5 * compact and result.converged.all()
    for k, fitted in enumerate(fits):
        assert gap(fitted, [p[:, k] for p in parts], result.estimates[k]) < 3e-8
        assert_allclose(result.factor_weights[k], fitted.factor_weights_, rtol=1e-6)
    assert_array_equal(result.estimates[:3], [fitted.estimate_ for fitted in fits[:3]])


@pytest.mark.filterwarnings("ignore::geomstats_prodmed.DegenerateDataWarning")
@pytest.mark.parametrize("noise", [0.3, 0.6, 1.5])
@pytest.mark.parametrize("dim", [1, 2])
def test_scattered_directions_get_the_global_minimum(dim, noise, rng):
    rows = unit(np.eye(dim + 1)[0] + noise * rng.normal(size=(7, 60, dim + 1)))
    space = case(f"S{dim}")[0].factors[0]
    expected = [pm.ProductMedian(space).fit(rows[:, k]).estimate_ for k in range(60)]
    assert_allclose(pm.batch_median(space, rows).estimates, expected, atol=1e-7)


@pytest.mark.parametrize(("n", "dim"), [(40, 16), (40, 30), (9, 300)])
def test_many_dimensions(kernel, looped, n, dim, rng):
    rows = rng.normal(size=(n, 5, dim))
    scores = unit(rows - pm.batch_median(pm.euclidean_space(dim), rows).estimates).mean(axis=0)
    assert np.linalg.norm(scores, axis=1).max() < 1e-8 and not looped


def test_a_shared_null_space():
    centring = np.eye(3) - 1 / 3
    space = pm.gaussian_space(3, metric="affine-invariant").factors[1]
    found = pm.batch_median(space, np.multiply.outer([[1, 2], [4, 3], [25, 9]], centring)).estimates
    assert_allclose(found, np.multiply.outer([4, 3], centring))


def test_axes_types_masks_and_threads(kernel, rng, capsys, monkeypatch):
    monkeypatch.setattr("geomstats_prodmed.batch.driver.BLOCK_FLOATS", 100)
    counts = rng.integers(1, 1000, (3, 7, 4, 2)).astype(np.uint16)
    counts[0, :, 0], counts[1, 2, :, 1] = 0, 0
    masked, original = np.ma.masked_equal(counts, 0), counts.copy()
    result = pm.batch_median(PLANE, masked, axis=-2, nan_policy="omit", n_jobs=2, progress=True)
    assert "12/12" in capsys.readouterr().err
    assert np.isnan(result.estimates[0, 0]).all() and not result.converged[0, 0]
    assert result.n_samples.tolist() == [[0, 7, 7, 7], [6] * 4, [7] * 4]
    assert_allclose(
        result.estimates[1, 3],
        pm.ProductMedian(PLANE).fit(np.delete(counts[1, :, 3], 2, 0)).estimate_,
    )
    assert_array_equal(pickle.loads(pickle.dumps(result)).estimates, result.estimates)
    assert_array_equal(counts, original)
    assert_allclose(pm.batch_median(PLANE, TRIANGLE).estimates, FERMAT)
    assert_array_equal(
        pm.batch_median(Euclidean(1), counts, axis=1).estimates[..., 0], np.median(counts, axis=1)
    )


def test_named_factors_and_columns(rng):
    columns = {"hour": rng.normal(24, 2, (9, 5)) % 24, "level": rng.normal(size=(9, 5))}
    space = pm.table_space(time=pm.Angle("hour", period=24), level="level")
    expected = pm.CalibratedMedian(space).fit(
        {name: values[:, 4] for name, values in columns.items()}
    )
    by_factor = {"level": columns["level"], "time": pm.from_angles(columns["hour"], period=24)}
    for X in (columns, by_factor):
        assert_allclose(
            pm.batch_median(space, X, "calibrated").estimates[4], expected.estimate_, atol=1e-7
        )


def test_errors_and_warnings_name_the_problem():
    space, (sphere, line) = stack("S2 R1", 9, 6)
    sphere, line = sphere.reshape(9, 2, 3, 3), line.reshape(9, 2, 3)
    spoilt, gappy, weights = sphere.copy(), line.copy(), np.ones((9, 2, 3))
    spoilt[4, 1, 2], gappy[5, 0, 1], weights[6, 1, 0] = 2, np.nan, -1
    refused = {
        r"Problem \(1, 2\).*factor 0 .*row 4 is not a unit": ((spoilt, line), None),
        r"Problem \(0, 1\).*factor 1 .*row 5 has a missing.*nan_policy": ((sphere, gappy), None),
        r"Problem \(1, 0\).*weight of row 6": ((sphere, line), weights),
        "leading axes": ((sphere, line[1:]), None),
        r"Pass shape \(9,\)": ((sphere, line), np.ones(8)),
    }
    for message, (X, given_) in refused.items():
        with pytest.raises(ValueError, match=message):
            pm.batch_median(space, X, weights=given_)
    with pytest.raises(ValueError, match=r"Problem \(1, 2\).*row 4"):
        pm.batch_median(space, (da.from_array(spoilt, (3, 1, 2, 3)), line)).estimates.compute()
    line[:, 1, 1:] = 7
    with pytest.warns(
        pm.DegenerateDataWarning, match=r"In 2 of 6 problems, first in \(1, 1\).*constant"
    ):
        pm.batch_median(space, (sphere, line), "calibrated")


def test_xarray_keeps_its_coordinates_and_stays_lazy(rng):
    values, weights = rng.normal(size=(4, 9, 5, 2)).astype(np.float32), rng.random((9, 4))
    coords = {"y": np.arange(4) * 30, "band": ["red", "nir"], "time": np.arange(9)}
    cube = xr.DataArray(values, coords, ["y", "time", "x", "band"], attrs={"crs": "EPSG:3577"})
    expected = pm.batch_median(PLANE, values, weights=weights.T[:, :, None], axis=1)
    with dask.config.set(scheduler=lambda *args, **kwargs: pytest.fail("It was computed.")):
        lazy = pm.batch_median(
            PLANE,
            cube.chunk(time=2, y=3),
            weights=xr.DataArray(weights, dims=["time", "y"]),
            axis="time",
        )
    assert lazy.estimates.dims == ("y", "x", "band") and lazy.estimates.attrs == cube.attrs
    assert_array_equal(lazy.n_samples.y, cube.y)
    assert_allclose(lazy.estimates.sel(band="nir"), expected.estimates[..., 1], atol=1e-8)
    space = pm.ScaledProductManifold({"red": Euclidean(1), "nir": Euclidean(1)})
    by_factor = pm.batch_median(space, cube.to_dataset("band"), axis="time")
    assert (
        by_factor.factor_estimates[1].dims == ("y", "x")
        and by_factor.factor_weights.dims[-1] == "factor"
    )
    assert_allclose(
        by_factor.factor_estimates[1],
        pm.batch_median(PLANE, values, axis=1).estimates[..., 1],
        atol=1e-7,
    )


@pytest.mark.slow
def test_a_stack_larger_than_the_workers_memory():
    # 0.72 GB, on two workers of 0.35 GB. Every pixel is a shifted copy of one problem.
    rows = np.random.default_rng(0).normal(size=(30, 1, 1, 6))
    shifts = da.arange(500_000.0, chunks=5000).reshape(1000, 500, 1)
    options = {"n_workers": 2, "threads_per_worker": 1, "dashboard_address": "127.0.0.1:0"}
    errors = pm.batch_median(Euclidean(6), rows + shifts).estimates - shifts
    with (
        LocalCluster(
            host="127.0.0.1", memory_limit="350MB", env={"PRODMED_NUMBA": "0"}, **options
        ) as cluster,
        Client(cluster),
    ):
        worst = (
            abs(errors - pm.ProductMedian(Euclidean(6)).fit(rows[:, 0, 0]).estimate_)
            .max()
            .compute()
        )
    assert worst < 1e-7


@pytest.mark.parametrize("names", ["S2 R1", "BW3 R1", "AI3 R2", "SO3 R2", "H2 R1", "R2 R3"])
@pytest.mark.parametrize("copies", [1, 3])
def test_two_points_of_equal_weight_give_their_midpoint(names, copies):
    space, parts = case(names, n=16)
    stack = np.tile(space.embed_to_product(parts).reshape(2, 8, -1), (copies, 1, 1))
    found = pm.batch_median(space, stack).estimates
    for k, point in enumerate(found):
        fitted = pm.ProductMedian(space).fit(stack[:, k])
        halves = fitted.dist(stack[:2, k])
        whole = space.metric.dist(*stack[:2, k].reshape(2, *space.shape))
        assert_allclose(halves, whole / 2, rtol=1e-6)
        assert fitted.dist(point) < 1e-7 * whole


def test_a_lazy_stack_without_problems():
    found = pm.batch_median(PLANE, da.ones((4, 0, 2)))
    assert found.estimates.compute().shape == (0, 2)


@pytest.mark.parametrize("chunks", [None, {"y": 2}])
def test_a_dataset_with_a_variable_for_each_band(chunks, rng):
    stack = rng.normal(size=(9, 4, 3))
    bands = {name: (("time", "y"), stack[..., k]) for k, name in enumerate(["red", "nir", "heat"])}
    data = xr.Dataset(bands, {"y": [10, 20, 30, 40]})
    space = pm.table_space(light=["red", "nir"], heat="heat")
    found = pm.batch_median(space, data.chunk(chunks) if chunks else data, axis="time")
    light, heat = found.factor_estimates
    assert (light.chunks is None) == (chunks is None)
    expected = pm.ProductMedian(Euclidean(3)).fit(stack[:, 1]).estimate_
    assert_allclose([light.sel(y=20, light="nir"), heat.sel(y=20)[0]], expected[1:], atol=1e-7)


def test_a_frame_is_not_read_by_position():
    with pytest.raises(TypeError, match="GroupMedians"):
        pm.batch_median(pm.table_space(a="a", b="b"), pd.DataFrame({"b": [1, 2], "a": [3, 4]}))


@pytest.mark.parametrize("names", ["S2 R1", "R2 R2", "R1 R1", "R2 BW2"])
def test_a_nested_list_for_each_factor_is_read_as_in_a_fit(names):
    space, parts = case(names, n=9)
    nested = [part.tolist() for part in parts]
    expected = pm.ProductMedian(space).fit(nested).estimate_
    assert_allclose(pm.batch_median(space, nested).estimates, expected, atol=1e-7)


def test_nested_lists_keep_their_masks_and_rotations(rng):
    values = np.ma.masked_greater(rng.normal(size=(7, 3, 2)), 1.5)
    space, options = pm.euclidean_space(2), {"nan_policy": "omit"}
    found = pm.batch_median(space, [list(rows) for rows in values], **options)
    assert values.mask.any()
    assert_allclose(found.estimates, pm.batch_median(space, values, **options).estimates)
    turns = [Rotation.from_rotvec(0.1 * rng.normal(size=(4, 3))) for _ in range(7)]
    matrices = np.array([turn.as_matrix() for turn in turns])
    found, expected = (pm.batch_median(SpecialOrthogonal(3), X) for X in (turns, matrices))
    assert_allclose(found.estimates, expected.estimates)


def test_workers_under_the_multiprocessing_backend(rng):
    stack = rng.normal(size=(5, 40, 2))
    with joblib.parallel_config(backend="multiprocessing"):
        found = pm.batch_median(pm.euclidean_space(2), stack, n_jobs=2)
    assert_allclose(found.estimates, pm.batch_median(pm.euclidean_space(2), stack).estimates)


@pytest.mark.parametrize("names", ["R3", "S2 R1", "SO3 R3", "S1", "R2 BW2", "H2 R1"])
def test_spreads_are_median_distances(kernel, names):
    space, parts = stack(names, 10, 5)
    result = pm.batch_median(space, parts, spreads=True)
    for k, median in enumerate(result.factor_estimates[0]):
        distances = space.factors[0].metric.dist(parts[0][:, k], median)
        assert_allclose(result.spreads[k, 0], np.median(distances), rtol=1e-6)
    assert result.spreads.shape == (5, len(parts)) and pm.batch_median(space, parts).spreads is None


@pytest.mark.slow
@pytest.mark.parametrize("dtype", ["i2", "u1", "f4", "f2", ">f8"])
def test_a_stack_is_read_in_its_own_type(kernel, dtype, rng):
    counts = rng.integers(0, 200, (9, 6, 2))
    gaps = np.ma.masked_array(counts.astype(dtype), counts < 20)
    found = pm.batch_median(PLANE, gaps, nan_policy="omit", spreads=True)
    plain = np.where(counts < 20, np.nan, counts)
    for k, median in enumerate(found.estimates):
        fit = pm.ProductMedian(PLANE, nan_policy="omit").fit(plain[:, k])
        assert_allclose(median, fit.estimate_, atol=1e-5)
        assert_allclose(
            found.spreads[k], np.nanmedian(np.linalg.norm(plain[:, k] - median, axis=1))
        )


def test_a_numba_that_cannot_be_imported(monkeypatch):
    monkeypatch.setenv("PRODMED_NUMBA", "1")
    monkeypatch.setitem(sys.modules, "geomstats_prodmed.solver.batched.compiled", None)
    monkeypatch.delattr("geomstats_prodmed.solver.batched.compiled", raising=False)
    monkeypatch.setattr(compiling, "kernels", compiling.kernels.__wrapped__)
    assert compiling.kernels() is None
    assert_allclose(pm.batch_median(PLANE, TRIANGLE[:, None]).estimates, [FERMAT])


def test_rows_that_differ_by_rounding_do_not_hold_a_median(kernel, rng):
    rows = 3 + rng.normal(size=(6, 2000, 2))
    rows[1] = rows[0]
    exact = pm.batch_median(PLANE, rows).estimates
    rows[1] = np.nextafter(rows[0], rng.choice([-9, 9], rows[0].shape))
    # These are the problems in which the pair's two weights only just fail to hold the median.
    near = np.argsort(np.linalg.norm(exact - rows[0], axis=1) + (exact == rows[0]).all(axis=1))[:40]
    assert_allclose(pm.batch_median(PLANE, rows[:, near]).estimates, exact[near], atol=1e-6)
