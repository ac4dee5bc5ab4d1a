"""Optimality and invariance on small, tied, collinear and clustered samples."""

import numpy as np
from geomstats.geometry.euclidean import Euclidean
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.stats import ortho_group

from geomstats_prodmed import ProductMedian, ScaledProductManifold

SPACE = ScaledProductManifold([Euclidean(2), Euclidean(1)])
seeds = st.integers(0, 2**32 - 1)


@st.composite
def awkward_rows(draw):
    n, rng = draw(st.integers(1, 25)), np.random.default_rng(draw(seeds))
    noise = 10.0 ** draw(st.integers(-9, -1)) * rng.normal(size=(n, 3))
    line = np.outer(rng.normal(size=n), rng.normal(size=3))
    kinds = {
        "tied": rng.integers(0, 3, size=(n, 3)).astype(float),
        "collinear": line,
        "nearly collinear": line + noise,
        "clustered": rng.normal(size=(3, 3))[rng.integers(0, 3, n)] + noise,
        "heavy-tailed": rng.standard_cauchy(size=(n, 3)),
    }
    return kinds[draw(st.sampled_from(sorted(kinds)))], rng.integers(1, 4, n)


@given(awkward_rows(), st.floats(0.01, 1.99))
def test_zero_is_a_subgradient(data, alpha):
    rows, weights = data
    fitted = ProductMedian(SPACE, alpha).fit(rows, weights=weights)
    offsets = (rows - fitted.estimate_) * np.sqrt([alpha, alpha, 2 - alpha])
    radii = np.linalg.norm(offsets, axis=1)
    away = radii > 0
    pull = np.linalg.norm((weights[away] / radii[away]) @ offsets[away])
    rounding = 1e-15 * np.abs(fitted.estimate_).max() * (weights[away] / radii[away]).sum()
    assert pull <= weights[~away].sum() + 1e-7 * weights.sum() + rounding


@given(awkward_rows(), seeds, st.integers(-100, 100))
def test_the_least_objective_is_equivariant(data, seed, exponent):
    # The minimiser need not be unique here, but the minimum is.
    (rows, weights), scale = data, 10.0**exponent
    moved = np.repeat(rows, weights, axis=0) @ ortho_group.rvs(3, random_state=seed)
    moved = scale * np.random.default_rng(seed).permutation(moved)
    expected = ProductMedian(SPACE).fit(rows, weights=weights).objective_
    found = ProductMedian(SPACE).fit(moved).objective_ / scale
    assert_allclose(found, expected, rtol=1e-11, atol=1e-14 * np.abs(rows).max())
