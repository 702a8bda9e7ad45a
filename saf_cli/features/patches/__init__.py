"""Square patches that count as equal under rotations, reflections and shifts.

The squared distance of two patches is the mean, over their pixels, of the squared distance of the pixels' features.
All images lie on one padded `Canvas`, so that every valid pixel has a whole patch and one kernel serves them all.
"""

from collections.abc import Iterable, Sequence

import numpy as np

from saf_cli.compiled import LANES, round_up, zeros
from saf_cli.compiled.threads import row_blocks
from saf_cli.features.distances import window_sums
from saf_cli.picture import Picture

_BAND_PATCHES = 8  # the height of a band in patches; it repeats about one patch height of its neighbours' work

Band = tuple[int, int, int, int]
"""The top, left, height and width of a box. Its maps of errors have one radius more on each side."""


def _extended(image: np.ndarray, valid: np.ndarray, radius: int) -> np.ndarray:
    """The image continued `radius` pixels beyond the valid ones: by local means into holes, by reflection outside."""
    known = valid[..., None]
    image = np.where(known, image, np.float32(0))
    for _ in range(radius):
        if known.all():
            break
        count = window_sums(known.astype(np.float32), (1, 1))
        image = np.where(known, image, window_sums(image, (1, 1)) / np.maximum(count, 1))
        known = count > 0
    return np.pad(image, ((radius, radius), (radius, radius), (0, 0)), mode="reflect")


class Canvas:
    """Pictures of float32 features, one below the other; a volume is laid out slice by slice.

    `planes[y · C + channel, x]` is a feature. Patches are centred at valid pixels only: `barred[y, x]` is 0 there and
    infinite elsewhere. The pixel in row i of the flow lies at `ys[i]`, `xs[i]`.

    If it is `centred`, patches count less their mean m, which is `means[y, x]`. For a template T of mean zero,
    |P − m − T|² = |P − T|² − size² |m|². So the kernels need only add `bias`, which is `barred` less that last term.
    """

    def __init__(self, pictures: Sequence[Picture], size: int, *, centred: bool = False) -> None:
        self.centred, self.size, self.radius, self.channels = centred, size, size // 2, pictures[0].channels
        pairs = ((picture.values, picture.mask) for picture in pictures)
        images = [(values[index], mask[index]) for values, mask in pairs for index in np.ndindex(mask.shape[:-2])]
        # A surround is placed up to one radius outside an image, and reaches two more.
        radius, margin = self.radius, 3 * self.radius
        height = sum(len(valid) + 2 * radius for _, valid in images) + 4 * radius
        width = round_up(max(valid.shape[1] for _, valid in images) + 2 * margin) + 2 * LANES
        self.planes = zeros(height * self.channels, width)
        self.barred = np.full((height, width), np.inf, np.float32)
        self.image = self.planes.reshape(height, self.channels, width).swapaxes(1, 2)
        top = margin
        for image, valid in images:
            bottom, right = top + valid.shape[0], margin + valid.shape[1]
            extended = _extended(image, valid, radius)
            self.image[top - radius : bottom + radius, margin - radius : right + radius] = extended
            self.barred[top:bottom, margin:right][valid] = 0
            top = bottom + 2 * radius
        self.ys, self.xs = (axis.astype(np.int32) for axis in np.nonzero(self.barred == 0))
        self.bands, self.bias = self._bands(), self.barred
        if centred:
            self.means = window_sums(self.image.astype(np.float64), (radius, radius)) / size**2
            self.bias = (self.barred - size**2 * np.square(self.means).sum(axis=2)).astype(np.float32)

    def __len__(self) -> int:
        return len(self.ys)

    def _bands(self) -> list[tuple[slice, Band]]:
        """The units of parallel work: a range of rows, and the box around them."""
        bands = []
        for lines in row_blocks(len(self.barred), _BAND_PATCHES * max(self.size, 7)):
            start, stop = np.searchsorted(self.ys, (lines.start, lines.stop)).tolist()
            if start < stop:
                ys, xs = self.ys[start:stop], self.xs[start:stop]
                box = (int(ys[0]), int(xs.min()), int(ys[-1] - ys[0]) + 1, int(np.ptp(xs)) + 1)
                bands.append((slice(start, stop), box))
        return bands

    def around(self, row: int, radius: int) -> tuple[slice, slice]:
        y, x = self.ys[row], self.xs[row]
        return slice(y - radius, y + radius + 1), slice(x - radius, x + radius + 1)

    def features(self) -> np.ndarray:
        """Those of the valid pixels, one row each."""
        return self.image[self.ys, self.xs]

    def patch(self, row: int) -> np.ndarray:
        return self.comparable(self.image[self.around(row, self.radius)])

    def comparable(self, patches: np.ndarray) -> np.ndarray:
        """Patches of features as this canvas compares them."""
        return patches - patches.mean(axis=(-3, -2), keepdims=True) if self.centred else patches

    def patches(self, rows: Iterable[int]) -> np.ndarray:
        return np.array([self.patch(row) for row in rows])
