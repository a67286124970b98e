"""Accuracy of multiscale fits: one gradient, one constant, one bumpy and two absent terms."""

import common
import numpy as np
import pandas as pd
from joblib import Memory


def mixed_scales(east, north):
    bumps = 0.5 + 0.5 * np.sin(3 * np.pi * east) * np.sin(3 * np.pi * north)
    zero = np.zeros_like(east)
    return np.column_stack([east, zero + 0.5, bumps, zero, zero])


def mgwr_multiscale(coords, y, x, n_jobs=1):
    """Return mgwr's search, after it has run, for centred covariates."""
    from mgwr.sel_bw import Sel_BW

    selector = Sel_BW(coords, y, x - x.mean(axis=0), multi=True, n_jobs=n_jobs)
    selector.search()
    return selector


def mgwr_slopes(coords, y, x):
    return mgwr_multiscale(coords, y, x).params[:, 1:]


def one_run(seed, peer):
    east, north = common.grid(30)
    truth = mixed_scales(east, north)
    layer = common.draw(east, north, truth, seed)
    fits = {
        "one bandwidth, defaults": {},
        "one bandwidth, published": {"tuning": "bic"},
        "multiscale, defaults": {"multiscale": True},
        "multiscale gwr": {"multiscale": True, "method": "gwr"},
    }
    slopes = {
        name: common.fit(layer, **options).coefficients.to_numpy()[:, 1:]
        for name, options in fits.items()
    }
    if peer:
        slopes["mgwr's MGWR"] = peer(*common.peer_arrays(layer))
    return [
        {
            "model": name,
            "summed MSE": common.summed_mse(values, truth),
            "absent terms selected": (values[:, 3:] != 0).mean(),
        }
        for name, values in slopes.items()
    ]


def main():
    args = common.parser(__doc__).parse_args()
    runs = 2 if args.quick else 50
    # mgwr is slow and its answers do not change, so they are kept on disk by their input.
    peer = None if args.quick else Memory(args.output / "cache", verbose=0).cache(mgwr_slopes)
    results = common.run_all(one_run, [(seed, peer) for seed in range(runs)], args.jobs)
    table = pd.DataFrame([row for run in results for row in run]).groupby("model").mean()
    common.show(f"Multiscale accuracy: {runs} runs", table, args.output)


if __name__ == "__main__":
    from multiscale import main as run  # Under its own name, workers and the cache can find it.

    run()
