"""Fonts for the letters that matplotlib's own font lacks: Chinese, Japanese, Korean and others."""

from collections.abc import Iterable, Iterator
from functools import cache

from matplotlib import font_manager
from matplotlib.ft2font import FT2Font
from matplotlib.text import Text

from geogwen.errors import warn

# Han characters are drawn differently in each language, so kana or hangul choose the font.
_JAPANESE = ("Noto Sans CJK JP", "Yu Gothic", "Meiryo", "Hiragino Sans", "IPAexGothic")
_KOREAN = ("Noto Sans CJK KR", "Malgun Gothic", "Apple SD Gothic Neo", "NanumGothic")
_CHINESE = ("Noto Sans CJK SC", "Microsoft YaHei", "PingFang SC", "WenQuanYi Micro Hei")


def supply_fonts(texts: Iterable[Text]) -> None:
    """Give each text the installed fonts that it needs beside its own."""
    unwritable = []
    for text in texts:
        if text.get_text().isascii():
            continue
        lacking = {ord(sign) for sign in text.get_text() if sign.isprintable()}
        for family in text.get_fontfamily():
            own = text.get_fontproperties().copy()
            own.set_family(family)
            lacking -= _letters(font_manager.findfont(own))
        if lacking:
            families, complete = _families_for(frozenset(lacking))
            text.set_fontfamily([*text.get_fontfamily(), *families])
            unwritable += [] if complete else [text.get_text()]
    if unwritable:
        warn(
            f"No installed font has all the letters of {unwritable[0]!r}, so some show as boxes. "
            "Install one that has, such as Noto Sans CJK for Chinese, Japanese and Korean."
        )


@cache
def _letters(path: str) -> frozenset[int]:
    try:
        return frozenset(FT2Font(path).get_charmap())
    except (OSError, RuntimeError):
        return frozenset()


@cache
def _families_for(lacking: frozenset[int]) -> tuple[list[str], bool]:
    """Return the families to fall back on, and whether they have all of these letters."""
    kana = any(0x3040 <= code < 0x3100 for code in lacking)
    hangul = any(0xAC00 <= code < 0xD7B0 for code in lacking)
    preferred = (*_JAPANESE * kana, *_KOREAN * hangul, *_CHINESE, *_JAPANESE, *_KOREAN)
    families = []
    for font in _installed(preferred):
        if found := lacking & _letters(font.fname):
            families.append(font.name)
            lacking -= found
        if not lacking:
            break
    return families, not lacking


def _installed(preferred: tuple[str, ...]) -> Iterator[font_manager.FontEntry]:
    """Yield the upright fonts, the preferred ones first."""
    manager = font_manager.fontManager
    # matplotlib lists the fonts once, and never sees those that are installed later.
    for path in set(font_manager.findSystemFonts()) - {font.fname for font in manager.ttflist}:
        try:
            manager.addfont(path)
        except (OSError, RuntimeError, ValueError):
            continue  # Some fonts, such as those of coloured emoji, cannot be used.
    order = [*preferred, None]
    for font in sorted(
        manager.ttflist,
        key=lambda font: (order.index(font.name if font.name in order else None), font.name),
    ):
        # "Last Resort" has a box for every letter.
        if font.style == "normal" and "lastresort" not in font.name.replace(" ", "").lower():
            yield font
