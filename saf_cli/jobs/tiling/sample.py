"""What stands for an input in bounded memory: crops to learn from, and the probes that tell its exposure."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from saf_cli.clustering.kmeans import distances_among, farthest_first, lloyd
from saf_cli.features.distances import squared_distances
from saf_cli.features.sampling import spread_indices
from saf_cli.features.scaling import Scaling
from saf_cli.io.images.axes import cut
from saf_cli.io.images.calibration import metres
from saf_cli.io.images.source import Frame
from saf_cli.jobs.scene import UNSTATED, Scene
from saf_cli.jobs.tiling.context import cell_to_learn, frame_illumination, read_surroundings
from saf_cli.jobs.tiling.passes import Mapper, block_size, blocks, map_boxes
from saf_cli.models.pixels.adaptation.probe import take_probe
from saf_cli.models.pixels.plan import Plan
from saf_cli.neighborhoods import window_radii
from saf_cli.options import Options
from saf_cli.picture import Box, Picture, Probe, Strokes, gather_all
from saf_cli.scribbles.classes import number_strokes

SAMPLE_PIXELS = 1_000_000
LEAST_CROP_PIXELS = 256
_CROPS = 1024  # many small crops see more of a photo than a few large ones
_CLASS_CROPS = {2: 16, 3: 32}  # the test for lines needs crops that are wider than its windows
_WIDE_CROPS = 16  # a pixel's surroundings, such as a texture, show only in a large crop
_LEAST_WINDOWS = 2  # the width of a crop, where the sample is large enough
_RARE_SHARE = 16  # at most one crop in this many lies around a rare value
_RARE_SIDE = 90  # pixels; wider crops around dust would give it too much say in the classes
_COMMON_VALUES = 32
_COMMON_SAMPLE = 4000
_DISTINCT = 4.0  # times the squared distance within which nearly all sampled pixels have a common value
_CELL = {2: 64, 3: 20}  # the side of a crop, without the context that the cues need
_MOST_STROKES = 1000  # of a frame, that each get a crop

# Roberts' low-discrepancy steps: the cells with the lowest (index @ steps) mod 1 lie evenly, however many are taken.
_STEPS = {2: np.array([0.7548776662, 0.5698402910]), 3: np.array([0.8191725134, 0.6710436067, 0.5497004779])}
_FRAME_STEP = 0.6180339887
_PROBE_STRIDE = 3
_EXTREMES_PER_BLOCK = 16
_EXTREMES_KEPT = 256


def crop_pixels(total: int, plan: Plan, ndim: int) -> int:
    """The size of each crop in a sample of `total` pixels."""
    window = max(plan.options.neigh, plan.options.patch if plan.method.name == "patches" else 0)
    count = _WIDE_CROPS if plan.extractors else _CLASS_CROPS[ndim] if plan.finds_classes else _CROPS
    return max(total // count, min((_LEAST_WINDOWS * window) ** ndim, total // _WIDE_CROPS), LEAST_CROP_PIXELS)


def take_sample(scene: Scene, plan: Plan, pixels: int, crop: int, phase: int = 0) -> list[Picture]:
    """Crops of about `crop` pixels and together at most `pixels`: an even spread, and some around rare values."""
    cell = _cell(np.max([frame.shape for frame in scene.frames], axis=0).tolist(), min(crop, pixels))
    count = max(pixels // math.prod(cell), 1)
    found = _survey(scene, cell, count, phase)
    even = _crops(scene, plan, found.cells, cell)
    if count == 1 or not even:
        return even
    narrow = tuple(min(side, _RARE_SIDE) for side in cell) if plan.finds_classes else cell
    times = math.prod(cell) // math.prod(narrow)  # so many take the place of one even crop
    rare = _rare_places(found, even, -(-count // _RARE_SHARE) * times)
    corners = rare - (0, *(side // 2 for side in narrow))
    sought = [replace(one, sought=True) for one in _crops(scene, plan, corners, narrow)]
    return even[: count - math.ceil(len(rare) / times)] + sought


@dataclass(frozen=True)
class _Candidates:
    """Places are rows of a frame's index and a position. `cells` are corners, best first. `extremes` are pixels whose
    `values` span all that occur."""

    cells: np.ndarray
    extremes: np.ndarray
    values: np.ndarray


def _spanning(places: np.ndarray, values: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    chosen = farthest_first(distances_among(values), np.full(len(values), np.inf), count)
    return places[chosen], values[chosen]


def _extremes(picture: Picture) -> tuple[np.ndarray, np.ndarray]:
    """The positions and values of probes that span all others.

    Probes lie on a grid. Each is the median of three adjacent pixels, which no lone outlier can move.
    """
    even, odd = slice(0, -1, _PROBE_STRIDE), slice(1, None, _PROBE_STRIDE)
    depth = (slice(None),) * (len(picture.shape) - 2)
    parts = [picture.crop((*depth, *corner)) for corner in ((even, even), (even, odd), (odd, even))]
    valid = parts[0].mask & parts[1].mask & parts[2].mask
    a, b, c = (np.ascontiguousarray(np.moveaxis(part.values, -1, 0)).reshape(picture.channels, -1) for part in parts)
    places, exact = np.flatnonzero(valid), np.float32 if a.itemsize == 1 else np.float64
    medians = np.maximum(np.minimum(a, b), np.minimum(np.maximum(a, b), c)).take(places, axis=1)
    places, values = _spanning(places, medians.astype(exact).T, _EXTREMES_PER_BLOCK)
    strides = (*[1] * len(depth), _PROBE_STRIDE, _PROBE_STRIDE)
    return np.column_stack(np.unravel_index(places, valid.shape)) * (strides), values


def _occupied_cells(picture: Picture, cell: Sequence[int]) -> np.ndarray:
    occupied = picture.mask
    for axis, side in reversed(list(enumerate(cell))):
        occupied = np.logical_or.reduceat(occupied, np.arange(0, occupied.shape[axis], side), axis)
    return np.argwhere(occupied) * cell


def _placed(index: int, box: Box, positions: np.ndarray) -> np.ndarray:
    return np.column_stack([np.full(len(positions), index), positions + np.array([part.start for part in box])])


def _lowest(ranks: np.ndarray, cells: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    order = np.lexsort((*cells.T[::-1], ranks))[:count]
    return ranks[order], cells[order]


def _survey(scene: Scene, cell: Sequence[int], count: int, phase: int) -> _Candidates:
    """One pass, in bounded memory, for up to `count` cells that hold valid pixels. Each `phase` gives other ones."""
    ranks, cells = np.empty(0), np.empty((0, 1 + scene.ndim), int)
    places, values = np.empty((0, 1 + scene.ndim), int), np.empty((0, scene.source.channels))

    def inspect(block: tuple[int, Box]) -> tuple[np.ndarray, ...]:
        picture = scene.read(*block)
        positions, found = _extremes(picture)
        corners = _placed(*block, _occupied_cells(picture, cell))
        own = (corners[:, 1:] // cell @ _STEPS[scene.ndim] + (phase + corners[:, 0] + 0.5) * _FRAME_STEP) % 1
        return own, corners, _placed(*block, positions), found

    boxes = (
        (index, box) for index, frame in enumerate(scene.frames) for box in cut(frame.shape, block_size(frame, cell))
    )
    for own, corners, positions, found in map_boxes(scene, inspect, boxes):
        if (better := own <= (ranks[-1] if len(ranks) == count else 1)).any():
            ranks, cells = _lowest(np.append(ranks, own[better]), np.vstack([cells, corners[better]]), count)
        places, values = np.vstack([places, positions]), np.vstack([values, found])
        if len(places) > 4 * _EXTREMES_KEPT:
            places, values = _spanning(places, values, _EXTREMES_KEPT)
    return _Candidates(cells, places, values)


def _cell(shape: Sequence[int], pixels: int) -> tuple[int, ...]:
    """As near a square or cube as the shape allows, and nearly dividing it, so that no cell is a sliver."""
    sides = [1] * len(shape)
    for done, axis in enumerate(np.argsort(shape).tolist()):
        side = max(int((pixels / math.prod(sides)) ** (1 / (len(shape) - done))), 1)
        sides[axis] = -(-shape[axis] // -(-shape[axis] // side))
    return tuple(sides)


def _whole_cell(scene: Scene, place: np.ndarray, cell: Sequence[int]) -> tuple[int, Box]:
    """A frame's index and the box of a cell, moved inside the frame if need be."""
    index, *corner = place.tolist()
    spans = zip(corner, cell, scene.frames[index].shape, strict=True)
    starts = [max(min(start, length - side), 0) for start, side, length in spans]
    return index, tuple(slice(start, start + side) for start, side in zip(starts, cell, strict=True))


def _crops(scene: Scene, plan: Plan, places: np.ndarray, cell: Sequence[int]) -> list[Picture]:
    cells = [_whole_cell(scene, place, cell) for place in places]
    mapper: Mapper = partial(map_boxes, scene) if scene.frames[0].piecewise else map  # else there is nothing to decode
    pictures = list(mapper(lambda where: _copy(scene, *where), cells))
    return [_furnished(scene, plan, *where, picture) for where, picture in zip(cells, pictures, strict=True)]


def _copy(scene: Scene, index: int, box: Box) -> Picture:
    """A view would keep a decoded file alive."""
    picture = scene.read(index, box)
    return Picture(picture.values.copy(), None if picture.valid is None else picture.valid.copy(), picture.spacing)


def whole_frames(scene: Scene, plan: Plan, *, alone: bool = False) -> list[Picture]:
    """A single frame that is learned from `alone` is compared with no other, and so its light can wait."""
    if alone and len(scene.frames) == 1 and not plan.guided and plan.options.flatten == "auto":
        probe = frame_probe(replace(scene, probes={}), 0, plan.options, lit=False) if plan.needs_reference else None
        return [replace(scene.read(0), probe=probe)]
    return [_furnished(scene, plan, index, (), picture) for index, picture in enumerate(scene.read_all())]


def _furnished(scene: Scene, plan: Plan, index: int, box: Box, picture: Picture) -> Picture:
    """With its surroundings and its frame's light and probe, where learning needs them and cannot find them itself."""
    probe = frame_probe(scene, index, plan.options, plan.needs_light) if plan.needs_reference else None
    light = frame_illumination(scene, index, plan.options).within(box) if plan.needs_light and (box or probe) else None
    around = read_surroundings(scene, index, box, cell_to_learn(scene, index)) if box and plan.options.network else None
    return replace(picture, illumination=light, probe=probe, surroundings=around)


def _rare_places(found: _Candidates, even: list[Picture], most: int) -> np.ndarray:
    """The extremes that lie far from all that is common in the even sample."""
    if not len(found.values):
        return found.extremes
    scaling, rows = Scaling.fit(even), gather_all(even)
    sample = scaling.to_features(rows[spread_indices(len(rows), _COMMON_SAMPLE)])
    common, *_ = lloyd(sample, sample[spread_indices(len(sample), _COMMON_VALUES)], 3)
    ordinary = np.quantile(squared_distances(sample, common).min(axis=1), 0.95)
    extremes = scaling.to_features(found.values)
    distances = squared_distances(extremes, common).min(axis=1)
    return found.extremes[farthest_first(distances_among(extremes), distances, most, _DISTINCT * ordinary + 1e-6)]


def pixel_width(frame: Frame) -> tuple[float, str] | None:
    """In metres, if the file gives a length. That of an array has no unit."""
    if (size := frame.pixel_size) and (length := metres(size.unit)):
        return min(size.sizes[-2:]) * length, "m"
    return (min(size.sizes[-2:]), "") if size and size.unit == UNSTATED else None


def frame_probe(scene: Scene, index: int, options: Options, lit: bool, zoom: float = 1.0) -> Probe | None:
    """With the frame's light if `lit`; None if the scene is not probed, or has no valid pixel.

    The scene remembers it.
    """
    if (view := scene.as_probed) and index not in scene.probes:
        frame, mapper = scene.frames[index], partial(map_boxes, scene)
        probe = take_probe(lambda box: view(scene.read(index, box)), frame.shape, blocks(frame), zoom, mapper)
        scene.probes[index] = probe and replace(
            probe,
            light=frame_illumination(scene, index, options) if lit else None,
            pixel_size=pixel_width(frame),
            calibrated=probe.calibrated or scene.source.calibrated,
        )
    return scene.probes.get(index)


def guided_sample(scene: Scene, plan: Plan, pixels: int, most_at_once: int) -> list[Picture]:
    """About `pixels`, and more where the strokes need them. No picture is larger than `most_at_once`."""
    if scene.pixels <= pixels and scene.pixels <= most_at_once * len(scene.frames):
        return whole_frames(scene, plan)
    halo = plan.reach(window_radii(plan.options.neigh, scene.ndim, scene.frames[0].spacing))
    side = _CELL[scene.ndim]
    count = max(pixels // math.prod(side + 2 * reach for reach in halo), 1)
    drawn = {index: strokes for index, strokes in enumerate(scene.strokes) if strokes}
    crops = []
    for index, strokes in drawn.items():
        for cell in _drawn_cells(strokes, side, count // len(drawn)):
            own = strokes.take((strokes.places // side == cell).all(axis=1))
            crops.append(_crop(scene, plan, index, cell * side, halo, own))
    # Further crops are spread evenly, by the golden ratio, so that the classes' shares are near the image's.
    for phase, index in enumerate(np.take(list(drawn), spread_indices(len(drawn) * count, count // 2 + 1) // count)):
        grid = [-(-length // side) for length in scene.frames[index].shape]
        cell = np.array(np.unravel_index(int((phase + 0.5) * 0.618034 % 1 * math.prod(grid)), grid))
        crops.append(_crop(scene, plan, index, cell * side, halo, drawn[index].take(np.empty(0, int))))
    return crops


def _drawn_cells(strokes: Strokes, side: int, count: int) -> np.ndarray:
    """The largest cell of each stroke, then the second largest of each, and so on until there are `count`."""
    numbers = number_strokes(strokes.places, strokes.classes)
    squares = np.column_stack([numbers, strokes.classes, strokes.places // side])
    rows, sizes = np.unique(squares, axis=0, return_counts=True)
    rows = rows[np.lexsort((-sizes, rows[:, 1], rows[:, 0]))]
    _, starts, members = np.unique(rows[:, :2], axis=0, return_index=True, return_inverse=True)
    ranks = np.arange(len(rows)) - starts[members.ravel()]
    count = max(count, min(len(starts), _MOST_STROKES))
    return np.unique(rows[np.argsort(ranks, kind="stable")[:count], 2:], axis=0)


def _crop(scene: Scene, plan: Plan, index: int, corner: np.ndarray, halo: list[int], strokes: Strokes) -> Picture:
    axes = zip(corner.tolist(), halo, scene.frames[index].shape, strict=True)
    box: Box = tuple(slice(max(at - reach, 0), min(at + _CELL[scene.ndim] + reach, end)) for at, reach, end in axes)
    return replace(_furnished(scene, plan, index, box, _copy(scene, index, box)), strokes=strokes.within(box))
