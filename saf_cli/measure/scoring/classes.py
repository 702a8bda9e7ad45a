"""Scores of classes. One reading of 0 and one pairing of ids hold for all images."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from saf_cli.errors import SafError
from saf_cli.measure.scoring import metrics
from saf_cli.measure.scoring.correspondence import Correspondence, correspond
from saf_cli.measure.scoring.overlaps import Overlaps
from saf_cli.measure.scoring.result import Score, score_of
from saf_cli.measure.scoring.values import COLOURED, EXCLUDED, Ignore, shown

MOST_VALUES = 1024  # on either side; the confusion matrix grows with their square
NOTHING_SCORED = "no pixel has both a label and a truth; check the truth, and the value that --ignore names"
UNKNOWN_255 = "255 in the truth stands apart from its other values; if it marks what is unknown, add --ignore 255"
_MANY_CLASSES = 16


@dataclass(frozen=True)
class Known:
    """What saf knows of labels that it made: the name of each, and the label of each colour."""

    names: Mapping[int, str]
    colours: Mapping[int, int]


def check_size(overlaps: Overlaps) -> None:
    for side, values in (("found labels have", overlaps.found), ("truth has", overlaps.truth)):
        if len(np.unique(values)) > MOST_VALUES:
            raise SafError(
                f"the {side} over {MOST_VALUES:,} different values; give a label image with one id or plain colour "
                "for each class, or add --objects if each object has its own"
            )


def score_classes(
    images: Sequence[Overlaps], known: Known | None, ignore: Ignore, match: bool
) -> tuple[Score, list[Score | None]]:
    """The score of all images together, and that of each. An image in which nothing is scored has None."""
    everything = Overlaps.joined(images)
    check_size(everything)
    unscored, reading = _unscored_value(everything, ignore)
    left_out = [EXCLUDED] if unscored is None else [EXCLUDED, unscored]

    def scored(overlaps: Overlaps) -> Overlaps:
        return overlaps.where(~np.isin(overlaps.truth, left_out) & (overlaps.found != EXCLUDED))

    if not (pooled := scored(everything)).total:
        raise SafError(NOTHING_SCORED)
    pairing, how = correspond(pooled, known.colours if known else {}, match)

    def score(overlaps: Overlaps) -> Score:
        result = score_of(pairing.confusion(scored(overlaps)), pairing.pairs, known.names if known else {})
        without_truth = overlaps.where(np.isin(overlaps.truth, left_out)).total
        return replace(result, unscored=without_truth, excluded=overlaps.total - without_truth - result.pixels)

    doubts = list(_doubts_of_zero(everything, pooled, images) if ignore is None else ())
    doubts += _doubts_of_ids(pooled, pairing, match, from_saf=known is not None)
    # Where the pairing is wrong for all, no image is to blame.
    check_each = len(images) > 1 and pairing.better_accuracy(pooled) is None
    scores: list[Score | None] = []
    for image in images:
        own = scored(image)
        swaps = _swaps(own, pairing) if check_each and own.total else ()
        scores.append(replace(score(image), warnings=swaps) if own.total else None)
    return replace(score(everything), notes=(reading, how), warnings=tuple(doubts)), scores


def _unscored_value(overlaps: Overlaps, ignore: Ignore) -> tuple[int | None, str]:
    """The value of the truth that is not scored, and the rule in words."""
    values = set(overlaps.truth.tolist()) - {EXCLUDED}
    if isinstance(ignore, int):
        return ignore, f"{shown(ignore)} in the truth is not scored" + ", and 0 is a class" * (0 in values - {ignore})
    if ignore or 0 not in values:
        return None, "Every value of the truth is a class" + ", 0 too" * (0 in values)
    if len(values) <= 2:
        return None, "The truth is a mask, so 0 is a class"
    return 0, "0 in the truth is not scored"


def stands_apart(values: Sequence[int]) -> bool:
    """Whether these sorted values are small ids from 1, and then 255."""
    return len(values) > 1 and values[0] == 1 and values[-2] < 128 and values[-1] == 255


def _doubts_of_zero(everything: Overlaps, scored: Overlaps, images: Sequence[Overlaps]) -> Iterator[str]:
    """Signs that another value than 0, or none, marks what is not scored."""
    valid = everything.where((everything.found != EXCLUDED) & (everything.truth != EXCLUDED))
    classes, labels = np.unique(valid.truth).tolist(), np.unique(valid.found).tolist()
    marked = sorted(set(everything.truth.tolist()) - {EXCLUDED, 0})
    white_ground = len(marked) > max(len(labels), 2) and 2 * scored.where(scored.truth == 255).total > scored.total
    if marked == [1, 255] and all(len(set(image.truth.tolist()) & {1, 255}) < 2 for image in images):
        yield "some masks seem to mark with 1 and others with 255, so 0 was not scored; use one value in all"
    elif 255 not in labels and (stands_apart(marked) or white_ground):
        yield UNKNOWN_255
    elif 0 in classes and 0 not in scored.truth:
        table, row = valid.dense(classes, labels), classes.index(0)
        taken = Correspondence.by_overlap(scored).partners.values()
        fitting = {label for label, iou in zip(labels, metrics.ious(table)[row], strict=True) if iou > 0.5}
        dense = len(labels) == len(classes) and table[row].sum() < valid.total / 2
        if dense or fitting - set(taken):
            yield "0 in the truth was not scored, but it looks like a class; if it is one, add --ignore none"


def _doubts_of_ids(overlaps: Overlaps, pairing: Correspondence, match: bool, from_saf: bool) -> Iterator[str]:
    classes, labels = pairing.classes, pairing.labels
    spare = [label for id_, label in pairing.pairs if id_ is None]
    if len(classes) > max(_MANY_CLASSES, 2 * len(labels)):
        kind = "colours" if classes[-1] >= COLOURED else "values"
        yield (
            f"the truth has {len(classes):,} {kind} for {len(labels):,} label(s), and each counts as a class; "
            "check that it is a label image without soft edges, or add --objects if it numbers objects"
        )
    elif better := pairing.better_accuracy(overlaps):
        yield f"the labels' ids do not seem to be the truth's; add --match, which gives an accuracy of {better:.3f}"
    elif spare == labels:
        yield "no label has the id of a true class; add --match to pair them"
    elif len(labels) > len(classes) == 2 and classes[0] == 0 and pairing.partners.get(0) not in labels:
        yield f"the truth is a mask of two classes, but there are {len(labels):,} labels; add --match to pair two"
    if 0 in spare:
        yield (
            f"label 0 stands for no class, so its {overlaps.where(overlaps.found == 0).total:,} pixels count as "
            "wrong; if they are excluded ones, give saf's own result, or leave them unscored in the truth"
        )
    if labels == [1] and pairing.partners.get(0) == 1 and not (from_saf or match):
        yield "all labels are 1, which stands for the mask's 0 as in saf's results; check that it is not a full mask"


def _swaps(overlaps: Overlaps, pairing: Correspondence) -> tuple[str, ...]:
    if (better := pairing.better_accuracy(overlaps)) is None:
        return ()
    return (
        f"its labels seem to stand for other classes than in the other images (paired by itself, its accuracy is "
        f"{better:.3f}); label all images with one model, draw on this one, or check its truth's ids",
    )
