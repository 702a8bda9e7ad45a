"""GDAL's sidecars: files beside an image that place it on a map, describe its bands or mask it."""

import re
from collections.abc import Iterable
from contextlib import ExitStack
from pathlib import Path

from saf_cli.errors import SafError
from saf_cli.extras import MissingExtraError, needing
from saf_cli.files.guard import decoding, naming
from saf_cli.io.images.axes import describe_shape
from saf_cli.io.images.frames import masked, upright
from saf_cli.io.images.source import Source
from saf_cli.io.registry import TIFF, detect_format, is_present

# Most such files hold only the statistics that a viewer has cached.
_TELLING_ELEMENTS = rb"<(SRS|GeoTransform|GCPList|NoDataValue|Scale|Offset|Description|UnitType)\b|domain=\"xml:ESRI"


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
        source.warnings += [f"{file.name} is ignored: {error}" for file in (*placing, *telling)]
        return
    describe_from_sidecars(source, driver, next(iter(_present(path, path.stem, [".prj"])), None))
    is_described = source.nodata is not None or any(source.band_items) or any(source.channel_names)
    for file in [] if source.geo_tags else placing + telling * (not is_described):
        source.warnings.append(f"{file.name} is ignored, since GDAL cannot read it; save it again as plain ASCII text")


def _apply_mask(source: Source, path: Path, resources: ExitStack) -> None:
    # GDAL would open it with any driver, even one that follows URLs.
    from saf_cli.io.formats.tiff.reader import open_tiff

    if detect_format(path) is not TIFF:
        raise SafError("it is not a TIFF, as GDAL writes them; remove it, or give it as --mask")
    mask = upright(open_tiff(path, None, resources, "stored").frames[0], source.orientation)
    if any(frame.shape[-2:] != mask.shape for frame in source.frames):
        sizes = describe_shape(mask.shape), describe_shape(source.frames[0].shape)
        raise SafError(f"it is {sizes[0]} but the image is {sizes[1]}; remove it, or export both again")
    source.frames, source.has_mask = [masked(frame, mask) for frame in source.frames], True
    source.notes.append(f"{path.name} is applied as its mask")
