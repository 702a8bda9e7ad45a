"""The contact sheet of a batch: a legend, and each input's overlay with its fit and its labels' shares."""

import math
import textwrap
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from PIL import Image, ImageDraw

from saf_cli.render.key import Key
from saf_cli.render.text import INK, font, shortened, width_of

SIDE = 220
_GAP, _LINE, _BAR, _MOST_COLUMNS = 12, 16, 10, 8
_MOST_ENTRIES = 32  # of the legend
_LETTERS = 34  # of an alarm, on each line
_ALARM = (215, 25, 28)


@dataclass(frozen=True)
class Card:
    """One input on the sheet. `alarm` says what is wrong with it, if anything. A failed one has no picture or key."""

    name: str
    caption: str
    picture: Image.Image | None = None
    key: Key | None = None
    alarm: str = ""


def _legend(cards: Sequence[Card], width: int) -> list[tuple[int, int, str, tuple[int, ...]]]:
    """The place, the title and the colour of each label, in lines of this width."""
    keys = sorted((card.key for card in cards if card.key), key=lambda key: -len(key.titles))
    entries, left, top = [], 0, 0
    for title, colour in zip(keys[0].titles[:_MOST_ENTRIES], keys[0].colours.tolist(), strict=False) if keys else ():
        text = shortened(title, SIDE - 2 * _GAP)
        length = _BAR + _GAP + 4 + int(width_of(text))
        if left + length > width:
            left, top = 0, top + _LINE
        entries.append((left, top, text, tuple(colour)))
        left += length
    return entries


def batch_sheet(title: str, cards: Sequence[Card]) -> np.ndarray:
    columns = min(len(cards), _MOST_COLUMNS, math.ceil(1.3 * math.sqrt(len(cards))))
    side = max((card.picture.height for card in cards if card.picture), default=_LINE)
    texts = [[card.name, *filter(None, [card.caption]), *textwrap.wrap(card.alarm, _LETTERS)] for card in cards]
    width, height = SIDE + _GAP, side + _BAR + max(map(len, texts)) * _LINE + _GAP + 6
    entries = _legend(cards, columns * width - _GAP)
    head = _LINE + max((top + _LINE for _, top, _, _ in entries), default=0)
    size = columns * width + _GAP, math.ceil(len(cards) / columns) * height + 2 * _GAP + head
    draw = ImageDraw.Draw(sheet := Image.new("RGB", size, "white"))
    draw.text((_GAP, _GAP - 4), title, INK, font(14))
    for left, top, text, colour in entries:
        left, top = left + _GAP, top + _GAP + _LINE
        draw.rectangle((left, top + 2, left + _BAR, top + 2 + _BAR), colour, INK)
        draw.text((left + _BAR + 4, top), text, INK, font(text=text))
    for index, card in enumerate(cards):
        left, top = _GAP + index % columns * width, 2 * _GAP + head + index // columns * height
        if card.picture:
            sheet.paste(card.picture, (left + (SIDE - card.picture.width) // 2, top), card.picture)
        if card.key:
            edges = left + np.rint(SIDE * np.cumsum([0, *card.key.shares])).astype(int)
            for start, stop, colour in zip(edges, edges[1:], card.key.colours.tolist(), strict=False):
                if stop > start:
                    draw.rectangle((start, top + side + 3, stop - 1, top + side + 2 + _BAR), tuple(colour))
        for row, text in enumerate(texts[index]):
            place = left, top + side + _BAR + 4 + row * _LINE
            draw.text(place, shortened(text, SIDE), _ALARM if card.alarm else INK, font(text=text))
        if card.alarm:
            draw.rectangle((left - 4, top - 4, left + SIDE + 3, top + height - _GAP + 2), outline=_ALARM, width=3)
    return np.asarray(sheet)
