"""What an OME-Zarr image says about itself: its axes, its channels, and its levels of falling resolution."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np
import zarr

from saf_cli.errors import SafError
from saf_cli.io.images.axes import Layout
from saf_cli.io.sizes.calibration import Calibration, parse_time_step, stated_sizes

_RGB_COLOURS = ["FF0000", "00FF00", "0000FF"]
_TYPES = {"t": "time", "c": "channel"}


class Level(NamedTuple):
    shape: tuple[int, ...]
    scale: np.ndarray
    translation: np.ndarray


def ome_section(node: Any) -> dict[str, Any]:
    return dict(node.attrs.get("ome", node.attrs))


def ome_attributes(node: Any) -> dict[str, Any]:
    """Empty for anything but an OME-Zarr image."""
    attributes = ome_section(node)
    return attributes if isinstance(node, zarr.Group) and "multiscales" in attributes else {}


@dataclass(frozen=True)
class Multiscale:
    """`array` is the finest level. `omero` holds the channels' names and colours."""

    array: Any
    axes: list[dict[str, Any]]
    levels: list[Level]
    omero: dict[str, Any]
    is_scaled: bool

    @classmethod
    def of(cls, group: Any) -> Self:
        ome = ome_attributes(group)
        multiscale = ome["multiscales"][0]
        if "coordinateSystems" in multiscale:
            raise SafError(
                f"OME-Zarr {ome.get('version', '0.6')}, with its coordinate systems, is not supported; save it as "
                f"version 0.5, or give its folder {multiscale['datasets'][0]['path']} with --pixel-size"
            )
        array = group[multiscale["datasets"][0]["path"]]
        # Before version 0.4 the axes were bare names, and before 0.3 always these five.
        axes = [axis if isinstance(axis, dict) else {"name": axis} for axis in multiscale.get("axes", "tczyx")]
        axes = [{**axis, "type": axis.get("type") or _TYPES.get(axis["name"], "space")} for axis in axes]
        shared, levels = multiscale.get("coordinateTransformations", []), []
        for dataset in multiscale["datasets"]:
            if (level := group.get(dataset["path"])) is None:  # coarse levels are sometimes left out of a copy
                continue
            steps = dataset.get("coordinateTransformations") or [{"scale": np.divide(array.shape, level.shape)}]
            scale, start = np.ones(array.ndim), np.zeros(array.ndim)
            for step in (*steps, *shared):
                if "path" in step:  # its numbers are an array of the group
                    step = {step["type"]: group[step["path"]][:]}
                scale, start = scale * step.get("scale", 1), start * step.get("scale", 1) + step.get("translation", 0)
            levels.append(Level(level.shape, scale, start))
        is_scaled = bool(shared or multiscale["datasets"][0].get("coordinateTransformations"))
        return cls(array, axes, levels, ome.get("omero", {}), is_scaled)

    @property
    def dimensions(self) -> list[str]:
        return [axis["type"] if axis["type"] in _TYPES.values() else axis["name"] for axis in self.axes]

    @property
    def channel_names(self) -> tuple[str, ...]:
        return tuple(str(channel.get("label", "")) for channel in self.omero.get("channels", ()))

    @property
    def is_rgb(self) -> bool:
        return [str(channel.get("color")).upper() for channel in self.omero.get("channels", ())] == _RGB_COLOURS

    def calibration(self, letters: str) -> Calibration:
        if not self.is_scaled:
            return Calibration()
        _, scale, start = self.levels[0]
        places = {axis: place for place, axis in enumerate(letters) if axis in "ZYX"}
        found = stated_sizes("OME-Zarr", {axis: (scale[i], self.axes[i].get("unit")) for axis, i in places.items()})
        origin = {axis: float(start[places[axis]] * size / scale[places[axis]]) for axis, size in found.sizes.items()}
        return replace(found, origin=origin)

    def time_step(self, letters: str) -> tuple[float, str] | None:
        place = letters.find("T")
        return parse_time_step(self.levels[0].scale[place], self.axes[place].get("unit")) if place >= 0 else None

    def level_shapes(self, layout: Layout) -> list[tuple[int, ...]]:
        """The shape of each level of an output. Along the spatial axes it is that of the image's level."""
        levels = (zip(layout.axes, level.shape, layout.shape, strict=True) for level in self.levels)
        return [tuple(own if axis in "ZYX" else n for axis, own, n in axes) for axes in levels]
