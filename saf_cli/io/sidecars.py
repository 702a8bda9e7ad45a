"""Files beside an image: GDAL's sidecars, which place it on a map, describe its bands or mask it, and the file of
pixels that a NRRD or MetaImage header names.
"""

import re
from collections.abc import Iterable
from contextlib import ExitStack, suppress
from pathlib import Path, PureWindowsPath

from saf_cli.errors import MissingExtraError, SafError, needing
from saf_cli.files.guard import decoded_line, decoding, naming
from saf_cli.io.images.axes import describe_shape
from saf_cli.io.images.frames import masked, upright
from saf_cli.io.images.source import Source
from saf_cli.io.registry import METAIMAGE, NRRD, TIFF, detect_format, is_present, read_head

# Most such files hold only the statistics that a viewer has cached.
_TELLING_ELEMENTS = rb"<(SRS|GeoTransform|GCPList|NoDataValue|Scale|Offset|Description|UnitType)\b|domain=\"xml:ESRI"

_MOST_HEADER_BYTES = 2**20


def _present(path: Path, stem: str, endings: Iterable[str]) -> list[Path]:
    spellings = ((path.with_name(stem + ending), path.with_name(stem + ending.upper())) for ending in endings)
    return [found for pair in spellings if (found := next(filter(is_present, pair), None))]


def _placing_files(path: Path) -> list[Path]:
    """World files, as .tfw and .tifw for .tif, and MapInfo's."""
    suffix = path.suffix.lower()
    derived = [suffix[:2] + suffix[-1] + "w", suffix + "w"] if suffix else []
    return _present(path, path.stem, (".wld", ".tab", *derived))


def sidecar_files(path: Path) -> list[Path]:
    others = [*_present(path, path.stem, [".prj"]), *_present(path, path.name, (".aux.xml", ".msk"))]
    return [*_placing_files(path), *others]


def apply_sidecars(source: Source, driver: str | None, resources: ExitStack) -> None:
    """Add to `source` what the files beside it say.

    `driver` is GDAL's name for the format. It is None if GDAL has opened the image, and has read all but the mask.
    """
    path = source.path
    for mask in _present(path, path.name, [".msk"]):
        with naming(f"its mask {mask.name}"), decoding():
            _apply_mask(source, mask, resources)
    # As in GDAL, an image's own place goes before a world file's.
    placing = [] if source.frames[0].calibration.affine else _placing_files(path)
    telling = [aux for aux in _present(path, path.name, [".aux.xml"]) if re.search(_TELLING_ELEMENTS, aux.read_bytes())]
    if not (driver and (placing or telling)):
        return
    try:
        with needing("geo", "reading it"):
            from saf_cli.io.formats.gdal import describe_from_sidecars
    except MissingExtraError as error:
        source.remarks.warn(*(f"{file.name} is ignored: {error}" for file in (*placing, *telling)))
        return
    describe_from_sidecars(source, driver, next(iter(_present(path, path.stem, [".prj"])), None))
    if source.geo_tags:
        return
    is_described = source.nodata is not None or any(source.band_items) or any(source.channel_names)
    for file in placing if is_described else placing + telling:
        source.remarks.warn(f"{file.name} is ignored, since GDAL cannot read it; save it again as plain ASCII text")


def _apply_mask(source: Source, path: Path, resources: ExitStack) -> None:
    # GDAL would open it with any driver, even one that follows URLs.
    from saf_cli.io.formats.tiff import open_tiff

    if detect_format(path) is not TIFF:
        raise SafError("it is not a TIFF, as GDAL writes them; remove it, or give it as --mask")
    mask = upright(open_tiff(path, None, resources, "stored").frames[0], source.orientation)
    if any(frame.shape[-2:] != mask.shape for frame in source.frames):
        sizes = describe_shape(mask.shape), describe_shape(source.frames[0].shape)
        raise SafError(f"it is {sizes[0]} but the image is {sizes[1]}; remove it, or export both again")
    source.frames, source.has_mask = [masked(frame, mask) for frame in source.frames], True
    source.remarks.note(f"{path.name} is applied as its mask")


def text_header(path: Path) -> bytes:
    """Of a NRRD or MetaImage file, with its last line."""
    head = read_head(path, _MOST_HEADER_BYTES)
    last_line = re.search(rb"\n\s*?\n" if detect_format(path) is NRRD else rb"(?m)^\s*ElementDataFile.*\n?", head)
    return head[: last_line.end()] if last_line else head


def header_field(header: bytes, names: str) -> str:
    """The value of the first field whose name matches the pattern `names`; empty if there is none."""
    field = re.search(rf"(?m)^(?:\xef\xbb\xbf)?[ \t]*(?:{names})[ \t]*[:=]=?(.*)".encode(), header)
    return decoded_line(field[1]).strip() if field else ""


def detached_pixels(path: Path) -> Path | None:
    """None if the pixels follow the header. Only a file in the header's folder, or below it, is accepted."""
    field = header_field(text_header(path), "data ?file" if detect_format(path) is NRRD else "ElementDataFile")
    if not field or field in ("LOCAL", "Local", "local"):
        return None
    if field.startswith("LIST") or "%" in field:
        raise SafError("its pixels are spread over several files; save it as one file, as with 3D Slicer or Fiji")
    name = PureWindowsPath(field)  # it knows both kinds of slash
    if name.anchor or ".." in name.parts or field.startswith("~"):
        raise SafError(f"its header names {field}, outside its folder; put the pixels beside it, and name them")
    if not is_present(data := path.parent.joinpath(*name.parts)):
        raise SafError(f"the pixels that this header describes are missing; put {field} beside it")
    return data


def detached_files(path: Path) -> list[Path]:
    """For any file: its detached pixels, if it has such. Never raises."""
    with suppress(OSError, SafError):
        if (NRRD.has_suffix(path) or METAIMAGE.has_suffix(path)) and detect_format(path) in (NRRD, METAIMAGE):
            return [data] if (data := detached_pixels(path)) else []
    return []
