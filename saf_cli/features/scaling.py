"""From the source's units to features of about 0 to 1, whatever the depth and despite hot pixels."""

import functools
import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from saf_cli.compiled.tables import look_up
from saf_cli.compiled.threads import row_blocks
from saf_cli.errors import SafError
from saf_cli.features.sampling import subsample
from saf_cli.picture import Picture, require_valid

_TAIL = 0.001  # the share of values at either end that does not count towards the range
_SAMPLE_VALUES = 300_000
_FILL_GAP = 2  # ranges of the other values
_BLOCK_VALUES = 2**15
_FULL_SCALE = {"uint8": 255, "uint16": 65535}


def _family(dtype: np.dtype) -> str:
    return "8-bit" if dtype == np.uint8 else "float" if dtype.kind == "f" else "integer"


def _without_fill(rows: np.ndarray) -> np.ndarray:
    """Drop the rows with the least or the greatest value, if all others lie far from it and still vary."""
    for end in (rows.min(), rows.max()):
        others = rows.compress(np.logical_and.reduce(np.ascontiguousarray(rows.T) != end), axis=0)
        low, high = (others.min() / 2, others.max() / 2) if len(others) else (0, 0)
        if 0 < _FILL_GAP * (high - low) < max(low - end / 2, end / 2 - high):
            rows = others
    return rows


@dataclass(frozen=True)
class Scaling:
    """feature = (value − offset) / scale, for values of type `dtype`.

    Features within one unit of [0, 1] are ordinary. Those beyond are hot where they stand alone, and are otherwise
    drawn in logarithmically. No 8-bit value is beyond.
    """

    offset: float
    scale: float
    dtype: str

    @classmethod
    def fit(cls, pictures: Sequence[Picture], *, robust: bool = False) -> "Scaling":
        """8-bit values are divided by 255. Other types map their range, less the extreme tails, to [0, 1].

        With `robust`, a fill value such as −9999 does not count towards the range.
        """
        identity, count = cls(0.0, 1.0, pictures[0].values.dtype.name), _SAMPLE_VALUES // pictures[0].channels
        units = [identity.unit(picture.values.dtype) for picture in pictures]
        require_valid(pictures)
        if identity.dtype == "uint8":
            return cls(0.0, 255.0, "uint8")
        samples = (subsample(one.gather(one.values), count // len(pictures) + 1) for one in pictures)
        rows = np.concatenate([sample.astype(np.float64) / unit for sample, unit in zip(samples, units, strict=True)])
        rows = _without_fill(rows) if robust else rows
        trimmed = int(_TAIL * len(rows)) + (len(rows) > 20)
        channels = np.ascontiguousarray(rows.T)  # NumPy is slow to reduce short rows
        ends = ((channels.min(axis=0), trimmed), (channels.max(axis=0), -1 - trimmed))
        low, high = (np.partition(values, at)[at] for values, at in ends)
        if low == high:  # a flat image, but for a few pixels that the sample may have missed
            valid = [rows for picture in pictures if len(rows := picture.gather(picture.values))]
            low = min(float(rows.min()) / identity.unit(rows.dtype) for rows in valid)
            high = max(float(rows.max()) / identity.unit(rows.dtype) for rows in valid)
        if not np.isfinite(high - low):
            raise SafError("the values span more than a float can hold; mask the extreme ones or rescale the image")
        return cls(float(low), float(high - low) or 1.0, identity.dtype)

    def unit(self, dtype: np.dtype) -> float:
        """One of this scaling's units in the units of `dtype`: 8 and 16 bits convert by their full scales."""
        if dtype.name in _FULL_SCALE and self.dtype in _FULL_SCALE:
            return _FULL_SCALE[dtype.name] / _FULL_SCALE[self.dtype]
        if _family(dtype) != _family(np.dtype(self.dtype)):
            raise SafError(
                f"its {dtype.name} values cannot be compared with the {self.dtype} values that were learned from; "
                f"convert it to {self.dtype}, or learn from images of its own type"
            )
        return 1.0

    def to_features(self, values: np.ndarray) -> np.ndarray:
        """Values in this scaling's units, as float32 features."""
        with np.errstate(over="ignore", invalid="ignore"):
            features = (values.astype(np.float64) - self.offset) / self.scale
            if self.dtype != "uint8":
                ordinary = features.clip(-1, 2)
                excess = np.nan_to_num(features - ordinary)
                features = ordinary + np.sign(excess) * np.log1p(np.abs(excess))
        return features.astype(np.float32)

    def to_values(self, features: np.ndarray) -> np.ndarray:
        """The inverse of `to_features`, in float64."""
        ordinary = features.astype(np.float64).clip(-1, 2)
        excess = features - ordinary
        return (ordinary + np.sign(excess) * np.expm1(np.abs(excess))) * self.scale + self.offset

    def apply(self, picture: Picture) -> Picture:
        """The picture as float32 features, with hot pixels mended and zeros at excluded pixels."""
        values = self.mend(picture).values
        unit = self.unit(values.dtype)
        if values.dtype.name in _FULL_SCALE:
            features = look_up(_table(self, values.dtype.name), values)
        else:
            features = np.empty(values.shape, np.float32)
            for part in row_blocks(len(values), _BLOCK_VALUES // values[0].size + 1):  # bounds the float64 temporaries
                features[part] = self.to_features(values[part] if unit == 1 else values[part] / unit)
        if picture.valid is not None:
            features[~picture.valid] = 0
        return Picture(features, picture.valid, picture.spacing)

    def mend(self, picture: Picture) -> Picture:
        """Give each hot pixel, an extreme one with no extreme pixel beside it, the median of its neighbours."""
        if self.dtype == "uint8":
            return picture
        unit = self.unit(picture.values.dtype)
        low, high = (np.float64((self.offset + bound * self.scale) * unit) for bound in (-1, 2))
        if low <= picture.values.min() and picture.values.max() <= high:
            return picture
        extreme = ((picture.values < low) | (picture.values > high)).any(axis=-1) & picture.mask
        if not extreme.any():
            return picture
        spots = np.argwhere(extreme)
        steps = np.array([step for step in itertools.product((-1, 0, 1), repeat=extreme.ndim) if any(step)])
        around = tuple(np.moveaxis(spots[:, None] + steps + 1, -1, 0))
        usable = np.pad(picture.mask, 1)[around]
        hot = ~np.pad(extreme, 1)[around].any(axis=1) & usable.any(axis=1)
        values = picture.values.copy()
        for spot, neighbours in zip(spots[hot], usable[hot], strict=True):
            beside = np.sort(picture.values[tuple((spot + steps[neighbours]).T)], axis=0)
            values[tuple(spot)] = beside[len(beside) // 2]
        return Picture(values, picture.valid, picture.spacing)

    def to_arrays(self) -> dict[str, np.ndarray]:
        return {"scaling": np.array([self.offset, self.scale]), "dtype": np.array(self.dtype)}

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, np.ndarray]) -> "Scaling":
        """Raises KeyError, TypeError or ValueError where the arrays are not those of `to_arrays`."""
        offset, scale = map(float, arrays["scaling"])
        if not (np.isfinite(offset + scale) and scale > 0):
            raise ValueError("the scaling is not finite and positive")
        dtype = np.dtype(str(arrays["dtype"]))
        if dtype.kind not in "biuf" or (dtype == np.uint8 and (offset, scale) != (0, 255)):
            raise ValueError("the scaling does not suit its type")
        return cls(offset, scale, dtype.name)


@functools.lru_cache(4)
def _table(scaling: Scaling, dtype: str) -> np.ndarray:
    """The feature of each value of an 8-bit or 16-bit image."""
    return scaling.to_features(np.arange(_FULL_SCALE[dtype] + 1) / scaling.unit(np.dtype(dtype)))
