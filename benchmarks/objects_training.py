"""Fit the networks by which --split judges candidates, to generated scenes: python -m benchmarks.objects_training

This overwrites saf_cli/measure/choosing/weights.npz.
"""

import warnings
from collections.abc import Iterator, Sequence

import numba
import numpy as np
from scipy.ndimage import gaussian_filter
from skimage.measure import regionprops
from sklearn.neural_network import MLPClassifier

import saf_cli
from benchmarks.objects_scenes import KINDS, scene
from saf_cli.measure.choosing import judging, scale
from saf_cli.measure.choosing.tiles import Layout
from saf_cli.measure.choosing.traits import Candidates
from saf_cli.measure.choosing.view import View, views_of
from saf_cli.measure.connecting import Labelled
from saf_cli.picture import Box, Strokes

SEEDS = range(1000, 1850)
_MISS, _HIT = 0.45, 0.92  # a candidate's worth rises from 0 to 1 between these overlaps with a true object
_DRAWS, _UNITS = 1_500_000, 48

Example = tuple[np.ndarray, np.ndarray]  # the inputs of some candidates, and their worth


def view_of(
    image: np.ndarray, labels: np.ndarray, label: int, strokes: np.ndarray | None, spacing: object
) -> View | None:
    marked = None if strokes is None else Strokes(np.argwhere(strokes), *[strokes[strokes > 0] - 1] * 2)
    whole = tuple(slice(0, length) for length in labels.shape)
    labelled = Labelled(labels.shape, [whole], labels.__getitem__, image[..., None].__getitem__, spacing, marked)
    return next(views_of(labelled, [label]), None)


def blind_view(seed: int, truth: np.ndarray, spacing: object) -> View | None:
    """For some scenes: true labels on values that say nothing, as with classes of texture, or with no image."""
    if seed % 7 or KINDS[seed % len(KINDS)] in ("cells", "colony"):
        return None
    random = np.random.default_rng(seed)
    noise = gaussian_filter(random.normal(size=truth.shape), random.uniform(0, 6))
    return view_of(noise * random.integers(3, size=2)[1 * (truth > 0)], 1 + (truth > 0), 2, None, spacing)


def labelled_scenes(seeds: Sequence[int]) -> Iterator[tuple[View, np.ndarray]]:
    """Each scene as saf labels it, every other one by strokes, and its truth."""
    for seed in seeds:
        made = scene(seed)
        strokes = made.strokes if seed % 2 else None
        given = {"c": 2} if strokes is None else {"scribbles": strokes}
        labels = saf_cli.segment(made.image, channels_last=False, spacing=made.spacing, **given).labels
        if view := view_of(made.image, labels, 2, strokes, made.spacing):
            yield view, made.truth
        if view := blind_view(seed, made.truth, made.spacing):
            yield view, made.truth


@numba.njit
def _overlaps(chains: np.ndarray, runs: np.ndarray, truth: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Each candidate's greatest intersection over union with a true object."""
    best = np.zeros(len(runs))
    for row, (tree, pixel, pixels) in enumerate(runs):
        shared = np.zeros(len(sizes))
        for _ in range(pixels):
            shared[truth[pixel]] += 1
            pixel = chains[tree, pixel]
        best[row] = (shared / (pixels + sizes - shared))[1:].max()
    return best


def worth(candidates: Candidates, truth: np.ndarray, factors: np.ndarray, box: Box) -> np.ndarray:
    middles = (
        np.arange(part.start, part.stop) * factor + factor // 2 for part, factor in zip(box, factors, strict=True)
    )
    reduced = truth[np.ix_(*(along.clip(max=end - 1) for along, end in zip(middles, truth.shape, strict=True)))]
    reduced = np.pad(reduced, 1).ravel().astype(np.int64)
    overlaps = _overlaps(candidates.chains, candidates.runs, reduced, np.bincount(reduced, minlength=2))
    return np.clip((overlaps - _MISS) / (_HIT - _MISS), 0, 1)


def at_width(view: View, truth: np.ndarray, width: float) -> tuple[Candidates, np.ndarray]:
    layout = Layout.at(view, width)
    (core,) = scale.richest(view, layout.factors, layout.size, 1)
    candidates = layout.read(core)[1]
    return candidates, worth(candidates, truth, layout.factors, layout.context(core))


def true_width(view: View, truth: np.ndarray) -> float:
    objects = [one for one in regionprops(truth) if one.num_pixels > 4]
    variances = [np.linalg.eigvalsh(np.cov((one.coords * view.steps).T))[0] + 1 / 12 for one in objects]
    widths = 2 * np.sqrt((truth.ndim + 2) * np.array(variances))
    return float(np.exp(np.average(np.log(widths), weights=[one.num_pixels for one in objects])))


def examples_alone(view: View, truth: np.ndarray) -> Iterator[Example]:
    candidates, worths = at_width(view, truth, true_width(view, truth))
    yield judging.inputs(candidates), worths
    levels = []
    for reduction, boxes in scale.levels(view):
        candidates = scale.sample(view, reduction, boxes[0])[0]
        levels.append((judging.inputs(candidates), worth(candidates, truth, view.factors(reduction), boxes[0])))
    yield tuple(map(np.concatenate, zip(*levels, strict=True)))


def example_beside(view: View, truth: np.ndarray) -> Example:
    candidates, worths = at_width(view, truth, scale.typical_width(view))
    return judging.inputs(candidates, judging.Typical.among([candidates])), worths


def fitted(name: str, examples: Sequence[Example]) -> dict[str, np.ndarray]:
    """Scenes count about alike. Worthless candidates are the great majority, so they are drawn less and weigh more."""
    random = np.random.default_rng(0)
    inputs, worths = map(np.concatenate, zip(*examples, strict=True))
    thinned = np.where(worths > 0, 1.0, 4.0)
    chances = np.concatenate([np.full(len(own), (len(own) + 500) ** -0.7) for _, own in examples]) / thinned
    chances *= np.exp(inputs[:, 0]).clip(1, 4)  # a wrong large candidate displaces many right ones
    rows = random.choice(len(worths), _DRAWS, p=chances / chances.sum())
    mean, spread = inputs[rows].mean(axis=0), inputs[rows].std(axis=0) + 1e-3
    network = MLPClassifier((_UNITS,), alpha=0.03, batch_size=512, max_iter=1, warm_start=True, random_state=0)
    standard = (inputs[rows] - mean) / spread
    for rate in (1e-2, 1e-2, 5e-3, 3e-3, 1e-3, 3e-4):
        network.learning_rate_init = rate
        network.fit(standard, random.random(_DRAWS) < worths[rows], thinned[rows])
    (hidden, last), (hidden_bias, last_bias) = network.coefs_, network.intercepts_
    hidden = np.vstack([hidden / spread[:, None], hidden_bias - mean / spread @ hidden])
    return {f"{name}_hidden": hidden.astype(np.float32), f"{name}_last": np.append(last, last_bias).astype(np.float32)}


def store(weights: dict[str, np.ndarray]) -> None:
    np.savez(judging.WEIGHTS, **weights)
    judging.stored_weights.cache_clear()


def main() -> None:
    warnings.simplefilter("ignore")
    scenes = list(labelled_scenes(SEEDS))
    store(alone := fitted("alone", [example for one in scenes for example in examples_alone(*one)]))
    store(alone | fitted("beside", [example_beside(*one) for one in scenes]))


if __name__ == "__main__":
    main()
