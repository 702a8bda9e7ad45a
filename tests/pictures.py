"""Small images with known answers, and a way to compare labelings."""

from pathlib import Path

import numpy as np
from PIL import Image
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
