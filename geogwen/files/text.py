"""Bytes to text, for files that may not say how they were saved."""

import codecs
from pathlib import Path

from geogwen.errors import InputError, warn

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def check_encoding(encoding: str | None) -> None:
    try:
        b" ".decode(encoding or "utf-8", "ignore")
    except LookupError:
        raise InputError(f'encoding={encoding!r} is not known. Try "utf-8" or "cp1252".') from None


def decode(raw: bytes, path: Path, encoding: str | None) -> str:
    marked = next((name for mark, name in _MARKS.items() if raw.startswith(mark)), None)
    if not (marked or encoding) and raw[:2000].count(0) > len(raw[:2000]) / 4:
        marked = "utf-16-le" if raw[1:2000:2].count(0) > raw[:2000:2].count(0) else "utf-16-be"
    chosen = marked or encoding or guess_encoding(raw, path)
    try:
        return raw.decode(chosen)
    except UnicodeError:
        raise wrong_encoding(path, chosen) from None


def guess_encoding(raw: bytes, path: Path) -> str:
    """Return UTF-8 if the bytes are that, which is never chance. Otherwise guess, and say so."""
    try:
        raw.decode("utf-8")
    except UnicodeDecodeError as error:
        guess = "ISO-8859-1" if set(raw) & {0x81, 0x8D, 0x8F, 0x90, 0x9D} else "cp1252"
        sample = raw[max(error.start - 12, 0) : error.start + 12].decode(guess)
        warn(
            f"{path.name} does not say how its text is encoded, so it was read as Western European "
            f"({guess}): {' '.join(sample.split())!r}. If that looks wrong, name the encoding with "
            "geogwen.read(..., encoding=...) or --encoding."
        )
        return guess
    return "utf-8"


def wrong_encoding(path: Path, encoding: str | None) -> InputError:
    return InputError(
        f"The text in {path.name} is not valid {encoding or 'in the encoding that it declares'}. "
        'Name its encoding with geogwen.read(..., encoding="cp1252") or --encoding.'
    )
