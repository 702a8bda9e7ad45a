"""What `segment`, `fit` and `load` return: a Segmentation and a Model, each of which can give the other."""

import functools
import os
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from saf_cli.api.arrays import as_picture, read_only
from saf_cli.api.boundary import public_call
from saf_cli.api.guarded import guarded_predict
from saf_cli.compiled.threads import using_threads
from saf_cli.errors import SafError
from saf_cli.flow.callbacks import Progress, Trace
from saf_cli.flow.driver import Stop
from saf_cli.legend import Legend
from saf_cli.measure import tables
from saf_cli.measure.geometry import Geometry
from saf_cli.models import contract, store
from saf_cli.models.prototypes import colour_table
from saf_cli.options import Options, require_integer
from saf_cli.picture import Picture
from saf_cli.render.colours import Display, overview_steps
from saf_cli.render.key import Key


@dataclass(frozen=True)
class Objects:
    """The result of `Segmentation.objects`. `ids` count from 1, and are 0 at excluded and dropped pixels. `table` has
    the columns of `NAME.objects.csv`, but for the input. `dropped` is the number of objects below `min_size`."""

    ids: np.ndarray
    table: tables.Table
    dropped: int


@dataclass(frozen=True)
class Segmentation:
    """The result of `segment` and `Model.predict`. Its arrays are read-only.

    `labels` run from 1 to `clusters`, darkest prototype first, and are 0 at excluded pixels. `prototypes` has a row,
    or a patch, for each label, in the image's units. `reconstruction` has the image's shape and type. `regions` is
    None unless it was asked for. `stop` is "converged", or "max_steps" if the step limit ended the flow. `trace`
    is that of fitting, and None for a loaded model. `fit` is the share of the variance that the prototypes explain.
    `choice` says what the preset auto has chosen, and `trust` how much each cue counts under scribbles.

    Scribbles keep their own ids. `ids`, `names`, `colours`, `sizes` and `prototypes` list the labels in one order.
    """

    labels: np.ndarray
    prototypes: np.ndarray
    reconstruction: np.ndarray
    regions: np.ndarray | None
    steps: int
    stop: Stop
    options: Options
    trace: Trace | None
    fit: float | None = None
    choice: dict[str, object] | None = None
    trust: dict[str, float] | None = None
    # What the results that are computed on first use need.
    _model: contract.Model | None = field(default=None, repr=False, compare=False)
    _picture: Picture | None = field(default=None, repr=False, compare=False)

    @property
    def clusters(self) -> int:
        return len(self.prototypes)

    @property
    def sizes(self) -> np.ndarray:
        """The number of pixels with each label."""
        return np.bincount(self.labels.ravel(), minlength=self.ids[-1] + 1)[self.ids]

    @property
    def ids(self) -> list[int]:
        return self._legend.all_ids(self.clusters)

    @property
    def names(self) -> list[str] | None:
        return list(self._legend.names) or None

    @property
    def colours(self) -> np.ndarray:
        """Rows of 8-bit RGB."""
        return self._legend.all_colours(self.clusters)

    @functools.cached_property
    @public_call()
    def confidence(self) -> np.ndarray:
        """From 0 to 1, in the shape of `labels`. Where it is low, a stroke helps most. Computed on first use."""
        model, picture = self._origin
        with using_threads(None):
            return read_only(model.confidence(picture, self._positions))

    @public_call()
    def table(self, unit: str | None = None) -> tables.Table:
        """A column for each heading of `--table`, as `pandas.DataFrame` takes them. `unit` is that of `spacing`."""
        geometry = _geometry(self._origin[1], unit)
        areas = self.sizes * geometry.pixel_areas(np.zeros((1, self.labels.ndim)))
        names = self._legend.all_names(self.clusters)
        return tables.label_table(self.ids, names, self.sizes.tolist(), areas.tolist(), geometry.area_unit)

    @public_call()
    def objects(self, *, min_size: int = 1, split: bool = False, unit: str | None = None) -> Objects:
        """The connected parts of each label, as `--objects` finds them."""
        from saf_cli.measure.objects import Labelled, find_objects  # imports SciPy, which is slow to start

        require_integer("min_size", min_size, 1)
        picture, shape = self._origin[1], self.labels.shape
        geometry, whole = _geometry(picture, unit), tuple(slice(0, length) for length in shape)
        image = Labelled(shape, [whole], self._positions.__getitem__, picture.values.__getitem__, picture.spacing)
        found = find_objects(image, np.empty(shape, np.uint32), min_size, split)
        named = tables.label_columns(found.parts.labels, self._legend, self.clusters)
        table = tables.object_table(found.parts, named, geometry, shape, _means(picture))
        return Objects(read_only(found.numbers[found.ids]), table, found.dropped)

    @public_call()
    def region_table(self) -> tables.Table:
        """The columns of `NAME.regions.csv`."""
        if self.regions is None:
            raise SafError("this result has no regions; ask for them with regions=True")
        picture = self._origin[1]
        parts = tables.measure_regions(picture, self._positions, self.regions)
        return tables.region_table(parts, self._legend, self.clusters, _means(picture))

    @public_call()
    def overlay(self) -> np.ndarray:
        """The picture `NAME.overlay.png`, as 8-bit RGB or RGBA. Of a volume it shows the middle slice."""
        from saf_cli.render.overlay import overlay  # imports Pillow, which is slow to start

        picture, labels = self._origin[1], self._positions
        overview = picture.crop(tuple(slice(0, None, step) for step in overview_steps(picture.shape)))
        plane = (len(labels) // 2,) if labels.ndim == 3 else ()
        shown = Display.of(overview, picture.channels == 3)(picture.values[plane])
        return overlay(shown, labels[plane], Key.of(self._legend, self.sizes))

    @property
    def model(self) -> "Model":
        """What labels other images alike, and can be saved."""
        return Model(self._origin[0])

    @property
    def _positions(self) -> np.ndarray:
        """The labels, counted from 1 whatever their ids."""
        return np.searchsorted([0, *self.ids], self.labels).astype(np.uint16) if self._legend.ids else self.labels

    @property
    def _legend(self) -> Legend:
        return self._model.legend if self._model else Legend()

    @property
    def _origin(self) -> tuple[contract.Model, Picture]:
        if self._model is None or self._picture is None:
            raise SafError("this result was made by hand, and does not know its image; take one from `segment`")
        return self._model, self._picture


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

    @public_call()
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
        with public_call(Path(path)):
            store.save(self._fitted, Path(path))


def as_segmentation(
    model: contract.Model, prediction: contract.Prediction, picture: Picture, shape: tuple[int, ...], regions: bool
) -> Segmentation:
    """`shape` is that of the caller's array."""
    labels, rebuilt, dtype, ids = prediction.labels, prediction.reconstruction, picture.values.dtype, None
    prototypes = model.prototypes_as(dtype)
    if rebuilt is None:
        rebuilt = colour_table(prototypes, dtype).take(labels, axis=0)
    if regions:
        from saf_cli.measure.regions import find_regions  # imports SciPy, which is slow to start

        ids = read_only(find_regions(picture, labels, model.options))
    arrays = (
        read_only(model.ids[labels] if model.legend.ids else labels),
        read_only(prototypes),
        read_only(rebuilt.reshape(shape)),
    )
    return Segmentation(
        *arrays,
        ids,
        prediction.steps,
        prediction.stop,
        model.options,
        model.trace,
        prediction.residuals.fit,
        model.choice,
        model.trust,
        model,
        replace(picture, values=picture.values.copy()),  # the caller may reuse the array
    )


def _geometry(picture: Picture, unit: str | None) -> Geometry:
    if unit and not picture.spacing:
        raise SafError("a unit needs a pixel's size; give `spacing` when you segment")
    if not picture.spacing:
        return Geometry(len(picture.shape))
    affine = np.diag([*picture.spacing[::-1], 1, 1][:4])[:3]
    return Geometry(len(picture.shape), picture.spacing, unit or "unit", affine, unit or "unit")


def _means(picture: Picture) -> list[str]:
    return tables.mean_headings(picture.channels, colour=picture.channels == 3)
