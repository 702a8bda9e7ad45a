import inspect
import pkgutil

import pytest

from saf_cli.errors import SafError
from saf_cli.io.registry import FORMATS, detect_format, looks_like_image


@pytest.mark.parametrize("row", FORMATS, ids=lambda row: row.name)
def test_a_row_is_all_that_a_format_needs(tmp_path, row):
    reader = pkgutil.resolve_name(f"saf_cli.io.formats.{row.reader}")
    assert list(inspect.signature(reader).parameters) == ["path", "axes", "resources", *["view"] * row.views]
    assert all(looks_like_image(tmp_path / f"a{suffix.upper()}") for suffix in row.suffixes.split())
    (tmp_path / "a.png").write_text("no image")
    with pytest.raises(SafError, match=f"not a known image format.*{row.name}"):
        detect_format(tmp_path / "a.png")
