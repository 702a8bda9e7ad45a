"""Refit the weights of the confidence in saf_cli/models/confidence.py: python -m benchmarks.calibration"""

import warnings
from collections import defaultdict
from collections.abc import Callable, Iterator
from functools import partial
from unittest import mock

import numpy as np

import saf_cli
from benchmarks.cases import Case, load_cases
from benchmarks.folders import GROUPS, HELD_OUT, pairs
from benchmarks.scores import NOT_SCORED
from saf_cli.models import confidence
from saf_cli.models.confidence import checked_places

Example = tuple[np.ndarray, np.ndarray]


def example(
    run: Callable[[], saf_cli.Segmentation], truth: np.ndarray, *, named: bool
) -> tuple[saf_cli.Segmentation, Example]:
    """The result; and the signs at the pixels that it has sampled, a row for each, and whether their labels are right.

    Labels that are not `named` by strokes stand for the class that they mostly lie on.
    """
    with mock.patch.object(confidence, "chance", wraps=confidence.chance) as chance:
        result = run()
    places, signs = checked_places(result.labels), np.transpose(chance.call_args.args[0])
    if len(places) != len(signs):  # it has outliers, which are not sampled
        return result, (signs[:0], np.empty(0, bool))
    scored = truth.take(places) != NOT_SCORED
    found, true = result.labels.take(places[scored]).astype(int), truth.take(places[scored])
    table = np.bincount(256 * found + true, minlength=256 * (found.max() + 1)).reshape(-1, 256)
    return result, (signs[scored], (found - 1 if named else table.argmax(axis=1)[found]) == true)


def with_strokes(name: str, cases: list[Case]) -> Iterator[Example]:
    shared = any(name in names for names in GROUPS.values())
    for drawn, others in pairs(cases, list(range(0, len(cases), 2))):
        given = {"mask": drawn.mask, "scribbles": drawn.scribbles, "channels_last": True}
        truth = np.where(drawn.scribbles > 0, NOT_SCORED, drawn.truth)
        result, own = example(partial(saf_cli.segment, drawn.image, **given), truth, named=True)
        yield own
        for case in others if shared else ():
            run = partial(result.model.predict, case.image, mask=case.mask, channels_last=True)
            yield example(run, case.truth, named=True)[1]


def without_strokes(_name: str, cases: list[Case]) -> Iterator[Example]:
    for case in cases[::2]:
        given = {"mask": case.mask, "c": case.c, "features": case.features, "channels_last": True}
        yield example(partial(saf_cli.segment, case.image, **given), case.truth, named=False)[1]


def weights(sets: list[list[Example]]) -> list[float]:
    """Each set counts alike."""
    from sklearn.linear_model import LogisticRegression

    signs, right = (np.concatenate([one[part] for examples in sets for one in examples]) for part in (0, 1))
    counted = np.concatenate([np.full(len(one[1]), 1 / len(own)) for own in sets for one in own])
    fitted = LogisticRegression(max_iter=500).fit(signs, right, counted)
    return np.append(fitted.intercept_, fitted.coef_).round(2).tolist()


def main() -> None:
    warnings.simplefilter("ignore", UserWarning)
    for title, examples, listings in (
        ("BY_STROKES", with_strokes, GROUPS),
        ("BY_DISTANCE", without_strokes, ["cases.json"]),
    ):
        sets = defaultdict(list)
        for case in (case for listing in listings for case in load_cases(examples is with_strokes, listing)):
            if case.set not in HELD_OUT and case.truth.ndim == 2:
                sets[case.set].append(case)
        print(title, weights([list(examples(*one)) for one in sets.items()]))


if __name__ == "__main__":
    main()
