"""What each command does. Output paths are checked before any fitting."""

import itertools
from argparse import Namespace
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import fields, replace
from functools import partial
from pathlib import Path
from typing import Any
from warnings import catch_warnings

import geopandas as gpd
import joblib
import pandas as pd

from geogwen import datasets
from geogwen.api import fit, formula_text
from geogwen.errors import InputError, require
from geogwen.export.covariates import refuse_raster
from geogwen.export.model_file import read_model
from geogwen.files.layers import read, read_source
from geogwen.files.safely import PAGES, PICTURES, check_path, staged
from geogwen.files.shapefile import NAMES_FILE
from geogwen.files.writing import ENDINGS, check_output
from geogwen.fitting.outcome import Fit
from geogwen.fitting.output import count_columns
from geogwen.prepare.columns import find_column
from geogwen.prepare.options import Options, check_share
from geogwen.prepare.terms import Terms
from geogwen.result import Result, load, write_results
from geogwen.show.labels import Labels

_READING = ("layer", "join", "on", "na", "encoding", "decimal")
_PAIRS = {"covariates": "height=dem.tif", "effects": "income=10000", "labels": '"inc=Income ($)"'}
DEMO_FORMULA = "logit(elder_pov) ~ child_pov + college + log(population) + metro"
DEMO_LABELS = {
    "elder_pov": "poverty in old age",
    "child_pov": "Share of children in poverty",
    "college": "Share of adults with a degree",
    "population": "Population",
    "metro": "Metropolitan county",
}


def run_fit(args: Namespace) -> None:
    outputs = [(args.map, PICTURES), (args.report, PAGES), (args.save, ())]
    paths = [check_path(path, args.overwrite, endings) for path, endings in outputs if path]
    paths += [check_output(args.output, args.overwrite)] if args.output else []
    paths += _style_path(args)
    if len({path.resolve() for path in paths}) < len(paths):
        raise InputError("Two outputs have the same name. Give each its own.")
    if args.confidence is not None:
        check_share("confidence", args.confidence, 0.95)
    labels, steps = _pairs("labels", args.labels), _pairs("effects", args.effects)
    if args.regions and not args.report:
        raise InputError("--regions goes with a report. Name one with --report, such as a.html.")
    if labels and not (args.report or args.map):
        raise InputError("--labels goes with --map or --report. Add one, or drop it.")
    if args.report:
        _without_a_screen()
    names = [field.name for field in fields(Options)] + ["n_jobs", "progress"]
    names += ["barriers", "network"]
    options: dict[str, Any] = {name: getattr(args, name, None) for name in names}
    options["location"] = _location(args)
    formula = formula_text(args.formula, args.y, args.x)
    layer = _read(args, None)  # `fit` applies the CRS, which may be that of two columns only.
    if args.regions:
        find_column(layer, args.regions, "the layer, for --regions")
    with catch_warnings(action="ignore"):  # `fit` gives them.
        terms = Terms.learn(formula, layer)
    Labels(terms, layer.columns, labels)  # A wrong name must not cost the fit.
    if args.output:
        added = count_columns(len(terms.names), args.robust, args.confidence is not None)
        check_output(args.output, args.overwrite, layer.shape[1] - 1 + added)
    with _cluster(args.scheduler):
        result = fit(layer, formula, **{k: v for k, v in options.items() if v is not None})
        print(result.summary())
        if args.structure:
            print(f"\nStructure\n---------\n{result.structure()!r}")
        if args.compare:
            print(f"\nHeld-out error\n--------------\n{result.compare()!r}")
        # The model goes first, so that a layer that its format refuses does not cost the fit.
        to_file = partial(result.to_file, style=args.style, confidence=args.confidence)
        report = partial(result.report, regions=args.regions, labels=labels)
        writers: list[Callable[[str, bool], None]] = [result.save, to_file, report]
        for path, write in zip((args.save, args.output, args.report), writers, strict=True):
            if path:
                write(path, args.overwrite)
                print(f"Wrote {path}")
        if args.effects is not None:  # Last, since a step may be refused.
            print(f"\nEffects\n-------\n{result.effects(steps)!r}")
    if args.map:
        _draw(result.plot, Path(args.map).expanduser(), confidence=args.confidence, labels=labels)


def _pairs(flag: str, words: list[str] | None) -> dict[str, str]:
    """Return a flag's NAME=VALUE words."""
    pairs: dict[str, str] = {}
    for word in words or ():
        name, _, value = word.partition("=")
        if not name or not value or name in pairs:
            raise InputError(f"--{flag} cannot use {word!r}. Give each once, as {_PAIRS[flag]}.")
        pairs[name] = value
    return pairs


def run_predict(args: Namespace) -> None:
    if (args.input is None) == (args.covariates is None):
        raise InputError("Give either a layer of places, or --covariates COLUMN=RASTER.")
    if args.covariates:
        _predict_on_rasters(args)
        return
    if args.time:
        raise InputError("--time is for --covariates. A layer of places has its times in a column.")
    refuse_raster(args.input)
    check_output(args.output, args.overwrite)
    _style_path(args)
    model = _model(args)
    if isinstance(_location(args), str):
        raise InputError(
            "Places are reduced to points as in the fit. --location takes two columns."
        )
    # With no flags for reading, a table can be located by the model's own columns and CRS.
    plain = not any(getattr(args, name) for name in [*_READING, "location", "crs"])
    places = args.input if plain else _read(args, args.crs, model.options.location)
    with _cluster(args.scheduler):
        predicted = Result(model).predict(
            places, args.interval, original_units=args.original_units, confidence=args.confidence
        )
    write_results(predicted, args.output, args.overwrite, args.style)
    print(f"Wrote {args.output}")


def _predict_on_rasters(args: Namespace) -> None:
    for name in [*_READING, "location", "crs", "interval", "confidence", "style"]:
        if getattr(args, name):
            raise InputError(f"--{name} is for a layer of places, not for --covariates. Drop it.")
    sources = _pairs("covariates", args.covariates)
    result, options = (
        Result(_model(args)),
        {"original_units": args.original_units, "time": args.time},
    )
    with _cluster(args.scheduler):
        result.to_raster(args.output, None, args.overwrite, covariates=sources, **options)
    print(f"Wrote {args.output}")


def _model(args: Namespace) -> Fit:
    return replace(read_model(args.model), n_jobs=args.n_jobs, progress=args.progress)


def _style_path(args: Namespace) -> list[Path]:
    if not args.style:
        return []
    if not args.output:
        raise InputError("--style goes with a layer. Name one with -o, such as results.gpkg.")
    from geogwen.show.style import check_style

    return [check_style(args.output, args.overwrite)]


def run_map(args: Namespace) -> None:
    target = check_path(args.output, args.overwrite, PICTURES)
    options = {name: getattr(args, name) for name in ("terms", "cmap", "scheme", "overlay")}
    options |= {"extent": _extent(args.extent), "labels": _pairs("labels", args.labels)}
    source = Path(args.input).expanduser()
    of_models = {name: getattr(args, name) for name in ("significant", "time", "confidence")}
    if source.suffix.lower() not in ENDINGS:
        _draw(load(source).plot, target, **of_models, **options)
        return
    for name in of_models:
        if getattr(args, name):
            raise InputError(f"--{name} needs a saved model (fit --save), not a layer of results.")
    from geogwen.show.maps import layer_figure

    layer, names = read(source, layer=args.layer), source.with_suffix(NAMES_FILE)
    if source.suffix.lower() == ".shp" and names.exists():
        layer = layer.rename(columns=dict(pd.read_csv(names, dtype=str).to_numpy()))
    _draw(layer_figure, target, layer=layer, **options)


def _extent(words: list[str] | None) -> str | list[str] | None:
    """Return a layer's path, or the numbers of a box."""
    if words is None:
        return None
    numbers = " ".join(words).replace(",", " ").split()
    is_path = len(words) == 1 and (len(numbers) != 4 or Path(words[0]).expanduser().exists())
    return words[0] if is_path else numbers


def run_demo(args: Namespace) -> None:
    names = (f"geogwen_demo{f'_{number}' * (number > 1)}" for number in itertools.count(1))
    folder = Path(args.output or next(n for n in names if args.overwrite or not Path(n).exists()))
    folder.mkdir(parents=True, exist_ok=True)
    layer = check_output(folder / "poverty.shp", args.overwrite)
    picture = check_path(folder / "poverty.png", args.overwrite)
    counties = datasets.load_midwest()
    result = fit(counties, DEMO_FORMULA)
    effects = result.effects({"child_pov": 0.05, "college": 0.05, "population": "100%"})
    print(result.summary(), f"Effects\n-------\n{effects!r}", sep="\n\n", end="\n\n")
    result.to_file(layer, args.overwrite)
    print(f"Wrote {layer}")
    # The evidence that metro varies is weak, and its map does not survive the terms' products.
    states = counties.dissolve("state")
    _draw(result.plot, picture, terms=["child_pov", "college"], labels=DEMO_LABELS, overlay=states)


def _location(args: Namespace) -> str | list[str] | None:
    parts = args.location and [part for text in args.location for part in text.split(",")]
    return parts[0] if parts and len(parts) == 1 else parts


def _read(
    args: Namespace, crs: str | None, usual: str | list[str] = "centroid"
) -> gpd.GeoDataFrame:
    location = _location(args) or usual
    options = {name: getattr(args, name) for name in _READING}
    columns = None if isinstance(location, str) else location
    return read_source(
        args.input, crs=crs, location=columns, to_fit=args.command == "fit", **options
    )


def _without_a_screen() -> None:
    import matplotlib

    matplotlib.use("agg")


def _draw(plot: Callable[..., Any], target: Path, **options: Any) -> None:
    _without_a_screen()
    from matplotlib import pyplot

    figure = plot(**options)
    with staged(target) as draft:
        figure.savefig(draft, dpi=150)
    pyplot.close(figure)
    print(f"Wrote {target}")


@contextmanager
def _cluster(address: str | None) -> Iterator[None]:
    if address is None:
        yield
        return
    distributed = require("distributed", "dask", "--scheduler")
    try:
        client = distributed.Client(address, timeout="10s")
    except (OSError, ValueError) as error:
        raise InputError(f"No Dask scheduler answers at {address!r}: {error}") from None
    with client, joblib.parallel_config(backend="dask"):
        yield
