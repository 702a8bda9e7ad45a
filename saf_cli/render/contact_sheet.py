"""Contact sheets: a panel for each result of `saf sweep` or `saf suggest`, or a card for each input of a batch."""

import math
import textwrap
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from PIL import Image, ImageDraw, ImageOps

from saf_cli.features.distances import squared_distances
from saf_cli.picture import Box
from saf_cli.render.overlay import overlay, tinted
from saf_cli.render.text import INK, Key, grid, lettering, width_of

_SMALLEST, _LARGEST = 256, 512  # a thumbnail's longer side
_LEAST_WIDTH = 256  # of a panel, which must hold its caption
_GAP, _FONT, _LETTER = 14, 14, 8
_SWATCHES_PER_ROW, _SWATCH_HEIGHT = 16, 16
_CROSS, _EXCLUDED = (150, 150, 150), 255
_RESULT_SIDE, _CLOSE_SIDE, _CLOSE_SHARE = 340, 192, 0.2  # of a result; of its close-up, on the sheet and in the image

SIDE = 220
_MARGIN, _BAR, _MOST_COLUMNS = 8, 10, 8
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
    return grid([left, right], 2, 4)


def contact_sheet(original: Panel, panels: Sequence[Panel], columns: int) -> np.ndarray:
    """The original in a column of its own, and the panels row by row."""
    pictures = (part for one in (original, *panels) for part in one.parts if not isinstance(part, str))
    width = max(_LEAST_WIDTH, *(picture.width for picture in pictures))

    def lines(text: str) -> list[Image.Image]:
        return [lettering(line, width, _FONT) for line in textwrap.wrap(text, width // _LETTER, break_on_hyphens=False)]

    def drawn(panel: Panel) -> Image.Image:
        parts = (lines(part) if isinstance(part, str) else [part] for part in (panel.caption, *panel.parts))
        return grid([piece for part in parts for piece in part], gap=2)

    return np.asarray(grid([drawn(original), grid(list(map(drawn, panels)), columns, _GAP)], 2, _GAP, _GAP))


@dataclass(frozen=True)
class Card:
    """One input on the sheet. `alarm` says what is wrong with it, if anything. A failed one has no picture or key."""

    name: str
    caption: str
    picture: Image.Image | None = None
    key: Key | None = None
    alarm: str = ""


def batch_sheet(title: str, cards: Sequence[Card]) -> np.ndarray:
    """A legend, and each input's overlay with its fit and its labels' shares."""
    columns = min(len(cards), _MOST_COLUMNS, math.ceil(1.3 * math.sqrt(len(cards))))
    height = max((card.picture.height for card in cards if card.picture), default=1)
    body = grid([_drawn_card(card, height) for card in cards], columns, _MARGIN // 2)
    keys = [card.key for card in cards if card.key]
    legend = [_batch_legend(max(keys, key=lambda key: len(key.titles)), body.width)] if keys else []
    return np.asarray(grid([lettering(title, body.width, _FONT), *legend, body], 1, _MARGIN // 2, _MARGIN))


def _batch_legend(key: Key, width: int) -> Image.Image:
    entries = []
    for title, colour in zip(key.titles[:_MOST_ENTRIES], key.colours.tolist(), strict=False):
        swatch = ImageOps.expand(Image.new("RGB", (_BAR, _BAR), tuple(colour)), 1, INK)
        text = lettering(title, min(math.ceil(width_of(title)), SIDE - 3 * _MARGIN) + 1)
        entries.append(grid([swatch, text], 2, 4, 2))
    return grid(entries, max(width // (max(entry.width for entry in entries) + _MARGIN), 1), _MARGIN)


def _drawn_card(card: Card, height: int) -> Image.Image:
    top = Image.new("RGB", (SIDE, height + 3 + _BAR), "white")
    if card.picture:
        top.paste(card.picture, ((SIDE - card.picture.width) // 2, 0), card.picture)
    if card.key:
        edges = np.rint(SIDE * np.cumsum([0, *card.key.shares])).astype(int).tolist()
        for start, stop, colour in zip(edges, edges[1:], card.key.colours.tolist(), strict=False):
            top.paste(tuple(colour), (start, top.height - _BAR, stop, top.height))
    texts = filter(None, (card.name, card.caption, *textwrap.wrap(card.alarm, _LETTERS)))
    lines = [lettering(text, SIDE, colour=_ALARM if card.alarm else INK) for text in texts]
    return ImageOps.expand(grid([top, *lines], margin=1), 3, _ALARM if card.alarm else "white")
