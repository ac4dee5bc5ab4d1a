"""Measure how often the intervals, regions and bands cover the truth."""

import argparse
import warnings
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass

import joblib
import numpy as np
from geomstats.geometry.euclidean import Euclidean
from geomstats.geometry.hypersphere import Hypersphere
from scipy import stats
from tqdm.auto import tqdm

from benchmarks.common import shifted_directions, table
from geomstats_prodmed import (
    BalancedMedian,
    CalibratedMedian,
    InferenceError,
    MedianPath,
    ProductMedian,
    ScaledProductManifold,
    bootstrap,
    datasets,
    gaussian_space,
    infer,
)

GRID = np.arange(2, 19) / 10
RESAMPLES = 99
METHODS = {"default": None, "Wald": "wald"}
RULES = {"fixed": ProductMedian, "calibrated": CalibratedMedian, "balanced": BalancedMedian}


def mixture_population() -> tuple:
    """Stand in for the paper's mixture with weighted quasi-random points."""
    noise = stats.qmc.MultivariateNormalQMC(np.zeros(4), seed=0).random(2**15)
    noise = 0.1 * np.vstack([noise, -noise])
    points = np.vstack([noise + shift for shift in ([0, 0, 0, 0], [4, 0, 0, 0], [0, 0, 3, 0])])
    return points, np.repeat([0.45, 0.30, 0.25], len(noise))


@dataclass(frozen=True)
class Design:
    """A space, a way to draw from it, and its sample sizes."""

    name: str
    space: object
    draw: Callable
    sizes: tuple
    population: Callable | None = None

    def truth(self, size: int = 1_000_000) -> dict:
        """Fit every estimator to the population, or to a very large sample."""
        rng = np.random.default_rng(0)
        X, weights = self.population() if self.population else (self.draw(size, rng), None)
        estimators = {name: rule(self.space) for name, rule in RULES.items()}
        estimators["path"] = MedianPath(self.space, GRID)
        return {name: one.fit(X, weights=weights) for name, one in estimators.items()}


DESIGNS = [
    Design(
        "R² × R²",
        datasets.euclidean_mixture_space(),
        lambda n, rng: datasets.make_euclidean_mixture(n, rng=rng),
        (100, 300, 1000),
        mixture_population,
    ),
    Design(
        "S² × R",
        ScaledProductManifold([Hypersphere(2), Euclidean(1)]),
        lambda n, rng: shifted_directions(n, rng, dim=1),
        (300,),
    ),
    Design(
        "R² × SPD(2)",
        gaussian_space(2),
        lambda n, rng: datasets.make_gaussian_mixture(n, 2, rng=rng),
        (300,),
    ),
]


def first(point: np.ndarray) -> float:
    """Return the summary that intervals and bands are measured on."""
    return point.ravel()[0]


def _record(record: dict, key: tuple, interval, value) -> None:
    record[(*key, "covers")] = bool(np.all((interval.low <= value) & (value <= interval.high)))
    record[(*key, "width")] = np.mean(interval.high - interval.low)


def _assess(record: dict, rule: str, result, truth, methods: dict) -> None:
    for label, method in methods.items():
        options = {} if method is None else {"method": method}
        if rule != "fixed":
            _record(record, (f"{rule} α", label), result.alpha_interval(**options), truth.alpha_)
        record[f"{rule} region", label, "covers"] = result.contains(truth.estimate_, **options)
        interval = result.interval(first, **options)
        _record(record, (f"{rule} coordinate", label), interval, first(truth.estimate_))


def replicate(design: Design, truth: dict, n: int, number: int, n_resamples: int) -> dict:
    """Draw one sample, and record what covers. A refusal is recorded as such."""
    rng, record = np.random.default_rng([n, number]), {}
    X = design.draw(n, rng)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for name, rule in RULES.items():
            fitted = rule(design.space).fit(X)
            try:
                result = infer(fitted, X)
            except InferenceError:
                record["refused"] = True
                continue
            _assess(record, name, result, truth[name], METHODS)
            errors = (result.alpha_standard_error, np.linalg.norm(result.factor_standard_errors))
            record[name, "errors"] = errors
            record[name, "estimates"] = (fitted.alpha_, *truth[name].transform(fitted.estimate_)[0])
            if n_resamples:
                resampled = bootstrap(fitted, X, n_resamples=n_resamples, rng=rng)
                _assess(record, name, resampled, truth[name], {"bootstrap": None})
        try:
            result = infer(MedianPath(design.space, GRID).fit(X), X)
            for label, method in METHODS.items():
                band = result.band(first, rng=rng, method=method)
                _record(record, ("path band", label), band, [*map(first, truth["path"].estimates_)])
        except InferenceError:
            record["refused"] = True
    return record


def study(
    design: Design, truth: dict, n: int, replications: int, resampled: int = 0, **run
) -> dict:
    """Return each recorded quantity's values over the replications."""
    tasks = (
        joblib.delayed(replicate)(design, truth, n, number, RESAMPLES * (number < resampled))
        for number in range(replications)
    )
    records = joblib.Parallel(n_jobs=run.get("n_jobs"), return_as="generator")(tasks)
    values = defaultdict(list)
    for record in tqdm(records, f"{design.name}, n = {n}", replications, disable=not run):
        for key, value in record.items():
            values[key].append(value)
    return values


def _coverage_rows(label: str, values: dict, replications: int) -> list[list[str]]:
    quantities = ["calibrated α", "balanced α"]
    quantities += [f"{rule} {kind}" for kind in ("region", "coordinate") for rule in RULES]
    rows = []
    for quantity in [*quantities, "path band"]:
        cells = []
        for method in ("default", "Wald", "bootstrap"):
            covers, widths = values[quantity, method, "covers"], values[quantity, method, "width"]
            # A refusal counts as a miss.
            total = len(covers) if method == "bootstrap" else replications
            width = f" ({np.median(widths):.3g})" if widths else ""
            cells.append(f"{sum(covers) / total:.3f}{width}" if covers else "")
        rows.append([label, quantity, *cells])
    return rows


def _error_row(label: str, values: dict, truth: dict, space) -> list[str]:
    row = [label]
    for rule in RULES:
        estimates = np.array(values[rule, "estimates"])
        errors = np.mean(values[rule, "errors"], axis=0)
        metric = np.repeat(truth[rule].factor_weights_, [factor.dim for factor in space.factors])
        row.append(f"{errors[1] / np.sqrt(estimates[:, 1:].var(axis=0) @ (1 / metric)):.2f}")
        if rule != "fixed":
            row.append(f"{errors[0] / estimates[:, 0].std():.2f}")
    return [*row, str(len(values["refused"]))]


def main() -> None:
    """Print the tables."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replications", type=int, default=1000)
    parser.add_argument("--resampled", type=int, default=200, help="how many are bootstrapped too")
    parser.add_argument("--n-jobs", type=int, default=-1)
    options = parser.parse_args()
    coverage, errors = [], []
    for design in DESIGNS:
        truth = design.truth()
        for n in design.sizes:
            values = study(
                design, truth, n, options.replications, options.resampled, n_jobs=options.n_jobs
            )
            coverage += _coverage_rows(f"{design.name}, {n}", values, options.replications)
            errors.append(_error_row(f"{design.name}, {n}", values, truth, design.space))
    print(table(["Design, n", "Quantity", "Default", "Wald", "Bootstrap"], coverage))
    header = ["Design, n", "Fixed location", "Calibrated location", "Calibrated α"]
    print(table([*header, "Balanced location", "Balanced α", "Refused"], errors))


if __name__ == "__main__":
    main()
