"""Palette files: hex codes or rows of numbers in a text file, or the JSON summary of an earlier run."""

import json
import re
import unicodedata
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from saf_cli.errors import SafError
from saf_cli.files.guard import naming
from saf_cli.io.palettes.names import folded
from saf_cli.io.palettes.table import HEX, hex_to_rgb, read_table
from saf_cli.io.text import read_text, read_western_text, without_fences
from saf_cli.notices import warn

_COMMENT_LINE = re.compile(r"(?m)^[ \t]*(#|//).*")


@dataclass(frozen=True)
class Palette:
    """`colours` is c × channels. With `display` they are 8-bit sRGB, from hex codes; otherwise in the image's units.

    `names` has one for each colour, which is "" where the file gives none. It is empty if the file gives none at all.
    """

    colours: np.ndarray
    display: bool
    names: tuple[str, ...] = ()


def read_palette(path: Path) -> Palette:
    """The colours in the order of the file. Errors name the file and the line."""
    with naming(f"palette {path}"):
        # Only the names can be in a legacy code page, so the colours do not depend on a guess at it.
        lenient = without_fences(read_text(path, lenient=True))
        written = without_fences(read_western_text(path)) if "\ufffd" in lenient else lenient
        text = folded(lenient)
        if re.search(r'(?m)^[^\S\n]*+(\{|\[\s*+[\["])', bare := _COMMENT_LINE.sub("", text)):
            palette = _from_json(bare)
            names = _json_names(_COMMENT_LINE.sub("", written))
        else:
            colours, display, names = read_table(written, text)
            palette = Palette(colours, display)
    if not any(names):
        return palette
    if len(names) != len(palette.colours):
        warn(f"palette {path}: left out its {len(names)} name(s), as it has {len(palette.colours)} colour(s)")
        return palette
    if written != lenient and not "".join(names).isascii():
        remedy = "if they look wrong, save it as UTF-8"
        warn(f"palette {path}: it is not UTF-8, so its names were read as Windows-1252; {remedy}")
    return replace(palette, names=tuple(unicodedata.normalize("NFC", name.strip()) for name in names))


def _from_json(text: str) -> Palette:
    unusable = SafError("`prototypes` must list colours with one number for each channel; give the JSON of a saf run")
    try:
        content = json.loads(text)
    except json.JSONDecodeError as error:
        raise SafError(f"line {error.lineno} is not valid JSON ({error.msg}); give the JSON of a saf run") from error
    except (RecursionError, ValueError) as error:  # brackets or digits without end
        raise unusable from error
    rows = content.get("prototypes") if isinstance(content, dict) else content
    if isinstance(rows, list) and rows and all(isinstance(row, str) and HEX.fullmatch(row) for row in rows):
        return Palette(np.array([hex_to_rgb(row) for row in rows]), display=True)
    try:
        colours = np.array(rows, float)
    except (TypeError, ValueError, OverflowError) as error:
        raise unusable from error
    if colours.ndim != 2 or not colours.size or not np.isfinite(colours).all():
        raise unusable
    return Palette(colours, display=False)


def _json_names(written: str) -> list[str]:
    try:
        content = json.loads(written)
    except (RecursionError, ValueError):  # it is JSON only once it is folded
        return []
    names = content.get("names") if isinstance(content, dict) else None
    if not isinstance(names, list):
        return []
    # JSON can spell half of a surrogate pair, which no output could hold.
    return [name.encode(errors="replace").decode() if isinstance(name, str) else "" for name in names]
