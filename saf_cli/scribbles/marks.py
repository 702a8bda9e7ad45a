"""The marked pixels of a drawing: a label image, a transparent layer, or a painted copy of the image."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from saf_cli.errors import SafError
from saf_cli.features.sampling import spread_indices
from saf_cli.legend import MAX_ID
from saf_cli.picture import Box, Picture
from saf_cli.scribbles.paints import PaintedPixels, cut_into_pieces, find_ground

_MOST_MARKED = 10_000_000
_SAMPLE = 20_000
_LEAST_CHANGE = {False: 8.0, True: 30.0}  # in RGB, by whether the drawing is lossy
_NOISE_FACTOR = 2.0
_BRUSH_WINDOW = 9  # pixels, within which a stroke must be half as strong as anywhere


@dataclass(frozen=True)
class Drawing:
    """What was drawn for one image or volume, read in the `boxes` that cover it.

    `stored` gives a box of the file's numbers. `shown` gives it as 8-bit RGBA. `image` gives the image.
    """

    shape: tuple[int, ...]
    boxes: Sequence[Box]
    stored: Callable[[Box], Picture]
    shown: Callable[[Box], np.ndarray]
    image: Callable[[Box], Picture]
    lossy: bool = False


@dataclass(frozen=True)
class Marks:
    """A row for each marked pixel that is valid in the image. A label image has `ids`, and the `colours` in which they
    are shown; a painting has `pixels`."""

    places: np.ndarray
    ids: np.ndarray | None = None
    colours: dict[int, tuple[int, ...]] | None = None
    pixels: PaintedPixels | None = None

    @classmethod
    def joined(cls, parts: Sequence["Marks"]) -> "Marks":
        parts = [part for part in parts if len(part.places)] or parts[:1]
        places, pixels = np.concatenate([part.places for part in parts]), [part.pixels for part in parts if part.pixels]
        if len(pixels) == len(parts):
            return cls(places, pixels=PaintedPixels.joined(pixels))
        if pixels:
            raise SafError("some are label images and some are painted in colours; draw them all in one way")
        colours = {id_: colour for part in parts for id_, colour in (part.colours or {}).items()}
        return cls(places, np.concatenate([part.ids for part in parts if part.ids is not None]), colours)


def as_rgba(values: np.ndarray, white: float) -> np.ndarray:
    """Grey or RGB, with or without alpha, as 8-bit RGBA."""
    if values.dtype != np.uint8 or white != 255:
        values = np.rint(np.nan_to_num(values * (255 / white)).clip(0, 255)).astype(np.uint8)
    rgba = np.full((*values.shape[:-1], 4), 255, np.uint8)
    rgba[..., :3] = values[..., : 3 if values.shape[-1] > 2 else 1]
    if values.shape[-1] in (2, 4):
        rgba[..., 3] = values[..., -1]
    return rgba


def find_marks(drawing: Drawing) -> Marks:
    if not _holds_ids(drawing):
        return _as_painting(drawing)
    return marks_of_ids(len(drawing.shape), drawing.boxes, drawing.stored, drawing.image, drawing.shown)


def _places(box: Box, marked: np.ndarray, before: Sequence[np.ndarray]) -> np.ndarray:
    if sum(map(len, before)) + np.count_nonzero(marked) > _MOST_MARKED:
        raise SafError(f"it marks over {_MOST_MARKED:,} pixels; keep a few strokes for each class, and clear the rest")
    return (np.argwhere(marked) + [part.start for part in box]).astype(np.int32)


def _holds_ids(drawing: Drawing) -> bool:
    """Not if the numbers differ between channels, fade at the strokes' edges, or show a white ground or the image."""
    (counts, fringes), blank, copied = np.zeros((2, MAX_ID + 1), np.int64), 0, 0
    for box in drawing.boxes:
        stored = drawing.stored(box)
        values = np.where(stored.mask[..., None], stored.values, 0)
        plane = values[..., 0]
        is_black_paint = stored.valid is not None and plane.dtype == np.uint8 and not plane[stored.valid].all()
        if drawing.lossy or is_black_paint or stored.channels not in (1, 3) or (values != values[..., :1]).any():
            return False
        if plane.min() < 0 or plane.max() > MAX_ID or (plane.dtype.kind == "f" and (plane % 1).any()):
            raise SafError(f"its ids must be whole numbers from 0 to {MAX_ID}; save the strokes as a label image")
        if (marked := plane > 0).any():
            plane, shown, image = plane.astype(np.uint16), drawing.shown(box)[marked], drawing.image(box).values[marked]
            counts += np.bincount(plane[marked], minlength=len(counts))
            fringes += np.bincount(plane[_beside_another(plane)], minlength=len(counts))
            blank += int(np.sum((shown[:, 3] == 0) | (shown[:, :3] == 255).all(axis=1)))
            copied += int((shown[:, :3] == image).all(axis=1).sum()) if image.shape[1] in (1, 3) else 0
    used, pixels = np.flatnonzero(counts), math.prod(drawing.shape)
    fading = len(used) > 4 and np.median(fringes[used] / counts[used]) > 0.9
    return not (fading or blank > pixels / 2 or copied > max(pixels / 10, counts.sum() / 2))


def marks_of_ids(
    ndim: int,
    boxes: Sequence[Box],
    stored: Callable[[Box], Picture],
    image: Callable[[Box], Picture],
    shown: Callable[[Box], np.ndarray] | None = None,
) -> Marks:
    """Of a label image. The arguments are those of a `Drawing`."""
    places, ids = [np.empty((0, ndim), np.int32)], [np.empty(0, np.uint16)]
    colours: dict[int, tuple[int, ...]] = {}
    for box in boxes:
        own = stored(box)
        if (marked := own.mask & (own.values[..., 0] > 0)).any():
            marked &= image(box).mask
            places.append(_places(box, marked, places))
            ids.append(own.values[marked][:, 0].astype(np.uint16))
            if shown:
                found, first = np.unique(ids[-1], return_index=True)
                colours |= dict(zip(found.tolist(), map(tuple, shown(box)[marked][first, :3].tolist()), strict=True))
    return Marks(np.concatenate(places), np.concatenate(ids), colours)


def _beside_another(ids: np.ndarray) -> np.ndarray:
    """The pixels that touch another id than their own or 0, within their plane."""
    beside = np.zeros(ids.shape, bool)
    for axis in (-2, -1):
        here, found = np.moveaxis(ids, axis, 0), np.moveaxis(beside, axis, 0)
        differ = (here[1:] != here[:-1]) & (here[1:] > 0) & (here[:-1] > 0)
        found[1:] |= differ
        found[:-1] |= differ
    return beside


def _as_painting(drawing: Drawing) -> Marks:
    share, samples, opaque = _SAMPLE / math.prod(drawing.shape), [], 1
    for box in drawing.boxes:
        rgba, picture = drawing.shown(box), drawing.image(box)
        rows = spread_indices(int(picture.mask.sum()), int(share * picture.mask.size) + 1)
        samples.append((picture.gather(rgba)[rows], picture.gather(picture.values)[rows]))
        opaque = max(opaque, int(rgba[..., 3].max()))
    painted, image = (np.concatenate(parts) for parts in zip(*samples, strict=True))
    layer = not len(painted) or np.mean(painted[:, 3] == 0) > 0.1
    ground, noise = (None, 0.0) if layer else find_ground(painted[:, :3].astype(np.float32), image)
    lossy = drawing.lossy or noise > 0
    places, parts = list[np.ndarray](), list[PaintedPixels]()
    for box in drawing.boxes:
        rgba, picture = drawing.shown(box), drawing.image(box)
        colours = rgba[..., :3].astype(np.float32)
        if ground is None:
            grounds, marked = np.full_like(colours, np.nan), rgba[..., 3] >= opaque / 2
        else:
            grounds = picture.scatter(ground(picture.gather(picture.values)).astype(np.float32))
            change = (colours - grounds) * (picture.mask & (rgba[..., 3] > 0))[..., None]
            marked = _changed(colours, change, max(_LEAST_CHANGE[lossy], _NOISE_FACTOR * noise), lossy)
        marked &= picture.mask
        pieces = cut_into_pieces(marked, lossy)
        marked[marked] = pieces >= 0
        places.append(_places(box, marked, places))
        pieces = pieces[pieces >= 0]
        parts.append(PaintedPixels(colours[marked], grounds[marked], pieces, np.full(len(pieces), lossy)))
    return Marks(np.concatenate(places), pixels=PaintedPixels.joined(parts))


def _changed(colours: np.ndarray, change: np.ndarray, least: float, lossy: bool) -> np.ndarray:
    """Where a change of RGB is paint, and not the halo of a soft brush or the noise of compression."""
    from scipy import ndimage

    strength = np.linalg.norm(change, axis=-1)
    if not (changed := strength > least).any():
        return changed
    if lossy:  # that noise cancels out among neighbours
        changed &= np.linalg.norm(ndimage.uniform_filter(change, 3, axes=(-3, -2)), axis=-1) > least
    strongest = ndimage.maximum_filter(strength, _BRUSH_WINDOW, axes=(-2, -1))
    return changed & ((2 * strength >= strongest) | _is_solid(colours, change))


def _is_solid(colours: np.ndarray, change: np.ndarray) -> np.ndarray:
    """Where a neighbour has the same colour over another ground. Such paint is opaque, however weak its contrast."""
    solid = np.zeros(colours.shape[:-1], bool)
    for axis in (-3, -2):
        one_colour = np.all(np.diff(colours, axis=axis) == 0, axis=-1)
        hidden = one_colour & (np.abs(np.diff(change, axis=axis)).max(axis=-1) > 4)
        found, hidden = np.moveaxis(solid, axis + 1, 0), np.moveaxis(hidden, axis + 1, 0)
        found[1:] |= hidden
        found[:-1] |= hidden
    return solid
