"""One orientation for an image and all its flips and quarter turns, so that samples of them hold the same pixels."""

from typing import NamedTuple, Self

import numpy as np

from saf_cli.picture import Picture


class Turn(NamedTuple):
    """The axes that are `flipped`, and whether Y and X are then `swapped`."""

    flipped: tuple[int, ...]
    swapped: bool

    @classmethod
    @np.errstate(all="ignore")
    def upright(cls, picture: Picture) -> Self:
        """Brings the values' centre of mass beyond the middle of each axis, and farther along Y than along X."""
        mass = picture.values[..., picture.channels // 2]
        mass = mass if picture.valid is None else np.where(picture.valid, mass, 0)
        axes = range(mass.ndim)
        profiles = (mass.sum(axis=tuple(np.delete(axes, axis)), dtype=np.float64) for axis in axes)
        moments = np.array([one @ np.linspace(-1, 1, len(one)) * (len(one) > 1) for one in profiles])
        return cls(tuple(np.flatnonzero(moments < 0).tolist()), bool(abs(moments[-1]) > abs(moments[-2])))

    def view(self, array: np.ndarray, ndim: int) -> np.ndarray:
        """Of an array whose first `ndim` axes are the picture's."""
        array = np.flip(array, self.flipped)
        return array.swapaxes(ndim - 2, ndim - 1) if self.swapped else array


def upright(picture: Picture) -> Picture:
    """A view of the picture. A part of a larger image stays as it is, and a picture that is turned loses its light."""
    if picture.illumination and picture.illumination.shape != picture.shape:
        return picture
    turn, ndim, spacing = Turn.upright(picture), len(picture.shape), picture.spacing
    if not any(turn):
        return picture
    if spacing and turn.swapped:
        spacing = (*spacing[:-2], spacing[-1], spacing[-2])
    return Picture(
        turn.view(picture.values, ndim), None if picture.valid is None else turn.view(picture.valid, ndim), spacing
    )
