"""How well labels account for an image: the length of its description as flat classes, blur, shading and noise.

The labels are stated first, and then what they leave unexplained (Leclerc 1989). Labels that follow edges save more
than they cost. Labels that cut through noise or shading do not, however large a part of the variance they hold.
"""

import functools
import math
from typing import NamedTuple

import numpy as np

from saf_cli.compiled import padded, zeros
from saf_cli.compiled.tables import look_up
from saf_cli.features.sampling import LEAST_SQUARE
from saf_cli.flow.planar.averaging import blur
from saf_cli.neighborhoods.lattice import Lattice

_LABEL_COST = 2  # noise is seldom quite Gaussian, and at 1 labels would gain from its tails
_WHITE = 0.15  # of the variance that outlasts a slight blur; white noise keeps 0.07
_SKEWED = 0.4  # the skewness of how far pixels lie from their neighbours; noise has 0
_GRAINY = 3  # how much rougher an image is at two pixels than at one; white noise has 1


class Description(NamedTuple):
    """`length` is in nats. Labels that `leave_noise` leave nothing else."""

    length: float
    leave_noise: bool


class Coder:
    """Describes the planes (1, f) by any labels. `quantum` is the step between two stored values."""

    def __init__(self, lattice: Lattice, x: np.ndarray, quantum: float) -> None:
        self._lattice, self._x, self._least = lattice, x, lattice.count * quantum**2 / 12 + LEAST_SQUARE
        self._detail = (x - blur(lattice, x, (1, 1, 2, 4, 8)))[1:]
        self._steps = lattice.strides.tolist()

    def __call__(self, labels: np.ndarray) -> Description:
        """For a plane of labels."""
        lattice, labels = self._lattice, (labels + 1) * self._lattice.valid
        flat, sizes = zeros(*self._x.shape), np.bincount(labels).clip(min=1)
        flat[0] = self._x[0]
        for row, own in zip(flat[1:], self._x[1:], strict=True):
            row[:] = look_up((np.bincount(labels, own) / sizes).astype(np.float32), labels)
        # The image's blur is whichever mixture of these three fits it best.
        soft = blur(lattice, flat, (1,))
        softer = blur(lattice, soft, (1, 2))
        shading = blur(lattice, softer, (4, 8))
        parts = np.array([(one[1:] - shading[1:]).ravel() for one in (flat, soft, softer)])
        products = [[np.dot(one, other) for other in parts] for one in parts]  # BLAS is slow on so few rows
        mixture = np.linalg.lstsq(products, parts @ self._detail.ravel(), rcond=1e-6)[0]
        rest = self._detail - (mixture @ parts).reshape(self._detail.shape)
        return self._describe(rest, len(sizes), self._label_length(labels, len(sizes)))

    @functools.cached_property
    def unlabelled(self) -> Description:
        return self._describe(self._detail, 2, 0.0)

    def _describe(self, rest: np.ndarray, count: int, label_length: float) -> Description:
        """For `count` labels with the gaps' own, which leave this `rest` of the detail."""
        coarse = blur(self._lattice, padded(np.vstack([self._x[:1], rest])), (1, 1))[1:]
        length = sum(map(self._noise_length, rest)) + _LABEL_COST * label_length
        length += count * len(rest) * math.log(self._lattice.count) / 2  # the classes' levels
        return Description(length, bool(np.vdot(coarse, coarse) < _WHITE * np.vdot(rest, rest)))

    def _noise_length(self, plane: np.ndarray) -> float:
        """Up to a constant. Each pixel is predicted from the one before it along each axis."""
        total = float(plane @ plane) + self._least
        correlations = np.array([float(plane[step:] @ plane[:-step]) / total for step in self._steps])
        return float(self._lattice.count / 2 * np.log(total * np.prod(1 - correlations**2) + LEAST_SQUARE))

    def _label_length(self, labels: np.ndarray, count: int) -> float:
        """Each label is coded in the context of its earlier neighbours. Label 0 is free: it marks the gaps."""
        steps = [*self._steps, self._steps[-2] - 1, self._steps[-2] + 1]
        first = max(steps)
        contexts = labels[first:].astype(np.intp)
        for step in steps:
            contexts = contexts * count + labels[first - step : len(labels) - step]
        joint = np.bincount(contexts, minlength=count ** (len(steps) + 1)).reshape(count, -1)[1:]
        totals, seen = np.broadcast_to(joint.sum(axis=0), joint.shape), joint > 0
        return float(joint[seen] @ np.log(totals[seen] / joint[seen]) + seen.sum() - seen.any(axis=0).sum())


def has_white_noise(lattice: Lattice, x: np.ndarray, quantum: float) -> bool:
    """Whether the calmest parts of an image hold only noise. If not, no labels leave noise, and none need be tried."""
    roughness = []
    for steps in (lattice.strides[-2:], 2 * lattice.strides[-2:]):
        here, step = (one.ravel() for one in np.meshgrid(lattice.sample, steps))
        whole = lattice.valid[here - step] & lattice.valid[here + step]
        bends = np.square(x[1:, here - step] + x[1:, here + step] - 2 * x[1:, here]).sum(axis=0)[whole]
        roughness.append(np.quantile(bends, 0.1) + quantum**2 if len(bends) else 0)
    return bool(roughness[1] <= _GRAINY * roughness[0])


def is_skewed(lattice: Lattice, x: np.ndarray) -> bool:
    """Whether pixels stand out more to one side, as among small dense spots, and unlike in a camera's grain."""
    steps = np.outer((-2, 2), lattice.strides[-2:]).reshape(-1, 1)
    here = lattice.sample[lattice.valid[lattice.sample + steps].all(axis=0)]
    bends = x[1:, here] - x[1:, here + steps].mean(axis=1, dtype=np.float64)
    return bool((np.abs((bends**3).sum(axis=1)) * len(here) ** 0.5 > _SKEWED * (bends**2).sum(axis=1) ** 1.5).any())
