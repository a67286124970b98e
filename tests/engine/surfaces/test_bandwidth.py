"""Bandwidth types, criteria and the search, against plain NumPy."""

import numpy as np
import pandas as pd
import pytest
import reference
from helpers import arrays, fit, points
from numpy.testing import assert_allclose

import geogwen
from geogwen.engine import defaults


def left_out_errors(layer, k, selects=False):
    coords, x, y = arrays(layer)
    for i, at in enumerate(coords):
        w = reference.neighborhood(coords, at, k)[0] * (coords != at).any(axis=1)
        kept = reference.select(x, y, w, 1) != 0 if selects else np.ones(3, bool)
        yield y[i] - reference.refit(x, y, w, kept) @ np.r_[1, x[i]]


@pytest.fixture
def panel():
    return points(120).set_geometry(points(40).geometry.array.repeat(3))


def test_every_criterion_matches_numpy_and_leaves_a_location_out_whole(panel):
    candidates = [30, 60, 100]
    errors = np.array([list(left_out_errors(panel, k)) for k in candidates])
    fits = [fit(panel, method="gwr", bandwidth=k) for k in candidates]
    rss = np.array([(result.residuals**2).sum() for result in fits])
    trace = np.array([result.effective_parameters for result in fits])
    expected = {
        "cv": (errors**2).mean(axis=1),
        "cv_abs": np.abs(errors).mean(axis=1),
        "scv": (errors**2 / (errors**2).sum(axis=0)).sum(axis=1),
        "gcv": 120 * rss / (120 - trace) ** 2,
        "aicc": 120 * np.log(2 * np.pi * rss / 120) + 120 * (120 + trace) / (118 - trace),
    }
    for criterion, scores in expected.items():
        result = fit(panel, method="gwr", bandwidth=candidates, criterion=criterion)
        assert_allclose(result.search["score"], scores, rtol=1e-8)
        assert result.bandwidth == candidates[np.argmin(scores)]
    assert fits[0].coefficients.nunique().tolist() == [40] * 4


def test_cross_validation_redoes_the_selection(panel):
    result = fit(panel, method="gwal", bandwidth=60, local_linear=False)
    assert result.cv_score == pytest.approx(np.mean(np.square([*left_out_errors(panel, 60, True)])))


def test_the_summary_gives_the_left_out_error_of_ols(panel):
    coords, x, y = arrays(panel)
    z, errors = reference.design(x), []
    for i, at in enumerate(coords):
        errors.append(y[i] - z[i] @ reference.hat(z, 1.0 * (coords != at).any(axis=1)) @ y)
    summary = fit(panel, bandwidth=90).summary()
    line = next(row for row in summary.splitlines() if row.startswith("Global OLS"))
    assert float(line.split()[2]) == pytest.approx(np.mean(np.square(errors)), rel=1e-3)


@pytest.mark.parametrize("kernel", ["bisquare", "gaussian"])
@pytest.mark.parametrize("kind", ["share", "residual"])
def test_radii_meet_their_goal_at_new_places_too(kind, kernel):
    layer = pd.concat([points(), points(20, seed=1).assign(y=np.nan)], ignore_index=True)
    result = fit(layer, method="gwr", bandwidth=0.15, bandwidth_type=kind, kernel=kernel)
    coords, x, y = arrays(layer.iloc[:200])

    def total(w):
        residuals = y - reference.design(x) @ reference.hat(reference.design(x), w) @ y
        return w.sum() if kind == "share" else w @ residuals**2

    for at, radius in zip(arrays(layer)[0], result.to_geodataframe()["radius"], strict=True):
        w = reference.neighborhood(coords, at, radius=radius, kernel=kernel)[0]
        assert total(w) == pytest.approx(0.15 * total(np.ones(200)), rel=1e-6)
    assert_allclose(result.predict(layer.iloc[200:])["fitted"], result.fitted[200:])


@pytest.mark.parametrize("seed", range(3))
def test_the_search_comes_close_to_trying_everything(seed):
    layer = points(seed=seed)
    found = fit(layer, method="gwr", criterion="cv")
    every = fit(layer, method="gwr", criterion="cv", bandwidth=range(30, 201))
    assert found.cv_score == pytest.approx(found.search["score"].min())
    assert found.cv_score <= 1.003 * every.cv_score


def test_a_sampled_search_scores_like_a_full_one(monkeypatch):
    layer = points(4000)
    full = fit(layer)
    monkeypatch.setattr(defaults, "SEARCH_PLACES", 1500)
    assert fit(layer).cv_score <= 1.01 * full.cv_score
    monkeypatch.undo()
    assert full.search["bandwidth"].max() < 4000  # It stopped once the score was clearly rising.
    assert "sample of 5,000" in " ".join(fit(points(5100), bandwidth=[50, 99]).summary().split())


def test_bounds_are_reported():
    layer = points(300)
    with pytest.warns(geogwen.GeogwenWarning, match="lower bound"):
        assert (
            fit(
                layer.assign(y=np.sin(layer.geometry.x / 40)), local_linear=False, tuning="bic"
            ).bandwidth
            == 30
        )
    flat = points(300, seed=1).eval("y = y - true_x1 * x1")
    assert "may be global" in " ".join(fit(flat).summary().split())


def test_a_candidate_that_cannot_be_fitted_loses():
    result = fit(points(), bandwidth=[2, 60])
    assert result.bandwidth == 60
    assert np.isinf(result.search.query("bandwidth == 2")["score"]).all()


def test_an_island_does_not_force_a_huge_distance():
    layer = points()
    layer.loc[0, "geometry"] = layer.translate(1e5, 0)[0]
    with pytest.warns(geogwen.GeogwenWarning, match="row 0, too few rows"):
        result = fit(layer, bandwidth_type="distance")
    assert result.bandwidth < 1000
    assert result.coefficients.isna().any(axis=1).tolist() == [True] + [False] * 199
