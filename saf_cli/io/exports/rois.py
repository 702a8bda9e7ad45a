"""Outlines as ImageJ's regions of interest (ROIs)."""

from collections.abc import Sequence

import numpy as np
import shapely
from roifile import ROI_TYPE, ImagejRoi

_LARGEST_SHORT, _LARGEST_GROUP = 2**15 - 1, 255
_MOVE, _LINE, _CLOSE = 0, 1, 4  # the steps of a path in Java


def roi_bytes(shape: shapely.Geometry, name: str, label: int, colour: Sequence[int], z: int, time: int) -> bytes:
    """A ROI in the group of its label. `z` and `time` count from 1; with 0 it belongs to every slice or frame."""
    rings = shapely.get_rings(shapely.get_parts(shape))
    corners, ring_of = shapely.get_coordinates(rings, return_index=True)
    name = "".join(letter if letter <= "\uffff" else "?" for letter in name)  # roifile takes a letter for two bytes
    roi = ImagejRoi(name=name, stroke_color=bytes([255, *colour]), z_position=z, t_position=time)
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
