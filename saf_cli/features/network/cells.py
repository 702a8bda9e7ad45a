"""Features on the cells of a picture, and how they are carried to its pixels."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from saf_cli.compiled.threads import parallel_map
from saf_cli.features.maps import enlarge

# Fixed by format 3.
_BLUR, _BLUR_RADIUS = 1.0, 3  # cells
_FLAT = 0.03  # of the colours' variance; where they vary less, the features do not follow them


@dataclass(frozen=True)
class Cells:
    """`values` and `colours` have the cells' features and mean colours on their last axis. `valid` is true at the cells
    that are mostly valid. The first cell's centre lies at the picture's pixel position `origin` along Y and X."""

    values: np.ndarray
    colours: np.ndarray
    valid: np.ndarray
    cell: float
    origin: tuple[float, ...]

    def mapped(self, function: Callable[[np.ndarray], np.ndarray]) -> "Cells":
        return replace(self, values=function(self.values))

    def index(self, places: np.ndarray) -> np.ndarray:
        """The flat index of the cell at each of these pixel positions, which have a row each."""
        *slices, y, x = places.T
        cells = (
            np.rint((one - start) / self.cell).astype(np.intp) for one, start in zip((y, x), self.origin, strict=True)
        )
        return np.ravel_multi_index((*slices, *cells), self.valid.shape, mode="clip")

    def blurred(self, array: np.ndarray, sigma: float = _BLUR) -> np.ndarray:
        """The local means of an array that begins with the cells' axes. Cells that are not valid hardly count."""
        weights = (self.valid + np.float32(1e-3)).reshape(*self.valid.shape, *[1] * (array.ndim - self.valid.ndim))
        axes, radius = (self.valid.ndim - 2, self.valid.ndim - 1), round(_BLUR_RADIUS * sigma)
        sums, totals = (
            ndimage.gaussian_filter(one, sigma, mode="nearest", radius=radius, axes=axes)
            for one in (array * weights, weights)
        )
        return sums / totals

    def at_pixels(self, colours: np.ndarray) -> np.ndarray:
        """A plane for each feature, for a picture with these colours.

        Near each cell the features are taken to be linear in the colours, as in the guided filter (He et al. 2013). So
        they change where the pixels do, and not where the cells end.
        """
        own, values = self.colours, self.values.astype(np.float32)
        mean_colours, mean_values = self.blurred(own), self.blurred(values)
        spread = self.blurred(_outer(own, own)) - _outer(mean_colours, mean_colours)
        shared = self.blurred(_outer(own, values)) - _outer(mean_colours, mean_values)
        slopes = np.linalg.solve(spread + np.float32(_FLAT) * np.eye(own.shape[-1], dtype=np.float32), shared)
        rest, depth = values - np.einsum("...k,...kd->...d", own, slopes), colours.ndim - 3
        guides = np.ascontiguousarray(np.moveaxis(colours, -1, 0))
        layout = colours.shape[:-1], [1] * depth + [self.cell] * 2, [0] * depth + list(self.origin)

        def plane(feature: int) -> np.ndarray:
            followed = (enlarge(slopes[..., k, feature], *layout) * guide for k, guide in enumerate(guides))
            return sum(followed, enlarge(rest[..., feature], *layout))

        return np.array(parallel_map(plane, range(values.shape[-1])))


def _outer(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return first[..., :, None] * second[..., None, :]
