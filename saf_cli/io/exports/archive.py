"""ZIP files that are marked as saf's own, and whose bytes depend only on their content."""

import zipfile
from collections.abc import Iterable
from pathlib import Path

from saf_cli.files.atomic import atomic_path
from saf_cli.io.images.raster import SOFTWARE


def write_zip(path: Path, members: Iterable[tuple[str, bytes]]) -> None:
    with atomic_path(path) as temporary, zipfile.ZipFile(temporary, "w") as archive:
        archive.comment = SOFTWARE.encode()
        for name, content in members:
            member = zipfile.ZipInfo(name)  # with a fixed date
            member.external_attr = 0o100644 << 16  # a plain file that all may read
            archive.writestr(member, content)


def has_zip_marker(path: Path) -> bool:
    with zipfile.ZipFile(path) as archive:
        return archive.comment == SOFTWARE.encode()
