"""What ImageJ needs to open the pages of a TIFF as channels, slices and frames. Its own reader ignores OME-XML."""

from collections.abc import Mapping
from typing import Any

from saf_cli.io.images.source import Frame, Source
from saf_cli.io.sizes.units import metres, ratio

_DESCRIPTION = "ImageDescription"  # tifffile writes a tag twice only if it is given by name
_NAMES = {"µm": "micron", "µs": "usec", "s": "sec"}  # the description is ASCII


def hyperstack_options(
    source: Source, frame: Frame, counts: Mapping[str, int], others: dict[str, Any]
) -> dict[str, Any]:
    """The writer's options, with a second description after OME's, as Micro-Manager writes it.

    `counts` are the pages along C, Z and T. ImageJ takes the resolution tags in the unit of this description. So they
    are in the image's own unit, unless the input's tags had one.
    """
    channels, slices, frames = (counts.get(axis, 1) for axis in "CZT")
    items: dict[str, object] = {"ImageJ": "1.11a", "images": channels * slices * frames}
    items |= {"channels": channels, "slices": slices, "frames": frames, "hyperstack": "true"}
    options, calibration = dict(others), frame.calibration
    size = calibration.pixel_size("YX")
    fits_tags = size and all(2**-31 < length < 2**31 for length in size.sizes)  # they are fractions of 32-bit numbers
    if size and fits_tags and (metres(size.unit) or calibration.shape_windows):
        keeps_tags = others.get("resolutionunit") == "centimeter" and source.resolution and source.resolution[2] > 1
        unit = "cm" if keeps_tags else size.unit
        if not keeps_tags:
            options |= {"resolution": (1 / size.sizes[1], 1 / size.sizes[0]), "resolutionunit": "none"}
        items["unit"] = _NAMES.get(unit, unit) if unit else "pixel"
        if depth := calibration.sizes.get("Z"):
            items["spacing"] = f"{depth * ratio(calibration.unit, unit):.9g}"
    if source.time_step and frames > 1:
        step, unit = source.time_step
        items |= {"finterval": step, "tunit": _NAMES.get(unit, unit)}
    description = "".join(f"{key}={value}\n" for key, value in items.items())
    return options | {"extratags": [*others["extratags"], (_DESCRIPTION, 2, 0, description, True)]}
