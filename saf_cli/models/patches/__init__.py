"""Dictionaries of locally invariant patches: learn one from pictures, and assign it to others."""

from saf_cli.models.patches.assignment import Assigned, assign
from saf_cli.models.patches.dictionary import FORMAT_VERSION, Dictionary
from saf_cli.models.patches.fitting import Learned, check_options, learn, learning_bytes_per_pixel
from saf_cli.models.patches.mds import embedding
from saf_cli.models.patches.quality import SquaredError, squared_error

__all__ = [
    "FORMAT_VERSION",
    "Assigned",
    "Dictionary",
    "Learned",
    "SquaredError",
    "assign",
    "check_options",
    "embedding",
    "learn",
    "learning_bytes_per_pixel",
    "squared_error",
]
