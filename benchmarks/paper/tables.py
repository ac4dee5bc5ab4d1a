"""The five tables. A cell reads: ours ± Monte Carlo standard error (published)."""

import numpy as np

from benchmarks.common import table
from benchmarks.paper import published
from benchmarks.paper.experiments import TARGET_ALPHA


def mean(values: np.ndarray) -> tuple[float, float]:
    """Return a mean and its standard error."""
    return np.nanmean(values), np.nanstd(values, ddof=1) / np.sqrt(len(values))


def root_mean_square(values: np.ndarray) -> tuple[float, float]:
    """Return a root mean square and its standard error, by the delta method."""
    square, error = mean(values**2)
    return np.sqrt(square), error / (2 * np.sqrt(square) or 1)


def spread(values: np.ndarray) -> tuple[float, float]:
    """Return a standard deviation and its standard error."""
    return root_mean_square((values - values.mean()) * np.sqrt(len(values) / (len(values) - 1)))


def _cells(ours: list, theirs: tuple) -> list[str]:
    cells = [
        f"{value:.4f} ± {error:.4f}" if error > 1e-6 else f"{round(value, 6):g}"
        for value, error in ours
    ]
    return [f"{cell} ({number:g})" for cell, number in zip(cells, theirs, strict=False)] + cells[
        len(theirs) :
    ]


def _of_means(header: list[str], runs: dict, theirs: dict) -> str:
    return table(
        header, [[f"{key:g}", *_cells([*map(mean, runs[key].T)], theirs[key])] for key in theirs]
    )


def write(runs: dict) -> str:
    """Return all tables as Markdown."""
    objectives = [f"Objective at {alpha}" for alpha in (0.05, 1.95, 1)]
    drifts = [f"{rule} drift" for rule in ("Fixed", "Calibrated", "Balanced")]
    balanced, gaussian = [], []
    for n, theirs in published.BALANCED.items():
        alpha, _, error, wald, score, converged = runs["balanced"][n].T
        ours = [mean(alpha - TARGET_ALPHA), spread(alpha), spread(np.sqrt(n) * alpha)]
        ours += [
            root_mean_square(alpha - TARGET_ALPHA),
            *map(mean, (error, wald, converged, score)),
        ]
        balanced.append([str(n), *_cells(ours, theirs)])
    for (n, rule), theirs in published.GAUSSIAN.items():
        *columns, converged = runs["gaussian"][n][:, int(rule == "calibrated")].T
        ours = [statistic(column) for column in columns for statistic in (mean, spread)]
        gaussian.append([f"{n}, {rule}", *_cells([*ours, mean(converged)], theirs)])
    tables = {
        "Table 1: the naive minimiser": _of_means(
            ["n", *objectives, "Converged", "Left end", "Right end", "Interior"],
            runs["profile"],
            published.PROFILE,
        ),
        "Table 2: a change of units": _of_means(
            ["c", *drifts, "Calibrated α", "Balanced α"], runs["units"], published.UNITS
        ),
        "Table 3: contamination": _of_means(
            ["η", "α, radial median", "α, RMS"], runs["contamination"], published.CONTAMINATION
        ),
        "Table 4: the balanced weight": table(
            [
                "n",
                "Bias",
                "sd",
                "√n sd",
                "RMSE",
                "Mean s.e.",
                "Wald coverage",
                "Converged",
                "Score coverage",
            ],
            balanced,
        ),
        "Table 5: Gaussians": table(
            ["n, rule", "α", "sd", "Mean moved", "sd", "Covariance moved", "sd", "Converged"],
            gaussian,
        ),
    }
    return "\n".join(f"## {title}\n\n{text}" for title, text in tables.items())
