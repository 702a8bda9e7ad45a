"""Versioned .npz files, free of pickle, for dictionaries and models."""

import math
import zipfile
from pathlib import Path

import numpy as np

from saf_cli.errors import SafError
from saf_cli.files.atomic import atomic_path
from saf_cli.files.guard import damaged, decoding, naming
from saf_cli.io.formats.npy import read_npy_header

MAX_ARCHIVE_BYTES = 2 * 2**30


def write_archive(path: Path, kind: str, version: int, arrays: dict[str, np.ndarray]) -> None:
    """Write `arrays` with the keys `kind` and `format_version`, atomically and to exactly `path`."""
    entries = {**arrays, "kind": np.array(kind), "format_version": np.array(version)}
    with atomic_path(Path(path)) as temporary, zipfile.ZipFile(temporary, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, array in entries.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, np.asarray(array), allow_pickle=False)


def read_archive(path: Path, kind: str, newest_version: int) -> tuple[int, dict[str, np.ndarray]]:
    """The format version and the arrays, without `kind` and `format_version`. Errors name the file."""
    foreign = SafError(f"it is not a saf {kind}; give the .npz file that saf wrote")
    with naming(str(path)), decoding(), Path(path).open("rb") as file:
        if file.read(2) != b"PK":
            raise foreign
        with zipfile.ZipFile(file) as archive:
            members = {member.filename.removesuffix(".npy"): member for member in archive.infolist()}
            if not {"kind", "format_version"} <= members.keys():
                raise foreign
            size = sum(member.file_size for member in members.values())
            if size > MAX_ARCHIVE_BYTES:
                raise damaged(f"it claims to hold {size:,} bytes")
            found, version = (_read_member(archive, members.pop(key)) for key in ("kind", "format_version"))
            if found.shape or version.shape or found.dtype.kind != "U" or version.dtype.kind not in "iu" or version < 1:
                raise foreign
            if found != kind:
                raise SafError(f"it holds a {found.item()!r}, not a {kind!r}; give a {kind} file")
            if version > newest_version:
                raise SafError(f"it has format version {version} but saf reads up to {newest_version}; upgrade saf")
            return int(version), {name: _read_member(archive, member) for name, member in members.items()}


def archive_kind(path: Path) -> str | None:
    """The `kind` of an archive that saf wrote, and None for any other file. Never raises."""
    try:
        with decoding(), zipfile.ZipFile(path) as archive:
            return str(_read_member(archive, archive.getinfo("kind.npy")))
    except SafError:
        return None


def _read_member(archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> np.ndarray:
    with archive.open(member) as file:
        shape, _, dtype = read_npy_header(file)
        if dtype.hasobject:
            raise SafError("it holds pickled objects, which saf never loads; give the .npz file that saf wrote")
        if math.prod(shape) * dtype.itemsize > member.file_size:
            raise damaged(f"{member.filename} claims more data than it holds")
        file.seek(0)
        return np.lib.format.read_array(file, allow_pickle=False)
