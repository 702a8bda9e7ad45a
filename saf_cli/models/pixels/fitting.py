"""Carry out a plan: fit its extractors, and then its segmenter."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from saf_cli.compiled.tables import label_means, label_sizes, look_up
from saf_cli.features.illumination import all_with_illumination
from saf_cli.features.layouts import channel_indices
from saf_cli.features.scaling import Scaling
from saf_cli.flow.callbacks import Progress
from saf_cli.models.confidence import Baseline
from saf_cli.models.contract import Model, Prediction
from saf_cli.models.pixels.contracts import Extractor, Features, Partition, Segmenter, Task
from saf_cli.models.pixels.default import Decision, decide
from saf_cli.models.pixels.extractors.values import Values
from saf_cli.models.pixels.model import PixelModel, describe
from saf_cli.models.pixels.plan import Plan, plan_for
from saf_cli.models.prototypes import darkest_first, keep_labels, label_type
from saf_cli.options import Options
from saf_cli.picture import Picture, gather_all, scatter_all

Fit = tuple[Model, Prediction]


@dataclass(frozen=True)
class Extracted:
    """The fitted extractors, the features that they give, and the centres of any classes that they have found.

    Plans that differ only in s or the window can share these.
    """

    values: Values
    extractors: Mapping[str, Extractor]
    features: Features
    centres: np.ndarray
    pictures: Sequence[Picture]  # with their outliers
    decision: Decision


def fit_extractors(pictures: Sequence[Picture], decision: Decision) -> Extracted:
    plan, outliers, centres = decision.plan, decision.outliers, decision.levels
    options, extractors = plan.options, dict[str, Extractor]()
    # Otherwise the light is estimated where it is used. Like that of tiles, it is that of all valid pixels.
    if plan.needs_light and (plan.guided or options.flatten == "on" or (outliers and decision.flattens)):
        pictures = all_with_illumination(pictures, options)
    whole, pictures = pictures, outliers.clear_of(pictures)
    values = replace(decision.values or plan.values.fit(pictures, options), outliers=outliers)
    described = [describe(picture, values.transform(picture)) for picture in pictures]
    for name, kind in zip(plan.extractors, plan.kinds, strict=True):
        if plan.guided:
            extractors[name] = kind.fit(described, options)
        else:
            resampled, places = zip(*map(kind.resampled, described), strict=True)
            extractors[name], maps, centres = kind.fit_transform(resampled, options)
            described = list(map(describe, pictures, map(map, places, maps)))
    features = Features(pictures, gather_all(described), list(extractors.values()) if plan.guided else [])
    if decision.blank:
        centres = features.rows.mean(axis=0, keepdims=True)
    return Extracted(values, extractors, features, centres, whole, decision)


def fit_segmenter(
    extracted: Extracted,
    plan: Plan,
    palette: np.ndarray | None = None,
    progress: Progress | None = None,
    own: Sequence[np.ndarray] = (),
) -> tuple[PixelModel, list[Prediction]]:
    """The model, and the predictions for the pictures that it was fitted to. `own` is as in a `Task`."""
    assert issubclass(plan.method, Segmenter)
    values, features, scaling = extracted.values, extracted.features, extracted.values.mapping.scaling
    flatten = plan.options.flatten if plan.needs_light else "off"
    options = replace(plan.options, space=values.choice.space, flatten=flatten)
    centres = extracted.centres
    if palette is not None:  # its colours are meant by plain distance
        values = replace(values, choice=replace(values.choice, covariance="round"))
        centres = scaling.to_features(palette)
    task = Task(
        options, values.choice, centres, palette is not None, lambda one: describe(one, values.transform(one)), own
    )
    segmenter, found = plan.method.fit(features, task, progress)
    numbering, prototypes = number_labels(features.pictures, scaling, found, plan, palette)
    labels, stop, trace = look_up(numbering, found.labels), found.stop, found.trace
    if palette is None:
        centres = label_means([features.rows], labels, len(prototypes) + 1)[1:]
    model = PixelModel(
        options=segmenter.resolve(options),
        scaling=scaling,
        prototypes=prototypes,
        steps=segmenter.steps,
        stop=stop,
        trace=trace,
        doubt=extracted.decision.doubt,
        ndim=len(features.pictures[0].shape),
        values=values,
        extractors=extracted.extractors,
        segmenter=segmenter,
        numbering=numbering,
        sizes=label_sizes(labels, len(prototypes) + 1)[1:],
        centres=centres if palette is None else scaling.to_features(prototypes),
    )
    maps, pictures = scatter_all(features.pictures, labels), features.described()
    predictions = [model.prediction(one, ids, found.evidence, stop) for ids, one in zip(maps, pictures, strict=True)]
    if values.outliers:  # fitting has left them out
        predictions = list(map(model.predict, extracted.pictures))
    return replace(model, baseline=Baseline.of(one.residuals for one in predictions)), predictions


def number_labels(
    pictures: Sequence[Picture], scaling: Scaling, found: Partition, plan: Plan, palette: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray]:
    """For each label its id from 1, and for each id its prototype.

    Strokes keep their order, and otherwise the darkest in the chosen channels comes first. Empty labels go, but
    a palette keeps its colours.
    """
    kept = np.arange(plan.options.c if plan.guided else len(found.centres), dtype=np.uint16)
    if palette is None and not plan.guided:
        kept = keep_labels(found.centres, label_sizes(found.labels, len(kept)) > 0)[0]
    means = palette
    if means is None:
        parts = [one.gather((one if plan.options.channels else scaling.mend(one)).values) for one in pictures]
        units = [scaling.unit(part.dtype) for part in parts]
        means = label_means(parts, look_up(kept, found.labels), int(kept.max()) + 1, units)
    chosen = channel_indices(plan.options.channels, means.shape[1])
    order = kept if plan.guided else darkest_first(means[:, chosen or slice(None)])
    return (np.argsort(order) + 1).astype(label_type(len(order)))[kept], means[order]


class CachedFit:
    """Fits one picture under one set of options after another.

    A run that differs from the last only in s or the window takes over its decision and its features.
    """

    def __init__(self, picture: Picture) -> None:
        self._picture = picture
        self._last: Options | None = None

    def __call__(self, options: Options, progress: Progress | None) -> Fit:
        if (shared := replace(options, s=Options.s, neigh=Options.neigh)) != self._last:
            self._extracted = fit_extractors([self._picture], decide([self._picture], plan_for(options)))
            self._last = shared
        plan = plan_for(replace(self._extracted.decision.plan.options, s=options.s, neigh=options.neigh))
        model, (prediction,) = fit_segmenter(self._extracted, plan, None, progress)
        return model, prediction
