"""Named arrays in .npz files. Pickled objects are never written or read, since loading one can run code."""

import math
import zipfile
from collections.abc import Container, Mapping
from pathlib import Path
from typing import IO

import numpy as np

from saf_cli.errors import SafError
from saf_cli.files.atomic import atomic_path
from saf_cli.files.guard import damaged, decoding

MAX_ARCHIVE_BYTES = 2 * 2**30


def write_archive(path: Path, arrays: Mapping[str, np.ndarray]) -> None:
    """Write atomically, to exactly `path`."""
    with atomic_path(path) as temporary, zipfile.ZipFile(temporary, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, array in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, array, allow_pickle=False)


def read_archive(path: Path, only: Container[str] | None = None) -> dict[str, np.ndarray]:
    """All arrays, or those named in `only`. A file that is no archive has none."""
    with decoding(), path.open("rb") as file:
        if file.read(2) != b"PK":
            return {}
        with zipfile.ZipFile(file) as archive:
            members = {member.filename.removesuffix(".npy"): member for member in archive.infolist()}
            members = {name: member for name, member in members.items() if only is None or name in only}
            if (size := sum(member.file_size for member in members.values())) > MAX_ARCHIVE_BYTES:
                raise damaged(f"it claims to hold {size:,} bytes")
            return {name: _read_member(archive, member) for name, member in members.items()}


def read_npy_header(file: IO[bytes]) -> tuple[tuple[int, ...], bool, np.dtype]:
    """The shape, whether the order is Fortran's, and the type. Leaves `file` at the data."""
    if np.lib.format.read_magic(file) == (1, 0):
        return np.lib.format.read_array_header_1_0(file)
    return np.lib.format.read_array_header_2_0(file)


def _read_member(archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> np.ndarray:
    with archive.open(member) as file:
        shape, _, dtype = read_npy_header(file)
        if dtype.hasobject:
            raise SafError("it holds pickled objects, which saf never loads; give the .npz file that saf wrote")
        if math.prod(shape) * dtype.itemsize > member.file_size:
            raise damaged(f"{member.filename} claims more data than it holds")
        file.seek(0)
        return np.lib.format.read_array(file, allow_pickle=False)
