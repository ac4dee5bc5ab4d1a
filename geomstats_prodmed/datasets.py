"""The two simulation designs of You (2026), arXiv:2605.08001."""

from __future__ import annotations

import numpy as np
from geomstats.geometry.euclidean import Euclidean

from geomstats_prodmed._arrays import BackendArray, Seed, check_number, to_backend
from geomstats_prodmed.factors.spd.covariances import gram
from geomstats_prodmed.geometry.manifold import ScaledProductManifold

__all__ = ["euclidean_mixture_space", "make_euclidean_mixture", "make_gaussian_mixture"]


def euclidean_mixture_space() -> ScaledProductManifold:
    """Return R² × R², the space of `make_euclidean_mixture`."""
    return ScaledProductManifold([Euclidean(2), Euclidean(2)])


def make_euclidean_mixture(
    n_samples: int = 300, *, contamination: float = 0.0, rng: Seed = None
) -> tuple[BackendArray, BackendArray]:
    """Draw from three clusters in R² × R², each with standard deviation 0.1.

    45% lie at the origin, 30% are shifted by (4, 0) in the first factor, and 25%
    by (3, 0) in the second.

    Parameters
    ----------
    n_samples : int, default=300
    contamination : float in [0, 1], default=0
        The fraction of rows whose first factor is replaced by N((20, 0), I).
    rng : int or numpy.random.Generator, optional

    Returns
    -------
    first, second : arrays, shape=[n_samples, 2]
    """
    check_number(n_samples, "n_samples", 0, np.inf, integer=True)
    if not 0 <= contamination <= 1:
        raise ValueError(f"contamination must lie between 0 and 1, not {contamination}.")
    rng = np.random.default_rng(rng)
    cluster = rng.choice(3, size=n_samples, p=[0.45, 0.30, 0.25])
    first, second = 0.1 * rng.normal(size=(2, n_samples, 2))
    first[cluster == 1, 0] += 4
    second[cluster == 2, 0] += 3
    if contamination:
        rows = rng.choice(n_samples, size=round(contamination * n_samples), replace=False)
        first[rows] = rng.normal([20, 0], size=(len(rows), 2))
    return to_backend(first), to_backend(second)


def make_gaussian_mixture(
    n_samples: int = 300,
    dim: int = 10,
    *,
    mean_noise: float = 0.1,
    covariance_noise: float = 0.05,
    rng: Seed = None,
) -> tuple[BackendArray, BackendArray]:
    """Draw Gaussians, points of `gaussian_space(dim)`, from three clusters.

    Half lie near N(0, I), a quarter have the mean shifted by 3 along the first
    axis, and a quarter have the AR(1) covariance 0.7^|j - k|. The paper does not
    state its noise, so that is this package's choice.

    Parameters
    ----------
    n_samples : int, default=300
    dim : int, default=10
    mean_noise : float, default=0.1
        The standard deviation of each entry of a mean.
    covariance_noise : float, default=0.05
        A covariance is G Gᵀ with G = chol(centre)(I + E), and this is the
        standard deviation of each entry of E.
    rng : int or numpy.random.Generator, optional

    Returns
    -------
    means : array, shape=[n_samples, dim]
    covariances : array, shape=[n_samples, dim, dim]
    """
    check_number(n_samples, "n_samples", 0, np.inf, integer=True)
    check_number(dim, "dim", 0, np.inf, integer=True)
    rng = np.random.default_rng(rng)
    cluster = rng.choice(3, size=n_samples, p=[0.5, 0.25, 0.25])
    means = mean_noise * rng.normal(size=(n_samples, dim))
    means[cluster == 1, 0] += 3
    roots = np.eye(dim) + covariance_noise * rng.normal(size=(n_samples, dim, dim))
    lags = np.abs(np.arange(dim)[:, None] - np.arange(dim))
    roots[cluster == 2] = np.linalg.cholesky(0.7**lags) @ roots[cluster == 2]
    return to_backend(means), to_backend(gram(roots))
