"""Figures, tables and reports that can go into a paper as they are."""

import html
import io
import re

import numpy as np
import openpyxl
import pandas as pd
import pytest
from helpers import changing, fit, points, quietly
from matplotlib import pyplot
from matplotlib.colors import to_rgba
from numpy.testing import assert_allclose

import geogwen
from geogwen import InputError
from geogwen.show.labels import Labels
from geogwen.show.methods import methods

ODD = r"=1+$\bad{x}$ <b>50% & #_</b>"


@pytest.fixture(scope="module")
def layer():
    layer = points(600, 1)
    layer["side"] = np.where(layer.geometry.x > 500, "Eastshire", "Westshire")
    return layer


@pytest.fixture(scope="module")
def result(layer):
    return fit(layer)


def titles(figure):
    return [" ".join(ax.get_title().split()) for ax in figure.axes]


def notes(figure):
    return figure.texts[-1].get_text().replace("\n    ", " ").replace("\u2212", "-").splitlines()


def page(result, folder, **options):
    result.report(folder / "a.html", overwrite=True, **options)
    return html.unescape(re.sub("<[^>]*>", " ", (folder / "a.html").read_text("utf-8")))


def test_only_what_varies_is_mapped_and_the_rest_is_told(result):
    figure, row = (
        result.plot(labels={"x1": "Rain (mm)", "x3": "Wind"}),
        result.structure().loc["x2"],
    )
    assert titles(figure) == ["Rain (mm): regional"]
    assert notes(figure)[:2] == [
        "x2: constant, {effect:.3g} (95% interval {lower:.3g} to {upper:.3g})".format(**row),
        "Absent (no sign of an effect): Wind.",
    ]
    low, high = result.intervals(0.5).loc[0, ["lo_x2", "hi_x2"]]
    assert f"(50% interval {low:.3g} to {high:.3g})" in notes(result.plot(confidence=0.5))[0]
    figure.canvas.draw()
    text, key = figure.texts[-1].get_window_extent(), figure.legends[0].get_window_extent()
    assert 0 < text.y0 < text.y1 <= key.y0
    assert text.x1 < figure.bbox.x1


def test_a_term_that_is_asked_for_is_drawn(result):
    every = ["x1: regional", "x2: constant", "x3: no sign of an effect"]
    assert titles(result.plot(["x1", "x2", "x3"])) == every
    assert titles(result.plot(ax=pyplot.subplots(1, 3)[1])) == every


def test_with_no_slope_to_map_the_intercept_is_shown(layer):
    figure = fit(layer.eval("y = y - true_x1 * x1")).plot()
    assert titles(figure) == ["No slope varies over the map: the local intercept"]
    assert notes(figure)[1] == "Absent (no sign of an effect): x1, x3."


def test_a_label_carries_over_to_all_that_its_column_is_in(layer):
    layer = layer.assign(v=np.exp(layer["y"]), d=np.exp(layer["x3"]))
    result = fit(
        layer, "log(v) ~ x1 + log(d) + log(d)^2 + side + x1:x2", method="gwr", bandwidth=600
    )
    labels = {"v": "Price", "D": "Depth", "side": "Shire", "x1": "Rain", "true_x1": "Not used"}
    figure = result.plot_selection(labels=labels)
    assert figure.get_suptitle() == "Terms selected for log(Price)"
    assert [title.rpartition(":")[0] for title in titles(figure)] == [
        "Rain",
        "log(Depth)",
        "log(Depth)\u00b2",
        "Shire: Westshire",
        "Rain \u00d7 x2",
    ]
    figure = result.plot_selection(labels={"log(v)": "A", "log(d)^2": "B", "side_Westshire": "C"})
    assert [figure.get_suptitle()[-1], *(title[0] for title in titles(figure)[2:4])] == list("ABC")
    for wrong, words in [
        ({"sidee": "Shire"}, "Did you mean 'side'"),
        ({"x1": 3}, "The label of 'x1' is 3"),
        ({"x1": "A", "log_d": "A"}, "two terms are called 'A'"),
        (["Rain"], "a text for each name"),
    ]:
        with pytest.raises(InputError, match=words):
            result.plot(labels=wrong)


def classes(figure):
    """Return the legend's text for each dot, from west to east."""
    key = figure.legends[0]
    pairs = zip(key.legend_handles, key.get_texts(), strict=True)
    names = {to_rgba(dot.get_markerfacecolor()): text.get_text() for dot, text in pairs}
    dots = [
        (at[0], names[tuple(colour)])
        for part in figure.axes[0].collections
        for at, colour in zip(part.get_offsets(), part.get_facecolor(), strict=True)
    ]
    return [name for _, name in sorted(dots)]


def test_the_dominant_term_does_not_depend_on_units(layer):
    layer = layer.eval("x1 = 1000 * x1").eval("x2 = -x2")
    result = fit(layer)
    sizes = result.coefficients[["x1", "x2"]].abs() * layer[["x1", "x2"]].std()
    expected = sizes.idxmax(axis=1).map({"x1": "Rain: positive", "x2": "x2: negative"})
    assert 0.3 < (expected == "x2: negative").mean() < 0.7
    found = classes(result.plot("dominant", labels={"x1": "Rain"}))
    assert found == expected[layer.geometry.x.argsort()].tolist()
    with pytest.raises(InputError, match="dominant is none"):
        result.plot("dominant", confidence=0.9)
    assert len(fit(changing(), time="year").plot("dominant").axes) == 5


def test_a_slight_curve_far_from_0_does_not_dominate(layer):
    layer = layer.assign(year=2000 + 10 * layer["x3"], y=layer.eval("y + 2 * x2 + 0.3 * x3**2"))
    assert set(classes(fit(layer, "y ~ x2 + year + year^2").plot("dominant"))) == {"x2: positive"}


def test_a_curve_is_told_once_and_its_peak_is_mapped(layer, tmp_path):
    peak = layer.geometry.x / 500 - 1
    layer = layer.assign(y=layer["y"] - layer["eta"] - (layer["x1"] - peak) ** 2 + peak**2)
    result = fit(layer, "y ~ x1 + x1^2")
    figure, beta = result.plot(), result.coefficients
    assert titles(figure)[-1] == "x1 at the curve's peak"
    darkness = -figure.axes[-1].collections[-1].get_facecolor()[:, :3] @ [0.3, 0.6, 0.1]
    assert (-beta["x1"] / beta["x1_pow_2"] / 2).corr(pd.Series(darkness), "spearman") > 0.99
    findings = page(result, tmp_path).split("Findings")[1].split("The tests are")[0]
    assert findings.count("has an effect") == findings.count("has a peak at") == 1


def test_the_report_says_where_by_name(layer, result, tmp_path):
    text = page(result, tmp_path, regions="side")
    assert re.search(r"positive in \d+% of places, mainly in Eastshire", text)
    means = result.coefficients["x1"].groupby(layer["side"]).agg(["mean", "size"])
    for name, (mean, rows) in means.iterrows():
        assert re.search(rf"{name} \({rows:.0f}\)\s+{mean * layer['x1'].std():.3g}\s", text)
    assert f"a rise of {result.effects()['effect']['x2']:.3g} in y" in text
    for regions, words in [("sid", "Did you mean 'side'"), (layer["side"], "name of a column")]:
        with pytest.raises(InputError, match=words):
            result.report(tmp_path / "b.html", regions=regions)


def test_regions_may_be_codes_or_missing(layer, tmp_path):
    result = fit(layer.assign(zone=np.where(layer.geometry.x > 500, 7, np.nan), one="all"))
    text = page(result, tmp_path, regions="zone")
    assert "mainly in zone 7" in text
    assert "places with no zone (" in text
    with pytest.raises(InputError, match="'one' has under two names"):
        result.report(tmp_path / "b.html", regions="one")


@pytest.mark.parametrize(
    ("options", "said", "unsaid"),
    [
        ({}, ["elastic net", "were set to 0", "independent"], ["Vecchia", "Minka", "Huang"]),
        ({"method": "gwr", "bandwidth": 90}, ["90 neighbours", "did not constrain"], ["Zou"]),
        ({"method": "gwl", "bandwidth": 90}, ["Wheeler"], ["refitted"]),
        ({"errors": "spatial", "kernel": "tricube"}, ["Vecchia", "tricube"], ["independent"]),
        ({"family": "poisson"}, ["size as the exposure", "Minka", "The overdispersion was"], []),
        ({"multiscale": True}, ["Fotheringham and others, 2017"], ["bandwidth of"]),
        ({"time": "year", "robust": True}, ["Huang", "less weight"], []),
    ],
    ids=str,
)
def test_the_methods_follow_the_options(options, said, unsaid):
    layer = (changing if "time" in options else points)(family=options.get("family", "gaussian"))
    outcome = quietly(fit, layer, **options)._fit
    text, references = methods(outcome, Labels.of(outcome))
    assert [words for words in [*said, *unsaid] if words in text] == said
    assert f"geogwen {geogwen.__version__}" in text
    cited = re.findall(r"[(;] ?([A-Z]\w+)[^();]*, (\d{4})", text)
    assert {*cited} == {re.match(r"(\w+).*?\((\d{4})", entry).groups() for entry in references}


def test_a_slope_from_within_places_is_said_to_be(tmp_path):
    layer = changing(growth=0)
    level = np.random.default_rng(0).normal(size=120).repeat(5)
    result = fit(layer.assign(x2=layer["x2"] + level, y=layer["y"] + 2.5 * level), time="year")
    text = page(result, tmp_path, labels={"x2": "Rain"})
    assert "The slope of Rain comes from changes within places alone" in text
    assert "Mundlak, Y. (1978)" in text


def test_the_summarys_tables_hold_numbers(result):
    tables = result.summary().tables
    assert list(tables) == ["settings", "terms", "global", "errors", "checks"]
    assert_allclose(tables["terms"]["highest"][:3], result.coefficients.max()[:3])
    assert_allclose(tables["global"].iloc[:, :4], result.global_model())
    assert tables["errors"]["error"]["This model"] == pytest.approx(result.cv_score)
    assert tables["errors"]["against global"]["Global OLS"] == 0
    book = io.BytesIO()
    with pd.ExcelWriter(book) as writer:
        for name, table in tables.items():
            table.to_excel(writer, sheet_name=name)
    assert_allclose(pd.read_excel(book, "global", index_col=0), tables["global"])


def test_small_numbers_keep_their_digits(layer):
    result = fit(layer.eval("x2 = 1e5 * x2").eval("y = y + 20 * x3"))
    effect = f"{result.structure()['effect']['x2']:.3g}"
    for table in (result.structure(), result.effects({"x2": 1})):
        assert all(effect in text for text in (repr(table), table._repr_html_(), table.to_latex()))
    for shown in (result.structure(), result.global_model(), result.summary()):
        assert "<0.001" in repr(shown)
        assert not re.search(r"\b0\.0+\b", repr(shown).split("Checks")[0])


@pytest.mark.parametrize("method", ["gwen", "gwr"])
def test_overdispersion_is_a_figure(method):
    layer, random = points(400), np.random.default_rng(0)
    layer["y"] = random.poisson(100 * np.exp(random.normal(0, 0.3, 400)))
    result = quietly(geogwen.fit, layer, "y ~ x1", family="poisson", method=method, dispersion=1)
    said = result.summary().tables["settings"]["value"]["Overdispersion"]
    assert float(said.split()[0]) == pytest.approx(layer["y"].var() / layer["y"].mean(), rel=0.2)


def test_labels_and_names_stay_text(layer, result, tmp_path):
    labels = {name: f"{ODD} {name}" for name in ("y", "x1", "x2", "x3")}
    for figure in (result.plot(labels=labels), result.plot("dominant", labels=labels)):
        figure.savefig(io.BytesIO())  # Read as mathematics, \bad would raise.
        assert ODD in " ".join(figure.get_suptitle().split())
    result.effects().rename(index={"x2": "[NO2]"}).to_latex(tmp_path / "a.tex")
    assert "\n{}[NO2] & " in (tmp_path / "a.tex").read_text("utf-8")
    odd = geogwen.fit(layer.rename(columns={"x1": ODD}), y="y", x=[ODD, "x2"])
    for table in (
        odd.summary().tables["terms"],
        odd.structure(),
        result.effects().rename(index=labels),
    ):
        assert r"=1+\$\textbackslash bad\{x\}\$ $<$b$>$50\% \& \#\_$<$/b$>$" in table.to_latex()
        assert "<b>" not in table._repr_html_()
        assert "\n=" not in table.to_csv()
        table.to_excel(tmp_path / "a.xlsx")
        cells = openpyxl.load_workbook(tmp_path / "a.xlsx").active["A"]
        assert {cell.data_type for cell in cells if ODD in str(cell.value)} == {"s"}


@pytest.mark.parametrize("column", ["x1", "y"])
def test_excel_refuses_a_name_with_a_control_character(column, tmp_path):
    layer, odd = points().rename(columns={column: "land\x0bvalue"}), {column: "land\x0bvalue"}
    result = geogwen.fit(layer, y=odd.get("y", "y"), x=[odd.get("x1", "x1")])
    with pytest.raises(InputError, match=r"workbook cannot name 'land\\x0bvalue'"):
        result.effects().to_excel(tmp_path / "a.xlsx")
    assert not (tmp_path / "a.xlsx").exists()
