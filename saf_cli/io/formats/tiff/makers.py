"""What microscopes and slide scanners declare in their makers' tags: the pixel's size, and a data bar."""

import re
from typing import Any

from saf_cli.io.formats.tiff.tags import resolution_calibration
from saf_cli.io.sizes.calibration import Calibration, positive, stated_sizes
from saf_cli.io.sizes.units import ratio

_FEI, _TESCAN, _ZEISS_SEM, _ZEISS_LSM, _OLYMPUS = (34680, 34682), 50431, 34118, 34412, 33560
_GATAN = {"X": (65009, 65003), "Y": (65010, 65004), "Z": (65011, 65005)}  # the size and its unit
_ZEISS_SCREEN_WIDTH = 1024

Lengths = dict[str, tuple[Any, Any]]
"""A size and its unit, by axis."""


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
    """Empty also for a diffraction pattern, whose unit is no length."""
    readers = {
        "FEI": _fei,
        "Tescan": _tescan,
        "Zeiss SEM": _zeiss_sem,
        "Zeiss LSM": _zeiss_lsm,
        "JEOL": _jeol,
        "DigitalMicrograph": _gatan,
        "Olympus SIS": _olympus,
        "Aperio": _aperio,
        "MetaMorph": _metamorph,
    }
    stated = (stated_sizes(f"{maker} tag", read(page)) for maker, read in readers.items())
    return next((found for found in stated if found.unit and found.pixel_size("YX")), Calibration())


def _square(size: Any, unit: Any) -> Lengths:
    return dict.fromkeys("XY", (size, unit))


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


def _fei(page: Any) -> Lengths:
    width = _fei_number(page, "Scan", "PixelWidth")
    return {"X": (width, "m"), "Y": (_fei_number(page, "Scan", "PixelHeight") or width, "m")}


def _tescan(page: Any) -> Lengths:
    width = _tescan_number(page, "PixelSizeX")
    return {"X": (width, "m"), "Y": (_tescan_number(page, "PixelSizeY") or width, "m")}


def _zeiss_sem(page: Any) -> Lengths:
    """An entry is a label, a number and a unit. The one called Pixel Size is that on the screen, not in the image."""
    entries = _table(page, _ZEISS_SEM)
    if len(entry := entries.get("ap_image_pixel_size", ())) == 3:
        return _square(entry[1], entry[2])
    columns = positive(_found(r"(\d+) \*", str(entries.get("dp_image_store")))) or page.imagewidth
    if len(entry := entries.get("ap_width", ())) == 3 and (field_width := positive(entry[1])):
        return _square(field_width / columns, entry[2])
    # The fourth of the unnamed numbers is the screen's pixel too.
    on_screen = positive(unnamed[3]) if len(unnamed := entries.get("", ())) > 3 else None
    return _square(on_screen and on_screen * _ZEISS_SCREEN_WIDTH / columns, "m")


def _zeiss_lsm(page: Any) -> Lengths:
    return {axis: (_table(page, _ZEISS_LSM).get(f"VoxelSize{axis}"), "m") for axis in "XYZ"}


def _jeol(page: Any) -> Lengths:
    """SightX puts the camera's pixel into the resolution tags, and the magnification into the description."""
    optics = _found(r"(?s)<EosMode>eosTEM<.*?<ImageFormingSystem>(.*?)</ImageFormingSystem>", page.description) or ""
    magnification = positive(_found(r"<SelectorValue>([^<]*)", optics))
    if not (magnification and re.search(r"<ModeString>[^<]*MAG", optics)):
        return {}
    camera = resolution_calibration(page)
    return {axis: (size * ratio(camera.unit, "m") / magnification, "m") for axis, size in camera.sizes.items()}


def _gatan(page: Any) -> Lengths:
    return {axis: (page.tags.valueof(size), page.tags.valueof(unit)) for axis, (size, unit) in _GATAN.items()}


def _olympus(page: Any) -> Lengths:
    tag = _table(page_behind_display_copy(page) or page, _OLYMPUS)
    return {axis: (tag.get(f"pixelsize{axis.lower()}"), "m") for axis in "XY"}


def _aperio(page: Any) -> Lengths:
    # Some versions write the decimal comma of their language.
    size = _found(r"(?s)\AAperio.*?\|\s*MPP\s*=\s*([\d.,]+)", page.description)
    return _square(size and size.replace(",", "."), "µm")


def _metamorph(page: Any) -> Lengths:
    def stated(key: str) -> str | None:
        return _found(rf'<prop id="spatial-calibration-{key}"[^>]*value="([^"]*)"', page.description)

    return {axis: (stated(axis.lower()), stated("units")) for axis in "XY"} if stated("state") == "on" else {}
