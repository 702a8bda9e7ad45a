"""Fit one model to several images, which are brought to one exposure and pixel size first."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from saf_cli.features.channels import channel_indices
from saf_cli.features.scaling import Scaling
from saf_cli.flow.callbacks import Progress
from saf_cli.models.contract import Prediction
from saf_cli.models.goodness import Baseline, Residuals
from saf_cli.models.pixels.adaptation.exposure import expose
from saf_cli.models.pixels.adaptation.ground import Follow
from saf_cli.models.pixels.adaptation.profile import unchanged
from saf_cli.models.pixels.adaptation.reference import Lens, Reference, find_exposures, zoom_for
from saf_cli.models.pixels.default import decide
from saf_cli.models.pixels.fitting import fit_extractors, fit_segmenter
from saf_cli.models.pixels.model import PixelModel
from saf_cli.models.pixels.plan import Plan
from saf_cli.picture import Picture, Probe


def fit_shared(
    pictures: Sequence[Picture], plan: Plan, palette: np.ndarray | None, progress: Progress | None
) -> tuple[PixelModel, list[Prediction]]:
    """The model, and the pictures' predictions unless some were changed or left out.

    If the pictures bring their images' probes, the model gets a reference, by which it can follow other images.
    """
    kept, exposures, changed = at_one_exposure(pictures, plan)
    decision = decide(kept, plan)
    model, predictions = fit_segmenter(fit_extractors(kept, decision), decision.plan, palette, progress)
    if not exposures:
        return model, predictions
    labels = [prediction.labels for prediction in predictions]
    reference = Reference.fit(Lens.of(model.values, kept[0].channels), kept, labels, exposures)
    totals: dict[Probe | None, Residuals] = defaultdict(Residuals)  # those of an image, and not of each crop
    for picture, prediction in zip(kept, predictions, strict=True):
        totals[picture.probe] += prediction.residuals
    model = replace(model, reference=reference, baseline=Baseline.of(totals.values()))
    return model, [] if changed or len(kept) < len(pictures) else predictions


def at_one_exposure(pictures: Sequence[Picture], plan: Plan) -> tuple[Sequence[Picture], dict[Probe, np.ndarray], bool]:
    """The pictures to learn from, the exposures that their images were given, and whether these change any."""
    probes = list(dict.fromkeys(one.probe for one in pictures if one.probe and one.mask.any()))
    if not probes:
        return pictures, {}, False
    options, drawn = plan.options, [one for one in pictures if one.is_drawn_on]
    first = next(iter(drawn or (one for one in pictures if one.mask.any())))
    channels = channel_indices(options.channels, first.channels)
    lens = Lens(Scaling(0.0, 1.0, pictures[0].values.dtype.name), first.channels, channels, options.flatten == "on")
    follows = len(probes) > 1 and plan.adapts and (options.adapt == "on" or not any(one.calibrated for one in probes))
    exposures = dict.fromkeys([first.probe or probes[0], *probes], unchanged(probes[0].stats.shape[-1]))
    if follows and drawn:  # what the others look like is not known until they are matched with these
        lens = replace(lens, scaling=Scaling(0.0, 1.0, first.values.dtype.name))
    if follows:
        exposures = find_exposures(lens, pictures, options.c, Follow.of(options.adapt, lens.scaling.dtype))
    kept, size, changed = [], next(iter(exposures)).pixel_size, False
    for picture in pictures:
        if (probe := picture.probe) and probe in exposures:
            adaptation = lens.adaptation(exposures[probe], probe, zoom_for(size, probe.pixel_size))
            picture = expose(replace(picture, adaptation=adaptation if follows else replace(adaptation, gain=None)))
            changed |= adaptation.changes
        elif follows and drawn:
            continue
        kept.append(picture)
    return kept, exposures, changed
