"""An image from overlapping aligned prototypes."""

import numpy as np

from saf_cli.compiled.layout import padded, zeros
from saf_cli.features.patches import matching
from saf_cli.features.patches.canvas import Canvas
from saf_cli.features.patches.symmetries import transforms


def overlap_means(canvas: Canvas, prototypes: np.ndarray, placements: np.ndarray) -> np.ndarray:
    """For each valid pixel, the mean of the prototypes' entries that are placed on it."""
    size, (height, width) = canvas.size, canvas.barred.shape
    # A channel of ones counts the entries while they are summed.
    counted = np.concatenate([prototypes, np.ones_like(prototypes[..., :1])], axis=-1)
    variants = np.concatenate([transforms(prototype) for prototype in counted]).swapaxes(2, 3)
    lines = padded(variants.reshape(-1, size)).reshape(len(variants), size * counted.shape[-1], -1)
    planes = zeros(height * counted.shape[-1], width)
    matching.paste_patches(planes, lines, placements, size)
    sums = planes.reshape(height, -1, width)[canvas.ys, :, canvas.xs]
    return sums[:, :-1] / sums[:, -1:]
