"""A few thousand pixels that stand for an image, however it is read; and an image at another exposure."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from saf_cli.compiled.threads import parallel_map, row_blocks
from saf_cli.features.illumination import gain_at
from saf_cli.features.sampling import neighbours, spread_indices
from saf_cli.models.prototypes import as_type
from saf_cli.picture import Box, Picture, Probe

PROBED = 4000  # pixels
_MOST_TRIED = 2**18  # places, where a mask leaves few of them
_MOST_BANDS = 8  # more channels are averaged in this many groups, each with one gain
_BELOW_ZERO = 0.05  # of the range; subtracting a background may leave that much
_SOBEL = np.outer([1, 2, 1], [-1, 0, 1]) / 8
_FILTERS = np.stack([np.full((3, 3), 1 / 9), _SOBEL, _SOBEL.T, np.outer([1, -2, 1], [1, -2, 1]) / 6]).reshape(4, 9)
_BLOCK_VALUES = 2**16


def bands_of(channels: int) -> np.ndarray:
    """The band that each channel belongs to."""
    return np.arange(channels) * min(channels, _MOST_BANDS) // channels


def take_probe(
    read: Callable[[Box], Picture],
    shape: tuple[int, ...],
    blocks: Iterable[Box],
    zoom: float = 1.0,
    mapper: Callable = map,
) -> Probe | None:
    """`read` gives any box of the image, and is asked for no more than one of the `blocks` at a time, via `mapper`.

    With a `zoom`, neighbours lie about as far apart as they did in the learned images. None if no valid pixel is found.
    """
    blocks, tried, pixels = list(blocks), PROBED, math.prod(shape)
    lag = max(round(zoom), 1)
    while True:
        places = np.column_stack(np.unravel_index(spread_indices(pixels, tried), shape))
        parts = list(filter(None, mapper(partial(_probe_block, read, shape, places, lag), blocks)))
        found = sum(len(part.places) for part in parts)
        if found > PROBED // 2 or tried >= min(pixels, _MOST_TRIED):
            break
        tried = min(tried * PROBED // (found + 1), _MOST_TRIED)
    if not found:
        return None
    places, stats = (np.concatenate([getattr(part, name) for part in parts]) for name in ("places", "stats"))
    order = np.lexsort(places.T[::-1])
    calibrated = below_zero(stats[:, 0], np.median(stats[:, 2], axis=0))
    return Probe(places[order], stats[order], parts[0].dtype, pixels / zoom**2, calibrated=calibrated)


def below_zero(levels: np.ndarray, noise: np.ndarray, counts: np.ndarray | None = None) -> bool:
    """Whether many levels are clearly negative, as light never is, but indices, decibels and Hounsfield units are."""
    low, high = np.quantile(levels, (0.01, 0.99), axis=0, weights=counts, method="inverted_cdf")
    return bool((low < -3 * noise - _BELOW_ZERO * (high - low)).any())


def _probe_block(
    read: Callable[[Box], Picture], shape: Sequence[int], places: np.ndarray, lag: int, box: Box
) -> Probe | None:
    starts, stops = np.array([(part.start, part.stop) for part in box]).T
    if not len(places := places[((starts <= places) & (places < stops)).all(axis=1)]):
        return None
    margin = lag * (np.arange(len(shape)) >= len(shape) - 2)
    corner, end = (places.min(axis=0) - margin).clip(min=0), np.minimum(places.max(axis=0) + margin + 1, shape)
    probe = probe_at(read(tuple(map(slice, corner.tolist(), end.tolist()))), places - corner, lag)
    return replace(probe, places=probe.places + corner)


def probe_at(picture: Picture, places: np.ndarray, lag: int = 1) -> Probe:
    """Of those `places` that are valid. An excluded or missing neighbour counts as the pixel itself."""
    places = places if picture.valid is None else places[picture.valid[*places.T]]
    around = neighbours(picture.shape, np.ravel_multi_index(places.T, picture.shape), lag).T
    if picture.valid is not None:
        around = np.where(picture.valid.take(around), around, around[:, 4:5])
    windows, bands = picture.values.reshape(-1, picture.channels).take(around, axis=0), bands_of(picture.channels)
    if picture.channels > _MOST_BANDS:
        sizes = np.bincount(bands)
        windows = np.add.reduceat(windows, np.cumsum(sizes) - sizes, axis=-1, dtype=np.float64) / sizes
    level, along, across, noise = np.tensordot(_FILTERS, windows.astype(np.float64).clip(-1e30, 1e30), (1, 1))
    stats = np.stack([level, np.hypot(along, across), np.abs(noise)], axis=1)
    return Probe(places, stats, picture.values.dtype, math.prod(picture.shape))


def evened(probe: Probe) -> np.ndarray:
    """The probe's statistics as they would be under even light."""
    if not (light := probe.light):
        return probe.stats
    black = np.array([light.black, 0, 0])[:, None]
    return (probe.stats - black) / gain_at(light, probe.places)[:, None, None] + black


def expose(picture: Picture) -> Picture:
    """As it would look at the learned exposure: its `adaptation` is applied to its light and its values."""
    adaptation, light = picture.adaptation, picture.illumination
    if not adaptation or adaptation.gain is None:
        return picture
    gain, offset = adaptation.gain, adaptation.offset
    if light:  # without levels, --flatten on leaves the brightness to the gain
        black, ground = float(np.mean(gain * light.black + offset)), float(np.mean(gain) * light.ground)
        light = replace(light, black=black, levels=np.empty(0), ground=ground)
    if adaptation.changes:
        picture = picture.converted(lambda values: _exposed(values, gain, offset))
    return replace(picture, illumination=light, adaptation=replace(adaptation, gain=None))


def _exposed(values: np.ndarray, gain: np.ndarray, offset: np.ndarray) -> np.ndarray:
    if values.dtype == np.uint8:
        tables = as_type(gain[:, None] * np.arange(256) + offset[:, None], values.dtype)
        return np.stack([table.take(values[..., channel]) for channel, table in enumerate(tables)], axis=-1)
    exposed = np.empty_like(values)

    def fill(lines: slice) -> None:
        with np.errstate(over="ignore"):
            exposed[lines] = as_type(gain * values[lines] + offset, values.dtype)

    parallel_map(fill, row_blocks(len(values), _BLOCK_VALUES // values[0].size + 1))
    return exposed
