"""One HTML file to hand over. It loads nothing from outside, and runs no script."""

import base64
import io
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from html import escape
from os import PathLike

import numpy as np
from matplotlib import pyplot
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.image import imsave

import geogwen
from geogwen.engine.garbage import collection_paused
from geogwen.engine.passes.blas import on_one_blas_thread
from geogwen.files.safely import PAGES, check_path, staged
from geogwen.fitting.outcome import Fit
from geogwen.fitting.settings import settings
from geogwen.show.findings import tell
from geogwen.show.maps import coefficient_figure, residual_figure, selection_figure
from geogwen.show.scale import UNCLEAR
from geogwen.show.search import search_figure
from geogwen.show.text import Summary

_STYLE = """
body {font: 16px/1.5 system-ui, sans-serif; max-width: 62rem; margin: 2rem auto; padding: 0 1rem}
h2 {border-bottom: 1px solid #ccc; margin-top: 2.2rem} img {max-width: 100%}
table {border-collapse: collapse} th, td {padding: .2rem .8rem; text-align: right}
tbody th, .facts td {text-align: left} tbody tr {border-top: 1px solid #e4e4e4}
pre {background: #f5f5f5; padding: 1rem; white-space: pre-wrap} li {margin: .3rem 0}
"""


@on_one_blas_thread
def write_report(
    fit: Fit, summarise: Callable[[], Summary], path: str | PathLike[str], overwrite: bool
) -> None:
    target, summary = check_path(path, overwrite, PAGES), summarise()
    overview, terms, whole_map, comparison, checks = summary.sections
    title = escape(f"What goes with {fit.data.terms.response.text}, and where")
    told = tell(fit)
    findings = [*(term.text for term in told.values()), comparison.remarks[0]]
    findings += [remark for remark in checks.remarks if remark.startswith("Warning")]
    with collection_paused(), ThreadPoolExecutor(1) as packer:
        verdicts = {name: term.label for name, term in told.items()}
        # One sheet is compressed while the next is drawn.
        sheet = _pixels(coefficient_figure(fit, verdicts=verdicts, confidence=0.95, ends=False))
        maps = packer.submit(_image, sheet, "A map of each term's coefficient")
        sheet = _pixels(selection_figure(fit))
        selection = packer.submit(_image, sheet, "A map of where each term is selected")
        residuals = _image(_pixels(residual_figure(fit)), "A map of the residuals")
    parts = [
        f"<h1>{title}</h1><h2>Findings</h2><ul>",
        *(f"<li>{escape(sentence)}</li>" for sentence in findings),
        "</ul><p>The tests are at the 5% level, and allow for the number of terms. "
        "These are associations between places. They do not show what causes what.</p>",
        "<h2>Coefficients</h2>",
        maps.result(),
        f'<p>"{UNCLEAR.capitalize()}" marks where the 95% interval holds both 0 and the usual size '
        "of the effect.</p>",
        terms.html(),
        whole_map.html(),
        "<h2>Where each term is selected</h2>",
        selection.result(),
        "<h2>How well the model fits</h2>",
        comparison.html(),
        checks.html(),
        residuals,
        "<h2>Bandwidth</h2>",
        _image(_pixels(search_figure(fit)), "The score of each candidate bandwidth")
        if len(
            fit.search.drop(
                columns=["local_linear", "score", "term"], errors="ignore"
            ).drop_duplicates()
        )
        > 1
        else "<p>The bandwidth was given, so there was no search.</p>",
        "<h2>Settings</h2>",
        overview.html(),
        f"<p>To repeat the run, with geogwen {geogwen.__version__} and the same layer:</p>",
        f"<pre>{escape(repeating_call(fit))}</pre>",
    ]
    head = f'<meta charset="utf-8"><title>{title}</title>'
    head += '<meta name="viewport" content="width=device-width">'
    page = f'<!doctype html><html lang="en"><head>{head}<style>{_STYLE}</style></head><body>'
    with staged(target) as draft:
        draft.write_text("\n".join([page, *parts, "</body></html>"]), encoding="utf-8")


def repeating_call(fit: Fit) -> str:
    """Return the call that gives this fit again."""
    given = settings(fit)
    lines = [repr(given.pop("formula"))]
    lines += [
        f"{name}={_as_code(value)}"
        for name, value in given.items()
        if value not in (None, [], "auto")
    ]
    return "geogwen.fit(\n    " + ",\n    ".join(["layer", *lines]) + ",\n)"


def _as_code(value: object) -> str:
    return 'float("inf")' if value == float("inf") else repr(value)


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
    return f'<img alt="{escape(description)}" src="{source}">'
