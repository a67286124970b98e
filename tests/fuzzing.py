"""Damage sound inputs at random. Each must give a result or an InputError, and nothing else.

The tests make a short run. For a long one, with capped memory and time (POSIX only):

    python tests/fuzzing.py SECONDS [FIRST_SEED]
"""

import io
import itertools
import json
import random
import re
import sys
import tempfile
import time
import traceback
import warnings
import zipfile
from collections import Counter
from functools import cache
from pathlib import Path

import openpyxl
import pandas as pd

import geogwen
from geogwen.prepare.terms import Terms

TABLES = [
    'name,lon,lat,v\nA,1.5,2,"1,200"\n# 2,3,4,NA\n"B ""b""",5,6,7\nTotal,,,9\n',
    "sep=;\nTitle\n\nname;lon;lat;v\n;deg;deg;%\nA;1,5;2;25%\nB;3;4;:\nSource: us\n",
    '"GEO_ID","v","wkt",\n"Geography","Estimate","Shape",\n"0500000US01","2,500-","POINT (1 2)",\n',
    ",name\tgeom\n0\t0101000000000000000000F03F0000000000000040\n1\tSRID=4326;POINT(1 2)\n",
]
PIECES = [
    *",;\t|\"'\n\r #%$()-+.:eE019\0\x1a\ufeff\u2212²٣",
    *("1e999", "9" * 30, "9" * 5000, "inf", "nan", "N", " p", "lon", "lat", "name", "sep="),
    *("POINT EMPTY", "CIRCULARSTRING (0 0,1 1,2 0)", "POLYGON ((0 0,1 1))", "SRID=9;", "true"),
]
FORMULAS = [
    "y ~ log(a) + b*g + I(a - b)^2",
    "logit(b) ~ C(g):a + `c d` + {a / 2}",
    'y ~ Q("a") + 1',
]
TOKENS = [
    *"~+-*/:^(){}`'\", .01_\n\0é²٣",
    *(
        "a",
        "b",
        "g",
        "y",
        "t",
        "lists",
        "C(",
        "I(",
        "log(",
        "exp(",
        "np.",
        "1e400",
        "**",
        "(" * 300,
    ),
    *("+a" * 2000, "-" * 3000, "*(a+b+g)" * 12, "None", "lambda", "9" * 5000),
]
VALUES = [None, True, -1, 0, 2**70, 1e308, float("nan"), "", "x", [], [[]], {}, {"$array": ["x"]}]
FRAME = pd.DataFrame(
    {"y": [1.0, 2, 3], "a": [1, 2, 4], "b": [0.5, 0.2, None], "c d": ["1", "2", "3"]}
).assign(g=["u", "v", "u"], t=pd.Timestamp(0), lists=[[1], [2], [1]])


def mutated(text, pieces, draw):
    for _ in range(draw.choice([1, 1, 2, 3, 8])):
        at, other = draw.randint(0, len(text)), draw.randint(0, len(text))
        new = draw.choice([draw.choice(pieces), draw.choice(pieces), text[other:][:20], text[:0]])
        text = text[:at] + new + text[at + draw.choice([0, 0, 1, 3, 12]) :]
    return text


def mutated_bytes(raw, draw):
    return mutated(raw, [draw.randbytes(size) for size in (1, 1, 2, 4)] + [b"9" * 9], draw)


def mutated_json(content, draw):
    """Replace one value, at any depth, with one of another kind or with a neighbour."""
    if not isinstance(content, dict | list) or not content or draw.random() < 0.05:
        return draw.choice(VALUES)
    keys = list(content) if isinstance(content, dict) else range(len(content))
    changed, key = content.copy(), draw.choice(keys)
    swapped = draw.random() < 0.1
    changed[key] = content[draw.choice(keys)] if swapped else mutated_json(content[key], draw)
    return changed


def members_of(source):
    with zipfile.ZipFile(source) as archive:
        return {name: archive.read(name) for name in archive.namelist()}


def write_zip(path, members, draw):
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    if draw.random() < 0.1:
        path.write_bytes(mutated_bytes(path.read_bytes(), draw))
    return path


def read_and_use(path, draw):
    options = draw.choice([{}, {}, {"decimal": ","}, {"na": [7, "A"]}, {"encoding": "cp1252"}])
    if draw.random() < 0.2:
        keys = pd.DataFrame({"name": ["A", "B", "1"], "lon": 1, "lat": 2})
        layer = geogwen.read(keys, join=path, on="name", **options)
    else:
        layer = geogwen.read(path, **options)
    if "v" in layer:
        Terms.learn("v ~ 1", layer)


def fuzz_csv(draw, folder):
    raw = mutated(draw.choice(TABLES), PIECES, draw).encode(draw.choice(["utf-8"] * 5 + ["utf-16"]))
    (folder / "a.csv").write_bytes(mutated_bytes(raw, draw) if draw.random() < 0.1 else raw)
    read_and_use(folder / "a.csv", draw)


def fuzz_workbook(draw, folder):
    book, stream = openpyxl.Workbook(), io.BytesIO()
    odd = [None, True, 1e308, 2**70, "=A1", "2,5", "5%", "1939-", "#N/A", pd.Timestamp(0), "Total"]
    for row in [["name", "lon", "lat", "v"], ["A", 1, 2, 1.234], ["B", 3, 4, 5], ["C", 5, 6, 7]]:
        book.active.append([draw.choice(odd) if draw.random() < 0.15 else cell for cell in row])
    book.save(stream)
    members = members_of(stream)
    if draw.random() < 0.4:
        name = draw.choice([name for name in members if re.search("sheet|Strings|workbook", name)])
        members[name] = mutated_bytes(members[name], draw)
    read_and_use(write_zip(folder / "a.xlsx", members, draw), draw)


def fuzz_geojson(draw, folder):
    point = {"type": "Point", "coordinates": [1, 2]}
    row = {"type": "Feature", "id": 1, "properties": {"name": "A", "v": 1.5}, "geometry": point}
    text = json.dumps(mutated_json({"type": "FeatureCollection", "features": [row, row]}, draw))
    text = mutated(text, PIECES, draw) if draw.random() < 0.2 else text
    (folder / "a.geojson").write_bytes(text.encode())
    read_and_use(folder / "a.geojson", draw)


def fuzz_formula(draw, _):
    Terms.learn(mutated(draw.choice(FORMULAS), TOKENS, draw), FRAME).matrix(FRAME)


@cache
def saved_model(name):
    return members_of(Path(__file__).parent / "saved" / f"version1_{name}.gwen")


def fuzz_model(draw, folder):
    members = dict(saved_model(draw.choice(["single", "multiscale"])))
    if draw.random() < 0.7:
        members["model.json"] = json.dumps(mutated_json(json.loads(members["model.json"]), draw))
    else:
        name, cut = draw.choice(list(members)), draw.choice([128, 10**9])
        members[name] = mutated_bytes(members[name][:cut], draw) + members[name][cut:]
    geogwen.load(write_zip(folder / "a.gwen", members, draw)).to_geodataframe()


TARGETS = {
    "csv": fuzz_csv,
    "workbook": fuzz_workbook,
    "geojson": fuzz_geojson,
    "formula": fuzz_formula,
    "model": fuzz_model,
}


def attempt(target, seed, folder):
    with warnings.catch_warnings(action="ignore"):
        try:
            TARGETS[target](random.Random(seed), folder)
        except geogwen.InputError as error:
            if isinstance(error.__cause__, MemoryError):
                raise
            return "refused"
        except Exception as error:
            error.add_note(f"with seed {seed}")
            raise
    return "result"


class TooSlow(BaseException):
    """No handler in the product catches this."""


def main(seconds, first_seed=0):
    import resource
    import signal

    def stop(*_):
        raise TooSlow

    resource.setrlimit(resource.RLIMIT_AS, (4 * 2**30, 4 * 2**30))
    signal.signal(signal.SIGALRM, stop)
    failures = Counter()
    for target in TARGETS:
        outcomes, end = Counter(), time.monotonic() + seconds / len(TARGETS)
        with tempfile.TemporaryDirectory() as folder:
            for seed in itertools.count(first_seed):
                if time.monotonic() > end:
                    break
                signal.alarm(10)
                try:
                    outcomes[attempt(target, seed, Path(folder))] += 1
                except (Exception, TooSlow) as error:
                    place = str(traceback.extract_tb(error.__traceback__)[-1])
                    outcomes["failed"] += 1
                    failures[place] += 1
                    if failures[place] == 1:
                        traceback.print_exc()
                signal.alarm(0)
        print(target, dict(outcomes))
    return bool(failures)


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
