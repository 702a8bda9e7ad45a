"""Running saf as a user would, and reading what it wrote."""

import json
import os
import subprocess
import sys
import time
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import tifffile
import zarr
from PIL import Image

from saf_cli.files.replacement import RECORDS

SAMPLES = Path(__file__).resolve().parents[2] / "sample_images"
COMMAND = [sys.executable, "-m", "saf_cli"]
# The least limit, under which a few tens of thousands of pixels already need tiles.
TIGHT = ("--max-memory", "250MB")


def _refuse(constant):
    raise AssertionError(f"{constant} is not JSON")


def strict_json(text):
    return json.loads(text, parse_constant=_refuse)


@dataclass
class Run:
    status: int
    out: str
    err: str

    @property
    def errors(self):
        return [line for line in self.err.splitlines() if line.startswith("saf: error: ")]

    def refused(self, status, *words):
        """Whether it printed just one line, an error with these words."""
        assert (self.status, self.err.splitlines()) == (status, self.errors[:1]), self.err
        return "unexpected" not in self.err and all(word in self.err for word in words)


class Result:
    """A summary and its outputs."""

    def __init__(self, name, folder="saf-out"):
        self.folder = Path(folder)
        self.summary = strict_json((self.folder / f"{name}.json").read_text())

    def __getitem__(self, key):
        return self.summary[key]

    def path(self, kind):
        return self.folder / self["outputs"][kind]

    def read(self, kind):
        path = self.path(kind)
        if path.suffix == ".zarr":
            return zarr.open_array(path, mode="r")[...]
        if path.suffix == ".tif":
            return tifffile.imread(path)
        with Image.open(path) as image:
            return np.array(image)

    @property
    def labels(self):
        return self.read("labels")


def save(name, array, **options):
    path = Path(name)
    path.parent.mkdir(parents=True, exist_ok=True)
    if path.suffix.lower() == ".tif":
        tifffile.imwrite(path, array, **options)
    elif path.suffix == ".zarr":
        zarr.create_array(path, data=array, **options)
    elif path.suffix == ".npy":
        np.save(path, array)
    else:
        Image.fromarray(array).save(path, **options)
    return path


def sample(name):
    with Image.open(SAMPLES / f"{name}.png") as image:
        return np.array(image)


def cells(shape, seed=0, noise=6):
    """Wavy cells in four noisy colours, and the true class of each pixel."""
    truth = np.digitize(sum(np.sin(axis / (7 + 4 * i) + seed) for i, axis in enumerate(np.indices(shape))), (-1, 0, 1))
    colours = np.array([(40, 40, 60), (190, 60, 50), (70, 170, 80), (220, 210, 160)])
    image = colours[truth] + np.random.default_rng(seed).normal(0, noise, (*shape, 3))
    return image.clip(0, 255).astype(np.uint8), truth


def same_partition(first, second):
    pairs = np.unique(np.stack([first.ravel(), second.ravel()]), axis=1)
    return first.shape == second.shape and pairs.shape[1] == len(np.unique(first)) == len(np.unique(second))


def listing(folder="saf-out"):
    """All but saf's record of what it wrote."""
    return sorted(path.name for path in Path(folder).iterdir() if path.name != RECORDS)


def start(*arguments, environment=(), **options):
    options = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True} | options
    return subprocess.Popen([*COMMAND, *map(str, arguments)], env=os.environ | dict(environment), **options)


def finish(process):
    out, err = process.communicate(timeout=300)
    return Run(process.returncode, out, err)


def wait_until(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.005)
