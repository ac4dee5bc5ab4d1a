import autograd
import autograd.numpy as anp
import numpy as np
import pytest
from geomstats.geometry.euclidean import Euclidean
from numpy.testing import assert_allclose

from geomstats_prodmed import CalibratedMedian, ScaledProductManifold, product_median
from tests.cases import TRIANGLE, case


def test_traced_entries_of_a_sequence():
    space, parts = case("R2 R1")
    whole = autograd.grad(lambda a: product_median(space, parts, a)[0])(np.array([0.5, 1.0]))
    entry = autograd.grad(lambda a: product_median(space, parts, (a, 1.0))[0])(0.5)
    assert_allclose(entry, whole[0])


def test_gradients_that_do_not_exist_are_refused():
    def pooled(rows):
        return product_median(Euclidean(2), rows)[0]

    with pytest.raises(ValueError, match="not unique"):
        autograd.grad(pooled)(TRIANGLE[:2])
    with pytest.raises(NotImplementedError, match="first derivatives"):
        autograd.hessian(pooled)(TRIANGLE)
    factors, parts = case("R2 R1")[0].factors, case("R2 R1")[1]

    def nested(alpha):
        space = ScaledProductManifold([ScaledProductManifold(factors, alpha)])
        return product_median(space, (np.hstack(parts),))[0, 0]

    with pytest.raises(TypeError, match="no gradient in the weights of a nested"):
        autograd.grad(nested)(0.5)


def rules(space):
    return {
        "fixed": np.array([0.6, 2.0])[: len(space.factors)],
        "calibrated": "calibrated",
        "balanced": "balanced",
        "marginal": "marginal",
        "adjusted": CalibratedMedian(space, dimension_adjusted=True),
        "rms": CalibratedMedian(space, scale="rms"),
    }


def stack_of(names, shape):
    space, parts = case(names, n=int(np.prod(shape)))
    return space, tuple(part.reshape(*shape, *part.shape[1:]) for part in parts)


@pytest.mark.parametrize("rule", ["fixed", "calibrated", "balanced", "marginal", "adjusted", "rms"])
@pytest.mark.parametrize("names", ["S2 R2", "S1 R1", "BW2 R1", "R1"])
def test_a_stack_and_its_gradients_match_single_fits_and_differences(names, rule, rng):
    space, parts = stack_of(names, (14, 3))
    alpha, weights = rules(space)[rule], rng.uniform(1, 2, (14, 3))
    weights[3, 1] = 0
    target = rng.normal(size=(3, *space.shape))

    def stacked(arrays):
        medians = product_median(space, arrays[0], alpha, arrays[1], axis=0)
        return anp.sum(target * medians)

    def looped(arrays):
        sets = [([part[:, k] for part in arrays[0]], arrays[1][:, k]) for k in range(3)]
        medians = [product_median(space, tuple(rows), alpha, own) for rows, own in sets]
        return anp.sum(target * anp.array(medians))

    value, (on_parts, on_weights) = autograd.value_and_grad(stacked)((parts, weights))
    expected, by_loop = autograd.value_and_grad(looped)((parts, weights))
    assert_allclose(value, expected, rtol=1e-7)
    for found, other in zip([*on_parts, on_weights], [*by_loop[0], by_loop[1]], strict=True):
        assert_allclose(found, other, atol=1e-6)

    moves = [
        factor.to_tangent(rng.normal(size=part.shape), part)
        for factor, part in zip(space.factors, parts, strict=True)
    ]
    change = rng.normal(size=weights.shape) * (weights > 0)
    ahead, behind = (
        looped(([p + t * m for p, m in zip(parts, moves, strict=True)], weights + t * change))
        for t in (1e-6, -1e-6)
    )
    slope = sum(map(np.vdot, [*on_parts, on_weights], [*moves, change]))
    assert_allclose(slope, (ahead - behind) / 2e-6, rtol=1e-3)


def test_a_stack_sums_the_gradients_of_what_its_sets_share(rng):
    space, parts = stack_of("S2 R2", (2, 4, 3, 2))
    X = np.concatenate(parts, axis=-1)

    def loss(arrays):
        medians = product_median(space, X, arrays[0], arrays[1], axis=(3, 1))
        assert medians.shape == (2, 3, 5)
        return anp.sum(medians**3)

    arrays = np.array(0.7), rng.uniform(1, 2, (2, 4))
    gradients, moves = autograd.grad(loss)(arrays), (1.0, rng.normal(size=(2, 4)))
    for k in range(2):
        ahead, behind = (
            loss([a + t * moves[j] * (j == k) for j, a in enumerate(arrays)]) for t in (1e-6, -1e-6)
        )
        assert_allclose(np.sum(gradients[k] * moves[k]), (ahead - behind) / 2e-6, rtol=1e-4)


def test_padded_sets_and_a_set_without_a_gradient():
    space, (directions, plane) = stack_of("S2 R2", (2, 9))
    weights = np.ones((2, 9))
    weights[0, 6:] = directions[0, 6:] = 0

    def loss(rows):
        return product_median(space, (rows, plane), weights=weights, axis=1)[0, 3]

    def alone(rows):
        return product_median(space, (rows, plane[0, :6]))[3]

    found = autograd.grad(loss)(directions)
    assert_allclose(found[0, :6], autograd.grad(alone)(directions[0, :6]), atol=1e-8)
    assert not found[0, 6:].any() and not found[1].any()
    sets = np.array([[*TRIANGLE, [5, 1]], [[0, 0], [1, 0], [2, 0], [3, 0]]])
    with pytest.raises(ValueError, match=r"problem \[1\].*not unique"):
        autograd.grad(lambda X: anp.sum(product_median(Euclidean(2), X, axis=1)))(sets)


def test_an_empty_batch_has_an_empty_gradient():
    sets = np.zeros((0, 5, 2))
    gradient = autograd.grad(lambda X: anp.sum(product_median(Euclidean(2), X, axis=1)))(sets)
    assert gradient.shape == sets.shape
