"""What must change little for every method: a negative, a flip, a crop, the bit depth, the resolution and tiles."""

import json
from pathlib import Path

import numpy as np
import pytest
from PIL import Image
from scipy import ndimage

import saf_cli
from benchmarks.drawing import draw_strokes
from benchmarks.scenes import Phase, draw_scene
from saf_cli.cli import run as saf
from tests.pictures import agreement, blobs, noisy, threads

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
PLAIN = {"shape": (128, 160), "dtype": "uint8", "overlay": "", "dust": 0, "haze": 0, "shading": 0, "fading": 0}
PLAIN |= {"blur": 0.8, "noise": 0.15, "grain": 0}


def generated(levels, *phases, **changes):
    scene = draw_scene(1, **PLAIN | {"phases": phases, "levels": np.array(levels)[:, None]} | changes)
    return scene.image[..., 0], scene.truth


def mosaic():
    truth, noise = np.indices((128, 192))[1] // 96, np.random.default_rng(0).normal(size=(128, 192))
    fine, coarse = (ndimage.gaussian_filter(noise, sigma) for sigma in (0.6, 2))
    return noisy(128 + 30 * np.where(truth, fine / fine.std(), coarse / coarse.std()), 2)


PHASES, TRUTH = generated([0.5, 0.2, 0.8], Phase("spots", 12, 0.1), Phase("winding", 20, 0.3))
NUCLEI = ndimage.label(blobs(0.2, 4))
METHODS = {
    "clear classes": (PHASES, {"c": 3}),
    "counted classes": (PHASES, {"c": "auto"}),
    "uneven light": (generated([0.8, 0.55], Phase("spots", 10, 0.2), shading=0.6, noise=0.06)[0], {"c": 2}),
    "dim and bright": (noisy(np.array([12, *np.geomspace(45, 220, NUCLEI[1])])[NUCLEI[0]], 4), {"c": 2}),
    "lines": (threads(4, -40)[0], {"c": 2, "features": "lines"}),
    "texture": (mosaic(), {"c": 2, "features": "texture"}),
    "the paper's flow": (PHASES, {"c": 3, "preset": "paper", "step": "auto", "neigh": 3}),
    "the Gaussian kernel": (PHASES, {"c": 3, "landmarks": 50}),
    "strokes": (PHASES, {"scribbles": draw_strokes(TRUTH)}),
}


def same(array):
    return array


def doubled(array):
    return array.repeat(2, 0).repeat(2, 1)


def enlarged(image):
    """As a camera with pixels of half the size would see it, with as much noise in each."""
    smooth = ndimage.zoom(image.astype(float), 2, order=1, mode="nearest", grid_mode=True)
    return noisy(smooth, 0.7 * np.median(np.abs(np.diff(image.astype(float)))))


# What happens to the image, and to anything that lies over it.
CHANGES = {
    "negative": (lambda image: 255 - image, same),
    "flip": (np.flipud, np.flipud),
    "crop": (lambda image: image[3:, :-2],) * 2,
    "16 bits": (lambda image: 500 + 13 * image.astype(np.uint16), same),
    "floats": (lambda image: image / np.float32(255), same),
    "twice the resolution": (enlarged, doubled),
}


@pytest.fixture(scope="module", params=METHODS)
def run(request):
    image, options = METHODS[request.param]
    return image, options, saf_cli.segment(image, **options)


@pytest.mark.parametrize("change", CHANGES)
def test_the_labels_follow_the_image(run, change):
    (image, options, result), (of_image, of_layers) = run, CHANGES[change]
    options = {name: of_layers(value) if name == "scribbles" else value for name, value in options.items()}
    other = saf_cli.segment(of_image(image), **options)
    assert other.clusters == result.clusters > 1 and agreement(other.labels, of_layers(result.labels)) > 0.95


def test_a_tile_with_its_halo_gets_the_labels_of_the_whole(run, tmp_path, monkeypatch):
    image, _, result = run
    monkeypatch.chdir(tmp_path), np.save("a.npy", image), result.model.save("m.npz")
    monkeypatch.setattr("saf_cli.jobs.tiling.budget._MOST_WHOLE", 0)
    monkeypatch.setattr("saf_cli.models.pixels.contracts.Method.samples_large", True)
    monkeypatch.setattr("saf_cli.jobs.tiling.prediction.tile_size", lambda *_: (64, 64))
    assert saf(["segment", "a.npy", "--model", "m.npz", "--format", "png", "-q"]) == 0
    assert json.loads(Path("saf-out/a.json").read_text())["tiles"] > 3
    assert np.mean(np.asarray(Image.open("saf-out/a.labels.png")) == result.model.predict(image).labels) > 0.995
