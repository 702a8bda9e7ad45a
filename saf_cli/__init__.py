"""Segmentation without training data, by self-assignment flows. The names in `__all__` are the public API."""

import importlib
from typing import TYPE_CHECKING, Any

from saf_cli._version import __version__
from saf_cli.errors import SafError

if TYPE_CHECKING:
    from saf_cli.api.dictionaries import Assignment, apply_patches, learn_patches
    from saf_cli.api.fit_predict import fit, load, segment
    from saf_cli.api.objects import Objects, measure_objects
    from saf_cli.api.scoring import Score, score
    from saf_cli.api.segmentation import Model, Segmentation
    from saf_cli.api.suggestions import Suggestion, suggest
    from saf_cli.flow.callbacks import Trace
    from saf_cli.models.communities import Communities, cluster_graph
    from saf_cli.models.patches.dictionary import Dictionary
    from saf_cli.options import Options

__all__ = ["Model", "Options", "SafError", "Segmentation", "Trace", "__version__", "fit", "load", "segment"]
__all__ += ["Assignment", "Dictionary", "apply_patches", "learn_patches"]
__all__ += ["Suggestion", "suggest"]
__all__ += ["Objects", "Score", "measure_objects", "score"]
__all__ += ["Communities", "cluster_graph"]

# Imported on first use, so that `saf --help` does not wait for NumPy and Numba.
_HOMES = {
    "api.fit_predict": ("segment", "fit", "load"),
    "api.segmentation": ("Segmentation", "Model"),
    "api.dictionaries": ("learn_patches", "apply_patches", "Assignment", "Dictionary"),
    "api.suggestions": ("suggest", "Suggestion"),
    "api.objects": ("measure_objects", "Objects"),
    "api.scoring": ("score", "Score"),
    "models.communities": ("cluster_graph", "Communities"),
    "flow.callbacks": ("Trace",),
    "options": ("Options",),
}


def __getattr__(name: str) -> Any:
    for home, names in _HOMES.items():
        if name in names:
            return getattr(importlib.import_module(f".{home}", __name__), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted(__all__)
