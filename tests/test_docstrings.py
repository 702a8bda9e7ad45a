"""Every public name has a docstring, and its example runs."""

import doctest
import functools
import inspect

import pytest

import saf_cli
from saf_cli.api.segmentation import Objects

EXPORTED = {name: getattr(saf_cli, name) for name in saf_cli.__all__ if name != "__version__"} | {"Objects": Objects}
# The other members of a Dictionary serve the package. Its methods are those of every model, and its own docstring
# has their example.
DICTIONARY_METHODS = ("to_arrays", "from_arrays")
MEMBERS = {
    f"{name}.{key}": member
    for name, owner in EXPORTED.items()
    if inspect.isclass(owner)
    for key, member in vars(owner).items()
    if not key.startswith("_")
    and (inspect.isroutine(member) or isinstance(member, property))
    and (owner is not saf_cli.Dictionary or key == "patches")
}
PROPERTIES = {name: it for name, it in MEMBERS.items() if isinstance(it, property | functools.cached_property)}
CALLABLES = {name: it for name, it in (EXPORTED | MEMBERS).items() if name not in PROPERTIES}
FUNCTIONS = {name: it for name, it in CALLABLES.items() if not inspect.isclass(it)}


@pytest.mark.parametrize("name", PROPERTIES)
def test_a_property_says_what_it_is(name):
    assert PROPERTIES[name].__doc__


@pytest.mark.parametrize("name", CALLABLES)
def test_the_example_runs_and_leaves_no_file(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text = inspect.cleandoc(CALLABLES[name].__doc__ or "")
    assert "\nExamples\n--------\n" in text
    result = doctest.DocTestRunner(verbose=False).run(doctest.DocTestParser().get_doctest(text, {}, name, None, 0))
    assert result.attempted and not result.failed and not list(tmp_path.iterdir())


@pytest.mark.parametrize("name", DICTIONARY_METHODS)
def test_a_dictionary_shows_its_methods(name):
    assert getattr(saf_cli.Dictionary, name).__doc__ and f".{name}(" in saf_cli.Dictionary.__doc__


@pytest.mark.parametrize("name", FUNCTIONS)
def test_every_parameter_is_described(name):
    lines = inspect.getdoc(FUNCTIONS[name]).partition("Parameters\n----------\n")[2].partition("\n\n")[0].splitlines()
    described = {word.strip("*") for line in lines if line[0] != " " for word in line.split(" : ")[0].split(", ")}
    assert described == set(inspect.signature(FUNCTIONS[name]).parameters) - {"self"}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_every_function_rewords_its_messages(name):
    assert "public_call(" in inspect.getsource(FUNCTIONS[name])
