"""A function on its way to a worker. An open file cannot travel, so the worker opens the input for itself."""

import io
import pickle
from collections.abc import Callable
from typing import Any

from saf_cli.jobs.scene import Scene


def _open_parts(scene: Scene) -> list[object]:
    return [scene, scene.source, *scene.frames]


def pack(function: Callable[[Any], Any], scene: Scene) -> bytes:
    """The function with all that it holds, but only a number for the scene, its source or a frame. The
    scene's overlays go with it."""
    import cloudpickle  # it comes with Dask

    numbers = {id(part): number for number, part in enumerate(_open_parts(scene))}

    class Packer(cloudpickle.Pickler):
        def persistent_id(self, part: object) -> int | None:
            is_copy = isinstance(part, Scene) and part.source is scene.source
            return numbers.get(id(scene if is_copy else part))

    Packer(packed := io.BytesIO()).dump((function, scene.overlays))
    return packed.getvalue()


def unpack(packed: bytes, scene: Scene) -> Callable[[Any], Any]:
    parts = _open_parts(scene)

    class Unpacker(pickle.Unpickler):
        def persistent_load(self, number: int) -> object:
            return parts[number]

    function, overlays = Unpacker(io.BytesIO(packed)).load()
    scene.overlays.update(overlays)
    return function
