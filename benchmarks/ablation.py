"""What each part of the preset `auto` contributes: python -m benchmarks.ablation

Each row changes one part. The figures are mean adjusted Rand indices on the sets with pixel features and, for the
photos, the mean PSNR above alpha-expansion at equal boundary length.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from benchmarks.accuracy import AVERAGED_SETS, PHOTOS, expansion_curve, lead
from benchmarks.cases import Case, load_cases, load_photos
from benchmarks.markdown import print_head, print_row
from benchmarks.scores import adjusted_rand_index, boundary_length, psnr
from saf_cli.api.arrays import as_picture
from saf_cli.compiled.threads import using_threads
from saf_cli.models.pixels.model import fit_stages, to_model
from saf_cli.models.pixels.selection import Choice, choose
from saf_cli.models.pixels.sequences import DEFAULT, GAUSSIAN, Fitter
from saf_cli.models.pixels.stage import WorkingState
from saf_cli.models.pixels.stages.features import Features
from saf_cli.models.pixels.stages.planar_flow import PlanarFlow
from saf_cli.models.prototypes import colour_table
from saf_cli.options import Options


def chosen_but(**changes: object) -> tuple[Fitter, ...]:
    """The default, with these fields of its choice overruled."""
    return partial(Features.fit_auto, choose=lambda *given: replace(_remembered_choice(*given), **changes)), *DEFAULT[
        1:
    ]


def scheduled_but(**changes: object) -> tuple[Fitter, ...]:
    """The default, with these fields of the flow's schedule overruled."""
    return chosen_but()[0], partial(PlanarFlow.fit, adjust=partial(replace, **changes)), DEFAULT[2]


_choices: dict[bytes, Choice] = {}


def _remembered_choice(base, crops, options) -> Choice:
    key = crops[0].values.tobytes()
    return _choices[key] if key in _choices else _choices.setdefault(key, choose(base, crops, options))


VARIANTS = {
    "Everything": chosen_but(),
    "No steps of the flow": scheduled_but(dilations=(), updates=0),
    "No averaging steps": scheduled_but(dilations=()),
    "No updates": scheduled_but(updates=0),
    "The paper's flow for the averaging": (chosen_but()[0], *GAUSSIAN[1:]),
    "Raw values": chosen_but(space="raw"),
    "No metric from the noise": chosen_but(whitened=False),
    "Light left in": chosen_but(flattened=False),
    "Round classes of one variance": chosen_but(covariance="round"),
    "Light smoothing for all": chosen_but(smoothing="light"),
}


def segment_with(
    sequence: Sequence[Fitter], image: np.ndarray, mask: np.ndarray | None = None, **options: object
) -> tuple[np.ndarray, np.ndarray]:
    """The labels and the reconstruction that these stages give."""
    picture = as_picture(image, mask, channels_last=True)
    with using_threads(None):
        model, (prediction,) = to_model(fit_stages(WorkingState([picture], Options.resolve(**options)), sequence))
    return prediction.labels, colour_table(model.prototypes, image.dtype)[prediction.labels]


def _index(cases: Sequence[Case], sequence: Sequence[Fitter]) -> float:
    labels = (segment_with(sequence, case.image, case.mask, c=case.c)[0] for case in cases)
    return float(np.mean([adjusted_rand_index(found, case.truth) for found, case in zip(labels, cases, strict=True)]))


def main() -> None:
    cases = [case for case in load_cases() if case.features == "pixels"]
    sets = {case.set: [other for other in cases if other.set == case.set] for case in cases}
    photos = [(photo.image, expansion_curve(photo.image)) for photo in load_photos() if photo.name in PHOTOS]
    print_head("The preset `auto` with one part changed", ["Variant", *sets, "Mean from nuclei on", "Photos, dB"])
    for title, sequence in VARIANTS.items():
        indices = {name: _index(members, sequence) for name, members in sets.items()}
        mean = float(np.mean([index for name, index in indices.items() if name in AVERAGED_SETS]))
        results = [(*segment_with(sequence, image), image, curve) for image, curve in photos]
        leads = [
            lead(boundary_length(labels), psnr(rebuilt, image), curve) for labels, rebuilt, image, curve in results
        ]
        print_row([title, *indices.values(), mean, "–" if np.isnan(leads).all() else f"{np.nanmean(leads):+.2f}"])


if __name__ == "__main__":
    main()
