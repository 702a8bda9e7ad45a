"""Generated objects with known outlines: round, angular, long or ragged; powders; cells that fill the field."""

from collections.abc import Iterator

import numpy as np
from scipy import ndimage
from scipy.spatial import KDTree
from skimage.measure import label

from benchmarks.objects_optics import Scene, between, field, photographed, sometimes, spoilt, stored

_SHARES = {"nuclei": 3, "tissue": 4, "particles": 3, "powder": 3, "spread": 3, "cells": 2, "balls": 2}
_SHARES |= dict.fromkeys(("ellipses", "polygons", "rods", "fibres", "lumps", "colony", "drawn", "rims"), 1)
_SHARES |= {"packed": 1, "layers": 1, "crowded": 2}
KINDS = tuple(kind for kind, share in _SHARES.items() for _ in range(share))
_DIAMETERS = {"spread": (22, 80), "balls": (7, 22), "particles": (12, 110), "crowded": (18, 110), "tissue": (8, 40)}


def scene(seed: int) -> Scene:
    """One of the `KINDS`, at a random size, crowding, contrast, blur and noise."""
    return next(takes(seed))


def takes(seed: int) -> Iterator[Scene]:
    """The same objects, photographed again and again."""
    random, made = np.random.default_rng([seed, 1]), _layout(seed)
    while True:
        yield spoilt(random, made if made.kind == "powder" else made._replace(image=photographed(random, made)))


def _layout(seed: int) -> Scene:
    """Except in a powder, the image shows only the body that the objects lie in."""
    random, kind = np.random.default_rng(seed), KINDS[seed % len(KINDS)]
    if kind == "powder":
        diameter = between(random, 6, 30)
        image, truth = powder(seed, diameter, random.uniform(0.3, 1), 300, plain=False)
        return Scene(kind, image, truth, diameter, (1, 1))
    diameter = between(random, *_DIAMETERS.get(kind, (7, 70)))
    side = int(np.clip(9 * diameter, 140, 360) if random.random() < 0.85 else 3 * diameter + 50)
    shape, steps = (side, side), np.ones(2)
    if kind == "balls":
        steps = np.array([random.choice([1.0, 2.0, 3.0]), 1, 1])
        shape = tuple(int(length) for length in np.array([3, 5, 5]) * diameter / steps)
    if kind in ("cells", "crowded"):
        truth = _cells(random, shape, diameter, rounded=kind == "crowded")
    elif kind == "fibres":
        truth = _fibres(random, shape, diameter / 5)
    elif kind == "colony":
        truth = _colony(random, shape, diameter / 2.5 + 2)
    elif kind == "layers":
        truth = _layers(random, shape, diameter)
    elif kind == "packed":
        truth = _packed(random, shape, diameter)
    elif kind == "rims":
        truth = _rims(random, shape, _scattered(random, "drawn", shape, steps, diameter / 2))
    else:
        truth = _scattered(random, kind, shape, steps, diameter)
        if kind in ("drawn", "ellipses", "nuclei") and random.random() < 0.4:
            stray = _scratch(random, shape, between(random, 2, diameter)) & (ndimage.maximum_filter(truth, 5) == 0)
            truth += (label(stray, connectivity=1) + truth.max()) * stray
    body = np.zeros(shape, np.float32)
    if kind in ("tissue", "nuclei") and side > 6 * diameter and random.random() < 0.3:  # an embryo, a spheroid, a dish
        away = np.linalg.norm(np.moveaxis(np.indices(shape), 0, -1) - side * random.uniform(0.2, 0.8, 2), axis=-1)
        away *= np.exp(sometimes(random, 0.7, 0.15) * field(random, shape, side / 8))
        inside = away < side * random.uniform(0.3, 0.6)
        truth *= np.bincount(truth.ravel(), 2 * inside.ravel() - 1)[truth] > 0
        body += random.uniform(0.3, 3) * ndimage.gaussian_filter(1.0 * inside, between(random, 1, diameter))
    return Scene(kind, body, truth.astype(np.int32), diameter, tuple(steps))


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
    cover, overlap = random.uniform(0.15, 0.75 if varied else 0.45), 0.03 + sometimes(random, 0.5 * varied, 0.25)
    sitting, longest = sometimes(random, 0.7, 0.5 if varied else 0.15), between(random, 1.02, 1.8 if varied else 1.3)
    diameters = (median * np.exp(spread * random.normal(size=side**2 // 30))).clip(2.5, side / 2.5)
    diameters = diameters[np.cumsum(diameters**2) * np.pi / 4 < max(cover * side**2, diameters[:8] @ diameters[:8])]
    dome, rim, shadow = sometimes(random, 0.6, 0.5), sometimes(random, 0.5, 0.9), random.uniform(0.25, 0.6)
    variation, lean = sometimes(random, 0.7, 0.25 if varied else 0.1), sometimes(random, 0.5, 0.4 if varied else 0.2)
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
    image *= np.exp(sometimes(random, 0.7, 0.15 if varied else 0.04) * field(random, shape, between(random, 1, 6)))
    image += sometimes(random, 0.6, 0.1 if varied else 0.03) * field(random, shape, between(random, 1, 40))
    image = ndimage.gaussian_filter(image, random.uniform(0.4, 1.2 if varied else 0.8))
    image += between(random, 0.015, 0.15 if varied else 0.08) * random.normal(size=shape)
    return stored(random, image, 0), truth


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
    if kind == "bricks":
        return (np.abs(along) ** sides + np.abs(across) ** sides) ** (1 / sides)
    if kind in ("nuclei", "tissue"):  # some are kidneys
        across = across + sometimes(random, 0.2, 0.4) * (aspect - 1) * (along**2 - 0.3)
    angle = np.arctan2(across, along)
    if kind == "peanuts":
        return np.hypot(along, across) * (1 + 0.08 * (aspect - 1) * np.cos(4 * angle))
    wobble = {"nuclei": 0.035, "tissue": 0.045, "lumps": 0.09, "spread": 0.14}.get(kind, 0)
    waves = sum(random.normal(0, 3 * wobble / k) * np.cos(k * angle + random.uniform(0, 7)) for k in (3, 4, 5))
    return np.hypot(along, across) * np.exp(waves)


def _scattered(
    random: np.random.Generator, kind: str, shape: tuple[int, ...], steps: np.ndarray, diameter: float
) -> np.ndarray:
    truth, nearest, placed = np.zeros(shape, np.int32), np.ones(shape), []
    spread, clumping, overlap = between(random, 0.06, 0.55), random.uniform(0.2, 0.95), between(random, 0.05, 0.35)
    cover, longest, sides = between(random, 0.06, 0.7), between(random, 1.05, 2.6), random.choice([4, 4, 5, 6, 6])
    fines = sometimes(random, 0.25 * (kind in ("ellipses", "polygons", "drawn", "balls")), 0.7)
    if kind == "tissue":
        cover, spread, longest = random.uniform(0.15, 0.65), random.uniform(0.12, 0.35), between(random, 1.4, 3.5)
    if kind == "particles":
        kind = random.choice(["ellipses", "polygons", "bricks", "bricks", "peanuts", "peanuts"])
        spread, overlap, longest = random.uniform(0.06, 0.3), between(random, 0.01, 0.15), random.uniform(1.1, 2.2)
    if kind == "drawn":
        cover, clumping = random.uniform(0.1, 0.4), random.uniform(0.05, 0.6)
    if kind == "spread":
        cover, longest = random.uniform(0.07, 0.35), 2.5 * longest
    caps = sometimes(random, 0.6, 0.35) if kind == "tissue" else 0  # what a section cuts off the ends of nuclei
    for _ in range(800):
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


def _cells(random: np.random.Generator, shape: tuple[int, ...], diameter: float, rounded: bool) -> np.ndarray:
    """They fill the field, unless they are `rounded` particles with gaps between them."""
    diameter, apart = max(diameter, 13), random.uniform(0.7 if rounded else 0.3, 0.8)
    centres = random.uniform(0, shape, (1, 2))
    for centre in random.uniform(0, shape, (int(np.prod(shape) / diameter**2 * (1 + 8 * apart**3)), 2)):
        if np.linalg.norm(centres - centre, axis=1).min() > apart * diameter:
            centres = np.vstack([centres, centre])
    for _ in range(random.integers(4)):  # Lloyd's relaxation evens them out
        probes = random.uniform(0, shape, (60 * len(centres), 2))
        owners = KDTree(centres).query(probes)[1]
        centres = np.transpose([ndimage.mean(along, owners, np.unique(owners)) for along in probes.T])
    warp = sometimes(random, 0.7, diameter / 12)
    places = np.stack([along + warp * field(random, shape, diameter / 3) for along in np.indices(shape)], axis=-1)
    stretch = [1, between(random, 1, 1.5)]
    away, nearest = KDTree(centres * stretch).query(places * stretch, 5 if rounded else 1)
    if not rounded:
        return nearest + 1
    ids, partners = np.arange(len(centres)), KDTree(centres).query(centres, 2)[1][:, 1]
    joined = (partners[partners] == ids) & (random.random(len(ids)) < sometimes(random, 0.5, 1))  # into long ones
    nearest = np.where(joined & (partners < ids), partners, ids)[nearest]
    walls = (away - away[..., :1]) / diameter - random.uniform(0, 0.06)
    inside = np.sum(np.exp(-walls / random.uniform(0.13, 0.3)), axis=-1, where=nearest != nearest[..., :1]) < 0.85
    present = random.random(len(ids)) > sometimes(random, 0.6, 0.2)
    return (nearest[..., 0] + 1) * (inside & present[nearest[..., 0]])


def _packed(random: np.random.Generator, shape: tuple[int, ...], diameter: float) -> np.ndarray:
    """Discs in a hexagonal lattice with vacancies. Unlike cells, they do not own the gaps between them."""
    steps, turn = np.mgrid[-60:60, -60:60].reshape(2, -1).T, np.linalg.qr(random.normal(size=(2, 2)))[0]
    centres = diameter * (steps @ [[1, 0], [0.5, 0.75**0.5]] + random.normal(0, 0.025, steps.shape)) @ turn
    centres = centres[random.random(len(centres)) > sometimes(random, 0.7, 0.4)]
    away, nearest = KDTree(centres).query(np.moveaxis(np.indices(shape), 0, -1))
    radii = diameter / 2 * random.uniform(0.88, 1.02) * random.normal(1, 0.03, len(centres))
    return np.unique(np.pad((nearest + 1) * (away < radii[nearest]), 1), return_inverse=True)[1][1:-1, 1:-1]


def _layers(random: np.random.Generator, shape: tuple[int, ...], period: float) -> np.ndarray:
    """Straight or wavy stripes right across the field."""
    angle, (rows, columns) = random.choice([0, np.pi / 4, *random.uniform(0, np.pi, 3)]), np.indices(shape)
    depth = rows * np.cos(angle) + columns * np.sin(angle)
    depth += sometimes(random, 0.5, period / 2) * field(random, shape, 2 * period)
    return label(depth / period % 1 < random.uniform(0.25, 0.65), connectivity=1)


def _rims(random: np.random.Generator, shape: tuple[int, ...], others: np.ndarray) -> np.ndarray:
    """Long rings and arcs, as of dishes and hairs, and those of the `others` that keep clear of them."""
    away = np.linalg.norm(np.moveaxis(np.indices(shape), 0, -1) - random.uniform(0.3, 0.7, 2) * shape, axis=-1)
    away = away + sometimes(random, 0.5, 0.04) * shape[0] * field(random, shape, shape[0] / 8)
    rings = np.zeros(shape, bool)
    for radius in random.choice([0.2, 0.33, 0.46, 0.6], random.integers(1, 4), replace=False) * shape[0]:
        rings |= np.abs(away - radius) < between(random, 1, shape[0] / 25)
    others = others * ~np.isin(others, others[ndimage.maximum_filter(rings, 5)])
    return others + (label(rings) + others.max()) * rings


def _scratch(random: np.random.Generator, shape: tuple[int, ...], width: float) -> np.ndarray:
    """An arc of any radius, as of a dish's rim."""
    radius, heading = shape[0] * between(random, 0.3, 10), random.normal(size=2)
    centre = random.uniform(0, shape) + radius * heading / np.linalg.norm(heading)
    return np.abs(np.linalg.norm(np.moveaxis(np.indices(shape), 0, -1) - centre, axis=-1) - radius) < width / 2


def _colony(random: np.random.Generator, shape: tuple[int, ...], width: float) -> np.ndarray:
    """Rods that lie side by side and end to end."""
    truth, longest, rods = np.zeros(shape, np.int32), random.uniform(2, 6), list[tuple[np.ndarray, float, float]]()
    most = random.uniform(0.15, 0.6) * truth.size / (longest * width**2)
    for _ in range(1200):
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
    truth, bend, length = np.zeros(shape, np.int32), sometimes(random, 0.6, 0.5), width * between(random, 8, 40)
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
