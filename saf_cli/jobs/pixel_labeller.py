"""Lessons from the flow over pixel or texture features."""

from collections.abc import Mapping, Sequence

import numpy as np

from saf_cli.flow.callbacks import Progress
from saf_cli.io.source import Frame
from saf_cli.jobs.lesson import Lesson, Piece
from saf_cli.models.pixels import arrays as model_arrays
from saf_cli.models.pixels.fitting import Problem
from saf_cli.models.pixels.model import Model
from saf_cli.options import Options
from saf_cli.picture import Box, Picture


class PixelLabeller:
    kind, version = "model", model_arrays.FORMAT_VERSION

    def __init__(self, model: Model) -> None:
        self.model = model

    @property
    def bytes_per_pixel(self) -> int:
        return self.model.bytes_per_pixel

    def check(self, frame: Frame) -> None:
        self.model.check(frame.channels, len(frame.shape), frame.dtype)

    def halo(self, frame: Frame) -> tuple[int, ...]:
        return self.model.halo(frame.spacing)

    def label(self, picture: Picture, core: Box, progress: Progress | None) -> Piece:
        return Piece(self.model.label(picture)[core])

    def to_arrays(self) -> dict[str, np.ndarray]:
        return model_arrays.to_arrays(self.model)


def learn(
    pictures: Sequence[Picture], options: Options, palette: np.ndarray | None, progress: Progress | None
) -> tuple[Lesson, list[np.ndarray]]:
    """The lesson, and the labels of the pictures."""
    problem = Problem(pictures, options, palette)
    fit = problem.solve(progress)
    labeller = PixelLabeller(fit.model) if fit.model else None
    lesson = Lesson(fit.options, problem.embedding.scaling, fit.prototypes, labeller, fit.steps, fit.stop, fit.trace)
    return lesson, fit.labels


def load(arrays: Mapping[str, np.ndarray]) -> Lesson:
    model = model_arrays.from_arrays(arrays)
    options, steps = model.options, len(model.recording.sizes)
    scaling, labeller = model.embedding.scaling, PixelLabeller(model)
    return Lesson(
        options, scaling, model.prototypes, labeller, steps, "max_steps" if steps >= options.max_steps else "converged"
    )
