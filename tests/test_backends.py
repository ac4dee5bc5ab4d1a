"""geomstats fixes its backend at import, so each one runs in a process of its own."""

import functools
import importlib.util
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

from tests.backend_probe import GRADIENT_CASES, SMALL_FACTORS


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
        if key != "routes":
            assert_allclose(found[key], expected, rtol=rtol, atol=1e-9, err_msg=key)


@pytest.mark.parametrize("backend", ["numpy", "autograd", "pytorch"])
def test_every_estimator_agrees_by_both_routes(backend):
    assert_allclose(probe(backend)["routes"], probe("numpy")["routes"][[0, 0]], atol=1e-6)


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
