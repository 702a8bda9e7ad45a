"""Segmentation without training data, by self-assignment flows. The names in `__all__` are the public API."""

import importlib
from typing import TYPE_CHECKING, Any

from saf_cli._version import __version__
from saf_cli.errors import SafError

if TYPE_CHECKING:
    from saf_cli.api.communities import Communities, cluster_graph
    from saf_cli.api.dictionaries import Assignment, apply_patches, learn_patches
    from saf_cli.api.fit_predict import fit, load, segment
    from saf_cli.api.objects import measure_objects
    from saf_cli.api.segmentation import Model, Segmentation
    from saf_cli.api.suggestions import Suggestion, suggest
    from saf_cli.jobs.scoring.public import Score, score
    from saf_cli.models.patches.dictionary import Dictionary

__all__ = ["Model", "SafError", "Segmentation", "__version__", "fit", "load", "segment"]
__all__ += ["Assignment", "Dictionary", "apply_patches", "learn_patches"]
__all__ += ["Suggestion", "suggest"]
__all__ += ["Communities", "Score", "cluster_graph", "measure_objects", "score"]

# Imported on first use, so that `saf --help` does not wait for NumPy and Numba.
_HOMES = {
    **dict.fromkeys(("segment", "fit", "load"), "api.fit_predict"),
    **dict.fromkeys(("Segmentation", "Model"), "api.segmentation"),
    **dict.fromkeys(("learn_patches", "apply_patches", "Assignment", "Dictionary"), "api.dictionaries"),
    **dict.fromkeys(("cluster_graph", "Communities"), "api.communities"),
    **dict.fromkeys(("score", "Score"), "jobs.scoring.public"),
    **dict.fromkeys(("suggest", "Suggestion"), "api.suggestions"),
    "measure_objects": "api.objects",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f".{_HOMES[name]}", __name__), name)


def __dir__() -> list[str]:
    return sorted(__all__)
