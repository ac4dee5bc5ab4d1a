"""Hard cases on factors other than spheres, flat spaces and Bures-Wasserstein."""

import copy
import pickle
import re

import numpy as np
import pytest
from geomstats.geometry.grassmannian import Grassmannian
from geomstats.geometry.hyperboloid import Hyperboloid
from geomstats.geometry.special_orthogonal import SpecialOrthogonal
from numpy.testing import assert_allclose, assert_array_equal

from benchmarks import manifolds
from geomstats_prodmed import ProductMedian
from tests.cases import geodesic_rows, hyperbolic, kendall_space, planar_rotations, shapes, untuned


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


def test_far_outliers_on_a_generic_hyperboloid(rng):
    rows = np.vstack([geodesic_rows([8] * 20), hyperbolic(51, rng)])
    found = ProductMedian(untuned(Hyperboloid(2))).fit(rows).estimate_
    assert_allclose(found, ProductMedian(Hyperboloid(2)).fit(rows).estimate_, rtol=1e-6)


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
    "DiscreteSurfaces": "requires its exp_solver and log_solver",
    **dict.fromkeys(["Spider", "TreeSpace", "WaldSpace"], "stratified"),
}


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", [n for n in manifolds.SPACES if not any(s in n for s in SLOW)])
@pytest.mark.slow
def test_every_manifold_is_right_or_refused_with_its_reason(name):
    found = manifolds.outcome(name, manifolds.SPREADS["spread"])
    if name in REFUSED:
        assert REFUSED[name] in found
    elif re.search("AffineQuotient|Heisenberg|Bundle|up to", name):
        assert "geomstats lacks one" in found
    else:
        assert found == "right"
        space = pickle.loads(pickle.dumps(ProductMedian(manifolds.SPACES[name]()))).space
        assert type(space.metric) is type(manifolds.SPACES[name]().metric)
