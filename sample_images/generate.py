"""Write the sample images beside this file: python sample_images/generate.py"""

from pathlib import Path

import numpy as np
from PIL import Image
from skimage import data

HERE = Path(__file__).parent
WIDTH = 300


def reduced(image: np.ndarray, width: int) -> np.ndarray:
    size = (width, round(width * image.shape[0] / image.shape[1]))
    return np.asarray(Image.fromarray(image).resize(size, Image.Resampling.LANCZOS))


def voronoi(sites: np.ndarray, size: int) -> np.ndarray:
    """The index of the nearest site at each pixel; the sites lie in the unit square."""
    places = np.moveaxis(np.indices((size, size)), 0, -1) / size
    return np.square(places[:, :, None] - sites).sum(axis=-1).argmin(axis=-1)


def noisy_cells() -> np.ndarray:
    """Cells in six colours, under Gaussian noise."""
    rng = np.random.default_rng(3)
    colours = np.array([[40, 60, 120], [200, 70, 60], [70, 160, 90], [230, 200, 90], [140, 90, 180], [150, 200, 220]])
    clean = colours[voronoi(rng.random((24, 2)), 200) % len(colours)]
    return np.clip(clean + rng.normal(0, 50, clean.shape), 0, 255).astype(np.uint8)


def texture_mosaic() -> np.ndarray:
    """Brick, grass and gravel at the same mean brightness."""
    textures = [reduced(texture, 320).astype(float) for texture in (data.brick(), data.grass(), data.gravel())]
    cells = voronoi(np.array([[0.25, 0.3], [0.35, 0.8], [0.8, 0.45]]), 320)
    return np.choose(cells, [texture - texture.mean() + 128 for texture in textures]).clip(0, 255).astype(np.uint8)


if __name__ == "__main__":
    images = {
        "coffee": reduced(data.coffee(), WIDTH),
        "cat": reduced(data.chelsea(), WIDTH),
        "astronaut": reduced(data.astronaut(), 256),
        "camera": reduced(data.camera(), 256),
        "brick": reduced(data.brick(), 256),
        "cells": noisy_cells(),
        "textures": texture_mosaic(),
    }
    for name, image in images.items():
        Image.fromarray(image).save(HERE / f"{name}.png", optimize=True)
