"""A report's figures as PNG and SVG. Importing this module loads matplotlib."""

import functools
import io
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import matplotlib
from matplotlib import font_manager
from matplotlib.figure import Figure
from matplotlib.text import Text

_EAST_ASIAN = (
    *("Noto Sans CJK JP", "Hiragino Sans", "Yu Gothic", "Meiryo", "IPAexGothic", "IPAGothic"),
    *("Microsoft YaHei", "PingFang SC", "Malgun Gothic", "Apple SD Gothic Neo"),
)


@functools.cache
def _fonts() -> list[str]:
    installed = set(font_manager.get_font_names())
    return ["DejaVu Sans", *(name for name in _EAST_ASIAN if name in installed), "sans-serif"]


@contextmanager
def drawing() -> Iterator[None]:
    """Set the style of the report's figures. SVG keeps text as text, for a browser's fonts."""
    style = {"font.family": _fonts(), "svg.fonttype": "none", "svg.hashsalt": "ayujax"}
    with matplotlib.rc_context(style), warnings.catch_warnings():  # type: ignore[arg-type]
        warnings.filterwarnings("ignore", "Glyph .* missing")  # `unprintable` finds these
        yield


def unprintable(figure: Figure) -> set[str]:
    """Return the characters of a figure that none of its fonts has. A PNG shows them as boxes."""
    letters = {c for text in figure.findobj(Text) for c in text.get_text() if not c.isascii()}
    for name in _fonts():
        font = font_manager.get_font(
            font_manager.findfont(font_manager.FontProperties(family=[name]))
        )
        letters = {letter for letter in letters if not font.get_char_index(ord(letter))}
    return letters


def rendered(figure: Figure, kind: str) -> bytes:
    buffer = io.BytesIO()
    options: dict[str, Any] = {"png": {"pil_kwargs": {"compress_level": 3}}}
    options["svg"] = {"metadata": {"Date": None}}
    figure.savefig(buffer, format=kind, dpi=150, **options[kind])
    figure.set_layout_engine("none")  # the layout is settled, and costs as much as the drawing
    return buffer.getvalue()
