"""Peers' labels kept on disk, because computing them is slow."""

import hashlib
import inspect
from collections.abc import Callable
from pathlib import Path

import numpy as np

FOLDER = Path(__file__).parent / ".cache"


def cached(method: Callable[..., np.ndarray], *inputs: object, **setting: float) -> np.ndarray:
    """`method(*inputs, **setting)`, computed anew only when its source, the setting or an input has changed."""
    key = hashlib.sha256(f"{_source(method)}{sorted(setting.items())}".encode())
    for value in inputs:
        if isinstance(value, np.ndarray):
            key.update(f"{value.shape}{value.dtype}".encode() + value.tobytes())
        else:
            key.update(repr(value).encode())
    path = FOLDER / f"{method.__name__}-{key.hexdigest()[:24]}.npz"
    if not path.exists():
        FOLDER.mkdir(exist_ok=True)
        # An interrupted run must not leave half a file under the final name.
        partial = path.with_suffix(".partial.npz")
        np.savez_compressed(partial, labels=method(*inputs, **setting).astype(np.int32))
        partial.replace(path)
    with np.load(path) as stored:
        return stored["labels"]


def _source(function: Callable[..., object]) -> str:
    """A function's source, with the module's functions and numbers that it uses."""
    used = [function.__globals__.get(name) for name in function.__code__.co_names]
    helpers = [_source(value) for value in used if inspect.isfunction(value) and value is not function]
    numbers = [repr(value) for value in used if isinstance(value, int | float)]
    return "".join([inspect.getsource(function), *helpers, *numbers])
