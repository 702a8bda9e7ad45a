"""Learn a dictionary by one self-assignment flow over the patches of all pictures."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..affinity import LowRank, nystrom
from ..compiled.layout import round_up
from ..errors import OptionError, SafError
from ..features.patches.alignment import align, aligned_means
from ..features.patches.canvas import Canvas
from ..features.patches.distances import asymmetric_distances, symmetric_distances
from ..features.sampling import spread_indices
from ..features.scaling import Scaling
from ..flow import steps
from ..flow.driver import Stop, integrate
from ..flow.forces import SelfAssignment
from ..flow.start import PAPER_PERTURBATION, greedy_k_center, softmin_start
from ..flow.watch import Progress, Trace, Watcher
from ..options import Options
from ..picture import Picture
from .assignment import neighborhood
from .model import Dictionary, window_bytes


@dataclass(frozen=True, eq=False)
class Learned:
    dictionary: Dictionary
    steps: int
    stop: Stop
    trace: Trace

    @property
    def sigma(self) -> float:
        return self.dictionary.sigma


def check_options(options: Options) -> None:
    """Raise OptionError for what patches cannot do."""
    if options.kernel != "nystrom":
        raise OptionError(
            f"--kernel {options.kernel} compares all pairs of pixels, and one pair of patches takes "
            f"{16 * options.patch**2} alignments; use --kernel nystrom, with more --landmarks for a closer sketch"
        )
    if options.sketch_power > 1:
        raise OptionError(
            "--sketch-power above 1 needs the affinities of all pairs of patches, which would take too long; "
            "leave it out, and raise --landmarks for a closer sketch"
        )


def learning_bytes_per_pixel(options: Options, channels: int) -> int:
    """An estimate of the peak memory of `learn`."""
    sketch, flow = 4 * options.landmarks, (16 if options.s else 8) * round_up(options.c) + 4 * options.c
    return sketch + max(sketch, flow + window_bytes(options)) + 16 * channels + 64


def learn(pictures: Sequence[Picture], options: Options, progress: Progress | None = None) -> Learned:
    check_options(options)
    if len({picture.channels for picture in pictures}) != 1:
        raise SafError("the images differ in their channels; convert them to one kind")
    scaling = Scaling.fit(pictures)
    scaled = [scaling.apply(picture) for picture in pictures]
    canvas = Canvas(scaled, options.patch)
    n = len(canvas)
    landmarks = nystrom.uniform_landmarks(n, options.landmarks, options.seed)
    columns = np.array([symmetric_distances(canvas, row) for row in landmarks])
    sigma = float(np.sqrt(np.median(columns[:, spread_indices(n, 2000)]))) or 1.0
    sigma = sigma if options.sigma == "auto" else options.sigma
    columns = np.exp(columns / -(sigma**2))
    z = nystrom.factor(lambda rows: columns[:, rows].T, n, nystrom.whitening(columns[:, landmarks].astype(float)))
    centres = greedy_k_center(lambda row: symmetric_distances(canvas, row), 0, options.c)
    costs = np.sqrt([symmetric_distances(canvas, row) for row in centres], dtype=float) * PAPER_PERTURBATION
    c = len(centres)
    watcher = Watcher(progress, options.max_steps)
    outcome = integrate(
        softmin_start(lambda rows: costs[:, rows].T, n, c, np.float64),
        c,
        SelfAssignment(LowRank(z), options.s, options.rho),
        neighborhood(scaled, options),
        steps.automatic(options.s) if options.step == "auto" else steps.fixed(options.step),
        options.max_steps,
        watcher,
    )
    kept, labels, sizes = np.unique(outcome.assignments.argmax(axis=1), return_inverse=True, return_counts=True)
    prototypes = np.array([canvas.patch(centres[label]) for label in kept])
    rows = spread_indices(n, 20000)
    for _ in range(8):
        placements = align(canvas, prototypes, rows, labels[rows]).placements
        prototypes = aligned_means(canvas, prototypes, placements, np.ones(len(rows)))
    order = np.argsort(prototypes.mean(axis=(1, 2, 3)), kind="stable")
    dictionary = Dictionary(
        scaling.to_values(prototypes[order]),
        sizes[order] / n,
        scaling,
        sigma,
        options.neigh,
        options.rho,
        options.step,
        options.weights,
    )
    return Learned(dictionary, outcome.steps, outcome.stop, watcher.trace())
