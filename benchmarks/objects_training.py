"""Fit the networks by which --split judges candidates, to generated scenes: python -m benchmarks.objects_training

This overwrites saf_cli/measure/splitting/weights.npz. The scenes' labels are imitated, so that the weights depend on
nothing in saf but that folder.
"""

import functools
import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numba
import numpy as np
from scipy.linalg import block_diag
from scipy.ndimage import gaussian_filter
from scipy.special import expit
from skimage.filters import threshold_otsu

from benchmarks.objects_optics import Scene, between, field, sometimes
from benchmarks.objects_scenes import KINDS, takes
from saf_cli.measure.pieces import Labelled
from saf_cli.measure.splitting import candidates
from saf_cli.measure.splitting.candidates import Candidates, Window, find_candidates
from saf_cli.measure.splitting.pyramid import Level, finest_levels, pyramid
from saf_cli.measure.splitting.selection import Census, tile_candidates

SEEDS = range(1000, 1000 + 34 * len(KINDS))
_MISS, _HIT = 0.42, 0.88  # a candidate's worth rises from 0 to 1 between these overlaps with a true object
_KEPT = {"alone": 0.15, "among": 0.5}  # of the worthless candidates, which are the great majority
_UNITS = {"alone": (48, 16), "among": (64, 24)}
_MEMBERS = {"alone": 1, "among": 4}  # whose mean is stored, since one alone is erratic on kinds that it has not seen
_STEPS, _BATCH, _RATE, _DECAY = 16_000, 512, 6e-3, 0.1
_JITTER = 0.07  # of each feature's deviation, so that no fine trait of generated scenes is relied on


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


def _thresholded(random: np.random.Generator, made: Scene) -> np.ndarray:
    """Like the labels of two classes."""
    smooth = gaussian_filter(made.image.astype(np.float32), between(random, 0.6, 2) / np.array(made.spacing))
    if random.random() < 0.15:  # objects were taken for shading
        smooth -= random.uniform(0.5, 1) * gaussian_filter(smooth, made.diameter / np.array(made.spacing), truncate=2)
    return smooth > threshold_otsu(smooth) + random.normal(0, 0.15) * smooth.std()


def _taught(random: np.random.Generator, made: Scene) -> np.ndarray:
    """Like labels from strokes: they heed the surroundings, are too wide or too narrow, and miss or add patches."""
    width, inside = made.diameter / np.array(made.spacing), (made.truth > 0).astype(np.float32)
    grey = gaussian_filter(made.image.astype(np.float32), width / between(random, 8, 30))
    grey -= random.random() * gaussian_filter(grey, width / 2, truncate=2)
    if inside.mean() > 0.95:
        return grey > np.quantile(grey, random.uniform(0.15, 0.35))
    known = gaussian_filter(inside, width / between(random, 6, 25))
    known += between(random, 0.03, 0.25) * field(random, grey.shape, width / between(random, 2, 15))
    share = 1 if made.kind == "spread" else sometimes(random, 0.6, 0.7)
    evidence = share * known / known.std() + (1 - share) * grey / grey.std()
    power = np.exp(random.normal(-0.15 if made.kind == "spread" else -0.03, 0.2))  # halos pass for cells
    return evidence > np.quantile(evidence, 1 - inside.mean() ** power)


def _masked(random: np.random.Generator, labels: np.ndarray, truth: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Exclude a stack of boxes, as of captions and scale bars. An object of which little is left is none."""
    seen, top = np.ones(truth.shape, bool), int(sometimes(random, 0.5, len(truth)))
    for _ in range(random.integers(1, 4)):
        top, left = top + random.integers(2, 10), random.integers(12) + int(sometimes(random, 0.3, len(truth)))
        seen[top : (top := top + random.integers(8, 35)), left : left + random.integers(30, 130)] = False
    kept = np.bincount(truth.ravel(), seen.ravel() - 0.25) > 0
    return labels * seen, truth * (seen & kept[truth])


def lessons(scenes: Sequence[Scene], random: np.random.Generator) -> Iterator[Lesson]:
    for made in scenes:
        trusted = random.random() < 0.45
        labels = np.uint8(1) + (_taught if trusted else _thresholded)(random, made)
        masked = labels.ndim == 2 and random.random() < 0.35
        labels, truth = _masked(random, labels, made.truth) if masked else (labels, made.truth)
        yield Lesson(labelled(made.image, labels, made.spacing, trusted), truth, made.kind == "cells")
        if random.random() < 0.12 and made.kind not in ("cells", "colony", "powder"):  # true labels with no image
            labels = np.uint8(1) + (made.truth > 0)
            yield Lesson(labelled(np.zeros(labels.shape), labels, made.spacing, True), made.truth, False)
        elif made.kind == "spread" and not trusted:  # cells that only their texture tells from the ground
            labels = np.uint8(1) + _taught(random, made)
            yield Lesson(labelled(made.image, labels, made.spacing, True), made.truth, False)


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
    levels, seen, examples = pyramid(lesson.image, finest), functools.cache(tile_candidates), []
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


def _gradients(layers: list[np.ndarray], inputs: np.ndarray, wanted: np.ndarray, weights: np.ndarray) -> list:
    """Of the weighted cross-entropy. A layer's last row is its bias."""
    values = [inputs]
    for layer in layers[:-1]:
        values.append(np.maximum(values[-1] @ layer[:-1] + layer[-1], 0))
    errors, gradients = (expit(values[-1] @ layers[-1][:-1] + layers[-1][-1]) - wanted) * weights, []
    for layer, below in zip(layers[::-1], values[::-1], strict=True):
        gradients.insert(0, np.vstack([below.T @ errors, errors.sum(axis=0)]))
        if below is not inputs:
            errors = errors @ layer[:-1].T * (below > 0)
    return gradients


def _descend(random: np.random.Generator, units: tuple, inputs: np.ndarray, odds: np.ndarray, *goal) -> list:
    """The layers of one network, by AdamW (Loshchilov and Hutter 2019). Rows are drawn by their `odds`."""
    sizes = itertools.pairwise([inputs.shape[1], *units, 2])
    layers = [np.float32(random.normal(0, below**-0.5, (below + 1, above))) for below, above in sizes]
    moments = [np.zeros((2, *layer.shape), np.float32) for layer in layers]
    jitter = np.float32(random.normal(0, _JITTER, (20 * _BATCH, inputs.shape[1])))
    draws = random.permutation(np.repeat(np.arange(len(odds)), random.multinomial(_STEPS * _BATCH, odds / odds.sum())))
    for step, rows in enumerate(draws.reshape(_STEPS, _BATCH)):
        rate = _RATE * min(step / 300, 1 - step / _STEPS)
        batch = inputs[rows] + jitter[random.integers(19 * _BATCH) :][:_BATCH]
        gradients = _gradients(layers, batch, *(part[rows] for part in goal))
        for layer, gradient, (first, second) in zip(layers, gradients, moments, strict=True):
            gradient += 1e-9  # subnormal numbers are slow
            first += 0.1 * (gradient - first)
            second += 0.01 * (np.square(gradient) - second)
            layer -= rate * (first / (np.sqrt(second) + 1e-4) + _DECAY * layer)
    return layers


def _side_by_side(members: list[list[np.ndarray]]) -> list[np.ndarray]:
    """One network that gives the members' mean."""
    firsts, seconds, lasts = zip(*members, strict=True)
    second = np.vstack([block_diag(*(layer[:-1] for layer in seconds)), np.hstack([layer[-1] for layer in seconds])])
    last = np.vstack([*(layer[:-1] for layer in lasts), sum(layer[-1] for layer in lasts)])
    return [np.hstack(firsts), second, last / len(members)]


def fit(network: str, examples: Sequence[Example]) -> None:
    """Scenes count about alike, and large candidates more, since a wrong one displaces many right ones."""
    random = np.random.default_rng(0)
    features, worths, walled, weights = map(np.concatenate, zip(*examples, strict=True))
    odds = np.concatenate([np.full(len(one.worths), (len(one.worths) + 200) ** -0.7) for one in examples])
    odds *= np.exp(features[:, 0] / 2)
    mean, spread = features[::7].mean(axis=0, dtype=float), features[::7].std(axis=0, dtype=float) + 1e-3
    features -= mean
    features /= spread
    wanted, weights = np.float32([worths, walled]).T, np.float32([weights, worths]).T  # only objects have walls
    members = [_descend(random, _UNITS[network], features, odds, wanted, weights) for _ in range(_MEMBERS[network])]
    layers = _side_by_side(members)
    layers[0] = np.vstack([layers[0][:-1] / spread[:, None], layers[0][-1] - mean / spread @ layers[0][:-1]])
    stored = candidates.stored_weights()
    stored |= {f"{network} {depth}": layer.astype(np.float32) for depth, layer in enumerate(layers)}
    np.savez_compressed(candidates.WEIGHTS, **stored)


def examples(network: str, scenes: Sequence[Scene]) -> list[Example]:
    random = np.random.default_rng(list(_UNITS).index(network))
    return list(filter(None, (example_of(lesson, network, random) for lesson in lessons(scenes, random))))


def main() -> None:
    photographs = [list(itertools.islice(takes(seed), 2)) for seed in SEEDS]
    fit("alone", examples("alone", [first for first, _ in photographs]))
    fit("among", examples("among", list(itertools.chain(*photographs))))


if __name__ == "__main__":
    main()
