"""Real data to try geogwen on, with no download."""

from pathlib import Path

import geopandas as gpd

__all__ = ["load_midwest"]


def load_midwest() -> gpd.GeoDataFrame:
    """Return 1990 census figures for the 437 counties of IL, IN, MI, OH and WI.

    The figures are the U.S. Census Bureau's, from the ``midwest`` table of ggplot2 as plotnine
    ships it (MIT licence). The boundaries are the Bureau's too, from us-atlas (ISC licence).

    Returns
    -------
    geopandas.GeoDataFrame
        Polygons in EPSG:4269. Shares run from 0 to 1.

        - ``fips``, ``county``, ``state``: identifiers.
        - ``population``, ``adults``: counts of people.
        - ``assessed``, ``poor``: people whose poverty status is known, and those in poverty.
        - ``poverty``, ``child_pov``, ``elder_pov``: shares of all, children and elderly in poverty.
        - ``hs_grad``, ``college``, ``graduate``: shares of adults with a high school diploma, a
          college degree, and a graduate or professional degree.
        - ``white``, ``black``, ``native``, ``asian``: shares of the population.
        - ``area_km2``, ``density``: the polygon's area, and people for each square kilometre.
        - ``metro``: 1 in a metropolitan area, else 0.
    """
    package = Path(__file__).parent
    # A wheel has the data inside the package, and a checkout has it beside the package.
    folder = package / "data" if (package / "data").is_dir() else package.parent / "data"
    return gpd.read_file(folder / "midwest.geojson")
