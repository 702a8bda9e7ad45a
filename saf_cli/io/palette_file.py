"""Palette files: hex codes or rows of numbers in a text file, or the JSON summary of an earlier run."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np


@dataclass(frozen=True)
class Palette:
    """`colours` is c × channels. With `display` they are 8-bit sRGB, from hex codes; otherwise in the image's units."""

    colours: np.ndarray
    display: bool


def read_palette(path: Path) -> Palette:
    """The colours in the order of the file. Errors name the file and the line."""
    raise NotImplementedError
