"""A model as named arrays of numbers and text, which is how it is stored and sent. See docs/large-data.md."""

import json
from collections.abc import Mapping
from dataclasses import asdict

import numpy as np

from saf_cli.affinity.gaussian import Sketch
from saf_cli.compiled.layout import UNROLL, round_up
from saf_cli.errors import SafError
from saf_cli.features.scaling import Scaling
from saf_cli.features.transform import Embedding
from saf_cli.flow.mean_field import Pass
from saf_cli.flow.objective import Gradient
from saf_cli.models.pixels.model import Model, Recording, Start
from saf_cli.models.prototypes import label_type
from saf_cli.options import Options
from saf_cli.picture import Picture

FORMAT_VERSION = 1


def to_arrays(model: Model) -> dict[str, np.ndarray]:
    start, recording, embedding = model.start, model.recording, model.embedding
    pass_shape = (len(model.passes), len(model.origin) + 2, len(model.ids))
    arrays = {
        "options": json.dumps(asdict(model.options)),
        "prototypes": model.prototypes,
        "ndim": model.ndim,
        **embedding.scaling.to_arrays(),
        "tolerance": model.tolerance,
        "start_centres": start.centres,
        "start": [start.passes, start.sharpness, start.ceiling],
        "step_sizes": np.array(recording.sizes, float),
        "double_steps": recording.double_steps,
        **{f"step_{name}": [getattr(gradient, name) for gradient in recording.gradients] for name in "aqr"},
        "survivors": model.survivors,
        "origin": model.origin,
        "pass_constants": np.reshape([(step.coupling, step.least) for step in model.passes], (-1, 2)),
        "pass_a": np.reshape([step.a for step in model.passes], pass_shape),
        "ids": model.ids,
    }
    if embedding.matrix is not None:
        arrays |= {"projection_mean": embedding.mean, "projection": embedding.matrix}
    if model.sketch is not None:
        arrays |= {"landmarks": model.sketch.landmarks, "whitening": model.sketch.whitening}
    return {name: np.asarray(value) for name, value in arrays.items()}


def from_arrays(arrays: Mapping[str, np.ndarray]) -> Model:
    try:
        return _read(arrays)
    except (KeyError, TypeError, ValueError, OverflowError) as error:
        cause = f"{error} is missing" if isinstance(error, KeyError) else " ".join(str(error).split())
        raise SafError(f"the model is damaged ({cause}); save it again with --save-model") from error


def _read(arrays: Mapping[str, np.ndarray]) -> Model:
    # The kernels check no bounds, so every size and index is checked here.
    def take(name: str, *shape: int | None) -> np.ndarray:
        array = arrays[name]
        fits = array.ndim == len(shape) and all(
            have > 0 if want is None else have == want for have, want in zip(array.shape, shape, strict=True)
        )
        if not (fits and array.dtype.kind in "fiu" and np.isfinite(array).all()):
            raise ValueError(f"'{name}' has the wrong shape or values")
        return array

    def whole(name: str, least: int, most: int, *shape: int | None) -> np.ndarray:
        array = take(name, *shape)
        if array.dtype.kind == "f" or array.min() < least or array.max() > most:
            raise ValueError(f"'{name}' is out of range")
        return array

    options = Options(**json.loads(str(arrays["options"])))
    prototypes, ndim = take("prototypes", None, None), int(whole("ndim", 2, 3))
    embedding = Embedding(Scaling.from_arrays(arrays), options.features == "texture")
    dimension = embedding.describe(
        Picture(np.zeros((1,) * ndim + prototypes.shape[1:], embedding.scaling.dtype))
    ).channels
    if "projection" in arrays:
        mean, matrix = take("projection_mean", dimension), take("projection", dimension, None)
        embedding, dimension = Embedding(embedding.scaling, embedding.texture, mean, matrix), matrix.shape[1]

    smoothing, sharpness, ceiling = take("start", 3).tolist()
    start = Start(take("start_centres", None, dimension), min(int(smoothing), 2), sharpness, ceiling)
    c = columns = len(start.centres)
    sketch = None
    if "landmarks" in arrays:
        landmarks = take("landmarks", None, dimension)
        sketch = Sketch(float(options.sigma), landmarks, take("whitening", len(landmarks), None))
        columns = round_up(sketch.whitening.shape[1], UNROLL)

    steps = len(arrays["step_sizes"])
    q_rows = c if sketch is not None and options.s > 0 else 0
    matrices = take("step_a", steps + 1, columns, c), take("step_q", steps + 1, q_rows, c), take("step_r", steps + 1, c)
    gradients = [Gradient(*step) for step in zip(*matrices, strict=True)]
    recording = Recording(take("step_sizes", steps).tolist(), gradients, int(whole("double_steps", 0, steps + 1)))

    ids = whole("ids", 1, len(prototypes), None).astype(label_type(len(prototypes)))
    count = len(arrays["pass_a"])
    constants, weights = take("pass_constants", count, 2), take("pass_a", count, dimension + 2, len(ids))
    passes = [Pass(float(coupling), float(least), a) for (coupling, least), a in zip(constants, weights, strict=True)]
    return Model(
        options=options,
        prototypes=prototypes,
        ndim=ndim,
        embedding=embedding,
        tolerance=float(take("tolerance")),
        start=start,
        sketch=sketch,
        recording=recording,
        survivors=whole("survivors", 0, len(ids) - 1, c),
        origin=take("origin", dimension),
        passes=passes,
        ids=ids,
    )
