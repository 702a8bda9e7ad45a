"""The examples in the public API's docstrings run."""

import doctest

import pytest

import saf_cli

EXPORTED = {name: getattr(saf_cli, name) for name in saf_cli.__all__ if name != "__version__"}
EXAMPLES = {
    test.name: test
    for name, one in EXPORTED.items()
    for test in doctest.DocTestFinder().find(one, name)
    if test.examples
}


@pytest.mark.parametrize("name", EXAMPLES)
def test_the_example_runs_and_leaves_no_file(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    result = doctest.DocTestRunner(verbose=False).run(EXAMPLES[name])
    assert result.attempted and not result.failed and not list(tmp_path.iterdir())
