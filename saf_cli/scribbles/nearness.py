"""The geodesic distance to each class's strokes, along paths that pay for each edge they cross (Criminisi et al. 2008).

It is found on an overview of the image, so that it is the same for the image and for its tiles.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from saf_cli.compiled.jit import kernel
from saf_cli.features.maps import enlarge
from saf_cli.features.scaling import Scaling
from saf_cli.features.transform import Logarithms, fit_projection
from saf_cli.flow.planar.averaging import average
from saf_cli.neighborhoods import CALIBRATION_NEIGH
from saf_cli.neighborhoods.lattice import Lattice
from saf_cli.picture import Nearness, Picture, Strokes

_OVERVIEW_PIXELS = 2**16
_SMOOTHING = (1, 1, 2, 1, 2, 4)
_FLAT_COST = 0.05  # of a step without any change, in mean changes
_CLOSE = 0.02  # closer than this, in mean changes across the whole overview, all strokes are equally near
_FAR = 1e6
_SWEEPS = 3
_DIRECTIONS = 8


def nearness_steps(shape: Sequence[int]) -> tuple[int, ...]:
    step = 1
    while math.prod(-(-length // step) for length in shape) > _OVERVIEW_PIXELS:
        step += 1
    return (step,) * len(shape)


def with_nearness(strokes: Strokes, overview: Picture, steps: Sequence[int]) -> Strokes:
    """`overview` holds the image's pixels at these `steps`. The strokes must be of every class."""
    if not overview.mask.any():
        return strokes
    lattice = Lattice([overview], CALIBRATION_NEIGH, max(_SMOOTHING))
    offsets, costs = _step_costs(lattice, _values(overview))
    places = overview.scatter(np.flatnonzero(lattice.valid))  # 0, which lies in a gap, at excluded pixels
    cells = np.minimum(np.rint(strokes.places / steps).astype(int), np.array(overview.shape) - 1)
    distances = np.full((lattice.size, strokes.classes.max() + 1), _FAR, np.float32)
    distances[places[*cells.T], strokes.classes] = 0
    distances[0] = _FAR
    sweep(distances, offsets, costs, np.flatnonzero(lattice.valid), _SWEEPS)
    distances = distances[places]
    if not (reached := distances < _FAR).any():
        return strokes
    # What no path reaches is as far as the farthest.
    distances = distances.clip(max=distances[reached].max()) / lattice.count ** (1 / len(steps))
    return replace(strokes, nearness=Nearness(-np.log(_CLOSE + distances), tuple(steps), (0,) * len(steps)))


def _values(overview: Picture) -> np.ndarray:
    scaling = Scaling.fit([overview], robust=True)
    scaled = scaling.apply(overview)
    logarithms = replace(scaled, values=Logarithms.fit([scaled], scaling, chroma=False)(scaled.values))
    rows = logarithms.gather(logarithms.values)
    return rows if overview.channels <= 3 else rows @ fit_projection([logarithms], _DIRECTIONS, whiten=True)[1]


def _step_costs(lattice: Lattice, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The steps to the neighbours that come earlier, and for each a plane with the cost of going there."""
    x = average(lattice, lattice.planes(values, values.mean(axis=0)), _SMOOTHING)[0]
    offsets = lattice.stencil()[0]
    offsets = offsets[offsets < 0]
    costs = np.full((len(offsets), lattice.size), _FAR, np.float32)
    joined = np.array([lattice.valid & np.roll(lattice.valid, -offset) for offset in offsets]).reshape(costs.shape)
    changes = np.array([np.square(np.roll(x[1:], -offset, axis=1) - x[1:]).sum(axis=0) for offset in offsets])
    if joined.any():
        lengths = np.where(np.isin(-offsets, lattice.strides), 1, 2)[:, None]  # squared
        scale = max(np.sqrt(changes[joined]).mean() ** 2, 1e-12)
        costs[joined] = np.sqrt(changes / scale + _FLAT_COST**2 * lengths)[joined]
    return offsets, costs


@kernel
def sweep(distances: np.ndarray, offsets: np.ndarray, costs: np.ndarray, places: np.ndarray, times: int) -> None:
    """d(p) ← min(d(p), d(q) + cost(p, q)) for each column, in raster order and back (Toivanen 1996)."""
    for _ in range(times):
        for index in range(2 * len(places)):
            forward = index < len(places)
            p = places[index if forward else 2 * len(places) - 1 - index]
            for tap in range(len(offsets)):
                q = p + offsets[tap] if forward else p - offsets[tap]
                here, there, cost = distances[p], distances[q], costs[tap, p if forward else q]
                for column in range(len(here)):
                    here[column] = min(here[column], there[column] + cost)


def near_evidence(nearness: Nearness, picture: Picture) -> np.ndarray:
    """The evidence for each class, linearly interpolated, with a row for each valid pixel."""
    origins = np.negative(nearness.origin).tolist()
    return picture.gather(enlarge(nearness.evidence, picture.shape, nearness.steps, origins))
