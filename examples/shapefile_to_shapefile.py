"""Read a shapefile, fit it, and write a shapefile and a map.

python examples/shapefile_to_shapefile.py counties.shp "poverty ~ income + metro" results.shp
"""

import argparse
from pathlib import Path

import geogwen

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("input")
parser.add_argument("formula")
parser.add_argument("output", type=Path)
args = parser.parse_args()

try:
    result = geogwen.fit(args.input, args.formula)
    print(result.summary())
    result.to_file(args.output)
except geogwen.InputError as error:
    parser.error(str(error))
result.plot().savefig(args.output.with_suffix(".png"))
