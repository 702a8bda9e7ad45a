"""A dataset of an HDF5 file, through h5py, as ilastik, Fiji, BigDataViewer, Velox and MATLAB lay it out."""

import json
import re
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from saf_cli.errors import SafError
from saf_cli.io.formats.arrays import Array, chosen_scene
from saf_cli.io.images.axes import FEW_CHANNELS, ambiguous, fit_axes, guess_axes, named_axes
from saf_cli.io.images.colour import declared_nodata
from saf_cli.io.images.source import Source
from saf_cli.io.registry import enclosing_file

_BIGDATAVIEWER = r"/t\d{5,}/(s\d{2,})/0/cells"  # the time point, the view and the level of a pyramid
_VELOX = r"/Data/Image/[^/]+/Data"
# BigDataViewer's tables and coarser levels, and Velox's text.
_NO_IMAGES = r"/s\d{2,}/(resolutions|subdivisions)|/t\d{5,}/s\d{2,}/[1-9]\d*/cells|/Data/\w+/[^/]+/Metadata"


def open_hdf5(path: Path, axes: str | None, resources: ExitStack) -> Source:
    """The dataset that `path` names. Links are not followed, since they may lead to any other file."""
    file = resources.enter_context(h5py.File(enclosing_file(path), "r", locking=False))
    found = {}

    def visit(name: str, node: Any) -> None:
        is_numeric = isinstance(node, h5py.Dataset) and node.dtype.kind in "buif"
        is_planar = is_numeric and sum(length > 1 for length in node.shape or ()) >= 2
        if is_planar and not re.fullmatch(_NO_IMAGES, node.name):
            found[name] = name

    file.visititems(visit)
    return _array(file[chosen_scene(found, path)], axes).source(path, None, resources)  # `_axes` has applied them


def _array(dataset: Any, given_axes: str | None) -> Array:
    if dataset.is_virtual or dataset.external:
        raise SafError("its values lie in other files, which saf does not follow; give these, or copy them into it")
    properties = dataset.id.get_create_plist()
    for code, *_ in map(properties.get_filter, range(properties.get_nfilters())):
        if not h5py.h5z.filter_avail(code):
            raise SafError(f"it is compressed with a plug-in (HDF5 filter {code}); repack it with gzip, as by h5repack")
    shape, dtype, axes = dataset.shape, _dtype(dataset), _axes(dataset, given_axes)
    source, steps = "Velox", _velox_steps(dataset)
    with suppress(KeyError, TypeError, ValueError):
        sizes = np.asarray(dataset.attrs["element_size_um"], float).ravel()[::-1]
        steps = {axes.index(axis): (size, "µm") for axis, size in zip("XYZ", sizes, strict=False) if axis in axes}
        source = "HDF5 element_size_um"
    samples = 0 if "MATLAB_class" in dataset.attrs else -1
    if axes[samples] == "C" and axes.count("C") == 1 and shape[samples] == 3:  # as in any bare array
        axes = axes.replace("C", "S")
    nodata = declared_nodata(dataset.attrs, dataset.fillvalue, dtype)
    return Array(
        source, axes, shape, dtype, lambda key: dataset[key].view(dtype), steps, chunks=dataset.chunks, nodata=nodata
    )


def _member(group: Any, name: str) -> Any:
    """None if it is missing, or a link."""
    return group[name] if isinstance(group.get(name, getlink=True), h5py.HardLink) else None


def _dtype(dataset: Any) -> np.dtype:
    """BigDataViewer stores unsigned 16 bits as signed ones, unless the view states another type."""
    if (cells := re.fullmatch(_BIGDATAVIEWER, dataset.name)) and dataset.dtype.name == "int16":
        view = _member(dataset.file, cells[1])
        if view is None or not re.search(r"\bint16", str(view.attrs.get("dataType"))):
            return np.dtype(np.uint16).newbyteorder(dataset.dtype.byteorder)
    return dataset.dtype


def _axes(dataset: Any, given: str | None) -> str:
    shape = dataset.shape
    if "MATLAB_class" in dataset.attrs:
        return _matlab_axes(shape, given)
    if given:
        return fit_axes(given, shape)
    if dataset.ndim == 3 and re.fullmatch(_BIGDATAVIEWER, dataset.name):
        return "ZYX"
    if dataset.ndim == 3 and re.fullmatch(_VELOX, dataset.name):
        return "YXT"
    return _stated_axes(dataset) or guess_axes(shape)


def _matlab_axes(shape: tuple[int, ...], given: str | None) -> str:
    """MATLAB's arrays begin with rows and columns, and are stored in reverse. --axes may have either order."""
    if given:
        others = re.sub("[YX]", "", given)
        return fit_axes((others[::-1] if given.startswith("YX") else others) + "XY", shape)
    if len(shape) == 2 or (len(shape) == 3 and shape[0] <= FEW_CHANNELS):
        return "CXY"[-len(shape) :]
    raise ambiguous(shape[::-1])


def _velox_steps(dataset: Any) -> dict[int, tuple[Any, Any]]:
    """Beside the image lies a column of JSON text for each frame."""
    text = _member(dataset.parent, "Metadata") if re.fullmatch(_VELOX, dataset.name) else None
    if isinstance(text, h5py.Dataset) and not (text.is_virtual or text.external):
        with suppress(KeyError, TypeError, ValueError):
            stated = json.loads(text[:, 0].tobytes().rstrip(b"\0"))["BinaryResult"]
            size = stated["PixelSize"]
            return {0: (size["height"], stated["PixelUnitY"]), 1: (size["width"], stated["PixelUnitX"])}
    return {}


def _stated_axes(dataset: Any) -> str | None:
    """By ilastik's `axistags`, or by the labels of the dimensions."""
    with suppress(KeyError, TypeError, ValueError):
        return named_axes([axis["key"] for axis in json.loads(dataset.attrs["axistags"])["axes"]], dataset.ndim)
    return named_axes([dimension.label for dimension in dataset.dims], dataset.ndim)
