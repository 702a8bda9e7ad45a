"""From values in the source's units to the vectors that the flow compares."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from saf_cli.errors import SafError
from saf_cli.features.channels import channel_indices
from saf_cli.features.illumination import Flattening, with_illumination
from saf_cli.features.sampling import sample_rows
from saf_cli.features.scaling import Scaling
from saf_cli.features.spaces import Logarithms
from saf_cli.features.transform import FeatureTransform
from saf_cli.models.pixels.selection import Choice, choose, fit_transform, given_choice, sample_crops, unevenly_lit
from saf_cli.models.pixels.stage import Stage, Stored, WorkingState
from saf_cli.models.variances import Variances
from saf_cli.options import MOST_CLASSES, Options
from saf_cli.picture import Picture, gather_all
from saf_cli.scribbles.classifier import held_out_error

_GUIDED_DIRECTIONS = 8  # of many bands; what tells the user's classes apart need not be among the first few


@dataclass(frozen=True)
class Features(Stage):
    transform: FeatureTransform

    @classmethod
    def fit(cls, state: WorkingState) -> Self:
        """As the options say, with nothing chosen."""
        transform = _begin(state)
        if state.choice.space != "raw":
            scaled = [transform.describe(crop) for crop in sample_crops(state.pictures)]
            logarithms = Logarithms.fit(scaled, transform.scaling, chroma=state.choice.space == "chroma")
            transform = replace(transform, logarithms=logarithms)
        state.choice = replace(state.choice, whitened=False)
        return cls._end(state, transform)

    @classmethod
    def fit_auto(
        cls, state: WorkingState, choose: Callable[[FeatureTransform, Sequence[Picture], Options], Choice] = choose
    ) -> Self:
        """Chooses among candidates, unless the labels are a palette's or the image has no more values than labels."""
        options = state.options
        if options.features == "texture" or state.palette is not None:
            return cls.fit(state)
        transform = _begin(state)
        crops = sample_crops(state.pictures)
        if len({row.tobytes() for row in sample_rows(crops)}) <= options.c:
            state.choice = replace(state.choice, whitened=False)
        elif 1 < options.c <= MOST_CLASSES:
            state.choice = choose(transform, crops, options)
        chosen, features = fit_transform(transform, crops, state.choice, options.c)
        if options.sigma != "auto" or options.weights == "nonlocal":  # these go by distances between scaled values
            chosen = _with_variance_of(sample_rows([transform(crop) for crop in crops]), chosen, sample_rows(features))
        del features  # the whole pictures' features come next, and need the memory
        return cls._end(state, chosen)

    @classmethod
    def fit_guided(cls, state: WorkingState) -> Self:
        """Logarithms turn the ratios of channels into differences. The metric and the light are left to the strokes."""
        options = state.options
        several = state.pictures[0].pick(channel_indices(options.channels, state.pictures[0].channels)).channels > 1
        space = ("log" if several else "raw") if options.space == "auto" else options.space
        state.options = replace(options, space=space)
        transform = _begin(state)
        state.choice = Choice(space, state.choice.whitened, state.choice.flattened)
        crops, directions = sample_crops(state.pictures), max(options.c, _GUIDED_DIRECTIONS)
        chosen = fit_transform(transform, crops, state.choice, directions)[0]
        if options.flatten == "auto" and unevenly_lit(state.pictures):
            choice = replace(state.choice, flattened=True)
            flattened = fit_transform(transform, crops, choice, directions)[0]
            if _stroke_error(flattened, state.pictures) <= _stroke_error(chosen, state.pictures):
                state.choice, chosen = choice, flattened
        return cls._end(state, chosen)

    @classmethod
    def _end(cls, state: WorkingState, transform: FeatureTransform) -> Self:
        described, state.centres = [transform.describe(picture) for picture in state.pictures], np.empty(0)
        if transform.texture:
            from saf_cli.clustering.spatial import EXPLAINED_WEIGHT, find_textures

            weight = EXPLAINED_WEIGHT if state.options.preset == "auto" else 0  # the labels of `paper` never change
            images = [(one.values, one.valid) for one in described]
            mean, matrix, state.centres = find_textures(images, state.options.c, weight)
            transform = replace(transform, mean=mean, matrix=matrix)
        described[:] = map(transform.project, described)  # in place, which frees the descriptors
        state.scaling, state.features = transform.scaling, gather_all(described)
        few = described[:: 1 + len(described) // 64 * state.options.planar]  # that flow measures its own noise
        state.variances = Variances.measure(few, state.features, state.options.c)
        flatten = state.options.flatten if state.options.may_flatten else "off"
        state.options = replace(state.options, space=state.choice.space, flatten=flatten)
        return cls(transform)

    def apply(self, state: WorkingState) -> None:
        state.features = gather_all([self.transform(picture) for picture in state.pictures])

    def halo(self, radii: Sequence[int]) -> list[int]:
        return [self.transform.reach] * len(radii)

    def to_arrays(self) -> dict[str, object]:
        transform, arrays = self.transform, dict[str, object]()
        if flattening := transform.flattening:
            arrays["flattening"] = [flattening.black, *(() if flattening.levels is None else flattening.levels)]
        if logarithms := transform.logarithms:
            arrays |= {"log_zero": logarithms.zero, "log_pedestals": logarithms.pedestals}
        if transform.matrix is not None:
            arrays |= {"projection_mean": transform.mean, "projection": transform.matrix}
        return arrays

    @classmethod
    def from_arrays(cls, stored: Stored) -> Self:
        options, count = stored.options, stored.sizes["channels"]
        scaling, channels = Scaling.from_arrays(stored.arrays), channel_indices(options.channels, count)
        transform = FeatureTransform(scaling, channels, texture=options.features == "texture")
        width = transform.describe(Picture(np.zeros((1,) * stored.sizes["ndim"] + (count,), scaling.dtype))).channels
        if "flattening" in stored.arrays:
            black, *levels = stored.real("flattening", "levels").tolist()
            if np.abs(levels).max(initial=0) > 1000:
                raise ValueError("'flattening' is out of range")
            transform = replace(transform, flattening=Flattening(black, np.array(levels) if levels else None))
        if options.space != "raw":
            zero, pedestals = float(stored.real("log_zero")), stored.real("log_pedestals", width)
            if transform.texture or pedestals.min() <= 0:
                raise ValueError("'log_pedestals' is out of range")
            transform = replace(transform, logarithms=Logarithms(zero, pedestals, options.space == "chroma"))
        if not {"projection", "projection_mean"} & stored.arrays.keys():
            stored.sizes["features"] = width
            return cls(transform)
        mean, matrix = stored.real("projection_mean", width), stored.real("projection", width, "features")
        return cls(replace(transform, mean=mean, matrix=matrix))


def _begin(state: WorkingState) -> FeatureTransform:
    """The part of the transform that no choice affects. The pictures get their light, if it may be needed."""
    options, first = state.options, state.pictures[0]
    channels = channel_indices(options.channels, first.channels)
    picked = [picture.pick(channels) for picture in state.pictures]
    state.choice = given_choice(options, picked[0].channels)
    if state.palette is not None:  # its colours are meant by plain distance
        state.choice = replace(state.choice, covariance="round")
    if options.space == "chroma" and picked[0].channels == 1:
        raise SafError("--space chroma compares the ratios of channels, and there is only one; use log or raw")
    scaling = Scaling.fit(picked, robust=options.preset == "auto")
    if options.may_flatten:
        state.pictures = [with_illumination(picture, channels) for picture in state.pictures]
    lit = next(picture for picture in state.pictures if picture.mask.any())
    flattening = Flattening.to_match(lit, scaling) if options.flatten == "on" else None
    return FeatureTransform(scaling, channels, flattening, texture=options.features == "texture")


def _stroke_error(transform: FeatureTransform, pictures: Sequence[Picture]) -> float:
    drawn = [(transform(one).values[*one.strokes.places.T], one.strokes) for one in pictures if one.strokes]
    parts = zip(*((values, strokes.classes, strokes.folds) for values, strokes in drawn), strict=True)
    return held_out_error(*map(np.concatenate, parts))


def _with_variance_of(plain: np.ndarray, chosen: FeatureTransform, features: np.ndarray) -> FeatureTransform:
    """`chosen`, with its `features` scaled to the total variance of `plain`. Many bands keep their projection."""
    width, variance = plain.shape[1], features.var(axis=0).sum()
    if width > 3 or not variance or (chosen.matrix is None and not chosen.logarithms):
        return chosen
    mean, matrix = (np.zeros(width), np.eye(width)) if chosen.matrix is None else (chosen.mean, chosen.matrix)
    scale = np.sqrt(plain.var(axis=0).sum() / variance)
    return replace(chosen, mean=np.asarray(mean, np.float32), matrix=(scale * matrix).astype(np.float32))
