"""Generated images of objects with known outlines: round, angular, long or ragged, and cells that fill the field."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage
from scipy.spatial import KDTree
from skimage.measure import label
from skimage.segmentation import find_boundaries

KINDS = ("ellipses", "nuclei", "polygons", "rods", "cells", "tissue", "fibres", "pores", "colony", "balls", "spread")
KINDS += ("nuclei", "spread", "drawn", "drawn", "balls", "cells")


@dataclass(frozen=True)
class Scene:
    """The objects are bright. `truth` has an id for each, and `strokes` are 1 on the ground and 2 on objects."""

    kind: str
    image: np.ndarray
    truth: np.ndarray
    strokes: np.ndarray
    spacing: tuple[float, ...] | None


def scene(seed: int) -> Scene:
    """One of the `KINDS`, at a random size, crowding, contrast, blur and noise."""
    random, kind = np.random.default_rng(seed), KINDS[seed % len(KINDS)]
    diameter = _between(random, 8, 18 if kind == "balls" else 60)
    side = int(np.clip(9 * diameter, 140, 360) if random.random() < 0.8 else 4 * diameter + 30)
    shape, steps = (side, side), np.ones(2)
    if kind == "balls":
        steps = np.array([random.choice([1.0, 2.0, 3.0]), 1, 1])
        shape = tuple(int(length) for length in np.array([3, 5, 5]) * diameter / steps)
    if kind == "cells":
        truth = _cells(random, shape, diameter)
    elif kind == "fibres":
        truth = _fibres(random, shape, diameter / 5)
    elif kind == "pores":
        truth = label(_field(random, shape, diameter / 4) > random.uniform(1.1, 1.6), connectivity=1)
    elif kind == "colony":
        truth = _colony(random, shape, diameter / 2.5 + 2)
    else:
        truth = _scattered(random, kind, shape, steps, diameter)
        if kind in ("drawn", "ellipses") and random.random() < 0.2:
            fibres = _fibres(random, shape, diameter / 3)
            stray = (fibres == 1) & (ndimage.maximum_filter(truth, 5) == 0)
            truth += (label(stray, connectivity=1) + truth.max()) * stray
    image = _photographed(random, kind, truth, steps, diameter)
    return Scene(kind, image, truth, _strokes(random, truth), tuple(steps) if kind == "balls" else None)


def known_sizes(seed: int, count: int, diameter: float, spread: float, aspect: float) -> tuple[np.ndarray, np.ndarray]:
    """An image of bright ellipses up to this `aspect`, and their equivalent diameters, which are lognormal.

    A third of them lie in pairs that overlap by a tenth of the distance between their centres.
    """
    random, side = np.random.default_rng(seed), int(diameter * (2.6 * count**0.5 + 4) * np.exp(spread**2))
    diameters, mask = (
        diameter * np.exp(random.normal(0, spread, count).clip(-3 * spread, 2.5 * spread)),
        np.zeros((side, side), bool),
    )
    pairs = count // 6
    groups = [*diameters[: 2 * pairs].reshape(-1, 2), *diameters[2 * pairs :, None]]
    for group in sorted(groups, key=lambda group: -group.sum()):
        reach = int(group.sum() * aspect**0.5) + 4
        places, heading = (
            np.moveaxis(np.mgrid[-reach:reach, -reach:reach], 0, -1) + random.random(2),
            random.normal(size=2),
        )
        heading, drawn = heading / np.linalg.norm(heading), np.zeros(places.shape[:2], bool)
        for size, way in zip(group, (1, -1), strict=False):
            stretch = random.uniform(1, aspect) ** np.array([0.5, -0.5])
            to_disc = np.linalg.qr(random.normal(size=(2, 2)))[0] * stretch * 2 / size
            centre = 0.9 * way * heading / np.linalg.norm(heading @ to_disc)
            drawn |= np.linalg.norm((places - centre) @ to_disc, axis=-1) < 1
        room = ndimage.binary_dilation(drawn, iterations=4)
        tight = ndimage.find_objects(room.astype(int))[0]
        drawn, room = drawn[tight], room[tight]
        while True:
            box = tuple(map(slice, start := random.integers(side - np.array(room.shape)), start + room.shape))
            if not mask[box][room].any():
                mask[box] |= drawn
                break
    image = 50 + 130 * ndimage.gaussian_filter(mask.astype(float), 1) + random.normal(0, 10, mask.shape)
    return np.rint(image).clip(0, 255).astype(np.uint8), diameters


def _between(random: np.random.Generator, low: float, high: float) -> float:
    return float(np.exp(random.uniform(np.log(low), np.log(high))))


def _sometimes(random: np.random.Generator, chance: float, most: float) -> float:
    return random.uniform(0, most) * (random.random() < chance)


def _field(random: np.random.Generator, shape: tuple[int, ...], sigma: float | np.ndarray) -> np.ndarray:
    field = np.fft.ifftn(ndimage.fourier_gaussian(np.fft.fftn(random.normal(size=shape)), sigma)).real
    return (field - field.mean()) / field.std()


def _gauge(random: np.random.Generator, kind: str, offsets: np.ndarray, aspect: float, sides: int) -> np.ndarray:
    """Below 1 inside a turned shape of radius about 1."""
    turn = np.linalg.qr(random.normal(size=(offsets.shape[-1],) * 2))[0]
    along, *across = np.moveaxis(offsets @ turn, -1, 0)
    along, across = along / np.sqrt(aspect), np.linalg.norm(across, axis=0) * np.sign(across[0]) * np.sqrt(aspect)
    if kind == "rods":
        bent = across + random.normal(0, 0.4) * along**2
        return np.hypot(np.maximum(np.abs(along) * aspect - aspect + 1, 0), bent)
    if kind == "polygons":
        angles = (np.arange(sides) + random.normal(0, 0.06, sides)) * 2 * np.pi / sides
        return 1.1 * np.max([along * np.cos(angle) + across * np.sin(angle) for angle in angles], axis=0)
    angle, wobble = np.arctan2(across, along), {"nuclei": 0.035, "tissue": 0.045, "spread": 0.14}.get(kind, 0)
    waves = sum(random.normal(0, 3 * wobble / k) * np.cos(k * angle + random.uniform(0, 7)) for k in (3, 4, 5))
    return np.hypot(along, across) * np.exp(waves)


def _scattered(
    random: np.random.Generator, kind: str, shape: tuple[int, ...], steps: np.ndarray, diameter: float
) -> np.ndarray:
    truth, nearest, placed = np.zeros(shape, np.int32), np.ones(shape), []
    spread, clumping, overlap = _between(random, 0.06, 0.55), random.uniform(0.2, 0.95), _between(random, 0.05, 0.35)
    cover, longest, sides = _between(random, 0.06, 0.7), _between(random, 1.05, 2.6), random.choice([4, 4, 5, 6, 6])
    fines = _sometimes(random, 0.25 * (kind in ("ellipses", "polygons")), 0.7)
    if kind == "tissue":
        cover, spread, longest = random.uniform(0.15, 0.65), random.uniform(0.12, 0.35), random.uniform(1.5, 3)
    if kind == "drawn":
        cover, clumping = random.uniform(0.1, 0.4), random.uniform(0.05, 0.6)
    if kind == "spread":
        cover, longest = random.uniform(0.07, 0.35), 2.5 * longest
    for _ in range(1200):
        radius = max(diameter / 2 * np.exp(random.normal(0, spread)), 2)
        radius = max(radius / 5, 2.2) if random.random() < fines else radius
        aspect = longest * random.uniform(1.8, 3) if kind == "rods" else random.uniform(1, longest)
        centre = random.uniform(0, shape) * steps
        if placed and random.random() < clumping:
            (other, size), heading = placed[random.integers(len(placed))], random.normal(size=len(shape))
            centre = other + heading / np.linalg.norm(heading) * (radius + size) * random.uniform(0.5, 1.1)
        reach = 1.5 * radius * np.sqrt(aspect)
        starts, stops = (np.clip((centre + side) / steps, 0, shape).astype(int) for side in (-reach, reach + 3))
        box = tuple(map(slice, starts, stops))
        gauge = _gauge(random, kind, (np.moveaxis(np.mgrid[box], 0, -1) * steps - centre) / radius, aspect, sides)
        covered = np.bincount(truth[box][gauge < 1], minlength=len(placed) + 1)
        sizes = np.array([size for _, size in placed]) ** len(shape) * np.pi / steps.prod()
        if covered.sum() < 6 or covered[1:].sum() > overlap * covered.sum() or (covered[1:] > overlap * sizes).any():
            continue
        placed.append((centre, radius))
        truth[box][gauge < nearest[box]] = len(placed)
        nearest[box] = np.minimum(nearest[box], gauge)
        if len(placed) > 1 and np.count_nonzero(truth) > cover * truth.size:
            break
    return truth


def _cells(random: np.random.Generator, shape: tuple[int, ...], diameter: float) -> np.ndarray:
    diameter, apart = max(diameter, 13), random.uniform(0.2, 0.8)
    centres = random.uniform(0, shape, (1, 2))
    for centre in random.uniform(0, shape, (int(np.prod(shape) / diameter**2 * (1 + 8 * apart**3)), 2)):
        if np.linalg.norm(centres - centre, axis=1).min() > apart * diameter:
            centres = np.vstack([centres, centre])
    warp = _sometimes(random, 0.7, diameter / 12)
    places = np.stack([along + warp * _field(random, shape, diameter / 3) for along in np.indices(shape)], axis=-1)
    stretch = [1, _between(random, 1, 1.5)]
    return KDTree(centres * stretch).query(places * stretch)[1] + 1


def _colony(random: np.random.Generator, shape: tuple[int, ...], width: float) -> np.ndarray:
    """Rods that lie side by side and end to end."""
    truth, longest, rods = np.zeros(shape, np.int32), random.uniform(2, 6), list[tuple[np.ndarray, float, float]]()
    most = random.uniform(0.15, 0.6) * truth.size / (longest * width**2)
    for _ in range(2500):
        centre, angle = random.uniform(0, shape), random.uniform(0, np.pi)
        half = width / 2 * longest * random.uniform(0.5, 1)
        if rods and random.random() < 0.99:
            centre, angle, other = rods[random.integers(len(rods))]
            along, across = (half + other, 0) if random.random() < 0.4 else (random.uniform(0, half), width)
            turn = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
            centre, angle = centre + turn @ (random.choice([-1, 1], 2) * [along, across]), angle + random.normal(0, 0.2)
        box = tuple(slice(*np.clip([int(at - half), int(at + half + 2)], 0, shape[0])) for at in centre)
        y, x = np.mgrid[box] - centre[:, None, None]
        along, across = y * np.cos(angle) + x * np.sin(angle), x * np.cos(angle) - y * np.sin(angle)
        rod = np.hypot(np.maximum(np.abs(along) - half + width / 2, 0), across) < width / 2
        if rod.sum() > width**2 / 2 and np.mean(truth[box][rod] > 0) < 0.1 and len(rods) < most:
            rods.append((centre, angle, half))
            truth[box][rod & (truth[box] == 0)] = len(rods)
    return truth


def _fibres(random: np.random.Generator, shape: tuple[int, ...], width: float) -> np.ndarray:
    truth, bend, length = np.zeros(shape, np.int32), _sometimes(random, 0.6, 0.5), width * _between(random, 8, 40)
    crossing = random.random() < 0.3
    for id_ in range(1, 12 if crossing else 30):
        turns = ndimage.gaussian_filter1d(random.normal(size=int(2 * length * random.uniform(0.6, 1.4))), 3 * width)
        heading = random.uniform(0, 7) + np.cumsum(turns) * bend / width**0.5 / 3
        path = random.uniform(0, shape) + np.cumsum([np.sin(heading), np.cos(heading)], axis=1).T / 2
        line = np.zeros(shape, bool)
        line[*path[((path >= 0) & (path < shape)).all(axis=1)].astype(int).T] = True
        away = ndimage.distance_transform_edt(~line)
        if line.any() and (crossing or not truth[away < width / 2 + 3].any()):
            truth[away < max(width / 2, 1.1)] = id_
    return label(truth > 0, connectivity=1)


def _photographed(
    random: np.random.Generator, kind: str, truth: np.ndarray, steps: np.ndarray, diameter: float
) -> np.ndarray:
    shape, inside, filled = truth.shape, truth > 0, kind == "cells"
    rim = find_boundaries(truth, mode="inner")
    depth = ndimage.distance_transform_edt(inside & ~rim, steps) + 0.5
    ids = np.arange(truth.max() + 1)
    inward = depth / np.maximum(ndimage.maximum(depth, truth, ids), 1)[truth]
    levels = np.exp(random.normal(0, _sometimes(random, 0.8, 0.3 if filled else 0.55), len(ids)))
    image = levels[truth] * inside
    if kind == "drawn" or (kind not in ("cells", "colony", "spread", "tissue") and random.random() < 0.2):  # clean
        image = ndimage.gaussian_filter(image if random.random() < 0.3 else 1.0 * inside, _sometimes(random, 0.7, 1.5))
        return _in_bytes(image + _between(random, 0.005, 0.15) * random.normal(size=shape), 0)
    image *= 1 - _sometimes(random, 0.5, 0.6) * (1 - inward) ** 2  # a dome
    image *= 1 - _sometimes(random, 0.25 * (kind not in ("cells", "colony", "fibres")), 0.9) * np.clip(
        3 * inward - 0.7, 0, 1
    )  # a hollow
    image *= np.exp(_sometimes(random, 0.75, 0.3) * _field(random, shape, diameter / _between(random, 5, 20) / steps))
    image *= 1 + _sometimes(random, 0.3, 1.5) * random.uniform(-0.6, 1) * (_field(random, shape, diameter / 12) > 1.6)
    walls = find_boundaries(ndimage.grey_dilation(truth, 2) * ~inside + truth) & (ndimage.minimum_filter(truth, 3) > 0)
    walls = ndimage.gaussian_filter(walls.astype(float), max(diameter / random.uniform(20, 50), 0.5) / steps)
    strength = random.uniform(0.4, 1) if filled else _sometimes(random, 0.65, 0.7)
    strength = random.uniform(0.15, 0.8) if kind == "colony" else strength
    strength = strength * (1 + 0.35 * _field(random, shape, diameter / 4))
    image *= 1 - np.clip(strength * walls / max(walls.max(), 1e-9), 0, 1)
    if kind == "spread" or (kind in ("rods", "colony") and random.random() < 0.3):  # phase contrast
        if kind == "spread":  # some cells are flat, and all are thin in places
            image *= inward ** random.uniform(0, 0.6) * random.uniform(0.3, 1, len(ids))[truth]
            image *= np.exp(0.3 * _field(random, shape, diameter / 5))
        image -= random.uniform(0.7, 1) * ndimage.gaussian_filter(image, diameter / random.uniform(5, 20))
        image /= np.quantile(np.abs(image), 0.995)
        halo = random.uniform(1, 3) * np.exp(0.5 * _field(random, shape, diameter / 3))
        grain = inside * _field(random, shape, diameter / random.uniform(20, 50)) * (0.3 + inward)
        image = np.where(image < 0, halo * image, image) + _sometimes(random, kind == "spread", 0.35) * grain
    if kind == "tissue":  # stroma, and the glow of thick tissue
        streaks = _field(random, shape, diameter / random.uniform([2, 8], [8, 20]))
        stroma = np.clip(streaks + _field(random, shape, diameter), 0, 2) / 2
        image = np.maximum(image, _sometimes(random, 0.7, 0.7) * stroma * ~inside)
        image += _sometimes(random, 0.5, 1) * np.tanh(2 * _field(random, shape, 3 * diameter))
    image += _sometimes(random, 0.5 * (kind != "spread"), 1) * ndimage.gaussian_filter(
        image, diameter * random.uniform(0.2, 1) / steps
    )
    unevenness = 0.03 if kind == "spread" else 0.1
    image += _sometimes(random, 0.5, 2 * unevenness) * _field(random, shape, 2 * diameter / steps)
    image += _sometimes(random, 0.4, unevenness) * _field(random, shape, diameter / _between(random, 3, 12) / steps)
    if diameter > 16 and kind not in ("fibres", "pores"):  # dirt
        specks = _field(random, shape, diameter / random.uniform(12, 30)) > random.uniform(2.6, 3.3)
        image += _sometimes(random, 0.9 if kind == "spread" else 0.35, 1) * specks * ~inside
    thickness = diameter / 4 if kind in ("fibres", "rods", "colony", "spread") else diameter
    image = ndimage.gaussian_filter(image, _between(random, 0.4, max(thickness / 9, 0.8)) / steps)
    image += _between(random, 0.01, 0.05 if kind == "spread" else 0.2) * _field(random, shape, random.uniform(0, 0.8))
    return _in_bytes(image, _sometimes(random, 0.3, 0.03))


def _in_bytes(image: np.ndarray, saturated: float) -> np.ndarray:
    low, high = np.quantile(image, [0, 1 - saturated])
    return np.rint(255 * np.clip((image - low) / (high - low), 0, 1)).astype(np.uint8)


def _strokes(random: np.random.Generator, truth: np.ndarray) -> np.ndarray:
    """Five short random walks on the ground and five on objects. Where cells fill the field, walls are ground."""
    strokes, walls = np.zeros(truth.shape, np.uint8), find_boundaries(truth, mode="inner")
    ground = walls if truth.all() else ndimage.maximum_filter(truth, 3) == 0
    objects = (truth > 0) & ~walls
    for id_, room in ((1, ground), (2, objects if objects.sum() > 50 else truth > 0)):
        for place in random.choice(np.argwhere(room), 5):
            heading = random.integers(-1, 2, truth.ndim)
            for _ in range(80):
                strokes[*place] = id_
                ahead = np.clip(place + heading, 0, np.subtract(truth.shape, 1))
                if room[*ahead] and not strokes[*ahead] and random.random() < 0.8:
                    place = ahead
                else:
                    heading = random.integers(-1, 2, truth.ndim)
    return strokes
