"""Geometric medians on product manifolds, with scale selection and inference."""

from geomstats_prodmed import _compat, datasets, plot
from geomstats_prodmed.batch.median import batch_median
from geomstats_prodmed.batch.result import BatchResult
from geomstats_prodmed.comparisons.compare import compare
from geomstats_prodmed.comparisons.result import Comparison
from geomstats_prodmed.estimators.by_rule import (
    BalancedMedian,
    CalibratedMedian,
    MarginalMedian,
    ProductMedian,
)
from geomstats_prodmed.estimators.path import MedianPath
from geomstats_prodmed.estimators.streaming import StreamingMedian
from geomstats_prodmed.exceptions import DegenerateDataWarning, InferenceError, InferenceWarning
from geomstats_prodmed.functional import product_median
from geomstats_prodmed.geometry.manifold import (
    ScaledProductManifold,
    bures_wasserstein_space,
    euclidean_space,
    gaussian_space,
    pose_space,
    rotation_space,
)
from geomstats_prodmed.geometry.metric import ScaledProductMetric
from geomstats_prodmed.inference.bootstrap import bootstrap
from geomstats_prodmed.inference.infer import infer
from geomstats_prodmed.inference.results.base import Interval
from geomstats_prodmed.inference.results.median import MedianBootstrap, MedianInference
from geomstats_prodmed.inference.results.path import PathBootstrap, PathInference
from geomstats_prodmed.inputs.converters import (
    from_angles,
    from_axes,
    from_latlon,
    from_packed,
    from_poses,
    gaussians_from_groups,
    to_angles,
    to_axes,
    to_latlon,
    to_packed,
    to_poses,
)
from geomstats_prodmed.inputs.tables.columns import (
    Angle,
    DecInc,
    Direction,
    LatLon,
    Plane,
    Quaternion,
    table_space,
)
from geomstats_prodmed.inputs.tables.euler import Euler
from geomstats_prodmed.learners.envelope import MedianEnvelope
from geomstats_prodmed.learners.groups import GroupMedians, NearestMedian
from geomstats_prodmed.learners.kmedians import KMedians
from geomstats_prodmed.learners.recentring import Recenter, recenter
from geomstats_prodmed.regression.estimator import MedianRegression
from geomstats_prodmed.regression.results import RegressionBootstrap, RegressionInference
from geomstats_prodmed.tracks.despike import despike
from geomstats_prodmed.tracks.rolling import rolling_median

_compat.install()

__version__ = "0.5.0"

__all__ = [
    "Angle",
    "BalancedMedian",
    "BatchResult",
    "CalibratedMedian",
    "Comparison",
    "DecInc",
    "DegenerateDataWarning",
    "Direction",
    "Euler",
    "GroupMedians",
    "InferenceError",
    "InferenceWarning",
    "Interval",
    "KMedians",
    "LatLon",
    "MarginalMedian",
    "MedianBootstrap",
    "MedianEnvelope",
    "MedianInference",
    "MedianPath",
    "MedianRegression",
    "NearestMedian",
    "PathBootstrap",
    "PathInference",
    "Plane",
    "ProductMedian",
    "Quaternion",
    "Recenter",
    "RegressionBootstrap",
    "RegressionInference",
    "ScaledProductManifold",
    "ScaledProductMetric",
    "StreamingMedian",
    "batch_median",
    "bootstrap",
    "bures_wasserstein_space",
    "compare",
    "datasets",
    "despike",
    "euclidean_space",
    "from_angles",
    "from_axes",
    "from_latlon",
    "from_packed",
    "from_poses",
    "gaussian_space",
    "gaussians_from_groups",
    "infer",
    "plot",
    "pose_space",
    "product_median",
    "recenter",
    "rolling_median",
    "rotation_space",
    "table_space",
    "to_angles",
    "to_axes",
    "to_latlon",
    "to_packed",
    "to_poses",
]
