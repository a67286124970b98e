"""Check that a change of the code changes no number, over every kind of fit.

Run it with --record before the change, and without after. --data adds the real layers. The record
holds saved models too, which must predict as they did.
"""

import json
import pickle
import re
import sys
import warnings
from pathlib import Path

import common
import geopandas as gpd
import numpy as np
import pandas as pd

import geogwen

TOLERANCE = 1e-9
MOST = 3_200  # Rows, for all kinds but the default.
DEMO = "logit(poverty) ~ hs_grad + graduate + log(density) + metro + state"

# Every layer gets these.
KINDS = {
    "default": {},
    "independent": {"errors": "independent"},
    "multiscale": {"multiscale": True},
    "robust": {"robust": True},
    "published": {"tuning": "bic"},
    "gwr": {"method": "gwr"},
    "gwr, spatial errors": {"method": "gwr", "errors": "spatial"},
}
# The bundled counties, and a panel made of them, get these too. "TERM" is the first covariate.
RARE_KINDS = {
    "constant": {"constant": ["TERM"]},
    "published, constant": {"tuning": "bic", "constant": ["TERM"]},
    "published, spatial errors": {"tuning": "aic", "errors": "spatial", "constant": ["TERM"]},
    "lagr": {"method": "lagr"},
    "lagr, published": {"method": "lagr", "bandwidth": 250},
    "gwl": {"method": "gwl", "bandwidth": [90, 200]},
    "no refit": {"refit": False, "tuning": "aicc"},
    "given bandwidth": {"bandwidth": 100, "tuning": "refit_bic", "local_linear": 0.5},
    "given span": {"bandwidth": 300, "time_bandwidth": 2, "local_linear": True},
    "given span, default": {"time_bandwidth": 2},
    "weights": {"weights": "area_km2"},
    "weights, gwr": {"weights": "area_km2", "method": "gwr"},
    "great circles": {"distance": "great_circle"},
    "aicc, default": {"tuning": "refit_bic", "criterion": "aicc"},
    "standard multiscale": {"method": "gwr", "multiscale": True},
    "standard multiscale, linear": {"method": "gwr", "multiscale": True, "local_linear": True},
    "standard multiscale, constant": {"method": "gwr", "multiscale": True, "constant": ["TERM"]},
    "multiscale gwr, spatial errors": {"method": "gwr", "multiscale": True, "errors": "spatial"},
    "multiscale, constant": {"multiscale": True, "constant": ["const", "TERM"]},
    **{name: {"kernel": name} for name in ("epanechnikov", "tricube", "boxcar", "gaussian")},
    "exponential": {"kernel": "exponential", "method": "gwr", "bandwidth_type": "distance"},
    **{name: {"bandwidth_type": name} for name in ("distance", "share", "residual")},
    **{name: {"criterion": name, "tuning": "bic"} for name in ("cv_abs", "scv", "gcv")},
}


def bundled():
    counties, random = geogwen.datasets.load_midwest(), np.random.default_rng(0)
    years = [
        counties[::2].assign(
            year=year,
            rate=[3, 1, 4, 2, 6][year],
            hs_grad=lambda t: t["hs_grad"] * random.normal(1, 0.03, len(t)),
            poor=lambda t, year=year: random.poisson(t["poor"] * t["hs_grad"] ** (0.1 * year)),
        )
        for year in range(5)
    ]
    panel, counts = pd.concat(years, ignore_index=True), "poor ~ hs_grad + graduate"
    rates = {"family": "poisson", "exposure": "assessed", "dispersion": "local"}
    yield "counties", counties, DEMO, {}
    yield "counties, counts", counties, counts, rates
    yield "counties, shares", counties, counts, {"family": "binomial", "trials": "assessed"}
    yield "panel", panel, "log(poor / assessed) ~ hs_grad + graduate + rate", {"time": "year"}
    yield "panel, counts", panel, counts, rates | {"time": "year"}


def real(data):
    for folder in (data / "real", data / "cases"):
        for name, model in json.loads((folder / "models.json").read_text()).items():
            yield name, gpd.read_file(folder / model["file"]), model["formula"], model["options"]


def outputs(result, layer):
    """Return what each method gives, or its refusal."""
    new = layer[:: len(layer) // 60 + 1]
    new = new.set_geometry(new.translate(*np.diff(layer.total_bounds[::2]).repeat(2) / 300))
    methods = {
        "table": lambda: result.to_geodataframe(confidence=0.95).drop(columns=layer.columns),
        "predict": lambda: result.predict(new, 0.9, confidence=0.9).drop(columns=layer.columns),
        "search": lambda: result.search,
        "scores": lambda: pd.DataFrame([[result.cv_score, result.aicc, result.r2]]),
        "stability": lambda: result.stability(3),
        "settings": lambda: repr(result.settings),
        "summary": lambda: str(result.summary()),
    }
    for name in ("structure", "significance", "global_model", "influence", "effects"):
        methods[name] = getattr(result, name)
    if len(layer) < 600:
        methods |= {"collinearity": result.collinearity}
    return {name: attempt(method) for name, method in methods.items()}


def attempt(function):
    try:
        found = function()
    except geogwen.InputError as error:
        return str(error)
    return pd.DataFrame(found).copy() if isinstance(found, pd.DataFrame) else found


def as_table(text):
    parts = re.split(r"(\d+\.\d+)", text)
    return pd.DataFrame([[*parts[::2], *map(float, parts[1::2])]])


def difference(now, before):
    """Return the largest gap, as a share of its column's size. Words must be the same."""
    if isinstance(now, str) and isinstance(before, str):
        now, before = as_table(now), as_table(before)
    if not isinstance(before, pd.DataFrame) or not isinstance(now, pd.DataFrame):
        return np.inf
    a, b = (table.select_dtypes("number").to_numpy(float) for table in (now, before))
    words = (table.select_dtypes(exclude="number") for table in (now, before))
    if (
        not now.columns.equals(before.columns)
        or a.shape != b.shape
        or not pd.DataFrame.equals(*words)
    ):
        return np.inf
    size = np.abs(np.where(np.isfinite(b), b, 0)).max(axis=0, initial=1e-300)
    same = (a == b) | (np.isnan(a) & np.isnan(b))
    return float(np.where(same, 0, np.nan_to_num(np.abs(a - b) / size, nan=np.inf)).max(initial=0))


def run(name, layer, formula, options, folder, record):
    """Record one fit, or return how far each output is from the record."""
    warnings.simplefilter("ignore")
    result = attempt(lambda: geogwen.fit(layer, formula, n_jobs=1, **options))
    found = {"fit": result} if isinstance(result, str) else outputs(result, layer)
    if name.endswith(": default") and len(layer) < 1200:
        found["compare"] = attempt(result.compare)
    path, model = folder / f"{name}.pickle", folder / f"{name}.gwen"
    if record and not isinstance(result, str):
        result.save(model, overwrite=True)
    if model.exists():
        found["stored"] = attempt(lambda: geogwen.load(model).predict(layer[::50]).iloc[:, -9:])
    if record:
        path.write_bytes(pickle.dumps(found))
        return {}
    before = pickle.loads(path.read_bytes())
    return {f"{name}: {key}": difference(found.get(key), before[key]) for key in before}


def main():
    flags = common.parser(__doc__)
    flags.add_argument("--record", action="store_true", help="write the record, and check nothing")
    flags.add_argument("--data", type=Path, help="the folder with real/ and cases/")
    flags.add_argument("--only", nargs="+", default=[""], help="run the fits with such a name")
    args, cases = flags.parse_args(), []
    layers = [(case, KINDS | RARE_KINDS) for case in bundled()]
    layers += [(case, KINDS) for case in real(args.data)] if args.data else []
    folder = args.output / "same_numbers"
    folder.mkdir(parents=True, exist_ok=True)
    for (name, layer, formula, own), kinds in layers[:1] if args.quick else layers:
        first = formula.split("~")[1].split("+")[0].strip()
        for kind, options in list(kinds.items())[: 1 if args.quick else None]:
            options = json.loads(json.dumps(own | options).replace("TERM", first))
            rows = layer if kind == "default" else layer[:: len(layer) // MOST + 1]
            if any(part in f"{name}: {kind}" for part in args.only):
                cases.append((f"{name}: {kind}", rows, formula, options, folder, args.record))
    gaps = {key: gap for one in common.run_all(run, cases, args.jobs) for key, gap in one.items()}
    changed = {key: gap for key, gap in gaps.items() if gap > TOLERANCE}
    print(*(f"{key}: {gap:.2g}" for key, gap in changed.items()), sep="\n")
    print(f"{len(cases)} fits. Of {len(gaps)} outputs, {len(changed)} changed.")
    print(
        f"The largest gap among the rest is {max({0, *gaps.values()} - {*changed.values()}):.2g}."
    )
    sys.exit(bool(changed))


if __name__ == "__main__":
    main()
