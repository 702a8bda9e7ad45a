"""What OME-XML says about an image, and about the files that it is spread over."""

from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import tifffile

from saf_cli.io.formats.scenes import scene_names
from saf_cli.io.formats.tiff.tags import is_slide_extra
from saf_cli.io.registry import is_present
from saf_cli.io.sizes.calibration import Calibration, parse_time_step, stated_sizes


def named_images(path: Path, file: Any) -> dict[str, int]:
    """The place of each image in the metadata, by its name. Empty unless several have names of their own."""
    if not file.ome_metadata or file.ome_metadata.count("DimensionOrder") < 2:
        return {}
    root = ElementTree.fromstring(file.ome_metadata)
    images = {place: image for place, image in enumerate(root.iterfind("{*}Image")) if not _is_extra(image)}
    # tifffile numbers the images that it is given no names for, as in saf's own results.
    if sum(image.get("Name", "") not in ("", f"Image{place}") for place, image in images.items()) < 2:
        return {}
    names = scene_names([image.get("Name") for image in images.values()])
    scenes = zip(names, images.items(), strict=True)
    return {name: place for name, (place, image) in scenes if _has_pixels(image, root.get("UUID"), path, file)}


def _is_extra(image: ElementTree.Element) -> bool:
    return is_slide_extra(image.get("Name", ""), image.find(".//{*}Channel[@SamplesPerPixel='3']") is not None)


def _has_pixels(image: ElementTree.Element, own_uuid: str | None, path: Path, file: Any) -> bool:
    """Whether its pixels are at hand, and no reduced copy. Each file of a set may list the images of all."""
    for planes in image.iterfind("{*}Pixels/{*}TiffData"):
        uuid, page = planes.find("{*}UUID"), int(planes.get("IFD", 0))
        if uuid is None or uuid.text == own_uuid:
            return not (0 < page < len(file.pages) and file.pages.get(page).is_reduced)
        if is_present(path.parent / uuid.get("FileName", "")):
            return True
    return False


def only_image(xml: str, place: int) -> str:
    """The metadata without the other images, whose files tifffile would all open."""
    root = ElementTree.fromstring(xml)
    kept = root.findall("{*}Image")[place]
    root[:] = [node for node in root if node is kept or node.tag != kept.tag]
    return ElementTree.tostring(root, "unicode")


def calibrations(xml: str) -> list[Calibration]:
    """One for each image."""
    return [
        stated_sizes(
            "OME-XML",
            {axis: (pixels.get(f"PhysicalSize{axis}"), pixels.get(f"PhysicalSize{axis}Unit", "µm")) for axis in "XYZ"},
        )
        for pixels in ElementTree.fromstring(xml).iterfind(".//{*}Pixels")
    ]


def channel_names(xml: str, index: int) -> tuple[str, ...]:
    channels = ElementTree.fromstring(xml).iterfind(f"{{*}}Image[{index + 1}]/{{*}}Pixels/{{*}}Channel")
    return tuple(channel.get("Name", "") for channel in channels)


def time_step(xml: str, index: int) -> tuple[float, str] | None:
    node = ElementTree.fromstring(xml).find(f"{{*}}Image[{index + 1}]/{{*}}Pixels")
    return None if node is None else parse_time_step(node.get("TimeIncrement"), node.get("TimeIncrementUnit", "s"))


def _own_xml(path: Path) -> str | None:
    # Without its flags for special formats, tifffile reads only the first page.
    with tifffile.TiffFile(path, is_lsm=False, is_ndpi=False, is_scanimage=False) as file:
        return file.ome_metadata


def metadata_file(path: Path, xml: str | None) -> Path | None:
    """The companion or master file, for a member that holds only a reference to it."""
    if not xml or "BinaryOnly" not in xml:
        return None
    names = [node.get("MetadataFile", "") for node in ElementTree.fromstring(xml).iterfind("{*}BinaryOnly")]
    return next((path.parent / name for name in names if is_present(path.parent / name)), None)


def is_companion(path: Path) -> bool:
    return path.suffix.lower() in (".ome", ".xml")


def xml_in(path: Path) -> str | None:
    return path.read_text(encoding="utf-8-sig") if is_companion(path) else _own_xml(path)


def member_files(path: Path) -> list[Path]:
    """The files of a set that exist; none if the image is whole in `path`."""
    xml = _own_xml(path)
    if master := metadata_file(path, xml):
        xml = xml_in(master)
    if not xml or "FileName" not in xml:
        return []
    root = ElementTree.fromstring(xml)
    # A file that was renamed or copied still lists itself under its old name.
    others = (node for node in root.iterfind(".//{*}TiffData/{*}UUID") if master or node.text != root.get("UUID"))
    names = dict.fromkeys(node.get("FileName", "") for node in others)
    found = [file for file in (master, *(path.parent / name for name in names)) if file and is_present(file)]
    return list(dict.fromkeys([path, *found])) if found else []
