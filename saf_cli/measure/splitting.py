"""Cutting a clump of round objects at its necks: the watershed of the distance transform (Beucher and Meyer 1993)."""

from collections.abc import Sequence

import numpy as np
from scipy import ndimage
from skimage.measure import label
from skimage.morphology import local_maxima, reconstruction
from skimage.segmentation import watershed

LEAST_PIXELS = 20
_NECK = 0.06  # how much narrower than both its sides a neck must be, as a logarithm
_ROUGHNESS = 2.0  # pixels added to each width, so that a ragged outline does not look like a neck
_MOST_CUT = 0.6  # the cuts' length over the outline's; more suggests background, whose necks are wide


def split_round(inside: np.ndarray, spacing: Sequence[float] | None) -> np.ndarray | None:
    """The pieces of one object, numbered from 1; None if it stays whole. The array's edge is no part of its outline."""
    sampling = np.divide(spacing, min(spacing)) if spacing else np.ones(inside.ndim)
    depth = ndimage.gaussian_filter(ndimage.distance_transform_edt(inside, sampling), 0.7 / sampling)
    relief = np.log1p(depth / _ROUGHNESS) * inside
    peaks = label(local_maxima(reconstruction(relief - _NECK, relief)) & inside)
    if peaks.max() < 2:
        return None
    # Number the pieces again, since the pixels of a flat peak may touch only at their corners.
    pieces = label(watershed(-depth, peaks, mask=inside, connectivity=1), connectivity=1)
    cuts = outline = 0
    for axis in range(pieces.ndim):
        along = np.moveaxis(pieces, axis, 0)
        differ, both = along[1:] != along[:-1], (along[1:] > 0) & (along[:-1] > 0)
        cuts, outline = cuts + 2 * int((differ & both).sum()), outline + int((differ & ~both).sum())
    return pieces if cuts <= _MOST_CUT * outline or _are_round(pieces, depth, sampling) else None


def _are_round(pieces: np.ndarray, depth: np.ndarray, sampling: np.ndarray) -> bool:
    """Whether most pieces are nearly filled by the ball around their deepest pixel, as in a tight pack."""
    radii = ndimage.maximum(depth, pieces, np.arange(1, pieces.max() + 1))
    balls = (np.pi if pieces.ndim == 2 else 4 / 3 * np.pi) * np.asarray(radii) ** pieces.ndim / sampling.prod()
    sizes = np.bincount(pieces.ravel())[1:]
    return bool(sizes[np.abs(np.log(balls / sizes)) < 0.3].sum() > 0.8 * sizes.sum())
