"""The images that the stored files label. They must never change, so nothing in them is random."""

from pathlib import Path

import numpy as np
from PIL import Image
from scipy.ndimage import gaussian_filter


def cat():
    with Image.open(Path(__file__).with_name("cat.png")) as image:
        return np.array(image)


def volume():
    """Ten slices of the cat, each moved a little, in 16 bits."""
    green = cat()[..., 1].astype(np.uint16) * 16
    return np.stack([green[10 + z : 50 + z, 20:68] for z in range(10)])


def shaded():
    """Dark discs on a ground that is lit from one side."""
    y, x = np.mgrid[:96, :128]
    discs = np.hypot(y % 24 - 12, x % 32 - 16) < 7
    return (np.where(discs, 120, 220) * (0.25 + 0.75 * x / 127) + (y * 128 + x) ** 2 % 23).astype(np.uint8)


def hazy():
    """Discs that are brighter by the same amount everywhere, under a haze that grows to one side."""
    y, x = np.mgrid[:96, :128]
    discs = np.hypot(y % 24 - 12, x % 32 - 16) < 7
    return (np.where(discs, 50, 10) + 190 * x / 127 + (y * 128 + x) ** 3 % 8191 % 13).astype(np.uint8)


def phases(gain=1.0, offset=0.0, radius=7):
    """Dark pores of this radius and bright bands in a matrix, in 16 bits. The noise follows the gain."""
    y, x = np.mgrid[:96, :128]
    levels = np.where(np.hypot(y % 24 - 12, x % 32 - 16) < radius, 400, np.where((x + y) % 64 < 20, 1500, 1000))
    return np.rint(gain * (levels + (y * 128 + x) ** 3 % 8191 % 101) + offset).astype(np.uint16)


def glaring():
    """The phases with a few bright specks, which are outliers."""
    image = phases()
    image[20:23, 30:33] = image[70:72, 90:93] = 20000
    return image


def rimmed():
    """Blurred discs of two brightnesses."""
    y, x = np.mgrid[:192, :256]
    discs = (np.hypot(y % 24 - 12, x % 32 - 16) < 8) * np.where(x < 128, 65.0, 130.0)
    return (40 + gaussian_filter(discs, 1) + (y * 256 + x) ** 3 % 8191 % 13).astype(np.uint8)


def image_for(name):
    images = {
        "volume": volume,
        "shaded": shaded,
        "lines": shaded,
        "hazy": hazy,
        "rimmed": rimmed,
        "mirrored": lambda: (250 - (phases() / 120) ** 2).astype(np.uint8),
        "exposed": lambda: phases(0.6, 30, radius=9),
        "outliers": glaring,
        "floats": lambda: (phases() / 2000).astype(np.float32),
        "tinted": lambda: (cat() * (0.8, 0.7, 0.6)).astype(np.uint8),
    }
    return next((make for word, make in images.items() if word in name), cat)()
