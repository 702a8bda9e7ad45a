"""What a run has learned, and its replay on other pixels.

Beyond their windows, pixels affect each other only through the small matrices of each step. A model records these, so
it can label any image, or any tile of one, with no pass over the rest.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from saf_cli.affinity.gaussian import Sketch
from saf_cli.compiled.threads import parallel_map, row_blocks
from saf_cli.errors import SafError
from saf_cli.features.distances import squared_distances
from saf_cli.features.transform import Embedding
from saf_cli.flow.driver import integrate
from saf_cli.flow.forces import Replay
from saf_cli.flow.initialisation import PAPER_PERTURBATION, barycentre, softmin_start
from saf_cli.flow.mean_field import MeanField, Pass
from saf_cli.flow.objective import Gradient
from saf_cli.models.memory import bytes_per_pixel
from saf_cli.neighborhoods import Neighborhood, weights
from saf_cli.neighborhoods.build import smooth, weighted
from saf_cli.neighborhoods.grid import Grid, window_radii
from saf_cli.options import Options
from saf_cli.picture import Picture, gather_all

_HALO_WINDOWS = {2: 10, 3: 4}  # window radii; a volume's halo costs more, and its labels settle sooner
_LEAST_HALO = {2: 24, 3: 12}


def arg_max(w: np.ndarray) -> np.ndarray:
    """Round assignments to labels. The padding lanes hold zeros and never win."""
    return np.concatenate(parallel_map(lambda rows: w[rows].argmax(axis=1).astype(np.uint16), row_blocks(len(w))))


def distances_to(features: np.ndarray, centres: np.ndarray) -> np.ndarray:
    """The supervised flow's D: plain Euclidean distances."""
    blocks = parallel_map(
        lambda rows: np.sqrt(squared_distances(features[rows], centres)).astype(np.float32), row_blocks(len(features))
    )
    return np.concatenate(blocks)


def guide(
    features: np.ndarray, grid: Grid, over: Neighborhood, options: Options, tolerance: float, passes: int
) -> np.ndarray:
    """The features with their noise averaged away and their edges kept, whichever weights the flow itself uses."""
    if not passes:
        return features
    return smooth(
        features, over if options.weights == "adaptive" else weights.adaptive(grid, features, tolerance), passes
    )


@dataclass(frozen=True)
class Start:
    """W = softmax(−min(sharpness · d², ceiling)) for the distances d of the guide to the centres, less the least.

    With sharpness 0 it is the paper's softmax(−0.01 d) instead.
    """

    centres: np.ndarray
    passes: int = 0
    sharpness: float = 0.0
    ceiling: float = 0.0

    def assignments(self, points: np.ndarray, *, double: bool) -> np.ndarray:
        def costs(rows: slice) -> np.ndarray:
            distances = squared_distances(points[rows], self.centres)
            if not self.sharpness:
                return PAPER_PERTURBATION * np.sqrt(distances)
            distances -= distances.min(axis=1, keepdims=True)
            return np.minimum(self.sharpness * distances, self.ceiling).astype(np.float32)

        return softmin_start(costs, len(points), len(self.centres), np.float64 if double else np.float32)


@dataclass(frozen=True)
class Recording:
    """The flow's steps: a size for each, a gradient for each and for the last state, and how many ran in float64."""

    sizes: Sequence[float]
    gradients: Sequence[Gradient]
    double_steps: int


@dataclass(frozen=True)
class Model:
    """Labels images so that a label means the same in all of them.

    `prototypes` has a row for each label, darkest first, in the units of the images that were learned from. The other
    fields are internal. `sketch` is None for the supervised flow, whose given colours are the start's centres.
    `survivors` maps the flow's labels to those of the last pass, and `ids` maps these to the final ones.
    """

    options: Options
    prototypes: np.ndarray
    ndim: int
    embedding: Embedding
    tolerance: float
    start: Start
    sketch: Sketch | None
    recording: Recording
    survivors: np.ndarray
    origin: np.ndarray
    passes: Sequence[Pass]
    ids: np.ndarray

    def check(self, channels: int, ndim: int, dtype: np.dtype) -> None:
        """Refuse an image of another kind than those that were learned from."""
        if channels != self.prototypes.shape[1]:
            raise SafError(
                f"it has {channels} channel(s), but the model was learned on {self.prototypes.shape[1]}; "
                "use a model learned on images of this kind"
            )
        if ndim != self.ndim:
            raise SafError(
                f"it is {ndim}-D, but the model was learned on {self.ndim}-D data; learn one on data like it"
            )
        self.embedding.scaling.unit(dtype)

    def prototypes_as(self, dtype: np.dtype) -> np.ndarray:
        """The prototypes in the units of an image of this type."""
        return self.prototypes * self.embedding.scaling.unit(dtype)

    def halo(self, spacing: Sequence[float] | None = None) -> tuple[int, ...]:
        """The context along each axis with which a tile gets the labels that it has within the whole image."""
        radii = window_radii(self.options.neigh, self.ndim, spacing)
        reach = (max(_HALO_WINDOWS[self.ndim] * radius, _LEAST_HALO[self.ndim]) if radius else 0 for radius in radii)
        return tuple(pixels + self.embedding.reach for pixels in reach)

    @property
    def bytes_per_pixel(self) -> int:
        """An upper estimate of the memory that `label` takes."""
        rank = len(self.start.centres) if self.sketch is None else self.sketch.whitening.shape[1]
        return bytes_per_pixel(self.options, self.prototypes.shape[1], self.ndim, rank)

    def label(self, picture: Picture) -> np.ndarray:
        """The picture's labels, with 0 at excluded pixels."""
        self.check(picture.channels, len(picture.shape), picture.values.dtype)
        if not picture.mask.any():
            return np.zeros(picture.shape, self.ids.dtype)
        features = gather_all([self.embedding(picture)])
        grid = Grid.of([picture], self.options.neigh)
        labels = self.survivors[self._replay(features, grid)]
        if self.passes:
            field = MeanField(features, self.origin, labels, len(self.ids), weights.adjacent(grid))
            for step in self.passes:
                field.advance(step)
            labels = arg_max(field.w)
        return picture.scatter(self.ids[labels])

    def _replay(self, features: np.ndarray, grid: Grid) -> np.ndarray:
        recording, c = self.recording, len(self.start.centres)
        over = weighted(grid, features, self.options, self.tolerance)

        def start() -> np.ndarray:
            if self.sketch is None:
                return barycentre(len(features), c)
            points = guide(features, grid, over, self.options, self.tolerance, self.start.passes)
            return self.start.assignments(points, double=recording.double_steps > 0)

        x = distances_to(features, self.start.centres) if self.sketch is None else self.sketch.factor(features)
        sizes = [*recording.sizes, None]
        force = Replay(x, recording.gradients)
        outcome = integrate(
            start(), c, force, over, lambda step, _: sizes[step], len(sizes), double_steps=recording.double_steps
        )
        return arg_max(outcome.assignments)
