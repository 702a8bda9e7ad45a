"""What scoring gives, for one image or for several together."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from saf_cli.measure.scoring import metrics
from saf_cli.measure.scoring.metrics import ratio
from saf_cli.measure.scoring.values import shown

Pair = tuple[int | None, int | None]  # a true class and the label that stands for it; either may lack the other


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
    own = (f"{image.found}: " * bool(image.found) + text for image in total.images for text in image.warnings)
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
        accuracy=metrics.accuracy(confusion),
        kappa=metrics.kappa(confusion),
        ari=metrics.adjusted_rand_index(confusion),
        mean_iou=float(np.mean([one.iou for one in classes if one.iou is not None])),
        pixels=total,
        classes=tuple(classes),
        confusion=tuple(map(tuple, confusion.tolist())),
    )


def with_objects(score: Score, true: int, found: int, matched: int) -> Score:
    return replace(
        score,
        object_precision=ratio(matched, found),
        object_recall=ratio(matched, true),
        object_f1=ratio(2 * matched, true + found),
        true_objects=true,
        found_objects=found,
        matched_objects=matched,
        count_error=found - true,
    )
