"""What a shared model makes of an image before it labels it: how it adapts to it, and what it cannot follow."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from saf_cli.errors import OptionError
from saf_cli.models.contract import Model
from saf_cli.models.pixels.adaptation.ground import Follow
from saf_cli.models.pixels.adaptation.reference import zoom_for
from saf_cli.models.pixels.adaptation.search import Guess
from saf_cli.picture import Adaptation, Probe


@dataclass(frozen=True)
class Finding:
    """`guess` is the exposure that suits the image best. It is in the `adaptation` only if the classes may follow."""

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
        raise OptionError(
            f"this {model.kind} cannot follow other images; leave out --adapt on, or learn it again with that"
        )
    return model


def zoom_of(model: Model, pixel_size: tuple[float, str] | None) -> float:
    return zoom_for(model.reference.pixel_size, pixel_size) if model.reference and model.plan.extractors else 1.0


def examine(model: Model, probe: Probe | None) -> Finding:
    if not (probe and (reference := model.reference)):
        return Finding()
    calibrated = model.options.adapt != "on" and (probe.calibrated or reference.calibrated)
    # Calibrated values stay fixed, and their guess only tells what --adapt on would do.
    guess = reference.guess(probe, Follow.ANY if calibrated else Follow.of(model.options.adapt, model.scaling.dtype))
    adaptation = reference.lens.adaptation(guess.exposure, probe, zoom_of(model, probe.pixel_size))
    follows = model.plan.adapts and not calibrated
    return Finding(adaptation if follows else replace(adaptation, gain=None), guess, probe)


def describe_adaptation(findings: Sequence[Finding]) -> dict[str, Any] | None:
    """The summary's `adaptation`; None if the classes were fixed. It has a row of gains and offsets for each frame,
    which say what the image's values are in terms of the learned ones."""
    if not any(one.follows or one.zoom != 1 for one in findings):
        return None
    gains, offsets = [], []
    for own in (one.adaptation for one in findings):
        known = own and own.gain is not None and (1 / own.gain, 0 - own.offset / own.gain)
        gain, offset = ([float(f"{value:.4g}") for value in row] for row in known) if known else (None, None)
        gains.append(gain)
        offsets.append(offset)
    changed = any(one.adaptation and one.adaptation.changes for one in findings)
    return {"changed": changed, "gain": gains, "offset": offsets, "zoom": round(max(one.zoom for one in findings), 4)}
