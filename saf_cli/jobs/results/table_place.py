"""Where a table may be written: never in the place of a file that is not such a table."""

import os
from pathlib import Path

from saf_cli.errors import OptionError
from saf_cli.files.replacement import Record, remove_abandoned, require_closed, work_folder
from saf_cli.io.spreadsheet import BOM, is_workbook


def check_table_place(path: Path, maker: str, starts: tuple[str, ...], flag: str = "--table") -> None:
    """Refuse a place that cannot be written to, or that holds anything but an empty file or a table of this `maker`.

    `starts` are the ways in which its headings may begin.
    """
    remove_abandoned(path.parent)
    if os.path.lexists(path) and not (path.is_file() and _is_table(path, starts)):
        raise OptionError(f"{path} exists and is not a table from {maker}; give {flag} the name of a new file")
    require_closed(path)
    with work_folder(path.parent):
        pass


def _is_table(path: Path, starts: tuple[str, ...]) -> bool:
    record = Record(path)
    if record.is_edited(path) or (is_workbook(path) and path.name in record.digests):
        return True
    with path.open("rb") as file:
        head = file.read(200).decode(errors="replace")
    return not head or head.removeprefix(BOM).startswith(starts)
