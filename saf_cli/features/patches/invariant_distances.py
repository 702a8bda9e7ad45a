"""The paper's locally invariant distances, squared, from every pixel's patch to one patch."""

from collections.abc import Callable

import numpy as np

from saf_cli.compiled.layout import LANES, round_up, zeros
from saf_cli.compiled.threads import parallel_map
from saf_cli.features.patches import matching
from saf_cli.features.patches.canvas import Canvas
from saf_cli.features.patches.symmetries import SYMMETRIES, template

ROUNDING = 2e-12  # a smaller squared distance between float32 features is no difference


def _by_bands(canvas: Canvas, errors_in: Callable[[matching.Box, np.ndarray], np.ndarray]) -> np.ndarray:
    """Gather mean errors from `errors_in`, which gets a box and an array to work in, and returns the box's map."""
    distances = np.empty(len(canvas), np.float32)

    def fill(band: tuple[slice, matching.Box]) -> None:
        rows, (top, left, height, width) = band
        errors = errors_in(band[1], zeros(height + 2 * canvas.size, round_up(width + 2 * canvas.size) + LANES))
        valid = canvas.barred[top : top + height, left : left + width] == 0
        np.divide(errors[:height, :width][valid], canvas.size**2, out=distances[rows])

    parallel_map(fill, canvas.bands)
    return distances


def asymmetric_distances(canvas: Canvas, patch: np.ndarray) -> np.ndarray:
    """d²(P_i, patch) for all pixels i: the least over the symmetries, and over the valid centres within P_i."""
    transforms = template(patch)

    def errors_in(box: matching.Box, out: np.ndarray) -> np.ndarray:
        matching.centred_errors(out, canvas.planes, canvas.barred, box, transforms, canvas.size)
        matching.minimum_filter(out, *box[2:], canvas.size)
        return out

    return _by_bands(canvas, errors_in)


def reverse_distances(canvas: Canvas, row: int) -> np.ndarray:
    """d²(P_row, P_i) for all pixels i: here it is the patch of `row` that shifts."""
    size = canvas.size
    surround = template(canvas.image[canvas.around(row, size - 1)])
    barred = template(canvas.barred[canvas.around(row, canvas.radius)][..., None])

    def errors_in(box: matching.Box, out: np.ndarray) -> np.ndarray:
        out.fill(np.inf)
        partial = zeros((size + 2) * size, SYMMETRIES * LANES)
        matching.shift_template(out, canvas.planes, box, surround, barred, size, partial)
        return out[size - 1 :, size - 1 :]

    return _by_bands(canvas, errors_in)


def symmetric_distances(canvas: Canvas, row: int) -> np.ndarray:
    """The lesser of d²(P_i, P_row) and d²(P_row, P_i), for all pixels i."""
    return np.minimum(asymmetric_distances(canvas, canvas.patch(row)), reverse_distances(canvas, row))
