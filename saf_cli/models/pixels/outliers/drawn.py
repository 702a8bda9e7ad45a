"""The colours of what was drawn over an image: scale bars, captions, frames and padding.

Such things have no noise and no blur. A real region that is clipped to one value has no noise either, but the pixels
beside it lead up to that value.
"""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from saf_cli.features.channels import channel_indices
from saf_cli.features.orientation import upright
from saf_cli.features.sampling import adjacent_differences, spread_indices
from saf_cli.models.pixels.outliers.places import share_and_aside
from saf_cli.models.pixels.outliers.rule import MOST_OUTLIERS, Outliers
from saf_cli.options import Options
from saf_cli.picture import Picture

_REACH = 3  # pixels, within which a blurred edge has made its whole step
_CRISP = 0.7  # of that step, taken at the first pixel
_ABOVE_NOISE = 3.0  # median differences of adjacent pixels
_VISIBLE = 0.25  # standard deviations of the image; the flat blocks of a JPEG have fainter edges
_SHORTEST = 12  # pixels of crisp edge
_MOST_COLOURS = 4
_MOST_EDGES = 2000  # that are looked at along one side of a picture
_SAMPLE = 4000
_TAIL = 0.005
_FLAT = 0.9  # if so many adjacent pixels are equal, all of the image is drawn


def find_drawn(pictures: Sequence[Picture], options: Options) -> Outliers:
    """The extreme colours that fill crisp shapes at the rim of an image that is otherwise noisy."""
    none = Outliers(pictures[0].values.dtype.name, channel_indices(options.channels, pictures[0].channels))
    pictures = list(map(upright, pictures))
    edges = Counter(colour.tobytes() for picture in pictures for colour in _crisp_edges(none, picture))
    colours = [np.frombuffer(colour) for colour, length in edges.most_common(_MOST_COLOURS) if length >= _SHORTEST]
    sample = np.concatenate([none.in_units(_sample(picture, _SAMPLE // len(pictures) + 1)) for picture in pictures])
    colours = [colour for colour in colours if _is_extreme(colour, sample)]
    colours = [colour for colour in colours if share_and_aside(replace(none, colours=(colour,)), pictures)[1]]
    found = replace(none, colours=tuple(colours))
    if not found or share_and_aside(found, pictures)[0] > MOST_OUTLIERS:
        return none
    with np.errstate(all="ignore"):
        differing = adjacent_differences([found.exclude(one).pick(none.channels) for one in pictures]).any(axis=1)
    return found if differing.sum() > (1 - _FLAT) * differing.size else none


def _sample(picture: Picture, count: int) -> np.ndarray:
    rows = picture.gather(picture.values)
    return rows[spread_indices(len(rows), count)]


def _is_extreme(colour: np.ndarray, sample: np.ndarray) -> bool:
    """Whether in some channel hardly a pixel lies beyond it. A colour amid the others could take no class."""
    return bool(np.min([(sample > colour).mean(axis=0), (sample < colour).mean(axis=0)]) < _TAIL)


@np.errstate(all="ignore")
def _crisp_edges(none: Outliers, picture: Picture) -> np.ndarray:
    """A row with the colour at each pixel of a straight edge, if most such edges of that colour are crisp."""
    values = picture.pick(none.channels).values
    grey = np.einsum("...i->...", values, dtype=np.float32, casting="unsafe")
    grey = grey if picture.valid is None else np.where(picture.valid, grey, np.float32(np.nan))
    differences = np.abs(np.diff(lines := grey[..., :: 1 + grey.shape[-2] // 64, :]))
    colours, crisp = [np.empty((0, values.shape[-1]))], [np.empty(0, bool)]
    if not len(differences := differences[np.isfinite(differences)]):
        return colours[0]
    least = max(_ABOVE_NOISE * np.median(differences), _VISIBLE * np.nanstd(lines))
    for stored, plane in ((picture.values, grey), (picture.values.swapaxes(-3, -2), grey.swapaxes(-2, -1))):
        level = (plane[..., 1:-1] == plane[..., :-2]) & (plane[..., 1:-1] == plane[..., 2:])
        steep = np.abs(np.diff(plane[..., 1:-1], axis=-2)) > least
        for side in (1, -1) if plane.shape[-2] > _REACH else ():
            # Three equal pixels in a row, with another value on this side of them.
            found = level[..., ::side, :][..., :-_REACH, :] & steep[..., ::side, :][..., : 1 - _REACH, :]
            places = np.flatnonzero(found)
            *z, y, x = np.unravel_index(places[spread_indices(len(places), _MOST_EDGES)], found.shape)
            own, first, last = (plane[..., ::side, 1:-1][*z, y + step, x] for step in (0, 1, _REACH))
            colours.append(none.in_units(stored[..., ::side, 1:-1, :][*z, y, x]))
            crisp.append(np.abs(first - own) >= _CRISP * np.abs(last - own))
    rows, sharp = np.concatenate(colours), np.concatenate(crisp)
    kinds = np.unique(rows.sum(axis=1), return_inverse=True)[1]
    return rows[sharp & (np.bincount(kinds, sharp) > np.bincount(kinds) / 2)[kinds]]
