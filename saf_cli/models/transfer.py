"""What a shared model makes of an image: how it adapts to it, and whether the labels are likely to be wrong."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from saf_cli.errors import OptionError
from saf_cli.messages import flag
from saf_cli.models.confidence import Residuals
from saf_cli.models.contract import Model
from saf_cli.models.pixels.adaptation.reference import size_ratio, zoom_for
from saf_cli.models.pixels.adaptation.search import Follow, Guess
from saf_cli.picture import Adaptation, Probe

# The value of each sign at which it becomes a doubt.
_UNSURE = 0.24  # the expected errors, weighed as in `_unsure`
_ERROR, _BEYOND_NOISE = 3.0, 2.0  # times the learned images' error
MOVED = 0.05  # of the pixels
_WITHHELD = 0.3  # of a class

_EVEN = 3.0  # the most error, over the noise, of classes that count as even
_MIXED, _UNEXPLAINED = 0.1, 0.25  # of an image that is not blank, and that the classes do not explain
_UNITS = ((1.0, "m"), (1e-3, "mm"), (1e-6, "µm"), (1e-9, "nm"))


@dataclass(frozen=True)
class Transfer:
    """How a model carries over to one image. `guess` is the exposure that suits the image best. It is in the
    `adaptation` only if the classes may follow."""

    adaptation: Adaptation | None = None
    guess: Guess | None = None
    probe: Probe | None = None

    @property
    def follows(self) -> bool:
        return bool(self.adaptation and self.adaptation.gain is not None)

    @property
    def zoom(self) -> float:
        return self.adaptation.zoom if self.adaptation else 1.0


def with_adapt(model: Model, adapt: str | None) -> Model:
    """The model with this value of --adapt in place of its own."""
    if adapt is None:
        return model
    model = replace(model, options=replace(model.options, adapt=adapt))
    if adapt == "on" and not model.reference:
        on = flag("adapt", "on")
        raise OptionError(f"this {model.kind} cannot follow other images; leave out {on}, or learn it again with that")
    return model


def zoom_of(model: Model, pixel_size: tuple[float, str] | None) -> float:
    return zoom_for(model.reference.pixel_size, pixel_size) if model.reference and model.plan.extractors else 1.0


def examine(model: Model, probe: Probe | None) -> Transfer:
    if not (probe and (reference := model.reference)):
        return Transfer()
    calibrated = model.options.adapt != "on" and (probe.calibrated or reference.calibrated)
    # Calibrated values stay fixed, and their guess only tells what --adapt on would do.
    guess = reference.guess(probe, Follow.ANY if calibrated else Follow.of(model.options.adapt, model.scaling.dtype))
    adaptation = reference.scaler.adaptation(guess.exposure, probe, zoom_of(model, probe.pixel_size))
    follows = model.plan.adapts and not calibrated
    return Transfer(adaptation if follows else replace(adaptation, gain=None), guess, probe)


def describe_adaptation(transfers: Sequence[Transfer]) -> dict[str, Any] | None:
    """The summary's `adaptation`; None if the classes were fixed. It has a row of gains and offsets for each frame,
    which say what the image's values are in terms of the learned ones."""
    if not any(one.follows or one.zoom != 1 for one in transfers):
        return None

    def rounded(row: np.ndarray) -> list[float]:
        return [float(f"{value:.4g}") for value in row]

    adaptations = [one.adaptation for one in transfers]
    gains = [rounded(1 / one.gain) if one and one.gain is not None else None for one in adaptations]
    offsets = [rounded(0 - one.offset / one.gain) if one and one.gain is not None else None for one in adaptations]
    changed = any(one and one.changes for one in adaptations)
    zoom = max(one.zoom for one in transfers)
    return {"changed": changed, "gain": gains, "offset": offsets, "zoom": round(zoom, 4)}


class Doubt(NamedTuple):
    """`score` is 1 where a sign becomes a doubt, and grows with it."""

    score: float
    reason: str


def find_doubt(model: Model, transfer: Transfer, residuals: Residuals, sizes: np.ndarray) -> Doubt | None:
    """The gravest doubt about one image or frame, whose labels have these `sizes`."""
    if not sizes.any():
        return None
    worst = max(_signs(model, transfer, residuals, 1 - float(np.square(sizes / sizes.sum()).sum())), default=None)
    return worst if worst and worst.score >= 1 else None


def _signs(model: Model, transfer: Transfer, residuals: Residuals, mixing: float) -> Iterator[Doubt]:
    """`mixing` is the chance that two pixels differ in class."""
    if model.reference and transfer.probe and (guess := transfer.guess):
        learned, own = model.reference.pixel_size, transfer.probe.pixel_size
        if learned and own and model.plan.extractors and size_ratio(learned, own) != transfer.zoom:
            sizes = f"its pixels are {_length(*own)} wide and those that were learned from {_length(*learned)}"
            yield Doubt(10, f"{sizes}, which is too far apart to follow")
        by_level = model.options.features != "texture"  # the values' histogram says nothing of textures
        if by_level and transfer.follows and guess.withheld > _WITHHELD:  # this explains any other sign
            yield Doubt(
                guess.withheld / _WITHHELD,
                "its objects are fainter or stronger than the learned ones, but its ground and noise do not show such "
                f"an exposure; {flag('adapt', 'on')} would count them",
            )
            return
        if model.options.adapt == "off" and model.plan.has_classes and not transfer.probe.calibrated:
            yield Doubt(guess.moved / MOVED, f"it seems to have another exposure, and {flag('adapt')} is off")
    unexplained = 1 - (residuals.fit or 0)
    poor = f"the {model.kind} fits it much worse than the images that it learned from"
    if model.kind == "dictionary" and not model.options.centre:
        poor += f"; if its colours differ, learn the dictionary with {flag('centre', True)}"
    if transfer.follows:
        yield Doubt(_structure_left(residuals, model), poor)
    if model.plan.guided:
        yield _unsure(model, residuals, mixing)
    elif not transfer.follows or (mixing > _MIXED and unexplained > _UNEXPLAINED):
        yield Doubt(residuals.is_poor(model.baseline) * (1 + unexplained), poor)


def _unsure(model: Model, residuals: Residuals, mixing: float) -> Doubt:
    """Errors matter most where few pixels stand out from the ground, and the classes explain little of the image."""
    accuracy = residuals.accuracy or 1.0
    score = (1 - accuracy) / (mixing + _MIXED) * (1 - (residuals.fit or 0)) / _UNSURE
    cause = f"the strokes do not tell its classes clearly apart (expected accuracy {accuracy:.0%})"
    if model.needs_network:
        return Doubt(score, f"{cause}; try {flag('features', 'pretrained')}")
    return Doubt(score, f"{cause}; draw on it where the confidence is low")


def _structure_left(residuals: Residuals, model: Model) -> float:
    """At least 1 if the pixels lie much farther from their classes than the learned ones did, and not due to noise.

    Drawn classes that are far from even, such as cells, may vary without harm.
    """
    (error, _, noise), baseline = residuals.means, model.baseline
    if not baseline or (model.plan.guided and baseline.error > _EVEN * baseline.noise):
        return 0.0
    ratio = error / baseline.error
    return min(ratio / _ERROR, ratio / max(noise / baseline.noise, 1) / _BEYOND_NOISE, 3)


def _length(size: float, unit: str) -> str:
    if unit != "m":
        return f"{size:.3g}"
    factor, symbol = next((one for one in _UNITS if size >= 0.1 * one[0]), _UNITS[-1])
    return f"{size / factor:.3g} {symbol}"
