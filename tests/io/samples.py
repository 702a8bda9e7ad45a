"""Small pictures with known content, and shortcuts for reading them back."""

import numpy as np

from saf_cli.io.read import open_image


def quadrants(*values, dtype=np.uint8):
    """A 40 × 60 picture of four flat quadrants."""
    return np.array(values, dtype)[np.array([[0, 1], [2, 3]]).repeat(20, axis=0).repeat(30, axis=1)]


def noise(shape, dtype=np.uint8):
    return np.random.default_rng(0).integers(1, 256 if dtype == np.uint8 else 30000, shape).astype(dtype)


def read_all(path, **options):
    with open_image(path, **options) as source:
        pictures = [frame.read() for frame in source.frames]
        for frame, picture in zip(source.frames, pictures, strict=True):
            assert picture.values.shape == (*frame.shape, source.channels)
            assert picture.values.dtype == source.dtype
    return pictures


def read_one(path, **options):
    (picture,) = read_all(path, **options)
    return picture


def distance(first, second):
    assert np.shape(first) == np.shape(second)
    return np.abs(np.asarray(first, float) - np.asarray(second, float))


Q = quadrants((255, 0, 0), (0, 255, 0), (0, 0, 255), (255, 255, 0))
G = quadrants(100, 1200, 2500, 4000, dtype=np.uint16)
FOUR = quadrants(1, 2, 3, 4)
