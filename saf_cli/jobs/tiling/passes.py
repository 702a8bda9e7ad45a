"""A pass over an input, box by box: on this machine's threads, or on the workers of a cluster."""

import contextlib
import math
from bisect import bisect_left
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextvars import ContextVar
from typing import Any, TypeVar

import numpy as np

from saf_cli.compiled.threads import parallel_stream
from saf_cli.errors import SafError
from saf_cli.io.images.axes import box_shape, complete_box, cut
from saf_cli.io.images.source import Frame
from saf_cli.jobs.scene import Scene
from saf_cli.picture import Box

Item = TypeVar("Item")
Result = TypeVar("Result")

Workers = Callable[[Scene, Callable[[Any], Any], Iterable[Any]], Iterator[Any]]
"""`map_boxes` on other machines."""
Mapper = Callable[[Callable[[Any], Any], Iterable[Any]], Iterable[Any]]
"""`map` itself, or `map_boxes` for one scene."""

_BOXES_AT_ONCE = 2  # on threads; more would need a place in the memory budget
_LEAST_SHARED_BYTES = 2**23  # a smaller input takes less time to read than to share out
current_workers: ContextVar[Workers | None] = ContextVar("workers", default=None)
_BLOCK_PIXELS = 2**20
_BLOCK_BYTES = 2**23


class ClusterError(SafError):
    """The cluster as a whole has failed, so that no other input would fare better."""


@contextlib.contextmanager
def using_workers(workers: Workers) -> Iterator[None]:
    token = current_workers.set(workers)
    try:
        yield
    finally:
        current_workers.reset(token)


def is_piecewise(scene: Scene) -> bool:
    """Whether a box can be read without decoding all of the input, or all of its mask."""
    return all(frame.piecewise for frame in (*scene.frames, *(mask.frame for mask in scene.masks)))


def map_boxes(scene: Scene, function: Callable[[Item], Result], items: Iterable[Item]) -> Iterator[Result]:
    """map(function, items), where each item stands for a box of the scene. The results come in order.

    On a worker, `function` is a copy, in which the scene, its source and its frames are opened anew and remember
    nothing. So it should hold little else, and act only through its result or by writing whole files. It may run twice.
    """
    if scene.pixels * scene.pixel_bytes <= _LEAST_SHARED_BYTES:
        return map(function, items)
    if (workers := current_workers.get()) and is_piecewise(scene):
        return workers(scene, function, items)
    return parallel_stream(function, items, _BOXES_AT_ONCE)


def block_size(frame: Frame, unit: Sequence[int], pixels: int | None = None) -> tuple[int, ...]:
    """A multiple of `unit` that is cheap to hold, and that covers whole stored pieces where it can."""
    most = min(pixels or _BLOCK_PIXELS, _BLOCK_BYTES // (frame.channels * frame.dtype.itemsize))
    size = list(unit)
    for extents in (frame.chunks or unit, frame.shape):
        for axis in reversed(range(len(size))):
            times = min(-(-min(extents[axis], frame.shape[axis]) // size[axis]), most // math.prod(size))
            size[axis] *= max(times, 1)
    return tuple(size)


def blocks(frame: Frame, pixels: int | None = None, near: Box | None = None) -> list[Box]:
    """The boxes for one pass over a frame: all, or those that meet the box `near`."""
    return list(cut(frame.shape, block_size(frame, (1,) * len(frame.shape), pixels), near))


def thinned(frame: Frame, box: Box, read: Callable[[Box], Sequence[np.ndarray]], mapper: Mapper) -> list[np.ndarray]:
    """The arrays that `read` gives for a box with steps. Such a box is decoded whole, so it is read block by block."""
    axes = [range(length)[part] for length, part in zip(frame.shape, box, strict=True)]

    def cells_in(block: Box) -> Box:
        spans = zip(axes, block, strict=True)
        return tuple(slice(bisect_left(axis, part.start), bisect_left(axis, part.stop)) for axis, part in spans)

    def read_cells(cells: Box) -> Sequence[np.ndarray]:
        places = (axis[part] for axis, part in zip(axes, cells, strict=True))
        return read(tuple(slice(along[0], along[-1] + 1, along.step) for along in places))

    met = map(cells_in, blocks(frame, near=complete_box(box, frame.shape)[0]))
    parts, arrays = [cells for cells in met if all(box_shape(cells))], list[np.ndarray]()
    for cells, own in zip(parts, mapper(read_cells, parts), strict=True):
        arrays = arrays or [np.empty((*map(len, axes), *one.shape[len(axes) :]), one.dtype) for one in own]
        for array, one in zip(arrays, own, strict=True):
            array[cells] = one
    return arrays
