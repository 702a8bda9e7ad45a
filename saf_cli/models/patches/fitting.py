"""Fit a dictionary's patches by one self-assignment flow over the patches of all pictures."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from saf_cli.affinity import LowRank, sketch_factor, uniform_landmarks, whitening
from saf_cli.clustering.kmeans import Variances, farthest_first
from saf_cli.compiled.threads import parallel_map, row_blocks
from saf_cli.features.patches import Canvas, matching
from saf_cli.features.patches.folding import GROUP, ROUNDING, asymmetric_distances
from saf_cli.features.patches.matching import MEMBERS, ROUGH_MEMBERS, fit_prototypes, symmetric_distances
from saf_cli.features.sampling import median_difference, spread_indices
from saf_cli.features.scaling import Scaling
from saf_cli.flow.callbacks import Monitor, Progress, part_of
from saf_cli.flow.driver import PAPER_PERTURBATION, integrate, softmin_start, step_rule
from saf_cli.flow.objective import SelfAssignment
from saf_cli.models.confidence import Baseline, Residuals
from saf_cli.models.patches.dictionary import MID_GREY, Dictionary
from saf_cli.models.prototypes import darkest_first
from saf_cli.neighborhoods import Grid
from saf_cli.neighborhoods.windows import weighted
from saf_cli.options import Options
from saf_cli.picture import Picture

# Per σ of distance. From near the barycentre, the flow takes twice the steps or more and gives no better patches.
_PERTURBATION = 15.0
_PAPER_ROUNDS = (MEMBERS,) * 6  # of alignment
_ROUNDS = (ROUGH_MEMBERS,) * 5 + (MEMBERS,)

_CANDIDATES = 2  # drawn for each seed; the better one stays
_LLOYD_ROUNDS = 8
_OVER_RELAXATION = 1.5  # the means creep in one direction, so a longer step saves a third of the rounds
# With few patches a poor seed matters most and a new try costs least.
_PATCHES_TRIED = 24
_MOST_TRIES = 4
# A shift by the patch's radius costs this many times the mean squared distance to the prototypes. Free shifts crowd
# the patches into the places that are easy to fit, which costs reconstructions 0.2 to 0.4 dB.
_SHIFT_COST = 1.35

_SAMPLE = 2000  # pixels whose distances to the landmarks give the median, under the preset `paper`
_LEAST_EXPONENT = -60  # keeps the affinities clear of the slow subnormal numbers


def fit_patches(pictures: Sequence[Picture], options: Options, progress: Progress | None) -> Dictionary:
    """A volume's patches lie within its slices, while the flow's windows span them."""
    scaling = Scaling.fit(pictures)
    scaled = [scaling.apply(picture) for picture in pictures]
    canvas, paper = Canvas(scaled, options.patch, centred=options.centre), options.preset == "paper"
    rng = np.random.default_rng(options.seed)
    start = _k_center_start(canvas, options.c) if paper else _k_means_start(canvas, options.c, rng)
    z, sigma = _sketch(canvas, start.rows, options, part_of(progress, 0.2, 0.7))

    c, perturbation = len(start.patches), PAPER_PERTURBATION if paper else _PERTURBATION / sigma
    features = canvas.features()
    bandwidth = Variances.measure(scaled, features, c).bandwidth if options.weights == "adaptive" else 0.0
    monitor = Monitor(part_of(progress, 0.7, 1), options.max_steps)
    force, rule = SelfAssignment(LowRank(z), options.s, options.rho), step_rule(options.step, options.s)
    windows = weighted(Grid.of(scaled, options.neigh), features, options, bandwidth)
    n, dtype = len(canvas), np.float64 if options.s else np.float32

    def costs(rows: slice) -> np.ndarray:
        return perturbation * np.sqrt(start.distances[:, rows].T, dtype=np.float64)

    w, stop, taken = integrate(softmin_start(costs, n, c, dtype), c, force, windows, rule, options.max_steps, monitor)
    del windows  # adaptive weights are large

    kept, labels, sizes = np.unique(w.argmax(axis=1), return_inverse=True, return_counts=True)
    if paper:
        # The k-center patches are outliers, which need not resemble the classes that grew from them.
        guesses = matching.typical_members(canvas, labels, len(kept))
        prototypes = fit_prototypes(canvas, guesses, labels, start.shift_cost, _PAPER_ROUNDS, None)
    else:
        prototypes = fit_prototypes(canvas, start.patches[kept], labels, start.shift_cost, _ROUNDS, rng)
    nearest = asymmetric_distances(canvas, prototypes).min(axis=0)
    order = darkest_first(prototypes.mean(axis=(1, 2)))
    baseline: Baseline | None = Baseline.of([Residuals.of(features, nearest, median_difference(scaled))])
    if options.centre:  # flattest first; and a busier scene has a larger error with any dictionary
        order, baseline = np.argsort(prototypes.var(axis=(1, 2, 3)), kind="stable"), None
        prototypes = prototypes + MID_GREY
    return Dictionary(
        baseline=baseline,
        options=replace(options, sigma=sigma, space="raw", flatten="off"),
        scaling=scaling,
        prototypes=scaling.to_values(prototypes[order]),
        shares=sizes[order] / n,
        shift_cost=start.shift_cost,
        bandwidth=bandwidth,
        steps=len(taken.sizes),
        stop=stop,
        trace=monitor.trace(),
    )


@dataclass(frozen=True, eq=False)
class InitialPatches:
    """c patches, the pixels that they grew from, the c × n squared distances to them, and the cost of a shift."""

    patches: np.ndarray
    rows: list[int]
    distances: np.ndarray
    shift_cost: float


def _k_center_start(canvas: Canvas, c: int) -> InitialPatches:
    """The paper's start, beginning with the patch that is farthest from the mean colour."""
    distances: list[np.ndarray] = []

    def distances_to(row: int) -> np.ndarray:
        distances.append(symmetric_distances(canvas, row))
        return np.where(distances[-1] > ROUNDING, distances[-1], 0)

    mean = canvas.features().mean(axis=0, dtype=np.float64)
    flat = canvas.comparable(np.broadcast_to(mean, canvas.patches([0]).shape))
    first = int(asymmetric_distances(canvas, flat).argmax())
    rows = [first, *farthest_first(distances_to, distances_to(first), c - 1)]
    return InitialPatches(canvas.patches(rows), rows, np.array(distances), 0.0)


def _seeds(canvas: Canvas, c: int, rng: np.random.Generator) -> list[int]:
    """Greedy k-means++; fewer than c pixels once every patch coincides with one of theirs."""
    rows = [int(rng.integers(len(canvas)))]
    nearest = asymmetric_distances(canvas, canvas.patches(rows))[0]
    while len(rows) < c and nearest.max() > ROUNDING:
        cumulative = np.cumsum(nearest, dtype=np.float64)
        candidates = np.searchsorted(cumulative, rng.random(_CANDIDATES) * cumulative[-1], side="right")
        outcomes = np.minimum(nearest, asymmetric_distances(canvas, canvas.patches(candidates)))
        best = outcomes.sum(axis=1, dtype=np.float64).argmin()
        rows.append(int(candidates[best]))
        nearest = outcomes[best]
    return rows


def _nearest_labels(distances: np.ndarray) -> np.ndarray:
    """In blocks, since NumPy would first copy all the distances."""
    blocks = row_blocks(distances.shape[1])
    return np.concatenate(parallel_map(lambda rows: distances[:, rows].argmin(axis=0).astype(np.uint16), blocks))


def _k_means(canvas: Canvas, rows: list[int], rng: np.random.Generator) -> InitialPatches:
    patches = canvas.patches(rows)
    distances = np.empty((len(rows), len(canvas)), np.float32)
    for done in range(_LLOYD_ROUNDS + 1):
        nearest = asymmetric_distances(canvas, patches, distances).min(axis=0)
        shift_cost = _SHIFT_COST * float(nearest.mean(dtype=np.float64)) / max(canvas.radius, 1) ** 2
        if done < _LLOYD_ROUNDS:
            means = fit_prototypes(canvas, patches, _nearest_labels(distances), shift_cost, [ROUGH_MEMBERS], rng)
            patches += _OVER_RELAXATION * (means - patches)
    return InitialPatches(patches, rows, distances, shift_cost)


def _restoration_error(canvas: Canvas, start: InitialPatches) -> float:
    placements = matching.align(canvas, start.patches, slice(None), _nearest_labels(start.distances), start.shift_cost)
    errors = matching.overlap_means(canvas, start.patches, placements) - canvas.features()
    if canvas.centred:
        errors += matching.local_means(canvas, placements)
    return float(np.square(errors).sum(dtype=np.float64))


def _k_means_start(canvas: Canvas, c: int, rng: np.random.Generator) -> InitialPatches:
    """A few rounds of k-means under the asymmetric distance. Unlike k-center, it spends no labels on outliers."""
    tries = [_seeds(canvas, c, rng) for _ in range(np.clip(_PATCHES_TRIED // c, 1, _MOST_TRIES))]
    starts = (_k_means(canvas, rows, rng) for rows in tries)
    return next(starts) if len(tries) == 1 else min(starts, key=lambda start: _restoration_error(canvas, start))


def _landmarks(n: int, seeds: Sequence[int], options: Options) -> np.ndarray:
    if options.preset == "paper":
        return uniform_landmarks(n, options.landmarks, options.seed)
    # An even sample misses rare structure, which the seeds of the start have found.
    rare = np.array(seeds[: options.landmarks // 2], np.intp)
    return np.union1d(rare, spread_indices(n, options.landmarks - len(rare)))


def _median_distance(squared: np.ndarray) -> float:
    """Among patches that differ, since an image may be mostly flat."""
    apart = squared[squared > ROUNDING]
    return float(np.sqrt(np.median(apart))) if apart.size else 1.0


def _columns(canvas: Canvas, landmarks: np.ndarray, paper: bool, progress: Progress) -> np.ndarray:
    """The squared distances of all pixels, a row for each landmark.

    The paper lets either patch shift. To shift only the pixel's is far quicker, and gives as good a dictionary.
    """
    columns = np.empty((len(landmarks), len(canvas)), np.float32)
    for start in range(0, len(landmarks), GROUP):
        rows, out = landmarks[start : start + GROUP], columns[start : start + GROUP]
        if paper:
            for row, column in zip(rows, out, strict=True):
                column[:] = symmetric_distances(canvas, row)
        else:
            asymmetric_distances(canvas, canvas.patches(rows), out)
        progress((start + len(rows)) / len(landmarks))
    return columns


def _sketch(canvas: Canvas, seeds: Sequence[int], options: Options, progress: Progress) -> tuple[np.ndarray, float]:
    """The Nyström sketch: Z with Z Zᵀ ≈ exp(−d² / σ²) for the invariant distance d, and σ."""
    n, paper = len(canvas), options.preset == "paper"
    landmarks = _landmarks(n, seeds, options)
    columns = _columns(canvas, landmarks, paper, progress)
    among = columns[:, landmarks]
    if not paper:  # among the landmarks both directions are known, and so is the symmetric distance
        among = np.minimum(among, among.T)
    typical = columns[:, spread_indices(n, _SAMPLE)] if paper else among
    sigma = _median_distance(typical) if options.sigma == "auto" else options.sigma

    def affinities(squared: np.ndarray) -> np.ndarray:
        exponents = squared * (-1 / sigma**2)
        return np.exp(np.maximum(exponents, _LEAST_EXPONENT, out=exponents), out=exponents)

    transform = whitening(affinities(among).astype(np.float64))
    if not paper:
        transform = transform.astype(np.float32)
    return sketch_factor(lambda rows: affinities(columns[:, rows]).T, n, transform), sigma
