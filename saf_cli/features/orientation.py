"""One orientation for an image and all its flips and quarter turns, so that samples of them hold the same pixels."""

import numpy as np

from saf_cli.picture import Picture


def upright(picture: Picture) -> Picture:
    """A view in which the values' centre of mass lies beyond the middle of each axis, and farther along Y than along X.

    A part of a larger image stays as it is. A picture that is turned loses its light.
    """
    if picture.illumination and picture.illumination.shape != picture.shape:
        return picture
    with np.errstate(all="ignore"):
        mass = np.where(picture.mask, picture.values[..., picture.channels // 2], 0).astype(np.float64)
        profiles = (mass.sum(axis=tuple(np.delete(range(mass.ndim), axis))) for axis in range(mass.ndim))
        moments = np.array([one @ np.linspace(-1, 1, len(one)) * (len(one) > 1) for one in profiles])
    flipped, swapped = tuple(np.flatnonzero(moments < 0).tolist()), abs(moments[-1]) > abs(moments[-2])
    if not (flipped or swapped):
        return picture
    order = [*range(mass.ndim - 2), *(mass.ndim - np.array([1, 2] if swapped else [2, 1])).tolist()]

    def turned(array: np.ndarray) -> np.ndarray:
        return np.flip(array, flipped).transpose(*order, *range(mass.ndim, array.ndim))

    valid = None if picture.valid is None else turned(picture.valid)
    spacing = picture.spacing and tuple(picture.spacing[axis] for axis in order)
    return Picture(turned(picture.values), valid, spacing)
