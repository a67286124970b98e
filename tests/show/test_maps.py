import io

import numpy as np
import pandas as pd
import pytest
from helpers import DEMO, fit, points, quietly
from matplotlib import pyplot
from matplotlib.colors import to_rgba

import geogwen
from geogwen import InputError
from geogwen.show.scale import BLANKS, diverging


def legend(figure):
    figure.savefig(io.BytesIO())
    return [text.get_text() for text in figure.legends[0].get_texts()]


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
    assert -scale.norm.vmin == scale.norm.vmax < 4
    assert scale.extend == "max"


@pytest.mark.parametrize("scheme", ["quantiles", "FisherJenks", "equal_interval"])
def test_classes_split_at_zero(scheme):
    values = np.linspace(-1, 5, 50)
    red, _, blue, _ = diverging(values, scheme=scheme).rgba(values).T
    assert ((red > blue) == (values > 0)).all()


def test_a_term_selected_nowhere_still_draws():
    figure = fit(points(), bandwidth=150, dispersion=2).plot(["x3"], scheme="quantiles")
    assert [text.get_text() for text in figure.axes[0].texts] == ["selected nowhere"]
    assert len(figure.axes[0].collections[0].get_offsets()) == 200
    assert legend(figure) == ["not selected"]


def test_options(midwest):
    figure, axes = pyplot.subplots(1, 2)
    assert midwest.plot(["const", "log(density)"], ax=axes, cmap="PuOr") is figure
    assert [ax.get_title() for ax in axes] == ["const", "log_density"]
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
    assert legend(midwest.plot_selection()) == [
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
