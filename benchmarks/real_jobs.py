"""Jobs on real layers, each timed in a process of its own: with this geogwen, and with any other.

`speed.py` runs this file against an earlier commit too, so it uses the public interface alone.
"""

import compileall
import io
import json
import os
import subprocess
import sys
import tarfile
import tempfile
import time
import warnings
from pathlib import Path

ROOT = Path(__file__).parents[1]
LOCAL = {"dispersion": "local"}

# The layer, the options of its fit, and any method that is timed with the fit.
JOBS = {
    "fit, King County": ("real/king_county", {}, None),
    "fit, King County, robust": ("real/king_county", {"robust": True}, None),
    "fit, US counties": ("real/us_counties", {}, None),
    "fit, dated sales": ("cases/dated_sales", {}, None),
    "fit, dated sales without their dates": ("cases/dated_sales", {"time": None}, None),
    "fit, homicide counts": ("real/homicide_counts", {}, None),
    "fit, election": ("real/election", {}, None),
    "fit, rockfish counts": ("counts/yelloweye", {}, None),
    "fit, moose counts": ("counts/moose", {}, None),
    "fit, Glasgow's counts with times": ("cases/glasgow", {}, None),
    "fit and structure(), King County": ("real/king_county", {}, "structure"),
    "fit and structure(), homicide counts": ("real/homicide_counts", {}, "structure"),
    "fit and report(), US counties": ("real/us_counties", {}, "report"),
    "fit and report(), dated sales": ("cases/dated_sales", {}, "report"),
    "multiscale, Boston": ("real/boston", {"multiscale": True}, None),
    "multiscale, US counties": ("real/us_counties", {"multiscale": True}, None),
    "multiscale, King County": ("real/king_county", {"multiscale": True}, None),
}
FIRST_RUNS = ["import", "the first fit", "then the first Poisson fit"]


def compare(data, commit):
    """Yield each job with its seconds now, and at any commit. First runs start from no cache."""
    import numpy as np  # Not above, where it would escape the timing of the imports.

    with tempfile.TemporaryDirectory() as folder:
        roots = [ROOT, Path(folder, "earlier")] if commit else [ROOT]
        if commit:
            archive = subprocess.check_output(["git", "archive", commit], cwd=ROOT)
            with tarfile.open(fileobj=io.BytesIO(archive)) as files:
                files.extractall(roots[1], filter="data")

        def run(job, root, caches):
            settings = {"PYTHONPATH": str(root), "NUMBA_CACHE_DIR": f"{folder}/cache {caches}"}
            options = {"cwd": folder, "env": os.environ | settings, "stdout": subprocess.PIPE}
            command = [sys.executable, __file__, job, str(data)]
            return json.loads(subprocess.run(command, check=True, **options).stdout)

        for root in roots:  # As installing does.
            compileall.compile_dir(root / "geogwen", quiet=1)
        # They take turns, since the machine's speed drifts.
        turns = [[run("first", root, turn) for root in roots] for turn in range(3)]
        yield from zip(FIRST_RUNS, *np.median(turns, axis=0), strict=True)
        for job in JOBS if data else []:
            yield job, *(run(job, root, 0) for root in roots)


def first_runs():
    import geogwen

    marks, fit = [time.perf_counter()], geogwen.fit
    counties = geogwen.datasets.load_midwest()
    marks.append(time.perf_counter())
    fit(counties, "logit(poverty) ~ hs_grad + graduate + log(density) + metro")
    marks.append(time.perf_counter())
    fit(counties, "poor ~ hs_grad + graduate", family="poisson", exposure="assessed", **LOCAL)
    marks.append(time.perf_counter())
    return [marks[i + 1] - marks[i] for i in range(3)]


def seconds(job, data):
    """Time the job after a run that compiles. A short one gets the median of three."""
    import geopandas as gpd

    import geogwen

    name, options, method = JOBS[job]
    folder = (data / name).parent
    model = json.loads((folder / "models.json").read_text())[Path(name).name]
    layer = gpd.read_file(folder / model["file"])

    def once(rows):
        start = time.perf_counter()
        result = geogwen.fit(rows, model["formula"], **model["options"] | options)
        if method:
            getattr(result, method)(*["report.html", True] if method == "report" else [])
        return time.perf_counter() - start

    once(layer[:: len(layer) // 3000 + 1])
    times = [once(layer)]
    if times[0] < 5:
        times += [once(layer), once(layer)]
    return sorted(times)[len(times) // 2]


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    job, data = sys.argv[1:]
    print(json.dumps(first_runs() if job == "first" else seconds(job, Path(data))))
