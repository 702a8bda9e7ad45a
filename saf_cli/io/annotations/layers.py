"""Label images that lie over an image, such as masks: matching them to its axes, its frames and its grid."""

import functools
import itertools
import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from saf_cli.errors import SafError
from saf_cli.files.guard import naming
from saf_cli.io.images.axes import box_shape, complete_box, describe_shape, in_bands
from saf_cli.io.images.calibration import ratio
from saf_cli.io.images.colour import probes
from saf_cli.io.images.frames import converted, reordered, slice_of, stack
from saf_cli.io.images.source import Frame, Source
from saf_cli.picture import Box, Picture

_BLOCK = 8  # the side of JPEG's blocks

_HIGHEST_ID = 64  # in three or four planes; higher values are the channels of a paint


@dataclass(frozen=True)
class Layer:
    """Stored values over one frame. `shape` is that frame's.

    A 2-D layer serves every slice of a volume, and a coarser one is enlarged as it is read.
    """

    shape: tuple[int, ...]
    source: Source
    frame: Frame
    role: str = "mask"

    def picture(self, box: Box | None = None) -> Picture:
        """Not to be modified. Transparent pixels and those without data are not valid."""
        complete, steps = complete_box(box, self.shape)
        rows = [self.indices(axis, complete[axis]) for axis in range(-len(self.frame.shape), 0)]
        with naming(f"{self.role} {self.source.path}"):
            own = self.frame.read(tuple(slice(row[0], row[-1] + 1) if row else slice(0) for row in rows))
        shape, is_coarser = box_shape(complete), self.frame.shape != self.shape[-len(rows) :]

        def spread(array: np.ndarray) -> np.ndarray:
            for axis, row in enumerate(rows if is_coarser else ()):
                array = array.repeat(np.unique(row, return_counts=True)[1], axis)
            return np.broadcast_to(array, (*shape, *array.shape[len(rows) :]))

        return Picture(spread(own.values), None if own.valid is None else spread(own.valid)).crop(steps)

    def indices(self, axis: int, part: slice) -> list[int]:
        """The layer's own index for each of the image's in `part`. `axis` counts from the end."""
        factors = reduction(self.frame.shape, self.shape)
        assert factors
        return np.minimum(np.arange(part.start, part.stop) // factors[axis], self.frame.shape[axis] - 1).tolist()


class Mask(Layer):
    """Which pixels of one frame to keep."""

    def read(self, box: Box | None = None) -> np.ndarray:
        """True where the mask is neither zero nor transparent."""
        picture = self.picture(box)
        return picture.values.any(axis=-1) & picture.mask

    def keeps_all(self) -> bool:
        own = replace(self, shape=self.frame.shape)
        return all(own.read(box).all() for box in in_bands(own.shape))


@functools.lru_cache
def reduction(small: tuple[int, ...], full: tuple[int, ...]) -> tuple[int, ...] | None:
    """For each axis of `small`, the whole factor by which a level of a pyramid has shrunk it. None if it is no level.

    Lengths may be rounded either way. Y and X share their factor, and Z may have a smaller one.
    """

    def factor(lengths: tuple[int, ...], whole: tuple[int, ...], most: int) -> int:
        factors = np.arange(1, most + 1)
        fitting = factors[(np.abs(np.divide(whole, factors[:, None]) - lengths) < 1).all(axis=1)].tolist()
        return int(min(fitting, key=int.bit_count, default=0))  # pyramids mostly halve

    if len(small) > len(full):
        return None
    across = factor(small[-2:], full[-2:], max(full[-2:]))
    factors = (across, across) if len(small) == 2 else (factor(small[:1], full[:1], across), across, across)
    return factors if all(factors) else None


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

    return converted(frame, lambda values: values * (values.max(axis=-1, keepdims=True) > threshold()))


def _flat_levels(plane: np.ndarray, tolerance: float) -> np.ndarray:
    """The mean of each of JPEG's blocks that is nearly uniform."""
    rows, columns = (length // _BLOCK for length in plane.shape)
    blocks = plane[: rows * _BLOCK, : columns * _BLOCK].reshape(rows, _BLOCK, columns, _BLOCK).astype(float)
    return blocks.mean(axis=(1, 3))[np.ptp(blocks, axis=(1, 3)) <= tolerance]


def matching_frames(layers: Source, source: Source, role: str) -> list[Frame]:
    """The frames of `layers`, one for each frame of `source`, and of its size. A mask may be coarser."""
    frames, elsewhere = layers.frames, False
    if layers.is_map == source.is_map and _has_place(layers) and _has_place(source):
        aligned = [_on_grid(frame, source.stated_frame or source.frames[0]) for frame in frames]
        if elsewhere := not all(aligned):
            source.remarks.warn(
                f"the {role} {layers.path.name} lies elsewhere in space, and is matched pixel by pixel; "
                "check the result, or resample it to the image's grid"
            )
        else:
            frames = list(filter(None, aligned))
    frames = _one_each(frames, source)
    for frame, own in zip(source.frames, frames, strict=True):
        if own.shape in (frame.shape, frame.shape[-2:]):
            continue
        if role != "mask" or not (factors := reduction(own.shape, frame.shape)):
            coarser = ", or smaller by a whole factor" if role == "mask" else ""
            raise SafError(
                f"it is {describe_shape(own.shape)} but the image is {describe_shape(frame.shape)} "
                f"({' × '.join(frame.axes)}); give a file of the same size{coarser}"
            )
        if elsewhere:
            raise SafError("it is smaller than the image, and lies elsewhere in space; resample it to the image's grid")
        source.remarks.note(f"the mask {layers.path.name} is {factors[-1]} times as coarse, and is enlarged")
    return frames


def _has_place(source: Source) -> bool:
    calibration = source.frames[0].calibration
    return bool(calibration.affine) and not calibration.only_scales


def _on_grid(layer: Frame, image: Frame) -> Frame | None:
    """`layer` with its axes swapped and reversed so that each voxel lies on the image's; None if that cannot be."""
    ndim = len(image.shape)
    if len(layer.shape) != ndim:
        return None
    corners = np.array(list(itertools.product(*((0, length - 1) for length in image.shape))))
    geometry = layer.geometry
    wanted = image.geometry.to_world(corners) * ratio(image.geometry.world_unit, geometry.world_unit)
    sides = np.linalg.norm(np.array(layer.calibration.affine)[:, :ndim], axis=0)
    for order in itertools.permutations(range(ndim)):
        shape = tuple(layer.shape[axis] for axis in order)
        if not (factors := reduction(shape, image.shape)):
            continue
        # Programs differ on where in its block a coarser voxel lies.
        tolerance = sides.min() / 2 if shape == image.shape else float(np.linalg.norm(sides))
        places = (corners + 0.5) / factors - 0.5
        for backwards in itertools.product((False, True), repeat=ndim):
            indices = np.where(backwards, np.subtract(shape, 1) - places, places)[:, np.argsort(order)]
            if np.abs(geometry.to_world(indices) - wanted).max() <= tolerance:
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
    elif is_volume and [len(shape) for shape in shapes] == [2] and len(layers) == source.frames[0].shape[0]:
        layers = [stack(layers)]
    if len(layers) == 1:
        return layers * count
    if source.picked_frame and source.picked_frame <= len(layers):
        return [layers[source.picked_frame - 1]]
    if len(layers) != count:
        raise SafError(f"it has {len(layers)} frames but the image has {count}; give one, or one for each")
    return layers


def with_axes_of(image: Source, stored: Source | None, reopen: Callable[[str], Source]) -> Source | None:
    """The file with the image's axes, or None if it is best left as it was `stored`; that is None if it did not open.

    tifffile stores three or four planes as RGB, and napari gives labels the image's axis of channels.
    """
    if stored and (_is_like(stored, image, 1) or _is_like(stored, image, image.channels) or _is_one_plane(stored)):
        return None
    if stored and (stored.slice_files or stored.frames[0].calibration.affine):  # these say what their axes are
        return None
    letters = ("T" if len(image.frames) > 1 or image.picked_frame else "") + image.frames[0].axes[:-2]
    # Every program puts T before Z, whereas C may stand anywhere.
    with_channels = [f"{letters[:at]}C{letters[at:]}" for at in range(len(letters) + 1) if image.channels > 1]
    for orders, channels in (([letters] if letters else [], 1), (with_channels, image.channels)):
        fitting = {}
        for order in orders:
            with suppress(SafError):
                if _is_like(trial := reopen(order + "YX"), image, channels):
                    fitting[order + "YX"] = trial
        if len(fitting) > 1:
            raise SafError(f"its axes could be {' or '.join(fitting)}; save it without the axis of channels")
        if fitting:
            return _one_channel(*fitting.values())
    return None


def merged_if_ids(stored: Source, image: Source) -> Source:
    """With one channel, if it has ids in each of the image's. This reads its pixels."""
    has_ids = stored.channels > 1 and _is_like(stored, image, image.channels) and not _is_paint(stored)
    return _one_channel(stored) if has_ids else stored


def _is_one_plane(source: Source) -> bool:
    return len(source.frames) == source.channels == math.prod(source.frames[0].shape[:-2]) == 1


def _is_like(source: Source, image: Source, channels: int) -> bool:
    count = len(source.frames)
    enough = count == len(image.frames) or count >= (image.picked_frame or math.inf)
    return enough and source.channels == channels and source.frames[0].shape == image.frames[0].shape


def _is_paint(source: Source) -> bool:
    if source.channels > 4 or source.dtype.kind == "i":
        return False
    if source.has_alpha or source.lossy or source.dtype.kind == "f":
        return True
    bands = ((frame, box) for frame in source.frames for box in in_bands(frame.shape))
    return any(frame.read(box).values.max() > _HIGHEST_ID for frame, box in bands)


def _one_channel(source: Source) -> Source:
    """What is drawn on any channel counts."""
    if source.channels == 1:
        return source
    merge = functools.partial(np.max, axis=-1, keepdims=True)
    frames = [converted(frame, merge, channels=1, colour=False, dead_bands=tuple) for frame in source.frames]
    return replace(source, frames=frames)
