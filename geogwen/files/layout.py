"""From lines of cells to a table: what is data, and what only stands near it."""

import re
from collections import Counter
from typing import Any

import pandas as pd

from geogwen.errors import InputError, name_rows, warn
from geogwen.files import census
from geogwen.files.header import Row, count_filled, find_header, is_word, numeric_columns
from geogwen.files.hints import Hints
from geogwen.prepare.columns import fold, unique_name
from geogwen.prepare.spelling import is_mark, is_number

_NOTE = re.compile(
    r"(?:data )?(?:sources?|(?:foot)?notes?|quelle|fuente|fonte|bron|copyright)\b|[*©†]|.*:(?: |$)",
    re.IGNORECASE,
)
_UNIT = re.compile(
    r"[(\[].*[)\]]|.*[%°$€£²³].*|\w{1,6}/\w{1,6}|.*\b(?:units?|deg|degrees?|dd|[kcm]?m[23]?|[kmµ]?g|"
    r"ha|ft|mi|miles|feet|met(?:re|er)s|pp[mb]|usd|eur|gbp|dollars|euros?|percent|pct|per|count|"
    r"number|persons|people|thousands?|millions?|years?|days?)\b.*",
    re.IGNORECASE,
)


def find_table(lines: dict[int, Row], file: str, hints: Hints) -> pd.DataFrame:
    """Return the rows under the header, as cells that are not yet converted."""
    rows = _trimmed(lines)
    top = find_header(rows, file)
    header = rows[top]
    body = {number: cells for number, cells in rows.items() if number > top}
    repeats = [number for number, cells in body.items() if cells == header]
    _leave_out(body, repeats, file, "a repeat of the header")
    comments = [number for number, cells in body.items() if _is_comment(cells, header)]
    _leave_out(body, comments, file, "a comment")
    _leave_out(body, _notes(body, header), file, "a note under the table")
    if body and census.is_labels(header, body[min(body)]):
        del body[min(body)]
    _check_for_units(body, file, hints)
    _check_widths(body, header, top, file)
    padded = [(cells + [""] * len(header))[: len(header)] for cells in body.values()]
    return _with_names(pd.DataFrame(padded, columns=range(len(header)), dtype=object), header, file)


def _trimmed(lines: dict[int, Row]) -> dict[int, Row]:
    """Drop stray spaces, blank lines, and blank columns to the left of the table."""
    rows = {}
    for number, line in lines.items():
        cells = [
            cell.strip().strip("\u200b\ufeff") if isinstance(cell, str) else cell for cell in line
        ]
        if count_filled(cells):
            rows[number] = cells
    starts = (next(i for i, cell in enumerate(cells) if cell != "") for cells in rows.values())
    margin = min(starts, default=0)
    return {number: cells[margin:] for number, cells in rows.items()} if margin else rows


def _leave_out(body: dict[int, Row], numbers: list[int], file: str, what: str) -> None:
    if numbers:
        text = ", ".join(str(cell) for cell in body[numbers[0]] if cell != "")
        warn(f"In {file}, {name_rows(numbers)} of the file: left out as {what}: {text[:80]!r}.")
    for number in numbers:
        del body[number]


def _is_comment(cells: Row, header: Row) -> bool:
    """A name may start with #, so a line is a comment only if it does not fit the table."""
    if not (isinstance(cells[0], str) and cells[0].startswith("#")):
        return False
    misfit = len(cells) < count_filled(header) or count_filled(cells[len(header) :]) > 0
    return misfit and not any(map(is_number, cells[1:]))


def _notes(body: dict[int, Row], header: Row) -> list[int]:
    """Return the last lines, as far as they are notes and not rows with missing values."""
    numbers = list(body)
    start = len(numbers)
    while start and _may_be_note(body[numbers[start - 1]], header):
        start -= 1
    codes_first = 0 in numeric_columns([body[number][:1] for number in numbers[:start][-20:]])
    for at in range(start, len(numbers)):
        cells = body[numbers[at]]
        set_apart = at > 0 and numbers[at] - numbers[at - 1] > 1
        unlike_data = set_apart or codes_first or len(cells) == 1
        words = len(cells[0].split())
        if _NOTE.match(cells[0]) or words > 6 or (unlike_data and words > 1):
            return numbers[at:]
    return []


def _may_be_note(cells: Row, header: Row) -> bool:
    if not is_word(cells[0]):
        return False
    # A comma in a note splits it into cells.
    split = len(cells) != len(header) and bool(_NOTE.match(cells[0]))
    return count_filled(cells) == 1 or split


def _check_for_units(body: dict[int, Row], file: str, hints: Hints) -> None:
    """Look at a first row that has only words where the other rows have numbers."""
    numbers = list(body)[:50]
    if len(numbers) < 2 or any(map(is_number, first := body[numbers[0]])):
        return
    numeric = numeric_columns([body[number] for number in numbers[1:]])
    below = {cell for number in numbers[1:] for cell in body[number] if isinstance(cell, str)}
    cells = [first[position] for position in numeric if position < len(first)]
    words = [cell for cell in cells if is_word(cell) and cell not in {*hints.na, *below}]
    only_marks = all(cell == "" or is_mark(str(cell)) for cell in first)
    if any(map(_UNIT.fullmatch, words)) and (len(words) > 1 or not is_word(first[0])):
        _leave_out(body, numbers[:1], file, "a row of units")
    elif len(words) > 1 or any(map(_UNIT.fullmatch, words)) or only_marks:
        example = words[0] if words else next(cell for cell in first if cell != "")
        warn(
            f"Line {numbers[0]} of {file} has text such as {example!r}, and none of the numbers "
            "that the other rows have. If it holds units or labels, delete it."
        )


def _check_widths(body: dict[int, Row], header: Row, top: int, file: str) -> None:
    for number, cells in body.items():
        if count_filled(cells[len(header) :]):
            raise InputError(
                f"Line {number} of {file} has {len(cells)} cells, but the header on line "
                f"{top} has {len(header)}. Put quotes around values that hold the delimiter."
            )
    named = max(position for position, name in enumerate(header) if name != "") + 1
    if short := [number for number, cells in body.items() if len(cells) < named]:
        warn(f"In {file}, {name_rows(short)} of the file lack cells, which count as missing.")


def _with_names(table: pd.DataFrame, header: list[Any], file: str) -> pd.DataFrame:
    keep = [i for i, name in enumerate(header) if name != "" or (table[i] != "").any()]
    names = [" ".join(str(header[i]).split()) or f"column_{i + 1}" for i in keep]
    if repeated := [name for name, count in Counter(map(fold, names)).items() if count > 1]:
        warn(f"{file} has several columns named {repeated[0]!r}. Later ones are numbered.")
    taken: set[str] = set()
    return table[keep].set_axis([unique_name(name, taken) for name in names], axis=1)
