"""What is learned from under --scribbles, and how well each input's strokes are predicted from the others'."""

import logging
import math
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

import numpy as np

from saf_cli.features.sampling import spread_indices
from saf_cli.jobs.scene import Scene
from saf_cli.jobs.tiling.sample import copied_crop, whole_frames
from saf_cli.models.pixels.plan import Plan
from saf_cli.neighborhoods import window_radii
from saf_cli.picture import Box, Picture, Strokes
from saf_cli.scribbles.classes import number_strokes

_CELL = {2: 64, 3: 20}  # the side of a crop, without the context that the cues need
_MOST_STROKES = 1000  # of a frame, that each get a crop
_MOST_LISTED = 8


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
    return replace(copied_crop(scene, plan, index, box), strokes=strokes.within(box))


def announce_held_out(found: Mapping[Path, float | None]) -> None:
    scored = sorted((share, path.name) for path, share in found.items() if share is not None)
    if scored:
        listed = ", ".join(f"{name} {share:.0%}" for share, name in scored[:_MOST_LISTED])
        listed += f", and {len(scored) - _MOST_LISTED} more" * (len(scored) > _MOST_LISTED)
        logging.getLogger("saf_cli").info("Strokes that the other images' strokes predict: %s.", listed)
