"""The model of patches: a dictionary, its assignment to pictures by the supervised flow, its arrays, and its map."""

import json
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import cast

import numpy as np

from saf_cli.features.patches import Canvas
from saf_cli.features.patches.folding import asymmetric_distances
from saf_cli.features.patches.matching import align, local_means, overlap_means
from saf_cli.features.sampling import median_difference
from saf_cli.features.scaling import Scaling
from saf_cli.flow.callbacks import Monitor, Progress
from saf_cli.flow.driver import Recording, Stop, barycentre, integrate
from saf_cli.flow.objective import Supervised
from saf_cli.models.confidence import Baseline, Residuals
from saf_cli.models.contract import Model, Prediction
from saf_cli.models.patches import PatchFlow
from saf_cli.models.pixels.contracts import Cost
from saf_cli.models.pixels.plan import Plan
from saf_cli.models.prototypes import SquaredError, as_type, squared_error
from saf_cli.models.store import restore
from saf_cli.neighborhoods import Grid, window_radii
from saf_cli.neighborhoods.windows import weighted
from saf_cli.options import Options
from saf_cli.picture import Box, Picture

# Fixed by formats 1 to 3: stored dictionaries are assigned with these, so other values need a new format version.
_GAIN = 10.0  # D over distance / σ: for 7 × 7 patches of a photo, about the paper's sum over the patch
_SCHEDULE = (0.5,) * 4 + (1.0,) * 4 + (2.0,) * 4 + (4.0,) * 8  # step sizes that bring the entropy to about SETTLED

_STORED_OPTIONS = ("sigma", "neigh", "rho", "step", "weights")
_REACH_IN_WINDOWS = 8  # how far the supervised flow carries a label in practice, in window radii

_MAJORISATIONS = 100
MID_GREY = 0.5  # the feature on which the `prototypes` of a centred dictionary lie, so that they can be shown


@dataclass(frozen=True, eq=False, kw_only=True)
class Dictionary(Model):
    """The typical patches that `learn_patches` has found, with all that is needed to assign them to new images.

    Only `patches`, `shares`, `to_arrays` and `from_arrays` are public. `to_arrays` gives the content of a dictionary's
    file, as `numpy.savez` takes it, and `from_arrays` turns that back into a dictionary.

    Attributes
    ----------
    shares : ndarray
        For each patch, the share of the pixels that took it during learning.
    shift_cost : float
        What each squared pixel of shift adds to a patch's squared distance, when the patch is aligned with the image.
    bandwidth : float
        With adaptive weights, the scale of the differences at which a neighbour counts less. Otherwise 0.

    Examples
    --------
    >>> import numpy as np
    >>> import saf_cli
    >>> image = np.uint8([[40] * 4 + [200] * 4] * 8)
    >>> dictionary = saf_cli.learn_patches(image, c=2, patch=3)
    >>> saf_cli.Dictionary.from_arrays(dictionary.to_arrays()).shares.round(1).tolist()
    [0.5, 0.5]
    """

    kind = "dictionary"
    shares: np.ndarray
    shift_cost: float
    bandwidth: float

    def __len__(self) -> int:
        return len(self.prototypes)

    @property
    def patches(self) -> np.ndarray:
        """Labels × p × p × channels, in the images' units and darkest first. Label k is `patches[k - 1]`.

        Centred patches have the mean zero, and the flattest comes first.
        """
        return self.prototypes - _ground(self.scaling) if self.options.centre else self.prototypes

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, np.ndarray]) -> "Dictionary":
        """The inverse of `to_arrays`. Raises SafError for arrays that are damaged, newer or of another kind."""
        return cast(Dictionary, restore(arrays, cls.kind))

    @property
    def plan(self) -> Plan:
        return Plan(self.options, PatchFlow)

    def cost(self, ndim: int, zoom: float = 1.0) -> Cost:
        return self.plan.cost(self.prototypes.shape[-1], ndim, PatchFlow(len(self)))

    def halo(self, ndim: int, spacing: Sequence[float] | None = None, zoom: float = 1.0) -> tuple[int, ...]:
        # A label looks two patch radii ahead, and its patch is pasted up to two away. Only windows cross slices.
        within = 4 * (self.options.patch // 2) + _REACH_IN_WINDOWS * (self.options.neigh // 2)
        across = window_radii(self.options.neigh, ndim, spacing)[:-2]
        return (*(_REACH_IN_WINDOWS * radius for radius in across), within, within)

    def predict(
        self, picture: Picture, core: Box = (), progress: Progress | None = None, *, confidence: bool = False
    ) -> Prediction:
        scaling, dtype, inner = self.scaling, picture.values.dtype, picture.crop(core)
        self.check(picture.channels, len(picture.shape), dtype)
        if not picture.mask.any():
            nothing = np.zeros(inner.shape, np.uint16)
            return Prediction(nothing, self.steps, self.stop, np.zeros_like(inner.values), SquaredError())
        scaled, patches = scaling.apply(self.conversion.to_model(picture)), scaling.to_features(self.prototypes)
        canvas = Canvas([scaled], self.options.patch, centred=self.options.centre)
        patches = canvas.comparable(patches)
        distances = np.empty((len(canvas), len(self)), np.float32)
        asymmetric_distances(canvas, patches, out=distances.T)
        nearest = inner.gather(picture.scatter(distances.min(axis=1))[core])
        residuals = Residuals.of(inner.gather(scaled.values[core]), nearest, median_difference([scaled]))
        labels, steps, stop = self._assign(distances, canvas, Grid.of([scaled], self.options.neigh), progress)
        del distances
        placements = align(canvas, patches, slice(None), labels, self.shift_cost)

        def as_image(features: np.ndarray) -> np.ndarray:
            values = self.conversion.to_file(scaling.to_values(features) * scaling.unit(dtype))
            return picture.scatter(as_type(values, dtype))[core]

        means = local_means(canvas, placements) if canvas.centred else np.zeros(1)
        ids = picture.scatter(labels.astype(np.uint16) + 1)[core]
        rebuilt = as_image(overlap_means(canvas, patches, placements) + means)
        stop = stop if self.stop == "converged" else self.stop
        error = squared_error(inner, rebuilt, scaling)
        if canvas.centred:
            error = replace(error, of_means=squared_error(inner, as_image(means), scaling))
        sure = self.confidence(picture, picture.scatter(labels + 1))[core] if confidence else None
        return Prediction(ids, self.steps + steps, stop, rebuilt, error, residuals, sure)

    def _assign(
        self, distances: np.ndarray, canvas: Canvas, grid: Grid, progress: Progress | None
    ) -> tuple[np.ndarray, int, Stop]:
        """Labels from 0, the steps taken, and why they ended. The squared `distances` are overwritten."""
        options, n, c = self.options, len(canvas), len(self)
        np.sqrt(distances, out=distances)
        distances *= _GAIN / float(options.sigma)
        force, windows = Supervised(distances, options.rho), weighted(grid, canvas.features(), options, self.bandwidth)
        # Every step is exact, and they take a set time. By its own entropy, a tile would differ from its image.
        sizes, limit = list(_SCHEDULE), options.max_steps
        if options.step != "auto":
            sizes = [options.step] * min(math.ceil(sum(_SCHEDULE) / options.step), limit + 1)
        plan, monitor = Recording(sizes, [True] * (len(sizes) + 1)), Monitor(progress, limit)
        w, stop, taken = integrate(barycentre(n, c), c, force, windows, plan.rule, limit, monitor, replay=plan)
        return w.argmax(axis=1), len(taken.sizes), stop

    def _own_arrays(self) -> tuple[int, dict[str, object]]:
        own: dict[str, object] = {"patches": self.patches, "shares": self.shares, "shift_cost": self.shift_cost}
        own |= {"tolerance": self.bandwidth} | {name: getattr(self.options, name) for name in _STORED_OPTIONS}
        return (4 if self.layout else 1 if self.baseline is None else 2), own


def _ground(scaling: Scaling) -> float:
    return scaling.offset + MID_GREY * scaling.scale


def _read(version: int, arrays: Mapping[str, np.ndarray]) -> Dictionary:
    """Format 2 adds the baseline unless it is centred, 3 the channels, which `restore` reads, and 4 further options."""
    if version >= 3 and "channels" not in arrays:
        raise KeyError("channels")
    patches, shares = (arrays[name].astype(np.float64, casting="same_kind") for name in ("patches", "shares"))
    if patches.ndim != 4 or patches.shape[1] != patches.shape[2] or not patches.size:
        raise ValueError(f"the patches have the shape {patches.shape}")
    if shares.shape != patches.shape[:1] or not np.all((shares >= 0) & (shares <= 1)):
        raise ValueError("the shares do not match the patches")
    if not np.isfinite(patches).all():
        raise ValueError("the patches are not finite")
    shift_cost, bandwidth = (float(arrays[name].item()) for name in ("shift_cost", "tolerance"))
    if not (0 <= shift_cost < np.inf and 0 <= bandwidth < np.inf):
        raise ValueError("shift_cost or tolerance is negative or not finite")
    fitted = Options(**json.loads(str(arrays["options"]))) if "options" in arrays else Options(c=len(patches))
    given = {name: arrays[name].item() for name in _STORED_OPTIONS}
    given |= {"space": "raw", "flatten": "off"}
    options, scaling = replace(fitted, features="patches", patch=patches.shape[1], **given), Scaling.from_arrays(arrays)
    if options.sigma == "auto" or (options.weights == "adaptive" and not bandwidth):
        raise ValueError("its sigma or the tolerance of its adaptive weights is unset")
    if options.centre:
        patches = patches + _ground(scaling)
    plain = Dictionary(
        options=options, scaling=scaling, prototypes=patches, shares=shares, shift_cost=shift_cost, bandwidth=bandwidth
    )
    return plain if version < 2 or options.centre else replace(plain, baseline=Baseline.from_array(arrays["baseline"]))


READERS = {version: partial(_read, version) for version in (1, 2, 3, 4)}


def multidimensional_scaling(dictionary: Dictionary) -> np.ndarray:
    """ĉ × 2 coordinates whose distances approach the invariant ones, with the darkest patch to the lower left."""
    patches = dictionary.scaling.to_features(dictionary.prototypes)
    c, size = patches.shape[:2]
    canvas = Canvas([Picture(patch) for patch in patches], size)  # a patch that shifts is continued by reflection
    middles = np.arange(c) * size**2 + size**2 // 2
    one_way = np.array([asymmetric_distances(canvas, patch[None])[0, middles] for patch in patches], np.float64)
    distances = np.sqrt(np.minimum(one_way, one_way.T))

    # The distance is no metric, so classical scaling is only a start for minimising the stress (SMACOF).
    centring = np.eye(c) - 1 / c
    eigenvalues, vectors = np.linalg.eigh(-centring @ distances**2 @ centring / 2)
    points = (vectors * np.sqrt(eigenvalues.clip(min=0)))[:, :-3:-1]
    points = np.pad(points, ((0, 0), (0, 2 - points.shape[1])))
    for _ in range(_MAJORISATIONS):
        apart = np.hypot(*(axis[:, None] - axis for axis in points.T))
        ratios = np.divide(distances, apart, out=np.zeros_like(apart), where=apart > 0)
        points = (ratios.sum(axis=1, keepdims=True) * points - ratios @ points) / c
    return points * np.where(points[0] > 0, -1, 1)
