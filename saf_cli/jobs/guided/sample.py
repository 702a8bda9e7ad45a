"""What is learned from under --scribbles: every stroke with its surroundings, and an even spread of the rest."""

import math
from dataclasses import replace

import numpy as np

from saf_cli.features.sampling import spread_indices
from saf_cli.jobs.scene import Scene
from saf_cli.jobs.tiling.light import read_overview
from saf_cli.jobs.tiling.sample import copied_crop, whole_frames
from saf_cli.models.pixels.plan import Plan
from saf_cli.neighborhoods.grid import window_radii
from saf_cli.picture import Box, Picture, Strokes
from saf_cli.scribbles.folds import number_strokes
from saf_cli.scribbles.nearness import nearness_steps, with_nearness

_CELL = {2: 64, 3: 20}  # the side of a crop, without the context that the cues need
_MOST_STROKES = 1000  # of a frame, that each get a crop


def add_nearness(scene: Scene) -> None:
    """Only for a lone frame: among several, a class may be drawn on one and lie anywhere on the others."""
    if len(scene.strokes) == 1 and scene.strokes[0]:
        steps = nearness_steps(scene.frames[0].shape)
        scene.strokes[0] = with_nearness(scene.strokes[0], read_overview(scene, 0, steps), steps)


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
    for phase, index in enumerate(spread_indices(len(scene.frames) * count, count // 2 + 1) // count):
        grid = [-(-length // side) for length in scene.frames[index].shape]
        cell = np.array(np.unravel_index(int((phase + 0.5) * 0.618034 % 1 * math.prod(grid)), grid))
        nearness_only = drawn[index].take(np.empty(0, int)) if index in drawn else None
        crops.append(_crop(scene, plan, index, cell * side, halo, nearness_only))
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


def _crop(
    scene: Scene, plan: Plan, index: int, corner: np.ndarray, halo: list[int], strokes: Strokes | None
) -> Picture:
    axes = zip(corner.tolist(), halo, scene.frames[index].shape, strict=True)
    box: Box = tuple(slice(max(at - reach, 0), min(at + _CELL[scene.ndim] + reach, end)) for at, reach, end in axes)
    return replace(copied_crop(scene, plan, index, box), strokes=strokes and strokes.within(box))
