"""A raster's values, held against those that its column had in the fit."""

import numpy as np
import pandas as pd

from geogwen.engine import defaults
from geogwen.errors import InputError, warn
from geogwen.export.bands import Band
from geogwen.export.covariates import category_levels, fitted_values
from geogwen.fitting.outcome import Fit


class Expected:
    """What a column held in the fit, and a count of the cells that hold something else."""

    def __init__(self, fit: Fit, name: str, band: Band) -> None:
        self.name, self.band, self.levels = name, band, category_levels(fit, name)
        self.seen, self.strange, self.example = 0, 0, np.nan
        self.lowest, self.highest = np.inf, -np.inf
        # A cell is not the size of a row, so sizes and weights matter only as terms.
        self.is_term = name in fit.data.terms.absent_columns(pd.DataFrame())[1]
        if self.levels:
            self.known = pd.to_numeric(pd.Series(self.levels), errors="coerce").to_numpy(float)
        else:
            self.known = fitted_values(fit, name)
        self.low, self.high = self.known.min(), self.known.max()

    def compare(self, values: np.ndarray) -> None:
        if self.levels:
            strange = values[~np.isin(values, self.known)]
        else:
            span = defaults.BEYOND_RANGE * (self.high - self.low)
            strange = values[(values < self.low - span) | (values > self.high + span)]
        self.seen, self.strange = self.seen + len(values), self.strange + len(strange)
        self.example = strange[0] if len(strange) else self.example
        self.lowest, self.highest = min(self.lowest, values.min()), max(self.highest, values.max())

    def report(self) -> None:
        opening = f"In {count_cells(self.strange)} of {self.band.name}, {self.name!r} is"
        if self.levels and self.strange:
            fault = f"{opening} a category that no fitted row has, such as {self.example:g}."
            if self.strange == self.seen:
                raise InputError(
                    f"{fault} The model's are {self.levels[:10]}. Give the layer the raster's "
                    f"codes, and fit again with C({self.name})."
                )
            warn(f"{fault} Those cells get coefficients, but no fitted value.")
        elif self.levels or not self.is_term:
            return
        elif self._was_fitted_as_stored():
            warn(
                f"{self._ranges()} The file has a scale of {self.band.scale:g} and an offset of "
                f"{self.band.offset:g}, and the fit seems to have the stored numbers without them. "
                "If so, the fitted values are wrong: apply both to the column, and fit again."
            )
        elif self.highest < self.low or self.lowest > self.high:
            warn(
                f"{self._ranges()} Every cell is outside that range, so the fitted "
                "values are guesses. Check that the raster has the column's units."
            )
        elif self.strange:
            warn(
                f"{opening} far outside its range in the fit, {self.low:g} to {self.high:g}: for "
                f"example {self.example:g}. The fitted values there are guesses. Check the "
                "raster's units, and that its no-data value is declared."
            )

    def _ranges(self) -> str:
        return (
            f"In {self.band.name}, {self.name!r} runs from {self.lowest:g} to "
            f"{self.highest:g}, but in the fit from {self.low:g} to {self.high:g}."
        )

    def _was_fitted_as_stored(self) -> bool:
        """Say whether the fit's values lie among the raster's only once they are unpacked too."""
        unpacked = self.known * self.band.scale + self.band.offset
        before, after = (
            np.mean((values >= self.lowest) & (values <= self.highest))
            for values in (self.known, unpacked)
        )
        return bool(before < 0.1 and after > 0.5)


def count_cells(count: int) -> str:
    return f"{count:,} cell{'s' * (count > 1)}"
