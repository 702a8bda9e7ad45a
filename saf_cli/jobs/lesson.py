"""What a run has learned or loaded, in one form for pixels, textures and patches."""

import functools
import hashlib
from dataclasses import dataclass
from typing import TYPE_CHECKING, Protocol

import numpy as np

from saf_cli.features.scaling import Scaling
from saf_cli.flow.callbacks import Progress, Trace
from saf_cli.flow.driver import Stop
from saf_cli.io.source import Frame
from saf_cli.options import Options
from saf_cli.picture import Box, Picture

if TYPE_CHECKING:
    from saf_cli.models.patches import SquaredError


@dataclass(frozen=True)
class Piece:
    """The labels of a tile. Patches add a reconstruction, its error, and how their own flow went."""

    labels: np.ndarray
    reconstruction: np.ndarray | None = None
    error: "SquaredError | None" = None
    steps: int = 0
    stop: Stop = "converged"


class Labeller(Protocol):
    """Labels any picture, or any tile of one, with the same ids. Its file has this `kind` and `version`."""

    kind: str
    version: int

    @property
    def bytes_per_pixel(self) -> int: ...

    def check(self, frame: Frame) -> None:
        """Refuse an image of the wrong kind."""

    def halo(self, frame: Frame) -> tuple[int, ...]: ...

    def label(self, picture: Picture, core: Box, progress: Progress | None) -> Piece:
        """The result within `core`; the rest of the picture is context."""

    def to_arrays(self) -> dict[str, np.ndarray]: ...


@dataclass(frozen=True)
class Lesson:
    """`prototypes` are in the units of `scaling`. A quadratic run has no `labeller`, and a loaded lesson no `trace`.

    `sample` is the number of pixels that were learned from, if these were not all.
    """

    options: Options
    scaling: Scaling
    prototypes: np.ndarray
    labeller: Labeller | None
    steps: int = 0
    stop: Stop = "converged"
    trace: Trace | None = None
    sample: int | None = None

    @property
    def of_patches(self) -> bool:
        return self.options.features == "patches"

    def prototypes_as(self, dtype: np.dtype) -> np.ndarray:
        return self.prototypes * self.scaling.unit(dtype)

    @functools.cached_property
    def digest(self) -> str:
        """Equal for lessons that give the same labels."""
        arrays = self.labeller.to_arrays() if self.labeller else {}
        return hashlib.sha256(b"".join(name.encode() + arrays[name].tobytes() for name in sorted(arrays))).hexdigest()
