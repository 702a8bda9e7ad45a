"""Learning a model from pictures. `fit_model` is all of it, from top to bottom."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from saf_cli.errors import SafError
from saf_cli.features.illumination import with_illumination
from saf_cli.features.layouts import ChannelLayout, channel_indices
from saf_cli.features.scaling import Scaling
from saf_cli.flow.callbacks import Progress
from saf_cli.legend import Legend
from saf_cli.memo import digest
from saf_cli.messages import flag, muted, note
from saf_cli.models.confidence import Baseline, Residuals
from saf_cli.models.contract import Fitted, Model, Prediction, merge_names
from saf_cli.models.patches import PatchFlow
from saf_cli.models.pixels.adaptation.probe import expose
from saf_cli.models.pixels.adaptation.profile import unchanged
from saf_cli.models.pixels.adaptation.reference import Reference, Scaler, find_exposures, zoom_for
from saf_cli.models.pixels.adaptation.search import Follow
from saf_cli.models.pixels.counting import choose_count
from saf_cli.models.pixels.default import decide
from saf_cli.models.pixels.extractors.cues import cached
from saf_cli.models.pixels.fitting import fit_extractors, fit_segmenter
from saf_cli.models.pixels.model import PixelModel
from saf_cli.models.pixels.plan import Plan, plan_for
from saf_cli.options import MOST_CLASSES, Options
from saf_cli.picture import Picture, Probe, require_valid
from saf_cli.scribbles.classifier import name_labels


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

        return _named(replace(fit_patches(pictures, plan.options, progress), layout=layout), legend), []
    if len({len(picture.shape) for picture in pictures}) > 1:
        raise SafError("some images are 2-D and some 3-D; learn from images of one kind")

    order = _learning_order(pictures, plan)
    learned, exposures, changed = _at_one_exposure([pictures[index] for index in order], plan)
    count = choose_count(learned, plan.options) if counts else None
    plan = plan_for(replace(plan.options, c=count.chosen)) if count else plan
    plan.announce()
    own = _own_classes(learned, plan.options) if plan.guided else ()
    decision = decide(learned, plan)
    model, predictions = fit_segmenter(fit_extractors(learned, decision), decision.plan, palette, progress, own)
    if model.needs_network:
        message = (
            f"Held-out strokes are often mistaken for another class; {flag('features', 'pretrained')} may do better."
        )
        note(message, "once")
    if exposures:
        model = _with_reference(model, learned, predictions, exposures)
    model = _named(replace(model, layout=layout, runner_up=count.runner_up if count else None), legend)

    if changed or len(learned) < len(pictures) or (plan.guided and len(learned) > 1):
        return model, []
    in_order = (predictions[index] for index in np.argsort(order))
    return model, [replace(one, labels=model.classes_of(one.labels)) for one in in_order]


def _learning_order(pictures: Sequence[Picture], plan: Plan) -> list[int]:
    """The indices of the pictures to learn from. Without strokes they go by content, so the files' order has no say.

    The first gives the model its type and its pixel size. Finer pixels can be followed farther than coarser ones.
    """
    if plan.guided:
        return [index for index, picture in enumerate(pictures) if picture.strokes and picture.mask.any()]
    ranks: dict[Probe | None, tuple] = {None: ()}
    for probe in filter(None, dict.fromkeys(picture.probe for picture in pictures)):
        ranks[probe] = (-probe.pixel_size[0] if probe.pixel_size else 0, digest(probe.stats))
    dtype = pictures[0].values.dtype
    return sorted(range(len(pictures)), key=lambda at: (pictures[at].values.dtype != dtype, ranks[pictures[at].probe]))


def _at_one_exposure(pictures: Sequence[Picture], plan: Plan) -> tuple[list[Picture], dict[Probe, np.ndarray], bool]:
    """The pictures at one exposure and pixel size, the exposures that their images were given, and whether these
    change any. There are none unless the pictures bring their images' probes."""
    probes = list(dict.fromkeys(one.probe for one in pictures if one.probe and one.mask.any()))
    if not probes:
        return list(pictures), {}, False
    options, first = plan.options, pictures[0]
    channels = channel_indices(options.channels, first.channels)
    scaler = Scaler(Scaling(0.0, 1.0, first.values.dtype.name), first.channels, channels, options.flatten == "on")
    follows = len(probes) > 1 and plan.adapts and (options.adapt == "on" or not any(one.calibrated for one in probes))
    exposures = dict.fromkeys(probes, unchanged(probes[0].stats.shape[-1]))
    if follows:
        exposures = find_exposures(scaler, pictures, options.c, Follow.of(options.adapt, scaler.scaling.dtype))
    exposed, changed = [], False
    for picture in pictures:
        if (probe := picture.probe) and probe in exposures:
            adaptation = scaler.adaptation(exposures[probe], probe, zoom_for(probes[0].pixel_size, probe.pixel_size))
            picture = expose(replace(picture, adaptation=adaptation if follows else replace(adaptation, gain=None)))
            changed |= adaptation.changes
        exposed.append(picture)
    return exposed, exposures, changed


def _own_classes(pictures: Sequence[Picture], options: Options) -> list[np.ndarray]:
    """For each picture, the evidence of the classes that its image has without strokes, as far as those agree.

    Strokes cannot vouch for them on an image where some class is not drawn.
    """
    c, own = options.c, [np.broadcast_to(np.float32(0), (*one.shape, options.c)) for one in pictures]
    unguided = Options(c=c, space=options.space, flatten=options.flatten, channels=options.channels)
    drawn = [picture.strokes for picture in pictures if picture.strokes]
    for source in dict.fromkeys(strokes.source for strokes in drawn):
        members = [index for index, strokes in enumerate(drawn) if strokes.source == source]
        classes = np.concatenate([drawn[index].classes for index in members])
        if not len(np.unique(classes)) == c <= MOST_CLASSES:
            continue
        parts = [_bare(pictures[index]) for index in members]
        find = partial(_unguided_labels, parts, unguided)
        labels = cached("own", parts[0], [unguided], find) if len(parts) == 1 else find()
        under = np.concatenate([one[*drawn[index].places.T] for one, index in zip(labels, members, strict=True)])
        if (evidence := name_labels(under - 1, classes, c)).any():
            for index, one in zip(members, labels, strict=True):
                own[index] = evidence[one.clip(min=1) - 1]
    return own


def _bare(picture: Picture) -> Picture:
    """As it would come by itself, so that an image has the same classes alone as in a folder."""
    light = picture.illumination
    return Picture(
        picture.values, picture.valid, picture.spacing, light if light and light.shape != picture.shape else None
    )


def _unguided_labels(pictures: Sequence[Picture], options: Options) -> list[np.ndarray]:
    with muted():
        decision = decide(pictures, plan_for(options))
    return [one.labels for one in fit_segmenter(fit_extractors(pictures, decision), decision.plan)[1]]


def _with_reference(
    model: PixelModel,
    pictures: Sequence[Picture],
    predictions: Sequence[Prediction],
    exposures: dict[Probe, np.ndarray],
) -> PixelModel:
    """With what it needs to follow other images."""
    labels = [prediction.labels for prediction in predictions]
    if model.flattens and not pictures[0].illumination:  # a lone image has come without its light
        pictures = [with_illumination(one, model.values.mapping.channels) for one in pictures]
        exposures = {replace(probe, light=pictures[0].illumination): own for probe, own in exposures.items()}
    reference = Reference.fit(Scaler.of(model.values, pictures[0].channels), pictures, labels, exposures)
    totals: dict[Probe | None, Residuals] = defaultdict(Residuals)  # those of an image, and not of each crop
    for picture, prediction in zip(pictures, predictions, strict=True):
        totals[picture.probe] += prediction.residuals
    return replace(model, reference=reference, baseline=Baseline.of(totals.values()))


def _named(model: Fitted, legend: Legend | None) -> Fitted:
    if not legend:
        return model
    if len(legend.names) not in (0, len(model.prototypes)):  # it is not known which class is missing
        found = f"only {len(model.prototypes)} of the {len(legend.names)} named classes were found"
        return replace(model, doubt=f"{found}, so the labels are left unnamed")
    model = replace(model, legend=replace(legend, merge=False))
    return merge_names(model) if legend.merge else model
