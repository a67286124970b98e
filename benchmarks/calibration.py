"""Do the tests, verdicts and intervals keep their promises? Five terms with a known truth."""

import common
import numpy as np
import pandas as pd

VERDICTS = ["regional", "constant", "varying", "absent", "absent"]
NEW = 300  # Places that are kept out of each fit, for the intervals.
DATA = [*common.CLUSTERING, "panel"]
SETTINGS = [(data, model) for model in ("one bandwidth", "multiscale") for data in DATA]
SETTINGS += [(family, "one bandwidth") for family in ("poisson", "binomial")]


def draw(data, seed):
    """Return the rows to fit, their slopes, and rows at other places."""
    if data == "panel":
        layer, slopes = common.clustered("none", seed, 200 + NEW, years=5)
        new = np.tile(np.arange(200 + NEW) >= 200, 5)
    elif data in common.CLUSTERING:
        layer, slopes = common.clustered(data, seed, 900 + NEW)
        new = np.arange(len(layer)) >= 900
    else:
        east, north = np.random.default_rng(seed + 10**6).random((2, 900 + NEW))
        slopes, new = common.five_slopes(east, north), np.arange(900 + NEW) >= 900
        layer = common.draw(east, north, slopes, seed, family=data, correlation=0.3)
    return layer[~new], slopes[~new], layer[new]


def one_run(data, model, seed):
    layer, slopes, new = draw(data, seed)
    family = data if data in ("poisson", "binomial") else "gaussian"
    result = common.fit(layer, family=family, multiscale=model == "multiscale")
    verdicts, local = result.structure(), result.significance()
    rejected = local[[f"p_x{j}" for j in range(1, 6)]].to_numpy() <= 0.05
    bounds = common.quietly(result.predict, new, interval=0.9)
    ends = result.intervals()
    covered = (ends.filter(like="lo_x").to_numpy() <= slopes) & (
        slopes <= ends.filter(like="hi_x").to_numpy()
    )
    right = verdicts["verdict"] == VERDICTS
    return {
        "data": data,
        "model": model,
        "p_nonzero rejects an absent term": (verdicts["p_nonzero"].iloc[3:] <= 0.05).mean(),
        "p_varying rejects a term that does not vary": (
            verdicts["p_varying"].iloc[[1, 3, 4]] <= 0.05
        ).mean(),
        "local tests reject a true zero": rejected[slopes == 0].mean(),
        "  where the step is 0": rejected[slopes[:, 0] == 0, 0].mean(),
        "verdicts right": right.mean(),
        "  the step": right.iloc[0],
        "  the constant": right.iloc[1],
        "  the wave": right.iloc[2],
        "the constant's 95% interval covers": verdicts["lower"].iloc[1]
        < 0.5
        < verdicts["upper"].iloc[1],
        "95% intervals cover, for the terms with an effect": covered[:, :3].mean(),
        "  the step's": covered[:, 0].mean(),
        "90% prediction intervals cover": bounds["y"]
        .between(bounds["lower"], bounds["upper"])
        .mean(),
    }


def main():
    flags = common.parser(__doc__)
    flags.add_argument("--runs", type=int, default=100, help="runs for each setting")
    flags.add_argument("--only", nargs="+", type=int, help=f"positions in {SETTINGS}")
    args = flags.parse_args()
    runs, chosen = (1, [1]) if args.quick else (args.runs, args.only or range(len(SETTINGS)))
    cases = [(*SETTINGS[i], 1000 * i + run) for i in chosen for run in range(runs)]
    table = pd.DataFrame(common.run_all(one_run, cases, args.jobs))
    means = table.groupby(["model", "data"], sort=False).mean().T
    common.show(f"Calibration: {runs} runs a setting", means, args.output)


if __name__ == "__main__":
    main()
