"""Speed and memory beside other packages, in one run. Run nothing else meanwhile."""

import contextlib
import io
import multiprocessing
import subprocess
import sys
import tempfile
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import common
import geopandas as gpd
import multiscale
import numpy as np
import pandas as pd
import real_jobs

import geogwen
from geogwen.engine import defaults

FIXED = {"bandwidth": 200, "local_linear": True}
SEARCHES = {"defaults": {}, "published": {"tuning": "bic"}}


def layer(n, p=6, family="gaussian", clustered=False, shared_noise=False):
    """Points in UTM metres. Three terms matter (a step, a wave, a constant), the rest do not."""
    random = np.random.default_rng(0)
    east, north = random.random((2, n))
    if clustered:  # 95% of the points are in 30 towns, whose widths differ a hundredfold.
        town = random.integers(0, 30, n)
        towns = random.random((2, 30))[:, town]
        spread = np.geomspace(2e-4, 2e-2, 30)[town] * random.standard_normal((2, n))
        east, north = np.where(random.random(n) < 0.95, towns + spread, [east, north])
    slopes = np.zeros((n, p))
    slopes[:, 0], slopes[:, 2] = np.clip((east - 0.4) / 0.2, 0, 1), 0.5
    slopes[:, 1] = 0.5 + 0.5 * np.sin(np.sqrt(n) / 8 * north)  # Finer as n grows, so k stays put.
    points = common.draw(4.5e5 + 1e5 * east, 4.5e6 + 1e5 * north, slopes, 1, family=family)
    for _ in range(40 * shared_noise):  # Waves of all lengths, as strong as the rest of the noise.
        across, up = random.standard_normal(2) * 10 / abs(random.standard_normal())
        points["y"] += 0.5 / 20**0.5 * np.cos(across * east + up * north + random.uniform(0, 7))
    return points.set_crs(32616)


def ours(points, repeats=5, **options):
    """Return the median seconds from GeoDataFrame to GeoDataFrame, after a run that compiles."""

    def run(data):
        size = {"poisson": "exposure", "binomial": "trials"}.get(options.get("family"))
        given = {"y": "y", "x": common.covariates(data)} | ({size: "size"} if size else {})
        return geogwen.fit(data, progress=False, **given | options).to_geodataframe()

    run(points if repeats > 1 else points.iloc[:: max(len(points) // 20_000, 1) | 1])
    return np.median([common.timed(run, points)[0] for _ in range(repeats)])


def mgwr(points, k=None, family="gaussian", repeats=3):
    from mgwr.gwr import GWR
    from mgwr.sel_bw import Sel_BW
    from spglm.family import Binomial, Gaussian, Poisson

    data = common.peer_arrays(points)
    options = {"family": {"gaussian": Gaussian, "poisson": Poisson, "binomial": Binomial}[family]()}
    if family == "poisson":
        options["offset"] = points[["size"]].to_numpy(float)

    def run():
        GWR(*data, k or Sel_BW(*data, n_jobs=-1).search(), n_jobs=-1, **options).fit()

    return np.median([common.timed(run)[0] for _ in range(repeats)])


def row(work, seconds, against=None, other=np.nan, **more):
    print(
        f"{work}: {seconds:.3g} s, against {other:.3g} s {more or ''}", file=sys.stderr, flush=True
    )
    return {"work": work, "seconds": seconds, "against": against, "its seconds": other} | more


def peers(shrink):
    points = layer(10_000 // shrink)
    # In turns, so that a slow spell of the machine cannot fall on the short job alone.
    turns = [(ours(points, 9, **FIXED), mgwr(points, 200, repeats=1)) for _ in range(5)]
    seconds, peer = np.median(turns, axis=0)
    yield row("gwen, k = 200", seconds, "mgwr, plain GWR", peer)
    peer = mgwr(points, repeats=1)
    for name, options in SEARCHES.items():
        yield row(f"search and fit, {name}", ours(points, 3, **options), "mgwr's", peer)
    for family in ("poisson", "binomial"):
        points = layer(5_000 // shrink, family=family)
        if family == "binomial":  # mgwr takes 0 and 1 only, so keep one trial of the 16.
            points = points.assign(y=np.random.default_rng(2).binomial(1, points["y"] / 16), size=1)
        seconds = ours(points, 9, method="gwr", family=family, bandwidth=200)
        yield row(f"{family} gwr", seconds, "mgwr", mgwr(points, 200, family))


def lasso(path):
    from pygwrx import GWLasso

    counties = gpd.read_file(path)
    terms = ["pag", "pex", "pman", "pserve", "pfire", "potprof"]
    counties["y"] = np.log(counties["pindpov"] / (1 - counties["pindpov"]))
    counties = counties.set_geometry(counties.to_crs(5070).centroid)
    seconds = ours(counties, 21, x=terms, method="gwal", bandwidth=100, distance="planar")
    peer = GWLasso(kernel="bisquare", bandwidth=100, adaptive=True)
    data = counties[terms].to_numpy(), counties["y"].to_numpy(), common.peer_arrays(counties)[0]
    yield row(
        "gwal, 533 counties, k = 100", seconds, "pyGWRx GWLasso", common.timed(peer.fit, *data)[0]
    )


def mixed_layer(n):
    east, north = np.random.default_rng(0).random((2, n))
    return common.draw(east, north, multiscale.mixed_scales(east, north), 1)


def scales(shrink):
    from mgwr.gwr import MGWR

    points = mixed_layer(2_000 // shrink)
    data = common.peer_arrays(points)
    with contextlib.redirect_stderr(io.StringIO()):
        searching, selector = common.timed(multiscale.mgwr_multiscale, *data, n_jobs=-1)
        model = MGWR(*data[:2], data[2] - data[2].mean(axis=0), selector, n_jobs=-1)
        peer = searching + common.timed(model.fit)[0]
    for method in ("gwen", "gwr"):
        seconds = ours(points, 3, method=method, multiscale=True, distance="planar")
        yield row(f"multiscale {method} with the search", seconds, "mgwr MGWR", peer)


def _measure(make, arguments, options):
    with warnings.catch_warnings(action="ignore"):
        seconds = ours(make(**arguments), **options)
    # The peak of this process alone: ru_maxrss would start from its parent's.
    status = Path("/proc/self/status").read_text()
    return seconds, int(status.split("VmHWM:")[1].split()[0]) * 1024 / 1e9


def apart(make, arguments, **options):
    """Return the seconds and the peak gigabytes of a fit in a process of its own (Linux only)."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_measure, make, arguments, options).result()


def large(shrink):
    n = 1_000_000 // shrink**2
    for clustered in (False, True):
        tenth = apart(layer, {"n": n // 10, "clustered": clustered}, repeats=3, **FIXED)[0]
        seconds, peak = apart(layer, {"n": n, "clustered": clustered}, repeats=1, **FIXED)
        yield row(f"{n:,} points{', clustered' * clustered}", seconds, "a tenth", tenth, GB=peak)
    tenth = apart(layer, {"n": n // 10, "shared_noise": True}, repeats=3)[0]
    seconds, peak = apart(layer, {"n": n, "shared_noise": True}, repeats=1)
    yield row(f"{n:,} points, clustered noise, defaults", seconds, "a tenth", tenth, GB=peak)
    options = {"repeats": 1, "multiscale": True, "distance": "planar"}
    seconds, peak = apart(mixed_layer, {"n": n // 20}, **options)
    yield row(f"multiscale, {n // 20:,} points", seconds, GB=peak)


def own_costs(shrink):
    n = 10_000 // shrink
    points, many = layer(n), layer(10 * n)
    one_thread = ours(many, 3, n_jobs=1, **FIXED)
    yield row(
        f"two threads, {10 * n:,} points", ours(many, 3, n_jobs=2, **FIXED), "one", one_thread
    )
    wide, narrow = (ours(many, 3, **FIXED | {"bandwidth": k}) for k in (n, 200))
    yield row(f"k = {n:,}, {10 * n:,} points", wide, "k = 200", narrow)
    yield row("30 covariates", ours(layer(n, 30), 3, **FIXED))
    yield row("k = n/2", ours(points, 3, **FIXED | {"bandwidth": n // 2}))
    yield row("Gaussian kernel, k = 200", ours(points, 3, kernel="gaussian", **FIXED))
    result, places = common.fit(points, n_jobs=None, **FIXED), layer(100 * n // shrink)
    yield row(f"predict at {len(places):,} points", common.timed(result.predict, places)[0])


def sampling(shrink):
    points = layer(20_000 // shrink)
    seconds, sampled = common.timed(common.fit, points, n_jobs=None, tuning="bic")
    usual, defaults.SEARCH_PLACES = defaults.SEARCH_PLACES, len(points)
    other, full = common.timed(common.fit, points, n_jobs=None, tuning="bic")
    defaults.SEARCH_PLACES = usual
    loss = {"extra error": sampled.cv_score / full.cv_score - 1}
    yield row(f"sampled search, {len(points):,} points", seconds, "a full one", other, **loss)


def panel(n, periods=8):
    """The benchmark's layer with each place in every period, and one effect that grows."""
    points, period = layer(n), np.arange(n) % periods
    moved = points.iloc[np.arange(n) - period]
    slope = np.clip((moved.geometry.x.to_numpy() - 4.9e5) / 2e4, 0, 1)
    noise = np.random.default_rng(3).normal(0, 0.5, n)
    y = slope * points["x1"] + period / (periods - 1) * points["x2"] + 0.5 * points["x3"] + noise
    return points.assign(y=y, year=2000 + period, geometry=moved.geometry.array)


def over_time(shrink):
    from pygwrx import GTWR

    points = panel(2400 // shrink)
    coords, y, x = common.peer_arrays(points)
    peer = GTWR(kernel="bisquare", bandwidth="cv", adaptive=True, lambda_st="auto")
    other = common.timed(peer.fit, x, y[:, 0], coords / 1e4, points["year"].to_numpy())[0]
    for name, options in {"defaults": {}, "gwr": {"method": "gwr"}}.items():
        seconds = ours(points, 3, time="year", **options)
        yield row(f"{len(points):,} rows over time, {name}", seconds, "pyGWRx GTWR", other)


def long_panels(shrink):
    for n in (20_000 // shrink, 100_000 // shrink, 500_000 // shrink):
        seconds, peak = apart(panel, {"n": n}, repeats=1, time="year")
        yield row(f"{n:,} rows over time, defaults", seconds, GB=peak)


def boosting():
    """GPBoost's varying coefficients: a Gaussian process for the intercept and for each slope."""
    import gpboost

    def peer(points):
        coords, y, x = common.peer_arrays(points)
        design, options = np.column_stack([np.ones(len(y)), x]), {"cov_function": "exponential"}
        model = gpboost.GPModel(gp_coords=coords, gp_rand_coef_data=x, **options)
        model.fit(y=y[:, 0], X=design)
        varying = model.predict_training_data_random_effects().to_numpy()
        return varying[:, 1:] + np.asarray(model.get_coef()).ravel()[1:6]

    common.fit(common.clustered("none", 0)[0])
    for level in common.CLUSTERING:
        found = []
        for seed in range(2):
            points, slopes = common.clustered(level, seed)
            seconds, result = common.timed(common.fit, points, n_jobs=None)
            other, estimates = common.timed(peer, points)
            errors = (
                common.summed_mse(b, slopes) for b in (result.coefficients.iloc[:, 1:], estimates)
            )
            found.append([seconds, other, *errors])
        seconds, other, error, its = np.mean(found, axis=0)
        yield row(
            f"900 points, clustering {level}",
            seconds,
            "GPBoost",
            other,
            error=error,
            **{"its error": its},
        )


def real_layers(data, commit):
    for job, seconds, *other in real_jobs.compare(data, commit):
        yield row(job, seconds, commit, *other)


def commands():
    with tempfile.TemporaryDirectory() as folder:
        for argument in ("demo", "--help"):
            command = [sys.executable, "-m", "geogwen", argument]
            options = {"cwd": folder, "capture_output": True, "check": True}
            yield row(f"geogwen {argument}", common.timed(subprocess.run, command, **options)[0])


def main():
    flags = common.parser(__doc__)
    flags.add_argument("--poverty", type=Path, help="the 533 counties of 1970, for pyGWRx")
    flags.add_argument("--data", type=Path, help="the folder with real/, cases/ and counts/")
    flags.add_argument("--against", help="a commit to time the real layers with too")
    flags.add_argument("--only", nargs="+", help="parts to run, such as peers or large")
    args = flags.parse_args()
    shrink = 10 if args.quick else 1
    parts = [peers(shrink), scales(shrink), large(shrink), own_costs(shrink), sampling(shrink)]
    parts += [
        over_time(shrink),
        long_panels(shrink),
        commands(),
        *(
            []
            if args.quick
            else [boosting(), real_layers(args.data and args.data.resolve(), args.against)]
        ),
        *([lasso(args.poverty)] if args.poverty else []),
    ]
    with warnings.catch_warnings(action="ignore"):
        rows = [r for part in parts if not args.only or part.__name__ in args.only for r in part]
    table = pd.DataFrame(rows).set_index("work")
    table.insert(3, "times as fast", table["its seconds"] / table["seconds"])
    common.show("Speed", table, args.output)


if __name__ == "__main__":
    main()
