"""What each part of the preset `auto` contributes: python -m benchmarks.ablation

Each row takes one part away. The figures are the share of easy scenes that are right, and mean adjusted Rand indices on
the real sets with pixel features.
"""

import functools
from collections.abc import Sequence
from concurrent.futures import ProcessPoolExecutor
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from unittest.mock import patch

import numpy as np

import saf_cli
from benchmarks.cases import Case, load_cases
from benchmarks.markdown import print_head, print_row
from benchmarks.proving import FIRST_SEED, is_right
from benchmarks.scenes import EASY, draw_scene
from benchmarks.scores import adjusted_rand_index
from saf_cli.models.pixels import default
from saf_cli.models.pixels.modes import Modes
from saf_cli.models.pixels.outliers import Outliers
from saf_cli.models.pixels.segmenters.planar import PlanarFlow
from saf_cli.models.pixels.trials import Trials, best_candidate, feature_candidates
from saf_cli.options import MOST_CLASSES

SCENES = 300


def _scheduled(**fields: object) -> AbstractContextManager:
    schedule = PlanarFlow.schedule
    return patch.object(PlanarFlow, "schedule", staticmethod(lambda task: replace(schedule(task), **fields)))


def _chosen(**fields: object) -> AbstractContextManager:
    return patch.object(default, "best_candidate", lambda *given: replace(best_candidate(*given), **fields))


def _only_candidates(field: str, value: object) -> AbstractContextManager:
    def candidates(*given):
        return [one for one in feature_candidates(*given) if getattr(one, field) == value]

    return patch.object(default, "feature_candidates", candidates)


VARIANTS = {
    "Everything": nullcontext(),
    "No averaging steps": _scheduled(dilations=()),
    "No updates": _scheduled(updates=0),
    "No clear classes": patch.object(Modes, "_group", lambda *_: None),
    "No shortest description": patch.object(Trials, "has_white_noise", False),
    "No dust": patch.object(Trials, "outliers", lambda *_: Outliers()),
    "No lines": patch.object(default, "calls_for_lines", lambda *_: False),
    "Light left in": patch.object(Trials, "lit", property(lambda trials: trials)),
    "Raw values": _only_candidates("space", "raw"),
    "No whitening among the candidates": _only_candidates("whitened", False),
    "Light smoothing for all candidates": _chosen(smoothing="light"),
}


@functools.cache
def chosen_cases() -> Sequence[Case]:
    """The real images on which the default has a choice."""
    cases = (case for listing in ("cases.json", "more.json") for case in load_cases(listing=listing))
    return [case for case in cases if case.features == "pixels" and case.c <= MOST_CLASSES]


def index_of(case: Case) -> float:
    result = saf_cli.segment(case.image, c=case.c, mask=case.mask, channels_last=True, threads=1)
    return adjusted_rand_index(result.labels, case.truth)


def _on_scene(seed: int) -> list[bool]:
    scene, right = draw_scene(seed), []
    for variant in VARIANTS.values() if scene.c > 1 and scene.threshold_scores()[0] >= EASY else ():
        with variant:
            right.append(is_right(scene))
    return right


def _on_case(number: int) -> list[float]:
    indices = []
    for variant in VARIANTS.values():
        with variant:
            indices.append(index_of(chosen_cases()[number]))
    return indices


def main() -> None:
    owners = np.array([case.set for case in chosen_cases()])
    with ProcessPoolExecutor() as pool:
        easy = np.array(list(filter(None, pool.map(_on_scene, range(FIRST_SEED, FIRST_SEED + SCENES)))))
        indices = np.array(list(pool.map(_on_case, range(len(owners)))))
    sets = {name: indices[owners == name].mean(axis=0) for name in dict.fromkeys(owners.tolist())}
    print_head("The preset `auto` less one part", ["Variant", f"{len(easy)} easy scenes", *sets, "Mean of the sets"])
    for title, right, row in zip(VARIANTS, easy.mean(axis=0), np.transpose(list(sets.values())), strict=True):
        print_row([title, f"{right:.1%}", *row, row.mean()])


if __name__ == "__main__":
    main()
