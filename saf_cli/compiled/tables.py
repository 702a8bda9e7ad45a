"""Table lookups, and sizes and means by label. NumPy's own functions would first copy every index to 64 bits."""

import numpy as np

from saf_cli.compiled.jit import kernel


@kernel
def _look_up(out: np.ndarray, table: np.ndarray, indices: np.ndarray) -> None:
    for i in range(len(indices)):
        out[i] = table[indices[i]]


def look_up(table: np.ndarray, indices: np.ndarray) -> np.ndarray:
    """table[indices], for unsigned indices that are known to lie within the table."""
    out = np.empty(indices.shape, table.dtype)
    _look_up(out.reshape(-1), table, _frozen(indices).reshape(-1))
    return out


@kernel
def _count(sizes: np.ndarray, labels: np.ndarray) -> None:
    # Adjacent labels are mostly equal. With a row of counts each, they need not wait for each other.
    for i in range(len(labels)):
        sizes[i % 4, labels[i]] += 1


def label_sizes(labels: np.ndarray, count: int) -> np.ndarray:
    """How many entries have each label, for labels that are known to lie below `count`."""
    _count(sizes := np.zeros((4, count), np.int64), _frozen(labels).reshape(-1))
    return sizes.sum(axis=0)


@kernel
def _sum_by_label(
    sums: np.ndarray, sizes: np.ndarray, anchors: np.ndarray, rows: np.ndarray, labels: np.ndarray, unit: float
) -> None:
    for i in range(len(labels)):
        label = labels[i]
        for j in range(rows.shape[1]):
            value = np.float64(rows[i, j]) if unit == 1 else np.float64(rows[i, j]) / unit
            if not sizes[label]:
                anchors[label, j] = value
            sums[label, j] += value - anchors[label, j]
        sizes[label] += 1


def label_means(
    parts: list[np.ndarray], labels: np.ndarray, count: int, units: list[float] | None = None
) -> np.ndarray:
    """The mean row of each label below `count`; zero where it is empty. Each part's rows are divided by its unit.

    The sums are of offsets from a label's first row, which makes the mean of equal values exact.
    """
    (sums, anchors), sizes = np.zeros((2, count, parts[0].shape[1])), np.zeros(count, np.int64)
    labels = _frozen(labels.astype(np.uint16, copy=False))
    for rows, unit in zip(parts, units or [1.0] * len(parts), strict=True):
        rows = rows if rows.dtype.name in ("uint8", "uint16", "float32") else rows.astype(np.float64, copy=False)
        _sum_by_label(sums, sizes, anchors, _frozen(rows), labels[: len(rows)], unit)
        labels = labels[len(rows) :]
    return anchors + sums / sizes.clip(min=1)[:, None]


def _frozen(array: np.ndarray) -> np.ndarray:
    """Contiguous and read-only, so that a kernel is compiled once for each type."""
    view = np.ascontiguousarray(array).view()
    view.setflags(write=False)
    return view
