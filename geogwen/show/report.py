"""One HTML file to hand over. It loads nothing from outside, and runs no script."""

import base64
import io
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from html import escape
from os import PathLike
from typing import Any

import numpy as np
from matplotlib import pyplot
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.image import imsave

from geogwen.engine.host import collection_paused, on_one_blas_thread
from geogwen.errors import InputError
from geogwen.files.safely import PAGES, check_path, staged
from geogwen.fitting.outcome import Fit
from geogwen.inference.effects import Measure, find_effects
from geogwen.inference.profiles import bending
from geogwen.show.calibration import calibration_figure
from geogwen.show.checks import checks
from geogwen.show.curves import curves_figure
from geogwen.show.dominant import is_contested
from geogwen.show.effect_tables import by_region, whole_map
from geogwen.show.findings import tell
from geogwen.show.labels import DOMINANT, Labels
from geogwen.show.maps import coefficient_figure, residual_figure
from geogwen.show.methods import methods, repeating_call
from geogwen.show.regions import Regions
from geogwen.show.scale import UNCLEAR
from geogwen.show.search import search_figure
from geogwen.show.summary import terms_section
from geogwen.show.text import Section, Summary, facts_table, listed

_STYLE = """
body {font: 16px/1.5 system-ui, sans-serif; max-width: 62rem; margin: 2rem auto; padding: 0 1rem}
body {overflow-wrap: break-word} h1 {font-size: 1.6rem; line-height: 1.2}
h2 {border-bottom: 1px solid #ccc; margin-top: 2.2rem}
figure, table {display: block; overflow-x: auto; margin: 0} img {max-width: max(100%, 44rem)}
table {border-collapse: collapse; font-size: .9rem; line-height: 1.3; margin-bottom: 1rem}
th, td {padding: .2rem .8rem; text-align: right}
tbody th, .facts td {text-align: left} tbody tr {border-top: 1px solid #e4e4e4}
pre {background: #f5f5f5; padding: 1rem; white-space: pre-wrap}
li {margin: .6rem 0; white-space: pre-line}
"""


@on_one_blas_thread
def write_report(
    fit: Fit,
    summarise: Callable[[], Summary],
    path: str | PathLike[str],
    overwrite: bool,
    labels: Labels,
    regions: Regions,
) -> None:
    target, summary = check_path(path, overwrite, PAGES), summarise()
    overview, *_, regression, comparison, checked = summary.sections
    renamed = {labels.term(name): name for name in fit.names if labels.term(name) != name}
    if renamed and regression.table is not None:
        regression = regression._replace(table=regression.table.rename(index=labels.term))
        checked = checks(fit, labels)
    effects = find_effects(fit)
    subject = escape(labels.expression(Measure.of(fit).subject))
    title = f"What goes with {subject}, and where"
    told = tell(fit, labels, regions, effects)
    answers = [term.headline for term in told.values() if term.headline]
    if idle := [labels.term(name) for name, term in told.items() if not term.headline]:
        answers.append(f"The data show no clear effect of {listed(idle)}.")
    answers += [remark for remark in checked.remarks if remark.startswith("Warning")]
    findings = [term.text for term in told.values()]
    findings.append(f"{comparison.remarks[0]}\nThat is approximate: compare() makes a fair test.")
    maps, dominant, residuals = _maps(fit, labels, regions.outlines(fit))
    paragraph, references = methods(fit, labels)
    parts = [
        f"<h1>{title}</h1>{_list(answers)}",
        maps,
        f"<p>On the map of a term, red means that more of it goes with more {subject}, and blue "
        f'with less. Darker is stronger. Where a map is marked "{UNCLEAR}", the 95% interval holds '
        "both 0 and the usual size of the effect.</p>",
        _curves(fit, labels),
        *(section.html() for section in by_region(fit, effects, labels, regions)),
        f"<h2>Findings</h2>{_list(findings)}",
        "<p>The tests are at the 5% level, and allow for the number of terms. "
        "These are associations between places. They do not show what causes what.</p>",
        f"<h2>Effects</h2>{whole_map(fit, effects, labels).html()}" if effects else "",
        "<h2>Coefficients</h2>",
        terms_section(fit, labels).html(),
        regression.html(),
        dominant and f"<h2>Which term matters most</h2>{dominant}",
        "<h2>How well the model fits</h2>",
        comparison.html(),
        checked.html(),
        residuals,
        _calibration(fit, labels),
        _search(fit, labels),
        f"<h2>Methods</h2><p>{escape(paragraph)}</p>",
        "<p>This call repeats the fit, on the same layer:</p>",
        f"<pre>{escape(repeating_call(fit))}</pre>",
        overview._replace(title="Settings").html(),
        Section("Names in the output columns", facts_table(renamed), []).html() if renamed else "",
        f"<h3>References</h3>{_list(references)}",
    ]
    head = f'<meta charset="utf-8"><title>{title}</title>'
    head += '<meta name="viewport" content="width=device-width">'
    page = f'<!doctype html><html lang="en"><head>{head}<style>{_STYLE}</style></head><body>'
    with staged(target) as draft:
        draft.write_text("\n".join([page, *parts, "</body></html>"]), encoding="utf-8")


def _list(items: list[str]) -> str:
    return "<ul>" + "\n".join(f"<li>{escape(item)}</li>" for item in items) + "</ul>"


def _maps(fit: Fit, labels: Labels, overlay: Any) -> tuple[str, str, str]:
    """Return pictures of the coefficients, of the dominant term if it differs, and of residuals."""
    with collection_paused(), ThreadPoolExecutor(1) as packer:
        # One sheet is compressed while the next is drawn.
        sheet = _pixels(
            coefficient_figure(fit, labels, overlay=overlay, confidence=0.95, ends=False)
        )
        maps, dominant = packer.submit(_image, sheet, "A map of each coefficient that varies"), None
        if is_contested(fit):
            sheet = _pixels(coefficient_figure(fit, labels, DOMINANT, overlay=overlay))
            dominant = packer.submit(_image, sheet, "A map of the term that matters most")
        residuals = _image(_pixels(residual_figure(fit, labels)), "A map of the residuals")
    return maps.result(), dominant.result() if dominant else "", residuals


def _curves(fit: Fit, labels: Labels) -> str:
    if not (fit.nonlinear or bending(fit)):
        return ""
    picture = _image(_pixels(curves_figure(fit, labels)), "The outcome against each variable")
    return f"<h2>Curves</h2>{picture}"


def _calibration(fit: Fit, labels: Labels) -> str:
    try:
        figure = calibration_figure(fit, labels)
    except InputError:  # This fit cannot predict a place that is left out.
        return ""
    return _image(_pixels(figure), "What was observed against what was predicted") + (
        "<p>Each place is predicted without its own rows. Where the model is right, the blue dots "
        "lie near the dashed line.</p>"
    )


def _search(fit: Fit, labels: Labels) -> str:
    candidates = fit.search.drop(columns=["local_linear", "score", "term"], errors="ignore")
    if len(candidates.drop_duplicates()) < 2:
        return ""
    picture = _image(_pixels(search_figure(fit, labels)), "The score of each candidate bandwidth")
    return f"<h2>Bandwidth</h2>{picture}"


def _pixels(figure: Figure) -> np.ndarray:
    pyplot.close(figure)
    figure.set_dpi(130)
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    return np.asarray(canvas.buffer_rgba())


def _image(pixels: np.ndarray, description: str) -> str:
    picture = io.BytesIO()
    imsave(picture, pixels, format="png", dpi=130, origin="upper", pil_kwargs={"compress_level": 3})
    source = "data:image/png;base64," + base64.b64encode(picture.getvalue()).decode()
    return f'<figure><img alt="{escape(description)}" src="{source}"></figure>'
