"""Choose a label's objects level by level, from the coarsest to the finest.

A census of likely candidates first shows which sizes the image has, and what its objects look like. Then at each level
the objects so far, which it *inherits*, compete with its own candidates. Last, all outlines move to the middle of their
edges.
"""

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import ndimage

from saf_cli.compiled.jit import kernel
from saf_cli.compiled.threads import parallel_stream
from saf_cli.measure.pieces import Labelled, corner, widened, within
from saf_cli.measure.splitting import candidates
from saf_cli.measure.splitting.candidates import Candidates, Features, Window, classify, find_candidates
from saf_cli.measure.splitting.pyramid import Level, pyramid
from saf_cli.measure.splitting.trees import LEAST, Array, filtered
from saf_cli.picture import Box

_HALO = {2: candidates.WIDEST, 3: candidates.WIDEST // 2}  # by the number of axes; a volume's halos are dear
_TILE_BYTES = {2: 60_000_000, 3: 150_000_000}
_CENSUS_TILES = 4  # of each level
_SIZES = np.arange(0, 10, 0.1)  # logarithms of diameters
_LOOKS = ("length", "misfit", "grey", "rim grey", "contrast", "sharp", "inside own", "cut", "chance", "walled")
_HOPELESS = 0.07  # the chance of a candidate by itself
_PRICE = 0.15  # an object's merit is the square of its chance, less the square of this
_CLOSE = 1.25  # a price that differs by this factor would do as well
_AGEING = 0.95  # of an object's chance at each finer level, which sees it better
_OVERLAP = 0.3  # of an object, that others may take
_SITTING = 0.6  # the chance that an object needs to sit on a larger one
_ANCHOR = 0.3  # of a candidate must have the label, where objects must lie on it
_PULL = 2.0  # of an edge on an outline, against the outline's own smoothness
_MOVES = 2  # pixels that an outline may move at each level
_WALLED = 0.3  # the mean chance of being one of cells that fill the field, above which objects grow into their walls
_PACKED = 0.91  # equal balls cover no more of a plane, so a label that does is of cells too
_HOLES = (0.08, 0.5)  # of an object

OBJECT = np.dtype([("chance", "f4"), ("pixels", "f4"), ("level", "u1")])
"""An object's chance, and its pixels in the image and the level at which it was chosen."""


class Chosen(NamedTuple):
    """The `objects` that `ids` numbers in a `level`; row 0 is no object. `spread` is by how many the count changes from
    a strict choice among close candidates to a generous one."""

    level: Level | None
    ids: Any
    objects: Array
    spread: int


class _TileCandidates(NamedTuple):
    """A tile with its halo, and its candidates. The centres of `mine` lie in the tile."""

    context: Box
    window: Window
    found: Candidates
    mine: Array


class _Tile(NamedTuple):
    """In the box `context`, `new` numbers the tile's own `objects` from 1. `inherited` is for its core."""

    context: Box
    new: Array
    objects: Array
    inherited: Array
    spread: int


def choose_objects(image: Labelled, finest: Level, anchored: bool) -> Chosen:
    """`anchored` objects must lie on their label."""
    levels, room = pyramid(image, finest), (image.memory or math.inf) / _TILE_BYTES[len(image.shape)]
    at_once = int(np.clip(room / 2, 1, 8))
    seen = functools.lru_cache(int(min(room / 2, 16)))(tile_candidates)  # the tiles of the census are needed again
    census, chosen = Census(levels, seen, at_once), Chosen(None, None, np.zeros(1, OBJECT), 0)
    for level in reversed(levels):
        choose = partial(_choose_in_tile, level, seen, chosen, census, anchored)
        ids, tables = image.scratch(level.shape, np.dtype(np.uint32)), [chosen.objects]
        count, spread, cores = len(chosen.objects), chosen.spread, level.tiles
        for core, tile in zip(cores, parallel_stream(choose, range(len(cores)), at_once), strict=True):
            block, inner = ids[tile.context], within(core, tile.context)
            block[inner] = np.where(block[inner], block[inner], tile.inherited)
            ids[tile.context] = np.where(tile.new, tile.new + (count - 1), block)
            tables.append(tile.objects)
            count, spread = count + len(tile.objects), spread + tile.spread
        chosen = Chosen(level, ids, np.concatenate(tables), spread)
    return chosen


def tile_candidates(level: Level, index: int) -> _TileCandidates:
    """The candidates of a tile that end within its halo, and are not hopeless by themselves."""
    core = level.tiles[index]
    context = widened(core, np.ceil(_HALO[len(core)] / level.steps), level.shape)
    window = Window(level.read(context), level.steps)
    for axis, (part, end) in enumerate(zip(context, level.shape, strict=True)):
        inner_faces = np.array([0, -1])[[part.start > 0, part.stop < end]]
        window.planes[candidates.UNSEEN].swapaxes(0, axis)[inner_faces] = np.inf
    found = find_candidates(window, level.pixel)
    found.features["chance"], found.features["walled"] = classify("alone", found.features)
    found = found.take(found.features["chance"] > _HOPELESS)
    return _TileCandidates(context, window, found, _in_box(np.rint(found.centres) + corner(context), core))


def _likely(level: Level, seen: _TileCandidates) -> Array:
    """A column for each candidate that is chosen by itself: its size in the image, its weight, and its looks."""
    found, chances = seen.found, seen.found.features["chance"]
    rows = pick(found.chains, found.runs, found.runs[:, 2], chances, _PRICE)[1]
    features = found.take(rows[seen.mine[rows]]).features
    weights = features["chance"] ** 3 * (1 - features["unseen"]) ** 2 * max(len(level.tiles) / _CENSUS_TILES, 1)
    return np.array([features["size"] + np.log(level.pixel), weights, *(features[name] for name in _LOOKS)])


class Census:
    """How common each size is among the likely objects, by number and by area, and their usual looks.

    A candidate learns from this whether the image has a population like it. No one size is taken for typical. No object
    counts as wider than an eighth of the image, so that one patch of tissue does not outvote its nuclei.
    """

    def __init__(self, levels: Sequence[Level], seen: Callable[[Level, int], _TileCandidates], at_once: int) -> None:
        sample = [(level, index) for level in levels for index in level.richest(_CENSUS_TILES)]
        tiles = parallel_stream(lambda tile: _likely(tile[0], seen(*tile)), sample, at_once)
        sizes, weights, *looks = np.concatenate([np.full((2 + len(_LOOKS), 1), 1e-3), *tiles], axis=1)
        bins, self._rows = np.searchsorted(_SIZES[1:], sizes), []
        diameters = np.minimum(np.exp(sizes), max(levels[0].shape * levels[0].steps) / 8)
        for power in (0, 2):
            counts = ndimage.gaussian_filter1d(np.bincount(bins, weights * diameters**power, len(_SIZES)), 2.5)
            self._rows += [np.log(counts / counts.max() + 0.003), np.cumsum(counts) / counts.sum()]
        # How sure the likeliest ones of each size are.
        sure = (np.bincount(bins, weights * times, len(_SIZES)) for times in (looks[_LOOKS.index("chance")], 1))
        total, count = (ndimage.gaussian_filter1d(row, 2.5) for row in sure)
        self._rows.append(total / (count + 0.02))
        weights = weights * diameters
        self._means = np.average([sizes, *looks], axis=1, weights=weights)
        self._spreads = np.sqrt(np.average(np.square([sizes, *looks] - self._means[:, None]), axis=1, weights=weights))
        share = levels[-1].read(levels[-1].tiles[0])[2].mean()
        self.walled = bool(self._means[-1] > _WALLED or share > _PACKED)

    def features(self, own: Features, pixel: float, anchored: bool) -> Features:
        sizes = own["size"] + np.log(pixel)
        features = own | {f"census {at}": np.interp(sizes, _SIZES, row) for at, row in enumerate(self._rows)}
        columns = {"size": sizes} | {name: own[name] for name in _LOOKS}
        for (name, column), mean, spread in zip(columns.items(), self._means, self._spreads, strict=True):
            features[f"{name} apart"] = column - mean
            features[f"{name} unusual"] = np.tanh((column - mean) / (3 * spread + 0.1))
        return features | {"anchored": np.full(len(sizes), anchored)}


def _inherited(chosen: Chosen, level: Level, box: Box) -> tuple[Array, Array, Array]:
    """The objects so far in a box of this level, with a rim: a chain of their pixels, their runs, and their ids."""
    shape = [part.stop - part.start + 2 for part in box]
    chain, runs = np.empty(math.prod(shape), np.int32), np.zeros((len(chosen.objects), 2), np.int32)
    if chosen.level:
        axes = zip(box, chosen.level.factors // level.factors, strict=True)
        places = [np.arange(part.start, part.stop) // halving for part, halving in axes]
        ids = chosen.ids[tuple(slice(int(along[0]), int(along[-1]) + 1) for along in places)]
        for axis, along in reversed(list(enumerate(places))):
            ids = ids.take(along - along[0], axis)
        _chain_up(np.pad(ids, 1).ravel(), chain, runs)
    ids = np.flatnonzero(runs[:, 1])
    return chain, runs[ids], ids


@kernel
def _chain_up(ids: Array, chain: Array, runs: Array) -> None:
    for pixel, id_ in enumerate(ids):
        if id_:
            chain[pixel], runs[id_, 0] = runs[id_, 0], pixel
            runs[id_, 1] += 1


def _choose_in_tile(level: Level, seen: Callable, chosen: Chosen, census: Census, anchored: bool, index: int) -> _Tile:
    """A new object belongs to the tile that holds its centre."""
    core, (context, window, found, mine) = level.tiles[index], seen(level, index)
    chain, runs, ids = _inherited(chosen, level, context)
    objects, cell, depth = np.zeros(len(found.runs), OBJECT), level.factors.prod(), round(math.log2(level.pixel))
    chances = classify("among", census.features(found.features, level.pixel, anchored))[0]
    objects["chance"] = chances * (found.features["inside own"] >= _ANCHOR) if anchored else chances
    objects["pixels"], objects["level"] = found.runs[:, 2] * cell, depth
    objects, ids = np.append(objects, chosen.objects[ids]), np.pad(ids, (len(objects), 0))
    chains = np.vstack([found.chains, chain])
    runs = np.vstack([found.runs, np.insert(runs, 0, len(found.chains), axis=1)])
    chances = objects["chance"] * _AGEING ** np.minimum(objects["level"] - depth, 2)
    picks = [pick(chains, runs, objects["pixels"] / cell, chances, _PRICE * times) for times in (_CLOSE, 1 / _CLOSE, 1)]
    places = np.column_stack(np.unravel_index(runs[:, 1], window.barred.shape)) + corner(context) - 1
    strict, generous, _ = (int(_in_box(places[rows], core).sum()) for _, rows in picks)

    # From here on `ids` and `new` have an entry for each number in `owners`, from 0.
    owners, rows = picks[-1][0].reshape(window.barred.shape), picks[-1][1]
    objects, ids, new = objects[rows], np.append(0, ids[rows]), np.append(False, ids[rows] == 0)
    _open_holes(owners, new, window)
    owners = move_outlines(owners, window, census.walled, new)[(slice(1, -1),) * len(core)]
    new[new] = mine[rows[new[1:]]]  # the others are left to their own tiles
    objects["pixels"] = np.minimum(objects["pixels"], np.bincount(owners.ravel(), minlength=len(new))[1:] * cell)
    numbers = np.cumsum(new, dtype=np.uint32) * new
    inherited = ids.astype(np.uint32).take(owners[within(core, context)])
    return _Tile(context, numbers.take(owners), objects[new[1:]], inherited, generous - strict)


def _in_box(places: Array, box: Box) -> Array:
    return np.all((places >= corner(box)) & (places < [part.stop for part in box]), axis=1)


def pick(chains: Array, runs: Array, sizes: Array, chances: Array, price: float) -> tuple[Array, Array]:
    """Candidates that hardly overlap, with a high sum of merits. Returns a flat image of them, and their rows.

    `sizes` are their pixels, with those beyond the window.
    """
    rows = np.flatnonzero(chances > price)
    rows = rows[np.lexsort([chances[rows], sizes[rows]])]
    table = np.zeros((1 + len(rows), 3))
    table[1:] = np.column_stack([sizes[rows], chances[rows], chances[rows] ** 2 - price**2])
    owners, alive = np.zeros(chains.shape[1], np.int32), np.zeros(len(table), bool)
    _contest(chains, runs[rows], table, owners, alive, np.zeros((2, len(table)), np.int64))
    return (np.cumsum(alive, dtype=np.int32) * alive).take(owners), rows[alive[1:]]


@kernel
def _contest(chains: Array, runs: Array, table: Array, owners: Array, alive: Array, work: Array) -> None:
    """From the smallest up, a candidate displaces the objects that it overlaps if its merit exceeds all of theirs.

    It leaves alone those that it hardly overlaps and those that sit on it, and fails if they take too much of it.
    `table` has the size, the chance and the merit of each, from row 1.
    """
    shared, met = work[0], work[1]
    for own in range(1, len(table)):
        chain, first, pixels = chains[runs[own - 1, 0]], runs[own - 1, 1], runs[own - 1, 2]
        pixel, count, spare, merit = first, 0, _OVERLAP * table[own, 0], table[own, 2]
        for _ in range(pixels):
            other, pixel = owners[pixel], chain[pixel]
            if alive[other]:
                met[count] = other
                count += shared[other] == 0
                shared[other] += 1
        for at in range(count):
            other = met[at]
            share = table[other, 0] / table[own, 0] / _OVERLAP
            if shared[other] < _OVERLAP * table[other, 0] or (share < 1 and table[other, 1] > _SITTING):
                spare, met[at] = spare - shared[other], 0
            else:
                merit -= table[other, 2] * min(2 * share, 1) ** 0.5
            shared[other] = 0
        if merit > 0 and spare >= 0:
            for other in met[:count]:
                alive[other] = False
            pixel, alive[own] = first, True
            for _ in range(pixels):
                if not alive[owners[pixel]]:
                    owners[pixel] = own
                pixel = chain[pixel]


def _open_holes(owners: np.ndarray, new: Array, window: Window) -> None:
    """Candidates have their holes filled. A large one that shows the plain ground is no noise, and is opened again.
    If it is most of the object, the rest is only an outline, as a bubble's is."""
    grey = window.planes[candidates.GREY]
    bare = new.take(owners) & (window.planes[candidates.OWN] < 0.5) & (grey < 0.5)
    holes, count = ndimage.label(bare)
    members, around = holes[bare], np.zeros(count + 1, int)
    around[members] = owners[bare]
    pixels = np.bincount(members, minlength=count + 1)
    shares = pixels / np.maximum(np.bincount(owners.ravel())[around], 1)
    plain = np.bincount(members, grey[bare], count + 1) < 0.15 * pixels
    real = plain & (shares >= _HOLES[0]) & (shares < _HOLES[1])
    if real.any():
        real[holes[filtered(owners.astype(np.float32), window.steps, 1, way=LEAST) == 0]] = False  # mere rims
        owners[real[holes]] = 0


def move_outlines(owners: Array, window: Window, walled: bool, new: Array) -> Array:
    """Move each outline to the middle of its edge. If `walled`, new objects first grow, and keep closed walls."""
    near = [(-1, 0, 1) if step < 1.5 else (0,) for step in window.steps]
    offsets = np.array(list(itertools.product(*near))) @ (np.array(owners.strides) // owners.itemsize)
    pull = _PULL * window.above_edge.ravel()
    votes = np.zeros(len(new), np.int32)
    owners, growing = np.where(window.barred, np.int32(-1), owners), walled & new
    rounds = [growing] * (_MOVES if growing.any() else 0) + [np.zeros_like(growing)] * _MOVES
    for grows in rounds:
        before, owners = owners.ravel(), owners.copy()
        _vote(before, offsets, pull, walled, grows, votes, np.empty(4096, np.int32), owners.ravel())
    return np.maximum(owners, 0)


@kernel
def _vote(
    owners: Array, offsets: Array, pull: Array, walled: bool, grows: Array, votes: Array, mixed: Array, moved: Array
) -> None:
    """A pixel joins the commonest object around it if the share of objects there and its pull add up to over a half.
    Barred pixels are −1, and have no vote. `votes` and `mixed` are working space."""
    for start in range(offsets[-1], len(owners) - offsets[-1], len(mixed)):
        own = owners[start : min(start + len(mixed), len(owners) - offsets[-1])]
        mixed[:] = 0
        for offset in offsets:
            others = owners[start + offset :]
            for at in range(len(own)):
                mixed[at] |= own[at] ^ others[at]
        for at in range(len(own)):
            if not mixed[at] or own[at] < 0:
                continue
            pixel, best, total = start + at, own[at], 0
            for offset in offsets:
                if owners[pixel + offset] >= 0:
                    votes[owners[pixel + offset]] += 1
                    total += 1
            share = 1 - votes[0] / total
            for offset in offsets:
                other = owners[pixel + offset]
                if other > 0 and (best == 0 or votes[other] > votes[best]):
                    best = other
            for offset in offsets:
                votes[max(owners[pixel + offset], 0)] = 0
            inside = grows[best] or share > (0.7 if walled else 0.99) or share + pull[pixel] > 0.5
            moved[pixel] = best if inside else 0
