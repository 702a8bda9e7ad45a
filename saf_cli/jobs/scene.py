"""An opened input together with its mask."""

import contextlib
import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path

from saf_cli.features.channels import channel_numbers
from saf_cli.io.read import Mask, open_image, open_mask
from saf_cli.io.source import Frame, Source
from saf_cli.options import Options
from saf_cli.picture import Box, Illumination, Picture


@dataclass(frozen=True)
class Reading:
    """How to read each input: --mask, --axes and --frame."""

    mask: Path | None = None
    axes: str | None = None
    frame: int | None = None


@dataclass(frozen=True)
class Scene:
    source: Source
    masks: list[Mask]
    illuminations: dict[int, Illumination] = field(default_factory=dict)

    @property
    def frames(self) -> list[Frame]:
        return self.source.frames

    @property
    def ndim(self) -> int:
        return len(self.frames[0].shape)

    @property
    def pixels(self) -> int:
        return sum(math.prod(frame.shape) for frame in self.frames)

    @property
    def pixel_bytes(self) -> int:
        return self.source.channels * self.source.dtype.itemsize

    def resolve_channels(self, options: Options) -> Options:
        """The options, with the channels as numbers."""
        if options.channels is None:
            return options
        count, names = self.source.channels, self.source.channel_names
        return replace(options, channels=channel_numbers(options.channels, count, names if len(names) == count else ()))

    def read(self, index: int, box: Box | None = None) -> Picture:
        """A box of one frame, with the masked pixels excluded."""
        picture = self.frames[index].read(box)
        if not self.masks:
            return picture
        valid = self.masks[index].read(box) & picture.mask
        return Picture(picture.values, None if valid.all() else valid, picture.spacing)

    def read_all(self) -> list[Picture]:
        return [self.read(index) for index in range(len(self.frames))]


@contextlib.contextmanager
def open_scene(path: Path, reading: Reading) -> Iterator[Scene]:
    """Reads only headers."""
    with open_image(path, reading.axes, reading.frame) as source:
        yield Scene(source, open_mask(reading.mask, source) if reading.mask else [])
