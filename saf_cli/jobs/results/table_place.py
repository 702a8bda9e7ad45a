"""Where --table and --object-table may write: never over a file that is not such a table."""

import os
from collections.abc import Callable
from pathlib import Path

from saf_cli.errors import OptionError
from saf_cli.files.replacement import require_closed
from saf_cli.files.work_folder import work_folder
from saf_cli.io.exports.spreadsheet import BOM


def check_table_place(path: Path, maker: str, are_headings: Callable[[str], bool], flag: str = "--table") -> None:
    """Refuse a place that cannot be written to, or that holds anything but an empty file or a table of this `maker`."""
    if os.path.lexists(path) and not (path.is_file() and (not path.stat().st_size or are_headings(_first_line(path)))):
        raise OptionError(f"{path} exists and is not a table from {maker}; give {flag} the name of a new file")
    require_closed(path)
    with work_folder(path.parent):
        pass


def _first_line(path: Path) -> str:
    with path.open("rb") as file:
        return file.readline(1000).decode(errors="replace").removeprefix(BOM).strip()
