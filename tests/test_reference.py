"""docs/commands.md is what the commands' help gives."""

from benchmarks import reference


def test_the_page_is_current():
    assert reference.PAGE.read_text(encoding="utf-8") == reference.page(), "run `make reference`"
