"""Lettering for pictures."""

import functools
import importlib.util
from pathlib import Path

from PIL import ImageFont

INK, FRAME = (30, 30, 30), (190, 190, 190)


@functools.cache
def font(size: int = 12) -> ImageFont.FreeTypeFont | ImageFont.ImageFont:
    """Matplotlib's DejaVu Sans, which has far more letters than Pillow's own font. Matplotlib is not imported."""
    spec = importlib.util.find_spec("matplotlib")
    path = Path(spec.origin).with_name("mpl-data") / "fonts/ttf/DejaVuSans.ttf" if spec and spec.origin else None
    if path and path.is_file():
        return ImageFont.truetype(path, size, layout_engine=ImageFont.Layout.BASIC)
    return ImageFont.load_default(size)


def shortened(text: str, width: float, size: int = 12) -> str:
    """One printable line of at most this width. A long one loses its middle."""
    text = "".join(letter if letter.isprintable() else "?" for letter in text)
    keep, short = min(len(text), int(width)), text
    while keep and font(size).getlength(short) > width:
        keep -= 1
        short = text[: keep - keep // 2] + "…" + text[len(text) - keep // 2 :]
    return short


def percent(share: float) -> str:
    return "<0.1%" if 0 < share < 0.001 else f"{share:.1%}"
