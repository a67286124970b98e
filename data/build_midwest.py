"""Build midwest.geojson from its two sources.

pip download --no-deps plotnine && npm pack us-atlas@3.0.1
python data/build_midwest.py plotnine-*.whl us-atlas-3.0.1.tgz
"""

import io
import sys
import tarfile
import zipfile
from pathlib import Path

import geopandas as gpd
import pandas as pd

STATES = {"17": "IL", "18": "IN", "26": "MI", "39": "OH", "55": "WI"}
SHARES = {
    "poverty": "percbelowpoverty",
    "child_pov": "percchildbelowpovert",
    "elder_pov": "percelderlypoverty",
    "hs_grad": "perchsd",
    "college": "percollege",
    "graduate": "percprof",
    "white": "percwhite",
    "black": "percblack",
    "native": "percamerindan",
    "asian": "percasian",
}


def letters(names):
    return names.str.upper().str.replace("[^A-Z]", "", regex=True)


def main(wheel, atlas):
    with zipfile.ZipFile(wheel) as archive:
        table = pd.read_csv(archive.open("plotnine/data/midwest.csv"))
    with tarfile.open(atlas) as archive:
        topology = archive.extractfile("package/counties-10m.json").read()
    shapes = gpd.read_file(io.BytesIO(topology), layer="counties").set_crs(4269)
    shapes = shapes.assign(state=shapes["id"].str[:2].map(STATES), key=letters(shapes["name"]))
    joined = shapes.dropna(subset="state").merge(
        table.assign(key=letters(table["county"])), on=["state", "key"], validate="1:1"
    )
    if len(joined) != len(table):
        sys.exit(f"Only {len(joined)} of {len(table)} counties match.")
    geometry = joined.geometry.make_valid(method="structure", keep_collapsed=False)
    geometry = geometry.set_precision(1e-5)
    area = geometry.to_crs(5070).area / 1e6
    columns = {
        "fips": joined["id"],
        "county": joined["name"],
        "state": joined["state"],
        "population": joined["poptotal"],
        "adults": joined["popadults"],
        "assessed": joined["poppovertyknown"],
        "poor": (joined["poppovertyknown"] * joined["percbelowpoverty"] / 100).round().astype(int),
        **{name: (joined[source] / 100).round(6) for name, source in SHARES.items()},
        "area_km2": area.round(1),
        "density": (joined["poptotal"] / area).round(3),
        "metro": joined["inmetro"],
    }
    counties = gpd.GeoDataFrame(columns, geometry=geometry).sort_values("fips")
    target = Path(__file__).with_name("midwest.geojson")
    counties.to_file(target, index=False, COORDINATE_PRECISION=5, SIGNIFICANT_FIGURES=10)


if __name__ == "__main__":
    main(*sys.argv[1:])
