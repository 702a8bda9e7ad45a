"""One pass over an image's objects, block by block, that gathers all that their measures need."""

import itertools
from collections.abc import Sequence

import numpy as np
from scipy import ndimage

from saf_cli.measure.crofton import line_steps
from saf_cli.measure.geometry import Geometry
from saf_cli.measure.hulls import plane_corners
from saf_cli.measure.objects import Labelled, Objects
from saf_cli.measure.window import Window
from saf_cli.picture import Box

_LEAST_GAP = 3  # excluded pixels in a line; fewer, as of a dead pixel, cannot hide a part of an object


class Survey:
    """Each array has an entry for each object along its last axis.

    - `areas`: in the geometry's unit.
    - `moments`: the sums of the products of the pixels' offsets from the centroid, for each pair of axes.
    - `least`, `greatest`, `squares`: for each channel, the extremes and the sum of squared deviations from the mean.
    - `exits`: for each of the `steps`, from how many pixels it leads out of the object.
    - `beside_excluded`: whether an excluded pixel shares a side with it. `cut_by_mask` passes over lone ones.

    `borders` has a row for each object, with how many of the image's borders it touches along each axis.
    `corners` include those of each object's convex hull. `window` knows where the mask hides the image.
    """

    def __init__(self, image: Labelled, found: Objects, geometry: Geometry) -> None:
        self._image, self._found, self.geometry = image, found, geometry
        self.parts = parts = found.parts
        count, ndim, channels = len(parts), len(image.shape), parts.values.shape[1]
        self.centroids, self.means = parts.centroids, parts.values.T / parts.pixels
        self.steps = line_steps(geometry.metric(np.array([image.shape]) / 2)[0])
        self.areas = np.zeros(count) if geometry.on_globe else parts.pixels * geometry.pixel_areas(self.centroids)
        self.moments, self.squares = np.zeros((ndim, ndim, count)), np.zeros((channels, count))
        self.least, self.greatest = np.full((channels, count), np.inf), np.full((channels, count), -np.inf)
        self.exits = np.zeros((len(self.steps), count), np.int64)
        self.beside_excluded, self.cut_by_mask = np.zeros((2, count), bool)
        self.borders = (parts.starts == 0).astype(int) + (parts.stops == image.shape)
        self.window = Window(image.shape)
        self.corners = np.concatenate([self._add_block(box) for box in image.boxes])

    def _add_block(self, box: Box) -> np.ndarray:
        """Returns the corners within this block."""
        before, after = -self.steps.min(axis=0), self.steps.max(axis=0)
        outer, padding = _widened(box, before, after, self._image.shape)
        around = np.pad(self._found.numbers[self._found.ids[outer]], padding)
        ids = _shifted(around, before, box)
        inside = ids > 0
        self._add_exclusions(box, ids)
        if not inside.any():
            return np.empty((0, len(box) + 1), np.int32)
        for exits, step in zip(self.exits, self.steps, strict=True):
            np.add.at(exits, ids[(ids != _shifted(around, before + step, box)) & inside] - 1, 1)
        rows, firsts, lengths = _runs(ids, box)
        self._add_moments(rows, firsts, lengths)
        self._add_values(rows, lengths, self._image.values(box), inside)
        if self.geometry.on_globe:
            np.add.at(self.areas, ids[inside] - 1, self.geometry.areas_in(box)[inside])
        order = np.argsort(rows, kind="stable")
        ends = np.column_stack([rows, firsts]).astype(np.int32)[order].repeat(2, axis=0)
        ends[1::2, -1] += lengths[order] - 1
        return plane_corners(ends)

    def _add_moments(self, rows: np.ndarray, firsts: np.ndarray, lengths: np.ndarray) -> None:
        middles = firsts - self.centroids[rows]
        middles[:, -1] += (lengths - 1) / 2
        for one, other in itertools.product(range(firsts.shape[1]), repeat=2):
            np.add.at(self.moments[one, other], rows, lengths * middles[:, one] * middles[:, other])
        np.add.at(self.moments[-1, -1], rows, lengths * (lengths**2 - 1.0) / 12)  # the spread within each run

    def _add_values(self, rows: np.ndarray, lengths: np.ndarray, values: np.ndarray, inside: np.ndarray) -> None:
        starts = np.cumsum(lengths) - lengths
        for channel, means in enumerate(self.means):
            own = values[..., channel][inside].astype(float)
            np.minimum.at(self.least[channel], rows, np.minimum.reduceat(own, starts))
            np.maximum.at(self.greatest[channel], rows, np.maximum.reduceat(own, starts))
            deviations = own - means[rows].repeat(lengths)
            np.add.at(self.squares[channel], rows, np.add.reduceat(np.square(deviations), starts))

    def _add_exclusions(self, box: Box, ids: np.ndarray) -> None:
        margin = np.full(len(box), _LEAST_GAP)
        outer, padding = _widened(box, margin, margin, self._image.shape)
        if not (excluded := self._image.labels(outer) == 0).any():
            return
        excluded = np.pad(excluded, padding)
        gaps = np.zeros_like(excluded)
        for axis in range(len(box)):
            gaps |= ndimage.maximum_filter1d(ndimage.minimum_filter1d(excluded, _LEAST_GAP, axis), _LEAST_GAP, axis)
        self.window.hide(box, _shifted(gaps, margin, box))
        sides = np.eye(len(box), dtype=int)
        for marks, hidden in ((self.beside_excluded, excluded), (self.cut_by_mask, gaps)):
            beside = np.any([_shifted(hidden, margin + side, box) for side in (*sides, *-sides)], axis=0)
            marks[ids[beside & (ids > 0)] - 1] = True


def _widened(box: Box, before: np.ndarray, after: np.ndarray, shape: Sequence[int]) -> tuple[Box, np.ndarray]:
    """The box with these margins as far as the image goes, and the padding that makes up for the rest."""
    starts, stops = np.array([(part.start, part.stop) for part in box]).T
    wanted = np.column_stack([starts - before, stops + after])
    held = wanted.clip(0, np.array(shape)[:, None])
    return tuple(slice(start, stop) for start, stop in held.tolist()), np.abs(wanted - held)


def _shifted(block: np.ndarray, corner: np.ndarray, box: Box) -> np.ndarray:
    """The part of `block` that begins at `corner`, and is as large as `box`."""
    return block[tuple(slice(at, at + part.stop - part.start) for at, part in zip(corner, box, strict=True))]


def _runs(ids: np.ndarray, box: Box) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each stretch of one object along x: the object from 0, the first pixel's place in the image, the length."""
    begins = np.ones(ids.shape, bool)
    begins[..., 1:] = ids[..., 1:] != ids[..., :-1]
    starts, owners = np.flatnonzero(begins), ids[begins].astype(np.intp)
    lengths, kept = np.diff(starts, append=ids.size), owners > 0
    firsts = np.column_stack(np.unravel_index(starts[kept], ids.shape)) + [part.start for part in box]
    return owners[kept] - 1, firsts, lengths[kept]
