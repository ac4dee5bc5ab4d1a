"""Fit tight and spread data on every manifold that geomstats ships, and check the objective."""

import argparse
import importlib
import logging
import time
import warnings
from collections.abc import Callable

import geomstats.backend as gs
import numpy as np
from geomstats.geometry.manifold import Manifold
from geomstats.geometry.scalar_product_metric import ScalarProductMetric
from geomstats.geometry.spd_matrices import SPDEuclideanMetric, SPDMatrices, SPDPowerMetric
from scipy import linalg, optimize

from benchmarks.common import table
from geomstats_prodmed import ProductMedian
from geomstats_prodmed.geometry.product import adapt

SPREADS = {"tight": 1e-6, "spread": 0.3}
N_ROWS = 9
MAGNIFIED = 1e3


def make(path: str, *arguments, metric: str | None = None, quotient: str | None = None) -> Callable:
    """Return a function that builds a space. Some modules import only under some backends."""

    def find(name: str):
        module, name = name.rsplit(".", 1)
        package = "information_geometry" if name.endswith("Distributions") else "geometry"
        return getattr(importlib.import_module(f"geomstats.{package}.{module}"), name)

    def build() -> Manifold:
        space = find(path)(*[a() if callable(a) else a for a in arguments])
        if metric is not None:
            space.equip_with_metric(
                find(metric if "." in metric else f"{path.split('.')[0]}.{metric}")
            )
        return space.equip_with_group_action(quotient).equip_with_quotient() if quotient else space

    return build


def _power_metric() -> Manifold:
    space, image = SPDMatrices(2, equip=False), SPDMatrices(2)
    image.equip_with_metric(SPDEuclideanMetric).equip_with_metric(ScalarProductMetric(image, 4.0))
    return space.equip_with_metric(SPDPowerMetric, image_space=image)


def project(space: Manifold, point: np.ndarray) -> np.ndarray:
    """Return a point of the space near an ambient one."""
    if space.dim == point.size:
        return point
    if type(space).__name__ == "UnitNormedRowsPLTMatrices":
        return point / np.linalg.norm(point, axis=1, keepdims=True)
    return space.projection(point)


def _variants(name: str, path: str, size: int, metrics: str) -> dict:
    return {f"{name}, {metric}": make(path, size, metric=metric) for metric in metrics.split()}


_SPHERE, _CORRELATIONS = make("hypersphere.Hypersphere", 2), "full_rank_correlation_matrices"
_CHOLESKY = "positive_lower_triangular_matrices"
_CURVES = "discrete_curves.DiscreteCurvesStartingAtOrigin"
SPACES = {
    "Euclidean": make("euclidean.Euclidean", 3),
    "Hypersphere": _SPHERE,
    "Hypersphere, intrinsic": make("hypersphere.Hypersphere", 2, True),
    "OpenHemisphere": make("open_hemisphere.OpenHemisphere", 2),
    "OpenHemispheresProduct": make("open_hemisphere.OpenHemispheresProduct", 3),
    "HilbertSphere": make("functions.HilbertSphere", lambda: gs.linspace(0, 1, 5)),
    "KleinBottle": make("klein_bottle.KleinBottle"),
    "Hyperboloid": make("hyperboloid.Hyperboloid", 2),
    "PoincareBall": make("poincare_ball.PoincareBall", 2),
    "PoincareHalfSpace": make("poincare_half_space.PoincareHalfSpace", 2),
    "PoincarePolydisk": make("poincare_polydisk.PoincarePolydisk", 2),
    "PositiveReals": make("positive_reals.PositiveReals"),
    "Matrices": make("matrices.Matrices", 2, 3),
    "SquareMatrices": make("general_linear.SquareMatrices", 2),
    "GeneralLinear": make("general_linear.GeneralLinear", 2),
    "FullRankMatrices": make("full_rank_matrices.FullRankMatrices", 3, 2),
    "SymmetricMatrices": make("symmetric_matrices.SymmetricMatrices", 3),
    **_variants(
        "SymmetricHollowMatrices",
        "symmetric_matrices.SymmetricHollowMatrices",
        4,
        "matrices.MatricesMetric HollowMatricesPermutationInvariantMetric",
    ),
    **_variants(
        "NullRowSumsSymmetricMatrices",
        "symmetric_matrices.NullRowSumsSymmetricMatrices",
        4,
        "matrices.MatricesMetric NullRowSumsPermutationInvariantMetric",
    ),
    "SkewSymmetricMatrices": make("skew_symmetric_matrices.SkewSymmetricMatrices", 3),
    "LowerTriangularMatrices": make("lower_triangular_matrices.LowerTriangularMatrices", 2),
    "StrictlyLowerTriangularMatrices": make(
        "lower_triangular_matrices.StrictlyLowerTriangularMatrices", 3
    ),
    **_variants(
        "PositiveLowerTriangularMatrices",
        f"{_CHOLESKY}.PositiveLowerTriangularMatrices",
        2,
        "CholeskyMetric InvariantPositiveLowerTriangularMatricesMetric",
    ),
    "UnitNormedRowsPLTMatrices": make(f"{_CHOLESKY}.UnitNormedRowsPLTMatrices", 3),
    "PLTUnitDiagMatrices": make(f"{_CHOLESKY}.PLTUnitDiagMatrices", 3),
    **_variants(
        "SPDMatrices",
        "spd_matrices.SPDMatrices",
        2,
        "SPDAffineMetric SPDBuresWassersteinMetric SPDLogEuclideanMetric SPDEuclideanMetric "
        "LieCholeskyMetric",
    ),
    "SPDMatrices, SPDPowerMetric": _power_metric,
    "RankKPSDMatrices": make("rank_k_psd_matrices.RankKPSDMatrices", 3, 2),
    "RankKPSDMatrices, PSDBuresWassersteinMetric": make(
        "rank_k_psd_matrices.RankKPSDMatrices", 3, 2, metric="PSDBuresWassersteinMetric"
    ),
    **_variants(
        "FullRankCorrelationMatrices",
        f"{_CORRELATIONS}.FullRankCorrelationMatrices",
        3,
        "FullRankCorrelationAffineQuotientMetric PolyHyperbolicCholeskyMetric "
        "EuclideanCholeskyMetric LogEuclideanCholeskyMetric OffLogMetric LogScaledMetric",
    ),
    **{
        f"{kind}({n}), {form}": make(f"{module}.{kind}", n, form)
        for module, kind in [
            ("special_orthogonal", "SpecialOrthogonal"),
            ("special_euclidean", "SpecialEuclidean"),
        ]
        for n in (2, 3)
        for form in ("matrix", "vector")
    },
    "SpecialOrthogonal(4)": make("special_orthogonal.SpecialOrthogonal", 4),
    "SpecialEuclideanMatricesLieAlgebra": make(
        "special_euclidean.SpecialEuclideanMatricesLieAlgebra", 2
    ),
    "HeisenbergVectors": make("heisenberg.HeisenbergVectors"),
    "Grassmannian(3, 1)": make("grassmannian.Grassmannian", 3, 1),
    "Grassmannian(4, 2)": make("grassmannian.Grassmannian", 4, 2),
    "Stiefel": make("stiefel.Stiefel", 4, 2),
    "NFoldManifold": make("nfold_manifold.NFoldManifold", _SPHERE, 2),
    "Landmarks": make("landmarks.Landmarks", _SPHERE, 2),
    "PreShapeSpace": make("pre_shape.PreShapeSpace", 4, 2),
    "Kendall's shapes, plane": make("pre_shape.PreShapeSpace", 4, 2, quotient="rotations"),
    "Kendall's shapes, space": make("pre_shape.PreShapeSpace", 5, 3, quotient="rotations"),
    "DiscreteCurvesStartingAtOrigin": make(_CURVES, 2, 4),
    "DiscreteCurvesStartingAtOrigin, up to rotation": make(_CURVES, 2, 4, quotient="rotations"),
    "DiscreteCurvesStartingAtOrigin, up to reparametrisation": make(
        _CURVES, 2, 4, quotient="reparametrizations"
    ),
    "DiscreteSurfaces": make(
        "discrete_surfaces.DiscreteSurfaces",
        lambda: gs.array([[0, 1, 2], [0, 1, 3], [0, 2, 3], [1, 2, 3]]),
    ),
    "TangentBundle": make("sasaki_metric.TangentBundle", _SPHERE),
    "NormalDistributions(1)": make("normal.NormalDistributions", 1),
    **{
        f"NormalDistributions, {kind}": make("normal.NormalDistributions", 2, kind)
        for kind in ("centered", "diagonal", "general")
    },
    "BinomialDistributions": make("binomial.BinomialDistributions", 5),
    "CategoricalDistributions": make("categorical.CategoricalDistributions", 2),
    "MultinomialDistributions": make("multinomial.MultinomialDistributions", 2, 5),
    "ExponentialDistributions": make("exponential.ExponentialDistributions"),
    "GeometricDistributions": make("geometric.GeometricDistributions"),
    "PoissonDistributions": make("poisson.PoissonDistributions"),
    "BetaDistributions": make("beta.BetaDistributions"),
    "GammaDistributions": make("gamma.GammaDistributions"),
    "DirichletDistributions": make("dirichlet.DirichletDistributions", 3),
    "Minkowski": make("minkowski.Minkowski", 3),
    "Hermitian": make("hermitian.Hermitian", 2),
    "ComplexMatrices": make("complex_matrices.ComplexMatrices", 2, 2),
    "HermitianMatrices": make("hermitian_matrices.HermitianMatrices", 2),
    "HPDMatrices": make("hpd_matrices.HPDMatrices", 2),
    "ComplexPoincareDisk": make("complex_poincare_disk.ComplexPoincareDisk"),
    "Siegel": make("siegel.Siegel", 2),
    "ProductHPDMatricesAndSiegelDisks": make(
        "product_hpd_and_siegel_disks.ProductHPDMatricesAndSiegelDisks", 2, 2
    ),
    "ProductPositiveRealsAndComplexPoincareDisks": make(
        "product_positive_reals_and_poincare_disks.ProductPositiveRealsAndComplexPoincareDisks", 2
    ),
    "GraphSpace": make("stratified.graph_space.GraphSpace", 3),
    "GraphSpace, up to permutation": lambda: (
        SPACES["GraphSpace"]().equip_with_group_action("permutations").equip_with_quotient()
    ),
    "Spider": make("stratified.spider.Spider", 3),
    "TreeSpace": make("stratified.bhv_space.TreeSpace", 4),
    "WaldSpace": make("stratified.wald_space.WaldSpace", 4),
}


def draw(space: Manifold, spread: float) -> tuple[np.ndarray, np.ndarray]:
    """Return a random point, and rows about it: `spread` of the way to other random points."""
    gs.random.seed(1)
    centre, *others = space.random_point(N_ROWS + 1)
    chords = np.array(others) - centre
    # Chords and projection need no exp, which some spaces lack or get wrong.
    rows = centre + spread * chords
    return centre, np.array([project(space, row) for row in rows])


def _bures(one: np.ndarray, other: np.ndarray, rank: int) -> float:
    """Return the distance that geomstats' gets wrong where two roots differ by a reflection."""
    first, second = (
        u[:, :rank] * np.sqrt(s[:rank]) for u, s, _ in map(np.linalg.svd, (one, other))
    )
    return np.linalg.norm(first @ linalg.orthogonal_procrustes(first, second)[0] - second)


def excess(space: Manifold, rows: np.ndarray, estimate: np.ndarray, spread: float) -> float:
    """Return the share by which a general optimiser can lower the mean distance.

    It searches the affine span of the rows, projected, with geomstats' `dist`. That is too
    coarse for tight rows, whose chords are magnified, both ways to cancel the curvature.
    """

    def objective(shares: np.ndarray) -> float:
        point = project(space, estimate + np.tensordot(shares, rows - estimate, axes=1))
        if space.shape == (1,) and hasattr(space, "compose"):
            # Geomstats' metric on SO(2) vectors has no dist, but its group has a log.
            return float(np.abs(space.log(rows, point)).mean())
        if type(space.metric).__name__ == "PSDBuresWassersteinMetric":
            return float(np.mean([_bures(point, row, space.rank) for row in rows]))
        if spread == SPREADS["tight"]:
            chords = MAGNIFIED * np.concatenate([rows - point, point - rows])
            return float(
                np.mean(
                    space.metric.dist(np.array([project(space, point + c) for c in chords]), point)
                )
            )
        return float(np.mean(np.nan_to_num(space.metric.dist(rows, point))))

    here = objective(np.zeros(len(rows)))
    options = {"maxiter": 2, "finite_diff_rel_step": 1e-3}
    found = optimize.minimize(
        lambda s: objective(s - 1) / here, np.ones(len(rows)), jac="3-point", options=options
    )
    return 1 - min(found.fun, *[objective(corner) / here for corner in np.eye(len(rows))])


def outcome(name: str, spread: float) -> str:
    """Return "right", "WRONG", or the reason for a refusal."""
    try:
        space = SPACES[name]()
        adapt(space)
        rows = draw(space, spread)[1]
        fitted = ProductMedian(space).fit(rows)
    except (ValueError, TypeError, ImportError, NotImplementedError) as error:
        return f"refused: {error}"
    if not fitted.converged_:
        return "refused: no convergence"
    found = excess(space, rows, fitted.estimate_, spread)
    return "right" if found < 1e-7 else f"WRONG by {found:.0e}"


def kind(name: str) -> str:
    """Tell which adapter serves a space."""
    try:
        return "tuned" if adapt(SPACES[name]()).exact else "generic"
    except (ValueError, TypeError, ImportError, NotImplementedError):
        return "unsupported"


def main() -> None:
    """Print the table."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(SPACES))
    warnings.simplefilter("ignore")
    logging.disable(logging.WARNING)
    rows = []
    for name in parser.parse_args().names:
        start = time.perf_counter()
        found = [outcome(name, spread) for spread in SPREADS.values()]
        rows.append([name, kind(name), *found, f"{time.perf_counter() - start:.1f}"])
    print(table(["Space", "Adapter", *SPREADS, "Seconds"], rows))


if __name__ == "__main__":
    main()
