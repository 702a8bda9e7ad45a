"""Learning a model from pictures. `fit_model` is all of it, from top to bottom."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from saf_cli.errors import SafError
from saf_cli.features.channels import channel_indices
from saf_cli.features.layouts import ChannelLayout
from saf_cli.features.scaling import Scaling
from saf_cli.flow.callbacks import Progress
from saf_cli.legend import Legend
from saf_cli.models.confidence import Baseline, Residuals
from saf_cli.models.contract import Model, Prediction
from saf_cli.models.merging import merge_names
from saf_cli.models.patches import PatchFlow
from saf_cli.models.pixels.adaptation.probe import expose
from saf_cli.models.pixels.adaptation.profile import unchanged
from saf_cli.models.pixels.adaptation.reference import Lens, Reference, find_exposures, zoom_for
from saf_cli.models.pixels.adaptation.search import Follow
from saf_cli.models.pixels.counting import choose_count
from saf_cli.models.pixels.default import decide
from saf_cli.models.pixels.fitting import fit_extractors, fit_segmenter
from saf_cli.models.pixels.model import PixelModel
from saf_cli.models.pixels.plan import Plan, plan_for
from saf_cli.picture import Picture, Probe, require_valid


def fit_model(
    pictures: Sequence[Picture],
    plan: Plan,
    palette: np.ndarray | None = None,
    progress: Progress | None = None,
    legend: Legend | None = None,
    layout: ChannelLayout | None = None,
    *,
    counts: bool = False,
) -> tuple[Model, list[Prediction]]:
    """One model for all pictures, and their predictions if fitting found them. `palette` is in the first's units.

    If it `counts`, the number of classes is chosen first, and the plan's is only an upper bound.
    """
    require_valid(pictures)
    if len(widths := sorted({picture.channels for picture in pictures})) > 1:
        raise SafError(f"some images have {widths[0]} channel(s) and some {widths[-1]}; convert them to one kind")
    if plan.method is PatchFlow:
        from saf_cli.models.patches.fitting import fit_patches  # has kernels of its own to load

        model: Model = fit_patches(pictures, plan.options, progress)
        predictions: list[Prediction] = []
    elif len({len(picture.shape) for picture in pictures}) > 1:
        raise SafError("some images are 2-D and some 3-D; learn from images of one kind")
    else:
        count = choose_count(at_one_exposure(pictures, plan)[0], plan.options) if counts else None
        plan = plan_for(replace(plan.options, c=count.chosen)) if count else plan
        plan.announce()
        model, predictions = fit_shared(pictures, plan, palette, progress)
        model = replace(model, runner_up=count.runner_up if count else None)
    if legend and len(legend.names) not in (0, len(model.prototypes)):  # it is not known which class is missing
        found = f"only {len(model.prototypes)} of the {len(legend.names)} named classes were found"
        model = replace(model, doubt=f"{found}, so the labels are left unnamed")
    elif legend:
        model = replace(model, legend=replace(legend, merge=False))
        if legend.merge:
            model = merge_names(model)
            predictions = [replace(one, labels=model.classes_of(one.labels)) for one in predictions]
    return replace(model, layout=layout), predictions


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
