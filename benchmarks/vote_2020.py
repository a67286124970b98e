"""Multiscale maps of the 2020 vote, beside the MGWR maps of Fotheringham and Li (2023).

LAYER has the counties, with the authors' coefficients as pub_<term>.
"""

import common
import geopandas as gpd
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import geogwen

SHOWN = ["pct_black", "pct_bach", "pct_hisp", "ln_pop_den"]


def draw(layer, ours, path):
    figure, axes = plt.subplots(len(SHOWN), 2, figsize=(9, 10), layout="constrained")
    for row, term in zip(axes, SHOWN, strict=True):
        maps = {"geogwen": ours[term], "published": layer[f"pub_{term}"]}
        most = np.quantile(np.abs(list(maps.values())), 0.99)
        for ax, (name, values) in zip(row, maps.items(), strict=True):
            layer.plot(values.to_numpy(), ax=ax, cmap="RdBu_r", vmin=-most, vmax=most, aa=False)
            ax.set_title(f"{term}: {name}")
            ax.set_axis_off()
        figure.colorbar(row[0].collections[0], ax=row, shrink=0.7, extend="both")
    figure.savefig(path, dpi=80)


def main():
    flags = common.parser(__doc__)
    flags.add_argument("layer")
    args = flags.parse_args()
    layer = gpd.read_file(args.layer).to_crs(5070)
    terms = [name.removeprefix("pub_") for name in layer if name.startswith("pub_")]
    options = {"y": "new_pct_dem", "x": terms, "multiscale": True}
    result = common.quietly(geogwen.fit, layer, **options)
    standard = common.quietly(geogwen.fit, layer, method="gwr", **options).coefficients
    independent = common.quietly(geogwen.fit, layer, errors="independent", **options).coefficients
    ours, ends, rows = result.coefficients, result.intervals(), {}
    for term, verdict in result.structure()["verdict"].items():
        theirs, step = layer[f"pub_{term}"], layer[term].std()
        rows[term] = {
            "verdict": verdict,
            "bandwidth": result.bandwidths[term],
            "mean": ours[term].mean() * step,
            "with independent errors": independent[term].mean() * step,
            "their mean": theirs.mean() * step,
            "spread": ours[term].std() * step,
            "their spread": theirs.std() * step,
            "correlation": ours[term].corr(theirs) if ours[term].nunique() > 1 else np.nan,
            "that of gwr": standard[term].corr(theirs),
            "theirs in our interval": theirs.between(ends[f"lo_{term}"], ends[f"hi_{term}"]).mean(),
        }
    common.show("Vote 2020: for one deviation of a term", pd.DataFrame(rows).T, args.output)
    draw(layer, ours, args.output / "vote-2020.png")


if __name__ == "__main__":
    main()
