"""Outliers: pixels such as those of dust, which lie far from all classes and must not take one.

The rule goes by a pixel's own values alone, so it holds for any image or tile.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from saf_cli.compiled.threads import row_blocks
from saf_cli.features.scaling import Scaling
from saf_cli.models.pixels.contracts import Stored
from saf_cli.neighborhoods.lattice import Lattice
from saf_cli.picture import Picture, count_valid

_MOST = 0.35  # of the pixels; more than that are a class
FEW = 0.02  # of the pixels
_MOST_HOT = 0.003  # of the pixels
_APART = 4.0  # standard deviations of a class
_SOFT_EDGE = 2  # pixels


@dataclass(frozen=True)
class Outliers:
    """An outlier has one of the `colours`, or values v with (v, 1) · cut > 0 for one of the `cuts`.

    Both have a row for each, over the `channels` that count, and are in the units of images of the type `dtype`.
    """

    dtype: str = "uint8"
    channels: tuple[int, ...] | None = None
    colours: tuple[np.ndarray, ...] = ()
    cuts: tuple[np.ndarray, ...] = ()

    def __bool__(self) -> bool:
        return bool(self.colours or self.cuts)

    def find(self, picture: Picture) -> np.ndarray:
        """True at the valid pixels that are outliers."""
        found = np.zeros(picture.mask.size, bool)
        rows = picture.values.reshape(len(found), -1)
        for block in row_blocks(len(found)) if self else ():
            values = self.in_units(rows[block])
            with np.errstate(all="ignore"):  # excluded pixels may hold anything
                for colour in self.colours:
                    found[block] |= np.logical_and.reduce(
                        [own == one for own, one in zip(values.T, colour, strict=True)]
                    )
                for cut in self.cuts:
                    found[block] |= np.einsum("ij,j->i", values, cut[:-1]) > -cut[-1]
        return found.reshape(picture.shape) & picture.mask

    def exclude(self, picture: Picture) -> Picture:
        if not self or not (found := self.find(picture)).any():
            return picture
        return replace(picture, valid=picture.mask & ~found)

    def clear_of(self, pictures: Sequence[Picture]) -> Sequence[Picture]:
        """For learning: without the outliers, and without their soft edges unless too little would be left."""
        if not self:
            return pictures
        cleared = [replace(picture, valid=picture.mask & ~widened(self.find(picture))) for picture in pictures]
        return cleared if 2 * count_valid(cleared) > count_valid(pictures) else list(map(self.exclude, pictures))

    def nearest(self, rows: np.ndarray, prototypes: np.ndarray) -> np.ndarray:
        """For each row of a picture's values, the nearest prototype, counted from 1."""
        centres = prototypes[:, self.channels or slice(None)]
        centres, origin = centres - centres[0], centres[0]
        # Unlike the distances themselves, their differences are not lost in rounding when a value is huge.
        leads = (
            (self.in_units(rows[block]) - origin) @ centres.T - np.square(centres).sum(axis=1) / 2
            for block in row_blocks(len(rows))
        )
        with np.errstate(all="ignore"):
            return np.concatenate([lead.argmax(axis=1) + 1 for lead in leads])

    def in_units(self, rows: np.ndarray) -> np.ndarray:
        """Rows of a picture's values, as the rule sees them."""
        unit = Scaling(0.0, 1.0, self.dtype).unit(rows.dtype)
        return rows[:, self.channels or slice(None)].astype(np.float64) / unit

    def to_arrays(self) -> dict[str, object]:
        return {f"outlier_{name}": rows for name in ("colours", "cuts") if (rows := getattr(self, name))}

    @classmethod
    def from_arrays(cls, stored: Stored, dtype: str, channels: tuple[int, ...] | None) -> Self:
        def rows(name: str, width: int) -> tuple[np.ndarray, ...]:
            return tuple(stored.real(name, name, width)) if name in stored.arrays else ()

        width = len(channels or range(stored.sizes["channels"]))
        return cls(dtype, channels, rows("outlier_colours", width), rows("outlier_cuts", width + 1))


def is_aside(lattice: Lattice, labels: np.ndarray, label: int) -> bool:
    """Whether a label of this plane has few pixels, or keeps to the corners of its pictures."""
    own = (labels == label) & lattice.valid
    even = lattice.valid.copy()
    for picture, view in zip(lattice.pictures, lattice.views(even), strict=True):
        if picture.sought:
            view[...] = False
    if not FEW < (share := np.count_nonzero(own & even) / (np.count_nonzero(even) or 1)) < _MOST:
        return bool(share <= FEW)
    beyond = 0.0  # how far its pixels lie outside the inscribed ellipses
    for view in lattice.views(own):
        y, x = ((2 * np.arange(length, dtype=np.float32) + 1) / length - 1 for length in view.shape[-2:])
        beyond += float((view * (np.sqrt(y[:, None] ** 2 + x**2) - 1)).sum())
    return beyond > 0


@np.errstate(all="ignore")
def cut_between(suspects: np.ndarray, classes: Sequence[np.ndarray]) -> np.ndarray:
    """A plane between the suspects and the nearest class that is well clear of all classes; empty if there is none."""
    middle = np.median(suspects, axis=0)
    step = min((middle - np.median(one, axis=0) for one in classes), key=lambda step: step @ step)
    # The quantiles at 0 and 2 standard deviations, since the classes may still hold other outliers.
    centres, upper = np.array([np.sort(one @ step)[[len(one) // 2, int(0.977 * len(one))]] for one in classes]).T
    edge = np.max(centres + _APART * (upper - centres) / 2)
    cut = np.append(step, -max(edge, (centres.max() + middle @ step) / 2))
    return cut if edge < middle @ step and np.isfinite(cut).all() else np.empty(0)


def widened(found: np.ndarray) -> np.ndarray:
    for view in (found, found.swapaxes(-1, -2)) * _SOFT_EDGE:
        view[..., 1:] |= view[..., :-1].copy()
        view[..., :-1] |= view[..., 1:].copy()
    return found


def is_ruled(lattice: Lattice, labels: np.ndarray) -> bool:
    """Whether most boundaries of this plane run straight along Y or X."""
    straight = []
    for step, along in (lattice.strides[-2:], lattice.strides[:-3:-1]):
        cracks = lattice.cracks(labels, step)
        near = cracks | np.roll(cracks, step) | np.roll(cracks, -step)
        ahead = near.take(np.flatnonzero(cracks) + along * np.array([[-16], [-8], [8], [16]]), mode="clip")
        straight.append(ahead[:2].all(axis=0) | ahead[2:].all(axis=0))
    return bool(2 * sum(map(np.count_nonzero, straight)) > sum(map(len, straight)))


def are_hot(lattice: Lattice, where: np.ndarray) -> bool:
    """Whether these pixels of a plane are very few, and nearly all have no other beside them."""
    places = np.flatnonzero(where := where & lattice.valid)
    touching = where[places + lattice.stencil()[0][1:, None]].any(axis=0)
    return bool(len(places) < _MOST_HOT * lattice.count and touching.mean() < 0.1)
