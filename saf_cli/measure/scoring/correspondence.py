"""Which found label stands for which true class."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.optimize import linear_sum_assignment

from saf_cli.measure.scoring import metrics
from saf_cli.measure.scoring.overlaps import Overlaps
from saf_cli.measure.scoring.result import Pair
from saf_cli.measure.scoring.values import COLOURED

_LEAST_KAPPA = 0.1  # below this no pairing means anything
_PLAIN_GAIN = 0.2  # of accuracy


@dataclass(frozen=True)
class Correspondence:
    """`partners` gives a true class its label, one to one. `classes` and `labels` are sorted."""

    classes: list[int]
    labels: list[int]
    partners: Mapping[int, int]

    @classmethod
    def by_overlap(cls, overlaps: Overlaps) -> "Correspondence":
        """The pairing under which the most pixels agree."""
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
        gain = metrics.accuracy(table) - metrics.accuracy(self.confusion(overlaps))
        fitting = (pair for pair, iou in zip(best.pairs, metrics.ious(table).diagonal(), strict=True) if iou > 0.5)
        plain = gain > _PLAIN_GAIN or (gain > 0 and not set(fitting) <= set(self.pairs))
        return metrics.accuracy(table) if plain and (metrics.kappa(table) or 0) > _LEAST_KAPPA else None


def correspond(overlaps: Overlaps, colours: Mapping[int, int], match: bool) -> tuple[Correspondence, str]:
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
