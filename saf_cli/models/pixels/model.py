"""A pixel model: the extractors and the segmenter of a plan, once they are fitted."""

import json
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from saf_cli.compiled.tables import look_up
from saf_cli.errors import SafError
from saf_cli.features.maps import FeatureMap
from saf_cli.features.scaling import Scaling
from saf_cli.flow.callbacks import Progress
from saf_cli.flow.driver import Stop
from saf_cli.models.confidence import Residuals, by_distance, by_strokes, checked_places, confidence_map
from saf_cli.models.contract import Model, Prediction
from saf_cli.models.pixels.adaptation.probe import expose
from saf_cli.models.pixels.contracts import Cost, Described, Extractor, Features, Segmenter
from saf_cli.models.pixels.extractors.values import Values
from saf_cli.models.pixels.plan import Plan
from saf_cli.models.pixels.segmenters.guided import GuidedFlow
from saf_cli.models.prototypes import label_type
from saf_cli.neighborhoods import window_radii
from saf_cli.options import MOST_CLASSES
from saf_cli.picture import Box, Picture

if TYPE_CHECKING:
    from saf_cli.features.network.embedding import Embedding

_POOR_STROKES = 0.08  # the error on held-out strokes from which the network is worth its cost


def describe(picture: Picture, maps: Iterable[FeatureMap]) -> Described:
    """The picture with these maps as its values."""
    parts = [one.at_pixels(picture.shape) for one in maps]
    return Described.of(picture, parts[0] if len(parts) == 1 else np.concatenate(parts, axis=-1, dtype=np.float32))


@dataclass(frozen=True, eq=False, kw_only=True)
class PixelModel(Model):
    """`extractors` are those after the `values`, by name. `numbering` maps the segmenter's labels to ids from 1.
    `centres` are the prototypes as features, if they are known. A model from a file of an earlier format keeps the
    `original` arrays, and is saved again as those."""

    kind = "model"
    ndim: int
    values: Values
    extractors: Mapping[str, Extractor]
    segmenter: Segmenter
    numbering: np.ndarray
    centres: np.ndarray | None
    original: Mapping[str, np.ndarray] | None = None

    @property
    def plan(self) -> Plan:
        return Plan(self.options, type(self.segmenter), Values, tuple(self.extractors))

    def cost(self, ndim: int, zoom: float = 1.0) -> Cost:
        return self.plan.cost(self.prototypes.shape[1], ndim, self.segmenter, zoom)

    def halo(self, ndim: int, spacing: Sequence[float] | None = None, zoom: float = 1.0) -> tuple[int, ...]:
        radii = window_radii(self.options.neigh, ndim, spacing)
        reach = self.plan.reach(radii, zoom, self.extractors.values())
        return tuple(np.sum([self.values.halo(radii), reach, self.segmenter.halo(radii)], 0).tolist())

    @property
    def choice(self) -> dict[str, object] | None:
        return asdict(self.values.choice) if self.segmenter.follows_choice else None

    @property
    def trust(self) -> dict[str, float] | None:
        return self.segmenter.trust if isinstance(self.segmenter, GuidedFlow) else None

    @property
    def needs_network(self) -> bool:
        guided = isinstance(self.segmenter, GuidedFlow) and self.segmenter
        return bool(guided and not guided.network and guided.classifier.error > _POOR_STROKES)

    def held_out_accuracy(self, source: int) -> float | None:
        """A mean over its classes, of which merged ones count as one."""
        if not isinstance(self.segmenter, GuidedFlow) or (counts := self.segmenter.confusions.get(source)) is None:
            return None
        right, drawn = (counts * (self._classes[:, None] == self._classes)).sum(axis=1), counts.sum(axis=1)
        return round(float(np.mean(right[drawn > 0] / drawn[drawn > 0])), 4)

    @property
    def flattens(self) -> bool:
        return self.values.choice.flattened

    def check(self, channels: int, ndim: int, dtype: np.dtype) -> None:
        self._require_sketch()
        super().check(channels, ndim, dtype)
        if ndim != self.ndim:
            raise SafError(f"it is {ndim}-D, but the model was learned on {self.ndim}-D data; learn one on such data")

    def predict(
        self, picture: Picture, core: Box = (), progress: Progress | None = None, *, confidence: bool = False
    ) -> Prediction:
        self.check(picture.channels, len(picture.shape), picture.values.dtype)
        picture = expose(self.conversion.to_model(picture))
        prediction = self._predict(self.values.without_outliers(picture), core, progress, confidence)
        picture = picture.crop(core)
        if not self.values.outliers or not (left := picture.mask & (prediction.labels == 0)).any():
            return prediction
        # The outliers have no label yet, and get the nearest.
        labels, prototypes = prediction.labels.copy(), (self.merged or self).prototypes
        labels[left] = self.classes_of(self.values.outliers.nearest(picture.values[left], prototypes))
        return replace(prediction, labels=labels, outliers=int(np.count_nonzero(left)))

    def _predict(self, picture: Picture, core: Box, progress: Progress | None, confidence: bool) -> Prediction:
        if not picture.mask.any():
            return Prediction(np.zeros(picture.shape, label_type(len(self.prototypes)))[core], self.steps, self.stop)
        features = self._features(picture)
        found = self.segmenter.predict(features, self.options)
        (described,), labels = features.described(), picture.scatter(look_up(self.numbering, found.labels))
        stop = self.stop if self.stop == "max_steps" else found.stop
        if progress:
            progress(1)
        return self.prediction(described, labels, found.evidence, stop, core, confidence=confidence)

    def confidence(self, picture: Picture, labels: np.ndarray) -> np.ndarray:
        picture = self.values.without_outliers(expose(self.conversion.to_model(picture)))
        labels = np.where(picture.mask, labels, 0)
        if self.centres is None or not labels.any():
            return super().confidence(picture, labels)
        features, segmenter = self._features(picture), self.segmenter
        evidence = segmenter.evidence(features) if isinstance(segmenter, GuidedFlow) else np.empty(0)
        return confidence_map(labels, self._chances(features.described()[0], labels, evidence))

    def _with_scaling(self, scaling: Scaling) -> Self:
        values = replace(self.values, mapping=replace(self.values.mapping, scaling=scaling))
        values = replace(values, outliers=replace(values.outliers, dtype=scaling.dtype))
        reference = self.reference and replace(self.reference, scaler=replace(self.reference.scaler, scaling=scaling))
        model = replace(self, scaling=scaling, values=values, reference=reference)
        if not self.embedding:
            return model
        return model._with_embedding(scaling=replace(self.embedding.scaling, dtype=scaling.dtype))

    @property
    def embedding(self) -> "Embedding | None":
        return self.extractors["pretrained"].embedding if "pretrained" in self.extractors else None

    def with_network(self, network: str) -> Self:
        if not self.embedding:
            return super().with_network(network)
        options = replace(self.options, network=network)
        return replace(self, options=options)._with_embedding(network=options.network)

    def _with_embedding(self, **changes: Any) -> Self:
        extractor: Any = self.extractors["pretrained"]
        extractor = replace(extractor, embedding=replace(extractor.embedding, **changes))
        return replace(self, extractors={**self.extractors, "pretrained": extractor})

    def _features(self, picture: Picture) -> Features:
        described, others = describe(picture, self.values.transform(picture)), list(self.extractors.values())
        if others and not self.plan.guided:
            described, others = describe(picture, [m for one in others for m in one.maps(described)]), []
        return Features([picture], np.ascontiguousarray(picture.gather(described.values)), others)

    @property
    def _classes(self) -> np.ndarray:
        """What each of the segmenter's labels counts for."""
        return self.merged.classes[1:] if self.merged else np.arange(len(self.prototypes)) + 1

    def _chances(
        self, picture: Described, classes: np.ndarray, evidence: np.ndarray
    ) -> Callable[[np.ndarray], np.ndarray]:
        """What gives the probability that the `classes` are right at some flat indices."""
        scores = (picture.scatter(evidence) if len(evidence) else picture.values).reshape(classes.size, -1)

        def at(places: np.ndarray) -> np.ndarray:
            if len(evidence) and isinstance(self.segmenter, GuidedFlow):
                trust, error = sum(self.segmenter.classifier.trust.values()), self.segmenter.classifier.error
                logits, labels = scores.take(places, axis=0), classes.take(places)
                return by_strokes(logits, self._classes, labels, trust, error, drawn=bool(picture.strokes))
            assert self.centres is not None
            return by_distance(scores, self.centres, self._classes, classes, places)

        return at

    def prediction(
        self,
        picture: Described,
        labels: np.ndarray,
        evidence: np.ndarray,
        stop: Stop,
        core: Box = (),
        *,
        confidence: bool = False,
    ) -> Prediction:
        """Within `core`, for labels in the picture's shape and `evidence` as in a `Partition`."""
        classes = np.ascontiguousarray(self.classes_of(labels))
        if self.centres is None:
            sure = super().confidence(picture, classes)[core] if confidence else None
            return Prediction(classes[core], self.steps, stop, confidence=sure)
        residuals = Residuals.around(self.centres, picture.values[core], labels[core])
        chances = self._chances(picture, classes, evidence)
        if self.plan.guided or self.options.c <= MOST_CLASSES:  # more labels than that are no classes
            checked = checked_places(classes, core, picture.source.origin)
            residuals = replace(residuals, right=float(chances(checked).sum(dtype=float)), checked=len(checked))
        sure = confidence_map(classes, chances)[core] if confidence else None
        return Prediction(classes[core], self.steps, stop, residuals=residuals, confidence=sure)

    def _own_arrays(self) -> tuple[int, dict[str, object]]:
        self._require_sketch()
        if self.original:
            return int(self.original["format_version"]), {k: v for k, v in self.original.items() if k != "legend"}
        parts: list[Extractor | Segmenter] = [self.values, *self.extractors.values(), self.segmenter]
        arrays = {name: value for part in parts for name, value in part.to_arrays().items()}
        arrays |= {"method": self.segmenter.name, "extractors": json.dumps(list(self.extractors)), "ndim": self.ndim}
        return 4, arrays | {"prototypes": self.prototypes, "ids": self.numbering, "centres": self.centres}

    def _require_sketch(self) -> None:
        if self.options.quadratic:
            raise SafError("a quadratic run cannot predict or be saved; fit it without `kernel` and `sketch_power`")
