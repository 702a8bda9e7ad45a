"""Missing data: values that stand for no measurement (nodata), and dead bands, which hold only such values."""

import itertools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from saf_cli.picture import Box

_SINGLE = np.finfo(np.float32)
_LEAST_SENTINEL = 9999
_PROBE_SIDE, _PROBE_VALUES = 256, 2**22
_SAMPLE_VALUES, _LEAST_PROBES = 2**25, 9
_PATIENCE = 16  # times as many probes, while they meet no data at all


def nodata_for(text: object, dtype: np.dtype) -> float | None:
    """A declared nodata value as `dtype` holds it; None if there is none, or if no pixel can have it."""
    try:
        value = float(str(text).replace(",", "."))
    except ValueError:
        return None
    if dtype.kind == "f":
        # The text for the most negative float is often rounded to just beyond it.
        largest = float(np.finfo(dtype).max)
        return float(dtype.type(min(max(value, -largest), largest))) if math.isfinite(value) else value
    if dtype.kind not in "iu" or not value.is_integer():
        return None
    whole = int(str(text)) if str(text).strip().removeprefix("-").isdecimal() else int(value)  # exact beyond 2⁵³
    return whole if np.iinfo(dtype).min <= whole <= np.iinfo(dtype).max else None


def declared_nodata(attributes: Mapping[str, Any], fill: Any, dtype: np.dtype) -> float | None:
    """The value that marks missing data in an array of Zarr or HDF5.

    The array's own `fill` value only says what unwritten chunks hold, unless it is a sentinel such as -9999.
    """
    stated = [value for key in ("nodata", "_FillValue", "missing_value") for value in np.ravel(attributes.get(key, []))]
    if dtype.kind in "if" and fill is not None and abs(float(fill)) >= _LEAST_SENTINEL:
        stated.append(fill)
    found = (nodata_for(value.decode() if isinstance(value, bytes) else value, dtype) for value in stated)
    return next((nodata for nodata in found if nodata is not None and math.isfinite(nodata)), None)


def is_nodata(values: np.ndarray, nodata: float) -> np.ndarray:
    """Floats match as in GDAL, within a few steps of single precision."""
    if values.dtype.kind != "f" or values.itemsize < 4 or not math.isfinite(nodata) or not nodata:
        return values == nodata
    # The ends of a type's range are often declared with six digits.
    is_extreme = any(math.isclose(abs(nodata), float(np.finfo(kind).max), rel_tol=1e-5) for kind in ("f4", "f8"))
    with np.errstate(over="ignore", invalid="ignore"):
        return np.abs(values - nodata) <= abs(nodata) * (1e-5 if is_extreme else 4 * float(_SINGLE.eps))


def is_missing(values: np.ndarray, nodata: float | None) -> np.ndarray:
    missing = ~np.isfinite(values)
    return missing if nodata is None else missing | is_nodata(values, nodata)


def probes(shape: Sequence[int], channels: int, patience: int = 1) -> list[Box]:
    """Boxes in which to inspect an array: they cover a small one, and are a sample of a large one.

    Successive boxes lie far apart. Only the last two axes of a box are longer than 1. `patience` multiplies the size
    of the sample.
    """
    side = max(min(_PROBE_SIDE, math.isqrt(_PROBE_VALUES // channels)), 1)
    size = [*[1] * (len(shape) - 2), *(min(side, length) for length in shape[-2:])]
    grid = [-(-length // step) for length, step in zip(shape, size, strict=True)]
    total = math.prod(grid)
    count = min(total, patience * max(_SAMPLE_VALUES // (side**2 * channels), _LEAST_PROBES))
    stride = next(step for step in itertools.count(int(0.618 * total) or 1) if math.gcd(step, total) == 1)
    cells = (np.unravel_index((total // 2 + index * stride) % total, grid) for index in range(count))
    return [
        tuple(slice(int(i) * n, min((int(i) + 1) * n, end)) for i, n, end in zip(cell, size, shape, strict=True))
        for cell in cells
    ]


def find_dead_bands(
    read: Callable[[Box], np.ndarray], shape: Sequence[int], channels: int, nodata: float | None
) -> tuple[int, ...]:
    """The channels that hold no value where others do. `read` gives the channel-last samples of a box of `shape`."""

    def boxes() -> Iterator[Box]:
        sample = probes(shape, channels)
        yield from sample
        yield from itertools.takewhile(lambda _: not alive.any(), probes(shape, channels, _PATIENCE)[len(sample) :])

    alive = np.zeros(channels, bool)
    for box in boxes():
        alive |= ~is_missing(read(box).reshape(-1, channels), nodata).all(axis=0)
        if alive.all():
            break
    return tuple(np.flatnonzero(~alive).tolist()) if alive.any() else ()
