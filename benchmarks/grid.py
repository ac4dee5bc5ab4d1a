"""Cross every number that the package reports with every kind of data that it accepts.

A *cell* is a kind of data on one space, alone or beside a second factor, at one size. A *study*
makes several 95% statements about one sample of a cell. To add either, add an entry to `KINDS` or
to `STUDIES`. The truth comes from a fit to a very large sample.

To compare the widths with another release's, run both with `--keep`, and pass the other's file as
`--against`.
"""

import argparse
import functools
import itertools
import json
import warnings
import zlib
from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import astuple, dataclass
from pathlib import Path
from typing import NamedTuple

import joblib
import numpy as np
from scipy import stats
from sklearn.exceptions import ConvergenceWarning

import geomstats_prodmed as pm
from benchmarks.common import table
from benchmarks.comparisons import GEOMETRIES
from geomstats_prodmed.inputs.tables import columns

#: A statement without a warning should hold in this share of the samples.
TARGET = 0.92
#: The rows from which the truth is found.
POPULATION = 200_000
#: Limits that miss by less than this, in degrees or the column's unit, lie on the truth.
ROUNDING = 1e-7
ALPHAS = [0.3, 1, 1.7]
#: A real effect moves the first coordinate by this share of its interquartile range.
EFFECT = 0.5
#: A statement that ends in one of these is not counted.
WITHHELD = pm.InferenceError, pm.InferenceWarning, ConvergenceWarning
ESTIMATORS = {
    "calibrated": pm.CalibratedMedian,
    "balanced": pm.BalancedMedian,
    "marginal": pm.MarginalMedian,
}


@dataclass(frozen=True)
class Covariance(columns.Kind):
    """The entries of a 2 × 2 covariance, under the Bures–Wasserstein metric."""

    @property
    def columns(self) -> tuple[str, ...]:
        """The variances, with the covariance between them."""
        return "xx", "xy", "yy"

    def factor(self):
        """Return the manifold."""
        return pm.bures_wasserstein_space(2)

    def points(self, values: np.ndarray) -> np.ndarray:
        """Map columns, shape=[3, n], to matrices."""
        return values[[0, 1, 1, 2]].T.reshape(-1, 2, 2)

    def values(self, points: np.ndarray) -> np.ndarray:
        """Undo `points`."""
        return points.reshape(-1, 4).T[[0, 1, 3]]


def covariances(noise: np.ndarray) -> dict:
    """Turn noise of about 10 into two log standard deviations and a correlation."""
    first, second = 10 * np.exp(np.arcsinh(noise[:, :2].T / 40))
    correlations = 0.9 * np.tanh(noise[:, 2] / 40)
    return {"xx": first**2, "xy": correlations * first * second, "yy": second**2}


class Space(NamedTuple):
    """A factor with its dimension, the column that is judged, and the noise that is wide on it."""

    kind: object
    dim: int
    column: str
    wide: float = 0


SPACES = {
    "column": Space("a", 1, "a"),
    "columns": Space([*"acd"], 3, "a"),
    "circle": Space(pm.Angle("a"), 1, "a", 75),
    "axes": Space(pm.Direction(*"uvw", axial=True), 2, "v", 30),
    "sphere": Space(pm.LatLon("lat", "lon"), 2, "lon", 50),
    "rotations": Space(pm.Quaternion(x="x", y="y", z="z", w="w"), 3, "z", 55),
    "covariance": Space(Covariance(), 3, "xx"),
}
CURVED = ("circle", "axes", "sphere", "rotations")
ALL = ("column", *CURVED, "covariance")


class Kind(NamedTuple):
    """A law of tangent vectors in degrees, from a generator, a shape and `Space.wide`."""

    spaces: tuple[str, ...]
    draw: Callable
    step: float = 0
    respelt: bool = False
    gaps: float = 0


def _zeros(share: float) -> Callable:
    return lambda rng, shape, _: rng.exponential(10, shape) * (rng.random(shape) > share)


KINDS = {
    "tight": Kind(ALL, lambda rng, shape, _: rng.normal(0, 10, shape)),
    "wide": Kind(CURVED, lambda rng, shape, wide: rng.normal(0, wide, shape)),
    "elongated": Kind(
        ("columns", "sphere", "rotations"),
        lambda rng, shape, _: rng.normal(0, [15, 0.5, 0.5][: shape[1]], shape),
    ),
    "skewed": Kind(ALL, lambda rng, shape, _: 5 * rng.lognormal(size=shape)),
    "heavy-tailed": Kind(ALL, lambda rng, shape, _: 5 * rng.standard_t(2, shape)),
    "rounded": Kind(ALL, lambda rng, shape, _: rng.normal(3, 15, shape), 10),
    "wide and rounded": Kind(("circle",), lambda rng, shape, wide: rng.normal(3, wide, shape), 10),
    "ratings": Kind(("column",), lambda rng, shape, _: rng.normal(3.3, 1.1, shape).clip(1, 5), 1),
    "40% zeros": Kind(("column",), _zeros(0.4)),
    "65% zeros": Kind(("column",), _zeros(0.65)),
    "two clumps": Kind(
        ALL, lambda rng, shape, _: rng.normal(25 * (rng.random((shape[0], 1)) < 0.35), 6, shape)
    ),
    "two spellings": Kind(CURVED, lambda rng, shape, _: rng.normal(0, 6, shape), 10, True),
    "gaps": Kind(ALL, lambda rng, shape, _: rng.normal(0, 10, shape), gaps=0.2),
    "skewed with gaps": Kind(ALL, lambda rng, shape, _: 5 * rng.lognormal(size=shape), gaps=0.2),
}


class Cell(NamedTuple):
    """A kind of data on a space, perhaps beside a speed, which is rounded if the data are."""

    kind: str
    space: str
    beside: bool
    n: int

    def __str__(self) -> str:
        return f"{self.kind}, {self.space}{' beside a speed' * self.beside}, {self.n} rows"

    def draw(self, rng: np.random.Generator, n: int, effects: np.ndarray | float = 0.0) -> dict:
        """Return a table. Its odd rows may spell their points in a second way.

        Each row is moved by its `effects`, in units of `EFFECT`, before it is rounded.
        """
        kind, space = KINDS[self.kind], SPACES[self.space]
        noise, speed = kind.draw(rng, (n, space.dim), space.wide), rng.gamma(4, 2, n)
        if kind.respelt and n == POPULATION:
            # By symmetry the truth is a rounded value, on which limits of width 0 can lie.
            noise[n // 2 :], speed[n // 2 :] = -noise[: n // 2], speed[: n // 2]
        noise[:, 0] += effects * effect_size(self.kind, self.space)
        if kind.step:
            noise, speed = kind.step * (noise / kind.step).round(), speed.round()
        rows, other = dict(zip("acd", noise.T, strict=False)), kind.respelt * (np.arange(n) % 2)
        if space.dim > 1 and self.space in CURVED:
            rows = GEOMETRIES[space.dim].place(noise, np.zeros(n))
        if self.space == "covariance":
            rows = covariances(noise)
        if self.space == "axes":
            rows = dict(zip("uvw", pm.from_latlon(rows["lat"], rows["lon"]).T, strict=True))
        if self.space in ("axes", "rotations"):
            rows = {name: column * (1 - 4 * other) for name, column in rows.items()}
        else:
            rows[space.column] = rows[space.column] + 360 * other
        rows = rows | {"speed": speed}
        for name in [space.column, "speed"] if kind.gaps else ():
            rows[name] = np.where(rng.random(n) < kind.gaps, np.nan, rows[name])
        return rows


@functools.cache
def effect_size(kind: str, space: str) -> float:
    """Return the size of a real effect, in the unit of the noise."""
    shape = (10_000, SPACES[space].dim)
    noise = KINDS[kind].draw(np.random.default_rng(0), shape, SPACES[space].wide)
    return EFFECT * stats.iqr(noise[:, 0])


CELLS = [
    Cell(name, *rest)
    for name, kind in KINDS.items()
    for rest in itertools.product(kind.spaces, (True,) if kind.gaps else (False, True), (40, 400))
]


@functools.cache
def space_of(name: str, beside: bool):
    """Return the table's space, whose first factor is `a`."""
    return pm.table_space(a=SPACES[name].kind, **{"speed": "speed"} if beside else {})


class Verdict(NamedTuple):
    """Whether a statement holds, and if it is an interval or a radius, how wide it is."""

    holds: bool
    width: float = 0.0


class Truth:
    """What a cell's statements are about."""

    def __init__(self, cell: Cell, alpha: str = "calibrated") -> None:
        self.alpha, self.policy = (
            alpha,
            {"nan_policy": "partial" if KINDS[cell.kind].gaps else "raise"},
        )
        self.cell, self.column = cell, SPACES[cell.space].column
        self.space = space_of(cell.space, cell.beside)
        self.median = self.estimator().fit(self._rows())
        self.value = self.median.to_dict()[self.column]
        self.unit = self.median.readout().units[0]

    def estimator(self):
        """Return the estimator whose statements are judged."""
        return ESTIMATORS[self.alpha](self.space, **self.policy)

    def _rows(self) -> dict:
        return self.cell.draw(np.random.default_rng(0), POPULATION)

    @functools.cached_property
    def spread(self) -> float:
        """The median distance to the first factor's own median."""
        alone, rows = (
            pm.ProductMedian(space_of(self.cell.space, False), **self.policy),
            self._rows(),
        )
        return self.unit * np.nanmedian(alone.fit(rows).factor_dists(rows))

    @functools.cached_property
    def path(self) -> np.ndarray:
        """The column at each of `ALPHAS`."""
        path = pm.MedianPath(self.space, ALPHAS, relative_to="calibrated", **self.policy).fit(
            self._rows()
        )
        return path.to_frame()[self.column].to_numpy()

    @functools.cached_property
    def groups(self) -> tuple[float, float]:
        """Under a real effect, the column in the first group, and the second's difference."""
        by = np.arange(POPULATION) // 2 % 2
        rows = self.cell.draw(np.random.default_rng(0), POPULATION, by)
        found = pm.compare(self.estimator(), rows, by, serial=False, n_resamples=1)
        first, second = found.to_frame()[self.column]
        return first, second - first

    @functools.cached_property
    def trend(self) -> tuple[float, float]:
        """Under a real effect, the column's slope, and its value at t = 1."""
        rng = np.random.default_rng(0)
        times = rng.normal(size=POPULATION // 4)
        rows = self.cell.draw(rng, len(times), times / 2) | {"t": times}
        # On rounded rows the truth can be exactly 0, and so can a limit.
        fitted = self.regression().set_params(tol=1e-8).fit(rows)
        behind, ahead, at_one = fitted.predict_frame({"t": [-1e-3, 1e-3, 1]})[self.column]
        return (ahead - behind) / 2e-3, at_one

    def regression(self) -> pm.MedianRegression:
        """Return the regression whose statements are judged."""
        return pm.MedianRegression(self.space, ["t"], self.alpha, tol=1e-4, **self.policy)

    def holds(self, limits, value=None) -> Verdict | None:
        """Tell whether the last two numbers or arrays enclose a value. None stands for a gap."""
        low, high = np.asarray(limits, dtype=float)[-2:]
        if np.isnan(low).any():
            return None
        value = self.value if value is None else value
        if self.cell.space in ("circle", "sphere") and np.isfinite([low, high]).all():
            value = value + 360 * np.round(((low + high) / 2 - value) / 360)
        inside = np.all((low - ROUNDING <= value) & (value <= high + ROUNDING))
        return Verdict(bool(inside), float(np.mean(high - low)))

    def within(self, fitted, result) -> Verdict:
        """Tell whether the first factor's radius holds the truth."""
        miss = self.unit * fitted.factor_dists(self.median.estimate_)[0, 0]
        radius = result.radii()["a"]
        return Verdict(bool(miss <= radius + ROUNDING), radius)


truth_of = functools.cache(Truth)

#: A study gives a result, and by name the functions that tell whether its statements hold.
Study = tuple[object, dict[str, Callable[[], Verdict | bool | None]]]


def _median(truth: Truth, rng: np.random.Generator, n: int) -> Study:
    rows, point = truth.cell.draw(rng, n), truth.median.estimate_
    fitted = truth.estimator().fit(rows)
    found = pm.infer(fitted, rows, serial=False)
    statements = {
        "interval": lambda: truth.holds(found.interval(truth.column)),
        "radius": lambda: truth.within(fitted, found),
        "region": lambda: found.contains(point),
        "standard error": lambda: truth.holds(found.interval(truth.column, method="wald")),
        "Wald region": lambda: found.contains(point, method="wald"),
    }
    if truth.cell.beside and truth.alpha != "marginal":
        statements["weight"] = lambda: truth.holds(found.alpha_interval(), truth.median.alpha_)
    return found, statements


def _bootstrap(truth: Truth, rng: np.random.Generator, n: int) -> Study:
    rows = truth.cell.draw(rng, n)
    fitted = truth.estimator().fit(rows)
    found = pm.bootstrap(fitted, rows, serial=False, n_resamples=79, rng=rng)
    return found, {
        "interval": lambda: truth.holds(found.interval(truth.column)),
        "radius": lambda: truth.within(fitted, found),
        "region": lambda: found.contains(truth.median.estimate_),
    }


def _path(truth: Truth, rng: np.random.Generator, n: int) -> Study:
    rows = truth.cell.draw(rng, n)
    path = pm.MedianPath(truth.space, ALPHAS, relative_to="calibrated", **truth.policy).fit(rows)
    found = pm.infer(path, rows, serial=False)
    return found, {"band": lambda: truth.holds(found.band(truth.column, rng=rng), truth.path)}


def _groups(truth: Truth, rng: np.random.Generator, n: int, paired: bool = False) -> Study:
    """Compare the even rows with the odd ones. Each group has n rows."""
    subjects, by = np.divmod(np.arange(2 * n), 2)
    found = pm.compare(
        truth.estimator(),
        truth.cell.draw(rng, 2 * n),
        by,
        paired=subjects if paired else None,
        serial=False,
        n_resamples=199,
        rng=rng,
    )
    # One row of each frame, since the others would cost as much again.
    groups, entry = found.source, found.source.readout.find(truth.column)
    statements = {
        "p-value": lambda: found.pvalue > 0.05,
        "factors": lambda: found.factor_pvalues.min() > 0.05,
        "difference": lambda: truth.holds(groups.difference((1, 0), entry, 0.95)[:3], 0),
        "distance": lambda: truth.holds(groups.distance((1, 0), 0, 0.95)[:3], 0),
    }
    if not paired:
        statements["equal spreads"] = lambda: found.spread_pvalues.min() > 0.05
        statements["spread"] = lambda: truth.holds(
            found._spreads[0].effect(0, 0.95)[:3], truth.spread / truth.unit
        )
    return found, statements


def _regression(truth: Truth, rng: np.random.Generator, n: int) -> Study:
    """Fit a covariate that has no effect, which leaves the rows' ties as they are."""
    rows = truth.cell.draw(rng, n) | {"t": rng.normal(size=n)}
    fitted = truth.regression().fit(rows)
    found, entry = pm.infer(fitted, rows, serial=False), fitted.readout().find(truth.column)
    return found, {
        "slope": lambda: truth.holds(found._rows([entry], 0.95)[0].find()[:3], 0),
        "band": lambda: truth.holds(np.ravel(found.band(truth.column, {"t": [1.0]}))),
        "p-value": lambda: found.pvalues["t"] > 0.05,
    }


def _interval(truth: Truth, rng: np.random.Generator, n: int) -> Study:
    """Do `_median` for the default interval and radius alone."""
    found, statements = _median(truth, rng, n)
    return found, {name: statements[name] for name in ("interval", "radius")}


def _unlike_groups(truth: Truth, rng: np.random.Generator, n: int) -> Study:
    """Compare two groups of n rows, of which the second is moved."""
    by = np.arange(2 * n) // 2 % 2
    rows = truth.cell.draw(rng, 2 * n, by)
    groups = pm.compare(truth.estimator(), rows, by, serial=False, n_resamples=1, rng=rng).source
    entry = groups.readout.find(truth.column)
    value, difference = truth.groups
    return groups, {
        "own interval": lambda: truth.holds(groups.entry(0, entry, 0.95)[:3], value),
        "difference": lambda: truth.holds(groups.difference((1, 0), entry, 0.95)[:3], difference),
    }


def _trend(truth: Truth, rng: np.random.Generator, n: int) -> Study:
    """Fit a covariate that moves the rows."""
    times = rng.normal(size=n)
    rows = truth.cell.draw(rng, n, times / 2) | {"t": times}
    fitted = truth.regression().fit(rows)
    found = pm.infer(fitted, rows, serial=False)
    entry = fitted.readout().find(truth.column)
    slope, value = truth.trend
    return found, {
        "band": lambda: truth.holds(np.ravel(found.band(truth.column, {"t": [1.0]})), value),
        "slope": lambda: truth.holds(found._rows([entry], 0.95)[0].find()[:3], slope),
    }


#: A name that starts with a rule's is under that rule. The others are under calibrated weights.
STUDIES = {
    "median": _median,
    "groups": _groups,
    "unlike groups": _unlike_groups,
    "paired": functools.partial(_groups, paired=True),
    "regression": _regression,
    "trend": _trend,
    "path": _path,
    "bootstrap": _bootstrap,
    "balanced median": _interval,
    "balanced unlike groups": _unlike_groups,
    "marginal median": _median,
    "marginal groups": _groups,
    "marginal regression": _regression,
}


def outcomes(study: str, cell: Cell, number: int) -> dict[str, Verdict | None]:
    """Tell which statements hold on one sample. Those that warn or are refused give None."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        rule = next(filter(study.startswith, ESTIMATORS), "calibrated")
        truth = truth_of(cell._replace(n=0), rule)
        rng = np.random.default_rng([number, zlib.crc32(f"{study}, {cell}".encode())])
        # A result gives no warning twice, but as errors they are never counted as given.
        warnings.simplefilter("error", pm.InferenceWarning)
        warnings.simplefilter("error", ConvergenceWarning)
        try:
            statements = STUDIES[study](truth, rng, cell.n)[1]
        except WITHHELD:
            return {}
        found = {}
        for name, holds in statements.items():
            try:
                verdict = holds()
            except WITHHELD:
                verdict = None
            found[name] = Verdict(verdict) if isinstance(verdict, bool | np.bool_) else verdict
        return found


@dataclass
class Tally:
    """How often a statement came without a warning and held, and its widths."""

    made: int = 0
    held: int = 0
    unbounded: int = 0
    total_width: float = 0.0

    def add(self, verdict: Verdict | None) -> None:
        """Count one sample."""
        if verdict is None:
            return
        self.made += 1
        self.held += bool(verdict.holds)
        if np.isinf(verdict.width):
            self.unbounded += 1
        else:
            self.total_width += verdict.width

    @property
    def mean_width(self) -> float:
        """The mean of the finite widths."""
        return self.total_width / max(self.made - self.unbounded, 1)


def measure(
    study: str, cell: Cell, sizes: list[int], seed: int = 0
) -> tuple[int, dict[str, Tally]]:
    """Take more samples while a statement is in doubt. Return their number, and the tallies."""
    tallies = defaultdict(Tally)
    for start, stop in itertools.pairwise([0, *sizes]):
        for number in range(seed + start, seed + stop):
            for name, verdict in outcomes(study, cell, number).items():
                tallies[name].add(verdict)
        made, held = np.array([*[[one.made, one.held] for one in tallies.values()], [0, 0]]).T
        clearly = stats.binom.cdf(held, made, TARGET) < 0.001
        if clearly.any() or not (held < (TARGET - 0.5 / (made + 1)) * made).any():
            break
    return stop, dict(tallies)


def _line(study: str, cell: Cell, sizes: list[int], seed: int) -> dict:
    count, tallies = measure(study, cell, sizes, seed)
    counts = {name: astuple(tally) for name, tally in tallies.items()}
    return {"study": study, "cell": cell, "samples": count, "counts": counts}


def _tallies(lines: list[dict]) -> dict[tuple[str, str, Cell], tuple[int, Tally]]:
    """Return the number of samples and the tally, by study, statement and cell."""
    return {
        (line["study"], name, Cell(*line["cell"])): (line["samples"], Tally(*counts))
        for line in lines
        for name, counts in line["counts"].items()
    }


def _by_kind(texts: dict[tuple[str, str, str], str]) -> str:
    """Tabulate texts by study and statement, and by kind of data."""
    statements = dict.fromkeys(key[:2] for key in texts)
    rows = [
        [": ".join(own), *[texts.get((*own, kind), "") for kind in KINDS]] for own in statements
    ]
    return table(["Statement", *KINDS], rows)


def report(lines: list[dict]) -> Iterator[str]:
    """Pool the cells of each kind of data, and list those that fall short or are unbounded."""
    pooled = defaultdict(lambda: np.zeros(3))
    short = []
    unbounded = []
    for (study, name, cell), (count, tally) in _tallies(lines).items():
        # Doubtful cells have more samples, but no more weight.
        pooled[study, name, cell.kind] += np.array([count, tally.made, tally.held]) / count
        subject = [study, name, str(cell)]
        if tally.held < TARGET * tally.made and tally.made > count / 4 and count >= 200:
            short.append([*subject, f"{100 * tally.held / tally.made:.1f}", str(tally.made)])
        if tally.unbounded > 0.01 * count:
            unbounded.append([*subject, f"{100 * tally.unbounded / count:.0f}"])

    texts = {}
    for key, (count, made, held) in pooled.items():
        texts[key] = f"{100 * held / made:.1f}" if made > count / 4 else ""
        if made < 0.75 * count:
            texts[key] += "*"
    yield _by_kind(texts)
    yield table(["Study", "Statement", "Cell", "Holds", "Of"], short)
    yield table(["Study", "Statement", "Cell", "Unbounded"], unbounded)


def widths(lines: list[dict], others: list[dict]) -> str:
    """Tabulate the mean widths over those of another run, in the cells where that one covered."""
    theirs = _tallies(others)
    ratios = defaultdict(list)
    for key, (_, tally) in _tallies(lines).items():
        other = theirs.get(key, (0, Tally()))[1]
        if tally.made and other.mean_width and other.held >= TARGET * other.made:
            ratios[key[0], key[1], key[2].kind].append(tally.mean_width / other.mean_width)
    return _by_kind({key: f"{np.mean(own):.2f}" for key, own in ratios.items()})


def _kept(path: Path | None) -> list[dict]:
    return [*map(json.loads, path.read_text().splitlines())] if path and path.exists() else []


def main() -> None:
    """Print the grid, in percent. A star marks statements of which over a quarter warn."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--studies", choices=STUDIES, nargs="+", default=list(STUDIES))
    parser.add_argument("--cells", nargs="+", default=[""], help="parts of their names")
    parser.add_argument("--samples", type=int, nargs="+", default=[100, 300, 1000])
    parser.add_argument("--seed", type=int, default=0, help="the number of the first sample")
    parser.add_argument("--keep", type=Path, help="a file of finished cells, to go on from")
    parser.add_argument("--against", type=Path, help="another run's file of finished cells")
    parser.add_argument("--n-jobs", type=int, default=-1)
    options = parser.parse_args()
    lines = _kept(options.keep)
    done = {(line["study"], Cell(*line["cell"])) for line in lines}
    need_two_factors = ("path", "marginal", "balanced")
    tasks = (
        joblib.delayed(_line)(study, cell, options.samples, options.seed)
        for study, cell in itertools.product(options.studies, CELLS)
        if (study, cell) not in done and (cell.beside or not study.startswith(need_two_factors))
        if any(part in str(cell) for part in options.cells)
    )
    # Each pair of cells shares a truth, which a worker then finds only once.
    for line in joblib.Parallel(options.n_jobs, return_as="generator", batch_size=2)(tasks):
        lines.append(line)
        if options.keep:
            options.keep.write_text("\n".join(map(json.dumps, lines)))
    print(*report(lines), sep="\n")
    if options.against:
        print(widths(lines, _kept(options.against)))


if __name__ == "__main__":
    # Workers find cached functions by their module's name, which must not be `__main__`.
    from benchmarks import grid

    grid.main()
