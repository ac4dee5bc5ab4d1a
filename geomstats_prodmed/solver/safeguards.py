"""Whether to accept a step, and what to try where Newton steps stall."""

import math
from dataclasses import replace

import numpy as np

from geomstats_prodmed.data.sample import Sample
from geomstats_prodmed.geometry.adapters.base import OutsideError
from geomstats_prodmed.solver.model import Model
from geomstats_prodmed.solver.step import Step, propose


def attempt(sample: Sample, model: Model, step: Step) -> Model | None:
    """Evaluate the step's end, or return None if it leaves the manifold."""
    nearest, coords = model.sums.nearest.point, step.coords
    pairs = zip(model.product.adapters, nearest, strict=True)
    reachable = step.to_sample and not any(
        adapter.on_edge(part[None])[0] for adapter, part in pairs
    )
    # A singular sample can be approached, but never reached.
    coords = 0.9 * coords if step.to_sample else coords
    try:
        chart = model.product.chart(nearest if reachable else model.chart.step(coords))
        with np.errstate(over="ignore", invalid="ignore"):
            return Model(sample, model.request, chart)
    except OutsideError:
        return None


def descends(model: Model, trial: Model, step: Step) -> bool:
    """Tell whether the step went downhill."""
    change = trial.sums.objective - model.sums.objective
    if not abs(change) <= model.noise:
        return change < 0
    # Wild outliers and very light factors blind the objective, but not the score.
    if trial.imbalance < model.imbalance:
        return True
    onward = trial.chart.to_coords(model.chart.to_tangent(step.coords[None]))[0]
    return bool((trial.roots * trial.gradient) @ (trial.roots * onward) >= 0)


def or_nearest_sample(
    sample: Sample, model: Model, trial: Model | None, step: Step
) -> tuple[Model | None, Step]:
    """Prefer the nearest sample if it is lower: Newton only creeps into a tight cluster."""
    if not (model.on_sample or step.to_sample or model.request.squared):
        coords = model.sums.nearest.coords
        jump = Step(coords, math.nan, True, True)
        there = attempt(sample, model, jump)
        lowest = min(one.sums.objective for one in (model, trial or model))
        if there is not None and there.sums.objective < lowest - model.noise:
            return there, jump
    return trial, step


def out_of_cluster(sample: Sample, model: Model) -> Model | None:
    """Return a lower point if rows a few roundings apart have stalled the steps."""
    if model.request.squared or not 1e-6 < model.slope < 64 * model.blur * model.pull:
        return None
    coarse = Model(sample, replace(model.request, merged=1024 * model.blur), model.chart)
    if not coarse.slope:
        return None
    trial = attempt(sample, model, propose(coarse, 1.0, True, 0.0))
    lower = trial is not None and trial.sums.objective < model.sums.objective - model.noise
    return trial if lower else None
