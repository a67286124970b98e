"""The bandwidth criteria study: 240 settings of plain GWR, with k from 5 to n."""

import itertools
import time
from functools import partial

import common
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from scipy import stats

from geogwen import simulate
from geogwen.engine.neighbors.kernels import KERNELS
from geogwen.engine.passes import Model, Rows, Runner
from geogwen.engine.passes.bandwidths import Range
from geogwen.engine.surfaces.scoring import Choices, Validation
from geogwen.engine.surfaces.search import minimise
from geogwen.engine.surfaces.single import SingleSurface

CRITERIA = ["cv", "gcv", "scv", "aicc"]
VARIATIONS = [0, 0.1, 0.2, 0.3]


def one_run(n, noise, v1, v2, seed):
    """Use the engine itself: the search must start at 5, and the criteria can share its passes."""
    layer = simulate.criteria_study(n, noise_sd=noise, variation=(v1, v2), seed=seed)
    coords, y, x = common.peer_arrays(layer)
    rows = Rows.build(np.c_[coords, np.zeros(n)], np.vstack([x.T, y.T, np.ones((2, n))]), 0)
    truth, runner = layer[["true_x1", "true_x2"]].to_numpy()[rows.index], Runner.local()
    models, surfaces = SingleSurface(rows, Model()), {}
    validation = Validation.at(models, rows.places)
    for criterion in CRITERIA:
        scores = partial(validation.scores, choices=Choices((0.0,), criterion), runner=runner)
        search = minimise(scores, Range(5, n, True, 1), n)
        surfaces[criterion] = models.with_bandwidth(*search.best([0.0]))
    surfaces["OLS"] = SingleSurface(rows, Model(kernel=KERNELS["boxcar"]), bandwidth=n)
    for name, surface in surfaces.items():
        found = surface.estimate(rows.places, rows.x, runner, variances=True)
        slopes, squares = found.coefficients[:, 1:], np.nansum((rows.y - found.eta) ** 2)
        freedom = max(n - np.nansum(found.unit_leverage), 1)
        t = (slopes - truth) / np.sqrt(found.variances[:, 1:] * squares / freedom)
        varying = [j for j in range(2) if (v1, v2)[j] and name != "OLS"]
        likeness = [np.corrcoef(slopes[:, j], truth[:, j])[0, 1] for j in varying]
        yield {
            "criterion": name,
            "k / n": surface.bandwidth / n,
            "k near n": surface.bandwidth >= 0.9 * n,
            "RMSE": np.sqrt(np.nanmean((slopes - truth) ** 2)),
            "correlation": np.mean(likeness) if likeness else np.nan,
            "R2": 1 - squares / (n * rows.y.var()),
            "truth rejected": (np.abs(t) > stats.t.isf(0.025, freedom)).mean(),
        }


def one_setting(number, setting, runs):
    table = pd.DataFrame(
        row | {"run": run} for run in range(runs) for row in one_run(*setting, 1000 * number + run)
    )
    ols = table[table["criterion"] == "OLS"].set_index("run")["RMSE"]
    table["beats OLS"] = table["RMSE"] < table["run"].map(ols)
    label = dict(zip(["n", "noise", "v1", "v2"], setting, strict=True))
    return table.drop(columns="run").groupby("criterion").mean().assign(**label).reset_index()


def draw(table, path):
    figure, axes = plt.subplots(1, 2, figsize=(10, 3.8), layout="constrained")
    means = table.groupby(["v1 + v2", "criterion"]).mean()
    for ax, measure in zip(axes, ["k / n", "RMSE"], strict=True):
        shown = CRITERIA + ["OLS"] * (measure == "RMSE")
        means[measure].unstack()[shown].plot(ax=ax, style=["o-", "s--", "^-", "d-", "k:"], ms=4)
        ax.set(xlabel="variation of the slopes, v1 + v2", ylim=0)
        ax.legend(frameon=False)
        ax.spines[["top", "right"]].set_visible(False)
    axes[0].set_ylabel("chosen neighbours, as a share of n")
    axes[1].set_ylabel("RMSE of the slopes")
    figure.savefig(path, dpi=90)


def main():
    flags = common.parser(__doc__)
    flags.add_argument("--runs", type=int, default=100, help="runs for each setting")
    args, start = flags.parse_args(), time.perf_counter()
    runs, sizes = (1, [50]) if args.quick else (args.runs, [50, 100, 200, 500, 1000])
    settings = itertools.product(sizes, [2, 4, 6], VARIATIONS, VARIATIONS)
    cases = [(number, setting, runs) for number, setting in enumerate(settings)]
    table = pd.concat(common.run_all(one_setting, cases, args.jobs))
    table["v1 + v2"] = (table["v1"] + table["v2"]).round(1)
    labels, flat = ["n", "noise", "v1", "v2", "v1 + v2"], table["v1 + v2"] == 0
    for title, part in [("with variation", table[~flat]), ("without variation", table[flat])]:
        means = part.drop(columns=labels).groupby("criterion").mean()
        common.show(f"Criteria study {title}: {runs} runs a setting", means, args.output)
    wins = table[table["criterion"] == "aicc"].pivot_table("beats OLS", ["n", "noise"], "v1 + v2")
    common.show("Criteria study wins: share of runs in which aicc beats OLS", wins, args.output)
    table.to_csv(args.output / "criteria_study_cells.csv", index=False)
    draw(table, args.output / "criteria-study.png")
    print(f"\n{(time.perf_counter() - start) / 60:.1f} minutes")


if __name__ == "__main__":
    main()
