"""Working rows and their rounds, against quadrature and known truths."""

from dataclasses import replace

import numpy as np
import pytest
from helpers import KINDS, TERMS, assert_seldom, awkward, changing, field, points, quietly
from numpy.testing import assert_allclose
from scipy import integrate, special, stats

import geogwen
from geogwen.engine import defaults
from geogwen.engine.families import FAMILIES
from geogwen.engine.noise.working import Beliefs, fit_dispersion, working_rows
from geogwen.engine.passes import Rows


def fit(layer, kind, **options):
    return geogwen.fit(layer, y="y", x=TERMS, **KINDS[kind] | options)


def spatial(kind, seed, n=400, level=-1.0):
    """x1 has the slope 0.7 everywhere. Neighbours share noise, and the idle x3 is smooth too."""
    layer = points(n, seed)
    smooth = field(layer, np.random.default_rng(seed + 1000), count=2)
    layer["x3"] = 0.8 * layer["x3"] + 0.6 * smooth[:, 0]
    return awkward(layer, kind, level + 0.7 * layer["x1"] + 0.6 * smooth[:, 1], seed)


@pytest.mark.parametrize(("name", "phi"), [("poisson", 0), ("poisson", 2), ("binomial", 0)])
def test_a_working_row_moves_a_belief_as_its_response_does(name, phi):
    y, size, eta, variance = np.array([[0, 1, 0.3], [1, 1, 40], [0.5, -3, 1], [2, 1, 0.3]], float)
    rows = Rows.build(np.eye(3), np.vstack([y, np.ones(3), size]), 0)
    beliefs = Beliefs(eta[rows.index], variance[rows.index])
    working = working_rows(rows, replace(FAMILIES[name], dispersion=phi), beliefs)
    grid = np.linspace(-15, 12, 20001)
    for reading, precision, i in zip(working.y, working.mass, rows.index, strict=True):
        count, mean = y[i] * size[i], size[i] * np.exp(grid)
        if name == "binomial":
            density = stats.binom.pmf(count, size[i], special.expit(grid))
        elif phi:
            density = stats.nbinom.pmf(count, 1 / phi, 1 / (1 + phi * mean))
        else:
            density = stats.poisson.pmf(count, mean)
        density *= stats.norm.pdf(grid, eta[i], variance[i] ** 0.5)
        total, first, second = (integrate.trapezoid(density * grid**k, grid) for k in range(3))
        after = 1 / (precision + 1 / variance[i])
        if not phi:  # With φ, the weight is meant not to follow the row's own count.
            assert after == pytest.approx(second / total - (first / total) ** 2, rel=0.25)
        moved = after * (precision * reading + eta[i] / variance[i])
        assert moved == pytest.approx(first / total, abs=0.01)


@pytest.mark.parametrize(
    ("kind", "truth"), [("counts", 2), ("successes", 0.25), ("amounts", 2), ("positive", 0.5)]
)
def test_the_dispersion_is_found_apart_from_the_noise(kind, truth):
    layer, random = points(3000), np.random.default_rng(0)
    eta = layer["x1"].to_numpy()
    layer = awkward(layer, kind, eta + random.normal(0, 0.5, 3000))
    table = np.vstack([layer["y"] / layer["size"], np.ones(3000), layer["size"]])
    rows = Rows.build(random.random((3000, 3)), table, 0)
    start = replace(FAMILIES[KINDS[kind]["family"]], dispersion=0.9)
    found = fit_dispersion(start, rows, Beliefs.of(eta[rows.index], 0.25))
    assert found.dispersion == pytest.approx(truth, rel=0.12)
    assert getattr(found, "power", 1.5) == pytest.approx(1.5, abs=0.04)


@pytest.mark.parametrize("kind", KINDS)
def test_overdispersion_moves_neither_the_slope_nor_the_mean(kind):
    slopes, totals, missed, false = [], [], [], []
    for seed in range(8):
        layer = spatial(kind, seed, 600)
        result, new = quietly(fit, layer[:400], kind), layer[400:]
        assert result.fitted.sum() == pytest.approx(layer["y"][:400].sum())
        found = result.structure()
        slopes.append(found["effect"]["x1"])
        missed.append(not found["lower"]["x1"] < 0.7 < found["upper"]["x1"])
        false.append((found["verdict"][["x2", "x3"]] != "absent").any())
        totals.append(quietly(result.predict, new)["fitted"].sum() / new["truth"].sum())
    assert np.mean(slopes) == pytest.approx(0.7, abs=0.1)
    assert np.mean(totals) == pytest.approx(1, abs=0.1)
    assert_seldom(missed)
    assert_seldom(false)


def test_rare_events_give_no_false_terms_or_patterns():
    false, slopes = [], []
    for seed in range(20):
        layer = points(500, seed)
        layer = awkward(layer, "presences", 0.7 * layer["x1"] - 3, seed)
        found = quietly(fit, layer, "presences").structure()
        verdicts = found["verdict"]
        false += [(verdicts[1:] != "absent").any(), verdicts["x1"] in ("varying", "regional")]
        slopes.append(found["effect"]["x1"])
    assert_seldom(false)
    assert np.mean(slopes) == pytest.approx(0.7, abs=0.12)
    assert np.max(slopes) < 2


@pytest.mark.parametrize("events", [1, 2, 7])
def test_a_handful_of_events_make_no_map(events):
    for seed in range(6):
        layer = points(300, seed).assign(y=1 * (np.arange(300) < events))
        result = quietly(fit, layer, "presences")
        assert np.ptp(result.coefficients, axis=0).max() < 1e-9
    assert np.isfinite(quietly(result.compare)["error"]).all()


@pytest.mark.parametrize("kind", ["presences", "counts", "amounts"])
def test_a_category_with_no_event_leaves_the_other_slopes_right(kind):
    layer = spatial(kind, 0, 600, 0).assign(habitat=list("abc") * 200)
    layer.loc[layer["habitat"] == "c", "y"] = 0
    with pytest.warns(geogwen.GeogwenWarning, match="a category in which the outcome is always"):
        result = geogwen.fit(layer, "y ~ x1 + habitat", **KINDS[kind])
    assert result.coefficients["x1"].mean() == pytest.approx(0.7, abs=0.2)
    assert result.coefficients["habitat_c"].between(-15, -3).all()
    assert result.fitted[layer["habitat"] == "c"].sum() < 0.01 * result.fitted.sum()


def test_a_few_gaussian_rows_give_no_false_terms():
    layers = (points(25, seed).eval("y = y - true_x1 * x1") for seed in range(60))
    found = (quietly(geogwen.fit, layer, y="y", x=TERMS).structure() for layer in layers)
    assert_seldom([(one["verdict"][["x1", "x3"]] != "absent").any() for one in found])


@pytest.mark.parametrize("options", [{}, {"multiscale": True}, {"bandwidth_type": "distance"}])
def test_with_no_geography_the_fit_is_the_plain_glm(options, tmp_path):
    import statsmodels.api as sm

    layer = points(500, 1)
    layer = awkward(layer, "presences", layer["x1"] - 2)
    result = fit(layer, "presences", **options)
    glm = sm.GLM(layer["y"], sm.add_constant(layer["x1"]), sm.families.Binomial()).fit()
    assert_allclose(result.fitted, glm.fittedvalues, rtol=0.01)
    assert np.ptp(result.coefficients, axis=0).max() < 1e-9
    assert "one plain regression (GLM)" in " ".join(result.summary().split())
    result.save(tmp_path / "a.gwen")
    for again in (geogwen.load(tmp_path / "a.gwen"), geogwen.fit(layer, **result.settings)):
        assert_allclose(again.predict(layer)["fitted"], result.fitted)


def test_a_pattern_in_the_intercept_is_kept_with_independent_errors():
    layer = points(500)
    layer = awkward(layer, "counts", 2 * np.sin(layer.geometry.x / 200))
    result = quietly(fit, layer, "counts", errors="independent")
    assert np.corrcoef(result.coefficients["const"], np.sin(layer.geometry.x / 200))[0, 1] > 0.95


def test_rounds_that_do_not_settle_are_named(monkeypatch):
    monkeypatch.setattr(defaults, "MOST_ROUNDS", 2)
    with pytest.warns(geogwen.GeogwenWarning, match="did not converge.*Do not rely on it"):
        assert (fit(spatial("counts", 0), "counts").status == 6).all()


def test_one_large_amount_where_none_is_expected_does_not_run_away():
    layer = spatial("amounts", 2)
    layer = awkward(layer, "amounts", np.log(layer["truth"]) + 3 - 3 * layer["x2"] ** 2)
    layer.loc[layer["x2"].idxmax(), "y"] = 20
    result = quietly(geogwen.fit, layer, "y ~ x1 + x2 + x2^2", family="tweedie")
    assert abs(result._fit.family.balance) < 0.3
    assert np.corrcoef(result.fitted, layer["truth"])[0, 1] > 0.8


@pytest.mark.parametrize("kind", ["counts", "amounts", "presences"])
@pytest.mark.parametrize("events", [False, True])
def test_with_times_the_total_needs_little_balancing(kind, events):
    layer = changing(150, 4, events=events)
    smooth = field(layer, np.random.default_rng(0))
    layer = awkward(layer, kind, layer["eta"] + smooth - 2 + np.sin(layer["year"]))
    result = quietly(fit, layer, kind, time="year")
    assert abs(result._fit.family.balance) < 0.25
    assert np.corrcoef(np.log(result.fitted), np.log(layer["truth"]))[0, 1] > 0.7


@pytest.mark.parametrize("kind", ["amounts", "positive"])
def test_amounts_do_not_depend_on_their_units_or_order(kind):
    layer = spatial(kind, 0, 300)
    first = quietly(fit, layer, kind)
    second = quietly(fit, layer.assign(y=layer["y"] * 1e6)[::-1], kind)
    assert_allclose(second.fitted[::-1], 1e6 * first.fitted, rtol=1e-5)


def test_a_few_repeated_places_do_not_make_the_fit_an_interpolation():
    layer, random = points(600), np.random.default_rng(0)
    layer["y"] += 0.5 * field(layer, random)
    twice = layer.iloc[np.r_[:600, :4]].reset_index(drop=True)
    twice["y"] += random.normal(0, 0.05, 604)
    alone, both = (quietly(geogwen.fit, rows, y="y", x=TERMS) for rows in (twice[:600], twice))
    assert both._fit.surface.description.noise.nugget > 5
    assert both.r2 == pytest.approx(alone.r2, abs=0.03)
    assert both.effective_parameters == pytest.approx(alone.effective_parameters, rel=0.3)
    assert both.residuals[:4].abs().max() < 0.15  # Those that have two rows keep their levels.
