"""What a stage of a pixel model is, and the working state that it advances."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np

from saf_cli.affinity import Affinity
from saf_cli.features.scaling import Scaling
from saf_cli.flow.callbacks import Progress
from saf_cli.models.pixels.selection import Choice
from saf_cli.models.variances import Variances
from saf_cli.neighborhoods import Neighborhood
from saf_cli.neighborhoods.grid import Grid
from saf_cli.options import Options
from saf_cli.picture import Picture


class WorkingState:
    """What the stages pass on. An attribute exists once a stage has set it. Arrays have a row for each valid pixel."""

    features: np.ndarray
    grid: Grid
    bandwidth: float
    neighborhood: Neighborhood
    factor: np.ndarray  # X of the gradient X A + W Q + 1 rᵀ
    w: np.ndarray  # the initial assignments
    logits: np.ndarray  # the evidence for each of the strokes' classes
    labels: np.ndarray
    # Only fitting sets these.
    choice: Choice
    scaling: Scaling
    variances: Variances
    affinity: Affinity
    centres: np.ndarray  # a row for each label; empty until a stage has found some
    wide_trust: float  # in all cues but the pixel's value
    prototypes: np.ndarray
    report: dict[str, Any]  # the model's steps, stop and trace

    def __init__(self, pictures: Sequence[Picture], options: Options, palette: np.ndarray | None = None) -> None:
        self.pictures, self.options, self.palette = pictures, options, palette
        self.progress: Progress | None = None
        self.stages: tuple[Stage, ...] = ()  # those fitted so far

    def take(self, name: str) -> Any:
        """Remove an attribute and return it, so that its memory is freed as soon as the taker is done."""
        return vars(self).pop(name)


class Stored:
    """A file's arrays, checked as they are taken, because the kernels check no bounds."""

    def __init__(self, arrays: Mapping[str, np.ndarray], options: Options) -> None:
        self.arrays, self.options = arrays, options
        self.sizes: dict[str, int] = {}

    def real(self, name: str, *shape: int | str) -> np.ndarray:
        """A named length must be positive, and the same wherever that name is used."""
        array, sizes = self.arrays[name], self.sizes
        pairs = zip(shape, array.shape, strict=False)
        wanted = tuple(sizes.setdefault(size, have or 1) if isinstance(size, str) else size for size, have in pairs)
        fits = array.ndim == len(shape) and array.shape == wanted
        if not (fits and array.dtype.kind in "fiu" and np.isfinite(array).all()):
            raise ValueError(f"'{name}' has the wrong shape or values")
        return array

    def integer(self, name: str, least: int, most: int, *shape: int | str) -> np.ndarray:
        array = self.real(name, *shape)
        if array.dtype.kind == "f" or array.min() < least or array.max() > most:
            raise ValueError(f"'{name}' is out of range")
        return array


class Stage(ABC):
    """What one step has learned. A class method `fit(state)` learns it, and leaves the state as `apply` would."""

    @abstractmethod
    def apply(self, state: WorkingState) -> None: ...

    @abstractmethod
    def to_arrays(self) -> dict[str, object]: ...

    @classmethod
    @abstractmethod
    def from_arrays(cls, stored: Stored) -> Self: ...

    def halo(self, radii: Sequence[int]) -> list[int]:
        """How far along each axis this stage carries a pixel's influence, for a window with these radii."""
        return [0] * len(radii)

    @property
    def rank(self) -> int:
        """The columns of the factor X, if this stage makes it."""
        return 0
