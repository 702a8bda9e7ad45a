"""A pixel's own values: scaled, perhaps evened out and as logarithms, and in the metric that suits them."""

import json
from collections.abc import Iterable, Sequence
from dataclasses import asdict, dataclass, field, replace
from typing import Self

import numpy as np

from saf_cli.errors import SafError
from saf_cli.features.illumination import Flattening, with_illumination
from saf_cli.features.layouts import channel_indices
from saf_cli.features.maps import FeatureMap
from saf_cli.features.sampling import count_values, sample_crops, sample_rows
from saf_cli.features.scaling import Scaling
from saf_cli.features.transform import FeatureTransform, Logarithms, fit_projection
from saf_cli.messages import flag
from saf_cli.models.pixels.contracts import Choice, Cost, Extractor, Stored
from saf_cli.models.pixels.outliers import Outliers
from saf_cli.options import MOST_CLASSES, Options
from saf_cli.picture import Picture
from saf_cli.scribbles.classifier import held_out_error

_MOST_DIRECTIONS = 12
_UNEVEN = 0.15  # nats
_GUIDED_DIRECTIONS = 8  # of many bands; what tells the user's classes apart need not be among the first few


@dataclass(frozen=True)
class Values(Extractor):
    """As the options say, with nothing tried out. Pictures bring their light where it may be taken out.

    The model keeps its `outliers` from this and all later parts.
    """

    mapping: FeatureTransform
    choice: Choice
    outliers: Outliers = field(default_factory=Outliers)

    @classmethod
    def fit(cls, pictures: Sequence[Picture], options: Options) -> Self:
        mapping, choice = as_given(pictures, options)
        if choice.space != "raw":
            scaled = [mapping.describe(crop) for crop in sample_crops(pictures)]
            logarithms = Logarithms.fit(scaled, mapping.scaling, chroma=choice.space == "chroma")
            mapping = replace(mapping, logarithms=logarithms)
        return cls(mapping, replace(choice, whitened=False))

    def transform(self, picture: Picture) -> Iterable[FeatureMap]:
        return [FeatureMap("values", np.moveaxis(self.mapping(picture).values, -1, 0))]

    def without_outliers(self, picture: Picture) -> Picture:
        """It keeps the light of all its valid pixels, which is the one that its tiles would bring."""
        lit = self.outliers and self.mapping.flattening
        return self.outliers.exclude(with_illumination(picture, self.mapping.channels) if lit else picture)

    def widths(self, channels: int, ndim: int) -> dict[str, int]:
        matrix, picked = self.mapping.matrix, self.mapping.channels or range(channels)
        return {"values": len(picked) if matrix is None else matrix.shape[1]}

    @classmethod
    def halo(cls, radii: Sequence[int]) -> Sequence[int]:
        return [1] * len(radii)  # whether a pixel is hot depends on its neighbours

    @classmethod
    def cost(cls, options: Options, channels: int, ndim: int, fitting: bool) -> Cost:
        width = min(channels, _MOST_DIRECTIONS) if options.preset == "auto" else channels
        return Cost(12 * channels + 4 * width, 2e-7 + 3e-8 * channels, width)

    def to_arrays(self) -> dict[str, object]:
        mapping, arrays = self.mapping, dict[str, object](choice=json.dumps(asdict(self.choice)))
        if flattening := mapping.flattening:
            arrays["flattening"] = [flattening.black, *(() if flattening.levels is None else flattening.levels)]
            arrays["flattening_powers"] = [flattening.power, flattening.response]
        if logarithms := mapping.logarithms:
            arrays |= {"log_zero": logarithms.zero, "log_pedestals": logarithms.pedestals}
            arrays["log_mirrored"] = int(logarithms.mirrored)
        if mapping.matrix is not None:
            arrays |= {"projection_mean": mapping.mean, "projection": mapping.matrix}
        return arrays | self.outliers.to_arrays()

    @classmethod
    def from_arrays(cls, stored: Stored) -> Self:
        arrays, count = stored.arrays, stored.sizes["channels"]
        mapping = FeatureTransform(Scaling.from_arrays(arrays), channel_indices(stored.options.channels, count))
        choice, width = Choice(**json.loads(str(arrays["choice"]))), len(mapping.channels or range(count))
        if choice.flattened:
            black, *levels = stored.real("flattening", "levels").tolist()
            powers = stored.real("flattening_powers", 2).tolist()
            if np.abs([*levels, *powers]).max() > 1000:
                raise ValueError("'flattening' is out of range")
            mapping = replace(mapping, flattening=Flattening(black, np.array(levels) if levels else None, *powers))
        if choice.space != "raw":
            zero, pedestals = float(stored.real("log_zero")), stored.positive("log_pedestals", width)
            mirrored = bool(stored.integer("log_mirrored", 0, 1))
            mapping = replace(mapping, logarithms=Logarithms(zero, pedestals, choice.space == "chroma", mirrored))
        if choice.whitened or {"projection", "projection_mean"} & arrays.keys():
            mean, matrix = stored.real("projection_mean", width), stored.real("projection", width, "values")
            mapping = replace(mapping, mean=mean, matrix=matrix)
        return cls(mapping, choice, Outliers.from_arrays(stored, mapping.scaling.dtype, mapping.channels))


class SelectedValues(Values):
    """As the options say, in a metric that suits the channels. default.py may choose otherwise."""

    @classmethod
    def fit(cls, pictures: Sequence[Picture], options: Options) -> Self:
        (plain, choice), crops = as_given(pictures, options), sample_crops(pictures)
        if count_values(crops, options.c + 1) <= options.c:
            choice = replace(choice, whitened=False)
        return cls.chosen(plain, crops, choice, options)

    @classmethod
    def chosen(cls, plain: FeatureTransform, crops: Sequence[Picture], choice: Choice, options: Options) -> Self:
        mapping, features = fit_mapping(plain, crops, choice, options.c)
        if options.sigma != "auto" or options.weights == "nonlocal":  # these go by distances between scaled values
            mapping = _with_variance_of(sample_rows([plain(crop) for crop in crops]), mapping, sample_rows(features))
        return cls(mapping, choice)


class GuidedValues(Values):
    """Takes logarithms, which turn the ratios of channels into differences. The strokes decide about the light."""

    @classmethod
    def fit(cls, pictures: Sequence[Picture], options: Options) -> Self:
        plain, given = as_given(pictures, options)
        several = len(plain.channels or range(pictures[0].channels)) > 1
        choice = Choice("log" if several and options.space == "auto" else given.space, given.whitened, given.flattened)
        choices = [choice]
        if options.flatten == "auto" and unevenly_lit(pictures):
            choices.insert(0, replace(choice, flattened=True))
        crops, directions = sample_crops(pictures), max(options.c, _GUIDED_DIRECTIONS)
        rivals = [cls(fit_mapping(plain, crops, choice, directions, ratios=True)[0], choice) for choice in choices]
        return min(rivals, key=lambda rival: _stroke_error(rival.mapping, pictures)) if rivals[1:] else rivals[0]


def as_given(pictures: Sequence[Picture], options: Options) -> tuple[FeatureTransform, Choice]:
    """The part of the mapping that no choice affects, and what the options say about the rest."""
    channels = channel_indices(options.channels, pictures[0].channels)
    picked = [picture.pick(channels) for picture in pictures]
    if options.space == "chroma" and picked[0].channels == 1:
        raise SafError(
            f"{flag('space', 'chroma')} compares the ratios of channels, and there is only one; use log or raw"
        )
    scaling = Scaling.fit(picked, robust=options.preset == "auto")
    lit = next(picture for picture in pictures if picture.mask.any())
    flattening = Flattening.to_match(lit, scaling) if options.flatten == "on" else None
    space = "raw" if options.space == "auto" else options.space
    whitened = options.preset == "auto" and picked[0].channels not in (1, 3)  # grey and colour stay as people see them
    choice = Choice(space, whitened, options.flatten == "on")
    if not options.by_value:
        choice = replace(choice, smoothing="light" if options.features == "lines" else "strong")
    elif options.c > MOST_CLASSES:
        choice = replace(choice, smoothing="palette", covariance="round")
    return FeatureTransform(scaling, channels, flattening), choice


def is_grey(base: FeatureTransform, crops: Sequence[Picture]) -> bool:
    """Whether there is one channel, or only copies of one."""
    picked = (crop.gather(crop.pick(base.channels).values) for crop in crops)
    return all(np.array_equal(rows[:, 0], column) for rows in picked for column in rows.T[1:])


def fit_mapping(
    base: FeatureTransform, crops: Sequence[Picture], choice: Choice, c: int, *, ratios: bool = False
) -> tuple[FeatureTransform, list[Picture]]:
    """`base`, completed as chosen, and the crops' features. Logarithms keep `ratios` only on request."""
    if choice.flattened and not base.flattening:
        base = replace(base, flattening=Flattening(response=choice.light))
    described = [base.describe(crop) for crop in crops]
    if choice.space != "raw":
        if choice.space == "log" and not ratios:
            logarithms = Logarithms.from_ground(described, far_end=choice.far_end)
        else:
            logarithms = Logarithms.fit(described, base.scaling, chroma=choice.space == "chroma")
        base = replace(base, logarithms=logarithms)
        described = [replace(one, values=logarithms(one.values)) for one in described]
    if described[0].channels > 1 and is_grey(base, crops):
        count = described[0].channels
        base = replace(base, mean=np.zeros(count, np.float32), matrix=np.full((count, 1), 1 / count, np.float32))
    elif choice.whitened or described[0].channels > 3:
        # A rare class may be clear and yet add little variance.
        directions = _MOST_DIRECTIONS if choice.clear else min(max(c, 3), _MOST_DIRECTIONS)
        mean, matrix = fit_projection(described, directions, whiten=choice.whitened, calm=choice.clear)
        base = replace(base, mean=mean, matrix=matrix)
    return base, [base.project(one) for one in described]


def unevenly_lit(pictures: Sequence[Picture]) -> bool:
    """Whether taking the light out sharpens some image's histogram. Only then is it tried."""
    return any(picture.illumination and picture.illumination.sharpening > _UNEVEN for picture in pictures)


def _stroke_error(mapping: FeatureTransform, pictures: Sequence[Picture]) -> float:
    drawn = [(mapping(one).values[*one.strokes.places.T], one.strokes) for one in pictures if one.strokes]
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
