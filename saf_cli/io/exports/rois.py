"""Outlines as ImageJ's regions of interest (ROIs)."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import shapely
from roifile import ROI_TYPE, ImagejRoi

from saf_cli.io.images.source import Source

_LARGEST_SHORT, _LARGEST_GROUP = 2**15 - 1, 255
_MOVE, _LINE, _CLOSE = 0, 1, 4  # the steps of a path in Java


def position(source: Source, index: int, z: int) -> dict[str, int]:
    """Where ImageJ shows a ROI of the frame with this index. `z` counts from 1, and is 0 in a flat image."""
    time = source.picked_frame or (index + 1 if len(source.frames) > 1 else 0)
    is_hyperstack = z or (source.channel_pages and source.channels > 1)
    return {"z_position": z, "t_position": time} if is_hyperstack else {"position": time}


def roi_bytes(shape: shapely.Geometry, name: str, label: int, colour: Sequence[int], place: Mapping[str, Any]) -> bytes:
    """A ROI in the group of its label. `place` is from `position`."""
    rings = shapely.get_rings(shapely.get_parts(shape))
    corners, ring_of = shapely.get_coordinates(rings, return_index=True)
    name = "".join(letter if letter <= "\uffff" else "?" for letter in name)  # roifile takes a letter for two bytes
    roi = ImagejRoi(name=name, stroke_color=bytes([255, *colour]), **place)
    roi.group = label if label <= _LARGEST_GROUP else 0
    roi.left, roi.top, roi.right, roi.bottom = (min(int(bound), _LARGEST_SHORT) for bound in shape.bounds)
    if len(rings) == 1 and max(corners.max(), len(corners)) <= _LARGEST_SHORT:
        roi.roitype, roi.n_coordinates = ROI_TYPE.TRACED, len(corners) - 1
        roi.integer_coordinates = (corners[:-1] - (roi.left, roi.top)).astype(np.int16)
    else:  # a composite, which holds any number of rings and larger coordinates
        roi.roitype, roi.multi_coordinates = ROI_TYPE.RECT, (path := _path(corners, ring_of))
        roi.shape_roi_size = len(path)
    return roi.tobytes()


def _path(corners: np.ndarray, ring_of: np.ndarray) -> np.ndarray:
    """Each step is its kind, and then its x and y unless it closes a ring."""
    is_first, is_last = np.diff(ring_of, prepend=-1) > 0, np.diff(ring_of, append=-1) != 0
    steps = np.column_stack([np.select([is_first, is_last], [_MOVE, _CLOSE], _LINE), corners])
    steps[is_last, 1:] = np.nan
    return steps[~np.isnan(steps)].astype(np.float32)
