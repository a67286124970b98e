"""The command line's flags."""

import argparse
from typing import Any

from geogwen import __version__
from geogwen.advice import reword
from geogwen.prepare.choices import CHOICES, family_advice

_STYLE = "also write a QGIS style (.qml) beside the layer"
_CONFIDENCE = "a level, such as 0.95, to add the coefficients' intervals"
_LABELS: dict[str, Any] = {
    "nargs": "+",
    "action": "extend",
    "metavar": "NAME=TEXT",
    "help": 'readable names in maps and reports, such as "inc=Median income"',
}


def _value(text: str) -> bool | float | str:
    """Read a flag's value as Python would take it. `geogwen.fit` checks it."""
    try:
        return float(text)
    except ValueError:
        return {"true": True, "yes": True, "false": False, "no": False}.get(text.lower(), text)


def parser() -> argparse.ArgumentParser:
    top = argparse.ArgumentParser(
        prog="geogwen", description="Which variables matter, where, and how much? Try: geogwen demo"
    )
    top.add_argument("--version", action="version", version=f"geogwen {__version__}")
    commands = top.add_subparsers(dest="command", required=True)

    def command(name: str, purpose: str) -> argparse.ArgumentParser:
        sub = commands.add_parser(name, help=purpose, description=purpose, allow_abbrev=False)
        sub.add_argument("--overwrite", action="store_true", help="replace existing output files")
        return sub

    fit = command("fit", "fit a layer, print the summary, and write the results")
    fit.add_argument("input", help="a GIS file, or a CSV or Excel table")
    fit.add_argument("-f", "--formula", help='such as "poverty ~ log(income) + metro"')
    fit.add_argument("--y", metavar="COLUMN", help="the response, in place of a formula")
    fit.add_argument("--x", metavar="COLUMN", nargs="+", help="the covariates, with --y")
    fit.add_argument("-o", "--output", help="the layer to write: .gpkg, .shp, .csv, ...")
    fit.add_argument("--style", action="store_true", help=_STYLE)
    fit.add_argument("--map", metavar="PNG", help="write the coefficient maps (.png, .pdf, .svg)")
    fit.add_argument("--report", metavar="HTML", help="write a report to hand over")
    fit.add_argument("--save", metavar="MODEL", help="save the model, for predict and map")
    fit.add_argument("--structure", action="store_true", help="test which terms matter and vary")
    fit.add_argument("--compare", action="store_true", help="score rival models on held-out places")
    fit.add_argument("--confidence", type=float, help=f"{_CONFIDENCE}, in the layer and the maps")
    fit.add_argument(
        "--effects",
        nargs="*",
        metavar="COLUMN=STEP",
        help="say what a change in each variable does, for steps such as income=10000",
    )
    fit.add_argument("--labels", **_LABELS)
    fit.add_argument("--regions", metavar="COLUMN", help="names, to say where in the report")
    _model_flags(fit.add_argument_group("model"))
    _reading_flags(fit.add_argument_group("reading"))
    _running_flags(fit.add_argument_group("running"))

    predict = command("predict", "estimate a saved model at new places")
    predict.add_argument("model", help="a file from fit --save")
    places = predict.add_argument("input", metavar="[places]", help="points or polygons, any CRS")
    places.required = False  # With nargs="?", places could not follow a flag.
    predict.add_argument("-o", "--output", required=True, help="the layer, or GeoTIFF, to write")
    predict.add_argument(
        "--covariates",
        nargs="+",
        action="extend",
        metavar="COLUMN=RASTER",
        help="in place of places: predict on the grid of the first raster",
    )
    predict.add_argument(
        "--original-units", action="store_true", help="undo log, logit or sqrt of the response"
    )
    predict.add_argument(
        "--time", help="with --covariates: the time to predict and read NetCDF for"
    )
    predict.add_argument("--style", action="store_true", help=_STYLE)
    predict.add_argument("--interval", type=float, help="add prediction intervals, such as 0.95")
    predict.add_argument("--confidence", type=float, help=_CONFIDENCE)
    _reading_flags(predict.add_argument_group("reading"))
    _running_flags(predict.add_argument_group("running"))

    draw = command("map", "draw the coefficients of a saved model, or of a layer of results")
    draw.add_argument("input", help="a file from fit --save, fit -o or predict -o")
    draw.add_argument("--layer", help="the layer, in a file that has several")
    draw.add_argument("-o", "--output", required=True, help="the picture: .png, .pdf or .svg")
    draw.add_argument(
        "--terms",
        nargs="+",
        metavar="TERM",
        help="terms (default: all), or dominant, resid, fitted, local_r2, n_selected, status, "
        "calibration, curves",
    )
    draw.add_argument("--extent", nargs="+", help="what to show: WEST SOUTH EAST NORTH, or a layer")
    draw.add_argument("--overlay", metavar="LAYER", help="boundaries to draw on top")
    draw.add_argument("--time", nargs="+", help="the times to draw, of a saved model")
    draw.add_argument("--cmap", help="a matplotlib colour map")
    draw.add_argument("--scheme", help="a mapclassify scheme, such as quantiles")
    draw.add_argument("--significant", action="store_true", help="mask what is not significant")
    draw.add_argument("--confidence", type=float, help=_CONFIDENCE)
    draw.add_argument("--labels", **_LABELS)

    demo = command("demo", "fit child poverty in 437 Midwest counties; write a shapefile and a map")
    demo.add_argument("-o", "--output", metavar="FOLDER", help="default: a new geogwen_demo folder")
    return top


def _family(given: str) -> str:
    if advice := family_advice(given):
        raise argparse.ArgumentTypeError(reword(advice))
    return given


def _model_flags(group: Any) -> None:
    purposes = {
        "method": "how terms are selected",
        "family": "measurements; successes or shares; counts; amounts with or without zeros",
        "bandwidth_type": "what a plain number as --bandwidth means",
        "kernel": "how weights fall with distance",
        "criterion": "the score of a bandwidth",
        "tuning": "how the local penalty is chosen",
        "errors": "whether nearby places share noise",
        "distance": "how distances are measured",
    }
    for name, purpose in purposes.items():
        flag, choices = "--" + name.replace("_", "-"), CHOICES[name]
        kind, text = _family if name == "family" else str, f"{purpose} (default: {choices[0]})"
        group.add_argument(flag, type=kind, choices=choices, help=text)
    for name in ("trials", "exposure", "weights"):
        group.add_argument(f"--{name}", metavar="COLUMN", help=f"the column with the {name}")
    group.add_argument(
        "--bandwidth", nargs="+", type=_value, help='100, "50 km", or candidates (default: search)'
    )
    for name, purpose in [
        ("local-linear", "let coefficients slope within a neighbourhood"),
        ("refit", "refit the selected terms without the penalty"),
        ("nonlinear", "look for curves, and for products of two terms"),
    ]:
        values = {"nargs": "?", "const": True, "type": _value, "metavar": "true|false|auto"}
        group.add_argument(f"--{name}", help=purpose, **values)
    group.add_argument("--alpha", type=_value, help="the lasso's share of the elastic net")
    group.add_argument("--dispersion", type=_value, help='"local" for overdispersed counts')
    group.add_argument("--robust", action="store_true", help="set outliers in the response aside")
    group.add_argument("--time", metavar="COLUMN", help="years or dates, as year or sold=dmy")
    group.add_argument("--time-bandwidth", type=_value, help='10, or "90 days" (default: search)')
    group.add_argument("--multiscale", action="store_true", help="a bandwidth for each term")
    group.add_argument("--barriers", metavar="LAYER", help="lines or polygons that block the way")
    group.add_argument("--network", metavar="LAYER", help="lines that the way must follow")
    group.add_argument("--constant", nargs="+", metavar="TERM", help="terms that do not vary")


def _reading_flags(group: Any) -> None:
    group.add_argument("--layer", help="the layer or sheet, in a file that has several")
    group.add_argument("--crs", help="the CRS of data that has none, such as EPSG:4326")
    group.add_argument("--location", nargs="+", help="centroid, interior, or two columns: X Y")
    group.add_argument("--join", metavar="TABLE", help="a CSV or Excel table to attach")
    group.add_argument("--on", metavar="KEY", help="the key column; or LAYER_KEY=TABLE_KEY")
    group.add_argument("--na", nargs="+", action="extend", default=[], help="codes for no data")
    group.add_argument("--encoding", help="of text that does not declare one, such as cp1252")
    group.add_argument("--decimal", metavar="MARK", help='the decimal mark: "." or ","')


def _running_flags(group: Any) -> None:
    group.add_argument("--n-jobs", type=int, help="threads (default: all cores)")
    group.add_argument("--progress", action=argparse.BooleanOptionalAction, help="show a bar")
    group.add_argument("--scheduler", metavar="ADDRESS", help="run on this Dask cluster")
