"""The parts of a pixel model: an extractor describes a picture by feature maps, and a segmenter labels these.

Both are learned by `fit`. What they learn is all that they need later, so any image or tile can be labelled alike.
"""

import itertools
from abc import ABC, abstractmethod
from collections.abc import Callable, Container, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, ClassVar, NamedTuple, Self, get_args

import numpy as np

from saf_cli.features.maps import FeatureMap, at_learned_size
from saf_cli.flow.callbacks import Progress, Trace
from saf_cli.flow.driver import Stop
from saf_cli.flow.planar.classes import Covariance
from saf_cli.flow.planar.trajectory import Schedule
from saf_cli.options import SPACES, Options
from saf_cli.picture import Picture, scatter_all

if TYPE_CHECKING:
    from saf_cli.features.network.embedding import Embedding

Maps = Iterable[FeatureMap]  # of one picture

# For each level of smoothing: the dilations of the averaging steps, the updates, and the stiffness.
SMOOTHING = {
    "none": ((), 4, 0.45),
    "clear": ((1, 1, 2), 4, 1.8),
    "light": ((1, 1, 2), 12, 0.45),
    "medium": ((1, 1, 2, 4), 8, 1.3),
    "strong": ((1, *(1, 2, 4, 8) * 3), 8, 2.0),
    "palette": ((1, 1, 2), 20, 2.0),
}
MOST_RESPONSE = 30.0


class Cost(NamedTuple):
    """Upper estimates for each pixel: the memory, the time on one core, and the features that it gets."""

    bytes: int
    seconds: float
    width: int = 0


class Stored:
    """A file's arrays, checked as they are taken, because the kernels check no bounds."""

    def __init__(self, arrays: Mapping[str, np.ndarray], options: Options) -> None:
        self.arrays, self.options = arrays, options
        self.sizes: dict[str, int] = {}

    def real(self, name: str, *shape: int | str) -> np.ndarray:
        """A length that is given by a name must be positive, and the same wherever that name is used."""
        array, sizes = self.arrays[name], self.sizes
        pairs = zip(shape, array.shape, strict=False)
        wanted = tuple(sizes.setdefault(size, have or 1) if isinstance(size, str) else size for size, have in pairs)
        fits = array.ndim == len(shape) and array.shape == wanted
        if not (fits and array.dtype.kind in "fiu" and array.itemsize <= 8 and np.isfinite(array).all()):
            raise ValueError(f"'{name}' has the wrong shape or values")
        return array

    def positive(self, name: str, *shape: int | str) -> np.ndarray:
        if (array := self.real(name, *shape)).min() <= 0:
            raise ValueError(f"'{name}' is out of range")
        return array

    def single(self, name: str, *shape: int | str) -> np.ndarray:
        """In float32, and small enough that its squares do not overflow."""
        if np.abs(array := self.real(name, *shape)).max() > 1e8:
            raise ValueError(f"'{name}' is out of range")
        return array.astype(np.float32)

    def integer(self, name: str, least: int, most: int, *shape: int | str) -> np.ndarray:
        array = self.real(name, *shape)
        if array.dtype.kind == "f" or array.min() < least or array.max() > most:
            raise ValueError(f"'{name}' is out of range")
        return array


@dataclass(frozen=True, kw_only=True)
class Described(Picture):
    """A picture whose `values` are features. `source` is the same picture in its file's units."""

    source: Picture

    @classmethod
    def of(cls, source: Picture, values: np.ndarray) -> Self:
        return cls(
            values, source.valid, source.spacing, strokes=source.strokes, adaptation=source.adaptation, source=source
        )


class Extractor(ABC):
    """The first extractor of a model, `Values`, gets pictures in their files' units. All others get what it makes of
    them, as `Described` pictures. `stride` is that of the coarsest map; tiles begin at multiples of it."""

    stride: ClassVar[int] = 1
    embedding: "Embedding | None" = None  # if it runs a network

    @classmethod
    def fit(cls, pictures: Sequence[Picture], options: Options) -> Self:
        """An extractor defines either this or `fit_transform`."""
        return cls.fit_transform(pictures, options)[0]

    @abstractmethod
    def transform(self, picture: Picture) -> Maps:
        """A generator spares the work on the maps that are not asked for."""

    def maps(self, picture: Picture) -> Iterable[FeatureMap]:
        """Those of `transform`, made at the pixel size that was learned from."""
        resampled, place = self.resampled(picture)
        return map(place, self.transform(resampled))

    @classmethod
    def resampled(cls, picture: Picture) -> tuple[Picture, Callable[[FeatureMap], FeatureMap]]:
        """The picture at that pixel size, and what places its maps on the original."""
        return at_learned_size(picture, cls.stride)

    @classmethod
    def fit_transform(cls, pictures: Sequence[Picture], options: Options) -> tuple[Self, Iterable[Maps], np.ndarray]:
        """The extractor, each picture's maps, and the centres of any classes that fitting has found on its way."""
        fitted = cls.fit(pictures, options)
        return fitted, map(fitted.transform, pictures), np.empty(0)

    @abstractmethod
    def widths(self, channels: int, ndim: int) -> dict[str, int]:
        """The name of each map and its number of features, for a picture with this many channels."""

    @classmethod
    @abstractmethod
    def halo(cls, radii: Sequence[int]) -> Sequence[int]:
        """How far along each axis a pixel can change the features of others, for a window with these radii."""

    def fitted_halo(self, radii: Sequence[int]) -> Sequence[int]:
        """The same once it is fitted, which may be less."""
        return self.halo(radii)

    @classmethod
    @abstractmethod
    def cost(cls, options: Options, channels: int, ndim: int, fitting: bool) -> Cost: ...

    @abstractmethod
    def to_arrays(self) -> dict[str, object]:
        """Numbers and text, under names that no other part uses."""

    @classmethod
    @abstractmethod
    def from_arrays(cls, stored: Stored) -> Self:
        """Raises KeyError, TypeError or ValueError where the arrays are damaged."""


@dataclass(frozen=True)
class Features:
    """What a segmenter gets. `rows` holds the maps that a flow compares, with a row for each valid pixel of the
    `pictures`. The maps of the `cues` are for strokes to weigh. They are large, and so are made on demand."""

    pictures: Sequence[Picture]
    rows: np.ndarray
    cues: Sequence[Extractor] = ()

    def described(self) -> list[Described]:
        """The pictures, with their rows as values."""
        return list(map(Described.of, self.pictures, scatter_all(self.pictures, self.rows)))

    @property
    def embedding(self) -> "Embedding | None":
        return next((cue.embedding for cue in self.cues if cue.embedding), None)

    def cue_maps(self, picture: Described, wanted: Container[str] | None = None) -> Iterator[FeatureMap]:
        """An extractor makes its maps in the order of their cost, and stops after the last that is `wanted`."""
        for cue in self.cues:
            names = enumerate(cue.widths(picture.channels, len(picture.shape)), 1)
            if count := max((number for number, name in names if wanted is None or name in wanted), default=0):
                yield from itertools.islice(cue.maps(picture), count)


@dataclass(frozen=True)
class Choice:
    """How to compare values, and how much to smooth. A `whitened` metric is fitted to the noise.

    If the image is `flattened`, its contrasts change `light` times as much as its ground.
    `clear` classes keep their levels. Logarithms count from the ground's end of the range, or from the `far_end`.
    """

    space: str = "raw"
    whitened: bool = False
    flattened: bool = False
    smoothing: str = "medium"  # a key of SMOOTHING
    covariance: Covariance = "shared"
    light: float = 1.0
    clear: bool = False
    far_end: bool = False

    def __post_init__(self) -> None:
        """It may come from a file."""
        known = self.space in SPACES and self.smoothing in SMOOTHING and abs(self.light) <= MOST_RESPONSE
        switches = {self.whitened, self.flattened, self.clear, self.far_end}
        if not (known and self.covariance in get_args(Covariance) and switches <= {True, False}):
            raise ValueError("its choice is unknown")

    @property
    def features(self) -> "Choice":
        """Only what decides the features."""
        return replace(self, smoothing="medium", covariance="shared", clear=self.clear and self.whitened)

    @property
    def schedule(self) -> Schedule:
        held, keeps_lone = self.smoothing in ("none", "clear"), self.smoothing == "none"
        return Schedule(*SMOOTHING[self.smoothing], self.covariance, held=held, keeps_lone=keeps_lone)


@dataclass(frozen=True)
class Task:
    """What a segmenter is to find: at most `options.c` classes, near the `centres` if there are any, or exactly these
    if they are `fixed`, as a palette's colours are. `describe` gives any picture the model's values. Under strokes,
    each picture has the evidence of its `own` classes, with the classes on the last axis."""

    options: Options
    choice: Choice
    centres: np.ndarray
    fixed: bool
    describe: Callable[[Picture], Described]
    own: Sequence[np.ndarray] = ()


@dataclass(frozen=True)
class Partition:
    """A label from 0 for each row, and why the flow ended. `evidence` has a score for each row and class, or is empty
    where the distance to the classes' centres says it all. Fitting adds the `centres` and the flow's `trace`."""

    labels: np.ndarray
    stop: Stop = "converged"
    evidence: np.ndarray = field(default_factory=lambda: np.empty(0))
    centres: np.ndarray = field(default_factory=lambda: np.empty(0))
    trace: Trace | None = None


class Method(ABC):
    """What is known of a way of labelling before it runs. `name` is the summary's `method`."""

    name: ClassVar[str]
    # Whether an image above a few megapixels is fitted on a sample even if the memory would hold it.
    samples_large: ClassVar[bool] = False

    @classmethod
    @abstractmethod
    def cost(cls, options: Options, channels: int, width: int, ndim: int, fitted: Self | None) -> Cost:
        """Of fitting to `width` features, or of predicting with the `fitted` one."""


class Segmenter(Method):
    follows_choice: ClassVar[bool] = False  # whether the smoothing and the classes' spread are those of the `Choice`

    @classmethod
    @abstractmethod
    def fit(cls, features: Features, task: Task, progress: Progress | None) -> tuple[Self, Partition]: ...

    @abstractmethod
    def predict(self, features: Features, options: Options) -> Partition:
        """For the features of one picture."""

    @property
    @abstractmethod
    def steps(self) -> int: ...

    def resolve(self, options: Options) -> Options:
        """The options, with what `auto` came to where that would repeat the run."""
        return options

    @abstractmethod
    def halo(self, radii: Sequence[int]) -> Sequence[int]:
        """How far along each axis the flow carries a pixel's influence, for a window with these radii."""

    @abstractmethod
    def to_arrays(self) -> dict[str, object]: ...

    @classmethod
    @abstractmethod
    def from_arrays(cls, stored: Stored, cues: dict[str, int]) -> Self:
        """`cues` are the names and widths of the cues' maps. Raises as an extractor's does."""
