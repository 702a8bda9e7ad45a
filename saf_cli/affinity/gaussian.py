"""The Gaussian affinity of feature vectors, in the form that the options ask for."""

import logging
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from saf_cli.affinity import (
    Affinity,
    LowRank,
    Operator,
    keops,
    pivoted_landmarks,
    powered_factor,
    sketch_factor,
    uniform_landmarks,
    whitening,
)
from saf_cli.compiled.threads import parallel_map, row_blocks
from saf_cli.features.distances import gaussian_kernel
from saf_cli.features.sampling import spread_indices
from saf_cli.notices import describe_duration
from saf_cli.options import Options

_PIVOT_SAMPLE = 8000
_PIVOT_TOLERANCE = 0.03  # landmarks are added until no sampled pixel's affinity to itself is off by more
_BLOCK_ENTRIES = 2**20
# Seconds per entry of K in one product with W, on two cores. A run over all pairs first prints an estimate from these.
_SECONDS_PER_ENTRY = {"exact": 1.5e-9, "nystrom": 8e-9}
STEP_SECONDS = 2e-7  # for each pixel, of the rest of a step
_AUTOMATIC_STEPS = 50
_FLOW_TIME = 80  # about how long the paper's flow runs, as a sum of step sizes


@dataclass(frozen=True)
class Sketch:
    """A Nyström sketch that extends to any pixel: Z = k(features, landmarks) @ whitening."""

    sigma: float
    landmarks: np.ndarray
    whitening: np.ndarray

    def factor(self, features: np.ndarray) -> np.ndarray:
        return sketch_factor(
            lambda rows: gaussian_kernel(features[rows], self.landmarks, self.sigma), len(features), self.whitening
        )


def expected_steps(options: Options) -> int:
    return min(_AUTOMATIC_STEPS if options.step == "auto" else int(_FLOW_TIME / options.step), options.max_steps)


def _announce_cost(subject: str, n: int, seconds: float, device: str = "two cores") -> None:
    logging.getLogger("saf_cli").info(
        "The cost of %s is quadratic in the pixels: for %s of them, estimated at about %s on %s.",
        *(subject, f"{n:,}", describe_duration(seconds), device),
    )


def _dense_product(features: np.ndarray, sigma: float, *, stored: bool) -> Callable[[np.ndarray], np.ndarray]:
    """A function that computes K @ W. The blocks of K are kept in memory, or computed anew each time."""
    blocks = row_blocks(len(features), max(_BLOCK_ENTRIES // len(features), 16))

    def rows_of_k(rows: slice) -> np.ndarray:
        return gaussian_kernel(features[rows], features, sigma)

    if stored:
        parts = parallel_map(rows_of_k, blocks)
        return lambda w: np.concatenate(parallel_map(lambda part: part @ w, parts))
    return lambda w: np.concatenate(parallel_map(lambda rows: rows_of_k(rows) @ w, blocks))


def _landmarks(features: np.ndarray, sigma: float, options: Options) -> np.ndarray:
    if options.preset == "paper":
        return features[uniform_landmarks(len(features), options.landmarks, options.seed)]
    sample = features[spread_indices(len(features), _PIVOT_SAMPLE)]
    return sample[pivoted_landmarks(sample, sigma, options.landmarks, _PIVOT_TOLERANCE)]


def gaussian_affinity(features: np.ndarray, sigma: float, options: Options) -> tuple[Affinity, Sketch | None]:
    """The affinity of these pixels, and a sketch for applying it to others. Not every kernel has a sketch."""
    n = len(features)
    if options.kernel == "keops":
        product = keops.GaussianProduct(features, sigma)
        seconds = expected_steps(options) * (product.seconds(options.c) + n * STEP_SECONDS)
        _announce_cost("--kernel keops", n, seconds, f"the {product.device}")
        return Operator(n, product), None
    seconds = n * n * _SECONDS_PER_ENTRY[options.kernel]
    if options.kernel == "exact":
        _announce_cost("--kernel exact", n, expected_steps(options) * seconds)
        return Operator(n, _dense_product(features, sigma, stored=True)), None
    landmarks = _landmarks(features, sigma, options)
    if options.sketch_power > 1:
        _announce_cost(f"--sketch-power {options.sketch_power}", n, (options.sketch_power - 1) * seconds)
        columns, multiply = gaussian_kernel(features, landmarks, sigma), _dense_product(features, sigma, stored=False)
        return LowRank(powered_factor(columns, multiply, options.sketch_power)), None
    sketch = Sketch(sigma, landmarks, whitening(gaussian_kernel(landmarks, landmarks, sigma)))
    return LowRank(sketch.factor(features)), sketch
