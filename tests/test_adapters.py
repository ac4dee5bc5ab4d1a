"""One contract, run over every kind of factor."""

import numpy as np
import pytest
from geomstats.geometry.hypersphere import Hypersphere, HypersphereMetric
from geomstats.geometry.poincare_ball import PoincareBall
from numpy.testing import assert_allclose

from geomstats_prodmed import ProductMedian, bures_wasserstein_space
from geomstats_prodmed.geometry.adapters.generic import GenericAdapter
from geomstats_prodmed.geometry.product import adapt
from tests.cases import FACTORS, case, covariances, directions


@pytest.fixture(params=[*sorted(FACTORS.keys() - {"BW14"}), "nested"])
def factor(request, rng):
    if request.param == "nested":
        space, parts = case("S2 BW2 R1", n=7)
        space, rows = space.equip_with_metric(alpha=[0.2, 3, 7]), space.embed_to_product(parts)
    else:
        make, draw = FACTORS[request.param]
        space, rows = make(), draw(7, rng)
    adapter = adapt(space)
    return space.metric, adapter, adapter.frame(rows[0]), rows[1:]


def test_logs_and_exp_agree_with_geomstats(factor):
    metric, adapter, frame, rows = factor
    coords, logs = adapter.coords(frame, rows).T, metric.log(rows, frame.point)
    assert_allclose(frame.to_tangent(coords), logs, atol=1e-10)
    assert_allclose(frame.to_coords(logs), coords, atol=1e-10)
    assert_allclose(frame.exp(coords / 2), metric.exp(logs / 2, frame.point), atol=1e-10)
    assert_allclose(adapter.distances(frame.point[None], rows)[0], metric.dist(rows, frame.point))


def test_frames_are_orthonormal(factor):
    metric, adapter, frame, _ = factor
    basis = frame.to_tangent(np.eye(adapter.dim))
    gram = [metric.inner_product(basis, vector, frame.point) for vector in basis]
    assert_allclose(gram, np.eye(adapter.dim), atol=1e-11)


def test_transport_is_geomstats_and_an_isometry(factor):
    metric, adapter, frame, rows = factor
    end, axes = adapter.frame(rows[0]), np.eye(adapter.dim)
    moved = frame.transport(axes, end)
    expected = [
        metric.parallel_transport(vector, frame.point, end_point=end.point)
        for vector in frame.to_tangent(axes)
    ]
    assert_allclose(end.to_tangent(moved), expected, atol=1e-9)
    assert_allclose(moved @ moved.T, axes, atol=1e-4)


def test_hessian_passes_a_taylor_check(factor, rng):
    metric, adapter, frame, rows = factor
    weights, vector = rng.random(len(rows)), rng.normal(size=adapter.dim)
    logs = frame.logs(rows, np.empty((adapter.dim, len(rows))))
    bend = logs.bend_matrix(weights)
    assert_allclose(logs.bend(weights, vector), bend @ vector, rtol=1e-4, atol=1e-9)

    def cost(t):
        point = metric.exp(frame.to_tangent(t * vector[None])[0], frame.point)
        return weights @ metric.squared_norm(metric.log(rows, point), point) / 2

    slope = -vector @ logs.coords @ weights
    curvature = weights.sum() * vector @ vector - vector @ bend @ vector
    errors = [abs(cost(t) - cost(0) - t * slope - t**2 * curvature / 2) for t in (1e-2, 1e-3)]
    # A wrong Hessian would leave a remainder that falls 100-fold, not 1000-fold.
    assert errors[1] < errors[0] / 500 + 1e-12


def test_adjoints_match_finite_differences(factor, rng):
    metric, adapter, frame, rows = factor
    gradients = rng.normal(size=(adapter.dim, len(rows)))
    nudges = metric.log(np.roll(rows, 1, axis=0), rows)
    ahead, behind = (adapter.coords(frame, metric.exp(t * nudges, rows)) for t in (1e-5, -1e-5))
    expected = (gradients * (ahead - behind)).sum() / 2e-5
    assert_allclose((frame.log_adjoint(rows, gradients) * nudges).sum(), expected, rtol=1e-5)
    ambient, coords = rng.normal(size=adapter.shape), rng.normal(size=(1, adapter.dim))
    assert_allclose(
        coords @ frame.tangent_adjoint(ambient), (frame.to_tangent(coords) * ambient).sum()
    )


def test_both_bures_decompositions_agree(rng):
    rows = covariances(4)(20, rng)
    frame = adapt(bures_wasserstein_space(4)).frame(rows[0])
    fast, plain = frame._by_eigh(rows), frame._by_svd(rows)
    assert_allclose(fast[0], plain[0], atol=1e-12)
    assert_allclose(fast[1][:, ::-1], plain[1])


def test_a_subclassed_metric_falls_to_the_generic_adapter(rng):
    class Mine(HypersphereMetric):
        pass

    space, rows = Hypersphere(2).equip_with_metric(Mine), directions(2)(30, rng)
    assert isinstance(adapt(space), GenericAdapter)
    expected = ProductMedian(Hypersphere(2)).fit(rows).estimate_
    assert_allclose(ProductMedian(space).fit(rows).estimate_, expected, atol=1e-8)


def test_transport_without_a_closed_form():
    adapter = adapt(PoincareBall(2))
    here, there = adapter.frame(np.array([0.3, 0.1])), adapter.frame(np.array([0.2, 0.3]))
    towards = adapter.coords(here, there.point[None]).T
    moved = here.transport(np.vstack([towards, np.eye(2)]), there)
    assert_allclose(moved[0], -adapter.coords(there, here.point[None])[:, 0], atol=1e-3)
    assert_allclose(moved[1:] @ moved[1:].T, np.eye(2), atol=1e-3)
