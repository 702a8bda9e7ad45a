"""Measures of agreement, from a table of pixels with a row for each true class and a column for each found one."""

import numpy as np


def ratio(part: float, whole: float) -> float | None:
    return float(part / whole) if whole else None


def accuracy(confusion: np.ndarray) -> float:
    return float(confusion.trace() / confusion.sum())


def kappa(confusion: np.ndarray) -> float | None:
    """Cohen's kappa (1960). None where both sides are all one class, so that chance alone makes them agree."""
    rows, columns, total = confusion.sum(1).tolist(), confusion.sum(0).tolist(), int(confusion.sum())
    chance = sum(row * column for row, column in zip(rows, columns, strict=True))
    return ratio(total * int(confusion.trace()) - chance, total**2 - chance)


def adjusted_rand_index(table: np.ndarray) -> float:
    """Hubert and Arabie's index (1985). The order of the rows and columns does not matter."""
    # Python's integers, since the pairs of a large volume overflow NumPy's.
    both, in_rows, in_columns, total = (
        sum(int(n) * (int(n) - 1) // 2 for n in counts.tolist())
        for counts in (table[table > 1], table.sum(1), table.sum(0), table.sum(keepdims=True).ravel())
    )
    chance = 2 * in_rows * in_columns
    index = ratio(2 * both * total - chance, (in_rows + in_columns) * total - chance)
    return 1.0 if index is None else index


def ious(table: np.ndarray) -> np.ndarray:
    """The intersection over union of each row with each column."""
    return table / np.maximum(table.sum(1, keepdims=True) + table.sum(0) - table, 1)
