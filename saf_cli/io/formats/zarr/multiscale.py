"""OME-Zarr's description of an image, both ways."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np
import zarr

from saf_cli.io.images.axes import Layout
from saf_cli.io.images.raster import Raster
from saf_cli.io.sizes.calibration import Calibration, calibration_in_one_unit, positive
from saf_cli.io.sizes.units import ratio, time_symbol, unit_name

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
        found = calibration_in_one_unit({axis: (scale[i], self.axes[i].get("unit")) for axis, i in places.items()})
        origin = {axis: float(start[places[axis]] * size / scale[places[axis]]) for axis, size in found.sizes.items()}
        return replace(found, origin=origin)

    def time_step(self, letters: str) -> tuple[float, str] | None:
        place = letters.find("T")
        step, unit = positive(self.levels[0].scale[place]), time_symbol(self.axes[place].get("unit"))
        return (step, unit) if place >= 0 and step and unit else None

    def level_shapes(self, layout: Layout) -> list[tuple[int, ...]]:
        """Of an output: the image's along the spatial axes."""
        return [
            tuple(
                own if axis in "ZYX" else n for axis, own, n in zip(layout.axes, level.shape, layout.shape, strict=True)
            )
            for level in self.levels
        ]

    def attributes(self, raster: Raster, layout: Layout, zarr_format: int) -> dict[str, Any]:
        """Of an output's group: version 0.5 for Zarr format 3, and 0.4 for format 2."""
        axes, factors, shifts = self._changes(raster, layout)
        datasets = []
        for index, (_, scale, start) in enumerate(self.levels):
            steps = {"scale": scale * factors, "translation": start * factors + shifts}
            listed = [{"type": kind, kind: values.tolist()} for kind, values in steps.items()]
            datasets.append({"path": str(index), "coordinateTransformations": listed})
        version = {"version": "0.4"} if zarr_format == 2 else {}
        ome: dict[str, Any] = {"multiscales": [{"name": "", "axes": axes, "datasets": datasets, **version}]}
        if raster.shows_channels and len(self.omero.get("channels", ())) == raster.channels:
            ome["omero"] = {"channels": [_channel_defaults(raster) | channel for channel in self.omero["channels"]]}
        if raster.holds_ids and not raster.graded:
            ome["image-label"] = dict(version)
        if raster.palette is not None:
            rows = enumerate(raster.palette.tolist())
            ome["image-label"]["colors"] = [{"label-value": i, "rgba": [*row, 255]} for i, row in rows if i]
        return ome if zarr_format == 2 else {"ome": {"version": "0.5", **ome}}

    def _changes(self, raster: Raster, layout: Layout) -> tuple[list[dict[str, Any]], np.ndarray, np.ndarray]:
        """The axes, and what --pixel-size multiplies and --frame adds along each."""
        source = raster.source
        axes, factors, shifts = [dict(axis) for axis in self.axes], np.ones(len(self.axes)), np.zeros(len(self.axes))
        (_, scale, start), given, own = self.levels[0], source.frames[0].calibration, self.calibration(layout.axes)
        for place, letter in enumerate(layout.axes):
            if letter in given.sizes and given != own:
                factors[place] = given.sizes[letter] / (scale[place] or 1)
                shifts[place] = own.origin.get(letter, 0) * ratio(own.unit, given.unit) - start[place] * factors[place]
                axes[place]["unit"] = unit_name(str(given.unit))
            elif letter == "T" and source.picked_frame and layout.axes.count("T") == 1:
                shifts[place] = scale[place] * (source.picked_frame - 1)
        return axes, factors, shifts


def _channel_defaults(raster: Raster) -> dict[str, Any]:
    """What the specification requires of a channel."""
    peak = raster.source.frames[0].peak or 1
    return {"color": "FFFFFF", "window": {"min": 0, "max": peak, "start": 0, "end": peak}}
