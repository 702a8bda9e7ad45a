"""What microscopy's conventions say about a TIFF: OME-XML, ImageJ's description, and instruments' own tags."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np
import tifffile
from tifffile import RESUNIT

from saf_cli.io.formats.arrays import scene_names
from saf_cli.io.formats.tiff_tags import is_slide_extra, resolution_calibration
from saf_cli.io.images.calibration import Calibration, parse_time_step, positive, ratio, stated_sizes
from saf_cli.io.registry import is_present

STRAIGHT_LINE = 0  # among ImageJ's functions that calibrate values

_FEI, _TESCAN, _ZEISS_SEM, _ZEISS_LSM, _OLYMPUS = (34680, 34682), 50431, 34118, 34412, 33560
_GATAN = {"X": (65009, 65003), "Y": (65010, 65004), "Z": (65011, 65005)}  # the size and its unit
_ZEISS_SCREEN_WIDTH = 1024

Lengths = dict[str, tuple[Any, Any]]
"""A size and its unit, by axis."""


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


def ome_calibrations(xml: str) -> list[Calibration]:
    """One for each image."""
    return [
        stated_sizes(
            "OME-XML",
            {axis: (pixels.get(f"PhysicalSize{axis}"), pixels.get(f"PhysicalSize{axis}Unit", "µm")) for axis in "XYZ"},
        )
        for pixels in ElementTree.fromstring(xml).iterfind(".//{*}Pixels")
    ]


def channel_names_and_time_step(file: Any, index: int) -> tuple[tuple[str, ...], tuple[float, str] | None]:
    """Of the image with this index in the OME-XML, or else from ImageJ's description."""
    if file.is_ome and file.series[0].kind == "ome":
        pixels = ElementTree.fromstring(file.ome_metadata).find(f"{{*}}Image[{index + 1}]/{{*}}Pixels")
        if pixels is None:
            return (), None
        names = tuple(channel.get("Name", "") for channel in pixels.iterfind("{*}Channel"))
        return names, parse_time_step(pixels.get("TimeIncrement"), pixels.get("TimeIncrementUnit", "s"))
    described = file.imagej_metadata or {}
    labels, count = described.get("Labels"), described.get("channels")
    names = tuple(map(str, labels[:count])) if isinstance(labels, list) and isinstance(count, int) else ()
    return names, parse_time_step(described.get("finterval"), described.get("tunit", "s"))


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


def value_line(page: Any, metadata: dict[str, Any]) -> tuple[float, float] | None:
    """ImageJ measures this offset + this slope × the stored value. None for the stored values, or a curve of them."""
    offset, slope = metadata.get("c0"), metadata.get("c1")
    if metadata.get("cf") != STRAIGHT_LINE or page.dtype not in (np.uint8, np.uint16):
        return None
    if not (isinstance(offset, int | float) and isinstance(slope, int | float) and slope) or (offset, slope) == (0, 1):
        return None
    return offset, slope


def imagej_calibration(page: Any, metadata: dict[str, Any]) -> Calibration:
    """X and Y are in the resolution tags, and `spacing` and `unit` in the description."""
    if "unit" not in metadata and "spacing" not in metadata:
        return Calibration()
    x, y = page.resolution
    if (x, y) == (1, 1) and metadata.get("unit") in ("pixel", "pixels") and metadata.get("spacing", 1) == 1:
        return Calibration()
    unit = metadata.get("unit")
    if unit == "um" and page.resolutionunit == RESUNIT.CENTIMETER:  # ImageJ then converts the tags
        x, y = x / 1e4, y / 1e4
    sizes = {"X": (x and 1 / x, unit), "Y": (y and 1 / y, metadata.get("yunit", unit))}
    sizes["Z"] = (metadata.get("spacing", 1), metadata.get("zunit", unit))  # ImageJ leaves out a spacing of 1
    return stated_sizes("ImageJ", sizes)


def data_bar_rows(page: Any) -> int:
    """0 also for a file that was cropped or resized, and has kept its tags."""
    height, width = _fei_number(page, "Image", "ResolutionY"), _fei_number(page, "Image", "ResolutionX")
    if height:
        rows = page.imagelength - height if width in (None, page.imagewidth) else 0
    else:
        rows = _fei_number(page, "PrivateFei", "DatabarHeight") or _tescan_number(page, "ImageStripSize") or 0
    return int(rows) if 0 < rows < page.imagelength else 0


def page_behind_display_copy(page: Any) -> Any:
    """Olympus may store a copy in 8 bits first, and then the measured page with its tag. None for any other page."""
    if "Soft Imaging" not in str(page.tags.valueof("Make")) or _OLYMPUS in page.tags or len(page.parent.pages) < 2:
        return None
    second = page.parent.pages[1].aspage()
    is_same_size = (second.imagelength, second.imagewidth) == (page.imagelength, page.imagewidth)
    return second if is_same_size and _OLYMPUS in second.tags else None


def maker_calibration(page: Any) -> Calibration:
    """From an instrument's own tags. Empty also for a diffraction pattern, whose unit is no length."""
    stated = (stated_sizes(f"{maker} tag", lengths) for maker, lengths in _makers_lengths(page))
    return next((found for found in stated if found.unit and found.pixel_size("YX")), Calibration())


def _makers_lengths(page: Any) -> Iterator[tuple[str, Lengths]]:
    width = _fei_number(page, "Scan", "PixelWidth")
    yield "FEI", {"X": (width, "m"), "Y": (_fei_number(page, "Scan", "PixelHeight") or width, "m")}
    width = _tescan_number(page, "PixelSizeX")
    yield "Tescan", {"X": (width, "m"), "Y": (_tescan_number(page, "PixelSizeY") or width, "m")}
    yield "Zeiss SEM", dict.fromkeys("XY", _zeiss_sem_length(page))
    yield "Zeiss LSM", {axis: (_table(page, _ZEISS_LSM).get(f"VoxelSize{axis}"), "m") for axis in "XYZ"}
    yield "JEOL", _jeol_lengths(page)
    tag = page.tags.valueof
    yield "DigitalMicrograph", {axis: (tag(size), tag(unit)) for axis, (size, unit) in _GATAN.items()}
    olympus = _table(page_behind_display_copy(page) or page, _OLYMPUS)
    yield "Olympus SIS", {axis: (olympus.get(f"pixelsize{axis.lower()}"), "m") for axis in "XY"}
    if size := _found(r"(?s)\AAperio.*?\|\s*MPP\s*=\s*([\d.,]+)", page.description):
        yield "Aperio", dict.fromkeys("XY", (size.replace(",", "."), "µm"))  # some versions write a decimal comma
    spatial = dict(re.findall(r'<prop id="spatial-calibration-(\w+)"[^>]*value="([^"]*)"', page.description)[::-1])
    if spatial.get("state") == "on":
        yield "MetaMorph", {axis: (spatial.get(axis.lower()), spatial.get("units")) for axis in "XY"}


def _table(page: Any, code: int) -> dict[str, Any]:
    """A tag that tifffile has parsed into names and values."""
    value = page.tags.valueof(code)
    return value if isinstance(value, dict) else {}


def _found(pattern: str, text: str) -> str | None:
    match = re.search(pattern, text)
    return match[1] if match else None


def _fei_number(page: Any, section: str, key: str) -> float | None:
    return next(filter(None, (positive(_table(page, code).get(section, {}).get(key)) for code in _FEI)), None)


def _tescan_number(page: Any, key: str) -> float | None:
    value = page.tags.valueof(_TESCAN, "")
    text = value if isinstance(value, str) else bytes(value).decode("latin-1")
    return positive(_found(rf"{key}=([-+.\deE]+)", text))


def _zeiss_sem_length(page: Any) -> tuple[Any, Any]:
    """An entry is a label, a number and a unit. The one called Pixel Size is that on the screen, not in the image."""
    entries = _table(page, _ZEISS_SEM)
    if len(entry := entries.get("ap_image_pixel_size", ())) == 3:
        return entry[1], entry[2]
    columns = positive(_found(r"(\d+) \*", str(entries.get("dp_image_store")))) or page.imagewidth
    if len(entry := entries.get("ap_width", ())) == 3 and (field_width := positive(entry[1])):
        return field_width / columns, entry[2]
    # The fourth of the unnamed numbers is the screen's pixel too.
    on_screen = positive(unnamed[3]) if len(unnamed := entries.get("", ())) > 3 else None
    return on_screen and on_screen * _ZEISS_SCREEN_WIDTH / columns, "m"


def _jeol_lengths(page: Any) -> Lengths:
    """SightX puts the camera's pixel into the resolution tags, and the magnification into the description."""
    optics = _found(r"(?s)<EosMode>eosTEM<.*?<ImageFormingSystem>(.*?)</ImageFormingSystem>", page.description) or ""
    magnification = positive(_found(r"<SelectorValue>([^<]*)", optics))
    if not (magnification and re.search(r"<ModeString>[^<]*MAG", optics)):
        return {}
    camera = resolution_calibration(page)
    return {axis: (size * ratio(camera.unit, "m") / magnification, "m") for axis, size in camera.sizes.items()}
