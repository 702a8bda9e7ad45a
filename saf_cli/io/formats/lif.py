"""Leica LIF, through liffile. Its pixels are uncompressed, so any box costs only its own size."""

from collections.abc import Iterator
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any

import liffile
import numpy as np

from saf_cli.errors import SafError
from saf_cli.files.guard import damaged, require_bytes
from saf_cli.io.formats.arrays import Array, Scenes, scene_names
from saf_cli.io.images.scratch import RawArray
from saf_cli.picture import Box

# By liffile's label. Wavelengths are channels. All else, such as the tiles of a scan, counts frames.
_LETTERS = {"X": "X", "Y": "Y", "Z": "Z", "S": "S", "C": "C", "λ": "C", "Λ": "C"}
_LABELS = {"1": "X", "2": "Y", "3": "Z", "4": "T", "5": "λ", "9": "Λ"}  # by DimID
_DESCRIPTION = "Data/Image/ImageDescription"
_BLUE = "3"


def scenes_of(path: Path, axes: str | None, resources: ExitStack) -> Scenes:
    file = liffile.LifFile(resources.enter_context(path.open("rb")))
    if file.xml_element.find("Element/Children/Reference") is not None:  # liffile would open them, wherever they are
        raise SafError("it refers to other files, which saf does not follow; save it as one LIF file in LAS X")
    images = [image for project in file.xml_element.iterfind("Element") for image in _images(file, project, "")]
    names = scene_names([image.path for image in images])
    return {name: partial(_array, path, image) for name, image in zip(names, images, strict=True)}


def _images(file: Any, element: Any, place: str) -> Iterator[Any]:
    """Those in an element of the file's tree. liffile's own list keeps only the last of several with one name."""
    # Photon counts of FLIM are no pixels, and the images that were computed from them are scenes of their own.
    if element.find("Data/Image") is not None and element.find("Data/SingleMoleculeDetection") is None:
        yield liffile.LifImage(file, element, place.lstrip("/") or element.get("Name"))
    for child in element.iterfind("Children/Element"):
        yield from _images(file, child, f"{place}/{child.get('Name', '')}")


def _array(path: Path, image: Any) -> Array:
    channels = image.xml_element.findall(f"{_DESCRIPTION}/Channels/ChannelDescription")
    channels.sort(key=lambda channel: int(channel.get("BytesInc")))
    if len({(channel.get("DataType"), (int(channel.get("Resolution")) + 7) // 8) for channel in channels}) > 1:
        raise NotImplementedError("LIF whose channels differ in type")
    described = image.xml_element.iterfind(f"{_DESCRIPTION}/Dimensions/DimensionDescription")
    dimensions = {_LABELS.get(element.get("DimID")): element.attrib for element in described}
    sizes = image.sizes
    if "Y" not in sizes and "Z" in sizes:  # a vertical section, which is one plane
        sizes = {"Y" if label == "Z" else label: length for label, length in sizes.items()}
        dimensions["Y"] = dimensions["Z"]
    stored = dict(sizes)
    if list(sizes)[-2:] == ["Y", "X"] or list(sizes)[-3:] == ["Y", "X", "S"]:  # rows may be padded
        stored["X"] = int(dimensions["Y"]["BytesInc"]) // int(dimensions["X"]["BytesInc"])
    try:
        block = image.memory_block
    except KeyError as error:
        raise damaged("the pixels of this image are missing") from error
    require_bytes(image.nbytes, block.size)
    pixels = RawArray(path, block.offset, tuple(stored.values()), image.dtype)
    is_colour = sizes.get("S") == 3
    is_reversed = is_colour and channels[0].get("ChannelTag") == _BLUE

    def read(key: Box) -> np.ndarray:
        return pixels.read((*key[:-1], slice(0, 3)))[..., ::-1][..., key[-1]] if is_reversed else pixels.read(key)

    # A length runs from the first element to the last.
    steps = {
        place: (float(dimensions[label]["Length"]) / (length - 1), dimensions[label]["Unit"])
        for place, (label, length) in enumerate(sizes.items())
        if label in dimensions
    }
    sweep = next((label for label in "λΛ" if label in sizes), None)
    names = [f"{metres * 1e9:.5g} nm" for metres in image.coords.get(sweep, ())] if sweep else _dyes(channels)
    axes = "".join(_LETTERS.get(label[0], "T") for label in sizes)
    axes = axes if is_colour else axes.replace("S", "C")
    bits = int(channels[0].get("Resolution"))
    return Array("LIF", axes, tuple(sizes.values()), image.dtype, read, steps, [] if is_colour else names, bits)


def _dyes(channels: list[Any]) -> list[str]:
    """Where the channels do not name their dyes, their display colours tell them apart."""
    dyes = [channel.findtext("ChannelProperty[Key='DyeName']/Value") or "" for channel in channels]
    colours = [channel.get("LUTName", "") for channel in channels]
    names = [dye.removeprefix("Leica/") or colour for dye, colour in zip(dyes, colours, strict=True)]
    return names if any(dyes) or len(set(names)) == len(names) > 1 else []
