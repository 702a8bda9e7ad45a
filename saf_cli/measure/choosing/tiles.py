"""Choose the objects of a whole image, tile by tile. Only a tight limit on the memory changes the tiles."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from saf_cli.compiled.threads import parallel_map, parallel_stream
from saf_cli.measure.choosing.candidates import TREES
from saf_cli.measure.choosing.judging import Typical, chances_beside
from saf_cli.measure.choosing.scale import even_size, richest
from saf_cli.measure.choosing.traits import Candidates, candidates_of
from saf_cli.measure.choosing.view import View, Window, cut
from saf_cli.measure.connecting import corner, widened
from saf_cli.picture import Box

# By the number of axes. A volume gets less, since its halos are dear.
_WORKING_WIDTH = {2: 12, 3: 10}  # an image is reduced as long as its objects stay so many pixels wide
_HALO = {2: 3.0, 3: 1.5}  # in widths
_TILE_PIXELS = {2: 2**19, 3: 2**20}
_TILES_AT_ONCE = {2: 4, 3: 1}
_PIXEL_BYTES, _LEAST_TILE_PIXELS = 200, 2**15
_LEAST_CHANCE = 0.2
_HEAD_START = 0.05  # of the label's own outline, so that objects follow it wherever it is as good as any
_LEAN = 0.7
_FIBRE = 10  # times as long as wide
_THINNEST = 4  # pixels; smoothing distorts anything thinner in the other masks, and so does a reduction
_ANCHOR = 0.25  # of an object's pixels must have its label, where the view is anchored
_ENOUGH = 0.98  # of the sample's expected objects; the trees beyond those that find so many are not grown elsewhere
_SURE = 0.75  # a higher chance than this is no reason to grow another tree
NOISE_HOLE = 0.08  # of its object


@dataclass(frozen=True)
class Layout:
    """How an image is worked on. `width` is that of its objects, and like the tiles' `size` is in reduced pixels."""

    view: View
    factors: np.ndarray
    width: float
    size: list[int]
    halo: list[int]
    at_once: int

    @classmethod
    def at(cls, view: View, width: float) -> "Layout":
        ndim = len(view.steps)
        factors = view.factors(max(int(width / _WORKING_WIDTH[ndim]), 1))
        steps = view.steps * factors
        halo = np.ceil(_HALO[ndim] * max(width, 10) / steps).astype(int).tolist()
        shape, pixels = view.reduced_shape(factors), _TILE_PIXELS[ndim]
        while True:
            size = even_size(shape, pixels)
            needed = _PIXEL_BYTES * np.minimum(np.add(size, halo) + halo, shape).prod()
            at_once = int(min((view.image.memory or math.inf) / needed, _TILES_AT_ONCE[ndim]))
            if at_once or pixels <= _LEAST_TILE_PIXELS:
                return cls(view, factors, max(width / steps.min(), 4), size, halo, max(at_once, 1))
            pixels //= 2

    def context(self, core: Box) -> Box:
        return widened(core, self.halo, self.view.reduced_shape(self.factors))

    def read(self, core: Box, trees: int = TREES) -> tuple[Window, Candidates]:
        window = self.view.window(self.context(core), self.factors)
        return window, candidates_of(window, self.width, trees)


@dataclass(frozen=True)
class Tile:
    """`owners` numbers the tile's objects from 1, in this box of the reduced image. `traced` ones follow the label."""

    context: Box
    owners: np.ndarray
    traced: np.ndarray
    chances: np.ndarray


def tiles_of(layout: Layout) -> Iterator[Tile]:
    """A sample of the tiles first shows what a typical object is like, and how many trees it takes to find them."""
    view, at_once = layout.view, layout.at_once
    cores = list(cut(view.reduced_shape(layout.factors), layout.size))
    sampled = richest(view, layout.factors, layout.size, min(at_once, 2))
    sample = parallel_map(layout.read, sampled)
    typical = Typical.among([candidates for _, candidates in sample])
    if any(_drawn_as_ground(candidates, typical) for _, candidates in sample):
        layout = replace(layout, view=replace(view, anchored=True))
    yield from (_choose(layout, core, *read, typical) for core, read in zip(sampled, sample, strict=True))
    if others := [core for core in cores if core not in sampled]:
        expected = sum(_expected_objects(candidates, typical) for _, candidates in sample)
        trees = 1 + int(np.argmax(expected >= _ENOUGH * np.max(expected)))
        del sample
        yield from parallel_stream(
            lambda core: _choose(layout, core, *layout.read(core, trees), typical), others, at_once
        )


def _drawn_as_ground(candidates: Candidates, typical: Typical) -> bool:
    """Whether the strokes of another class lie on something that would pass for a dim object."""
    rows = candidates.pick(chances_beside(candidates, typical), 0.5)[1]
    return bool(((candidates.traits["strokes"][rows] < -0.3) & (candidates.traits["own"][rows] < _ANCHOR)).any())


def _expected_objects(candidates: Candidates, typical: Typical) -> np.ndarray:
    """With the first tree, with the first two, and so on."""
    chances = chances_beside(candidates, typical)
    picks = (candidates.pick(chances * (candidates.runs[:, 0] <= last), _LEAST_CHANCE)[1] for last in range(TREES))
    return np.array([np.minimum(chances[rows], _SURE).sum() for rows in picks])


def _choose(layout: Layout, core: Box, window: Window, candidates: Candidates, typical: Typical) -> Tile:
    """An object belongs to the tile that holds the middle of its box, unless it reaches beyond the halo."""
    chances, traced = chances_beside(candidates, typical), candidates.runs[:, 0] == 0
    chances *= traced | (candidates.widths >= _THINNEST + 2 * (layout.factors.max() > 1))
    if layout.view.anchored:
        chances *= candidates.traits["own"] >= _ANCHOR
    merits = chances + _HEAD_START * traced
    # Taking a clump costs all the objects in it, so in a close contest the smaller candidates go first.
    leaning = np.exp(-_LEAN * typical.larger(candidates).clip(-0.3, 1))
    owners, rows = candidates.pick(merits * leaning * (merits > _LEAST_CHANCE), 0)
    _open_real_holes(owners, window)
    owners = owners[(slice(1, -1),) * owners.ndim]
    context, shape = layout.context(core), layout.view.reduced_shape(layout.factors)
    boxes = np.array([[(part.start, part.stop) for part in box] for box in ndimage.find_objects(owners)], int)
    starts, stops = np.moveaxis(boxes.reshape(len(rows), owners.ndim, 2), -1, 0) + corner(context)
    ends = [part.stop for part in context]
    cut_off = ((starts == corner(context)) & (starts > 0)) | ((stops == ends) & (stops < shape))
    middles = (starts + stops - 1) // 2
    mine = ((middles >= corner(core)) & (middles < [part.stop for part in core]) & ~cut_off).all(axis=1)
    if core != context:  # the rest of a long fibre may lie beyond the halo, and it is then taken whole from its label
        mine &= (candidates.traits["length"][rows] < math.log(_FIBRE)) | (candidates.traits["cut"][rows] == 0)
    numbers = np.append(0, np.cumsum(mine) * mine).astype(np.uint32)
    return Tile(context, numbers[owners], traced[rows[mine]], chances[rows[mine]])


def _open_real_holes(owners: np.ndarray, window: Window) -> None:
    """Candidates have their holes filled. A large one that shows the plain ground is no noise, and is opened again.
    If it is most of the object, the rest is only an outline, as a bubble's is."""
    bare = (owners > 0) & (window.own < 0.5) & (window.grey < 0.5)
    holes, count = ndimage.label(bare)
    members, hosts = holes[bare], np.zeros(count + 1, int)
    hosts[members] = owners[bare]
    pixels = np.bincount(members, minlength=count + 1)
    shares = pixels / np.bincount(owners.ravel())[hosts]
    real = (shares >= NOISE_HOLE) & (shares < 0.5) & (np.bincount(members, window.grey[bare], count + 1) < 0.1 * pixels)
    if real.any():
        real[holes[ndimage.binary_dilation(owners == 0)]] = False
        owners[real[holes]] = 0
