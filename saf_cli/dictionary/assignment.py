"""Assign a dictionary to a picture by the supervised flow, and rebuild the picture from its patches."""

import math
from dataclasses import dataclass

import numpy as np

from ..errors import SafError
from ..features.patches.alignment import align
from ..features.patches.canvas import Canvas
from ..features.patches.distances import asymmetric_distances
from ..features.patches.reconstruction import overlap_means
from ..flow.driver import Stop, integrate
from ..flow.forces import Supervised
from ..flow.start import barycentre
from ..flow.steps import StepRule
from ..flow.watch import Progress, Trace, Watcher
from ..neighborhoods.box import Box
from ..neighborhoods.grid import Grid, window_radii
from ..options import Options
from ..picture import Picture
from .model import Dictionary

_STEPS = (0.5,) * 4 + (1.0,) * 4 + (2.0,) * 4 + (4.0,) * 8
_GAIN = 10.0


def neighborhood(pictures: list[Picture], options: Options) -> Box:
    radii = window_radii(options.neigh, len(pictures[0].shape), pictures[0].spacing)
    return Box(Grid([picture.mask for picture in pictures], radii))


@dataclass(frozen=True, eq=False)
class Assigned:
    """`labels` has the picture's spatial shape: the dictionary's ids from 1, and 0 at excluded pixels.
    `reconstruction` has the shape, units and type of its values, and is 0 at excluded pixels."""

    labels: np.ndarray
    reconstruction: np.ndarray
    steps: int
    stop: Stop
    trace: Trace


def _schedule(dictionary: Dictionary) -> StepRule:
    """The flow runs for a set time. Were it to stop by the mean entropy, a tile would stop apart from its image."""
    if dictionary.step == "auto":
        return lambda step, entropy: _STEPS[step] if step < len(_STEPS) else None
    h = dictionary.step
    return lambda step, entropy: h if step < math.ceil(sum(_STEPS) / h) else None


def _as_type(values: np.ndarray, dtype: np.dtype) -> np.ndarray:
    if dtype.kind == "f":
        return values.clip(np.finfo(dtype).min, np.finfo(dtype).max).astype(dtype)
    least, most = (0, 1) if dtype.kind == "b" else (np.iinfo(dtype).min, np.iinfo(dtype).max)
    # The largest 64-bit integers round up to a float that is out of range.
    return np.rint(values).clip(least, most if float(most) == most else np.nextafter(float(most), 0)).astype(dtype)


def assign(
    dictionary: Dictionary, picture: Picture, progress: Progress | None = None, max_steps: int = Options.max_steps
) -> Assigned:
    """Label each valid pixel with a patch. A picture without valid pixels, as a tile may be, gets zeros."""
    if picture.channels != dictionary.channels:
        raise SafError(
            f"it has {picture.channels} channel(s) but the dictionary has {dictionary.channels}; "
            "convert the image, or learn a dictionary from images like it"
        )
    c, scaling, prototypes = len(dictionary), dictionary.scaling, dictionary.features
    scaled = scaling.apply(picture)
    if not picture.mask.any():
        nothing = Trace(np.empty((0, c)), np.empty(0), np.empty(0))
        return Assigned(np.zeros(picture.shape, np.uint16), np.zeros_like(picture.values), 0, "converged", nothing)
    canvas = Canvas([scaled], dictionary.size)
    distances = np.empty((len(canvas), c), np.float32)
    for label, prototype in enumerate(prototypes):
        distances[:, label] = np.sqrt(asymmetric_distances(canvas, prototype)) / dictionary.sigma * _GAIN
    watcher = Watcher(progress, max_steps)
    outcome = integrate(
        barycentre(len(canvas), c),
        c,
        Supervised(distances, dictionary.rho),
        neighborhood([scaled], dictionary.options),
        _schedule(dictionary),
        max_steps,
        watcher,
    )
    labels = outcome.assignments.argmax(axis=1)
    alignment = align(canvas, prototypes, slice(None), labels)
    features = overlap_means(canvas, prototypes, alignment.placements, np.ones(len(labels)))
    values = scaling.to_values(features) * scaling.unit(picture.values.dtype)
    return Assigned(
        picture.scatter((labels + 1).astype(np.uint16)),
        picture.scatter(_as_type(values, picture.values.dtype)),
        outcome.steps,
        outcome.stop,
        watcher.trace(),
    )
