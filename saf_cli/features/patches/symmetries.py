"""The dihedral group D4, acting on the two leading axes of an array."""

import numpy as np

SYMMETRIES = 8


def transforms(array: np.ndarray) -> list[np.ndarray]:
    """The four rotations, then those of the transpose."""
    return [np.rot90(side, turns) for side in (array, array.swapaxes(0, 1)) for turns in range(4)]


def untransformed(patch: np.ndarray, symmetry: int) -> np.ndarray:
    """The patch whose transforms have `patch` at the index `symmetry`."""
    transposed, turns = divmod(symmetry, 4)
    patch = np.rot90(patch, -turns)
    return patch.swapaxes(0, 1) if transposed else patch


def template(patch: np.ndarray) -> np.ndarray:
    """A Y × X × C patch as the kernels read it: a row for each (x, y, channel), and a column for each symmetry."""
    return np.ascontiguousarray(np.transpose(transforms(patch), (2, 1, 3, 0)), np.float32).reshape(-1, SYMMETRIES)
