"""A pass over an input, box by box: on this machine's threads, or on the workers of a cluster."""

import contextlib
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextvars import ContextVar
from typing import Any, TypeVar

from saf_cli.compiled.threads import parallel_stream
from saf_cli.errors import SafError
from saf_cli.io.images.axes import cut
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
_workers: ContextVar[Workers | None] = ContextVar("workers", default=None)
_BLOCK_PIXELS = 2**20
_BLOCK_BYTES = 2**23


class ClusterError(SafError):
    """The cluster as a whole has failed, so that no other input would fare better."""


@contextlib.contextmanager
def using_workers(workers: Workers) -> Iterator[None]:
    token = _workers.set(workers)
    try:
        yield
    finally:
        _workers.reset(token)


def current_workers() -> Workers | None:
    return _workers.get()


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
    if (workers := current_workers()) and is_piecewise(scene):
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


def blocks(frame: Frame, pixels: int | None = None) -> list[Box]:
    """The boxes for one pass over a frame."""
    return list(cut(frame.shape, block_size(frame, (1,) * len(frame.shape), pixels)))
