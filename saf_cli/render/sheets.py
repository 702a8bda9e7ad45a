"""Sheets that show the prototypes: swatches or patches with their shares, and a map of patches."""

import math
from collections.abc import Sequence

import numpy as np
from PIL import Image, ImageDraw

from saf_cli.render.key import Key
from saf_cli.render.swatches import SIDE, value_lines
from saf_cli.render.text import FRAME, INK, font, percent, shortened, width_of

_GAP = 10
_KEY = 6  # the height of the strip in the label's colour
_LINE, _CAPTION, _WIDEST = 15, 18, 150
_LEAST_COLUMNS = 8
_MAP_SIDE = 42
_MAP_PATCHES = 3.2  # a map of n patches is this many times √n patches wide


def _enlarged(patch: np.ndarray, side: int) -> Image.Image:
    times = max(round(side / len(patch)), 1)
    return Image.fromarray(patch.repeat(times, axis=0).repeat(times, axis=1))


def _place(sheet: Image.Image, picture: Image.Image, left: int, top: int) -> None:
    ImageDraw.Draw(sheet).rectangle((left - 1, top - 1, left + picture.width, top + picture.height), FRAME)
    sheet.paste(picture, (left, top))


def palette_sheet(swatches: Sequence[np.ndarray], key: Key, prototypes: np.ndarray | None = None) -> np.ndarray:
    """Each label's RGB swatch or patch above its colour, its id and name, its share and its prototype's values."""
    pictures = [_enlarged(swatch, SIDE).convert("RGB") for swatch in swatches]
    values = [[] if prototypes is None else value_lines(prototypes[row]) for row in range(len(pictures))]
    entries = zip(key.titles, map(percent, key.shares), values, strict=True)
    captions = [[shortened(line, _WIDEST) for line in (title, share, *lines)] for title, share, lines in entries]
    side, columns = pictures[0].width, min(len(pictures), max(_LEAST_COLUMNS, math.ceil(math.sqrt(len(pictures)))))
    width = math.ceil(max(side, *(width_of(line) for lines in captions for line in lines))) + _GAP
    height = side + _KEY + _LINE * max(map(len, captions)) + _GAP + 4
    sheet = Image.new("RGB", (columns * width + _GAP, math.ceil(len(pictures) / columns) * height + _GAP), "white")
    draw = ImageDraw.Draw(sheet)
    for index, (picture, lines, colour) in enumerate(zip(pictures, captions, key.colours.tolist(), strict=True)):
        left, top = _GAP + index % columns * width, _GAP + index // columns * height
        if prototypes is not None and prototypes.shape[1] > 4:
            _draw_spectrum(picture, prototypes[index], prototypes)
        _place(sheet, picture, left, top)
        draw.rectangle((left - 1, top + side + 2, left + side, top + side + 1 + _KEY), tuple(colour))
        for row, line in enumerate(lines):
            draw.text((left, top + side + _KEY + 4 + row * _LINE), line, INK, font(text=line))
    return np.asarray(sheet)


def _draw_spectrum(picture: Image.Image, spectrum: np.ndarray, spectra: np.ndarray) -> None:
    """Draw one label's spectrum, on a scale that is common to all `spectra`."""
    heights = (spectra.max() - spectrum) / (np.ptp(spectra) or 1)
    points = 3 + (picture.width - 7) * np.column_stack([np.linspace(0, 1, len(spectrum)), heights])
    for colour, width in (("black", 3), ("white", 1)):
        ImageDraw.Draw(picture).line(points.ravel().tolist(), colour, width)


def patch_map(patches: np.ndarray, points: np.ndarray) -> np.ndarray:
    """RGB patches with their ids, each in the free cell of a grid that is nearest to its point in the plane."""
    pictures = [_enlarged(patch, _MAP_SIDE) for patch in patches]
    pitch = pictures[0].width + _CAPTION
    count = math.ceil(_MAP_PATCHES * math.sqrt(len(patches)))
    wanted = (points - points.min(axis=0)) / (np.ptp(points, axis=0).max() or 1) * (count - 1)
    free, cells = np.argwhere(np.ones((count, count))), []
    for point in wanted:
        nearest = np.square(free - point).sum(axis=1).argmin()
        cells.append(free[nearest])
        free = np.delete(free, nearest, axis=0)
    columns, rows = (np.max(cells, axis=0) + 1).tolist()
    sheet = Image.new("RGB", (columns * pitch + _GAP, rows * pitch + _GAP), "white")
    for label, (picture, (x, y)) in enumerate(zip(pictures, np.array(cells).tolist(), strict=True), 1):
        left, top = _GAP + x * pitch, _GAP + (rows - 1 - y) * pitch
        _place(sheet, picture, left, top)
        ImageDraw.Draw(sheet).text((left, top + picture.height + 1), str(label), INK, font())
    return np.asarray(sheet)
