"""Do the tests, verdicts and intervals keep their promises? 900 points, five terms, known truth."""

import common
import numpy as np
import pandas as pd

VERDICTS = ["regional", "constant", "varying", "absent", "absent"]
CANDIDATES = [70, 100, 140, 200, 280]  # Around what the full search finds, and much quicker.
SETTINGS = [("gaussian", 0.5), ("poisson", 0.3), ("binomial", 0.3)]


def slopes(east, north):
    zero = np.zeros_like(east)
    return np.column_stack(
        [np.clip((east - 0.4) / 0.2, 0, 1), zero + 0.5, 0.25 + 0.75 * north, zero, zero]
    )


def one_run(family, correlation, seed):
    def draw(east, north, seed):
        return common.draw(
            east, north, slopes(east, north), seed, family=family, correlation=correlation
        )

    east, north = common.grid(30)
    result = common.fit(draw(east, north, seed), family=family, bandwidth=CANDIDATES)
    verdicts, local = result.structure(seed=seed), result.significance()
    rejected = local[[f"p_x{j}" for j in range(1, 6)]].to_numpy() <= 0.05
    row = {
        "family": family,
        "correlation": correlation,
        "p_nonzero rejects an absent term": (verdicts["p_nonzero"].iloc[3:] <= 0.05).mean(),
        "p_varying rejects a constant term": verdicts["p_varying"].iloc[1] <= 0.05,
        "p_varying rejects an absent term": (verdicts["p_varying"].iloc[3:] <= 0.05).mean(),
        "verdicts right": (verdicts["verdict"] == VERDICTS).mean(),
        "  the step": verdicts["verdict"].iloc[0] == "regional",
        "  the smooth term": verdicts["verdict"].iloc[2] == "varying",
        "local tests reject a true zero": rejected[slopes(east, north) == 0].mean(),
        "  where the step is 0": rejected[east <= 0.4, 0].mean(),
    }
    held_out = draw(*np.random.default_rng(seed).random((2, 300)), seed + 10**6)
    for level in (0.9, 0.95):
        bounds = result.predict(held_out, interval=level)
        row[f"{level:.0%} intervals cover"] = (
            bounds["y"].between(bounds["lower"], bounds["upper"]).mean()
        )
    return row


def main():
    flags = common.parser(__doc__)
    flags.add_argument("--runs", type=int, default=200, help="runs for each setting")
    args = flags.parse_args()
    runs, settings = (2, SETTINGS[:1]) if args.quick else (args.runs, SETTINGS)
    cases = [
        (*setting, 1000 * i + run) for i, setting in enumerate(settings) for run in range(runs)
    ]
    table = pd.DataFrame(common.run_all(one_run, cases, args.jobs))
    means = table.groupby(["family", "correlation"], sort=False).mean().T
    common.show(f"Calibration: {runs} runs a setting", means, args.output)


if __name__ == "__main__":
    main()
