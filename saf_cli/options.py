"""The parameters of a run: their defaults under each preset, and their ranges."""

import math
import numbers
import os
import re
from collections import ChainMap
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import Any, Literal, TypedDict

from saf_cli.errors import OptionError

MAX_LABELS = 1024
MAX_NEIGH = 101
MAX_PATCH = 31
MAX_LANDMARKS = 2000
MOST_CLASSES = 8  # more labels than this are a palette: they should rebuild the image, so nothing is chosen for them
CALIBRATION_RHO = 0.1  # at which the default's flow takes log-likelihoods as they are

# The further values of --features, and the extractor that each one names. It is imported when it is first needed.
EXTRACTORS = {
    "texture": "saf_cli.models.pixels.extractors.texture:Texture",
    "lines": "saf_cli.models.pixels.extractors.lines:Lines",
    "pretrained": "saf_cli.models.pixels.extractors.pretrained:Pretrained",
}
DEFAULT_NETWORK = "facebook/dinov2-with-registers-small"
CHOICES: dict[str, Collection[str]] = {
    "preset": ("auto", "paper"),
    "weights": ("uniform", "nonlocal", "adaptive"),
    "kernel": ("nystrom", "keops", "exact"),
    "features": ChainMap[str, Any](EXTRACTORS, dict.fromkeys(("pixels", "patches"))),
    "space": ("auto", "raw", "log", "chroma"),
    "flatten": ("auto", "on", "off"),
    "adapt": ("auto", "on", "off"),
    "overlays": ("exclude", "keep"),
}
PATCH_DEFAULTS: dict[str, Any] = {"c": 20, "s": 0.0, "neigh": 3}
_PAPER = {"sigma": math.sqrt(0.1), "step": 0.1, "weights": "uniform"}


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def require_integer(name: str, value: Any, least: int, most: int | None = None, *, odd: bool = False) -> None:
    whole = isinstance(value, numbers.Integral) and not isinstance(value, bool)
    if not whole or value < least or (most is not None and value > most) or (odd and value % 2 == 0):
        span = f"of at least {least}" if most is None else f"from {least} to {most}"
        raise OptionError(f"{flag(name)} must be {'an odd' if odd else 'a whole'} number {span}, not {value!r}")


def require_real(name: str, value: Any, least: float, most: float, *, automatic: bool = False) -> None:
    if automatic and isinstance(value, str) and value == "auto":
        return
    if not (isinstance(value, numbers.Real) and least <= float(value) <= most):
        span = f"{'auto or ' if automatic else ''}a number from {least:g} to {most:g}"
        raise OptionError(f"{flag(name)} must be {span}, not {value!r}")


def _channels(given: Any) -> tuple[int | str, ...]:
    """Numbers and names, from a sequence, a single one, or text with commas."""
    parts = given.split(",") if isinstance(given, str) else list(given) if isinstance(given, Iterable) else [given]
    parts = [part.strip() if isinstance(part, str) else part for part in parts]
    parts = [int(part) if isinstance(part, str) and re.fullmatch(r"[-+]?\d{1,9}", part) else part for part in parts]
    if not parts or "" in parts:
        raise OptionError(f"--channels must list numbers from 1 or names, such as 1,2,4, not {given!r}")
    for part in parts:
        if not isinstance(part, str):
            require_integer("channels", part, 1)
    return tuple(part if isinstance(part, str) else int(part) for part in parts)


def _network(given: Any) -> str:
    """A folder gets its whole path, so that a saved model finds it from anywhere."""
    if given is None:
        return DEFAULT_NETWORK
    if not (isinstance(given, str | os.PathLike) and str(given).strip()):
        raise OptionError(f"--network must be a name such as {DEFAULT_NETWORK}, or a folder, not {given!r}")
    return str(Path(given).absolute()) if os.path.isdir(given) else str(given)  # noqa: PTH112 (it never raises)


def split_count(given: Mapping[str, Any], said: bool) -> tuple[dict[str, Any], bool]:
    """The given options with `--c auto` replaced by its upper bound, and whether the classes are to be counted.

    They are not if their number is `said` by strokes, a palette or names.
    """
    if not (isinstance(given.get("c"), str) and given["c"] == "auto"):
        return dict(given), False
    if given.get("features") == "patches":
        raise OptionError("patches are no classes that could be counted; give --c a number")
    return {**given, "c": None if said else MOST_CLASSES}, not said


class OptionKeywords(TypedDict, total=False):
    """The fields of `Options`, as the keywords that editors and type checkers see."""

    s: float
    neigh: int
    c: int | Literal["auto"]
    preset: str
    sigma: float | Literal["auto"]
    rho: float
    step: float | Literal["auto"]
    weights: str
    kernel: str
    landmarks: int
    sketch_power: int
    features: str
    patch: int
    seed: int
    max_steps: int
    space: str
    flatten: str
    channels: Sequence[int | str] | None
    adapt: str
    network: str | None
    overlays: str


@dataclass(frozen=True)
class Options:
    """Everything that decides the labels. The defaults are those of the preset `auto`."""

    s: float = 1.0
    neigh: int = 7
    c: int = 16
    preset: str = "auto"
    sigma: float | Literal["auto"] = "auto"
    rho: float = 0.1
    step: float | Literal["auto"] = "auto"
    weights: str = "adaptive"
    kernel: str = "nystrom"
    landmarks: int = 100
    sketch_power: int = 1
    features: str = "pixels"
    patch: int = 7
    seed: int = 0
    max_steps: int = 5000
    space: str = "auto"
    flatten: str = "auto"
    channels: Sequence[int | str] | None = None
    adapt: str = "auto"
    network: str | None = None
    overlays: str = "exclude"

    @classmethod
    def resolve(cls, **given: Any) -> "Options":
        """The given options, and the preset's defaults for those that are missing or None."""
        known = [field.name for field in fields(cls)]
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
            raise OptionError(f"--palette holds the colours of pixels; leave it out with --features {self.features}")
        if colours > MAX_LABELS:
            raise OptionError(f"--palette may hold up to {MAX_LABELS} colours, not {colours}")
        if self.space not in ("auto", "raw") or self.channels:
            raise OptionError("--palette is compared with all channels as they are; leave out --space and --channels")
        flatten = "on" if self.flatten == "on" else "off"
        return replace(self, c=colours, kernel="nystrom", sketch_power=1, flatten=flatten)

    def keys(self) -> list[str]:
        """With `__getitem__`, this lets `**options` hand them on."""
        return [field.name for field in fields(self)]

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
        """Whether all pairs of pixels are compared. Such a run cannot be cut into tiles or saved as a model."""
        return self.kernel != "nystrom" or self.sketch_power > 1

    def __post_init__(self) -> None:
        for name, choices in CHOICES.items():
            if (value := getattr(self, name)) not in list(choices):
                raise OptionError(f"{flag(name)} must be one of {', '.join(choices)}, not {value!r}")
        require_real("s", self.s, 0, 1)
        require_real("sigma", self.sigma, 1e-6, 1e6, automatic=True)
        require_real("rho", self.rho, 1e-6, 1e6)
        require_real("step", self.step, 1e-6, 50, automatic=True)
        require_integer("neigh", self.neigh, 1, MAX_NEIGH, odd=True)
        require_integer("c", self.c, 1, MAX_LABELS)
        require_integer("landmarks", self.landmarks, 1, MAX_LANDMARKS)
        require_integer("sketch_power", self.sketch_power, 1, 3)
        require_integer("patch", self.patch, 1, MAX_PATCH, odd=True)
        require_integer("seed", self.seed, 0)
        require_integer("max_steps", self.max_steps, 1)
        if self.sketch_power > 1 and self.kernel != "nystrom":
            raise OptionError(f"--sketch-power shapes the Nyström sketch; leave it out with --kernel {self.kernel}")
        if self.features not in ("pixels", "pretrained") and self.space not in ("auto", "raw"):
            raise OptionError(
                f"--space {self.space} compares single pixels; leave it out with --features {self.features}"
            )
        if self.features == "patches" and (self.flatten == "on" or self.channels is not None):
            raise OptionError("patches are compared as they are, with all channels; leave out --flatten and --channels")
        if self.features == "pretrained":
            object.__setattr__(self, "network", _network(self.network))
        elif self.network is not None:
            raise OptionError("--network is what --features pretrained runs; add that flag, or leave it out")
        if self.channels is not None:
            object.__setattr__(self, "channels", _channels(self.channels))
        for field in fields(self):  # NumPy's numbers do not go into JSON
            if isinstance(value := getattr(self, field.name), numbers.Real):
                object.__setattr__(self, field.name, int(value) if field.type is int else float(value))  # type: ignore[call-overload]
