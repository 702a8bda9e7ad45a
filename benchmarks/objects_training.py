"""Fit the networks by which --split judges candidates, to generated scenes: python -m benchmarks.objects_training

This overwrites saf_cli/measure/splitting/weights.npz.
"""

import functools
import warnings
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numba
import numpy as np
from scipy.ndimage import gaussian_filter
from sklearn.neural_network import MLPClassifier

import saf_cli
from benchmarks.objects_scenes import scene
from saf_cli.measure.pieces import Labelled
from saf_cli.measure.splitting import candidates
from saf_cli.measure.splitting.candidates import Candidates, Window, find_candidates
from saf_cli.measure.splitting.pyramid import Level, finest_levels, pyramid
from saf_cli.measure.splitting.selection import Census, look

SEEDS = range(1000, 1874)
_MISS, _HIT = 0.42, 0.88  # a candidate's worth rises from 0 to 1 between these overlaps with a true object
_KEPT = {"alone": 0.15, "among": 0.5}  # of the worthless candidates, which are the great majority
_DRAWS, _DECAY = 900_000, 0.05
_UNITS = {"alone": (48, 16), "among": (64, 32)}


class Lesson(NamedTuple):
    """`walled` says that its objects fill the field."""

    image: Labelled
    truth: np.ndarray
    walled: bool


class Example(NamedTuple):
    """Candidates, each of which stands for so many as its weight says."""

    features: np.ndarray
    worths: np.ndarray
    walled: np.ndarray
    weights: np.ndarray


def labelled(image: np.ndarray, labels: np.ndarray, spacing: tuple[float, ...] | None, trusted: bool) -> Labelled:
    whole = tuple(slice(0, length) for length in labels.shape)
    return Labelled(labels.shape, [whole], labels.__getitem__, image[..., None].__getitem__, spacing, trusted)


def blind(seed: int, truth: np.ndarray, spacing: tuple[float, ...] | None) -> Labelled:
    """True labels on values that say nothing, as with classes of texture, or with no image."""
    random, inside = np.random.default_rng(seed), (truth > 0).astype(np.uint8)
    noise = gaussian_filter(random.normal(size=truth.shape), random.uniform(0, 6))
    return labelled(noise * random.integers(3, size=2)[inside], 1 + inside, spacing, True)


def grainy(seed: int, image: np.ndarray, truth: np.ndarray) -> np.ndarray:
    """Some scenes get strong noise of a few pixels' width, as of a support film. The labels are found without it."""
    random = np.random.default_rng([seed, 3])
    if random.random() > 0.3 or truth.all() or truth.size < 200 * truth.max():
        return image
    grain = gaussian_filter(random.normal(size=image.shape), random.uniform(0.5, 1.5))
    contrast = image[truth > 0].mean() - image[truth == 0].mean() if truth.any() else 0
    return image + random.uniform(0.05, 0.3) * contrast * grain / grain.std()


def lessons(seeds: Sequence[int]) -> Iterator[Lesson]:
    """Each scene as saf labels it, and every third by strokes."""
    for seed in seeds:
        made, drawn = scene(seed), seed % 3 == 0
        given = {"scribbles": made.strokes} if drawn else {"c": 2}
        labels = saf_cli.segment(made.image, channels_last=False, spacing=made.spacing, **given).labels
        image = grainy(seed, made.image, made.truth)
        yield Lesson(labelled(image, labels, made.spacing, drawn), made.truth, made.kind == "cells")
        if seed % 7 == 0 and made.kind not in ("cells", "colony", "powder"):
            yield Lesson(blind(seed, made.truth, made.spacing), made.truth, False)


@numba.njit
def _overlaps(chains: np.ndarray, runs: np.ndarray, truth: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Each candidate's greatest intersection over union with a true object."""
    best, shared = np.zeros(len(runs)), np.zeros(len(sizes))
    for row in range(len(runs)):
        mask, first, pixels = runs[row, 0], runs[row, 1], runs[row, 2]
        for step in (1, -1):  # count, and then clear the counts again
            pixel = first
            for _ in range(pixels):
                id_ = truth[pixel]
                if id_:
                    shared[id_] += step
                    best[row] = max(best[row], shared[id_] / (pixels + sizes[id_] - shared[id_]))
                pixel = chains[mask, pixel]
    return best


def worths_of(found: Candidates, level: Level, truth: np.ndarray) -> np.ndarray:
    """A scene is one tile. At a coarse level, the overlap is the mean of those with two samplings of the truth."""
    overlaps = []
    for part in (0.3, 0.7):
        axes = zip(level.shape, level.factors, truth.shape, strict=True)
        places = (((np.arange(length) + part) * factor).astype(int).clip(max=end - 1) for length, factor, end in axes)
        reduced = np.pad(truth[np.ix_(*places)], 1).ravel().astype(np.int64)
        overlaps.append(_overlaps(found.chains, found.runs, reduced, np.bincount(reduced)))
    return np.clip((np.mean(overlaps, axis=0) - _MISS) / (_HIT - _MISS), 0, 1)


def example_of(lesson: Lesson, network: str, random: np.random.Generator) -> Example | None:
    """The candidates of all levels, as this network sees them."""
    finest = next((level for _, level, _ in finest_levels(lesson.image, [2])), None)
    if not finest or len(finest.tiles) > 1:  # a few large volumes
        return None
    levels, seen, examples = pyramid(lesson.image, finest), functools.cache(look), []
    census = Census(levels, seen, 1) if network == "among" else None
    for level in levels:
        if census:
            found = seen(level, 0).found
            found = found._replace(features=census.features(found.features, level.pixel, lesson.image.trusted))
        else:
            found = find_candidates(Window(level.read(*level.tiles), level.steps), level.pixel)
        worths = worths_of(found, level, lesson.truth)
        kept = np.where(worths > 0, 1, _KEPT[network])
        rows = random.random(len(worths)) < kept
        features = np.array(list(found.take(rows).features.values()), np.float32).T
        examples.append((features, worths[rows], np.full(len(features), lesson.walled), 1 / kept[rows]))
    return Example(*map(np.concatenate, zip(*examples, strict=True)))


def fit(network: str, examples: Sequence[Example], draws: int) -> None:
    """Scenes count about alike, and large candidates more, since a wrong one displaces many right ones."""
    random = np.random.default_rng(0)
    features, worths, walled, weights = map(np.concatenate, zip(*examples, strict=True))
    odds = np.concatenate([np.full(len(one.worths), (len(one.worths) + 200) ** -0.7) for one in examples])
    odds *= np.exp(features[:, 0] / 2)
    mean, spread = features[::7].mean(axis=0, dtype=float), features[::7].std(axis=0, dtype=float) + 1e-3
    features -= mean
    features /= spread
    fitted = MLPClassifier(
        _UNITS[network], alpha=_DECAY, batch_size=512, max_iter=1, warm_start=True, shuffle=False, random_state=0
    )
    for rate in (8e-3, 8e-3, 5e-3, 3e-3, 1e-3, 2e-4):
        rows, fitted.learning_rate_init = random.choice(len(worths), draws, p=odds / odds.sum()), rate
        fitted.fit(features[rows], np.column_stack([random.random(draws) < worths[rows], walled[rows]]), weights[rows])
    layers = [np.vstack(pair) for pair in zip(fitted.coefs_, fitted.intercepts_, strict=True)]
    layers[0] = np.vstack([layers[0][:-1] / spread[:, None], layers[0][-1] - mean / spread @ layers[0][:-1]])
    stored = candidates.stored_weights()
    stored |= {f"{network} {depth}": layer.astype(np.float32) for depth, layer in enumerate(layers)}
    np.savez(candidates.WEIGHTS, **stored)


def examples(network: str, taught: Sequence[Lesson]) -> list[Example]:
    random = np.random.default_rng(0)
    return list(filter(None, (example_of(lesson, network, random) for lesson in taught)))


def main() -> None:
    warnings.simplefilter("ignore")
    taught = list(lessons(SEEDS))
    fit("alone", examples("alone", taught[::2]), _DRAWS)
    fit("among", examples("among", taught), _DRAWS)


if __name__ == "__main__":
    main()
