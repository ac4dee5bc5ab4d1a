"""Decodes xarray variables by the CF conventions (sections 2.5.1 and 8.1).

A file may store values *packed*, as small integers that a scale and an offset turn into the
real values. It marks missing values by a fill value, which we call a *mark*, or by a valid
range. Both are written in the stored, packed values.

xarray applies the packing and the marks when it opens a file, and moves those attributes to
`encoding`. It never applies the valid range.
"""

import contextlib
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
from sklearn.exceptions import DataConversionWarning

from geomstats_prodmed._arrays import Array, is_lazy
from geomstats_prodmed.exceptions import warn
from geomstats_prodmed.factors.validation import GAP

#: The attributes that give the number which stands for a missing value: netCDF's two, and the
#: "nodata" of rasters.
NO_DATA = ("_FillValue", "missing_value", "nodata")
_PACKING = ("scale_factor", "add_offset")
_VALID = ("valid_range", "valid_min", "valid_max")
#: The xarray attributes that medians do not inherit from their input. They describe the input's own
#: values, or name variables that the result does not have.
_OF_ROWS = ("actual_range", "ancillary_variables", "cell_measures", "coordinates")
#: A warning is given if more than this share of a variable's values lie outside its valid range
#: (`valid_range`, `valid_min`, `valid_max`), since that attribute may be out of date.
_SUSPICIOUS_SHARE = 0.2
#: There is no warning about values outside a variable's valid range if they are at most this many
#: distinct numbers. They are then taken to be codes for missing values.
_MOST_CODES = 3
#: A result keeps its input's nonzero fill value only if that is at least this large in absolute
#: value. A smaller one could lie between two data values, and so be their median.
_LEAST_MARK = 99
#: An angle in degrees can take any value from -360 to 360. So a result that may be an angle does
#: not inherit a fill value in that range, which could make a real angle read as missing.
_TURN = 360
#: By dtype, what netCDF leaves in unwritten cells if the variable has no fill value of its own.
#: netCDF's guide says to assume no default fill value for bytes.
_DEFAULT_FILLS = {
    **dict.fromkeys(["f4", "f8"], 9.969209968386869e36),
    **{"i2": -32767, "u2": 65535, "i4": -2147483647, "u4": 4294967295, "i8": 2 - 2**63},
    "u8": 2**64 - 2,
}
#: Undoing xarray's scale and offset recovers a file's stored floats to within this many rounding
#: errors. They are compared with fill values and the valid range to that tolerance.
_ROUNDINGS = 2
_AMBIGUOUS = (
    "A packed variable's valid range is given as floats, and so is taken as unpacked, but most of "
    "the packed values lie in it too. If it is meant for those, give it their integer type."
)

Attributes = Mapping[Any, Any]


def _numbers(attrs: Attributes, key: str) -> Array:
    """Return the real numbers in `attrs[key]` as a flat array: empty if absent or text."""
    values = np.real_if_close(np.ravel(attrs.get(key, ())))
    return values if values.dtype.kind in "iuf" else np.empty(0)


def no_data_values(attrs: Attributes) -> list[float]:
    """Return the numbers that attributes declare to be gaps."""
    return [v for key in NO_DATA for v in _numbers(attrs, key).tolist() if v == v]


def _packing(attrs: Attributes) -> tuple[float, float] | None:
    """Return a variable's `scale_factor` and `add_offset`, or None if `attrs` has neither."""
    scales, offsets = (_numbers(attrs, key) for key in _PACKING)
    if not len(scales) and not len(offsets):
        return None
    scale = float(scales[0]) if len(scales) else 1.0
    offset = float(offsets[0]) if len(offsets) else 0.0
    return scale, offset


def _is_unsigned(array: Any) -> bool:
    """Tell whether the attribute `_Unsigned` says that signed integers stand for unsigned."""
    return str({**array.encoding, **array.attrs}.get("_Unsigned")).lower() == "true"


def _hidden_marks(array: Any) -> list[float]:
    """Return the fill values of a `DataArray` that are neither in `attrs` nor yet masked.

    For a variable with the attribute `_Unsigned`, they are those in `encoding`. For another
    variable from a netCDF file with no `_FillValue`, netCDF's default fill value is returned.
    """
    if _is_unsigned(array):
        # With the attribute `_Unsigned`, xarray makes the values unsigned before it compares them
        # with a signed `missing_value`, so it masks none. The fill values that it has moved to
        # `encoding` must therefore still be masked.
        return no_data_values(array.encoding)
    stored = {**array.encoding, **array.attrs}
    kind = np.dtype(stored.get("dtype", array.dtype))
    # netCDF's default fill values apply only to data from netCDF files: in a raster image, the
    # largest integer is a saturated pixel, not a missing one. Integers from netCDF are recognised
    # by "original_shape" in the encoding, which only xarray's netCDF readers record.
    in_file = ("source" if kind.kind == "f" else "original_shape") in stored
    default = _DEFAULT_FILLS.get(kind.str[1:])
    return [default] if default and in_file and "_FillValue" not in stored else []


def _may_have_lost_packing(array: Any) -> bool:
    """Tell whether floats may have been unpacked from integers, with no record of it left.

    In xarray, arithmetic and `where` drop a variable's `scale_factor` and `add_offset`. They keep
    its valid range, which is in the units of the stored integers and so no longer applies. The
    evidence is a valid range of integers of under 64 bits, on values that are floats.
    """
    limits = [_numbers(array.attrs, key) for key in _VALID]
    limits = [own for own in limits if len(own)]
    is_short = bool(limits) and all(own.dtype.kind in "iu" and own.itemsize < 8 for own in limits)
    has_storage = "dtype" in array.encoding or _packing({**array.encoding, **array.attrs})
    return is_short and array.dtype.kind == "f" and not has_storage


def range_attributes(X: Any) -> str:
    """Return the names of the input's attributes that set a valid range, as text, or ""."""
    if hasattr(X, "data_vars"):
        arrays = list(X.data_vars.values())
    elif isinstance(X, Mapping):
        arrays = list(X.values())
    else:
        arrays = list(X) if isinstance(X, tuple) else [X]
    labelled = [array for array in arrays if hasattr(array, "encoding")]
    return " or ".join(key for key in _VALID if any(key in array.attrs for array in labelled))


@contextlib.contextmanager
def naming_ranges(attributes: str) -> Iterator[None]:
    """Within this block, an error about a missing value also names a valid range as a cause.

    `attributes` is the result of `range_attributes`.
    """
    try:
        yield
    except ValueError as error:
        if not (attributes and GAP in str(error)):
            raise
        raise ValueError(
            f"{error} Values outside the attribute {attributes} count as missing: if it is out of "
            "date, delete it from attrs."
        ) from None


class _Storage(NamedTuple):
    """How a variable's values are stored, and which of them are missing."""

    #: The numbers that stand for a missing value, as stored, before any scale and offset.
    marks: list[float]
    #: The least and the greatest valid value. Values outside them count as missing.
    low: float
    high: float
    #: Whether the valid range refers to the values after their scale and offset are applied. The CF
    #: conventions say that it refers to the stored values.
    range_is_unpacked: bool
    #: If the attribute `_Unsigned` says that signed integers stand for unsigned ones, 2 ** bits,
    #: which is added to negative values. Otherwise 0.
    span: int
    #: Whether the values are stored as integers.
    is_whole: bool
    #: The variable's `scale_factor` and `add_offset`, if xarray has already applied them.
    applied: tuple[float, float] | None
    #: The variable's `scale_factor` and `add_offset`, if they are still to be applied to its
    #: values.
    pending: tuple[float, float] | None
    #: The names of the valid range's attributes and of their variable, as text for a warning.
    range_name: str
    #: Whether the valid range is ignored if any value has a fraction. Such values were probably
    #: scaled from the stored integers to which the range refers.
    range_needs_integers: bool

    @classmethod
    def of(cls, array: Any) -> "_Storage":
        """Read the attributes and the encoding of a `DataArray`."""
        attrs = array.attrs
        kind = np.dtype(array.encoding.get("dtype", array.dtype))
        n_values = 256**kind.itemsize
        span = n_values if kind.kind == "i" and _is_unsigned(array) else 0
        both, lows, highs = (_numbers(attrs, key) for key in _VALID)
        if len(both) == 2:
            low, high = both
        else:
            low = lows[0] if len(lows) else -np.inf
            high = highs[0] if len(highs) else np.inf
        # A valid range of floats on stored integers is taken to refer to the values after scale and
        # offset. Many files write it so, against the CF conventions.
        is_unpacked = any(len(own) and own.dtype.kind == "f" for own in (both, lows, highs))
        marks = no_data_values(attrs) + _hidden_marks(array)
        low, high, *marks = (float(v) + (span if v < 0 else 0) for v in [low, high, *marks])
        # netCDF-3 has no unsigned types, so the range of unsigned values may be written as signed.
        if kind.kind == "u" and high < 0:
            high += n_values
        is_whole = kind.kind in "iu"
        return cls(
            marks=marks,
            low=low,
            high=high,
            range_is_unpacked=is_unpacked and is_whole,
            span=span,
            is_whole=is_whole,
            applied=_packing(array.encoding),
            pending=_packing(attrs),
            range_name=range_attributes(array) + (f" of {array.name!r}" if array.name else ""),
            range_needs_integers=_may_have_lost_packing(array),
        )

    def read(self, data: Array, fill_as: Any = None) -> Array:
        """Return the values unpacked, with the missing ones masked.

        If `fill_as` is a type, the result has that type, and NaN in place of a mask.
        """
        if self.span and data.dtype.kind == "i":
            data = data.view(data.dtype.str.replace("i", "u"))
        stored = data
        slack = np.zeros(())
        if self.applied:
            scale, offset = self.applied
            stored = (data.astype(np.result_type(data, float)) - offset) / scale
            if self.is_whole:
                stored = stored.round()
            else:
                slack = _ROUNDINGS * np.spacing(np.abs(data) + abs(offset)) / abs(scale)
        elif self.pending:
            data = data * self.pending[0] + self.pending[1]
        gaps = np.zeros(data.shape, dtype=bool)
        for mark in self.marks:
            gaps |= np.abs(stored - mark) <= slack if slack.ndim else stored == mark
        is_stale = self.range_needs_integers and bool((data[np.isfinite(data)] % 1).any())
        if np.isfinite([self.low, self.high]).any() and not is_stale:
            outside = self._outside(stored, slack)
            if self.range_is_unpacked:
                as_stored = outside[~gaps]
                outside = self._outside(data, slack)
                if (as_stored != outside[~gaps]).any() and as_stored.mean() < 0.5:
                    warn(_AMBIGUOUS, DataConversionWarning)
            self._warn_if_many(data, outside, ~gaps & (data == data))
            gaps |= outside
        if fill_as is not None:
            return np.where(gaps, np.nan, data).astype(fill_as)
        return np.ma.masked_array(data, gaps) if gaps.any() else data

    def _warn_if_many(self, data: Array, outside: Array, present: Array) -> None:
        """Warn if the valid range drops so many values that it may be out of date.

        `data` holds the variable's values. `outside` flags those beyond the range, and `present`
        those not otherwise missing.
        """
        dropped = data[outside & present]
        share = len(dropped) / max(int(present.sum()), 1)
        if share > _SUSPICIOUS_SHARE and len(np.unique(dropped)) > _MOST_CODES:
            warn(
                f"{share:.0%} of the values lie outside the attribute {self.range_name}, and count "
                "as missing. xarray keeps attributes through arithmetic, so it may be out of date. "
                "If it is, delete it from attrs.",
                DataConversionWarning,
            )

    def _outside(self, values: Array, slack: Array) -> Array:
        """Flag the values that lie outside the valid range by more than `slack`."""
        return (values.real < self.low - slack) | (values.real > self.high + slack)


def _within_range(times: Any) -> Any:
    """Mask the dates or durations that lie outside their variable's valid range.

    `times` is a `DataArray`. Its valid range is written in the file's raw numbers, so the range is
    decoded as the times were.
    """
    import xarray as xr

    storage = _Storage.of(times)
    coded = times.encoding
    attrs = {key: coded[key] for key in ("units", "calendar", *_PACKING) if key in coded}
    for limit, sign in (storage.low, 1), (storage.high, -1):
        if np.isfinite(limit):
            end = xr.decode_cf(xr.Dataset({"end": ((), limit, attrs)}), decode_timedelta=True).end
            times = times.where(times >= end if sign > 0 else times <= end)
    return times.data


def values_of(array: Any) -> Any:
    """Return a `DataArray`'s values, with missing ones as NaN or masked. Lazy data stays lazy."""
    data = array.data
    keys = {*NO_DATA, *_PACKING, *_VALID, "_Unsigned"}
    if array.dtype.kind in "mM" and "units" in array.encoding:
        return _within_range(array)
    if array.dtype.kind not in "iufc" or not (keys & {*array.attrs} or _hidden_marks(array)):
        return data
    storage = _Storage.of(array)
    if not is_lazy(data):
        return storage.read(data)
    # Each Dask block is converted to floats, so that NaN can mark its missing values. Integers of
    # up to 16 bits that need no scaling become float32, which holds them exactly in less memory.
    exact = np.result_type(data.dtype, float if storage.pending else np.float32)
    return data.map_blocks(storage.read, exact, meta=np.empty((0,) * data.ndim, exact))


def described(array: Any) -> tuple[dict[Any, Any], dict[Any, Any]]:
    """Return the attributes and the encoding that an array's medians keep.

    Medians are plain floats, so whatever describes packed or integer storage is dropped.
    """
    stored = {**array.encoding, **array.attrs}
    # Medians of dates and durations inherit no fill value or valid range. Nor do medians of scaled
    # integers. For times, these attributes are in the input file's unit, and xarray chooses a new
    # unit when it writes the medians.
    is_coded = bool(_packing(stored)) or _is_unsigned(array) or array.dtype.kind in "mM"
    marks = no_data_values(stored)
    is_unsigned = np.dtype(stored.get("dtype", array.dtype)).kind == "u"
    # Medians inherit the input's fill value only if it is 0 among unsigned integers, or is large in
    # absolute value. Otherwise a median could well equal it, and be read as missing.
    keeps_mark = False
    if marks and not is_coded:
        keeps_mark = is_unsigned if marks[0] == 0 else abs(marks[0]) >= _LEAST_MARK
    dropped = {"_FillValue", "missing_value", "_Unsigned", *_OF_ROWS, *_PACKING}
    if not keeps_mark:
        dropped.add("nodata")
    has_signed_range = any((_numbers(stored, key) < 0).any() for key in _VALID)
    if is_coded or (is_unsigned and has_signed_range) or _may_have_lost_packing(array):
        dropped.update(_VALID)
    attrs = {key: value for key, value in array.attrs.items() if key not in dropped}
    encoding = {key: value for key, value in array.encoding.items() if key == "grid_mapping"}
    if keeps_mark:
        # If the medians inherit the fill value, put it in their encoding, so that xarray writes it
        # in place of NaN.
        encoding |= {key: marks[0] for key in NO_DATA[:2] if key in {"_FillValue", *stored}}
    return attrs, encoding


def off_marks(array: Any) -> Any:
    """Move any result that equals its `DataArray`'s fill value to the next float.

    A median that lies between two rows can hit that value, and would be read as missing.
    """
    if array.dtype.kind != "f":
        return array
    for mark in no_data_values({**array.encoding, **array.attrs}):
        array = array.copy(data=np.where(array.data == mark, np.nextafter(mark, 1), array.data))
    return array


def unbounded(*mappings: Attributes) -> tuple[dict[Any, Any], ...]:
    """Drop the valid range from attributes, and any fill value that an angle could equal.

    A result such as a wrapped angle can lie outside the range of its rows.
    """
    marks = [abs(mark) for own in mappings for mark in no_data_values(own)]
    dropped = {*_VALID}
    if min(marks, default=np.inf) <= _TURN:
        dropped.update(NO_DATA)
    return tuple({key: v for key, v in own.items() if key not in dropped} for own in mappings)


def companions(dataset: Any, variables: list[Attributes]) -> list[str]:
    """Return the names of a dataset's variables that hold a coordinate system or cell bounds.

    They are those that the attributes in `variables` refer to.
    """
    texts = [str(own.get(key, "")) for own in variables for key in ("grid_mapping", "bounds")]
    words = {word.rstrip(":") for text in texts for word in text.split()}
    return [name for name in dataset.variables if name in words and name not in dataset.indexes]
