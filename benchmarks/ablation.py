"""What each part of the preset `auto` contributes: python -m benchmarks.ablation

Each row changes one part. The figures are mean adjusted Rand indices on the sets with pixel features and, for the
photos, the mean PSNR above alpha-expansion at equal boundary length.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from benchmarks.accuracy import AVERAGED_SETS, PHOTOS, expansion_curve, lead
from benchmarks.cases import Case, load_cases, load_photos
from benchmarks.markdown import print_head, print_row
from benchmarks.scores import adjusted_rand_index, boundary_length, psnr
from saf_cli.api.arrays import as_picture
from saf_cli.compiled.threads import using_threads
from saf_cli.models.dispatch import fit_model
from saf_cli.models.pixels.extractors.values import SelectedValues
from saf_cli.models.pixels.plan import plan_for
from saf_cli.models.pixels.segmenters.gaussian import GaussianFlow
from saf_cli.models.pixels.segmenters.planar import PlanarFlow
from saf_cli.models.pixels.selection import Choice, choose
from saf_cli.models.prototypes import colour_table
from saf_cli.options import Options

Change = dict[str, type]
"""Fields of a plan."""


def changed(choice: dict | None = None, schedule: dict | None = None, method: type | None = None) -> Change:
    """The default, with these fields of its choice and of the flow's schedule overruled, or with another method."""

    class Flow(PlanarFlow):
        @classmethod
        def schedule(cls, task):
            return replace(super().schedule(task), **schedule or {})

    values = choosing(lambda *given: replace(_remembered_choice(*given), **choice or {}))
    return {"values": values, "method": method or Flow}


def choosing(choose: Callable[..., Choice]) -> type[SelectedValues]:
    return type("Values", (SelectedValues,), {"choose": staticmethod(choose)})


_choices: dict[bytes, Choice] = {}


def _remembered_choice(base, crops, options) -> Choice:
    key = crops[0].values.tobytes()
    return _choices[key] if key in _choices else _choices.setdefault(key, choose(base, crops, options))


VARIANTS = {
    "Everything": changed(),
    "No steps of the flow": changed(schedule={"dilations": (), "updates": 0}),
    "No averaging steps": changed(schedule={"dilations": ()}),
    "No updates": changed(schedule={"updates": 0}),
    "The paper's flow for the averaging": changed(method=GaussianFlow),
    "Raw values": changed({"space": "raw"}),
    "No metric from the noise": changed({"whitened": False}),
    "Light left in": changed({"flattened": False}),
    "Round classes of one variance": changed({"covariance": "round"}),
    "Light smoothing for all": changed({"smoothing": "light"}),
}


def segment_with(
    change: Change, image: np.ndarray, mask: np.ndarray | None = None, **options: object
) -> tuple[np.ndarray, np.ndarray]:
    """The labels and the reconstruction of the default with this change."""
    picture = as_picture(image, mask, channels_last=True)
    with using_threads(None):
        model, (prediction,) = fit_model([picture], replace(plan_for(Options.resolve(**options)), **change))
    return prediction.labels, colour_table(model.prototypes, image.dtype)[prediction.labels]


def _index(cases: Sequence[Case], change: Change) -> float:
    labels = (segment_with(change, case.image, case.mask, c=case.c)[0] for case in cases)
    return float(np.mean([adjusted_rand_index(found, case.truth) for found, case in zip(labels, cases, strict=True)]))


def main() -> None:
    cases = [case for case in load_cases() if case.features == "pixels"]
    sets = {case.set: [other for other in cases if other.set == case.set] for case in cases}
    photos = [(photo.image, expansion_curve(photo.image)) for photo in load_photos() if photo.name in PHOTOS]
    print_head("The preset `auto` with one part changed", ["Variant", *sets, "Mean from nuclei on", "Photos, dB"])
    for title, change in VARIANTS.items():
        indices = {name: _index(members, change) for name, members in sets.items()}
        mean = float(np.mean([index for name, index in indices.items() if name in AVERAGED_SETS]))
        results = [(*segment_with(change, image), image, curve) for image, curve in photos]
        leads = [
            lead(boundary_length(labels), psnr(rebuilt, image), curve) for labels, rebuilt, image, curve in results
        ]
        print_row([title, *indices.values(), mean, "–" if np.isnan(leads).all() else f"{np.nanmean(leads):+.2f}"])


if __name__ == "__main__":
    main()
