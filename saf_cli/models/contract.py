"""What every fitted model can do, whether it compares pixels, textures, a palette's colours or patches."""

import functools
import hashlib
import json
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field, replace
from typing import TYPE_CHECKING, ClassVar, NamedTuple, Self, TypeVar

import numpy as np

from saf_cli.errors import OptionError, SafError
from saf_cli.features.layouts import ChannelLayout, Conversion, conversion
from saf_cli.features.scaling import Scaling
from saf_cli.flow.callbacks import Progress, Trace
from saf_cli.flow.driver import Stop
from saf_cli.legend import Legend
from saf_cli.messages import flag
from saf_cli.models.confidence import Baseline, Residuals, boundary_confidence
from saf_cli.models.pixels.adaptation.reference import Reference
from saf_cli.models.pixels.contracts import Cost
from saf_cli.models.pixels.plan import Plan
from saf_cli.models.prototypes import SquaredError, label_type
from saf_cli.options import Options
from saf_cli.picture import Box, Picture

if TYPE_CHECKING:
    from saf_cli.features.network.embedding import Embedding


@dataclass(frozen=True, eq=False)
class Prediction:
    """`labels` run from 1, and are 0 at excluded pixels. `steps` and `stop` cover both fitting and predicting.

    Patches add a `reconstruction` in the picture's type, and its `error`. `confidence` is there if it was asked for.
    """

    labels: np.ndarray
    steps: int
    stop: Stop
    reconstruction: np.ndarray | None = None
    error: SquaredError | None = None
    residuals: Residuals = field(default_factory=Residuals)
    confidence: np.ndarray | None = None
    outliers: int = 0  # pixels


class Merged(NamedTuple):
    """--merge-names: labels that share a name become one class. The method goes on telling them apart, so a class may
    have several looks. Entry k of `classes` is the class of label k, and 0 stays 0. `prototypes` are the labels'."""

    classes: np.ndarray
    prototypes: np.ndarray


@dataclass(frozen=True, eq=False, kw_only=True)
class Model(ABC):
    """Labels any picture, or any tile of one, so that a label means the same in all of them.

    Label k is `prototypes[k − 1]`, in the units of `scaling`. `steps`, `stop` and `trace` say how fitting went; a file
    holds no trace. `sample` is the number of pixels that were fitted to, if these were not all. Files of
    format 1 have no `baseline`. The `reference` is what other images are adapted to.
    The `legend` may give label k another id in what users get.
    """

    kind: ClassVar[str]
    options: Options
    scaling: Scaling
    prototypes: np.ndarray
    steps: int = 0
    stop: Stop = "converged"
    trace: Trace | None = None
    sample: int | None = None
    runner_up: int | None = None  # the next best number of classes, if fitting has chosen that
    baseline: Baseline | None = None
    reference: Reference | None = None
    doubt: str | None = None  # about the classes themselves, from fitting
    legend: Legend = field(default_factory=Legend)
    # The pixels that each label had in fitting. Once labels are merged, `prototypes` and `legend` are the classes'.
    sizes: np.ndarray | None = None
    merged: Merged | None = None
    # The channels that were learned on; formats 1 and 2 do not say. `for_channels` sets the `conversion` to them.
    layout: ChannelLayout | None = None
    conversion: Conversion = field(default_factory=Conversion)

    @property
    @abstractmethod
    def plan(self) -> Plan:
        """The method and the extractors that it labels with."""

    @abstractmethod
    def cost(self, ndim: int, zoom: float = 1.0) -> Cost:
        """Of `predict`."""

    @abstractmethod
    def halo(self, ndim: int, spacing: Sequence[float] | None = None, zoom: float = 1.0) -> tuple[int, ...]:
        """The context along each axis with which a tile gets the labels that it has within the whole image."""

    @abstractmethod
    def predict(
        self, picture: Picture, core: Box = (), progress: Progress | None = None, *, confidence: bool = False
    ) -> Prediction:
        """The result within `core`; the rest of the picture is context."""

    @abstractmethod
    def _own_arrays(self) -> tuple[int, dict[str, object]]:
        """The format version, and the arrays beyond those that every model has."""

    @property
    def choice(self) -> dict[str, object] | None:
        """What the preset auto has chosen, for a summary."""
        return None

    @property
    def trust(self) -> dict[str, float] | None:
        """How much each cue counts, if the model was fitted to strokes."""
        return None

    @property
    def needs_network(self) -> bool:
        """Whether it has none, and predicts held-out strokes so badly that more strokes would not help."""
        return False

    def held_out_accuracy(self, source: int) -> float | None:
        """Just after fitting: how many of this drawn input's stroke pixels the others' strokes predict."""
        return None

    @property
    def ids(self) -> np.ndarray:
        """Row k is the id that users get for label k."""
        ids = [0, *self.legend.all_ids(len(self.prototypes))]
        return np.array(ids, np.min_scalar_type(ids[-1]))

    @property
    def flattens(self) -> bool:
        """Whether a tile must bring the illumination of its image."""
        return False

    def classes_of(self, labels: np.ndarray) -> np.ndarray:
        """What predictions hold for these labels of the method."""
        return self.merged.classes[labels] if self.merged else labels

    def confidence(self, picture: Picture, labels: np.ndarray) -> np.ndarray:
        """What `predict` gives for the labels that fitting has found. Without more to go by, boundaries lower it."""
        return boundary_confidence(labels)

    def for_channels(self, file: ChannelLayout) -> Self:
        """The model for pictures of this layout. `prototypes_as`, `file_options` and predictions then follow it."""
        if self.layout is None:
            return self
        model = replace(self, conversion=conversion(file, self.layout, self.options))
        return model._with_scaling(replace(self.scaling, dtype=file.dtype)) if file.shares_units(self.layout) else model

    @property
    def embedding(self) -> "Embedding | None":
        """How it shows pictures to its network, if it has one."""
        return None

    def with_network(self, network: str) -> Self:
        """The model with another place for the same weights."""
        raise OptionError(f"this {self.kind} was learned without a network; leave out {flag('network')}")

    def _with_scaling(self, scaling: Scaling) -> Self:
        return replace(self, scaling=scaling)

    @property
    def file_options(self) -> Options:
        """The options, with the channels numbered as in the pictures that it is given."""
        return self.conversion.file_options(self.options)

    def check(self, channels: int, ndim: int, dtype: np.dtype) -> None:
        """Refuse an image of another kind than those that the model was fitted to."""
        if channels != (self.conversion.count or self.prototypes.shape[-1]):
            raise SafError(
                f"it has {channels} channel(s), but the {self.kind} was learned on {self.prototypes.shape[-1]}; "
                f"use a {self.kind} learned on images of this kind"
            )
        self.scaling.unit(dtype)

    def to_arrays(self) -> dict[str, np.ndarray]:
        """The content of the model's file: numbers and text only."""
        version, own = self._own_arrays()
        shared = {"kind": self.kind, "format_version": version, "options": json.dumps(asdict(self.options))}
        shared |= {} if self.baseline is None else {"baseline": self.baseline}
        shared |= self.reference.to_arrays() if self.reference else {}
        shared |= {"legend": self.legend.to_json()} if self.legend else {}
        shared |= {} if self.sizes is None else {"sizes": self.sizes}
        shared |= {"channels": self.layout.to_json()} if self.layout else {}
        own |= self.merged._asdict() if self.merged else {}
        return {name: np.array(value) for name, value in {**shared, **self.scaling.to_arrays(), **own}.items()}

    def prototypes_as(self, dtype: np.dtype) -> np.ndarray:
        """The prototypes in the units of an image of this type, and in its channels."""
        return self.conversion.to_file(self.prototypes) * self.scaling.unit(dtype)

    @functools.cached_property
    def digest(self) -> str:
        """Equal for models that give the same labels."""
        arrays = self.to_arrays()
        return hashlib.sha256(b"".join(name.encode() + arrays[name].tobytes() for name in sorted(arrays))).hexdigest()


Fitted = TypeVar("Fitted", bound=Model)


def check_merging(named: bool, features: str) -> None:
    merging = flag("merge_names")
    if not named:
        raise OptionError(f"{merging} joins labels that share a name, and they have none; give {flag('names')}")
    if features == "patches":
        raise OptionError(f"each patch is a label of its own; leave out {merging}")


def merge_names(model: Fitted) -> Fitted:
    """A class has the place, the colour and any drawn id of its first label. Labels without a name stay apart."""
    legend = model.legend
    classes = _classes(legend.names)
    firsts = np.unique(classes, return_index=True)[1][1:] - 1
    if len(firsts) == len(legend.names):
        return model
    fields = (legend.ids, legend.names, legend.colours)
    kept = Legend(*(tuple(field[label] for label in firsts if field) for field in fields))  # type: ignore[arg-type]
    return replace(with_classes(model, classes[model.merged.classes] if model.merged else classes), legend=kept)


def renamed(model: Fitted, names: tuple[str, ...], merge: bool) -> Fitted:
    """With these names, if there are any. A merged model also takes a name for each label that it was learned with."""
    if model.merged and np.array_equal(_classes(names), model.merged.classes):
        names = tuple(names[first - 1] for first in np.unique(model.merged.classes, return_index=True)[1][1:])
    model = replace(model, legend=model.legend.named(names, len(model.prototypes)))
    if merge:
        check_merging(bool(model.legend.names), model.options.features)
    return merge_names(model) if merge else model


def with_classes(model: Fitted, classes: np.ndarray) -> Fitted:
    """`classes` are those of `Merged`. A class's prototype is the mean of its labels', weighted by their sizes."""
    prototypes = model.merged.prototypes if model.merged else model.prototypes
    ids = np.unique(classes[1:])
    sound = classes.shape == (len(prototypes) + 1,) and classes.dtype.kind in "iu" and prototypes.ndim == 2
    if not (sound and classes[0] == 0 and np.array_equal(ids, np.arange(len(ids)) + 1)):
        raise ValueError("'classes' does not match the labels")
    sizes = np.ones(len(prototypes)) if model.sizes is None else model.sizes + 1e-9  # a palette's may all be 0
    means = [np.average(prototypes[classes[1:] == id_], 0, sizes[classes[1:] == id_]) for id_ in ids]
    return replace(model, prototypes=np.array(means), merged=Merged(classes.astype(label_type(len(ids))), prototypes))


def _classes(names: tuple[str, ...]) -> np.ndarray:
    seen: dict[str | int, int] = {}
    keys = (name.casefold() or label for label, name in enumerate(names))
    return np.array([0, *(seen.setdefault(key, len(seen) + 1) for key in keys)])
