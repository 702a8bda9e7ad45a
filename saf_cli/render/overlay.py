"""Results laid over their image."""

import numpy as np
from PIL import Image, ImageDraw

from saf_cli.legend import label_colour
from saf_cli.render.text import INK, Key, font, percent, shortened, width_of

_GAIN = 3
_TINT, _FEW = 0.3, 4  # the tint's opacity for up to _FEW labels; with more it is fainter
_OUTLINE, _SPARSE = 0.9, 0.08  # the outlines' opacity; it fades once they cover over _SPARSE of the pixels
_OBJECT_TINT, _OBJECT_COLOURS = 0.45, 255
_HATCH = np.array([255, 0, 160], np.uint8)
_MOST_ENTRIES, _LEAST_WIDTH = 24, 160


def _outlines(ids: np.ndarray) -> np.ndarray:
    edge = np.zeros(ids.shape, bool)
    edge[:-1] = (ids[:-1] != ids[1:]) & (ids[1:] > 0)
    edge[:, :-1] |= (ids[:, :-1] != ids[:, 1:]) & (ids[:, 1:] > 0)
    return edge


def _blend(image: np.ndarray, paint: np.ndarray, opacity: np.ndarray, valid: np.ndarray) -> Image.Image:
    """`paint` over `image`, with an `opacity` from 0 to 255. Excluded pixels are transparent."""
    under = Image.fromarray(image).convert("RGB")
    drawn = Image.composite(Image.fromarray(paint), under, Image.fromarray(opacity))
    if not valid.all():
        drawn = Image.fromarray(np.dstack([np.asarray(drawn), np.full(valid.shape, 255, np.uint8)]) * valid[..., None])
    return drawn


def tinted(image: np.ndarray, labels: np.ndarray, key: Key) -> Image.Image:
    """The image, with each label tinted and outlined in its colour. `labels` count from 1."""
    edge = _outlines(labels)
    tint = _TINT * min(_FEW / len(key.titles), 1) ** 0.75
    outline = max(_OUTLINE * min(_SPARSE / max(edge.mean(), 1e-9), 1) ** 0.8, tint)
    opacity = np.rint(255 * np.array([tint, outline])).astype(np.uint8)[edge.view(np.uint8)]
    return _blend(image, np.pad(key.colours, ((1, 0), (0, 0))).take(labels, axis=0), opacity, labels > 0)


def _hatched(image: np.ndarray) -> Image.Image:
    """RGB under diagonal stripes, which show on any colour."""
    pitch = max(max(image.shape) // 100, 6)
    stripes = np.add.outer(*map(np.arange, image.shape[:2])) % pitch < pitch / 3
    return Image.fromarray(np.where(stripes[..., None], _HATCH, image))


def overlay(
    image: np.ndarray,
    labels: np.ndarray,
    key: Key,
    objects: np.ndarray | None = None,
    left_out: np.ndarray | None = None,
) -> np.ndarray:
    """The tinted image above a legend. The ids of any `objects` are outlined in white, and what is `left_out` as drawn
    over the image is hatched."""
    drawn = tinted(image, labels, key)
    if hatched := left_out is not None and bool(left_out.any()):
        drawn.paste(_hatched(np.asarray(Image.fromarray(image).convert("RGB"))), mask=Image.fromarray(left_out))
    if objects is not None:
        edge = _outlines(objects.astype(np.int64) + 1) & (labels > 0)
        drawn.paste("white", mask=Image.fromarray(edge * np.uint8(255 * _OUTLINE)))
    legend = _legend(key, max(drawn.width, _LEAST_WIDTH), hatched)
    sheet = Image.new(drawn.mode, (legend.width, drawn.height + legend.height), "white")
    sheet.paste(drawn)
    sheet.paste(legend, (0, drawn.height))
    return np.asarray(sheet)


def _legend(key: Key, width: int, hatched: bool) -> Image.Image:
    """The legend below an overlay. If there are many labels, it lists only the largest."""
    size = max(12, width // 70)
    shown = np.sort(np.argsort(-key.shares, kind="stable")[:_MOST_ENTRIES]).tolist()
    room = min(width - 7 * size, 20 * size)
    texts = [f"{shortened(key.titles[row], room, size)}: {percent(key.shares[row])}" for row in shown]
    if len(shown) < len(key.titles):
        texts.append(f"and {len(key.titles) - len(shown)} more")
    if hatched:
        texts.append("left out")
    pitch, line = int(max(width_of(text, size) for text in texts)) + 2 * size, size * 3 // 2
    columns = max((width - size // 2) // pitch, 1)
    legend = Image.new("RGB", (width, -(-len(texts) // columns) * line + size // 2), "white")
    draw = ImageDraw.Draw(legend)
    for index, text in enumerate(texts):
        left, top = size // 2 + index % columns * pitch, size // 2 + index // columns * line
        if index < len(shown):
            draw.rectangle((left, top, left + size, top + size), tuple(key.colours[shown[index]].tolist()), INK)
        elif hatched and index == len(texts) - 1:
            legend.paste(_hatched(np.full((size, size, 3), 255, np.uint8)), (left, top))
            draw.rectangle((left, top, left + size, top + size), None, INK)
        draw.text((left + size * 4 // 3, top - 1), text, INK, font(size, text))
    return legend


def parts_overlay(image: np.ndarray, ids: np.ndarray, valid: np.ndarray) -> np.ndarray:
    """Objects or regions, each in a colour of its own and outlined. The background is not tinted."""
    colours = np.array(list(map(label_colour, range(1, _OBJECT_COLOURS + 1))), np.uint8)
    rim = np.concatenate([ids[0], ids[-1], ids[:, 0], ids[:, -1]])
    ground = np.median(rim) if np.mean(rim == np.median(rim)) > 0.5 else 0
    filled, edge = (ids > 0) & (ids != ground), _outlines(ids.astype(np.int64) + valid)
    paint = np.where(edge[..., None], np.uint8(255), colours.take(ids % _OBJECT_COLOURS, axis=0))
    opacity = np.where(edge, 255 * _OUTLINE, 255 * _OBJECT_TINT * filled).astype(np.uint8)
    return np.asarray(_blend(image, paint, opacity, valid))


def difference(image: np.ndarray, reconstruction: np.ndarray, valid: np.ndarray) -> np.ndarray:
    """The absolute difference of two RGB images, amplified: black where they agree, and at excluded pixels."""
    apart = np.maximum(image, reconstruction) - np.minimum(image, reconstruction)
    return np.minimum(apart, 255 // _GAIN) * _GAIN * valid[..., None]
