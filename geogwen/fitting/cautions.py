"""Warnings of data that would mislead a fit without stopping it."""

import numpy as np

from geogwen.engine import status
from geogwen.engine.passes.bandwidths import expected_neighbors
from geogwen.engine.surfaces.base import Surface
from geogwen.errors import name_rows, warn
from geogwen.fitting.outcome import Fit
from geogwen.fitting.reading import terms_beyond, warn_of_statuses, wide_radius
from geogwen.prepare.no_data import is_usual_code
from geogwen.prepare.observations import Observations
from geogwen.prepare.options import Options

_GROSS = 25.0  # In standard deviations of the other rows.
_DOMINANT = 12.0  # The same, for a row that holds a quarter of all squared residuals.


def warn_of_rows(fit: Fit) -> None:
    """Warn once for each cause of a status, and of bad geocodes and outliers."""
    radius, codes = fit.tables.radius, fit.tables.status
    remote = (radius > 20 * wide_radius(radius[fit.data.used])) & (
        fit.options.bandwidth_type == "neighbors"
    )
    remote &= np.isin(codes, (status.OK, status.EXTRAPOLATED)) & (radius < fit.data.space.horizon)
    terms = _doubtful_terms(fit) | terms_beyond(fit.data, fit.data.x)
    warn_of_statuses(np.where(remote, status.OK, codes), fit.data.layer.index, terms)
    _warn_of_outliers(fit)
    if remote.any():
        warn(
            f"In {name_rows(fit.data.layer.index[remote])}, the neighbours are over 20 times as "
            "far away as elsewhere. Check for a bad geocode, such as 0, 0."
        )


def _doubtful_terms(fit: Fit) -> dict[int, list[str]]:
    """Return the terms behind the two statuses that single terms cause."""
    codes, names = fit.tables.status, np.array(fit.names[1:])
    if not np.isin(codes, (status.NOT_ESTIMABLE, status.EXTRAPOLATED)).any():
        return {}
    missing = np.isnan(fit.tables.coefficients[codes == status.NOT_ESTIMABLE, 1:]).any(axis=0)
    errors = np.nan_to_num(fit.tables.std_errors[:, 1:])
    usual = np.array([np.median(column[column > 0]) if column.any() else 1 for column in errors.T])
    sizes = errors[codes == status.EXTRAPOLATED].max(axis=0, initial=0) / usual
    shaky = sizes > 0.5 * sizes.max(initial=0)
    return {
        status.NOT_ESTIMABLE: names[missing].tolist(),
        status.EXTRAPOLATED: names[shaky].tolist(),
    }


def _warn_of_outliers(fit: Fit) -> None:
    data, family = fit.data, fit.family
    rows, mean = data.rows, fit.tables.mean[data.positions]
    if rows.n < 20:
        return
    for name, values, share in zip(data.terms.names, rows.x.T, rows.shares, strict=True):
        if np.ptp(values) ** 2 < 0.5 * rows.n * values.var():  # No row can hold most of it.
            continue
        # A wild covariate pulls the fit through its own row, so no residual shows it.
        sizes = np.abs(values - np.median(values))
        wild = (sizes**2 > 0.8 * (sizes @ sizes)) & _is_beyond(sizes, _GROSS)
        if not share and wild.any() and not is_usual_code(values[wild]).all():  # That has its own.
            _name_outliers(data, wild, f"{name!r} is an extreme outlier", "take a logarithm")
    if not family.is_gaussian and not family.can_be_overdispersed(rows.size):
        return
    squares = np.maximum(fit.deviances(mean) / fit.overdispersion / family.unit, 0)
    sizes = np.sqrt(np.nan_to_num(squares))
    wild = _is_beyond(sizes, _GROSS) | (
        (sizes**2 > sizes @ sizes / 4) & _is_beyond(sizes, _DOMINANT)
    )
    # Rounding is all that an exact fit leaves, and chance all that sparse counts show.
    wild &= sizes > (1e-4 * rows.y.std() if family.is_gaussian else 6.0)
    if wild.any() and not is_usual_code((rows.y * rows.size)[wild]).all():
        fault = (
            f"{data.terms.response.text!r} is an extreme outlier, far from what the model expects,"
        )
        other = ". To set such rows aside, add robust=True" * (not fit.options.robust)
        _name_outliers(data, wild, fault, "transform the response" + other)


def _is_beyond(sizes: np.ndarray, deviations: float) -> np.ndarray:
    usual = np.quantile(sizes, 0.9) / 1.645
    return (sizes > deviations * usual) & (usual > 0)


def _name_outliers(data: Observations, wild: np.ndarray, fault: str, other_remedy: str) -> None:
    rows = name_rows(data.layer.index[np.sort(data.positions[wild])])
    warn(
        f"{fault} in {rows}. That can sway the coefficients all around. If a value is mistyped, "
        f"correct it or make it missing. If it is real, {other_remedy}."
    )


def warn_of_rounded_collinearity(data: Observations) -> None:
    """Warn of a term that the earlier ones give, to within the digits that were kept."""
    names, x, correlation = data.terms.names, data.rows.x, data.correlation
    for j in range(1, len(names)):
        weights = np.linalg.solve(correlation[:j, :j], correlation[:j, j])
        left = 1 - weights @ correlation[:j, j]
        # A square follows its variable closely, and no rounding of it is to blame.
        if left > 0.02 or data.terms.hierarchy.tied[j]:
            continue
        involved = np.flatnonzero(np.abs(weights) > 0.03)
        rounding = [_last_digit(x[:, i]) ** 2 / 12 / x[:, i].var() for i in (*involved, j)]
        if left < max(2 * np.append(weights[involved] ** 2, 1) @ rounding, 1e-6):
            others = ", ".join(repr(names[i]) for i in involved)
            warn(
                f"{names[j]!r} is collinear with {others} but for rounding, as with shares that "
                "add up to 100. Their effects cannot be told apart. Leave one of these terms out."
            )


def _last_digit(values: np.ndarray) -> float:
    """Return the step that a measurement was rounded to, or 0."""
    values = np.unique(values[:2000])
    for digits in range(7 if len(values) > 5 else 0):
        scaled = values * 10.0**digits
        if (np.abs(scaled - np.round(scaled)) <= 1e-7 * np.abs(scaled)).all():
            return 10.0**-digits
    return 0.0


def warns_of_few_places(data: Observations, options: Options, surface: Surface) -> bool:
    """Warn if a criterion that counts rows has shrunk a panel's neighbourhoods, and say if so."""
    rows, bandwidth = data.rows, surface.description.bandwidth or 0.0
    each = rows.n / len(rows.places.points)
    places = expected_neighbors(rows, surface.model, bandwidth) / each
    if (
        options.criterion not in ("aicc", "gcv")
        or each < 1.5
        or places >= max(20, 3 * rows.x.shape[1])
    ):
        return False
    warn(
        f"The {options.criterion.upper().replace('CC', 'Cc')} chose neighbourhoods of only about "
        f"{places:.0f} places, because it counts the {each:.0f} rows at each place as independent. "
        'The coefficients are then mostly noise. Add errors="spatial" or criterion="cv".'
    )
    return True
