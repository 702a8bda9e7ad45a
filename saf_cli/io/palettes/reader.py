"""Palette files: hex codes or rows of numbers in a text file, or the JSON summary of an earlier run."""

import json
import re
import unicodedata
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from saf_cli.errors import SafError
from saf_cli.files.guard import naming
from saf_cli.io.palettes.table import read_table
from saf_cli.io.text import read_text, without_fences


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
        text = without_fences(read_text(path))
        colours, display, names = _read_summary(text) if re.match(r'\s*(\{|\[\s*[\["])', text) else read_table(text)
    names = [unicodedata.normalize("NFC", name.strip()) for name in names]
    return Palette(colours, display, tuple(names) if any(names) else ())


def _read_summary(text: str) -> tuple[np.ndarray, bool, list[str]]:
    unusable = SafError("`prototypes` must list colours with one number for each channel; give the JSON of a saf run")
    try:
        summary = json.loads(text)
        colours = np.array(summary["prototypes"], float)
    except json.JSONDecodeError as error:
        raise SafError(f"line {error.lineno} is not valid JSON ({error.msg}); give the JSON of a saf run") from error
    except (KeyError, TypeError, ValueError, OverflowError, RecursionError) as error:
        raise unusable from error
    if colours.ndim != 2 or not colours.size or not np.isfinite(colours).all():
        raise unusable
    names = summary.get("names") or [""] * len(colours)
    if not isinstance(names, list) or len(names) != len(colours):
        raise SafError(f"`names` must list one for each of its {len(colours)} colour(s); correct or remove them")
    # JSON can spell half of a surrogate pair, which no output could hold.
    return colours, False, [name.encode(errors="replace").decode() if isinstance(name, str) else "" for name in names]
