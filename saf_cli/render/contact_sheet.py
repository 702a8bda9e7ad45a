"""Contact sheets: a panel for each result of `saf sweep` or `saf suggest`, or a card for each input of a batch."""

import math
import textwrap
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from PIL import Image, ImageDraw

from saf_cli.features.distances import squared_distances
from saf_cli.picture import Box
from saf_cli.render.overlay import overlay, tinted
from saf_cli.render.text import INK, Key, font, shortened, width_of

_SMALLEST, _LARGEST = 256, 512  # a thumbnail's longer side
_LEAST_WIDTH = 256  # of a panel, which must hold its caption
_GAP, _LINE, _FONT, _LETTER = 14, 18, 14, 8
_SWATCHES_PER_ROW, _SWATCH_HEIGHT = 16, 16
_CROSS, _EXCLUDED = (150, 150, 150), 255
_RESULT_SIDE, _CLOSE_SIDE, _CLOSE_SHARE = 340, 192, 0.2  # of a result; of its close-up, on the sheet and in the image

SIDE = 220
_MARGIN, _ROW, _BAR, _MOST_COLUMNS = 12, 16, 10, 8
_MOST_ENTRIES = 32  # of the legend
_LETTERS = 34  # of an alarm, on each line
_ALARM = (215, 25, 28)


@dataclass(frozen=True)
class Panel:
    """A caption above some pictures and texts, one below the other."""

    caption: str
    parts: list[Image.Image | str]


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


def palette_strips(palettes: Sequence[np.ndarray], counts: Sequence[int], width: int) -> list[Image.Image]:
    """For each palette of RGB rows, as many slots as labels were asked for. Those without a colour are crossed."""
    per_row = min(max(counts), max(_SWATCHES_PER_ROW, math.ceil(math.sqrt(4 * max(counts)))))
    width, pairs, strips = max(width, _LEAST_WIDTH), list(zip(palettes, counts, strict=True)), []
    slots = {c: iter(align_palettes([palette for palette, own in pairs if own == c])) for c in set(counts)}
    for palette, c in pairs:
        strips.append(Image.new("RGB", (width, math.ceil(c / per_row) * _SWATCH_HEIGHT + 1), "white"))
        draw = ImageDraw.Draw(strips[-1])
        colours = dict(zip(next(slots[c]).tolist(), map(tuple, palette.tolist()), strict=True))
        for slot in range(c):
            row, column = divmod(slot, per_row)
            x0, x1 = (edge * (width - 1) // per_row for edge in (column, column + 1))
            y0, y1 = (edge * _SWATCH_HEIGHT for edge in (row, row + 1))
            draw.rectangle((x0, y0, x1, y1), colours.get(slot), _CROSS)
            if slot not in colours:
                draw.line((x0, y0, x1, y1), _CROSS)
                draw.line((x0, y1, x1, y0), _CROSS)
    return strips


def most_disputed(planes: Sequence[np.ndarray]) -> Box:
    """The square in which these labellings of a plane differ most in where they have boundaries."""
    from scipy.ndimage import uniform_filter

    shape = planes[0].shape
    side = min(max(round(_CLOSE_SHARE * max(shape)), 24), _CLOSE_SIDE, *shape)
    edges = [(one != np.roll(one, 1, 0)) | (one != np.roll(one, 1, 1)) for one in planes]
    share = np.mean(edges, axis=0, dtype=np.float32)
    # A boundary that half of them draw counts far more than the specks of one.
    dispute = uniform_filter(np.square(share * (1 - share)) + 1e-3 * (planes[0] > 0), side, mode="constant")
    centre = np.unravel_index(dispute.argmax(), shape)
    starts = np.clip(np.subtract(centre, side // 2), 0, np.subtract(shape, side)).tolist()
    return tuple(slice(start, start + side) for start in starts)


def with_close_up(image: np.ndarray, box: Box, labels: np.ndarray, key: Key | None) -> Image.Image:
    """The overlay with its legend, and beside it the `box` enlarged. Without a key, the plain image."""

    def scaled(array: np.ndarray, side: int) -> np.ndarray:
        size = [max(round(length * side / max(array.shape[:2])), 1) for length in array.shape[1::-1]]
        averaged = array.ndim == 3 and side < max(array.shape[:2])
        return np.asarray(Image.fromarray(array).resize(size, Image.Resampling["BOX" if averaged else "NEAREST"]))

    whole, close = scaled(image, _RESULT_SIDE), scaled(image[box], _CLOSE_SIDE)
    left, right = Image.fromarray(whole), Image.fromarray(close)
    if key:
        left = Image.fromarray(overlay(whole, scaled(labels, _RESULT_SIDE), key))
        right = tinted(close, scaled(labels[box], _CLOSE_SIDE), key)
    corners = np.multiply([box[1].start, box[0].start, box[1].stop, box[0].stop], _RESULT_SIDE / max(labels.shape))
    ImageDraw.Draw(left).rectangle(corners.tolist(), outline="yellow")
    both = Image.new("RGB", (left.width + 4 + right.width, max(left.height, right.height)), "white")
    for part, at in ((left, 0), (right, left.width + 4)):
        both.paste(part, (at, 0), part.convert("RGBA"))
    return both


def contact_sheet(original: Panel, panels: Sequence[Panel], columns: int) -> np.ndarray:
    """The original in a column of its own, and the panels row by row."""
    every = [original, *panels]
    width = max(_LEAST_WIDTH, *(part.width for one in every for part in one.parts if not isinstance(part, str)))
    cells = [[piece for part in (one.caption, *one.parts) for piece in _pieces(part, width)] for one in every]
    height = max(sum(piece.height + 2 for piece in cell) for cell in cells) + _GAP
    size = (columns + 1) * (width + _GAP) + _GAP, math.ceil(len(panels) / columns) * height + _GAP
    sheet = Image.new("RGB", size, "white")
    for index, cell in enumerate(cells, -1):
        row, column = divmod(index, columns) if index >= 0 else (0, -1)
        left, top = _GAP + (column + 1) * (width + _GAP), _GAP + row * height
        for piece in cell:
            sheet.paste(piece, (left, top))
            top += piece.height + 2
    return np.asarray(sheet)


def _pieces(part: Image.Image | str, width: int) -> list[Image.Image]:
    """A picture, or a text's lines."""
    if not isinstance(part, str):
        return [part]
    lines = []
    for text in textwrap.wrap(part, width // _LETTER, break_on_hyphens=False):
        lines.append(Image.new("RGB", (width, _LINE), "white"))
        ImageDraw.Draw(lines[-1]).text((0, 0), shortened(text, width, _FONT), INK, font(_FONT, text))
    return lines


@dataclass(frozen=True)
class Card:
    """One input on the sheet. `alarm` says what is wrong with it, if anything. A failed one has no picture or key."""

    name: str
    caption: str
    picture: Image.Image | None = None
    key: Key | None = None
    alarm: str = ""


def _batch_legend(cards: Sequence[Card], width: int) -> list[tuple[int, int, str, tuple[int, ...]]]:
    """The place, the title and the colour of each label, in lines of this width."""
    keys = sorted((card.key for card in cards if card.key), key=lambda key: -len(key.titles))
    entries, left, top = [], 0, 0
    for title, colour in zip(keys[0].titles[:_MOST_ENTRIES], keys[0].colours.tolist(), strict=False) if keys else ():
        text = shortened(title, SIDE - 2 * _MARGIN)
        length = _BAR + _MARGIN + 4 + int(width_of(text))
        if left + length > width:
            left, top = 0, top + _ROW
        entries.append((left, top, text, tuple(colour)))
        left += length
    return entries


def batch_sheet(title: str, cards: Sequence[Card]) -> np.ndarray:
    """A legend, and each input's overlay with its fit and its labels' shares."""
    columns = min(len(cards), _MOST_COLUMNS, math.ceil(1.3 * math.sqrt(len(cards))))
    side = max((card.picture.height for card in cards if card.picture), default=_ROW)
    texts = [[card.name, *filter(None, [card.caption]), *textwrap.wrap(card.alarm, _LETTERS)] for card in cards]
    width, height = SIDE + _MARGIN, side + _BAR + max(map(len, texts)) * _ROW + _MARGIN + 6
    entries = _batch_legend(cards, columns * width - _MARGIN)
    head = _ROW + max((top + _ROW for _, top, _, _ in entries), default=0)
    size = columns * width + _MARGIN, math.ceil(len(cards) / columns) * height + 2 * _MARGIN + head
    draw = ImageDraw.Draw(sheet := Image.new("RGB", size, "white"))
    draw.text((_MARGIN, _MARGIN - 4), title, INK, font(14))
    for left, top, text, colour in entries:
        left, top = left + _MARGIN, top + _MARGIN + _ROW
        draw.rectangle((left, top + 2, left + _BAR, top + 2 + _BAR), colour, INK)
        draw.text((left + _BAR + 4, top), text, INK, font(text=text))
    for index, card in enumerate(cards):
        left, top = _MARGIN + index % columns * width, 2 * _MARGIN + head + index // columns * height
        if card.picture:
            sheet.paste(card.picture, (left + (SIDE - card.picture.width) // 2, top), card.picture)
        if card.key:
            edges = left + np.rint(SIDE * np.cumsum([0, *card.key.shares])).astype(int)
            for start, stop, colour in zip(edges, edges[1:], card.key.colours.tolist(), strict=False):
                if stop > start:
                    draw.rectangle((start, top + side + 3, stop - 1, top + side + 2 + _BAR), tuple(colour))
        for row, text in enumerate(texts[index]):
            place = left, top + side + _BAR + 4 + row * _ROW
            draw.text(place, shortened(text, SIDE), _ALARM if card.alarm else INK, font(text=text))
        if card.alarm:
            draw.rectangle((left - 4, top - 4, left + SIDE + 3, top + height - _MARGIN + 2), outline=_ALARM, width=3)
    return np.asarray(sheet)
