"""From the numbers that a NetCDF variable stores to its values, with NaN for no-data.

xarray unpacks them, and masks _FillValue and missing_value. It leaves out the valid range, the
default fill value, and codes that were written in another precision than the variable.
"""

import sys
import warnings
from contextlib import suppress
from typing import Any

import numpy as np

from geogwen.errors import InputError, require, warn

_CODES = ("_FillValue", "missing_value")
_PACKING = ("scale_factor", "add_offset")
_LIMITS = ("valid_range", "valid_min", "valid_max")


def xarray() -> Any:
    return require("xarray", "raster", "Reading a NetCDF file")


def netcdf4() -> Any:
    with warnings.catch_warnings():
        # NumPy hides this harmless warning itself, but not from programs that make all errors.
        warnings.filterwarnings("ignore", "numpy.ndarray size changed", RuntimeWarning)
        return require("netCDF4", "raster", "Reading a NetCDF file")


def is_array(source: object) -> bool:
    """Say whether it is a DataArray, without the cost of importing xarray."""
    return "xarray" in sys.modules and isinstance(source, xarray().DataArray)


def numbers(attribute: Any) -> np.ndarray:
    """Return an attribute's numbers, which some files hold as text. Other text gives none."""
    with suppress(ValueError, TypeError):
        return np.array([] if attribute is None else attribute, float).ravel()
    return np.empty(0)


def decoded(variable: Any) -> Any:
    """Return the variable as xarray decodes it, still unread. A decoded one stays as it is."""
    if variable.dtype.kind not in "iuf":
        return variable
    fresh = variable.copy(deep=False)
    attributes, fresh.encoding = fresh.attrs, {}
    for key in (*_CODES, *_PACKING):
        if key in attributes and not len(numbers(attributes[key])):
            del attributes[key]
        elif key in attributes and (key in _PACKING or isinstance(attributes[key], str)):
            attributes[key] = numbers(attributes[key])[0]  # So it unpacks in double precision.
    if variable.dtype == "int8" and numbers(attributes.get("valid_range")).max(initial=0) > 127:
        attributes["_Unsigned"] = "true"  # The classic format has no unsigned bytes.
    with warnings.catch_warnings(action="ignore", category=xarray().SerializationWarning):
        result = xarray().decode_cf(
            xarray().Dataset({"": fresh}),
            decode_times=False,
            decode_coords=False,
            decode_timedelta=False,
        )
    found = result.variables[""]
    found.encoding |= variable.encoding
    return found


class Values:
    """Reads parts of a variable, and keeps count of the cells outside its valid range."""

    def __init__(self, variable: Any, label: str) -> None:
        self.variable, self.label = decoded(variable), label
        encoding = self.variable.encoding
        self.scale = float(encoding.get("scale_factor", 1))
        self.offset = float(encoding.get("add_offset", 0))
        self.stored = np.dtype(encoding.get("dtype", variable.dtype))
        # Arithmetic in xarray drops the encoding, but can keep a range that is no longer true.
        self.is_as_stored = "dtype" in variable.encoding
        self.codes = self._as_stored(np.concatenate([numbers(encoding.get(k)) for k in _CODES]))
        is_netcdf = self.is_as_stored and "rasterio_dtype" not in encoding
        if is_netcdf and "_FillValue" not in encoding and self.stored.itemsize > 1:
            unwritten = numbers(netcdf4().default_fillvals.get(self.stored.str[1:]))
            self.codes = np.append(self.codes, self._as_stored(unwritten))
        self.limits = {key: variable.attrs[key] for key in _LIMITS if key in variable.attrs}
        self.seen, self.invalid = 0, 0

    def read(self, part: dict[str, slice], order: tuple[str, ...]) -> np.ndarray:
        values = np.array(self.variable.isel(part).load().transpose(*order), float)
        stored = (values - self.offset) / (self.scale or 1)
        stored = np.rint(stored) if self.stored.kind in "iu" else self._as_stored(stored)
        values[np.isin(stored, self.codes)] = np.nan
        invalid = self._outside_range(values, stored) & ~np.isnan(values)
        self.seen += int((~np.isnan(values)).sum())
        self.invalid += int(invalid.sum())
        return np.where(invalid & self.is_as_stored, np.nan, values)

    def report(self) -> None:
        """Point out a valid range that is in doubt, once all parts are read."""
        limits = " and ".join(f"{key} {value}" for key, value in self.limits.items())
        if self.invalid and not self.is_as_stored:
            warn(
                f"{self.label} has values outside its {limits}. They are used, because the array "
                "was computed and may have other units by now. Mask them with .where(), or remove "
                "that from its attrs."
            )
        elif self.invalid and self.invalid == self.seen:
            raise InputError(
                f"Every value of {self.label} in the area is outside its {limits}. If that is "
                "wrong, remove it from the attrs in xarray, and give the DataArray."
            )

    def _outside_range(self, values: np.ndarray, stored: np.ndarray) -> np.ndarray:
        outside = np.zeros(values.shape, bool)
        for key, attribute in self.limits.items():
            if len(limits := numbers(attribute)) != (2 if key == "valid_range" else 1):
                continue
            if np.asarray(attribute).dtype.kind == "f" and self._could_be_values(limits):
                compared, slack = values, abs(self.scale) / 2
            else:
                compared, slack, limits = stored, 0, self._as_stored(limits)
            if limits[0] > limits[-1]:  # It is no range, so it rules nothing out.
                continue
            if key != "valid_max":
                outside |= compared < limits[0] - slack
            if key != "valid_min":
                outside |= compared > limits[-1] + slack
        return outside

    def _could_be_values(self, limits: np.ndarray) -> bool:
        """CF has limits in stored units, but some files give packed integers unpacked limits."""
        if self.stored.kind not in "iu":
            return False
        reach = abs(self.scale) * 256.0**self.stored.itemsize
        return bool((np.abs(limits - self.offset) <= reach).all())

    def _as_stored(self, given: np.ndarray) -> np.ndarray:
        """Return numbers as they are once they have been stored in the variable and read back."""
        if self.stored.kind == "f":
            with np.errstate(over="ignore"):
                return given.astype(self.stored).astype(float)
        if str(self.variable.encoding.get("_Unsigned")).lower() == "true":
            return given % 256.0**self.stored.itemsize
        return given
