"""Which line of a table is its header."""

import itertools
import re
from typing import Any

from geogwen.errors import InputError, warn
from geogwen.prepare.spelling import is_mark, is_number

Row = list[Any]
_SAMPLE = 200  # rows


def count_filled(row: Row) -> int:
    return len(row) - row.count("")


def is_word(cell: Any) -> bool:
    """Say whether a cell is text that is neither a number nor stands for a missing one."""
    return isinstance(cell, str) and cell != "" and not is_number(cell) and not is_mark(cell)


def numeric_columns(rows: list[Row]) -> list[int]:
    """Return the positions at which most filled cells are numbers."""
    columns = itertools.zip_longest(*rows, fillvalue="")
    return [
        position
        for position, cells in enumerate(columns)
        if sum(map(is_number, cells)) > sum(map(is_word, cells))
    ]


def find_header(rows: dict[int, Row], file: str) -> int:
    """Return the number of the header's line, which is under any titles and comments."""
    numbers = list(rows)[:_SAMPLE]
    sample = [rows[number] for number in numbers]
    widest = max((count_filled(row) for row in sample if not _is_comment(row)), default=0)
    if widest < 2:
        widest = max(map(count_filled, sample), default=0)
    if widest < 2 or len(rows) < 2:
        raise InputError(
            f"{file} holds no table: it needs a header and rows of at least two columns, "
            "with commas, semicolons or tabs between them."
        )
    full = [at for at, row in enumerate(sample) if _named(row) >= max(2, 0.7 * widest)]
    top = next((at for at in full if not _is_title(sample, numbers, at)), full[0])
    is_data = _is_data(sample, top)
    # Where no column has numbers, nothing shows that a line is the header but its place.
    all_text = not numeric_columns(sample[top + 1 : top + 20])
    # A header may leave columns unnamed, and so be less full than the rows under it.
    for at in reversed(range(top)):
        adjoins = numbers[top] - numbers[at] == top - at and not _is_comment(sample[at])
        if (is_data or (all_text and adjoins)) and _could_head(sample, at, top):
            return numbers[at]
    if is_data and any(is_number(cell) and not str(cell).isdigit() for cell in sample[top]):
        warn(
            f"Line {numbers[top]} of {file} is taken as the header, but it looks like data. If it "
            "is, add a line of column names above it."
        )
    elif top and _rivals(sample[top - 1], sample[top], numbers[top] - numbers[top - 1], is_data):
        warn(
            f"Line {numbers[top]} of {file} is taken as the header, and line {numbers[top - 1]} as "
            "a title. If that one is the header, give it a name for every column, and no #."
        )
    return numbers[top]


def _is_comment(row: Row) -> bool:
    return isinstance(row[0], str) and row[0].startswith("#")


def _named(row: Row) -> int:
    """Count the filled cells. pandas and R leave the first one of a header empty."""
    return count_filled(row) + (row[0] == "")


def _extent(row: Row) -> int:
    return max(position for position, cell in enumerate(row) if cell != "") + 1


def _is_title(sample: list[Row], numbers: list[int], at: int) -> bool:
    """Say whether a line with several cells stands above the header, and is not that itself."""
    row, below = sample[at], sample[at + 1 : at + 20]
    if len(below) < 2:
        return False
    if _is_comment(row):
        rest = [other for other in below if not _is_comment(other)]
        if rest and not len(row) >= _extent(rest[0]) >= _extent(row) - 1:
            return True
    numeric = numeric_columns(below[1:])
    header_follows = bool(numeric) and all(
        position < len(below[0]) and is_word(below[0][position]) for position in numeric
    )
    set_apart = numbers[at + 1] - numbers[at] > 1 and numbers[at + 2] - numbers[at + 1] == 1
    narrower = _extent(row) < count_filled(below[0])
    wider = count_filled(row) > max(map(len, below)) or _is_comment(below[0])
    apart = set_apart and count_filled(below[0]) >= count_filled(row)
    return header_follows and (narrower or wider or apart or _is_comment(row))


def _is_data(sample: list[Row], at: int) -> bool:
    """Say whether a row has numbers, and no words, where the rows under it have numbers."""
    row, below = sample[at], sample[at + 1 : at + 20]
    numeric = numeric_columns(below or [row])
    cells = [row[position] for position in numeric if position < len(row)]
    values = [cell for cell in cells if is_number(cell)]
    words = sum(map(is_word, cells))
    if not values or words > len(values) / 2:
        return False
    # Years often name columns, but then the rows below hold something else.
    under = [line[position] for line in below for position in numeric if position < len(line)]
    return not all(map(_is_year, values)) or all(map(_is_year, filter(is_number, under)))


def _is_year(cell: Any) -> bool:
    return bool(re.fullmatch(r"(?:1[789]|2[01])\d\d", str(cell)))


def _could_head(sample: list[Row], at: int, top: int) -> bool:
    """Say whether a row spans the table and names a good part of it, as no title does."""
    row, full = sample[at], sample[top]
    spans = len(row) >= _extent(full) - 1
    broad = _named(row) >= 0.3 * count_filled(full) or _extent(row) == _extent(full)
    return _named(row) >= 2 and spans and broad and not _is_data(sample, at)


def _rivals(above: Row, header: Row, distance: int, is_data: bool) -> bool:
    """Say whether the line above the header might itself be that."""
    if count_filled(above) < 2:
        return False
    unbroken = count_filled(above) == _extent(above)  # Names of groups leave gaps.
    adjoins = distance == 1 and len(above) == len(header) and not _is_comment(above)
    return is_data or count_filled(above) == count_filled(header) or (unbroken and adjoins)
