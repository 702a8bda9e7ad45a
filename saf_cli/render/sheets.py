"""Sheets that show the prototypes: colours, pieces of the image or patches with their shares, and a map of patches."""

import math
from collections.abc import Sequence

import numpy as np
from PIL import Image, ImageDraw, ImageOps

from saf_cli.render.text import FRAME, INK, Key, font, grid, lettering, percent, width_of

_GAP = 10
_KEY = 6  # the height of the strip in the label's colour
_CAPTION, _WIDEST = 18, 150
_LEAST_COLUMNS = 8
_MAP_SIDE = 42
_MAP_PATCHES = 3.2  # a map of n patches is this many times √n patches wide

_SIDE = 70  # pixels


def _enlarged(patch: np.ndarray, side: int) -> Image.Image:
    times = max(round(side / len(patch)), 1)
    return Image.fromarray(patch.repeat(times, axis=0).repeat(times, axis=1))


def palette_sheet(swatches: Sequence[np.ndarray], key: Key, prototypes: np.ndarray | None = None) -> np.ndarray:
    """Each label's RGB swatch or patch above its colour, its id and name, its share and its prototype's values."""
    pictures = [_enlarged(swatch, _SIDE).convert("RGB") for swatch in swatches]
    values = [[] if prototypes is None else _value_lines(prototypes[row]) for row in range(len(pictures))]
    entries = zip(key.titles, map(percent, key.shares), values, strict=True)
    captions = [(title, share, *lines) for title, share, lines in entries]
    width = max(pictures[0].width, min(math.ceil(max(width_of(line) for own in captions for line in own)), _WIDEST))
    cells = []
    for row, (picture, lines, colour) in enumerate(zip(pictures, captions, key.colours.tolist(), strict=True)):
        if prototypes is not None and prototypes.shape[1] > 4:
            _draw_spectrum(picture, prototypes[row], prototypes)
        swatch = grid([ImageOps.expand(picture, 1, FRAME), Image.new("RGB", (picture.width + 2, _KEY), tuple(colour))])
        cells.append(grid([swatch, *(lettering(line, width) for line in lines)]))
    return np.asarray(grid(cells, max(_LEAST_COLUMNS, math.ceil(math.sqrt(len(cells)))), _GAP, _GAP))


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
        sheet.paste(ImageOps.expand(picture, 1, FRAME), (left - 1, top - 1))
        ImageDraw.Draw(sheet).text((left, top + picture.height + 1), str(label), INK, font())
    return np.asarray(sheet)


def typical_pieces(image: np.ndarray, labels: np.ndarray, colours: np.ndarray, side: int = _SIDE) -> list[np.ndarray]:
    """For each label, a square of the image that shows it well.

    That is the square with the most pixels of the label; among equals, the one nearest to the label's colour. A label
    that is not in this plane gets a square of that colour.
    """
    side = min(side, *labels.shape)
    step = max(side // 8, 1)
    span, pieces = side // step, []

    def window_sums(plane: np.ndarray) -> np.ndarray:
        sums = np.pad(plane[::step, ::step], ((1, 0), (1, 0))).cumsum(axis=0).cumsum(axis=1).astype(float)
        return sums[span:, span:] - sums[:-span, span:] - sums[span:, :-span] + sums[:-span, :-span]

    means = np.dstack([window_sums(plane) for plane in np.moveaxis(image, -1, 0)]) / span**2
    for label, colour in enumerate(colours, 1):
        inside = window_sums(labels == label)
        best = np.argwhere(inside == inside.max())
        corner = best[np.abs(means[*best.T] - colour).sum(axis=1).argmin()]
        top, left = np.minimum(corner * step, np.subtract(labels.shape, side)).tolist()
        piece = image[top : top + side, left : left + side]
        pieces.append(piece if inside.any() else np.broadcast_to(colour, piece.shape))
    return pieces


def _value_lines(prototype: np.ndarray) -> list[str]:
    """A prototype's values as a few short lines of text. With many bands, only their range is given."""

    def number(value: float) -> str:
        return f"{value:.0f}" if 30 <= np.abs(prototype).max() < 1e6 else f"{value:.3g}"

    if len(prototype) > 8:
        return [f"{len(prototype)} bands", f"{number(prototype.min())} to {number(prototype.max())}"]
    numbers = list(map(number, prototype.tolist()))
    per_line = 3 if max(map(len, numbers)) <= 4 else 2
    return [", ".join(numbers[start : start + per_line]) for start in range(0, len(numbers), per_line)]
