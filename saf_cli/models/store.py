"""The one place that saves and loads models: .npz files that name their kind and their format version."""

import os
import pkgutil
from collections.abc import Callable, Mapping
from dataclasses import replace
from pathlib import Path

import numpy as np

from saf_cli.errors import OptionError, SafError
from saf_cli.features.layouts import ChannelLayout
from saf_cli.files.archive import read_archive, write_archive
from saf_cli.files.guard import naming
from saf_cli.files.replacement import remove_abandoned, replace_changed, work_folder
from saf_cli.legend import Legend
from saf_cli.models.contract import Model, with_classes

HEADER = ("kind", "format_version", "shift_cost")
# Each kind of model is imported only when it is needed, with its kernels.
_KINDS = {"model": "saf_cli.models.pixels.formats", "dictionary": "saf_cli.models.patches.dictionary"}


def readers_of(kind: str) -> Mapping[int, Callable[[Mapping[str, np.ndarray]], Model]]:
    """For each format version, what turns its arrays into a model of this release. A reader raises KeyError, TypeError
    or ValueError for damage. None is ever removed."""
    return pkgutil.resolve_name(f"{_KINDS[kind]}:READERS")


def identify(arrays: Mapping[str, np.ndarray]) -> tuple[str, int] | None:
    """The kind and the format version; None if saf did not make these arrays."""
    if [name for name in HEADER if name in arrays] == ["shift_cost"]:
        return "dictionary", 1  # `Dictionary.to_arrays` of release 0.1 named neither
    kind, version = (np.asarray(arrays.get(name)) for name in HEADER[:2])
    if kind.shape or version.shape or kind.dtype.kind != "U" or version.dtype.kind not in "iu" or version < 1:
        return None
    return str(kind), int(version)


def version_of(arrays: Mapping[str, np.ndarray], kind: str) -> int:
    """Refuses arrays that are foreign, newer or of another kind."""
    if (header := identify(arrays)) is None:
        raise SafError(f"it is not a saf {kind}; give the .npz file that saf wrote")
    if header[0] != kind:
        raise SafError(f"it holds a {header[0]!r}, not a {kind!r}; give a {kind} file")
    if header[1] not in (readers := readers_of(kind)):
        raise SafError(f"it has format version {header[1]} but saf reads up to {max(readers)}; upgrade saf")
    return header[1]


def restore(arrays: Mapping[str, np.ndarray], kind: str) -> Model:
    version = version_of(arrays, kind)
    try:
        model = readers_of(kind)[version](arrays)
        if "channels" in arrays and version >= 3:
            count, dtype = model.prototypes.shape[-1], model.scaling.dtype
            model = replace(model, layout=ChannelLayout.from_json(str(arrays["channels"]), count, dtype))
        if "sizes" in arrays:
            sizes = arrays["sizes"].astype(np.int64, casting="same_kind")
            if sizes.shape != (len(model.prototypes),) or sizes.min() < 0:
                raise ValueError("'sizes' does not match the labels")
            model = replace(model, sizes=sizes)
        if "classes" in arrays:
            model = with_classes(model, arrays["classes"])
        if "legend" in arrays:
            model = replace(model, legend=Legend.from_json(str(arrays["legend"]), len(model.prototypes)))
        return model
    except (KeyError, TypeError, ValueError, OverflowError, RecursionError) as error:
        cause = f"{error} is missing" if isinstance(error, KeyError) else " ".join(str(error).split())
        raise SafError(f"the {kind} is damaged ({cause}); learn and save it again") from error


def load(path: Path, kind: str | None = None) -> Model:
    """If `kind` is given, another is refused. Errors name the file."""
    with naming(str(path)):
        header = read_archive(path, HEADER)
        kind = kind or ("dictionary" if "dictionary" in (identify(header) or ()) else "model")
        version_of(header, kind)  # refuses a foreign file before its arrays are read
        return restore(read_archive(path), kind)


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
