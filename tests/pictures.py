"""Small images with known answers, and a way to compare labelings."""

from pathlib import Path

import numpy as np
from PIL import Image
from scipy.ndimage import gaussian_filter
from scipy.optimize import linear_sum_assignment

SAMPLES = Path(__file__).resolve().parents[1] / "sample_images"
QUADRANTS = np.kron([[0, 1], [2, 3]], np.ones((20, 30), int))
COLOURS = np.array([[220, 30, 30], [30, 200, 40], [30, 40, 210], [240, 230, 40]], np.uint8)


def sample(name):
    return np.asarray(Image.open(SAMPLES / f"{name}.png"))


def noisy(clean, spread, seed=0):
    return np.clip(clean + np.random.default_rng(seed).normal(0, spread, clean.shape), 0, 255).astype(np.uint8)


def agreement(first, second):
    """The share of pixels with equal labels, after the best renaming."""
    table = np.zeros((int(first.max()) + 1, int(second.max()) + 1))
    np.add.at(table, (first.ravel(), second.ravel()), 1)
    return table[linear_sum_assignment(-table)].sum() / first.size


def blobs(share, width=6, shape=(128, 128), seed=0):
    """1 in winding regions that cover this share, and else 0."""
    field = gaussian_filter(np.random.default_rng(seed).normal(size=shape), width)
    return (field > np.quantile(field, 1 - share)).astype(int)


def vignette(shape):
    """A gain that falls from 1 in the middle to 0.4 in the corners."""
    return 1 - 0.6 * np.mean(np.square(np.meshgrid(*(np.linspace(-1, 1, side) for side in shape), indexing="ij")), 0)


def threads(width=3, contrast=-40, shape=(160, 192), noise=4, swell=50):
    """Wavy lines on a ground that rises and falls by `swell`, and where they are. In a volume they are tubes."""
    *z, y, x = np.indices(shape)
    across = (y + 6 * np.sin(x / 17) + x / 5) % 40 - 20
    truth = np.hypot(across, z[0] % 12 - 6 if z else 0) < width / 2
    ground = 125 + swell * np.sin(x / 23) * np.cos(y / 29)
    return noisy(ground + contrast * truth, noise), truth


def overlap(found, truth):
    """The intersection over the union."""
    return np.sum(found & truth) / np.sum(found | truth)
