"""Prototypes in the source's units: their values, their order, and the image that they rebuild."""

from collections.abc import Sequence

import numpy as np

from saf_cli.features.distances import squared_distances
from saf_cli.features.scaling import Scaling
from saf_cli.picture import Picture

_LUMA = np.array([0.299, 0.587, 0.114])


def label_type(count: int) -> np.dtype:
    """The narrowest type for ids from 0 to `count`."""
    return np.min_scalar_type(count)


def keep_labels(centres: np.ndarray, kept: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A map from all labels to the kept ones, and their centres. A dropped label maps to the nearest that is kept."""
    mapping = squared_distances(centres, centres[kept]).argmin(axis=1).astype(np.uint16)
    mapping[kept] = np.arange(np.count_nonzero(kept))
    return mapping, centres[kept]


def label_means(features: np.ndarray, labels: np.ndarray, count: int) -> np.ndarray:
    """The mean features of each label from 0; zero where it is empty."""
    sums = np.column_stack([np.bincount(labels, column, count) for column in features.T])
    return sums / np.bincount(labels, minlength=count).clip(min=1)[:, None]


def class_means(
    pictures: Sequence[Picture], scaling: Scaling, labels: np.ndarray, count: int, *, mend: bool
) -> np.ndarray:
    """The mean of each class in the scaling's units; with `mend`, without hot pixels.

    `labels` has a row for each valid pixel.
    """
    parts = [picture.gather((scaling.mend(picture) if mend else picture).values) for picture in pictures]
    member = np.empty(count, np.intp)
    member[labels] = np.arange(len(labels))
    sizes = np.bincount(labels, minlength=count)
    means = np.empty((count, pictures[0].channels))
    for channel, column in enumerate(means.T):
        values = np.concatenate([part[:, channel].astype(np.float64) / scaling.unit(part.dtype) for part in parts])
        # Summing the offsets from one member makes the mean of equal values exact.
        anchors = values[member]
        column[:] = anchors + np.bincount(labels, values - anchors[labels], count) / sizes
    return means


def darkest_first(prototypes: np.ndarray) -> np.ndarray:
    """The order of the rows by luma for three channels, and by their mean otherwise."""
    brightness = prototypes @ _LUMA if prototypes.shape[1] == 3 else prototypes.mean(axis=1)
    return np.argsort(brightness, kind="stable")


def as_type(values: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """Clipped to the type's range, and rounded if it holds integers."""
    if dtype.kind == "f":
        return values.clip(np.finfo(dtype).min, np.finfo(dtype).max).astype(dtype)
    limits = np.iinfo(dtype)
    return np.rint(values).clip(limits.min, np.nextafter(limits.max + 1.0, 0)).astype(dtype)


def colour_table(prototypes: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """Row k is what replaces label k in a reconstruction. Row 0 is zero, for excluded pixels."""
    return as_type(np.pad(prototypes, ((1, 0), (0, 0))), dtype)
