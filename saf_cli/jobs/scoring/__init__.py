"""Scoring files, folders and arrays against their truth. `run.py` shows the way from two paths to a `Score`.

All scores follow from the pixels that the values of two label images share.
"""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from saf_cli.errors import OptionError
from saf_cli.jobs.label_files import EXCLUDED, colour_value, shown
from saf_cli.measure import agreement
from saf_cli.measure.agreement import ratio
from saf_cli.messages import flag

Ignore = int | str | None  # a value, "none", or None to let the truth decide

Pair = tuple[int | None, int | None]  # a true class and the label that stands for it; either may lack the other


def parse_ignore(given: object) -> Ignore:
    text = str(given).strip().lower()
    if given is None or text == "none":
        return None if given is None else text
    if re.fullmatch(r"#[0-9a-f]{6}", text):
        return colour_value(text)
    if re.fullmatch(r"-?\d{1,15}(\.0)?", text):
        return int(float(text))
    raise OptionError(f"{flag('ignore')} must be a whole number, a colour such as '#ff0000', or 'none', not {given!r}")


@dataclass(frozen=True)
class Overlaps:
    """A sparse contingency table, with a row for each pair of a `found` and a `truth` value that share `pixels`."""

    found: np.ndarray
    truth: np.ndarray
    pixels: np.ndarray

    @classmethod
    def of(cls, found: np.ndarray, truth: np.ndarray) -> "Overlaps":
        """Labels come in runs, and sorting those is much quicker than sorting the pixels."""
        found, truth = found.ravel(), truth.ravel()
        starts = np.flatnonzero(np.append(True, (found[1:] != found[:-1]) | (truth[1:] != truth[:-1])))
        return cls.summed(found[starts], truth[starts], np.diff(starts, append=len(found)))

    @classmethod
    def summed(cls, found: np.ndarray, truth: np.ndarray, pixels: np.ndarray) -> "Overlaps":
        """From rows in which a pair may occur more than once."""
        (labels, rows), (classes, columns) = (np.unique(side, return_inverse=True) for side in (found, truth))
        keys, sums = totals(rows * len(classes) + columns, pixels)
        return cls(labels[keys // len(classes)], classes[keys % len(classes)], sums)

    @classmethod
    def joined(cls, parts: Iterable["Overlaps"]) -> "Overlaps":
        columns = zip(*((part.found, part.truth, part.pixels) for part in parts), strict=True)
        return cls.summed(*map(np.concatenate, columns))

    @property
    def total(self) -> int:
        return int(self.pixels.sum())

    @property
    def inside(self) -> np.ndarray:
        """The rows in which neither side is excluded."""
        return (self.found != EXCLUDED) & (self.truth != EXCLUDED)

    def where(self, rows: np.ndarray) -> "Overlaps":
        return Overlaps(self.found[rows], self.truth[rows], self.pixels[rows])

    def dense(self, classes: Sequence[int], labels: Sequence[int]) -> np.ndarray:
        """A row for each true class and a column for each found label. Both lists are sorted and complete."""
        table = np.zeros((len(classes), len(labels)), np.int64)
        table[np.searchsorted(classes, self.truth), np.searchsorted(labels, self.found)] = self.pixels
        return table


def totals(keys: np.ndarray, pixels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct keys, and the sum of `pixels` for each."""
    distinct, places = np.unique(keys, return_inverse=True)
    return distinct, np.bincount(places, pixels, len(distinct)).astype(np.int64)


@dataclass(frozen=True)
class ClassScore:
    """The true class `id` and the found `label` that stands for it. Shares are parts of the scored pixels."""

    id: int | str | None
    label: int | str | None
    name: str | None
    true_pixels: int
    found_pixels: int
    iou: float | None
    dice: float | None
    true_share: float
    found_share: float
    share_error: float


@dataclass(frozen=True)
class Score:
    """The result of `score`. A measure is None where it is not defined, or was not asked for.

    `pixels` were scored. `unscored` ones have no truth, and `excluded` ones have a truth but no label. `confusion`
    has a row for each true class and a column for each found one, both in the order of `classes`. `notes` say how
    the values were read, and `warnings` why the numbers may mislead. For folders the measures are those of all
    pixels together, and `images` has a score for each pair of files.

    Examples
    --------
    >>> import saf_cli
    >>> saf_cli.score([[1, 1, 2, 2]], [[1, 1, 1, 2]]).accuracy
    0.75
    """

    accuracy: float
    kappa: float | None
    ari: float
    mean_iou: float
    pixels: int
    classes: tuple[ClassScore, ...] = field(repr=False)
    confusion: tuple[tuple[int, ...], ...] = field(repr=False)
    unscored: int = 0
    excluded: int = 0
    object_precision: float | None = None
    object_recall: float | None = None
    object_f1: float | None = None
    true_objects: int | None = None
    found_objects: int | None = None
    matched_objects: int | None = None
    count_error: int | None = None
    found: str | None = None
    truth: str | None = None
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    images: tuple["Score", ...] = field(default=(), repr=False)


def all_warnings(total: Score) -> list[str]:
    """Those about all images, and then each one's own under its name."""
    own = (f"{image.found}: {text}" if image.found else text for image in total.images for text in image.warnings)
    return [*total.warnings, *own]


def score_of(confusion: np.ndarray, pairs: Sequence[Pair], names: Mapping[int, str]) -> Score:
    total, classes = int(confusion.sum()), []
    counts = zip(confusion.sum(1).tolist(), confusion.sum(0).tolist(), confusion.diagonal().tolist(), strict=True)
    for (id_, label), (true, found, both) in zip(pairs, counts, strict=True):
        classes.append(
            ClassScore(
                id=None if id_ is None else shown(id_),
                label=None if label is None else shown(label),
                name=None if label is None else names.get(label),
                true_pixels=true,
                found_pixels=found,
                iou=ratio(both, true + found - both),
                dice=ratio(2 * both, true + found),
                true_share=true / total,
                found_share=found / total,
                share_error=(found - true) / total,
            )
        )
    return Score(
        accuracy=agreement.accuracy(confusion),
        kappa=agreement.kappa(confusion),
        ari=agreement.adjusted_rand_index(confusion),
        mean_iou=float(np.mean([one.iou for one in classes if one.iou is not None])),
        pixels=total,
        classes=tuple(classes),
        confusion=tuple(map(tuple, confusion.tolist())),
    )
