"""The flow under the strokes' evidence. At the strokes it is so strong that those rows of W stay fixed."""

import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import TYPE_CHECKING, Self

import numpy as np

from saf_cli.compiled.threads import parallel_map, row_blocks
from saf_cli.features.maps import FeatureMap
from saf_cli.flow.callbacks import Monitor, Progress, part_of
from saf_cli.flow.planar.averaging import blur
from saf_cli.flow.planar.stepper import UNCAPPED, PlanarStepper, Update
from saf_cli.models.pixels.contracts import Cost, Described, Features, Partition, Segmenter, Stored, Task
from saf_cli.models.pixels.extractors.cues import Cues, cached, is_cached
from saf_cli.models.pixels.segmenters.planar import SECONDS_PER_LABEL, update_size
from saf_cli.neighborhoods import CALIBRATION_NEIGH
from saf_cli.neighborhoods.lattice import Lattice
from saf_cli.options import CALIBRATION_RHO, Options
from saf_cli.picture import Picture
from saf_cli.scribbles.classifier import Classifier, Mixture, Sample, balanced, fit_classes, softmax
from saf_cli.scribbles.nearness import near_evidence
from saf_cli.scribbles.student import Student, distorted_copies

if TYPE_CHECKING:
    from saf_cli.models.pixels.segmenters.network_evidence import NetworkEvidence

# The coupling grows with the trust in the wider cues: classes that the values alone tell apart may well be thin.
_LEAST_COUPLING, _MOST_COUPLING = 1.0, 4.0
_UPDATES = 6
_HELD = 1e13  # the evidence of a stroke for its class, which no coupling outweighs
_NOISY = 0.4  # the trust in "region" over that in "value"; fixed by format 4
_CONTEXT = (1, 2, 4, 8)  # dilations; fixed by format 4
_MOST_CONTEXT, _CONTEXT_ERRORS = 6.0, (0.1, 0.3)  # its weight rises between these errors on held-out strokes
_BLOCK_PIXELS = 16384  # more leave the cache, and with fewer the threads wait for Python's lock


@dataclass(frozen=True)
class GuidedFlow(Segmenter):
    """Mean-field updates of size `h`, in which the evidence counts `gain` times.

    That is the evidence of the `classifier`, of any `student` and `network`, and `context` times the classes' shares
    in a wide window. Formats 2 and 3 have no student. `confusions` are those of `fit_classes`, and are not saved.
    """

    name, samples_large = "guided", True
    classifier: Classifier
    gain: float
    coupling: float
    h: float
    updates: int
    context: float = 0.0
    student: Student | None = None
    network: "NetworkEvidence | None" = None
    confusions: Mapping[int, np.ndarray] = field(default_factory=dict)

    @classmethod
    def fit(cls, features: Features, task: Task, progress: Progress | None) -> tuple[Self, Partition]:
        """Of several pictures the labels are the teacher's, which spares computing their cues a third time."""
        options, h, pictures = task.options, update_size(task.options), features.described()
        lone = _maps(features, pictures[0]) if len(pictures) == 1 else None

        # The strokes teach the mixtures, and how far to trust each cue.
        sample = Sample(pictures, (lone or features.cue_maps(one) for one in pictures), task.own)
        classifier, own_trust, held_out, confusions = fit_classes(sample)
        coupling = min(_LEAST_COUPLING + sum(classifier.trust[name] for name in sample.wide), _MOST_COUPLING)
        updates = min(wanted := math.ceil(_UPDATES / h), options.max_steps)
        teacher = cls(
            classifier, CALIBRATION_RHO / options.rho, coupling * options.neigh / CALIBRATION_NEIGH, h, updates
        )

        # They label the drawn images, together with these images' own classes and any network.
        logits = [
            teacher._local_evidence(one, lone or teacher._cues(features, one)) + own_trust * one.gather(own)
            for one, own in zip(pictures, task.own, strict=True)
        ]
        if embedding := features.embedding:
            from saf_cli.models.pixels.segmenters.network_evidence import NetworkEvidence  # it loads SciPy

            drawn = [pair for pair in zip(features.pictures, logits, strict=True) if pair[0].is_drawn_on]
            teacher = replace(teacher, network=NetworkEvidence.fit(embedding, *zip(*drawn, strict=True)))
        teacher = replace(teacher, context=_weight_of_context(pictures, logits, sample, held_out, classifier.error))
        logits = [teacher._widened(features, *pair) for pair in zip(pictures, logits, strict=True)]
        monitor = Monitor(part_of(progress, 0.4, 0.5), updates)
        taught = [teacher._flow(pictures[0], logits[0], options.neigh, None if lone else monitor)]
        taught += [teacher._flow(*pair, options.neigh) for pair in zip(pictures[1:], logits[1:], strict=True)]
        del logits

        # The student learns those labels.
        labels = [one.scatter(own.labels + 1) for one, own in zip(pictures, taught, strict=True)]
        student = _teach(features, task, labels, sample, _studied(classifier))
        fitted = replace(teacher, student=student, confusions=confusions)
        if lone:
            evidence = fitted._widened(features, pictures[0], fitted._local_evidence(pictures[0], lone))
            monitor = Monitor(part_of(progress, 0.9, 1), updates)
            found = replace(fitted._flow(pictures[0], evidence, options.neigh, monitor), evidence=evidence)
        else:
            found = Partition(np.concatenate([one.labels for one in taught]), taught[0].stop)
        return fitted, replace(found, stop=found.stop if updates == wanted else "max_steps", trace=monitor.trace())

    def predict(self, features: Features, options: Options) -> Partition:
        evidence = self.evidence(features)
        return replace(self._flow(features.pictures[0], evidence, options.neigh), evidence=evidence)

    def evidence(self, features: Features) -> np.ndarray:
        """The logits of the classes, with a row for each valid pixel of one picture."""
        (picture,) = features.described()
        return self._widened(features, picture, self._local_evidence(picture, self._cues(features, picture)))

    def _cues(self, features: Features, picture: Described) -> list[FeatureMap]:
        if self.student and picture.strokes and is_cached(picture):
            return _maps(features, picture)
        wanted = [name for name, trust in self.classifier.trust.items() if trust]
        return list(features.cue_maps(picture, wanted + _studied(self.classifier) if self.student else wanted))

    def _local_evidence(self, picture: Picture, maps: Sequence[FeatureMap]) -> np.ndarray:
        """That of the cues and of the strokes, with a row for each valid pixel."""
        used = (cue for cue in maps if self.classifier.trust[cue.name] or cue.name in _studied(self.classifier))
        grids = itertools.groupby(used, key=lambda cue: (cue.stride, cue.origin))
        logits = sum(self._on_grid(list(cues)).at_pixels(picture.shape) for _, cues in grids)
        rows = np.ascontiguousarray(picture.gather(np.asarray(logits)) + self._share * self.classifier.prior)
        if strokes := picture.strokes:
            if strokes.nearness and self.classifier.nearness:
                rows += self.classifier.nearness * _behind(near_evidence(strokes.nearness, picture))
            rows[picture.scatter(np.arange(len(rows), dtype=np.int32))[*strokes.places.T], strokes.classes] = _HELD
        return rows

    def _on_grid(self, cues: Sequence[FeatureMap]) -> FeatureMap:
        """For cues on one grid, so that the few logits of a coarse one are enlarged, and not its many features."""
        planes, c = [plane for cue in cues for plane in cue.values], len(self.classifier.prior)
        ends, shape = np.cumsum([len(cue.values) for cue in cues]), planes[0].shape
        evidence = np.empty((c, *shape), np.float32)

        def fill(lines: slice) -> None:
            block = np.array([plane[lines] for plane in planes], np.float32).reshape(len(planes), -1)
            by_cue = {cue.name: part for cue, part in zip(cues, np.split(block, ends[:-1]), strict=True)}
            logits = self._share * self.classifier.evidence(by_cue)
            if self.student and cues[0].name in _studied(self.classifier):
                logits += self.student.say * self.student.evidence(block)
            evidence[:, lines] = logits.reshape(c, -1, *shape[1:])

        parallel_map(fill, row_blocks(shape[0], _BLOCK_PIXELS // math.prod(shape[1:]) + 1))
        return replace(cues[0], values=evidence)

    @property
    def _share(self) -> float:
        """That of the classifier in the evidence."""
        return 1 - self.student.say if self.student else 1.0

    def _widened(self, features: Features, picture: Described, logits: np.ndarray) -> np.ndarray:
        """With the evidence of the network and of the context."""
        if self.network and self.network.trust and features.embedding:
            logits = logits + _behind(self.network.weigh(features.embedding, picture.source))
        return logits + self.context * _behind(_context(picture, logits)) if self.context else logits

    def _flow(self, picture: Picture, logits: np.ndarray, neigh: int, monitor: Monitor | None = None) -> Partition:
        lattice, c = Lattice([picture], neigh, 1), logits.shape[1]
        update = Update(self.gain * np.eye(1 + c, c, -1, np.float32), self.coupling, UNCAPPED)
        x = lattice.planes(logits, np.zeros(c, np.float32))
        stepper = PlanarStepper(lattice, x, c, lambda _: update, observed=monitor is not None)
        stepper.start(x, update.a)
        stop = stepper.run(self.h, self.updates, callback=monitor)
        return Partition(lattice.gather(stepper.labels()), stop)

    @property
    def trust(self) -> dict[str, float]:
        trust = {**self.classifier.trust, "nearness": self.classifier.nearness}
        if self.network:
            trust["pretrained"] = self.network.trust
        return {name: round(value, 2) for name, value in trust.items()}

    @property
    def steps(self) -> int:
        return self.updates

    def halo(self, radii: Sequence[int]) -> Sequence[int]:
        reach = np.full(len(radii), min(self.updates, _UPDATES))
        if self.context:
            reach += sum(_CONTEXT)
        return np.where(radii, reach, 0).tolist()

    @classmethod
    def cost(cls, options: Options, channels: int, width: int, ndim: int, fitted: Self | None) -> Cost:
        return Cost(4 * width + 24 * options.c, SECONDS_PER_LABEL * options.c)

    def to_arrays(self) -> dict[str, object]:
        classifier = self.classifier
        parts = {**classifier.mixtures, "student": self.student} if self.student else classifier.mixtures
        arrays = {f"{name}_{key}": array for name, part in parts.items() for key, array in vars(part).items()}
        arrays |= {"trust": [*classifier.trust.values(), classifier.nearness], "prior": classifier.prior}
        arrays |= {"guided_constants": [self.gain, self.coupling], "step_sizes": [self.h] * self.updates}
        arrays |= {"context": self.context, "stroke_error": classifier.error}
        return arrays | (self.network.to_arrays() if self.network else {})

    @classmethod
    def from_arrays(cls, stored: Stored, cues: dict[str, int]) -> Self:
        (gain, coupling), sizes = stored.real("guided_constants", 2).tolist(), stored.real("step_sizes", "steps")
        context, error = float(stored.single("context")), float(stored.real("stroke_error"))
        if not (0 < gain <= 1e6 and 0 <= coupling <= 1e6 and 0 < sizes[0] <= 1 and 0 <= error <= 1):
            raise ValueError("the flow's constants are out of range")
        stored.real("ids", "prototypes")  # each label is a class of the strokes
        mixtures = {
            name: Mixture(
                stored.single(f"{name}_means", f"{name} components", width),
                stored.integer(f"{name}_owners", 0, stored.sizes["prototypes"] - 1, f"{name} components"),
                stored.single(f"{name}_shares", f"{name} components").clip(1e-6, 1),
                stored.single(f"{name}_metric", width, width),
            )
            for name, width in cues.items()
        }
        *trust, nearness = stored.single("trust", len(cues) + 1).tolist()
        if min(trust) < 0 or not any(trust):
            raise ValueError("'trust' is out of range")
        prior, student, network = stored.single("prior", "prototypes"), None, None
        classifier = Classifier(mixtures, dict(zip(cues, trust, strict=True)), prior, nearness, error)
        if "student_hidden" in stored.arrays:
            hidden = stored.single("student_hidden", "units", 1 + sum(cues[name] for name in _studied(classifier)))
            output = stored.single("student_output", "prototypes", 1 + len(hidden))
            student = Student(hidden, output, float(stored.single("student_say")))
        if stored.options.network:
            from saf_cli.models.pixels.segmenters.network_evidence import NetworkEvidence

            network = NetworkEvidence.from_arrays(stored)
        return cls(classifier, gain, coupling, float(sizes[0]), len(sizes), context, student, network)


def _studied(classifier: Classifier) -> list[str]:
    """The student does without the costly cues that the strokes do not trust, unless it needs them against noise."""
    trust = classifier.trust
    wide = trust["texture"] or trust["region"] > _NOISY * trust["value"]
    return [*Cues.names[: 4 if wide else 3 if trust["detail"] else 2], "lines"]


def _maps(features: Features, picture: Described) -> list[FeatureMap]:
    settings = [value for cue in features.cues if not cue.embedding for value in cue.to_arrays().values()]
    return cached("maps", picture, [picture.source.channels, *settings], partial(list, features.cue_maps(picture)))


def _behind(evidence: np.ndarray) -> np.ndarray:
    """Rows of evidence less their best, so that the sum of all says how well its sources agree."""
    return evidence - np.maximum.reduce(list(evidence.T))[:, None]


def _context(picture: Picture, logits: np.ndarray) -> np.ndarray:
    """The share of each class around each valid pixel."""
    lattice = Lattice([picture], CALIBRATION_NEIGH, max(_CONTEXT))
    x = lattice.planes(softmax(np.ascontiguousarray(logits.T)).T, np.zeros(logits.shape[1], np.float32))
    return np.stack([lattice.gather(plane) for plane in blur(lattice, x, _CONTEXT)[1:]], axis=1)


def _weight_of_context(
    pictures: Sequence[Picture], logits: Sequence[np.ndarray], sample: Sample, held_out: np.ndarray, error: float
) -> float:
    """It counts where the cues are unsure, unless held-out strokes then fare worse, as those on thin classes do."""
    if not (weight := np.interp(error, _CONTEXT_ERRORS, (0, _MOST_CONTEXT))):
        return 0.0
    context = sample.at_strokes(one.scatter(_context(one, own)) for one, own in zip(pictures, logits, strict=True)).T
    weights = balanced(sample.classes, len(context))
    before, after = (weights @ ((held_out + k * context).argmax(0) == sample.classes) for k in (0, weight))
    return float(np.float32(weight)) if after >= before else 0.0


def _teach(features: Features, task: Task, labels: list[np.ndarray], sample: Sample, cues: list[str]) -> Student:
    """From the sample as it is, and from distorted copies of the pictures."""

    def examples(make: Callable[[], tuple[Described, np.ndarray, np.ndarray]]) -> tuple[np.ndarray, np.ndarray]:
        copy, at, classes = make()
        return np.hstack([cue.at(at) for cue in features.cue_maps(copy, cues)]), classes

    copies = distorted_copies(features.described(), features.pictures, labels, task.describe)
    rows, classes = zip(*parallel_map(examples, copies), strict=True)
    plain = [np.hstack([part[name] for name in cues]) for part in (sample.marked, sample.unmarked)]
    taught = np.concatenate([*classes, sample.classes, sample.at_spread(labels) - 1])
    return Student.fit(np.vstack([*rows, *plain]), taught, len(sample.own))
