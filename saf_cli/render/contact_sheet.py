"""The contact sheet of a sweep: a panel for each run, above palettes that are aligned to each other."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from PIL import Image, ImageDraw, ImageFont

from saf_cli.features.distances import squared_distances

_SMALLEST, _LARGEST = 256, 512  # a panel's longer side
_LEAST_WIDTH = 256  # of a cell, which must hold its caption
_GAP, _CAPTION, _FONT = 14, 22, 14
_SWATCHES_PER_ROW = 16
_SWATCH_HEIGHT = 16
_INK, _CROSS, _EXCLUDED = (30, 30, 30), (150, 150, 150), 255


@dataclass(frozen=True)
class Panel:
    """The result of one run. `colours` has a row of RGB for each label that was found, of the `c` asked for."""

    caption: str
    picture: Image.Image
    colours: np.ndarray
    c: int


def thumbnail(rgb: np.ndarray, valid: np.ndarray) -> Image.Image:
    """The plane at a panel's size, white where it is excluded."""
    picture = Image.fromarray(np.where(valid[..., None], rgb, np.uint8(_EXCLUDED)))
    if (times := math.ceil(_SMALLEST / max(picture.size))) > 1:
        return picture.resize((picture.width * times, picture.height * times), Image.Resampling.NEAREST)
    picture.thumbnail((_LARGEST, _LARGEST), Image.Resampling.BOX)
    return picture


def align_palettes(palettes: Sequence[np.ndarray]) -> list[np.ndarray]:
    """Give each colour of each palette a slot, so that it lines up with a similar one in the largest palette."""
    from scipy.optimize import linear_sum_assignment

    reference = max(palettes, key=len)
    return [linear_sum_assignment(squared_distances(colours, reference))[1] for colours in palettes]


def contact_sheet(title: str, original: Image.Image, panels: Sequence[Panel], columns: int) -> np.ndarray:
    """The input, and beside it the panels row by row. Each has c slots; those without a prototype are crossed."""
    c = max(panel.c for panel in panels)
    per_row = min(c, max(_SWATCHES_PER_ROW, math.ceil(math.sqrt(4 * c))))
    width = max(original.width, _LEAST_WIDTH)
    height = _CAPTION + original.height + 4 + math.ceil(c / per_row) * _SWATCH_HEIGHT + _GAP
    sheet = Image.new("RGB", ((columns + 1) * (width + _GAP) + _GAP, len(panels) // columns * height + _GAP), "white")
    draw, font = ImageDraw.Draw(sheet), ImageFont.load_default(_FONT)

    def place(caption: str, picture: Image.Image, left: int, top: int) -> int:
        draw.text((left, top), caption, _INK, font)
        sheet.paste(picture, (left, top + _CAPTION))
        return top + _CAPTION + picture.height + 4

    draw.multiline_text((_GAP, place("Input", original, _GAP, _GAP)), title, _INK, font)
    counts = {one.c for one in panels}
    slots = {c: iter(align_palettes([one.colours for one in panels if one.c == c])) for c in counts}
    for index, panel in enumerate(panels):
        left, top = _GAP + (1 + index % columns) * (width + _GAP), _GAP + index // columns * height
        below = place(panel.caption, panel.picture, left, top)
        colours = dict(zip(next(slots[panel.c]).tolist(), map(tuple, panel.colours.tolist()), strict=True))
        for slot in range(panel.c):
            row, column = divmod(slot, per_row)
            x0, x1 = (left + edge * (width - 1) // per_row for edge in (column, column + 1))
            y0, y1 = (below + edge * _SWATCH_HEIGHT for edge in (row, row + 1))
            draw.rectangle((x0, y0, x1, y1), colours.get(slot), _CROSS)
            if slot not in colours:
                draw.line((x0, y0, x1, y1), _CROSS)
                draw.line((x0, y1, x1, y0), _CROSS)
    return np.asarray(sheet)
