"""A dataset of an HDF5 file, through h5py, with the attributes that ilastik and Fiji write."""

import json
from contextlib import ExitStack, suppress
from functools import partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from saf_cli.errors import SafError
from saf_cli.io.formats.instruments.array import Array
from saf_cli.io.formats.instruments.scenes import Scenes, open_scene
from saf_cli.io.images.axes import fit_axes, guess_axes, named_axes
from saf_cli.io.images.source import Source


def open_hdf5(path: Path, axes: str | None, resources: ExitStack) -> Source:
    return open_scene(partial(_datasets, axes), path, axes, resources)


def _datasets(axes: str | None, path: Path, resources: ExitStack) -> Scenes:
    """Those that could be images. Links are not followed, since they may lead to any other file."""
    file = resources.enter_context(h5py.File(path, "r", locking=False))
    found = {}

    def visit(name: str, node: Any) -> None:
        is_numeric = isinstance(node, h5py.Dataset) and node.dtype.kind in "buif"
        if is_numeric and sum(length > 1 for length in node.shape or ()) >= 2:
            found[name] = lambda: _array(file[name], axes)

    file.visititems(visit)
    return found


def _array(dataset: Any, given_axes: str | None) -> Array:
    if dataset.is_virtual or dataset.external:
        raise SafError("its values lie in other files, which saf does not follow; give these, or copy them into it")
    properties = dataset.id.get_create_plist()
    for code, *_ in map(properties.get_filter, range(properties.get_nfilters())):
        if not h5py.h5z.filter_avail(code):
            raise SafError(f"it is compressed with a plug-in (HDF5 filter {code}); repack it with gzip, as by h5repack")
    shape, stated = dataset.shape, _stated_axes(dataset)
    axes = fit_axes(given_axes, shape) if given_axes else stated or guess_axes(shape)
    steps = {}
    with suppress(KeyError, TypeError, ValueError):
        sizes = np.asarray(dataset.attrs["element_size_um"], float).ravel()[::-1]
        steps = {axes.index(axis): (size, "µm") for axis, size in zip("XYZ", sizes, strict=False) if axis in axes}
    if axes[-1] == "C" and shape[-1] == 3:  # as in any bare array
        axes = axes[:-1] + "S"
    return Array("HDF5 element_size_um", axes, shape, dataset.dtype, dataset.__getitem__, steps, chunks=dataset.chunks)


def _stated_axes(dataset: Any) -> str | None:
    """By ilastik's `axistags`, or by the labels of the dimensions."""
    with suppress(KeyError, TypeError, ValueError):
        return named_axes([axis["key"] for axis in json.loads(dataset.attrs["axistags"])["axes"]], dataset.ndim)
    return named_axes([dimension.label for dimension in dataset.dims], dataset.ndim)
