"""From the forms that data comes in to points of geomstats' spaces, and back."""

from geomstats_prodmed.inputs.converters.angles import (
    from_angles,
    from_axes,
    from_latlon,
    to_angles,
    to_axes,
    to_latlon,
)
from geomstats_prodmed.inputs.converters.matrices import (
    from_packed,
    from_poses,
    gaussians_from_groups,
    to_packed,
    to_poses,
)

__all__ = [
    "from_angles",
    "from_axes",
    "from_latlon",
    "from_packed",
    "from_poses",
    "gaussians_from_groups",
    "to_angles",
    "to_axes",
    "to_latlon",
    "to_packed",
    "to_poses",
]
