"""xarray's conventions: a group in which an array has named dimensions, coordinates and a fill value."""

import base64
import shutil
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Self

import numpy as np
import zarr

from saf_cli.io.images.axes import Layout
from saf_cli.io.images.missing import declared_nodata
from saf_cli.io.sizes.calibration import UNREAD_CRS, Calibration, calibration_from_affine
from saf_cli.io.sizes.units import length_symbol, ratio
from saf_cli.measure.geometry import DEGREE

# Attributes that name other arrays of the group, and those that say what the values mean.
_REFERENCES = ("coordinates", "grid_mapping", "bounds")
_MEANINGS = ("scale_factor", "add_offset", "units", "long_name", "standard_name")


def dimension_names(array: Any) -> list[str]:
    return list(getattr(array.metadata, "dimension_names", None) or array.attrs.get("_ARRAY_DIMENSIONS", ()))


def naming_options(names: list[str], zarr_format: int, attributes: dict[str, Any]) -> dict[str, Any]:
    """The arguments of `create_array` that name its dimensions, with its attributes."""
    if zarr_format == 3:
        return {"dimension_names": names, "attributes": attributes}
    return {"attributes": attributes | {"_ARRAY_DIMENSIONS": names}}


def referenced(node: Any) -> list[str]:
    return [name for key in _REFERENCES for name in str(node.attrs.get(key, "")).split()]


def nodata_of(array: Any, in_dataset: bool) -> float | None:
    """In format 2, xarray keeps `_FillValue` as the array's own fill value. In format 3 it encodes a float as text."""
    attributes, fill = dict(array.attrs), array.metadata.fill_value
    if in_dataset and array.metadata.zarr_format == 2:
        attributes.setdefault("_FillValue", fill)
    if isinstance(text := attributes.get("_FillValue"), str) and len(text) == 12 and text.endswith("="):
        attributes["_FillValue"] = np.frombuffer(base64.b64decode(text), "<f8")
    return declared_nodata(attributes, fill, np.dtype(array.dtype))


@dataclass(frozen=True)
class Dataset:
    """`array` is the image, and `coordinates` are the arrays of the group at `path` that belong to it."""

    path: Path
    array: Any
    coordinates: dict[str, Any]

    @classmethod
    def around(cls, path: Path, array: Any) -> Self | None:
        """None unless the array at `path` has named dimensions and lies in a group."""
        folder, dimensions = path.absolute().parent, dimension_names(array)
        if not (dimensions and all(dimensions)) or not any((folder / n).is_file() for n in ("zarr.json", ".zgroup")):
            return None
        group: Any = zarr.open_group(zarr.storage.LocalStore(folder, read_only=True), mode="r")
        if "multiscales" in group.attrs.get("ome", group.attrs):
            return None
        arrays = dict(group.arrays())
        names = [name for name in (*dimensions, *referenced(array), *referenced(group)) if name in arrays]
        names += [name for own in names for name in referenced(arrays[own]) if name in arrays]
        return cls(folder, array, {name: arrays[name] for name in names if name != path.name})

    @property
    def dimensions(self) -> list[str]:
        return dimension_names(self.array)

    @property
    def crs(self) -> str | None:
        mapping = self.coordinates.get(self.array.attrs.get("grid_mapping", "spatial_ref"))
        return None if mapping is None else mapping.attrs.get("crs_wkt") or mapping.attrs.get("spatial_ref")

    def channel_names(self, letters: str) -> tuple[str, ...]:
        names = self.coordinates.get(self.dimensions[letters.index("C")]) if letters.count("C") == 1 else None
        return tuple(map(str, names[:])) if names is not None and np.dtype(names.dtype).kind in "OUT" else ()

    def calibration(self, layout: Layout) -> Calibration:
        """The pixel's size and position, if the coordinates are evenly spaced."""
        affine, units = np.eye(3, 4), []
        for column, letter in enumerate(layout.spatial_axes[::-1]):
            coordinate = self.coordinates.get(self.dimensions[layout.axes.index(letter)])
            if coordinate is None or np.dtype(coordinate.dtype).kind not in "iuf" or coordinate.size < 2:
                return Calibration()
            name = str(coordinate.attrs.get("units", ""))
            units.append(DEGREE if name.startswith(DEGREE) else length_symbol(name))
            values = coordinate[:].astype(float) * ratio(units[-1], units[0])
            step = (values[-1] - values[0]) / (len(values) - 1)
            if not step or not np.allclose(np.diff(values), step, rtol=0.01, atol=0):
                return Calibration()
            affine[column, column], affine[column, 3] = step, values[0]
        if len({unit in (None, DEGREE) and str(unit) for unit in units}) > 1:  # such as degrees and a depth in metres
            return Calibration()
        placed = calibration_from_affine("coordinates", affine, units[0], layout.spatial_axes)
        if self.crs and (units[-1] or not name):  # a satellite's scanning angles are not the CRS's metres
            try:
                from saf_cli.io.sizes.crs import with_crs
            except ImportError:
                placed = replace(placed, note=UNREAD_CRS)
            else:
                placed = with_crs(placed, self.crs, layout.spatial(layout.shape))
        return replace(placed, shape_windows=False)

    def copy_coordinates(self, group: Any, path: Path, dropped: set[str], picked: dict[str, int]) -> dict[str, Any]:
        """Into the group at `path`, less the `dropped` dimensions and with one index along the `picked` ones.

        Returns the attributes by which an array refers to them.
        """
        kept = {name: array for name, array in self.coordinates.items() if not dropped & set(dimension_names(array))}
        for name, array in kept.items():
            names = dimension_names(array)
            if picked.keys() & set(names):
                values = array[
                    tuple(slice(picked[own], picked[own] + 1) if own in picked else slice(None) for own in names)
                ]
                options = naming_options(names, array.metadata.zarr_format, dict(array.attrs))
                group.create_array(name, data=values, fill_value=array.metadata.fill_value, **options)
            else:
                shutil.copytree(self.path / name, path / name, copy_function=shutil.copyfile)
        bounds = {array.attrs.get("bounds") for array in kept.values()}
        further = " ".join(name for name in kept if name not in (*self.dimensions, *bounds))
        mapping = {key: value for key, value in self.array.attrs.items() if key == "grid_mapping" and value in kept}
        return {**mapping, **({"coordinates": further} if further else {})}

    def value_attributes(self, nodata: float | None) -> dict[str, Any]:
        """The attributes that say what the values mean, for an output in the image's own units."""
        attributes = {key: value for key, value in self.array.attrs.items() if key in _MEANINGS}
        if nodata is not None and self.array.metadata.zarr_format == 3:
            as_text = base64.b64encode(np.array(nodata, "<f8").tobytes()).decode()
            attributes["_FillValue"] = as_text if np.dtype(self.array.dtype).kind == "f" else nodata
        return attributes
