"""The public images with known answers, found through `SAF_DATA`."""

import json
import os
from dataclasses import dataclass
from pathlib import Path

import imageio.v3 as iio
import numpy as np
from scipy.io import loadmat


@dataclass(frozen=True)
class Case:
    """An image with its true classes. `image` always ends in a channel axis; `mask` is False at excluded pixels."""

    set: str
    name: str
    image: np.ndarray
    truth: np.ndarray
    mask: np.ndarray | None
    c: int
    features: str
    scribbles: np.ndarray | None = None


@dataclass(frozen=True)
class Photo:
    """A BSDS500 photo with the segmentations that several people drew."""

    name: str
    image: np.ndarray
    humans: list[np.ndarray]


def data_folder() -> Path:
    folder = Path(os.environ.get("SAF_DATA", Path(__file__).resolve().parents[2] / "shared" / "data"))
    if not folder.is_dir():
        raise SystemExit(f"{folder}: no such folder; point SAF_DATA at the benchmark data")
    return folder


def load_cases(guided: bool = False, listing: str = "cases.json") -> list[Case]:
    """The cases of a listing that make sense without scribbles, or those that have some."""
    folder = data_folder()
    cases = []
    for entry in json.loads((folder / listing).read_text()):
        if "scribbles" not in entry if guided else entry.get("only_guided"):
            continue
        truth = iio.imread(folder / entry["truth"])
        image = _channels_last(iio.imread(folder / entry["image"]), truth.shape)
        mask = iio.imread(folder / entry["mask"]) > 0 if "mask" in entry else None
        name, strokes = Path(entry["image"]).stem, iio.imread(folder / entry["scribbles"]) if guided else None
        cases.append(Case(entry["set"], name, image, truth, mask, entry["c"], entry["features"], strokes))
    return cases


def load_photos() -> list[Photo]:
    paths = sorted((data_folder() / "bsds").glob("*.jpg"))
    return [Photo(path.stem, iio.imread(path), load_humans(path.with_suffix(".mat"))) for path in paths]


def load_humans(path: Path) -> list[np.ndarray]:
    """The segmentations in one of BSDS500's ground-truth files."""
    return [person["Segmentation"][0, 0] for person in loadmat(path)["groundTruth"][0]]


def _channels_last(image: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    if image.shape == shape:
        return image[..., None]
    return image if image.shape[:-1] == shape else np.ascontiguousarray(np.moveaxis(image, 0, -1))
