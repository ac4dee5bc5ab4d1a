import pickle

import numpy as np
import pytest
from geomstats.geometry.euclidean import Euclidean
from numpy.testing import assert_allclose, assert_array_equal

from geomstats_prodmed import (
    BalancedMedian,
    CalibratedMedian,
    ProductMedian,
    StreamingMedian,
    datasets,
    infer,
)
from tests.cases import case, gap

RULES = {"calibrated": CalibratedMedian, "balanced": BalancedMedian, None: ProductMedian}
every_rule = pytest.mark.parametrize("alpha", RULES)


def feed(stream, parts, size, weights=None):
    for start in range(0, len(parts[0]), size):
        rows = slice(start, start + size)
        stream.partial_fit(
            [p[rows] for p in parts], weights=None if weights is None else weights[rows]
        )
    return stream


def errors_apart(stream, parts, weights=None):
    """Return the stream's distance from the batch fit, in standard errors."""
    batch = RULES[stream.alpha](stream.space).fit(parts, weights=weights)
    result = infer(batch, parts, weights, serial=False)
    location = batch.factor_dists(stream.estimate_)[0] / result.factor_standard_errors
    return max(*location, abs(stream.alpha_ - batch.alpha_) / (result.alpha_standard_error or 1))


@pytest.mark.slow
@every_rule
def test_300_000_rows_of_the_mixture(alpha):
    parts = datasets.make_euclidean_mixture(300_000, rng=0)
    stream = feed(StreamingMedian(datasets.euclidean_mixture_space(), alpha), parts, 7000)
    assert stream.n_samples_ == 300_000
    assert errors_apart(stream, parts) < 2


@every_rule
@pytest.mark.parametrize("names", ["S2 R1", "S1 BW2", "H2 R1"])
def test_every_kind_of_factor_with_weights(names, alpha, rng):
    space, parts = case(names, n=20_000)
    weights = rng.uniform(0, 2, 20_000)
    stream = feed(StreamingMedian(space, alpha, summary_size=1024), parts, 999, weights)
    assert errors_apart(stream, parts, weights) < 2


@every_rule
def test_a_first_batch_of_outliers(alpha):
    space, parts = case("R2 R1", n=100_000)
    for part in parts:
        part[:5000] += 1e6
    assert errors_apart(feed(StreamingMedian(space, alpha), parts, 5000), parts) < 2


@pytest.mark.parametrize("alpha", ["calibrated", "balanced"])
def test_units_do_not_matter(alpha):
    space, (sphere, depth) = case("S2 R1", n=10_000)
    km, nm = (
        StreamingMedian(space, alpha, summary_size=512).fit((sphere, u * depth)) for u in (1, 1e12)
    )
    assert gap(km, (sphere, depth), nm.estimate_ / [1, 1, 1, 1e12]) < 1e-6


@every_rule
def test_batching_reading_and_pickling_change_nothing(alpha):
    space, parts = case("S2 R2", n=700)
    whole = StreamingMedian(space, alpha, summary_size=100).fit(parts)
    stream = StreamingMedian(space, alpha, summary_size=100)
    for row in space.embed_to_product(parts)[:333]:
        stream.partial_fit(row)
    assert stream.converged_
    resumed = feed(pickle.loads(pickle.dumps(stream)), [part[333:] for part in parts], 50)
    assert_array_equal(resumed.estimate_, whole.estimate_)
    assert_array_equal(resumed.fit(parts).estimate_, whole.estimate_)


def test_a_first_batch_of_flat_lines():
    space, parts = case("R2 BW2", n=20_000)
    parts[1][:600] = 0
    stream = StreamingMedian(space, summary_size=256).partial_fit([part[:600] for part in parts])
    with pytest.raises(ValueError, match="singular"):
        _ = stream.estimate_
    assert errors_apart(stream.partial_fit([part[600:] for part in parts]), parts) < 2


def test_a_short_stream_is_the_batch_fit():
    space, parts = case("R2 BW2")
    assert_allclose(
        feed(StreamingMedian(space, 0.3), parts, 7).estimate_,
        ProductMedian(space, 0.3).fit(parts).estimate_,
    )


def test_memory_does_not_grow():
    space, parts = case("R2 R1", n=1000)
    stream = StreamingMedian(space, summary_size=200)
    sizes = [len(pickle.dumps(stream.partial_fit(parts))) for _ in range(20)]
    assert max(sizes) < sizes[0] + 200 * 4 * 8


def test_a_rejected_batch_changes_nothing():
    space, parts = case("R2 R1", n=50_000)
    stream = StreamingMedian(space).partial_fit([part[:100] for part in parts])
    before = pickle.dumps(stream)
    parts[1][-1] = np.nan
    for method in (stream.partial_fit, stream.fit):
        with pytest.raises(ValueError, match="row 49999"):
            method(parts)
    assert pickle.dumps(stream) == before


@pytest.mark.parametrize(
    ("stream", "message"),
    [
        (StreamingMedian(Euclidean(2), "robust"), "alpha"),
        (StreamingMedian(Euclidean(2), 0.5), "alpha"),
        (StreamingMedian(Euclidean(2), summary_size=5), "summary_size"),
        (StreamingMedian(Euclidean(2000)), "limit is 1024"),
    ],
)
def test_bad_parameters(stream, message):
    with pytest.raises(ValueError, match=message):
        stream.partial_fit(np.eye(2))
