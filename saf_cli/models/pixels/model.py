"""A pixel model is a tuple of fitted stages. Fitting and predicting are each one loop over them."""

import copy
import json
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from saf_cli.affinity.keops import require_compiler
from saf_cli.errors import SafError
from saf_cli.features.scaling import Scaling
from saf_cli.features.transform import FeatureTransform
from saf_cli.flow.callbacks import Progress
from saf_cli.models.contract import Model, Prediction
from saf_cli.models.pixels import footprint, sequences
from saf_cli.models.pixels.stage import Stage, Stored, WorkingState
from saf_cli.models.prototypes import label_type
from saf_cli.neighborhoods.grid import window_radii
from saf_cli.options import Options
from saf_cli.picture import Box, Picture, scatter_all

_HALO_WINDOWS = {2: 10, 3: 4}  # window radii; a volume's halo costs more, and its labels settle sooner
_LEAST_HALO = {2: 24, 3: 12}


@dataclass(frozen=True, eq=False, kw_only=True)
class PixelModel(Model):
    kind = "model"
    ndim: int
    stages: tuple[Stage, ...]

    @staticmethod
    def check_options(options: Options) -> None:
        if options.kernel == "keops":
            require_compiler()

    @staticmethod
    def fitting_bytes_per_pixel(options: Options, channels: int, ndim: int) -> int:
        return footprint.bytes_per_pixel(options, channels, ndim)

    @staticmethod
    def fit(
        pictures: Sequence[Picture], options: Options, palette: np.ndarray | None, progress: Progress | None
    ) -> tuple[Model, list[Prediction]]:
        if len({len(picture.shape) for picture in pictures}) > 1:
            raise SafError("some images are 2-D and some 3-D; learn from images of one kind")
        sequence = (sequences.SEQUENCES if palette is None else sequences.PALETTE_SEQUENCES)[options.preset]
        return to_model(fit_stages(WorkingState(pictures, options, palette), sequence, progress))

    @property
    def bytes_per_pixel(self) -> int:
        rank = max(stage.rank for stage in self.stages)
        return footprint.bytes_per_pixel(self.options, self.prototypes.shape[1], self.ndim, rank)

    def halo(self, ndim: int, spacing: Sequence[float] | None = None) -> tuple[int, ...]:
        radii = window_radii(self.options.neigh, ndim, spacing)
        reach = FeatureTransform(self.scaling, self.options.features == "texture").reach
        return tuple(reach + (radius and max(_HALO_WINDOWS[ndim] * radius, _LEAST_HALO[ndim])) for radius in radii)

    def check(self, channels: int, ndim: int, dtype: np.dtype) -> None:
        self._require_sketch()
        super().check(channels, ndim, dtype)
        if ndim != self.ndim:
            raise SafError(f"it is {ndim}-D, but the model was learned on {self.ndim}-D data; learn one on such data")

    def predict(self, picture: Picture, core: Box = (), progress: Progress | None = None) -> Prediction:
        self.check(picture.channels, len(picture.shape), picture.values.dtype)
        state = WorkingState([picture], self.options)
        state.labels = np.zeros(0, label_type(len(self.prototypes)))
        for done, stage in enumerate(self.stages if picture.mask.any() else (), 1):
            stage.apply(state)
            if progress:
                progress(done / len(self.stages))
        return Prediction(picture.scatter(state.labels)[core], self.steps, self.stop)

    def _own_arrays(self) -> tuple[int, dict[str, object]]:
        self._require_sketch()
        if not (version := sequences.FORMAT_VERSIONS.get(tuple(map(type, self.stages)))):
            raise SafError("no file format holds this sequence of stages; fit the model with a preset to save it")
        arrays = {name: value for stage in self.stages for name, value in stage.to_arrays().items()}
        return version, arrays | {"prototypes": self.prototypes, "ndim": self.ndim}

    def _require_sketch(self) -> None:
        if self.options.quadratic:
            raise SafError("a quadratic run cannot predict or be saved; fit it without `kernel` and `sketch_power`")


def fit_stages(
    state: WorkingState, sequence: Iterable[sequences.Fitter], progress: Progress | None = None, **changes: Any
) -> WorkingState:
    """The state after these further stages, under the options with `changes`. The given one can be used again."""
    state = copy.copy(state)
    state.options, state.progress = replace(state.options, **changes), progress
    for fit in sequence:
        state.stages += (fit(state),)
    return state


def to_model(state: WorkingState) -> tuple[PixelModel, list[Prediction]]:
    """The model of a state that has passed all stages, and the predictions for its pictures."""
    fields = {name: getattr(state, name) for name in ("options", "scaling", "prototypes", "stages")}
    model = PixelModel(ndim=len(state.pictures[0].shape), **fields, **state.report)
    return model, [Prediction(labels, model.steps, model.stop) for labels in scatter_all(state.pictures, state.labels)]


def read_format_1(arrays: Mapping[str, np.ndarray]) -> PixelModel:
    stored = Stored(arrays, options := Options(**json.loads(str(arrays["options"]))))
    prototypes = stored.real("prototypes", "prototypes", "channels")
    ndim = stored.sizes["ndim"] = int(stored.integer("ndim", 2, 3))
    stages = sequences.FORMAT_1 if "landmarks" in arrays else sequences.FORMAT_1_PALETTE
    return PixelModel(
        options=options,
        scaling=Scaling.from_arrays(arrays),
        prototypes=prototypes,
        ndim=ndim,
        stages=tuple(stage.from_arrays(stored) for stage in stages),
        steps=(steps := len(arrays["step_sizes"])),
        stop="max_steps" if steps >= options.max_steps else "converged",
    )
