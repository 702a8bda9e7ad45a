"""Fit a model to some arrays, label others with it, and keep it in a file."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Unpack

import numpy as np
from numpy.typing import ArrayLike

from saf_cli.api.arrays import as_picture, as_pictures, read_only
from saf_cli.api.guarded import guarded_fit, guarded_predict, prepare
from saf_cli.api.segmentation import Segmentation, as_segmentation
from saf_cli.compiled.threads import using_threads
from saf_cli.flow.callbacks import Progress
from saf_cli.models import contract, store
from saf_cli.options import OptionKeywords, Options


class Model:
    """The result of `fit` and `load`. A label means the same in every image that it predicts."""

    def __init__(self, fitted: contract.Model) -> None:
        self._fitted = fitted

    def __repr__(self) -> str:
        return f"<saf_cli.Model of {self.options.features} with {len(self.prototypes)} labels>"

    @property
    def prototypes(self) -> np.ndarray:
        """A row, or a patch, for each label: darkest first, and in the units of the first image that was fitted to."""
        return read_only(self._fitted.prototypes)

    @property
    def names(self) -> list[str] | None:
        """The labels' names, in the order of `prototypes`."""
        return list(self._fitted.legend.names) or None

    @property
    def options(self) -> Options:
        """The options as resolved."""
        return self._fitted.options

    def predict(
        self,
        image: ArrayLike,
        *,
        mask: ArrayLike | None = None,
        regions: bool = False,
        channels_last: bool | None = None,
        spacing: Sequence[float] | None = None,
        threads: int | None = None,
        progress: Progress | None = None,
    ) -> Segmentation:
        """Label an image of the kind that the model was fitted to. The arguments are those of `segment`."""
        picture = as_picture(image, mask, channels_last, spacing)
        with using_threads(threads):
            prediction = guarded_predict(self._fitted, picture, progress)
            return as_segmentation(self._fitted, prediction, picture, np.shape(image), regions)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the file that `load` and `saf segment --model` take. It replaces a model, but no other file."""
        store.save(self._fitted, Path(path))


def fit(
    images: Sequence[ArrayLike] | np.ndarray,
    *,
    masks: Sequence[ArrayLike | None] | None = None,
    palette: ArrayLike | None = None,
    scribbles: Sequence[ArrayLike | None] | np.ndarray | None = None,
    names: Sequence[str] | None = None,
    channels_last: bool | None = None,
    spacing: Sequence[float] | None = None,
    threads: int | None = None,
    progress: Progress | None = None,
    **options: Unpack[OptionKeywords],
) -> Model:
    """Learn one set of labels from all the images together.

    images: a list of arrays of one kind and any sizes, or a single array. `masks` has an entry for each.
    scribbles: an entry for each image, None for one without strokes; or a single array for a single image.

    The other arguments and their defaults are those of `segment`.
    """
    with using_threads(threads):
        drawn = [scribbles] if isinstance(scribbles, np.ndarray) else scribbles
        pictures, resolved, legend = prepare(
            as_pictures(images, masks, channels_last, spacing), options, palette, drawn, names
        )
        return Model(guarded_fit(pictures, resolved, palette, progress, legend)[0])


def load(path: str | os.PathLike[str]) -> Model:
    """Read a file from `Model.save`, `saf segment --save-model` or `saf patches learn`."""
    return Model(store.load(Path(path)))
