"""The image formats, one row each. A reader is imported when a file of its format is opened."""

import gzip
import itertools
import os
import re
import zlib
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

from saf_cli.errors import SafError

_BIO_FORMATS = "convert it to OME-TIFF with Bio-Formats (in Fiji, or by `bfconvert {name} out.ome.tif`)"
# Well-known formats of instruments that saf does not read, and how to convert each.
_UNREAD = {
    ".oib .oif": ("Olympus FluoView", _BIO_FORMATS),
    ".oir": ("Olympus OIR", _BIO_FORMATS),
    ".vsi .ets": ("Olympus cellSens VSI", _BIO_FORMATS),
    ".zvi": ("Zeiss AxioVision ZVI", _BIO_FORMATS),
    ".txm .txrm": ("Zeiss Xradia", "export it as TIFF from Zeiss's software"),
    ".lof .xlef .xlif": ("a part of a Leica project", "save it as one LIF file in LAS X"),
    ".ims": ("Imaris", _BIO_FORMATS),
    ".dv .r3d": ("DeltaVision", _BIO_FORMATS),
    ".ics .ids": ("ICS", _BIO_FORMATS),
    ".nd": ("MetaMorph", _BIO_FORMATS),
    ".am": ("Amira", _BIO_FORMATS),
    ".mrxs": ("3DHISTECH MIRAX", "export it as OME-TIFF from QuPath"),
    ".ser .emi": ("FEI TIA", "export it as TIFF from TIA, or convert it with HyperSpy"),
    ".bcf": ("Bruker Esprit", "export it as TIFF from Esprit, or convert it with HyperSpy"),
    ".spm .gwy .ibw": ("from a scanning probe microscope", "export it as TIFF from Gwyddion"),
}


class Format(NamedTuple):
    """`signature` matches a file's first bytes, and `suffixes` are what a folder scan takes. `reader` names a function
    in io/formats/ that takes the path, --axes, an ExitStack for what stays open and, unless the file is
    `from_instrument`, a `View`. It returns a Source, and needs the libraries of `extra`.

    `driver` is GDAL's name for a format that may have its sidecars. `hint` is a weaker signature, which is enough in a
    file with one of the suffixes. With `scenes`, each image in a file is an input, and the reader's module lists them
    in `scenes_of`. For an instrument's file that is the reader itself, and returns `Scenes`.
    """

    name: str
    signature: bytes | None
    suffixes: str
    reader: str
    extra: str | None = None
    driver: str | None = None
    hint: bytes | None = None
    scenes: bool = False
    from_instrument: bool = False

    def has_suffix(self, path: Path) -> bool:
        return path.name.lower().endswith(tuple(self.suffixes.split()))


def _pillow(name: str, signature: bytes | None, suffixes: str, driver: str | None = None, **more: Any) -> Format:
    return Format(name, signature, suffixes, "photos:open_with_pillow", driver=driver, **more)


def _instrument(name: str, signature: bytes, suffixes: str, module: str, **more: Any) -> Format:
    reader = f"{module}:scenes_of" if more.get("scenes") else f"{module}:open_{module}"
    return Format(name, signature, suffixes, reader, extra="microscopy", from_instrument=True)._replace(**more)


# Old files lack the preamble, and begin with one of the first elements.
_DICOM = rb".{128}DICM|\x02\x00\x00\x00UL|\x08\x00[\x00\x05\x08\x16]\x00(UL|CS|UI|.\x00\x00\x00)"
_ENVI = rb"(\xef\xbb\xbf)?ENVI\s|\xff\xfeE\x00N\x00V\x00I\x00"
_TIFF = rb"II[*+]\x00|MM\x00[*+]"
_JP2, _J2K = rb"\x00\x00\x00\x0cjP  ", rb"\xff\x4f\xff\x51"

ZARR = Format("Zarr", None, "", "zarr:open_zarr")
DICOM = Format("DICOM", _DICOM, ".dcm .dicom .ima", "dicom:open_dicom", "medical")
# The hint decides for a file that is both TIFF and DICOM.
TIFF = Format(
    "TIFF", _TIFF, ".tif .tiff .btf .tf2 .tf8 .svs", "tiff:open_tiff", driver="GTiff", hint=_TIFF, scenes=True
)
NIFTI = Format("NIfTI", rb"(.{344}n[+i]1|.{4}n[+i]2)\x00", ".nii .nii.gz", "nifti:open_nifti", "medical")
ENVI = Format("ENVI", _ENVI, ".bsq .bil .bip", "gdal:open_envi", "geo")
HDF5 = _instrument("HDF5", rb"(.{512})?\x89HDF\r\n", ".h5 .hdf5", "hdf5")
NRRD = _instrument("NRRD", rb"(\xef\xbb\xbf)?NRRD000", ".nrrd .nhdr", "nrrd", extra="medical")
METAIMAGE = _instrument("MetaImage", rb"([^\x00]*\n)?\W*NDims\s*=", ".mha .mhd", "metaimage", extra="medical")
# Old files have no mark, but begin with three lengths and a mode.
MRC = _instrument(
    "MRC", rb".{208}MAP[ \x00]", ".mrc .mrcs .mrc.gz .rec .st .ali", "mrc", hint=rb"(...\x00){3}[\x00-\x06]\x00{3}"
)
FORMATS = (
    DICOM,  # its preamble may be that of any other format
    _pillow("PNG", rb"\x89PNG", ".png .apng", "PNG"),
    _pillow("JPEG", rb"\xff\xd8\xff", ".jpg .jpeg .jpe .jfif .mpo", "JPEG"),
    TIFF,
    _pillow("GIF", rb"GIF8[79]a", ".gif", "GIF"),
    _pillow("WebP", rb"RIFF....WEBP", ".webp", "WEBP"),
    _pillow("BMP", rb"BM.{12}.\x00\x00\x00", ".bmp", "BMP"),
    _pillow("AVIF", rb"....ftyp(....){0,8}avi[fs]", ".avif"),
    Format("HEIC", rb"....ftyp(hei[cxms]|hev[cxms]|mif1|msf1)", ".heic .heif .hif", "photos:open_heif"),
    _pillow("PBM", rb"P[14]\s", ".pbm"),
    Format("PNM", rb"P[2356Ff]\s", ".pgm .ppm .pnm .pfm", "photos:open_netpbm"),
    Format("NPY", rb"\x93NUMPY", ".npy", "arrays:open_npy"),
    ZARR,
    NIFTI,
    ENVI,
    Format("JPEG 2000", _JP2 + b"|" + _J2K, ".jp2 .j2k .j2c .jpx .jpf", "photos:open_jpeg2000", driver="JP2OpenJPEG"),
    _instrument("CZI", rb"ZISRAWFILE", ".czi", "czi", scenes=True),
    _instrument("LIF", rb"p\x00\x00\x00.{4}\*.{4}<\x00", ".lif", "lif", scenes=True),
    _instrument("ND2", rb"\xda\xce\xbe\x0a", ".nd2", "nd2", scenes=True, hint=_JP2),
    _instrument("DM3, DM4", rb"\x00\x00\x00(\x03.{4}|\x04.{8})\x00\x00\x00\x01", ".dm3 .dm4", "dm", scenes=True),
    HDF5,
    NRRD,
    METAIMAGE,
    MRC,
    _pillow("QOI", rb"qoif", ".qoi"),
    _pillow("PCX", rb"\x0a[\x00\x02\x03\x05]\x01[\x01\x02\x04\x08]", ".pcx"),
    _pillow("SGI", rb"\x01\xda[\x00\x01]\x01", ".sgi"),
    _pillow("Sun raster", rb"\x59\xa6\x6a\x95", ".ras"),
    _pillow("TGA", None, ".tga", hint=rb".[\x00\x01][\x01-\x03\x09-\x0b].{13}[\x01\x08\x10\x18\x20]"),
)
# Canon, Olympus, Panasonic, Fujifilm, Minolta and Sigma. The TIFF reader finds the others.
_RAW_PHOTO = rb"II\*\x00....CR\x02|....ftypcrx |II.{4}HEAPCCDR|IIR[OS]|MMOR|IIU\x00|FUJIFILMCCD-RAW|\x00MRM|FOVb"
RAW_PHOTO = "it is a raw photo, whose sensor data saf does not develop; export it as TIFF or JPEG from a raw converter"
# Of the file that holds the pixels, beside an ENVI or NIfTI header.
_DATA_SUFFIXES = ("", ".img", ".dat", ".raw", ".bin", ".bsq", ".bil", ".bip", ".envi", ".hyspex")
_HEAD_BYTES = 1024
_GZIP = b"\x1f\x8b\x08"


def is_zarr(path: Path) -> bool:
    return any((path / name).is_file() for name in ("zarr.json", ".zarray", ".zgroup"))


def is_from_instrument(path: Path) -> bool:
    return any(row.from_instrument and row.has_suffix(path) for row in FORMATS)


def looks_like_image(path: Path) -> bool:
    """Whether a folder scan should take `path`: a visible file with an image suffix, a Zarr directory, the pixels
    that belong to a header file, or DICOM under any name."""
    if path.name.startswith(".") or path.name.upper() == "DICOMDIR":
        return False
    if path.is_dir():
        return is_zarr(path)
    if any(row.has_suffix(path) for row in FORMATS):
        return True
    if (header := header_file(path)) and data_file(header) == path:
        return True
    try:
        return path.is_file() and _matches(DICOM, read_head(path))
    except OSError:
        return False


def detect_format(path: Path) -> Format:
    """By the content. The first row that matches wins, but a hint goes first."""
    if (file := enclosing_file(path)) != path:
        row = detect_format(file)
        if not (row.scenes or row is HDF5):
            raise SafError(f"{file.name} is a {row.name} file, and no folder; check the path")
        return row
    if path.is_dir():
        if is_zarr(path):
            return ZARR
        raise SafError("it is a folder but not a Zarr store; give an image file, or add --stack")
    if path.exists() and not path.is_file():
        raise SafError("it is a pipe or a device; save the image to a file first")
    head = read_head(path)
    if not head:
        raise SafError("the file is empty; copy or export it again")
    if re.match(_RAW_PHOTO, head, re.DOTALL):
        raise SafError(RAW_PHOTO)
    _refuse_unread(path)
    # Bare pixels may begin like anything.
    if path.suffix.lower() in _DATA_SUFFIXES and (header := header_file(path)):
        head = read_head(header)
    zipped = (row for row in (NIFTI, MRC) if head.startswith(_GZIP) and _matches(row, _unzipped_head(path)))
    hinted = (row for row in FORMATS if row.hint and row.has_suffix(path) and re.match(row.hint, head, re.DOTALL))
    for row in itertools.chain(zipped, hinted, (row for row in FORMATS if _matches(row, head))):
        return row
    if header := header_file(path):
        return detect_format(header)
    if path.suffix.lower() in _DATA_SUFFIXES and is_present(path.with_suffix(".hdr")):
        raise SafError(f"{path.stem}.hdr is no NIfTI header, nor ASCII text that begins with ENVI; export it again")
    if path.suffix.lower() in DICOM.suffixes.split() and head[:2] in (b"\x02\x00", b"\x08\x00", b"\x00\x08"):
        return DICOM
    raise SafError(f"it is not a known image format; convert it to one of {', '.join(row.name for row in FORMATS)}")


def enclosing_file(path: Path) -> Path:
    """The file that a path such as a.lif/Series1 leads into. Any other path stands for itself."""
    return path if os.path.lexists(path) else next(filter(is_present, path.parents), path)


def header_file(path: Path) -> Path | None:
    """The ENVI or NIfTI header beside a file of bare pixels."""
    names = (stem + suffix for stem in (path.name, path.stem) for suffix in (".hdr", ".HDR"))
    found = (header for header in _beside(path, names) if header != path)
    return next((file for file in found if _matches(ENVI, head := read_head(file)) or _matches(NIFTI, head)), None)


def data_file(path: Path) -> Path:
    """The pixels that a header file describes. Any other file stands for itself."""
    if path.suffix.lower() != ".hdr":
        return path
    names = (path.stem + spelling for suffix in _DATA_SUFFIXES for spelling in (suffix, suffix.upper()))
    own = list(_beside(path, [path.name]))
    return next((data for data in _beside(path, names) if header_file(data) in own), path)


def _beside(path: Path, names: Iterable[str]) -> Iterator[Path]:
    """The files of these names in the folder of `path`, spelled as they are there. A file system may ignore case."""
    for file in filter(is_present, map(path.with_name, names)):
        if is_present(file.with_name(file.name.swapcase())):
            alike = [other for other in file.parent.iterdir() if other.name.casefold() == file.name.casefold()]
            file = alike[0] if len(alike) == 1 else file
        yield file


def is_present(path: Path) -> bool:
    """Whether there is such a file. A name that is made from another may be too long to ask for."""
    try:
        return path.is_file()
    except OSError:
        return False


def _matches(row: Format, head: bytes) -> bool:
    return bool(row.signature and re.match(row.signature, head, re.DOTALL))


def read_head(path: Path, size: int = _HEAD_BYTES) -> bytes:
    """The first bytes of a file."""
    with path.open("rb") as file:
        return file.read(size)


def open_unzipped(path: Path) -> Any:
    """A stream of the content of a file that may be gzipped."""
    return gzip.open(path) if read_head(path, len(_GZIP)) == _GZIP else path.open("rb")


def _unzipped_head(path: Path) -> bytes:
    try:
        return zlib.decompressobj(wbits=31).decompress(read_head(path, 2**14), _HEAD_BYTES)
    except zlib.error:
        return b""


def _refuse_unread(path: Path) -> None:
    """By the suffix, since some begin like a TIFF or a JPEG, which holds only a preview."""
    for suffixes, (name, remedy) in _UNREAD.items():
        if path.suffix.lower() in suffixes.split():
            raise SafError(f"it is {name}, which saf does not read; {remedy.format(name=path.name)}")
