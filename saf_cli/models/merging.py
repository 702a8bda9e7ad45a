"""--merge-names: labels that share a name become one class.

The method goes on telling them apart, so a class may have several looks. Only what it hands out is merged.
"""

from dataclasses import replace
from typing import TypeVar

import numpy as np

from saf_cli.errors import OptionError
from saf_cli.legend import Legend
from saf_cli.messages import flag
from saf_cli.models.contract import Merged, Model
from saf_cli.models.prototypes import label_type

Fitted = TypeVar("Fitted", bound=Model)


def check_merging(named: bool, features: str) -> None:
    if not named:
        raise OptionError(
            f"{flag('merge_names')} joins labels that share a name, and they have none; give {flag('names')}"
        )
    if features == "patches":
        raise OptionError(f"each patch is a label of its own; leave out {flag('merge_names')}")


def merge_names(model: Fitted) -> Fitted:
    """A class has the place, the colour and any drawn id of its first label. Labels without a name stay apart."""
    legend = model.legend
    classes = _classes(legend.names)
    firsts = np.unique(classes, return_index=True)[1][1:] - 1
    if len(firsts) == len(legend.names):
        return model
    fields = (legend.ids, legend.names, legend.colours)
    kept = Legend(*(tuple(field[label] for label in firsts if field) for field in fields))  # type: ignore[arg-type]
    return replace(with_classes(model, classes[model.merged.classes] if model.merged else classes), legend=kept)


def renamed(model: Fitted, names: tuple[str, ...], merge: bool) -> Fitted:
    """With these names, if there are any. A merged model also takes a name for each label that it was learned with."""
    if model.merged and np.array_equal(_classes(names), model.merged.classes):
        names = tuple(names[first - 1] for first in np.unique(model.merged.classes, return_index=True)[1][1:])
    model = replace(model, legend=model.legend.named(names, len(model.prototypes)))
    if merge:
        check_merging(bool(model.legend.names), model.options.features)
    return merge_names(model) if merge else model


def with_classes(model: Fitted, classes: np.ndarray) -> Fitted:
    """`classes` are those of `Merged`. A class's prototype is the mean of its labels', weighted by their sizes."""
    prototypes = model.merged.prototypes if model.merged else model.prototypes
    ids = np.unique(classes[1:])
    sound = classes.shape == (len(prototypes) + 1,) and classes.dtype.kind in "iu" and prototypes.ndim == 2
    if not (sound and classes[0] == 0 and np.array_equal(ids, np.arange(len(ids)) + 1)):
        raise ValueError("'classes' does not match the labels")
    sizes = np.ones(len(prototypes)) if model.sizes is None else model.sizes + 1e-9  # a palette's may all be 0
    means = [np.average(prototypes[classes[1:] == id_], 0, sizes[classes[1:] == id_]) for id_ in ids]
    return replace(model, prototypes=np.array(means), merged=Merged(classes.astype(label_type(len(ids))), prototypes))


def _classes(names: tuple[str, ...]) -> np.ndarray:
    seen: dict[str | int, int] = {}
    keys = (name.casefold() or label for label, name in enumerate(names))
    return np.array([0, *(seen.setdefault(key, len(seen) + 1) for key in keys)])
