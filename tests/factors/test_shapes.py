"""Kendall's shapes, against geomstats' own maps."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import geomstats_prodmed as pm
from geomstats_prodmed.factors.generic.adapter import GenericAdapter
from geomstats_prodmed.geometry.product import adapt
from tests.cases import kendall_space


def noisy_shapes(rng, shape, noise=0.3):
    rows = rng.normal(size=shape) + noise * rng.normal(size=(20, *shape))
    rows -= rows.mean(axis=1, keepdims=True)
    return rows / np.linalg.norm(rows, axis=(1, 2), keepdims=True)


@pytest.mark.parametrize("shape", [(3, 2), (6, 2), (5, 3), (6, 4)])
def test_the_formulas_give_what_geomstats_maps_give(rng, shape):
    space, rows, weights = kendall_space(*shape), noisy_shapes(rng, shape), rng.random(19)
    found = []
    for adapter in adapt(space), GenericAdapter(space.metric):
        frame, axes = adapter.frame(rows[0]), np.eye(adapter.dim)
        logs = frame.logs(rows[1:], np.empty((adapter.dim, 19)))
        curvature = logs.curvature_matrix(weights), logs.curvature_product(weights, axes[0])
        moved = frame.exp(axes / 5), frame.transport(axes, adapter.frame(rows[1]))
        found.append([frame.to_tangent(axes), logs.coords, *curvature, *moved])
    assert adapt(space).exact
    for ours, theirs in zip(*found, strict=True):
        assert_allclose(ours, theirs, atol=1e-5)


@pytest.mark.parametrize("shape", [(6, 2), (5, 3), (6, 4)])
def test_distances_of_wide_and_mirrored_shapes(rng, shape):
    space, rows = kendall_space(*shape), noisy_shapes(rng, shape, 3)
    rows[1] = rows[0] * np.r_[-1, np.ones(shape[1] - 1)]
    expected = space.metric.dist(rows[1:], rows[0])
    assert_allclose(adapt(space).distances(rows[:1], rows[1:])[0], expected, atol=1e-6)


def test_tiny_differences_keep_their_digits(rng):
    rows = noisy_shapes(rng, (5, 3), 1e-9)
    distances = pm.ProductMedian(kendall_space(5, 3)).fit(rows).dist(rows)
    assert distances.min() > 1e-10 and distances.max() < 1e-8


def test_landmarks_on_a_line_in_space_are_refused():
    rows = np.outer([-2, -1, 1, 2], [1, 0, 0])[None].repeat(3, axis=0) / np.sqrt(10)
    with pytest.raises(ValueError, match="lie on a line"):
        pm.ProductMedian(kendall_space(4, 3)).fit(rows)
