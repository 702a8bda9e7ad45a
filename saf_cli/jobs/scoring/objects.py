"""Scores of objects. A found and a true one match if their intersection is over half of their union.

A true point, which is an object of one pixel, matches the object that it lies in.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Literal

import numpy as np

from saf_cli.errors import SafError
from saf_cli.jobs.label_files import EXCLUDED, Blank, shown
from saf_cli.jobs.scoring import Ignore, Overlaps, Score, score_of, totals
from saf_cli.jobs.scoring.classes import NOTHING_SCORED, stands_apart, unknown_255
from saf_cli.measure.agreement import ratio
from saf_cli.measure.pieces import Labelled, Read, connect
from saf_cli.picture import Box

Kind = Literal["labels", "objects"] | None  # which of saf's results an image is

# Values are classes if they are few, and on average have this part of their pixels outside their largest piece, or
# have this many pieces that are more than specks.
_MOST_CLASSES, _SCATTERED, _MANY_PIECES, _SPECK_PIXELS = 32, 0.3, 3, 10
_LEAST_GROUND = 0.1  # of the pixels; among points, a 0 that covers this much is the ground


@dataclass(frozen=True)
class Components:
    """A row for each connected piece of one value: its frame, that value, its size, and saf's label there or 0.

    Piece k has row k − 1. Values up to 0 make no pieces.
    """

    frames: np.ndarray
    values: np.ndarray
    pixels: np.ndarray
    labels: np.ndarray

    @classmethod
    def joined(cls, parts: Sequence["Components"]) -> "Components":
        columns = zip(*((part.frames, part.values, part.pixels, part.labels) for part in parts), strict=True)
        return cls(*map(np.concatenate, columns))

    @property
    def owners(self) -> np.ndarray:
        """For each piece a number from 0, which those of one value in one frame share."""
        values = np.unique(self.values, return_inverse=True)[1]
        return np.unique(self.frames * len(values) + values, return_inverse=True)[1]


def cut_up(
    values: Read, labels: Read | None, boxes: Sequence[Box], room: Any, earlier: Sequence[Components]
) -> tuple[Components, Read]:
    """The pieces of one frame, and what reads their numbers. These go on from those of the `earlier` frames.

    `room` is an array of uint32 in the frame's shape to work in, which may lie on disk.
    """

    def positive(box: Box) -> np.ndarray:
        return np.maximum(values(box), 0)

    def numbers(box: Box) -> np.ndarray:
        own = rows[room[box]].astype(np.int64)
        return np.where(values(box) == EXCLUDED, EXCLUDED, np.where(own > 0, own + before, 0))

    found, rows = connect(Labelled(room.shape, boxes, positive, positive), room, diagonal=False)
    before, sums = sum(len(pieces.pixels) for pieces in earlier), np.zeros(len(found.pixels) + 1)
    if labels:
        for box in boxes:
            np.add.at(sums, rows[room[box]].ravel(), labels(box).ravel().astype(float))
    own_labels = np.rint(sums[1:] / found.pixels).astype(np.int64)
    return Components(np.full(len(own_labels), len(earlier)), found.labels, found.pixels, own_labels), numbers


@dataclass(frozen=True)
class Cut:
    """One image. `overlaps` holds the numbers of the pieces on each side, 0, or EXCLUDED."""

    overlaps: Overlaps
    found: Components
    truth: Components


@dataclass(frozen=True)
class _Side:
    """One side of one image. For each row of the overlaps: its object, and that one's class or 0 if unknown."""

    objects: np.ndarray
    classes: np.ndarray

    def without(self, ground: np.ndarray) -> np.ndarray:
        return np.where(ground & (self.objects > 0), 0, self.objects)


def score_objects(
    cuts: Sequence[Cut], kinds: tuple[Kind, Kind], ignore: Ignore, zero: Blank
) -> tuple[Score, list[Score | None]]:
    """The score of all images together, and that of each. An image in which nothing is scored has None."""
    pixels = [cut.overlaps.pixels for cut in cuts]
    found, found_reading = _sides([(cut.found, cut.overlaps.found) for cut in cuts], kinds[0])
    truth, true_reading = _sides([(cut.truth, cut.overlaps.truth) for cut in cuts], kinds[1])
    true_objects, true_ground = (
        ([side.objects for side in truth], "there is no ground") if ignore == 0 else _true_objects(truth, pixels)
    )
    sizes = np.concatenate(
        [totals(ids[ids > 0], own[ids > 0])[1] for ids, own in zip(true_objects, pixels, strict=True)]
    )
    mostly_points = 2 * np.count_nonzero(sizes == 1) > sizes.sum()
    found_objects, found_ground, doubts = _found_objects(found, true_objects, pixels, bool(kinds[0]), mostly_points)
    images = list(map(Overlaps.summed, found_objects, true_objects, pixels))
    # Among the larger objects of a label image, single pixels are specks and no points.
    score = partial(_score, points=mostly_points or zero == "undrawn", has_ground=not mostly_points)
    if (total := score(images)) is None:
        raise SafError(NOTHING_SCORED)
    if ignore is None and stands_apart(np.unique(np.concatenate([cut.truth.values for cut in cuts])).tolist()):
        doubts += (unknown_255(),)
    notes = [f"Found objects are {found_reading}, and {found_ground}"]
    notes.append(f"True objects are {true_reading}, and {true_ground}")
    if mostly_points:
        notes.append("A true point matches the object that it lies in")
    if isinstance(ignore, int):
        notes.append(f"{shown(ignore)} in the truth is not scored")
    return replace(total, notes=tuple(notes), warnings=doubts), [score([image]) for image in images]


def _sides(images: Sequence[tuple[Components, np.ndarray]], kind: Kind) -> tuple[list[_Side], str]:
    by_pieces = kind == "labels" or (kind is None and _are_classes([pieces for pieces, _ in images]))
    sides = []
    for pieces, numbers in images:
        rows = np.maximum(numbers, 0)
        objects = rows if by_pieces else np.append(0, pieces.owners + 1)[rows]
        classes = np.append(0, pieces.values if by_pieces else pieces.labels)[rows]
        sides.append(_Side(np.where(numbers == EXCLUDED, EXCLUDED, objects), classes))
    return sides, "the connected parts of each value" if by_pieces else "told apart by their ids"


def _are_classes(images: Sequence[Components]) -> bool:
    """Whether the values are those of a mask or of classes. An object's own id lies in one piece, or nearly."""
    if not 1 < (most := max(len(np.unique(pieces.values)) for pieces in images)) <= _MOST_CLASSES:
        return most <= 1
    scattered, counts = [], []
    for pieces in images:
        sizes = np.bincount(owners := pieces.owners, pieces.pixels)
        largest = np.zeros(len(sizes))
        np.maximum.at(largest, owners, pieces.pixels)
        # One value may be the ground, which is in one piece either way.
        scattered += np.sort(1 - largest / sizes)[1:].tolist()
        counts += np.bincount(owners, pieces.pixels >= _SPECK_PIXELS).tolist()
    return bool(np.mean(scattered) > _SCATTERED or np.mean(counts) >= _MANY_PIECES)


def _true_objects(sides: Sequence[_Side], pixels: Sequence[np.ndarray]) -> tuple[list[np.ndarray], str]:
    """A map of classes without 0 has its commonest class as the ground."""
    objects, classes = np.concatenate([side.objects for side in sides]), np.concatenate([s.classes for s in sides])
    ids, sizes = totals(classes[classes > 0], np.concatenate(pixels)[classes > 0])
    if len(ids) < 2 or (objects == 0).any():
        return [side.objects for side in sides], "0 is the ground"
    ground = int(ids[sizes.argmax()])
    words = f"its commonest class, {shown(ground)}, is the ground"
    return [side.without(side.classes == ground) for side in sides], words


def _found_objects(
    sides: Sequence[_Side], truth: Sequence[np.ndarray], pixels: Sequence[np.ndarray], from_saf: bool, points: bool
) -> tuple[list[np.ndarray], str, tuple[str, ...]]:
    """The objects less the ground, which saf numbers like them; which that was; and any warning."""
    found, true = np.concatenate([side.objects for side in sides]), np.concatenate(truth)
    classes = np.concatenate([side.classes for side in sides])
    scored = np.concatenate(pixels) * ((found != EXCLUDED) & (true != EXCLUDED))
    on_ground, as_given = scored * (true == 0), [side.objects for side in sides]
    if on_ground[found == 0].sum() >= (_LEAST_GROUND if points else 0.5) * on_ground.sum():
        return as_given, "0 is the ground", ()
    if not classes.any():
        grounds = list(map(_ground_object, as_given, truth, pixels))
        if not any(ground.any() for ground in grounds):
            return as_given, "0 is the ground", ()
        objects = list(map(_Side.without, sides, grounds))
        strays = any(set(one[one > 0]) - set(one[other != 0]) for one, other in zip(objects, truth, strict=True))
        doubt = "only the largest part of the ground is known as such, and others count as objects; set them to 0"
        return objects, "the one that covers the true ground is left out", (doubt,) if strays else ()
    rows = (classes > 0) & (scored > 0)
    ids, sizes = totals(classes[rows], scored[rows])
    if len(ids) == 1 and not from_saf and (found == 0).any():
        inverted = 2 * scored[(found == 0) & (true > 0)].sum() > scored[true > 0].sum()
        return as_given, "0 is the ground", ("the found mask seems to mark the ground; invert it",) if inverted else ()
    # Nearly all lies between points, so there the ground is what has fewer of them than the image as a whole.
    usual = on_ground.sum() / scored.sum() if points else 0.5
    ground = _ground_classes(ids, sizes, totals(classes[rows], on_ground[rows])[1], usual)
    words = f"label {' and '.join(str(shown(id_)) for id_ in ground) or 0} is the ground"
    return [side.without(np.isin(side.classes, ground)) for side in sides], words, ()


def _ground_classes(ids: np.ndarray, sizes: np.ndarray, on_ground: np.ndarray, usual: float) -> list[int]:
    """Those with over the `usual` share on the true ground. Of several, the likeliest is ground and the last is not."""
    shares = on_ground / sizes
    ground, order = shares > usual, np.lexsort((sizes, shares))
    if (shares == 1).all():  # a blank control does not say which classes are objects, so all but one count
        ground[:] = False
    if len(ids) > 1 or shares[0] == 1:
        ground[order[0]], ground[order[-1]] = False, True
    return ids[ground].tolist()


def _ground_object(found: np.ndarray, truth: np.ndarray, pixels: np.ndarray) -> np.ndarray:
    """The rows of the object that matches the true ground, if one does."""
    merged = Overlaps.summed(found, np.minimum(truth, 1), pixels)
    merged = merged.where(merged.inside)
    return np.isin(found, merged.found[_matches(merged) & (merged.truth == 0) & (merged.found > 0)])


def _matches(overlaps: Overlaps) -> np.ndarray:
    """The rows with an IoU above one half. No object can be in two of them."""
    sizes = np.zeros_like(overlaps.pixels)
    for side in (overlaps.found, overlaps.truth):
        ids, pixels = totals(side, overlaps.pixels)
        sizes += pixels[np.searchsorted(ids, side)]
    return 3 * overlaps.pixels > sizes


def _on_points(overlaps: Overlaps) -> np.ndarray:
    """The rows of the true objects of one pixel."""
    ids, pixels = totals(overlaps.truth, overlaps.pixels)
    return np.isin(overlaps.truth, ids[(ids > 0) & (pixels == 1)])


def _counts(overlaps: Overlaps, points: bool) -> tuple[int, int, int]:
    """The true, the found and the matched objects. One that is mostly unscored counts only if it has a match."""
    inside = overlaps.inside
    scored = overlaps.where(inside)
    pairs = (_matches(scored) | points & _on_points(overlaps)[inside]) & (scored.found > 0) & (scored.truth > 0)
    matched = scored.where(pairs)

    def count(side: np.ndarray, paired: np.ndarray) -> int:
        ids, balance = totals(side, np.where(inside, overlaps.pixels, -overlaps.pixels))
        return len(np.union1d(ids[(ids > 0) & (balance >= 0)], paired))

    return count(overlaps.truth, matched.truth), count(overlaps.found, matched.found), len(set(matched.found))


def _as_classes(overlaps: Overlaps, has_ground: bool) -> Overlaps:
    """0 for the ground and 1 for an object. Points do not say where the ground is."""
    truth = np.minimum(overlaps.truth, 1)
    if not has_ground and (truth > 0).any():
        truth[truth == 0] = EXCLUDED
    return Overlaps(np.minimum(overlaps.found, 1), truth, overlaps.pixels)


def _score(images: Sequence[Overlaps], points: bool, has_ground: bool) -> Score | None:
    """Its measures of pixels are those of two classes, ground and object."""
    both = Overlaps.joined(_as_classes(image, has_ground) for image in images)
    scored, unscored = both.where((both.found >= 0) & (both.truth >= 0)), both.where(both.truth < 0).total
    if not scored.total:
        return None
    score = score_of(scored.dense([0, 1], [0, 1]), [(0, 0), (1, 1)], {0: "ground", 1: "object"})
    true, found, matched = np.sum([_counts(image, points) for image in images], axis=0).tolist()
    return replace(
        score,
        unscored=unscored,
        excluded=both.total - unscored - scored.total,
        object_precision=ratio(matched, found),
        object_recall=ratio(matched, true),
        object_f1=ratio(2 * matched, true + found),
        true_objects=true,
        found_objects=found,
        matched_objects=matched,
        count_error=found - true,
    )
