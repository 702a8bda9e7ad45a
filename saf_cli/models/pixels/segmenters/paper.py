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

from saf_cli.affinity import group_equal
from saf_cli.affinity.gaussian import HIGHEST_RANK, STEP_SECONDS, Sketch, expected_steps, gaussian_affinity
from saf_cli.clustering.kmeans import Variances, as_planes, exact_values, k_center, search_centres
from saf_cli.compiled import LANES, UNROLL, round_up
from saf_cli.compiled.threads import parallel_map, row_blocks
from saf_cli.errors import SafError
from saf_cli.features.distances import squared_distances
from saf_cli.features.sampling import subsample
from saf_cli.flow.callbacks import Monitor, Progress
from saf_cli.flow.driver import PAPER_PERTURBATION, Recording, arg_max, barycentre, integrate, softmin_start, step_rule
from saf_cli.flow.objective import Force, Gradient, Replay, SelfAssignment, Supervised
from saf_cli.messages import flag
from saf_cli.models.pixels.contracts import Cost, Features, Partition, Segmenter, Stored, Task
from saf_cli.models.pixels.segmenters.planar import PlanarFlow
from saf_cli.models.prototypes import keep_labels
from saf_cli.neighborhoods import CALIBRATION_NEIGH, Grid, Neighborhood
from saf_cli.neighborhoods.windows import adaptive, smooth, weighted
from saf_cli.options import Options

_SIGMA = 2.0  # root mean square distances from the mean; a narrower kernel lets small classes grow at others' expense
# After a searched start at s = 0, a label has died once it keeps less than this part of its first share. Adaptive
# weights shelter the remains of an absorbed label, and the updates that follow would revive it.
_ABSORBED = 0.3
_HALO_WINDOWS = {2: 10, 3: 4}  # window radii; a volume's halo costs more, and its labels settle sooner
_LEAST_HALO = {2: 24, 3: 12}
_SPARSE_TAPS = 52  # of an adaptive window
_SMOOTH_KERNEL_RANK = 64  # with σ from the variance, grey or colour needs no more landmarks than this
_EXACT_RANKS = {1: 64, 3: 600}  # nor than these for --kernel exact, by the number of channels, if σ is not below
_WIDE_SIGMA = 0.3

# Inverse temperatures are per mean squared error, at s = 0 and s = 1. A small s starts near the barycentre, where
# classes merge as in the paper; at s = 1 they do not, and slow first steps would wear them down.
_INVERSE_TEMPERATURES = (0.001, 0.7)
_LEAST_ERROR = 1e-4  # of the total variance
_LARGEST_LOGIT = 3.0  # low, so that the flow can still change a label
_CALIBRATION_LABELS = 16  # the number of labels at which that was tuned
_CERTAIN_LOGIT = 60.0  # the flow cannot overturn this
_SAMPLE = 4000


@dataclass(frozen=True)
class Start:
    """W = softmax(−min(inverse_temperature · d², largest_logit)), where d² is the squared distance of the smoothed
    features to the centres, less the least. With inverse temperature 0 it is the paper's softmax(−0.01 d) instead."""

    centres: np.ndarray
    smoothing_passes: int = 0
    inverse_temperature: float = 0.0
    largest_logit: float = 0.0

    @classmethod
    def search(cls, smoothed: Callable[[int], np.ndarray], task: Task, variances: Variances) -> Self:
        """Good centres, and W that leans towards the nearest: firmly at s = 1, and faintly at s = 0.

        `smoothed` gives the features after that many passes of edge-preserving smoothing.
        """
        options, found = task.options, len(task.centres) > 0
        if options.weights == "adaptive" and len(values := exact_values(smoothed(0), options.c)):
            return cls(values, 0, 1 / variances.residual, _CERTAIN_LOGIT)
        points = smoothed(passes := 0 if found else 2 if variances.noise > variances.residual else 1)
        centres = task.centres if found else search_centres(as_planes(points), options.c)[0]
        error = squared_distances(subsample(points, _SAMPLE), centres).min(axis=1).mean()
        low, high = _INVERSE_TEMPERATURES
        inverse_temperature = high**options.s * low ** (1 - options.s) / max(error, _LEAST_ERROR * variances.total)
        # Raise the cap with log c, so that the top label's share stays the same.
        largest_logit = _LARGEST_LOGIT + math.log(max(len(centres) / _CALIBRATION_LABELS, 1))
        return cls(centres, passes, inverse_temperature, largest_logit)

    def assignments(self, smoothed: Callable[[int], np.ndarray], double: bool) -> np.ndarray:
        points = smoothed(self.smoothing_passes)

        def costs(rows: slice) -> np.ndarray:
            distances = squared_distances(points[rows], self.centres)
            if not self.inverse_temperature:
                return PAPER_PERTURBATION * np.sqrt(distances)
            distances -= distances.min(axis=1, keepdims=True)
            return np.minimum(self.inverse_temperature * distances, self.largest_logit).astype(np.float32)

        return softmin_start(costs, len(points), len(self.centres), np.float64 if double else np.float32)


@dataclass(frozen=True)
class PaperFlow(Segmenter):
    """A palette has no `sketch`. Nor has a run over all pairs of pixels, which therefore cannot be replayed.

    `bandwidth` is that of adaptive weights, a squared distance. `survivors` maps the initial labels to those that
    outlived the flow.
    """

    name = "paper"
    sigma: float | None
    sketch: Sketch | None
    bandwidth: float
    start: Start
    recording: Recording
    survivors: np.ndarray

    @classmethod
    def fit(
        cls, features: Features, task: Task, progress: Progress | None, *, searched: bool = False
    ) -> tuple[Self, Partition]:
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
        w, stop, recording = integrate(held.pop(), c, force, windows, rule, options.max_steps, monitor, record=True)
        labels = arg_max(w)
        survivors, centres = keep_labels(start.centres, np.bincount(labels, minlength=c) >= least_sizes)
        fitted = cls(sigma, sketch, bandwidth, start, recording, survivors)
        return fitted, Partition(survivors[labels], stop, centres=centres, trace=monitor.trace())

    def predict(self, features: Features, options: Options) -> Partition:
        self._require_sketch()
        rows, c, recording = features.rows, len(self.survivors), self.recording
        windows, smoothed = _windows(features, options, self.bandwidth)
        double = recording.double_steps > 0
        held = [self.start.assignments(smoothed, double) if self.sketch else barycentre(len(rows), c)]
        del smoothed
        points, groups = group_equal(rows)
        x = self.sketch.factor(points) if self.sketch else _distances(points, self.start.centres)
        force = Replay(x, groups, recording.gradients)
        w = integrate(held.pop(), c, force, windows, recording.rule, self.steps, replay=recording)[0]
        return Partition(self.survivors[arg_max(w)])

    def _require_sketch(self) -> None:
        if self.sigma and not self.sketch:
            raise SafError(f"a kernel of no low rank cannot be saved or tiled; use {flag('kernel', 'nystrom')}")

    @property
    def steps(self) -> int:
        return len(self.recording.sizes)

    def resolve(self, options: Options) -> Options:
        return replace(options, sigma=self.sigma or options.sigma)

    def halo(self, radii: Sequence[int]) -> Sequence[int]:
        return [radius and max(_HALO_WINDOWS[len(radii)] * radius, _LEAST_HALO[len(radii)]) for radius in radii]

    @classmethod
    def cost(cls, options: Options, channels: int, width: int, ndim: int, fitted: Self | None) -> Cost:
        automatic, rank = options.preset == "auto", options.landmarks
        if fitted:
            rank = len(fitted.recording.gradients[0].a)
        elif options.kernel == "exact":
            wide = options.sigma == "auto" or options.sigma >= _WIDE_SIGMA
            rank = _EXACT_RANKS.get(width, HIGHEST_RANK) if wide else HIGHEST_RANK
        elif automatic and options.sigma == "auto" and width in (1, 3):
            rank = min(rank, _SMOOTH_KERNEL_RANK)
        # W, V and the field. The paper's start needs them in float64, and short steps add U and its slope.
        assignments = 4 * round_up(options.c) * (3 if automatic and options.step == "auto" else 6)
        taps = options.neigh**ndim if options.weights == "nonlocal" else 0
        taps += _SPARSE_TAPS if automatic or options.weights == "adaptive" else 0
        held = 52 + 4 * channels + assignments + 4 * (taps + round_up(rank, 8) + 3 * width)
        if options.quadratic:
            held += 32 * (options.landmarks if options.kernel == "nystrom" else options.c)
        steps = len(fitted.recording.gradients) if fitted else expected_steps(options)
        return Cost(held, STEP_SECONDS * steps * -(-options.c // LANES))

    def to_arrays(self) -> dict[str, object]:
        self._require_sketch()
        steps = self.recording
        arrays: dict[str, object] = {f"step_{name}": [getattr(one, name) for one in steps.gradients] for name in "aqr"}
        arrays |= vars(self.sketch) if self.sketch else {}
        arrays |= {"tolerance": self.bandwidth, "start_centres": self.start.centres, "start": astuple(self.start)[1:]}
        arrays |= {"step_sizes": np.array(steps.sizes, float), "double_steps": steps.double_steps}
        if not all(steps.exact):
            arrays["exact"] = np.array(steps.exact, np.uint8)
        return arrays | {"survivors": self.survivors}

    @classmethod
    def from_arrays(cls, stored: Stored, cues: dict[str, int]) -> Self:
        centres, sigma, sketch = stored.real("start_centres", "c", "features"), None, None
        if "landmarks" in stored.arrays:
            sigma, landmarks = float(stored.real("sigma")), stored.real("landmarks", "m", "features")
            sketch = Sketch(sigma, landmarks, stored.real("whitening", "m", "rank"))
        bandwidth, steps = float(stored.real("tolerance")), len(stored.arrays["step_sizes"])
        exact = [True] * (steps + 1)
        if "exact" in stored.arrays:
            exact = stored.integer("exact", 0, 1, steps + 1).astype(bool).tolist()
        states, doubles = sum(exact), int(stored.integer("double_steps", 0, steps + 1))
        if not all(exact[: doubles + 1]):
            raise ValueError("'exact' is out of range")
        if (stored.options.weights == "adaptive" and bandwidth <= 0) or (sketch and not 1e-6 <= sketch.sigma <= 1e6):
            raise ValueError("'tolerance' or 'sigma' is out of range")
        passes, *constants = stored.real("start", 3).tolist()
        a = stored.real("step_a", states, round_up(stored.sizes["rank"], UNROLL) if sketch else "c", "c")
        q = stored.real("step_q", states, "c" if sketch and stored.options.s > 0 else 0, "c")
        gradients = list(map(Gradient, a, q, stored.real("step_r", states, "c")))
        recording = Recording(stored.real("step_sizes", steps).tolist(), exact, doubles, gradients)
        survivors = stored.integer("survivors", 0, stored.sizes["survivors"] - 1, "c").astype(np.uint16)
        return cls(sigma, sketch, bandwidth, Start(centres, min(int(passes), 2), *constants), recording, survivors)


@dataclass(frozen=True)
class GaussianFlow(Segmenter):
    """The paper's flow from a searched start, in place of the default's averaging steps, and then the default's
    updates. The steps, the trace and the reason for stopping are those of the `first` flow."""

    name, follows_choice = "gaussian", True
    first: PaperFlow
    second: PlanarFlow

    @classmethod
    def fit(cls, features: Features, task: Task, progress: Progress | None) -> tuple[Self, Partition]:
        first, rough = PaperFlow.fit(features, task, progress, searched=True)
        second, found = PlanarFlow.fit(features, replace(task, centres=rough.centres), None, rough.labels)
        return cls(first, second), replace(found, stop=rough.stop, trace=rough.trace)

    def predict(self, features: Features, options: Options) -> Partition:
        return Partition(self.second.predict(features, options, self.first.predict(features, options).labels).labels)

    @property
    def steps(self) -> int:
        return self.first.steps

    def halo(self, radii: Sequence[int]) -> Sequence[int]:
        return np.add(self.first.halo(radii), self.second.halo(radii)).tolist()

    @classmethod
    def cost(cls, options: Options, channels: int, width: int, ndim: int, fitted: Self | None) -> Cost:
        return PaperFlow.cost(options, channels, width, ndim, fitted.first if fitted else None)

    def to_arrays(self) -> dict[str, object]:
        return self.first.to_arrays() | self.second.to_arrays()

    @classmethod
    def from_arrays(cls, stored: Stored, cues: dict[str, int]) -> Self:
        return cls(PaperFlow.from_arrays(stored, cues), PlanarFlow.from_arrays(stored, cues))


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
        return smooth(rows, windows if options.weights == "adaptive" else adaptive(grid, rows, bandwidth), passes)

    return windows, smoothed


def _distances(rows: np.ndarray, centres: np.ndarray) -> np.ndarray:
    def distances(block: slice) -> np.ndarray:
        return np.sqrt(squared_distances(rows[block], centres)).astype(np.float32)

    return np.concatenate(parallel_map(distances, row_blocks(len(rows))))
