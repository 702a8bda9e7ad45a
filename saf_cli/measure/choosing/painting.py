"""A tile's objects, brought back to the image's own pixels."""

import itertools
import math
from typing import Any

import numpy as np

from saf_cli.measure.choosing.tiles import Layout, Tile
from saf_cli.measure.choosing.view import cut, shifted, strip
from saf_cli.measure.connecting import corner

_PIXELS_AT_ONCE = 2**19


def paint(layout: Layout, tile: Tile, ids: Any, before: int) -> np.ndarray:
    """Write a tile's objects to the free pixels of `ids`, numbered after `before`. Returns their sizes in pixels."""
    view, owners, traced = layout.view, tile.owners, np.append(False, tile.traced)
    pixels = np.zeros(len(traced), int)
    padded = np.pad(owners, 1, "edge")
    for part in cut(owners.shape, strip(owners.shape, _PIXELS_AT_ONCE // layout.factors.prod())):
        box = view.enlarged(shifted(part, corner(tile.context)), layout.factors)
        block = owners[part]
        if layout.factors.max() > 1:
            around = padded[tuple(slice(side.start, side.stop + 2) for side in part)]
            labels = view.image.labels(box)
            block = _enlarged(around, layout.factors, traced, labels == view.label)
            block[view.barred[labels]] = 0
        pixels += np.bincount(block.ravel(), minlength=len(pixels))
        taken = ids[box]
        ids[box] = np.where((taken == 0) & (block > 0), block + before, taken)
    return pixels[1:]


def _enlarged(padded: np.ndarray, factors: np.ndarray, traced: np.ndarray, own: np.ndarray) -> np.ndarray:
    """Reduced objects with a rim of one pixel, at the size of `own`, which marks the label.

    Near an outline the nearest reduced pixels vote, with the weights of linear interpolation. A `traced` object
    takes the label's own outline there.
    """
    positions = [(np.arange(length) + 0.5) / factor + 0.5 for length, factor in zip(own.shape, factors, strict=True)]
    lows = [along.astype(int) for along in positions]
    offsets = list(itertools.product((0, 1), repeat=own.ndim))
    corners = np.array(
        [
            padded[tuple(slice(at, at + side - 1) for at, side in zip(offset, padded.shape, strict=True))]
            for offset in offsets
        ]
    )
    block, mixed = corners[0], (corners != corners[0]).any(axis=0)
    for axis, low in enumerate(lows):
        block, mixed = block.take(low, axis), mixed.take(low, axis)
    places = np.nonzero(mixed)
    voters = corners[:, *(low[at] for low, at in zip(lows, places, strict=True))]
    fractions = [(along % 1).astype(np.float32)[at] for along, at in zip(positions, places, strict=True)]
    weights = np.array(
        [math.prod(part if at else 1 - part for at, part in zip(offset, fractions, strict=True)) for offset in offsets]
    )
    votes = np.array([(weights * (voters == voter)).sum(axis=0) for voter in voters]) * (voters > 0)
    winners = np.take_along_axis(voters, votes.argmax(axis=0)[None], 0)[0]
    vacant = (weights * (voters == 0)).sum(axis=0)
    block[places] = winners * np.where(traced[winners] & (vacant > 0), own[places], vacant < 0.5)
    return block
