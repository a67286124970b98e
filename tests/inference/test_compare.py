"""Models are compared fairly: in real folds, and beside a global model with the same errors."""

import re

import numpy as np
import pytest
import statsmodels.api as sm
from helpers import FORMULA, TERMS, clustered, fit, panel, points, quietly
from numpy.testing import assert_allclose

from geogwen import InputError
from geogwen.inference import compare

MODELS = ["this model", "global", "global, spatial errors", "plain GWR", "multiscale"]


def held_out(result):
    data = result._fit.data
    folds = (compare.held_out(data, compare.folds(data) == fold) for fold in range(5))
    return [np.isin(np.arange(len(data.y)), fold) for fold in folds]


def test_it_equals_fits_that_never_saw_the_places():
    layer = panel(60, 3)
    result = quietly(fit, layer)
    table, errors = result.compare(), np.zeros((3, len(layer)))
    assert table.index.tolist() == MODELS
    for new in held_out(result):
        assert not set(layer.geometry[new]) & set(layer.geometry[~new])
        for row, options in zip(errors, [{}, {"method": "gwr"}], strict=False):
            row[new] = quietly(quietly(fit, layer[~new], **options).predict, layer[new])["fitted"]
        x = sm.add_constant(layer[TERMS])
        errors[2, new] = sm.OLS(layer["y"][~new], x[~new]).fit().predict(x[new])
    expected = ((errors - layer["y"].to_numpy()) ** 2).mean(axis=1)
    assert_allclose(table["error"][["this model", "plain GWR", "global"]], expected)
    assert_allclose(table["gap"], table["error"] / expected[0] - 1, atol=1e-12)


@pytest.mark.parametrize("options", [{}, {"tuning": "bic"}], ids=str)
def test_kriging_is_not_claimed_for_local_slopes(options):
    for seed in range(2):
        layer = clustered(300, seed).eval("y = y - true_x1 * x1")
        result = quietly(fit, layer, **options)
        table, said = result.compare(), " ".join(result.summary().split())
        assert table["gap_lower"]["global, spatial errors"] < 0 < table["gap_lower"]["global"]
        assert re.search("(nothing over|no clear gain over|raise the error of) one regr", said)
        assert "approximate" in said


def test_slopes_that_vary_are_credited(tmp_path):
    result = fit(clustered(400, 3))
    table = result.compare()
    assert table["gap_lower"]["global, spatial errors"] > 0
    assert "more error than this model" in table.sentences()[1]
    result.report(tmp_path / "a.html")
    assert "Local slopes seem to lower the error of one" in (tmp_path / "a.html").read_text()
    own, kriged = (
        result.summary().errors[name] for name in ("This model", "Global, spatial errors")
    )
    assert kriged / own - 1 == pytest.approx(table["gap"]["global, spatial errors"], abs=0.15)


def test_the_uncertainty_is_the_spread_between_layers():
    tables = [fit(points(150, seed), method="gwr", bandwidth=80).compare() for seed in range(12)]
    errors, claimed = np.transpose(
        [table.loc["global", ["error", "std_error"]] for table in tables]
    )
    assert claimed.mean() == pytest.approx(errors.std(ddof=1), rel=0.4)


@pytest.mark.parametrize(
    "options",
    [{"family": "poisson"}, {"multiscale": True}, {"robust": True}, {"bandwidth": 120}],
    ids=str,
)
def test_every_kind_of_fit_and_a_level_at_one_place(options):
    layer = points(120, family=options.get("family", "gaussian")).assign(kind="a")
    layer.loc[7, "kind"] = "b"
    result = quietly(fit, layer, FORMULA + " + kind", **options)
    table = result.compare()
    assert np.isfinite(table).all(axis=None)
    assert table.index[-1] == ("one bandwidth" if "multiscale" in options else "multiscale")
    assert np.flatnonzero(np.sum(held_out(result), axis=0) != 1).tolist() == [7]


def test_refusals():
    with pytest.raises(InputError, match="20 distinct"):
        quietly(fit, points(15)).compare()
    with pytest.raises(InputError, match="jackknife"):
        quietly(fit, points(), method="gwl", bandwidth=80).compare()
