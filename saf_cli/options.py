"""The parameters of a run: their defaults under each preset, and their ranges."""

import math
import numbers
import os
import re
from collections import ChainMap
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from pathlib import Path
from typing import Any, Literal, NamedTuple

from saf_cli.errors import OptionError
from saf_cli.messages import flag

MAX_LABELS = 1024
MAX_NEIGH = 101
MAX_PATCH = 31
MOST_CLASSES = 8  # more labels than this are a palette: they should rebuild the image, so nothing is chosen for them
CALIBRATION_RHO = 0.1  # at which the default's flow takes log-likelihoods as they are

# The further values of --features, and the extractor that each one names. It is imported when it is first needed.
EXTRACTORS = {
    "texture": "saf_cli.models.pixels.extractors.texture:Texture",
    "lines": "saf_cli.models.pixels.extractors.lines:Lines",
    "pretrained": "saf_cli.models.pixels.extractors.pretrained:Pretrained",
}
DEFAULT_NETWORK = "facebook/dinov2-with-registers-small"
SPACES = ("auto", "raw", "log", "chroma")
PATCH_DEFAULTS: dict[str, Any] = {"c": 20, "s": 0.0, "neigh": 3}
_PAPER = {"sigma": math.sqrt(0.1), "step": 0.1, "weights": "uniform"}


class Range(NamedTuple):
    """The numbers that an option takes: whole ones if `least` is an int. With `automatic`, also the word auto."""

    least: float
    most: float = math.inf
    odd: bool = False
    automatic: bool = False

    def checked(self, name: str, value: Any) -> Any:
        """The value as a plain number, since NumPy's do not go into JSON."""
        if self.automatic and isinstance(value, str) and value == "auto":
            return value
        if isinstance(self.least, int):
            whole = isinstance(value, numbers.Integral) and not isinstance(value, bool)
            if whole and self.least <= value <= self.most and not (self.odd and value % 2 == 0):
                return int(value)
            span = f"of at least {self.least}" if self.most == math.inf else f"from {self.least} to {self.most}"
            kind = f"{'an odd' if self.odd else 'a whole'} number {span}"
        elif isinstance(value, numbers.Real) and self.least <= float(value) <= self.most:
            return float(value)
        else:
            kind = f"{'auto or ' if self.automatic else ''}a number from {self.least:g} to {self.most:g}"
        raise OptionError(f"{flag(name)} must be {kind}, not {value!r}")


def _channels(given: Any) -> tuple[int | str, ...]:
    """Numbers and names, from a sequence, a single one, or text with commas."""
    parts = given.split(",") if isinstance(given, str) else list(given) if isinstance(given, Iterable) else [given]
    parts = [part.strip() if isinstance(part, str) else part for part in parts]
    parts = [int(part) if isinstance(part, str) and re.fullmatch(r"[-+]?\d{1,9}", part) else part for part in parts]
    if not parts or "" in parts:
        raise OptionError(f"{flag('channels')} must list numbers from 1 or names, such as 1,2,4, not {given!r}")
    for part in parts:
        if not isinstance(part, str):
            Range(1).checked("channels", part)
    return tuple(part if isinstance(part, str) else int(part) for part in parts)


def _network(given: Any) -> str:
    """A folder gets its whole path, so that a saved model finds it from anywhere."""
    if given is None:
        return DEFAULT_NETWORK
    if not (isinstance(given, str | os.PathLike) and str(given).strip()):
        raise OptionError(f"{flag('network')} must be a name such as {DEFAULT_NETWORK}, or a folder, not {given!r}")
    return str(Path(given).absolute()) if os.path.isdir(given) else str(given)  # noqa: PTH112 (it never raises)


def split_count(given: Mapping[str, Any], said: bool) -> tuple[dict[str, Any], bool]:
    """The given options with `--c auto` replaced by its upper bound, and whether the classes are to be counted.

    They are not if their number is `said` by strokes, a palette or names.
    """
    if not (isinstance(given.get("c"), str) and given["c"] == "auto"):
        return dict(given), False
    if given.get("features") == "patches":
        raise OptionError(f"patches are no classes that could be counted; give {flag('c')} a number")
    return {**given, "c": None if said else MOST_CLASSES}, not said


def _option(default: Any, takes: Range | Collection[str] | None, text: str) -> Any:
    """A field of Options: its default, the numbers or words that it takes, and its line in the help."""
    return field(default=default, metadata={"takes": takes, "help": text})


@dataclass(frozen=True)
class Options:
    """Everything that decides the labels. Each field is a flag of the command, and a keyword in Python.

    Examples
    --------
    >>> import saf_cli
    >>> saf_cli.segment([[40, 40, 200, 200]], c=2).options.neigh
    7
    """

    s: float = _option(
        1.0, Range(0.0, 1), "How firmly similar classes are kept apart, from 0 to 1. Below 1 they may merge."
    )
    neigh: int = _option(
        7,
        Range(1, MAX_NEIGH, odd=True),
        "The width of the smoothing window. It is an odd number of pixels. Raise it to remove specks.",
    )
    c: int = _option(16, Range(1, MAX_LABELS), "How many labels to look for. Fewer may be found.")
    preset: str = _option(
        "auto", ("auto", "paper"), "auto picks settings that suit the image. paper follows the publication."
    )
    sigma: float | Literal["auto"] = _option(
        "auto",
        Range(1e-6, 1e6, automatic=True),
        "How far apart two values may be and still count as alike: the width of the Gaussian kernel.",
    )
    rho: float = _option(
        0.1, Range(1e-6, 1e6), "How strongly neighbours pull a label their way. Higher values give smoother results."
    )
    step: float | Literal["auto"] = _option(
        "auto",
        Range(1e-6, 50, automatic=True),
        "How far each step of the method moves. Small steps are careful, but slow.",
    )
    weights: str = _option(
        "adaptive",
        ("uniform", "nonlocal", "adaptive"),
        "Which neighbours count in smoothing. uniform: all alike. nonlocal: those with similar surroundings. "
        "adaptive: those with similar values.",
    )
    kernel: str = _option(
        "nystrom",
        ("nystrom", "keops", "exact"),
        "How the Gaussian kernel is computed. nystrom estimates it from a few pixels. exact is several times "
        "slower on grey values and colours. keops compares all pairs of pixels, and wants a GPU.",
    )
    landmarks: int = _option(
        100, Range(1, 2000), "The most sample pixels from which the Gaussian kernel is estimated. More is slower."
    )
    sketch_power: int = _option(
        1, Range(1, 3), "2 or 3 estimates the Gaussian kernel more closely, but suits only small images."
    )
    features: str = _option(
        "pixels",
        ChainMap[str, Any](EXTRACTORS, dict.fromkeys(("pixels", "patches"))),
        "What tells classes apart. pixels: their own values. patches: the square around them. texture: the pattern "
        "around them. lines: being darker or brighter than the ground nearby, as cracks, vessels and fibres are. "
        "pretrained: what a neural network sees there.",
    )
    patch: int = _option(
        7, Range(1, MAX_PATCH, odd=True), "The width in pixels of a patch, a small square of the image; an odd number."
    )
    seed: int = _option(0, Range(0), "The seed for any random choices. The same seed gives the same result.")
    max_steps: int = _option(5000, Range(1), "Stop after this many steps, even if the labels are still changing.")
    space: str = _option(
        "auto",
        SPACES,
        "How pixel values are compared. raw takes them as they are, log brings out dim objects, and chroma ignores "
        "brightness, and so shadows.",
    )
    flatten: str = _option(
        "auto", ("auto", "on", "off"), "Correct uneven light. auto does so where it helps. on always does."
    )
    channels: Sequence[int | str] | None = _option(
        None, None, "Label by these channels, named or numbered from 1, as in 1,2,4. The others are only measured."
    )
    adapt: str = _option(
        "auto",
        ("auto", "on", "off"),
        "Let shared or saved classes follow each image's exposure. auto does so where the ground shows one, and not "
        "for CT, indices, palettes and patches. on also follows a faded stain.",
    )
    network: str | None = _option(
        None, None, "The network of --features pretrained: its name on the Hugging Face hub, or a folder."
    )
    overlays: str = _option(
        "exclude",
        ("exclude", "keep"),
        "What to do with scale bars, captions, data bars, frames and padding. exclude gives them label 0, except "
        "under --preset paper and with patches.",
    )
    centre: bool = _option(
        False, None, "Compare patches less their mean, so that labels are shapes at any brightness and colour."
    )

    @classmethod
    def resolve(cls, **given: Any) -> "Options":
        """The given options, and the preset's defaults for those that are missing or None."""
        known = [option.name for option in fields(cls)]
        if unknown := sorted(set(given) - set(known)):
            raise OptionError(f"there is no option {unknown[0]!r}; choose from {', '.join(known)}")
        given = {name: value for name, value in given.items() if value is not None}
        defaults: dict[str, Any] = dict(_PAPER) if given.get("preset") == "paper" else {}
        if given.get("features", "pixels") != "pixels":
            defaults.pop("sigma", None)  # the paper's σ is a distance between colours
        if given.get("features") == "patches":
            defaults["weights"] = "uniform"
        return cls(**(defaults | given))

    def for_palette(self, colours: int) -> "Options":
        """The options of the supervised flow, which has a label for each colour and needs no kernel."""
        if self.features != "pixels":
            raise OptionError(
                f"{flag('palette')} holds the colours of pixels; leave it out with {flag('features', self.features)}"
            )
        if colours > MAX_LABELS:
            raise OptionError(f"{flag('palette')} may hold up to {MAX_LABELS} colours, not {colours}")
        if self.space not in ("auto", "raw") or self.channels:
            raise OptionError(
                f"{flag('palette')} is compared with all channels as they are; "
                f"leave out {flag('space')} and {flag('channels')}"
            )
        flatten = "on" if self.flatten == "on" else "off"
        return replace(self, c=colours, kernel="nystrom", sketch_power=1, flatten=flatten)

    def keys(self) -> list[str]:
        """With `__getitem__`, this lets `**options` hand them on."""
        return [option.name for option in fields(self)]

    def __getitem__(self, name: str) -> Any:
        return vars(self)[name]

    @property
    def by_value(self) -> bool:
        """Whether the features are the pixels' values, and not a description of their surroundings."""
        return self.features not in EXTRACTORS

    @property
    def excludes_overlays(self) -> bool:
        """The paper's scheme and patches take an image as it is."""
        return self.overlays == "exclude" and self.preset == "auto" and self.features != "patches"

    @property
    def quadratic(self) -> bool:
        """Whether all pairs of pixels are always compared. Such a run cannot be cut into tiles or saved as a model."""
        return self.kernel == "keops" or self.sketch_power > 1

    def __post_init__(self) -> None:
        for option in fields(self):
            name, value, takes = option.name, self[option.name], option.metadata["takes"]
            if isinstance(takes, Range):
                object.__setattr__(self, name, takes.checked(name, value))
            elif takes and value not in list(takes):
                raise OptionError(f"{flag(name)} must be one of {', '.join(takes)}, not {value!r}")
        if self.sketch_power > 1 and self.kernel != "nystrom":
            raise OptionError(
                f"{flag('sketch_power')} shapes the Nyström sketch; leave it out with {flag('kernel', self.kernel)}"
            )
        if self.features not in ("pixels", "pretrained") and self.space not in ("auto", "raw"):
            raise OptionError(
                f"{flag('space', self.space)} compares single pixels; "
                f"leave it out with {flag('features', self.features)}"
            )
        if self.features == "patches" and (self.flatten == "on" or self.channels is not None):
            raise OptionError(
                "patches are compared as they are, with all channels; "
                f"leave out {flag('flatten')} and {flag('channels')}"
            )
        if not isinstance(self.centre, bool):
            raise OptionError(f"{flag('centre')} must be True or False, not {self.centre!r}")
        if self.centre and self.features != "patches":
            raise OptionError(f"{flag('centre')} is for patches; add {flag('features', 'patches')}, or leave it out")
        if self.features == "pretrained":
            object.__setattr__(self, "network", _network(self.network))
        elif self.network is not None:
            raise OptionError(
                f"{flag('network')} is what {flag('features', 'pretrained')} runs; add that flag, or leave it out"
            )
        if self.channels is not None:
            object.__setattr__(self, "channels", _channels(self.channels))
