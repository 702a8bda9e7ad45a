"""What the experiments share: images, the published flow, two measures and a sheet."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np
from PIL import Image, ImageDraw, ImageFont
from scipy.optimize import linear_sum_assignment

import saf_cli
from benchmarks.cases import data_folder

SAMPLES = Path(__file__).resolve().parents[2] / "sample_images"
SEA_STAR = "12003"
MAX_STEPS = 1200  # some runs at s = 1 never settle
_GAP, _CAPTION = 8, 20


def sample(name: str) -> np.ndarray:
    return np.asarray(Image.open(SAMPLES / f"{name}.png"))


def photo(number: str, reduction: int = 1) -> np.ndarray:
    """A BSDS500 photo, with its sides divided by `reduction`."""
    return np.asarray(Image.open(data_folder() / "bsds" / f"{number}.jpg").reduce(reduction))


def flow(image: np.ndarray, **options: object) -> saf_cli.Segmentation:
    return saf_cli.segment(image, preset="paper", max_steps=MAX_STEPS, **options)


def disagreement(labels: np.ndarray, reference: np.ndarray) -> float:
    """The share of pixels that differ under the best one-to-one matching of the labels."""
    overlaps = np.zeros((int(labels.max()) + 1, int(reference.max()) + 1))
    np.add.at(overlaps, (labels, reference), 1)
    return float(1 - overlaps[linear_sum_assignment(overlaps, maximize=True)].sum() / labels.size)


def painted(image: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """Each pixel replaced by the mean of its class."""
    result = np.empty_like(image)
    for label in np.unique(labels):
        result[labels == label] = image[labels == label].mean(axis=0).round()
    return result


def sheet(panels: Mapping[str, np.ndarray], columns: int) -> Image.Image:
    """8-bit images of one size under their captions, row by row."""
    pictures = [Image.fromarray(np.squeeze(pixels)) for pixels in panels.values()]
    width, height = pictures[0].width + _GAP, pictures[0].height + _CAPTION + _GAP
    page = Image.new("RGB", (columns * width + _GAP, -(-len(panels) // columns) * height + _GAP), "white")
    for index, (caption, picture) in enumerate(zip(panels, pictures, strict=True)):
        left, top = _GAP + index % columns * width, _GAP + index // columns * height
        ImageDraw.Draw(page).text((left, top), caption, "black", ImageFont.load_default(13))
        page.paste(picture, (left, top + _CAPTION))
    return page
