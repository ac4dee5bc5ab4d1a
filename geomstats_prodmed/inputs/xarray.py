"""xarray's objects: which dimensions are a point's, and the labels that results keep."""

import itertools
import math
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

from geomstats_prodmed._arrays import Array
from geomstats_prodmed.factors.layout import Shape
from geomstats_prodmed.inputs.containers import bare, caution, is_labelled
from geomstats_prodmed.inputs.netcdf import described
from geomstats_prodmed.inputs.stack import check_axes

Axis: TypeAlias = int | str | tuple[int | str, ...]
Dims: TypeAlias = tuple[Hashable, ...]

#: An xarray dimension with one of these names is taken to index the coordinates of one point.
_OF_POINTS = {"band", "bands", "variable", "channel", "component", "feature", "wavelength"}
#: A dimension with one of these names is taken to index a sample's rows, or the separate samples of
#: `batch_median`, and not a point's entries.
_OF_STACKS = {"time", "date", "x", "y", "z", "lat", "lon", "latitude", "longitude", "sample"}


def point_dims(array: Any, shape: Shape, rows: Sequence[int | str]) -> Dims | None:
    """Return the dimensions of a `DataArray` that hold a point of this shape, or None.

    They are chosen by their lengths, then by their names, and then by coming last. `rows` are the
    names or positions of the dimensions that index the rows.
    """
    free = [dim for dim in array.dims if dim not in rows]
    size = math.prod(shape)
    fits = [
        dims
        for form in dict.fromkeys([shape, (size,)])
        for dims in itertools.combinations(free, len(form))
        if tuple(array.sizes[dim] for dim in dims) == form and len(dims) < array.ndim
    ]
    named = [dims for dims in fits if _OF_POINTS & {*dims}]
    # Tracking software calls the dimension of x, y, z coordinates "space", but other data use that
    # name for measuring stations. So "space" is taken to hold a point's entries only if no
    # dimension of the right length has a surer name, such as "band".
    named = named or [dims for dims in fits if "space" in dims]
    unnamed = [dims for dims in fits if not _OF_STACKS & {*dims}]
    last = [dims for dims in fits if dims == array.dims[array.ndim - len(dims) :]]
    if size == 1:
        # A point that is a single number needs no dimension of its own, and a dimension of length 1
        # may just be the width of an image tile. So such a dimension is taken to hold the point
        # only if it has a name like "band", or comes last and has no name like "time" or "x".
        return next(iter(named or [dims for dims in last if dims in unnamed]), ())
    fits = named or unnamed or fits
    counted = {array.dims[k] for k in rows if not isinstance(k, str) and 0 <= k < array.ndim}
    fits = [dims for dims in fits if not counted & {*dims}] or fits
    # A point of shape (1, d) matches both two dimensions of lengths (1, d) and the second of them
    # alone. That is no ambiguity, so a match that is part of another match is dropped.
    fits = [dims for dims in fits if not any({*dims} < {*other} for other in fits)]
    if len(fits) < 2:
        return fits[0] if fits else None
    text = f"In X, the dimensions {' and '.join(map(str, fits))} could each hold a point's {shape}."
    if not last or last[0] not in fits:
        raise ValueError(f"{text} Put the right one last, with transpose, or name it 'band'.")
    if not str(array.dims[-1]).startswith("dim_"):
        caution(f"{text} The last is used. Name the right one 'band' or 'component'.")
    return last[0]


def points_last(value: Any, shape: Shape) -> Any:
    """Move the dimensions of a labelled sample's points to the end. Pass anything else through."""
    dims = point_dims(value, shape, [0]) if is_labelled(value) else None
    return value.transpose(..., *dims) if dims else value


class Variable(NamedTuple):
    """The labels of one `DataArray` that its medians keep: the point's dimensions, and metadata."""

    dims: Dims = ()
    coords: Mapping[Hashable, Any] = {}
    name: Hashable = None
    attrs: Mapping[Hashable, Any] = {}
    encoding: Mapping[Hashable, Any] = {}

    @classmethod
    def of(cls, array: Any, dims: Dims, reduced: Dims) -> "Variable":
        """Return the labels for an array's medians. `dims` hold a point, and `reduced` the rows."""
        coords = {
            name: coord.variable
            for name, coord in array.coords.items()
            if {*coord.dims} & {*dims} and not {*coord.dims} & {*reduced}
        }
        return cls(dims, coords, array.name, *described(array))

    @classmethod
    def shared(cls, variables: Sequence["Variable"], dims: Dims, coords: Any) -> "Variable":
        """Return the labels for several columns in one array: the metadata that all share."""

        def common(mappings: list[Mapping[Hashable, Any]]) -> dict[Hashable, Any]:
            first = mappings[0].items()
            return {k: v for k, v in first if all(repr(m.get(k)) == repr(v) for m in mappings)}

        name = variables[0].name if len(variables) == 1 else None
        attrs = [v.attrs for v in variables]
        encodings = [v.encoding for v in variables]
        return cls(dims, coords, name, common(attrs), common(encodings))


class Labelled:
    """The arrays of a stack, lined up by the names of their dimensions.

    Parameters
    ----------
    shapes : list of (shape or None)
        Of each array's points. None marks a column, whose dimensions are all leading ones.

    Attributes
    ----------
    arrays : list of DataArray
        With the leading dimensions in the first one's order, and each point's last.
    axes : tuple of int
        The places of the reduced dimensions among the leading ones.
    dims : tuple
        The other leading dimensions, which index the problems.
    variables : list of Variable
    """

    def __init__(self, arrays: Sequence[Any], shapes: Sequence[Shape | None], axis: Axis) -> None:
        import xarray as xr

        rows = axis if isinstance(axis, tuple) else (axis,)
        if not all(map(is_labelled, arrays)):
            raise TypeError("X mixes xarray objects with plain arrays. Give all their dimensions.")
        owns = [_own_dims(array, shape, rows) for array, shape in zip(arrays, shapes, strict=True)]
        outers = [[d for d in a.dims if d not in own] for a, own in zip(arrays, owns, strict=True)]
        leading = tuple(outers[0])
        self.leading = leading
        other = next((outer for outer in outers if {*outer} != {*leading}), None)
        if other:
            raise ValueError(
                f"In X, one array has the leading dimensions {leading} and another {tuple(other)}. "
                "Give all the same, as with xarray.broadcast."
            )
        if any(isinstance(one, str) and one not in leading for one in rows):
            raise ValueError(
                f"axis is {axis!r}, but X has the dimensions {arrays[0].dims}. Name one that every "
                "factor has."
            )
        places = tuple(leading.index(one) if isinstance(one, str) else one for one in rows)
        self.axes = check_axes(places, len(leading))
        reduced = tuple(leading[k] for k in self.axes)
        self.dims = tuple(dim for dim in leading if dim not in reduced)
        aligned = xr.align(*arrays, join="exact", copy=False, exclude={*itertools.chain(*owns)})
        self.arrays = [a.transpose(*leading, *own) for a, own in zip(aligned, owns, strict=True)]
        self.variables = [Variable.of(*pair, reduced) for pair in zip(arrays, owns, strict=True)]
        model = self.arrays[0]
        gone = [name for name, coord in model.coords.items() if not {*coord.dims} <= {*self.dims}]
        self.coords = model.drop_vars(gone).coords.to_dataset().coords

    def weights(self, weights: Any) -> Any:
        """Return labelled weights with the leading dimensions in the data's order."""
        import xarray as xr

        if not is_labelled(weights):
            return weights
        if not {*weights.dims} <= {*self.leading}:
            raise ValueError(
                f"weights has the dimensions {weights.dims}. Give it some of {self.leading}."
            )
        xr.align(self.arrays[0], weights, join="exact", copy=False)
        absent = [dim for dim in self.leading if dim not in weights.dims]
        return bare(weights.expand_dims(absent).transpose(*self.leading))

    def fresh(self, stem: str, count: int) -> Dims:
        """Return `count` names for a point's dimensions, which clash with no name in use."""
        taken = {*self.dims, *self.coords, *(variable.name for variable in self.variables)}
        candidates = (stem + "_entry" * k for k in range(len(taken) + 1))
        stem = next(name for name in candidates if name not in taken)
        return (stem,) if count == 1 else tuple(f"{stem}_{k}" for k in range(count))

    def wrap(self, values: Array, variable: Variable) -> Any:
        """Return a result, shape=[*problems, ...], as a `DataArray` with the stack's labels."""
        import xarray as xr

        outer = values.shape[: len(self.dims)]
        own = values.shape[len(self.dims) :]
        if len(variable.dims) != len(own):
            values = values.reshape((*outer, *[math.prod(own)] * len(variable.dims)))
        dims = (*self.dims, *variable.dims)
        array = xr.DataArray(values, self.coords, dims, variable.name, dict(variable.attrs))
        array = array.assign_coords(variable.coords)
        array.encoding = dict(variable.encoding)
        return array


def _own_dims(array: Any, shape: Shape | None, rows: Sequence[int | str]) -> Dims:
    """Return the dimensions of a `DataArray` that hold a point of `shape`, or raise.

    `rows` are the names or positions of the dimensions that index the rows. `shape` is None if the
    array is one column of a table. Each of its values is then a scalar, so the result is ().
    """
    dims = () if shape is None else point_dims(array, shape, rows)
    if dims is None:
        raise ValueError(
            f"X has the dimensions {dict(array.sizes)}, and apart from the rows none of them holds "
            f"a point of shape {shape}. Select the bands that the space has, or change the space."
        )
    return dims
