"""A QGIS style (QML) that shows a layer of results in the colours of our own maps."""

import itertools
from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from xml.etree.ElementTree import Element, SubElement, indent, tostring

import geopandas as gpd
import numpy as np
import shapely
from matplotlib.colors import to_hex, to_rgba

from geogwen.errors import InputError
from geogwen.files.drivers import field_columns
from geogwen.files.safely import as_path, check_path
from geogwen.files.styles import SIGNATURE, style_path, write_style
from geogwen.files.writing import check_output, refuse_control_characters, write_layer
from geogwen.geo.locations import single_parts
from geogwen.show.panels import SOUND, Colouring, Panel, Places, default_columns, find_results
from geogwen.show.scale import BLANKS, DOUBT_LOOK, DOUBTFUL, NO_ESTIMATE, NOT_SELECTED, Look, labels
from geogwen.show.view import DENSE_POINTS, DOUBT_INK, HATCH_INK, MANY_POLYGONS

Rule = tuple[str, str, Look]  # a label, a filter and a look


def check_style(path: str | PathLike[str], overwrite: bool) -> Path:
    """Return the path of the style that goes with a layer's, if both can be written."""
    target = check_output(path, overwrite)
    if target.suffix.lower() == ".csv":
        raise InputError(
            f"QGIS opens {target.name} as a table of text, so it cannot have a style. Write a "
            "GeoPackage (.gpkg), or leave the style out."
        )
    return check_path(style_path(target), overwrite)


def write_styled(layer: gpd.GeoDataFrame, path: str | PathLike[str], overwrite: bool) -> None:
    """Write a layer of results, and its style."""
    check_style(path, overwrite)
    found = find_results(layer)
    refuse_control_characters(found, "A style")
    places = Places.in_layer(layer, found)
    written = write_layer(layer, path, overwrite)
    # The format may have cut or numbered the names, and put the index before them.
    renamed = dict(zip(field_columns(layer)[::-1], written.fields[::-1], strict=False))
    fields = {name: renamed[column] for name, column in found.items()}
    write_style(as_path(path), written, _document(places, fields, written.shared))


def _document(places: Places, fields: Mapping[str, str], shared: bool) -> str:
    parts, _ = single_parts(np.asarray(places.geometry.array))
    dimension = int(np.bincount(shapely.get_dimensions(parts), minlength=1).argmax())
    root = Element("qgis", version="3.22.0", styleCategories="Symbology")
    renderer = SubElement(root, "renderer-v2", type="RuleRenderer", symbollevels="0")
    rules, symbols = SubElement(renderer, "rules", key="all"), SubElement(renderer, "symbols")
    columns = [*default_columns(fields), "b_const", *fields.keys() & {"resid"}]
    for position, column in enumerate(dict.fromkeys(columns)):
        title = column.removeprefix("b_")
        group = SubElement(rules, "rule", key=f"map{position}", label=_label(title))
        group.set("checkstate", "0" if position else "1")
        panel = places.panel(column, title, Colouring())
        classes = _rules(panel, fields[column], fields["status"])
        if shared and not position:  # Without this, QGIS would draw nothing of the other layers.
            classes.append(("other layers", "ELSE", Look(HATCH_INK)))
        for label, condition, look in classes:
            name = str(len(symbols))
            SubElement(group, "rule", key=name, symbol=name, label=label, filter=condition)
            symbols.append(_symbol(name, dimension, label, look, len(parts)))
    SubElement(root, "layerGeometryType").text = str(dimension)
    indent(root)
    return SIGNATURE + tostring(root, encoding="unicode")


def _label(text: str) -> str:
    return text.replace("[%", "[ %")  # A print layout would run what follows as an expression.


def _quoted(field: str) -> str:
    return '"' + field.replace('"', '""') + '"'


def _rules(panel: Panel, field: str, status_field: str) -> list[Rule]:
    value, code, selecting = _quoted(field), _quoted(status_field), NOT_SELECTED in panel.blanks
    rules = _classes(panel, value, selecting)
    missing = f"{value} IS NULL AND {code} >= 0"  # In another layer, both fields are null.
    for label, condition in {NOT_SELECTED: f"{value} = 0", NO_ESTIMATE: missing}.items():
        if label in panel.blanks and panel.blanks[label].any():
            rules.append((label, condition, BLANKS[label]))
    if panel.doubtful.any():
        doubt = f"{code} NOT IN ({', '.join(map(str, SOUND))})"
        rules.append((DOUBTFUL, f"{doubt} AND {value} IS NOT NULL", DOUBT_LOOK))
    return rules


def _classes(panel: Panel, value: str, selecting: bool) -> list[Rule]:
    """Return classes with round breaks, each in the colour that the scale has in its middle."""
    if panel.scale is None:
        return []
    shown = panel.values[~np.any(list(panel.blanks.values()), axis=0)]
    breaks = [at for at in panel.scale.round_values(8) if shown.min() <= at < shown.max()]
    edges = sorted({-np.inf, 0.0, *breaks, np.inf})
    texts = dict(zip(edges[1:-1], labels(edges[1:-1]), strict=True))
    rules: list[Rule] = []
    for low, high in itertools.pairwise(edges):
        # A sign that occurs nowhere gets no class. A gap between two classes keeps its own.
        if high < shown.min() or low >= shown.max():
            continue
        tests = [f"{value} > {low!r}"] * (low > -np.inf)
        tests += [f"{value} {'<' if high == 0 and selecting else '<='} {high!r}"] * (high < np.inf)
        if np.ptp(shown) == 0:
            label = labels([shown[0]])[0]
        elif low == -np.inf:
            label = "below 0" if high == 0 else f"up to {texts[high]}"
        else:
            label = f"above {texts[low]}" if high == np.inf else f"{texts[low]} to {texts[high]}"
        middle = np.clip([low, high], *panel.scale.ends).mean()
        if not low < middle <= high or middle == 0:  # The class lies beyond the scale.
            middle = np.clip([low, high], shown.min(), shown.max()).mean()
        colour = panel.scale.rgba(np.array([middle]))[0]
        rules.append((label, " AND ".join(tests), Look(to_hex(colour))))
    return rules


def _symbol(name: str, dimension: int, label: str, look: Look, count: int) -> Element:
    symbol = Element("symbol", name=name, type=("marker", "line", "fill")[dimension], alpha="1")
    kind = ("SimpleMarker", "SimpleLine", "SimpleFill")[dimension]
    properties = (_marker, _line, _fill)[dimension](label, look, count)
    options = SubElement(SubElement(symbol, "layer", {"class": kind}), "Option", type="Map")
    for key, value in properties.items():
        text = _colour(str(value)) if key.endswith("color") else str(value)
        SubElement(options, "Option", name=key, value=text, type="QString")
    return symbol


def _colour(colour: str) -> str:
    return ",".join(str(round(255 * part)) for part in to_rgba(colour))


def _marker(label: str, look: Look, count: int) -> dict[str, object]:
    dense = count > DENSE_POINTS
    size = 1.2 if dense else 2.6  # in millimetres
    if label == DOUBTFUL:
        return {"name": "line", "angle": 45, "size": 1.2 * size, "outline_color": DOUBT_INK}
    if label == NO_ESTIMATE:
        return {"name": "cross2", "size": 0.7 * size, "outline_color": HATCH_INK}
    size *= 0.6 if label == NOT_SELECTED and not dense else 1
    edge = {"outline_color": "#00000070", "outline_style": "no" if dense else "solid"}
    return {"name": "circle", "size": size, "color": look.fill, **edge}


def _line(label: str, look: Look, count: int) -> dict[str, object]:
    ink = DOUBT_INK if label == DOUBTFUL else HATCH_INK if label in BLANKS else look.fill
    dashes = {DOUBTFUL: "dot", NO_ESTIMATE: "dash"}.get(label, "solid")
    thin = label in (DOUBTFUL, *BLANKS)
    return {"line_color": ink, "line_style": dashes, "line_width": 0.25 if thin else 0.7}


def _fill(label: str, look: Look, count: int) -> dict[str, object]:
    if label == DOUBTFUL:
        return {"color": DOUBT_INK, "style": "b_diagonal", "outline_style": "no"}
    if label == NO_ESTIMATE:
        return {"color": HATCH_INK, "style": "diagonal_x", "outline_color": HATCH_INK}
    edge = look.fill if count > MANY_POLYGONS else "#00000038"
    return {"color": look.fill, "style": "solid", "outline_color": edge, "outline_width": 0.05}
