"""What all pictures share: lettering, laying parts out on a sheet, and the entries of legends."""

import functools
import importlib.util
import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from PIL import Image, ImageDraw, ImageFont

from saf_cli.host import silencing
from saf_cli.legend import Legend

INK, FRAME = (30, 30, 30), (190, 190, 190)
_NO_LETTER = "\U000e0fff"  # only a font of placeholders, such as Last Resort, has this


def font(size: int = 12, text: str = "") -> ImageFont.FreeTypeFont | ImageFont.ImageFont:
    """One that has the letters of `text`, if there is any."""
    return _loaded(font_file(text) or font_file(""), size)


def font_file(text: str) -> Path | None:
    """Matplotlib's DejaVu Sans, which has far more letters than Pillow's own font, or else one of the system's."""
    if text.replace("…", "").isascii():
        return _default_font()
    # A font for one script may lack the digits of a label's id and share.
    return _font_with(frozenset(filter(str.isprintable, text + "0123456789.:%")))


def title(id_: int, name: str) -> str:
    """A label's id with its name. The id stands alone if no font has the name."""
    return f"{id_} {name}".strip() if name.isascii() or font_file(name) else str(id_)


@functools.cache
def _loaded(path: Path | None, size: int) -> ImageFont.FreeTypeFont | ImageFont.ImageFont:
    return (
        ImageFont.truetype(path, size, layout_engine=ImageFont.Layout.BASIC) if path else ImageFont.load_default(size)
    )


@functools.cache
def _default_font() -> Path | None:
    """Found without importing Matplotlib, which is slow."""
    spec = importlib.util.find_spec("matplotlib")
    path = Path(spec.origin).with_name("mpl-data") / "fonts/ttf/DejaVuSans.ttf" if spec and spec.origin else None
    return path if path and path.is_file() else None


@functools.cache
def _font_with(letters: frozenset[str]) -> Path | None:
    if (default := _default_font()) and _has(default, letters):
        return default
    return next((path for path in _system_fonts() if _has(path, letters)), None)


@functools.cache
def _system_fonts() -> list[Path]:
    """Upright ones of normal weight come first."""
    with silencing("matplotlib"):
        from matplotlib.font_manager import findSystemFonts

        paths = map(Path, findSystemFonts())
    styles = ("bold", "black", "light", "thin", "italic", "oblique")
    return sorted(paths, key=lambda path: (any(style in path.name.lower() for style in styles), path))


def _has(path: Path, letters: frozenset[str]) -> bool:
    with silencing("matplotlib"):
        from matplotlib.ft2font import FT2Font
    try:
        face = FT2Font(str(path))
    except (OSError, RuntimeError):
        return False
    has_all = all(face.get_char_index(ord(letter)) for letter in letters)
    return face.scalable and has_all and not face.get_char_index(ord(_NO_LETTER))


def width_of(text: str, size: int = 12) -> float:
    return font(size, text).getlength(text)


def shortened(text: str, width: float, size: int = 12) -> str:
    """One printable line of at most this width. A long one loses its middle."""
    text = "".join(letter if letter.isprintable() else "?" for letter in text)
    keep, short, face = min(len(text), int(width)), text, font(size, text)
    while keep and face.getlength(short) > width:
        keep -= 1
        short = text[: keep - keep // 2] + "…" + text[len(text) - keep // 2 :]
    return short


def lettering(text: str, width: int, size: int = 12, colour: tuple[int, ...] = INK) -> Image.Image:
    """One line on white, shortened to this width."""
    line = Image.new("RGB", (width, size + 4), "white")
    ImageDraw.Draw(line).text((0, 0), shortened(text, width, size), colour, font(size, text))
    return line


def grid(parts: Sequence[Image.Image], columns: int = 1, gap: int = 0, margin: int = 0) -> Image.Image:
    """The parts row by row, on white. Each column is as wide as its widest part, and each row as high."""
    widths = [max(part.width for part in parts[column::columns]) for column in range(min(columns, len(parts)))]
    heights = [max(part.height for part in parts[at : at + columns]) for at in range(0, len(parts), columns)]
    lefts, tops = (list(itertools.accumulate(np.add(own, gap).tolist(), initial=margin)) for own in (widths, heights))
    sheet = Image.new("RGB", (lefts[-1] - gap + margin, tops[-1] - gap + margin), "white")
    for index, part in enumerate(parts):
        sheet.paste(part, (lefts[index % columns], tops[index // columns]), part if part.mode == "RGBA" else None)
    return sheet


def percent(share: float) -> str:
    return "<0.1%" if 0 < share < 0.001 else f"{share:.1%}"


@dataclass(frozen=True)
class Key:
    """For each label: its id with its name, its colour and its share."""

    titles: list[str]
    colours: np.ndarray
    shares: np.ndarray

    @classmethod
    def of(cls, legend: Legend, sizes: np.ndarray) -> "Key":
        pairs = zip(legend.all_ids(len(sizes)), legend.all_names(len(sizes)), strict=True)
        titles = [title(id_, name) for id_, name in pairs]
        return cls(titles, legend.all_colours(len(sizes)), sizes / sizes.sum())
