"""Dictionaries of invariant patches: the size of a patch, the size of the dictionary, and new images."""

import itertools
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
from PIL import Image

from benchmarks.cases import data_folder
from benchmarks.markdown import table
from benchmarks.paper.common import MAX_STEPS, photo, sheet
from benchmarks.scores import boundary_length, psnr
from saf_cli import Dictionary, apply_patches, learn_patches

SEEN, UNRELATED = ("12003", "100075"), ("118035", "25098")
_CROP = slice(32, 160)


def _learn(images: Sequence[np.ndarray], **options: float) -> Dictionary:
    return learn_patches(list(images), preset="paper", neigh=3, max_steps=MAX_STEPS, **options)


def _mean_psnr(dictionary: Dictionary, images: Sequence[np.ndarray]) -> float:
    return float(np.mean([psnr(apply_patches(dictionary, image).reconstruction, image) for image in images]))


def _sizes(folder: Path) -> str:
    image = np.asarray(Image.open(data_folder() / "patches" / "fingerprint.png"))[_CROP, _CROP, None]
    rows, panels = [], {}
    for patch, c, s in [*itertools.product((7, 11, 15), (4, 10), (0, 1)), (7, 100, 1)]:
        dictionary = _learn([image], patch=patch, c=c, s=s)
        result = apply_patches(dictionary, image)
        panels[f"{patch} px, c = {c}, s = {s}"] = result.reconstruction
        quality = f"{psnr(result.reconstruction, image):.1f}"
        rows.append([patch, c, s, len(dictionary), quality, boundary_length(result.labels)])
    sheet(panels | {"Input": image}, 4).save(folder / "patches.png")
    return table("Fingerprint, 128 × 128", ["Patch", "c", "s", "ĉ", "PSNR, dB", "Label changes per pixel"], rows)


def _transfer() -> str:
    """The right halves of the photos stand in for the paper's similar scenes."""
    left, right = zip(*(np.array_split(photo(number, 2), 2, axis=1) for number in SEEN), strict=True)
    dictionary, rows = _learn(left, c=20, s=0), []
    for name, images in (("Their right halves", right), ("Unrelated photos", [photo(n, 2) for n in UNRELATED])):
        scores = _mean_psnr(dictionary, images), _mean_psnr(_learn(images, c=20, s=0), images)
        rows.append([name, *(f"{score:.1f}" for score in scores)])
    title = f"PSNR in dB with {len(dictionary)} patches from the left halves of two photos; c = 20, s = 0"
    return table(title, ["New images", "Transferred", "Learned on them"], rows)


def run(folder: Path) -> Iterator[str]:
    yield _sizes(folder)
    yield _transfer()
