"""Rotations, axes, hyperbolic space and covariances, on the inputs that break other code."""

import functools
import tracemalloc

import autograd
import dask.array as da
import numpy as np
import pytest
from geomstats.geometry.euclidean import Euclidean
from geomstats.geometry.grassmannian import Grassmannian
from geomstats.geometry.hyperboloid import Hyperboloid
from geomstats.geometry.hypersphere import Hypersphere
from geomstats.geometry.landmarks import Landmarks
from geomstats.geometry.poincare_ball import PoincareBall
from geomstats.geometry.special_orthogonal import SpecialOrthogonal
from geomstats.geometry.symmetric_matrices import SymmetricHollowMatrices
from geomstats.information_geometry.normal import NormalDistributions
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import minimize
from scipy.spatial.transform import Rotation

import geomstats_prodmed as pm
from tests.cases import ESTIMATORS, FERMAT, TRIANGLE, TUNED, case, covariances, first, gap, unit
from tests.test_generic_factors import geodesic_rows

SO3, VECTORS = SpecialOrthogonal(3), SpecialOrthogonal(3, point_type="vector")
METRICS = ["bures-wasserstein", "affine-invariant", "log-euclidean"]
every_estimator = pytest.mark.parametrize("Estimator", [*ESTIMATORS, pm.StreamingMedian])
every_metric = pytest.mark.parametrize("metric", METRICS)


def spd(size, metric):
    return pm.gaussian_space(size, metric=metric).factors[1]


@pytest.mark.parametrize("name", sorted(TUNED.keys() - {"BW14"}))
def test_every_tuned_factor_everywhere(name):
    space, parts = case(f"{name} R2", n=80)
    fitted, lazy = pm.CalibratedMedian(space).fit(parts), [da.from_array(p, 50) for p in parts]
    assert gap(fitted, parts, pm.StreamingMedian(space).fit(parts).estimate_) < 1e-7
    assert gap(fitted, parts, pm.CalibratedMedian(space).fit(lazy).estimate_) < 1e-7
    back = fitted.inverse_transform(fitted.transform(parts))
    assert_allclose(fitted.transform(back), fitted.transform(parts), atol=1e-9)
    theory, resampled = pm.infer(fitted, parts), pm.bootstrap(fitted, parts, n_resamples=50, rng=0)
    assert_allclose(theory.factor_standard_errors, resampled.factor_standard_errors, rtol=0.4)
    assert theory.contains(fitted.estimate_) and str(theory)
    heavy = pm.ProductMedian(space).fit(parts, weights=np.r_[80, np.ones(79)])
    assert heavy.dist([part[:1] for part in parts]) == 0
    with pytest.warns(pm.DegenerateDataWarning, match="constant"):
        constant = pm.CalibratedMedian(space).fit((np.repeat(parts[0][:1], 3, axis=0), TRIANGLE))
    assert_allclose(constant.factor_estimates_[1], FERMAT)


@every_estimator
def test_q_and_minus_q_are_one_rotation(Estimator):
    quaternions = Rotation.from_rotvec(
        np.outer([10, 20, 30, 40, 50], [0, 0, 1]), degrees=True
    ).as_quat()
    quaternions[2:4] *= -1
    turns = Rotation.from_quat(quaternions)
    assert_allclose(Estimator(VECTORS).fit(turns).estimate_, [0, 0, np.pi / 6])
    assert_allclose(Estimator(SO3).fit([*turns]).estimate_, turns[2].as_matrix())
    with pytest.warns(pm.DegenerateDataWarning, match="from_axes.*Rotation"):
        _ = Estimator(Hypersphere(3)).fit(quaternions).estimate_


@every_estimator
def test_strikes_are_axes(Estimator):
    vectors = pm.from_angles([10, 20, 210, 220, 50])
    found = Estimator(Grassmannian(2, 1)).fit(pm.from_axes(vectors)).estimate_
    assert_allclose(pm.to_angles(pm.to_axes(found)), 30)
    with pytest.warns(pm.DegenerateDataWarning, match="opposite clusters"):
        _ = Estimator(Hypersphere(1)).fit(vectors).estimate_


@pytest.mark.parametrize("n", [9, 25, 200])
def test_uniform_directions_seldom_pass_for_axes(n, rng):
    remark = pm.geometry.product.adapt(Hypersphere(1)).remark
    samples = unit(rng.normal(size=(300, n, 2)))
    assert sum(remark(rows, np.ones(n)) is not None for rows in samples) <= 3


@pytest.mark.parametrize("space", [SO3, VECTORS])
def test_a_half_turn(space):
    near = Rotation.from_rotvec(np.pad(0.01 * TRIANGLE, [(0, 0), (0, 1)]))
    half = Rotation.from_rotvec(np.pi * np.array([1, 2, 2]) / 3)
    home = Rotation.from_matrix(pm.ProductMedian(SO3).fit(near).estimate_)
    assert_allclose(home.as_rotvec()[:2], 0.01 * FERMAT, rtol=1e-3)
    assert pm.ProductMedian(space).fit(half * near).dist(half * home) < 1e-9


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("n", [7, 61])
def test_the_global_minimum_of_scattered_rotations_and_axes(n, seed):
    rng = np.random.default_rng(seed)
    for space, size, stretch in [(SO3, 4, 2), (Grassmannian(3, 1), 3, np.sqrt(2))]:
        vectors = unit(rng.normal(size=(n, size)))

        def objective(points, vectors=vectors, stretch=stretch):
            return stretch * np.arccos(np.minimum(np.abs(unit(points) @ vectors.T), 1)).mean(
                axis=-1
            )

        grid = np.vstack([vectors, rng.normal(size=(3000, size))])
        best = minimize(objective, grid[objective(grid).argmin()], method="Nelder-Mead").fun
        rows = Rotation.from_quat(vectors) if size == 4 else pm.from_axes(vectors)
        assert pm.ProductMedian(space).fit(rows).objective_ <= best + 1e-8


@every_estimator
@pytest.mark.parametrize("turn", [0, 1])
@pytest.mark.parametrize("distance", [20, 40, 300])
def test_far_rows_on_the_hyperboloid(Estimator, distance, turn):
    rows = geodesic_rows([distance, distance, -1, 0, 1], turn)
    fitted = Estimator(Hyperboloid(2)).fit(rows)
    assert_allclose(fitted.estimate_, rows[-1])
    assert_allclose(fitted.dist(rows), [distance - 1, distance - 1, 2, 1, 0])


def test_a_median_far_out_on_the_hyperboloid():
    rows = geodesic_rows([-3, 19, 20, 21, 22], 1)
    assert_allclose(
        pm.ProductMedian(Hyperboloid(2)).fit(rows).dist(rows), [23, 1, 0, 1, 2], rtol=1e-6
    )
    with pytest.raises(ValueError, match=r"factor 0 .*so far out"):
        pm.ProductMedian(Hyperboloid(2)).fit(geodesic_rows([39, 40, 41], 1))


@every_estimator
def test_tight_clusters(Estimator):
    found = Estimator(PoincareBall(2)).fit([0.3, 0.4] + 1e-7 * TRIANGLE).estimate_
    assert_allclose((found - [0.3, 0.4]) / 1e-7, FERMAT, atol=1e-6)
    hollow = pm.from_packed(np.pad(5 + 1e-7 * TRIANGLE, [(0, 0), (4, 0)]), "xx yy zz xy xz yz")
    found = Estimator(SymmetricHollowMatrices(3)).fit(hollow).estimate_
    assert_allclose((found[:2, 2] - 5) / 1e-7, FERMAT, atol=1e-6)


@every_estimator
@pytest.mark.parametrize("unit_", [1e-30, 1, 1e5, 1e40])
def test_units_of_normal_laws(Estimator, unit_):
    found = Estimator(NormalDistributions(1)).fit(unit_ * np.array([[2, 1], [4, 1], [3, 2]]))
    assert_allclose(found.estimate_ / unit_, [3, 1.699243], atol=1e-6)


@every_metric
@pytest.mark.parametrize("unit_", [1e-26, 1e30])
def test_units_of_covariances(metric, unit_, rng):
    rows, median = covariances(3)(30, rng), pm.ProductMedian(spd(3, metric))
    assert_allclose(
        median.fit(unit_ * rows).estimate_ / unit_, median.fit(rows).estimate_, rtol=1e-7
    )


@every_estimator
@every_metric
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_a_shared_null_space(Estimator, metric, dtype):
    centring = np.eye(3) - 1 / 3
    rows = np.multiply.outer([1, 4, 25], centring).astype(dtype)
    fitted = Estimator(spd(3, metric)).fit(rows)
    assert_allclose(fitted.estimate_, 4 * centring, rtol=1e-6)
    expected = [1, 0, 3] if metric == METRICS[0] else np.log([4, 1, 25 / 4])
    assert_allclose(fitted.dist(rows), np.sqrt(2) * np.array(expected), atol=1e-6)


@every_metric
@pytest.mark.parametrize(
    "store",
    [
        np.float64,
        np.float32,
        lambda rows: 1e-12 * rows.round(5),
        lambda rows: da.from_array(rows, 25),
    ],
)
def test_fits_and_inference_in_the_range_are_those_of_the_smaller_matrices(metric, store, rng):
    small, basis = covariances(3)(70, rng), np.linalg.qr(rng.normal(size=(5, 3)))[0]
    rows = store(basis @ small @ basis.T)
    size = float(rows[0, 0, 0] / (basis @ small[0] @ basis.T)[0, 0])
    fitted = pm.ProductMedian(spd(5, metric)).fit(rows)
    expected = pm.ProductMedian(spd(3, metric)).fit(size * small)
    assert_allclose(fitted.estimate_, basis @ expected.estimate_ @ basis.T, atol=1e-4 * size)
    results = pm.infer(fitted, rows), pm.infer(expected, size * small)
    assert_allclose(*[one.factor_standard_errors for one in results], rtol=1e-3)
    assert results[0].contains(fitted.estimate_) and fitted.transform(rows).shape == (70, 6)
    with pytest.raises(ValueError, match="row 0 has variance outside the 3 dimensions"):
        fitted.dist(size * np.eye(5))


@every_metric
def test_a_flat_channel_beside_channels_in_other_units(metric, rng):
    small, units = covariances(3)(30, rng), np.array([1e-5, 1e-5, 1e-9])
    small *= np.outer(units, units)
    found = pm.ProductMedian(spd(4, metric)).fit(np.pad(small, [(0, 0), (1, 0), (1, 0)])).estimate_
    assert_allclose(found[1:, 1:], pm.ProductMedian(spd(3, metric)).fit(small).estimate_, rtol=1e-6)


@pytest.mark.parametrize("metric", METRICS[1:])
def test_a_stream_keeps_its_range(metric, rng):
    centring = np.eye(3) - 1 / 3
    stream = pm.StreamingMedian(spd(3, metric)).fit(centring @ covariances(3)(9, rng) @ centring)
    with pytest.raises(ValueError, match="row 1 has variance outside"):
        stream.partial_fit(np.array([centring, np.eye(3)]))
    assert stream.partial_fit(centring).n_samples_ == 10


@every_metric
def test_tensors_that_need_another_step(metric, rng):
    rows = covariances(3)(9, rng)
    with pytest.raises(ValueError, match="from_packed"):
        pm.ProductMedian(spd(3, metric)).fit(pm.to_packed(rows, "lower"))
    rows[4] -= 1.2 * np.linalg.eigvalsh(rows[4])[0] * np.eye(3)
    with pytest.raises(ValueError, match=r"row 4 .*clip the eigenvalues.*drop the row"):
        pm.ProductMedian(spd(3, metric)).fit(rows)


@pytest.mark.parametrize(
    ("space", "rows", "message"),
    [
        (SO3, np.array([np.eye(3), np.diag([1, 1, -1])]), "row 1 is a reflection"),
        (SO3, np.array([np.eye(3), 2 * np.eye(3)]), "row 1 is not a rotation"),
        (SO3, np.eye(4), "Rotation.from_quat"),
        (pm.pose_space(), np.array([np.eye(4)] * 3), "from_poses"),
        (Grassmannian(3, 1), np.ones((5, 3)), "from_axes"),
        (Grassmannian(3, 1), np.array([np.eye(3)]), "row 0 is not the projector"),
        (Hypersphere(3), Rotation.identity(2), "only an SO.3. factor"),
        (PoincareBall(2), np.eye(2), "row 0 .*norms are below 1"),
        (NormalDistributions(1), np.array([[0, 1], [0, 0]]), "row 1 .*must be positive"),
        (SymmetricHollowMatrices(2), np.ones((1, 2, 2)), "row 0 is not a point of SymmetricHollow"),
    ],
)
def test_rows_of_another_kind(space, rows, message):
    with pytest.raises((ValueError, TypeError), match=message):
        pm.ProductMedian(space).fit(rows)


def test_landmarks_are_a_product():
    space, (one, other, line) = case("S2 S2 R1")
    folded = pm.ScaledProductManifold([Landmarks(Hypersphere(2), 2), Euclidean(1)])
    fitted = pm.ProductMedian(folded).fit((np.stack([one, other], axis=1), line))
    assert_allclose(fitted.estimate_, pm.ProductMedian(space).fit((one, other, line)).estimate_)
    assert folded.belongs(fitted.estimate_)


def test_wide_vectors_need_no_square_matrix(rng):
    rows = rng.normal(size=(20, 200_000))
    tracemalloc.start()
    estimate = pm.ProductMedian(pm.euclidean_space(200_000)).fit(rows).estimate_
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert np.linalg.norm(unit(rows - estimate).mean(axis=0)) < 1e-8 and peak < 2**30


def test_poses(rng):
    space, (turns, shifts) = case("SO3 R3")
    poses = pm.to_poses((Rotation.from_matrix(turns), shifts))
    assert_allclose(poses @ [1, 2, 3, 1], np.c_[turns @ [1, 2, 3] + shifts, np.ones(40)])
    fitted = pm.CalibratedMedian(pm.pose_space()).fit(pm.from_poses(poses[:, :3]))
    motion = poses[0]
    moved = pm.CalibratedMedian(pm.pose_space()).fit(pm.from_poses(motion @ poses))
    assert_allclose(
        pm.to_poses(moved.factor_estimates_),
        motion @ pm.to_poses(fitted.factor_estimates_),
        atol=1e-7,
    )
    low, high = pm.infer(fitted, (Rotation.from_matrix(turns), shifts)).interval(first)
    assert low < pm.CalibratedMedian(space).fit((turns, shifts)).estimate_[0] < high
    with pytest.raises(ValueError, match=r"row 0 does not end in .*transpose"):
        pm.from_poses(poses.transpose(0, 2, 1))


def test_packed_orders():
    matrix = [[1, 2, 3], [2, 4, 5], [3, 5, 6]]
    orders = {
        "upper": [1, 2, 3, 4, 5, 6],
        "lower": [1, 2, 4, 3, 5, 6],
        "xx yy zz xy yz xz": [1, 4, 6, 2, 5, 3],
    }
    for order, values in orders.items():
        assert_array_equal(pm.from_packed([[values]], order), [[matrix]])
        assert_array_equal(pm.to_packed(matrix, order), values)
    for order in ("diagonal", "xx yy zz xy yx xz"):
        with pytest.raises(ValueError, match="order must be"):
            pm.from_packed(np.ones(6), order)
    with pytest.raises(ValueError, match="row 1 is not a symmetric"):
        pm.to_packed([np.eye(2), [[1, 1], [0, 1]]], "lower")


def referenced(rng):
    signals = rng.normal(size=(15, 4, 20))
    signals -= signals.mean(axis=1, keepdims=True)
    return signals @ signals.swapaxes(1, 2) / 20


@every_metric
def test_the_gradient_follows_a_null_space_that_turns(metric, rng):
    rows, means, target = referenced(rng), rng.normal(size=(15, 4)), rng.normal(size=20)
    space = pm.gaussian_space(4, metric=metric)
    weights, change = np.r_[0, rng.uniform(1, 2, 14)], rng.normal(size=(4, 4))

    def loss(step):
        mixing = np.eye(4) + step * change
        return pm.product_median(space, (means, mixing @ rows @ mixing.T), weights=weights) @ target

    assert_allclose(autograd.grad(loss)(0.0), (loss(1e-5) - loss(-1e-5)) / 2e-5, rtol=1e-5)


@every_metric
@pytest.mark.parametrize("removed", [0, 2])
def test_axes_in_a_shared_range_do_not_follow_the_rows_order(metric, removed, rng):
    kept = np.linalg.qr(rng.normal(size=(6, 6)))[0][:, removed:]
    projector = kept @ kept.T if removed else np.eye(6) - 1 / 6
    rows = projector @ covariances(6)(40, rng) @ projector
    one, other = (pm.ProductMedian(spd(6, metric)).fit(X) for X in (rows, rows[::-1]))
    assert_allclose(one.transform(rows), other.transform(rows), atol=1e-6)


def test_a_null_space_that_float32_has_blurred(rng):
    signals = (rng.normal(size=(30, 8, 200)) + 100 * rng.normal(size=(8, 1))).astype(np.float32)
    signals -= signals.mean(axis=1, keepdims=True)
    with pytest.warns(pm.DegenerateDataWarning, match="nearly share a null space"):
        pm.ProductMedian(spd(8, "affine-invariant")).fit(np.array([*map(np.cov, signals)]))


def test_the_row_without_the_reference_is_blamed(rng):
    rows = referenced(rng)
    rows[11] = np.eye(4)
    with pytest.raises(ValueError, match="row 11 has full rank"):
        pm.ProductMedian(spd(4, "affine-invariant")).fit(rows)


@pytest.mark.parametrize("method", [pm.infer, functools.partial(pm.bootstrap, rng=0)])
def test_a_rotation_vectors_interval_runs_on_past_a_half_turn(method, rng):
    noise = Rotation.from_rotvec(0.05 * rng.normal(size=(80, 3)))
    rows = Rotation.from_rotvec(np.pi * unit(np.array([1, 0.2, 0]))) * noise
    fitted = pm.ProductMedian(VECTORS).fit(rows)
    wald = pm.infer(fitted, rows).interval(first, method="wald")
    assert_allclose(method(fitted, rows).interval(first), wald, atol=0.2 * np.ptp(wald))


@pytest.mark.parametrize(
    "method", [pm.infer, functools.partial(pm.bootstrap, n_resamples=99, rng=0)]
)
def test_an_axis_keeps_its_sign_in_an_interval(method, rng):
    rows = pm.from_axes([1, -1, 0] + 0.2 * rng.normal(size=(80, 3)))
    fitted = pm.ProductMedian(Grassmannian(3, 1)).fit(rows)
    result, sign = method(fitted, rows), np.sign(pm.to_axes(fitted.estimate_)[0])
    smooth = result.interval(lambda point: sign * np.sqrt(point[0, 0]))
    assert smooth.low < sign * 0.5**0.5 < smooth.high
    assert_allclose(result.interval(lambda point: pm.to_axes(point)[0]), smooth, rtol=1e-6)


def test_rotations_about_one_axis_tie_quietly(rng):
    for _ in range(10):
        yaws = 0.3 * rng.normal(size=(80, 1))
        found = pm.ProductMedian(SO3).fit(Rotation.from_euler("z", yaws)).estimate_
        low, high = np.sort(yaws[:, 0])[39:41]
        assert low - 1e-9 <= Rotation.from_matrix(found).as_rotvec()[2] <= high + 1e-9


def test_rotation_vectors_in_degrees(rng):
    with pytest.warns(pm.DegenerateDataWarning, match="degrees"):
        pm.ProductMedian(VECTORS).fit([10, 20, 30] + 0.1 * rng.normal(size=(9, 3)))


def test_scipys_rotations_join_and_stack(rng):
    turns, shifts = Rotation.from_rotvec(0.2 * rng.normal(size=(9, 3))), rng.normal(size=(9, 3))
    space = pm.pose_space()
    expected = pm.ProductMedian(space).fit(space.embed_to_product((turns, shifts))).estimate_
    assert_allclose(pm.batch_median(space, (turns, shifts)).estimates, expected, atol=1e-7)
