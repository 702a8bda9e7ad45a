"""How the default stands up to overlays and to turning an image, and what `--c auto` and `--s` do.

python -m benchmarks.robustness
"""

import argparse
import time
from collections.abc import Callable, Sequence

import numpy as np
from scipy.optimize import linear_sum_assignment

import saf_cli
from benchmarks.accuracy import PHOTOS
from benchmarks.cases import Case, load_cases, load_photos
from benchmarks.markdown import print_head, print_row
from benchmarks.scores import adjusted_rand_index, boundary_length
from benchmarks.spoiling import SPOILERS
from saf_cli.options import MOST_CLASSES

TABLES = ("overlays", "turns", "counts", "dial")
UNSCORED = 255
TURNS: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "Flip": np.fliplr,
    "Quarter turn": np.rot90,
    "Three rows less": lambda array: array[3:],
}


def _segment(case: Case, image: np.ndarray, **options: object) -> saf_cli.Segmentation:
    return saf_cli.segment(
        image, **{"c": case.c, "mask": case.mask, "features": case.features} | options, channels_last=True
    )


def _by_set(title: str, columns: Sequence[str], cases: Sequence[Case], measure: Callable[[Case], list[float]]) -> None:
    print_head(title, ["Set", *columns])
    names = dict.fromkeys(case.set for case in cases)
    rows = {}
    for name in names:
        rows[name] = np.mean([measure(case) for case in cases if case.set == name], axis=0)
        print_row([name, *rows[name]])
    print_row(["Mean", *np.mean(list(rows.values()), axis=0)])


def overlay_changes(case: Case) -> list[float]:
    """The plain index, and its change under each overlay. What is covered or left out is scored in neither."""
    plain = _segment(case, case.image).labels
    row = [adjusted_rand_index(plain, case.truth)]
    for spoil in SPOILERS.values():
        image, covered = spoil(case.image)
        labels = _segment(case, image).labels
        truth = np.where(covered | (labels == 0), UNSCORED, case.truth)
        row.append(adjusted_rand_index(labels, truth) - adjusted_rand_index(plain, truth))
    return row


def changed_share(first: np.ndarray, second: np.ndarray) -> float:
    """Of the valid pixels, once the labels are matched."""
    overlaps = np.zeros((int(first.max()) + 1, int(second.max()) + 1))
    np.add.at(overlaps, (first, second), 1)
    overlaps = overlaps[1:, 1:]
    return 1 - overlaps[linear_sum_assignment(-overlaps)].sum() / overlaps.sum()


def steadiness(case: Case) -> list[float]:
    plain, steady = _segment(case, case.image), []
    for turn in TURNS.values():
        other = _segment(case, turn(case.image), mask=None if case.mask is None else turn(case.mask))
        steady.append(float(other.choice == plain.choice and changed_share(turn(plain.labels), other.labels) <= 0.02))
    return steady


def counted(case: Case) -> list[float]:
    given, chosen = (_segment(case, case.image, c=c) for c in (case.c, "auto"))
    indices = [adjusted_rand_index(one.labels, case.truth) for one in (given, chosen)]
    return [*indices, float(chosen.options.c == case.c), float(case.c in (chosen.options.c, chosen.runner_up))]


def dial_table() -> None:
    photos = [photo.image for photo in load_photos() if photo.name in PHOTOS]
    firm = [saf_cli.segment(photo).labels for photo in photos]
    columns = ["s", "Labels", "Label changes per pixel", "Same label as at s = 1", "CPU seconds"]
    print_head(f"Means over {len(photos)} photos at c = 16", columns)
    for s in (1, 0.999, 0.75, 0.5, 0.25, 0):
        began = time.process_time()
        results = [saf_cli.segment(photo, s=s) for photo in photos]
        seconds = (time.process_time() - began) / len(photos)
        rows = [
            (one.clusters, boundary_length(one.labels), 1 - changed_share(one.labels, labels))
            for one, labels in zip(results, firm, strict=True)
        ]
        print_row([f"{s:g}", *np.mean(rows, axis=0), seconds])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tables", nargs="+", choices=TABLES, default=TABLES)
    parser.add_argument("--sets", nargs="+", help="default: all")
    options = parser.parse_args()
    cases = [case for case in load_cases() if case.c <= MOST_CLASSES and case.set in (options.sets or [case.set])]
    images = [case for case in cases if case.truth.ndim == 2 and case.features == "pixels"]
    if "overlays" in options.tables:
        whole = [
            case for case in images if case.mask is None and case.set != "cells"
        ]  # real, and with a rim to draw on
        _by_set("Change of the adjusted Rand index", ["Plain", *SPOILERS], whole, overlay_changes)
    if "turns" in options.tables:
        _by_set("Share of the images that keep their choice and 98% of their labels", list(TURNS), images, steadiness)
    if "counts" in options.tables:
        _by_set("--c auto", ["Index at the true c", "At auto", "Right count", "Or as the runner-up"], cases, counted)
    if "dial" in options.tables:
        dial_table()


if __name__ == "__main__":
    main()
