"""What lasts in rows with times is fitted to all of them, and periods are counted as periods."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from helpers import FORMULA, TERMS, assert_seldom, changing, field, fit, points, quietly, respond
from numpy.testing import assert_allclose

import geogwen
from geogwen.engine.noise.transient import differences
from geogwen.engine.passes import Rows
from geogwen.engine.surfaces.time.local_trends import p_local_trends
from geogwen.engine.whole_map.period_levels import PeriodLevels
from geogwen.prepare.terms import Terms

YEARS = {"time": "year"}


def confounded(seed=0, kept=1.0, growth=0.0):
    """x2 has the effect 0.5 and x3 none, and both go with each place's level."""
    layer, random = changing(150, 6, seed, growth=growth), np.random.default_rng(seed + 7)
    level, noise = random.normal(size=150).repeat(6), layer["y"] - layer["eta"]
    layer[["x2", "x3"]] = level[:, None] + 0.5 * layer[["x2", "x3"]]
    layer["y"] = layer.eval("true_x1 * x1 + true_x2 * x2") + 2 * level + noise
    return layer.assign(place=layer.index // 6)[random.random(900) < kept]


@pytest.mark.parametrize(("kept", "growth"), [(1, 0), (0.6, 0), (1, 1)])
def test_levels_that_go_with_a_term_do_not_move_its_slope(kept, growth, tmp_path):
    layer = confounded(0, kept, growth)
    result = quietly(fit, layer, **YEARS)
    dummies = pd.get_dummies(layer[["place", "year"]].astype(str), dtype=float)
    design = np.column_stack([layer[["x2", "x3"]], layer["x1"] * layer["true_x1"], dummies])
    within = np.linalg.lstsq(design, layer["y"])[0][:2]
    assert_allclose(result.coefficients[["x2", "x3"]].mean(), within, atol=0.1)
    assert "lasting levels go with x" in " ".join(result.summary().split())
    beta = result.coefficients
    assert_allclose(result.fitted, beta["const"] + (beta[TERMS] * layer[TERMS]).sum(axis=1))
    result.save(tmp_path / "a.gwen")
    assert_allclose(geogwen.load(tmp_path / "a.gwen").predict(layer)["fitted"], result.fitted)
    assert_allclose(quietly(geogwen.fit, layer, **result.settings).fitted, result.fitted)
    # At a new place, its terms still say what its level is likely to be.
    new = quietly(result.predict, confounded(1, 1, growth))
    assert ((new["y"] - new["fitted"]) ** 2).mean() == pytest.approx(result.cv_score, rel=0.35)
    assert result.cv_score < 1.5


def with_index(seed, effect, shock, family="gaussian", events=False):
    layer, random = changing(60, 10, seed, events=events), np.random.default_rng(seed + 7)
    year = (layer["year"] - 2000).round().astype(int)
    index, shocks = random.normal(size=(2, 10))
    layer["x3"] = index[year]
    return respond(
        layer, layer["eta"] + effect * layer["x3"] + shock * shocks[year], family, random
    )


@pytest.mark.parametrize(
    ("family", "events"), [("gaussian", False), ("poisson", False), ("gaussian", True)]
)
def test_a_term_with_one_value_in_each_period_keeps_its_effect(family, events):
    layer = with_index(0, 0.6, 0.1, family, events)
    result = quietly(fit, layer, family=family, **YEARS)
    assert result.structure()["verdict"]["x3"] == "constant"
    assert_allclose(result.coefficients["x3"], 0.6, atol=0.15)
    assert result.global_model()["estimate"]["x3"] == pytest.approx(0.6, abs=0.15)
    moved = quietly(result.predict, layer.eval("x3 = x3 + 1"))["fitted"]
    gap = np.log(moved / result.fitted) if family == "poisson" else moved - result.fitted
    assert_allclose(gap, result.coefficients["x3"])


def test_its_test_is_that_of_the_periods_means():
    for seed in range(3):
        layer = with_index(seed, 0.2, 0.8)
        result = quietly(fit, layer, time_bandwidth=4, **YEARS)
        means = layer.eval("rest = y - true_x1 * x1 - true_x2 * x2").groupby("year")[["x3", "rest"]]
        peer = sm.OLS(means.mean()["rest"], sm.add_constant(means.mean()["x3"])).fit()
        table = result.global_model().loc["x3"]
        assert table["estimate"] == pytest.approx(peer.params["x3"], abs=0.05)
        assert table["std_error"] == pytest.approx(peer.bse["x3"], rel=0.25)
        assert result.structure()["p_nonzero"]["x3"] > 0.8 * peer.pvalues["x3"]


@pytest.mark.parametrize("term", ["year", "C(year)", "year + year^2"])
def test_the_time_itself_may_be_a_term(term):
    layer = changing(80, 5).eval("y = y + 0.3 * (year - 2000)")
    result = quietly(fit, layer, f"{FORMULA} + {term}", **YEARS)
    assert result.coefficients.iloc[:, 4].nunique() == 1
    assert result.coefficients.iloc[0, 4] == pytest.approx(0.3, abs=0.2)
    assert (result.status == 0).all()


@pytest.mark.parametrize("options", [{}, {"method": "gwr"}, {"family": "poisson"}], ids=str)
def test_a_term_can_be_held(options):
    layer = changing(family=options.get("family", "gaussian"), growth=0.4)
    result = quietly(fit, layer, constant="x2", time_bandwidth=2.5, **YEARS, **options)
    assert_allclose(result.coefficients["x2"], result.coefficients["x2"][0])
    assert result.coefficients["x2"][0] == pytest.approx(0.5, abs=0.08)
    assert not result.structure()["changing"]["x2"]
    searched = quietly(fit, layer, constant="x2", **YEARS, **options)
    assert searched.coefficients["x2"].std() < 1e-12


def test_a_term_that_does_not_change_has_one_map():
    layer = changing()
    result = fit(layer, **YEARS)
    assert result.structure()["changing"].tolist() == [False, True, False]
    spread = result.coefficients.groupby(layer.index // 5).agg(np.ptp)
    assert spread["x1"].max() == 0 < spread["x2"].min()


def test_a_change_in_part_of_the_map_shows_there():
    layer = changing(200, 6, growth=0)
    west, late = layer.geometry.x < 500, layer["year"] > 2002.5
    # The mean over the map, and that over time, stay the same.
    layer["y"] += 0.3 * np.where(west == late, 1, -1) * layer["x2"]
    beta = quietly(fit, layer, **YEARS).coefficients["x2"]
    assert beta[west & late].mean() > beta[west & ~late].mean() + 0.2
    assert beta[~west & late].mean() < beta[~west & ~late].mean() - 0.2


def test_the_origin_of_a_term_that_varies_and_changes_does_not_matter():
    layer = changing().eval("y = y + (year - 2002) * true_x1 * x1 / 4")
    result, moved = (quietly(fit, one, **YEARS) for one in (layer, layer.eval("x1 = x1 + 50")))
    assert result.structure()["changing"]["x1"]
    assert_allclose(moved.coefficients[TERMS], result.coefficients[TERMS], atol=1e-6)
    assert moved.cv_score == pytest.approx(result.cv_score)


def test_a_moving_survey_shows_no_change():
    called = []
    for seed in range(10):
        layer = points(600, seed)
        drift = np.random.default_rng(seed).normal(0, 150, 600)
        layer["year"] = pd.qcut(layer.geometry.x + drift, 6, labels=False)
        result = quietly(fit, layer, time_bandwidth=3, **YEARS)
        called.append(result.structure()["changing"]["x1"])
    assert sum(called) <= 2


def test_rivals_get_a_level_for_each_period():
    layer = changing(80, 6, growth=0).eval("y = y - true_x1 * x1")
    layer["y"] += np.tile([-5, 3, 14, 22, 12, 0], 80)
    layer["y"] += 0.7 * field(layer[::6], np.random.default_rng(0), count=6).ravel()
    plain = quietly(fit, layer, method="gwr", **YEARS)
    peer = sm.OLS.from_formula(FORMULA + " + C(year)", pd.DataFrame(layer)).fit()
    table = plain.global_model().loc[TERMS]
    assert_allclose(table[["estimate", "std_error"]].T, [peer.params[TERMS], peer.bse[TERMS]])
    result = quietly(fit, layer, **YEARS)
    assert max(result.summary().errors.values()) < 1
    table = result.compare()
    assert table["error"].max() < 1
    assert table["gap_lower"]["global, spatial errors"] < 0.03


def trending(years, steepness, seed=0, family="gaussian"):
    """Nearby places share shocks that are new each year. The trend runs from south to north."""
    layer, random = changing(80, years, seed, growth=0), np.random.default_rng(seed)
    shocks = field(layer[::years], random, 300, years).ravel()
    layer["trend"] = steepness * (layer.geometry.y / 1000 - 0.5)
    eta = layer["eta"] + layer["trend"] * (layer["year"] - layer["year"].mean()) + 0.3 * shocks
    return respond(layer, eta, family, random)


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_a_trend_may_differ_from_place_to_place(family, tmp_path):
    layer = trending(10, 0.5, family=family)
    result = quietly(fit, layer, "y ~ year + x1 + x2", family, time="year")
    row, ends = result.structure().loc["year"], result.intervals()
    assert row["verdict"] == "varying" and np.isnan(row["p_changing"])
    assert np.corrcoef(result.coefficients["year"], layer["trend"])[0, 1] > 0.9
    assert layer["trend"].between(ends["lo_year"], ends["hi_year"]).mean() > 0.75
    result.save(tmp_path / "a.gwen")
    assert_allclose(geogwen.load(tmp_path / "a.gwen").predict(layer)["fitted"], result.fitted)
    held = quietly(fit, layer, "y ~ year + x1 + x2", family, time="year", constant="year")
    assert np.ptp(held.coefficients["year"]) == 0


def test_shocks_of_one_year_are_seldom_taken_for_local_trends():
    found = []
    for seed in range(40):
        rows = observed(trending(5, 0, seed))
        levels = PeriodLevels.of(rows)
        among = Terms("y ~ year", {}).hierarchy
        found.append(p_local_trends(levels.removed_from(rows), rows.times[:, None], levels, among))
    assert_seldom(np.ravel(found) <= 0.05)
    assert 0.35 < np.mean(found) < 0.65


def test_a_trend_has_only_its_share_of_the_level():
    layer = trending(6, 0.1)
    rows = observed(layer)
    levels, among = PeriodLevels.of(rows), Terms("y ~ year", {}).hierarchy
    alone = p_local_trends(levels.removed_from(rows), rows.times[:, None], levels, among)[0]
    row = quietly(fit, layer, "y ~ year + x1 + x2", time="year").structure().loc["year"]
    assert 0.01 < alone < 0.05 and row["verdict"] == "absent"


def observed(layer):
    table = np.vstack([layer[["x1", "x2", "y"]].T, np.ones((2, len(layer)))])
    coords = np.c_[layer.get_coordinates(), np.zeros(len(layer))]
    return Rows.build(coords, table, 0.0, times=layer["year"].to_numpy(float))


def test_two_periods_give_no_test_of_a_trend():
    layer = changing(80, 2, growth=0).eval("y = y + year")
    table = quietly(fit, layer, "y ~ year + x1 + x2", time="year").structure()
    assert np.isnan(table["p_varying"]["year"]) and table["verdict"]["year"] == "constant"
    assert "too few to test whether it differs" in table.sentences()[0]


def test_a_fine_and_a_broad_pattern_get_their_own_scales():
    errors = []
    for seed in range(3):
        layer = changing(300, 4, seed, growth=0)
        u, v = layer.get_coordinates().to_numpy().T / 1000
        truth = np.column_stack([0.5 + np.sin(10 * u) * np.sin(10 * v), 0.2 + 0.8 * u, 0 * u])
        layer["y"] += (truth * layer[TERMS]).sum(axis=1) - layer["eta"] + layer["year"] % 2
        one, many = (quietly(fit, layer, time="year", multiscale=flag) for flag in (False, True))
        errors.append(
            [np.mean((f.coefficients[TERMS].to_numpy() - truth) ** 2) for f in (one, many)]
        )
        assert many.bandwidths["x2"] > 2 * many.bandwidths["x1"]
    assert np.divide(*np.mean(errors, axis=0)[::-1]) < 0.9
    assert many.plot_search().axes[-1].get_title().startswith("In time")


def test_a_term_that_never_changes_leaves_no_rounding_among_the_differences():
    layer = changing(60, 3)
    rows = observed(layer.assign(x2=layer.geometry.x / 7))
    rows = rows.weighted(np.random.default_rng(0).uniform(0.1, 3, rows.n))
    assert differences(rows, rows.mass).x.any(axis=0).tolist() == [True, False]
