"""The paper's flow on a Gaussian kernel, or on the distances to a palette's colours, recorded step by step.

Beyond their windows, pixels affect each other only through the small matrices of each step. With these recorded, any
image or tile can be labelled with no pass over the rest.
"""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import astuple, dataclass, replace
from typing import Self

import numpy as np

from saf_cli.affinity.gaussian import STEP_SECONDS, Sketch, expected_steps, gaussian_affinity
from saf_cli.clustering.kmeans import k_center
from saf_cli.compiled import LANES, UNROLL, round_up
from saf_cli.compiled.threads import parallel_map, row_blocks
from saf_cli.features.distances import squared_distances
from saf_cli.flow.callbacks import Monitor, Progress
from saf_cli.flow.driver import arg_max, integrate
from saf_cli.flow.forces import Force, Replay, SelfAssignment, Supervised
from saf_cli.flow.initialisation import barycentre
from saf_cli.flow.objective import Gradient
from saf_cli.flow.steps import step_rule
from saf_cli.models.pixels.contracts import Cost, Features, Labelling, Segmenter, Task
from saf_cli.models.pixels.segmenters.start import Start
from saf_cli.models.pixels.stored import Stored
from saf_cli.models.prototypes import keep_labels
from saf_cli.models.variances import Variances
from saf_cli.neighborhoods import CALIBRATION_NEIGH, Grid, Neighborhood, weights
from saf_cli.neighborhoods.weights import weighted
from saf_cli.neighborhoods.windows import smooth
from saf_cli.options import Options

_SIGMA = 2.0  # root mean square distances from the mean; a narrower kernel lets small classes grow at others' expense
# After a searched start at s = 0, a label has died once it keeps less than this part of its first share. Adaptive
# weights shelter the remains of an absorbed label, and the updates that follow would revive it.
_ABSORBED = 0.3
_HALO_WINDOWS = {2: 10, 3: 4}  # window radii; a volume's halo costs more, and its labels settle sooner
_LEAST_HALO = {2: 24, 3: 12}
_SPARSE_TAPS = 52  # of an adaptive window
_SMOOTH_KERNEL_RANK = 64  # with σ from the variance, grey or colour needs no more landmarks than this


@dataclass(frozen=True)
class PaperFlow(Segmenter):
    """A palette has no `sketch`. Nor has a quadratic run, which therefore cannot be replayed.

    `bandwidth` is that of adaptive weights, a squared distance. Each step has a size and each state a gradient; the
    first `double_steps` states were in float64. `survivors` maps the initial labels to those that outlived the flow.
    """

    name = "paper"
    sigma: float | None
    sketch: Sketch | None
    bandwidth: float
    start: Start
    sizes: Sequence[float]
    gradients: Sequence[Gradient]
    double_steps: int
    survivors: np.ndarray

    @classmethod
    def fit(
        cls, features: Features, task: Task, progress: Progress | None, *, searched: bool = False
    ) -> tuple[Self, Labelling]:
        """The start is the paper's, at k-center points, unless it is `searched`."""
        options, rows = task.options, features.rows
        variances = Variances.measure(features.described(), rows, options.c)
        # The bandwidth grows with a wide window, which would otherwise hardly coarsen the result.
        bandwidth = variances.bandwidth * max(options.neigh / CALIBRATION_NEIGH, 1)
        windows, smoothed = _windows(features, options, bandwidth)
        if task.fixed:  # a palette keeps all its colours
            force: Force = Supervised(_distances(rows, task.centres), options.rho)
            sigma, sketch, start, least_sizes = None, None, Start(task.centres), np.zeros(1)
            held = [barycentre(len(rows), len(task.centres))]
        else:
            start = Start.search(smoothed, task, variances) if searched else Start(k_center(rows, options.c))
            # The paper starts so near the barycentre that s > 0 needs float64.
            held, least_sizes = [start.assignments(smoothed, double=options.s > 0 and not searched)], np.ones(1)
            if searched and options.s < 1:
                first_sizes = np.bincount(arg_max(held[0]), minlength=len(start.centres))
                least_sizes = np.maximum(_ABSORBED * (1 - options.s) * first_sizes, 1)
            sigma = _SIGMA * math.sqrt(variances.total) if options.sigma == "auto" else options.sigma
            affinity, sketch = gaussian_affinity(rows, sigma := min(max(sigma, 1e-6), 1e6), options)
            force = SelfAssignment(affinity, options.s, options.rho)
        del smoothed  # and the flow gets the only reference to W, which it frees when it changes precision
        c, rule, monitor = len(start.centres), step_rule(options.step, options.s), Monitor(progress, options.max_steps)
        end = integrate(held.pop(), c, force, windows, rule, options.max_steps, monitor, record=True)
        labels = arg_max(end.assignments)
        survivors, centres = keep_labels(start.centres, np.bincount(labels, minlength=c) >= least_sizes)
        fitted = cls(sigma, sketch, bandwidth, start, end.sizes, end.gradients, end.double_steps, survivors)
        return fitted, Labelling(survivors[labels], end.stop, centres=centres, trace=monitor.trace())

    def predict(self, features: Features, options: Options) -> Labelling:
        rows, sizes, c = features.rows, [*self.sizes, None], len(self.survivors)
        windows, smoothed = _windows(features, options, self.bandwidth)
        held = [self.start.assignments(smoothed, self.double_steps > 0) if self.sketch else barycentre(len(rows), c)]
        del smoothed
        factor = self.sketch.factor(rows) if self.sketch else _distances(rows, self.start.centres)
        force = Replay(factor, self.gradients)
        end = integrate(held.pop(), c, force, windows, lambda step, _: sizes[step], len(sizes), None, self.double_steps)
        return Labelling(self.survivors[arg_max(end.assignments)])

    @property
    def steps(self) -> int:
        return len(self.sizes)

    def resolve(self, options: Options) -> Options:
        return replace(options, sigma=self.sigma or options.sigma)

    def halo(self, radii: Sequence[int]) -> Sequence[int]:
        return [radius and max(_HALO_WINDOWS[len(radii)] * radius, _LEAST_HALO[len(radii)]) for radius in radii]

    @classmethod
    def cost(cls, options: Options, channels: int, width: int, ndim: int, fitted: Self | None) -> Cost:
        automatic, rank = options.preset == "auto", options.landmarks
        if fitted:
            rank = len(fitted.gradients[0].a)
        elif automatic and options.sigma == "auto" and width in (1, 3):
            rank = min(rank, _SMOOTH_KERNEL_RANK)
        # W and V; the paper's start needs them in float64, and a third array while it changes precision.
        assignments = 4 * round_up(options.c) * (2 if automatic else 4)
        taps = options.neigh**ndim if options.weights == "nonlocal" else 0
        taps += _SPARSE_TAPS if automatic or options.weights == "adaptive" else 0
        held = 40 + 4 * channels + assignments + 4 * (taps + round_up(rank, 8) + 3 * width)
        if options.quadratic:
            held += 32 * (options.landmarks if options.kernel == "nystrom" else options.c)
        return Cost(held, STEP_SECONDS * (fitted.steps if fitted else expected_steps(options)) * -(-options.c // LANES))

    def to_arrays(self) -> dict[str, object]:
        arrays: dict[str, object] = {f"step_{name}": [getattr(one, name) for one in self.gradients] for name in "aqr"}
        arrays |= vars(self.sketch) if self.sketch else {}
        arrays |= {"tolerance": self.bandwidth, "start_centres": self.start.centres, "start": astuple(self.start)[1:]}
        sizes = np.array(self.sizes, float)
        return arrays | {"step_sizes": sizes, "double_steps": self.double_steps, "survivors": self.survivors}

    @classmethod
    def from_arrays(cls, stored: Stored, cues: dict[str, int]) -> Self:
        centres, sigma, sketch = stored.real("start_centres", "c", "features"), None, None
        if "landmarks" in stored.arrays:
            sigma, landmarks = float(stored.real("sigma")), stored.real("landmarks", "m", "features")
            sketch = Sketch(sigma, landmarks, stored.real("whitening", "m", "rank"))
        bandwidth, states = float(stored.real("tolerance")), len(stored.arrays["step_sizes"]) + 1
        if (stored.options.weights == "adaptive" and bandwidth <= 0) or (sketch and not 1e-6 <= sketch.sigma <= 1e6):
            raise ValueError("'tolerance' or 'sigma' is out of range")
        passes, *constants = stored.real("start", 3).tolist()
        a = stored.real("step_a", states, round_up(stored.sizes["rank"], UNROLL) if sketch else "c", "c")
        q = stored.real("step_q", states, "c" if sketch and stored.options.s > 0 else 0, "c")
        return cls(
            sigma,
            sketch,
            bandwidth,
            Start(centres, min(int(passes), 2), *constants),
            stored.real("step_sizes", states - 1).tolist(),
            list(map(Gradient, a, q, stored.real("step_r", states, "c"))),
            int(stored.integer("double_steps", 0, states)),
            stored.integer("survivors", 0, stored.sizes["survivors"] - 1, "c").astype(np.uint16),
        )


def _windows(
    features: Features, options: Options, bandwidth: float
) -> tuple[Neighborhood, Callable[[int], np.ndarray]]:
    """Each pixel's window; and what smooths the features with adaptive weights, whichever the flow itself uses."""
    grid, rows = Grid.of(features.pictures, options.neigh), features.rows
    windows = weighted(grid, rows, options, bandwidth)

    @functools.cache
    def smoothed(passes: int) -> np.ndarray:
        if not passes:
            return rows
        adaptive = windows if options.weights == "adaptive" else weights.adaptive(grid, rows, bandwidth)
        return smooth(rows, adaptive, passes)

    return windows, smoothed


def _distances(rows: np.ndarray, centres: np.ndarray) -> np.ndarray:
    def distances(block: slice) -> np.ndarray:
        return np.sqrt(squared_distances(rows[block], centres)).astype(np.float32)

    return np.concatenate(parallel_map(distances, row_blocks(len(rows))))
