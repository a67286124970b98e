"""The binomial study: an edge, a ramp and two idle terms, out of about 400 trials a place."""

import common
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

from geogwen import simulate

TERMS = ["x1", "x2", "x3", "x4"]
METHODS = {
    "published bandwidth": {"bandwidth": 0.0048, "bandwidth_type": "share"},
    "published bandwidth, local dispersion": {
        "bandwidth": 0.0048,
        "bandwidth_type": "share",
        "dispersion": "local",
    },
    "searched": {"tuning": "bic"},
    "searched, local dispersion": {"tuning": "bic", "dispersion": "local"},
    "defaults": {},
}


def one_run(seed):
    layer = simulate.binomial_study(seed=seed)
    slopes = {"truth": layer[[f"true_{term}" for term in TERMS]].to_numpy()}
    for name, options in METHODS.items():
        result = common.fit(layer, family="binomial", trials="trials", **options)
        slopes[name] = result.coefficients[TERMS].to_numpy()
    return slopes


def measures(truth, slopes):
    east = common.grid(40)[0]
    return {
        "x1 on the right side of 1": ((slopes[:, 0] > 1) == (east < 0.5)).mean(),
        "x1 median error": np.median(np.abs(slopes[:, 0] - truth[:, 0])),
        "x2 RMSE": np.sqrt(((slopes[:, 1] - truth[:, 1]) ** 2).mean()),
        "x2 correlation": np.corrcoef(slopes[:, 1], truth[:, 1])[0, 1],
        "x3 selected": (slopes[:, 2] != 0).mean(),
        "x4 selected": (slopes[:, 3] != 0).mean(),
    }


def draw(slopes, path):
    figure, axes = plt.subplots(len(slopes), 4, figsize=(8, 10), layout="constrained")
    for row, (name, values) in zip(axes, slopes.items(), strict=True):
        for ax, term, column in zip(row, TERMS, values.T, strict=True):
            shown = np.ma.masked_equal(column, 0).reshape(40, 40)
            image = ax.imshow(shown, origin="lower", cmap="RdBu_r", vmin=-2.2, vmax=2.2)
            ax.set(xticks=[], yticks=[], facecolor="0.7", title=term * (name == "truth"))
        row[0].set_ylabel(name.replace(", ", ",\n"), fontsize=9)
    figure.colorbar(image, ax=axes, shrink=0.5, extend="both", label="coefficient (grey: 0)")
    figure.savefig(path, dpi=80)


def main():
    args = common.parser(__doc__).parse_args()
    runs = common.run_all(one_run, [(seed,) for seed in range(1 if args.quick else 10)], args.jobs)
    rows = [{"fit": name} | measures(run["truth"], run[name]) for run in runs for name in METHODS]
    table = pd.DataFrame(rows).groupby("fit").mean()
    common.show(f"Binomial study: {len(runs)} runs", table, args.output)
    draw(runs[0], args.output / "binomial-study.png")


if __name__ == "__main__":
    main()
