"""Channels: how they are picked, and how images with other ones are brought into a model's layout."""

import json
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from saf_cli.errors import SafError
from saf_cli.messages import flag
from saf_cli.options import Options
from saf_cli.picture import Picture

_RGB = {"r": 1, "g": 2, "b": 3, "red": 1, "green": 2, "blue": 3}
_COLOUR_NAMES = {"", "r", "g", "b", "red", "green", "blue"}
_PLANE_LABEL = re.compile(r"c:\d+/\d+")  # Bio-Formats labels a plane by its place and its file, which is no name


def channel_numbers(given: Sequence[int | str], count: int, names: Sequence[str] = ()) -> tuple[int, ...]:
    """Numbers from 1, in ascending order. `names` are the image's own; without any, three channels are r, g and b."""
    numbers = set()
    for channel in given:
        matches = [channel] if isinstance(channel, int) else _named(channel, count, names)
        if len(matches) != 1 or matches[0] > count:
            known = f", or one of {', '.join(filter(None, names))}" if any(names) else ""
            cause = "several channels called" if len(matches) > 1 else "no channel"
            raise SafError(f"it has {cause} {channel!r}; give {flag('channels')} a number from 1 to {count}{known}")
        numbers.add(matches[0])
    return tuple(sorted(numbers))


def _named(wanted: str, count: int, names: Sequence[str]) -> list[int]:
    if not any(names):
        return [_RGB[wanted.casefold()]] if count == 3 and wanted.casefold() in _RGB else []
    loose = [name.strip().casefold() for name in names]
    # GDAL adds an ENVI band's wavelength to its name, as in "nir (850 Nanometers)".
    short = [name.partition(" (")[0] for name in loose]
    spellings = ((wanted, names), (wanted.casefold(), loose), (wanted.casefold(), short))
    found = ([number for number, name in enumerate(own, 1) if name == text] for text, own in spellings)
    return next(filter(None, found), [])


def channel_indices(given: Sequence[int | str] | None, count: int) -> tuple[int, ...] | None:
    """Indices from 0; None for all."""
    return None if given is None else tuple(number - 1 for number in channel_numbers(given, count))


@dataclass(frozen=True)
class ChannelLayout:
    """What a file says of its values. `names` has one for each channel, or is empty. `colour` is true of red, green and
    blue, and not of three stains. `rescaled` is that of `Source`."""

    count: int
    dtype: str
    names: tuple[str, ...] = ()
    colour: bool = False
    rescaled: bool | None = None

    @classmethod
    def stated(cls, count: int, dtype: np.dtype, names: Sequence[str], colour: bool, rescaled: bool | None) -> Self:
        names = tuple(names) if len(names) == count and any(names) else ()
        return cls(count, dtype.name, names, colour and set(_folded(names)) <= _COLOUR_NAMES, rescaled)

    @classmethod
    def of(cls, picture: Picture) -> Self:
        """An array says nothing, so three channels are colour."""
        return cls(picture.channels, picture.values.dtype.name, colour=picture.channels == 3)

    @property
    def named(self) -> bool:
        """Whether the names can tell the channels apart from one file to the next."""
        return bool(self.names) and not _PLANE_LABEL.match(self.names[0])

    def shares_units(self, other: "ChannelLayout") -> bool:
        """Whether both are scans whose types differ only because of their slopes."""
        return None not in (self.rescaled, other.rescaled) and bool(self.rescaled or other.rescaled)

    def learns_from(self, other: "ChannelLayout", guided: bool) -> bool:
        """Without strokes, grey images among colour ones are only labelled. They would become a class of their own."""
        return guided or other.count == self.count or not self.colour

    def resolve(self, options: Options) -> Options:
        """The options, with the channels as numbers."""
        given = options.channels
        return replace(options, channels=given and channel_numbers(given, self.count, self.names))

    def to_json(self) -> str:
        return json.dumps({"names": self.names, "colour": self.colour, "rescaled": self.rescaled})

    @classmethod
    def from_json(cls, text: str, count: int, dtype: str) -> Self:
        """Raises TypeError or ValueError unless the text suits `count` channels."""
        read = cls(count, dtype, **json.loads(text))
        names_fit = len(read.names) in (0, count) and all(isinstance(name, str) for name in read.names)
        if not names_fit or read.colour not in (False, count == 3) or read.rescaled not in (None, False, True):
            raise ValueError("'channels' does not match the prototypes")
        return replace(read, names=tuple(read.names))


@dataclass(frozen=True)
class Conversion:
    """From a file's `count` channels to a model's. `order` has the file's channel, from 0, for each of the model's;
    without one nothing changes. If it is shorter than `count`, the channels are averaged."""

    count: int = 0
    order: tuple[int, ...] = ()
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()

    def to_model(self, picture: Picture) -> Picture:
        """The picture in the model's layout, and still of its own type."""
        if len(self.order) >= self.count:
            return picture.pick(self.order or None)
        return picture.converted(_channel_mean)

    def to_file(self, values: np.ndarray) -> np.ndarray:
        """Values of the model, with their channels last, in the file's layout."""
        if len(self.order) == self.count:
            return values.take(np.argsort(self.order), axis=-1) if self.order else values
        return values.mean(axis=-1, keepdims=True).repeat(self.count, axis=-1)

    def file_options(self, options: Options) -> Options:
        """The model's options, with the file's numbers for the channels that it uses."""
        if not (self.order and options.channels):
            return options
        numbers = sorted({self.order[int(number) - 1] + 1 for number in options.channels})
        return replace(options, channels=numbers if len(self.order) >= self.count else None)


def conversion(file: ChannelLayout, own: ChannelLayout, options: Options) -> Conversion:
    """How a model with this layout and these options takes the file. Raises SafError if it cannot."""
    if file.count == own.count:
        return _by_name(file, own, options.channels)
    if options.features != "patches" and file.count == 1 and own.colour:
        return Conversion(1, (0, 0, 0), ("it is grey and the model is in colour, so it is repeated in three channels",))
    if options.features != "patches" and file.colour and own.count == 1:
        return Conversion(3, (0,), ("it is in colour and the model is grey, so its channels are averaged",))
    raise SafError(
        f"it has {_described(file)}, but the classes are learned on {_described(own)}; learn from images of its kind"
    )


def _by_name(file: ChannelLayout, own: ChannelLayout, used: Sequence[int | str] | None) -> Conversion:
    theirs, ours = _folded(file.names), _folded(own.names)
    if not own.named or theirs == ours:
        return Conversion()
    listed, learned = ", ".join(file.names), ", ".join(own.names)
    if not file.named:
        return Conversion(notes=(f"its channels have no names, and are taken as {learned}",))
    found = {at: theirs.index(name) for at, name in enumerate(ours) if theirs.count(name) == ours.count(name) == 1}
    if not all(int(number) - 1 in found for number in used or range(1, own.count + 1)):
        cause = f"its channels ({listed}) cannot be matched by name to those learned on ({learned})"
        return Conversion(warnings=(f"{cause}, so they go by position; check their order, or give them those names",))
    spare = (at for at in range(file.count) if at not in found.values())  # for the channels that --channels leaves out
    order = tuple(found[at] if at in found else next(spare) for at in range(own.count))
    matched = f"its channels ({listed}) are matched by name to those learned on ({learned})"
    return Conversion(file.count, order, notes=(matched,))


def shared_layout(
    layouts: Sequence[ChannelLayout], options: Options, drawn: int = 0, palette: np.ndarray | None = None
) -> ChannelLayout:
    """The layout in which to learn from these images: that of the first, as far as the others allow.

    The majority decides between grey and colour, and a tie gives grey. The first `drawn` have strokes, and then
    only they count.
    """
    first = layouts[0]
    if options.features != "patches" and (first.colour or first.count == 1):
        voters = [one for one in layouts[: drawn or None] if one.colour or one.count == 1]
        colour = 2 * sum(one.colour for one in voters) > len(voters)
        colour = colour or bool(options.channels) or options.space == "chroma"
        colour = colour if palette is None else palette.shape[1:] == (3,)
        kin = (one for one in layouts if (one.colour if colour else one.count == 1))
        first = replace(next(kin, first), dtype=first.dtype, rescaled=first.rescaled)
    names = next((one.names for one in layouts if one.count == first.count and one.named), first.names)
    scans = [one for one in layouts if one.rescaled is not None]
    if first.rescaled is not None and any(one.rescaled for one in scans):
        types = {one.dtype for one in scans}
        dtype = np.result_type(np.float32, *types).name if len(types) > 1 else first.dtype
        first = replace(first, dtype=dtype, rescaled=True)
    return replace(first, names=names)


def _folded(names: Sequence[str]) -> list[str]:
    return [name.strip().casefold() for name in names]


def _described(layout: ChannelLayout) -> str:
    return f"{layout.count} channel(s)" + (f" ({', '.join(layout.names)})" if layout.named else "")


def _channel_mean(values: np.ndarray) -> np.ndarray:
    with np.errstate(invalid="ignore"):  # excluded pixels may be infinite
        mean = values.mean(axis=-1, keepdims=True, dtype=np.result_type(values.dtype, np.float32))
    return (mean if values.dtype.kind == "f" else np.rint(mean, out=mean)).astype(values.dtype)
