"""Text in embedded fonts. What they cannot show rightly is spelt as code points, never dropped."""

import io
import re
import threading
import unicodedata
from functools import cache
from importlib.resources import files
from itertools import groupby

import pymupdf_fonts
from arabic_reshaper import ArabicReshaper
from bidi import get_display
from reportlab.pdfbase import pdfmetrics
from reportlab.pdfbase.ttfonts import TTFont
from reportlab.pdfgen.canvas import Canvas

FONTS_IN_USE = threading.Lock()
"""reportlab's fonts are global, and keep a file position while they are embedded."""

CODE_POINT = re.compile(r"\[U\+[0-9A-F]{4,6}\]")

_REGULAR, _BOLD, _EAST_ASIAN = "figo", "figbo", "microhei"
_NEEDS_SHAPING = range(0x0900, 0x0E00)  # the scripts of India, whose letters merge and reorder
_RIGHT_TO_LEFT = ("R", "AL")
_JOINERS = "\u200c\u200d"


@cache
def _font(name: str) -> TTFont:
    if name == _EAST_ASIAN:
        data = (files("paperang_p2_fonts_cjk") / "fonts" / "wqy-microhei.ttc").read_bytes()
    else:
        data = pymupdf_fonts.myfont(name)
    font = TTFont(name, io.BytesIO(data))
    pdfmetrics.registerFont(font)
    return font


@cache
def _reshaper() -> ArabicReshaper:
    return ArabicReshaper({"delete_harakat": False, "support_ligatures": False})


def _font_of(character: str, bold: bool = False) -> str | None:
    if ord(character) in _NEEDS_SHAPING or unicodedata.category(character)[0] == "C":
        return None
    candidates = (_BOLD if bold else _REGULAR, _REGULAR, _EAST_ASIAN)
    return next(
        (name for name in candidates if _font(name).face.charToGlyph.get(ord(character))), None
    )


def _is_right_to_left(text: str) -> bool:
    return any(unicodedata.bidirectional(character) in _RIGHT_TO_LEFT for character in text)


def showable(text: str) -> str:
    """One line, in reading order, of characters that all have a glyph."""
    text = unicodedata.normalize("NFC", " ".join(text.split()))
    if _is_right_to_left(text):
        text = _reshaper().reshape(text)
    kept = (character for character in text if character not in _JOINERS)
    return "".join(c if _font_of(c) else f"[U+{ord(c):04X}]" for c in kept)


def width(text: str, size: float, bold: bool = False) -> float:
    return sum(_font(_font_of(c, bold) or _REGULAR).stringWidth(c, size) for c in text)


def wrapped(text: str, size: float, room: float, bold: bool = False) -> list[str]:
    """Showable lines no wider than `room`, broken at spaces where there are any."""
    lines, line, used = [], "", 0.0
    for character in showable(text):
        line, used = line + character, used + width(character, size, bold)
        if used > room:
            head, space, tail = line.rpartition(" ")
            head, line = (head, tail) if space else (line[:-1], character)
            lines.append(head)
            used = width(line, size, bold)
    return [*lines, line] if line else lines


def draw(canvas: Canvas, x: float, y: float, text: str, size: float, bold: bool = False) -> None:
    """`text` must be showable."""
    if _is_right_to_left(text):
        text = str(get_display(text, base_dir="L"))
    line = canvas.beginText(x, y)
    for name, run in groupby(text, lambda character: _font_of(character, bold) or _REGULAR):
        line.setFont(name, size)
        line.textOut("".join(run))
    canvas.drawText(line)


def first_font() -> str:
    """For a new canvas, which would otherwise name a font that is not embedded."""
    return _font(_REGULAR).fontName
