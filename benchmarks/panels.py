"""Panels that mislead: places whose levels go with a term, shocks in each period, moving surveys."""

import common
import geopandas as gpd
import numpy as np
import pandas as pd


def layer_of(points, **columns):
    return gpd.GeoDataFrame(columns, geometry=gpd.points_from_xy(*points.T))


def confounded(kept, seed, places=150, periods=6):
    """x1 has the effect 1 and x2 none. Both go with each place's level."""
    random = np.random.default_rng(seed)
    place, year = np.divmod(np.flatnonzero(random.random(places * periods) < kept), periods)
    points, level = random.random((places, 2))[place], random.normal(size=places)[place]
    x = level[:, None] + random.normal(0, 0.5, (len(place), 2))
    y = x[:, 0] + 2 * level + random.normal(0, 0.5, len(place))
    layer = layer_of(points, x1=x[:, 0], x2=x[:, 1], y=y, year=year)
    dummies = np.column_stack([x, np.eye(places)[place], np.eye(periods)[year]])
    within = np.linalg.lstsq(dummies, y)[0][:2]
    found = common.fit(layer, time="year").coefficients[["x1", "x2"]].median()
    return {"rows kept": kept, "gap to the within estimator": np.abs(found - within).max()}


def no_change(design, seed, places=100, periods=8):
    """x1 has a step in space, x2 is even and x3 is an idle index of the period. Nothing changes."""
    random, year = np.random.default_rng(seed), np.repeat(np.arange(periods), places)
    points = np.tile(random.random((places, 2)), (periods, 1))
    if design == "moving survey":  # New places in a window that crosses the step.
        points = random.random((len(year), 2))
        points[:, 0] = 0.5 * points[:, 0] + 0.5 * year / (periods - 1)
    shocks = random.normal(size=(periods, 4))[year]
    x = random.normal(size=(len(year), 2)) + shocks[:, :2]
    lasting = np.sin(5 * points[:, 0]) * np.cos(4 * points[:, 1])
    y = np.clip(5 * (points[:, 0] - 0.4), 0, 1) * x[:, 0] + 0.5 * x[:, 1] + lasting + shocks[:, 2]
    y += random.normal(0, 0.5, len(y))
    layer = layer_of(points, x1=x[:, 0], x2=x[:, 1], x3=shocks[:, 3], y=y, year=year)
    given = {"bandwidth": 200, "tuning": "refit_bic", "local_linear": 0.5, "time_bandwidth": 4}
    table = common.fit(layer, time="year", **given).structure()
    return {
        "design": design,
        "x1 called changing": table["changing"]["x1"],
        "x2 called changing": table["changing"]["x2"],
        "x3 called present": table["verdict"]["x3"] != "absent",
    }


def main():
    flags = common.parser(__doc__)
    flags.add_argument("--runs", type=int, default=100)
    args = flags.parse_args()
    runs = 1 if args.quick else args.runs
    cases = [(kept, seed) for kept in (1.0, 0.6) for seed in range(max(runs // 10, 1))]
    table = pd.DataFrame(common.run_all(confounded, cases, args.jobs))
    common.show("Confounded levels", table.groupby("rows kept").agg(["mean", "max"]), args.output)
    cases = [(design, seed) for design in ("panel", "moving survey") for seed in range(runs)]
    table = pd.DataFrame(common.run_all(no_change, cases, args.jobs))
    common.show("No change", table.groupby("design").mean(), args.output)


if __name__ == "__main__":
    main()
