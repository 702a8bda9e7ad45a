"""Scenes with known classes, and strokes on them in the ways that people make them."""

import io

import numpy as np
from PIL import Image
from scipy import ndimage

RED, GREEN, BLUE = (237, 28, 36), (34, 177, 76), (0, 60, 255)
_LEVELS = {2: (50.0, 140.0), 3: (45.0, 105.0, 150.0)}  # of pores and matrix, and of grains
_NOISE, _GRAINS, _SIDE = 6.0, 0.3, 256


def strokes_on(truth, ids=None, count=3, length=14, margin=3):
    """Bars three pixels high, well inside each class."""
    strokes, rng = np.zeros(truth.shape, np.uint16), np.random.default_rng(0)
    for label in np.unique(truth):
        window = (*[1] * (truth.ndim - 2), 3 + 2 * margin, length + 2 * margin)
        room = np.argwhere(ndimage.minimum_filter(truth == label, window, mode="constant"))
        for *z, y, x in room[rng.choice(len(room), count)]:
            strokes[*z, y - 1 : y + 2, x - length // 2 : x + length // 2] = ids[label] if ids else label + 1
    return strokes


def stripes(shape=(96, 120), levels=(40, 130, 220), noise=12, seed=0):
    """Six upright bands that take these levels in turn, and each band's number."""
    bands = np.broadcast_to(np.arange(shape[-1]) * 6 // shape[-1], shape)
    image = np.take(levels, bands, axis=0, mode="wrap").astype(float)
    return (image + np.random.default_rng(seed).normal(0, noise, image.shape)).clip(0, 255).astype(np.uint8), bands


def layer(strokes, colours, softness=0.0, opacity=1.0):
    """The strokes as straight RGBA, in floats from 0 to 255."""
    covers = np.stack([ndimage.gaussian_filter(1.0 * (strokes == k + 1), softness) for k in range(len(colours))], -1)
    total = covers.sum(axis=-1, keepdims=True)
    return np.dstack([covers @ np.array(colours) / total.clip(min=1e-9), 255 * opacity * total.clip(max=1)])


def painted(image, strokes, colours, quality=None, **brush):
    """A copy of the 8-bit image with the strokes on it, which has been through JPEG if a quality is given."""
    paint = layer(strokes, colours, **brush)
    cover = paint[..., 3:] / 255
    copy = np.rint(np.atleast_3d(image) * (1 - cover) + paint[..., :3] * cover).astype(np.uint8)
    if quality is None:
        return copy
    Image.fromarray(copy).save(file := io.BytesIO(), "JPEG", quality=quality)
    return np.array(Image.open(file))


def section(seed: int, pores: float, gain: float, offset: float, phases: int) -> tuple[np.ndarray, np.ndarray]:
    """A polished section in 8 bits, and its classes from 0. In odd seeds the noise follows the gain."""
    random, truth = np.random.default_rng(seed), np.ones((_SIDE, _SIDE), np.uint8)
    for label, share in ((2, _GRAINS * (phases > 2)), (0, pores)):
        field = ndimage.gaussian_filter(random.normal(size=truth.shape), 5)
        truth[field < np.quantile(field, share)] = label
    noise = random.normal(0, _NOISE * gain ** (seed % 2), truth.shape)
    return np.rint(gain * np.take(_LEVELS[phases], truth) + offset + noise).clip(0, 255).astype(np.uint8), truth
