"""Dictionaries of locally invariant patches: learn one from pictures, and assign it to others."""

from .assignment import Assigned, assign
from .embedding import embedding
from .learning import Learned, check_options, learn, learning_bytes_per_pixel
from .model import FORMAT_VERSION, Dictionary
from .quality import SquaredError, squared_error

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
