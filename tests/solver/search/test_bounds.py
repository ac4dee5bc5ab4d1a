"""No point of a cell, or of an excluded shell, is lower than its bound says."""

import numpy as np
import pytest
from geomstats.geometry.euclidean import Euclidean

import geomstats_prodmed as pm
from benchmarks import minima
from geomstats_prodmed.geometry.product import Product
from geomstats_prodmed.inputs import parser
from geomstats_prodmed.solver.newton import Limits, descend
from geomstats_prodmed.solver.objective import Request
from geomstats_prodmed.solver.search.bounds import AnchoredRows, Coordinates
from geomstats_prodmed.solver.search.cells import Cells
from geomstats_prodmed.solver.search.exclusion import ExcludedShells, doubtful_parts
from tests.cases import unit

SHAPES = minima.PROVED | minima.OTHERS
every_shape = pytest.mark.parametrize("name", SHAPES)


class Setting:
    """Rows of some compact factors beside a speed, and an objective that is not the package's."""

    def __init__(self, name, n, shift, rng):
        self.shapes, self.rng = SHAPES[name], rng
        vectors = [minima.directions(shape.size, n, shift, 0, rng) for shape in self.shapes]
        speeds = rng.gamma(3, 0.3, (n, 1))
        self.weights = rng.lognormal(size=len(vectors) + 1)
        self.problem = minima.Problem(self.shapes, vectors, speeds, self.weights)
        space = pm.ScaledProductManifold([*[own.space() for own in self.shapes], Euclidean(1)])
        self.parts = [*[s.points(own) for s, own in zip(self.shapes, vectors, strict=True)], speeds]
        self.sample = parser.read(Product.of(space), tuple(self.parts))
        self.compact = self.sample.product.compact_parts

    def minimum_below(self, row):
        request = Request(self.weights, True, extents=True)
        return descend(self.sample, request, [part[row] for part in self.parts], Limits(1e-10))

    def objectives(self, points):
        """Return the objective at points, or lower where a few steps improve their speed."""
        vectors = [
            np.array([shape.vector(point[j]) for point in points])
            for j, shape in enumerate(self.shapes)
        ]
        speeds = np.array([point[-1][0] for point in points]) * self.weights[-1] ** 0.5
        return self.problem.radii(vectors, speeds, 8)[0] @ self.problem.weights


@every_shape
@pytest.mark.parametrize("depth", [1, 3, 6])
def test_a_cells_floor(name, depth, rng):
    setting = Setting(name, 15, 0.5, rng)
    first = setting.minimum_below(0)
    chart = setting.sample.product.chart(first.point)
    coordinates = Coordinates(chart, first.model.request, setting.compact)
    cells = Cells.covering(coordinates.forms, 1)
    for _ in range(depth):
        cells = cells.split(np.ones(len(cells), dtype=bool))
        cells = cells[rng.permutation(len(cells))[:12]]
    balls, rows = cells.balls(coordinates.forms), AnchoredRows(setting.sample, coordinates, chart)
    others = cells.others + rows.bounds(balls, cells.others).steps
    bounds = rows.bounds(balls, others)

    for k in range(len(cells)):
        # A cell of width 0 is its own centre.
        inside = cells[np.full(20, k)]
        inside.middles[:] += cells.half_widths[k] * np.clip(
            rng.normal(size=inside.middles.shape), -1, 1
        )
        centres = zip(*[own.centres for own in inside.balls(coordinates.forms)], strict=True)
        points = [coordinates.point(chart, own, others[k]) for own in centres]
        rises = setting.objectives(points) - first.objective
        assert rises.min() >= bounds.lower_bounds[k] - 1e-9
    # A bound that is always true could be useless.
    assert np.median(bounds.cell_falls) < 4 * setting.weights.max() ** 0.5 * 2.0**-depth


@every_shape
def test_only_the_global_minimum_is_certified(name, rng):
    n_certified = n_refused = 0
    for shift in (0, 0, 0.5, 1, 2, 8, 30):
        setting = Setting(name, 9, shift, rng)
        found = [setting.minimum_below(row) for row in range(9)]
        least = min(minimum.objective for minimum in found)
        for minimum in found:
            doubtful = doubtful_parts(minimum)
            is_certified = not ExcludedShells(setting.sample, minimum, doubtful).doubtful
            is_lowest = minimum.objective < least * (1 + 1e-8)
            assert is_lowest or not is_certified
            n_certified += is_certified
            n_refused += not is_lowest
    # Few rows on a sphere seldom have a second minimum.
    assert n_certified and (n_refused or name == "Sphere")


@every_shape
@pytest.mark.parametrize("shift", [0.5, 2])
def test_excluded_shells_hold_no_lower_point(name, shift, rng):
    setting = Setting(name, 25, shift, rng)
    minimum = setting.minimum_below(0)
    shells = ExcludedShells(setting.sample, minimum, setting.compact, near=True)
    chart = setting.sample.product.chart(minimum.point)
    steps, angles = np.zeros((300, chart.product.dim)), []
    for part in setting.compact:
        angles.append(part.form.cut_angle * rng.random(300) ** 3)
        directions = unit(rng.normal(size=(300, part.form.dim)))
        steps[:, part.block] = part.radius * angles[-1][:, None] * directions
    excluded = shells.exclude(np.array(angles), np.zeros((len(angles), 300)))
    points = [chart.step(step) for step in steps[excluded]]
    assert excluded.any() and setting.objectives(points).min() >= minimum.objective - 1e-8
