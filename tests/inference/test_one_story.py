"""Tests, verdicts, the global model and the report describe the model that was fitted."""

import re

import numpy as np
import pytest
import statsmodels.api as sm
from helpers import FORMULA, TERMS, assert_seldom, clustered, fit, panel, points, quietly
from numpy.testing import assert_allclose

from geogwen import advice
from geogwen.cli import main
from geogwen.show.findings import tell


@pytest.mark.parametrize("dispersion", ["auto", "local"])
@pytest.mark.parametrize("family", ["gaussian", "poisson", "binomial"])
def test_the_global_model_and_r2_match_statsmodels(family, dispersion):
    layer = points(family=family).eval("w = 1 + x1**2")
    options = {"method": "gwr", "kernel": "boxcar", "bandwidth": 200, "dispersion": dispersion}
    result = quietly(fit, layer, family=family, weights="w", **options)
    x, weights = sm.add_constant(layer[TERMS]), layer["w"] / layer["w"].mean()
    if family == "gaussian":
        peer = sm.WLS(layer["y"], x, weights).fit()
    else:
        kind = sm.families.Poisson() if family == "poisson" else sm.families.Binomial()
        model = sm.GLM(layer["y"] / layer["size"], x, kind, var_weights=weights * layer["size"])
        peer = model.fit(scale="X2" if dispersion == "local" else 1.0, tol=1e-12)
    expected = np.column_stack([peer.params, peer.bse, peer.tvalues, peer.pvalues])
    assert_allclose(result.global_model(), expected, rtol=1e-3, atol=1e-12)
    assert_allclose(result.global_model().iloc[:, :3], expected[:, :3], rtol=1e-5)
    r2 = peer.rsquared if family == "gaussian" else 1 - peer.deviance / peer.null_deviance
    assert result.r2 == pytest.approx(r2)
    line = [row for row in result.summary().splitlines() if row.startswith("x2")][1]
    assert float(line.split()[-1]) == pytest.approx(peer.params["x2"] * layer["x2"].std(), rel=0.01)


def test_the_global_model_has_the_fits_spatial_errors():
    layer = clustered(30)
    result = fit(layer, method="gwr", errors="spatial", kernel="boxcar", bandwidth=30)
    noise, xy = result._fit.surface.description.noise, layer.get_coordinates().to_numpy()
    shared = noise.sill * np.exp(-np.linalg.norm(xy[:, None] - xy, axis=2) / noise.range)
    peer = sm.GLS(layer["y"], sm.add_constant(layer[TERMS]), shared + np.eye(30)).fit()
    expected = np.column_stack([peer.params, peer.bse, peer.tvalues, peer.pvalues])
    assert_allclose(result.global_model(), expected, rtol=1e-7)


@pytest.mark.parametrize("draw", [clustered, panel])
def test_clustered_noise_and_places_fool_no_test(draw):
    results = [quietly(fit, draw(seed=seed)) for seed in range(40)]
    tables = [result.structure() for result in results]
    assert_seldom([table["verdict"]["x3"] != "absent" for table in tables])
    assert_seldom([not table["lower"]["x2"] < 0.5 < table["upper"]["x2"] for table in tables])
    assert results[0].influence()["std_resid"].std() == pytest.approx(1, abs=0.15)
    assert results[1].stability(10)["x3"].mean() < 0.4


def surveyed(seed):
    return points(600, seed).assign(w=np.random.default_rng(seed + 9).lognormal(0, 1.2, 600))


def test_survey_weights_fool_no_test():
    results = [quietly(fit, surveyed(seed), weights="w") for seed in range(40)]
    tables, tests = [r.structure() for r in results], [r.significance() for r in results]
    assert_seldom([table["verdict"]["x3"] != "absent" for table in tables])
    assert_seldom([not table["lower"]["x2"] < 0.5 < table["upper"]["x2"] for table in tables])
    assert_seldom([(table["p_x3"] <= 0.05).any() for table in tests])
    assert np.mean([table["sig_x2"].mean() for table in tests]) > 0.95


def test_survey_weights_make_no_idle_term_significant_in_free_maps():
    shares = []
    for layer in map(surveyed, range(6)):
        for method in ("gwen", "gwr"):
            tests = quietly(fit, layer, weights="w", bandwidth=300, method=method).significance()
            shares.append([(tests["p_x3"] <= 0.05).mean(), tests["sig_x2"].mean()])
    idle, real = np.mean(shares, axis=0)
    assert idle < 0.12
    assert real > 0.7


def test_a_small_spot_is_not_absent_and_the_report_says_where():
    layer = points(900)
    spot = (layer.geometry.x > 700) & (layer.geometry.y > 700)
    result = fit(layer.assign(y=layer["y"] + spot * layer["x3"]))
    assert result.significance()["sig_x3"][spot].mean() > 0.5
    told = tell(result._fit)
    assert told["x3"].label == "regional"
    assert re.search(
        r"positive in \d+% of places, mainly in the (north and )?north-east", told["x3"].text
    )
    assert re.search("mainly in the east", told["x1"].text)


def test_a_constant_effect_is_one_number_however_it_was_selected():
    layer = points(900).eval("y = y - 0.38 * x2")
    result = fit(layer, bandwidth=100, local_linear=False)
    held = fit(layer, bandwidth=100, local_linear=False, constant="x2")
    value, told = held.coefficients["x2"][0], tell(result._fit)["x2"]
    assert result.coefficients["x2"][result.selected["x2"]].median() > 1.4 * value
    assert float(re.search(r"coefficient is ([\d.]+)", told.text)[1]) == pytest.approx(
        value, rel=0.1
    )
    assert told.label == "constant; this map differs"
    assert "x2" in result.summary().split("Checks")[1]
    table = held.structure()
    assert_allclose(table.loc["x2", ["share_selected", "effect"]].astype(float), [1, value])


def test_too_little_data_is_said():
    assert tell(quietly(fit, points(15))._fit)["x2"].label == "too little data to tell"
    noisy = points(40, seed=1).assign(y=np.random.default_rng(3).standard_normal(40))
    assert tell(quietly(fit, noisy)._fit)["x1"].label == "too little data to tell"


def test_remarks_are_made_only_when_true():
    layer = points(300).assign(y=lambda t: t["y"] - t["eta"] + (1 + t.geometry.x / 500) * t["x1"])
    assert "may be global" not in " ".join(fit(layer, bandwidth_type="neighbors").summary().split())
    layer["d"] = 1 * ((layer.geometry.x < 300) & (layer["x3"] > 0))
    result = quietly(fit, layer, "y ~ x1 + d", bandwidth=50, local_linear=False)
    assert "collinearity" not in result.summary()
    assert "local_linear" not in result.summary()
    assert result.collinearity()["vif_d"][layer.geometry.x > 800].isna().all()


def test_advice_on_the_command_line_names_flags_and_works(tmp_path, capsys):
    clustered(300).to_parquet(tmp_path / "a.parquet")
    command = ["fit", str(tmp_path / "a.parquet"), "-f", FORMULA, "--bandwidth", "200"]
    assert main(command) == 0
    flags = re.search(r"Add (--errors \w+)", " ".join(capsys.readouterr().out.split()))[1]
    assert main([*command, *flags.split()]) == 0
    assert "Warning" not in capsys.readouterr().out
    assert advice.reword("constant=['a']") == "constant=['a']"
    token = advice.ON_COMMAND_LINE.set(True)
    said = advice.reword("constant=['a', 'b c'], local_linear=False, multiscale=True, 'alpha=1'")
    advice.ON_COMMAND_LINE.reset(token)
    assert said == """--constant a "b c", --local-linear false, --multiscale, 'alpha=1'"""


def test_every_tool_takes_spatial_errors_beside_a_constant_term():
    result = fit(clustered(200), errors="spatial", constant="x2")
    assert result.significance()["sig_x2"].all()
    assert result.structure()["verdict"]["x2"] == "constant"
    assert (result.stability(3)["x2"] == 1).all()
    assert "beyond the shared noise" in result.summary()
