"""The kernels certify only global minima, and keep their own cache in order."""

import itertools
import os
import subprocess
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.transform import Rotation

import geomstats_prodmed as pm
from geomstats_prodmed.solver.batched import compiled

WIND = pm.table_space(heading=pm.Angle("a"), speed="v")


def test_a_local_minimum_in_every_order(kernel):
    rows = [(21, 1.1)] * 3 + [(146, -1)] * 2 + [(207, 0), (234, -1.9)]
    a, v = np.array([*{*itertools.permutations(rows)}]).T
    found = pm.batch_median(WIND, {"a": a, "v": v}).to_frame()
    assert_allclose(found, [[140.826, -0.716346]] * 420, rtol=1e-5)


@pytest.mark.parametrize("gaps", [0, 0.2])
@pytest.mark.parametrize(
    ("n", "spread", "step"), [(4, 90, 0), (7, 100, 20), (21, 60, 10), (21, 500, 0)]
)
def test_bearings_against_a_grid(kernel, rng, searched, n, spread, step, gaps):
    size = 120
    a, v = (
        rng.normal(0, spread, (size, n)),
        rng.normal(0, 1, (size, n)) * rng.lognormal(size=(size, 1)),
    )
    a, weights = step * np.round(a / step) if step else a, rng.lognormal(size=(size, n))
    a[:, 1:][rng.random((size, n - 1)) < gaps] = np.nan
    fitted = pm.GroupMedians(WIND, 1.0, nan_policy="partial").fit(
        {"a": a.ravel(), "v": v.ravel()}, np.arange(size).repeat(n), weights.ravel()
    )

    def squares(angles):
        turns = np.radians((a[:, None] - angles[:, :, None] + 180) % 360 - 180)
        return np.nan_to_num(turns, nan=fitted.absent_scales_[0]) ** 2

    def radii(squares, speeds):
        return np.sqrt(squares + (v[:, None] - speeds[:, :, None]) ** 2)

    # Every bearing of a grid and of the rows, each with its best speed.
    across = squares(np.hstack([np.tile(np.arange(0, 360, 3.0), (size, 1)), np.nan_to_num(a)]))
    speeds = np.hstack([np.zeros((size, 120)), v])
    for _ in range(30):
        pulls = weights[:, None] / (radii(across, speeds) + 1e-12)
        speeds = (pulls * v[:, None]).sum(axis=2) / pulls.sum(axis=2)
    least = (radii(across, speeds) * weights[:, None]).sum(axis=2).min(axis=1)
    frame = fitted.to_frame()
    ours = (radii(squares(frame[["a"]].to_numpy()), frame[["v"]].to_numpy())[:, 0] * weights).sum(
        axis=1
    )
    assert (ours <= least * (1 + 1e-9)).all() and len(searched) < size / 10


@pytest.mark.parametrize(
    ("symmetry", "near", "far"),
    [("O", 6, 3), ("O", 11, 10), ("O", 9, 1), ("D6", 5, 4), ("C1", 6, 3)],
)
def test_grains_against_many_descents(kernel, rng, searched, symmetry, near, far):
    size, n, group = 100, near + far, Rotation.create_group(symmetry)
    grains = Rotation.random(2 * size, random_state=rng)[
        (2 * np.arange(size)[:, None] + (np.arange(n) >= near)).ravel()
    ]
    rows = grains * Rotation.from_rotvec(rng.normal(0, 0.015, (size * n, 3)))
    space = pm.rotation_space(symmetry=symmetry)
    found = pm.GroupMedians(space, None).fit(rows.as_matrix(), np.arange(size).repeat(n))
    variants = np.stack([(rows * element).as_quat() for element in group], 1).reshape(
        size, n, -1, 4
    )

    def step(points):
        """Return the objective at quaternions, shape=[size, m, 4], and Weiszfeld's next ones."""
        cosines = np.einsum("bmi,bngi->bmng", points, variants)
        best = np.abs(cosines).argmax(axis=3)
        cosines = np.take_along_axis(cosines, best[..., None], 3)[..., 0]
        angles = np.arccos(np.minimum(np.abs(cosines), 1))
        nearest = variants[np.arange(size)[:, None, None], np.arange(n), best]
        ends = np.einsum("bmn,bmni->bmi", np.sign(cosines) / (np.sin(angles) + 1e-9), nearest)
        return angles.sum(axis=2), ends / np.linalg.norm(ends, axis=2, keepdims=True)

    points = variants[:, :1, 0] + rng.normal(0, 0.03, (size, 12, 4))
    points /= np.linalg.norm(points, axis=2, keepdims=True)
    for _ in range(25):
        values, points = step(points)
    ours = step(Rotation.from_matrix(found.estimates_).as_quat()[:, None])[0][:, 0]
    assert (ours <= values.min(axis=1) + 1e-7).all()
    # Only a clear majority bounds the reach.
    assert len(searched) < size * (0.75 if far > 5 else 0.25)


def test_a_changed_constant_gives_a_new_kernel(monkeypatch):
    before = compiled._fingerprint.__wrapped__()
    monkeypatch.setattr(compiled.descent, "MARGIN", 1e-6)
    assert compiled._fingerprint.__wrapped__() != before


def run(code, **environment):
    head = "import numpy as np, geomstats_prodmed as pm; V = pm.table_space(v='v')\n"
    command, settings = (
        [sys.executable, "-c", head + code],
        os.environ | {"PRODMED_NUMBA": "1"} | environment,
    )
    return subprocess.run(
        command, env=settings, capture_output=True, text=True, check=True
    ).stdout.strip()


@pytest.mark.slow
def test_an_empty_cache_file_and_a_disabled_compiler(tmp_path):
    code = "print(pm.rolling_median(V, {'v': np.arange(999.0)}, 41).estimates[-1].item())"
    assert run(code, NUMBA_CACHE_DIR=str(tmp_path)) == "978.0"
    files = [*tmp_path.rglob("*.nb?")]
    for file in files:
        file.write_bytes(b"")
    assert files and run(code, NUMBA_CACHE_DIR=str(tmp_path)) == "978.0"
    code = "from geomstats_prodmed.solver.batched import compiling; print(compiling.kernels())"
    assert run(code, NUMBA_DISABLE_JIT="1") == "None"


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="It needs timer signals.")
def test_ctrl_c_in_a_kernel():
    code = """
import signal
space, rows = pm.euclidean_space(3), np.random.default_rng(0).normal(size=(100_000, 3))
pm.rolling_median(space, rows[:100], 5)
signal.signal(signal.SIGALRM, signal.default_int_handler)
signal.setitimer(signal.ITIMER_REAL, 0.3)
try:
    while True:
        pm.rolling_median(space, rows, 2001)
except KeyboardInterrupt:
    print("interrupted")
"""
    assert run(code) == "interrupted"
