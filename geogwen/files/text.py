"""Bytes to text, for files that may not say how they were saved."""

import codecs
import re

from geogwen.errors import InputError, warn
from geogwen.files.hints import Hints

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# Windows numbers its code pages, and Python knows these by other names.
_CODE_PAGES = {
    "65001": "utf-8",
    "10000": "mac-roman",
    "20127": "ascii",
    "20866": "koi8-r",
    "21866": "koi8-u",
    "20932": "euc-jp",
    "51932": "euc-jp",
    "51949": "euc-kr",
    "54936": "gb18030",
    **{str(28590 + part): f"iso8859-{part}" for part in range(1, 16)},
}
# What Windows calls by these names has more letters than the standard.
_WIDER = {"shift_jis": "cp932", "gb2312": "gbk", "euc_kr": "cp949", "big5": "cp950"}
_STRAY = re.compile("[\udc80-\udcff]")  # How Python marks a byte that is not UTF-8.


def check_encoding(encoding: str | None) -> None:
    if encoding is not None and not _codec(encoding or "utf-8"):
        raise InputError(f'encoding={encoding!r} is not known. Try "utf-8" or "cp1252".')


def _codec(name: str) -> str | None:
    try:
        b" ".decode(name, "ignore")
    except (LookupError, ValueError, TypeError):
        return None
    return codecs.lookup(name).name


def declared_encoding(declaration: bytes) -> str | None:
    """Return the encoding that a .cpg file names, in any program's spelling."""
    name = re.sub(r"[^ -~]", "", declaration.decode("latin-1")).strip(" \"'").lower()
    if part := re.fullmatch(r"(?:iso)?[-_ ]?8859[-_ ]?(\d+)", name):
        name = f"iso8859-{part[1]}"
    elif page := re.fullmatch(
        r"(?:ansi|oem|cp|windows|win|ibm|ms|dos|code ?page)?[-_ ]*(\d+)", name
    ):
        name = _CODE_PAGES.get(page[1], f"cp{page[1]}")
    codec = _codec(name)
    return codec and _WIDER.get(codec, codec)


def decode(raw: bytes, file: str, hints: Hints) -> str:
    marked = next((name for mark, name in _MARKS.items() if raw.startswith(mark)), None)
    unnamed = hints.shared or not hints.encoding
    if not marked and unnamed and raw[:2000].count(0) > len(raw[:2000]) / 4:
        marked = "utf-16-le" if raw[1:2000:2].count(0) > raw[:2000:2].count(0) else "utf-16-be"
    if (unnamed or marked) and marked in (None, "utf-8-sig") and (text := _mended(raw, file)):
        return text
    chosen = marked or choose_encoding(raw, file, hints)
    try:
        return raw.decode(chosen)
    except UnicodeError:
        raise wrong_encoding(file, chosen) from None


def _mended(raw: bytes, file: str) -> str | None:
    """Return UTF-8 text into which a few Western European bytes were pasted, or else None."""
    text = raw.decode("utf-8-sig", "surrogateescape")
    strays = [] if text.isascii() else list(_STRAY.finditer(text))
    if not strays or len(re.findall(r"[^\0-\x7f]", text)) < 5 * len(strays):
        return None
    line = text.count("\n", 0, strays[0].start()) + 1
    warn(
        f"{file} is UTF-8, but for {len(strays):,} letter(s), the first on line {line}. Those were "
        "read as Western European (cp1252): check them."
    )
    return _STRAY.sub(lambda stray: bytes([ord(stray[0]) & 0xFF]).decode("cp1252", "replace"), text)


def choose_encoding(raw: bytes, file: str, hints: Hints, declared: str | None = None) -> str:
    """Return the encoding of some text: as declared, as the user says, or else guessed aloud."""
    # Bytes are valid UTF-8 by design, hardly ever by chance.
    if (declared == "utf-8" or not declared) and _fits(raw, "utf-8"):
        return hints.encoding if hints.encoding and not (declared or hints.shared) else "utf-8"
    if declared and (not hints.encoding or (hints.shared and _fits(raw, declared))):
        return declared
    if hints.encoding and (not hints.shared or _fits(raw, hints.encoding)):
        return hints.encoding
    guess = "cp1252" if _fits(raw, "cp1252") else "ISO-8859-1"
    first = next(re.finditer(rb"[\x80-\xff]", raw)).start()
    sample = raw[max(first - 12, 0) : first + 12].decode(guess)
    warn_of_guess(file, guess, f": {' '.join(sample.split())!r}")
    return guess


def warn_of_guess(file: str, guess: str, sample: str) -> None:
    warn(
        f"{file} does not say how its text is encoded, so it was read as Western European "
        f"({guess}){sample}. If that looks wrong, name the encoding with "
        "geogwen.read(..., encoding=...) or --encoding."
    )


def _fits(raw: bytes, encoding: str) -> bool:
    try:
        raw.decode(encoding)
    except UnicodeError:
        return False
    return True


def wrong_encoding(file: str, encoding: str) -> InputError:
    return InputError(
        f"The text in {file} is not valid {encoding}. Name the encoding that it has with "
        "geogwen.read(..., encoding=...) or --encoding. Western Windows uses cp1252."
    )
