"""Complex factors through every call, against geomstats and against their real twins."""

import pickle

import autograd
import dask.array as da
import numpy as np
import pytest
from geomstats.geometry.complex_poincare_disk import ComplexPoincareDisk
from geomstats.geometry.hpd_matrices import (
    HPDBuresWassersteinMetric,
    HPDEuclideanMetric,
    HPDMatrices,
)
from geomstats.geometry.poincare_ball import PoincareBall
from geomstats.geometry.product_hpd_and_siegel_disks import ProductHPDMatricesAndSiegelDisks
from geomstats.geometry.product_positive_reals_and_poincare_disks import (
    ProductPositiveRealsAndComplexPoincareDisks,
)
from geomstats.geometry.siegel import Siegel
from geomstats.geometry.spd_matrices import SPDMatrices
from numpy.testing import assert_allclose, assert_array_equal

import geomstats_prodmed as pm
from tests.cases import COMPLEX, ESTIMATORS, case, contractions, hpd_space, score_residual, spectra

pytestmark = [
    pytest.mark.filterwarnings("error::numpy.exceptions.ComplexWarning"),
    pytest.mark.filterwarnings("ignore::geomstats_prodmed.InferenceWarning"),
]
COHERENT = np.multiply.outer([1, 2, 3], [[1, 0.9j], [-0.9j, 1]])


def radar(name, n, rng):
    if name == "disks":
        parts = [rng.lognormal(size=(n, 1)), *[contractions(1)(n, rng) for _ in range(2)]]
        return ProductPositiveRealsAndComplexPoincareDisks(3), np.stack(parts, axis=1)
    parts = [spectra(2)(n, rng), contractions(2, 2)(n, rng)]
    return ProductHPDMatricesAndSiegelDisks(2, 2), np.stack(parts, axis=1)


@pytest.fixture(params=[*COMPLEX, "disks", "siegels"])
def data(request, rng):
    if request.param not in COMPLEX:
        return radar(request.param, 36, rng)
    space, parts = case(f"{request.param} R1", n=36)
    return space, space.embed_to_product(parts)


@pytest.mark.parametrize("name", COMPLEX)
@pytest.mark.parametrize("Estimator", ESTIMATORS)
def test_geomstats_logs_sum_to_zero_at_the_median(name, Estimator):
    space, parts = case(f"{name} R2")
    fitted = Estimator(space).fit(parts)
    assert [part.dtype for part in fitted.factor_estimates_] == [complex, float]
    assert abs(score_residual(fitted, parts)) < 1e-7
    assert_allclose(
        fitted.dist(parts),
        space.equip_with_metric(alpha=fitted.factor_weights_).metric.dist(
            space.embed_to_product(parts), fitted.estimate_
        ),
        rtol=1e-6,
    )
    assert_allclose(
        fitted.inverse_transform(fitted.transform(parts)), space.embed_to_product(parts)
    )


@pytest.mark.parametrize("name", ["disks", "siegels"])
def test_geomstats_own_products_keep_their_scales(name, rng):
    space, X = radar(name, 30, rng)
    fitted = pm.ProductMedian(space).fit(X)
    logs = [f.metric.log(X[:, j], fitted.estimate_[j]) for j, f in enumerate(space.factors)]
    squares = [
        f.metric.squared_dist(X[:, j], fitted.estimate_[j]) for j, f in enumerate(space.factors)
    ]
    distances = np.sqrt(np.sum(squares, axis=0).real)
    assert_allclose(fitted.dist(X), distances, rtol=1e-7)
    assert_allclose(np.tensordot(logs, 1 / distances, (1, 0)), 0, atol=1e-6)


def test_the_disk_is_half_the_ball(rng):
    X = contractions(1)(60, rng)
    ours, twin = pm.ProductMedian(ComplexPoincareDisk()), pm.ProductMedian(PoincareBall(2))
    found, expected = pm.infer(ours.fit(X), X), pm.infer(twin.fit(X.view(float)), X.view(float))
    assert_allclose(found.to_frame(), expected.to_frame(), rtol=1e-5)
    assert [*found.to_frame().index] == ["factor 0 [0].real", "factor 0 [0].imag"]
    assert found.radii()[0] == pytest.approx(expected.radii()[0] / 2)


def test_cross_spectra_equal_their_real_blocks(rng):
    X = spectra(3)(40, rng)
    blocks = np.block([[X.real, -X.imag], [X.imag, X.real]])
    twin = pm.ProductMedian(SPDMatrices(6)).fit(blocks).estimate_
    found = pm.ProductMedian(HPDMatrices(3)).fit(X).estimate_
    assert_allclose(found, twin[:3, :3] + 1j * twin[3:, :3], atol=1e-6)
    assert_allclose(pm.ProductMedian(HPDMatrices(2)).fit(COHERENT).estimate_, COHERENT[1])
    # A null space that all rows share.
    basis = np.linalg.qr(spectra(4)(1, rng)[0])[0][:, :3]
    wide = pm.ProductMedian(HPDMatrices(4)).fit(basis @ X @ basis.conj().T).estimate_
    assert_allclose(wide, basis @ found @ basis.conj().T, atol=1e-6)


def test_many_medians_equal_single_fits(data):
    space, X = data
    fits = [pm.CalibratedMedian(space).fit(X[k::3]).estimate_ for k in range(3)]
    stack = X.reshape(12, 3, *X.shape[1:])
    for own in stack, da.from_array(stack):
        found = pm.batch_median(space, own, alpha="calibrated")
        assert_allclose(found.estimates, fits, atol=1e-5)
    assert found.to_frame().filter(like=".imag").abs().max(axis=None) > 0 and str(found)
    plain = pm.ProductMedian(space)
    assert_allclose(
        pm.rolling_median(space, X, 7, None, center=True).estimates[10],
        plain.fit(X[7:14]).estimate_,
        atol=1e-5,
    )
    groups = pm.GroupMedians(space, None).fit(X, np.arange(36) % 3)
    assert_allclose(groups.estimates_[1], plain.fit(X[1::3]).estimate_, atol=1e-5)
    cleaned = pm.despike(space, X, 9)
    kept = ~cleaned.outliers.any(axis=1)
    assert kept.sum() > 30
    assert_array_equal(cleaned.estimates[kept], X[kept])


def test_containers_gaps_and_streams(data):
    space, X = data
    fitted = pm.CalibratedMedian(space).fit(X)
    for other in (
        pm.CalibratedMedian(space).fit(da.from_array(X, (12, *X.shape[1:]))),
        pm.StreamingMedian(space, "calibrated").partial_fit(X[:9]).partial_fit(X[9:]),
        pm.CalibratedMedian(space, nan_policy="omit").fit(np.r_[X, np.nan * X[:1]].tolist()),
        pickle.loads(pickle.dumps(fitted)),
    ):
        assert_allclose(other.estimate_, fitted.estimate_, atol=1e-5)
    gappy = X.copy()
    gappy[:6, 0] = np.nan
    own = pm.MarginalMedian(space, nan_policy="partial").fit(gappy).factor_estimates_
    assert_allclose(own[0], pm.MarginalMedian(space).fit(X[6:]).factor_estimates_[0], atol=1e-5)
    windows = pm.rolling_median(
        space, gappy, 7, None, center=True, nan_policy="partial", min_periods=1
    )
    expected = pm.ProductMedian(space).fit(X[17:24]).estimate_
    assert_allclose(windows.estimates[20], expected, atol=1e-5)


@pytest.mark.slow
def test_intervals_paths_and_comparisons(data):
    space, X = data
    fitted, by = pm.CalibratedMedian(space).fit(X), np.arange(36) % 2
    widths = []
    for result in pm.infer(fitted, X), pm.bootstrap(fitted, X, n_resamples=99, rng=0):
        frame = pickle.loads(pickle.dumps(result)).to_frame().to_numpy()
        assert result.contains(fitted.estimate_) and str(result)
        assert (frame[:, -2] <= frame[:, 0]).all() and (frame[:, 0] <= frame[:, -1]).all()
        widths.append(np.sum(frame[:, -1] - frame[:, -2]))
    assert widths[0] == pytest.approx(widths[1], rel=0.3)
    path = pm.MedianPath(space, [0.999, 1, 1.001]).fit(X)
    assert_allclose(
        path.derivatives_[1], (path.estimates_[2] - path.estimates_[0]) / 0.002, atol=1e-3
    )
    low, high = pm.infer(path, X).band(name := path.to_frame().columns[1], rng=0)
    assert (low <= path.to_frame()[name]).all() and (path.to_frame()[name] <= high).all()
    # Conjugates have the same real parts.
    mirrored = np.r_[X, X.conj()]
    for paired in None, np.tile(np.arange(36), 2):
        found = pm.compare(fitted, mirrored, np.sort(np.r_[by, by]), paired=paired, rng=0)
        assert found.pvalue < 0.05 and str(found)
    assert len(pm.compare(fitted, X, by, rng=0).differences()) == len(frame)


def test_regression_and_learners(data, rng):
    space, X = data
    x, ends = np.arange(36) % 2, pm.GroupMedians(space, None).fit(X, np.arange(36) % 2)
    fitted = pm.MedianRegression(space, alpha=None).fit(x, X)
    assert_allclose(fitted.predict([0, 1]), ends.estimates_, atol=1e-4)
    assert 0 < pm.infer(fitted, x, y=X).pvalues["x0"] <= 1 and str(pm.infer(fitted, x, y=X))
    rows, labels = np.r_[X, X.conj()], np.arange(72) // 36
    assert pm.NearestMedian(space).fit(rows, labels).score(rows, labels) > 0.6
    clusters = pm.KMedians(space, 2, random_state=0).fit(rows)
    assert_array_equal(clusters.predict(clusters.cluster_centers_), [0, 1])
    for shape in "ball", "ellipse":
        assert (pm.MedianEnvelope(space, shape=shape).fit(rows).predict(X) > 0).mean() > 0.75
    assert pm.plot.distances(median := pm.CalibratedMedian(space).fit(X), X).has_data()
    assert pm.plot.region(median, X, factor=0).has_data()


def test_gradients(data, rng):
    space, X = data
    other, pull = np.roll(X, 1, axis=0) - X, rng.normal(size=space.shape) * (1 + 2j)

    def loss(step):
        return autograd.numpy.real((pm.product_median(space, X + step * other) * pull).sum())

    assert autograd.grad(loss)(0.1) == pytest.approx((loss(0.1001) - loss(0.0999)) / 2e-4, rel=1e-4)


@pytest.mark.parametrize(
    ("space", "rows", "message"),
    [
        (HPDMatrices(2), COHERENT * [[[1]], [[1j]], [[1]]], "row 1 is not a Hermitian matrix"),
        (HPDMatrices(2), COHERENT - np.eye(2) / 5, "row 0 has a negative eigenvalue"),
        (SPDMatrices(2), COHERENT, "row 0 has an imaginary part.*HPDMatrices"),
        (pm.euclidean_space(1), np.array([1, 2, 3j]), "row 2 has an imaginary part"),
        (ComplexPoincareDisk(), np.array([0, 0.8 + 0.8j]), "row 1 is not inside the unit disk"),
        (Siegel(2), COHERENT / 4, "row 2 is not inside the unit disk.*Shrink"),
        (
            ComplexPoincareDisk(),
            np.array([0, complex(0, np.inf)]),
            "row 1 has a missing or infinite",
        ),
        (
            ProductPositiveRealsAndComplexPoincareDisks(2),
            np.array([[[1], [0]], [[1 + 1j], [0]]]),
            "factor 0.*row 1 has an imaginary part",
        ),
    ],
)
def test_bad_rows(space, rows, message, monkeypatch):
    monkeypatch.setenv("PRODMED_NUMBA", "1")
    with pytest.raises(ValueError, match=message):
        pm.ProductMedian(space).fit(rows)
    with pytest.raises(ValueError, match=message):
        pm.batch_median(space, rows.reshape(len(rows), 1, *space.shape))


def test_what_cannot_be_complex():
    with pytest.raises(TypeError, match="no median under HPDEuclideanMetric"):
        pm.ProductMedian(hpd_space(2, HPDEuclideanMetric)()).fit(COHERENT)
    with pytest.raises(TypeError, match="weights must hold real numbers"):
        pm.ProductMedian(HPDMatrices(2)).fit(COHERENT, weights=[1, 1j, 1])
    with pytest.raises(TypeError, match="column 'v' must hold real numbers"):
        pm.ProductMedian(pm.table_space(v="v")).fit({"v": np.array([1j, 2])})


def test_covariances_of_size_one_have_no_curvature():
    space = pm.ScaledProductManifold(
        [hpd_space(1, HPDBuresWassersteinMetric)(), pm.euclidean_space(1)]
    )
    point = space.embed_to_product([np.array([[2 + 0j]]), np.array([1.0])])
    assert space.metric.curvature_bound(point) == 0
