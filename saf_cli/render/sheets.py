"""Sheets that show the prototypes: swatches or patches with their shares, and a map of patches."""

import functools
import math

import numpy as np
from PIL import Image, ImageDraw, ImageFont

from saf_cli.render.colours import label_colours

_SIDE = 70  # of a swatch or patch, about
_GAP = 10
_KEY = 6  # the height of the strip in the label's colour
_CAPTION = 18
_LEAST_COLUMNS = 8
_MAP_SIDE = 42
_MAP_PATCHES = 3.2  # the map's width in patches, over the root of their number
_INK, _FRAME = (30, 30, 30), (190, 190, 190)


@functools.cache
def _font() -> ImageFont.FreeTypeFont | ImageFont.ImageFont:
    return ImageFont.load_default(12)


def _enlarged(patch: np.ndarray, side: int) -> Image.Image:
    times = max(round(side / len(patch)), 1)
    return Image.fromarray(patch.repeat(times, axis=0).repeat(times, axis=1))


def _place(sheet: Image.Image, picture: Image.Image, left: int, top: int) -> None:
    ImageDraw.Draw(sheet).rectangle((left - 1, top - 1, left + picture.width, top + picture.height), _FRAME)
    sheet.paste(picture, (left, top))


def _percent(share: float) -> str:
    return "<0.1%" if 0 < share < 0.001 else f"{share:.1%}"


def patch_sheet(patches: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """ĉ × p × p RGB patches, each above its label's colour, its id and its share."""
    pictures = [_enlarged(patch, _SIDE) for patch in patches]
    side = pictures[0].width
    columns = min(len(pictures), max(_LEAST_COLUMNS, math.ceil(math.sqrt(len(pictures)))))
    width, height = max(side, _SIDE) + _GAP, side + _KEY + _CAPTION + _GAP
    sheet = Image.new("RGB", (columns * width + _GAP, math.ceil(len(pictures) / columns) * height + _GAP), "white")
    draw, keys = ImageDraw.Draw(sheet), label_colours(len(pictures))[1:].tolist()
    for index, (picture, share, key) in enumerate(zip(pictures, shares, keys, strict=True)):
        left, top = _GAP + index % columns * width, _GAP + index // columns * height
        _place(sheet, picture, left, top)
        draw.rectangle((left - 1, top + side + 2, left + side, top + side + 1 + _KEY), tuple(key))
        draw.text((left, top + side + _KEY + 4), f"{index + 1}:  {_percent(share)}", _INK, _font())
    return np.asarray(sheet)


def palette_sheet(colours: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """The same for ĉ RGB colours."""
    return patch_sheet(colours[:, None, None], shares)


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
        ImageDraw.Draw(sheet).text((left, top + picture.height + 1), str(label), _INK, _font())
    return np.asarray(sheet)
