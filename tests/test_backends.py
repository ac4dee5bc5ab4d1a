"""geomstats fixes its backend at import, so each one runs in a process of its own."""

import functools
import importlib.util
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import autograd
import numpy as np
import pytest
from geomstats.geometry.euclidean import Euclidean
from numpy.testing import assert_allclose

import geomstats_prodmed as pm
from geomstats_prodmed import ScaledProductManifold, product_median
from tests.backend_probe import GRADIENT_CASES, SMALL_FACTORS
from tests.cases import TRIANGLE, case


@functools.cache
def probe(backend):
    if backend == "pytorch" and importlib.util.find_spec("torch") is None:
        if os.environ.get("REQUIRE_ALL_BACKENDS"):
            pytest.fail("PyTorch is not installed, and REQUIRE_ALL_BACKENDS is set.")
        pytest.skip("PyTorch is not installed.")
    with tempfile.TemporaryDirectory() as folder:
        run = subprocess.run(
            [sys.executable, "-m", "tests.backend_probe", f"{folder}/saved.npz"],
            env={**os.environ, "GEOMSTATS_BACKEND": backend},
            cwd=Path(__file__).parents[1],
            capture_output=True,
            text=True,
        )
        assert run.returncode == 0, run.stderr
        return dict(np.load(f"{folder}/saved.npz"))


other_backends = pytest.mark.parametrize("backend", ["autograd", "pytorch"])


@other_backends
def test_the_same_numbers(backend):
    found = probe(backend)
    for key, expected in probe("numpy").items():
        # A pooling layer answers float32 tensors in float32.
        rtol = 1e-6 if key.endswith("function") else 1e-7
        assert_allclose(found[key], expected, rtol=rtol, atol=1e-9, err_msg=key)


@other_backends
@pytest.mark.parametrize("name", [*GRADIENT_CASES, "metric", "space"])
def test_gradients_match_finite_differences(backend, name):
    derivatives, differences = probe(backend)[f"gradient {name}"].T
    assert np.abs(differences).max() > 0.01
    assert_allclose(derivatives, differences, rtol=1e-4, atol=1e-6)


def test_pytorchs_default_type_does_not_matter():
    found = probe("pytorch")
    for name in SMALL_FACTORS:
        assert_allclose(found[f"float32 {name}"], probe("numpy")[name], atol=1e-7, err_msg=name)
    assert_allclose(*found["gradient float32"].T, rtol=1e-4)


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


@pytest.mark.parametrize(
    ("convert", "shape"),
    [
        (lambda x: pm.from_poses(x)[1], (2, 3, 4)),
        (lambda x: pm.from_packed(x, "xx yy xy"), (2, 3)),
        (pm.from_axes, (2, 3)),
    ],
)
def test_converters_keep_a_gradient(convert, shape, rng):
    values, change = rng.normal(size=(2, *shape))

    def loss(x):
        return (convert(x) ** 3).sum()

    expected = (loss(values + 1e-6 * change) - loss(values - 1e-6 * change)) / 2e-6
    assert_allclose(np.vdot(autograd.grad(loss)(values), change), expected, rtol=1e-6)
    if importlib.util.find_spec("torch"):
        tensor = importlib.import_module("torch").tensor(values, requires_grad=True)
        loss(tensor).backward()
        assert_allclose(np.vdot(tensor.grad.numpy(), change), expected, rtol=1e-6)


def test_other_converters_say_that_they_drop_it():
    with pytest.warns(UserWarning, match="records a gradient, which this converter drops"):
        autograd.grad(lambda x: x + pm.from_angles(x)[0])(1.0)
