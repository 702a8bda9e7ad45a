"""What is learned from under --scribbles, and how well each input's strokes are predicted from the others'."""

import logging
import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from saf_cli.features.sampling import spread_indices
from saf_cli.flow.callbacks import Progress
from saf_cli.jobs.scene import Scene
from saf_cli.jobs.tiling.light import read_overview
from saf_cli.jobs.tiling.sample import copied_crop, whole_frames
from saf_cli.legend import Legend
from saf_cli.models.contract import Model
from saf_cli.models.findings import examine
from saf_cli.models.fit import fit_model
from saf_cli.models.pixels.plan import Plan
from saf_cli.neighborhoods import window_radii
from saf_cli.picture import Box, Picture, Strokes
from saf_cli.scribbles.classes import number_strokes
from saf_cli.scribbles.nearness import nearness_steps, with_nearness

_CELL = {2: 64, 3: 20}  # the side of a crop, without the context that the cues need
_MOST_STROKES = 1000  # of a frame, that each get a crop
_MOST_FOLDS = 5  # more images are left out several at a time
_MOST_LISTED = 8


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


def held_out_accuracy(
    inputs: Mapping[Path, Sequence[Picture]], plan: Plan, legend: Legend, progress: Progress
) -> dict[Path, float | None]:
    """For each input with strokes: the share of a class's stroke pixels that get its label, as a mean over its classes.

    A class that is drawn on no other image does not count, and without two such classes there is no figure.
    """
    drawn = [path for path, pictures in inputs.items() if any(one.is_drawn_on for one in pictures)]
    found: dict[Path, float | None] = dict.fromkeys(drawn)
    # Merged classes count as one.
    names = np.array([name.casefold() for name in legend.names] if legend.merge else range(plan.options.c))
    folds = [drawn[first::_MOST_FOLDS] for first in range(min(len(drawn), _MOST_FOLDS))]
    for done, fold in enumerate(folds, 1):
        others = [picture for path in drawn if path not in fold for picture in inputs[path]]
        known = np.unique(np.concatenate([one.strokes.classes for one in others if one.strokes]))
        if len(known) > 1:
            fewer = replace(plan, options=replace(plan.options, c=len(known)))
            model = fit_model([_renumbered(one, known) for one in others], fewer)[0]
            found |= {
                path: _accuracy(model, [one for one in inputs[path] if one.is_drawn_on], known, names) for path in fold
            }
        progress(done / len(folds))
    return found


def _accuracy(model: Model, pictures: Sequence[Picture], known: np.ndarray, names: np.ndarray) -> float | None:
    """The model's labels stand for the `known` classes."""
    findings = {probe: examine(model, probe) for probe in dict.fromkeys(one.probe for one in pictures)}
    pairs = []
    for picture in pictures:
        assert picture.strokes
        labels = model.predict(replace(picture, strokes=None, adaptation=findings[picture.probe].adaptation)).labels
        pairs.append([picture.strokes.classes, known[labels[*picture.strokes.places.T] - 1]])
    drawn, found = np.concatenate(pairs, axis=1)
    shares = [np.mean(names[found[drawn == label]] == names[label]) for label in known if label in drawn]
    return round(float(np.mean(shares)), 4) if shares else None


def announce_held_out(found: Mapping[Path, float | None]) -> None:
    scored = sorted((share, path.name) for path, share in found.items() if share is not None)
    if scored:
        listed = ", ".join(f"{name} {share:.0%}" for share, name in scored[:_MOST_LISTED])
        listed += f", and {len(scored) - _MOST_LISTED} more" * (len(scored) > _MOST_LISTED)
        logging.getLogger("saf_cli").info("Strokes that the other images' strokes predict: %s.", listed)


def _renumbered(picture: Picture, known: np.ndarray) -> Picture:
    strokes = picture.strokes
    return replace(picture, strokes=strokes and replace(strokes, classes=np.searchsorted(known, strokes.classes)))
