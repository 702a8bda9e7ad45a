import inspect
import pkgutil
from pathlib import Path

import pytest

from saf_cli.errors import SafError
from saf_cli.io.registry import FORMATS, data_file, detect_format, header_file, looks_like_image


@pytest.mark.parametrize("row", FORMATS, ids=lambda row: row.name)
def test_a_row_is_all_that_a_format_needs(tmp_path, row):
    reader = pkgutil.resolve_name(f"saf_cli.io.formats.{row.reader}")
    assert list(inspect.signature(reader).parameters) == [
        "path",
        "axes",
        "resources",
        *["view"] * (not row.from_instrument),
    ]
    assert all(looks_like_image(tmp_path / f"a{suffix.upper()}") for suffix in row.suffixes.split())
    (tmp_path / "a.png").write_text("no image")
    with pytest.raises(SafError, match=f"not a known image format.*{row.name}"):
        detect_format(tmp_path / "a.png")


def test_a_header_finds_its_pixels_where_the_file_system_ignores_case(tmp_path, monkeypatch):
    header, data = tmp_path / "A.HDR", tmp_path / "A.IMG"
    header.write_text("\ufeffENVI\n"), data.write_bytes(b"pixels")
    on_disk, real_open = {path.name.lower(): path for path in (header, data)}, Path.open
    monkeypatch.setattr(Path, "is_file", lambda path: path.name.lower() in on_disk)
    monkeypatch.setattr(Path, "open", lambda path, mode: real_open(on_disk[path.name.lower()], mode))
    assert (data_file(header), data_file(tmp_path / "a.hdr"), header_file(data)) == (data, data, header)
    assert looks_like_image(data) and detect_format(data).name == "ENVI"
