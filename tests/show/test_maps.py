import io
from dataclasses import replace

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
from helpers import DEMO, fit, points, quietly
from matplotlib import pyplot
from matplotlib.colors import to_rgba

import geogwen
from geogwen import GeogwenWarning, InputError
from geogwen.engine import status
from geogwen.show import fonts
from geogwen.show.scale import BLANKS, diverging


def legend(figure):
    figure.savefig(io.BytesIO())
    return [text.get_text() for text in figure.legends[0].get_texts()]


def bar(ax):
    """Return a panel's colour bar: its range, and its labels."""
    host = ax.child_axes[-1]
    return host.get_xlim(), [text.get_text() for text in host.get_xticklabels()]


def grey(colours):
    return np.asarray(colours)[..., :3] @ [0.299, 0.587, 0.114]


def changed(result, **tables):
    outcome = result._fit
    return geogwen.Result(replace(outcome, tables=outcome.tables._replace(**tables)))


def test_each_polygon_is_drawn_once_in_its_own_look(counties):
    counties = counties.explode().drop_duplicates("fips").reset_index(drop=True)
    result = quietly(geogwen.fit, pd.concat([counties] * 2), DEMO, bandwidth=70)
    figure = result.plot("metro")
    beta = result.coefficients["metro"][:437]
    drawn = [
        (len(part.get_paths()), tuple(part.get_facecolor()[0]))
        for part in figure.axes[0].collections
    ]
    assert [count for count, _ in drawn] == [
        (beta == 0).sum(),
        beta.isna().sum(),
        (beta.abs() > 0).sum(),
    ]
    assert [colour for _, colour in drawn[:2]] == [
        to_rgba(BLANKS[name][0]) for name in legend(figure)
    ]
    assert legend(figure) == ["not selected", "no estimate"]
    red, _, blue, _ = figure.axes[0].collections[2].get_facecolor().T
    strong = beta[beta.abs() > 0].abs() > 0.05
    assert ((red > blue) == (beta[beta.abs() > 0] > 0))[strong].all()


def test_outliers_cannot_wash_out_the_scale():
    values = np.r_[np.linspace(-0.5, 1, 95), [1e4] * 5]
    scale = diverging(values)
    assert scale.norm.vmin == -0.5
    assert 1 <= scale.norm.vmax < 4
    assert scale.extend == "max"


@pytest.mark.parametrize("scheme", ["quantiles", "FisherJenks", "equal_interval"])
def test_classes_split_at_zero(scheme):
    values = np.linspace(-1, 5, 50)
    red, _, blue, _ = diverging(values, scheme=scheme).rgba(values).T
    assert ((red > blue) == (values > 0)).all()


def test_a_term_selected_nowhere_still_draws():
    figure = fit(points(), bandwidth=150, dispersion=2).plot(["x3"], scheme="quantiles")
    assert [text.get_text() for text in figure.axes[0].texts][-1:] == ["selected nowhere"]
    assert len(figure.axes[0].collections[0].get_offsets()) == 200
    assert legend(figure) == ["not selected"]


def test_options(counties):
    midwest = geogwen.fit(counties, DEMO, tuning="bic")  # It selects more than is significant.
    figure, axes = pyplot.subplots(1, 2)
    assert midwest.plot(["const", "log(density)"], ax=axes, cmap="PuOr") is figure
    titles = [" ".join(ax.get_title().split()) for ax in axes]
    assert titles == ["const", "log_density: no clear effect; this map differs"]
    assert "not significant" in legend(midwest.plot(significant=True))
    for options, message in [
        ({"terms": "metr"}, "Did you mean 'metro'"),
        ({"ax": axes[0]}, "4 terms to map, but 1 axes"),
        ({"cmap": "RdBuu"}, "not a colour map"),
        ({"scheme": "jenx"}, "not known"),
    ]:
        with pytest.raises(InputError, match=message):
            midwest.plot(**options)


def test_selection_and_search(midwest):
    assert legend(fit(points(400).eval("y = y - x2")).plot_selection()) == [
        "selected, negative",
        "selected, positive",
        "not selected",
    ]
    constant, linear, chosen = midwest.plot_search().axes[0].lines
    assert min(*constant.get_ydata(), *linear.get_ydata()) == pytest.approx(midwest.cv_score)
    assert chosen.get_xdata()[0] == midwest.bandwidth
    with pytest.raises(InputError, match="no search"):
        fit(points(), method="gwr", bandwidth=50).plot_search()


def test_names_stay_text_in_figures_and_notebooks():
    name = r"<b>$\bad{x}$</b>"
    result = geogwen.fit(
        points().rename(columns={"x1": name, "y": "$_^$"}), y="$_^$", x=[name, "x2"]
    )
    for figure in (result.plot(), result.plot_selection()):
        assert legend(figure)
        assert figure.axes[0].get_title().startswith(name)
    for shown in (result, result.summary(), result.structure()):
        assert "<b>" not in shown._repr_html_()
        assert "&lt;b&gt;" in shown._repr_html_()


@pytest.mark.parametrize("cmap", [None, "PuOr", "coolwarm"])
@pytest.mark.parametrize("scheme", [None, "quantiles"])
@pytest.mark.parametrize("values", [np.linspace(-1, 3, 400), np.linspace(1e-6, 1, 400)])
def test_the_weakest_effect_is_darker_than_not_selected(values, scheme, cmap):
    colours = diverging(values, cmap, scheme, 9, selecting=True).rgba(values)
    assert grey(colours).max() < grey(to_rgba(BLANKS["not selected"].fill)) - 0.04


def test_a_term_of_one_sign_fills_its_bar_and_shows_the_ends(counties):
    result = geogwen.fit(counties, DEMO, tuning="bic")
    values = result.coefficients["hs_grad"]
    values = values[values != 0]
    ax = result.plot("hs_grad").axes[0]
    (low, high), texts = bar(ax)
    assert values.min() <= low < values.quantile(0.02) < values.quantile(0.98) < high < 0
    ends = [float(text.split()[-1].replace("\u2212", "-")) for text in (texts[0], texts[-1])]
    assert ends == pytest.approx([low, high], rel=0.005)
    assert np.ptp(grey(ax.collections[-1].get_facecolor())) > 0.45


def test_a_nearly_constant_term_is_not_stretched_into_a_pattern():
    values = np.linspace(0.5, 0.51, 50)
    scale = diverging(values)
    assert scale.ends == pytest.approx((0.5, 0.51), abs=1e-3)
    assert np.ptp(grey(scale.rgba(values))) < 0.05


def test_a_rare_sign_keeps_its_hue_but_not_half_the_bar():
    values = np.r_[-1, np.linspace(0.1, 1, 300)]
    scale = diverging(values)
    red, _, blue, _ = scale.rgba(values).T
    assert scale.ends[0] == 0
    assert ((red > blue) == (values > 0)).all()


@pytest.mark.parametrize("code", [status.SEPARATION, max(status.MEANINGS) + 1])
def test_doubtful_places_are_marked_and_do_not_set_the_scale(code, counties):
    counties = counties.explode().drop_duplicates("fips")
    result = geogwen.fit(counties, "poverty ~ hs_grad", bandwidth=150)
    doubtful, beta = np.arange(437) < 150, result.coefficients.to_numpy(copy=True)
    beta[:, 1] = np.where(doubtful, 50, np.linspace(-2, -1, 437))
    figure = changed(result, coefficients=beta, status=doubtful * code).plot()
    *_, fills, marks = figure.axes[0].collections
    (low, high), _ = bar(figure.axes[0])
    assert beta[~doubtful, 1].min() <= low < high <= beta[~doubtful, 1].max() < 0
    assert (len(marks.get_paths()), bool(marks.get_hatch())) == (150, True)
    red, _, blue, _ = fills.get_facecolor().T
    assert ((red > blue) == doubtful).all()
    assert legend(figure) == ["doubtful: see status"]


def test_each_measure_has_its_own_scale():
    layer = points()
    layer.loc[:4, "y"] = np.nan
    result = fit(layer, bandwidth=60)
    figure = result.plot(["resid", "fitted", "local_r2", "n_selected", "status"])
    resid, fitted, r2, count, codes = figure.axes
    assert sum(bar(resid)[0]) == 0
    assert bar(fitted)[0] == pytest.approx(result.fitted.quantile([0.01, 0.99]), rel=0.1)
    assert bar(r2)[0] == (0, 1)
    assert bar(count)[1] == ["0", "1", "2", "3"]
    assert not codes.child_axes
    assert [text[:12] for text in legend(figure)] == ["status 0: a ", "status 1: th", "no estimate"]
    red, _, blue, _ = resid.collections[-1].get_facecolor().T
    clear = result.residuals.dropna().abs() > 0.1
    assert ((red > blue) == (result.residuals.dropna() > 0))[clear].all()
    table = result.to_geodataframe()
    for ax, name in [(fitted, "fitted"), (r2, "local_r2"), (count, "n_selected")]:
        darkness = -grey(ax.collections[-1].get_facecolor())
        assert table[name].corr(pd.Series(darkness), "spearman") > 0.98
    with pytest.raises(InputError, match="Did you mean 'resid'"):
        result.plot("residual")


def test_a_term_keeps_a_name_that_a_measure_has():
    result = fit(points().rename(columns={"x1": "status"}), "y ~ status", bandwidth=60)
    assert result.plot("status").get_suptitle() == "Local coefficients for y"


def test_rows_at_one_place_show_their_mean_residual():
    layer = points()
    result = fit(pd.concat([layer.eval("y = y + 5"), layer.eval("y = y - 5")]), method="gwr")
    ax = result.plot("resid").axes[0]
    assert len(ax.collections[0].get_offsets()) == 200
    assert bar(ax)[0][1] < 2


def test_many_points_make_a_surface_that_leaves_a_lake_empty():
    layer = points(6000)
    layer = layer[layer.distance(gpd.points_from_xy([700], [700])[0]) > 100]
    result = fit(layer, "y ~ x1", bandwidth=300, local_linear=False)
    (image,) = result.plot().axes[0].images
    west, east, south, north = image.get_extent()
    pixels = np.asarray(image.get_array())
    x, y = np.meshgrid(*map(np.linspace, (west, south), (east, north), pixels.shape[1::-1]))
    shore, painted = np.hypot(x - 700, y - 700), pixels[..., 3] > 0
    land = (shore > 100) & (np.abs(x - 500) < 490) & (np.abs(y - 500) < 490)
    assert painted[land].mean() > 0.97
    assert not painted[shore < 80].any()
    darkness = 1 - grey(pixels / 255)
    assert darkness[painted & (x > 700)].mean() > darkness[painted & (x < 300)].mean() + 0.4


def test_titles_stay_level_and_apart_with_a_long_label():
    result = fit(points(), bandwidth=150, dispersion=2)
    figure = result.plot(["x1", "x2", "x3"], scheme="quantiles", labels={"x2": "rainfall " * 9})
    figure.canvas.draw()
    boxes = [ax.title.get_window_extent() for ax in figure.axes]
    assert [box.y0 for box in boxes] == pytest.approx([boxes[0].y0] * 3, abs=4)
    assert figure.axes[1].get_title().split()[:9] == [*["rainfall"] * 8, "rainfall:"]
    assert boxes[0].x1 < boxes[1].x0 < boxes[1].x1 < boxes[2].x0


def test_east_asian_names_get_a_font_or_one_warning():
    names = {"x1": "人口密度", "x2": "みどり", "x3": "인구"}
    if not fonts._families_for(frozenset(map(ord, "".join(names.values()))))[1]:
        pytest.skip("no font for Chinese, Japanese and Korean is installed")
    result = geogwen.fit(points().rename(columns=names), y="y", x=[*names.values()], bandwidth=60)
    assert legend(result.plot())  # matplotlib would warn of each missing letter.


def test_letters_that_no_font_has(monkeypatch):
    monkeypatch.setattr(fonts, "_installed", lambda preferred: [])
    result = fit(points().rename(columns={"x1": "龘"}), "y ~ 龘", bandwidth=60)
    with pytest.warns(GeogwenWarning, match="Noto Sans CJK"):
        result.plot()
