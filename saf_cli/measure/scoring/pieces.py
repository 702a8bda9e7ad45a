"""Two label images cut into connected pieces, block by block, and the pixels that these share."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from saf_cli.measure.objects import Labelled, every_piece
from saf_cli.measure.scoring.values import EXCLUDED
from saf_cli.picture import Box

Read = Callable[[Box], np.ndarray]
Kind = Literal["labels", "objects"] | None  # which of saf's results an image is


@dataclass(frozen=True)
class Pieces:
    """A row for each connected piece of one value: its frame, that value, its size, and saf's label there or 0.

    Piece k has row k − 1. Values up to 0 make no pieces.
    """

    frames: np.ndarray
    values: np.ndarray
    pixels: np.ndarray
    labels: np.ndarray

    @classmethod
    def joined(cls, parts: Sequence["Pieces"]) -> "Pieces":
        columns = zip(*((part.frames, part.values, part.pixels, part.labels) for part in parts), strict=True)
        return cls(*map(np.concatenate, columns))

    @property
    def owners(self) -> np.ndarray:
        """For each piece a number from 0, which those of one value in one frame share."""
        values = np.unique(self.values, return_inverse=True)[1]
        return np.unique(self.frames * len(values) + values, return_inverse=True)[1]


def cut_up(
    values: Read, labels: Read | None, boxes: Sequence[Box], room: Any, earlier: Sequence[Pieces]
) -> tuple[Pieces, Read]:
    """The pieces of one frame, and what reads their numbers. These go on from those of the `earlier` frames.

    `room` is an array of uint32 in the frame's shape to work in, which may lie on disk.
    """

    def positive(box: Box) -> np.ndarray:
        return np.maximum(values(box), 0)

    def label_at(box: Box) -> np.ndarray:
        return (labels(box) if labels else np.zeros([part.stop - part.start for part in box]))[..., None]

    def numbers(box: Box) -> np.ndarray:
        own = found.numbers[room[box]].astype(np.int64)
        return np.where(values(box) == EXCLUDED, EXCLUDED, np.where(own > 0, own + before, 0))

    found = every_piece(Labelled(room.shape, boxes, positive, label_at), room)
    parts, before = found.parts, sum(len(pieces.pixels) for pieces in earlier)
    own_labels = np.rint(parts.values[:, 0] / parts.pixels).astype(np.int64)
    return Pieces(np.full(len(parts), len(earlier)), parts.labels, parts.pixels, own_labels), numbers
