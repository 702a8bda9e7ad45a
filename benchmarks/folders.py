"""Print how well one set of classes holds across a folder: python -m benchmarks.folders"""

import argparse
import itertools
import json
import warnings
from collections import defaultdict
from collections.abc import Iterator

import numpy as np

import saf_cli
from benchmarks.cache import cached
from benchmarks.cases import Case, data_folder, load_cases
from benchmarks.drawing import draw_strokes
from benchmarks.markdown import print_head, print_row
from benchmarks.scores import adjusted_rand_index
from benchmarks.scripts import forest_features, forest_model
from benchmarks.sections import section

# The sets whose images show the same classes, by their listing.
GROUPS = {
    "cases.json": ("sandstone", "brain", "nuclei", "blood", "superalloy", "steel", "documents", "plants"),
    "more.json": ("cracks", "vessels", "neurons", "aerial", "tiles"),
}
FAILED, GOOD = 0.1, 0.7  # adjusted Rand indices
PORES = (0.0, 0.02, 0.1, 0.2, 0.35, 0.6)

Sets = dict[str, list[Case]]


def pairs(cases: list[Case], drawn: list[int]) -> Iterator[tuple[Case, list[Case]]]:
    """Each case that is drawn on, and up to three that follow it."""
    for first in drawn:
        yield cases[first], [cases[(first + step) % len(cases)] for step in range(1, min(len(cases), 4))]


def _fit(case: Case) -> saf_cli.Model:
    return saf_cli.fit(case.image, masks=[case.mask], scribbles=case.scribbles, channels_last=True)


def _predict(model: saf_cli.Model, case: Case, adapt: str = "auto") -> tuple[float, bool]:
    """The adjusted Rand index, and whether saf doubts the result."""
    result = model.predict(case.image, mask=case.mask, adapt=adapt, channels_last=True)
    return adjusted_rand_index(result.labels, case.truth), bool(result.doubt)


def forest(image: np.ndarray, strokes: np.ndarray, other: np.ndarray, standardised: bool) -> np.ndarray:
    """Grey and colour images are both taken as grey."""
    images = [one if image.shape[-1] == other.shape[-1] else one.mean(-1, keepdims=True) for one in (image, other)]
    if standardised:
        images = [(one - one.mean((0, 1))) / one.std((0, 1)) for one in images]
    drawn, unseen = map(forest_features, images)
    return forest_model(drawn, strokes).predict(unseen.reshape(-1, unseen.shape[-1])).reshape(other.shape[:-1])


def strokes_table(groups: list[Sets]) -> None:
    listed = json.loads((data_folder() / "rivals.json").read_text())["folders"]
    columns = ["Set", "saf", "`--adapt off`", "Forest", "Forest, standardised", "Best rival, as listed"]
    print_head("Strokes on a set's first or middle image: mean adjusted Rand index of the next three", columns)
    for sets in groups:
        rows = []
        for name, cases in sets.items():
            scores = []
            for drawn, others in pairs(cases, [0, len(cases) // 2]):
                model = _fit(drawn)
                for case in others:
                    peers = (cached(forest, drawn.image, drawn.scribbles, case.image, even) for even in (False, True))
                    ours = [_predict(model, case, adapt)[0] for adapt in ("auto", "off")]
                    scores.append([*ours, *(adjusted_rand_index(labels, case.truth) for labels in peers)])
            rows.append([*np.mean(scores, axis=0), max(listed[name].values())])
            print_row([name, *rows[-1]])
        print_row(["Mean", *np.mean(rows, axis=0)])


def doubts_table(groups: list[Sets]) -> None:
    """Every image is drawn on in turn, which gives more failures to judge by."""
    results: dict[str, list[tuple[float, bool]]] = {"auto": [], "off": []}
    for cases in itertools.chain(*(sets.values() for sets in groups)):
        for drawn, others in pairs(cases, list(range(len(cases)))):
            model = _fit(drawn)
            for adapt, case in itertools.product(results, others):
                results[adapt].append(_predict(model, case, adapt))
    columns = ["`--adapt`", f"Index below {FAILED}", "In between", f"Above {GOOD}"]
    print_head("The results that get a warning", columns)
    for adapt, rows in results.items():
        indices, doubted = np.array(rows).T
        bands = np.digitize(indices, (FAILED, GOOD))
        print_row([adapt, *(f"{doubted[bands == band].sum():.0f} of {np.sum(bands == band)}" for band in range(3))])


def unguided_table(groups: list[Sets]) -> None:
    print_head("One model of a whole set, without strokes", ["Set", "saf", "`--adapt off`", "Each image by itself"])
    rows = []
    for name, cases in groups[0].items():
        given = {"c": max(case.c for case in cases), "features": cases[0].features, "channels_last": True}
        images, masks = [case.image for case in cases], [case.mask for case in cases]
        models = {adapt: saf_cli.fit(images, masks=masks, adapt=adapt, **given) for adapt in ("auto", "off")}
        alone = [saf_cli.segment(case.image, mask=case.mask, **given).labels for case in cases]
        rows.append([np.mean([_predict(model, case, adapt)[0] for case in cases]) for adapt, model in models.items()])
        rows[-1].append(
            np.mean([adjusted_rand_index(*pair) for pair in zip(alone, (one.truth for one in cases), strict=True)])
        )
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


def sections_table(_groups: list[Sets]) -> None:
    """Ten folders each. Under strokes, the section that is drawn on has 10%, 20%, 35% or 60% of pores in turn."""
    columns = ["Phases", "Classes from", "Within one point", "Largest error, in points", "Warnings", "`--adapt off`"]
    print_head("Generated sections with 0 to 60% of pores, at gains of 0.6 to 1.5 and offsets of ±20", columns)
    for phases, guided in itertools.product((2, 3), (True, False)):
        errors, doubts = {"auto": [], "off": []}, 0
        for folder in range(10):
            random = np.random.default_rng(folder)
            exposures = zip(random.permutation(np.geomspace(0.6, 1.5, 6)), random.uniform(-20, 20, 6), strict=True)
            seeds = range(100 * folder + folder % 2, 100 * folder + 12, 2)
            sections = [
                section(*one, *exposure, phases) for *one, exposure in zip(seeds, PORES, exposures, strict=True)
            ]
            drawn = [draw_strokes(truth) if at == 2 + folder % 4 else None for at, (_, truth) in enumerate(sections)]
            for adapt, own in errors.items():
                given = {"scribbles": drawn} if guided else {"c": phases}
                model = saf_cli.fit([image for image, _ in sections], adapt=adapt, **given)
                for image, truth in sections:
                    result = model.predict(image)
                    true = np.bincount(truth.ravel(), minlength=phases)
                    own.append(100 * np.abs(np.pad(result.sizes, (0, phases))[:phases] - true).max() / truth.size)
                    doubts += bool(result.doubt) and adapt == "auto"
        within = [f"{np.sum(np.array(own) <= 1)} of {len(own)}" for own in errors.values()]
        print_row(
            [phases, "Strokes" if guided else "The folder", within[0], f"{max(errors['auto']):.1f}", doubts, within[1]]
        )


def main() -> None:
    tables = {
        table.__name__.removesuffix("_table"): table
        for table in (strokes_table, doubts_table, unguided_table, copies_table, sections_table)
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tables", nargs="+", choices=tables, default=list(tables))
    chosen, groups = parser.parse_args().tables, []
    for listing, names in GROUPS.items():
        cases = load_cases(guided=True, listing=listing)
        groups.append({name: [case for case in cases if case.set == name] for name in names})
    warnings.simplefilter("ignore", UserWarning)  # the doubts are counted instead
    for name in chosen:
        tables[name](groups)


if __name__ == "__main__":
    main()
