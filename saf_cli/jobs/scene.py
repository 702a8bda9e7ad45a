"""An opened input together with its mask and its strokes."""

import contextlib
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path

from saf_cli.errors import SafError
from saf_cli.features.layouts import ChannelLayout
from saf_cli.features.overlays.places import Overlays
from saf_cli.files.guard import decoding
from saf_cli.io.annotations.layers import Mask
from saf_cli.io.images.calibration import Calibration, PixelSize
from saf_cli.io.images.source import MAX_CHANNELS, Frame, Source
from saf_cli.io.listing import files_of_all, is_folder, located, slices_in
from saf_cli.io.read import open_image, open_mask, open_stored, rectangle_mask
from saf_cli.io.registry import data_file
from saf_cli.io.slices import Joined, Pattern
from saf_cli.messages import Remarks, flag
from saf_cli.models.contract import Model
from saf_cli.options import Options
from saf_cli.picture import Box, Illumination, Picture, Probe, Strokes

NAME_THE_MASKS = "give each mask its image's name, as in masks/a.png or a_mask.png"
UNSTATED = "unit"  # that of an array's spacing


@dataclass(frozen=True)
class ReadOptions:
    """How to read each input: --mask, --scribbles, --axes, --frame, --stack, --pattern and --pixel-size.

    `slices` are those that were named one by one. `channels` are the numbers of channels that would serve the run.
    `masks` has the mask of each input, if `mask` is a folder of such. `uncorrected` is for a model without a layout:
    it dates from when ImageJ's calibration and ENVI's bad bands were not applied. `arrays` stand in for the files of
    these paths, in Python. `joined` has all files of each input that the pattern joins. `labels` are the files that are
    measured over the inputs, and an input that `holds_ids` is such a file itself.
    """

    mask: Path | None = None
    axes: str | None = None
    frame: int | None = None
    stack: bool = False
    pixel_size: PixelSize | None = None
    slices: frozenset[Path] = frozenset()
    channels: range = range(1, MAX_CHANNELS + 1)
    scribbles: Path | None = None
    masks: Mapping[Path, Path] = field(default_factory=dict)
    uncorrected: bool = False
    arrays: Mapping[Path, Picture] = field(default_factory=dict)
    rectangle: tuple[int, ...] = ()
    pattern: Pattern | None = None
    joined: Mapping[Path, Joined] = field(default_factory=dict)
    labels: tuple[Path, ...] = ()
    holds_ids: bool = False

    @property
    def layers(self) -> list[Path]:
        """The files that lie over the inputs, and are no inputs themselves."""
        return [path for path in (self.mask, self.scribbles, *self.masks.values(), *self.labels) if path]

    def mask_of(self, path: Path) -> Path | None:
        mask = self.masks.get(located(data_file(path))) if self.masks else self.mask
        if self.masks and not mask:
            raise SafError(f"it has no mask in {self.mask}; {NAME_THE_MASKS}, or run this image without {flag('mask')}")
        return mask

    def mask_name(self, path: Path) -> str | None:
        return ",".join(map(str, self.rectangle)) or str(self.mask_of(path) or "") or None

    def fields_of(self, path: Path) -> dict[str, str]:
        return self.pattern.fields(path) if self.pattern else {}

    def parts_of(self, path: Path) -> list[Path]:
        """The files that are joined to this input, with itself; or none."""
        return [file for times in self.joined.get(located(path), {}).values() for slices in times for file in slices]

    def slices_of(self, path: Path) -> list[Path] | None:
        """None unless `path` is a folder that is one volume."""
        if not (self.stack and is_folder(path)):
            return None
        folder = path.resolve()
        named = sorted(file for file in self.slices if file.parent == folder)
        return named or slices_in(path, {layer.resolve() for layer in self.layers})

    def files_of(self, path: Path) -> list[Path]:
        """All files that the input at `path` is read from."""
        return files_of_all(self.parts_of(path) or self.slices_of(path) or [path])


@dataclass(frozen=True)
class Scene:
    """`strokes` has an entry for each frame, if the run is guided. If the classes are shared with other images or
    frames, `as_probed` turns a picture into the channels by which its exposure is judged."""

    source: Source
    masks: list[Mask]
    illuminations: dict[int, Illumination] = field(default_factory=dict)
    strokes: list[Strokes | None] = field(default_factory=list)
    probes: dict[int, Probe | None] = field(default_factory=dict)
    as_probed: Callable[[Picture], Picture] | None = None
    overlays: dict[int, Overlays] = field(default_factory=dict)  # of the frames that have any
    last_region: dict[tuple, Picture] = field(default_factory=dict)  # that a network was shown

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

    @property
    def overlaid(self) -> float:
        """The share of the pixels that are excluded as overlays."""
        return sum(one.share * math.prod(one.shape) for one in self.overlays.values()) / self.pixels

    @property
    def remarks(self) -> Remarks:
        return self.source.remarks

    @property
    def layout(self) -> ChannelLayout:
        source = self.source
        return ChannelLayout.stated(source.channels, source.dtype, source.channel_names, source.colour, source.rescaled)

    def suited(self, model: Model) -> Model:
        """The model for this scene's channels and type. Refuses one that cannot label it."""
        model = model.for_channels(self.layout)
        model.check(self.source.channels, self.ndim, self.source.dtype)
        self._require_data_for(model)
        self.remarks.add(Remarks(model.conversion.notes, model.conversion.warnings))
        return model

    def read(self, index: int, box: Box | None = None) -> Picture:
        """A box of one frame, with the masked pixels and the overlays excluded."""
        picture = self.frames[index].read(box)
        if index in self.overlays:
            picture = self.overlays[index].exclude(picture, box)
        if not self.masks:
            return picture
        valid = self.masks[index].read(box) & picture.mask
        return Picture(picture.values, None if valid.all() else valid, picture.spacing)

    def _require_data_for(self, model: Model) -> None:
        """A band without data reads as zeros, which would mislead a model that has seen data there."""
        used = model.file_options.channels or range(1, self.source.channels + 1)
        prototypes = model.conversion.to_file(model.prototypes)
        if lost := [band for band in self.source.dead_bands if band + 1 in used and prototypes[..., band].any()]:
            raise SafError(
                f"it has no data in {describe_bands(lost)}, which the {model.kind} uses; "
                "include this image when you learn it"
            )

    def all_remarks(self) -> Remarks:
        """For a summary: with those on its sizes, bands, overlays and mask. Some arise only as the pixels are read."""
        remarks = Remarks(self.remarks.notes, self.remarks.warnings)
        remarks.add(self.source.size_remarks)
        if dead := self.source.dead_bands:
            remarks.note(f"left out for holding no data: {describe_bands(dead)}")
        if self.overlays:
            remarks.note(
                f"{max(self.overlaid, 0.001):.1%} of the image is left out as drawn over it, such as a scale bar, a "
                f"caption or padding; to label that too, give {flag('overlays', 'keep')}"
            )
        if self.masks:
            mask = self.masks[0].source
            if all(own.keeps_all() for own in {id(own.frame): own for own in self.masks}.values()):
                remarks.warn(f"the mask {mask.path.name} excludes nothing; set it to 0 where pixels should not count")
            remarks.add(Remarks(warnings=mask.remarks.warnings), f"mask {mask.path.name}")
        return remarks

    def read_all(self) -> list[Picture]:
        strokes = self.strokes or [None] * len(self.frames)
        return [replace(self.read(index), strokes=own) for index, own in enumerate(strokes)]


def describe_bands(bands: Sequence[int]) -> str:
    return f"{'band' if len(bands) == 1 else 'bands'} {', '.join(str(band + 1) for band in bands)}"


def without_bands(options: Options, dead: Sequence[int], channels: int) -> Options:
    """The options, whose channels are numbers, less the bands that hold no data. Patches see those as zeros."""
    if not dead or options.features == "patches":
        return options
    alive = tuple(number for number in options.channels or range(1, channels + 1) if int(number) - 1 not in dead)
    if not alive:
        raise SafError(f"there is no data in {describe_bands(dead)}; give {flag('channels')} others")
    return replace(options, channels=alive)


@contextlib.contextmanager
def open_scene(path: Path, reading: ReadOptions) -> Iterator[Scene]:
    """Reads only headers."""
    with _open_source(path, reading) as source:
        if reading.pixel_size:
            source.set_pixel_size(reading.pixel_size)
        rectangle = rectangle_mask(reading.rectangle, source) if reading.rectangle else None
        yield Scene(source, rectangle or _open_masks(reading.mask_of(path), source))


def _open_masks(path: Path | None, source: Source) -> list[Mask]:
    try:
        return open_mask(path, source) if path else []
    except SafError as error:
        if path and is_folder(path):
            raise SafError(f"{error}; or, if these are not the slices of one mask, {NAME_THE_MASKS}") from error
        raise


def _open_source(path: Path, reading: ReadOptions) -> Source:
    """Where --channels, a model or a palette needs it, alpha is a channel or a lookup table applies."""
    if picture := reading.arrays.get(path):
        sizes = dict(zip("ZYX"[-len(picture.shape) :], picture.spacing or (), strict=False))
        described = picture.shape, picture.channels, picture.values.dtype, picture.channels == 3
        return Source(path, [Frame(*described, picture.crop, calibration=Calibration(sizes, UNSTATED))])
    if reading.holds_ids and not (reading.axes or reading.frame):
        return open_stored(path)
    with decoding():
        slices, joined = reading.slices_of(path), reading.joined.get(located(path))
    opened = partial(open_image, path, reading.axes, reading.frame, slices=slices, joined=joined)
    for view in ("auto", "bands", "tagged"):
        source = opened(view=view)
        if source.channels in reading.channels and not (reading.uncorrected and source.corrected):
            return source
        source.close()
    return opened()
