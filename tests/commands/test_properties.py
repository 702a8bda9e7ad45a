"""Random shapes, types, channels, masks and options: always valid labels."""

import numpy as np
import pytest

from saf_cli.io.read import open_image
from tests.commands.running import Result, save

DTYPES = [bool, np.uint8, np.int8, np.uint16, np.int16, np.uint32, np.int64, np.float16, np.float32, np.float64]
FLAGS = {
    "--s": [0, 0.3, 1],
    "--c": [1, 2, 5, 17],
    "--neigh": [1, 3, 9],
    "--preset": ["auto", "paper"],
    "--weights": ["uniform", "nonlocal", "adaptive"],
    "--features": ["pixels", "texture", "patches"],
    "--patch": [1, 3, 7],
    "--landmarks": [1, 7],
    "--rho": [0.01, 1],
    "--step": ["auto", 1],
}


def pick(random, choices):
    return choices[random.integers(len(choices))]


def random_image(random, shape):
    dtype = np.dtype(pick(random, DTYPES))
    levels = random.integers(0, pick(random, [1, 2, 100]), shape)
    if dtype.kind != "f":
        return levels.astype(dtype) if dtype.kind == "b" else (levels * (np.iinfo(dtype).max // 100)).astype(dtype)
    image = ((levels - 20) * pick(random, [1e-4, 1, 500])).astype(dtype)
    image[random.random(shape) < pick(random, [0, 0.02])] = pick(random, [np.nan, np.inf])
    return image


@pytest.mark.parametrize("seed", range(60))
def test_any_input_gets_valid_labels(saf, seed):
    random = np.random.default_rng(seed)
    shape = tuple(pick(random, [1, 2, 5, 13, 24]) for _ in range(pick(random, [2, 2, 3])))
    image = random_image(random, (*shape, pick(random, [1, 1, 2, 3, 3, 4, 30])))
    mask = random.random(shape[-2:]) < pick(random, [1, 1, 0.7, 0.1])
    flags = [item for flag, values in FLAGS.items() if random.random() < 0.5 for item in (flag, pick(random, values))]
    flags += ["--regions"] * pick(random, [0, 1]) + ["--axes", "ZYXC"[-image.ndim :], "--max-steps", 40]

    done = saf("segment", save("a.npy", image), "--mask", save("mask.png", mask), *flags)

    valid = mask & np.isfinite(image).all(axis=-1)
    if not valid.any():
        assert done.refused(1, "no pixel is valid")
        return
    assert done.status == 0, done.err
    result = Result("a")
    labels = result.labels.reshape(shape)
    assert ((labels > 0) == valid).all()
    assert np.bincount(labels[valid], minlength=result["clusters"] + 1)[1:].tolist() == result["sizes"]
    with open_image(result.path("reconstruction")) as written:
        assert np.isfinite(written.frames[0].read().values.reshape(image.shape)[valid]).all()
