"""Compare medians on compact factors with a brute-force search that shares no code with them."""

import argparse
import warnings
from typing import NamedTuple

import numpy as np
from geomstats.geometry.euclidean import Euclidean
from geomstats.geometry.grassmannian import Grassmannian
from geomstats.geometry.hypersphere import Hypersphere
from joblib import Parallel, delayed
from scipy.spatial.transform import Rotation

import geomstats_prodmed as pm
from benchmarks.common import hardware, table, unit, verdict


class Shape(NamedTuple):
    """A compact factor, as unit vectors of `size` entries whose angles are times `stretch`."""

    size: int
    stretch: float = 1.0
    signless: bool = False
    symmetry: str | None = None

    def space(self):
        """Return the geomstats manifold."""
        if self.size == 4:
            return pm.rotation_space(symmetry=self.symmetry)
        return Grassmannian(self.size, 1) if self.signless else Hypersphere(self.size - 1)

    def points(self, vectors: np.ndarray) -> np.ndarray:
        """Write unit vectors as points of that manifold."""
        if self.size == 4:
            return Rotation.from_quat(vectors).as_matrix()
        return pm.from_axes(vectors) if self.signless else vectors

    def vector(self, point: np.ndarray) -> np.ndarray:
        """Undo `points` for one point."""
        if self.size == 4:
            return Rotation.from_matrix(point).as_quat()
        return np.linalg.eigh(point)[1][:, -1] if self.signless else point

    def distances(self, candidates: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """Return the distances between unit vectors, shape=[m, n]."""
        cosines = candidates @ rows.T
        if self.signless:
            cosines = np.abs(cosines)
        for element in Rotation.create_group(self.symmetry) if self.symmetry else ():
            variants = (Rotation.from_quat(candidates) * element).as_quat()
            cosines = np.maximum(cosines, np.abs(variants @ rows.T))
        # The arccosine would turn the rounding of a cosine of 1 into an angle of 1e-8.
        cosines[np.abs(cosines) > 1 - 1e-15] = np.sign(cosines[np.abs(cosines) > 1 - 1e-15])
        return self.stretch * np.arccos(cosines)

    def exact_distances(self, point: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """Do `distances` for one point, shape=[1, size], keeping the digits of small angles."""
        variants = point
        if self.symmetry:
            group = Rotation.create_group(self.symmetry)
            variants = (Rotation.from_quat(point[0]) * group).as_quat()
        if self.signless:
            variants = np.vstack([variants, -variants])
        chords = np.linalg.norm(variants[:, None] - rows, axis=2)
        opposite_chords = np.linalg.norm(variants[:, None] + rows, axis=2)
        return self.stretch * 2 * np.arctan2(chords, opposite_chords).min(axis=0)


CIRCLE = Shape(2)
PROVED = {
    "Circle": [CIRCLE],
    "Axes in a plane": [Shape(2, 2**0.5, signless=True)],
    "Axes in space": [Shape(3, 2**0.5, signless=True)],
}
OTHERS = {
    "Sphere": [Shape(3)],
    "Rotations": [Shape(4, 2, signless=True)],
    "Rotations of a cube": [Shape(4, 2, signless=True, symmetry="O")],
    "Two circles": [CIRCLE, CIRCLE],
}
SIZES = {20: 0.2, 21: 0.15, 60: 0.2, 300: 0.2, 1000: 0.13, 5000: 0.1, 20_000: 0.015, 100_000: 0.005}
#: The length of the mean of the normal vectors whose directions are the rows.
SHIFTS = [0.1, 0.3, 0.6, 1, 2, 8]
#: The error of an angle between unit vectors, in radians.
ROUNDING = 1e-15
#: Steps of rounding, in degrees.
STEPS = [0, 0, 0, 1, 5, 10, 22.5, 30, 45]


def directions(size: int, n: int, shift: float, step: float, rng) -> np.ndarray:
    """Draw unit vectors, and round their spherical angles to a step in degrees."""
    vectors = unit(shift * unit(rng.normal(size=size)) + rng.normal(size=(n, size)))
    if not step:
        return vectors
    tails = np.sqrt(np.cumsum(vectors[:, ::-1] ** 2, axis=1))[:, ::-1]
    tails[:, -1] = vectors[:, -1]
    angles = np.arctan2(tails[:, 1:], vectors[:, :-1])
    angles = np.radians(step) * np.round(angles / np.radians(step))
    sines = np.cumprod(np.column_stack([np.ones(n), np.sin(angles)]), axis=1)
    return sines * np.column_stack([np.cos(angles), np.ones(n)])


class Problem:
    """Rows of some compact factors, and perhaps of a speed, under given factor weights."""

    def __init__(self, shapes, vectors, speeds, factor_weights) -> None:
        columns = np.hstack(
            [*vectors, np.zeros((len(vectors[0]), 1)) if speeds is None else speeds]
        )
        columns, counts = np.unique(columns, axis=0, return_counts=True)
        edges = np.cumsum([shape.size for shape in shapes])
        *self.vectors, speed_column = np.split(columns, edges, axis=1)
        self.shapes = shapes
        self.counts = counts
        self.weights = counts / counts.sum()
        self.factor_weights = factor_weights
        self.has_speed = speeds is not None
        self.speeds = speed_column[:, 0] * factor_weights[-1] ** 0.5

    def radii(self, candidates, speeds, n_steps: int = 0):
        """Return the rows' distances from candidates, and the speeds after Weiszfeld's steps."""
        terms = zip(self.shapes, candidates, self.vectors, self.factor_weights, strict=False)
        squares = sum(
            weight * shape.distances(own, rows) ** 2 for shape, own, rows, weight in terms
        )
        for _ in range(n_steps * self.has_speed):
            radii = np.sqrt(squares + (self.speeds - speeds[:, None]) ** 2)
            pulls = self.weights / (radii + 1e-100)
            speeds = pulls @ self.speeds / pulls.sum(axis=1)
        return np.sqrt(squares + (self.speeds - speeds[:, None]) ** 2), speeds

    def exact_radii(self, point, speed) -> np.ndarray:
        """Return the rows' distances from one point, to rounding."""
        terms = zip(self.shapes, point, self.vectors, self.factor_weights, strict=False)
        squares = sum(
            weight * shape.exact_distances(own, rows) ** 2 for shape, own, rows, weight in terms
        )
        return np.sqrt(squares + (self.speeds - speed) ** 2)

    def _objectives(self, candidates, speeds, n_steps: int):
        step = max(2**15 // len(self.weights), 1)
        values = np.empty(len(speeds))
        speeds = speeds.copy()
        for start in range(0, len(speeds), step):
            some = slice(start, start + step)
            radii, speeds[some] = self.radii(
                [own[some] for own in candidates], speeds[some], n_steps
            )
            values[some] = radii @ self.weights
        return values, speeds

    def brute_force(self, rng):
        """Return the lowest point among random ones and rows, and ever nearer ones to the best."""
        dim = sum(shape.size - 1 for shape in self.shapes)
        n_random = {1: 400, 2: 1500, 3: 3000}[dim]
        picked = rng.permutation(len(self.weights))[:400]
        candidates = [
            np.vstack([unit(rng.normal(size=(n_random, rows.shape[1]))), rows[picked]])
            for rows in self.vectors
        ]
        speeds = np.r_[np.full(n_random, np.median(self.speeds)), self.speeds[picked]]
        values, speeds = self._objectives(candidates, speeds, 4)
        radius = 2 * n_random ** (-1 / dim) + 0.03
        n_kept = 48
        while radius > 1e-7:
            best = np.argsort(values)[: int(n_kept)]
            parents = best.repeat(4 * dim)
            children = [
                unit(own[parents] + radius * rng.normal(size=own[parents].shape))
                for own in candidates
            ]
            new_values, new_speeds = self._objectives(children, speeds[parents], 2)
            pairs = zip(candidates, children, strict=True)
            candidates = [np.vstack([own[best], new]) for own, new in pairs]
            values = np.r_[values[best], new_values]
            speeds = np.r_[speeds[best], new_speeds]
            radius *= 0.6
            n_kept = max(0.8 * n_kept, 3)
        best = [values.argmin()]
        return [own[best] for own in candidates], speeds[best]


def trial(shapes: list[Shape], seed: int, most_rows: int = max(SIZES)) -> tuple[float, float, bool]:
    """Return by how much a fit is higher than brute force, as a share and in standard errors.

    Also tell whether the fit said that its search was cut short.
    """
    rng = np.random.default_rng(seed)
    n = min(rng.choice([*SIZES], p=[*SIZES.values()]), most_rows)
    shift, step = rng.choice(SHIFTS), rng.choice(STEPS)
    vectors = [directions(shape.size, n, shift, step, rng) for shape in shapes]
    factors = [shape.space() for shape in shapes]
    parts = [shape.points(own) for shape, own in zip(shapes, vectors, strict=True)]
    speeds = None
    if rng.random() < 0.5:
        # The speed depends on the direction, so that the best speed differs between basins.
        speeds = rng.gamma(3, 1.5, (n, 1)) + rng.choice([0, 4]) * vectors[0][:, :1] ** 2
        speeds = speeds.round(1) if step else speeds
        factors.append(Euclidean(1))
        parts.append(speeds)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fitted = pm.CalibratedMedian(pm.ScaledProductManifold(factors)).fit(parts)
    problem = Problem(shapes, vectors, speeds, fitted.factor_weights_)
    estimates = fitted.factor_estimates_
    ours = [shape.vector(point)[None] for shape, point in zip(shapes, estimates, strict=False)]
    our_speed = np.zeros(1) if speeds is None else estimates[-1] * fitted.factor_weights_[-1] ** 0.5
    radii = problem.exact_radii(ours, our_speed)
    excesses = radii - problem.exact_radii(*problem.brute_force(rng))
    excess = excesses @ problem.weights
    standard_error = np.sqrt((excesses - excess) ** 2 @ problem.weights / n)
    # Where all rows are equal, the whole objective is the rounding of their angles.
    excess *= abs(excess) > ROUNDING
    is_cut_short = any("cut short" in str(warning.message) for warning in caught)
    return excess / (radii @ problem.weights or 1), excess / (standard_error + 1e-300), is_cut_short


def main() -> None:
    """Print how often, and by how much, brute force finds a lower point."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=700, help="for each kind of factor")
    parser.add_argument("--seed", type=int, default=0, help="the first sample's")
    parser.add_argument("--only", nargs="*", default=[*PROVED, *OTHERS])
    parser.add_argument("--jobs", type=int, default=-1)
    arguments = parser.parse_args()
    lines = []
    for name in arguments.only:
        seeds = range(arguments.seed, arguments.seed + arguments.samples)
        trials = (delayed(trial)((PROVED | OTHERS)[name], seed) for seed in seeds)
        shares, errors, cut_short = np.array(Parallel(arguments.jobs)(trials)).T
        is_as_low = shares <= 1e-7
        is_close = is_as_low | (errors <= 0.1)
        if name in PROVED:
            target = verdict(is_as_low.all(), "all as low")
        else:
            target = verdict(is_close.mean() >= 0.99, "99% within 0.1 s.e.")
        figures = [f"{is_as_low.mean():.1%}", f"{is_close.mean():.1%}", f"{shares.max():.0e}"]
        lines.append([name, *figures, f"{cut_short.sum():.0f}", target])
    header = ["Factor", "As low", "Within 0.1 s.e.", "Worst excess", "Cut short", "Target"]
    print(hardware(), table(header, lines), sep="\n\n")


if __name__ == "__main__":
    main()
