"""Penalised solvers and local selection, against independent solvers and known truths."""

import numpy as np
import pytest
import reference
import statsmodels.api as sm
from helpers import POVERTY, TERMS, arrays, fit, points, quietly, respond
from numpy.testing import assert_allclose

import geogwen
from geogwen import simulate
from geogwen.engine.compiling import entry
from geogwen.engine.local import penalties
from geogwen.engine.local.path import _solve

FIVE = [f"x{j}" for j in range(1, 6)]


def auto_alpha(x):
    return max(1 - np.abs(np.triu(np.corrcoef(x.T), 1)).max(), 0.05)


@pytest.mark.parametrize(
    "options",
    [
        {"method": "gwen"},
        {"method": "gwal"},
        {"alpha": 0.1},
        {"tuning": "aic"},
        {"tuning": "aicc"},
        {"dispersion": 1.5},
    ],
    ids=str,
)
def test_selected_sets_and_both_refits_agree_with_scikit_learn(options):
    layer = simulate.selection_study(correlation=0.5, noise_variance=1, seed=1).iloc[::5]
    coords, x, y = arrays(layer, FIVE)
    alpha = options.get("alpha", 1 if options.get("method") == "gwal" else auto_alpha(x))
    common = {"y": "y", "x": FIVE, "bandwidth": 50, "distance": "planar"} | options
    constant, linear, penalised = (
        geogwen.fit(layer, **common | extra).coefficients.to_numpy()
        for extra in ({"local_linear": False}, {"local_linear": True}, {"refit": False})
    )
    for i, at in enumerate(coords):
        w, offsets = reference.neighborhood(coords, at, 50)
        slopes = reference.select(
            x, y, w, alpha, options.get("tuning", "bic"), options.get("dispersion")
        )
        assert_allclose(penalised[i, 1:], slopes, atol=1e-7)
        assert penalised[i, 0] == pytest.approx(np.average(y - x @ slopes, weights=w), abs=1e-7)
        assert_allclose(constant[i], reference.refit(x, y, w, slopes != 0), atol=1e-8)
        assert_allclose(linear[i], reference.refit(x, y, w, slopes != 0, offsets), atol=1e-8)
    assert 0.05 < (constant[:, 1:] != 0).mean() < 0.6


@pytest.mark.parametrize("method", ["gwen", "gwal"])
def test_selected_sets_agree_with_scikit_learn_on_real_counties(poverty, method):
    layer = poverty.set_geometry(poverty.to_crs(5070).centroid)
    layer["y"] = np.log(layer["pindpov"] / (1 - layer["pindpov"]))
    options = {"bandwidth": 60, "local_linear": False, "distance": "planar"}
    result = geogwen.fit(layer, POVERTY, method=method, **options)
    coords, x, y = arrays(layer, list(result.selected.columns))
    alpha = 1 if method == "gwal" else auto_alpha(x)
    sets = [
        reference.select(x, y, reference.neighborhood(coords, at, 60)[0], alpha) != 0
        for at in coords
    ]
    assert (result.selected.to_numpy() == sets).all(axis=1).mean() >= 0.99


@pytest.mark.parametrize(
    ("family", "method"),
    [("gaussian", "lagr"), *((f, m) for f in ("poisson", "binomial") for m in ("gwen", "lagr"))],
)
def test_other_families_and_groups_agree_with_proximal_gradient(family, method):
    layer = points(160, family=family)
    coords, x, y = arrays(layer)
    size = np.asarray(layer.get("size", np.ones(160)))
    width, alpha = (3, 1) if method == "lagr" else (1, auto_alpha(x))
    options = {"family": family, "method": method, "bandwidth": 70}
    penalised = quietly(fit, layer, refit=False, **options).coefficients.to_numpy()
    selected = quietly(fit, layer, **options).selected.to_numpy()
    kind = getattr(sm.families, family.title())()
    for i in range(0, 160, 20):
        w, offsets = reference.neighborhood(coords, coords[i], 70)
        z = np.einsum("ij,ik->ijk", reference.design(x), reference.design(offsets)[:, :width])
        z, rate, mass = z.reshape(160, -1)[w > 0], (y / size)[w > 0], (w * size)[w > 0]
        gamma = sm.GLM(rate, z, kind, var_weights=mass).fit(tol=1e-13).params
        path, loss = reference.proximal_path(z, rate, mass, family, width, alpha, gamma)
        noise = mass @ (rate - z @ gamma) ** 2 / w.sum() if family == "gaussian" else 1
        best = path[np.argmin(loss / noise + np.log(w.sum()) * (path[:, width:] != 0).sum(axis=1))]
        assert_allclose(penalised[i], best[::width], atol=1e-5)
        assert (selected[i] == (best[width::width] != 0)).all()
    assert selected.any()
    assert not selected.all()


@pytest.mark.parametrize("family", ["poisson", "binomial"])
def test_counts_keep_no_term_where_none_pays_for_itself(family):
    layer = points(300)
    layer = respond(layer, 0.1 * layer["x1"], family, np.random.default_rng(1))
    coords, x, y = arrays(layer)
    size, kind = layer["size"].to_numpy(), getattr(sm.families, family.title())()
    selected = quietly(fit, layer, family=family, bandwidth=60).selected.to_numpy()
    for i in np.flatnonzero(selected.any(axis=1)):
        w = reference.neighborhood(coords, coords[i], 60)[0]
        rate, mass, z = (y / size)[w > 0], (w * size)[w > 0], reference.design(x)[w > 0]
        found = sm.GLM(rate, z[:, np.append(True, selected[i])], kind, var_weights=mass).fit()
        assert found.null_deviance - found.deviance > np.log(w.sum()) * selected[i].sum()
    assert 0 < selected.any(axis=1).mean() < 0.6


@entry
def solve(path, size, strength, alpha, grouped):
    return _solve(path, size, strength, alpha, grouped)


@pytest.mark.parametrize(("width", "alpha"), [(1, 1.0), (1, 0.3), (3, 1.0)])
def test_solutions_meet_the_optimality_conditions(width, alpha):
    random, zeros = np.random.default_rng(0), []
    for _ in range(150):
        size = width * random.integers(1, 8)
        x = random.standard_normal((40, size)) + random.uniform(0, 4) * random.normal(size=(40, 1))
        data = np.column_stack(
            [x * random.uniform(0.1, 3, size), random.standard_normal(40) + x[:, 0]]
        )
        path = penalties.allocate_path(size)
        system = path.system[: size + 1, : size + 1]
        system[:] = data.T @ data
        top = 2 * np.linalg.norm(system[-1, :-1].reshape(-1, width), axis=1).max() / alpha
        for strength in top * 10 ** random.uniform(-3, -0.01, 3):  # Each starts from the last.
            assert solve(path, size, strength, alpha, True if width == 3 else None)
            b = path.b[:size].reshape(-1, width)
            pull = 2 * (system[-1, :-1] - system[:-1, :-1] @ b.ravel()).reshape(b.shape)
            lengths = np.linalg.norm(b, axis=1, keepdims=True)
            active = lengths[:, 0] > 0
            expected = strength * (
                alpha * b[active] / lengths[active] + 2 * (1 - alpha) * b[active]
            )
            assert active.any()
            assert_allclose(pull[active], expected, atol=top * (1e-9 if width == 1 else 1e-7))
            assert (np.linalg.norm(pull[~active], axis=1) <= strength * alpha * 1.0001).all()
            zeros.append((~active).any())
    assert np.mean(zeros) > 0.3


def test_gwl_picks_the_penalty_on_the_left_out_row():
    layer = points(100)
    coords, x, y = arrays(layer)
    result, errors = fit(layer, method="gwl", bandwidth=40), []
    for i, at in enumerate(coords):
        w = reference.neighborhood(coords, at, 40)[0]
        w[i] = 0
        slopes = reference.penalty_path(x, y, w, 1, adaptive=False)[0]
        errors.append(
            np.abs(y[i] - np.average(y, 0, w) - slopes @ (x[i] - np.average(x, 0, w))).min()
        )
    assert result.cv_score == pytest.approx(np.mean(np.square(errors)), rel=1e-6)
    assert "no honest score" in " ".join(result.summary().split())
    assert_allclose(result.predict(layer)["fitted"], result.fitted)
    with pytest.raises(geogwen.InputError, match=r"jackknife.*cannot predict"):
        result.predict(points(5, seed=1))


def test_the_selection_study_beats_plain_gwr():
    errors, idle = {"gwen": 0, "gwr": 0}, []
    for seed, surface in enumerate(["step", "gradient", "parabola"] * 2):
        layer = simulate.selection_study(surface, correlation=0.5 * (seed % 2), seed=seed)
        for method in errors:
            result = geogwen.fit(layer, y="y", x=FIVE, method=method, distance="planar")
            truth = layer[[f"true_{name}" for name in FIVE]].to_numpy()
            errors[method] += ((result.coefficients[FIVE] - truth) ** 2).mean().sum()
            idle += [result.selected[FIVE[1:]].mean(axis=None)] * (method == "gwen")
    assert errors["gwen"] <= 0.45 * errors["gwr"]
    assert np.mean(idle) <= 0.03


@pytest.mark.parametrize(
    "options",
    [
        {"method": "gwal"},
        {"method": "lagr"},
        *({"bandwidth_type": kind} for kind in ("distance", "share", "residual")),
        {"family": "poisson"},
        {"family": "binomial"},
    ],
    ids=str,
)
def test_the_step_surface_is_recovered(options, record_property):
    layer = simulate.selection_study("step", seed=3)
    family = options.get("family", "gaussian")
    layer = respond(layer, layer["true_x1"] * layer["x1"], family, np.random.default_rng(3))
    result = fit(layer, "y ~ x1 + x2 + x3 + x4 + x5", distance="planar", **options)
    truth = layer[[f"true_{name}" for name in FIVE]].to_numpy()
    error = ((result.coefficients[FIVE] - truth) ** 2).mean().sum()
    record_property("summed MSE", float(error))
    assert error < 0.04


def test_the_published_poverty_findings(poverty):
    result = geogwen.fit(poverty, POVERTY, bandwidth=533, local_linear=True, dispersion=1)
    beta, latitude = result.coefficients, poverty.representative_point().y
    assert (beta[["pman", "pfire"]] < 0).mean().min() > 0.9
    assert -3.5 < beta["pman"].min() < -2.5
    assert -25 < beta["pfire"].min() < -17
    assert not result.selected[["pserve", "potprof"]].any(axis=None)
    mining, farming = result.selected["pex"], result.selected["pag"]
    assert (beta["pex"][mining] > 0).all()
    assert latitude[mining].max() < 41
    iowa = poverty.representative_point().clip([-96.7, 40.3, -90.1, 43.5]).index
    assert farming[iowa].sum() > 0.75 * farming.sum() > 20
    assert abs(np.corrcoef(beta["pag"][farming], latitude[farming])[0, 1]) > 0.7


def test_an_exact_fit_selects_the_true_terms_only():
    layer = points().eval("y = 3 + 2 * x1")
    result = fit(layer, bandwidth=50)
    assert_allclose(result.coefficients, np.tile([3, 2, 0, 0], (200, 1)), atol=1e-9)
    assert result.selected[TERMS].mean().tolist() == [1, 0, 0]
