"""Print how well one set of classes holds across a folder: python -m benchmarks.folders"""

import argparse
import itertools
import json
import warnings
from collections import defaultdict
from collections.abc import Iterator

import numpy as np

import saf_cli
from benchmarks.cases import Case, data_folder, load_cases
from benchmarks.markdown import print_head, print_row
from benchmarks.scores import NOT_SCORED, adjusted_rand_index
from benchmarks.scripts import forest_features, forest_model

# The sets whose images show the same classes, by their listing.
GROUPS = {
    "cases.json": ("sandstone", "brain", "nuclei", "blood", "superalloy", "steel", "documents", "plants"),
    "more.json": ("cracks", "vessels", "neurons", "aerial", "tiles"),
}
# The sets that the confidence and the doubt are not fitted to.
HELD_OUT = ("sandstone", "plants", "vessels", "neurons", "prague", "hyperspectral", "grabcut-detailed")
FAILED, GOOD = 0.1, 0.7  # adjusted Rand indices

Sets = dict[str, list[Case]]


def pairs(cases: list[Case], drawn: list[int]) -> Iterator[tuple[Case, list[Case]]]:
    """Each case that is drawn on, and up to three that follow it."""
    for first in drawn:
        yield cases[first], [cases[(first + step) % len(cases)] for step in range(1, min(len(cases), 4))]


def _fit(*cases: Case) -> saf_cli.Model:
    images, masks, strokes = zip(*((case.image, case.mask, case.scribbles) for case in cases), strict=True)
    return saf_cli.fit(images, masks=masks, scribbles=strokes, channels_last=True)


def _predict(model: saf_cli.Model, case: Case) -> saf_cli.Segmentation:
    return model.predict(case.image, mask=case.mask, channels_last=True)


def _index(model: saf_cli.Model, case: Case) -> float:
    return adjusted_rand_index(_predict(model, case).labels, case.truth)


class Calibration:
    """The mean gap between the confidence and the share of right pixels, in ten bins. Each image counts alike."""

    def __init__(self) -> None:
        self._gaps, self._images = np.zeros(10), 0

    def add(self, result: saf_cli.Segmentation, truth: np.ndarray) -> None:
        """For a result whose ids are the true classes plus 1."""
        scored = (truth != NOT_SCORED) & (result.labels > 0)
        sure, right = result.confidence[scored], (result.labels == truth + 1)[scored]
        self._gaps += np.bincount((10 * sure).astype(int).clip(max=9), sure - right, 10) / len(sure)
        self._images += 1

    @property
    def error(self) -> float:
        return float(np.abs(self._gaps).sum() / max(self._images, 1))


def forest(image: np.ndarray, strokes: np.ndarray, other: np.ndarray, standardised: bool) -> np.ndarray:
    """Grey and colour images are both taken as grey."""
    images = [one if image.shape[-1] == other.shape[-1] else one.mean(-1, keepdims=True) for one in (image, other)]
    if standardised:
        images = [(one - one.mean((0, 1))) / one.std((0, 1)) for one in images]
    drawn, unseen = map(forest_features, images)
    return forest_model(drawn, strokes).predict(unseen.reshape(-1, unseen.shape[-1])).reshape(other.shape[:-1])


def strokes_table(groups: list[Sets]) -> None:
    listed = json.loads((data_folder() / "rivals.json").read_text())["folders"]
    print_head(
        "Strokes on a set's first or middle image: adjusted Rand index of the next three, and the rivals as listed",
        ["Set", "saf", "Forest", "Forest, standardised"],
    )
    for sets in groups:
        rows = []
        for name, cases in sets.items():
            runs = ((_fit(drawn), others) for drawn, others in pairs(cases, [0, len(cases) // 2]))
            ours = np.mean([_index(model, case) for model, others in runs for case in others])
            rows.append([ours, listed[name]["forest"], listed[name]["forest, standardised"]])
            print_row([name, *rows[-1]])
        print_row(["Mean", *np.mean(rows, axis=0)])


def more_strokes_table(groups: list[Sets]) -> None:
    print_head("Strokes on a set's first images: mean adjusted Rand index of all its images", ["Set", "1", "2", "4"])
    for name, cases in itertools.chain(*(sets.items() for sets in groups)):
        models = [_fit(*cases[:count]) for count in (1, 2, 4)]
        print_row([name, *(np.mean([_index(model, case) for case in cases]) for model in models)])


def doubts_table(groups: list[Sets]) -> None:
    """Every image is drawn on in turn, which gives more failures to judge by."""
    results, calibrations = [], dict[bool, Calibration]((held, Calibration()) for held in (False, True))
    for name, cases in itertools.chain(*(sets.items() for sets in groups)):
        for drawn, others in pairs(cases, list(range(len(cases)))):
            model = _fit(drawn)
            for case in others:
                result = _predict(model, case)
                results.append((adjusted_rand_index(result.labels, case.truth), bool(result.doubt), name in HELD_OUT))
                calibrations[name in HELD_OUT].add(result, case.truth)
    indices, doubted, held_out = np.array(results).T
    bands = np.digitize(indices, (FAILED, GOOD))
    columns = ["Sets", f"Index below {FAILED}", "In between", f"Above {GOOD}", "Calibration error"]
    print_head("The results that get a warning, and the confidence", columns)
    for held, title in ((False, "In the tuning"), (True, "Left out")):
        parts = (doubted[(bands == band) & (held_out == held)] for band in range(3))
        print_row([title, *(f"{part.sum():.0f} of {len(part)}" for part in parts), calibrations[held].error])


def unguided_table(groups: list[Sets]) -> None:
    print_head("One model of a whole set, without strokes", ["Set", "saf", "Each image by itself"])
    rows = []
    for name, cases in groups[0].items():
        given = {"c": max(case.c for case in cases), "features": cases[0].features, "channels_last": True}
        model = saf_cli.fit([case.image for case in cases], masks=[case.mask for case in cases], **given)
        alone = (saf_cli.segment(case.image, mask=case.mask, **given).labels for case in cases)
        scores = [
            (_index(model, case), adjusted_rand_index(own, case.truth)) for case, own in zip(cases, alone, strict=True)
        ]
        rows.append(np.mean(scores, axis=0))
        print_row([name, *rows[-1]])
    print_row(["Mean", *np.mean(rows, axis=0)])


def copies_table(groups: list[Sets]) -> None:
    """A crop is held against itself under fixed classes, since its edge changes some labels either way."""
    kept = defaultdict(list)
    for case in (cases[0] for sets in groups for cases in sets.values()):
        model, (height, width) = _fit(case), case.truth.shape
        for parts, place in itertools.product((2, 4), range(2)):
            top, left = (place + 1) * height // 4, (2 - place) * width // 4
            box = np.s_[top : top + height // parts, left : left + width // parts]
            given = {"mask": None if case.mask is None else case.mask[box], "channels_last": True}
            labels = [model.predict(case.image[box], adapt=adapt, **given).labels for adapt in ("auto", "off")]
            kept[f"Crops of 1/{parts} of the side"].append(np.mean(labels[0] == labels[1]))
        own = model.predict(case.image, mask=case.mask, channels_last=True).labels
        for gain, offset in ((0.5, 0), (0.7, 40), (0.9, -10)):
            copy = np.rint(gain * case.image + offset).clip(0, 255).astype(np.uint8)
            found = model.predict(copy, mask=case.mask, channels_last=True).labels
            kept[f"A gain of {gain} and an offset of {offset}"].append(np.mean(found == own))
    print_head("Copies of each set's first image, which was drawn on: the labels that stay", ["Copy", "Mean", "Least"])
    for title, shares in kept.items():
        print_row([title, np.mean(shares), min(shares)])


def main() -> None:
    tables = {
        table.__name__.removesuffix("_table"): table
        for table in (strokes_table, more_strokes_table, doubts_table, unguided_table, copies_table)
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tables", nargs="+", choices=tables, default=list(tables))
    parser.add_argument("--sets", nargs="+", help="default: all")
    options, groups = parser.parse_args(), []
    for listing, names in GROUPS.items():
        cases = load_cases(guided=True, listing=listing)
        groups.append(
            {name: [case for case in cases if case.set == name] for name in names if name in (options.sets or names)}
        )
    warnings.simplefilter("ignore", UserWarning)  # the doubts are counted instead
    for name in options.tables:
        tables[name](groups)


if __name__ == "__main__":
    main()
