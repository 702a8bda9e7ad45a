"""Print the accuracy of saf with strokes beside its rivals: python -m benchmarks.guided"""

import argparse
import json
import warnings

import numpy as np

import saf_cli
from benchmarks.cases import Case, data_folder, load_cases, load_photos
from benchmarks.drawing import draw_strokes
from benchmarks.folders import Calibration
from benchmarks.markdown import print_head, print_row
from benchmarks.scores import NOT_SCORED, adjusted_rand_index
from benchmarks.scripts import forest_features, forest_model

COLUMNS = ["Set", "saf", "saf without strokes", "AUROC", "Calibration error"]
LEAST_REGION = 0.05  # of a photo


def forest(image: np.ndarray, strokes: np.ndarray) -> np.ndarray:
    features = forest_features(image)
    return forest_model(features, strokes).predict(features.reshape(-1, features.shape[-1])).reshape(image.shape[:-1])


def error_auroc(labels: np.ndarray, confidence: np.ndarray, truth: np.ndarray) -> float:
    """The chance that a wrong pixel has less confidence than a right one. `labels` count from 0, as the truth does."""
    from sklearn.metrics import roc_auc_score

    right = (labels == truth)[truth != NOT_SCORED]
    return float(roc_auc_score(right, confidence[truth != NOT_SCORED])) if not right.all() else 1.0


def _scores(cases: list[Case]) -> list[float]:
    rows, calibration = [], Calibration()
    for case in cases:
        truth, given = np.where(case.scribbles, NOT_SCORED, case.truth), {"mask": case.mask, "channels_last": True}
        ours = saf_cli.segment(case.image, scribbles=case.scribbles, **given)
        unguided = saf_cli.segment(case.image, c=case.c, features=case.features, **given)
        indices = [adjusted_rand_index(found.labels, truth) for found in (ours, unguided)]
        rows.append([*indices, error_auroc(ours.labels - 1, ours.confidence, truth)])
        calibration.add(ours, truth)
    return [*np.mean(rows, axis=0), calibration.error]


def strokes_table(sets: dict[str, list[Case]]) -> None:
    published = json.loads((data_folder() / "rivals.json").read_text())["guided"]
    columns = [*COLUMNS, "Best forest, as listed", "Best rival"]
    print_head("With strokes: mean adjusted Rand index, and how well low confidence finds the errors", columns)
    rows = []
    for name, cases in sets.items():
        forests = (score for rival, score in published[name].items() if rival.startswith("forest"))
        rows.append([*_scores(cases), max(forests), max(published[name].values())])
        print_row([name, *rows[-1]])
    print_row(["Mean", *np.mean(rows, axis=0)])


def photos_table(_sets: dict[str, list[Case]]) -> None:
    """The classes are the large regions of each photo's first human segmentation."""
    cases = []
    for photo in load_photos():
        regions = photo.humans[0]
        large = np.flatnonzero(np.bincount(regions.ravel()) >= LEAST_REGION * regions.size)
        truth = np.where(np.isin(regions, large), np.searchsorted(large, regions), NOT_SCORED)
        if len(large) > 1:
            case = Case("photos", photo.name, photo.image, truth, None, len(large), "pixels", draw_strokes(truth))
            cases.append(case)
    print_head("Generated strokes on BSDS500 photos, which no constant was tuned on", COLUMNS)
    print_row([f"{len(cases)} photos", *_scores(cases)])


def main() -> None:
    tables = {"strokes": strokes_table, "photos": photos_table}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tables", nargs="+", choices=tables, default=list(tables))
    parser.add_argument("--sets", nargs="+", help="default: all")
    options, sets = parser.parse_args(), {}
    for case in load_cases(guided=True):
        if not options.sets or case.set in options.sets:
            sets.setdefault(case.set, []).append(case)
    warnings.simplefilter("ignore", UserWarning)
    for name in options.tables:
        tables[name](sets)


if __name__ == "__main__":
    main()
