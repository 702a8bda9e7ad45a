"""Lessons from dictionaries of patches."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from saf_cli.errors import SafError
from saf_cli.flow.callbacks import Progress
from saf_cli.io.source import Frame
from saf_cli.jobs.lesson import Lesson, Piece
from saf_cli.models import patches as dictionaries
from saf_cli.models.patches import Dictionary
from saf_cli.neighborhoods.grid import window_radii
from saf_cli.options import Options
from saf_cli.picture import Box, Picture


class PatchLabeller:
    """`options` are those that the dictionary was learned with."""

    kind, version = "dictionary", dictionaries.FORMAT_VERSION

    def __init__(self, dictionary: Dictionary, options: Options) -> None:
        self.dictionary, self.options = dictionary, options

    @property
    def bytes_per_pixel(self) -> int:
        return self.dictionary.bytes_per_pixel

    def check(self, frame: Frame) -> None:
        if frame.channels != self.dictionary.channels:
            raise SafError(
                f"it has {frame.channels} channel(s), but the dictionary was learned on {self.dictionary.channels}; "
                "use a dictionary learned on images of this kind"
            )
        self.dictionary.scaling.unit(frame.dtype)

    def halo(self, frame: Frame) -> tuple[int, ...]:
        # Patches lie within slices, so that only the windows reach across them.
        across = window_radii(self.dictionary.neigh, len(frame.shape), frame.spacing)[:-2]
        return (*(min(8 * radius, self.dictionary.halo) for radius in across), *[self.dictionary.halo] * 2)

    def label(self, picture: Picture, core: Box, progress: Progress | None) -> Piece:
        assigned = dictionaries.assign(self.dictionary, picture, progress, self.options.max_steps)
        reconstruction = assigned.reconstruction[core]
        error = dictionaries.squared_error(picture.crop(core), reconstruction, self.dictionary.scaling)
        return Piece(assigned.labels[core], reconstruction, error, assigned.steps, assigned.stop)

    def to_arrays(self) -> dict[str, np.ndarray]:
        return self.dictionary.to_arrays() | {"options": np.array(json.dumps(asdict(self.options)))}


def _lesson(dictionary: Dictionary, options: Options) -> Lesson:
    return Lesson(options, dictionary.scaling, dictionary.patches, PatchLabeller(dictionary, options))


def learn(pictures: Sequence[Picture], options: Options, progress: Progress | None) -> Lesson:
    learned = dictionaries.learn(pictures, options, progress)
    lesson = _lesson(learned.dictionary, replace(options, sigma=learned.dictionary.options.sigma))
    return replace(lesson, steps=learned.steps, stop=learned.stop, trace=learned.trace)


def load(arrays: Mapping[str, np.ndarray], **changes: Any) -> Lesson:
    """`changes` are other options for the supervised flow."""
    dictionary = Dictionary.from_arrays(arrays)
    try:
        options = Options(**json.loads(str(arrays["options"]))) if "options" in arrays else dictionary.options
    except (TypeError, ValueError) as error:
        raise SafError("the dictionary is damaged (its options cannot be read); learn it again") from error
    own = {name: value for name, value in changes.items() if hasattr(dictionary, name)}
    return _lesson(replace(dictionary, **own), replace(options, features="patches", **changes))
