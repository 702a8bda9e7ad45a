"""The proving ground: scenes with known answers, each drawn from continuous ranges by its seed."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import fft, ndimage
from scipy.spatial import cKDTree

from benchmarks.scores import adjusted_rand_index
from benchmarks.spoiling import OVERLAYS

UNSCORED = 255
SHAPES = ("spots", "puncta", "grains", "fibres", "layers", "winding")
EASY = 0.9  # the index that fixed cuts reach on an easy scene
_PUNCTA = (2, 12)  # pixels; wider hills without an edge are haze
_SHARPNESS = 0.45  # the most blur, over the narrowest width; beyond that no image says how wide a thing was


@dataclass(frozen=True)
class Phase:
    """A class other than the ground: its kind of shapes, their width in pixels, and about its share."""

    kind: str
    width: float
    share: float


@dataclass(frozen=True)
class Recipe:
    """`levels` has a row from 0 to 1 for the ground and for each phase. `noise`, `haze` and the `variation` between
    objects are in units of the least gap between levels. `shading` and `fading` are the shares of the light that are
    lost across the image and with depth. `grain` is the blur of the noise, and `dust` its share of the pixels.
    `overlay` names what is drawn over it, if anything."""

    seed: int
    shape: tuple[int, ...]
    phases: tuple[Phase, ...]
    levels: np.ndarray
    variation: float
    blur: float
    noise: float
    shot: bool
    grain: float
    shading: float
    haze: float
    fading: float
    dust: float
    dtype: str
    overlay: str

    @property
    def causes(self) -> list[str]:
        """What makes it other than a clean, flat, grey scene."""
        present = {name: getattr(self, name) for name in ("variation", "shot", "grain", "shading", "haze", "fading")}
        present |= {"dust": self.dust, "an overlay": self.overlay}
        present |= {"volume": len(self.shape) == 3, "channels": self.levels.shape[1] > 1}
        present |= {"blur over 1": self.blur > 1, "noise over 0.3": self.noise > 0.3}
        present |= {"under 3 pixels wide": any(one.width < 3 for one in self.phases)}
        present |= {"a share under 1%": any(one.share < 0.01 for one in self.phases)}
        return [name for name, value in present.items() if value] + sorted({one.kind for one in self.phases})


@dataclass(frozen=True)
class Scene:
    """`image` ends in a channel axis. `truth` counts the classes from 0, and is UNSCORED under dust and overlays."""

    recipe: Recipe
    image: np.ndarray
    truth: np.ndarray

    @property
    def c(self) -> int:
        return len(np.unique(self.truth[self.truth != UNSCORED]))

    def threshold_scores(self) -> tuple[float, float]:
        """How well fixed cuts do after a slight blur, if the truth says where to cut: the adjusted Rand index, and the
        least overlap of any class with its label."""
        scores, scored = [], self.truth != UNSCORED
        for sigma in (0.5, 1):
            blurred = ndimage.gaussian_filter(self.image.astype(np.float32), (sigma,) * self.truth.ndim + (0,))
            labels = _cut(blurred, self.truth)
            both = np.bincount(8 * labels[scored] + self.truth[scored], minlength=64).reshape(8, 8)
            overlaps = both / (both.sum(axis=0) + both.sum(axis=1, keepdims=True) - both).clip(min=1)
            scores.append((adjusted_rand_index(labels, self.truth), overlaps.max(axis=0)[both.any(axis=0)].min()))
        return max(scores)


def draw_recipe(seed: int, classes: int | None = None) -> Recipe:
    rng = np.random.default_rng([seed, 0])

    def spread(low: float, high: float) -> float:
        return float(np.exp(rng.uniform(np.log(low), np.log(high))))

    def sometimes(chance: float, low: float, high: float) -> float:
        return rng.uniform(low, high) * (rng.random() < chance)

    volume = rng.random() < 0.1
    shape = (rng.integers(16, 40), *rng.integers(56, 80, 2)) if volume else rng.integers(128, 320, 2)
    drawn = rng.choice([2, 3, 4, 5], p=[0.5, 0.25, 0.15, 0.1])
    count = classes or drawn
    kinds = [str(kind) for kind in rng.choice(SHAPES, count - 1)]
    widths = [spread(*_PUNCTA if kind == "puncta" else (1, min(shape) / 2)) for kind in kinds]
    phases = [Phase(kind, width, spread(0.001, 1 / count)) for kind, width in zip(kinds, widths, strict=True)]
    return Recipe(
        seed=seed,
        shape=tuple(map(int, shape)),
        phases=tuple(phases),
        levels=_levels(rng, count, rng.choice([1, 3, rng.integers(4, 13)], p=[0.7, 0.2, 0.1])),
        variation=sometimes(0.2, 0, 0.6),
        blur=sometimes(0.7, 0.2, 1) * min([2, *(_SHARPNESS * width for width in widths)]),
        noise=spread(0.02, 0.8),
        shot=bool(rng.random() < 0.35),
        grain=sometimes(0.1, 0.4, 1),
        shading=sometimes(0.25, 0.05, 0.6),
        haze=sometimes(0.2, 0.05, 1),
        fading=sometimes(0.4, 0.1, 0.7) * volume,
        dust=sometimes(0.1, 0.05, 0.5) * min([0.01, *(one.share for one in phases)]) * (count > 1),
        dtype=str(rng.choice(["uint8", "uint16", "float32"], p=[0.5, 0.35, 0.15])),
        overlay=str(rng.choice(list(OVERLAYS))) if rng.random() < 0.1 and not volume else "",
    )


def draw_scene(seed: int, classes: int | None = None, **changes: object) -> Scene:
    """With 2 to 5 classes, unless their number is given. `changes` replace fields of the recipe."""
    return render(replace(draw_recipe(seed, classes), **changes))


def render(recipe: Recipe) -> Scene:
    rng, levels, shape = np.random.default_rng([recipe.seed, 1]), recipe.levels, recipe.shape
    gap = min((np.linalg.norm(a - b) for k, a in enumerate(levels) for b in levels[:k]), default=0.2)
    truth, clean = np.zeros(shape, np.uint8), np.tile(levels[0].astype(np.float32), (*shape, 1))
    for label, phase in sorted(enumerate(recipe.phases, 1), key=lambda pair: -pair[1].share):  # rare ones lie on top
        opacity = _opacity(phase, shape, rng)
        pieces, count = ndimage.label(opacity > 0.05)
        away = (levels[label] - levels[0]) / np.linalg.norm(levels[label] - levels[0])
        paint = levels[label] + (recipe.variation * gap * rng.uniform(-1, 1, count + 1))[pieces, None] * away
        clean += opacity[..., None] * (paint - clean)
        truth[opacity > 0.5] = label
    if recipe.dust:
        specks = _opacity(Phase("spots", rng.uniform(2, 5), recipe.dust), shape, rng) > 0.5
        clean[specks], truth[specks] = rng.choice([0.0, 1.0]), UNSCORED
    clean = ndimage.gaussian_filter(clean, (recipe.blur,) * len(shape) + (0,))
    places = np.meshgrid(*(np.linspace(-1, 1, length) for length in shape), indexing="ij", sparse=True)
    ramp = sum(place * slope for place, slope in zip(places[-2:], rng.normal(size=2), strict=True))
    bowl = sum(np.square(place - rng.uniform(-0.5, 0.5)) for place in places[-2:])
    light = (1 - recipe.shading * _unit(rng.choice([ramp, bowl]))) * (1 - recipe.fading) ** ((places[0] + 1) / 2)
    clean *= light[..., None]
    if recipe.haze:
        clean += recipe.haze * gap * (_unit(_field(shape, max(shape) * rng.uniform(0.1, 0.3), rng)) - 0.5)[..., None]
    noise = ndimage.gaussian_filter(rng.standard_normal(clean.shape, np.float32), (recipe.grain,) * len(shape) + (0,))
    noise *= recipe.noise * gap / noise.std()
    if recipe.shot:
        photons = levels.mean() / (recipe.noise * gap) ** 2
        noise = noise / 4 + rng.poisson(photons * clean.clip(min=0)) / photons - clean
    image = _stored(clean + noise, recipe.dtype, rng)
    if recipe.overlay:
        image, covered = OVERLAYS[recipe.overlay](image, rng)
        truth[covered] = UNSCORED
    return Scene(recipe, image, truth)


def _levels(rng: np.random.Generator, count: int, channels: int) -> np.ndarray:
    span = np.exp(rng.uniform(np.log(0.1), np.log(0.8)))
    low = rng.uniform(0.05, 0.95 - span)
    if channels > 1:
        while True:
            colours = low + span * rng.random((count, channels))
            if all(np.linalg.norm(a - b) > span / 3 for k, a in enumerate(colours) for b in colours[:k]):
                return colours
    steps = np.cumsum([0, *rng.uniform(1, 2.5, count - 1)])
    order = rng.permutation(count) if rng.random() < 0.4 else np.arange(count)[:: rng.choice([1, -1])]
    return (low + span * steps / max(steps[-1], 1))[order, None]


def _field(shape: tuple[int, ...], width: float, rng: np.random.Generator) -> np.ndarray:
    """Smooth noise that does not repeat at the borders."""
    padded = [fft.next_fast_len(length * 5 // 4, real=True) for length in shape]
    spectrum = ndimage.fourier_gaussian(fft.rfftn(rng.standard_normal(padded, np.float32)), width, padded[-1])
    return fft.irfftn(spectrum, padded)[tuple(map(slice, shape))]


def _unit(array: np.ndarray) -> np.ndarray:
    return (array - array.min()) / np.ptp(array)


def _opacity(phase: Phase, shape: tuple[int, ...], rng: np.random.Generator) -> np.ndarray:
    """From 0 to 1. A pixel belongs to the phase if it is above one half."""
    size, ndim, width = np.prod(shape), len(shape), phase.width
    if phase.kind == "winding":
        field = _field(shape, width / 2, rng)
        return (field > np.quantile(field, 1 - phase.share)).astype(np.float32)
    pixels = np.indices(shape).reshape(ndim, -1).T
    if phase.kind == "layers":
        normal = rng.normal(size=ndim)
        depth = (pixels @ normal / np.linalg.norm(normal)).reshape(shape) + 4 * _unit(_field(shape, 20, rng))
        return ((depth - np.median(depth)) % (width / phase.share) < width).astype(np.float32)
    count = max(round(phase.share * size / (0.75 * width**ndim)), 1)
    points = rng.integers(0, shape, (count, ndim))
    if phase.kind == "grains":
        others = rng.random((min(int(count / phase.share), size // 4), ndim)) * shape
        return (cKDTree(np.vstack([points, others])).query(pixels)[1] < count).reshape(shape).astype(np.float32)
    if phase.kind == "fibres":
        length = int(min(max(phase.share * size / width ** (ndim - 1), 3 * width), max(shape) / 2))
        starts = points[: max(round(count * width / length), 1), None]
        headings = rng.normal(size=starts.shape) + 0.04 * rng.normal(size=(len(starts), 2 * length, ndim)).cumsum(1)
        points = starts + (headings / np.linalg.norm(headings, axis=-1, keepdims=True) / 2).cumsum(axis=1)
    points = points.reshape(-1, ndim)
    distances, owners = cKDTree(points).query(pixels, distance_upper_bound=2 * width)
    radii = width / 2 * (rng.uniform(0.75, 1.25, len(points) + 1)[owners] if phase.kind != "fibres" else 1)
    reach = (distances / radii).reshape(shape)
    return (0.5 ** np.square(reach) if phase.kind == "puncta" else reach <= 1).astype(np.float32)


def _stored(values: np.ndarray, dtype: str, rng: np.random.Generator) -> np.ndarray:
    if dtype == "float32":
        return (values * 10 ** rng.uniform(-2, 3)).astype(dtype)
    offset, scale = (0, 255) if dtype == "uint8" else (rng.choice([0, 100, 2000]), 10 ** rng.uniform(2.7, 4.7))
    return np.rint(offset + scale * values).clip(0, np.iinfo(dtype).max).astype(dtype)


def _cut(values: np.ndarray, truth: np.ndarray) -> np.ndarray:
    """The labels of the cuts that err least. Several channels go to the nearest of the classes' means."""
    classes = np.unique(truth[truth != UNSCORED])
    means = np.array([values[truth == label].mean(axis=0) for label in classes])
    if values.shape[-1] > 1 and len(classes) > 2:
        return np.square(values[..., None, :] - means).sum(axis=-1).argmin(axis=-1)
    direction = means[-1] - means[0]
    along = values @ direction
    bins = (255 * _unit(along.clip(along[truth != UNSCORED].min(), along[truth != UNSCORED].max()))).astype(int)
    below = [
        np.bincount(bins[truth == label], minlength=256).cumsum() for label in classes[np.argsort(means @ direction)]
    ]
    # best[b] is the most pixels up to bin b that the classes so far get right, and cuts[b] has their cuts.
    best, cuts = below[0], [[] for _ in range(256)]
    for own in below[1:]:
        lead = best - own
        last = np.maximum.accumulate(np.where(lead >= np.maximum.accumulate(lead), np.arange(256), 0))
        best, cuts = lead[last] + own, [[*cuts[cut], cut] for cut in last]
    return np.searchsorted(cuts[-1], bins)
