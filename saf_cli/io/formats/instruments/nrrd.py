"""NRRD, through pynrrd. The header's lists begin with the fastest axis."""

import bz2
import gzip
import io
import math
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import nrrd
import numpy as np

from saf_cli.files.guard import damaged
from saf_cli.io.detached import detached_pixels
from saf_cli.io.formats.instruments.array import Array, Read, read_once, unpacked
from saf_cli.io.formats.instruments.placed import place
from saf_cli.io.images.axes import FEW_CHANNELS
from saf_cli.io.images.raw import RawArray
from saf_cli.io.images.source import Source
from saf_cli.io.sizes.units import length_symbol, ratio
from saf_cli.io.text import decoded_line

_UNPACKERS: dict[str, Any] = {"gzip": gzip.open, "gz": gzip.open, "bzip2": bz2.open, "bz2": bz2.open}
_TEXTS = ("ascii", "text", "txt")
# The signs that take each anatomical space to RAS.
_SPACES = {
    **dict.fromkeys(("right-anterior-superior", "ras"), (1, 1, 1)),
    **dict.fromkeys(("left-anterior-superior", "las"), (-1, 1, 1)),
    **dict.fromkeys(("left-posterior-superior", "lps"), (-1, -1, 1)),
}
_LETTERS = {"rgb-color": "S", "rgba-color": "S", "time": "T"}  # by an axis' kind


def open_nrrd(path: Path, axes: str | None, resources: ExitStack) -> Source:
    with path.open("rb") as file:
        # From bytes pynrrd would drop all but ASCII, and µm would become m.
        header = nrrd.read_header(map(decoded_line, file))
        end = file.tell()
    if missing := [name for name in ("type", "sizes", "encoding") if name not in header]:
        raise damaged(f"its header lacks the field {missing[0]}")
    shape, dtype = tuple(map(int, header["sizes"][::-1])), _dtype(header)
    data = detached_pixels(path)
    read = _pixels(header, data or path, 0 if data else end, shape, dtype, resources)
    steps, letters = _steps(header), _letters(header)
    by_place = dict(enumerate(steps[::-1]))
    is_whole = header["encoding"].lower() != "raw"
    source = Array("NRRD", letters[::-1], shape, dtype, read, by_place, is_whole=is_whole).source(path, axes, resources)
    signs = _SPACES.get(header.get("space", "").lower())
    unit = length_symbol(steps[letters.index("X")][1])
    if signs and not axes and "Z" in letters and "space directions" in header and unit:
        columns = [header["space directions"][letters.index(axis)] for axis in "XYZ"]
        affine = np.eye(4)
        affine[:3] = np.diag(signs) @ np.column_stack([*columns, header.get("space origin", np.zeros(3))])
        affine[:3] *= ratio(unit, "mm")
        place(source, "NRRD", affine)
    return source


def _dtype(header: Any) -> np.dtype:
    """pynrrd tells the type only of values that it has read, so it is given none."""
    empty = {name: header[name] for name in ("type", "endian") if name in header}
    empty |= {"dimension": 1, "sizes": np.array([0]), "encoding": "raw"}
    if header["encoding"].lower() in _TEXTS:
        empty.setdefault("endian", "little")
    return nrrd.read_data(empty, io.BytesIO()).dtype


def _pixels(header: Any, path: Path, start: int, shape: tuple[int, ...], dtype: np.dtype, resources: ExitStack) -> Read:
    """pynrrd would read raw values whole, and unpack the others without a bound."""
    encoding = header["encoding"].lower()
    lines, skipped = (header.get(f"{what} skip", header.get(f"{what}skip", 0)) for what in ("line", "byte"))
    file = resources.enter_context(path.open("rb"))
    file.seek(start)
    for _ in zip(range(lines), file, strict=False):
        pass
    start = file.tell()
    if encoding == "raw":
        at_end = max(path.stat().st_size - math.prod(shape) * dtype.itemsize, start)
        return RawArray(path, at_end if skipped == -1 else start + skipped, shape, dtype).read
    if encoding not in (*_UNPACKERS, *_TEXTS) or skipped < 0:
        raise NotImplementedError(f"NRRD in {encoding}" + " with a byte skip of -1" * (skipped < 0))

    def load() -> np.ndarray:
        file.seek(start)
        if encoding in _TEXTS:
            return np.array(file.read()[skipped:].replace(b",", b" ").split()).astype(dtype)
        with _UNPACKERS[encoding](file) as stream:
            stream.seek(skipped)
            return unpacked(stream, shape, dtype)

    return read_once(load, shape, dtype, resources)


def _steps(header: Any) -> list[tuple[float, str]]:
    """For each axis; NaN where it has none. Like the field's programs, saf takes a missing unit as millimetres."""
    count = len(header["sizes"])
    sizes, units = header.get("spacings", [math.nan] * count), header.get("units", [""] * count)
    if "space directions" in header:
        sizes, units = np.linalg.norm(header["space directions"], axis=1), header.get("space units", [""])[:1] * count
    return [(size, unit or "mm") for size, unit in zip(sizes, units, strict=True)]


def _letters(header: Any) -> str:
    """The first three spatial axes are X, Y and Z. Other axes are channels before these, and frames after."""
    lengths = header["sizes"]
    kinds = [kind.lower() for kind in header.get("kinds", ["none"] * len(lengths))]
    has_step = [math.isfinite(size) for size, _ in _steps(header)]
    if "space directions" in header or (sum(has_step) >= 2 and "kinds" not in header):
        is_spatial = has_step
    else:
        is_spatial = [kind in ("domain", "space", "none", "???") for kind in kinds]
        is_spatial[0] &= "kinds" in header or len(lengths) < 3 or lengths[0] > FEW_CHANNELS
    letters, spatial = "", iter("XYZ")
    for kind, is_space in zip(kinds, is_spatial, strict=True):
        is_channel = "X" not in letters or kind.endswith(("vector", "color"))
        letters += next(spatial, "T") if is_space else _LETTERS.get(kind, "C" if is_channel else "T")
    return letters
