"""Whether an effect is called local only where it depends on the place.

The covariates are real ones, at the bundled counties. The response is made from them, with noise
that neighbours share.
"""

import common
import numpy as np
import pandas as pd

import geogwen

COLUMNS = ["college", "hs_grad", "child_pov", "elder_pov", "population", "density"]
TRUTHS = {
    "a straight line": lambda a, b, north: a,
    "a curve": lambda a, b, north: 1.7 * np.maximum(a, 0),
    "a product": lambda a, b, north: a * (1 + 0.5 * b),
    "a slope that varies": lambda a, b, north: a * (1 + 0.5 * north),
}


def run(truth, seed):
    counties, random = geogwen.datasets.load_midwest().to_crs(5070), np.random.default_rng(seed)
    places = counties.centroid.get_coordinates().to_numpy()
    logs = np.log(counties[random.permutation(COLUMNS)[:3]].to_numpy(float))
    a, b, c, north = (((one - one.mean()) / one.std()) for one in (*logs.T, places[:, 1]))
    mean = 0.6 * TRUTHS[truth](a, b, north) + 0.3 * b - 0.3 * c
    noise = 0.6 * common.smooth_columns(places, 1e5, 0.5, 1, random)[:, 0]
    layer = counties[["geometry"]].assign(x1=a, x2=b, x3=c, y=mean + noise)
    rows = [common.fit(layer, nonlinear=flag).structure().loc["x1"] for flag in ("auto", False)]
    local = [row["verdict"] in ("varying", "regional") for row in rows]
    return {
        "truth": truth,
        "called local": local[0],
        "with nonlinear=False": local[1],
        "given a curve or a product": bool(rows[0]["depends_on"]),
    }


def main():
    args = common.parser(__doc__).parse_args()
    cases = [(truth, seed) for truth in TRUTHS for seed in range(2 if args.quick else 40)]
    table = pd.DataFrame(common.run_all(run, cases, args.jobs)).groupby("truth", sort=False).mean()
    common.show("Curves", table, args.output)


if __name__ == "__main__":
    main()
