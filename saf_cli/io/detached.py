"""The file of pixels that a NRRD or MetaImage header names."""

import re
from pathlib import Path, PureWindowsPath
from typing import NamedTuple

from saf_cli.errors import SafError
from saf_cli.io.registry import METAIMAGE, NRRD, detect_format, is_present, read_head
from saf_cli.io.text import decoded_line

_MOST_HEADER_BYTES = 2**20
_SUFFIXES = (*NRRD.suffixes.split(), *METAIMAGE.suffixes.split())


class Field(NamedTuple):
    """`end` is the offset in the file of the next line."""

    value: str
    end: int


def header_field(path: Path, names: str) -> Field | None:
    """The first field whose name matches the pattern `names`."""
    head = read_head(path, _MOST_HEADER_BYTES)
    last_line = rb"\n\s*?\n" if detect_format(path) is NRRD else rb"(?m)^\s*ElementDataFile.*\n?"
    end = found.end() if (found := re.search(last_line, head)) else len(head)
    field = re.search(rf"(?m)^(?:\xef\xbb\xbf)?[ \t]*(?:{names})[ \t]*[:=]=?(.*)\n?".encode(), head[:end])
    return Field(decoded_line(field[1]).strip(), field.end()) if field else None


def detached_pixels(path: Path) -> Path | None:
    """None if the pixels follow the header. Only a file in the header's folder, or below it, is accepted."""
    field = header_field(path, "data ?file" if detect_format(path) is NRRD else "ElementDataFile")
    if not field or field.value in ("LOCAL", "Local", "local"):
        return None
    if field.value.startswith("LIST") or "%" in field.value:
        raise SafError("its pixels are spread over several files; save it as one file, as with 3D Slicer or Fiji")
    name = PureWindowsPath(field.value)  # it knows both kinds of slash
    if name.anchor or ".." in name.parts or field.value.startswith("~"):
        raise SafError(f"its header names {field.value}, outside its folder; put the pixels beside it, and name them")
    if not is_present(data := path.parent.joinpath(*name.parts)):
        raise SafError(f"the pixels that this header describes are missing; put {field.value} beside it")
    return data


def detached_files(path: Path) -> list[Path]:
    """For any file: its detached pixels, if it has such. Never raises."""
    try:
        is_header = path.suffix.lower() in _SUFFIXES and detect_format(path) in (NRRD, METAIMAGE)
        return [data] if is_header and (data := detached_pixels(path)) else []
    except (OSError, SafError):
        return []
