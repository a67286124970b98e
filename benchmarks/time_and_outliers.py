"""Fits over time beside pooled and separate ones, and robust fits beside clean ones.

--data is the folder with real/homicides.gpkg and poverty/upper_midwest_panel.gpkg.
"""

from pathlib import Path

import common
import geopandas as gpd
import numpy as np
import pandas as pd

import geogwen

HOMICIDES = "HR ~ RD + PS + UE + DV + MA"
POVERTY = "logit(pindpov) ~ pag + pex + pman + pfire + potprof"


def slopes_of(result):
    return result.coefficients.fillna(0).to_numpy()[:, 1:]


def over_time(level, growth, seed):
    layer, slopes = common.changing(level, seed, growth)
    timed = common.fit(layer, time="year")
    separate = np.vstack([slopes_of(common.fit(part)) for _, part in layer.groupby("year")])
    changed = timed.structure()["changing"].to_numpy()
    return {
        "clustering": level,
        "growth": growth,
        "error": common.summed_mse(slopes_of(timed), slopes),
        "pooled": common.summed_mse(slopes_of(common.fit(layer)), slopes),
        "separate": common.summed_mse(separate, slopes),
        "idle selected": (slopes_of(timed)[:, 3:] != 0).mean(),
        "pooled won": timed.time_bandwidth == np.inf,
        "x2 called changing": changed[1],
        "others called so": np.delete(changed, 1).mean(),
    }


def with_outliers(level, seed):
    layer, slopes = common.clustered(level, seed)
    random = np.random.default_rng(seed)
    wrong = random.permutation(len(layer)) < 0.05 * len(layer)
    gross = (
        random.choice([-1, 1, 1], len(layer)) * random.uniform(3, 10, len(layer)) * layer["y"].std()
    )
    spoilt = layer.assign(y=layer["y"] + wrong * gross)
    fits = {
        "clean": common.fit(layer),
        "clean, robust": common.fit(layer, robust=True),
        "spoilt": common.fit(spoilt),
        "spoilt, robust": common.fit(spoilt, robust=True),
    }
    aside = fits["spoilt, robust"].status.to_numpy() == 1
    errors = {name: common.summed_mse(slopes_of(fit), slopes) for name, fit in fits.items()}
    return {
        "clustering": level,
        **errors,
        "found": aside[wrong].mean(),
        "wrongly": aside[~wrong].mean(),
    }


def homicides(folder):
    wide, names = (
        gpd.read_file(folder / "real" / "homicides.gpkg"),
        ["HR", "RD", "PS", "UE", "DV", "MA"],
    )
    parts = [
        wide[["geometry"]].assign(
            year=1900 + year, **{name: wide[f"{name}{year}"] for name in names}
        )
        for year in (60, 70, 80, 90)
    ]
    return pd.concat(parts, ignore_index=True)


def held_out(name, layer, formula, fold):
    """Predict a fifth of the places, at all of their times, from the other places."""
    place = layer.groupby(layer.geometry.to_wkb(), sort=False).ngroup().to_numpy()
    out = np.random.default_rng(0).permutation(place.max() + 1)[place] % 5 == fold
    known, new = layer[~out], layer[out]

    def predict(rows, places, **options):
        result = common.quietly(geogwen.fit, rows, formula, n_jobs=1, progress=False, **options)
        return common.quietly(result.predict, places)["fitted"], result

    timed, result = predict(known, new, time="year")
    years = new.groupby("year")
    predictions = {
        "error": timed,
        "pooled": predict(known, new)[0],
        "separate": pd.concat(
            [predict(known[known["year"] == year], part)[0] for year, part in years]
        ),
    }
    truth = new["HR"] if name == "homicides" else np.log(new["pindpov"] / (1 - new["pindpov"]))
    errors = pd.DataFrame(predictions).sub(truth, axis=0).dropna()
    return {"layer": name, **(errors**2).mean(), "time bandwidth": result.time_bandwidth}


def main():
    flags = common.parser(__doc__)
    flags.add_argument("--data", type=Path, help="the folder of data sets")
    flags.add_argument("--runs", type=int, default=5)
    args = flags.parse_args()
    levels, seeds = (["none"], [0]) if args.quick else (list(common.CLUSTERING), range(args.runs))
    growths = [1.0] if args.quick else [0.0, 1.0]
    cases = [(level, growth, seed) for level in levels[:2] for growth in growths for seed in seeds]
    table = pd.DataFrame(common.run_all(over_time, cases, args.jobs))
    table = table.groupby(["clustering", "growth"], sort=False).mean()
    table[["pooled", "separate"]] = table[["pooled", "separate"]].rdiv(table["error"], axis=0)
    common.show("Over time: our error, and that over each other's", table, args.output)
    cases = [(level, seed) for level in levels for seed in seeds]
    table = pd.DataFrame(common.run_all(with_outliers, cases, args.jobs))
    table = table.groupby("clustering", sort=False).mean()
    table.iloc[:, 1:4] = table.iloc[:, 1:4].div(table["clean"], axis=0)
    common.show("Outliers: the clean fit's error, and the others over it", table, args.output)
    if args.data:
        panel = gpd.read_file(args.data / "poverty" / "upper_midwest_panel.gpkg")
        layers = [("homicides", homicides(args.data), HOMICIDES), ("poverty", panel, POVERTY)]
        cases = [(*layer, fold) for layer in layers for fold in range(5)]
        table = pd.DataFrame(common.run_all(held_out, cases, args.jobs))
        common.show("Panels: held-out error", table.groupby("layer").mean(), args.output)


if __name__ == "__main__":
    main()
