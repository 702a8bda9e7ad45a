"""Write those sample images that are generated, or come from scikit-image: python sample_images/generate.py"""

from pathlib import Path

import numpy as np
import tifffile
from PIL import Image, ImageDraw
from scipy.ndimage import gaussian_filter
from scipy.special import ndtri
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


def section(seed: int, porosity: float, noise: float = 14) -> tuple[np.ndarray, np.ndarray]:
    """A polished section with dark pores and bright grains in a grey matrix, and its true labels, darkest first."""
    rng = np.random.default_rng(seed)
    pores, grains = (gaussian_filter(rng.normal(size=(160, 200)), sigma) for sigma in (3, 6))
    truth = np.where(pores < np.quantile(pores, porosity), 1, np.where(grains > np.quantile(grains, 0.72), 3, 2))
    image = gaussian_filter(np.array([35.0, 115, 190])[truth - 1], 0.6) + rng.normal(0, noise, truth.shape)
    return image.clip(0, 255).astype(np.uint8), truth.astype(np.uint8)


def recorded(image: np.ndarray, rng: np.random.Generator, noise: float = 4) -> np.ndarray:
    return (gaussian_filter(image * 1.0, 0.6) + rng.normal(0, noise, image.shape)).clip(0, 255).astype(np.uint8)


def well(seed: int, counts: list[int]) -> tuple[np.ndarray, np.ndarray]:
    """Four nuclei, and in a second channel so many foci in each. Two more foci lie outside."""
    rng, (y, x) = np.random.default_rng(seed), np.indices((112, 112))
    nuclei, foci = np.zeros((2, 112, 112), bool)
    spots = [(56, 56), (56, 8)]
    for corner, count in zip(np.ndindex(2, 2), counts, strict=True):
        middle = 28 + 56 * np.array(corner) + rng.uniform(-3, 3, 2)
        nuclei |= np.hypot(y - middle[0], x - middle[1]) < rng.uniform(18, 21)
        spots += [middle + 12 * np.array([np.sin(turn), np.cos(turn)]) for turn in rng.permutation(7)[:count] * 0.9]
    for spot in spots:
        foci |= np.hypot(y - spot[0], x - spot[1]) < 2.6
    return recorded(20 + 130 * nuclei, rng), recorded(20 + 8 * nuclei + 190 * foci, rng)


def powder() -> np.ndarray:
    """Discs with a median diameter of 16 pixels, above a data bar whose scale is 80 pixels long."""
    rng, (y, x) = np.random.default_rng(0), np.indices((256, 320))
    particles = np.zeros(y.shape, bool)
    diameters = 16 * np.exp(0.2 * ndtri((rng.permutation(80) + 0.5) / 80))
    for place, diameter in zip(np.ndindex(8, 10), diameters, strict=True):
        middle = 16 + 32 * np.array(place) + rng.uniform(-1, 1, 2) * (14 - diameter / 2)
        particles |= np.hypot(y - middle[0], x - middle[1]) < diameter / 2
    image = Image.fromarray(np.pad(recorded(50 + 130 * particles, rng, 8), ((0, 32), (0, 0))))
    draw = ImageDraw.Draw(image)
    draw.text((8, 266), "5.0 kV   x 200 000", 255)
    draw.text((190, 266), "50 nm", 255)
    draw.rectangle((228, 270, 307, 274), 255)
    return np.asarray(image)


CRACKS = [[(15, 30), (90, 70), (150, 62), (240, 120)], [(90, 70), (110, 130), (80, 180)], [(160, 175), (235, 160)]]


def cracks() -> np.ndarray:
    """Dark lines that are 4 pixels wide. They are drawn larger, so that their edges are smooth."""
    layer = Image.new("L", (256 * 4, 200 * 4), 170)
    for path in CRACKS:
        ImageDraw.Draw(layer).line([(4 * x, 4 * y) for x, y in path], 50, 16, "curve")
    return recorded(np.asarray(layer.reduce(4)), np.random.default_rng(0), 10)


FOCI = {"control_A01": [0, 1, 2, 1], "control_A02": [1, 0, 0, 2], "control_A03": [2, 1, 1, 1]}
FOCI |= {"treated_B01": [5, 4, 6, 5], "treated_B02": [4, 6, 3, 5], "treated_B03": [7, 5, 4, 6]}


def strokes(lines: dict[str, list[list[tuple[int, int]]]]) -> np.ndarray:
    layer = Image.new("RGBA", (256, 256))
    for colour, paths in lines.items():
        for path in paths:
            ImageDraw.Draw(layer).line(path, colour, 4, "curve")
    return np.asarray(layer)


GLAND = [[(20, 30), (45, 70), (50, 120)], [(130, 25), (170, 60), (195, 110)], [(120, 215), (155, 225), (195, 200)]]
LUMEN = [(52, 60), (80, 115), (112, 170)]
STROMA = [[(240, 30), (243, 90), (236, 140)], [(15, 235), (50, 250)], [(225, 205), (240, 240)]]

if __name__ == "__main__":
    images = {
        "coffee": reduced(data.coffee(), WIDTH),
        "cat": reduced(data.chelsea(), WIDTH),
        "astronaut": reduced(data.astronaut(), 256),
        "camera": reduced(data.camera(), 256),
        "brick": reduced(data.brick(), 256),
        "cells": noisy_cells(),
        "textures": texture_mosaic(),
        "page": data.page(),
        "powder": powder(),
        "cracks": cracks(),
        "first-strokes": strokes({"#00c000": GLAND, "#0050ff": STROMA}),
        "strokes/b": strokes({"#00c000": [*GLAND, LUMEN], "#0050ff": STROMA}),
    }
    for name, (top, left) in zip("abcd", np.ndindex(2, 2), strict=True):
        images[f"tissue/{name}"] = data.immunohistochemistry()[256 * top :, 256 * left :][:256, :256]
    for seed, (name, counts) in enumerate(FOCI.items()):
        images[f"plate/{name}_dapi"], images[f"plate/{name}_foci"] = well(seed, counts)
    (HERE / "sections").mkdir(exist_ok=True)
    for seed, (name, porosity) in enumerate(zip("abcd", (0.05, 0.1, 0.15, 0.2), strict=True)):
        (image, truth), size = section(seed, porosity, 45 if name == "c" else 14), {"unit": "um"}
        images[f"sections-truth/{name}"] = truth
        tifffile.imwrite(HERE / f"sections/{name}.tif", image, imagej=True, resolution=(2, 2), metadata=size)
    for name, image in images.items():
        (HERE / name).parent.mkdir(exist_ok=True)
        Image.fromarray(image).save(HERE / f"{name}.png", optimize=True)
