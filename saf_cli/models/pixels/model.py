"""A pixel model is a tuple of fitted stages. Fitting and predicting are each one loop over them."""

import copy
import json
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from saf_cli.affinity.keops import require_compiler
from saf_cli.compiled.tables import label_means
from saf_cli.errors import SafError
from saf_cli.features.sampling import median_difference, spread_indices
from saf_cli.features.scaling import Scaling
from saf_cli.flow.callbacks import Progress
from saf_cli.models.confidence import confidence_map, lead_by_distance, lead_by_evidence
from saf_cli.models.contract import Model, Prediction
from saf_cli.models.goodness import Baseline, Residuals
from saf_cli.models.pixels import footprint, sequences
from saf_cli.models.pixels.selection import Choice
from saf_cli.models.pixels.stage import Stage, Stored, WorkingState
from saf_cli.models.pixels.stages.evidence import Evidence
from saf_cli.models.prototypes import label_type
from saf_cli.neighborhoods.grid import window_radii
from saf_cli.options import Options
from saf_cli.picture import Box, Picture, scatter_all

_RESIDUAL_SAMPLE = 8000


@dataclass(frozen=True, eq=False, kw_only=True)
class PixelModel(Model):
    """`centres` are the prototypes as features, if they are known. `chosen` is None for format 1."""

    kind = "model"
    ndim: int
    stages: tuple[Stage, ...]
    centres: np.ndarray | None
    chosen: Choice | None = None

    @staticmethod
    def check_options(options: Options) -> None:
        if options.kernel == "keops":
            require_compiler()

    @staticmethod
    def fitting_bytes_per_pixel(options: Options, channels: int, ndim: int) -> int:
        if options.planar:
            return footprint.planar_bytes_per_pixel(options, channels, fitting=True)
        return footprint.bytes_per_pixel(options, channels, ndim)

    @staticmethod
    def fit(
        pictures: Sequence[Picture], options: Options, palette: np.ndarray | None, progress: Progress | None
    ) -> tuple[Model, list[Prediction]]:
        if len({len(picture.shape) for picture in pictures}) > 1:
            raise SafError("some images are 2-D and some 3-D; learn from images of one kind")
        sequence = sequences.sequence_for(
            options, palette=palette is not None, strokes=any(picture.strokes for picture in pictures)
        )
        return to_model(fit_stages(WorkingState(pictures, options, palette), sequence, progress))

    @property
    def bytes_per_pixel(self) -> int:
        if self.trust:
            return footprint.guided_bytes_per_pixel(self.options, self.prototypes.shape[1], self.ndim, fitting=False)
        if not (rank := max(stage.rank for stage in self.stages)):
            return footprint.planar_bytes_per_pixel(self.options, self.prototypes.shape[1], fitting=False)
        return footprint.bytes_per_pixel(self.options, self.prototypes.shape[1], self.ndim, rank)

    def halo(self, ndim: int, spacing: Sequence[float] | None = None) -> tuple[int, ...]:
        radii = window_radii(self.options.neigh, ndim, spacing)
        return tuple(map(sum, zip(*(stage.halo(radii) for stage in self.stages), strict=True)))

    @property
    def choice(self) -> dict[str, object] | None:
        return asdict(self.chosen) if self.chosen and self.options.preset == "auto" and not self.trust else None

    @property
    def trust(self) -> dict[str, float] | None:
        return next((stage.trust for stage in self.stages if isinstance(stage, Evidence)), None)

    @property
    def flattens(self) -> bool:
        return bool(self.chosen and self.chosen.flattened)

    def check(self, channels: int, ndim: int, dtype: np.dtype) -> None:
        self._require_sketch()
        super().check(channels, ndim, dtype)
        if ndim != self.ndim:
            raise SafError(f"it is {ndim}-D, but the model was learned on {self.ndim}-D data; learn one on such data")

    def predict(
        self, picture: Picture, core: Box = (), progress: Progress | None = None, *, confidence: bool = False
    ) -> Prediction:
        self.check(picture.channels, len(picture.shape), picture.values.dtype)
        if not picture.mask.any():
            return Prediction(np.zeros(picture.shape, label_type(len(self.prototypes)))[core], self.steps, self.stop)
        state = WorkingState([picture], self.options)
        for done, stage in enumerate(self.stages, 1):
            stage.apply(state)
            if progress:
                progress(done / len(self.stages))
        prediction = self.prediction(picture.scatter(state.labels)[core], picture.scatter(state.features)[core])
        if not confidence:
            return prediction
        return replace(prediction, confidence=confidence_map(picture, state.labels, self._leads(state))[core])

    def confidence(self, picture: Picture, labels: np.ndarray) -> np.ndarray:
        if not picture.mask.any():
            return np.zeros(picture.shape, np.float32)
        state = WorkingState([picture], self.options)
        for stage in self.stages[: 2 if self.trust else 1]:  # the features, and the strokes' evidence
            stage.apply(state)
        state.labels = picture.gather(labels)
        return confidence_map(picture, state.labels, self._leads(state))

    def _leads(self, state: WorkingState) -> np.ndarray | None:
        if self.trust:
            return lead_by_evidence(state.logits, state.labels)
        return None if self.centres is None else lead_by_distance(state.features, self.centres, state.labels)

    def prediction(self, labels: np.ndarray, features: np.ndarray) -> Prediction:
        """For labels and features in the picture's shape. The residuals are those of a sample."""
        if self.centres is None:
            return Prediction(labels, self.steps, self.stop)
        sampled = np.unravel_index(spread_indices(labels.size, _RESIDUAL_SAMPLE), labels.shape)
        ids = labels[sampled]
        points = features[sampled][ids > 0]
        errors = np.square(points - self.centres[ids[ids > 0] - 1]).sum(axis=1)
        residuals = Residuals.of(
            points, errors, median_difference([Picture(features, labels > 0)]), labels.size / len(ids)
        )
        return Prediction(labels, self.steps, self.stop, residuals=residuals)

    def _own_arrays(self) -> tuple[int, dict[str, object]]:
        self._require_sketch()
        arrays = {name: value for stage in self.stages for name, value in stage.to_arrays().items()}
        arrays |= {"prototypes": self.prototypes, "ndim": self.ndim}
        if self.chosen is None:
            return 1, arrays
        names = {stages: name for name, stages in sequences.FORMAT_2.items()}
        if not (name := names.get(tuple(map(type, self.stages)))):
            raise SafError("no file format holds this sequence of stages; fit the model with a preset to save it")
        return 2, arrays | {"sequence": name, "choice": json.dumps(asdict(self.chosen)), "centres": self.centres}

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
    if state.palette is None:
        centres = label_means([state.features], state.labels, len(state.prototypes) + 1)[1:]
    else:
        centres = state.scaling.to_features(state.prototypes)
    ndim = len(state.pictures[0].shape)
    model = PixelModel(ndim=ndim, centres=centres, chosen=state.choice, **fields, **state.report)
    predictions = list(
        map(model.prediction, *(scatter_all(state.pictures, rows) for rows in (state.labels, state.features)))
    )
    return replace(model, baseline=Baseline.of(one.residuals for one in predictions)), predictions


def _read(stored: Stored, stages: Sequence[type[Stage]]) -> PixelModel:
    arrays, options = stored.arrays, stored.options
    prototypes = stored.real("prototypes", "prototypes", "channels")
    ndim = stored.sizes["ndim"] = int(stored.integer("ndim", 2, 3))
    read = tuple(stage.from_arrays(stored) for stage in stages)
    steps = len(arrays["step_sizes"]) if "step_sizes" in arrays else len(arrays["averagings"]) + len(arrays["update_a"])
    return PixelModel(
        options=options,
        scaling=Scaling.from_arrays(arrays),
        prototypes=prototypes,
        ndim=ndim,
        stages=read,
        centres=None,
        steps=steps,
        stop="max_steps" if steps >= options.max_steps else "converged",
    )


def read_format_1(arrays: Mapping[str, np.ndarray]) -> PixelModel:
    options = replace(Options(**json.loads(str(arrays["options"]))), space="raw", flatten="off")
    model = _read(Stored(arrays, options), sequences.FORMAT_1 if "landmarks" in arrays else sequences.FORMAT_1_PALETTE)
    if options.features == "texture":
        return model
    centres = model.scaling.to_features(model.prototypes)
    if "projection" in arrays:
        centres = (centres - arrays["projection_mean"]) @ arrays["projection"]
    return replace(model, centres=centres)


def read_format_2(arrays: Mapping[str, np.ndarray]) -> PixelModel:
    stored = Stored(arrays, Options(**json.loads(str(arrays["options"]))))
    model, chosen = (
        _read(stored, sequences.FORMAT_2[str(arrays["sequence"])]),
        Choice(**json.loads(str(arrays["choice"]))),
    )
    if chosen.flattened != ("flattening" in arrays) or (chosen.whitened and "projection" not in arrays):
        raise ValueError("its arrays do not match its choice")
    centres, baseline = stored.real("centres", "prototypes", "features"), Baseline.from_array(arrays["baseline"])
    return replace(model, chosen=chosen, centres=centres, baseline=baseline)
