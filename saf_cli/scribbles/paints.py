"""The colours that strokes were painted in, despite soft edges, thin paint and JPEG's losses."""

import colorsys
from collections.abc import Sequence
from dataclasses import dataclass, fields

import numpy as np

from saf_cli.features.distances import squared_distances
from saf_cli.features.sampling import spread_indices

MOST_CLASSES = 64
_SAME = 24.0  # a distance in RGB
_OFF_LINE = {False: 0.25, True: 0.5}  # a blend's distance from its line, over the line's length; by whether it is lossy
_LEAST_COVER = 0.5
_LEAST_PIXELS, _LEAST_SHARE = 6, 0.02  # of the cores of a paint; the share is of the commonest paint's
_CORE_DEPTH, _CORE_WINDOW = 0.7, 15
_SAMPLE = 3000


@dataclass(frozen=True)
class Daubs:
    """Painted pixels, a row each: the colour, what lies beneath it, whether the pixel lies in the middle of its stroke,
    and whether compression has changed it. On a transparent layer, `grounds` are NaN."""

    colours: np.ndarray
    grounds: np.ndarray
    core: np.ndarray
    lossy: np.ndarray

    @classmethod
    def joined(cls, parts: Sequence["Daubs"]) -> "Daubs":
        return cls(*(np.concatenate([getattr(part, field.name) for part in parts]) for field in fields(cls)))

    def take(self, rows: np.ndarray) -> "Daubs":
        return Daubs(*(getattr(self, field.name)[rows] for field in fields(self)))

    def cover(self, paint: np.ndarray) -> np.ndarray:
        """How opaque this paint is at each pixel; 0 where the pixel is no blend of it with its ground."""
        line, change = paint - self.grounds, self.colours - self.grounds
        length = np.linalg.norm(line, axis=1) + 1e-6
        cover = (line * change).sum(axis=1) / length**2
        allowed = np.where(self.lossy, _OFF_LINE[True], _OFF_LINE[False]) * length
        blended = np.linalg.norm(change - cover[:, None] * line, axis=1) <= allowed
        return np.where(np.linalg.norm(self.colours - paint, axis=1) <= _SAME, 1, np.where(blended, cover, 0))


def stroke_cores(painted: np.ndarray) -> np.ndarray:
    """Where each plane's strokes are thickest, so that the paint is purest."""
    from scipy import ndimage

    core = np.zeros(painted.shape, bool)
    for plane in np.argwhere(painted.any(axis=(-2, -1))):
        depth = ndimage.distance_transform_cdt(np.pad(painted[*plane], 1))[1:-1, 1:-1]
        core[*plane] = depth >= np.maximum(_CORE_DEPTH * ndimage.maximum_filter(depth, _CORE_WINDOW), 1)
    return core


def at_full_opacity(daubs: Daubs, places: np.ndarray) -> Daubs:
    """Undo thin paint, through which the ground's changes from pixel to pixel still show."""
    pairs = np.flatnonzero((np.diff(places[:, -1]) == 1) & daubs.core[1:] & daubs.core[:-1])
    change, shown = (array[pairs + 1] - array[pairs] for array in (daubs.grounds, daubs.colours))
    squares = np.square(change).sum(axis=1)
    ratios = (change * shown).sum(axis=1)[squares > 8] / squares[squares > 8]
    through = min(float(np.median(ratios)), 0.8) if len(ratios) >= 20 else 0
    if through < 0.15:
        return daubs
    colours = daubs.grounds + (daubs.colours - daubs.grounds) / (1 - through)
    return Daubs(colours.clip(0, 255), daubs.grounds, daubs.core, daubs.lossy)


def find_paints(daubs: Daubs) -> np.ndarray:
    """The paints as rows of 8-bit RGB, in the order of the rainbow and then the greys. More than MOST_CLASSES of them
    mean that the search was given up."""
    left = daubs.take(np.flatnonzero(daubs.core)[spread_indices(np.count_nonzero(daubs.core), 100 * _SAMPLE)])
    paints, most = _solid_paints(left), 0
    for paint in paints:
        explained = left.cover(paint) >= _LEAST_COVER
        left, most = left.take(~explained), max(most, np.count_nonzero(explained))
    while len(left.core) and len(paints) <= MOST_CLASSES:
        some = left.colours[spread_indices(len(left.core), _SAMPLE // 4)]
        near = squared_distances(some, some) <= _SAME**2
        paint = np.median(some[near[near.sum(axis=1).argmax()]], axis=0)
        for _ in range(2):  # towards the most opaque of its blends
            cover = left.cover(paint)
            if (cover >= _LEAST_COVER).any():
                paint = np.median(left.colours[cover >= np.quantile(cover[cover >= _LEAST_COVER], 0.7)], axis=0)
        explained = left.cover(paint) >= _LEAST_COVER
        count = np.count_nonzero(explained)
        exact = not left.lossy[explained].any() and (left.colours[explained] == paint).all()
        if not count or (not exact and count < max(_LEAST_PIXELS * bool(paints), _LEAST_SHARE * most)):
            break
        paints, left, most = [*paints, paint], left.take(~explained), max(most, count)
    return np.array(sorted(np.rint(paints).astype(int).tolist(), key=_rainbow)).reshape(-1, 3)


def _solid_paints(cores: Daubs) -> list[np.ndarray]:
    """Colours that stay the same over a ground that varies. These are no blends, however near another paint's line."""
    cores = cores.take(~cores.lossy & np.isfinite(cores.grounds[:, 0]))
    codes = np.rint(cores.colours) @ np.array([1, 256.0, 256**2])
    values, counts = np.unique(codes, return_counts=True)
    paints: list[np.ndarray] = []
    for index in np.argsort(-counts, kind="stable")[: 4 * MOST_CLASSES]:
        own = codes == values[index]
        colour, varied = cores.colours[own.argmax()], len(np.unique(cores.grounds[own].sum(axis=1) // 3)) >= 6
        around = np.count_nonzero(np.linalg.norm(cores.colours - colour, axis=1) <= _SAME)
        if varied and 2 * counts[index] > around:
            paints.append(colour)
    return paints


def _rainbow(colour: Sequence[int]) -> tuple[bool, float]:
    hue, saturation, value = colorsys.rgb_to_hsv(*(part / 255 for part in colour))
    grey = saturation * value < 0.15
    return grey, value if grey else (hue + 1 / 18) % 1  # reds lie on both sides of hue 0


def assign_paints(daubs: Daubs, paints: np.ndarray) -> np.ndarray:
    """Each pixel's paint; −1 where it is faint, or at an edge that could be of either of two."""
    covered = np.array([daubs.cover(paint) >= _LEAST_COVER for paint in paints])
    distances = np.where(covered, squared_distances(daubs.colours, paints).T, np.inf)
    clear = (covered.sum(axis=0) == 1) | (distances.min(axis=0) <= _SAME**2) | (daubs.core & covered.any(axis=0))
    return np.where(clear, distances.argmin(axis=0), -1)
