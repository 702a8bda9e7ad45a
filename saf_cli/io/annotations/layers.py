"""Files that lie over an image, such as masks: matching them to its frames and to its grid."""

import functools
import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from saf_cli.errors import SafError
from saf_cli.files.guard import naming
from saf_cli.io.images.axes import box_shape, complete_box, describe_shape
from saf_cli.io.images.frames import reordered, slice_of, stack
from saf_cli.io.images.missing import probes
from saf_cli.io.images.source import Frame, Source
from saf_cli.io.sizes.units import ratio
from saf_cli.picture import Box, Picture

_BAND_PIXELS = 2**22
_BLOCK = 8  # the side of JPEG's blocks


@dataclass(frozen=True)
class Layer:
    """Stored values over one frame. `shape` is that frame's; a 2-D layer serves every slice of a volume."""

    shape: tuple[int, ...]
    source: Source
    frame: Frame
    role: str = "mask"

    def picture(self, box: Box | None = None) -> Picture:
        """Not to be modified. Transparent pixels and those without data are not valid."""
        complete, steps = complete_box(box, self.shape)
        with naming(f"{self.role} {self.source.path}"):
            own = self.frame.read(complete[-len(self.frame.shape) :])
        shape = box_shape(complete)
        valid = None if own.valid is None else np.broadcast_to(own.valid, shape)
        return Picture(np.broadcast_to(own.values, (*shape, own.channels)), valid).crop(steps)


class Mask(Layer):
    """Which pixels of one frame to keep."""

    def read(self, box: Box | None = None) -> np.ndarray:
        """True where the mask is neither zero nor transparent."""
        picture = self.picture(box)
        return picture.values.any(axis=-1) & picture.mask

    def keeps_all(self) -> bool:
        own = replace(self, shape=self.frame.shape)
        return all(own.read(box).all() for box in in_bands(own.shape))


def in_bands(shape: tuple[int, ...]) -> Iterator[Box]:
    """Boxes of whole rows that cover a frame."""
    *depth, height, width = shape
    rows = max(_BAND_PIXELS // width, 1)
    for *zs, top in itertools.product(*map(range, depth), range(0, height, rows)):
        yield (*(slice(z, z + 1) for z in zs), slice(top, top + rows))


def without_scaling_error(frame: Frame, slope: float) -> Frame:
    """Ids that NIfTI stores with a slope, as nibabel makes it of floats, are off by up to half of that."""

    def decode(box: Box) -> Picture:
        picture = frame.decode(box)
        whole = np.rint(picture.values)
        is_close = np.abs(picture.values - whole) < min(0.75 * abs(slope), 0.25)
        return replace(picture, values=np.where(is_close, whole, picture.values))

    return replace(frame, decode=decode)


def without_ringing(frame: Frame) -> Frame:
    """A mask from a lossy file such as a JPEG, without the faint ripples that compression leaves around edges.

    Values below half of the lowest level that was drawn become zero.
    """

    @functools.cache
    def threshold() -> float:
        parts = [frame.decode(box).values.max(axis=-1).squeeze() for box in probes(frame.shape, frame.channels)]
        top = float(max(part.max() for part in parts)) or float(frame.peak or 1)
        levels = np.concatenate([_flat_levels(np.atleast_2d(part), top / 32) for part in parts])
        # Quantising lifts black a little.
        return float(levels[levels > top / 8].min(initial=top)) / 2

    def decode(box: Box) -> Picture:
        picture = frame.decode(box)
        return replace(picture, values=picture.values * (picture.values.max(axis=-1, keepdims=True) > threshold()))

    return replace(frame, decode=decode)


def _flat_levels(plane: np.ndarray, tolerance: float) -> np.ndarray:
    """The mean of each of JPEG's blocks that is nearly uniform."""
    rows, columns = (length // _BLOCK for length in plane.shape)
    blocks = plane[: rows * _BLOCK, : columns * _BLOCK].reshape(rows, _BLOCK, columns, _BLOCK).astype(float)
    return blocks.mean(axis=(1, 3))[np.ptp(blocks, axis=(1, 3)) <= tolerance]


def matching_frames(layers: Source, source: Source, role: str) -> list[Frame]:
    """The frames of `layers`, one for each frame of `source`, and of its size."""
    frames = layers.frames
    if layers.is_map == source.is_map and _has_place(layers) and _has_place(source):
        aligned = [_on_grid(frame, source.stated_frame or source.frames[0]) for frame in frames]
        if all(aligned):
            frames = list(filter(None, aligned))
        else:
            source.warnings.append(
                f"the {role} {layers.path.name} lies elsewhere in space, and is matched pixel by pixel; "
                "check the result, or resample it to the image's grid"
            )
    frames = _one_each(frames, source)
    for frame, own in zip(source.frames, frames, strict=True):
        if own.shape not in (frame.shape, frame.shape[-2:]):
            raise SafError(
                f"it is {describe_shape(own.shape)} but the image is {describe_shape(frame.shape)} "
                f"({' × '.join(frame.axes)}); give a file of the same size"
            )
    return frames


def _has_place(source: Source) -> bool:
    """Without a code for either of its transforms, a NIfTI file has an affine that only scales."""
    header = source.nifti_header
    is_oriented = header is None or header["qform_code"] or header["sform_code"]
    return bool(source.frames[0].calibration.affine and is_oriented)


def _on_grid(layer: Frame, image: Frame) -> Frame | None:
    """`layer` with its axes swapped and reversed so that each voxel lies on the image's; None if that cannot be."""
    ndim = len(image.shape)
    if len(layer.shape) != ndim:
        return None
    corners = np.array(list(itertools.product(*((0, length - 1) for length in image.shape))))
    wanted = image.to_world(corners) * ratio(image.world_unit, layer.world_unit)
    tolerance = np.linalg.norm(np.array(layer.calibration.affine)[:, :ndim], axis=0).min() / 2
    for order in itertools.permutations(range(ndim)):
        for backwards in itertools.product((False, True), repeat=ndim):
            indices = np.where(backwards, np.subtract(image.shape, 1) - corners, corners)[:, np.argsort(order)]
            fits = tuple(layer.shape[axis] for axis in order) == image.shape
            if fits and math.isclose(np.abs(layer.to_world(indices) - wanted).max(), 0, abs_tol=tolerance):
                return reordered(layer, order, tuple(np.flatnonzero(backwards).tolist()))
    return None


def _one_each(layers: list[Frame], source: Source) -> list[Frame]:
    """One layer for each frame of `source`.

    A mask's file rarely says whether its pages are slices or times, so they are taken as whichever fits the image.
    """
    count, is_volume = len(source.frames), len(source.frames[0].shape) == 3
    shapes = {layer.shape for layer in layers}
    if len(layers) == 1 and len(layers[0].shape) == 3 and not is_volume and (count > 1 or source.picked_frame):
        layers = [slice_of(layers[0], z) for z in range(layers[0].shape[0])]
    elif is_volume and shapes == {source.frames[0].shape[1:]} and len(layers) == source.frames[0].shape[0]:
        layers = [stack(layers)]
    if len(layers) == 1:
        return layers * count
    if source.picked_frame and source.picked_frame <= len(layers):
        return [layers[source.picked_frame - 1]]
    if len(layers) != count:
        raise SafError(f"it has {len(layers)} frames but the image has {count}; give one, or one for each")
    return layers
