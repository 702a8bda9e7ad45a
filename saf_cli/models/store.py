"""The one place that saves and loads models: .npz files that name their kind and their format version."""

import os
from pathlib import Path

from saf_cli.errors import OptionError, SafError
from saf_cli.files.archive import read_archive, write_archive
from saf_cli.files.guard import naming
from saf_cli.files.replacement import remove_abandoned, replace_changed, work_folder
from saf_cli.models.contract import Model
from saf_cli.models.versions import HEADER, Readers, identify, restore, version_of


def readers_of(kind: str) -> Readers:
    """Each kind of model is imported only when it is needed, with its kernels."""
    if kind == "dictionary":
        from saf_cli.models.patches import dictionary

        return dictionary.READERS
    from saf_cli.models.pixels import formats

    return formats.READERS


def load(path: Path, kind: str | None = None) -> Model:
    """If `kind` is given, another is refused. Errors name the file."""
    with naming(str(path)):
        header = read_archive(path, HEADER)
        kind = kind or ("dictionary" if "dictionary" in (identify(header) or ()) else "model")
        version_of(header, kind, readers := readers_of(kind))  # refuses a foreign file before its arrays are read
        return restore(read_archive(path), kind, readers)


def check_destination(path: Path) -> None:
    """Refuse a place that cannot be written to, or that holds anything but a model."""
    remove_abandoned(path.parent)
    try:
        free = not os.path.lexists(path) or (path.is_file() and identify(read_archive(path, HEADER)))
    except SafError:
        free = False
    if not free:
        raise OptionError(f"{path} exists and is not a model or dictionary from saf; give the name of a new file")
    with work_folder(path.parent):
        pass


def save(model: Model, path: Path) -> None:
    """Write to exactly `path`, all or nothing. An earlier model that saf did not put there is moved aside."""
    arrays = model.to_arrays()
    check_destination(path)
    with work_folder(path.parent) as folder:
        write_archive(folder / path.name, arrays)
        replace_changed({folder / path.name: path})
