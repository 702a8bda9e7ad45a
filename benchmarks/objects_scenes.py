"""Generated objects with known outlines: round, angular, long or ragged; powders; cells that fill the field."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage
from scipy.spatial import KDTree
from skimage.measure import label
from skimage.segmentation import find_boundaries

from benchmarks import scenes

KINDS = ("ellipses", "nuclei", "polygons", "rods", "cells", "tissue", "fibres", "lumps", "colony", "balls", "spread")
KINDS += (
    "nuclei",
    "spread",
    "drawn",
    "rims",
    "balls",
    "cells",
    "powder",
    "powder",
    "powder",
    "packed",
    "tissue",
    "nuclei",
)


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
    if kind == "powder":
        image, truth = powder(seed, _between(random, 6, 30), random.uniform(0.3, 1), 300, plain=False)
        return Scene(kind, image, truth, _strokes(random, truth), None)
    diameter = _between(random, 16 if kind == "spread" else 7, 22 if kind == "balls" else 70)
    side = int(np.clip(9 * diameter, 140, 360) if random.random() < 0.8 else 4 * diameter + 30)
    shape, steps = (side, side), np.ones(2)
    if kind == "balls":
        steps = np.array([random.choice([1.0, 2.0, 3.0]), 1, 1])
        shape = tuple(int(length) for length in np.array([3, 5, 5]) * diameter / steps)
    if kind == "cells":
        truth = _cells(random, shape, diameter)
    elif kind == "fibres":
        truth = _fibres(random, shape, diameter / 5)
    elif kind == "colony":
        truth = _colony(random, shape, diameter / 2.5 + 2)
    elif kind == "packed":
        truth = _packed(random, shape, diameter)
    elif kind == "rims":
        truth = _rims(random, shape, _scattered(random, "drawn", shape, steps, diameter / 2))
    else:
        truth = _scattered(random, kind, shape, steps, diameter)
        if kind in ("drawn", "ellipses", "nuclei") and random.random() < 0.4:
            stray = _scratch(random, shape, _between(random, 2, diameter)) & (ndimage.maximum_filter(truth, 5) == 0)
            truth += (label(stray, connectivity=1) + truth.max()) * stray
    body = np.zeros(shape)
    if kind in ("tissue", "nuclei") and side > 6 * diameter and random.random() < 0.3:  # an embryo, a spheroid, a dish
        away = np.linalg.norm(np.moveaxis(np.indices(shape), 0, -1) - side * random.uniform(0.2, 0.8, 2), axis=-1)
        inside = away * np.exp(_sometimes(random, 0.7, 0.15) * _field(random, shape, side / 8)) < side * random.uniform(
            0.3, 0.6
        )
        truth *= np.bincount(truth.ravel(), 2 * inside.ravel() - 1)[truth] > 0
        body = random.uniform(0.3, 3) * ndimage.gaussian_filter(1.0 * inside, _between(random, 1, diameter))
    image = _photographed(random, kind, truth, steps, diameter, body)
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


def powder(seed: int, median: float, spread: float, side: int, plain: bool = True) -> tuple[np.ndarray, np.ndarray]:
    """An electron micrograph of particles with log-normal diameters, and their ids. They touch, and fine ones sit on
    coarse ones, on which they cast a shadow. Unless `plain`, they may also be angular, rough, or heaped."""
    random, shape = np.random.default_rng([seed, 2]), (side, side)
    varied, kind = not plain, "ellipses" if plain else random.choice(["ellipses", "ellipses", "nuclei", "polygons"])
    cover, overlap = random.uniform(0.15, 0.75 if varied else 0.45), 0.03 + _sometimes(random, 0.5 * varied, 0.25)
    sitting, longest = _sometimes(random, 0.7, 0.5 if varied else 0.15), _between(random, 1.02, 1.8 if varied else 1.3)
    diameters = (median * np.exp(spread * random.normal(size=side**2 // 30))).clip(2.5, side / 2.5)
    diameters = diameters[np.cumsum(diameters**2) * np.pi / 4 < max(cover * side**2, diameters[:8] @ diameters[:8])]
    dome, rim, shadow = _sometimes(random, 0.6, 0.5), _sometimes(random, 0.5, 0.9), random.uniform(0.25, 0.6)
    variation, lean = _sometimes(random, 0.7, 0.25 if varied else 0.1), _sometimes(random, 0.5, 0.4 if varied else 0.2)
    truth, image, radii, centres = np.zeros(shape, np.int32), np.zeros(shape), [np.inf], []
    for radius in np.sort(diameters)[::-1] / 2:
        sits = random.random() < sitting
        for _ in range(30):
            centre, heading = random.uniform(0, shape), np.exp(1j * random.uniform(0, 2 * np.pi))
            if centres and random.random() < 0.3:
                other = random.integers(len(centres))
                centre = centres[other] + (radius + radii[other + 1]) * np.array([heading.real, heading.imag])
            box = tuple(slice(*np.clip([int(at - 2 * radius - 3), int(at + 2 * radius + 4)], 0, side)) for at in centre)
            offsets = (np.moveaxis(np.mgrid[box], 0, -1) - centre) / radius
            gauge = _gauge(random, kind, offsets, random.uniform(1, longest), random.integers(4, 8))
            under = np.take(radii, truth[box][gauge < 1])
            if len(under) > 3 and np.mean(under < (4 * radius if sits else np.inf)) <= overlap:
                break
        else:
            continue
        slope = 1 - np.sqrt(1 - gauge.clip(max=1) ** 2)
        look = np.exp(random.normal(0, variation)) * (1 + (rim - dome) * slope + lean * offsets[..., 0])
        image[box] *= 1 - shadow * np.exp(-np.square((gauge - 1) * radius / (1.5 + radius / 15)))
        image[box] = np.where(gauge < 1, np.maximum(look, image[box] * 1.1), image[box])
        truth[box][gauge < 1] = len(radii)
        radii.append(radius), centres.append(centre)
    image *= np.exp(_sometimes(random, 0.7, 0.15 if varied else 0.04) * _field(random, shape, _between(random, 1, 6)))
    image += _sometimes(random, 0.6, 0.1 if varied else 0.03) * _field(random, shape, _between(random, 1, 40))
    image = ndimage.gaussian_filter(image, random.uniform(0.4, 1.2 if varied else 0.8))
    image += _between(random, 0.015, 0.15 if varied else 0.08) * random.normal(size=shape)
    return _stored(random, image, 0), truth


def _between(random: np.random.Generator, low: float, high: float) -> float:
    return float(np.exp(random.uniform(np.log(low), np.log(high))))


def _sometimes(random: np.random.Generator, chance: float, most: float) -> float:
    return random.uniform(0, most) * (random.random() < chance)


def _field(random: np.random.Generator, shape: tuple[int, ...], sigma: float | np.ndarray) -> np.ndarray:
    field = scenes._field(shape, sigma, random)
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
    angle, wobble = (
        np.arctan2(across, along),
        {"nuclei": 0.035, "tissue": 0.045, "lumps": 0.09, "spread": 0.14}.get(kind, 0),
    )
    waves = sum(random.normal(0, 3 * wobble / k) * np.cos(k * angle + random.uniform(0, 7)) for k in (3, 4, 5))
    return np.hypot(along, across) * np.exp(waves)


def _scattered(
    random: np.random.Generator, kind: str, shape: tuple[int, ...], steps: np.ndarray, diameter: float
) -> np.ndarray:
    truth, nearest, placed = np.zeros(shape, np.int32), np.ones(shape), []
    spread, clumping, overlap = _between(random, 0.06, 0.55), random.uniform(0.2, 0.95), _between(random, 0.05, 0.35)
    cover, longest, sides = _between(random, 0.06, 0.7), _between(random, 1.05, 2.6), random.choice([4, 4, 5, 6, 6])
    fines = _sometimes(random, 0.25 * (kind in ("ellipses", "polygons", "drawn", "balls")), 0.7)
    if kind == "tissue":
        cover, spread, longest = random.uniform(0.15, 0.65), random.uniform(0.12, 0.35), random.uniform(1.5, 3)
    if kind == "drawn":
        cover, clumping = random.uniform(0.1, 0.4), random.uniform(0.05, 0.6)
    if kind == "spread":
        cover, longest = random.uniform(0.07, 0.35), 2.5 * longest
    caps = _sometimes(random, 0.6, 0.35) if kind == "tissue" else 0  # what a section cuts off the ends of nuclei
    for _ in range(1200):
        radius = max(diameter / 2 * np.exp(random.normal(0, spread)), 2)
        radius = max(radius / random.uniform(3, 12), 1.8) if random.random() < fines else radius
        if caps and random.random() < caps:
            radius = max(radius * random.uniform(0.3, 0.7), 2)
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


def _packed(random: np.random.Generator, shape: tuple[int, ...], diameter: float) -> np.ndarray:
    """Discs in a hexagonal lattice with vacancies. Unlike cells, they do not own the gaps between them."""
    steps, turn = np.mgrid[-60:60, -60:60].reshape(2, -1).T, np.linalg.qr(random.normal(size=(2, 2)))[0]
    centres = diameter * (steps @ [[1, 0], [0.5, 0.75**0.5]] + random.normal(0, 0.025, steps.shape)) @ turn
    centres = centres[random.random(len(centres)) > _sometimes(random, 0.7, 0.4)]
    away, nearest = KDTree(centres).query(np.moveaxis(np.indices(shape), 0, -1))
    radii = diameter / 2 * random.uniform(0.88, 1.02) * random.normal(1, 0.03, len(centres))
    return np.unique(np.pad((nearest + 1) * (away < radii[nearest]), 1), return_inverse=True)[1][1:-1, 1:-1]


def _rims(random: np.random.Generator, shape: tuple[int, ...], others: np.ndarray) -> np.ndarray:
    """Long rings and arcs, as of dishes and hairs, and those of the `others` that keep clear of them."""
    away = np.linalg.norm(np.moveaxis(np.indices(shape), 0, -1) - random.uniform(0.3, 0.7, 2) * shape, axis=-1)
    away = away + _sometimes(random, 0.5, 0.04) * shape[0] * _field(random, shape, shape[0] / 8)
    rings = np.zeros(shape, bool)
    for radius in random.choice([0.2, 0.33, 0.46, 0.6], random.integers(1, 4), replace=False) * shape[0]:
        rings |= np.abs(away - radius) < _between(random, 1, shape[0] / 25)
    others = others * ~np.isin(others, others[ndimage.maximum_filter(rings, 5)])
    return others + (label(rings) + others.max()) * rings


def _scratch(random: np.random.Generator, shape: tuple[int, ...], width: float) -> np.ndarray:
    """An arc of any radius, as of a dish's rim."""
    radius, heading = shape[0] * _between(random, 0.3, 10), random.normal(size=2)
    centre = random.uniform(0, shape) + radius * heading / np.linalg.norm(heading)
    return np.abs(np.linalg.norm(np.moveaxis(np.indices(shape), 0, -1) - centre, axis=-1) - radius) < width / 2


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
    random: np.random.Generator, kind: str, truth: np.ndarray, steps: np.ndarray, diameter: float, body: np.ndarray
) -> np.ndarray:
    shape, inside, filled = truth.shape, truth > 0, kind == "cells"
    rim = find_boundaries(truth, mode="inner")
    depth = ndimage.distance_transform_edt(inside & ~rim, steps) + 0.5
    ids = np.arange(truth.max() + 1)
    inward = depth / np.maximum(ndimage.maximum(depth, truth, ids), 1)[truth]
    levels = np.exp(random.normal(0, _sometimes(random, 0.8, 0.3 if filled else 0.55), len(ids)))
    image = levels[truth] * inside
    if (
        kind == "drawn"
        or (kind == "rims" and random.random() < 0.4)
        or (kind not in ("cells", "colony", "spread", "tissue") and random.random() < 0.2)
    ):  # clean
        image = ndimage.gaussian_filter(image if random.random() < 0.3 else 1.0 * inside, _sometimes(random, 0.7, 1.5))
        return _stored(random, image + _between(random, 0.005, 0.15) * random.normal(size=shape), 0)
    image *= 1 - _sometimes(random, 0.5, 0.6) * (1 - inward) ** 2  # a dome
    hollow = _sometimes(random, 0.25 * (kind not in ("cells", "colony", "fibres", "rims")), 0.9)
    image *= 1 - hollow * np.clip(3 * inward - 0.7, 0, 1)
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
            debris = _field(random, shape, max(diameter / random.uniform(15, 40), 1)) > random.uniform(2.2, 3.2)
            image += _sometimes(random, 0.8 * (diameter > 25), 1) * image[inside].mean() * debris
        image -= random.uniform(0.7, 1) * ndimage.gaussian_filter(image, diameter / random.uniform(5, 20))
        image /= np.quantile(np.abs(image), 0.995)
        halo = random.uniform(1, 3) * np.exp(0.5 * _field(random, shape, diameter / 3))
        grain = inside * _field(random, shape, diameter / random.uniform(20, 50)) * (0.3 + inward)
        image = np.where(image < 0, halo * image, image) + _sometimes(random, kind == "spread", 0.5) * grain
    if kind == "tissue":  # stroma, and the glow of thick tissue
        streaks = _field(random, shape, diameter / random.uniform([2, 8], [8, 20]))
        stroma = np.clip(streaks + _field(random, shape, diameter), 0, 2) / 2
        image = np.maximum(image, _sometimes(random, 0.7, 0.7) * stroma * ~inside)
        image += _sometimes(random, 0.5, 1) * np.tanh(2 * _field(random, shape, 3 * diameter))
    image += _sometimes(random, 0.5 * (kind != "spread"), 1) * ndimage.gaussian_filter(
        image, diameter * random.uniform(0.2, 1) / steps
    )
    image += body
    unevenness = 0.03 if kind == "spread" else 0.1
    image += _sometimes(random, 0.5, 2 * unevenness) * _field(random, shape, 2 * diameter / steps)
    image += _sometimes(random, 0.4, unevenness) * _field(random, shape, diameter / _between(random, 3, 12) / steps)
    if diameter > 16 and kind not in ("fibres", "rims"):  # dirt
        specks = _field(random, shape, diameter / random.uniform(12, 30)) > random.uniform(2.6, 3.3)
        image += _sometimes(random, 0.9 if kind == "spread" else 0.35, 0.5) * specks * ~inside
    if kind == "tissue" and random.random() < 0.5:  # some nuclei lie out of focus
        blurred = ndimage.gaussian_filter(1.0 * (random.random(len(ids)) < 0.3)[truth], diameter / 8)
        image += np.minimum(2 * blurred, 1) * (ndimage.gaussian_filter(image, diameter / 7) - image)
    thickness = diameter / 4 if kind in ("fibres", "rims", "rods", "colony", "spread") else diameter
    image = ndimage.gaussian_filter(image, _between(random, 0.4, max(thickness / 9, 0.8)) / steps)
    image += _between(random, 0.01, 0.05 if kind == "spread" else 0.2) * _field(random, shape, random.uniform(0, 0.8))
    return _stored(random, image, _sometimes(random, 0.3, 0.03))


def _stored(random: np.random.Generator, image: np.ndarray, saturated: float) -> np.ndarray:
    return scenes._stored(scenes._unit(image.clip(max=np.quantile(image, 1 - saturated))), "uint8", random)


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
