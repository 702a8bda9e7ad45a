"""Nikon ND2, through nd2. Each stage position is a scene, and is read plane by plane."""

import math
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any

import nd2
import numpy as np

from saf_cli.io.formats.arrays import Array, Scenes, require_decodable, scene_names
from saf_cli.io.images.axes import box_shape, flat_indices
from saf_cli.picture import Box


def scenes_of(path: Path, axes: str | None, resources: ExitStack) -> Scenes:
    file = resources.enter_context(nd2.ND2File(path.absolute()))
    loops: Any = file.experiment
    stated = [point.name for loop in loops if loop.type == "XYPosLoop" for point in loop.parameters.points]
    count = file.sizes.get("P", 1)
    names = scene_names(stated if len(stated) == count else [None] * count)
    return {name: partial(_array, file, position) for position, name in enumerate(names)}


def _array(file: Any, position: int) -> Array:
    attributes, samples = file.attributes, file.components_per_channel
    if attributes.compressionType == "lossy" and not file.is_legacy:
        raise NotImplementedError("ND2 with lossy compression")
    loops = {label: length for label, length in file.sizes.items() if label not in "CYXS"}
    own = {label: length for label, length in loops.items() if label != "P"}
    plane = (attributes.componentCount // samples, attributes.heightPx, attributes.widthPx, samples)
    is_packed = file.is_legacy or attributes.compressionType == "lossless"
    if is_packed:
        require_decodable(math.prod(plane) * file.dtype.itemsize)

    def plane_numbers(key: Box) -> np.ndarray:
        """For each plane of the box, its place in the file's sequence."""
        parts = dict(zip(own, key, strict=False)) | {"P": slice(position, position + 1)}
        numbers = flat_indices(tuple(parts[label] for label in loops), list(loops.values()), range(len(loops)))
        return np.reshape(numbers, box_shape(key[:-4]))

    def read(key: Box) -> np.ndarray:
        values = np.zeros(box_shape(key), file.dtype)
        for index, number in np.ndenumerate(plane_numbers(key)):
            if number < attributes.sequenceCount:
                stored = file.read_frame(number).reshape(plane)
                values[index] = (stored[..., ::-1] if samples == 3 else stored)[key[-4:]]  # blue comes first
        return values

    def recorded(key: Box) -> np.ndarray:
        """An acquisition that was stopped early lacks its last planes."""
        is_there = plane_numbers(key) < attributes.sequenceCount
        return np.broadcast_to(is_there[..., None, None, None, None], box_shape(key))

    axes = "".join("Z" if label == "Z" else "T" for label in own) + ("CYXS" if samples == 3 else "CYXC")
    channels = file.metadata.channels or []
    steps = _steps(file)
    return Array(
        "ND2",
        axes,
        (*own.values(), *plane),
        file.dtype,
        read,
        {place: steps[label] for place, label in enumerate([*own, "C", "Y", "X"]) if label in steps},
        [channel.channel.name for channel in channels],
        bits=attributes.bitsPerComponentSignificant,
        chunks=(*[1] * len(own), *plane) if is_packed else None,
        recorded=recorded if attributes.sequenceCount < math.prod(loops.values()) else None,
    )


def _steps(file: Any) -> dict[str, tuple[float, str]]:
    """Only what was calibrated: nd2's `voxel_size` gives 1 µm for anything else."""
    steps = {}
    for channel in (file.metadata.channels or [])[:1]:
        volume = channel.volume
        steps = {axis: (volume.axesCalibration[i], "µm") for i, axis in enumerate("XY") if volume.axesCalibrated[i]}
    for loop in file.experiment:
        if loop.type == "ZStackLoop":
            steps["Z"] = (loop.parameters.stepUm, "µm")
        elif loop.type == "TimeLoop":
            steps["T"] = (loop.parameters.periodMs, "ms")
    return steps
