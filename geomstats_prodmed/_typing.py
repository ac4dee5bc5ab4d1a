"""Names for the kinds of value that the public interface takes and gives."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, Protocol, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.spatial.transform import Rotation


class Shaped(Protocol):
    """An array that NumPy's own types do not cover: a tensor, a Dask array or a table."""

    @property
    def shape(self) -> tuple[Any, ...]:
        """The length of each axis."""


#: An array of geomstats' active backend. NumPy's type stands for the others.
BackendArray: TypeAlias = NDArray[Any]

Values: TypeAlias = ArrayLike | Shaped

#: Points of a product, one array for each of its factors, or a table.
Data: TypeAlias = Values | Sequence[Values | Rotation] | Mapping[str, Values | Rotation] | Rotation

#: One weight per factor, or for two factors a number in (0, 2).
Alpha: TypeAlias = Values | Mapping[str, float] | None

Seed: TypeAlias = int | np.random.Generator | None

#: A scalar function of a point of the space.
Summary: TypeAlias = Callable[[BackendArray], ArrayLike]
