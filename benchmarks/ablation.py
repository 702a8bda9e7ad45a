"""What each part of the preset `auto` contributes: python -m benchmarks.ablation

Each row leaves one part out. The figures are mean adjusted Rand indices and, for the photos, the mean PSNR above
alpha-expansion at equal boundary length.
"""

import contextlib
from collections.abc import Sequence
from unittest import mock

import numpy as np

import saf_cli
from benchmarks.accuracy import PHOTOS, expansion_curve, lead
from benchmarks.cases import Case, load_cases, load_photos
from benchmarks.markdown import print_head, print_row
from benchmarks.scores import adjusted_rand_index, boundary_length, psnr
from saf_cli.clustering.kmeans import k_center

# For each row: the options that change, and the parts of the package that are replaced.
VARIANTS: dict[str, tuple[dict[str, object], dict[str, object]]] = {
    "Everything": ({}, {}),
    "Uniform weights": ({"weights": "uniform"}, {}),
    "The paper's σ": ({"sigma": 0.1**0.5}, {}),
    "k-center points for the searched centres": ({}, {"learning.search_centres": k_center}),
    "A start on the raw pixels": ({}, {"learning.guide": lambda features, *_: features}),
    "A faint start": ({}, {"learning._FIRM": 0.005}),
    "Centres judged by their error alone": ({}, {"flow.start._FEW": 0}),
    "No exchange of centres": ({}, {"flow.start._EXCHANGE_ROUNDS": 0}),
    "No fields in many bands": ({}, {"features.embedding._MULTISPECTRAL": np.inf}),
    "No last pass": ({}, {"learning.refine": lambda *_: []}),
    "Flow steps of length zero": ({"step": 1e-6, "max_steps": 1}, {}),
}


def _index(cases: Sequence[Case], options: dict[str, object]) -> float:
    def index(case: Case) -> float:
        given = {"c": case.c, "mask": case.mask, "features": case.features, "channels_last": True}
        return adjusted_rand_index(saf_cli.segment(case.image, **given, **options).labels, case.truth)

    return float(np.mean([index(case) for case in cases]))


def main() -> None:
    cases = load_cases()
    sets = {case.set: [other for other in cases if other.set == case.set] for case in cases}
    photos = [(photo.image, expansion_curve(photo.image)) for photo in load_photos() if photo.name in PHOTOS]
    print_head("The preset `auto` with one part changed", ["Variant", *sets, "Photos, dB"])
    for title, (options, replaced) in VARIANTS.items():
        with contextlib.ExitStack() as stack:
            for name, replacement in replaced.items():
                stack.enter_context(mock.patch(f"saf_cli.{name}", replacement))
            indices = [f"{_index(members, options):.3f}" for members in sets.values()]
            results = [(saf_cli.segment(image, **options), image, curve) for image, curve in photos]
        leads = [lead(boundary_length(r.labels), psnr(r.reconstruction, image), curve) for r, image, curve in results]
        print_row([title, *indices, "–" if np.isnan(leads).all() else f"{np.nanmean(leads):+.2f}"])


if __name__ == "__main__":
    main()
