"""What the CF conventions (sections 2.5.1 and 8.1) say of a labelled array's stored values.

xarray moves the attributes that it has applied to `encoding`, and never applies the valid range.
Marks of gaps and that range are written in the stored, packed values.
"""

import contextlib
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
from sklearn.exceptions import DataConversionWarning

from geomstats_prodmed._arrays import Array, is_lazy
from geomstats_prodmed.exceptions import warn
from geomstats_prodmed.factors.validation import GAP

#: The attributes that mark gaps: netCDF's two, and that of rasters.
NO_DATA = ("_FillValue", "missing_value", "nodata")
_PACKING = ("scale_factor", "add_offset")
_VALID = ("valid_range", "valid_min", "valid_max")
#: These attributes describe the rows' values, or name variables that a result does not have.
_OF_ROWS = ("actual_range", "ancillary_variables", "cell_measures", "coordinates")
#: A valid range that drops more than this share of the values may be out of date,
_SUSPICIOUS_SHARE = 0.2
#: unless those values are at most so many codes for gaps.
_MOST_CODES = 3
#: A mark nearer to 0 than this can lie between two values, and so be their median.
_LEAST_MARK = 99
#: An angle in degrees can take any value up to this.
_TURN = 360
#: What netCDF leaves in unwritten cells, if the variable has no fill value of its own. Its guide
#: says to assume none for bytes.
_DEFAULT_FILLS = {
    **dict.fromkeys(["f4", "f8"], 9.969209968386869e36),
    **{"i2": -32767, "u2": 65535, "i4": -2147483647, "u4": 4294967295, "i8": 2 - 2**63},
    "u8": 2**64 - 2,
}
#: Undoing the packing of floats is exact to so many roundings.
_ROUNDINGS = 2
_AMBIGUOUS = (
    "A packed variable's valid range is given as floats, and so is taken as unpacked, but most of "
    "the packed values lie in it too. If it is meant for those, give it their integer type."
)

Attributes = Mapping[Any, Any]


def _numbers(attrs: Attributes, key: str) -> Array:
    values = np.real_if_close(np.ravel(attrs.get(key, ())))
    return values if values.dtype.kind in "iuf" else np.empty(0)


def no_data_values(attrs: Attributes) -> list[float]:
    """Return the numbers that attributes declare to be gaps."""
    return [v for key in NO_DATA for v in _numbers(attrs, key).tolist() if v == v]


def _packing(attrs: Attributes) -> tuple[float, float] | None:
    scale, offset = (_numbers(attrs, key) for key in _PACKING)
    return (float([*scale, 1][0]), float([*offset, 0][0])) if len(scale) + len(offset) else None


def _is_unsigned(array: Any) -> bool:
    return str({**array.encoding, **array.attrs}.get("_Unsigned")).lower() == "true"


def _hidden_marks(array: Any) -> list[float]:
    """Return the marks of gaps that no attribute shows, and that xarray has not applied."""
    stored = {**array.encoding, **array.attrs}
    kind = np.dtype(stored.get("dtype", array.dtype))
    # A raster's largest integer is a saturated pixel. Only netCDF's readers note this shape.
    in_file = ("source" if kind.kind == "f" else "original_shape") in stored
    default = _DEFAULT_FILLS.get(kind.str[1:]) if in_file and "_FillValue" not in stored else None
    # xarray compares a signed `missing_value` with the unsigned values.
    return no_data_values(array.encoding) if _is_unsigned(array) else [default] if default else []


def _may_have_lost_packing(array: Any) -> bool:
    """Tell whether floats have the valid range of short integers, and no word of their storage.

    Arithmetic and `where` drop the encoding of a packed variable, but keep its valid range.
    """
    limits = [own for key in _VALID if len(own := _numbers(array.attrs, key))]
    is_short = bool(limits) and all(own.dtype.kind in "iu" and own.itemsize < 8 for own in limits)
    has_storage = "dtype" in array.encoding or _packing({**array.encoding, **array.attrs})
    return is_short and array.dtype.kind == "f" and not has_storage


def range_attributes(X: Any) -> str:
    """Name the attributes by which some of the input's values count as gaps, or return ""."""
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
    """Add to an error about a gap that these `range_attributes` may have made it."""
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
    """How values are stored. Their packing is either `applied` already, or `pending`."""

    marks: list[float]
    low: float
    high: float
    range_is_unpacked: bool
    #: The number of values of a signed type that stands for an unsigned one, or else 0.
    span: int
    is_whole: bool
    applied: tuple[float, float] | None
    pending: tuple[float, float] | None
    #: What a warning calls the valid range.
    range_name: str
    #: Whether the range holds only if the values are still whole numbers.
    range_needs_integers: bool

    @classmethod
    def of(cls, array: Any) -> "_Storage":
        attrs = array.attrs
        kind = np.dtype(array.encoding.get("dtype", array.dtype))
        span = 256**kind.itemsize * (kind.kind == "i" and _is_unsigned(array))
        both, lows, highs = (_numbers(attrs, key) for key in _VALID)
        low, high = both if len(both) == 2 else ([*lows, -np.inf][0], [*highs, np.inf][0])
        # Against the conventions, many files give a packed variable's range as unpacked floats.
        is_unpacked = any(len(own) and own.dtype.kind == "f" for own in (both, lows, highs))
        marks = no_data_values(attrs) + _hidden_marks(array)
        low, high, *marks = (float(v) + span * bool(v < 0) for v in [low, high, *marks])
        # netCDF-3 has no unsigned types, so the range of unsigned values may be written as signed.
        high += 256**kind.itemsize * (kind.kind == "u" and high < 0)
        is_whole = kind.kind in "iu"
        packings = map(_packing, (array.encoding, attrs))
        applied, pending = packings
        name = range_attributes(array) + (f" of {array.name!r}" if array.name else "")
        return cls(
            marks,
            low,
            high,
            is_unpacked and is_whole,
            span,
            is_whole,
            applied,
            pending,
            name,
            _may_have_lost_packing(array),
        )

    def read(self, data: Array, fill_as: Any = None) -> Array:
        """Return the values unpacked, with their gaps masked, or as NaN of the type `fill_as`."""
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
        return (values.real < self.low - slack) | (values.real > self.high + slack)


def _within_range(times: Any) -> Any:
    """Mask dates or durations outside their valid range, which is in the file's numbers."""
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
    """Return a `DataArray`'s values, as lazy as they were, with its gaps as NaN or masked."""
    data = array.data
    keys = {*NO_DATA, *_PACKING, *_VALID, "_Unsigned"}
    if array.dtype.kind in "mM" and "units" in array.encoding:
        return _within_range(array)
    if array.dtype.kind not in "iufc" or not (keys & {*array.attrs} or _hidden_marks(array)):
        return data
    storage = _Storage.of(array)
    if not is_lazy(data):
        return storage.read(data)
    # Small integers are exact in single precision.
    exact = np.result_type(data.dtype, float if storage.pending else np.float32)
    return data.map_blocks(storage.read, exact, meta=np.empty((0,) * data.ndim, exact))


def described(array: Any) -> tuple[dict[Any, Any], dict[Any, Any]]:
    """Return the attributes and the encoding of an array's medians, which are plain floats."""
    stored = {**array.encoding, **array.attrs}
    # A writer chooses the unit of times anew.
    is_coded = bool(_packing(stored)) or _is_unsigned(array) or array.dtype.kind in "mM"
    marks = no_data_values(stored)
    is_plus = np.dtype(stored.get("dtype", array.dtype)).kind == "u"
    keeps_mark = (
        marks and not is_coded and (is_plus if marks[0] == 0 else abs(marks[0]) >= _LEAST_MARK)
    )
    dropped = {*NO_DATA[: 2 if keeps_mark else 3], *_OF_ROWS, "_Unsigned", *_PACKING}
    is_signed = any((_numbers(stored, key) < 0).any() for key in _VALID)
    dropped |= {*_VALID * (is_coded or (is_plus and is_signed) or _may_have_lost_packing(array))}
    attrs = {key: value for key, value in array.attrs.items() if key not in dropped}
    encoding = {key: value for key, value in array.encoding.items() if key == "grid_mapping"}
    if keeps_mark:
        # In the encoding, a writer puts the value in place of NaN.
        encoding |= {key: marks[0] for key in NO_DATA[:2] if key in {"_FillValue", *stored}}
    return attrs, encoding


def off_marks(array: Any) -> Any:
    """Move values that equal a `DataArray`'s mark of gaps, as a midpoint can, by one rounding."""
    for mark in no_data_values({**array.encoding, **array.attrs}) * (array.dtype.kind == "f"):
        array = array.copy(data=np.where(array.data == mark, np.nextafter(mark, 1), array.data))
    return array


def unbounded(*mappings: Attributes) -> tuple[dict[Any, Any], ...]:
    """Drop what could hide a result that lies outside the range of its rows, as an angle can."""
    marks = [abs(mark) for own in mappings for mark in no_data_values(own)]
    dropped = {*_VALID, *NO_DATA * (min(marks, default=np.inf) <= _TURN)}
    return tuple({key: v for key, v in own.items() if key not in dropped} for own in mappings)


def companions(dataset: Any, variables: list[Attributes]) -> list[str]:
    """Return the dataset's variables that attributes name: coordinate systems and cells' bounds."""
    texts = [str(own.get(key, "")) for own in variables for key in ("grid_mapping", "bounds")]
    words = {word.rstrip(":") for text in texts for word in text.split()}
    return [name for name in dataset.variables if name in words and name not in dataset.indexes]
