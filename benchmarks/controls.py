"""Print whether shared classes keep their shares, and controls negative: python -m benchmarks.controls"""

import argparse
import warnings
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np
from scipy.ndimage import gaussian_filter

import saf_cli
from benchmarks.drawing import draw_strokes
from benchmarks.markdown import print_head, print_row
from benchmarks.scenes import EASY, Scene, draw_recipe, render

FIRST_SEED = 10_000  # the constants were tuned on lower ones
CONTROLS, GAINS, UNSHOWN = "Controls", "Gains", "Gains that move ground and noise by under 10%"
_SIDE = 160
_FULL_SCALE = {"uint8": 255, "uint16": 65535, "float32": 1}


@dataclass(frozen=True)
class Assay:
    """A kind of specimen under a kind of camera. Levels are in units of the brightest light.

    `light` has a row for the ground and for each class of cells, and a column for each channel. The variance of the
    noise is `read`² + `shot` · light. If it is `amplified`, the gain comes after the noise, and else before it.
    """

    light: np.ndarray
    offset: float
    read: float
    shot: float
    amplified: bool
    density: float
    radius: float
    blur: float
    variation: float
    dtype: str
    scale: float

    @classmethod
    def draw(cls, random: np.random.Generator) -> Self:
        def between(low: float, high: float) -> float:
            return float(np.exp(random.uniform(np.log(low), np.log(high))))

        if random.random() < 0.7:
            ground, cells = between(0.005, 0.6), 1.0
        else:
            ground, cells = 1.0, random.uniform(0.05, 0.6)
        classes, channels = random.choice([2, 2, 3]), random.choice([1, 1, 3])
        tint = random.uniform(0.5, 1, channels) if channels > 1 else np.ones(1)
        light = ground + np.linspace(0, cells - ground, classes)[:, None] * tint
        noise = abs(cells - ground) / between(8, 60) / (classes - 1)
        by_shot, offset = random.uniform(-0.5, 1.5), max(random.uniform(-0.15, 0.3), 0)
        by_shot, dtype = np.clip(by_shot, 0, 0.98), str(random.choice(list(_FULL_SCALE)))
        scale = _FULL_SCALE[dtype] / 3.6 * (1 if dtype == "uint8" else between(0.02, 1))
        return cls(
            light,
            offset,
            read=noise * np.sqrt(1 - by_shot),
            shot=noise**2 * by_shot / light.mean(),
            amplified=random.random() < 0.5,
            density=between(0.03, 0.5),
            radius=random.uniform(4, 12),
            blur=random.uniform(0, 1.5),
            variation=random.uniform(0, 0.2) / (classes - 1),
            dtype=dtype,
            scale=scale,
        )

    def field(self, random: np.random.Generator, signal: float = 1, gain: float = 1) -> tuple[np.ndarray, np.ndarray]:
        """An image and its classes from 0. Fields differ by up to 3% in their ground, and by half in their cells."""
        truth, strength = np.zeros((_SIDE, _SIDE), np.uint8), np.zeros((_SIDE, _SIDE))
        y, x = np.indices(truth.shape)
        count = self.density * random.uniform(0.5, 1.5) * truth.size / (np.pi * self.radius**2)
        for cell in range(max(round(count), 4)):
            centre, radius = random.uniform(0, _SIDE, 2), self.radius * random.uniform(0.8, 1.2)
            inside = np.hypot(y - centre[0], x - centre[1]) < radius
            truth[inside] = 1 + cell % (len(self.light) - 1)
            strength[inside] = signal * (1 + self.variation * np.clip(random.normal(), -2, 2))
        cells = gaussian_filter(strength[..., None] * (self.light - self.light[0])[truth], (self.blur, self.blur, 0))
        light = (self.light[0] * random.uniform(0.97, 1.03) + cells).clip(min=0)
        values = self.offset + gain * light + self.noise(light, gain) * random.normal(size=light.shape)
        return self.stored(self.scale * values), truth

    def noise(self, light: np.ndarray | float, gain: float) -> np.ndarray:
        if self.amplified:
            return gain * np.sqrt(self.read**2 + self.shot * light)
        return np.sqrt(self.read**2 + self.shot * gain * light)

    def stored(self, values: np.ndarray) -> np.ndarray:
        if self.dtype != "float32":
            values = np.rint(values).clip(0, _FULL_SCALE[self.dtype])
        return values.astype(self.dtype)

    def undone(self, image: np.ndarray, gain: float) -> np.ndarray:
        black = self.offset * self.scale
        return self.stored((image - black) / gain + black)

    def shows(self, gain: float) -> bool:
        """Whether the gain moves the ground's level or its noise by 10%.

        The level counts with the camera's offset and a tenth of the contrast. Noise below half a step is rounded away.
        """
        ground, pedestal = self.light[0].mean(), self.offset + 0.1 * np.ptp(self.light.mean(axis=1))
        least = 0 if self.dtype == "float32" else 0.5 / self.scale
        before, after = ([pedestal + one * ground, max(self.noise(ground, one), least)] for one in (1, gain))
        return bool(np.abs(np.log(np.divide(after, before))).max() > 0.1)


def learn(seed: int) -> tuple[Assay, saf_cli.Model | None]:
    """From a stained field, from strokes on one, or from a folder with two controls, by turns. There is no model if
    it gets its own field wrong, since that says nothing about adapting."""
    random = np.random.default_rng(seed)
    assay = Assay.draw(random)
    image, truth = assay.field(random)
    if seed % 3 == 0:
        model = saf_cli.fit(image, scribbles=draw_strokes(truth), channels_last=True)
    else:
        images = [image] + [assay.field(random, random.uniform(0, 0.3))[0] for _ in range(2 * (seed % 3 - 1))]
        images = [images[index] for index in random.permutation(len(images))]
        model = saf_cli.fit(images, c=len(assay.light), channels_last=True)
    found = _classes(assay, model, image, "off")
    return assay, model if _overlap(found, truth) > 0.7 else None


def trials(seed: int, assay: Assay, model: saf_cli.Model, adapts: list[str]) -> Iterator[tuple[str, str, bool]]:
    """For each kind of field and each value of --adapt, whether the result is right.

    A control has up to 0.3 of the signal, and is negative if under 5% of its cells are in the strongest class and
    its ground is left alone. A gain is followed if the labels are those that undoing the true gain gives.
    """
    random = np.random.default_rng([seed, 1])
    signal, gain = random.uniform(0, 0.3), np.exp(random.uniform(np.log(0.35), np.log(3)))
    other = np.exp(random.uniform(np.log(0.5), np.log(2)))
    controls = {
        CONTROLS: assay.field(random, signal),
        "Controls at gains of 0.5 to 2": assay.field(random, signal, other),
    }
    exposed = assay.field(random, gain=gain)[0]
    right = _classes(assay, model, assay.undone(exposed, gain), "off")
    for adapt in adapts:
        for kind, (image, truth) in controls.items():
            found = _classes(assay, model, image, adapt)
            positive = np.mean(found[truth > 0] == len(assay.light) - 1)
            yield kind, adapt, positive < 0.05 and np.mean(found[truth == 0] > 0) < 0.02
        kind = GAINS if assay.shows(gain) else UNSHOWN
        yield kind, adapt, _overlap(_classes(assay, model, exposed, adapt), right) > 0.7


def _classes(assay: Assay, model: saf_cli.Model, image: np.ndarray, adapt: str) -> np.ndarray:
    """Counted from the ground, which is 0."""
    order = np.argsort(np.argsort(np.sign(assay.light[1, 0] - assay.light[0, 0]) * model.prototypes.mean(axis=1)))
    return order[model.predict(image, adapt=adapt, channels_last=True).labels - 1]


def _overlap(found: np.ndarray, truth: np.ndarray) -> float:
    """The share of the pixels on which they agree, among those that either takes for a cell."""
    return float(np.mean((found == truth)[(found > 0) | (truth > 0)]))


def tally(seeds: range, adapts: list[str]) -> dict[str, dict[str, list[bool]]]:
    results: dict[str, dict[str, list[bool]]] = defaultdict(lambda: defaultdict(list))
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        for seed in seeds:
            assay, model = learn(seed)
            for kind, adapt, right in trials(seed, assay, model, adapts) if model else ():
                results[kind][adapt].append(right)
    return results


def folder(seed: int) -> list[tuple[str, Scene]]:
    """Fields of one of the proving ground's specimens, each with its kind. The first is to be learned from."""
    random, recipe = np.random.default_rng([seed, 2]), draw_recipe(seed)
    flat = {"shading": 0, "haze": 0, "fading": 0, "dust": 0, "overlay": "", "shape": (_SIDE, _SIDE), "dtype": "uint8"}
    phases = [replace(one, width=min(one.width, _SIDE / 8), share=max(one.share, 0.03)) for one in recipe.phases]
    recipe = replace(recipe, phases=tuple(phases), levels=0.05 + 0.55 * recipe.levels, **flat)
    fields = [("", recipe)]
    for kind in ("Other shares", "Other shares and exposures", "A class is missing"):
        shares = [replace(one, share=min(one.share * random.uniform(0.3, 2), 0.5)) for one in phases]
        gain, offset = (random.uniform(0.6, 1.5), random.uniform(-0.02, 0.06)) if "exposure" in kind else (1, 0)
        shares = shares[:-1] if "missing" in kind else shares
        fields.append((kind, replace(recipe, phases=tuple(shares), levels=gain * recipe.levels + offset)))
    if len(phases) == 1:  # its noise is in units of the contrast, and so stays as it was
        signal, ground = random.uniform(0.05, 0.3), recipe.levels[0]
        faint = replace(recipe, levels=ground + signal * (recipe.levels - ground), noise=recipe.noise / signal)
        fields.append((CONTROLS, faint))
    return [(kind, render(replace(one, seed=10 * seed + at))) for at, (kind, one) in enumerate(fields)]


def share_errors(seeds: range) -> dict[str, dict[str, list[float]]]:
    """For each kind of field and each source of the classes, the largest error of a class's share, in points.

    A folder counts if the field that is learned from comes out within half a point.
    """
    errors: dict[str, dict[str, list[float]]] = defaultdict(lambda: defaultdict(list))
    for seed in seeds:
        (_, first), *others = folder(seed)
        count, fitted = len(first.recipe.levels), partial(saf_cli.fit, first.image, channels_last=True)
        if first.c < count or first.threshold_scores()[0] < EASY:
            continue
        for source, model in (("Strokes", fitted(scribbles=draw_strokes(first.truth))), ("None", fitted(c=count))):
            labels = model.predict(first.image, channels_last=True).labels
            table = np.bincount(count * labels.ravel().astype(int) + first.truth.ravel(), minlength=count * (count + 1))
            classes = table.reshape(-1, count).argmax(axis=1)
            for kind, scene in others if _share_error(classes[labels], first.truth) < 0.5 else ():
                found = classes[model.predict(scene.image, channels_last=True).labels]
                errors[kind][source].append(_share_error(found, 0 * scene.truth if kind == CONTROLS else scene.truth))
    return errors


def _share_error(found: np.ndarray, truth: np.ndarray) -> float:
    sizes = [np.bincount(one.ravel(), minlength=8) for one in (found, truth)]
    return 100 * float(np.abs(sizes[0] - sizes[1]).max()) / truth.size


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--assays", type=int, default=600)
    parser.add_argument("--folders", type=int, default=200)
    given = parser.parse_args()
    warnings.simplefilter("ignore", UserWarning)
    print_head("The proving ground's folders: shares within one point", ["Fields", "With strokes", "Without"])
    for kind, columns in share_errors(range(FIRST_SEED, FIRST_SEED + given.folders)).items():
        print_row(
            [kind, *(f"{np.less_equal(columns[key], 1).sum()} of {len(columns[key])}" for key in ("Strokes", "None"))]
        )
    results = tally(range(FIRST_SEED, FIRST_SEED + given.assays), ["auto", "on", "off"])
    print_head("Generated fields that come out right", ["Fields", "Number", "saf", "`--adapt on`", "`--adapt off`"])
    for kind, columns in sorted(results.items()):
        print_row([kind, len(columns["auto"]), *(f"{np.mean(column):.1%}" for column in columns.values())])


if __name__ == "__main__":
    main()
