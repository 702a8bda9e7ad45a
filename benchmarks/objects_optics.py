"""How generated objects look: their shading and texture, the ground, the noise, and what is printed on the image."""

import string
from typing import NamedTuple

import numpy as np
from PIL import Image, ImageDraw, ImageFont
from scipy import ndimage
from skimage.segmentation import find_boundaries

from benchmarks import scenes

_ON_FILM = ("particles", "crowded", "packed")  # as in a transmission electron microscope


class Scene(NamedTuple):
    """The objects are bright, and about `diameter` wide. `truth` has an id for each."""

    kind: str
    image: np.ndarray
    truth: np.ndarray
    diameter: float
    spacing: tuple[float, ...]


def between(random: np.random.Generator, low: float, high: float) -> float:
    return float(np.exp(random.uniform(np.log(low), np.log(high))))


def sometimes(random: np.random.Generator, chance: float, most: float) -> float:
    return random.uniform(0, most) * (random.random() < chance)


def field(random: np.random.Generator, shape: tuple[int, ...], sigma: float | np.ndarray) -> np.ndarray:
    values = scenes._field(shape, sigma, random)
    return (values - values.mean()) / values.std()


def stored(random: np.random.Generator, image: np.ndarray, saturated: float) -> np.ndarray:
    return scenes._stored(scenes._unit(image.clip(max=np.quantile(image, 1 - saturated))), "uint8", random)


def photographed(random: np.random.Generator, made: Scene) -> np.ndarray:
    """Of the objects in the body that the scene's image shows."""
    kind, body, truth, diameter, spacing = made
    shape, inside, width = truth.shape, truth > 0, diameter / np.array(spacing)
    levels = np.exp(random.normal(0, sometimes(random, 0.8, 0.2 if kind == "cells" else 0.55), truth.max() + 1))
    if kind in ("nuclei", "tissue", "lumps"):  # those that divide or die are bright, and mostly small
        sizes = np.bincount(truth.ravel())
        dense = random.random(len(sizes)) < sometimes(random, 0.7, 0.2) * np.where(sizes < np.median(sizes), 1, 0.2)
        levels *= 1 + random.uniform(0.5, 5, len(sizes)) * dense
    image = levels[truth] * inside
    clean = {
        "drawn": 1,
        "rims": 0.5,
        "layers": 0.6,
        "cells": 0,
        "colony": 0,
        "spread": 0,
        "tissue": 0,
        "particles": 0,
    }.get(kind, 0.2)
    if random.random() < clean:
        image = ndimage.gaussian_filter(image if random.random() < 0.3 else 1.0 * inside, sometimes(random, 0.7, 1.5))
        return stored(random, image + between(random, 0.005, 0.15) * random.normal(size=shape), 0)
    depth = ndimage.distance_transform_edt(inside & ~find_boundaries(truth, mode="inner"), spacing) + 0.5
    deepest = np.ones(len(levels))
    np.maximum.at(deepest, truth.ravel(), depth.ravel())
    inward = depth / deepest[truth]
    image *= _texture(random, made, inward)
    flaws = between(random, 0.1, 1) if kind == "cells" else 1  # against the depth of the walls
    image = (1 - flaws + flaws * image) * _walls(random, made)
    if kind == "spread" or (kind in ("rods", "colony") and random.random() < 0.3):
        image = _phase_contrast(random, made, image, inward)
    else:
        image += flaws * (_with_ground(random, made, image.copy()) - image) + body
    if kind == "tissue" and random.random() < 0.5:  # some nuclei lie out of focus
        blurred = ndimage.gaussian_filter(1.0 * (random.random(len(levels)) < 0.3)[truth], diameter / 8)
        image += np.minimum(2 * blurred, 1) * (ndimage.gaussian_filter(image, diameter / 7) - image)
    sharp = kind in ("fibres", "rims", "layers", "rods", "colony", "spread", *_ON_FILM) or flaws < 0.3
    blur = between(random, 0.4, max(diameter / (40 if sharp else 9), 0.8))
    image = ndimage.gaussian_filter(image, blur / np.array(spacing))
    if kind in ("cells", *_ON_FILM):  # a Fresnel fringe, or sharpening
        image += sometimes(random, 0.5, 1) * (image - ndimage.gaussian_filter(image, width / between(random, 10, 30)))
    noise = flaws * between(random, 0.01, {"spread": 0.04, "tissue": 0.12}.get(kind, 0.2))
    return stored(random, image + noise * field(random, shape, random.uniform(0, 0.8)), sometimes(random, 0.3, 0.03))


def _texture(random: np.random.Generator, made: Scene, inward: np.ndarray) -> np.ndarray:
    """A factor on the objects' brightness. `inward` rises from 0 at each one's outline to 1."""
    kind, _, truth, diameter, spacing = made
    shape, width = truth.shape, diameter / np.array(spacing)
    factor = 1 - sometimes(random, 0.5, 0.6) * (1 - inward) ** 2  # a dome
    hollow = sometimes(random, 0.25 * (kind not in ("cells", "colony", "fibres", "rims", "layers")), 0.9)
    factor *= 1 - hollow * np.clip(3 * inward - 0.7, 0, 1)
    own = random.uniform(0.3, 1.4, truth.max() + 1)[truth]  # objects differ in how mottled they are
    mottling = random.uniform(0.05, 0.3) if kind == "tissue" else sometimes(random, 0.75, 0.3)
    factor *= np.exp(own * mottling * field(random, shape, width / between(random, 5, 20)))
    factor *= 1 + sometimes(random, 0.3, 1.5) * random.uniform(-0.6, 1) * (field(random, shape, width / 12) > 1.6)
    if kind in _ON_FILM:  # a shell around a core, and bands of diffraction
        shell = np.exp(-np.square((inward - random.uniform(0.1, 0.5)) / random.uniform(0.05, 0.15)))
        factor *= 1 + sometimes(random, 0.5, 0.5) * random.choice([-1, 1]) * own * shell
        bands = field(random, shape, width / random.permutation([3, 14]))
        factor *= np.exp(sometimes(random, 0.5, 0.2) * own * bands)
    return factor


def _walls(random: np.random.Generator, made: Scene) -> np.ndarray:
    """A factor that darkens the lines along which objects touch."""
    kind, _, truth, diameter, spacing = made
    grown = np.where(truth, truth, ndimage.grey_dilation(truth, 2))
    walls = ndimage.morphological_gradient(grown, random.integers(2, 4)).astype(bool)
    walls &= ndimage.minimum_filter(truth, 3) > 0
    width = max(diameter / between(random, 16, 80 if kind == "cells" else 50), 0.3)
    walls = ndimage.gaussian_filter(walls.astype(float), width / np.array(spacing))
    least = {"cells": 0.4, "colony": 0.15, **dict.fromkeys(_ON_FILM, 0.15)}.get(kind)
    strength = random.uniform(least, least + 0.6) if least else sometimes(random, 0.65, 0.7)
    strength = strength * (1 + random.uniform(0.1, 0.4) * field(random, truth.shape, diameter / between(random, 3, 10)))
    return 1 - np.clip(strength * walls / max(walls.max(), 1e-9), 0, 1)


def _phase_contrast(random: np.random.Generator, made: Scene, thickness: np.ndarray, inward: np.ndarray) -> np.ndarray:
    """Only changes of thickness show, and steep ones have a halo."""
    kind, _, truth, diameter, _ = made
    shape, inside = truth.shape, truth > 0
    if kind == "spread":  # some cells are flat, all are thin in places, and granules lie in them and around
        thickness *= inward ** random.uniform(0, 0.5) * 0.1 ** random.random(truth.max() + 1)[truth]
        thickness = ndimage.gaussian_filter(thickness, diameter / random.uniform(25, 70))
        thickness *= np.exp(random.uniform(0.2, 0.6) * field(random, shape, diameter / 6))
        usual, specks = thickness[inside].mean(), field(random, shape, max(diameter / random.uniform(25, 50), 1))
        thickness += usual * sometimes(random, 0.8, 1.5) * (specks * inside * np.sqrt(inward) > 1.1)
        thickness += usual * sometimes(random, 0.9, 0.8) * (specks > random.uniform(2, 3))
    image = thickness - random.uniform(0.8, 1) * ndimage.gaussian_filter(thickness, diameter / random.uniform(6, 18))
    image /= np.quantile(np.abs(image), 0.995)
    halo = random.uniform(1.5, 4) * np.exp(0.5 * field(random, shape, diameter / 3))
    grain = inside * field(random, shape, diameter / random.uniform(20, 50)) * (0.3 + inward)
    image = np.where(image < 0, np.maximum(halo * image, -3), image) + sometimes(random, kind == "spread", 0.3) * grain
    return image + sometimes(random, 0.5, 0.06) * field(random, shape, 2 * diameter)


def _with_ground(random: np.random.Generator, made: Scene, image: np.ndarray) -> np.ndarray:
    kind, _, truth, diameter, spacing = made
    shape, ground, width = truth.shape, truth == 0, diameter / np.array(spacing)
    if kind == "tissue":  # stroma, and the glow of thick tissue
        streaks = field(random, shape, diameter / random.uniform([2, 8], [8, 20]))
        stroma = np.clip(streaks + field(random, shape, diameter), 0, 2) / 2
        image = np.maximum(image, sometimes(random, 0.7, 0.5) * stroma * ground)
        image += sometimes(random, 0.4, 1) * np.tanh(2 * field(random, shape, 3 * diameter))
    if glow := sometimes(random, 0.2 if kind in _ON_FILM else 0.5, 1):
        image += glow * ndimage.gaussian_filter(image, width * random.uniform(0.2, 1), truncate=2.5)
    image += sometimes(random, 0.5, 0.2) * field(random, shape, 2 * width)
    image += sometimes(random, 0.4, 0.1) * field(random, shape, width / between(random, 3, 12))
    if diameter > 16 and kind not in ("fibres", "rims"):  # dirt
        specks = field(random, shape, width / random.uniform(12, 30)) > random.uniform(2.6, 3.3)
        image += sometimes(random, 0.35, 0.5) * specks * ground
    return image


def spoilt(random: np.random.Generator, made: Scene) -> Scene:
    """Some planes get the grain of a support film, lettering, or a line along their border."""
    image, truth, film = made.image.astype(float), made.truth, made.kind in _ON_FILM
    if image.ndim > 2 or made.kind in ("cells", "spread") or not truth.any():
        return made
    contrast = abs(image[truth > 0].mean() - image[truth == 0].mean())
    if random.random() < (0.7 if film else 0.2) and made.diameter > 12:
        grain = field(random, image.shape, sigma := between(random, 0.5, 1.6))
        grain -= sometimes(random, 0.7, 1) * ndimage.gaussian_filter(grain, 2 * sigma)
        damping = 1 - sometimes(random, 0.5, 0.7) * (truth > 0)
        image += random.uniform(0.04, 0.35 if film else 0.25) * contrast * damping * grain / grain.std()
    inks = np.quantile(image, [0.002, 0.998]) + contrast * random.uniform(0, 0.7, 2) * [-1, 1]
    if random.random() < (0.7 if film else 0.13):
        for _ in range(random.integers(1, 4)):
            letters, box = _lettering(random, image.shape)
            ink = random.integers(2)
            if random.random() < 0.25:
                image[box], truth = inks[1 - ink], truth * ~box
            image += letters * (inks[ink] - image)
    if random.random() < 0.08:
        np.rot90(image, random.integers(4))[: random.integers(1, 4)] = random.choice(inks)
    return made._replace(image=stored(random, image, 0), truth=truth)


def _lettering(random: np.random.Generator, shape: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
    """The opacity of a panel's letter, or of a scale bar and its caption; and a box around it."""
    size, canvas = between(random, 12, 44), Image.new("L", shape[::-1])
    pen, place = ImageDraw.Draw(canvas), tuple(random.uniform(-0.05, 0.85, 2) * shape[::-1])
    letter, length = random.choice(list(string.ascii_letters)), random.choice([1, 2, 5, 10, 20, 50, 100, 200, 500])
    text = random.choice([letter, f"({letter})", f"{length} nm", f"{length} um"])
    font = ImageFont.load_default(size)
    pen.text(place, text, 255, font, stroke_width=sometimes(random, 0.6, size / 25))
    left, top, right, bottom = pen.textbbox(place, text, font)
    if " " in text:
        pen.rectangle((left, bottom + 4, right, bottom := bottom + 4 + size * random.uniform(0.1, 0.5)), 255)
    rows, columns = np.indices(shape)
    box = (rows > top - 4) & (rows < bottom + 4) & (columns > left - 4) & (columns < right + 4)
    return ndimage.gaussian_filter(np.asarray(canvas) / 255, random.uniform(0, 0.8)), box
