"""What OME-XML says about an image, and about the files that it is spread over."""

from pathlib import Path
from xml.etree import ElementTree

import tifffile

from saf_cli.io.registry import is_present
from saf_cli.io.sizes.calibration import Calibration, parse_time_step, stated_sizes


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


def xml_in(path: Path) -> str | None:
    is_text = path.suffix.lower() in (".ome", ".xml")
    return path.read_text(encoding="utf-8-sig") if is_text else _own_xml(path)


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
