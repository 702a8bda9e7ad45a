"""A dictionary, and the arrays that its file holds."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from saf_cli.compiled.layout import round_up
from saf_cli.errors import SafError
from saf_cli.features.scaling import Scaling
from saf_cli.options import Options

FORMAT_VERSION = 1
_MEASURES = ("shift_cost", "tolerance", "sigma")
_OPTIONS = ("neigh", "rho", "step", "weights")
_REACH_IN_WINDOWS = 8  # how far the supervised flow carries a label in practice, in window radii


@dataclass(frozen=True, eq=False)
class Dictionary:
    """Prototypical patches, and all that is needed to assign them to new images.

    `patches` is ĉ × p × p × C in the source's units, darkest first; label k is `patches[k − 1]`. `shares` are the
    parts of the learned pixels that each one took. When a patch is aligned, each squared pixel of shift adds
    `shift_cost` to its squared distance. `tolerance` is that of adaptive weights, and 0 for others; it is kept so that
    all tiles share it. Distances, and their unit `sigma`, are those of `scaling`'s features. The other fields are the
    options of the same names, for the supervised flow.
    """

    patches: np.ndarray
    shares: np.ndarray
    scaling: Scaling
    shift_cost: float
    tolerance: float
    sigma: float
    neigh: int
    rho: float
    step: float | Literal["auto"]
    weights: str

    def __len__(self) -> int:
        return len(self.patches)

    @property
    def size(self) -> int:
        return self.patches.shape[1]

    @property
    def channels(self) -> int:
        return self.patches.shape[-1]

    @property
    def features(self) -> np.ndarray:
        return self.scaling.to_features(self.patches)

    @property
    def options(self) -> Options:
        """The options that `assign` runs with."""
        given = {name: getattr(self, name) for name in _OPTIONS}
        return Options(c=len(self), features="patches", patch=self.size, sigma=self.sigma, **given)

    @property
    def halo(self) -> int:
        """The pixels of context with which a tile gives the labels and the reconstruction of the whole image."""
        # A label looks two patch radii ahead, and its patch is pasted up to two away.
        return 4 * (self.size // 2) + _REACH_IN_WINDOWS * (self.neigh // 2)

    @property
    def bytes_per_pixel(self) -> int:
        """An estimate of the peak memory of `assign`."""
        return 4 * (len(self) + 2 * round_up(len(self))) + 48 * self.channels + 128 + window_bytes(self.options)

    def to_arrays(self) -> dict[str, np.ndarray]:
        return {
            name: np.array(getattr(self, name)) for name in ("patches", "shares", *_MEASURES, *_OPTIONS)
        } | self.scaling.to_arrays()

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, np.ndarray]) -> "Dictionary":
        """The inverse of `to_arrays`. Raises SafError unless the arrays make a usable dictionary."""
        try:
            patches, shares = (arrays[name].astype(np.float64, casting="same_kind") for name in ("patches", "shares"))
            if patches.ndim != 4 or patches.shape[1] != patches.shape[2] or not patches.size:
                raise ValueError(f"the patches have the shape {patches.shape}")
            if shares.shape != patches.shape[:1] or not np.all((shares >= 0) & (shares <= 1)):
                raise ValueError("the shares do not match the patches")
            if not np.isfinite(patches).all():
                raise ValueError("the patches are not finite")
            measures: dict[str, Any] = {name: float(arrays[name].item()) for name in _MEASURES}
            given = {name: arrays[name].item() for name in _OPTIONS}
            if not all(0 <= measure < np.inf for measure in measures.values()):
                raise ValueError(f"one of {', '.join(measures)} is negative or not finite")
            if given["weights"] == "adaptive" and not measures["tolerance"]:
                raise ValueError("its adaptive weights have no tolerance")
            dictionary = cls(patches, shares, Scaling.from_arrays(arrays), **measures, **given)
            _ = dictionary.options  # checks the ranges
        except (KeyError, TypeError, ValueError) as error:
            cause = f"it lacks {error}" if isinstance(error, KeyError) else error
            raise SafError(f"the dictionary is damaged ({cause}); learn it again") from error
        return dictionary


def window_bytes(options: Options) -> int:
    """What a pixel's neighbourhood weights take."""
    return 0 if options.weights == "uniform" else 4 * options.neigh**2
