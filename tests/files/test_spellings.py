"""Random tables, in the spellings that the manual lists, give back the values that were written."""

import csv
import gzip
import io
import random
import warnings

import pandas as pd
import pytest

import geogwen

NAMES = ["Doña Ana", "NA", "# 2 Well", 'the "Loop"', "a, b; c", "two\nlines", "Łódź", "5 Points"]
MISSING = ["", "NA", "N/A", "null", "-", ".", ":", "..", "(X)", "**", "#DIV/0!"]
ENCODINGS = ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1250"]
TITLES = [[], [["Table 1"]], [["Births, by county"], []], [["# made today"], ["# by us"]]]


def random_values(draw):
    def column(value, gaps=0.15):
        rest = [None if draw.random() < gaps else value() for _ in range(rows - 1)]
        return [value(), *rest]

    rows = draw.randint(2, 30)
    return {
        "name": column(lambda: draw.choice(NAMES), 0),
        "code": ["01001", *column(lambda: f"{draw.randrange(10**5):05}")[1:]],
        # Four decimals cannot be thousands, so this column shows the file's decimal mark.
        "lon": column(lambda: draw.randint(-(10**6), 10**6) / 10**4, 0),
        "lat": column(lambda: draw.randint(-(10**5), 10**5) / 10**4, 0),
        "people": column(lambda: draw.randrange(10 ** draw.randint(1, 9))),
        "income": column(lambda: draw.randint(-(10**8), 10**8) / 100),
        "ratio": column(lambda: draw.randrange(10**5) / 1000),
        "share": column(lambda: draw.randrange(100) / 100),
    }


def spelled(values, draw, in_sheet):
    decimal = draw.choice(".,")
    thousands = draw.choice(["", " ", "\u00a0", "'", "." if decimal == "," else ","])
    marks = str.maketrans({".": decimal, ",": thousands})
    forms = {"lon": "{:.4f}", "lat": "{:.4f}", "people": "{:,}", "ratio": "{:.3f}"}
    forms["income"] = draw.choice(["{:,.2f}", "${:,.2f}", "{:,.2f} €"])
    forms["share"] = draw.choice(["{:.2f}", "{:.0%}"])

    def cell(name, value):
        if value is None:
            return "" if name == "code" else draw.choice(MISSING)
        if in_sheet and name in ("people", "income", "ratio") and draw.random() < 0.5:
            return value
        return forms[name].format(value).translate(marks) if name in forms else value

    names = draw.sample(list(values), len(values))
    rows = [
        names,
        *zip(*([cell(name, value) for value in values[name]] for name in names), strict=True),
    ]
    lines = list(draw.choice(TITLES))
    for row in rows:
        lines.append([f" {c} " if isinstance(c, str) and draw.random() < 0.1 else c for c in row])
        lines += [draw.choice([[], [""] * len(row)])] * (draw.random() < 0.1)
    return lines


def as_csv(lines, draw, table):
    text = io.StringIO()
    quoting = draw.choice([csv.QUOTE_MINIMAL, csv.QUOTE_ALL])
    # With both signs in the line end, the writer quotes a cell that has either.
    csv.writer(text, delimiter=draw.choice(",;\t|"), quoting=quoting).writerows(lines)
    ended = text.getvalue().replace("\r\n", draw.choice(["\r\n", "\n", "\r"]))
    encoding = draw.choice([name for name in ENCODINGS if name != "cp1250" or "ñ" not in ended])
    raw, options = ended.encode(encoding), {"encoding": encoding} if encoding == "cp1250" else {}
    return table(gzip.compress(raw), "a.csv.gz") if draw.random() < 0.2 else table(raw), options


@pytest.mark.parametrize(("kind", "count"), [("csv", 60), ("xlsx", 15)])
def test_what_is_written_is_read(kind, count, table, workbook):
    for seed in range(count):
        draw = random.Random(seed)
        values = random_values(draw)
        lines = spelled(values, draw, kind == "xlsx")
        lines += [[], ["Source: the census"]] * (seed % 3 == 0)
        path, options = as_csv(lines, draw, table) if kind == "csv" else (workbook(a=lines), {})
        with warnings.catch_warnings(record=True, action="always") as caught:
            layer = geogwen.read(path, **options)
        found = {name: [None if pd.isna(v) else v for v in layer[name]] for name in values}
        assert found == values, seed
        assert any("Source" in str(item.message) for item in caught) == (seed % 3 == 0), seed
