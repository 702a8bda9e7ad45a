"""Inputs that are learned from together: their one layout, and how each is brought into it."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from saf_cli.errors import SafError, UnlikeError
from saf_cli.features.channels import channel_indices
from saf_cli.features.layouts import ChannelLayout, conversion, shared_layout
from saf_cli.features.scaling import Scaling
from saf_cli.io.images.source import Frame
from saf_cli.jobs.request import Request
from saf_cli.jobs.scene import Scene, without_bands
from saf_cli.picture import Picture


@dataclass(frozen=True)
class Header:
    """What is kept of an input until all have been seen. Its `frame` cannot be read."""

    layout: ChannelLayout
    frame: Frame
    dead_bands: tuple[int, ...]

    @classmethod
    def of(cls, scene: Scene, request: Request) -> "Header":
        if scene.source.channels > 1:  # a grey one may yet be repeated into the channels that are asked for
            scene.resolve_channels(request.options)
        # The decoder would keep the whole parsed file alive.
        return cls(scene.layout, replace(scene.frames[0], decode=_closed, dead_bands=tuple), scene.source.dead_bands)


def _closed(box: object) -> Picture:
    raise AssertionError("the input is closed")


def agree(headers: Mapping[Path, Header], request: Request, failures: dict[Path, Exception]) -> tuple[Request, Frame]:
    """The request with the common layout and with its channels as numbers, and the first frame in that layout.

    The inputs with strokes come first. `failures` gains those that cannot take part.
    """
    first, dead, alike = next(iter(headers.values())).frame, set[int](), dict[Path, Header]()
    units = shared_layout([one.layout for one in headers.values()], request.options)
    for path, header in headers.items():  # an input that is refused has no say in the channels
        try:
            if (this := len(header.frame.shape)) != (that := len(first.shape)):
                raise SafError(f"it is {this}-D, but the first input is {that}-D; learn from images of one kind")
            if not units.shares_units(header.layout):
                Scaling(0.0, 1.0, units.dtype).unit(header.frame.dtype)
            alike[path] = header
        except SafError as error:
            failures[path] = UnlikeError(str(error))
    drawn = sum(path in request.strokes for path in alike)
    palette = request.palette.colours if request.palette else None
    layout = shared_layout([one.layout for one in alike.values()], request.options, drawn, palette)
    for path, header in alike.items():
        try:
            order = conversion(header.layout, layout, layout.resolve(request.options)).order or range(layout.count)
            dead.update(own for own, band in enumerate(order) if band in header.dead_bands)
        except SafError as error:
            failures[path] = UnlikeError(str(error))
    if not (request.palette or failures.keys() >= headers.keys()):
        request = replace(request, options=without_bands(layout.resolve(request.options), sorted(dead), layout.count))
    return replace(request, layout=layout), replace(first, channels=layout.count, dtype=np.dtype(layout.dtype))


def in_common(pictures: list[Picture], scene: Scene, request: Request) -> list[Picture]:
    """Pictures of this scene in the request's layout. The scene gains the remarks on that."""
    assert request.layout
    converted = conversion(scene.layout, request.layout, request.options)
    scene.remark(converted)
    pictures = list(map(converted.to_model, pictures))
    if request.layout.shares_units(scene.layout):
        return [replace(one, values=one.values.astype(request.layout.dtype, copy=False)) for one in pictures]
    return pictures


def as_read(scene: Scene, request: Request) -> Request:
    """The request with this scene's own numbers for the channels."""
    assert request.layout
    converted = conversion(scene.layout, request.layout, request.options)
    return replace(request, options=converted.file_options(request.options))


def probed_in_common(scene: Scene, request: Request) -> Scene:
    """The scene, so that what is learned from it brings the probes of its frames, in the request's layout."""
    assert request.layout
    channels = channel_indices(request.options.channels, request.layout.count)
    return replace(scene, as_probed=lambda picture: in_common([picture], scene, request)[0].pick(channels))
