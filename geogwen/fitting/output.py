"""The result columns, and how they join the user's own."""

import geopandas as gpd
import numpy as np
import pandas as pd

from geogwen.errors import warn
from geogwen.fitting.outcome import Fit
from geogwen.prepare.columns import fold, unique_name


def count_columns(terms: int, robust: bool = False, intervals: bool = False) -> int:
    """Return how many result columns a fit with this many terms adds, at most."""
    return 3 * terms + 9 + robust + 2 * (terms + 1) * intervals


def is_selected(coefficients: np.ndarray) -> np.ndarray:
    """Return which terms (rows, p) have an estimate other than 0."""
    return np.abs(coefficients[:, 1:]) > 0


def shares_selected(coefficients: np.ndarray) -> np.ndarray:
    """Return in what share (p,) of its estimates each term is selected."""
    known = np.isfinite(coefficients[:, 1:]).sum(axis=0)
    return is_selected(coefficients).sum(axis=0) / np.maximum(known, 1)


def coefficient_columns(
    names: list[str], coefficients: np.ndarray, std_errors: np.ndarray | None = None
) -> dict[str, np.ndarray]:
    selected = is_selected(coefficients).astype(np.int32)
    columns = {f"b_{name}": coefficients[:, j] for j, name in enumerate(names)}
    if std_errors is not None:
        columns |= {f"se_{name}": std_errors[:, j] for j, name in enumerate(names)}
    columns |= {f"sel_{name}": selected[:, j] for j, name in enumerate(names[1:])}
    return columns | {"n_selected": selected.sum(axis=1)}


def nonlinear_column(fit: Fit, x: np.ndarray) -> dict[str, np.ndarray]:
    return {"nonlinear": fit.nonlinear(x)} if fit.nonlinear else {}


def result_columns(fit: Fit) -> dict[str, np.ndarray]:
    tables = fit.tables
    fitted = tables.mean * fit.data.size
    robust = {} if fit.data.robust is None else {"robust_w": fit.data.robust}
    return coefficient_columns(fit.names, tables.coefficients, tables.std_errors) | {
        **nonlinear_column(fit, fit.data.x),
        "fitted": fitted,
        "resid": fit.data.y - fitted,
        "local_r2": tables.local_r2,
        "radius": tables.radius,
        **robust,
        "status": tables.status,
    }


def attach(layer: gpd.GeoDataFrame, columns: dict[str, np.ndarray]) -> gpd.GeoDataFrame:
    """Return the layer with the columns added. A name that the user has is never taken over."""
    theirs = {fold(name) for name in [*layer.columns, *layer.index.names]}
    taken = theirs | {fold(name) for name in columns}
    renamed = {name: unique_name(name, taken) for name in columns if fold(name) in theirs}
    if renamed:
        listed = ", ".join(f"{old!r} is {new!r}" for old, new in list(renamed.items())[:4])
        warn(
            f"The layer has {len(renamed)} column(s) named like results. They are kept, and the "
            f"results are numbered: {listed}{', ...' if len(renamed) > 4 else '.'}"
        )
    added = pd.DataFrame({renamed.get(name, name): values for name, values in columns.items()})
    joined = pd.concat([pd.DataFrame(layer).reset_index(drop=True), added], axis=1)
    return gpd.GeoDataFrame(
        joined.set_axis(layer.index), geometry=layer.active_geometry_name, copy=False
    )
