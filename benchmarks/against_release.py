"""Jobs on real layers, each timed in a process of its own: with this geogwen, and with 0.1.0.

`speed.py` runs this file, so it uses nothing that 0.1.0 lacks.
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
from functools import cache
from pathlib import Path

RELEASE = "648d043"
ROOT = Path(__file__).parents[1]
LOCAL = {"dispersion": "local"}
GIVEN = {"bandwidth": 678, "local_linear": True}  # What 0.1.0 chooses for the US counties.

# The layer, the options of its fit, and the method to time if not the fit itself. What follows a
# semicolon asks for the model that 0.1.0 fits by default.
JOBS = {
    "default fit, King County": ("king_county", {}, None),
    "structure(), King County": ("king_county", {}, "structure"),
    "structure(), US counties": ("us_counties", {}, "structure"),
    "report(), US counties": ("us_counties", {}, "report"),
    "stability(), US counties": ("us_counties", {}, "stability"),
    "stability(), US counties; k = 678": ("us_counties", GIVEN, "stability"),
    "multiscale, US counties": ("us_counties", {"multiscale": True}, None),
    "lagr, Boston": ("boston", {"method": "lagr"}, None),
    'lagr, Boston; tuning="bic"': ("boston", {"method": "lagr", "tuning": "bic"}, None),
    "Poisson, homicides": ("homicide_counts", LOCAL, None),
    'Poisson, homicides; tuning="bic"': ("homicide_counts", LOCAL | {"tuning": "bic"}, None),
}
FIRST_RUNS = ["import", "the first fit", "then the first Poisson fit"]


def compare(data, jobs):
    """Yield each job with its seconds now and in the release. First runs start from no cache."""
    import numpy as np  # Not above, where it would escape the timing of the imports.

    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.run(
            ["git", "archive", RELEASE], cwd=ROOT, capture_output=True, check=True
        )
        with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
            files.extractall(Path(folder, "release"), filter="data")

        def run(job, root, caches):
            settings = {"PYTHONPATH": str(root), "NUMBA_CACHE_DIR": f"{folder}/cache {caches}"}
            options = {"cwd": folder, "env": os.environ | settings, "stdout": subprocess.PIPE}
            command = [sys.executable, __file__, job, str(data)]
            return json.loads(subprocess.run(command, check=True, **options).stdout)

        release = Path(folder, "release")
        for root in (ROOT, release):  # As installing does.
            compileall.compile_dir(root / "geogwen", quiet=1)
        # The two take turns, since the machine's speed drifts.
        turns = [[run("first", root, turn) for root in (ROOT, release)] for turn in range(3)]
        yield from zip(FIRST_RUNS, *np.median(turns, axis=0), strict=True)
        before = cache(lambda job: run(job, release, 0))
        for job in jobs if data else []:
            first, other, second = run(job, ROOT, 0), before(job.split(";")[0]), run(job, ROOT, 0)
            yield job, (first + second) / 2, other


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
    model = json.loads((data / "models.json").read_text())[name]
    layer = gpd.read_file(data / model["file"])

    def once(rows):
        start = time.perf_counter()
        result = geogwen.fit(rows, model["formula"], **model["options"] | options)
        if method:
            start = time.perf_counter()
            getattr(result, method)(*["report.html", True] if method == "report" else [])
        return time.perf_counter() - start

    # The release has compiled all but lagr by now, and would take minutes to warm up.
    if geogwen.__version__ != "0.1.0":
        once(layer)
    elif options.get("method") == "lagr":
        geogwen.fit(layer[::4], model["formula"], bandwidth=120, **options)
    times = [once(layer)]
    if times[0] < 8:
        times += [once(layer), once(layer)]
    return sorted(times)[len(times) // 2]


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    job, data = sys.argv[1:]
    print(json.dumps(first_runs() if job == "first" else seconds(job, Path(data))))
