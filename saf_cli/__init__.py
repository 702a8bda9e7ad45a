"""Segmentation without training data, by self-assignment flows. The names in `__all__` are the public API."""

import importlib
from typing import TYPE_CHECKING, Any

from saf_cli._version import __version__
from saf_cli.errors import SafError

if TYPE_CHECKING:
    from saf_cli.api.communities import Communities, cluster_graph
    from saf_cli.api.dictionaries import Assignment, apply_patches, learn_patches
    from saf_cli.api.fit_predict import Model, fit, load
    from saf_cli.api.segmentation import Segmentation, segment
    from saf_cli.jobs.scoring.public import Score, score
    from saf_cli.models.patches.dictionary import Dictionary

__all__ = [
    "Assignment",
    "Communities",
    "Dictionary",
    "Model",
    "SafError",
    "Score",
    "Segmentation",
    "__version__",
    "apply_patches",
    "cluster_graph",
    "fit",
    "learn_patches",
    "load",
    "score",
    "segment",
]

# Imported on first use, so that `saf --help` does not wait for NumPy and Numba.
_HOMES = {
    **dict.fromkeys(("fit", "load", "Model"), "api.fit_predict"),
    **dict.fromkeys(("segment", "Segmentation"), "api.segmentation"),
    **dict.fromkeys(("learn_patches", "apply_patches", "Assignment", "Dictionary"), "api.dictionaries"),
    **dict.fromkeys(("cluster_graph", "Communities"), "api.communities"),
    **dict.fromkeys(("score", "Score"), "jobs.scoring.public"),
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f".{_HOMES[name]}", __name__), name)


def __dir__() -> list[str]:
    return __all__
