"""The time and memory that barriers or a network add to a fit. Run nothing else meanwhile."""

import multiprocessing
import resource
import sys
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import common
import geopandas as gpd
import numpy as np
import pandas as pd
import shapely

import geogwen


def rugged_land(vertices):
    """Return an island some 300 km wide, with bays and spits of every size."""
    random, waves = np.random.default_rng(0), np.arange(1, vertices // 2 + 1)
    spectrum = np.exp(2j * np.pi * random.random(len(waves))) / (waves + 6) ** 1.3
    rise = np.fft.irfft(np.append(0, spectrum), vertices)
    turns = np.exp(2j * np.pi * np.arange(vertices) / vertices)
    shore = 1e5 * np.exp(0.35 * rise / rise.std()) * turns + (5e5 + 4.6e6j)
    return gpd.GeoSeries([shapely.Polygon(np.column_stack([shore.real, shore.imag]))], crs=32616)


def at_sea(land, n):
    """Return points in the water, within the land's box."""
    random, whole = np.random.default_rng(0), land.union_all()
    low, high = land.total_bounds.reshape(2, 2)
    points = np.empty((0, 2))
    while len(points) < n:
        drawn = random.uniform(low, high, (n, 2))
        points = np.vstack([points, drawn[~shapely.contains_xy(whole, *drawn.T)]])
    return points[:n]


def streets(side):
    """Return a grid of streets 100 km wide, of which a quarter are missing."""
    random = np.random.default_rng(0)
    corners = np.column_stack(common.grid(side)) + random.normal(0, 0.15 / side, (side**2, 2))
    corners = (1e5 * corners + [4.5e5, 4.5e6]).reshape(side, side, 2)
    pairs = [(corners[1:], corners[:-1]), (corners[:, 1:], corners[:, :-1])]
    lines = np.concatenate([shapely.linestrings(np.stack(pair, 2)).ravel() for pair in pairs])
    return gpd.GeoSeries(lines[random.random(len(lines)) < 0.75], crs=32616)


def beside(lines, n):
    random = np.random.default_rng(0)
    on = shapely.line_interpolate_point(random.choice(lines, n), random.random(n), normalized=True)
    return shapely.get_coordinates(on) + random.normal(0, 20, (n, 2))


def layer(points, crs, waves):
    """Six covariates, of which three matter: a step, a wave and a constant."""
    east, north = ((points - points.min(axis=0)) / np.ptp(points, axis=0)).T
    slopes = np.zeros((len(points), 6))
    slopes[:, 0] = np.clip((east - 0.4) / 0.2, 0, 1) if waves > 1 else 0.1 * east
    slopes[:, 1], slopes[:, 2] = 0.5 + min(waves / 10, 0.5) * np.sin(waves * north), 0.5
    return common.draw(*points.T, slopes, 1).set_crs(crs)


def measure(option, shapes, n, waves, jobs, repeats):
    points = at_sea(shapes, n) if option == "barriers" else beside(shapes.array, n)
    data = layer(points, shapes.crs, waves)

    def run(**ways):
        given = {"y": "y", "x": common.covariates(data), "n_jobs": jobs, "progress": False}
        return common.timed(common.quietly, geogwen.fit, data, **given, **ways)

    run()  # It compiles.
    times = []
    for _ in range(repeats):  # The two take turns, in case the machine's speed drifts.
        plain, (seconds, result) = run()[0], run(**{option: shapes})
        times.append([plain, seconds])
    plain, seconds = np.median(times, axis=0)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    chart = result._fit.data.space.chart
    return {
        "vertices": shapes.count_coordinates().sum(),
        "neighbours": result.bandwidth,
        "plain, s": plain,
        "with ways, s": seconds,
        "ratio": seconds / plain,
        "peak GB": peak / (1e9 if sys.platform == "darwin" else 1e9 / 1024),
        "mean error": chart.errors[0],
        "95% error": chart.errors[1],
        "straight lines' error": chart.errors[2],
    }


def main():
    flags = common.parser(__doc__)
    flags.add_argument("--coast", type=Path, help="a layer of land polygons (default: made up)")
    flags.add_argument("--repeats", type=int, default=3)
    args = flags.parse_args()
    n, side = (1_000, 15) if args.quick else (100_000, 150)
    land = gpd.read_file(args.coast).geometry if args.coast else rugged_land(n)
    cases = {
        "coast": ("barriers", land, n, np.sqrt(n) / 8),
        "coast, smooth slopes": ("barriers", land, n, 1),
        "streets": ("network", streets(side), n, np.sqrt(n) / 8),
    }
    rows = {}
    for name, case in cases.items():  # Each has a process of its own, for its peak of memory.
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            rows[name] = pool.submit(measure, *case, args.jobs, args.repeats).result()
    common.show(f"Barriers: {n:,} points", pd.DataFrame(rows).T, args.output)


if __name__ == "__main__":
    main()
