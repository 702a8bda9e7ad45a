"""Format 1, of release 0.1: the paper's flow, and then mean-field iterations that no later release makes."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from saf_cli.compiled.layout import UNROLL, padded, round_up, zeros
from saf_cli.compiled.threads import parallel_map
from saf_cli.flow import kernels
from saf_cli.flow.driver import Scratch, arg_max
from saf_cli.models.pixels.contracts import Features, Labelling
from saf_cli.models.pixels.formats import version_2, version_4
from saf_cli.models.pixels.model import PixelModel
from saf_cli.models.pixels.segmenters.paper import PaperFlow
from saf_cli.models.pixels.stored import Stored
from saf_cli.neighborhoods.grid import Grid
from saf_cli.neighborhoods.weights import adjacent
from saf_cli.options import Options


def read(arrays: Mapping[str, np.ndarray]) -> PixelModel:
    options = replace(Options(**json.loads(str(arrays["options"]))), space="raw", flatten="off")
    stored = Stored(version_2.renamed(arrays) | {"choice": np.array("{}")}, options)
    texture = options.features == "texture"
    model = version_4.read_parts(stored, _RefinedFlow if len(arrays["pass_a"]) else PaperFlow, ("texture",) * texture)
    centres = None if texture else model.scaling.to_features(model.prototypes)
    if centres is not None and "projection" in arrays:
        centres = (centres - arrays["projection_mean"]) @ arrays["projection"]
    return replace(model, centres=centres, original=dict(arrays))


@dataclass(frozen=True)
class _RefinedFlow(PaperFlow):
    """Each of the `iterations` (coupling, least, A) is W ← softmax(coupling · Ω W + max(X A, least)), where Ω holds the
    adjacent pixels and X = (f − origin, |f − origin|², 1)."""

    name = "gaussian"
    origin: np.ndarray
    iterations: Sequence[tuple[float, float, np.ndarray]]

    def predict(self, features: Features, options: Options) -> Labelling:
        labels = super().predict(features, options).labels
        (n, width), c = features.rows.shape, self.iterations[0][2].shape[1]
        x, (w, spare) = zeros(n, round_up(width + 2, UNROLL)), (zeros(n, round_up(c)) for _ in range(2))
        x[:, :width] = centred = features.rows - self.origin
        x[:, width], x[:, width + 1], w[np.arange(n), labels] = np.einsum("ij,ij->i", centred, centred), 1, 1
        windows, live = adjacent(Grid.of(features.pictures, options.neigh)), padded(np.ones((1, c)))
        scratch = Scratch(windows.blocks, w)

        def iterate(w: np.ndarray, out: np.ndarray, coupling: float, least: float, a: np.ndarray) -> None:
            def advance(block: int) -> None:
                rows = windows.blocks[block]
                windows.average(w, block, scratch[rows])
                kernels.mean_field_step(out[rows], scratch[rows], coupling, least, live, x[rows], a)

            parallel_map(advance, range(len(windows.blocks)))

        for coupling, least, a in self.iterations:
            iterate(w, spare, coupling, least, padded(a))
            w, spare = spare, w
        return Labelling(arg_max(w))

    @classmethod
    def from_arrays(cls, stored: Stored, cues: dict[str, int]) -> Self:
        origin, count = stored.real("origin", "features"), len(stored.arrays["pass_a"])
        a = stored.real("pass_a", count, len(origin) + 2, "survivors")
        iterations = list(zip(*stored.real("pass_constants", count, 2).astype(float).T.tolist(), a, strict=True))
        return cls(**vars(PaperFlow.from_arrays(stored, cues)), origin=origin, iterations=iterations)
