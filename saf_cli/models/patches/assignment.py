"""Assign a dictionary to a picture by the supervised flow, and rebuild the picture from its patches."""

from dataclasses import dataclass

import numpy as np

from saf_cli.errors import SafError
from saf_cli.features.patches.alignment import align
from saf_cli.features.patches.canvas import Canvas
from saf_cli.features.patches.distances import asymmetric_distances
from saf_cli.features.patches.reconstruction import overlap_means
from saf_cli.flow.callbacks import Monitor, Progress, Trace
from saf_cli.flow.driver import Stop, integrate
from saf_cli.flow.forces import Supervised
from saf_cli.flow.initialisation import barycentre
from saf_cli.models.patches.dictionary import Dictionary
from saf_cli.models.patches.schedules import supervised_schedule
from saf_cli.models.prototypes import as_type
from saf_cli.neighborhoods.build import weighted
from saf_cli.neighborhoods.grid import Grid
from saf_cli.options import Options
from saf_cli.picture import Picture

# D is this many times the distance over σ: for 7 × 7 patches of a photo, about the paper's sum over the patch.
_GAIN = 10.0


@dataclass(frozen=True, eq=False)
class Assigned:
    """`labels` has the picture's spatial shape: the dictionary's ids from 1, and 0 at excluded pixels.
    `reconstruction` has the shape, units and type of its values, and is 0 at excluded pixels."""

    labels: np.ndarray
    reconstruction: np.ndarray
    steps: int
    stop: Stop
    trace: Trace


def _follow_flow(
    dictionary: Dictionary, scaled: Picture, canvas: Canvas, monitor: Monitor, max_steps: int
) -> tuple[np.ndarray, int, Stop]:
    """Labels from 0, the steps taken, and why they ended."""
    n, c = len(canvas), len(dictionary)
    distances = np.empty((n, c), np.float32)
    for label, prototype in enumerate(dictionary.features):
        distances[:, label] = np.sqrt(asymmetric_distances(canvas, prototype)) * (_GAIN / dictionary.sigma)
    windows = weighted(Grid.of([scaled], dictionary.neigh), canvas.features(), dictionary.options, dictionary.tolerance)
    force = Supervised(distances, dictionary.rho)
    outcome = integrate(barycentre(n, c), c, force, windows, supervised_schedule(dictionary.step), max_steps, monitor)
    return outcome.assignments.argmax(axis=1), outcome.steps, outcome.stop


def assign(
    dictionary: Dictionary, picture: Picture, progress: Progress | None = None, max_steps: int = Options.max_steps
) -> Assigned:
    """Label each valid pixel with a patch. A picture without valid pixels, as a tile may be, gets zeros."""
    if picture.channels != dictionary.channels:
        raise SafError(
            f"it has {picture.channels} channel(s) but the dictionary has {dictionary.channels}; "
            "convert the image, or learn a dictionary from images like it"
        )
    scaling, prototypes, dtype = dictionary.scaling, dictionary.features, picture.values.dtype
    scaled = scaling.apply(picture)
    if not picture.mask.any():
        nothing = Trace(np.empty((0, len(dictionary))), np.empty(0), np.empty(0))
        return Assigned(np.zeros(picture.shape, np.uint16), np.zeros_like(picture.values), 0, "converged", nothing)
    canvas, monitor = Canvas([scaled], dictionary.size), Monitor(progress, max_steps)
    labels, steps, stop = _follow_flow(dictionary, scaled, canvas, monitor, max_steps)
    placements = align(canvas, prototypes, slice(None), labels, dictionary.shift_cost)
    values = scaling.to_values(overlap_means(canvas, prototypes, placements)) * scaling.unit(dtype)
    ids = picture.scatter((labels + 1).astype(np.uint16))
    return Assigned(ids, picture.scatter(as_type(values, dtype)), steps, stop, monitor.trace())
