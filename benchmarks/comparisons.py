"""Measure the size and power of `compare`, and the coverage of its intervals and of radii."""

import argparse
import functools
import warnings
from dataclasses import dataclass, replace

import joblib
import numpy as np
from scipy import signal, stats
from scipy.spatial.transform import Rotation

import geomstats_prodmed as pm
from benchmarks.common import hotelling, one_thread, table, timed, verdict

RESAMPLES = 399
#: The standard deviation of each coordinate, in degrees or the column's unit.
NOISE = 20


@dataclass(frozen=True)
class Geometry:
    """A table's space, and a map from noise and a shift, both in degrees, to its columns.

    The noise is a tangent vector at one point. The shift is an isometry, which moves `column`.
    """

    name: str
    dim: int
    column: str

    @functools.cached_property
    def estimator(self) -> pm.CalibratedMedian:
        """The calibrated median on the space."""
        factors = {
            "flat": {"a": "a", "b": "b"},
            "circle": {"a": pm.Angle("a")},
            "sphere": {"a": pm.LatLon("lat", "lon")},
            "rotations": {"a": pm.Quaternion(x="x", y="y", z="z", w="w")},
        }
        return pm.CalibratedMedian(pm.table_space(**factors[self.name]))

    def place(self, noise: np.ndarray, shift: np.ndarray) -> dict:
        """Return the columns."""
        if self.name == "rotations":
            vectors = [noise, np.outer(shift, [0, 0, 1])]
            own, turn = (Rotation.from_rotvec(v, degrees=True) for v in vectors)
            return dict(zip("xyzw", (own * turn).as_quat().T, strict=True))
        if self.name == "sphere":
            angles = np.radians(np.linalg.norm(noise, axis=1))
            east, north = np.radians(noise.T) * np.sinc(angles / np.pi)
            longitude = np.degrees(np.arctan2(east, np.cos(angles)))
            return {"lat": np.degrees(np.arcsin(north)), "lon": longitude + shift}
        return {"a": noise[:, 0] + shift, "b": 100 * noise[:, -1]}


GEOMETRIES = [
    Geometry("flat", 2, "a"),
    Geometry("circle", 1, "a"),
    Geometry("sphere", 2, "lon"),
    Geometry("rotations", 3, "z"),
]


@dataclass(frozen=True)
class Design:
    """Groups of rows. Those of a subject or a cluster share half of their variance."""

    name: str
    sizes: tuple[int, ...]
    spreads: tuple[float, ...] | float = 1.0
    cluster_size: int = 0
    #: Whether each cluster has rows in every group.
    crossed: bool = False
    paired: bool = False
    missing: float = 0.0
    rounded: bool = False
    skewed: bool = False
    weighted: bool = False

    def draw(
        self, geometry: Geometry, rng: np.random.Generator, shift: float = 0
    ) -> tuple[dict, dict]:
        """Return a table whose last group is shifted, and the other arguments of `compare`."""
        by = np.repeat(np.arange(len(self.sizes)), self.sizes)
        places, options = np.concatenate([*map(np.arange, self.sizes)]), {"by": by}
        noise = rng.normal(size=(len(by), geometry.dim))
        if self.skewed:
            noise = rng.exponential(size=noise.shape) - np.log(2)
        if self.paired:
            options["paired"] = places
        if self.cluster_size:
            apart = 0 if self.crossed or self.paired else len(by)
            options["clusters"] = places // self.cluster_size + apart * by
        shared = [options[key] for key in ("paired", "clusters") if key in options]
        for labels in shared:
            noise += rng.normal(size=(labels.max() + 1, geometry.dim))[labels]
        noise *= np.broadcast_to(self.spreads, len(self.sizes))[by, None] / np.sqrt(1 + len(shared))
        if self.weighted:
            options["weights"] = rng.lognormal(sigma=0.7, size=len(by))
        noise = NOISE * (noise.round() if self.rounded else noise)
        columns = geometry.place(noise, shift * (by == by[-1]))
        kept = rng.random(len(by)) >= self.missing
        return tuple({key: v[kept] for key, v in some.items()} for some in (columns, options))


def compared(design: Design, geometry: Geometry, number: int, shift: float = 0):
    """Return one sample's comparison, with its table and arguments."""
    rng = np.random.default_rng([4, number])
    columns, options = design.draw(geometry, rng, shift)
    result = pm.compare(geometry.estimator, columns, **options, n_resamples=RESAMPLES, rng=rng)
    return result, columns, options


def quietly(function, numbers: range) -> list:
    """Run some replications without warnings."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return [function(number) for number in numbers]


def rates(function, count: int, n_jobs: int = 1) -> np.ndarray:
    """Return the means of what a function of the replication's number gives."""
    tasks = (joblib.delayed(quietly)(function, range(k, count, 4)) for k in range(4))
    return np.mean(np.concatenate(joblib.Parallel(n_jobs)(tasks)), axis=0)


def rejects(design: Design, geometry: Geometry, shift: float, number: int) -> bool:
    """Tell whether the main test rejects at 5%."""
    return compared(design, geometry, number, shift)[0].pvalue <= 0.05


APART = [Design(f"{a} and {b}", (a, b)) for a, b in [(8, 8), (40, 8)]]
APART += [Design("8 pairs", (8, 8), paired=True)]
SHIFTS = [30, 70, 120, 160, 180]

NULLS = [
    Design("15 and 15 rows", (15, 15)),
    Design("20 wide rows and 100", (20, 100), (2, 0.7)),
    Design("five groups of 8", (8,) * 5),
    Design("skewed, 15 and 60 rows", (15, 60), skewed=True),
    Design("10 and 10 clusters", (50, 50), cluster_size=5),
    Design("20 pairs", (20, 20), paired=True),
    Design("25 subjects, 3 conditions, gaps", (25,) * 3, paired=True, missing=0.2),
    Design("pairs in 12 clusters", (48, 48), cluster_size=4, paired=True),
    Design("tied, 100 and 100", (100, 100), rounded=True),
    Design("tied, 30 wide rows and 100", (30, 100), (2, 1), rounded=True),
    Design("30 tied pairs", (30, 30), paired=True, rounded=True),
    Design("nearly uniform, 15 and 40", (15, 40), 5.0),
]


def false_alarms(design: Design, geometry: Geometry, number: int) -> list[float]:
    """Tell which of the three kinds of test reject at 5%."""
    result = compared(design, geometry, number)[0]
    spreads = np.nan if np.ptp(design.spreads) else result.spread_pvalues.min() <= 0.05
    return [result.pvalue <= 0.05, result._pair_pvalues.min() <= 0.05, spreads]


def classical(name: str, number: int) -> list[bool]:
    """Tell whether `compare`, and the classical test, reject on one column."""
    rng, options = np.random.default_rng([5, number]), {}
    kind, size = name.split()[0], int(name.split()[-1])
    if kind == "sign":
        before = 10 * rng.normal(size=size)
        groups = [before, before + rng.normal(3 / np.sqrt(size), 1, size)]
        pvalue = stats.binomtest(int(np.sum(groups[1] > before)), size).pvalue
        options["paired"] = np.tile(np.arange(size), 2)
    elif kind == "Mood":
        groups = [rng.poisson(mean, size) for mean in (2.2, 3.2)]
        if "ratings" in name:
            groups = [np.clip(rng.normal(mean, 1, size).round(), 1, 5) for mean in (3, 3.6)]
        pvalue = stats.median_test(*groups).pvalue
    elif kind == "Brown-Forsythe":
        rows = (rng.laplace if "Laplace" in name else rng.normal)(size=(2, size))
        wild = rng.random((2, size)) < 0.1 * ("wild" in name)
        groups = rows * [[1], [1.6]] * np.where(wild, 10, 1)
        pvalue = stats.levene(*groups).pvalue
    else:
        groups = rng.normal(size=(size, 8)) + (100 if "100" in name else 3) * np.eye(size, 1)
        pvalue = stats.kruskal(*groups).pvalue
    by = np.repeat(np.arange(len(groups)), len(groups[0]))
    line = pm.ProductMedian(pm.euclidean_space(1))
    found = pm.compare(line, np.concatenate(groups), by, **options, rng=rng)
    own = found.spread_pvalues[0] if kind == "Brown-Forsythe" else found.pvalue
    return [own <= 0.05, pvalue <= 0.05]


CLASSICAL = [f"sign test, pairs: {n}" for n in (12, 30, 100)]
CLASSICAL += [f"Mood on {kind}, rows: {n}" for kind in ("counts", "ratings") for n in (30, 100)]
CLASSICAL += [f"Kruskal-Wallis, {d} s.d., groups: {n}" for d in (3, 100) for n in (8, 16, 30)]
CLASSICAL += [
    f"Brown-Forsythe with {law}, rows: {n}"
    for law in ("normal tails", "Laplace tails", "a tenth wild")
    for n in (30, 100)
]

POWERED = [
    Design("30 and 30 rows", (30, 30)),
    Design("20 pairs", (20, 20), paired=True),
    Design("12 and 12 clusters", (48, 48), cluster_size=4),
    Design("weighted, 40 and 40", (40, 40), weighted=True),
]


def _classical_pvalue(values: np.ndarray, options: dict) -> float:
    """Apply Hotelling's test to the rows, the subjects' differences or the clusters' means."""
    by = options["by"]
    if "paired" in options:
        return hotelling(values[by == 1] - values[by == 0])
    units = np.unique(options.get("clusters", np.arange(len(by))), return_inverse=True)[1]
    shares = np.eye(units.max() + 1)[units].T / np.bincount(units)[:, None]
    return hotelling(shares @ values, shares @ by)


def power(design: Design, geometry: Geometry, number: int) -> list[bool]:
    """Tell whether `pvalue` and Hotelling's test see a shift, in tangent coordinates."""
    result, columns, options = compared(design, geometry, number, 0.9 * NOISE)
    coords = geometry.estimator.fit(columns).transform(columns)
    return [result.pvalue <= 0.05, _classical_pvalue(coords, options) <= 0.05]


def spread_power(design: Design, geometry: Geometry, number: int) -> list[bool]:
    """Tell whether `spread_pvalues` and Brown and Forsythe's test see a ratio of 1.6."""
    result, columns, options = compared(replace(design, spreads=(1, 1.6)), geometry, number)
    median, distances = pm.ProductMedian(geometry.estimator.space), []
    for g in (0, 1):
        rows = {name: column[options["by"] == g] for name, column in columns.items()}
        distances.append(median.fit(rows).factor_dists(rows)[:, :1])
    pvalue = _classical_pvalue(np.vstack(distances), options)
    return [result.spread_pvalues[0] <= 0.05, pvalue <= 0.05]


COVERED = [
    Design("15 and 15 rows", (15, 15)),
    Design("20 wide rows and 100", (20, 100), (1.5, 0.5)),
    Design("15 pairs", (15, 15), paired=True),
    Design("10 and 10 clusters", (40, 40), cluster_size=4),
    Design("12 clusters in both groups", (36, 36), cluster_size=3, crossed=True),
    Design("weighted, 40 and 40", (40, 40), weighted=True),
]
COVERED_SHIFT = 20


@functools.cache
def true_distance(design: Design, geometry: Geometry) -> float:
    """Return the shift. Paired on a sphere, rows off the equator move less."""
    if not (design.paired and geometry.name == "sphere"):
        return COVERED_SHIFT
    large = Design("", (40_000,) * 2, paired=True)
    return compared(large, geometry, 0, COVERED_SHIFT)[0].pairs().distance.iloc[0]


def covers(design: Design, geometry: Geometry, number: int) -> list[bool]:
    """Tell whether a difference, a distance, and the first group's spread and radius cover."""
    result = compared(design, geometry, number, COVERED_SHIFT)[0]
    difference = np.sin(np.radians(COVERED_SHIFT) / 2) if geometry.dim == 3 else COVERED_SHIFT
    dim = 1 if geometry.name == "flat" else geometry.dim
    spread = NOISE * np.ravel(design.spreads)[0] * stats.chi.median(dim)
    # One row each of `differences` and `pairs`, and a printed radius, which is found as `radii` is.
    groups, readout = result.source, result.source.readout
    rows = [
        (groups.difference((1, 0), readout.find(geometry.column), 0.95), difference),
        (groups.distance((1, 0), 0, 0.95), true_distance(design, geometry) / readout.units[0]),
        (result.spreads().iloc[0], spread),
    ]
    truth = geometry.place(np.zeros((1, geometry.dim)), np.zeros(1))
    miss = pm.ProductMedian(geometry.estimator.space).fit(truth).factor_dists(result.estimates[0])
    within = miss[0, 0] <= groups.median(0).radius(0, 0.95)
    return [row.low <= value <= row.high for row, value in rows] + [within]


#: The rows of each series, and the correlations of neighbouring rows.
SERIES_ROWS, MEMORIES = 300, [0, 0.5, 0.8]


def serial(
    memory: float, beside: bool, geometry: Geometry, shift: float, number: int
) -> list[float]:
    """Tell whether `compare(serial=True)` rejects, and a t test with Newey and West's variance.

    The groups are two stretches of one series, or run side by side and share half their variance.
    Rows have Student's tails on 3 degrees of freedom. `shift` is in standard errors of normal rows.
    """
    rng, n = np.random.default_rng([9, number]), 2 * SERIES_ROWS
    noise = rng.normal(size=(3, 100 + n, geometry.dim))
    noise = signal.lfilter([np.sqrt(1 - memory**2)], [1, -memory], noise, axis=1)[:, 100:]
    by, times = np.divmod(np.arange(n), SERIES_ROWS)
    if beside:
        times, by = np.divmod(np.arange(n), 2)
    noise = (noise[by, times] + noise[2, times]) / np.sqrt(2) if beside else noise[0]
    error = np.sqrt((1 + memory) / (1 - memory) * (2 - beside) / SERIES_ROWS)
    noise = NOISE / 2 * stats.t.ppf(stats.norm.cdf(noise), 3)
    columns = geometry.place(noise, NOISE / 2 * shift * error * by)
    found = pm.compare(geometry.estimator, columns, by, serial=True, n_resamples=RESAMPLES, rng=rng)
    lags = int(1.15 * (SERIES_ROWS * 4 * memory**2 / (1 - memory**2) ** 2) ** (1 / 3) + 2)
    peer = newey_west(columns[geometry.column], by, (1 + beside) * lags)
    return [found.pvalue <= 0.05, peer <= 0.05]


def newey_west(values: np.ndarray, by: np.ndarray, lags: int) -> float:
    """Return the p-value for two equal means, with Bartlett's weights on so many lags."""
    means = np.bincount(by, values) / np.bincount(by)
    terms = (values - means[by]) * (2 * by - 1) / np.bincount(by)[by]
    variance = terms @ np.convolve(terms, np.bartlett(2 * lags + 3), "same")
    return 2 * stats.norm.sf(np.ptp(means) / np.sqrt(variance))


def adjusted(design: Design, geometry: Geometry, shift: float, number: int) -> list[bool]:
    """Tell whether `compare(covariates=)` rejects and covers, and whether regression rejects.

    The covariate's mean differs by one standard deviation between the groups.
    """
    rng = np.random.default_rng([10, number])
    by = np.repeat(np.arange(len(design.sizes)), design.sizes)
    x, last = rng.normal(size=len(by)) + by, by == by[-1]
    noise = NOISE / 2 * rng.standard_t(5, (len(by), geometry.dim))
    noise *= np.broadcast_to(design.spreads, len(design.sizes))[by, None]
    rows = geometry.place(noise, NOISE / 2 * (x - x.mean()) + shift * last)
    rows |= {"age": x, "by": by.astype(str)}
    found = pm.compare(geometry.estimator, rows, "by", covariates=["age"], serial=False)
    model = pm.MedianRegression(geometry.estimator.space, ["age", "by"]).fit(rows)
    peer = pm.infer(model, rows, serial=False).pvalues["by"]
    entry = found.source.readout.find(geometry.column)
    _, low, high, *_ = found.source.difference((by[-1], 0), entry, 0.95)
    truth = np.sin(np.radians(shift) / 2) if geometry.dim == 3 else shift
    return [found.pvalue <= 0.05, peer <= 0.05, low <= truth <= high]


ADJUSTED = [
    Design("30 and 30 rows", (30, 30)),
    Design("20 wide rows and 100", (20, 100), (1.5, 0.7)),
]


def speed() -> list[list[str]]:
    """Time `differences` on connectomes: 86 correlation matrices of 28 regions."""
    from geomstats.datasets.utils import load_connectomes

    matrices, _, by = load_connectomes()
    median = pm.ProductMedian(pm.bures_wasserstein_space(28))

    def run() -> pm.Comparison:
        return pm.compare(median, matrices, by, rng=0)

    with warnings.catch_warnings(), one_thread():
        warnings.simplefilter("ignore")
        alone, both = timed(run, lambda: run().differences())
    text = f"{both - alone:.1f} s, {both / alone - 1:.0f}× the time of `compare`"
    return [["`differences()` on 28 × 28 connectomes", verdict(both <= 26 * alone, text)]]


def bootstrap_radius(n: int, geometry: Geometry, number: int) -> bool:
    """Tell whether a bootstrap's radius holds the truth."""
    rng = np.random.default_rng([6, number])
    columns = Design("", (n,)).draw(geometry, rng)[0]
    fitted = geometry.estimator.fit(columns)
    radius = pm.bootstrap(fitted, columns, n_resamples=199, rng=rng).radii()["a"]
    truth = geometry.place(np.zeros((1, geometry.dim)), np.zeros(1))
    return fitted.factor_dists(truth)[0, 0] * fitted.readout().units[0] <= radius


def one_column(n: int) -> float:
    """Return the exact coverage of `interval` on n rows of any continuous law."""
    ranks = np.arange(1.0, n + 1)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        low, high = pm.infer(pm.ProductMedian(pm.euclidean_space(1)).fit(ranks), ranks).interval(
            np.squeeze
        )
    return stats.binom.cdf(round(high) - 1, n, 0.5) - stats.binom.cdf(round(low) - 1, n, 0.5)


def main() -> None:
    """Print the tables, in percent."""
    sections = [
        "apart",
        "classical",
        "power",
        "size",
        "coverage",
        "radii",
        "serial",
        "covariates",
        "speed",
    ]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=sections, nargs="+", default=sections)
    parser.add_argument("--rows", type=int, nargs="+", help="of each table, counted from 0")
    parser.add_argument("--replications", type=int, default=1000)
    parser.add_argument("--n-jobs", type=int, default=-1)
    options = parser.parse_args()
    names = [geometry.name for geometry in GEOMETRIES]

    def cell(function, *arguments) -> str:
        found = rates(functools.partial(function, *arguments), options.replications, options.n_jobs)
        return ", ".join("–" if np.isnan(x) else f"{100 * x:.1f}" for x in np.ravel(found))

    def chosen(designs: list) -> list:
        return [one for k, one in enumerate(designs) if options.rows is None or k in options.rows]

    def show(header: list[str], rows) -> None:
        print(table(header, []), end="")
        for row in rows:
            print(f"| {' | '.join(row)} |", flush=True)
        print()

    if "apart" in options.only:
        # The target: no fall of more than 3 points from the best so far.
        rows = (
            [d.name, g.name, *[cell(rejects, d, g, shift) for shift in SHIFTS]]
            for d in chosen(APART)
            for g in GEOMETRIES
        )
        show(["Rows", "Space", *[f"{shift}°" for shift in SHIFTS]], rows)
    if "classical" in options.only:
        # The target: at least 90% of the classical test's power.
        show(["Test", "`compare`, classical"], ([n, cell(classical, n)] for n in chosen(CLASSICAL)))
    if "power" in options.only:
        for title, test in [("`pvalue`, Hotelling", power), ("Spreads, classical", spread_power)]:
            rows = ([d.name, *[cell(test, d, g) for g in GEOMETRIES]] for d in chosen(POWERED))
            show([title, *names], rows)
    if "size" in options.only:
        # The target: at most 7, and for `pvalue` at least 3 where the data allow it.
        rows = ([d.name, *[cell(false_alarms, d, g) for g in GEOMETRIES]] for d in chosen(NULLS))
        show(["`pvalue`, pairs, spreads", *names], rows)
    if "coverage" in options.only:
        # The target, here and below: 93 to 98.
        rows = ([d.name, *[cell(covers, d, g) for g in GEOMETRIES]] for d in chosen(COVERED))
        show(["Difference, distance, spread, radius", *names], rows)
    if "serial" in options.only:
        # The targets: a size of 3 to 7, and at least 85% of the t test's power.
        cases = chosen([(memory, beside) for beside in (False, True) for memory in MEMORIES])
        rows = (
            [
                f"{'side by side' if case[1] else 'two stretches'}, AR({case[0]})",
                *[
                    cell(serial, *case, GEOMETRIES[k], shift)
                    for k, shift in [(0, 0), (2, 0), (1, 0), (1, 3.5)]
                ],
            ]
            for case in cases
        )
        show(["`compare`, HAC t test", "flat", "sphere", "circle", "circle, shifted"], rows)
    if "covariates" in options.only:
        # The targets: a size of 3 to 7, and at least 90% of the regression's power.
        rows = (
            [f"{d.name}, {shift}°", *[cell(adjusted, d, g, shift) for g in GEOMETRIES]]
            for d in chosen(ADJUSTED)
            for shift in (0, NOISE // 2)
        )
        show(["`compare`, regression, coverage", *names], rows)
    if "speed" in options.only:
        show(["Case", "Result"], speed())
    if "radii" in options.only:
        rows = ([str(n), *[cell(bootstrap_radius, n, g) for g in GEOMETRIES]] for n in (15, 60))
        show(["A bootstrap's radius, rows", *names], rows)
        exact = [100 * one_column(n) for n in range(8, 31)]
        print(f"`interval` on one column of 8 to 30 rows: {min(exact):.1f} to {max(exact):.1f}")


if __name__ == "__main__":
    # Workers find cached functions by their module's name, which must not be `__main__`.
    from benchmarks import comparisons

    comparisons.main()
