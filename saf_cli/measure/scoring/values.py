"""A pixel of a label image as one integer: an id, a colour, or the mark that it has neither."""

import re
from typing import Literal

import numpy as np

from saf_cli.errors import OptionError, SafError

EXCLUDED = -(2**62)  # no data, or left out by saf
CLEAR = EXCLUDED + 1  # transparent
COLOURED = 2**62  # plus 0xRRGGBB. A grey is its level instead, so that ids may be saved as RGB
_LARGEST = 2**53

Ignore = int | str | None  # a value, "none", or None to let the truth decide
Blank = Literal["nodata", "undrawn"] | None  # what 0 is, if the file says: its nodata value, or where no shape lies


def as_values(samples: np.ndarray) -> np.ndarray:
    """From one sample or three along the last axis."""
    if samples.dtype.kind == "f" and (samples != np.rint(samples)).any():
        raise SafError("it holds fractions, and so is not a label image; give one with a whole number for each class")
    if (samples.dtype.itemsize == 8 or samples.dtype.kind == "f") and float(np.abs(samples).max()) > _LARGEST:
        raise SafError("its values are too large to be ids; number the classes or objects from 1")
    first, *others = np.moveaxis(samples.astype(np.int64), -1, 0)
    if not others:
        return first
    red, green, blue = (part >> 8 * (samples.dtype == np.uint16) for part in (first, *others))
    return np.where((red == green) & (red == blue), first, COLOURED + (red << 16) + (green << 8) + blue)


def colour_value(code: str) -> int:
    return int(as_values(np.array([list(bytes.fromhex(code.removeprefix("#")))], np.uint8))[0])


def shown(value: int) -> int | str:
    return f"#{value - COLOURED:06x}" if value >= COLOURED else value


def parse_ignore(given: object) -> Ignore:
    text = str(given).strip().lower()
    if given is None or text == "none":
        return None if given is None else text
    if re.fullmatch(r"#[0-9a-f]{6}", text):
        return colour_value(text)
    if re.fullmatch(r"-?\d{1,15}(\.0)?", text):
        return int(float(text))
    raise OptionError(f"--ignore must be a whole number, a colour such as '#ff0000', or 'none', not {given!r}")
