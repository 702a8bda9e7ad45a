"""The colours that strokes were painted in, and their ground, despite soft edges, thin paint and JPEG's losses.

A painted pixel is a blend of a paint with its ground. JPEG blurs chroma more than luma, so each may blend in its own
proportion. Paints are searched among short pieces of the strokes, whose colours are steadier than single pixels.
"""

import colorsys
from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields, replace

import numpy as np

from saf_cli.errors import SafError
from saf_cli.features.sampling import spread_indices

MOST_PAINTS = 64
_TO_YCC = np.array([[0.299, -0.169, 0.5], [0.587, -0.331, -0.419], [0.114, 0.5, -0.081]], np.float32)
_SAME = 24.0  # a distance in RGB
_CHROMA_SLACK, _HUE_SLACK, _LUMA_SLACK = 5.0, 0.14, 25.0  # the second is about an angle
_SIMILAR, _LOOSE = 1.8, 2.5  # times the slack, within which a few pieces, or a single pixel, count as of a paint
_LEAST_COVER = 0.45
_LEAST_SHARE = 0.2  # of the pixels of a similar paint, or of a piece
_LEAST_FILL = 0.7  # of a piece; the rest may be the smoothed edge of a hard brush
_LEAST_CONTRAST = 40.0  # in RGB, of a piece whose paint is not solid
_LEAST_LOSSY_PIXELS = 6  # of a piece; compression changes specks at sharp edges as much as paint does
_PIECE = 16  # pixels
_MOST_PIECES = 800
Ground = Callable[[np.ndarray], np.ndarray]
"""From rows of the image's values to rows of 8-bit RGB, as floats."""

_KNOTS = 48
_CLOSE = 6.0  # a distance in RGB


@dataclass(frozen=True)
class PaintedPixels:
    """Painted pixels, a row each: the colour, what lies beneath it, the piece of a stroke that the pixel is in, and
    whether compression has changed it. On a transparent layer, `grounds` are NaN."""

    colours: np.ndarray
    grounds: np.ndarray
    pieces: np.ndarray
    lossy: np.ndarray

    @classmethod
    def joined(cls, parts: Sequence["PaintedPixels"]) -> "PaintedPixels":
        starts = np.cumsum([0, *(part.pieces.max(initial=-1) + 1 for part in parts)])
        parts = [replace(part, pieces=part.pieces + start) for part, start in zip(parts, starts, strict=False)]
        return cls(*(np.concatenate([getattr(part, field.name) for part in parts]) for field in fields(cls)))

    def take(self, rows: np.ndarray) -> "PaintedPixels":
        return PaintedPixels(*(getattr(self, field.name)[rows] for field in fields(self)))

    def misfit(self, paint: np.ndarray, least_cover: float = _LEAST_COVER) -> np.ndarray:
        """How far each pixel is from a blend with at least this much of the paint; up to 1 is within the slack."""
        line, change = (paint - self.grounds) @ _TO_YCC, (self.colours - self.grounds) @ _TO_YCC

        def off_line(axes: slice) -> np.ndarray:
            cover = (line * change)[:, axes].sum(axis=1) / (np.square(line[:, axes]).sum(axis=1) + 1e-6)
            return np.linalg.norm((change - cover.clip(least_cover, 1.1)[:, None] * line)[:, axes], axis=1)

        chroma = off_line(slice(1, 3)) / (_CHROMA_SLACK + _HUE_SLACK * np.linalg.norm(line[:, 1:], axis=1))
        luma = off_line(slice(1)) / (_LUMA_SLACK * (1 + self.lossy))
        faint = (line * change).sum(axis=1) < least_cover * np.square(line).sum(axis=1)
        blended = np.where(faint, np.inf, np.hypot(chroma, luma))
        return np.fmin(blended, np.linalg.norm(self.colours - paint, axis=1) / _SAME)


def cut_into_pieces(painted: np.ndarray, lossy: bool) -> np.ndarray:
    """For each painted pixel its piece, from 0; or −1 for a speck."""
    from scipy import ndimage

    within_plane = np.pad(np.ones((*[1] * (painted.ndim - 2), 3, 3)), [(1, 1)] * (painted.ndim - 2) + [(0, 0)] * 2)
    strokes = ndimage.label(painted, within_plane)[0][painted]
    keys = np.column_stack([strokes, np.argwhere(painted)[:, -2:] // _PIECE])
    pieces = np.unique(keys @ np.array([2**40, 2**20, 1]), return_inverse=True)[1]
    return np.where(np.bincount(strokes)[strokes] < _LEAST_LOSSY_PIXELS * lossy, -1, pieces)


def find_paints(pixels: PaintedPixels) -> np.ndarray:
    """The paints as rows of 8-bit RGB, in the order of the rainbow and then the greys. More than MOST_PAINTS of them
    mean that the search was given up."""
    pieces, sizes = _summarise(pixels)
    strong = ~(np.linalg.norm(pieces.colours - pieces.grounds, axis=1) < _LEAST_CONTRAST) & ~_is_bleached(pieces)
    pieces, sizes, solid = pieces.take(strong), sizes[strong], _solid_paints(pixels)
    candidates = np.vstack([*solid, pieces.colours])
    explains = np.array([pieces.misfit(paint) <= 1 for paint in candidates]).reshape(len(candidates), len(sizes))
    paints, supports = solid, [sizes @ row for row in explains[: len(solid)]]
    left = ~explains[: len(solid)].any(axis=0)
    while left.any() and len(paints) <= MOST_PAINTS:
        own = explains[(explains @ (sizes * left)).argmax()] & left
        group, support, left = pieces.take(own), sizes @ own, left & ~own
        similar = (np.median(group.misfit(paint, _LEAST_COVER / 2)) <= _SIMILAR for paint in paints)
        least = _LEAST_SHARE * max((size for size, alike in zip(supports, similar, strict=True) if alike), default=0)
        if support >= least * np.isfinite(group.grounds).all():
            paints, supports = [*paints, _purest(group, sizes[own])], [*supports, support]
    return np.array(sorted(np.rint(paints).astype(int).tolist(), key=_rainbow)).reshape(-1, 3)


def _summarise(pixels: PaintedPixels) -> tuple[PaintedPixels, np.ndarray]:
    """A row for each piece, from the third of its pixels that changed most; and the pieces' sizes."""
    order = np.lexsort((np.nan_to_num(np.linalg.norm(pixels.colours - pixels.grounds, axis=1)), pixels.pieces))
    members = np.split(order, np.flatnonzero(np.diff(pixels.pieces[order])) + 1)
    members = [rows for rows in members if len(rows) >= _LEAST_LOSSY_PIXELS or not pixels.lossy[rows].all()]
    members = [members[index] for index in spread_indices(len(members), _MOST_PIECES)]
    tops = [rows[2 * len(rows) // 3 :] for rows in members]
    pieces = pixels.take(np.array([rows[len(rows) // 2] for rows in tops], int))
    for index in np.flatnonzero(pieces.lossy):
        top = pixels.take(tops[index])
        pieces.colours[index], pieces.grounds[index] = np.median(top.colours, axis=0), np.median(top.grounds, axis=0)
    return pieces, np.array(list(map(len, members)))


def _is_bleached(pieces: PaintedPixels) -> np.ndarray:
    """Compression takes chroma from small details, and leaves their luma."""
    now, before = pieces.colours @ _TO_YCC, pieces.grounds @ _TO_YCC
    paler = np.linalg.norm(now[:, 1:], axis=1) < np.linalg.norm(before[:, 1:], axis=1)
    return pieces.lossy & paler & (np.abs(now[:, 0] - before[:, 0]) < _LUMA_SLACK / 2)


def _purest(pieces: PaintedPixels, sizes: np.ndarray) -> np.ndarray:
    """The colour of the pieces that have the most chroma."""
    order = np.argsort(np.linalg.norm(pieces.colours @ _TO_YCC[:, 1:], axis=1))
    return np.median(pieces.colours[order[np.cumsum(sizes[order]) > sizes.sum() / 2]], axis=0)


def _solid_paints(pixels: PaintedPixels) -> list[np.ndarray]:
    """Colours that stay the same over a ground that varies, or that fill their strokes on a plain one. These are no
    blends, however like another paint."""
    pixels = pixels.take(np.flatnonzero(~pixels.lossy & np.isfinite(pixels.grounds[:, 0]))[:200_000])
    codes = pixels.colours @ np.array([1, 256.0, 256**2])
    values, counts = np.unique(codes, return_counts=True)
    paints, is_plain = [], (pixels.grounds == pixels.grounds[:1]).all()
    for index in np.argsort(-counts, kind="stable")[: 2 * MOST_PAINTS]:
        own = codes == values[index]
        colour, varied = pixels.colours[own.argmax()], len(np.unique(pixels.grounds[own].sum(axis=1) // 3)) >= 6
        fills = is_plain and counts[index] > _LEAST_FILL * np.isin(pixels.pieces, pixels.pieces[own]).sum()
        near = np.count_nonzero(np.linalg.norm(pixels.colours - colour, axis=1) <= _SAME)
        if (varied or fills) and 2 * counts[index] > near:
            paints.append(colour)
    return paints


def _rainbow(colour: Sequence[int]) -> tuple[bool, float]:
    hue, saturation, value = colorsys.rgb_to_hsv(*(part / 255 for part in colour))
    grey = saturation * value < 0.15
    return grey, value if grey else (hue + 1 / 18) % 1  # reds lie on both sides of hue 0


def assign_paints(pixels: PaintedPixels, paints: np.ndarray) -> np.ndarray:
    """Each pixel's paint; −1 where it is faint, or doubtful and unlike most of its piece."""
    best, misfits = np.full(len(pixels.pieces), -1), np.full(len(pixels.pieces), _LOOSE)
    for index, paint in enumerate(paints):
        misfit = np.where((pixels.colours == paint).all(axis=1), -1, pixels.misfit(paint))
        best, misfits = np.where(misfit < misfits, index, best), np.minimum(misfit, misfits)
    _, pairs, votes = np.unique(pixels.pieces * (len(paints) + 1) + best + 1, return_inverse=True, return_counts=True)
    common = votes[pairs] >= _LEAST_SHARE * np.bincount(pixels.pieces, best >= 0)[pixels.pieces]
    return np.where(common | (misfits < 0), best, -1)


def find_ground(painted: np.ndarray, image: np.ndarray) -> tuple[Ground, float]:
    """The ground, and how far most unpainted pixels lie from it; from a sample with a row for each pixel.

    It is the image itself; or one plain colour; or the image as a viewer showed it, each channel through a curve.
    """

    def misfit(ground: Ground, quantile: float) -> float:
        return float(np.quantile(np.linalg.norm(painted - ground(image), axis=1), quantile))

    colour = np.median(painted, axis=0).astype(np.float32)
    grounds: list[Ground] = [lambda rows: np.broadcast_to(colour, (len(rows), 3))]
    off_plain = misfit(grounds[0], 0.5)
    if image.dtype == np.uint8 and image.shape[1] in (1, 3):
        grounds.insert(0, lambda rows: np.broadcast_to(rows, (len(rows), 3)).astype(np.float32))
    if min(misfit(ground, 0.6) for ground in grounds) > _CLOSE:
        curves = [_curve(channel, image) for channel in painted.T]
        grounds.append(lambda rows: np.column_stack([np.interp(rows[:, k], x, y) for k, x, y in curves]).clip(0, 255))
    best = min(grounds, key=lambda ground: misfit(ground, 0.6))
    if misfit(best, 0.5) > max(_CLOSE, off_plain / 2):
        raise SafError(
            "it is neither a label image, nor strokes on a transparent or plain ground, nor a painted copy of the "
            "image; draw on a new layer, and save that as PNG"
        )
    return best, misfit(best, 0.6)


def _curve(shown: np.ndarray, image: np.ndarray) -> tuple[int, np.ndarray, np.ndarray]:
    """The image's channel that explains `shown` best, and the knots of a curve through the medians."""
    curves = []
    for channel, values in enumerate(image.T.astype(np.float64)):
        parts = np.array_split(np.argsort(values, kind="stable"), min(_KNOTS, len(values)))
        x, y = np.array([(np.median(values[part]), np.median(shown[part])) for part in parts]).T
        x, first = np.unique(x, return_index=True)
        y = y[first]
        if len(x) > 1:  # go on straight at both ends, where few pixels lie
            far = 100 * np.ptp(x)
            ends = y[[0, -1]] + far * (y[[0, -1]] - y[[1, -2]]) / np.abs(x[[0, -1]] - x[[1, -2]])
            x, y = np.r_[x[0] - far, x, x[-1] + far], np.r_[ends[0], y, ends[1]]
        curves.append((np.median(np.abs(np.interp(values, x, y) - shown)), (channel, x, y)))
    return min(curves, key=lambda curve: curve[0])[1]
