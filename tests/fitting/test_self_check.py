"""A fit's check of itself, and the picture of it."""

from dataclasses import replace

import numpy as np
import pytest
from helpers import KINDS, TERMS, awkward, clustered, fit, points, quietly
from matplotlib import pyplot
from numpy.testing import assert_allclose

import geogwen
from geogwen import GeogwenWarning, InputError
from geogwen.fitting.self_check import doubts
from geogwen.show.calibration import calibration

NARROW = {"tuning": "refit_bic", "bandwidth": 3, "errors": "independent"}


@pytest.mark.parametrize("family", ["gaussian", "poisson", "binomial"])
@pytest.mark.parametrize("options", [{}, {"multiscale": True}], ids=str)
def test_a_sound_fit_has_no_doubts(family, options):
    assert not doubts(quietly(fit, clustered(300, 0, family), family=family, **options)._fit, None)


@pytest.mark.parametrize("shares", [{"local_linear": False}, {}], ids=["no search", "searched"])
def test_a_fit_that_predicts_worse_than_one_regression_says_so(shares):
    layer = points(400).eval("y = y - true_x1 * x1")
    with pytest.warns(GeogwenWarning) as caught:
        result = fit(layer, **NARROW | shares)
    assert any("times the error of one regression" in str(w.message) for w in caught)
    assert "Warning: on places that were left out" in " ".join(result.summary().split())


def test_a_total_that_needed_much_balancing_is_named():
    layer = points(400)
    layer = awkward(layer, "counts", 4 * np.minimum(layer["x1"], 0) + 2)  # It levels off.
    with pytest.warns(GeogwenWarning, match="own total was .* times the observed one"):
        result = geogwen.fit(layer, "y ~ x1", nonlinear=False, **KINDS["counts"])
    assert result.fitted.sum() == pytest.approx(layer["y"].sum())


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_a_total_that_is_far_off_is_named(family):
    sound = quietly(fit, points(family=family), family=family, method="gwr", bandwidth=80)._fit
    assert not doubts(sound, None)
    spoilt = replace(sound, tables=sound.tables._replace(mean=sound.tables.mean + 2))
    assert "times the observed total" in doubts(spoilt, None)[0]


@pytest.mark.parametrize("kind", KINDS)
def test_the_groups_add_up_and_lie_near_the_line(kind):
    layer = points(600)
    layer = awkward(layer, kind, layer["eta"] - 1)
    result = quietly(geogwen.fit, layer, y="y", x=TERMS, **KINDS[kind])
    groups, rate = calibration(result._fit), layer["y"].sum() / layer["size"].sum()
    assert (np.diff(groups.predicted) > 0).all()
    assert groups.observed.min() < rate < groups.observed.max()
    assert ((groups.lower < groups.predicted) & (groups.predicted < groups.upper)).mean() > 0.7


def test_the_plot_draws_the_groups_and_is_in_the_report(tmp_path):
    result = fit(layer := points(300), method="gwr", bandwidth=80)
    predicted = np.empty(300)
    predicted[result._fit.data.positions] = result._fit.left_out_estimates.eta
    order = np.argsort(predicted)
    _, ax = pyplot.subplots()
    assert result.plot("calibration", ax=ax, labels={"y": "Yield $1$"}) is ax.figure
    assert "Yield $1$" in ax.get_title()
    x, y = ax.lines[-1].get_data()
    assert_allclose(x, predicted[order].reshape(12, -1).mean(axis=1))
    assert_allclose(y, layer["y"].to_numpy()[order].reshape(12, -1).mean(axis=1))
    result.report(tmp_path / "a.html")
    assert "What was observed against what was predicted" in (tmp_path / "a.html").read_text()


def test_the_plot_is_no_map_and_gives_way_to_a_term():
    layer = points().rename(columns={"x1": "calibration"})
    result = fit(layer, "y ~ x2", bandwidth=80)
    with pytest.raises(InputError, match="scheme= is for maps"):
        result.plot("calibration", scheme="quantiles")
    with pytest.raises(InputError, match="plot of its own"):
        result.plot(["x2", "calibration"])
    figure = fit(layer, "y ~ calibration", bandwidth=80).plot("calibration")
    assert not any(ax.get_ylabel() == "observed" for ax in figure.axes)
