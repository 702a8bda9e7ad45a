"""The images that the stored files label. They must never change, so nothing in them is random."""

from pathlib import Path

import numpy as np
from PIL import Image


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


def image_for(name):
    return volume() if "volume" in name else shaded() if "shaded" in name or "lines" in name else cat()
