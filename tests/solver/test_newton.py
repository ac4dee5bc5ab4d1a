"""Descent, accuracy, the search for other minima, and each fast path against the plain one."""

import numpy as np
import pytest

from geomstats_prodmed import ProductMedian, datasets, euclidean_space, gaussian_space
from tests.cases import CORE, OTHERS, case, gap, score_residual, unit


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize("names", ["R2 R3", "R2 BW3", "H2 R1", "AI3 R2"])
def test_no_step_raises_the_objective(names):
    space, parts = case(names)
    X = space.embed_to_product(parts)
    start = X[ProductMedian(space).fit(X).dist(X).argmax()]
    fits = [ProductMedian(space, init_point=start, max_iter=k).fit(X) for k in range(1, 12)]
    values = [space.metric.dist(point, X).mean() for point in [start, *[f.estimate_ for f in fits]]]
    assert np.diff(values).max() <= 1e-13 * values[0]
    assert fits[-1].converged_


def test_line_search_where_weiszfeld_overshoots(rng):
    angles, radii = rng.uniform(0, 2 * np.pi, 30), rng.uniform(5, 7, 30)
    rows = np.column_stack([np.cosh(radii), *np.sinh(radii) * [np.cos(angles), np.sin(angles)]])
    space = case("H2")[0]
    fitted = ProductMedian(space, init_point=rows[:1]).fit((rows,))
    assert score_residual(fitted, (rows,)) < 1e-8


@pytest.mark.parametrize("names", CORE + OTHERS)
def test_default_accuracy(names):
    space, parts = case(names)
    precise = ProductMedian(space, tol=1e-12).fit(parts)
    assert score_residual(precise, parts) < 1e-11
    assert gap(precise, parts, ProductMedian(space).fit(parts).estimate_) < 1e-8


@pytest.mark.parametrize("seed", range(480, 490))
@pytest.mark.parametrize("names", ["R1 R1", "S1 S2", "R2 BW2"])
def test_default_accuracy_from_a_start_that_is_nearly_right(names, seed):
    space, parts = case(names, n=20, seed=seed)
    rng = np.random.default_rng(seed)
    alpha = 10 ** rng.uniform(-2, 2, 2)
    precise = ProductMedian(space, alpha, tol=1e-13).fit(parts)
    for offset in (1e-4, 1e-5, 1e-6):
        start = precise.inverse_transform(offset * rng.normal(size=(1, space.dim)))
        found = ProductMedian(space, alpha, init_point=start).fit(parts)
        assert gap(precise, parts, found.estimate_) < 1e-8


@pytest.mark.parametrize("weight", [1e-20, 1e-100])
@pytest.mark.parametrize("names", ["R2 R3", "R2 S2", "S2 BW3", "R3 BW14", "R2 H2"])
def test_a_very_light_factor_is_as_accurate(names, weight):
    space, parts = case(names)
    assert score_residual(ProductMedian(space, (1, weight)).fit(parts), parts) < 1e-8


@pytest.mark.parametrize("names", CORE + OTHERS)
def test_a_sample_is_returned_exactly(names):
    space, parts = case(names, n=9)
    weights = np.r_[np.ones(8), 7]
    X = space.embed_to_product(parts)
    fitted = ProductMedian(space, init_point=X[0]).fit(X, weights=weights)
    assert np.array_equal(fitted.estimate_, X[-1])


@pytest.mark.parametrize(
    ("n", "dim", "most_steps"),
    [(1200, 10, 3), (9000, 3, 3), (300, 14, 5)],
    ids=["chunks", "pilot", "no dense Hessian"],
)
def test_large_samples_and_dimensions_are_solved_in_a_few_steps(n, dim, most_steps):
    parts = datasets.make_gaussian_mixture(n, dim, rng=0)
    fitted = ProductMedian(gaussian_space(dim)).fit(parts)
    assert fitted.n_iter_ <= most_steps
    assert score_residual(fitted, parts) < 1e-8


def test_tens_of_thousands_of_dimensions(rng):
    rows = rng.normal(size=(30, 20_000))
    estimate = ProductMedian(euclidean_space(20_000)).fit(rows).estimate_
    assert np.linalg.norm(unit(rows - estimate).mean(axis=0)) < 1e-8
