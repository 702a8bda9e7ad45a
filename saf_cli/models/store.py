"""The one place that saves and loads models: .npz files that name their kind and their format version."""

import os
import pkgutil
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

import numpy as np

from saf_cli.errors import OptionError, SafError
from saf_cli.files.archive import read_archive, write_archive
from saf_cli.files.atomic import writing
from saf_cli.files.guard import naming
from saf_cli.files.work_folder import remove_abandoned, work_folder
from saf_cli.legend import Legend
from saf_cli.models.contract import Model

# For each kind and format version, the function that turns its arrays into a model of this release. A migration is
# such a reader. Readers raise KeyError, TypeError or ValueError for damage. No row is ever removed.
READERS = {
    "model": {1: "pixels.model:read_format_1", 2: "pixels.model:read_format_2"},
    "dictionary": {1: "patches.dictionary:read_format_1", 2: "patches.dictionary:read_format_2"},
}
_HEADER = ("kind", "format_version", "shift_cost")


def _identify(arrays: Mapping[str, np.ndarray]) -> tuple[str, int] | None:
    """The kind and the format version; None if saf did not make these arrays."""
    if [name for name in _HEADER if name in arrays] == ["shift_cost"]:
        return "dictionary", 1  # `Dictionary.to_arrays` of release 0.1 named neither
    kind, version = (np.asarray(arrays.get(name)) for name in _HEADER[:2])
    if kind.shape or version.shape or kind.dtype.kind != "U" or version.dtype.kind not in "iu" or version < 1:
        return None
    return str(kind), int(version)


def _reader(arrays: Mapping[str, np.ndarray], wanted: str | None) -> tuple[str, str]:
    """The kind of the arrays, and the name of their reader."""
    if (header := _identify(arrays)) is None:
        raise SafError(f"it is not a saf {wanted or 'model'}; give the .npz file that saf wrote")
    kind, version = header
    if kind not in READERS or wanted not in (None, kind):
        raise SafError(f"it holds a {kind!r}, not a {wanted or 'model'!r}; give a {wanted or 'model'} file")
    if version not in READERS[kind]:
        raise SafError(f"it has format version {version} but saf reads up to {max(READERS[kind])}; upgrade saf")
    return kind, READERS[kind][version]


def restore(arrays: Mapping[str, np.ndarray], kind: str | None = None) -> Model:
    """The model that these arrays hold. If `kind` is given, another is refused."""
    kind, reader = _reader(arrays, kind)
    try:
        model = pkgutil.resolve_name(f"saf_cli.models.{reader}")(arrays)
        if "legend" in arrays:
            model = replace(model, legend=Legend.from_json(str(arrays["legend"]), len(model.prototypes)))
        return model
    except (KeyError, TypeError, ValueError, OverflowError, RecursionError) as error:
        cause = f"{error} is missing" if isinstance(error, KeyError) else " ".join(str(error).split())
        raise SafError(f"the {kind} is damaged ({cause}); learn and save it again") from error


def load(path: Path, kind: str | None = None) -> Model:
    """Errors name the file."""
    with naming(str(path)):
        _reader(read_archive(path, _HEADER), kind)  # refuses a foreign file before its arrays are read
        return restore(read_archive(path), kind)


def check_destination(path: Path) -> None:
    """Refuse a place that cannot be written to, or that holds anything but a model."""
    try:
        free = not os.path.lexists(path) or (path.is_file() and _identify(read_archive(path, _HEADER)))
    except SafError:
        free = False
    if not free:
        raise OptionError(f"{path} exists and is not a model or dictionary from saf; give the name of a new file")
    remove_abandoned(path.parent)
    with work_folder(path.parent):
        pass


def save(model: Model, path: Path) -> None:
    """Write atomically, to exactly `path`."""
    arrays = model.to_arrays()
    check_destination(path)
    with work_folder(path.parent) as folder, writing(path):
        write_archive(folder / path.name, arrays)
        (folder / path.name).replace(path)
