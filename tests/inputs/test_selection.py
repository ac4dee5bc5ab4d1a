import dask.array as da
import numpy as np
import pytest
from geomstats.geometry.euclidean import Euclidean
from numpy.testing import assert_array_equal

from geomstats_prodmed.geometry.product import Product
from geomstats_prodmed.inputs import parser


@pytest.mark.parametrize("kind", ["continuous", "tied", "two values", "sorted", "wide"])
@pytest.mark.parametrize("level", [0.3, 0.5])
def test_quantiles_are_exact(kind, level, rng):
    # The first bracket holds too many of these rows to collect, so it must be narrowed.
    n = 600_000
    values = {
        "continuous": rng.normal(size=n),
        "tied": rng.integers(0, 5, n),
        "two values": np.arange(n) % 2,
        "sorted": np.arange(n),
        "wide": 10.0 ** rng.uniform(-30, 30, n),
    }[kind]
    counts = np.ones(n, dtype=int) if kind == "two values" else rng.integers(0, 3, n)
    sample = parser.read(Product.of(Euclidean(1)), da.from_array(values, 130_000), counts)
    repeated = np.sort(np.repeat(values, counts))
    place = level * len(repeated)
    expected = repeated[[int(np.ceil(place - 1e-9)) - 1, int(place + 1e-9)]]
    assert_array_equal(sample.quantiles(lambda chunk: chunk.parts[0].T, level)[:, 0], expected)
