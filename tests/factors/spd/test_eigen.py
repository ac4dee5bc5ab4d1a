import numpy as np
import pytest
from numpy.testing import assert_allclose

from geomstats_prodmed.factors.spd.symmetric import eigh


@pytest.mark.parametrize(
    "values",
    [[3, -1, 0.5], [1, 1, 2], [1, 1 + 1e-9, 1 + 2e-9], [1, 1, 1], [0, 0, 0], [1e-200, 0, 5e-200]],
)
def test_the_closed_form_decomposition(values, rng):
    turns = np.linalg.qr(rng.normal(size=(300, 3, 3)))[0]
    turns[:3] = [np.roll(np.eye(3), k, axis=0) for k in range(3)]
    matrices = turns * values @ turns.swapaxes(1, 2)
    found, vectors = eigh(matrices)
    slack = 1e-14 * np.abs(values).max() + 1e-290
    assert_allclose(np.sort(found), np.linalg.eigvalsh(matrices), rtol=0, atol=slack)
    assert_allclose(matrices @ vectors, vectors * found[:, None], rtol=0, atol=slack)
    assert_allclose(vectors @ vectors.swapaxes(1, 2), [np.eye(3)] * 300, atol=1e-14)
