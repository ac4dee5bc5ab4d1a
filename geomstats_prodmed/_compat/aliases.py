"""Where the names of earlier releases are now, for imports and for pickles."""

import importlib
import sys
import types

#: Maps each current module to the modules of earlier releases that were merged into it, separated
#: by spaces. Users' imports and pickles may still name the old modules.
MERGED = {
    "batch.blocks": "batch.lazy",
    "comparisons.compare": "inference.compare",
    "comparisons.result": "inference.results.comparison",
    "estimators.by_rule": "estimators.fixed estimators.calibrated estimators.balanced",
    "factors.spd.stand_ins": "factors.spd.variances factors.spd.low_rank",
    "geometry.manifold": "geometry.spaces",
    "inputs.converters.matrices": (
        "inputs.converters.packed inputs.converters.poses inputs.converters.groups"
    ),
    "inputs.sample": "inputs.chunk",
    "inputs.tables.columns": "inputs.tables.space",
    "inputs.tables.reader": "inputs.tables.stacks",
    "regression.estimator": "estimators.regression",
    "regression.results": "inference.results.regression",
    "tracks.despike": "batch.despike",
    "tracks.rolling": "batch.rolling",
    "weighting.rule": "weighting.fixed",
}
#: Names that have moved: the old module, the new module, and the names. "Old=New" means that the
#: name changed too.
MOVED = [
    ("batch.median", "batch.result", "BatchResult"),
    ("converters", "inputs.converters", "from_angles from_axes from_latlon from_packed from_poses"),
    ("converters", "inputs.converters", "to_angles to_axes to_latlon to_packed to_poses"),
    ("converters", "inputs.converters", "gaussians_from_groups"),
    ("converters.angles", "inputs.converters", "from_angles from_axes from_latlon"),
    ("converters.angles", "inputs.converters", "to_angles to_axes to_latlon"),
    ("converters.groups", "inputs.converters", "gaussians_from_groups"),
    ("converters.packed", "inputs.converters", "from_packed to_packed"),
    ("converters.poses", "inputs.converters", "from_poses to_poses"),
    ("geometry.factor_formulas", "factors.euclidean", "LeanEuclideanMetric"),
    ("inference.bootstrap_results", "inference.results.median", "MedianBootstrap"),
    ("inference.bootstrap_results", "inference.results.path", "PathBootstrap"),
    ("inference.comparison", "comparisons.result", "Comparison"),
    ("inference.comparison_result", "comparisons.result", "Comparison"),
    ("inference.median_inference", "inference.results.median", "MedianInference"),
    ("inference.path_inference", "inference.results.path", "PathInference"),
    ("inference.regression_result", "regression.results", "RegressionInference"),
    ("inference.report", "inference.results.base", "Interval"),
    ("inference.result", "inference.results.base", "Interval"),
    ("_compat.format2", "_compat.migrations", "ResultConventions=Format2Conventions"),
    ("learners.clusters", "learners.kmedians", "KMedians"),
    ("tables.columns", "inputs.tables.columns", "Angle Direction LatLon Numbers Quaternion"),
    ("tables.space", "inputs.tables.columns", "TableSpace table_space"),
    # The entries below serve pickles of storage format 2, in which the Dask graph of a lazy result
    # refers to these internal classes and functions by their old paths.
    ("geometry.adapters.affine", "factors.spd.affine_invariant", "AffineAdapter"),
    ("geometry.adapters.axes", "factors.axes", "AxisAdapter"),
    ("geometry.adapters.bures", "factors.spd.bures_wasserstein", "BuresAdapter"),
    ("geometry.adapters.composite", "factors.composite", "CompositeAdapter"),
    ("geometry.adapters.euclidean", "factors.euclidean", "EuclideanAdapter"),
    ("geometry.adapters.generic", "factors.generic.adapter", "GenericAdapter"),
    ("geometry.adapters.generic_maps", "factors.generic.maps", "Maps=GeomstatsMaps"),
    ("geometry.adapters.hyperbolic", "factors.hyperbolic", "BallAdapter HalfSpaceAdapter"),
    ("geometry.adapters.hyperbolic", "factors.hyperbolic", "HyperboloidAdapter"),
    ("geometry.adapters.linear", "factors.vector_spaces", "EntriesAdapter LinearAdapter"),
    ("geometry.adapters.log_euclidean", "factors.spd.log_euclidean", "LogEuclideanAdapter"),
    ("geometry.adapters.rotations", "factors.rotations", "PlanarMatrixAdapter PlanarVectorAdapter"),
    ("geometry.adapters.rotations", "factors.rotations", "RotationMatrixAdapter"),
    ("geometry.adapters.rotations", "factors.rotations", "RotationVectorAdapter"),
    ("geometry.adapters.sphere", "factors.sphere", "SphereAdapter"),
    ("geometry.factor_formulas", "factors.spd.stand_ins", "_LowRankBures"),
    ("geometry.factor_formulas", "factors.spd.stand_ins", "_Variances=Variances"),
    ("geometry.layout", "factors.layout", "Layout"),
    ("solver.many.problems", "solver.batched.problems", "fastest=_compiled_flat_solve"),
    ("solver.stopping", "solver.newton", "Limits"),
    ("tables.reading", "inputs.tables.reader", "Reader"),
]
#: Maps an old module to its private classes that no longer exist but that old pickles name. Their
#: instances are unpickled as plain holders of attributes (`Bag`).
GONE = {
    "batch.blocks": "Job",
    "data.chunk": "Chunk",
    "data.lazy": "LazySample _Survey",
    "data.sample": "MemorySample",
    "geometry.adapters.bures": "BuresFrame",
    "geometry.adapters.choice": "_resized",
    "geometry.adapters.composite": "CompositeFrame",
    "geometry.adapters.euclidean": "EuclideanFrame",
    "geometry.adapters.generic_frame": "GenericFrame",
    "geometry.adapters.sphere": "SphereFrame",
    "geometry.product": "Chart",
    "inference.fitted": "Fitted",
    "inference.linearization": "Linearization",
    "inference.scales": "ScaleInfluence",
    "solver.sums": "Request",
}


class Bag:
    """Stands in for a class that no longer exists, and only holds an old object's attributes."""


def _register(path: str, module: types.ModuleType) -> types.ModuleType:
    """Make a module importable at a path in the package, and an attribute of its parent."""
    parent, _, name = path.rpartition(".")
    setattr(_module(parent), name, module)
    sys.modules[f"geomstats_prodmed.{path}"] = module
    return module


def _module(path: str) -> types.ModuleType:
    """Import a module by its dotted path in the package, or register an empty one.

    The empty module stands in for one that only an earlier release had.
    """
    name = f"geomstats_prodmed.{path}".rstrip(".")
    try:
        return importlib.import_module(name)
    except ModuleNotFoundError:
        module = types.ModuleType(name)
        module.__path__ = []
        return _register(path, module)


def install() -> None:
    """Make every old name importable."""
    for new, olds in MERGED.items():
        for old in olds.split():
            _register(old, _module(new))
    for old, new, names in MOVED:
        for name in names.split():
            setattr(_module(old), name.split("=")[0], getattr(_module(new), name.split("=")[-1]))
    for old, names in GONE.items():
        for name in names.split():
            vars(_module(old)).setdefault(name, Bag)
