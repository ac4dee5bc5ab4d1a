"""Steady turning on circles, spheres and rotations: where to look for it, and its evidence.

A geodesic is a sinusoid in the embedded points, so its rate is a peak of their periodogram, as a
tone's frequency is (Rife and Boorstyn, 1974). On a circle the peak is that of |Σ exp i(a - bx)|.
"""

import contextlib
import functools
import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy import fft, special

from geomstats_prodmed._arrays import EPS, Array
from geomstats_prodmed.factors.base import Adapter
from geomstats_prodmed.factors.frames import OutsideError
from geomstats_prodmed.geometry.product import Point, Product
from geomstats_prodmed.regression.solver.curve import Curve, Regression

#: This many of a periodogram's highest peaks each give a starting curve.
_PEAKS = 5
#: A periodogram scans rates of rotation up to half a revolution per median gap between the
#: covariate's values. If the values are few and unevenly spaced, that limit is raised to this many
#: revolutions over the covariate's range.
_FEW_TURNS = 48
#: For the Fourier transform, the covariate is cut into this many bins per half turn at the fastest
#: rate of rotation that is scanned.
_FINER = 4
#: A periodogram has at most this many bins.
_MOST_BINS = 2**17
#: The Fourier transform is padded to this multiple of its length, to locate peaks more finely.
_PADDING = 8
#: Residuals are modelled by a Laplace law, with a density proportional to exp(−λ · distance). Its
#: rate λ is chosen from this grid. Distances are in injectivity radii.
_DECAYS = np.geomspace(0.05, 200, 60)
#: The normalising constant of the residuals' density exp(−λ · distance) is integrated by the
#: midpoint rule, with this many distances.
_N_NODES = 2000


def is_round(adapter: Adapter) -> bool:
    """Tell whether a factor's points are unit vectors, perhaps without a sign."""
    maps = adapter.batched()
    return maps is not None and maps.model in ("sphere", "projective")


@functools.lru_cache(maxsize=16)
def _log_masses(dim: int, projective: bool) -> Array:
    """Return the log normalising constant of the density exp(−λ · distance), for each λ.

    That is log E[exp(−λ · distance)] over uniform points of a sphere of dimension `dim`, or of
    projective space. Distances are in injectivity radii, and λ runs over a fixed grid.
    """
    distances = (np.arange(_N_NODES) + 0.5) / _N_NODES
    volumes = np.sin(distances * np.pi / (1 + projective)) ** (dim - 1)
    return special.logsumexp(-np.outer(_DECAYS, distances), axis=1, b=volumes / volumes.sum())


def log_likelihood_ratio(adapter: Adapter, weights: Array, radii: Array) -> float:
    """Return the log likelihood ratio of a Laplace law against the uniform law, for residuals.

    The Laplace law has a density proportional to exp(−λ · distance), with the best λ. `radii` are
    the residuals' lengths, and `weights` sum to 1.
    """
    mean = max(weights @ radii / adapter.injectivity_radius, EPS)
    masses = _log_masses(adapter.dim, getattr(adapter.batched(), "projective", False))
    # The decay rate λ of the density exp(−λ · distance) is chosen from a grid. If the best λ lies
    # above the grid, the residuals are so small that curvature does not matter, and the likelihood
    # ratio is extrapolated by its formula for a flat space.
    beyond = adapter.dim * math.log(max(adapter.dim / (mean * _DECAYS[-1]), 1))
    ratio = (-_DECAYS * max(mean, adapter.dim / _DECAYS[-1]) - masses).max() + beyond
    return max(float(ratio), 0) / float(weights @ weights)


def peaks(problem: Regression, mixture: Array) -> Iterator[Curve]:
    """Yield the curves that turn with one covariate, `design @ mixture`, at its likeliest rates."""
    (adapter,) = problem.product.adapters
    x = problem.design @ mixture
    maps = adapter.batched()
    distinct = np.unique(x.round(9))
    if maps is None or len(distinct) < 2 * _FINER:
        return
    spacings = np.diff(distinct)
    span = np.ptp(distinct)
    # Rates of rotation are scanned up to half a revolution per typical gap of the covariate. That
    # gap is taken to be at least the smallest gap between the covariate's values, since on an even
    # grid faster rates are aliases of slower ones.
    spacing = max(
        spacings.min(), min(np.median(spacings), span / _FEW_TURNS / 2), span * _FINER / _MOST_BINS
    )
    points = maps.embed(problem.parts[0])
    projective = maps.model == "projective"
    if projective:
        # In projective space, v and −v are the same point. So each vector is replaced by its outer
        # product with itself, which does not depend on its sign.
        points = (points[:, :, None] * points[:, None]).reshape(len(x), -1)
    mean = problem.weights @ points * projective
    bins = np.rint((x - x.min()) * _FINER / spacing).astype(int)
    size = fft.next_fast_len(_PADDING * (bins.max() + 1), True)
    sums = [np.bincount(bins, problem.weights * own) for own in (points - mean).T]
    waves = np.array([fft.rfft(own, size)[: size // (2 * _FINER) + 1] for own in sums]).conj()
    # At each frequency, the coefficients of the cosine and of the sine form a matrix of two rows.
    # The periodogram's height is the squared sum of that matrix's singular values.
    power = (np.abs(waves) ** 2).sum(axis=0)
    skew = np.abs((waves**2).sum(axis=0))
    heights = power + np.sqrt(np.maximum(power**2 - skew**2, 0))
    is_peak = (heights[1:] >= heights[:-1]) & (heights[1:] >= np.r_[heights[2:], 0])
    tops = 1 + np.flatnonzero(is_peak)
    for top in tops[np.argsort(-heights[tops])[:_PEAKS]]:
        rate = 2 * np.pi * top * _FINER / (size * spacing)
        wave = waves[:, top] * np.exp(1j * rate * x.min())
        left, _, right = np.linalg.svd(np.array([wave.real, wave.imag]), full_matrices=False)
        # A great circle is a cos t + b sin t, for orthonormal a and b. So the peak's two vectors of
        # Fourier coefficients are replaced by the nearest orthonormal pair, which gives the curve's
        # points at t = 0 and t = π/2.
        ends = left @ right
        if projective:
            side = math.isqrt(len(mean))
            ends = np.linalg.eigh((mean + ends / math.sqrt(2)).reshape(2, side, side))[1][:, :, -1]
        with contextlib.suppress(OutsideError):
            start, ahead = maps.restore(ends)
            chart = problem.product.chart([start])
            towards = chart.log([ahead])
            length = np.linalg.norm(towards)
            if length:
                speed = rate * adapter.injectivity_radius / np.pi
                yield Curve(chart, np.outer(mixture, towards * speed / length))


def piecewise(problem: Regression, x: Array, cells: Array) -> Curve:
    """Fit a steady turning along x to each cell of rows, and return the curve nearest to them all.

    A spline or an interaction can turn in a way that none of its own columns shows. `x` and
    `cells`, which numbers each row's combination of categories, have shape [n].
    """
    product = problem.product
    home = None
    targets = np.zeros((len(x), problem.product.dim))
    for rows in (np.flatnonzero(cells == cell) for cell in np.unique(cells)):
        own = replace(problem.of(rows), design=x[rows, None])
        level = Curve.level(product, product.start(own.parts, own.weights), 1)
        best = min([level, *peaks(own, np.ones(1))], key=lambda one: own.weights @ own.radii(one))
        home = home or best.chart
        slopes = best.chart.transport(best.slopes, home)
        targets[rows] = home.log(best.chart.point) + own.design @ slopes
    basis = np.column_stack([np.ones(len(x)), problem.design])
    assert home is not None
    step = np.linalg.lstsq(basis, targets, rcond=None)[0]
    return Curve(home, np.zeros((problem.design.shape[1], product.dim))).moved(step)


def turned(product: Product, parts: Point, angles: Array) -> list[Array]:
    """Rotate each row of each circle by an angle, shape=[n, K], in which 2π is a whole turn."""
    parts = [*parts]
    for j in np.flatnonzero(angles.any(axis=0)):
        adapter = product.adapters[j]
        with np.errstate(invalid="ignore"):
            parts[j] = adapter.exp(parts[j], angles[:, [j]] * adapter.injectivity_radius / np.pi)
    return parts
