"""What each guard of the default model earns: the same fits, with one switched off at a time.

--data is a folder of real layers, as for real_layers.py. Errors are multiples of the default's.
"""

from contextlib import nullcontext
from pathlib import Path
from unittest.mock import patch

import common
import numpy as np
import pandas as pd
import real_layers

from geogwen.engine import defaults
from geogwen.engine.noise import uneven
from geogwen.fitting import choosing


def changed_verdicts(name, factor):
    settle = choosing.settle

    def changed(*args):
        verdicts, model = settle(*args)
        return verdicts._replace(**{name: getattr(verdicts, name) * factor}), model

    return patch.object(choosing, "settle", changed)


# What to patch, and the options to fit with.
WITHOUT = {
    "nothing": (nullcontext, {}),
    "the priors": (lambda: changed_verdicts("precision", 0.0), {}),
    "evidence for a zero": (lambda: changed_verdicts("usual", 1e9), {}),
    "the least t²": (lambda: patch.object(defaults, "LEAST_T_SQUARED", 0.0), {}),
    "the gradients' ridge": (nullcontext, {"local_linear": 0.999}),
    "gradients": (nullcontext, {"local_linear": False}),
    "weights for uneven noise": (lambda: patch.object(uneven, "_floored", np.ones_like), {}),
}


def against_truth(found, truth):
    return {
        "error": np.mean((found - truth) ** 2),
        "found": (found[truth >= 0.9 * truth.max()] != 0).mean(),
        "spilt": (found[truth == 0] != 0).mean(),
    }


def simulated(guard, level, seed):
    (layer, slopes), (switch, options) = common.clustered(level, seed), WITHOUT[guard]
    with switch():
        found = common.fit(layer, **options).coefficients.to_numpy()[:, 1:]
    return {"without": guard, "simulated error": common.summed_mse(found, slopes)}


def real(guard, name, layer, formula):
    """Return the held-out error, and how well a faint effect on half of the map is recovered."""
    random, (switch, options) = np.random.default_rng(0), WITHOUT[guard]
    layer, formula, noise = real_layers.prepared(layer, formula, random)
    points, runs = real_layers.positions(layer), []
    with switch():
        held_out = real_layers.held_out(layer, formula, **options)
        for z in real_layers.smooth_columns(points, 0.5, 4, random).T:
            rank = pd.Series(points @ random.normal(size=2)).rank(pct=True).to_numpy()
            truth = np.clip(5 * (rank - 0.4), 0, 1) * max(0.5, 12 / len(layer) ** 0.5)
            planted = layer.assign(z=z, target=layer["target"] + noise * truth * z)
            found = real_layers.fit(planted, formula + " + z", **options).coefficients["z"]
            runs.append(against_truth(found.to_numpy() / noise, truth))
    means = pd.DataFrame(runs).mean().add_prefix("planted ")
    return {"without": guard, "layer": name, "held-out error": held_out, **means}


def main():
    flags = common.parser(__doc__)
    flags.add_argument("--data", type=Path, help="the folder of real layers")
    args = flags.parse_args()
    draws = [(level, seed) for level in common.CLUSTERING for seed in range(10)]
    cases = [
        (guard, *draw) for guard in WITHOUT for draw in (draws[10:11] if args.quick else draws)
    ]
    records = common.run_all(simulated, cases, args.jobs)
    if args.data:
        cases = [(guard, *case) for case in real_layers.read(args.data) for guard in WITHOUT]
        layers = pd.DataFrame(common.run_all(real, cases, args.jobs))
        errors = layers.filter(like="error").columns
        layers[errors] /= layers.groupby("layer")[errors].transform("first")
        records += layers.drop(columns="layer").to_dict("records")
    table = pd.DataFrame(records).groupby("without", sort=False).mean()
    table["simulated error"] /= table["simulated error"].iloc[0]
    common.show("Guards", table, args.output)


if __name__ == "__main__":
    main()
