import dask.array as da
import numpy as np
import pytest
from geomstats.geometry.euclidean import Euclidean
from numpy.testing import assert_array_equal

from geomstats_prodmed.geometry.product import Product
from geomstats_prodmed.inputs import dask, parser


@pytest.mark.parametrize("kind", ["continuous", "tied", "two values", "sorted", "wide"])
@pytest.mark.parametrize("level", [0.3, 0.5])
def test_quantiles_are_exact(kind, level, rng, monkeypatch):
    monkeypatch.setattr(dask, "_MOST_COLLECTED", 5)
    monkeypatch.setattr(dask, "_BINS", 8)
    values = {
        "continuous": rng.normal(size=4000),
        "tied": rng.integers(0, 5, 4000),
        "two values": np.arange(4000) % 2,
        "sorted": np.arange(4000),
        "wide": 10.0 ** rng.uniform(-30, 30, 4000),
    }[kind]
    counts = np.ones(4000, dtype=int) if kind == "two values" else rng.integers(0, 3, 4000)
    sample = parser.read(Product.of(Euclidean(1)), da.from_array(values, 900), counts)
    repeated = np.sort(np.repeat(values, counts))
    place = level * len(repeated)
    expected = repeated[[int(np.ceil(place - 1e-9)) - 1, int(place + 1e-9)]]
    assert_array_equal(sample.quantiles(lambda chunk: chunk.parts[0].T, level)[:, 0], expected)
