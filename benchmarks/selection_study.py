"""The selection study: 12 settings, read at five points and over the whole grid."""

import itertools
import time

import common
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

from geogwen import simulate

POINTS = [30 * row + column for column, row in [(29, 0), (17, 7), (14, 14), (12, 21), (0, 29)]]
SURFACES = ["step", "gradient", "parabola"]
METHODS = {
    "published settings": {"local_linear": True, "criterion": "aicc"},
    "defaults": {},
    'tuning="bic"': {"tuning": "bic"},
    "lagr": {"method": "lagr", "tuning": "bic"},
    "gwr": {"method": "gwr"},
    "oracle": {"method": "gwr", "local_linear": True, "criterion": "cv", "x": ["x1"]},
}


def one_run(surface, correlation, noise, spatial, seed):
    """Return the truth (900,), and each method's slopes (methods, 900, 5)."""
    layer = simulate.selection_study(
        surface,
        correlation=correlation,
        noise_variance=noise,
        spatial_covariates=spatial,
        seed=seed,
    )
    truth = layer["true_x1"].to_numpy()
    slopes = np.zeros((len(METHODS), 900, 5), np.float32)
    for values, (name, options) in zip(slopes, METHODS.items(), strict=True):
        fitted = common.fit(layer, **options).coefficients.to_numpy()[:, 1:]
        values[:, : fitted.shape[1]] = fitted
        if name == "oracle":  # The true set is x1 where its coefficient is not 0, else nothing.
            values[truth == 0] = 0
    return truth, slopes


def measures(truth, slopes):
    """Yield a row for each method and point, from slopes (runs, methods, 900, 5)."""
    for name, values in zip(METHODS, slopes.swapaxes(0, 1), strict=True):
        error = values[:, :, 0] - truth
        whole = (error**2).mean() + (values[:, :, 1:] ** 2).sum(axis=2).mean()
        for number, at in enumerate(POINTS, 1):
            yield {
                "method": name,
                "point": number,
                "MSE": (error[:, at] ** 2).mean(),
                "bias": error[:, at].mean(),
                "squared bias": error[:, at].mean() ** 2,
                "variance": error[:, at].var(),
                "x1 selected": (values[:, at, 0] != 0).mean(),
                "x2-x5 selected": (values[:, at, 1:] != 0).mean(),
                "grid: summed MSE": whole,
                "grid: x2-x5 selected": (values[:, :, 1:] != 0).mean(),
            }


def draw(examples, path):
    figure, axes = plt.subplots(3, len(METHODS) + 1, figsize=(11, 5.4), layout="constrained")
    for row, (surface, (truth, slopes)) in zip(axes, examples.items(), strict=True):
        for ax, name, values in zip(
            row, ["truth", *METHODS], [truth, *slopes[..., 0]], strict=True
        ):
            shown = np.ma.masked_equal(values, 0).reshape(30, 30)
            image = ax.imshow(shown, origin="lower", cmap="RdBu_r", vmin=-1.3, vmax=1.3)
            ax.set(xticks=[], yticks=[], facecolor="0.8", title=name * (surface == SURFACES[0]))
        row[0].set_ylabel(surface)
        row[0].scatter(*np.divmod(POINTS, 30)[::-1], s=14, c="k", clip_on=False)
    figure.colorbar(image, ax=axes, shrink=0.7, extend="both", label="coefficient of x1 (grey: 0)")
    figure.savefig(path, dpi=90)


def main():
    flags = common.parser(__doc__)
    flags.add_argument("--runs", type=int, default=100, help="runs for each setting")
    flags.add_argument("--spatial", action="store_true", help="covariates correlated over space")
    args, start = flags.parse_args(), time.perf_counter()
    runs = 1 if args.quick else args.runs
    settings = list(itertools.product(SURFACES, [0, 0.5], [0.25, 1]))[:: 4 if args.quick else 1]
    rows, examples = [], {}
    for number, setting in enumerate(settings):
        cases = [(*setting, args.spatial, 1000 * number + run) for run in range(runs)]
        results = common.run_all(one_run, cases, args.jobs)
        examples.setdefault(setting[0], results[0])
        label = dict(zip(["surface", "correlation", "noise"], setting, strict=True))
        rows += [label | row for row in measures(results[0][0], np.array([r[1] for r in results]))]
    table = pd.DataFrame(rows).set_index(["surface", "correlation", "noise", "point", "method"])
    common.show(f"Selection study: {runs} runs", table.groupby("method").mean(), args.output)
    by_point = table["MSE"].groupby(["surface", "point", "method"]).mean().unstack()
    common.show("Selection study by point: MSE", by_point, args.output)
    table.to_csv(args.output / "selection_study_cells.csv")
    draw(examples, args.output / "selection-study.png")
    print(f"\n{(time.perf_counter() - start) / 60:.1f} minutes")


if __name__ == "__main__":
    main()
