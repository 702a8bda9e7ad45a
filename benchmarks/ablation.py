"""What each part of the preset `auto` contributes: python -m benchmarks.ablation

Each row leaves one part out. The figures are mean adjusted Rand indices and, for the photos, the mean PSNR above
alpha-expansion at equal boundary length.
"""

from collections.abc import Sequence
from functools import partial

import numpy as np

from benchmarks.accuracy import PHOTOS, expansion_curve, lead
from benchmarks.cases import Case, load_cases, load_photos
from benchmarks.markdown import print_head, print_row
from benchmarks.scores import adjusted_rand_index, boundary_length, psnr
from saf_cli.api.arrays import as_picture
from saf_cli.api.segmentation import Segmentation, as_segmentation
from saf_cli.clustering.kmeans import k_center
from saf_cli.compiled.threads import using_threads
from saf_cli.flow.initialisation import search_centres
from saf_cli.models.pixels.model import fit_stages, to_model
from saf_cli.models.pixels.sequences import SEQUENCES, Fitter
from saf_cli.models.pixels.stage import WorkingState
from saf_cli.models.pixels.stages.features import Features
from saf_cli.models.pixels.stages.initialisation import Initialisation
from saf_cli.models.pixels.stages.refinement import MeanFieldRefinement
from saf_cli.options import Options

AUTO = SEQUENCES["auto"]


def changed(fitter: Fitter, **keywords: object) -> list[Fitter]:
    return [partial(one, **keywords) if one == fitter else one for one in AUTO]


initialised = partial(changed, Initialisation.fit_auto)
# For each row: the options that change, and the sequence of stages.
VARIANTS: dict[str, tuple[dict[str, object], Sequence[Fitter]]] = {
    "Everything": ({}, AUTO),
    "Uniform weights": ({"weights": "uniform"}, AUTO),
    "The paper's σ": ({"sigma": 0.1**0.5}, AUTO),
    "k-center points for the searched centres": ({}, initialised(search=k_center)),
    "A start on the raw pixels": ({}, initialised(smoothing=False)),
    "A faint start": ({}, initialised(inverse_temperatures=(0.001, 0.005))),
    "Centres judged by their error alone": ({}, initialised(search=partial(search_centres, few=0))),
    "No exchange of centres": ({}, initialised(search=partial(search_centres, rounds=0))),
    "No spatial clustering of many bands": ({}, changed(Features.fit_auto, spatial=False)),
    "No mean-field iterations": ({}, [one for one in AUTO if one != MeanFieldRefinement.fit_auto]),
    "Flow steps of length zero": ({"step": 1e-6, "max_steps": 1}, AUTO),
}


def _segment(
    image: np.ndarray, sequence: Sequence[Fitter], mask: np.ndarray | None = None, **options: object
) -> Segmentation:
    picture = as_picture(image, mask, channels_last=image.ndim > 2)
    with using_threads(None):
        model, (prediction,) = to_model(fit_stages(WorkingState([picture], Options.resolve(**options)), sequence))
    return as_segmentation(model, prediction, picture, image.shape, regions=False)


def _index(cases: Sequence[Case], sequence: Sequence[Fitter], options: dict[str, object]) -> float:
    results = (_segment(case.image, sequence, case.mask, c=case.c, features=case.features, **options) for case in cases)
    return float(np.mean([adjusted_rand_index(r.labels, case.truth) for r, case in zip(results, cases, strict=True)]))


def main() -> None:
    cases = load_cases()
    sets = {case.set: [other for other in cases if other.set == case.set] for case in cases}
    photos = [(photo.image, expansion_curve(photo.image)) for photo in load_photos() if photo.name in PHOTOS]
    print_head("The preset `auto` with one part changed", ["Variant", *sets, "Photos, dB"])
    for title, (options, sequence) in VARIANTS.items():
        indices = [f"{_index(members, sequence, options):.3f}" for members in sets.values()]
        results = [(_segment(image, sequence, **options), image, curve) for image, curve in photos]
        leads = [lead(boundary_length(r.labels), psnr(r.reconstruction, image), curve) for r, image, curve in results]
        print_row([title, *indices, "–" if np.isnan(leads).all() else f"{np.nanmean(leads):+.2f}"])


if __name__ == "__main__":
    main()
