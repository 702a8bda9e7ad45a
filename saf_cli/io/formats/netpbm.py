"""PGM, PPM and PFM. Pillow would rescale their values, and cut 16-bit colour to 8 bits."""

import math
import re
from contextlib import ExitStack
from pathlib import Path

import numpy as np

from saf_cli.files.guard import damaged, require_bytes
from saf_cli.io.images.colour import Encoding, View
from saf_cli.io.images.frames import apply_axes, upright, whole_frame
from saf_cli.io.images.source import Frame, Source, check_frame_count

_GAP = rb"(?:\s|#[^\r\n]*+)++"
_HEADER = re.compile(rb"\s*+P([2356Ff])" + _GAP + rb"(\d+)" + _GAP + rb"(\d+)" + _GAP + rb"([-+.\deE]+)\s")
_LONGEST_HEADER = 2**16
_BOTTOM_UP = 4


def open_netpbm(path: Path, axes: str | None, resources: ExitStack, view: View = "auto") -> Source:
    """A binary file may hold several images, one after the other."""
    frames: list[Frame] = []
    with path.open("rb") as file:
        start = 0
        while header := _HEADER.match(rest := file.read(_LONGEST_HEADER)):
            frame, start = _frame(path, header, start + header.end(), resources, view)
            frames.append(frame)
            check_frame_count(len(frames))
            file.seek(start)
    if not frames or re.match(rb"\s*+P[1-7Ff]", rest):
        raise damaged("its header is incomplete")
    return Source(path, apply_axes(frames, axes))


def _frame(path: Path, header: re.Match[bytes], offset: int, resources: ExitStack, view: View) -> tuple[Frame, int]:
    """The frame whose samples start at `offset`, and the place where they end."""
    kind, shape, scale = header[1].decode(), (int(header[3]), int(header[2])), float(header[4])
    samples = 3 if kind in "36F" else 1
    is_float, is_text = kind in "Ff", kind in "23"
    if is_float:
        dtype: np.dtype = np.dtype("<f4" if scale < 0 else ">f4")
    elif 1 <= scale <= 65535:
        dtype = np.dtype("u1" if scale <= 255 else ">u2")
    else:
        raise damaged(f"its largest value is given as {scale:g}")
    count, size = math.prod(shape) * samples, path.stat().st_size
    end = size if is_text else offset + count * dtype.itemsize
    require_bytes(max(end, offset + count), size)
    if end + 1 == size and header.string.startswith(b"\r\n", header.end() - 1):  # a header with Windows' line ends
        offset, end = offset + 1, size

    def load() -> np.ndarray:
        if is_text:
            values = _plain_values(path.read_bytes()[offset:], dtype)
        else:
            values = np.fromfile(path, dtype, count, offset=offset)
        if values.size != count:
            raise damaged(f"it holds {values.size:,} values instead of {count:,}")
        return values.reshape(*shape, samples)

    encoding = Encoding("rgb" if samples == 3 else "plain", peak=None if is_float else int(scale)).under(view)
    frame = whole_frame(shape, samples, dtype, load, encoding, resources)
    return upright(frame, _BOTTOM_UP if is_float else None), end


def _plain_values(text: bytes, dtype: np.dtype) -> np.ndarray:
    text = re.sub(rb"#[^\r\n]*", b"", text).strip()
    if stray := re.search(rb"[^\d\s]", text):
        raise damaged(f"it has {stray[0].decode('latin-1')!a} among its values")
    values = np.fromstring(text, np.float32, sep=" ")  # integers would wrap around
    if values.max(initial=0) > np.iinfo(dtype).max:
        raise damaged("it holds a value above the largest that its header allows")
    return values.astype(dtype)
