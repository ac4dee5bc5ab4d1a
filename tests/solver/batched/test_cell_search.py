"""Stacks of rows scattered over a sphere, with or without signs, against single fits."""

import numpy as np
import pytest
from geomstats.geometry.euclidean import Euclidean
from geomstats.geometry.grassmannian import Grassmannian
from geomstats.geometry.hypersphere import Hypersphere
from geomstats.geometry.special_orthogonal import SpecialOrthogonal
from numpy.testing import assert_allclose
from scipy.spatial.transform import Rotation

import geomstats_prodmed as pm
from tests.cases import unit


def scattered(signless, n_flat, n_rows, rng, n_values=None, dim=2):
    """Return a space and its rows. With `n_values`, the rows repeat so many directions."""
    vectors = unit(rng.normal([0] * dim + [0.3], size=(n_values or n_rows, dim + 1)))
    if n_values:
        vectors = vectors[rng.integers(n_values, size=n_rows)]
    if not signless:
        factors, parts = [Hypersphere(dim)], [vectors]
    elif dim == 2:
        factors, parts = [Grassmannian(3, 1)], [pm.from_axes(vectors)]
    else:
        factors, parts = [SpecialOrthogonal(3)], [Rotation.from_quat(vectors).as_matrix()]
    if n_flat:
        factors.insert(0, Euclidean(n_flat))
        parts.insert(0, 1e4 + rng.standard_t(3, (n_rows, n_flat)))
    return factors, parts


def check_stack(signless, n_flat, n_values, seed, n_problems=25, n_rows=9, flat_weight=1.0, dim=2):
    """Require that each problem's median is that of the general solver."""
    rng = np.random.default_rng(seed)
    factors, parts = scattered(signless, n_flat, n_rows * n_problems, rng, n_values, dim)
    parts = [part.reshape(n_rows, n_problems, *part.shape[1:]) for part in parts]
    space = pm.ScaledProductManifold(factors, [flat_weight, 2.0][-len(factors) :])
    weights = rng.uniform(0.5, 2, (n_rows, n_problems))
    weights[0, ::3] = 0
    found = pm.batch_median(space, parts, weights=weights)
    for k in range(n_problems):
        single = pm.ProductMedian(space).fit([part[:, k] for part in parts], weights=weights[:, k])
        assert_allclose(found.estimates[k], single.estimate_, rtol=0, atol=1e-5)


@pytest.mark.parametrize("n_flat, n_values", [(0, None), (1, 9), (2, None)])
@pytest.mark.parametrize("signless", [False, True])
def test_scattered_problems_are_solved_together(signless, n_flat, n_values, kernel, looped):
    check_stack(signless, n_flat, n_values, seed=0)
    assert len(looped) <= 3


@pytest.mark.parametrize("signless", [False, True])
def test_three_dimensions_are_solved_together_too(signless, kernel, looped):
    check_stack(signless, 1, None, seed=0, n_problems=12, dim=3)
    assert len(looped) <= 2


@pytest.mark.slow
@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("flat_weight", [1e-4, 0.3, 30])
@pytest.mark.parametrize("signless", [False, True])
def test_scattered_problems_get_the_global_minimum_under_any_weights(signless, flat_weight, dim):
    check_stack(
        signless, 1, None, seed=1, n_problems=100, n_rows=15, flat_weight=flat_weight, dim=dim
    )
