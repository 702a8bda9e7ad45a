"""From the arrays of a file to a model, by the reader of their kind and format version."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import TypeVar

import numpy as np

from saf_cli.errors import SafError
from saf_cli.features.layouts import ChannelLayout
from saf_cli.legend import Legend
from saf_cli.models.contract import Model
from saf_cli.models.merging import with_classes

Read = TypeVar("Read", bound=Model)
Readers = Mapping[int, Callable[[Mapping[str, np.ndarray]], Read]]
"""For each format version, what turns its arrays into a model of this release. A reader raises KeyError, TypeError or
ValueError for damage. None is ever removed."""

HEADER = ("kind", "format_version", "shift_cost")


def identify(arrays: Mapping[str, np.ndarray]) -> tuple[str, int] | None:
    """The kind and the format version; None if saf did not make these arrays."""
    if [name for name in HEADER if name in arrays] == ["shift_cost"]:
        return "dictionary", 1  # `Dictionary.to_arrays` of release 0.1 named neither
    kind, version = (np.asarray(arrays.get(name)) for name in HEADER[:2])
    if kind.shape or version.shape or kind.dtype.kind != "U" or version.dtype.kind not in "iu" or version < 1:
        return None
    return str(kind), int(version)


def version_of(arrays: Mapping[str, np.ndarray], kind: str, readers: Readers) -> int:
    """Refuses arrays that are foreign, newer or of another kind."""
    if (header := identify(arrays)) is None:
        raise SafError(f"it is not a saf {kind}; give the .npz file that saf wrote")
    if header[0] != kind:
        raise SafError(f"it holds a {header[0]!r}, not a {kind!r}; give a {kind} file")
    if header[1] not in readers:
        raise SafError(f"it has format version {header[1]} but saf reads up to {max(readers)}; upgrade saf")
    return header[1]


def restore(arrays: Mapping[str, np.ndarray], kind: str, readers: Readers[Read]) -> Read:
    version = version_of(arrays, kind, readers)
    try:
        model = readers[version](arrays)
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
