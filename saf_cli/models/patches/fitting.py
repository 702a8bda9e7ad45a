"""Learn a dictionary by one self-assignment flow over the patches of all pictures."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from saf_cli.affinity import LowRank
from saf_cli.compiled.layout import round_up
from saf_cli.errors import OptionError, SafError
from saf_cli.features.patches.alignment import fit_prototypes, typical_members
from saf_cli.features.patches.canvas import Canvas
from saf_cli.features.scaling import Scaling
from saf_cli.features.variances import Levels
from saf_cli.flow.callbacks import Monitor, Progress, Trace, part_of
from saf_cli.flow.driver import Stop, integrate
from saf_cli.flow.forces import SelfAssignment
from saf_cli.flow.initialisation import PAPER_PERTURBATION, softmin_start
from saf_cli.flow.steps import step_rule
from saf_cli.models.patches.dictionary import Dictionary, window_bytes
from saf_cli.models.patches.initialisation import k_center_start, k_means_start
from saf_cli.models.patches.sketch import sketch
from saf_cli.models.prototypes import darkest_first
from saf_cli.neighborhoods.build import weighted
from saf_cli.neighborhoods.grid import Grid
from saf_cli.options import Options
from saf_cli.picture import Picture

# Per σ of distance. From near the barycentre, the flow takes twice the steps or more and gives no better patches.
_PERTURBATION = 10.0
_ALIGNMENT_ROUNDS = 6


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
    columns, flow = 4 * options.landmarks, (16 if options.s else 8) * round_up(options.c)
    return columns + max(columns, flow + window_bytes(options)) + 4 * options.c + 16 * channels + 192


def learn(pictures: Sequence[Picture], options: Options, progress: Progress | None = None) -> Learned:
    """Up to `options.c` patches. Those of a volume lie within its slices, while the flow's windows span them."""
    check_options(options)
    if not pictures:
        raise SafError("there is no image to learn from; give at least one")
    if len(counts := sorted({picture.channels for picture in pictures})) > 1:
        raise SafError(f"some images have {counts[0]} channel(s) and some {counts[-1]}; convert them to one kind")
    scaling = Scaling.fit(pictures)
    scaled = [scaling.apply(picture) for picture in pictures]
    canvas, paper = Canvas(scaled, options.patch), options.preset == "paper"
    start = k_center_start(canvas, options.c) if paper else k_means_start(canvas, options.c, options.seed)
    z, sigma = sketch(canvas, start.rows, options, part_of(progress, 0.2, 0.7))

    c, perturbation = len(start.patches), PAPER_PERTURBATION if paper else _PERTURBATION / sigma
    features = canvas.features()
    tolerance = Levels.measure(scaled, features, c).tolerance if options.weights == "adaptive" else 0.0
    monitor = Monitor(part_of(progress, 0.7, 1), options.max_steps)
    outcome = integrate(
        softmin_start(
            lambda rows: perturbation * np.sqrt(start.distances[:, rows].T, dtype=np.float64),
            len(canvas),
            c,
            np.float64 if options.s else np.float32,
        ),
        c,
        SelfAssignment(LowRank(z), options.s, options.rho),
        weighted(Grid.of(scaled, options.neigh), features, options, tolerance),
        step_rule(options.step, options.s),
        options.max_steps,
        monitor,
    )

    kept, labels, sizes = np.unique(outcome.assignments.argmax(axis=1), return_inverse=True, return_counts=True)
    # The k-center patches are outliers, which need not resemble the classes that grew from them.
    guesses = typical_members(canvas, labels, len(kept)) if paper else start.patches[kept]
    prototypes = fit_prototypes(canvas, guesses, labels, start.shift_cost, _ALIGNMENT_ROUNDS)
    order = darkest_first(prototypes.mean(axis=(1, 2)))
    dictionary = Dictionary(
        patches=scaling.to_values(prototypes[order]),
        shares=sizes[order] / len(canvas),
        scaling=scaling,
        shift_cost=start.shift_cost,
        tolerance=tolerance,
        sigma=sigma,
        neigh=options.neigh,
        rho=options.rho,
        step=options.step,
        weights=options.weights,
    )
    return Learned(dictionary, outcome.steps, outcome.stop, monitor.trace())
