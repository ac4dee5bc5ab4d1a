"""Hard cases on factors other than spheres, flat spaces and Bures-Wasserstein."""

import copy
import pickle
import re

import numpy as np
import pytest
from geomstats.geometry.euclidean import CanonicalEuclideanMetric, Euclidean
from geomstats.geometry.grassmannian import Grassmannian
from geomstats.geometry.hyperboloid import Hyperboloid
from geomstats.geometry.spd_matrices import SPDAffineMetric, SPDLogEuclideanMetric, SPDMatrices
from geomstats.geometry.special_orthogonal import SpecialOrthogonal
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import ortho_group

from benchmarks import manifolds
from geomstats_prodmed import ProductMedian
from tests.cases import (
    TRIANGLE,
    covariances,
    gap,
    hyperbolic,
    kendall_space,
    planar_rotations,
    shapes,
    untuned,
)


@pytest.mark.parametrize("condition", [1e6, 1e9])
def test_affine_invariance_at_a_bad_condition(condition, rng):
    rows, space = covariances(2)(31, rng), SPDMatrices(2)
    squeeze = ortho_group.rvs(2, random_state=0) * [1, condition**-0.5]
    found, back = ProductMedian(space).fit(squeeze @ rows @ squeeze.T), np.linalg.inv(squeeze)
    assert (
        gap(ProductMedian(space).fit(rows), rows, back @ found.estimate_ @ back.T)
        < 1e-13 * condition
    )


@pytest.mark.parametrize("Metric", [SPDAffineMetric, SPDLogEuclideanMetric])
def test_size_one_axes(Metric):
    space = SPDMatrices(1).equip_with_metric(Metric)
    assert_array_equal(ProductMedian(space).fit([1, 4, 25]).estimate_, [[4]])
    assert_allclose(ProductMedian(space).fit([1, 4, 25, 30]).estimate_, [[10]])


@pytest.mark.filterwarnings("ignore:Casting complex values")
@pytest.mark.parametrize(
    ("space", "here", "opposite"),
    [
        (SpecialOrthogonal(3), np.eye(3), np.diag([1.0, -1, -1])),
        (Grassmannian(3, 1), np.diag([1.0, 0, 0]), np.diag([0.0, 1, 0])),
    ],
)
@pytest.mark.parametrize("driven", [copy.deepcopy, lambda space: untuned(copy.deepcopy(space))])
def test_a_row_on_the_cut_locus(space, here, opposite, driven):
    space = driven(space)
    assert_array_equal(
        ProductMedian(space).fit(np.array([opposite, here, here, here])).estimate_, here
    )


def geodesic_rows(times, turn=0.0):
    times = np.array(times, dtype=float)
    return np.column_stack(
        [np.cosh(times), *np.outer([np.cos(turn), np.sin(turn)], np.sinh(times))]
    )


def test_far_outliers_on_a_generic_hyperboloid(rng):
    rows = np.vstack([geodesic_rows([8] * 20), hyperbolic(51, rng)])
    found = ProductMedian(untuned(Hyperboloid(2))).fit(rows).estimate_
    assert_allclose(found, ProductMedian(Hyperboloid(2)).fit(rows).estimate_, rtol=1e-6)


@pytest.mark.parametrize("turn", np.linspace(0, 3, 7))
@pytest.mark.parametrize("distance", [12, 16, 18, 20, 22, 30, 40])
def test_far_rows_give_the_median_or_an_error_however_they_round(distance, turn):
    rows = geodesic_rows([distance, distance, -1, 0, 1], turn)
    try:
        found = ProductMedian(untuned(Hyperboloid(2))).fit(rows).estimate_
    except ValueError as error:
        assert re.search(r"factor 0 .*no accurate log", str(error))
    else:
        assert_allclose(found, rows[-1], rtol=1e-6, atol=1e-6)


class Truncated(CanonicalEuclideanMetric):
    """Its log is 0 beyond a distance, with no sign and whatever the rounding."""

    def log(self, point, base_point):
        logs = point - base_point
        return logs * (np.linalg.norm(logs, axis=-1, keepdims=True) < 10)


class Sheared(CanonicalEuclideanMetric):
    """Its exp undoes its log, but they are not the maps of its inner product."""

    def inner_product(self, tangent_vec_a, tangent_vec_b, base_point=None):
        return (tangent_vec_a * tangent_vec_b).sum(axis=-1) * np.exp(base_point[..., 0] / 50)


@pytest.mark.parametrize(
    ("Metric", "message"),
    [(Truncated, "row 3, .*exp does not undo"), (Sheared, ".*gradient of the distance")],
)
def test_logs_that_are_wrong_are_refused(Metric, message):
    rows = np.vstack([TRIANGLE, [[50, 0]]])
    with pytest.raises(ValueError, match=f"factor 0 .*{message}"):
        ProductMedian(Euclidean(2).equip_with_metric(Metric)).fit(rows)


def test_distances_of_new_rows_are_verified_too():
    fitted = ProductMedian(Euclidean(2).equip_with_metric(Truncated)).fit(TRIANGLE)
    with pytest.raises(ValueError, match=r"row 1, .*no accurate log"):
        fitted.dist(np.array([[0, 0], [50, 0]]))


def test_kendalls_triangles():
    space = kendall_space(3)
    rows = space.projection(np.array([[[0.0, 0], [2, 0], [1, h]] for h in (1, 2, 3)]))
    assert_array_equal(ProductMedian(space).fit(rows).estimate_, rows[1])
    assert ProductMedian(space).fit(rows).transform(rows).shape == (3, 2)


def test_shapes_do_not_depend_on_how_the_rows_are_turned(rng):
    space, rows = kendall_space(4), shapes(40, rng)
    fits = [ProductMedian(space).fit(X) for X in (rows, rows @ planar_rotations(40, rng))]
    assert fits[0].dist(fits[1].estimate_) < 1e-8


# Geomstats solves for these spaces' logs numerically, which takes minutes.
SLOW = ("Beta", "Gamma", "Dirichlet", "InvariantPositive", "LieCholesky", "reparametrisation")
REFUSED = {
    "Hypersphere, intrinsic": "intrinsic=True",
    "HilbertSphere": "exp does not undo",
    "RankKPSDMatrices": "exp does not undo",
    "Minkowski": "indefinite",
    **dict.fromkeys(["Spider", "TreeSpace", "WaldSpace"], "stratified"),
}


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", [n for n in manifolds.SPACES if not any(s in n for s in SLOW)])
def test_every_manifold_is_right_or_refused_with_its_reason(name):
    found = manifolds.outcome(name, manifolds.SPREADS["spread"])
    if name in REFUSED:
        assert REFUSED[name] in found
    elif re.search("Complex|Hermitian|HPD|Siegel", name):
        assert "no median on complex ones" in found
    elif re.search("AffineQuotient|Heisenberg|Surfaces|Bundle|up to", name):
        assert "geomstats lacks one" in found
    else:
        assert found == "right"
        space = pickle.loads(pickle.dumps(ProductMedian(manifolds.SPACES[name]()))).space
        assert type(space.metric) is type(manifolds.SPACES[name]().metric)
