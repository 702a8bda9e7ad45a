"""Scores of classes, and which found label stands for which. One reading of 0 and one pairing hold for all images."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from saf_cli.errors import SafError
from saf_cli.jobs.label_files import COLOURED, EXCLUDED, Blank, shown
from saf_cli.jobs.scoring import Ignore, Overlaps, Pair, Score, score_of
from saf_cli.measure import agreement
from saf_cli.messages import flag

_LEAST_KAPPA = 0.1  # below this no pairing means anything
_PLAIN_GAIN = 0.2  # of accuracy
MOST_VALUES = 1024  # on either side; the confusion matrix grows with their square
NOTHING_SCORED = "no pixel has both a label and a truth; check the truth, and the value that is ignored"
_MANY_CLASSES = 16
_DENSE = 1 / 3  # strokes cover less than this, both of the image and of their labels


@dataclass(frozen=True)
class Correspondence:
    """`partners` gives a true class its label, one to one. `classes` and `labels` are sorted."""

    classes: list[int]
    labels: list[int]
    partners: Mapping[int, int]

    @classmethod
    def by_overlap(cls, overlaps: Overlaps) -> "Correspondence":
        """The pairing under which the most pixels agree."""
        from scipy.optimize import linear_sum_assignment  # slow to import

        classes, labels = np.unique(overlaps.truth).tolist(), np.unique(overlaps.found).tolist()
        rows, columns = linear_sum_assignment(overlaps.dense(classes, labels), maximize=True)
        return cls(classes, labels, {classes[row]: labels[column] for row, column in zip(rows, columns, strict=True)})

    @cached_property
    def pairs(self) -> list[Pair]:
        """The classes, and then the labels that stand for none."""
        paired: list[Pair] = [(id_, self.partners.get(id_)) for id_ in self.classes]
        taken = {label for _, label in paired}
        return paired + [(None, label) for label in self.labels if label not in taken]

    def confusion(self, overlaps: Overlaps) -> np.ndarray:
        """Square, in the order of `pairs`."""
        places = {label: place for place, (_, label) in enumerate(self.pairs)}
        table = np.zeros((len(self.pairs),) * 2, np.int64)
        table[: len(self.classes), [places[label] for label in self.labels]] = overlaps.dense(self.classes, self.labels)
        return table

    def better_accuracy(self, overlaps: Overlaps) -> float | None:
        """The accuracy under another pairing, if that one is plainly the right one."""
        best = Correspondence.by_overlap(overlaps)
        table = best.confusion(overlaps)
        gain = agreement.accuracy(table) - agreement.accuracy(self.confusion(overlaps))
        fitting = (pair for pair, iou in zip(best.pairs, agreement.ious(table).diagonal(), strict=True) if iou > 0.5)
        plain = gain > _PLAIN_GAIN or (gain > 0 and not set(fitting) <= set(self.pairs))
        return agreement.accuracy(table) if plain and (agreement.kappa(table) or 0) > _LEAST_KAPPA else None


def _correspond(overlaps: Overlaps, colours: Mapping[int, int], match: bool) -> tuple[Correspondence, str]:
    """The pairing, and how it came about in words. `colours` gives the label of each colour that saf has one for."""
    classes, labels = np.unique(overlaps.truth).tolist(), np.unique(overlaps.found).tolist()
    painted = classes[-1] >= COLOURED, labels[-1] >= COLOURED
    if match:
        return Correspondence.by_overlap(overlaps), "Labels are paired with classes so that the most pixels agree"
    if painted[0] and (known := {id_: colours[id_] for id_ in classes if id_ in colours}).keys() == set(classes):
        return Correspondence(classes, labels, known), "Each colour stands for the label that has it"
    if len(set(classes) - {0}) <= 1 and classes[0] == 0 and (two := _two_labels(labels, classes[-1])):
        partners = dict(zip(classes, two, strict=False))
        return Correspondence(classes, labels, partners), "The lower of two labels stands for the mask's 0"
    if painted[0] != painted[1]:
        return Correspondence.by_overlap(overlaps), "Colours are paired with ids so that the most pixels agree"
    if classes[0] == 0 and labels[0] > 0 and labels[-1] == classes[-1] + 1:
        partners = {id_: id_ + 1 for id_ in classes}
        return Correspondence(classes, labels, partners), "Classes count from 0 and labels from 1, so 1 stands for 0"
    return Correspondence(classes, labels, {id_: id_ for id_ in classes}), "A label stands for the class with its id"


def _two_labels(labels: list[int], marked: int) -> list[int] | None:
    """The labels for a mask's 0 and for its `marked` value, if there are no more than two."""
    if set(labels) <= {1, 2}:
        return [1, 2]
    if len(labels) == 1:
        return [0, labels[0] or marked]
    return labels if len(labels) == 2 else None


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
                f"for each class, or add {flag('objects', True)} if each object has its own"
            )


def score_classes(
    images: Sequence[Overlaps], known: Known | None, ignore: Ignore, match: bool, zero: Blank
) -> tuple[Score, list[Score | None]]:
    """The score of all images together, and that of each. An image in which nothing is scored has None."""
    check_size(everything := Overlaps.joined(images))
    if zero == "undrawn":
        rest, reading = _undrawn_value(everything, ignore)
        images = [Overlaps.summed(one.found, np.where(one.truth, one.truth, rest), one.pixels) for one in images]
        everything, unscored = Overlaps.joined(images), ignore if isinstance(ignore, int) else None
    else:
        unscored, reading = _unscored_value(everything, ignore, zero)
    left_out = [EXCLUDED] if unscored is None else [EXCLUDED, unscored]

    def scored(overlaps: Overlaps) -> Overlaps:
        return overlaps.where(~np.isin(overlaps.truth, left_out) & (overlaps.found != EXCLUDED))

    if not (pooled := scored(everything)).total:
        raise SafError(NOTHING_SCORED)
    pairing, how = _correspond(pooled, known.colours if known else {}, match)

    def score(overlaps: Overlaps) -> Score:
        result = score_of(pairing.confusion(scored(overlaps)), pairing.pairs, known.names if known else {})
        without_truth = overlaps.where(np.isin(overlaps.truth, left_out)).total
        return replace(result, unscored=without_truth, excluded=overlaps.total - without_truth - result.pixels)

    doubts = list(_doubts_of_zero(everything, pooled, images, pairing) if ignore is None else ())
    doubts += _doubts_of_ids(pooled, pairing, match, from_saf=known is not None)
    # Where the pairing is wrong for all, no image is to blame.
    check_each = len(images) > 1 and pairing.better_accuracy(pooled) is None
    scores: list[Score | None] = []
    for image in images:
        own = scored(image)
        swaps = _swaps(own, pairing) if check_each and own.total else ()
        scores.append(replace(score(image), warnings=swaps) if own.total else None)
    return replace(score(everything), notes=(reading, how), warnings=tuple(doubts)), scores


def _unscored_value(overlaps: Overlaps, ignore: Ignore, zero: Blank) -> tuple[int | None, str]:
    """The value of the truth that is not scored, and the rule in words."""
    values = set(overlaps.truth.tolist()) - {EXCLUDED}
    if isinstance(ignore, int):
        rule = f"{shown(ignore)} in the truth is not scored"
        return ignore, f"{rule}, and 0 is a class" if 0 in values - {ignore} else rule
    if ignore or 0 not in values:
        return None, "Every value of the truth is a class" + (", 0 too" if 0 in values else "")
    if len(values) <= 2:
        return None, "The truth is a mask, so 0 is a class"
    if zero != "nodata" and _is_dense(overlaps):
        return None, "The truth is dense, so 0 is a class"
    return 0, "0 in the truth is not scored"


def _undrawn_value(overlaps: Overlaps, ignore: Ignore) -> tuple[int, str]:
    """Whole outlines of all labels but one leave the rest to that one."""
    spare = set(overlaps.found.tolist()) - set(overlaps.truth[overlaps.truth != 0].tolist()) - {EXCLUDED}
    if len(spare) == 1 and ignore != 0 and (ignore == "none" or _is_dense(overlaps)):
        return min(spare), f"The shapes are whole outlines, so the rest is class {shown(min(spare))}"
    return EXCLUDED, "What no shape covers is not scored"


def _is_dense(overlaps: Overlaps) -> bool:
    """Whether the values other than 0 cover much of the image, or on average much of the labels that they lie on."""
    valid = overlaps.where(overlaps.inside)
    classes, labels = np.unique(valid.truth), np.unique(valid.found)
    table = valid.dense(classes.tolist(), labels.tolist())
    if not len(marked := table[classes != 0]):
        return False
    covered = marked.max(axis=1) / table.sum(axis=0)[marked.argmax(axis=1)]
    return bool(max(marked.sum() / valid.total, covered.mean()) > _DENSE)


def unknown_255() -> str:
    return (
        f"255 in the truth stands apart from its other values; if it marks what is unknown, add {flag('ignore', 255)}"
    )


def stands_apart(values: Sequence[int]) -> bool:
    """Whether these sorted values are small ids from 1, and then 255."""
    return len(values) > 1 and values[0] == 1 and values[-2] < 128 and values[-1] == 255


def _doubts_of_zero(
    everything: Overlaps, scored: Overlaps, images: Sequence[Overlaps], pairing: Correspondence
) -> Iterator[str]:
    """Signs that some value marks what is unknown, although it was scored."""
    labels = np.unique(everything.found[everything.inside]).tolist()
    marked = sorted(set(everything.truth.tolist()) - {EXCLUDED, 0})
    white_ground = len(marked) > max(len(labels), 2) and 2 * scored.where(scored.truth == 255).total > scored.total
    if marked == [1, 255] and all(len(set(image.truth.tolist()) & {1, 255}) < 2 for image in images):
        yield "some masks seem to mark with 1 and others with 255, which count as two classes; use one value in all"
    elif 255 not in labels and (stands_apart(marked) or white_ground):
        yield unknown_255()
    elif len(marked) > 1 and 0 in pairing.classes and pairing.partners.get(0) not in labels:
        yield (
            "no label stands for the truth's 0, so it counts as missed; "
            f"if it marks what is unknown, add {flag('ignore', 0)}"
        )


def _doubts_of_ids(overlaps: Overlaps, pairing: Correspondence, match: bool, from_saf: bool) -> Iterator[str]:
    classes, labels = pairing.classes, pairing.labels
    spare = [label for id_, label in pairing.pairs if id_ is None]
    if len(classes) > max(_MANY_CLASSES, 2 * len(labels)):
        kind = "colours" if classes[-1] >= COLOURED else "values"
        yield (
            f"the truth has {len(classes):,} {kind} for {len(labels):,} label(s), and each counts as a class; "
            f"check that it is a label image without soft edges, or add {flag('objects', True)} if it numbers objects"
        )
    elif better := pairing.better_accuracy(overlaps):
        yield (
            "the labels' ids do not seem to be the truth's; "
            f"add {flag('match', True)}, which gives an accuracy of {better:.3f}"
        )
    elif spare == labels:
        yield f"no label has the id of a true class; add {flag('match', True)} to pair them"
    elif len(labels) > len(classes) == 2 and classes[0] == 0 and pairing.partners.get(0) not in labels:
        yield (
            f"the truth is a mask of two classes, but there are {len(labels):,} labels; "
            f"add {flag('match', True)} to pair two"
        )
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
