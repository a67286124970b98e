"""geogwen as a scikit-learn estimator."""

from collections.abc import Sequence
from typing import Any, Self

import geopandas as gpd
import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.utils.validation import check_is_fitted, column_or_1d, validate_data

from geogwen.api import fit
from geogwen.errors import InputError, suggest
from geogwen.prepare.columns import fold, unique_name
from geogwen.prepare.times import split_time


class GWENRegressor(RegressorMixin, BaseEstimator):
    """Geographically weighted regression with local selection, for scikit-learn.

    Every column of ``X`` that is not a location is a covariate.

    Parameters
    ----------
    coordinates : two column names or positions, optional
        The east-west and the north-south coordinate in ``X``. Not needed for a GeoDataFrame.
    time : column name or position, optional
        The time in ``X``, which is then no covariate.
    method, family, bandwidth, bandwidth_type, kernel, criterion, local_linear, tuning, alpha, \
refit, dispersion, errors, nonlinear, robust, time_bandwidth, multiscale, constant, crs, \
distance, barriers, network, n_jobs
        As for `geogwen.fit`.

    Attributes
    ----------
    result_ : geogwen.Result
        The full result, with its tables and maps.
    """

    def __init__(
        self,
        *,
        coordinates: Sequence[str | int] | None = None,
        method: str = "gwen",
        family: str = "gaussian",
        bandwidth: Any = None,
        bandwidth_type: str = "neighbors",
        kernel: str = "bisquare",
        criterion: str = "auto",
        local_linear: bool | float | str = "auto",
        tuning: str = "auto",
        alpha: float | str = "auto",
        refit: bool | str = "auto",
        dispersion: float | str = "auto",
        errors: str = "auto",
        nonlinear: bool | str = "auto",
        robust: bool = False,
        time: str | int | None = None,
        time_bandwidth: Any = None,
        multiscale: bool = False,
        constant: Sequence[str] | None = None,
        crs: Any = None,
        distance: str = "auto",
        barriers: Any = None,
        network: Any = None,
        n_jobs: int | None = None,
    ) -> None:
        self.coordinates = coordinates
        self.method = method
        self.family = family
        self.bandwidth = bandwidth
        self.bandwidth_type = bandwidth_type
        self.kernel = kernel
        self.criterion = criterion
        self.local_linear = local_linear
        self.tuning = tuning
        self.alpha = alpha
        self.refit = refit
        self.dispersion = dispersion
        self.errors = errors
        self.nonlinear = nonlinear
        self.robust = robust
        self.time = time
        self.time_bandwidth = time_bandwidth
        self.multiscale = multiscale
        self.constant = constant
        self.crs = crs
        self.distance = distance
        self.barriers = barriers
        self.network = network
        self.n_jobs = n_jobs

    def __setstate__(self, state: dict[str, Any]) -> None:
        # An earlier release's pickle lacks the parameters that came after it.
        super().__setstate__(GWENRegressor().get_params() | state)

    def fit(self, X: Any, y: Any) -> Self:
        """Fit the local models.

        Parameters
        ----------
        X : GeoDataFrame, DataFrame or array
            The locations and the covariates.
        y : array of shape (n_samples,)
            The response.

        Returns
        -------
        self
        """
        if self.__sklearn_is_fitted__():  # After a failure, it would not match the new columns.
            delattr(self, "result_")
        if y is None:
            raise InputError("GWENRegressor requires y to be passed, but the target y is None.")
        table, y = self._table(X, reset=True), column_or_1d(y, warn=True)
        if len(y) != len(table):
            raise InputError(f"X has {len(table)} rows, but y has {len(y)}.")
        location = self._location(table)
        located = [*([] if location == "centroid" else location), *table.select_dtypes("geometry")]
        time, time_format = split_time(self.time, table.columns)
        time = None if time is None else _column(table, time)
        covariates = [name for name in table.columns if name not in [*located, time]]
        response = unique_name("y", set(map(fold, table.columns)))
        options = self.get_params(deep=False) | {"time": self.time if time_format else time}
        del options["coordinates"]
        data = table.assign(**{response: y})
        self.result_ = fit(
            data, y=response, x=covariates, location=location, progress=False, **options
        )
        return self

    def predict(self, X: Any) -> np.ndarray:
        """Predict the response, with selection redone at each location.

        Parameters
        ----------
        X : GeoDataFrame, DataFrame or array
            With the columns that `fit` had.

        Returns
        -------
        numpy.ndarray
            NaN, with a warning, where there is no estimate.
        """
        check_is_fitted(self)
        predicted = self.result_.predict(self._table(X, reset=False))
        return predicted.iloc[:, -2].to_numpy(copy=True)  # "fitted", even if X has that name too.

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "result_")

    def _table(self, X: Any, reset: bool) -> pd.DataFrame:
        named = isinstance(X, pd.DataFrame) and all(isinstance(name, str) for name in X.columns)
        # After a fit on an array, columns count by position, whatever their names.
        by_name = named and (reset or hasattr(self, "feature_names_in_"))
        if by_name or isinstance(X, gpd.GeoDataFrame):
            validate_data(self, X, reset=reset, skip_check_array=True)
            return X
        least = {"ensure_min_samples": 2, "ensure_min_features": 2} if reset else {}
        values = validate_data(self, X, reset=reset, dtype=float, **least)
        names = getattr(self, "feature_names_in_", [f"x{j}" for j in range(values.shape[1])])
        return pd.DataFrame(values, columns=names)

    def _location(self, table: pd.DataFrame) -> str | list[str]:
        if self.coordinates is None and isinstance(table, gpd.GeoDataFrame):
            return "centroid"
        if self.coordinates is None or len(self.coordinates) != 2:
            raise InputError(
                "X has no geometry. Name its two coordinate columns, by name or by position: "
                "GWENRegressor(coordinates=(0, 1))."
            )
        return [_column(table, wanted) for wanted in self.coordinates]


def _column(table: pd.DataFrame, wanted: str | int) -> Any:
    names = dict(enumerate(table.columns)) | {j - table.shape[1]: c for j, c in enumerate(table)}
    names |= {name: name for name in table.columns}
    if wanted not in names:
        raise InputError(f"X has no column {wanted!r}. {suggest(wanted, table.columns)}")
    return names[wanted]
